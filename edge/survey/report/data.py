"""Gathering what a report is made from: a station's solutions, and the quality of its signals."""

from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from edge.alarm.rules import Rules
from edge.alarm.trend import BinnedSeries
from edge.gnss.records import LOST_LOCK, OBSERVATION, AlarmRecord, Epoch, Observations, Record, Solution, State, Station
from edge.gnss.signals import LIGHT_M_S, SYSTEM_SIZE, System, system_of
from edge.gnss.time import DAY, HOUR, MINUTE, SECOND, to_utc
from edge.survey.bins import Binner, Bins, Times
from edge.survey.look_angles import Floats, LookAngles, look_angles_deg
from edge.survey.outputs import AlarmSpan, alarm_spans

# A station's solutions over a period, gathered as they stream by.

STATES: tuple[State, ...] = get_args(State)
_RECENT_STEPS = 5
_LEAST_SPAN = 2 / 3  # of a window, as the alarms ask
_SERIES_BINS = 240


class Gap(NamedTuple):
    from_ns: int
    until_ns: int


class Pace:
    """Tells a gap from a change of rate: a step is the interval only if recent steps were as long."""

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


class SolutionSeries:
    """Solutions must come in order of time."""

    def __init__(self) -> None:
        self.pace = Pace()
        self.state_ns: Counter[str] = Counter()
        self.last_ok: Solution | None = None
        self.longest_gap: Gap | None = None  # between two `ok` solutions
        self._moved, self._states = Binner(6), Binner(len(STATES) + 1)

    def add(self, solution: Solution) -> None:
        time_ns, state = solution.time_ns, solution.state
        own_ns = self.pace.add(time_ns)
        self.state_ns[state] += own_ns
        self._states.add(time_ns, [*(own_ns * (state == each) for each in STATES), solution.satellites])
        if state != "ok" or not solution.displacement_m or not solution.sigma_m:
            return
        self._moved.add(time_ns, [1e3 * m for m in solution.displacement_m + solution.sigma_m])
        if self.last_ok:
            longest_ns = self.longest_gap.until_ns - self.longest_gap.from_ns if self.longest_gap else 0
            if time_ns - self.last_ok.time_ns > max(longest_ns, 1.5 * self.pace.interval_ns):
                self.longest_gap = Gap(self.last_ok.time_ns, time_ns)
        self.last_ok = solution

    def moved_mm(self) -> Bins:
        """Of the `ok` solutions: east, north and up, and their sigmas."""
        return self._moved.bins()

    def states_ns(self) -> Bins:
        """The time in each of STATES, and then the satellites."""
        return self._states.bins()


def hourly(moved: Bins, resets_ns: Sequence[int]) -> Bins:
    """Without an hour that has two datums."""
    hours = moved.merged(HOUR)
    datums = [np.searchsorted(resets_ns, times_ns, "right") for times_ns in (hours.first_ns, hours.last_ns)]
    return hours.where(datums[0] == datums[1])


def running_means_mm(bins: Bins, hours: int, resets_ns: Sequence[int]) -> Bins:
    """Over the hours up to the end of each bin."""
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
    return starts, bins.last_ns - bins.first_ns[starts] >= _LEAST_SPAN * hours * HOUR


def _window_sums(values: Floats, starts: Times) -> Floats:
    totals = np.vstack([np.zeros(values.shape[1]), np.cumsum(values, axis=0)])
    return np.asarray(totals[1:] - totals[starts])


def _at_ends(bins: Bins, values: Floats) -> Bins:
    return Bins.of_samples(bins.last_ns, values)


# One satellite's slips and code multipath, from its two frequencies.
#
# With phases in metres and a the square of the ratio of the frequencies (Estey and Meertens 1999):
#
#     MP1 = P1 - L1 - 2 (L1 - L2) / (a - 1)        MP2 = P2 - L2 - 2 a (L1 - L2) / (a - 1)
#
# Range, clocks and both atmospheres cancel. The ambiguities are left, so each unbroken arc loses its mean.

QUANTITIES = ("slips", "cn0_first", "cn0_second", "mp1", "mp2")  # the last two as squares, in square metres
LOOK = np.dtype([("time_ns", "i8"), ("azimuth_deg", "f4"), ("elevation_deg", "f4"), ("values", "f8", len(QUANTITIES))])
BANDS = {  # those that may be the first and the second frequency, the best first
    System.GPS: ((1,), (2, 5)),
    System.GLONASS: ((1,), (2, 3)),
    System.GALILEO: ((1,), (5, 7, 8, 6)),
    System.BEIDOU: ((2, 1), (6, 7, 5)),
    System.QZSS: ((1,), (2, 5)),
}
SLIP_M, IONOSPHERE_M_S = 0.04, 0.004  # L1 - L2 may change by so much, and so much more each second, without a slip
_CODE_JUMP_M = 30.0  # a clock that steps in the code alone ends an arc, and is no slip
_SHORTEST_ARC_NS = 5 * MINUTE  # the mean of a shorter one takes most of its multipath with it
_MOST_LOOKS = 30_000  # in an arc, or a satellite that never sets would fill the memory

