"""Where the simulated satellites are, synthetic or real, and the paths from them to an antenna."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge.gnss import time
from edge.gnss.coordinates import Floats, local_axes, to_geodetic
from edge.gnss.ephemeris import KeplerEphemeris, NavigationMessage, PreciseOrbits, joined
from edge.gnss.records import Record
from edge.gnss.signals import LIGHT_M_S, System, satellite_id, system_of
from edge.simulate.scenario import Indices, Orbits, Receiver, Scenario

# The orbit of IS-GPS-200 table 20-IV, for many satellites and times at once.

EARTH_RATE_RAD_S = 7.2921151467e-5


def columns(orbits: Sequence[KeplerEphemeris]) -> dict[str, Floats]:
    """The sets as an array for each element."""
    names = [name for name, kind in KeplerEphemeris.__annotations__.items() if kind is float]
    elements = {name: np.array([getattr(orbit, name) for orbit in orbits]) for name in names}
    return elements | {"mean_motion_rad_s": np.array([mean_motion_rad_s(orbit) for orbit in orbits])}


def locate(orbit: Mapping[str, Floats], elapsed_s: Floats) -> tuple[Floats, Floats]:
    """ECEF positions and the clocks' relativistic parts. The node is a longitude, and time starts at the set's."""
    e, a_m, rate_rad_s = orbit["eccentricity"], orbit["sqrt_a"] ** 2, orbit["mean_motion_rad_s"]
    mean = (orbit["mean_anomaly_rad"] + rate_rad_s * elapsed_s) % math.tau
    eccentric = mean + e * np.sin(mean)
    for _ in range(2):  # Newton's method squares an error that starts below e squared
        eccentric -= (eccentric - e * np.sin(eccentric) - mean) / (1 - e * np.cos(eccentric))
    sin_e, cos_e = np.sin(eccentric), np.cos(eccentric)
    latitude = np.arctan2(np.sqrt(1 - e * e) * sin_e, cos_e - e) + orbit["perigee_rad"]
    sin_2u, cos_2u = np.sin(2 * latitude), np.cos(2 * latitude)
    latitude += orbit["cus_rad"] * sin_2u + orbit["cuc_rad"] * cos_2u
    radius_m = a_m * (1 - e * cos_e) + orbit["crs_m"] * sin_2u + orbit["crc_m"] * cos_2u
    tilt = orbit["inclination_rad"] + orbit["inclination_rate_rad_s"] * elapsed_s
    tilt += orbit["cis_rad"] * sin_2u + orbit["cic_rad"] * cos_2u
    node = orbit["node_rad"] + (orbit["node_rate_rad_s"] - EARTH_RATE_RAD_S) * elapsed_s
    along_m, across_m = radius_m * np.cos(latitude), radius_m * np.sin(latitude)
    position_m = turned(np.stack([along_m, across_m * np.cos(tilt), across_m * np.sin(tilt)], axis=-1), node)
    relativity_s = -2 * rate_rad_s * a_m**2 * e * sin_e / LIGHT_M_S**2  # -2 r.v / c^2
    return position_m, relativity_s


def mean_motion_rad_s(orbit: KeplerEphemeris) -> float:
    gravity_m3_s2 = 3.986005e14 if system_of(orbit.satellite) in (System.GPS, System.QZSS) else 3.986004418e14
    return math.sqrt(gravity_m3_s2) / orbit.sqrt_a**3 + orbit.mean_motion_excess_rad_s


def turned(positions_m: Floats, angle_rad: Floats) -> Floats:
    """Turned eastwards about the Earth's axis."""
    x, y, z = np.moveaxis(positions_m, -1, 0)
    sin, cos = np.sin(angle_rad), np.cos(angle_rad)
    return np.stack([x * cos - y * sin, x * sin + y * cos, z], axis=-1)


# Synthetic GPS and Galileo satellites: where they truly are, and what they broadcast.
#
# Each follows one unbroken orbit of the form in IS-GPS-200 table 20-IV. Every broadcast set restates that orbit at
# its own reference time, so a set is wrong only by its rounding, a few centimetres, unless more is asked for.

_RENEWAL_NS = 2 * time.HOUR
_RECEPTION_NS = 30 * time.SECOND  # a new set starts on the even hour and takes a frame to arrive
_ANGLE_STEP_RAD = math.pi * 2**-31
_RATE_STEP_RAD_S = math.pi * 2**-43


