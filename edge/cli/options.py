"""What several commands share: arguments, output files and a progress line.

It needs the standard library alone, as `pitwall pull` does.
"""

import argparse
import logging
import os
import re
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta, timezone, tzinfo
from pathlib import Path
from time import time_ns

from edge.errors import PitwallError, UsageError
from edge.gnss import time

log = logging.getLogger(__name__)


class TypedTime(int):
    """A time from the command line, read as UTC until `place_times` has found the site's zone."""

    text: str


def typed_time(text: str) -> int:
    try:
        time_ns = TypedTime(time.parse_utc(text))
        time_ns.text = text
        return time_ns
    except (ValueError, OverflowError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a time such as 2025-01-31T14:30:00Z") from None


def place_times(args: argparse.Namespace) -> None:
    """Read each typed time in the zone of the configuration or the site that the command names."""
    path = next(
        (path for name in ("config", "source", "folder") if isinstance(path := getattr(args, name, 0), Path)), None
    )

    def placed(value: object) -> object:
        if isinstance(value, TypedTime):
            return time.parse_utc(in_utc(value.text, path))
        return list(map(placed, value)) if isinstance(value, list) else value

    vars(args).update({name: placed(value) for name, value in vars(args).items()})


def in_utc(text: str, config: Path | None) -> str:
    """A time with no offset is by `[site] time_zone`, if that is given. Faults of either are left to their readers."""
    try:
        if (reading := time.parse_iso(text)).tzinfo or not config:
            return text
        from edge.configuration import parse, read_zone

        zone = read_zone(
            parse(config / "hub.toml" if config.is_dir() else config, {}, False)["site"]["time_zone"].strip()
        )
    except (ValueError, LookupError, TypeError, AttributeError, UsageError):
        return text
    try:
        utc = time.format_utc(time.from_local(reading, zone))
    except (ValueError, OverflowError) as error:
        raise UsageError(f"the time {text!r} {error}") from None
    log.info("%s is read as %s time, which is %s", text, zone, f"{utc[:19]}Z")
    return utc


def time_zone(name: str) -> tzinfo:
    """A zone's name, or a fixed offset such as UTC+10, for a logger that keeps no summer time."""
    from edge.configuration import read_zone

    if offset := re.fullmatch(r"(?i)(?:utc|gmt)([+-])(0?\d|1[0-4])(?::([0-5]\d))?", name):
        ahead = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(-ahead if offset[1] == "-" else ahead)
    try:
        return read_zone(name)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{name!r} {error}") from None


def day(text: str) -> int:
    """Noon of that day, which dates a stream that does not show its week."""
    try:
        return time.parse_utc(text) // time.DAY * time.DAY + 12 * time.HOUR
    except (ValueError, OverflowError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a day such as 2025-01-31") from None


def add_span(parser: argparse.ArgumentParser) -> None:
    for flag, name, what in (("--from", "start", "start at"), ("--to", "end", "stop just before")):
        parser.add_argument(flag, dest=name, type=typed_time, metavar="TIME", help=f"{what} this time")


def check_span(args: argparse.Namespace) -> None:
    if args.start is not None and args.end is not None and args.start >= args.end:
        raise UsageError("--from must be earlier than --to")


def host_time_ns() -> int:
    """Now, by this computer's clock. It may date a page or a plan, never data."""
    return time.from_utc(time.from_calendar(1970, 1, 1) + time_ns())


def number(least: float, most: float) -> Callable[[str], float]:
    """An argument type for a number within that range."""

    def parse(text: str) -> float:
        try:
            if least <= (value := float(text)) <= most:
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not a number from {least:g} to {most:g}")

    return parse


def check_distinct(*outputs: Path | None) -> None:
    """Refuse one file that is named for two outputs."""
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


@contextmanager
def read_progress(paths: Iterable[Path], verb: str) -> Iterator[Callable[[int], None] | None]:
    """Show how much of `paths` has been read, on a terminal only. Gives a function to call with each count of bytes."""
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
def progress_line() -> Iterator[Callable[[str], None]]:
    """A line of progress, on a terminal only. Gives a function that replaces its text.

    It uses no escape codes, which older Windows consoles print.
    """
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
