"""Precise orbits and clocks: SP3 and RINEX clock files."""

import logging
import math
import re
from array import array
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from edge.errors import PitwallError
from edge.formats.text import read_lines
from edge.gnss import time
from edge.gnss.ephemeris import PreciseClocks, PreciseOrbits
from edge.gnss.signals import parse_satellite

# SP3 precise orbits, versions a to d. Velocities and covariances are passed over.

_CLOCK_END = 60
_CLOCK_EVENT, _MANOEUVRE = slice(74, 75), slice(78, 79)
_NO_CLOCK_US = 999_999.0
_PASSED_OVER = ("V", "EP", "EV", "#", "+", "%", "/*")

log = logging.getLogger(__name__)


def read_sp3(path: Path) -> PreciseOrbits:
    reader = _Sp3Reader()
    fault = feed_lines(path, reader.take)
    if not reader.ended:
        reader.drop_partial_epoch()
    times_ns, satellites, values = reader.table.arrays(path)
    if not np.isfinite(values[..., :3]).any():
        raise PitwallError(fault or f"{path}: holds no positions of navigation satellites")
    if not reader.ended:
        log.warning("%s: is cut short; its %d whole epochs are used", path, len(times_ns))
    return PreciseOrbits(times_ns, satellites, values[..., :3] * 1e3, values[..., 3] * 1e-6)


def read_frame(path: Path) -> str:
    """The header's name for the frame of the coordinates, such as IGS20."""
    with closing(read_lines(path)) as lines:
        return re.sub(r"[^A-Za-z0-9]", "", next(filter(str.strip, lines), "")[46:51])


class _Sp3Reader:
    """Takes an SP3 file line by line."""

    def __init__(self) -> None:
        self.table = SatelliteTable(width=4)
        self._started = self.ended = False
        self._time_system = "GPS"  # versions a and b have no other
        self._time_ns: int | None = None
        self._listed = 0  # satellites in the header
        self._records = 0  # at this epoch
        self._last_was_whole = False

    def take(self, line: str) -> None:
        if not self._started and not re.match(r"#[a-d ][PV ]", line):
            raise ValueError("this is not the start of an SP3 file of version a to d")
        self._started = True
        if line[0] == "P":
            self._take_position(line)
        elif line[0] == "*":
            self._time_ns = gps_time(line[1:].split(), self._time_system)
            self._records, self.ended = 0, False
        elif line.startswith("EOF"):
            self.ended = True
        elif re.match(r"\+ +\d", line[:6]):
            self._listed = int(line[1:6])
        elif line.startswith("%c") and line[9:12].strip("c "):
            self._time_system = line[9:12]
        elif not self.ended and not line.startswith(_PASSED_OVER):
            raise ValueError("this is no SP3 record")

    def _take_position(self, line: str) -> None:
        if self._time_ns is None:
            raise ValueError("a position comes before the first epoch line")
        self.table.add(line[1:4], self._time_ns, _position_and_clock(line))
        self._records += 1
        self._last_was_whole = len(line) >= _CLOCK_END

    def drop_partial_epoch(self) -> None:
        if self._time_ns is not None and (self._records < self._listed or not self._last_was_whole):
            self.table.drop(self._time_ns)


def _position_and_clock(line: str) -> tuple[float, float, float, float]:
    """Kilometres and microseconds. A flagged break is NaN too, so that nothing is interpolated across it."""
    x, y, z, clock = _number(line[4:18]), _number(line[18:32]), _number(line[32:46]), _number(line[46:_CLOCK_END])
    if x == y == z == 0 or math.isnan(x + y + z) or line[_MANOEUVRE] == "M":
        x = y = z = math.nan
    elif not 6_000 < math.hypot(x, y, z) < 60_000:
        raise ValueError("this position is not in orbit")
    if abs(clock) >= _NO_CLOCK_US or line[_CLOCK_EVENT] == "E":
        clock = math.nan
    return x, y, z, clock


def _number(field: str) -> float:
    try:
        return float(field)
    except ValueError:
        if field.strip(" *"):  # Fortran writes stars for a value that does not fit
            raise ValueError(f"{field.strip()!r} is not a number") from None
        return math.nan


# RINEX clock files, versions 2 to 3.04. Only the satellites' clocks are kept.

# Version 3.04 moved every column, so fields are found by their form. The whole exponent shows that none was cut off.
_SATELLITE_RECORD = re.compile(r"AS ([A-Z ][ \d]\d) +(\d{4}[ \d]+\.\d*) +[1-6] *([-+]?\d*\.\d+)[EeDd]([-+]\d{2,3})")
_OTHER_RECORD = re.compile(r"(AR|CR|DR|MS) | *[-+]?\d*\.\d+[EeDd]")


def read_clocks(path: Path) -> PreciseClocks:
    reader = _ClockReader()
    fault = feed_lines(path, reader.take)
    times_ns, satellites, values = reader.table.arrays(path)
    if not len(times_ns):
        raise PitwallError(fault or f"{path}: holds no satellite clocks (AS records) after an END OF HEADER line")
    if fault:
        log.warning("%s: is cut short; its whole records are used", path)
    return PreciseClocks(times_ns, satellites, values[..., 0])