class _Design(NamedTuple):
    """The nominal orbits and broadcast of one constellation."""

    message: NavigationMessage
    planes: int
    slots: int
    sqrt_a: float
    largest_eccentricity: float
    inclination_deg: float
    node_rate_rad_s: float
    mean_motion_excess_rad_s: float
    orbit_time_lead_ns: int  # from the start of a set's broadcast to its reference time
    clock_step_s: float
    accuracy_m: float
    fit_hours: float


_DESIGNS = {
    System.GPS: _Design("LNAV", 6, 5, 5153.68, 0.02, 55.0, -8.0e-9, 4.5e-9, 2 * time.HOUR, 2**-31, 2.0, 4.0),
    System.GALILEO: _Design("INAV", 3, 8, 5440.61, 0.0006, 56.0, -5.5e-9, 3.0e-9, -10 * time.MINUTE, 2**-34, 3.12, 0.0),
}


class Constellation:
    """The synthetic satellites. They are addressed by their index in `satellites`."""

    has_sets = True

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        random = scenario.random("constellation")
        self._orbits = [
            _draw_orbit(system, index, scenario.start_ns, random)
            for system, design in _DESIGNS.items()
            for index in range(design.planes * design.slots)
        ]
        self.satellites = np.array([orbit.satellite for orbit in self._orbits])
        self.group_delays_s = np.array([orbit.group_delays_s[0] for orbit in self._orbits])
        self._columns = columns(self._orbits)

    def locate(self, index: Indices, elapsed_s: Floats) -> tuple[Floats, Floats]:
        """True ECEF positions in metres, and clock offsets in seconds with their relativistic part."""
        orbit = {name: column[index] for name, column in self._columns.items()}
        position_m, relativity_s = locate(orbit, elapsed_s)
        return position_m, orbit["clock_bias_s"] + orbit["clock_drift"] * elapsed_s + relativity_s

    def renewals(self, times_ns: NDArray[np.int64]) -> NDArray[np.int64]:
        """The number of the newest set that a receiver can hold at each time."""
        return (times_ns - _RECEPTION_NS) // _RENEWAL_NS

    def broadcast(self, index: int, renewal: int) -> KeplerEphemeris:
        """The set that a satellite sends during one of the periods that `renewals` numbers."""
        orbit = self._orbits[index]
        design = _DESIGNS[system_of(orbit.satellite)]
        orbit_time_ns = renewal * _RENEWAL_NS + design.orbit_time_lead_ns
        elapsed_s = self._scenario.elapsed_s(orbit_time_ns)
        errors_m = self._scenario.orbit_error_m * self._scenario.random("orbit", index, renewal).standard_normal(5)
        along, across, tilt, radial, clock = errors_m.tolist()
        a_m = orbit.sqrt_a**2
        node_rad = orbit.node_rad + (orbit.node_rate_rad_s - EARTH_RATE_RAD_S) * elapsed_s
        clock_s = orbit.clock_bias_s + orbit.clock_drift * elapsed_s + clock / LIGHT_M_S
        return orbit._replace(
            issue=renewal % 240,
            clock_issue=renewal % 240,
            orbit_time_ns=orbit_time_ns,
            clock_time_ns=orbit_time_ns,
            sent_ns=renewal * _RENEWAL_NS,
            mean_anomaly_rad=_angle(orbit.mean_anomaly_rad + mean_motion_rad_s(orbit) * elapsed_s + along / a_m),
            node_rad=_angle(node_rad + EARTH_RATE_RAD_S * time.to_week(orbit_time_ns)[1] + across / a_m),
            inclination_rad=_angle(orbit.inclination_rad + orbit.inclination_rate_rad_s * elapsed_s + tilt / a_m),
            crs_m=_rounded(orbit.crs_m + radial, 2**-5),
            clock_bias_s=_rounded(clock_s, design.clock_step_s),
        )


