"""Where the notifier's alarms come from: the archive, the hub's memory, and the boxes' newest solutions.

An alarm may come by all three, and again when a box refills a restored archive. The policy is given it once.
"""

import json
import sqlite3
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from functools import cache
from typing import Any

from edge.gnss.records import AlarmRecord
from edge.gnss.time import MILLISECOND
from edge.hub.archive.database import snapshot
from edge.hub.archive.station import Archive, read_state
from edge.hub.config import HubConfig
from edge.hub.heartbeat import hub_time_ns
from edge.hub.notify.policy import Change, EscalationPolicy, NotifyStore
from edge.hub.notify_settings import NO_DATA
from edge.hub.site.register import read_register
from edge.hub.unstored import REFILL, Unstored, unstored
from edge.state.sectors import sector_alarm
from edge.state.status import StationStatus, millimetres

RECORD_WAIT_S = 3.0  # a record says more than a solution, and is sent first
_UNNAMED_S = 60.0  # of good solutions with no alarm, after which one that has no record is over
_QUIET_CYCLES, _LEAST_QUIET_S = 3, 10.0  # alarms go first in every turn of a box, so such a pause ends them
_REMEMBERED = 2000  # records

_ROWS = "SELECT id, station, origin, time_ns, name, change, evidence FROM alarms"
_STANDING = f"""
WITH up AS (
    SELECT last, acknowledgement FROM changes JOIN alarms ON id = last WHERE changes.station = ? AND change = 'raised'
)
{_ROWS} WHERE id IN (SELECT last FROM up UNION SELECT acknowledgement FROM up) ORDER BY id
"""


