"""The trend of a displacement: its means and velocities, and what could be hidden."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from edge._native import lib
from edge.alarm.rules import TICKS_PER_MM, Component, Rules, Ticks
from edge.gnss.coordinates import Floats, Vector
from edge.gnss.time import DAY, MILLISECOND, MINUTE, format_utc

# Displacement, its means and its velocity, each with a standard deviation that allows for correlation in time.

MEAN_HOURS = (1, 12, 24)
VELOCITY_HOURS = (1, 6, 24, 168)
LEAST_SPAN = 2 / 3  # of a window, from its first solution to its last
_LASTING = 0.5  # of a solution's variance is taken to be the error of the zero, which no mean reduces
_AXES = np.eye(3)
AGREEING_SIGMAS = 3.0


class Estimate(NamedTuple):
    """A value and its standard deviation."""

    value: float
    sigma: float


Axes = tuple[Iterable[float], Iterable[float]]  # east, north and up; and their variances
Components = dict[Component, Estimate]  # `along` is there only if the rules give an azimuth


class Forecast(NamedTuple):
    """The expected time of failure, and its range."""

    failure_ns: int
    earliest_ns: int  # the range is two sigmas, if the slope keeps to the model
    latest_ns: int
    window_s: int  # of the displacement that was fitted
    advisory: bool = True


class Trend(NamedTuple):
    """How a station has moved lately.

    What cannot be known is None: a window that is not yet two thirds full, or a solution that is not `ok`.
    """

    time_ns: int | None
    displacement_mm: Components | None
    means_mm: dict[int, Components | None]  # by MEAN_HOURS
    velocities_mm_per_day: dict[int, Components | None]  # by VELOCITY_HOURS
    forecast: Forecast | None
    hidden: Hidden | None = None
    datum_is_provisional: bool = False
    thresholds: tuple[Estimate | None, ...] = ()  # the present value against each of `Rules.thresholds`
    unexplained_mm: Components | None = None  # what `movement` judges, if not the displacement: see edge.alarm.arming
    latest_mm_per_day: Components | None = None

    def as_dict(self) -> dict[str, Any]:
        """Plain JSON values under the same names. Windows are keyed as "24h", and an Estimate is [value, sigma]."""
        plain = plain_components
        further = {
            "thresholds": [each and [round(x, 3) for x in each] for each in self.thresholds],
            "unexplained_mm": plain(self.unexplained_mm),
            "latest_mm_per_day": plain(self.latest_mm_per_day),
        }
        return {
            "time_ns": self.time_ns,
            "displacement_mm": plain(self.displacement_mm),
            "means_mm": {f"{hours}h": plain(parts) for hours, parts in self.means_mm.items()},
            "velocities_mm_per_day": {f"{h}h": plain(parts) for h, parts in self.velocities_mm_per_day.items()},
            "forecast": self.forecast._asdict() if self.forecast else None,
            "hidden": self.hidden._asdict() if self.hidden else None,
            "datum_is_provisional": self.datum_is_provisional,
        } | {name: value for name, value in further.items() if value}

    @classmethod
    def from_dict(cls, fields: dict[str, Any]) -> Trend:
        def parts(plain: dict[Component, list[float]] | None) -> Components | None:
            return {name: Estimate(*pair) for name, pair in plain.items()} if plain else None

        means, velocities = (
            {int(window.removesuffix("h")): parts(plain) for window, plain in fields[name].items()}
            for name in ("means_mm", "velocities_mm_per_day")
        )
        failure, hidden = fields["forecast"], fields.get("hidden")  # the first release stored no bound
        failure, hidden = failure and Forecast(**failure), hidden and Hidden(**hidden)
        is_provisional = fields.get("datum_is_provisional", False)
        thresholds = tuple(each and Estimate(*each) for each in fields.get("thresholds", ()))
        moved, unexplained, latest = (
            parts(fields.get(name)) for name in ("displacement_mm", "unexplained_mm", "latest_mm_per_day")
        )
        return cls(
            fields["time_ns"],
            moved,
            means,
            velocities,
            failure,
            hidden,
            is_provisional,
            thresholds,
            unexplained,
            latest,
        )


def plain_components(parts: Components | None) -> dict[str, list[float]] | None:
    """As JSON has them: each a value and its sigma."""
    return {name: [round(x, 2) for x in estimate] for name, estimate in parts.items()} if parts else None


def components(axes: Axes, azimuth_deg: float | None) -> Components:
    """East, north and up with their variances, as every component that a level may name."""
    values, variances = (list(map(float, each)) for each in axes)
    east, north, up = map(Estimate, values, map(math.sqrt, variances))
    parts: Components = {"east": east, "north": north, "up": up}
    parts["horizontal"], parts["3d"] = _length(east, north), _length(east, north, up)
    if azimuth_deg is not None:
        sin, cos = math.sin(math.radians(azimuth_deg)), math.cos(math.radians(azimuth_deg))
        parts["along"] = Estimate(sin * east.value + cos * north.value, math.hypot(sin * east.sigma, cos * north.sigma))
    return parts


def _length(*axes: Estimate) -> Estimate:
    """The sigma is that along the vector; while noise sets its direction, nearer that of the noisiest axis."""
    weights = [axis.value**2 + axis.sigma**2 for axis in axes]
    variance = sum(weight * axis.sigma**2 for weight, axis in zip(weights, axes, strict=True)) / sum(weights)
    return Estimate(math.hypot(*(axis.value for axis in axes)), math.sqrt(variance))


def mean_mm(series: BinnedSeries, hours: float, datum_mm2: Iterable[float]) -> Axes | None:
    """The mean displacement over the last hours, or None if too little of them is covered."""
    if (window := _window(series, hours)) is None:
        return None
    weights = window.counts / window.counts.sum()
    values, variances = _combine(window, weights)
    return values, (1 - _LASTING) * variances + _LASTING * (weights @ window.sigma_mm) ** 2 + list(datum_mm2)


def velocity_mm_per_day(series: BinnedSeries, hours: float) -> Axes | None:
    """The velocity over the last hours, as the slope of the least-squares line; or None."""
    if (window := _window(series, hours)) is None:
        return None
    days = (np.average(window.age_s, weights=window.counts) - window.age_s) / 86_400
    return _combine(window, window.counts * days / (window.counts @ days**2))


def latest_mm_per_day(series: BinnedSeries, hours: float = VELOCITY_HOURS[0]) -> Axes | None:
    """The velocity from the mean of the last hours to the latest position; or None.

    A line's slope weighs the middle of its window most, so it goes on rising after a wall has stopped. This weighs
    the present most, so it falls from the moment that the wall does.
    """
    if (window := _window(series, hours)) is None:
        return None
    weights = -window.counts / window.counts.sum()
    weights[0] += 1
    return _combine(window, -86_400 * weights / (weights @ window.age_s))


def acceleration_mm_per_day2(series: BinnedSeries, hours: float) -> Axes | None:
    """The acceleration over the last hours, as that of the least-squares parabola; or None."""
    if (window := _window(series, hours)) is None or len(window.age_s) < 3:
        return None
    counts = window.counts
    days = (np.average(window.age_s, weights=counts) - window.age_s) / 86_400
    curve = days**2 - np.average(days**2, weights=counts) - days * (counts @ days**3) / (counts @ days**2)
    return _combine(window, 2 * counts * curve / (counts @ curve**2))


def window_displacement_mm(series: BinnedSeries, hours: float) -> Axes | None:
    """The latest position less that so many hours ago, or less the first if there is none so old; or None."""
    count = len(series.within(3600 * hours).age_s)
    if not count or len(series.age_s) < 2:
        return None
    older = min(count, len(series.age_s) - 1)
    share = np.interp(3600 * hours, series.age_s[older - 1 : older + 1], [0, 1])
    return _combine(series.rows([0, older - 1, older]), np.array([1, share - 1, -share]))


def steady_mean_mm(series: BinnedSeries, latest_mm: Floats, sigma_mm: Floats) -> Floats:
    """The mean as far back as the bins agree with the latest, so that it never straddles a movement."""
    weights = _agreeing(series, latest_mm, sigma_mm)
    mean_mm: Floats = (latest_mm + weights @ series.moved_mm) / (1 + weights.sum())
    return mean_mm


def steady_weights(series: BinnedSeries) -> Floats:
    """The weights of such a mean, with the newest bin as the latest."""
    weights = _agreeing(series, series.moved_mm[0], series.sigma_mm[0])
    return weights / float(weights.sum())


def _agreeing(series: BinnedSeries, latest_mm: Floats, sigma_mm: Floats) -> Floats:
    agree = np.linalg.norm((series.moved_mm - latest_mm) / sigma_mm, axis=1) <= AGREEING_SIGMAS
    weights: Floats = series.counts * np.cumprod(agree)
    return weights


def _window(series: BinnedSeries, hours: float) -> BinnedSeries | None:
    window = series.within(3600 * hours)
    spanned = len(window.age_s) and window.age_s[-1] - window.age_s[0] >= LEAST_SPAN * 3600 * hours
    return window if spanned else None


def _combine(window: BinnedSeries, weights: Floats) -> tuple[Floats, Floats]:
    return weights @ window.moved_mm, window.covariances_mm2(_AXES) @ weights @ weights


def with_utc(fields: dict[str, Any]) -> dict[str, Any]:
    """`Trend.as_dict` as it is shown: with each time in UTC."""

    def shown(name: str, value: Any) -> Any:
        if name.endswith("_ns"):
            return value and format_utc(value)
        return with_utc(value) if isinstance(value, dict) else value

    return {name.replace("_ns", "_utc"): shown(name, value) for name, value in fields.items()}


# The displacement of the last month in about 250 bins, which widen as they age, and the model of their errors.


BIN_MS = 120_000
_KEPT_MS = 31 * 86_400_000
_THINNING_MS = 32 * BIN_MS
_AGE_IN_WIDTHS = 16

# How a solution's variance divides. An error that never fades is left out: a velocity does not see it.
_UNCORRELATED = 0.1
_FADING = ((0.3, 900.0), (0.6, 3 * 3600.0))  # shares, and their correlation times in seconds


class BinnedSeries(NamedTuple):
    """A displacement series for fitting: a row for each bin, newest first."""

    age_s: Floats
    counts: Floats
    moved_mm: Floats  # east, north, up
    sigma_mm: Floats  # of single solutions
    joins: list[tuple[float, Floats]]  # the ages at which the series may have jumped, and the sigmas of those jumps

    def within(self, age_s: float) -> BinnedSeries:
        return self.rows(slice(np.searchsorted(self.age_s, age_s)))

    def rows(self, rows: Any) -> BinnedSeries:
        return BinnedSeries(self.age_s[rows], self.counts[rows], self.moved_mm[rows], self.sigma_mm[rows], self.joins)

    def covariances_mm2(self, directions: Floats, fading: tuple[tuple[float, float], ...] = _FADING) -> Floats:
        """The covariances between the bins, along each of some unit vectors."""
        apart_s = np.abs(self.age_s[:, None] - self.age_s)
        correlation = _UNCORRELATED * np.eye(len(apart_s))
        for share, time_s in fading:
            correlation += share * np.exp(-apart_s / time_s)
        sigma_mm = np.sqrt(directions**2 @ self.sigma_mm.T**2)
        covariances: Floats = sigma_mm[:, :, None] * sigma_mm[:, None, :] * correlation
        if self.joins:  # two bins share the jumps that came after both
            ages_s, jumps_mm = map(np.array, zip(*self.joins, strict=True))
            since_mm2 = directions**2 @ jumps_mm.T**2 @ (ages_s[:, None] < self.age_s)
            covariances += np.minimum(since_mm2[:, :, None], since_mm2[:, None, :])
        return covariances


class Step(NamedTuple):
    """A blast's step, by which all earlier bins have been moved on."""

    time_ms: int
    size: Ticks
    sigma_mm: Vector


