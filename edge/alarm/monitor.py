"""The one engine behind `run`, `solve` and recovery: a deterministic function of the two receivers' records."""

from edge.alarm.board import Standing
from edge.alarm.judge import Judge
from edge.alarm.orders import Order
from edge.alarm.rules import Rules
from edge.alarm.saved_state import check_state
from edge.alarm.sensitivity import Hidden
from edge.alarm.trend import Trend
from edge.gnss.coordinates import Vector
from edge.gnss.epoch import Epoch
from edge.gnss.records import Record, Station
from edge.gnss.solution import AlarmRecord, Solution
from edge.gnss.time import HOUR, WEEK
from edge.solve.baseline import Anchor, Baseline
from edge.solve.checkpoint import CheckpointError, pack, read
from edge.solve.settings import Settings
from edge.solve.site_record import read_record, write_record

_DEFAULT_RULES = Rules()


class Monitor:
    def __init__(
        self,
        settings: Settings,
        checkpoint: bytes | None = None,
        datum: str | None = None,
        rules: Rules = _DEFAULT_RULES,
        site: str | None = None,
        last: Solution | None = None,
    ) -> None:
        """The datum may be newer than the checkpoint, and the rules may differ from those that it was made under.

        With no checkpoint, the engine carries on from `site`, and from `last`, a solution of the lost engine, if the
        replay reaches its time.
        """
        self.baseline = Baseline(settings)
        self._judge = Judge(rules, datum, self)
        self._pinned = False
        if checkpoint is not None:
            contents = read(checkpoint)
            try:
                check_state(contents.state)
                self.baseline.restore(contents)
                self._judge.restore(contents.state["alarms"])
            except (ValueError, KeyError, TypeError) as error:
                raise CheckpointError(f"the checkpoint has a damaged part: {error}") from None
        self._site = read_record(site) if datum and site else None
        self.site = site if self._site else None  # store it whenever it changes, as the datum
        if datums := self._judge.zero.datums:
            self.baseline.carry_on(self._site, datums[-1].anchor, datums[-1].enu_m)
            if last and checkpoint is None:
                self.baseline.tie_to(last)
        self._pin_reference()

    @property
    def waiting(self) -> int:
        """Rover epochs that wait for the reference."""
        return self.baseline.pairing.rover.epochs

    @property
    def time_ns(self) -> int | None:
        return self.baseline.time_ns

    @property
    def datum(self) -> str | None:
        """Versioned JSON with its history (see `read_datums`). It changes when it is set or corrected, and on an
        order: store it whenever it does, in the same transaction as the solutions."""
        return self._judge.zero.stored

    @property
    def anchor(self) -> Anchor | None:
        return self.baseline.anchor

    @property
    def standing(self) -> list[Standing]:
        """The alarms that are up, the gravest first. A solution's `alarm` names only that one."""
        return self._judge.board.ranked()

    @property
    def reference_position_m(self) -> Vector | None:
        return self.baseline.reference.marker_m

    @property
    def needs_reference(self) -> bool:
        return self.baseline.pairing.reference_is_behind()

    def add_orbit(self, record: Record) -> None:
        """From a source other than the two receivers. Records that are not orbits are ignored."""
        if not isinstance(record, Epoch | Station):
            self.baseline.orbits.add(record)

    def add_rover(self, record: Record) -> None:
        self.baseline.pairing.rover.add(record)

    def add_reference(self, record: Record) -> None:
        self.baseline.pairing.add_reference(record)

    def solve(self, reference_silent: bool = False) -> list[Solution]:
        """A solution for each rover epoch that the reference has caught up with, or for all if it is silent."""
        solutions = []
        while solution := self.baseline.next(reference_silent):
            solutions.append(self._judge.judge(solution))
            if not self._pinned:
                self._pin_reference()
            if solution.state == "ok" and self._is_record_due(solution.time_ns):
                self._site = self.baseline.keep_site()
                self.site = self._site and write_record(self._site)
        return solutions

    def _is_record_due(self, time_ns: int) -> bool:
        """Most is learnt at first, so the record is renewed each time that the anchor's age has doubled; and also
        with the datum, and when that is earned."""
        site, baseline = self._site, self.baseline
        if site and time_ns < site.time_ns + min(max(site.time_ns - site.anchor_ns, HOUR), WEEK):
            has_new_datum = site.time_ns < self._judge.zero.datums[-1].time_ns <= time_ns
            if time_ns <= site.time_ns or not (has_new_datum or site.is_earned == baseline.is_provisional):
                return False
        return baseline.anchor is not None

    def take_alarms(self) -> list[AlarmRecord]:
        """The changes since the last call, which a replay repeats. Take them after each `solve`.

        None is dated later than the last solution, or as early as the last solution of the call before.
        """
        board = self._judge.board
        records, board.records = board.records, []
        return records

    def order(self, order: Order) -> None:
        """Date a new order later than `time_ns`, store it, and give it before the next `solve`.

        One that is dated no later is taken to be in the checkpoint, and is ignored, as is one that the datum's
        history shows as done. So after a restart, give them all again.
        """
        if self.time_ns is None or order.time_ns > self.time_ns:
            self._judge.zero.order(order)

    def trend(self) -> Trend:
        """As of the last solution. It takes some milliseconds, so do not ask at every epoch."""
        return self._judge.trend()

    def hidden(self) -> Hidden | None:
        """The trend's, which is quick by itself."""
        return self._judge.hidden()

    def checkpoint(self) -> bytes:
        """The state as of the last solution. After a restore, epochs up to that one are ignored."""
        return pack({"baseline": self.baseline.state(), "alarms": self._judge.state()}, self.baseline.engine_state())

    def _pin_reference(self) -> None:
        if datums := self._judge.zero.datums:
            self.baseline.reference.pin(datums[0].reference_m)
            self._pinned = True
