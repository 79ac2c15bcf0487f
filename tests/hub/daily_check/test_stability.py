import re
from pathlib import Path

import pytest

from edge.hub.daily_check.stability import review
from edge.hub.daily_check.store import Day
from edge.hub.solution_settings import DAILY_CHECK_SECTIONS
from tests.support.ppp import PLATE_M_YR, made_up_days


def states(days, velocity_m_yr=None):
    return [result.state for result in review(list(days), [], velocity_m_yr).results]


@pytest.mark.parametrize("velocity_m_yr", [None, PLATE_M_YR])
@pytest.mark.slow
def test_plates_and_seasons_are_no_movement(velocity_m_yr):
    found = states(made_up_days(730, 1), velocity_m_yr)
    assert "moved" not in found and found.count("stable") > 725


def test_one_bad_day_is_only_suspect():
    found = states(made_up_days(30, 2, lambda day: (0, 0, 200 * (day == 20))))
    assert found[19:] == ["stable", "suspect"] + ["stable"] * 9


def test_a_step_is_raised_on_its_second_day_and_cleared_when_it_has_gone_back():
    found = states(made_up_days(70, 3, lambda day: (30 * (50 <= day < 60), 0, 0)))
    assert found[49:] == ["stable", "suspect"] + ["moved"] * 15 + ["stable"] * 4


@pytest.mark.slow
def test_time_does_not_clear_it():
    found = states(made_up_days(900, 4, lambda day: (30 * (day >= 20), 0, 0)), PLATE_M_YR)
    assert set(found[21:]) == {"moved"}


@pytest.mark.parametrize("seed", range(4))
def test_noise_does_not_clear_a_small_move(seed):
    found = states(made_up_days(200, seed, lambda day: (22 * (day >= 20), 0, 0)), PLATE_M_YR)
    assert set(found[30:]) == {"moved"}


def test_a_creep_does_not_become_the_line():
    found = states(made_up_days(200, 5, lambda day: (0, -0.5 * max(day - 100, 0), 0)), PLATE_M_YR)
    assert 100 < found.index("moved") < 170 and found[-1] == "moved"


def test_a_creep_from_the_start_is_not_taken_for_the_plate():
    days = list(made_up_days(300, 6, lambda day: (0.15 * day, 0, 0)))
    assert review(days, [], PLATE_M_YR).alarm


def test_days_that_were_not_checked_neither_confirm_nor_clear():
    days = list(made_up_days(30, 7, lambda day: (40 * (20 <= day < 24), 0, 0)))
    days[21] = Day(21, None, "no orbits")
    days[24:] = [day._replace(position=day.position._replace(sigma_m=(0.05, 0.05, 0.1))) for day in days[24:]]
    assert states(days)[20:] == ["suspect", "not-checked", "moved", "moved"] + ["not-checked"] * 6
    assert review(days, [], None).alarm.day.day == 22


def test_a_day_on_which_it_wandered_is_not_stable():
    *days, last = made_up_days(10, 8)
    assert states([*days, last._replace(position=last.position._replace(is_steady=False))])[-1] == "not-checked"


def test_the_docs_list_every_key():
    table = (Path(__file__).parents[3] / "docs/ppp.md").read_text().split("## [daily_check]")[1].split("\n#")[0]
    assert re.findall(r"(?m)^\| `(\w+)` \|", table) == list(DAILY_CHECK_SECTIONS["daily_check"])
