"""Satellite orbits and clocks, as broadcast and as analysis centres tabulate them.

All times are GPS time, whatever the constellation. Angles are radians, not semicircles.
"""

from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge.gnss.coordinates import Vector

NavigationMessage = Literal["LNAV", "INAV", "FNAV", "D1", "D2"]


class KeplerEphemeris(NamedTuple):
    """One whole set of GPS, Galileo, BeiDou or QZSS elements."""

    satellite: int
    message: NavigationMessage
    issue: int  # IODE, IODnav or AODE
    clock_issue: int  # IODC, IODnav or AODC
    health: int  # the health word as RINEX 3 writes it
    orbit_time_ns: int  # toe
    clock_time_ns: int  # toc
    sqrt_a: float
    eccentricity: float
    inclination_rad: float
    inclination_rate_rad_s: float
    node_rad: float  # at the start of the constellation's own week
    node_rate_rad_s: float
    perigee_rad: float
    mean_anomaly_rad: float
    mean_motion_excess_rad_s: float
    cuc_rad: float
    cus_rad: float
    crc_m: float
    crs_m: float
    cic_rad: float
    cis_rad: float
    clock_bias_s: float
    clock_drift: float
    clock_drift_rate: float
    group_delays_s: tuple[float, float] = (0.0, 0.0)  # TGD and 0; BGD E5a and E5b; TGD1 and TGD2
    accuracy_m: float = 0.0  # URA or SISA; negative if the satellite predicts none
    fit_hours: float = 0.0  # 0 if not stated
    l2_codes: int = 0
    l2p_data_off: int = 0
    sent_ns: int | None = None


class GlonassEphemeris(NamedTuple):
    """One GLONASS broadcast set: a state vector in PZ-90."""

    satellite: int
    channel: int
    health: int  # 0 is healthy
    orbit_time_ns: int  # tb
    position_m: Vector
    velocity_m_s: Vector
    acceleration_m_s2: Vector  # from the Sun and Moon
    clock_bias_s: float  # minus tau
    clock_drift: float  # gamma
    age_days: int = 0
    sent_ns: int | None = None  # tk


class PreciseOrbits(NamedTuple):
    """The table of one SP3 file. Missing values are NaN."""

    times_ns: NDArray[np.int64]  # rising
    satellites: NDArray[np.uint16]
    positions_m: NDArray[np.float64]  # satellite, time, ECEF axis
    clocks_s: NDArray[np.float64]  # satellite, time


Ephemeris = KeplerEphemeris | GlonassEphemeris


def joined(tables: list[PreciseOrbits]) -> PreciseOrbits:
    """One table over all times and satellites. Where two overlap, the one that starts later wins."""
    times_ns = np.unique(np.concatenate([table.times_ns for table in tables]))
    satellites = np.unique(np.concatenate([table.satellites for table in tables]))
    positions_m = np.full((len(satellites), len(times_ns), 3), np.nan)
    clocks_s = np.full((len(satellites), len(times_ns)), np.nan)
    for table in sorted(tables, key=lambda table: table.times_ns[0]):
        cells = np.ix_(np.searchsorted(satellites, table.satellites), np.searchsorted(times_ns, table.times_ns))
        positions_m[cells] = np.where(np.isnan(table.positions_m), positions_m[cells], table.positions_m)
        clocks_s[cells] = np.where(np.isnan(table.clocks_s), clocks_s[cells], table.clocks_s)
    return PreciseOrbits(times_ns, satellites, positions_m, clocks_s)


class PreciseClocks(NamedTuple):
    """The table of one RINEX clock file. Missing values are NaN."""

    times_ns: NDArray[np.int64]  # rising
    satellites: NDArray[np.uint16]
    clocks_s: NDArray[np.float64]  # satellite, time; like SP3's, without the periodic relativistic term
