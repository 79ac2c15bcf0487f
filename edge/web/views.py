"""The routes from which the pages read."""

import math
from typing import Any

import bottle
import numpy as np

from edge.alarm.trend import VELOCITY_HOURS, with_utc
from edge.errors import UsageError
from edge.gnss import time
from edge.gnss.coordinates import Floats
from edge.state.alarms import StandingAlarm, meaning_of
from edge.state.findings import OF_REFERENCES
from edge.state.history import PeriodHistory, Times, with_last_reading
from edge.state.sectors import ranked_as
from edge.state.site import SitePlan, outline
from edge.state.source import StatusSource
from edge.state.status import StationStatus, utc
from edge.state.verdict import Verdict, headline_speed, judge, worst_first
from edge.survey.grid import UNITS_M
from edge.web import charts
from edge.web.auth import visitor
from edge.web.replies import refusal

MOST_COMPARED = 8
_MOVEMENT_BINS = 96
_MOST_BINS, _MOST_ENTRIES = 1000, 1000
_LONGEST_H = 100 * 8766
_SHORTEST_NS = 10 * time.MINUTE
_IN_TABLE = ("name", "role", "state", "link_age_s", "satellites")
_ON_PAGE = (*_IN_TABLE, "reference_age_s", "links", "backlog")


def add_routes(app: Any, source: StatusSource) -> None:
    about = {"kind": source.kind, "title": source.title, "zone": str(source.site.zone or "UTC")}
    app.get("/api/status", callback=lambda: source.status())
    app.get("/api/session", callback=lambda: {**about, "has_grid": bool(source.site.grid), **visitor()._asdict()})
    views = (_site, _backdrop, _image, _movement, _compare, _tarp, _station, _series, _speeds, _sky, _events)
    for view in views:
        app.get(f"/api/page/{view.__name__[1:]}", callback=lambda view=view: view(source))


def _site(source: StatusSource) -> dict[str, Any]:
    statuses = [with_last_reading(source, status) for status in source.stations()]
    judged = sorted(((status, judge(status)) for status in statuses), key=lambda each: worst_first(*each))
    plan = SitePlan(source.site, statuses)
    rows = [
        {
            **{field: getattr(status, field) for field in _IN_TABLE},
            **_figures(status, verdict),
            "alarms": [_alarm(alarm, status, ("name", "acknowledged")) for alarm in status.alarms],
            "place": (place := plan.places.get(status.name)) and [round(length, 2) for length in place],
        }
        for status, verdict in judged
    ]
    places = {name.casefold(): place for name, place in plan.places.items()}
    sectors = [
        {
            "name": name,
            "stations": members,
            "outline": outline([*filter(None, map(places.get, map(str.casefold, members)))]),
        }
        for name, members in (source.office.sectors() if source.office else {}).items()
    ]
    grid = {"turn_deg": plan.turn_deg, "unit": plan.unit, "unit_m": UNITS_M[plan.unit], "is_set": bool(plan.grid)}
    return {
        "stations": rows,
        "sectors": sectors,
        "grid": grid,
        "faults": source.status().get("faults", []) + plan.faults,
    }


def _figures(status: StationStatus, verdict: Verdict) -> dict[str, Any]:
    """What is known now, or else the last that was. `age_s` is that of a monitor's position."""
    reading, now_ns = status.reading, status.now_ns
    age_s = (now_ns - reading.time_ns) / time.SECOND if reading and now_ns and not verdict.is_current else status.age_s
    last = None if verdict.is_current else status.last_trend or status.trend
    if last and not (reading and last.time_ns and abs(reading.time_ns - last.time_ns) < _SHORTEST_NS):
        last = None
    forecast, speed = last.forecast if last else status.forecast, headline_speed(last)
    return {
        "verdict": verdict.as_json(),
        "now_utc": utc(now_ns),
        "age_s": age_s,
        "position_utc": reading and utc(reading.time_ns),
        "displacement_mm": reading and reading.moved_mm,
        "last_speed": speed and speed.as_json(),
        "forecast": forecast and with_utc(forecast._asdict()),
    }