Looks = NDArray[np.void]
Signal = tuple[int, int]  # band and tracking mode


class Track:
    def __init__(self, satellite: int) -> None:
        self.satellite = satellite
        self.signals: list[Signal | None] = [None, None]
        self._last_ns = 0  # with the first frequency
        self._last_pair = np.full(3, np.nan)  # at that time: L1 - L2, MP1 and MP2
        self._arc: list[Looks] = []

    def add(
        self, rows: Observations, epoch_of: NDArray[np.int64], looks: Looks, lookout: LookAngles, interval_ns: int
    ) -> Looks:
        """Takes its rows of some epochs, and a blank look for each epoch. Gives the looks of the arcs that ended."""
        (code_m, phase_m, cn0_dbhz, lost), ratio = self._frequencies(rows, epoch_of, len(looks), lookout)
        tracked = np.flatnonzero(np.isfinite(phase_m[0]))
        if not len(tracked):
            return self.finish()
        looks, code_m, phase_m = looks[tracked], code_m[:, tracked], phase_m[:, tracked]
        free_m = phase_m[0] - phase_m[1]
        pairs = np.vstack([free_m, code_m - phase_m - np.outer([2, 2 * ratio], free_m) / (ratio - 1)]).T
        steps_ns = np.diff(looks["time_ns"], prepend=self._last_ns)
        changes_m = np.abs(np.diff(pairs, axis=0, prepend=self._last_pair[None]))
        self._last_ns, self._last_pair = int(looks["time_ns"][-1]), pairs[-1]

        is_unbroken = steps_ns <= max(MINUTE, 1.5 * interval_ns)
        slipped = (lost[0, tracked] > 0) | ((lost[1, tracked] > 0) & np.isfinite(changes_m[:, 0]))
        slipped = is_unbroken & (slipped | (changes_m[:, 0] > SLIP_M + IONOSPHERE_M_S * steps_ns / SECOND))
        looks["values"] = np.column_stack([slipped, *cn0_dbhz[:, tracked], pairs[:, 1:]])
        carries_on = is_unbroken & ~slipped & (changes_m[:, 1:].max(axis=1) < _CODE_JUMP_M)
        return self._cut(looks, np.flatnonzero(~carries_on))

    def finish(self) -> Looks:
        looks, self._arc = np.concatenate([np.zeros(0, LOOK), *self._arc]), []
        return _without_means(looks, np.zeros(1, int))

    def _cut(self, looks: Looks, starts: NDArray[np.int64]) -> Looks:
        held = sum(map(len, self._arc))
        if not len(starts):
            self._arc.append(looks)
            return self.finish() if held > _MOST_LOOKS else looks[:0]
        ended, self._arc = np.concatenate([*self._arc, looks[: starts[-1]]]), [looks[starts[-1] :]]
        return _without_means(ended, np.unique(np.r_[0, held + starts[:-1]]))

    def _frequencies(
        self, rows: Observations, epoch_of: NDArray[np.int64], epochs: int, lookout: LookAngles
    ) -> tuple[Floats, float]:
        """Code, phase, C/N0 and loss of lock, by frequency and epoch; and the square of the frequencies' ratio."""
        table, carriers_hz = np.full((4, 2, epochs), np.nan), [np.nan, np.nan]
        has_phase = np.isfinite(rows["phase_cycles"])
        keys = rows["band"].astype(int) << 8 | rows["attribute"]
        for which, bands in enumerate(BANDS[system_of(self.satellite)]):
            signal = _chosen(keys[has_phase], bands, self.signals[which])
            if signal is None:
                continue
            if signal != self.signals[which]:
                self.signals[which], self._last_pair = signal, np.full(3, np.nan)
            own = has_phase & (keys == signal[0] << 8 | signal[1])
            chosen = rows[own]
            carriers_hz[which] = lookout.frequencies_hz(chosen[-1:])[0]
            phase_m = chosen["phase_cycles"] * LIGHT_M_S / carriers_hz[which]
            table[:, which, epoch_of[own]] = chosen["code_m"], phase_m, chosen["cn0_dbhz"], chosen["flags"] & LOST_LOCK
        return table, (carriers_hz[0] / carriers_hz[1]) ** 2


