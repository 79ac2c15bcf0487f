"""The streams of epochs that could serve a box as its reference, and the switch that makes one stream of them."""

import math
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from edge.formats.compact import LiveDecoder, is_last_piece
from edge.formats.rtcm3.encoder import Rtcm3Encoder
from edge.gnss.ephemeris import GlonassEphemeris, KeplerEphemeris
from edge.gnss.records import Epoch, Record, Station
from edge.gnss.time import HOUR, MINUTE, SECOND, format_utc
from edge.link.replication import Piece
from edge.link.replication.interface import CHANNELS
from edge.solve.pairing import TOLERANCE_NS

UNTIED = "untied"  # as the firmware of a standby that has no tie
GRACE_S = 2.0  # of the host's time, as streams that are replayed or were held up come in bursts
STEADY_NS = 2 * MINUTE  # for which a better feed must have run, so that one which comes and goes is left alone
_HELD_EPOCHS = 720  # of a feed that is not in use, so that a change misses none
_FEWEST_SATELLITES = 5  # with fewer, a reference is as good as silent
_SHORTEST_SILENCE_NS = 12 * SECOND  # casters and radios delay by some seconds
_LONGEST_LAG_NS = 10 * MINUTE  # of a feed that still comes, behind the one in use
_OTHER_DATE_NS = 12 * HOUR


class Readiness(IntEnum):
    CHECKING = 0  # it has come back, and does not yet know whether it stands where it stood
    UNTIED = 1
    STARTING = 2  # it has yet to learn whether another is in use
    READY = 3


_PASSING = Readiness.CHECKING, Readiness.STARTING


class Rank(NamedTuple):
    """Of two references, the greater is to be used."""

    readiness: Readiness
    preferred: int  # the number of the last order that named it
    seniority: int  # its channel, negated

    @property
    def remark(self) -> str:
        """For the `receiver` of its description."""
        state = self.readiness.name.lower() if self.readiness in _PASSING else ""
        return f"order {self.preferred} {state}".strip() if self.preferred else state

    @classmethod
    def of(cls, station: Station, channel: int) -> "Rank":
        order = re.match(r"order ([0-9]{1,15})", station.receiver)
        readiness = Readiness.UNTIED if station.firmware == UNTIED else Readiness.READY
        readiness = next((each for each in _PASSING if station.receiver.endswith(each.name.lower())), readiness)
        return cls(readiness, int(order[1]) if order else 0, -channel)


def is_usable(epoch: Epoch) -> bool:
    rows = epoch.observations
    return len(set(rows["satellite"][np.isfinite(rows["phase_cycles"])].tolist())) >= _FEWEST_SATELLITES


def note_set(sets: dict[tuple[int, str], Record], record: Record) -> None:
    """Keep each satellite's latest ephemeris of each kind."""
    if isinstance(record, KeplerEphemeris | GlonassEphemeris):
        sets[record.satellite, record.message if isinstance(record, KeplerEphemeris) else ""] = record


