"""The datum: the zero reading from which displacement is measured, and how orders change it."""

import json
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from edge.alarm.active import ActiveAlarm, ActiveAlarms
from edge.alarm.orders import LAPSE_NS, Order, order_from
from edge.alarm.rules import TICKS_PER_M, Ticks, to_metres, to_millimetres, to_ticks
from edge.alarm.trend import (
    AGREEING_SIGMAS,
    BIN_MS,
    BinnedSeries,
    DisplacementHistory,
    steady_mean_mm,
    velocity_mm_per_day,
)
from edge.errors import PitwallError
from edge.formats.shapes import Moment, read_json, shaped
from edge.gnss.coordinates import Floats, Vector, vector
from edge.gnss.records import AlarmRecord, Change, Solution
from edge.gnss.time import DAY, SECOND, format_utc
from edge.solve.baseline import Anchor, Correction
from edge.solve.changeover import ZERO_M, Base, Changeover

VERSION = 1
MOST_ROUTINE = 40  # changes of reference that the history keeps; the records keep them all
_FIRST_KINDS = {"move": "reset", "reference": "antenna"}  # as which the first release must see the later orders


class Datum(NamedTuple):
    """A zero reading: the baseline from which displacement is measured, and its error. It is no coordinate system."""

    time_ns: int  # of the first solution that uses it
    enu_m: Vector
    sigma_m: Vector  # against the anchor, if there is one
    reference_m: Vector  # the reference marker in ECEF, which fixes the local axes
    anchor: Anchor | None = None
    order: Order | None = None  # that made it; the first datum has none, nor has a correction
    base: Base | None = None  # the reference in use; None in the network solution, and from the first release
    changeover: Changeover | None = None  # if it is made for a change of reference, a move, or a reset after either
    tie_m: Vector = ZERO_M  # the sigmas of this base's tie to the one at the zero

    @property
    def is_zero(self) -> bool:
        """An order has made displacement start from zero here."""
        return bool(self.order and self.order.starts_from_zero)

    @property
    def is_routine(self) -> bool:
        """The box has followed its reference by itself. The zero is unchanged, so it need not last for ever."""
        return bool(self.changeover and not self.order)

    def sigma_under_m(self, anchor: Anchor | None) -> Vector:
        """What the datum adds to the error of a solution that rests on `anchor`. A shared anchor's error cancels."""
        parts_m = [self.sigma_m, self.tie_m]
        if (anchor and anchor.time_ns) != (self.anchor and self.anchor.time_ns):
            parts_m += [each.sigma_m for each in (anchor, self.anchor) if each]
        return vector([math.hypot(*axis) for axis in zip(*parts_m, strict=True)])


def write_datums(datums: Sequence[Datum]) -> str:
    """The stored form: the latest datum, with every earlier one under it."""
    *earlier, latest = map(_fields, datums)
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


def _fields(datum: Datum) -> dict[str, Any]:
    fields = {name: part._asdict() if hasattr(part, "_asdict") else part for name, part in datum._asdict().items()}
    if datum.order and (kind := _FIRST_KINDS.get(datum.order.kind)):
        fields["order"] |= {"kind": kind, "later_kind": datum.order.kind}
    return fields


def _datum(fields: dict[str, Any]) -> Datum:
    if (order := fields["order"]) and "later_kind" in order:
        fields = fields | {"order": order | {"kind": order["later_kind"]}}
    datum: Datum = shaped(fields | {"anchor": fields["anchor"]}, Datum)
    return datum


# The datum that a first solution, or an order, leads to.

