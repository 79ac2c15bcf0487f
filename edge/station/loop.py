"""The box's main loop: where it starts in the raw logs, then decoding, solving and storing."""

import json
import math
from collections import deque
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from edge.errors import PitwallError
from edge.formats.dates import LEAP_NS, DateGuard
from edge.gnss.records import Epoch, Record
from edge.gnss.signals import Channels
from edge.gnss.time import SECOND, WEEK
from edge.link.replication import Member
from edge.station.config import Config
from edge.station.corrections import LEVELS, UNJOINED, Correction, DateCheck, join_series, rules_in_force
from edge.station.events import EventLog
from edge.station.health import HEARTBEAT_S, Health, InputHealth, Start, now_s
from edge.station.inputs import Input
from edge.station.log_reader import Cursor, LogReader
from edge.station.monitor import MonitorRole
from edge.station.panel_settings import relay_fault
from edge.station.plan import PLANS, BoxPlan
from edge.station.reference import ReferenceRole
from edge.station.role import Box, News, Role
from edge.station.status import StatusCache
from edge.station.status_socket import BoxState, state_of
from edge.station.upgrade import Upgrader
from edge.station.uplink.uplink import Uplink
from edge.store.database import Event
from edge.store.quota import Quota
from edge.store.raw_files import LogFile
from edge.store.raw_log import RawLog
from edge.store.recovery import EVENTS_SHOWN, open_store
from edge.store.upkeep import Upkeep

CURSORS_VERSION = 1
COLD_REPLAY_BYTES = 32 << 20  # of the receiver's log: some hours at 1 Hz. The wall is not watched meanwhile.
REFERENCE_REPLAY_BYTES = 1 << 20  # enough to learn the ephemerides. The monitors wait meanwhile.
_REFERENCE_FACTOR = 8  # a reference may send more than the receiver


def write_cursors(cursors: dict[str, Cursor]) -> str:
    return json.dumps({"version": CURSORS_VERSION, "logs": cursors})


def read_cursors(text: str | None) -> dict[str, Cursor]:
    """Empty if they cannot be read, which costs a longer replay."""
    try:
        fields = json.loads(text or "")
        return {
            name: Cursor(int(offset), near_ns and int(near_ns), tuple(dict(channels).items()))
            for name, (offset, near_ns, channels) in fields["logs"].items()
            if fields["version"] == CURSORS_VERSION
        }
    except (ValueError, KeyError, TypeError, AttributeError):
        return {}


def starting_cursors(logs: Mapping[str, RawLog], stored: dict[str, Cursor], role: Role) -> dict[str, Cursor]:
    receiver = logs["receiver"]
    if "reference" not in logs:
        most_bytes = COLD_REPLAY_BYTES if role.box.config.link else REFERENCE_REPLAY_BYTES  # for an unfinished block
        cursor, least = stored.get("receiver", Cursor()), receiver.first_new_offset - most_bytes
        return {"receiver": cursor if cursor.offset >= least else cursor._replace(offset=least)}
    if role.checkpoint_ns is not None and stored.keys() >= logs.keys():
        return stored
    files = _latest_files(receiver, COLD_REPLAY_BYTES)
    others = _latest_files(logs["reference"], _REFERENCE_FACTOR * COLD_REPLAY_BYTES)
    if files and (hour_ns := files[0].hour_ns):
        earlier = [index for index, file in enumerate(others) if file.hour_ns and file.hour_ns < hour_ns]
        others = others[earlier[-1] :] if earlier else others
    return {"receiver": _at_start(files), "reference": _at_start(others)}


def _latest_files(log: RawLog, count_bytes: int) -> list[LogFile]:
    return [file for file in log.files if file.end > log.first_new_offset - count_bytes]


def _at_start(files: list[LogFile]) -> Cursor:
    return Cursor(files[0].start, files[0].hour_ns) if files else Cursor()


TURN_S = 0.5  # between commits, and between news for `status`, at the least
STORED_HEALTH_S = 60.0  # a running box tells `status` itself, so the card need not bear more
QUOTA_S = 30.0
REBUILD_S = 600.0  # a card that spoils each new database must not keep the box from its work
SLOW_CARD_S = 20.0  # a card's own housekeeping stalls it for a few seconds at most
_MOST_UNSTORED = 5000  # solutions, after which a replay waits for the card
_PIECES_IN_A_STEP = 8
_STEADY_S = 1.2  # within which a receiver at 1 Hz gives its next epoch


