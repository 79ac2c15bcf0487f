"""Which datum is in force, and the orders that wait to change it.

The datums are stored apart from the checkpoint and may be newer than it. A replay then finds them already made,
and brings each into force at its own time.
"""

import math
from typing import Any

from edge.alarm.board import Board
from edge.alarm.datum import Datum, anchor_from, read_datums, write_datums
from edge.alarm.history import History
from edge.alarm.orders import Order, order_from
from edge.alarm.rebase import Refusal, check_foreseen, first_datum, ordered_datum
from edge.alarm.units import TICKS_PER_M, Ticks, to_metres, to_millimetres, to_ticks
from edge.gnss.coordinates import Vector, vector
from edge.gnss.solution import AlarmRecord, Change, Solution
from edge.solve.baseline import Anchor, Correction


class Zero:
    def __init__(self, board: Board, history: History, stored: str | None, movement_mm: float) -> None:
        self.stored = stored or None
        self.datums = read_datums(stored) if stored else []
        self.ticks: Ticks | None = None  # of the datum in force
        self.variances: Vector = (0.0, 0.0, 0.0)  # that it adds to a solution's, in ticks squared
        self.busy = True  # `advance` has work to do
        self._board, self._history, self._movement_mm = board, history, movement_mm
        self._in_force = 0  # how many of the datums have begun
        self._anchor: Anchor | None = None
        self._orders: list[Order] = []

    def order(self, order: Order) -> None:
        if order not in self._orders and all(order != datum.order for datum in self.datums):
            self._orders = sorted([*self._orders, order], key=lambda each: each.time_ns)
            self.busy = True

    def rest_on(self, anchor: Anchor | None, time_ns: int) -> None:
        """Positions keep the error that an anchor had at first, however well the engine learns it later."""
        old = self._anchor
        if (anchor and anchor.time_ns) == (old and old.time_ns):
            return
        self._anchor = anchor and Anchor(anchor.time_ns, to_metres(to_ticks(anchor.sigma_m)))
        if self.ticks:
            sigmas_m = [each.sigma_m for each in (old, anchor) if each]
            self._history.join(time_ns, vector([math.hypot(*axis) for axis in zip(*sigmas_m, strict=True)]))
            self._measure()

    def correct(self, correction: Correction, time_ns: int) -> None:
        """The datum moves with the anchor that it rests on, so the displacement does not."""
        if not self.datums or self._in_force < len(self.datums):
            return
        old, set_ns = self.datums[-1], max(datum.time_ns for datum in self.datums if not datum.order)
        if correction.time_ns > set_ns and old.anchor and self._anchor and old.anchor.time_ns == self._anchor.time_ns:
            enu_m = to_metres(to_ticks(vector([a + b for a, b in zip(old.enu_m, correction.offset_m, strict=True)])))
            self._keep(old._replace(time_ns=time_ns, enu_m=enu_m, order=None))

    @property
    def since_ns(self) -> int:
        """When displacement last started from zero."""
        resets = [each for each in self.datums[: self._in_force] if each.order and each.order.kind == "reset"]
        return (resets[-1] if resets else self.datums[0]).time_ns

    def advance(self, solution: Solution, reference_m: Vector | None, resumed: bool) -> list[Datum]:
        """Carry out the orders that are due, and give the datums that begin with this solution.

        Unless `resumed`, there was no solution before, and datums from earlier are no news.
        """
        time_ns, begun = solution.time_ns, []
        self._acknowledge(time_ns)
        if not self.datums and solution.state == "ok" and reference_m:
            self._keep(first_datum(solution, self._anchor, reference_m))
        while True:
            while self._in_force < len(self.datums) and self.datums[self._in_force].time_ns <= time_ns:
                begun.append(self.datums[self._in_force])
                self._begin(time_ns, resumed or begun[-1].time_ns == time_ns)
            if not self._obey_next(solution):
                break
        self.busy = bool(self._orders) or not 0 < self._in_force == len(self.datums)
        return begun

    def _acknowledge(self, time_ns: int) -> None:
        for order in [order for order in self._orders if order.kind == "acknowledge" and order.time_ns <= time_ns]:
            self._orders.remove(order)
            self._board.acknowledge(time_ns, order)

    def _obey_next(self, solution: Solution) -> bool:
        if not self._orders or self._orders[0].time_ns > solution.time_ns or not 0 < self._in_force == len(self.datums):
            return False
        order = self._orders[0]
        if solution.state != "ok" and not (order.kind == "antenna" and order.offset_m):
            return False
        del self._orders[0]
        try:
            check_foreseen(order, self.datums[-1], solution, self._board.ranked(), self._movement_mm)
            self._keep(ordered_datum(order, self.datums[-1], solution, self._anchor, self._history))
        except Refusal as refusal:
            self._record(solution.time_ns, "refused", order, {"reason": str(refusal)})
        return True

    def _keep(self, datum: Datum) -> None:
        self.datums.append(datum)
        self.stored = write_datums(self.datums)

    def _begin(self, time_ns: int, is_news: bool) -> None:
        datum, old = self.datums[self._in_force], self.ticks
        self._in_force += 1
        self._measure()
        order, new = datum.order, to_ticks(datum.enu_m)
        evidence: dict[str, Any] = {"enu_m": list(datum.enu_m), "sigma_mm": to_millimetres(to_ticks(datum.sigma_m))}
        if old:
            back = (old[0] - new[0], old[1] - new[1], old[2] - new[2])
            evidence["offset_mm"] = to_millimetres(-length for length in back)
            if not order:
                evidence["reason"] = "corrected, as a proven fix showed the first position to be wrong"
                self._history.forget(0)
            elif order.kind == "reset":
                self._history.shift(back)
            else:
                self._history.forget(order.since_ns or time_ns)
                self._history.join(time_ns, datum.sigma_m)
        if is_news:
            self._record(
                time_ns, "set" if not order else "reset" if order.kind == "reset" else "antenna", order, evidence
            )

    def _record(self, time_ns: int, change: Change, order: Order | None, evidence: dict[str, Any]) -> None:
        signed = order.signature | ({"order": order.key} if order.key else {}) if order else {}
        self._board.records.append(AlarmRecord(time_ns, "datum", change, signed | evidence))

    def _measure(self) -> None:
        datum = self.datums[self._in_force - 1]
        self.ticks = to_ticks(datum.enu_m)
        self.variances = vector([(TICKS_PER_M * sigma_m) ** 2 for sigma_m in datum.sigma_under_m(self._anchor)])

    def state(self) -> dict[str, Any]:
        return {
            "in_force": self._in_force,
            "anchor": self._anchor and self._anchor._asdict(),
            "orders": [order._asdict() for order in self._orders],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._anchor = anchor_from(state["anchor"])
        for fields in state["orders"]:
            self.order(order_from(fields))
        self._in_force = min(state["in_force"], len(self.datums))
        if self._in_force < state["in_force"]:  # measured from a datum that is lost
            self._history.forget(0)
        if self._in_force:
            self._measure()