def _draw_orbit(system: System, index: int, start_ns: int, random: np.random.Generator) -> KeplerEphemeris:
    """True elements at the start, with the node as a longitude. What never changes lies on the broadcast's steps."""
    design = _DESIGNS[system]
    plane, slot = divmod(index, design.slots)

    def near(centre: float, spread: float, step: float) -> float:
        return _rounded(centre + random.uniform(-spread, spread), step)

    perigee_rad = near(0, 3.1, _ANGLE_STEP_RAD)
    group_delay_s = near(0, 1e-8, 2**-31)
    return KeplerEphemeris(
        satellite=satellite_id(system, index + 1),
        message=design.message,
        issue=0,
        clock_issue=0,
        health=0,
        orbit_time_ns=start_ns,
        clock_time_ns=start_ns,
        sqrt_a=near(design.sqrt_a, 0.1, 2**-19),  # spreads the GPS repeat times by 5 s each way
        eccentricity=near(0.55 * design.largest_eccentricity, 0.45 * design.largest_eccentricity, 2**-33),
        inclination_rad=near(math.radians(design.inclination_deg), 0.015, _ANGLE_STEP_RAD),
        inclination_rate_rad_s=near(0, 2e-10, _RATE_STEP_RAD_S),
        node_rad=near(math.tau * plane / design.planes + system, 0.03, _ANGLE_STEP_RAD),
        node_rate_rad_s=near(design.node_rate_rad_s, 2e-10, _RATE_STEP_RAD_S),
        perigee_rad=perigee_rad,
        mean_anomaly_rad=near(math.tau * (slot + plane / design.planes) / design.slots, 0.1, 2**-31) - perigee_rad,
        mean_motion_excess_rad_s=near(design.mean_motion_excess_rad_s, 4e-10, _RATE_STEP_RAD_S),
        cuc_rad=near(0, 5e-6, 2**-29),
        cus_rad=near(6e-6, 5e-6, 2**-29),
        crc_m=near(250, 100, 2**-5),
        crs_m=near(0, 100, 2**-5),
        cic_rad=near(0, 2e-7, 2**-29),
        cis_rad=near(0, 2e-7, 2**-29),
        clock_bias_s=near(0, 4e-4, design.clock_step_s),
        clock_drift=near(0, 8e-12, 2**-43),
        clock_drift_rate=0.0,
        group_delays_s=(group_delay_s, group_delay_s if system is System.GALILEO else 0.0),
        accuracy_m=design.accuracy_m,
        fit_hours=design.fit_hours,
    )


def _rounded(value: float, step: float) -> float:
    return round(value / step) * step


def _angle(angle_rad: float) -> float:
    """As 32 signed bits hold it."""
    return ((round(angle_rad / _ANGLE_STEP_RAD) + 2**31) % 2**32 - 2**31) * _ANGLE_STEP_RAD


# Real orbits, from SP3 or broadcast sets. Either way the truth is a table, so that it has no jump between sets.

_NODES = 10
_STEP_NS = 5 * time.MINUTE  # of the table that is made from sets
_REACH_S = 2 * 3600.0  # of a set
_RATE_STEP_S = 0.5
_BEIDOU_EARTH_RATE_RAD_S = 7.292115e-5
_BEIDOU_BEHIND_NS = 14 * time.SECOND


