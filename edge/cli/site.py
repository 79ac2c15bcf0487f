"""`pitwall site`: create a site, add, list and revoke its stations, choose its reference, and apply its plan."""

import argparse
from collections.abc import Callable
from pathlib import Path

from edge.cli.backup import add_backup_actions
from edge.cli.options import typed_time
from edge.cli.status import print_table
from edge.cli.tarp import add_plan_actions
from edge.errors import PitwallError, UsageError
from edge.hub import rollout
from edge.hub.config import load_hub_config
from edge.hub.orders import request_bytes
from edge.hub.references import dependence_on_hub, prefer, retie
from edge.hub.site.register import read_register
from edge.hub.site.setup import DEFAULT_PORT, add_station, create_site, revoke_station
from edge.hub.source import HubSource
from edge.hub.status import read_stations
from edge.link.configuration import MEDIA
from edge.link.payloads import Request
from edge.state.site import SitePlan


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(required=True, metavar="ACTION")

    def action(name: str, act: Callable[[argparse.Namespace], None], summary: str) -> Callable[..., argparse.Action]:
        command = actions.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(act=act)
        command.add_argument("folder", type=Path, metavar="FOLDER", help="the site's folder")
        if act not in (_create, _list, _grid, _upgrade):
            command.add_argument("name", metavar="NAME", help="the station's name")
        return command.add_argument

    add = action("create", _create, "make a site: the hub's configuration, keys and certificates")
    add("--name", required=True, help="the site's name")
    add("--host", required=True, action="append", help="the name or address that boxes dial; repeat it for spares")
    add("--port", type=int, default=DEFAULT_PORT, help=f"the default is {DEFAULT_PORT}")
    add = action("add", _add, "add a station, and write the folder for its box")
    add(
        "--role",
        choices=("monitor", "reference"),
        default="monitor",
        help="the default is monitor. A further reference is a standby",
    )
    add("--link", choices=MEDIA, nargs="+", action="extend", help="in order of preference; the default is tls")
    action("revoke", _revoke, "cut a station off; its data stays in the archive")
    for name, act, summary in (
        ("retie", _retie, "accept that a reference has moved, and use its tie as it now is"),
        ("prefer", _prefer, "have the monitors change over to this reference"),
    ):
        add = action(name, act, summary)
        add("--who", required=True, metavar="NAME", help="who gives the order")
        add("--why", required=True, metavar="TEXT", help="the reason, for the record")
    add("--other-moved", action="store_true", help="the reference in use has moved: use the tie from before that")
    action("list", _list, "list the stations")
    action("grid", _grid, "check the mine's grid, with any control points' residuals, and its drawing and image")
    add = action("request", _request, "ask a box for the original bytes of a time range")
    add("--from", dest="start", required=True, type=typed_time, metavar="TIME", help="start at this time")
    add("--to", dest="end", required=True, type=typed_time, metavar="TIME", help="stop just before this time")
    add("--log", choices=("receiver", "reference"), default="receiver", help="the default is receiver")
    add = action("upgrade", _upgrade, "send the boxes a signed wheel; with none, say how the last is getting on")
    add("wheel", nargs="?", type=Path, metavar="WHEEL", help="its signature lies beside it, as WHEEL.minisig")
    add("--station", nargs="+", action="extend", default=[], metavar="NAME", help="only these; the first goes first")
    add("--cancel", action="store_true", help="send the wheel to no further box")
    add_plan_actions(actions)
    add_backup_actions(actions)


def run(args: argparse.Namespace) -> None:
    args.act(args)


def _create(args: argparse.Namespace) -> None:
    path = create_site(args.folder, args.name, args.host, args.port)
    print(f"{path} is written. Add stations with `pitwall site add`, and start the hub with `pitwall hub`.")


