"""Whether the network solution is alive and up to date. The hub's own process judges that, from a progress report."""

import logging
import sqlite3
import time
from collections.abc import Iterable
from typing import Any

from edge.gnss.records import AlarmRecord
from edge.gnss.time import HOUR, MINUTE, SECOND, format_utc
from edge.hub.archive.station import Archive, read_state
from edge.hub.config import HubConfig
from edge.hub.maintenance import was_maintained
from edge.hub.site.register import Register, RegisteredStation
from edge.network.congruence import millimetres
from edge.network.files import VELOCITY_HOURS
from edge.network.solver import Network, NetworkRow

STALE = "network-stale"
REPORT, VERSION = "network", 1
HEARTBEAT_S, HUNG_S = 30.0, 600.0
LONGEST_UNFIT_NS = HOUR
_LATE_NS, _SILENT_NS = 10 * MINUTE, 3 * MINUTE

log = logging.getLogger(__name__)


def network_status(config: HubConfig, register: Register, connection: sqlite3.Connection, why_not: str | None) -> Any:
    """The field `network` of the hub's status. Nothing in it is `ok` unless it is fresh."""
    if not config.network:
        return None
    report = read_state(connection, REPORT) or {}
    reason = why_not or _why_stale(config, register, connection, report)
    stations = [{"name": name, **each} for name, each in report.get("stations", {}).items()]
    for station in stations:
        if reason or report["until_ns"] - station["time_ns"] > _SILENT_NS:
            station["state"] = "no-data"
    return {
        "state": "no-data" if reason else "ok",
        "reason": reason,
        "until_utc": format_utc(report["until_ns"]) if report.get("until_ns") else None,
        "references": report.get("references", []),
        "note": report.get("note") or None,
        "faults": report.get("faults", []) + _unfit(register, connection, report),
        "stations": [{name: value for name, value in each.items() if not name.endswith("_ns")} for each in stations],
    }


def network_faults(status: dict[str, Any] | None) -> list[str]:
    faults = [*filter(None, [status["reason"]]), *status["faults"]] if status else []
    return [f"the network solution: {fault}" for fault in faults]


def update_stale_alarm(
    config: HubConfig, register: Register, connection: sqlite3.Connection, up_s: float, now_ns: int
) -> None:
    """Raise or clear `network-stale` on the site's reference. A hub that has just started is given time to catch up."""
    if not config.network:
        for entry in register.active:  # nothing else would ever clear them
            for name in Archive(connection, entry.id).standing("network"):
                _note(connection, entry, AlarmRecord(now_ns, name, "cleared", {"reason": "the network is off"}))
        return
    faults = network_faults(network_status(config, register, connection, None))
    has_begun = (read_state(connection, REPORT) or {}).get("until_ns")
    is_due = up_s >= (HUNG_S if has_begun else _limit_ns(config) / SECOND)
    if register.references and all(
        was_maintained(connection, each.id, now_ns, _limit_ns(config)) for each in register.references
    ):
        is_due = False
    for place, entry in enumerate(sorted(register.active, key=lambda entry: entry.role != "reference")):
        is_wanted, stands = faults and not place, STALE in Archive(connection, entry.id).standing("network")
        if is_wanted and is_due and not stands:
            _note(connection, entry, AlarmRecord(now_ns, STALE, "raised", {"reason": "; ".join(faults)}))
        elif stands and not is_wanted:
            _note(connection, entry, AlarmRecord(now_ns, STALE, "cleared", {"reason": "the network works again"}))


def _note(connection: sqlite3.Connection, entry: RegisteredStation, record: AlarmRecord) -> None:
    Archive(connection, entry.id).add_alarm("network", record)
    log.warning("%s: %s %s: %s", entry.name, record.name, record.change, record.evidence["reason"])


def _limit_ns(config: HubConfig) -> int:
    """One wait for a block to fill, and one for a station that has stopped."""
    assert config.network
    return 2 * config.network.wait_ns + _LATE_NS


