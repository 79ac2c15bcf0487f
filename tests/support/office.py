"""A pit in Western Australia as a hub's archive has it: two days of made-up solutions, with one wall failing."""

import math
import time
from contextlib import closing, contextmanager
from unittest.mock import patch

import ezdxf
import numpy as np
import rasterio
from pyproj import Transformer

from edge.alarm.datum import Datum, write_datums
from edge.alarm.forecast import forecast
from edge.alarm.rules import Rules, to_ticks
from edge.alarm.trend import (
    MEAN_HOURS,
    VELOCITY_HOURS,
    DisplacementHistory,
    Trend,
    components,
    could_be_hidden,
    latest_mm_per_day,
    mean_mm,
    velocity_mm_per_day,
)
from edge.gnss.coordinates import Geodetic, to_ecef
from edge.gnss.records import AlarmRecord, Solution, Station
from edge.gnss.time import DAY, HOUR, MINUTE, SECOND, format_utc, parse_utc
from edge.hub import status
from edge.hub.archive.database import Database
from edge.hub.archive.station import Reports, write_state
from edge.hub.archive.summariser import summarise
from edge.hub.heartbeat import HEARTBEAT, hub_time_ns
from edge.hub.site.register import read_register
from edge.hub.site.setup import add_station
from edge.hub.tarp import apply_plan
from edge.link.payloads import Setup
from edge.link.replication import Latest, Stream
from edge.link.reports import encode_trend
from edge.store.folder import owned
from tests.support.hub import Outgoing, make_site

PLACE_DEG = -30.78, 121.5
ORIGIN_M = to_ecef(Geodetic(*map(math.radians, PLACE_DEG), 380.0))
ORIGIN_MGA = Transformer.from_crs(4326, 7851).transform(*PLACE_DEG)
START_NS = parse_utc("2025-03-02T00:00+08:00")
END_NS = START_NS + 2 * DAY
RAISED_NS, BLAST_NS, RESET_NS, LOST_NS = (START_NS + hours * HOUR for hours in (40, 37, 30, 44))
SIGMA_MM = (0.8, 0.8, 1.8)
SITE = '[site]\ntime_zone = "Australia/Perth"\ngrid = "EPSG:7851"\ndrawing = "pit.dxf"\n'
_NO_SITE = '# [site]\n# time_zone = "Australia/Perth"\n'
_PIT_M = np.array([0, 700])  # its middle, from the reference


def failing_mm(time_ns):
    """Its inverse velocity falls in a line to zero, two hours after the data ends."""
    return 150 * math.log(50 * HOUR / (END_NS + 2 * HOUR - time_ns))


MOTIONS = {  # east, north and up in millimetres, by time
    "W01": lambda at: failing_mm(at) * np.array([0.6, 0, -0.8]),
    "W02": lambda at: 0.3 * failing_mm(at) * np.array([0.6, -0.48, -0.64]),
    "W03": lambda at: (at - (RESET_NS if at >= RESET_NS else START_NS)) / DAY * np.array([12.0, -16, 0]),
    "W04": lambda at: (at > BLAST_NS) * np.array([0, -8.0, 0]),
}
_SIGNED = {"who": "engineer", "why": "the bench is closed"}
_STEP = {"blast_utc": format_utc(BLAST_NS), "allowance_mm": 12, "left_out": True, "step_mm": [0, -8, 0], "size_mm": 8.0}
RECORDS = {
    "W01": [(RAISED_NS, "movement", "raised", {}), (RAISED_NS + 7 * MINUTE, "movement", "acknowledged", _SIGNED)],
    "W02": [(RAISED_NS + HOUR, "movement", "raised", {})],
    "W03": [(RESET_NS, "datum", "reset", {"who": "surveyor", "why": "scaled back"})],
    "W04": [
        (BLAST_NS + 12 * MINUTE, "datum", "blast", {"who": "shotfirer", "why": "bench 4", "reason": "within"} | _STEP)
    ],
}


