"""The keys of `[network]`, `[[baseline]]` and `[[level]]`. docs/network.md describes them."""

from typing import Any

from edge.alarm.keys import ALARM_KEYS, LEVEL_KEYS
from edge.alarm.rules import Level, Rules
from edge.configuration.document import Document, Repeated, Sections
from edge.configuration.kinds import Key, Kind, number, one_of, text
from edge.solve.settings import Settings
from edge.survey.network.plan import Plan, Span, check_levels

_NAME = text(r"(?=.*\S)[^\x00-\x1f\x7f-\x9f]{1,60}", "a name of 1 to 60 characters, in quotes")
_BASELINE = text(r"[A-Za-z][A-Za-z0-9_-]{0,23}", 'a letter and up to 23 letters, digits, - and _, such as "crack"')


def _are_names(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(map(_NAME.accepts, value))


_NAMES = Kind('a list of names, such as ["RIM", "EAST"]', _are_names, lambda names: tuple(map(str.strip, names)))

_ALARM_KEYS = {name: ALARM_KEYS[name] for name in ("movement_mm", "azimuth_deg")}

SECTIONS: Sections = {
    "network": {
        "references": Key(_NAMES, ()),
        "monitors": Key(_NAMES, ()),
        **_ALARM_KEYS,
        "troposphere": Key(one_of("auto", "model", "estimate"), "auto"),
        "elevation_mask_deg": Key(number(0, 60, "degrees"), 10.0),
    },
    "baseline": Repeated(
        {"name": Key(_BASELINE, required=True), "from": Key(_NAME, required=True), "to": Key(_NAME, required=True)}
    ),
    "level": Repeated({**LEVEL_KEYS, "watch": Key(_NAMES, ())}),
}


def read_plan(document: Document) -> Plan:
    """Its names have yet to be checked against the stations that there are."""
    table = document.section("network")
    levels = [(level.pop("watch"), Level(**level)) for level in document.repeated("level")]
    plan = Plan(
        references=table["references"],
        monitors=table["monitors"],
        spans=tuple(Span(*span.values()) for span in document.repeated("baseline")),
        settings=Settings(troposphere=table["troposphere"], elevation_mask_deg=table["elevation_mask_deg"]),
        rules=Rules(**{name: table[name] for name in _ALARM_KEYS}),
        levels=tuple((level, watched) for watched, level in levels),
    )
    check_levels(plan)
    return plan
