"""`pitwall ack`, `datum`, `maintenance` and `blast`: an operator's orders, at a box or a hub, running or not."""

from __future__ import annotations

import argparse
import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from edge.alarm.datum import Datum, read_datums
from edge.alarm.orders import LARGEST_OFFSET_M, LONGEST_MAINTENANCE_NS, Order, check_order
from edge.cli.options import number, time_zone, typed_time
from edge.cli.status import print_lines
from edge.errors import PitwallError, UsageError
from edge.gnss.coordinates import vector
from edge.gnss.time import HOUR, SECOND, format_utc
from edge.hub import blasts as hub_blasts
from edge.hub import orders as hub_orders
from edge.hub.config import HubConfig, is_hub_config, load_hub_config
from edge.hub.source import station_archive
from edge.hub.status import read_hub_status
from edge.state.blasts import Blast, BlastList
from edge.state.maintenance import MaintenanceRequest, in_words
from edge.station import orders as box_orders
from edge.station.config import Config, load_config
from edge.station.status import read_status
from edge.survey.outputs import duration


def add_ack_arguments(parser: argparse.ArgumentParser) -> None:
    _add_station(parser)
    parser.add_argument("name", nargs="?", metavar="ALARM", help="its name; the default is all that stand now")
    _add_signature(parser)


def run_ack(args: argparse.Namespace) -> None:
    station, order = _station(args), _signed(args, Order("acknowledge", 0, ""))
    alarms = station.status()["alarms"]
    standing = list(dict.fromkeys(alarm["name"] for alarm in alarms))
    if not standing:
        raise PitwallError(f"{station.name}: no alarm has been raised that stands, so there is nothing to acknowledge")
    if args.name and args.name not in standing:
        raise PitwallError(f"{station.name}: no alarm {args.name!r} stands; those that do are {', '.join(standing)}")
    for name in [args.name] if args.name else standing:
        station.give(order._replace(name=name))
        if not station.is_remote:
            print(f"{name} is acknowledged. The record is made with the next solution.")
        elif any(alarm["name"] == name and alarm["origin"] == "box" for alarm in alarms):
            print(f"{name} is acknowledged. The box is told as soon as it is in reach.")
        else:
            print(f"{name} is acknowledged.")


_LARGEST_OFFSET_MM = 1000 * LARGEST_OFFSET_M
_TIMED, _EXPLAINED = ("antenna", "move"), ("reference", "move")
_MOVE = (
    "A jump of 2 m or more, in the last week or the next 24 hours, is taken for the move, and the new point gets its "
    "own datum. Until then the wall is watched as usual. After a shorter move, give the order with --since.",
    "The new point gets its own datum when its solution has settled.",
)


def add_datum_arguments(parser: argparse.ArgumentParser) -> None:
    _add_station(parser)
    actions = ("show", "reset", "rearm", "antenna", "move", "reference")
    parser.add_argument("action", nargs="?", choices=actions, default="show")
    _add_signature(parser)
    add = parser.add_argument
    add("--offset-mm", nargs=3, type=float, metavar=("E", "N", "U"), help="antenna: the new position less the old")
    add("--since", type=typed_time, metavar="TIME", help="antenna, move: when the work began")


def run_datum(args: argparse.Namespace) -> None:
    station = _station(args)
    if (args.offset_mm and args.action != "antenna") or (args.since is not None and args.action not in _TIMED):
        raise UsageError("--offset-mm and --since go with antenna, and --since also with move")
    if args.action == "show":
        if args.who or args.why:
            raise UsageError("--who and --why go with reset or antenna, or with rearm, move or reference")
        _show(station)
        return
    order = _signed(
        args, _antenna_order(args) if args.action == "antenna" else Order(args.action, 0, "", since_ns=args.since)
    )
    effect = _risk(station.status()) if order.kind == "reference" else _MOVE[order.since_ns is not None]
    station.give(order)
    if station.is_remote:
        print("The order is stored, and takes effect when the station is in reach. `status` shows what comes of it.")
    else:
        is_at_once = order.offset_m or order.kind in _EXPLAINED
        print(f"The order is stored, and holds from the next {'' if is_at_once else 'ok '}solution.")
    if order.kind in _EXPLAINED:
        print(effect)


