import json

import numpy as np
import pytest

from edge.alarm.monitor import Monitor
from edge.gnss.time import MINUTE
from edge.solve.settings import Settings
from edge.survey.replay import Replay
from tests.campaign import failures
from tests.support import histories
from tests.support.wall import Wall, noise_mm

AXES = ("east", "north", "up")


def scores(trend):
    """Each estimate over its sigma, on a wall that is still."""
    groups = {("mean", hours): parts for hours, parts in trend.means_mm.items()}
    groups |= {("velocity", hours): parts for hours, parts in trend.velocities_mm_per_day.items()}
    return {key: [parts[axis].value / parts[axis].sigma for axis in AXES] for key, parts in groups.items() if parts}


def rms_scores(trends):
    rows = [scores(trend) for trend in trends]
    return {key: np.sqrt(np.mean(np.square([row[key] for row in rows if key in row]))) for key in rows[-1]}


def test_steady_creep_gives_exact_means_and_velocities_in_bounded_memory():
    wall = Wall(interval_s=120, azimuth_deg=90)
    wall.run(33 * 86_400, lambda seconds: np.array([3, 4, -12]) * seconds / 86_400)
    trend = wall.evaluator.trend()
    for parts in trend.velocities_mm_per_day.values():
        assert [estimate.value for estimate in parts.values()] == pytest.approx([3, 4, -12, 5, 13, 3], abs=0.1)
    for hours, parts in trend.means_mm.items():
        assert parts["3d"].value == pytest.approx(13 * (33 - hours / 48), abs=hours / 100 + 0.02)
    assert trend.forecast is None
    assert len(json.dumps(wall.evaluator.state())) < 30_000
    assert json.loads(json.dumps(trend.as_dict()))["velocities_mm_per_day"]["168h"]["3d"][0] == 13


def test_what_is_stale_or_unknown_is_left_out():
    wall = Wall()
    wall.run(5 * 3600, (0, 0, 0))
    assert list(scores(wall.evaluator.trend())) == [("mean", 1), ("velocity", 1), ("velocity", 6)]
    wall.run(3 * 3600, None, "no-reference")
    assert wall.evaluator.trend().displacement_mm is None
    assert scores(wall.evaluator.trend()) == {}
    assert Monitor(Settings()).trend().as_dict()["displacement_mm"] is None


def test_sigmas_allow_for_correlated_noise():
    wall, noise, trends = Wall(interval_s=120), noise_mm(3, 120), []
    for _ in range(120):
        wall.run(4 * 3600, lambda _: noise())
        trends.append(wall.evaluator.trend())
    found = rms_scores(trends)
    assert all(0.5 < found["velocity", hours] < 1.3 for hours in (1, 6, 24)), found  # 20 days hold too few weeks
    assert all(0.25 < found["mean", hours] < 1 for hours in (1, 12, 24)), found  # this noise has no lasting part


def test_sigmas_match_a_real_still_day(field_data):
    folder = field_data / "baselines/herstmonceux"
    replay = Replay(*([folder / name] for name in ("hers0010.18O", "hert0010.18O", "brdc0010.18n")))
    monitor = Monitor(Settings())
    trends = [monitor.trend() for each in replay.solutions(monitor) if round(each.time_ns, -9) % (10 * MINUTE) == 0]
    found = rms_scores(trends)
    assert all(0.4 < found[key] < 1.5 for key in (("mean", 1), ("velocity", 1), ("velocity", 6))), found
    assert max(found.values()) < 2
    assert not any(trend.forecast for trend in trends)
    assert [record.name for record in monitor.take_alarms()] == ["datum"]


@pytest.mark.parametrize(
    "travel_mm",
    [
        lambda hours: 100 * hours,
        lambda hours: 50 * (hours > 3),
        lambda hours: 5 * hours + 100 * (hours > 4),
        lambda hours: 100 * np.log1p(hours),
    ],
    ids=["steady", "step", "step-in-creep", "slowing"],
)
def test_there_is_no_forecast_without_acceleration(travel_mm):
    wall, noise = Wall(), noise_mm(2)
    for _ in range(120):
        wall.run(240, lambda seconds: np.add(noise(), (travel_mm(max(0, seconds / 3600 - 2)), 0, 0)))
        assert wall.evaluator.trend().forecast is None


@pytest.mark.parametrize(("hours", "scale_m", "seed"), [(6, 1.0, 4), pytest.param(24, 0.5, 5, marks=pytest.mark.slow)])
def test_the_forecast_is_within_a_tenth_in_a_simulated_pit(hours, scale_m, seed):
    errors, in_range = failures.follow(hours, scale_m, seed)
    assert errors.max() <= 0.1
    assert in_range >= 0.9


@pytest.mark.parametrize("kind", [histories.two_to_six, histories.step_and_new_speed, histories.failure])
def test_only_a_wall_that_fails_gets_a_date(kind):
    for seed in range(2):
        _, _, best_days, *_ = failures.checks(kind, seed)
        assert np.isfinite(best_days[-5:]).all() if kind is histories.failure else np.isnan(best_days).all()


def test_a_date_that_keeps_slipping_is_withdrawn():
    _, _, best_days, *_ = failures.checks(histories.endless, 1)
    assert np.isnan(best_days[-10:]).all()


def test_a_forecast_lapses_when_the_data_stops():
    wall = Wall()
    wall.run(3 * 3600, lambda seconds: (-500 * np.log(1 - seconds / (4 * 3600)), 0, 0))
    forecast = wall.evaluator.trend().forecast
    assert forecast.advisory
    assert forecast.earliest_ns < wall.now_ns + 60 * MINUTE < forecast.latest_ns < wall.now_ns + 66 * MINUTE
    wall.run(1200, None, "no-reference")
    assert wall.evaluator.trend().forecast is None
