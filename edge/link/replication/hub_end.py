"""The protocol at the hub: one end for each station, and the router that gives each its frames."""

import math
import os
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from edge.link.replication.box_end import TRICKLE_S
from edge.link.replication.broadcast import BroadcastListener, Reception, Repeater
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
    session_key,
)
from edge.link.replication.interface import Latest, Member, Stream
from edge.link.replication.messages import Ack, Body, Time, Value, decode, encode
from edge.link.replication.streams import DOWNWARD, UPWARD, Pace, Session
from edge.link.replication.versions import LINK_VERSION, shared_repertoire

_REMEMBERED_HELLOS = 64
_TWINS_S = 600.0  # for which a second box is remembered; it calls at least once a minute


class Contact:
    """What the hub knows of a station on one medium."""

    def __init__(self, pace: Pace) -> None:
        self.pace = pace
        self.heard_s: float | None = None
        self.has_hung_up = self.owes_answer = self.wants_reference = self.is_sparse = False
        self.hellos: deque[bytes] = deque(maxlen=pace.copies)  # the nonces of those not yet answered
        self.broadcasts = Repeater(pace)

    def is_up(self, now_s: float) -> bool:
        keepalive_s = TRICKLE_S if self.is_sparse else self.pace.keepalive_s
        return self.heard_s is not None and now_s - self.heard_s < keepalive_s + self.pace.patience_s

    def is_present(self, now_s: float) -> bool:
        """Whether a box is sure to be there still. Its health comes more often than its patience runs out."""
        silent_s = math.inf if self.heard_s is None or self.has_hung_up else now_s - self.heard_s
        return silent_s < self.pace.patience_s + TRICKLE_S * self.is_sparse


class KeyHolder:
    """Keeps a station's key to one box, so that the data of two is never mixed.

    Another computer may take over once the first has gone. One that called while the first was still heard is a twin,
    and is refused from then on. A box of version 1 does not name its computer, so such twins can only be noticed.
    """

    def __init__(self) -> None:
        self.computer = b""
        self._callers: dict[bytes, bool] = {}  # those refused, and whether the holder has been heard since
        self._clash_s = self._reserved_until_s = -math.inf

    def has_twin(self, now_s: float) -> bool:
        return now_s - self._clash_s < _TWINS_S

    def reserve(self, computer: bytes, now_s: float) -> None:
        """After a start of the hub: the box that held the key against a twin gets the time to call again."""
        if not self.computer:
            self.computer, self._reserved_until_s = computer, now_s + _TWINS_S

    def admit(self, computer: bytes, is_holder_present: bool, now_s: float) -> None:
        if computer and self.computer not in (b"", computer):
            if self._callers.get(computer):
                self.note_clash(now_s)
            if self._callers.get(computer) or is_holder_present or now_s < self._reserved_until_s:
                if len(self._callers) < _REMEMBERED_HELLOS:
                    self._callers.setdefault(computer, False)
                raise Dropped("twin")
            self._callers = {}
        self.computer = computer

    def note_heard(self) -> None:
        self._callers, self._reserved_until_s = dict.fromkeys(self._callers, True), -math.inf

    def note_clash(self, now_s: float) -> None:
        self._clash_s = now_s


