"""The routes that the pages use: status and charts."""

from collections.abc import Iterator, Sequence
from typing import Any

import bottle
import numpy as np

from edge.alarm import trend
from edge.alarm.datum import move_span_ns
from edge.alarm.trend import with_utc
from edge.errors import UsageError
from edge.gnss import time
from edge.gnss.coordinates import Floats, Vector, displaced, local_axes, vector
from edge.state.alarms import meaning_of
from edge.state.findings import OF_REFERENCES
from edge.state.sectors import ranked_as
from edge.state.source import LogEntry, Series, StatusSource
from edge.state.status import AXES, StationStatus
from edge.state.verdict import is_clear, judge, worst_first
from edge.web.auth import visitor

# A station's history as the charts draw it. Times are UTC in Unix seconds, and None breaks a line.

_UNIX_NS = time.from_calendar(1970, 1, 1)
_LONGEST_INTERVAL_S = 300.0
_WINDOWS_H = (1 / 6, 0.5, 1, 3, 6, 24, 72, 168, 720)
_LEAST_WINDOWS = 8  # in a chart
_VELOCITIES = 80
_MOST_MARKS = 200


def curves(source: StatusSource, name: str, start_ns: int, end_ns: int, most_bins: int) -> dict[str, Any]:
    series = source.series(name, start_ns, end_ns, most_bins)
    entries = [(each.time_ns, each) for each in source.entries(name, _MOST_MARKS, only_alarms=True) if each.time_ns]
    marks = [(time_ns, _mark(entry)) for time_ns, entry in entries if start_ns <= time_ns < end_ns]
    resets_ns = sorted(time_ns for time_ns, entry in entries if entry.text == "datum reset")
    for first_ns, last_ns in filter(None, (move_span_ns(time_ns, entry.evidence) for time_ns, entry in entries)):
        series = _without(series, first_ns, last_ns)
    times_s = np.array([unix_s(time_ns) for time_ns in series.time_ns.tolist()])
    reach_s = _reach_s(times_s, series.width_ns / time.SECOND)
    is_cut = np.diff(np.searchsorted(resets_ns, series.time_ns, "right")) > 0
    breaks = np.flatnonzero((np.diff(times_s) > reach_s) | is_cut) + 1

    def column(values: Any, digits: int) -> list[Any]:
        return _listed(np.insert(np.asarray(values, float), breaks, np.nan, axis=0), digits)

    lengths = {"low_mm": series.low_mm, "mean_mm": series.mean_mm, "high_mm": series.high_mm}
    return {
        "from_s": unix_s(start_ns),
        "to_s": unix_s(end_ns),
        "width_s": series.width_ns / time.SECOND,
        "reach_s": reach_s,
        "time_s": column(times_s, 1),
        **{key: [column(axis, 2) for axis in values.T] for key, values in lengths.items()},
        "sigma_mm": [column(axis, 2) for axis in series.sigma_mm.T],
        "satellites": column(series.satellites, 1),
        "ok_share": round(int(series.ok.sum()) / max(int(series.solutions.sum()), 1), 4),
        "velocity": _velocity(series, end_ns - start_ns, resets_ns),
        "marks": [{"time_s": unix_s(time_ns), "text": text} for time_ns, text in marks],
    }


def _mark(entry: LogEntry) -> str:
    """A move and a change of reference are on record as a reset and a change of antenna, which every hub reads."""
    if entry.text == "datum antenna" and entry.evidence.get("kind") == "reference":
        return "reference changed" if entry.evidence.get("gap_s") else "reference restated"
    return "monitor moved" if entry.text == "datum reset" and entry.evidence.get("kind") == "move" else entry.text


def _without(series: Series, first_ns: int, last_ns: int) -> Series:
    """With no displacement in the bins that may hold a solution of that time."""
    is_out = (first_ns - series.width_ns < series.time_ns) & (series.time_ns < last_ns + series.width_ns)
    low_mm, mean_mm, high_mm, sigma_mm = (np.where(is_out[:, None], np.nan, lengths) for lengths in series[2:6])
    return series._replace(low_mm=low_mm, mean_mm=mean_mm, high_mm=high_mm, sigma_mm=sigma_mm)