def _why_stale(
    config: HubConfig, register: Register, connection: sqlite3.Connection, report: dict[str, Any]
) -> str | None:
    if not report:
        return "it has not started"
    if abs(time.time() - report["written"]) >= HUNG_S:
        return "its process shows no sign of life"
    if not report["until_ns"]:
        return "it waits for raw epochs from a reference and one more station; see raw_interval_s in their [link]"
    solutions = (Archive(connection, entry.id).last_solution() for entry in register.active)
    times_ns = sorted(solution.time_ns for solution in solutions if solution)
    present_ns = times_ns[len(times_ns) // 2] if times_ns else 0
    if max(present_ns - report["until_ns"], (time.time() - report["advanced"]) * SECOND) > _limit_ns(config):
        return f"it has got no further than {format_utc(report['until_ns'])[:19]}Z"
    return None


def _unfit(register: Register, connection: sqlite3.Connection, report: dict[str, Any]) -> list[str]:
    """A station whose box is silent has an alarm for that already, and one under maintenance needs none."""
    silent = {entry.name for entry in register.active if "no-data" in Archive(connection, entry.id).standing("hub")}
    until_ns = report.get("until_ns", 0)
    silent |= {each.name for each in register.active if was_maintained(connection, each.id, until_ns, LONGEST_UNFIT_NS)}
    names = [
        name
        for name, each in report.get("stations", {}).items()
        if report["until_ns"] - each["ok_ns"] > LONGEST_UNFIT_NS and silent.isdisjoint(each.get("ends", [name]))
    ]
    return [f"it has had no good position of {', '.join(names)} for an hour"] if names else []


_SETTLING_NS = HOUR  # which a newcomer is given on top of the usual


class ProgressReport:
    """What the network's process stores about itself: how far it has got, and each station's latest solution."""

    def __init__(self, stored: dict[str, Any] | None) -> None:
        self.fields: dict[str, Any] = stored or {"version": VERSION, "until_ns": 0, "advanced": 0.0, "stations": {}}

    @property
    def until_ns(self) -> int:
        return int(self.fields["until_ns"])

    def add(self, network: Network, rows: Iterable[NetworkRow], until_ns: int) -> None:
        """Take a batch of rows. A replay of what was reported before a restart changes nothing."""
        if until_ns <= self.until_ns:
            return
        plan, old = network.plan, self.fields["stations"]
        roles: dict[str, dict[str, Any]] = {name: {"role": "reference"} for name in plan.references}
        roles |= {name: {"role": "monitor"} for name in plan.monitors}
        roles |= {span.name: {"role": "baseline", "ends": span[1:]} for span in plan.spans}
        blank = {"state": "no-data", "time_ns": 0, "ok_ns": until_ns + _SETTLING_NS}
        blank |= dict.fromkeys(("time_utc", "displacement_mm", "sigma_mm", "velocity_mm_per_day"))
        stations = {name: old.get(name, blank) | role for name, role in roles.items()}
        latest = {}
        for name, solution, *_ in rows:
            latest[name] = solution
            if solution.state == "ok":
                stations[name]["ok_ns"] = solution.time_ns
        for name, solution in latest.items():
            stations[name] |= {
                "state": solution.state,
                "time_ns": solution.time_ns,
                "time_utc": format_utc(solution.time_ns),
                "displacement_mm": solution.displacement_m and millimetres(solution.displacement_m),
                "sigma_mm": solution.sigma_m and millimetres(solution.sigma_m),
            }
        for _, name, line in (each for each in network.lines() if each[1]):
            parts = line.evaluator.trend().velocities_mm_per_day[VELOCITY_HOURS]
            speeds = parts and [round(parts[axis].value, 1) for axis in ("east", "north", "up")]
            stations[name]["velocity_mm_per_day"] = speeds
        stability = {"references": network.references.trusted, "note": network.references.stability.note()}
        self.fields |= {"until_ns": until_ns, "advanced": time.time(), "stations": stations, **stability}

    def signed(self, faults: list[str]) -> dict[str, Any]:
        return self.fields | {"written": time.time(), "faults": faults}
