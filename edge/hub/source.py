"""A site's archive as the pages, the API, the notifier and `export` see it."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, Literal

import numpy as np

from edge.alarm.orders import Order
from edge.errors import UsageError
from edge.formats.compact import EpochDecoder
from edge.formats.tables.output import format_alarm
from edge.gnss.coordinates import Vector
from edge.gnss.records import Epoch, Record, Solution
from edge.gnss.time import HOUR, MILLISECOND, to_calendar
from edge.hub.archive.database import snapshot
from edge.hub.archive.office import Versions, read_imported, read_rainfall
from edge.hub.archive.station import Alarm, Archive, Reports
from edge.hub.archive.thinned import Kind, WholeSummaries, thinned_until_ns
from edge.hub.blasts import give_blast, list_blasts, plan_of
from edge.hub.config import HubConfig
from edge.hub.heartbeat import hub_time_ns
from edge.hub.orders import give_maintenance, give_order, request_missing, whole_answers
from edge.hub.references import with_origins
from edge.hub.site.register import RegisteredStation, read_register
from edge.hub.status import read_hub_status, read_stations
from edge.link.payloads import Log, Request
from edge.link.replication import MAX_KEY
from edge.solve.sky import SkyView
from edge.state import export
from edge.state.blasts import Blast, BlastList
from edge.state.export import Answer, Asked, NothingToExportError, Observations, Period, RawPart, Span
from edge.state.history import Times, common, covered
from edge.state.maintenance import MaintenanceRequest
from edge.state.source import LogEntry, NoSuchStationError, Series, Version, newest_first
from edge.state.status import StationStatus
from edge.survey.figures import require_matplotlib

PAGE_BLOCKS = 32
_OPENED_BLOCKS = 200


class HubExports:
    """The stations' data for export, whether the hub runs or not."""

    kind: Literal["hub"] = "hub"

    def __init__(self, config: HubConfig) -> None:
        self._config, self.source = config, HubSource(config)

    def names(self) -> list[str]:
        return [entry.name for entry in read_register(self._config.folder).active]

    def station(self, name: str | None) -> "ArchivedStation":
        """The data of a station, even of one that is revoked."""
        if not name:
            raise UsageError("this is a hub, so say whose data you want with --station NAME")
        return ArchivedStation(self._config, read_register(self._config.folder).find(name))


@contextmanager
def station_archive(config: HubConfig, name: str) -> Iterator[Archive]:
    """A station's part of the archive, at one instant."""
    with HubExports(config).station(name).archive() as archive:
        yield archive


