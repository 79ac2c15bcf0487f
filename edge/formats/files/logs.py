"""Reading raw logs: their files are dated, put in order and passed through one decoder."""

from __future__ import annotations

import logging
from collections import Counter, deque
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from edge.errors import PitwallError, name_files
from edge.formats.compression import CorruptError, CutShortError, Progress, read_chunks
from edge.formats.dates import DateGuard
from edge.formats.files.merge import EpochSource, quiet
from edge.formats.stream import StreamDecoder
from edge.gnss.records import Epoch, Record, Station
from edge.gnss.signals import SYSTEM_SIZE, Channels, System
from edge.gnss.time import DAY, ERA, HOUR, MINUTE, WEEK, format_utc, nearest

log = logging.getLogger(__name__)


_LONGEST_JOIN_NS = 30 * MINUTE  # after a longer gap there is nothing to carry over, and the piece has its own date
_MESSAGES_NAMED = 8


class Logs:
    """Raw logs. Files that follow one another go through one decoder, so nothing is lost where they were cut."""

    def __init__(self, paths: list[Path], near_ns: int | None, progress: Progress, channels: Channels) -> None:
        self._paths, self._progress, self._channels = paths, progress, channels
        self._waiting = deque(ordered_pieces(paths, near_ns))
        self._open = 0
        self._has_epochs = self._has_ephemerides = False
        self._damaged: Counter[Path] = Counter()
        self._messages: Counter[str] = Counter()
        self._advice: dict[str, str] = {}

    def sources(self) -> list[EpochSource]:
        return [EpochSource(piece.start_ns, piece.paths[0], partial(self._read, piece)) for piece in self._waiting]

    def report(self, needed: bool) -> None:
        """Say what could not be read. If the logs were `needed` for epochs and gave none, that is an error."""
        if damaged := +self._damaged:
            log.warning("%s: damaged frames left out: %d", name_files(list(damaged)), damaged.total())
        names = name_files(self._paths)
        advice = "; ".join(f"{message}: {remedy}" for message, remedy in self._advice.items())
        if self._has_epochs or (self._has_ephemerides and not advice):  # the latter may be given for their orbits
            if advice:
                log.warning("%s: %s", names, advice)
            return
        seen = ", ".join(message for message, _ in self._messages.most_common(_MESSAGES_NAMED)) or "no whole message"
        fault = f"{names}: holds no epoch that can be read (it has {seen}); {advice or 'switch on raw measurements'}"
        if needed:
            raise PitwallError(fault)
        log.warning("%s", fault)

    def _read(self, first: LogPiece) -> Generator[Record, None, None]:
        """This piece and those that continue it; nothing if it has itself continued another."""
        if not self._waiting or self._waiting[0] is not first:
            return
        decoder, guard = StreamDecoder(first.near_ns, follows_back=True, channels=self._channels), DateGuard()
        self._open += 1
        reached_ns = 0
        while True:
            piece = self._waiting.popleft()
            reached_ns = max(reached_ns, piece.start_ns)
            for path in piece.paths:
                for record in self._decode(decoder, guard, path):
                    reached_ns = record.time_ns if isinstance(record, Epoch) else reached_ns
                    yield record
            reached_ns = max(reached_ns, guard.held_ns or 0)
            # Of overlapping logs, the last to end is the one that the next piece continues.
            if (
                self._open > 1
                or not self._waiting
                or not 0 <= self._waiting[0].start_ns - reached_ns <= _LONGEST_JOIN_NS
            ):
                break
        self._open -= 1
        with self._counting_damage(decoder, path):
            yield from self._noted(guard.sift(decoder.finish()) + guard.finish())
        if guard.left_out:
            log.warning(
                "%s: epochs are left out, as the time went back or leapt: %d", name_files(piece.paths), guard.left_out
            )
        self._messages += decoder.context.messages
        self._advice |= decoder.context.advice

    def _decode(self, decoder: StreamDecoder, guard: DateGuard, path: Path) -> Iterator[Record]:
        with self._counting_damage(decoder, path):
            for data in feeds(path, self._progress):
                yield from self._noted(guard.sift(decoder.feed(data)))

    @contextmanager
    def _counting_damage(self, decoder: StreamDecoder, path: Path) -> Iterator[None]:
        before = decoder.damaged
        yield
        self._damaged[path] += decoder.damaged - before

    def _noted(self, records: list[Record]) -> list[Record]:
        self._has_epochs = self._has_epochs or any(isinstance(record, Epoch) for record in records)
        self._has_ephemerides = self._has_ephemerides or not all(isinstance(r, Epoch | Station) for r in records)
        return records


# The files of a raw log, dated and put in order by a first look at each.

_FEED_BYTES = 1 << 14
_FEEDS_FOR_A_DATE = 256  # how far a file is searched for a date of its own: 4 MiB
_NEXT_PIECE_NS = DAY + HOUR  # a piece that starts within this of another can be the next of the same log
_LONGEST_LOG_NS = 52 * WEEK


