import math

import numpy as np
import pytest

from edge.alarm.orders import Order
from edge.alarm.rules import Level, Rules, check_rules
from edge.errors import UsageError
from edge.gnss.records import Solution
from edge.solve.baseline import Anchor
from tests.support.wall import Wall, noise_mm

STILL = (0, 0, 0)


def delay_s(wall, moved_mm, **options):
    alarms = wall.run(3600, moved_mm, **options)
    return alarms.index("movement") * wall.interval_s if "movement" in alarms else None


@pytest.mark.parametrize("interval_s", [1, 5, 30])
@pytest.mark.parametrize(("sigmas", "seconds"), [(5.1, 538), (6, 246), (8, 98), (10, 55), (16, 20), (500, 20)])
def test_stronger_evidence_needs_less_time_whatever_the_rate(interval_s, sigmas, seconds):
    assert seconds - 1 <= delay_s(Wall(interval_s=interval_s), (sigmas, 0, 0)) <= seconds + interval_s


@pytest.mark.parametrize("moved_mm", [(-10, 0, 0), (0, 10, 0), (0, 0, -20), (0, 0, 20), (6, 0, -16)])
def test_any_direction_raises_it(moved_mm):
    assert delay_s(Wall(), moved_mm) == 60


def test_it_must_be_both_large_and_certain():
    assert delay_s(Wall(), (4.9, 0, 0), sigma_mm=(0.1, 0.1, 0.1)) is None
    assert delay_s(Wall(movement_mm=4), (4.9, 0, 0), sigma_mm=(0.1, 0.1, 0.1)) == 30
    assert delay_s(Wall(), (41, 0, 0), sigma_mm=(10, 10, 10)) is None


def test_its_evidence_is_recorded():
    wall = Wall()
    for step in range(1, 9):
        wall.at(30 * step, (8 + step / 100, 0, -12))
    assert wall.evidence("movement") == {
        "displacement_mm": [8.03, 0, -12],
        "sigma_mm": [1, 1, 2],
        "sigmas": 10.0,
        "threshold_mm": 5,
        "lasted_s": 60,
        "state": "ok",
    }


def test_one_wild_solution_raises_nothing_even_if_it_is_held():
    wall = Wall(interval_s=1)
    wall.run(60, STILL)
    for second in range(61, 180):
        wall.at(second, (900, 0, 0))
    wall.run(600, STILL)
    assert wall.changes("movement") == []


def test_a_gap_is_not_persistence():
    wall = Wall()
    wall.at(30, (7, 0, 0))
    assert wall.at(7200, (7.1, 0, 0)).alarm == "none"


def test_it_does_not_flicker_at_the_threshold():
    wall, noise = Wall(), noise_mm(1)
    wall.run(2 * 86_400, lambda _: np.add(noise(), (5, 0, 0)))
    assert wall.changes("movement") == ["raised"]


def test_only_a_wall_that_has_come_back_clears_it():
    wall = Wall()
    wall.run(300, (30, 0, 0))
    assert set(wall.run(7200, None, "no-reference")) == {"movement"}
    assert [alarm.name for alarm in wall.evaluator.active.ranked()] == ["movement", "no-data"]
    assert set(wall.run(7200, STILL, "settling")) == {"movement"}
    assert set(wall.run(7200, (30, 0, 0), sigma_mm=(40, 40, 40))) == {"movement"}
    wall.order(Order("acknowledge", 0, "shift boss"))
    assert wall.run(3600, STILL).index("none") == 59
    assert wall.changes("movement") == ["raised", "acknowledged", "cleared"]


def test_a_settling_solution_raises_it_only_when_huge_and_certain():
    assert delay_s(Wall(), (200, 0, 0), state="settling") is None
    assert delay_s(Wall(), (1000, 0, 0), state="settling", sigma_mm=(223, 223, 223)) is None
    wall = Wall()
    assert delay_s(wall, (1000, 0, 0), state="settling", sigma_mm=(10, 10, 10)) == 30
    assert wall.evidence("movement")["state"] == "settling"


def test_a_cold_start_adds_both_anchors_errors_as_they_were_at_first():
    wall = Wall()
    wall.anchor = None
    wall.run(600, (12, 0, 0), "settling")
    wall.anchor = Anchor(wall.now_ns, (0.004, 0.004, 0.008))
    wall.run(30, (12, 0, 0))
    wall.anchor = wall.anchor._replace(sigma_m=(1e-4, 1e-4, 1e-4))
    wall.run(30, None, "weak-geometry")
    assert delay_s(wall, (12, 0, 0)) is None
    assert wall.evaluator.trend().displacement_mm["east"].sigma == pytest.approx(math.hypot(1, 3, 4))
    assert 1e3 * wall.last.sigma_m[0] == pytest.approx(math.hypot(1, 3, 4), abs=0.01)
    velocity = wall.evaluator.trend().velocities_mm_per_day[1]
    assert velocity["east"].value == pytest.approx(0)
    assert delay_s(wall, (100, 0, 0)) == 30


