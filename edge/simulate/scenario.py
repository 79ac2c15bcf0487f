"""What is simulated. A size of zero switches an error source off. Times in seconds count from the scenario's start."""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from edge.gnss import time
from edge.gnss.antenna import Antenna
from edge.gnss.coordinates import Floats, Geodetic, Vector, displaced, local_axes, to_ecef, vector
from edge.gnss.ephemeris import KeplerEphemeris

Indices = NDArray[np.intp]
Motion = Callable[[float], Vector]  # seconds to east, north and up in metres
Horizon = Callable[[Floats], Floats]  # azimuths to the elevations of the skyline, in radians
ClockJumps = Literal["none", "code-and-phase", "code", "time-tag"]
NoiseModel = Literal["cn0", "elevation", "equal"]

_MINE_M = to_ecef(Geodetic(math.radians(40.5), math.radians(-112.1), 1500.0))


class Orbits(Protocol):
    """The simulated sky, synthetic or real. Satellites are addressed by their index in `satellites`."""

    satellites: NDArray[Any]
    group_delays_s: Floats
    has_sets: bool  # to broadcast

    def locate(self, index: Indices, elapsed_s: Floats) -> tuple[Floats, Floats]:
        """True ECEF positions in metres, and clock offsets in seconds with their relativistic part. NaN if absent."""

    def renewals(self, times_ns: NDArray[np.int64]) -> NDArray[np.int64]:
        """Numbers the periods in which no satellite changes its broadcast."""

    def broadcast(self, index: int, renewal: int) -> KeplerEphemeris | None: ...


@dataclass(frozen=True)
class Receiver:
    """One antenna and its receiver. Its name seeds its own errors, so two receivers need two names."""

    name: str
    offset_m: Vector = (0.0, 0.0, 0.0)  # east, north and up from the scenario's origin
    motion: Motion | None = None  # added to the offset
    surveyed: bool = False  # it states where it stood at the start, as a reference station does
    interval_s: float = 30.0
    signals: Sequence[str] = ("G1C", "G2L", "E1C", "E7Q")  # system letter and RINEX 3 code
    horizon: Horizon | None = None
    outages_s: Sequence[tuple[float, float]] = ()  # no epochs from the first time until the second; all lock is lost
    phase_noise_m: float = 0.001  # white, at the zenith
    code_noise_m: float = 0.2
    multipath_m: float = 0.003  # RMS in L1 phase at the horizon; code and C/N0 follow from the same reflections
    weather_m: float = 0.0  # amplitude of a daily cycle in the zenith delay at this site alone
    hardware_delay_m: float = 0.5  # a constant in each signal's code and phase, the same for all satellites
    clock_offset_s: float = 2e-4  # the clock's offset and drift are drawn from between half of these and all
    clock_drift: float = 2e-9
    clock_jumps: ClockJumps = "none"  # where the steps show that keep sampling within 0.5 ms of GPS time
    slips_per_hour: float = 0.0  # on each satellite, flagged
    unflagged_slips_per_hour: float = 0.0
    outliers_per_hour: float = 0.0  # on each signal, for one epoch: about 50 mm of phase and 30 m of code
    noise_model: NoiseModel = "cn0"  # how white noise grows towards the horizon
    troposphere_walk_m: float = 0.0  # in an hour, of this site's zenith delay
    ionosphere_walk_m: float = 0.0  # in an hour, of the vertical delay on L1 towards each satellite
    markov_multipath_m: float = 0.0  # RMS in phase of a Gauss-Markov error on each signal; code has 100 times as much
    markov_time_s: float = 200.0
    antenna: Antenna | None = None  # its reference point is the receiver's position
    antenna_azimuth_deg: float = 0.0  # of its north mark

    @classmethod
    def ideal(cls, name: str, **changes: Any) -> "Receiver":
        """A receiver with no errors but those that are named."""
        sizes = ("phase_noise_m", "code_noise_m", "multipath_m", "hardware_delay_m", "clock_offset_s", "clock_drift")
        return cls(name, **{**dict.fromkeys(sizes, 0.0), **changes})

    def enu_m(self, elapsed_s: float) -> Vector:
        """Its place from the scenario's origin, along the axes there."""
        return vector(np.add(self.offset_m, self.motion(elapsed_s))) if self.motion else self.offset_m


@dataclass(frozen=True)
class Scenario:
    """The time, the place and the sky that receivers share."""

    duration_s: float = 3600.0
    seed: int = 0
    start_ns: int = time.from_calendar(2025, 3, 3)
    origin_m: Vector = _MINE_M  # ECEF
    troposphere: bool = True
    ionosphere_m: float = 3.0  # daily mean of the vertical delay on L1
    ionosphere_gradient: float = 1e-6  # of that delay over the ground: 1e-6 is 1 mm per km
    orbit_error_m: float = 0.0  # in each broadcast set, on each axis and in its clock
    common_error_m: float = 0.0  # white, for each satellite, and the same in all signals and receivers
    klobuchar: Sequence[float] | None = None  # four alphas and four betas, for a delay on top of `ionosphere_m`
    orbits: Orbits | None = None  # real ones, in place of the synthetic constellation

    @classmethod
    def ideal(cls, **changes: Any) -> "Scenario":
        """A vacuum, but for what is named."""
        return cls(**{"troposphere": False, "ionosphere_m": 0.0, "ionosphere_gradient": 0.0, **changes})

    def elapsed_s(self, time_ns: int) -> float:
        return (time_ns - self.start_ns) / time.SECOND

    def position_m(self, receiver: Receiver, time_ns: int | None = None) -> Vector:
        """The true antenna position in ECEF, at the start unless a time is given."""
        return displaced(self.origin_m, receiver.enu_m(0.0 if time_ns is None else self.elapsed_s(time_ns)))

    def baseline_m(self, reference: Receiver, rover: Receiver, time_ns: int | None = None) -> Vector:
        """The truth that a solution estimates: rover minus reference, in the reference's local axes."""
        reference_m = self.position_m(reference, time_ns)
        return vector(local_axes(reference_m) @ np.subtract(self.position_m(rover, time_ns), reference_m))

    def random(self, *purpose: str | int) -> np.random.Generator:
        """A stream of its own for each purpose, so that switching one error source leaves the others as they were."""
        return np.random.default_rng([self.seed, *(zlib.crc32(str(part).encode()) for part in purpose)])


def pit_horizon(wall_azimuth_deg: float = 0.0, wall_deg: float = 40.0, far_side_deg: float = 15.0) -> Horizon:
    """The skyline from a bench: highest towards the wall behind the antenna, lowest across the pit."""

    def skyline_rad(azimuth_rad: Floats) -> Floats:
        towards_wall = (1 + np.cos(azimuth_rad - math.radians(wall_azimuth_deg))) / 2
        elevation_rad: Floats = np.radians(far_side_deg + (wall_deg - far_side_deg) * towards_wall**2)
        return elevation_rad

    return skyline_rad
