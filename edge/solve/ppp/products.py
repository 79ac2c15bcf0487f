"""Orbit and clock files, joined into one table of each."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge.errors import UsageError
from edge.formats.files.reader import identify
from edge.formats.products.precise import read_clocks, read_frame, read_sp3
from edge.gnss.signals import LIGHT_M_S, SYSTEM_SIZE
from edge.gnss.time import HOUR, SECOND

_HELD = {
    "navigation": "broadcast orbits, which are good to a metre only",
    "observations": "observations",
    "stream": "a receiver's log",
    "antennas": "antenna calibrations",
}
_WORST_WALK_M2_S = 3e-5  # a caesium clock's, for a table too short to tell
_FEWEST_FOR_MEDIAN = 8
_NORMAL_MEDIAN = 0.6745  # of the size of a standard normal variable


class Table(NamedTuple):
    """Positions or clocks, by satellite and time."""

    times_ns: NDArray[np.int64]  # rising
    satellites: NDArray[np.uint16]
    values: NDArray[np.float64]  # by satellite and time; NaN where missing


class Products(NamedTuple):
    """The precise orbits and clocks for one solution."""

    orbits: Table  # ECEF positions
    clocks: Table  # as in pw_clock_table
    frame: str
    warnings: list[str]


def series_of(path: Path) -> str:
    """Who made a product and how promptly, by the IGS's names: `GRG0MGXFIN`, or `IGR` from `igr19821.sp3`."""
    found = re.match(r"[A-Z0-9]{10}(?=_\d{11}_)|[A-Z][A-Z0-9]{2}(?=\d{4})", path.name.upper())
    return found[0] if found else ""


def read_products(paths: Sequence[Path]) -> Products:
    """Read SP3 and clock files in any order. A clock file outranks the clocks in an SP3 file."""
    kinds = {path: identify(path) for path in sorted(paths, reverse=True)}
    orbit_paths, clock_paths = ([path for path in kinds if kinds[path] == kind] for kind in ("sp3", "clock"))
    strays = [f"{path}: holds {_HELD[kind]}" for path, kind in kinds.items() if kind in _HELD]
    if not orbit_paths:
        fault = strays[0] if strays else f"{paths[0]}: holds clocks only"
        raise UsageError(f"{fault}; --orbits needs precise orbits in the SP3 format, such as the IGS's")
    warnings = [f"{stray}; it is passed over" for stray in strays]
    clock_series = {series_of(path) for path in clock_paths}
    orbit_paths.sort(key=lambda path: series_of(path) in clock_series)
    sp3s = {path: read_sp3(path) for path in orbit_paths}
    orbits = {path: Table(sp3.times_ns, sp3.satellites, sp3.positions_m) for path, sp3 in sp3s.items()}
    coarse = {path: _with_walks(Table(sp3.times_ns, sp3.satellites, sp3.clocks_s)) for path, sp3 in sp3s.items()}
    fine = {path: _with_walks(Table(*read_clocks(path))) for path in clock_paths}
    warnings += [*_overlaps(orbits), *_overlaps(fine), *_mismatch(orbit_paths[-1], clock_series)]
    clocks = _joined([*_by_start(coarse), *_by_start(fine)])
    return Products(_joined(_by_start(orbits)), clocks, read_frame(orbit_paths[-1]), warnings)


def _with_walks(clocks: Table) -> Table:
    """Each clock's random walk q, from its second differences, whose variance is 2 q times the spacing."""
    walks_m2_s = np.full(len(clocks.satellites), _WORST_WALK_M2_S)
    spacings_s = np.diff(clocks.times_ns) / SECOND
    bends_m = np.diff(clocks.values, 2) * LIGHT_M_S
    if (is_known := np.isfinite(bends_m).sum(axis=1) >= _FEWEST_FOR_MEDIAN).any():
        bends_m = bends_m[is_known][:, np.isfinite(bends_m[is_known]).any(axis=0)]
        if len(bends_m) >= _FEWEST_FOR_MEDIAN:  # what all share is the reference clock's, and goes into the receiver's
            bends_m -= np.nanmedian(bends_m, axis=0)
        sigmas_m = np.nanmedian(abs(bends_m), axis=1) / _NORMAL_MEDIAN
        walks_m2_s[is_known] = sigmas_m**2 / (2 * np.median(spacings_s))
    return clocks._replace(values=np.stack(np.broadcast_arrays(clocks.values, walks_m2_s[:, None]), axis=-1))


def _by_start(tables: dict[Path, Table]) -> list[Table]:
    return sorted(tables.values(), key=lambda table: int(table.times_ns[0]))


def _joined(tables: list[Table]) -> Table:
    """Each replaces all before it over its own time and systems, since two solutions do not mix."""
    times_ns = np.unique(np.concatenate([table.times_ns for table in tables]))
    satellites = np.unique(np.concatenate([table.satellites for table in tables]))
    values = np.full((len(satellites), len(times_ns), tables[0].values.shape[-1]), np.nan)
    for table in tables:
        rows, columns = np.searchsorted(satellites, table.satellites), np.searchsorted(times_ns, table.times_ns)
        end = np.searchsorted(times_ns, table.times_ns[-1] + np.diff(table.times_ns[-2:]).sum())  # a spacing later
        values[np.isin(satellites // SYSTEM_SIZE, table.satellites // SYSTEM_SIZE), columns[0] : end] = np.nan
        values[np.ix_(rows, columns)] = table.values
    return Table(times_ns, satellites, values)


def _overlaps(tables: dict[Path, Table]) -> list[str]:
    ranked = sorted(tables.items(), key=lambda item: int(item[1].times_ns[0]))
    return [
        f"{path} and {winner} cover the same time; the second is used there"
        for place, (path, table) in enumerate(ranked)
        for winner, other in ranked[place + 1 :]
        if table.times_ns[-1] - other.times_ns[0] > HOUR and np.isin(table.satellites, other.satellites).any()
    ]


def _mismatch(orbit_path: Path, clock_series: set[str]) -> list[str]:
    series, named = series_of(orbit_path), sorted(clock_series - {""})
    if not series or not named or series in named:
        return []
    return [f"the orbits are {series}'s and the clocks {named[0]}'s; only those of one solution fit together"]
