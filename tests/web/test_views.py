"""What the pages are told, and the orders that they give."""

import gzip
import json
import math
from contextlib import closing

import numpy as np
import pytest

from edge.alarm.orders import Order
from edge.gnss.coordinates import displaced
from edge.gnss.records import AlarmRecord
from edge.gnss.time import DAY, HOUR, MINUTE, format_utc
from edge.hub.archive.database import Database
from edge.hub.archive.station import Archive
from edge.hub.site.setup import add_station
from edge.hub.source import HubSource
from edge.state.findings import BOX_SILENT
from edge.state.source import LogEntry
from edge.state.status import Vitals
from edge.web.charts import curves, speeds, unix_s
from tests.support.hub import make_site
from tests.support.web import serving
from tests.support.web_source import (
    NOW_NS,
    REFERENCE_M,
    FakeSource,
    alarm,
    moving,
    new,
    quiet,
    reference,
    silent,
)

SEEN = {"who": "engineer", "why": "seen"}


@pytest.fixture
def source():
    return FakeSource(moving(), reference(), kind="hub")


@pytest.fixture
def served(tmp_path, source):
    with serving(tmp_path, source) as served:
        yield served


def test_the_worst_station_is_first(served, source):
    source.statuses = [
        quiet("A"),
        quiet("B", state="settling"),
        silent("C"),
        moving("D", moved_mm=(90, 0, 0), standing=[alarm(acknowledged=SEEN)]),
        moving("E", moved_mm=(10, 0, 0)),
        moving("F", moved_mm=(20, 0, 0)),
        moving("G", "amber"),
        moving("H", "red"),
        reference("R", outage=BOX_SILENT),
    ]
    assert "".join(row["name"] for row in served.script().get("/api/page/site").json()["stations"]) == "HGFEDRCBA"


def test_stations_of_two_references_share_one_plan(served, source):
    second_m = list(displaced(REFERENCE_M, (1000, 0, 0)))
    source.statuses = [
        reference(),
        quiet("A", place_m=(0, 300)),
        quiet("B", place_m=(50, -200), reference_m=second_m),
        new(),
    ]
    places = {
        row["name"]: row["place"] and row["place"][:2]
        for row in served.script().get("/api/page/site").json()["stations"]
    }
    assert np.subtract([places["A"], places["B"]], places["REF"]) == pytest.approx(
        np.array([[0, 300], [1050, -200]]), abs=1
    )
    assert places["W01"] is None


def test_a_stale_station_keeps_its_figures_as_old_and_its_chart_ends_in_a_gap(served, source):
    assert served.script().get("/api/page/station?station=W01").json()["forecast"]
    source.statuses = [moving(outage=BOX_SILENT, age_s=7200.0)]
    shown = served.script().get("/api/page/station?station=W01").json()
    assert shown["forecast"] and shown["last_speed"]["is_clear"] and shown["age_s"] == 7200
    assert not shown["verdict"]["is_current"] and not shown["verdict"]["speed"]
    series = served.script().get("/api/page/series?station=W01&hours=6").json()
    assert series["to_s"] - series["time_s"][-1] == pytest.approx(7200, abs=2)


def test_times_are_unix_seconds():
    assert (format_utc(NOW_NS), unix_s(NOW_NS)) == ("2025-03-03T14:20:00.000Z", 1741011600)


@pytest.mark.parametrize("bins", [100, 1000])
def test_a_line_breaks_at_a_gap_and_nowhere_else(source, bins):
    series = curves(source, moving(), (NOW_NS - 20 * HOUR, NOW_NS - 12 * HOUR), bins)
    (place,) = [place for place, value in enumerate(series["mean_mm"][0]) if value is None]
    assert series["time_s"][place + 1] - series["time_s"][place - 1] == pytest.approx(3600, abs=500)


def test_the_speed_is_the_walls_and_a_reset_of_the_datum_is_no_movement(source):
    times_ns = np.arange(NOW_NS - DAY, NOW_NS, MINUTE)
    reset_ns = NOW_NS - 6 * HOUR
    days = (times_ns - np.where(times_ns < reset_ns, times_ns[0], reset_ns)) / DAY
    source.solutions = lambda name: (times_ns, np.outer(days, (60, -80, 0)))
    source.log = [LogEntry(reset_ns, "alarm", "datum reset", {})]
    velocity = speeds(source, "W01", (NOW_NS - DAY, NOW_NS), 6, 1)
    known = [speed for speed in velocity["mm_per_day"] if speed is not None]
    assert len(known) > 50 and known == pytest.approx([100] * len(known), abs=0.1)
    assert sum(velocity["is_clear"]) == len(known)


