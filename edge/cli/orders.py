"""What `ack` and `datum` share: one station, at its box or at its hub."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from edge.alarm.datum import Datum, read_datums
from edge.alarm.orders import Order, check_order
from edge.errors import UsageError
from edge.hub import orders as hub_orders
from edge.hub.config import is_hub_config, load_hub_config
from edge.hub.source import station_archive
from edge.hub.status import read_hub_status
from edge.station import orders as box_orders
from edge.station.config import load_config
from edge.station.status import read_status


class Target(NamedTuple):
    name: str
    is_remote: bool
    status: Callable[[], dict[str, Any]]
    datums: Callable[[], list[Datum]]
    give: Callable[[Order], None]


def add_target(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="the configuration of a box or a hub")
    parser.add_argument("--station", metavar="NAME", help="at a hub: the station that is meant")


def add_signature(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--who", default="", metavar="NAME", help="your name, for the record")
    parser.add_argument("--why", default="", metavar="TEXT", help="the reason, for the record")


def signed(args: argparse.Namespace, order: Order) -> Order:
    order = order._replace(who=args.who.strip(), why=args.why.strip())
    try:
        check_order(order)
    except UsageError as error:
        raise UsageError(f"--{error}") from None
    return order


def target(args: argparse.Namespace) -> Target:
    return _at_hub(args.config, args.station) if is_hub_config(args.config) else _at_box(args.config, args.station)


def _at_box(path: Path, station: str | None) -> Target:
    config = load_config(path)
    if station:
        raise UsageError(f"{path}: is a box's, and --station is for a hub")
    if not config.reference:
        raise UsageError(f"{path}: a reference box has no datum and no alarms")
    status, datums = partial(read_status, config), partial(box_orders.stored_datums, config)
    return Target(config.name, False, status, datums, partial(box_orders.give_order, config))


def _at_hub(path: Path, station: str | None) -> Target:
    config = load_hub_config(path)
    if not station:
        raise UsageError(f"{path}: is a hub's, so name a station with --station")

    def datums() -> list[Datum]:
        with station_archive(config, station) as archive:
            return read_datums(setup.datum) if (setup := archive.setup()) and setup.datum else []

    give = partial(hub_orders.give_order, config, station)
    return Target(station, True, lambda: read_hub_status(config, station)["stations"][0], datums, give)