class HubEnd(End):
    """The hub's side of the protocol for one station."""

    def __init__(self, member: Member, paces: Sequence[Pace]) -> None:
        super().__init__(member, UPWARD)
        self.contacts = {pace.medium: Contact(pace) for pace in paces}
        self.latest: dict[Latest, bytes] = {}  # for the caller to take
        self.time_ms: int | None = None  # as a reference last told it
        self.orders = member.orders
        self._nonce = os.urandom(NONCE_BYTES)  # stands until a session uses it, so a replayed hello spoils nothing
        self._hellos_seen: deque[bytes] = deque(maxlen=_REMEMBERED_HELLOS)
        self.holder = KeyHolder()
        self._ousted: deque[bytes] = deque(maxlen=4)  # sessions that were ended by a box which did not have them
        self._had: deque[tuple[bytes, bytes]] = deque(maxlen=8)  # the nonces of hellos, and the sessions that they name

    def owns(self, frame: LinkFrame, medium: Medium) -> bool:
        """Whether the tag is this station's."""
        if frame.kind is Kind.HELLO:
            return frame.is_sealed_by(self.member.key, medium)
        if self.session and frame.is_sealed_by(self.session.key, medium):
            return True
        offered = session_key(self.member.key, frame.body[:NONCE_BYTES], self._nonce)
        return frame.kind is Kind.FIRST and frame.is_sealed_by(offered, medium)

    def receive(self, frame: LinkFrame, medium: Medium, now_s: float) -> bool:
        """Take a frame that it `owns`. True if that is the newest yet on this medium, which a hello cannot prove."""
        contact = self.contacts[medium]
        if frame.kind is Kind.HELLO:
            self._take_hello(frame, contact)
            return False
        body = frame.body[NONCE_BYTES:] if frame.kind is Kind.FIRST else frame.body
        if not body:
            raise Dropped("malformed")
        session, version = self.session, (body[0] >> VERSION_SHIFT) + 1 if frame.kind is Kind.FIRST else 1
        computer = body[1 : 1 + COMPUTER_BYTES] if min(version, LINK_VERSION) > 1 else b""
        if not session or (frame.kind is Kind.FIRST and not frame.is_sealed_by(session.key, medium)):
            self.holder.admit(computer, any(each.is_present(now_s) for each in self.contacts.values()), now_s)
            session = self._adopt(frame.body[:NONCE_BYTES], version, now_s)
        session.windows[medium].admit(frame.counter)
        for message in decode(body[1 + len(computer) :]):
            if isinstance(message, Value) and frame.counter > session.latest_counters[message.topic]:
                self.latest[message.topic], session.latest_counters[message.topic] = message.payload, frame.counter
            elif isinstance(message, Time):
                self.time_ms = message.time_ms
            else:
                self._apply(session, message, medium)
        contact.heard_s, contact.has_hung_up = now_s, False
        self.holder.note_heard()
        contact.owes_answer |= bool(body[0] & Flag.ANSWER)
        if is_newest := frame.counter == session.windows[medium].highest:
            contact.wants_reference = bool(body[0] & Flag.SEND_REFERENCE)
            contact.is_sparse = bool(body[0] & Flag.SPARSELY)
        return is_newest

    def order(self, orders: bytes) -> None:
        """What a reference is told from now on."""
        for contact in self.contacts.values() if orders != self.orders else ():
            contact.owes_answer |= contact.heard_s is not None
        self.orders = orders

    def reset(self, medium: Medium) -> None:
        """A connection has ended."""
        self.contacts[medium].has_hung_up = True
        for sender in self.session.senders.values() if self.session else ():
            sender.forget(medium)

    def offer(self, medium: Medium, room: int, stamp: int = 0) -> bytes | None:
        """The answer to a hello. It states the hub's version, and brings the cursors, which saves a round trip.

        A hello has no version, so these are only of the streams that every box knows.
        """
        hellos = self.contacts[medium].hellos
        if not hellos:
            return None
        last = shared_repertoire(1).last_stream
        cursors = b"".join(
            encode(Ack(stream, key, [])) for stream, key in list(self._cursors.items()) if stream <= last
        )
        if OVERHEAD_BYTES + 2 * NONCE_BYTES + len(cursors) > room:
            return None
        body = hellos.pop() + self._nonce + cursors
        return seal(self.member.key, medium, Kind.OFFER, self.address, LINK_VERSION - 1, stamp, body)

    def frame(self, medium: Medium, now_s: float, room: int, stamp: int = 0) -> bytes | None:
        """The next frame for this station, of at most `room` bytes."""
        contact = self.contacts[medium]
        return (
            self.offer(medium, room, stamp)
            or self._data(contact, now_s, room, stamp)
            or contact.broadcasts.take(now_s, room)
            or self._upgrade(contact, now_s, room, stamp)
        )

    def _take_hello(self, frame: LinkFrame, contact: Contact) -> None:
        if frame.whole in self._hellos_seen:
            raise Dropped("replayed")
        if len(frame.body) < NONCE_BYTES:
            raise Dropped("malformed")
        self._hellos_seen.append(frame.whole)
        if self.session and frame.body[NONCE_BYTES:] == self.session.name:
            return
        contact.hellos.append(frame.body[:NONCE_BYTES])
        self._had.append((frame.body[:NONCE_BYTES], frame.body[NONCE_BYTES:]))

    def _adopt(self, box_nonce: bytes, version: int, now_s: float) -> Session:
        """Begin a session. A box that comes back from one that another had ended is one of two."""
        had = dict(self._had).get(box_nonce)
        if had in self._ousted:
            self.holder.note_clash(now_s)
        if self.session and had != self.session.name:
            self._ousted.append(self.session.name)
        session = Session(self.member.key, box_nonce, self._nonce, DOWNWARD, version)
        self._nonce = os.urandom(NONCE_BYTES)
        self._begin(session, version)
        for contact in self.contacts.values():
            contact.hellos.clear()
        return session

    def _data(self, contact: Contact, now_s: float, room: int, stamp: int) -> bytes | None:
        if not (session := self.session):
            return None
        body = Body(room - OVERHEAD_BYTES - 1)
        self._add_acks(session, body, contact.pace.medium)
        for sender in session.senders.values() if contact.is_up(now_s) else ():
            if sender.stream is not Stream.UPGRADE:
                sender.fill(body, contact.pace, now_s)
        if not body.data and not contact.owes_answer:
            return None
        if self.orders and session.repertoire.last_topic >= Latest.REFERENCE:  # so they need no acknowledgement
            body.add(Value(Latest.REFERENCE, self.orders))
        contact.owes_answer = False
        return self._seal(session, contact.pace.medium, Kind.DOWN, stamp, b"\0" + body.data)

    def _upgrade(self, contact: Contact, now_s: float, room: int, stamp: int) -> bytes | None:
        """Only when nothing else waits."""
        medium, session, body = contact.pace.medium, self.session, Body(room - OVERHEAD_BYTES - 1)
        sender = session and medium is not Medium.RADIO and contact.is_up(now_s) and session.senders.get(Stream.UPGRADE)
        if session and sender and sender.fill(body, contact.pace, now_s):
            return self._seal(session, medium, Kind.DOWN, stamp, b"\0" + body.data)
        return None


