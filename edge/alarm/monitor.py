"""From two receivers' records to solutions and alarms: the one engine behind `run`, `solve` and recovery."""

import math
from typing import Annotated, Any, Protocol

import numpy as np

from edge._native import lib
from edge.alarm.active import ActiveAlarm, ActiveAlarms
from edge.alarm.arming import Origin, read_origin, with_origin
from edge.alarm.datum import Datum, DatumTracker, Departure, Refusal, check_not_outdated, left_ns
from edge.alarm.detectors import UNPLACED_NS, NoDataDetector
from edge.alarm.levels import TableState
from edge.alarm.orders import LAPSE_NS, Order
from edge.alarm.rules import TICKS_PER_M, Rules, to_ticks
from edge.alarm.trend import DisplacementHistory, Hidden, Trend
from edge.alarm.wall import KINDS, Seen, WallAlarms, WallState
from edge.formats.compact.solution import quantise
from edge.formats.shapes import Moment, shaped
from edge.gnss.coordinates import Vector, vector
from edge.gnss.ephemeris import GlonassEphemeris, KeplerEphemeris
from edge.gnss.records import AlarmRecord, Epoch, Record, Solution, Station
from edge.gnss.time import HOUR, SECOND, WEEK
from edge.solve.baseline import Anchor, Baseline
from edge.solve.checkpoint import CheckpointError, pack, read
from edge.solve.settings import Settings
from edge.solve.site_record import read_record, write_record

_DEFAULT_RULES = Rules()
_MOVING_NS = 2 * HOUR  # for which a monitor that is on the move may run with no `ok` solution, and wake nobody
_STRAY = "the reference has changed before the datum was set: put it back, or the new one is taken in half an hour"
_UNMEASURED_M = (0.001, 0.001, 0.001)  # the least sigmas of a datum that stands in for a solution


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
        self._last = last if last and last.state == "ok" else None
        if checkpoint is not None:
            contents = read(checkpoint)
            try:
                check_state(contents.state)
                self.baseline.restore(contents)
                self._evaluator.restore(contents.state["alarms"])
            except (ValueError, KeyError, TypeError) as error:
                raise CheckpointError(f"the checkpoint has a damaged part: {error}") from None
        self._site = read_record(site) if datum and site else None
        self._origin: Origin | None = read_origin(site) if datum else None  # that `site` holds
        self.site = site if self._site or self._origin else None  # store it whenever it changes, as the datum
        if checkpoint is None and datum:
            self.carry_on_arming(site)
        tracker = self._evaluator.tracker
        if tracker.datums and not self.baseline.is_afresh:
            self._carry_on(tracker.datums[: tracker.in_force] or tracker.datums)
            if last and checkpoint is None:
                self.baseline.tie_to(last)
            self._follow(tracker.in_force)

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
    def rules(self) -> Rules:
        """Those in force at the last solution."""
        return self._evaluator.wall.rules_at(self.time_ns)

    @property
    def maintenance(self) -> Order | None:
        """The order that held at the last solution, with both its times."""
        return self._evaluator.maintenance

    @property
    def reference_position_m(self) -> Vector | None:
        return self.baseline.reference.marker_m

    @property
    def reference_fault(self) -> str | None:
        """Why the reference's data is not used. Each such text begins "the reference has changed"."""
        if watch := self.baseline.watch:
            return watch.fault
        return _STRAY if self.baseline.is_in_doubt else None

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
        solutions, baseline, tracker = [], self.baseline, self._evaluator.tracker
        if baseline.time_ns is None and tracker.datums and (first := baseline.pairing.rover.peek()):
            self._follow(sum(datum.time_ns < first.time_ns for datum in tracker.datums))
        while solution := baseline.next(reference_silent):
            solutions.append(solution := self._evaluator.evaluate(solution))
            if (tracker.has_news or not baseline.watch) and tracker.datums and not tracker.departure:
                self._follow(tracker.in_force)
            if solution.state == "ok" and self._is_record_due(solution.time_ns):
                self._site = self.baseline.keep_site()
                self._write_site()
        if solutions and self._evaluator.origin != self._origin:
            self._write_site()
        return solutions

    def _write_site(self) -> None:
        self._origin = self._evaluator.origin
        self.site = with_origin(self._site and write_record(self._site), self._origin)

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
            self._evaluator.order(order)

    def revise(self, since_ns: int, rules: Rules) -> None:
        """Change the rules from the first solution at or after that time, which must be later than `time_ns`.

        After a restart, give them all again before the first `solve`.
        """
        self._evaluator.revise(since_ns, rules)

    def carry_on_arming(self, site: str | None) -> None:
        """Measure `movement` as the monitor did whose `site` that is: after its re-arming and its blasts."""
        self._evaluator.wall.carried = read_origin(site)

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

    def _carry_on(self, datums: list[Datum]) -> None:
        """A record of the site from before a fresh start is of another point, or of a reference that is not tied."""
        site = self._site
        starts_ns = [each.anchor.time_ns for each in datums if each.is_zero and each.changeover and each.anchor]
        if site and site.anchor_ns < max(starts_ns, default=0):
            site = None
        if site and not site.base_m and datums[0].base:
            site = site._replace(base_m=datums[0].base.enu_m)
        self.baseline.carry_on(site, datums[-1].anchor, datums[-1].enu_m)

    def _follow(self, count: int) -> None:
        """Keep the engine on the reference of the first so many datums' last."""
        baseline, tracker = self.baseline, self._evaluator.tracker
        tracker.has_news = False
        datum = tracker.datums[max(count, 1) - 1]
        if not (count and datum.base):
            baseline.reference.pin(datum.reference_m)
            if not (base := count and (baseline.base or baseline.first_base())):
                return
            tracker.name_base(base)
        datums = tracker.datums[:count]
        if baseline.is_afresh or (baseline.base and datum.base and baseline.base.enu_m != datum.base.enu_m):
            self._carry_on(datums)
        last = Solution(datum.time_ns, "ok", 0, datum.enu_m, max(datum.sigma_m, _UNMEASURED_M))
        if self._last and self._last.time_ns >= datum.time_ns and count == len(tracker.datums):
            last = self._last
        baseline.follow(datum.reference_m, [each.base for each in datums if each.base], last)


