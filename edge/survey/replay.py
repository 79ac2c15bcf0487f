"""Running the engine over the files of two receivers."""

from __future__ import annotations

import itertools
import pickle
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, NamedTuple, cast

import numpy as np

from edge.alarm.monitor import Monitor
from edge.errors import PitwallError, UsageError, name_files
from edge.formats.files.merge import quiet
from edge.formats.files.reader import identify, read_records
from edge.gnss.ephemeris import Ephemeris, GlonassEphemeris, KeplerEphemeris
from edge.gnss.records import Epoch, Record, Solution
from edge.gnss.signals import UNKNOWN_CHANNEL, Channels
from edge.gnss.time import DAY, HOUR

_MOST_HELD = 500
_LEAD_NS = 3 * HOUR  # no set is used so long before its time


_HOLDS = {
    "observations": "observations",
    "navigation": "broadcast orbits",
    "sp3": "precise orbits",
    "clock": "precise clocks",
    "antennas": "antenna calibrations",
}


class Recording(NamedTuple):
    """The records of a baseline. They can be gone through once."""

    orbits: Iterator[Record]
    reference: Iterator[Record]
    rover: Iterator[Record]

    def solutions(self, monitor: Monitor) -> Iterator[Solution]:
        """Run the monitor over it.

        Reads no further ahead than the engine needs, so memory does not grow with the length of the recording.
        """
        with ExitStack() as files:
            spool = OrbitSpool(files)
            for record in self.orbits:
                if isinstance(record, KeplerEphemeris | GlonassEphemeris):
                    spool.add(record)
                else:
                    monitor.add_orbit(record)
            yield from self._paired(monitor, spool)
            for orbit in spool.extremes():
                monitor.add_orbit(orbit)

    def _paired(self, monitor: Monitor, spool: OrbitSpool) -> Iterator[Solution]:
        ended = False
        for record in self.rover:
            for orbit in spool.due(record.time_ns) if isinstance(record, Epoch) else ():
                monitor.add_orbit(orbit)
            monitor.add_rover(record)
            while not ended and monitor.needs_reference:
                if (reference := next(self.reference, None)) is None:
                    ended = True
                else:
                    monitor.add_reference(reference)
            yield from monitor.solve(ended)


class Replay:
    """The files of a baseline, checked and opened."""

    def __init__(
        self,
        reference: Sequence[Path],
        rover: Sequence[Path],
        orbits: Sequence[Path],
        near_ns: int | None = None,
        progress: Callable[[int], None] | None = None,
    ) -> None:
        _check_roles(reference, rover, orbits)
        self._orbits, self._progress = orbits, progress
        self._channels: Channels = {}
        self._lacks_channels = False
        self._open_both(reference, rover, near_ns)
        if self._lacks_channels:  # the other end or the orbits may state them
            with quiet():
                for _ in read_orbits(orbits, self.rover_start_ns, channels=self._channels):
                    pass
                if self._channels:
                    self._open_both(reference, rover, near_ns)

    def _open_both(self, reference: Sequence[Path], rover: Sequence[Path], near_ns: int | None) -> None:
        try:
            self._rover, self.rover_start_ns = self._open(rover, near_ns)
        except PitwallError:  # perhaps for want of a date, which the reference may show
            self._reference, self.reference_start_ns = self._open(reference, near_ns)
            self._rover, self.rover_start_ns = self._open(rover, near_ns or self.reference_start_ns)
        else:
            try:
                self._reference, self.reference_start_ns = self._open(reference, near_ns)
            except PitwallError:
                self._reference, self.reference_start_ns = self._open(reference, near_ns or self.rover_start_ns)

    @property
    def recording(self) -> Recording:
        return Recording(read_orbits(self._orbits, self.rover_start_ns, self._progress), self._reference, self._rover)

    def solutions(self, monitor: Monitor) -> Iterator[Solution]:
        return self.recording.solutions(monitor)

    def _open(self, paths: Sequence[Path], near_ns: int | None) -> tuple[Iterator[Record], int]:
        head, rest = _head(read_records(paths, near_ns, self._progress, self._channels), name_files(paths))
        time_ns, rows = cast(Epoch, head[-1])
        self._lacks_channels |= bool(np.isnan(rows["phase_cycles"][rows["channel"] == UNKNOWN_CHANNEL]).any())
        return itertools.chain(head, rest), time_ns


