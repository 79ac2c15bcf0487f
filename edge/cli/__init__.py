"""The `pitwall` command. Each subcommand is in a module here, which is imported only when it is used."""

import argparse
import gc
import importlib
import io
import logging
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

from edge import __version__
from edge.cli.options import place_times
from edge.errors import PitwallError

COMMANDS = {
    "init": "write a commented configuration for a box",
    "install": "install the box as a service on Raspberry Pi OS",
    "doctor": "check a box, and say how to mend what is wrong",
    "run": "run the box until it is stopped",
    "status": "say how the box is doing",
    "export": "write the box's raw data, RINEX or solutions to a file",
    "ack": "acknowledge an alarm",
    "datum": "show or reset the datum, re-arm `movement`, or record a change of antenna",
    "blast": "announce, record or list blasts",
    "maintenance": "take a station out of watch for some hours",
    "hub": "run the office hub until it is stopped",
    "site": "create, back up or restore a site, and add or revoke its stations",
    "user": "add or remove the people who may log in to the web pages",
    "test-alarm": "send a test alarm through the hub's notifications",
    "pull": "mirror the logs of a box or a hub into a folder",
    "solve": "solve a baseline from RINEX files or raw logs",
    "network": "solve several references and monitors at once, and test the references",
    "ppp": "find one receiver's position from precise orbits and clocks",
    "plan": "predict the sky and the precision at a planned station",
    "report": "write a page on a whole site, or on one station's movement and data quality",
    "import": "add an old system's displacements, or rainfall, to a site's history",
    "reprocess": "solve a past range again from the hub's raw epochs, as a named version",
    "rehearse": "put a movement into a recording, and say when the alarm would come",
    "simulate": "write simulated observations from a scenario",
    "convert": "turn raw logs or other RINEX into RINEX",
    "probe": "say what is attached to a port and what it is tracking",
    "demo": "watch a simulated wall move",
}
# A module of one command has its name, `add_arguments` and `run`. Here, `ack` has `add_ack_arguments` and `run_ack`.
_SHARED_MODULES = {
    **dict.fromkeys(("init", "install", "doctor", "probe"), "setup"),
    **dict.fromkeys(("run", "hub", "demo"), "services"),
    **dict.fromkeys(("ack", "datum", "blast", "maintenance"), "orders"),
    **dict.fromkeys(("import", "reprocess"), "history"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and give its exit code. A fault that the user can mend is printed with no traceback."""
    # No matrix here is big enough for threads, and starting them costs more than importing NumPy.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    logging.basicConfig(format="pitwall: %(message)s", level=logging.INFO)
    if argv is None:
        _hand_over(sys.argv[1:])
        if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
            sys.stdout.reconfigure(errors="backslashreplace")  # a terminal may lack ° or a letter of a name
    args = _parse(list(sys.argv[1:] if argv is None else argv))
    try:
        place_times(args)
        args.handler(args)
    except PitwallError as error:
        print(f"pitwall: {error}", file=sys.stderr)
        return error.exit_code
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails too
        return 1
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        print(f"pitwall: {place}{error.strerror or error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("pitwall: interrupted", file=sys.stderr)
        return 1
    return 0


def add_command(parser: argparse.ArgumentParser, command: str) -> None:
    """Give the parser that command's arguments, and its function as `handler`."""
    shared = _SHARED_MODULES.get(command)
    module, own = _load(shared or command.replace("-", "_")), f"_{command}" if shared else ""
    getattr(module, f"add{own}_arguments")(parser)
    parser.set_defaults(handler=getattr(module, f"run{own}"))


def _hand_over(words: list[str]) -> None:
    """A command about a box that has been upgraded from its hub is for the release in its data folder."""
    if words[:1] != ["install"] and (config := next((word for word in words if word.endswith(".toml")), None)):
        from edge.configuration import data_dir_in

        if (data_dir := data_dir_in(Path(config))) and os.path.isdir(data_dir / "releases"):
            from edge.station.releases import hand_over

            hand_over(data_dir, __name__, words, runs_box=words[0] == "run")


def _load(module: str) -> ModuleType:
    """Import it with the collector off: an import makes no garbage, and looking takes a tenth of a short run."""
    name = f"edge.cli.{module}"
    if "numpy" not in sys.modules:  # else this is a guest in another program
        gc.disable()
        try:
            importlib.import_module(name)
            gc.freeze()
        finally:
            gc.enable()
    return importlib.import_module(name)


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="pitwall", description="GNSS monitoring of open-pit walls.")
    if argv == ["--version"]:
        parser.add_argument("--version", action="version", version=f"pitwall {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        # Without abbreviations, a new flag cannot break a script that shortened an old one.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if argv[:1] == [name]:
            add_command(command, name)
    return parser.parse_args(argv)
