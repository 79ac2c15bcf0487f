"""Dates and times of day in a table, as spreadsheets of any country save them. What is ambiguous is refused."""

import calendar
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from itertools import groupby
from pathlib import Path
from typing import Literal

from edge.errors import PitwallError
from edge.formats.tables.table import Column, NoHeaderError, Row, plain, read_table
from edge.gnss.time import parse_utc, to_local

DateOrder = Literal["day", "month"]  # which comes first

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_WEEKDAY = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)(?:s|r|rs|day|sday|nesday|rsday|urday)?\b\.?,?")
_CLOCK = re.compile(
    r"(?<![\d:+])(\d{1,2})[:h](\d\d)(?::(\d\d)(?:[.,]\d+)?)?(?!\d) ?(?:([ap])\.? ?m\b\.?|h(?:rs?)?\b)? ?(.*)"
)
_HOUR_ALONE = re.compile(r"(?<![\d:.])(\d{1,2}) ?([ap])\.?m\b")
_BARE_CLOCK = re.compile(r"(?:^|(?<= ))(\d{1,2})\.(\d\d)(?=$| ?[ap]\.?m\b)|^(\d\d)(\d\d)(?= ?(?:h|hrs?)?$)")
_YEAR_FIRST = re.compile(r"(\d{4})[-/. ]+(\d\d?)[-/. ]+(\d\d?)\.?|(\d{4})(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|(?<!-)\d\d)")
_NAMED = r"(?P<month>[a-z]{3,9})"
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<year>\d{4}|\d\d)"
_WITH_NAME = [
    re.compile(r"[-/., ]*".join(parts))
    for parts in ((r"(?P<year>\d{4})", _NAMED, _DAY), (_DAY, _NAMED, _YEAR), (_NAMED, rf"{_DAY}\b", _YEAR))
]
_OFFSET = re.compile(r"(?:utc|gmt|z)|(?:utc|gmt)? ?([+-]) ?(0?\d|1[0-4])(?::?([0-5]\d))?")
_EXAMPLE = "2025-03-14 14:30"


def read_timed_rows(path: Path, others: Sequence[Column], leads: Sequence[str], is_long: bool = False) -> list[Row]:
    """The date has a column of its own, or shares one with the time of day. Their headers may begin with a `lead`."""

    def headings(*words: str) -> tuple[str, ...]:
        return tuple(f"{lead} {word}" for lead in ("", *leads) for word in words)

    local = (*headings("time", "date time", "date and time"), "when", "timestamp", "epoch", "local time", "time local")
    utc = (*headings("time utc", "date time utc"), "utc", "utc time", "timestamp utc")
    times, day = (Column("time", local), Column("time utc", utc)), Column("date", (*headings("date"), "day"))
    for columns in (*([each, day] for each in times), *([each] for each in times)):
        with suppress(NoHeaderError):
            return read_table(path, (*columns, *others), True, is_long)
    return read_table(path, (day, *others), True, is_long)


def row_times(path: Path, rows: Sequence[Row], zone: tzinfo | None, is_log: bool = False) -> list[int]:
    """The time of each of those rows.

    In a log, dates alone are taken at noon, or among times at midnight, which spreadsheets leave out. And its order
    tells apart the two hours that have one name when the clocks go back.
    """
    texts, notes = list(map(_written, rows)), _notes(rows[0])
    if is_log:
        has_clock = [bool(_split(text)[1]) for text in texts]
        hour = "00:00" if any(has_clock) else "12:00"
        texts = [text if is_timed else f"{text} {hour}" for text, is_timed in zip(texts, has_clock, strict=True)]
    order, note = date_order(texts, " ".join(notes)), " ".join(dict.fromkeys(notes))

    def time_ns(at: int, fold: int | None = None) -> int:
        try:
            return read_moment(texts[at], order, zone, note, fold)
        except ValueError as error:
            raise PitwallError(f"{path}: line {rows[at].line}: the time {_written(rows[at])[:60]!r} {error}") from None

    if not is_log:
        return [time_ns(at) for at in range(len(rows))]
    earlier = [time_ns(at, 0) for at in range(len(rows))]
    forwards = list(range(len(rows)))[:: 1 if earlier[0] <= earlier[-1] else -1]
    for is_twice, group in groupby(
        forwards, lambda at: _comes_twice(earlier[at], zone) and time_ns(at, 1) != earlier[at]
    ):
        if is_twice:
            run = list(group)
            turn = next((n for n in range(1, len(run)) if earlier[run[n]] <= earlier[run[n - 1]]), None)
            for at in run[turn:]:
                earlier[at] = time_ns(at, 1 if turn else None)
    return earlier


