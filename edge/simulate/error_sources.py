"""What spoils a simulated measurement: random processes, antenna, air, multipath and the receiver itself."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge.gnss import time
from edge.gnss.antenna import PhaseCentre
from edge.gnss.coordinates import Floats, to_geodetic
from edge.gnss.records import Observations
from edge.gnss.signals import LIGHT_M_S, SYSTEM_SIZE, System
from edge.simulate.constellation import Paths
from edge.simulate.scenario import Indices, Receiver, Scenario

# The random processes of Andersson (2006), section 5.1.

_CODE_TO_PHASE = np.array([100.0, 1.0])


class Draws(NamedTuple):
    """The values of the random processes, a row for each epoch."""

    troposphere_m: Floats  # at the zenith, in one column
    ionosphere_m: Floats  # vertical, by satellite
    common_m: Floats  # by satellite
    multipath_m: Floats  # by channel, then code and phase


class _Markov:
    """x(k) = memory x(k-1) + white noise: a random walk (eq. 164) if nothing is forgotten, else eq. 167."""

    def __init__(self, random: np.random.Generator, shape: tuple[int, ...], step: float, memory: float = 1.0) -> None:
        self._random, self._step, self._memory = random, step, memory
        steady = step / math.sqrt(1 - memory**2) if memory < 1 else 0.0
        self._state = steady * random.standard_normal(shape)

    def draw(self, count: int) -> Floats:
        values = np.zeros((count, *self._state.shape))
        for row in values if self._step else ():
            row[:] = self._state
            self._state = self._memory * row + self._step * self._random.standard_normal(row.shape)
        return values


class Processes:
    """The random processes of one receiver. Each draw carries on from the last."""

    def __init__(self, scenario: Scenario, receiver: Receiver, satellites: int, channels: int) -> None:
        self._scenario, self._satellites = scenario, satellites
        root_hours, memory = (
            math.sqrt(receiver.interval_s / 3600),
            math.exp(-receiver.interval_s / receiver.markov_time_s),
        )
        wet, iono, echo = (scenario.random(name, receiver.name) for name in ("wet walk", "plasma walk", "markov"))
        self._troposphere = _Markov(wet, (1,), receiver.troposphere_walk_m * root_hours)
        self._ionosphere = _Markov(iono, (satellites,), receiver.ionosphere_walk_m * root_hours)
        self._multipath = _Markov(echo, (channels, 2), receiver.markov_multipath_m * math.sqrt(1 - memory**2), memory)

    def draw(self, nominal_ns: NDArray[np.int64]) -> Draws:
        count, scenario = len(nominal_ns), self._scenario
        common_m = np.zeros((count, self._satellites))
        if scenario.common_error_m:  # seeded by the time, so that receivers of any rate share it
            for row, time_ns in zip(common_m, nominal_ns.tolist(), strict=True):
                row[:] = scenario.common_error_m * scenario.random("common", time_ns).standard_normal(len(row))
        multipath_m = self._multipath.draw(count) * _CODE_TO_PHASE
        return Draws(self._troposphere.draw(count), self._ionosphere.draw(count), common_m, multipath_m)


def antenna_m(receiver: Receiver, rows: Observations, direction: Floats) -> Floats:
    """What an antenna's phase centre adds to a range."""
    added_m = np.zeros(len(rows))
    if receiver.antenna:
        # The satellites are turned into the antenna's frame, whereas the engine turns the antenna.
        azimuth_rad = np.arctan2(direction[:, 0], direction[:, 1]) - math.radians(receiver.antenna_azimuth_deg)
        zenith_rad, systems = np.arccos(direction[:, 2]), rows["satellite"] // SYSTEM_SIZE
        for system, band in set(zip(systems.tolist(), rows["band"].tolist(), strict=True)):
            own = (systems == system) & (rows["band"] == band)
            centre = receiver.antenna.centre(System(system), band)
            added_m[own] = _added_m(centre, azimuth_rad[own] % math.tau, zenith_rad[own])
    return added_m


