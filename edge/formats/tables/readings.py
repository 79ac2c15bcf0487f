"""An old system's displacements, and a gauge's rainfall, as spreadsheets save them."""

from collections.abc import Sequence
from datetime import tzinfo
from pathlib import Path
from typing import NamedTuple

from edge.errors import PitwallError
from edge.formats.tables.table import MILLIMETRES, Column, NoHeaderError, NoUnitError, Row, plain
from edge.formats.tables.times import read_timed_rows, row_times

UNITS = {**MILLIMETRES, "in": 25.4, "inch": 25.4, "inches": 25.4}
_MOST_MM = 1e6  # more than that is a coordinate
_AXES = {
    "east": ("e", "east", "easting"),
    "north": ("n", "north", "northing"),
    "up": ("u", "up", "h", "height", "z", "vertical", "elevation", "rl"),
}
_MOVED = (
    "{}",
    "d{}",
    "delta {}",
    "δ{}",
    "∆{}",
    "{} displacement",
    "displacement {}",
    "{} disp",
    "disp {}",
    "{} change",
)
_SIGMA = ("s{}", "sigma {}", "σ{}", "{} sigma", "sd {}", "std {}", "{} sd", "{} std")  # noqa: RUF001
_POINT = Column("point", ("station", "prism", "target", "name", "point id", "point name", "id"), required=False)
_RAIN = ("rainfall", "precipitation", "precip", "daily rainfall", "rainfall amount")


class Readings(NamedTuple):
    """In order of time."""

    lines: list[int]
    times_ns: list[int]
    values: list[tuple[float | None, ...]]  # in millimetres
    blank: int  # rows that were left out, as a value is missing


def read_displacements(path: Path, point: str, zone: tzinfo | None, unit: str | None) -> Readings:
    """East, north and up, and then any sigmas. Of a table that names its points, only that point's rows."""

    def columns(forms: Sequence[str], lead: str, least_mm: float) -> list[Column]:
        aliases = {axis: tuple(form.format(word) for form in forms for word in words) for axis, words in _AXES.items()}
        return [Column(lead + axis, aliases[axis], UNITS, least_mm, _MOST_MM, not lead, unit, True) for axis in _AXES]

    wanted = [*columns(_MOVED, "", -_MOST_MM), *columns(_SIGMA, "sigma ", 0)]
    advice = "X and Y are not taken, as countries differ on which is north"
    rows = _rows(path, [*wanted, _POINT], f"'Date,Time,East (mm),North (mm),Up (mm)'. {advice}")
    if len(points := dict.fromkeys(row.texts["point"] for row in rows if "point" in row.texts)) > 1:
        rows = [row for row in rows if plain(row.texts.get("point", "")) == plain(point)]
        if not rows:
            named = ", ".join(list(points)[:6])[:200] + ", ..." * (len(points) > 6)
            raise PitwallError(f"{path}: has several points ({named}), and none is {point!r}; choose one with --point")
    return _readings(path, rows, wanted, zone)


def read_rainfall(path: Path, zone: tzinfo | None, unit: str | None) -> Readings:
    """The rain of each interval, not a running total."""
    wanted = [Column("rain", _RAIN, UNITS, 0, 2000, True, unit, True)]
    return _readings(path, _rows(path, wanted, "'Date,Rain (mm)'"), wanted, zone)


def _rows(path: Path, columns: Sequence[Column], example: str) -> list[Row]:
    try:
        return read_timed_rows(path, columns, ("reading", "survey", "measurement", "observation"), is_long=True)
    except NoHeaderError:
        raise PitwallError(f"{path}: no row names all the columns; put in a header such as {example}") from None
    except NoUnitError as error:
        raise PitwallError(f"{error}, or give --unit") from None


def _readings(path: Path, rows: list[Row], columns: Sequence[Column], zone: tzinfo | None) -> Readings:
    found: dict[int, tuple[int, tuple[float | None, ...]]] = {}
    blank = 0
    for row, time_ns in zip(rows, row_times(path, rows, zone, is_log=True), strict=True):
        if any(column.required and column.name not in row.numbers for column in columns):
            blank += 1
            continue
        values = tuple(round(row.numbers[each.name], 4) if each.name in row.numbers else None for each in columns)
        if (first := found.setdefault(time_ns, (row.line, values)))[1] != values:
            raise PitwallError(f"{path}: line {row.line}: has the time of line {first[0]}, and other values; keep one")
    if not found:
        raise PitwallError(f"{path}: no row has all of {', '.join(each.name for each in columns if each.required)}")
    times_ns = sorted(found)
    return Readings([found[each][0] for each in times_ns], times_ns, [found[each][1] for each in times_ns], blank)
