"""`pitwall export`: a station's raw data, solutions or alarms as one file, from a box or a hub, running or not."""

import argparse
import logging
from pathlib import Path
from typing import Any

from edge.cli.convert import write_files
from edge.cli.options import in_utc, output_file
from edge.errors import UsageError
from edge.hub.archive.database import archive_path
from edge.hub.config import CA_FILE, CA_KEY_FILE, CERTIFICATE_FILE, KEY_FILE, is_hub_config, load_hub_config
from edge.hub.site.register import REGISTER_FILE
from edge.hub.source import HubExports
from edge.state.export import OPTIONS, Exports, Query, checked_station, export, read_query
from edge.state.holdings import shortfalls
from edge.station.config import load_config
from edge.station.source import BoxExports
from edge.store.folder import database_path, raw_folder, second_copy_path

_SITE_FILES = (REGISTER_FILE, CA_FILE, CA_KEY_FILE, CERTIFICATE_FILE, KEY_FILE)
_SWITCH = {"action": "store_const", "const": "1"}

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="the configuration of a box or a hub")
    parser.add_argument("--out", required=True, type=Path, metavar="FILE", help="the file to write")
    for name, option in OPTIONS.items():
        kind: dict[str, Any] = {"metavar": option.placeholder} if option.placeholder else _SWITCH
        parser.add_argument(f"--{name}", dest=name, required=name == "format", help=option.help, **kind)
    parser.add_argument("--nav-out", type=Path, metavar="FILE", help="with rinex: also write the broadcast orbits")


def run(args: argparse.Namespace) -> None:
    words = {name: getattr(args, name) for name in OPTIONS}
    query = read_query(words | {name: in_utc(words[name], args.config) for name in ("from", "to") if words[name]})
    if args.nav_out and query.format != "rinex":
        raise UsageError("--nav-out goes with --format rinex")
    outputs = [path for path in (args.out, args.nav_out) if path]
    exports, inputs = (_hub if is_hub_config(args.config) else _box)(args.config, outputs)
    if query.format == "rinex":
        _write_rinex(exports, query, args, inputs)
    elif not _write(exports, query, args, inputs):
        where = "yet" if query.span == (None, None) else "for that time"
        log.warning("%s: holds no data, as the %s has none %s", args.out, exports.kind, where)
        return
    if query.span != (None, None):
        for shortfall in shortfalls(exports, query):
            log.warning("%s: %s", args.out, shortfall)


def _write(exports: Exports, query: Query, args: argparse.Namespace, inputs: list[Path]) -> bool:
    """False if the file holds no data."""
    size = lines = 0
    with output_file(args.out, inputs) as path, path.open("wb") as file:
        for block in export(exports, query):
            size, lines = size + file.write(block), lines + block.count(b"\n")
    return bool(size) and not (query.format in ("csv", "excel", "means") and lines == 1)


def _box(path: Path, outputs: list[Path]) -> tuple[Exports, list[Path]]:
    config = load_config(path)
    folder = config.data_dir.resolve()
    for output in outputs:
        is_own = str(output.resolve()).startswith((str(database_path(folder)), str(second_copy_path(folder))))
        if is_own or raw_folder(folder, "") in output.resolve().parents:
            raise UsageError(f"{output}: is where the box keeps its own data; write somewhere else")
    return BoxExports(config), [path]


def _hub(path: Path, outputs: list[Path]) -> tuple[Exports, list[Path]]:
    config = load_hub_config(path)
    for output in outputs:
        if str(output.resolve()).startswith(str(archive_path(config.data_dir.resolve()))):
            raise UsageError(f"{output}: is where the hub keeps its archive; write somewhere else")
    return HubExports(config), [config.path, *(config.folder / name for name in _SITE_FILES)]


def _write_rinex(exports: Exports, query: Query, args: argparse.Namespace, inputs: list[Path]) -> None:
    """As `convert` does it: with a disk to write to, one reading gives both the epochs and the orbits."""
    records, station, offset_is_stated = checked_station(exports, query).observations(query.span, query.log)
    flags = argparse.Namespace(**vars(args) | query._asdict() | {"interval": query.interval_s})
    write_files(records(), flags, *query.span, station, inputs, offset_is_stated)
