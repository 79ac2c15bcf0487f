from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from edge.gnss import time
from edge.gnss.records import LOST_LOCK, Epoch, Station
from edge.gnss.signals import LIGHT_M_S, satellite_name
from edge.simulate import Receiver, Scenario, pit_horizon, simulate
from tests.support.simulated import Table, epochs_of

VACUUM = Scenario.ideal(duration_s=3 * 3600)  # more than one block of epochs


@pytest.fixture(scope="module")
def clean():
    return Table(VACUUM, Receiver.ideal("A"))


def with_only(**errors):
    return Table(VACUUM, Receiver.ideal("A", **errors))


def contents(scenario, receiver):
    return [(epoch.time_ns, epoch.observations.tobytes()) for epoch in epochs_of(simulate(scenario, receiver))]


def test_a_seed_fixes_the_data_however_long_the_run():
    receiver = Receiver("A", slips_per_hour=2, unflagged_slips_per_hour=2, outliers_per_hour=2)
    short = contents(Scenario(9000), receiver)
    assert short == contents(Scenario(20_000), receiver)[:300]
    assert short != contents(Scenario(9000, seed=1), receiver)
    assert short != contents(Scenario(9000), replace(receiver, name="B"))


def test_epochs_are_made_only_as_they_are_needed():
    assert len(list(islice(simulate(Scenario(duration_s=1e9), Receiver("A")), 100))) == 100


def test_only_a_surveyed_receiver_states_its_position():
    assert next(simulate(VACUUM, Receiver("A"))) == Station(name="A")
    assert next(simulate(VACUUM, Receiver("A", surveyed=True))).marker_m == VACUUM.origin_m


def test_an_ephemeris_comes_before_its_satellite_and_is_renewed():
    sent_ns = {}
    for record in islice(simulate(Scenario(5 * 3600), Receiver("A")), 1, None):
        if isinstance(record, Epoch):
            ages_ns = [record.time_ns - sent_ns[satellite] for satellite in record.observations["satellite"]]
            assert 0 < min(ages_ns) <= max(ages_ns) <= 2 * time.HOUR + time.MINUTE
        else:
            sent_ns[record.satellite] = record.sent_ns


def test_signals_and_interval_are_chosen():
    table = with_only(signals=["G5Q"], interval_s=15)
    assert set(np.diff(table.times_ns)) == {15 * time.SECOND}
    assert {(satellite_name(s)[0], band) for s, band in zip(table.satellite, table.band, strict=True)} == {("G", 5)}


@pytest.mark.parametrize("wrong", [{"signals": ["R1C"]}, {"signals": "G1C"}, {"signals": []}, {"interval_s": 0}])
def test_an_impossible_receiver_is_refused(wrong):
    with pytest.raises(ValueError, match=r"W01: .* must be"):
        next(simulate(VACUUM, Receiver("W01", **wrong)))


def test_ideal_phase_keeps_step_with_code_and_differs_between_satellites_by_whole_cycles(clean):
    assert np.nanmax(np.abs(np.diff(clean.phase_m - clean.code_m, axis=0))) < 1e-6
    # The ionosphere-free code is also free of the satellite's group delay, so it is the range that the phase holds.
    squares = clean.wavelength_m**2
    range_m = (squares[1::2] * clean.code_m[:, ::2] - squares[::2] * clean.code_m[:, 1::2]) / np.diff(squares)[::2]
    cycles = clean.phase_cycles - range_m.repeat(2, axis=1) / clean.wavelength_m
    assert np.nanmax(np.abs(cycles - np.rint(cycles))) < 1e-5
    assert np.nanstd(cycles) > 1000


def test_doppler_is_the_rate_of_the_phase():
    table = Table(Scenario.ideal(duration_s=10), Receiver.ideal("A", interval_s=1, clock_drift=1e-7))
    rate_hz = (table.phase_cycles[2:] - table.phase_cycles[:-2]) / 2
    assert np.nanmax(np.abs(table.doppler_hz[1:-1] + rate_hz)) < 0.05