class ArchivedStation:
    """One station's `StationData`."""

    def __init__(self, config: HubConfig, entry: RegisteredStation) -> None:
        self._config, self._id = config, entry.id
        self.name, self.is_reference = entry.name, entry.role == "reference"

    @contextmanager
    def archive(self) -> Iterator[Archive]:
        with snapshot(self._config.data_dir) as connection:
            yield Archive(connection, self._id)

    def check(self, form: str, log: Log | None) -> None:
        if log == "reference" and form != "raw":
            raise UsageError("at a hub, --log goes with --format raw; for the reference's RINEX, name it as --station")

    def status(self) -> StationStatus:
        return with_origins(self._config, read_stations(self._config, self.name))[0]

    def reference_m(self) -> Vector | None:
        return self.status().reference_m

    def solutions(self, span: Span, late: bool = False) -> Iterator[Solution]:
        def page(start_ns: int) -> list[Solution]:
            with self.archive() as archive:
                return list(islice(archive.solutions(start_ns, span.end_ns, late), export.PAGE_ROWS))

        return export.paged(page, lambda solution: solution.time_ns, span.start_ns or 0)

    def alarm_lines(self, span: Span) -> Iterator[str]:
        with self.archive() as archive:
            return (format_alarm(record, origin=origin) for origin, record in archive.alarms(*span))

    def observations(self, span: Span, log: Log) -> Observations:
        with self.archive() as archive:
            setup = archive.setup(span.start_ns)
        is_stated = bool(setup and setup.settings.rover_offset_m)
        return Observations(lambda: self._records(span), setup.station if setup else None, is_stated)

    def raw(self, span: Span, log: Log) -> Iterator[bytes]:
        with self.archive() as archive:
            answers = archive.answers()
        for answer in whole_answers(answers, span, log):
            yield from self._answer_bytes(answer.key)

    def solution_days(self, span: Span) -> Iterator[Period]:
        def each_table(query: str, *limits_ns: int) -> list[Any]:
            keys = [limit_ns // MILLISECOND for limit_ns in limits_ns]
            return [self._rows(query.format(table), *keys)[0][0] for table in ("solutions", "late")]

        def first_from(time_ns: int) -> int | None:
            keys = each_table("SELECT min(key) FROM {} WHERE station = ? AND key >= ?", time_ns)
            return min((key * MILLISECOND for key in keys if key is not None), default=None)

        def edition(*limits_ns: int) -> str:
            query = "SELECT count(*) FROM {} WHERE station = ? AND key >= ? AND key < ?"
            return "{}-{}".format(*each_table(query, *limits_ns))

        return export.periods(self._unthinned(span, "solutions"), export.utc_day, first_from, edition)

    def epoch_hours(self, span: Span, log: Log) -> Iterator[Period]:
        def edition(start_ns: int, end_ns: int) -> str:
            query = "SELECT count(*) FROM blocks WHERE station = ? AND last_ns >= ? AND last_ns < ?"
            is_followed = self._rows("SELECT 1 FROM blocks WHERE station = ? AND last_ns >= ? LIMIT 1", end_ns)
            return f"{self._rows(query, start_ns, end_ns)[0][0]}-{len(is_followed)}"

        return export.periods(self._unthinned(span, "epochs"), _hour, self._first_epoch_from, edition)

    def raw_parts(self, span: Span, log: Log) -> list[RawPart]:
        with self.archive() as archive:
            answers = sorted(archive.answers(), key=lambda answer: answer.request)
        return [
            RawPart(key, f"{_label(start_ns)}_{round((end_ns - start_ns) / 1e9)}s", size, is_whole)
            for key, (start_ns, end_ns, which), size, is_whole in answers
            if which == log and span.meets(start_ns, end_ns) and (size or not is_whole)
        ]

    def raw_part(self, key: int, log: Log) -> Iterator[bytes]:
        if not self._rows("SELECT 1 FROM excerpts WHERE station = ? AND request = ? AND is_last", key):
            raise NothingToExportError("the box has not answered that request in full")
        return self._answer_bytes(key)

    def epoch_spans(self, span: Times, log: Log) -> list[Times]:
        """Of a long range, only the blocks at its ends and after a delay are opened."""
        query = "SELECT last_ns FROM blocks WHERE station = ? AND last_ns >= ?"
        rows = self._rows(f"{query} AND last_ns < ? ORDER BY 1", *span) + self._rows(
            f"{query} ORDER BY 1 LIMIT 1", span[1]
        )
        lasts_ns = np.array([last_ns for (last_ns,) in rows], np.int64)
        steps_ns = np.diff(lasts_ns)
        is_regular = np.zeros(len(lasts_ns), bool)
        if len(lasts_ns) > _OPENED_BLOCKS:
            is_regular[1:-1] = steps_ns[:-1] < 1.01 * np.median(steps_ns)
            is_regular[: _OPENED_BLOCKS // 2] = False  # these show the epochs' spacing
        times_ns: list[int] = lasts_ns[:-1][is_regular[:-1] & ~is_regular[1:]].tolist()
        with snapshot(self._config.data_dir) as connection:
            decoder, query = EpochDecoder(), "SELECT payload FROM blocks WHERE station = ? AND last_ns = ?"
            for last_ns in dict.fromkeys(lasts_ns[~is_regular].tolist()):
                for (payload,) in connection.execute(query, (self._id, last_ns)):
                    times_ns += (each.time_ns for each in decoder.decode(payload) if isinstance(each, Epoch))
        regular = [(int(lasts_ns[at - 1]), int(lasts_ns[at]) + 1) for at in np.flatnonzero(is_regular)]
        return common(covered(sorted(times_ns), span) + regular, [span])

    def raw_spans(self, span: Times, log: Log) -> list[Times]:
        """An answer holds no more than the box had, which its epochs show where the hub has them."""
        answered = [
            each.request[:2] for each in self.requests() if each.request.log == log and each.is_whole and each.size
        ]
        answered = common(answered, [span])
        observed = self.epoch_spans(span, log) if answered and log == "receiver" else []
        return common(answered, [*observed, (observed[-1][1], span[1])]) if observed else answered

    def requests(self) -> list[Answer]:
        with self.archive() as archive:
            return archive.answers()

    def ask(self, span: Span, log: Log) -> Asked:
        """Asks for original bytes of the time that the hub has heard of. The future would be answered as empty."""
        with self.archive() as archive:
            solutions = next(archive.solutions(), None), archive.last_solution()
            known = [archive.last_epoch_ns(), *(solution and solution.time_ns for solution in solutions)]
        if not (known_ns := [time_ns for time_ns in (*known, self._first_epoch_from(0)) if time_ns]):
            raise NothingToExportError(f"the hub has had no data from {self.name!r} yet")
        start_ns = max(span.start_ns or 0, _hour(min(known_ns))[0])
        end_ns = min(MAX_KEY if span.end_ns is None else span.end_ns, max(known_ns))
        asked = request_missing(self._config, self.name, Request(start_ns, end_ns, log))
        wanted_ns = (end_ns if span.end_ns is None else span.end_ns) - (span.start_ns or 0)
        return asked._replace(outside=max(wanted_ns - max(end_ns - start_ns, 0), 0) / HOUR)

    def _unthinned(self, span: Span, kind: Kind) -> Span:
        """What has been thinned is not listed, or a mirror would take it in place of the whole file that it has."""
        with snapshot(self._config.data_dir) as connection:
            return span._replace(start_ns=max(span.start_ns or 0, thinned_until_ns(connection, self._id, kind)))

    def _records(self, span: Span) -> Iterator[Record]:
        """A few blocks at a time. Neighbouring reads share a block, which is given once."""
        ahead = f"SELECT last_ns FROM blocks WHERE station = ? AND last_ns > ? ORDER BY 1 LIMIT 1 OFFSET {PAGE_BLOCKS}"
        start_ns, given_ns = span.start_ns or 0, 0
        while True:
            cuts_ns = [cut_ns for (cut_ns,) in self._rows(ahead, start_ns) if span.meets(cut_ns, cut_ns)]
            end_ns = cuts_ns[0] if cuts_ns else span.end_ns
            with self.archive() as archive:
                records = list(archive.records(start_ns, end_ns, 0) if given_ns else archive.records(start_ns, end_ns))
            given = (i for i, each in enumerate(records, 1) if isinstance(each, Epoch) and each.time_ns == given_ns)
            yield from records[next(given, 0) :]
            if not cuts_ns:
                return
            start_ns = given_ns = cuts_ns[0]

    def _first_epoch_from(self, time_ns: int) -> int | None:
        query = "SELECT last_ns, payload FROM blocks WHERE station = ? AND last_ns >= ? ORDER BY last_ns LIMIT 1"
        for last_ns, payload in self._rows(query, time_ns):
            times_ns = (each.time_ns for each in EpochDecoder().decode(payload) if isinstance(each, Epoch))
            return min((epoch_ns for epoch_ns in times_ns if epoch_ns >= time_ns), default=int(last_ns))
        return None

    def _answer_bytes(self, key: int) -> Iterator[bytes]:
        query = "SELECT start, data FROM excerpts WHERE station = ? AND request = ? AND start >= ? ORDER BY start"
        rows = export.paged(lambda start: self._rows(f"{query} LIMIT {PAGE_BLOCKS}", key, start), lambda r: r[0], 0)
        return (data for _, data in rows)

    def _rows(self, query: str, *values: int) -> list[Any]:
        with snapshot(self._config.data_dir) as connection:
            return connection.execute(query, (self._id, *values)).fetchall()


def _hour(time_ns: int) -> tuple[int, int]:
    return time_ns // HOUR * HOUR, (time_ns // HOUR + 1) * HOUR


def _label(time_ns: int) -> str:
    return "{:04d}-{:02d}-{:02d}T{:02d}{:02d}{:02.0f}".format(*to_calendar(time_ns - time_ns % 10**9))


def serve(config: HubConfig) -> None:
    """The whole of the web server's process."""

    from edge.web.server import serve

    assert config.web
    serve(config.web, HubSource(config), HubExports(config))


class HubSource:
    """A hub as a `StatusSource`, and as its `Office`."""

    kind: Literal["box", "hub"] = "hub"

    def __init__(self, config: HubConfig) -> None:
        self.title, self.site, self.office, self._config = config.site, config.terms, self, config

    def status(self) -> dict[str, Any]:
        return read_hub_status(self._config)

    def stations(self) -> list[StationStatus]:
        return with_origins(self._config, read_stations(self._config))

    def station(self, name: str) -> StationStatus:
        return read_stations(self._config, self._entry(name).name)[0]

    def span(self, name: str) -> tuple[int, int] | None:
        with self._archive(name) as archive:
            first, last = next(archive.solutions(), None), archive.last_solution()
            if first and last:
                return first.time_ns, last.time_ns
            first_ns, last_ns = archive.first_epoch_ns(), archive.last_epoch_ns()
            return (first_ns, last_ns) if first_ns and last_ns else None

    def series(self, name: str, start_ns: int, end_ns: int, most_bins: int) -> Series:
        with snapshot(self._config.data_dir) as connection:
            return Series.of(*WholeSummaries(connection, self._entry(name).id).thinned(start_ns, end_ns, most_bins))

    def records(self, name: str, start_ns: int, end_ns: int) -> list[Alarm]:
        with self._archive(name) as archive:
            return archive.alarms(start_ns, end_ns)

    def sky(self, name: str) -> SkyView | None:
        with snapshot(self._config.data_dir) as connection:
            return Reports(connection, self._entry(name).id).sky()

    def entries(self, name: str, count: int, only_alarms: bool = False) -> list[LogEntry]:
        with self._archive(name) as archive:
            alarms = [LogEntry.of(record, origin=origin) for origin, record in archive.last_alarms(count)]
            events = [LogEntry(*event, {}) for event in archive.last_events(0 if only_alarms else count)]
        return newest_first(events, alarms, count)

    def give(self, name: str, order: Order) -> None:
        give_order(self._config, self._entry(name).name, order)

    def maintain(self, name: str, request: MaintenanceRequest) -> list[str]:
        return give_maintenance(self._config, self._entry(name).name, request)

    def give_blast(self, blast: Blast) -> list[str]:
        return give_blast(self._config, blast)

    def blasts(self) -> BlastList:
        return list_blasts(self._config)

    def imported(self, name: str, start_ns: int, end_ns: int) -> Series:
        with snapshot(self._config.data_dir) as connection:
            return read_imported(connection, self._entry(name).id, start_ns, end_ns)

    def rainfall(self, start_ns: int, end_ns: int) -> list[tuple[int, float]]:
        with snapshot(self._config.data_dir) as connection:
            return read_rainfall(connection, start_ns, end_ns)

    def versions(self, name: str) -> list[Version]:
        with snapshot(self._config.data_dir) as connection:
            return Versions(connection, self._entry(name).id).all()

    def version_series(self, name: str, version: str, start_ns: int, end_ns: int, most_bins: int) -> Series:
        with snapshot(self._config.data_dir) as connection:
            return Versions(connection, self._entry(name).id).series(version, start_ns, end_ns, most_bins)

    def version_solutions(self, name: str, version: str, start_ns: int, end_ns: int) -> Iterator[Solution]:
        station = self._entry(name).id
        with snapshot(self._config.data_dir) as connection:
            found, names = Versions(connection, station).find(version), Archive(connection, station).names
        start_ns, end_ns = max(start_ns, found.start_ns), min(end_ns, found.end_ns)
        for first_ns in range(start_ns, end_ns, HOUR):
            with snapshot(self._config.data_dir) as connection:
                hour = list(
                    Versions(connection, station).solutions(version, first_ns, min(first_ns + HOUR, end_ns), names)
                )
            yield from hour

    def sectors(self) -> dict[str, list[str]]:
        return {sector.name: list(sector.stations) for sector in plan_of(self._config).sectors}

    def retired(self) -> list[str]:
        return [entry.name for entry in read_register(self._config.folder).entries if not entry.key]

    def report(self, start_ns: int, end_ns: int) -> str:
        require_matplotlib()
        from edge.hub.report.page import site_report

        return site_report(HubExports(self._config), (start_ns, end_ns), hub_time_ns()).html

    def _entry(self, name: str) -> RegisteredStation:
        try:
            return read_register(self._config.folder).find(name)
        except UsageError as error:
            raise NoSuchStationError(str(error)) from None

    @contextmanager
    def _archive(self, name: str) -> Iterator[Archive]:
        with snapshot(self._config.data_dir) as connection:
            yield Archive(connection, self._entry(name).id)
