import json

import numpy as np
import pytest

from edge.alarm.datum import read_datum, read_datums
from edge.alarm.orders import Order, read_order
from edge.errors import PitwallError
from edge.gnss.time import HOUR
from edge.solve.baseline import Correction
from tests.support.wall import PLACE_M, START_NS, Wall

RESET = Order("reset", 0, "surveyor", "new monument")


def creep_mm(seconds):
    return np.array([seconds / 3600, 0, 0])


def test_movement_never_changes_the_datum():
    wall = Wall()
    stored = wall.evaluator.tracker.stored
    wall.run(86_400, creep_mm)
    assert wall.evaluator.tracker.stored == stored
    assert read_datum(stored).enu_m == PLACE_M


def test_a_datum_that_proves_wrong_is_corrected_once_with_a_record_and_no_alarm():
    wall, wrong_mm = Wall(), (5, 180, 450)
    wall.run(600, (0, 0, 0))
    wall.correction = Correction(wall.now_ns + 1, (0.005, 0.18, 0.45))
    assert set(wall.run(3600, wrong_mm)) == {"none"}
    wall.restart()
    wall.run(60, wrong_mm)
    assert wall.last.displacement_m == pytest.approx((0, 0, 0), abs=1e-4)
    assert wall.changes("datum") == ["set", "set"]
    assert wall.evidence("datum")["offset_mm"] == list(wrong_mm) and "corrected" in wall.evidence("datum")["reason"]
    assert [datum.order for datum in read_datums(wall.evaluator.tracker.stored)] == [None, None]


def test_a_reset_takes_the_mean_since_the_last_movement_and_keeps_history():
    wall = Wall()
    wall.run(3600, (0, 0, 0))
    wall.run(600, lambda seconds: (41 if seconds % 60 else 39, 0, 0))
    wall.order(RESET)
    assert wall.run(60, None, "no-reference") == 2 * ["movement"]
    assert wall.run(30, (41, 0, 0)) == ["none"]
    assert wall.last.displacement_m[0] == pytest.approx(0.001, abs=1e-4)
    first, second = read_datums(wall.evaluator.tracker.stored)
    assert (first.enu_m, first.order) == (PLACE_M, None)
    assert (second.time_ns, second.order.who, second.order.why) == (wall.now_ns, "surveyor", "new monument")
    assert wall.changes("datum") == ["set", "reset"]


def test_a_reset_leaves_the_velocity_alone():
    wall = Wall()
    wall.run(20 * 3600, creep_mm)
    wall.order(RESET)
    wall.run(4 * 3600, creep_mm)
    assert wall.evaluator.trend().velocities_mm_per_day[24]["east"].value == pytest.approx(24, abs=0.01)


@pytest.mark.parametrize("stated", [True, False])
def test_an_antenna_change_keeps_the_displacement_whole(stated):
    wall, jump_mm = Wall(movement_mm=25), np.array([3, -2, 85])
    wall.run(18 * 3600, creep_mm)
    since_ns = wall.now_ns + 1
    wall.run(120, (300, 0, -900))  # in the technician's hand
    wall.run(600, lambda seconds: creep_mm(seconds) + jump_mm)
    wall.order(Order("antenna", 0, "technician", "", "", (0.003, -0.002, 0.085) if stated else None, since_ns))
    assert wall.run(3600, lambda seconds: creep_mm(seconds) + jump_mm)[-1] == "none"
    tolerance_mm = 0.02 if stated else 0.5
    assert wall.evidence("datum")["offset_mm"] == pytest.approx(jump_mm, abs=tolerance_mm)
    assert 1e3 * np.array(wall.last.displacement_m) == pytest.approx(creep_mm(wall.now_s), abs=tolerance_mm)
    velocity = wall.evaluator.trend().velocities_mm_per_day[24]
    assert [velocity[axis].value for axis in ("east", "north", "up")] == pytest.approx([24, 0, 0], abs=tolerance_mm)
    assert (wall.evaluator.trend().displacement_mm["east"].sigma > 1.5) != stated