class RealOrbits:
    """Satellites on real orbits.

    A table outranks sets as the truth, and the sets are then only broadcast. ValueError if there is a gap.
    """

    def __init__(self, records: Iterable[Record], start_ns: int, end_ns: int) -> None:
        tables, self._sets = _sorted_out(records)
        table = joined(tables) if tables else _tabulated(self._sets, start_ns, end_ns)
        self.satellites, self._positions_m, self._clocks_s = table.satellites.astype(np.int64), *table[2:]
        self._times_s = (table.times_ns - start_ns) / time.SECOND
        self.has_sets = bool(self._sets)
        self.group_delays_s = np.zeros(len(self.satellites))
        for index, satellite in enumerate(self.satellites.tolist()):
            if sets := self._sets.get(satellite):
                self.group_delays_s[index] = sets[0].group_delays_s[system_of(satellite) is System.GALILEO]
        self._check_cover(start_ns, end_ns)

    def locate(self, index: Indices, elapsed_s: Floats) -> tuple[Floats, Floats]:
        """Lagrange's polynomial for positions, and a line for clocks. Like the products, those lack relativity."""
        times_s = self._times_s
        after = np.clip(np.searchsorted(times_s, elapsed_s), 1, len(times_s) - 1)
        nodes = np.clip(after - _NODES // 2, 0, len(times_s) - _NODES)[..., None] + np.arange(_NODES)
        nodes_m = self._positions_m[index[..., None], nodes]
        position_m, earlier_m, later_m = (
            (_weights(times_s[nodes], elapsed_s + step_s)[..., None] * nodes_m).sum(axis=-2)
            for step_s in (0.0, -_RATE_STEP_S, _RATE_STEP_S)
        )
        share = (elapsed_s - times_s[after - 1]) / (times_s[after] - times_s[after - 1])
        clock_s = (1 - share) * self._clocks_s[index, after - 1] + share * self._clocks_s[index, after]
        clock_s -= (position_m * (later_m - earlier_m)).sum(axis=-1) / _RATE_STEP_S / LIGHT_M_S**2  # 2 r.v / c^2
        return np.where(np.isnan(clock_s)[..., None], np.nan, position_m), clock_s

    def renewals(self, times_ns: NDArray[np.int64]) -> NDArray[np.int64]:
        return times_ns // _STEP_NS

    def broadcast(self, index: int, renewal: int) -> KeplerEphemeris | None:
        """Galileo's sets are fitted forward, so it sends the latest. The others send the nearest."""
        satellite, now_ns = int(self.satellites[index]), renewal * _STEP_NS
        sets = self._sets.get(satellite, [])
        if system_of(satellite) is System.GALILEO:
            sets = [each for each in sets if each.orbit_time_ns < now_ns] or sets
        nearest = min(sets, key=lambda each: abs(each.orbit_time_ns - now_ns), default=None)
        return nearest and nearest._replace(sent_ns=now_ns)

    def _check_cover(self, start_ns: int, end_ns: int) -> None:
        known_s = self._times_s[np.isfinite(self._positions_m[..., 0] + self._clocks_s).any(axis=0)]
        if len(known_s) < _NODES:
            raise ValueError(f"they have no healthy orbit with a clock near {time.format_utc(start_ns)}")
        step_s = float(np.median(np.diff(known_s)))
        is_open = np.append(known_s, math.inf) > 0  # each gap is judged by the node that ends it
        is_open &= np.diff(known_s, prepend=-math.inf, append=math.inf) > 1.5 * step_s
        gap_s = max(float(np.append(-math.inf, known_s + step_s)[is_open][0]), 0.0)
        if gap_s < (end_ns - start_ns) / time.SECOND:
            raise ValueError(f"they do not cover {time.format_utc(start_ns + round(gap_s * time.SECOND))}")


def _sorted_out(records: Iterable[Record]) -> tuple[list[PreciseOrbits], dict[int, list[KeplerEphemeris]]]:
    """The tables, and each satellite's healthy sets in order. BeiDou's geostationary satellites are left out."""
    tables, sets = [], defaultdict[int, dict[int, KeplerEphemeris]](dict)
    for record in records:
        if isinstance(record, PreciseOrbits):
            tables.append(record)
        elif isinstance(record, KeplerEphemeris) and record.message in ("LNAV", "INAV", "D1"):
            is_qzss = system_of(record.satellite) is System.QZSS  # which always flags one of its two L1 signals
            if not record.health & (0b101110 if is_qzss else -1) and record.sqrt_a > 0 and record.eccentricity < 0.2:
                sets[record.satellite][record.orbit_time_ns] = record
    return tables, {satellite: [own[key] for key in sorted(own)] for satellite, own in sorted(sets.items())}


def _tabulated(sets: dict[int, list[KeplerEphemeris]], start_ns: int, end_ns: int) -> PreciseOrbits:
    margin_ns = _NODES // 2 * _STEP_NS
    times_ns = np.arange(start_ns - margin_ns, end_ns + margin_ns + _STEP_NS, _STEP_NS)
    states = np.array([_blended(own, times_ns) for own in sets.values()]).reshape(len(sets), len(times_ns), 4)
    return PreciseOrbits(times_ns, np.array(list(sets), np.uint16), states[..., :3], states[..., 3])


def _blended(sets: Sequence[KeplerEphemeris], times_ns: NDArray[np.int64]) -> Floats:
    """Position and clock, fading from the set before each time to the set after it."""
    own_ns = np.array([each.orbit_time_ns for each in sets])
    after = np.searchsorted(own_ns, times_ns)
    pair = np.clip([after - 1, after], 0, len(sets) - 1)
    away_s = np.abs(times_ns - own_ns[pair]) / time.SECOND
    weights = (away_s <= _REACH_S) / (away_s**2 + 1)
    with np.errstate(invalid="ignore"):
        weights /= weights.sum(axis=0)
    states: Floats = (weights[..., None] * _states(sets, pair, times_ns)).sum(axis=0)
    return states


def _states(sets: Sequence[KeplerEphemeris], which: Indices, times_ns: NDArray[np.int64]) -> Floats:
    orbit = {name: column[which] for name, column in columns(sets).items()}
    orbit_ns, clock_ns = np.array([(each.orbit_time_ns, each.clock_time_ns) for each in sets]).T
    is_beidou = system_of(sets[0].satellite) is System.BEIDOU
    earth_rate_rad_s = _BEIDOU_EARTH_RATE_RAD_S if is_beidou else EARTH_RATE_RAD_S
    orbit["node_rad"] -= earth_rate_rad_s * (
        (orbit_ns[which] - is_beidou * _BEIDOU_BEHIND_NS) % time.WEEK / time.SECOND
    )
    orbit["node_rate_rad_s"] += EARTH_RATE_RAD_S - earth_rate_rad_s
    position_m, _ = locate(orbit, (times_ns - orbit_ns[which]) / time.SECOND)
    since_s = (times_ns - clock_ns[which]) / time.SECOND
    clock_s = orbit["clock_bias_s"] + since_s * (orbit["clock_drift"] + since_s * orbit["clock_drift_rate"])
    return np.concatenate([position_m, clock_s[..., None]], axis=-1)


def _weights(nodes_s: Floats, at_s: Floats) -> Floats:
    is_other = ~np.eye(_NODES, dtype=bool)
    spans_s = np.where(is_other, nodes_s[..., :, None] - nodes_s[..., None, :], 1.0)
    weights: Floats = np.where(is_other, (at_s[..., None] - nodes_s)[..., None, :] / spans_s, 1.0).prod(axis=-1)
    return weights


# The straight paths from the satellites to one antenna.

_TRACKING_MASK_RAD = math.radians(5)
_USUAL_TRAVEL_S = 0.078
_RANGE_RATE_STEP_S = 0.01


class Paths(NamedTuple):
    """The geometry of the signals: a row for each satellite in view at each epoch, in order of time."""

    epoch: Indices
    satellite: Indices  # in the constellation
    elapsed_s: Floats  # true time of reception
    direction: Floats  # unit vector to the satellite: east, north, up
    height_m: Floats  # of the antenna
    range_m: Floats
    range_rate_m_s: Floats  # from the satellite's motion and clock
    satellite_clock_s: Floats


def trace(scenario: Scenario, receiver: Receiver, constellation: Orbits, elapsed_s: Floats) -> Paths:
    """The paths to a receiver at those true times, with the light time and the Earth's turning."""
    start_m = scenario.position_m(receiver)
    axes = local_axes(start_m)
    enu_m = np.array([receiver.enu_m(moment) for moment in elapsed_s.tolist()])
    antenna_m = scenario.origin_m + enu_m @ local_axes(scenario.origin_m)
    height_m = to_geodetic(start_m).height_m + (antenna_m - start_m) @ axes[2]

    rough_m, _ = constellation.locate(np.arange(len(constellation.satellites)), elapsed_s[:, None] - _USUAL_TRAVEL_S)
    rough_m = (rough_m - antenna_m[:, None]) @ axes.T
    epoch, satellite = np.nonzero(_elevation_rad(rough_m) > _skyline_rad(receiver, rough_m))

    received_s = elapsed_s[epoch]
    range_m = np.linalg.norm(rough_m[epoch, satellite], axis=1)
    for _ in range(2):  # each pass shrinks the error in the light time by the range rate over c
        travel_s = range_m / LIGHT_M_S
        sent_m, clock_s = constellation.locate(satellite, received_s - travel_s)
        sight_m = turned(sent_m, -EARTH_RATE_RAD_S * travel_s) - antenna_m[epoch]
        range_m = np.linalg.norm(sight_m, axis=1)
    sight = sight_m / range_m[:, None]
    later_m, later_clock_s = constellation.locate(satellite, received_s - travel_s + _RANGE_RATE_STEP_S)
    receded_m = np.einsum("ij,ij->i", turned(later_m - sent_m, -EARTH_RATE_RAD_S * travel_s), sight)
    rate_m_s = (receded_m - LIGHT_M_S * (later_clock_s - clock_s)) / _RANGE_RATE_STEP_S
    return Paths(epoch, satellite, received_s, sight @ axes.T, height_m[epoch], range_m, rate_m_s, clock_s)


def _elevation_rad(enu_m: Floats) -> Floats:
    elevation_rad: Floats = np.arctan2(enu_m[..., 2], np.hypot(enu_m[..., 0], enu_m[..., 1]))
    return elevation_rad


def _skyline_rad(receiver: Receiver, enu_m: Floats) -> Floats | float:
    if receiver.horizon is None:
        return _TRACKING_MASK_RAD
    return np.maximum(receiver.horizon(np.arctan2(enu_m[..., 0], enu_m[..., 1]) % math.tau), _TRACKING_MASK_RAD)
