"""Movement staged in real recordings, and real outages. The field data's detect.py has the full trial."""

import numpy as np
import pytest

from edge.alarm.monitor import Monitor
from edge.solve.settings import Settings
from edge.survey.replay import Replay
from tests.campaign import thin_sky

pytestmark = pytest.mark.slow
DOWN, OUT = (0, 0, -1), (1, 1, -1)


@pytest.fixture(scope="module")
def site(field_data):
    from tests.support import staged_sites

    return staged_sites.site


def solved(field_data, folder, *patterns, **settings):
    replay = Replay(*(sorted((field_data / "baselines" / folder).glob(pattern)) for pattern in patterns))
    return list(replay.solutions(Monitor(Settings(**settings))))


@pytest.mark.parametrize("name", ["far", "far-pit"])
def test_a_wall_that_sinks_90_mm_at_two_kilometres_is_seen_and_the_sigmas_cover_the_lag(site, name):
    staged = site(name)
    truth_mm = staged.moved_mm("creep:240", 2, DOWN)
    seconds, moved_mm, sigma_mm, alarms = staged.solve(truth_mm, staged.weather(5))
    errors_mm = moved_mm - truth_mm[np.searchsorted(staged.seconds, seconds - 0.1)]
    assert alarms and moved_mm[-1, 2] == pytest.approx(-90, abs=20)
    assert np.abs(errors_mm / sigma_mm).max() < 4


@pytest.mark.parametrize("name", ["open", "far", "steep", "rough"])
@pytest.mark.parametrize(("direction", "part"), [((1, 0, 0), "plan_mm"), ((0, -1, 0), "plan_mm"), (DOWN, "height_mm")])
def test_what_a_still_wall_gives_as_its_bound_would_have_raised_the_alarm(site, name, direction, part):
    staged = site(name)
    *_, (_, monitor) = staged.solutions(staged.still_mm, staged.weather(0))
    hidden = monitor.hidden()._asdict()
    for motion, start_h in ((f"creep:{hidden[f'{part}_per_day']}", 0.5), (f"step:{hidden[part]}", 6)):
        assert staged.solve(staged.moved_mm(motion, start_h, direction), staged.weather(0))[3], (motion, hidden)


def test_a_wrong_first_fix_that_lasts_half_an_hour_does_not_become_the_datum(site):
    staged = site("far-pit")
    _, moved_mm, _, alarms = staged.solve(staged.still_mm, staged.weather(120), (0, 6.99))
    assert not alarms and 0 < np.abs(moved_mm).max() < 20


@pytest.mark.parametrize("slide_mm", [0, 300])
@pytest.mark.parametrize("hour", [7, 13, 19])
def test_an_outage_under_forest_raises_the_alarm_only_for_a_slide(site, hour, slide_mm):
    staged = site("forest")
    truth_mm = staged.moved_mm(f"step:{slide_mm}", hour + 0.1, OUT)
    alarms = staged.solve(truth_mm, 0 * staged.hours, (hour, hour + 1))[3]
    assert [alarm < staged.seconds[0] + 3600 * (hour + 2) for alarm in alarms[:1]] == [True] * bool(slide_mm)


@pytest.mark.parametrize("name", ["8.7km", "rough"])
@pytest.mark.parametrize("seed", range(8))
def test_a_slide_during_an_outage_never_passes_for_the_old_position(site, name, seed):
    staged, random = site(name), np.random.default_rng(seed + 16)
    hour = random.uniform(2, staged.hours[-1] - 3)
    truth_mm = staged.moved_mm(f"step:{random.choice([100, 200, 500])}", hour + 0.1, random.normal(size=3))
    seconds, moved_mm, sigma_mm, alarms = staged.solve(truth_mm, 0 * staged.hours, (hour, hour + 0.5))
    later = seconds > staged.seconds[0] + 3600 * (hour + 0.1)
    assert np.abs((moved_mm - truth_mm[-1]) / sigma_mm)[later].max() < 5
    assert 0.5 <= (alarms[0] - staged.seconds[0]) / 3600 - hour < 1.5


def test_a_fix_that_is_found_again_from_few_satellites_under_forest_raises_nothing(field_data):
    records = thin_sky.recording(field_data)
    for name, start_h in (("Galileo", 0), ("Galileo", 3), ("BeiDou", 5)):
        day = list(thin_sky.solutions(*records, *thin_sky.SKIES[name], start_h))
        assert sum(solution.state == "ok" for solution in day) > len(day) / 2
        assert "movement" not in {solution.alarm for solution in day}


def test_days_without_power_raise_nothing(field_data):
    solutions = solved(field_data, "paris/days", "ignf*o", "pana*o", "ignf*n")
    moved_m = [each.displacement_m for each in solutions if each.state == "ok"]
    assert len(moved_m) > 0.9 * len(solutions) and np.linalg.norm(moved_m, axis=1).max() < 0.04
    assert "movement" not in {each.alarm for each in solutions}


def test_triple_differences_that_drift_under_forest_say_so(field_data):
    solutions = solved(field_data, "rosalia", "ROSR/*", "ROSA/*", "COD*.SP3", engine="td")
    moved_m, sigma_m = np.transpose([(s.displacement_m, s.sigma_m) for s in solutions if s.state == "ok"], (1, 0, 2))
    assert np.abs(moved_m).max() > 0.1 and np.abs(moved_m / sigma_m).max() < 3
    assert "movement" not in {each.alarm for each in solutions}
