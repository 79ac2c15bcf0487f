"""The archived epochs of a site's references as one stream, from which a monitor's gap can be solved."""

import heapq
import math
import sqlite3
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from edge.alarm.datum import Datum
from edge.gnss.coordinates import Vector, vector
from edge.gnss.records import LOST_LOCK, Epoch, Record, Station, tie_text
from edge.gnss.time import MINUTE, SECOND
from edge.hub.archive.station import Archive, Reports
from edge.hub.site.register import RegisteredStation

_SAME_REFERENCE_M = 20.0  # beyond the error of a mean of code solutions
_SILENCE_NS = 2 * MINUTE
_BLOCK_NS = 20 * MINUTE  # by which the archive of a live reference may trail another's


class _Reference(NamedTuple):
    archive: Archive
    marker_m: Vector | None
    tie: str  # as it states it, if it has one
    is_in_frame: bool  # of the site's standbys
    is_active: bool


class ReferenceStream:
    """The reference that the monitor's datum names at each time, or one that is tied to it while that is silent."""

    def __init__(
        self, connection: sqlite3.Connection, entries: Sequence[RegisteredStation], datums: Sequence[Datum]
    ) -> None:
        has_standby = any(entry.channel for entry in entries)
        self._references = [_read(connection, entry, has_standby) for entry in entries]
        self._datums = datums

    def serves(self, time_ns: int) -> bool:
        """Whether the monitor then measured from a reference of the site."""
        return bool(self._order_at(time_ns))

    def held_until_ns(self, time_ns: int) -> int:
        """How far the epochs that serve from this time on have arrived."""
        lasts_ns = [self._references[at].archive.last_epoch_ns() or 0 for at in self._order_at(time_ns)]
        lasts_ns = lasts_ns or [each.archive.last_epoch_ns() or 0 for each in self._references] or [0]
        return next(last_ns for last_ns in lasts_ns if last_ns >= max(lasts_ns) - _BLOCK_NS)

    def records(self, start_ns: int, end_ns: int, *lead_ns: int) -> Iterator[Record]:
        """As an archive's. They begin early, so that the choice is the same however the span is cut."""
        if len(self._references) == 1:
            yield from self._references[0].archive.records(start_ns, end_ns, *lead_ns)
            return
        streams = [
            _timed(at, each, each.archive.records(start_ns - 2 * _SILENCE_NS, end_ns, *lead_ns))
            for at, each in enumerate(self._references)
        ]
        heard_ns: dict[int, int] = {}
        in_use: tuple[int, Station] | None = None
        for second, group in _by_second(heapq.merge(*streams, key=lambda timed: timed[0])):
            epochs = {at: (station, each) for at, station, each in group if isinstance(each, Epoch)}
            yield from (each for _, _, each in group if not isinstance(each, Epoch))
            heard_ns |= dict.fromkeys(epochs, time_ns := second * SECOND)
            live = (at for at in self._order_at(time_ns) if time_ns - heard_ns.get(at, 0) < _SILENCE_NS)
            if (chosen := next(live, None)) is None or chosen not in epochs:
                continue
            station, epoch = epochs[chosen]
            if in_use and in_use[0] != chosen:
                epoch.observations["flags"] |= LOST_LOCK
            if in_use != (chosen, station):
                in_use = chosen, station
                yield station
            yield epoch

    def _order_at(self, time_ns: int) -> list[int]:
        datum = next((each for each in reversed(self._datums) if each.time_ns <= time_ns), self._datums[0])
        place_m = (datum.base and datum.base.stated.antenna_m) or datum.reference_m
        misses_m = [
            math.dist(each.marker_m, place_m) if each.marker_m else _SAME_REFERENCE_M if each.is_active else math.inf
            for each in self._references
        ]
        order = sorted(range(len(misses_m)), key=lambda at: misses_m[at])
        same = [at for at in order if misses_m[at] <= _SAME_REFERENCE_M]
        if not any(self._references[at].is_in_frame for at in same):
            return same
        return same + [at for at, each in enumerate(self._references) if each.is_in_frame and at not in same]


def _read(connection: sqlite3.Connection, entry: RegisteredStation, has_standby: bool) -> _Reference:
    archive, use = Archive(connection, entry.id), Reports(connection, entry.id).reference_use()
    if use and use.marker_m and use.sigma_mm:
        tie = tie_text(vector([sigma_mm / 1e3 for sigma_mm in use.sigma_mm]))
        return _Reference(archive, use.marker_m, tie, True, bool(entry.key))
    marker_m = setup.station.marker_m if (setup := archive.setup()) else None
    return _Reference(archive, marker_m, "", has_standby and not entry.channel, bool(entry.key))


_Timed = tuple[int, int, Station, Record]  # the second, the reference's place in the list, and what it then states


def _timed(at: int, reference: _Reference, records: Iterator[Record]) -> Iterator[_Timed]:
    second, station = 0, Station()
    for record in records:
        if isinstance(record, Station):
            station = record
            continue
        second = (record.time_ns + SECOND // 2) // SECOND if isinstance(record, Epoch) else second
        stated = station._replace(marker_m=reference.marker_m, firmware=reference.tie) if reference.tie else station
        yield second, at, stated, record


def _by_second(merged: Iterator[_Timed]) -> Iterator[tuple[int, list[tuple[int, Station, Record]]]]:
    for second, group in groupby(merged, key=lambda timed: timed[0]):
        yield second, [timed[1:] for timed in group]
