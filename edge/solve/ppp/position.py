"""A receiver's precise point position or track, its covariance, and what was wrong with the data."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge._native import dtype_of, ffi, lib
from edge.errors import PitwallError
from edge.formats.compact.epochs import Thinner
from edge.gnss.antenna import Antennas, igs_name
from edge.gnss.coordinates import Vector, local_axes, vector
from edge.gnss.records import Epoch, Record, Station
from edge.gnss.signals import SYSTEM_SIZE, System, satellite_name
from edge.gnss.time import HOUR, MINUTE, SECOND, format_utc
from edge.solve.ppp.products import Products, Table
from edge.solve.ppp.ranges import Reduced, Reducer, as_ranges

STATIC_INTERVAL_NS = 30 * SECOND  # faster data adds nothing, as the errors are slow
FEWEST_SATELLITES = 5  # one more than a position needs, so that it is checked
# East, north and up. Loading by air and water, the pole tide and the day's products move a whole solution.
DAILY_SIGMAS_M = (0.002, 0.002, 0.005)
# What a missing calibration adds. The receiver's is the same every day, so it cancels from a displacement.
UNCALIBRATED_SIGMAS_M = (0.004, 0.004, 0.08)
_NO_SATELLITE_SIGMAS_M = (0.02, 0.02, 0.04)


class UnsolvableError(PitwallError):
    """The data and the products give no position. The message does not name them."""


class FilterStatistics(NamedTuple):
    """How much data the filter used and rejected."""

    epochs: int
    systems: list[str]
    satellites: float  # the mean number used
    observations: int  # of each of the two
    rejected: tuple[int, int]
    slips: int  # that only the w-test found
    reliability_m: float  # the median over a track; the largest in the last tenth of a static run


class Position(NamedTuple):
    """The marker's precise point position; with a track, its weighted mean."""

    station: Station
    frame: str
    start_ns: int
    end_ns: int
    ecef_m: Vector
    covariance_m2: NDArray[np.float64]  # east, north, up
    is_calibrated: bool  # the receiver's antenna
    is_steady: bool  # False if a static run's antenna seems to have moved
    track: NDArray[np.void]  # pw_ppp_fix rows in ECEF. In a static run, the estimate as it converged
    quality: FilterStatistics
    warnings: list[str]

    @property
    def middle_ns(self) -> int:
        return (self.start_ns + self.end_ns) // 2


def find_position(
    records: Iterable[Record], products: Products, antennas: Antennas | None, is_kinematic: bool = False
) -> Position:
    """Solve one receiver's records, as static or kinematic. UnsolvableError says why they give no position."""
    reducer = Reducer(products, antennas)
    reducer.add_all(records if is_kinematic else _thinned(records))
    if not (epochs := reducer.epochs):
        raise UnsolvableError(failure(reducer))
    done = run_scaled(epochs, is_kinematic)
    forward = done if is_kinematic else run_pass(epochs, True, done.noise)
    free = combined(forward.fixes, run_pass(epochs, True, done.noise, is_backward=True).fixes)
    track = free if is_kinematic else done.fixes
    if not (is_checked := track["satellites"] >= FEWEST_SATELLITES).any():
        raise UnsolvableError(failure(reducer))
    track = track[is_checked] if is_kinematic else track
    axes, is_calibrated = local_axes(vector(track["marker_m"][-1])), None not in reducer.calibrations.values()
    wandering = [] if is_kinematic else wandering_warning(free, track["marker_m"][-1])
    track["covariance_m2"] += axes.T @ _unseen_m2(reducer, is_calibrated) @ axes
    ecef_m, covariance_m2 = _centre(track) if is_kinematic else (track["marker_m"][-1], track["covariance_m2"][-1])
    return Position(
        station=reducer.station,
        frame=products.frame,
        start_ns=int(track["time_ns"][0]),
        end_ns=int(track["time_ns"][-1]),
        ecef_m=vector(ecef_m),
        covariance_m2=axes @ covariance_m2 @ axes.T,
        is_calibrated=is_calibrated,
        is_steady=not wandering,
        track=track,
        quality=_quality(reducer, done, track, is_kinematic),
        warnings=[*products.warnings, *shortfalls(reducer), *misfits(done), *wandering],
    )


