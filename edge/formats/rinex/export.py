"""Records of any source, written as RINEX observation and navigation files.

The header lists what the file holds, so the epochs wait in a scratch file until all have been seen.
"""

import io
import re
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple, Protocol

from edge.errors import PitwallError
from edge.formats.rinex.write_epochs import Batch, EpochSelection, SetupEpoch, Spool
from edge.formats.rinex.write_header import observation_header
from edge.formats.rinex.write_navigation import NavigationSets
from edge.formats.rinex.write_observations import EpochFormatter, Setups
from edge.gnss import time
from edge.gnss.coordinates import Vector
from edge.gnss.ephemeris import GlonassEphemeris, KeplerEphemeris
from edge.gnss.records import Epoch, Record, Station

VERSIONS = ("3.04", "2.11")
_ENOUGH_CODE_SOLUTIONS = 300


class Locator(Protocol):
    """Finds the antenna from its code ranges."""

    @property
    def mean_m(self) -> Vector | None: ...

    @property
    def count(self) -> int: ...

    def add(self, record: Record) -> None: ...


class RinexSummary(NamedTuple):
    """What was written."""

    epochs: int
    first_ns: int
    last_ns: int
    interval_s: float | None  # the commonest spacing; None for a single epoch
    satellites: list[int]
    ephemerides: int  # written to the navigation files


class NoEpochsError(PitwallError):
    """There is no observation file to write. The navigation files were written all the same."""

    def __init__(self, reason: str, ephemerides: int) -> None:
        super().__init__(reason)
        self.ephemerides = ephemerides


def write_rinex(
    records: Iterable[Record],
    observations: Path,
    navigation: Path | None,
    *,
    version: str = "3.04",
    start_ns: int | None = None,
    end_ns: int | None = None,
    interval_s: float | None = None,
    whole_seconds: bool = False,
    station: Station | None = None,
    offset_is_stated: bool = False,
    locator: Locator | None = None,
    glonass_navigation: Callable[[], Path] | None = None,
) -> RinexSummary:
    """Write the epochs from `start_ns` up to but without `end_ns`, and the ephemerides that serve them.

    What `station` states overrides the records; an antenna offset of zero does so only if `offset_is_stated`.
    `locator` gives the header a position if nothing else does.
    `glonass_navigation` is asked for a path if RINEX 2.11 needs its separate GLONASS file.
    """
    if version not in VERSIONS:
        raise ValueError(f"RINEX {version} cannot be written")
    selection = EpochSelection(start_ns, end_ns, interval_s, whole_seconds)
    sets = NavigationSets(start_ns, end_ns)
    setups = Setups(station or Station(), offset_is_stated)
    # Beside the result, because /tmp is often memory on a small computer.
    folder = observations.resolve().parent if observations.is_file() or not observations.exists() else None
    with tempfile.TemporaryFile(dir=folder) as scratch:
        spool = Spool(scratch, version)
        entries = selection.chosen(entries_of(records, sets, setups, locator), sets.channels)
        for entry in located(entries, setups, locator) if locator else entries:
            setups.file_has_begun = True
            spool.add(entry)
        contents = spool.close()
        ephemerides = sets.write(navigation, version, glonass_navigation) if navigation else 0
        if not contents.epochs:
            raise NoEpochsError(why_empty(selection, version), ephemerides)
        contents.channels = sets.channels | contents.channels
        formatter = EpochFormatter(contents, setups, version)
        with observations.open("wb") as file:
            file.write(observation_header(contents, setups.station(contents.first_setup), version).encode("ascii"))
            file.writelines(map(formatter.format, spool.batches()))
    selection.warn()
    satellites = sorted(contents.satellites)
    return RinexSummary(
        contents.epochs, contents.first_ns, contents.last_ns, contents.interval_s, satellites, ephemerides
    )


def entries_of(
    records: Iterable[Record], sets: NavigationSets, setups: Setups, locator: Locator | None
) -> Iterator[SetupEpoch]:
    """The epochs, each with its set-up. The other records go to `sets`, `setups` and the locator."""
    latest: dict[int, Record] = {}  # by satellite, as a base repeats its sets every few seconds
    for record in records:
        if isinstance(record, Epoch):
            yield SetupEpoch(record, setups.current)
        elif isinstance(record, Station):
            setups.add(record)
        else:
            if isinstance(record, KeplerEphemeris | GlonassEphemeris):
                if latest.get(record.satellite) == record:
                    continue
                latest[record.satellite] = record
                sets.add(record)
            if locator and locator.count < _ENOUGH_CODE_SOLUTIONS:
                locator.add(record)


