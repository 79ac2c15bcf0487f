"""Thinning old raw epochs and single solutions, a day at a time, after moving them out to files if that is asked.

A kill at any instant loses nothing: a day's files are on disk before the transaction that thins it.
"""

import sqlite3
import zlib
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, pairwise

from edge.errors import PitwallError
from edge.formats.compact import EpochDecoder, EpochEncoder
from edge.gnss.records import Epoch, Record, Solution, Station
from edge.gnss.time import DAY, HOUR, MILLISECOND, SECOND, format_utc
from edge.hub.archive.database import Database, snapshot
from edge.hub.archive.station import Archive, read_state
from edge.hub.archive.thinned import Kind, set_thinned_until, thinned_until_ns
from edge.hub.config import HubConfig
from edge.hub.heartbeat import hub_time_ns
from edge.hub.network.health import REPORT
from edge.hub.network.records import stored_rows
from edge.hub.site.register import Register, RegisteredStation, read_register
from edge.hub.source import HubExports
from edge.link.payloads import time_key
from edge.network import files as network
from edge.state.export import NothingToExportError, Query, export, plain_name, utc_day
from edge.store.folder import make_folder, replace_durably
from edge.store.summaries import QUARTER_NS

_FULL_DAY_HOURS = 6  # with data; no glitch of the date makes as many in one day
_ORBIT_LEAD_NS = 4 * HOUR  # the blocks of this time before a day hold its orbits
_NETWORK = 0  # in place of a station's id, for the network solution's rows
_TIMES = {"blocks": ("last_ns", 1), "solutions": ("key", MILLISECOND), "late": ("key", MILLISECOND)}  # column and unit