class LogPiece(NamedTuple):
    """One dated part of a log."""

    start_ns: int  # of its first epoch
    near_ns: int | None  # what dates it
    paths: list[Path]  # one file, and its neighbours by name that have no epoch of their own
    doubt_ns: int = 0  # the step by which its date may be out


def feeds(path: Path, progress: Progress | None = None) -> Generator[bytes, None, None]:
    """A file's bytes in pieces for a decoder. Damaged compression ends it with a warning."""
    try:
        with closing(read_chunks(path, progress)) as chunks:
            for chunk in chunks:
                for start in range(0, len(chunk), _FEED_BYTES):
                    yield chunk[start : start + _FEED_BYTES]
    except (CutShortError, CorruptError) as error:  # every frame has its own checksum, so those before it stand
        log.warning("%s", error)


def ordered_pieces(paths: list[Path], near_ns: int | None) -> list[LogPiece]:
    """The files by the time of their first epochs."""
    if len(paths) == 1 and near_ns is None:
        return [LogPiece(0, None, paths)]
    with quiet():
        dated = _dated(paths, near_ns)
    if near_ns is not None and dated and all(abs(piece.start_ns - near_ns) > WEEK // 2 for piece in dated.values()):
        shown, given = (format_utc(time_ns)[:10] for time_ns in (next(iter(dated.values())).start_ns, near_ns))
        log.warning("%s: is of %s by its own messages, so it is not dated %s", name_files(paths), shown, given)
    elif near_ns is not None and dated and all(piece.near_ns is not None for piece in dated.values()):
        day = format_utc(min(piece.start_ns for piece in dated.values()))[:10]
        log.info("%s: is dated %s on trust, as its own messages do not confirm that", name_files(paths), day)
    pieces: list[LogPiece] = []
    leading: list[Path] = []
    for path in paths:
        if path in dated:
            pieces.append(dated[path])
        else:
            (pieces[-1].paths if pieces else leading).append(path)
    if not pieces:
        return [LogPiece(0, near_ns, leading)]
    pieces[0].paths[:0] = leading
    return sorted(pieces, key=lambda piece: piece.start_ns)


def _dated(paths: list[Path], near_ns: int | None) -> dict[Path, LogPiece]:
    """A file that does not show its week takes it from the one before, so a log may run for weeks past `near_ns`."""
    own = {path: piece for path in paths if (piece := _peek([path], None))}
    sure = [piece for piece in own.values() if piece.doubt_ns != WEEK]
    if not sure and near_ns is None and (joined := _peek(paths, None)):  # together they show more than each alone
        sure = [joined]
    era_ns = min(sure, key=lambda piece: piece.doubt_ns).start_ns if sure and near_ns is None else near_ns
    if era_ns is None:
        return own
    dated = {piece.paths[0]: _in_era(piece, era_ns) for piece in sure}
    before = next(iter(dated.values()), None)
    for path in paths:
        piece = dated.get(path) or _beside(before, path)
        if piece is None and near_ns is None and path in own:
            piece = _in_era(own[path], era_ns)
        piece = piece or _peek([path], before.start_ns if before and near_ns is None else near_ns)
        if piece:
            before = dated[path] = piece
    return dated


def _beside(neighbour: LogPiece | None, path: Path) -> LogPiece | None:
    """The file as dated by its neighbour, if that makes them parts of one log."""
    piece = _peek([path], neighbour.start_ns) if neighbour else None
    return piece if piece and neighbour and abs(piece.start_ns - neighbour.start_ns) <= _NEXT_PIECE_NS else None


def _in_era(piece: LogPiece, era_ns: int) -> LogPiece:
    """Even a stated date gives way to one that is whole eras off, as old receivers are out by that much."""
    if (start_ns := nearest(piece.start_ns, ERA, era_ns)) == piece.start_ns:
        return piece
    if not piece.doubt_ns and abs(start_ns - era_ns) > _LONGEST_LOG_NS:
        return piece
    return _peek(piece.paths, start_ns) or piece


def _peek(paths: list[Path], near_ns: int | None) -> LogPiece | None:
    """The first file, by the first epoch of them all."""
    decoder = StreamDecoder(near_ns)

    def epochs() -> Generator[Epoch, None, None]:
        with closing(data for path in paths for data in feeds(path)) as chunks:
            for data in islice(chunks, _FEEDS_FOR_A_DATE if near_ns is None else None):
                yield from (record for record in decoder.feed(data) if isinstance(record, Epoch))
        yield from (record for record in decoder.finish() if isinstance(record, Epoch))

    with closing(epochs()) as found:
        first = next(found, None)
        # A file may begin with the tail of an RTCM epoch, and these two alone can be out by 14 s or by days.
        if first and set(first.observations["satellite"] // SYSTEM_SIZE) <= {System.BEIDOU, System.GLONASS}:
            first = next(found, None)
    return LogPiece(first.time_ns, near_ns, paths[:1], decoder.context.date_doubt_ns) if first else None
