"""A station's alarms: how they rank, what each means, and which stand after the stored records."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from edge.alarm.active import mildest_first
from edge.alarm.orders import Order
from edge.alarm.rules import Rules
from edge.gnss.records import AlarmRecord, Solution
from edge.gnss.time import MILLISECOND, MINUTE, format_utc
from edge.state import findings
from edge.state.findings import Finding
from edge.state.sectors import UNWATCHED, ranked_as, sector_alarm

DOUBT_NS = 30 * MINUTE  # of `ok` solutions, in which an engine that lost its state can raise an alarm again

_OF_REFERENCES = {finding.code: finding for finding in findings.OF_REFERENCES}
_NOTICES, _DOUBTS = (
    [code for code, each in _OF_REFERENCES.items() if each.tone == tone] for tone in ("notice", "alarm")
)

Origin = Literal["box", "hub", "late", "network", "ppp"]  # the box, or the job of the hub that found it
Standing = Mapping[str, list[AlarmRecord]]  # the raising of each alarm, and its acknowledgement if it has one


class StandingAlarm(NamedTuple):
    origin: Origin
    record: AlarmRecord  # that raised it
    acknowledged: dict[str, Any] | None = None  # who and why, from the moment that the order is given
    order: Order | None = None  # that acknowledgement, while it is on its way to the engine
    acknowledged_ns: int | None = None

    @property
    def name(self) -> str:
        return self.record.name

    def as_json(self) -> dict[str, Any]:
        when = self.acknowledged_ns and format_utc(self.acknowledged_ns)
        raised = {"name": self.name, "origin": self.origin, "since_utc": format_utc(self.record.time_ns)}
        return raised | {"evidence": self.record.evidence, "acknowledged": self.acknowledged, "acknowledged_utc": when}


def signed(origin: Origin, raising: AlarmRecord, answer: AlarmRecord | None, orders: Iterable[Order]) -> StandingAlarm:
    """An alarm with its acknowledgement: the one on record, or else one of the orders that wait for the box."""
    if answer:
        return StandingAlarm(origin, raising, answer.evidence, None, answer.time_ns)
    order = next(
        (each for each in orders if origin == "box" and each.acknowledges(raising.name, raising.time_ns)), None
    )
    return StandingAlarm(origin, raising, order.signature if order else None, order)


def alarm_rank(name: str, levels: Sequence[str]) -> int:
    """The graver, the higher. Neither silence nor a doubt about a reference hides a movement of the wall.

    An unknown name is the gravest: it may be that of a level whose set-up is still on its way.
    """
    silence, *movements = mildest_first(levels)
    names = ["none", *_NOTICES, silence, *_DOUBTS, *movements]
    name = ranked_as(name)
    return names.index(name) if name in names else len(names)


def alarm_level(name: str, levels: Sequence[str]) -> int:
    """The published number: 0 for `no-data`, 1 for `movement` and what the hub finds, and from 2 the site's levels."""
    names, name = mildest_first(levels), ranked_as(name)
    return names.index(name) if name in names else int(name != "none")


def meaning_of(name: str, rules: Rules) -> Finding:
    """In the colour of the site's plan, and with its action as the remedy."""
    if name in _OF_REFERENCES and name not in rules.names:
        return _OF_REFERENCES[name]
    if name == "no-data":
        return findings.NO_SURE_POSITION
    if sector := sector_alarm(name):
        if sector.about == UNWATCHED:
            return findings.SECTOR_UNWATCHED._replace(headline=f"Sector {sector.sector} is short of stations")
        finding = findings.SECTOR._replace(headline=f"Alarm in sector {sector.sector}: {sector.about}")
    elif name == "movement":
        finding = findings.MOVEMENT
    else:
        lcd_headline = f"ALARM {name}" if len(name) <= 9 else "ALARM"  # a name is never cut short
        finding = findings.LEVEL._replace(headline=f"Alarm: {name}", lcd_headline=lcd_headline)
    about = ranked_as(name)
    return finding._replace(colour=rules.colour(about), remedy=rules.action(about) or finding.remedy)


def standing_after(records: Iterable[AlarmRecord]) -> dict[str, list[AlarmRecord]]:
    standing: dict[str, list[AlarmRecord]] = {}
    for record in records:
        _enter(standing, record)
    return standing


def _enter(standing: dict[str, list[AlarmRecord]], record: AlarmRecord) -> bool:
    """Applies a record. False if it changes nothing."""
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
    """A box's stored alarm records. Each change enters once, however often the engine replays it."""

    def __init__(self, records: Sequence[AlarmRecord], solved_ns: int) -> None:
        """`records` are all that there were, up to `solved_ns` at least."""
        self.standing = standing_after(records)
        self._known_ns = max(solved_ns, records[-1].time_ns if records else 0)
        self._replayed: dict[str, AlarmRecord] = {}
        self._doubted_ns: dict[str, int] = {}

    def enter(self, records: Iterable[AlarmRecord]) -> list[AlarmRecord]:
        """Takes the engine's records, and returns those that are news."""
        news = []
        for record in records:
            if record.change == "raised":
                self._replayed[record.name] = record
            if record.time_ns > self._known_ns:
                news += [each for each in (*self._unrecorded(record), record) if _enter(self.standing, each)]
            if record.change == "cleared":
                self._replayed.pop(record.name, None)
        return news

    def _unrecorded(self, record: AlarmRecord) -> list[AlarmRecord]:
        """The raising that a clearing lacks, if only a replay found it. It may be over before `reconcile` is asked."""
        raising = self._replayed.get(record.name) if record.change == "cleared" else None
        return [raising._replace(time_ns=min(self._known_ns + MILLISECOND, record.time_ns))] if raising else []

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
        """The solutions, each marked with an alarm that stands though the engine has forgotten it."""
        name = next((name for name in self._doubted_ns if name in self.standing and name != "no-data"), None)
        if name is None:
            return solutions
        return [each._replace(alarm=name) if each.alarm in ("none", "no-data") else each for each in solutions]
