"""Which stations make up a network and what is watched, with the configuration keys for both."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from edge.alarm.rules import ALARM_KEYS, LEVEL_KEYS, Level, Rules, check_rules
from edge.configuration import Document, Key, Kind, Repeated, Sections, number, one_of, text
from edge.errors import UsageError
from edge.network.congruence import NAMES
from edge.solve.settings import Settings

MOST_REFERENCES = 6


class NamedBaseline(NamedTuple):
    """A baseline between any two stations."""

    name: str
    start: str
    end: str


class NetworkPlan(NamedTuple):
    """A network's stations, extra baselines, settings and alarm rules."""

    references: tuple[str, ...] = ()  # the first is the origin, and `settings.reference_position_m` is its marker
    monitors: tuple[str, ...] = ()
    spans: tuple[NamedBaseline, ...] = ()
    settings: Settings = Settings()
    rules: Rules = Rules()  # without levels
    levels: tuple[tuple[Level, tuple[str, ...]], ...] = ()  # each with its monitors and spans; none is all monitors

    @property
    def stations(self) -> tuple[str, ...]:
        return self.references + self.monitors

    def rules_of(self, name: str) -> Rules:
        levels = (level for level, names in self.levels if name in (names or self.monitors))
        return self.rules._replace(levels=tuple(levels))


def check_plan(plan: NetworkPlan) -> None:
    """Refuse, with a UsageError, names that clash or that stand for nothing."""
    check_names(plan)
    for span in plan.spans:
        _check_known(f"baseline {span.name}", (span.start, span.end), plan.stations, "stations")
    subjects = (*plan.monitors, *(span.name for span in plan.spans))
    for level, watched in plan.levels:
        _check_known(f"level {level.name}", watched, subjects, "monitors and baselines")


def check_names(plan: NetworkPlan) -> None:
    """Refuse names that clash, as far as that can be done without knowing which stations there are."""
    if len(plan.references) > MOST_REFERENCES:
        raise UsageError(f"there are {len(plan.references)} references, and at most {MOST_REFERENCES} are allowed")
    taken = set()
    for name in (*plan.stations, *(span.name for span in plan.spans)):
        if name.casefold() in taken:
            raise UsageError(f"{name!r} is the name of two stations or baselines")
        if not name.isprintable():
            raise UsageError(f"{name!r} is not allowed as a name: it has a control character")
        taken.add(name.casefold())
    for span in plan.spans:
        if span.start.casefold() == span.end.casefold():
            raise UsageError(f"baseline {span.name}: both its ends are {span.start}")


def _check_known(place: str, names: Sequence[str], known: Sequence[str], what: str) -> None:
    for name in names:
        if name not in known:
            raise UsageError(f"{place}: {name!r} is not one of the network's {what}, which are {', '.join(known)}")


def check_levels(plan: NetworkPlan) -> None:
    """Check the levels of each monitor and baseline. Two levels may share a name if they watch different things."""
    watched = {name for _, names in plan.levels for name in names}
    for name in (*watched, ""):
        everyone = plan._replace(monitors=() if name in (span.name for span in plan.spans) else (name,))
        check_rules(everyone.rules_of(name))
    for level, _ in plan.levels:
        if level.name.lower() in NAMES:
            raise UsageError(f"level name {level.name!r} is not allowed: the network has an alarm of that name")


# The keys of `[network]`, `[[baseline]]` and `[[level]]`. docs/network.md describes them.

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


def read_plan(document: Document) -> NetworkPlan:
    """The plan in a configuration. Its names have yet to be checked against the stations that there are."""
    table = document.section("network")
    levels = [(level.pop("watch"), Level(**level)) for level in document.repeated("level")]
    plan = NetworkPlan(
        references=table["references"],
        monitors=table["monitors"],
        spans=tuple(NamedBaseline(*span.values()) for span in document.repeated("baseline")),
        settings=Settings(troposphere=table["troposphere"], elevation_mask_deg=table["elevation_mask_deg"]),
        rules=Rules(**{name: table[name] for name in _ALARM_KEYS}),
        levels=tuple((level, watched) for watched, level in levels),
    )
    check_levels(plan)
    return plan
