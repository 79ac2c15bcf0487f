"""The box's side of the link: dialling the hub, the monthly data budget, and resetting a hung modem."""

import json
import logging
import math
import random
import subprocess
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

from edge.errors import PitwallError
from edge.gnss.time import MILLISECOND, format_utc
from edge.link.replication import Inbox, Latest, Member, Outbox, Piece
from edge.link.replication.box_end import BoxEnd
from edge.link.replication.end import Lock
from edge.link.replication.frames import MAX_FRAME_BYTES, Medium
from edge.link.replication.radio import BoxTransceiver
from edge.link.transports import tls
from edge.link.transports.radio import RadioPort
from edge.link.transports.settings import Mqtt, Radio, Tls, pace_of
from edge.link.transports.tls import HandshakeError
from edge.link.transports.workers import SPENT, UP, Channel, LinkStatus, Redialer, Status, StoreWorker, ThreadGroup
from edge.ports.port import LinkError
from edge.store.folder import replace_durably

VERSION = 1  # of the file of a month's bytes
HANDSHAKE_BYTES = 6000  # a name look-up, TCP and TLS with RSA certificates, there and back
FAILED_DIAL_BYTES = 800  # a name look-up and unanswered SYNs
_PACKET_BYTES = 1200  # of payload, on a mobile network's short packets
_PACKET_OVERHEAD_BYTES = 2 * 72  # IPv6 and TCP with timestamps, for the packet and for its acknowledgement
_RECORD_OVERHEAD_BYTES = 29  # TLS 1.2 with AES-GCM; TLS 1.3 takes 22
_RESERVE_BYTES = 32768
COMMAND_DEADLINE_S = 120.0
_LONGEST_WAIT = 16  # times the first: if resets do not help, the fault is elsewhere

log = logging.getLogger(__name__)


def billed_bytes(size: int) -> int:
    """What an operator counts for one write, erring high. TCP's own repeats cannot be seen from here."""
    size += _RECORD_OVERHEAD_BYTES
    return size + math.ceil(size / _PACKET_BYTES) * _PACKET_OVERHEAD_BYTES


class Budget:
    """Counts a paid link's bytes in each month of GNSS time.

    Its file is written ahead of use, so it is seldom written, and a power cut can only raise the count.
    """

    def __init__(self, path: Path, monthly_bytes: int | None) -> None:
        self.used_bytes = 0
        self._path, self._monthly_bytes = path, monthly_bytes
        self._month = ""
        self._has_warned = False
        try:
            stored = json.loads(path.read_bytes())
            if stored["version"] != VERSION or not isinstance(stored["bytes"], int) or stored["bytes"] < 0:
                raise ValueError
            self._month, self.used_bytes = str(stored["month"]), stored["bytes"]
        except FileNotFoundError:
            pass
        except (OSError, ValueError, KeyError, TypeError):
            log.warning("%s: cannot be read, so this month's bytes are counted from zero", path)
        self._written_bytes = self.used_bytes

    @property
    def is_spent(self) -> bool:
        return self._monthly_bytes is not None and self.used_bytes >= self._monthly_bytes

    def set_time(self, time_ms: int | None) -> None:
        """Start a new month when it comes. Until GNSS time is known, the month is that of the file."""
        if time_ms is not None and (month := format_utc(time_ms * MILLISECOND)[:7]) != self._month:
            if self._month:
                self.used_bytes = 0
            self._month = month
            self._write(self.used_bytes + _RESERVE_BYTES)

    def charge(self, size: int) -> None:
        was_spent = self.is_spent
        self.used_bytes += size
        if self.used_bytes > self._written_bytes:
            self._write(self.used_bytes + _RESERVE_BYTES)
        if self.is_spent and not was_spent:
            log.warning("the month's %d bytes are spent: this link now holds its backlog back", self.used_bytes)

    def close(self) -> None:
        self._write(self.used_bytes)

    def _write(self, size: int) -> None:
        self._written_bytes = size
        try:
            replace_durably(
                self._path, [json.dumps({"version": VERSION, "month": self._month, "bytes": size}).encode()]
            )
        except OSError as error:
            if not self._has_warned:
                log.warning("%s: %s; a restart will forget the bytes used", self._path, error.strerror)
            self._has_warned = True


