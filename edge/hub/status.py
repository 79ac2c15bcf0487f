"""How a site's stations are doing. Only a running hub's word that the data is fresh can make one `ok`."""

import sqlite3
import time
from contextlib import suppress
from typing import Any

from edge.alarm.datum import read_datums
from edge.alarm.trend import with_utc
from edge.errors import PitwallError
from edge.gnss.coordinates import Vector
from edge.gnss.records import Solution
from edge.gnss.time import DAY, format_utc
from edge.hub.archive.alarms import Standing, newest_solution, pending_orders, standing_alarms
from edge.hub.archive.database import snapshot
from edge.hub.archive.station import Archive, Reports, read_state
from edge.hub.config import HubConfig
from edge.hub.network.health import network_faults, network_status
from edge.hub.site.register import RegisteredStation, read_register
from edge.link.payloads import Setup
from edge.store.folder import is_in_use

VERSION = 1
BOARD, NOTIFIER = "board", "notifier"  # the names under which those processes store their state
HEARTBEAT_S, NOTIFIER_HEARTBEAT_S = 5.0, 30.0
_HUNG_S = 4 * HEARTBEAT_S
_EVENTS = 10
_WHY_NOT = {
    "stopped": "the hub is stopped",
    "not-responding": "the hub has stored no recent sign of life; its disk may be full",
}


def read_hub_status(config: HubConfig, station: str | None = None) -> dict[str, Any]:
    """The object that `status --json` prints. docs/hub.md describes it."""
    register = read_register(config.folder)
    entries = register.active if station is None else [register.find(station)]
    with snapshot(config.data_dir) as connection:
        board = read_state(connection, BOARD) or {}
        process = "running" if abs(time.time() - board.get("written", 0)) < _HUNG_S else "not-responding"
        process = process if is_in_use(config.data_dir) else "stopped"
        network = network_status(config, register, connection, _WHY_NOT.get(process))
        board["faults"] = board.get("faults", []) + (notifier_faults(connection) if config.notify else [])
        board["faults"] += network_faults(network)
        reports = board.get("stations", {})
        stations = [
            _station(entry, connection, reports.get(str(entry.id), {}), _WHY_NOT.get(process)) for entry in entries
        ]
    live = board if process == "running" else {}
    hub = {name: live.get(name, empty) for name, empty in (("links", {}), ("dropped_frames", {}), ("faults", []))}
    return {
        "version": VERSION,
        "site": config.site,
        "process": process,
        **hub,
        "stations": stations,
        "network": network,
    }


def notifier_faults(connection: sqlite3.Connection) -> list[str]:
    state = read_state(connection, NOTIFIER)
    if state and abs(time.time() - state["written"]) >= 4 * NOTIFIER_HEARTBEAT_S:
        return ["the notifier shows no sign of life, so nobody may be told of an alarm"]
    return list(state["faults"]) if state else []


def _station(
    entry: RegisteredStation, connection: sqlite3.Connection, report: dict[str, Any], why_not: str | None
) -> dict[str, Any]:
    reason = why_not or report.get("reason", "the hub has not taken it up yet") if entry.key else "it is revoked"
    archive, reports = Archive(connection, entry.id), Reports(connection, entry.id)
    solution, stored, setup = newest_solution(archive, report), archive.last_solution(), archive.setup()
    alarms, trend = standing_alarms(archive, solution), reports.trend()
    return {
        "name": entry.name,
        "role": entry.role,
        "state": "no-data" if reason else solution.state if solution else "ok",
        "reason": reason,
        "alarm": alarms[0].record.name if alarms else "no-data" if reason else "none",
        "alarms": [_alarm(alarm) for alarm in alarms],
        "levels": [level.name for level in setup.rules.levels] if setup else [],
        "orders": [order.summary for order in pending_orders(archive, alarms)],
        "refusal": _refusal(archive, solution),
        "heard_age_s": _age_s(report.get("heard")),
        "fresh_age_s": _age_s(report.get("fresh")),
        "solution": _solution(solution) if solution else None,
        "trend": trend and with_utc(trend),
        "reference_m": _reference_m(setup, entry.role),
        "vitals": reports.vitals(),
        "solutions_until_utc": _utc(stored.time_ns if stored else None),
        "epochs_until_utc": _utc(archive.last_epoch_ns()),
        "satellites": report.get("satellites"),
        "fault": report.get("fault") or None,
        "links": {} if why_not else report.get("links", {}),
        "dropped_frames": report.get("dropped_frames", {}),
        "requests": [
            {"from_utc": _utc(start_ns), "to_utc": _utc(end_ns), "log": log, "bytes": size, "is_whole": is_whole}
            for _, (start_ns, end_ns, log), size, is_whole in archive.answers()
        ],
        "events": [
            {"time_utc": _utc(time_ns), "source": source, "text": text}
            for time_ns, source, text in archive.last_events(_EVENTS)
        ],
    }


def _alarm(alarm: Standing) -> dict[str, Any]:
    origin, record, acknowledged, _ = alarm
    raised = {"name": record.name, "origin": origin, "since_utc": _utc(record.time_ns), "evidence": record.evidence}
    return raised | {"acknowledged": acknowledged}


def _refusal(archive: Archive, solution: Solution | None) -> str | None:
    """An order that the box would not carry out is shown for a day, or until the datum changes."""
    for time_ns, _, change, evidence in archive.datum_records()[-1:]:
        if change == "refused" and solution and solution.time_ns - time_ns < DAY:
            return f"the box refused the order of {evidence.get('who')} to change its datum: {evidence.get('reason')}"
    return None


def _reference_m(setup: Setup | None, role: str) -> list[float] | None:
    position_m = setup.station.marker_m if setup and role == "reference" else None
    with suppress(PitwallError):
        position_m = read_datums(setup.datum)[0].reference_m if setup and setup.datum else position_m
    return list(position_m) if position_m else None


def _solution(solution: Solution) -> dict[str, Any]:
    """Without its state, which holds only while it is fresh."""
    return {
        "time_utc": _utc(solution.time_ns),
        "enu_m": solution.enu_m,
        "displacement_mm": _millimetres(solution.displacement_m),
        "sigma_mm": _millimetres(solution.sigma_m),
        "satellites": solution.satellites,
    }


def _millimetres(axes_m: Vector | None) -> list[float] | None:
    return [round(1000 * axis_m, 2) for axis_m in axes_m] if axes_m else None


def _age_s(unix_s: float | None) -> float | None:
    return None if unix_s is None else round(max(time.time() - unix_s, 0.0), 1)


def _utc(time_ns: int | None) -> str | None:
    return None if time_ns is None else format_utc(time_ns)
