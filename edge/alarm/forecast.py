"""The time of failure by inverse velocity (Fukuzono 1985). It is advisory: not every slope fails this way.

If 1/v falls in a straight line to zero at the time of failure, then

    displacement = now - v * left * ln(1 + age / left)

where `left` is the time left. That is fitted to the displacement itself, since differencing would magnify the noise.
For a given `left` it is linear, so every `left` on a grid is tried against every window that ends now.

Almost any bend fits that curve for a while, so it must also beat the courses that end in no failure.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from edge.alarm.trend import BinnedSeries, Estimate, Forecast
from edge.gnss.coordinates import Floats
from edge.gnss.time import HOUR, SECOND

_LEFT_S = np.geomspace(60, 365 * 86_400, 660)  # in steps of 2%; the last stands for a steady velocity
_FORECAST_FADING = ((0.8, 900.0), (0.1, 3 * 3600.0))  # on a moving wall the filter forgets faster, and so do its errors
_DISTRUST = np.array([1, 1, 2])  # of the sigmas: an error in height lasts for hours, and so bends the curve
_FEWEST_BINS = 8
_STALE_S = 900.0
_MOVING_SIGMAS = 3.0
_MISFIT = 4.0**2  # the chi-square that a few older bins may add
_MISFIT_BINS = 6

# Differences of chi-square.
_RANGE = 2.0**2
_ACCELERATING = 5.0**2  # by which the curve must beat one steady speed
_STILL_ACCELERATING = 2.0**2  # and two, which have two more unknowns to fit the noise with
_SLIPPING = 2.0**2  # by which a course with no date must beat those with one

# The travel in the last `age`, by age over `left`, under Voight's (1988) law that acceleration goes as speed to the
# power alpha. At 2 the forecast date holds. At 1.5 it slips by half a day each day, and the slope still fails.
# At 1 it slips by a day each day, for ever.
Law = Callable[[Floats], Floats]
_ALPHA_2: Law = np.log1p
_ALPHA_1_5: Law = lambda ages: ages / (1 + ages)  # noqa: E731
_ALPHA_1: Law = lambda ages: -np.expm1(-ages)  # noqa: E731


class _Travel(NamedTuple):
    """Bins along one direction, newest first."""

    age_s: Floats
    along_mm: Floats
    covariance_mm2: Floats
    whiten: Floats  # triangular, so each window that ends now is the start of the next

    def misfits(self, law: Law) -> Floats:
        """Chi-square by time left and by number of bins."""
        left_s = _LEFT_S[:, None] + self.age_s[0]
        return _misfits(left_s * law((self.age_s - self.age_s[0]) / left_s), self.along_mm, self.whiten)


def forecast(series: BinnedSeries, now_ns: int) -> Forecast | None:
    """The time of failure, or None unless the wall is speeding up beyond doubt and that time is drawing nearer."""
    if len(series.age_s) < _FEWEST_BINS or series.age_s[0] > _STALE_S or (travel := _travel(series)) is None:
        return None
    misfits = travel.misfits(_ALPHA_2)
    count, totals = _since_onset(travel, misfits)
    if count < _FEWEST_BINS or not _speeds_up(travel, count):
        return None
    least = misfits[:, count - 1].min()
    scale = max(1.0, least / (count - 3))  # for errors that are larger than their sigmas
    excess = (totals - totals.min()) / scale
    if not excess[0] or excess[-1] <= _RANGE:  # the shortest time on the grid fits a fresh step
        return None
    if misfits[-1, count - 1] - least < _ACCELERATING * scale:
        return None
    if _two_speeds_misfit(travel, count) - least < _STILL_ACCELERATING * scale:
        return None
    if _keeps_slipping(travel, misfits, count):
        return None
    near = np.flatnonzero(excess <= _RANGE)
    lefts_s = _best_left_s(excess), _LEFT_S[max(near[0] - 1, 0)], _LEFT_S[near[-1] + 1]
    failure_ns, earliest_ns, latest_ns = (now_ns + round(left_s) * SECOND for left_s in lefts_s)
    return Forecast(failure_ns, earliest_ns, latest_ns, round(series.age_s[count - 1]))


def hours_left(failure: Forecast, now_ns: int) -> Estimate:
    """The time to failure. Its sigma is that of the late side, so two sigmas more is the end of the range."""
    return Estimate((failure.failure_ns - now_ns) / HOUR, (failure.latest_ns - failure.failure_ns) / (2 * HOUR))


def _travel(series: BinnedSeries) -> _Travel | None:
    """Along the direction in which the latest clear movement is best seen: mostly level, as height is the noisiest."""
    travels_mm = series.moved_mm[0] - series.moved_mm
    sigmas = np.linalg.norm(travels_mm / series.sigma_mm, axis=1)
    if sigmas.max() < 10:
        return None
    travel_mm = travels_mm[np.argmax(sigmas >= min(100, sigmas.max() / 2))]
    weighted = travel_mm / (_DISTRUST * np.median(series.sigma_mm, axis=0)) ** 2
    direction = weighted / np.linalg.norm(weighted)
    covariance_mm2 = series.covariances_mm2(direction[None], _FORECAST_FADING)[0]
    return _Travel(series.age_s, -travels_mm @ direction, covariance_mm2, _whitening(covariance_mm2))


def _whitening(covariance_mm2: Floats) -> Floats:
    return np.linalg.inv(np.linalg.cholesky(covariance_mm2))


def _misfits(curves: Floats, along_mm: Floats, whiten: Floats) -> Floats:
    """The chi-square of each curve, with its best offset and size, over the first bin, the first two, and so on."""
    curves, ones, data = curves @ whiten.T, whiten.sum(axis=1), whiten @ along_mm
    weights, curve_sums, data_sums = (np.cumsum(each * ones, axis=-1) for each in (ones, curves, data))
    shared = np.cumsum(curves * data, axis=-1) - curve_sums * (data_sums / weights)
    spread = np.cumsum(curves**2, axis=-1) - curve_sums**2 / weights
    misfits: Floats = np.cumsum(data**2) - data_sums**2 / weights - shared**2 / np.maximum(spread, 1e-12)
    return misfits


def _since_onset(travel: _Travel, misfits: Floats) -> tuple[int, Floats]:
    """How many bins belong to the acceleration, and the chi-square by time left with the onset left open.

    An onset shows in the misfit only some way beyond it. So that stretch is shared out between the curve and a
    steady speed before it, with one bin between them, which may hold some of each.
    """
    end = _end_of_fit(misfits.min(axis=0))
    if end < _FEWEST_BINS:
        return end, misfits[:, end - 1]
    back = slice(end - 1, None, -1)  # oldest first
    age_s, along_mm = travel.age_s[back], travel.along_mm[back]
    before = _misfits(age_s - age_s[0], along_mm - along_mm[0], _whitening(travel.covariance_mm2[back, back]))
    totals = (misfits[:, :end] + np.append(before[-3::-1], [0, 0]))[:, _FEWEST_BINS - 1 :]
    return _FEWEST_BINS + int(totals.min(axis=0).argmin()), totals.min(axis=1)


def _end_of_fit(misfit: Floats) -> int:
    """The number of bins at which older ones have stopped fitting."""
    rising = np.append(misfit[_MISFIT_BINS:] - misfit[:-_MISFIT_BINS] > _MISFIT + _MISFIT_BINS, True)
    breaks = np.flatnonzero(rising & np.diff(rising, prepend=False)) + _MISFIT_BINS
    # A jerk does not end the window if the whole still fits beyond it.
    fitting = breaks[misfit[breaks - 1] <= _MISFIT + 2 * breaks]
    return int(min(fitting.max(initial=breaks[0]) + 1, len(misfit)))


def _speeds_up(travel: _Travel, count: int) -> bool:
    """It moved in each third of the window, and further than in the one before. A step does not."""
    age_s, sigma_mm = travel.age_s[:count], np.sqrt(np.median(travel.covariance_mm2.diagonal()))
    first, second, third = np.diff(np.interp(np.linspace(age_s[-1], age_s[0], 4), age_s, travel.along_mm[:count]))
    return bool(_MOVING_SIGMAS * sigma_mm < first < second < third)


def _two_speeds_misfit(travel: _Travel, count: int) -> float:
    """The least chi-square of one steady speed and then another, with a step at the change, whenever that was."""
    age_s, whiten = travel.age_s[:count], travel.whiten[:count, :count]
    line = np.linalg.qr(whiten @ np.column_stack([np.ones(count), age_s]))[0]
    off_line = whiten - line @ (line.T @ whiten)
    before_s = np.maximum(age_s[:, None] - age_s[:-1], 0)
    data, turns, steps = off_line @ travel.along_mm[:count], off_line @ before_s, off_line @ (before_s > 0)
    steps /= np.linalg.norm(steps, axis=0)
    turns -= steps * (steps * turns).sum(axis=0)
    explained = (data @ steps) ** 2 + (data @ turns) ** 2 / np.maximum((turns**2).sum(axis=0), 1e-6)
    return float(data @ data - explained.max())


def _keeps_slipping(travel: _Travel, misfits: Floats, count: int) -> bool:
    """Whether the date has been moving away about as fast as time passed. It is read from the series, and not from
    earlier forecasts, so that it is the same after a restart, and however often a forecast is asked for."""
    endless = travel.misfits(_ALPHA_1)
    count = max(count, _since_onset(travel, endless)[0])  # a short window would fit any law by chance
    least, dated = endless[:, count - 1].min(), (misfits, travel.misfits(_ALPHA_1_5))
    return bool(min(each[:, count - 1].min() for each in dated) - least > _SLIPPING * max(1.0, least / count))


def _best_left_s(excess: Floats) -> float:
    """Between the points of the grid, by a parabola through the best three."""
    best = int(excess.argmin())
    sooner, _, later = excess[best - 1 : best + 2]
    steps = (sooner - later) / (2 * (sooner + later))
    return float(_LEFT_S[best] * (_LEFT_S[1] / _LEFT_S[0]) ** steps)
