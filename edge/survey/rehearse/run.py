"""Staging a movement in a real recording, running the engine over it and scoring the result."""

import math
import os
from array import array
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edge.alarm.monitor import Monitor
from edge.alarm.sensitivity import Hidden
from edge.errors import PitwallError
from edge.formats.tables import output
from edge.formats.tables.horizon import Horizon
from edge.gnss.records import LOST_LOCK, AlarmRecord, Epoch, Record
from edge.gnss.signals import LIGHT_M_S
from edge.gnss.time import DAY, HOUR, MINUTE, SECOND
from edge.simulate.motion import Movement
from edge.survey.bins import Times
from edge.survey.look_angles import Floats, LookAngles, look_angles_deg
from edge.survey.outputs import Summary, moment
from edge.survey.replay import Recording, peek

# A known movement, a pit's horizon and its weather, put into the records of a real receiver.
#
# The noise, multipath, slips and gaps stay those of the recording.


class Stage(NamedTuple):
    movement: Movement
    start_ns: int  # of the movement
    horizon: Horizon | None = None
    zenith_cycle_mm: float = 0.0  # the amplitude of a daily sine in zenith delay, which rises from the first epoch

    def moved_mm(self, time_ns: int) -> Floats:
        """The truth: east, north and up."""
        return self.movement.moved_mm((time_ns - self.start_ns) / HOUR)


def staged(records: Iterable[Record], stage: Stage, lookout: LookAngles) -> Iterator[Record]:
    """The records as they would have been. Give `lookout` the orbits that they do not hold themselves.

    A satellite without an orbit cannot be staged, so it is left out wherever there is something to stage.
    """
    first_ns, hidden = None, set[int]()
    for record in records:
        lookout.add(record)
        if isinstance(record, Epoch):
            first_ns = first_ns or record.time_ns
            zenith_mm = stage.zenith_cycle_mm * math.sin(math.tau * (record.time_ns - first_ns) / DAY)
            moved_mm = stage.moved_mm(record.time_ns)
            if stage.horizon or zenith_mm or moved_mm.any():
                record = _restaged(record, lookout, moved_mm, zenith_mm, stage.horizon, hidden)
        yield record


def _restaged(
    epoch: Epoch, lookout: LookAngles, moved_mm: Floats, zenith_mm: float, horizon: Horizon | None, hidden: set[int]
) -> Epoch:
    satellites, of_row = np.unique(epoch.observations["satellite"], return_inverse=True)
    directions = lookout.directions(satellites.tolist(), epoch.time_ns)
    longer_m = 1e-3 * (zenith_mm * _mapping(directions[:, 2]) - directions @ moved_mm)
    rows = epoch.observations.copy()
    rows["code_m"] += longer_m[of_row]
    rows["phase_cycles"] += longer_m[of_row] * lookout.frequencies_hz(rows) / LIGHT_M_S
    seen = np.isfinite(longer_m)
    if horizon:
        azimuths_deg, elevations_deg = look_angles_deg(directions)
        behind = elevations_deg <= horizon.elevation_deg(azimuths_deg)
        seen &= ~behind
        if risen := hidden.intersection(satellites[seen].tolist()):  # a receiver would have locked on anew
            rows["flags"][np.isin(rows["satellite"], list(risen))] |= LOST_LOCK
            hidden -= risen
        hidden.update(satellites[behind].tolist())
    return Epoch(epoch.time_ns, rows[seen[of_row]])


def _mapping(sin_elevation: Floats) -> Floats:
    """Black and Eisner's (1984). It is not the engine's, which would cancel it too well."""
    return np.asarray(1.001 / np.sqrt(0.002001 + sin_elevation**2))


# One pass of the engine over a staged recording.

_UNKNOWN = (np.nan,) * 6


