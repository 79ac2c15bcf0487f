"""Every assumption about time.

A moment is an `int`: nanoseconds of GPS time since 1980-01-06. That is exact, has no week to roll over,
and lasts beyond the year 2200. Galileo and QZSS time are taken as GPS time. Nothing here reads the host clock.
"""

from bisect import bisect_right
from collections.abc import Callable
from datetime import date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import NamedTuple

MILLISECOND = 1_000_000
SECOND = 1_000_000_000
MINUTE = 60 * SECOND
HOUR = 3600 * SECOND
DAY = 86_400 * SECOND
WEEK = 7 * DAY
ERA = 1024 * WEEK  # GPS and QZSS count weeks in 10 bits
LATEST_NS = (2**32 - 1) * SECOND  # in the year 2116, where the time of a compact solution ends

GALILEO_FIRST_WEEK = 1024
BEIDOU_FIRST_WEEK = 1356
BEIDOU_LAG = 14 * SECOND  # GPS time minus BeiDou time
GLONASS_LEAD = 3 * HOUR  # GLONASS time minus UTC
TAI_LEAD = 19 * SECOND  # TAI minus GPS time

_FIRST_DAY = date(1980, 1, 6).toordinal()


class Calendar(NamedTuple):
    """A date and a time of day, on whichever time scale it came from."""

    year: int
    month: int
    day: int
    hour: int
    minute: int
    second: float


def from_calendar(year: int, month: int, day: int, hour: int = 0, minute: int = 0, second: float = 0) -> int:
    """A calendar reading as nanoseconds on its own time scale. ValueError if there is no such date."""
    days = date(year, month, day).toordinal() - _FIRST_DAY
    return days * DAY + hour * HOUR + minute * MINUTE + round(second * SECOND)


def to_calendar(time_ns: int) -> Calendar:
    days, rest = divmod(time_ns, DAY)
    day = date.fromordinal(_FIRST_DAY + days)
    return Calendar(day.year, day.month, day.day, rest // HOUR, rest % HOUR // MINUTE, rest % MINUTE / SECOND)


def from_week(week: int, seconds: float) -> int:
    return week * WEEK + round(seconds * SECOND)


def to_week(time_ns: int) -> tuple[int, float]:
    week, rest = divmod(time_ns, WEEK)
    return week, rest / SECOND


def nearest(offset_ns: int, period_ns: int, near_ns: int) -> int:
    """The moment closest to `near_ns` that lies `offset_ns` into a period, such as a day, a week or 1024 weeks."""
    return near_ns + (offset_ns - near_ns + period_ns // 2) % period_ns - period_ns // 2


# The months that began just after a leap second (IERS Bulletin C). A new one must be added here.
_LEAP_MONTHS = [
    (1981, 7), (1982, 7), (1983, 7), (1985, 7), (1988, 1), (1990, 1), (1991, 1), (1992, 7), (1993, 7),
    (1994, 7), (1996, 1), (1997, 7), (1999, 1), (2006, 1), (2009, 1), (2012, 7), (2015, 7), (2017, 1),
]  # fmt: skip
_LEAPS_UTC = [from_calendar(year, month, 1) for year, month in _LEAP_MONTHS]
_LEAPS_GPS = [moment + count * SECOND for count, moment in enumerate(_LEAPS_UTC, 1)]


def leap_seconds(time_ns: int) -> int:
    """GPS time minus UTC."""
    return bisect_right(_LEAPS_GPS, time_ns)


def to_utc(time_ns: int) -> int:
    """The UTC reading of a GPS time, also in nanoseconds since 1980-01-06."""
    return time_ns - leap_seconds(time_ns) * SECOND


def from_utc(utc_ns: int) -> int:
    return utc_ns + bisect_right(_LEAPS_UTC, utc_ns) * SECOND


# From each time scale that RINEX, SP3 and clock files name. Their GLO is without Moscow's three hours.
TO_GPS_TIME: dict[str, Callable[[int], int]] = {
    **dict.fromkeys(("GPS", "GAL", "QZS", "IRN"), int),
    **dict.fromkeys(("BDT", "BDS"), lambda time_ns: time_ns + BEIDOU_LAG),
    **dict.fromkeys(("UTC", "GLO"), from_utc),
    "TAI": lambda time_ns: time_ns - TAI_LEAD,
}


def format_utc(time_ns: int) -> str:
    """ISO 8601 in UTC, to the millisecond: 2018-07-07T23:59:42.000Z."""
    minutes, milliseconds = divmod((to_utc(time_ns) + MILLISECOND // 2) // MILLISECOND, 60_000)
    days, minutes = divmod(minutes, 1440)
    return f"{_iso_day(days)}T{minutes // 60:02d}:{minutes % 60:02d}:{milliseconds / 1000:06.3f}Z"


@lru_cache(maxsize=4)
def _iso_day(days: int) -> str:
    return date.fromordinal(_FIRST_DAY + days).isoformat()


def parse_utc(text: str) -> int:
    """GPS time of an ISO 8601 date or time, which is UTC unless it states an offset. ValueError if it is neither."""
    return from_datetime(parse_iso(text))


def parse_iso(text: str) -> datetime:
    return datetime.fromisoformat(text.strip().upper().replace("Z", "+00:00"))


def from_datetime(moment: datetime) -> int:
    """One with no zone is UTC."""
    moment = moment.replace(tzinfo=None) - (moment.utcoffset() or timedelta())
    return from_utc(from_calendar(*moment.timetuple()[:6]) + 1000 * moment.microsecond)


# A site's local time. No zone is UTC.


def to_local(time_ns: int, zone: tzinfo | None) -> datetime:
    moment = datetime(1980, 1, 6, tzinfo=timezone.utc) + timedelta(microseconds=to_utc(time_ns) // 1000)
    return moment.astimezone(zone or timezone.utc)


def from_local(reading: datetime, zone: tzinfo | None) -> int:
    """GPS time of a reading of the site's clocks. ValueError if a change of the clocks repeats it or skips it."""
    if reading.tzinfo:
        return from_datetime(reading)
    first_ns, second_ns = (from_datetime(reading.replace(tzinfo=zone, fold=fold)) for fold in (0, 1))
    if first_ns != second_ns:
        raise ValueError(f"comes twice or never in {zone}, as the clocks change; write its offset, as in 02:30+10:00")
    return first_ns


def format_local(time_ns: int, zone: tzinfo | None) -> str:
    """To the minute, with an offset that no change of the clocks makes doubtful: 2025-03-03 22:20 UTC+8."""
    return f"{to_local(time_ns, zone):%Y-%m-%d %H:%M} {offset_name(time_ns, zone)}"


def offset_name(time_ns: int, zone: tzinfo | None) -> str:
    """Such as UTC, UTC-3 or UTC+9:30."""
    minutes = (to_local(time_ns, zone).utcoffset() or timedelta()) // timedelta(minutes=1)
    ahead = f"{'+-'[minutes < 0]}{abs(minutes) // 60}:{abs(minutes) % 60:02d}".removesuffix(":00")
    return f"UTC{ahead}" if minutes else "UTC"