def test_no_line_and_no_speed_spans_a_move(source):
    times_ns = np.arange(NOW_NS - DAY, NOW_NS, MINUTE)
    left_ns, moved_ns = NOW_NS - 8 * HOUR, NOW_NS - 6 * HOUR
    source.solutions = lambda name: (times_ns, np.outer((left_ns < times_ns) & (times_ns < moved_ns), (5e4, 0, 0)))
    source.log = [LogEntry(moved_ns, "alarm", "datum reset", {"kind": "move", "gap_s": 7200})]
    drawn = curves(source, moving(), span := (NOW_NS - DAY, NOW_NS), 600)
    assert set(drawn["high_mm"][0]) == set(speeds(source, "W01", span, 1, 1)["mm_per_day"]) == {0, None}
    assert drawn["time_s"].count(None) == 1 and drawn["marks"][-1]["text"] == "monitor moved"


def test_replies_are_compressed_on_request_and_hold_no_nan(served, source):
    source.statuses[0] = moving(vitals=Vitals(math.nan))
    path = "/api/page/station?station=W01"
    plain, packed = (served.script().get(path, {"Accept-Encoding": way}).body for way in ("gzip;q=0", "br, gzip"))
    assert gzip.decompress(packed) == plain
    assert json.loads(plain)["disk_free_mb"] is None


@pytest.mark.parametrize(
    ("query", "status", "words"),
    [
        ("", 400, "`station` is missing"),
        ("station=W99", 404, "no station W99"),
        ("station=W01&bins=1001", 400, "from 1 to 1000"),
        ("station=W01&hours=nan", 400, "`hours` must be"),
        ("station=W01&from=2025-03-03", 400, "both"),
        ("station=W01&from=2025-03-03&to=2025-03-02", 400, "earlier"),
        ("station=W01&from=0001-01-01&to=9999-01-01", 400, "`from` must be a time"),
    ],
)
def test_a_wrong_query_is_told_why(served, query, status, words):
    reply = served.script().get(f"/api/page/series?{query}")
    assert reply.status == status and words in reply.json()["error"]


def test_an_operator_acknowledges_once_under_the_name_of_the_login(served, source):
    order = {"station": "W01", "kind": "acknowledge", "why": " bench\nclosed ", "who": "another"}
    order |= {"name": "movement", "seen_utc": alarm().as_json()["since_utc"]}
    assert served.person("viewer").post("/api/orders", order).status == 403
    operator = served.person("operator")
    assert operator.post("/api/orders", order).status == 200
    assert "operator has already" in operator.post("/api/orders", order).json()["error"]
    seen_ns = NOW_NS - 9 * HOUR
    assert source.given == [("W01", Order("acknowledge", 0, "operator", "bench closed", "movement", seen_ns=seen_ns))]


def test_a_hub_acknowledges_each_alarm_of_one_name_but_none_that_was_not_seen(tmp_path):
    config, times_ns = make_site(tmp_path / "site"), {"box": NOW_NS - HOUR, "network": NOW_NS}
    add_station(config, "W01")
    config.data_dir.mkdir(exist_ok=True)
    with closing(Database(config.data_dir)) as database, database.transaction() as connection:
        for origin, time_ns in times_ns.items():
            Archive(connection, 1).add_alarm(origin, AlarmRecord(time_ns, "movement", "raised", {}))
    order = {"station": "W01", "kind": "acknowledge", "why": "seen", "name": "movement"}
    with serving(tmp_path, HubSource(config)) as served:
        operator = served.person("operator")
        for seen, unseen in (("box", ["network"]), ("network", [])):
            assert operator.post("/api/orders", order | {"seen_utc": format_utc(times_ns[seen])}).status == 200
            alarms = operator.get("/api/page/station?station=W01").json()["alarms"]
            assert [each["origin"] for each in alarms if not each["acknowledged"]] == unseen


def test_a_reset_says_which_solution_the_operator_saw(served, source):
    order = {"station": "W01", "kind": "reset", "why": "scaled", "seen_utc": format_utc(NOW_NS - HOUR)}
    assert served.person("operator").post("/api/orders", order).status == 200
    assert source.given[0][1].seen_ns == NOW_NS - HOUR


def test_an_order_that_is_wrong_or_out_of_date_is_not_given(served, source):
    operator, reset = served.person("operator"), {"station": "W01", "kind": "reset", "why": "test"}
    for change, status in [
        ({"why": " "}, 400),
        ({"why": "x" * 501}, 400),
        ({"why": "\ud800"}, 400),
        ({"why": 7}, 400),
        ({"kind": "antenna"}, 400),
        ({"station": "W99"}, 404),
        ({"station": "REF"}, 409),
        ({"kind": "acknowledge"}, 409),
        ({"kind": "acknowledge", "name": "movement", "seen_utc": format_utc(NOW_NS - DAY)}, 409),
        ({"seen_utc": "yesterday"}, 400),
    ]:
        assert operator.post("/api/orders", reset | change).status == status, change
    assert [operator.request("POST", "/api/orders", body).status for body in (b"", b"[]", b"[" * 9000)] == [400] * 3
    assert not source.given
    assert [operator.post("/api/orders", reset).status for _ in range(2)] == [200, 409]
