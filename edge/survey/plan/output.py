"""A plan as text, JSON, CSV and a plot."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from edge.gnss.coordinates import to_geodetic
from edge.gnss.signals import System
from edge.gnss.time import HOUR, format_utc
from edge.survey.figures import BLUE, ORANGE, RED, SYSTEM_COLOURS, as_sky, drawing
from edge.survey.outputs import aligned, by_axis, duration, share
from edge.survey.plan.forecast import POOR_PDOP, Downtime, SkyForecast
from edge.survey.plan.sky import Almanac

if TYPE_CHECKING:
    from matplotlib.figure import Figure


VERSION = 1
_PATCHY_SHARE = 0.05
_ROUGH_MULTIPATH_M = 1.0  # twice what is usual at an open site
_ROUGH = "expect several times the scatter, as under trees"
_WIDEST_GAP_DEG = 90
_USUAL_SATELLITES = {System.GPS: 24, System.GLONASS: 18, System.GALILEO: 18, System.BEIDOU: 24}  # or more


def _has_precision(forecast: SkyForecast) -> bool:
    """With a position for less than half the day, the integers would not hold."""
    return forecast.outage.share < 0.5


def warnings(forecast: SkyForecast) -> Iterator[str]:
    """Reasons why the real sky or precision may differ from the forecast."""
    for system in forecast.systems:  # a short log holds the orbits of only the satellites that were then in view
        if (count := forecast.of_system(system).sum()) < _USUAL_SATELLITES.get(system, 0):
            yield f"the orbits hold only {count} of {system.label}, so the real sky is better; give a day's --orbits"
    if (horizon := forecast.site.horizon) and len(horizon.azimuths_deg) > 1:  # perhaps only the wall was measured
        from_deg, width_deg = horizon.widest_gap_deg()
        if width_deg > _WIDEST_GAP_DEG:
            gap = f"from {from_deg:g}° to {(from_deg + width_deg) % 360:g}°"
            yield f"the horizon has no point {gap}, and is drawn straight across; add points if the sky there is open"
    if (log := forecast.site.log) and log.multipath_m > _ROUGH_MULTIPATH_M:
        yield f"the log's code multipath (MP1) is {log.multipath_m:.1f} m; {_ROUGH}"
    elif log and log.missed_share > _PATCHY_SHARE:
        yield f"the log missed {log.missed_share:.0%} of the sky above its horizon; {_ROUGH}"


def as_json(forecast: SkyForecast) -> dict[str, Any]:
    site, almanac, counts = forecast.site, forecast.almanac, forecast.in_view.sum(axis=1)
    place, solved = to_geodetic(site.position_m), forecast.dop[np.isfinite(forecast.dop[:, 2])]

    def downtime(each: Downtime) -> dict[str, Any]:
        start = each.from_ns and format_utc(each.from_ns)
        return {"share": round(each.share, 4), "longest_s": each.longest_s, "longest_from_utc": start}

    dops = {
        name: {"median": round(np.median(values), 2), "worst": round(values.max(), 2)} if len(values) else None
        for name, values in zip(("hdop", "vdop", "pdop"), solved.T, strict=True)
    }
    return {
        "version": VERSION,
        "day": format_utc(int(almanac.times_ns[0]))[:10],
        "latitude_deg": round(math.degrees(place.latitude_rad), 6),
        "longitude_deg": round(math.degrees(place.longitude_rad), 6),
        "height_m": round(place.height_m, 1),
        "orbits": "nominal" if almanac.is_nominal else "carried" if almanac.carried_days else "given",
        "systems": {system.label: int(forecast.of_system(system).sum()) for system in forecast.systems},
        "satellites": {"least": int(counts.min()), "mean": round(counts.mean(), 1), "most": int(counts.max())},
        **dops,
        "outage": downtime(forecast.outage),
        "poor": downtime(forecast.poor),
        "precision_mm": forecast.precision_mm.round(2).tolist() if _has_precision(forecast) else None,
        "warnings": list(warnings(forecast)),
    }


def orbit_source(almanac: Almanac) -> str:
    if almanac.is_nominal:
        return "a NOMINAL constellation: typical of this latitude, but its times of day mean nothing"
    return f"carried on for {duration(86_400 * almanac.carried_days)}" if almanac.carried_days else "as given"


def as_text(forecast: SkyForecast) -> str:
    site, facts = forecast.site, as_json(forecast)
    horizon = "open"
    if site.horizon:
        horizon = (
            f"{site.horizon.elevations_deg.min():g}° to {site.horizon.elevations_deg.max():g}°, {site.horizon_source}"
        )
    systems = ", ".join(f"{count} {label}" for label, count in facts["systems"].items())
    dops = [
        f"{name.upper()} {dop['median']:.1f} ({dop['worst']:.1f})"
        for name in ("hdop", "vdop", "pdop")
        if (dop := facts[name])
    ]
    reference = f"{site.reference_distance_m:g} m away and {abs(site.reference_height_m):g} m apart in height"
    precision = f"{by_axis(forecast.precision_mm)} mm east / north / up at a clean site, with a reference {reference}"
    lines = {
        "Place": "latitude {latitude_deg:.5f}°, longitude {longitude_deg:.5f}°, height {height_m:.0f} m".format(
            **facts
        ),
        "Day": f"{facts['day']} (UTC)",
        "Orbits": f"{systems}; {orbit_source(forecast.almanac)}",
        "Horizon": f"{horizon}; mask {site.mask_deg:g}°",
        "Satellites": "{least} to {most} in view, {mean} on average".format(**facts["satellites"]),
        "DOP": f"{', '.join(dops)}: median (worst)" if dops else "none: there is never a position",
        "Outage": _described(forecast.outage, "with no position"),
        "Poor sky": _described(forecast.poor, f"with no position or a PDOP over {POOR_PDOP:g}"),
        "Precision": precision if _has_precision(forecast) else "none to rely on: use more systems, or another place",
    }
    return aligned([*lines.items(), *(("Warning", text) for text in warnings(forecast))])


def _described(downtime: Downtime, what: str) -> str:
    if downtime.from_ns is None:
        return "none"
    longest = f"{duration(downtime.longest_s)} from {format_utc(downtime.from_ns)[11:16]}"
    return f"{share(downtime.share)} of the day {what}, at longest {longest}"


def csv_lines(forecast: SkyForecast) -> Iterator[str]:
    yield "time_utc,satellites,hdop,vdop,pdop\n"
    for time_ns, in_view, dops in zip(forecast.almanac.times_ns.tolist(), forecast.in_view, forecast.dop, strict=True):
        cells = ",".join("" if np.isnan(dop) else f"{dop:.2f}" for dop in dops)
        yield f"{format_utc(time_ns)},{in_view.sum()},{cells}\n"


# The plot. Matplotlib is imported only when one is drawn.


_MOST_DOP = 10


def draw(forecast: SkyForecast) -> "Figure":
    times_ns = forecast.almanac.times_ns
    hours = (times_ns - times_ns[0]) / HOUR
    with drawing(9.6, 4.7) as figure:
        figure.suptitle(
            f"{format_utc(int(times_ns[0]))[:10]}. Orbits: {orbit_source(forecast.almanac)}", x=0.01, ha="left"
        )
        grid = figure.add_gridspec(2, 2, width_ratios=[1, 1.3])
        _draw_sky(figure.add_subplot(grid[:, 0], projection="polar"), forecast)
        counts, dop = figure.add_subplot(grid[0, 1]), figure.add_subplot(grid[1, 1])
        _draw_counts(counts, hours, forecast)
        _draw_dop(dop, hours, forecast)
        for panel in (counts, dop):
            panel.set(xlim=(0, 24), xticks=range(0, 25, 3))
            panel.legend(
                loc="lower right", bbox_to_anchor=(1, 0.97), ncols=5, handlelength=1, columnspacing=0.9, fontsize=8
            )
        dop.set_xlabel("Hour (UTC)")
    return figure


def _draw_sky(sky: Any, forecast: SkyForecast) -> None:
    site, around_deg = forecast.site, np.linspace(0, 360, 721)
    for system in forecast.systems:
        own = forecast.of_system(system)
        azimuths_rad = np.unwrap(np.radians(forecast.azimuths_deg[:, own]), axis=0)
        elevations_deg = np.where(forecast.elevations_deg[:, own] > 0, forecast.elevations_deg[:, own], np.nan)
        sky.plot(azimuths_rad, elevations_deg, color="#999", linewidth=0.4)
        seen_deg = np.where(forecast.in_view[:, own], elevations_deg, np.nan)
        sky.plot(azimuths_rad, seen_deg, color=SYSTEM_COLOURS[system], linewidth=0.7, zorder=3)
    sky.plot(np.radians(around_deg), np.full_like(around_deg, site.mask_deg), "k--", linewidth=0.7, label="Mask")
    if site.horizon:
        skyline_deg = np.maximum(site.horizon.elevation_deg(around_deg), 0)
        sky.fill_between(np.radians(around_deg), 0, skyline_deg, color="#d9cdb8", lw=0, label="Behind the horizon")
        sky.plot(np.radians(around_deg), skyline_deg, color="#6b5b3e")
    as_sky(sky)
    sky.legend(loc="upper center", bbox_to_anchor=(0.5, -0.05), ncols=2, fontsize=8)


def _draw_counts(panel: Any, hours: Any, forecast: SkyForecast) -> None:
    counts = [forecast.in_view[:, forecast.of_system(system)].sum(axis=1) for system in forecast.systems]
    colours, labels = zip(*((SYSTEM_COLOURS[system], system.label) for system in forecast.systems), strict=True)
    panel.stackplot(hours, counts, colors=colours, labels=labels, step="post", linewidth=0)
    panel.set(title="Satellites", ylim=(0, None))
    panel.yaxis.get_major_locator().set_params(integer=True)


def _draw_dop(panel: Any, hours: Any, forecast: SkyForecast) -> None:
    for values, label, colour in zip(forecast.dop.T, ("HDOP", "VDOP", "PDOP"), (BLUE, ORANGE, "black"), strict=True):
        panel.plot(hours, values, color=colour, linewidth=0.9, label=label)
    top = min(_MOST_DOP, 1.1 * np.nan_to_num(forecast.dop, nan=_MOST_DOP).max())
    if top > POOR_PDOP:
        panel.axhline(POOR_PDOP, color="#777", linestyle="--", linewidth=0.7)
    if forecast.outage.share:
        none = np.isnan(forecast.dop[:, 2])
        panel.fill_between(hours, 0, top, where=none, color=RED, alpha=0.4, linewidth=1, label="No position")
    panel.set(title="Dilution of precision", ylim=(0, top))