def _risk(status: dict[str, Any]) -> str:
    """What a tie by order may hide. The record of `no-data` tells when the wall was last measured."""
    gap = "from its last ok solution"
    for alarm in status["alarms"]:
        if alarm["name"] == "no-data" and (silent_s := alarm["evidence"].get("silent_s")) and status["solution"]:
            since_ns = typed_time(alarm["since_utc"]) - silent_s * SECOND
            so_far = duration((typed_time(status["solution"]["time_utc"]) - since_ns) / SECOND)
            gap = f"from {format_utc(since_ns)}, which is up to {so_far} so far,"
    return (
        f"The wall is taken to have stood still {gap} until the new reference was first measured. Any movement in that "
        "gap is lost, however large: check it by other means. `datum show` will give the gap's length."
    )


def _antenna_order(args: argparse.Namespace) -> Order:
    if not args.offset_mm and args.since is None:
        raise UsageError("give the offset with --offset-mm, or the time when the work began with --since to measure it")
    if args.offset_mm and not all(abs(mm) <= _LARGEST_OFFSET_MM for mm in args.offset_mm):
        raise UsageError(f"--offset-mm is not allowed: each length must be at most {_LARGEST_OFFSET_MM} mm")
    offset_m = vector([mm / 1e3 for mm in args.offset_mm]) if args.offset_mm else None
    return Order("antenna", 0, "", offset_m=offset_m, since_ns=args.since)


def _show(station: _Station) -> None:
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
    order, changeover = datum.order, datum.changeover
    kind: str = order.kind if order else "set" if is_first else "reference" if changeover else "corrected"
    lines = [(kind, format_utc(datum.time_ns) + (f" by {order.who}: {order.why}" if order else ""))]
    if changeover:
        lines.append(("  reason", changeover.reason))
    if changeover and changeover.gap_s:
        lost = "; any movement in it is lost" if order else ""
        lines.append(("  gap", f"{duration(changeover.gap_s)} from {format_utc(changeover.since_ns)}{lost}"))
    if changeover and any(datum.tie_m):
        lines.append(("  tie", "sigma E {:.1f}  N {:.1f}  U {:.1f} mm".format(*(1e3 * m for m in datum.tie_m))))
    if datum.is_zero or not changeover:
        lines.append(("  baseline", "E {:.5f}  N {:.5f}  U {:.5f} m".format(*datum.enu_m)))
    return lines


