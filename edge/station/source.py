"""A box as its pages, its API and `export` see it, from outside its process."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from itertools import islice
from typing import Any, Literal

from edge.alarm.datum import read_datum
from edge.alarm.orders import Order
from edge.errors import PitwallError, UsageError
from edge.formats.tables.output import format_alarm
from edge.gnss.coordinates import Vector, displaced
from edge.gnss.records import AlarmRecord, Solution
from edge.gnss.time import HOUR, MINUTE, parse_utc
from edge.link.payloads import Log
from edge.solve.sky import SkyView
from edge.state import export
from edge.state.alarms import Origin
from edge.state.blasts import Blast, BlastList
from edge.state.export import Answer, Asked, NothingToExportError, Observations, Period, RawPart, Span
from edge.state.history import Times, common, solution_spans
from edge.state.maintenance import MaintenanceRequest
from edge.state.site import Site
from edge.state.source import LogEntry, NoSuchStationError, Series, newest_first
from edge.state.status import StationStatus
from edge.station.config import Config
from edge.station.orders import give_blast, give_maintenance, give_order, list_blasts, stored_datums
from edge.station.status import read_box_status, read_status
from edge.station.status_socket import ask, state_of
from edge.store.database import Reader, UnreadableDatabaseError, reading
from edge.store.folder import database_path, raw_folder
from edge.store.raw_files import LogFile, bytes_between, list_files, read_blocks, records_between
from edge.store.recovery import read_stored


class BoxExports:
    """A box's data for export, whether it runs or not: both the `Exports` and its one `StationData`."""

    kind: Literal["box"] = "box"

    def __init__(self, config: Config) -> None:
        self._config, self.source = config, BoxSource(config)
        self.name, self.is_reference = config.name, not config.reference

    def names(self) -> list[str]:
        return [self.name]

    def station(self, name: str | None) -> "BoxExports":
        if name and name.strip().casefold() != self.name.casefold():
            raise UsageError(f"this box is {self.name!r}; --station {name!r} is for a hub")
        return self

    def check(self, form: str, log: Log | None) -> None:
        if self.is_reference and (log == "reference" or form in ("csv", "excel", "nmea", "alarms")):
            raise UsageError("a reference box has only its receiver's log; use --format raw or rinex")
        if not self._config.data_dir.is_dir():
            raise PitwallError(f"{self._config.data_dir}: there is no such data folder, so the box has not run yet")

    def status(self) -> StationStatus:
        return _located_status(self._config)

    def reference_m(self) -> Vector | None:
        with self._reading() as database:
            datum = database.state().get("datum")
        return read_datum(datum).reference_m if datum else None

    def solutions(self, span: Span, late: bool = False) -> Iterator[Solution]:
        def page(start_ns: int) -> list[Solution]:
            with self._reading() as database:
                return list(islice(database.solutions(start_ns, span.end_ns), export.PAGE_ROWS))

        return iter(()) if late else export.paged(page, lambda solution: solution.time_ns, span.start_ns or 0)

    def alarm_lines(self, span: Span) -> Iterator[str]:
        with self._reading() as database:
            return map(format_alarm, list(database.alarms(*span)))

    def observations(self, span: Span, log: Log) -> Observations:
        files = self._files(log)
        station = None if log == "reference" else self._config.station_record
        is_stated = station is not None and self._config.settings.rover_offset_m is not None
        return Observations(lambda: records_between(files, *span), station, is_stated)

    def raw(self, span: Span, log: Log) -> Iterator[bytes]:
        files = self._files(log)
        for file, after in zip(files, [*files[1:], None], strict=False):
            limit = [after._replace(end=after.start)] if after else []  # its hour bounds this file's
            yield from bytes_between([file, *limit], *span)
            if _may_meet(span, file):
                _check_kept(file)

    def solution_days(self, span: Span) -> Iterator[Period]:
        def first_from(time_ns: int) -> int | None:
            with self._reading() as database:
                return next((solution.time_ns for solution in database.solutions(time_ns)), None)

        def edition(*limits_ns: int) -> str:
            with self._reading() as database:
                query = "SELECT count(*), max(time_ns) FROM solutions WHERE time_ns >= ? AND time_ns < ?"
                return "{}-{}".format(*database.connection.execute(query, limits_ns).fetchone())

        return export.periods(span, export.utc_day, first_from, edition)

    def epoch_hours(self, span: Span, log: Log) -> Iterator[Period]:
        sizes: dict[int, int] = defaultdict(int)
        for file in self._files(log):
            if file.hour_ns is not None and span.meets(file.hour_ns, file.hour_ns + HOUR):
                sizes[file.hour_ns] += file.end - file.start
        return (Period(hour_ns, str(sizes[hour_ns])) for hour_ns in sorted(sizes))

    def raw_parts(self, span: Span, log: Log) -> list[RawPart]:
        """Compressing a file changes nothing here."""
        return [
            RawPart(file.start, f"{file.path.name.partition('_')[0]}_{file.start:013d}", file.end - file.start)
            for file in self._files(log)
            if _may_meet(span, file)
        ]

    def raw_part(self, key: int, log: Log) -> Iterator[bytes]:
        files = self._files(log)
        if not (file := next((file for file in files if file.start == key), None)):
            raise NothingToExportError("the box no longer has that part of its log")
        yield from (data for _, data in read_blocks(files, file.start, file.end))
        _check_kept(file)

    def epoch_spans(self, span: Times, log: Log) -> list[Times]:
        """The hours that have a file, less the times in which a monitor's solutions show that no epoch came."""
        hours = [(start_ns, start_ns + HOUR) for start_ns, _ in self.epoch_hours(Span(*span), log)]
        if not (own := self.source.span(self.name)):
            return common(hours, [span])
        if self.is_reference or log == "reference":
            return common(common(hours, [span]), [(0, own[1] + MINUTE)])
        solved = solution_spans(self.source, self.name, span)
        return common(common(hours, [span]), [(0, own[0] // HOUR * HOUR), *solved])

    raw_spans = epoch_spans

    def requests(self) -> list[Answer]:
        return []

    def ask(self, span: Span, log: Log) -> Asked:
        raise UsageError("a box has its own bytes; only a hub has to ask for them")

    def _reading(self) -> AbstractContextManager[Reader]:
        return reading(database_path(self._config.data_dir))

    def _files(self, log: Log) -> list[LogFile]:
        # Opening the database refuses a folder of a newer format. Damage to it does not harm the logs.
        with suppress(UnreadableDatabaseError), self._reading():
            pass
        return list_files(raw_folder(self._config.data_dir, log))


def _may_meet(span: Span, file: LogFile) -> bool:
    """One with no date yet counts only if the span has no end."""
    return span.end_ns is None if file.hour_ns is None else span.meets(file.hour_ns, file.hour_ns + HOUR)


def _check_kept(file: LogFile) -> None:
    """Readers pass over a file that has gone, which would leave a hole in a download that looks whole."""
    if not file.path.exists() and all(each.start != file.start for each in list_files(file.path.parent)):
        raise PitwallError(f"{file.path.name}: was dropped from the card while it was being read; try again")


def serve(config: Config) -> None:
    """The whole of the web server's process."""

    from edge.web.server import serve

    assert config.web
    serve(config.web, BoxSource(config), BoxExports(config))


class BoxSource:
    """A box as a `StatusSource`."""

    kind: Literal["box", "hub"] = "box"

    def __init__(self, config: Config) -> None:
        self.title, self.site, self.office, self._config = config.name, Site(config.zone), None, config

    def status(self) -> dict[str, Any]:
        return read_status(self._config)

    def stations(self) -> list[StationStatus]:
        return [self.station(self.title)]

    def station(self, name: str) -> StationStatus:
        self._check(name)
        return _located_status(self._config)

    def span(self, name: str) -> tuple[int, int] | None:
        """A reference's raw data is taken to begin with the hour of its first file."""
        with self._database(name) as database:
            if self._config.reference:
                return database.span()
        hours_ns = [file.hour_ns for file in list_files(raw_folder(self._config.data_dir, "receiver")) if file.hour_ns]
        if not hours_ns:
            return None
        last_utc = self.status()["receiver"]["epoch_utc"]
        return min(hours_ns), max(*hours_ns, parse_utc(last_utc) if last_utc else max(hours_ns) + HOUR)

    def series(self, name: str, start_ns: int, end_ns: int, most_bins: int) -> Series:
        with self._database(name) as database:
            return Series.of(*database.summaries.thinned(start_ns, end_ns, most_bins))

    def records(self, name: str, start_ns: int, end_ns: int) -> list[tuple[Origin, AlarmRecord]]:
        with self._database(name) as database:
            return [("box", record) for record in database.alarms(start_ns, end_ns)]

    def sky(self, name: str) -> SkyView | None:
        self._check(name)
        data_dir = self._config.data_dir
        return ((state := ask(data_dir)) and state.sky) or state_of(read_stored(data_dir)).sky

    def entries(self, name: str, count: int, only_alarms: bool = False) -> list[LogEntry]:
        with self._database(name) as database:
            events = [LogEntry(*event, {}) for event in database.last_events(0 if only_alarms else count)]
            return newest_first(events, [LogEntry.of(record) for record in database.last_alarms(count)], count)

    def give(self, name: str, order: Order) -> None:
        self._check(name)
        give_order(self._config, order)

    def maintain(self, name: str, request: MaintenanceRequest) -> list[str]:
        self._check(name)
        return give_maintenance(self._config, request)

    def give_blast(self, blast: Blast) -> list[str]:
        return give_blast(self._config, blast)

    def blasts(self) -> BlastList:
        return list_blasts(self._config)

    def _check(self, name: str) -> None:
        if name.strip().casefold() != self.title.casefold():
            raise NoSuchStationError(f"this box is {self.title!r}, and has no station {name!r}")

    def _database(self, name: str) -> AbstractContextManager[Reader]:
        self._check(name)
        return reading(database_path(self._config.data_dir))


def _located_status(config: Config) -> StationStatus:
    """With the positions of a monitor and its reference, which are in its datum."""
    status = read_box_status(config)
    with suppress(PitwallError):  # the box's own fault says so
        if config.reference and (datums := stored_datums(config)):
            reference_m = datums[-1].reference_m
            return status._replace(reference_m=reference_m, datum_m=displaced(reference_m, datums[-1].enu_m))
    return status
