"""A monitor box: both streams into the engine, and its solutions and alarms into the database."""

import json
import logging
import math
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from edge.alarm.datum import read_datums
from edge.alarm.monitor import Monitor
from edge.alarm.orders import Order
from edge.alarm.tarp import Share
from edge.errors import PitwallError
from edge.formats import nmea
from edge.gnss.coordinates import to_geodetic
from edge.gnss.ephemeris import GlonassEphemeris, KeplerEphemeris
from edge.gnss.records import AlarmRecord, Epoch, Record, Solution
from edge.gnss.time import HOUR, MINUTE, SECOND, format_utc
from edge.link.payloads import Setup
from edge.link.reports import AlarmList, ListedAlarm, thresholds_digest
from edge.solve.reference import CodePosition
from edge.solve.sky import monitor_sky
from edge.state.alarms import AlarmHistory, Standing
from edge.station.config import ReferenceConfig
from edge.station.corrections import read_join
from edge.station.health import now_s
from edge.station.log_reader import LogReader
from edge.station.order_queue import OrderQueue
from edge.station.role import Box, News, Role
from edge.store.folder import keep_aside
from edge.store.recovery import LOST

# A checkpoint is large, so it is stored only when a restart would have this much to replay.
CHECKPOINT_SOLUTIONS = 900
CHECKPOINT_NS = HOUR


class RestartableEngine:
    """The engine with its checkpoint and datum. It is made again after a fault."""

    def __init__(self, box: Box, orders: Sequence[Order]) -> None:
        """`orders` grows as more are given."""
        self.monitor: Monitor | None = None
        self.fault: str | None = None
        self.checkpoint_ns: int | None = None
        self._box, self._orders = box, orders
        self._checkpoint: bytes | None = box.stored.values.get("checkpoint")
        self.datum: str | None = box.stored.values.get("datum")
        self._site: str | None = box.stored.values.get("site")
        self._faults = 0  # since the last solution
        self._solutions = 0  # since the checkpoint
        self._standing: dict[tuple[str, int], Record] = {}  # each stream's latest station and orbits, for a new engine
        if self._checkpoint is None and "checkpoint" in box.stored.values:
            self._give_up_checkpoint("the checkpoint is damaged")
        with self.surviving():
            self.checkpoint_ns = self._engine().time_ns

    def add(self, stream: str, records: list[Record]) -> None:
        for record in records:
            if not isinstance(record, Epoch):
                satellite = record.satellite if isinstance(record, KeplerEphemeris | GlonassEphemeris) else 0
                self._standing[stream, satellite] = record
        with self.surviving():
            monitor = self._engine()
            for record in records:
                _add(monitor, stream, record)

    def order(self, order: Order) -> None:
        if self.monitor:
            self.monitor.order(order)
        elif order.kind == "reset" and not _is_readable(self.datum):  # only an operator may give up a lost datum
            self.datum = self._checkpoint = None

    def note_solved(self, monitor: Monitor, solutions: list[Solution]) -> None:
        """The datum goes into the same commit as the first solution that uses it."""
        self._faults, self.fault = 0, None
        self._solutions += len(solutions)
        if (datum := monitor.datum) and datum != self.datum:
            self.datum = datum
            self._box.writer.set("datum", datum)
        if (site := monitor.site) and site != self._site:
            self._site = site
            self._box.writer.set("site", site)

    def save(self, at_once: bool) -> None:
        monitor = self.monitor
        if not (monitor and monitor.time_ns and self._solutions):
            return
        is_old = monitor.time_ns - (self.checkpoint_ns or 0) >= CHECKPOINT_NS
        if at_once or is_old or self._solutions >= CHECKPOINT_SOLUTIONS:
            with self.surviving():
                self._checkpoint, self.checkpoint_ns, self._solutions = monitor.checkpoint(), monitor.time_ns, 0
                self._box.writer.set("checkpoint", self._checkpoint)

    @contextmanager
    def surviving(self) -> Iterator[None]:
        """The engine is deterministic, so the epochs that it failed on are not given to it again."""
        try:
            yield
        except Exception as error:
            self.monitor, self.fault = None, f"the solver failed: {error}"
            self._faults += 1
            self._box.event_log.fault("solver", error)

    def _engine(self) -> Monitor:
        """After a fault, a new one from the checkpoint; after a second in a row, from the datum alone."""
        if self.monitor is None:
            if self.datum == LOST:
                raise PitwallError(f"the datum cannot be read, as {LOST}; `pitwall datum CONFIG reset` sets a new one")
            monitor = self._restored(self._checkpoint if self._faults < 2 else None)
            for since_ns, rules in self._box.plan.dated_rules:
                monitor.revise(since_ns, rules)
            for order in self._orders:
                monitor.order(order)
            for (stream, _), record in self._standing.items():
                _add(monitor, stream, record)
            self.monitor = monitor
        return self.monitor

    def _restored(self, checkpoint: bytes | None) -> Monitor:
        config, last = self._box.config, self._box.stored.solution
        last = last if last and last.time_ns > read_join(self._box.stored.values).solved_ns else None
        try:
            return Monitor(config.settings, checkpoint, self.datum, config.rules, self._site, last)
        except Exception as error:
            if checkpoint is None:
                raise
            monitor = self._restored(None)  # if this works, the fault was the checkpoint's
            with suppress(OSError):
                keep_aside(config.data_dir, "checkpoint", checkpoint)
            self._give_up_checkpoint(str(error))
            return monitor

    def _give_up_checkpoint(self, reason: str) -> None:
        self._box.event_log.note("solver", f"{reason}; replaying the raw logs with the same datum")
        self._checkpoint = None


