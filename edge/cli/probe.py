"""pitwall probe PORT"""

import argparse

from edge.errors import UsageError
from edge.ports.port import parse_port
from edge.station.receiver.probe import probe, report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("port", metavar="PORT", help="a device such as /dev/serial0, or socket://host:port")
    parser.add_argument("--baud", type=int, metavar="N", help="try only this baud rate (default: search)")
    parser.add_argument("--seconds", type=float, default=5.0, metavar="N", help="how long to listen (default: 5)")


def run(args: argparse.Namespace) -> None:
    if args.baud is not None and not 300 <= args.baud <= 4_000_000:
        raise UsageError(f"--baud is {args.baud}, but must be from 300 to 4000000")
    if not 0 < args.seconds <= 600:
        raise UsageError(f"--seconds is {args.seconds:g}, but must be more than 0 and at most 600")
    try:
        address = parse_port(args.port)
    except ValueError as error:
        raise UsageError(f"PORT: {error}") from None
    print(report(probe(address, args.baud, args.seconds)), end="")