class _Times:
    """The times of one station's rows in one table."""

    def __init__(self, connection: sqlite3.Connection, table: str, station: int) -> None:
        self._column, self._unit_ns = _TIMES.get(table, ("time_ns", 1))
        self._connection = connection
        self._rows = f"FROM {table} WHERE {f'station = {station}' if station else 1} AND {self._column}"

    def first_from(self, time_ns: int) -> int | None:
        return self._found(f"SELECT min({self._column}) {self._rows} >= ?", time_ns)

    def last_before(self, time_ns: int) -> int | None:
        return self._found(f"SELECT max({self._column}) {self._rows} < ?", time_ns)

    def old_before_ns(self, days: int) -> int:
        """The moment after which the station itself has that many full days of data, and one more for today.

        The days are counted, so a leap of the date ages nothing. The hub's clock can only hold this back.
        """
        end_ns = hub_time_ns()
        while days >= 0 and (time_ns := self.last_before(end_ns)):
            end_ns, hours = time_ns // DAY * DAY, 0
            while time_ns and time_ns >= end_ns and hours < _FULL_DAY_HOURS:
                time_ns, hours = self.last_before(time_ns // HOUR * HOUR), hours + 1
            days -= hours == _FULL_DAY_HOURS
        return end_ns if days < 0 else 0

    def _found(self, query: str, time_ns: int) -> int | None:
        (found,) = self._connection.execute(query, [time_ns // self._unit_ns]).fetchone()
        return None if found is None else int(found) * self._unit_ns


class Retention:
    def __init__(self, config: HubConfig, database: Database) -> None:
        assert config.retention
        self._config, self._settings, self._database = config, config.retention, database

    def work(self) -> bool:
        """A day of each kind for each station. False if none was due."""
        register, steps = read_register(self._config.folder), []
        for entry in register.entries:
            steps += [self._thin_solutions(register, entry), self._thin_epochs(register, entry)]
        return self._thin_network() or any(steps)

    def _thin_solutions(self, register: Register, entry: RegisteredStation) -> bool:
        with snapshot(self._config.data_dir) as connection:
            archive, held_ns = Archive(connection, entry.id), _unfilled_ns(connection, register, entry)
            day = _due_day(connection, "solutions", entry.id, self._settings.solutions_days, utc_day, held_ns)
            if not day or _has_stale_summary(connection, entry.id, day[1]):
                return False
            count = archive.count_solutions(*day)
            solutions = {each.time_ns: each for late in (False, True) for each in archive.solutions(*day, late)}
        kept = _kept([solutions[time_ns] for time_ns in sorted(solutions)], self._settings.solutions_interval_s)
        self._move_out(entry.name, day, "csv", self._exported(entry, "csv", day))
        with self._database.transaction() as connection:
            if Archive(connection, entry.id).count_solutions(*day) == count:
                gone = [(entry.id, time_key(time_ns)) for time_ns in solutions.keys() - kept]
                for table in ("solutions", "late"):
                    connection.executemany(f"DELETE FROM {table} WHERE station = ? AND key = ?", sorted(gone))
                set_thinned_until(connection, entry.id, "solutions", day[1])
        return True

    def _thin_epochs(self, register: Register, entry: RegisteredStation) -> bool:
        where = "FROM blocks WHERE station = ? AND last_ns >= ? AND last_ns < ?"
        with snapshot(self._config.data_dir) as connection:
            held_ns = [_unfilled_ns(connection, register, entry)]
            if self._config.network and (report := read_state(connection, REPORT)):
                held_ns.append(report["until_ns"])
            first_held_ns = min(filter(None, held_ns), default=None)
            if not (day := _due_day(connection, "blocks", entry.id, self._settings.epochs_days, _day, first_held_ns)):
                return False
            span = entry.id, day[0] - _ORBIT_LEAD_NS, day[1] - _ORBIT_LEAD_NS
            keys = [key for (key,) in connection.execute(f"SELECT key {where} ORDER BY key", span)]
            decoder, rows = EpochDecoder(), connection.execute(f"SELECT payload {where} ORDER BY key", span)
            records = (record for (payload,) in rows for record in decoder.decode(payload))
            blocks = list(_thinned_blocks(records, self._settings.epochs_interval_s))
        self._move_out(entry.name, day, "rnx", self._exported(entry, "rinex", day))
        self._move_out(entry.name, day, "nav", self._exported(entry, "navigation", day))
        with self._database.transaction() as connection:
            if connection.execute(f"SELECT count(*) {where}", span).fetchone()[0] == len(keys):
                if len(blocks) <= len(keys):  # else it is as thin already
                    connection.execute(f"DELETE {where}", span)
                    new = [(entry.id, key, *block) for key, block in zip(keys[::-1], blocks[::-1], strict=False)]
                    connection.executemany("INSERT INTO blocks VALUES (?, ?, ?, ?, ?)", new[::-1])
                set_thinned_until(connection, entry.id, "epochs", day[1])
        return True

    def _thin_network(self) -> bool:
        with snapshot(self._config.data_dir) as connection:
            if not connection.execute("SELECT 1 FROM sqlite_master WHERE name = 'network_rows'").fetchone():
                return False
            if not (day := _due_day(connection, "network_rows", _NETWORK, self._settings.solutions_days, utc_day)):
                return False
            rows = list(stored_rows(connection, *day))
        self._move_out("", day, "csv", map(str.encode, chain([network.HEADER], map(network.format_row, rows))))
        gone: list[tuple[int, str]] = []
        for name in {row.name for row in rows}:
            solutions = [row.solution for row in rows if row.name == name]
            kept = _kept(solutions, self._settings.solutions_interval_s)
            gone += [(each.time_ns, name) for each in solutions if each.time_ns not in kept]
        with self._database.transaction() as connection:
            connection.executemany("DELETE FROM network_rows WHERE time_ns = ? AND name = ?", sorted(gone))
            set_thinned_until(connection, _NETWORK, "solutions", day[1])
        return True

    def _exported(self, entry: RegisteredStation, form: str, day: tuple[int, int]) -> Iterator[bytes]:
        return export(HubExports(self._config), Query(form, entry.name, *day))

    def _move_out(self, station: str, day: tuple[int, int], ending: str, blocks: Iterable[bytes]) -> None:
        """A file is never overwritten: after a restore the same day may come again, with less in it."""
        if not (top := self._settings.move_to):
            return
        stem, date = plain_name(station) if station else "network.solution", format_utc(day[1] - 12 * HOUR)[:10]
        folder = top / stem / date[:4]
        try:
            top.mkdir(exist_ok=True)  # not its parents, which would hide that a disk is not mounted
            make_folder(folder)
            path, number = folder / f"{stem}_{date}.{ending}.gz", 1
            while path.exists():
                path = folder / f"{stem}_{date}_{(number := number + 1)}.{ending}.gz"
            replace_durably(path, _zipped(blocks))
        except NothingToExportError:
            pass
        except OSError as error:
            raise PitwallError(f"{error.filename or folder}: cannot be written: {error.strerror}") from None


def _zipped(blocks: Iterable[bytes]) -> Iterator[bytes]:
    packer = zlib.compressobj(wbits=16 + zlib.MAX_WBITS)  # as gzip
    yield from map(packer.compress, blocks)
    yield packer.flush()


def _day(time_ns: int) -> tuple[int, int]:
    return time_ns // DAY * DAY, (time_ns // DAY + 1) * DAY


def _due_day(
    connection: sqlite3.Connection,
    table: str,
    station: int,
    days: int | None,
    day_of: Callable[[int], tuple[int, int]],
    held_ns: int | None = None,
) -> tuple[int, int] | None:
    """From where thinning has got to, up to the end of the next day with rows, if that is old and no longer needed."""
    kind: Kind = "epochs" if table == "blocks" else "solutions"
    times, start_ns = _Times(connection, table, station), thinned_until_ns(connection, station, kind)
    if not days or (first_ns := times.first_from(start_ns)) is None:
        return None
    end_ns = day_of(first_ns)[1]
    is_needed = held_ns is not None and end_ns > held_ns - DAY
    return None if is_needed or end_ns > times.old_before_ns(days) else (start_ns, end_ns)


def _has_stale_summary(connection: sqlite3.Connection, station: int, end_ns: int) -> bool:
    query = "SELECT 1 FROM stale WHERE station = ? AND quarter <= ?"
    return bool(connection.execute(query, (station, end_ns // QUARTER_NS)).fetchone())


def _unfilled_ns(connection: sqlite3.Connection, register: Register, entry: RegisteredStation) -> int | None:
    """Where the gap filler is, if it is days behind with a monitor for which it needs this station's rows."""

    def last_ns(station: RegisteredStation, table: str) -> int:
        return _Times(connection, table, station.id).last_before(hub_time_ns()) or 0

    references = [each for each in register.active if each.role == "reference"]
    reference_ns, marks_ns = max((last_ns(each, "blocks") for each in references), default=0), []
    for monitor in (each for each in register.active if each.role == "monitor" and entry in (each, *references)):
        done_ns = read_state(connection, f"filled {monitor.id}")
        if done_ns and done_ns + DAY < min(reference_ns, last_ns(monitor, "blocks"), last_ns(monitor, "solutions")):
            marks_ns.append(done_ns)
    return min(marks_ns, default=None)


def _kept(solutions: list[Solution], interval_s: int) -> set[int]:
    """The times of the first, of each interval's first good one, and of each at which the alarm changes."""
    chosen: dict[int, Solution] = {}
    for solution in solutions:
        first = chosen.setdefault(place := solution.time_ns // (interval_s * SECOND), solution)
        if first.state != "ok" and solution.state == "ok":
            chosen[place] = solution
    changes = (after for before, after in pairwise(solutions) if before.alarm != after.alarm)
    return {each.time_ns for each in chain(solutions[:1], chosen.values(), changes)}


def _thinned_blocks(records: Iterable[Record], interval_s: int) -> Iterator[tuple[int | None, bool, bytes]]:
    """The columns of new blocks. The station's description stays even with no epoch, as later ones go by it."""
    encoder, decoder = EpochEncoder(interval_s), EpochDecoder()
    blocks = [block for each in records if interval_s or isinstance(each, Station) for block in encoder.add(each)]
    for block in blocks + encoder.finish():
        held = decoder.decode(block.data)
        last_ns = max((each.time_ns for each in held if isinstance(each, Epoch)), default=None)
        yield last_ns, any(isinstance(each, Station) for each in held), block.data
