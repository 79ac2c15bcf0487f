"""Which alarms stand, and the record of each change."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from edge.alarm.orders import Order
from edge.gnss.records import AlarmRecord


def mildest_first(level_names: Sequence[str]) -> list[str]:
    """The order of a box's alarms, on which every ranking rests. Silence never hides movement."""
    return ["no-data", "movement", *level_names]


class ActiveAlarm(NamedTuple):
    name: str
    since_ns: int
    acknowledged: bool = False


class ActiveAlarms:
    def __init__(self, level_names: Sequence[str]) -> None:
        self.standing: dict[str, ActiveAlarm] = {}
        self.gravest = "none"
        self.records: list[AlarmRecord] = []
        self._ranking = mildest_first(level_names)[::-1]

    def rank(self, level_names: Sequence[str]) -> None:
        """An alarm that stands under another name is kept in sight, as the gravest."""
        names = mildest_first(level_names)
        self._ranking = [*names, *(name for name in self.standing if name not in names)][::-1]
        self._rank()

    def ranked(self) -> list[ActiveAlarm]:
        return [self.standing[name] for name in self._ranking if name in self.standing]

    def raise_(self, time_ns: int, name: str, evidence: dict[str, Any]) -> None:
        self.standing[name] = ActiveAlarm(name, time_ns)
        self.records.append(AlarmRecord(time_ns, name, "raised", evidence))
        self._rank()

    def clear(self, time_ns: int, name: str, evidence: dict[str, Any]) -> None:
        del self.standing[name]
        self.records.append(AlarmRecord(time_ns, name, "cleared", evidence))
        self._rank()

    def clear_since(self, time_ns: int, since_ns: int, reason: str) -> None:
        """Clear all alarms of the wall that were raised after `since_ns`."""
        for alarm in self.ranked():
            if alarm.name != "no-data" and alarm.since_ns > since_ns:
                self.clear(time_ns, alarm.name, {"reason": reason})

    def acknowledge(self, time_ns: int, order: Order) -> None:
        for alarm in self.ranked():
            if order.acknowledges(alarm.name, alarm.since_ns) and not alarm.acknowledged:
                self.standing[alarm.name] = alarm._replace(acknowledged=True)
                self.records.append(AlarmRecord(time_ns, alarm.name, "acknowledged", order.signature))

    def state(self) -> list[ActiveAlarm]:
        return list(self.standing.values())

    def restore(self, state: list[Any]) -> None:
        self.standing = {alarm[0]: ActiveAlarm(*alarm) for alarm in state}
        self.rank(self._ranking[-3::-1])

    def _rank(self) -> None:
        self.gravest = next((alarm.name for alarm in self.ranked()), "none")
