"""Moving a monitor to a new point, on simulated data."""

import json
import math

import numpy as np
import pytest

from edge.alarm.datum import move_span_ns, read_datums
from edge.alarm.monitor import Monitor
from edge.alarm.orders import Order, read_order
from edge.alarm.rules import Level, Rules
from edge.gnss.coordinates import displaced
from edge.gnss.records import Epoch
from edge.simulate import Scenario
from edge.solve.settings import Settings
from tests.support.changeover import HOME_M, SCENARIO, at, epochs, order, run, stating, step, wall

BENCH_M = (450.0, -300.0, -75.0)
RULES = Rules(levels=(Level("amber", velocity_mm_per_day=200, window_hours=0.25), Level("red", 100, latching=True)))
SLIDE_M = (0.15, 0.0, -0.1)


def reference(**changes):
    return [stating(HOME_M), *epochs("REF", **changes)]


def switched_off(place_m=BENCH_M, back=50, **changes):
    return wall(end=40, **changes) + epochs("W01", place_m, back, **changes)


def carried(seconds):
    return min(max(seconds - 2400, 0), 300), 0, 0


def assert_starts_again(result, since=75):
    assert result.states(since) == {"ok"} and result.worst_mm(since) < 3 and not result.monitor.standing
    record = result.changes()[-1]
    assert (record.change, record.evidence["kind"], record.evidence["who"]) == ("reset", "move", "surveyor")
    assert not result.monitor.trend().velocities_mm_per_day[1]  # too little of the hour is at the new point
    return move_span_ns(record.time_ns, record.evidence)


@pytest.mark.parametrize(
    "rover",
    [
        switched_off,
        lambda: switched_off((403.0, -300.0, -60.0)),
        lambda: switched_off((3000.0, 0.0, 90.0)),
        lambda: wall(carried),
    ],
    ids=["50 m", "3 m", "3 km", "carried while on"],
)
def test_an_order_given_beforehand_wakes_nobody(rover):
    result = run(reference(), rover(), [order("move", 35)], rules=RULES)
    left_ns, _ = assert_starts_again(result)
    assert {solution.alarm for solution in result.solutions} == {"none"} and at(37) < left_ns < at(40.1)
    assert [record.change for record in result.records] == ["set", "awaited", "reset"]


@pytest.mark.parametrize("minute", [51.2, 62], ids=["while settling", "when ok"])
@pytest.mark.parametrize("rover", [switched_off, lambda: wall(carried)], ids=["off", "on"])
def test_an_order_given_afterwards_clears_what_the_move_raised(rover, minute):
    result = run(reference(), rover(), [order("move", minute)], rules=RULES)
    left_ns, _ = assert_starts_again(result)
    assert result.raised() and at(37) < left_ns < at(40.1)
    assert {solution.alarm for solution in result.between(minute + 0.5)} <= {"none", "no-data"}


def test_an_order_given_afterwards_finds_a_move_that_the_engine_never_saw():
    before = run(reference(), wall(end=35)).monitor
    blank = Monitor(Settings(), None, before.datum)
    rover = [each for each in switched_off() if not isinstance(each, Epoch) or each.time_ns > at(45)]
    assert_starts_again(run(reference(), rover, [order("move", 68)], monitor=blank), since=80)


def test_a_short_move_needs_its_time():
    result = run(reference(), switched_off((400.5, -300.0, -60.0)), [order("move", 60, since_ns=at(40))], rules=RULES)
    assert assert_starts_again(result)[0] == at(40)


@pytest.mark.parametrize("minute", [35, 52])
@pytest.mark.parametrize("east_m", [150.0, 5e3, 5e5])
def test_the_reference_may_have_moved_too(east_m, minute):
    drop_m = -(east_m**2) / 12.76e6
    base_m, rover_m = (east_m, 0.0, drop_m), (east_m + 300, 0.0, drop_m - 50)
    moved = [*reference(end=40), stating(base_m), *epochs("REF", base_m, 50)]
    result = run(moved, switched_off(rover_m), [order("move", minute)], reference_position_m=SCENARIO.origin_m)
    assert_starts_again(result)
    assert not result.raised()
    origin_m = read_datums(result.monitor.datum)[-1].reference_m
    assert (origin_m == SCENARIO.origin_m) == (east_m < 1e4)
    assert math.dist(displaced(origin_m, result.solutions[-1].enu_m), displaced(SCENARIO.origin_m, rover_m)) < 0.02


def test_a_slide_alarms_while_the_order_waits_and_is_not_then_taken_for_the_move():
    def collapse(seconds):
        return (3.0, 0.0, -4.0) if seconds > 3000 else step(40, SLIDE_M)(seconds)

    result = run(reference(), wall(collapse), [order("move", 35)])
    assert result.raised() == [41] and result.solutions[-1].alarm == "movement"
    assert result.changes()[-1].evidence["reason"] == "movement has been raised since the order was given"


def test_a_slide_at_the_new_point_alarms():
    rover = wall(end=40) + epochs("W01", BENCH_M, 50, motion=step(70, SLIDE_M))
    assert run(reference(), rover, [order("move", 35)]).raised() == [71]


@pytest.mark.slow
def test_an_order_lapses_after_a_day_unless_the_box_was_switched_off():
    days = {"scenario": Scenario(duration_s=27 * 3600), "interval_s": 60.0}
    late = wall(end=25 * 60, **days) + epochs("W01", BENCH_M, 25 * 60 + 10, **days)
    result = run(reference(**days), late, [order("move", 35)])
    assert "lapsed" in result.changes()[-1].evidence["reason"] and result.raised()
    result = run(reference(**days), switched_off(back=26 * 60 + 30, **days), [order("move", 35)])
    assert_starts_again(result, since=26 * 60 + 50)
    assert {solution.alarm for solution in result.solutions} == {"none"}


@pytest.mark.slow
def test_a_reference_that_dies_while_the_order_waits_is_told_of_in_the_end():
    hours = {"scenario": Scenario(duration_s=3 * 3600)}
    assert 160 < run(reference(end=40, **hours), wall(**hours), [order("move", 35)]).raised("no-data")[0] < 163


@pytest.mark.parametrize("minute", [35, 60])
def test_restarts_and_replays_give_the_same(minute):
    story = reference(), switched_off(), [order("move", minute)]
    whole = run(*story)
    restarted = run(*story, restarts=(36.2, 45, 50.7, 55.2, 60.2, 63.2, 72.2))
    replayed = run(*story, monitor=Monitor(Settings(), None, whole.monitor.datum))
    for other in (restarted, replayed):
        assert other.solutions == whole.solutions and other.records == whole.records


@pytest.mark.parametrize("minute", [45, 55.2, 88.2])
def test_a_lost_checkpoint_neither_loses_the_order_nor_repeats_it(minute):
    hours = {"scenario": Scenario(duration_s=2 * 3600)}
    story = reference(**hours), switched_off(**hours), [order("move", 35)]
    result = run(*story, restarts=[minute], keeps_checkpoint=False)
    assert [datum.order.kind for datum in read_datums(result.monitor.datum)[1:]] == ["move"] and not result.raised()
    assert result.states(110) == {"ok"} and np.abs(result.solutions[-1].displacement_m).max() < 0.005


def test_the_first_release_reads_a_move_in_a_datum_as_a_reset():
    given = order("move", 35)
    stored = run(reference(), switched_off(), [given]).monitor.datum
    assert json.loads(stored)["order"]["kind"] == "reset" and read_datums(stored)[-1].order == given
    assert read_order(given.to_json()) == Order("move", at(35), "surveyor", "test")
