"""`pitwall ppp`: one receiver's position from precise orbits and clocks, or the hub's daily checks."""

import argparse
import json
import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from edge.cli import options, ppp_output
from edge.cli.options import day, output_file
from edge.cli.status import print_table
from edge.errors import PitwallError, UsageError, name_files
from edge.formats.files.reader import identify, read_records
from edge.formats.products.antennas import read_antennas
from edge.gnss.coordinates import vector
from edge.gnss.records import Record, Station
from edge.gnss.time import DAY, from_calendar
from edge.hub.archive.database import Database
from edge.hub.archive.station import Archive
from edge.hub.config import HubConfig, load_hub_config
from edge.hub.daily_check.stability import DayResult, millimetres, review
from edge.hub.daily_check.store import Day, day_name, open_store
from edge.hub.site.register import RegisteredStation, read_register
from edge.link.payloads import Event
from edge.solve.ppp.position import Position, UnsolvableError, find_position
from edge.solve.ppp.products import read_products
from edge.survey.heights import LevelledPoint, NormalHeight, normal_height, read_levelled_points

_SOLVING = ("orbits", "clocks", "antennas", "antenna_type", "antenna_height", "kinematic", "out", "levelled", "compare")
_FASTEST_MM_YR = 300

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="*", type=Path, metavar="FILE", help="one receiver's RINEX or raw logs")
    for flag, what in (("--orbits", "SP3 files"), ("--clocks", "RINEX clock files of the same solution")):
        add(flag, nargs="+", action="extend", type=Path, metavar="FILE", help=what)
    add("--antennas", type=Path, metavar="FILE", help="an ANTEX file of the satellites' and the receiver's antennas")
    add("--antenna-type", metavar="NAME", help="the antenna's IGS name and radome, instead of the data's")
    add(
        "--antenna-height",
        type=float,
        metavar="M",
        help="of its reference point over the marker, instead of the data's",
    )
    add("--date", type=day, metavar="DAY", help="when a log that does not show its week was recorded")
    add("--kinematic", action="store_const", const=True, help="a new position at each epoch")
    add("--out", type=Path, metavar="FILE.csv", help="the position at each epoch")
    add("--levelled", type=Path, metavar="FILE.csv", help="levelled points, from which to find the normal height")
    add("--compare", type=Path, metavar="FILE.json", help="the --json of another day, from which to find the movement")
    add("--velocity", nargs=3, type=float, metavar=("E", "N", "U"), help="the plate's, in mm a year, for --compare")
    add("--json", action="store_true", help="print one JSON object")
    add = parser.add_argument_group("at a hub, instead of files").add_argument
    add("--site", type=Path, metavar="FOLDER", help="list the daily checks of that site's references")
    add("--accept", metavar="NAME", help="take that reference's position, from its last checked day on, as right")


def run(args: argparse.Namespace) -> None:
    _check_usage(args)
    if args.site:
        _run_site(args)
        return
    points = read_levelled_points(args.levelled) if args.levelled else None
    earlier = ppp_output.read_earlier(args.compare) if args.compare else None
    inputs = [*args.files, *args.orbits, *(args.clocks or []), args.antennas, args.levelled, args.compare]
    with ExitStack() as files:
        out = args.out and files.enter_context(output_file(args.out, filter(None, inputs)))
        position = _solve(args)
        result = ppp_output.position_fields(position, bool(args.kinematic))
        if points:
            height = _normal_height(args.levelled, points, position)
            result["normal_height"] = ppp_output.height_fields(height, position)
            result["warnings"] += [f"{args.levelled}: {warning}" for warning in height.warnings]
        if earlier:
            velocity_m_yr = args.velocity and vector([mm / 1e3 for mm in args.velocity])
            result["displacement"] = ppp_output.displacement_fields(earlier, position, velocity_m_yr)
            result["warnings"] += [f"{args.compare}: {doubt}" for doubt in ppp_output.doubts(earlier, position)]
        if out:
            with out.open("w", encoding="utf-8", newline="") as csv:
                csv.writelines(ppp_output.track_rows(position))
    for warning in result["warnings"]:
        log.warning("%s", warning)
    if args.json:
        print(json.dumps(result, indent=2))
    else:
        ppp_output.print_summary(result)


def _check_usage(args: argparse.Namespace) -> None:
    if args.site:
        if args.files or any(getattr(args, name) is not None for name in (*_SOLVING, "velocity")):
            raise UsageError(
                "--site takes only --json, --accept and --date; the hub's [daily_check] section says the rest"
            )
        return
    if args.accept:
        raise UsageError("--accept needs --site, the hub's folder")
    if not args.files or not args.orbits:
        raise UsageError("give the observations and then the orbits: pitwall ppp FILE... --orbits FILE...")
    if args.velocity and not (args.compare and all(abs(mm) <= _FASTEST_MM_YR for mm in args.velocity)):
        raise UsageError(f"--velocity goes with --compare, and is in mm a year, up to {_FASTEST_MM_YR} on each axis")
    if args.antenna_height is not None and not abs(args.antenna_height) <= 100:
        raise UsageError(f"--antenna-height {args.antenna_height:g} is not allowed: it must be within 100 m")
    if args.antennas and identify(args.antennas) != "antennas":
        raise UsageError(f"{args.antennas}: --antennas needs an ANTEX file; are the arguments swapped?")
    if not any(identify(path) in ("observations", "stream") for path in args.files):
        raise UsageError(f"{name_files(args.files)}: holds no observations; are the arguments swapped?")