def add_maintenance_arguments(parser: argparse.ArgumentParser) -> None:
    _add_station(parser)
    hours, either = number(0.01, LONGEST_MAINTENANCE_NS // HOUR), parser.add_mutually_exclusive_group()
    either.add_argument("--hours", type=hours, metavar="H", help="for how long the station is not watched")
    either.add_argument("--end", action="store_true", help="end it now, or call it off")
    parser.add_argument("--from", dest="start", type=_moment, metavar="TIME", help="when it starts, if not now")
    _add_signature(parser)


def run_maintenance(args: argparse.Namespace) -> None:
    if is_hub_config(args.config):
        hub, name = _hub_with(args.config, args.station), args.station
        give, announced = (
            partial(hub_orders.give_maintenance, hub, name),
            partial(hub_orders.announced_maintenance, hub, name),
        )
    else:
        name = (box := _box_without(args.config, args.station)).name
        give, announced = partial(box_orders.give_maintenance, box), partial(box_orders.announced_maintenance, box)
    if not args.hours and (args.start is not None or ((args.who or args.why) and not args.end)):
        raise UsageError("say for how long with --hours, or give --end with no --from")
    if args.hours or args.end:
        print(*give(MaintenanceRequest(*_signature(args), args.hours or 0, args.start)), sep="\n")
    elif work := announced():
        print_lines([("maintenance", in_words(name, work)), ("by", f"{work.who}: {work.why}")])
    else:
        print(f"{name} is not under maintenance, and none is announced.")


def add_blast_arguments(parser: argparse.ArgumentParser) -> None:
    _add_config(parser)
    add, either = parser.add_argument, parser.add_mutually_exclusive_group()
    either.add_argument("--at", type=_moment, metavar="TIME", help="when it is or was fired; else they are listed")
    either.add_argument("--schedule", type=Path, metavar="FILE", help="at a hub: a table of dates, times and sectors")
    add("--sector", default="", metavar="NAME", help="at a hub: a sector of the plan; the default is the whole site")
    add("--cancel", action="store_true", help="call off the blast that is announced for that time and sector")
    add("--time-zone", type=time_zone, metavar="ZONE", help="of the schedule's times, such as Australia/Perth")
    _add_signature(parser)


def run_blast(args: argparse.Namespace) -> None:
    config = load_hub_config(args.config) if is_hub_config(args.config) else load_config(args.config)
    if args.at is None and (args.sector or args.cancel or ((args.who or args.why) and not args.schedule)):
        raise UsageError("give the blast's time with --at; a schedule has its own sectors")
    if args.time_zone and not args.schedule:
        raise UsageError("--time-zone goes with --schedule; give --at its offset, as in 2025-01-31T14:30+08:00")
    if args.schedule:
        if not isinstance(config, HubConfig):
            raise UsageError(f"{args.config}: is a box's, and --schedule is for a hub")
        zone = args.time_zone or config.time_zone
        print(*hub_blasts.import_schedule(config, args.schedule, zone, *_signature(args)), sep="\n")
    elif args.at is not None:
        blast = Blast(args.at, args.sector.strip(), *_signature(args), args.cancel)
        said = (
            hub_blasts.give_blast(config, blast)
            if isinstance(config, HubConfig)
            else box_orders.give_blast(config, blast)
        )
        print(*said, sep="\n")
    else:
        listing = hub_blasts.list_blasts(config) if isinstance(config, HubConfig) else box_orders.list_blasts(config)
        print_lines(list(_listed(listing)) or [("blasts", "none in the last month, and none to come")])


def _listed(listing: BlastList) -> Iterator[tuple[str, str]]:
    for blast in listing.blasts:
        state = "cancelled" if blast.is_cancelled else "fired" if blast.time_ns <= listing.now_ns else "announced"
        yield state, f"{blast.label} by {blast.who}: {blast.why}"
        for station, step in blast.steps.items():
            axes = zip("ENU", step["step_mm"] or (), step["sigma_mm"] or (), strict=False)
            size = "  ".join(f"{axis} {mm:.1f} \xb1 {sigma_mm:.1f}" for axis, mm, sigma_mm in axes)
            yield f"  {station} ", f"{size} mm: {step['reason']}" if size else step["reason"]


def _moment(text: str) -> int:
    """A date alone would be taken for midnight. Records have whole milliseconds, so a fraction is dropped."""
    if not re.search(r"\d[Tt ]\d", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a date and time such as 2025-01-31T14:30:00Z")
    return typed_time(re.sub(r"(?<=\d\d)[.,]\d+", "", text))


# The one station that is meant, at its box or at its hub.


class _Station(NamedTuple):
    """One station's status, datums and orders, wherever they are kept."""

    name: str
    is_remote: bool
    status: Callable[[], dict[str, Any]]
    datums: Callable[[], list[Datum]]
    give: Callable[[Order], None]


def _add_config(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="the configuration of a box or a hub")


def _add_station(parser: argparse.ArgumentParser) -> None:
    _add_config(parser)
    parser.add_argument("--station", metavar="NAME", help="at a hub: the station that is meant")


def _add_signature(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--who", default="", metavar="NAME", help="your name, for the record")
    parser.add_argument("--why", default="", metavar="TEXT", help="the reason, for the record")


def _signed(args: argparse.Namespace, order: Order) -> Order:
    order = order._replace(who=args.who.strip(), why=args.why.strip())
    try:
        check_order(order)
    except UsageError as error:
        raise UsageError(f"--{error}") from None
    return order


def _signature(args: argparse.Namespace) -> tuple[str, str]:
    order = _signed(args, Order("reset", 0, ""))
    return order.who, order.why


def _station(args: argparse.Namespace) -> _Station:
    return _at_hub(args.config, args.station) if is_hub_config(args.config) else _at_box(args.config, args.station)


def _box_without(path: Path, station: str | None) -> Config:
    config = load_config(path)
    if station:
        raise UsageError(f"{path}: is a box's, and --station is for a hub")
    return config


def _hub_with(path: Path, station: str | None) -> HubConfig:
    config = load_hub_config(path)
    if not station:
        raise UsageError(f"{path}: is a hub's, so name a station with --station")
    return config


def _at_box(path: Path, station: str | None) -> _Station:
    config = _box_without(path, station)
    if not config.reference:
        raise UsageError(f"{path}: a reference box has no datum and no alarms")
    status, datums = partial(read_status, config), partial(box_orders.stored_datums, config)
    return _Station(config.name, False, status, datums, partial(box_orders.give_order, config))


def _at_hub(path: Path, station: str) -> _Station:
    config = _hub_with(path, station)

    def datums() -> list[Datum]:
        with station_archive(config, station) as archive:
            return read_datums(setup.datum) if (setup := archive.setup()) and setup.datum else []

    give = partial(hub_orders.give_order, config, station)
    return _Station(station, True, lambda: read_hub_status(config, station)["stations"][0], datums, give)
