"""The datum that a first solution, or an order, leads to."""

from collections.abc import Iterable

import numpy as np

from edge.alarm.board import Standing
from edge.alarm.datum import Datum
from edge.alarm.history import Floats, History, Series
from edge.alarm.orders import Order
from edge.alarm.units import to_metres, to_ticks
from edge.gnss.coordinates import Vector
from edge.gnss.solution import Solution
from edge.gnss.time import SECOND
from edge.solve.baseline import Anchor

_MEAN_S = 1800.0
_AGREEING_SIGMAS = 3.0
_LONGEST_LEAD_S = 6 * 3600.0  # from the last solution before an antenna change to the start of the work


class Refusal(Exception):
    """The order cannot be carried out."""


def first_datum(solution: Solution, anchor: Anchor | None, reference_m: Vector) -> Datum:
    """A solution at the engine's anchor is the very zero from which later ones measure, so it adds no error."""
    assert solution.enu_m and solution.sigma_m
    at_anchor = anchor and abs(solution.time_ns - anchor.time_ns) < SECOND
    sigma_m = (0.0, 0.0, 0.0) if at_anchor else _rounded(solution.sigma_m)
    return Datum(solution.time_ns, _rounded(solution.enu_m), sigma_m, reference_m, anchor)


def check_foreseen(order: Order, old: Datum, solution: Solution, standing: Iterable[Standing], least_mm: float) -> None:
    """An order that was long on its way must not take into the datum a movement that its giver never saw."""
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


def ordered_datum(order: Order, old: Datum, solution: Solution, anchor: Anchor | None, history: History) -> Datum:
    """The solution must be `ok`, unless the order states an offset."""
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


def _before_work(series: Series) -> tuple[Floats, Floats]:
    if not len(series.age_s) or series.age_s[0] > _LONGEST_LEAD_S:
        raise Refusal("there is no solution from the six hours before the work began: state the offset")
    last_mm, sigma_mm = series.moved_mm[0], series.sigma_mm[0]
    return _steady_mean_mm(series.within(series.age_s[0] + _MEAN_S), last_mm, sigma_mm), sigma_mm


def _steady_mean_mm(series: Series, latest_mm: Floats, sigma_mm: Floats) -> Floats:
    """The mean as far back as the bins agree with the latest, so that it never straddles a movement."""
    agree = np.linalg.norm((series.moved_mm - latest_mm) / sigma_mm, axis=1) <= _AGREEING_SIGMAS
    weights = series.counts * np.cumprod(agree)
    mean_mm: Floats = (latest_mm + weights @ series.moved_mm) / (1 + weights.sum())
    return mean_mm


def _rounded(lengths_m: Vector | Floats) -> Vector:
    return to_metres(to_ticks(lengths_m))
