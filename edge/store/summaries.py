"""Summaries of solutions, on a box and on a hub: bins that keep the lowest, mean and highest, so no peak is lost."""

import sqlite3
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edge.gnss.time import DAY, HOUR, MINUTE, SECOND

_LENGTHS = ("low_mm", "mean_mm", "high_mm", "sigma_mm")  # east, north and up, of the `ok` solutions; else NaN
_COUNTS = [("time_ns", "<i8"), ("solutions", "<u4"), ("ok", "<u4"), ("satellites", "<f4")]  # the first and last: means
BIN = np.dtype([*_COUNTS, *((name, "<f4", 3) for name in _LENGTHS)])  # also as stored

Bins = NDArray[np.void]  # in order of time


def single_bins(times_ns: ArrayLike, columns: ArrayLike) -> Bins:
    """A bin for each solution. Its columns: 1 if `ok`, satellites, displacement and sigma in mm (None if unknown)."""
    table = np.array(columns, float).reshape(-1, 8)
    bins = np.zeros(len(table), BIN)
    is_ok = (table[:, 0] == 1) & np.isfinite(table).all(axis=1)
    table[~is_ok, 2:] = np.nan
    bins["time_ns"], bins["solutions"], bins["ok"], bins["satellites"] = times_ns, 1, is_ok, table[:, 1]
    bins["low_mm"] = bins["mean_mm"] = bins["high_mm"] = table[:, 2:5]
    bins["sigma_mm"] = table[:, 5:]
    return bins


def joined(parts: Sequence[Bins]) -> Bins:
    return np.frombuffer(b"".join(part.tobytes() for part in parts), BIN)


def between(bins: Bins, start_ns: int, end_ns: int) -> Bins:
    return bins[(bins["time_ns"] >= start_ns) & (bins["time_ns"] < end_ns)]


def widened(bins: Bins, width_ns: int, origin_ns: int = 0) -> Bins:
    """Bins gathered into wider ones. Each must lie within one of the new."""
    places, offsets_ns = np.divmod(bins["time_ns"] - origin_ns, width_ns)
    firsts = np.flatnonzero(np.diff(places, prepend=-1))
    wide = np.zeros(len(firsts), BIN)
    if not len(wide):
        return wide

    def mean(values: NDArray[np.float64], weights: NDArray[np.uint32]) -> NDArray[np.float64]:
        sums = np.add.reduceat(np.where(weights, values.astype(float) * weights, 0.0), firsts)
        with np.errstate(invalid="ignore"):
            return sums / np.add.reduceat(weights, firsts)

    mean_offsets_ns = np.minimum(mean(offsets_ns, bins["solutions"]).round().astype(np.int64), width_ns - 1)
    wide["time_ns"] = origin_ns + places[firsts] * width_ns + mean_offsets_ns
    wide["satellites"] = mean(bins["satellites"], bins["solutions"])
    for name, gather in (("solutions", np.add), ("ok", np.add), ("low_mm", np.fmin), ("high_mm", np.fmax)):
        wide[name] = gather.reduceat(bins[name], firsts)
    for name in ("mean_mm", "sigma_mm"):
        wide[name] = mean(bins[name], bins["ok"][:, None])
    return wide


QUARTER_NS = 15 * MINUTE
WIDTHS_NS = (30 * SECOND, QUARTER_NS, 6 * HOUR)
_PAGES_NS = (*WIDTHS_NS[1:], 4 * DAY)  # a row holds the bins of one such time
_LONGEST_UNBINNED_NS = HOUR
_LAST_NS = 2**62  # in the year 2126

# This and `stale_trigger` are part of version 1 of two schemas: change them by a further step, not here.
TABLES = """
CREATE TABLE IF NOT EXISTS summaries (station, level, page, bins, PRIMARY KEY (station, level, page));
CREATE TABLE IF NOT EXISTS stale (station, quarter, PRIMARY KEY (station, quarter)) WITHOUT ROWID;
"""


def stale_trigger(table: str, change: str, station: str, time_ns: str) -> str:
    """The SQL that marks a quarter as stale when a table changes. The last two are expressions of SQL."""
    mark = f"INSERT OR IGNORE INTO stale VALUES ({station}, {time_ns} / {QUARTER_NS})"
    return f"CREATE TRIGGER IF NOT EXISTS {table}_{change} AFTER {change} ON {table} BEGIN {mark}; END;"


