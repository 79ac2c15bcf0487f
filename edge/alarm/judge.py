"""From positions to displacement and alarms."""

import math
from typing import Any, Protocol

import numpy as np

from edge.alarm.board import Board
from edge.alarm.datum import Datum
from edge.alarm.forecast import forecast
from edge.alarm.history import History, Series
from edge.alarm.levels import Watch
from edge.alarm.movement import Movement
from edge.alarm.rules import Rules, check_rules
from edge.alarm.sensitivity import Hidden, hidden
from edge.alarm.silence import Silence
from edge.alarm.trend import MEAN_HOURS, VELOCITY_HOURS, Components, Trend, components, mean_mm, velocity_mm_per_day
from edge.alarm.units import TICKS_PER_M, TICKS_PER_MM, Ticks, to_ticks
from edge.alarm.zero import Zero
from edge.formats.compact.solution import quantise
from edge.gnss.coordinates import Vector, vector
from edge.gnss.solution import Solution
from edge.solve.baseline import Baseline


class Engine(Protocol):
    """What lies behind the latest solution."""

    baseline: Baseline

    @property
    def reference_position_m(self) -> Vector | None: ...


class Judge:
    def __init__(self, rules: Rules, datum: str | None, engine: Engine) -> None:
        check_rules(rules)
        self.board = Board([level.name for level in rules.levels])
        self._history = History()
        self.zero = Zero(self.board, self._history, datum, rules.movement_mm)
        self._engine, self._rules, self._azimuth_deg = engine, rules, rules.azimuth_deg
        self._corrected_ns = 0  # the engine's, when last seen
        self._silence = Silence(self.board)
        self._movement = Movement(self.board, rules.movement_mm)
        self._watches = [Watch(self.board, level) for level in rules.levels]
        self._time_ns: int | None = None
        self._state = ""
        self._latest: tuple[Ticks, Vector] | None = None  # displacement and variances, if the last solution was `ok`

    def judge(self, solution: Solution) -> Solution:
        """The solution with its lengths rounded, its displacement and its sigmas, and its alarm. For every epoch."""
        time_ns, state, satellites, enu_m, sigma_m, _, _, basis, detectable_m = solution
        if not (enu_m and sigma_m and math.isfinite(sum(enu_m) + sum(sigma_m) + (detectable_m or 0))):
            return self._judge_unplaced(Solution(time_ns, "weak-geometry", satellites) if enu_m else solution)
        zero, ok, per_m = self.zero, state == "ok", TICKS_PER_M
        if zero.busy or state != self._state or self._engine.baseline.corrected_ns != self._corrected_ns:
            self._prepare(solution)
        self._time_ns, self._latest, moved_m = time_ns, None, None
        e, n, u = round(enu_m[0] * per_m), round(enu_m[1] * per_m), round(enu_m[2] * per_m)
        se, sn, su = round(sigma_m[0] * per_m) or 1, round(sigma_m[1] * per_m) or 1, round(sigma_m[2] * per_m) or 1
        self._silence.judge(time_ns, state, True, ok or not zero.ticks)
        if origin := zero.ticks:
            added = zero.variances
            moved = de, dn, du = e - origin[0], n - origin[1], u - origin[2]
            variances = se * se + added[0], sn * sn + added[1], su * su + added[2]
            moved_m = de / per_m, dn / per_m, du / per_m
            self._movement.judge(time_ns, moved, variances, ok)
            if ok:
                self._latest = moved, variances
                new_bin = self._history.add(time_ns, moved, (se, sn, su))
                if self._watches:
                    self._judge_levels(time_ns, new_bin)
            se, sn, su = round(math.sqrt(variances[0])), round(math.sqrt(variances[1])), round(math.sqrt(variances[2]))
        enu_m, sigma_m = (e / per_m, n / per_m, u / per_m), (se / per_m, sn / per_m, su / per_m)
        detectable_m = (round(detectable_m * per_m) or 1) / per_m if detectable_m else None
        solution = Solution(
            time_ns, state, satellites, enu_m, sigma_m, moved_m, self.board.gravest, basis, detectable_m
        )
        return quantise(solution)  # so that the box, `solve` and the hub all give the same row

    def _judge_unplaced(self, solution: Solution) -> Solution:
        self._prepare(solution)
        self._time_ns, self._latest = solution.time_ns, None
        self._silence.judge(solution.time_ns, solution.state, False, False)
        return solution._replace(alarm=self.board.gravest)

    def _prepare(self, solution: Solution) -> None:
        """The rare work: the engine takes a new anchor only as its state changes, and seldom corrects one."""
        time_ns, zero, self._state = solution.time_ns, self.zero, solution.state
        self.board.clear_unknown(time_ns)
        baseline = self._engine.baseline
        zero.rest_on(baseline.anchor, time_ns)
        zero.correct(baseline.correction, time_ns)
        self._corrected_ns = baseline.corrected_ns
        for datum in zero.advance(solution, self._engine.reference_position_m, self._time_ns is not None):
            if datum.order:
                self._movement.rebase(time_ns, datum.order)
            if datum.time_ns == time_ns and datum.anchor and not any(datum.sigma_m):
                self._measure_from(datum, solution)

    def _measure_from(self, datum: Datum, solution: Solution) -> None:
        """At a reset the antenna is at the datum by definition. So it is at the first datum, which a replay by another
        engine may have put elsewhere."""
        if not solution.enu_m:
            return
        is_reset = datum.order and datum.order.kind == "reset"
        if is_reset or (datum is self.zero.datums[0] and to_ticks(datum.enu_m) != to_ticks(solution.enu_m)):
            self._engine.baseline.measure_from_here(vector(np.subtract(datum.enu_m, solution.enu_m)))

    def _judge_levels(self, time_ns: int, new_bin: bool) -> None:
        """Levels on a window are judged once a bin, since their sums are heavy."""
        displacement = series = None
        for watch in self._watches:
            if (hours := watch.level.window_hours) is None:
                parts = displacement = displacement or self._displacement()
            elif new_bin:
                series = series or self._history.series(time_ns)
                parts = self._mean(series, hours) if watch.level.displacement_mm else self._velocity(series, hours)
            else:
                continue
            if parts:
                watch.judge(time_ns, parts)

    def trend(self) -> Trend:
        series = self._history.series(self._time_ns or 0)
        means = {hours: self._mean(series, hours) for hours in MEAN_HOURS}
        velocities = {hours: self._velocity(series, hours) for hours in VELOCITY_HOURS}
        outlook, is_provisional = forecast(series, self._time_ns or 0), self._engine.baseline.is_provisional
        return Trend(self._time_ns, self._displacement(), means, velocities, outlook, self.hidden(), is_provisional)

    def hidden(self) -> Hidden | None:
        if self._latest is None or self._time_ns is None or not self.zero.ticks:
            return None
        moved, variances = self._latest
        moved_mm, sigma_mm = (vector([x / TICKS_PER_MM for x in axes]) for axes in (moved, map(math.sqrt, variances)))
        return hidden(moved_mm, sigma_mm, self._time_ns - self.zero.since_ns, self._rules)

    def _displacement(self) -> Components | None:
        if self._latest is None:
            return None
        moved, variances = self._latest
        axes = (length / TICKS_PER_MM for length in moved), (variance / TICKS_PER_MM**2 for variance in variances)
        return components(axes, self._azimuth_deg)

    def _mean(self, series: Series, hours: float) -> Components | None:
        axes = mean_mm(series, hours, (variance / TICKS_PER_MM**2 for variance in self.zero.variances))
        return components(axes, self._azimuth_deg) if axes else None

    def _velocity(self, series: Series, hours: float) -> Components | None:
        axes = velocity_mm_per_day(series, hours)
        return components(axes, self._azimuth_deg) if axes else None

    def state(self) -> dict[str, Any]:
        parts = {name: part.state() for name, part in self._parts().items()}
        return parts | {"last": [self._time_ns, self._state, self._latest]}

    def restore(self, state: dict[str, Any]) -> None:
        self._time_ns, self._state, self._latest = state["last"]
        for name, part in self._parts().items():
            if name in state or not isinstance(part, Watch):  # a level may be new
                part.restore(state[name])

    def _parts(self) -> dict[str, Any]:
        levels = {f"level {watch.level.name}": watch for watch in self._watches}
        alarms = {"board": self.board, "silence": self._silence, "movement": self._movement, **levels}
        return {"history": self._history, "zero": self.zero, **alarms}