_MEAN_S = 1800.0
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
    order: Order, datums: Sequence[Datum], solution: Solution, standing: Iterable[ActiveAlarm], least_mm: float
) -> None:
    """Refuse an order that was long on its way, if it would take into the datum a movement that its giver never saw."""
    old = next(datum for datum in reversed(datums) if not datum.is_routine)
    if not order.has_seen(old.time_ns):
        raise Refusal("the datum has changed since the order was given")
    if order.offset_m or order.kind == "reference":  # displacement carries on
        return
    if order.kind == "move":  # the move may have raised an alarm before the order came; a slide, one while it waited
        order = order._replace(seen_ns=order.time_ns, seen_m=None)
        standing = [alarm for alarm in standing if not alarm.acknowledged]
    for alarm in standing:
        if alarm.name != "no-data" and not order.has_seen(alarm.since_ns):
            raise Refusal(f"{alarm.name} has been raised since the order was given")
    if order.seen_m and solution.enu_m and solution.sigma_m:
        unseen_m = np.subtract(solution.enu_m, old.enu_m) - order.seen_m
        length_mm = 1e3 * np.linalg.norm(unseen_m)
        sigmas = np.linalg.norm(unseen_m / solution.sigma_m) / np.sqrt(2)  # of a difference of two solutions
        if length_mm >= least_mm and sigmas > AGREEING_SIGMAS:
            raise Refusal(f"the station has moved by {length_mm:.0f} mm since the order was given")


def ordered_datum(
    order: Order, old: Datum, solution: Solution, anchor: Anchor | None, history: DisplacementHistory
) -> Datum:
    """The datum that a reset or a change of antenna leads to.

    The solution must be `ok`, unless the order states an offset.
    """
    new = old._replace(time_ns=solution.time_ns, order=order, changeover=None)
    if order.kind == "antenna" and order.offset_m:
        return new._replace(enu_m=_rounded(np.add(old.enu_m, order.offset_m)))
    assert solution.enu_m and solution.sigma_m
    recent = history.series(solution.time_ns)
    moved_mm, sigma_mm = 1e3 * np.subtract(solution.enu_m, old.enu_m), 1e3 * np.array(solution.sigma_m)
    if order.kind == "reset":
        jump_mm = steady_mean_mm(recent.within(_MEAN_S), moved_mm, sigma_mm)
        sigma_mm = 0 * sigma_mm if anchor else sigma_mm  # the default engine will measure from this very position
    else:
        if order.since_ns is None:
            raise Refusal("an offset can be measured only if the time when the work began is given")
        before_mm, before_sigma_mm = _before_work(history.series(order.since_ns - 1))
        after = recent.within(min(_MEAN_S, (solution.time_ns - order.since_ns) / SECOND))
        jump_mm = steady_mean_mm(after, moved_mm, sigma_mm) - before_mm
        sigma_mm = np.linalg.norm([sigma_mm, before_sigma_mm, 1e3 * np.array(old.sigma_under_m(anchor))], axis=0)
    enu_m, sigma_m = _rounded(old.enu_m + jump_mm / 1e3), _rounded(sigma_mm / 1e3)
    return new._replace(enu_m=enu_m, sigma_m=sigma_m, anchor=anchor, tie_m=ZERO_M)


def _before_work(series: BinnedSeries) -> tuple[Floats, Floats]:
    if not len(series.age_s) or series.age_s[0] > _LONGEST_LEAD_S:
        raise Refusal("there is no solution from the six hours before the work began: state the offset")
    last_mm, sigma_mm = series.moved_mm[0], series.sigma_mm[0]
    return steady_mean_mm(series.within(series.age_s[0] + _MEAN_S), last_mm, sigma_mm), sigma_mm


def _rounded(lengths_m: Vector | Floats) -> Vector:
    return to_metres(to_ticks(lengths_m))


_MOVE_M = 2.0  # at once: more than a wall slides between two solutions short of collapse, and less than a bench's width
_MOVE_SIGMAS = 4.0
_MOVE_WITHIN_S = 7 * DAY / SECOND  # a jump that is older is no longer taken for the move


