"""Sectors' alarms, maintenance and the list of blasts, at a real hub and notifier in virtual time."""

from contextlib import ExitStack

import pytest

from edge.gnss.time import DAY, HOUR, MINUTE, format_utc
from edge.hub.blasts import list_blasts
from edge.hub.site.setup import revoke_station
from edge.hub.source import station_archive
from edge.state.verdict import judge
from tests.support.hub import START_NS
from tests.support.tarp import applied, level
from tests.support.virtual_site import SIGNED, VirtualSite

EAST = '[[sector]]\nname = "East wall"\nstations = ["E01", "E02", "E03"]\n'
NORTH = '[[sector]]\nname = "North"\nstations = ["N01"]\n'
LEVELS = "[alarm]\nblast_allowance_mm = 15\n" + level("amber", 20) + level("red", 50)
AMBER, RED, UNWATCHED = (f"sector East wall: {about}" for about in ("amber", "red", "unwatched"))


@pytest.fixture
def site(tmp_path, monkeypatch):
    with ExitStack() as stack:
        site = VirtualSite(tmp_path / "mine", stack, monkeypatch, "[notify]\nno_data_wait_min = 0\n")
        site.add("REF", "reference")
        for name in ("E01", "E02", "E03", "N01"):
            site.add(name)
        site.plan = lambda east="": (applied(site.config, EAST + east + NORTH + LEVELS), site.run(60))[1]
        site.plan()
        yield site


def of_sectors(site):
    return {alarm.name: name for name in site.boxes for alarm in site.status(name).standing if "sector" in alarm.name}


