"""What a site may choose about its alarms: the rules, the levels and their configuration keys."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple, get_args

from edge.configuration import SWITCH, Key, Kind, is_number, one_of, text
from edge.errors import UsageError
from edge.gnss.coordinates import Vector

Component = Literal["east", "north", "up", "horizontal", "3d", "along"]
COMPONENTS: tuple[Component, ...] = get_args(Component)
Colour = Literal["blue", "yellow", "amber", "orange", "red", "purple"]  # from the mildest; no alarm is green
COLOURS: tuple[Colour, ...] = get_args(Colour)
RESERVED_NAMES = ("none", "no-data", "movement", "datum")
MOST_LEVELS = 16
MOST_TABLES = 48
LONGEST_ACTION = 200
WINDOW_RANGE_HOURS = (0.25, 720.0)

_NAME = re.compile("[A-Za-z][A-Za-z0-9_-]{0,15}")


class Quantity(NamedTuple):
    """Something on which a level may set a threshold."""

    words: str
    unit: str  # as it is shown
    suffix: str  # of the keys of its sigma and its threshold in a record
    least: float
    most: float
    needs_window: bool = True
    either_sign: bool = True


QUANTITIES = {  # by key
    "displacement_mm": Quantity("displacement", "mm", "_mm", 0.1, 100_000, False),
    "velocity_mm_per_day": Quantity("velocity", "mm/day", "_mm_per_day", 0.01, 1_000_000),
    "window_displacement_mm": Quantity("displacement within the window", "mm", "_window_mm", 0.1, 100_000),
    "acceleration_mm_per_day2": Quantity(
        "acceleration", "mm/day\u00b2", "_mm_per_day2", 0.001, 100_000_000, True, False
    ),
    "velocity_ratio": Quantity("velocity ratio", "", "_ratio", 1.05, 100, True, False),
    "failure_within_hours": Quantity("forecast time to failure", "h", "_hours", 0.25, 2400, False, False),
}


class Level(NamedTuple):
    """One `[[level]]` table, all of whose thresholds must be passed. Tables that share a name are one level."""

    name: str
    displacement_mm: float | None = None  # either sign counts, as of the next two
    velocity_mm_per_day: float | None = None
    component: Component = "3d"  # `along` needs an azimuth
    window_hours: float | None = None  # most thresholds need one; with one, a displacement is the mean over it
    persistence_s: float = 120.0  # for so long over the threshold to raise it, and under the lower one to clear it
    hysteresis: float = 0.2  # the lower threshold is less by this share
    latching: bool = False  # it clears only when it has also been acknowledged
    window_displacement_mm: float | None = None
    acceleration_mm_per_day2: float | None = None  # only speeding up counts
    velocity_ratio: float | None = None  # over `window_hours`, to that over `long_window_hours`
    long_window_hours: float | None = None
    failure_within_hours: float | None = None  # is passed by a shorter time
    azimuth_deg: float | None = None  # in place of Rules.azimuth_deg
    colour: Colour | None = None  # ask Rules.colour, which knows the default and the level's other tables
    action: str = ""

    @property
    def thresholds(self) -> dict[str, float]:
        """Those that it sets, by their keys in QUANTITIES."""
        return {key: value for key in QUANTITIES if (value := getattr(self, key)) is not None}

    def facing(self, azimuth_deg: float | None) -> "Level":
        """With that azimuth, if it needs one and has none of its own."""
        return (
            self._replace(azimuth_deg=azimuth_deg) if self.component == "along" and self.azimuth_deg is None else self
        )

    def threshold_in_words(self, key: str) -> str:
        """Such as "10 mm/day (3d) over 24 h"."""
        size, hours = f"{getattr(self, key):g} {QUANTITIES[key].unit}", self.window_hours
        if key == "failure_within_hours":
            return f"failure forecast within {size}"
        if key == "velocity_ratio":
            return f"{size}times as fast ({self.component}) over {hours:g} h as over {self.long_window_hours:g} h"
        span = "within" if key == "window_displacement_mm" else "over"
        return f"{size} ({self.component})" + (f" {span} {hours:g} h" if hours else "")

    def in_words(self) -> str:
        return " and ".join(map(self.threshold_in_words, self.thresholds))


class Rules(NamedTuple):
    """All that a site may choose about its alarms. The field names here and in `Level` are the configuration's keys."""

    movement_mm: float = 5.0
    levels: tuple[Level, ...] = ()  # the tables; `names` has the levels
    azimuth_deg: float | None = None  # of the component `along`, clockwise from north
    stable_within_mm: float = 50.0  # no wall is called stable if more could be hidden in plan, or twice that in height
    blast_allowance_mm: float | None = None
    expected_mm_per_day: float | None = None
    typed_defaults: tuple[str, ...] = ()  # no key: those that were typed with their default value, for `combine`

    @property
    def names(self) -> list[str]:
        """The levels, from the mildest to the gravest: a solution names the last that stands."""
        return list(dict.fromkeys(level.name for level in self.levels))

    @property
    def thresholds(self) -> list[tuple[Level, str]]:
        """Each table with each key that it sets, in the order of `Trend.thresholds`."""
        return [(level, key) for level in self.levels for key in level.thresholds]

    def tables(self, name: str) -> list[Level]:
        return [level for level in self.levels if level.name == name]

    def colour(self, name: str) -> Colour:
        """As stated, else as named, else that of the next graver alarm which has one; else red.

        So `movement` has the mildest level's colour, and the colour never eases as the wall gets worse.
        """
        names = ["movement", *self.names]
        for each in names[names.index(name) :] if name in names else [name]:
            stated = [level.colour for level in self.tables(each) if level.colour]
            named = [colour for colour in COLOURS if colour in re.findall("[a-z]+", each.lower())]
            if stated or named:
                return (stated or named)[0]
        return "red"

    def action(self, name: str) -> str:
        """What people are to do at that level, or nothing."""
        return next((level.action for level in self.tables(name) if level.action), "")


