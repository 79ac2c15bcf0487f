"""A known movement put into a real recording, and what the engine and the alarms made of it."""

import math
import os
from array import array
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from edge.alarm.monitor import Monitor
from edge.alarm.rules import Rules
from edge.alarm.trend import Hidden, in_words
from edge.errors import PitwallError, UsageError
from edge.formats.tables import output
from edge.formats.tables.horizon import Horizon
from edge.gnss.coordinates import Floats
from edge.gnss.records import LOST_LOCK, AlarmRecord, Epoch, Record
from edge.gnss.signals import LIGHT_M_S
from edge.gnss.time import DAY, HOUR, MINUTE, SECOND, format_utc
from edge.simulate.motion import Movement
from edge.survey.bins import Bins, Times
from edge.survey.figures import AXES, BLUE, RED, drawing, utc
from edge.survey.look_angles import LookAngles, look_angles_deg
from edge.survey.outputs import RunSummary, alarm_spans, aligned, by_axis, duration, moment, period, share
from edge.survey.replay import Recording, peek

if TYPE_CHECKING:
    from matplotlib.figure import Figure


# A known movement, a pit's horizon and its weather, put into the records of a real receiver.
#
# The noise, multipath, slips and gaps stay those of the recording.


class Stage(NamedTuple):
    """What is put into a recording."""

    movement: Movement
    start_ns: int  # of the movement
    horizon: Horizon | None = None
    zenith_cycle_mm: float = 0.0  # the amplitude of a daily sine in zenith delay, which rises from the first epoch

    def moved_mm(self, time_ns: int) -> Floats:
        """The truth: east, north and up."""
        return self.movement.moved_mm((time_ns - self.start_ns) / HOUR)


def staged(records: Iterable[Record], stage: Stage, look_angles: LookAngles) -> Iterator[Record]:
    """The records as they would have been. Give `look_angles` the orbits that they do not hold themselves.

    A satellite without an orbit cannot be staged, so it is left out wherever there is something to stage.
    """
    first_ns, hidden = None, set[int]()
    for record in records:
        look_angles.add(record)
        if isinstance(record, Epoch):
            first_ns = first_ns or record.time_ns
            zenith_mm = stage.zenith_cycle_mm * math.sin(math.tau * (record.time_ns - first_ns) / DAY)
            moved_mm = stage.moved_mm(record.time_ns)
            if stage.horizon or zenith_mm or moved_mm.any():
                record = _restaged(record, look_angles, moved_mm, zenith_mm, stage.horizon, hidden)
        yield record


def _restaged(
    epoch: Epoch, look_angles: LookAngles, moved_mm: Floats, zenith_mm: float, horizon: Horizon | None, hidden: set[int]
) -> Epoch:
    satellites, of_row = np.unique(epoch.observations["satellite"], return_inverse=True)
    directions = look_angles.directions(satellites.tolist(), epoch.time_ns)
    longer_m = 1e-3 * (zenith_mm * _mapping(directions[:, 2]) - directions @ moved_mm)
    rows = epoch.observations.copy()
    rows["code_m"] += longer_m[of_row]
    rows["phase_cycles"] += longer_m[of_row] * look_angles.frequencies_hz(rows) / LIGHT_M_S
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


_UNKNOWN = (np.nan,) * 6


