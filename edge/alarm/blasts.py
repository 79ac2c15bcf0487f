"""Blasts: their windows, and the step that the wall made in each."""

import math
from typing import Any, NamedTuple

import numpy as np

from edge.alarm.detectors import DOUBT
from edge.alarm.orders import BLAST_LEAD_NS, LONGEST_BLAST_NS, Order
from edge.alarm.trend import BIN_MS, BinnedSeries, DisplacementHistory, steady_weights, velocity_mm_per_day
from edge.gnss.coordinates import Floats, Vector, vector
from edge.gnss.time import DAY, HOUR, SECOND, format_utc

_BEFORE_S, _AFTER_S = 600.0, 480.0  # over which the wall's place is averaged; the second ends with the window
_SHORTEST_AFTER_S = 180.0
_LONGEST_GAP_NS = HOUR  # at either end of a window: a box may be switched off for a blast
_AGE_IN_GAPS = 8  # and the bins of the history widen as they age
_STRAY_SIGMAS = 3.0
_SURE_SIGMAS = 2.0
# Unless the engine is told that a step is likely, it takes a small one for noise and trails it beyond the window.
_TELLING_NS = 30 * SECOND
_STEP_CHANCE = 0.02  # in that time, which makes even odds over a window
_STEP_SHARE, _STEP_RANGE_MM = 2 / 3, (4.0, 30.0)  # of the allowance, as the sigma of each axis


class Window(NamedTuple):
    """The time in which one step is allowed."""

    start_ns: int
    end_ns: int
    orders: list[Order]

    @property
    def name(self) -> str:
        return f"the blast of {format_utc(self.start_ns + BLAST_LEAD_NS)}"


def first_window(orders: list[Order]) -> Window:
    """Blasts too close together to be measured apart share a window. Else one ends where the next begins."""
    first, *later = sorted(orders, key=lambda order: order.span_ns)
    window = Window(*first.span_ns, [first])
    for order in later:
        start_ns, end_ns = order.span_ns
        is_close = start_ns < window.orders[-1].span_ns[0] + 2 * BLAST_LEAD_NS
        is_within = any(start_ns < (each.until_ns or 0) for each in window.orders)
        if not (is_close or is_within) or start_ns > window.start_ns + LONGEST_BLAST_NS:
            return window._replace(end_ns=min(window.end_ns, start_ns))
        window = Window(window.start_ns, max(window.end_ns, end_ns), [*window.orders, order])
    return window


class Before(NamedTuple):
    """The wall as a window opened."""

    time_ns: int
    moved_mm: Vector
    sigma_mm: Vector
    mm_per_day: Vector  # zero, unless it was clearly moving

    def at_mm(self, time_ns: int) -> Vector:
        """Where it would be by then with no blast."""
        days = (time_ns - self.time_ns) / DAY
        return vector([moved + speed * days for moved, speed in zip(self.moved_mm, self.mm_per_day, strict=True)])


def _gap_ns(window: Window, now_ns: int) -> int:
    return _LONGEST_GAP_NS + max(now_ns - window.end_ns, 0) // _AGE_IN_GAPS


def wall_before(history: DisplacementHistory, window: Window, now_ns: int) -> Before | None:
    """None if the wall was not seen shortly before."""
    series = history.series(window.start_ns)
    if not len(series.age_s) or series.age_s[0] * SECOND > _gap_ns(window, now_ns):
        return None
    last = series.within(series.age_s[0] + _BEFORE_S)
    weights, speeds = steady_weights(last), (0.0, 0.0, 0.0)
    for hours in (1, 6, 24):
        if (axes := velocity_mm_per_day(series, hours)) and np.sum(np.square(list(axes[0])) / list(axes[1])) >= DOUBT:
            speeds = vector(list(axes[0]))
            break
    time_ns = window.start_ns - round(float(weights @ last.age_s)) * SECOND
    return Before(time_ns, vector(weights @ last.moved_mm), vector(weights @ last.sigma_mm), speeds)


def is_over(step_mm: Vector, sigma_mm: Vector, allowance_mm: float) -> bool:
    """Noise adds to a length in squares, and most in height. So that much is taken off first."""
    axes = zip(step_mm, sigma_mm, strict=True)
    return sum(max(length**2 - (_SURE_SIGMAS * sigma) ** 2, 0) for length, sigma in axes) > allowance_mm**2


