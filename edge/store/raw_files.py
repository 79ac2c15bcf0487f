"""Reading a raw log, even while its files are written, renamed, split, compressed and dropped.

A log is one endless run of bytes, and an offset into it names the same byte for ever. A file's name holds its hour of
GPS time and the offset of its first byte. The offset gives the order, whatever the time did. A compressed file's name
also holds the offset at which it ends.
"""

import logging
import math
import os
import re
import zlib
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Reversible, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from edge.formats.binary.framing import Framer, StreamFrame
from edge.formats.dates import DateGuard
from edge.formats.stream import StreamDecoder
from edge.gnss import time
from edge.gnss.records import Epoch, Record
from edge.gnss.time import DAY, HOUR, MILLISECOND

BLOCK_BYTES = 16_384

_NAME = re.compile(r"(?:undated|(\d{4})-(\d\d)-(\d\d)T(\d\d))_(\d+)(?:\.raw|-(\d+)\.raw\.gz)")

log = logging.getLogger(__name__)


class LogFile(NamedTuple):
    """One file of a raw log, and the offsets that it covers."""

    start: int
    end: int
    hour_ns: int | None  # None until the stream has shown its date
    place: str  # a year has 8,760 files, and a Path would double what each costs
    packed_bytes: int | None = None  # None unless it is compressed

    @property
    def path(self) -> Path:
        return Path(self.place)

    @property
    def stored_bytes(self) -> int:
        return self.packed_bytes or self.end - self.start


def log_file(folder: Path, start: int, end: int, hour_ns: int | None) -> LogFile:
    hour = "undated" if hour_ns is None else "{:04d}-{:02d}-{:02d}T{:02d}".format(*time.to_calendar(hour_ns))
    return LogFile(start, end, hour_ns, str(folder / f"{hour}_{start:013d}.raw"))


def packed_path(file: LogFile) -> Path:
    return file.path.with_name(f"{file.path.stem}-{file.end:013d}.raw.gz")


def list_files(folder: Path) -> list[LogFile]:
    """The log at one instant, in order."""
    while True:
        names = _names(folder)
        found = [file for name in names if (file := _described(folder / name))]
        if names == _names(folder):
            break
    # A file that has just been compressed is there twice.
    files = list({file.start: file for file in sorted(found, key=lambda f: (f.start, bool(f.packed_bytes)))}.values())
    # While a file is being split, its tail is also the head of the next.
    limits = [file.start for file in files[1:]] + [file.end for file in files[-1:]]
    return [file._replace(end=min(file.end, limit)) for file, limit in zip(files, limits, strict=True)]


def _names(folder: Path) -> set[str]:
    try:
        return set(os.listdir(folder))
    except (FileNotFoundError, NotADirectoryError):
        return set()


def _described(path: Path) -> LogFile | None:
    if found := _NAME.fullmatch(path.name):
        with suppress(FileNotFoundError, ValueError):
            hour_ns = time.from_calendar(*map(int, found.groups()[:4])) if found[1] else None
            if size := path.stat().st_size:
                start = int(found[5])
                if not found[6]:
                    return LogFile(start, start + size, hour_ns, str(path))
                if int(found[6]) > start:
                    return LogFile(start, int(found[6]), hour_ns, str(path), size)
    return None


def file_from(files: Sequence[LogFile], offset: int) -> LogFile | None:
    """The file that holds `offset`, or else the next one."""
    index = bisect_right(files, offset, key=lambda file: file.end)
    return files[index] if index < len(files) else None


def read_blocks(files: Sequence[LogFile], start: int, end: int) -> Iterator[tuple[int, bytes]]:
    """The stored bytes from `start` to `end`, with their offsets. No block spans two files."""
    while (file := file_from(files, start)) and (start := max(start, file.start)) < end:
        try:
            data = _read(file, start - file.start, min(BLOCK_BYTES, end - start, file.end - start))
        except FileNotFoundError:
            data = None
        if data:
            yield start, data
            start += len(data)
        elif data is not None and file.packed_bytes:  # damaged from here on
            start = file.end
        else:  # renamed, split, compressed or removed since it was listed
            files = list_files(file.path.parent)


def _read(file: LogFile, place: int, count: int) -> bytes:
    if file.packed_bytes:
        status = file.path.stat()
        return _unpacked(file, (status.st_ino, status.st_mtime_ns))[place : place + count]
    with file.path.open("rb", buffering=0) as opened:
        opened.seek(place)
        return opened.read(count)


@lru_cache(maxsize=2)  # a replay reads two logs in turn
def _unpacked(file: LogFile, edition: tuple[int, int]) -> bytes:
    """As much as can be read. `edition` keeps the cache from answering for another file of that name."""
    inflater, data = zlib.decompressobj(wbits=31), bytearray()
    with suppress(zlib.error), file.path.open("rb") as opened:
        while len(data) <= file.end - file.start and (block := opened.read(4096)):
            data += inflater.decompress(block)
    if not inflater.eof:
        log.warning("%s: is damaged, so some of its data is missing or wrong", file.path)
    return bytes(data)


# The part of a raw log that covers a span of time, as bytes or as records.

_LONGEST_FRAME_BYTES = 1 << 17
_RECENT_FRAMES = 4096
_ORBIT_LEAD_NS = HOUR  # with the slack in `_overlapping`, two hours: some receivers send a set only when it changes
_SAME_EPOCH_NS = 20 * MILLISECOND  # one protocol may round a time tag and another not


class Cut(NamedTuple):
    """A place in a log between two epochs."""

    offset: int
    period: int  # of the epochs that follow


