"""`pitwall datum`: show the datum, reset it, or record a change of antenna, at a box or a hub, running or not."""

import argparse

from edge.alarm.datum import Datum
from edge.alarm.orders import LARGEST_OFFSET_M, Order
from edge.cli import orders
from edge.cli.options import utc_time
from edge.cli.status import print_lines
from edge.errors import UsageError
from edge.gnss.coordinates import vector
from edge.gnss.time import format_utc

_LARGEST_OFFSET_MM = 1000 * LARGEST_OFFSET_M


def add_arguments(parser: argparse.ArgumentParser) -> None:
    orders.add_target(parser)
    parser.add_argument("action", nargs="?", choices=("show", "reset", "antenna"), default="show")
    orders.add_signature(parser)
    add = parser.add_argument
    add("--offset-mm", nargs=3, type=float, metavar=("E", "N", "U"), help="antenna: the new position less the old")
    add("--since", type=utc_time, metavar="TIME", help="antenna: when the work began (UTC), to measure the offset")


def run(args: argparse.Namespace) -> None:
    station = orders.target(args)
    if args.action != "antenna" and (args.offset_mm or args.since is not None):
        raise UsageError("--offset-mm and --since go with antenna")
    if args.action == "show":
        if args.who or args.why:
            raise UsageError("--who and --why go with reset or antenna")
        _show(station)
        return
    order = orders.signed(args, Order("reset", 0, "") if args.action == "reset" else _antenna_order(args))
    station.give(order)
    if station.is_remote:
        print("The order is stored, and takes effect when the station is in reach. `status` shows what comes of it.")
    else:
        print(f"The order is stored, and holds from the next {'' if order.offset_m else 'ok '}solution.")


def _antenna_order(args: argparse.Namespace) -> Order:
    if not args.offset_mm and args.since is None:
        raise UsageError("give the offset with --offset-mm, or the time when the work began with --since to measure it")
    if args.offset_mm and not all(abs(mm) <= _LARGEST_OFFSET_MM for mm in args.offset_mm):
        raise UsageError(f"--offset-mm is not allowed: each length must be at most {_LARGEST_OFFSET_MM} mm")
    offset_m = vector([mm / 1e3 for mm in args.offset_mm]) if args.offset_mm else None
    return Order("antenna", 0, "", offset_m=offset_m, since_ns=args.since)


def _show(station: orders.Target) -> None:
    datums = station.datums()
    lines = [line for datum in datums for line in _described(datum, datum is datums[0])] or [("datum", "not set yet")]
    if datums:
        lines.append(("reference", "X {:.4f}  Y {:.4f}  Z {:.4f} m".format(*datums[-1].reference_m)))
    status = station.status()
    if (status.get("trend") or {}).get("datum_is_provisional"):
        lines.append(("provisional", "until a second fix bears it out"))
    waiting = [order for order in status["orders"] if order["kind"] != "acknowledge"]
    print_lines(lines + [("waiting", "{kind} by {who}: {why}".format(**order)) for order in waiting])


def _described(datum: Datum, is_first: bool) -> list[tuple[str, str]]:
    order = datum.order
    return [
        (
            order.kind if order else "set" if is_first else "corrected",
            format_utc(datum.time_ns) + (f" by {order.who}: {order.why}" if order else ""),
        ),
        ("  baseline", "E {:.5f}  N {:.5f}  U {:.5f} m".format(*datum.enu_m)),
    ]