def _solve(args: argparse.Namespace) -> Position:
    products = read_products([*args.orbits, *(args.clocks or [])])
    antennas = read_antennas(args.antennas) if args.antennas else None
    near_ns = args.date or int(products.orbits.times_ns[len(products.orbits.times_ns) // 2])
    with options.read_progress(args.files, "reading") as advance:
        records = _as_stated(read_records(args.files, near_ns, advance), args.antenna_type, args.antenna_height)
        try:
            return find_position(records, products, antennas, bool(args.kinematic))
        except UnsolvableError as error:
            raise PitwallError(f"{name_files(args.files)}: {error}") from None


def _as_stated(records: Iterable[Record], antenna: str | None, height_m: float | None) -> Iterator[Record]:
    def stated(station: Station) -> Station:
        offset_m = station.antenna_offset_m if height_m is None else (*station.antenna_offset_m[:2], height_m)
        return station._replace(antenna=antenna or station.antenna, antenna_offset_m=offset_m)

    yield stated(Station())
    yield from (stated(record) if isinstance(record, Station) else record for record in records)


def _normal_height(path: Path, points: list[LevelledPoint], position: Position) -> NormalHeight:
    try:
        return normal_height(points, position.ecef_m)
    except ValueError as error:
        raise PitwallError(f"{path}: {error}") from None


# `pitwall ppp --site`: list the hub's daily checks, or accept a reference's new position.

VERSION = 1
_HEADER = ("reference", "day", "state", "E N U (mm)", "sigma (mm)", "products", "remark")


def _run_site(args: argparse.Namespace) -> None:
    config = load_hub_config(args.site)
    if not config.daily_check:
        raise UsageError(f"{config.path}: has no [daily_check] section, so its references are not checked")
    register = read_register(config.folder)
    if args.accept:
        _accept(config, register.find(args.accept), args.date)
        return
    if args.date:
        raise UsageError("with --site, --date goes with --accept")
    rows = []
    with open_store(config.data_dir, creates=False) as store:
        for entry in register.entries:
            found = review(store.days(entry.id), store.acceptances(entry.id), config.daily_check.velocity_m_yr)
            if found.results or (entry.role == "reference" and entry.key):
                rows += [_fields(entry, *run) for run in _runs(found.results, config.daily_check.products)]
    if args.json:
        print(json.dumps({"version": VERSION, "days": rows}, indent=2))
    else:
        print_table([_HEADER, *map(_cells, rows)])


def _runs(results: list[DayResult], products: Path) -> Iterator[tuple[DayResult, int]]:
    """Each verdict and its last day. They reach to yesterday, so that an old `stable` is never the last word."""

    def unchecked(day: int) -> DayResult:
        return DayResult(Day(day, None, f"it takes the raw epochs, and their orbits in {products}"), "not-checked")

    today = (time.time_ns() + from_calendar(1970, 1, 1)) // DAY
    due = results[0].day.day if results else today - 1
    for result in results:
        if due < result.day.day:
            yield unchecked(due), result.day.day - 1
        yield result, result.day.day
        due = result.day.day + 1
    if due < today:
        yield unchecked(due), today - 1


def _accept(config: HubConfig, entry: RegisteredStation, from_ns: int | None) -> None:
    with open_store(config.data_dir, creates=False) as store:
        solved = [day.day for day in store.days(entry.id) if day.position]
        if not solved:
            raise UsageError(f"{entry.name!r} has no checked day, so there is no position to accept")
        day = solved[-1] if from_ns is None else from_ns // DAY
        with closing(Database(config.data_dir)) as database, database.transaction() as connection:
            archive = Archive(connection, entry.id)
            latest = max(solved[-1], (archive.last_epoch_ns() or 0) // DAY) + 1
            if not solved[0] <= day <= latest:  # a mistyped year would switch the check off
                raise UsageError(f"--date must be from {day_name(solved[0])} to {day_name(latest)}")
            news = f"the position from {day_name(day)} on is accepted"
            archive.add_event(Event(archive.last_epoch_ns(), "ppp", news))
            store.accept(entry.id, day)
    print(f"{entry.name}: {news}. The hub judges it afresh from that day; the monitors' datums are unchanged.")


def _fields(entry: RegisteredStation, result: DayResult, last_day: int) -> dict[str, Any]:
    position = result.day.position
    return {
        "station": entry.name,
        "day": day_name(result.day.day),
        "last_day": day_name(last_day),
        "state": result.state,
        "ecef_m": position and [round(m, 5) for m in position.ecef_m],
        "frame": position and position.frame,
        "displacement_mm": millimetres(result.displacement_m),
        "sigma_mm": millimetres(result.sigma_m),
        "velocity_mm_per_year": millimetres(result.velocity_m_yr),
        "products": position and position.series,
        "remark": result.remark,
    }


def _cells(row: dict[str, Any]) -> tuple[str, ...]:
    moved = "{:+.1f} {:+.1f} {:+.1f}".format(*row["displacement_mm"]) if row["displacement_mm"] else "-"
    sigma = "{:.1f} {:.1f} {:.1f}".format(*row["sigma_mm"]) if row["sigma_mm"] else "-"
    days = row["day"] if row["day"] == row["last_day"] else f"{row['day']} to {row['last_day']}"
    return row["station"], days, row["state"].replace("-", " "), moved, sigma, row["products"] or "-", row["remark"]
