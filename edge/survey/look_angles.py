"""The directions from one antenna to the satellites, for as long as its recording runs."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from edge._native import dtype_of, ffi, lib
from edge.gnss.coordinates import Floats, Vector, local_axes
from edge.gnss.records import Epoch, Observations, Record, Station
from edge.gnss.signals import SYSTEM_SIZE, UNKNOWN_CHANNEL, frequency_hz
from edge.solve.orbits import OrbitStore
from edge.solve.reference import point_position

_SATELLITE = dtype_of("pw_satellite")
_WRONG_HEADER_M = 200.0  # nearer than this, a stated position turns no direction by more than 1e-5


class LookAngles:
    """Where the satellites stand, seen from one antenna.

    It learns the antenna's place and the orbits from the records that it is shown. Time never runs backward.
    """

    def __init__(self, position_m: Vector | None = None) -> None:
        self.orbits = OrbitStore()
        self.position_m = position_m
        self._is_checked = position_m is not None
        self._frequencies_hz: dict[tuple[int, int, int], float] = {}

    def add(self, record: Record) -> None:
        """Take a record of this antenna's own receiver.

        A stated position gives way to a code solution that is far from it.
        """
        if self._is_checked or not isinstance(record, Station | Epoch):
            self.add_orbit(record)
        elif isinstance(record, Station):
            self.position_m = record.marker_m or self.position_m
        elif coded_m := point_position(self.orbits, record):
            self._is_checked = True
            if self.position_m is None or math.dist(coded_m, self.position_m) > _WRONG_HEADER_M:
                self.position_m = coded_m

    def add_orbit(self, record: Record) -> None:
        """Take an orbit from any other source. Other records are ignored."""
        if not isinstance(record, Station | Epoch):
            self.orbits.add(record)

    def collect_orbits(self, records: Iterable[Record]) -> Iterator[Record]:
        """The same records, whose orbits it notes as they pass."""
        for record in records:
            self.add_orbit(record)
            yield record

    def directions(self, satellites: list[int], time_ns: int) -> Floats:
        """Unit vectors east, north and up; NaN without an orbit. Light time, which turns them by 1e-5, is left out."""
        if self.position_m is None:
            return np.full((len(satellites), 3), np.nan)
        return directions_from(self.position_m, satellite_states(self.orbits, satellites, time_ns)[0])

    def frequencies_hz(self, rows: Observations) -> Floats:
        """The carrier of each row; NaN for a GLONASS channel that neither the row nor an ephemeris gives."""
        known, carriers_hz = self._frequencies_hz, []
        for satellite, band, channel in rows[["satellite", "band", "channel"]].tolist():
            if channel == UNKNOWN_CHANNEL:
                channel = self.orbits.sky.glonass_channels[satellite % SYSTEM_SIZE]
            if (signal := (satellite, band, channel)) not in known:
                known[signal] = frequency_hz(*signal) or math.nan
            carriers_hz.append(known[signal])
        return np.array(carriers_hz)


def satellite_states(orbits: OrbitStore, satellites: list[int], time_ns: int) -> tuple[Floats, Floats]:
    """ECEF positions in metres and velocities in metres a second; NaN without an orbit."""
    orbits.advance(time_ns)
    states = ffi.new("pw_satellite[]", len(satellites))
    missing = [not lib.pw_satellite_at(orbits.sky, each, time_ns, states + at) for at, each in enumerate(satellites)]
    rows = np.frombuffer(ffi.buffer(states), _SATELLITE)
    positions_m, velocities_m_s = rows["position_m"].copy(), rows["velocity_m_s"].copy()
    positions_m[missing] = velocities_m_s[missing] = np.nan
    return positions_m, velocities_m_s


def directions_from(position_m: Vector, satellites_m: Floats) -> Floats:
    sights_m = (satellites_m - position_m) @ local_axes(position_m).T
    directions: Floats = sights_m / np.linalg.norm(sights_m, axis=-1, keepdims=True)
    return directions


def look_angles_deg(directions: Floats) -> tuple[Floats, Floats]:
    """Azimuths clockwise from true north, and elevations."""
    east, north, up = np.moveaxis(directions, -1, 0)
    return np.degrees(np.arctan2(east, north)) % 360, np.degrees(np.arctan2(up, np.hypot(east, north)))
