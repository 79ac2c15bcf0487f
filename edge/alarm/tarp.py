"""A site's trigger action response plan, its revisions, and one station's share of it. docs/tarp.md describes it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from edge.alarm.rules import ALARM_KEYS, Level, Rules, check_rules, rules_from
from edge.errors import UsageError


class Sector(NamedTuple):
    """A part of the pit. A station may be in several."""

    name: str
    stations: tuple[str, ...]
    alarm: Mapping[str, Any] = {}  # keys of `[alarm]` that differ here, as each wall faces and creeps its own way
    least_alarmed: int | None = None  # so many stations in alarm raise the sector's own
    least_watched: int | None = None  # and so do fewer than this that are watched


class PlanLevel(NamedTuple):
    """One `[[level]]` table of a plan."""

    level: Level
    sectors: tuple[str, ...] = ()  # none is the whole site


class Tarp(NamedTuple):
    """What `tarp.toml` holds. Its names are spelt as the register and the sectors spell them."""

    sectors: tuple[Sector, ...] = ()
    alarm: Mapping[str, Any] = {}  # the keys that are given
    levels: tuple[PlanLevel, ...] = ()

    def sectors_of(self, station: str) -> tuple[str, ...]:
        return tuple(sector.name for sector in self.sectors if station in sector.stations)

    def rules_of(self, station: str) -> Rules:
        """The plan's rules for a station, without its box's own. One in no sector has those of the whole site."""
        own, keys = self.sectors_of(station), dict(self.alarm)
        for sector in self.sectors:
            keys |= sector.alarm if sector.name in own else {}
        levels = (level for level, sectors in self.levels if not sectors or set(sectors) & set(own))
        if "azimuth_deg" not in keys:  # only other sectors have one; any direction in plan is the safe side
            levels = (_in_plan(level) for level in levels)
        return rules_from({name: key.default for name, key in ALARM_KEYS.items()} | keys, levels, keys)


def _in_plan(level: Level) -> Level:
    is_open = level.component == "along" and level.azimuth_deg is None
    return level._replace(component="horizontal") if is_open else level


class Share(NamedTuple):
    """One station's part of a revision, as its box keeps it."""

    number: int
    key: int
    time_ns: int
    who: str
    why: str
    sectors: tuple[str, ...]
    rules: Rules
    since_ns: int = 0  # the GNSS time from which the box has acted on it


class Revision(NamedTuple):
    """A plan as it was applied."""

    number: int  # from 1, for people
    key: int  # from the hub's clock, so that it rises after a restore too
    time_ns: int  # when it was applied, by that clock
    who: str
    why: str
    tarp: Tarp
    seal: str = ""  # by which a restored hub knows it for its own when a box hands it back

    def checked(self) -> "Revision":
        """Itself, as read from a file or the link. ValueError if it gives some station rules that cannot be used."""
        try:
            for station in {"", *(name for sector in self.tarp.sectors for name in sector.stations)}:
                check_rules(self.tarp.rules_of(station))
        except (UsageError, TypeError) as error:
            raise ValueError(f"the plan cannot be used: {error}") from None
        return self

    def share_of(self, station: str, since_ns: int = 0) -> Share:
        return Share(*self[:5], self.tarp.sectors_of(station), self.tarp.rules_of(station), since_ns)
