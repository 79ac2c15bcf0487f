"""`pitwall doctor`: check a box, running or stopped, and say how to mend what is wrong."""

import argparse
import sys
from pathlib import Path

from edge.cli.status import print_lines
from edge.errors import PitwallError, UsageError
from edge.hub.config import is_hub_config
from edge.station.config import load_config
from edge.station.doctor.checks import examine


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="the box's configuration file")
    parser.add_argument(
        "--seconds", type=float, default=35.0, metavar="N", help="how long a stopped box's inputs get (default: 35)"
    )


def run(args: argparse.Namespace) -> None:
    if not 0 < args.seconds <= 600:
        raise UsageError(f"--seconds is {args.seconds:g}, but must be more than 0 and at most 600")
    if is_hub_config(args.config):
        raise UsageError(f"{args.config}: is a hub's, and doctor is for a box; `pitwall status` shows a hub's faults")
    failed = []
    for check, verdict, text, remedy in examine(load_config(args.config), args.seconds):
        print_lines([(check, f"{verdict:<6}{text}"), *([("", f"mend: {remedy}")] if remedy else [])])
        sys.stdout.flush()
        failed += [check] * (verdict == "FAIL")
    if failed:
        raise PitwallError(f"these checks failed: {', '.join(dict.fromkeys(failed))}; mend the first one first")
