"""WGS 84 coordinates, local axes, and the frames in which a station's coordinates can be given."""

import cmath
import math
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge._native import ffi, lib

Vector = tuple[float, float, float]
Floats = NDArray[np.float64]


class Geodetic(NamedTuple):
    """A place on WGS 84."""

    latitude_rad: float
    longitude_rad: float
    height_m: float  # above the ellipsoid


def vector(values: Floats | list[float] | Vector) -> Vector:
    x, y, z = values
    return float(x), float(y), float(z)


def to_geodetic(ecef_m: Vector) -> Geodetic:
    site = lib.pw_site_at(list(ecef_m))
    return Geodetic(site.latitude_rad, site.longitude_rad, site.height_m)


def to_ecef(place: Geodetic) -> Vector:
    ecef_m = ffi.new("double[3]")
    lib.pw_ecef_from_geodetic(*place, ecef_m)
    return vector(ecef_m)


def local_axes(ecef_m: Vector) -> Floats:
    """The rotation from ECEF to the local axes at a point: rows east, north and up."""
    site = lib.pw_site_at(list(ecef_m))
    return np.array([list(axis) for axis in site.axes])


def displaced(ecef_m: Vector, enu_m: Vector) -> Vector:
    """The point `enu_m` away, along the local axes at `ecef_m`."""
    return vector(np.add(ecef_m, np.dot(enu_m, local_axes(ecef_m))))


def is_on_earth(ecef_m: Vector) -> bool:
    """Whether a position is near the Earth's surface, unlike the placeholders that stand for an unknown one."""
    return 6.34e6 < float(np.linalg.norm(ecef_m)) < 6.40e6


# The frames in which a station's coordinates can be given.

_SEMI_MAJOR_M = 6_378_137.0
_FLATTENING = 1 / 298.257223563
_UTM_SCALE = 0.9996
_ALLOWED = (
    "local, site, utm, a zone such as utm:50S (S is south), a code such as EPSG:28350, geographic, ecef "
    "or grid:EAST,NORTH,HEIGHT,TURN[,SCALE]"
)


class CoordinateFrame(NamedTuple):
    """The coordinate system in which positions are exported."""

    kind: str  # local, grid, utm, geographic or ecef; or epsg or site, which edge.survey.grid works out
    zone: int | None = None  # of UTM, negative in the south; None is the reference's
    origin_m: Vector = (0.0, 0.0, 0.0)  # the reference marker's coordinates in a grid
    turn_deg: float = 0.0  # the grid bearing of true north
    scale: float = 1.0
    code: int | None = None  # of EPSG

    def at(self, reference_m: Vector) -> "CoordinateFrame":
        """The frame with its UTM zone settled, so that a site on a zone's edge stays in one."""
        if self.kind != "utm" or self.zone:
            return self
        place = to_geodetic(reference_m)
        zone = int(math.degrees(place.longitude_rad) + 180) // 6 % 60 + 1
        return self._replace(zone=zone if place.latitude_rad >= 0 else -zone)

    @property
    def label(self) -> str:
        if self.code:
            return f"EPSG:{self.code}"
        return f"utm:{abs(self.zone)}{'NS'[self.zone < 0]}" if self.zone else self.kind

    def coordinates(self, reference_m: Vector, enu_m: Vector) -> Vector:
        """East, north and height; or longitude, latitude and height; or X, Y and Z."""
        if self.kind == "local":
            return enu_m
        ecef_m = displaced(reference_m, enu_m)
        place = to_geodetic(ecef_m)
        if self.kind == "geographic":
            return math.degrees(place.longitude_rad), math.degrees(place.latitude_rad), place.height_m
        if self.kind == "grid":
            # A level follows the Earth's curve, which leaves the reference's plane by 78 mm in the first kilometre.
            rise_m = place.height_m - to_geodetic(reference_m).height_m
            plan_m = complex(*enu_m[:2]) * cmath.rect(self.scale, -math.radians(self.turn_deg))
            return self.origin_m[0] + plan_m.real, self.origin_m[1] + plan_m.imag, self.origin_m[2] + rise_m
        zone = self.at(reference_m).zone
        return (*to_utm(place, zone), place.height_m) if zone else ecef_m


def parse_frame(text: str) -> CoordinateFrame:
    """A frame from its text, such as `utm:50S`. ValueError says what is allowed."""
    kind, _, detail = text.replace(" ", "").lower().partition(":")
    if kind in ("local", "site", "utm", "geographic", "ecef") and not detail:
        return CoordinateFrame(kind)
    if kind == "epsg" and re.fullmatch(r"[1-9][0-9]{3,5}", detail):
        return CoordinateFrame(kind, code=int(detail))
    if kind == "utm" and (zone := re.fullmatch(r"(0?[1-9]|[1-5][0-9]|60)([ns])", detail)):
        return CoordinateFrame(kind, int(zone[1]) * (1 if zone[2] == "n" else -1))
    if kind == "grid" and re.fullmatch(r"(,[-+]?[0-9]{1,8}(\.[0-9]+)?){4,5}", f",{detail}"):
        east_m, north_m, height_m, turn_deg, scale, *_ = *map(float, detail.split(",")), 1.0
        if abs(turn_deg) <= 360 and 0.99 <= scale <= 1.01:
            return CoordinateFrame(kind, None, (east_m, north_m, height_m), turn_deg, scale)
        raise ValueError("a grid with a turn within 360 degrees and a scale from 0.99 to 1.01")
    raise ValueError(_ALLOWED)


def to_utm(place: Geodetic, zone: int) -> tuple[float, float]:
    """Easting and northing on WGS 84, by Krüger's series in the third flattening n, to n⁴."""
    n = _FLATTENING / (2 - _FLATTENING)
    eccentricity = math.sqrt(_FLATTENING * (2 - _FLATTENING))
    alphas = (
        n / 2 - 2 * n**2 / 3 + 5 * n**3 / 16 + 41 * n**4 / 180,
        13 * n**2 / 48 - 3 * n**3 / 5 + 557 * n**4 / 1440,
        61 * n**3 / 240 - 103 * n**4 / 140,
        49561 * n**4 / 161280,
    )
    longitude_rad = place.longitude_rad - math.radians(6 * abs(zone) - 183)
    isometric = math.asinh(math.tan(place.latitude_rad))
    tangent = math.sinh(isometric - eccentricity * math.atanh(eccentricity * math.sin(place.latitude_rad)))
    on_sphere = complex(
        math.atan2(tangent, math.cos(longitude_rad)),
        math.asinh(math.sin(longitude_rad) / math.hypot(tangent, math.cos(longitude_rad))),
    )
    on_ellipsoid = on_sphere + sum(alpha * cmath.sin(2 * j * on_sphere) for j, alpha in enumerate(alphas, 1))
    plane_m = _UTM_SCALE * _SEMI_MAJOR_M / (1 + n) * (1 + n**2 / 4 + n**4 / 64) * on_ellipsoid
    return 500_000 + plane_m.imag, plane_m.real + (10_000_000 if zone < 0 else 0)
