"""How the box is doing, judged afresh from what it last said. Only fresh data from a live process can be `ok`."""

import json
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from edge.alarm.orders import Order
from edge.errors import PitwallError
from edge.gnss.coordinates import Vector
from edge.gnss.records import AlarmRecord, Solution
from edge.gnss.time import SECOND, format_utc
from edge.state.alarms import standing_after
from edge.station.config import Config
from edge.station.health import Health, InputHealth, Vitals, now_s, own_addresses, read_health, read_vitals
from edge.station.order_queue import waiting_orders
from edge.station.reference import read_position
from edge.station.status_socket import ask
from edge.station.uplink.outbox import TABLES
from edge.store.database import StoredOrder, UnreadableDatabaseError, reading
from edge.store.folder import database_path, is_in_use, queued_orders
from edge.store.recovery import StoredState, nothing_stored, read_stored

VERSION = 1
HUNG_S = 25.0
GRACE_S = 6.0  # beyond two intervals
SILENT = "the receiver is silent"
NO_EPOCHS = "the receiver gives frames but no epochs"
NO_SOLUTION = "there is no recent solution"


class HostFacts(NamedTuple):
    """What has to be asked of the card or the kernel."""

    vitals: Vitals
    addresses: list[str]
    backlog: dict[str, int] | None
    tray: Sequence[StoredOrder] = ()


def read_status(config: Config) -> dict[str, Any]:
    """The object that `status --json` prints. docs/station.md describes it."""
    tray, faults = queued_orders(config.data_dir), []
    try:
        saved = ask(config.data_dir) or read_stored(config.data_dir)
    except UnreadableDatabaseError as error:
        saved, faults = nothing_stored(), [str(error)]
    health = read_health(saved.values.get("health"))
    process = liveness(health) if is_in_use(config.data_dir) else "stopped"
    status = judge(config, saved, health, process, read_surroundings(config, health)._replace(tray=tray))
    return status | {"faults": faults + status["faults"]}


def read_surroundings(config: Config, health: Health) -> HostFacts:
    backlog: dict[str, int] | None = None
    if config.link:
        with suppress(UnreadableDatabaseError), reading(database_path(config.data_dir)) as database:
            backlog = {name: database.count_after(name, health.link.cursors.get(name, 0)) for name in TABLES.values()}
    return HostFacts(read_vitals(config.data_dir), own_addresses(), backlog)


def liveness(health: Health) -> str:
    """Of a process that holds the data folder."""
    return "running" if health.written_s and now_s() - health.written_s < HUNG_S else "not-responding"


def judge(config: Config, saved: StoredState, health: Health, process: str, around: HostFacts) -> dict[str, Any]:
    """The status, from memory alone."""
    solution, live = saved.solution, json.loads(saved.values.get("live") or "{}")
    reason = _why_no_data(config, health, process)
    status: dict[str, Any] = {"version": VERSION, "station": config.name, "role": config.role, "process": process}
    if config.reference:
        alarm = solution.alarm if solution else "none"
        status["state"] = solution.state if solution and not reason else "no-data"
        status["alarm"] = "no-data" if reason and alarm == "none" else alarm
        status["solution"] = _solution(solution, health) if solution else None
        orders = waiting_orders(saved, list(around.tray))
        standing = sorted(standing_after(saved.alarms).values(), key=lambda records: records[0].name != alarm)
        status["alarms"] = [_alarm(records, orders) for records in standing]
        status["orders"] = [{"kind": each.kind, "name": each.name, "who": each.who, "why": each.why} for each in orders]
        status["trend"] = _with_utc(health.trend) if health.trend else None
    else:
        status["position_m"] = config.station_record.marker_m
        with suppress(PitwallError):  # the box's own fault says so
            status["position_m"] = status["position_m"] or read_position(saved.values.get("position"))
        status["state"] = "no-data" if reason else "ok" if status["position_m"] else "settling"
        status["alarm"] = "no-data" if reason else "none"
    status["reason"] = reason
    for name in ("receiver", "reference") if config.reference else ("receiver",):
        status[name] = _input(health.inputs.get(name, InputHealth()), process)
    status["link"] = _link(health, process, around.backlog) if config.link else None
    status["outputs"] = (health.outputs if process == "running" else {}) | live.get("outputs", {})
    status["vitals"] = around.vitals._replace(supply=live.get("supply") or around.vitals.supply)._asdict()
    status["addresses"] = around.addresses
    status["faults"] = list(dict.fromkeys(health.faults + live.get("faults", [])))
    status["events"] = [_with_utc(event._asdict()) for event in saved.events]
    return status


def _why_no_data(config: Config, health: Health, process: str) -> str | None:
    if process != "running":
        return "the box is stopped" if process == "stopped" else "the box has given no recent sign of life"
    receiver = health.inputs.get("receiver", InputHealth())
    limit_s = GRACE_S + 2 * (receiver.interval_s or config.receiver.interval_s)

    def is_fresh(moment_s: float | None, extra_s: float = 0.0) -> bool:
        return moment_s is not None and moment_s >= max(health.started_s, now_s() - limit_s - extra_s)

    if not is_fresh(receiver.epoch_s):
        return NO_EPOCHS if is_fresh(receiver.frame_s) else SILENT
    if config.reference and not is_fresh(health.solution_s, health.solution_wait_s):
        return health.role_fault or NO_SOLUTION
    return health.role_fault


