"""Filling the gap of a box that lost its reference."""

from contextlib import closing
from functools import cache

import numpy as np
import pytest

from edge.alarm.orders import Order
from edge.alarm.rules import Level, Rules
from edge.alarm.tarp import Share
from edge.formats.files.reader import read_records
from edge.gnss.records import AlarmRecord, Epoch, Station
from edge.gnss.time import MINUTE, SECOND, from_calendar
from edge.hub.archive.database import Database
from edge.hub.archive.station import Archive, Reports
from edge.hub.backfill import SiteBackfill
from edge.hub.orders import give_order
from edge.hub.site.setup import add_station, revoke_station
from edge.hub.source import HubExports, station_archive
from edge.link.payloads import Setup, decode
from edge.link.references import ReferenceUse, encode_use
from edge.link.replication import Latest, Stream
from edge.simulate import Receiver, Scenario, simulate
from edge.state.export import Query, export
from tests.support.hub import START_NS, HubProcess, Outgoing, solution_at, status_of, wait_for
from tests.support.outage import BACK_NS, GAP_NS, STEP_M, STEP_NS, deliver, outage, run_boxes, site_with


def fill(config, filler=None):
    filler = filler or SiteBackfill(config)
    for _ in range(50):
        if not filler.work():
            return results(config)
    raise AssertionError("the filler never rests")


def results(config):
    with station_archive(config, "W01") as archive:
        alarms = [record for origin, record in archive.alarms() if origin == "late"]
        return list(archive.solutions(late=True)), alarms


def test_a_still_wall_is_filled_with_no_jump_and_no_alarm_and_the_boxs_rows_are_kept(tmp_path):
    config = site_with(tmp_path, outage(antenna_error_m=0.015))
    late, alarms = fill(config)
    with station_archive(config, "W01") as archive:
        own = list(archive.solutions())
    query = Query("csv", "W01", GAP_NS - SECOND, GAP_NS + 40 * SECOND)
    _, *rows = b"".join(export(HubExports(config), query)).decode().splitlines(keepends=True)
    assert [each.time_ns for each in late] == [each.time_ns for each in own if each.state == "no-reference"]
    assert len(late) == 60
    assert {(each.state, each.alarm) for each in late} == {("ok", "none")}
    before = [each for each in own if each.time_ns < late[0].time_ns][-1]
    assert np.abs(np.subtract(late[0].enu_m, before.enu_m)).max() < 0.0005
    assert np.abs([each.displacement_m for each in late]).max() < 0.004
    assert not alarms
    assert [(row.split(",")[12], row[-2]) for row in rows] == [("no-reference", "0"), ("ok", "1")] * 2
    assert "60 epochs were solved late" in status_of(config, "W01")["events"][-1]["text"]


def test_a_gap_is_judged_by_each_revision_of_the_plan_from_when_the_box_took_it(tmp_path):
    box, reference = outage(STEP_M)
    config, revised, setup = (
        site_with(tmp_path, (box, reference)),
        Outgoing(),
        decode(box.sent[Stream.EVENTS][0].payload),
    )
    since_ns = STEP_NS + 10 * MINUTE
    for number, time_ns, name in ((1, since_ns, "red"), (2, BACK_NS + MINUTE, "later")):
        share = Share(number, number, 0, "engineer", "review", (), Rules(levels=(Level(name, 10),)), time_ns)
        revised.put(
            Stream.EVENTS, setup._replace(rules=share.rules, names=("red", "later"), plan=share), time_ns + MINUTE
        )
    revised.deliver(config, "W01")
    late, alarms = fill(config)
    movement, red = (each for each in alarms if each.change == "raised")
    assert (movement.name, red.name, late[-1].alarm) == ("movement", "red", "red")
    assert since_ns + 2 * MINUTE - SECOND <= red.time_ns < since_ns + 3 * MINUTE - SECOND