def _added_m(centre: PhaseCentre, azimuth_rad: Floats, zenith_rad: Floats) -> Floats:
    sight = np.sin(zenith_rad) * np.sin(azimuth_rad), np.sin(zenith_rad) * np.cos(azimuth_rad), np.cos(zenith_rad)
    added_m: Floats = -np.dot(centre.offset_m, sight)
    place = azimuth_rad / math.tau * (len(centre.variations_m) - 1)
    for number, row_m in enumerate(centre.variations_m):
        added_m += np.maximum(1 - np.abs(place - number), 0) * np.interp(zenith_rad, centre.zeniths_rad, row_m)
    return added_m


# Delays along a path. These are on purpose not the engine's models: real air does not follow those either.

_DAY_S = 86_400.0
_EARTH_RADIUS_M = 6_371_000.0
_SHELL_HEIGHT_M = 350_000.0
_SEA_LEVEL_K = 288.15
_WAVES = ((6000e3, _DAY_S), (450e3, 2700.0), (200e3, 1100.0))  # in the ionosphere: length in m, period in s


def troposphere_m(scenario: Scenario, receiver: Receiver, paths: Paths, walk_m: Floats | float = 0.0) -> Floats:
    """The delay of a standard atmosphere, of water vapour that comes and goes over the mine, and of the site's own
    weather.
    """
    sin_elevation = paths.direction[:, 2]
    strength = 1 + 0.25 * _wander(scenario.random("weather", receiver.name), paths.elapsed_s, 2 * _DAY_S)
    wet_m = receiver.weather_m * strength * _afternoon(scenario, paths.elapsed_s) + walk_m
    dry_m: Floats | float = 0.0
    if scenario.troposphere:
        cooling = 1 - 0.0065 * paths.height_m / _SEA_LEVEL_K
        pressure_hpa = 1013.25 * cooling**5.2559
        # The leading coefficient is the air's scale height over the Earth's radius, so it falls with temperature.
        dry_m = 0.002277 * pressure_hpa * _mapping(sin_elevation, 1.25e-3 * cooling, 3.0e-3, 0.065)
        humidity = 1 + 0.15 * _wander(scenario.random("humidity"), paths.elapsed_s, _DAY_S)
        wet_m += 0.13 * humidity * np.exp(-paths.height_m / 2300)
    return dry_m + wet_m * _mapping(sin_elevation, 5.6e-4, 1.5e-3, 0.046)


def ionosphere_m(scenario: Scenario, receiver: Receiver, paths: Paths, walk_m: Floats | float = 0.0) -> Floats:
    """The code delay on L1 in a thin shell that swells by day and is crossed by travelling waves."""
    sin_elevation = paths.direction[:, 2]
    shell_m = _EARTH_RADIUS_M + _SHELL_HEIGHT_M
    radius_m = _EARTH_RADIUS_M + paths.height_m
    cos_incidence = np.sqrt(1 - (radius_m / shell_m) ** 2 * (1 - sin_elevation**2))
    reach_m = shell_m * cos_incidence - radius_m * sin_elevation
    pierce_m = receiver.offset_m[:2] + reach_m[:, None] * paths.direction[:, :2]
    vertical_m = scenario.ionosphere_m * (1 + 0.6 * _afternoon(scenario, paths.elapsed_s))
    random = scenario.random("ionosphere")
    for length_m, period_s in _WAVES:
        heading, phase = random.uniform(0, math.tau, 2)
        turns = pierce_m @ (math.sin(heading), math.cos(heading)) / length_m - paths.elapsed_s / period_s
        slope = scenario.ionosphere_gradient * math.sqrt(2 / len(_WAVES))  # together they have the stated RMS
        vertical_m += slope * length_m / math.tau * np.sin(math.tau * turns + phase)
    slant_m: Floats = (vertical_m + walk_m) / cos_incidence
    return slant_m + _klobuchar_m(scenario, scenario.klobuchar, receiver, paths) if scenario.klobuchar else slant_m