class Run(NamedTuple):
    """One pass of the engine over a staged recording: a row for each rover epoch, with east, north and up."""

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
    """Stage a recording and solve it. `stage_from` is given the time of the rover's first epoch."""
    rover, first_ns = peek(recording.rover, f"{name}: the rover")
    reference, reference_ns = peek(recording.reference, f"{name}: the reference")
    stage, look_angles, summary = stage_from(first_ns), LookAngles(), RunSummary()
    recording = Recording(
        look_angles.collect_orbits(recording.orbits),
        look_angles.collect_orbits(reference),
        staged(rover, stage, look_angles),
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
    """The errors and the lag of a run against its truth."""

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
    """Compare a run with its truth.

    An epoch that is not `ok` is scored with the last that was: silence while the ground moves is an error.
    """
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


# Whether and when each alarm came, as text and as JSON.


VERSION = 1


class AlarmOutcome(NamedTuple):
    """Whether and when one alarm came."""

    name: str
    raised_ns: int | None  # the first time from the onset on
    moved_mm: float  # the truth by then, or else its largest
    standing_before: bool  # at the onset, so that the movement could not raise it
    standing_at_end: bool


class Rehearsal(NamedTuple):
    """All that a rehearsal reports."""

    run: Run
    score: Score
    outcomes: list[AlarmOutcome]  # `movement`, then the levels; empty if nothing moved
    before: list[AlarmRecord]  # raised before the onset
    unmoved: list[AlarmRecord] | None  # raised in a run without the movement, if there was one
    silences: list[AlarmRecord]  # `no-data` raised from the onset on
    hidden: Hidden | None  # at the end of a run without the movement, or else at the onset


def assess(run: Run, unmoved: Run | None, rules: Rules, settle_hours: float | None) -> Rehearsal:
    """Score a run, and find when its alarms came. `unmoved` is the same recording without the movement."""
    if run.stage.start_ns and not run.truth_mm.any():
        raise UsageError(
            f"nothing has moved when the recording ends at {moment(int(run.times_ns[-1]))}; "
            "give an earlier --start, and a movement that is not zero"
        )
    figures, raised = score(run, settle_hours), _raised(run)
    if (onset_ns := figures.onset_ns) is None:
        return Rehearsal(run, figures, [], [], raised, [], run.hidden)
    outcomes = [_outcome(run, name, onset_ns) for name in ("movement", *rules.names)]
    before = [record for record in raised if record.time_ns < onset_ns]
    silences = [record for record in raised[len(before) :] if record.name == "no-data"]
    hidden = (unmoved or run).hidden
    return Rehearsal(run, figures, outcomes, before, _raised(unmoved) if unmoved else None, silences, hidden)


def _raised(run: Run) -> list[AlarmRecord]:
    return [record for record in run.alarms if record.change == "raised"]


def _outcome(run: Run, name: str, onset_ns: int) -> AlarmOutcome:
    changes = [record for record in run.alarms if record.name == name]
    earlier = [record.change for record in changes if record.time_ns < onset_ns]
    raised_ns = next((each.time_ns for each in changes[len(earlier) :] if each.change == "raised"), None)
    moved_mm = np.linalg.norm(run.stage.moved_mm(raised_ns) if raised_ns else run.truth_mm, axis=-1).max()
    standing_at_end = bool(changes) and changes[-1].change == "raised"
    return AlarmOutcome(name, raised_ns, float(moved_mm), earlier[-1:] == ["raised"], standing_at_end)


def as_json(rehearsal: Rehearsal) -> dict[str, Any]:
    run, figures = rehearsal.run, rehearsal.score

    def listed(records: list[AlarmRecord]) -> list[dict[str, str]]:
        return [{"name": record.name, "raised_utc": format_utc(record.time_ns)} for record in records]

    alarms = [
        {
            "name": each.name,
            "raised_utc": each.raised_ns and format_utc(each.raised_ns),
            "after_s": each.raised_ns and (each.raised_ns - (figures.onset_ns or 0)) / SECOND,
            "moved_mm": round(each.moved_mm, 2),
            "standing_before": each.standing_before,
            "standing_at_end": each.standing_at_end,
        }
        for each in rehearsal.outcomes
    ]
    return {
        "version": VERSION,
        "first_utc": format_utc(int(run.times_ns[0])),
        "last_utc": format_utc(int(run.times_ns[-1])),
        "epochs": len(run.times_ns),
        "movement": run.stage.movement.label,
        "onset_utc": figures.onset_ns and format_utc(figures.onset_ns),
        "alarms": alarms,
        "alarms_before": listed(rehearsal.before),
        "alarms_unmoved": None if rehearsal.unmoved is None else listed(rehearsal.unmoved),
        "no_data": listed(rehearsal.silences),
        "scored_from_utc": format_utc(figures.from_ns),
        "ok_share": round(figures.ok_share, 4),
        "rms_mm": figures.rms_mm.round(2).tolist(),
        "worst_mm": round(figures.worst_mm, 2),
        "within_2_sigma": figures.within_two_sigma.round(3).tolist(),
        "lag_s": figures.lag_s,
        "seen_s": figures.seen_s,
        "hidden": rehearsal.hidden and rehearsal.hidden._asdict(),
    }


def as_text(rehearsal: Rehearsal) -> str:
    run, figures, stage = rehearsal.run, rehearsal.score, rehearsal.run.stage
    first_ns, last_ns = int(run.times_ns[0]), int(run.times_ns[-1])
    lines = [("Recording", f"{len(run.times_ns)} epochs, {period(first_ns, last_ns)}")]
    if stage.horizon:
        lines += [("Horizon", f"{stage.horizon.elevations_deg.min():g}° to {stage.horizon.elevations_deg.max():g}°")]
    if stage.zenith_cycle_mm:
        lines += [("Weather", f"a daily cycle of {stage.zenith_cycle_mm:g} mm in zenith delay")]
    lines += [("Movement", stage.movement.label)]
    if figures.onset_ns:
        lines += [("Onset", moment(figures.onset_ns))]
        lines += [("Alarm", f"{each.name}: {_described(each, run, figures.onset_ns)}") for each in rehearsal.outcomes]
        lines += [("Silence", _listed(rehearsal.silences))] if rehearsal.silences else []
        lines += [("Before it", _listed(rehearsal.before))]
    lines += [("Unmoved", "not run" if rehearsal.unmoved is None else _listed(rehearsal.unmoved))]
    lines += [
        ("Solutions", f"{share(figures.ok_share)} ok from {moment(figures.from_ns)}"),
        ("Error", f"RMS {by_axis(figures.rms_mm)} mm east / north / up, at worst {figures.worst_mm:.1f} mm"),
        ("Sigmas", f"{by_axis(figures.within_two_sigma, '.0%')} of the errors are within two"),
    ]
    if rehearsal.hidden:
        lines += [("Hidden", f"{in_words(rehearsal.hidden._asdict())}, on the still wall")]
    if figures.onset_ns:
        lag = "the estimate does not follow the movement" if figures.lag_s is None else duration(figures.lag_s)
        seen = "" if figures.seen_s is None else f"; the whole is seen {duration(figures.seen_s)} after the last move"
        lines += [("Lag", lag + seen)]
    return aligned(lines)


def _described(outcome: AlarmOutcome, run: Run, onset_ns: int) -> str:
    if outcome.standing_before:
        return "WAS ALREADY STANDING before the movement"
    if outcome.raised_ns is None:
        watched = duration((run.times_ns[-1] - onset_ns) / SECOND)
        return f"NOT RAISED in {watched}, in which the wall moved {outcome.moved_mm:.1f} mm"
    text = (
        f"after {duration((outcome.raised_ns - onset_ns) / SECOND)}, when the wall had moved {outcome.moved_mm:.1f} mm"
    )
    if hours := run.stage.movement.collapse_hours:
        left_s = (run.stage.start_ns + hours * HOUR - outcome.raised_ns) / SECOND
        text += f", {duration(abs(left_s))} {'before' if left_s > 0 else 'AFTER'} the collapse"
    return text + ("" if outcome.standing_at_end else "; it cleared again")


def _listed(records: list[AlarmRecord]) -> str:
    times_ns: dict[str, list[int]] = {}
    for record in records:
        times_ns.setdefault(record.name, []).append(record.time_ns)
    told = (
        f"{name} at {moment(times[0])}" + (f" and {len(times) - 1} more" if times[1:] else "")
        for name, times in times_ns.items()
    )
    return ", ".join(told) or "no alarm"


# The plot. Matplotlib is imported only when one is drawn.


def draw(rehearsal: Rehearsal) -> "Figure":
    run, figures = rehearsal.run, rehearsal.score
    span_ns = int(run.times_ns[-1] - run.times_ns[0])
    samples = Bins.of_samples(run.times_ns, np.hstack([run.position_mm - figures.zero_mm, run.sigma_mm]))
    bins = samples.where(np.isfinite(run.position_mm[:, 0])).thinned(span_ns)
    gap_ns = 1.5 * np.median(np.diff(run.times_ns))
    with drawing(9, 6.6) as figure:
        strip, *panels = figure.subplots(4, sharex=True, height_ratios=[0.2 * len(_names(rehearsal)), 1, 1, 1])
        strip.set_title(f"Movement: {run.stage.movement.label}")
        _draw_alarms(strip, rehearsal)
        for axis, panel in enumerate(panels):
            columns = bins.means[:, axis], bins.least[:, axis], bins.most[:, axis], 2 * bins.means[:, 3 + axis]
            times_ns, (mean, least, most, band) = bins.broken(gap_ns, *columns)
            times = utc(times_ns)
            panel.fill_between(times, mean - band, mean + band, color=BLUE, alpha=0.15, lw=0, label="Two sigmas")
            panel.plot(utc(run.times_ns), run.truth_mm[:, axis], color="black", label="Truth")
            panel.fill_between(times, least, most, color=BLUE, lw=0.9, zorder=3, label="Estimate")
            panel.set_ylabel(f"{AXES[axis]} (mm)")
            panel.set_title(f"RMS error {figures.rms_mm[axis]:.1f} mm", loc="right", fontsize=8, pad=2)
            for raised_ns in filter(None, (outcome.raised_ns for outcome in rehearsal.outcomes)):
                panel.axvline(utc(raised_ns), color=RED, linestyle=":")
        panels[0].legend(loc="best", ncols=3)
        panels[-1].set(xlabel="UTC", xlim=utc(run.times_ns[[0, -1]]))
    return figure


def _names(rehearsal: Rehearsal) -> list[str]:
    raised = (record.name for record in rehearsal.run.alarms if record.change == "raised")
    return list(dict.fromkeys(["movement", *(outcome.name for outcome in rehearsal.outcomes), *raised]))


def _draw_alarms(strip: Any, rehearsal: Rehearsal) -> None:
    names, run, onset_ns = _names(rehearsal), rehearsal.run, rehearsal.score.onset_ns or 0
    for span in alarm_spans(run.alarms, int(run.times_ns[0]), int(run.times_ns[-1])):
        strip.fill_between(utc(span[1:3]), names.index(span.name) - 0.3, names.index(span.name) + 0.3, color=RED)
    for row, outcome in enumerate(rehearsal.outcomes):
        if outcome.raised_ns:
            text = f"after {duration((outcome.raised_ns - onset_ns) / SECOND)}, at {outcome.moved_mm:.0f} mm  "
            strip.text(utc(outcome.raised_ns), row, text, ha="right", va="center")
        elif not outcome.standing_before:
            strip.text(utc(run.times_ns[-1]), row, "not raised", ha="right", va="center")
    strip.set(yticks=range(len(names)), yticklabels=names, ylim=(-0.6, len(names) - 0.4))
    strip.grid(False, axis="y")