class DisplacementHistory:
    """The last month's displacement in bins, from which means, velocities and the forecast are worked out."""

    def __init__(self) -> None:
        # The time of the last solution, the count, then the sums of time, displacement and sigma; in ms and ticks.
        self._bins: list[list[int]] = []
        self._joins: list[tuple[int, Vector]] = []
        self._open_until_ms = 0
        self.steps: list[Step] = []

    def add(self, time_ns: int, moved: Ticks, sigma: Ticks) -> bool:
        """Take one solution. True if it began a bin."""
        time_ms = time_ns // MILLISECOND
        if time_ms < self._open_until_ms:
            _, count, times, de, dn, du, se, sn, su = self._bins[-1]
            self._bins[-1] = [
                time_ms, count + 1, times + time_ms, de + moved[0], dn + moved[1], du + moved[2],
                se + sigma[0], sn + sigma[1], su + sigma[2],
            ]  # fmt: skip
            return False
        if self._bins and time_ms // _THINNING_MS != self._bins[-1][0] // _THINNING_MS:
            self._thin(time_ms)
        self._bins.append([time_ms, 1, time_ms, *moved, *sigma])
        self._open_until_ms = (time_ms // BIN_MS + 1) * BIN_MS
        return True

    def _thin(self, now_ms: int) -> None:
        kept: list[list[int]] = []
        for row in self._bins:
            if (age_ms := now_ms - row[0]) > _KEPT_MS:
                continue
            width_ms = BIN_MS << (age_ms // (2 * _AGE_IN_WIDTHS * BIN_MS)).bit_length()
            if kept and kept[-1][0] // width_ms == row[0] // width_ms:
                kept[-1] = [row[0], *(old + new for old, new in zip(kept[-1][1:], row[1:], strict=True))]
            else:
                kept.append(row)
        self._bins = kept
        self._joins = [join for join in self._joins if now_ms - join[0] <= _KEPT_MS]
        self.steps = [step for step in self.steps if now_ms - step.time_ms <= _KEPT_MS]

    def shift(self, by: Ticks, before_ms: float = math.inf) -> None:
        for row in (row for row in self._bins if row[0] <= before_ms):
            row[3:6] = [total + row[1] * length for total, length in zip(row[3:6], by, strict=True)]

    def leave_out(self, since_ns: int, step: Step) -> None:
        """Drop the bins in which a step was made, and close the series over it."""
        since_ms = since_ns // MILLISECOND
        self._bins = [row for row in self._bins if row[0] <= since_ms or row[2] >= row[1] * step.time_ms]
        self.shift(step.size, since_ms)
        self.steps = [*self.steps, step]

    def forget(self, since_ns: int) -> None:
        self._bins = [row for row in self._bins if row[0] < since_ns // MILLISECOND]
        self._open_until_ms = 0

    def join(self, time_ns: int, sigma_m: Vector) -> None:
        """Note that from this time on, the series may be offset from what went before."""
        self._joins.append((time_ns // MILLISECOND, sigma_m))
        self._open_until_ms = 0

    def series(self, now_ns: int) -> BinnedSeries:
        """The bins that were complete at that time, with the steps of blasts left out."""
        series, now_ms = self._series(now_ns), now_ns // MILLISECOND
        steps = [((now_ms - ms) / 1e3, np.array(sigma_mm)) for ms, _, sigma_mm in self.steps if ms <= now_ms]
        return series._replace(joins=series.joins + steps)

    def total(self, now_ns: int) -> BinnedSeries:
        """The same with the steps in it."""
        series, now_ms = self._series(now_ns), now_ns // MILLISECOND
        if not self.steps:
            return series
        is_before = series.age_s[:, None] > [(now_ms - step.time_ms) / 1e3 for step in self.steps]
        sizes_mm = np.array([step.size for step in self.steps]) / TICKS_PER_MM
        return series._replace(moved_mm=series.moved_mm - is_before @ sizes_mm)

    def half_widths_s(self, now_ns: int) -> Floats:
        """Of those bins: from the mean time of each to its last."""
        rows = (row for row in reversed(self._bins) if row[0] <= now_ns // MILLISECOND)
        return np.array([(row[0] - row[2] / row[1]) / 1e3 for row in rows])

    def _series(self, now_ns: int) -> BinnedSeries:
        now_ms = now_ns // MILLISECOND
        rows = np.array([row for row in reversed(self._bins) if row[0] <= now_ms], float).reshape(-1, 9)
        means = rows[:, 2:] / rows[:, 1:2]
        joins = [((now_ms - ms) / 1e3, 1e3 * np.array(sigma_m)) for ms, sigma_m in self._joins if ms <= now_ms]
        lengths_mm = means[:, 1:] / TICKS_PER_MM
        return BinnedSeries((now_ms - means[:, 0]) / 1e3, rows[:, 1], lengths_mm[:, :3], lengths_mm[:, 3:], joins)

    def state(self) -> list[Any]:
        return [self._bins, self._joins, self._open_until_ms]

    def restore(self, state: list[Any]) -> None:
        self._bins, self._joins, self._open_until_ms = state


# What could be hidden: the smallest movements that would have raised `movement` by now.


_THRESHOLDS = lib.pw_alarm_thresholds()


class Hidden(NamedTuple):
    """The minimal detectable movement: the smallest step and the slowest creep that would have raised `movement`."""

    plan_mm: float  # in the direction that is seen worst
    height_mm: float
    plan_mm_per_day: float  # kept up for the last 24 hours, or since the datum if that is younger
    height_mm_per_day: float
    is_small: bool  # enough for the wall to be called stable


def could_be_hidden(
    moved_mm: Vector,
    sigma_mm: Vector,
    watched_ns: int,
    rules: Rules,
    allowed_mm: float = 0,
    allowed_mm_per_day: float = 0,
    seen_share: float = 1,
) -> Hidden:
    """The bounds for a displacement and its sigmas, `watched_ns` after the datum.

    A day's movement may first have to undo the displacement that the day began with. What is allowed for creep and
    blasts comes on top, and only `seen_share` of a day's movement shows.
    """
    sigmas_mm = max(sigma_mm[:2]), sigma_mm[2]
    steps_mm, creeps_mm = (
        [max(factor * sigma, rules.movement_mm + 2 * sigma) for sigma in sigmas_mm]
        for factor in (_THRESHOLDS.hidden_sigmas, _THRESHOLDS.hidden_creep_sigmas)
    )
    undone_mm = (math.hypot(*moved_mm[:2]), abs(moved_mm[2])) if watched_ns > DAY else (0.0, 0.0)
    days = min(max(watched_ns, MINUTE), DAY) / DAY
    speeds = ((creep + undone) / days + allowed_mm_per_day for creep, undone in zip(creeps_mm, undone_mm, strict=True))
    lengths = *(step + allowed_mm for step in steps_mm), *(speed / seen_share for speed in speeds)
    plan_mm, height_mm, plan_speed, height_speed = (math.ceil(10 * length) / 10 for length in lengths)
    useful_mm = max(rules.stable_within_mm, 2 * rules.movement_mm)
    return Hidden(plan_mm, height_mm, plan_speed, height_speed, plan_mm <= useful_mm and height_mm <= 2 * useful_mm)


def in_words(fields: dict[str, float]) -> str:
    """A `Hidden`, given as a dictionary, as part of a sentence."""
    plan, height, plan_speed, height_speed = (math.ceil(fields[name]) for name in Hidden._fields[:4])
    return f"up to {plan} mm in plan and {height} mm in height, or a steady {plan_speed} and {height_speed} mm/day"
