"""The tests behind the alarms that need no set-up: `movement` and `no-data`."""

import math
from typing import Any

from edge._native import lib
from edge.alarm.active import ActiveAlarms
from edge.alarm.orders import Order
from edge.alarm.rules import TICKS_PER_MM, Ticks, to_millimetres
from edge.gnss.coordinates import Vector
from edge.gnss.time import MINUTE, SECOND

# The `movement` alarm: a cumulative sum (Page 1954) of the displacement's chi-square, over time.
#
# Errors last for many minutes, so more epochs are not more proof, and the sum runs over seconds whatever the rate.
# Real errors have heavy tails, but the further one strays the sooner it ends, so the time that is needed falls as the
# evidence grows:
#
#     sigmas     4.5     5       6      10     16 or more
#     time       29 min  10 min  4 min  55 s   20 s

MOVEMENT = "movement"
_THRESHOLDS = lib.pw_alarm_thresholds()  # they are in one table with the engine's constants
DOUBT: float = _THRESHOLDS.sigmas**2  # a chi-square that counts neither for nor against
PROOF_S: float = _THRESHOLDS.proof_s  # the sum, of chi-square beyond DOUBT times seconds, that raises the alarm
SHORTEST_S = 20.0  # with at least two solutions
CALM, CALM_S = 3.0**2, 1800.0
# A solution that is settling may rest on wrong integers, so it must show more.
SETTLING_MM: float = 1e3 * _THRESHOLDS.settling_m
SETTLING_FACTOR: float = _THRESHOLDS.settling_sigmas**2 / DOUBT
_LONGEST_STEP_S = 125.0  # a little over the engine's slowest pace; a gap proves nothing
_CHANGED = "its rules were changed while the alarm stood, and it has been acknowledged"


class MovementDetector:
    """Raises and clears `movement`: displacement that is beyond its own noise for long enough."""

    def __init__(self, active: ActiveAlarms, least_mm: float, pace_s: float = 0) -> None:
        """`pace_s` is the time between solutions, if they are further apart than an engine's."""
        self._active, self._longest_step_s = active, max(_LONGEST_STEP_S, pace_s)
        self.is_inherited = False  # the alarm was raised under other rules, so it clears only once it is acknowledged
        self.least = least_mm * TICKS_PER_MM
        self._evaluated_ns = 0
        self._moved: Ticks | None = None
        self._excess = 0.0  # of the last solution
        self._sum_s = 0.0  # of proof while the alarm is down, and of calm while it stands
        self._began_ns = 0  # when that sum left zero
        self._raised_at = 0.0  # the size of the displacement

    def evaluate(self, time_ns: int, moved: Ticks, variances: Vector, ok: bool) -> None:
        """Take one solution's displacement and variances, in ticks."""
        east, north, up = moved
        chi_square = east * east / variances[0] + north * north / variances[1] + up * up / variances[2]
        standing = MOVEMENT in self._active.standing
        if chi_square < DOUBT and not (self._sum_s or self._excess or standing):
            return
        step_s = (time_ns - self._evaluated_ns) / SECOND
        if moved == self._moved and step_s < self._longest_step_s:
            return  # a solution that is held until the next update is no second witness
        self._evaluated_ns, self._moved = time_ns, moved
        self._began_ns = self._began_ns if self._sum_s or self._excess else time_ns
        step_s, size = min(step_s, self._longest_step_s), math.hypot(east, north, up)
        if not standing:
            if self._proves(step_s, size, chi_square, ok):
                self._active.raise_(time_ns, MOVEMENT, self._evidence(time_ns, moved, variances, chi_square, ok))
                self._raised_at, self._sum_s, self._excess = size, 0.0, 0.0
                self.is_inherited = False
        elif ok and self._is_back(step_s, size, chi_square):
            if self.is_inherited and not self._active.standing[MOVEMENT].acknowledged:
                return
            evidence = self._evidence(time_ns, moved, variances, chi_square, ok)
            self._active.clear(time_ns, MOVEMENT, evidence | ({"reason": _CHANGED} if self.is_inherited else {}))
            self._sum_s = 0.0

    def _proves(self, step_s: float, size: float, chi_square: float, ok: bool) -> bool:
        least = self.least if ok else max(self.least, SETTLING_MM * TICKS_PER_MM)
        excess = (chi_square if ok else chi_square / SETTLING_FACTOR) - DOUBT if size >= least else -DOUBT
        if excess > 0:  # a step is worth its weaker end, so one wild solution is worth nothing
            self._sum_s += step_s * min(excess, self._excess, PROOF_S / SHORTEST_S)
        elif ok:
            self._sum_s = max(0.0, self._sum_s + step_s * excess)
        self._excess = max(0.0, excess)
        return self._sum_s >= PROOF_S

    def _is_back(self, step_s: float, size: float, chi_square: float) -> bool:
        """The wall must have come back: a sigma that grows does not clear the alarm."""
        calm = size < self.least / 2 or (size < self._raised_at / 2 and chi_square < CALM)
        self._sum_s = self._sum_s + step_s if calm else max(0.0, self._sum_s - step_s)
        return self._sum_s >= CALM_S

    def forget(self) -> None:
        self._sum_s = self._excess = 0.0

    def is_calm(self, moved: Ticks, variances: Vector) -> bool:
        """Whether that displacement would not count towards the alarm."""
        chi_square = sum(length * length / variance for length, variance in zip(moved, variances, strict=True))
        return chi_square < DOUBT or math.hypot(*moved) < self.least

    def clear(self, time_ns: int, reason: str) -> None:
        self.forget()
        if MOVEMENT in self._active.standing:
            self._active.clear(time_ns, MOVEMENT, {"reason": reason})

    def rebase(self, time_ns: int, order: Order) -> None:
        """The datum has changed. An alarm from before an antenna change still stands; the work may have raised one."""
        self.forget()
        if standing := self._active.standing.get(MOVEMENT):
            if order.kind == "reset":
                self._active.clear(time_ns, MOVEMENT, {"reason": "the datum was reset"})
            elif standing.since_ns >= (order.since_ns or time_ns):
                self._active.clear(time_ns, MOVEMENT, {"reason": "it was raised during a change of antenna"})

    def _evidence(self, time_ns: int, moved: Ticks, variances: Vector, chi_square: float, ok: bool) -> dict[str, Any]:
        return {
            "displacement_mm": to_millimetres(moved),
            "sigma_mm": to_millimetres(map(math.sqrt, variances)),
            "sigmas": round(math.sqrt(chi_square), 1),
            "threshold_mm": self.least / TICKS_PER_MM,
            "lasted_s": round((time_ns - self._began_ns) / SECOND),
            "state": "ok" if ok else "settling",
        }

    def state(self) -> list[Any]:
        return [self._evaluated_ns, self._moved, self._excess, self._sum_s, self._began_ns, self._raised_at]

    def restore(self, state: list[Any]) -> None:
        self._evaluated_ns, moved, self._excess, self._sum_s, self._began_ns, self._raised_at = state
        self._moved = moved and tuple(moved)


