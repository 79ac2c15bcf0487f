"""The link through an MQTT 5 broker, at QoS 0: our own acknowledgements run end to end, so its would add nothing."""

import math
import secrets
import select
import socket
import ssl
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from typing import cast
from urllib.parse import quote

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode
from paho.mqtt.subscribeoptions import SubscribeOptions

from edge.link.replication import Member
from edge.link.replication.box_end import TRICKLE_S
from edge.link.replication.end import Lock
from edge.link.replication.frames import MAX_FRAME_BYTES, VERSION, Medium
from edge.link.replication.hub_end import Arrival, FrameRouter, HubEnd
from edge.link.transports.settings import Mqtt
from edge.link.transports.tls import HandshakeError, client_context, why
from edge.link.transports.workers import Redialer
from edge.ports.port import LinkError

_LARGEST_PACKET_BYTES = 2 * MAX_FRAME_BYTES  # the broker discards what is larger
_PUBLISH_OVERHEAD_BYTES = 6
_READS = 256  # in one turn
_DEAF_PATIENCES = 10  # a hub that has heard nothing for this long subscribes afresh


def topic(member: Member, direction: str) -> str:
    return f"{site_topic(member.site)}/{quote(member.name, safe='')}/{direction}"


def site_topic(site: str) -> str:
    return f"pitwall/{VERSION}/{quote(site, safe='')}"


class Broker:
    """A connection to a broker. Making it blocks until the subscriptions are granted; after that nothing does."""

    def __init__(self, settings: Mqtt, context: ssl.SSLContext | None, topics: Sequence[str], keepalive_s: int) -> None:
        self._client = Client(
            CallbackAPIVersion.VERSION2, f"pitwall{secrets.token_hex(8)}", protocol=MQTTProtocolVersion.MQTTv5
        )
        self._socket: socket.socket
        self._messages: list[tuple[str, bytes]] = []
        self._replies: list[ReasonCode] = []
        self._client.on_message = self._on_message
        self._client.on_connect = lambda _client, _data, _flags, reply, _properties: self._replies.append(reply)
        self._client.on_subscribe = lambda _client, _data, _id, replies, _properties: self._replies.extend(replies)
        self._connect(settings, context, keepalive_s)
        deadline_s = time.monotonic() + settings.patience_s
        try:
            self._await_replies(1, "the login", deadline_s)
            options = SubscribeOptions(retainHandling=SubscribeOptions.RETAIN_DO_NOT_SEND)
            self._client.subscribe([(name, options) for name in topics])
            self._await_replies(1 + len(topics), "the subscription", deadline_s)
        except LinkError as error:
            self.close()
            raise HandshakeError(str(error)) from None

    @property
    def is_clear(self) -> bool:
        return not self._client.want_write()

    def fileno(self) -> int:
        return self._socket.fileno()

    def publish(self, name: str, frame: bytes) -> None:
        self._check(self._client.publish(name, frame).rc)

    def collect(self) -> list[tuple[str, bytes]]:
        """Write what waits, and return the topics and frames that have come."""
        self._pump()
        messages, self._messages = self._messages, []
        return messages

    def close(self) -> None:
        self._socket.close()

    def _connect(self, settings: Mqtt, context: ssl.SSLContext | None, keepalive_s: int) -> None:
        if context:
            self._client.tls_set_context(context)
        if settings.user:
            self._client.username_pw_set(settings.user, settings.password)
        self._client.connect_timeout = settings.patience_s
        properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        properties.MaximumPacketSize = _LARGEST_PACKET_BYTES
        try:
            self._check(self._client.connect(settings.host, settings.port, keepalive_s, properties=properties))
        except ssl.SSLError as error:
            raise HandshakeError(why(error)) from None
        except (OSError, ValueError) as error:
            raise LinkError(f"cannot connect: {why(error)}") from None
        self._socket = cast(socket.socket, self._client.socket())
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _await_replies(self, count: int, request: str, deadline_s: float) -> None:
        while len(self._replies) < count:
            if not self._is_readable(deadline_s - time.monotonic()) or time.monotonic() > deadline_s:
                raise LinkError("no answer from the broker")
            try:
                self._pump()
            finally:  # a refusal says more than the closed connection that follows it
                if refusal := next((reply for reply in self._replies if reply.is_failure), None):
                    raise LinkError(f"the broker refused {request}: {str(refusal).lower()}")

    def _pump(self) -> None:
        reads = 0
        try:
            self._check(self._client.loop_write())
            while self._is_buffered() or (reads < _READS and self._is_readable(0)):
                self._check(self._client.loop_read())
                reads += 1
            self._check(self._client.loop_misc())
        except LinkError:
            raise
        except Exception:  # paho lets many kinds out when it parses what is not MQTT
            raise LinkError("the other end does not speak MQTT 5") from None

    def _is_buffered(self) -> bool:
        return isinstance(self._socket, ssl.SSLSocket) and self._socket.pending() > 0

    def _is_readable(self, timeout_s: float) -> bool:
        poll = select.poll()
        poll.register(self._socket, select.POLLIN)
        return bool(poll.poll(1000 * max(timeout_s, 0)))

    def _check(self, code: int) -> None:
        if code or self._client.socket() is None:
            raise LinkError("the connection to the broker was lost")

    def _on_message(self, _client: Client, _data: object, message: MQTTMessage) -> None:
        self._messages.append((message.topic, bytes(message.payload)))


