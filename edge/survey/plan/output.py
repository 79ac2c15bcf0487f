"""A plan as text, JSON and CSV."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from edge.gnss.coordinates import to_geodetic
from edge.gnss.signals import System
from edge.gnss.time import format_utc
from edge.survey.outputs import aligned, by_axis, duration, share
from edge.survey.plan.forecast import POOR_PDOP, SkyForecast, Spell
from edge.survey.plan.sky import Almanac

VERSION = 1
_PATCHY_SHARE = 0.05
_ROUGH_MULTIPATH_M = 1.0  # twice what is usual at an open site
_ROUGH = "expect several times the scatter, as under trees"
_WIDEST_GAP_DEG = 90
_USUAL_SATELLITES = {System.GPS: 24, System.GLONASS: 18, System.GALILEO: 18, System.BEIDOU: 24}  # or more


def _has_precision(outlook: SkyForecast) -> bool:
    """With a position for less than half the day, the integers would not hold."""
    return outlook.outage.share < 0.5


def warnings(outlook: SkyForecast) -> Iterator[str]:
    for system in outlook.systems:  # a short log holds the orbits of only the satellites that were then in view
        if (count := outlook.of_system(system).sum()) < _USUAL_SATELLITES.get(system, 0):
            yield f"the orbits hold only {count} of {system.label}, so the real sky is better; give a day's --orbits"
    if (horizon := outlook.site.horizon) and len(horizon.azimuths_deg) > 1:  # perhaps only the wall was measured
        from_deg, width_deg = horizon.widest_gap_deg()
        if width_deg > _WIDEST_GAP_DEG:
            gap = f"from {from_deg:g}° to {(from_deg + width_deg) % 360:g}°"
            yield f"the horizon has no point {gap}, and is drawn straight across; add points if the sky there is open"
    if (log := outlook.site.log) and log.multipath_m > _ROUGH_MULTIPATH_M:
        yield f"the log's code multipath (MP1) is {log.multipath_m:.1f} m; {_ROUGH}"
    elif log and log.missed_share > _PATCHY_SHARE:
        yield f"the log missed {log.missed_share:.0%} of the sky above its horizon; {_ROUGH}"


def as_json(outlook: SkyForecast) -> dict[str, Any]:
    site, almanac, counts = outlook.site, outlook.almanac, outlook.in_view.sum(axis=1)
    place, solved = to_geodetic(site.position_m), outlook.dop[np.isfinite(outlook.dop[:, 2])]

    def spell(each: Spell) -> dict[str, Any]:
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
        "systems": {system.label: int(outlook.of_system(system).sum()) for system in outlook.systems},
        "satellites": {"least": int(counts.min()), "mean": round(counts.mean(), 1), "most": int(counts.max())},
        **dops,
        "outage": spell(outlook.outage),
        "poor": spell(outlook.poor),
        "precision_mm": outlook.precision_mm.round(2).tolist() if _has_precision(outlook) else None,
        "warnings": list(warnings(outlook)),
    }


def orbit_source(almanac: Almanac) -> str:
    if almanac.is_nominal:
        return "a NOMINAL constellation: typical of this latitude, but its times of day mean nothing"
    return f"carried on for {duration(86_400 * almanac.carried_days)}" if almanac.carried_days else "as given"


def as_text(outlook: SkyForecast) -> str:
    site, facts = outlook.site, as_json(outlook)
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
    precision = f"{by_axis(outlook.precision_mm)} mm east / north / up at a clean site, with a reference {reference}"
    lines = {
        "Place": "latitude {latitude_deg:.5f}°, longitude {longitude_deg:.5f}°, height {height_m:.0f} m".format(
            **facts
        ),
        "Day": f"{facts['day']} (UTC)",
        "Orbits": f"{systems}; {orbit_source(outlook.almanac)}",
        "Horizon": f"{horizon}; mask {site.mask_deg:g}°",
        "Satellites": "{least} to {most} in view, {mean} on average".format(**facts["satellites"]),
        "DOP": f"{', '.join(dops)}: median (worst)" if dops else "none: there is never a position",
        "Outage": _told(outlook.outage, "with no position"),
        "Poor sky": _told(outlook.poor, f"with no position or a PDOP over {POOR_PDOP:g}"),
        "Precision": precision if _has_precision(outlook) else "none to rely on: use more systems, or another place",
    }
    return aligned([*lines.items(), *(("Warning", text) for text in warnings(outlook))])


def _told(spell: Spell, what: str) -> str:
    if spell.from_ns is None:
        return "none"
    longest = f"{duration(spell.longest_s)} from {format_utc(spell.from_ns)[11:16]}"
    return f"{share(spell.share)} of the day {what}, at longest {longest}"


def csv_lines(outlook: SkyForecast) -> Iterator[str]:
    yield "time_utc,satellites,hdop,vdop,pdop\n"
    for time_ns, in_view, dops in zip(outlook.almanac.times_ns.tolist(), outlook.in_view, outlook.dop, strict=True):
        cells = ",".join("" if np.isnan(dop) else f"{dop:.2f}" for dop in dops)
        yield f"{format_utc(time_ns)},{in_view.sum()},{cells}\n"
