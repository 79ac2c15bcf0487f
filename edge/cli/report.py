"""`pitwall report`: one page on a whole site, or on a station's movement and data quality."""

import argparse
import heapq
import logging
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import groupby, repeat
from pathlib import Path

from edge.alarm.monitor import Monitor
from edge.cli import options, recordings
from edge.cli.options import host_time_ns, output_file
from edge.cli.solve import configured
from edge.errors import PitwallError, UsageError
from edge.formats.files.reader import read_records
from edge.gnss.records import Record, Solution, Station
from edge.gnss.time import DAY, SECOND
from edge.hub.archive.database import archive_path
from edge.hub.archive.station import Archive
from edge.hub.config import HubConfig, is_hub_config, load_hub_config
from edge.hub.source import HubExports, station_archive
from edge.link.payloads import Setup
from edge.state.site import PERIODS, Site
from edge.station.config import load_config
from edge.store.database import LAST_KEY, reading
from edge.store.folder import database_path
from edge.survey import figures
from edge.survey.outputs import RunSummary
from edge.survey.replay import Recording, check_observations, peek, read_orbits
from edge.survey.report.data import OWN, ReportData, SolutionSeries
from edge.survey.signal_quality import SignalQuality

_PAGE_ROWS = 20_000  # a running box's write-ahead log grows for as long as one reading lasts
_ENGINE_FLAGS = ("engine", "process_noise", "troposphere", "reference_position", "antennas", "config")

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    recordings.add_arguments(parser, "a box or a hub")
    parser.add_argument("--station", metavar="NAME", help="at a hub: one station, not the site; with files, its name")
    parser.add_argument("--period", choices=PERIODS, help="the last that is over, or the one that holds --from")
    parser.add_argument("--out", required=True, type=Path, metavar="FILE.html", help="the page to write")


def run(args: argparse.Namespace) -> None:
    recordings.check(args)
    if args.out.is_file() and args.out.suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"{args.out}: exists and is not a page, so it is not overwritten; name a FILE.html")
    figures.require_matplotlib()
    from edge.survey.report.page import page

    hub = load_hub_config(args.source) if args.source and is_hub_config(args.source) else None
    if args.source and (given := [name for name in _ENGINE_FLAGS if getattr(args, name) is not None]):
        raise UsageError(f"--{given[0].replace('_', '-')} goes with files: stored solutions are reported as they are")
    box = not hub and (path := args.source or args.config) and load_config(path)
    site = hub.terms if hub else Site(box.zone if box else None)
    if args.period:
        if args.end is not None:
            raise UsageError("--period has its own end; leave out --to")
        last = site.last_period(args.period, host_time_ns())
        args.start, args.end = last if args.start is None else site.period_at(args.period, args.start)
    with output_file(args.out, recordings.input_files(args)) as path:
        if hub and not args.station:
            text = _of_site(hub, args)
        else:
            text = page(gather(args)._replace(zone=site.zone), host_time_ns())
        path.write_text(text, encoding="utf-8", errors="replace")


def _of_site(config: HubConfig, args: argparse.Namespace) -> str:
    """With no end, up to the newest solution; with no start, of a day."""
    from edge.hub.report.page import site_report

    recordings.check_outside([args.out], archive_path(config.data_dir.resolve()))
    exports, now_ns = HubExports(config), host_time_ns()
    spans = [span for name in exports.names() if (span := exports.source.span(name))]
    end_ns = args.end or max((last_ns + SECOND for _, last_ns in spans if last_ns >= (args.start or 0)), default=now_ns)
    start_ns = args.start or max(end_ns - DAY, min((first_ns for first_ns, _ in spans if not args.end), default=0))
    if start_ns >= end_ns:
        raise PitwallError(f"{config.path}: there is nothing to report of the future")
    return site_report(exports, (start_ns, end_ns), now_ns, is_latest=args.end is None).html


def gather(args: argparse.Namespace) -> ReportData:
    """All that the page is made from, out of a box, a hub or files."""
    if args.source:
        data = _from_hub(args) if is_hub_config(args.source) else _from_box(args)
    elif args.rover:
        data = _from_files(args)
    else:
        raise UsageError("give the CONFIG of a box or a hub, or files after --rover and, for movement, --reference")
    asked_ns = _silent_period(args) if data.is_empty else (args.start, args.end)
    return data._replace(asked_ns=asked_ns, is_stored=bool(args.source))


