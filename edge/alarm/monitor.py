"""From two receivers' records to solutions and alarms: the one engine behind `run`, `solve` and recovery."""

import math
from typing import Annotated, Any, Protocol

import numpy as np

from edge._native import lib
from edge.alarm.active import ActiveAlarm, ActiveAlarms
from edge.alarm.datum import Datum, DatumTracker
from edge.alarm.detectors import LevelDetector, MovementDetector, NoDataDetector
from edge.alarm.orders import Order
from edge.alarm.rules import TICKS_PER_M, TICKS_PER_MM, Rules, Ticks, check_rules, to_ticks
from edge.alarm.trend import (
    MEAN_HOURS,
    VELOCITY_HOURS,
    BinnedSeries,
    Components,
    DisplacementHistory,
    Hidden,
    Trend,
    components,
    could_be_hidden,
    forecast,
    mean_mm,
    velocity_mm_per_day,
)
from edge.formats.compact.solution import quantise
from edge.formats.shapes import Moment, shaped
from edge.gnss.coordinates import Vector, vector
from edge.gnss.ephemeris import GlonassEphemeris, KeplerEphemeris
from edge.gnss.records import AlarmRecord, Epoch, Record, Solution, Station
from edge.gnss.time import HOUR, WEEK
from edge.solve.baseline import Anchor, Baseline
from edge.solve.checkpoint import CheckpointError, pack, read
from edge.solve.settings import Settings
from edge.solve.site_record import read_record, write_record

_DEFAULT_RULES = Rules()


class Monitor:
    """One monitored point: the baseline engine, its datum and its alarms.

    It is a causal, deterministic function of the two receivers' records.
    """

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
        self._evaluator = AlarmEvaluator(rules, datum, self)
        self._pinned = False
        if checkpoint is not None:
            contents = read(checkpoint)
            try:
                check_state(contents.state)
                self.baseline.restore(contents)
                self._evaluator.restore(contents.state["alarms"])
            except (ValueError, KeyError, TypeError) as error:
                raise CheckpointError(f"the checkpoint has a damaged part: {error}") from None
        self._site = read_record(site) if datum and site else None
        self.site = site if self._site else None  # store it whenever it changes, as the datum
        if datums := self._evaluator.tracker.datums:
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
        """The datum to store: versioned JSON with its history (see `read_datums`).

        It changes when it is set or corrected, and on an order: store it whenever it does, in the same transaction as
        the solutions.
        """
        return self._evaluator.tracker.stored

    @property
    def anchor(self) -> Anchor | None:
        return self.baseline.anchor

    @property
    def standing(self) -> list[ActiveAlarm]:
        """The alarms that are up, the gravest first. A solution's `alarm` names only that one."""
        return self._evaluator.active.ranked()

    @property
    def reference_position_m(self) -> Vector | None:
        return self.baseline.reference.marker_m

    @property
    def needs_reference(self) -> bool:
        return self.baseline.pairing.reference_is_behind()

    def add_orbit(self, record: Record) -> None:
        """Take an orbit from a source other than the two receivers. Other records are ignored."""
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
            solutions.append(self._evaluator.evaluate(solution))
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
            has_new_datum = site.time_ns < self._evaluator.tracker.datums[-1].time_ns <= time_ns
            if time_ns <= site.time_ns or not (has_new_datum or site.is_earned == baseline.is_provisional):
                return False
        return baseline.anchor is not None

    def take_alarms(self) -> list[AlarmRecord]:
        """The changes since the last call, which a replay repeats. Take them after each `solve`.

        None is dated later than the last solution, or as early as the last solution of the call before.
        """
        active = self._evaluator.active
        records, active.records = active.records, []
        return records

    def order(self, order: Order) -> None:
        """Date a new order later than `time_ns`, store it, and give it before the next `solve`.

        One that is dated no later is taken to be in the checkpoint, and is ignored, as is one that the datum's
        history shows as done. So after a restart, give them all again.
        """
        if self.time_ns is None or order.time_ns > self.time_ns:
            self._evaluator.tracker.order(order)

    def trend(self) -> Trend:
        """Means, velocities and the forecast at the last solution.

        It takes some milliseconds, so do not ask at every epoch.
        """
        return self._evaluator.trend()

    def hidden(self) -> Hidden | None:
        """How much movement could be hidden, as in the trend. By itself it is quick."""
        return self._evaluator.hidden()

    def checkpoint(self) -> bytes:
        """The state as of the last solution. After a restore, epochs up to that one are ignored."""
        return pack(
            {"baseline": self.baseline.state(), "alarms": self._evaluator.state()}, self.baseline.engine_state()
        )

    def _pin_reference(self) -> None:
        if datums := self._evaluator.tracker.datums:
            self.baseline.reference.pin(datums[0].reference_m)
            self._pinned = True