def unix_s(time_ns: int) -> float:
    return (time.to_utc(time_ns) - _UNIX_NS) // time.MILLISECOND / 1000


def _reach_s(times_s: Floats, width_s: float) -> float:
    """Points further apart than this have a gap between them. Bins may be narrower than the receiver's interval."""
    usual_s = min(float(np.median(np.diff(times_s))), _LONGEST_INTERVAL_S) if len(times_s) > 1 else 0.0
    return max(1.99 * width_s, 2.5 * usual_s)


def _velocity(series: Series, range_ns: int, resets_ns: Sequence[int]) -> dict[str, Any]:
    """The speed in three dimensions, by the alarms' own estimator, at the middle of each window."""
    hours = max((h for h in _WINDOWS_H if h * time.HOUR * _LEAST_WINDOWS <= range_ns), default=_WINDOWS_H[0])
    rows = np.array(list(_speeds(series, hours, resets_ns)), float).reshape(-1, 4)
    times_s, speeds, sigmas, are_clear = rows.T
    return {
        "window_s": round(3600 * hours),
        "time_s": _listed(times_s, 1),
        "mm_per_day": _listed(speeds, 3),
        "sigma": _listed(sigmas, 3),
        "is_clear": (are_clear == 1).tolist(),
    }


def _speeds(series: Series, hours: float, resets_ns: Sequence[int]) -> Iterator[tuple[float, float, float, float]]:
    """Speeds along the chart. None is given across a reset of the datum, where the displacement jumps."""
    good = np.flatnonzero(np.isfinite(series.mean_mm).all(axis=1))[::-1]
    if len(good) < 2:
        return
    times_ns, window_ns = series.time_ns[good], round(hours * time.HOUR)
    for end_ns in np.linspace(times_ns[-1], times_ns[0] + time.SECOND, _VELOCITIES).astype(np.int64).tolist():
        rows = good[(times_ns <= end_ns) & (times_ns > end_ns - window_ns)]
        ages_s = (end_ns - series.time_ns[rows]) / time.SECOND
        window = trend.BinnedSeries(
            ages_s, series.ok[rows].astype(float), series.mean_mm[rows], series.sigma_mm[rows], []
        )
        is_cut = any(-series.width_ns <= end_ns - reset_ns <= window_ns + series.width_ns for reset_ns in resets_ns)
        if is_cut or (axes := trend.velocity_mm_per_day(window, hours)) is None:
            yield np.nan, np.nan, np.nan, False
            continue
        parts = trend.components(axes, None)
        middle_s = unix_s(end_ns) - float(np.average(ages_s, weights=window.counts))
        yield middle_s, *parts["3d"], is_clear(parts[axis] for axis in AXES)


def _listed(values: Floats, digits: int) -> list[Any]:
    return [None if value != value else value for value in values.round(digits).tolist()]


# The routes from which the pages read.

_MOST_BINS, _MOST_ENTRIES = 1000, 1000
_LONGEST_H = 100 * 8766
_SHORTEST_NS = 10 * time.MINUTE
_IN_TABLE = ("name", "role", "state", "age_s", "link_age_s", "satellites")
_ON_PAGE = (*_IN_TABLE, "reference_age_s", "links", "backlog")


def add_routes(app: Any, source: StatusSource) -> None:
    app.get("/api/status", callback=lambda: source.status())
    app.get("/api/session", callback=lambda: {"kind": source.kind, "title": source.title, **visitor()._asdict()})
    views = {"site": _site, "tarp": _tarp, "station": _station, "series": _series, "sky": _sky, "events": _events}
    for name, view in views.items():
        app.get(f"/api/page/{name}", callback=lambda view=view: view(source))