# The `no-data` alarm.

NO_DATA = "no-data"
UNPLACED_NS = 2 * MINUTE  # with no position at all
UNFIT_NS = 15 * MINUTE  # with none that is `ok`: a little more than a cold start takes in the open


class NoDataDetector:
    """Raises `no-data` when solutions stop or stay unfit to act on, and clears it with the next good one."""

    def __init__(self, active: ActiveAlarms) -> None:
        self._active = active
        self._last_ns = self._placed_ns = self._fit_ns = 0

    def evaluate(self, time_ns: int, state: str, placed: bool, fit: bool) -> None:
        """Take one epoch. `fit` is true of an `ok` solution, and of any position while there is no datum yet."""
        if fit and time_ns - self._fit_ns <= UNPLACED_NS and NO_DATA not in self._active.standing:
            self._last_ns = self._placed_ns = self._fit_ns = time_ns
            return
        if not self._last_ns:
            self._last_ns = self._placed_ns = self._fit_ns = time_ns
        due_ns = min(self._placed_ns + UNPLACED_NS, self._fit_ns + UNFIT_NS)
        if NO_DATA not in self._active.standing:
            if time_ns - self._last_ns > UNPLACED_NS:  # the rover was silent, which shows only now that it is back
                self._active.raise_(due_ns, NO_DATA, self._evidence(due_ns, "no-epochs"))
            elif time_ns >= (self._fit_ns + UNFIT_NS if placed else due_ns) and not fit:
                self._active.raise_(time_ns, NO_DATA, self._evidence(time_ns, state))
        if fit and NO_DATA in self._active.standing:
            self._active.clear(time_ns, NO_DATA, self._evidence(time_ns, state))
        self._last_ns = time_ns
        self._placed_ns = time_ns if placed else self._placed_ns
        self._fit_ns = time_ns if fit else self._fit_ns

    def excuse(self, time_ns: int) -> None:
        """Count no silence up to this time."""
        self._last_ns = self._placed_ns = self._fit_ns = time_ns

    def _evidence(self, time_ns: int, state: str) -> dict[str, str | int]:
        return {"state": state, "silent_s": round((time_ns - self._fit_ns) / SECOND)}

    def state(self) -> list[int]:
        return [self._last_ns, self._placed_ns, self._fit_ns]

    def restore(self, state: list[int]) -> None:
        self._last_ns, self._placed_ns, self._fit_ns = state