class Engine(Protocol):
    """What the evaluator needs of the engine behind its solutions."""

    baseline: Baseline

    @property
    def reference_position_m(self) -> Vector | None: ...


class AlarmEvaluator:
    """Turns the engine's positions into displacement, trend and alarms."""

    def __init__(self, rules: Rules, datum: str | None, engine: Engine) -> None:
        check_rules(rules)
        self.active = ActiveAlarms([level.name for level in rules.levels])
        self._history = DisplacementHistory()
        self.tracker = DatumTracker(self.active, self._history, datum, rules.movement_mm)
        self._engine, self._rules, self._azimuth_deg = engine, rules, rules.azimuth_deg
        self._corrected_ns = 0  # the engine's, when last seen
        self._no_data = NoDataDetector(self.active)
        self._movement = MovementDetector(self.active, rules.movement_mm)
        self._levels = [LevelDetector(self.active, level) for level in rules.levels]
        self._time_ns: int | None = None
        self._state = ""
        self._latest: tuple[Ticks, Vector] | None = None  # displacement and variances, if the last solution was `ok`

    def evaluate(self, solution: Solution) -> Solution:
        """The solution with its lengths rounded, its displacement and its sigmas, and its alarm. For every epoch."""
        time_ns, state, satellites, enu_m, sigma_m, _, _, basis, detectable_m = solution
        if not (enu_m and sigma_m and math.isfinite(sum(enu_m) + sum(sigma_m) + (detectable_m or 0))):
            return self._evaluate_unplaced(Solution(time_ns, "weak-geometry", satellites) if enu_m else solution)
        tracker, ok, per_m = self.tracker, state == "ok", TICKS_PER_M
        if tracker.busy or state != self._state or self._engine.baseline.corrected_ns != self._corrected_ns:
            self._prepare(solution)
        self._time_ns, self._latest, moved_m = time_ns, None, None
        e, n, u = round(enu_m[0] * per_m), round(enu_m[1] * per_m), round(enu_m[2] * per_m)
        se, sn, su = round(sigma_m[0] * per_m) or 1, round(sigma_m[1] * per_m) or 1, round(sigma_m[2] * per_m) or 1
        self._no_data.evaluate(time_ns, state, True, ok or not tracker.ticks)
        if origin := tracker.ticks:
            added = tracker.variances
            moved = de, dn, du = e - origin[0], n - origin[1], u - origin[2]
            variances = se * se + added[0], sn * sn + added[1], su * su + added[2]
            moved_m = de / per_m, dn / per_m, du / per_m
            self._movement.evaluate(time_ns, moved, variances, ok)
            if ok:
                self._latest = moved, variances
                new_bin = self._history.add(time_ns, moved, (se, sn, su))
                if self._levels:
                    self._evaluate_levels(time_ns, new_bin)
            se, sn, su = round(math.sqrt(variances[0])), round(math.sqrt(variances[1])), round(math.sqrt(variances[2]))
        enu_m, sigma_m = (e / per_m, n / per_m, u / per_m), (se / per_m, sn / per_m, su / per_m)
        detectable_m = (round(detectable_m * per_m) or 1) / per_m if detectable_m else None
        solution = Solution(
            time_ns, state, satellites, enu_m, sigma_m, moved_m, self.active.gravest, basis, detectable_m
        )
        return quantise(solution)  # so that the box, `solve` and the hub all give the same row

    def _evaluate_unplaced(self, solution: Solution) -> Solution:
        self._prepare(solution)
        self._time_ns, self._latest = solution.time_ns, None
        self._no_data.evaluate(solution.time_ns, solution.state, False, False)
        return solution._replace(alarm=self.active.gravest)

    def _prepare(self, solution: Solution) -> None:
        """The rare work: the engine takes a new anchor only as its state changes, and seldom corrects one."""
        time_ns, tracker, self._state = solution.time_ns, self.tracker, solution.state
        self.active.clear_unknown(time_ns)
        baseline = self._engine.baseline
        tracker.set_anchor(baseline.anchor, time_ns)
        tracker.correct(baseline.correction, time_ns)
        self._corrected_ns = baseline.corrected_ns
        for datum in tracker.advance(solution, self._engine.reference_position_m, self._time_ns is not None):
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
        if is_reset or (datum is self.tracker.datums[0] and to_ticks(datum.enu_m) != to_ticks(solution.enu_m)):
            self._engine.baseline.measure_from_here(vector(np.subtract(datum.enu_m, solution.enu_m)))

    def _evaluate_levels(self, time_ns: int, new_bin: bool) -> None:
        """Levels on a window are judged once a bin, since their sums are heavy."""
        displacement = series = None
        for detector in self._levels:
            if (hours := detector.level.window_hours) is None:
                parts = displacement = displacement or self._displacement()
            elif new_bin:
                series = series or self._history.series(time_ns)
                parts = self._mean(series, hours) if detector.level.displacement_mm else self._velocity(series, hours)
            else:
                continue
            if parts:
                detector.evaluate(time_ns, parts)

    def trend(self) -> Trend:
        series = self._history.series(self._time_ns or 0)
        means = {hours: self._mean(series, hours) for hours in MEAN_HOURS}
        velocities = {hours: self._velocity(series, hours) for hours in VELOCITY_HOURS}
        failure, is_provisional = forecast(series, self._time_ns or 0), self._engine.baseline.is_provisional
        return Trend(self._time_ns, self._displacement(), means, velocities, failure, self.hidden(), is_provisional)

    def hidden(self) -> Hidden | None:
        if self._latest is None or self._time_ns is None or not self.tracker.ticks:
            return None
        moved, variances = self._latest
        moved_mm, sigma_mm = (vector([x / TICKS_PER_MM for x in axes]) for axes in (moved, map(math.sqrt, variances)))
        return could_be_hidden(moved_mm, sigma_mm, self._time_ns - self.tracker.since_ns, self._rules)

    def _displacement(self) -> Components | None:
        if self._latest is None:
            return None
        moved, variances = self._latest
        axes = (length / TICKS_PER_MM for length in moved), (variance / TICKS_PER_MM**2 for variance in variances)
        return components(axes, self._azimuth_deg)

    def _mean(self, series: BinnedSeries, hours: float) -> Components | None:
        axes = mean_mm(series, hours, (variance / TICKS_PER_MM**2 for variance in self.tracker.variances))
        return components(axes, self._azimuth_deg) if axes else None

    def _velocity(self, series: BinnedSeries, hours: float) -> Components | None:
        axes = velocity_mm_per_day(series, hours)
        return components(axes, self._azimuth_deg) if axes else None

    def state(self) -> dict[str, Any]:
        parts = {name: part.state() for name, part in self._parts().items()}
        return parts | {"last": [self._time_ns, self._state, self._latest]}

    def restore(self, state: dict[str, Any]) -> None:
        self._time_ns, self._state, self._latest = state["last"]
        for name, part in self._parts().items():
            if name in state or not isinstance(part, LevelDetector):  # a level may be new
                part.restore(state[name])

    def _parts(self) -> dict[str, Any]:
        levels = {f"level {detector.level.name}": detector for detector in self._levels}
        alarms = {"board": self.active, "silence": self._no_data, "movement": self._movement, **levels}
        return {"history": self._history, "zero": self.tracker, **alarms}