def _input(stream: InputHealth, process: str) -> dict[str, Any]:
    return {
        "link": stream.link if process == "running" else "unknown" if process == "not-responding" else "closed",
        "frame_age_s": _age_s(stream.frame_s),
        "epoch_age_s": _age_s(stream.epoch_s),
        "epoch_utc": _utc(stream.epoch_ns),
        "satellites": stream.satellites,
        "logged_bytes": stream.logged_bytes,
        "damaged_frames": stream.damaged_frames,
    }


def _link(health: Health, process: str, backlog: dict[str, int] | None) -> dict[str, Any]:
    link = health.link
    return {
        "links": link.links if process == "running" else [],
        "acknowledged_age_s": _age_s(link.acknowledged_s),
        "backlog": backlog,
        "requests": link.requests,
        "dropped_frames": link.dropped_frames,
    }


def _solution(solution: Solution, health: Health) -> dict[str, Any]:
    """Without its state, which holds only while it is fresh."""
    return {
        "time_utc": _utc(solution.time_ns),
        "gps_seconds": solution.time_ns / SECOND,
        "age_s": _age_s(health.solution_s),
        "enu_m": _rounded(solution.enu_m, 1, 5),
        "displacement_mm": _rounded(solution.displacement_m, 1000, 2),
        "sigma_mm": _rounded(solution.sigma_m, 1000, 2),
        "detectable_mm": solution.detectable_m and round(1000 * solution.detectable_m, 2),
        "satellites": solution.satellites,
    }


def _alarm(records: list[AlarmRecord], waiting: list[Order]) -> dict[str, Any]:
    raised, *acknowledged = records
    signed = [record.evidence for record in acknowledged]
    signed += [{"who": o.who, "why": o.why} for o in waiting if o.kind == "acknowledge" and o.name == raised.name]
    return {
        "name": raised.name,
        "since_utc": _utc(raised.time_ns),
        "evidence": raised.evidence,
        "acknowledged": signed[0] if signed else None,
    }


def _with_utc(fields: dict[str, Any]) -> dict[str, Any]:
    """With each time in nanoseconds, at any depth, as UTC instead."""
    return {
        name.replace("_ns", "_utc"): (
            _utc(value) if name.endswith("_ns") else _with_utc(value) if isinstance(value, dict) else value
        )
        for name, value in fields.items()
    }


def _rounded(axes: Vector | None, scale: float, digits: int) -> list[float] | None:
    return [round(scale * axis, digits) for axis in axes] if axes else None


def _age_s(moment_s: float | None) -> float | None:
    return None if moment_s is None else round(now_s() - moment_s, 1)


def _utc(time_ns: int | None) -> str | None:
    return None if time_ns is None else format_utc(time_ns)


# What a running box knows of itself, in memory. Any thread can have the status from it without touching the card.


class StatusCache:
    def __init__(self, config: Config, stored: StoredState) -> None:
        """`stored` stands in until the main loop shows something, so that an alarm stands from the start."""
        self._config, self._shown = config, stored
        self._starting_until_s: float | None = now_s() + HUNG_S
        self._faults: dict[str, str | None] = {}
        self._judged: tuple[float, dict[str, Any]] = -math.inf, {}
        self.outputs: dict[str, str] = {}
        self.surroundings = HostFacts(Vitals(None, None, None), own_addresses(), None)
        health = read_health(stored.values.get("health"))
        self.stored_silence_s = health.written_s - (health.solution_s or health.started_s)

    @property
    def faults(self) -> list[str]:
        return [fault for fault in self._faults.copy().values() if fault]

    def set_fault(self, part: str, fault: str | None) -> None:
        self._faults[part] = fault

    def show(self, shown: StoredState) -> None:
        self._shown, self._starting_until_s = shown, None

    def shown(self) -> StoredState | None:
        """What the main loop last put up, with what holds only while this process lives and so is never stored."""
        return None if self._starting_until_s else self._with_live()

    def status(self, process: str | None = None) -> dict[str, Any]:
        """As `read_status` gives it, but with no events, and the process may also be `starting`."""
        if not process and (until_s := self._starting_until_s):
            process = "starting" if now_s() < until_s else "not-responding"
        saved = self._with_live()._replace(events=[])
        health = read_health(saved.values.get("health"))
        status = judge(self._config, saved, health, process or liveness(health), self.surroundings)
        self._judged = now_s(), status
        return status

    def recent_status(self, oldest_s: float) -> dict[str, Any]:
        """One that another thread has just had, if there is one, as judging is most of a thread's work."""
        judged_s, status = self._judged
        return status if now_s() - judged_s < oldest_s else self.status()

    def _with_live(self) -> StoredState:
        live = {"supply": self.surroundings.vitals.supply, "faults": self.faults, "outputs": self.outputs.copy()}
        shown = self._shown
        return shown._replace(values=shown.values | {"live": json.dumps(live)})
