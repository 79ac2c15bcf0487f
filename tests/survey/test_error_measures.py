import numpy as np
import pytest

from edge.survey.displacement import chi_square_3_tail, error_measures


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