def test_an_antenna_change_does_not_clear_an_earlier_movement():
    wall = Wall()
    wall.run(600, (30, 0, 0))
    wall.order(Order("antenna", 0, "technician", since_ns=wall.now_ns + 1))
    assert set(wall.run(3600, (30, 0, 85))) == {"movement"}
    assert wall.last.displacement_m == pytest.approx((0.03, 0, 0), abs=1e-4)


@pytest.mark.parametrize(("since_ns", "reason"), [(None, "when the work began"), (1, "state the offset")])
def test_an_offset_that_cannot_be_measured_is_refused(since_ns, reason):
    wall = Wall()
    wall.order(Order("antenna", 0, "technician", since_ns=since_ns))
    wall.run(60, (0, 0, 85))
    assert wall.changes("datum") == ["set", "refused"]
    assert reason in wall.evidence("datum")["reason"]
    assert wall.last.displacement_m[2] == pytest.approx(0.085, abs=1e-4)


def test_stored_forms_are_versioned_and_checked():
    order = Order("antenna", 7, "Åsa", 'the "old" one leaked', "", (0.0, 0.0, 0.085), 5)
    assert read_order(order.to_json()) == order
    for read, text in ((read_order, order.to_json()), (read_datum, Wall().evaluator.tracker.stored)):
        with pytest.raises(PitwallError, match="later release"):
            read(json.dumps(json.loads(text) | {"version": 2}))
        for damaged in (text[:-9], "[]", '{"version": 1}'):
            with pytest.raises(PitwallError, match="cannot be read"):
                read(damaged)


def as_seen(wall, order):
    return order._replace(seen_ns=wall.now_ns, seen_m=wall.last.displacement_m, key=7)


@pytest.mark.parametrize(
    ("seen_mm", "later_mm", "reason"),
    [
        (40, 43, None),
        (0, 30, "movement has been raised since"),
        (40, 60, "has moved by 20 mm since"),
    ],
)
@pytest.mark.parametrize("order", [RESET, Order("antenna", 0, "surveyor", "new mast", since_ns=START_NS + 9 * HOUR)])
def test_an_order_that_comes_days_late_wipes_out_only_what_its_giver_saw(order, seen_mm, later_mm, reason):
    wall = Wall()
    wall.run(9 * 3600 - 30, (0, 0, 0))
    wall.run(600, (seen_mm, 0, 0))
    order = as_seen(wall, order)
    wall.at(3 * 86_400, (later_mm, 0, 0))
    wall.run(600, (later_mm, 0, 0))
    wall.order(order)
    wall.restart()
    assert wall.run(30, (later_mm, 0, 0)) == ["movement" if reason else "none"]
    assert wall.changes("datum") == ["set", "refused" if reason else order.kind]
    assert wall.last.displacement_m[0] == pytest.approx(later_mm / 1e3 if reason else 0, abs=1e-4)
    assert wall.evidence("datum")["order"] == 7
    assert (reason or "") in wall.evidence("datum").get("reason", "")


def test_one_change_of_antenna_that_two_people_record_counts_once():
    wall = Wall()
    wall.run(60, (0, 0, 0))
    change = Order("antenna", 0, "", "new mast", offset_m=(0, 0, 0.1), since_ns=wall.now_ns)
    orders = [as_seen(wall, change._replace(who=who)) for who in ("day shift", "night shift")]
    wall.run(600, (0, 0, 100))
    for order in orders:
        wall.order(order)
    assert wall.run(30, (0, 0, 100)) == ["none"]
    assert wall.changes("datum") == ["set", "antenna", "refused"]
    assert wall.last.displacement_m[2] == pytest.approx(0, abs=1e-4)


def test_an_acknowledgement_does_not_reach_an_alarm_that_was_raised_again():
    wall = Wall()
    wall.run(600, (40, 0, 0))
    late = as_seen(wall, Order("acknowledge", 0, "engineer", name="movement"))
    wall.run(3600, (0, 0, 0))
    wall.run(600, (40, 0, 0))
    wall.order(late)
    wall.run(60, (40, 0, 0))
    assert wall.changes("movement") == ["raised", "cleared", "raised"]
    wall.order(as_seen(wall, late))
    wall.run(60, (40, 0, 0))
    assert wall.changes("movement")[3:] == ["acknowledged"]
