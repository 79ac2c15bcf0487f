"""`pitwall import` and `pitwall reprocess`: adding to a site's history at its hub."""

import argparse
import re
from pathlib import Path
from typing import get_args

from edge.alarm.orders import Order, check_order
from edge.cli.options import add_span, check_span, host_time_ns, number, progress_line, time_zone
from edge.cli.status import print_table
from edge.errors import UsageError
from edge.gnss.time import format_local
from edge.hub.config import HubConfig, is_hub_config, load_hub_config
from edge.hub.imports import Axes, import_displacements, import_rainfall
from edge.hub.reprocess import reprocess
from edge.hub.source import HubSource
from edge.state.source import Version

_CORRECTIONS = {  # flags, and the engine's settings that they take the place of
    "antenna_height": "rover_offset_m",
    "antenna": "rover_antenna",
    "reference_antenna": "reference_antenna",
    "antennas": "antennas",
    "elevation_mask": "elevation_mask_deg",
    "troposphere": "troposphere",
}


def add_import_arguments(parser: argparse.ArgumentParser) -> None:
    add, either = parser.add_argument, parser.add_mutually_exclusive_group(required=True)
    add("config", type=Path, metavar="CONFIG", help="the hub's configuration")
    add("file", type=Path, metavar="FILE", help="a table, saved as CSV")
    either.add_argument("--station", metavar="NAME", help="whose displacements the table has")
    either.add_argument("--rainfall", action="store_true", help="the table has the site's rainfall")
    add("--time-zone", type=time_zone, metavar="ZONE", help="of times that state none, if it is not the site's")
    add("--unit", choices=("mm", "cm", "m", "in", "ft"), help="of lengths that state none")
    add("--point", metavar="NAME", help="in a table of several points: the station's old name")
    add("--axes", choices=get_args(Axes), help="whether east and north are true, or those of the site's grid")
    add("--replace", action="store_true", help="first remove all that was imported before, as after a mistake")


def run_import(args: argparse.Namespace) -> None:
    config = _hub(args.config)
    zone = args.time_zone or config.time_zone
    if args.rainfall:
        said = import_rainfall(config, args.file, zone, args.unit, args.replace)
    else:
        said = import_displacements(
            config, args.station, args.file, zone, args.unit, args.point, args.axes, args.replace
        )
    print(*said, sep="\n")


def add_reprocess_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("config", type=Path, metavar="CONFIG", help="the hub's configuration")
    add("--station", required=True, metavar="NAME", help="the monitor")
    add("--name", metavar="VERSION", help="of the new version; without it, the versions are listed")
    add_span(parser)
    add("--who", default="", metavar="NAME", help="your name, for the record")
    add("--why", default="", metavar="TEXT", help="the reason, for the record")
    add("--antenna-height", type=number(-100, 100), metavar="METRES", help="the true height over the marker")
    add("--antenna", metavar="NAME", help="the monitor's true antenna, by its IGS name")
    add("--reference-antenna", metavar="NAME", help="likewise the reference's")
    add("--antennas", type=Path, metavar="FILE", help="an ANTEX or NGS file, in place of the hub's")
    add("--elevation-mask", type=number(0, 60), metavar="DEGREES", help="in place of the box's")
    add("--troposphere", choices=("auto", "model", "estimate"), help="in place of the box's")
    add(
        "--changed", action="store_true", help="the antenna was changed as the range began, so correct displacement too"
    )


def run_reprocess(args: argparse.Namespace) -> None:
    config = _hub(args.config)
    given = {flag: value for flag in _CORRECTIONS if (value := getattr(args, flag)) is not None}
    if args.name is None and not given and args.start is None and args.end is None:
        _list_versions(config, args.station)
        return
    if not re.fullmatch(r"(?a)\w[\w.-]{0,39}", args.name or "") or args.start is None or args.end is None:
        raise UsageError("give --from, --to, and a --name of up to 40 letters, digits, points, - and _")
    check_span(args)
    try:
        check_order(signed := Order("reset", 0, args.who.strip(), args.why.strip()))
    except UsageError as error:
        raise UsageError(f"--{error}") from None
    changes = [f"{flag.replace('_', ' ')} {getattr(value, 'name', value)}" for flag, value in given.items()]
    words = ", ".join(changes) + " from the start of the range" * args.changed if changes else "nothing changed"
    version = Version(args.name, args.start, args.end, host_time_ns(), signed.who, signed.why, words)
    settings = {_CORRECTIONS[flag]: (0.0, 0.0, value) if "height" in flag else value for flag, value in given.items()}
    with progress_line() as show:
        outcome = reprocess(config, args.station, version, settings, args.changed, lambda done: show(f"{done:.0%}"))
    print(f"The version {args.name} has {outcome.solutions} solutions, of which {outcome.ok} are good.")
    print("Its positions differ by east {:+.1f}, north {:+.1f} and up {:+.1f} mm.".format(*outcome.shift_mm or ()))
    print(f"The original is unchanged. `pitwall export --format csv --version {args.name}` writes the new one.")


def _list_versions(config: HubConfig, station: str) -> None:
    rows = [
        (name, *(format_local(each, config.terms.zone) for each in (start_ns, end_ns)), changes, f"{who}: {why}")
        for name, start_ns, end_ns, _, who, why, changes in HubSource(config).versions(station)
    ]
    if rows:
        print_table([("version", "from", "to", "with", "by"), *rows])
    else:
        print("The station has only its original solutions.")


def _hub(path: Path) -> HubConfig:
    if path.exists() and not is_hub_config(path):
        raise UsageError(f"{path}: is a box's, and a site's history is kept at its hub")
    return load_hub_config(path)
