"""The atmosphere, multipath and random processes, each seen as the change that it makes to ideal measurements."""

from dataclasses import replace

import numpy as np
import pytest

from edge.gnss.coordinates import Geodetic, to_ecef
from edge.simulate import Receiver, Scenario
from tests.support.simulated import Table

VACUUM = Scenario.ideal(duration_s=86_400, origin_m=to_ecef(Geodetic(0.8, 0.0, 0.0)))
SPARSE = Receiver.ideal("A", interval_s=600)


def delays_m(receiver=SPARSE, **air):
    """Code and phase."""
    clean = Table(VACUUM, replace(receiver, weather_m=0))
    table = Table(replace(VACUUM, **air), receiver)
    return table.code_m - clean.code_m, table.phase_m - clean.phase_m


@pytest.fixture(scope="module")
def sin_elevation():
    return (Table(VACUUM, SPARSE).code_m - Table(VACUUM, replace(SPARSE, offset_m=(0, 0, 0.01))).code_m) / 0.01


def test_troposphere_has_the_usual_size_and_shape(sin_elevation):
    code_m, phase_m = delays_m(troposphere=True)
    np.testing.assert_allclose(code_m, phase_m, atol=1e-6)
    black_and_eisner = 1.001 / np.sqrt(0.002001 + sin_elevation**2)
    zenith_m = (code_m / black_and_eisner)[sin_elevation > 0.17]
    assert 2.35 < zenith_m.min() < zenith_m.max() < 2.5


def test_troposphere_thins_with_height(sin_elevation):
    low_m, _ = delays_m(troposphere=True)
    high_m, _ = delays_m(replace(SPARSE, offset_m=(0, 0, 100)), troposphere=True)
    refractivity = 1e6 * np.mean(((low_m - high_m) * sin_elevation)[sin_elevation > 0.5]) / 100
    assert refractivity == pytest.approx(315, rel=0.06)  # the mean at sea level in ITU-R P.453


def test_weather_peaks_in_the_afternoon(sin_elevation):
    zenith_m = np.nanmedian(delays_m(replace(SPARSE, weather_m=0.01))[0] * sin_elevation, axis=1)
    assert zenith_m.argmax() / 6 == pytest.approx(14, abs=1.5)
    assert (zenith_m.min(), zenith_m.max()) == pytest.approx((-0.01, 0.01), rel=0.5)


def test_ionosphere_delays_code_and_advances_phase_by_the_square_of_the_wavelength(sin_elevation):
    code_m, phase_m = delays_m(replace(SPARSE, signals=["G1C", "G2W"]), ionosphere_m=3.0)
    np.testing.assert_allclose(code_m, -phase_m, atol=1e-6)
    np.testing.assert_allclose(code_m[:, 1::2], code_m[:, ::2] * (77 / 60) ** 2, atol=1e-6)
    assert np.mean(code_m[:, ::2][sin_elevation[:, : code_m.shape[1] : 2] > 0.95]) == pytest.approx(3.0, rel=0.2)


def test_ionospheric_gradient_parts_two_sites(sin_elevation):
    here_m, east_m, north_m = (
        delays_m(replace(SPARSE, offset_m=offset_m), ionosphere_gradient=2e-6)[0]
        for offset_m in [(0, 0, 0), (1000, 0, 0), (0, 1000, 0)]
    )
    slopes = np.hypot(east_m - here_m, north_m - here_m)[:, ::2][sin_elevation[:, ::2] > 0.9] / 1000
    assert np.sqrt(np.mean(slopes**2)) == pytest.approx(2e-6, rel=0.25)


def test_multipath_repeats_with_the_geometry_and_differs_by_frequency():
    receiver = Receiver.ideal("A", signals=["G1C", "G2W"], interval_s=86_154 / 400)
    days = replace(VACUUM, duration_s=2 * 86_154)
    echo_m = Table(days, replace(receiver, multipath_m=0.004)).phase_m - Table(days, receiver).phase_m

    def correlation(a, b):
        return np.nanmean(a * b) / np.sqrt(np.nanmean(a * a) * np.nanmean(b * b))

    assert 0.002 < np.nanstd(echo_m[:, ::2]) < 0.004
    assert correlation(echo_m[:400], echo_m[400:800]) > 0.9
    assert correlation(echo_m[:400], echo_m[390:790]) < 0.3
    assert abs(correlation(echo_m[:, ::2], echo_m[:, 1::2])) < 0.3


EIGHT_HOURS = Scenario.ideal(duration_s=8 * 3600)


def added(scenario=EIGHT_HOURS, name="A", **errors):
    """Code and phase less those of an ideal receiver, in metres."""
    erring, ideal = Table(scenario, Receiver.ideal(name, **errors)), Table(EIGHT_HOURS, Receiver.ideal(name))
    sin_elevation = 1 - np.sqrt((np.where(ideal.band == 1, 49, 46) - ideal.cn0_dbhz) / 14)
    return erring.code_m - ideal.code_m, erring.phase_m - ideal.phase_m, sin_elevation, ideal


def test_markov_multipath_fades_in_its_time():
    code_m, phase_m, _, _ = added(markov_multipath_m=0.004, markov_time_s=120)
    assert (np.nanstd(phase_m), np.nanstd(code_m)) == pytest.approx((0.004, 0.4), rel=0.04)
    assert np.nanmean(phase_m[4:] * phase_m[:-4]) / np.nanvar(phase_m) == pytest.approx(np.exp(-1), abs=0.03)


def test_the_troposphere_walks_alike_for_all_satellites():
    code_m, phase_m, sin_elevation, _ = added(troposphere_walk_m=0.01)
    zenith_m = np.where(sin_elevation > 0.5, phase_m * sin_elevation, np.nan)
    np.testing.assert_allclose(code_m, phase_m, atol=1e-6)
    assert np.nanstd(zenith_m, axis=1).max() < 1e-4
    assert np.diff(np.nanmean(zenith_m, axis=1)).std() == pytest.approx(0.01 / np.sqrt(120), rel=0.08)


def test_the_ionosphere_walks_for_each_satellite_and_advances_the_phase():
    code_m, phase_m, sin_elevation, ideal = added(ionosphere_walk_m=0.02)
    np.testing.assert_allclose(code_m, -phase_m, atol=1e-6)
    steps_m = np.diff(np.where(sin_elevation > 0.95, code_m / (ideal.wavelength_m / 0.1903) ** 2, np.nan), axis=0)
    assert np.nanstd(steps_m) == pytest.approx(0.02 / np.sqrt(120), rel=0.1)


def test_the_common_error_is_white_and_cancels_between_receivers():
    scenario = Scenario.ideal(duration_s=8 * 3600, common_error_m=0.5)
    (code_m, phase_m, _, _), (other_m, *_) = added(scenario), added(scenario, "B")
    np.testing.assert_allclose([phase_m, other_m], [code_m, code_m], atol=1e-6)
    assert (np.nanstd(code_m), np.nanstd(np.diff(code_m, axis=0))) == pytest.approx((0.5, 0.5 * np.sqrt(2)), rel=0.03)


@pytest.mark.parametrize(("model", "power"), [("equal", 0), ("elevation", 1)])
def test_white_noise_follows_its_model(model, power):
    _, phase_m, sin_elevation, _ = added(phase_noise_m=0.002, noise_model=model)
    assert np.nanstd(phase_m * sin_elevation**power) == pytest.approx(0.002, rel=0.03)
