"""One alarm in words that can be taken in on a phone at night. They are ASCII, as one other sign triples an SMS."""

import math
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, tzinfo
from typing import Any

from edge.alarm.rules import QUANTITIES, Rules
from edge.gnss.time import MILLISECOND, SECOND, from_calendar, to_utc
from edge.hub.notify.queue import Facts, Notice
from edge.hub.notify_settings import HUB_FAULT, HUB_WARNING, NO_DATA
from edge.state.findings import of_state
from edge.state.sectors import UNWATCHED, ranked_as, sector_alarm
from edge.state.status import StationStatus, span_in_words
from edge.state.verdict import Speed, judge

_UNIX_NS = from_calendar(1970, 1, 1)
_POINTS = ("N", "NE", "E", "SE", "S", "SW", "W", "NW")
_LONGEST = 300
_SQUARED = "\u00b2"
_HEADS = {
    "raised": "ALARM",
    "reminder": "STILL UNANSWERED",
    "passed": "CAME AND WENT",
    "dropped": "NO LONGER WATCHED",
    "acknowledged": "Acknowledged",
    "cleared": "Cleared",
}
_FINDERS = {"late": "afterwards by the hub", "network": "by the network solution", "ppp": "by the daily check"}


def plain(text: object) -> str:
    """Text as one line, so that nobody's words can pass for a line of ours."""
    return "".join(sign if sign.isprintable() else " " for sign in str(text)[:_LONGEST]).strip()


