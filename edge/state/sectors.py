"""The names of a sector's alarms. The hub raises each on one of the sector's stations."""

from typing import NamedTuple

UNWATCHED = "unwatched"
_PREFIX = "sector "


class SectorAlarm(NamedTuple):
    sector: str
    about: str  # the alarm on which its stations agree, or UNWATCHED

    @property
    def name(self) -> str:
        return f"{_PREFIX}{self.sector}: {self.about}"


def sector_alarm(name: str) -> SectorAlarm | None:
    """None for an alarm of one station."""
    sector, _, about = name.removeprefix(_PREFIX).partition(": ")
    return SectorAlarm(sector, about) if about and name.startswith(_PREFIX) else None


def ranked_as(name: str) -> str:
    """The alarm of one station that is as grave."""
    about = alarm.about if (alarm := sector_alarm(name)) else name
    return "no-data" if alarm and about == UNWATCHED else about
