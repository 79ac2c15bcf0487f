"""The references against each other, in a simulated pit."""

import numpy as np
import pytest

from tests.support.site_network import run_pit, step_at

THREE, TWO, WALL = ("RIM", "EAST", "SOUTH"), ("RIM", "EAST"), ("W01", "W02", "W03")
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "enu_mm"),
    [
        ("RIM", (12, -16, 0)),
        pytest.param("EAST", (0, 0, -30), marks=slow),
        pytest.param("SOUTH", (300, 200, -400), marks=slow),
    ],
)
def test_one_of_three_that_moves_is_named_and_left_out(name, enu_mm):
    run = run_pit(THREE, ["W01"], 70, {name: step_at(40, enu_mm)})
    assert run.raised().keys() == {(name, "reference-moved")}
    assert 40 <= run.raised()[name, "reference-moved"] < 55
    assert run.evidence(name, "reference-moved")["displacement_mm"] == pytest.approx(enu_mm, abs=8)
    assert run.moved_mm(name)[-1] == pytest.approx(enu_mm, abs=8)
    last = run.of("W01")[-1]
    assert set(last.references) == set(THREE) - {name} and name in last.note
    assert np.abs(run.moved_mm("W01")).max() < 5


@slow
@pytest.mark.parametrize("name", ["RIM", "SOUTH"])
@pytest.mark.parametrize("enu_mm", [(25, 0, 0), (150, 80, -60)])
def test_a_reference_that_moves_while_it_is_off_is_named(name, enu_mm):
    run = run_pit(THREE, ["W01"], 100, {name: {"outages_s": [(2400, 3000)], **step_at(45, enu_mm)}})
    assert run.raised().keys() == {(name, "reference-moved")}
    assert np.abs(run.moved_mm("W01")).max() < 5


@slow
def test_a_reference_that_creeps_is_named():
    creep = {"motion": lambda seconds: (0.06 * seconds / 86_400, 0, 0)}
    run = run_pit(THREE, ["W01"], 420, {"EAST": creep})
    assert run.raised().keys() == {("EAST", "reference-moved")}
    assert np.abs(run.moved_mm("W01")[-1]).max() < 3


@slow
def test_the_alarm_of_a_monitor_that_moves_names_the_reference_that_is_left_out():
    run = run_pit(THREE, ["W01", "W02"], 70, {"EAST": step_at(35, (0, 40, 0)), "W01": step_at(55, (30, 0, 0))})
    assert run.raised().keys() == {("EAST", "reference-moved"), ("W01", "movement"), ("W01", "reference-moved")}
    assert "EAST has moved" in run.evidence("W01", "movement")["reason"]
    assert run.moved_mm("W01")[-1] == pytest.approx((30, 0, 0), abs=4)


def test_a_shift_of_all_monitors_makes_a_lone_reference_suspect_and_is_not_removed():
    run = run_pit(["RIM"], WALL[:2], 40, {"RIM": step_at(25, (40, 0, 0))})
    assert run.evidence("RIM", "reference-suspect")["displacement_mm"] == pytest.approx((40, 0, 0), abs=6)
    for name in WALL[:2]:
        assert {(name, "movement"), (name, "reference-suspect")} <= run.raised().keys()
        assert run.moved_mm(name)[-1] == pytest.approx((-40, 0, 0), abs=5)


@slow
def test_monitors_that_move_differently_cast_no_suspicion():
    run = run_pit(["RIM"], WALL, 40, {"W01": step_at(25, (40, 0, 0)), "W02": step_at(25, (40, 0, 0))})
    assert run.raised().keys() == {("W01", "movement"), ("W02", "movement")}


@slow
def test_of_two_that_differ_neither_is_blamed_without_witnesses():
    run = run_pit(TWO, [], 60, {"RIM": step_at(40, (0, 40, 0))})
    assert run.raised().keys() == {(name, "references-disagree") for name in TWO}
    assert run.evidence("RIM", "references-disagree")["displacement_mm"] == pytest.approx((0, -40, 0), abs=8)


@slow
@pytest.mark.parametrize("name", TWO)
def test_monitors_show_which_of_two_is_suspect_but_both_stay_in_use(name):
    run = run_pit(TWO, WALL, 60, {name: step_at(40, (0, 60, 0))})
    assert {each for each in TWO if (each, "reference-suspect") in run.raised()} == {name}
    assert run.of("W01")[-1].references == TWO
    assert ("W01", "references-disagree") in run.raised()


@slow
def test_a_wall_that_moves_is_not_blamed_on_references_that_agree():
    run = run_pit(TWO, WALL, 55, dict.fromkeys(WALL, step_at(40, (40, 0, 0))))
    assert run.raised().keys() == {(name, "movement") for name in WALL}
