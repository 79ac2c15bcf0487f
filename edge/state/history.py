"""A point's history over a period, across resets and an old system's readings: movement, gaps and means."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from edge.alarm.datum import move_span_ns
from edge.alarm.trend import Estimate
from edge.gnss.coordinates import Floats
from edge.gnss.records import AlarmRecord
from edge.gnss.time import DAY, MINUTE, SECOND
from edge.state.alarms import Origin
from edge.state.blasts import recorded_blast
from edge.state.source import Series, StatusSource
from edge.state.status import Reading, StationStatus
from edge.state.verdict import is_clear
from edge.store.summaries import WIDTHS_NS

Times = tuple[int, int]  # from the first, up to but not including the second
_SEARCH_BINS, _COVER_BINS, _STEP_NS = 60, 2880, WIDTHS_NS[0]
_LONGEST_INTERVAL_NS = 5 * MINUTE  # between solutions, or between the raw epochs that a box sends
_LONGEST_MOVE_NS = 31 * DAY


# Times with data, and times without.


def reach_ns(times_ns: ArrayLike, width_ns: float = 0) -> float:
    """Data further apart than this has a gap between. Bins may be narrower than the receiver's interval."""
    steps_ns = np.diff(times_ns)
    return max(1.99 * width_ns, 2.5 * min(float(np.median(steps_ns)), _LONGEST_INTERVAL_NS) if len(steps_ns) else 0.0)


def covered(times_ns: ArrayLike, span: Times, width_ns: float = 0) -> list[Times]:
    """The parts of the span that data at those times, in order, covers."""
    times = np.asarray(times_ns, np.int64)
    if not len(times):
        return []
    reach = reach_ns(times, width_ns)
    cuts = np.flatnonzero(np.diff(times) > reach)
    firsts, lasts = times[np.r_[0, cuts + 1]].tolist(), (times[np.r_[cuts, -1]] + 1).tolist()
    firsts[0] = span[0] if firsts[0] - span[0] <= reach / 2 else firsts[0]
    lasts[-1] = span[1] if span[1] - lasts[-1] <= reach / 2 else lasts[-1]
    return common(list(zip(firsts, lasts, strict=True)), [span])


def lacking(span: Times, parts: Iterable[Times]) -> list[Times]:
    """What those parts leave of the span."""
    gaps, reached_ns = [], span[0]
    for first_ns, end_ns in [*sorted(parts), (span[1], span[1])]:
        if reached_ns < min(first_ns, span[1]):
            gaps.append((reached_ns, min(first_ns, span[1])))
        reached_ns = max(reached_ns, end_ns)
    return gaps


def common(some: Sequence[Times], others: Sequence[Times]) -> list[Times]:
    """The times that both lists cover."""
    if not some:
        return []
    whole = min(some)[0], max(end_ns for _, end_ns in some)
    return lacking(whole, lacking(whole, some) + lacking(whole, others))


def solution_spans(source: StatusSource, name: str, span: Times) -> list[Times]:
    """The times that have solutions, of whatever state."""
    series = source.series(name, *span, _COVER_BINS)
    return covered(series.time_ns, span, series.width_ns)


def total_ns(parts: Iterable[Times]) -> int:
    return sum(end_ns - first_ns for first_ns, end_ns in parts)


# The last that is known of a station.


def last_reading(source: StatusSource, name: str, start_ns: int, end_ns: int) -> Reading | None:
    """The last `ok` solution of a span, found in ever narrower bins."""
    found, width_ns = None, math.inf
    while width_ns > SECOND and len((good := source.series(name, start_ns, end_ns, _SEARCH_BINS).good).time_ns):
        found, width_ns = _reading(good, -1), good.width_ns
        if good.solutions[-1] == 1 or 4 * width_ns > end_ns - start_ns:
            break
        start_ns, end_ns = max(start_ns, found.time_ns - width_ns), min(end_ns, found.time_ns + width_ns)
    return found


def with_last_reading(source: StatusSource, status: StationStatus) -> StationStatus:
    """A station keeps its figures when its solutions lose their position."""
    if not (solution := status.solution) or solution.displacement_m:
        return status
    spans = ((solution.time_ns - back_ns, solution.time_ns) for back_ns in (DAY, 366 * DAY))
    readings = (last_reading(source, status.name, *span) for span in spans)
    return status._replace(last_reading=next(filter(None, readings), None))