def _site(source: StatusSource) -> dict[str, Any]:
    judged = sorted(((status, judge(status)) for status in source.stations()), key=lambda each: worst_first(*each))
    places_m = _places_m([status for status, _ in judged])
    rows = [
        {
            **{field: getattr(status, field) for field in _IN_TABLE},
            "verdict": verdict.as_json(),
            "unacknowledged": status.unacknowledged,
            "displacement_mm": (axes := status.last_displacement_mm) and [axis.value for axis in axes],
            "place_m": places_m.get(status.name),
        }
        for status, verdict in judged
    ]
    return {"stations": rows, "faults": source.status().get("faults", [])}


def _tarp(source: StatusSource) -> dict[str, Any]:
    """The plan in force, and what each monitor runs of it."""
    monitors = [(each.name, each.as_json()) for each in source.stations() if each.role == "monitor"]
    stations = [{"name": name, "plan": each["plan"], "thresholds": each["thresholds"]} for name, each in monitors]
    return {"plan": source.status().get("plan"), "stations": stations}


def _places_m(stations: list[StationStatus]) -> dict[str, list[float]]:
    """East and north of the middle of the site, which may have several references."""
    markers_m = {status.name: marker_m for status in stations if (marker_m := _marker_m(status))}
    if not markers_m:
        return {}
    middle_m = np.median(list(markers_m.values()), axis=0)
    axes = local_axes(vector(middle_m))[:2]
    return {name: (axes @ (marker_m - middle_m)).round().tolist() for name, marker_m in markers_m.items()}


def _marker_m(status: StationStatus) -> Vector | None:
    origin_m, enu_m = status.reference_m, status.solution and status.solution.enu_m
    if origin_m and status.role == "reference":
        return origin_m
    return displaced(origin_m, enu_m) if origin_m and enu_m else None


def _station(source: StatusSource) -> dict[str, Any]:
    status = source.station(_name())
    span, forecast = source.span(status.name), status.forecast
    return {
        **status.as_json(),
        **{field: getattr(status, field) for field in _ON_PAGE},
        **status.vitals._asdict(),
        "verdict": judge(status).as_json(),
        "alarms": [alarm.as_json() | _meaning(alarm.name, status) for alarm in status.alarms],
        "forecast": forecast and with_utc(forecast._asdict()),
        "span_utc": span and [time.format_utc(time_ns) for time_ns in span],
    }


def _meaning(name: str, status: StationStatus) -> dict[str, Any]:
    meaning = meaning_of(name, status.rules)
    words = {"title": meaning.headline, "detail": meaning.detail * (meaning in OF_REFERENCES)}
    return {"tone": meaning.tone, "colour": meaning.colour, "action": status.rules.action(ranked_as(name)), **words}


def _series(source: StatusSource) -> dict[str, Any]:
    """Either `from` and `to`, or the last `hours`. Those end now, so a silent station shows as a gap at the end."""
    name, start_ns, end_ns = _name(), moment("from", _query("from")), moment("to", _query("to"))
    hours, bins = _number("hours", 24, _LONGEST_H), _number("bins", 600, _MOST_BINS)
    if start_ns is None and end_ns is None:
        if not (span := source.span(name)):
            return {"time_s": []}
        end_ns = max(span[1], _now_ns(source, name)) + time.SECOND
        start_ns = min(max(end_ns - hours * time.HOUR, span[0]), end_ns - _SHORTEST_NS)
    if start_ns is None or end_ns is None or start_ns >= end_ns:
        raise UsageError("give both `from` and `to`, with `from` the earlier")
    return curves(source, name, start_ns, end_ns, bins)


def _now_ns(source: StatusSource, name: str) -> int:
    """Now by the station's clock, or zero. A hub's age is of the last position, so else the link's serves."""
    status = source.station(name)
    if not (solution := status.solution):
        return 0
    age_s = status.link_age_s if source.kind == "hub" and not solution.enu_m else status.age_s
    return solution.time_ns + round((age_s or 0) * time.SECOND)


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
    return {
        "events": [
            {"time_utc": time_ns and time.format_utc(time_ns), "source": origin, "text": text, "evidence": evidence}
            for time_ns, origin, text, evidence in entries
        ]
    }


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
