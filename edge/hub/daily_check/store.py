"""The daily check's own database, `ppp.db` in the archive's folder. A day is counted in GPS time from 1980-01-06."""

import json
import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from edge.errors import PitwallError
from edge.gnss.coordinates import Vector, vector
from edge.gnss.time import DAY, HOUR, format_utc
from edge.store.schema import Schema

_BUSY_S = 10.0
SCHEMA = Schema("""
CREATE TABLE IF NOT EXISTS days (station, day, stamp, position, remark, PRIMARY KEY (station, day));
CREATE TABLE IF NOT EXISTS attempts (station, day, inputs, antennas, PRIMARY KEY (station, day, inputs, antennas));
CREATE TABLE IF NOT EXISTS acceptances (station, day, PRIMARY KEY (station, day));
CREATE TABLE IF NOT EXISTS starts (station PRIMARY KEY, day);
CREATE TABLE IF NOT EXISTS files (name PRIMARY KEY, version, first_ns, last_ns, is_orbit, fault);
""")


class DayPosition(NamedTuple):
    """A reference's precise point position on one day."""

    ecef_m: Vector
    sigma_m: Vector  # east, north, up; without the constant error of an uncalibrated antenna
    is_calibrated: bool
    series: str  # of the products
    frame: str
    is_steady: bool = True  # through the day


class Day(NamedTuple):
    """What the check of one day came to."""

    day: int
    position: DayPosition | None
    remark: str = ""  # its warnings, or why it has no position
    stamp: int = 0  # rises with each result that is stored


class ProductFile(NamedTuple):
    """What is known of one orbit or clock file, so that it is read only once."""

    name: str  # within the folder
    version: str  # its size and time
    first_ns: int = 0
    last_ns: int = 0
    is_orbit: bool = False
    fault: str = ""


class DailyStore:
    """The checked days, attempts, acceptances and product files.

    Each change is one statement, so a kill leaves it whole.
    """

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._run = connection.execute

    def days(self, station: int) -> list[Day]:
        rows = self._run("SELECT day, position, remark, stamp FROM days WHERE station = ? ORDER BY day", [station])
        return [Day(day, _position(text), remark, stamp) for day, text, remark, stamp in rows]

    def put(self, station: int, day: Day) -> None:
        """Store a day. Stamps follow the host's clock, so they still rise if this file is lost."""
        stamp = max(time.time_ns(), (self._run("SELECT max(stamp) FROM days").fetchone()[0] or 0) + 1)
        position = day.position and json.dumps(day.position._asdict())
        self._run("REPLACE INTO days VALUES (?, ?, ?, ?, ?)", [station, day.day, stamp, position, day.remark])

    def attempts(self, station: int) -> set[tuple[int, str, str]]:
        return set(self._run("SELECT day, inputs, antennas FROM attempts WHERE station = ?", [station]))

    def note_attempt(self, station: int, day: int, inputs: str, antennas: str) -> None:
        self._run("REPLACE INTO attempts VALUES (?, ?, ?, ?)", [station, day, inputs, antennas])

    def acceptances(self, station: int) -> list[int]:
        return [day for (day,) in self._run("SELECT day FROM acceptances WHERE station = ? ORDER BY day", [station])]

    def accept(self, station: int, day: int) -> None:
        self._run("REPLACE INTO acceptances VALUES (?, ?)", [station, day])

    def start(self, station: int, today: int) -> int:
        """The day on which this station was first watched."""
        self._run("INSERT OR IGNORE INTO starts VALUES (?, ?)", [station, today])
        return int(self._run("SELECT day FROM starts WHERE station = ?", [station]).fetchone()[0])

    def files(self) -> dict[str, ProductFile]:
        return {row[0]: ProductFile(*row) for row in self._run("SELECT * FROM files")}

    def put_file(self, file: ProductFile) -> None:
        self._run("REPLACE INTO files VALUES (?, ?, ?, ?, ?, ?)", file)


@contextmanager
def open_store(data_dir: Path, creates: bool = True) -> Iterator[DailyStore]:
    """Open the database. Unless it `creates`, one that does not exist yet reads as empty."""
    path = data_dir / "ppp.db"
    try:
        if creates or path.exists():
            connection = SCHEMA.open_to_write(path, timeout=_BUSY_S, isolation_level=None)
        else:
            connection = SCHEMA.open_to_read(path)
        with closing(connection):
            yield DailyStore(connection)
    except sqlite3.OperationalError as error:
        raise PitwallError(f"{path}: cannot be used: {error}") from None
    except sqlite3.DatabaseError as error:
        raise PitwallError(f"{path}: is damaged ({error}); restore a backup, or move it away") from None


def day_name(day: int) -> str:
    return format_utc(day * DAY + 12 * HOUR)[:10]


def _position(text: str | None) -> DayPosition | None:
    if not text:
        return None
    position = DayPosition(**json.loads(text))
    return position._replace(ecef_m=vector(position.ecef_m), sigma_m=vector(position.sigma_m))
