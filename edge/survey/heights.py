"""Normal heights, from a surface fitted to the height anomalies of levelled points (Xu 2011, section 3).

A height anomaly is the height above the ellipsoid less the normal height.
"""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge.errors import PitwallError
from edge.formats.tables.table import DEGREES, METRES, Column, read_table
from edge.gnss.coordinates import Geodetic, Vector, local_axes, to_ecef, to_geodetic

MAX_POINTS = 2000
_ELLIPSOIDAL = ("ellipsoid height", "geodetic height", "ell height", "ellh", "h ell", "gnss height", "gps height")
_NORMAL = ("levelled height", "leveled height", "orthometric height", "h normal", "reduced level", "rl")
_COLUMNS = (
    Column("latitude", ("lat",), DEGREES, -90, 90),
    Column("longitude", ("lon", "long"), DEGREES, -180, 360),
    Column("ellipsoidal_height", _ELLIPSOIDAL, METRES, -2000, 9000),
    Column("normal_height", _NORMAL, METRES, -2000, 20_000),  # some mines add thousands to their levels
    Column("name", ("point", "point name", "point id", "id", "station", "mark"), required=False),
)
# Each surface's number of terms, and the points that it needs: a quadratic only where the residuals can judge it.
_SURFACES = {"constant": (1, 1), "plane": (3, 3), "quadratic": (6, 10)}
_THINNEST = 0.02  # the smallest singular value of a usable design, over the largest
_CLEARLY_BETTER = 0.7
_POINT_SIGMA_M = 0.01  # no anomaly is taken to be better than this
_SLOPE = 3e-5  # of a typical geoid: 30 mm in a kilometre
_BLUNDER_M, _FARTHEST_M = 0.05, 200e3


class LevelledPoint(NamedTuple):
    """A point whose ellipsoidal and normal heights are both known."""

    name: str
    ecef_m: Vector
    anomaly_m: float


class Fit(NamedTuple):
    """A surface through the anomalies."""

    surface: str
    terms: NDArray[np.float64]
    cofactors: NDArray[np.float64]
    residuals_m: NDArray[np.float64]  # the point less the surface
    redundancies: NDArray[np.float64]

    @property
    def misses_m(self) -> NDArray[np.float64]:
        """How far each point is from the surface of all the others."""
        return np.where(self.redundancies > 1e-6, self.residuals_m / self.redundancies.clip(1e-6), 0)


class NormalHeight(NamedTuple):
    """A marker's normal height, and how well the points support it."""

    height_m: float
    anomaly_m: float
    anomaly_sigma_m: float
    surface: str
    residuals_m: list[tuple[str, float]]
    is_inside: bool
    warnings: list[str]


def read_levelled_points(path: Path) -> list[LevelledPoint]:
    rows = read_table(path, _COLUMNS, needs_header=True)  # nothing else tells the two heights apart
    if len(rows) > MAX_POINTS:
        raise PitwallError(f"{path}: has {len(rows)} points, and the limit is {MAX_POINTS}")
    points = []
    for row in rows:
        latitude_deg, longitude_deg, height_m, normal_m = (row.numbers[column.name] for column in _COLUMNS[:4])
        place = Geodetic(math.radians(latitude_deg), math.radians(longitude_deg), height_m)
        points.append(LevelledPoint(row.texts.get("name", f"line {row.line}"), to_ecef(place), height_m - normal_m))
    return points


