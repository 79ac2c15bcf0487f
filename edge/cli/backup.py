"""`pitwall site backup` and `pitwall site restore`."""

import argparse
from pathlib import Path
from typing import Any

from edge.hub.backup import restore_backup, write_backup
from edge.hub.config import load_hub_config
from edge.hub.site.register import read_register


def add_backup_actions(actions: Any) -> None:
    """`actions` are the subparsers of `pitwall site`."""
    summary = "write the whole site to one file, also while its hub runs"
    command = actions.add_parser("backup", help=summary, description=summary, allow_abbrev=False)
    command.set_defaults(act=_backup)
    command.add_argument("folder", type=Path, metavar="FOLDER", help="the site's folder")
    command.add_argument("--out", type=Path, required=True, metavar="FILE", help="a ZIP file, with the site's keys")
    summary = "make a site's folder from a backup"
    command = actions.add_parser("restore", help=summary, description=summary, allow_abbrev=False)
    command.set_defaults(act=_restore)
    command.add_argument("file", type=Path, metavar="FILE", help="the backup")
    command.add_argument("folder", type=Path, metavar="FOLDER", help="a new or empty folder")


def _backup(args: argparse.Namespace) -> None:
    manifest = write_backup(load_hub_config(args.folder), args.out)
    size_mb = args.out.stat().st_size / 1e6
    print(f"{args.out} is written, with {len(manifest.files)} files in {size_mb:.1f} MB.", *manifest.notes, sep="\n")
    print("Keep it on another disk, and show it to no one: it holds the site's keys.")


def _restore(args: argparse.Namespace) -> None:
    manifest = restore_backup(args.file, args.folder)
    names = ", ".join(entry.name for entry in read_register(args.folder).active) or "none"
    print(
        f"{args.folder} holds {manifest.site} as it was at {str(manifest.time_utc)[:19]}Z.", *manifest.notes, sep="\n"
    )
    print(f"Its stations: {names}. Add again any that was added since, and revoke any that was revoked.")
    print("Start it with `pitwall hub`, at the address that the boxes dial. They will send what it lacks.")
