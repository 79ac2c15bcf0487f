"""What a site's report is made from: each station's movement, watch and alarms over a period."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from edge.alarm.trend import Hidden, could_be_hidden
from edge.gnss.coordinates import Floats, vector
from edge.gnss.records import AlarmRecord
from edge.gnss.time import DAY, MINUTE
from edge.state.alarms import Origin, alarm_rank, meaning_of
from edge.state.export import Exports
from edge.state.history import Movement, PeriodHistory, Times, lacking, total_ns
from edge.state.status import Reading, StationStatus

_MOST_BINS, _PLOTTED_BINS = 9000, 200


class AlarmCase(NamedTuple):
    """An alarm from its raising on, as far as the period's end."""

    origin: Origin
    raising: AlarmRecord
    answer: AlarmRecord | None = None
    cleared_ns: int | None = None


class Trace(NamedTuple):
    """The length of the movement since the period began. NaN breaks the line."""

    times_ns: Floats
    moved_mm: Floats


class StationPeriod(NamedTuple):
    status: StationStatus  # as it is now
    movement: Movement | None
    last: Reading | None  # from the datum
    trace: Trace
    unwatched: list[Times]  # of a reference: with no raw epoch at the hub
    watched: float  # the share of the period
    hidden: tuple[Hidden, Hidden] | None  # usually, and at worst
    cases: list[AlarmCase]  # that stood at any time in the period
    orders: list[AlarmRecord]  # about its datum, blasts and maintenance

    @property
    def name(self) -> str:
        return self.status.name

    @property
    def grave_cases(self) -> list[AlarmCase]:
        """Of the wall or a reference, the gravest first."""
        rules = self.status.rules
        grave = (each for each in self.cases if meaning_of(each.raising.name, rules).tone == "alarm")
        return sorted(grave, key=lambda each: -alarm_rank(each.raising.name, rules.names))


def gather(exports: Exports, span: Times) -> list[StationPeriod]:
    """Of the stations in service, and of those since revoked that have data in the period, as one lost in a fall."""
    source = exports.source
    assert source.office
    spans = {name: source.span(name) for name in source.office.retired()}
    retired = [source.station(name) for name, own in spans.items() if own and own[0] < span[1] and span[0] <= own[1]]
    return [_station(exports, status, span) for status in (*source.stations(), *retired)]


def _station(exports: Exports, status: StationStatus, span: Times) -> StationPeriod:
    history = PeriodHistory(exports.source, status.name, span, min((span[1] - span[0]) // MINUTE + 1, _MOST_BINS))
    if status.role == "reference":
        unwatched = lacking(span, exports.station(status.name).epoch_spans(span, "receiver"))
    else:
        unwatched = history.unwatched()
    records = exports.source.records(status.name, 0, span[1])
    cases = [each for each in _cases(records) if (each.cleared_ns or span[1]) > span[0]]
    orders = [record for _, record in records if record.name == "datum" and record.time_ns >= span[0]]
    last = history.parts[-1].last if history.own else None
    watched = 1 - total_ns(unwatched) / total_ns([span])
    figures = history.movement, last, _trace(history, unwatched), unwatched, watched, _hidden(history, status)
    return StationPeriod(status, *figures, cases, orders)


def _cases(records: Iterable[tuple[Origin, AlarmRecord]]) -> Iterator[AlarmCase]:
    standing: dict[tuple[Origin, str], AlarmCase] = {}
    for origin, record in records:
        case = standing.get(key := (origin, record.name))
        if record.change == "raised" and not case:
            standing[key] = AlarmCase(origin, record)
        elif record.change == "acknowledged" and case and not case.answer:
            standing[key] = case._replace(answer=record)
        elif record.change == "cleared" and case:
            yield standing.pop(key)._replace(cleared_ns=record.time_ns)
    yield from standing.values()


def _trace(history: PeriodHistory, unwatched: list[Times]) -> Trace:
    width_ns, rows = total_ns([history.span]) / _PLOTTED_BINS, [np.zeros((0, 2))]
    for series, _, _ in history.onward():
        firsts = np.flatnonzero(np.diff(series.time_ns // width_ns, prepend=-1))
        counts = np.diff(firsts, append=len(series.time_ns))[:, None]
        means = np.add.reduceat(np.column_stack([series.time_ns, series.mean_mm]), firsts) / counts
        rows.append(np.column_stack([means[:, 0], np.linalg.norm(means[:, 1:], axis=1)]))
    own_ns = history.own[0].time_ns[0] if history.own else history.span[1]
    rows += [np.array([[sum(gap) / 2, np.nan]]) for gap in unwatched if gap[1] - gap[0] > width_ns and gap[0] > own_ns]
    table = np.vstack(rows)
    return Trace(*table[table[:, 0].argsort()].T)


def _hidden(history: PeriodHistory, status: StationStatus) -> tuple[Hidden, Hidden] | None:
    """By the alarm's own measure, from the sigmas. Those of a box of the first release leave out its lag."""
    trend = status.last_trend or status.trend
    if not history.own or (trend and trend.displacement_mm and not trend.hidden):
        return None
    sigmas_mm = np.vstack([series.sigma_mm for series in history.own])
    usual, worst = (
        could_be_hidden((0, 0, 0), vector(each), DAY, status.rules)
        for each in (np.median(sigmas_mm, 0), sigmas_mm.max(0))
    )
    return usual, worst
