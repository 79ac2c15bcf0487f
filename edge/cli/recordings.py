"""Where `rehearse` and `report` find a station's records: in files, or in the logs of a box."""

import argparse
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from edge.cli.options import add_span, check_span
from edge.cli.solve import add_engine_flags, add_files
from edge.errors import PitwallError, UsageError, name_files
from edge.gnss.records import Epoch, Record
from edge.station.config import Config, load_config
from edge.store.database import UnreadableDatabaseError, reading
from edge.store.folder import database_path, raw_folder, second_copy_path
from edge.store.raw_files import list_files, records_between
from edge.survey.replay import Recording, Replay, check_orbits, read_orbits


def add_arguments(parser: argparse.ArgumentParser, whose: str) -> None:
    add = parser.add_argument
    add("source", nargs="?", type=Path, metavar="CONFIG", help=f"the configuration of {whose}, in place of files")
    add_files(parser, required=False)
    add_span(parser)
    add_engine_flags(parser)


def check(args: argparse.Namespace) -> None:
    check_span(args)
    if args.source and (args.rover or args.reference):
        raise UsageError(f"{args.source}: give either a CONFIG or files; levels for files go after --config")
    check_orbits(args.orbits)


def data_files(args: argparse.Namespace) -> list[Path]:
    return [*args.reference, *args.rover, *args.orbits]


def input_files(args: argparse.Namespace) -> list[Path]:
    return [*data_files(args), *filter(None, (args.source, args.config, args.antennas))]


def describe(args: argparse.Namespace) -> str:
    return str(args.source or " against ".join(name_files(paths) for paths in (args.rover, args.reference) if paths))


def from_files(args: argparse.Namespace, progress: Callable[[int], None] | None) -> Recording:
    return _cut(Replay(args.reference, args.rover, args.orbits, args.date, progress).recording, args)


def load_box(path: Path, outputs: Iterable[Path | None]) -> Config:
    """A box's configuration, once its data folder has proved fit to read and clear of the outputs."""
    config = load_config(path)
    if not config.data_dir.is_dir():
        raise PitwallError(f"{config.data_dir}: there is no such data folder, so the box has not run yet")
    folder = config.data_dir.resolve()
    check_outside(outputs, database_path(folder), second_copy_path(folder), f"{raw_folder(folder, '')}{os.sep}")
    # Opening the database refuses a folder of a newer format. Damage to it does not harm the logs.
    with suppress(UnreadableDatabaseError), reading(database_path(config.data_dir)):
        pass
    return config


def check_outside(outputs: Iterable[Path | None], *stores: Path | str) -> None:
    """Refuse an output that would land in a station's own data."""
    for path in filter(None, outputs):
        if str(path.resolve()).startswith(tuple(map(str, stores))):
            raise UsageError(f"{path}: is where the station's data is kept; write somewhere else")


def from_box(config: Config, args: argparse.Namespace) -> Recording:
    reference, rover = (
        records_between(list_files(raw_folder(config.data_dir, log)), args.start, args.end)
        for log in ("reference", "receiver")
    )
    return _cut(Recording(read_orbits(args.orbits, args.start or args.date), reference, rover), args)


def within(records: Iterable[Record], args: argparse.Namespace) -> Iterator[Record]:
    """The records without the epochs outside --from and --to."""
    for record in records:
        if not isinstance(record, Epoch) or (args.start or 0) <= record.time_ns < (args.end or record.time_ns + 1):
            yield record


def _cut(recording: Recording, args: argparse.Namespace) -> Recording:
    return Recording(recording.orbits, within(recording.reference, args), within(recording.rover, args))
