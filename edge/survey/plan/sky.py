"""The sky of a planned station: where the satellites are, and the horizon that a log shows."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge.errors import PitwallError
from edge.formats.tables.horizon import Horizon
from edge.gnss.coordinates import Floats, Vector
from edge.gnss.ephemeris import Ephemeris, PreciseOrbits
from edge.gnss.records import Epoch, Record, Station
from edge.gnss.signals import SYSTEM_SIZE, System
from edge.gnss.time import DAY, MINUTE, SECOND, format_utc, from_utc, to_utc
from edge.solve.orbits import OrbitStore
from edge.survey.bins import Times
from edge.survey.look_angles import LookAngles, look_angles_deg, satellite_states
from edge.survey.signal_quality import SignalQuality

# Where the satellites are through one day, from whatever orbits there are.

Orbit = Ephemeris | PreciseOrbits

STEP_NS = MINUTE
MOST_DAYS = 30  # for which an orbit is carried on; by then satellites have been moved, retired and launched
SYSTEMS = (System.GPS, System.GLONASS, System.GALILEO, System.BEIDOU, System.QZSS)  # those that the engine uses

_SEARCH_STEP_NS = 15 * MINUTE
_GRAVITY_M3_S2, _EQUATOR_M, _J2, _EARTH_RATE_RAD_S = 3.986004418e14, 6_378_137.0, 1.08263e-3, 7.292115e-5
_POLE = np.array([0.0, 0.0, 1.0])


class Almanac(NamedTuple):
    """The satellites' positions through one day."""

    times_ns: Times
    satellites: list[int]
    positions_m: Floats  # time, satellite, ECEF axis
    carried_days: float = 0.0  # how far the orbits were carried on to reach its noon, if most end outside the day
    is_nominal: bool = False


def orbits_among(records: Iterable[Record]) -> list[Orbit]:
    return [record for record in records if not isinstance(record, Epoch | Station)]


