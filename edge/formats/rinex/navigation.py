"""RINEX 2, 3 and 4 navigation files."""

import logging
import math
import operator
import re
import struct
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from edge.errors import PitwallError
from edge.formats.compression import Progress, members
from edge.formats.rinex.header import Faults, Version, find_version
from edge.formats.text import read_lines
from edge.gnss import time
from edge.gnss.ephemeris import Ephemeris, GlonassEphemeris, KeplerEphemeris, NavigationMessage
from edge.gnss.signals import System, number_of, parse_satellite, system_of

log = logging.getLogger(__name__)


_BLANK_FIELD = b" " * 19
_LINE_LENGTHS = {23, 42, 61, 80}  # any other shows a lost or added character, and with it a wrong digit
_EXPONENTS = bytes.maketrans(b"Dd", b"EE")
_LONGEST_RECORD = 12  # lines
_VERSION_2_SYSTEMS = {"N": "G", "G": "R", "H": "S", "E": "E", "L": "E", "J": "J"}  # by file type
_VERSION_4_MESSAGES = ("LNAV", "INAV", "FNAV", "D1", "D2", "FDMA")
_SPARES = {System.GLONASS: (15, 16, 17, 18), System.GALILEO: (22, 28, 29, 30), System.BEIDOU: (20, 22, 29, 30)}
_GALILEO_FNAV = 0b10  # in the word of data sources

# The first four lines and a half of a record: each value's name, and a size that no broadcast field can exceed.
_ELEMENTS = {
    "clock_bias_s": 0.1, "clock_drift": 1e-7, "clock_drift_rate": 1e-13,
    "issue": 65535, "crs_m": 4096, "mean_motion_excess_rad_s": 1e-7, "mean_anomaly_rad": 7,
    "cuc_rad": 1e-4, "eccentricity": 0.5, "cus_rad": 1e-4, "sqrt_a": 8192,
    "toe_s": 1.3e6, "cic_rad": 1e-4, "node_rad": 7, "cis_rad": 1e-4,
    "inclination_rad": 7, "crc_m": 4096, "perigee_rad": 7, "node_rate_rad_s": 1e-5,
    "inclination_rate_rad_s": 1e-8,
}  # fmt: skip
_LOWEST_SQRT_A = 4000
_LARGEST_WORD = 65535
_LARGEST_DELAY_S = 1e-5
_GLONASS_RADII_KM = (24_000, 27_000)


def read_navigation(path: Path, progress: Progress | None = None) -> Generator[Ephemeris, None, None]:
    """The sets of GPS, GLONASS, Galileo, BeiDou and QZSS, in the file's order. Other records are passed over."""
    faults = Faults(path)
    try:
        for number, version, lines in _records(path, progress, faults):
            try:
                if ephemeris := _ephemeris(version, lines):
                    yield ephemeris
            except (ValueError, IndexError, OverflowError):
                faults.add(number, "a record that is damaged or cut short is left out")
    finally:
        faults.report()


def _records(path: Path, progress: Progress | None, faults: Faults) -> Iterator[tuple[int, Version, list[str]]]:
    """Each record's lines, with the number of the first."""
    version, in_header, start, number = None, True, 0, 0
    record: list[str] = []
    for number, line in enumerate(map(str.rstrip, read_lines(path, progress)), 1):
        is_version = "RINEX VERSION / TYPE" in line and not line.endswith("COMMENT")
        if version and record and (is_version or _starts_record(line, record)):
            yield start, version, record
            record = []
        if is_version:
            version, in_header = find_version(line.encode()), True
            if version is None or not version.is_navigation or not 2 <= version.number < 5:
                raise PitwallError(f"{path}: line {number}: this header is not for RINEX 2, 3 or 4 navigation data")
        elif in_header:
            in_header = "END OF HEADER" not in line[50:]
        elif line and len(record) < _LONGEST_RECORD:
            start = start if record else number
            record.append(line)
    if in_header:
        faults.add(number, "the file is cut short in its header, or has no END OF HEADER")
    elif version and record:
        yield start, version, record


def _starts_record(line: str, record: list[str]) -> bool:
    if len(record) == 1 and record[0].startswith(">"):  # RINEX 4 puts a line of its own before each
        return line.startswith(">")
    return bool(line[:3].strip())


