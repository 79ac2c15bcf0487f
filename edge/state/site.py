"""The mine's own terms, as `[site]` gives them: its time zone, shifts and grid, and the site plan."""

from collections.abc import Iterator, Sequence
from datetime import datetime, time, timedelta, timezone, tzinfo
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from edge.configuration import TIMES_OF_DAY, ZONE, Document, Key, Kind, is_number, one_of, zone_in
from edge.errors import PitwallError, UsageError
from edge.gnss.coordinates import CoordinateFrame, Floats, Vector, local_axes, parse_frame, vector
from edge.gnss.time import from_datetime, to_local
from edge.link.configuration import FILE
from edge.state.status import StationStatus
from edge.survey.backdrop import Image, bounds_of, distance_note, read_drawing, read_image
from edge.survey.grid import UNITS_M, Grid, GridSettings, open_grid

Period = Literal["shift", "day", "month"]
PERIODS: tuple[Period, ...] = get_args(Period)


def _frame(value: Any) -> CoordinateFrame | None:
    try:
        frame = parse_frame(f"epsg:{value}" if str(value).isdecimal() else str(value))
    except ValueError:
        return None
    return frame if frame.kind in ("epsg", "utm", "grid") else None


_GRID = Kind(
    'a code such as "EPSG:28350", a zone such as "utm:50S", or "grid:EAST,NORTH,HEIGHT,TURN[,SCALE]"',
    lambda value: _frame(value) is not None,
    _frame,
)
_GEOID = Kind(
    "the path of a GeoTIFF or GTX file, or the geoid's height above the ellipsoid in metres",
    lambda value: FILE.accepts(value) or (is_number(value) and abs(value) < 120),
)
KEYS = {
    "time_zone": Key(ZONE),
    "shifts": Key(TIMES_OF_DAY, ("06:00", "18:00")),
    "grid": Key(_GRID),
    "control_points": Key(FILE),
    "unit": Key(one_of(*UNITS_M)),
    "geoid": Key(_GEOID),
    "drawing": Key(FILE),
    "image": Key(FILE),
}


class Site(NamedTuple):
    zone: tzinfo | None = None  # None is UTC
    shifts: tuple[time, ...] = (time(6), time(18))  # their starts, in order
    grid: GridSettings | None = None
    drawing: Path | None = None
    image: Path | None = None

    def period_at(self, period: Period | Literal["hour"], time_ns: int) -> tuple[int, int]:
        """The start and the end of the one that holds this moment, by the site's clocks."""
        now = to_local(time_ns, self.zone)
        if period == "hour":
            start = now.replace(minute=0, second=0, microsecond=0).astimezone(timezone.utc)
            starts = [start, start + timedelta(hours=1)]
        elif period == "month":
            months = (divmod(12 * now.year + now.month - 1 + ahead, 12) for ahead in (0, 1))
            starts = [datetime(year, month + 1, 1, tzinfo=now.tzinfo) for year, month in months]
        else:
            days, times = (
                (now + timedelta(ahead) for ahead in (-1, 0, 1)),
                self.shifts if period == "shift" else [time()],
            )
            starts = [datetime.combine(day, each, now.tzinfo) for day in days for each in times]
        starts_ns = list(map(from_datetime, starts))
        return max(each for each in starts_ns if each <= time_ns), min(each for each in starts_ns if each > time_ns)

    def last_period(self, period: Period, now_ns: int) -> tuple[int, int]:
        """The latest that is over."""
        return self.period_at(period, self.period_at(period, now_ns)[0] - 1)


def read_site(document: Document) -> Site:
    keys = document.section("site")
    paths = {name: keys[name] and document.folder / keys[name] for name in ("control_points", "drawing", "image")}
    geoid = document.folder / keys["geoid"] if isinstance(keys["geoid"], str) else keys["geoid"]
    if keys["grid"] and keys["control_points"]:
        raise UsageError("[site] has both grid and control_points: keep one")
    has_grid = keys["grid"] or keys["control_points"]
    for name in ("unit", "geoid", "drawing", "image"):
        if keys[name] is not None and not has_grid:
            raise UsageError(f"[site] {name} needs the mine's grid: give grid or control_points too")
    grid = GridSettings(keys["grid"], paths["control_points"], geoid, keys["unit"]) if has_grid else None
    shifts = tuple(sorted({time.fromisoformat(each.zfill(5)) for each in keys["shifts"]}))
    return Site(zone_in(document, "site"), shifts, grid, paths["drawing"], paths["image"])


class SitePlan:
    """Where the stations are in the grid, and what lies under them. A fault in any of that hides no station."""

    def __init__(self, site: Site, stations: Sequence[StationStatus]) -> None:
        self.faults: list[str] = []
        self.grid: Grid | None = None  # without one, places are metres east and north of the site's middle
        self.turn_deg = 0.0  # the grid bearing of true north
        self._site = site
        known = {each.name: (each.marker_m, each.origin_m or each.reference_m) for each in stations}
        self._points_m = {name: (point, origin) for name, (point, origin) in known.items() if point and origin}
        self.places = self._in_grid(site.grid) if site.grid else {}
        if self._points_m and not self.grid:
            middle_m = np.median([point_m for point_m, _ in self._points_m.values()], axis=0)
            axes = local_axes(vector(middle_m))
            self.places = {name: vector(axes @ (point_m - middle_m)) for name, (point_m, _) in self._points_m.items()}

    @property
    def unit(self) -> str:
        return self.grid.unit if self.grid else "m"

    def backdrop(self) -> tuple[list[Floats], Image | None]:
        """The drawing's lines and the image. What is wrong with either goes into `faults`."""
        site, lines, image = self._site, [], None
        if self.grid and site.drawing:
            try:
                lines = read_drawing(site.drawing)
                self._check_near(site.drawing, bounds_of(np.vstack(lines)))
            except PitwallError as error:
                self.faults.append(str(error))
        if self.grid and site.image and self._points_m:
            try:
                image = read_image(site.image, self.grid, next(iter(self._points_m.values()))[1])
                self._check_near(site.image, bounds_of(image.corners))
            except PitwallError as error:
                self.faults.append(str(error))
        return lines, image

    def description(self) -> Iterator[str]:
        yield from self.grid.description() if self.grid else ["Metres from the middle of the site, in true axes."]

    def _in_grid(self, settings: GridSettings) -> dict[str, Vector]:
        try:
            grid = open_grid(settings)
            places = {name: grid.place(*each) for name, each in self._points_m.items()}
            self.turn_deg = next((grid.turn_deg(*each) for each in self._points_m.values()), 0.0)
        except PitwallError as error:
            self.faults.append(f"the site's grid is not used: {error}")
            return {}
        self.grid = grid
        return places

    def _check_near(self, path: Path, bounds: Floats) -> None:
        places = np.array([place[:2] for place in self.places.values()])
        self.faults += filter(None, [distance_note(path.name, bounds, places, self.unit)])


def outline(places: Sequence[Sequence[float]]) -> list[tuple[float, float]]:
    """The corners of the convex hull in plan, by Andrew's monotone chain."""
    points = sorted({(place[0], place[1]) for place in places})
    corners: list[tuple[float, float]] = []
    for ordered in (points, points[::-1]):
        half: list[complex] = []
        for point in (complex(*each) for each in ordered):
            while len(half) > 1 and ((half[-1] - half[-2]).conjugate() * (point - half[-1])).imag <= 0:
                half.pop()
            half.append(point)
        corners += [(each.real, each.imag) for each in half[:-1]]
    return corners or points
