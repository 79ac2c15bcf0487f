"""A site's own levels: what their thresholds measure, and when they are raised and cleared."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from edge.alarm.active import ActiveAlarms
from edge.alarm.detectors import DOUBT, MOVEMENT, NO_DATA
from edge.alarm.forecast import forecast, hours_left
from edge.alarm.rules import QUANTITIES, Level, Rules
from edge.alarm.trend import (
    Axes,
    BinnedSeries,
    DisplacementHistory,
    Estimate,
    Forecast,
    acceleration_mm_per_day2,
    components,
    mean_mm,
    velocity_mm_per_day,
    window_displacement_mm,
)
from edge.gnss.coordinates import Floats
from edge.gnss.time import HOUR, SECOND

# What the thresholds measure.

LEAST_SIGMAS = 3.0  # or a threshold within the noise would ring all day
# Few can tell how noisy an acceleration or a ratio is, so those thresholds often lie in the noise and need more.
CLEAR_SIGMAS = math.sqrt(DOUBT)
_DIRECTIONS = {"east": (1, 0, 0), "north": (0, 1, 0), "up": (0, 0, 1), "horizontal": (1, 1, 0), "3d": (1, 1, 1)}


def least_sigmas(key: str) -> float:
    return LEAST_SIGMAS if key in ("displacement_mm", "velocity_mm_per_day") else CLEAR_SIGMAS


class Reading(NamedTuple):
    """The present value against a threshold. It is None where the data shows that there is none, as of a forecast."""

    estimate: Estimate | None
    is_clear: bool = False  # of the noise


class Readings:
    """The values that levels judge at one moment. Each sum is done once, and only if it is asked for."""

    def __init__(
        self, history: DisplacementHistory, time_ns: int, until_ns: int, latest: Axes | None, datum_mm2: Iterable[float]
    ) -> None:
        """Rates are of the history up to `until_ns`. The datum's variances are added to those of a mean."""
        self._history, self._time_ns, self._until_ns = history, time_ns, until_ns
        self._latest, self._datum_mm2 = latest, datum_mm2
        self._sums: dict[tuple[object, float], Axes | None] = {}

    @cached_property
    def series(self) -> BinnedSeries:
        return self._history.series(self._until_ns)

    @cached_property
    def forecast(self) -> Forecast | None:
        return forecast(self.series, self._until_ns)

    @cached_property
    def _total(self) -> BinnedSeries:
        is_same = self._until_ns == self._time_ns and not self._history.steps
        return self.series if is_same else self._history.total(self._time_ns)

    def mean(self, hours: float) -> Axes | None:
        return mean_mm(self._total, hours, self._datum_mm2)

    def velocity(self, hours: float) -> Axes | None:
        return self._sum(velocity_mm_per_day, hours)

    def read(self, level: Level, key: str) -> Reading | None:
        """None if it cannot be known. A table on `along` must hold its azimuth."""
        hours = level.window_hours or 0
        if key == "failure_within_hours":
            return Reading(self.forecast and hours_left(self.forecast, self._time_ns), True)
        if key == "velocity_ratio":
            return self._ratio(level, hours)
        if key == "acceleration_mm_per_day2":
            axes, velocity = self._sum(acceleration_mm_per_day2, hours), self.velocity(hours)
            estimate = axes and velocity and _along(axes, _heading(level, velocity))
        else:
            if key == "displacement_mm":
                axes = self.mean(hours) if hours else self._latest
            else:
                axes = self._sum(velocity_mm_per_day if key == "velocity_mm_per_day" else window_displacement_mm, hours)
            estimate = components(axes, level.azimuth_deg)[level.component] if axes else None
        return Reading(estimate, abs(estimate.value) >= least_sigmas(key) * estimate.sigma) if estimate else None

    def _ratio(self, level: Level, hours: float) -> Reading | None:
        """A ratio of two noises is none. On a wall that has just started, the long velocity counts as its sigma."""
        short, long = self.velocity(hours), self.velocity(level.long_window_hours or 0)
        if not (short and long):
            return None
        for velocity in (short, long):
            heading = _heading(level, velocity)
            if (speed := _along(velocity, heading)).value >= CLEAR_SIGMAS * speed.sigma:
                fast, slow = _along(short, heading), _along(long, heading)
                ratio = fast.value / (divisor := max(slow.value, slow.sigma))
                is_clear = fast.value - slow.value >= CLEAR_SIGMAS * math.hypot(fast.sigma, slow.sigma)
                return Reading(Estimate(ratio, math.hypot(fast.sigma, ratio * slow.sigma) / divisor), is_clear)
        return Reading(None)

    def _sum(self, function: Callable[[BinnedSeries, float], Axes | None], hours: float) -> Axes | None:
        if (function, hours) not in self._sums:
            self._sums[function, hours] = function(self.series, hours)
        return self._sums[function, hours]


