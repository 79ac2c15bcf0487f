"""Solving a past range again from the archive's raw epochs, as a named version beside the original.

A new engine runs in over the hours before the range. Its positions are its own. Its displacement goes on from the
original's at the start of the range, so a correction that held all along moves the coordinates and not the wall.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from edge.alarm.datum import read_datums
from edge.errors import PitwallError, UsageError
from edge.gnss.coordinates import vector
from edge.gnss.records import Solution
from edge.gnss.time import DAY, HOUR, SECOND, format_utc
from edge.hub.archive.database import snapshot
from edge.hub.archive.office import PackedHour, Versions
from edge.hub.archive.station import Archive
from edge.hub.backfill import RUN_IN_NS, Rerun
from edge.hub.config import HubConfig
from edge.hub.orders import ordering
from edge.hub.reference_stream import ReferenceStream
from edge.hub.site.register import RegisteredStation, read_register
from edge.link.payloads import Event, Setup, time_key
from edge.state.source import Version

LONGEST_NS = 31 * DAY


class Outcome(NamedTuple):
    solutions: int
    ok: int
    shift_mm: list[float] | None  # of the positions against the original's, where the two are tied


def reprocess(
    config: HubConfig,
    name: str,
    version: Version,
    settings: Mapping[str, Any],
    was_changed: bool = False,
    tell: Callable[[float], None] = lambda share: None,
) -> Outcome:
    """Stores all of it or nothing. With `was_changed`, the corrections hold only from the start of the range."""
    entry = read_register(config.folder).find(name)
    if entry.role == "reference":
        raise UsageError(f"{entry.name} is a reference, which has no solutions")
    if version.end_ns - version.start_ns > LONGEST_NS:
        raise UsageError(f"the range is over the limit of {LONGEST_NS // DAY} days; split it")
    with snapshot(config.data_dir) as connection:
        Versions(connection, entry.id).check_free(version.name)
        archive = Archive(connection, entry.id)
        setup, names, newest = archive.setup(version.start_ns), archive.names, archive.setup()
        if not (setup and newest and newest.datum):
            raise PitwallError(f"{entry.name}: has no datum yet, so there is nothing to solve again")
    settings = {"antennas": config.antennas, **settings}
    setup = setup._replace(settings=setup.settings._replace(**settings), datum=newest.datum)
    tie, hours, count, ok = _Tie(was_changed), list[PackedHour](), 0, 0
    for _, hour in groupby(
        tie.follow(_pairs(config, entry, setup, version, tell), version), lambda each: each[0] // HOUR
    ):
        hours.append(PackedHour.of(solutions := list(hour), names))
        count, ok = count + len(solutions), ok + sum(each.state == "ok" for each in solutions)
    if not ok:
        cause = f"none of its {count} epochs has a good solution" if count else "the hub has no raw epoch of that time"
        raise PitwallError(f"{entry.name}: no version is made, as {cause}")
    with ordering(config) as connection:
        Versions(connection, entry.id).add(version, hours)
        text = f"the version {version.name} was solved by order of {version.who}: {version.why}"
        Archive(connection, entry.id).add_event(Event(version.made_ns, "hub", text))
    return Outcome(count, ok, tie.shift_mm)


def _pairs(
    config: HubConfig, entry: RegisteredStation, setup: Setup, version: Version, tell: Callable[[float], None]
) -> Iterator[tuple[Solution, Solution | None]]:
    """Each new solution with the original of its time. The archive is held for an hour of them at once."""
    datums = read_datums(setup.datum or "")
    ordered_ns = [datum.time_ns for datum in datums if datum.order]
    if inside := [time_ns for time_ns in ordered_ns if version.start_ns < time_ns < version.end_ns]:
        when = f"{format_utc(inside[0])[:19]}Z"
        raise UsageError(f"{entry.name}: an order changed its datum at {when}; end the range there, or start it after")
    start_ns = max([version.start_ns - RUN_IN_NS, *(each for each in ordered_ns if each <= version.start_ns)])
    references = [each for each in read_register(config.folder).entries if each.role == "reference"]
    datum = next((each for each in reversed(datums) if each.time_ns <= start_ns), datums[0])
    settings = setup.settings._replace(reference_position_m=setup.settings.reference_position_m or datum.reference_m)
    rerun = Rerun(setup._replace(settings=settings, datum=None, site=None), settings.antennas, start_ns, None)
    while (first_ns := rerun.until_ns) < version.end_ns:
        end_ns = min(first_ns + HOUR, version.end_ns)
        with snapshot(config.data_dir) as connection:
            rover = Archive(connection, entry.id)
            solved = rerun.advance(rover, ReferenceStream(connection, references, datums), end_ns)
            originals = {time_key(each.time_ns): each for each in rover.solutions(first_ns - SECOND, end_ns + SECOND)}
        yield from ((each, originals.get(time_key(each.time_ns))) for each in solved)
        tell((end_ns - start_ns) / (version.end_ns - start_ns))


class _Tie:
    """Joins the new displacement to the original when both were last good before the range, or first in it."""

    def __init__(self, was_changed: bool) -> None:
        self.shift_mm: list[float] | None = None
        self._was_changed = was_changed
        self._added_m = self._sigma_m = np.zeros(3)

    def follow(self, pairs: Iterator[tuple[Solution, Solution | None]], version: Version) -> Iterator[Solution]:
        """The solutions of the range. Each has the alarm that stood then, as a version raises none."""
        for new, old in pairs:
            is_before = new.time_ns < version.start_ns
            if old and (is_before or self.shift_mm is None):
                self._join(new, old)
            if is_before:
                continue
            new = new._replace(alarm=old.alarm if old else "none")
            if self.shift_mm is None or not (new.displacement_m and new.sigma_m):
                yield new._replace(displacement_m=None, state="settling" if new.state == "ok" else new.state)
            else:
                moved_m, sigma_m = new.displacement_m + self._added_m, np.hypot(new.sigma_m, self._sigma_m)
                yield new._replace(displacement_m=vector(moved_m), sigma_m=vector(sigma_m))

    def _join(self, new: Solution, old: Solution) -> None:
        if not (new.state == old.state == "ok" and new.displacement_m and old.displacement_m):
            return
        assert new.enu_m and old.enu_m and old.sigma_m and new.sigma_m
        shift_m = np.subtract(new.enu_m, old.enu_m)
        self._added_m = np.subtract(old.displacement_m, new.displacement_m) + self._was_changed * shift_m
        self._sigma_m, self.shift_mm = np.hypot(old.sigma_m, new.sigma_m), (1e3 * shift_m).tolist()
