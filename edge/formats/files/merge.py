"""Merging one station's files and streams into one series of epochs in rising time."""

import logging
import math
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edge.errors import PitwallError
from edge.gnss.records import LOST_LOCK, Epoch, Record, Station
from edge.gnss.time import LATEST_NS, MILLISECOND, MINUTE, SECOND, format_utc

# One series of epochs in strictly rising time, from a stream that may repeat them or misdate one.

log = logging.getLogger(__name__)

_REPEATED_NS = 20 * MILLISECOND  # a receiver may round the time tag in one protocol and not in another


class Cadence:
    """How long the next epoch of a series may take before that is remarkable."""

    def __init__(self) -> None:
        self.last_ns: int | None = None
        self._steps_ns: deque[int] = deque(maxlen=3)

    def add(self, time_ns: int) -> None:
        if self.last_ns is not None:
            self._steps_ns.append(time_ns - self.last_ns)
        self.last_ns = time_ns

    @property
    def patience_ns(self) -> int:
        return max(5 * SECOND, 3 * min(self._steps_ns)) if self._steps_ns else MINUTE


class RisingEpochs:
    """Holds an epoch that leaps ahead until a later one bears it out: one wrong time would shut out all true ones."""

    def __init__(self) -> None:
        self.cadence = Cadence()
        self._doubted: list[Epoch] = []
        self.misdated = 0
        self._warned = False

    def add(self, epoch: Epoch, near_ns: int | None) -> list[Epoch]:
        """`near_ns` is what else the stream has shown of its time. It can vouch for the first epoch."""
        if not 0 <= epoch.time_ns < LATEST_NS:
            self.misdated += 1
            return []
        last_ns = self.cadence.last_ns
        if last_ns is not None and epoch.time_ns <= last_ns:
            self._warn_of_going_back(epoch.time_ns, last_ns)
            return []
        if any(held.time_ns == epoch.time_ns for held in self._doubted):
            return []
        earlier = [held for held in self._doubted if held.time_ns < epoch.time_ns]
        released = [self._accept(max(earlier, key=lambda held: held.time_ns), borne_out=1)] if earlier else []
        expected_ns = near_ns if self.cadence.last_ns is None else self.cadence.last_ns
        if expected_ns is not None and abs(epoch.time_ns - expected_ns) <= self.cadence.patience_ns:
            return [*released, self._accept(epoch, borne_out=0)]
        self.misdated += len(self._doubted[:-1])
        self._doubted = [*self._doubted[-1:], epoch]
        return released

    def finish(self) -> list[Epoch]:
        return [self._accept(self._doubted[-1], borne_out=1)] if self._doubted else []

    def _accept(self, epoch: Epoch, borne_out: int) -> Epoch:
        self.misdated += len(self._doubted) - borne_out
        self._doubted = []
        self.cadence.add(epoch.time_ns)
        return epoch

    def _warn_of_going_back(self, time_ns: int, last_ns: int) -> None:
        if time_ns < last_ns and not self._warned:
            self._warned = True
            log.warning("the stream's time went back after %s: the earlier epochs are left out", format_utc(last_ns))


class OneSource:
    """Takes epochs from one protocol at a time, since a receiver's phases differ between its protocols.

    A maker's own protocol displaces RTCM, which is coarser. Any protocol takes over from one that has fallen silent.
    """

    def __init__(self) -> None:
        self._rising: dict[str, RisingEpochs] = defaultdict(RisingEpochs)
        self._standby: dict[str, list[Epoch]] = {}  # epochs of the other protocols, newer than all that was given out
        self._chosen = ""
        self._last_protocol = ""
        self._last_ns = 0

    @property
    def misdated(self) -> int:
        return sum(rising.misdated for rising in self._rising.values())

    def add(self, protocol: str, epoch: Epoch, near_ns: int | None) -> list[Epoch]:
        if self._chosen in ("", "rtcm3"):
            self._chosen = protocol
        return self._choose(protocol, self._rising[protocol].add(epoch, near_ns))

    def finish(self) -> list[Epoch]:
        epochs = [epoch for name, rising in self._rising.items() for epoch in self._choose(name, rising.finish())]
        for protocol in list(self._standby):
            # A lone one only means that the stream ended before the same epoch came in the chosen protocol.
            if len(self._standby.get(protocol, [])) > 1:
                epochs += self._give(protocol, self._standby.pop(protocol))
        return epochs

    def _choose(self, protocol: str, epochs: list[Epoch]) -> list[Epoch]:
        if protocol != self._last_protocol:
            epochs = self._unseen(epochs)
        epochs = self._standby.pop(protocol, []) + epochs
        if not epochs:
            return []
        patience_ns = self._rising[self._chosen].cadence.patience_ns
        if protocol == self._chosen or epochs[-1].time_ns - epochs[0].time_ns >= patience_ns:
            return self._give(protocol, epochs)
        self._standby[protocol] = epochs
        return []

    def _give(self, protocol: str, epochs: list[Epoch]) -> list[Epoch]:
        if self._last_protocol not in ("", protocol):
            epochs[0].observations["flags"] |= LOST_LOCK
        self._chosen = self._last_protocol = protocol
        self._last_ns = epochs[-1].time_ns
        self._standby = {name: self._unseen(held) for name, held in self._standby.items()}
        return epochs

    def _unseen(self, epochs: list[Epoch]) -> list[Epoch]:
        return [epoch for epoch in epochs if epoch.time_ns > self._last_ns + _REPEATED_NS]


