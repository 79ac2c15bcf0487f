import numpy as np
import pytest

from edge.gnss.time import DAY
from edge.solve.ppp.position import UNCALIBRATED_SIGMAS_M
from edge.survey.displacement import Occupation, chi_square_3_tail, displacement, error_measures
from tests.support.ppp import PLATE_M_YR, made_up_days


def visits(count, seed, moved_mm=lambda day: (0, 0, 0)):
    days = made_up_days(count, seed, moved_mm)
    return [
        Occupation(day.day * DAY, day.position.ecef_m, np.diag(np.square(day.position.sigma_m)), None) for day in days
    ]


@pytest.mark.parametrize(("apart", "velocity_m_yr"), [(1, None), (180, PLATE_M_YR), (365, None)])
def test_firm_ground_is_seldom_significant(apart, velocity_m_yr):
    days = visits(500 + apart, 1)
    found = [displacement(a, b, velocity_m_yr) for a, b in zip(days, days[apart:], strict=False)]
    assert sum(each.is_significant for each in found) <= 3
    assert apart > 1 or np.mean([each.chi_square for each in found]) == pytest.approx(3, abs=0.5)


def test_a_movement_under_the_plates_shows_once_that_is_removed():
    first, *_, last = visits(366, 2, lambda day: (0, -40 * (day > 9), 0))
    assert not displacement(first, last).is_significant
    moved = displacement(first, last, PLATE_M_YR)
    assert moved.is_significant and moved.enu_m == pytest.approx((0, -0.04, 0), abs=0.015) and moved.days == 365
    assert displacement(last, first, PLATE_M_YR).enu_m == pytest.approx(np.negative(moved.enu_m), abs=1e-6)


def test_the_error_of_an_uncalibrated_antenna_cancels_only_with_its_own():
    first, second = (
        visit._replace(covariance_m2=visit.covariance_m2 + np.diag(np.square(UNCALIBRATED_SIGMAS_M)), uncalibrated="A")
        for visit in visits(2, 3, lambda day: (0, 0, -60 * day))
    )
    assert displacement(first, second).is_significant
    assert not displacement(first, second._replace(uncalibrated="B")).is_significant


def test_a_round_error_has_the_tabled_radii():
    assert error_measures(np.eye(3))[:8] == pytest.approx([2**0.5, 1, 1.1774, 3.0349, 1.5382, 3.3682, 1, 1], abs=1e-4)


def test_an_error_along_one_line_has_the_normal_quantiles():
    measures = error_measures(np.diag([1.0, 0, 0]))
    assert (measures.cep50_m, measures.cep99_m) == pytest.approx((0.6745, 2.5758), abs=2e-3)
    assert (measures.sep50_m, measures.sep99_m) == pytest.approx((0.6745, 2.5758), abs=2e-3)


@pytest.mark.parametrize("azimuth_deg", [0, 30, 90, 160])
def test_any_other_agrees_with_counting(azimuth_deg):
    sine, cosine = np.sin(np.radians(azimuth_deg)), np.cos(np.radians(azimuth_deg))
    shape = np.array([[5 * sine, 5 * cosine, 2], [cosine, -sine, 0], [0, 0, 9]])
    errors = np.random.default_rng(1).normal(size=(200_000, 3)) @ shape
    measures = error_measures(shape.T @ shape)
    radii = [np.quantile(np.linalg.norm(errors[:, :axes], axis=1), share) for axes in (2, 3) for share in (0.5, 0.99)]
    assert measures[2:6] == pytest.approx(radii, rel=0.01)
    assert measures[6:] == pytest.approx((5, 1, azimuth_deg), abs=1e-6)


def test_the_chi_square_table():
    assert [chi_square_3_tail(value) for value in (0, 7.815, 16.266)] == pytest.approx([1, 0.05, 0.001], rel=1e-3)
