"""A schedule of blasts, as the blast crew's spreadsheet saves it."""

from datetime import tzinfo
from pathlib import Path
from typing import NamedTuple

from edge.errors import PitwallError
from edge.formats.tables.table import Column, NoHeaderError, Row, plain, read_table
from edge.formats.tables.times import date_order, read_clock, read_moment

MOST_BLASTS = 1000


def _headings(*words: str) -> tuple[str, ...]:
    return tuple(f"{lead} {word}" for lead in ("", "blast", "firing", "shot", "planned", "scheduled") for word in words)


_TIMES = (
    Column("time", (*_headings("time", "date time", "date and time"), "when", "timestamp", "local time", "time local")),
    Column("time utc", (*_headings("time utc", "date time utc"), "utc", "utc time")),
)
_DATE = Column("date", _headings("date"))
_OTHERS = (
    Column("sector", (), required=False),
    Column("name", ("blast", "shot", *_headings("id", "name"), "blast no", "blast number", "shot no"), required=False),
    Column("status", (), required=False),
)
_CALLED_OFF = ("cancelled", "canceled", "postponed")
_WHOLE_SITE = ("", "-", "all", "site", "whole site")


class ScheduledBlast(NamedTuple):
    line: int
    time_ns: int
    sector: str  # empty for the whole site
    name: str
    is_cancelled: bool


def read_schedule(path: Path, zone: tzinfo | None) -> list[ScheduledBlast]:
    """`zone` is that of the times which state none."""
    rows = _read_rows(path)
    if len(rows) > MOST_BLASTS:
        raise PitwallError(f"{path}: has {len(rows)} rows, over the limit of {MOST_BLASTS} blasts; split it")
    written = [_written(row) for row in rows]
    order = date_order(written, " ".join(_note(rows[0])))
    blasts = []
    for row, text in zip(rows, written, strict=True):
        try:
            time_ns = read_moment(text, order, zone, " ".join(dict.fromkeys(_note(row))))
        except ValueError as error:
            raise PitwallError(f"{path}: line {row.line}: the time {text[:60]!r} {error}") from None
        sector, name, status = (" ".join(row.texts.get(column.name, "").split()) for column in _OTHERS)
        sector = "" if plain(sector) in _WHOLE_SITE else sector
        blasts.append(ScheduledBlast(row.line, time_ns, sector, name, plain(status) in _CALLED_OFF))
    return blasts


def _read_rows(path: Path) -> list[Row]:
    """The date has a column of its own, or shares one with the time of day, under the name of either."""
    for columns in (*([time, _DATE] for time in _TIMES), *([time] for time in _TIMES), [_DATE]):
        try:
            return read_table(path, (*columns, *_OTHERS), needs_header=True)
        except NoHeaderError:
            continue
    raise PitwallError(f"{path}: no row names the columns; put a header such as 'Date,Time,Sector' above the blasts")


def _written(row: Row) -> str:
    clock = row.texts.get("time") or row.texts.get("time utc", "")
    if "date" not in row.texts or not clock:
        return row.texts.get("date", clock)
    day = row.texts["date"]
    for midnight in (" 00:00:00", "T00:00:00", " 00:00", " 0:00:00", " 0:00"):  # as some programs save a bare date
        day = day.removesuffix(midnight)
    return f"{day} {read_clock(clock)}"


def _note(row: Row) -> list[str]:
    """What the headers of the date and time say of their form and zone."""
    notes = [row.texts.get(f"{column.name} unit", "") for column in (_DATE, *_TIMES)]
    return [*filter(None, notes), *["utc"] * ("time utc" in row.texts)]
