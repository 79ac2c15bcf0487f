"""Who is told of each alarm and when, and what must be known of that after a kill."""

import json
import logging
import sqlite3
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

from edge.alarm.tarp import Tarp
from edge.errors import PitwallError
from edge.gnss.records import AlarmRecord
from edge.gnss.time import HOUR
from edge.hub.archive.database import identity
from edge.hub.notify.queue import Facts, Kind, Notice, Queue, Refusal, Refusals, put
from edge.hub.notify_settings import HUB_WARNING, NO_DATA, Group, Settings, Webhook
from edge.hub.shifts import is_on_duty
from edge.state.maintenance import Maintenance
from edge.state.sectors import ranked_as
from edge.state.status import StationStatus
from edge.store.schema import Schema

# When the routine message is due, by whose absence a dead hub is noticed.

_NOTICE = Notice("all-well", Facts("", "all-well", "hub", [], 0, {}))


def queue_all_well(group: Group, marks: dict[str, Any], queue: Queue, local: datetime, now_s: float) -> None:
    """A step of the time of day, either way, can bring one message more, and never holds one back."""
    key, turn = f"all-well {group.name}", _last_turn(group.all_well_at, local)
    last_turn, last_s = marks.get(key, (None, None))
    is_overdue = group.all_well_s and (last_s is None or now_s - last_s >= group.all_well_s)
    if is_overdue or (turn and turn != last_turn):
        marks[key] = [turn, now_s]
        for recipient in group.recipients if is_on_duty(group.week, local) else ():
            put(queue, str(recipient), _NOTICE)


def _last_turn(times: tuple[str, ...], local: datetime) -> str | None:
    if past := [time for time in times if time <= f"{local:%H:%M}"]:
        return f"{local.date()} {past[-1]}"
    return f"{local.date() - timedelta(days=1)} {times[-1]}" if times else None


# Decides who is told of each alarm, and when. It does no I/O, and its moments are seconds on a clock that never steps.
#
# An open alarm is one name at one station, whether the box or a job of the hub raised it. It ends when all clear it.

_ONE_EVENT_NS = HOUR  # within which the box's raising is of the same movement as the hub's


class Change(NamedTuple):
    station: str
    origin: str
    record: AlarmRecord
    levels: list[str]


class OpenAlarm(NamedTuple):
    facts: Facts
    standing: dict[str, int]  # when each origin raised it
    answers: dict[str, dict[str, str]]  # by origin
    due_s: float  # when the first groups are told; time in a lull puts it off
    lull_s: float | None  # since when a flapping alarm has been down
    told: dict[str, float | None]  # when each recipient last was; None if only before it started again, or last shift


Cases = dict[tuple[str, str], OpenAlarm]  # by station and name
_WARNING_REPEAT_S = 86_400.0