def _reading(series: Series, row: int) -> Reading:
    return Reading(int(series.time_ns[row]), series.mean_mm[row].tolist(), series.sigma_mm[row].tolist())


# A period.


def restarts(records: Iterable[tuple[Origin, AlarmRecord]]) -> list[Times]:
    """When displacement began again from zero: at a reset, or over the time that a move took."""
    resets = (record for origin, record in records if origin == "box" and record.change == "reset")
    return [move_span_ns(each.time_ns, each.evidence) or (each.time_ns, each.time_ns) for each in resets]


def under_one_datum(source: StatusSource, name: str, span: Times) -> list[Times]:
    """The span in parts, within each of which displacements can be compared."""
    return lacking(span, restarts(source.records(name, span[0], span[1] + _LONGEST_MOVE_NS)))


class Movement(NamedTuple):
    """From the first good reading of a period to the last, with each part's movement added to the one before."""

    moved_mm: Floats
    sigma_mm: Floats
    first_ns: int
    last_ns: int
    is_joined: bool  # over a reset, a move or the change from an old system, during which nothing was measured

    @property
    def is_clear(self) -> bool:
        """Of the noise."""
        return is_clear(map(Estimate, self.moved_mm, self.sigma_mm))


class Part(NamedTuple):
    """The good bins of a time with one zero."""

    series: Series
    last: Reading
    is_imported: bool = False


class PeriodHistory:
    """One station over one period. An old system's readings count only before the station's own begin."""

    def __init__(self, source: StatusSource, name: str, span: Times, most_bins: int) -> None:
        self.span, self.parts = span, list[Part]()
        if source.office:
            own_ns = own[0] if (own := source.span(name)) else span[1]
            if len((old := source.office.imported(name, span[0], min(span[1], own_ns))).time_ns):
                self.parts.append(Part(old, _reading(old, -1), True))
        for first_ns, end_ns in under_one_datum(source, name, span):
            bins = math.ceil(most_bins * (end_ns - first_ns) / (span[1] - span[0]))
            if len((good := source.series(name, first_ns, end_ns, bins).good).time_ns):
                last = _reading(good, -1)
                near_ns = max(last.time_ns - good.width_ns, first_ns), min(last.time_ns + good.width_ns, end_ns)
                self.parts.append(Part(good, last_reading(source, name, *near_ns) or last))

    @property
    def movement(self) -> Movement | None:
        if not (parts := self.parts):
            return None
        moved_mm = np.sum([part.last.moved_mm - part.series.mean_mm[0] for part in parts], axis=0)
        ends_mm = [sigma for part in parts for sigma in (part.series.sigma_mm[0], part.last.sigma_mm)]
        first_ns, sigma_mm = int(parts[0].series.time_ns[0]), np.sqrt(np.nansum(np.square(ends_mm), axis=0))
        return Movement(moved_mm, sigma_mm, first_ns, parts[-1].last.time_ns, len(parts) > 1)

    def onward(self) -> Iterator[Part]:
        """The parts, each shifted to go on from the one before. The first starts from zero."""
        reached_mm = np.zeros(3)
        for part in self.parts:
            shift_mm = reached_mm - part.series.mean_mm[0]
            yield part._replace(series=part.series.shifted(shift_mm))
            reached_mm = shift_mm + part.last.moved_mm

    @property
    def own(self) -> list[Series]:
        return [part.series for part in self.parts if not part.is_imported]

    def unwatched(self) -> list[Times]:
        """The times with no `ok` solution, to within the bins' width."""
        times_ns = np.concatenate([np.zeros(0, np.int64), *(series.time_ns for series in self.own)])
        return lacking(self.span, covered(times_ns, self.span, max((each.width_ns for each in self.own), default=0)))


# Hourly and daily means.


class Mean(NamedTuple):
    span: Times
    solutions: int  # that are `ok`, or an old system's readings
    moved_mm: Floats | None
    sigma_mm: Floats | None
    is_imported: bool


