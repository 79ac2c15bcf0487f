"""The office's own part of the archive: an old system's readings, rainfall, and ranges that were solved again."""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from edge.errors import UsageError
from edge.formats.compact import decode_solution, encode_solution
from edge.formats.compact.octets import OctetReader, pack_integers
from edge.gnss.records import Solution
from edge.gnss.time import HOUR
from edge.hub.archive.station import limits, solution_bins
from edge.state.source import Series, Version
from edge.store.summaries import BIN, WIDTHS_NS, between, joined, widened

_WITHIN = "time_ns >= ? AND time_ns < ? ORDER BY time_ns"


class Stored(NamedTuple):
    """How many of an import's rows were new, took the place of other values, or were there already."""

    new: int
    changed: int
    known: int
    dropped: int = 0  # of earlier imports


def store_imported(
    connection: sqlite3.Connection, station: int, rows: Sequence[tuple[Any, ...]], replaces: bool
) -> Stored:
    """A row is a time, the displacement and its sigmas."""
    before = [row[1:] for row in connection.execute("SELECT * FROM imported WHERE station = ?", [station])]
    if replaces:
        connection.execute("DELETE FROM imported WHERE station = ?", [station])
    connection.executemany(f"REPLACE INTO imported VALUES ({station:d}, ?, ?, ?, ?, ?, ?, ?)", rows)
    return _counted(rows, before, replaces)


def store_rainfall(connection: sqlite3.Connection, rows: Sequence[tuple[Any, ...]], replaces: bool) -> Stored:
    before = connection.execute("SELECT * FROM rainfall").fetchall()
    if replaces:
        connection.execute("DELETE FROM rainfall")
    connection.executemany("REPLACE INTO rainfall VALUES (?, ?)", rows)
    return _counted(rows, before, replaces)


def _counted(rows: Sequence[tuple[Any, ...]], before: Sequence[tuple[Any, ...]], replaces: bool) -> Stored:
    by_time = {row[0]: row for row in before}
    known, shared = sum(by_time.get(row[0]) == row for row in rows), sum(row[0] in by_time for row in rows)
    return Stored(len(rows) - shared, shared - known, known, replaces * (len(before) - shared))


def read_imported(connection: sqlite3.Connection, station: int, start_ns: int, end_ns: int) -> Series:
    query = f"SELECT * FROM imported WHERE station = ? AND {_WITHIN}"
    rows = connection.execute(query, (station, *limits(start_ns, end_ns))).fetchall()
    times_ns, ones = np.array([row[1] for row in rows], np.int64), np.ones(len(rows), np.int64)
    moved_mm, sigma_mm = np.hsplit(np.array([row[2:] for row in rows], float).reshape(-1, 6), 2)
    return Series(0, times_ns, moved_mm, moved_mm, moved_mm, sigma_mm, ones, ones, np.full(len(rows), np.nan))


def read_rainfall(connection: sqlite3.Connection, start_ns: int, end_ns: int) -> list[tuple[int, float]]:
    return connection.execute(f"SELECT * FROM rainfall WHERE {_WITHIN}", limits(start_ns, end_ns)).fetchall()


class PackedHour(NamedTuple):
    """An hour of a version, as it is stored."""

    hour: int
    bins: bytes
    payloads: bytes

    @classmethod
    def of(cls, solutions: Sequence[Solution], names: Sequence[str]) -> "PackedHour":
        payloads = (encode_solution(each, names) for each in solutions)
        bins = widened(solution_bins(solutions), WIDTHS_NS[0]).tobytes()
        return cls(solutions[0].time_ns // HOUR, bins, b"".join(pack_integers(len(each)) + each for each in payloads))


class Versions:
    """One station's ranges that were solved again. None is ever changed, and the original stays as it was."""

    def __init__(self, connection: sqlite3.Connection, station: int) -> None:
        self._connection, self._station = connection, station

    def all(self) -> list[Version]:
        rows = self._connection.execute("SELECT * FROM versions WHERE station = ? ORDER BY made_ns", [self._station])
        return [Version(*row[1:]) for row in rows]

    def find(self, name: str) -> Version:
        versions = self.all()
        if not (found := next((each for each in versions if each.name.casefold() == name.casefold()), None)):
            known = ", ".join(each.name for each in versions) or "none"
            raise UsageError(f"the station has no version {name[:60]!r}; it has {known}")
        return found

    def check_free(self, name: str) -> None:
        if any(each.name.casefold() == name.casefold() for each in self.all()):
            raise UsageError(f"the station already has a version {name!r}, which is never overwritten; choose another")

    def add(self, version: Version, hours: Iterable[PackedHour]) -> None:
        self.check_free(version.name)
        self._connection.execute("INSERT INTO versions VALUES (?, ?, ?, ?, ?, ?, ?, ?)", (self._station, *version))
        rows = ((self._station, version.name, *hour) for hour in hours)
        self._connection.executemany("INSERT INTO version_hours VALUES (?, ?, ?, ?, ?)", rows)

    def series(self, name: str, start_ns: int, end_ns: int, most_bins: int) -> Series:
        bins = joined([np.frombuffer(blob, BIN) for blob in self._hours("bins", name, start_ns, end_ns)])
        step_ns = WIDTHS_NS[0]
        width_ns = -((start_ns - end_ns) // (most_bins * step_ns)) * step_ns
        return Series.of(width_ns, widened(between(bins, start_ns, end_ns), width_ns))

    def solutions(self, name: str, start_ns: int, end_ns: int, names: Sequence[str]) -> Iterator[Solution]:
        for reader in map(OctetReader, self._hours("payloads", name, start_ns, end_ns)):
            while reader.remaining:
                if start_ns <= (solution := decode_solution(reader.take(reader.count(255)), names)).time_ns < end_ns:
                    yield solution

    def _hours(self, column: str, name: str, start_ns: int, end_ns: int) -> list[bytes]:
        query = (
            f"SELECT {column} FROM version_hours WHERE station = ? AND name = ? AND hour BETWEEN ? AND ? ORDER BY hour"
        )
        place = self._station, self.find(name).name, start_ns // HOUR, (end_ns - 1) // HOUR
        return [blob for (blob,) in self._connection.execute(query, place)]
