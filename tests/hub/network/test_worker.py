from contextlib import closing

import pytest

from edge.alarm.orders import Order
from edge.alarm.rules import Level, Rules
from edge.alarm.tarp import Share
from edge.cli import main
from edge.errors import UsageError
from edge.gnss.records import AlarmRecord, Station
from edge.gnss.time import MINUTE, WEEK
from edge.hub.archive.database import Database, snapshot
from edge.hub.archive.station import write_state
from edge.hub.network.health import network_status
from edge.hub.network.inputs import BACKLOG_S, CompleteUntil
from edge.hub.orders import give_order
from edge.hub.site.register import read_register
from edge.hub.site.setup import revoke_station
from edge.link.payloads import Setup
from edge.link.replication import Stream
from edge.network.reference_filter import ReferenceFilter
from tests.support.hub import START_NS, make_site, status_of
from tests.support.hub_network import Site
from tests.support.site_network import step_at

slow = pytest.mark.slow
THREE = '[network]\nreferences = ["RIM", "east", "SOUTH"]'
CRACK = """
[network]
[[baseline]]
name = "crack"
from = "w01"
to = "W02"
[[level]]
name = "red"
displacement_mm = 25
latching = true
watch = ["crack"]
"""


def state_of(site):
    with snapshot(site.config.data_dir) as connection:
        return network_status(site.config, read_register(site.config.folder), connection, None)


def last_mm(site, name):
    return [float(site.rows()[name][-1][f"d{axis}_mm"]) for axis in "enu"]


def box_changes_datum(site, name, minutes, change, **evidence):
    record = AlarmRecord(START_NS + minutes * MINUTE, "datum", change, {"who": "Surveyor", "why": "work", **evidence})
    site.boxes[name].put(Stream.ALARMS, record, record.time_ns)


def test_a_movement_reaches_the_status_and_a_restart_changes_nothing(tmp_path, own):
    sites = [
        own(Site(tmp_path / name, "[network]", ("RIM", "W01"), 45, {"W01": step_at(35, (30, 0, 0))})) for name in "ab"
    ]
    sites[0].deliver(60).work()
    sites[1].deliver(31).work().close()
    sites[1].deliver(60).work()
    assert sites[0].rows() == sites[1].rows()
    assert [site.changes("W01") for site in sites] == [[("movement", "raised")]] * 2
    (alarm,) = status_of(sites[1].config, "W01")["alarms"]
    assert (alarm["name"], alarm["origin"]) == ("movement", "network")
    status = state_of(sites[1])
    assert (status["state"], status["references"], status["stations"][1]["state"]) == ("ok", ["RIM"], "ok")
    assert status["stations"][1]["displacement_mm"] == pytest.approx((30, 0, 0), abs=4)
    assert len(sites[1].rows("--from", "2025-03-03T00:10:00Z", "--to", "2025-03-03T00:12:00Z")["W01"]) == 4


@slow
def test_the_plans_levels_hold_from_when_the_box_took_them_also_through_a_restart(tmp_path, own):
    site = own(Site(tmp_path, "[network]", ("RIM", "W01"), 60, {"W01": step_at(30, (30, 0, 0))}))
    site.boxes["W01"].put(Stream.EVENTS, Setup(Station()), START_NS)
    for number, minute, levels in ((1, 41, (Level("red", 20),)), (2, 50, ())):
        share = Share(number, number, 0, "engineer", "review", (), Rules(levels=levels), START_NS + minute * MINUTE)
        site.boxes["W01"].put(Stream.EVENTS, Setup(Station(), rules=share.rules, plan=share), share.since_ns)
    site.deliver(46).work().close()
    site.deliver(75).work()
    assert site.changes("W01") == [("movement", "raised"), ("red", "raised")]  # its removal does not clear it
    assert next(row["time_utc"] for row in site.rows()["W01"] if row["alarm"] == "red")[11:16] in ("00:42", "00:43")


@slow
@pytest.mark.parametrize("fault", ["checkpoint", "breakdown"])
def test_the_datum_and_the_alarms_outlast_the_filters(tmp_path, own, monkeypatch, fault):
    changes = {"W01": step_at(35, (30, 0, 0)), "SOUTH": step_at(35, (0, 50, 0))}
    site = own(Site(tmp_path, THREE, ("RIM", "EAST", "SOUTH", "W01"), 105, changes)).deliver(61).work()
    before = site.changes("W01"), site.changes("SOUTH")
    assert before == ([("movement", "raised"), ("reference-moved", "raised")], [("reference-moved", "raised")])
    if fault == "checkpoint":
        site.close()
        with closing(Database(site.config.data_dir)) as database, database.transaction() as connection:
            connection.execute("UPDATE network_checkpoint SET payload = substr(payload, 1, 500) WHERE part = 'W01'")
    else:
        monkeypatch.setattr(ReferenceFilter, "step", lambda *_: bool(monkeypatch.undo()))
    site.deliver(120).work()
    assert (site.changes("W01"), site.changes("SOUTH")) == before
    assert "settling" in [row["state"] for row in site.rows("--from", "2025-03-03T00:45:00Z")["W01"]]
    last, (*level_mm, up_mm) = site.rows()["W01"][-1], last_mm(site, "W01")
    assert last["state"] == "ok" and level_mm == pytest.approx((30, 0), abs=4)
    assert abs(up_mm) < (3 if fault == "breakdown" else 20)  # a cold start in a pit costs height, as it does a box


