"""The link over TLS: a box's connection, and the hub's port."""

import errno
import selectors
import socket
import ssl
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from edge.errors import PitwallError
from edge.link.replication import Member
from edge.link.replication.box_end import TRICKLE_S
from edge.link.replication.end import Lock
from edge.link.replication.frames import MAX_FRAME_BYTES, Kind, Medium
from edge.link.replication.hub_end import Arrival, FrameRouter, HubEnd
from edge.link.transports.settings import Tls, TlsServer
from edge.link.transports.workers import UP
from edge.ports.port import LinkError, cause_of

_LENGTH_BYTES = 2
_READS = 16  # in one turn, so that a busy peer holds up no other
_NO_CHECK_TIME = 0x200000  # OpenSSL's X509_V_FLAG_NO_CHECK_TIME
MOST_STRANGERS = 256  # connections that have not yet proved themselves; the oldest makes way
STRANGER_BYTES = 65536
_IDLE_S = 3 * TRICKLE_S


class HandshakeError(LinkError):
    """The far end was reached, so the attempt cost a handshake's bytes."""


class TlsChannel:
    """Frames over one TLS connection, each after two bytes of length."""

    overhead_bytes = _LENGTH_BYTES

    def __init__(self, connection: ssl.SSLSocket) -> None:
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.received_bytes = 0
        self._socket = connection
        self._incoming = self._outgoing = b""

    @property
    def is_clear(self) -> bool:
        return not self._outgoing

    def fileno(self) -> int:
        return self._socket.fileno()

    def send(self, frame: bytes) -> None:
        self._outgoing += len(frame).to_bytes(_LENGTH_BYTES, "big") + frame
        self._flush()

    def exchange(self) -> list[bytes]:
        self._flush()
        self._read()
        frames, at = [], 0
        while at + _LENGTH_BYTES <= len(self._incoming):
            size = int.from_bytes(self._incoming[at : at + _LENGTH_BYTES], "big")
            if size > MAX_FRAME_BYTES:
                raise LinkError("the other end does not speak Pitwall's protocol")
            if (end := at + _LENGTH_BYTES + size) > len(self._incoming):
                break
            frames.append(self._incoming[end - size : end])
            at = end
        self._incoming = self._incoming[at:]
        return frames

    def close(self) -> None:
        self._socket.close()

    def _read(self) -> None:
        """Each read takes a whole record, so OpenSSL keeps nothing back that select would miss."""
        for turn in range(_READS):
            try:
                data = self._socket.recv(65536)
            except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
                return
            except OSError as error:
                raise LinkError(why(error)) from None
            if not data:
                if turn:
                    return  # the frames first; the next turn finds the end again
                raise LinkError("the other end closed the connection")
            self._incoming += data
            self.received_bytes += len(data)

    def _flush(self) -> None:
        try:
            while self._outgoing:
                self._outgoing = self._outgoing[self._socket.send(self._outgoing) :]
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            pass
        except OSError as error:
            raise LinkError(why(error)) from None


def client_context(ca_file: Path) -> ssl.SSLContext:
    """A box's TLS settings. Only this CA is trusted. Dates are not checked: a box has no clock to believe."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.verify_flags |= _NO_CHECK_TIME
    try:
        context.load_verify_locations(ca_file)
    except OSError as error:
        raise PitwallError(f"{ca_file}: cannot be read as a PEM certificate: {why(error)}") from None
    return context


def dial(settings: Tls, context: ssl.SSLContext) -> TlsChannel:
    """Connect to the hub. Its name is looked up at each call."""
    try:
        plain = socket.create_connection((settings.host, settings.port), settings.patience_s)
    except (OSError, UnicodeError) as error:
        raise LinkError(f"cannot connect: {why(error)}") from None
    try:
        with plain:
            return TlsChannel(context.wrap_socket(plain, server_hostname=settings.host))
    except OSError as error:
        raise HandshakeError(why(error)) from None


def why(error: Exception) -> str:
    """The cause of a failure, in plain words."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is refused: {error.verify_message}"
    if isinstance(error, ssl.SSLError):
        return "TLS: " + str(getattr(error, "reason", None) or "failed").lower().replace("_", " ")
    return "timed out" if isinstance(error, TimeoutError) else cause_of(error)


@dataclass(eq=False)
class _Client:
    channel: TlsChannel
    deadline_s: float
    end: HubEnd | None = None
    events: int = selectors.EVENT_READ


