"""How grave a message looks, in the terms that chats and paging services take."""

from typing import NamedTuple

from edge.alarm.rules import Colour, Rules
from edge.hub.notify.queue import Notice
from edge.hub.notify_settings import HUB_FAULT, HUB_WARNING, NO_DATA
from edge.state.findings import OF_REFERENCES
from edge.state.sectors import ranked_as


class Paint(NamedTuple):
    severity: str  # as PagerDuty names them
    colour: str
    card_style: str  # of a container in an Adaptive Card, which has no other colours


_OF_NO_COLOUR = (NO_DATA, HUB_FAULT, HUB_WARNING, *(each.code for each in OF_REFERENCES if each.tone == "notice"))
_GREY = "#757575"
PLAIN = Paint("info", _GREY, "emphasis")
WELL = Paint("info", "#2e7d32", "good")
UNWELL = Paint("warning", _GREY, "emphasis")
_SILENT = Paint("error", _GREY, "emphasis")
_LEVELS: dict[Colour, Paint] = {
    "blue": Paint("warning", "#1565c0", "accent"),
    "yellow": Paint("warning", "#fdd835", "warning"),
    "amber": Paint("error", "#ffb300", "warning"),
    "orange": Paint("error", "#ef6c00", "warning"),
    "red": Paint("critical", "#c62828", "attention"),
    "purple": Paint("critical", "#6a1b9a", "attention"),
}


def colour_of(name: str, rules: Rules) -> Colour | None:
    """None for an alarm that says nothing of the wall."""
    return None if ranked_as(name) in _OF_NO_COLOUR else rules.colour(ranked_as(name))


def paint_of(notice: Notice, rules: Rules) -> Paint:
    """The end of one alarm is not green, as others may stand."""
    if notice.kind in ("cleared", "dropped"):
        return PLAIN
    if colour := colour_of(notice.facts.name, rules):
        return _LEVELS[colour]
    return _SILENT if notice.facts.may_flap else UNWELL
