"""Adding an old system's displacements, or rainfall, to a site's history. No alarm, trend or forecast reads them."""

from collections.abc import Iterator
from datetime import tzinfo
from pathlib import Path
from typing import Literal

import numpy as np

from edge.errors import PitwallError, UsageError
from edge.formats.tables.readings import Readings, read_displacements, read_rainfall
from edge.gnss.time import DAY, format_local
from edge.hub.archive.office import Stored, store_imported, store_rainfall
from edge.hub.archive.station import Archive
from edge.hub.config import HubConfig
from edge.hub.heartbeat import hub_time_ns
from edge.hub.orders import ordering
from edge.hub.site.register import read_register
from edge.hub.source import HubSource
from edge.link.payloads import Event
from edge.state.site import SitePlan
from edge.survey.grid import turned

Axes = Literal["true", "grid"]
_HARMLESS_TURN_DEG = 3.0  # as far as UTM turns; it moves a vector by a twentieth


def import_displacements(
    config: HubConfig,
    name: str,
    path: Path,
    zone: tzinfo | None,
    unit: str | None,
    point: str | None,
    axes: Axes | None,
    replaces: bool,
) -> list[str]:
    """All rows or none. Returns sentences for whoever gave it."""
    if (entry := read_register(config.folder).find(name)).role == "reference":
        raise UsageError(f"{entry.name} is a reference, which has no displacement")
    readings = _checked(path, read_displacements(path, point or entry.name, zone, unit))
    values = np.array(readings.values, float)
    if turn_deg := _turn_deg(config, path, axes):
        values[:, :2] = turned(values[:, :2], -turn_deg)
        values[:, 3:5] = np.sqrt(values[:, 3:5] ** 2 @ turned(np.eye(2), -turn_deg) ** 2)
    cells = (tuple(None if value != value else value for value in row) for row in values.round(2).tolist())
    rows = [(time_ns, *row) for time_ns, row in zip(readings.times_ns, cells, strict=True)]
    with ordering(config) as connection:
        stored = store_imported(connection, entry.id, rows, replaces)
        if stored.known < len(rows) or stored.dropped:
            event = Event(hub_time_ns(), "hub", f"{len(rows)} readings were imported from {path.name}")
            Archive(connection, entry.id).add_event(event)
    last = "The last is east {:.1f}, north {:.1f} and up {:.1f} mm.".format(*values[-1])
    return [*_told(entry.name, readings, stored, zone), last]


def import_rainfall(config: HubConfig, path: Path, zone: tzinfo | None, unit: str | None, replaces: bool) -> list[str]:
    readings = _checked(path, read_rainfall(path, zone, unit))
    rows = [(time_ns, *values) for time_ns, values in zip(readings.times_ns, readings.values, strict=True)]
    with ordering(config) as connection:
        stored = store_rainfall(connection, rows, replaces)
    return [*_told("Rainfall", readings, stored, zone), f"It comes to {sum(row[1] or 0 for row in rows):.1f} mm."]


def _checked(path: Path, readings: Readings) -> Readings:
    if readings.times_ns[-1] > hub_time_ns() + DAY:
        raise PitwallError(f"{path}: line {readings.lines[-1]}: its time lies in the future; correct it")
    return readings


def _turn_deg(config: HubConfig, path: Path, axes: Axes | None) -> float:
    """The bearing of true north in the table's axes."""
    if axes == "true" or not (axes or config.terms.grid):
        return 0.0
    plan = SitePlan(config.terms, HubSource(config).stations())
    frame = config.terms.grid and config.terms.grid.frame
    turn_deg = frame.turn_deg if frame and frame.kind == "grid" else plan.turn_deg
    if axes and not (turn_deg or (plan.grid and plan.places)):
        cause = plan.faults[0] if plan.faults else "that takes a grid in [site], and a station with a position"
        raise PitwallError(f"--axes grid: the grid's bearing is not known: {cause}")
    if not axes and abs(turn_deg) > _HARMLESS_TURN_DEG:
        raise PitwallError(
            f"{path}: does not say whether east and north are the grid's, which is turned by {turn_deg:.1f}°; "
            "give --axes grid or --axes true"
        )
    return turn_deg if axes else 0.0


def _told(what: str, readings: Readings, stored: Stored, zone: tzinfo | None) -> Iterator[str]:
    first, last = (format_local(readings.times_ns[at], zone) for at in (0, -1))
    yield f"{what}: {len(readings.times_ns)} readings, from {first} to {last}."
    yield f"{stored.new} are new, {stored.changed} replace other values, and {stored.known} were there already."
    if stored.dropped:
        yield f"{stored.dropped} of earlier imports are removed."
    if readings.blank:
        yield f"{readings.blank} rows are left out, as a value is missing."
