"""What a report is made from: a station's solutions over a period, its signals' quality and its alarms."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from datetime import tzinfo
from typing import NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from edge.alarm.datum import move_span_ns
from edge.alarm.rules import Rules
from edge.alarm.trend import LEAST_SPAN, BinnedSeries
from edge.gnss.coordinates import Floats
from edge.gnss.records import AlarmRecord, Solution, State
from edge.gnss.time import DAY, HOUR, SECOND
from edge.survey.bins import Binner, Bins, Sampling, Times
from edge.survey.outputs import AlarmSpan, alarm_spans
from edge.survey.signal_quality import SignalQuality

OWN = "box"  # the origin of a station's own alarms


class ReportData(NamedTuple):
    """All that a report is made from."""

    name: str
    source: str
    solutions: SolutionSeries
    quality: SignalQuality
    alarms: list[tuple[str, AlarmRecord]]  # each with its origin, in order, from the first ever to the period's end
    rules: Rules = Rules()
    asked_ns: tuple[int | None, int | None] = (None, None)
    late: int = 0  # solutions that the hub made for want of the box's own
    is_stored: bool = False  # by a box or a hub, which should be up to date
    zone: tzinfo | None = None

    @property
    def is_empty(self) -> bool:
        return not self.solutions.sampling.count and not self.quality.sampling.count

    @property
    def start_ns(self) -> int:
        return self.asked_ns[0] or min(
            sampling.first_ns for sampling in (self.solutions.sampling, self.quality.sampling) if sampling.count
        )

    @property
    def end_ns(self) -> int:
        samplings = self.solutions.sampling, self.quality.sampling
        ends_ns = [sampling.last_ns + max(sampling.interval_ns, 1) for sampling in samplings if sampling.count]
        return self.asked_ns[1] or max(ends_ns + [record.time_ns for _, record in self.alarms[-1:]])

    @property
    def span_ns(self) -> int:
        return self.end_ns - self.start_ns

    @property
    def records(self) -> list[tuple[str, AlarmRecord]]:
        return [(origin, record) for origin, record in self.alarms if record.time_ns >= self.start_ns]

    @property
    def resets_ns(self) -> list[int]:
        return [record.time_ns for origin, record in self.alarms if origin == OWN and record.change == "reset"]

    @property
    def moves_ns(self) -> list[tuple[int, int]]:
        """For each move of the monitor, when it left and when it had its new datum."""
        spans = (move_span_ns(record.time_ns, record.evidence) for origin, record in self.alarms if origin == OWN)
        return list(filter(None, spans))

    def moved_mm(self) -> Bins:
        """The displacement, but for that of a monitor which had left its point."""
        moved = self.solutions.moved_mm()
        for first_ns, last_ns in self.moves_ns:
            moved = moved.where((moved.last_ns <= first_ns) | (moved.first_ns >= last_ns))
        return moved

    @property
    def spans(self) -> list[AlarmSpan]:
        named = (
            record._replace(name=record.name if origin == OWN else f"{record.name} ({origin})")
            for origin, record in self.alarms
        )
        return alarm_spans(named, self.start_ns, self.end_ns)


# A station's solutions over a period, gathered as they stream by.

STATES: tuple[State, ...] = get_args(State)
_SERIES_BINS = 240


class Gap(NamedTuple):
    """A time with no `ok` solution."""

    from_ns: int
    until_ns: int


class SolutionSeries:
    """Bins a station's solutions, which must come in order of time, and counts the time in each state."""

    def __init__(self) -> None:
        self.sampling = Sampling()
        self.state_ns: Counter[str] = Counter()
        self.last_ok: Solution | None = None
        self.longest_gap: Gap | None = None  # between two `ok` solutions
        self._moved, self._states = Binner(6), Binner(len(STATES) + 1)

    def add(self, solution: Solution) -> None:
        time_ns, state = solution.time_ns, solution.state
        own_ns = self.sampling.add(time_ns)
        self.state_ns[state] += own_ns
        self._states.add(time_ns, [*(own_ns * (state == each) for each in STATES), solution.satellites])
        if state != "ok" or not solution.displacement_m or not solution.sigma_m:
            return
        self._moved.add(time_ns, [1e3 * m for m in solution.displacement_m + solution.sigma_m])
        if self.last_ok:
            longest_ns = self.longest_gap.until_ns - self.longest_gap.from_ns if self.longest_gap else 0
            if time_ns - self.last_ok.time_ns > max(longest_ns, 1.5 * self.sampling.interval_ns):
                self.longest_gap = Gap(self.last_ok.time_ns, time_ns)
        self.last_ok = solution

    def moved_mm(self) -> Bins:
        """The displacement of the `ok` solutions: east, north and up, and their sigmas."""
        return self._moved.bins()

    def states_ns(self) -> Bins:
        """The time in each of STATES, and then the satellites."""
        return self._states.bins()


