"""Taking over a data folder in whatever state it was left."""

import sqlite3
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from edge.gnss.records import AlarmRecord, Solution
from edge.store.database import SCHEMA, Event, StoredOrder, UnreadableDatabaseError, reading
from edge.store.folder import database_path, keep_aside, second_copy_path
from edge.store.rebuild import finish_rebuild, rebuild
from edge.store.writer import KEPT_TWICE, DamagedCopyError, SecondCopy, Writer, read_second_copy

CHECKED_BYTES = 16 << 20  # a larger database is checked in the background
LOST = "both copies are damaged"  # stands in for a value that is kept twice, so that no new one takes its place
EVENTS_SHOWN = 10
_IRREPLACEABLE = ("datum", "position")


class StoredState(NamedTuple):
    """What the box had stored."""

    values: dict[str, Any]
    solution: Solution | None  # the last
    alarms: list[AlarmRecord]
    orders: list[StoredOrder]
    events: list[Event]  # the last few
    is_blank: bool = False
    was_rebuilt: bool = False  # just now, so it may lack rows


def read_stored(data_dir: Path, alone: bool = False) -> StoredState:
    """What the database holds for a start or a status. UnreadableDatabaseError if it is damaged."""
    with reading(database_path(data_dir), alone) as database:
        if alone and not database.is_blank and database_path(data_dir).stat().st_size <= CHECKED_BYTES:
            database.check()
        orders = [order for _, order in database.after("orders")]
        rows = database.last_solution(), list(database.alarms()), orders, database.last_events(EVENTS_SHOWN)
        return StoredState(database.state(), *rows, database.is_blank)


def nothing_stored() -> StoredState:
    return StoredState({}, None, [], [], [], is_blank=True)


def refuse_newer_folder(data_dir: Path) -> None:
    """NewerFormatError if a later release has written to the folder. Call it before anything there is changed."""
    SCHEMA.refuse_newer(database_path(data_dir), alone=True)
    with suppress(DamagedCopyError):
        read_second_copy(data_dir)


def open_store(data_dir: Path, note: Callable[[str], None], damage: str | None = None) -> tuple[Writer, StoredState]:
    """Open the folder for its owner, and mend it. Repairs that the card refuses are left to a later commit.

    `damage` is what the owner has found wrong with the database.
    """
    refuse_newer_folder(data_dir)
    path, stored = database_path(data_dir), nothing_stored()
    with suppress(OSError):
        finish_rebuild(path)
    try:
        stored = read_stored(data_dir, alone=True)
    except UnreadableDatabaseError as error:
        if "is locked" in str(error):  # by another program, which is no reason to give it up
            raise
        damage = str(error)
    copy = _sound_copy(data_dir, note)
    if not damage and stored.is_blank and second_copy_path(data_dir).exists():
        damage = f"{path}: is missing or empty"
    must_rebuild = stored.is_blank and not damage
    if damage:
        note(f"{damage}; it is set aside, and rebuilt from what can be read of it and from the raw logs")
        try:
            rebuild(path)
            stored = read_stored(data_dir, alone=True)
        except (OSError, sqlite3.Error, UnreadableDatabaseError):
            must_rebuild = True
    kept = _both_copies(stored, copy, bool(damage))
    writer = Writer(data_dir, kept, must_rebuild)
    if kept != copy or kept != _copy_in(stored):
        writer.renew_copies()
    return writer, stored._replace(
        values=stored.values | kept.values, orders=list(kept.orders), was_rebuilt=bool(damage)
    )


def _sound_copy(data_dir: Path, note: Callable[[str], None]) -> SecondCopy | None:
    """The second copy, or None if it is damaged. That stays until it is renewed, as a sign of what there was."""
    try:
        return read_second_copy(data_dir)
    except DamagedCopyError as error:
        note(f"{error}; it is set aside, and written again from the database")
        with suppress(OSError):
            keep_aside(data_dir, second_copy_path(data_dir).name, second_copy_path(data_dir).read_bytes())
        return None


def _copy_in(stored: StoredState) -> SecondCopy:
    values = {name: stored.values[name] for name in KEPT_TWICE if stored.values.get(name)}
    return SecondCopy(values, stored.orders)


def _both_copies(stored: StoredState, copy: SecondCopy | None, was_damaged: bool) -> SecondCopy:
    """What is kept twice. The second copy is written first, so it wins where it has a value."""
    values, orders = _copy_in(stored)
    lost = [name for name in _IRREPLACEABLE if name in stored.values and name not in values]
    if copy:
        values, orders = values | copy.values, copy.orders or orders
    elif was_damaged:
        lost = lost if values.keys() & _IRREPLACEABLE else list(_IRREPLACEABLE)
    return SecondCopy(dict.fromkeys(lost, LOST) | values, list(orders))
