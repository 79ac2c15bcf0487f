"""Sending our own stream to a radio or to the clients of a TCP server, without ever waiting for either."""

from __future__ import annotations

import os
import socket
import threading
import time
from abc import abstractmethod
from collections import deque
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace

from edge.ports.port import BITS_PER_BYTE, READ_SIZE, Address, LinkError, Port, cause_of, parse_outlet
from edge.ports.reconnect import Reconnector
from edge.ports.stop import wait_ready

RADIO_BAUD = 57600
RADIO_BACKLOG_S = 5.0  # older corrections only delay newer ones
CLIENT_BACKLOG_BYTES = 1 << 20
MAX_CLIENTS = 32
DEAD_PEER_MS = 60_000  # unacknowledged for so long, a connection gives up its place
_CALM_S = 60.0  # with nothing dropped, before a radio counts as keeping up again
_DRAIN_S = 1.0

Greeting = Callable[[], bytes]


class Outlet(Reconnector):
    """Where a stream is sent.

    `greeting` and `on_event` are called from the outlet's own thread, never inside `send`.
    """

    def __init__(self, address: Address, on_event: Callable[[str], None], greeting: Greeting | None) -> None:
        super().__init__(address, on_event)
        self._greeting = greeting or bytes
        self._lock = threading.Lock()  # over the backlogs
        self._thread = threading.Thread(target=self.run, name="outlet", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        self.stop()
        self._thread.join()

    @abstractmethod
    def send(self, message: bytes) -> None:
        """Queue a message, without waiting. It goes whole or not at all."""

    def _greeted(self, descriptor: int) -> Backlog:
        backlog = Backlog(descriptor)
        if greeting := self._greeting():
            backlog.add(greeting)
        return backlog


class RadioOutlet(Outlet):
    """Sends to a serial port or a TCP peer, and drops the oldest messages when that cannot keep up."""

    def __init__(self, address: Address, on_event: Callable[[str], None], greeting: Greeting | None, baud: int) -> None:
        super().__init__(address, on_event, greeting)
        self._baud = baud
        self._backlog: Backlog | None = None
        self._dropped_s: float | None = None

    def send(self, message: bytes) -> None:
        with self._lock:
            if self._backlog and message:
                self._backlog.add(message)
                self._backlog.flush()
                if self._backlog.trim(RADIO_BACKLOG_S * self._baud / BITS_PER_BYTE):
                    self._dropped_s = time.monotonic()
                if self._backlog.size:
                    self._stop.wake()

    def _serve(self) -> None:
        with closing(self._stop.open(lambda: Port(self.address, self._baud))) as port:
            self._backlog = backlog = self._greeted(port.fileno())
            try:
                while True:
                    self._tell_state()
                    self._stop.wait(RADIO_BACKLOG_S, [port.fileno()], [port.fileno()] if backlog.size else [])
                    port.read()  # what the radio hears is of no use, but this is how a vanished port shows
                    with self._lock:
                        backlog.flush()
            finally:
                with self._lock:
                    self._backlog = None
                backlog.finish(time.monotonic() + _DRAIN_S)

    def _tell_state(self) -> None:
        if self._dropped_s is not None and time.monotonic() < self._dropped_s + _CALM_S:
            self._fail("saturated, so whole messages are dropped; raise the baud rate or the interval")
        else:
            self._recover("sending")


class ServerOutlet(Outlet):
    """Sends to the clients of a TCP server, and drops a client that cannot keep up."""

    def __init__(
        self, address: Address, on_event: Callable[[str], None], greeting: Greeting | None, max_clients: int
    ) -> None:
        super().__init__(address, on_event, greeting)
        self._max_clients = max_clients
        self._clients: dict[socket.socket, tuple[str, Backlog]] = {}
        self._listener: socket.socket | None = None
        with suppress(
            LinkError
        ):  # now, so that clients can connect as soon as we return; `run` tries again and reports
            self._listener = self._listen()

    @property
    def clients(self) -> int:
        return len(self._clients)

    def send(self, message: bytes) -> None:
        with self._lock:
            for _, backlog in self._clients.values():
                if message and backlog.size <= CLIENT_BACKLOG_BYTES:
                    backlog.add(message)
                    backlog.flush()
                if backlog.size:
                    self._stop.wake()

    def _listen(self) -> socket.socket:
        family = socket.AF_INET6 if ":" in self.address.host else socket.AF_INET
        try:
            listener = socket.create_server((self.address.host, self.address.port), family=family)
        except OSError as error:
            raise LinkError(f"cannot listen: {cause_of(error).partition(' (')[0]}") from None
        listener.setblocking(False)
        self.address = replace(self.address, port=listener.getsockname()[1])
        return listener

    def _serve(self) -> None:
        listener, self._listener = self._listener or self._listen(), None
        self._recover("listening")
        try:
            while True:
                self._step(listener)
        finally:
            listener.close()
            with self._lock:
                clients, self._clients = self._clients, {}
            end_s = time.monotonic() + _DRAIN_S
            for client, (_, backlog) in clients.items():
                backlog.finish(end_s)
                client.close()

    def _step(self, listener: socket.socket) -> None:
        behind = [backlog.descriptor for _, backlog in self._clients.values() if backlog.size]
        readable = self._stop.wait(None, [each.fileno() for each in (listener, *self._clients)], behind)
        for client, (host, backlog) in list(self._clients.items()):
            if backlog.descriptor in readable and _has_left(client):
                self._drop(client)
            elif backlog.size > CLIENT_BACKLOG_BYTES:
                self._drop(client)
                self._report(f"dropped {host}, which does not keep up")
            else:
                with self._lock:
                    backlog.flush()
        if listener.fileno() in readable:
            self._admit(listener)
        self.state = f"listening, {self.clients} connected"

    def _admit(self, listener: socket.socket) -> None:
        try:
            client, (host, *_) = listener.accept()
        except OSError:
            self._stop.sleep(0.1)  # it left first, or we are out of descriptors
            return
        if self.clients >= self._max_clients:
            client.close()
            self._report(f"refused {host}: the limit is {self._max_clients} clients")
            return
        client.setblocking(False)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, DEAD_PEER_MS)
        backlog = self._greeted(client.fileno())
        with self._lock:
            self._clients[client] = host, backlog
        self._report(f"{host} connected")

    def _drop(self, client: socket.socket) -> None:
        with self._lock:
            del self._clients[client]
        client.close()


