"""A box's status, judged afresh from what it last showed. Only fresh data from a live process can be `ok`."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from edge import __version__
from edge.alarm.orders import Order
from edge.gnss.records import AlarmRecord
from edge.gnss.time import SECOND
from edge.link.reports import thresholds_digest
from edge.link.transports.workers import SPENT
from edge.link.upgrade import Software
from edge.state import findings
from edge.state.alarms import Standing, StandingAlarm, signed
from edge.state.findings import Finding
from edge.state.status import Break, PlanStatus, Process, StationStatus, Vitals, utc
from edge.state.verdict import judge
from edge.station.config import Config
from edge.station.corrections import rules_in_force
from edge.station.health import Health, InputHealth, Start, now_s, own_addresses, read_vitals
from edge.station.order_queue import maintenance_now, waiting_orders
from edge.station.plan import in_force
from edge.station.status_socket import BoxState, ask, state_of
from edge.store.database import StoredOrder, Table, UnreadableDatabaseError, reading
from edge.store.folder import database_path, is_in_use, queued_orders
from edge.store.recovery import read_stored

VERSION = 1
HUNG_S = 25.0
GRACE_S = 6.0  # beyond two intervals
HUB_SILENT_S = 300.0
_CARD_PATIENCE_S = 2.0
_SENT: tuple[Table, ...] = ("alarms", "solutions", "events", "blocks")
_NOT_RUNNING = {"stopped": findings.BOX_STOPPED, "starting": findings.BOX_STARTING, "not-responding": findings.BOX_HUNG}


class HostFacts(NamedTuple):
    """What has to be asked of the card or the kernel."""

    vitals: Vitals
    addresses: list[str]
    backlog: dict[str, int] | None  # by table
    queued: Sequence[StoredOrder] = ()  # orders that the box has not taken yet


def read_box_status(config: Config) -> StationStatus:
    """From outside the box's process, whether it runs or not."""
    return box_status(config, *_read(config))


def read_status(config: Config) -> dict[str, Any]:
    """The object that `status --json` prints. docs/station.md describes it."""
    return status_json(config, *_read(config))


def status_json(config: Config, state: BoxState, process: Process, host: HostFacts) -> dict[str, Any]:
    status, health = box_status(config, state, process, host), state.health
    fields = {"version": VERSION, "station": config.name, "process": process, **status.as_json()}
    if status.solution:
        time_ns, detectable_m = status.solution.time_ns, status.solution.detectable_m
        detectable_mm = detectable_m and round(1000 * detectable_m, 2)
        fields["solution"] |= {"gps_seconds": time_ns / SECOND, "age_s": status.age_s, "detectable_mm": detectable_mm}
    if not config.reference:
        of_a_monitor = ("solution", "alarms", "orders", "trend", "plan", "thresholds")
        fields = {name: fields[name] for name in fields if name not in of_a_monitor}
        fields["position_m"] = status.reference_m
    for name in ("receiver", "reference") if config.reference else ("receiver",):
        fields[name] = _input_json(health.inputs.get(name, InputHealth()), process)
    return fields | {
        "verdict": judge(status).as_json(),
        "link": _link_json(health, process, host.backlog) if config.link else None,
        "outputs": (health.outputs if process == "running" else {}) | dict(state.outputs),
        "vitals": status.vitals._asdict(),
        "addresses": status.addresses,
        "faults": status.faults,
        "events": [
            {"time_utc": utc(time_ns), "source": source, "text": text} for time_ns, source, text in state.events
        ],
    }


def read_host_facts(config: Config, health: Health) -> HostFacts:
    backlog: dict[str, int] | None = None
    if config.link:
        with suppress(UnreadableDatabaseError), reading(database_path(config.data_dir)) as database:
            backlog = {name: database.count_after(name, health.link.cursors.get(name, 0)) for name in _SENT}
    return HostFacts(read_vitals(config.data_dir), own_addresses(), backlog)


def box_status(config: Config, state: BoxState, process: Process, host: HostFacts) -> StationStatus:
    """The status, from memory alone."""
    health, is_monitor = state.health, bool(config.reference)
    receiver, reference = (health.inputs.get(name, InputHealth()) for name in ("receiver", "reference"))
    orders = waiting_orders(state.solution, state.standing, state.orders, host.queued) if is_monitor else []
    tied_m = use.marker_m if (use := health.reference_use) and config.link else None
    position_m = None if is_monitor else tied_m or config.station_record.marker_m or state.position_m
    links = {each["medium"]: each["state"] for each in health.link.links} if process == "running" else {}
    link_age_s = _age_s(health.link.acknowledged_s) if config.link else None
    own = rules_in_force(config.rules, state.levels)
    share, rules = in_force(own, state.plans if is_monitor else None)
    if (trend := health.trend) and trend.thresholds and health.trend_digest != thresholds_digest(rules):
        trend = trend._replace(thresholds=())
    is_linked = not config.link or not {"up", SPENT}.isdisjoint(links.values())
    return StationStatus(
        config.name,
        config.role,
        _outage(config, health, process),
        process,
        rules,
        solution=state.solution if is_monitor else None,
        age_s=_age_s(health.solution_s if is_monitor else receiver.epoch_s),
        trend=trend,
        last_trend=health.last_trend,
        standing=_standing(state, orders) if is_monitor else (),
        orders=orders,
        reference_m=position_m,
        is_unjoined=state.is_unjoined,
        is_located=bool(position_m),
        satellites=receiver.satellites if receiver.epoch_ns else None,
        reference_age_s=_age_s(reference.epoch_s),
        reference_use=health.reference_use,
        links=links,
        link_age_s=link_age_s,
        is_cut_off=not is_linked and (link_age_s is None or link_age_s > HUB_SILENT_S),
        backlog=host.backlog["solutions"] if host.backlog else None,
        vitals=Vitals(*host.vitals[:2], state.supply or host.vitals.supply, *state.battery),
        addresses=host.addresses,
        faults=list(dict.fromkeys([*health.faults, *state.faults])),
        last_break=Break(start.after, now_s() - start.moment_s) if (start := state.start) and start.after else None,
        plan=share and PlanStatus(share, own),
        maintenance=maintenance_now(health, state.orders, host.queued),
        software=Software(__version__),
    )


