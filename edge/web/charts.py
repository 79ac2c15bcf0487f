"""Histories as the charts draw them. Times are UTC in Unix seconds, and None breaks a line."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from edge.alarm import trend
from edge.alarm.orders import BLAST_LEAD_NS
from edge.errors import UsageError
from edge.gnss import time
from edge.gnss.coordinates import Floats
from edge.gnss.records import AlarmRecord
from edge.state.alarms import Origin, meaning_of
from edge.state.history import PeriodHistory, Times, announced_ns, order_in_words, rain_totals, reach_ns, restarts
from edge.state.source import Series, StatusSource
from edge.state.status import AXES, StationStatus
from edge.state.verdict import is_clear

WINDOWS_H = (1 / 6, *trend.VELOCITY_HOURS, 720)
_UNIX_NS = time.from_calendar(1970, 1, 1)
_MOST_WINDOWS = 200  # in a chart
_BINS_IN_WINDOW = 30
_SPEEDS = 120
_MOST_MARKS = 200

Records = Sequence[tuple[Origin, AlarmRecord]]


def unix_s(time_ns: int) -> float:
    return (time.to_utc(time_ns) - _UNIX_NS) // time.MILLISECOND / 1000


def curves(
    source: StatusSource, status: StationStatus, span: Times, most_bins: int, version: str = ""
) -> dict[str, Any]:
    """One station's displacement from its datum, or a version of it, with any old system's readings."""
    name, office = status.name, source.office
    records = source.records(name, span[0], span[1] + 31 * time.DAY)  # a move is recorded when it has ended
    series = (
        office.version_series(name, version, *span, most_bins)
        if office and version
        else source.series(name, *span, most_bins)
    )
    for first_ns, last_ns in (cuts := restarts(records)):
        series = _without(series, first_ns, last_ns) if first_ns < last_ns else series
    old = _thinned(office.imported(name, *span), span, most_bins) if office else None
    counts = {"ok_share": round(int(series.ok.sum()) / max(int(series.solutions.sum()), 1), 4)}
    return {
        **_frame(span),
        **_columns(series, [last_ns for _, last_ns in cuts]),
        **counts,
        "imported": _columns(old, []) if old and len(old.time_ns) else None,
        "marks": _marks(span, [(status, records)]),
    }


def comparison(source: StatusSource, statuses: Sequence[StationStatus], span: Times, most_bins: int) -> dict[str, Any]:
    """Several stations' movement since the range began, with blasts, orders and rainfall."""

    def part(series: Series, is_imported: bool) -> dict[str, Any]:
        columns = _columns(_thinned(series, span, most_bins) if is_imported else series, [], is_imported)
        return {"time_s": columns["time_s"], "mean_mm": columns["mean_mm"], "is_imported": is_imported}

    histories = {status.name: PeriodHistory(source, status.name, span, most_bins) for status in statuses}
    stations = [
        {"name": name, "parts": [part(series, is_imported) for series, _, is_imported in history.onward()]}
        for name, history in histories.items()
    ]
    records = [(status, source.records(status.name, *span)) for status in statuses]
    marks = _marks(span, records, announced_ns(source, histories))
    rain = [(unix_s(time_ns), round(depth_mm, 1)) for time_ns, depth_mm in rain_totals(source, span)]
    return {**_frame(span), "stations": stations, "marks": marks, "rain": rain}


def _frame(span: Times) -> dict[str, float]:
    return {"from_s": unix_s(span[0]), "to_s": unix_s(span[1])}


def _columns(series: Series, cuts_ns: Sequence[int], is_sparse: bool = False) -> dict[str, Any]:
    """`is_sparse` joins readings however far apart."""
    reach = reach_ns(series.time_ns, series.width_ns)
    is_cut = np.diff(np.searchsorted(cuts_ns, series.time_ns, "right")) > 0
    breaks = np.flatnonzero(((np.diff(series.time_ns) > reach) & (not is_sparse and series.width_ns > 0)) | is_cut) + 1

    def column(values: Any, digits: int) -> list[Any]:
        return _listed(np.insert(np.asarray(values, float), breaks, np.nan, axis=0), digits)

    return {
        "width_s": series.width_ns / time.SECOND,
        "reach_s": reach / time.SECOND,
        "time_s": column(list(map(unix_s, series.time_ns.tolist())), 1),
        **{
            key: [column(axis, 2) for axis in getattr(series, key).T]
            for key in ("low_mm", "mean_mm", "high_mm", "sigma_mm")
        },
        "satellites": column(series.satellites, 1),
    }


