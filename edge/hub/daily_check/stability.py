"""Whether a reference has moved: each day's position against the straight line of its earlier days.

It is a function of the stored days alone, so they may be solved in any order, or again.
"""

import logging
import math
import sqlite3
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge.gnss.coordinates import Vector, local_axes, vector
from edge.gnss.records import AlarmRecord
from edge.gnss.time import DAY
from edge.hub.archive.station import Archive, read_state, write_state
from edge.hub.daily_check.store import Day, DayPosition, day_name
from edge.hub.site.register import RegisteredStation
from edge.link.payloads import Event
from edge.solve.ppp.position import UNCALIBRATED_SIGMAS_M
from edge.survey.displacement import SEASONAL_NS, SEASONAL_SIGMAS_M, YEAR_NS, plate_motion

log = logging.getLogger(__name__)


CRITICAL = 21.1  # chi-square with three degrees of freedom: one day in 10,000
_DAYS_TO_RAISE, _DAYS_TO_CLEAR = 2, 7  # noise has months in which to clear a true alarm, so that must be harder
_FOUNDING_DAYS = 7
_LAG_DAYS = 30  # any later day joins the line only at this age, so that a creep cannot bend the line after it
_WANDER_M2_YR = 4e-6  # no ground and no frame keeps to a line for ever
_SHARP_M = 0.015  # a day with a larger horizontal sigma is too weak to vouch for the reference
_PLACE, _VELOCITY, _SEASON, _ANTENNA = range(4)

State = Literal["first", "stable", "suspect", "moved", "not-checked"]


class DayResult(NamedTuple):
    """One day, tested against the line."""

    day: Day
    state: State
    displacement_m: Vector | None = None  # from where the line puts it on that day
    sigma_m: Vector | None = None
    velocity_m_yr: Vector | None = None  # of the line
    is_creep: bool = False  # the line itself is faster than the plate

    @property
    def remark(self) -> str:
        is_weak = self.day.position is not None and self.state == "not-checked"
        return "; ".join(filter(None, ["its position is too weak to vouch for it" * is_weak, self.day.remark]))


class _VelocityLine:
    """A reference's position and velocity.

    A Kalman filter for each of east, north and up, with its time at the last day that it has taken.
    """

    def __init__(self, day: int, origin_m: Vector, velocity_m_yr: Vector | None) -> None:
        self._day, self._origin_m, self._axes = day, origin_m, local_axes(origin_m)
        self._plate_m_yr, self._plate_sigmas_m_yr = map(np.array, plate_motion(velocity_m_yr))
        self._states = np.zeros((3, 4))
        self._states[:, _VELOCITY] = self._plate_m_yr
        sigmas = np.transpose([(1.0, 1.0, 1.0), self._plate_sigmas_m_yr, SEASONAL_SIGMAS_M, UNCALIBRATED_SIGMAS_M])
        self._covariances = sigmas[:, :, None] ** 2 * np.eye(4)
        self.count = 0

    @property
    def velocity_m_yr(self) -> Vector:
        return vector(self._states[:, _VELOCITY])

    @property
    def is_creeping(self) -> bool:
        return bool(np.sum(((self.velocity_m_yr - self._plate_m_yr) / self._plate_sigmas_m_yr) ** 2) > CRITICAL)

    def miss(self, day: int, position: DayPosition) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The position less the prediction, and its variances."""
        states, covariances = self._predicted(day)
        design = _design(position)
        misses_m = self._axes @ np.subtract(position.ecef_m, self._origin_m) - states @ design
        return misses_m, covariances @ design @ design + np.square(position.sigma_m)

    def take(self, day: int, position: DayPosition) -> None:
        misses_m, variances_m2 = self.miss(day, position)
        states, covariances = self._predicted(day)
        spreads = covariances @ _design(position)
        gains = spreads / variances_m2[:, None]
        self._states = states + gains * misses_m[:, None]
        self._covariances = covariances - gains[:, :, None] * spreads[:, None, :]
        self._day, self.count = day, self.count + 1

    def _predicted(self, day: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        elapsed_ns, transition = (day - self._day) * DAY, np.eye(4)
        transition[_PLACE, _VELOCITY] = years = elapsed_ns / YEAR_NS
        transition[_SEASON, _SEASON] = fading = math.exp(-elapsed_ns / SEASONAL_NS)
        covariances = transition @ self._covariances @ transition.T
        covariances[:, _PLACE, _PLACE] += _WANDER_M2_YR * years
        covariances[:, _SEASON, _SEASON] += np.square(SEASONAL_SIGMAS_M) * (1 - fading**2)
        return self._states @ transition.T, covariances


class Review(NamedTuple):
    """The results of all a reference's days."""

    results: list[DayResult]
    alarm: DayResult | None  # the day that raised the alarm that stands

    @property
    def last_checked(self) -> DayResult | None:
        return next((each for each in reversed(self.results) if each.state != "not-checked"), None)


def review(days: Sequence[Day], acceptances: Sequence[int], velocity_m_yr: Vector | None) -> Review:
    """Test a reference's days in turn. From each accepted day it is judged afresh."""
    results: list[DayResult] = []
    for start, end in pairwise([0, *acceptances, math.inf]):
        test = _StabilityTest(velocity_m_yr)
        results += test.results([day for day in days if start <= day.day < end])
    return Review(results, test.alarm)


