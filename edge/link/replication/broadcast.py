"""The reference's live epochs. They go one way, so GNSS time takes the place of a handshake against replay."""

import heapq
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from edge.link.replication.frames import Dropped, Kind, LinkFrame, Medium, address_of, parse, seal
from edge.link.replication.interface import MAX_PIECE_BYTES, MAX_PIECES, Piece
from edge.link.replication.streams import Pace

_LATELY_S = 45.0
_REMEMBERED = 4096
_AHEAD_MS = 86_400_000  # a reference that is further ahead has the wrong date
_WRONG_MS = 60_000  # a box whose time goes back by more had the wrong date
_QUEUED = 64 * MAX_PIECES  # a standby that takes over first sends the epochs that were missed
_STALE_S = 30.0
_RADIO_COPIES = 4  # two in one slot, two in the next: at 20% loss, one piece in 625 is missed
_SPARSE_MS = 30_000  # between the epochs that a link carries when its budget is spent
_EARLY_MS = 25  # a clock that is not steered puts its tags some milliseconds off


def piece_of(frame: LinkFrame, channel: int = 0) -> Piece:
    rest_ms, number = divmod(frame.stamp, MAX_PIECES)
    return Piece(1000 * frame.counter + rest_ms, number, frame.body, channel)


class Broadcaster:
    """Seals the pieces of a reference's epochs as frames."""

    def __init__(self, key: bytes) -> None:
        self._key = key
        self._time_ms = self._count = 0

    def seal(self, time_ms: int, pieces: Sequence[bytes]) -> list[bytes]:
        first = self._count if time_ms == self._time_ms else 0
        if first + len(pieces) > MAX_PIECES or any(len(piece) > MAX_PIECE_BYTES for piece in pieces):
            raise ValueError(f"an epoch has at most {MAX_PIECES} pieces of at most {MAX_PIECE_BYTES} bytes")
        self._time_ms, self._count = time_ms, first + len(pieces)
        seconds, rest_ms = divmod(time_ms, 1000)
        address = address_of(self._key)
        return [
            seal(self._key, None, Kind.BROADCAST, address, seconds, rest_ms * MAX_PIECES + number, piece)
            for number, piece in enumerate(pieces, first)
        ]


class BroadcastListener:
    """Admits each of the reference's pieces once, and none from before the first GNSS time of this run."""

    def __init__(self, key: bytes) -> None:
        self.address = address_of(key)
        self._key = key
        self._time_ms: int | None = None
        self._floor = 0
        self._seen: dict[int, bytes | None] = {}  # with the body of one from far ahead, whose date may be false
        self._oldest: list[int] = []

    def set_time(self, time_ms: int) -> None:
        if self._time_ms is None or time_ms < self._floor // MAX_PIECES - _WRONG_MS:
            self._floor, self._seen, self._oldest = time_ms * MAX_PIECES, {}, []
        self._time_ms = time_ms

    def verify(self, frame: LinkFrame) -> None:
        if frame.address != self.address:
            raise Dropped("foreign")
        if not frame.is_sealed_by(self._key, None):
            raise Dropped("unverified")

    def is_recent(self, frame: LinkFrame) -> bool:
        return self._time_ms is not None and abs(frame.counter - self._time_ms / 1000) < _LATELY_S

    def admit(self, frame: LinkFrame) -> None:
        serial = frame.counter * 1000 * MAX_PIECES + frame.stamp
        if self._time_ms is None or serial // MAX_PIECES > self._time_ms + _AHEAD_MS:
            raise Dropped("untimely")
        if serial in self._seen and self._seen[serial] in (None, frame.body):
            raise Dropped("repeated")
        if serial < self._floor:
            raise Dropped("replayed")
        if serial not in self._seen:
            heapq.heappush(self._oldest, serial)
        self._seen[serial] = frame.body if serial // MAX_PIECES > self._time_ms + _WRONG_MS else None
        if len(self._oldest) > _REMEMBERED:
            forgotten = heapq.heappop(self._oldest)
            del self._seen[forgotten]
            self._floor = max(self._floor, forgotten + 1)


class Reception:
    """How well the reference is heard on the radio, judged by how many of each piece's copies arrive."""

    def __init__(self) -> None:
        self._heard: deque[tuple[float, bytes]] = deque(maxlen=4 * MAX_PIECES)

    def note(self, frame: LinkFrame, now_s: float) -> None:
        self._heard.append((now_s, frame.whole))

    def is_good(self, now_s: float) -> bool:
        lately = [piece for heard_s, piece in self._heard if now_s - heard_s < _LATELY_S]
        return bool(lately) and len(lately) >= _RADIO_COPIES / 2 * len(set(lately))


@dataclass
class _Queued:
    frame: bytes
    queued_s: float
    due_s: float
    copies: int = 0


class Repeater:
    """Queues pieces for a link, and repeats them on the radio. Every piece goes once before any goes twice."""

    def __init__(self, pace: Pace) -> None:
        self._pace = pace
        self._copies = _RADIO_COPIES if pace.medium is Medium.RADIO else 1
        self._pieces: deque[_Queued] = deque(maxlen=_QUEUED)
        self._sparse_ms: dict[bytes, int] = {}  # by the reference's address

    def add(self, frame: bytes, now_s: float, is_sparse: bool = False) -> None:
        """`is_sparse` keeps only the first epoch of each 30 s."""
        if is_sparse:
            parsed = parse(frame)
            time_ms, last_ms = piece_of(parsed).time_ms + _EARLY_MS, self._sparse_ms.get(parsed.address, 0)
            if time_ms != last_ms and time_ms // _SPARSE_MS == last_ms // _SPARSE_MS:
                return
            self._sparse_ms[parsed.address] = time_ms
        self._pieces.append(_Queued(frame, now_s, now_s))

    def take(self, now_s: float, room: int) -> bytes | None:
        while self._pieces and now_s - self._pieces[0].queued_s > _STALE_S:
            self._pieces.popleft()
        due = (piece for piece in self._pieces if piece.due_s <= now_s)
        piece = min(due, key=lambda piece: piece.copies, default=None) if self._copies > 1 else next(due, None)
        if piece is None or len(piece.frame) > room:
            return None
        piece.copies += 1
        if piece.copies == self._copies:
            self._pieces.remove(piece)
        elif piece.copies % 2 == 0:
            piece.due_s = now_s + self._pace.retry_s
        return piece.frame
