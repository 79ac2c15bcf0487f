"""Writing results: the solution CSV, alarm lines, point lists, and CSV that is safe in a spreadsheet."""

import csv
import io
import json
import re
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from edge.errors import UsageError
from edge.gnss.coordinates import Vector
from edge.gnss.records import AlarmRecord, Solution
from edge.gnss.time import SECOND, format_utc

# The solution CSV. Columns may be added at the end; these never change.

HEADER = "time_utc,gps_seconds,e_m,n_m,u_m,de_mm,dn_mm,du_mm,se_mm,sn_mm,su_mm,satellites,state,alarm,basis,mdd_mm\n"
_FULL_ROW = "%s,%.3f,%.5f,%.5f,%.5f,%.2f,%.2f,%.2f,%.2f,%.2f,%.2f,%d,%s,%s,%s,%s\n"


def format_row(solution: Solution) -> str:
    time_ns, state, satellites, enu, sigma, moved, alarm, basis, detectable_m = solution
    mdd = f"{1e3 * detectable_m:.2f}" if detectable_m else ""
    if enu and moved and sigma:  # nearly every row, and one format is the quickest
        return _FULL_ROW % (
            format_utc(time_ns), time_ns / SECOND, enu[0], enu[1], enu[2], 1e3 * moved[0], 1e3 * moved[1],
            1e3 * moved[2], 1e3 * sigma[0], 1e3 * sigma[1], 1e3 * sigma[2], satellites, state, alarm, basis, mdd,
        )  # fmt: skip
    position = ",".join(f"{m:.5f}" for m in enu) if enu else ",,"
    lengths = ",".join(",".join(f"{1e3 * m:.2f}" for m in axes) if axes else ",," for axes in (moved, sigma))
    when = f"{format_utc(time_ns)},{time_ns / SECOND:.3f}"
    return f"{when},{position},{lengths},{satellites},{state},{alarm},{basis},{mdd}\n"


def format_imported(time_ns: int, lengths_mm: Sequence[float]) -> str:
    """An old system's displacement and sigmas as a row, without its line's end. It is never `ok`, and has no alarm."""
    when = f"{format_utc(time_ns)},{time_ns / SECOND:.3f}"
    return f"{when},,,,{','.join(map(hundredths, lengths_mm))},0,imported,none,imported,"


def hundredths(length: float) -> str:
    return "" if length != length else f"{length:.2f}"


# Alarm records as lines of JSON. docs/alarms.md describes them.

VERSION = 1


def format_alarm(record: AlarmRecord, **more: str) -> str:
    when = {"time_utc": format_utc(record.time_ns), "gps_seconds": record.time_ns / SECOND}
    what = {"name": record.name, "change": record.change, "evidence": record.evidence}
    return json.dumps({"version": VERSION, **when, **what, **more}) + "\n"


# Station coordinates in the forms that survey software imports.

LAYOUTS = ("table", "penzd", "pnezd", "gsi")
_AXES = {"geographic": ("longitude_deg", "latitude_deg", "height_m"), "ecef": ("x_m", "y_m", "z_m")}
_DETAILS = ("se_mm", "sn_mm", "su_mm", "time_utc", "solutions", "state", "alarm", "frame")


class Point(NamedTuple):
    """One station's coordinates, for a point list."""

    name: str
    state: str
    alarm: str
    frame: str
    coordinates: Vector | None = None  # None unless they are current
    sigma_m: Vector | None = None
    time_ns: int | None = None
    solutions: int = 0


