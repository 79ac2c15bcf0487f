"""Read-only Modbus TCP for the mine's control system. docs/modbus.md has the register map."""

import logging
import math
import socket
import socketserver
import struct
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from ipaddress import IPv6Address, ip_address
from typing import Any

from edge.hub.ingest.station import steady_s
from edge.hub.modbus.settings import Settings
from edge.hub.status_cache import Snapshot
from edge.ports.port import cause_of
from edge.state import status
from edge.state.status import StationView

# The register map, which docs/modbus.md describes. Zero never means that all is well.

VERSION = 1
BLOCK = 100  # registers for the site, and for each id of a station
UNKNOWN_16, UNKNOWN_32 = 0xFFFF, -(2**31)
STATES = ("no-data", "ok", "settling", "weak-geometry", "no-reference", "no-orbits")
_WINDOWS = ("1h", "6h", "24h", "168h")
_NAME_AT, _NAME_BYTES = 40, 32


def read_registers(sight: Snapshot, address: int, count: int, now_s: float) -> list[int]:
    """Worked out at each request, so that ages run on and validity lapses even if all else has hung."""
    first, is_valid = address // BLOCK, not sight.fault(now_s)
    views = {sight.ids[name]: view for name, view in sight.views.items()}
    if not is_valid:
        views = {number: view.copy() for number, view in views.items()}
        for view in views.values():
            view["state"] = "no-data"
    words: list[int] = []
    for number in range(first, (address + count - 1) // BLOCK + 1):
        if number == 0:
            block = _site(sight, list(views.values()), is_valid, now_s)
        else:
            block = _station(number, views[number], sight, now_s) if number in views else []
        words += block + [0] * (BLOCK - len(block))
    return words[address - first * BLOCK :][:count]


def _site(sight: Snapshot, views: list[StationView], is_valid: bool, now_s: float) -> list[int]:
    levels = [status.alarm_level(view) for view in views]
    return [
        VERSION,
        sight.beats % 2**16,
        is_valid,
        bool(views) and all(map(_is_well, views)),
        max(levels, default=0),
        _word(now_s - min(sight.seen_s, sight.beat_s)),
        len(views),
        sum(view["state"] == "ok" for view in views),
        sum(map(bool, levels)),
        sum(map(_unanswered, views)),
    ]


def _station(number: int, view: StationView, sight: Snapshot, now_s: float) -> list[int]:
    axes, velocities = status.displacement_mm(view), status.velocities_mm_per_day(view)
    moved = [value for value, _ in axes or ()]
    lengths = (
        [*moved, math.hypot(*moved[:2]), math.hypot(*moved), *(sigma for _, sigma in axes)] if axes else [None] * 8
    )
    speeds = [velocities[window]["3d"][0] if window in velocities else None for window in _WINDOWS]
    words = [
        number,
        sight.beats % 2**16,
        view["state"] == "ok",
        _is_well(view),
        status.alarm_level(view),
        _word(None if view["age_s"] is None else view["age_s"] + now_s - sight.seen_s),
        STATES.index(view["state"]) if view["state"] in STATES else 0,
        _unanswered(view),
        view["role"] == "reference",
        _word(None if view["state"] == "no-data" else view["satellites"]),
        *(word for value in (*lengths, *speeds) for word in _tenths(value)),
    ]
    name = view["name"].encode()[:_NAME_BYTES].decode(errors="ignore").encode().ljust(_NAME_BYTES, b"\0")
    return [*words, *[0] * (_NAME_AT - len(words)), *struct.unpack(f">{_NAME_BYTES // 2}H", name)]


def _is_well(view: StationView) -> bool:
    return view["state"] == "ok" and not view["alarms"]


def _unanswered(view: StationView) -> int:
    return sum(not alarm["acknowledged"] for alarm in view["alarms"])


def _word(value: float | None) -> int:
    return UNKNOWN_16 if value is None else round(min(max(value, 0), UNKNOWN_16))


def _tenths(value: float | None) -> tuple[int, ...]:
    """A signed 32-bit number, high word first."""
    tenths = UNKNOWN_32 if value is None else round(min(max(10 * value, UNKNOWN_32 + 1), -UNKNOWN_32 - 1))
    return struct.unpack(">HH", struct.pack(">i", tenths))


# Answers functions 3 and 4, and refuses all others.
#
# pymodbus builds the answers. Its server is not used: that answers writes and diagnostics too, has no
# allow-list, and changes its interface from one release to the next.

MOST_CLIENTS = 32
_IDLE_S, _RETRY_S = 300.0, 10.0
_HEADER_BYTES, _LONGEST_BYTES = 6, 254  # up to the length, and what that may say
_READ_BYTES, _MOST_REGISTERS = 5, 125
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE = 1, 2, 3

log = logging.getLogger(__name__)


def serve_registers(settings: Settings, sight: Callable[[], Snapshot], faults: dict[str, str]) -> None:
    """For ever. A port that cannot be had is a standing fault, and stops no notification."""
    while True:
        try:
            with Server(settings, sight) as server:
                faults.pop("modbus", None)
                log.info("Modbus is on port %d", server.server_address[1])
                server.serve_forever(poll_interval=_IDLE_S)
        except ImportError:
            faults["modbus"] = "Modbus needs pymodbus: pip install 'pitwall-edge[office]'"
        except OSError as error:
            faults["modbus"] = f"Modbus cannot listen on {settings.listen.endpoint}: {cause_of(error)}"
        time.sleep(_RETRY_S)


class Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = MOST_CLIENTS

    def __init__(self, settings: Settings, sight: Callable[[], Snapshot]) -> None:
        from pymodbus.framer import FramerSocket
        from pymodbus.pdu import DecodePDU, ExceptionResponse
        from pymodbus.pdu.register_message import ReadHoldingRegistersResponse, ReadInputRegistersResponse

        self._framer, self._refusal = FramerSocket(DecodePDU(True)), ExceptionResponse
        self._responses = {3: ReadHoldingRegistersResponse, 4: ReadInputRegistersResponse}
        self._allow, self._sight = settings.allow, sight
        self._clients: dict[socket.socket, float] = {}  # when each last asked
        self._lock = threading.Lock()
        self._refused: str | None = None
        self.address_family = socket.AF_INET6 if ":" in settings.listen.host else socket.AF_INET
        super().__init__((settings.listen.host, settings.listen.port), socketserver.BaseRequestHandler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        client = ip_address(client_address[0])
        client = (client.ipv4_mapped if isinstance(client, IPv6Address) else None) or client
        if not self._allow or any(client in network for network in self._allow):
            return True
        if self._refused != str(client):
            self._refused = str(client)
            log.warning("Modbus: %s is not in [modbus] allow, and is refused", client)
        return False

    def finish_request(self, request: Any, client_address: Any) -> None:
        self._admit(request)
        try:
            request.settimeout(_IDLE_S)
            with suppress(OSError), request.makefile("rb") as stream:
                while frame := _read_frame(stream.read):
                    with self._lock:
                        self._clients[request] = steady_s()
                    request.sendall(self._answer(frame))
        finally:
            with self._lock:
                self._clients.pop(request, None)

    def _admit(self, client: socket.socket) -> None:
        """The idlest makes room, so a controller's dead connections never lock out its new one."""
        with self._lock:
            if len(self._clients) >= MOST_CLIENTS:
                idlest = min(self._clients, key=self._clients.__getitem__)
                del self._clients[idlest]
                with suppress(OSError):
                    idlest.shutdown(socket.SHUT_RDWR)
            self._clients[client] = steady_s()

    def _answer(self, frame: bytes) -> bytes:
        response = self._response(frame[_HEADER_BYTES + 1 :])
        response.transaction_id, response.dev_id = int.from_bytes(frame[:2], "big"), frame[_HEADER_BYTES]
        return self._framer.buildFrame(response)

    def _response(self, request: bytes) -> Any:
        function, address, count = request[0], int.from_bytes(request[1:3], "big"), int.from_bytes(request[3:], "big")
        if function not in self._responses:
            return self._refusal(function, _ILLEGAL_FUNCTION)
        if len(request) != _READ_BYTES or not 1 <= count <= _MOST_REGISTERS:
            return self._refusal(function, _ILLEGAL_VALUE)
        if address + count > 2**16:
            return self._refusal(function, _ILLEGAL_ADDRESS)
        return self._responses[function](registers=read_registers(self._sight(), address, count, steady_s()))


def _read_frame(read: Callable[[int], bytes]) -> bytes | None:
    """None at the end, and at anything that is not Modbus TCP."""
    header = read(_HEADER_BYTES)
    length = int.from_bytes(header[4:], "big")
    if header[2:4] != b"\0\0" or not 2 <= length <= _LONGEST_BYTES:
        return None
    frame = header + read(length)
    return frame if len(frame) == _HEADER_BYTES + length else None
