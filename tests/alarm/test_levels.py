"""The conditions that mines use, and rules that change while an alarm stands."""

from math import log

import numpy as np
import pytest

from edge.alarm.combine import combine, weakened
from edge.alarm.orders import Order
from edge.alarm.preview import Sample, preview, unresolved_at
from edge.alarm.rules import Level, Rules, check_rules
from edge.errors import UsageError
from edge.gnss.time import HOUR, MINUTE
from tests.support.wall import SIGMA_MM, START_NS, Wall, noise_mm

HOUR_S, DAY_S = 3600, 86_400
ACK = Order("acknowledge", 0, "engineer")
FAST = Level("red", velocity_mm_per_day=40, window_hours=6)


def east(mm_after_days, seed=1):
    noise = noise_mm(seed, 120)
    return lambda seconds: np.add(noise(), (mm_after_days(seconds / DAY_S), 0, 0))


def raised(level, days, mm_after_days):
    wall = Wall(level, interval_s=120)
    wall.run(days * DAY_S, east(mm_after_days))
    return wall.evidence(level.name) if wall.changes(level.name) else None


def steady(days):
    return 30 * days


def speeding_up(days):
    return 5 * days + 20 * max(days - 2, 0) ** 2


def test_any_table_of_a_name_raises_it_and_it_stands_until_all_are_back():
    wall = Wall(Level("red", displacement_mm=25), FAST, interval_s=120)
    assert wall.run(DAY_S, east(lambda days: 60 * days))[-1] == "red"
    assert "velocity_mm_per_day" in wall.evidence("red")
    assert set(wall.run(DAY_S, east(lambda _: 60))) == {"red"}
    assert wall.changes("red") == ["raised"]


def test_all_thresholds_of_one_table_must_be_passed():
    both = FAST._replace(displacement_mm=100)
    assert not raised(both, 5, steady)
    assert not raised(both, 1, lambda days: 60 * days)
    evidence = raised(both, 2, lambda days: 60 * days)
    assert evidence["displacement_mm"] == pytest.approx(100, abs=2)
    assert evidence["velocity_mm_per_day"] == pytest.approx(60, abs=3 * evidence["sigma_mm_per_day"])


def test_acceleration_is_measured_and_only_speeding_up_counts():
    level = Level("red", acceleration_mm_per_day2=20, window_hours=48, component="horizontal")
    assert not raised(level, 5, steady)
    assert not raised(level, 3, lambda days: 120 * days - 20 * days**2)
    evidence = raised(level, 3, lambda days: -20 * days**2)
    assert evidence["acceleration_mm_per_day2"] == pytest.approx(40, abs=3 * evidence["sigma_mm_per_day2"])


@pytest.mark.slow
def test_a_ratio_is_of_a_wall_that_speeds_up_and_never_of_noise():
    level = Level("red", velocity_ratio=2, window_hours=12, long_window_hours=72)
    assert not raised(level, 8, lambda _: 0)
    assert not raised(level, 5, steady)
    assert raised(level, 4, speeding_up)["sigma_ratio"] > 0


def test_displacement_within_a_window_sees_a_step_and_not_the_total():
    level = Level("red", window_displacement_mm=20, window_hours=2)
    assert not raised(level, 3, steady)
    wall = Wall(level, interval_s=120)
    alarms = wall.run(DAY_S, east(lambda days: 30 * days + 25 * (days > 0.5)))
    assert 360 <= alarms.index("red") <= 365
    assert wall.changes("red") == ["raised", "cleared"]


@pytest.mark.slow
def test_a_level_on_the_forecast_is_raised_as_the_failure_draws_near():
    level = Level("red", failure_within_hours=12)
    assert not raised(level, 4, lambda days: 2 * days + 4 * max(days - 2, 0))
    wall = Wall(level, interval_s=120)
    alarms = wall.run(46 * HOUR_S, east(lambda days: -300 * log(1 - days / 2)))
    assert 48 - alarms.index("red") / 30 == pytest.approx(12, abs=1.5)
    assert wall.changes("red") == ["raised"]


