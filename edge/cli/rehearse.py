"""`pitwall rehearse`: put a movement into a site's own recording, and say when the alarms would have come."""

import argparse
import json
import logging
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from edge.alarm.monitor import Monitor
from edge.cli import options, recordings
from edge.cli.options import check_distinct, number, output_file, typed_time
from edge.cli.solve import add_blasts, configured, give_blasts
from edge.errors import UsageError
from edge.formats.tables.horizon import read_horizon
from edge.gnss.coordinates import vector
from edge.gnss.time import HOUR
from edge.hub.config import is_hub_config
from edge.simulate import motion
from edge.simulate.motion import MOST_MM, Movement
from edge.survey import figures
from edge.survey.rehearse import Rehearsal, Run, Stage, as_json, as_text, assess, draw, run_through
from edge.survey.replay import Recording

_MOST_HOURS = 24 * 366
_size_mm = number(-MOST_MM, MOST_MM)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    recordings.add_arguments(parser, "a monitor box")
    add_blasts(parser)
    group = parser.add_argument_group("what is staged")
    one = group.add_mutually_exclusive_group().add_argument
    one("--step", type=_size_mm, metavar="MM", help="a sudden step")
    one("--creep", type=_size_mm, metavar="MM_PER_DAY", help="a steady speed")
    one("--stage-test", action="store_true", help="25 mm in eight steps over four hours")
    one("--failure", type=number(0.01, _MOST_HOURS), metavar="HOURS", help="acceleration to a collapse so much later")
    one("--movement", type=Path, metavar="FILE", help="a table of time and displacement")
    add = group.add_argument
    add("--half-way", type=number(0.1, MOST_MM / 10), metavar="MM", help="of a --failure by then (default: 21)")
    add("--direction", nargs=3, type=number(-1e6, 1e6), metavar=("E", "N", "U"), help="default: 1 1 0")
    add("--start", dest="onset", type=_onset, metavar="WHEN", help="hours into the recording, or a time (default: mid)")
    add("--horizon", type=Path, metavar="FILE", help="hide the sky below this table of azimuth and elevation")
    add("--zenith-cycle", type=number(-500, 500), default=0, metavar="MM", help="a daily cycle in the zenith delay")
    add = parser.add_argument_group("results").add_argument
    add("--settle", type=number(0, _MOST_HOURS), metavar="HOURS", help="not scored (default: up to 2)")
    add("--staged-only", action="store_true", help="leave out the run without the movement; needs --start")
    add("--json", action="store_true", help="print JSON in place of text")
    add("--out", type=Path, metavar="FILE.csv", help="the solutions, as from `solve`")
    add("--plot", type=Path, metavar="FILE", help="the estimate beside the truth, as PNG, SVG or PDF")


def run(args: argparse.Namespace) -> None:
    _check(args)
    with ExitStack() as files:
        inputs = [*recordings.input_files(args), *filter(None, (args.movement, args.horizon))]
        csv, plot = (path and files.enter_context(output_file(path, inputs)) for path in (args.out, args.plot))
        rehearsal = rehearse(args, csv)
        if plot:
            figures.save(draw(rehearsal), plot, figures.format_of(args.plot))
    result = json.dumps(as_json(rehearsal), indent=2) if args.json else as_text(rehearsal)
    print(result, file=sys.stderr if args.out and not args.out.is_file() else sys.stdout)


def rehearse(args: argparse.Namespace, csv: Path | None = None) -> Rehearsal:
    """Solve the recording with the movement and without it, and score the result."""
    settings, rules = configured(args, args.config or args.source)
    movement, open_recording = _movement(args), _opener(args)
    scene = Stage(motion.still(), 0, args.horizon and read_horizon(args.horizon), args.zenith_cycle)

    def play(verb: str, stage_from: Callable[[int], Stage], out: Path | None) -> Run:
        with options.read_progress(recordings.data_files(args), verb) as advance:
            monitor = Monitor(settings, rules=rules)
            give_blasts(monitor, args.blast)
            return run_through(open_recording(advance), monitor, stage_from, out, recordings.describe(args))

    if movement is None:
        return assess(play("solving", lambda _: scene, csv), None, rules, args.settle)
    with _without_warnings():  # the staged run gives them all again
        unmoved = None if args.staged_only else play("solving as it is", lambda _: scene, None)

    def stage_from(first_ns: int) -> Stage:
        if args.onset is None and unmoved:
            return scene._replace(movement=movement, start_ns=unmoved.middle_ns)
        start_ns = args.onset if isinstance(args.onset, int) else first_ns + round(args.onset * HOUR)
        return scene._replace(movement=movement, start_ns=start_ns)

    return assess(play("solving with the movement", stage_from, csv), unmoved, rules, args.settle)


def _onset(text: str) -> float | int:
    """Hours as a float, or a moment as an int."""
    try:
        hours = float(text)
    except ValueError:
        return typed_time(text)
    if not 0 < hours <= _MOST_HOURS:
        raise argparse.ArgumentTypeError(f"{text!r} is not from 0 to {_MOST_HOURS} hours")
    return hours


def _check(args: argparse.Namespace) -> None:
    recordings.check(args)
    if not args.source and not (args.reference and args.rover):
        raise UsageError("give a box's CONFIG, or files after both --reference and --rover")
    if args.half_way and not args.failure:
        raise UsageError("--half-way goes with --failure")
    if args.staged_only and args.onset is None:
        raise UsageError("--staged-only needs --start, as the length of the recording is not yet known")
    if args.direction and not math.hypot(*args.direction):
        raise UsageError("--direction 0 0 0 is no direction; straight down is 0 0 -1")
    check_distinct(args.out, args.plot)
    if args.plot:
        figures.format_of(args.plot)


def _movement(args: argparse.Namespace) -> Movement | None:
    direction = vector(args.direction or (1, 1, 0))
    if args.step is not None:
        return motion.step(args.step, direction)
    if args.creep is not None:
        return motion.creep(args.creep, direction)
    if args.stage_test:
        return motion.stage_test(direction)
    if args.failure:
        return motion.failure(args.failure, direction, args.half_way or motion.FAILURE_MM)
    if args.movement:
        return motion.read_movement(args.movement, direction)
    if args.direction or args.onset is not None:
        raise UsageError("--start and --direction need --step, --creep, --stage-test, --failure or --movement")
    return None


def _opener(args: argparse.Namespace) -> Callable[[Callable[[int], None] | None], Recording]:
    if not args.source:
        return lambda advance: recordings.from_files(args, advance)
    if is_hub_config(args.source):
        raise UsageError(f"{args.source}: is a hub's; export RINEX of the station and its reference, and give those")
    config = recordings.load_box(args.source, (args.out, args.plot))
    if not config.reference:
        raise UsageError(f"{args.source}: is a reference box's, which has no baseline; give a monitor's")
    return lambda _: recordings.from_box(config, args)


@contextmanager
def _without_warnings() -> Iterator[None]:
    logging.disable(logging.WARNING)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)
