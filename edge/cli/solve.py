"""`pitwall solve`: the box's engine, on files."""

import argparse
import logging
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TextIO

from edge.alarm.monitor import Monitor
from edge.alarm.orders import Order
from edge.alarm.rules import Rules
from edge.cli import options
from edge.cli.options import check_distinct, day, output_file, typed_time
from edge.errors import PitwallError, UsageError, name_files
from edge.formats.files.reader import identify
from edge.formats.tables.output import HEADER, format_row
from edge.gnss.coordinates import is_on_earth, vector
from edge.gnss.time import format_utc
from edge.solve.settings import Settings
from edge.state.findings import REFERENCE_CHANGED
from edge.survey.outputs import AlarmsFile, NmeaFile, Output, RunSummary, TrendFile, period
from edge.survey.replay import Replay

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_files(parser, required=True)
    add("--out", required=True, type=Path, metavar="FILE.csv", help="the solutions, a row for each rover epoch")
    add("--alarms-out", type=Path, metavar="FILE", help="each change of an alarm with its evidence, as JSON lines")
    add("--trend-out", type=Path, metavar="FILE.csv", help="means, velocities and the forecast, every five minutes")
    add("--nmea-out", type=Path, metavar="FILE", help="GGA and GST sentences for each epoch")
    add_blasts(parser)
    add_engine_flags(parser)


def run(args: argparse.Namespace) -> None:
    settings, rules = configured(args, args.config)
    monitor, summary = Monitor(settings, rules=rules), RunSummary()
    give_blasts(monitor, args.blast)
    data = [*args.reference, *args.rover, *args.orbits]
    inputs = [*data, *filter(None, (args.config, settings.antennas))]
    wanted = _further_outputs(args)
    with options.read_progress(data, "solving") as advance, ExitStack() as files:

        def create(path: Path) -> TextIO:
            partial = files.enter_context(output_file(path, inputs))
            return files.enter_context(partial.open("w", encoding="utf-8", newline=""))

        replay = Replay(args.reference, args.rover, args.orbits, args.date, advance)
        csv = create(args.out)
        outputs = [kind(create(path)) for path, kind in wanted.items()]
        csv.write(HEADER)
        told: set[str] = set()
        for solution in replay.solutions(monitor):
            if solution.state == "no-reference" and (fault := monitor.reference_fault):
                _tell_once(told, solution.time_ns, f"{fault}. {REFERENCE_CHANGED.remedy}")
            csv.write(format_row(solution))
            alarms = monitor.take_alarms()
            for record in (each for each in alarms if each.evidence.get("kind") == "reference"):
                told.clear()
                log.warning("%s: %s", format_utc(record.time_ns), record.evidence["reason"])
            summary.add(solution, alarms)
            for output in outputs:
                output.add(solution, alarms, monitor)
        if summary.placed is None:
            cause = summary.failure(monitor, replay.reference_start_ns)
            raise PitwallError(f"{name_files(args.rover)} against {name_files(args.reference)}: {cause}")
    for time_ns in sorted(set(args.blast)):
        if format_utc(time_ns) not in summary.blasts:
            span = period(summary.first_ns, summary.last_ns)
            log.warning("--blast %s is not measured: the recording runs %s", format_utc(time_ns), span)
    if summary.states["no-orbits"] > summary.states.total() / 10:
        log.warning("%s", summary.orbit_shortfall(monitor))
    piped = not all(path.is_file() for path in (args.out, *wanted))
    print(summary.text(monitor), file=sys.stderr if piped else sys.stdout)


def _tell_once(told: set[str], time_ns: int, fault: str) -> None:
    """The lengths in a fault's text change from epoch to epoch."""
    if (words := "".join(filter(str.isalpha, fault))) not in told:
        told.add(words)
        log.warning("%s: %s", format_utc(time_ns), fault)


def _further_outputs(args: argparse.Namespace) -> dict[Path, type[Output]]:
    check_distinct(args.out, args.alarms_out, args.trend_out, args.nmea_out)
    kinds: dict[Path, type[Output]] = {args.alarms_out: AlarmsFile, args.trend_out: TrendFile, args.nmea_out: NmeaFile}
    return {path: kind for path, kind in kinds.items() if path}


# The flags that `network`, `rehearse` and `report` share with it.


def add_files(parser: argparse.ArgumentParser, required: bool) -> None:
    for flag, is_required, what in (
        ("--reference", required, "the stable receiver's RINEX or raw logs"),
        ("--rover", required, "the monitored receiver's RINEX or raw logs"),
        ("--orbits", False, "navigation or SP3 files"),
    ):
        parser.add_argument(
            flag, required=is_required, default=[], nargs="+", action="extend", type=Path, metavar="FILE", help=what
        )


def add_blasts(parser: argparse.ArgumentParser) -> None:
    what = "the times of blasts, whose steps are allowed up to blast_allowance_mm"
    parser.add_argument("--blast", default=[], nargs="+", action="extend", type=typed_time, metavar="TIME", help=what)


def give_blasts(monitor: Monitor, times_ns: list[int]) -> None:
    if times_ns and not monitor.rules.blast_allowance_mm:
        log.warning("--blast only measures the steps: to allow them, give --config with [alarm] blast_allowance_mm")
    for time_ns in times_ns:
        monitor.order(Order("blast", 0, "--blast", "given on the command line", since_ns=time_ns))


def add_engine_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--engine", choices=("auto", "td"), help="td is the triple-difference filter alone (default: auto)")
    add_settings(parser)
    add("--config", type=Path, help="take settings and alarm rules from a box's configuration; flags override them")


def add_settings(parser: argparse.ArgumentParser) -> None:
    """The engine's flags that the network takes too."""
    add = parser.add_argument
    add("--process-noise", type=float, metavar="MM", help="the position's random walk in 10 s, on each axis")
    add("--troposphere", choices=("auto", "model", "estimate"), help="estimate allows for a deep pit (default: auto)")
    add("--reference-position", nargs=3, type=float, metavar=("X", "Y", "Z"), help="its marker, in ECEF metres")
    add("--antennas", type=Path, metavar="FILE", help="antenna calibrations, ANTEX or NGS")
    add("--date", type=day, metavar="DAY", help="when a log that does not show its week was recorded")


def configured(args: argparse.Namespace, path: Path | None) -> tuple[Settings, Rules]:
    """The engine's settings and the alarms' rules: those of a box's configuration, if one is given, under the flags."""
    if path is None:
        return with_flags(Settings(), args), Rules()
    from edge.station.config import load_config

    config = load_config(path)
    return with_flags(config.settings, args), config.rules


def with_flags(settings: Settings, args: argparse.Namespace) -> Settings:
    """The settings, with each that a flag gives checked and replaced."""
    if args.process_noise is not None and not 0 <= args.process_noise <= 1000:
        raise UsageError(f"--process-noise {args.process_noise:g} is not allowed: it must be from 0 to 1000 mm")
    position_m = vector(args.reference_position) if args.reference_position else None
    if position_m and not is_on_earth(position_m):
        raise UsageError("--reference-position is not on the Earth's surface: give X, Y and Z in ECEF metres")
    if args.antennas and identify(args.antennas) != "antennas":
        raise UsageError(f"{args.antennas}: --antennas needs an ANTEX or NGS file; are the arguments swapped?")
    return settings._replace(
        engine=args.engine or settings.engine,
        process_noise_mm=settings.process_noise_mm if args.process_noise is None else args.process_noise,
        troposphere=args.troposphere or settings.troposphere,
        reference_position_m=position_m or settings.reference_position_m,
        antennas=args.antennas or settings.antennas,
    )
