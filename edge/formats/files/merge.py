"""One station's files, which may overlap, as one series of epochs in rising time.

A file is open only while its time is.
"""

import logging
import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edge.errors import PitwallError
from edge.gnss.records import Epoch, Record, Station
from edge.gnss.time import MILLISECOND

log = logging.getLogger(__name__)


_SAME_EPOCH_NS = MILLISECOND  # formats round a time tag differently
_SAME_CODE_M = 0.05  # and a range
_SAME_PLACE_M = 100  # a header's position may be a single code solution


class EpochSource(NamedTuple):
    """A file of epochs that has yet to be opened."""

    earliest_ns: int  # no later than its first epoch
    path: Path
    read: Callable[[], Generator[Record, None, None]]  # with epochs in strictly rising time


class _Open:
    """A file that is being read."""

    def __init__(self, source: EpochSource) -> None:
        self.path, self.records = source.path, source.read()
        self.station: Station | None = None
        self.epoch: Epoch  # the next one


def merge(sources: Iterable[EpochSource]) -> Generator[Record, None, set[Path]]:
    """The records of all sources.

    Where several have an epoch, the fullest is taken. Returns the paths of those that had any.
    """
    merger = _Merger(sources)
    try:
        yield from merger.records()
    finally:
        for file in merger.open:
            file.records.close()
    return merger.with_epochs


class _Merger:
    """Opens each file as its time comes, and takes the earliest epoch among those that are open."""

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


@contextmanager
def quiet() -> Iterator[None]:
    """A first look at a file must not warn of what the real reading will, or of a date that is only being tried."""
    formats = logging.getLogger("edge.formats")
    level = formats.level
    formats.setLevel(logging.ERROR)
    try:
        yield
    finally:
        formats.setLevel(level)