def _ephemeris(version: Version, lines: list[str]) -> Ephemeris | None:
    message = ""
    if version.number >= 4:
        mark, kind, _, message, *_ = lines[0].split()
        if mark != ">" or kind not in ("EPH", "STO", "EOP", "ION"):
            raise ValueError
        if kind != "EPH" or message not in _VERSION_4_MESSAGES:
            return None
        lines = lines[1:]
    if version.number < 3 and not lines[0][0].isalpha():
        letter = version.system if version.file_type == "N" and version.system in "ECJ" else None
        lines = [(letter or _VERSION_2_SYSTEMS[version.file_type]) + lines[0], *(" " + line for line in lines[1:])]
    if re.match(r"[SI][ \d]\d [ \d]\d", lines[0]):  # SBAS and NavIC
        return None
    satellite = parse_satellite(lines[0][:3])
    clock_time_ns = _calendar(lines[0][3:23])
    values = _numbers(lines, _SPARES.get(system_of(satellite), (29, 30)))
    if system_of(satellite) == System.GLONASS:
        return _glonass(satellite, clock_time_ns, values)
    return _kepler(satellite, clock_time_ns, values, message)


def _calendar(text: str) -> int:
    *whole, second = text.split()
    year, month, day, hour, minute = map(int, whole)
    year = 1980 + (year - 80) % 100 if year < 100 else year
    if not (1980 <= year < 2100 and 0 <= hour <= 24 and 0 <= minute <= 60 and 0 <= float(second) <= 60):
        raise ValueError
    return time.from_calendar(year, month, day, hour, minute, float(second))


def _numbers(lines: list[str], spares: Iterable[int]) -> list[float]:
    """All that follow the time. NaN for a blank field, and for a spare one, which may hold anything."""
    text = bytearray("".join([line[4:].ljust(76) for line in lines])[19:].encode("ascii", "replace"))
    for start in (19 * spare for spare in spares if 19 * spare < len(text)):
        text[start : start + 19] = _BLANK_FIELD
    if not _LINE_LENGTHS.issuperset(map(len, lines)) or text.translate(None, b"0123456789+-.DdEe "):
        raise ValueError
    text = text.translate(_EXPONENTS).replace(_BLANK_FIELD, b"nan".rjust(19))
    fields = struct.unpack("19s" * (4 * len(lines) - 1), text)
    try:
        return list(map(float, fields))
    except ValueError:  # Fortran drops the letter before an exponent of three digits
        return [float(re.sub(rb"(?<=\d)(?=[+-]\d{3}$)", b"E", field)) for field in fields]


def _or_zero(value: float) -> float:
    return value if math.isfinite(value) else 0.0


def _word(value: float) -> int:
    if not 0 <= value <= _LARGEST_WORD:
        raise ValueError
    return int(value)


def _kepler(satellite: int, clock_time_ns: int, values: list[float], stated_message: str) -> KeplerEphemeris:
    if len(values) != 31 or not all(map(operator.le, map(abs, values), _ELEMENTS.values())):
        raise ValueError
    fields: dict[str, Any] = dict(zip(_ELEMENTS, values, strict=False))
    system = system_of(satellite)
    fields |= _particulars(system, values)
    # Writers disagree about which week the week field holds; toc is always within hours of toe.
    orbit_time_ns = time.nearest(round(fields.pop("toe_s") * time.SECOND), time.WEEK, clock_time_ns)
    in_orbit = fields["sqrt_a"] > _LOWEST_SQRT_A and fields["eccentricity"] >= 0
    delay_s = max(map(abs, fields["group_delays_s"]))
    if not in_orbit or delay_s > _LARGEST_DELAY_S or abs(orbit_time_ns - clock_time_ns) > time.DAY:
        raise ValueError
    sent_ns = _sent(values[27], time.WEEK, orbit_time_ns)
    lag_ns = time.BEIDOU_LAG if system == System.BEIDOU else 0
    return KeplerEphemeris(
        satellite=satellite,
        message=_message(satellite, stated_message == "FNAV" or bool(int(_or_zero(values[20])) & _GALILEO_FNAV)),
        orbit_time_ns=orbit_time_ns + lag_ns,
        clock_time_ns=clock_time_ns + lag_ns,
        sent_ns=None if sent_ns is None else sent_ns + lag_ns,
        **fields,
    )


def _particulars(system: System, values: list[float]) -> dict[str, Any]:
    """The words, and the fields of the last three lines whose meaning depends on the constellation."""
    codes, _, l2p_off, accuracy_m, _, delay_s, second = map(_or_zero, values[20:27])
    issue, last = _word(values[3]), values[28]
    common = {"issue": issue, "health": _word(values[24]), "accuracy_m": accuracy_m}
    if system in (System.GALILEO, System.BEIDOU):
        clock_issue = issue if system == System.GALILEO else _word(_or_zero(last))
        return common | {"clock_issue": clock_issue, "group_delays_s": (delay_s, second)}
    return common | {
        "clock_issue": _word(second),
        "group_delays_s": (delay_s, 0.0),
        "fit_hours": _fit_hours(system, last),
        "l2_codes": _word(codes),
        "l2p_data_off": _word(l2p_off),
    }


