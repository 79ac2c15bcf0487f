"""The datum: the zero reading from which displacement is measured, and how orders change it."""

import json
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from edge.alarm.active import ActiveAlarm, ActiveAlarms
from edge.alarm.orders import Order, order_from
from edge.alarm.rules import TICKS_PER_M, Ticks, to_metres, to_millimetres, to_ticks
from edge.alarm.trend import BinnedSeries, DisplacementHistory
from edge.errors import PitwallError
from edge.formats.shapes import read_json, shaped
from edge.gnss.coordinates import Floats, Vector, vector
from edge.gnss.records import AlarmRecord, Change, Solution
from edge.gnss.time import SECOND
from edge.solve.baseline import Anchor, Correction

VERSION = 1


class Datum(NamedTuple):
    """A zero reading: the baseline from which displacement is measured, and its error. It is no coordinate system."""

    time_ns: int  # of the first solution that uses it
    enu_m: Vector
    sigma_m: Vector  # against the anchor, if there is one
    reference_m: Vector  # the reference marker in ECEF, which fixes the local axes
    anchor: Anchor | None = None
    order: Order | None = None  # that made it; the first datum has none, nor has a correction

    def sigma_under_m(self, anchor: Anchor | None) -> Vector:
        """What the datum adds to the error of a solution that rests on `anchor`. A shared anchor's error cancels."""
        parts_m = [self.sigma_m]
        if (anchor and anchor.time_ns) != (self.anchor and self.anchor.time_ns):
            parts_m += [each.sigma_m for each in (anchor, self.anchor) if each]
        return vector([math.hypot(*axis) for axis in zip(*parts_m, strict=True)])


def write_datums(datums: Sequence[Datum]) -> str:
    """The stored form: the latest datum, with every earlier one under it."""
    *earlier, latest = (
        datum._asdict()
        | {"anchor": datum.anchor and datum.anchor._asdict(), "order": datum.order and datum.order._asdict()}
        for datum in datums
    )
    return json.dumps({"version": VERSION, **latest, "earlier": earlier})


def read_datums(text: str) -> list[Datum]:
    """Every datum in a stored text, oldest first."""
    try:
        latest = read_json(text)
        if latest["version"] > VERSION:
            raise PitwallError(f"the datum has version {latest['version']}, from a later release of Pitwall")
        return [_datum(fields) for fields in (*latest["earlier"], latest)]
    except (ValueError, KeyError, TypeError) as error:
        raise PitwallError(f"the stored datum cannot be read: {error}") from None


def read_datum(text: str) -> Datum:
    """The latest datum in a stored text."""
    return read_datums(text)[-1]


def anchor_from(fields: dict[str, Any] | None) -> Anchor | None:
    anchor: Anchor | None = shaped(fields, Anchor | None, "the anchor")
    return anchor


def _datum(fields: dict[str, Any]) -> Datum:
    datum: Datum = shaped({name: fields[name] for name in Datum._fields}, Datum)
    return datum


# The datum that a first solution, or an order, leads to.

_MEAN_S = 1800.0
_AGREEING_SIGMAS = 3.0
_LONGEST_LEAD_S = 6 * 3600.0  # from the last solution before an antenna change to the start of the work


class Refusal(Exception):
    """The order cannot be carried out."""


def first_datum(solution: Solution, anchor: Anchor | None, reference_m: Vector) -> Datum:
    """The datum of a new station, from its first `ok` solution.

    A solution at the engine's anchor is the very zero from which later ones measure, so it adds no error.
    """
    assert solution.enu_m and solution.sigma_m
    at_anchor = anchor and abs(solution.time_ns - anchor.time_ns) < SECOND
    sigma_m = (0.0, 0.0, 0.0) if at_anchor else _rounded(solution.sigma_m)
    return Datum(solution.time_ns, _rounded(solution.enu_m), sigma_m, reference_m, anchor)


def check_not_outdated(
    order: Order, old: Datum, solution: Solution, standing: Iterable[ActiveAlarm], least_mm: float
) -> None:
    """Refuse an order that was long on its way, if it would take into the datum a movement that its giver never saw."""
    if not order.has_seen(old.time_ns):
        raise Refusal("the datum has changed since the order was given")
    if order.offset_m:  # displacement carries on
        return
    for alarm in standing:
        if alarm.name != "no-data" and not order.has_seen(alarm.since_ns):
            raise Refusal(f"{alarm.name} has been raised since the order was given")
    if order.seen_m and solution.enu_m and solution.sigma_m:
        unseen_m = np.subtract(solution.enu_m, old.enu_m) - order.seen_m
        length_mm = 1e3 * np.linalg.norm(unseen_m)
        sigmas = np.linalg.norm(unseen_m / solution.sigma_m) / np.sqrt(2)  # of a difference of two solutions
        if length_mm >= least_mm and sigmas > _AGREEING_SIGMAS:
            raise Refusal(f"the station has moved by {length_mm:.0f} mm since the order was given")


