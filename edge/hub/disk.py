"""When the archive's disk will be full, from how fast its room has been going."""

import os
import sqlite3
import statistics
from collections.abc import Sequence
from pathlib import Path

from edge.hub.archive.station import read_state, write_state
from edge.state.status import span_in_words

SAMPLE_S = 3600.0  # of the hub's running, so the time of day has no say
WARNING_DAYS, CALM_DAYS = 28, 35  # time to order a disk; the gap keeps the warning from coming and going
DISK = "disk"  # in the archive's state
_KEPT_SAMPLES = 7 * 24 + 1
_LEAST_SAMPLES = 3 * 24 + 1  # from which one large copy spoils less than half of the daily differences
_SUDDEN_HOURS, _SUDDEN_DAYS = 3, 2
_STATION_BYTES_A_DAY = 5e6  # until it has been measured; see docs/validation/office.md
_LEAST_BYTES = 100e6  # the write-ahead log alone may take 64 MiB


def room_bytes(data_dir: Path, connection: sqlite3.Connection) -> int:
    """What the archive can still grow by, with the pages that it will use again."""
    disk = os.statvfs(data_dir)
    pages, size = (connection.execute(f"PRAGMA {name}").fetchone()[0] for name in ("freelist_count", "page_size"))
    return int(disk.f_bavail * disk.f_frsize + pages * size)


def days_left(rooms: Sequence[int], stations: int) -> float:
    """`rooms` are hourly, and end with the present. Whole days are compared, as backups come and go within one."""
    if len(rooms) < _LEAST_SAMPLES:
        usual = stations * _STATION_BYTES_A_DAY
    else:
        usual = statistics.median(before - after for before, after in zip(rooms, rooms[24:], strict=False))
    last = rooms[-_SUDDEN_HOURS - 1 :]
    sudden = 24 * min(last[at] - last[at + 1] for at in range(_SUDDEN_HOURS)) if rooms[_SUDDEN_HOURS:] else 0
    room = max(rooms[-1] - _LEAST_BYTES, 0)
    rate = max(usual, sudden) if room < _SUDDEN_DAYS * sudden else usual
    return room / rate if rate > 0 else float("inf") if room else 0.0


def watch_disk(data_dir: Path, connection: sqlite3.Connection, stations: int, ran_s: float) -> str | None:
    """Adds the time for which the hub has run since the last call. Returns a warning, if one is due."""
    state = read_state(connection, DISK) or {"rooms": [], "since_s": SAMPLE_S, "warning": None}
    room, state["since_s"] = room_bytes(data_dir, connection), state["since_s"] + ran_s
    if state["since_s"] >= SAMPLE_S:
        state.update(rooms=[*state["rooms"], room][-_KEPT_SAMPLES:], since_s=0.0)
    days = days_left([*state["rooms"][:-1], room], stations)
    if days >= (CALM_DAYS if state["warning"] else WARNING_DAYS):
        state["warning"] = None
    else:
        when = f"will be full in about {span_in_words(days * 86_400)}" if days >= 1 / 24 else "is nearly full"
        state["warning"] = (
            f"the hub's disk {when}, with {room / 1e6:,.0f} MB left for {data_dir}: make room, or set [retention]"
        )
    write_state(connection, DISK, state)
    return str(state["warning"]) if state["warning"] else None