def _backdrop(source: StatusSource) -> dict[str, Any]:
    """Lines are one SVG path, in tenths of the grid's unit from `origin`, as a browser draws large numbers coarsely."""
    plan = SitePlan(source.site, source.stations())
    known, (lines, image) = len(plan.faults), plan.backdrop()
    origin = np.median(np.vstack(lines), axis=0).round() if lines else np.zeros(2)

    def path(line: Floats) -> str:
        steps = np.diff((10 * (line - origin)).round().astype(np.int64), axis=0, prepend=0).tolist()
        return "M{} {}l".format(*steps[0]) + " ".join("{} {}".format(*step) for step in steps[1:])

    fit = plan.grid and plan.grid.fit
    return {
        "origin": origin.tolist(),
        "path": "".join(map(path, lines)),
        "image_corners": image and image.corners.tolist(),
        "description": " ".join(plan.description()),
        "residuals": [(name, *(round(1e3 * each) for each in misses_m)) for name, *misses_m in fit.residuals]
        if fit
        else [],
        "faults": plan.faults[known:],
    }


def _image(source: StatusSource) -> bytes:
    if not (image := SitePlan(source.site._replace(drawing=None), source.stations()).backdrop()[1]):
        raise refusal(404, "the site has no image")
    bottle.response.content_type = "image/webp"
    return image.webp


def _movement(source: StatusSource) -> dict[str, Any]:
    """Of every monitor over one period."""
    monitors = [status for status in source.stations() if status.role == "monitor"]
    if not (span := _span(source, monitors, is_clipped=False)):
        return {"stations": {}}
    moved = {each.name: PeriodHistory(source, each.name, span, _MOVEMENT_BINS).movement for each in monitors}
    stations = {
        name: {
            "moved_mm": each.moved_mm.round(2).tolist(),
            "has_moved": each.is_clear,
            "is_partial": each.last_ns - each.first_ns < 0.9 * (span[1] - span[0]),
        }
        for name, each in moved.items()
        if each
    }
    return {"from_utc": utc(span[0]), "to_utc": utc(span[1]), "stations": stations}


def _compare(source: StatusSource) -> dict[str, Any]:
    names = dict.fromkeys(bottle.request.query.decode().getall("station"))
    if not 0 < len(names) <= MOST_COMPARED:
        raise UsageError(f"choose from 1 to {MOST_COMPARED} stations")
    span = _span(source, statuses := list(map(source.station, names)))
    return charts.comparison(source, statuses, span, _number("bins", 600, _MOST_BINS)) if span else {"stations": []}


def _tarp(source: StatusSource) -> dict[str, Any]:
    """The plan in force, and what each monitor runs of it."""
    monitors = [(each.name, each.as_json()) for each in source.stations() if each.role == "monitor"]
    stations = [{"name": name, "plan": each["plan"], "thresholds": each["thresholds"]} for name, each in monitors]
    return {"plan": source.status().get("plan"), "stations": stations}


def _station(source: StatusSource) -> dict[str, Any]:
    status = with_last_reading(source, source.station(_name()))
    span, solution, now_ns = source.span(status.name), status.solution, status.now_ns
    versions = source.office.versions(status.name) if source.office else []
    return {
        **status.as_json(),
        **{field: getattr(status, field) for field in _ON_PAGE},
        **status.vitals._asdict(),
        **_figures(status, judge(status)),
        "solution_age_s": (now_ns - solution.time_ns) / time.SECOND
        if solution and now_ns and status.outage
        else status.age_s,
        "alarms": [_alarm(alarm, status) for alarm in status.alarms],
        "span_utc": span and [time.format_utc(time_ns) for time_ns in span],
        "versions": [with_utc(version._asdict()) for version in versions],
    }


