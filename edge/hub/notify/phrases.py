"""One alarm in words that can be taken in on a phone at night. They are ASCII, as one other sign triples an SMS."""

import math
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, tzinfo
from typing import Any

from edge.gnss.time import SECOND, from_calendar, parse_utc, to_utc
from edge.hub.notify.queue import Facts, Notice
from edge.hub.notify.settings import HUB_FAULT, NO_DATA
from edge.state import status
from edge.state.status import StationView

_UNIX_NS = from_calendar(1970, 1, 1)
_POINTS = ("N", "NE", "E", "SE", "S", "SW", "W", "NW")
_LONGEST = 300
_HEADS = {
    "raised": "ALARM",
    "reminder": "STILL UNANSWERED",
    "passed": "CAME AND WENT",
    "dropped": "NO LONGER WATCHED",
    "acknowledged": "Acknowledged",
    "cleared": "Cleared",
}
_FINDERS = {"late": "afterwards by the hub", "network": "by the network solution", "ppp": "by the daily check"}
_STATES = {
    "no-epochs": "the receiver gave no data",
    "no-reference": "the box has no data from its reference",
    "no-orbits": "the box has no orbits",
    "weak-geometry": "the box sees too few satellites",
    "settling": "the solution has not settled",
}


def plain(text: object) -> str:
    """One line, so that nobody's words can pass for a line of ours."""
    return "".join(sign if sign.isprintable() else " " for sign in str(text)[:_LONGEST]).strip()