def _thinned(records: Iterable[Record]) -> Iterator[Record]:
    thinner = Thinner(STATIC_INTERVAL_NS)
    for record in records:
        if kept := thinner.thin(record) if isinstance(record, Epoch) else record:
            yield kept


def _unseen_m2(reducer: Reducer, is_calibrated: bool) -> NDArray[np.float64]:
    used = reducer.outcomes[:, lib.PW_USED]
    shares = np.array([1, not is_calibrated, used[reducer.uncalibrated].sum() / used.sum()])
    return np.diag(shares**2 @ np.square([DAILY_SIGMAS_M, UNCALIBRATED_SIGMAS_M, _NO_SATELLITE_SIGMAS_M]))


def _centre(track: NDArray[np.void]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The weighted mean, and the covariance of a typical epoch."""
    weights = 1 / np.trace(track["covariance_m2"], axis1=1, axis2=2)
    return np.average(track["marker_m"], 0, weights), np.average(track["covariance_m2"], 0, weights)


def _quality(reducer: Reducer, done: Pass, track: NDArray[np.void], is_kinematic: bool) -> FilterStatistics:
    systems = np.unique(np.flatnonzero(reducer.outcomes[:, lib.PW_USED]) // SYSTEM_SIZE)
    shifts_m, (codes, phases) = track["reliability_m"], done.rejected.sum(axis=0)
    return FilterStatistics(
        epochs=len(track),
        systems=[System(system).label for system in systems],
        satellites=float(track["satellites"].mean()),
        observations=len(done.rejected),
        rejected=(int(codes), int(phases)),
        slips=done.slips,
        reliability_m=float(np.median(shifts_m) if is_kinematic else shifts_m[len(track) * 9 // 10 :].max()),
    )


# Passes of the filter over reduced epochs.

_FIX = dtype_of("pw_ppp_fix")
_CHECKED_SHARE, _NORMAL_QUANTILE = 0.8, 1.2816  # four in five of a standard normal variable are smaller in size
_FEWEST_STATISTICS = 50
_MOST_PASSES, _SETTLED, _LARGEST_SCALE = 4, 0.15, 25.0


class Noise(NamedTuple):
    """The noise of a pass, in multiples of the filter's own model.

    None is below 1, as slow errors do not show in the residuals.
    """

    code: float = 1.0
    phase: float = 1.0
    walks: tuple[float, ...] = (1.0,) * lib.PW_SATELLITES


class Pass(NamedTuple):
    """The result of one run of the filter over all epochs."""

    fixes: NDArray[np.void]  # a pw_ppp_fix for each epoch, in order of time
    noise: Noise
    slips: int
    satellites: NDArray[np.int32]  # of each range
    w: NDArray[np.float32]  # of each range's code and phase
    rejected: NDArray[np.bool_]


def run_pass(epochs: Sequence[Reduced], is_kinematic: bool, noise: Noise, is_backward: bool = False) -> Pass:
    state = ffi.new("pw_ppp_filter *", (is_kinematic, (noise.code, noise.phase), noise.walks))
    fixes = np.zeros(len(epochs), _FIX)
    out = ffi.from_buffer("pw_ppp_fix[]", fixes)
    for index in range(len(epochs))[:: -1 if is_backward else 1]:
        time_ns, marker_m, ranges = epochs[index]
        lib.pw_ppp_update(state, time_ns, marker_m, len(ranges), as_ranges(ranges), out + index)
    columns = (np.concatenate([epoch.ranges[name] for epoch in epochs]) for name in ("satellite", "w", "rejected"))
    return Pass(fixes, noise, state.slips, *columns)


def run_scaled(epochs: Sequence[Reduced], is_kinematic: bool) -> Pass:
    """Run forward, and again with more noise until the w-statistics are no wider than they should be."""
    done = run_pass(epochs, is_kinematic, Noise())
    for _ in range(_MOST_PASSES - 1):
        noise = _rescaled(done)
        if np.allclose(np.hstack(noise), np.hstack(done.noise), rtol=_SETTLED):
            break
        done = run_pass(epochs, is_kinematic, noise)
    return done


def _rescaled(done: Pass) -> Noise:
    """The quieter satellites show the receiver's noise. What the others have beyond it is put down to their clocks:
    over a minute, that of a GPS IIR wanders about five times as fast as a 15-minute table suggests."""
    satellites = np.unique(done.satellites)
    spreads = np.array([_spread(done.w[done.satellites == satellite, lib.PW_PHASE]) for satellite in satellites])
    shared = float(np.quantile(spreads, 0.25))
    walks = np.array(done.noise.walks)
    walks[satellites] *= (spreads / max(shared, 1)) ** 2
    scales = done.noise.code * _spread(done.w[:, lib.PW_CODE]), done.noise.phase * shared, *walks
    code, phase, *rest = np.clip(scales, 1, _LARGEST_SCALE).tolist()
    return Noise(code, phase, tuple(rest))


def _spread(w: NDArray[np.float32]) -> float:
    """Their standard deviation, unmoved by outliers."""
    sizes = abs(w[np.isfinite(w)])
    return float(np.quantile(sizes, _CHECKED_SHARE)) / _NORMAL_QUANTILE if len(sizes) >= _FEWEST_STATISTICS else 1.0


def combined(forward: NDArray[np.void], backward: NDArray[np.void]) -> NDArray[np.void]:
    """The weighted mean of two passes, so that neither end of the data has to converge.

    They share the epoch itself and the slow errors, so the covariance is that of their intersection (Julier and
    Uhlmann 1997), which holds whatever their correlation.
    """
    traces_m2 = [np.trace(fixes["covariance_m2"], axis1=1, axis2=2) for fixes in (forward, backward)]
    share = traces_m2[1] / (traces_m2[0] + traces_m2[1])
    ahead = np.linalg.inv(forward["covariance_m2"]) * share[:, None, None]
    behind = np.linalg.inv(backward["covariance_m2"]) * (1 - share)[:, None, None]
    fixes = np.where(share >= 0.5, forward, backward).astype(_FIX)
    fixes["zenith_m"] = share * forward["zenith_m"] + (1 - share) * backward["zenith_m"]
    fixes["covariance_m2"] = np.linalg.inv(ahead + behind)
    gap_m = backward["marker_m"] - forward["marker_m"]
    fixes["marker_m"] = forward["marker_m"] + np.einsum("nij,njk,nk->ni", fixes["covariance_m2"], behind, gap_m)
    return fixes


# What was wrong with the data or the products, in words.

_NOTABLE_SHARE = 0.1
_COARSE_CLOCK_NS = 5 * MINUTE
_LONGEST_INTERVAL_NS = 310 * SECOND  # as in native/src/ppp/signals.c
_NOISY_SCALE = 3.0
_FAR_CHI_SQUARE = 16.3  # one epoch in 1000, with three degrees of freedom


def failure(reducer: Reducer) -> str:
    """Why no position could be found."""
    if not reducer.seen_ns:
        return "there is no epoch of observations"
    totals = reducer.outcomes.sum(axis=0)
    if not totals.any():
        return "there are no GPS observations, nor any of Galileo satellites that the antenna file calibrates"
    observed = _span(reducer.seen_ns[0], reducer.seen_ns[-1])
    causes = {
        lib.PW_NO_ORBIT: f"the orbits ({_table_span(reducer.products.orbits)}) do not cover the observations "
        f"({observed}); give the SP3 file of that day",
        lib.PW_NO_CLOCK: f"the products hold no satellite clocks for the observations ({observed}); give a clock file",
        lib.PW_ONE_FREQUENCY: "precise point positioning needs code and phase on two frequencies, to remove the "
        "ionosphere, and too few satellites have them",
    }
    return causes.get(int(totals.argmax()), "too few satellites were tracked together for long enough")


def shortfalls(reducer: Reducer) -> list[str]:
    """Warnings of what the data, the products or the antenna file lack."""
    totals = reducer.outcomes.sum(axis=0)
    shares = totals / totals.sum()
    lacks = {
        lib.PW_NO_ORBIT: f"have no orbit; the orbits run {_table_span(reducer.products.orbits)}",
        lib.PW_NO_CLOCK: "have no satellite clock",
        lib.PW_ONE_FREQUENCY: "lack code or phase on a second frequency",
    }
    found = [
        f"{shares[outcome]:.0%} of the observations are left out, as they {lack}"
        for outcome, lack in lacks.items()
        if shares[outcome] > _NOTABLE_SHARE
    ]
    spans = np.concatenate([epoch.ranges["clock"][:1] for epoch in reducer.epochs])
    lengths_ns = spans["until_ns"] - spans["from_ns"]
    if (coarse := np.mean(lengths_ns > _COARSE_CLOCK_NS)) > _NOTABLE_SHARE:
        found.append(
            f"at {coarse:.0%} of the epochs the satellite clocks are {lengths_ns.max() // MINUTE} minutes apart, which "
            "costs precision; give a clock file of the same day"
        )
    if (used_ns := reducer.epochs[-1].time_ns - reducer.epochs[0].time_ns) < HOUR - MINUTE:
        found.append(f"only {used_ns / MINUTE:.0f} minutes could be used; centimetres take an hour or two")
    if len(reducer.seen_ns) > 1 and np.median(np.diff(reducer.seen_ns)) > _LONGEST_INTERVAL_NS:
        found.append("the epochs are over five minutes apart, so the phase cannot be followed and only code counts")
    return found + _calibrations(reducer)


def misfits(done: Pass) -> list[str]:
    """A warning if the phase fits badly."""
    rejected, scale = float(done.rejected[:, lib.PW_PHASE].mean()), done.noise.phase
    if rejected < _NOTABLE_SHARE / 2 and scale < _NOISY_SCALE:
        return []
    return [
        f"the phase fits badly: it has {scale:.1f} times the usual noise, and {rejected:.0%} fails the w-test. "
        "Is the sky obstructed, or do the products not fit together?"
    ]


def wandering_warning(track: NDArray[np.void], marker_m: NDArray[np.float64]) -> list[str]:
    """A warning if the antenna seems to have moved.

    A static filter takes a movement for slips and weather, and its residuals hardly show it. A free track does.
    """
    offsets_m = track["marker_m"] - marker_m
    is_off = np.einsum("ni,nij,nj->n", offsets_m, np.linalg.inv(track["covariance_m2"]), offsets_m) > _FAR_CHI_SQUARE
    if is_off.mean() <= _NOTABLE_SHARE:
        return []
    distance_m = np.median(np.linalg.norm(offsets_m[is_off], axis=1))
    return [
        f"{is_off.mean():.0%} of the epochs put the antenna about {distance_m:.2f} m from this position, so do not "
        "trust it or its sigmas; either reflections are severe, or it moved (try --kinematic)"
    ]


def _calibrations(reducer: Reducer) -> list[str]:
    if reducer.antennas is None:
        return ["with no antenna file (--antennas), the position may be out by a decimetre or more"]
    found = []
    for name, antenna in reducer.calibrations.items():
        if antenna is None:
            fault = f"the antenna file has no {name!r}" if name else "the data names no antenna"
            found.append(f"{fault}, so the height is the phase centre's, which may be a decimetre too high")
        elif igs_name(name.upper())[16:] not in ("", antenna.name[16:]):
            found.append(f"the antenna file has {name!r} only without its radome, which may cost 20 mm in height")
    if missing := reducer.uncalibrated:
        names = ", ".join(map(satellite_name, missing)) if len(missing) < 9 else f"{len(missing)} satellites"
        found.append(f"the antenna file has no calibration for {names} on that date; use a newer one")
    return found


def _table_span(table: Table) -> str:
    return _span(int(table.times_ns[0]), int(table.times_ns[-1]))


def _span(first_ns: int, last_ns: int) -> str:
    """To the nearest minute, so that a GPS day does not start on the day before."""
    first, last = (format_utc(time_ns + 30 * SECOND)[:16].replace("T", " ") for time_ns in (first_ns, last_ns))
    return f"from {first} to {last}"
