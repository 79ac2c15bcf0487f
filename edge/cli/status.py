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

from edge.alarm.trend import in_words
from edge.errors import UsageError
from edge.hub.config import is_hub_config, load_hub_config
from edge.hub.status import read_hub_status
from edge.state.status import age_in_words
from edge.station.config import Config, load_config
from edge.station.panel.screen import framed, screen
from edge.station.status import read_box_status, read_status

_SUPPLY = {"ok": "good", "low": "low", "was-low": "was low"}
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
        print_lines(_box_lines(read_status(config)))


def _watch(config: Config) -> None:
    """Shows the LCD's screen: drawn over in place on a terminal, and one after another in a pipe."""
    size = (config.lcd.columns, config.lcd.rows) if config.lcd else ()
    for second in itertools.count():
        lines = framed(screen(read_box_status(config), second, *size))
        back = f"\x1b[{len(lines)}F" if second and sys.stdout.isatty() else ""
        print(back + "\n".join(lines), flush=True)
        time.sleep(1)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Prints rows in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        _print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def print_lines(lines: Iterable[tuple[str, str]]) -> None:
    """Prints labels and their texts."""
    for label, text in lines:
        _print(f"{label:<13}{text}")


def _print(line: str) -> None:
    """Others' words are in a line, and none may steer the terminal."""
    plain = "".join(sign if sign.isprintable() else "?" for sign in line)
    print(plain.encode(sys.stdout.encoding, "replace").decode(sys.stdout.encoding))


