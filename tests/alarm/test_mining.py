"""Blasts, known creep, re-arming and maintenance explain only what they should."""

import numpy as np
import pytest

from edge.alarm.orders import Order
from edge.alarm.rules import Level
from edge.gnss.time import SECOND
from tests.support.wall import START_NS, Wall, noise_mm

HOUR_S, DAY_S = 3600, 86_400
BLAST_S = 12 * HOUR_S
LEVELS = Level("yellow", velocity_mm_per_day=20, window_hours=6), Level("red", displacement_mm=60)


def at(seconds):
    return START_NS + seconds * SECOND


def blast(seconds=BLAST_S, **more):
    return Order("blast", 0, "shotfirer", "bench 4", since_ns=at(seconds), **more)


def east(mm_at, seed=1, interval_s=60):
    noise = noise_mm(seed, interval_s)
    return lambda seconds: np.add(noise(), (mm_at(seconds), 0, 0))


def step(size_mm, at_s=BLAST_S):
    return lambda seconds: size_mm * (seconds > at_s)


def mined(*levels, **rules):
    return Wall(*levels, interval_s=60, **{"blast_allowance_mm": 15} | rules)


def raisings_s(wall):
    records = reversed(wall.evaluator.active.records)
    return {each.name: (each.time_ns - START_NS) // SECOND for each in records if each.change == "raised"}


@pytest.mark.parametrize("late_s", [-200, 0, 240])
def test_a_routine_step_is_recorded_stays_in_the_total_and_is_left_out_of_velocities(late_s):
    wall = mined(*LEVELS)
    wall.order(blast())
    wall.run(BLAST_S + 2 * HOUR_S, east(step(10, BLAST_S + late_s)))
    assert raisings_s(wall) == {}
    evidence, speed = wall.evidence("datum"), wall.evaluator.trend().velocities_mm_per_day[6]["east"]
    assert evidence["left_out"] and evidence["step_mm"][0] == pytest.approx(10, abs=3 * evidence["sigma_mm"][0])
    assert 1e3 * wall.last.displacement_m[0] == pytest.approx(10, abs=3)
    assert abs(speed.value) < 3 * speed.sigma < 30


@pytest.mark.parametrize(
    "mm_at",
    [
        pytest.param(step(30), id="over the allowance"),
        pytest.param(step(12, BLAST_S + HOUR_S), id="after the window"),
        pytest.param(step(12, BLAST_S - HOUR_S), id="before the window"),
    ],
)
def test_any_other_step_alarms_as_if_there_were_no_blast(mm_at):
    told, untold = mined(*LEVELS), mined(*LEVELS)
    told.order(blast())
    for wall in (told, untold):
        wall.run(BLAST_S + 6 * HOUR_S, east(mm_at))
    assert raisings_s(untold).keys() == {"movement", "yellow"}
    assert raisings_s(told) == pytest.approx(raisings_s(untold), abs=20 * 60)
    assert raisings_s(told)["movement"] == pytest.approx(raisings_s(untold)["movement"], abs=120)


def test_a_failure_that_a_blast_starts_brings_every_alarm():
    wall = mined(*LEVELS)
    wall.order(blast())
    wall.run(DAY_S, east(lambda seconds: (8 + 200 * (seconds - BLAST_S) / DAY_S) * (seconds > BLAST_S)))
    hours = {name: (time_s - BLAST_S) / HOUR_S for name, time_s in raisings_s(wall).items()}
    assert hours["movement"] < 1.5 and hours["yellow"] < 2 and hours["red"] < 6.5


def test_the_steps_of_many_blasts_still_reach_a_level_on_the_total():
    wall, times_s = mined(*LEVELS), [BLAST_S + n * 6 * HOUR_S for n in range(7)]
    for time_s in times_s:
        wall.order(blast(time_s))
    wall.run(times_s[-1] + HOUR_S, east(lambda seconds: sum(10 * (seconds > each) for each in times_s)))
    assert list(raisings_s(wall)) == ["red"]


def test_a_blast_that_is_recorded_afterwards_takes_back_what_its_step_raised():
    wall, moved_mm = mined(*LEVELS), east(step(12))
    assert wall.run(BLAST_S + 3 * HOUR_S, moved_mm)[-1] == "yellow"
    wall.order(blast())
    assert wall.run(HOUR_S, moved_mm)[-1] == "none"
    assert all("the step of the blast" in wall.evidence(name)["reason"] for name in ("movement", "yellow"))


@pytest.mark.parametrize(("allowance_mm", "orders"), [(None, [blast()]), (15, [blast(), blast(until_ns=at(BLAST_S))])])
def test_with_no_allowance_or_when_called_off_a_step_alarms(allowance_mm, orders):
    wall = mined(blast_allowance_mm=allowance_mm)
    for order in orders:
        wall.order(order)
        wall.run(60, (0, 0, 0))
    assert wall.run(BLAST_S + HOUR_S, east(step(10)))[-1] == "movement"


@pytest.mark.parametrize("restart_s", [-HOUR_S, 120, 2 * HOUR_S])
def test_a_restart_about_a_blast_changes_no_record(restart_s):
    walls = mined(*LEVELS, expected_mm_per_day=2), mined(*LEVELS, expected_mm_per_day=2)
    for wall in walls:
        moved_mm = east(lambda seconds: step(10)(seconds) + step(15, 18 * HOUR_S)(seconds))
        wall.order(blast())
        wall.run(BLAST_S + restart_s, moved_mm)
        if wall is walls[1]:
            wall.restart()
        wall.run(BLAST_S - restart_s, moved_mm)
    assert walls[0].evaluator.active.records == walls[1].evaluator.active.records
    assert raisings_s(walls[1])["movement"] > 18 * HOUR_S


@pytest.mark.parametrize(("creep", "size_mm"), [(2, 15), (2, -15), (0, 15)])
def test_a_step_on_months_of_creep_alarms_as_promptly_as_on_a_still_wall(creep, size_mm):
    """A wall that creeps less than is expected saves up no allowance."""
    delays_s = []
    for speed, days, expected in ((creep, 60, 2), (0, 1, None)):
        wall, step_s = Wall(interval_s=120, expected_mm_per_day=expected), days * DAY_S
        for time_s in range(1200, step_s - DAY_S, 1200):
            wall.at(time_s, (speed * time_s / DAY_S, 0, time_s % 7 / 100))
        wall.run(step_s - wall.now_s, east(lambda seconds, speed=speed: speed * seconds / DAY_S, 1, 120))
        assert "movement" not in raisings_s(wall)
        wall.interval_s = 30
        delays_s.append(30 * wall.run(HOUR_S, (speed * days + size_mm, 0, 0)).index("movement"))
    assert delays_s[0] <= delays_s[1] + 30


def test_creep_at_twice_the_expected_speed_alarms_within_days():
    wall = Wall(interval_s=120, expected_mm_per_day=2)
    wall.run(9 * DAY_S, east(lambda seconds: (2 * seconds + 2 * max(seconds - 5 * DAY_S, 0)) / DAY_S, 1, 120))
    assert 5 < raisings_s(wall)["movement"] / DAY_S < 8


def test_rearming_keeps_the_total_and_the_levels_and_warns_of_the_next_movement():
    wall = Wall(*LEVELS[1:], interval_s=60)
    assert wall.run(2 * HOUR_S, east(step(50, HOUR_S)))[-1] == "movement"
    wall.order(Order("rearm", 0, "engineer", "understood"))
    assert set(wall.run(DAY_S, east(lambda _: 50))) == {"none"}
    wall.restart()
    assert wall.run(HOUR_S, (65, 0, 0))[-1] == "red"
    assert wall.changes("movement") == ["raised", "cleared", "raised"]


def test_maintenance_is_never_ok_raises_nothing_and_hides_nothing_once_it_has_ended():
    wall = Wall(*LEVELS)
    wall.run(HOUR_S, (0, 0, 0))
    wall.order(Order("maintenance", 0, "technician", "new cable", until_ns=at(3 * HOUR_S)))
    assert set(wall.run(HOUR_S, None, "no-reference") + wall.run(HOUR_S - 30, (300, 0, 0))) == {"none"}
    assert wall.last.state == "settling"
    assert wall.run(300, (300, 0, 0))[-1] == "red"
    assert wall.changes("no-data") == []
