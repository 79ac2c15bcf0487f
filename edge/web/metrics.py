"""`GET /metrics`, in Prometheus's text format 0.0.4. What is stale or unknown is left out, so a graph has a gap."""

from collections.abc import Iterator
from typing import Any

from edge.state.source import StatusSource
from edge.state.status import AXES, StationStatus
from edge.state.verdict import judge

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_HEARD_S = 120.0
_ESCAPES = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n"})

GAUGES = {
    "running": "1 if the main loop of the box or hub shows signs of life.",
    "faults": "Faults of the box or hub itself.",
    "station_ok": "1 if the station's data is fresh and fit to act on.",
    "station_info": "1, with the station's role and state.",
    "station_verdict": "1, with the tone of the station's verdict and the code of its cause.",
    "station_faults": "Faults that the station reports.",
    "alarm_level": "The gravest alarm other than no-data: 0 none, 1 movement, from 2 the station's levels.",
    "alarm_standing": "1 for each alarm that stands.",
    "alarms_unacknowledged": "Standing alarms that nobody has acknowledged.",
    "data_age_seconds": "Age of the newest solution, or of a reference's newest epoch.",
    "link_age_seconds": "Time since box and hub heard each other.",
    "displacement_millimeters": "Displacement from the datum.",
    "displacement_sigma_millimeters": "Its standard deviation.",
    "velocity_millimeters_per_day": "Velocity over a window.",
    "velocity_sigma_millimeters_per_day": "Its standard deviation.",
    "hidden_displacement_millimeters": "The smallest displacement that would have raised movement by now.",
    "hidden_velocity_millimeters_per_day": "The smallest steady speed that would have, within the last day.",
    "satellites": "Satellites tracked.",
    "reference_age_seconds": "Age of the reference's newest epoch at the box.",
    "backlog_solutions": "Solutions that the hub lacks.",
    "disk_free_bytes": "Free space on the box's card.",
    "supply_low": "1 while the box's supply voltage is low.",
    "battery_volts": "The battery's voltage, where a sensor gives it.",
    "battery_low": "1 if that has been low within the last day.",
}

Sample = tuple[str, dict[str, str], float | None]


def add_routes(app: Any, source: StatusSource) -> None:
    import bottle

    def metrics() -> bytes:
        bottle.response.content_type = CONTENT_TYPE
        return exposition(source).encode(errors="replace")

    app.get("/metrics", callback=metrics)


def exposition(source: StatusSource) -> str:
    lines: dict[str, dict[str, float]] = {name: {} for name in GAUGES}
    for name, labels, value in _samples(source):
        if value is not None:
            lines[name][",".join(f'{key}="{text.translate(_ESCAPES)}"' for key, text in labels.items())] = value
    return "".join(
        f"# HELP pitwall_{name} {GAUGES[name]}\n# TYPE pitwall_{name} gauge\n"
        + "".join(f"pitwall_{name}{{{labels}}} {float(value)!r}\n" for labels, value in samples.items())
        for name, samples in lines.items()
        if samples
    )


def _samples(source: StatusSource) -> Iterator[Sample]:
    site, own = source.status(), {"kind": source.kind, "name": source.title}
    is_running = site["process"] == "running"
    yield "running", own, is_running
    yield "faults", own, len(site.get("faults", ())) if is_running else None
    for status in source.stations():
        age_s = status.link_age_s
        is_heard = source.kind == "box" or not status.outage or (age_s is not None and age_s < _HEARD_S)
        health = _health(status) if is_running and is_heard else ()
        for name, labels, value in (*_verdict(status), *_motion(status), *health):
            yield name, {"station": status.name, **labels}, value


def _verdict(status: StationStatus) -> Iterator[Sample]:
    verdict, level = judge(status), status.alarm_level
    yield "station_ok", {}, verdict.is_current
    yield "station_info", {"role": status.role, "state": status.state}, 1
    yield "station_verdict", {"tone": verdict.tone, "code": verdict.main.code}, 1
    yield "alarm_level", {}, level if level or verdict.is_current else None  # silence is not "no alarm"
    for alarm in status.alarms:
        yield "alarm_standing", {"alarm": alarm.name, "origin": alarm.origin}, 1
    yield "alarms_unacknowledged", {}, status.unacknowledged
    yield "data_age_seconds", {}, status.age_s
    yield "link_age_seconds", {}, status.link_age_s


def _motion(status: StationStatus) -> Iterator[Sample]:
    for axis, (value, sigma) in zip(AXES, status.displacement_mm or (), strict=False):
        yield "displacement_millimeters", {"component": axis}, value
        yield "displacement_sigma_millimeters", {"component": axis}, sigma
    for hours, parts in status.velocities_mm_per_day.items():
        for component, (value, sigma) in parts.items():
            labels = {"component": component, "window": f"{hours}h"}
            yield "velocity_millimeters_per_day", labels, round(value, 2)
            yield "velocity_sigma_millimeters_per_day", labels, round(sigma, 2)
    if hidden := status.hidden:
        yield "hidden_displacement_millimeters", {"component": "plan"}, hidden.plan_mm
        yield "hidden_displacement_millimeters", {"component": "height"}, hidden.height_mm
        yield "hidden_velocity_millimeters_per_day", {"component": "plan"}, hidden.plan_mm_per_day
        yield "hidden_velocity_millimeters_per_day", {"component": "height"}, hidden.height_mm_per_day


def _health(status: StationStatus) -> Iterator[Sample]:
    free_mb, _, supply, battery_v, battery_is_low = status.vitals
    yield "station_faults", {}, len(status.faults) + bool(status.refusal)
    yield "satellites", {}, None if status.outage else status.satellites
    yield "reference_age_seconds", {}, status.reference_age_s
    yield "backlog_solutions", {}, status.backlog
    yield "disk_free_bytes", {}, None if free_mb is None else round(1e6 * free_mb)
    yield "supply_low", {}, None if supply is None else supply == "low"
    yield "battery_volts", {}, battery_v
    yield "battery_low", {}, None if battery_v is None else battery_is_low