def clock(time_ns: int, zone: tzinfo | None) -> str:
    return (
        datetime.fromtimestamp((to_utc(time_ns) - _UNIX_NS) // SECOND, zone).astimezone(zone).strftime("%d %b %H:%M %Z")
    )


def span(seconds: float) -> str:
    for unit, size_s, least in (("days", 86_400, 2), ("h", 3600, 2), ("min", 60, 1)):
        if seconds >= least * size_s:
            return f"{seconds / size_s:.0f} {unit}"
    return f"{seconds:.0f} s"


def head(notice: Notice) -> str:
    return f"{_HEADS[notice.kind]}: {plain(notice.facts.name)}"


def place(facts: Facts) -> str:
    return plain(facts.station) or "the hub"


def essence(notice: Notice, view: StationView | None, zone: tzinfo | None) -> Iterator[str]:
    """What an SMS must hold."""
    facts = notice.facts
    if notice.kind == "acknowledged":
        yield _answer(facts)
    elif notice.kind in ("cleared", "dropped"):
        yield from _ending(facts, zone)
    if notice.kind not in ("cleared", "dropped"):
        yield f"Raised {clock(facts.raised_ns, zone)}: {cause(facts)}."
    if notice.kind == "passed":
        yield from _ending(facts, zone)
    if facts.name == HUB_FAULT:
        yield "The hub works again." if facts.cleared_ns else "Alarms from the boxes may not reach you."
    elif notice.kind != "dropped" and not _is_behind(view, facts):
        yield _now(view)
    if view and (others := {alarm["name"]: 0 for alarm in view["alarms"] if alarm["name"] != facts.name}):
        yield f"Also standing: {plain(', '.join(others))}."


def details(notice: Notice, view: StationView | None, zone: tzinfo | None) -> Iterator[str]:
    facts = notice.facts
    if view and (forecast := status.forecast(view)):
        first, last = (clock(parse_utc(forecast[f"{end}_utc"]), zone) for end in ("earliest", "latest"))
        yield f"It is speeding up. Advisory forecast of failure: {first} to {last}."
    if notice.kind in ("cleared", "dropped"):
        yield f"It was raised {clock(facts.raised_ns, zone)}: {cause(facts)}."
    if facts.origin in _FINDERS:
        yield f"Found {_FINDERS[facts.origin]}."
    if notice.times > 1:
        yield f"It was raised {notice.times} times since your last message; this is the latest."
    if notice.kind in ("raised", "reminder") and facts.station:
        waited = f"Nobody has acknowledged it for {span(notice.unanswered_s)}. " if notice.unanswered_s >= 60 else ""
        yield f"{waited}Acknowledge it on the station's page."
    elif facts.acknowledged and notice.kind != "acknowledged":
        yield _answer(facts)


def cause(facts: Facts) -> str:
    evidence = facts.evidence
    with suppress(LookupError, TypeError, ValueError):  # evidence of another form is listed as it is
        return _measured(evidence) + (f"; {plain(evidence['reason'])}" if "reason" in evidence else "")
    if facts.name == NO_DATA and (state := _STATES.get(str(evidence.get("state")))):
        return state
    listed = ", ".join(f"{name} {value}" for name, value in evidence.items())
    return plain(evidence.get("reason") or listed or "no details")


def _measured(evidence: dict[str, Any]) -> str:
    if isinstance(evidence.get("displacement_mm"), list):
        return f"moved {_vector(*evidence['displacement_mm'])}"
    quantity, unit = ("velocity", "mm_per_day") if "velocity_mm_per_day" in evidence else ("displacement", "mm")
    over = f" over {evidence['window_hours']:g} h" if evidence.get("window_hours") else ""
    value = f"{_figure(evidence[f'{quantity}_{unit}'])} {unit.replace('_per_', '/')}"
    return f"{plain(evidence['component'])} {quantity} {value}{over}, limit {evidence[f'threshold_{unit}']:g}"


def _is_behind(view: StationView | None, facts: Facts) -> bool:
    """A view is a moment older than the alarm, and must not gainsay it."""
    return facts.name == NO_DATA and not facts.cleared_ns and view is not None and view["state"] == "ok"


def _now(view: StationView | None) -> str:
    if view is None:
        return "The hub cannot say how the station is now."
    if view["state"] == "no-data":
        age = f" for {span(view['age_s'])}" if view["age_s"] else ""
        return f"NO DATA{age}: " + (
            "the wall there is not watched." if view["role"] == "monitor" else "it is the reference."
        )
    if not (axes := status.displacement_mm(view)):
        return "Data is coming." if view["state"] == "ok" else f"No usable position now: {_STATES.get(view['state'])}."
    return f"Now {_vector(*(value for value, _ in axes))}; {_speed(view)}."


def _speed(view: StationView) -> str:
    """Over the shortest window in which it stands clear of the noise."""
    speeds = [(window[:-1], parts["3d"]) for window, parts in status.velocities_mm_per_day(view).items()]
    for hours, (value, sigma) in speeds:
        if value >= 3 * sigma:
            return f"speed {_figure(value)} mm/day over {hours} h"
    if not speeds:
        return "speed not known"
    hours, (value, sigma) = speeds[0]
    return f"speed over {hours} h within the noise ({_figure(value)} +/- {_figure(sigma)} mm/day)"


def _vector(east: float, north: float, up: float) -> str:
    point = _POINTS[round(math.degrees(math.atan2(east, north)) / 45) % 8]
    level, height = f"{_figure(math.hypot(east, north))} {point}", f"{_figure(abs(up))} {'down' if up < 0 else 'up'}"
    return f"{_figure(math.hypot(east, north, up))} mm ({level}, {height})"


def _figure(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 9.95 else f"{value:.1f}"


def _answer(facts: Facts) -> str:
    answer = facts.acknowledged or {}
    why = f' ("{plain(answer["why"])}")' if answer.get("why") else ""
    return f"Acknowledged by {plain(answer.get('who', 'an operator'))}{why}."


def _ending(facts: Facts, zone: tzinfo | None) -> Iterator[str]:
    reason = plain(facts.reason) if facts.reason else ""
    if facts.cleared_ns:
        yield f"Cleared {clock(facts.cleared_ns, zone)}{reason and ': '}{reason}."
    else:
        yield f"It has not cleared, but {reason}."
