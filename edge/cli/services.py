"""`pitwall run`, `hub` and `demo`: the programs that run until they are stopped.

Each imports its own parts, so that the box loads nothing of the office's.
"""

import argparse
import signal
import sys
from pathlib import Path

from edge.heap import keep_heap_small

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="the box's configuration file")


def run_run(args: argparse.Namespace) -> None:
    # The imports take seconds on a small computer. A signal in that time waits, and then stops the box cleanly.
    signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
    try:
        from edge.station.config import load_config
        from edge.station.cores import one_core_while_quiet
        from edge.station.releases import start_again
        from edge.station.supervisor import Supervisor

        keep_heap_small()
        supervisor = Supervisor(load_config(args.config))
        signals: list[int] = []

        def stop(number: int, _frame: object) -> None:
            signals.append(number)
            supervisor.stop()

        for number in _STOP_SIGNALS:
            signal.signal(number, stop)
    finally:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
    with one_core_while_quiet():
        supervisor.run()
    if supervisor.upgrader and supervisor.upgrader.restarts and not signals:
        start_again(["run", str(args.config)])


def add_hub_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("configs", type=Path, nargs="+", metavar="CONFIG", help="the hub.toml of each site")


def run_hub(args: argparse.Namespace) -> None:
    from edge.hub.config import load_hub_config
    from edge.hub.service import Hub

    keep_heap_small()
    hub = Hub([load_hub_config(path) for path in args.configs])
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda *_: hub.stop())
    hub.run()


def add_demo_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "A wall creeps, the link to the hub fails, and the monitor loses power. "
        "It needs no receiver and no network, takes about a minute, and leaves nothing behind."
    )
    parser.add_argument("--stay", action="store_true", help="go on after the story until Ctrl-C, to use the web pages")


def run_demo(args: argparse.Namespace) -> None:
    from edge import demo

    demo.run_demo(demo.Plan(stays=args.stay), sys.stdout)
