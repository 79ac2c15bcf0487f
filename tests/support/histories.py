"""Made-up histories of a wall, of which some end in failure, as the binned series that the forecast is given.

They need no engine, so there can be thousands. Their errors are not those that the forecast assumes.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from edge.alarm.rules import TICKS_PER_MM
from edge.alarm.trend import BIN_MS, BinnedSeries, DisplacementHistory
from edge.gnss.coordinates import Floats
from edge.gnss.time import DAY
from tests.support.pit import DIRECTION
from tests.support.wall import START_NS

STEP_DAYS = BIN_MS / 86_400_000
_SIGMA_MM = np.array([1.0, 1.0, 2.5])  # of a good site; others have up to three times as much
_FADING = ((0.05, 1e-9), (0.2, 600 / 86_400), (0.35, 2 / 24), (0.1, 1.0))  # shares of the variance, and days
_DAILY = 0.1  # the share that repeats each day, as weather and multipath do
Random = np.random.Generator


class History(NamedTuple):
    """Times are days from the onset, which is the event that the history is about."""

    speed: Callable[[Floats], Floats]  # in mm a day
    before_days: float
    after_days: float  # of a failure: until it fails
    rising_days: float = 0.0  # for which the wall does speed up
    step_mm: float = 0.0

    def travel_mm(self) -> tuple[Floats, Floats]:
        """The times of its solutions, and how far it has gone at each."""
        days = np.arange(-self.before_days, self.after_days, STEP_DAYS)
        return days, np.cumsum(self.speed(days - STEP_DAYS / 2)) * STEP_DAYS + self.step_mm * (days > 0)


def _between(random: Random, least: float, most: float) -> float:
    return float(least * (most / least) ** random.uniform())


def steady(random: Random) -> History:
    speed = _between(random, 0.5, 200)
    return History(lambda days: np.full_like(days, speed), 3, 5)


def two_to_six(_: Random) -> History:
    return History(lambda days: np.where(days > 0, 6.0, 2.0), 7, 6)


def new_speed(random: Random) -> History:
    old, factor = _between(random, 1, 50), _between(random, 1.5, 10)
    return History(lambda days: old * np.where(days > 0, factor, 1), _between(random, 2, 10), _between(random, 1, 6))


def step(random: Random) -> History:
    return steady(random)._replace(after_days=2, step_mm=_between(random, 5, 100))


def step_and_new_speed(random: Random) -> History:
    return new_speed(random)._replace(step_mm=_between(random, 5, 100))


def gradual_new_speed(random: Random) -> History:
    old, factor, rise = _between(random, 1, 50), _between(random, 1.5, 10), _between(random, 0.25, 2)
    return History(lambda days: old * np.interp(days, [0, rise], [1, factor]), 4, 4 * rise, rise)


def surge(random: Random) -> History:
    """It begins just as a failure does, and then slows again, as a wall may after rain."""
    old, factor, rise = _between(random, 2, 50), _between(random, 3, 10), _between(random, 0.5, 3)

    def speed(days: Floats) -> Floats:
        falling = 1 + (factor - 1) * np.exp(1 - np.maximum(days, rise) / rise)
        return old * np.where(days > rise, falling, 1 / np.interp(days, [0, rise], [1, 1 / factor]))

    return History(speed, 4, 3 * rise, rise)


def endless(random: Random) -> History:
    """The speed doubles again and again in equal times, so the date of failure is always as far off."""
    old, doubling = _between(random, 2, 20), _between(random, 0.5, 2)
    return History(lambda days: old * 2 ** (np.maximum(days, 0) / doubling), 4, 6 * doubling)


def failure(random: Random, alpha: float = 2.0) -> History:
    """From a steady creep, by Voight's law: acceleration goes as speed to the power alpha."""
    lasts, scale_mm = _between(random, 0.25, 10), _between(random, 100, 2000)
    return History(lambda days: scale_mm / lasts * (1 - np.maximum(days, 0) / lasts) ** (1 / (1 - alpha)), 3, lasts)


def curved_failure(random: Random) -> History:
    """Inverse velocity is not a straight line."""
    return failure(random, random.uniform(1.5, 2.2))


def failure_after_surge(random: Random) -> History:
    first, last = surge(random), failure(random)
    return last._replace(
        speed=lambda days: np.where(days > 0, last.speed(days), first.speed(days + 2 * first.rising_days)),
        before_days=2 + 2 * first.rising_days,
    )


def _errors(random: Random, days: Floats) -> Floats:
    """In sigmas, east, north and up. Each fading part is made in the spectrum."""
    turns = np.exp(-2j * np.pi * np.fft.rfftfreq(size := 1 << len(days).bit_length()))
    keeps = [(share, np.exp(-STEP_DAYS / fading_days)) for share, fading_days in _FADING]
    power = sum(share * (1 - keep**2) / np.abs(1 - keep * turns) ** 2 for share, keep in keeps)
    fading = np.fft.irfft(np.sqrt(power) * np.fft.rfft(random.normal(size=(3, size))))[:, : len(days)].T
    return fading + np.sqrt(2 * _DAILY) * np.sin(2 * np.pi * (days[:, None] + random.uniform(size=3)))


def watch(history: History, random: Random, due_days: Floats) -> Iterator[tuple[float, BinnedSeries, int]]:
    """The day, the series and the time at the first solution after each of some days. There is an outage a day."""
    days, travel_mm = history.travel_mm()
    sigma_mm = _SIGMA_MM * _between(random, 1, 3)
    ticks = TICKS_PER_MM * (np.outer(travel_mm, DIRECTION) + sigma_mm * _errors(random, days))
    is_kept = np.ones(len(days), bool)
    for start in random.uniform(days[0], days[-1], round(days[-1] - days[0])):
        is_kept &= (days < start) | (days > start + _between(random, 1, 180) / 1440)
    bins, sigma, due = DisplacementHistory(), (TICKS_PER_MM * sigma_mm).astype(int).tolist(), list(due_days)
    for day, moved in zip(days[is_kept].tolist(), ticks[is_kept].astype(int).tolist(), strict=True):
        bins.add(now_ns := START_NS + round(day * DAY), moved, sigma)
        if due and day >= due[0]:
            due = [each for each in due if each > day]
            yield day, bins.series(now_ns), now_ns
