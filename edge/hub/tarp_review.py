"""What a plan would change, what it would weaken, and what it would have raised. Each yields lines for a person."""

import sqlite3
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from edge.alarm.combine import combine, weakened
from edge.alarm.orders import Order
from edge.alarm.preview import Sample, preview, unresolved
from edge.alarm.rules import Level, Rules
from edge.alarm.tarp import PlanLevel, Sector, Tarp
from edge.formats.shapes import plain
from edge.gnss.time import DAY, MINUTE, WEEK, format_utc
from edge.hub.archive.station import Archive
from edge.hub.archive.thinned import WholeSummaries
from edge.hub.blasts import blasts_of
from edge.hub.site.register import RegisteredStation
from edge.state.status import span_in_words
from edge.store.summaries import QUARTER_NS

_LEAST_BINS = 200  # so that a short history is judged in narrower ones
_TIMES_SHOWN = 3


class Subject(NamedTuple):
    """A monitor, with the rules that it has by the plan in force and would have by the new one."""

    entry: RegisteredStation
    old: Rules
    new: Rules
    remarks: list[str]


def subject_of(entry: RegisteredStation, archive: Archive, old: Tarp, new: Tarp) -> Subject:
    own = setup.own_rules if (setup := archive.setup()) else Rules()
    planned = new.rules_of(entry.name)
    before, (rules, remarks) = combine(own, old.rules_of(entry.name)).rules, combine(own, planned)
    if archive.link_version() == 1:
        return Subject(
            entry, own, own, ["its box is of the first release, and cannot take the plan until it is upgraded"]
        )
    if new.sectors and not new.sectors_of(entry.name):
        remarks.append("it is in no sector")
    if not rules.levels:
        remarks.append("it has no levels")
    if planned.azimuth_deg is None and any(
        level not in {each.level for each in new.levels} for level in planned.levels
    ):
        remarks.append('it has no azimuth_deg, so "along" is judged as "horizontal"')
    for name in sorted(archive.standing("box") & {*before.names}):
        if before.tables(name) != rules.tables(name):
            remarks.append(f"{name} stands, and this change does not clear it until it is acknowledged")
    return Subject(entry, before, rules, remarks)


def changes(old: Tarp, new: Tarp) -> Iterator[str]:
    yield from _keys("[alarm]", old.alarm, new.alarm)
    before, after = ({sector.name: _sector_keys(sector) for sector in each.sectors} for each in (old, new))
    for name in before | after:
        if name in before and name in after:
            yield from _keys(f"sector {name}:", before[name], after[name])
        else:
            keys = before.get(name) or after[name]
            yield f"sector {name} is {'added' if name in after else 'removed'}: {_listed(keys)}"
    gone, come = (
        [table for table in one.levels if table not in other.levels] for one, other in ((old, new), (new, old))
    )
    for table in come:
        if twin := next((each for each in gone if _kind(each) == _kind(table)), None):
            gone.remove(twin)
            yield from _keys(f"{_table(twin)}:", _level_keys(twin), _level_keys(table))
        else:
            yield f"{_table(table)}: added"
    yield from (f"{_table(table)}: removed" for table in gone)
    orders = [list(dict.fromkeys(table.level.name for table in each.levels)) for each in (old, new)]
    if orders[1] and orders[0] != orders[1]:
        yield f"the levels are now, as they are listed: {', '.join(orders[1])}"


def weakenings(old: Tarp, new: Tarp, subjects: Sequence[Subject]) -> Iterator[str]:
    yield from grouped((each.entry.name, weakened(each.old, each.new)) for each in subjects)
    kept = {sector.name: sector for sector in new.sectors}
    for sector in old.sectors:
        now = kept.get(sector.name, Sector("", ()))
        if sector.least_alarmed and (now.least_alarmed or 10**6) > sector.least_alarmed:
            yield f"sector {sector.name}: {sector.least_alarmed} stations in alarm no longer raise its alarm"
        if sector.least_watched and (now.least_watched or 0) < sector.least_watched:
            yield f"sector {sector.name}: fewer than {sector.least_watched} watched stations no longer raise its alarm"


def grouped(by_station: Iterable[tuple[str, Iterable[str]]]) -> Iterator[str]:
    """Each line once, after the stations that it holds for."""
    stations = defaultdict(list)
    for name, lines in by_station:
        for line in dict.fromkeys(lines):
            stations[line].append(name)
    return (f"{', '.join(names)}: {line}" for line, names in stations.items())


