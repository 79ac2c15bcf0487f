"""Reading RINEX headers: the version line, the observation types, and header lines that events bring later."""

import logging
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from edge._native import lib
from edge.formats.text import decode_line
from edge.gnss import time
from edge.gnss.records import WILD_OFFSET_M, Station
from edge.gnss.signals import (
    SYSTEM_LETTERS,
    SYSTEM_SIZE,
    UNKNOWN_CHANNEL,
    Channels,
    System,
    frequency_hz,
    number_of,
    parse_satellite,
    satellite_id,
)

log = logging.getLogger(__name__)


_LINE = re.compile(rb"(?m)^(?:\xef\xbb\xbf)? *(\d+(?:\.\d*)?) +([A-Za-z].*?)(.{20})RINEX VERSION / TYPE")


class Version(NamedTuple):
    """The line that opens every RINEX file."""

    number: float
    file_type: str  # O, N, C, M, or in RINEX 2 a letter for one constellation's navigation data
    system: str  # its letter, M for mixed, or blank

    @property
    def is_navigation(self) -> bool:
        return self.file_type in "NGHELJ"


def find_version(text: bytes) -> Version | None:
    match = _LINE.search(text) if b"RINEX VERSION / TYPE" in text else None
    return Version(float(match[1]), chr(match[2][0]).upper(), chr(match[3][0]).upper()) if match else None


class Faults:
    """Damage in one file, reported once for each kind."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._found: dict[str, tuple[int, int]] = {}

    def add(self, line: int, cause: str, count: int = 1) -> None:
        first_line, earlier = self._found.get(cause, (line, 0))
        self._found[cause] = first_line, earlier + count

    def report(self) -> None:
        for cause, (line, count) in sorted(self._found.items(), key=lambda fault: fault[1]):
            others = f" (and {count - 1} more like it)" if count > 1 else ""
            log.warning("%s: line %d: %s%s", self._path, line, cause, others)


# From a header's observation types to the rows of an epoch.

# RINEX 2 does not say how a signal was tracked. These are the usual modes of each code, the likeliest partner of
# the band's phase first. The letters A to D are RINEX 2.12's. No version 2 defines BeiDou's bands.
_GPS_CODES = {"C1": "1C", "P1": "1W", "P2": "2W", "C2": "2X", "C5": "5X", "CA": "1C", "CB": "1X", "CC": "2X"}
_VERSION_2_CODES = {
    System.GPS: _GPS_CODES,
    System.GLONASS: {"C1": "1C", "P1": "1P", "P2": "2P", "C2": "2C", "C3": "3X", "CA": "1C", "CD": "2C"},
    System.GALILEO: {"C1": "1X", "C5": "5X", "C6": "6X", "C7": "7X", "C8": "8X"},
    System.QZSS: {"C1": "1C", "C2": "2X", "C5": "5X", "C6": "6X", "CA": "1C", "CB": "1X", "CC": "2X"},
    System.SBAS: {"C1": "1C", "C5": "5X", "CA": "1C"},
}


class Signal(NamedTuple):
    """The same as pw_rinex_signal."""

    band: int
    attribute: int
    code: int
    other_code: int
    phase: int
    doppler: int
    strength: int


def signals_of(system: System, types: list[str], version: float) -> list[Signal]:
    """The signals that a system's observation types make up, and their columns."""
    names = [_from_version_2(system, t, types) if version < 3 else _modern(system, t, types, version) for t in types]
    columns: dict[str, int] = {}
    for column, name in enumerate(names, 1):
        if _is_measurement(system, name):
            columns.setdefault(name, column)
    signals = []
    for signal in dict.fromkeys(name[1:] for name in columns if name[0] in "CL"):
        code, phase, doppler, strength = (columns.get(kind + signal, 0) for kind in "CLDS")
        # RINEX 3 names the tracking mode, so it borrows only where the header has no code for the phase at all.
        borrows = phase and (version < 3 or not code)
        others = [column for name, column in columns.items() if name[:2] == "C" + signal[0] and column != code]
        other_code = others[0] if borrows and others else 0
        signals.append(Signal(int(signal[0]), ord(signal[1]), code, other_code, phase, doppler, strength))
    return signals


def _is_measurement(system: System, name: str) -> bool:
    well_formed = len(name) == 3 and name[0] in "CLDS" and name[1] in "123456789" and "A" <= name[2] <= "Z"
    return well_formed and frequency_hz(satellite_id(system, 1), int(name[1])) > 0


def _from_version_2(system: System, name: str, types: list[str]) -> str:
    codes = _VERSION_2_CODES.get(system, {})
    if name[0] in "CP":
        return "C" + codes.get(name, "")
    partners = [code for code in codes if code[1] == name[1:]]
    listed = [code for code in partners if code in types] or partners
    return name[0] + codes[listed[0]] if listed else ""


