"""What lies under the site plan: the lines of the pit's DXF, and a georeferenced image. Both are in the mine's grid."""

import glob
import io
import logging
import warnings
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from edge.errors import PitwallError
from edge.gnss.coordinates import Floats, Geodetic, Vector, to_ecef, to_geodetic
from edge.survey.grid import UNITS_M, Grid, edition_of, office_library

MOST_DRAWING_MB = 100
MOST_POINTS = 100_000  # that a phone can still pan
MOST_PIXELS = 4096  # along a side
_MOST_ENTITIES = 2_000_000  # blocks within blocks can multiply without end
_FINEST_STEP = 0.05  # of the grid's unit
_NOT_LINES = ("TEXT", "MTEXT", "ATTRIB", "ATTDEF", "HATCH", "POINT", "IMAGE", "WIPEOUT", "VIEWPORT")
_IMAGE_KINDS = {b"II*\0": "GTiff", b"MM\0*": "GTiff", b"II+\0": "GTiff", b"MM\0+": "GTiff", b"\x89PNG": "PNG"}


class Image(NamedTuple):
    webp: bytes
    width: int
    height: int
    corners: Floats  # in the grid: top left, top right and bottom left


def read_drawing(path: Path) -> list[Floats]:
    """The lines of a DXF's model space from above, as rows of easting and northing. Hidden layers are left out."""
    return _drawing(path, edition_of(path))


@lru_cache(1)
def _drawing(path: Path, edition: object) -> list[Floats]:
    recover = office_library("ezdxf.recover", "a drawing")
    logging.getLogger("ezdxf").setLevel(logging.CRITICAL)
    head = _head(path, 22)
    if path.stat().st_size > MOST_DRAWING_MB << 20:
        raise PitwallError(f"{path}: is larger than the limit of {MOST_DRAWING_MB} MB; export only crests and toes")
    if head.startswith(b"AC10"):
        raise PitwallError(f"{path}: is a DWG; save it as DXF")
    try:
        is_binary = head.startswith(b"AutoCAD Binary DXF")
        document = office_library("ezdxf", "a drawing").readfile(path) if is_binary else recover.readfile(path)[0]
        lines = [line for line in _lines(document) if len(line) > 1 and np.isfinite(line).all()]
    except Exception as error:  # ezdxf raises many kinds for a damaged file
        raise PitwallError(f"{path}: cannot be read as DXF: {str(error)[:200] or type(error).__name__}") from None
    if not lines:
        raise PitwallError(f"{path}: has no lines on a visible layer of its model space; is it a DXF of the pit?")
    return _thinned(lines)


def _lines(document: Any) -> Iterator[Floats]:
    from ezdxf import disassemble

    hidden = {layer.dxf.name.lower() for layer in document.layers if layer.is_off() or layer.is_frozen()}
    shown = (entity for entity in document.modelspace() if entity.dxf.get("layer", "0").lower() not in hidden)
    for count, entity in enumerate(disassemble.recursive_decompose(shown)):
        if count > _MOST_ENTITIES:
            raise ValueError(f"it has over {_MOST_ENTITIES} entities")
        if entity.dxftype() in _NOT_LINES or entity.dxf.get("layer", "0").lower() in hidden:
            continue
        shape = disassemble.make_primitive(entity, _FINEST_STEP)
        if shape.path is not None:
            outlines: Any = (part.flattening(_FINEST_STEP) for part in shape.path.sub_paths())
        else:
            outlines = ([*face, face[0]] for face in shape.mesh.faces_as_vertices()) if shape.mesh else ()
        yield from (np.array([(point.x, point.y) for point in outline]) for outline in outlines)


