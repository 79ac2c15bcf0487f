"""`pitwall status`: how a box, or every station of a hub, is doing, whether it runs or not."""

import argparse
import itertools
import json
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from edge.alarm.sensitivity import in_words
from edge.errors import UsageError
from edge.hub.config import is_hub_config, load_hub_config
from edge.hub.notify.phrases import span
from edge.hub.status import read_hub_status
from edge.station.config import Config, load_config
from edge.station.panel.screen import framed, screen
from edge.station.status import read_status

# `pitwall status` for a hub: every station in a line, or one in full.


def _run_hub(args: argparse.Namespace) -> None:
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
    return (
        station["name"],
        station["state"],
        station["alarm"],
        _moved(moved_mm),
        _hub_ago(station["heard_age_s"]),
        remark,
    )


def _in_network(each: dict[str, Any]) -> tuple[str, ...]:
    return each["name"], each["role"], each["state"], _moved(each["state"] != "no-data" and each["displacement_mm"])


def _moved(enu_mm: Any) -> str:
    return "{:+.1f} {:+.1f} {:+.1f}".format(*enu_mm) if enu_mm else "-"


def _details(station: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "station", f"{station['name']}, a {station['role']}, heard {_hub_ago(station['heard_age_s'])}"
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


def _hub_ago(age_s: float | None) -> str:
    if age_s is None:
        return "never"
    return f"{span(age_s)} ago"


# `pitwall status`: how the box is doing, whether it runs or not.

_SUPPLY = {"ok": "good", "low": "the voltage is low", "was-low": "the voltage was low within the last day"}
_AXES = {"east": "E", "north": "N", "up": "U", "along": "along"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG", help="the configuration of a box or a hub")
    parser.add_argument("--station", metavar="NAME", help="at a hub: show this station in full")
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="print one JSON object, for scripts")
    form.add_argument("--watch", action="store_true", help="show the screen of a box's LCD until Ctrl-C")


def run(args: argparse.Namespace) -> None:
    if is_hub_config(args.config):
        if args.watch:
            raise UsageError(f"{args.config}: is a hub's, and --watch is for a box")
        _run_hub(args)
        return
    if args.station:
        raise UsageError(f"{args.config}: is a box's, and --station is for a hub")
    config = load_config(args.config)
    if args.watch:
        with suppress(KeyboardInterrupt):
            _watch(config)
    elif args.json:
        print(json.dumps(read_status(config), indent=2))
    else:
        print_lines(_lines(read_status(config)))


def _watch(config: Config) -> None:
    """A terminal has the screen drawn over in place. A pipe gets one after another."""
    size = (config.lcd.columns, config.lcd.rows) if config.lcd else ()
    for second in itertools.count():
        lines = framed(screen(read_status(config), second, *size))
        back = f"\x1b[{len(lines)}F" if second and sys.stdout.isatty() else ""
        print(back + "\n".join(lines), flush=True)
        time.sleep(1)


def print_lines(lines: Iterable[tuple[str, str]]) -> None:
    for label, text in lines:
        plain = "".join(sign if sign.isprintable() else "?" for sign in text)  # others' words are in it
        print(f"{label:<13}{plain}".encode(sys.stdout.encoding, "replace").decode(sys.stdout.encoding))


def _lines(status: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "station", f"{status['station']}, a {status['role']}: {status['process']}"
    yield "state", status["state"] + (f": {status['reason']}" if status["reason"] else "")
    yield "alarm", status["alarm"]
    for alarm in status.get("alarms", ()):
        signed = alarm["acknowledged"]
        seen = f"acknowledged by {signed['who']}" if signed else "not acknowledged"
        yield "  standing", f"{alarm['name']} since {alarm['since_utc']}, {seen}"
        yield "  evidence", ", ".join(f"{name} {value}" for name, value in alarm["evidence"].items())
    for order in status.get("orders", ()):
        yield "order", "{kind} by {who}, waiting for the next solution".format(**order)
    if status.get("position_m"):
        yield "position", "X {:.4f}  Y {:.4f}  Z {:.4f} m".format(*status["position_m"])
    if "solution" in status:
        yield from _solution(status["solution"])
    if status.get("trend"):
        yield from hidden_lines(status)
        yield from _trend(status["trend"])
    for name in ("receiver", "reference"):
        if stream := status.get(name):
            yield (
                name,
                f"{stream['link']}; {stream['logged_bytes']} bytes logged, {stream['damaged_frames']} bad frames",
            )
            yield "  last frame", _ago(stream["frame_age_s"])
            epoch = f", {stream['epoch_utc']}, {stream['satellites']} satellites" if stream["epoch_utc"] else ""
            yield "  last epoch", _ago(stream["epoch_age_s"]) + epoch
    if status["link"]:
        yield from _link(status["link"])
    yield from (("output", f"{address}: {state}") for address, state in status["outputs"].items())
    yield from _vitals(status["vitals"])
    yield from (("address", address) for address in status["addresses"])
    yield from (("fault", fault) for fault in status["faults"])
    for event in status["events"][-5:]:
        yield "event", f"{event['time_utc'] or 'undated'} {event['source']}: {event['text']}"


def _vitals(vitals: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if vitals["disk_size_mb"]:
        yield "disk", "{disk_free_mb} MB free of {disk_size_mb} MB".format(**vitals)
    if vitals["supply"]:
        yield "supply", _SUPPLY[vitals["supply"]]


def _link(link: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for each in link["links"]:
        used = f", {each['month_bytes'] / 1e6:.1f} MB this month" if each["month_bytes"] else ""
        yield "link", f"{each['medium']}: {each['state']}{', in use' * each['active']}{used}"
    yield "hub", f"last acknowledgement: {_ago(link['acknowledged_age_s'])}"
    counts = (link["backlog"] or {}) | {"requests": link["requests"]}
    waiting = ", ".join(f"{name} {count}" for name, count in counts.items() if count)
    yield "  backlog", waiting or ("none" if link["backlog"] else "unknown")


def _solution(solution: dict[str, Any] | None) -> Iterator[tuple[str, str]]:
    if solution is None:
        yield "solution", "never"
        return
    age = "from a replay" if solution["age_s"] is None else _ago(solution["age_s"])
    yield "solution", f"{age}, {solution['time_utc']}, {solution['satellites']} satellites"
    if solution["enu_m"]:
        yield "  baseline", "E {:.4f}  N {:.4f}  U {:.4f} m".format(*solution["enu_m"])
    if solution["displacement_mm"]:
        yield "  moved", "E {:+.1f}  N {:+.1f}  U {:+.1f} mm".format(*solution["displacement_mm"])
    if solution["sigma_mm"]:
        yield "  sigma", "E {:.1f}  N {:.1f}  U {:.1f} mm".format(*solution["sigma_mm"])


def hidden_lines(status: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Of a box's status, or a station's at the hub."""
    trend = status.get("trend") or {}
    if status["state"] == "ok" and trend.get("hidden"):
        yield (
            "  hidden",
            in_words(trend["hidden"]) + ("" if trend["hidden"]["is_small"] else ": too much to call it stable"),
        )
    if trend.get("datum_is_provisional"):
        yield "  datum", "provisional, until a second fix bears it out"


def _trend(trend: dict[str, Any]) -> Iterator[tuple[str, str]]:
    groups = ("mean", "means_mm", "mm"), ("rate", "velocities_mm_per_day", "mm/day")
    lines = [
        (
            f"  {label} {window}",
            "  ".join(_estimate(name, *parts[name]) for name in _AXES if name in parts) + f" {unit}",
        )
        for label, group, unit in groups
        for window, parts in trend[group].items()
        if parts
    ]
    if lines:
        yield "trend", f"as of {trend['time_utc']}, with sigmas in brackets"
        yield from lines
    if forecast := trend["forecast"]:
        yield "  failure", "{failure_utc}, between {earliest_utc} and {latest_utc} (advisory)".format(**forecast)


def _estimate(name: str, value: float, sigma: float) -> str:
    return f"{_AXES[name]} {value:+.1f} ({sigma:.1f})"


def _ago(age_s: float | None) -> str:
    if age_s is None:
        return "never"
    for unit, size_s in (("days", 86_400), ("h", 3600), ("min", 60)):
        if age_s >= 2 * size_s:
            return f"{age_s / size_s:.0f} {unit} ago"
    return f"{age_s:.0f} s ago"