def _modern(system: System, name: str, types: list[str], version: float) -> str:
    name = name.ljust(3, "X")
    if system == System.BEIDOU and name[1] == "1":
        # RINEX 3.02 called B1I band 1. From 3.04 that is B1C, which also has a mode X but no I or Q.
        renamed = version < 3.04 and not any(other[1:2] == "2" for other in types)
        if name[2] in "IQ" or (name[2] == "X" and renamed):
            return f"{name[0]}2{name[2]}"
    return name


_LEAST_LABEL = 9  # signs. With fewer, "ANTENNA:" could begin several
_EARTH_RADII_M = (6.33e6, 6.40e6)  # the deepest pit at a pole, to the highest peak


class Header:
    """The header of an observation file, and the header lines that events bring later.

    Its methods raise ValueError, with the cause, for a line whose loss would change the results.
    """

    def __init__(self, version: Version) -> None:
        self.version = version
        self.ended = False
        self.station = Station()
        self._has_height = self._has_stray_lengths = False
        self.to_gps_time = time.TO_GPS_TIME[{"R": "GLO", "C": "BDT"}.get(version.system, "GPS")]
        self.last_time_ns: int | None = None  # on the file's own time scale
        self._types: dict[str, list[str]] = {}  # by system letter; RINEX 2 has one list, under G
        self._type_counts: dict[str, int] = {}
        self._scales: dict[tuple[str, str], int] = {}  # by system and type, which is empty for all types
        self._continued_types = ""
        self._continued_scale = ("", 1)
        self._channels = [UNKNOWN_CHANNEL] * SYSTEM_SIZE
        self._half_wavelengths = [0] * SYSTEM_SIZE

    @property
    def channels(self) -> Channels:
        stated = enumerate(self._channels, System.GLONASS * SYSTEM_SIZE)
        return {satellite: channel for satellite, channel in stated if channel != UNKNOWN_CHANNEL}

    def add(self, line: bytes) -> str | None:
        """Returns a warning, if a label had to be guessed or the antenna's height may have been missed."""
        line = line.replace(b"\0", b" ")  # some receivers pad their names so
        text = decode_line(line).rstrip()
        # A name with accents moves the label, one way or the other, as its writer counted bytes or letters.
        label = next((label for label in _READERS if text.endswith(label) or text.startswith(label, 60)), None)
        is_guessed = label is None
        if not (label := label or _meant_label(text[60:])):
            self._has_stray_lengths |= bool(re.match(r"(?: +-?\d*\.\d+){3} *$", text[:59]))
            return None
        if is_guessed:
            content = text[:60]
        elif line.startswith(label.encode(), 60):
            thirds = [decode_line(line[start : start + 20]).ljust(20) for start in (0, 20, 40)]
            content = "".join(thirds) if label.endswith(("TYPE", "VERS")) else decode_line(line[:60])
        else:
            content = text[: text.rindex(label)]
        try:
            _READERS[label](self, content.ljust(60))
        except (ValueError, IndexError):
            raise ValueError(f"{label} cannot be read: {content.strip()[:60]!r}") from None
        if max([len(self._scales) // len(System), *map(len, self._types.values())]) > lib.PW_RINEX_MAX_TYPES:
            raise ValueError(f"the header lists more than the limit of {lib.PW_RINEX_MAX_TYPES} types")
        if label == "END OF HEADER" and self._has_stray_lengths and not self._has_height:
            return "the header has no line labelled ANTENNA: DELTA H/E/N, so the antenna's height is taken as 0"
        return f"the label {text[60:80]!r} is read as {label}" if is_guessed else None

    def fill(self, layout: Any) -> None:
        """Write all this into a pw_rinex_layout."""
        self._check_types()
        layout.version = int(self.version.number)
        layout.glonass_channels = self._channels
        layout.half_wavelength_bands = self._half_wavelengths
        for system in System:
            types = self._types.get("G" if self.version.number < 3 else system.letter, [])
            signals = signals_of(system, types, self.version.number)
            if len(signals) > lib.PW_RINEX_MAX_SIGNALS:
                raise ValueError(f"{system.label} has more than the limit of {lib.PW_RINEX_MAX_SIGNALS} signals")
            scale = self._scales.get((system.letter, ""), 1)
            scales = [1] + [self._scales.get((system.letter, name), scale) for name in types]
            layout.systems[system] = len(types), len(signals), signals, scales

    def _check_types(self) -> None:
        if not any(self._types.values()):
            raise ValueError("the header lists no observation types")
        for letter, types in self._types.items():
            if len(types) != self._type_counts[letter]:
                raise ValueError(f"the header announces {self._type_counts[letter]} types but lists {len(types)}")

    def _end(self, _: str) -> None:
        self.ended = True

    def _marker(self, content: str) -> None:
        self.station = self.station._replace(name=content.strip())

    def _receiver(self, content: str) -> None:
        serial, receiver, firmware = (content[start : start + 20].strip() for start in (0, 20, 40))
        self.station = self.station._replace(receiver=receiver, receiver_serial=serial, firmware=firmware)

    def _antenna(self, content: str) -> None:
        self.station = self.station._replace(antenna=content[20:40].strip(), antenna_serial=content[:20].strip())

    def _position(self, content: str) -> None:
        try:
            x, y, z = _three_numbers(content)
        except ValueError:
            x = y = z = 0.0
        on_earth = _EARTH_RADII_M[0] < math.hypot(x, y, z) < _EARTH_RADII_M[1]
        self.station = self.station._replace(marker_m=(x, y, z) if on_earth else None)

    def _antenna_offset(self, content: str) -> None:
        up, east, north = _three_numbers(content)
        if math.hypot(up, east, north) >= WILD_OFFSET_M:
            raise ValueError
        self.station, self._has_height = self.station._replace(antenna_offset_m=(east, north, up)), True

    def _observation_types(self, content: str) -> None:
        if content[:6].strip():
            self._continued_types = content[0] if self.version.number >= 3 else "G"
            self._type_counts[self._continued_types] = int(content[1:6])
            self._types[self._continued_types] = []
        if self._continued_types not in self._types:
            raise ValueError
        self._types[self._continued_types] += content[6:].split()

    def _scale_factor(self, content: str) -> None:
        names = content[10:].split()
        if content[0] != " ":
            self._continued_scale = content[0], int(content[1:6])
        letter, factor = self._continued_scale
        if letter not in SYSTEM_LETTERS or factor not in (1, 10, 100, 1000):
            raise ValueError
        self._scales.update({(letter, name): factor for name in names or [""]})

    def _wavelength_factors(self, content: str) -> None:
        if self.version.number >= 3:
            return
        bands = sum(1 << band for band in (1, 2) if content[6 * band - 6 : 6 * band].strip() == "2")
        names = [name for start in range(21, 60, 6) if (name := content[start : start + 3]).strip()]
        numbers = [parse_satellite(name) for name in names if name[0] in "G "] if names else range(SYSTEM_SIZE)
        for number in numbers:
            self._half_wavelengths[number] = bands

    def _glonass_slots(self, content: str) -> None:
        for entry in content[4:].split("R")[1:]:
            slot, channel = entry[:2].strip(), entry[2:].strip()
            if slot.isdecimal() and channel.lstrip("+-").isdecimal() and -7 <= int(channel) <= 6:
                self._channels[number_of(int(slot))] = int(channel)

    def _first_time(self, content: str) -> None:
        if name := "".join(filter(str.isalpha, content)).upper():
            if name not in time.TO_GPS_TIME:
                raise ValueError
            self.to_gps_time = time.TO_GPS_TIME[name]

    def _last_time(self, content: str) -> None:
        try:
            year, month, day, hour, minute = map(int, content.split()[:5])
            self.last_time_ns = time.from_calendar(year, month, day, hour, minute)
        except (ValueError, OverflowError):
            self.last_time_ns = None  # only a hint of how long the file should be


def _meant_label(text: str) -> str | None:
    """For one that is cut short, or has the wrong case or spacing."""
    letters = text.upper().replace(" ", "")
    meant = [label for label in _READERS if label.replace(" ", "").startswith(letters)]
    return meant[0] if len(meant) == 1 and len(letters) >= _LEAST_LABEL else None


def _three_numbers(content: str) -> list[float]:
    fields = content.split()
    if len(fields) != 3:  # blank, or run together
        fields = [content[start : start + 14].strip() or "0" for start in (0, 14, 28)]
    numbers = [float(field) for field in fields]
    if not all(map(math.isfinite, numbers)):
        raise ValueError
    return numbers


_READERS: dict[str, Callable[[Header, str], None]] = {
    "END OF HEADER": Header._end,
    "MARKER NAME": Header._marker,
    "REC # / TYPE / VERS": Header._receiver,
    "ANT # / TYPE": Header._antenna,
    "APPROX POSITION XYZ": Header._position,
    "ANTENNA: DELTA H/E/N": Header._antenna_offset,
    "# / TYPES OF OBSERV": Header._observation_types,
    "SYS / # / OBS TYPES": Header._observation_types,
    "SYS / SCALE FACTOR": Header._scale_factor,
    "WAVELENGTH FACT L1/2": Header._wavelength_factors,
    "GLONASS SLOT / FRQ #": Header._glonass_slots,
    "TIME OF FIRST OBS": Header._first_time,
    "TIME OF LAST OBS": Header._last_time,
}