# The shape of all that a checkpoint holds beside the C state: what the `state` methods give.

_Count = Annotated[int, 0, 2**63]
_Positive = Annotated[int, 1, 2**63]
_Variance = Annotated[float, 0, 1e60]
_Ticks = tuple[int, int, int]
_Bin = tuple[int, _Positive, int, int, int, int, _Positive, _Positive, _Positive]
_SignalKeys = list[Annotated[int, 0, 2**32 - 1]]

_BASELINE = {
    "time_ns": Moment | None,
    "orbits": list[dict[str, Any]],
    "reference": {
        "antenna_offset_m": Vector,
        "positions_m": tuple[Vector | None, Vector | None, Vector | None],
        "checks": tuple[_Count, bool, bool, Moment],
    },
    "stations": tuple[Station, Station],
    "slipped": tuple[_SignalKeys, _SignalKeys],
    "paired": Solution,
    "intervals_ns": tuple[int, int],
}
_ALARMS = {
    "history": tuple[list[_Bin], list[tuple[int, Vector]], int],
    "zero": {"in_force": _Count, "anchor": Anchor | None, "orders": list[Order]},
    "board": list[ActiveAlarm],
    "silence": tuple[Moment, Moment, Moment],
    "movement": tuple[Moment, _Ticks | None, float, float, Moment, float],
    "last": tuple[Moment | None, str, tuple[_Ticks, tuple[_Variance, _Variance, _Variance]] | None],
}
_LEVEL = tuple[Moment, Moment]


def check_state(state: dict[str, Any]) -> None:
    """Check a checkpoint's state. ValueError names the first value that no monitor can have written."""
    shaped(state, {"baseline": _BASELINE, "alarms": _ALARMS})
    for orbit in state["baseline"]["orbits"]:
        shaped(orbit, GlonassEphemeris if "channel" in orbit else KeplerEphemeris, "an ephemeris")
        shaped(orbit["satellite"], Annotated[int, 0, lib.PW_SATELLITES - 1], "a satellite")
    for name, part in state["alarms"].items():
        if name not in _ALARMS:
            shaped(part, _LEVEL, name)
