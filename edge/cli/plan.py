"""`pitwall plan`: the sky and the precision to expect at a planned station."""

import argparse
import json
import math
import re
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TypeVar

import numpy as np

from edge.cli import options
from edge.cli.options import check_distinct, day, host_time_ns, number, output_file
from edge.errors import PitwallError, UsageError, name_files
from edge.formats.files.reader import read_records
from edge.formats.tables.horizon import format_horizon, read_horizon
from edge.formats.tables.table import parse_number
from edge.gnss.coordinates import Geodetic, Vector, is_on_earth, to_ecef, vector
from edge.gnss.signals import SYSTEM_SIZE, System
from edge.gnss.time import SECOND
from edge.solve.settings import Settings
from edge.survey import figures
from edge.survey.bins import Times
from edge.survey.look_angles import LookAngles
from edge.survey.outputs import share
from edge.survey.plan.forecast import PlannedSite, SkyForecast, forecast_sky
from edge.survey.plan.output import as_json, as_text, csv_lines, draw
from edge.survey.plan.sky import (
    SYSTEMS,
    Almanac,
    Orbit,
    Skyline,
    almanac_for,
    learn_skyline,
    middle_ns,
    orbits_among,
    times_of_day,
)
from edge.survey.replay import check_observations, check_orbits, read_orbits

Result = TypeVar("Result")

_USUAL_DISTANCE_M = 500.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, one = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    place = "LAT", "LON", "HEIGHT"
    one("--position", nargs=3, type=_coordinate, metavar=place, help="degrees north and east, and metres")
    one("--ecef", nargs=3, type=float, metavar=("X", "Y", "Z"), help="the position in ECEF metres")
    for flag, what in (
        ("--log", "RINEX or raw logs from the place, which give its position and horizon"),
        ("--orbits", "navigation or SP3 files, or raw logs (default: the log's, or a nominal constellation)"),
    ):
        add(flag, default=[], nargs="+", action="extend", type=Path, metavar="FILE", help=what)
    add("--date", type=day, metavar="DAY", help="default: that of the log or the orbits")
    add("--horizon", type=Path, metavar="FILE", help="a table of azimuth and elevation")
    add("--mask", type=number(0, 60), default=Settings().elevation_mask_deg, metavar="DEG", help="default: 10")
    add("--systems", type=_systems, metavar="LIST", help="such as gps,galileo or GE (default: all that are known)")
    add("--reference-distance", type=number(0, 20_000), metavar="M", help="to the reference (default: 500)")
    add("--reference-height", type=number(-3000, 3000), default=0, metavar="M", help="of the reference above the place")
    add("--json", action="store_true", help="print JSON in place of text")
    add("--plot", type=Path, metavar="FILE", help="the sky, satellites and DOP, as PNG, SVG or PDF")
    add("--out", type=Path, metavar="FILE.csv", help="satellites and DOP for each minute")
    add("--horizon-out", type=Path, metavar="FILE.csv", help="the horizon that was used, to edit or to use again")


def run(args: argparse.Namespace) -> None:
    outputs = args.out, args.horizon_out, args.plot
    _check(args)
    check_distinct(*outputs)
    with ExitStack() as files:
        inputs = [*args.log, *args.orbits, *filter(None, [args.horizon])]
        csv, horizon, plot = (path and files.enter_context(output_file(path, inputs)) for path in outputs)
        forecast = plan(args)
        if csv:
            csv.write_text("".join(csv_lines(forecast)), encoding="utf-8")
        if horizon and forecast.site.horizon:
            horizon.write_text(format_horizon(forecast.site.horizon), encoding="utf-8")
        if plot:
            figures.save(draw(forecast), plot, figures.format_of(args.plot))
    piped = not all(path.is_file() for path in filter(None, outputs))
    print(
        json.dumps(as_json(forecast), indent=2) if args.json else as_text(forecast), file=sys.stderr if piped else None
    )