def _chosen(keys: NDArray[np.int64], bands: tuple[int, ...], last: Signal | None) -> Signal | None:
    """Of the signals tracked at least half as much as any: the last one, else that on the best band."""
    counts = {divmod(int(key), 256): count for key, count in zip(*np.unique(keys, return_counts=True), strict=True)}
    counts = {signal: count for signal, count in counts.items() if signal[0] in bands}
    usable = [signal for signal, count in counts.items() if 2 * count >= max(counts.values())]
    return min(usable, key=lambda signal: (signal != last, bands.index(signal[0]), -counts[signal]), default=None)


def _without_means(looks: Looks, starts: NDArray[np.int64]) -> Looks:
    """Whole arcs, with their multipath as squares about each arc's mean."""
    if len(looks):
        lengths = np.diff(starts, append=len(looks))
        multipath_m = looks["values"][:, 3:]
        means_m = np.add.reduceat(multipath_m, starts) / lengths[:, None]
        means_m[looks["time_ns"][starts + lengths - 1] - looks["time_ns"][starts] < _SHORTEST_ARC_NS] = np.nan
        looks["values"][:, 3:] = (multipath_m - np.repeat(means_m, lengths, axis=0)) ** 2
    return looks


# The quality of one receiver's signals: slips, code multipath and C/N0, gathered as its epochs stream by.

SECTOR_DEG, RING_DEG = 10, 5
_BATCH = 1024
_LOOK_NS = 30 * SECOND  # in which a satellite moves by a quarter of a degree


class Tally:
    """For each of QUANTITIES, a count and a sum, in an array of cells."""

    def __init__(self, *shape: int) -> None:
        self.counts, self.sums = np.zeros((2, *shape, len(QUANTITIES)))

    def add(self, cells: NDArray[np.int64], values: Floats) -> None:
        """`cells` count through the array row by row. What is NaN was not measured."""
        known = np.isfinite(values)
        places = (cells[:, None] * len(QUANTITIES) + np.arange(len(QUANTITIES)))[known]
        self.counts += np.bincount(places, minlength=self.counts.size).reshape(self.counts.shape)
        self.sums += np.bincount(places, values[known], self.sums.size).reshape(self.sums.shape)

    def total(self, quantity: str) -> float:
        return float(self.sums[..., QUANTITIES.index(quantity)].sum())

    def figure(self, quantity: str, over: int | tuple[int, ...] = ()) -> Floats:
        """The mean, or the RMS of multipath, in each cell or `over` some axes of them. NaN if there is none."""
        counts, sums = (part[..., QUANTITIES.index(quantity)].sum(axis=over) for part in (self.counts, self.sums))
        means = sums / np.where(counts > 0, counts, np.nan)
        return np.asarray(np.sqrt(means) if quantity.startswith("mp") else means)


