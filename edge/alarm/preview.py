"""What some rules would have raised on a stored series, and which of their thresholds a station cannot resolve."""

import math
import statistics
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from edge.alarm.active import ActiveAlarms
from edge.alarm.levels import CLEAR_SIGMAS, Readings, conditions, least_sigmas
from edge.alarm.orders import Order
from edge.alarm.rules import QUANTITIES, TICKS_PER_MM, Level, Rules, Ticks
from edge.alarm.trend import Axes, DisplacementHistory, acceleration_mm_per_day2, components, window_displacement_mm
from edge.alarm.wall import KINDS, Seen, WallAlarms
from edge.gnss.coordinates import Vector
from edge.gnss.records import AlarmRecord
from edge.gnss.time import HOUR, MINUTE, SECOND

# The heavy sums wait for so long while no level is about to change, and the wall stays within so many sigmas.
_LONGEST_WAIT_NS, _STILL_SIGMAS = 2 * HOUR, 2.0
_LONGEST_PACE_S = 3600.0


class Sample(NamedTuple):
    """An `ok` solution, or the mean of those in some minutes. The sigmas are those of single solutions."""

    time_ns: int
    moved_mm: Vector
    sigma_mm: Vector


def _ticks(lengths_mm: Vector, least: float = -np.inf) -> Ticks:
    east, north, up = (round(max(TICKS_PER_MM * length, least)) for length in lengths_mm)
    return east, north, up


def preview(
    rules: Rules, samples: Iterable[Sample], orders: Iterable[Order] = (), resets_ns: Iterable[int] = ()
) -> list[AlarmRecord]:
    """The records of `movement`, the levels and the blasts, as if no level latched and each alarm was acknowledged.

    Times are as coarse as the samples, and up to two hours late where a value drifts over its threshold.
    """
    series, active, history = list(samples), ActiveAlarms(rules.names), DisplacementHistory()
    steps_s = [(later.time_ns - sample.time_ns) / SECOND for sample, later in pairwise(series)]
    rules = rules._replace(levels=tuple(level._replace(latching=False) for level in rules.levels))
    wall = WallAlarms(active, history, rules, min(statistics.median(steps_s or [0]), _LONGEST_PACE_S))
    for order in (each for each in orders if each.kind in KINDS):
        wall.order(order)
    resets, summed = sorted(resets_ns, reverse=True), None
    for at, sample in enumerate(series):
        time_ns, moved, sigmas = sample.time_ns, _ticks(sample.moved_mm), _ticks(sample.sigma_mm, 1)
        seen = Seen(moved, (sigmas[0] ** 2, sigmas[1] ** 2, sigmas[2] ** 2))
        if not at or (resets and resets[-1] <= time_ns):
            resets = [each for each in resets if each > time_ns]
            history.shift(_ticks(tuple(np.subtract(sample.moved_mm, series[max(at - 1, 0)].moved_mm))))
            wall.follow_datum(time_ns, (0.0, 0.0, 0.0), True)
            wall.movement.clear(time_ns, "the datum was reset")
        if time_ns >= wall.due_ns:
            wall.attend(time_ns, not at)
        if wall.maintenance and wall.maintenance.span_ns[0] <= time_ns < wall.maintenance.span_ns[1]:
            continue
        if rearm := wall.due_rearm(time_ns):
            wall.rearm(time_ns, rearm, seen)
        is_due = not summed or wall.levels.is_counting or _has_changed(summed, sample)
        summed = sample if is_due else summed
        wall.evaluate(time_ns, moved, sigmas, seen.variances, True, is_due)
        if active.standing:
            active.standing = {name: each._replace(acknowledged=True) for name, each in active.standing.items()}
    return active.records


def _has_changed(old: Sample, new: Sample) -> bool:
    axes = zip(old.moved_mm, new.moved_mm, new.sigma_mm, strict=True)
    has_moved = any(abs(now - then) > _STILL_SIGMAS * sigma for then, now, sigma in axes)
    return has_moved or new.time_ns - old.time_ns >= _LONGEST_WAIT_NS