def _heading(level: Level, velocity: Axes) -> Floats:
    """The unit vector, within a table's component, in which the wall is going."""
    values = np.array(velocity[0])
    if level.component == "along":
        azimuth_rad = math.radians(level.azimuth_deg or 0)
        axis = np.array([math.sin(azimuth_rad), math.cos(azimuth_rad), 0])
        return axis if axis @ values >= 0 else -axis
    axis = np.array(_DIRECTIONS[level.component], float)
    heading: Floats = axis * values if (axis * values).any() else axis
    return heading / float(np.linalg.norm(heading))


def _along(axes: Axes, heading: Floats) -> Estimate:
    return Estimate(float(heading @ np.array(axes[0])), math.sqrt(heading**2 @ np.array(axes[1])))


# Raising and clearing.

_NO_FORECAST_NS = HOUR  # for which there must be none: a forecast comes and goes while it is barely clear
CHANGED = "the level was changed while the alarm stood, and it has been acknowledged"
REMOVED = "the level was removed while the alarm stood, and it has been acknowledged"


def conditions(rules: Rules) -> list[Level]:
    """The tables with all that decides their alarm, and nothing else."""
    return [level.facing(rules.azimuth_deg)._replace(colour=None, action="") for level in rules.levels]


def _is_passed(level: Level, key: str, reading: Reading) -> bool:
    if not (reading.estimate and reading.is_clear):
        return False
    size = _size(key, reading.estimate)
    threshold: float = getattr(level, key)
    return size <= threshold if key == "failure_within_hours" else size >= threshold


def _is_back(level: Level, key: str, reading: Reading) -> bool:
    if not reading.estimate:
        return True
    size, share = _size(key, reading.estimate), 1 - level.hysteresis
    threshold: float = getattr(level, key)
    if key == "failure_within_hours":
        return size > threshold / share
    return size - 1 < share * (threshold - 1) if key == "velocity_ratio" else size < share * threshold


def _size(key: str, estimate: Estimate) -> float:
    return abs(estimate.value) if QUANTITIES[key].either_sign else estimate.value


class TableState(NamedTuple):
    """What a checkpoint holds of a table."""

    level: Level
    is_up: bool = False
    is_inherited: bool = False
    crossed_ns: int = 0
    lasted_ns: int = 0


class _Table:
    """One table of a level. Its persistence runs only while there are `ok` solutions."""

    def __init__(self, state: TableState) -> None:
        self.level = level = state.level
        self.is_up = state.is_up
        self.is_inherited = state.is_inherited  # it holds an alarm that other rules raised, and has not been passed
        self.crossed_ns = state.crossed_ns  # the last time that it was on the other side, or zero if it is not
        self.lasted_ns = state.lasted_ns
        self.keys = list(level.thresholds)
        self.is_heavy = bool(level.window_hours or level.failure_within_hours)  # so it is judged once a bin

    def flips(self, time_ns: int, readings: dict[str, Reading | None], longest_step_ns: int) -> bool:
        """Whether it has been on the other side for long enough. What is unknown leaves it as it is."""
        level, known = self.level, {key: reading for key, reading in readings.items() if reading}
        is_known, needed_ns = len(known) == len(readings), level.persistence_s * SECOND
        is_passed = all(_is_passed(level, key, reading) for key, reading in known.items())
        if is_passed and is_known:
            self.is_inherited = False
        back = [key for key, reading in known.items() if _is_back(level, key, reading)] if self.is_up else []
        if not is_known and (not back if self.is_up else is_passed):
            return False
        if not (back if self.is_up else is_passed):
            self.crossed_ns = self.lasted_ns = 0
            return False
        if back == ["failure_within_hours"] and not known[back[0]].estimate:
            needed_ns = max(needed_ns, _NO_FORECAST_NS)
        self.lasted_ns += min(time_ns - self.crossed_ns, longest_step_ns) if self.crossed_ns else 0
        self.crossed_ns = time_ns
        return self.lasted_ns >= needed_ns

    def evidence(self, readings: dict[str, Reading | None]) -> dict[str, Any]:
        level, evidence = self.level, dict[str, Any]()
        for key, reading in readings.items():
            value, sigma = (round(x, 2) for x in reading.estimate) if reading and reading.estimate else (None, None)
            suffix = QUANTITIES[key].suffix
            evidence |= {key: value, f"sigma{suffix}": sigma, f"threshold{suffix}": getattr(level, key)}
        evidence |= {"component": level.component, "window_hours": level.window_hours}
        evidence |= {"long_window_hours": level.long_window_hours} if level.long_window_hours else {}
        return evidence | {"lasted_s": round(self.lasted_ns / SECOND)}

    def set(self, is_up: bool, is_inherited: bool = False) -> None:
        self.is_up, self.is_inherited, self.crossed_ns, self.lasted_ns = is_up, is_inherited, 0, 0