# One station's files, which may overlap, as one series of epochs. A file is open only while its time is.

_SAME_EPOCH_NS = MILLISECOND  # formats round a time tag differently
_SAME_CODE_M = 0.05  # and a range
_SAME_PLACE_M = 100  # a header's position may be a single code solution


class EpochSource(NamedTuple):
    earliest_ns: int  # no later than its first epoch
    path: Path
    read: Callable[[], Generator[Record, None, None]]  # with epochs in strictly rising time


class _Open:
    def __init__(self, source: EpochSource) -> None:
        self.path, self.records = source.path, source.read()
        self.station: Station | None = None
        self.epoch: Epoch  # the next one


def merge(sources: Iterable[EpochSource]) -> Generator[Record, None, set[Path]]:
    """Where several have an epoch, the fullest is taken. Returns the paths of those that had any."""
    merger = _Merger(sources)
    try:
        yield from merger.records()
    finally:
        for file in merger.open:
            file.records.close()
    return merger.with_epochs


class _Merger:
    def __init__(self, sources: Iterable[EpochSource]) -> None:
        self._waiting = deque(sorted(sources, key=lambda source: source.earliest_ns))
        self.open: list[_Open] = []
        self.with_epochs: set[Path] = set()
        self._station: Station | None = None  # as last given out
        self._last_ns = -math.inf
        self._check = _SameStationCheck()

    def records(self) -> Generator[Record, None, None]:
        while self.open or self._waiting:
            time_ns = min([file.epoch.time_ns for file in self.open], default=math.inf)
            if self._waiting and self._waiting[0].earliest_ns <= time_ns + _SAME_EPOCH_NS:
                self.open.append(_Open(self._waiting.popleft()))
                yield from self._advance(self.open[-1], alone_until_ns=0)
                continue
            due = [file for file in self.open if file.epoch.time_ns <= time_ns + _SAME_EPOCH_NS]
            yield from self._give(due)
            for file in due:
                others_ns = [other.epoch.time_ns for other in self.open if other is not file]
                others_ns += [self._waiting[0].earliest_ns] if self._waiting else []
                yield from self._advance(file, min(others_ns, default=math.inf) - _SAME_EPOCH_NS)

    def _give(self, due: list[_Open]) -> list[Record]:
        fullest = max(due, key=lambda file: len(file.epoch.observations))
        for file in due:
            self.with_epochs.add(file.path)
            if file is not fullest:
                self._check.compare_epochs(fullest, file)
        if fullest.epoch.time_ns <= self._last_ns:
            return []
        self._last_ns = fullest.epoch.time_ns + _SAME_EPOCH_NS
        return [*self._news(fullest), fullest.epoch]

    def _news(self, file: _Open) -> list[Record]:
        before, self._station = self._station, file.station or self._station
        return [file.station] if file.station and file.station != before else []

    def _advance(self, file: _Open, alone_until_ns: float) -> Generator[Record, None, None]:
        """Pass the file's records on, up to its next epoch that needs a choice between files or a new Station."""
        for record in file.records:
            if isinstance(record, Epoch):
                is_new_station = file.station is not None and file.station is not self._station
                if is_new_station or not self._last_ns < record.time_ns < alone_until_ns:
                    file.epoch = record
                    return
                self._last_ns = record.time_ns + _SAME_EPOCH_NS
                yield record
            elif isinstance(record, Station):
                self._check.compare_stations(file.path, record)
                file.station = record
                if len(self.open) == 1:  # a lone stream keeps its own order
                    yield from self._news(file)
            else:
                yield record
        self.open.remove(file)


class _SameStationCheck:
    """Two stations taken for one would look like a sudden movement."""

    def __init__(self) -> None:
        self._first: tuple[Path, Station] | None = None
        self._compared: set[frozenset[Path]] = set()
        self._warned = False

    def compare_stations(self, path: Path, station: Station) -> None:
        if self._first is None or not (self._first[1].name or self._first[1].marker_m):
            self._first = path, station
        first_path, first = self._first
        # IGS has long and short names, such as HERS00GBR and hers.
        names = first.name.upper(), station.name.upper()
        renamed = not (names[0].startswith(names[1]) or names[1].startswith(names[0]))
        distance_m = math.dist(first.marker_m, station.marker_m) if first.marker_m and station.marker_m else 0
        moved = distance_m > _SAME_PLACE_M
        if renamed or moved:
            signs = [f"named {first.name!r} and {station.name!r}"] * renamed + [f"{distance_m:.0f} m apart"] * moved
            place = f"{path}: it holds" if path == first_path else f"{first_path} and {path}: they hold"
            if renamed and moved and path != first_path:
                raise PitwallError(f"{place} two stations, {', '.join(signs)}; give one station's files together")
            self._warn(f"{place} what may be two stations, {', '.join(signs)}; they are read as one")

    def compare_epochs(self, one: _Open, other: _Open) -> None:
        """Raw logs seldom name their station, but two receivers never measure the same ranges."""
        pair = frozenset((one.path, other.path))
        rows, others = one.epoch.observations, other.epoch.observations
        if pair not in self._compared and np.isin(rows["satellite"], others["satellite"]).any():
            self._compared.add(pair)
            if not (abs(rows["code_m"][:, None] - others["code_m"]) < _SAME_CODE_M).any():
                self._warn(f"{one.path} and {other.path}: their ranges differ at the same time, as two stations' do")

    def _warn(self, text: str) -> None:
        if not self._warned:
            self._warned = True
            log.warning("%s", text)
