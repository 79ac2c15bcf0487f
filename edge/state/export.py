"""Exporting a station's data from a box or a hub: what can be asked for, and the bytes of each format."""

import heapq
import logging
import math
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

import numpy as np

from edge.errors import PitwallError, UsageError
from edge.formats.nmea import solution_sentences
from edge.formats.rinex.export import VERSIONS, NoEpochsError, RinexOptions, navigation_bytes, observation_blocks
from edge.formats.tables.output import (
    BOM,
    HEADER,
    LAYOUTS,
    Point,
    Text,
    format_imported,
    format_row,
    hundredths,
    point_list,
    spreadsheet_row,
)
from edge.gnss.coordinates import CoordinateFrame, Vector, displaced, local_axes, parse_frame, vector
from edge.gnss.records import Record, Solution, Station
from edge.gnss.time import (
    DAY,
    HOUR,
    LATEST_NS,
    MILLISECOND,
    MINUTE,
    SECOND,
    format_utc,
    from_utc,
    offset_name,
    parse_utc,
    to_calendar,
    to_local,
    to_utc,
)
from edge.link.payloads import Log, Request
from edge.solve.reference import CodePosition
from edge.state.history import Times, means
from edge.state.source import StatusSource
from edge.state.status import StationStatus
from edge.survey.grid import Grid, GridSettings, open_grid

# What an export needs of a box or a hub. `pitwall export` and the download routes both read through this.

PAGE_ROWS = 2000

Row = TypeVar("Row")


class NothingToExportError(PitwallError):
    pass


class Span(NamedTuple):
    """From its start up to but not including its end, in GPS nanoseconds. None is no limit."""

    start_ns: int | None = None
    end_ns: int | None = None

    @property
    def limits(self) -> Times:
        return self.start_ns or 0, LATEST_NS if self.end_ns is None else min(self.end_ns, LATEST_NS)

    def meets(self, start_ns: int, end_ns: int) -> bool:
        return (self.start_ns or 0) < end_ns and (self.end_ns is None or start_ns < self.end_ns)


class Period(NamedTuple):
    """An hour or a day that has data."""

    start_ns: int
    edition: str  # changes whenever the data does


class RawPart(NamedTuple):
    """A file of a box's log, or a box's answer to its hub."""

    key: int
    label: str
    size: int
    is_whole: bool = True


class Observations(NamedTuple):
    records: Callable[[], Iterator[Record]]  # from the beginning at each call
    station: Station | None
    offset_is_stated: bool


class Asked(NamedTuple):
    """Hours of original bytes."""

    new: float
    waiting: float  # with the new
    put_off: float  # past the limit, and so left for a later call
    outside: float = 0.0  # before the station's first data or after its last, and so not asked for


class Answer(NamedTuple):
    """A request for a box's bytes, and how much of them has come."""

    key: int
    request: Request
    size: int
    is_whole: bool


class StationData(Protocol):
    """For any thread. No iterator keeps a database open between items, so a slow reader costs the writer nothing."""

    @property
    def name(self) -> str: ...

    @property
    def is_reference(self) -> bool: ...

    def check(self, form: str, log: Log | None) -> None:
        """UsageError if it keeps no such data."""

    def status(self) -> StationStatus: ...

    def reference_m(self) -> Vector | None: ...

    def solutions(self, span: Span, late: bool = False) -> Iterator[Solution]: ...

    def alarm_lines(self, span: Span) -> Iterator[str]: ...

    def observations(self, span: Span, log: Log) -> Observations: ...

    def raw(self, span: Span, log: Log) -> Iterator[bytes]: ...

    def solution_days(self, span: Span) -> Iterator[Period]:
        """Days of UTC."""

    def epoch_hours(self, span: Span, log: Log) -> Iterator[Period]:
        """Hours of GPS time."""

    def raw_parts(self, span: Span, log: Log) -> list[RawPart]:
        """In order."""

    def raw_part(self, key: int, log: Log) -> Iterator[bytes]: ...

    def epoch_spans(self, span: Times, log: Log) -> list[Times]:
        """The parts of a span for which there are epochs."""

    def raw_spans(self, span: Times, log: Log) -> list[Times]:
        """Likewise of original bytes."""

    def requests(self) -> list[Answer]: ...

    def ask(self, span: Span, log: Log) -> Asked:
        """Have the box send the original bytes that the hub lacks."""