def _silent_period(args: argparse.Namespace) -> tuple[int, int]:
    """A silent station still gets its page, or a daily job would leave the last calm one in place."""
    when = "yet" if args.start is None and args.end is None else "in that time"
    message, now_ns = f"{recordings.describe(args)}: there is no solution or observation {when}", host_time_ns()
    end_ns = args.end or now_ns
    start_ns = args.start or end_ns - DAY
    if not args.source or start_ns >= now_ns:
        raise PitwallError(message)
    log.warning("%s", message)
    return start_ns, end_ns


def _from_files(args: argparse.Namespace) -> ReportData:
    settings, rules = configured(args, args.config)
    solutions, quality, alarms = SolutionSeries(), SignalQuality(settings.elevation_mask_deg), []
    with options.read_progress(recordings.data_files(args), "reading") as advance:
        if args.reference:
            orbits, reference, rover = recordings.from_files(args, advance)
            reference, reference_ns = peek(reference, f"{recordings.describe(args)}: the reference")
            collect_orbits, monitor, summary = (
                quality.look_angles.collect_orbits,
                Monitor(settings, rules=rules),
                RunSummary(),
            )
            for solution in Recording(
                collect_orbits(orbits), collect_orbits(reference), quality.measure(rover)
            ).solutions(monitor):
                solutions.add(solution)
                summary.add(solution, [])
                alarms += [(OWN, record) for record in monitor.take_alarms()]
            if solutions.sampling.count and summary.placed is None:
                log.warning("%s", summary.failure(monitor, reference_ns))
        else:
            check_observations("--rover", args.rover)
            _measure(quality, read_records(args.rover, args.date, advance), args)
    name = args.station or (args.config and load_config(args.config).name) or quality.station.name or args.rover[0].stem
    files = (
        f"{paths[0].name}" + (f" and {len(paths) - 1} more" if paths[1:] else "")
        for paths in (args.rover, args.reference)
        if paths
    )
    return ReportData(name, " against ".join(files), solutions, quality, alarms, rules)


def _from_box(args: argparse.Namespace) -> ReportData:
    if args.station:
        raise UsageError(f"{args.source}: is a box's, and --station is for a hub or files")
    config = recordings.load_box(args.source, [args.out])
    solutions, quality, key = SolutionSeries(), SignalQuality(config.settings.elevation_mask_deg), (args.start or 1) - 1
    while args.end is None or key < args.end:
        with reading(database_path(config.data_dir)) as database:
            rows = database.after("solutions", min(key, LAST_KEY), _PAGE_ROWS)
        for time_ns, solution in rows:
            if args.end is None or time_ns < args.end:
                solutions.add(solution)
        if len(rows) < _PAGE_ROWS:
            break
        key = rows[-1][0]
    with reading(database_path(config.data_dir)) as database:
        alarms = [(OWN, record) for record in database.alarms(None, args.end)]
    _measure(quality, recordings.from_box(config, args).rover, args)
    quality.station = _described(quality.station, config.station_record)
    return ReportData(config.name, f"the {config.role} box's own store", solutions, quality, alarms, config.rules)


def _from_hub(args: argparse.Namespace) -> ReportData:
    config, solutions, late = load_hub_config(args.source), SolutionSeries(), 0
    recordings.check_outside([args.out], archive_path(config.data_dir.resolve()))
    with station_archive(config, args.station) as archive:
        setup = archive.setup(args.end) or Setup(Station())
        for solution, is_late in _best_solutions(archive, args):
            solutions.add(solution)
            late += is_late
        quality, alarms = SignalQuality(setup.settings.elevation_mask_deg), archive.alarms(None, args.end)
        _measure(quality, archive.records(args.start, args.end), args)
    quality.station = _described(quality.station, setup.station)
    data = ReportData(args.station, "the hub's archive", solutions, quality, list(alarms), setup.rules)
    return data._replace(late=late)


def _best_solutions(archive: Archive, args: argparse.Namespace) -> Iterator[tuple[Solution, bool]]:
    """One for each time, and whether it is a late one: that stands in only where the box's own is not `ok`."""
    own, late = (zip(archive.solutions(args.start, args.end, is_late), repeat(is_late)) for is_late in (False, True))
    for _, same in groupby(heapq.merge(own, late, key=lambda row: row[0].time_ns), lambda row: row[0].time_ns):
        yield min(same, key=lambda row: row[0].state != "ok")


def _measure(quality: SignalQuality, records: Iterable[Record], args: argparse.Namespace) -> None:
    for record in read_orbits(args.orbits, args.start or args.date):
        quality.look_angles.add_orbit(record)
    deque(quality.measure(recordings.within(records, args)), maxlen=0)


def _described(streamed: Station, configured: Station) -> Station:
    return streamed._replace(
        receiver=configured.receiver or streamed.receiver, antenna=configured.antenna or streamed.antenna
    )