def rules_from(alarm: Mapping[str, Any], levels: Iterable[Level], typed: Iterable[str] = ()) -> Rules:
    """From the values of `[alarm]`, of which the keys `typed` stand in the file."""
    defaults = tuple(key for key in sorted(typed) if key in ALARM_KEYS and alarm[key] == ALARM_KEYS[key].default)
    return Rules(levels=tuple(levels), typed_defaults=defaults, **alarm)


def check_rules(rules: Rules) -> None:
    """Refuse the rules of one file, with a UsageError that names the key, the value and what is allowed.

    The values must be of their stated types.
    """
    for count, most, what in ((len(rules.names), MOST_LEVELS, "levels"), (len(rules.levels), MOST_TABLES, "tables")):
        if count > most:
            raise UsageError(f"there are {count} {what}, and at most {most} are allowed")
    check_values(rules)
    gravest = ""
    for name in rules.names:
        tables = rules.tables(name)
        for key in ("colour", "action"):
            if len(stated := list(dict.fromkeys(filter(None, (getattr(table, key) for table in tables))))) > 1:
                raise UsageError(
                    f"level {name}: its tables give {key} as {stated[0]!r} and as {stated[1]!r}; "
                    "tables that share a name are one level, so give it once"
                )
        if not any(table.colour for table in tables):
            continue
        if gravest and COLOURS.index(rules.colour(name)) < COLOURS.index(rules.colour(gravest)):
            raise UsageError(
                f"level {name}: it is {rules.colour(name)}, and follows {gravest}, which is {rules.colour(gravest)}; "
                "list the levels from the mildest to the gravest"
            )
        gravest = name


def check_values(rules: Rules) -> None:
    """The part of `check_rules` that also holds of two files' rules combined."""
    _check_range("", "movement_mm", rules.movement_mm, 0.1, 100_000)
    _check_range("", "stable_within_mm", rules.stable_within_mm, 1, 100_000)
    _check_range("", "azimuth_deg", rules.azimuth_deg, 0, 360)
    _check_range("", "blast_allowance_mm", rules.blast_allowance_mm, 0, 1000)
    _check_range("", "expected_mm_per_day", rules.expected_mm_per_day, 0, 1000)
    taken = set(RESERVED_NAMES)
    for name in rules.names:
        if not _NAME.fullmatch(name):
            raise UsageError(
                f"level name {name!r} is not allowed: it must start with a letter, "
                "and be at most 16 letters, digits, - and _"
            )
        if name.lower() in taken:
            raise UsageError(
                f"level name {name!r} is not allowed: "
                f"it must differ from the other levels' and from {', '.join(RESERVED_NAMES)}, in more than its capitals"
            )
        taken.add(name.lower())
        for count, table in enumerate(tables := rules.tables(name), 1):
            _check_table(f"level {name}{f', table {count}' * (len(tables) > 1)}: ", table, rules.azimuth_deg)


