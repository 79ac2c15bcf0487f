"""The time of failure by inverse velocity (Fukuzono 1985). It is advisory: not every slope fails this way.

If 1/v falls in a straight line to zero at the time of failure, then

    displacement = now - v * left * ln(1 + age / left)

where `left` is the time left. That is fitted to the displacement itself, since differencing would magnify the noise.
For a given `left` it is linear, so every `left` on a grid is tried against every window that ends now.
"""

import numpy as np

from edge.alarm.trend import BinnedSeries, Estimate, Forecast
from edge.gnss.coordinates import Floats
from edge.gnss.time import HOUR, SECOND

_LEFT_S = np.geomspace(60, 365 * 86_400, 660)  # in steps of 2%; the last stands for a steady velocity
_FORECAST_FADING = ((0.6, 900.0), (0.3, 3 * 3600.0))  # on a moving wall the filter forgets faster, and so do its errors
_FEWEST_BINS = 8
_STALE_S = 900.0
_ACCELERATING = 5.0**2  # the chi-square by which the curve must beat a straight line
_MOVING_SIGMAS = 3.0
_MISFIT = 4.0**2  # the chi-square that a few older bins may add
_MISFIT_BINS = 6
_ONSET_SIGMAS, _ONSET_SHARE = 4.0, 0.1  # an onset shows in the misfit only so much travel, or of the window, late


def forecast(series: BinnedSeries, now_ns: int) -> Forecast | None:
    """The time of failure by inverse velocity, or None unless the wall is speeding up beyond doubt."""
    if len(series.age_s) < _FEWEST_BINS or series.age_s[0] > _STALE_S:
        return None
    direction = _direction(series)
    if direction is None:
        return None
    along_mm = (series.moved_mm - series.moved_mm[0]) @ direction
    covariance_mm2 = series.covariances_mm2(direction[None], _FORECAST_FADING)[0]
    misfits = _misfits(series.age_s, along_mm, covariance_mm2)
    sigma_mm = float(np.sqrt(np.median(covariance_mm2.diagonal())))
    count = _since_onset(series.age_s, along_mm / sigma_mm, misfits.min(axis=0))
    if count < _FEWEST_BINS or not _speeds_up(series.age_s[:count], along_mm[:count] / sigma_mm):
        return None
    misfit = misfits[:, count - 1]
    excess = (misfit - misfit.min()) / max(1.0, misfit.min() / (count - 3))
    if excess[-1] < _ACCELERATING or not excess[0]:  # the shortest time on the grid fits a fresh step
        return None
    best, near = excess.argmin(), np.flatnonzero(excess <= 2.0**2)
    times_ns = (now_ns + round(_LEFT_S[i]) * SECOND for i in (best, max(near[0] - 1, 0), near[-1] + 1))
    failure_ns, earliest_ns, latest_ns = times_ns
    return Forecast(failure_ns, earliest_ns, latest_ns, round(series.age_s[count - 1]))


def hours_left(failure: Forecast, now_ns: int) -> Estimate:
    """The time to failure. Its sigma is that of the late side, so two sigmas more is the end of the range."""
    return Estimate((failure.failure_ns - now_ns) / HOUR, (failure.latest_ns - failure.failure_ns) / (2 * HOUR))


def _direction(series: BinnedSeries) -> Floats | None:
    """Along which the latest clear movement is best seen: in a pit, mostly level, as the height is the noisiest."""
    travels_mm = series.moved_mm[0] - series.moved_mm
    sigmas = np.linalg.norm(travels_mm / series.sigma_mm, axis=1)
    if sigmas.max() < 10:
        return None
    travel_mm: Floats = travels_mm[np.argmax(sigmas >= min(100, sigmas.max() / 2))]
    weighted: Floats = travel_mm / np.median(series.sigma_mm, axis=0) ** 2
    return weighted / float(np.linalg.norm(weighted))


def _misfits(age_s: Floats, along_mm: Floats, covariance_mm2: Floats) -> Floats:
    """Chi-square by time left and by number of bins. Whitened newest first, each window is the start of the next."""
    whiten = np.linalg.inv(np.linalg.cholesky(covariance_mm2))
    curves = (_LEFT_S[:, None] * np.log1p((age_s - age_s[0]) / (_LEFT_S[:, None] + age_s[0]))) @ whiten.T
    ones, data = whiten.sum(axis=1), whiten @ along_mm

    def product(a: Floats, b: Floats) -> Floats:
        """Of two series, each less its own mean."""
        means = np.cumsum(a * ones, axis=-1) * np.cumsum(b * ones, axis=-1) / np.cumsum(ones**2)
        sums: Floats = np.cumsum(a * b, axis=-1) - means
        return sums

    explained = product(curves, data) ** 2 / np.maximum(product(curves, curves), 1e-12)
    return product(data, data) - explained


def _since_onset(age_s: Floats, along_sigmas: Floats, misfit: Floats) -> int:
    """How many bins belong to the acceleration. It began a little after the age at which older ones stop fitting."""
    rising = np.append(misfit[_MISFIT_BINS:] - misfit[:-_MISFIT_BINS] > _MISFIT + _MISFIT_BINS, True)
    breaks = np.flatnonzero(rising & np.diff(rising, prepend=False)) + _MISFIT_BINS
    # A jerk does not end the window if the whole still fits beyond it.
    fitting = breaks[misfit[breaks - 1] <= _MISFIT + 2 * breaks]
    end = min(fitting.max(initial=breaks[0]), len(misfit) - 1)
    early = (along_sigmas < along_sigmas[end] + _ONSET_SIGMAS) | (age_s > (1 - _ONSET_SHARE) * age_s[end])
    return int(early.argmax())


def _speeds_up(age_s: Floats, along_sigmas: Floats) -> bool:
    """It moved in each third of the window, and further than in the one before. A step does not."""
    first, second, third = np.diff(np.interp(np.linspace(age_s[-1], age_s[0], 4), age_s, along_sigmas))
    return bool(_MOVING_SIGMAS < first < second < third)
