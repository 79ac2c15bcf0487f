"""`pitwall init`, `install`, `doctor` and `probe`: setting a box up, and finding what is wrong with it."""

import argparse
import os
import sys
from contextlib import redirect_stdout, suppress
from itertools import chain
from pathlib import Path

from edge.cli.status import print_lines
from edge.errors import PitwallError, UsageError
from edge.hub.config import is_hub_config
from edge.ports.port import parse_port
from edge.station.bench import about_this_box, bench, radio_tables
from edge.station.config import SECTIONS, load_config
from edge.station.doctor import examine
from edge.station.install import TargetSystem, example_configuration, install_box, install_hub
from edge.station.receiver.probe import probe, report
from edge.station.receiver.profiles import profile_names
from edge.store.folder import is_in_use, sync

_MODE = 0o640  # it may come to hold a caster's password


def add_init_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="the file to write; it must not exist")
    parser.add_argument("--name", help="the station's name (default: W01, or REF1 for a reference)")
    parser.add_argument("--role", choices=("monitor", "reference"), default="monitor", help="the default is monitor")
    parser.add_argument("--port", default="/dev/serial0", help="the receiver's port (default: /dev/serial0)")
    parser.add_argument(
        "--profile", choices=profile_names(), default="ublox-f9p", metavar="NAME", help="the default is ublox-f9p"
    )


def run_init(args: argparse.Namespace) -> None:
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
            file.write(example_configuration(name, args.role, args.port, args.profile))
        sync(args.config)
    except OSError:
        args.config.unlink()
        raise
    print(f"{args.config} is written. Check its ports, and then run: pitwall doctor {args.config}")


def add_install_arguments(parser: argparse.ArgumentParser) -> None:
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument("--station", type=Path, metavar="FOLDER", help="this box's folder from `pitwall site add`")
    kind.add_argument("--hub", action="store_true", help="install the office hub instead of a box")
    parser.add_argument(
        "--root", type=Path, default=Path("/"), metavar="FOLDER", help="install into this tree, and start nothing"
    )


def run_install(args: argparse.Namespace) -> None:
    system = TargetSystem(args.root, print)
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


def add_doctor_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="the box's configuration file")
    parser.add_argument(
        "--seconds", type=float, default=35.0, metavar="N", help="how long a stopped box's inputs get (default: 35)"
    )
    parser.add_argument("--bench", type=Path, metavar="FILE", help="also work each part, and write a report to send")
    parser.add_argument("--radio", choices=radio_tables(), help="with --bench: check the radio's settings")


def run_doctor(args: argparse.Namespace) -> None:
    if not 0 < args.seconds <= 600:
        raise UsageError(f"--seconds is {args.seconds:g}, but must be more than 0 and at most 600")
    if is_hub_config(args.config):
        raise UsageError(f"{args.config}: is a hub's, and doctor is for a box; `pitwall status` shows a hub's faults")
    if args.radio and not args.bench:
        raise UsageError("--radio goes with --bench")
    config, failed = load_config(args.config), []
    checks = examine(config, args.seconds)
    if args.bench:
        if is_in_use(config.data_dir):
            raise UsageError("the bench test needs the box's ports: stop it first, with `sudo systemctl stop pitwall`")
        if args.bench.resolve() == args.config.resolve() or args.bench.suffix in (".db", ".json", ".key"):
            raise UsageError(f"{args.bench}: is no place for the report; name a new .txt file")
        own = (each for each in checks if each.check not in ("box", "link", "lcd", "relay"))
        checks = chain(own, bench(config, args.seconds, args.radio, _ask))
    with args.bench.open("w", encoding="utf-8") if args.bench else open(os.devnull, "w") as report:
        with redirect_stdout(report):
            print_lines(about_this_box(config))
        for check, verdict, text, remedy in checks:
            for target in (sys.stdout, report):
                with redirect_stdout(target):
                    print_lines([(check, f"{verdict:<6}{text}"), *([("", f"mend: {remedy}")] if remedy else [])])
                target.flush()
            failed += [check] * (verdict == "FAIL")
    if args.bench:
        print(f"The report is in {args.bench}. It holds no key or password.")
    if failed:
        raise PitwallError(f"these checks failed: {', '.join(dict.fromkeys(failed))}; mend the first one first")


def _ask(question: str) -> bool | None:
    with suppress(EOFError):
        return input(f"{question} [y/n] ").strip().lower().startswith("y")
    print()
    return None


def add_probe_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("port", metavar="PORT", help="a device such as /dev/serial0, or socket://host:port")
    parser.add_argument("--baud", type=int, metavar="N", help="try only this baud rate (default: search)")
    parser.add_argument("--seconds", type=float, default=5.0, metavar="N", help="how long to listen (default: 5)")


def run_probe(args: argparse.Namespace) -> None:
    if args.baud is not None and not 300 <= args.baud <= 4_000_000:
        raise UsageError(f"--baud is {args.baud}, but must be from 300 to 4000000")
    if not 0 < args.seconds <= 600:
        raise UsageError(f"--seconds is {args.seconds:g}, but must be more than 0 and at most 600")
    try:
        address = parse_port(args.port)
    except ValueError as error:
        raise UsageError(f"PORT: {error}") from None
    print(report(probe(address, args.baud, args.seconds)), end="")