def _thinned(readings: Series, span: Times, most_bins: int) -> Series:
    """The last in each bin."""
    return readings.rows(np.diff(readings.time_ns // ((span[1] - span[0]) // most_bins + 1), append=-1) != 0)


def _without(series: Series, first_ns: int, last_ns: int) -> Series:
    """With no displacement in the bins that may hold a solution of that time."""
    is_out = (first_ns - series.width_ns < series.time_ns) & (series.time_ns < last_ns + series.width_ns)
    low_mm, mean_mm, high_mm, sigma_mm = (np.where(is_out[:, None], np.nan, lengths) for lengths in series[2:6])
    return series._replace(low_mm=low_mm, mean_mm=mean_mm, high_mm=high_mm, sigma_mm=sigma_mm)


def _marks(
    span: Times, stations: Sequence[tuple[StationStatus, Records]], blasts_ns: Iterable[int] = ()
) -> list[dict[str, Any]]:
    """Alarms, orders and blasts. If there are too many, blasts go first, and then the oldest."""
    marks = {(time_ns, "blast", "blast") for time_ns in blasts_ns}
    for status, records in stations:
        whose = f"{status.name}: " * (len(stations) > 1)
        for _, record in records:
            if (order := order_in_words(record)) and order[1] != "reference restated":
                marks.add((order[0], *(("blast", "blast") if order[1] == "blast" else ("order", whose + order[1]))))
            elif record.change == "raised" and meaning_of(record.name, status.rules).tone == "alarm":
                marks.add((record.time_ns, "alarm", f"{whose}{record.name} raised"))
    inside = sorted(
        (mark for mark in marks if span[0] <= mark[0] < span[1]), key=lambda mark: (mark[1] != "blast", mark)
    )
    return [
        {"time_s": unix_s(time_ns), "kind": kind, "text": text} for time_ns, kind, text in sorted(inside[-_MOST_MARKS:])
    ]


def speeds(source: StatusSource, name: str, span: Times, hours: float | None, usual_hours: float) -> dict[str, Any]:
    """The speed in three dimensions by the box's own estimators, and likewise without the steps of blasts."""
    offered = [each for each in WINDOWS_H if each * time.HOUR * _MOST_WINDOWS >= span[1] - span[0]] or [WINDOWS_H[-1]]
    if hours is not None and not any(math.isclose(hours, each, rel_tol=0.01) for each in WINDOWS_H):
        raise UsageError("`window` must be one of the hours that the page offers")
    hours = min(offered, key=lambda each: abs(math.log(each / (hours or usual_hours))))
    window_ns = round(hours * time.HOUR)
    start_ns = max(span[0] - window_ns, 0)
    bins = min(math.ceil((span[1] - start_ns) / window_ns), _MOST_WINDOWS + 1) * _BINS_IN_WINDOW
    records = source.records(name, start_ns, span[1] + 31 * time.DAY)
    series = _without_steps(source.series(name, start_ns, span[1], bins).good, (record for _, record in records))
    windows = list(_windows(series, span[0], window_ns, restarts(records)))
    mean, latest = (
        np.array([_speed(window and estimate(window, hours)) for _, window in windows], float).reshape(-1, 3).T
        for estimate in (trend.velocity_mm_per_day, trend.latest_mm_per_day)
    )
    ends_s = np.array([unix_s(end_ns) for end_ns, _ in windows])
    ages_s = [np.average(window.age_s, weights=window.counts) if window else 0 for _, window in windows]
    listed = partial(_listed, digits=3)
    return {
        **_frame(span),
        "window_hours": hours,
        "windows_hours": offered,
        "time_s": _listed(ends_s, 1),
        "middle_s": _listed(ends_s - ages_s, 1),
        "mm_per_day": listed(mean[0]),
        "sigma": listed(mean[1]),
        "is_clear": (mean[2] == 1).tolist(),
        "latest_mm_per_day": listed(latest[0]) if hours == trend.VELOCITY_HOURS[0] else None,
    }


def _without_steps(series: Series, records: Iterable[AlarmRecord]) -> Series:
    """Blasts that were fired together share one step."""
    for record in {record.time_ns: record for record in records if record.evidence.get("left_out")}.values():
        if (order := order_in_words(record)) and record.evidence.get("step_mm"):
            is_during = (order[0] - BLAST_LEAD_NS - series.width_ns < series.time_ns) & (
                series.time_ns < record.time_ns
            )
            series = series.rows(~is_during)
            series = series.shifted(np.outer(series.time_ns < order[0], record.evidence["step_mm"]))
    return series


def _windows(
    series: Series, first_ns: int, window_ns: int, cuts: Sequence[Times]
) -> Iterator[tuple[int, trend.BinnedSeries | None]]:
    """The ends of some windows along the chart, with their bins. There is none across a gap or a new zero."""
    if len(series.time_ns) < 2 or series.time_ns[-1] < first_ns:
        return
    times_ns, width_ns = series.time_ns, series.width_ns
    for end_ns in (
        np.linspace(max(first_ns, times_ns[0]), times_ns[-1] + time.SECOND, _SPEEDS).astype(np.int64).tolist()
    ):
        rows = series.rows(slice(*np.searchsorted(times_ns, [end_ns - window_ns, end_ns], "right"))).rows(
            slice(None, None, -1)
        )
        is_cut = any(cut[0] - width_ns <= end_ns <= cut[1] + window_ns + width_ns for cut in cuts)
        ages_s = (end_ns - rows.time_ns) / time.SECOND
        yield (
            end_ns,
            None
            if is_cut or not len(ages_s)
            else trend.BinnedSeries(ages_s, rows.ok.astype(float), rows.mean_mm, rows.sigma_mm, []),
        )


def _speed(axes: trend.Axes | None) -> tuple[float, float, bool]:
    if not axes:
        return np.nan, np.nan, False
    parts = trend.components(axes, None)
    return *parts["3d"], is_clear(parts[axis] for axis in AXES)


def _listed(values: Floats, digits: int) -> list[Any]:
    return [None if value != value else value for value in values.round(digits).tolist()]
