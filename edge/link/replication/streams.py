"""One session between a box and its hub: its timers, and each stream's sending and receiving half."""

import logging
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from edge.formats.compact.octets import pack_unsigned
from edge.link.replication.frames import Dropped, Medium, address_of, session_key
from edge.link.replication.interface import MAX_ITEM_BYTES, MAX_KEY, Gap, Item, Latest, Stream
from edge.link.replication.messages import Ack, Ask, Body, Chunk, Range, Reader
from edge.link.replication.versions import shared_repertoire

DOWNWARD = (Stream.COMMANDS, Stream.HISTORY, Stream.PLAN, Stream.UPGRADE)
UPWARD = tuple(stream for stream in Stream if stream not in DOWNWARD)
LAST_COUNTER = 2**32 - 1
_WINDOW = 1024
READ_BYTES = 32768
UNCOMMITTED_BYTES = 131072  # no more is read while the receiver has this much to commit
_FLIGHT_BYTES = 16384  # bounds what an alarm can find ahead of it in a connection's buffers
_SMALLEST_CUT = 12
_BACKLOG_RETRIES = 3  # backlog waits this many retry times, so that one lost acknowledgement costs nothing
_BUFFER_BYTES = UNCOMMITTED_BYTES + 2 * MAX_ITEM_BYTES  # more than a sender ever has outstanding
_MOST_RANGES = 1024
_REPORTED_RANGES = 8

log = logging.getLogger(__name__)


class Pace(NamedTuple):
    """The timers that suit one medium."""

    medium: Medium
    retry_s: float  # before an unanswered hello, question or alarm goes again
    patience_s: float  # without an answer, before the link counts as down
    keepalive_s: float
    copies: int = 1  # of each hello and alarm, in separate frames


def radio_pace(cycle_s: float) -> Pace:
    next_slot_s = 0.7 * cycle_s
    return Pace(Medium.RADIO, next_slot_s, 6 * cycle_s, cycle_s + next_slot_s, copies=2)


def network_pace(medium: Medium, patience_s: float) -> Pace:
    return Pace(medium, patience_s / (3 if medium is Medium.TLS else 6), patience_s, 2 * patience_s)


@dataclass
class _Segment:
    """Bytes that were sent, and are not known to have arrived."""

    offset: int
    data: bytes
    sent_s: dict[Medium, float] = field(default_factory=dict)
    copies_owed: int = 0


