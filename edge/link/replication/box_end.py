"""The protocol at a box. Frames go in and out, time is passed in, and `sync` deals with the stores."""

import hashlib
import math
import os
from collections import deque
from collections.abc import Sequence

from edge.link.replication.broadcast import Broadcaster, BroadcastListener, Reception, Repeater, piece_of
from edge.link.replication.end import COMPUTER_BYTES, VERSION_SHIFT, End, Flag
from edge.link.replication.frames import (
    NONCE_BYTES,
    OVERHEAD_BYTES,
    Dropped,
    Kind,
    LinkFrame,
    Medium,
    channel_key,
    parse,
    seal,
)
from edge.link.replication.interface import CHANNELS, MAX_LATEST_BYTES, Latest, Member, Piece, Stream
from edge.link.replication.messages import Body, Time, Value, decode
from edge.link.replication.streams import DOWNWARD, UPWARD, Pace, Session
from edge.link.replication.versions import LINK_VERSION

TRICKLE_S = 300.0  # between reports on a link whose budget is spent
_WAITING_PIECES = 4096


class Route:
    """What a box knows of one of its links: whether the hub answers there, and what is due on it."""

    def __init__(self, pace: Pace) -> None:
        self.pace = pace
        self.is_spent = False  # its monthly budget
        self.heard_s: float | None = None
        self.broadcasts = Repeater(pace)
        self.unsent: set[Latest] = set()
        self.flags = 0  # the last that were sent
        self.sent_s = self.trickled_s = -math.inf
        self.reset()

    def reset(self) -> None:
        """A connection has begun or ended: it must prove itself."""
        self._is_proven = False
        self._waiting_since_s: float | None = None
        self._hellos_owed = 0
        self._hello_s = self.asked_s = -math.inf

    def asked(self, now_s: float) -> None:
        self.asked_s = now_s
        if self._waiting_since_s is None:
            self._waiting_since_s = now_s

    def answered(self, now_s: float) -> None:
        self._is_proven, self._waiting_since_s, self._hellos_owed, self.heard_s = True, None, 0, now_s

    def unanswered_s(self, now_s: float) -> float:
        return 0.0 if self._waiting_since_s is None else now_s - self._waiting_since_s

    def is_up(self, now_s: float) -> bool:
        return self._is_proven and self.unanswered_s(now_s) < self.pace.patience_s

    def take_hello(self, now_s: float, has_session: bool) -> bool:
        """Whether to say hello now. Silence may mean that the hub has restarted, and no longer knows the session."""
        in_doubt = not has_session or not self._is_proven or self.unanswered_s(now_s) >= self.pace.retry_s
        if in_doubt and now_s - self._hello_s >= self.pace.retry_s:
            self._hellos_owed, self._hello_s = self.pace.copies, now_s
            if self._waiting_since_s is None:
                self._waiting_since_s = now_s
        self._hellos_owed -= (is_due := self._hellos_owed > 0)
        return is_due

    @property
    def question_due_s(self) -> float:
        """When the hub must next be asked for a sign of life."""
        if self._waiting_since_s is not None or not self._is_proven:
            return self.asked_s + self.pace.retry_s
        return self.asked_s + (TRICKLE_S if self.is_spent else self.pace.keepalive_s)


