"""The displacement between two precise point positions, and the measures of its error (Xu 2011).

Both are in a global frame, in which firm ground moves with its plate and swings with the seasons.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge.gnss.coordinates import Vector, local_axes, vector
from edge.gnss.time import DAY
from edge.solve.ppp.position import UNCALIBRATED_SIGMAS_M

YEAR_NS = 365.25 * DAY
# Loading by water and air, and the pole tide, as a Gauss-Markov process. East, north and up.
SEASONAL_SIGMAS_M, SEASONAL_NS = (0.002, 0.002, 0.006), 60 * DAY
_UNKNOWN_PLATE_SIGMAS_M_YR = (0.03, 0.03, 0.005)  # Australia, the fastest continent, makes 70 mm a year
_STATED_PLATE_SIGMAS_M_YR = (0.002, 0.002, 0.003)
_SIGNIFICANCE = 0.001


class Occupation(NamedTuple):
    """A marker's position on one occasion."""

    time_ns: int
    ecef_m: Vector
    covariance_m2: NDArray[np.float64]  # east, north, up
    uncalibrated: str | None  # the antenna's name, if it had no calibration


class Displacement(NamedTuple):
    """The movement between two occupations, and its test."""

    days: float
    enu_m: Vector  # less the stated motion of the plate
    sigma_m: Vector
    chi_square: float  # with three degrees of freedom
    probability: float  # of as large a value on firm ground

    @property
    def is_significant(self) -> bool:
        return self.probability < _SIGNIFICANCE


def plate_motion(velocity_m_yr: Vector | None) -> tuple[Vector, Vector]:
    """The velocity that firm ground is expected to have, and its sigmas."""
    if velocity_m_yr is None:
        return (0.0, 0.0, 0.0), _UNKNOWN_PLATE_SIGMAS_M_YR
    return velocity_m_yr, _STATED_PLATE_SIGMAS_M_YR


def displacement(earlier: Occupation, later: Occupation, velocity_m_yr: Vector | None = None) -> Displacement:
    """The movement between two occupations (Xu 2011, eq. 16), with sigmas that allow for the plate and the seasons."""
    elapsed_ns = later.time_ns - earlier.time_ns
    drift_m, drift_sigmas_m = np.multiply(plate_motion(velocity_m_yr), elapsed_ns / YEAR_NS)
    enu_m = local_axes(earlier.ecef_m) @ np.subtract(later.ecef_m, earlier.ecef_m) - drift_m
    seasonal_m2 = 2 * np.square(SEASONAL_SIGMAS_M) * -math.expm1(-abs(elapsed_ns) / SEASONAL_NS)
    covariance_m2 = earlier.covariance_m2 + later.covariance_m2 + np.diag(drift_sigmas_m**2 + seasonal_m2)
    if earlier.uncalibrated is not None and earlier.uncalibrated == later.uncalibrated:
        covariance_m2 -= 2 * np.diag(np.square(UNCALIBRATED_SIGMAS_M))
    chi_square = float(enu_m @ np.linalg.solve(covariance_m2, enu_m))
    sigma_m = vector(np.sqrt(np.diag(covariance_m2)))
    return Displacement(elapsed_ns / DAY, vector(enu_m), sigma_m, chi_square, chi_square_3_tail(chi_square))


# The usual one-number measures of a position's covariance (Xu 2011, section 3).

_STEPS = 48  # of each angle in the mean over directions
_HALVINGS = 30


class ErrorMeasures(NamedTuple):
    """RMS, CEP, SEP and the error ellipse."""

    hrms_m: float
    vrms_m: float
    cep50_m: float  # the circle that holds half of the horizontal errors
    cep99_m: float
    sep50_m: float  # the sphere that holds half of the errors
    sep99_m: float
    ellipse_major_m: float  # the semi-axes of the standard ellipse
    ellipse_minor_m: float
    ellipse_azimuth_deg: float  # of the major axis, clockwise from north


def error_measures(covariance_m2: NDArray[np.float64]) -> ErrorMeasures:
    """The measures of a covariance of east, north and up."""
    level_m2 = covariance_m2[:2, :2]
    (east_m2, shared_m2), (_, north_m2) = level_m2
    minor_m, major_m = np.sqrt(np.linalg.eigvalsh(level_m2).clip(0))
    return ErrorMeasures(
        hrms_m=math.sqrt(east_m2 + north_m2),
        vrms_m=math.sqrt(covariance_m2[2, 2]),
        cep50_m=_radius_m(level_m2, 0.5),
        cep99_m=_radius_m(level_m2, 0.99),
        sep50_m=_radius_m(covariance_m2, 0.5),
        sep99_m=_radius_m(covariance_m2, 0.99),
        ellipse_major_m=float(major_m),
        ellipse_minor_m=float(minor_m),
        ellipse_azimuth_deg=math.degrees(math.atan2(2 * shared_m2, north_m2 - east_m2)) / 2 % 180,
    )


def chi_square_3_tail(statistic: float) -> float:
    """The chance of a larger value, with three degrees of freedom."""
    return math.erfc(math.sqrt(statistic / 2)) + math.sqrt(2 * statistic / math.pi) * math.exp(-statistic / 2)


def _chi_square_2_tail(statistic: float) -> float:
    return math.exp(-statistic / 2)


def _radius_m(covariance_m2: NDArray[np.float64], probability: float) -> float:
    """Exact for any shape: along each direction of the whitened error, its squared length is chi-square."""
    variances_m2 = np.linalg.eigvalsh(covariance_m2).clip(1e-20)
    middles = (np.arange(_STEPS) + 0.5) / _STEPS
    along_m2 = variances_m2[0] + (variances_m2[1] - variances_m2[0]) * np.sin(middles * math.pi / 2) ** 2
    if is_sphere := len(variances_m2) == 3:  # equal steps along a sphere's axis cut equal areas
        along_m2 = np.outer(along_m2, 1 - middles**2) + variances_m2[2] * middles**2
    tail = np.vectorize(chi_square_3_tail if is_sphere else _chi_square_2_tail)
    low_m, high_m = 0.0, 10 * math.sqrt(variances_m2[-1])
    for _ in range(_HALVINGS):
        radius_m = (low_m + high_m) / 2
        is_short = 1 - np.mean(tail(radius_m**2 / along_m2)) < probability
        low_m, high_m = (radius_m, high_m) if is_short else (low_m, radius_m)
    return radius_m
