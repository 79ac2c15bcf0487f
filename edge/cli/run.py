"""`pitwall run`: the box."""

import argparse
import signal
from pathlib import Path

_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="the box's configuration file")


def run(args: argparse.Namespace) -> None:
    # The imports take seconds on a small computer. A signal in that time waits, and then stops the box cleanly.
    signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
    try:
        from edge.station.config import load_config
        from edge.station.supervisor import Supervisor, keep_heap_small

        keep_heap_small()
        supervisor = Supervisor(load_config(args.config))
        for number in _STOP_SIGNALS:
            signal.signal(number, lambda *_: supervisor.stop())
    finally:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
    supervisor.run()