def _thinned(lines: list[Floats]) -> list[Floats]:
    """Of the points that follow one another in one square, the first. The squares grow until few enough are left."""
    points, firsts = np.vstack(lines), np.cumsum([0, *map(len, lines)])[:-1]
    step, from_corner = _FINEST_STEP, points - points.min(axis=0)  # so that one square holds all in the end
    while True:
        is_kept = np.r_[True, np.diff(from_corner // step, axis=0).any(axis=1)]
        is_kept[firsts] = True
        counts = np.add.reduceat(is_kept, firsts)
        if counts[counts > 1].sum() <= MOST_POINTS:
            return [line for line in np.split(points[is_kept], np.cumsum(counts)[:-1]) if len(line) > 1]
        step *= 1.5


def read_image(path: Path, grid: Grid, origin_m: Vector) -> Image:
    """A GeoTIFF, or a TIFF, PNG or JPEG with its world file. One in another projection is placed by its corners."""
    image, crs = _image(path, *map(edition_of, path.parent.glob(f"{glob.escape(path.stem)}.*")))
    return image._replace(corners=_in_grid(path, image.corners, crs, grid, origin_m))


@lru_cache(1)
def _image(path: Path, *editions: object) -> tuple[Image, Any]:
    rasterio, head = office_library("rasterio", "an image"), _head(path, 4)
    logging.getLogger("rasterio").setLevel(logging.CRITICAL)
    if not (kind := "JPEG" if head.startswith(b"\xff\xd8") else _IMAGE_KINDS.get(head)):
        raise PitwallError(f"{path}: is not a TIFF, PNG or JPEG; export it as GeoTIFF")
    try:
        with warnings.catch_warnings(), rasterio.Env(GDAL_PAM_ENABLED="NO"):
            warnings.simplefilter("ignore")
            with rasterio.open(path.absolute(), driver=kind) as source:
                if source.transform.is_identity or source.transform.is_degenerate:
                    raise PitwallError(f"{path}: does not say where it lies; put its world file beside it")
                corners = [source.transform * at for at in ((0, 0), (source.width, 0), (0, source.height))]
                pixels, crs = _pixels(source), source.crs
    except rasterio.errors.RasterioError as error:
        raise PitwallError(f"{path}: cannot be read as an image: {error.__cause__ or error}") from None
    office_library("PIL.Image", "an image").fromarray(pixels).save(packed := io.BytesIO(), "webp", method=2)
    return Image(packed.getvalue(), pixels.shape[1], pixels.shape[0], np.array(corners)), crs


def _pixels(source: Any) -> Any:
    """Red, green, blue and opacity. Heights, and other bands of over 8 bits, are stretched to grey."""
    from rasterio.enums import ColorInterp, Resampling

    shrink = max(source.width / MOST_PIXELS, source.height / MOST_PIXELS, 1)
    shape = max(round(source.height / shrink), 1), max(round(source.width / shrink), 1)
    opacity = source.read_masks(1, out_shape=shape)
    if source.colorinterp[0] == ColorInterp.palette:
        palette = source.colormap(1)
        colours = np.array([palette[at][:3] for at in range(len(palette))])[source.read(1, out_shape=shape)]
        return np.dstack([colours, opacity]).astype(np.uint8)
    which = [1, 2, 3] if source.count >= 3 else [1, 1, 1]
    bands = source.read(which, out_shape=(3, *shape), resampling=Resampling.average)
    if bands.dtype != np.uint8 and len(known := bands[np.isfinite(bands) & (opacity > 0)]):
        bands = np.nan_to_num(np.interp(bands, np.percentile(known[:: 1 + len(known) // 10**6], [1, 99]), [0, 255]))
    return np.dstack([*bands, opacity]).astype(np.uint8)


def _in_grid(path: Path, corners: Floats, crs: Any, grid: Grid, origin_m: Vector) -> Floats:
    """An image that names no projection is taken to be in the grid already."""
    if not (crs and (crs.is_projected or crs.is_geographic)):
        return corners
    pyproj = office_library("pyproj", "an image")
    longitudes, latitudes = pyproj.Transformer.from_crs(crs.to_wkt(), 4326, always_xy=True).transform(*corners.T)
    if not np.isfinite([longitudes, latitudes]).all():
        raise PitwallError(f"{path}: its corners are not on the Earth; check its projection")
    height_m = to_geodetic(origin_m).height_m
    places = (Geodetic(north, east, height_m) for north, east in np.radians([latitudes, longitudes]).T)
    return np.array([grid.place(to_ecef(place), origin_m)[:2] for place in places])


def _head(path: Path, count: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise PitwallError(f"{path}: cannot be read: {error.strerror}") from None


def bounds_of(points: Floats) -> Floats:
    """West, south, east and north, without the few points that a drawing has far off, such as at zero."""
    return np.percentile(points, [1, 99], axis=0, method="nearest").ravel()


def distance_note(name: str, bounds: Floats, places: Floats, unit: str) -> str | None:
    """A warning if no station is near a drawing or an image, which is then likely in another grid."""
    if not len(places):
        return None
    apart_m = np.hypot(*(places - np.clip(places, bounds[:2], bounds[2:])).T).min() * UNITS_M[unit]
    return (
        f"{name} lies {apart_m / 1000:,.0f} km from the stations: is it in the site's grid?" if apart_m > 2000 else None
    )