def blasts_at(site, name):
    """Those that are on, in minutes from the start."""
    last = {order.since_ns: order for order in site.boxes[name].orders if order.kind == "blast"}
    return sorted((time_ns - START_NS) // MINUTE for time_ns, order in last.items() if not order.calls_off)


def at(minutes):
    return format_utc(START_NS + minutes * MINUTE)


def test_a_sector_alarms_at_the_gravest_level_on_which_enough_stations_agree(site):
    site.plan("least_alarmed = 2\n")
    for name, alarm in (("E02", "red"), ("N01", "red")):
        site.boxes[name].tell(alarm)
    site.run(60)
    assert of_sectors(site) == {}
    site.boxes["E03"].tell("amber")
    assert ("raised", "E02", AMBER) in site.run(60)
    site.boxes["E03"].tell("red")
    site.boxes["E03"].is_on = False  # loss of data ends no agreement
    assert ("raised", "E02", RED) in site.run(300, 60)
    assert site.command("ack", RED, "--station", "E02", *SIGNED) == 0
    assert ("acknowledged", "E02", RED) in site.run(120, 60)
    site.boxes["E03"].tell("red", "cleared")
    assert ("cleared", "E02", RED) in site.run(120, 60)
    assert of_sectors(site) == {AMBER: "E02"}


@pytest.mark.parametrize("change", [lambda site: site.plan(), lambda site: revoke_station(site.config, "E02")])
def test_a_sector_s_alarm_outlasts_its_rule_or_its_station_until_it_is_acknowledged(site, change):
    site.plan("least_alarmed = 2\n")
    for name in ("E01", "E02"):
        site.boxes[name].tell("red")
    site.run(60)
    change(site)
    site.run(60)
    assert of_sectors(site) == {RED: "E01"}
    site.command("ack", RED, "--station", "E01", *SIGNED)
    site.run(60)
    assert of_sectors(site) == {}


def test_a_sector_alarms_when_silence_and_maintenance_leave_too_few_watched(site):
    site.plan("least_watched = 2\n")
    site.command("maintenance", "--station", "E01", "--hours", 1, *SIGNED)
    assert site.run(60) == []
    site.boxes["E02"].is_on = False
    assert ("raised", "E01", UNWATCHED) in site.run(300, 60)
    assert "E01 (maintenance), E02 (no data)" in site.status("E01").standing[0].record.evidence["reason"]
    site.command("maintenance", "--station", "E01", "--end", *SIGNED)
    site.run(60)
    assert of_sectors(site) == {}


@pytest.mark.parametrize(("version", "hub_ahead_s"), [(2, 0), (1, 0), (2, 5000)])
def test_maintenance_wakes_nobody_until_it_ends_and_then_all_that_is_wrong_alarms(site, capsys, version, hub_ahead_s):
    box, site.hub_ahead_s = site.boxes["E01"], hub_ahead_s
    box.version = version
    site.run(60)
    assert site.command("maintenance", "--station", "e01", "--hours", 1, *SIGNED) == 0
    assert ("own relay may still sound" in capsys.readouterr().out) == (version == 1)
    assert site.run(60) == []
    assert [order.span_ns for order in box.orders] == [(START_NS + 2 * MINUTE, START_NS + 62 * MINUTE)] * (version - 1)
    assert judge(status := site.status("E01")).tone == "stale"
    assert (status.maintenance.who, status.orders) == ("engineer", [])
    box.tell("movement")  # as one that has not got the order
    box.is_on = False
    assert site.run(58 * 60, 58 * 30) == []
    assert sorted(site.run(240, 60)) == [("raised", "E01", "movement"), ("raised", "E01", "no-data")]


def test_the_hub_follows_maintenance_that_is_given_at_the_box(site):
    box = site.boxes["E01"]
    site.command("maintenance", "--station", "E01", "--hours", 1, *SIGNED)
    with station_archive(site.config, "E01") as archive:
        (order,) = archive.orders()
    box.tell("datum", "maintenance", **site.status("E01").maintenance.as_json(), order=order.key)
    site.run(60)
    box.tell("datum", "maintenance", who="fitter", why="more to do", since_utc=at(1), until_utc=at(180))
    box.is_on = False
    assert site.run(7200, 3600) == []
    assert site.status("E01").maintenance.who == "fitter"


def test_work_on_the_only_reference_takes_the_monitors_with_it_and_gives_them_back(site):
    site.command("maintenance", "--station", "E01", "--hours", 0.5, *SIGNED)
    site.command("maintenance", "--station", "REF", "--hours", 2, *SIGNED)
    site.command("maintenance", "--station", "N01", "--end", *SIGNED)  # it has a reference from elsewhere
    site.boxes["REF"].is_on = False
    assert site.run(3600, 900) == []
    for name in ("E01", "E02"):
        assert site.status(name).maintenance.why == "work on its reference REF: routine"
        assert site.boxes[name].orders[-1].until_ns == START_NS + 121 * MINUTE
    assert site.status("N01").maintenance is None
    site.command("maintenance", "--station", "REF", "--end", *SIGNED)
    assert site.run(60) == [("raised", "REF", "no-data")]
    assert [site.status(name).maintenance for name in site.boxes] == [None] * 5
    assert site.boxes["E02"].orders[-1].until_ns == START_NS + 61 * MINUTE


def test_with_a_standby_the_monitors_stay_watched(site):
    site.add("REF2", "reference")
    site.command("maintenance", "--station", "REF", "--hours", 2, *SIGNED)
    site.run(60)
    assert [name for name in site.boxes if site.status(name).maintenance] == ["REF"]


def test_a_blast_reaches_its_sector_once_and_can_be_called_off(site, capsys):
    site.boxes["E03"].version = 1
    site.run(60)
    for words in (["--sector", "east WALL"], ["--sector", "East wall"]):
        assert site.command("blast", "--at", at(60), *words, *SIGNED) == 0
    assert site.command("blast", "--at", at(-60), *SIGNED) == 0
    assert "E03: of the first release" in (said := capsys.readouterr().out) and "was already" in said
    site.run(60)
    assert [blasts_at(site, name) for name in site.boxes] == [[], [-60, 60], [-60, 60], [], [-60]]
    assert (len(site.boxes["E01"].orders), site.status("E01").orders) == (2, [])
    assert site.command("blast", "--at", at(60), "--sector", "East wall", "--cancel", *SIGNED) == 0
    site.boxes["E03"].version = 2
    site.run(120, 60)
    assert [blasts_at(site, name) for name in ("E01", "E03")] == [[-60], [-60]]


def test_the_list_has_each_station_s_step_and_the_blasts_that_were_given_at_a_box(site, capsys):
    site.command("blast", "--at", at(-60), *SIGNED)
    step = {"step_mm": [8.0, 0.2, -3.0], "sigma_mm": [0.5, 0.6, 1.5], "allowance_mm": 15, "reason": "it is within"}
    site.boxes["E01"].tell("datum", "blast", blast_utc=at(-60), **step)
    site.boxes["N01"].tell("datum", "blast", blast_utc=at(-30), who="fitter", why="heard it", **step)
    capsys.readouterr()
    site.command("blast")
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines[::2] == [
        "fired at 2025-03-02T22:59:42Z by engineer: routine",
        "fired at 2025-03-02T23:29:42Z by fitter: heard it",
    ]
    assert lines[1] == "E01 E 8.0 ± 0.5 N 0.2 ± 0.6 U -3.0 ± 1.5 mm: it is within"


@pytest.mark.parametrize(
    ("words", "code", "cause"),
    [
        (["blast", "--at", at(5), "--sector", "Est wall"], 2, "did you mean 'east wall'"),
        (["blast", "--at", at(-8 * 1440)], 2, "over 7 days ago"),
        (["blast", "--at", at(5), "--cancel"], 1, "no blast at"),
        (["blast", "--sector", "North"], 2, "give the blast's time"),
        (["blast", "--at", at(5), "--time-zone", "UTC"], 2, "goes with --schedule"),
        (["maintenance", "--hours", 1], 2, "name a station"),
        (["maintenance", "--station", "E01"], 2, "say for how long"),
        (["maintenance", "--station", "E01", "--end"], 1, "is not under maintenance"),
        (["maintenance", "--station", "E01", "--hours", 1, "--from", at(-5)], 2, "cannot start in the past"),
    ],
)
def test_a_wrong_order_is_refused_and_sends_nothing(site, capsys, words, code, cause):
    assert site.command(*words, *SIGNED) == code
    assert cause in capsys.readouterr().err
    site.run(60)
    assert not any(box.orders for box in site.boxes.values())


def imported(site, *rows):
    (path := site.config.folder / "firings.csv").write_text("\n".join(["Time,Sector,Status", *rows]))
    return site.command("blast", "--schedule", path, *SIGNED)


def test_a_schedule_is_taken_whole_or_not_at_all_and_is_not_doubled(site, capsys):
    assert imported(site, f"{at(60)},North", f"{at(120)},West") == 1
    assert "firings.csv: line 3: the plan has no sector 'West'" in capsys.readouterr().err
    assert list_blasts(site.config).blasts == []
    assert imported(site, f"{at(-20_000)},", f"{at(60)},North", f"{at(90)},", f"{at(120)},North") == 0
    site.run(60)
    assert imported(site, f"{at(60)},North", f"{at(120)},North,cancelled", f"{at(180)},North") == 0
    assert "1 added, 1 cancelled, 1 passed over" in (said := capsys.readouterr().out)
    assert f"{at(90)[:19]}Z is not in this file" in said
    site.run(120, 60)
    assert (blasts_at(site, "N01"), len(site.boxes["N01"].orders)) == ([60, 90, 180], 5)


def test_a_long_schedule_holds_up_no_other_order_and_follows_the_plan_and_the_time(site):
    box = site.boxes["N01"]
    imported(site, *(f"{at(60 + 720 * count)},North" for count in range(100)))
    box.is_on = False
    site.run(600, 60)
    site.command("maintenance", "--station", "N01", "--hours", 0.1, *SIGNED)
    box.is_on = True
    site.run(60)
    assert [order.kind for order in box.orders] == ["blast"] * 4 + ["maintenance"]
    site.run(240, 60)
    assert blasts_at(site, "N01") == [60 + 720 * count for count in range(14)]  # a week
    applied(site.config, EAST + NORTH.replace("N01", "E01") + LEVELS)
    site.run(300, 60)
    assert (blasts_at(site, "N01"), len(blasts_at(site, "E01"))) == ([], 14)


def test_orders_of_blasts_that_are_long_past_are_not_kept(site):
    site.command("blast", "--at", at(0), *SIGNED)
    site.run(40 * DAY // 10**9)
    site.command("blast", "--at", format_utc(site.now_ns + HOUR), *SIGNED)
    with station_archive(site.config, "E01") as archive:
        assert [order.since_ns for order in archive.orders()] == [site.now_ns + HOUR]
    assert len(list_blasts(site.config).blasts) == 1
