"""The satellites, DOP and precision to expect through a day at a planned station."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge.errors import UsageError
from edge.formats.tables.horizon import Horizon
from edge.gnss.coordinates import Floats, Vector
from edge.gnss.signals import SYSTEM_SIZE, System
from edge.gnss.time import SECOND
from edge.survey.look_angles import directions_from, look_angles_deg
from edge.survey.plan.sky import STEP_NS, Almanac, Skyline

POOR_PDOP = 6.0
_STEP_S = STEP_NS // SECOND


class PlannedSite(NamedTuple):
    """A place for a station, its horizon, and where its reference is."""

    position_m: Vector
    horizon: Horizon | None
    horizon_source: str
    mask_deg: float
    reference_distance_m: float
    reference_height_m: float
    log: Skyline | None  # what a log from the place showed


class Downtime(NamedTuple):
    """How much of the day the sky is too poor."""

    share: float  # of the day
    longest_s: int
    from_ns: int | None  # of the longest


class SkyForecast(NamedTuple):
    """A day's satellites, DOP and precision at a place."""

    site: PlannedSite
    almanac: Almanac
    systems: list[System]
    azimuths_deg: Floats  # time, satellite
    elevations_deg: Floats
    in_view: Flags
    dop: Floats  # time; horizontal, vertical and position
    precision_mm: Floats  # east, north and up: the RMS over the day
    outage: Downtime  # with no position
    poor: Downtime  # with none, or a PDOP over POOR_PDOP

    def of_system(self, system: System) -> Flags:
        return np.asarray(np.array(self.almanac.satellites) // SYSTEM_SIZE == system)


def forecast_sky(site: PlannedSite, almanac: Almanac, wanted: Collection[System] | None) -> SkyForecast:
    """The forecast for the almanac's day, with the `wanted` systems or all."""
    of_satellite = np.array(almanac.satellites) // SYSTEM_SIZE
    held = [System(system) for system in np.unique(of_satellite)]
    if lacking := [system.label for system in wanted or () if system not in held]:
        orbits = "the nominal constellation has" if almanac.is_nominal else "the orbits have"
        raise UsageError(f"{orbits} no {' or '.join(lacking)}, only {', '.join(each.label for each in held)}")
    systems = [system for system in held if wanted is None or system in wanted]
    directions = directions_from(site.position_m, almanac.positions_m)
    azimuths_deg, elevations_deg = look_angles_deg(directions)
    in_view = (elevations_deg >= site.mask_deg) & np.isin(of_satellite, systems)
    if site.horizon:
        in_view &= elevations_deg > site.horizon.elevation_deg(azimuths_deg)
    dop, steps = dilution(directions, in_view, of_satellite), slice(None, None, STEP_S // _STEP_S)
    baseline_m = site.reference_distance_m, site.reference_height_m
    sigmas_mm = expected_precision_mm(directions[steps], in_view[steps], of_satellite, *baseline_m)
    precision_mm = np.sqrt(np.mean(sigmas_mm**2, axis=0))
    outage, poor = (_downtime(flags, almanac) for flags in (np.isnan(dop[:, 2]), ~(dop[:, 2] <= POOR_PDOP)))
    return SkyForecast(site, almanac, systems, azimuths_deg, elevations_deg, in_view, dop, precision_mm, outage, poor)


def _downtime(flags: Flags, almanac: Almanac) -> Downtime:
    """One that runs through midnight counts as one, as the next day's sky is much the same."""
    edges = np.flatnonzero(np.diff(np.r_[False, flags, flags, False]))
    if not len(edges):
        return Downtime(0.0, 0, None)
    lengths = np.minimum(edges[1::2] - edges[::2], len(flags))
    start = edges[2 * lengths.argmax()]
    return Downtime(float(flags.mean()), int(lengths.max()) * _STEP_S, int(almanac.times_ns[start]))


# What the satellites in view are worth: dilution of precision, and the scatter to expect of a baseline.

Flags = NDArray[np.bool_]

STEP_S = 300  # for about so long, multipath gives nothing new
_ZENITH_PHASE_MM = 1.0  # of a difference between two receivers over one step: fitted to the day at Herstmonceux
_IONOSPHERE_MM_PER_M = 1e-3  # between the two ends, at the zenith: an ordinary day at middle latitudes
_WALK_MM = 0.016  # in 10 s: the engine's own, on a still wall
_IONOSPHERE_FREE = 3.0  # times the noise of one frequency
# The air between the ends, as native/src/tuning.h has it: each part's size and correlation time.
_ZENITH_MM_PER_M_HEIGHT, _ZENITH_HEIGHT_S = 30e-3, 66 * 3600
_ZENITH_MM_PER_M_LENGTH, _ZENITH_LENGTH_S = 1.2e-3, 20 * 3600


def dilution(directions: Floats, in_view: Flags, systems: NDArray[np.int64]) -> Floats:
    """HDOP, VDOP and PDOP at each time, with a receiver clock for each system. NaN where there is no position."""
    normals = _normals(directions, in_view.astype(float), systems)
    solvable = np.linalg.eigvalsh(normals)[:, 0] > 1e-9
    variances = np.full((len(normals), 3), np.nan)
    variances[solvable] = np.diagonal(np.linalg.inv(normals[solvable]), axis1=1, axis2=2)
    east, north, up = variances.T
    return np.asarray(np.sqrt([east + north, up, east + north + up]).T)


def expected_precision_mm(
    directions: Floats, in_view: Flags, systems: NDArray[np.int64], distance_m: float, height_m: float
) -> Floats:
    """East, north and up at each STEP_S of a day: the covariance of a filter on fixed phase of two frequencies.

    Its states are the position, with a random walk, and the difference in zenith delay.
    """
    sine = np.where(in_view, np.maximum(directions[..., 2], 0.05), 1.0)
    noise_mm2 = (_ZENITH_PHASE_MM / sine) ** 2
    ionosphere_mm2 = (_IONOSPHERE_MM_PER_M * distance_m) ** 2 / (1 - 0.9 * (1 - sine**2))  # a thin shell at 350 km
    removal_mm2 = (_IONOSPHERE_FREE**2 - 1) * noise_mm2
    variances_mm2 = noise_mm2 + ionosphere_mm2 * removal_mm2 / (ionosphere_mm2 + removal_mm2)
    normals = _normals(np.dstack([directions, -1 / sine]), in_view / variances_mm2, systems)

    height_mm2, length_mm2 = (_ZENITH_MM_PER_M_HEIGHT * height_m) ** 2, (_ZENITH_MM_PER_M_LENGTH * distance_m) ** 2
    zenith_mm2 = height_mm2 + length_mm2
    fading_per_s = (height_mm2 / _ZENITH_HEIGHT_S + length_mm2 / _ZENITH_LENGTH_S) / (zenith_mm2 or 1)
    fading = np.array([1, 1, 1, math.exp(-STEP_S * fading_per_s)])
    process_mm2 = np.diag([_WALK_MM**2 * STEP_S / 10] * 3 + [zenith_mm2 * (1 - fading[3] ** 2)])
    covariance, sigmas_mm = np.diag([0, 0, 0, zenith_mm2]), []
    for normal in (*normals, *normals):  # the first day only forgets the start
        predicted = covariance * np.outer(fading, fading) + process_mm2
        covariance = np.linalg.solve(np.eye(4) + predicted @ normal, predicted)
        sigmas_mm.append(np.sqrt(np.diag(covariance)[:3]))
    return np.array(sigmas_mm[len(normals) :])


def _normals(design: Floats, weights: Floats, systems: NDArray[np.int64]) -> Floats:
    """Normal matrices by time. Taking off each system's weighted mean row eliminates its clock."""
    design = np.nan_to_num(design)
    normals = np.zeros((len(design), design.shape[2], design.shape[2]))
    for system in np.unique(systems):
        rows, weight = design[:, systems == system], weights[:, systems == system, None]
        rows = rows - (weight * rows).sum(axis=1, keepdims=True) / np.maximum(weight.sum(axis=1, keepdims=True), 1e-30)
        normals += (weight * rows).transpose(0, 2, 1) @ rows
    return normals