def is_surely_over(step_mm: Vector, sigma_mm: Vector, allowance_mm: float) -> bool:
    """Of one solution, which is then judged without waiting for the window to end."""
    least_mm = (max(abs(length) - _SURE_SIGMAS * sigma, 0) for length, sigma in zip(step_mm, sigma_mm, strict=True))
    return math.hypot(*least_mm) > allowance_mm


class Measured(NamedTuple):
    """A blast's step."""

    step_mm: Vector
    sigma_mm: Vector
    settled_ns: int  # of the first bin that lies wholly after it
    is_outside: bool  # the history shows that the wall moved before or after the window

    @property
    def evidence(self) -> dict[str, Any]:
        step_mm, sigma_mm = ([round(length, 2) for length in each] for each in (self.step_mm, self.sigma_mm))
        return {"step_mm": step_mm, "sigma_mm": sigma_mm, "size_mm": round(math.hypot(*self.step_mm), 1)}


def expected_step(window: Window, allowance_mm: float, last_ns: int, time_ns: int) -> tuple[float, float] | None:
    """The chance of a step and its sigma in metres, if the engine is due to be told after a solution at `time_ns`."""
    end_ns = window.end_ns - BLAST_LEAD_NS
    if not (window.start_ns <= time_ns < end_ns and (count := time_ns // _TELLING_NS - last_ns // _TELLING_NS)):
        return None
    return _STEP_CHANCE * min(count, 10), 1e-3 * float(np.clip(_STEP_SHARE * allowance_mm, *_STEP_RANGE_MM))


def is_overdue(window: Window, now_ns: int) -> bool:
    return now_ns > window.end_ns + _LONGEST_GAP_NS + 2 * _SHORTEST_AFTER_S * SECOND


def measure(history: DisplacementHistory, window: Window, before: Before, now_ns: int) -> Measured | None:
    """The step, or None while the wall has not been seen for long enough since."""
    series, halves_s = history.series(now_ns), history.half_widths_s(now_ns)
    start_s, end_s = ((now_ns - time_ns) / SECOND for time_ns in window[:2])
    fit = np.flatnonzero(series.age_s + halves_s <= end_s + _AFTER_S)
    if not len(fit) or (end_s - series.age_s[fit[-1]]) * SECOND > _gap_ns(window, now_ns):
        return None
    if (youngest_s := min(end_s, series.age_s[fit[-1]] - _SHORTEST_AFTER_S)) < series.age_s[0]:
        return None
    after = fit[series.age_s[fit] >= youngest_s]
    earlier = np.flatnonzero(series.age_s - halves_s >= start_s)
    earlier = earlier[series.age_s[earlier] < series.age_s[earlier[0]] + _BEFORE_S]
    both = series.rows(np.concatenate([after, earlier]))
    ends = steady_weights(series.rows(after)), steady_weights(series.rows(earlier))
    after_ns = now_ns - round(float(ends[0] @ series.age_s[after])) * SECOND
    step_mm = ends[0] @ series.moved_mm[after] - before.at_mm(after_ns)
    weights = np.concatenate([ends[0], -ends[1]])
    sigma_mm = np.sqrt(both.covariances_mm2(np.eye(3)) @ weights @ weights)
    is_outside = any(
        _strays(series, row, halves_s[row], (start_s, end_s), before.at_mm(now_ns - round(age_s) * SECOND), step_mm)
        for row, age_s in list(enumerate(series.age_s))[after[-1] + 1 : earlier[0]]
    )
    settled_ns = now_ns - math.ceil(series.age_s[after[-1]]) * SECOND
    return Measured(vector(step_mm), vector(sigma_mm), settled_ns, is_outside)


def _strays(
    series: BinnedSeries, row: int, half_s: float, window_s: tuple[float, float], before_mm: Vector, step_mm: Floats
) -> bool:
    """A wide bin holds so much of the step as it has time after it. So its mean says whether that was in the window."""
    if half_s <= BIN_MS / 1e3 or not step_mm.any():
        return False
    most, least = np.clip((np.array(window_s) - series.age_s[row] + half_s) / (2 * half_s), 0, 1)
    step, moved = (lengths_mm / series.sigma_mm[row] for lengths_mm in (step_mm, series.moved_mm[row] - before_mm))
    share, doubt = moved @ step / (step @ step), _STRAY_SIGMAS / np.linalg.norm(step)
    return not least - doubt <= share <= most + doubt