class LevelDetectors:
    """Raises and clears a site's levels. One stands while any of its tables is up."""

    def __init__(self, active: ActiveAlarms, longest_step_ns: int) -> None:
        """A gap counts towards persistence as `longest_step_ns` at most."""
        self._active, self._longest_step_ns = active, longest_step_ns
        self.tables: dict[str, list[_Table]] = {}
        self.reasons: dict[str, str] = {}  # to give, should a level clear as a result of what has just changed

    @property
    def is_counting(self) -> bool:
        return any(table.crossed_ns for tables in self.tables.values() for table in tables)

    def adopt(self, rules: Rules) -> None:
        """Tables that are unchanged carry on. An alarm that has lost a table which held it passes to all the rest."""
        old, self.tables = self.tables, {}
        for level in dict.fromkeys(conditions(rules)):
            kept = [table for table in old.get(level.name, ()) if table.level == level]
            self.tables.setdefault(level.name, []).append(kept[0] if kept else _Table(TableState(level)))
        for name in self.tables.keys() & self._active.standing.keys():
            tables = self.tables[name]
            if name not in old or any(table.is_up and table not in tables for table in old[name]):
                for table in tables:
                    table.set(True, True)

    def release(self, time_ns: int) -> None:
        """Clear the acknowledged alarms of levels that are no more."""
        for name, _, is_acknowledged in self._active.ranked():
            if is_acknowledged and name not in (MOVEMENT, NO_DATA, *self.tables):
                self._active.clear(time_ns, name, {"reason": REMOVED})

    def evaluate(self, time_ns: int, readings: Readings, new_bin: bool) -> None:
        for name, tables in self.tables.items():
            is_standing = name in self._active.standing
            if is_standing != any(table.is_up for table in tables):  # an order or a recovery has changed the alarm
                for table in tables:
                    table.set(is_standing)
            for table in tables:
                if new_bin or not table.is_heavy:
                    self._judge(time_ns, table, {key: readings.read(table.level, key) for key in table.keys})
            if new_bin and name in self.reasons and not any(table.crossed_ns for table in tables):
                del self.reasons[name]

    def _judge(self, time_ns: int, table: _Table, readings: dict[str, Reading | None]) -> None:
        name, active = table.level.name, self._active
        if not table.flips(time_ns, readings, self._longest_step_ns):
            return
        if table.is_up and (table.level.latching or table.is_inherited) and not active.standing[name].acknowledged:
            return
        evidence = table.evidence(readings)
        reason = CHANGED if table.is_inherited else self.reasons.get(name)
        table.set(not table.is_up)
        if name not in active.standing:
            active.raise_(time_ns, name, evidence)
        elif not any(each.is_up for each in self.tables[name]):
            active.clear(time_ns, name, evidence | ({"reason": reason} if reason else {}))

    def state(self) -> list[TableState]:
        tables = (table for tables in self.tables.values() for table in tables)
        return [
            TableState(each.level, each.is_up, each.is_inherited, each.crossed_ns, each.lasted_ns) for each in tables
        ]

    def restore(self, states: list[TableState]) -> None:
        self.tables = {}
        for state in states:
            self.tables.setdefault(state.level.name, []).append(_Table(state))