class Parts(NamedTuple):
    """What goes on when a damaged database is replaced."""

    config: Config
    logs: Mapping[str, RawLog]
    inputs: Mapping[str, Input]
    event_log: EventLog
    upkeep: Upkeep
    cache: StatusCache
    member: Member | None
    start: Start
    channels: Channels
    upgrader: Upgrader


class MainLoop:
    """The work on one open database. What waits for the card is done on a second thread, so that alarms never do."""

    def __init__(self, parts: Parts, damage: str | None) -> None:
        config, logs, _, event_log, *_ = self._parts = parts
        self._writer, stored = open_store(config.data_dir, lambda text: event_log.note("database", text), damage)
        self._stored = state_of(stored)
        self._health = health = self._stored.health.copy()
        health.started_s = logs["receiver"].opened_s
        health.inputs = {name: health.inputs.get(name, InputHealth()) for name in logs}
        config = config._replace(rules=rules_in_force(config.rules, stored.values.get(LEVELS)))
        if config.link and config.reference and stored.is_blank and "datum" not in stored.values:
            stored.values[UNJOINED] = "1"
            self._writer.set(UNJOINED, "1")
        plan = BoxPlan(config.rules, stored.values.get(PLANS), self._writer)
        self._box = box = Box(config, stored, self._writer, event_log, health, parts.start, plan)
        self._uplink = _uplink(box, parts)
        self.role = _role(box)
        self._guard = DateGuard(self.role.solved_ns or (self._uplink and self._uplink.believed_ns) or None)
        self._guards = {"receiver": self._guard, "reference": DateGuard(self._guard.believed_ns, follows_back=True)}
        self._date_check = DateCheck(box)
        self.is_corrected = False  # so a new loop must start from the folder
        cursors = starting_cursors(logs, read_cursors(stored.values.get("cursors")), self.role)
        self._readers = {
            name: LogReader(name, log, cursors[name], health.inputs[name], event_log, parts.channels)
            for name, log in logs.items()
        }
        for stream in health.inputs.values():
            stream.damaged_frames = 0
        storage = config.storage
        self._quota = Quota(
            self._writer, logs, storage.quota_mb, storage.reserve_mb, lambda text: event_log.note("quota", text)
        )
        self._turn_s = min(TURN_S, storage.batch_s)
        self._card = ThreadPoolExecutor(1, "card")
        self._job: Future[Callable[[], None]] | None = None  # which gives what the main loop is to do after it
        self._job_s = 0.0
        self._early: set[str] = set()  # the alarms that are shown before they are stored
        self._events = deque(stored.events, maxlen=EVENTS_SHOWN)
        self._cursors = ""
        self._committed_s = self._shown_s = self._quota_s = self._health_stored_s = -math.inf
        self._rebuilt_s = now_s() if damage else -math.inf
        self._quota_bytes = 0
        self._has_news = self._has_events = self._is_stepping = True

    @property
    def damage(self) -> str | None:
        """Any damage to the database, which calls for a new loop."""
        if now_s() < self._rebuilt_s + REBUILD_S:
            return None
        return self._writer.fault if self._writer.is_damaged else self._parts.upkeep.damage

    @property
    def due_s(self) -> float:
        """When `step` has work even if no data comes."""
        commit_due_s = math.inf if self._job else self._commit_due_s
        show_due_s = max(self._show_due_s, self._next_epoch_s)  # which will wake the loop anyway
        report_due_s = max(self._uplink.due_s, self._next_epoch_s) if self._uplink else math.inf
        due_s = min(commit_due_s, show_due_s, report_due_s, self.role.due_s)
        return min(due_s, self._next_epoch_s) if now_s() < self._next_epoch_s else due_s

    @property
    def needs_reference(self) -> bool:
        """Whether its bytes should wake the loop, or can wait for the receiver's next epoch. For any thread."""
        return self._is_stepping or self.role.due_s < math.inf or now_s() >= self._next_epoch_s

    @property
    def only_awaits_card(self) -> bool:
        """So a further step would only contend with the card's thread, which wakes the loop when it is done."""
        return bool(self._job) and all(reader.is_read for reader in self._readers.values())

    @property
    def _next_epoch_s(self) -> float:
        return (self._health.inputs["receiver"].epoch_s or -math.inf) + _STEADY_S

    def step(self) -> bool:
        """Read on in the stream that is behind, so that little has to wait. False if there was nothing to read."""
        self._is_stepping = True
        role, receiver, reference = self.role, self._readers["receiver"], self._readers.get("reference")
        if reference:
            self._lend_date(receiver, reference)
            if switch := self._parts.inputs["reference"].switch:
                switch.time_ns = self._guard.last_ns
            receiver.take_date(reference, overrule=False)
        if receiver.offset >= receiver.log.first_new_offset:  # an order to a stopped box follows all that it logged
            role.take_orders()
            if self._uplink:
                self._uplink.take_plan(role, self._guard.last_ns)
        has_read = False
        for reader in sorted(self._readers.values(), key=self._place):
            if has_read := self._read_on(reader):
                self._has_news = True
                break
        for name, reader in self._readers.items():
            if self._guards[name].held_ns:  # the other stream may have borne its date out by now
                self._take(reader, [])
        role.advance(reference_is_read=reference is None or reference.is_read)
        if correction := self._correction():
            self._correct(correction)
            return True
        self.tell_events()
        self._use_card()
        if now_s() >= self._show_due_s or role.standing.keys() - self._stored.standing.keys() - self._early:
            self._show()
        if self._uplink:
            self._uplink.report(role.sky)
        self._is_stepping = False
        return has_read

    def finish(self) -> None:
        for reader in self._readers.values():
            self._take(reader, reader.finish())
        while (
            not self.is_corrected and self.step()
        ):  # a stream that showed its date only at its end has now dated the other
            pass
        if self.is_corrected:
            return
        for reader in self._readers.values():
            self._take(reader, reader.finish())
        self.role.advance(reference_is_read=True, ended=True)

    def commit_last(self) -> None:
        """Stores all that is left, and waits for it."""
        self._end_job()
        self._begin_commit(ended=True)
        self._end_job()

    def tell_events(self) -> None:
        """They are dated by the last epoch and the time since. One from before this run cannot say how long that is."""
        epoch_s, time_ns = self._health.inputs["receiver"].epoch_s, None
        if self._guard.last_ns and epoch_s is not None and epoch_s >= self._health.started_s:
            time_ns = self._guard.last_ns + int(now_s() - epoch_s) * SECOND
        for event in self._parts.event_log.tell(time_ns, self._parts.start):
            self._writer.add_event(event)
            self._events.append(event)
            self._has_events = True

    def close(self) -> None:
        self._card.shutdown()
        if self._uplink:
            self._uplink.close()
        for outlet in self.role.outlets:
            outlet.close()
        self._writer.close()

    def _place(self, reader: LogReader) -> tuple[int, int]:
        """How far a stream has been read. One whose date is in doubt is read on, until that is settled."""
        guard = self._guards[reader.name]
        return (guard.last_ns if guard.held_ns else reader.time_ns) or 0, reader.offset

    def _lend_date(self, receiver: LogReader, reference: LogReader) -> None:
        """A date that is in doubt is lent sparingly, as the reference would then seem to bear it out."""
        own_ns, other_ns, guard = receiver.time_ns or 0, reference.time_ns or 0, self._guard
        if other_ns and (guard.held_ns or own_ns < (guard.last_ns or 0)):
            ahead_ns = other_ns - (guard.believed_ns or 0)
            is_astray = ahead_ns < -LEAP_NS or (not guard.held_ns and (ahead_ns > LEAP_NS or reference.has_lent_date))
            differ_by_weeks = (own_ns - other_ns + LEAP_NS) % WEEK <= 2 * LEAP_NS
            if not (is_astray and differ_by_weeks):
                return
        reference.take_date(receiver, overrule=True)

    def _correction(self) -> Correction | None:
        """What the folder needs before the box can go on, if its card can take it."""
        role, receiver, reference = self.role, self._readers["receiver"], self._readers.get("reference")
        if self._writer.fault:
            return None
        if self._uplink and reference and (history := self._uplink.take_history()):
            sent_ns = self._health.link.cursors.get("solutions", 0)
            if correction := join_series(self._box, history, role.datum, role.solved_ns, sent_ns):
                return correction
            self._uplink.release()
            self._leave_unjoined()
        if self._uplink and self._uplink.hub_version == 1:  # it has no history to give
            self._leave_unjoined()
        is_live = receiver.time_ns == receiver.health.epoch_ns and receiver.arrived_s and receiver.is_read
        now_ns, believed_ns = receiver.time_ns or 0, self._guard.believed_ns or 0
        if is_live and now_ns and self._date_check.look(now_ns, believed_ns, reference.time_ns if reference else None):
            return lambda: self._date_check.set_aside(receiver.offset, role.datum, role.checkpoint_ns)
        return None

    def _leave_unjoined(self) -> None:
        if self._box.stored.values.pop(UNJOINED, None):
            self._writer.forget(UNJOINED)
            self._has_events = True

    def _correct(self, correction: Correction) -> None:
        self._end_job()
        self._begin_commit()
        self._end_job()
        self.is_corrected = True
        correction()
        self.tell_events()
        self._writer.commit()

    def _use_card(self) -> None:
        """Takes the result of the card's last job, and gives it the next: a commit, or else the quota."""
        if self._job and (self._job.done() or self._writer.gathered > _MOST_UNSTORED):
            self._end_job()
        if self._job or self.damage:
            return
        offsets = {name: reader.offset for name, reader in self._readers.items()}
        read_bytes, file_bytes = sum(offsets.values()), self._parts.logs["receiver"].file_bytes
        if now_s() >= self._commit_due_s:
            self._begin_commit()
            if self._committed_s == -math.inf:  # the link and the status rest on the first
                self._end_job()
        elif now_s() >= self._quota_s + QUOTA_S or read_bytes >= self._quota_bytes + file_bytes:
            self._quota_bytes = read_bytes
            self._begin(lambda: partial(self._end_quota, self._quota.enforce(offsets)))

    def _begin(self, work: Callable[[], Callable[[], None]]) -> None:
        self._job, self._job_s = self._card.submit(work), now_s()
        self._job.add_done_callback(lambda _: self._parts.event_log.wake())

    def _end_job(self) -> None:
        job, self._job = self._job, None
        if job:
            job.result()()

    def _begin_commit(self, ended: bool = False) -> None:
        """The raw bytes reach the card first, then what was made of them, and only then is that shown or sent."""
        news = self.role.save(ended)
        if self._uplink:
            is_replayed = all(reader.offset >= reader.log.first_new_offset for reader in self._readers.values())
            self._uplink.save(self.role.setup, self._guard.last_ns, is_replayed, ended)
        cursors = {name: reader.cursor(self._replay_after_ns(reader)) for name, reader in self._readers.items()}
        if (text := write_cursors(cursors)) != self._cursors:
            self._cursors = text
            self._writer.set("cursors", text)
        if ended or now_s() >= self._health_stored_s + STORED_HEALTH_S:
            self._health_stored_s = now_s()
            self._writer.set("health", self._health_now().to_json())
        if ended and self.role.sky:
            self._writer.set("sky", json.dumps(self.role.sky))
        self.tell_events()
        self._writer.seal()
        self._has_events, events = False, list(self._events)

        def store() -> Callable[[], None]:
            try:
                for log in self._parts.logs.values():
                    log.sync()
                self._writer.store()
            except Exception as error:  # the news must go out all the same
                self._parts.event_log.fault("database", error)
                self._writer.fail(error)
            return partial(self._announce, news, cursors, events, self._quota.is_urgent)

        self._begin(store)

    def _announce(self, news: News, cursors: dict[str, Cursor], events: list[Event], needs_room: bool) -> None:
        """Even if the card refused: a full card must not silence an alarm."""
        self._committed_s = now_s()
        if needs_room:
            self._quota_s = -math.inf
        if self._writer.fault and self.damage:  # the next loop's replay gives all this again
            return
        if not self._writer.fault:
            self._parts.upkeep.finished({name: cursor.offset for name, cursor in cursors.items()})
        try:
            self.role.announce(news)
            health = self._health.copy()
            self._stored = BoxState(health, news.latest, news.standing, news.orders, events, news.position_m)
            self._show()
        finally:  # last, or the link's threads would wake only to wait for this one
            if self._uplink:
                self._uplink.announce(news.alarms, news.solution, news.listing)

    def _end_quota(self, is_met: bool) -> None:
        self._quota_s = now_s() if is_met else -math.inf

    def _read_on(self, reader: LogReader) -> bool:
        """Until something comes of it, as an epoch from a serial port is logged in several pieces."""
        for piece in range(_PIECES_IN_A_STEP):
            if (records := reader.read()) is None:
                return piece > 0
            self._take(reader, records)
            if records:
                break
        return True

    def _take(self, reader: LogReader, records: list[Record]) -> None:
        """Only believed dates are solved or stored. A reference sends all at once, and its monitors judge it."""
        if reader.name != "receiver":
            self.role.take(reader, self._guards[reader.name].sift(records, self._readers["receiver"].time_ns))
            return
        offset, false_ns = self._date_check.false_after
        if reader.offset <= offset:
            records = [each for each in records if not isinstance(each, Epoch) or each.time_ns <= false_ns]
        if reference := self._readers.get("reference"):
            outgoing = believed = self.role.take(reader, self._guard.sift(records, reference.time_ns))
        else:
            believed = self._guard.sift(outgoing := self.role.take(reader, records))
        if self._uplink:
            self._uplink.take(reader, records, outgoing)
            self._uplink.keep(believed, self._guard.last_ns)

    def _replay_after_ns(self, reader: LogReader) -> int | None:
        time_ns = self.role.replay_after_ns(reader)
        return self._uplink.replay_after_ns(time_ns) if self._uplink and reader.name == "receiver" else time_ns

    @property
    def _commit_due_s(self) -> float:
        if self._early and not self._writer.fault:
            return self._committed_s
        retry_s = self._parts.config.storage.batch_s if self._writer.fault else STORED_HEALTH_S
        is_urgent = self._has_events or (self._writer.has_blocks and not self._writer.fault)
        return self._committed_s + max(self._turn_s, 0.0 if is_urgent else min(self.role.patience_s, retry_s))

    @property
    def _show_due_s(self) -> float:
        return self._shown_s + (self._turn_s if self._has_news else HEARTBEAT_S)

    def _show(self) -> None:
        """What is stored, and any alarm that has been raised since: the siren does not wait for the card."""
        self.role.look()
        stored, raised = self._stored, self.role.standing
        self._early = raised.keys() - stored.standing.keys()
        told, values = stored.health, self._box.stored.values
        health = replace(
            self._health_now().copy(), solution_s=told.solution_s, trend=told.trend, trend_digest=told.trend_digest
        )
        state = stored._replace(
            health=health,
            sky=self.role.sky,
            levels=values.get(LEVELS),
            plans=self._box.plan.shown,
            is_unjoined=UNJOINED in values,
        )
        unstored = {name: raised[name] for name in self._early}
        self._parts.cache.show(state, unstored)
        self._has_news = self._shown_s == -math.inf  # the links open just after the first time
        self._shown_s = now_s()

    def _health_now(self) -> Health:
        health = self._health
        faults = [self._date_check.fault, self.role.reference_fault, self._writer.fault, self._quota.fault]
        for name, reader in self._readers.items():
            reader.health.link, reader.health.logged_bytes = self._parts.inputs[name].link.state, reader.log.end
            faults += [reader.log.fault, *reader.advice]
        if "reference" in self._readers:
            switch = self._parts.inputs["reference"].switch
            health.reference_use = switch.use if switch else None
            faults += switch.faults if switch else []
        faults += self._uplink.note_health() if self._uplink else []
        faults += [*self._parts.cache.faults, relay_fault(self._box.config.relay, self._box.plan.rules)]
        if self._job and now_s() >= self._job_s + SLOW_CARD_S:
            faults.append(f"the card has not answered for over {SLOW_CARD_S:g} s")
        health.role_fault, health.faults = self.role.fault, list(filter(None, faults))
        for fault in health.faults:
            self._parts.event_log.note("box", fault)
        health.outputs = {str(outlet.address): outlet.state for outlet in self.role.outlets}
        health.written_s = now_s()
        return health


def _uplink(box: Box, parts: Parts) -> Uplink | None:
    if not (box.config.link and parts.member):
        return None
    source = parts.inputs.get("reference")
    return Uplink(
        box, box.config.link, parts.member, parts.logs, source.hear if source else None, parts.cache, parts.upgrader
    )


def _role(box: Box) -> Role:
    if box.config.reference:
        return MonitorRole(box, box.config.reference)
    try:
        return ReferenceRole(box)
    except PitwallError as error:
        box.event_log.fault("reference", error)
        return Role(box, f"only logging: {error}")
