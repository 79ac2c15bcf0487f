"""The alarms of the wall, from its displacement: under rules that change, and through blasts and maintenance."""

import math
from typing import Any, NamedTuple

import numpy as np

from edge.alarm import blasts
from edge.alarm.active import ActiveAlarms
from edge.alarm.arming import Arming, Origin, Place
from edge.alarm.blasts import Before, Measured, Window
from edge.alarm.combine import ranked
from edge.alarm.detectors import MOVEMENT, NO_DATA, MovementDetector
from edge.alarm.levels import LevelDetectors, Readings, TableState, conditions
from edge.alarm.orders import LONGEST_MAINTENANCE_NS, OLDEST_BLAST_NS, Order
from edge.alarm.rules import TICKS_PER_MM, Colour, Rules, Ticks, check_values, to_millimetres
from edge.alarm.trend import (
    BIN_MS,
    MEAN_HOURS,
    VELOCITY_HOURS,
    Axes,
    DisplacementHistory,
    Hidden,
    Step,
    Trend,
    components,
    could_be_hidden,
    latest_mm_per_day,
    steady_mean_mm,
)
from edge.gnss.coordinates import Vector, vector
from edge.gnss.records import AlarmRecord, Change
from edge.gnss.time import DAY, HOUR, MILLISECOND, SECOND, format_utc

KINDS = ("rearm", "blast", "maintenance")  # of the orders that it takes
_NEVER_NS = 2**63 - 1
_MEAN_S = 1800.0  # at most, of the solutions that place a new origin
_DAY_MEAN_SHARE = 11 / 12  # of a day's steady movement shows against the mean of 16 to 32 hours ago


class Seen(NamedTuple):
    """A solution's displacement and variances, in ticks."""

    moved: Ticks
    variances: Vector

    @property
    def in_mm(self) -> Axes:
        return [x / TICKS_PER_MM for x in self.moved], [x / TICKS_PER_MM**2 for x in self.variances]

    @property
    def sigma_mm(self) -> Vector:
        return vector([math.sqrt(variance) / TICKS_PER_MM for variance in self.variances])


class WallState(NamedTuple):
    """What a checkpoint holds of `WallAlarms`, beside the history and the detector of `movement`."""

    tables: list[TableState]
    ranking: list[tuple[str, Colour]]
    movement_rules: tuple[float, float]
    is_movement_inherited: bool
    reasons: list[tuple[str, str]]
    orders: list[Order]
    maintenance: Order | None
    blasts: list[Order]
    blasts_done: list[tuple[int, int]]
    before: Before | None
    steps: list[Step]
    origin: Origin | None
    carried: Origin | None
    places: list[Place]
    renewed_ns: int