def hourly(moved: Bins, resets_ns: Sequence[int]) -> Bins:
    """The hourly means, without an hour that has two datums."""
    return moved.merged(HOUR).uncut(resets_ns)


def running_means_mm(bins: Bins, hours: int, resets_ns: Sequence[int]) -> Bins:
    """The means over the hours up to the end of each bin."""
    starts, is_full = _windows(bins, hours, resets_ns)
    means_mm = _window_sums(bins.sums[:, :3], starts) / _window_sums(bins.counts[:, None].astype(float), starts)
    return _at_ends(bins, means_mm).where(is_full)


def velocities_mm_per_day(bins: Bins, hours: int, resets_ns: Sequence[int]) -> Bins:
    """The slope of the least-squares line over the hours up to the end of each bin."""
    starts, is_full = _windows(bins, hours, resets_ns)
    days, counts = (bins.middle_ns - bins.middle_ns[:1])[:, None] / DAY, bins.counts[:, None].astype(float)
    moved_mm = bins.sums[:, :3]
    n, t, tt, x, tx = (
        _window_sums(each, starts)[is_full]
        for each in (counts, counts * days, counts * days**2, moved_mm, moved_mm * days)
    )
    return _at_ends(bins.where(is_full), (tx - t * x / n) / (tt - t * t / n))


def last_series(bins: Bins, hours: int, resets_ns: Sequence[int]) -> BinnedSeries:
    """The last hours under the last datum, in the form from which the alarms take a mean or a velocity."""
    now_ns = int(bins.last_ns[-1])
    since_ns = max([now_ns - hours * HOUR, *(each for each in resets_ns if each <= now_ns)])
    last = bins.where(bins.first_ns >= since_ns).merged(hours * HOUR // _SERIES_BINS)
    ages_s, means_mm = (now_ns - last.middle_ns[::-1]) / SECOND, last.means[::-1]
    return BinnedSeries(ages_s, last.counts[::-1].astype(float), means_mm[:, :3], means_mm[:, 3:], [])


def _windows(bins: Bins, hours: int, resets_ns: Sequence[int]) -> tuple[Times, NDArray[np.bool_]]:
    """The first bin of each window, which stops short of a reset of the datum; and whether it is full enough."""
    last_reset_ns = np.r_[0, np.array(resets_ns, np.int64)][np.searchsorted(resets_ns, bins.last_ns, "right")]
    starts = np.searchsorted(bins.first_ns, np.maximum(bins.last_ns - hours * HOUR + 1, last_reset_ns))
    starts = np.minimum(starts, np.arange(len(starts)))
    return starts, bins.last_ns - bins.first_ns[starts] >= LEAST_SPAN * hours * HOUR


def _window_sums(values: Floats, starts: Times) -> Floats:
    totals = np.vstack([np.zeros(values.shape[1]), np.cumsum(values, axis=0)])
    return np.asarray(totals[1:] - totals[starts])


def _at_ends(bins: Bins, values: Floats) -> Bins:
    return Bins.of_samples(bins.last_ns, values)
