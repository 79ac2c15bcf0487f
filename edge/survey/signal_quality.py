"""The quality of one receiver's signals: cycle slips, code multipath and C/N0, gathered as its epochs stream by."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from edge.gnss.coordinates import Floats
from edge.gnss.records import LOST_LOCK, OBSERVATION, Epoch, Observations, Record, Station
from edge.gnss.signals import LIGHT_M_S, SYSTEM_SIZE, System, system_of
from edge.gnss.time import HOUR, MINUTE, SECOND, to_utc
from edge.survey.bins import Sampling
from edge.survey.look_angles import LookAngles, look_angles_deg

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
    """Cuts one satellite's phase into unbroken arcs, and measures each."""

    def __init__(self, satellite: int) -> None:
        self.satellite = satellite
        self.signals: list[Signal | None] = [None, None]
        self._last_ns = 0  # with the first frequency
        self._last_pair = np.full(3, np.nan)  # at that time: L1 - L2, MP1 and MP2
        self._arc: list[Looks] = []

    def add(
        self, rows: Observations, epoch_of: NDArray[np.int64], looks: Looks, look_angles: LookAngles, interval_ns: int
    ) -> Looks:
        """Takes its rows of some epochs, and a blank look for each epoch. Gives the looks of the arcs that ended."""
        (code_m, phase_m, cn0_dbhz, lost), ratio = self._frequencies(rows, epoch_of, len(looks), look_angles)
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
        self, rows: Observations, epoch_of: NDArray[np.int64], epochs: int, look_angles: LookAngles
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
            carriers_hz[which] = look_angles.frequencies_hz(chosen[-1:])[0]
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


# All satellites, by system, hour and direction.

SECTOR_DEG, RING_DEG = 10, 5
_BATCH = 1024
_LOOK_NS = 30 * SECOND  # in which a satellite moves by a quarter of a degree


class CellSums:
    """For each of QUANTITIES, a count and a sum, in an array of cells."""

    def __init__(self, *shape: int) -> None:
        self.counts, self.sums = np.zeros((2, *shape, len(QUANTITIES)))

    def add(self, cells: NDArray[np.int64], values: Floats) -> None:
        """Add values to their cells. `cells` count through the array row by row. What is NaN was not measured."""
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


class SignalQuality:
    """Sums a recording's slips, multipath and C/N0.

    The sums over the sky have all that was tracked. The others leave out what is known to be under the mask.
    """

    def __init__(self, mask_deg: float, look_angles: LookAngles | None = None) -> None:
        self.mask_deg, self.look_angles, self.station, self.sampling = (
            mask_deg,
            look_angles or LookAngles(),
            Station(),
            Sampling(),
        )
        self.sky = CellSums(360 // SECTOR_DEG, 90 // RING_DEG)
        self.systems: dict[System, CellSums] = defaultdict(lambda: CellSums(1))
        self.hours: dict[int, CellSums] = defaultdict(lambda: CellSums(1))  # by UTC hours since 1980
        self.tracks: dict[int, Track] = {}
        self._epochs: list[Epoch] = []
        self._looks: list[tuple[int, list[int], Floats]] = []  # the first epoch of each, satellites and directions
        self._look_due_ns = 0

    def measure(self, records: Iterable[Record]) -> Iterator[Record]:
        """The same records, which it takes in as they pass."""
        for record in records:
            self.look_angles.add(record)
            if isinstance(record, Station):
                self.station = record
            elif isinstance(record, Epoch) and record.time_ns > self.sampling.last_ns:
                self._add(record)
            yield record
        self._take_batch()
        for track in self.tracks.values():
            self._count(track, track.finish())

    def overall(self, quantity: str) -> float:
        """One quantity's figure for all systems together."""
        whole = CellSums(1)
        for sums in self.systems.values():
            whole.counts += sums.counts
            whole.sums += sums.sums
        return float(whole.figure(quantity)[0])

    def _add(self, epoch: Epoch) -> None:
        self.sampling.add(epoch.time_ns)
        if epoch.time_ns >= self._look_due_ns or not self._epochs:
            self._look_due_ns = (epoch.time_ns // _LOOK_NS + 1) * _LOOK_NS
            satellites = sorted({*self.tracks, *epoch.observations["satellite"].tolist()})
            self._looks.append((len(self._epochs), satellites, self.look_angles.directions(satellites, epoch.time_ns)))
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
                    track,
                    track.add(rows[own], epoch_of[own], looks(satellite), self.look_angles, self.sampling.interval_ns),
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
        hours = (used["time_ns"] + to_utc(self.sampling.last_ns) - self.sampling.last_ns) // HOUR
        for hour, start, count in zip(*np.unique(hours, return_index=True, return_counts=True), strict=True):
            self.hours[int(hour)].add(np.zeros(count, int), used["values"][start : start + count])
