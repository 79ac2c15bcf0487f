"""What the box sends to its hub, and when."""

import json
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from statistics import median_low

from edge.formats.compact import Block, EpochEncoder, encode_solution, extend_names
from edge.formats.compact.epochs import EARLY_NS
from edge.formats.dates import LEAP_NS
from edge.gnss.records import AlarmRecord, Epoch, Record, Solution
from edge.gnss.time import HOUR, MILLISECOND, MINUTE, SECOND
from edge.link import payloads
from edge.link.configuration import LinkConfig
from edge.link.payloads import HEALTH_INTERVAL_S, Setup, next_key
from edge.link.references import ReferenceUse, decode_orders, encode_use
from edge.link.replication import Latest, Member, Piece
from edge.link.replication.versions import LINK_VERSION, describe_peer
from edge.link.reports import (
    AlarmList,
    Vitals,
    encode_alarm_list,
    encode_sky,
    encode_thresholds,
    encode_trend,
    encode_vitals,
)
from edge.link.transports.box import BoxLink
from edge.link.transports.workers import SPENT
from edge.link.upgrade import Software, encode_software
from edge.ports.port import GATHER_S
from edge.solve.sky import SkyView
from edge.station.corrections import UNJOINED
from edge.station.health import now_s, own_computer, read_vitals
from edge.station.log_reader import LogReader
from edge.station.role import Box, Role
from edge.station.standby import Duty
from edge.station.status import StatusCache
from edge.station.upgrade import Upgrader
from edge.station.uplink.outbox import BoxOutbox
from edge.station.uplink.requests import RawRequests
from edge.store.database import UnreadableDatabaseError, reading
from edge.store.raw_log import RawLog
from edge.store.writer import Writer

VITALS_S = 30.0
SOFTWARE_S = 300.0
SKY_NS = 5 * MINUTE  # in which a satellite moves by under three degrees
ALARM_LIST_S = 60.0
HISTORY_S = 60.0  # for which solutions wait for a hub that answers but gives no history, as one that cannot read
_AHEAD = "the hub holds data of a false date ahead, and takes none that is older until it has set that aside"
_QUIET_S = GATHER_S + 0.04  # longer than any pause within a burst: a USB adapter holds bytes back for 16 ms
_EPOCHS = 15
_STEP_NS = SECOND
_LONGEST_BLOCK_NS = HOUR  # which bounds the replay after a restart, and the hub's wait


class ReceiverClock:
    """GNSS time at this instant, from when the receiver's epochs arrive.

    An epoch's last byte comes as late as its size and the baud rate make it, so this goes by its burst's first.
    What is left is the time that the receiver takes to begin, which all receivers of one model share.
    """

    def __init__(self, opened_s: float) -> None:
        self._arrived_s = opened_s
        self._burst_s: float | None = None
        self._offsets_ns: deque[int] = deque(maxlen=_EPOCHS)

    def add(self, arrived_s: float, epoch_ns: int | None, was_mid_frame: bool = False) -> None:
        """Each read of the port in turn, with the last epoch that it completed. In mid-frame, a read may be put off."""
        if arrived_s == self._arrived_s:  # read back from the card, so nobody knows when it came
            return
        if self._burst_s is None or (arrived_s - self._arrived_s > _QUIET_S and not was_mid_frame):
            self._burst_s = arrived_s
        self._arrived_s = arrived_s
        if epoch_ns is not None:
            offset_ns, self._burst_s = epoch_ns - round(self._burst_s * SECOND), None
            if self._offsets_ns and abs(offset_ns - median_low(self._offsets_ns)) > _STEP_NS:
                self._offsets_ns.clear()
            self._offsets_ns.append(offset_ns)

    def time_ns(self, now_s: float) -> int | None:
        return median_low(self._offsets_ns) + round(now_s * SECOND) if self._offsets_ns else None


