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
from edge.hub.modbus_settings import Settings
from edge.hub.status_cache import Snapshot
from edge.ports.port import cause_of
from edge.state.findings import HUB_HUNG
from edge.state.status import StationStatus
from edge.state.verdict import judge

# The register map. Zero never means that all is well.

VERSION = 1
BLOCK = 100  # registers for the site, and for each id of a station
UNKNOWN_16, UNKNOWN_32 = 0xFFFF, -(2**31)
STATES = ("no-data", "ok", "settling", "weak-geometry", "no-reference", "no-orbits")
TONES = ("stale", "ok", "notice", "alarm")
_WINDOWS_H = (1, 6, 24, 168)
_NAME_AT, _NAME_BYTES = 40, 32


def read_registers(snapshot: Snapshot, address: int, count: int, now_s: float) -> list[int]:
    """The registers, worked out at each request, so that ages run on and validity lapses even if all else has hung."""
    first, is_valid = address // BLOCK, not snapshot.fault(now_s)
    stations = {
        snapshot.ids[name]: status if is_valid else status._replace(outage=HUB_HUNG)
        for name, status in snapshot.stations.items()
    }
    words: list[int] = []
    for number in range(first, (address + count - 1) // BLOCK + 1):
        if number == 0:
            block = _site(snapshot, list(stations.values()), is_valid, now_s)
        else:
            block = _station(number, stations[number], snapshot, now_s) if number in stations else []
        words += block + [0] * (BLOCK - len(block))
    return words[address - first * BLOCK :][:count]


def _site(snapshot: Snapshot, stations: list[StationStatus], is_valid: bool, now_s: float) -> list[int]:
    levels = [status.alarm_level for status in stations]
    return [
        VERSION,
        snapshot.beats % 2**16,
        is_valid,
        bool(stations) and all(judge(status).is_well for status in stations),
        max(levels, default=0),
        _word(now_s - min(snapshot.seen_s, snapshot.beat_s)),
        len(stations),
        sum(status.state == "ok" for status in stations),
        sum(map(bool, levels)),
        sum(status.unacknowledged for status in stations),
    ]


def _station(number: int, status: StationStatus, snapshot: Snapshot, now_s: float) -> list[int]:
    verdict, axes, velocities = judge(status), status.displacement_mm, status.velocities_mm_per_day
    moved = [axis.value for axis in axes or ()]
    lengths = [*moved, math.hypot(*moved[:2]), verdict.moved_mm, *(axis.sigma for axis in axes)] if axes else [None] * 8
    speeds = [velocities[hours]["3d"].value if hours in velocities else None for hours in _WINDOWS_H]
    words = [
        number,
        snapshot.beats % 2**16,
        verdict.is_current,
        verdict.is_well,
        status.alarm_level,
        _word(None if status.age_s is None else status.age_s + now_s - snapshot.seen_s),
        STATES.index(status.state) if status.state in STATES else 0,
        status.unacknowledged,
        status.role == "reference",
        _word(None if status.outage else status.satellites),
        *(word for value in (*lengths, *speeds) for word in _tenths(value)),
        TONES.index(verdict.tone),
    ]
    name = status.name.encode()[:_NAME_BYTES].decode(errors="ignore").encode().ljust(_NAME_BYTES, b"\0")
    return [*words, *[0] * (_NAME_AT - len(words)), *struct.unpack(f">{_NAME_BYTES // 2}H", name)]


def _word(value: float | None) -> int:
    return UNKNOWN_16 if value is None else round(min(max(value, 0), UNKNOWN_16))


def _tenths(value: float | None) -> tuple[int, ...]:
    """A signed 32-bit number, high word first."""
    tenths = UNKNOWN_32 if value is None else round(min(max(10 * value, UNKNOWN_32 + 1), -UNKNOWN_32 - 1))
    return struct.unpack(">HH", struct.pack(">i", tenths))


# The server answers functions 3 and 4, and refuses all others, as the Modbus Application Protocol V1.1b3 lays out in
# 6.3, 6.4 and 7. pymodbus's is not used: it answers writes and diagnostics too, and has no list of allowed clients.

MOST_CLIENTS = 32
_IDLE_S, _RETRY_S = 300.0, 10.0
_HEADER_BYTES, _LONGEST_BYTES = 6, 254  # up to the length, and what that may say
_READ_BYTES, _MOST_REGISTERS = 5, 125
_READ_FUNCTIONS, _EXCEPTION = (3, 4), 0x80
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS, _ILLEGAL_VALUE = 1, 2, 3

log = logging.getLogger(__name__)


def serve_registers(settings: Settings, snapshot: Callable[[], Snapshot], faults: dict[str, str]) -> None:
    """Serves for ever. A port that cannot be had is a standing fault, and stops no notification."""
    while True:
        try:
            with Server(settings, snapshot) as server:
                faults.pop("modbus", None)
                log.info("Modbus is on port %d", server.server_address[1])
                server.serve_forever(poll_interval=_IDLE_S)
        except OSError as error:
            faults["modbus"] = f"Modbus cannot listen on {settings.listen.endpoint}: {cause_of(error)}"
        time.sleep(_RETRY_S)


class Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    request_queue_size = MOST_CLIENTS

    def __init__(self, settings: Settings, snapshot: Callable[[], Snapshot]) -> None:
        self._allow, self._snapshot = settings.allow, snapshot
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
        """Takes a client. The idlest makes room, so a controller's dead connections never lock out its new one."""
        with self._lock:
            if len(self._clients) >= MOST_CLIENTS:
                idlest = min(self._clients, key=self._clients.__getitem__)
                del self._clients[idlest]
                with suppress(OSError):
                    idlest.shutdown(socket.SHUT_RDWR)
            self._clients[client] = steady_s()

    def _answer(self, frame: bytes) -> bytes:
        """The header repeats the request's transaction and unit."""
        response = self._response(frame[_HEADER_BYTES + 1 :])
        return frame[:4] + struct.pack(">HB", 1 + len(response), frame[_HEADER_BYTES]) + response

    def _response(self, request: bytes) -> bytes:
        function, address, count = request[0], int.from_bytes(request[1:3], "big"), int.from_bytes(request[3:], "big")
        if function not in _READ_FUNCTIONS:
            return bytes([function | _EXCEPTION, _ILLEGAL_FUNCTION])
        if len(request) != _READ_BYTES or not 1 <= count <= _MOST_REGISTERS:
            return bytes([function | _EXCEPTION, _ILLEGAL_VALUE])
        if address + count > 2**16:
            return bytes([function | _EXCEPTION, _ILLEGAL_ADDRESS])
        registers = read_registers(self._snapshot(), address, count, steady_s())
        return struct.pack(f">BB{count}H", function, 2 * count, *registers)


def _read_frame(read: Callable[[int], bytes]) -> bytes | None:
    """The next request. None at the end, and at anything that is not Modbus TCP."""
    header = read(_HEADER_BYTES)
    length = int.from_bytes(header[4:], "big")
    if header[2:4] != b"\0\0" or not 2 <= length <= _LONGEST_BYTES:
        return None
    frame = header + read(length)
    return frame if len(frame) == _HEADER_BYTES + length else None
