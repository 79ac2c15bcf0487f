"""The plots of a report. Those against time share one axis, so that they can be read one under another."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from datetime import tzinfo
from typing import Any

import numpy as np
from matplotlib.dates import UTC, AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from edge.gnss.time import DAY, HOUR, MINUTE, from_utc, to_utc
from edge.survey.bins import Bins
from edge.survey.figures import AXES, BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY, drawing, utc
from edge.survey.report.data import STATES, ReportData, hourly, running_means_mm, velocities_mm_per_day

_WIDTH_IN, _NARROW_IN = 8.4, 4.4
_STATE_STYLES = ((GREEN, ""), (SKY, "..."), (ORANGE, "////"), (RED, "xxx"), (PURPLE, "|||"))
_SHARE_WIDTHS_NS = (MINUTE, 10 * MINUTE, HOUR, 6 * HOUR, DAY)
_LEAST_RANGE = 5.0  # millimetres, or millimetres a day, either way: noise must not fill a plot like a movement


@contextmanager
def time_panels(
    span: tuple[int, int], zone: tzinfo | None, heights_in: list[float], resets_ns: Sequence[int] = ()
) -> Iterator[tuple[Figure, Any]]:
    """A figure of panels over a period, by the site's clocks, with the datum's resets marked."""
    height_in = sum(heights_in) + 0.8
    with drawing(_WIDTH_IN, height_in) as figure:
        figure.set_layout_engine("none")
        margins = {
            "left": 0.125,
            "right": 0.965,
            "top": 1 - 0.32 / height_in,
            "bottom": 0.48 / height_in,
            "hspace": 0.2,
        }
        layout: dict[str, Any] = {"sharex": True, "squeeze": False, "height_ratios": heights_in, "gridspec_kw": margins}
        panels = figure.subplots(len(heights_in), **layout)[:, 0]
        yield figure, panels
        for panel in panels:
            for reset_ns in resets_ns:
                panel.axvline(utc(reset_ns), color="black", linestyle="--", linewidth=0.7)
        panels[-1].set_xlim(utc(span))
        _set_ticks(panels[-1], zone, 4, 9)
        figure.align_ylabels([panel for panel in panels if panel.get_ylabel()])


def station_panels(data: ReportData, heights_in: list[float]) -> AbstractContextManager[tuple[Figure, Any]]:
    return time_panels((data.start_ns, data.end_ns), data.zone, heights_in, data.resets_ns)


def make_narrow(figure: Figure, zone: tzinfo | None) -> None:
    """Redraw a figure at a phone's width."""
    figure.set_figwidth(_NARROW_IN)
    for panel in figure.axes:
        box = panel.get_position()
        panel.set_position((0.19, box.y0, 0.75, box.height))
    _set_ticks(figure.axes[-1], zone, 2, 6)


def _set_ticks(panel: Any, zone: tzinfo | None, least: int, most: int) -> None:
    ticks = AutoDateLocator(zone or UTC, minticks=least, maxticks=most)  # type: ignore[no-untyped-call]
    starts = ["", "%Y", "%b", "%d %b", "%H:%M", "%H:%M"]  # the labels that begin a year, a month, a day or an hour
    labels = ConciseDateFormatter(ticks, zone or UTC, zero_formats=starts, show_offset=False)  # type: ignore[no-untyped-call]
    panel.xaxis.set(major_locator=ticks, major_formatter=labels)


def legend_above(figure: Figure, panel: Any) -> None:
    tight = {"borderaxespad": 0.1, "columnspacing": 0.8, "handlelength": 1.4, "handletextpad": 0.4}
    figure.legend(*panel.get_legend_handles_labels(), loc="upper right", ncols=6, fontsize=8, **tight)


def _label(panel: Any, text: str) -> None:
    low, high = panel.get_ylim()
    middle, half = (low + high) / 2, max((high - low) / 2, _LEAST_RANGE)
    panel.set(ylabel=text, ylim=(middle - half, middle + half))


def _gap_ns(data: ReportData, bins: Bins) -> float:
    """Longer than the steps within the series. A gap under a pixel wide shows in the completeness instead."""
    return 1.5 * max(
        data.solutions.sampling.interval_ns,
        np.median(bins.first_ns[1:] - bins.last_ns[:-1]) if len(bins.counts) > 1 else 0,
    )


def _cuts_ns(data: ReportData) -> list[int]:
    """No line joins two points of the wall."""
    return [moved_ns for _, moved_ns in data.moves_ns]


def _draw_range(panel: Any, data: ReportData, bins: Bins, axis: int, colour: str, label: str) -> None:
    """From the least to the most of each bin. A bin that stands alone is a dot."""
    gap_ns, thin = _gap_ns(data, bins), bins.thinned(data.span_ns, _cuts_ns(data))
    times_ns, (least, most) = thin.broken(gap_ns, thin.least[:, axis], thin.most[:, axis], cuts_ns=_cuts_ns(data))
    panel.fill_between(utc(times_ns), least, most, color=colour, linewidth=0.9, label=label, zorder=3)
    known = np.r_[False, np.isfinite(least), False]
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    panel.plot(utc(np.tile(times_ns[alone], 2)), np.r_[least[alone], most[alone]], ".", color=colour, markersize=3)