class Run(NamedTuple):
    """A row for each rover epoch, with east, north and up."""

    stage: Stage
    times_ns: Times
    position_mm: Floats  # NaN unless the solution is `ok`
    sigma_mm: Floats
    truth_mm: Floats
    alarms: list[AlarmRecord]
    hidden: Hidden | None  # at the last `ok` solution before anything moved

    @property
    def middle_ns(self) -> int:
        return int(self.times_ns[len(self.times_ns) // 2])


def run_through(
    recording: Recording, monitor: Monitor, stage_from: Callable[[int], Stage], csv: Path | None, name: str
) -> Run:
    """`stage_from` is given the time of the rover's first epoch."""
    rover, first_ns = peek(recording.rover, f"{name}: the rover")
    reference, reference_ns = peek(recording.reference, f"{name}: the reference")
    stage, lookout, summary = stage_from(first_ns), LookAngles(), Summary()
    recording = Recording(
        lookout.overhear(recording.orbits), lookout.overhear(reference), staged(rover, stage, lookout)
    )
    times_ns, lengths_m, truth_mm, alarms = array("q"), array("d"), array("d"), []
    hidden, has_moved = None, False
    with open(csv or os.devnull, "w", encoding="utf-8", newline="") as file:
        file.write(output.HEADER)
        for solution in recording.solutions(monitor):
            file.write(output.format_row(solution))
            summary.add(solution, [])
            alarms += monitor.take_alarms()
            times_ns.append(solution.time_ns)
            truth_mm.extend(stage.moved_mm(solution.time_ns).tolist())
            has_moved = has_moved or any(truth_mm[-3:])
            hidden = hidden if has_moved else monitor.hidden() or hidden
            place_m, sigma_m = solution.enu_m, solution.sigma_m
            lengths_m.extend(place_m + sigma_m if solution.state == "ok" and place_m and sigma_m else _UNKNOWN)
    if summary.placed is None:
        raise PitwallError(f"{name}: {summary.failure(monitor, reference_ns)}")
    position_mm, sigma_mm = np.hsplit(1e3 * np.array(lengths_m).reshape(-1, 6), 2)
    return Run(stage, np.array(times_ns), position_mm, sigma_mm, np.array(truth_mm).reshape(-1, 3), alarms, hidden)


# How closely the solutions of a run follow its truth.

_SETTLING_NS = 2 * HOUR
_SEEN_SHARE, _SEEN_FOR_NS = 0.1, 5 * MINUTE


class Score(NamedTuple):
    onset_ns: int | None  # the first epoch that was moved
    from_ns: int
    zero_mm: Floats  # the median position from then until the onset
    ok_share: float
    rms_mm: Floats
    worst_mm: float  # in 3D
    within_two_sigma: Floats
    lag_s: float | None
    seen_s: float | None


def score(run: Run, settle_hours: float | None = None) -> Score:
    """An epoch that is not `ok` is scored with the last that was: silence while the ground moves is an error."""
    moved_ns = run.times_ns[run.truth_mm.any(axis=1)]
    onset_ns = int(moved_ns[0]) if len(moved_ns) else None
    first_ns, still_until_ns = int(run.times_ns[0]), onset_ns or int(run.times_ns[-1]) + 1
    settle_ns = min(_SETTLING_NS, (still_until_ns - first_ns) // 2) if settle_hours is None else settle_hours * HOUR
    from_ns = first_ns + round(settle_ns)
    ok, scored = np.isfinite(run.position_mm[:, 0]), run.times_ns >= from_ns
    if not (before := ok & scored & (run.times_ns < still_until_ns)).any():
        raise PitwallError(_no_zero(run.times_ns[ok], from_ns, onset_ns))
    zero_mm = np.median(run.position_mm[before], axis=0)
    latest = np.maximum.accumulate(np.where(ok, np.arange(len(ok)), -1))
    scored &= latest >= 0
    times_ns, truth_mm, estimate_mm = (
        run.times_ns[scored],
        run.truth_mm[scored],
        run.position_mm[latest[scored]] - zero_mm,
    )
    errors_mm = estimate_mm - truth_mm
    return Score(
        onset_ns,
        from_ns,
        zero_mm,
        ok_share=float(ok[run.times_ns >= from_ns].mean()),
        rms_mm=np.sqrt(np.mean(errors_mm**2, axis=0)),
        worst_mm=float(np.linalg.norm(errors_mm, axis=1).max()),
        within_two_sigma=np.mean(np.abs(errors_mm) <= 2 * run.sigma_mm[latest[scored]], axis=0),
        lag_s=_lag_s(times_ns, truth_mm, estimate_mm, onset_ns) if onset_ns else None,
        seen_s=_seen_s(times_ns, truth_mm, errors_mm) if onset_ns else None,
    )


def _no_zero(ok_ns: Times, from_ns: int, onset_ns: int | None) -> str:
    if not len(ok_ns):
        return "the solution never settled, so there is no datum to move from; give a longer recording"
    if onset_ns and ok_ns[0] >= onset_ns:
        return (
            f"the movement starts at {moment(onset_ns)}, before the solution has settled at {moment(int(ok_ns[0]))}, "
            "so it would be part of the datum; give a later --start"
        )
    return f"no solution is `ok` from {moment(from_ns)} until the movement or the end; give a shorter --settle"


def _lag_s(times_ns: Times, truth_mm: Floats, estimate_mm: Floats, onset_ns: int) -> float | None:
    """The delay of the truth that fits the estimate best, in whole epochs. None if no movement at all fits as well."""
    times_s = (times_ns - onset_ns) / SECOND
    estimate_mm, after_s = estimate_mm[times_s >= 0], times_s[times_s >= 0]

    def misfit(lag_s: float) -> float:
        delayed_mm = np.stack([np.interp(after_s - lag_s, times_s, axis_mm) for axis_mm in truth_mm.T], axis=1)
        return float(np.sum((estimate_mm - delayed_mm) ** 2))

    lag_s = min(after_s[np.unique(np.geomspace(1, len(after_s), 200).round().astype(int) - 1)], key=misfit)
    return float(lag_s) if misfit(lag_s) < np.sum(estimate_mm**2) and lag_s < after_s[-1] else None


def _seen_s(times_ns: Times, truth_mm: Floats, errors_mm: Floats) -> float | None:
    """From the last move until the error along the whole movement stays within a tenth of it for five minutes."""
    whole_mm = truth_mm[-1]
    last_move = np.flatnonzero((truth_mm != whole_mm).any(axis=1))[-1] + 1
    times_ns, errors_mm = times_ns[last_move:], errors_mm[last_move:]
    misses = np.r_[0, np.cumsum(np.abs(errors_mm @ whole_mm) > _SEEN_SHARE * whole_mm @ whole_mm)]
    ends = np.searchsorted(times_ns, times_ns + _SEEN_FOR_NS)
    ends = ends[ends < len(times_ns)]
    starts = np.flatnonzero(misses[ends + 1] == misses[: len(ends)])
    return float(times_ns[starts[0]] - times_ns[0]) / SECOND if len(starts) and whole_mm.any() else None
