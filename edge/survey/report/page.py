"""What a report says, section by section."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from edge.alarm.rules import Rules
from edge.alarm.trend import MEAN_HOURS, VELOCITY_HOURS, Axes, components, mean_mm, velocity_mm_per_day
from edge.gnss.coordinates import Floats
from edge.gnss.signals import system_of
from edge.gnss.time import HOUR, MINUTE, SECOND, from_utc, to_utc
from edge.survey.bins import Bins
from edge.survey.figures import BLUE, ORANGE, as_sky, drawing, utc
from edge.survey.outputs import duration, share
from edge.survey.report import plots
from edge.survey.report.data import OWN, STATES, ReportData, hourly, last_series, running_means_mm
from edge.survey.report.markup import Html, document, image, note, picture, section, table, tag, when, zone_name
from edge.survey.report.plots import legend_above, station_panels
from edge.survey.signal_quality import QUANTITIES, RING_DEG, SECTOR_DEG, SignalQuality

_MOST_HOURS = 31 * 24  # in the table
_STALE_NS = 15 * MINUTE  # as for the `no-data` alarm
_FULL_SHARE = 0.9


def page(data: ReportData, written_ns: int) -> str:
    """The whole report as one HTML file."""
    moved, period = (
        data.moved_mm(),
        f"{when(data.start_ns, data.zone)} to {when(data.end_ns, data.zone)} {zone_name(data.zone)}",
    )
    parts = [tag("h1", f"Station {data.name}"), tag("p", f"{period} ({duration(data.span_ns / SECOND)})")]
    parts += [*_banners(data, written_ns), table((), _facts(data, moved, written_ns))]
    if len(moved.counts):
        parts += _movement(data, moved)
    if data.solutions.sampling.count:
        parts.append(_completeness(data))
    parts += signal_sections(data)
    if data.solutions.sampling.count or data.records:
        parts.append(alarm_section(data))
    return document(f"{data.name}, {period}", *parts)


def _banners(data: ReportData, written_ns: int) -> Iterator[Html]:
    """The page must never look calm over an alarm, or over data that is not there."""
    spans, last, solutions = data.spans, data.solutions.last_ok, data.solutions
    if standing := [span.name for span in spans if span.is_standing]:
        yield tag("p", f"Alarms standing at the end of the period: {', '.join(standing)}.", kind="alarm")
    if cleared := dict.fromkeys(span.name for span in spans if span.name not in standing):
        yield tag("p", f"Alarms that stood and were cleared: {', '.join(cleared)}.", kind="doubt")
    age_ns = written_ns - data.end_ns
    if is_old := data.is_stored and not data.asked_ns[1] and age_ns > _STALE_NS:
        yield tag("p", f"The newest data was {duration(age_ns / SECOND)} old when this page was written.", kind="doubt")
    if data.is_empty:
        yield tag("p", "No data is held from this period, so nothing is known of the wall.", kind="alarm")
    elif last is None:
        why = "no solution was fit to act on" if solutions.sampling.count else "there are no solutions"
        yield tag("p", f"This page says nothing of movement: {why}.", kind="doubt")
    elif data.end_ns - last.time_ns > max(_STALE_NS, 2 * solutions.sampling.interval_ns):
        silence = duration((data.end_ns - last.time_ns) / SECOND)
        yield tag(
            "p", f"Movement is unknown for the last {silence}, since {when(last.time_ns, data.zone)}.", kind="doubt"
        )
    elif (watched := solutions.state_ns["ok"] / data.span_ns) < _FULL_SHARE:
        yield tag("p", f"The wall was watched for only {share(watched)} of the period.", kind="doubt")
    elif not spans and not is_old:
        yield tag("p", "No alarm stood in this period.", kind="calm")


def _facts(data: ReportData, moved: Bins, written_ns: int) -> Iterator[tuple[str, str]]:
    station = data.quality.station
    yield "Data", data.source
    if equipment := ", ".join(filter(None, (station.receiver, station.antenna))):
        yield "Equipment", equipment
    for _, moved_ns in (span for span in data.moves_ns if span[1] >= data.start_ns):
        yield "Moved", f"to a new point, which is measured from {when(moved_ns, data.zone)} {zone_name(data.zone)}"
        moved = moved.where(moved.first_ns >= moved_ns)
    if (last := data.solutions.last_ok) and last.enu_m and len(moved.counts):
        yield "Baseline", f"{math.hypot(*last.enu_m):.1f} m long, {abs(last.enu_m[2]):.1f} m apart in height"
        extremes = np.where(moved.most >= -moved.least, moved.most, moved.least)[:, :3]
        largest = extremes[np.abs(extremes).argmax(axis=0), range(3)]
        yield "Largest displacement", "east {:+.1f} mm, north {:+.1f} mm, up {:+.1f} mm".format(*largest)
    yield "Written", f"{when(written_ns, data.zone)} {zone_name(data.zone)} by Pitwall"


def _movement(data: ReportData, moved: Bins) -> Iterator[Html]:
    yield _latest(data, moved)
    resets = (
        " A dashed line is a reset of the datum, or a move."
        if any(each >= data.start_ns for each in data.resets_ns)
        else ""
    )
    yield section(
        "Displacement",
        note(
            f"From the datum. The dark band holds every ok solution, and the bars above show when alarms stood.{resets}"
        ),
        picture(plots.displacement(data, moved), "Displacement east, north and up against time", data.zone),
    )
    yield section(
        "Hourly solutions",
        note("The mean of each hour's ok solutions, and of the 12 and 24 hours up to it."),
        picture(plots.means(data, moved), "Hourly displacement with its 12 and 24 hour means", data.zone),
        _hourly_table(data, moved),
    )
    figure = plots.velocity(data, moved)
    yield section(
        "Velocity",
        note(
            "The slope of a straight line through the hours before each moment."
            if figure
            else "The solutions span too short a time."
        ),
        picture(figure, "Velocity east, north and up against time", data.zone) if figure else "",
    )


def _hourly_table(data: ReportData, moved: Bins) -> Html:
    hours = hourly(moved, data.resets_ns)
    series = [hours, *(running_means_mm(hours, length, data.resets_ns) for length in (12, 24))]
    columns = [dict(zip(bins.last_ns.tolist(), bins.means[:, :3], strict=True)) for bins in series]
    rows = [
        [
            when(from_utc(to_utc(time_ns) // HOUR * HOUR), data.zone)[:16],
            f"{count:,}",
            *(" / ".join(map(_tenths, column.get(time_ns, ()))) for column in columns),
        ]
        for time_ns, count in zip(hours.last_ns.tolist(), hours.counts.tolist(), strict=True)
    ][-_MOST_HOURS:]
    title = tag("summary", f"The last {len(rows)} hourly solutions as numbers: east / north / up in mm")
    return tag("details", title, table(("Hour from", "Solutions", "Hourly", "12 h mean", "24 h mean"), rows, "numbers"))


def _tenths(value: float) -> str:
    return f"{round(value, 1) + 0:.1f}"  # with no minus zero


def _latest(data: ReportData, moved: Bins) -> Html:
    last, resets_ns = data.solutions.last_ok, data.resets_ns
    assert last and last.displacement_m and last.sigma_m
    rows: dict[str, Axes | None] = {
        "Displacement (mm)": ([1e3 * m for m in last.displacement_m], [max(1e3 * m, 0.01) ** 2 for m in last.sigma_m])
    }
    for hours in MEAN_HOURS:
        rows[f"Mean of {hours} h (mm)"] = mean_mm(last_series(moved, hours, resets_ns), hours, (0, 0, 0))
    for hours in VELOCITY_HOURS:
        rows[f"Velocity over {hours} h (mm/day)"] = velocity_mm_per_day(last_series(moved, hours, resets_ns), hours)
    cells = [
        [
            name,
            *(
                tag("span", f"{_tenths(value)} ", tag("span", f"± {sigma:.1f}", kind="sigma"))
                for value, sigma in components(axes, data.rules.azimuth_deg).values()
            ),
        ]
        for name, axes in rows.items()
        if axes
    ]
    along = [] if data.rules.azimuth_deg is None else [f"Along {data.rules.azimuth_deg:g}°"]
    return section(
        "At the last ok solution",
        note(f"{when(last.time_ns, data.zone)} {zone_name(data.zone)}, ± one sigma."),
        table(["", "East", "North", "Up", "Horizontal", "3D", *along], cells, "numbers"),
    )


def _completeness(data: ReportData) -> Html:
    solutions = data.solutions
    shares: dict[str, float] = {state: solutions.state_ns[state] / data.span_ns for state in STATES}
    shares["no epoch"] = max(0, data.span_ns - solutions.sampling.covered_ns) / data.span_ns
    gap = solutions.longest_gap
    longest = gap and f"{duration((gap.until_ns - gap.from_ns) / SECOND)} from {when(gap.from_ns, data.zone)}"
    gaps = f"The longest gap between ok solutions was {longest}. " if longest else ""
    late = f", {data.late:,} of them made later at the hub" if data.late else ""
    return section(
        "Completeness",
        tag("p", f"Of the period: {', '.join(f'{name} {share(part)}' for name, part in shares.items() if part)}."),
        note(
            f"{solutions.sampling.count:,} solutions{late}, "
            f"last every {duration(solutions.sampling.interval_ns / SECOND)}. "
            f"{gaps}White is time with no epoch."
        ),
        picture(plots.completeness(data), "The share of time in each state, and the satellites used", data.zone),
    )


# The section of a report on alarms: the rules, and each record with its evidence.

MOST_RECORDS = 200
_UNITS = {"_mm_per_day": " mm/day", "_mm": " mm", "_hours": " h", "_m": " m"}


def alarm_section(data: ReportData) -> Html:
    """The rules and the alarm records.

    If there are too many records, those of `no-data` go first and then the oldest.
    """
    records = data.records
    kept = sorted(range(len(records)), key=lambda at: (records[at][1].name != "no-data", at))[-MOST_RECORDS:]
    rows = [
        [
            when(record.time_ns, data.zone),
            record.name + ("" if origin == OWN else f" ({origin})"),
            record.change,
            _evidence(record.evidence),
        ]
        for origin, record in (records[at] for at in sorted(kept))
    ]
    more = f"{len(records) - len(rows):,} more records are left out; `pitwall export --format alarms` gives them all."
    return section(
        "Alarms and the datum",
        note(_rules(data.rules)),
        table((zone_name(data.zone), "Name", "Change", "Evidence"), rows, "log")
        if rows
        else note("Nothing changed in this period."),
        note(more) if len(records) > len(rows) else "",
    )


def _rules(rules: Rules) -> str:
    """That no alarm stood means little to a reader who does not know the thresholds."""
    levels = [f"{name} at {' or '.join(each.in_words() for each in rules.tables(name))}" for name in rules.names]
    allowed = [f"{rules.expected_mm_per_day:g} mm/day of creep"] if rules.expected_mm_per_day else []
    allowed += [f"{rules.blast_allowance_mm:g} mm at each blast"] if rules.blast_allowance_mm else []
    beyond = f" beyond {' and '.join(allowed)}" if allowed else ""
    movement = f"movement at {rules.movement_mm:g} mm{beyond}, if it is clear of the noise"
    return f"The latest rules: {movement}; {'; '.join(levels) or 'no levels are set'}."


def _evidence(evidence: dict[str, Any]) -> str:
    return "; ".join(_field(name, value) for name, value in evidence.items() if value is not None)


def _field(name: str, value: Any) -> str:
    """The unit at the end of a name goes after the value."""
    if name.endswith("_s") and isinstance(value, int | float):
        return f"{name.removesuffix('_s')} {duration(value)}"
    suffix = next((suffix for suffix in _UNITS if name.endswith(suffix)), "")
    shown = " / ".join(map(str, value)) if isinstance(value, list | tuple) else value
    return f"{name.removesuffix(suffix).replace('_', ' ')} {shown}{_UNITS.get(suffix, '')}"


# The sections of a report on slips, multipath and C/N0.


def signal_sections(data: ReportData) -> Iterator[Html]:
    quality, sampling = data.quality, data.quality.sampling
    if not quality.hours:
        yield section(
            "Signals", note("No raw observations of this period are held, so slips, multipath and C/N0 are unknown.")
        )
        return
    above = f"above {quality.mask_deg:g}°" if quality.sky.counts.any() else "at all elevations, for want of orbits"
    header = "System", "Signals", "Tracked", "Slips", "MP1 (m)", "MP2 (m)", "C/N0 first", "C/N0 second"
    yield section(
        "Signals",
        note(
            f"{sampling.count:,} epochs, last every {duration(sampling.interval_ns / SECOND)}, cover "
            f"{share(sampling.covered_ns / data.span_ns)} of the period. The figures are of satellites {above}. "
            "Tracked counts each satellite at each epoch. MP1 and MP2 are the RMS of code multipath on each frequency, "
            "and C/N0 is a mean in dB-Hz."
        ),
        table(header, _system_rows(quality), "numbers"),
        picture(_by_hour(data), "Multipath, C/N0 and slips for each hour", data.zone),
    )
    if maps := _by_direction(data):
        yield section(
            "Signals over the sky",
            note(
                "The zenith is in the middle and the horizon at the rim. Darker is worse, and white was not measured."
            ),
            tag("div", *maps, kind="maps"),
        )


def _system_rows(quality: SignalQuality) -> Iterator[list[str]]:
    for system, sums in sorted(quality.systems.items()):
        tracks = [track for track in quality.tracks.values() if system_of(track.satellite) == system]
        signals = [sorted({each for track in tracks if (each := track.signals[which])}) for which in (0, 1)]
        names = ", ".join(
            "/".join(f"L{band}{chr(mode)}".strip("\0 ") for band, mode in each) for each in signals if each
        )
        values = [sums.figure(name)[0] for name in ("mp1", "mp2", "cn0_first", "cn0_second")]
        cells = [
            "-" if np.isnan(value) else f"{value:.{places}f}"
            for value, places in zip(values, (2, 2, 1, 1), strict=True)
        ]
        observations = sums.counts[0, QUANTITIES.index("slips")]
        yield [system.label, names, f"{observations:,.0f}", f"{sums.total('slips'):,.0f}", *cells]


def _by_hour(data: ReportData) -> Figure:
    hours = np.array(sorted(data.quality.hours))
    starts_ns = np.array([from_utc(hour * HOUR) for hour in hours.tolist()])
    starts_ns, ends_ns = np.clip([starts_ns, starts_ns + HOUR], data.start_ns, data.end_ns)
    kept = 20 * (ends_ns - starts_ns) >= (ends_ns - starts_ns).max()  # not the seconds by which GPS time leads UTC
    hours, middles_ns = hours[kept], (starts_ns + (ends_ns - starts_ns) // 2)[kept]
    hour_sums = [data.quality.hours[hour] for hour in hours]
    series = Bins.of_samples(middles_ns, np.zeros((len(hours), 1)))
    rows = {
        label: [np.array([sums.figure(name)[0] for sums in hour_sums]) for name in names]
        for label, names in (("Multipath (m)", ("mp1", "mp2")), ("C/N0 (dB-Hz)", ("cn0_first", "cn0_second")))
    }
    rows = {label: columns for label, columns in rows.items() if np.isfinite(columns).any()}
    rows["Slips"] = [np.array([sums.total("slips") for sums in hour_sums])]
    styles = (BLUE, "o-", "First frequency"), (ORANGE, "s--", "Second frequency")
    with station_panels(data, [1.0] * len(rows)) as (figure, panels):
        for panel, (label, columns) in zip(panels, rows.items(), strict=True):
            times_ns, lines = series.broken(1.5 * HOUR, *columns)
            for line, (colour, style, name) in zip(lines, styles if lines[1:] else [("black", "o-", "")], strict=True):
                panel.plot(
                    utc(times_ns), line, style, color=colour, ms=3 if len(hours) < 200 else 0.8, lw=0.8, label=name
                )
            panel.set(ylabel=label, ylim=(None, None) if "dB" in label else (0, max(0.1, 1.1 * np.nanmax(columns))))
        panels[-1].set_ylim(top=max(4, panels[-1].get_ylim()[1]))
        panels[-1].yaxis.get_major_locator().set_params(integer=True)
        legend_above(figure, panels[0])
    return figure


def _by_direction(data: ReportData) -> list[Html]:
    sky = data.quality.sky
    maps = {
        "MP1 (m)": (sky.figure("mp1"), "YlOrRd"),
        "C/N0, first frequency (dB-Hz)": (sky.figure("cn0_first"), "YlOrRd_r"),
        "Slips in 1000 observations": (1000 * sky.figure("slips"), "YlOrRd"),
    }
    return [
        image(_sky_map(title, values, colours), f"A map of the sky: {title}")
        for title, (values, colours) in maps.items()
        if np.isfinite(values).any()
    ]


def _sky_map(title: str, values: Floats, colours: str) -> Figure:
    edges = np.radians(np.arange(0, 361, SECTOR_DEG)), np.arange(0, 91, RING_DEG)
    low, high = np.nanpercentile(values, [2, 98]) if "dB" in title else (0, np.nanpercentile(values, 98) or 1)
    with drawing(2.8, 3.2) as figure:
        panel: Any = figure.add_subplot(projection="polar")
        mesh = panel.pcolormesh(*edges, values.T, cmap=colours, vmin=low, vmax=high, rasterized=True)
        as_sky(panel)
        beyond = "both" if "dB" in title else "max"
        figure.colorbar(mesh, location="bottom", label=title, pad=0.04, aspect=18, shrink=0.9, extend=beyond)
    return figure