def displacement(data: ReportData, moved: Bins) -> Figure:
    spans = data.spans
    stood = dict.fromkeys(span.name for span in spans)
    by_gravity = ["no-data", "movement", *data.rules.names]
    names = [name for name in dict.fromkeys([*by_gravity, *stood]) if name in stood] or ["No alarm"]
    with station_panels(data, [0.25 * len(names), 1.3, 1.3, 1.3]) as (figure, (strip, *panels)):
        for span in spans:
            colour, row = GREY if span.name.startswith("no-data") else RED, names.index(span.name)
            strip.fill_between(utc(span[1:3]), row + 0.1, row + 0.35, color=colour)
        for row, name in enumerate(names):  # over its bar, as a long name would not fit the margin
            strip.text(0.005, row + 0.45, name, fontsize=8, transform=strip.get_yaxis_transform())
        strip.set(yticks=range(len(names)), yticklabels=[], ylim=(0, len(names)))
        strip.tick_params(left=False)
        thin = moved.thinned(data.span_ns, _cuts_ns(data))
        for axis, panel in enumerate(panels):
            _draw_range(panel, data, moved, axis, BLUE, "All ok solutions")
            columns = thin.means[:, axis], thin.means[:, 3 + axis]
            times_ns, (mean, sigma) = thin.broken(_gap_ns(data, moved), *columns, cuts_ns=_cuts_ns(data))
            panel.fill_between(
                utc(times_ns), mean - 2 * sigma, mean + 2 * sigma, color="#d4e6f2", lw=0, label="Two sigmas"
            )
            _label(panel, f"{AXES[axis]} (mm)")
        legend_above(figure, panels[0])
    return figure


def means(data: ReportData, moved: Bins) -> Figure:
    hours = hourly(moved, data.resets_ns)
    running = {each: running_means_mm(hours, each, data.resets_ns) for each in (12, 24)}
    size = 4 if len(hours.counts) < 200 else 1.5
    with station_panels(data, [1.2] * 3) as (figure, panels):
        for axis, panel in enumerate(panels):
            panel.plot(utc(hours.middle_ns), hours.means[:, axis], "o", color=BLUE, markersize=size, label="Hourly")
            for (length, bins), colour, style in zip(running.items(), (ORANGE, "black"), ("-", "--"), strict=True):
                times_ns, (values,) = bins.broken(1.5 * HOUR, bins.means[:, axis])
                panel.plot(utc(times_ns), values, style, color=colour, linewidth=1.4, label=f"{length} hour mean")
            _label(panel, f"{AXES[axis]} (mm)")
        legend_above(figure, panels[0])
    return figure


def velocity(data: ReportData, moved: Bins) -> Figure | None:
    speeds = {hours: velocities_mm_per_day(moved, hours, data.resets_ns) for hours in (1, 6, 24)}
    if not len(speeds[1].counts):
        return None
    with station_panels(data, [1.2] * 3) as (figure, panels):
        for axis, panel in enumerate(panels):
            for (hours, bins), colour in zip(speeds.items(), ("#b9d7ea", ORANGE, "black"), strict=True):
                if len(bins.counts):
                    _draw_range(panel, data, bins, axis, colour, f"Over {hours} h")
            _label(panel, f"{AXES[axis]} (mm/day)")
        legend_above(figure, panels[0])
    return figure


def completeness(data: ReportData) -> Figure:
    states, least_ns = data.solutions.states_ns(), max(data.span_ns // 200, 10 * data.solutions.sampling.interval_ns)
    if (states.last_ns > states.first_ns).any():  # in bins of two minutes already
        least_ns = max(least_ns, 2 * MINUTE)
    width_ns = next((width for width in _SHARE_WIDTHS_NS if width >= least_ns), DAY)
    columns = states.merged(width_ns)
    starts_ns = np.array([from_utc(to_utc(time_ns) // width_ns * width_ns) for time_ns in columns.first_ns.tolist()])
    edges_ns = np.clip([starts_ns, starts_ns + width_ns], data.start_ns, data.end_ns)
    shares = (
        100 * columns.sums[:, :-1] / np.maximum(edges_ns[1] - edges_ns[0], columns.sums[:, :-1].sum(axis=1))[:, None]
    )
    tops = np.cumsum(shares, axis=1)
    # Each column as its two corners, and then none, where the next does not follow at once.
    follows = np.r_[starts_ns[1:] == starts_ns[:-1] + width_ns, False]
    times = utc(np.column_stack([edges_ns[0], edges_ns[1], edges_ns[1]]).ravel())
    drawn = np.column_stack([np.ones((len(follows), 2), bool), follows]).ravel()
    with station_panels(data, [1.0, 0.9]) as (figure, (panel, satellites)):
        for state, share, top, (colour, hatch) in zip(STATES, shares.T, tops.T, _STATE_STYLES, strict=True):
            if share.any():
                bounds = np.repeat(top - share, 3), np.repeat(top, 3)
                panel.fill_between(times, *bounds, where=drawn, fc=colour, ec="white", lw=0, hatch=hatch, label=state)
        panel.set(ylabel="Share (%)", ylim=(0, 100))
        _draw_range(satellites, data, states, len(STATES), BLUE, "")
        satellites.set(ylabel="Satellites used", ylim=(0, None))
        satellites.yaxis.get_major_locator().set_params(integer=True)
        legend_above(figure, panel)
    return figure