def test_a_movement_in_a_gap_that_is_still_open_raises_an_alarm_that_stands_until_the_box_can_judge(tmp_path):
    config = site_with(tmp_path, outage(STEP_M), STEP_NS + 10 * MINUTE)
    filler = SiteBackfill(config)
    late, (alarm,) = fill(config, filler)
    assert (alarm.name, alarm.change) == ("movement", "raised")
    assert STEP_NS < alarm.time_ns < STEP_NS + 5 * MINUTE
    assert abs(late[-1].displacement_m[0] - STEP_M) < 0.003
    assert [(each["name"], each["origin"]) for each in status_of(config, "W01")["alarms"]] == [
        ("movement", "late"),
        ("no-data", "box"),
    ]
    deliver(config, outage(STEP_M), None)
    _, (_, cleared) = fill(config, filler)
    assert cleared.change == "cleared"
    assert cleared.time_ns >= BACK_NS + 29 * MINUTE
    assert [(each["name"], each["origin"]) for each in status_of(config, "W01")["alarms"]] == [("movement", "box")]


@pytest.mark.slow
@pytest.mark.parametrize(("changes", "news"), [(["raised"], []), (["raised", "cleared"], ["movement"])])
def test_an_alarm_that_stood_at_the_box_is_no_news_though_its_rows_name_another(tmp_path, changes, news):
    """A row names only the gravest alarm."""
    config = site_with(tmp_path, outage(STEP_M), STEP_NS + 10 * MINUTE)
    with closing(Database(config.data_dir)) as database, database.transaction() as connection:
        for minute, change in enumerate(changes, -10):
            Archive(connection, 1).add_alarm("box", AlarmRecord(GAP_NS + minute * MINUTE, "movement", change, {}))
    assert [record.name for record in fill(config)[1]] == news


@pytest.mark.slow
def test_the_result_is_the_same_in_pieces_and_across_a_restart(tmp_path):
    whole = fill(site_with(tmp_path / "whole", outage(STEP_M)))
    config = site_with(tmp_path / "pieces", outage(STEP_M), GAP_NS - MINUTE)
    filler = SiteBackfill(config)
    for minute in (3, 8, 20, 27, 40, 95):
        deliver(config, outage(STEP_M), GAP_NS + minute * MINUTE)
        filler = SiteBackfill(config) if minute == 20 else filler
        pieces = fill(config, filler)
    assert pieces == whole


def test_it_waits_for_the_references_epochs_and_leaves_a_single_lost_epoch_alone(tmp_path):
    box, reference = outage(STEP_M)
    config = site_with(tmp_path / "waiting", (box, Outgoing()))
    assert fill(config) == ([], [])
    reference.deliver(config, "REF")
    with station_archive(config, "W01") as archive:
        lacking = sum(each.state == "no-reference" for each in archive.solutions())
    with HubProcess(config):
        wait_for(lambda: len(results(config)[0]) == lacking >= 60, "the running hub fills the gap")
    assert fill(site_with(tmp_path / "brief", outage(back_ns=GAP_NS + 30 * SECOND))) == ([], [])


def test_with_no_solutions_to_tie_to_it_solves_from_the_datum_as_a_box_would(tmp_path):
    (box, reference), restarted = outage(), Outgoing()
    restarted.sent = box.sent | {Stream.SOLUTIONS: box.sent[Stream.SOLUTIONS][300:]}
    late, alarms = fill(site_with(tmp_path, (restarted, reference)))
    assert (len(late), alarms) == (60, [])
    assert np.abs([each.displacement_m for each in late]).max() < 0.01


def test_a_box_that_uses_another_base_is_not_solved_against_the_sites(tmp_path):
    config, elsewhere = site_with(tmp_path, outage()), Outgoing()
    elsewhere.put(Stream.EVENTS, Setup(Station(tuple(np.add(Scenario().origin_m, 50)))), START_NS)
    elsewhere.deliver(config, "REF")
    assert fill(config) == ([], [])
    assert "is not the site's" in status_of(config, "W01")["events"][-1]["text"]


def heard_ns(record):
    """A receiver hears a set two hours before its time."""
    return record.orbit_time_ns - 120 * MINUTE if hasattr(record, "orbit_time_ns") else getattr(record, "time_ns", 0)