def peek(records: Iterator[Record], whose: str) -> tuple[Iterator[Record], int]:
    """The records, and the time of the first epoch."""
    head, rest = _head(records, whose)
    return itertools.chain(head, rest), cast(Epoch, head[-1]).time_ns


def _head(records: Iterator[Record], whose: str) -> tuple[list[Record], Iterator[Record]]:
    """Up to the first epoch, and the rest."""
    head = []
    for record in records:
        head.append(record)
        if isinstance(record, Epoch):
            return head, records
    raise PitwallError(f"{whose}: there is no epoch of observations")


def read_orbits(
    paths: Sequence[Path],
    near_ns: int | None,
    progress: Callable[[int], None] | None = None,
    channels: Channels | None = None,
) -> Iterator[Record]:
    for path in paths:  # one by one: they may come from different receivers
        yield from read_records([path], near_ns if identify(path) == "stream" else None, progress, channels)


def check_observations(flag: str, paths: Sequence[Path]) -> None:
    """Refuse files after `flag` that hold no observations."""
    kinds = [identify(path) for path in paths]
    if not {"observations", "stream"} & set(kinds):
        raise UsageError(
            f"{paths[0]}: holds {_HOLDS[kinds[0]]}, but {flag} needs observations or a raw log; "
            "are the arguments swapped? Orbits go after --orbits"
        )


def check_orbits(paths: Sequence[Path]) -> None:
    """Refuse files after --orbits that hold no orbits."""
    for path in paths:
        if (kind := identify(path)) not in ("navigation", "sp3", "stream"):
            raise UsageError(
                f"{path}: holds {_HOLDS[kind]}, but --orbits needs a navigation or SP3 file; are the arguments swapped?"
            )


def _check_roles(reference: Sequence[Path], rover: Sequence[Path], orbits: Sequence[Path]) -> None:
    check_observations("--reference", reference)
    check_observations("--rover", rover)
    check_orbits(orbits)
    in_reference = {path.resolve() for path in reference}
    for path in rover:
        if path.resolve() in in_reference and identify(path) in ("observations", "stream"):
            raise UsageError(f"{path}: is given as both --reference and --rover; a baseline needs two receivers")


class OrbitSpool:
    """Keeps broadcast sets on disk until their day, as months of them would take gigabytes."""

    def __init__(self, files: ExitStack) -> None:
        self._files = files
        self._scratch: IO[bytes] | None = None
        self._held: dict[int, list[Ephemeris]] = defaultdict(list)  # by day
        self._offsets: dict[int, list[int]] = {}  # of each day's batches in the scratch file
        self._count = 0
        self._taken_day: int | None = None

    def add(self, orbit: Ephemeris) -> None:
        day = orbit.orbit_time_ns // DAY
        self._held[day].append(orbit)
        self._offsets.setdefault(day, [])
        self._count += 1
        if self._count % _MOST_HELD == 0:
            self._scratch = self._scratch or self._files.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            for day, orbits in self._held.items():
                self._offsets[day].append(self._scratch.tell())
                pickle.dump(orbits, self._scratch)
            self._held.clear()

    def due(self, time_ns: int) -> Iterator[Ephemeris]:
        """The sets that may serve that time, each once. Nothing may be added afterwards."""
        if (last_day := (time_ns + _LEAD_NS) // DAY) != self._taken_day:
            self._taken_day = last_day
            for day in sorted(day for day in self._offsets if day <= last_day):
                yield from self._take(day)

    def extremes(self) -> Iterator[Ephemeris]:
        """The first and last days that never came due, by which a message can say what the files covered."""
        for day in {min(self._offsets), max(self._offsets)} if self._offsets else ():
            yield from self._take(day)

    def _take(self, day: int) -> Iterator[Ephemeris]:
        for offset in self._offsets.pop(day):
            assert self._scratch
            self._scratch.seek(offset)
            yield from pickle.load(self._scratch)
        yield from self._held.pop(day, ())