class Engine(Protocol):
    """What the evaluator needs of the engine behind its solutions."""

    baseline: Baseline

    @property
    def reference_position_m(self) -> Vector | None: ...


class AlarmEvaluator:
    """Turns the engine's positions into displacement, trend and alarms."""

    def __init__(self, rules: Rules, datum: str | None, engine: Engine) -> None:
        self.active = ActiveAlarms(rules.names)
        self._history = DisplacementHistory()
        self.tracker = DatumTracker(self.active, self._history, datum, rules.movement_mm)
        self.wall = WallAlarms(self.active, self._history, rules)
        self._engine = engine
        self._corrected_ns = 0  # the engine's, when last seen
        self._no_data = NoDataDetector(self.active)
        self._time_ns: int | None = None
        self._state = ""
        self._quiet_ns = 0  # until when a move excuses the want of `ok` solutions

    @property
    def origin(self) -> Origin | None:
        return self.wall.carried or self.wall.arming.origin

    @property
    def maintenance(self) -> Order | None:
        order = self.wall.maintenance
        return order if order and order.span_ns[0] <= (self._time_ns or 0) < order.span_ns[1] else None

    def order(self, order: Order) -> None:
        (self.wall if order.kind in KINDS else self.tracker).order(order)

    def revise(self, since_ns: int, rules: Rules) -> None:
        self.wall.revise(since_ns, rules)

    def evaluate(self, solution: Solution) -> Solution:
        """The solution with its lengths rounded, its displacement and its sigmas, and its alarm. For every epoch."""
        wall = self.wall
        if solution.time_ns >= wall.due_ns:
            wall.attend(solution.time_ns, self._time_ns is None)
            self.tracker.movement_mm = wall.rules_at(solution.time_ns).movement_mm
        is_watched = not (wall.maintenance and self._excuses(wall.maintenance, solution.time_ns))
        if self.tracker.busy or self._engine.baseline.changeover:
            solution = self._attend(solution)
        time_ns, state, satellites, enu_m, sigma_m, _, _, basis, detectable_m = solution
        if not (enu_m and sigma_m and math.isfinite(sum(enu_m) + sum(sigma_m) + (detectable_m or 0))):
            return self._evaluate_unplaced(Solution(time_ns, "weak-geometry", satellites) if enu_m else solution)
        tracker, ok, per_m = self.tracker, state == "ok", TICKS_PER_M
        if tracker.busy or state != self._state or self._engine.baseline.corrected_ns != self._corrected_ns:
            self._prepare(solution)
        if ok and (step := wall.expected_step(self._time_ns or time_ns, time_ns)):
            self._engine.baseline.expect_step(*step)
        self._time_ns, wall.latest, moved_m = time_ns, None, None
        e, n, u = round(enu_m[0] * per_m), round(enu_m[1] * per_m), round(enu_m[2] * per_m)
        se, sn, su = round(sigma_m[0] * per_m) or 1, round(sigma_m[1] * per_m) or 1, round(sigma_m[2] * per_m) or 1
        self._no_data.evaluate(time_ns, state, True, ok or not tracker.ticks)
        if origin := tracker.ticks:
            added = tracker.variances
            moved = de, dn, du = e - origin[0], n - origin[1], u - origin[2]
            variances = se * se + added[0], sn * sn + added[1], su * su + added[2]
            moved_m = de / per_m, dn / per_m, du / per_m
            if is_watched:
                if ok and (order := wall.due_rearm(time_ns)):
                    self._rearm(order, solution, Seen(moved, variances))
                wall.evaluate(time_ns, moved, (se, sn, su), variances, ok)
            se, sn, su = round(math.sqrt(variances[0])), round(math.sqrt(variances[1])), round(math.sqrt(variances[2]))
        enu_m, sigma_m = (e / per_m, n / per_m, u / per_m), (se / per_m, sn / per_m, su / per_m)
        detectable_m = (round(detectable_m * per_m) or 1) / per_m if detectable_m else None
        state = "settling" if ok and not is_watched else state
        solution = Solution(
            time_ns, state, satellites, enu_m, sigma_m, moved_m, self.active.gravest, basis, detectable_m
        )
        return quantise(solution)  # so that the box, `solve` and the hub all give the same row

    def _evaluate_unplaced(self, solution: Solution) -> Solution:
        self._prepare(solution)
        self._time_ns, self.wall.latest = solution.time_ns, None
        self._no_data.evaluate(solution.time_ns, solution.state, False, False)
        return solution._replace(alarm=self.active.gravest)

    def _excuses(self, maintenance: Order, time_ns: int) -> bool:
        """Whether maintenance holds. Silence counts from its end, also for a box that was switched off until later."""
        since_ns, until_ns = maintenance.span_ns
        if time_ns >= since_ns and until_ns > (self._time_ns or time_ns):
            self._no_data.excuse(min(time_ns, until_ns))
        if time_ns >= until_ns:
            self.wall.maintenance = None
        return since_ns <= time_ns < until_ns

    def _rearm(self, order: Order, solution: Solution, seen: Seen) -> None:
        tracker = self.tracker
        try:
            datums = tracker.datums[: tracker.in_force]
            check_not_outdated(order, datums, solution, self.active.ranked(), tracker.movement_mm)
            self.wall.rearm(solution.time_ns, order, seen)
        except Refusal as refusal:
            self.wall.refuse(solution.time_ns, order, str(refusal))

    def _attend(self, solution: Solution) -> Solution:
        """The changes of reference, and the orders that steer the engine. Either may give the epoch a new solution."""
        time_ns, tracker, baseline = solution.time_ns, self.tracker, self._engine.baseline
        tied_by = None
        for order in tracker.due(time_ns):
            if order.kind == "move":
                self._keep_quiet(order, solution)
            if tracker.departure or baseline.changeover:
                continue
            if order.kind == "reference":
                if tied := self._tie_in(order, solution):
                    solution, tied_by = tied, order
            elif order.starts_from_zero and self._departs(order, solution):
                solution = Solution(time_ns, "settling")
        if baseline.changeover and baseline.base:
            tracker.change_base(time_ns, baseline.base, baseline.changeover, tied_by)
            baseline.changeover, tracker.busy = None, True
        if tracker.departure and solution.state == "ok" and (reference_m := self._engine.reference_position_m):
            tracker.set_anchor(baseline.anchor, time_ns)
            tracker.arrive(solution, reference_m, baseline.base)
        is_replayed = tracker.departure and tracker.datums[-1].time_ns > time_ns
        if is_replayed and solution.enu_m and not any(each.time_ns == time_ns for each in tracker.datums):
            return Solution(time_ns, "settling", solution.satellites)
        return solution

    def _tie_in(self, order: Order, solution: Solution) -> Solution | None:
        time_ns, tracker, baseline = solution.time_ns, self.tracker, self._engine.baseline
        if solution.state == "ok":
            tracker.refuse(time_ns, order, "the reference in use is not in doubt, and needs no tie")
        elif time_ns > order.time_ns + LAPSE_NS:
            tracker.refuse(time_ns, order, "it has lapsed, as no new reference was measured within a day")
        elif baseline.is_in_doubt and tracker.allows(order, solution):
            return baseline.tie_in()
        return None

    def _departs(self, order: Order, solution: Solution) -> bool:
        """Start the engine afresh if the monitor has been moved, or if a reset would else wait for ever."""
        time_ns, tracker, baseline = solution.time_ns, self.tracker, self._engine.baseline
        datums = tracker.datums[: max(tracker.in_force, 1)] if self._time_ns else tracker.datums
        since_ns = left_ns(order, solution, datums, self._history) if order.kind == "move" else None
        is_lapsed = order.kind == "move" and time_ns > order.time_ns + LAPSE_NS
        is_lost = baseline.is_in_doubt or (solution.state != "ok" and baseline.is_far_from(datums[-1].enu_m))
        if since_ns is None and is_lost and (not is_lapsed or time_ns < self._quiet_ns):
            ages_s = self._history.series(time_ns).age_s
            since_ns = time_ns - (round(ages_s[0]) * SECOND if len(ages_s) else 0)
        if since_ns is None and is_lapsed and solution.state == "ok":
            tracker.refuse(time_ns, order, "it has lapsed, as the monitor was not moved within a day")
        if since_ns is None or not tracker.allows(order, solution):
            return False
        tracker.departure = Departure(order, since_ns)
        baseline.start_afresh()
        if order.kind == "move":
            self.active.clear_since(time_ns, 0, "the monitor was moved")
            self._quiet_ns = time_ns + _MOVING_NS
        return True

    def _keep_quiet(self, order: Order, solution: Solution) -> None:
        """A box that is to be moved says so. It may be switched off, and has time to find itself when it is back."""
        time_ns, last_ns = solution.time_ns, self._time_ns or 0
        if last_ns < order.time_ns and time_ns <= order.time_ns + LAPSE_NS:
            self.tracker.await_move(time_ns, order)
        is_new = solution.state == "ok" or last_ns < order.time_ns or time_ns - last_ns > UNPLACED_NS
        if is_new and last_ns <= order.time_ns + LAPSE_NS:
            self._quiet_ns = time_ns + _MOVING_NS
        if time_ns < self._quiet_ns:
            self._no_data.excuse(time_ns)

    def _prepare(self, solution: Solution) -> None:
        """The rare work: the engine takes a new anchor only as its state changes, and seldom corrects one."""
        time_ns, tracker, self._state = solution.time_ns, self.tracker, solution.state
        baseline = self._engine.baseline
        tracker.set_anchor(baseline.anchor, time_ns)
        tracker.correct(baseline.correction, time_ns)
        self._corrected_ns = baseline.corrected_ns
        begun = tracker.advance(solution, self._engine.reference_position_m, self._time_ns is not None)
        self.wall.levels.release(time_ns)
        self._tell_datum(bool(begun))
        for datum in begun:
            if datum.changeover and (datum.changeover.gap_s or datum.is_zero):
                self.wall.movement.forget()
            elif datum.order:
                self.wall.movement.rebase(time_ns, datum.order)
            if datum.time_ns == time_ns and datum.anchor and not any(datum.sigma_m):
                self._measure_from(datum, solution)

    def _tell_datum(self, has_changed: bool) -> None:
        if self.tracker.ticks:
            self.wall.follow_datum(self.tracker.since_ns, self.tracker.variances, has_changed)

    def _measure_from(self, datum: Datum, solution: Solution) -> None:
        """At a reset the antenna is at the datum by definition. So it is at the first datum, which a replay by another
        engine may have put elsewhere."""
        if not solution.enu_m:
            return
        is_reset = datum.order and datum.order.kind == "reset"
        if is_reset or (datum is self.tracker.datums[0] and to_ticks(datum.enu_m) != to_ticks(solution.enu_m)):
            self._engine.baseline.measure_from_here(vector(np.subtract(datum.enu_m, solution.enu_m)))

    def trend(self) -> Trend:
        return self.wall.trend(self._time_ns, self._engine.baseline.is_provisional)

    def hidden(self) -> Hidden | None:
        return self.wall.hidden(self._time_ns) if self.tracker.ticks else None

    def state(self) -> dict[str, Any]:
        parts = {name: part.state() for name, part in self._parts().items()}
        last = [self._time_ns, self._state, self.wall.latest]
        return parts | {"last": last, "quiet": self._quiet_ns, "wall": self.wall.state()}

    def restore(self, state: dict[str, Any]) -> None:
        self._time_ns, self._state, latest = state["last"]
        self._quiet_ns, self.wall.latest = state.get("quiet", 0), shaped(latest, Seen | None)
        for name, part in self._parts().items():
            part.restore(state[name])
        self.wall.restore(shaped(state["wall"], WallState) if "wall" in state else self._first_wall_state(state))
        self._tell_datum(False)

    def _first_wall_state(self, state: dict[str, Any]) -> WallState:
        """The first release kept only each level's two times."""
        fresh = self.wall.state()
        tables = [
            TableState(each.level, each.level.name in self.active.standing, False, *state[f"level {each.level.name}"])
            for each in fresh.tables
            if f"level {each.level.name}" in state
        ]
        return fresh._replace(tables=tables)

    def _parts(self) -> dict[str, Any]:
        alarms = {"board": self.active, "silence": self._no_data, "movement": self.wall.movement}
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
_LATER = {"quiet": Moment, "wall": WallState}
_LEVEL = tuple[Moment, Moment]  # of the first release


def check_state(state: dict[str, Any]) -> None:
    """Check a checkpoint's state. ValueError names the first value that no monitor can have written."""
    shaped(state, {"baseline": _BASELINE, "alarms": _ALARMS})
    for orbit in state["baseline"]["orbits"]:
        shaped(orbit, GlonassEphemeris if "channel" in orbit else KeplerEphemeris, "an ephemeris")
        shaped(orbit["satellite"], Annotated[int, 0, lib.PW_SATELLITES - 1], "a satellite")
    for name, part in state["alarms"].items():
        if name not in _ALARMS:
            shaped(part, _LATER.get(name, _LEVEL), name)
