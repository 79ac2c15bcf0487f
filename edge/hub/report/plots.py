"""The figures of a site's report: the plan with each station's movement, and a sector's movement against time."""

import io
import math
from collections.abc import Mapping, Sequence
from datetime import tzinfo
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.transforms import Affine2D

from edge.hub.report.data import StationPeriod
from edge.state.history import Times
from edge.state.site import SitePlan, outline
from edge.survey.backdrop import Image
from edge.survey.figures import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY, drawing, utc
from edge.survey.grid import turned
from edge.survey.report.plots import legend_above, time_panels

WELL_WATCHED = 0.9
_COLOURS = (BLUE, RED, GREEN, ORANGE, PURPLE, SKY)
_DASHES = ("-", "--", "-.", ":", "-", "--")
_LEAST_MM = 20.0  # that a scale covers, so that noise never looks like movement
_LEAST_SIDE = 150.0
_CROWD = 40  # with more stations, quiet ones are small and have no name
_MARKERS = {"Alarm": ("^", RED), "Poorly watched": ("s", GREY), "No alarm": ("o", BLUE), "Reference": ("D", "black")}


def site_plan(plan: SitePlan, stations: Sequence[StationPeriod], sectors: Mapping[str, Sequence[str]]) -> Figure:
    placed = [each for each in stations if each.name in plan.places]
    places = np.array([plan.places[each.name][:2] for each in placed])
    middle, half = (places.max(0) + places.min(0)) / 2, max(np.ptp(places, axis=0) / [1.5, 1]).item() * 0.68
    half = max(half, _LEAST_SIDE / 2)
    moved_mm = turned(
        np.array([each.movement.moved_mm[:2] if each.movement else (0, 0) for each in placed]), plan.turn_deg
    )
    longest_mm = max(np.hypot(*moved_mm.T).max(), _LEAST_MM)
    with drawing(8.4, 5.9) as figure:
        panel: Any = figure.add_subplot(aspect="equal", xlabel=f"East ({plan.unit})", ylabel=f"North ({plan.unit})")
        panel.grid(False)
        panel.ticklabel_format(style="plain")
        _backdrop(panel, *plan.backdrop())
        for name, members in sectors.items():
            if len(corners := np.array(outline([plan.places[each] for each in members if each in plan.places]))):
                shade = {"color": "#f0e6c8", "alpha": 0.6, "solid_joinstyle": "round", "solid_capstyle": "round"}
                panel.plot(*np.vstack([corners, corners[:1]]).T, linewidth=18, **shade)
                top = corners[corners[:, 1].argmax()]
                panel.annotate(
                    name, top, (0, 13), textcoords="offset points", ha="center", style="italic", color="#6b5714"
                )
        kinds = np.array([_kind(each) for each in placed])
        for kind, (marker, colour) in _MARKERS.items():
            if (kinds == kind).any():
                style = {"marker": marker, "color": colour, "edgecolor": "white", "zorder": 5 if kind == "Alarm" else 4}
                panel.scatter(
                    *places[kinds == kind].T,
                    20 if len(placed) > _CROWD and kind == "No alarm" else 55,
                    label=kind,
                    lw=0.5,
                    **style,
                )
        arrows = panel.quiver(
            *places.T, *moved_mm.T, angles="xy", scale_units="xy", scale=longest_mm / (0.25 * half), width=0.003,
            minlength=0, zorder=3,
        )  # fmt: skip
        key_mm = 10 ** math.floor(math.log10(longest_mm))
        panel.quiverkey(arrows, 0.02, 1.03, key_mm, f"moved {key_mm} mm", labelpos="E")
        _label(panel, placed, places, half)
        panel.set(xlim=middle[0] + [-1.5 * half, 1.5 * half], ylim=middle[1] + [-half, half])
        panel.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, borderaxespad=0, handletextpad=0.1)
    return figure


def _kind(station: StationPeriod) -> str:
    if station.grave_cases:
        return "Alarm"
    return (
        "Reference"
        if station.status.role == "reference"
        else "No alarm"
        if station.watched >= WELL_WATCHED
        else "Poorly watched"
    )


def _backdrop(panel: Any, lines: list[Any], image: Image | None) -> None:
    if image:
        pixels = imread(io.BytesIO(image.webp), "webp")
        origin, (right, down) = image.corners[0], image.corners[1:] - image.corners[0]
        placing = Affine2D.from_values(*right, *down, *origin) + panel.transData
        panel.imshow(pixels, extent=(0, 1, 1, 0), transform=placing, alpha=0.6)
    panel.add_collection(LineCollection(lines, colors="#999", linewidths=0.4, rasterized=len(lines) > 500))


def _label(panel: Any, stations: Sequence[StationPeriod], places: Any, half: float) -> None:
    """The worst first. One that would cover another is left out."""
    taken: list[Any] = []
    for at in sorted(range(len(stations)), key=lambda at: worst_first(stations[at])):
        movement = stations[at].movement
        if len(stations) > _CROWD and _kind(stations[at]) == "No alarm" and not (movement and movement.is_clear):
            continue
        up_mm = movement.moved_mm[2] if movement and abs(movement.moved_mm[2]) > 4 * movement.sigma_mm[2] else 0
        text = stations[at].name + (f" {'↑↓'[bool(up_mm < 0)]}{abs(up_mm):.0f}" if up_mm else "")
        if all((np.abs(places[at] - other) > [0.028 * half * len(text), 0.07 * half]).any() for other in taken):
            taken.append(places[at])
            panel.annotate(text, places[at], (0, -12), textcoords="offset points", ha="center", size=8, zorder=6)


def worst_first(station: StationPeriod) -> tuple[bool, float]:
    return not station.grave_cases, -math.hypot(*station.movement.moved_mm) if station.movement else 0.0


def movement(
    stations: Sequence[StationPeriod],
    span: Times,
    zone: tzinfo | None,
    blasts_ns: Sequence[int],
    rain: Sequence[tuple[int, float]],
) -> Figure:
    """Those that moved most are named."""
    with time_panels(span, zone, [1.9, 0.6] if rain else [1.9]) as (figure, panels):
        for place, station in enumerate(sorted(stations, key=worst_first)):
            style: dict[str, Any] = {"color": "#c8c8c8", "linewidth": 0.6, "zorder": 1}
            if place < len(_COLOURS):
                style = {"color": _COLOURS[place], "linestyle": _DASHES[place], "label": f" {station.name}"}
            panels[0].plot(utc(station.trace.times_ns), station.trace.moved_mm, **style)
        panels[0].plot(
            utc(blasts_ns), [1] * len(blasts_ns), "kv", ms=5, clip_on=False, transform=panels[0].get_xaxis_transform()
        )
        panels[0].set(ylabel="Moved in 3D (mm)", ylim=(0, max(panels[0].get_ylim()[1], _LEAST_MM)))
        legend_above(figure, panels[0])
        if rain:
            times_ns, depths_mm = zip(*rain, strict=True)
            panels[1].vlines(utc(times_ns), 0, depths_mm, color=SKY, linewidth=3)
            panels[1].set(ylabel="Rain (mm)", ylim=(0, max(1, *depths_mm)))
    return figure
