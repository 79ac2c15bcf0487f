"""Antenna calibration files: ANTEX, and the older format of the US National Geodetic Survey."""

import logging
import math
import re
from contextlib import closing
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from edge.errors import PitwallError
from edge.formats.products.precise import feed_lines, gps_time, navigation_satellite
from edge.formats.text import read_lines
from edge.gnss.antenna import Antenna, Antennas, PhaseCentre, igs_name
from edge.gnss.coordinates import Vector
from edge.gnss.signals import System, frequency_hz, number_of, system_of

_ANTEX_LABEL = re.compile(
    " *((?:START|END) OF (?:ANTENNA|FREQUENCY)|PCV TYPE|TYPE / SERIAL NO|DAZI|ZEN1|VALID (?:FROM|UNTIL))"
)
_NGS_NAME_LINE = re.compile(r"[A-Za-z0-9].*\( *\d+\) +\d\d[/-]\d\d[/-]\d\d")
_NGS_VALUES = ((3, 10), (10, 6), (9, 6)) * 2  # count and width on each line: L1 offset and variations, then L2
_MOST_LINES = 4000  # of one frequency: enough for azimuths in steps of 0.1°, where 5° is usual

log = logging.getLogger(__name__)


def read_antennas(path: Path) -> Antennas:
    """The calibrations in a file of either format."""
    with closing(read_lines(path)) as lines:
        first = next(filter(str.strip, lines), "")
    reader = _AntexReader() if "ANTEX VERSION" in first else _NgsReader()
    fault = feed_lines(path, reader.take)
    if not reader.antennas:
        raise PitwallError(fault or f"{path}: holds no whole antenna calibration in the ANTEX or NGS format")
    if fault or reader.is_unfinished():
        log.warning("%s: is cut short; its %d whole calibrations are used", path, len(reader.antennas))
    if reader.is_relative():
        log.warning("%s: holds relative calibrations, which suit short baselines only", path)
    return Antennas(reader.antennas)


class _AntexReader:
    """Takes an ANTEX file line by line."""

    def __init__(self) -> None:
        self.antennas: list[Antenna] = []
        self._relative = False
        self._antenna: Antenna | None = None
        self._wanted = True
        self._azimuth_step_deg = 0.0
        self._zeniths_deg: NDArray[np.float64] = np.empty(0)
        self._frequency: list[str] | None = None  # the lines since START OF FREQUENCY

    def is_unfinished(self) -> bool:
        return self._antenna is not None

    def is_relative(self) -> bool:
        return self._relative

    def take(self, line: str) -> None:
        label = found[1] if (found := _ANTEX_LABEL.match(line, 60)) else ""
        if self._frequency is not None and label != "END OF FREQUENCY":
            if label:
                raise ValueError("the frequency before this line has no end")
            if len(self._frequency) == _MOST_LINES:
                raise ValueError(f"a frequency has more than the limit of {_MOST_LINES:,} lines")
            self._frequency.append(line)
        elif label == "PCV TYPE":
            self._relative = line[0] == "R"
        elif label in ("START OF ANTENNA", "END OF ANTENNA"):  # files trimmed by hand lack some of their ends
            if self._antenna and self._antenna.centres and self._wanted:
                self.antennas.append(self._antenna)
            self._antenna = None
        elif label == "TYPE / SERIAL NO":
            self._begin(line)
        elif self._antenna:
            self._describe(self._antenna, label, line[:60])
        elif label == "START OF FREQUENCY":
            raise ValueError("no TYPE / SERIAL NO line names this frequency's antenna")

    def _begin(self, line: str) -> None:
        name_end = 21 if re.fullmatch(" [A-Z]{4}", line[16:21]) else 20  # some put the radome one column late
        name, serial = line[:name_end], line[name_end:40].strip()
        if re.fullmatch(r"[A-Z]\d\d", serial) and line[40:60].strip():
            self._antenna = Antenna(name.strip(), {}, line[40:50].strip(), navigation_satellite(serial))
            self._wanted = self._antenna.satellite is not None
        else:
            self._antenna, self._wanted = Antenna(igs_name(name), {}, serial), True
        self._azimuth_step_deg, self._zeniths_deg = 0.0, np.empty(0)

    def _describe(self, antenna: Antenna, label: str, content: str) -> None:
        if label == "DAZI":
            [self._azimuth_step_deg] = _numbers(content.split(), 1)
        elif label == "ZEN1":
            first, last, step = _numbers(content.split(), 3)
            if not (0 <= first < last <= 180 and 0.1 <= step <= last - first):
                raise ValueError("these are no zenith angles")
            self._zeniths_deg = np.linspace(first, last, round((last - first) / step) + 1)
        elif label == "VALID FROM":
            self._antenna = antenna._replace(valid_from_ns=gps_time(content.split()))
        elif label == "VALID UNTIL":
            self._antenna = antenna._replace(valid_until_ns=gps_time(content.split()))
        elif label == "START OF FREQUENCY":
            self._frequency = []
        elif label == "END OF FREQUENCY":
            lines, self._frequency = self._frequency or [], None
            centre = self._centre(lines, on_satellite=antenna.satellite is not None)
            code = navigation_satellite(content[3:6])  # a system and a band, spelt like a satellite
            if code and frequency_hz(code, number_of(code)):
                antenna.centres[system_of(code), number_of(code)] = centre

    def _centre(self, lines: list[str], on_satellite: bool) -> PhaseCentre:
        lines = [line for line in lines if not line.endswith("COMMENT")]
        azimuths = round(360 / self._azimuth_step_deg) + 1 if self._azimuth_step_deg > 0 else 0
        if len(lines) != 2 + azimuths or not lines[0].endswith("NORTH / EAST / UP") or "NOAZI" not in lines[1]:
            raise ValueError(f"this frequency needs an offset line, a NOAZI line and {azimuths} azimuth lines")
        first, second, third = _numbers(lines[0][:60].split(), 3)
        try:
            grid_mm = np.loadtxt([line[8:] for line in lines[1:]], ndmin=2, comments=None)
        except ValueError:
            grid_mm = np.empty((0, 0))
        if grid_mm.shape != (1 + azimuths, len(self._zeniths_deg)) or not np.isfinite(grid_mm).all():
            raise ValueError(f"each line of this frequency's variations needs {len(self._zeniths_deg)} numbers")
        offset_mm = (first, second, third) if on_satellite else (second, first, third)
        return _phase_centre(offset_mm, self._zeniths_deg, grid_mm)