def _comes_twice(time_ns: int, zone: tzinfo | None) -> bool:
    local = to_local(time_ns, zone)
    return local.replace(fold=1).utcoffset() != local.utcoffset()


def _written(row: Row) -> str:
    clock = row.texts.get("time") or row.texts.get("time utc", "")
    if "date" not in row.texts or not clock:
        return row.texts.get("date", clock)
    day = row.texts["date"]
    for midnight in (" 00:00:00", "T00:00:00", " 00:00", " 0:00:00", " 0:00"):  # as some programs save a bare date
        day = day.removesuffix(midnight)
    return f"{day} {read_clock(clock)}"


def _notes(row: Row) -> list[str]:
    """What the headers of the date and time say of their form and zone."""
    notes = [row.texts.get(f"{name} unit", "") for name in ("date", "time", "time utc")]
    return [*filter(None, notes), *["utc"] * ("time utc" in row.texts)]


def date_order(texts: Iterable[str], notes: str = "") -> DateOrder | None:
    """Whether the day or the month comes first, if a header's note such as `dd/mm/yyyy`, or the dates, show it."""
    if stated := re.search(r"\b(?:(dd?\W?mm?)|mm?\W?dd?)\W?yy", notes):
        return "day" if stated[1] else "month"
    found = [parts for text in texts if (parts := _YEAR_LAST.fullmatch(_split(text)[0]))]
    is_day, is_month = (any(int(parts[place]) > 12 for parts in found) for place in (1, 3))
    return None if is_day == is_month else "day" if is_day else "month"


def read_clock(text: str) -> str:
    """A cell that holds a time of day, with a colon where it has `14.30`, `1430` or `2 pm`."""
    text = _HOUR_ALONE.sub(r"\1:00 \2m", plain(text).removeprefix("'"))
    return _BARE_CLOCK.sub(lambda found: ":".join(filter(None, found.groups())), text)


def read_moment(
    text: str, order: DateOrder | None, zone: tzinfo | None, note: str = "", fold: int | None = None
) -> int:
    """The GPS time of a date with its time of day. ValueError says what is wrong, as a clause with its remedy.

    Its own offset counts first, then the header's `note`, and then `zone`. `fold` says which is meant of an hour
    that comes twice.
    """
    day_text, clock, weekday = _split(text)
    if re.fullmatch(r"\d{5}(?:[.,]\d+)?", day_text):
        raise ValueError(f"is a spreadsheet's own number; format the column as {_EXAMPLE} and save it again")
    day = _date(day_text, order)
    if not clock:
        raise ValueError(f"has no time of day; write it as {_EXAMPLE}")
    if weekday and calendar.weekday(*day.timetuple()[:3]) != "montuewedthufrisatsun".index(weekday) // 3:
        raise ValueError(f"names the wrong day of the week for {day}; correct one of them")
    is_iso = clock[3] or clock.string[: clock.start()].endswith("t")  # so what follows a dash is an offset
    if re.match(r"(?:-|to) ?\d", clock[5]) and not is_iso:
        raise ValueError("is a span of time, or has an offset that looks like one; give one time, with any as UTC-7")
    stated = clock[5].strip("()[] ") or _zone_in(note)
    return parse_utc(_placed(datetime.combine(day, _time(clock)), stated, zone, fold).isoformat())