def _state(status: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """The verdict and the alarms, of a box's status or a station's at the hub."""
    for place, finding in enumerate((status["verdict"], *status["verdict"]["also"])):
        yield "  also" if place else "verdict", "{headline}. {detail}".format(**finding)
        if finding["remedy"]:
            yield "  what to do", finding["remedy"]
    yield "state", status["state"]
    yield "alarm", status["alarm"]
    for alarm in status.get("alarms", ()):
        seen = f"acknowledged by {signed.get('who')}" if (signed := alarm["acknowledged"]) else "not acknowledged"
        yield "  standing", f"{alarm['name']} since {alarm['since_utc']} ({alarm['origin']}), {seen}"
        yield "  evidence", ", ".join(f"{name} {value}" for name, value in alarm["evidence"].items())
    for order in status.get("orders", ()):
        yield "waiting", f"{order['kind']} {order['name']}".strip() + f" by {order['who']}"


def _movement(status: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if not (solution := status["solution"]):
        yield "solution", "never"
        return
    age = "" if (age_s := solution.get("age_s")) is None else f"{age_in_words(age_s)}, "
    yield "solution", f"{age}{solution['time_utc']}, {solution['satellites']} satellites"
    if solution["enu_m"]:
        yield "  baseline", "E {:.4f}  N {:.4f}  U {:.4f} m".format(*solution["enu_m"])
    if solution["displacement_mm"]:
        yield "  moved", "E {:+.1f}  N {:+.1f}  U {:+.1f} mm".format(*solution["displacement_mm"])
    if solution["sigma_mm"]:
        yield "  sigma", "E {:.1f}  N {:.1f}  U {:.1f} mm".format(*solution["sigma_mm"])
    if hidden := status["verdict"]["hidden"]:
        yield "  hidden", in_words(hidden) + ("" if hidden["is_small"] else ": too much to call it stable")
    if trend := status["trend"]:
        if trend["datum_is_provisional"]:
            yield "  datum", "provisional, until a second fix bears it out"
        yield from _trend(trend)


def _plan(status: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if (plan := status.get("plan")) and plan["revision"]:
        yield "plan", "revision {revision}, applied {applied_utc} by {who}: {why}".format(**plan)
        yield from (("  but", note) for note in plan["notes"])
    thresholds: list[dict[str, Any]] = status.get("thresholds", [])
    for before, each in zip([{}, *thresholds], thresholds, strict=False):
        joint = "  and" if before.get("table") == each["table"] else "  or"
        label = joint if before.get("level") == each["level"] else "level"
        now = "not known" if each["value"] is None else "{value:.1f} ({sigma:.1f}) {unit}".format(**each).strip()
        yield label, f"{each['level']} at {each['words']}; now {now}"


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


def _reference_use(status: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if (use := status["reference_use"]) and not status["reason"]:
        yield "duty" if use["duty"] else "base", use["summary"]


def _events(status: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for event in status["events"][-5:]:
        yield "event", f"{event['time_utc'] or 'undated'} {event['source']}: {event['text']}"


# A box


def _box_lines(status: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "station", f"{status['station']}, a {status['role']}: {status['process']}"
    yield from _state(status)
    yield from _reference_use(status)
    if status.get("position_m"):
        yield "position", "X {:.4f}  Y {:.4f}  Z {:.4f} m".format(*status["position_m"])
    if "solution" in status:
        yield from _movement(status)
        yield from _plan(status)
    for name in ("receiver", "reference"):
        if stream := status.get(name):
            yield (
                name,
                f"{stream['link']}; {stream['logged_bytes']} bytes logged, {stream['damaged_frames']} bad frames",
            )
            yield "  last frame", age_in_words(stream["frame_age_s"])
            epoch = f", {stream['epoch_utc']}, {stream['satellites']} satellites" if stream["epoch_utc"] else ""
            yield "  last epoch", age_in_words(stream["epoch_age_s"]) + epoch
    if status["link"]:
        yield from _link(status["link"])
    yield from (("output", f"{address}: {state}") for address, state in status["outputs"].items())
    yield from _vitals(status["vitals"])
    yield "software", status["software"]["summary"]
    yield from (("address", address) for address in status["addresses"])
    yield from _events(status)


def _vitals(vitals: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if vitals["disk_size_mb"]:
        yield "disk", "{disk_free_mb} MB free of {disk_size_mb} MB".format(**vitals)
    if vitals["supply"]:
        yield "supply", _SUPPLY[vitals["supply"]]
    if vitals["battery_v"] is not None:
        yield "battery", f"{vitals['battery_v']:.1f} V" + ", low within the last day" * vitals["battery_is_low"]


def _link(link: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for each in link["links"]:
        used = f", {each['month_bytes'] / 1e6:.1f} MB this month" if each["month_bytes"] else ""
        yield "link", f"{each['medium']}: {each['state']}{', in use' * each['active']}{used}"
    yield "hub", f"last acknowledgement: {age_in_words(link['acknowledged_age_s'])}"
    counts = (link["backlog"] or {}) | {"requests": link["requests"]}
    waiting = ", ".join(f"{name} {count}" for name, count in counts.items() if count)
    yield "  backlog", waiting or ("none" if link["backlog"] else "unknown")


# A hub: every station in a line, or one in full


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
        header = ("station", "state", "alarm", "moved E N U (mm)", "heard", "version", "verdict")
        print_table([header, *map(_summary, status["stations"])])
        if (network := status["network"]) and network["stations"]:
            print(
                f"\nThe network solution, up to {network['until_utc'][:19]}Z",
                *filter(None, [network["note"]]),
                sep=": ",
            )
            print_table([("name", "role", "state", "moved E N U (mm)"), *map(_in_network, network["stations"])])


def _summary(station: dict[str, Any]) -> tuple[str, ...]:
    moved_mm = station["solution"] and not station["reason"] and station["solution"]["displacement_mm"]
    verdict = station["verdict"]
    troubles = [each["detail"] for each in (verdict, *verdict["also"]) if each["tone"] in ("stale", "notice")]
    return (
        station["name"],
        station["state"],
        station["alarm"],
        _moved(moved_mm),
        age_in_words(station["heard_age_s"]),
        station["software"]["version"] if station["software"] else "-",
        " ".join([f"{verdict['headline']}.", *troubles]),
    )


def _in_network(each: dict[str, Any]) -> tuple[str, ...]:
    return each["name"], each["role"], each["state"], _moved(each["state"] != "no-data" and each["displacement_mm"])


def _moved(enu_mm: Any) -> str:
    return "{:+.1f} {:+.1f} {:+.1f}".format(*enu_mm) if enu_mm else "-"


def _details(station: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield "station", f"{station['name']}, a {station['role']}, heard {age_in_words(station['heard_age_s'])}"
    yield from _state(station)
    yield from _reference_use(station)
    if station["role"] == "monitor":
        yield from _movement(station)
        yield from _plan(station)
    for name in ("solutions", "epochs"):
        if until := station[f"{name}_until_utc"]:
            yield "archive", f"{name} up to {until}"
    yield from _link_lines(station)
    yield from _vitals(station["vitals"]) if station["vitals"] else ()
    if station["software"]:
        yield "software", station["software"]["summary"]
    for request in station["requests"][-5:]:
        progress = f"{request['bytes']} bytes{'' if request['is_whole'] else ' so far'}"
        yield "request", f"{request['log']}, {request['from_utc']} to {request['to_utc']}: {progress}"
    yield from _events(station)


def _link_lines(part: dict[str, Any]) -> Iterator[tuple[str, str]]:
    yield from (("link", f"{medium}: {state}") for medium, state in part["links"].items())
    if dropped := part["dropped_frames"]:
        yield "dropped", ", ".join(f"{count} {cause}" for cause, count in dropped.items())
