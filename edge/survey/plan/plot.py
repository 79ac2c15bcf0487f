"""The sky of a planned station, and its satellites and DOP through the day."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from edge.gnss.time import HOUR, format_utc
from edge.survey.figures import BLUE, ORANGE, RED, SYSTEM_COLOURS, as_sky, drawing
from edge.survey.plan.forecast import POOR_PDOP, SkyForecast
from edge.survey.plan.output import orbit_source

_MOST_DOP = 10


def draw(outlook: SkyForecast) -> Figure:
    times_ns = outlook.almanac.times_ns
    hours = (times_ns - times_ns[0]) / HOUR
    with drawing(9.6, 4.7) as figure:
        figure.suptitle(
            f"{format_utc(int(times_ns[0]))[:10]}. Orbits: {orbit_source(outlook.almanac)}", x=0.01, ha="left"
        )
        grid = figure.add_gridspec(2, 2, width_ratios=[1, 1.3])
        _draw_sky(figure.add_subplot(grid[:, 0], projection="polar"), outlook)
        counts, dop = figure.add_subplot(grid[0, 1]), figure.add_subplot(grid[1, 1])
        _draw_counts(counts, hours, outlook)
        _draw_dop(dop, hours, outlook)
        for panel in (counts, dop):
            panel.set(xlim=(0, 24), xticks=range(0, 25, 3))
            panel.legend(
                loc="lower right", bbox_to_anchor=(1, 0.97), ncols=5, handlelength=1, columnspacing=0.9, fontsize=8
            )
        dop.set_xlabel("Hour (UTC)")
    return figure


def _draw_sky(sky: Any, outlook: SkyForecast) -> None:
    site, around_deg = outlook.site, np.linspace(0, 360, 721)
    for system in outlook.systems:
        own = outlook.of_system(system)
        azimuths_rad = np.unwrap(np.radians(outlook.azimuths_deg[:, own]), axis=0)
        elevations_deg = np.where(outlook.elevations_deg[:, own] > 0, outlook.elevations_deg[:, own], np.nan)
        sky.plot(azimuths_rad, elevations_deg, color="#999", linewidth=0.4)
        seen_deg = np.where(outlook.in_view[:, own], elevations_deg, np.nan)
        sky.plot(azimuths_rad, seen_deg, color=SYSTEM_COLOURS[system], linewidth=0.7, zorder=3)
    sky.plot(np.radians(around_deg), np.full_like(around_deg, site.mask_deg), "k--", linewidth=0.7, label="Mask")
    if site.horizon:
        skyline_deg = np.maximum(site.horizon.elevation_deg(around_deg), 0)
        sky.fill_between(np.radians(around_deg), 0, skyline_deg, color="#d9cdb8", lw=0, label="Behind the horizon")
        sky.plot(np.radians(around_deg), skyline_deg, color="#6b5b3e")
    as_sky(sky)
    sky.legend(loc="upper center", bbox_to_anchor=(0.5, -0.05), ncols=2, fontsize=8)


def _draw_counts(panel: Any, hours: Any, outlook: SkyForecast) -> None:
    counts = [outlook.in_view[:, outlook.of_system(system)].sum(axis=1) for system in outlook.systems]
    colours, labels = zip(*((SYSTEM_COLOURS[system], system.label) for system in outlook.systems), strict=True)
    panel.stackplot(hours, counts, colors=colours, labels=labels, step="post", linewidth=0)
    panel.set(title="Satellites", ylim=(0, None))
    panel.yaxis.get_major_locator().set_params(integer=True)


def _draw_dop(panel: Any, hours: Any, outlook: SkyForecast) -> None:
    for values, label, colour in zip(outlook.dop.T, ("HDOP", "VDOP", "PDOP"), (BLUE, ORANGE, "black"), strict=True):
        panel.plot(hours, values, color=colour, linewidth=0.9, label=label)
    top = min(_MOST_DOP, 1.1 * np.nan_to_num(outlook.dop, nan=_MOST_DOP).max())
    if top > POOR_PDOP:
        panel.axhline(POOR_PDOP, color="#777", linestyle="--", linewidth=0.7)
    if outlook.outage.share:
        none = np.isnan(outlook.dop[:, 2])
        panel.fill_between(hours, 0, top, where=none, color=RED, alpha=0.4, linewidth=1, label="No position")
    panel.set(title="Dilution of precision", ylim=(0, top))