class BoxEnd(End):
    """A box's side of the protocol, over all its links."""

    def __init__(self, member: Member, paces: Sequence[Pace]) -> None:
        """`paces` has one entry for each link, in order of preference."""
        super().__init__(member, DOWNWARD)
        self._computer = hashlib.blake2s(member.computer, digest_size=COMPUTER_BYTES).digest()
        self.routes = {pace.medium: Route(pace) for pace in paces}
        self.pieces: deque[Piece] = deque(maxlen=_WAITING_PIECES)  # of the reference's epochs, for the caller to take
        self.time_ms: int | None = None
        self._nonce, self._used_nonce = os.urandom(NONCE_BYTES), b""
        self._hellos = 0  # sent with this nonce
        self._is_confirmed = False  # the hub has answered in this session
        self._latest: dict[Latest, bytes] = {}
        self.orders = b""  # the hub's latest word to a reference
        self._broadcaster = Broadcaster(channel_key(member.broadcast_key, member.channel))
        self._broadcast_s = -math.inf
        listeners = [BroadcastListener(channel_key(member.broadcast_key, channel)) for channel in range(CHANNELS)]
        self._listeners = {listener.address: (channel, listener) for channel, listener in enumerate(listeners)}
        self._reception = Reception()

    def set_time(self, time_ms: int) -> None:
        if self.time_ms is None and self.member.is_reference:
            self._ask_everywhere()  # the hub relays nothing until it knows the time
        self.time_ms = time_ms
        for _, listener in self._listeners.values():
            listener.set_time(time_ms)

    def publish(self, topic: Latest, payload: bytes) -> None:
        if len(payload) > MAX_LATEST_BYTES:
            raise ValueError(f"a latest value has at most {MAX_LATEST_BYTES} bytes")
        self._latest[topic] = payload
        for route in self.routes.values():
            route.unsent.add(topic)

    def broadcast(self, time_ms: int, pieces: Sequence[bytes], now_s: float) -> None:
        if not self.member.is_reference:
            raise ValueError("only a reference broadcasts")
        if self.time_ms is None:
            self.set_time(time_ms)
        active, self._broadcast_s = self.active(now_s), now_s
        for frame in self._broadcaster.seal(time_ms, pieces):
            for medium, route in self.routes.items():
                if medium is Medium.RADIO or route is active:
                    route.broadcasts.add(frame, now_s)
                elif not active and route.is_up(now_s):
                    route.broadcasts.add(frame, now_s, is_sparse=True)

    def active(self, now_s: float) -> Route | None:
        """The link that carries the backlog."""
        return next((route for route in self.routes.values() if route.is_up(now_s) and not route.is_spent), None)

    @property
    def has_alarm_waiting(self) -> bool:
        return self.session is not None and self.session.senders[Stream.ALARMS].is_busy

    def reset(self, medium: Medium) -> None:
        """A connection has begun or ended."""
        self.routes[medium].reset()
        self.routes[medium].unsent = set(self._latest)
        for sender in self.session.senders.values() if self.session else ():
            sender.forget(medium)

    def due_s(self, medium: Medium, now_s: float) -> float:
        """When `frame` may have something again, if nothing happens before."""
        route = self.routes[medium]
        if not self.session or any(sender.is_busy for sender in self.session.senders.values()):
            return now_s + route.pace.retry_s / 2
        return min(route.question_due_s, now_s + route.pace.patience_s)

    def frame(self, medium: Medium, now_s: float, room: int, stamp: int = 0) -> bytes | None:
        """The next frame for this link, of at most `room` bytes."""
        route = self.routes[medium]
        if route.take_hello(now_s, self.session is not None):
            self._hellos += 1
            body = self._nonce + (self.session.name if self.session else b"")
            return seal(self.member.key, medium, Kind.HELLO, self.address, self._hellos, stamp, body)
        if medium is Medium.RADIO and now_s - route.sent_s < route.pace.retry_s:  # a slot opens with its own frame
            return route.broadcasts.take(now_s, room) or self._data(route, now_s, room, stamp)
        return self._data(route, now_s, room, stamp) or route.broadcasts.take(now_s, room)

    def receive(self, medium: Medium, data: bytes, now_s: float) -> LinkFrame | None:
        """Take a frame from a link. Returns it if it is a fresh answer from the hub."""
        try:
            frame = parse(data)
            if frame.kind is Kind.BROADCAST:
                self._hear(frame, medium, now_s)
                return None
            if frame.address != self.address:
                raise Dropped("overheard" if medium is Medium.RADIO else "foreign")
            if frame.kind not in (Kind.OFFER, Kind.DOWN):
                raise Dropped("reflected")
            (self._take_offer if frame.kind is Kind.OFFER else self._take_data)(frame, medium)
        except Dropped as cause:
            self.dropped[str(cause)] += 1
            return None
        self.routes[medium].answered(now_s)
        if self._hellos:
            self._nonce, self._used_nonce, self._hellos = os.urandom(NONCE_BYTES), self._nonce, 0
        return frame

    def _hear(self, frame: LinkFrame, medium: Medium, now_s: float) -> None:
        if frame.address not in self._listeners:
            raise Dropped("foreign")
        channel, listener = self._listeners[frame.address]
        listener.verify(frame)
        if self.member.is_reference and channel == self.member.channel:
            raise Dropped("overheard" if medium is Medium.RADIO else "reflected")
        if medium is Medium.RADIO and listener.is_recent(frame):
            self._reception.note(frame, now_s)
        listener.admit(frame)
        self.pieces.append(piece_of(frame, channel))

    def _take_offer(self, frame: LinkFrame, medium: Medium) -> None:
        if not frame.is_sealed_by(self.member.key, medium):
            raise Dropped("unverified")
        echo, hub_nonce = frame.body[:NONCE_BYTES], frame.body[NONCE_BYTES : 2 * NONCE_BYTES]
        if echo != self._nonce:
            raise Dropped("repeated" if echo == self._used_nonce else "replayed")
        version = frame.counter + 1
        session = Session(self.member.key, echo, hub_nonce, UPWARD, version)
        for message in decode(frame.body[2 * NONCE_BYTES :]):
            self._apply(session, message, medium)
        for receiver in session.receivers.values():
            receiver.owed.add(medium)
        self._begin(session, version)
        self._is_confirmed = False
        self._ask_everywhere()

    def _take_data(self, frame: LinkFrame, medium: Medium) -> None:
        if not self.session or not frame.is_sealed_by(self.session.key, medium):
            raise Dropped("unverified")
        self.session.windows[medium].admit(frame.counter)
        for message in decode(frame.body[1:]):
            if isinstance(message, Value) and message.topic is Latest.REFERENCE:
                self.orders = message.payload
            self._apply(self.session, message, medium)
        self._is_confirmed = True

    def _ask_everywhere(self) -> None:
        for route in self.routes.values():
            route.asked_s, route.unsent = -math.inf, set(self._latest)

    def _data(self, route: Route, now_s: float, room: int, stamp: int) -> bytes | None:
        if not (session := self.session):
            return None
        kind, prefix = (Kind.UP, b"") if self._is_confirmed else (Kind.FIRST, session.box_nonce)
        computer = self._computer if kind is Kind.FIRST and min(self.peer_version or 1, LINK_VERSION) > 1 else b""
        body = Body(room - OVERHEAD_BYTES - len(prefix) - 1 - len(computer))
        if self.member.is_reference and self.time_ms is not None:
            body.add(Time(self.time_ms))
        bare = body.data
        wants_answer = self._fill(session, body, route, now_s)
        flags = self._reference_flags(route, now_s)
        if wants_answer or flags != route.flags or now_s >= route.question_due_s:
            route.flags = flags
            route.asked(now_s)
            flags |= Flag.ANSWER
        elif body.data == bare:
            return None
        route.sent_s = now_s
        version = (LINK_VERSION - 1) << VERSION_SHIFT if kind is Kind.FIRST else 0
        head = prefix + bytes([version | flags.value]) + computer
        return self._seal(session, route.pace.medium, kind, stamp, head + body.data)

    def _fill(self, session: Session, body: Body, route: Route, now_s: float) -> bool:
        """Alarms take every link. The rest takes the active one."""
        active = self.active(now_s)
        alarms, *backlog = session.senders.values()
        wants_answer = alarms.fill(body, route.pace, now_s)
        self._add_acks(session, body, route.pace.medium)
        if route is active or (not active and (not route.is_spent or now_s - route.trickled_s >= TRICKLE_S)):
            for topic in sorted(topic for topic in route.unsent if topic <= session.repertoire.last_topic):
                if (route is active or topic.is_essential) and body.add(Value(topic, self._latest[topic])):
                    route.unsent.remove(topic)
                    route.trickled_s = now_s
        for sender in backlog if route is active else ():
            wants_answer |= sender.fill(body, route.pace, now_s)
        return wants_answer

    def _reference_flags(self, route: Route, now_s: float) -> Flag:
        """A link whose budget is spent still brings a few epochs, as a monitor without any is blind.

        A reference asks for the other references', but not of a hub of version 1, which would send it its own. One that
        broadcasts must hear every other, so it does not rely on the radio.
        """
        active, is_radio = self.active(now_s), route.pace.medium is Medium.RADIO
        if self.member.is_reference and (self.peer_version or 1) < 2:
            return Flag(0)
        if not is_radio and self._reception.is_good(now_s) and now_s - self._broadcast_s > TRICKLE_S:
            return Flag(0)
        if route is active:
            return Flag.SEND_REFERENCE
        is_last_resort = route.is_spent and (not active or active.pace.medium is Medium.RADIO)
        return Flag.SEND_REFERENCE | Flag.SPARSELY if is_last_resort else Flag(0)