def _message(satellite: int, from_e5a: bool) -> NavigationMessage:
    system = system_of(satellite)
    if system == System.GALILEO:
        return "FNAV" if from_e5a else "INAV"
    if system == System.BEIDOU:
        return "D1" if 5 < number_of(satellite) < 59 else "D2"
    return "LNAV"


def _fit_hours(system: System, value: float) -> float:
    """QZSS states a flag: 2 hours, or more. Some writers put GPS's flag here too, in place of the hours."""
    if system == System.QZSS and value in (0, 1):
        return 4.0 if value else 2.0
    return value if 2 <= value <= 146 else 0.0


def _sent(seconds: float, period_ns: int, near_ns: int) -> int | None:
    """An unknown time is blank or 0.9999E9."""
    known = abs(seconds) <= 2 * time.WEEK / time.SECOND
    return time.nearest(round(seconds * time.SECOND), period_ns, near_ns) if known else None


def _glonass(satellite: int, utc_ns: int, values: list[float]) -> GlonassEphemeris:
    """RINEX 3.05 added a fifth line of flags, which we do not need."""
    bias_s, drift, frame_s, x, vx, ax, health, y, vy, ay, channel, z, vz, az, age_days = values[:15]
    channel = channel - 256 if channel > 127 else channel  # written as an unsigned byte
    sizes = abs(bias_s) < 0.01, abs(drift) < 1e-8, math.hypot(vx, vy, vz) < 8, math.hypot(ax, ay, az) < 1e-7
    in_orbit = _GLONASS_RADII_KM[0] < math.hypot(x, y, z) < _GLONASS_RADII_KM[1]
    if len(values) > 19 or not all(sizes) or not in_orbit or not -7 <= channel <= 24:
        raise ValueError
    sent_ns = _sent(frame_s, time.DAY, utc_ns)  # of the day in RINEX 2, of the week since
    return GlonassEphemeris(
        satellite=satellite,
        channel=int(channel),
        health=_word(health),
        orbit_time_ns=time.from_utc(utc_ns),
        position_m=(x * 1e3, y * 1e3, z * 1e3),
        velocity_m_s=(vx * 1e3, vy * 1e3, vz * 1e3),
        acceleration_m_s2=(ax * 1e3, ay * 1e3, az * 1e3),
        clock_bias_s=bias_s,
        clock_drift=drift,
        age_days=_word(_or_zero(age_days)),
        sent_ns=None if sent_ns is None else time.from_utc(sent_ns),
    )


# The coefficients of GPS's broadcast ionosphere, from the header or a record.


# The most that the message's eight bits can hold (IS-GPS-200, table 20-X), with room for a file's rounding.
_LIMITS = [129 * 2.0**power for power in (-30, -27, -24, -24, 11, 14, 16, 16)]


class Klobuchar(NamedTuple):
    """The eight coefficients of the broadcast ionosphere model."""

    alpha: tuple[float, ...]
    beta: tuple[float, ...]


def read_klobuchar(path: Path) -> Klobuchar | None:
    """The first set in the file. It is only a prior, so a damaged one costs a warning."""
    for member in members(path):
        with closing(read_lines(member)) as lines:
            fields = _fields(lines)
        if not fields:
            continue
        try:
            numbers = [float(field.upper().replace("D", "E")) for field in fields]
        except ValueError:
            numbers = [math.nan] * len(_LIMITS)
        if all(abs(number) <= limit for number, limit in zip(numbers, _LIMITS, strict=True)):
            return Klobuchar(tuple(numbers[:4]), tuple(numbers[4:]))
        log.warning("%s: its coefficients of the ionosphere are damaged, and are not used", member)
    return None


def _fields(lines: Iterator[str]) -> list[str]:
    """From the header of versions 2 and 3, or a record of version 4."""
    found: dict[bool, list[str]] = {}
    has_records = False
    for line in lines:
        label = line[60:].strip()
        if label == "RINEX VERSION / TYPE":
            has_records = line.lstrip().startswith("4")
        elif label in ("ION ALPHA", "ION BETA"):
            found[label == "ION BETA"] = _columns(line, 2, 12)
        elif label == "IONOSPHERIC CORR" and line[:4] in ("GPSA", "GPSB"):
            found[line[:4] == "GPSB"] = _columns(line, 5, 12)
        elif line.startswith("> ION G") and "LNAV" in line:
            fields = [field for row in islice(lines, 3) for field in _columns(row, 4, 19)]
            return (fields[1:] + [""] * len(_LIMITS))[: len(_LIMITS)]  # the first is the time
        if len(found) == 2:
            return found[False] + found[True]
        if label == "END OF HEADER" and not has_records:
            break
    return []


def _columns(line: str, start: int, width: int) -> list[str]:
    return [line[at : at + width] for at in range(start, start + 4 * width, width)]