class Feed:
    """Gives the policy each new alarm record, in the order of arrival, whatever its date.

    Its marks: `cursor` is a whole row, so that an archive which was replaced is seen to be another. `stations` are
    those whose standing alarms have been taken. `unstored` are records that were taken from the hub's memory, and
    `named` alarms that were taken from a solution, with its time. `refilling` are stations whose records from before
    a moment are history, and `refills` the moments that an archive has stated.
    """

    def __init__(self, config: HubConfig, memory: NotifyStore, policy: EscalationPolicy) -> None:
        self._config, self._marks, self._cases, self._policy = config, memory.marks, memory.cases, policy
        self._quiet_s = max(_QUIET_CYCLES * config.radio["cycle_s"], _LEAST_QUIET_S)
        self._names: dict[int, str] = {}
        self._stored: deque[str] = deque(maxlen=_REMEMBERED)  # which the hub may list a moment longer
        self._told_from_memory: set[str] = set()  # stations, as for the mark
        self._refill_s: float | None = None  # when the wait for the boxes began
        self._refilled_s: dict[str, float] = {}  # when each was first heard since, or last sent history
        self._since_s: dict[str, float] = {}  # since when a solution has gainsaid the open alarms
        self._stations: Mapping[str, StationStatus] = {}
        self._now_s = 0.0

    def see(self, stations: Mapping[str, StationStatus], seen_s: float, now_s: float) -> None:
        """Begin a turn, with the stations as they were at `seen_s`."""
        self._stations, self._now_s = stations, now_s
        self._refill_s = now_s if self._refill_s is None else self._refill_s
        for name in self._marks.get("refilling", {}):
            age_s = status.link_age_s if (status := stations.get(name)) else None
            if age_s is not None and seen_s - age_s > self._refill_s + 1:
                self._refilled_s.setdefault(name, now_s)
            if now_s - self._refilled_s.get(name, now_s) >= self._quiet_s:
                self._forget("refilling", name)
                self._marks["stations"] = [each for each in self._marks.get("stations", ()) if each != name]
                self._told_from_memory.discard(name)

    def follow_records(self) -> None:
        """Whatever fails first, the hub's memory is still asked."""
        with ExitStack() as stack:
            memory = stack.enter_context(unstored(self._config))
            if memory:
                stack.callback(self._follow_memory, memory)
            self._names = {entry.id: entry.name for entry in read_register(self._config.folder).active}
            with snapshot(self._config.data_dir) as connection:
                self._follow_archive(connection, is_whole=not memory)

    def follow_solutions(self, seen_s: float) -> None:
        """The newest solution names the gravest alarm, and reaches the hub even if no record can."""
        since_s = {}
        for key, wait_s, change in (each for status in self._stations.values() for each in self._gainsaid(status)):
            since_s[key] = self._since_s.get(key, seen_s)
            if seen_s - since_s[key] >= wait_s and (solution := self._stations[change.station].solution):
                self._policy.take(change, self._now_s)
                self._forget("named", key)
                if change.record.change == "raised":
                    self._marks["named"] = self._marks.get("named", {}) | {key: solution.time_ns}
        self._since_s = since_s

    def _follow_archive(self, connection: sqlite3.Connection, is_whole: bool) -> None:
        cursor = self._marks.get("cursor")
        is_another = bool(cursor and cursor[0] and _row(connection, "WHERE id = ?", cursor[0]) != cursor)
        is_restored = self._see_refill(connection)
        if is_another and not is_restored:
            self._begin_refill(hub_time_ns())
        if not cursor or is_another:
            cursor, self._marks["stations"] = _row(connection, "WHERE id > 0 ORDER BY id DESC LIMIT 1"), []
        news = connection.execute(f"{_ROWS} WHERE id > ? ORDER BY id", cursor[:1]).fetchall()
        for change in self._changes(connection, news):
            if _key_of(change) not in self._marks.get("unstored", ()):
                self._take(change)
            self._stored.append(_key_of(change))
        self._marks["cursor"] = list(news[-1]) if news else cursor
        for name in {station for station, _ in self._cases if station}.difference(self._names.values()):
            self._policy.keep_only(name, (), "the station was revoked")
        known = set(self._marks.get("stations", ())).intersection(self._names.values())
        for station, name in self._names.items() if is_whole else ():
            if name not in known and not self._is_awaited(name):
                self._take_standing(connection, station, is_whole=True)
                known.add(name)
        self._marks["stations"] = sorted(known)

    def _follow_memory(self, memory: Unstored) -> None:
        self._see_refill(memory.connection)
        rows = memory.connection.execute(f"{_ROWS} WHERE id > ? ORDER BY id", [memory.last_stored]).fetchall()
        changes = {_key_of(change): change for change in self._changes(memory.connection, rows)}
        taken = self._marks.get("unstored", [])
        if news := changes.keys() - {*taken, *self._stored}:
            self._marks["unstored"] = [key for key in taken if key not in changes][-_REMEMBERED:] + list(changes)
            for key in (key for key in changes if key in news):
                self._take(changes[key])
        for station, name in self._names.items():
            if name not in (*self._marks.get("stations", ()), *self._told_from_memory) and not self._is_awaited(name):
                self._take_standing(memory.connection, station, is_whole=False)
                self._told_from_memory.add(name)

    def _see_refill(self, connection: sqlite3.Connection) -> bool:
        before_ns, seen = read_state(connection, REFILL), self._marks.get("refills", [])
        if is_new := bool(before_ns) and before_ns not in seen:
            self._marks["refills"] = [*seen, before_ns][-_REMEMBERED:]
            self._begin_refill(before_ns)
        return is_new

    def _begin_refill(self, before_ns: int) -> None:
        self._marks.update(refilling=dict.fromkeys(self._names.values(), before_ns), stations=[])
        self._refill_s, self._refilled_s, self._told_from_memory = self._now_s, {}, set()

    def _is_awaited(self, name: str) -> bool:
        """What stands in an old archive may be long over, so its box is given the time to say."""
        is_overdue = self._now_s - (self._refill_s or 0.0) >= self._config.no_data_after_s
        is_refilling = name in self._marks.get("refilling", {}) and name in self._stations
        return is_refilling and (name in self._refilled_s or not is_overdue)

    def _take_standing(self, connection: sqlite3.Connection, station: int, is_whole: bool) -> None:
        name, changes = self._names[station], self._changes(connection, connection.execute(_STANDING, [station]))
        if is_whole:
            kept = {(change.record.name, change.origin) for change in changes}
            kept |= {(alarm, "box") for _, alarm in self._cases if f"{name}\n{alarm}" in self._marks.get("named", {})}
            self._policy.keep_only(name, kept, "the archive no longer has it")
        for change in changes:
            if not self._is_told(change):
                self._policy.take(change, self._now_s)

    def _take(self, change: Change) -> None:
        station, origin, record, _ = change
        is_history = origin == "box" and record.time_ns < self._marks.get("refilling", {}).get(station, 0)
        if is_history:
            self._refilled_s[station] = self._now_s
        if self._is_told(change):
            return
        case = self._cases.get((station, record.name))
        raised_ns = case.standing.get(origin) if case else None
        if not is_history or (record.change != "raised" and raised_ns is not None and record.time_ns >= raised_ns):
            self._policy.take(change, self._now_s)

    def _is_told(self, change: Change) -> bool:
        """Whether this alarm has been told already, under another time. If so, the open alarm learns its true start."""
        station, origin, record, _ = change
        case = self._cases.get((station, record.name))
        if case and origin in case.standing and record.change == "raised" and "false_date_utc" in record.evidence:
            self._policy.correct(change)
            return True
        if origin != "box":
            return False
        if record.change == "raised" and record.name not in (NO_DATA, "movement"):
            for name in [name for name in self._open_at(station) if "?" in name != record.name]:
                self._policy.forget((station, name))  # a level whose name was not known
        key = f"{station}\n{record.name}"
        if (named_ns := self._marks.get("named", {}).get(key)) is None:
            return False
        if case and not case.facts.acknowledged and record.time_ns <= named_ns + MILLISECOND:
            if record.change == "raised":
                self._policy.correct(change)
            return True
        if record.change != "acknowledged":
            self._forget("named", key)
        return False

    def _gainsaid(self, status: StationStatus) -> Iterator[tuple[str, float, Change]]:
        """The changes that the newest solution calls for, each with how long it must do so."""
        solution, station = status.solution, status.name
        if not solution or (station in self._marks.get("refilling", {}) and station not in self._refilled_s):
            return
        standing = {alarm.name: alarm for alarm in status.standing if alarm.origin == "box" and alarm.name != NO_DATA}
        is_open = self._open_at(station) - {NO_DATA}
        alarm = standing.get(solution.alarm)
        levels = (is_open | standing.keys()) - {"movement", solution.alarm}  # of which one may be the unnamed one
        is_known = solution.alarm in is_open or ("?" in solution.alarm and levels)
        if alarm and not is_known and not alarm.acknowledged:
            evidence: dict[str, Any] = {"reason": "the box shows it, and its record has not come yet"}
            evidence |= {"displacement_mm": moved} if (moved := millimetres(solution.displacement_m)) else {}
            record = alarm.record._replace(evidence=_sound(json.dumps(alarm.record.evidence)) or evidence)
            yield f"{station}\n{alarm.name}", RECORD_WAIT_S, Change(station, "box", record, status.levels)
        for name in is_open - standing.keys() if (status.state, solution.alarm) == ("ok", "none") else ():
            if (key := f"{station}\n{name}") in self._marks.get("named", {}):
                record = AlarmRecord(solution.time_ns, name, "cleared", {"reason": "the box no longer shows it"})
                yield key, _UNNAMED_S, Change(station, "box", record, status.levels)

    def _open_at(self, station: str) -> set[str]:
        return {name for place, name in self._cases if place == station and not sector_alarm(name)}

    def _forget(self, mark: str, key: str) -> None:
        self._marks[mark] = {each: value for each, value in self._marks.get(mark, {}).items() if each != key}

    def _changes(self, connection: sqlite3.Connection, rows: Any) -> list[Change]:
        @cache
        def levels(station: int) -> list[str]:
            setup = Archive(connection, station).setup()
            return setup.rules.names if setup else []

        return [
            Change(self._names[station], origin, AlarmRecord(time_ns, name, change, _sound(evidence)), levels(station))
            for _, station, origin, time_ns, name, change, evidence in list(rows)
            if station in self._names
        ]


def _key_of(change: Change) -> str:
    return " ".join(map(str, (change.station, change.origin, *change.record[:3])))


def _row(connection: sqlite3.Connection, condition: str, *values: int) -> list[Any]:
    return list(connection.execute(f"{_ROWS} {condition}", values).fetchone() or [0])


def _sound(text: str) -> dict[str, Any]:
    evidence = json.loads(text, parse_constant=lambda _: None)  # other systems' JSON has no NaN
    return evidence if isinstance(evidence, dict) else {}
