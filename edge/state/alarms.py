"""The stored alarm records, which say what stands. Each change enters once, however often the engine replays it."""

from collections.abc import Collection, Iterable, Sequence

from edge.alarm.orders import Order
from edge.gnss.records import AlarmRecord, Solution
from edge.gnss.time import MINUTE

DOUBT_NS = 30 * MINUTE  # of `ok` solutions, in which an engine that lost its state can raise an alarm again

Standing = dict[str, list[AlarmRecord]]  # the raising of each alarm, and its acknowledgement if it has one


def standing_after(records: Iterable[AlarmRecord]) -> Standing:
    standing: Standing = {}
    for record in records:
        _enter(standing, record)
    return standing


def _enter(standing: Standing, record: AlarmRecord) -> bool:
    """False if it changes nothing."""
    stood = standing.get(record.name, [])
    if record.change == "raised" and not stood:
        standing[record.name] = [record]
    elif record.change == "acknowledged" and len(stood) == 1:
        standing[record.name] = [*stood, record]
    elif record.change == "cleared" and stood:
        del standing[record.name]
    else:
        return record.name == "datum"
    return True


class AlarmHistory:
    def __init__(self, records: Sequence[AlarmRecord], solved_ns: int) -> None:
        """`records` are all that there were, up to `solved_ns` at least."""
        self.standing = standing_after(records)
        self._known_ns = max(solved_ns, records[-1].time_ns if records else 0)
        self._replayed: dict[str, AlarmRecord] = {}
        self._doubted_ns: dict[str, int] = {}

    def enter(self, records: Iterable[AlarmRecord]) -> list[AlarmRecord]:
        """Those that are news."""
        news = []
        for record in records:
            if record.change == "raised":
                self._replayed[record.name] = record
            if record.time_ns > self._known_ns and _enter(self.standing, record):
                news.append(record)
        return news

    def reconcile(self, raised: Collection[str], solution: Solution, orders: Sequence[Order]) -> list[AlarmRecord]:
        """The records that it takes to agree with the alarms `raised` in the engine, as of a new solution.

        They differ only after a replay that did not go as the first run did: without its checkpoint, say.
        """
        records = [
            AlarmRecord(solution.time_ns, name, "raised", found.evidence if (found := self._replayed.get(name)) else {})
            for name in raised
            if name not in self.standing
        ]
        forgotten = [name for name in self.standing if name not in raised]
        self._doubted_ns = {name: self._doubted_ns.get(name, solution.time_ns) for name in forgotten}
        for name in forgotten:
            records += self._forgotten(name, solution, orders)
        return self.enter(records)

    def _forgotten(self, name: str, solution: Solution, orders: Sequence[Order]) -> list[AlarmRecord]:
        """Forgetting is no proof that the wall came back, so it also takes an operator to clear such an alarm."""
        time_ns, (raising, *acknowledged) = solution.time_ns, self.standing[name]
        if solution.state != "ok":
            self._doubted_ns[name] = time_ns
        elif name == "no-data" or (acknowledged and time_ns - self._doubted_ns[name] >= DOUBT_NS):
            return [AlarmRecord(time_ns, name, "cleared", {"reason": "it was not raised again after a recovery"})]
        return [
            AlarmRecord(time_ns, name, "acknowledged", order.signature)
            for order in orders
            if order.acknowledges(name, raising.time_ns) and raising.time_ns < order.time_ns <= time_ns
        ]

    def marked(self, solutions: list[Solution]) -> list[Solution]:
        """With an alarm that stands though the engine has forgotten it."""
        name = next((name for name in self._doubted_ns if name in self.standing and name != "no-data"), None)
        if name is None:
            return solutions
        return [each._replace(alarm=name) if each.alarm in ("none", "no-data") else each for each in solutions]
