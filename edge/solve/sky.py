"""The satellites as a station sees them. It only reads the engine's state, and only when it is asked."""

import math
from collections import defaultdict
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from edge._native import ffi, lib
from edge.gnss.coordinates import Vector, local_axes
from edge.gnss.records import Epoch
from edge.gnss.signals import satellite_name
from edge.solve.baseline import Baseline
from edge.solve.orbits import OrbitStore
from edge.solve.reference import position_by_arcs_in_force

Residuals = dict[int, float | None]  # in metres, for each satellite that is used


class SkyPoint(NamedTuple):
    """One satellite in a sky plot."""

    satellite: str  # as in RINEX, such as G07
    azimuth_deg: float
    elevation_deg: float
    cn0_dbhz: float | None  # of its strongest signal
    residual_mm: float | None  # of the phase: the largest among its signals
    is_used: bool


class SkyView(NamedTuple):
    """The satellites and DOP at one epoch."""

    time_ns: int
    points: list[SkyPoint]
    hdop: float | None  # of the satellites used, with one clock
    vdop: float | None


def monitor_sky(baseline: Baseline) -> SkyView | None:
    """A monitor's sky at the latest rover epoch. While there is no reference, nothing is used."""
    if not (epoch := baseline.rover_epoch):
        return None
    residuals_m: Residuals = {}
    if solution := baseline.solution_in_force:
        residuals_m = (_triple_residuals if solution.basis == "td" else _phase_residuals)(baseline.engine)
    return _view(baseline.orbits, epoch, baseline.reference.marker_m, residuals_m)


def reference_sky(orbits: OrbitStore, epoch: Epoch, marker_m: Vector | None) -> SkyView | None:
    """A reference's sky. A satellite counts as used if its phase is there to be sent."""
    orbits.advance(epoch.time_ns)
    rows = epoch.observations
    return _view(orbits, epoch, marker_m, dict.fromkeys(rows["satellite"][np.isfinite(rows["phase_cycles"])].tolist()))


def _view(orbits: OrbitStore, epoch: Epoch, site_m: Vector | None, residuals_m: Residuals) -> SkyView | None:
    """Across a mine, directions differ by less than a tenth of a degree, so the reference's place serves for all."""
    if not (site_m := site_m or position_by_arcs_in_force(orbits, epoch)):
        return None
    axes, state, points, used = local_axes(site_m), ffi.new("pw_satellite *"), [], []
    for satellite, cn0_dbhz in sorted(_strongest(epoch).items()):
        if not lib.pw_satellite_at(orbits.sky, satellite, epoch.time_ns, state):
            continue
        east, north, up = axes @ np.subtract(list(state.position_m), site_m)
        azimuth_deg = round(math.degrees(math.atan2(east, north)), 1) % 360
        elevation_deg = round(math.degrees(math.atan2(up, math.hypot(east, north))), 1)
        residual_m, is_used = residuals_m.get(satellite), satellite in residuals_m
        residual_mm = None if residual_m is None else round(1e3 * residual_m, 1)
        points.append(SkyPoint(satellite_name(satellite), azimuth_deg, elevation_deg, cn0_dbhz, residual_mm, is_used))
        used += [np.array([east, north, up]) / math.hypot(east, north, up)] if is_used else []
    return SkyView(epoch.time_ns, points, *_dops(used))


def _strongest(epoch: Epoch) -> dict[int, float | None]:
    strongest: dict[int, float | None] = {}
    for satellite, cn0_dbhz in epoch.observations[["satellite", "cn0_dbhz"]].tolist():
        known = strongest.get(satellite)
        strongest[satellite] = round(cn0_dbhz, 1) if cn0_dbhz > (known or 0) else known
    return strongest


def _dops(directions: list[Any]) -> tuple[float | None, float | None]:
    design = np.column_stack([np.reshape(directions, (-1, 3)), np.ones(len(directions))])
    if len(design) < 4 or np.linalg.matrix_rank(design, 1e-6) < 4:
        return None, None
    east, north, up, _ = np.linalg.inv(design.T @ design).diagonal()
    return round(math.sqrt(east + north), 2), round(math.sqrt(up), 2)


def _phase_residuals(engine: Any) -> Residuals:
    """What the phase filter puts down to multipath and to the path, beyond what it has learnt of the site."""
    model = (engine.fixed.held if engine.fixed.stage >= lib.PW_REGAINING else engine.fixed.floating).model
    estimate, found = model.filters[0].estimate, defaultdict(list)
    for track in model.tracks[0 : model.count]:
        if not track.broken:
            states = track.errors[0 : lib.PW_PATH + 1]
            found[track.satellite].append(sum(estimate[state] for state in states if state))
    return {satellite: max(each, key=abs) for satellite, each in found.items()}


def _triple_residuals(engine: Any) -> Residuals:
    """Of the changes since the epoch before, less the median of each carrier, which is the clocks'."""
    now, before = (ffi.addressof(engine.epochs, index) for index in (engine.latest, 1 - engine.latest))
    windows = ffi.new("pw_noise_window[]", list(engine.windows))  # a copy, as screening writes to them
    increments = ffi.new("pw_increment[]", lib.PW_MAX_DIFFERENCES)
    count = lib.pw_form_increments(before, now, windows, increments, ffi.new("int64_t *"))
    baseline_m, carriers, found = engine.triple.filter.estimate.baseline_m, defaultdict(list), defaultdict(list)
    for each in increments[0:count]:
        modelled_m = sum((each.now[axis] - each.before[axis]) * baseline_m[axis] for axis in range(3))
        carriers[each.group].append((each.satellite, each.change_m - modelled_m))
    for changes in (each for each in carriers.values() if len(each) > 1):
        clocks_m = median(change_m for _, change_m in changes)
        for satellite, change_m in changes:
            found[satellite].append(change_m - clocks_m)
    return {satellite: max(each, key=abs) for satellite, each in found.items()}
