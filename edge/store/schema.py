"""The versions of a SQLite database: creating it, migrating it, reading an older one and refusing a newer one.

Every database of a box and of a hub is opened through this. docs/internals/versions.md says how to add a step.
"""

import re
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

from edge.errors import PitwallError

MOST_VERSIONS = 255  # a number outside this range is damage, not a release
_SMALL_CACHE = "PRAGMA cache_size = -512"  # KiB: the system caches the file too


class NewerFormatError(PitwallError):
    """A later release wrote this. It is not damaged, so it must never be mended or set aside."""

    def __init__(self, path: Path, found: int, known: int) -> None:
        super().__init__(
            f"{path}: has format {found}, from a later release; this Pitwall knows formats up to {known}. "
            "Nothing is changed: install the later release again, or restore a backup from before it"
        )


class _Stored(NamedTuple):
    connection: sqlite3.Connection  # read-only, in a transaction
    version: int
    address: str  # with `setting`, the way of opening it that worked
    setting: str


class Schema:
    """A database's tables, as the SQL scripts that lead from each version to the next. The first makes version 1."""

    def __init__(self, *steps: str) -> None:
        self.steps = steps

    @property
    def version(self) -> int:
        return len(self.steps)

    def open_to_write(self, path: Path, settings: str = "", **options: Any) -> sqlite3.Connection:
        """A connection to the database, which is made or migrated first. `settings` are pragmas.

        All steps and the new version are one transaction, so a power cut or a full disk leaves the old version whole.
        """
        self.refuse_newer(path)
        with ExitStack() as on_failure:
            connection: sqlite3.Connection = on_failure.enter_context(closing(sqlite3.connect(path, **options)))
            connection.executescript(f"{_SMALL_CACHE}; {settings}")
            if self._version_of(connection, path) < self.version:
                with connection:
                    connection.execute("BEGIN IMMEDIATE")
                    _run(connection, self.steps[self._version_of(connection, path) :])  # another may have been first
                    connection.execute(f"PRAGMA user_version = {self.version}")
            on_failure.pop_all()
        return connection

    def open_to_read(self, path: Path, alone: bool = False) -> sqlite3.Connection:
        """The database at one instant, with today's tables whatever its version. Nothing is written to it.

        One that does not exist yet reads as empty. `alone` promises that no writer has it open.
        """
        stored = self._open_stored(path, alone) if path.exists() else None
        if stored and stored.version == self.version:
            return stored.connection
        if stored:
            stored.connection.close()
        return self._migrated_view(path, stored if stored and stored.version else None)

    def refuse_newer(self, path: Path, alone: bool = False) -> None:
        """NewerFormatError if a later release wrote it, even if it is damaged too. Other faults show later."""
        try:
            if path.exists():
                self._open_stored(path, alone).connection.close()
        except sqlite3.OperationalError:
            pass
        except (sqlite3.Error, UnicodeDecodeError):
            with suppress(OSError), path.open("rb") as file:
                header = file.read(64)
                version = int.from_bytes(header[60:], "big")
                if header.startswith(b"SQLite format 3\0") and self.version < version <= MOST_VERSIONS:
                    raise NewerFormatError(path, version, self.version) from None

    def _version_of(self, connection: sqlite3.Connection, path: Path, name: str = "main") -> int:
        """0 if there are no tables yet."""
        version: int = connection.execute(f"PRAGMA {name}.user_version").fetchone()[0]
        if not 0 <= version <= MOST_VERSIONS:
            raise sqlite3.DatabaseError(f"its format cannot be {version}")
        if version > self.version:
            raise NewerFormatError(path, version, self.version)
        return version

    def _open_stored(self, path: Path, alone: bool) -> _Stored:
        try:
            return self._snapshot(path, "mode=ro")
        except sqlite3.OperationalError:
            # Sharing takes two files beside the database, which a full or read-only disk refuses.
            journals = (path.with_name(path.name + suffix) for suffix in ("-wal", "-journal"))
            if not any(journal.exists() and journal.stat().st_size for journal in journals):
                return self._snapshot(path, "immutable=1")
            if not alone:
                raise
            return self._snapshot(path, "mode=ro&vfs=unix-none", "PRAGMA locking_mode = EXCLUSIVE")

    def _snapshot(self, path: Path, options: str, setting: str = "") -> _Stored:
        address = f"{path.absolute().as_uri()}?{options}"
        with ExitStack() as on_failure:
            connection = on_failure.enter_context(closing(sqlite3.connect(address, uri=True, isolation_level=None)))
            connection.executescript(f"{setting}; {_SMALL_CACHE}; BEGIN")
            version = self._version_of(connection, path)
            on_failure.pop_all()
        return _Stored(connection, version, address, setting)

    def _migrated_view(self, path: Path, stored: _Stored | None) -> sqlite3.Connection:
        """The missing steps are run in a scratch database, on copies of the tables that they name.

        SQLite looks for a table there first, and then in the attached file, so all others are read in place.
        """
        with ExitStack() as on_failure:
            scratch = sqlite3.connect("" if stored else ":memory:", uri=True, isolation_level=None)
            on_failure.enter_context(closing(scratch))
            steps = self.steps
            if stored:
                scratch.executescript(stored.setting)
                scratch.execute("ATTACH ? AS stored", [stored.address])
                scratch.execute("BEGIN")
                steps = steps[self._version_of(scratch, path, "stored") :]
                _copy_tables(scratch, " ".join(steps))
            _run(scratch, steps)
            on_failure.pop_all()
        return scratch


def _copy_tables(scratch: sqlite3.Connection, script: str) -> None:
    """Those that the script names, or whose index or trigger it names, with those that their triggers write to."""
    parts = scratch.execute("SELECT type, name, tbl_name, sql FROM stored.sqlite_master WHERE sql NOT NULL").fetchall()

    def named_in(text: str) -> set[str]:
        return {table for _, name, table, _ in parts if re.search(rf"\b{re.escape(name)}\b", text)}

    tables = named_in(script)
    tables |= named_in(" ".join(sql for kind, _, table, sql in parts if kind == "trigger" and table in tables))
    for kind, _, table, sql in sorted(parts, key=lambda part: part[0] != "table"):
        if table in tables:
            scratch.execute(sql)
            if kind == "table":
                scratch.execute(f"INSERT INTO main.{table} SELECT * FROM stored.{table}")


def _run(connection: sqlite3.Connection, steps: Sequence[str]) -> None:
    """One statement at a time, as `executescript` would end the caller's transaction."""
    for statement in _statements(";".join(steps)):
        connection.execute(statement)


def _statements(script: str) -> Iterator[str]:
    statement = ""
    for piece in script.split(";"):
        if sqlite3.complete_statement(statement := f"{statement}{piece};"):
            yield statement
            statement = ""
    yield statement  # empty, or else SQLite says what is unfinished