def _add(args: argparse.Namespace) -> None:
    config = load_hub_config(args.folder)
    folder = add_station(config, args.name, args.role, args.link or ["tls"])
    print(f"{folder} is written. Copy it to the box, and to no one else: it holds the station's key.")
    register = read_register(config.folder)
    if (entry := register.find(args.name)) in register.references[1:]:
        print(f"{entry.name} is a standby. It ties itself to {register.references[0].name} while both run.")
    for sentence in dependence_on_hub(register, entry):
        print(sentence)


def _revoke(args: argparse.Namespace) -> None:
    entry = revoke_station(load_hub_config(args.folder), args.name)
    print("The station is revoked. Its data stays in the archive.")
    if entry.role == "reference" and "radio" in entry.links:
        print("Monitors still hear it on the radio: switch it off, or name another with `pitwall site prefer`.")


def _prefer(args: argparse.Namespace) -> None:
    too_old = prefer(load_hub_config(args.folder), args.name, args.who, args.why, args.other_moved)
    print("The order is stored. Once that reference has it and is tied, the monitors change over within 5 minutes.")
    if too_old:
        print(f"These monitors cannot hear a standby, and will be blind until they are upgraded: {', '.join(too_old)}")


def _retie(args: argparse.Namespace) -> None:
    retie(load_hub_config(args.folder), args.name, args.who, args.why)
    print("The order is stored. `pitwall status --station` shows the tie.")


def _list(args: argparse.Namespace) -> None:
    register = read_register(load_hub_config(args.folder).folder)
    rows = [
        (
            str(entry.id),
            entry.name,
            "standby" if entry in register.references[1:] else entry.role,
            "+".join(map(str, entry.slots)) or "-",
            " ".join(entry.links) if entry.key else "revoked",
        )
        for entry in register.entries
    ]
    print_table([("id", "station", "role", "slot", "links"), *rows])


def _grid(args: argparse.Namespace) -> None:
    config = load_hub_config(args.folder)
    if not config.terms.grid:
        raise UsageError(f"{config.path}: [site] has no grid and no control_points")
    plan = SitePlan(config.terms, HubSource(config).stations())
    lines, image = plan.backdrop()
    if grid := plan.grid:
        print(*grid.description(), sep="\n")
        if grid.fit:
            rows = [(name, *(f"{1e3 * miss_m:+.0f}" for miss_m in misses_m)) for name, *misses_m in grid.fit.residuals]
            print_table([("residuals, mm", "east", "north", "height"), *rows])
        rows = [(name, *(f"{length:.3f}" for length in place)) for name, place in plan.places.items()]
        print_table([(f"stations, {grid.unit}", "easting", "northing", "height"), *rows])
    if lines:
        print(f"The drawing has {len(lines)} lines.")
    if image:
        print(f"The image is shown with {image.width} by {image.height} pixels.")
    if plan.faults:
        raise PitwallError("; ".join(plan.faults))


def _upgrade(args: argparse.Namespace) -> None:
    config = load_hub_config(args.folder)
    if (args.cancel and args.wheel) or (args.station and not args.wheel):
        raise UsageError("--station goes with a WHEEL, and --cancel with none")
    stations = read_stations(config)
    if args.cancel:
        rollout.call_off(config.folder)
        print("The upgrade is called off. A box that already has the whole wheel goes on with it.")
    elif args.wheel:
        first = rollout.order_upgrade(config.folder, args.wheel, stations, args.station).stations[0]
        print(f"The order is stored, and {first} goes first. Each box restarts, which sounds a fail-safe siren.")
    order = rollout.read_rollout(config.folder)
    clauses = rollout.progress(order, stations) if order else {}
    rows = [
        (each.name, each.software.version if each.software else "-", clauses.get(each.name, "-")) for each in stations
    ]
    print_table([("station", "runs", f"upgrade to {order.release}" if order else "no upgrade is ordered"), *rows])


def _request(args: argparse.Namespace) -> None:
    request_bytes(load_hub_config(args.folder), args.name, Request(args.start, args.end, args.log))
    print("The request is queued. `pitwall status --station` shows the answer, and `export --format raw` writes it.")