class _ClockReader:
    """Takes a clock file line by line."""

    def __init__(self) -> None:
        self.table = SatelliteTable(width=1)
        self._started = False
        self._in_header = True
        self._time_system = "GPS"
        self._stamp, self._time_ns = "", 0

    def take(self, line: str) -> None:
        if not self._started or line.endswith("RINEX VERSION / TYPE"):  # files may have been joined end to end
            if not re.match(r" *[23](\.\d*)? +C.*RINEX VERSION / TYPE", line):
                raise ValueError("this is not the start of a RINEX clock file of version 2 or 3")
            self._started = self._in_header = True
        elif self._in_header:
            self._in_header = not line.endswith("END OF HEADER")
            if line.endswith("TIME SYSTEM ID"):
                self._time_system = line[:60].strip() or "GPS"
        elif record := _SATELLITE_RECORD.match(line):
            name, stamp, mantissa, exponent = record.groups()
            if stamp != self._stamp:
                self._stamp, self._time_ns = stamp, gps_time(stamp.split(), self._time_system)
            self.table.add(name, self._time_ns, [float(f"{mantissa}e{exponent}")])
        elif not _OTHER_RECORD.match(line):
            raise ValueError("this is no clock record")


# What orbit, clock and antenna files share: reading by line, time systems, and tables by satellite and time.

MAX_VALUES = 24_000_000  # of a table; two days of clocks at 1 s for 130 satellites are 22,464,000


def feed_lines(path: Path, take: Callable[[str], None]) -> str:
    """Give `take` each line that is not blank. A ValueError from it becomes a PitwallError that names the line.

    The last line is forgiven, as the file may have been cut short there: its fault is returned, else "".
    """
    fault = ""
    for number, line in enumerate(read_lines(path), 1):
        if line := line.rstrip():
            if fault:
                raise PitwallError(fault)
            try:
                take(line)
            except ValueError as error:
                fault = f"{path}: line {number}: {error}: {line[:80]!r}"
    return fault


def gps_time(fields: Sequence[str], time_system: str = "GPS") -> int:
    """A time from year, month, day, hour, minute and second as text. ValueError if they are no moment."""
    if time_system not in time.TO_GPS_TIME:
        raise ValueError(f"the header's time system {time_system!r} is none of {', '.join(time.TO_GPS_TIME)}")
    try:
        year, month, day, hour, minute = map(int, fields[:5])
        second = float(fields[5])
        if 1900 < year < 2200 and 0 <= hour <= 24 and 0 <= minute <= 60 and 0 <= second < 61:
            return time.TO_GPS_TIME[time_system](time.from_calendar(year, month, day, hour, minute, second))
    except (ValueError, IndexError, OverflowError):
        pass
    raise ValueError("this is not a date and time")


@lru_cache(maxsize=1024)
def navigation_satellite(name: str) -> int | None:
    """A satellite's index, or None for a well-formed name that we have no use for, such as a low orbiter's."""
    if not re.fullmatch(r"[A-Z ][ \d]\d", name):
        raise ValueError(f"{name!r} is not a satellite")
    try:
        return parse_satellite(name)
    except ValueError:
        return None


class SatelliteTable:
    """Collects records of `width` values, in any order."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._satellites, self._times_ns, self._values = array("H"), array("q"), array("d")

    def add(self, name: str, time_ns: int, values: Iterable[float]) -> None:
        if (satellite := navigation_satellite(name)) is not None:
            self._satellites.append(satellite)
            self._times_ns.append(time_ns)
            self._values.extend(values)
            if len(self._values) > MAX_VALUES:
                raise ValueError(f"the file has more than the limit of {MAX_VALUES:,} values")

    def drop(self, time_ns: int) -> None:
        """Forget the records at the end that have this time."""
        while self._times_ns and self._times_ns[-1] == time_ns:
            del self._satellites[-1], self._times_ns[-1], self._values[-self._width :]

    def arrays(self, path: Path) -> tuple[NDArray[np.int64], NDArray[np.uint16], NDArray[np.float64]]:
        """Rising times, rising satellites, and values by satellite and time, with NaN where there was no record."""
        times_ns, columns = np.unique(np.array(self._times_ns, np.int64), return_inverse=True)
        satellites, rows = np.unique(np.array(self._satellites, np.uint16), return_inverse=True)
        if len(satellites) * len(times_ns) * self._width > MAX_VALUES:
            size = f"{len(satellites)} satellites at {len(times_ns):,} times"
            raise PitwallError(f"{path}: its {size} take more than the limit of {MAX_VALUES:,} values; split it")
        values = np.full((len(satellites), len(times_ns), self._width), np.nan)
        values[rows, columns] = np.reshape(self._values, (-1, self._width))
        return times_ns, satellites, values
