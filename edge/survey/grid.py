"""The mine's grid: a map projection, a turned grid about the reference, or a fit to control points; and its heights."""

import cmath
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from edge.errors import PitwallError
from edge.formats.tables.table import DEGREES, METRES, Column, read_table
from edge.gnss.coordinates import (
    CoordinateFrame,
    Floats,
    Geodetic,
    Vector,
    displaced,
    local_axes,
    to_ecef,
    to_geodetic,
    vector,
)

UNITS_M = {"m": 1.0, "ft": 0.3048, "us-ft": 1200 / 3937}
_MOST_RESIDUAL_M = 1.0  # beyond any survey's error: a point is misnamed or mistyped
_MOST_STRETCH = 0.01  # a map's scale and a mine's height give a tenth of that
_AREA_MARGIN_DEG = 3.0  # mines on the edge of a zone keep to one
_CONTROL_COLUMNS = (
    Column("name", ("point", "id", "point id", "point name", "station", "mark")),
    Column("latitude", ("lat",), DEGREES, -90, 90),
    Column("longitude", ("lon", "long"), DEGREES, -180, 360),
    Column("ellipsoidal height", ("ellipsoid height", "ell height", "ellipsoidal", "hae"), METRES, -5000, 9000),
    Column("easting", ("east", "e", "grid east", "grid easting"), METRES),
    Column("northing", ("north", "n", "grid north", "grid northing"), METRES),
    Column("elevation", ("rl", "reduced level", "elev", "grid height", "z"), METRES),
)


class GridSettings(NamedTuple):
    """What `[site]` says of the grid. It has either a frame or control points."""

    frame: CoordinateFrame | None = None
    control_points: Path | None = None
    geoid: Path | float | None = None  # a file that PROJ reads, or the geoid's height above the ellipsoid in metres
    unit: str | None = None  # None is that of the EPSG code, and else metres


class Residual(NamedTuple):
    """A control point's given coordinates less the fitted ones."""

    name: str
    east_m: float
    north_m: float
    height_m: float


class Grid:
    """Turns positions into the mine's coordinates. PitwallError names a file or a code that cannot be used."""

    def __init__(self, settings: GridSettings) -> None:
        self._frame, self._separation_m = settings.frame, _geoid(settings.geoid)
        self._geoid = settings.geoid
        self.fit = ControlFit(settings.control_points, self._height_m) if settings.control_points else None
        self.projection = Projection(self._frame.code) if self._frame and self._frame.code else None
        self.unit = settings.unit or (self.projection.unit if self.projection else "m")

    def label(self, origin_m: Vector | None = None) -> str:
        if not self._frame:
            return "control"
        return (self._frame.at(origin_m) if origin_m else self._frame).label

    def place(self, point_m: Vector, origin_m: Vector) -> Vector:
        """Easting, northing and height in the grid's unit. `origin_m` is the marker of the site's first reference."""
        height_m = self._height_m(point_m)
        if self.fit:
            place_m = self.fit.place_m(point_m)
        elif self.projection:
            place_m = (*self.projection.place_m(point_m), height_m)
        else:
            assert self._frame
            enu_m = vector(local_axes(origin_m) @ np.subtract(point_m, origin_m))
            if self._frame.kind == "grid":
                height_m += self._frame.origin_m[2] - self._height_m(origin_m)
            place_m = (*self._frame.coordinates(origin_m, enu_m)[:2], height_m)
        return vector(np.divide(place_m, UNITS_M[self.unit]))

    def turn_deg(self, point_m: Vector, origin_m: Vector) -> float:
        """The grid bearing of true north at that point."""
        east, north, _ = np.subtract(self.place(displaced(point_m, (0, 1, 0)), origin_m), self.place(point_m, origin_m))
        return math.degrees(math.atan2(east, north))

    def description(self) -> Iterator[str]:
        """Sentences on how coordinates are found."""
        if self.fit:
            yield self.fit.description
        elif self.projection:
            yield self.projection.description
        elif self._frame and self._frame.kind == "grid":
            yield f"A grid about the reference, in which true north bears {self._frame.turn_deg:g}°."
        else:
            yield "UTM on WGS 84."
        is_levelled = self.fit or (self._frame and self._frame.kind == "grid")
        if isinstance(self._geoid, Path):
            yield f"Heights use the geoid in {self._geoid.name}."
        elif self._geoid is not None:
            yield f"Heights use a geoid that lies {self._geoid:g} m above the ellipsoid."
        else:
            yield f"Heights {'follow' if is_levelled else 'are above'} the ellipsoid, as no geoid is given."

    def _height_m(self, point_m: Vector) -> float:
        place = to_geodetic(point_m)
        return place.height_m - self._separation_m(place)