def left_ns(order: Order, solution: Solution, datums: Sequence[Datum], history: DisplacementHistory) -> int | None:
    """When the monitor was last at its old point, if an order to move has come true; else None."""
    if order.since_ns is not None:
        return min(order.since_ns, solution.time_ns)
    ordered_ns = max((datum.time_ns for datum in datums if datum.order), default=0)
    series = history.series(solution.time_ns)
    jumps_mm = np.linalg.norm(np.diff(series.moved_mm, axis=0, append=np.zeros((1, 3))), axis=1)  # into each bin
    is_recent = series.age_s < min(_MOVE_WITHIN_S, (solution.time_ns - ordered_ns) / SECOND)
    if len(jumps := np.flatnonzero(is_recent & (jumps_mm >= 1e3 * _MOVE_M))):
        ages_s = np.append(series.age_s, series.age_s[-1] + BIN_MS / 1e3)
        return solution.time_ns - int(ages_s[jumps[-1] + 1]) * SECOND
    is_known = len(series.age_s) > 0
    if not (solution.enu_m and solution.sigma_m and (is_known or solution.time_ns <= order.time_ns + LAPSE_NS)):
        return None
    jump_m = np.subtract(solution.enu_m, datums[-1].enu_m) - (series.moved_mm[0] / 1e3 if is_known else 0)
    if np.linalg.norm(jump_m) < _MOVE_M or np.linalg.norm(jump_m / solution.sigma_m) < _MOVE_SIGMAS:
        return None
    return solution.time_ns - (round(series.age_s[0]) * SECOND if is_known else 0)


def move_span_ns(time_ns: int, evidence: dict[str, Any]) -> tuple[int, int] | None:
    """If a `datum` record ends a move: the time from the old point's last solution to the new one's zero."""
    gap_s = evidence.get("gap_s")
    return (time_ns - gap_s * SECOND, time_ns) if evidence.get("kind") == "move" and isinstance(gap_s, int) else None


def _outdated(datums: Sequence[Datum]) -> list[Datum]:
    """The routine datums beyond the latest, but for the last on each base. The history must fit an item of the link."""
    routine = [datum for datum in datums if datum.is_routine]
    last = {datum.base.enu_m: datum for datum in routine if datum.base and not datum.base.stated.tie_m}
    return [datum for datum in routine[:-MOST_ROUTINE] if datum not in last.values()]


