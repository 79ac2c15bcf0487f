"""What a running hub holds for one station: its session, whether its data is fresh, and its alarms."""

import logging
import math
import sqlite3
import time
from collections.abc import Iterator
from contextlib import suppress

from edge.formats.compact import decode_solution
from edge.formats.dates import LEAP_NS, overrules
from edge.gnss.records import AlarmRecord, Solution
from edge.gnss.time import MILLISECOND, SECOND, format_utc
from edge.hub.archive.alarms import standing_alarms
from edge.hub.archive.corrections import set_aside_later, stored_later
from edge.hub.archive.station import RECONCILED, Archive, Reports, is_readable, read_state, write_state
from edge.hub.ingest.inbox import ArchiveInbox
from edge.hub.site.register import RegisteredStation
from edge.link.payloads import Event, Health, decode
from edge.link.replication import Latest, Member, Stream
from edge.link.reports import SKY_TOPICS, AlarmList, ListedAlarm, Vitals, decode_alarm_list, decode_vitals
from edge.link.transports.hub import HubLink
from edge.state import findings
from edge.state.alarms import StandingAlarm
from edge.state.findings import BreakKind, Finding

DOUBT_S = 1800  # of `ok` solutions, in which a box that has forgotten an alarm can raise it again
_UNSIGNED = {"who": "an operator at the box", "why": "the record of who and why is lost"}

log = logging.getLogger(__name__)


class Freshness:
    """Judges whether a station's data is fresh. Moments are seconds on the hub's steady clock.

    The arrival of a record proves nothing, as it may be backlog or a repeat. So a box's health ties its GNSS time to
    the hub's clock, and a solution is as old as that makes it. The tie is taken only from a box whose time is seen
    to run.
    """

    def __init__(self, is_monitor: bool, limit_s: float, now_s: float) -> None:
        self.health: Health | None = None
        self.solution: Solution | None = None
        self.heard_s = self.fresh_s = -math.inf
        self._is_monitor, self._limit_s, self._began_s = is_monitor, limit_s, now_s
        self._health_s = self._placed_s = -math.inf  # when they arrived
        self._placed_ns = 0  # of the latest solution with a position
        self._tie = (0, -math.inf)  # the time of an epoch, and the moment when the box had it
        self._silence: tuple[float, float] | None = None  # the latest span in which the box was not heard
        self._run: tuple[float, BreakKind | None, float] | None = None  # its start, what went before, and when told
        self._stale_from_s = -math.inf

    def take_health(self, health: Health, now_s: float) -> None:
        before_ns = self.health.epoch_ns if self.health and now_s - self._health_s < self._limit_s else None
        if before_ns and health.epoch_ns and health.epoch_ns > before_ns:
            self._tie = (health.epoch_ns, now_s - health.epoch_age_s)
        self.health, self._health_s = health, now_s
        self._hear(now_s)
        self._refresh(now_s)

    def take_solution(self, solution: Solution, now_s: float) -> None:
        if solution.enu_m and solution.time_ns != self._placed_ns:
            self._placed_ns, self._placed_s = solution.time_ns, now_s
        self.solution = solution
        self._hear(now_s)
        self._refresh(now_s)

    def take_vitals(self, vitals: Vitals, now_s: float) -> None:
        """They say since when the box has run, which tells a loss of power from a loss of the link."""
        if vitals.running_s is not None:
            self._run = now_s - vitals.running_s, vitals.started_after, now_s

    def last_break(self) -> tuple[BreakKind, float] | None:
        """What the box's latest silence was, and when it ended. None until the box has said."""
        if not (self._silence and self._run):
            return None
        (from_s, until_s), (started_s, after, told_s) = self._silence, self._run
        if told_s <= from_s + self._limit_s / 2:
            return None
        kind: BreakKind | None = after if started_s > from_s else "link"
        return (kind, until_s) if kind else None

    def recovery(self) -> str | None:
        """The same in words, if that silence was part of the outage that has just ended."""
        last = self.last_break()
        return findings.BREAKS[last[0]].cause if last and last[1] >= self._stale_from_s else None

    def is_fresh(self, now_s: float) -> bool:
        return now_s - self.fresh_s < self._limit_s

    def box_time_ns(self, now_s: float) -> int | None:
        """The box's GNSS time by now, if it has been heard."""
        time_ns, tied_s = self._tie
        return time_ns + round((now_s - tied_s) * SECOND) if time_ns else None

    def is_overdue(self, now_s: float) -> bool:
        """Not fresh, though it has had time to show itself since the hub started or the station was added."""
        return not self.is_fresh(now_s) and now_s - self._began_s >= self._limit_s

    def outage(self, now_s: float) -> Finding | None:
        """Why it is not fresh."""
        if self.is_fresh(now_s):
            return None
        if self.heard_s == -math.inf:
            return findings.BOX_UNHEARD
        if now_s - self.heard_s >= self._limit_s / 2:
            return findings.BOX_SILENT
        if now_s - self._tie[1] >= self._limit_s:
            return findings.HEARD_WITHOUT_EPOCHS
        if self.solution and not self.solution.enu_m:
            state = self.solution.state
            finding = findings.NO_SURE_POSITION if state == "settling" else findings.of_state(state)
            return finding.because(f"the box is heard, but its solutions have no position: {state}")
        return findings.NO_SOLUTION.because("the box is heard, but has no recent solution")

    def reason(self, now_s: float) -> str | None:
        return outage.cause if (outage := self.outage(now_s)) else None

    def _hear(self, now_s: float) -> None:
        if now_s - (from_s := max(self.heard_s, self._began_s)) >= self._limit_s / 2:
            self._silence = from_s, now_s
        self.heard_s = now_s

    def _refresh(self, now_s: float) -> None:
        if not self.is_fresh(now_s):
            self._stale_from_s = self.fresh_s
        epoch_ns, moment_s = self._tie
        if now_s - moment_s >= self._limit_s:
            return
        if self._is_monitor:
            moment_s = min(self._placed_s, moment_s + (self._placed_ns - epoch_ns) / SECOND)
        self.fresh_s = max(self.fresh_s, moment_s)