class Server:
    """The hub's TLS port. One thread serves every connection."""

    def __init__(
        self, settings: TlsServer, router: FrameRouter, lock: Lock, on_arrival: Callable[[Arrival], None]
    ) -> None:
        self.state = UP
        self._router, self._lock, self._on_arrival = router, lock, on_arrival
        self._patience_s = settings.patience_s
        self._context = _context(settings)
        self._listener = _listen(settings)
        self.port: int = self._listener.getsockname()[1]
        self._wake_in, self._wake_out = socket.socketpair()
        self._wake_out.setblocking(False)
        self._selector = selectors.DefaultSelector()  # select itself cannot take descriptors above 1023
        self._strangers: dict[_Client, None] = {}  # oldest first
        self._stations: dict[HubEnd, _Client] = {}
        self._pending: set[HubEnd] = set()
        self._is_stopped = False

    def run(self) -> None:
        try:
            with self._selector, self._listener, self._wake_in, self._wake_out:
                self._selector.register(self._listener, selectors.EVENT_READ)
                self._selector.register(self._wake_in, selectors.EVENT_READ)
                while not self._is_stopped:
                    self._turn()
                for client in [*self._strangers, *self._stations.values()]:
                    self._hang_up(client)
        finally:
            self.state = "stopped"

    def stop(self) -> None:
        self._is_stopped = True
        self.wake_for(())

    def wake_for(self, ends: Iterable[HubEnd]) -> None:
        """These stations may have frames to get, or may have been revoked."""
        with self._lock:
            self._pending.update(ends)
        with suppress(OSError):
            self._wake_out.send(b"!")

    def _turn(self) -> None:
        now_s = time.monotonic()
        clients = [*self._strangers, *self._stations.values()]
        for client in clients:
            if client.deadline_s <= now_s:
                self._hang_up(client, None if client.end else "stranger")
        due_s = min((client.deadline_s for client in clients), default=now_s + _IDLE_S)
        for key, _ in self._selector.select(max(due_s - now_s, 0)):
            if key.fileobj is self._listener:
                self._accept()
            elif key.fileobj is self._wake_in:
                self._wake_in.recv(65536)
            elif key.data.channel.fileno() >= 0:
                self._serve(key.data, self._read)
        with self._lock:
            pending, self._pending = self._pending, set()
        for end in pending & self._stations.keys():
            self._serve(self._stations[end], self._write)

    def _accept(self) -> None:
        if len(self._strangers) >= MOST_STRANGERS:
            self._hang_up(next(iter(self._strangers)), "stranger")
        try:
            with self._listener.accept()[0] as plain:  # the first read does the handshake
                channel = TlsChannel(self._context.wrap_socket(plain, True, do_handshake_on_connect=False))
        except OSError as error:
            if error.errno in (errno.EMFILE, errno.ENFILE):
                self._make_way()
            return
        client = _Client(channel, time.monotonic() + self._patience_s)
        self._strangers[client] = None
        self._selector.register(channel, client.events, client)

    def _make_way(self) -> None:
        if self._strangers:
            self._hang_up(next(iter(self._strangers)), "stranger")
        else:
            time.sleep(0.1)  # the port stays readable, and would spin

    def _serve(self, client: _Client, action: Callable[[_Client], None]) -> None:
        try:
            action(client)
        except LinkError:
            self._hang_up(client, None if client.end else "stranger")
            return
        events = selectors.EVENT_READ | (0 if client.channel.is_clear else selectors.EVENT_WRITE)
        if events != client.events:
            client.events = self._selector.modify(client.channel, events, client).events

    def _read(self, client: _Client) -> None:
        def admits(member: Member) -> bool:
            return client.end is None or member is client.end.member

        was_clear = client.channel.is_clear
        for frame in client.channel.exchange():
            now_s, offer = time.monotonic(), None
            with self._lock:
                if not (arrival := self._router.receive(Medium.TLS, frame, now_s, admits)):
                    continue
                if arrival.frame.kind is Kind.HELLO and not client.end:
                    offer = arrival.end.offer(Medium.TLS, MAX_FRAME_BYTES)
            if offer:
                client.channel.send(offer)
            if arrival.is_newest:
                client.deadline_s = now_s + _IDLE_S
                self._bind(client, arrival.end)
            self._on_arrival(arrival)
        if not client.end and client.channel.received_bytes > STRANGER_BYTES:
            raise LinkError("too much from a stranger")
        if not was_clear:
            self._write(client)

    def _write(self, client: _Client) -> None:
        while (end := client.end) and client.channel.is_clear:
            with self._lock:
                frame = end.frame(Medium.TLS, time.monotonic(), MAX_FRAME_BYTES)
            if not frame:
                break
            client.channel.send(frame)
        if end and self._router.ends.get(end.member) is not end:
            raise LinkError("revoked")
        if end and not end.session:  # so that the box begins a new one at once
            raise LinkError("restarted")

    def _bind(self, client: _Client, end: HubEnd) -> None:
        """The newest connection wins: the old one may be dead with no word of it."""
        if client.end:
            return
        if end in self._stations:
            self._hang_up(self._stations[end])
            end.contacts[Medium.TLS].has_hung_up = False
        del self._strangers[client]
        client.end, self._stations[end] = end, client

    def _hang_up(self, client: _Client, cause: str | None = None) -> None:
        self._selector.unregister(client.channel)
        client.channel.close()
        with self._lock:
            if client.end:
                del self._stations[client.end]
                client.end.reset(Medium.TLS)
            else:
                del self._strangers[client]
            if cause:
                self._router.dropped[cause] += 1


def _context(settings: TlsServer) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.num_tickets = 0  # boxes do not resume, and would pay for them
    try:
        context.load_cert_chain(settings.certificate_file, settings.key_file, password="")
    except OSError as error:
        files = f"{settings.certificate_file} and {settings.key_file}"
        raise PitwallError(f"{files}: cannot be read as a PEM certificate and its key: {why(error)}") from None
    return context


def _listen(settings: TlsServer) -> socket.socket:
    place, is_ipv6 = (settings.host, settings.port), ":" in settings.host
    family = socket.AF_INET6 if is_ipv6 else socket.AF_INET
    try:
        listener = socket.create_server(place, family=family, backlog=512, dualstack_ipv6=settings.host == "::")
    except (OSError, ValueError) as error:
        raise PitwallError(f"cannot listen on {settings.host}:{settings.port}: {why(error)}") from None
    listener.setblocking(False)
    return listener