class MqttChannel(Broker):
    """A box's two topics. Its own frames keep the connection alive, so it pays for no pings."""

    def __init__(self, settings: Mqtt, context: ssl.SSLContext | None, member: Member) -> None:
        super().__init__(settings, context, [topic(member, "down")], keepalive_s=round(3 * TRICKLE_S))
        self._topic = topic(member, "up")
        self.overhead_bytes = _PUBLISH_OVERHEAD_BYTES + len(topic(member, "down"))

    def send(self, frame: bytes) -> None:
        self.publish(self._topic, frame)

    def exchange(self) -> list[bytes]:
        return [frame for _, frame in self.collect()]


class Subscriber(Redialer):
    """The hub's connection to a broker. It subscribes to its own sites only, so that several hubs can share one."""

    def __init__(self, settings: Mqtt, router: FrameRouter, lock: Lock, on_arrival: Callable[[Arrival], None]) -> None:
        super().__init__(f"mqtt://{settings.host}:{settings.port}", settings.patience_s)
        self._settings, self._router, self._lock, self._on_arrival = settings, router, lock, on_arrival
        self._context = client_context(settings.ca_file) if settings.ca_file else None
        self._pending: set[HubEnd] = set()

    def wake_for(self, ends: Iterable[HubEnd]) -> None:
        with self._lock:
            self._pending.update(ends)
        self.wake()

    def _longest_pause_s(self) -> float:
        return self._patience_s / 6  # an office pays nothing to try

    def _sites(self) -> list[str]:
        return sorted({member.site for member in self._router.ends})

    def _serve(self) -> None:
        while not (sites := self._sites()):
            self.state = "no stations"
            self._stop.wait(None)
        topics = [f"{site_topic(site)}/+/up" for site in sites]
        keepalive_s = math.ceil(self._patience_s)
        with closing(self._stop.open(lambda: Broker(self._settings, self._context, topics, keepalive_s))) as broker:
            self._recover()
            heard_s = time.monotonic()
            while sites == self._sites() and time.monotonic() - heard_s < _DEAF_PATIENCES * self._patience_s:
                for name, frame in broker.collect():
                    heard_s = time.monotonic()
                    self._receive(name, frame, heard_s)
                self._send(broker)
                self._wait(broker.fileno(), broker.is_clear, keepalive_s / 2)

    def _receive(self, name: str, frame: bytes, now_s: float) -> None:
        with self._lock:
            arrival = self._router.receive(Medium.MQTT, frame, now_s, lambda member: topic(member, "up") == name)
        if arrival:
            self._on_arrival(arrival)

    def _send(self, broker: Broker) -> None:
        while broker.is_clear:
            with self._lock:
                if not self._pending:
                    return
                end = self._pending.pop()
                is_member = self._router.ends.get(end.member) is end
                if frame := is_member and end.frame(Medium.MQTT, time.monotonic(), MAX_FRAME_BYTES):
                    self._pending.add(end)
            if frame:
                broker.publish(topic(end.member, "down"), frame)