def reconcile_alarms(archive: Archive, listing: AlarmList) -> list[AlarmRecord]:
    """Make the hub's record of a box's alarms agree with the box's own list. Returns the records that it adds.

    They can part when a box sends a record that its card refused and then loses power, or when a box is replaced.
    The archive must be at the list's cursor.
    """
    if any("?" in entry.name for entry in listing.alarms):  # the set-up that names it is still on its way
        return []
    at_hub = {alarm.record.name: alarm for alarm in standing_alarms(archive, None) if alarm.origin == "box"}
    records = [record for entry in listing.alarms for record in _missed(entry, at_hub.pop(entry.name, None), listing)]
    for name, alarm in at_hub.items():  # forgetting is no proof that the wall came back, so it takes an operator too
        if (name == "no-data" and listing.fit_s) or (alarm.acknowledged and listing.fit_s >= DOUBT_S):
            reason = "the box has forgotten it, and has not raised it again"
            records.append(AlarmRecord(listing.time_ns, name, "cleared", {"reason": reason}))
    marked = [each._replace(evidence=each.evidence | {RECONCILED: format_utc(listing.time_ns)}) for each in records]
    return [record for record in marked if archive.add_alarm("box", record)]


def _missed(entry: ListedAlarm, known: StandingAlarm | None, listing: AlarmList) -> Iterator[AlarmRecord]:
    if not known or entry.since_ns > known.record.time_ns + MILLISECOND:
        known = None
        yield AlarmRecord(entry.since_ns, entry.name, "raised", {"reason": "it stands at the box"})
    if not entry.is_acknowledged:
        return
    if known and known.order:
        yield AlarmRecord(listing.time_ns, entry.name, "acknowledged", known.order.signature)
    elif not known or not (known.acknowledged or known.record.time_ns > entry.since_ns + MILLISECOND):
        yield AlarmRecord(listing.time_ns, entry.name, "acknowledged", _UNSIGNED)