class Exports(Protocol):
    @property
    def kind(self) -> Literal["box", "hub"]: ...

    @property
    def source(self) -> StatusSource: ...

    def names(self) -> list[str]:
        """Of the stations in service."""

    def station(self, name: str | None) -> StationData:
        """A box needs no name. UsageError if there is no such station."""


def paged(read: Callable[[int], list[Row]], key_of: Callable[[Row], int], first_key: int) -> Iterator[Row]:
    """Rows in order of key. `read` gives some from a key on, in a transaction of its own."""
    while page := read(first_key):
        yield from page
        first_key = key_of(page[-1]) + 1


def utc_day(time_ns: int) -> tuple[int, int]:
    """The start and end of the day of UTC that holds this moment."""
    midnight_ns = to_utc(time_ns) // DAY * DAY
    if from_utc(midnight_ns) > time_ns:  # a leap second
        midnight_ns -= DAY
    return from_utc(midnight_ns), from_utc(midnight_ns + DAY)


def periods(
    span: Span,
    period_of: Callable[[int], tuple[int, int]],
    first_from: Callable[[int], int | None],
    edition_of: Callable[[int, int], str],
) -> Iterator[Period]:
    """Those that meet the span. `first_from` finds the first data from a moment on, so gaps cost nothing."""
    end_ns = period_of(max(span.start_ns or 0, 0))[0]
    while (time_ns := first_from(end_ns)) is not None:
        start_ns, end_ns = period_of(time_ns)
        if not span.meets(start_ns, end_ns):
            return
        yield Period(start_ns, edition_of(start_ns, end_ns))


# What to export. The flags of `pitwall export` and the parameters of the routes have the same names and checks.

FORMATS = ("raw", "rinex", "navigation", "csv", "excel", "nmea", "alarms", "means", "coordinates")
_OF_A_SPAN = FORMATS[:-1]


class Query(NamedTuple):
    format: str
    station: str | None = None
    start_ns: int | None = None
    end_ns: int | None = None
    log: Log = "receiver"
    interval_s: float | None = None
    rinex_version: str = VERSIONS[0]
    decimal: str = "point"
    frame: CoordinateFrame = parse_frame("local")
    layout: str = LAYOUTS[0]
    average_s: float = 3600.0
    every: Literal["hour", "day"] = "hour"
    version: str = ""
    whole_seconds: bool = False

    @property
    def span(self) -> Span:
        return Span(self.start_ns, self.end_ns)


class Option(NamedTuple):
    field: str
    parse: Callable[[str], Any]  # ValueError says what is allowed
    formats: tuple[str, ...]
    placeholder: str  # empty for a switch, which is 1 or 0 in a route
    help: str


def _time(text: str) -> int:
    try:
        if 0 <= (time_ns := parse_utc(text)) < 2**63:
            return time_ns
        return 0 if time_ns < 0 else 2**63 - 1
    except (ValueError, OverflowError):
        raise ValueError("a time such as 2025-01-31T14:30:00Z") from None


def _seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0.001 <= seconds <= 86_400:
        raise ValueError("a number of seconds from 0.001 to 86400")
    return seconds


def _switch(text: str) -> bool:
    if text not in ("0", "1"):
        raise ValueError("1 or 0")
    return text == "1"


def _choice(field: str, words: tuple[str, ...], formats: tuple[str, ...], summary: str) -> Option:
    def parse(text: str) -> str:
        if text not in words:
            raise ValueError(f"one of {', '.join(words)}")
        return text

    return Option(field, parse, formats, "|".join(words), summary)