class Departure(NamedTuple):
    """An order for which the engine has started afresh, and which waits for its first `ok` solution."""

    order: Order
    since_ns: int  # of the last solution before the move, or the change of reference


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
        self.movement_mm = movement_mm
        self._active, self._history = active, history
        self._in_force = 0  # how many of the datums have begun
        self._anchor: Anchor | None = None
        self._orders: list[Order] = []
        self.departure: Departure | None = None
        self.has_news = False  # a datum has begun; whoever follows them clears it

    @property
    def in_force(self) -> int:
        """How many of the datums have begun."""
        return self._in_force

    def due(self, time_ns: int) -> list[Order]:
        """The orders that hold by now and have yet to change the datum, also those which a replay will find done."""
        done = [datum.order for datum in self.datums[self._in_force :] if datum.order and datum.time_ns >= time_ns]
        return [order for order in (*done, *self._orders) if order.time_ns <= time_ns and self.datums]

    def allows(self, order: Order, solution: Solution) -> bool:
        """Whether an order may be carried out. If not, it is refused."""
        try:
            if order in self._orders:
                check_not_outdated(order, self.datums, solution, self._active.ranked(), self.movement_mm)
        except Refusal as refusal:
            self.refuse(solution.time_ns, order, str(refusal))
            return False
        return True

    def refuse(self, time_ns: int, order: Order, reason: str) -> None:
        if order in self._orders:
            self._orders.remove(order)
            kind = {"kind": order.kind} if order.kind in _FIRST_KINDS else {}
            self._record(time_ns, "refused", order, {"reason": reason} | kind)

    def await_move(self, time_ns: int, order: Order) -> None:
        """Tell the hub. The record has no `order`, as that would mark the order as answered."""
        evidence = order.signature | {"kind": "move", "until_utc": format_utc(order.time_ns + LAPSE_NS)}
        self._active.records.append(AlarmRecord(time_ns, "datum", "awaited", evidence))

    def name_base(self, base: Base) -> None:
        """Put the reference into the datums that do not say which it is."""
        self.datums = [datum if datum.base else datum._replace(base=base) for datum in self.datums]
        self.stored = write_datums(self.datums)

    def change_base(self, time_ns: int, base: Base, changeover: Changeover, order: Order | None) -> None:
        """Keep a change of reference. The zero stays where it is, and its sigmas take in the tie."""
        if order and order in self._orders:
            self._orders.remove(order)
        if not self.datums or self.datums[-1].time_ns >= time_ns:  # a replay has it already
            return
        for old in _outdated(self.datums):
            self.datums.remove(old)
            self._in_force -= 1
        zero = next((each for each in reversed(self.datums) if each.is_zero), self.datums[0]).base or base
        is_same = (zero.enu_m, zero.sigma_m) == (base.enu_m, base.sigma_m)
        tie_m = ZERO_M if is_same else _rounded(np.hypot(zero.sigma_m, base.sigma_m))
        self._keep(
            self.datums[-1]._replace(time_ns=time_ns, order=order, base=base, changeover=changeover, tie_m=tie_m)
        )

    def arrive(self, solution: Solution, reference_m: Vector, base: Base | None) -> None:
        """End a departure with a new zero, at the first `ok` solution."""
        assert self.departure
        order, since_ns = self.departure
        if order not in self._orders:  # a replay has it already
            return
        self._orders.remove(order)
        for other in [each for each in self.due(solution.time_ns) if each.kind != "acknowledge"]:
            self.refuse(solution.time_ns, other, "the datum has changed since the order was given")
        reason = "the monitor was moved" if order.kind == "move" else "the reference had changed"
        changeover = Changeover(reason, since_ns, round((solution.time_ns - since_ns) / SECOND))
        datum = first_datum(solution, self._anchor, reference_m)
        self._keep(datum._replace(order=order, base=base, changeover=changeover))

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
        old = self.datums[-1]
        set_ns = max(datum.time_ns for datum in self.datums if not (datum.order or datum.changeover))
        if correction.time_ns > set_ns and old.anchor and self._anchor and old.anchor.time_ns == self._anchor.time_ns:
            enu_m = to_metres(to_ticks(vector([a + b for a, b in zip(old.enu_m, correction.offset_m, strict=True)])))
            self._keep(old._replace(time_ns=time_ns, enu_m=enu_m, order=None, changeover=None))

    @property
    def since_ns(self) -> int:
        """When displacement last started from zero."""
        resets = [each for each in self.datums[: self._in_force] if each.is_zero]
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
        order = next((each for each in self._orders if each.kind in ("reset", "antenna")), None)
        if not order or order.time_ns > solution.time_ns or not 0 < self._in_force == len(self.datums):
            return False
        if solution.state != "ok" and not (order.kind == "antenna" and order.offset_m):
            return False
        try:
            if self.allows(order, solution):
                self._keep(ordered_datum(order, self.datums[-1], solution, self._anchor, self._history))
                self._orders.remove(order)
        except Refusal as refusal:
            self.refuse(solution.time_ns, order, str(refusal))
        return True

    def _keep(self, datum: Datum) -> None:
        self.datums.append(datum)
        self.stored = write_datums(self.datums)

    def _begin(self, time_ns: int, is_news: bool) -> None:
        datum, old = self.datums[self._in_force], self.ticks
        self._in_force += 1
        self.has_news = True
        self._measure()
        order, new = datum.order, to_ticks(datum.enu_m)
        evidence: dict[str, Any] = {"enu_m": list(datum.enu_m), "sigma_mm": to_millimetres(to_ticks(datum.sigma_m))}
        if old:
            back = (old[0] - new[0], old[1] - new[1], old[2] - new[2])
            evidence["offset_mm"] = to_millimetres(-length for length in back)
            if datum.changeover:
                evidence |= self._change_over(time_ns, datum.changeover, datum, self.datums[self._in_force - 2])
            elif not order:
                evidence["reason"] = "corrected, as a proven fix showed the first position to be wrong"
                self._history.forget(0)
            elif order.kind == "reset":
                self._history.shift(back)
            else:
                self._history.forget(order.since_ns or time_ns)
                self._history.join(time_ns, datum.sigma_m)
        if is_news:
            change: Change = "reset" if datum.is_zero else "antenna" if order or datum.changeover else "set"
            self._record(time_ns, change, order, evidence)

    def _change_over(self, time_ns: int, changeover: Changeover, datum: Datum, old: Datum) -> dict[str, Any]:
        """Drop what was made of another point or reference, and give the record's evidence."""
        reason, since_ns, gap_s, miss_m = changeover
        kind = "move" if datum.order and datum.order.kind == "move" else "reference"
        evidence: dict[str, Any] = {"kind": kind, "reason": reason}
        if gap_s:
            evidence |= {"since_utc": format_utc(since_ns), "gap_s": gap_s}
        if datum.is_zero:
            self.departure = None
            self._history.forget(0)
            self._active.clear_since(time_ns, 0, reason if kind == "move" else "the datum was reset")
        elif gap_s and datum.base and old.base:
            self._history.forget(since_ns + SECOND)
            self._history.join(time_ns, vector(np.hypot(datum.base.sigma_m, old.base.sigma_m)))
            self._active.clear_since(time_ns, since_ns, "it was raised by a change of reference")
            evidence["reference_moved_m"] = list(_rounded(np.subtract(datum.base.enu_m, old.base.enu_m)))
            evidence["tie_sigma_mm"] = to_millimetres(to_ticks(datum.tie_m))
            if miss_m:
                evidence["stated_less_measured_mm"] = to_millimetres(to_ticks(miss_m))
            if datum.order:
                evidence |= self._missed(since_ns, gap_s)
        return evidence

    def _missed(self, since_ns: int, gap_s: int) -> dict[str, Any]:
        """What a tie by order leaves out, had the wall kept its speed."""
        series = self._history.series(since_ns)
        evidence: dict[str, Any] = {"missed": f"any movement in those {gap_s} s"}
        if axes := velocity_mm_per_day(series, 24) or velocity_mm_per_day(series, 1):
            evidence["missed_at_last_speed_mm"] = round(math.hypot(*axes[0]) * gap_s * SECOND / DAY, 1)
        return evidence

    def _record(self, time_ns: int, change: Change, order: Order | None, evidence: dict[str, Any]) -> None:
        self._active.records.append(AlarmRecord(time_ns, "datum", change, (order.stamp if order else {}) | evidence))

    def _measure(self) -> None:
        datum = self.datums[self._in_force - 1]
        self.ticks = to_ticks(datum.enu_m)
        self.variances = vector([(TICKS_PER_M * sigma_m) ** 2 for sigma_m in datum.sigma_under_m(self._anchor)])

    def state(self) -> dict[str, Any]:
        return {
            "in_force": self._in_force,
            "in_force_ns": self.datums[self._in_force - 1].time_ns if self._in_force else 0,
            "anchor": self._anchor and self._anchor._asdict(),
            "orders": [order._asdict() for order in self._orders],
            "departure": self.departure,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._anchor = anchor_from(state["anchor"])
        for fields in state["orders"]:
            self.order(order_from(fields))
        self._in_force = min(state["in_force"], len(self.datums))
        is_lost = self._in_force < state["in_force"]
        if len(self.datums) > MOST_ROUTINE and (time_ns := shaped(state.get("in_force_ns", 0), Moment)):  # some may go
            self._in_force = sum(datum.time_ns <= time_ns for datum in self.datums)
            is_lost = self.datums[-1].time_ns < time_ns
        if is_lost:  # the history is measured from a datum that is lost
            self._history.forget(0)
        if self._in_force:
            self._measure()
        self.departure = shaped(state.get("departure"), Departure | None, "the departure")