class EscalationPolicy:
    def __init__(self, settings: Settings, cases: Cases, queue: Queue) -> None:
        self._settings, self._cases, self._queue = settings, cases, queue
        self._recipients = {str(recipient) for group in settings.groups for recipient in group.recipients}
        self._placed = self._on_duty = settings.groups
        self._work: Mapping[str, Maintenance] = {}
        self.unheeded: list[Facts] = []  # raised, and taken by no group
        for key in [key for key in queue if key[0] not in self._recipients]:
            del queue[key]

    def see(self, local: datetime, tarp: Tarp, stations: Mapping[str, StationStatus]) -> None:
        """Begin a turn, with the time of day at the site, its plan, and the statuses if they are current."""
        self._work = {name: status.maintenance for name, status in stations.items() if status.maintenance}
        self._placed = [group.placed(tarp) for group in self._settings.groups]
        self._on_duty = [group for group in self._placed if is_on_duty(group.week, local)]

    def is_on_duty(self, recipient: str) -> bool:
        return any(str(each) == recipient for group in self._on_duty for each in group.recipients)

    def take(self, change: Change, now_s: float) -> None:
        record, key = change.record, (change.station, change.record.name)
        case = self._cases.get(key)
        if record.change == "raised":
            if not case or case.standing.get(change.origin) != record.time_ns:
                self._cases[key] = self._raised(case, change, now_s)
                if ranked_as(record.name) != NO_DATA:
                    self._end_patience(change.station, now_s)
        elif case and change.origin in case.standing:
            if record.change == "acknowledged":
                self._cases[key] = case._replace(answers=case.answers | {change.origin: record.evidence})
            elif record.change == "cleared":
                self._clear(case, change, now_s)

    def correct(self, change: Change) -> None:
        """A better account of the raising of an open alarm. It is no news."""
        station, origin, record, levels = change
        case = self._cases[station, record.name]
        facts = case.facts._replace(levels=levels, raised_ns=record.time_ns, evidence=record.evidence)
        self._cases[station, record.name] = case._replace(
            facts=facts, standing=case.standing | {origin: record.time_ns}
        )

    def forget(self, key: tuple[str, str]) -> None:
        """An alarm that goes on under another name. Only a service that holds it open by name needs to hear."""
        case = self._cases.pop(key)
        for recipient in case.told:
            channel = self._settings.channels.get(recipient.partition(":")[0])
            if isinstance(channel, Webhook) and channel.is_per_alarm:
                self._tell(recipient, Notice("dropped", case.facts._replace(reason="it goes on under its own name")))

    def keep_only(self, station: str, standing: Collection[tuple[str, str]], reason: str) -> None:
        """Drops the station's other alarms, given by name and origin, whose clearing can now never come."""
        for key, case in list(self._cases.items()):
            if key[0] == station and case.standing:
                kept = {origin: ns for origin, ns in case.standing.items() if (key[1], origin) in standing}
                self._cases[key] = case._replace(standing=kept)
                if not kept:
                    self._close(case._replace(facts=case.facts._replace(reason=reason)), "dropped")

    def advance(self, stations: Mapping[str, StationStatus], now_s: float) -> None:
        for key, case in list(self._cases.items()):
            if case.lull_s is None and self._is_excused(case.facts):  # escalation starts when the work ends
                case = self._answered(case, stations.get(key[0]))
                self._cases[key] = case._replace(due_s=max(case.due_s, now_s))
            elif case.lull_s is None:
                self._cases[key] = self._widened(self._answered(case, stations.get(key[0])), now_s)
            elif now_s - case.lull_s >= self._settings.no_data_calm_s:
                self._close(case, "cleared")
        self._remind(now_s)

    def _raised(self, case: OpenAlarm | None, change: Change, now_s: float) -> OpenAlarm:
        station, origin, record, levels = change
        facts = Facts(station, record.name, origin, levels, record.time_ns, record.evidence)
        if not case:
            if not self._groups(facts):
                self.unheeded.append(facts)
            return OpenAlarm(facts, {origin: record.time_ns}, {}, now_s + self._wait_s(facts), None, {})
        is_again = origin in case.standing or origin in case.answers
        is_again |= origin == "box" and record.time_ns > case.facts.raised_ns + _ONE_EVENT_NS
        answers = {source: answer for source, answer in case.answers.items() if source != origin}
        case = case._replace(standing=case.standing | {origin: record.time_ns}, answers=answers)
        if facts.may_flap:
            lull_s = 0.0 if case.lull_s is None else now_s - case.lull_s
            facts = case.facts._replace(cleared_ns=None, reason=None) if case.told else facts
            return case._replace(facts=facts, due_s=case.due_s + lull_s, lull_s=None)
        if is_again or case.facts.acknowledged:
            return case._replace(facts=facts, due_s=now_s, told=dict.fromkeys(case.told))
        return case

    def _wait_s(self, facts: Facts) -> float:
        """A box that falls silent on a moving wall may have gone with it."""
        is_moving = any(station == facts.station and ranked_as(name) != NO_DATA for station, name in self._cases)
        return self._settings.no_data_wait_s if facts.may_flap and not is_moving else 0.0

    def _end_patience(self, station: str, now_s: float) -> None:
        """An earlier silence must not lend its delays to one that comes with a movement, or hide it as a flap."""
        if case := self._cases.get((station, NO_DATA)):
            if case.lull_s is None:
                self._cases[station, NO_DATA] = case._replace(due_s=min(case.due_s, now_s))
            else:
                self._close(case, "cleared")

    def _clear(self, case: OpenAlarm, change: Change, now_s: float) -> None:
        case, key = self._answered(case, None), (change.station, change.record.name)
        standing = {origin: time_ns for origin, time_ns in case.standing.items() if origin != change.origin}
        answers = dict(case.answers)
        answers.setdefault(change.origin, {})  # so that its next raising is news, though another origin's stands
        self._cases[key] = case = case._replace(standing=standing, answers=answers)
        if standing:
            return
        facts = case.facts._replace(cleared_ns=change.record.time_ns, reason=change.record.evidence.get("reason"))
        self._cases[key] = case = case._replace(facts=facts, lull_s=now_s)
        if not facts.may_flap:
            self._close(case, "cleared")
            first = {str(each) for group in self._groups(facts) if not group.after_s for each in group.recipients}
            for recipient in () if self._is_excused(facts) else first:
                if case.told.get(recipient) is None:
                    self._tell(recipient, Notice("passed", facts))

    def _close(self, case: OpenAlarm, kind: Kind) -> None:
        del self._cases[case.facts.station, case.facts.name]
        for recipient in case.told:
            self._tell(recipient, Notice(kind, case.facts))

    def _answered(self, case: OpenAlarm, status: StationStatus | None) -> OpenAlarm:
        """Takes up acknowledgements. A status may be older than the case, so it counts only for the same raising."""
        if case.facts.acknowledged:
            return case
        answers = dict(case.answers)
        for alarm in status.standing if status else ():
            is_same = alarm.name == case.facts.name and alarm.record.time_ns == case.standing.get(alarm.origin)
            if is_same and alarm.acknowledged:
                answers[alarm.origin] = alarm.acknowledged
        if not case.standing.keys() <= answers.keys():
            return case
        facts = case.facts._replace(acknowledged=answers[next(iter(case.standing))])
        for recipient in case.told:
            self._tell(recipient, Notice("acknowledged", facts))
        return case._replace(facts=facts, answers=answers)

    def _widened(self, case: OpenAlarm, now_s: float) -> OpenAlarm:
        """The first groups hear of every alarm, and the later ones only of one that is unanswered."""
        is_answered, told, groups = bool(case.facts.acknowledged), dict(case.told), self._groups(case.facts)
        for group in groups:
            if now_s >= case.due_s + group.after_s and not (is_answered and group.after_s):
                for recipient in map(str, group.recipients):
                    if told.get(recipient) is None:
                        kind: Kind = "acknowledged" if is_answered else "raised"
                        self._tell(recipient, Notice(kind, case.facts, now_s - case.due_s, is_again=recipient in told))
                        told[recipient] = now_s
        for recipient in told.keys() - {str(each) for group in groups for each in group.recipients}:
            told[recipient] = None  # off duty: the next shift may be other people, and is told anew
        return case._replace(told=told)

    def _remind(self, now_s: float) -> None:
        """One reminder that is due takes the recipient's others with it, so that they do not come one by one."""
        repeated = list(self._repeated(now_s))
        due = {recipient for recipient, _, is_due in repeated if is_due}
        for recipient, key, _ in repeated:
            if recipient in due and (case := self._cases[key]).told[recipient] != now_s:
                self._tell(recipient, Notice("reminder", case.facts, now_s - case.due_s))
                self._cases[key] = case._replace(told=case.told | {recipient: now_s})

    def _repeated(self, now_s: float) -> Iterator[tuple[str, tuple[str, str], bool]]:
        for key, case in self._cases.items():
            is_open = case.standing and not case.facts.acknowledged and not self._is_excused(case.facts)
            for group in self._groups(case.facts) if is_open else ():
                if group.repeat_s and now_s >= case.due_s + group.after_s:
                    is_mild = case.facts.name == HUB_WARNING
                    repeat_s = max(group.repeat_s, _WARNING_REPEAT_S) if is_mild else group.repeat_s
                    for recipient in map(str, group.recipients):
                        told_s = case.told.get(recipient)
                        if told_s is not None and (now_s - told_s >= repeat_s or not is_mild):
                            yield recipient, key, now_s - told_s >= repeat_s

    def _is_excused(self, facts: Facts) -> bool:
        """A box that has the order raises nothing under maintenance. This is for one that has not got it."""
        work = self._work.get(facts.station)
        return work is not None and work.excuses(facts.name, facts.raised_ns)

    def _groups(self, facts: Facts) -> list[Group]:
        """Those on duty. No hours may delay an alarm, so if none of them is told as soon, the others are woken."""
        takers = [group for group in self._placed if group.takes(*facts[:4], facts.others)]
        on_duty, soonest_s = (
            [each for each in takers if each in self._on_duty],
            min((each.after_s for each in takers), default=0),
        )
        if any(group.after_s == soonest_s for group in on_duty):
            return on_duty
        return on_duty + [group for group in takers if group.after_s == soonest_s]

    def _tell(self, recipient: str, notice: Notice) -> None:
        if recipient in self._recipients:
            put(self._queue, recipient, notice)


