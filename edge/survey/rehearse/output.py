"""Whether and when each alarm came, as text and as JSON."""

from typing import Any, NamedTuple

import numpy as np

from edge.alarm.rules import Rules
from edge.alarm.sensitivity import Hidden, in_words
from edge.errors import UsageError
from edge.gnss.records import AlarmRecord
from edge.gnss.time import HOUR, SECOND, format_utc
from edge.survey.outputs import aligned, by_axis, duration, moment, period, share
from edge.survey.rehearse.run import Run, Score, score

VERSION = 1


class Outcome(NamedTuple):
    name: str
    raised_ns: int | None  # the first time from the onset on
    moved_mm: float  # the truth by then, or else its largest
    standing_before: bool  # at the onset, so that the movement could not raise it
    standing_at_end: bool


class Rehearsal(NamedTuple):
    run: Run
    score: Score
    outcomes: list[Outcome]  # `movement`, then the levels; empty if nothing moved
    before: list[AlarmRecord]  # raised before the onset
    unmoved: list[AlarmRecord] | None  # raised in a run without the movement, if there was one
    silences: list[AlarmRecord]  # `no-data` raised from the onset on
    hidden: Hidden | None  # at the end of a run without the movement, or else at the onset


def judge(run: Run, unmoved: Run | None, rules: Rules, settle_hours: float | None) -> Rehearsal:
    if run.stage.start_ns and not run.truth_mm.any():
        raise UsageError(
            f"nothing has moved when the recording ends at {moment(int(run.times_ns[-1]))}; "
            "give an earlier --start, and a movement that is not zero"
        )
    figures, raised = score(run, settle_hours), _raised(run)
    if (onset_ns := figures.onset_ns) is None:
        return Rehearsal(run, figures, [], [], raised, [], run.hidden)
    outcomes = [_outcome(run, name, onset_ns) for name in ("movement", *(level.name for level in rules.levels))]
    before = [record for record in raised if record.time_ns < onset_ns]
    silences = [record for record in raised[len(before) :] if record.name == "no-data"]
    hidden = (unmoved or run).hidden
    return Rehearsal(run, figures, outcomes, before, _raised(unmoved) if unmoved else None, silences, hidden)


def _raised(run: Run) -> list[AlarmRecord]:
    return [record for record in run.alarms if record.change == "raised"]


def _outcome(run: Run, name: str, onset_ns: int) -> Outcome:
    changes = [record for record in run.alarms if record.name == name]
    earlier = [record.change for record in changes if record.time_ns < onset_ns]
    raised_ns = next((each.time_ns for each in changes[len(earlier) :] if each.change == "raised"), None)
    moved_mm = np.linalg.norm(run.stage.moved_mm(raised_ns) if raised_ns else run.truth_mm, axis=-1).max()
    standing_at_end = bool(changes) and changes[-1].change == "raised"
    return Outcome(name, raised_ns, float(moved_mm), earlier[-1:] == ["raised"], standing_at_end)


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
        lines += [("Alarm", f"{each.name}: {_told(each, run, figures.onset_ns)}") for each in rehearsal.outcomes]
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


def _told(outcome: Outcome, run: Run, onset_ns: int) -> str:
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