OPTIONS = {
    "format": _choice("format", FORMATS, FORMATS, "what to write"),
    "station": Option("station", str, FORMATS, "NAME", "at a hub: whose data to write"),
    "from": Option("start_ns", _time, _OF_A_SPAN, "TIME", "start at this time"),
    "to": Option("end_ns", _time, _OF_A_SPAN, "TIME", "stop just before this time"),
    "log": _choice("log", ("receiver", "reference"), FORMATS[:3], "whose stream; the default is receiver"),
    "interval": Option("interval_s", _seconds, ("rinex",), "SECONDS", "thin the RINEX to this spacing"),
    "whole-seconds": Option("whole_seconds", _switch, ("rinex",), "", "move epochs on to the second, for PPP services"),
    "rinex-version": _choice("rinex_version", VERSIONS, FORMATS[1:3], f"the default is {VERSIONS[0]}"),
    "decimal": _choice(
        "decimal", ("point", "comma"), ("excel", "means", "coordinates"), "with comma, `;` parts the columns"
    ),
    "frame": Option(
        "frame",
        parse_frame,
        ("coordinates",),
        "FRAME",
        "site, local, utm, geographic, ecef, EPSG:CODE or grid:E,N,H,TURN",
    ),
    "layout": _choice("layout", LAYOUTS, ("coordinates",), f"the default is {LAYOUTS[0]}"),
    "average": Option("average_s", _seconds, ("coordinates",), "SECONDS", "to average over; the default is 3600"),
    "every": _choice("every", ("hour", "day"), ("means",), "by the site's clocks; the default is hour"),
    "version": Option("version", str, ("csv", "excel"), "NAME", "a range that was solved again, not the original"),
}


def read_query(words: Mapping[str, str | None], is_form: bool = False) -> Query:
    """An empty value is no value. A form sends all its fields, so those of other formats are passed over."""
    given = {name: text for name, text in words.items() if text}
    if unknown := given.keys() - OPTIONS.keys():
        raise UsageError(f"there is no parameter {min(unknown)[:40]!r}; there are {', '.join(OPTIONS)}")
    form, values = _parsed("format", given.get("format", "")), {}
    for name, text in given.items():
        if form in OPTIONS[name].formats:
            values[OPTIONS[name].field] = _parsed(name, text)
        elif not is_form:
            raise UsageError(f"--{name} goes with --format {' or '.join(OPTIONS[name].formats)}")
    query = Query(**values)
    if query.start_ns is not None and query.end_ns is not None and query.start_ns >= query.end_ns:
        raise UsageError("--from must be earlier than --to")
    return query


def _parsed(name: str, text: str) -> Any:
    try:
        return OPTIONS[name].parse(text)
    except ValueError as error:
        raise UsageError(f"--{name}: {text[:80]!r} is not {error}") from None


# Where each station is now, as a mean of its recent solutions.

_MOST_BACKLOG_NS = 2 * MINUTE  # between a station's newest solution and the newest that is stored
_AGREEMENT_SIGMAS = 3.0

log = logging.getLogger(__name__)


def coordinates(exports: Exports, query: Query) -> bytes:
    stations = [exports.station(name) for name in ([query.station] if query.station else exports.names())]
    grid = _grid(exports, query.frame)
    points = [current_point(station, query, grid) for station in stations]
    text = point_list(points, query.layout, query.frame.kind, query.decimal == "comma", grid.unit if grid else "m")
    lacking = ", ".join(f"{point.name} is {point.state}" for point in points if not point.coordinates)
    if not text:
        raise NothingToExportError(f"no station has current coordinates: {lacking or 'there are none'}")
    if lacking:
        log.warning("some stations have no current coordinates: %s", lacking)
    return text


def _grid(exports: Exports, frame: CoordinateFrame) -> Grid | None:
    """None for a frame that needs no more than itself."""
    if frame.kind == "site" and not exports.source.site.grid:
        raise UsageError("the site has no grid: give grid or control_points under [site] in hub.toml")
    settings = exports.source.site.grid if frame.kind == "site" else GridSettings(frame) if frame.code else None
    return settings and open_grid(settings)