class ModemReset:
    """Runs the site's own command to reset a modem when the hub has long been silent."""

    def __init__(self, command: Sequence[str], after_s: float, now_s: float) -> None:
        self._command, self._after_s = list(command), after_s
        self._thread: threading.Thread | None = None
        self.answered(now_s)

    def answered(self, now_s: float) -> None:
        self._since_s, self._wait_s = now_s, self._after_s

    def failed(self, now_s: float) -> None:
        if now_s - self._since_s < self._wait_s or (self._thread and self._thread.is_alive()):
            return
        self._since_s, self._wait_s = now_s, min(2 * self._wait_s, _LONGEST_WAIT * self._after_s)
        self._thread = threading.Thread(target=self._reset, name="link-modem", daemon=True)
        self._thread.start()

    def _reset(self) -> None:
        """Its arguments and output are not logged: they may hold a PIN."""
        program, quiet = self._command[0], subprocess.DEVNULL
        log.warning("the hub has long been silent: resetting the modem with %s", program)
        try:
            done = subprocess.run(self._command, stdin=quiet, stdout=quiet, stderr=quiet, timeout=COMMAND_DEADLINE_S)
        except subprocess.TimeoutExpired:
            log.warning("%s: ended after %g s", program, COMMAND_DEADLINE_S)
        except (OSError, ValueError) as error:
            log.warning("%s: cannot be run: %s", program, getattr(error, "strerror", error))
        else:
            if done.returncode:
                log.warning("%s: failed with exit code %d", program, done.returncode)


class Dialer(Redialer):
    """A box's link over TLS or MQTT: it dials, waits for answers from the hub itself, and keeps the budget."""

    def __init__(
        self, settings: Tls | Mqtt, dial: Callable[[], Channel], end: BoxEnd, lock: Lock, on_change: Callable[[], None]
    ) -> None:
        """`on_change` is called when frames have come, and when the link is lost."""
        self._medium = pace_of(settings).medium
        super().__init__(f"{self._medium.name.lower()}://{settings.host}:{settings.port}", settings.patience_s)
        self._dial, self._end, self._lock, self._on_change = dial, end, lock, on_change
        self._route = end.routes[self._medium]
        modem = settings.modem
        self.budget = Budget(modem.usage_file, modem.monthly_bytes) if modem else None
        self._modem_reset = None
        if modem and modem.reset_command:
            self._modem_reset = ModemReset(modem.reset_command, modem.reset_after_s, time.monotonic())

    def run(self) -> None:
        super().run()
        if self.budget:
            self.budget.close()

    def _serve(self) -> None:
        try:
            channel = self._stop.open(self._dial)
        except LinkError as error:
            self._charge(HANDSHAKE_BYTES if isinstance(error, HandshakeError) else FAILED_DIAL_BYTES)
            raise
        try:
            with closing(channel):
                self._charge(HANDSHAKE_BYTES)
                self._converse(channel)
        finally:
            with self._lock:
                self._end.reset(self._medium)
            self._on_change()

    def _converse(self, channel: Channel) -> None:
        moved_s = time.monotonic()
        while True:
            frames = channel.exchange()
            self._charge(sum(billed_bytes(len(frame) + channel.overhead_bytes) for frame in frames))
            now_s = time.monotonic()
            if self._receive(frames, now_s) or channel.is_clear:
                moved_s = now_s
            self._send(channel, now_s)
            with self._lock:
                left_s = self._patience_s - max(self._route.unanswered_s(now_s), now_s - moved_s)
                due_s = self._end.due_s(self._medium, now_s) - now_s if channel.is_clear else left_s
            if left_s <= 0:
                raise LinkError("connected, but no answer from the hub; is it running, and has it this station's key?")
            self._wait(channel.fileno(), channel.is_clear, min(left_s, due_s))

    def _receive(self, frames: list[bytes], now_s: float) -> bool:
        with self._lock:
            answers = [self._end.receive(self._medium, frame, now_s) for frame in frames]
        if frames:
            self._on_change()
        if any(answers):
            self._recover()
            if self._modem_reset:
                self._modem_reset.answered(now_s)
        return any(answers)

    def _send(self, channel: Channel, now_s: float) -> None:
        while channel.is_clear:
            with self._lock:
                frame = self._end.frame(self._medium, now_s, MAX_FRAME_BYTES)
            if not frame:
                return
            self._charge(billed_bytes(len(frame) + channel.overhead_bytes))
            channel.send(frame)

    def _charge(self, size: int) -> None:
        if self.budget:
            self.budget.set_time(self._end.time_ms)
            self.budget.charge(size)
            with self._lock:
                self._route.is_spent = self.budget.is_spent

    def _fail(self, cause: str) -> None:
        super()._fail(cause)
        if self._modem_reset:
            self._modem_reset.failed(time.monotonic())

    def _longest_pause_s(self) -> float:
        with self._lock:
            if self._end.has_alarm_waiting:
                return self._patience_s / 2
            return self._patience_s * (10 if self._route.is_spent else 2)