def _has_left(client: socket.socket) -> bool:
    try:
        return not client.recv(READ_SIZE)  # what a client says, such as GGA, is ignored
    except OSError as error:
        return not isinstance(error, BlockingIOError)


def open_outlet(
    address: Address | str,
    on_event: Callable[[str], None],
    *,
    baud: int | None = None,
    greeting: Greeting | None = None,
    max_clients: int = MAX_CLIENTS,
) -> Outlet:
    """A running outlet; `close` it. One that cannot be opened is reported and tried again, as logging must go on."""
    target = parse_outlet(address) if isinstance(address, str) else address
    if target.is_ntrip:
        raise ValueError("a stream cannot be sent to an NTRIP caster")
    outlet: Outlet
    if target.scheme == "listen":
        outlet = ServerOutlet(target, on_event, greeting, max_clients)
    else:
        outlet = RadioOutlet(target, on_event, greeting, baud or RADIO_BAUD)
    outlet.start()
    return outlet


class Backlog:
    """Whole messages that wait for one descriptor. One that has been begun is always finished."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self.size = 0
        self._begun = b""
        self._waiting: deque[bytes] = deque()

    def add(self, message: bytes) -> None:
        self._waiting.append(message)
        self.size += len(message)

    def trim(self, limit: float) -> bool:
        """Drop the oldest messages, but never the newest. True if any went."""
        before = self.size
        while self.size > limit and len(self._waiting) > 1:
            self.size -= len(self._waiting.popleft())
        return self.size < before

    def flush(self) -> None:
        """Write what can go without waiting. A failure shows when the descriptor is next read."""
        with suppress(OSError):
            while self.size:
                written = os.write(self.descriptor, self._begun or self._waiting[0])
                self._begun = (self._begun or self._waiting.popleft())[written:]
                self.size -= written

    def finish(self, end_s: float) -> None:
        """Go on writing until this monotonic time, unless the descriptor has failed."""
        while self.size and (left_s := end_s - time.monotonic()) > 0:
            before = self.size
            wait_ready(left_s, write=[self.descriptor])
            self.flush()
            if self.size == before:
                return