class Feed:
    """One reference's stream from one source: how it runs, and its latest records."""

    def __init__(self, source: int = 0, channel: int | None = None) -> None:
        """`source` is its place in the order of preference. A stream that is not from the link has no channel."""
        self.source, self.channel = source, channel
        self.station = Station()
        self.rank = Rank.of(self.station, channel or 0)
        self.newest_ns = 0  # of its usable epochs
        self.heard_s = self.began_s = -math.inf  # when that came, and when the present run did
        self.sets: dict[tuple[int, str], Record] = {}
        self._new_sets: dict[tuple[int, str], Record] = {}
        self._epochs: deque[tuple[Station | None, Epoch]] = deque(maxlen=_HELD_EPOCHS)
        self._steps_ns: deque[int] = deque(maxlen=3)
        self._since_ns = 0
        self._is_described = self._is_described_anew = False

    @property
    def silence_ns(self) -> int:
        """Longer than two lost epochs."""
        return max(5 * min([*self._steps_ns, MINUTE]) // 2, _SHORTEST_SILENCE_NS)

    @property
    def run_ns(self) -> int:
        """For how long it has come with no break, and with its present rank."""
        return self.newest_ns - self._since_ns

    @property
    def is_described(self) -> bool:
        """Whether it has said where it stands. A stream that is not from the link may never do so."""
        if self.channel is None:
            return bool(self.station.marker_m) or self.run_ns >= MINUTE
        return self._is_described

    def is_timely(self, time_ns: int | None) -> bool:
        return bool(self.newest_ns) and (time_ns is None or abs(self.newest_ns - time_ns) < _OTHER_DATE_NS)

    def is_silent(self, time_ns: int, now_s: float, extra_ns: int = 0) -> bool:
        """By another stream's time. One that ended on a false date is judged by the host's."""
        silent_s, limit_ns = now_s - self.heard_s, self.silence_ns + extra_ns
        is_overdue = time_ns - self.newest_ns > limit_ns or silent_s > (limit_ns + MINUTE) / SECOND
        return is_overdue and silent_s >= GRACE_S

    def add(self, record: Record, now_s: float) -> None:
        if isinstance(record, Station):
            rank = Rank.of(record, self.channel or 0)
            self._since_ns = self._since_ns if rank == self.rank else self.newest_ns
            self.station, self.rank = record if self.channel is None else record._replace(receiver=""), rank
            self._is_described = self._is_described_anew = True
        elif isinstance(record, Epoch):
            if is_usable(record):
                self._note(record.time_ns, now_s)
            self._epochs.append((self.station if self._is_described else None, record))
        else:
            note_set(self.sets, record)
            note_set(self._new_sets, record)

    def take(self, with_all_sets: bool) -> Iterator[Record]:
        """What has come since the last call, with the station before each epoch."""
        yield from (self.sets if with_all_sets else self._new_sets).values()
        self._new_sets = {}
        while self._epochs:
            station, epoch = self._epochs.popleft()
            yield from (station or self.station, epoch)

    def _note(self, time_ns: int, now_s: float) -> None:
        if not 0 <= (step_ns := time_ns - self.newest_ns) <= self.silence_ns:
            self._since_ns, self.began_s = time_ns, now_s
            if self.channel is not None:  # it may have come back with another position
                self._is_described = self._is_described_anew
        if self.newest_ns and step_ns > 0:
            self._steps_ns.append(step_ns)
        self.newest_ns, self.heard_s, self._is_described_anew = time_ns, now_s, False


class Gatherer:
    """Gives out each epoch's pieces in order, when all have come or no more copies can."""

    def __init__(self, hold_s: float) -> None:
        self._hold_s = hold_s
        self._epochs: dict[int, tuple[float, dict[int, bytes]]] = {}  # by time: when it is due, and its pieces

    @property
    def due_s(self) -> float:
        return min((due_s for due_s, _ in self._epochs.values()), default=math.inf)

    def add(self, piece: Piece, heard_s: float) -> None:
        self._epochs.setdefault(piece.time_ms, (heard_s + self._hold_s, {}))[1][piece.number] = piece.data

    def take(self, at_s: float) -> list[bytes] | None:
        """Those of the oldest epoch, if it need wait no longer."""
        if not self._epochs:
            return None
        _, pieces = self._epochs[oldest := min(self._epochs)]
        is_whole = len(pieces) == max(pieces) + 1 and is_last_piece(pieces[max(pieces)])
        if not is_whole and at_s < self.due_s:
            return None
        del self._epochs[oldest]
        return [pieces[number] for number in sorted(pieces)]


class LinkFeeds:
    """The link's pieces, in any order, into a feed for each reference."""

    def __init__(self, hold_s: float, on_event: Callable[[str], None], source: int = 0) -> None:
        self._hold_s, self._on_event, self._source = hold_s, on_event, source
        self._channels: dict[int, tuple[Gatherer, LiveDecoder, Feed]] = {}

    @property
    def feeds(self) -> list[Feed]:
        return [feed for _, _, feed in self._channels.values()]

    @property
    def due_s(self) -> float:
        return min((gatherer.due_s for gatherer, _, _ in self._channels.values()), default=math.inf)

    def add(self, piece: Piece, heard_s: float) -> None:
        if piece.channel not in self._channels:
            self._channels[piece.channel] = Gatherer(self._hold_s), LiveDecoder(), Feed(self._source, piece.channel)
        self._channels[piece.channel][0].add(piece, heard_s)

    def advance(self, now_s: float, is_ending: bool = False) -> bool:
        """Give each feed its next epoch. False if none had one that need wait no longer."""
        has_given = False
        for gatherer, decoder, feed in self._channels.values():
            if pieces := gatherer.take(math.inf if is_ending else now_s):
                has_given = True
                for record in self._decoded(decoder, pieces):
                    feed.add(record, now_s)
        return has_given

    def _decoded(self, decoder: LiveDecoder, pieces: list[bytes]) -> Iterator[Record]:
        for piece in pieces:
            try:
                yield from decoder.add(piece)
            except ValueError as error:
                self._on_event(f"a piece from the link cannot be read: {error}")
        yield from decoder.flush()


class Switch:
    """Makes one stream of RTCM 3 from whichever feed is in use.

    Each feed has a station ID of its own, by which a reader knows that its phases start afresh.
    """

    def __init__(self, name_of: Callable[[Feed], str], on_event: Callable[[str], None]) -> None:
        self.in_use: Feed | None = None
        self._name_of, self._on_event = name_of, on_event
        self._encoder = Rtcm3Encoder()
        self._written_ns = 0  # the latest epoch
        self._is_joining = False  # the feed in use has yet to pass it

    def take(self, feeds: Iterable[Feed], time_ns: int | None, now_s: float) -> bytes:
        """What is to be logged now. `time_ns` is that of the box's own receiver."""
        others = [each for each in feeds if each is not self.in_use and self._may_follow(each, time_ns, now_s)]
        if others:
            self._change(max(others, key=_preference), time_ns, now_s)
        if not (feed := self.in_use) or (feed.channel is not None and not feed.is_described):
            return b""
        return b"".join(map(self._encoder.encode, self._unwritten(feed.take(with_all_sets=bool(others)))))

    def _may_follow(self, feed: Feed, time_ns: int | None, now_s: float) -> bool:
        if not (old := self.in_use):  # a doubtful one gives a better the time to show itself
            if feed.source or feed.rank.readiness < Readiness.STARTING:
                return feed.is_described and feed.run_ns > feed.silence_ns and now_s - feed.began_s >= GRACE_S
            return feed.channel is None or feed.is_described
        if not (feed.is_described and feed.is_timely(time_ns)):
            return False
        if not old.is_timely(time_ns):
            return feed.heard_s > old.heard_s
        if feed.is_silent(old.newest_ns, now_s) or old.newest_ns - feed.newest_ns > _LONGEST_LAG_NS:
            return False
        is_better = _preference(feed) > _preference(old) and feed.run_ns >= STEADY_NS
        return is_better or old.is_silent(feed.newest_ns, now_s)

    def _change(self, feed: Feed, time_ns: int | None, now_s: float) -> None:
        if old := self.in_use:
            is_lost = old.is_silent(feed.newest_ns, now_s) or not old.is_timely(time_ns)
            why = f"{self._name_of(old)} is silent" if is_lost else f"it comes before {self._name_of(old)}"
            self._on_event(f"changed over to {self._name_of(feed)} after {format_utc(self._written_ns)}, as {why}")
        self.in_use, self._is_joining = feed, True
        self._encoder = Rtcm3Encoder(CHANNELS * feed.source + (feed.channel or 0))

    def _unwritten(self, records: Iterable[Record]) -> Iterator[Record]:
        station = None
        for record in records:
            if isinstance(record, Station):
                station = record
            elif not isinstance(record, Epoch):
                yield record
            elif not (self._is_joining and -TOLERANCE_NS <= self._written_ns - record.time_ns < _OTHER_DATE_NS):
                self._written_ns, self._is_joining = record.time_ns, False
                yield from (station or Station(), record)


def _preference(feed: Feed) -> tuple[int, Rank]:
    return -feed.source, feed.rank
