"""The network's input: many receivers' records at common epochs, and what is known of each station."""

import heapq
import logging
import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from edge._native import dtype_of, ffi, lib
from edge.formats.products.antennas import read_antennas
from edge.gnss.coordinates import Vector, vector
from edge.gnss.records import Epoch, Record, Station
from edge.gnss.time import SECOND
from edge.solve.calibration import fill_carriers
from edge.solve.orbits import OrbitStore
from edge.solve.pairing import TOLERANCE_NS, RecordQueue
from edge.solve.reference import point_position
from edge.solve.settings import Settings

log = logging.getLogger(__name__)


GRID_NS, INTERVAL_NS = 5 * SECOND, 10 * SECOND  # the filters gain nothing from faster epochs


class Tick(NamedTuple):
    """One epoch of the whole network."""

    time_ns: int
    epochs: dict[str, Epoch]
    notes: list[tuple[str, Record]]  # the orbits and descriptions that came before them


def ticks(streams: Mapping[str, Iterable[Record]], after_ns: int = 0) -> Iterator[Tick]:
    """Merge the stations' records.

    Each station gives its first epoch on a whole 5 s in every 10 s. The last tick before was at `after_ns`.
    """
    merged = heapq.merge(
        *(_thinned(name, records, after_ns) for name, records in streams.items()), key=lambda each: each.time_ns
    )
    for time_ns, group in groupby(merged, lambda each: each.time_ns):
        tick = Tick(time_ns, {}, [])
        for each in group:
            tick.epochs.update(each.epochs)
            tick.notes.extend(each.notes)
        yield tick


def _thinned(name: str, records: Iterable[Record], last_ns: int) -> Iterator[Tick]:
    notes: list[tuple[str, Record]] = []
    queue = RecordQueue(lambda record: notes.append((name, record)))
    for record in records:
        queue.add(record)
        if not (epoch := queue.peek()):
            continue
        time_ns = (epoch.time_ns + GRID_NS // 2) // GRID_NS * GRID_NS
        if abs(epoch.time_ns - time_ns) >= TOLERANCE_NS or time_ns // INTERVAL_NS == last_ns // INTERVAL_NS:
            queue.pass_over(epoch)
            continue
        last_ns = time_ns
        yield Tick(time_ns, {name: queue.take(epoch)}, notes.copy())
        notes.clear()
    if notes:
        yield Tick(last_ns, {}, notes)


_WRONG_HEADER_M = 200.0
_FEWEST_FIXES = 5


def site_at(ecef_m: Vector) -> Any:
    return ffi.new("pw_site *", lib.pw_site_at(list(ecef_m)))


class Receivers:
    """What is known of each station apart from the filters: its own description, its rough place, its antenna."""

    def __init__(self, settings: Settings, orbits: OrbitStore, places_m: dict[str, Vector]) -> None:
        self.places_m = places_m  # good to some metres, and never changed once they are found
        self.stations: dict[str, Station] = {}
        self._orbits, self._path = orbits, settings.antennas
        self._catalogue = read_antennas(self._path) if self._path else None
        self._antennas: dict[str, Any] = {}
        self._fixes_m: dict[str, list[Vector]] = {}

    def station(self, name: str) -> Station:
        return self.stations.get(name, Station())

    def describe(self, name: str, station: Station) -> None:
        if station != self.stations.get(name):
            self.stations[name] = station
            self._antennas.pop(name, None)

    def prepared(self, name: str, epoch: Epoch) -> Epoch:
        """The epoch with its phases at the antenna reference point, if there are calibrations."""
        if name not in self.places_m:
            self._locate(name, epoch)
        if not (name in self.places_m and (antenna := self._antenna(name, epoch.time_ns))):
            return epoch
        rows = epoch.observations.copy()
        site, pointer = site_at(self.places_m[name]), ffi.from_buffer("pw_observation[]", rows)
        lib.pw_network_calibrate(self._orbits.sky, site, antenna, epoch.time_ns, len(rows), pointer)
        return Epoch(epoch.time_ns, rows)

    def _locate(self, name: str, epoch: Epoch) -> None:
        if not (fix_m := point_position(self._orbits, epoch)):
            return
        fixes_m, stated_m = self._fixes_m.setdefault(name, []), self.station(name).marker_m
        fixes_m.append(fix_m)
        if stated_m and math.dist(stated_m, fix_m) < _WRONG_HEADER_M:
            self.places_m[name] = stated_m
        elif len(fixes_m) >= _FEWEST_FIXES:
            self.places_m[name] = vector(np.median(fixes_m, axis=0))
        if name in self.places_m:
            del self._fixes_m[name]

    def _antenna(self, name: str, time_ns: int) -> Any:
        if self._catalogue and name not in self._antennas:
            station, table = self.station(name), np.zeros(1, dtype_of("pw_antenna"))
            found = station.antenna.strip() and self._catalogue.receiver(
                station.antenna, station.antenna_serial, time_ns
            )
            if found:
                fill_carriers(table[0]["carriers"], found, 0.0)
            else:
                log.warning("%s: has no antenna %r, so %s is not corrected", self._path, station.antenna, name)
            self._antennas[name] = ffi.from_buffer("pw_antenna[]", table) if found else None
        return self._antennas.get(name)