def times_of_day(time_ns: int) -> Times:
    """Each minute of the UTC day that holds that moment."""
    return from_utc(to_utc(time_ns) // DAY * DAY) + np.arange(0, DAY, STEP_NS)


def middle_ns(orbits: Sequence[Orbit]) -> int:
    return int(np.median(_orbit_times(orbits)))


def almanac_for(orbits: Sequence[Orbit], times_ns: Times) -> Almanac:
    """The positions at those times. Where a satellite has no orbit, the nearest that it has is carried on."""
    known_ns = _orbit_times(orbits)
    noon_ns = int(times_ns[len(times_ns) // 2])
    near_ns = known_ns[np.abs(known_ns - noon_ns) <= MOST_DAYS * DAY]
    if not len(near_ns):
        raise PitwallError(
            f"the orbits run from {format_utc(int(known_ns.min()))[:10]} to {format_utc(int(known_ns.max()))[:10]}, "
            f"over {MOST_DAYS} days from {format_utc(noon_ns)[:10]}; give newer orbits, or leave out --date"
        )
    search_ns = np.unique(near_ns // _SEARCH_STEP_NS) * _SEARCH_STEP_NS
    candidates = [system * SYSTEM_SIZE + number for system in SYSTEMS for number in range(1, SYSTEM_SIZE)]
    places_m, speeds_m_s = _tabulate(orbits, candidates, search_ns)
    nearest = np.where(np.isfinite(places_m[..., 0]), np.abs(search_ns - noon_ns)[:, None], np.inf).argmin(axis=0)
    found = [(row, column) for column, row in enumerate(nearest) if np.isfinite(places_m[row, column, 0])]
    if not found:
        raise PitwallError("the orbits hold no healthy satellite")
    satellites = [candidates[column] for _, column in found]
    positions_m = _tabulate(orbits, satellites, times_ns)[0]
    for index, at in enumerate(found):
        missing = np.isnan(positions_m[:, index, 0])
        elapsed_s = (times_ns[missing] - search_ns[at[0]]) / SECOND
        positions_m[missing, index] = carried_on(places_m[at], speeds_m_s[at], elapsed_s)
    days = float(np.median([abs(search_ns[row] - noon_ns) for row, _ in found]) / DAY)
    return Almanac(times_ns, satellites, positions_m, days if days >= 0.5 else 0.0)


def _orbit_times(orbits: Sequence[Orbit]) -> Times:
    times_ns = [orbit.times_ns if isinstance(orbit, PreciseOrbits) else [orbit.orbit_time_ns] for orbit in orbits]
    return np.concatenate(times_ns).astype(np.int64)


def _tabulate(orbits: Sequence[Orbit], satellites: list[int], times_ns: Times) -> tuple[Floats, Floats]:
    store = OrbitStore()
    for orbit in orbits:
        store.add(orbit)
    states = np.array([satellite_states(store, satellites, time_ns) for time_ns in times_ns.tolist()])
    return states[:, 0], states[:, 1]


def carried_on(position_m: Floats, velocity_m_s: Floats, elapsed_s: Floats) -> Floats:
    """ECEF positions on Kepler's ellipse, with the first-order secular effects of the Earth's flattening."""
    velocity_m_s = velocity_m_s + _EARTH_RATE_RAD_S * np.cross(_POLE, position_m)  # in axes that do not turn
    radius_m, momentum = np.linalg.norm(position_m), np.cross(position_m, velocity_m_s)
    normal = momentum / np.linalg.norm(momentum)
    toward_perigee = np.cross(velocity_m_s, momentum) / _GRAVITY_M3_S2 - position_m / radius_m
    e = np.linalg.norm(toward_perigee)
    major, minor = toward_perigee / e, np.cross(normal, toward_perigee / e)

    # The flattening makes the semi-major axis swing by 2 km twice an orbit. Its mean sets the period.
    a_m, cos_i = 1 / (2 / radius_m - velocity_m_s @ velocity_m_s / _GRAVITY_M3_S2), normal[2]
    swing = (a_m / radius_m) ** 3 * (1 - 3 * (position_m[2] / radius_m) ** 2) - (1.5 * cos_i**2 - 0.5) / (
        1 - e * e
    ) ** 1.5
    a_m -= _J2 * _EQUATOR_M**2 / a_m * swing
    kepler_rad = np.sqrt(_GRAVITY_M3_S2 / a_m**3) * elapsed_s
    drift_rad = 0.75 * _J2 * (_EQUATOR_M / (a_m * (1 - e * e))) ** 2 * kepler_rad

    start_rad = np.arctan2(position_m @ minor / np.sqrt(1 - e * e), position_m @ major + a_m * e)
    mean_rad = start_rad - e * np.sin(start_rad) + kepler_rad + drift_rad * np.sqrt(1 - e * e) * (3 * cos_i**2 - 1)
    eccentric_rad = mean_rad
    for _ in range(8):
        eccentric_rad = mean_rad + e * np.sin(eccentric_rad)
    in_plane_m = a_m * (np.cos(eccentric_rad) - e + 1j * np.sqrt(1 - e * e) * np.sin(eccentric_rad))
    in_plane_m *= np.exp(1j * drift_rad * (5 * cos_i**2 - 1))
    x_m, y_m, z_m = np.outer(major, in_plane_m.real) + np.outer(minor, in_plane_m.imag)
    turned_m = (x_m + 1j * y_m) * np.exp(-1j * (2 * drift_rad * cos_i + _EARTH_RATE_RAD_S * elapsed_s))
    return np.stack([turned_m.real, turned_m.imag, z_m], axis=1)


# The horizon that a receiver's log shows: below it, satellites were up but their phase was not tracked.

_SECTORS = 36
_LOOK_NS = 30 * SECOND
_CLEAR_DEG = 5
_MULTIPATH_MASK_DEG = 10
_KNOWN_DEG = 15  # a sector is known if its edge lies between a missed and a tracked look so far apart at most


class Skyline(NamedTuple):
    """What a log shows of its place: the horizon, and how well the sky above it was tracked."""

    position_m: Vector | None
    middle_ns: int
    orbits: list[Orbit]  # the log's own
    systems: set[System]  # those that it tracked
    horizon: Horizon | None  # None if it shows no sector
    known_share: float  # of the sectors
    missed_share: float  # of the looks at satellites that were well above it
    multipath_m: float  # MP1; NaN with one frequency


def learn_skyline(records: Iterable[Record], look_angles: LookAngles) -> Skyline:
    """Find the horizon in a log.

    Only satellites that the receiver tracked at some time count as missed: it may know nothing of the others.
    """
    everyone = [system * SYSTEM_SIZE + number for system in SYSTEMS for number in range(1, SYSTEM_SIZE)]
    counts = np.zeros((len(everyone), 2, _SECTORS, 90), np.int32)  # missed or tracked; by sector and degree
    orbits, first_ns, due_ns, heard = [], 0, 0, set[int]()
    quality = SignalQuality(_MULTIPATH_MASK_DEG, look_angles)
    for record in quality.measure(records):  # which keeps the look angles up to date
        if not isinstance(record, Epoch | Station):
            orbits.append(record)
        elif isinstance(record, Epoch) and record.time_ns >= due_ns:
            first_ns, due_ns = first_ns or record.time_ns, (record.time_ns // _LOOK_NS + 1) * _LOOK_NS
            rows = record.observations
            tracked = rows["satellite"][np.isfinite(rows["phase_cycles"])]
            heard.update(tracked.tolist())
            azimuths_deg, elevations_deg = look_angles_deg(look_angles.directions(everyone, record.time_ns))
            up = np.flatnonzero(elevations_deg >= 0)
            sectors = np.round(azimuths_deg[up] * _SECTORS / 360).astype(int) % _SECTORS
            degrees = np.minimum(elevations_deg[up], 89).astype(int)
            counts[up, np.isin(everyone, tracked)[up].astype(int), sectors, degrees] += len(tracked) > 0
    missed, seen = counts[np.isin(everyone, list(heard))].sum(axis=0)
    systems = {System(satellite // SYSTEM_SIZE) for satellite in heard}
    middle_ns = (first_ns + due_ns) // 2
    return Skyline(look_angles.position_m, middle_ns, orbits, systems, *_horizon(missed, seen), quality.overall("mp1"))


def _horizon(missed: NDArray[np.int64], seen: NDArray[np.int64]) -> tuple[Horizon | None, float, float]:
    """Where few satellites pass, as towards the pole, it is drawn straight across within what the log allows."""
    least_deg, most_deg = np.array(list(map(_bounds_deg, missed, seen))).T
    azimuths_deg, known = np.arange(_SECTORS) * 360 / _SECTORS, most_deg - least_deg <= _KNOWN_DEG
    if not known.any():
        return None, 0.0, 0.0
    across_deg = Horizon(azimuths_deg[known], most_deg[known]).elevation_deg(azimuths_deg)
    edges_deg = np.clip(across_deg, least_deg, most_deg).round()
    above = np.arange(90) > edges_deg[:, None] + _CLEAR_DEG
    missed_share = missed[above].sum() / max(1, (missed + seen)[above].sum())
    return Horizon(azimuths_deg, edges_deg), float(known.mean()), float(missed_share)


def _bounds_deg(missed: NDArray[np.int64], seen: NDArray[np.int64]) -> tuple[float, float]:
    """The lowest edge with the fewest tracked looks below it and missed ones above; and the next tracked look."""
    least_deg = int(np.r_[0, np.cumsum(seen - missed)].argmin())
    return least_deg, next((degree for degree in range(least_deg, 90) if seen[degree]), 90)
