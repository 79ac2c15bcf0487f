"""What a box shows of itself, and the local socket over which other processes ask for it.

The socket has no file, so it needs no card and does not wear one. Its answer has the layout of the stored state.
"""

import json
import os
import socket
import struct
import threading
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
from edge.station.reference import read_position, write_position
from edge.store.database import Event, StoredOrder
from edge.store.recovery import StoredState

VERSION = 1
_PATIENCE_S = 3.0
_LONGEST_BYTES = 1 << 20
_CREDENTIALS = struct.Struct("iII")  # process, user and group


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
    # These hold only while the process lives, and are never stored.
    start: Start | None = None
    supply: SupplyState | None = None
    faults: Sequence[str] = ()  # of other threads than the main loop
    outputs: Mapping[str, str] = {}


def state_of(stored: StoredState) -> BoxState:
    values, position_m = stored.values, None
    with suppress(PitwallError):  # the box's own fault says so
        position_m = read_position(values.get("position"))
    health, standing, sky = read_health(values.get("health")), standing_after(stored.alarms), _sky(values.get("sky"))
    state = BoxState(health, stored.solution, standing, stored.orders, stored.events, position_m, sky)
    state = state._replace(levels=values.get(LEVELS), is_unjoined=bool(values.get(UNJOINED)))
    live = json.loads(values.get("live") or "{}")
    return state._replace(**live | {"start": live.get("start") and Start(*live["start"])})


def _sky(stored: Any) -> SkyView | None:
    if not (fields := json.loads(stored) if isinstance(stored, str) else stored):
        return None
    time_ns, points, hdop, vdop = fields
    return SkyView(time_ns, [SkyPoint(*point) for point in points], hdop, vdop)


def _answer(state: BoxState) -> bytes:
    live = {name: getattr(state, name) for name in ("start", "supply", "faults", "outputs")}
    position = state.position_m and write_position(state.position_m)
    values = {"health": state.health.to_json(), "position": position, "sky": state.sky, "live": json.dumps(live)}
    values |= {LEVELS: state.levels, UNJOINED: "1" * state.is_unjoined}
    alarms = [record for records in state.standing.values() for record in records]
    rows = {"solution": state.solution, "alarms": alarms, "orders": state.orders, "events": state.events}
    return json.dumps({"version": VERSION, "values": values, **rows}).encode()


class StatusSocket:
    def __init__(self, data_dir: Path, shown: Callable[[], BoxState | None]) -> None:
        self._server = socket.socket(socket.AF_UNIX)
        self._shown = shown
        try:
            self._server.bind(_address(data_dir))
            self._server.listen()
        except OSError:
            self._server.close()
            raise
        self._thread = threading.Thread(target=self._serve, name="status", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._server.shutdown(socket.SHUT_RDWR)
        self._thread.join(_PATIENCE_S)
        self._server.close()

    def _serve(self) -> None:
        with suppress(OSError):
            while True:
                with self._server.accept()[0] as client, suppress(OSError):
                    client.settimeout(_PATIENCE_S)
                    if shown := self._shown():
                        client.sendall(_answer(shown))


def ask(data_dir: Path) -> BoxState | None:
    """The state of the box that runs there, if one answers.

    Any user could take the socket's name, so only the folder's owner, root and we are believed.
    """
    with suppress(OSError, ValueError, KeyError, TypeError), socket.socket(socket.AF_UNIX) as box:
        box.settimeout(_PATIENCE_S)
        box.connect(_address(data_dir))
        user = _CREDENTIALS.unpack(box.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size))[1]
        if user in (0, os.getuid(), data_dir.stat().st_uid):
            with box.makefile("rb") as answer:
                fields = json.loads(answer.read(_LONGEST_BYTES))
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
    return f"\0pitwall-{folder.st_dev}-{folder.st_ino}"
