"""What `movement` is measured from, once known creep, blasts or an operator explain a part of the displacement.

The wall has moved if it is further from some place where it was than the expected speed could have taken it since. The
places are the origin, and the means of the history over ages that double from half an hour. So a step shows against the
last hour however long the wall has crept, a speed that is too high shows against days, and no allowance is saved up.
"""

import json
import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from edge.alarm.rules import TICKS_PER_MM, Ticks
from edge.alarm.trend import DisplacementHistory, Step
from edge.formats.shapes import read_json, shaped
from edge.gnss.coordinates import Floats, Vector, vector
from edge.gnss.time import DAY, MILLISECOND, MINUTE, SECOND

_AGES_S = 1800.0 * 2.0 ** np.arange(12)  # the ends of the means, up to six weeks
_SETTLED_S = 600.0
_RENEWAL_NS = 10 * MINUTE
_NONE = (0.0, 0.0, 0.0)


class Origin(NamedTuple):
    """Where `movement` was armed, moved on by the steps of blasts. Lengths are in ticks."""

    since_ns: int
    changed_ns: int
    at: Vector = _NONE  # as a displacement
    variances: Vector = _NONE  # of the solutions that placed it
    step_sigmas: Vector = _NONE  # the sum over those steps
    step_variances: Vector = _NONE


class Place(NamedTuple):
    """Where the wall was at some time, moved on by the steps since. Lengths are in ticks."""

    time_ns: int
    at: Vector
    variances: Vector
    step_variances: Vector


def with_origin(site: str | None, origin: Origin | None) -> str | None:
    """The text of the site's record with the origin in it, as both must outlive the checkpoint and the card."""
    return json.dumps(read_json(site or "{}") | {"origin": origin._asdict()}) if origin else site


def read_origin(site: str | None) -> Origin | None:
    """One that cannot be read costs an alarm, never a movement."""
    try:
        origin: Origin = shaped(read_json(site or "{}")["origin"], Origin)
    except (ValueError, KeyError, TypeError):
        return None
    return origin if min(*origin.variances, *origin.step_variances) >= 0 else None


def _of_steps(sigmas: Floats, variances: Floats) -> Vector:
    """The variances of a sum of steps. The engine trails one that is within its noise, so errors lean one way."""
    return vector(np.maximum(variances, (sigmas / 2) ** 2))


class Arming:
    def __init__(self, history: DisplacementHistory) -> None:
        self.origin: Origin | None = None  # None is the datum
        self.places: list[Place] = []  # the younger first
        self.renewed_ns = 0
        self._history = history

    def arm(self, origin: Origin | None) -> None:
        self.origin, self.places, self.renewed_ns = origin, [], 0

    def add_step(self, time_ns: int, zero_ns: int, step: Step) -> None:
        """Move the origin on. `zero_ns` is when displacement started from zero."""
        old, sigmas = self.origin or Origin(zero_ns, 0), np.array(step.sigma_mm) * TICKS_PER_MM
        at, summed, squared = np.add(old.at, step.size), old.step_sigmas + sigmas, old.step_variances + sigmas**2
        self.arm(Origin(old.since_ns, time_ns, vector(at), old.variances, vector(summed), vector(squared)))

    def is_due(self, time_ns: int) -> bool:
        return time_ns // _RENEWAL_NS != self.renewed_ns // _RENEWAL_NS

    def renew(self, time_ns: int, zero_ns: int) -> None:
        origin, history = self.origin or Origin(zero_ns, 0), self._history
        series = history.series(time_ns).within((time_ns - origin.since_ns) / SECOND)
        step_ages_s = np.array([(time_ns - step.time_ms * MILLISECOND) / SECOND for step in history.steps])
        step_sigmas = np.array([step.sigma_mm for step in history.steps]).reshape(-1, 3) * TICKS_PER_MM
        spans_s = list(pairwise(_AGES_S))
        if len(step_ages_s) and (age_s := step_ages_s.min()) < _AGES_S[1]:  # the wall as the last blast left it
            spans_s.insert(0, (age_s - _SETTLED_S, age_s + 1))
        ends = np.searchsorted(series.age_s, spans_s)
        self.places, self.renewed_ns = [], time_ns
        for rows in (slice(start, end) for start, end in ends if end > start):
            weights = series.counts[rows] / np.sum(series.sigma_mm[rows] ** 2, axis=1)
            weights /= weights.sum()
            at, sigmas = (
                TICKS_PER_MM * weights @ lengths_mm[rows] for lengths_mm in (series.moved_mm, series.sigma_mm)
            )
            shares = (weights @ (series.age_s[rows, None] > step_ages_s))[:, None] * step_sigmas
            of_steps = _of_steps(shares.sum(axis=0), np.sum(shares**2, axis=0))
            place_ns = time_ns - round(weights @ series.age_s[rows]) * SECOND
            self.places.append(Place(place_ns, vector(at), vector(sigmas**2), of_steps))
        of_steps = _of_steps(np.array(origin.step_sigmas), np.array(origin.step_variances))
        self.places.append(Place(origin.since_ns, origin.at, origin.variances, of_steps))

    def unexplained(self, time_ns: int, moved: Ticks, variances: Vector, mm_per_day: float) -> tuple[Ticks, Vector]:
        """The clearest movement from any place, less what that speed explains up to that time; and its variances."""
        most, found = -1.0, (_NONE, variances)
        for place in self.places:
            lengths = moved[0] - place.at[0], moved[1] - place.at[1], moved[2] - place.at[2]
            summed = self.variances(place, variances)
            if (chi_square := _chi_square(lengths, summed)) <= most:
                continue
            if reach := mm_per_day * TICKS_PER_MM * max(time_ns - place.time_ns, 0) / DAY:
                lengths = _beyond(lengths, summed, reach)
                chi_square = _chi_square(lengths, summed)
            if chi_square > most:
                most, found = chi_square, (lengths, summed)
        east, north, up = map(round, found[0])
        return (east, north, up), found[1]

    @staticmethod
    def variances(place: Place, of_solution: Vector) -> Vector:
        """A solution's sigma is that of a displacement from one moment, so it covers a place that was seen as well."""
        own, steps = place.variances, place.step_variances
        east, north, up = of_solution
        return max(east, own[0]) + steps[0], max(north, own[1]) + steps[1], max(up, own[2]) + steps[2]


def _chi_square(lengths: Vector, variances: Vector) -> float:
    return lengths[0] ** 2 / variances[0] + lengths[1] ** 2 / variances[1] + lengths[2] ** 2 / variances[2]


def _beyond(lengths: Vector, variances: Vector, reach: float) -> Vector:
    """What is left from the likeliest point within reach, which is lengths / (1 + factor * variances).

    The factor is found by Newton's method on the inverse of that point's distance (More and Sorensen 1983).
    """
    if math.hypot(*lengths) <= reach:
        return _NONE
    factor, point = 0.0, list(lengths)
    for _ in range(8):
        if (distance := math.hypot(*point)) < reach + 1:
            break
        slope = sum(x * x * variance / (1 + factor * variance) for x, variance in zip(point, variances, strict=True))
        factor += (distance - reach) / reach * distance**2 / slope
        point = [length / (1 + factor * variance) for length, variance in zip(lengths, variances, strict=True)]
    return lengths[0] - point[0], lengths[1] - point[1], lengths[2] - point[2]