def _check_table(place: str, level: Level, azimuth_deg: float | None) -> None:
    if not (thresholds := level.thresholds):
        raise UsageError(f"{place}give at least one of {', '.join(QUANTITIES)}")
    for key, value in thresholds.items():
        quantity = QUANTITIES[key]
        if quantity.needs_window and level.window_hours is None:
            what = "a velocity" if key == "velocity_mm_per_day" else key
            raise UsageError(f"{place}{what} needs window_hours, the time over which it is measured")
        _check_range(place, key, value, quantity.least, quantity.most)
    if level.component not in COMPONENTS:
        raise UsageError(f"{place}component = {level.component!r} is not allowed: use one of {', '.join(COMPONENTS)}")
    if level.component == "along" and azimuth_deg is None and level.azimuth_deg is None:
        raise UsageError(f"{place}component = 'along' needs azimuth_deg in [alarm]")
    if level.component != "along" and level.azimuth_deg is not None:
        raise UsageError(f"{place}azimuth_deg has no effect without component = 'along'")
    _check_range(place, "azimuth_deg", level.azimuth_deg, 0, 360)
    _check_range(place, "window_hours", level.window_hours, *WINDOW_RANGE_HOURS)
    _check_range(place, "long_window_hours", level.long_window_hours, *WINDOW_RANGE_HOURS)
    _check_range(place, "persistence_s", level.persistence_s, 0, 86_400)
    _check_range(place, "hysteresis", level.hysteresis, 0, 0.9)
    if list(thresholds) == ["failure_within_hours"] and (level.window_hours or level.component != "3d"):
        raise UsageError(
            f"{place}the forecast finds its own window and direction: leave out window_hours and component"
        )
    if (level.velocity_ratio is None) != (level.long_window_hours is None):
        raise UsageError(f"{place}velocity_ratio and long_window_hours go together: give both or neither")
    if level.velocity_ratio and level.window_hours and level.long_window_hours:
        _check_ratio(place, level.velocity_ratio, level.window_hours / level.long_window_hours)


def _check_ratio(place: str, ratio: float, share: float) -> None:
    """The long window holds the short one. The ratio is greatest for a wall that stood still until the short began."""
    if share >= 1:
        raise UsageError(f"{place}long_window_hours must be longer than window_hours")
    if ratio >= (most := 1 / (share**2 * (3 - 2 * share))):
        raise UsageError(
            f"{place}velocity_ratio = {ratio:g} is out of reach: a wall that starts from rest gives {most:.2f} "
            "with these windows; make long_window_hours longer"
        )


def _check_range(place: str, key: str, value: float | None, least: float, most: float) -> None:
    if value is not None and not least <= value <= most:
        raise UsageError(f"{place}{key} = {value:g} is not allowed: it must be from {least} to {most}")


# The keys from which `Rules` and `Level` are read. `check_rules` has their ranges.

_RULE = Kind("a number, without quotes", is_number, float)
_ACTION = Kind(
    f"a text of at most {LONGEST_ACTION} characters, in quotes",
    lambda value: (
        isinstance(value, str) and len(line := " ".join(value.split())) <= LONGEST_ACTION and line.isprintable()
    ),
    lambda value: " ".join(value.split()),
)
_RULES, _LEVEL = Rules(), Level("")

ALARM_KEYS = {
    "movement_mm": Key(_RULE, _RULES.movement_mm),
    "azimuth_deg": Key(_RULE),
    "stable_within_mm": Key(_RULE, _RULES.stable_within_mm),
    "blast_allowance_mm": Key(_RULE),
    "expected_mm_per_day": Key(_RULE),
}
LEVEL_KEYS = {
    "name": Key(text(r"(?s).{1,60}", 'a short name such as "amber", in quotes'), required=True),
    **dict.fromkeys(QUANTITIES, Key(_RULE)),
    "component": Key(one_of(*COMPONENTS), _LEVEL.component),
    "azimuth_deg": Key(_RULE),
    "window_hours": Key(_RULE),
    "long_window_hours": Key(_RULE),
    "persistence_s": Key(_RULE, _LEVEL.persistence_s),
    "hysteresis": Key(_RULE, _LEVEL.hysteresis),
    "latching": Key(SWITCH, _LEVEL.latching),
    "colour": Key(one_of(*COLOURS)),
    "action": Key(_ACTION, _LEVEL.action),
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
