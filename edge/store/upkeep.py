"""The store's slow work: mending and compressing raw logs, and checking the database."""

import os
import threading
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from edge.store.database import UnreadableDatabaseError, reading
from edge.store.folder import database_path, keep_aside, replace_durably, sync
from edge.store.raw_files import LogFile, end_of_frames, list_files, packed_path, read_blocks
from edge.store.raw_log import RawLog
from edge.store.recovery import CHECKED_BYTES, refuse_newer_folder

_HOLE = bytes(32)  # a file grew on the card, but its new bytes did not get there
_SEARCHED_BYTES = 1 << 17  # before a hole, for the last whole frame
_UNSYNCED_FILES = 3  # at most, when a process is killed
_RETRY_S = 60.0
_LONGEST_STOP_S = 5.0  # a power cut does it no harm, so neither does leaving it


def mend(data_dir: Path, folder: Path, note: Callable[[str], None]) -> int:
    """Clear away what a power cut left in a log, before it is opened. Gives the offset at which it ended."""
    refuse_newer_folder(data_dir)
    files = list_files(folder)
    with suppress(OSError):  # a read-only card shows when the log is written
        packed = {
            file.path.with_name(file.path.name.rpartition("-")[0] + ".raw") for file in files if file.packed_bytes
        }
        for path in folder.iterdir():
            if path in packed or path.suffix == ".part" or (path.suffix == ".raw" and not path.stat().st_size):
                path.unlink()
        for file in files[-_UNSYNCED_FILES:]:
            if not file.packed_bytes:
                _set_aside_torn_tail(data_dir, file, note)
        sync(folder)
    return files[-1].end if files else 0


def _set_aside_torn_tail(data_dir: Path, file: LogFile, note: Callable[[str], None]) -> None:
    """A frame that is merely cut short stays: it is what the receiver sent, and every decoder skips it."""
    kept = file.stored_bytes
    with file.path.open("rb") as opened:
        opened.seek(max(kept - len(_HOLE), 0))
        if opened.read(len(_HOLE)) == _HOLE:
            opened.seek(0)
            data = opened.read(kept)
            start = max(len(data.rstrip(b"\0")) - _SEARCHED_BYTES, 0)
            kept = start + end_of_frames(data[start : start + _SEARCHED_BYTES + len(_HOLE)])
            keep_aside(data_dir, f"{file.path.parent.name}-{file.start + kept:013d}.tail", data[kept:])
            note(f"{file.path}: its last {len(data) - kept} bytes are torn, and are set aside")
    if kept < file.path.stat().st_size:  # also after a split that was cut short
        os.truncate(file.path, kept)
    sync(file.path)


def compress(log: RawLog, file: LogFile) -> None:
    """Compress a finished file. The plain one goes once the other is on the card, and logging goes on meanwhile."""
    path = packed_path(file)
    replace_durably(path, _gzipped(file))
    if not log.replace(file, file._replace(place=str(path), packed_bytes=path.stat().st_size)):
        path.unlink()


def _gzipped(file: LogFile) -> Iterator[bytes]:
    deflater, count = zlib.compressobj(wbits=31), 0
    for _, data in read_blocks([file], file.start, file.end):
        count += len(data)
        yield deflater.compress(data)
    if count != file.stored_bytes:
        raise FileNotFoundError(file.path)
    yield deflater.flush()


class Upkeep:
    """A thread of low priority that checks a large database once, and compresses finished hours."""

    def __init__(self, data_dir: Path, logs: Mapping[str, RawLog], fault: Callable[[str, Exception], None]) -> None:
        self.damage: str | None = None  # found in the database
        self._path, self._logs, self._fault = database_path(data_dir), logs, fault
        self._finished: dict[str, int] = {}
        self._wanted, self._closing = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="upkeep", daemon=True)
        self._thread.start()

    def finished(self, offsets: dict[str, int]) -> None:
        """The files of each log that end by its offset are filed for good, and no restart will replay them."""
        if offsets != self._finished:
            self._finished = offsets
            self._wanted.set()

    def close(self) -> None:
        self._closing.set()
        self._wanted.set()
        self._thread.join(_LONGEST_STOP_S)

    def _run(self) -> None:
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), 10)
        self._check_database()
        while not self._closing.is_set() and self._wanted.wait():
            self._wanted.clear()
            try:
                self._compress_finished()
            except Exception as error:
                self._fault("compression", error)
                self._closing.wait(_RETRY_S)
                self._wanted.set()

    def _check_database(self) -> None:
        try:
            with suppress(OSError):
                if self._path.stat().st_size > CHECKED_BYTES:
                    with reading(self._path) as database:
                        database.connection.set_progress_handler(self._closing.is_set, 10_000)
                        database.check()
        except UnreadableDatabaseError as error:
            self.damage = str(error) if error.is_damage else None

    def _compress_finished(self) -> None:
        for name, offset in self._finished.items():
            for file in self._logs[name].files[:-1]:
                if not file.packed_bytes and file.end <= offset and not self._closing.is_set():
                    with suppress(FileNotFoundError):  # dropped meanwhile
                        compress(self._logs[name], file)
