"""A long series in little memory. Each bin keeps its extremes, so thinning never hides a peak."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge.alarm.trend import BIN_MS
from edge.gnss.time import MILLISECOND, to_utc
from edge.survey.look_angles import Floats

Times = NDArray[np.int64]

_BATCH = 4096
_DRAWN_BINS = 1000  # about one for each dot across a page


class Bins(NamedTuple):
    """A row for each bin that holds a sample, in order of time; a column for each quantity."""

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
        """In bins that start on multiples of that width in UTC."""
        if not len(self.counts):
            return self
        lead_ns = int(self.first_ns[0]) - to_utc(int(self.first_ns[0]))
        starts = np.flatnonzero(np.diff((self.first_ns - lead_ns) // width_ns, prepend=-1))
        ways = (np.minimum, np.maximum, np.add, np.add, np.minimum, np.maximum)
        return Bins._make(way.reduceat(part, starts) for way, part in zip(ways, self, strict=True))

    def thinned(self, span_ns: int) -> "Bins":
        return self.merged(max(1, span_ns // _DRAWN_BINS))

    def broken(self, gap_ns: float, *columns: Floats) -> tuple[Times, list[Floats]]:
        """Times and columns to draw, with a NaN in each gap so that no line crosses it."""
        after = np.flatnonzero(self.first_ns[1:] - self.last_ns[:-1] > gap_ns) + 1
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
