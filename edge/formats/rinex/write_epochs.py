"""Preparing epochs for a RINEX file: choosing them, fitting them to its version, and spooling them."""

import logging
import math
import pickle
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from itertools import chain, islice, pairwise, repeat
from typing import IO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge.gnss import time
from edge.gnss.records import LOST_LOCK, OBSERVATION, Epoch, Observations, carriers_hz, signal_keys
from edge.gnss.signals import LIGHT_M_S, SYSTEM_SIZE, UNKNOWN_CHANNEL, Channels, System, satellite_name

log = logging.getLogger(__name__)


# Which epochs go into a RINEX file: the time range, strictly rising tags, and decimation.

_TAG_STEP_NS = 100  # RINEX gives seconds to seven decimals
_OFF_GRID_NS = 25 * time.MILLISECOND  # a clock that is not steered puts its tags some milliseconds off
_STEPS_KEPT = 8  # enough to tell the receiver's interval from a gap


class SetupEpoch(NamedTuple):
    """An epoch, and the set-up of the station that it was measured in."""

    epoch: Epoch
    setup: int  # which of the station's set-ups it was measured with


class EpochSelection:
    """Chooses the epochs of the file, and carries losses of lock over those that are left out."""

    def __init__(
        self, start_ns: int | None, end_ns: int | None, interval_s: float | None, whole_seconds: bool = False
    ) -> None:
        self._whole_seconds = whole_seconds
        self._start_ns, self._end_ns = start_ns, end_ns
        self._interval_ns = round(interval_s * time.SECOND) if interval_s else None
        self._unreported_slips: set[int] = set()  # signal keys
        self.span_ns: tuple[int, int] | None = None  # of all that was offered
        self.in_range = self.kept = self.out_of_order = 0
        self._off_grid = self._off_second = 0
        self._untuned: set[int] = set()  # satellites whose phase could not be moved

    def chosen(self, entries: Iterable[SetupEpoch], channels: Channels) -> Iterator[SetupEpoch]:
        """`channels` are for moving GLONASS phases whose rows do not state theirs."""
        ranged = self._rising_in_range(entries)
        spacing_ns = self._interval_ns
        if self._whole_seconds:
            spacing_ns = math.lcm(spacing_ns or time.SECOND, time.SECOND)
        for entry, keep in _on_grid(ranged, spacing_ns) if spacing_ns else zip(ranged, repeat(True)):
            if keep and self._whole_seconds and _miss_ns(entry.epoch.time_ns, time.SECOND) > _OFF_GRID_NS:
                self._off_second += 1
                keep = False
            epoch = self._with_slips_carried(entry.epoch, keep)
            if keep:
                self.kept += 1
                self._off_grid += bool(spacing_ns and _miss_ns(epoch.time_ns, spacing_ns) > _OFF_GRID_NS)
                yield SetupEpoch(self._on_second(epoch, channels) if self._whole_seconds else epoch, entry.setup)

    def warn(self) -> None:
        if self.out_of_order:
            log.warning("%d epochs were left out because they repeat or go back in time", self.out_of_order)
        if self._off_grid:
            log.warning("%d epochs are not on a multiple of the interval, as the receiver measured none there; "
                        "AUSPOS ignores such epochs", self._off_grid)  # fmt: skip
        if self._off_second:
            log.warning("%d epochs were left out, as they are too far from a whole second", self._off_second)
        if names := ", ".join(map(satellite_name, sorted(self._untuned))):
            log.warning("phases of %s were left out: with no frequency channel they cannot be moved", names)

    def _on_second(self, epoch: Epoch, channels: Channels) -> Epoch:
        """As if the receiver's clock had read the whole second: tag, code and phase all change by that much."""
        second_ns = time.nearest(0, time.SECOND, epoch.time_ns)
        if not (step_s := (second_ns - epoch.time_ns) / time.SECOND):
            return epoch
        rows = epoch.observations.copy()
        unknown = np.flatnonzero(rows["channel"] == UNKNOWN_CHANNEL)
        rows["channel"][unknown] = [channels.get(each, UNKNOWN_CHANNEL) for each in rows["satellite"][unknown].tolist()]
        hertz = carriers_hz(rows)
        self._untuned.update(rows["satellite"][np.isnan(hertz) & ~np.isnan(rows["phase_cycles"])].tolist())
        rows["code_m"] += step_s * LIGHT_M_S
        rows["phase_cycles"] += step_s * hertz
        return Epoch(second_ns, rows)

    def _rising_in_range(self, entries: Iterable[SetupEpoch]) -> Iterator[SetupEpoch]:
        for epoch, setup in entries:
            tag_ns = (epoch.time_ns + _TAG_STEP_NS // 2) // _TAG_STEP_NS * _TAG_STEP_NS
            if self.span_ns and tag_ns <= self.span_ns[1]:
                self.out_of_order += 1
                continue
            self.span_ns = (self.span_ns[0] if self.span_ns else tag_ns, tag_ns)
            is_moved = self._whole_seconds and _miss_ns(tag_ns, time.SECOND) <= _OFF_GRID_NS
            at_ns = time.nearest(0, time.SECOND, tag_ns) if is_moved else tag_ns
            if (self._start_ns is None or self._start_ns <= at_ns) and (self._end_ns is None or at_ns < self._end_ns):
                self.in_range += 1
                yield SetupEpoch(Epoch(tag_ns, epoch.observations), setup)

    def _with_slips_carried(self, epoch: Epoch, keep: bool) -> Epoch:
        """A loss of lock is owed to the reader until a phase of that signal is written."""
        rows = epoch.observations
        lost = rows["flags"] & LOST_LOCK
        if np.count_nonzero(lost):
            self._unreported_slips.update(signal_keys(rows[lost != 0]).tolist())
        if not keep or not self._unreported_slips:
            return epoch
        keys = np.where(np.isfinite(rows["phase_cycles"]), signal_keys(rows), 0)
        if due := self._unreported_slips.intersection(keys.tolist()):
            self._unreported_slips -= due
            rows = rows.copy()
            rows["flags"][np.isin(keys, list(due))] |= LOST_LOCK
        return Epoch(epoch.time_ns, rows)


def _miss_ns(time_ns: int, period_ns: int) -> int:
    return abs(time_ns - time.nearest(0, period_ns, time_ns))


def _with_origins(entries: Iterator[SetupEpoch], interval_ns: int) -> Iterator[tuple[SetupEpoch, int]]:
    """Each epoch with the origin of its grid: 0, unless the receiver's own steps never meet that grid."""
    first = list(islice(entries, _STEPS_KEPT))
    steps = deque((_steps(a.epoch.time_ns, b.epoch.time_ns) for a, b in pairwise(first)), _STEPS_KEPT)
    origin_ns, last_ns = 0, 0
    for count, entry in enumerate(chain(first, entries)):
        time_ns = entry.epoch.time_ns
        if count >= len(first):
            steps.append(_steps(last_ns, time_ns))
        last_ns, lattice_ns = time_ns, math.gcd(interval_ns, 2 * _OFF_GRID_NS * math.gcd(*steps))
        if len(steps) < 2 or _miss_ns(time_ns, lattice_ns) <= _OFF_GRID_NS:
            origin_ns = 0
        elif _miss_ns(time_ns - origin_ns, lattice_ns) > _OFF_GRID_NS:
            origin_ns = time_ns - time.nearest(0, lattice_ns, time_ns)
        yield entry, origin_ns


def _steps(from_ns: int, to_ns: int) -> int:
    """In units so coarse that a clock's jump does not show."""
    return max(1, round((to_ns - from_ns) / (2 * _OFF_GRID_NS)))


def _on_grid(entries: Iterator[SetupEpoch], interval_ns: int) -> Iterator[tuple[SetupEpoch, bool]]:
    """Every epoch in turn, and whether it is the nearest one to a point of the grid. Tags are not moved."""
    held, held_point_ns, held_miss_ns = None, None, 0
    for entry, origin_ns in _with_origins(entries, interval_ns):
        point_ns = time.nearest(origin_ns, interval_ns, entry.epoch.time_ns)
        miss_ns = abs(entry.epoch.time_ns - point_ns)
        same_point = point_ns == held_point_ns
        better = miss_ns <= _OFF_GRID_NS and (not same_point or miss_ns < held_miss_ns)
        if held:
            yield held, not (same_point and better)
        if better:
            held, held_point_ns, held_miss_ns = entry, point_ns, miss_ns
        else:
            held = None
            yield entry, False
    if held:
        yield held, True


# Fitting measurements to what a RINEX version can hold: its systems, its observation types and F14.3.

FIELDS = {"C": "code_m", "L": "phase_cycles", "D": "doppler_hz", "S": "cn0_dbhz"}

_LOWEST, _HIGHEST = -999_999_999.999, 9_999_999_999.999
_PHASE_WRAP_CYCLES = 1e9

_VERSION_2_BANDS = {System.GPS: "125", System.GLONASS: "12", System.GALILEO: "15678", System.SBAS: "15"}
_P_CODES = "PWYD"
# Where RINEX 2 has room for one tracking mode, it gets the one that its readers assume: C/A on L1, P on L2.
_PREFERRED = {1: "CPWYXLSBZA", 2: "PWYDCXLS"}
_PREFERRED_ELSEWHERE = "QXICBZA"


class Batch(NamedTuple):
    """Consecutive epochs, with their rows in one array. An epoch with no rows is not written."""

    times_ns: NDArray[np.int64]
    setups: NDArray[np.int64]
    epoch_of_row: NDArray[np.int32]
    rows: Observations

    def only(self, keep: NDArray[np.bool_]) -> "Batch":
        return self if keep.all() else self._replace(epoch_of_row=self.epoch_of_row[keep], rows=self.rows[keep])


def signal_index(rows: Observations) -> NDArray[np.intp]:
    """Each row's place in a flattened table by system, band (10) and attribute (128)."""
    bands = rows["satellite"].astype(np.intp) // SYSTEM_SIZE * 10 + rows["band"]
    index: NDArray[np.intp] = bands * 128 + rows["attribute"]
    return index


def type_name(kind: str, band: int, attribute: str, version: str) -> str:
    if version != "2.11":
        return f"{kind}{band}{attribute}"
    return f"P{band}" if kind == "C" and band <= 2 and attribute in _P_CODES else f"{kind}{band}"


class Fitter:
    """Fits measurements to a RINEX version. Takes a file's batches in turn, and changes their rows in place."""

    def __init__(self, version: str) -> None:
        self._version = version
        self._left_out: set[str] = set()
        self._too_large: set[str] = set()
        self._wraps: dict[int, int] = {}  # the latest, by signal
        self._modes: dict[int, int] = {}  # the latest, by satellite and band

    def fit(self, batch: Batch) -> Batch:
        self._wrap_phases(batch.rows)
        for field in FIELDS.values():
            values = batch.rows[field]
            if (outside := _is_outside(values)).any():
                self._too_large.add(field.partition("_")[0])
                values[outside] = np.nan
        if self._version == "2.11":
            batch = self._version_2_bands(batch)
            self._choose_modes(batch)
        return batch.only(np.any([~np.isnan(batch.rows[field]) for field in FIELDS.values()], axis=0))

    def warn(self) -> None:
        if self._left_out:
            log.warning("RINEX 2.11 has no place for %s: left out", ", ".join(sorted(self._left_out)))
        if self._too_large:
            log.warning("some %s values are too large for RINEX: left blank", " and ".join(sorted(self._too_large)))

    def _wrap_phases(self, rows: Observations) -> None:
        """RINEX's rule for a phase that overflows: take off 10⁹ cycles at a time, and flag a loss of lock."""
        phases = rows["phase_cycles"]
        present = np.flatnonzero(np.abs(phases) < 1e13)  # beyond that a double has no thousandths
        wraps = np.where(_is_outside(phases[present]), phases[present] / _PHASE_WRAP_CYCLES, 0).astype(np.int64)
        if self._wraps or wraps.any():
            phases[present] -= wraps * _PHASE_WRAP_CYCLES
            changed = _changes(signal_keys(rows)[present], wraps, self._wraps, before_first=0)
            rows["flags"][present[changed]] |= LOST_LOCK

    def _version_2_bands(self, batch: Batch) -> Batch:
        bands = signal_index(batch.rows) // 128
        keep = np.ones(len(bands), bool)
        for index in np.flatnonzero(np.bincount(bands)).tolist():
            system, band = System(index // 10), index % 10
            if str(band) not in _VERSION_2_BANDS.get(system, ""):
                self._left_out.add(f"{system.label} band {band}" if system in _VERSION_2_BANDS else system.label)
                keep &= bands != index
        return batch.only(keep)

    def _choose_modes(self, batch: Batch) -> None:
        """Leave one phase, one civil code and one P code to a carrier. A change of the phase's mode is a slip."""
        rows = batch.rows
        carriers = signal_keys(rows) >> 8
        groups = batch.epoch_of_row.astype(np.int64) << 32 | carriers
        ranks = _RANKS[rows["band"], rows["attribute"]]
        is_p_code = np.isin(rows["attribute"], list(_P_CODES.encode())) & (rows["band"] <= 2)
        rows["code_m"][_losers(2 * groups + is_p_code, ranks + 100 * np.isnan(rows["code_m"]))] = np.nan
        losers = _losers(groups, ranks + 100 * np.isnan(rows["phase_cycles"]))
        for kind in "LDS":
            rows[FIELDS[kind]][losers] = np.nan
        present = np.flatnonzero(~np.isnan(rows["phase_cycles"]))
        changed = _changes(carriers[present], rows["attribute"][present].astype(np.int64), self._modes)
        rows["flags"][present[changed]] |= LOST_LOCK


def _ranks() -> NDArray[np.int64]:
    ranks = np.full((10, 128), 99, np.int64)
    for band in range(10):
        letters = _PREFERRED.get(band, _PREFERRED_ELSEWHERE).encode()
        ranks[band, list(letters)] = range(len(letters))
    return ranks


_RANKS = _ranks()


def _is_outside(values: NDArray[np.floating]) -> NDArray[np.bool_]:
    doubles = values.astype(np.float64)
    return (doubles < _LOWEST) | (doubles > _HIGHEST)


def _losers(groups: NDArray[np.int64], ranks: NDArray[np.int64]) -> NDArray[np.intp]:
    """All rows but the lowest ranked of each group."""
    order = np.lexsort((ranks, groups))
    return order[1:].compress(np.diff(groups[order]) == 0)


def _changes(
    keys: NDArray[np.integer], values: NDArray[np.int64], latest: dict[int, int], before_first: int | None = None
) -> NDArray[np.intp]:
    """The rows whose value differs from the one before with the same key. `latest` links one call to the next."""
    order = np.argsort(keys, kind="stable")
    keys, values = keys[order], values[order]
    previous = np.roll(values, 1)
    unique, starts, counts = np.unique(keys, return_index=True, return_counts=True)
    for key, start, count in zip(unique.tolist(), starts, counts, strict=True):
        previous[start] = latest.get(key, values[start] if before_first is None else before_first)
        latest[key] = int(values[start + count - 1])
    return order.compress(values != previous)


# Epochs held on disk in batches, and the survey of them that the header needs.

_BATCH_BYTES = 8192 * OBSERVATION.itemsize


class FileContents:
    """What the epochs hold, which the header must list."""

    def __init__(self) -> None:
        self.epochs = self.first_ns = self.last_ns = self.first_setup = 0
        self.satellites: set[int] = set()
        self.channels: dict[int, int] = {}  # by GLONASS satellite
        self.measured = np.zeros((len(System), 10, 128, len(FIELDS)), bool)  # system, band, attribute, kind
        self._spacings_ms: Counter[int] = Counter()

    @property
    def interval_s(self) -> float | None:
        commonest = min(self._spacings_ms, key=lambda spacing: (-self._spacings_ms[spacing], spacing), default=0)
        return commonest / 1000 or None

    def add(self, batch: Batch) -> None:
        self._add_times(batch)
        rows = batch.rows
        signals = signal_index(rows)
        for kind, field in enumerate(FIELDS.values()):
            self.measured.reshape(-1, len(FIELDS))[signals[~np.isnan(rows[field])], kind] = True
        self.satellites.update(np.flatnonzero(np.bincount(rows["satellite"])).tolist())
        tuned = (rows["satellite"] // SYSTEM_SIZE == System.GLONASS) & (rows["channel"] != UNKNOWN_CHANNEL)
        tuned &= rows["band"] <= 2
        satellites, first = np.unique(rows["satellite"][tuned], return_index=True)
        self.channels.update(zip(satellites.tolist(), rows["channel"][tuned][first].tolist(), strict=True))

    def _add_times(self, batch: Batch) -> None:
        used = np.flatnonzero(np.bincount(batch.epoch_of_row))
        times_ns = batch.times_ns[used]
        if self.epochs:
            times_ns = np.append(self.last_ns, times_ns)
        else:
            self.first_ns, self.first_setup = int(times_ns[0]), int(batch.setups[used[0]])
        self._spacings_ms.update(((np.diff(times_ns) + time.MILLISECOND // 2) // time.MILLISECOND).tolist())
        self.epochs += len(used)
        self.last_ns = int(times_ns[-1])


class Spool:
    """Holds the epochs in batches until the header is known."""

    def __init__(self, scratch: IO[bytes], version: str) -> None:
        self._scratch = scratch
        self._fitter = Fitter(version)
        self._contents = FileContents()
        self._batches = 0
        self._epochs: list[tuple[int, int, int]] = []  # time, set-up, rows
        self._rows = bytearray()

    def add(self, entry: SetupEpoch) -> None:
        self._epochs.append((entry.epoch.time_ns, entry.setup, len(entry.epoch.observations)))
        self._rows += entry.epoch.observations.tobytes()
        if len(self._rows) >= _BATCH_BYTES:
            self._flush()

    def close(self) -> FileContents:
        self._flush()
        self._fitter.warn()
        return self._contents

    def batches(self) -> Iterator[Batch]:
        self._scratch.seek(0)
        for _ in range(self._batches):
            yield pickle.load(self._scratch)

    def _flush(self) -> None:
        if not self._rows:
            return
        times_ns, setups, counts = np.array(self._epochs, np.int64).T
        epoch_of_row = np.repeat(np.arange(len(counts), dtype=np.int32), counts.astype(np.intp))
        batch = self._fitter.fit(Batch(times_ns, setups, epoch_of_row, np.frombuffer(self._rows, OBSERVATION)))
        self._epochs, self._rows = [], bytearray()
        if len(batch.rows):
            self._contents.add(batch)
            self._batches += 1
            pickle.dump(batch, self._scratch, pickle.HIGHEST_PROTOCOL)  # the file is private, and has no name
