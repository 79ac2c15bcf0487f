"""RINEX header lines, which also serve in event records."""

import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timezone

import numpy as np

from edge.formats.rinex.write_epochs import FIELDS, FileContents, type_name
from edge.gnss import time
from edge.gnss.antenna import igs_name
from edge.gnss.records import Station
from edge.gnss.signals import System, satellite_name

Line = tuple[str, str]  # content and label


def header_text(lines: Iterable[Line]) -> str:
    return "".join(f"{content:60}{label:20}\n" for content, label in lines)


def opening_lines(version: str, file_type: str, system: str = "") -> list[Line]:
    created = datetime.now(timezone.utc).strftime("%Y%m%d %H%M%S UTC")
    return [
        (f"{version:>9}{'':11}{file_type:20}{system}", "RINEX VERSION / TYPE"),
        (f"{'pitwall':40}{created}", "PGM / RUN BY / DATE"),
    ]


def observation_types(contents: FileContents, version: str) -> dict[System, list[str]]:
    """Each system's columns. In RINEX 2 all systems have the same."""
    types: dict[System, list[str]] = {}
    for system, band, attribute, kind in np.argwhere(contents.measured).tolist():
        types.setdefault(System(system), []).append(type_name(list(FIELDS)[kind], band, chr(attribute), version))
    if version != "2.11":
        return types
    names = {name for names in types.values() for name in names}
    return dict.fromkeys(types, sorted(names, key=lambda name: (name[1], "CPLDS".index(name[0]))))


def observation_header(contents: FileContents, station: Station, version: str) -> str:
    types = observation_types(contents, version)
    marker, *equipment = station_lines(station)
    lines = opening_lines(version, "OBSERVATION DATA", "M" if len(types) > 1 else next(iter(types)).letter)
    lines += [marker, ("", "OBSERVER / AGENCY"), *equipment]
    lines += _version_2_lines(types) if version == "2.11" else _version_3_lines(types, contents.channels)
    if contents.interval_s and contents.interval_s < 1e6:
        lines.append((f"{contents.interval_s:10.3f}", "INTERVAL"))
    lines += [
        (_moment(contents.first_ns), "TIME OF FIRST OBS"),
        (_moment(contents.last_ns), "TIME OF LAST OBS"),
        (f"{time.leap_seconds(contents.first_ns):6d}", "LEAP SECONDS"),
        ("", "END OF HEADER"),
    ]
    return header_text(lines)


def station_lines(station: Station) -> list[Line]:
    east_m, north_m, up_m = station.antenna_offset_m
    receiver = (station.receiver_serial, station.receiver, station.firmware)
    return [
        (_field(station.name, 60).rstrip() or "UNKNOWN", "MARKER NAME"),
        ("".join(_field(text, 20) for text in receiver), "REC # / TYPE / VERS"),
        (_field(station.antenna_serial, 20) + _field(igs_name(station.antenna), 20), "ANT # / TYPE"),
        (_metres(station.marker_m or (0, 0, 0)), "APPROX POSITION XYZ"),
        (_metres((up_m, east_m, north_m)), "ANTENNA: DELTA H/E/N"),
    ]


def _version_2_lines(types: dict[System, list[str]]) -> Iterator[Line]:
    names = next(iter(types.values()))
    yield f"{1:6d}{int('L2' in names):6d}", "WAVELENGTH FACT L1/2"
    yield from _continued(f"{len(names):6d}", [f"{name:>6}" for name in names], 9, "# / TYPES OF OBSERV")


def _version_3_lines(types: dict[System, list[str]], channels: dict[int, int]) -> Iterator[Line]:
    for system, names in types.items():
        yield from _continued(f"{system.letter}{len(names):5d}", [f" {n}" for n in names], 13, "SYS / # / OBS TYPES")
    yield "DBHZ", "SIGNAL STRENGTH UNIT"
    yield "Phases are as the source gave them: no shift was applied", "COMMENT"
    for system, names in types.items():
        for name in [name for name in names if name[0] == "L"] or [""]:
            yield f"{system.letter} {name}", "SYS / PHASE SHIFT"
    slots = [f"{satellite_name(satellite)} {channel:2d} " for satellite, channel in sorted(channels.items())]
    yield from _continued(f"{len(slots):3d} ", slots, 8, "GLONASS SLOT / FRQ #")
    yield "", "GLONASS COD/PHS/BIS"  # blank: not known


def _continued(lead: str, items: Sequence[str], per_line: int, label: str) -> Iterator[Line]:
    for start in range(0, max(len(items), 1), per_line):
        yield (" " * len(lead) if start else lead) + "".join(items[start : start + per_line]), label


def _moment(time_ns: int) -> str:
    *whole, second = time.to_calendar(time_ns)
    return "".join(f"{part:6d}" for part in whole) + f"{second:13.7f}     GPS"


def _metres(values: Iterable[float]) -> str:
    return "".join(f"{value:14.4f}" for value in values)


def _field(text: str, width: int) -> str:
    """Printable ASCII of exactly that width. Accents are dropped, and other letters become question marks."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    spaced = "".join(c if c.isprintable() else " " for c in plain)
    return spaced.encode("ascii", "replace").decode().strip()[:width].ljust(width)
