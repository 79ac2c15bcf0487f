"""Two sets of rules: a box's own together with the plan's, and a new set against an old one."""

from typing import Any, NamedTuple

from edge.alarm.rules import ALARM_KEYS, COLOURS, Colour, Level, Rules


class Combined(NamedTuple):
    rules: Rules
    notes: list[str]  # each way in which they differ from the plan's or the box's own, to be shown


def combine(own: Rules, plan: Rules) -> Combined:
    """Every table of both holds, so either can raise a level. Where both state a key of `[alarm]`, the lower holds."""
    spelling = {name.lower(): name for name in plan.names}
    own = own._replace(
        levels=tuple(each._replace(name=spelling.get(each.name.lower(), each.name)) for each in own.levels)
    )
    values, notes = _alarm_values(own, plan)
    tables: list[Level] = []
    for name in ranked(*({name: rules.colour(name) for name in rules.names} for rules in (own, plan))):
        is_planned = name in plan.names
        colour, action = (plan if is_planned else own).colour(name), plan.action(name) or own.action(name)
        planned = [table._replace(colour=colour, action=action) for table in plan.tables(name)]
        kept = [table._replace(colour=colour, action=action) for table in own.tables(name)]
        if own.azimuth_deg != values["azimuth_deg"]:
            kept = [table.facing(own.azimuth_deg) for table in kept]
        kept = [table for table in kept if table not in planned]
        tables += planned + kept
        which = "also raises" if is_planned else "adds the level"
        notes += [f"its own configuration {which} {name} at {table.in_words()}" for table in kept]
        if is_planned and name in own.names and own.colour(name) != colour:
            notes.append(f"{name} is {colour} as in the plan, not {own.colour(name)} as in its own configuration")
    rules = Rules(levels=tuple(tables), **values)
    if [name for name in rules.names if name in own.names] != own.names:
        notes.append(f"its own levels rank as in the plan: {', '.join(rules.names)}")
    return Combined(rules, notes)


def _alarm_values(own: Rules, plan: Rules) -> tuple[dict[str, Any], list[str]]:
    values, notes = {}, []
    for key, kind in ALARM_KEYS.items():
        mine, planned = (
            value if (value := getattr(rules, key)) != kind.default or key in rules.typed_defaults else None
            for rules in (own, plan)
        )
        stated = [value for value in (planned, mine) if value is not None]
        values[key] = value = (stated[0] if key == "azimuth_deg" else min(stated)) if stated else kind.default
        if mine is not None and mine != planned:
            if value == mine:
                theirs = "" if planned is None else f", not the plan's {planned:g}"
                notes.append(f"{key} is {mine:g} from its own configuration{theirs}")
            else:
                notes.append(f"{key} is {value:g} from the plan, not its own {mine:g}")
    if (
        values["blast_allowance_mm"]
        and own.blast_allowance_mm is None
        and any(each.window_hours for each in own.levels)
    ):
        notes.append("the plan's blast_allowance_mm also leaves steps out of the velocities of its own levels")
    return values, notes


def ranked(own: dict[str, Colour], plan: dict[str, Colour]) -> list[str]:
    """The plan's order. A level that it lacks goes between its own neighbours, and there by its colour."""
    names, colours, lowest = list(plan), own | plan, 0
    for at, name in enumerate(own):
        if name not in names:
            highest = min((names.index(other) for other in list(own)[at:] if other in names), default=len(names))
            place = lowest
            while place < highest and COLOURS.index(colours[names[place]]) < COLOURS.index(own[name]):
                place += 1
            names.insert(place, name)
        lowest = max(lowest, names.index(name) + 1)
    return names


def weakened(old: Rules, new: Rules) -> list[str]:
    """Each way in which the new rules may raise less than the old, as a clause."""
    notes = []
    for key in ("movement_mm", "blast_allowance_mm", "expected_mm_per_day"):
        if (after := getattr(new, key) or 0) > (before := getattr(old, key) or 0):
            notes.append(f"{key} rises from {before:g} to {after:g}")
    for name in old.names:
        if name not in new.names:
            notes.append(f"the level {name} is removed")
            continue
        tables = [table.facing(new.azimuth_deg) for table in new.tables(name)]
        for table in old.tables(name):
            if not any(_covers(each, table.facing(old.azimuth_deg)) for each in tables):
                notes.append(f"{name} is no longer raised and held as it was at {table.in_words()}")
        if COLOURS.index(new.colour(name)) < COLOURS.index(old.colour(name)):
            notes.append(f"{name} turns from {old.colour(name)} to {new.colour(name)}")
    return notes


def _covers(new: Level, old: Level) -> bool:
    """Whether one table is raised whenever another is."""
    if any(getattr(new, key) != getattr(old, key) for key in ("component", "azimuth_deg", "window_hours")):
        return False
    if new.persistence_s > old.persistence_s or old.latching > new.latching:
        return False
    return new.long_window_hours in (None, old.long_window_hours) and all(
        (was := getattr(old, key)) is not None and (value >= was if key == "failure_within_hours" else value <= was)
        for key, value in new.thresholds.items()
    )