def steady_s() -> float:
    """The hub's own clock. It never steps, and it counts the time for which the computer slept."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class StationSession:
    """What a running hub holds for one station, until its next tick stores it."""

    def __init__(self, entry: RegisteredStation, inbox: ArchiveInbox, limit_s: float) -> None:
        self.entry, self.inbox = entry, inbox
        self.freshness = Freshness(entry.role == "monitor", limit_s, steady_s())
        self.newest: bytes | None = None  # solution, as it came
        self.is_raised: bool | None = None  # `no-data`; None until the archive has been asked
        self.unstored: list[AlarmRecord] = []
        self.reports: dict[Latest, bytes] = {}  # that wait to be stored
        self.command_key = 0
        self.link: HubLink | None = None
        self.member: Member | None = None
        self.fault: str | None = None  # that the hub finds in the station
        self._holder: str | None = None  # of the key against a twin, as stored; None until the archive has been asked
        self._behind_since_ns: int | None = None  # the box's time has lain before its cursors, and run on
        self._time_ns = self._held_ns = 0  # the box's time and the latest in the archive, at the last tick
        self._sky: dict[Latest, bytes] = {}

    def take_latest(self, topic: Latest, payload: bytes) -> None:
        """Take a newest value from the link. One that cannot be read is no sign of life, and neither is a report."""
        with suppress(ValueError):
            if topic is Latest.SOLUTION:
                self.freshness.take_solution(decode_solution(payload), steady_s())
                self.newest = payload
            elif topic is Latest.HEALTH:
                if isinstance(health := decode(payload), Health):
                    self.freshness.take_health(health, steady_s())
            elif topic in SKY_TOPICS:
                self._sky[topic] = payload
                self.reports |= self._sky if is_readable(topic, self._sky) else {}
            elif topic is Latest.ALARM_LIST or is_readable(topic, {topic: payload}):
                self.reports[topic] = payload
                if topic is Latest.VITALS:
                    self.freshness.take_vitals(decode_vitals(payload), steady_s())

    def store(self, connection: sqlite3.Connection, reports: dict[Latest, bytes]) -> None:
        """Store what waits, in the caller's transaction. If that fails the box will send newer reports."""
        archive = Archive(connection, self.entry.id)
        for record in self.unstored:
            archive.add_alarm("hub", record)
        if listing := reports.pop(Latest.ALARM_LIST, None):
            with suppress(ValueError):
                self._reconcile(archive, listing)
        Reports(connection, self.entry.id).store(reports)
        if self.link and self.member:
            self._watch_for_twin(connection, self.link, self.member)
            if self._has_false_dates(connection):
                log.warning("%s: %s", self.entry.name, set_aside_later(connection, self.entry.id, self._time_ns))
                self._behind_since_ns, self._held_ns = None, 0
                self.link.restart(self.member)

    def _watch_for_twin(self, connection: sqlite3.Connection, link: HubLink, member: Member) -> None:
        """The holder of the key is stored while it has a twin, so that a restart of the hub does not let that in."""
        name = f"holder {self.entry.id}"
        if self._holder is None:
            self._holder = read_state(connection, name) or ""
            link.reserve(member, bytes.fromhex(self._holder))
        holder, had_twin = link.holder_with_twin(member), bool(self.fault)
        kept = "the second is refused" if holder else "their data is mixed, as they are of the first release"
        self.fault = None if holder is None else f"two boxes use this station's key: {kept}"
        if had_twin != bool(self.fault):
            write_state(connection, name, (holder or b"").hex())
            Archive(connection, self.entry.id).add_event(Event(None, "hub", self.fault or "the second box has gone"))

    def _has_false_dates(self, connection: sqlite3.Connection) -> bool:
        """Whether the box's time shows that the archive holds some, which would shut out all that it sends.

        Only a time that came after those rows counts: an older report may simply have been overtaken by true ones.
        """
        held_ns = self._held_ns
        self._held_ns = MILLISECOND * max(self.inbox.cursor(stream) for stream in (Stream.SOLUTIONS, Stream.EPOCHS))
        health, solution, is_monitor = self.freshness.health, self.freshness.solution, self.entry.role == "monitor"
        before_ns, now_ns = self._time_ns, (health and health.epoch_ns) or 0
        self._time_ns = now_ns
        if now_ns == before_ns:
            return False
        if not now_ns or held_ns <= now_ns + LEAP_NS:
            self._behind_since_ns = None
            return False
        if self._behind_since_ns is None or now_ns < before_ns:
            self._behind_since_ns = now_ns
        if not (later := stored_later(connection, self.entry.id, now_ns, is_monitor)):
            return now_ns > self._behind_since_ns
        is_witnessed = not is_monitor or bool(solution and solution.enu_m and abs(solution.time_ns - now_ns) < LEAP_NS)
        return overrules(self._behind_since_ns, now_ns, later, is_witnessed)

    def _reconcile(self, archive: Archive, payload: bytes) -> None:
        listing = decode_alarm_list(payload, archive.names)
        for record in reconcile_alarms(archive, listing) if listing.cursor == self.inbox.cursor(Stream.ALARMS) else ():
            log.warning("%s: %s %s, to agree with the box", self.entry.name, record.name, record.change)
