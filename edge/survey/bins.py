"""A long series in little memory. Each bin keeps its extremes, so thinning never hides a peak."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge.alarm.trend import BIN_MS
from edge.gnss.coordinates import Floats
from edge.gnss.time import MILLISECOND, to_utc

Times = NDArray[np.int64]

_BATCH = 4096
_RECENT_STEPS = 5
_DRAWN_BINS = 1000  # about one for each dot across a page


class Bins(NamedTuple):
    """A binned series: a row for each bin that holds a sample, in order of time; a column for each quantity."""

    first_ns: Times
    last_ns: Times
    counts: Times
    sums: Floats
    least: Floats
    most: Floats

    @classmethod
    def of_samples(cls, times_ns: Times, values: Floats) -> "Bins":
        return cls(times_ns, times_ns, np.ones(len(times_ns), np.int64), values, values, values)

    @property
    def middle_ns(self) -> Times:
        return self.first_ns + (self.last_ns - self.first_ns) // 2

    @property
    def means(self) -> Floats:
        return self.sums / self.counts[:, None]

    def where(self, wanted: NDArray[np.bool_]) -> "Bins":
        return Bins._make(part[wanted] for part in self)

    def merged(self, width_ns: int) -> "Bins":
        """The series in bins that start on multiples of that width in UTC."""
        if not len(self.counts):
            return self
        lead_ns = int(self.first_ns[0]) - to_utc(int(self.first_ns[0]))
        starts = np.flatnonzero(np.diff((self.first_ns - lead_ns) // width_ns, prepend=-1))
        ways = (np.minimum, np.maximum, np.add, np.add, np.minimum, np.maximum)
        return Bins._make(way.reduceat(part, starts) for way, part in zip(ways, self, strict=True))

    def thinned(self, span_ns: int, cuts_ns: Sequence[int] = ()) -> "Bins":
        return self.merged(max(1, span_ns // _DRAWN_BINS)).uncut(cuts_ns)

    def uncut(self, cuts_ns: Sequence[int]) -> "Bins":
        """Without the bins that span any of those times."""
        firsts, lasts = (np.searchsorted(cuts_ns, times_ns, "right") for times_ns in (self.first_ns, self.last_ns))
        return self.where(firsts == lasts)

    def broken(self, gap_ns: float, *columns: Floats, cuts_ns: Sequence[int] = ()) -> tuple[Times, list[Floats]]:
        """Times and columns to draw, with a NaN in each gap and at each cut, so that no line crosses it."""
        is_cut = np.diff(np.searchsorted(cuts_ns, self.last_ns, "right")) > 0
        after = np.flatnonzero((self.first_ns[1:] - self.last_ns[:-1] > gap_ns) | is_cut) + 1
        times_ns = np.insert(self.middle_ns, after, self.first_ns[after])
        return times_ns, [np.insert(column, after, np.nan) for column in columns]


class Binner:
    """Keeps a short series whole, and a long one in bins of two minutes, as the alarms do."""

    def __init__(self, quantities: int) -> None:
        self._quantities = quantities
        self._times_ns: list[int] = []
        self._values: list[Sequence[float]] = []
        self._done: list[Bins] = []

    def add(self, time_ns: int, values: Sequence[float]) -> None:
        self._times_ns.append(time_ns)
        self._values.append(values)
        if len(self._times_ns) == _BATCH:
            self._done.append(self._batch().merged(BIN_MS * MILLISECOND))
            self._times_ns, self._values = [], []

    def bins(self) -> Bins:
        if not self._done:
            return self._batch()
        return Bins._make(map(np.concatenate, zip(*self._done, self._batch(), strict=True))).merged(
            BIN_MS * MILLISECOND
        )

    def _batch(self) -> Bins:
        values = np.array(self._values, float).reshape(-1, self._quantities)
        return Bins.of_samples(np.array(self._times_ns, np.int64), values)


class Sampling:
    """The interval of a series of epochs, and the time that they cover.

    Tells a gap from a change of rate: a step is the interval only if recent steps were as long.
    """

    def __init__(self) -> None:
        self.first_ns = self.last_ns = self.interval_ns = self.count = self.covered_ns = 0
        self._steps_ns: deque[int] = deque(maxlen=_RECENT_STEPS)

    def add(self, time_ns: int) -> int:
        """The time that this epoch stands for: that since the one before, but for any gap."""
        step_ns, self.last_ns, self.first_ns = time_ns - self.last_ns, time_ns, self.first_ns or time_ns
        self.count += 1
        if self.count > 1:
            self._steps_ns.append(step_ns)
            self.interval_ns = min(self._steps_ns)
        if self.count < 3:  # one step cannot be told from a gap
            return 0
        own_ns = step_ns if step_ns < 1.5 * self.interval_ns else self.interval_ns
        own_ns += 2 * self.interval_ns if self.count == 3 else 0
        self.covered_ns += own_ns
        return own_ns
