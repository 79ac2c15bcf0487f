"""The status of a site's stations. Only a running hub's word that the data is fresh can make one `ok`."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from edge.alarm.datum import Datum, read_datum
from edge.alarm.rules import Rules
from edge.alarm.tarp import Revision
from edge.errors import PitwallError
from edge.gnss.coordinates import displaced
from edge.gnss.records import Solution
from edge.gnss.time import DAY
from edge.hub.archive.alarms import newest_solution, pending_orders, standing_alarms
from edge.hub.archive.station import Archive, Reports, read_state
from edge.hub.config import HubConfig
from edge.hub.heartbeat import BOX_AHEAD, HEARTBEAT, box_time_ns, report_of
from edge.hub.maintenance import maintenance_of
from edge.hub.network.health import network_faults, network_status
from edge.hub.site.register import Register, RegisteredStation, read_register
from edge.hub.site.revisions import in_force
from edge.hub.unstored import present
from edge.link.payloads import Setup
from edge.link.upgrade import FIRST_RELEASE
from edge.state import findings
from edge.state.findings import Finding
from edge.state.status import Break, PlanStatus, Process, StationStatus, Vitals, utc
from edge.state.verdict import judge
from edge.store.folder import is_in_use

VERSION = 1
NOTIFIER = "notifier"  # the name under which the notifier stores its state
HEARTBEAT_S, NOTIFIER_HEARTBEAT_S = 5.0, 30.0
_HUNG_S = 4 * HEARTBEAT_S
_FRESH_VITALS_S = 120.0  # a reference's age and a backlog that are older than this say nothing of now
_EVENTS = 10
_NOT_RUNNING = {"stopped": findings.HUB_STOPPED, "not-responding": findings.HUB_HUNG}


def read_stations(config: HubConfig, station: str | None = None) -> list[StationStatus]:
    """Of all stations in service, or of the one that is named."""
    entries = _entries(read_register(config.folder), station)
    with present(config) as connection:
        heartbeat = read_state(connection, HEARTBEAT) or {}
        process, revision = _process(config, heartbeat), _revision(config)
        return [_station(entry, connection, report_of(heartbeat, entry), process, revision) for entry in entries]


def read_hub_status(config: HubConfig, station: str | None = None) -> dict[str, Any]:
    """The object that `status --json` prints. docs/hub.md describes it."""
    register = read_register(config.folder)
    with present(config) as connection:
        heartbeat = read_state(connection, HEARTBEAT) or {}
        process, revision = _process(config, heartbeat), _revision(config)
        outage = _NOT_RUNNING.get(process)
        network = network_status(config, register, connection, outage.cause if outage else None)
        faults = heartbeat.get("faults", []) + (notifier_faults(connection) if config.notify else [])
        entries = _entries(register, station)
        stations = [
            _station_json(entry, connection, report_of(heartbeat, entry), process, revision) for entry in entries
        ]
    live = {} if outage else heartbeat | {"faults": faults + network_faults(network)}
    hub = {name: live.get(name, empty) for name, empty in (("links", {}), ("dropped_frames", {}), ("faults", []))}
    about = {"version": VERSION, "site": config.site, "process": process}
    return {**about, **hub, "stations": stations, "network": network, "plan": revision and _revision_json(revision)}


def _revision_json(revision: Revision) -> dict[str, Any]:
    tarp = revision.tarp
    return {
        "revision": revision.number,
        "applied_utc": utc(revision.time_ns),
        "who": revision.who,
        "why": revision.why,
        "alarm": dict(tarp.alarm),
        "sectors": [sector._asdict() for sector in tarp.sectors],
        "levels": [{"name": level.name, "words": level.in_words(), "sectors": where} for level, where in tarp.levels],
    }


def notifier_faults(connection: sqlite3.Connection) -> list[str]:
    state = read_state(connection, NOTIFIER)
    if state and abs(time.time() - state["written"]) >= 4 * NOTIFIER_HEARTBEAT_S:
        return ["the notifier shows no sign of life, so nobody may be told of an alarm"]
    return list(state["faults"]) if state else []


def _entries(register: Register, station: str | None) -> list[RegisteredStation]:
    return register.active if station is None else [register.find(station)]


def _process(config: HubConfig, heartbeat: dict[str, Any]) -> Process:
    if not is_in_use(config.data_dir):
        return "stopped"
    return "running" if abs(time.time() - heartbeat.get("written", 0)) < _HUNG_S else "not-responding"


def _station(
    entry: RegisteredStation,
    connection: sqlite3.Connection,
    report: dict[str, Any],
    process: Process,
    revision: Revision | None,
) -> StationStatus:
    archive, reports = Archive(connection, entry.id), Reports(connection, entry.id)
    solution, setup = newest_solution(archive, report), archive.setup()
    alarms, breaks, use = standing_alarms(archive, solution), [], reports.reference_use()
    rules, plan = setup.rules if setup else Rules(), _plan(entry, archive, setup, revision)
    datum, stated_m = _datum(setup), setup.station.marker_m if setup and entry.role == "reference" else None
    if "break" in report:
        breaks.append(Break(report["break"][0], _age_s(report["break"][1]) or 0.0))
    status = StationStatus(
        entry.name,
        entry.role,
        _outage(entry, report, process),
        process,
        rules,
        solution=solution,
        age_s=_age_s(report.get("fresh")),
        trend=reports.trend(rules),
        standing=alarms,
        orders=pending_orders(archive, alarms),
        refusal=_refusal(archive, solution),
        reference_m=(use and use.marker_m) or (datum.reference_m if datum else stated_m),
        reference_use=use,
        satellites=report.get("satellites"),
        links=report.get("links", {}) if process == "running" else {},
        link_age_s=_age_s(report.get("heard")),
        faults=list(filter(None, (report.get("fault"), archive.astray(), *_plan_faults(plan, setup)))),
        maintenance=maintenance_of(connection, entry.id, report),
        plan=plan,
        datum_m=datum and displaced(datum.reference_m, datum.enu_m),
        software=reports.software() or (FIRST_RELEASE if archive.link_version() == 1 else None),
        clock_ns=box_time_ns(report) if BOX_AHEAD in report else None,
    )
    if not status.current_trend or not status.displacement_mm:
        status = status._replace(last_trend=reports.last_trend())
    if heard := reports.vitals():
        vitals, age_s = heard
        status = status._replace(vitals=Vitals(*(getattr(vitals, name) for name in Vitals._fields)))
        if age_s < _FRESH_VITALS_S:
            status = status._replace(reference_age_s=vitals.reference_age_s, backlog=vitals.backlog)
        if vitals.started_after and vitals.running_s is not None:
            breaks.append(Break(vitals.started_after, vitals.running_s + age_s))
    return status._replace(last_break=min(breaks, key=lambda each: each.age_s, default=None))


def _revision(config: HubConfig) -> Revision | None:
    with suppress(PitwallError):  # the hub's own fault says so, and it must hide no alarm
        return in_force(config.folder)
    return None


def _plan(
    entry: RegisteredStation, archive: Archive, setup: Setup | None, revision: Revision | None
) -> PlanStatus | None:
    share = setup.plan if setup else None
    if entry.role != "monitor" or not entry.key or not (share or revision):
        return None
    plan = PlanStatus(share, setup.own_rules if setup else Rules(), revision.number if revision else None)
    if archive.link_version() == 1:
        return plan._replace(state="unable")
    if not revision or (share and share.key > revision.key):
        return plan._replace(state="unknown")
    return plan if share and share.key == revision.key else plan._replace(state="behind")


def _plan_faults(plan: PlanStatus | None, setup: Setup | None) -> Iterator[str]:
    if not plan:
        return
    runs = f"the box runs revision {plan.running.number} of the plan" if plan.running else "the box runs no plan"
    if plan.state == "behind":
        yield f"{runs}, and is behind: revision {plan.latest} is in force"
    elif plan.state == "unknown":
        yield f"{runs}, which the hub does not have"
    elif plan.state == "unable":
        yield "the box cannot take the plan, as it is of the first release"
    if setup and not setup.rules.levels:
        yield "the box has no levels, so only `movement` and `no-data` can alarm"


def _outage(entry: RegisteredStation, report: dict[str, Any], process: Process) -> Finding | None:
    if not entry.key:
        return findings.REVOKED
    if process != "running":
        return _NOT_RUNNING[process]
    if "reason" not in report:
        return findings.NOT_TAKEN_UP
    finding = findings.BY_CODE.get(report.get("outage") or "", findings.BOX_SILENT)  # the first release has no code
    return finding.because(report["reason"]) if report["reason"] else None


def _station_json(
    entry: RegisteredStation,
    connection: sqlite3.Connection,
    report: dict[str, Any],
    process: Process,
    revision: Revision | None,
) -> dict[str, Any]:
    status, archive = _station(entry, connection, report, process, revision), Archive(connection, entry.id)
    stored, vitals = archive.last_solution(), Reports(connection, entry.id).vitals()
    return {
        "name": entry.name,
        **status.as_json(),
        "verdict": judge(status).as_json(),
        "levels": status.levels,
        "refusal": status.refusal,
        "heard_age_s": status.link_age_s,
        "fresh_age_s": status.age_s,
        "reference_m": status.reference_m and list(status.reference_m),
        "vitals": vitals and {"age_s": vitals[1], **vitals[0]._asdict()},
        "solutions_until_utc": utc(stored.time_ns if stored else None),
        "epochs_until_utc": utc(archive.last_epoch_ns()),
        "satellites": status.satellites,
        "fault": next(iter(status.faults), None),
        "links": status.links,
        "dropped_frames": report.get("dropped_frames", {}),
        "requests": [
            {"from_utc": utc(start_ns), "to_utc": utc(end_ns), "log": log, "bytes": size, "is_whole": is_whole}
            for _, (start_ns, end_ns, log), size, is_whole in archive.answers()
        ],
        "events": [
            {"time_utc": utc(time_ns), "source": source, "text": text}
            for time_ns, source, text in archive.last_events(_EVENTS)
        ],
    }


def _refusal(archive: Archive, solution: Solution | None) -> str | None:
    """An order that the box would not carry out is shown for a day, or until the datum changes."""
    for time_ns, _, change, evidence in archive.datum_records()[-1:]:
        if change == "refused" and solution and solution.time_ns - time_ns < DAY:
            what = {"blast": "about a blast", "rearm": "to re-arm"}.get(evidence.get("kind", ""), "to change its datum")
            return f"the box refused the order of {evidence.get('who')} {what}: {evidence.get('reason')}"
    return None


def _datum(setup: Setup | None) -> Datum | None:
    with suppress(PitwallError):
        return read_datum(setup.datum) if setup and setup.datum else None
    return None


def _age_s(unix_s: float | None) -> float | None:
    return None if unix_s is None else round(max(time.time() - unix_s, 0.0), 1)