def test_noise_has_its_stated_size_and_grows_as_the_signal_fades(clean):
    noisy = with_only(phase_noise_m=0.002, code_noise_m=0.5)
    strong, weak = (clean.band == 1) & (clean.cn0_dbhz > 48.7), (clean.band == 1) & (clean.cn0_dbhz < 40)
    assert np.std((noisy.phase_m - clean.phase_m)[strong]) == pytest.approx(0.002, rel=0.1)
    assert np.std((noisy.code_m - clean.code_m)[strong]) == pytest.approx(0.5, rel=0.1)
    assert np.std((noisy.phase_m - clean.phase_m)[weak]) > 0.005


@pytest.mark.parametrize(("source", "flagged"), [("slips_per_hour", True), ("unflagged_slips_per_hour", False)])
def test_slips_are_whole_cycles_that_stay(clean, source, flagged):
    table = with_only(**{source: 2})
    steps = np.diff(table.phase_cycles - clean.phase_cycles, axis=0)
    assert np.nanmax(np.abs(steps - np.rint(steps))) < 1e-6
    slipped = np.abs(steps) > 0.5
    assert slipped.sum() == pytest.approx(0.7 * 2 * np.isfinite(steps).sum() / 120, rel=0.3)
    continuing = np.isfinite(steps)
    assert np.array_equal((table.flags[1:] == LOST_LOCK)[continuing], slipped[continuing] & flagged)
    assert np.array_equal((np.diff(table.lock_s, axis=0) != 30)[continuing], slipped[continuing] & flagged)


def test_outliers_last_one_epoch(clean):
    error_m = np.abs(with_only(outliers_per_hour=1).phase_m - clean.phase_m)
    assert (error_m > 0).sum() == pytest.approx(np.isfinite(error_m).sum() / 120, rel=0.3)
    assert 0.024 < error_m[error_m > 0].min() < error_m[error_m > 0].max() < 0.076


def test_an_outage_drops_epochs_and_all_lock():
    table = with_only(outages_s=[(600, 1500)])
    assert np.diff(table.times_ns)[19] == 930 * time.SECOND
    assert np.nanmin(table.flags[20]) == LOST_LOCK
    assert np.nanmedian(np.abs(np.diff(table.phase_m - table.code_m, axis=0)[19])) > 100


@pytest.mark.parametrize(
    ("jumps", "expected_ms"),
    [("none", (0, 0, 0)), ("code-and-phase", (0, -1, -1)), ("code", (0, -1, 0)), ("time-tag", (1, 0, 0))],
)
def test_clock_jumps_show_where_asked(clean, jumps, expected_ms):
    table = with_only(clock_drift=4e-7, clock_jumps=jumps)
    code_ms = np.nanmedian(np.diff(table.code_m - clean.code_m, axis=0), axis=1) / LIGHT_M_S * 1000
    phase_ms = np.nanmedian(np.diff(table.phase_m - clean.phase_m, axis=0), axis=1) / LIGHT_M_S * 1000
    tag_ms = np.diff(table.times_ns - clean.times_ns) / time.MILLISECOND
    seen = {tuple(step) for step in np.rint([tag_ms, code_ms, phase_ms]).T}
    assert seen == {(0, 0, 0), expected_ms}


def test_a_pit_wall_hides_its_side_of_the_sky():
    def eastings(horizon):
        here, east = with_only(horizon=horizon), with_only(horizon=horizon, offset_m=(0.001, 0, 0))
        return (here.code_m - east.code_m) / 0.001  # the east part of each line of sight

    assert np.nanmax(eastings(None)) > 0.9
    behind_wall = eastings(pit_horizon(wall_azimuth_deg=90, wall_deg=60, far_side_deg=10))
    assert np.nanmax(behind_wall) < 0.6
    assert np.nanmin(behind_wall) < -0.9


def test_motion_is_the_same_as_standing_elsewhere():
    rover = Receiver.ideal("A", offset_m=(100, 0, 0), motion=lambda t: (0, t / 1e4, -t / 1e5))
    end_ns = VACUUM.start_ns + 3000 * time.SECOND
    assert VACUUM.baseline_m(Receiver("R"), rover, end_ns) == pytest.approx((100, 0.3, -0.03), abs=1e-8)
    moved = with_only(offset_m=(100, 0.3, -0.03))
    np.testing.assert_allclose(Table(VACUUM, rover).code_m[100], moved.code_m[100], rtol=0, atol=1e-6)