class Arrival(NamedTuple):
    """A frame that the hub has accepted."""

    frame: LinkFrame
    end: HubEnd
    is_newest: bool  # it proves that the station is there now
    relayed_to: Sequence[HubEnd] = ()


class _Relay:
    """What the hub needs to pass one reference's live epochs on."""

    def __init__(self, key: bytes) -> None:
        self.listener = BroadcastListener(key)
        self.reception = Reception()


class FrameRouter:
    """Gives each frame to its station's end, and relays each reference's epochs to the stations that need them."""

    def __init__(self, paces: Sequence[Pace], radios: Mapping[str, Pace]) -> None:
        """`paces` are for the links that all stations share; `radios` has the sites with a radio at the hub."""
        self.ends: dict[Member, HubEnd] = {}
        self.dropped: Counter[str] = Counter()  # frames that named no station
        self._paces, self._radios = paces, radios
        self._relays: dict[HubEnd, _Relay] = {}
        self._repeaters = {site: Repeater(pace) for site, pace in radios.items()}
        self._turns: dict[str, deque[HubEnd]] = {}
        self._by_address: dict[bytes, list[HubEnd]] = {}

    def set_members(self, members: Iterable[Member]) -> None:
        self.ends = {member: self.ends.get(member) or self._new_end(member) for member in members}
        for member, end in self.ends.items():
            end.order(member.orders)
        self._relays = {
            end: self._relays.get(end) or _Relay(channel_key(member.broadcast_key, member.channel))
            for member, end in self.ends.items()
            if member.is_reference
        }
        self._turns, self._by_address = {}, {}
        for member, end in self.ends.items():
            self._turns.setdefault(member.site, deque()).append(end)
            self._by_address.setdefault(end.address, []).append(end)
        for end, relay in self._relays.items():
            self._by_address.setdefault(relay.listener.address, []).append(end)

    def receive(self, medium: Medium, data: bytes, now_s: float, admits: Callable[[Member], bool]) -> Arrival | None:
        """Take a frame, or count it as dropped. `admits` says which stations may speak where it came from."""
        counts = self.dropped
        try:
            frame = parse(data)
            named = [end for end in self._by_address.get(frame.address, ()) if admits(end.member)]
            if not named:
                raise Dropped("foreign")
            counts = named[0].dropped
            if frame.kind is Kind.BROADCAST:
                return self._relay(frame, named[0], medium, now_s)
            if frame.kind in (Kind.OFFER, Kind.DOWN):
                raise Dropped("reflected")
            if not (end := next((end for end in named if end.owns(frame, medium)), None)):
                raise Dropped("unverified")
            counts = end.dropped
            is_newest = end.receive(frame, medium, now_s)
        except Dropped as cause:
            counts[str(cause)] += 1
            return None
        if is_newest and end.time_ms is not None and end in self._relays:
            self._relays[end].listener.set_time(end.time_ms)
        return Arrival(frame, end, is_newest)

    def radio_frame(self, site: str, now_s: float, room: int, stamp: int) -> bytes | None:
        """The next frame for a site's radio. Stations take turns, and relayed epochs get what is left."""
        turns = self._turns.get(site, deque())
        for _ in range(len(turns)):
            turns.rotate(-1)
            if frame := turns[-1].frame(Medium.RADIO, now_s, room, stamp):
                return frame
        return self._repeaters[site].take(now_s, room)

    def _new_end(self, member: Member) -> HubEnd:
        radio = self._radios.get(member.site)
        return HubEnd(member, [*self._paces, radio] if radio else self._paces)

    def _relay(self, frame: LinkFrame, reference: HubEnd, medium: Medium, now_s: float) -> Arrival:
        if not (relay := self._relays.get(reference)):
            raise Dropped("unverified")
        relay.listener.verify(frame)
        if medium is Medium.RADIO and relay.listener.is_recent(frame):
            relay.reception.note(frame, now_s)
        relay.listener.admit(frame)
        site, key = reference.member.site, reference.member.broadcast_key
        wanting = [
            (end, contact)
            for end in self._turns[site]
            if end is not reference and (not reference.member.channel or (end.peer_version or 1) > 1)
            for contact in end.contacts.values()
            if contact.wants_reference and contact.is_up(now_s) and end.member.broadcast_key == key
        ]
        dialled = [(end, contact) for end, contact in wanting if contact.pace.medium is not Medium.RADIO]
        for _, contact in dialled:
            contact.broadcasts.add(frame.whole, now_s, contact.is_sparse)
        if len(dialled) < len(wanting) and medium is not Medium.RADIO and not relay.reception.is_good(now_s):
            self._repeaters[site].add(frame.whole, now_s)
        return Arrival(frame, reference, False, [end for end, _ in dialled])