@slow
@pytest.mark.parametrize("name", ["EAST", "RIM"], ids=["a monitor box", "the reference box"])
def test_a_reference_that_moved_comes_back_when_its_datum_is_reset(tmp_path, own, name):
    site = own(Site(tmp_path, THREE, ("RIM", "EAST", "SOUTH", "W01"), 120, {name: step_at(35, (0, 50, 0))}))
    assert name not in state_of(site.deliver(61).work())["references"]
    if name == "RIM":
        assert main(["datum", str(site.config.path), "reset", "--station", name, "--who", "me", "--why", "rest"]) == 0
    else:
        box_changes_datum(site, name, 65, "reset")
    assert state_of(site.deliver(130).work())["references"] == ["RIM", "EAST", "SOUTH"]
    assert site.changes(name)[0] == ("reference-moved", "raised")
    assert site.changes(name)[-1] == ("reference-moved", "cleared")
    assert site.changes("W01") == []
    assert last_mm(site, "W01") == pytest.approx((0, 0, 0), abs=3)


@slow
def test_a_latched_level_on_a_baseline_clears_when_it_is_acknowledged_and_the_antenna_change_is_told(tmp_path, own):
    site = own(Site(tmp_path, CRACK, ("RIM", "W01", "W02"), 75, {"W01": step_at(22, (0, 0, 60))}))
    box_changes_datum(site, "W01", 35, "antenna", offset_mm=[0, 0, 60])
    site.deliver(46).work()
    red = next(alarm for alarm in status_of(site.config, "W02")["alarms"] if alarm["name"] == "red")
    assert red["evidence"]["baseline"] == "crack"
    for name in ("W01", "crack"):
        assert last_mm(site, name) == pytest.approx((0, 0, 0), abs=6)
    give_order(site.config, "W02", Order("acknowledge", 0, "Surveyor", name="red"))
    site.deliver(90).work()
    assert sorted(change for name, change in site.changes("W02") if name == "red") == [
        "acknowledged",
        "cleared",
        "raised",
    ]


@slow
@pytest.mark.parametrize("awaited", [35, 41], ids=["beforehand", "on its return"])
def test_a_monitor_that_is_moved_by_order_raises_nothing_in_the_network(tmp_path, own, awaited):
    site = own(Site(tmp_path, CRACK, ("RIM", "W01", "W02"), 90, {"W01": step_at(40, (40_000, 0, -15_000))}))
    box_changes_datum(site, "W01", 30, "antenna", kind="reference", offset_mm=[0, 0, 0])
    box_changes_datum(site, "W01", awaited, "awaited", kind="move")
    box_changes_datum(site, "W01", 52, "reset", kind="move")
    site.deliver(100).work()
    assert site.changes("W01") == site.changes("W02") == []
    for name in ("W01", "crack"):
        assert last_mm(site, name) == pytest.approx((0, 0, 0), abs=5)


@slow
def test_the_network_goes_on_after_a_false_date_is_set_aside(tmp_path, own):
    site = own(Site(tmp_path, "[network]", ("RIM", "W01"), 90, {"W01": step_at(70, (30, 0, 0))})).deliver(46).work()
    site.close()
    with closing(Database(site.config.data_dir)) as database, database.transaction() as connection:
        write_state(connection, "network progress", {"done_ns": START_NS + 1024 * WEEK})
        connection.execute("UPDATE network_rows SET time_ns = time_ns + ?", [1024 * WEEK])
    site.deliver(100).work()
    assert site.changes("W01") == [("movement", "raised")]
    assert last_mm(site, "W01") == pytest.approx((30, 0, 0), abs=5)


@slow
def test_stations_join_and_leave(tmp_path, own):
    names = ("RIM", "EAST", "W01", "W02")
    changes = {"W02": {"outages_s": [(0, 1800)]}, "W01": step_at(100, (30, 0, 0))}
    site = own(Site(tmp_path, '[network]\nmonitors = ["W01"]', names, 135, changes)).deliver(31, names[:3]).work()
    site.configure('[network]\nreferences = ["RIM", "EAST"]')
    assert state_of(site.deliver(91).work())["references"] == ["RIM", "EAST"]
    revoke_station(site.config, "RIM")
    status = state_of(site.deliver(150, names[1:]).work())
    assert (status["references"], status["faults"]) == (
        ["EAST"],
        ["[network] names RIM, which is no station of the site"],
    )
    assert last_mm(site, "W01") == pytest.approx((30, 0, 0), abs=3)
    assert last_mm(site, "W02") == pytest.approx((0, 0, 0), abs=3)
    assert (site.changes("W01"), site.changes("W02")) == ([("movement", "raised")], [])


def test_the_network_waits_for_a_block_and_for_a_backlog_but_not_for_a_dead_station():
    horizon = CompleteUntil(20 * MINUTE)

    def minutes(now_s, **last):
        return horizon.time_ns({name: MINUTE * each for name, each in last.items()}, ["R"], now_s) / MINUTE

    assert minutes(0, R=100) == 0
    assert minutes(0, R=100, A=110, B=85) == 85
    assert minutes(1000, R=100, A=110, B=85) == 85
    assert minutes(1000, R=115, A=110, B=85) == 85
    assert minutes(1000 + BACKLOG_S, R=115, A=110, B=85) == 110
    assert minutes(2000, R=10**6, A=110, B=85) == minutes(9000, R=10**6, A=110, B=85) == 110
    assert minutes(9000, R=115, A=500, B=500) == 115


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ('[[level]]\nname = "red"\ndisplacement_mm = 5', "add a line \\[network\\]"),
        ('[network]\nreferences = ["A", "a"]', "the name of two"),
        ("[network]\nwait_minutes = 0", "wait_minutes = 0 is not allowed"),
    ],
)
def test_a_fault_in_the_configuration_is_named(tmp_path, section, message):
    with pytest.raises(UsageError, match=message):
        make_site(tmp_path, ("[hub]", f"{section}\n[hub]"))
