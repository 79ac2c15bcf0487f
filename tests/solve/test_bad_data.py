"""Data that looks alive and is not, and changes of set-up, must give neither `ok` nor an alarm that is untrue."""

from dataclasses import replace

import numpy as np
import pytest

from edge.alarm.monitor import Monitor
from edge.gnss.records import Epoch, Station
from edge.gnss.time import HOUR
from edge.simulate import Receiver, Scenario, simulate
from edge.solve import pairing
from edge.solve.settings import Settings
from tests.support.baseline import run, solve

REFERENCE, ROVER = Receiver("REF", surveyed=True), Receiver("W01", offset_m=(150, -120, -10))
SCENARIO = Scenario(duration_s=3 * 3600)
both_engines = pytest.mark.parametrize("engine", ["td", "auto"])


def hanging(start_s, end_s):
    last = []

    def edit(seconds, rows):
        if not start_s < seconds < end_s:
            last[:] = [rows]
        return last[0]

    return edit


def cut(records, at_s):
    """The records before the first epoch after that time, and the rest."""
    records = list(records)
    at = next(i for i, r in enumerate(records) if isinstance(r, Epoch) and SCENARIO.elapsed_s(r.time_ns) > at_s)
    return records[:at], records[at:]


def feed(monitor, reference, rover):
    for record in reference:
        monitor.add_reference(record)
    for record in rover:
        monitor.add_rover(record)
    return monitor.solve(reference_silent=True)


@both_engines
@pytest.mark.parametrize(
    ("ends", "state"),
    [(["rover"], "weak-geometry"), (["reference"], "no-reference"), (["rover", "reference"], "no-reference")],
)
def test_a_hung_receiver_that_repeats_its_last_epoch_gives_no_position(engine, ends, state):
    result = run(SCENARIO, REFERENCE, ROVER, engine=engine, **{f"edit_{end}": hanging(9010, 9590) for end in ends})
    assert result.states(9010, 9590) == {state}
    result.assert_returns(9630, engine)
    assert result.when_ok().worst_mm(9000) < 20


@both_engines
def test_one_epoch_of_nonsense_is_not_a_new_start(engine):
    result = run(SCENARIO, REFERENCE, replace(ROVER, interval_s=10), hanging(9015, 9590), engine=engine)
    result.assert_returns(9630, engine)
    assert result.when_ok().worst_mm(9000) < 20


@both_engines
@pytest.mark.parametrize("blank", [np.nan, 0])
def test_phase_with_no_code_does_not_turn_clock_drift_into_movement(engine, blank):
    def no_code(seconds, rows):
        rows["code_m"] = blank if 7510 < seconds < 9590 else rows["code_m"]
        return rows

    result = run(SCENARIO, REFERENCE, replace(ROVER, clock_drift=1e-7), no_code, engine=engine)
    assert result.states(7510, 9590) == {"weak-geometry"}
    result.assert_returns(9630, engine)
    assert result.when_ok().worst_mm(7500) < 20


@both_engines
def test_an_antenna_that_is_raised_in_a_gap_and_says_so_leaves_the_marker_still(engine):
    raised = replace(ROVER, motion=lambda seconds: (0, 0, 0.5 * (seconds > 9100)), outages_s=[(9010, 9590)])
    before, after = cut(simulate(SCENARIO, raised), 9100)
    _, solutions = solve(simulate(SCENARIO, REFERENCE), [*before, Station(None, (0, 0, 0.5)), *after], engine=engine)
    assert solutions[-1].state == ("settling" if engine == "td" else "ok")
    shown = [s for s in solutions[240:] if s.enu_m and (s.state == "ok" or engine == "td")]
    assert np.abs([s.enu_m[2] - ROVER.offset_m[2] for s in shown]).max() < 0.02


def test_triple_differences_carry_on_from_a_checkpoint_of_the_default_engine():
    rover = replace(ROVER, motion=lambda seconds: (0.3 * (seconds > 5000), 0, 0))
    reference, (before, after) = list(simulate(SCENARIO, REFERENCE)), cut(simulate(SCENARIO, rover), 3600)
    first = Monitor(Settings())
    feed(first, reference, before)
    solutions = feed(Monitor(Settings(engine="td"), first.checkpoint(), first.datum), reference, after)
    assert {solution.basis for solution in solutions} == {"td"}
    assert solutions[0].displacement_m == pytest.approx((0, 0, 0), abs=0.005)
    assert solutions[-1].displacement_m == pytest.approx((0.3, 0, 0), abs=0.015)
    assert solutions[-1].alarm == "movement"


def test_orbits_do_not_pile_up_while_the_rover_is_silent(monkeypatch):
    monkeypatch.setattr(pairing, "MOST_WAITING", 10)
    scenario, monitor = Scenario(duration_s=24 * 3600), Monitor(Settings())
    feed(monitor, simulate(scenario, replace(REFERENCE, interval_s=300)), [])
    oldest_ns = min(orbit.orbit_time_ns for orbit in monitor.baseline.orbits.broadcast_sets())
    assert oldest_ns > scenario.start_ns + 19 * HOUR