@pytest.mark.slow
def test_on_a_real_day_late_solutions_are_those_that_the_box_would_have_had(tmp_path, field_data):
    folder = field_data / "baselines" / "herstmonceux"
    references = list(read_records([folder / "hers0010.18O"]))
    rovers = sorted(read_records([folder / "brdc0010.18n", folder / "hert0010.18O"]), key=heard_ns)
    start_ns = from_calendar(2018, 1, 1, 8)
    late, alarms = fill(site_with(tmp_path, run_boxes(references, rovers, [(start_ns, start_ns + 120 * MINUTE)])[:2]))
    unbroken = {each.time_ns: each.displacement_m for each in run_boxes(references, rovers, [])[2]}
    errors_mm = 1e3 * np.array([np.subtract(each.displacement_m, unbroken[each.time_ns]) for each in late])
    print("first", errors_mm[0], "rms", np.sqrt(np.mean(errors_mm**2, axis=0)))
    assert (len(late), alarms) == (240, [])
    assert np.abs(errors_mm[0]).max() < 0.5
    assert np.abs(errors_mm).max() < 3


def test_a_late_alarm_that_the_box_never_raises_stands_until_it_is_acknowledged(tmp_path):
    config = site_with(tmp_path, outage(), BACK_NS + 46 * MINUTE)
    with closing(Database(config.data_dir)) as database, database.transaction() as connection:
        Archive(connection, 1).add_late([solution_at((BACK_NS - START_NS) // SECOND - 30)])
        Archive(connection, 1).add_alarm("late", AlarmRecord(STEP_NS, "amber", "raised", {}))
    assert [record.change for record in fill(config)[1]] == ["raised"]
    give_order(config, "W01", Order("acknowledge", 0, "engineer"))
    deliver(config, outage(), None)
    fill(config)
    assert not status_of(config, "W01")["alarms"]


@cache
def with_standby(dies_ns, gap_ns):
    """The first reference dies, and the box, which follows the standby if it can, hears neither for half an hour."""
    scenario, standby = Scenario(240 * 60, seed=3, start_ns=START_NS), Receiver("REF2", (-700, 500, 10), surveyed=True)
    wall = Receiver("W01", (400, 250, -60), lambda second: (STEP_M * (START_NS + second * SECOND > STEP_NS), 0, 0))
    first, second, rovers = (list(simulate(scenario, each)) for each in (Receiver("REF", surveyed=True), standby, wall))
    first = [each for each in first if not isinstance(each, Epoch) or each.time_ns + SECOND < dies_ns]
    marker_m = scenario.position_m(standby)
    later = [each for each in second if isinstance(each, Epoch) and each.time_ns + SECOND >= dies_ns]
    heard = [*first, Station(marker_m, firmware="tie 2.0 2.0 6.0"), *later]
    box, stations = run_boxes(heard, rovers, [(gap_ns, BACK_NS)])[0], [Outgoing(), Outgoing()]
    own = Station(tuple(axis_m + 2 for axis_m in marker_m))  # by its code solutions
    for station, records in zip(
        stations, (first, [own, *(each for each in second if not isinstance(each, Station))]), strict=True
    ):
        station.put(Stream.EVENTS, Setup(next(each for each in records if isinstance(each, Station))), START_NS)
        station.put_records(records)
    return box, *stations, ReferenceUse("REF2", "in-use", marker_m, (2.0, 2.0, 6.0))


@pytest.mark.parametrize("dies_at_min", [20, 90, 155], ids=["long before", "in the run-in", "in the gap"])
def test_a_gap_is_filled_from_the_standby_once_the_first_reference_has_died(tmp_path, dies_at_min):
    box, first, second, use = with_standby(START_NS + dies_at_min * MINUTE, GAP_NS)
    config = site_with(tmp_path, (box, first))
    add_station(config, "REF2", "reference")
    second.deliver(config, "REF2")
    revoke_station(config, "REF")
    with closing(Database(config.data_dir)) as database, database.transaction() as connection:
        Reports(connection, 3).store({Latest.REFERENCE: encode_use(use)})
    late, alarms = fill(config)
    fit = [each for each in late if each.state == "ok"]
    assert len(fit) >= 54
    for each in fit:
        if not STEP_NS < each.time_ns < STEP_NS + 5 * MINUTE:
            assert (
                np.linalg.norm(np.subtract(each.displacement_m, (STEP_M * (each.time_ns > STEP_NS + SECOND), 0, 0)))
                < 0.005
            )
    assert (alarms[0].name, alarms[0].time_ns > STEP_NS) == ("movement", True)