class Quality:
    """The sky's tally has all that was tracked. The others leave out what is known to be under the mask."""

    def __init__(self, mask_deg: float, lookout: LookAngles | None = None) -> None:
        self.mask_deg, self.lookout, self.station, self.pace = mask_deg, lookout or LookAngles(), Station(), Pace()
        self.sky = Tally(360 // SECTOR_DEG, 90 // RING_DEG)
        self.systems: dict[System, Tally] = defaultdict(lambda: Tally(1))
        self.hours: dict[int, Tally] = defaultdict(lambda: Tally(1))  # by UTC hours since 1980
        self.tracks: dict[int, Track] = {}
        self._epochs: list[Epoch] = []
        self._looks: list[tuple[int, list[int], Floats]] = []  # the first epoch of each, satellites and directions
        self._look_due_ns = 0

    def watch(self, records: Iterable[Record]) -> Iterator[Record]:
        """The same records, which it takes in as they pass."""
        for record in records:
            self.lookout.add(record)
            if isinstance(record, Station):
                self.station = record
            elif isinstance(record, Epoch) and record.time_ns > self.pace.last_ns:
                self._add(record)
            yield record
        self._take_batch()
        for track in self.tracks.values():
            self._count(track, track.finish())

    def overall(self, quantity: str) -> float:
        """Of all systems together."""
        whole = Tally(1)
        for tally in self.systems.values():
            whole.counts += tally.counts
            whole.sums += tally.sums
        return float(whole.figure(quantity)[0])

    def _add(self, epoch: Epoch) -> None:
        self.pace.add(epoch.time_ns)
        if epoch.time_ns >= self._look_due_ns or not self._epochs:
            self._look_due_ns = (epoch.time_ns // _LOOK_NS + 1) * _LOOK_NS
            satellites = sorted({*self.tracks, *epoch.observations["satellite"].tolist()})
            self._looks.append((len(self._epochs), satellites, self.lookout.directions(satellites, epoch.time_ns)))
        self._epochs.append(epoch)
        if len(self._epochs) == _BATCH:
            self._take_batch()

    def _take_batch(self) -> None:
        if not self._epochs:
            return
        # As bytes, since NumPy is slow to join many arrays with named fields.
        rows = np.frombuffer(b"".join(epoch.observations.tobytes() for epoch in self._epochs), OBSERVATION)
        epoch_of = np.repeat(np.arange(len(self._epochs)), [len(epoch.observations) for epoch in self._epochs])
        looks = self._epoch_looks()
        order = np.argsort(rows["satellite"], kind="stable")
        satellites, starts = np.unique(rows["satellite"][order], return_index=True)
        for satellite, own in zip(satellites.tolist(), np.split(order, starts[1:]), strict=False):
            if system_of(satellite) in BANDS:
                track = self.tracks.setdefault(satellite, Track(satellite))
                self._count(
                    track, track.add(rows[own], epoch_of[own], looks(satellite), self.lookout, self.pace.interval_ns)
                )
        for satellite in self.tracks.keys() - set(satellites.tolist()):
            self._count(self.tracks[satellite], self.tracks[satellite].finish())
        self._epochs, self._looks = [], []

    def _epoch_looks(self) -> Callable[[int], NDArray[np.void]]:
        """For any satellite, the time and its place in the sky at each epoch of the batch."""
        angles_deg = np.full((2, len(self._looks), len(System) * SYSTEM_SIZE), np.nan)
        for index, (_, satellites, directions) in enumerate(self._looks):
            angles_deg[:, index, satellites] = look_angles_deg(directions)
        look_of = np.searchsorted([look[0] for look in self._looks], np.arange(len(self._epochs)), "right") - 1
        times_ns = np.array([epoch.time_ns for epoch in self._epochs])

        def looks(satellite: int) -> NDArray[np.void]:
            found = np.zeros(len(times_ns), LOOK)
            found["time_ns"] = times_ns
            found["azimuth_deg"], found["elevation_deg"] = angles_deg[:, look_of, satellite]
            return found

        return looks

    def _count(self, track: Track, looks: NDArray[np.void]) -> None:
        if not len(looks):
            return
        placed = looks[looks["elevation_deg"] >= 0]
        rings = np.minimum(placed["elevation_deg"], 89).astype(int) // RING_DEG
        self.sky.add(placed["azimuth_deg"].astype(int) % 360 // SECTOR_DEG * (90 // RING_DEG) + rings, placed["values"])
        used = looks[~(looks["elevation_deg"] < self.mask_deg)]
        self.systems[system_of(track.satellite)].add(np.zeros(len(used), int), used["values"])
        hours = (used["time_ns"] + to_utc(self.pace.last_ns) - self.pace.last_ns) // HOUR
        for hour, start, count in zip(*np.unique(hours, return_index=True, return_counts=True), strict=True):
            self.hours[int(hour)].add(np.zeros(count, int), used["values"][start : start + count])


# All that a report is made from.

OWN = "box"  # the origin of a station's own alarms


class ReportData(NamedTuple):
    name: str
    source: str
    course: SolutionSeries
    quality: Quality
    alarms: list[tuple[str, AlarmRecord]]  # each with its origin, in order, from the first ever to the period's end
    rules: Rules = Rules()
    asked_ns: tuple[int | None, int | None] = (None, None)
    late: int = 0  # solutions that the hub made for want of the box's own
    is_stored: bool = False  # by a box or a hub, which should be up to date

    @property
    def is_empty(self) -> bool:
        return not self.course.pace.count and not self.quality.pace.count

    @property
    def start_ns(self) -> int:
        return self.asked_ns[0] or min(pace.first_ns for pace in (self.course.pace, self.quality.pace) if pace.count)

    @property
    def end_ns(self) -> int:
        paces = self.course.pace, self.quality.pace
        ends_ns = [pace.last_ns + max(pace.interval_ns, 1) for pace in paces if pace.count]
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
    def spans(self) -> list[AlarmSpan]:
        named = (
            record._replace(name=record.name if origin == OWN else f"{record.name} ({origin})")
            for origin, record in self.alarms
        )
        return alarm_spans(named, self.start_ns, self.end_ns)