class RawEpochs:
    """Makes the receiver's epochs into blocks that wait in the database for the hub.

    A block is stored together with its bookmark, so a replay goes on where the stored blocks end.
    """

    def __init__(self, interval_s: float, writer: Writer, bookmark: bytes | None, last_key: int) -> None:
        self._writer = writer
        try:
            self._encoder = EpochEncoder(interval_s, bookmark)
        except ValueError:
            self._encoder, bookmark = EpochEncoder(interval_s), None
        self._key = last_key if bookmark else 0  # a block that is made again keeps its key, and is not sent again
        self._begun_ns: int | None = None

    @property
    def replay_after_ns(self) -> int:
        return self._key * MILLISECOND

    def take(self, records: Iterable[Record], time_ns: int | None) -> None:
        """`time_ns` is that of the latest epoch."""
        for record in records:
            self._keep(self._encoder.add(record))
        self._begun_ns = self._begun_ns or time_ns
        if time_ns and self._begun_ns and time_ns - self._begun_ns >= _LONGEST_BLOCK_NS:
            self.finish()

    def finish(self) -> None:
        self._keep(self._encoder.finish())

    def _keep(self, blocks: list[Block]) -> None:
        for block in blocks:
            self._key, self._begun_ns = next_key(self._key, block.resume_ns), None
            self._writer.add_block(self._key, block.data)
            self._writer.set("bookmark", block.bookmark)


class Reporter:
    """Decides when the hub is told the box's vitals, trend and sky."""

    def __init__(self, box: Box, cache: StatusCache | None, upgrader: Upgrader | None) -> None:
        self._box, self._cache, self._upgrader = box, cache, upgrader
        self._software: tuple[Software | None, float] = None, -math.inf
        self._vitals_s = -math.inf
        self._trend_ns = self._sky_ns = 0
        self._use: ReferenceUse | None = None

    def due(self, sky: SkyView | None, hub_version: int) -> dict[Latest, bytes]:
        """The reports to send with this health. The trend is renewed each minute and at an alarm."""
        reports, trend = {}, self._box.health.trend
        is_due = now_s() >= self._vitals_s + VITALS_S
        if (use := self._box.health.reference_use) and (is_due or use != self._use):
            self._use, reports[Latest.REFERENCE] = use, encode_use(use)
        if is_due:
            self._vitals_s, reports[Latest.VITALS] = now_s(), encode_vitals(self._vitals())
        if self._upgrader:
            software, (told, told_s) = self._upgrader.software, self._software
            if software != told or now_s() >= told_s + SOFTWARE_S:
                self._software, reports[Latest.SOFTWARE] = (software, now_s()), encode_software(software)
        if trend and trend.time_ns and trend.time_ns != self._trend_ns:
            self._trend_ns = trend.time_ns
            reports[Latest.TREND] = encode_trend(trend, self._box.plan.rules.azimuth_deg, hub_version)
            reports |= encode_thresholds(trend, self._box.health.trend_digest)
        if sky and sky.points and abs(sky.time_ns - self._sky_ns) >= SKY_NS:
            self._sky_ns = sky.time_ns
            reports |= encode_sky(sky)
        return reports

    def _vitals(self) -> Vitals:
        health, backlog = self._box.health, None
        with suppress(UnreadableDatabaseError), reading(self._box.writer.path) as database:
            backlog = database.summaries.count_from(health.link.cursors.get("solutions", 0) + 1)
        heard_s = reference.epoch_s if (reference := health.inputs.get("reference")) else None
        age_s = None if heard_s is None else now_s() - heard_s
        started_s, after = self._box.start
        host, battery = read_vitals(self._box.config.data_dir), self._cache.battery if self._cache else (None, False)
        return Vitals(age_s, backlog, *host[:3], now_s() - started_s, after, *battery)