def _klobuchar_m(scenario: Scenario, coefficients: Sequence[float], receiver: Receiver, paths: Paths) -> Floats:
    """IS-GPS-200 figure 20-4. Angles are in semicircles."""
    place = to_geodetic(scenario.position_m(receiver))
    east, north, up = paths.direction.T
    elevation, azimuth_rad = np.arcsin(up) / math.pi, np.arctan2(east, north)
    reach = 0.0137 / (elevation + 0.11) - 0.022
    latitude = np.clip(place.latitude_rad / math.pi + reach * np.cos(azimuth_rad), -0.416, 0.416)
    longitude = place.longitude_rad / math.pi + reach * np.sin(azimuth_rad) / np.cos(math.pi * latitude)
    magnetic = latitude + 0.064 * np.cos(math.pi * (longitude - 1.617))
    local_s = (43_200 * longitude + scenario.start_ns % time.DAY / time.SECOND + paths.elapsed_s) % _DAY_S
    amplitude_s, period_s = (np.polyval(part[::-1], magnetic) for part in (coefficients[:4], coefficients[4:]))
    x = math.tau * (local_s - 50_400) / np.maximum(period_s, 72_000)
    by_day_s = np.maximum(amplitude_s, 0) * (1 - x**2 / 2 + x**4 / 24) * (np.abs(x) < 1.57)
    delay_m: Floats = LIGHT_M_S * (1 + 16 * (0.53 - elevation) ** 3) * (5e-9 + by_day_s)
    return delay_m


def _mapping(sin_elevation: Floats, a: Floats | float, b: float, c: float) -> Floats:
    """Marini's continued fraction, scaled to 1 at the zenith."""
    return (1 + a / (1 + b / (1 + c))) / (sin_elevation + a / (sin_elevation + b / (sin_elevation + c)))


def _afternoon(scenario: Scenario, elapsed_s: Floats) -> Floats:
    """1 at 14:00 local solar time, and -1 twelve hours later."""
    days = scenario.start_ns % time.DAY / time.DAY + elapsed_s / _DAY_S - 14 / 24
    return np.cos(math.tau * days + to_geodetic(scenario.origin_m).longitude_rad)


def _wander(random: np.random.Generator, elapsed_s: Floats, period_s: float) -> Floats:
    """A smooth random function of time with unit variance, the same however it is sampled."""
    rates = math.tau / period_s * random.uniform(0.2, 2.0, 4)
    wander: Floats = np.sin(elapsed_s[:, None] * rates + random.uniform(0, math.tau, 4)).sum(axis=1) / math.sqrt(2)
    return wander


# Reflections from fixed planes near the antenna. They depend on direction and wavelength, never on time.

_L1_WAVELENGTH_M = 0.1903
_DISTANCES_M = np.array([0.6, 1.5, 2.5, 5.0, 9.0])


class Multipath(NamedTuple):
    """What the reflections add to each signal."""

    phase_m: Floats
    code_m: Floats
    gain_db: Floats


def reflect(scenario: Scenario, receiver: Receiver, direction: Floats, wavelength_m: Floats) -> Multipath:
    """The multipath in each direction.

    A weak echo of relative amplitude a, late by d metres or q radians, adds a sin q radians to the phase,
    a d cos q to the code and a cos q to the amplitude.
    """
    random = scenario.random("multipath", receiver.name)
    count = len(_DISTANCES_M)
    normals = random.standard_normal((count, 3))
    normals[1] = (0.0, 0.0, 1.0)  # the ground
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    detour_m = 2 * _DISTANCES_M * random.uniform(0.8, 1.2, count) * np.abs(direction @ normals.T)
    lag_rad = math.tau * detour_m / wavelength_m[:, None] + random.uniform(0, math.tau, count)
    at_horizon = receiver.multipath_m * math.tau / _L1_WAVELENGTH_M * math.sqrt(2 / count)
    amplitude = at_horizon * (1 - 0.7 * direction[:, 2])
    in_phase = np.cos(lag_rad)
    return Multipath(
        phase_m=amplitude * np.sin(lag_rad).sum(axis=1) * wavelength_m / math.tau,
        code_m=amplitude * (detour_m * in_phase).sum(axis=1),
        gain_db=20 / math.log(10) * amplitude * in_phase.sum(axis=1),
    )


