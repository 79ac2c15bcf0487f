"""What a box shows of itself, and the local socket over which other processes ask for it.

The socket has no file, so it needs no card and does not wear one. Its answer has the layout of the stored state.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

from edge.errors import PitwallError
from edge.gnss.coordinates import Vector
from edge.gnss.records import AlarmRecord, Solution
from edge.solve.sky import SkyPoint, SkyView
from edge.state.alarms import Standing, standing_after
from edge.state.status import SupplyState
from edge.station.corrections import LEVELS, UNJOINED
from edge.station.health import Health, Start, read_health
from edge.station.plan import PLANS
from edge.station.reference import read_position, write_position
from edge.store.database import Event, StoredOrder
from edge.store.local_socket import LocalSocket, answer_of
from edge.store.recovery import StoredState

VERSION = 1


class BoxState(NamedTuple):
    """What the main loop last showed, or what a box has stored. Its health says how old it is."""

    health: Health
    solution: Solution | None = None
    standing: Standing = MappingProxyType({})
    orders: Sequence[StoredOrder] = ()
    events: Sequence[Event] = ()
    position_m: Vector | None = None  # of a reference
    sky: SkyView | None = None
    levels: str | None = None  # that a blank card had from the hub, as they are stored
    is_unjoined: bool = False  # the card began blank, and the hub has not yet given it the station's history
    plans: str | None = None  # the revisions of the site's plan, as they are stored
    # These hold only while the process lives, and are never stored.
    start: Start | None = None
    supply: SupplyState | None = None
    battery: tuple[float | None, bool] = (None, False)  # its voltage, and whether it is low
    faults: Sequence[str] = ()  # of other threads than the main loop
    outputs: Mapping[str, str] = {}


def state_of(stored: StoredState) -> BoxState:
    values, position_m = stored.values, None
    with suppress(PitwallError):  # the box's own fault says so
        position_m = read_position(values.get("position"))
    health, standing, sky = read_health(values.get("health")), standing_after(stored.alarms), _sky(values.get("sky"))
    state = BoxState(health, stored.solution, standing, stored.orders, stored.events, position_m, sky)
    state = state._replace(levels=values.get(LEVELS), plans=values.get(PLANS), is_unjoined=bool(values.get(UNJOINED)))
    live = json.loads(values.get("live") or "{}")
    return state._replace(**live | {"start": live.get("start") and Start(*live["start"])})


def _sky(stored: Any) -> SkyView | None:
    if not (fields := json.loads(stored) if isinstance(stored, str) else stored):
        return None
    time_ns, points, hdop, vdop = fields
    return SkyView(time_ns, [SkyPoint(*point) for point in points], hdop, vdop)


def _answer(state: BoxState) -> bytes:
    live = {name: getattr(state, name) for name in ("start", "supply", "battery", "faults", "outputs")}
    position = state.position_m and write_position(state.position_m)
    values = {"health": state.health.to_json(), "position": position, "sky": state.sky, "live": json.dumps(live)}
    values |= {LEVELS: state.levels, PLANS: state.plans, UNJOINED: "1" * state.is_unjoined}
    alarms = [record for records in state.standing.values() for record in records]
    rows = {"solution": state.solution, "alarms": alarms, "orders": state.orders, "events": state.events}
    return json.dumps({"version": VERSION, "values": values, **rows}).encode()


class StatusSocket(LocalSocket):
    def __init__(self, data_dir: Path, shown: Callable[[], BoxState | None]) -> None:
        super().__init__(_address(data_dir), lambda: _answer(state) if (state := shown()) else b"")


def ask(data_dir: Path) -> BoxState | None:
    """The state of the box that runs there, if one answers."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        fields = json.loads(answer_of(_address(data_dir), data_dir))
        if fields["version"] == VERSION:
            stored = StoredState(
                fields["values"],
                Solution(*fields["solution"]) if fields["solution"] else None,
                [AlarmRecord(*record) for record in fields["alarms"]],
                [StoredOrder(*order) for order in fields["orders"]],
                [Event(*event) for event in fields["events"]],
            )
            return state_of(stored)
    return None


def _address(data_dir: Path) -> str:
    folder = data_dir.stat()
    return f"pitwall-{folder.st_dev}-{folder.st_ino}"
