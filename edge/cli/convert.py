"""`pitwall convert`: raw logs, or RINEX of any kind, to one RINEX file."""

import argparse
import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

from edge.cli.options import add_span, check_span, day, output_file
from edge.errors import PitwallError, UsageError
from edge.formats.files.reader import identify, read_records
from edge.formats.rinex.export import VERSIONS, NoEpochsError, RinexSummary, write_rinex
from edge.gnss import time
from edge.gnss.records import Record, Station
from edge.gnss.signals import system_of
from edge.solve.reference import CodePosition

log = logging.getLogger(__name__)


_NOT_CONVERTED = {"sp3": "precise orbits", "clock": "precise clocks", "antennas": "antenna calibrations"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE", help="raw logs or RINEX of one receiver")
    parser.add_argument("--out", required=True, type=Path, metavar="FILE.rnx", help="the observation file to write")
    parser.add_argument("--date", type=day, metavar="DAY", help="when a log that does not show its week was recorded")
    add_span(parser)
    parser.add_argument("--config", type=Path, help="take the marker, antenna and height from this configuration")
    parser.add_argument("--nav-out", type=Path, metavar="FILE", help="also write the broadcast orbits, as RINEX")
    parser.add_argument("--interval", type=_interval, metavar="SECONDS", help="thin the RINEX to this spacing")
    parser.add_argument("--whole-seconds", action="store_true", help="move epochs on to the second, for PPP services")
    parser.add_argument("--rinex-version", choices=VERSIONS, help=f"the default is {VERSIONS[0]}")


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
    write_files(records, args, args.start, args.end, station, inputs, has_height)


def write_files(
    records: Iterable[Record],
    args: argparse.Namespace,
    start_ns: int | None,
    end_ns: int | None,
    station: Station | None,
    inputs: Sequence[Path] = (),
    offset_is_stated: bool = False,
) -> None:
    """Write `args.out` and the navigation files, none of them in part, and report what they hold. For `export` too."""
    navigation_paths: list[Path] = []
    with output_file(args.out, inputs) as observations, ExitStack() as navigation_files:

        def begin(path: Path) -> Path:
            if path.resolve() == args.out.resolve():
                raise UsageError(f"{path}: would hold both observations and orbits; give --nav-out another name")
            navigation_paths.append(path)
            return navigation_files.enter_context(output_file(path, inputs))

        navigation = begin(args.nav_out) if args.nav_out else None
        is_plain_file = navigation != args.nav_out  # a pipe or a device can have no GLONASS file beside it
        try:
            summary = write_rinex(
                records,
                observations,
                navigation,
                version=args.rinex_version or VERSIONS[0],
                start_ns=start_ns,
                end_ns=end_ns,
                interval_s=args.interval,
                whole_seconds=args.whole_seconds,
                station=station,
                offset_is_stated=offset_is_stated,
                locator=CodePosition(),
                glonass_navigation=(lambda: begin(_glonass_path(args.nav_out))) if is_plain_file else None,
            )
        except NoEpochsError as error:
            if not error.ephemerides:
                raise
            navigation_files.close()  # the orbits are worth keeping
            raise PitwallError(f"{error}; {_orbits(error.ephemerides, navigation_paths)}") from None
    log.info("%s: %s", args.out, _describe(summary))
    if summary.ephemerides:
        log.info("%s", _orbits(summary.ephemerides, navigation_paths))
    elif args.nav_out:
        log.warning("%s: holds only a header, as there are no broadcast orbits to put in it", args.nav_out)


def _interval(text: str) -> float:
    try:
        if 0.001 <= float(text) <= 86_400:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a number of seconds from 0.001 to 86400")


def _glonass_path(navigation: Path) -> Path:
    """site0010.25n gives site0010.25g, by RINEX 2's rule; site.nav gives site.gnav."""
    suffix = navigation.suffix[1:]
    if suffix[:2].isdigit() and suffix[2:] in ("n", "N"):
        return navigation.with_suffix(f".{suffix[:2]}{'g' if suffix[2] == 'n' else 'G'}")
    return navigation.with_suffix(f".g{suffix or 'nav'}")


def _describe(summary: RinexSummary) -> str:
    spacing = f" every {summary.interval_s:g} s" if summary.interval_s else ""
    span = f"from {time.format_utc(summary.first_ns)} to {time.format_utc(summary.last_ns)}"
    systems = Counter(system_of(satellite).label for satellite in summary.satellites)
    tracked = ", ".join(f"{count} {label}" for label, count in systems.items())
    return f"{summary.epochs} epoch{'s' * (summary.epochs != 1)}{spacing} {span}; satellites: {tracked}"


def _orbits(count: int, paths: Sequence[Path]) -> str:
    return f"{count} {'ephemeris' if count == 1 else 'ephemerides'} went to {' and '.join(map(str, paths))}"
