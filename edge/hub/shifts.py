"""The hours of the week in which a group is on duty.

They go by the clock on the wall. Each moment has one reading of it, so daylight saving makes no gap between shifts.
"""

import re
from datetime import datetime
from typing import Any

from edge.configuration import Kind

Week = int  # a bit for each minute, from Monday 00:00

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY_MIN, _WEEK_MIN = 1440, 10_080
ALWAYS: Week = (1 << _WEEK_MIN) - 1

_DASH = r"\s*(?:-|\u2013|\bto\b)\s*"
_TIME = r"(?:[01]?[0-9]|2[0-3]):[0-5][0-9]"


def minute_of(time: str) -> int:
    """Of the day, from "06:30"."""
    hours, _, minutes = time.partition(":")
    return 60 * int(hours) + int(minutes)


def _is_hours(value: Any) -> bool:
    return isinstance(value, str) and re.fullmatch(rf"{_TIME}{_DASH}(?:{_TIME}|24:00)", value) is not None


def _days(value: Any) -> set[int]:
    """Their numbers, from Monday. None of them if any cannot be read."""
    found: set[int] = set()
    for entry in value if isinstance(value, list) else [value]:
        words = re.split(_DASH, str(entry).strip().lower())
        ends = [day for word in words for day, name in enumerate(_DAYS) if len(word) >= 3 and name.startswith(word)]
        if not len(ends) == len(words) <= 2:
            return set()
        found |= {(ends[0] + step) % 7 for step in range((ends[-1] - ends[0]) % 7 + 1)}
    return found


HOURS = Kind(
    'the start and end of a shift by the 24-hour clock, such as "18:00-06:00"',
    _is_hours,
    lambda value: tuple(map(minute_of, re.split(_DASH, value))),
)
DAYS = Kind('a list of days, such as ["mon-fri"] or ["sat", "sun"]', lambda value: bool(_days(value)), _days)


def week_of(hours: tuple[int, int] | None, days: set[int] | None) -> Week:
    """A shift belongs to the day on which it begins. One that ends when it began lasts 24 hours."""
    start, end = hours or (0, 0)
    shift, week = (1 << ((end - start) % _DAY_MIN or _DAY_MIN)) - 1, 0
    for day in days or range(7):
        week |= shift << day * _DAY_MIN + start
    return (week | week >> _WEEK_MIN) & ALWAYS


def is_on_duty(week: Week, local: datetime) -> bool:
    return bool(week >> local.weekday() * _DAY_MIN + 60 * local.hour + local.minute & 1)


def has_time(week: Week, time: str) -> bool:
    """Whether that time of day is on duty, on any day."""
    return any(week >> day * _DAY_MIN + minute_of(time) & 1 for day in range(7))


def first_gap(week: Week) -> str | None:
    """The first stretch that it leaves out, as "Friday 18:00 to Saturday 06:00"."""
    twice = f"{week:0{_WEEK_MIN}b}"[::-1] * 2  # so that a gap over Sunday night is one
    gap = re.search("(?<=1)0+", twice)
    return " to ".join(map(_in_words, gap.span())) if gap else None


def _in_words(minute: int) -> str:
    return f"{_DAYS[minute // _DAY_MIN % 7].title()} {minute % _DAY_MIN // 60:02}:{minute % 60:02}"