def normal_height(points: list[LevelledPoint], marker_m: Vector) -> NormalHeight:
    """Interpolate the anomaly at the marker. ValueError if a point is too far away to belong to this site."""
    offsets_m = np.subtract([point.ecef_m for point in points], marker_m)
    if (distances_m := np.linalg.norm(offsets_m, axis=1)).max() > _FARTHEST_M:
        raise ValueError(
            f"{points[distances_m.argmax()].name} is {distances_m.max() / 1e3:.0f} km from the station; are its "
            "latitude and longitude swapped, or is a sign missing?"
        )
    places_m = offsets_m @ local_axes(marker_m)[:2].T
    centre_m = places_m.mean(axis=0)
    reach_m = max(float(np.linalg.norm(places_m - centre_m, axis=1).max()), 1.0)
    fit = _best_fit(_design((places_m - centre_m) / reach_m), np.array([point.anomaly_m for point in points]))
    here = _design(-centre_m[None] / reach_m)[0, : len(fit.terms)]
    spare = len(points) - len(fit.terms)
    point_sigma_m = max(math.sqrt(fit.residuals_m @ fit.residuals_m / max(spare, 1)), _POINT_SIGMA_M)
    tilt_m = _SLOPE * math.hypot(*centre_m) * (fit.surface == "constant")
    anomaly_m, is_inside = float(here @ fit.terms), _surround_origin(places_m)
    return NormalHeight(
        height_m=to_geodetic(marker_m).height_m - anomaly_m,
        anomaly_m=anomaly_m,
        anomaly_sigma_m=math.hypot(point_sigma_m * math.sqrt(here @ fit.cofactors @ here), tilt_m),
        surface=fit.surface,
        residuals_m=[(point.name, float(left_m)) for point, left_m in zip(points, fit.residuals_m, strict=True)],
        is_inside=is_inside,
        warnings=_warnings(points, fit, is_inside, float(distances_m.min())),
    )


def _design(places: NDArray[np.float64]) -> NDArray[np.float64]:
    east, north = places.T
    return np.column_stack([np.ones(len(places)), east, north, east**2, east * north, north**2])


def _best_fit(design: NDArray[np.float64], anomalies_m: NDArray[np.float64]) -> Fit:
    """A plane if the points span one; a quadratic only if it clearly predicts left-out points better."""
    fits = []
    for surface, (terms, fewest) in _SURFACES.items():
        columns = design[:, :terms]
        if len(columns) < fewest or np.linalg.cond(columns) > 1 / _THINNEST:
            break
        cofactors = np.linalg.inv(columns.T @ columns).astype(float)
        solution = cofactors @ columns.T @ anomalies_m
        redundancies = 1 - np.sum(columns @ cofactors * columns, axis=1)
        fits.append(Fit(surface, solution, cofactors, anomalies_m - columns @ solution, redundancies))
    if len(fits) == 3 and np.linalg.norm(fits[2].misses_m) >= _CLEARLY_BETTER * np.linalg.norm(fits[1].misses_m):
        return fits[1]
    return fits[-1]


def _surround_origin(places_m: NDArray[np.float64]) -> bool:
    """It is inside their convex hull unless they all lie to one side. On a point counts as inside."""
    bearings_rad = np.sort(np.arctan2(*places_m.T))
    gaps_rad = np.diff(bearings_rad, append=bearings_rad[0] + math.tau)
    return bool(gaps_rad.max() <= math.pi + 1e-6 or np.linalg.norm(places_m, axis=1).min() < 10)


def _warnings(points: list[LevelledPoint], fit: Fit, is_inside: bool, nearest_m: float) -> list[str]:
    warnings, spare = [], len(points) - len(fit.terms)
    if not is_inside:
        warnings.append(f"the station is outside the points, {nearest_m:.0f} m from the nearest, so this extrapolates")
    if fit.surface == "constant":
        warnings.append("the anomaly is taken as constant, since a slope needs three points that are not in a line")
    if not spare:
        warnings.append("there is no spare point, so a mistake in one would not show")
    standardised_m = abs(fit.misses_m) * np.sqrt(fit.redundancies.clip(0))
    if standardised_m[worst := int(standardised_m.argmax())] > _BLUNDER_M:
        miss = f"{points[worst].name} is {fit.misses_m[worst]:+.3f} m from the surface of the others; check its heights"
        warnings.append(miss if spare > 1 else "the points disagree, and it takes one more to tell which is wrong")
    return warnings
