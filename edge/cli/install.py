"""`pitwall install`: the box or the hub as a systemd service."""

import argparse
import os
from pathlib import Path

from edge.errors import UsageError
from edge.station.install.service import System, install_box, install_hub


def add_arguments(parser: argparse.ArgumentParser) -> None:
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument("--station", type=Path, metavar="FOLDER", help="this box's folder from `pitwall site add`")
    kind.add_argument("--hub", action="store_true", help="install the office hub instead of a box")
    parser.add_argument(
        "--root", type=Path, default=Path("/"), metavar="FOLDER", help="install into this tree, and start nothing"
    )


def run(args: argparse.Namespace) -> None:
    system = System(args.root, print)
    if not system.root.is_dir():
        raise UsageError(f"--root {args.root}: is not a folder")
    if system.is_live and os.geteuid() != 0:
        raise UsageError("installing needs root: run it with sudo")
    mask = os.umask(0o022)  # the service must be able to enter the folders, whatever the administrator's habit
    try:
        if args.hub:
            install_hub(system)
        else:
            install_box(system, args.station)
    finally:
        os.umask(mask)
