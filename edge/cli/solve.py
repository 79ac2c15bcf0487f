"""`pitwall solve`: the box's engine, on files."""

import argparse
import logging
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TextIO

from edge.alarm.monitor import Monitor
from edge.cli import options
from edge.cli.options import check_distinct, output_file
from edge.errors import PitwallError
from edge.formats.tables.output import HEADER, format_row
from edge.survey.outputs import AlarmsFile, NmeaFile, Output, Summary, TrendFile
from edge.survey.replay import Replay, names

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    options.add_files(parser, required=True)
    add("--out", required=True, type=Path, metavar="FILE.csv", help="the solutions, a row for each rover epoch")
    add("--alarms-out", type=Path, metavar="FILE", help="each change of an alarm with its evidence, as JSON lines")
    add("--trend-out", type=Path, metavar="FILE.csv", help="means, velocities and the forecast, every five minutes")
    add("--nmea-out", type=Path, metavar="FILE", help="GGA and GST sentences for each epoch")
    options.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    settings, rules = options.configured(args, args.config)
    monitor, summary = Monitor(settings, rules=rules), Summary()
    data = [*args.reference, *args.rover, *args.orbits]
    inputs = [*data, *filter(None, (args.config, settings.antennas))]
    wanted = _further_outputs(args)
    with options.reading(data, "solving") as advance, ExitStack() as files:

        def create(path: Path) -> TextIO:
            partial = files.enter_context(output_file(path, inputs))
            return files.enter_context(partial.open("w", encoding="utf-8", newline=""))

        replay = Replay(args.reference, args.rover, args.orbits, args.date, advance)
        csv = create(args.out)
        outputs = [kind(create(path)) for path, kind in wanted.items()]
        csv.write(HEADER)
        for solution in replay.solutions(monitor):
            csv.write(format_row(solution))
            alarms = monitor.take_alarms()
            summary.add(solution, alarms)
            for output in outputs:
                output.add(solution, alarms, monitor)
        if summary.placed is None:
            cause = summary.failure(monitor, replay.reference_start_ns)
            raise PitwallError(f"{names(args.rover)} against {names(args.reference)}: {cause}")
    if summary.states["no-orbits"] > summary.states.total() / 10:
        log.warning("%s", summary.orbit_shortfall(monitor))
    piped = not all(path.is_file() for path in (args.out, *wanted))
    print(summary.text(monitor), file=sys.stderr if piped else sys.stdout)


def _further_outputs(args: argparse.Namespace) -> dict[Path, type[Output]]:
    check_distinct(args.out, args.alarms_out, args.trend_out, args.nmea_out)
    kinds: dict[Path, type[Output]] = {args.alarms_out: AlarmsFile, args.trend_out: TrendFile, args.nmea_out: NmeaFile}
    return {path: kind for path, kind in kinds.items() if path}