def current_point(station: StationData, query: Query, grid: Grid | None = None) -> Point:
    status = station.status()
    state, reference_m = status.state, status.reference_m
    frame = query.frame.at(status.origin_m or reference_m) if reference_m else query.frame
    point = Point(
        station.name, state, status.alarm, grid.label(status.origin_m or reference_m) if grid else frame.label
    )
    if state != "ok":
        return point
    if not reference_m:
        return point._replace(state="settling")

    def placed(enu_m: Vector) -> Vector:
        if grid:
            return grid.place(displaced(reference_m, enu_m), status.origin_m or reference_m)
        if not (origin_m := status.origin_m):
            return frame.coordinates(reference_m, enu_m)
        from_origin_m = local_axes(origin_m) @ np.subtract(displaced(reference_m, enu_m), origin_m)
        return frame.coordinates(origin_m, vector(from_origin_m))

    if station.is_reference:
        return point._replace(state="reference", coordinates=placed((0.0, 0.0, 0.0)))
    newest_ns = status.solution.time_ns if status.solution else 0
    span = Span(newest_ns - max(round(query.average_s * SECOND), _MOST_BACKLOG_NS), newest_ns + MILLISECOND)
    solutions = [each for each in station.solutions(span) if each.state == "ok" and each.enu_m and each.sigma_m]
    if not solutions or solutions[-1].time_ns < newest_ns - _MOST_BACKLOG_NS:
        return point._replace(state="backlog")
    first_ns = solutions[-1].time_ns - query.average_s * SECOND
    solutions = _since_last_move([each for each in solutions if each.time_ns >= first_ns])
    enu_m, sigma_m = np.array([each.enu_m for each in solutions]), np.array([each.sigma_m for each in solutions])
    return point._replace(
        coordinates=placed(vector(enu_m.mean(axis=0))),
        # Neighbouring solutions share their errors, so the mean is not credited with less than one of them has.
        sigma_m=vector(np.maximum(sigma_m.mean(axis=0), enu_m.std(axis=0))),
        time_ns=sum(each.time_ns for each in solutions) // len(solutions),
        solutions=len(solutions),
    )


def _since_last_move(solutions: list[Solution]) -> list[Solution]:
    """The older half is dropped until the mean agrees with the newest, or else it would be a place left behind."""
    offsets_m = np.array([each.enu_m for each in solutions]) - np.array(solutions[-1].enu_m)
    limit_m, count = _AGREEMENT_SIGMAS * np.array(solutions[-1].sigma_m), len(solutions)
    while count > 1 and (abs(offsets_m[-count:].mean(axis=0)) > limit_m).any():
        count //= 2
    return solutions[-count:]


# The bytes of each format of export, made as they are read.

BLOCK_BYTES = 1 << 16
_MEANS_HEADER = "station,from_utc,to_utc,from_local,zone,de_mm,dn_mm,du_mm,se_mm,sn_mm,su_mm,solutions,source"
_ALARM_COLUMN = HEADER.split(",").index("alarm")


def export(exports: Exports, query: Query) -> Iterator[bytes]:
    """Most faults show at the first block."""
    if query.format == "coordinates":
        yield coordinates(exports, query)
        return
    if query.format == "means":
        yield from in_blocks(map(str.encode, _means(exports, query)))
        return
    station = checked_station(exports, query)
    if query.format in ("csv", "excel"):
        parts: Iterable[bytes] = map(str.encode, _table(exports, station, query))
    elif query.format == "nmea":
        reference_m = station.reference_m()
        parts = (solution_sentences(solution, reference_m) for solution in station.solutions(query.span))
    elif query.format == "alarms":
        parts = map(str.encode, station.alarm_lines(query.span))
    else:
        parts = station.raw(query.span, query.log) if query.format == "raw" else _rinex(station, query)
    yield from in_blocks(parts)


def checked_station(exports: Exports, query: Query) -> StationData:
    station = exports.station(query.station)
    station.check(query.format, query.log)
    return station


def in_blocks(parts: Iterable[bytes]) -> Iterator[bytes]:
    held = bytearray()
    for part in parts:
        held += part
        while len(held) >= BLOCK_BYTES:
            yield bytes(held[:BLOCK_BYTES])
            del held[:BLOCK_BYTES]
    if held:
        yield bytes(held)