def open_grid(settings: GridSettings) -> Grid:
    """It is read again when one of its files has changed."""
    return _opened(settings, *map(edition_of, (settings.control_points, settings.geoid)))


@lru_cache(4)
def _opened(settings: GridSettings, *editions: object) -> Grid:
    return Grid(settings)


def edition_of(path: object) -> tuple[int, int] | None:
    """What changes when a file is saved again."""
    with suppress(OSError):
        return ((status := path.stat()).st_mtime_ns, status.st_size) if isinstance(path, Path) else None
    return None


def office_library(name: str, purpose: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise PitwallError(f"{purpose} needs {name}; install it with: pip install 'pitwall-edge[office]'") from None


def turned(east_north: Floats, turn_deg: float) -> Floats:
    """Vectors in true axes, as a grid has them in which true north bears `turn_deg`."""
    sin, cos = math.sin(math.radians(turn_deg)), math.cos(math.radians(turn_deg))
    return np.asarray(east_north @ np.array([[cos, -sin], [sin, cos]]))


class Projection:
    """A map projection by its EPSG code. Latitude and longitude are taken to be on WGS 84, or a datum as good."""

    def __init__(self, code: int) -> None:
        pyproj = office_library("pyproj", "an EPSG code")
        try:
            self.crs = pyproj.CRS.from_epsg(code).to_2d()
        except pyproj.exceptions.CRSError:
            raise PitwallError(f"EPSG:{code} is not a coordinate system that PROJ knows") from None
        self._name = f"EPSG:{code}, {self.crs.name}"
        if not self.crs.is_projected:
            raise PitwallError(f"{self._name}, has no eastings and northings; give the code of a map projection")
        self._unit_m = self.crs.axis_info[0].unit_conversion_factor
        self.unit = next((name for name, size_m in UNITS_M.items() if math.isclose(size_m, self._unit_m)), "m")
        self._transformer = pyproj.Transformer.from_crs(4326, self.crs, always_xy=True)
        self.description = (
            f"{self._name}. Coordinates are as good as the reference's position, which should be in "
            f"{self.crs.geodetic_crs.name} or WGS 84."
        )

    def place_m(self, point_m: Vector) -> tuple[float, float]:
        latitude_deg, longitude_deg = map(math.degrees, to_geodetic(point_m)[:2])
        east, north = self._transformer.transform(longitude_deg, latitude_deg)
        if not (math.isfinite(east + north) and self._serves(latitude_deg, longitude_deg)):
            place = f"latitude {latitude_deg:.1f}°, longitude {longitude_deg:.1f}°"
            raise PitwallError(f"{self._name}, is not meant for the site, which is at {place}; check the code")
        return east * self._unit_m, north * self._unit_m

    def _serves(self, latitude_deg: float, longitude_deg: float) -> bool:
        west, south, east, north = self.crs.area_of_use.bounds if self.crs.area_of_use else (-180, -90, 180, 90)
        width_deg = (east - west) % 360 or 360
        is_between = (longitude_deg - west + _AREA_MARGIN_DEG) % 360 <= width_deg + 2 * _AREA_MARGIN_DEG
        return bool(is_between and south - _AREA_MARGIN_DEG <= latitude_deg <= north + _AREA_MARGIN_DEG)


def _geoid(geoid: Path | float | None) -> Callable[[Geodetic], float]:
    """The geoid's height above the ellipsoid, by place."""
    if not isinstance(geoid, Path):
        return lambda _: geoid or 0.0
    pyproj = office_library("pyproj", "a geoid")
    quoted = str(geoid.absolute()).replace('"', '""')
    try:
        geoid.stat()
        shift = pyproj.Transformer.from_pipeline(f'+proj=vgridshift +grids="{quoted}" +multiplier=1')
    except OSError as error:
        raise PitwallError(f"{geoid}: cannot be read: {error.strerror}") from None
    except pyproj.exceptions.ProjError:
        raise PitwallError(f"{geoid}: is not a geoid that PROJ reads; use a GeoTIFF or GTX file") from None

    def separation_m(place: Geodetic) -> float:
        height_m = float(shift.transform(place.longitude_rad, place.latitude_rad, 0.0, radians=True)[2])
        if not math.isfinite(height_m):
            raise PitwallError(f"{geoid}: does not cover the site")
        return height_m

    return separation_m


class ControlFit:
    """Helmert's similarity in plan and a shift in height, by least squares, from points that are known in both."""

    def __init__(self, path: Path, height_m: Callable[[Vector], float]) -> None:
        rows = read_table(path, _CONTROL_COLUMNS, needs_header=True)
        table = np.array([[row.numbers[column.name] for column in _CONTROL_COLUMNS[1:]] for row in rows])
        points_m = [to_ecef(Geodetic(math.radians(row[0]), math.radians(row[1]), row[2])) for row in table]
        self._middle_m, self._height_m = vector(np.mean(points_m, axis=0)), height_m
        plane_m, grid_m = np.array([self._plane_m(each) for each in points_m]), table[:, 3] + 1j * table[:, 4]
        if len(rows) < 3 or np.abs(plane_m).max() < 1:
            raise PitwallError(f"{path}: give at least three points around the pit, so that a wrong one shows")
        self._factor, self._shift_m = _similarity(plane_m, grid_m)
        if abs(abs(self._factor) - 1) > _MOST_STRETCH and _misfit_m(plane_m, grid_m) < _MOST_RESIDUAL_M:
            raise PitwallError(
                f"{path}: the grid's scale comes out as {abs(self._factor):.3f}; "
                "if its coordinates are in feet, head the columns as 'Easting (ft)'"
            )
        self._lift_m = float(np.mean(table[:, 5] - [height_m(each) for each in points_m]))
        misses_m = table[:, 3:] - [self.place_m(each) for each in points_m]
        self.residuals = [Residual(row.texts["name"], *vector(miss)) for row, miss in zip(rows, misses_m, strict=True)]
        if (lengths_m := np.linalg.norm(misses_m, axis=1)).max() > _MOST_RESIDUAL_M:
            if _misfit_m(plane_m.conj(), grid_m) < _misfit_m(plane_m, grid_m) / 10:
                raise PitwallError(f"{path}: the points fit only in a mirror, so easting and northing are exchanged")
            worst = rows[lengths_m.argmax()]
            raise PitwallError(
                f"{path}: line {worst.line}: {worst.texts['name']} misses the fit by {lengths_m.max():.2f} m, "
                "the most of any point; correct it or remove it"
            )
        plan_mm = 1e3 * math.sqrt((misses_m[:, :2] ** 2).sum() / (len(rows) - 2))
        self.description = (
            f"A fit to {len(rows)} control points: true north bears {-math.degrees(cmath.phase(self._factor)):.4f}°, "
            f"and the scale is {abs(self._factor):.6f}. They scatter by {plan_mm:.0f} mm in plan and "
            f"{1e3 * misses_m[:, 2].std(ddof=1):.0f} mm in height."
        )

    def place_m(self, point_m: Vector) -> Vector:
        plan_m = self._factor * self._plane_m(point_m) + self._shift_m
        return plan_m.real, plan_m.imag, self._height_m(point_m) + self._lift_m

    def _plane_m(self, point_m: Vector) -> complex:
        """Brought to one height first, as plumb lines 2 km apart close by 16 cm down a pit of 500 m."""
        level_m = to_ecef(to_geodetic(point_m)._replace(height_m=to_geodetic(self._middle_m).height_m))
        return complex(*local_axes(self._middle_m)[:2] @ np.subtract(level_m, self._middle_m))


def _similarity(source: Any, target: Any) -> tuple[complex, complex]:
    """The factor and the shift that best take one set of complex numbers to another."""
    reduced = source - source.mean()
    factor = complex(np.vdot(reduced, target - target.mean()) / np.vdot(reduced, reduced))
    return factor, complex(target.mean() - factor * source.mean())


def _misfit_m(source: Any, target: Any) -> float:
    factor, shift = _similarity(source, target)
    return float(np.abs(factor * source + shift - target).max())