def _alarm(alarm: StandingAlarm, status: StationStatus, fields: tuple[str, ...] = ()) -> dict[str, Any]:
    meaning, own = meaning_of(alarm.name, status.rules), alarm.as_json()
    words = {"title": meaning.headline, "tone": meaning.tone, "colour": meaning.colour}
    if fields:
        return words | {name: own[name] for name in fields}
    action = status.rules.action(ranked_as(alarm.name))
    return own | words | {"detail": meaning.detail * (meaning in OF_REFERENCES), "action": action}


def _series(source: StatusSource) -> dict[str, Any]:
    status, bins = source.station(_name()), _number("bins", 600, _MOST_BINS)
    span = _span(source, [status])
    return charts.curves(source, status, span, bins, _query("version")) if span else {"time_s": []}


def _speeds(source: StatusSource) -> dict[str, Any]:
    """By default over the window of the headline."""
    status = source.station(_name())
    try:
        hours = float(_query("window")) if _query("window") else None
    except ValueError:
        hours = math.nan
    speed, span = judge(status).speed or headline_speed(status.last_trend), _span(source, [status])
    return (
        charts.speeds(source, status.name, span, hours, speed.hours if speed else VELOCITY_HOURS[0])
        if span
        else {"time_s": []}
    )


def _span(source: StatusSource, statuses: list[StationStatus], is_clipped: bool = True) -> Times | None:
    """Either `from` and `to`, or the last `hours`. Those end now, so a silent station shows as a gap at the end."""
    start_ns, end_ns, hours = (
        moment("from", _query("from")),
        moment("to", _query("to")),
        _number("hours", 24, _LONGEST_H),
    )
    if start_ns is None and end_ns is None:
        times_ns = [time_ns for each in statuses for time_ns in source.span(each.name) or ()]
        if source.office and is_clipped:
            old = (source.office.imported(each.name, 0, time.LATEST_NS).time_ns for each in statuses)
            times_ns += [int(each[at]) for each in old if len(each) for at in (0, -1)]
        if not times_ns:
            return None
        end_ns = max(*times_ns, *(each.now_ns or 0 for each in statuses)) + time.SECOND
        start_ns = min(max(end_ns - hours * time.HOUR, min(times_ns) * is_clipped), end_ns - _SHORTEST_NS)
    if start_ns is None or end_ns is None or start_ns >= end_ns:
        raise UsageError("give both `from` and `to`, with `from` the earlier")
    return start_ns, end_ns


def _sky(source: StatusSource) -> dict[str, Any]:
    if not (sky := source.sky(_name())):
        return {"points": []}
    points = [
        {field: round(value, 1) if isinstance(value, float) else value for field, value in point._asdict().items()}
        for point in sky.points
    ]
    return {"time_utc": time.format_utc(sky.time_ns), "points": points, "hdop": sky.hdop, "vdop": sky.vdop}


def _events(source: StatusSource) -> dict[str, Any]:
    entries = source.entries(_name(), _number("count", 50, _MOST_ENTRIES), only_alarms=bool(_query("alarms")))
    after_ns, events = None, []
    for time_ns, origin, text, evidence in entries:
        after_ns = time_ns if time_ns and origin != "alarm" else after_ns
        times = {"time_utc": utc(time_ns), "before_utc": None if time_ns else utc(after_ns)}
        events.append({**times, "source": origin, "text": text, "evidence": evidence})
    return {"events": events}


def _query(name: str) -> str:
    return str(bottle.request.query.getunicode(name, ""))


def _name() -> str:
    if not (name := _query("station")):
        raise UsageError("`station` is missing")
    return name


def _number(name: str, default: int, most: int) -> int:
    text = _query(name) or str(default)
    if not (text.isdecimal() and len(text) < 10 and 1 <= int(text) <= most):
        raise UsageError(f"`{name}` must be a whole number from 1 to {most}")
    return int(text)


def moment(name: str, text: str) -> int | None:
    if not text:
        return None
    try:
        if 0 <= (time_ns := time.parse_utc(text)) <= _LONGEST_H * 2 * time.HOUR:
            return time_ns
    except (ValueError, OverflowError):
        pass
    raise UsageError(f"`{name}` must be a time from 1980 on, such as 2025-01-31T14:30:00Z")