class Sender:
    """One stream's sending half. Items become a run of bytes, which frames carry in chunks of any size."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream
        self.cursor: int | None = None  # the receiver's; nothing is read until it is known
        self.last_key = 0  # that was read
        self._coded_key = 0
        self._unsent = bytearray()
        self._offset = 0  # of the first unsent byte
        self._flight: list[_Segment] = []
        self._uncommitted: deque[tuple[int, int]] = deque()  # key and size
        self._uncommitted_bytes = 0
        self._spoke_s = -math.inf

    @property
    def has_room(self) -> bool:
        is_full = len(self._unsent) >= READ_BYTES or self._uncommitted_bytes >= UNCOMMITTED_BYTES
        return self.cursor is not None and not is_full

    @property
    def is_busy(self) -> bool:
        return self.cursor is None or bool(self._uncommitted)

    def load(self, items: Sequence[Item], dropped: int) -> None:
        """Take what the outbox holds after `last_key`, as far as there is room."""
        if dropped > self.last_key:
            self._append(dropped, None)
        for key, payload in items:
            if not self.has_room:
                break
            if key <= max(dropped, self.cursor or 0):
                continue
            if not self.last_key < key <= MAX_KEY:
                raise ValueError(f"key {key} follows key {self.last_key}")
            if len(payload) > MAX_ITEM_BYTES:
                log.warning("link: item %d of %s has %d bytes, and goes as a gap", key, self.stream.name, len(payload))
            self._append(key, payload if len(payload) <= MAX_ITEM_BYTES else None)

    def fill(self, body: Body, pace: Pace, now_s: float) -> bool:
        """Add what is overdue on this medium, then what is new. True if the receiver should answer."""
        room = body.room
        is_alarm = self.stream is Stream.ALARMS
        copies = pace.copies if is_alarm else 1
        overdue_s = now_s - pace.retry_s * (1 if is_alarm else _BACKLOG_RETRIES)
        for at, segment in enumerate(self._flight):
            if segment.sent_s.get(pace.medium, -math.inf) <= overdue_s and not self._put(at, body, pace, now_s, copies):
                break
        self._launch(body, pace, now_s, copies)
        for at, segment in enumerate(self._flight if copies > 1 else ()):
            if segment.copies_owed and segment.sent_s.get(pace.medium, now_s) < now_s:
                self._put(at, body, pace, now_s, segment.copies_owed)
        if self.is_busy and not self._flight and not self._unsent and now_s - self._spoke_s >= pace.retry_s:
            body.add(Ask(self.stream))
        if body.room < room:
            self._spoke_s = now_s
        return body.room < room

    def acknowledge(self, ack: Ack, medium: Medium) -> None:
        self.cursor = max(self.cursor or 0, ack.cursor)
        self.last_key = max(self.last_key, self.cursor)
        while self._uncommitted and self._uncommitted[0][0] <= self.cursor:
            self._uncommitted_bytes -= self._uncommitted.popleft()[1]
        missing, newest_s = [], -math.inf
        for segment in self._flight:
            if any(start <= segment.offset <= end - len(segment.data) for start, end in ack.ranges):
                newest_s = max(newest_s, segment.sent_s.get(medium, -math.inf))
            else:
                missing.append(segment)
        self._flight = missing
        for segment in missing:
            if segment.sent_s.get(medium, math.inf) < newest_s:  # a later one overtook it, so it is lost
                del segment.sent_s[medium]

    def forget(self, medium: Medium) -> None:
        """What was on its way over this medium will not arrive."""
        self._spoke_s = -math.inf
        for segment in self._flight:
            segment.sent_s.pop(medium, None)

    def _append(self, key: int, payload: bytes | None) -> None:
        record = pack_unsigned(key - self._coded_key, 0 if payload is None else len(payload) + 1) + (payload or b"")
        self.last_key = self._coded_key = key
        self._unsent += record
        self._uncommitted.append((key, len(record)))
        self._uncommitted_bytes += len(record)

    def _launch(self, body: Body, pace: Pace, now_s: float, copies: int) -> None:
        if not self._unsent or sum(len(segment.data) for segment in self._flight) >= _FLIGHT_BYTES:
            return
        size = min(len(self._unsent), body.chunk_room(self._offset))
        if size >= min(len(self._unsent), _SMALLEST_CUT):
            self._flight.append(_Segment(self._offset, bytes(self._unsent[:size])))
            del self._unsent[:size]
            self._offset += size
            self._put(len(self._flight) - 1, body, pace, now_s, copies)

    def _put(self, at: int, body: Body, pace: Pace, now_s: float, copies: int) -> bool:
        """Send a segment, or as much of it as fits."""
        segment = self._flight[at]
        size = body.chunk_room(segment.offset)
        if size < min(len(segment.data), _SMALLEST_CUT):
            return False
        if size < len(segment.data):
            rest = _Segment(segment.offset + size, segment.data[size:], dict(segment.sent_s), segment.copies_owed)
            self._flight.insert(at + 1, rest)
            segment.data = segment.data[:size]
        segment.sent_s[pace.medium], segment.copies_owed = now_s, copies - 1
        return body.add(Chunk(self.stream, segment.offset, segment.data))


class Receiver:
    """One stream's receiving half. Chunks come in any order, and whole items leave in order."""

    def __init__(self) -> None:
        self.owed: set[Medium] = set()  # where an acknowledgement is due
        self._media: set[Medium] = set()  # that have brought chunks since all was last committed
        self._buffer = bytearray()
        self._offset = 0  # of the buffer's first byte, where the first uncommitted item starts
        self._key = 0
        self._ranges: list[Range] = [(0, 0)]

    @property
    def ranges(self) -> list[Range]:
        return self._ranges[:_REPORTED_RANGES]

    def add(self, chunk: Chunk, medium: Medium) -> None:
        self.owed.add(medium)
        start, end = max(chunk.offset, self._ranges[0][1]), chunk.offset + len(chunk.data)
        if start >= end:
            return
        is_scattered = len(self._ranges) >= _MOST_RANGES and start > self._ranges[0][1]
        if end - self._offset > _BUFFER_BYTES or is_scattered:
            return
        self._media.add(medium)
        self._buffer += bytes(max(end - self._offset - len(self._buffer), 0))
        self._buffer[start - self._offset : end - self._offset] = chunk.data[start - chunk.offset :]
        apart = [pair for pair in self._ranges if pair[1] < start or pair[0] > end]
        joined = [edge for pair in self._ranges if pair[1] >= start and pair[0] <= end for edge in pair]
        self._ranges = sorted([*apart, (min([start, *joined]), max([end, *joined]))])

    def ready(self) -> tuple[list[Item | Gap], int]:
        """The whole entries that are next in order, and the bytes that they take."""
        reader = Reader(bytes(self._buffer[: self._ranges[0][1] - self._offset]))
        entries: list[Item | Gap] = []
        key, size = self._key, 0
        try:
            while True:
                step, length = reader.number(), reader.number() - 1
                key += step
                if not step or key > MAX_KEY or length > MAX_ITEM_BYTES:
                    raise ValueError
                entries.append(Gap(key) if length < 0 else Item(key, reader.take(length)))
                size = reader.at
        except IndexError:
            return entries, size
        except ValueError:
            raise Dropped("malformed") from None

    def release(self, key: int, size: int) -> None:
        """What `ready` gave is on disk."""
        del self._buffer[:size]
        self._offset += size
        self._key = key
        self.owed |= self._media
        if not self._buffer:
            self._media.clear()


class Window:
    """Refuses replayed frames: each counter passes once, in any order within the window (RFC 4303, 3.4.3)."""

    def __init__(self) -> None:
        self.highest = 0
        self._seen = 1  # bit n is counter highest - n

    def admit(self, counter: int) -> None:
        age = self.highest - counter
        if age < 0:
            self._seen = (self._seen << min(-age, _WINDOW) | 1) & ((1 << _WINDOW) - 1)
            self.highest = counter
        elif age >= _WINDOW or self._seen >> age & 1:
            raise Dropped("replayed")
        else:
            self._seen |= 1 << age


class Session:
    """What two ends share from one handshake to the next. None of it is stored, so no old frame fits a new session.

    It has only the streams that both ends know. Another waits in its outbox until the peer is upgraded.
    """

    def __init__(
        self, key: bytes, box_nonce: bytes, hub_nonce: bytes, sends: Sequence[Stream], peer_version: int
    ) -> None:
        self.repertoire = shared_repertoire(peer_version)
        self.key = session_key(key, box_nonce, hub_nonce)
        self.name = address_of(self.key)
        self.box_nonce = box_nonce
        self.counter = 0  # of the last frame sent
        self.windows = {medium: Window() for medium in Medium}
        streams = [stream for stream in Stream if stream <= self.repertoire.last_stream]
        self.senders = {stream: Sender(stream) for stream in streams if stream in sends}
        self.receivers = {stream: Receiver() for stream in streams if stream not in sends}
        self.latest_counters = dict.fromkeys(Latest, 0)
