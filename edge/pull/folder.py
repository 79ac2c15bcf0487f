"""The mirror on disk: its files, its journal of what has been fetched, and its lock."""

import json
import logging
import re
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

from edge.errors import PitwallError
from edge.pull.remote import read_blocks, sha256_of

log = logging.getLogger(__name__)


# Whether one copy of a file holds all the data of another. A mirror gives up a copy only for one that does.

_RINEX_EPOCH = re.compile(rb"(> \d{4}| [ \d]\d)( [ \d]\d){4}[ \d]{3}\.\d{7}")  # of version 3 or 2


def holds_all(paths: list[Path], other: Path, ending: str) -> bool:
    """Whether the first of `paths` holds all the data of `other`.

    Raw bytes may run on from the first path into the next, as a box splits its log at the hour only afterwards.
    """
    if ending == ".raw":
        return _begins_with((block for path in paths if path.is_file() for block in read_blocks(path)), other)
    return _records(other, ending) <= _records(paths[0], ending)


def _begins_with(blocks: Iterable[bytes], path: Path) -> bool:
    with path.open("rb") as file:
        for block in blocks:
            if not block.startswith(expected := file.read(len(block))):
                return False
            if len(expected) < len(block):
                break
        return not file.read(1)


def _records(path: Path, ending: str) -> set[int]:
    """Rows of a table, lines of orbits or times of epochs. A RINEX header, and so its columns, changes as it grows."""
    with path.open("rb") as file:
        if ending != ".csv":
            any(b"END OF HEADER" in line for line in file)
        if ending == ".rnx":
            return {hash(epoch[0]) for line in file if (epoch := _RINEX_EPOCH.match(line))}
        return set(map(hash, file))


VERSION = 1
JOURNAL = ".pitwall-pull"

_PART = r"(?!(?i:con|prn|aux|nul|com\d|lpt\d)[./])[A-Za-z0-9_][A-Za-z0-9_.-]{0,150}(?<!\.)"
_PATH = re.compile(rf"{_PART}/{_PART}/{_PART}\.(raw|rnx|nav|csv)")


class Listed(NamedTuple):
    """A file as the server lists it."""

    key: str
    path: str
    edition: str
    bytes: int | None
    is_waiting: bool


class Fetched(NamedTuple):
    """A line of the journal. With no checksum, the server had nothing for it."""

    key: str
    path: str
    edition: str
    sha256: str = ""
    stamp: str = ""  # of the file here, to spare reading it at each run


def is_safe(path: str) -> bool:
    """Whether a server's path may be written: inside the folder on any system, not hidden, no device, and nothing that
    a double click would run.
    """
    return bool(_PATH.fullmatch(path))


class Folder:
    """The mirror's folder.

    It replaces a file only with a copy that holds all its data, and else sets the old one aside.
    """

    def __init__(self, root: Path, journal: Path) -> None:
        self._root, self._journal = root, journal
        lines = list(_read_journal(journal))
        self._fetched = {_place(line): line for line in lines}
        if len(lines) > 2 * len(self._fetched):  # a growing file gains a line at each run
            shorter = journal.with_name(f"{journal.name}.part")
            shorter.write_text("".join(map(_line, self._fetched.values())), "ascii")
            shorter.replace(journal)

    def is_current(self, file: Listed) -> bool:
        last = self._fetched.get(_place(file))
        return bool(last and last[:3] == file[:3] and (not last.sha256 or self._is_intact(last)))

    def partial(self, file: Listed) -> Path:
        """Where to fetch it to. It starts as the copy that is here, of which only the rest may be needed."""
        path, earlier = self._root / file.path, self._earlier(file)
        partial = path.with_name(f".{path.name}.part")
        path.parent.mkdir(parents=True, exist_ok=True)
        if earlier and not partial.exists():
            shutil.copyfile(earlier, partial)
        return partial

    def take(self, file: Listed, partial: Path, sha256: str, following: list[Listed]) -> None:
        """Put it in its place, with no loss of what was there."""
        path, earlier, last = self._root / file.path, self._earlier(file), self._fetched.get(_place(file))
        run = [partial, *(self._root / each.path for each in following)]
        is_outdated = earlier is not None and holds_all(run, earlier, path.suffix)
        if earlier == path and not is_outdated:
            if last and last.path == file.path and self._is_intact(last) and holds_all([path], partial, path.suffix):
                log.info("%s: stays as it is, as the server now has less of it", path)
                partial.unlink()
                self._note(last._replace(edition=file.edition))
                return
            _set_aside(path)
        partial.replace(path)
        if earlier and earlier != path and is_outdated:
            earlier.unlink()
        self._note(Fetched(*file[:3], sha256, _stamp(path)))

    def pass_over(self, file: Listed, partial: Path) -> None:
        partial.unlink(missing_ok=True)
        self._note(Fetched(*file[:3]))

    def _earlier(self, file: Listed) -> Path | None:
        """A raw file's name changes when the box learns its date."""
        names = [file.path, *([last.path] if (last := self._fetched.get(_place(file))) else [])]
        return next((self._root / name for name in names if (self._root / name).is_file()), None)

    def _is_intact(self, fetched: Fetched) -> bool:
        path = self._root / fetched.path
        if not path.is_file():
            return False
        if _stamp(path) != fetched.stamp:
            if sha256_of(path) != fetched.sha256:
                return False
            self._note(fetched._replace(stamp=_stamp(path)))
        return True

    def _note(self, fetched: Fetched) -> None:
        self._fetched[_place(fetched)] = fetched
        with self._journal.open("a", encoding="ascii") as file:
            file.write(_line(fetched))


@contextmanager
def opened(root: Path) -> Iterator[Folder]:
    """The folder, locked for this process. The system frees the lock however the process ends."""
    root.mkdir(parents=True, exist_ok=True)
    with (root / f"{JOURNAL}.lock").open("ab") as lock:
        try:
            if sys.platform == "win32":
                import msvcrt

                msvcrt.locking(lock.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise PitwallError(f"{root}: another `pitwall pull` is writing there") from None
        yield Folder(root, root / JOURNAL)


def _read_journal(path: Path) -> Iterator[Fetched]:
    """A line that is lost or cannot be read costs a comparison with the server, and no more."""
    for line in path.read_bytes().splitlines() if path.exists() else ():
        with suppress(ValueError, TypeError):
            version, *fields = json.loads(line)
            if version == VERSION and is_safe((fetched := Fetched(*map(str, fields))).path):
                yield fetched


def _line(fetched: Fetched) -> str:
    return "\n" + json.dumps([VERSION, *fetched])  # so a line that was torn spoils no other


def _place(file: Listed | Fetched) -> tuple[str, str]:
    return file.path.rpartition("/")[0], file.key


def _stamp(path: Path) -> str:
    status = path.stat()
    return f"{status.st_size}-{status.st_mtime_ns}"


def _set_aside(path: Path) -> None:
    places = (path.parent / "earlier" / f"{path.stem}.{number}{path.suffix}" for number in count(1))
    place = next(place for place in places if not place.exists())
    place.parent.mkdir(exist_ok=True)
    path.rename(place)
    log.warning("%s: held something that the server's copy lacks, so it is kept as %s", path, place)