def _table(exports: Exports, station: StationData, query: Query) -> Iterator[str]:
    rows, header = _rows(exports, station, query), HEADER[:-1] + ",late" * (exports.kind == "hub")
    if query.format == "csv":
        return chain([f"{header}\n"], (f"{line}\n" for _, line, _ in rows))
    comma = query.decimal == "comma"
    lines = (spreadsheet_row(_cells(line, alarm), comma) for _, line, alarm in rows)
    return chain([BOM, spreadsheet_row(header.split(","), comma)], lines)


def _rows(exports: Exports, station: StationData, query: Query) -> Iterable[tuple[int, str, str]]:
    """Each row's time, line and alarm. At a hub, a late or an imported row follows the box's own of the same time."""

    def lines(solutions: Iterable[Solution], late: str) -> Iterator[tuple[int, str, str]]:
        return ((each.time_ns, format_row(each)[:-1] + late, each.alarm) for each in solutions)

    if not (office := exports.source.office):
        if query.version:
            raise UsageError("only a hub keeps versions")
        return lines(station.solutions(query.span), "")
    if query.version:
        return lines(office.version_solutions(station.name, query.version, *query.span.limits), ",1")
    old = office.imported(station.name, *query.span.limits)
    readings = zip(old.time_ns.tolist(), np.hstack([old.mean_mm, old.sigma_mm]).tolist(), strict=True)
    imported = ((time_ns, f"{format_imported(time_ns, lengths_mm)},0", "none") for time_ns, lengths_mm in readings)
    own, late = lines(station.solutions(query.span), ",0"), lines(station.solutions(query.span, late=True), ",1")
    return heapq.merge(own, late, imported, key=lambda row: row[0])


def _cells(line: str, alarm: str) -> list[str]:
    """The name of an alarm is the site's own text."""
    *before, rest = line.split(",", _ALARM_COLUMN)
    return [*before, Text(alarm), *rest[len(alarm) + 1 :].split(",")]


def _means(exports: Exports, query: Query) -> Iterator[str]:
    names = exports.names() + (office.retired() if (office := exports.source.office) else [])
    stations = [checked_station(exports, query)] if query.station else map(exports.station, names)
    zone, comma = exports.source.site.zone, query.decimal == "comma"
    yield BOM + spreadsheet_row(_MEANS_HEADER.split(","), comma)
    for name in (station.name for station in stations if not station.is_reference):
        for span, count, moved_mm, sigma_mm, is_imported in means(exports.source, name, query.span.limits, query.every):
            lengths_mm = [math.nan] * 6 if moved_mm is None or sigma_mm is None else [*moved_mm, *sigma_mm]
            times = [*map(format_utc, span), f"{to_local(span[0], zone):%Y-%m-%d %H:%M:%S}", offset_name(span[0], zone)]
            cells = [*times, *map(hundredths, lengths_mm), str(count), "imported" if is_imported else "pitwall"]
            yield spreadsheet_row([Text(name), *cells], comma)


def _rinex(station: StationData, query: Query) -> Iterator[bytes]:
    records, marker, offset_is_stated = station.observations(query.span, query.log)
    wanted = RinexOptions(
        query.rinex_version, *query.span, query.interval_s, marker, offset_is_stated, query.whole_seconds
    )
    try:
        if query.format == "navigation":
            yield navigation_bytes(records(), wanted)
        else:
            yield from observation_blocks(records, wanted, CodePosition())
    except NoEpochsError as error:
        raise NothingToExportError(str(error)) from None


# A station's data as files of an hour or a day, for mirroring, and the names of downloads.

VERSION = 1
MIRRORED = ("raw", "rinex", "navigation", "csv", "excel")
_ENDINGS = {"raw": "raw", "rinex": "rnx", "navigation": "nav", "nmea": "nmea", "alarms": "jsonl"}
_DEVICES = re.compile(r"(?i)con|prn|aux|nul|com\d|lpt\d")  # which no file can be called on Windows