def clock(time_ns: int, zone: tzinfo | None) -> str:
    return (
        datetime.fromtimestamp((to_utc(time_ns) - _UNIX_NS) // SECOND, zone).astimezone(zone).strftime("%d %b %H:%M %Z")
    )


def head(notice: Notice, rules: Rules) -> str:
    is_mild = notice.facts.name == HUB_WARNING and notice.kind in ("raised", "reminder")
    return f"{'Needs attention' if is_mild else _HEADS[notice.kind]}: {title(notice.facts, rules)}"


def title(facts: Facts, rules: Rules) -> str:
    """The alarm's name, with the level's colour if that says more: an SMS has no other way to show it."""
    name = sector.about if (sector := sector_alarm(facts.name)) else facts.name
    if sector and name == UNWATCHED:
        return "too few watched"
    colour = next((table.colour for table in rules.tables(name) if table.colour), None)
    return plain(name) + (f" ({colour})" if colour and colour not in name.lower() else "")


def place(facts: Facts) -> str:
    if sector := sector_alarm(facts.name):
        return f"sector {plain(sector.sector)}"
    return plain(facts.station) or "the hub"


def essence(notice: Notice, status: StationStatus | None, rules: Rules, zone: tzinfo | None) -> Iterator[str]:
    """What an SMS must hold, the most needed first."""
    facts = notice.facts
    action = plain(rules.action(ranked_as(facts.name)))
    if notice.kind == "acknowledged":
        yield _answer(facts)
    if action and notice.kind in ("raised", "reminder", "acknowledged"):
        yield f"Action: {action}{'' if action[-1] in '.!?' else '.'}"
    if notice.kind in ("cleared", "dropped"):
        yield from _ending(facts, zone)
    if notice.kind not in ("cleared", "dropped"):
        yield f"Raised {clock(facts.raised_ns, zone)}: {cause(facts)}."
    if notice.kind == "passed":
        yield from _ending(facts, zone)
    if sector_alarm(facts.name):  # the station that holds it does not speak for the sector
        return
    if facts.name == HUB_FAULT:
        yield "The hub works again." if facts.cleared_ns else "Alarms from the boxes may not reach you."
    elif facts.name != HUB_WARNING and notice.kind != "dropped" and not _is_behind(status, facts):
        yield _now(status)
    if status and (others := {alarm.name: 0 for alarm in status.alarms if alarm.name != facts.name}):
        yield f"Also standing: {plain(', '.join(others))}."


def details(notice: Notice, status: StationStatus | None, rules: Rules, zone: tzinfo | None) -> Iterator[str]:
    facts = notice.facts
    status = None if sector_alarm(facts.name) else status
    if status and (forecast := status.forecast):
        first, last = clock(forecast.earliest_ns, zone), clock(forecast.latest_ns, zone)
        yield f"It is speeding up. Advisory forecast of failure: {first} to {last}."
    if notice.kind in ("cleared", "dropped"):
        yield f"It was raised {clock(facts.raised_ns, zone)}: {cause(facts)}."
    if status and notice.kind != "dropped" and not _is_behind(status, facts):
        yield from dict.fromkeys(_advice(notice, status, rules))
    if facts.origin in _FINDERS:
        yield f"Found {_FINDERS[facts.origin]}."
    if notice.times > 1:
        yield f"It was raised {notice.times} times since your last message; this is the latest."
    if notice.kind in ("raised", "reminder") and facts.station:
        waited = (
            f"Nobody has acknowledged it for {span_in_words(notice.unanswered_s)}. "
            if notice.unanswered_s >= 60
            else ""
        )
        yield f"{waited}Acknowledge it on the station's page."
    elif facts.acknowledged and notice.kind != "acknowledged":
        yield _answer(facts)


def cause(facts: Facts) -> str:
    evidence = facts.evidence
    with suppress(LookupError, TypeError, ValueError):  # evidence of another form is listed as it is
        return _measured(evidence) + (f"; {plain(evidence['reason'])}" if "reason" in evidence else "")
    if facts.name == NO_DATA and (state := evidence.get("state")):
        return "the receiver gave no data" if state == "no-epochs" else plain(of_state(str(state)).cause)
    listed = ", ".join(f"{name} {value}" for name, value in evidence.items())
    return plain(evidence.get("reason") or listed or "no details")


def _measured(evidence: dict[str, Any]) -> str:
    if isinstance(evidence.get("displacement_mm"), list):
        return f"moved {_vector(*evidence['displacement_mm'])}"
    clauses = [_condition(key, evidence) for key in QUANTITIES if key in evidence]
    if not clauses:
        raise LookupError
    return ", and ".join(clauses)


def _condition(key: str, evidence: dict[str, Any]) -> str:
    """One threshold of a level, with the value that passed it."""
    quantity, hours = QUANTITIES[key], evidence.get("window_hours")
    limit, over = evidence[f"threshold{quantity.suffix}"], f" over {hours:g} h" if hours else ""
    value = _figure(evidence[key]) if abs(evidence[key]) >= 2 else f"{evidence[key]:.3g}"  # as fine as a low limit
    if key == "failure_within_hours":
        return f"failure forecast in {value} h, limit {limit:g}"
    if key == "velocity_ratio":
        words = f"velocity{over} is {value} times that over {evidence['long_window_hours']:g} h"
    elif key == "window_displacement_mm":
        words = f"displacement {value} mm within {hours:g} h"
    else:
        words = f"{quantity.words} {value} {quantity.unit.replace(_SQUARED, '/day')}{over}"
    return f"{plain(evidence['component'])} {words}, limit {limit:g}"


def _is_behind(status: StationStatus | None, facts: Facts) -> bool:
    """Whether the status, which is a moment older than the alarm, would gainsay it."""
    if status is None or facts.cleared_ns or status.state != "ok":
        return False
    is_older = status.solution is not None and status.solution.time_ns + MILLISECOND < facts.raised_ns
    return facts.name == NO_DATA or (facts.origin == "box" and is_older)


def _now(status: StationStatus | None) -> str:
    if status is None:
        return "The hub cannot say how the station is now."
    if status.maintenance:
        return "It is under maintenance now, and not watched."
    if status.outage:
        age = f" for {span_in_words(status.age_s)}" if status.age_s else ""
        stake = "the wall there is not watched" if status.role == "monitor" else "it is a reference"
        return f"NO DATA{age}: {stake}."
    if axes := status.displacement_mm:
        return f"Now {_vector(*(axis.value for axis in axes))}; {_speed(judge(status).speed)}."
    return "Data is coming." if status.state == "ok" else f"No usable position now: {of_state(status.state).cause}."


def _speed(speed: Speed | None) -> str:
    if not speed:
        return "speed not known"
    value, sigma = _figure(speed.mm_per_day), _figure(speed.sigma)
    if speed.is_clear or speed.is_slowing:
        return f"speed {value} mm/day {speed.window}{', less than before' * speed.is_slowing}"
    return f"speed over {speed.hours} h within the noise ({value} +/- {sigma} mm/day)"


def _advice(notice: Notice, status: StationStatus, rules: Rules) -> Iterator[str]:
    """The causes and remedies of the station's verdict, for as long as something is wrong."""
    needs_remedy = notice.kind in ("raised", "reminder") and not rules.action(notice.facts.name)  # the site's own wins
    for finding in judge(status).findings:
        if finding.tone == "alarm" and needs_remedy:
            yield f"What to do: {finding.remedy}"
        elif finding.tone == "stale" or (finding.tone == "notice" and finding.lcd_advice):
            yield f"{plain(finding.detail)} What to do: {finding.remedy}"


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