class Unresolved(NamedTuple):
    """A threshold that lies within a station's noise, and so is in effect higher than it was written."""

    level: Level
    key: str
    sigma: float
    least: float  # the value that raises it

    def in_words(self) -> str:
        unit = f" {QUANTITIES[self.key].unit}".rstrip()
        where = f" at {self.level.velocity_mm_per_day:g} mm/day" if self.key == "velocity_ratio" else ""
        least, sigma = (f"{float(f'{value:.2g}'):g}{unit}" for value in (self.least, self.sigma))
        threshold = f"{self.level.name} at {self.level.threshold_in_words(self.key)}"
        return f"{threshold} is within the noise: its sigma is {sigma}{where}, so it takes {least}"


def unresolved(rules: Rules, samples: Iterable[Sample]) -> list[Unresolved]:
    """By the station's usual sigmas, in the worst direction, for windows that are full.

    A ratio's sigma depends on the speed, so it is judged only at the velocity that its table also asks for.
    """
    sigmas_mm = [sample.sigma_mm for sample in samples]
    return unresolved_at(rules, np.median(sigmas_mm, axis=0).tolist()) if sigmas_mm else []


def unresolved_at(rules: Rules, sigma_mm: Sequence[float]) -> list[Unresolved]:
    """The same, for a station whose solutions have those sigmas."""
    found, sigmas = [], _ticks((sigma_mm[0], sigma_mm[1], sigma_mm[2]), 1)
    latest: Axes = [0.0] * 3, [(sigma / TICKS_PER_MM) ** 2 for sigma in sigmas]
    for table, level in zip(rules.levels, conditions(rules), strict=True):
        hours = level.window_hours or 0
        readings = _still(hours, sigmas, latest)
        for key, threshold in level.thresholds.items():
            if key == "velocity_ratio" and (speed := level.velocity_mm_per_day):
                long_hours = level.long_window_hours or 0
                both = readings.velocity(hours), _still(long_hours, sigmas, latest).velocity(long_hours)
                sigma = math.hypot(*(_worst(level, axes) for axes in both)) / speed
                least = 1 / (1 - CLEAR_SIGMAS * sigma) if CLEAR_SIGMAS * sigma < 0.99 else 100.0
            elif key in ("velocity_ratio", "failure_within_hours"):
                continue
            else:
                sigma = _worst(level, _axes(readings, key, hours) if hours else latest)
                least = least_sigmas(key) * sigma
            if least > threshold:
                found.append(Unresolved(table, key, sigma, least))
    return found


def _still(hours: float, sigmas: Ticks, latest: Axes) -> Readings:
    """Of a still wall that has been seen for so long."""
    history, end_ns = DisplacementHistory(), round(hours * HOUR) + HOUR
    for time_ns in range(end_ns % MINUTE, end_ns + 1, max(2, round(hours * 60 / 200)) * MINUTE):
        history.add(time_ns, (0, 0, 0), sigmas)
    return Readings(history, end_ns, end_ns, latest, (0.0, 0.0, 0.0))


def _axes(readings: Readings, key: str, hours: float) -> Axes | None:
    if key in ("displacement_mm", "velocity_mm_per_day"):
        return readings.mean(hours) if key == "displacement_mm" else readings.velocity(hours)
    function = window_displacement_mm if key == "window_displacement_mm" else acceleration_mm_per_day2
    return function(readings.series, hours)


def _worst(level: Level, axes: Axes | None) -> float:
    assert axes
    parts = components(axes, level.azimuth_deg)
    if level.component not in ("horizontal", "3d"):
        return parts[level.component].sigma
    return max(parts["east"].sigma, parts["north"].sigma, parts["up"].sigma * (level.component == "3d"))