def test_the_trend_has_the_present_value_against_each_threshold():
    wall = Wall(FAST._replace(displacement_mm=500), Level("purple", failure_within_hours=9), interval_s=120)
    wall.run(8 * HOUR_S, east(steady))
    mean, speed, failure = wall.evaluator.trend().thresholds
    assert mean.value == pytest.approx(30 * 5 / 24, abs=3 * mean.sigma)
    assert speed.value == pytest.approx(30, abs=3 * speed.sigma) and failure is None


@pytest.mark.parametrize("levels", [(), (Level("red", displacement_mm=200),), (Level("other", displacement_mm=200),)])
@pytest.mark.parametrize("is_restarted", [False, True])
def test_a_change_of_rules_clears_no_alarm_until_it_is_acknowledged(levels, is_restarted):
    wall = Wall(Level("red", displacement_mm=20))
    wall.run(HOUR_S, (40, 0, 0))
    if is_restarted:
        wall.restart(Rules(levels=levels))
    else:
        wall.evaluator.revise(wall.now_ns, Rules(levels=levels))
    assert set(wall.run(2 * HOUR_S, (40, 0, 0))) == {"red"}
    wall.order(ACK)
    assert wall.run(HOUR_S, (40, 0, 0))[-1] == "movement"
    assert "while the alarm stood" in wall.evidence("red")["reason"]


def test_a_replay_judges_each_time_by_the_revision_that_held():
    wall = Wall(Level("red", displacement_mm=200))
    wall.evaluator.revise(START_NS + HOUR, Rules(levels=(Level("red", displacement_mm=20),)))
    assert wall.run(2 * HOUR_S, (40, 0, 0)).index("red") * 30 == pytest.approx(HOUR_S + 120, abs=60)


def test_a_box_and_a_plan_cannot_weaken_each_other():
    own = Rules(3, (Level("Red", displacement_mm=20), Level("own", displacement_mm=900)))
    plan = Rules(8, (Level("yellow", displacement_mm=10), FAST._replace(action="Evacuate.")))
    rules, notes = combine(own, plan)
    assert (rules.movement_mm, rules.names, rules.action("red")) == (3, ["yellow", "red", "own"], "Evacuate.")
    assert weakened(plan, rules) == [] and rules.tables("red")[1].displacement_mm == 20
    assert len(notes) == 3
    assert weakened(rules, plan) == [
        "movement_mm rises from 3 to 8",
        "red is no longer raised and held as it was at 20 mm (3d)",
        "the level own is removed",
    ]


def test_the_colour_never_eases_as_the_alarms_get_graver():
    levels = Level("watch", 10), Level("Yellow-2", 20), Level("act", 30, colour="orange"), Level("leave", 40)
    colours = [Rules(levels=levels).colour(name) for name in ("movement", *(level.name for level in levels))]
    assert colours == ["yellow", "yellow", "yellow", "orange", "red"]
    assert Rules().colour("movement") == "red"
    with pytest.raises(UsageError, match="from the mildest to the gravest"):
        check_rules(Rules(levels=(Level("a", 1, colour="red"), Level("b", 2, colour="yellow"))))


def test_a_preview_on_quarter_hours_raises_what_the_box_would():
    rules = Rules(levels=(Level("yellow", velocity_mm_per_day=15, window_hours=24), FAST))
    wall, moved_mm = Wall(*rules.levels, interval_s=120), lambda seconds: (speeding_up(seconds / DAY_S), 0, 0)
    wall.run(4 * DAY_S, moved_mm)
    samples = [Sample(START_NS + 15 * n * MINUTE, moved_mm(900 * n), SIGMA_MM) for n in range(4 * 96)]
    shown, real = (
        {record.name: record.time_ns / HOUR for record in reversed(records) if record.name in rules.names}
        for records in (preview(rules, samples), wall.evaluator.active.records)
    )
    assert list(real) == ["red", "yellow"] and shown == pytest.approx(real, abs=2.5)


def test_a_threshold_that_is_called_unresolved_takes_the_value_that_is_named():
    level = Level("yellow", velocity_mm_per_day=2, window_hours=6, component="east")
    (found,) = unresolved_at(Rules(levels=(level, FAST)), SIGMA_MM)
    for share, changes in ((0.8, []), (1.2, ["raised"])):
        wall = Wall(level, interval_s=120)
        wall.run(6 * HOUR_S, lambda seconds, share=share: (share * found.least * seconds / DAY_S, 0, 0))
        assert wall.changes("yellow") == changes