class _NgsReader:
    """Seven lines to an antenna: its name, then GPS L1 and L2 in steps of 5° from the zenith."""

    def __init__(self) -> None:
        self.antennas: list[Antenna] = []
        self._name = ""
        self._rows: list[list[float]] = []

    def is_unfinished(self) -> bool:
        return bool(self._name)

    def is_relative(self) -> bool:
        """The format does not say, but relative calibrations are counted from this choke ring."""
        origin = Antennas(self.antennas).receiver("AOAD/M_T")
        return origin is not None and not origin.centre(System.GPS, 1).mean_variations_m.any()

    def take(self, line: str) -> None:
        if self._name:
            count, width = _NGS_VALUES[len(self._rows)]
            if len(line) < count * width:
                raise ValueError(f"{count} numbers of {width} columns each are needed")
            self._rows.append(_numbers([line[i : i + width] for i in range(0, count * width, width)], count))
            if len(self._rows) == len(_NGS_VALUES):
                self._finish()
        elif _NGS_NAME_LINE.match(line) or (self.antennas and line[0].isalnum()):
            self._name = igs_name(line[:16] if line[20:21].strip() else line[:20])  # a description may start early
        elif self.antennas:
            raise ValueError("an antenna's name is needed")

    def _finish(self) -> None:
        centres = {}
        for band, ((north, east, up), high, low) in {1: self._rows[:3], 2: self._rows[3:]}.items():
            variations_mm = high + low
            if not any(variations_mm[-2:]):  # zeros below 10° of elevation mean that it was not measured there
                del variations_mm[-2:]
            if band == 1 or any([north, east, up, *variations_mm]):  # an L1 antenna has zeros for L2
                zeniths_deg = np.arange(0, 5 * len(variations_mm), 5, dtype=np.float64)
                centres[System.GPS, band] = _phase_centre((east, north, up), zeniths_deg, np.array([variations_mm]))
        self.antennas.append(Antenna(self._name, centres))
        self._name, self._rows = "", []


def _phase_centre(offset_mm: Vector, zeniths_deg: NDArray[np.float64], grid_mm: NDArray[np.float64]) -> PhaseCentre:
    """The grid's first row is the mean over all azimuths, and may be its only one."""
    grid_m = grid_mm / 1000
    offset_m = (offset_mm[0] / 1000, offset_mm[1] / 1000, offset_mm[2] / 1000)
    return PhaseCentre(offset_m, np.radians(zeniths_deg), grid_m[0], grid_m[1:] if len(grid_m) > 2 else grid_m[[0, 0]])


def _numbers(fields: list[str], count: int) -> list[float]:
    try:
        numbers = [float(field) for field in fields]
    except ValueError:
        numbers = []
    if len(numbers) != count or not all(map(math.isfinite, numbers)):
        raise ValueError(f"{count} numbers are needed" if count > 1 else "a number is needed")
    return numbers