class Summaries:
    """One station's stored bins, from which charts are drawn.

    A trigger marks a quarter of an hour as stale in the very transaction that changes its solutions. No reader uses a
    bin that a stale quarter touches, so a late `store` costs time and never truth.
    """

    def __init__(self, connection: sqlite3.Connection, station: int, solutions: Callable[[int, int], Bins]) -> None:
        """`solutions` gives a bin for each in a span."""
        self._connection, self._station, self._solutions = connection, station, solutions

    def thinned(self, start_ns: int, end_ns: int, most_bins: int) -> tuple[int, Bins]:
        """The width, and bins that hold exactly the solutions of the span."""
        start_ns = min(max(start_ns, 0), _LAST_NS)
        end_ns, most_bins = min(max(end_ns, start_ns + 1), _LAST_NS + 1), max(most_bins, 1)
        level = sum(width_ns * most_bins <= end_ns - start_ns for width_ns in WIDTHS_NS) - 1
        level = level if end_ns - start_ns <= _LONGEST_UNBINNED_NS else max(level, 0)
        step_ns = WIDTHS_NS[level] if level >= 0 else 1
        origin_ns = start_ns // step_ns * step_ns
        width_ns = -((origin_ns - end_ns) // (most_bins * step_ns)) * step_ns
        return width_ns, widened(joined(list(self._covering(level, start_ns, end_ns))), width_ns, origin_ns)

    def count_from(self, start_ns: int) -> int:
        """The number of solutions from that time on, quickly however many there are."""
        return sum(int(bins["solutions"].sum()) for bins in self._covering(len(WIDTHS_NS) - 1, start_ns, _LAST_NS))

    def due(self, newest_ns: int, most: int) -> list[int]:
        """The starts of stale quarters, but for that of the newest solution, which is still filling."""
        query = "SELECT quarter FROM stale WHERE station = ? AND quarter < ? ORDER BY quarter DESC LIMIT ?"
        rows = self._connection.execute(query, (self._station, newest_ns // QUARTER_NS, most))
        return [quarter * QUARTER_NS for (quarter,) in rows]

    def store(self, start_ns: int, solutions: Bins) -> None:
        """Store the bins of one quarter, from its solutions as they are in the caller's transaction."""
        bins, changed_ns = solutions, QUARTER_NS
        for level, (width_ns, page_ns) in enumerate(zip(WIDTHS_NS, _PAGES_NS, strict=True)):
            first_ns, page = start_ns // changed_ns * changed_ns, start_ns // page_ns
            before = self._stored(level, page * page_ns, first_ns)
            after = self._stored(level, first_ns + changed_ns, (page + 1) * page_ns)
            bins, changed_ns = joined([before, widened(bins, width_ns), after]), page_ns
            self._write(level, page, bins)
        place = (self._station, start_ns // QUARTER_NS)
        self._connection.execute("DELETE FROM stale WHERE station = ? AND quarter = ?", place)

    def _covering(self, level: int, start_ns: int, end_ns: int) -> Iterator[Bins]:
        """Bins of this level wherever they serve, and narrower ones between."""
        if start_ns >= end_ns:
            return
        if level < 0:
            yield self._solutions(start_ns, end_ns)
            return
        for first_ns, last_ns in self._sound_spans(WIDTHS_NS[level], start_ns, end_ns):
            yield from self._covering(level - 1, start_ns, first_ns)
            yield self._stored(level, first_ns, last_ns)
            start_ns = last_ns
        yield from self._covering(level - 1, start_ns, end_ns)

    def _sound_spans(self, width_ns: int, start_ns: int, end_ns: int) -> list[tuple[int, int]]:
        """Of whole bins that no stale quarter touches."""
        query = "SELECT quarter FROM stale WHERE station = ? AND quarter BETWEEN ? AND ? ORDER BY quarter"
        rows = self._connection.execute(query, (self._station, start_ns // QUARTER_NS, (end_ns - 1) // QUARTER_NS))
        stale_ns = [quarter * QUARTER_NS for (quarter,) in rows]
        fresh = zip([start_ns, *(each + QUARTER_NS for each in stale_ns)], [*stale_ns, end_ns], strict=True)
        whole = ((-(-first_ns // width_ns) * width_ns, last_ns // width_ns * width_ns) for first_ns, last_ns in fresh)
        return [(first_ns, last_ns) for first_ns, last_ns in whole if first_ns < last_ns]

    def _stored(self, level: int, start_ns: int, end_ns: int) -> Bins:
        query = "SELECT bins FROM summaries WHERE station = ? AND level = ? AND page BETWEEN ? AND ? ORDER BY page"
        pages = start_ns // _PAGES_NS[level], (end_ns - 1) // _PAGES_NS[level]
        blobs = [blob for (blob,) in self._connection.execute(query, (self._station, level, *pages))]
        if not all(isinstance(blob, bytes) and len(blob) % BIN.itemsize == 0 for blob in blobs):
            raise sqlite3.DatabaseError("a row of summaries is damaged")
        return between(np.frombuffer(b"".join(blobs), BIN), start_ns, end_ns)

    def _write(self, level: int, page: int, bins: Bins) -> None:
        place = (self._station, level, page)
        if len(bins):
            self._connection.execute("REPLACE INTO summaries VALUES (?, ?, ?, ?)", (*place, bins.tobytes()))
        else:
            self._connection.execute("DELETE FROM summaries WHERE station = ? AND level = ? AND page = ?", place)