def plan(args: argparse.Namespace) -> SkyForecast:
    """The forecast for the place, orbits and horizon that the arguments give."""
    position_m, horizon = _position(args), args.horizon and read_horizon(args.horizon)
    with options.read_progress([*args.orbits, *args.log], "reading") as advance:
        orbits = _dated(lambda near_ns: orbits_among(read_orbits(args.orbits, near_ns, advance)), args.date)
        if args.orbits and not orbits:
            raise PitwallError(f"{name_files(args.orbits)}: holds no orbits")
        skyline = _learn(args, orbits, advance) if args.log else None
    source, near_ns = "as typed", args.date
    if skyline:
        orbits, near_ns = orbits + skyline.orbits, near_ns or skyline.middle_ns
        position_m = position_m or skyline.position_m
        if not horizon:
            horizon, source = skyline.horizon, f"learnt from the log in {share(skyline.known_share)} of the directions"
    if position_m is None or (skyline and not horizon):
        lacking = "position" if position_m is None else "horizon"
        raise PitwallError(f"{name_files(args.log)}: shows no {lacking}; give --orbits for its day, or --{lacking}")
    times_ns = times_of_day(near_ns or (middle_ns(orbits) if orbits else host_time_ns()))
    almanac = almanac_for(orbits, times_ns) if orbits else _nominal(times_ns)
    distance_m = (
        max(_USUAL_DISTANCE_M, abs(args.reference_height))
        if args.reference_distance is None
        else args.reference_distance
    )
    site = PlannedSite(position_m, horizon, source, args.mask, distance_m, args.reference_height, skyline)
    tracked = {System(each // SYSTEM_SIZE) for each in almanac.satellites} & skyline.systems if skyline else None
    return forecast_sky(site, almanac, args.systems or tracked or None)


def _check(args: argparse.Namespace) -> None:
    if not (args.position or args.ecef or args.log):
        raise UsageError("give the place: --position LAT LON HEIGHT, --ecef X Y Z, or a --log that was recorded there")
    if args.horizon_out and not (args.horizon or args.log):
        raise UsageError("--horizon-out needs a --log to learn the horizon from")
    if args.plot:
        figures.format_of(args.plot)
    if args.log:
        check_observations("--log", args.log)
    check_orbits(args.orbits)


def _coordinate(text: str) -> float:
    with suppress(ValueError):
        return float(text)
    if (typed := parse_number(text)) and typed.unit == "°" and len(set(typed.readings.values())) == 1:
        return max(typed.readings.values())
    raise argparse.ArgumentTypeError(f"{text!r} is not a number such as -30.77, nor an angle such as 30°46'12\"S")


def _systems(text: str) -> set[System]:
    known = {name.lower(): system for system in SYSTEMS for name in (system.letter, system.label)}
    words = re.split("[,+ ]+", text.strip().lower())
    words = [part for word in words for part in ([word] if word in known else word)]
    if not words or not set(words) <= known.keys():
        allowed = ", ".join(f"{system.label} ({system.letter})" for system in SYSTEMS)
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of {allowed}")
    return {known[word] for word in words}


def _position(args: argparse.Namespace) -> Vector | None:
    if args.ecef and not is_on_earth(vector(args.ecef)):
        raise UsageError("--ecef is not on the Earth's surface: give X, Y and Z in metres")
    if not args.position:
        return vector(args.ecef) if args.ecef else None
    latitude_deg, longitude_deg, height_m = args.position
    if not (abs(latitude_deg) <= 90 and -180 <= longitude_deg <= 360 and -2000 <= height_m <= 9000):
        raise UsageError(
            "--position needs a latitude from -90 to 90, a longitude from -180 to 360 and a height from -2000 to "
            "9000 m, in that order; X, Y and Z go after --ecef"
        )
    return to_ecef(Geodetic(math.radians(latitude_deg), math.radians(longitude_deg), height_m))


def _learn(args: argparse.Namespace, orbits: list[Orbit], advance: Callable[[int], None] | None) -> Skyline:
    def learn(near_ns: int | None) -> Skyline:
        look_angles = LookAngles()
        for orbit in orbits:
            look_angles.add_orbit(orbit)
        return learn_skyline(read_records(args.log, near_ns, advance), look_angles)

    return _dated(learn, middle_ns(orbits) if orbits else args.date)


def _dated(read: Callable[[int | None], Result], near_ns: int | None) -> Result:
    """The planned day need not be that of a log, so it dates only one that does not show its week."""
    try:
        return read(None)
    except PitwallError:
        if near_ns is None:
            raise
        return read(near_ns)


def _nominal(times_ns: Times) -> Almanac:
    from edge.simulate.constellation import Constellation
    from edge.simulate.scenario import Scenario

    constellation = Constellation(Scenario(start_ns=int(times_ns[0])))
    elapsed_s = (times_ns - times_ns[0])[:, None] / SECOND
    positions_m = constellation.locate(np.arange(len(constellation.satellites)), elapsed_s)[0]
    return Almanac(times_ns, constellation.satellites.tolist(), positions_m, is_nominal=True)