def rehearsed(connection: sqlite3.Connection, subject: Subject, tarp: Tarp, days: float) -> tuple[list[str], list[str]]:
    """What the new rules would have raised in a station's last days, and the thresholds that it cannot resolve."""
    archive = Archive(connection, subject.entry.id)
    last_ns = last.time_ns if (last := archive.last_solution()) else 0
    samples = _samples(connection, subject.entry.id, last_ns + 1, days)
    if not samples:
        return ["no stored history, so nothing can be said"], []
    start_ns, end_ns = samples[0].time_ns, samples[-1].time_ns
    datums = [each for each in archive.datum_records() if each.time_ns > start_ns]
    blasts = blasts_of(connection, subject.entry.id, tarp.sectors_of(subject.entry.name), start_ns)
    orders = [each.order for each in blasts if not each.is_cancelled]
    orders += [Order("rearm", each.time_ns, "") for each in datums if each.change == "rearmed"]
    is_cut = any(archive.solutions_back_from(last_ns - round(days * DAY), 1))
    if is_cut and (
        subject.new.expected_mm_per_day or subject.new.blast_allowance_mm
    ):  # what they explained is not seen
        orders.append(Order("rearm", start_ns, ""))
    records = preview(subject.new, samples, orders, [each.time_ns for each in datums if each.change == "reset"])
    raised = defaultdict(list)
    for record in (each for each in records if each.change == "raised"):
        raised[record.name].append(f"{format_utc(record.time_ns)[:16]}Z")
    left = Counter(each.name for each in records if each.change == "cleared")
    said = [
        f"{name} {_count(len(times))} ({', '.join(times[:_TIMES_SHOWN])}{', ...' * (len(times) > _TIMES_SHOWN)})"
        + ", and it would stand now" * (len(times) > left[name])
        for name, times in raised.items()
    ]
    recent = [each for each in samples if each.time_ns > end_ns - WEEK]
    doubts = [each.in_words() for each in unresolved(subject.new, recent)]
    return [f"in {span_in_words((end_ns - start_ns) / 1e9)}, {each}" for each in said or ["nothing"]], doubts


def _samples(connection: sqlite3.Connection, station: int, end_ns: int, days: float) -> list[Sample]:
    summaries, start_ns = WholeSummaries(connection, station), max(end_ns - round(days * DAY), 0)
    _, bins = summaries.thinned(start_ns, end_ns, max((end_ns - start_ns) // QUARTER_NS, _LEAST_BINS))
    if 0 < len(bins) < _LEAST_BINS:
        start_ns = max(start_ns, int(bins["time_ns"][0]) - QUARTER_NS)
        _, bins = summaries.thinned(start_ns, end_ns, min((end_ns - start_ns) // MINUTE * 2, 2 * _LEAST_BINS))
    columns = (bins[bins["ok"] > 0][name].tolist() for name in ("time_ns", "mean_mm", "sigma_mm"))
    return [Sample(time_ns, tuple(moved), tuple(sigma)) for time_ns, moved, sigma in zip(*columns, strict=True)]


def _count(times: int) -> str:
    return {1: "once", 2: "twice"}.get(times, f"{times} times")


def _kind(table: PlanLevel) -> tuple[str, list[str], tuple[str, ...]]:
    """Two tables that agree in this are taken for one that was edited."""
    return table.level.name, list(table.level.thresholds), table.sectors


def _table(table: PlanLevel) -> str:
    return f"level {table.level.name} at {table.level.in_words()}" + f" in {', '.join(table.sectors)}" * bool(
        table.sectors
    )


def _level_keys(table: PlanLevel) -> dict[str, Any]:
    return {key: getattr(table.level, key) for key in Level._fields}


def _sector_keys(sector: Sector) -> dict[str, Any]:
    keys: dict[str, Any] = plain(sector._replace(alarm={})) | dict(sector.alarm)
    return {key: value for key, value in keys.items() if key != "name"}


def _keys(place: str, old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    for key in {**old, **new}:
        before, after = (_shown(keys.get(key)) for keys in (old, new))
        if old.get(key) != new.get(key):
            change = (
                f"from {before} to {after}"
                if before and after
                else f"{before or after}, {'removed' if before else 'added'}"
            )
            yield f"{place} {key} {change}"


def _listed(keys: Mapping[str, Any]) -> str:
    return "; ".join(f"{key} {_shown(value)}" for key, value in keys.items())


def _shown(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(value)
    if value is None or value == "":
        return ""
    return f'"{value}"' if isinstance(value, str) else f"{value:g}" if isinstance(value, float) else str(value).lower()