def test_with_no_anchor_the_datum_has_its_own_error():
    wall = Wall(anchored=False)
    assert delay_s(wall, (5.8, 0, 0)) is None
    assert wall.evaluator.trend().displacement_mm["up"].sigma == pytest.approx(math.hypot(2, 2))


@pytest.mark.parametrize("sigma_mm", [(0.2, 0.2, 0.3), (1, 1.5, 3), (6, 4, 20)])
def test_what_could_be_hidden_would_raise_it_even_against_an_error_of_two_sigmas(sigma_mm):
    wall = Wall()
    wall.run(6 * 3600, STILL, sigma_mm=sigma_mm)
    hidden = wall.evaluator.trend().hidden
    crept_mm = [max(16 * sigma, 5 + 2 * sigma) for sigma in (max(sigma_mm[:2]), sigma_mm[2])]
    assert hidden[2:4] == pytest.approx(4 * np.array(crept_mm), abs=0.5)
    for axis, bound_mm in enumerate((hidden.plan_mm, hidden.plan_mm, hidden.height_mm)):
        assert delay_s(Wall(), np.eye(3)[axis] * (bound_mm + 0.02 - 2 * sigma_mm[axis]), sigma_mm=sigma_mm) < 1800
    assert hidden.is_small == (sigma_mm[2] < 20)
    wall.run(30, STILL, "settling")
    assert wall.evaluator.trend().hidden is None


def test_the_hidden_speed_is_of_the_last_day_or_since_a_reset():
    wall = Wall(interval_s=120)
    wall.run(3 * 86_400, (3, 0, 0))
    hidden = wall.evaluator.hidden()
    assert (hidden.plan_mm_per_day, hidden.height_mm_per_day) == pytest.approx((16 + 3, 32), abs=0.2)
    wall.order(Order("reset", 0, "surveyor"))
    wall.run(12 * 3600 + 120, (3, 0, 0))
    assert wall.evaluator.hidden().plan_mm_per_day == pytest.approx(2 * 16)


def test_no_data_comes_after_two_minutes_with_no_position():
    wall = Wall()
    assert wall.run(180, None, "no-reference") == 3 * ["none"] + 3 * ["no-data"]
    assert wall.evidence("no-data") == {"state": "no-reference", "silent_s": 120}
    assert set(wall.run(300, STILL, "settling")) == {"no-data"}
    assert wall.run(30, STILL) == ["none"]


def test_settling_for_ever_is_not_green():
    assert Wall().run(3600, STILL, "settling") == 29 * ["none"] + 91 * ["no-data"]


def test_a_silent_rover_is_recorded_when_it_comes_back():
    wall = Wall()
    start_ns = wall.now_ns
    assert wall.at(3600, STILL).alarm == "none"
    assert [((r.time_ns - start_ns) / 1e9, r.change) for r in wall.evaluator.active.records[1:]] == [
        (120, "raised"),
        (3600, "cleared"),
    ]


def test_a_position_that_is_not_a_number_is_no_position():
    wall = Wall()
    assert wall.at(30, (math.nan, 0, 0)) == Solution(wall.now_ns, "weak-geometry")


AMBER, RED = Level("amber", 50), Level("red", 100, latching=True)


def test_persistence_and_hysteresis():
    wall = Wall(AMBER, movement_mm=1000)
    assert "amber" not in wall.run(120, (51, 0, 0)) + wall.run(30, (49, 0, 0))
    assert wall.run(300, (51, 0, 0)).index("amber") == 4
    assert wall.evidence("amber") == {
        "displacement_mm": 51,
        "sigma_mm": 1,
        "threshold_mm": 50,
        "component": "3d",
        "window_hours": None,
        "lasted_s": 120,
    }
    assert set(wall.run(3600, (41, 0, 0))) == {"amber"}
    assert wall.run(300, (39, 0, 0)).index("none") == 4


def test_the_gravest_is_named_and_silence_hides_nothing():
    wall = Wall(AMBER, RED)
    assert [wall.run(300, (mm, 0, 0))[-1] for mm in (20, 60, 120)] == ["movement", "amber", "red"]
    assert set(wall.run(3600, None, "no-orbits") + wall.run(3600, (0, 0, 0), "settling")) == {"red"}
    assert [alarm.name for alarm in wall.evaluator.active.ranked()] == ["red", "amber", "movement", "no-data"]