# A receiver's clock and its carrier loops: the parts of a measurement that the receiver makes itself.

_SLIP_CYCLES = np.array([-9, -4, -2, -1, -1, -1, 1, 1, 1, 2, 5, 7])
_SHARE_OF_SIGNALS_SLIPPING = 0.7  # so a slip may be on one frequency, or on several at once


class Clock(NamedTuple):
    """A receiver's clock, a row for each epoch."""

    tag_ns: NDArray[np.int64]
    elapsed_s: Floats  # true time of sampling
    code_s: Floats  # the offset that the code shows
    phase_s: Floats
    drift: float


def read_clock(scenario: Scenario, receiver: Receiver, nominal_ns: NDArray[np.int64]) -> Clock:
    """The receiver's clock at each nominal time, with its millisecond jumps."""
    shares = scenario.random("clock", receiver.name).uniform(0.5, 1.0, 2)
    offset_s, drift = shares * (receiver.clock_offset_s, receiver.clock_drift)
    nominal_s = (nominal_ns - scenario.start_ns) / time.SECOND
    free_s = offset_s + drift * nominal_s
    steps_ms = np.rint(free_s * 1000).astype(np.int64) * (receiver.clock_jumps != "none")
    stepped_s = free_s - steps_ms / 1000
    tag_ns, code_s, phase_s = {
        "none": (nominal_ns, free_s, free_s),
        "code-and-phase": (nominal_ns, stepped_s, stepped_s),
        "code": (nominal_ns, stepped_s, free_s),
        "time-tag": (nominal_ns + steps_ms * time.MILLISECOND, free_s, free_s),
    }[receiver.clock_jumps]
    return Clock(tag_ns, nominal_s - stepped_s, code_s, phase_s, drift)


class Locks(NamedTuple):
    """The carrier loops' states, by epoch and channel."""

    ambiguity_cycles: NDArray[np.int64]
    lock_s: Floats  # 0 where lock has just been gained, or is known to have been lost


class CarrierLoops:
    """Gives the phase its ambiguities and slips.

    A channel for each signal of each satellite. It carries ambiguities from one block of epochs to the next.
    """

    def __init__(self, scenario: Scenario, receiver: Receiver, satellites: Indices) -> None:
        self._receiver = receiver
        self._satellites = satellites
        self._rising, self._slipping, self._hitting, self._sizing = (
            scenario.random(purpose, receiver.name) for purpose in ("ambiguity", "slip", "slip signal", "slip size")
        )
        self._tracked = np.zeros(len(satellites), bool)
        self._ambiguity_cycles = np.zeros(len(satellites), np.int64)
        self._locked_since_s = np.zeros(len(satellites))

    def follow(self, tracked: NDArray[np.bool_], nominal_s: Floats) -> Locks:
        gained = tracked & ~np.vstack([self._tracked, tracked[:-1]])
        flagged, slipped = self._slips(len(tracked))
        steps = np.zeros(tracked.shape, np.int64)
        steps[slipped] = self._sizing.choice(_SLIP_CYCLES, np.count_nonzero(slipped))
        steps[gained] += self._rising.integers(-10_000, 10_000, np.count_nonzero(gained))
        ambiguity_cycles = self._ambiguity_cycles + steps.cumsum(axis=0)
        since_s = np.maximum.accumulate(np.where(gained | flagged, nominal_s[:, None], self._locked_since_s))
        self._tracked, self._ambiguity_cycles, self._locked_since_s = tracked[-1], ambiguity_cycles[-1], since_s[-1]
        return Locks(ambiguity_cycles, nominal_s[:, None] - since_s)

    def _slips(self, epochs: int) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """The flagged slips, and all slips."""
        receiver = self._receiver
        draw = self._slipping.random((epochs, int(self._satellites.max()) + 1))[:, self._satellites]
        hit = self._hitting.random(draw.shape) < _SHARE_OF_SIGNALS_SLIPPING
        hours = receiver.interval_s / 3600
        flagged = hit & (draw < receiver.slips_per_hour * hours)
        return flagged, flagged | (hit & (1 - draw <= receiver.unflagged_slips_per_hour * hours))