def place_m(number, count):
    """Round the pit, on up to four benches."""
    bench, turn = number % (1 + count // 60), 2 * math.pi * number / max(count, 8)
    east, north = _PIT_M + (1 - 0.17 * bench) * np.array([-600 * math.cos(turn), 400 * math.sin(turn)])
    return round(east, 3), round(north, 3), -20.0 - 40 * bench


def solutions_of(name, enu_m, interval_ns):
    """W02 loses its reference near the end, and W05 is off for three hours."""
    noise = np.random.default_rng(int(name[1:]))
    for time_ns in range(START_NS, END_NS, interval_ns):
        moved_mm = MOTIONS.get(name, lambda _: 0)(time_ns) + noise.normal(size=3) * SIGMA_MM / 3
        alarm = "movement" if name in ("W01", "W02") and time_ns >= RECORDS[name][0][0] else "none"
        if name == "W02" and time_ns >= LOST_NS:
            yield Solution(time_ns, "no-reference", alarm=alarm)
        elif not (name == "W05" and START_NS + 26 * HOUR <= time_ns < START_NS + 29 * HOUR):
            lengths_m = (
                tuple((each / 1e3).round(5).tolist())
                for each in (1e3 * np.array(enu_m) + moved_mm, np.array(SIGMA_MM), moved_mm)
            )
            yield Solution(time_ns, "ok", 14, *lengths_m, alarm, "fixed")


def trend_of(solutions):
    """As a box works it out."""
    history, last = DisplacementHistory(), solutions[-1]
    for each in solutions:
        history.add(each.time_ns, to_ticks(each.displacement_m), to_ticks(each.sigma_m))
    series, (moved_mm, sigma_mm) = history.series(last.time_ns), 1e3 * np.array([last.displacement_m, last.sigma_m])

    def parts(axes):
        return axes and components(axes, None)

    means = {hours: parts(mean_mm(series, hours, (0, 0, 0))) for hours in MEAN_HOURS}
    speeds = {hours: parts(velocity_mm_per_day(series, hours)) for hours in VELOCITY_HOURS}
    head = last.time_ns, parts((moved_mm, sigma_mm**2)), means, speeds, forecast(series, last.time_ns)
    return Trend(
        *head, could_be_hidden(moved_mm, sigma_mm, DAY, Rules()), latest_mm_per_day=parts(latest_mm_per_day(series))
    )


def write_drawing(path):
    drawing = ezdxf.new()
    for bench in range(9):
        turns, size = np.linspace(0, 2 * math.pi, 200), 1.1 - 0.1 * bench
        rim = (
            size * (1 + 0.04 * np.sin(5 * turns))[:, None] * np.column_stack([600 * np.cos(turns), 400 * np.sin(turns)])
        )
        drawing.modelspace().add_polyline3d([(*point, 380 - 15 * bench) for point in rim + _PIT_M + ORIGIN_MGA])
    drawing.saveas(path)


def write_image(path):
    """A GeoTIFF of the pit in metre pixels, darker towards its floor, with a blue pond in the north-east."""
    north, east = np.mgrid[500:-500:-1, -750:750]
    pixels = np.multiply.outer([200, 160, 120], np.clip(np.hypot(east / 600, north / 400), 0.5, 1.15).round(1))
    pixels[:, np.hypot(east - 650, north - 400) < 60] = [[0], [0], [255]]
    corner = _PIT_M + ORIGIN_MGA + [-750, 500]
    placing = {"crs": "EPSG:7851", "transform": rasterio.Affine(1, 0, corner[0], 0, -1, corner[1])}
    with rasterio.open(path, "w", "GTiff", 1500, 1000, 3, dtype="uint8", **placing) as image:
        image.write(pixels.astype(np.uint8))


def make_pit(folder, count=6, terms=SITE):
    config = make_site(folder, (_NO_SITE, terms))
    write_drawing(folder / "pit.dxf")
    add_station(config, "REF", "reference")
    (reference := Outgoing()).put(Stream.EVENTS, Setup(Station(ORIGIN_M)), START_NS)
    reference.deliver(config, "REF")
    names = [f"W{number + 1:02d}" for number in range(count)]
    for number, name in enumerate(names):
        add_station(config, name)
        box, enu_m = Outgoing(), place_m(number, count)
        solutions = list(solutions_of(name, enu_m, MINUTE if number < 6 else 4 * MINUTE))
        box.put(
            Stream.EVENTS, Setup(Station(), datum=write_datums([Datum(START_NS, enu_m, (0, 0, 0), ORIGIN_M)])), START_NS
        )
        box.put_solutions(solutions)
        for record in RECORDS.get(name, ()):
            box.put(Stream.ALARMS, AlarmRecord(*record), record[0])
        box.deliver(config, name)
        trend = trend_of([each for each in solutions if each.enu_m and (name != "W03" or each.time_ns >= RESET_NS)])
        with closing(Database(config.data_dir)) as database, database.transaction() as connection:
            reports = Reports(connection, read_register(folder).find(name).id)
            reports.store({Latest.TREND: encode_trend(trend, None)})
            if not solutions[-1].enu_m:
                blind = Trend(
                    solutions[-1].time_ns, None, dict.fromkeys(MEAN_HOURS), dict.fromkeys(VELOCITY_HOURS), None
                )
                reports.store({Latest.TREND: encode_trend(blind, None)})
    with closing(Database(config.data_dir)) as database:
        while summarise(config.data_dir, database):
            pass
    return config


def add_sectors(config):
    names = [entry.name for entry in read_register(config.folder).active if entry.role == "monitor"]
    west = max(len(names) // 5, 3)
    sectors = {"West wall": names[:west], "North wall": names[west : 2 * west - 1]}
    tables = "".join(f'[[sector]]\nname = "{name}"\nstations = {members}\n' for name, members in sectors.items())
    (config.folder / "tarp.toml").write_text(f'{tables}[[level]]\nname = "red"\ndisplacement_mm = 900\n')
    apply_plan(config, "engineer", "wet season")


@contextmanager
def running(config):
    """The archive as a hub leaves it that has just heard every box, and whose boxes all run the plan."""
    report = {"reason": None, "heard": time.time(), "fresh": time.time(), "ahead_s": (END_NS - hub_time_ns()) // SECOND}
    stations = {str(entry.id): report for entry in read_register(config.folder).active}
    with closing(Database(config.data_dir)) as database, database.transaction() as connection:
        write_state(connection, HEARTBEAT, {"written": time.time(), "stations": stations})
    with owned(config.data_dir), patch.object(status, "_HUNG_S", 1e6), patch.object(status, "_plan", lambda *_: None):
        yield
