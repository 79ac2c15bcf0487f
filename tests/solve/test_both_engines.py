"""What must hold for the triple-difference filter and the default engine alike, on simulated data."""

from dataclasses import replace

import numpy as np
import pytest

from edge.gnss.records import LOST_LOCK
from edge.gnss.signals import SYSTEM_SIZE
from edge.gnss.time import HOUR, WEEK
from edge.simulate import Receiver, Scenario
from tests.support.baseline import run

pytestmark = pytest.mark.parametrize("engine", ["td", "auto"])
OFFSET = (420, -310, 0)
REFERENCE, ROVER = Receiver("REF", surveyed=True), Receiver("W01", offset_m=OFFSET)
IDEAL = Receiver.ideal("REF", surveyed=True), Receiver.ideal("W01", offset_m=OFFSET)
SETTLED_MM = {"td": 18, "auto": 6}  # about two sigmas of the first, which settles slowly


def step(at_s, size_m):
    return lambda seconds: (size_m * (seconds >= at_s), 0, -size_m * (seconds >= at_s))


def test_starts_cold_from_code_with_no_position_for_either_end(engine):
    result = run(Scenario(duration_s=4 * 3600), replace(REFERENCE, surveyed=False), ROVER, engine=engine)
    assert result.solutions[0].state == "settling"
    assert 20 < result.worst_mm(0, 1) < 3000
    assert result.states(2.5 * 3600) == {"ok"}
    assert result.worst_mm(3 * 3600) < SETTLED_MM[engine]


@pytest.mark.parametrize("jumps", ["code-and-phase", "code", "time-tag"])
def test_millisecond_clock_jumps_leave_no_mark(engine, jumps):
    scenario = Scenario.ideal(duration_s=3 * 3600, troposphere=True)
    steady = run(scenario, *IDEAL, engine=engine)
    jumping = (replace(end, clock_offset_s=5e-4, clock_drift=2e-6, clock_jumps=jumps) for end in IDEAL)
    result = run(scenario, *jumping, engine=engine)
    assert np.abs(result.errors_mm - steady.errors_mm)[120:].max() < 0.1
    assert result.baseline.rejections == (0, 0)


def test_ephemeris_changes_and_a_week_rollover_leave_no_mark(engine):
    scenario = Scenario.ideal(duration_s=8 * 3600, start_ns=2360 * WEEK - 5 * HOUR, troposphere=True, orbit_error_m=3)
    result = run(scenario, *IDEAL, engine=engine)
    assert result.states(2.5 * 3600) == {"ok"}
    assert np.abs(np.diff(result.errors_mm[300:], axis=0)).max() < 0.03
    assert result.baseline.rejections == (0, 0)


@pytest.mark.parametrize(("reference_s", "rover_s"), [(30, 10), (10, 30), (15, 10)])
def test_receivers_may_differ_in_rate_and_signals(engine, reference_s, rover_s):
    reference = replace(REFERENCE, interval_s=reference_s, signals=("G1C", "G2W", "G5Q", "E1C"))
    rover = replace(ROVER, interval_s=rover_s, slips_per_hour=2)
    result = run(Scenario(duration_s=3 * 3600), reference, rover, engine=engine)
    assert len(result.solutions) == 3 * 3600 // rover_s
    assert result.states(2.5 * 3600) == {"ok"}
    assert result.worst_mm(2.5 * 3600) < SETTLED_MM[engine]


def test_one_frequency_is_enough(engine):
    rover = replace(ROVER, signals=("G1C", "E1C"), unflagged_slips_per_hour=0.5)
    result = run(Scenario(duration_s=4 * 3600), REFERENCE, rover, engine=engine)
    assert result.states(3 * 3600) == {"ok"}
    assert result.worst_mm(3 * 3600) < 1.5 * SETTLED_MM[engine]


def test_slips_and_outliers_are_left_out(engine):
    rover = replace(ROVER, slips_per_hour=2, unflagged_slips_per_hour=2, outliers_per_hour=2)
    result = run(Scenario(duration_s=5 * 3600), REFERENCE, rover, engine=engine)
    slips, outliers = result.baseline.rejections
    assert slips > 300
    assert outliers < slips / 10
    assert result.worst_mm(3 * 3600) < SETTLED_MM[engine]


@pytest.mark.parametrize("stated", [True, False])
def test_a_quarter_cycle_between_tracking_modes_is_no_bias(engine, stated):
    def shift(seconds, rows):
        shifted = (rows["satellite"] < SYSTEM_SIZE) & (rows["band"] == 2) & (rows["satellite"] % 3 == 0)
        rows["phase_cycles"][shifted] += 0.25
        rows["attribute"][shifted] = ord("W" if stated else "L")
        return rows

    scenario = Scenario.ideal(duration_s=4 * 3600, troposphere=True)
    result = run(scenario, *IDEAL, shift, engine=engine)
    assert result.states(2.5 * 3600) == {"ok"}
    assert result.worst_mm(2.5 * 3600) < 0.5


def test_three_satellites_are_weak_geometry_and_the_solution_returns(engine):
    def blinker(seconds, rows):
        best = np.unique(rows["satellite"][np.argsort(-rows["cn0_dbhz"])][:5])[:3]
        return rows[np.isin(rows["satellite"], best)] if 10_800 <= seconds + 1 < 12_600 else rows

    result = run(Scenario(duration_s=4 * 3600), REFERENCE, ROVER, blinker, engine=engine)
    assert result.states(10_800, 12_600) == {"weak-geometry"}
    result.assert_returns(12_700, engine)
    assert result.worst_mm(12_700) < SETTLED_MM[engine]


def test_a_silent_reference_is_never_ok_and_costs_only_its_gap(engine):
    result = run(Scenario(duration_s=5 * 3600), replace(REFERENCE, outages_s=[(10_790, 14_390)]), ROVER, engine=engine)
    assert result.states(10_800, 14_400) == {"no-reference"}
    assert np.isnan(result.errors_mm[360:480]).all()
    result.assert_returns(14_430, engine)
    assert result.worst_mm(14_400) < SETTLED_MM[engine]


def test_a_step_of_several_wavelengths_is_followed_at_once(engine):
    result = run(Scenario(duration_s=4 * 3600), REFERENCE, replace(ROVER, motion=step(10_790, 0.4)), engine=engine)
    assert result.states(10_000) == {"ok"}
    assert result.worst_mm(10_000) < SETTLED_MM[engine] + 4


def test_metres_moved_during_a_gap_are_found(engine):
    rover = replace(ROVER, motion=step(11_000, 1.5), outages_s=[(10_790, 11_390)])
    result = run(Scenario(duration_s=7 * 3600), REFERENCE, rover, engine=engine)
    assert result.worst_mm(12_600) < 150
    assert result.when_ok().worst_mm(10_000) < 2 * SETTLED_MM[engine]
    assert result.states(6 * 3600) == {"ok"}
    assert result.worst_mm(6 * 3600) < SETTLED_MM[engine] + 4


def test_lock_lost_in_an_epoch_that_has_no_partner_still_counts(engine):
    def flag_between_pairs(seconds, rows):
        rows["flags"][:2] |= LOST_LOCK * (abs(seconds - 610) < 1)
        return rows

    reference, rover = IDEAL[0], replace(IDEAL[1], interval_s=10)
    high = run(
        Scenario.ideal(duration_s=900, troposphere=True),
        reference,
        rover,
        flag_between_pairs,
        engine=engine,
        elevation_mask_deg=1,
    )
    assert high.baseline.rejections == (2, 0)