def ordered_datum(
    order: Order, old: Datum, solution: Solution, anchor: Anchor | None, history: DisplacementHistory
) -> Datum:
    """The datum that a reset or a change of antenna leads to.

    The solution must be `ok`, unless the order states an offset.
    """
    new = old._replace(time_ns=solution.time_ns, order=order)
    if order.kind == "antenna" and order.offset_m:
        return new._replace(enu_m=_rounded(np.add(old.enu_m, order.offset_m)))
    assert solution.enu_m and solution.sigma_m
    recent = history.series(solution.time_ns)
    moved_mm, sigma_mm = 1e3 * np.subtract(solution.enu_m, old.enu_m), 1e3 * np.array(solution.sigma_m)
    if order.kind == "reset":
        jump_mm = _steady_mean_mm(recent.within(_MEAN_S), moved_mm, sigma_mm)
        sigma_mm = 0 * sigma_mm if anchor else sigma_mm  # the default engine will measure from this very position
    else:
        if order.since_ns is None:
            raise Refusal("an offset can be measured only if the time when the work began is given")
        before_mm, before_sigma_mm = _before_work(history.series(order.since_ns - 1))
        after = recent.within(min(_MEAN_S, (solution.time_ns - order.since_ns) / SECOND))
        jump_mm = _steady_mean_mm(after, moved_mm, sigma_mm) - before_mm
        sigma_mm = np.linalg.norm([sigma_mm, before_sigma_mm, 1e3 * np.array(old.sigma_under_m(anchor))], axis=0)
    return new._replace(enu_m=_rounded(old.enu_m + jump_mm / 1e3), sigma_m=_rounded(sigma_mm / 1e3), anchor=anchor)


def _before_work(series: BinnedSeries) -> tuple[Floats, Floats]:
    if not len(series.age_s) or series.age_s[0] > _LONGEST_LEAD_S:
        raise Refusal("there is no solution from the six hours before the work began: state the offset")
    last_mm, sigma_mm = series.moved_mm[0], series.sigma_mm[0]
    return _steady_mean_mm(series.within(series.age_s[0] + _MEAN_S), last_mm, sigma_mm), sigma_mm


def _steady_mean_mm(series: BinnedSeries, latest_mm: Floats, sigma_mm: Floats) -> Floats:
    """The mean as far back as the bins agree with the latest, so that it never straddles a movement."""
    agree = np.linalg.norm((series.moved_mm - latest_mm) / sigma_mm, axis=1) <= _AGREEING_SIGMAS
    weights = series.counts * np.cumprod(agree)
    mean_mm: Floats = (latest_mm + weights @ series.moved_mm) / (1 + weights.sum())
    return mean_mm


def _rounded(lengths_m: Vector | Floats) -> Vector:
    return to_metres(to_ticks(lengths_m))


class DatumTracker:
    """Which datum is in force, and the orders that wait to change it.

    The datums are stored apart from the checkpoint and may be newer than it. A replay then finds them already made,
    and brings each into force at its own time.
    """

    def __init__(
        self, active: ActiveAlarms, history: DisplacementHistory, stored: str | None, movement_mm: float
    ) -> None:
        self.stored = stored or None
        self.datums = read_datums(stored) if stored else []
        self.ticks: Ticks | None = None  # of the datum in force
        self.variances: Vector = (0.0, 0.0, 0.0)  # that it adds to a solution's, in ticks squared
        self.busy = True  # `advance` has work to do
        self._active, self._history, self._movement_mm = active, history, movement_mm
        self._in_force = 0  # how many of the datums have begun
        self._anchor: Anchor | None = None
        self._orders: list[Order] = []

    def order(self, order: Order) -> None:
        """Queue an order, unless it is waiting or done already."""
        if order not in self._orders and all(order != datum.order for datum in self.datums):
            self._orders = sorted([*self._orders, order], key=lambda each: each.time_ns)
            self.busy = True

    def set_anchor(self, anchor: Anchor | None, time_ns: int) -> None:
        """Note the anchor that the engine now measures from.

        Positions keep the error that an anchor had at first, however well the engine learns it later.
        """
        old = self._anchor
        if (anchor and anchor.time_ns) == (old and old.time_ns):
            return
        self._anchor = anchor and Anchor(anchor.time_ns, to_metres(to_ticks(anchor.sigma_m)))
        if self.ticks:
            sigmas_m = [each.sigma_m for each in (old, anchor) if each]
            self._history.join(time_ns, vector([math.hypot(*axis) for axis in zip(*sigmas_m, strict=True)]))
            self._measure()

    def correct(self, correction: Correction, time_ns: int) -> None:
        """Follow the engine's correction of a wrong anchor.

        The datum moves with the anchor that it rests on, so the displacement does not.
        """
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
            if not self._apply_next_order(solution):
                break
        self.busy = bool(self._orders) or not 0 < self._in_force == len(self.datums)
        return begun

    def _acknowledge(self, time_ns: int) -> None:
        for order in [order for order in self._orders if order.kind == "acknowledge" and order.time_ns <= time_ns]:
            self._orders.remove(order)
            self._active.acknowledge(time_ns, order)

    def _apply_next_order(self, solution: Solution) -> bool:
        if not self._orders or self._orders[0].time_ns > solution.time_ns or not 0 < self._in_force == len(self.datums):
            return False
        order = self._orders[0]
        if solution.state != "ok" and not (order.kind == "antenna" and order.offset_m):
            return False
        del self._orders[0]
        try:
            check_not_outdated(order, self.datums[-1], solution, self._active.ranked(), self._movement_mm)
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
        self._active.records.append(AlarmRecord(time_ns, "datum", change, signed | evidence))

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
