"""`pitwall convert`: raw logs, or RINEX of any kind, to one RINEX file."""

import argparse
from pathlib import Path

from edge.cli import rinex_options
from edge.cli.options import add_span, check_span, day
from edge.errors import UsageError
from edge.formats.files.reader import identify, read_records

_NOT_CONVERTED = {"sp3": "precise orbits", "clock": "precise clocks", "antennas": "antenna calibrations"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="raw logs or RINEX of one receiver")
    parser.add_argument("--out", required=True, type=Path, metavar="FILE.rnx", help="the observation file to write")
    parser.add_argument("--date", type=day, metavar="DAY", help="when a log that does not show its week was recorded")
    add_span(parser)
    parser.add_argument("--config", type=Path, help="take the marker, antenna and height from this configuration")
    rinex_options.add_arguments(parser)


def run(args: argparse.Namespace) -> None:
    check_span(args)
    station, has_height, inputs = None, False, list(args.files)
    if args.config:
        from edge.station.config import load_config

        config = load_config(args.config)
        station, has_height = config.station_record, config.settings.rover_offset_m is not None
        inputs.append(args.config)
    for path in args.files:
        if content := _NOT_CONVERTED.get(identify(path)):
            raise UsageError(f"{path}: holds {content}; convert takes raw logs and RINEX observations or navigation")
    records = read_records(args.files, args.date)
    rinex_options.write(records, args, args.start, args.end, station, inputs, has_height)