class _PlacedFrame(NamedTuple):
    data: bytes
    end: int


def cuts(
    files: Sequence[LogFile], start: int, end: int, near_ns: int | None, period_of: Callable[[int], int]
) -> Iterator[Cut]:
    """A cut at `start`, and one wherever the next epoch is in another period: just after the epoch before it."""
    decoder = StreamDecoder(near_ns, follows_back=True)
    recent: deque[_PlacedFrame] = deque(maxlen=_RECENT_FRAMES)
    period, last_ns, last_end = None, 0, start
    for frame in chain(_placed_frames(read_blocks(files, start, end)), [_PlacedFrame(b"", end)]):
        recent.append(frame)
        for time_ns in epoch_times(decoder.feed(frame.data) if frame.data else decoder.finish()):
            if period_of(time_ns) != period:
                period = period_of(time_ns)
                yield Cut(_end_of_epoch(last_ns, time_ns, last_end, recent), period)
            last_ns, last_end = time_ns, frame.end


def epoch_times(records: Iterable[Record]) -> list[int]:
    return [record.time_ns for record in records if isinstance(record, Epoch)]


def end_of_frames(data: bytes) -> int:
    """Where the last valid frame ends, or 0."""
    return max((frame.end for frame in _placed_frames([(0, data)])), default=0)


def _end_of_epoch(time_ns: int, next_ns: int, given_at: int, recent: Reversible[_PlacedFrame]) -> int:
    """A decoder may give an epoch only after frames of later ones. Each frame by itself shows whose it is."""
    end = given_at
    for frame in reversed(recent):
        if frame.end <= given_at:
            decoder = StreamDecoder(time_ns)
            for tag_ns in epoch_times(decoder.feed(frame.data) + decoder.finish()):
                if abs(tag_ns - time_ns) <= _SAME_EPOCH_NS:
                    return end
                if abs(tag_ns - next_ns) <= _SAME_EPOCH_NS:
                    end = frame.end - len(frame.data)
    return given_at


def _placed_frames(blocks: Iterable[tuple[int, bytes]]) -> Iterator[_PlacedFrame]:
    framer, unplaced, end = Framer(), bytearray(), 0

    def placed(frames: list[StreamFrame]) -> Iterator[_PlacedFrame]:
        for frame in frames:
            del unplaced[: unplaced.find(frame.data) + len(frame.data)]
            yield _PlacedFrame(frame.data, end - len(unplaced))

    for offset, data in blocks:
        del unplaced[:-_LONGEST_FRAME_BYTES]
        unplaced += data
        end = offset + len(data)
        yield from placed(framer.feed(data))
    yield from placed(framer.finish())


def _overlapping(files: Sequence[LogFile], start_ns: float, end_ns: float) -> Iterator[tuple[LogFile, bool]]:
    """The files that may hold epochs of the span, and whether each is sure to hold no others."""
    for index, file in enumerate(files):
        # A file runs past its hour until it is split, but not past the file that follows.
        next_ns = files[index + 1].hour_ns if index + 1 < len(files) else None
        first_ns = -math.inf if file.hour_ns is None else file.hour_ns
        limit_ns = math.inf if next_ns is None or next_ns < first_ns else next_ns + HOUR
        if first_ns < end_ns and limit_ns > start_ns:
            yield file, start_ns <= first_ns and limit_ns <= end_ns


def _bounds(start_ns: int | None, end_ns: int | None) -> tuple[float, float]:
    return -math.inf if start_ns is None else start_ns, math.inf if end_ns is None else end_ns


def bytes_between(files: Sequence[LogFile], start_ns: int | None, end_ns: int | None) -> Iterator[bytes]:
    """The epochs from `start_ns` up to but not including `end_ns`, each with the bytes since the epoch before it.

    These are the original bytes, compressed on the card or not. With `list_files` it serves any thread or process.
    A running box's latest bytes may not be synced yet: call `RawLog.sync` before they are sent.
    """
    low_ns, high_ns = _bounds(start_ns, end_ns)
    for file, is_inside in _overlapping(files, low_ns, high_ns):
        places = [Cut(file.start, True)]
        if not is_inside:
            places = list(cuts(files, file.start, file.end, file.hour_ns, lambda time_ns: low_ns <= time_ns < high_ns))
        for cut, following in zip(places, [*places[1:], Cut(file.end, False)], strict=False):
            if cut.period:
                yield from (data for _, data in read_blocks(files, cut.offset, following.offset))


def records_between(files: Sequence[LogFile], start_ns: int | None, end_ns: int | None) -> Iterator[Record]:
    """All records of the files that overlap the span, and of those before it that may hold its ephemerides."""
    low_ns, high_ns = _bounds(start_ns, end_ns)
    decoder, guard = StreamDecoder(follows_back=True), DateGuard()
    for file, _ in _overlapping(files, low_ns - _ORBIT_LEAD_NS, high_ns):
        if is_other_date(decoder.context.near_ns, file.hour_ns):
            yield from guard.sift(decoder.finish())
            decoder = StreamDecoder(file.hour_ns, follows_back=True)
        for _, data in read_blocks(files, file.start, file.end):
            yield from guard.sift(decoder.feed(data))
    yield from guard.sift(decoder.finish()) + guard.finish()


def is_other_date(near_ns: int | None, hour_ns: int | None) -> bool:
    """Whether a file of that hour needs a new decoder, as one at `near_ns` would drop or misdate its epochs."""
    return hour_ns is not None and (near_ns is None or not -2 * HOUR < hour_ns - near_ns < DAY)
