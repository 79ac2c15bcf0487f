"""A box's own rules together with those of the site's plan."""

from typing import Any, NamedTuple

from edge.alarm.rules import ALARM_KEYS, COLOURS, Level, Rules


class Combined(NamedTuple):
    rules: Rules
    notes: list[str]  # each way in which they differ from the plan's or the box's own, to be shown


def combine(own: Rules, plan: Rules) -> Combined:
    """Every table of both holds, so either can raise a level. Of a key in `[alarm]` that both state, the lower holds."""
    spelling = {name.lower(): name for name in plan.names}
    own = own._replace(
        levels=tuple(each._replace(name=spelling.get(each.name.lower(), each.name)) for each in own.levels)
    )
    values, notes = _alarm_values(own, plan)
    tables: list[Level] = []
    for name in _ranked(own, plan):
        is_planned = name in plan.names
        colour, action = (plan if is_planned else own).colour(name), plan.action(name) or own.action(name)
        planned = [table._replace(colour=colour, action=action) for table in plan.tables(name)]
        kept = [table._replace(colour=colour, action=action) for table in own.tables(name)]
        if own.azimuth_deg != values["azimuth_deg"]:
            kept = [_facing(table, own.azimuth_deg) for table in kept]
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


def _facing(table: Level, azimuth_deg: float | None) -> Level:
    is_open = table.component == "along" and table.azimuth_deg is None
    return table._replace(azimuth_deg=azimuth_deg) if is_open else table


def _ranked(own: Rules, plan: Rules) -> list[str]:
    """The plan's order. A level that only the box has goes between its own neighbours, and there by its colour."""
    names, lowest = plan.names, 0
    for at, name in enumerate(own.names):
        if name not in names:
            above = [names.index(other) for other in own.names[at:] if other in names]
            place, gravity = lowest, COLOURS.index(own.colour(name))
            while place < min(above, default=len(names)) and COLOURS.index(plan.colour(names[place])) < gravity:
                place += 1
            names.insert(place, name)
        lowest = max(lowest, names.index(name) + 1)
    return names
