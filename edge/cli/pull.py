"""`pitwall pull`: mirror the logs of a box or a hub into a folder."""

import argparse
import logging
import os
import re
import time
from pathlib import Path

from edge.cli.options import progress_line, typed_time
from edge.errors import PitwallError, UsageError
from edge.gnss.time import format_utc
from edge.pull.folder import opened
from edge.pull.mirror import FORMATS, Mirror, Selection, Totals
from edge.pull.remote import Remote

TOKEN_VARIABLE = "PITWALL_TOKEN"
POLL_S = 10.0
_PASSED_ON = {
    "interval": ("rinex",),
    "whole-seconds": ("rinex",),
    "rinex-version": ("rinex", "navigation"),
    "decimal": ("excel",),
}

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("url", metavar="URL", help="the address of the web pages of a box or a hub")
    add("--out", type=Path, default=Path(), metavar="FOLDER", help="the mirror; the default is this folder")
    add("--token-file", type=Path, metavar="FILE", help=f"holds the token; the default is ${TOKEN_VARIABLE}")
    add("--ca-file", type=Path, metavar="FILE", help="trust this authority for HTTPS, and no other")
    add("--station", nargs="+", action="extend", default=[], metavar="NAME", help="the default is all")
    add(
        "--format", nargs="+", action="extend", default=[], choices=FORMATS, help="the default is csv, and raw or rinex"
    )
    add("--from", type=_time, metavar="TIME", help="leave out files that end before this time (UTC)")
    add("--to", type=_time, metavar="TIME", help="leave out files that start at this time or later (UTC)")
    add("--log", choices=("receiver", "reference"), help="whose stream; the default is receiver")
    add("--interval", metavar="SECONDS", help="thin the RINEX to this spacing")
    add("--whole-seconds", dest="whole-seconds", action="store_const", const="1", help="move epochs on to the second")
    add("--rinex-version", dest="rinex-version", metavar="VERSION", help="3.04, the default, or 2.11")
    add("--decimal", choices=("point", "comma"), help="for excel; the default is point")
    add("--wait", type=_count, default=0, metavar="SECONDS", help="at a hub: wait this long for a box's raw bytes")
    add("--retries", type=_count, default=10, metavar="COUNT", help="tries in a row that may fail; the default is 10")


def run(args: argparse.Namespace) -> None:
    options = {name: value for name in ("from", "to", "log", *_PASSED_ON) if (value := getattr(args, name))}
    for name, formats in _PASSED_ON.items():
        if name in options and not set(formats) & set(args.format):
            raise UsageError(f"--{name} goes with --format {' or '.join(formats)}")
    selection = Selection(args.station, list(dict.fromkeys(args.format)), options)
    remote = Remote(args.url, _token(args.token_file), args.ca_file, args.retries)
    end_s = time.monotonic() + args.wait
    with opened(args.out) as folder, progress_line() as show:
        mirror = Mirror(remote, folder, show)
        mirror.update(selection)
        while (mirror.totals.waiting or mirror.totals.put_off_hours) and (left_s := end_s - time.monotonic()) > 0:
            show(f"waiting for {mirror.totals.waiting} files from the box")
            time.sleep(min(POLL_S, left_s))
            mirror.update(selection)
    _report(mirror.totals, args.out)


def _report(totals: Totals, folder: Path) -> None:
    print(
        f"{folder}: {totals.fetched} fetched with {totals.received_bytes:,} new bytes, "
        f"{totals.current} already up to date"
    )
    if totals.waiting:
        print(f"{totals.waiting} have still to come from a box. Run this again later, or add --wait.")
    if totals.put_off_hours:
        print(f"{totals.put_off_hours:.3g} more hours will be asked for when those have come.")
    if totals.failed:
        raise PitwallError(f"{len(totals.failed)} could not be fetched, among them {min(totals.failed)}")


def _token(path: Path | None) -> str:
    """Never from the command line, which other users and the shell's history can read."""
    if path:
        with path.open("rb") as file:
            data = file.read(4096)
        # PowerShell's `>` writes UTF-16, and Notepad may add a byte order mark.
        text = data.removeprefix(b"\xef\xbb\xbf").strip(b"\xff\xfe").replace(b"\0", b"").decode("latin-1")
    elif not (text := os.environ.get(TOKEN_VARIABLE, "")):
        raise UsageError(f"give the server's token with --token-file FILE, or in the variable {TOKEN_VARIABLE}")
    if not re.fullmatch(r"[!-~]{1,1024}", token := text.strip()):
        raise UsageError(f"{path or TOKEN_VARIABLE}: must hold the token alone, which is one word of ASCII")
    return token


def _time(text: str) -> str:
    return format_utc(typed_time(text))


def _count(text: str) -> int:
    if not re.fullmatch("[0-9]{1,9}", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return int(text)
