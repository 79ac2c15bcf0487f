"""The writer of one raw log. It takes bytes from one thread and never waits for the thread that reads them.

The log is also the queue. New bytes are handed over in memory, so a full card does not stop the reader, and a
reader that falls behind reads the files instead, so nothing is dropped.
"""

import logging
import os
import threading
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

from edge.formats.binary.framing import Framer
from edge.store.folder import make_folder, sync
from edge.store.raw_files import LogFile, file_from, list_files, log_file, read_blocks

FILE_BYTES = 32 << 20  # a new file starts at this size, even within an hour
NOISE_BYTES = 1 << 20  # kept from before the first valid frame
UNWRITTEN_BYTES = 16 << 20  # kept while the card refuses them
HANDOVER_BYTES = 8 << 20
HANDOVER_CHUNKS = 32_768

log = logging.getLogger(__name__)


class Chunk(NamedTuple):
    """Some bytes of a log, as its reader gets them."""

    offset: int
    data: bytes
    arrived_s: float | None = None  # None if it was read back from a file


class RawLog:
    """Stores one input's bytes as they come, syncs them in batches, and hands them to the main loop."""

    def __init__(self, folder: Path, clock: Callable[[], float], least_offset: int = 0, sync_s: float = 7.5) -> None:
        """Bytes are synced `sync_s` after they arrive, unless `sync` is called sooner."""
        self.folder = folder
        self.files = list_files(folder)
        self.first_new_offset = self.end = max(least_offset, self.files[-1].end if self.files else 0)
        self.fault: str | None = None  # why bytes are not reaching the card
        self.opened_s = clock()
        self.file_bytes = FILE_BYTES
        self._clock, self._sync_s = clock, sync_s
        self._lock, self._syncing = threading.Lock(), threading.Lock()
        self._framer: Framer | None = Framer()  # until the first valid frame
        self._noise = bytearray()
        self._unwritten = bytearray()
        self._open: BinaryIO | None = None  # the last of `files`; each run starts its own, so none has a torn middle
        self._handover: deque[Chunk] = deque()
        self._retired: list[BinaryIO] = []  # finished, and not yet synced
        self._has_new_name = False
        self._unsynced_s: float | None = None  # when the oldest byte that is not synced arrived
        self._closing = threading.Event()
        self._syncer = threading.Thread(target=self._sync_in_batches, name=f"sync {folder.name}", daemon=True)
        self._syncer.start()

    def write(self, data: bytes) -> None:
        if self._framer is not None:
            data = self._release_if_valid(self._framer, data)
        if not data:
            return
        with self._lock:
            self._handover.append(Chunk(self.end, data, self._clock()))
            while len(self._handover) > HANDOVER_CHUNKS or self.end - self._handover[0].offset > HANDOVER_BYTES:
                self._handover.popleft()
            self.end += len(data)
            self._unwritten += data
            self._flush()
            self._mark_unsynced()

    def read(self, offset: int) -> Chunk | None:
        """The next bytes at or after `offset`, or None if there are none yet."""
        with self._lock:
            while self._handover and self._handover[0].offset + len(self._handover[0].data) <= offset:
                self._handover.popleft()
            fresh = self._handover[0] if self._handover else None
            stored_end = fresh.offset if fresh else self.end
        for stored in read_blocks(self.files, offset, stored_end):
            return Chunk(*stored)
        if fresh and offset > fresh.offset:
            return Chunk(offset, fresh.data[offset - fresh.offset :], fresh.arrived_s)
        return fresh

    def file_under(self, offset: int, hour_ns: int) -> None:
        """Make the bytes from `offset` to the end of their file a file of that hour. For the reading thread alone."""
        old = file_from(self.files, offset)
        if old is None or old.hour_ns == hour_ns or old.packed_bytes:
            return
        if offset > old.start:
            self._split(old, log_file(self.folder, offset, old.end, hour_ns))
            return
        with self._lock:
            index = self._index(old)
            renamed = log_file(self.folder, old.start, self.files[index].end, hour_ns)
            old.path.rename(renamed.path)
            self.files[index] = renamed
        sync(self.folder)

    def replace(self, old: LogFile, new: LogFile | None) -> bool:
        """Remove a file other than the last, with `new` or nothing in its place. False if it has changed meanwhile."""
        if old in self.files[:-1]:
            old.path.unlink(missing_ok=True)
        with self._lock:
            if old not in self.files[:-1]:
                return False
            index = self.files.index(old)
            self.files = [*self.files[:index], *([new] if new else []), *self.files[index + 1 :]]
        return True

    def sync(self) -> None:
        """On return all that was written is on the card, or else `fault` says why not. For any thread."""
        with self._syncing:
            if self._unsynced_s is None:
                return
            try:
                self._sync()
            except OSError as error:
                self.fault = f"{self.folder}: cannot be synced: {error.strerror}"
            if self.fault:
                with self._lock:
                    self._mark_unsynced()

    def begin_again(self) -> None:
        """To a new reader, all that is logged so far is a replay."""
        with self._lock:
            self.first_new_offset, self.opened_s = self.end, self._clock()

    def close(self) -> None:
        self.sync()
        self._closing.set()
        self._syncer.join()
        self._close_file()
        if self._unwritten:
            log.error("%s: %d bytes are lost: %s", self.folder, len(self._unwritten), self.fault)

    def _release_if_valid(self, framer: Framer, data: bytes) -> bytes:
        """Hold noise back, so that a box with no receiver does not fill its folder."""
        del self._noise[:-NOISE_BYTES]
        self._noise += data
        with suppress(Exception):  # if the framer fails, log everything
            if not framer.feed(data):
                return b""
        self._framer = None
        held, self._noise = bytes(self._noise), bytearray()
        return held

    def _mark_unsynced(self) -> None:
        if self._unsynced_s is None:
            self._unsynced_s = self._clock()

    def _flush(self) -> None:
        try:
            if self._open and self.files[-1].stored_bytes >= self.file_bytes:
                self._retired.append(self._open)
                self._open = None
            while self._unwritten:
                count = (self._open or self._start_file()).write(self._unwritten)
                del self._unwritten[:count]
                self.files[-1] = self.files[-1]._replace(end=self.files[-1].end + count)
            self.fault = None
        except OSError as error:
            self.fault = f"{self.folder}: cannot be written: {error.strerror}"
            if len(self._unwritten) > UNWRITTEN_BYTES:
                del self._unwritten[: UNWRITTEN_BYTES // 2]
                self._close_file()  # the name of the next shows the gap

    def _start_file(self) -> BinaryIO:
        start = self.end - len(self._unwritten)
        file = log_file(self.folder, start, start, None)
        make_folder(self.folder)
        self._open = file.path.open("ab", buffering=0)
        self.files.append(file)
        self._has_new_name = True
        return self._open

    def _close_file(self) -> None:
        opened, self._open = self._open, None
        if opened:
            with suppress(OSError):
                opened.close()
                if self.files[-1].start == self.files[-1].end:
                    self.files.pop().path.unlink()

    def _index(self, file: LogFile) -> int:
        return next(index for index in reversed(range(len(self.files))) if self.files[index].start == file.start)

    def _split(self, old: LogFile, new: LogFile) -> None:
        """The tail is on the card under its new name before it leaves the old file. The slow steps hold no lock."""
        partial = self.folder / "split.part"
        try:
            with self._syncing, partial.open("wb") as copy:
                with self._lock:
                    old = self.files[self._index(old)]  # with every byte that has been synced
                copy.writelines(data for _, data in read_blocks([old], new.start, old.end))
                copy.flush()
                os.fsync(copy.fileno())
                with self._lock:
                    index = self._index(old)
                    grown = self.files[index]
                    copy.writelines(data for _, data in read_blocks([grown], old.end, grown.end))
                    copy.flush()
                    partial.rename(new.path)
                    self.files[index : index + 1] = old._replace(end=new.start), new._replace(end=grown.end)
                    if self._open and self.files[-1].path == new.path:
                        self._close_file()
                        self._open = new.path.open("ab", buffering=0)
                os.fsync(copy.fileno())
                sync(self.folder)
                os.truncate(old.path, new.start - old.start)
                sync(old.path)
        finally:
            partial.unlink(missing_ok=True)

    def _sync_in_batches(self) -> None:
        """Nothing wakes this thread early: a byte that comes while it sleeps is not yet due when it wakes."""
        wait_s = self._sync_s
        while not self._closing.wait(wait_s):
            if (since_s := self._unsynced_s) is not None and self._clock() >= since_s + self._sync_s:
                self.sync()
            wait_s = self._sync_s if (since_s := self._unsynced_s) is None else since_s + self._sync_s - self._clock()

    def _sync(self) -> None:
        with ExitStack() as files:
            with self._lock:
                self._unsynced_s = None
                if self._open and os.fstat(self._open.fileno()).st_nlink == 0:  # removed to free the card
                    self._close_file()
                self._flush()
                descriptors = [files.enter_context(file).fileno() for file in self._retired]
                self._retired.clear()
                if self._open:
                    descriptors.append(os.dup(self._open.fileno()))
                    files.callback(os.close, descriptors[-1])
                has_new_name, self._has_new_name = self._has_new_name, False
            for descriptor in descriptors:
                os.fsync(descriptor)
        if has_new_name:
            sync(self.folder)
