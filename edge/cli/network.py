"""`pitwall network`: several references and monitors at once, on files; or the rows of a hub's solution."""

import argparse
import logging
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TextIO

from edge.cli import options
from edge.cli.options import add_span, check_distinct, check_span, output_file
from edge.cli.solve import add_settings, with_flags
from edge.configuration import Document
from edge.errors import PitwallError, UsageError
from edge.formats.tables.output import format_alarm
from edge.hub.archive.database import archive_path, snapshot
from edge.hub.config import is_hub_config, load_hub_config
from edge.hub.network.records import stored_rows
from edge.network.files import HEADER, NetworkSummary, by_station, file_ticks, format_row
from edge.network.plan import SECTIONS, NamedBaseline, NetworkPlan, check_plan, read_plan
from edge.network.solver import Network

log = logging.getLogger(__name__)

_ENGINE_FLAGS = ("process_noise", "troposphere", "reference_position", "antennas", "date")

Files = dict[str, list[Path]]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    named = "RINEX files, each of the station that its header names; or a NAME and then one station's files or raw logs"
    for flag, what in (("--reference", f"{named}. The first is the origin"), ("--monitor", "the same, for monitors")):
        add(flag, default=[], nargs="+", action="append", metavar="FILE", help=what)
    add("--orbits", default=[], nargs="+", action="extend", type=Path, metavar="FILE", help="navigation or SP3 files")
    add("--baseline", default=[], nargs=2, action="append", metavar=("FROM", "TO"), help="watch it too, as FROM-TO")
    add("--out", required=True, type=Path, metavar="FILE.csv", help="a row for each station and epoch")
    add("--alarms-out", type=Path, metavar="FILE", help="each change of an alarm with its evidence, as JSON lines")
    add_settings(parser)
    add("--config", type=Path, help="take levels and baselines from a hub's configuration, or a file of those sections")
    add_span(parser)
    parser.set_defaults(engine=None)


def run(args: argparse.Namespace) -> None:
    check_distinct(args.out, args.alarms_out)
    if args.reference or args.monitor:
        _solve(args)
    else:
        _export(args)


def _export(args: argparse.Namespace) -> None:
    if not (args.config and is_hub_config(args.config)):
        raise UsageError("give files after --reference, or a hub's --config to write out that hub's network solution")
    for flag in ("orbits", "baseline", "alarms_out", *_ENGINE_FLAGS):
        if getattr(args, flag) not in (None, []):
            raise UsageError(f"--{flag.replace('_', '-')} is for files, and needs --reference")
    check_span(args)
    config = load_hub_config(args.config)
    inputs = config.path, archive_path(config.data_dir)
    with snapshot(config.data_dir) as connection, output_file(args.out, inputs) as partial:
        rows = stored_rows(connection, args.start, args.end)
        if not (first := next(rows, None)):
            raise PitwallError(f"{config.path}: the hub's network solution has no row in that time")
        with partial.open("w", encoding="utf-8", newline="") as csv:
            csv.write(HEADER + format_row(first))
            csv.writelines(map(format_row, rows))


def _solve(args: argparse.Namespace) -> None:
    if not args.reference:
        raise UsageError("give the references' files after --reference")
    if args.start or args.end:
        raise UsageError("--from and --to are for a hub's solution; files are solved whole")
    references, monitors = _stations(args.reference, args.date), _stations(args.monitor, args.date)
    network = Network(_plan(args, references, monitors))
    summary = NetworkSummary(network)
    data = [*(path for paths in (*references.values(), *monitors.values()) for path in paths), *args.orbits]
    inputs = [*data, *filter(None, (args.config, network.plan.settings.antennas))]
    with options.read_progress(data, "solving") as advance, ExitStack() as files:

        def create(path: Path) -> TextIO:
            partial = files.enter_context(output_file(path, inputs))
            return files.enter_context(partial.open("w", encoding="utf-8", newline=""))

        ticks = file_ticks(network, references | monitors, args.orbits, args.date, advance)
        csv, alarms = create(args.out), args.alarms_out and create(args.alarms_out)
        csv.write(HEADER)
        for tick in ticks:
            rows, events = network.step(tick), network.changes.take()
            csv.writelines(map(format_row, rows))
            if alarms:
                alarms.writelines(format_alarm(record, station=subject) for subject, record in events)
            summary.add(rows, events)
        if cause := summary.shortfall():
            raise PitwallError(cause)
    for name in (name for name in network.plan.stations if not summary.states[name]["ok"]):
        log.warning("%s: has no `ok` solution; check its times, and try it with `pitwall solve`", name)
    piped = not all(path.is_file() for path in filter(None, (args.out, args.alarms_out)))
    print(summary.text(), file=sys.stderr if piped else sys.stdout)


def _stations(groups: Sequence[Sequence[str]], near_ns: int | None) -> Files:
    stations: Files = {}
    for first, *rest in groups:
        is_named = rest and first.strip() and not ({".", "/", "\\"} & set(first) or Path(first).is_file())
        found = {first: [*map(Path, rest)]} if is_named else by_station([*map(Path, (first, *rest))], near_ns)
        for name, paths in found.items():
            stations.setdefault(name, []).extend(paths)
    return stations


def _plan(args: argparse.Namespace, references: Files, monitors: Files) -> NetworkPlan:
    plan = _configured(args.config) if args.config else NetworkPlan()
    plan = plan._replace(
        references=tuple(references),
        monitors=tuple(monitors),
        spans=(*plan.spans, *(NamedBaseline(f"{start}-{end}", start, end) for start, end in args.baseline)),
        settings=with_flags(plan.settings, args),
    )
    check_plan(plan)
    if len(plan.stations) < 2:
        raise UsageError(
            f"all the files are of {plan.references[0]}: a network needs a --monitor or a second reference"
        )
    return plan


def _configured(path: Path) -> NetworkPlan:
    if is_hub_config(path):
        config = load_hub_config(path)
        plan = config.network.plan if config.network else NetworkPlan()
        return plan._replace(settings=plan.settings._replace(antennas=config.antennas))
    try:
        return read_plan(Document(path, SECTIONS))
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None
