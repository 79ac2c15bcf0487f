"""`pitwall init`: write a commented configuration for a box."""

import argparse
import os
from pathlib import Path

from edge.errors import UsageError
from edge.station.config import SECTIONS
from edge.station.install.template import configuration
from edge.station.receiver.profiles import profile_names
from edge.store.folder import sync

_MODE = 0o640  # it may come to hold a caster's password


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="the file to write; it must not exist")
    parser.add_argument("--name", help="the station's name (default: W01, or REF1 for a reference)")
    parser.add_argument("--role", choices=("monitor", "reference"), default="monitor", help="the default is monitor")
    parser.add_argument("--port", default="/dev/serial0", help="the receiver's port (default: /dev/serial0)")
    parser.add_argument(
        "--profile", choices=profile_names(), default="ublox-f9p", metavar="NAME", help="the default is ublox-f9p"
    )


def run(args: argparse.Namespace) -> None:
    name = args.name if args.name is not None else "W01" if args.role == "monitor" else "REF1"
    for section, key, value in (("station", "name", name), ("receiver", "port", args.port)):
        kind = SECTIONS[section][key].kind
        if not (value.isprintable() and kind.accepts(value)):
            raise UsageError(f"--{key} must be {kind.allowed.removesuffix(', in quotes')}")
    try:
        descriptor = os.open(args.config, os.O_WRONLY | os.O_CREAT | os.O_EXCL, _MODE)
    except FileExistsError:
        raise UsageError(f"{args.config}: exists, and is left as it is; edit it, or name another file") from None
    try:
        with open(descriptor, "w", encoding="utf-8") as file:
            file.write(configuration(name, args.role, args.port, args.profile))
        sync(args.config)
    except OSError:
        args.config.unlink()
        raise
    print(f"{args.config} is written. Check its ports, and then run: pitwall doctor {args.config}")