class WallAlarms:
    """Raises and clears `movement` and the levels."""

    def __init__(self, active: ActiveAlarms, history: DisplacementHistory, rules: Rules, pace_s: float = 0) -> None:
        """`pace_s` is the time between solutions, if they are further apart than an engine's."""
        check_values(rules)
        self.movement = MovementDetector(active, rules.movement_mm, pace_s)
        self.levels = LevelDetectors(active, max(BIN_MS * MILLISECOND, round(pace_s * SECOND)))
        self.arming = Arming(history)
        self.zero_ns = 0  # when displacement last started from zero
        self.datum_variances: Vector = (0.0, 0.0, 0.0)
        self.due_ns = 0  # when `attend` next has work
        self.maintenance: Order | None = None  # the latest, with its times filled in, until it is over
        self.carried: Origin | None = None  # from before a lost checkpoint, until the replay reaches its time
        self.latest: Seen | None = None  # if the last solution was `ok`
        self._active, self._history = active, history
        self._revisions = {-1: rules}
        self._orders: list[Order] = []  # that are not yet due, or wait for an `ok` solution
        self._blasts: list[Order] = []  # that are yet to be measured
        self._blasts_done: list[tuple[int, int]] = []
        self._window: Window | None = None  # the first of those
        self._before: Before | None = None  # while that is open, and has an allowance
        self._ranking: list[tuple[str, Colour]] = []
        self._movement_rules = rules.movement_mm, rules.expected_mm_per_day or 0.0
        self._rules = rules
        self._adopt(rules)

    # Rules and orders.

    def rules_at(self, time_ns: int | None) -> Rules:
        return self._revisions[max(since_ns for since_ns in self._revisions if since_ns <= (time_ns or 0))]

    def revise(self, since_ns: int, rules: Rules) -> None:
        check_values(rules)
        self._revisions[since_ns], self.due_ns = rules, 0

    def order(self, order: Order) -> None:
        if order not in self._orders:
            self._orders, self.due_ns = sorted([*self._orders, order], key=lambda each: each.time_ns), 0

    def attend(self, time_ns: int, is_first: bool) -> None:
        """Take up the rules and orders that are due.

        A box that has lost its checkpoint is given all its old orders, so those that are over by the first solution are
        passed by.
        """
        self._adopt(self.rules_at(time_ns))
        self.levels.release(time_ns)
        for order in [each for each in self._orders if each.time_ns <= time_ns]:
            is_over = is_first and order.span_ns[1] < time_ns
            if is_over or order.kind != "rearm":
                self._orders.remove(order)
            if order.kind == "maintenance":
                self._take_maintenance(time_ns, order, is_over)
            elif order.kind == "blast" and not is_over:
                self._take_blast(time_ns, order)
        if self._window and blasts.is_overdue(self._window, time_ns):
            self._follow_blasts(time_ns, True)
        self._schedule(time_ns)

    def _schedule(self, time_ns: int) -> None:
        times_ns = [*self._revisions, *(order.time_ns for order in self._orders)]
        times_ns += [self._window.end_ns + 2 * HOUR] if self._window else []
        self.due_ns = min((each for each in times_ns if each > time_ns), default=_NEVER_NS)

    def _adopt(self, rules: Rules) -> None:
        """No change of the rules clears an alarm that nobody has acknowledged, or lowers its rank."""
        standing, self._rules = self._active.standing, rules
        if (movement_rules := (rules.movement_mm, rules.expected_mm_per_day or 0.0)) != self._movement_rules:
            self.movement.is_inherited, self._movement_rules = MOVEMENT in standing, movement_rules
            self.arming.renewed_ns = 0
        self.movement.least = rules.movement_mm * TICKS_PER_MM
        self.levels.adopt(rules)
        old = dict(self._ranking)
        old |= {name: rules.colour(name) for name in standing if name not in (MOVEMENT, NO_DATA, *old)}
        new = {name: rules.colour(name) for name in rules.names}
        kept = {name: colour for name, colour in old.items() if name in new or name in standing}
        self._ranking = [(name, (kept | new)[name]) for name in ranked(kept, new)]
        self._active.rank([name for name, _ in self._ranking])

    def _record(self, time_ns: int, change: Change, order: Order, evidence: dict[str, Any]) -> None:
        self._active.records.append(AlarmRecord(time_ns, "datum", change, order.stamp | evidence))

    def refuse(self, time_ns: int, order: Order, reason: str) -> None:
        self._orders = [each for each in self._orders if each != order]
        self._record(time_ns, "refused", order, {"reason": reason, "kind": order.kind})

    def _take_maintenance(self, time_ns: int, order: Order, is_over: bool) -> None:
        since_ns, until_ns = order.span_ns
        since_ns, until_ns = min(since_ns, until_ns), min(until_ns, since_ns + LONGEST_MAINTENANCE_NS)
        self.maintenance = order._replace(since_ns=since_ns, until_ns=until_ns)
        if not is_over:
            evidence = {"since_utc": format_utc(since_ns), "until_utc": format_utc(until_ns)}
            self._record(time_ns, "maintenance", order, evidence)

    def due_rearm(self, time_ns: int) -> Order | None:
        """`attend` has taken all other orders that are due."""
        return self._orders[0] if self._orders and self._orders[0].time_ns <= time_ns else None

    def rearm(self, time_ns: int, order: Order, seen: Seen) -> None:
        self._orders.remove(order)
        self._arm_here(time_ns, seen)
        assert self.arming.origin
        lengths = to_millimetres(self.arming.origin.at), to_millimetres(map(math.sqrt, seen.variances))
        self._record(time_ns, "rearmed", order, dict(zip(("displacement_mm", "sigma_mm"), lengths, strict=True)))
        self.movement.clear(time_ns, "it was re-armed from the present position")

    def _arm_here(self, time_ns: int, seen: Seen) -> None:
        recent = self._history.series(time_ns).within(_MEAN_S)
        at_mm = steady_mean_mm(recent, np.array(seen.in_mm[0]), np.array(seen.sigma_mm))
        self.arming.arm(Origin(time_ns, time_ns, vector(TICKS_PER_MM * at_mm), seen.variances))

    def follow_datum(self, zero_ns: int, variances: Vector, has_changed: bool) -> None:
        """`zero_ns` is when displacement last started from zero."""
        self.zero_ns, self.datum_variances = zero_ns, variances
        if self.carried and self.carried.since_ns < zero_ns:
            self.carried = None
        if self.arming.origin and self.arming.origin.since_ns < zero_ns:
            self.arming.arm(None)
        if has_changed:
            self._before, self.arming.renewed_ns = None, 0

    # Each solution.

    def evaluate(
        self, time_ns: int, moved: Ticks, sigmas: Ticks, variances: Vector, ok: bool, is_due: bool = True
    ) -> None:
        """Take a displacement, the engine's sigmas, and the variances with the datum's.

        Unless it `is_due`, the heavy sums are left for a later solution.
        """
        new_bin = ok and self._history.add(time_ns, moved, sigmas)
        self.latest = Seen(moved, variances) if ok else None
        if self.carried and ok:
            self._carry_on(time_ns, self.carried, Seen(moved, variances))
        if self._window and time_ns >= self._window.start_ns and ok:
            self._follow_blasts(time_ns, new_bin)
        if self._before or self.arming.origin or self._movement_rules[1]:
            moved, variances = self._unexplained(time_ns, Seen(moved, variances), is_due)
        if ok or not self.carried:
            self.movement.evaluate(time_ns, moved, variances, ok)
        if ok and self.levels.tables:
            self.levels.evaluate(time_ns, self._readings(time_ns), new_bin and is_due)

    def _carry_on(self, time_ns: int, carried: Origin, seen: Seen) -> None:
        """What the origin was before that time is not known, so a replay from earlier is armed where it begins."""
        if time_ns >= carried.changed_ns and not (self._window and self._window.end_ns <= carried.changed_ns):
            self.carried = None
            self.arming.arm(carried)
        elif not self.arming.origin:
            self._arm_here(time_ns, seen)

    def _unexplained(self, time_ns: int, seen: Seen, may_renew: bool) -> Seen:
        """What `movement` judges. Time alone never explains an alarm away before it is acknowledged."""
        arming, speed, origin = self.arming, self._movement_rules[1], self.arming.origin
        if self._before and self._is_within(time_ns, seen):
            is_newer = origin and origin.since_ns > self._before.time_ns
            at = origin.at if origin and is_newer else TICKS_PER_MM * np.array(self._before.at_mm(time_ns))
            seen = Seen((round(at[0]), round(at[1]), round(at[2])), seen.variances)
        if not (origin or speed):
            return seen
        standing = self._active.standing.get(MOVEMENT)
        waiting = standing if standing and not standing.acknowledged else None
        if not arming.renewed_ns or (may_renew and not waiting and arming.is_due(time_ns)):
            arming.renew(
                min(time_ns, self._window.start_ns) if self._before and self._window else time_ns, self.zero_ns
            )
            arming.renewed_ns = time_ns
        return Seen(*arming.unexplained(waiting.since_ns if waiting else time_ns, *seen, speed))

    def _is_within(self, time_ns: int, seen: Seen) -> bool:
        """Whether a blast whose window is open may explain where the wall is."""
        if not (self._before and self._rules.blast_allowance_mm):
            return False
        step_mm = vector([x / TICKS_PER_MM - at for x, at in zip(seen.moved, self._before.at_mm(time_ns), strict=True)])
        return not blasts.is_surely_over(step_mm, seen.sigma_mm, self._rules.blast_allowance_mm)

    def _readings(self, time_ns: int) -> Readings:
        latest, window = self.latest, self._window
        until_ns = window.start_ns if window and latest and self._is_within(time_ns, latest) else time_ns
        datum_mm2 = [variance / TICKS_PER_MM**2 for variance in self.datum_variances]
        return Readings(self._history, time_ns, until_ns, latest and latest.in_mm, datum_mm2)

    # Blasts.

    def expected_step(self, last_ns: int, time_ns: int) -> tuple[float, float] | None:
        """See `blasts.expected_step`."""
        if self._window and self._rules.blast_allowance_mm:
            return blasts.expected_step(self._window, self._rules.blast_allowance_mm, last_ns, time_ns)
        return None

    def _take_blast(self, time_ns: int, order: Order) -> None:
        others = [each for each in self._blasts if each.since_ns != order.since_ns]
        is_done = any(start_ns == order.span_ns[0] for start_ns, _ in self._blasts_done)
        if order.calls_off and is_done:
            self.refuse(time_ns, order, "that blast is over, and its step has been measured")
        elif order.calls_off:
            for each in (*(each for each in self._blasts if each not in others), order):
                self._record_blast(time_ns, each, {"left_out": False, "reason": "it was called off"})
            self._set_blasts(others)
        elif order.span_ns in self._blasts_done:
            self._record_blast(time_ns, order, {"left_out": False, "reason": "it is on record already"})
        elif order.span_ns[1] < time_ns - OLDEST_BLAST_NS:
            self.refuse(time_ns, order, f"the blast was more than {OLDEST_BLAST_NS // DAY} days ago")
        elif order not in self._blasts:
            self._set_blasts([*self._blasts, order])

    def _set_blasts(self, orders: list[Order]) -> None:
        old, self._blasts = self._window, orders
        self._window = blasts.first_window(orders) if orders else None
        if not (old and self._window and old.start_ns == self._window.start_ns):
            self._before = None

    def _follow_blasts(self, time_ns: int, may_measure: bool) -> None:
        """The history changes little but with a new bin, so only then is a step looked for."""
        while (window := self._window) and time_ns >= window.start_ns:
            if self._before and not may_measure:
                return
            before = self._before = blasts.wall_before(self._history, window, time_ns)
            found = blasts.measure(self._history, window, before, time_ns) if before else None
            if before and not found and not blasts.is_overdue(window, time_ns):
                return
            self._close(time_ns, window, before, found)

    def _close(self, time_ns: int, window: Window, before: Before | None, found: Measured | None) -> None:
        allowance_mm, evidence = self._rules.blast_allowance_mm, found.evidence if found else {}
        is_left_out = False
        if not (before and found):
            reason = (
                f"its step is not known, as the wall was not seen within an hour {'after' if before else 'before'} it"
            )
        elif not allowance_mm:
            reason = "there is no blast_allowance_mm, so its step counts as movement"
        elif blasts.is_over(found.step_mm, found.sigma_mm, allowance_mm):
            reason = "its step is over the allowance, and counts as movement"
        elif found.is_outside:
            reason = "the step was not within its window, and counts as movement"
        else:
            reason, is_left_out = "its step is within the allowance", True
            reason += ", but for its noise" * (evidence["size_mm"] > allowance_mm)
        reason += f"; {len(window.orders)} orders share this step" * (len(window.orders) > 1)
        for order in window.orders:
            verdict = {"allowance_mm": allowance_mm, "left_out": is_left_out, "reason": reason}
            self._record_blast(time_ns, order, evidence | verdict)
        done = [*self._blasts_done, *(order.span_ns for order in window.orders if found)]
        self._blasts_done = [span_ns for span_ns in done if span_ns[1] >= time_ns - OLDEST_BLAST_NS]
        self._set_blasts([order for order in self._blasts if order not in window.orders])
        self._schedule(time_ns)
        if before and found and allowance_mm and is_left_out:
            self._leave_out(time_ns, window, before, found._replace(sigma_mm=_capped(found.sigma_mm, allowance_mm)))

    def _record_blast(self, time_ns: int, order: Order, evidence: dict[str, Any]) -> None:
        sector = {"sector": order.name} if order.name else {}
        self._record(time_ns, "blast", order, {"blast_utc": format_utc(order.since_ns or 0)} | sector | evidence)

    def _leave_out(self, time_ns: int, window: Window, before: Before, found: Measured) -> None:
        """Move all that went before on by the step, and take back the alarms that only the step holds."""
        east, north, up = (round(TICKS_PER_MM * length) for length in found.step_mm)
        step = Step(found.settled_ns // MILLISECOND, (east, north, up), found.sigma_mm)
        self._history.leave_out(window.start_ns, step)
        origin = self.arming.origin or Origin(self.zero_ns, 0)
        from_before = np.subtract(origin.at, TICKS_PER_MM * np.array(before.moved_mm))
        is_nearer = np.linalg.norm(from_before) <= np.linalg.norm(from_before - step.size)
        if origin.since_ns <= window.start_ns or (origin.since_ns < found.settled_ns and is_nearer):
            self.arming.add_step(time_ns, self.zero_ns, step)
        self.arming.renewed_ns = 0
        self.movement.forget()
        reason = f"it was raised by the step of {window.name}, which is within the allowance"
        for name, since_ns, _ in self._active.ranked():
            if since_ns >= window.start_ns and any(
                each.level.window_hours for each in self.levels.tables.get(name, ())
            ):
                self.levels.reasons[name] = reason
            elif since_ns >= window.start_ns and name == MOVEMENT and self.latest:
                self.arming.renew(time_ns, self.zero_ns)
                if self.movement.is_calm(*self.arming.unexplained(time_ns, *self.latest, self._movement_rules[1])):
                    self.movement.clear(time_ns, reason)

    # What is shown.

    def trend(self, time_ns: int | None, is_provisional: bool) -> Trend:
        rules, readings, latest = self.rules_at(time_ns), self._readings(time_ns or 0), self.latest

        def parts(axes: Axes | None) -> Any:
            return components(axes, rules.azimuth_deg) if axes else None

        means = {hours: parts(readings.mean(hours)) for hours in MEAN_HOURS}
        velocities = {hours: parts(readings.velocity(hours)) for hours in VELOCITY_HOURS}
        read = (readings.read(level, key) for level in conditions(rules) for key in level.thresholds)
        thresholds = tuple(reading.estimate if reading else None for reading in read)
        judged = self._judged(time_ns)
        unexplained = parts(judged.in_mm) if judged and (self.arming.places or judged != latest) else None
        speed = parts(latest_mm_per_day(readings.series))
        head = time_ns, parts(latest and latest.in_mm), means, velocities, readings.forecast
        return Trend(*head, self.hidden(time_ns), is_provisional, thresholds, unexplained, speed)

    def _judged(self, time_ns: int | None) -> Seen | None:
        return self._unexplained(time_ns, self.latest, False) if self.latest and time_ns else None

    def hidden(self, time_ns: int | None) -> Hidden | None:
        """A step may go against the creep that is expected, and a speed with it."""
        if not (time_ns and self.latest and (judged := self._judged(time_ns))):
            return None
        rules, speed, origin = self.rules_at(time_ns), self._movement_rules[1], self.arming.origin
        moved_mm, watched_ns = vector(list(judged.in_mm[0])), time_ns - (origin.since_ns if origin else self.zero_ns)
        allowed_mm = (rules.blast_allowance_mm or 0) if self._before else 0
        if not (places := self.arming.places if origin or speed else []):
            return could_be_hidden(moved_mm, judged.sigma_mm, watched_ns, rules, allowed_mm)
        of_day = next((place for place in places if place.time_ns < time_ns - 16 * HOUR), places[-1])
        sigma_mm = Seen(judged.moved, self.arming.variances(of_day, self.latest.variances)).sigma_mm
        allowed_mm += 2 * speed * max(time_ns - places[0].time_ns, HOUR) / DAY
        expected = speed * max(time_ns - of_day.time_ns, DAY) / DAY
        return could_be_hidden(moved_mm, sigma_mm, watched_ns, rules, allowed_mm, expected, _DAY_MEAN_SHARE)

    # The checkpoint.

    def state(self) -> WallState:
        levels, arming = self.levels, self.arming
        return WallState(
            levels.state(), self._ranking, self._movement_rules, self.movement.is_inherited,
            list(levels.reasons.items()), self._orders, self.maintenance, self._blasts, self._blasts_done,
            self._before, self._history.steps, arming.origin, self.carried, arming.places, arming.renewed_ns,
        )  # fmt: skip

    def restore(self, state: WallState) -> None:
        """The rules that it was made under hold until the next solution, which finds out whether they have changed."""
        self.levels.restore(state.tables)
        self.levels.reasons, self._ranking, self.due_ns = dict(state.reasons), state.ranking, 0
        self._active.rank([name for name, _ in state.ranking])
        self._movement_rules, self.movement.is_inherited = state.movement_rules, state.is_movement_inherited
        self._orders, self.maintenance, self._blasts_done = state.orders, state.maintenance, state.blasts_done
        self._set_blasts(state.blasts)
        self._before, self._history.steps, self.carried = state.before, state.steps, state.carried
        self.arming.origin, self.arming.places, self.arming.renewed_ns = state.origin, state.places, state.renewed_ns


def _capped(sigma_mm: Vector, allowance_mm: float) -> Vector:
    """However poorly a step is seen, no more than the allowance is put down to it."""
    return vector([min(sigma, allowance_mm / 2) for sigma in sigma_mm])
