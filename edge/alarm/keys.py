"""The keys from which `Rules` and `Level` are read. `edge.alarm.rules` has their ranges."""

from edge.alarm.rules import COMPONENTS, Level, Rules
from edge.configuration.kinds import SWITCH, Key, Kind, is_number, one_of, text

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
