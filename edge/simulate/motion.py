"""Movements of a wall, to simulate or to put into a recording."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edge.errors import PitwallError
from edge.formats.tables.table import HOURS, MILLIMETRES, Column, read_table
from edge.gnss.coordinates import Floats, Vector, vector
from edge.simulate.scenario import Motion

MOST_MM = 100_000.0  # beyond this, the directions to the satellites and the air above would change too
FAILURE_MM = 21.0
_LAST_SHARE = 1e-3  # of a failure's time is left when it is stopped, as its speed runs to infinity
# Bond, Chrzanowski and Kim (2007), table 2: minutes after the first step, and millimetres.
_STAGE_TEST = {0: 2, 32: 2, 60: 2, 85: 2, 150: 2, 180: 5, 212: 5, 240: 5}
_AXES = ("east", "north", "up")
_COLUMNS = (
    Column("time", ("t", "hours", "minutes", "seconds", "days", "elapsed", "elapsed time"), HOURS, 0, 24 * 366),
    Column("displacement", ("distance", "movement", "moved"), MILLIMETRES, -MOST_MM, MOST_MM, required=False),
    *(Column(axis, (axis[0], f"d{axis[0]}"), MILLIMETRES, -MOST_MM, MOST_MM, required=False) for axis in _AXES),
)


class Movement(NamedTuple):
    """A named movement in time, as `rehearse` puts it into a recording."""

    label: str
    moved_mm: Callable[[float], Floats]  # east, north and up, so many hours after its start; zero before
    collapse_hours: float | None = None


def still() -> Movement:
    return Movement("none", lambda hours: np.zeros(3))


def step(size_mm: float, direction: Vector) -> Movement:
    return _along(direction, f"a step of {size_mm:g} mm", lambda hours: size_mm)


def creep(mm_per_day: float, direction: Vector) -> Movement:
    return _along(direction, f"creep of {mm_per_day:g} mm a day", lambda hours: mm_per_day * hours / 24)


def stage_test(direction: Vector) -> Movement:
    def travel_mm(hours: float) -> float:
        return sum(size_mm for minutes, size_mm in _STAGE_TEST.items() if hours >= minutes / 60)

    return _along(direction, "the stage test: 25 mm in eight steps over 4 h", travel_mm)


def failure(collapse_hours: float, direction: Vector, half_way_mm: float = FAILURE_MM) -> Movement:
    """Acceleration to a collapse.

    Inverse velocity falls in a straight line to zero (Fukuzono 1985): each halving of the time left adds as much.
    """

    def travel_mm(hours: float) -> float:
        return -half_way_mm * math.log2(max(1 - hours / collapse_hours, _LAST_SHARE))

    label = f"accelerating to collapse in {collapse_hours:g} h, with {half_way_mm:g} mm by half way"
    return _along(direction, label, travel_mm)._replace(collapse_hours=collapse_hours)


def read_movement(path: Path, direction: Vector) -> Movement:
    """A movement from a table of time and displacement.

    Straight lines between the rows, from zero at time zero, and then still. Two rows at one time are a step.
    """
    rows = read_table(path, _COLUMNS)
    names = set().union(*(row.numbers for row in rows)) - {"time"}
    if not names or ("displacement" in names and len(names) > 1):
        raise PitwallError(f"{path}: beside the time, give either a column 'displacement' or 'east', 'north' and 'up'")
    times, places_mm = [0.0], [np.zeros(3)]
    for line, numbers, _ in rows:
        if missing := names - numbers.keys():
            raise PitwallError(f"{path}: line {line}: the {min(missing)} is missing; fill it in or remove the row")
        if numbers["time"] < times[-1]:
            raise PitwallError(f"{path}: line {line}: the time is earlier than in the row above; sort the rows")
        times.append(numbers["time"])
        places_mm.append(numbers.get("displacement", 0) * _unit(direction) + [numbers.get(axis, 0) for axis in _AXES])
    knots, axes_mm = np.array(times), np.array(places_mm).T.copy()
    return Movement(f"as in {path.name}", lambda hours: np.array([np.interp(hours, knots, mm) for mm in axes_mm]))


def _along(direction: Vector, label: str, travel_mm: Callable[[float], float]) -> Movement:
    east, north, up = unit = _unit(direction)
    plunge_deg = math.degrees(math.atan2(-up, math.hypot(east, north)))
    way = f"towards {math.degrees(math.atan2(east, north)) % 360:.0f}°" if east or north else "straight"
    slope = f" and {abs(plunge_deg):.0f}°" if east or north else ""
    way += f"{slope} {'down' if up < 0 else 'up'}" if up else ""
    return Movement(f"{label}, {way}", lambda hours: unit * travel_mm(hours) if hours >= 0 else np.zeros(3))


def _unit(direction: Vector) -> Floats:
    return np.array([part / math.hypot(*direction) for part in direction])


# How a simulated wall moves.

_FAILURE_SPEED_UP = 100.0

# The share of the way that is gone at each share of the time. In a failure, inverse velocity falls in a straight line.
SHAPES: dict[str, Callable[[float], float]] = {
    "steady": lambda gone: gone,
    "accelerating": lambda gone: gone**2,
    "failure": lambda gone: -math.log(1 - gone * (1 - 1 / _FAILURE_SPEED_UP), _FAILURE_SPEED_UP),
}


def shaped_motion(enu_m: Vector, start_s: float, duration_s: float, shape: str) -> Motion:
    """A scenario's [[movement]]: by `enu_m` over a time, in one of SHAPES. With no duration it is a step."""

    def share(elapsed_s: float) -> float:
        # Half a millisecond early, so that a receiver's clock cannot put a step off to the next epoch.
        if elapsed_s >= start_s + duration_s - 0.0005 * (not duration_s):
            return 1.0
        return SHAPES[shape]((elapsed_s - start_s) / duration_s) if elapsed_s > start_s else 0.0

    return lambda elapsed_s: vector([share(elapsed_s) * axis_m for axis_m in enu_m])


def summed(motions: Sequence[Motion]) -> Motion:
    """Several motions of one receiver, added up."""
    return lambda elapsed_s: vector([sum(each(elapsed_s)[axis] for each in motions) for axis in range(3)])