class _StabilityTest:
    """Days that are off the line raise the alarm, and sharp days that are back by more than half way clear it."""

    def __init__(self, velocity_m_yr: Vector | None) -> None:
        self.alarm: DayResult | None = None
        self._velocity_m_yr = velocity_m_yr
        self._line: _VelocityLine | None = None
        self._waiting: deque[tuple[int, DayPosition]] = deque()
        self._differing = 0  # days running that have spoken against the state of the alarm

    def results(self, days: Sequence[Day]) -> Iterator[DayResult]:
        for day in days:
            if not day.position:
                yield DayResult(day, "not-checked")
            elif self._line:
                yield self._tested(self._line, day, day.position)
            elif _is_sharp(day.position):
                self._line = _VelocityLine(day.day, day.position.ecef_m, self._velocity_m_yr)
                self._line.take(day.day, day.position)
                yield DayResult(day, "first")
            else:
                yield DayResult(day, "not-checked")

    def _tested(self, line: _VelocityLine, day: Day, position: DayPosition) -> DayResult:
        while self._waiting and (line.count < _FOUNDING_DAYS or self._waiting[0][0] <= day.day - _LAG_DAYS):
            line.take(*self._waiting.popleft())
        misses_m, variances_m2 = line.miss(day.day, position)
        is_off = line.is_creeping or float(np.sum(misses_m**2 / variances_m2)) > CRITICAL
        sigma_m = vector(np.sqrt(variances_m2))
        result = DayResult(day, "not-checked", vector(misses_m), sigma_m, line.velocity_m_yr, line.is_creeping)
        if not is_off and not _is_sharp(position):
            return result
        if self.alarm:  # sigmas that have merely grown with time clear nothing
            is_off = is_off or not _is_back(result, self.alarm)
        self._differing = self._differing + 1 if is_off != bool(self.alarm) else 0
        if self._differing == (_DAYS_TO_CLEAR if self.alarm else _DAYS_TO_RAISE):
            self.alarm, self._differing = result if is_off else None, 0
        if not is_off and not self.alarm:
            self._waiting.append((day.day, position))
        return result._replace(state="moved" if self.alarm else "suspect" if is_off else "stable")


def _is_back(now: DayResult, raised: DayResult) -> bool:
    """Along the movement that raised the alarm."""
    assert now.displacement_m and raised.displacement_m and raised.sigma_m
    weights = np.divide(raised.displacement_m, np.square(raised.sigma_m))
    return bool(weights @ now.displacement_m < weights @ raised.displacement_m / 2)


def _is_sharp(position: DayPosition) -> bool:
    return position.is_steady and math.hypot(*position.sigma_m[:2]) <= _SHARP_M


def _design(position: DayPosition) -> NDArray[np.float64]:
    return np.array([1.0, 0.0, 1.0, float(not position.is_calibrated)])


# The results as events and alarms in the archive.

MOVED, UNCHECKED = "reference-moved", "reference-unchecked"
_STATES = {
    "first": "the position from which later days are judged",
    "stable": "stable",
    "suspect": "suspect, which a second day must confirm",
    "moved": "moved",
    "not-checked": "not checked",
}


def record_review(
    connection: sqlite3.Connection, entry: RegisteredStation, review: Review, overdue: str, now_ns: int
) -> None:
    """Bring the archive into line with the review, within the caller's transaction. Doing so twice adds nothing."""
    archive, cursor = Archive(connection, entry.id), f"ppp told {entry.id}"
    told = read_state(connection, cursor) or 0
    if news := [result for result in review.results if result.day.stamp > told]:
        for result in news:
            archive.add_event(Event((result.day.day + 1) * DAY, "ppp", describe(result)))
        write_state(connection, cursor, max(result.day.stamp for result in news))
    changes = {
        MOVED: (review.alarm and _evidence(review.alarm), "it is back in place, or its new position was accepted"),
        UNCHECKED: ({"reason": overdue} if overdue else None, "the daily check works again"),
    }
    standing = archive.standing("ppp")
    for name, (evidence, all_clear) in changes.items():
        if bool(evidence) != (name in standing):
            time_ns = max(
                [now_ns, *(record.time_ns + 1 for origin, record in archive.last_changes() if origin == "ppp")]
            )
            record = AlarmRecord(time_ns, name, "raised" if evidence else "cleared", evidence or {"reason": all_clear})
            archive.add_alarm("ppp", record)
            log.warning("%s: %s %s: %s", entry.name, name, record.change, record.evidence["reason"])


def describe(result: DayResult) -> str:
    parts = [f"daily check of {day_name(result.day.day)}: {_STATES[result.state]}"]
    if result.displacement_m:
        parts.append(f"{_enu(result.displacement_m)} mm from its line")
    if position := result.day.position:
        parts.append("X {:.4f} Y {:.4f} Z {:.4f} m".format(*position.ecef_m) + f" in {position.frame}")
    return "; ".join(filter(None, [*parts, result.remark]))


def millimetres(values_m: Vector | None) -> list[float] | None:
    return [round(1e3 * m, 1) for m in values_m] if values_m else None


def _evidence(result: DayResult) -> dict[str, Any]:
    day = day_name(result.day.day)
    evidence = {"day": day, "velocity_mm_per_year": millimetres(result.velocity_m_yr)}
    if result.is_creep and result.velocity_m_yr:
        return evidence | {"reason": f"it creeps {_enu(result.velocity_m_yr)} mm a year, which is not the plate's rate"}
    return evidence | {
        "displacement_mm": millimetres(result.displacement_m),
        "sigma_mm": millimetres(result.sigma_m),
        "reason": f"precise point positioning of {day} and the day before it; every monitor's figures include this",
    }


def _enu(values_m: Vector) -> str:
    return " ".join(f"{axis} {1e3 * m:+.1f}" for axis, m in zip("ENU", values_m, strict=True))