def _read(config: Config) -> tuple[BoxState, Process, HostFacts]:
    queued = queued_orders(config.data_dir)  # first, or an order that is just being stored is missed
    try:
        state = ask(config.data_dir) or state_of(read_stored(config.data_dir))
    except UnreadableDatabaseError as error:
        state = BoxState(Health(), faults=[str(error)])
    process: Process = _liveness(state.health) if is_in_use(config.data_dir) else "stopped"
    return state, process, read_host_facts(config, state.health)._replace(queued=queued)


def _liveness(health: Health) -> Process:
    return "running" if health.written_s and now_s() - health.written_s < HUNG_S else "not-responding"


def _outage(config: Config, health: Health, process: Process) -> Finding | None:
    if process != "running":
        return _NOT_RUNNING[process]
    receiver = health.inputs.get("receiver", InputHealth())
    limit_s = GRACE_S + 2 * (receiver.interval_s or config.receiver.interval_s)

    def is_fresh(moment_s: float | None, extra_s: float = 0.0) -> bool:
        return moment_s is not None and moment_s >= max(health.started_s, now_s() - limit_s - extra_s)

    if not is_fresh(receiver.epoch_s):
        return findings.NO_EPOCHS if is_fresh(receiver.frame_s) else findings.RECEIVER_SILENT
    if health.role_fault:
        return findings.SOFTWARE_FAULT.because(health.role_fault)
    if not config.reference or is_fresh(health.solution_s, health.solution_wait_s):
        return None
    dates = (each for each in map(findings.of_fault, health.faults) if each.code == findings.WRONG_DATE.code)
    return next((each._replace(tone="stale") for each in dates), findings.NO_SOLUTION)


def _standing(state: BoxState, orders: list[Order]) -> list[StandingAlarm]:
    """The last solution may name an alarm whose record a damaged card has lost."""
    standing, solution = state.standing, state.solution
    if solution and solution.alarm != "none" and solution.alarm not in standing:
        standing = {**standing, solution.alarm: [AlarmRecord(solution.time_ns, solution.alarm, "raised", {})]}
    return [signed("box", raising, next(iter(answers), None), orders) for raising, *answers in standing.values()]


def _input_json(stream: InputHealth, process: Process) -> dict[str, Any]:
    return {
        "link": stream.link if process == "running" else "unknown" if process == "not-responding" else "closed",
        "frame_age_s": _age_s(stream.frame_s),
        "epoch_age_s": _age_s(stream.epoch_s),
        "epoch_utc": utc(stream.epoch_ns),
        "satellites": stream.satellites,
        "logged_bytes": stream.logged_bytes,
        "damaged_frames": stream.damaged_frames,
    }


def _link_json(health: Health, process: Process, backlog: dict[str, int] | None) -> dict[str, Any]:
    link = health.link
    return {
        "links": link.links if process == "running" else [],
        "acknowledged_age_s": _age_s(link.acknowledged_s),
        "backlog": backlog,
        "requests": link.requests,
        "dropped_frames": link.dropped_frames,
    }


def _age_s(moment_s: float | None) -> float | None:
    return None if moment_s is None else round(now_s() - moment_s, 1)


class StatusCache:
    """What a running box knows of itself. Any thread can have the status from it without touching the card."""

    def __init__(self, config: Config, stored: BoxState, start: Start) -> None:
        """`stored` stands in until the main loop shows something, so that an alarm stands from the start."""
        self._config, self._start = config, start
        self._shown: tuple[BoxState, Standing, float] = stored, {}, 0.0
        self._starting_until_s: float | None = now_s() + HUNG_S
        self._faults: dict[str, str | None] = {}
        self.outputs: dict[str, str] = {}
        self.battery: tuple[float | None, bool] = None, False
        self.host = HostFacts(Vitals(), own_addresses(), None)
        self.stored_silence_s = stored.health.written_s - (stored.health.solution_s or stored.health.started_s)

    @property
    def faults(self) -> list[str]:
        return [fault for fault in self._faults.copy().values() if fault]

    def set_fault(self, part: str, fault: str | None) -> None:
        self._faults[part] = fault

    def show(self, state: BoxState, unstored: Standing) -> None:
        """`unstored` are the alarms that wait for the card."""
        since_s = self._shown[2] if self._shown[1] else now_s()
        self._shown, self._starting_until_s = (state, unstored, since_s), None

    def shown(self) -> BoxState | None:
        """For other processes, which get an alarm together with its solution unless the card is slow."""
        return None if self._starting_until_s else self._live(_CARD_PATIENCE_S)

    def status(self, process: Process | None = None) -> StationStatus:
        """As `read_box_status` gives it, but the process may also be `starting`."""
        if not process and (until_s := self._starting_until_s):
            process = "starting" if now_s() < until_s else "not-responding"
        state = self._live()
        return box_status(self._config, state, process or _liveness(state.health), self.host)

    def _live(self, patience_s: float = 0.0) -> BoxState:
        state, unstored, since_s = self._shown
        standing = {**unstored, **state.standing} if now_s() >= since_s + patience_s else state.standing
        supply, outputs = self.host.vitals.supply, self.outputs.copy()
        state = state._replace(standing=standing, start=self._start, faults=self.faults, outputs=outputs)
        return state._replace(supply=supply, battery=self.battery)