def means(source: StatusSource, name: str, span: Times, every: Literal["hour", "day"]) -> Iterator[Mean]:
    """By the site's clocks, from the station's first data to its last. A reset of the datum splits an hour or a day.

    Neighbouring solutions share their errors, so a mean is not credited with a smaller sigma than they have.
    """
    if source.office and len((old := source.office.imported(name, *span)).time_ns):
        periods = (source.site.period_at(every, time_ns) for time_ns in old.time_ns.tolist())
        yield from (_mean(old, period, True) for period in _within(dict.fromkeys(periods), span))
    if not (own := source.span(name)):
        return
    held = source.site.period_at(every, own[0])[0], source.site.period_at(every, own[1])[1]
    parts = [part for each in common([held], [span]) for part in under_one_datum(source, name, each)]
    cuts = [time_ns // _STEP_NS for before, after in pairwise(parts) for time_ns in (before[1], after[0])]
    for part in parts:
        for first_ns, end_ns in _periods(source, "day", part):
            start_ns = first_ns // _STEP_NS * _STEP_NS  # so that the stored bins serve as they are
            count = -((start_ns - end_ns) // _STEP_NS)
            series = source.series(name, start_ns, start_ns + count * _STEP_NS, count).good
            is_mixed = np.isin(series.time_ns // _STEP_NS, cuts) & (series.solutions > 1)
            series = series.rows(~is_mixed)
            yield from (_mean(series, period, False) for period in _periods(source, every, (first_ns, end_ns)))


def _within(periods: Iterable[Times], span: Times) -> Iterator[Times]:
    return ((max(first_ns, span[0]), min(end_ns, span[1])) for first_ns, end_ns in periods)


def _periods(source: StatusSource, every: Literal["hour", "day"], span: Times) -> Iterator[Times]:
    edges_ns = [span[0]]
    while edges_ns[-1] < span[1]:
        edges_ns.append(min(source.site.period_at(every, edges_ns[-1])[1], span[1]))
    return pairwise(edges_ns)


def _mean(series: Series, span: Times, is_imported: bool) -> Mean:
    rows = series.rows(slice(*np.searchsorted(series.time_ns, span)))
    if not (count := int(rows.ok.sum())):
        return Mean(span, 0, None, None, is_imported)
    return Mean(span, count, rows.ok @ rows.mean_mm / count, rows.ok @ rows.sigma_mm / count, is_imported)


# What a chart marks.

_ORDERS = {
    "reset": "datum reset",
    "antenna": "antenna changed",
    "rearmed": "movement re-armed",
    "maintenance": "maintenance",
}


def order_in_words(record: AlarmRecord) -> tuple[int, str] | None:
    """The time and the name of a blast, or of an order that was carried out. None for any other record.

    A move and a change of reference are on record as a reset and a change of antenna, which every hub reads.
    """
    time_ns, _, change, evidence = record
    if blast := recorded_blast(record):
        return blast.time_ns, "blast"
    if change == "antenna" and evidence.get("kind") == "reference":
        return time_ns, "reference changed" if evidence.get("gap_s") else "reference restated"
    if change == "reset" and evidence.get("kind") == "move":
        return time_ns, "monitor moved"
    return (time_ns, _ORDERS[change]) if change in _ORDERS else None


def announced_ns(source: StatusSource, names: Iterable[str]) -> list[int]:
    """The last month's blasts at any of those stations, whether or not a box has measured their steps."""
    own, sectors = set(map(str.casefold, names)), source.office.sectors() if source.office else {}
    near = ["", *(sector for sector, members in sectors.items() if own.intersection(map(str.casefold, members)))]
    return [blast.time_ns for blast in source.blasts().blasts if blast.sector in near and not blast.is_cancelled]


def rain_totals(source: StatusSource, span: Times) -> list[tuple[int, float]]:
    """The middle of each hour that has a reading, or of each day or month of a long span, with its millimetres."""
    days = total_ns([span]) / DAY
    every: Literal["hour", "day", "month"] = "hour" if days <= 4 else "day" if days <= 400 else "month"
    totals: dict[int, float] = {}
    for time_ns, depth_mm in source.office.rainfall(*span) if source.office else ():
        middle_ns = min(max(sum(source.site.period_at(every, time_ns)) // 2, span[0]), span[1])
        totals[middle_ns] = totals.get(middle_ns, 0.0) + depth_mm
    return list(totals.items())