@pytest.mark.parametrize("acknowledged_early", [False, True])
def test_a_latched_level_needs_both_calm_and_acknowledgement(acknowledged_early):
    wall, order = Wall(RED, movement_mm=1000), Order("acknowledge", 0, "shift boss", "bench cleared", "red")
    wall.order(order)  # before it was raised, so of no effect
    wall.run(300, (120, 0, 0))
    if acknowledged_early:
        wall.order(order)
    assert set(wall.run(300, (120, 0, 0))) == {"red"}
    assert wall.run(3600, (0, 0, 0))[-1] == ("none" if acknowledged_early else "red")
    wall.order(order)
    assert wall.run(30, (0, 0, 0)) == ["none"]
    assert wall.changes("red") == ["raised", "acknowledged", "cleared"]
    assert wall.evaluator.active.records[-2].evidence == {"who": "shift boss", "why": "bench cleared"}


@pytest.mark.parametrize(
    ("component", "size_mm"),
    [("east", 30), ("north", 40), ("up", 120), ("horizontal", 50), ("3d", 130), ("along", 70 / math.sqrt(2))],
)
def test_each_component_counts_with_either_sign(component, size_mm):
    levels = (Level(name, size_mm + by, component=component) for name, by in (("under", -0.5), ("over", 0.5)))
    assert Wall(*levels, azimuth_deg=315).run(300, (30, -40, -120))[-1] == "under"


def test_a_threshold_within_the_noise_does_not_ring():
    wall = Wall(Level("fine", 1, component="up"))
    assert set(wall.run(3600, (0, 0, 5))) == {"none"}
    assert wall.run(300, (0, 0, 7))[-1] == "fine"


def test_velocity_and_mean_levels_follow_their_windows():
    wall = Wall(Level("mean", 40, window_hours=12), Level("fast", None, 100, "east", 2))
    wall.run(6 * 3600, (0, 0, 0))
    # A ramp over a share f of the window gives 3f^2 - 2f^3 of its slope: 100 of 240 mm/day after 53 minutes.
    assert 53 < wall.run(6 * 3600, lambda s: (10 * (s / 3600 - 6), 0, 0)).index("fast") / 2 < 58
    assert wall.evidence("fast")["velocity_mm_per_day"] == pytest.approx(100, abs=15)
    assert wall.changes("mean") == []
    assert wall.run(6 * 3600, (60, 0, 0))[-1] == "mean"
    assert wall.changes("fast") == ["raised", "cleared"]


def test_levels_may_change_across_a_restart():
    wall = Wall(AMBER, RED)
    wall.run(300, (120, 0, 0))
    wall.restart(Rules(levels=(AMBER, Level("black", 110))))
    assert wall.run(300, (120, 0, 0)) == 4 * ["red"] + 6 * ["black"]
    assert wall.changes("red") == ["raised"]


@pytest.mark.parametrize("name", ["", "=SUM(A1)", "a,b", "1st", "-x", "é", "a\n", 17 * "a", "None", "no-data", "AMBER"])
def test_a_name_that_could_do_harm_is_refused(name):
    with pytest.raises(UsageError, match="level name"):
        check_rules(Rules(levels=(AMBER, Level(name, 5))))


@pytest.mark.parametrize(
    ("level", "message"),
    [
        (Level("a"), "at least one of displacement_mm"),
        (Level("a", acceleration_mm_per_day2=5), "acceleration_mm_per_day2 needs window_hours"),
        (Level("a", velocity_ratio=1.5, window_hours=6), "go together"),
        (Level("a", 5, long_window_hours=6), "go together"),
        (Level("a", velocity_ratio=1.5, window_hours=6, long_window_hours=6), "must be longer"),
        (Level("a", velocity_ratio=2, window_hours=12, long_window_hours=24), "out of reach.* 2.00"),
        (Level("a", velocity_ratio=0.5, window_hours=1, long_window_hours=24), "velocity_ratio = 0.5"),
        (Level("a", failure_within_hours=24, window_hours=6), "its own window"),
        (Level("a", 5, azimuth_deg=10), "no effect"),
        (Level("a", None, 5), "needs window_hours"),
        (Level("a", 5, component="along"), "needs azimuth_deg"),
        (Level("a", 5, component="down"), "one of east"),
        (Level("a", math.nan), "displacement_mm = nan"),
        (Level("a", 5, window_hours=721), "window_hours = 721"),
        (Level("a", 5, hysteresis=1), "hysteresis = 1"),
    ],
)
def test_a_wrong_level_is_explained(level, message):
    with pytest.raises(UsageError, match=message):
        check_rules(Rules(levels=(level,)))
