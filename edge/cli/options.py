"""Arguments that several commands share, and their progress line."""

import argparse
import os
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from time import time_ns

from edge.alarm.rules import Rules
from edge.errors import PitwallError, UsageError
from edge.formats.files.reader import identify
from edge.gnss import time
from edge.gnss.coordinates import is_on_earth, vector
from edge.solve.settings import Settings

# Arguments that several commands share.


def utc_time(text: str) -> int:
    try:
        return time.parse_utc(text)
    except (ValueError, OverflowError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a time such as 2025-01-31T14:30:00Z") from None


def day(text: str) -> int:
    """Noon of that day, which dates a stream that does not show its week."""
    try:
        return time.parse_utc(text) // time.DAY * time.DAY + 12 * time.HOUR
    except (ValueError, OverflowError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a day such as 2025-01-31") from None


def add_span(parser: argparse.ArgumentParser) -> None:
    for flag, name, what in (("--from", "start", "start at"), ("--to", "end", "stop just before")):
        parser.add_argument(flag, dest=name, type=utc_time, metavar="TIME", help=f"{what} this time (UTC)")


def check_span(args: argparse.Namespace) -> None:
    if args.start is not None and args.end is not None and args.start >= args.end:
        raise UsageError("--from must be earlier than --to")


def host_time_ns() -> int:
    """Now, by this computer's clock. It may date a page or a plan, never data."""
    return time.from_utc(time.from_calendar(1970, 1, 1) + time_ns())


def number(least: float, most: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            if least <= (value := float(text)) <= most:
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not a number from {least:g} to {most:g}")

    return parse


def check_distinct(*outputs: Path | None) -> None:
    paths = [path for path in outputs if path]
    for path in paths:
        if [other.resolve() for other in paths].count(path.resolve()) > 1 and str(path) != os.devnull:
            raise UsageError(f"{path}: is named for two outputs")


@contextmanager
def output_file(path: Path, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """A place to write that becomes `path` only on success, so a failure never spoils an earlier result."""
    if path.is_dir():
        raise UsageError(f"{path}: is a folder; name the file to write")
    if path == Path("/dev/stdout") or (path.exists() and not path.is_file()):  # a device or a pipe
        yield path
        return
    if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
        raise UsageError(f"{path}: is also an input, and would be overwritten")
    target = path.resolve()
    partial = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        partial.touch()
    except OSError as error:
        raise PitwallError(f"{path}: cannot be written: {error.strerror}") from None
    try:
        yield partial
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


# The arguments of the commands that run the engine on a baseline's files.


def add_files(parser: argparse.ArgumentParser, required: bool) -> None:
    for flag, is_required, what in (
        ("--reference", required, "the stable receiver's RINEX or raw logs"),
        ("--rover", required, "the monitored receiver's RINEX or raw logs"),
        ("--orbits", False, "navigation or SP3 files"),
    ):
        parser.add_argument(
            flag, required=is_required, default=[], nargs="+", action="extend", type=Path, metavar="FILE", help=what
        )


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--engine", choices=("auto", "td"), help="td is the triple-difference filter alone (default: auto)")
    add_settings(parser)
    add("--config", type=Path, help="take settings and alarm rules from a box's configuration; flags override them")


def add_settings(parser: argparse.ArgumentParser) -> None:
    """Those that the network takes too."""
    add = parser.add_argument
    add("--process-noise", type=float, metavar="MM", help="the position's random walk in 10 s, on each axis")
    add("--troposphere", choices=("auto", "model", "estimate"), help="estimate allows for a deep pit (default: auto)")
    add("--reference-position", nargs=3, type=float, metavar=("X", "Y", "Z"), help="its marker, in ECEF metres")
    add("--antennas", type=Path, metavar="FILE", help="antenna calibrations, ANTEX or NGS")
    add("--date", type=day, metavar="DAY", help="when a log that does not show its week was recorded")


def configured(args: argparse.Namespace, path: Path | None) -> tuple[Settings, Rules]:
    """Those of a box's configuration, if one is given, under the flags."""
    if path is None:
        return with_flags(Settings(), args), Rules()
    from edge.station.config import load_config

    config = load_config(path)
    return with_flags(config.settings, args), config.rules


def with_flags(settings: Settings, args: argparse.Namespace) -> Settings:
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


# A progress line, on a terminal only.


@contextmanager
def reading(paths: Iterable[Path], verb: str) -> Iterator[Callable[[int], None] | None]:
    """Gives a function to call with each count of bytes read from `paths`."""
    if not sys.stderr.isatty():
        yield None
        return
    total = max(1, sum(path.stat().st_size for path in paths if path.is_file()))
    done, shown = 0, -1

    def advance(count: int) -> None:
        nonlocal done, shown
        done += count
        if (percent := min(100, 100 * done // total)) != shown:
            shown = percent
            # The cursor goes back to the margin, so a warning overwrites the line.
            print(f"{verb} {percent:3d}%", end="\r", file=sys.stderr, flush=True)

    try:
        yield advance
    finally:
        print("\x1b[K", end="", file=sys.stderr, flush=True)


@contextmanager
def line() -> Iterator[Callable[[str], None]]:
    """Gives a function that replaces the line's text. It uses no escape codes, which older Windows consoles print."""
    shown = ""

    def show(text: str) -> None:
        nonlocal shown
        if sys.stderr.isatty() and (text := text[: shutil.get_terminal_size().columns - 1]) != shown:
            print(text.ljust(len(shown)), end="\r", file=sys.stderr, flush=True)
            shown = text

    try:
        yield show
    finally:
        show("")
