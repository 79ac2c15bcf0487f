"""What the satellites in view are worth: dilution of precision, and the scatter to expect of a baseline."""

import math

import numpy as np
from numpy.typing import NDArray

from edge.survey.lookout import Floats

Flags = NDArray[np.bool_]

STEP_S = 300  # for about so long, multipath gives nothing new
_ZENITH_PHASE_MM = 1.0  # of a difference between two receivers over one step: fitted to the day at Herstmonceux
_IONOSPHERE_MM_PER_M = 1e-3  # between the two ends, at the zenith: an ordinary day at middle latitudes
_WALK_MM = 0.016  # in 10 s: the engine's own, on a still wall
_IONOSPHERE_FREE = 3.0  # times the noise of one frequency
# The air between the ends, as native/src/tuning.h has it.
_ZENITH_MM_PER_M_HEIGHT, _ZENITH_MM_PER_M_LENGTH, _ZENITH_TIME_S = 30e-3, 1.2e-3, 66 * 3600


def dilution(directions: Floats, in_view: Flags, systems: NDArray[np.int64]) -> Floats:
    """HDOP, VDOP and PDOP at each time, with a receiver clock for each system. NaN where there is no position."""
    normals = _normals(directions, in_view.astype(float), systems)
    solvable = np.linalg.eigvalsh(normals)[:, 0] > 1e-9
    variances = np.full((len(normals), 3), np.nan)
    variances[solvable] = np.diagonal(np.linalg.inv(normals[solvable]), axis1=1, axis2=2)
    east, north, up = variances.T
    return np.asarray(np.sqrt([east + north, up, east + north + up]).T)


def precision_mm(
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

    zenith_mm2 = math.hypot(_ZENITH_MM_PER_M_HEIGHT * height_m, _ZENITH_MM_PER_M_LENGTH * distance_m) ** 2
    fading = np.array([1, 1, 1, math.exp(-STEP_S / _ZENITH_TIME_S)])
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
