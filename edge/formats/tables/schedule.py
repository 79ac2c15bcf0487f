"""A schedule of blasts, as the blast crew's spreadsheet saves it."""

from datetime import tzinfo
from pathlib import Path
from typing import NamedTuple

from edge.errors import PitwallError
from edge.formats.tables.table import Column, NoHeaderError, plain
from edge.formats.tables.times import read_timed_rows, row_times

MOST_BLASTS = 1000


_LEADS = ("blast", "firing", "shot", "planned", "scheduled")
_NAMES = (
    *(f"{lead} {word}" for lead in ("", *_LEADS) for word in ("id", "name")),
    "blast no",
    "blast number",
    "shot no",
)
_OTHERS = (
    Column("sector", (), required=False),
    Column("name", ("blast", "shot", *_NAMES), required=False),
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
    try:
        rows = read_timed_rows(path, _OTHERS, _LEADS)
    except NoHeaderError:
        advice = "put a header such as 'Date,Time,Sector' above the blasts"
        raise PitwallError(f"{path}: no row names the columns; {advice}") from None
    if len(rows) > MOST_BLASTS:
        raise PitwallError(f"{path}: has {len(rows)} rows, over the limit of {MOST_BLASTS} blasts; split it")
    blasts = []
    for row, time_ns in zip(rows, row_times(path, rows, zone), strict=True):
        sector, name, status = (" ".join(row.texts.get(column.name, "").split()) for column in _OTHERS)
        sector = "" if plain(sector) in _WHOLE_SITE else sector
        blasts.append(ScheduledBlast(row.line, time_ns, sector, name, plain(status) in _CALLED_OFF))
    return blasts
