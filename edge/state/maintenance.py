"""Maintenance: a bounded time in which a station is not watched, and wakes nobody."""

from typing import NamedTuple

from edge.gnss.time import format_utc
from edge.state.sectors import sector_alarm


class Maintenance(NamedTuple):
    who: str
    why: str
    since_ns: int
    until_ns: int

    def holds(self, time_ns: int) -> bool:
        return self.since_ns <= time_ns < self.until_ns

    def excuses(self, name: str, raised_ns: int) -> bool:
        """Whether that alarm of the station is put down to the work. A movement from before it is not."""
        return name == "no-data" or (raised_ns >= self.since_ns and not sector_alarm(name))

    def as_json(self) -> dict[str, str]:
        times = {"since_utc": format_utc(self.since_ns), "until_utc": format_utc(self.until_ns)}
        return {"who": self.who, "why": self.why, **times}
