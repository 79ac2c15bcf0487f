"""The estimate beside the truth, with the alarms."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from edge.gnss.time import SECOND
from edge.survey.bins import Bins
from edge.survey.figures import AXES, BLUE, RED, drawing, utc
from edge.survey.outputs import alarm_spans, duration
from edge.survey.rehearse.output import Rehearsal


def draw(rehearsal: Rehearsal) -> Figure:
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
