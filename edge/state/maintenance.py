"""Maintenance: a bounded time in which a station is not watched, and wakes nobody."""

from typing import NamedTuple

from edge.alarm.orders import LONGEST_MAINTENANCE_NS, Order, check_order
from edge.errors import PitwallError, UsageError
from edge.gnss.time import HOUR, MINUTE, SECOND, format_utc
from edge.state.sectors import sector_alarm


class Maintenance(NamedTuple):
    who: str
    why: str
    since_ns: int
    until_ns: int

    @classmethod
    def of(cls, order: Order) -> "Maintenance":
        return cls(order.who, order.why, *order.span_ns)

    @property
    def order(self) -> Order:
        return Order("maintenance", 0, self.who, self.why, since_ns=self.since_ns, until_ns=self.until_ns)

    def holds(self, time_ns: int) -> bool:
        return self.since_ns <= time_ns < self.until_ns

    def excuses(self, name: str, raised_ns: int) -> bool:
        """Whether that alarm of the station is put down to the work. A movement from before it is not."""
        return name == "no-data" or (raised_ns >= self.since_ns and not sector_alarm(name))

    def as_json(self) -> dict[str, str]:
        times = {"since_utc": format_utc(self.since_ns), "until_utc": format_utc(self.until_ns)}
        return {"who": self.who, "why": self.why, **times}


class MaintenanceRequest(NamedTuple):
    """What an operator asks for. Box and hub date it by the station's own time, as a host's clock may be wrong."""

    who: str
    why: str
    hours: float  # zero ends it, or calls it off
    since_ns: int | None = None  # None is now

    def dated(self, name: str, last: Maintenance | None, now_ns: int) -> Maintenance:
        """It takes the place of the station's `last`."""
        now_ns = now_ns // SECOND * SECOND
        if not 0 <= self.hours <= (most_h := LONGEST_MAINTENANCE_NS // HOUR):
            raise UsageError(f"maintenance may last {most_h} hours at most; give it again if the work takes longer")
        since_ns = now_ns if self.since_ns is None else self.since_ns
        if since_ns < now_ns - MINUTE:
            raise UsageError(f"maintenance cannot start in the past, and at {name} it is {format_utc(now_ns)}")
        until_ns = since_ns + round(3600 * self.hours) * SECOND
        if last and last.holds(now_ns):
            if since_ns > now_ns:
                raise PitwallError(f"{name}: is under maintenance now; announce the next when that has ended")
            since_ns = max(last.since_ns, until_ns - LONGEST_MAINTENANCE_NS)
        elif not self.hours and not (last and last.until_ns > now_ns):
            raise PitwallError(f"{name}: is not under maintenance, and none is announced")
        check_order((work := Maintenance(self.who, self.why, since_ns, until_ns)).order)
        return work


def in_words(name: str, work: Maintenance) -> str:
    if work.since_ns == work.until_ns:
        return f"The maintenance of {name} is called off."
    return f"{name} is not watched from {format_utc(work.since_ns)[:19]}Z until {format_utc(work.until_ns)[:19]}Z."
