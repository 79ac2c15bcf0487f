"""The data folder: where things are in it, its lock, durable writing, and the queue of operators' orders."""

import fcntl
import os
import re
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from edge.errors import PitwallError
from edge.store.database import StoredOrder

_LOCK_TRIES = 10  # `is_in_use` holds the lock for an instant, which must not refuse a start
_TICKET = re.compile(r"order-(\d+)-\w+\.json")


def database_path(data_dir: Path) -> Path:
    return data_dir / "pitwall.db"


def second_copy_path(data_dir: Path) -> Path:
    return data_dir / "datum.json"


def requests_path(data_dir: Path) -> Path:
    return data_dir / "requests.json"


def damaged_folder(data_dir: Path) -> Path:
    return data_dir / "damaged"


def raw_folder(data_dir: Path, stream: str) -> Path:
    return data_dir / "raw" / stream


@contextmanager
def owned(data_dir: Path) -> Iterator[None]:
    """Lock the folder itself. That takes no space on the card, and the kernel unlocks it however the process ends."""
    try:
        make_folder(data_dir)
        descriptor = os.open(data_dir, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise PitwallError(f"{data_dir}: cannot be used as the data folder: {error.strerror}") from None
    try:
        for _ in range(_LOCK_TRIES):
            if _try_lock(descriptor, fcntl.LOCK_EX):
                break
            time.sleep(0.05)
        else:
            raise PitwallError(f"{data_dir}: is in use by another `pitwall run`; stop that, or choose another data_dir")
        yield
    finally:
        os.close(descriptor)


def is_in_use(data_dir: Path) -> bool:
    try:
        descriptor = os.open(data_dir, os.O_RDONLY)
    except FileNotFoundError:
        return False
    try:
        return not _try_lock(descriptor, fcntl.LOCK_SH)
    finally:
        os.close(descriptor)


def _try_lock(descriptor: int, kind: int) -> bool:
    with suppress(BlockingIOError):
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
        return True
    return False


def sync(path: Path) -> None:
    """Put a file's bytes, or a folder's names, on the card."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_folder(path: Path) -> None:
    """Make a folder and its parents, with their names on the card."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(exist_ok=True)
        sync(path.parent)


def replace_durably(path: Path, blocks: Iterable[bytes]) -> None:
    """Write a file so that, after a power cut at any instant, it is either as it was or whole."""
    partial = path.with_name(path.name + ".part")
    try:
        with partial.open("wb") as file:
            file.writelines(blocks)
        sync(partial)
        partial.rename(path)
    finally:
        with suppress(OSError):
            partial.unlink()
    sync(path.parent)


def set_aside(data_dir: Path, paths: Iterable[Path]) -> None:
    """Move those that exist to the folder of damaged files, under one number."""
    if found := [path for path in paths if path.exists()]:
        number = _next_aside(data_dir)
        for path in found:
            path.rename(damaged_folder(data_dir) / f"{number}-{path.name}")
        for folder in {damaged_folder(data_dir), *(path.parent for path in found)}:
            sync(folder)


def keep_aside(data_dir: Path, name: str, data: bytes) -> None:
    """Write these bytes to the folder of damaged files."""
    replace_durably(damaged_folder(data_dir) / f"{_next_aside(data_dir)}-{name}", [data])


def _next_aside(data_dir: Path) -> str:
    make_folder(damaged_folder(data_dir))
    numbers = [int(name[:6]) for name in os.listdir(damaged_folder(data_dir)) if name[:6].isdecimal()]
    return f"{max(numbers, default=0) + 1:06d}"


def enqueue(data_dir: Path, text: str, hub_key: int | None = None) -> None:
    """Leave an order for the box, running or not, as a file that stays until the box has stored it.

    An order from the hub has one ticket however often it comes, so it is taken once.
    """
    place = max((number for number, _ in _tickets(data_dir)), default=0) + 1
    ticket = f"order-{hub_key}-hub.json" if hub_key else f"order-{place}-{os.urandom(8).hex()}.json"
    mask = os.umask(0o022)  # the box may run as another user
    try:
        replace_durably(data_dir / ticket, [text.encode()])
    finally:
        os.umask(mask)


def queued_orders(data_dir: Path) -> list[StoredOrder]:
    """The orders that wait as files, in the order of their arrival. Some may be stored already."""
    orders = []
    for _, ticket in _tickets(data_dir):
        with suppress(OSError):
            orders.append(StoredOrder(ticket, (data_dir / ticket).read_text(errors="replace")))
    return orders


def _tickets(data_dir: Path) -> list[tuple[int, str]]:
    with suppress(OSError):
        return sorted((int(found[1]), name) for name in os.listdir(data_dir) if (found := _TICKET.fullmatch(name)))
    return []