# What the notifier must know after a kill: `notify.db`, beside the archive.
#
# It works from memory, and stores what has changed in one transaction, so a full disk stops no message. A notice leaves
# the queue only after it is delivered: a kill may repeat one, and loses none.

SCHEMA = Schema("CREATE TABLE items (kind, key, value, PRIMARY KEY (kind, key)) WITHOUT ROWID")

log = logging.getLogger(__name__)


class NotifyStore:
    """Its values are replaced, never changed in place."""

    def __init__(self, data_dir: Path) -> None:
        self.cases: Cases = {}
        self.queue: Queue = {}
        self.refusals: Refusals = {}
        self.marks: dict[str, Any] = {}  # the cursor, the clock and the like
        self._path = data_dir / "notify.db"
        self._tables: dict[str, dict[Any, Any]] = {"case": self.cases, "notice": self.queue, "mark": self.marks}
        self._tables["refusal"] = self.refusals
        self._connection: sqlite3.Connection | None = None
        self._file: tuple[int, int] | None = None  # that the connection writes to
        try:
            self._load()
        except sqlite3.OperationalError as error:
            log.warning("%s: cannot be read (%s), so standing alarms are told again", self._path, error)
        except (sqlite3.DatabaseError, ValueError, TypeError, LookupError) as error:
            log.warning("%s: is damaged (%s) and set aside, so standing alarms are told again", self._path, error)
            self._set_aside()
        self._stored = self._items()

    @property
    def has_changed(self) -> bool:
        return self._items() != self._stored

    def store(self) -> None:
        if self._connection and identity(self._path) != self._file:  # moved, deleted or replaced: memory is right
            self.close()
            self._stored = {}
            self._remove_log()
        items = self._items()
        changed = [
            (*key, value) for key, value in items.items() if key not in self._stored or self._stored[key] != value
        ]
        gone = self._stored.keys() - items.keys()
        try:
            with self._connected() as connection:
                if not self._stored:  # what could not be read is out of date by now
                    connection.execute("DELETE FROM items")
                rows = [(kind, json.dumps(key), json.dumps(value)) for kind, key, value in changed]
                connection.executemany("REPLACE INTO items VALUES (?, ?, ?)", rows)
                keys = [(kind, json.dumps(key)) for kind, key in gone]
                connection.executemany("DELETE FROM items WHERE kind = ? AND key = ?", keys)
        except sqlite3.Error as error:
            raise PitwallError(f"{self._path}: cannot be written ({error}), so messages may be repeated") from None
        self._stored = items

    def close(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None

    def _items(self) -> dict[tuple[str, Any], Any]:
        return {(kind, key): value for kind, table in self._tables.items() for key, value in table.items()}

    def _connected(self) -> sqlite3.Connection:
        if not self._connection:
            durable = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL"
            self._connection = SCHEMA.open_to_write(self._path, durable, timeout=0)  # it has no other writer
            self._file = identity(self._path)
        return self._connection

    def _load(self) -> None:
        for kind, *texts in self._connected().execute("SELECT kind, key, value FROM items").fetchall():
            key, value = map(json.loads, texts)
            if kind == "case":
                self.cases[tuple(key)] = OpenAlarm(Facts(*value[0]), *value[1:])
            elif kind == "notice":
                self.queue[tuple(key)] = _notice(*value)
            elif kind == "refusal":
                self.refusals[tuple(key)] = Refusal(_notice(*value[0]), *value[1:])
            else:
                self.marks[key] = value

    def _set_aside(self) -> None:
        self.close()
        for table in self._tables.values():
            table.clear()
        with suppress(OSError):  # storing will say so
            self._path.replace(f"{self._path}.damaged")
        self._remove_log()

    def _remove_log(self) -> None:
        for suffix in ("-wal", "-shm"):
            with suppress(OSError):
                Path(f"{self._path}{suffix}").unlink()


def _notice(kind: Kind, facts: list[Any], *rest: Any) -> Notice:
    return Notice(kind, Facts(*facts), *rest)
