"""Displacement, its means and its velocity, each with a standard deviation that allows for correlation in time."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from edge.alarm.forecast import Forecast
from edge.alarm.history import Floats, Series
from edge.alarm.rules import Component
from edge.alarm.sensitivity import Hidden
from edge.gnss.time import format_utc

MEAN_HOURS = (1, 12, 24)
VELOCITY_HOURS = (1, 6, 24, 168)
_LEAST_SPAN = 2 / 3  # of a window, from its first solution to its last
_LASTING = 0.5  # of a solution's variance is taken to be the error of the zero, which no mean reduces
_AXES = np.eye(3)


class Estimate(NamedTuple):
    value: float
    sigma: float


Axes = tuple[Iterable[float], Iterable[float]]  # east, north and up; and their variances
Components = dict[Component, Estimate]  # `along` is there only if the rules give an azimuth


class Trend(NamedTuple):
    """What cannot be known is None: a window that is not yet two thirds full, or a solution that is not `ok`."""

    time_ns: int | None
    displacement_mm: Components | None
    means_mm: dict[int, Components | None]  # by MEAN_HOURS
    velocities_mm_per_day: dict[int, Components | None]  # by VELOCITY_HOURS
    forecast: Forecast | None
    hidden: Hidden | None = None
    datum_is_provisional: bool = False

    def as_dict(self) -> dict[str, Any]:
        """Plain JSON values under the same names. Windows are keyed as "24h", and an Estimate is [value, sigma]."""

        def plain(parts: Components | None) -> dict[str, list[float]] | None:
            return {name: [round(x, 2) for x in estimate] for name, estimate in parts.items()} if parts else None

        return {
            "time_ns": self.time_ns,
            "displacement_mm": plain(self.displacement_mm),
            "means_mm": {f"{hours}h": plain(parts) for hours, parts in self.means_mm.items()},
            "velocities_mm_per_day": {f"{h}h": plain(parts) for h, parts in self.velocities_mm_per_day.items()},
            "forecast": self.forecast._asdict() if self.forecast else None,
            "hidden": self.hidden._asdict() if self.hidden else None,
            "datum_is_provisional": self.datum_is_provisional,
        }


def components(axes: Axes, azimuth_deg: float | None) -> Components:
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


def mean_mm(series: Series, hours: float, datum_mm2: Iterable[float]) -> Axes | None:
    if (window := _window(series, hours)) is None:
        return None
    weights = window.counts / window.counts.sum()
    values, variances = _combine(window, weights)
    return values, (1 - _LASTING) * variances + _LASTING * (weights @ window.sigma_mm) ** 2 + list(datum_mm2)


def velocity_mm_per_day(series: Series, hours: float) -> Axes | None:
    """The slope of the least-squares line."""
    if (window := _window(series, hours)) is None:
        return None
    days = (np.average(window.age_s, weights=window.counts) - window.age_s) / 86_400
    return _combine(window, window.counts * days / (window.counts @ days**2))


def _window(series: Series, hours: float) -> Series | None:
    window = series.within(3600 * hours)
    spanned = len(window.age_s) and window.age_s[-1] - window.age_s[0] >= _LEAST_SPAN * 3600 * hours
    return window if spanned else None


def _combine(window: Series, weights: Floats) -> tuple[Floats, Floats]:
    return weights @ window.moved_mm, window.covariances_mm2(_AXES) @ weights @ weights


def with_utc(fields: dict[str, Any]) -> dict[str, Any]:
    """`Trend.as_dict` as it is shown: with each time in UTC."""

    def shown(name: str, value: Any) -> Any:
        if name.endswith("_ns"):
            return value and format_utc(value)
        return with_utc(value) if isinstance(value, dict) else value

    return {name.replace("_ns", "_utc"): shown(name, value) for name, value in fields.items()}
