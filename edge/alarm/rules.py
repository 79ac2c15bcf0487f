"""What a site may choose about its alarms: the rules, the levels and their configuration keys."""

import re
from collections.abc import Iterable
from typing import Literal, NamedTuple, get_args

from edge.configuration import SWITCH, Key, Kind, is_number, one_of, text
from edge.errors import UsageError
from edge.gnss.coordinates import Vector

Component = Literal["east", "north", "up", "horizontal", "3d", "along"]
COMPONENTS: tuple[Component, ...] = get_args(Component)
RESERVED_NAMES = ("none", "no-data", "movement", "datum")
MOST_LEVELS = 16
WINDOW_RANGE_HOURS = (0.25, 720.0)

_NAME = re.compile("[A-Za-z][A-Za-z0-9_-]{0,15}")


class Level(NamedTuple):
    """A site's own threshold, on displacement or on velocity: give one of the two. Either sign counts."""

    name: str
    displacement_mm: float | None = None
    velocity_mm_per_day: float | None = None
    component: Component = "3d"  # `along` needs Rules.azimuth_deg
    window_hours: float | None = None  # a velocity needs one; with one, a displacement is the mean over it
    persistence_s: float = 120.0  # for so long over the threshold to raise it, and under the lower one to clear it
    hysteresis: float = 0.2  # the lower threshold is less by this share
    latching: bool = False  # it clears only when it has also been acknowledged


class Rules(NamedTuple):
    """All that a site may choose about its alarms. The field names here and in `Level` are the configuration's keys."""

    movement_mm: float = 5.0
    levels: tuple[Level, ...] = ()  # from the mildest to the gravest: a solution names the last that stands
    azimuth_deg: float | None = None  # of the component `along`, clockwise from north
    stable_within_mm: float = 50.0  # no wall is called stable if more could be hidden in plan, or twice that in height


def check_rules(rules: Rules) -> None:
    """Refuse rules that are out of range, with a UsageError that names the key, the value and what is allowed.

    The values must be of their stated types.
    """
    _check_range("", "movement_mm", rules.movement_mm, 0.1, 100_000)
    _check_range("", "stable_within_mm", rules.stable_within_mm, 1, 100_000)
    _check_range("", "azimuth_deg", rules.azimuth_deg, 0, 360)
    if len(rules.levels) > MOST_LEVELS:
        raise UsageError(f"there are {len(rules.levels)} levels, and at most {MOST_LEVELS} are allowed")
    taken = set(RESERVED_NAMES)
    for level in rules.levels:
        if not _NAME.fullmatch(level.name):
            raise UsageError(
                f"level name {level.name!r} is not allowed: it must start with a letter, "
                "and be at most 16 letters, digits, - and _"
            )
        if level.name.lower() in taken:
            raise UsageError(
                f"level name {level.name!r} is not allowed: "
                f"it must differ from the other levels' and from {', '.join(RESERVED_NAMES)}"
            )
        taken.add(level.name.lower())
        _check_level(level, rules.azimuth_deg)


def _check_level(level: Level, azimuth_deg: float | None) -> None:
    place = f"level {level.name}: "
    if (level.displacement_mm is None) == (level.velocity_mm_per_day is None):
        raise UsageError(f"{place}give either displacement_mm or velocity_mm_per_day")
    if level.velocity_mm_per_day is not None and level.window_hours is None:
        raise UsageError(f"{place}a velocity needs window_hours, the time over which it is measured")
    if level.component not in COMPONENTS:
        raise UsageError(f"{place}component = {level.component!r} is not allowed: use one of {', '.join(COMPONENTS)}")
    if level.component == "along" and azimuth_deg is None:
        raise UsageError(f"{place}component = 'along' needs azimuth_deg in [alarm]")
    _check_range(place, "displacement_mm", level.displacement_mm, 0.1, 100_000)
    _check_range(place, "velocity_mm_per_day", level.velocity_mm_per_day, 0.01, 1_000_000)
    _check_range(place, "window_hours", level.window_hours, *WINDOW_RANGE_HOURS)
    _check_range(place, "persistence_s", level.persistence_s, 0, 86_400)
    _check_range(place, "hysteresis", level.hysteresis, 0, 0.9)


def _check_range(place: str, key: str, value: float | None, least: float, most: float) -> None:
    if value is not None and not least <= value <= most:
        raise UsageError(f"{place}{key} = {value:g} is not allowed: it must be from {least} to {most}")


# The keys from which `Rules` and `Level` are read. `check_rules` has their ranges.

_RULE = Kind("a number, without quotes", is_number, float)
_RULES, _LEVEL = Rules(), Level("")

ALARM_KEYS = {
    "movement_mm": Key(_RULE, _RULES.movement_mm),
    "azimuth_deg": Key(_RULE),
    "stable_within_mm": Key(_RULE, _RULES.stable_within_mm),
}
LEVEL_KEYS = {
    "name": Key(text(r"(?s).{1,60}", 'a short name such as "amber", in quotes'), required=True),
    "displacement_mm": Key(_RULE),
    "velocity_mm_per_day": Key(_RULE),
    "component": Key(one_of(*COMPONENTS), _LEVEL.component),
    "window_hours": Key(_RULE),
    "persistence_s": Key(_RULE, _LEVEL.persistence_s),
    "hysteresis": Key(_RULE, _LEVEL.hysteresis),
    "latching": Key(SWITCH, _LEVEL.latching),
}


# Lengths are judged as whole ticks of 0.01 mm, so that sums and differences are exact on every platform.

TICKS_PER_M = 1e5
TICKS_PER_MM = 1e2

Ticks = tuple[int, int, int]  # east, north, up


def to_ticks(lengths_m: Iterable[float]) -> Ticks:
    east, north, up = (round(length_m * TICKS_PER_M) for length_m in lengths_m)
    return east, north, up


def to_metres(ticks: Iterable[float]) -> Vector:
    east, north, up = (round(length) / TICKS_PER_M for length in ticks)
    return east, north, up


def to_millimetres(ticks: Iterable[float]) -> list[float]:
    return [round(length) / TICKS_PER_MM for length in ticks]