def point_list(points: Sequence[Point], layout: str, frame: str, decimal_comma: bool, unit: str = "m") -> bytes:
    """The points in one layout.

    Only the table has room to say that a point is not current. The other layouts leave it out.
    """
    if layout == "table":
        plane_axes = (f"{axis}_{unit.replace('-', '')}" for axis in ("easting", "northing", "height"))
        rows = [("point", *_AXES.get(frame, plane_axes), *_DETAILS), *map(_table_row, points)]
        return (BOM + "".join(spreadsheet_row(row, decimal_comma) for row in rows)).encode()
    if frame in _AXES:
        raise UsageError(f"--layout {layout} holds eastings and northings, which --frame {frame} does not have")
    current = [point for point in points if point.coordinates]
    if layout == "gsi" and unit != "m":
        raise UsageError("--layout gsi is written in metres, and the grid is in feet; use penzd")
    if layout == "gsi":
        return "".join(_gsi_block(number, point) for number, point in enumerate(current, 1)).encode("ascii")
    return "".join(spreadsheet_row(_short_row(point, layout), decimal_comma) for point in current).encode()


def _table_row(point: Point) -> list[str]:
    sigmas = [f"{1e3 * sigma_m:.1f}" for sigma_m in point.sigma_m] if point.sigma_m else [""] * 3
    when = "" if point.time_ns is None else format_utc(point.time_ns)
    details = [when, str(point.solutions), point.state, Text(point.alarm), point.frame]
    return [Text(point.name), *_coordinates(point), *sigmas, *details]


def _coordinates(point: Point) -> list[str]:
    digits = (10, 10, 4) if point.frame == "geographic" else (4, 4, 4)
    if not point.coordinates:
        return [""] * 3
    return [f"{round(value, count) + 0:.{count}f}" for value, count in zip(point.coordinates, digits, strict=True)]


def _short_row(point: Point, layout: str) -> list[str]:
    east, north, height = _coordinates(point)
    words = [point.state]
    if point.alarm != "none":
        words.append(f"ALARM {point.alarm}")
    if point.time_ns is not None and point.sigma_m:
        words += [f"{format_utc(point.time_ns)[:16]}Z", "/".join(f"{1e3 * m:.1f}" for m in point.sigma_m) + "mm"]
    return [Text(point.name), *((east, north) if layout == "penzd" else (north, east)), height, " ".join(words)]


def _gsi_block(number: int, point: Point) -> str:
    """Leica GSI-16: word 11 is the point, and 81 to 83 its easting, northing and height. Unit 6 is 0.1 mm."""
    if not re.fullmatch(r"[!-~]{1,16}", point.name):
        raise UsageError(f"GSI has no room for the name {point.name!r}: it takes 16 ASCII characters and no spaces")
    words = [f"{index}..16{round(1e4 * metres):+017d}" for index, metres in enumerate(point.coordinates or (), 81)]
    return f"*11{number:04d}+{point.name:0>16} {' '.join(words)} \r\n"


# CSV that a spreadsheet opens as it is meant: with dates as dates, numbers as numbers, and text as text.

BOM = "\ufeff"  # without it Excel reads UTF-8 in the computer's own code page

_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z")


class Text(str):
    """A cell that must not be taken for a number, whatever it looks like."""


def spreadsheet_row(cells: Iterable[str], decimal_comma: bool = False) -> str:
    """One line of CSV. Where the decimal sign is a comma, Excel parts columns with a semicolon."""
    line = io.StringIO()
    csv.writer(line, delimiter=";" if decimal_comma else ",").writerow(_cell(text, decimal_comma) for text in cells)
    return line.getvalue()


def inert(text: str) -> str:
    """Text that a spreadsheet will not run as a formula, which it would even in quotes (OWASP, CSV Injection)."""
    return f"'{text}" if text.lstrip()[:1] in ("=", "+", "-", "@") or text[:1] in ("\t", "\r", "\n") else text


def _cell(text: str, decimal_comma: bool) -> str:
    if isinstance(text, Text):
        return inert(text)
    if _NUMBER.fullmatch(text):
        return text.replace(".", ",") if decimal_comma else text
    if _TIME.fullmatch(text):  # Excel takes no T or Z, and with a fraction it shows no date
        return (datetime.fromisoformat(text[:-1]) + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    return inert(text)