class BoxLink:
    """The box's end of the link, with its threads. Any thread may call any method, and only `stop` waits for I/O.

    `links` are in order of preference, one of each kind at most. The outbox, the inbox and `on_reference`, which gets
    each piece of another station's live epochs once, are all called from one thread of the link's own.
    ValueError for links that do not fit the station; PitwallError if a certificate cannot be read.
    """

    def __init__(
        self,
        member: Member,
        links: Sequence[Radio | Tls | Mqtt],
        outbox: Outbox,
        inbox: Inbox,
        on_reference: Callable[[Piece], None] | None = None,
    ) -> None:
        self._end = BoxEnd(member, [pace_of(link) for link in links])
        if len(self._end.routes) < len(links):
            raise ValueError("a box has at most one link of each kind")
        self._outbox, self._inbox, self._on_reference = outbox, inbox, on_reference
        self._lock = threading.Lock()
        self._store_worker: StoreWorker[str] = StoreWorker(self._sync)
        self._threads = ThreadGroup()
        self._transceiver: BoxTransceiver | None = None
        self._transports = {pace_of(link).medium: self._transport(link) for link in links}

    def start(self) -> None:
        self._threads.start([self._store_worker, *self._transports.values()])
        self._request_sync()

    def stop(self) -> None:
        """End the threads. On return the stores are no longer called."""
        self._threads.stop()

    def notify(self) -> None:
        """The outbox has new items."""
        with self._lock:
            self._end.notify()
        self._request_sync()

    def publish(self, topic: Latest, payload: bytes) -> None:
        """Replace the newest value. ValueError above MAX_LATEST_BYTES."""
        with self._lock:
            self._end.publish(topic, payload)
        self._request_sync()

    def broadcast(self, time_ns: int, pieces: Sequence[bytes]) -> None:
        """At a reference: send the pieces of the epoch at this GNSS time. They may arrive in any order, or not at all.

        ValueError above MAX_PIECES or MAX_PIECE_BYTES.
        """
        with self._lock:
            self._end.broadcast(time_ns // MILLISECOND, pieces, time.monotonic())
        self._wake()

    def set_time(self, time_ns: int) -> None:
        """GNSS time at this instant. Call it at each live epoch, and never with a time from the host or the store.

        Radio slots follow it, so it must be right to half the plan's guard. Until the first call a monitor takes
        none of the reference's epochs, because it could not tell them from a replay.
        """
        with self._lock:
            is_first = self._end.time_ms is None
            self._end.set_time(time_ns // MILLISECOND)
            if self._transceiver:
                self._transceiver.set_time(time_ns // MILLISECOND, time.monotonic())
        if is_first or self._transceiver:
            self._wake()

    @property
    def peer_version(self) -> int | None:
        """The version of the link that the hub speaks; None until it has answered in this run."""
        return self._end.peer_version

    @property
    def orders(self) -> bytes:
        """At a reference: the hub's latest word of Latest.REFERENCE, if any."""
        return self._end.orders

    @property
    def can_hear(self) -> bool:
        """Whether a reference's live epochs could reach this box."""
        with self._lock:
            return bool(self._transceiver) or any(route.is_up(time.monotonic()) for route in self._end.routes.values())

    def status(self) -> Status:
        with self._lock:
            now_s = time.monotonic()
            return Status([self._link_status(medium, now_s) for medium in self._transports], dict(self._end.dropped))

    def _link_status(self, medium: Medium, now_s: float) -> LinkStatus:
        route, transport = self._end.routes[medium], self._transports[medium]
        state = transport.state
        if state == UP and not route.is_up(now_s):
            state = "no answer from the hub"
        elif state == UP and route.is_spent:
            state = SPENT
        silent_s = None if route.heard_s is None else now_s - route.heard_s
        month_bytes = transport.budget.used_bytes if isinstance(transport, Dialer) and transport.budget else None
        return LinkStatus(medium.name.lower(), state, silent_s, route is self._end.active(now_s), month_bytes)

    def _transport(self, link: Radio | Tls | Mqtt) -> RadioPort | Dialer:
        if isinstance(link, Radio):
            self._transceiver = BoxTransceiver(self._end, link.plan, link.slot, random.Random())
            return RadioPort(link, self._transceiver, self._lock, partial(self._hear, self._transceiver))
        if isinstance(link, Tls):
            dial = partial(tls.dial, link, tls.client_context(link.ca_file))
            return Dialer(link, dial, self._end, self._lock, self._request_sync)
        try:
            from edge.link.transports.mqtt import MqttChannel
        except ImportError:
            raise PitwallError("an MQTT link needs the package paho-mqtt, 2 or later: install it") from None
        context = tls.client_context(link.ca_file) if link.ca_file else None
        subscribe = partial(MqttChannel, link, context, self._end.member)
        return Dialer(link, subscribe, self._end, self._lock, self._request_sync)

    def _hear(self, transceiver: BoxTransceiver, data: bytes, now_s: float) -> None:
        with self._lock:
            is_news = transceiver.hear(data, now_s) or bool(self._end.pieces)
        if is_news:
            self._request_sync()

    def _request_sync(self) -> None:
        self._store_worker.call(self._end.member.name)

    def _sync(self, _name: str) -> list[str]:
        faults = self._end.sync(self._outbox, self._inbox, self._lock)
        self._wake()
        while self._end.pieces:
            piece = self._end.pieces.popleft()
            if self._on_reference:
                self._on_reference(piece)
        return faults

    def _wake(self) -> None:
        for transport in self._transports.values():
            transport.wake()
