import csv
import random

import pytest

from edge.alarm.datum import Datum, write_datums
from edge.errors import PitwallError, UsageError
from edge.gnss.records import Solution, Station
from edge.gnss.time import SECOND
from edge.hub import source as hub_exports
from edge.hub.site.setup import add_station
from edge.hub.source import HubExports
from edge.link.payloads import Setup
from edge.link.replication import Stream
from edge.state.export import export, read_query
from edge.state.findings import BOX_SILENT
from tests.support.box import SCENARIO, Site
from tests.support.hub import START_NS, Outgoing, make_site
from tests.support.hub_statuses import standing

PLACE_M = (120.0, -80.5, -30.25)


def wall(step_m=0.0):
    """Two hours at 30 s, with 1 mm of noise, and a step east five minutes before the end."""
    chance = random.Random(1)
    for index in range(241):
        east, north, up = (metres + chance.gauss(0, 0.001) for metres in PLACE_M)
        enu_m = (east + step_m * (index > 230), north, up)
        yield Solution(START_NS + 30 * index * SECOND, "ok", 12, enu_m, (0.001,) * 3, (0.0,) * 3, "none", "fixed")


@pytest.fixture
def site(tmp_path, monkeypatch):
    """`site.add` gives a station its solutions, and the status that a running hub would give it."""
    config, changes, read_stations = make_site(tmp_path), {}, hub_exports.read_stations

    def stations(config, name):
        (status,) = read_stations(config, name)
        solution = status.solution and status.solution._replace(**changes[name].get("solution", {}))
        return [status._replace(**{"outage": None} | changes[name] | {"solution": solution})]

    class Hub:
        def add(self, name, solutions, role="monitor", **status):
            add_station(config, name, role)
            box, datum = Outgoing(), write_datums([Datum(START_NS, PLACE_M, (0.001,) * 3, SCENARIO.origin_m)])
            box.put(Stream.EVENTS, Setup(Station(SCENARIO.origin_m), datum=datum), START_NS)
            box.put_solutions(solutions)
            box.deliver(config, name)
            changes[name] = status

        def text(self, **words):
            return b"".join(export(HubExports(config), read_query({"format": "coordinates", **words}))).decode()

        def table(self, **words):
            return {row["point"]: row for row in csv.DictReader(self.text(**words)[1:].splitlines())}

    monkeypatch.setattr(hub_exports, "read_stations", stations)
    return Hub()


def test_a_point_is_the_mean_of_the_last_hour(site):
    site.add("W01", wall())
    site.add("REF", [], "reference")
    point, reference = site.table().values()
    axes = ("easting_m", "northing_m", "height_m")
    assert [float(point[axis]) for axis in axes] == pytest.approx(PLACE_M, abs=0.0003)
    assert (point["solutions"], point["time_utc"], point["state"]) == ("121", "2025-03-03 01:29:42", "ok")
    assert 1.0 <= float(point["se_mm"]) <= 1.2
    assert [reference[column] for column in (*axes, "state")] == ["0.0000"] * 3 + ["reference"]
    assert site.table(average="60", station="W01")["W01"]["solutions"] == "3"


def test_a_point_that_has_just_moved_is_given_where_it_is_now(site):
    site.add("W01", wall(0.05), standing=[standing("movement")])
    point = site.table()["W01"]
    assert float(point["easting_m"]) == pytest.approx(PLACE_M[0] + 0.05, abs=0.001)
    assert "ok ALARM movement 2025-03-03T01:58Z" in site.text(layout="penzd")


@pytest.mark.parametrize(
    ("status", "state"),
    [
        ({"outage": BOX_SILENT}, "no-data"),
        ({"solution": {"state": "settling"}}, "settling"),
        ({"solution": {"time_ns": START_NS + 7800 * SECOND}}, "backlog"),
    ],
)
def test_a_point_that_is_not_current_has_no_coordinates(site, status, state):
    site.add("W01", wall(), **status)
    alarm = "no-data" if state == "no-data" else "none"
    assert list(site.table()["W01"].values()) == ["W01", *[""] * 7, "0", state, alarm, "local"]
    with pytest.raises(PitwallError, match=f"W01 is {state}"):
        site.text(layout="gsi")
    site.add("W02", wall())
    assert [line[:4] for line in site.text(layout="pnezd").splitlines()] == ["W02,"]


def test_layouts(site):
    site.add("W01", [each._replace(enu_m=PLACE_M) for each in wall()])
    described = "ok 2025-03-03T01:29Z 1.0/1.0/1.0mm\r\n"
    assert site.text(layout="penzd") == f"W01,120.0000,-80.5000,-30.2500,{described}"
    assert site.text(layout="pnezd", decimal="comma") == f"W01;-80,5000;120,0000;-30,2500;{described}"
    assert site.text(layout="gsi") == (
        "*110001+0000000000000W01 81..16+0000000001200000 82..16-0000000000805000 83..16-0000000000302500 \r\n"
    )
    assert "latitude_deg" in site.table(frame="geographic")["W01"]
    with pytest.raises(UsageError, match="eastings and northings"):
        site.text(layout="penzd", frame="geographic")
    site.add("=1+1, west", wall())
    assert "'=1+1, west" in site.table()
    with pytest.raises(UsageError, match="GSI has no room"):
        site.text(layout="gsi")


@pytest.mark.slow
def test_a_running_box_gives_the_true_place_and_a_stopped_one_none(tmp_path, request):
    site = Site(lambda thing: request.addfinalizer(thing.close) or thing, tmp_path)

    def point():
        return next(csv.DictReader(site.box.export("coordinates").decode("utf-8-sig").splitlines()))

    site.box.start()
    site.send(0, 240)
    site.box.wait_solved(240)
    assert [float(value) for value in list(point().values())[1:4]] == pytest.approx((120, -80, -30), abs=0.005)
    site.stop()
    assert (point()["easting_m"], point()["state"]) == ("", "no-data")
