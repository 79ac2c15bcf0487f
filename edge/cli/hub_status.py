"""`pitwall status` for a hub: every station in a line, or one in full."""

import argparse
import json
import sys
from collections.abc import Iterator, Sequence
from typing import Any

from edge.cli.status import hidden_lines
from edge.hub.config import load_hub_config
from edge.hub.notify.phrases import span
from edge.hub.status import read_hub_status


def run(args: argparse.Namespace) -> None:
    status = read_hub_status(load_hub_config(args.config), args.station)
    if args.json:
        print(json.dumps(status, indent=2))
        return
    head = [("site", f"{status['site']}: the hub is {status['process'].replace('-', ' ')}"), *_link_lines(status)]
    print_table([*head, *(("fault", fault) for fault in status["faults"])])
    print()
    if args.station:
        print_table(list(_details(status["stations"][0])))
    else:
        header = ("station", "state", "alarm", "moved E N U (mm)", "heard", "")
        print_table([header, *map(_summary, status["stations"])])
        if (network := status["network"]) and network["stations"]:
            print(
                f"\nThe network solution, up to {network['until_utc'][:19]}Z",
                *filter(None, [network["note"]]),
                sep=": ",
            )
            print_table([("name", "role", "state", "moved E N U (mm)"), *map(_in_network, network["stations"])])


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """A box's words are in the cells, so none may steer the terminal."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        line = "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        plain = "".join(sign if sign.isprintable() else "?" for sign in line)
        print(plain.encode(sys.stdout.encoding, "replace").decode(sys.stdout.encoding))


def _summary(station: dict[str, Any]) -> tuple[str, ...]:
    moved_mm = station["solution"] and not station["reason"] and station["solution"]["displacement_mm"]
    remark = "; ".join(filter(None, (station["reason"], station["fault"], station["refusal"])))
    return station["name"], station["state"], station["alarm"], _moved(moved_mm), _ago(station["heard_age_s"]), remark


def _in_network(each: dict[str, Any]) -> tuple[str, ...]:
    return each["name"], each["role"], each["state"], _moved(each["state"] != "no-data" and each["displacement_mm"])


def _moved(enu_mm: Any) -> str:
    return "{:+.1f} {:+.1f} {:+.1f}".format(*enu_mm) if enu_mm else "-"


def _details(station: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "station", f"{station['name']}, a {station['role']}, heard {_ago(station['heard_age_s'])}"
    yield "state", station["state"] + (f": {station['reason']}" if station["reason"] else "")
    for alarm in station["alarms"]:
        signed = f", acknowledged by {alarm['acknowledged'].get('who')}" if alarm["acknowledged"] else ""
        yield "alarm", f"{alarm['name']} since {alarm['since_utc']} ({alarm['origin']}){signed}"
    if not station["alarms"]:
        yield "alarm", station["alarm"]
    if solution := station["solution"]:
        yield "solution", f"{solution['time_utc']}, {solution['satellites']} satellites"
        for label, axes_mm in (("  moved", solution["displacement_mm"]), ("  sigma", solution["sigma_mm"])):
            if axes_mm:
                yield label, "E {:.1f}  N {:.1f}  U {:.1f} mm".format(*axes_mm)
    yield from hidden_lines(station)
    for name in ("solutions", "epochs"):
        if until := station[f"{name}_until_utc"]:
            yield "archive", f"{name} up to {until}"
    yield from _link_lines(station)
    yield from (("fault", fault) for fault in (station["fault"], station["refusal"]) if fault)
    for order in station["orders"]:
        yield "waiting", f"{order['kind']} {order['name']}".strip() + f" by {order['who']}"
    for request in station["requests"][-5:]:
        progress = f"{request['bytes']} bytes{'' if request['is_whole'] else ' so far'}"
        yield "request", f"{request['log']}, {request['from_utc']} to {request['to_utc']}: {progress}"
    for event in station["events"][-5:]:
        yield "event", f"{event['time_utc'] or 'undated'} {event['source']}: {event['text']}"


def _link_lines(part: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield from (("link", f"{medium}: {state}") for medium, state in part["links"].items())
    if dropped := part["dropped_frames"]:
        yield "dropped", ", ".join(f"{count} {cause}" for cause, count in dropped.items())


def _ago(age_s: float | None) -> str:
    if age_s is None:
        return "never"
    return f"{span(age_s)} ago"