class File(NamedTuple):
    key: int
    label: str
    edition: str
    size: int | None = None
    is_waiting: bool = False


def listing(exports: Exports, query: Query) -> dict[str, Any]:
    """The object of `/api/files`. A key is text, as JavaScript would round it."""
    station = _mirrored_station(exports, query)
    stem = plain_name(station.name)
    folder = f"{stem}/{query.format}{'-reference' * (query.log == 'reference')}{_variant(query)}"
    files = [
        {
            "key": str(file.key),
            "path": f"{folder}/{stem}_{file.label}.{_ending(query)}",
            "edition": file.edition,
            "bytes": file.size,
            "is_waiting": file.is_waiting,
        }
        for file in _files(station, query)
    ]
    return {"version": VERSION, "files": files}


def file_blocks(exports: Exports, query: Query, key: int) -> Iterator[bytes]:
    station = _mirrored_station(exports, query)
    if query.format == "raw":
        return in_blocks(station.raw_part(key, query.log))
    start_ns, end_ns = utc_day(key) if query.format in ("csv", "excel") else (key, key + HOUR)
    return export(exports, query._replace(start_ns=start_ns, end_ns=end_ns))


def download_name(station: str, query: Query) -> str:
    """Such as W01_20250303T0000_20250304T0000.rnx."""
    times = (re.sub("[-:]", "", format_utc(time_ns)[:16]) for time_ns in query.span if time_ns is not None)
    what = [word for word in (query.log, query.format) if word in ("reference", "alarms", "means", "coordinates")]
    what += [plain_name(query.version)] if query.version else []
    name = f"{'_'.join([plain_name(station), *what, *times])}.{_ending(query)}"
    return re.sub("[_-]", "", name) if query.whole_seconds else name  # AUSPOS dislikes those signs


def report_name(source: StatusSource, span: Times) -> str:
    """By the site's clocks, such as North-pit_report_20250303T0600_20250303T1800.html."""
    times = (f"{to_local(time_ns, source.site.zone):%Y%m%dT%H%M}" for time_ns in span)
    return f"{'_'.join([plain_name(source.title.replace(' ', '-')), 'report', *times])}.html"


def plain_name(name: str) -> str:
    """Safe in a header and as a file's name anywhere. One that has to change gains a number that keeps it apart."""
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    plain = re.sub(r"[^A-Za-z0-9_-]+", "-", letters).strip("-")
    if plain == name and not _DEVICES.fullmatch(name):
        return name
    return f"{plain or 'station'}-{zlib.crc32(name.encode()):08x}"


def _mirrored_station(exports: Exports, query: Query) -> StationData:
    if query.version:
        raise UsageError("a version is exported whole, and not mirrored")
    if query.format not in MIRRORED:
        raise UsageError(f"the formats that come as files are {', '.join(MIRRORED)}")
    return checked_station(exports, query)


def _files(station: StationData, query: Query) -> Iterator[File]:
    if query.format == "raw":
        for key, label, size, is_whole in station.raw_parts(query.span, query.log):
            yield File(key, label, str(size), size, not is_whole)
    elif query.format in ("csv", "excel"):
        for start_ns, edition in station.solution_days(query.span):
            yield File(start_ns, format_utc(start_ns)[:10], edition)
    else:
        for start_ns, edition in station.epoch_hours(query.span, query.log):
            yield File(start_ns, "{:04d}-{:02d}-{:02d}T{:02d}".format(*to_calendar(start_ns)), edition)


def _variant(query: Query) -> str:
    """Files that are made in another way go to another folder."""
    usual = Query(query.format)
    words = [
        f"-{query.interval_s:g}s" if query.interval_s else "",
        "-whole-seconds" * query.whole_seconds,
        f"-v{query.rinex_version}" * (query.rinex_version != usual.rinex_version),
        f"-{query.decimal}" * (query.decimal != usual.decimal),
    ]
    return "".join(words)


def _ending(query: Query) -> str:
    return "gsi" if query.layout == "gsi" else _ENDINGS.get(query.format, "csv")