def located(entries: Iterable[SetupEpoch], setups: Setups, locator: Locator) -> Iterator[SetupEpoch]:
    """Pass the epochs on, and find the antenna from those of the first set-up if its position is not stated."""
    first_setup, last = None, None
    for entry in entries:
        first_setup = entry.setup if first_setup is None else first_setup
        if entry.setup == first_setup and locator.count < _ENOUGH_CODE_SOLUTIONS and not setups.is_placed(entry.setup):
            locator.add(last := entry.epoch)
        yield entry
    if last and not locator.count:  # in a short log the orbits may come after the last epoch
        locator.add(last)
    if first_setup is not None and locator.mean_m:
        setups.antennas_found_m[first_setup] = locator.mean_m


def why_empty(selection: EpochSelection, version: str) -> str:
    """Why no epoch is left to write."""
    if selection.span_ns is None:
        return "there are no observations to write"
    span = " to ".join(map(time.format_utc, selection.span_ns))
    if not selection.in_range:
        return f"no epoch lies in the time range: the data runs from {span}"
    if not selection.kept:
        return (
            f"no epoch lies within 25 ms of a whole second, or of a multiple of the interval: the data runs from {span}"
        )
    return f"the epochs hold no measurement that RINEX {version} has a place for"


# RINEX as a stream, with no scratch file. The header lists what the file holds, so the records are read twice.

_CREATED = re.compile(rb"\d{8} \d{6}(?= UTC +PGM / RUN BY / DATE)")


class RinexOptions(NamedTuple):
    """The version, time range, interval and station of a streamed file."""

    version: str
    start_ns: int | None
    end_ns: int | None
    interval_s: float | None = None
    station: Station | None = None
    offset_is_stated: bool = False
    whole_seconds: bool = False


class _Reading:
    """One pass over the records, which holds one batch at a time."""

    def __init__(self, wanted: RinexOptions) -> None:
        self.selection = EpochSelection(wanted.start_ns, wanted.end_ns, wanted.interval_s, wanted.whole_seconds)
        self.sets = NavigationSets(wanted.start_ns, wanted.end_ns)
        self.setups = Setups(wanted.station or Station(), wanted.offset_is_stated)
        self._scratch = io.BytesIO()
        self._spool = Spool(self._scratch, wanted.version)

    def batches(self, records: Iterable[Record], locator: Locator | None, count: int = -1) -> Iterator[Batch]:
        """The chosen epochs in batches, up to `count` epochs in all."""
        entries = self.selection.chosen(entries_of(records, self.sets, self.setups, locator), self.sets.channels)
        self.entries = 0
        for entry in located(entries, self.setups, locator) if locator else entries:
            self.setups.file_has_begun = True
            self._spool.add(entry)
            yield from self._spooled()
            self.entries += 1
            if self.entries == count:
                break
        self.contents = self._spool.close()
        yield from self._spooled()

    def _spooled(self) -> Iterator[Batch]:
        if self._scratch.tell():
            batch = next(self._spool.batches())
            self._scratch.seek(0)
            yield batch


def observation_blocks(
    records: Callable[[], Iterable[Record]], wanted: RinexOptions, locator: Locator
) -> Iterator[bytes]:
    """What `write_rinex` writes, but dated by its last epoch, so that the same data gives the same bytes."""
    survey, again = _Reading(wanted), _Reading(wanted)
    for _ in survey.batches(records(), locator):
        pass
    contents = survey.contents
    if not contents.epochs:
        raise NoEpochsError(why_empty(survey.selection, wanted.version), 0)
    contents.channels = survey.sets.channels | contents.channels
    header = observation_header(contents, survey.setups.station(contents.first_setup), wanted.version)
    yield _dated(header.encode("ascii"), contents.last_ns)
    formatter = EpochFormatter(contents, survey.setups, wanted.version)
    yield from map(formatter.format, again.batches(records(), None, survey.entries))
    if (again.contents.epochs, again.contents.last_ns) != (contents.epochs, contents.last_ns):
        raise PitwallError("some of the data was dropped while its RINEX was being written; try again")


def navigation_bytes(records: Iterable[Record], wanted: RinexOptions) -> bytes:
    """The broadcast orbits that serve the span. In RINEX 2.11 these are GPS's alone."""
    sets, newest_ns = NavigationSets(wanted.start_ns, wanted.end_ns), 0
    for record in records:
        if isinstance(record, KeplerEphemeris | GlonassEphemeris):
            sets.add(record)
        newest_ns = max(newest_ns, getattr(record, "time_ns", 0))
    with tempfile.NamedTemporaryFile() as file:
        if not sets.write(Path(file.name), wanted.version, None):
            raise NoEpochsError("there are no broadcast orbits for that time", 0)
        return _dated(file.read(), min(newest_ns, wanted.end_ns or newest_ns))


def _dated(text: bytes, time_ns: int) -> bytes:
    return _CREATED.sub(b"%04d%02d%02d %02d%02d%02d" % time.to_calendar(time.to_utc(time_ns)), text, count=1)