def _is_readable(datum: str | None) -> bool:
    with suppress(PitwallError):
        return datum is None or bool(read_datums(datum))
    return False


def _add(monitor: Monitor, stream: str, record: Record) -> None:
    if stream == "receiver":
        monitor.add_rover(record)
    else:
        monitor.add_reference(record)


MOST_WAITING = 7200  # rover epochs: two hours at 1 Hz
LATENESS_S = 20.0  # allowed to the reference, beyond its interval
UNKNOWN_INTERVAL_S = 60.0  # a 30 s reference needs two epochs to start
TREND_NS = MINUTE

log = logging.getLogger(__name__)


class MonitorRole(Role):
    def __init__(self, box: Box, reference: ReferenceConfig) -> None:
        super().__init__(box)
        self._reference = reference
        self._orders = OrderQueue(box)
        self._engine = RestartableEngine(box, self._orders.orders)
        self._latest = box.stored.solution
        self._saved_ns = self._rover_ns = self.solved_ns
        self._alarms = AlarmHistory(box.stored.alarms, 0 if box.stored.was_rebuilt else self.solved_ns)
        self._unsent: list[bytes] = []  # these four wait for the commit
        self._newest: Solution | None = None
        self._untold: list[AlarmRecord] = []
        self._has_orders = False
        self._handed_m: list[tuple[float, ...]] = list(read_join(box.stored.values).handed_m)
        self._fit_ns = 0  # the time that this run's `ok` solutions cover
        self._arrivals: deque[tuple[int, float]] = deque(maxlen=2 * MOST_WAITING)  # of the epochs that wait
        self._solution_s = box.health.solution_s
        self._rover_s = self._rover_resumed_s = box.health.started_s
        has_caster = any(address and address.is_ntrip for address, _ in reference.sources)
        self._locator = CodePosition() if has_caster else None
        self._open_outlets()

    @property
    def fault(self) -> str | None:
        return self._engine.fault

    @property
    def reference_fault(self) -> str | None:
        return self._engine.monitor.reference_fault if self._engine.monitor else None

    @property
    def checkpoint_ns(self) -> int | None:
        return self._engine.checkpoint_ns

    @property
    def datum(self) -> str | None:
        return self._engine.datum

    @property
    def due_s(self) -> float:
        return self._silent_at_s if self._engine.monitor and self._engine.monitor.waiting else math.inf

    @property
    def patience_s(self) -> float:
        """Solutions are gathered for a batch of GNSS time, so sparse ones and those of a fast replay do not wait."""
        batch_s, gathered_s = self.box.config.storage.batch_s, (self.solved_ns - self._saved_ns) / SECOND
        if self._untold or self._has_orders or gathered_s >= batch_s:
            return 0.0
        return batch_s if gathered_s else math.inf

    @property
    def setup(self) -> Setup:
        monitor = self._engine.monitor
        if not monitor:
            return super().setup
        # Before its proof, the record knows the anchor only as the float filter does, and the datum knows it better.
        site = None if monitor.baseline.is_provisional else monitor.site
        return super().setup._replace(datum=monitor.datum, anchor=monitor.anchor, site=site)

    @property
    def standing(self) -> Standing:
        return self._alarms.standing

    @property
    def solved_ns(self) -> int:
        return self._latest.time_ns if self._latest else 0

    @property
    def _wait_s(self) -> float:
        interval_s = self.box.health.inputs["reference"].interval_s
        return self._reference.timeout_s or LATENESS_S + (interval_s or UNKNOWN_INTERVAL_S)

    @property
    def _silent_at_s(self) -> float:
        return max(self.box.health.inputs["reference"].epoch_s or 0.0, self._rover_resumed_s) + self._wait_s

    def take(self, reader: LogReader, records: list[Record]) -> list[Record]:
        self._engine.add(reader.name, records)
        for record in records if reader.name == "receiver" else ():
            if isinstance(record, Epoch):
                self._rover_ns = max(self._rover_ns, record.time_ns)
                if reader.arrived_s is not None:
                    self._note_arrival(record.time_ns, reader.arrived_s)
            if self._locator and not self._locator.count:
                self._locator.add(record)
        return records

    def take_orders(self) -> None:
        for order in self._orders.take(self._rover_ns + 1, self._alarms.standing, self.solved_ns):
            self._engine.order(order)
            self._has_orders = True

    def revise(self, share: Share) -> None:
        plan, since_ns = self.box.plan, self._rover_ns + 1
        plan.take(share._replace(since_ns=since_ns))
        self.box.event_log.note("plan", f"revision {share.number} is in force, by {share.who}: {share.why}")
        if monitor := self._engine.monitor:
            with self._engine.surviving():
                monitor.revise(since_ns, plan.rules)

    def advance(self, reference_is_read: bool, ended: bool = False) -> None:
        if not (monitor := self._engine.monitor):
            return
        with self._engine.surviving():
            solutions = monitor.solve(False)
            if ended or monitor.waiting > MOST_WAITING or (reference_is_read and now_s() >= self._silent_at_s):
                solutions += monitor.solve(True)
            if solutions:
                self._keep(monitor, solutions)

    def save(self, ended: bool) -> News:
        """With each alarm record goes a checkpoint, so that no restart can undo what was announced."""
        health = self.box.health
        health.solution_s, health.solution_wait_s = self._solution_s, self._wait_s + self.box.config.storage.batch_s
        self._engine.save(at_once=ended or bool(self._untold))
        self._renew_trend(at_once=ended or bool(self._untold))
        standing, orders = self._alarms.standing.copy(), self._orders
        listed = [ListedAlarm(name, raising.time_ns, bool(answers)) for name, (raising, *answers) in standing.items()]
        listing = AlarmList(self.solved_ns, 0, self._fit_ns // SECOND, listed)
        news = News(
            self._untold, self._newest, listing, self._unsent, self._latest, standing, orders.latest, orders.queued[:]
        )
        self._unsent, self._untold, self._newest, self._has_orders = [], [], None, False
        self._saved_ns = self.solved_ns
        return news

    def _renew_trend(self, at_once: bool) -> None:
        """Each minute, and as soon as it can say what could be hidden."""
        monitor, health = self._engine.monitor, self.box.health
        if monitor and monitor.time_ns == self.solved_ns:
            with self._engine.surviving():
                trend, digest = health.trend, thresholds_digest(monitor.rules)
                is_old = not trend or abs(self.solved_ns - (trend.time_ns or 0)) >= TREND_NS
                if (
                    at_once
                    or is_old
                    or digest != health.trend_digest
                    or (trend and not trend.hidden and monitor.hidden())
                ):
                    health.trend, health.trend_digest = monitor.trend(), digest
                    health.last_trend = health.trend if health.trend.displacement_mm else health.last_trend

    def look(self) -> None:
        if (monitor := self._engine.monitor) and monitor.time_ns:
            self._renew_sky(monitor.time_ns, lambda: monitor_sky(monitor.baseline))

    def announce(self, news: News) -> None:
        if not self.box.writer.fault:
            self._orders.dequeue(news.tickets)
        for time_ns, name, change, evidence in news.alarms:
            log.warning("alarms: %s %s %s %s", format_utc(time_ns), name, change, json.dumps(evidence))
        for sentences in news.sentences:
            self._send(sentences)

    def replay_after_ns(self, reader: LogReader) -> int | None:
        return self._engine.checkpoint_ns

    def gga(self) -> bytes | None:
        position_m = self.box.config.station_record.marker_m or (self._locator.mean_m if self._locator else None)
        receiver = self.box.health.inputs["receiver"]
        if position_m is None:
            return None
        return nmea.gga(receiver.epoch_ns or 0, to_geodetic(position_m), nmea.FixQuality.CODE, receiver.satellites)

    def _note_arrival(self, time_ns: int, arrived_s: float) -> None:
        if arrived_s - self._rover_s > self._wait_s:  # after a silence of both, either may come back first
            self._rover_resumed_s = arrived_s
        self._rover_s = arrived_s
        self._arrivals.append((time_ns, arrived_s))

    def _keep(self, monitor: Monitor, solutions: list[Solution]) -> None:
        """Solutions of times that are already stored change nothing, but fill the holes in a rebuilt database."""
        self._engine.note_solved(monitor, solutions)
        records = self._alarms.enter(filter(self._is_own, monitor.take_alarms()))
        new = [solution for solution in solutions if solution.time_ns > self.solved_ns]
        if new:
            records += self._alarms.reconcile([alarm.name for alarm in monitor.standing], new[-1], self._orders.orders)
            new = self._alarms.marked(new)
        self.box.writer.add_solutions(solutions[: len(solutions) - len(new)] + new)
        self.box.writer.add_alarms(records)
        self._untold += records
        for solution in new:
            self._fit_ns += min(solution.time_ns - self.solved_ns, MINUTE) if solution.state == "ok" else 0
            self._latest = solution
            self._prepare_to_send(monitor, solution)

    def _is_own(self, record: AlarmRecord) -> bool:
        """False for the engine's word of a datum that another card made, and has recorded."""
        if record.name == "datum" and (enu_m := tuple(record.evidence.get("enu_m", ()))) in self._handed_m:
            self._handed_m.remove(enu_m)
            return False
        return True

    def _prepare_to_send(self, monitor: Monitor, solution: Solution) -> None:
        """Only if its epoch arrived in this run."""
        while self._arrivals and self._arrivals[0][0] <= solution.time_ns:
            time_ns, arrived_s = self._arrivals.popleft()
            if time_ns == solution.time_ns:
                self._solution_s, self._newest = arrived_s, solution
                if self.outlets:
                    self._unsent.append(nmea.solution_sentences(solution, monitor.reference_position_m))
