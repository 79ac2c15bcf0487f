"""The observation equations, worked for a block of epochs at a time:

code  = range + c (receiver clock - satellite clock) + troposphere + ionosphere + delays + multipath + noise
phase = the same with the ionosphere negated, over the wavelength, + an integer
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge.gnss import time
from edge.gnss.coordinates import Floats
from edge.gnss.records import LOST_LOCK, Epoch, Observations, Record, Station, blank_observations
from edge.gnss.signals import LIGHT_M_S, frequency_hz, system_of
from edge.simulate.constellation import Constellation, Paths, trace
from edge.simulate.error_sources import (
    CarrierLoops,
    Clock,
    Processes,
    antenna_m,
    ionosphere_m,
    read_clock,
    reflect,
    troposphere_m,
)
from edge.simulate.scenario import Indices, Orbits, Receiver, Scenario

_BLOCK_EPOCHS = 256
_L1_WAVELENGTH_M = LIGHT_M_S / 1575.42e6
SIGNAL = re.compile("(G[125]|E[15678]|C[125678]|J[1256])[A-Z]")
_PHASE_OUTLIER_M = 0.05
_CODE_OUTLIER_M = 30.0


def simulate(scenario: Scenario, receiver: Receiver) -> Iterator[Record]:
    """A receiver's records.

    The station, then epochs. Each ephemeris comes just before the first epoch in which it is heard.
    """
    simulation = _Simulation(scenario, receiver)
    marker_m = scenario.position_m(receiver) if receiver.surveyed else None
    yield Station(marker_m, name=receiver.name, antenna=receiver.antenna.name if receiver.antenna else "")
    interval_ns = round(receiver.interval_s * time.SECOND)
    end_ns = scenario.start_ns + round(scenario.duration_s * time.SECOND)
    for first_ns in range(scenario.start_ns, end_ns, _BLOCK_EPOCHS * interval_ns):
        nominal_ns = first_ns + interval_ns * np.arange(_BLOCK_EPOCHS, dtype=np.int64)
        yield from simulation.block(nominal_ns[nominal_ns < end_ns])


class _Channels(NamedTuple):
    """A row for each signal of each satellite."""

    satellite: Indices  # in the constellation
    wavelength_m: Floats
    delays_m: Floats  # in the receiver: code, phase
    blank: Observations


def _assign_channels(scenario: Scenario, receiver: Receiver, constellation: Orbits) -> _Channels:
    if not receiver.signals or not all(SIGNAL.fullmatch(signal) for signal in receiver.signals):
        raise ValueError(f"{receiver.name}: signals must be such as G1C, and not of GLONASS, not {receiver.signals}")
    pairs = [
        (index, signal)
        for index, satellite in enumerate(constellation.satellites.tolist())
        for signal in receiver.signals
        if signal[0] == system_of(satellite).letter
    ]
    if not pairs:
        raise ValueError(f"{receiver.name}: the orbits have no satellite that sends {', '.join(receiver.signals)}")
    index = np.array([index for index, _ in pairs])
    blank = blank_observations(len(pairs))
    blank["satellite"] = constellation.satellites[index]
    blank["band"] = [int(signal[1]) for _, signal in pairs]
    blank["attribute"] = [ord(signal[2]) for _, signal in pairs]
    carriers_hz = np.array([frequency_hz(*row) for row in blank[["satellite", "band"]].tolist()])
    delays = np.array([scenario.random("delay", receiver.name, signal).uniform(-1, 1, 2) for _, signal in pairs])
    return _Channels(index, LIGHT_M_S / carriers_hz, receiver.hardware_delay_m * delays, blank)


class _Simulation:
    """One receiver's state from one block of epochs to the next."""

    def __init__(self, scenario: Scenario, receiver: Receiver) -> None:
        if receiver.interval_s <= 0:
            raise ValueError(f"{receiver.name}: the interval must be positive, not {receiver.interval_s}")
        self._scenario, self._receiver = scenario, receiver
        self._constellation = scenario.orbits or Constellation(scenario)
        self._channels = _assign_channels(scenario, receiver, self._constellation)
        self._loops = CarrierLoops(scenario, receiver, self._channels.satellite)
        self._processes = Processes(scenario, receiver, len(self._constellation.satellites), len(self._channels.blank))
        self._noise = scenario.random("noise", receiver.name)
        self._outliers = scenario.random("outliers", receiver.name)
        self._heard: dict[int, int] = {}  # the latest renewal of each satellite
        self._sent: dict[int, int] = {}  # and the time of its set

    def block(self, nominal_ns: NDArray[np.int64]) -> Iterator[Record]:
        nominal_s = (nominal_ns - self._scenario.start_ns) / time.SECOND
        clock = read_clock(self._scenario, self._receiver, nominal_ns)
        paths = trace(self._scenario, self._receiver, self._constellation, clock.elapsed_s)
        path_of = np.full((len(nominal_ns), len(self._constellation.satellites)), -1)
        path_of[paths.epoch, paths.satellite] = np.arange(len(paths.epoch))
        for start_s, end_s in self._receiver.outages_s:
            path_of[(start_s <= nominal_s) & (nominal_s < end_s)] = -1
        path_of = path_of[:, self._channels.satellite]
        tracked = path_of >= 0
        epoch, channel = np.nonzero(tracked)

        rows = self._measure(nominal_ns, clock, paths, path_of[tracked], channel)
        locks = self._loops.follow(tracked, nominal_s)
        rows["phase_cycles"] += locks.ambiguity_cycles[tracked]
        rows["lock_s"] = locks.lock_s[tracked]
        rows["flags"] = LOST_LOCK * (rows["lock_s"] == 0)

        news = self._new_ephemerides(tracked, self._constellation.renewals(nominal_ns))
        bounds = np.searchsorted(epoch, np.arange(len(nominal_ns) + 1)).tolist()
        for number, tag_ns in enumerate(clock.tag_ns.tolist()):
            yield from news.get(number, ())
            if bounds[number] < bounds[number + 1]:
                yield Epoch(tag_ns, rows[bounds[number] : bounds[number + 1]])

    def _measure(
        self, nominal_ns: NDArray[np.int64], clock: Clock, paths: Paths, path: Indices, channel: Indices
    ) -> Observations:
        scenario, receiver = self._scenario, self._receiver
        wavelength_m, epoch, direction = self._channels.wavelength_m[channel], paths.epoch[path], paths.direction[path]
        dispersion = (wavelength_m / _L1_WAVELENGTH_M) ** 2
        draws = self._processes.draw(nominal_ns)
        by_path = paths.epoch, paths.satellite
        air_m = troposphere_m(scenario, receiver, paths, draws.troposphere_m[paths.epoch, 0])
        common_m = (paths.range_m - LIGHT_M_S * paths.satellite_clock_s + air_m + draws.common_m[by_path])[path]
        common_m += antenna_m(receiver, self._channels.blank[channel], direction)
        ionospheric_m = dispersion * ionosphere_m(scenario, receiver, paths, draws.ionosphere_m[by_path])[path]
        group_delay_m = dispersion * LIGHT_M_S * self._constellation.group_delays_s[paths.satellite[path]]
        echo = reflect(scenario, receiver, direction, wavelength_m)
        fade_db = 14 * (1 - direction[:, 2]) ** 2
        errors_m = self._random_errors_m(fade_db, direction[:, 2]) + self._channels.delays_m[channel]
        errors_m += draws.multipath_m[epoch, channel]
        code_m = LIGHT_M_S * clock.code_s[epoch] + ionospheric_m + group_delay_m + echo.code_m + errors_m[:, 0]
        phase_m = LIGHT_M_S * clock.phase_s[epoch] - ionospheric_m + echo.phase_m + errors_m[:, 1]

        rows = np.take(self._channels.blank, channel)
        rows["code_m"] = common_m + code_m
        rows["phase_cycles"] = (common_m + phase_m) / wavelength_m
        rows["doppler_hz"] = -(paths.range_rate_m_s[path] + LIGHT_M_S * clock.drift) / wavelength_m
        rows["cn0_dbhz"] = np.where(rows["band"] == 1, 49.0, 46.0) - fade_db + echo.gain_db
        return rows

    def _random_errors_m(self, fade_db: Floats, sin_elevation: Floats) -> Floats:
        """Columns code and phase. A tracking loop's variance is inversely proportional to C/N0."""
        receiver = self._receiver
        growths = {"cn0": 10 ** (fade_db / 20), "elevation": 1 / sin_elevation, "equal": np.ones_like(fade_db)}
        sigmas_m = np.outer(growths[receiver.noise_model], (receiver.code_noise_m, receiver.phase_noise_m))
        errors_m: Floats = sigmas_m * self._noise.standard_normal(sigmas_m.shape)
        if receiver.outliers_per_hour:
            chance, size, sign = self._outliers.random((len(fade_db), 3)).T
            wild = (chance < receiver.outliers_per_hour * receiver.interval_s / 3600) * (0.5 + size)
            errors_m += np.outer(np.copysign(wild, sign - 0.5), (_CODE_OUTLIER_M, _PHASE_OUTLIER_M))
        return errors_m

    def _new_ephemerides(self, tracked: NDArray[np.bool_], periods: NDArray[np.int64]) -> dict[int, list[Record]]:
        """By the epoch in which each is first heard."""
        news: dict[int, list[Record]] = defaultdict(list)
        for renewal in sorted(set(periods.tolist())):
            hearing = tracked & (periods == renewal)[:, None]
            for channel in np.flatnonzero(hearing.any(axis=0)).tolist():
                index = int(self._channels.satellite[channel])
                if self._heard.get(index) != renewal:
                    self._heard[index] = renewal
                    ephemeris = self._constellation.broadcast(index, renewal)
                    if ephemeris and self._sent.get(index) != ephemeris.orbit_time_ns:
                        self._sent[index] = ephemeris.orbit_time_ns
                        news[int(hearing[:, channel].argmax())].append(ephemeris)
        return news