class Uplink:
    """The main loop's side of the link to the hub. It never waits for the link, whose threads read the store.

    It is made before the writer's first commit, and starts to send after it.
    """

    def __init__(
        self,
        box: Box,
        config: LinkConfig,
        member: Member,
        logs: Mapping[str, RawLog],
        hear: Callable[[Piece], None] | None,
        cache: StatusCache | None = None,
        upgrader: Upgrader | None = None,
    ) -> None:
        self.due_s = -math.inf  # for `report`
        self.hub_version: int | None = None  # of the link; None until the hub has answered in this run
        self._box, self._names = box, _level_names(box)
        self._requests = RawRequests(box.config.data_dir, logs, box.event_log, upgrader)
        self._outbox = BoxOutbox(box.writer, self._requests, box.health.link, self._names, box.event_log.wake)
        self._outbox.holds_back = box.stored.was_rebuilt
        self._requests.history_key = int("site" in box.stored.values and UNJOINED not in box.stored.values)
        self._requests.plan_key = box.plan.share.key if box.plan.share else 0
        self._station = member.name  # as the register spells it
        self._outbox.awaits_history = not member.is_reference
        self._withheld: Solution | None = None  # the newest, meanwhile
        self._met_s = math.inf  # when the hub first answered
        member = replace(member, computer=own_computer(box.config.data_dir))
        self._duty = Duty(box, config, member, self._broadcast) if member.is_reference else None
        hear = self._duty.hear if self._duty else hear
        self._link = BoxLink(member, config.links, self._outbox, self._requests, hear)
        self._clock = ReceiverClock(logs["receiver"].opened_s)
        bookmark, last_key = box.stored.values.get("bookmark"), self._outbox.last_keys["blocks"]
        self._raw = RawEpochs(config.raw_interval_s, box.writer, bookmark, last_key) if config.raw_interval_s else None
        self._setup: Setup | None = None
        self._new_reporter = partial(Reporter, box, cache, upgrader)
        self._reporter = self._new_reporter()
        self._listing: AlarmList | None = None  # as of the last commit
        self._listed_s = -math.inf
        self._is_started = self._has_time = self._has_met_hub = self._is_replayed = False

    @property
    def believed_ns(self) -> int:
        """How far the stored raw epochs reached at the start."""
        return self._outbox.last_keys["blocks"] * MILLISECOND

    def take_history(self) -> Setup | None:
        """The station's history at the hub, once it has come. Call `release` when the box agrees with it."""
        history, self._requests.history = self._requests.history, None
        return history

    def take_plan(self, role: Role, time_ns: int | None) -> None:
        """Gives the role a revision that has come. It goes back among the events, for a hub that is later restored."""
        revision, share = self._requests.revision, self._box.plan.share
        if revision and revision.key > (share.key if share else 0) and self._box.config.reference:
            role.revise(revision.share_of(self._station))
            self._names = self._outbox.names = _level_names(self._box)
            self._box.writer.add_setup(time_ns, payloads.encode(revision))

    def release(self) -> None:
        """Sends the solutions and events that have waited for the history."""
        self._outbox.awaits_history = False
        self._link.notify()
        self._publish(self._withheld)

    def keep(self, records: list[Record], time_ns: int | None) -> None:
        """The receiver's records whose date is believed, which is up to `time_ns`."""
        with self._surviving():
            self._requests.time_ns = time_ns
            if self._raw:
                self._raw.take(records, time_ns)

    def take(self, reader: LogReader, records: list[Record], outgoing: list[Record]) -> None:
        """The receiver's records as they come, and the same as the role would have others see them."""
        with self._surviving():
            if reader.arrived_s is not None:
                times_ns = [each.time_ns for each in records if isinstance(each, Epoch)]
                self._set_time(reader.arrived_s, times_ns, reader.was_mid_frame)
            if self._duty:
                self._duty.take(outgoing, is_live=reader.arrived_s is not None)

    def replay_after_ns(self, role_ns: int | None) -> int | None:
        """In the receiver's log, for both the role and the block that is not finished."""
        return min(role_ns, self._raw.replay_after_ns) if role_ns and self._raw else role_ns

    def save(self, setup: Setup, time_ns: int | None, is_replayed: bool, ended: bool) -> None:
        """Add to the commit that follows."""
        self._is_replayed = is_replayed
        with self._surviving():
            if ended and self._raw:
                self._raw.finish()
            if _outline(setup) != self._setup:
                self._setup = _outline(setup)
                self._box.writer.add_setup(time_ns, payloads.encode(setup._replace(names=self._names)))

    def announce(self, alarms: Iterable[AlarmRecord], solution: Solution | None, listing: AlarmList | None) -> None:
        """Offer the news to the link, after each commit, even one that the card refused."""
        with self._surviving():
            self._outbox.add_alarms(alarms)
            self._listing = listing if self._is_replayed else None
            if self._is_replayed and not self._box.writer.fault:
                self._outbox.holds_back = False
            if not self._is_started:
                self._is_started = True
                self._link.start()
                self._requests.start(self._link.notify)
            self._link.notify()
            self._publish(solution)

    def report(self, sky: SkyView | None) -> None:
        """Send health and reports when due. It runs in the main loop, so that health stops if that hangs."""
        if self._duty:
            with self._surviving():
                if self._link.orders:
                    self._duty.order(decode_orders(self._link.orders))
                self._duty.advance(self._link.can_hear, now_s())
        if (version := self._link.peer_version) and version != self.hub_version:
            if version != (self.hub_version or LINK_VERSION):
                self._box.event_log.note("link", describe_peer("hub", "box", version))
                self._reporter = self._new_reporter()  # all reports again, as that version reads them
            self.hub_version, self._met_s = version, now_s()
        if self._outbox.awaits_history and (self.hub_version == 1 or now_s() >= self._met_s + HISTORY_S):
            self.release()
        if not self._has_met_hub and (cursor := self._outbox.first_event_cursor) is not None:
            self._has_met_hub = True
            if cursor > (last_key := self._outbox.last_keys["events"]):
                self._box.event_log.note("link", "the hub holds events that this box has lost")
                self._box.writer.renumber_events(last_key, cursor)
                self._setup = None
        if now_s() >= self.due_s:
            self.due_s = now_s() + HEALTH_INTERVAL_S
            with self._surviving():
                self._link.publish(Latest.HEALTH, payloads.encode(self._health()))
                self._list_alarms()
                for topic, payload in self._reporter.due(sky, self.hub_version or LINK_VERSION).items():
                    self._link.publish(topic, payload)

    def note_health(self) -> list[str]:
        """Bring the box's record of the link up to date, and return what is wrong."""
        health, (links, dropped) = self._box.health.link, self._link.status()
        health.links = [link._asdict() for link in links]
        health.dropped_frames, health.requests = dropped, self._requests.waiting
        faults = self._duty.note_health() if self._duty else []
        if any(link.active for link in links):
            return [_AHEAD, *faults] if self._is_hub_ahead() else faults
        rest = "alarms, health every 5 minutes and the reference's epochs every 30 s"
        return [f"{link.medium}: {SPENT}: it carries only {rest}" for link in links if link.state == SPENT] + faults

    def close(self) -> None:
        self._link.stop()
        self._requests.stop()

    def _broadcast(self, time_ns: int, pieces: list[bytes]) -> None:
        self._link.broadcast(time_ns, pieces)

    def _publish(self, solution: Solution | None) -> None:
        if solution and self._outbox.awaits_history and solution.alarm == "none":
            self._withheld = solution
        elif solution:
            self._withheld = None
            self._link.publish(Latest.SOLUTION, encode_solution(solution, self._names))
            self.due_s = -math.inf  # so that both share a frame

    def _is_hub_ahead(self) -> bool:
        """Whether it would pass over what is made now. One of this release mends that by itself."""
        health = self._box.health
        receiver, cursors = health.inputs["receiver"], health.link.cursors
        held_ns = max(cursors.get("solutions", 0), cursors.get("blocks", 0) * MILLISECOND)
        is_live = (receiver.epoch_s or -math.inf) >= health.started_s
        return is_live and held_ns > max(receiver.epoch_ns or 0, self._requests.time_ns or 0) + LEAP_NS

    def _list_alarms(self) -> None:
        """Tell the hub which alarms stand, but only while no record is on its way, so any difference is real."""
        cursor = self._outbox.settled_cursor
        if self._listing and self._listing.time_ns and cursor is not None and now_s() >= self._listed_s + ALARM_LIST_S:
            self._listed_s = now_s()
            self._link.publish(Latest.ALARM_LIST, encode_alarm_list(self._listing._replace(cursor=cursor), self._names))

    def _set_time(self, arrived_s: float, times_ns: list[int], was_mid_frame: bool) -> None:
        self._clock.add(arrived_s, times_ns[-1] if times_ns else None, was_mid_frame)
        if times_ns and (time_ns := self._clock.time_ns(now_s())):
            if not self._has_time:  # the link refuses the reference's epochs from before the first time that it is told
                self._has_time = True
                self._link.set_time(times_ns[0] - EARLY_NS)
            self._link.set_time(time_ns)

    def _health(self) -> payloads.Health:
        health = self._box.health
        receiver, fault = health.inputs["receiver"], health.role_fault or next(iter(health.faults), "")
        if receiver.epoch_s is None or receiver.epoch_s < health.started_s:
            return payloads.Health(None, fault=fault)
        return payloads.Health(receiver.epoch_ns, now_s() - receiver.epoch_s, receiver.satellites, fault)

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._box.event_log.fault("link", error)


def _level_names(box: Box) -> tuple[str, ...]:
    """The levels' names. The list only grows, and is kept twice: the hub reads all the box's solutions by it."""
    stored = tuple(json.loads(box.stored.values.get("names") or "[]"))
    names = extend_names(stored, box.plan.rules.names)
    if names != stored:
        box.stored.values["names"] = json.dumps(names)
        box.writer.set("names", json.dumps(names))
    return names


def _outline(setup: Setup) -> Setup:
    return setup._replace(anchor=setup.anchor and setup.anchor._replace(sigma_m=(0.0, 0.0, 0.0)))
