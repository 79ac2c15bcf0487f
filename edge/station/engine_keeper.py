"""A monitor's engine, which is made again after a fault, and its checkpoint and datum."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from edge.alarm.datum import read_datums
from edge.alarm.monitor import Monitor
from edge.alarm.orders import Order
from edge.errors import PitwallError
from edge.gnss.ephemeris import GlonassEphemeris, KeplerEphemeris
from edge.gnss.epoch import Epoch
from edge.gnss.records import Record
from edge.gnss.solution import Solution
from edge.gnss.time import HOUR
from edge.station.role import Box
from edge.store.folder import keep_aside
from edge.store.opening import LOST

# A checkpoint is large, so it is stored only when a restart would have this much to replay.
CHECKPOINT_SOLUTIONS = 900
CHECKPOINT_NS = HOUR


class EngineKeeper:
    def __init__(self, box: Box, orders: Sequence[Order]) -> None:
        """`orders` grows as more are given."""
        self.monitor: Monitor | None = None
        self.fault: str | None = None
        self.checkpoint_ns: int | None = None
        self._box, self._orders = box, orders
        self._checkpoint: bytes | None = box.saved.values.get("checkpoint")
        self._datum: str | None = box.saved.values.get("datum")
        self._site: str | None = box.saved.values.get("site")
        self._faults = 0  # since the last solution
        self._solutions = 0  # since the checkpoint
        self._standing: dict[tuple[str, int], Record] = {}  # each stream's latest station and orbits, for a new engine
        if self._checkpoint is None and "checkpoint" in box.saved.values:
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
        elif order.kind == "reset" and not _is_readable(self._datum):  # only an operator may give up a lost datum
            self._datum = self._checkpoint = None

    def note_solved(self, monitor: Monitor, solutions: list[Solution]) -> None:
        """The datum goes into the same commit as the first solution that uses it."""
        self._faults, self.fault = 0, None
        self._solutions += len(solutions)
        if (datum := monitor.datum) and datum != self._datum:
            self._datum = datum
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
            self._box.journal.fault("solver", error)

    def _engine(self) -> Monitor:
        """After a fault, a new one from the checkpoint; after a second in a row, from the datum alone."""
        if self.monitor is None:
            if self._datum == LOST:
                raise PitwallError(f"the datum cannot be read, as {LOST}; `pitwall datum CONFIG reset` sets a new one")
            monitor = self._restored(self._checkpoint if self._faults < 2 else None)
            for order in self._orders:
                monitor.order(order)
            for (stream, _), record in self._standing.items():
                _add(monitor, stream, record)
            self.monitor = monitor
        return self.monitor

    def _restored(self, checkpoint: bytes | None) -> Monitor:
        config = self._box.config
        try:
            return Monitor(config.settings, checkpoint, self._datum, config.rules, self._site, self._box.saved.solution)
        except Exception as error:
            if checkpoint is None:
                raise
            monitor = self._restored(None)  # if this works, the fault was the checkpoint's
            with suppress(OSError):
                keep_aside(config.data_dir, "checkpoint", checkpoint)
            self._give_up_checkpoint(str(error))
            return monitor

    def _give_up_checkpoint(self, reason: str) -> None:
        self._box.journal.note("solver", f"{reason}; replaying the raw logs with the same datum")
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