def _split(text: str) -> tuple[str, re.Match[str] | None, str]:
    """The date, the time of day with its zone, and any day of the week."""
    text = read_clock(text)
    weekday = found[1] if (found := _WEEKDAY.search(text)) else ""
    text = _WEEKDAY.sub("", text).strip()
    clock = _CLOCK.search(text)
    return re.sub(r"(?:(?<=\d)t| at|[ ,-])+$", "", text[: clock.start()] if clock else text), clock, weekday


def _date(text: str, order: DateOrder | None) -> date:
    if not text:
        raise ValueError(f"has no date; write it as {_EXAMPLE}")
    if parts := _YEAR_FIRST.fullmatch(text):
        year, month, day = map(int, filter(None, parts.groups()))
    elif parts := _YEAR_LAST.fullmatch(text):
        day, month, year = int(parts[1]), int(parts[3]), int(parts[4])
        order = order or ("day" if parts[2] == "." else None)  # no country puts the month first with points
        if order is None and day != month and min(day, month) and max(day, month) <= 12:
            both = " or ".join(f"{d} {_MONTHS[m - 1].title()}" for d, m in ((day, month), (month, day)))
            raise ValueError(f"may mean {both}; write the dates as {_EXAMPLE[:10]}, or head them 'Date (dd/mm/yyyy)'")
        if order is None and day != month and min(day, month):
            raise ValueError(f"has day and month in another order than other rows; write all as {_EXAMPLE[:10]}")
        day, month = (month, day) if order == "month" else (day, month)
    elif (parts := next(filter(None, (form.fullmatch(text) for form in _WITH_NAME)), None)) and (
        months := [place for place, name in enumerate(_MONTHS, 1) if name.startswith(parts["month"])]
    ):
        year, month, day = int(parts["year"]), months[0], int(parts["day"])
    else:
        raise ValueError(f"is not a date with its year and time of day; write it as {_EXAMPLE}")
    year += 2000 * (year < 100)
    if not (1981 <= year <= 2100 and 1 <= month <= 12 and 1 <= day <= calendar.monthrange(year, month)[1]):
        raise ValueError("is no day of the calendar; correct it")
    return date(year, month, day)


def _time(clock: re.Match[str]) -> time:
    hour, minute, second = (int(part or 0) for part in clock.groups()[:3])
    if minute > 59 or second > 59 or not (1 <= hour <= 12 if clock[4] else hour <= 23):
        raise ValueError("is no time of day; write it from 00:00 to 23:59")
    return time(hour % 12 + 12 * (clock[4] == "p") if clock[4] else hour, minute, second)


def _zone_in(note: str) -> str:
    """What is left of a header's note without its picture of the format."""
    picture = r"\b(?:[dmyhs]+(?:[-/.:][dmyhs]+)+|[dmy]{6,8}|hhmm|(?:12|24) ?-?h(?:rs?|ours?)?|am/pm|local|site|time)\b"
    return re.sub(picture, "", note).strip(" ,;")


def _placed(local: datetime, stated: str, zone: tzinfo | None, fold: int | None) -> datetime:
    if offset := _OFFSET.fullmatch(stated):
        ahead = timedelta(hours=int(offset[2] or 0), minutes=int(offset[3] or 0))
        return local.replace(tzinfo=timezone(-ahead if offset[1] == "-" else ahead))
    remedy = "give --time-zone, such as Australia/Perth or UTC, or write the offset, as in 14:30+08:00"
    readings = [local.replace(tzinfo=zone, fold=fold) for fold in (0, 1)] if zone else []
    if stated and not (readings := [each for each in readings if stated in plain(f"{each.tzname()} {zone}").split()]):
        raise ValueError(f"ends in or is headed {stated.upper()!r}, which does not say the zone beyond doubt; {remedy}")
    if not readings:
        raise ValueError(f"does not say its time zone; {remedy}")
    if len({each.utcoffset() for each in readings}) > 1:
        if fold is not None and readings[0].timestamp() < readings[1].timestamp():
            return readings[fold]
        raise ValueError(f"comes twice or never in {zone}, as the clocks change; write its offset, as in 02:30+10:00")
    return readings[0]
