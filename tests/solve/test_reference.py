import math

import numpy as np
import pytest

from edge.gnss.coordinates import displaced
from edge.gnss.records import Epoch, Station
from edge.gnss.time import WEEK
from edge.simulate import Receiver, Scenario, simulate
from tests.support.baseline import solve

SCENARIO = Scenario(duration_s=3600)
OFFSET = (200, 100, -20)
REFERENCE = list(simulate(SCENARIO, Receiver("REF", surveyed=True)))
ROVER = list(simulate(SCENARIO, Receiver("W01", offset_m=OFFSET)))
TRUE_M = REFERENCE[0].marker_m


def test_the_given_position_outranks_the_stream_which_outranks_the_code():
    given_m = displaced(TRUE_M, (3, 0, 0))
    assert solve(REFERENCE, ROVER, reference_position_m=given_m)[0].reference.marker_m == given_m
    assert solve(REFERENCE, ROVER)[0].reference.marker_m == TRUE_M
    assert 0 < math.dist(solve(REFERENCE[1:], ROVER)[0].reference.marker_m, TRUE_M) < 3


@pytest.mark.parametrize("stated_m", [(0.0, 0.0, 0.0), displaced(TRUE_M, (40_000, 0, 0))])
def test_a_zero_or_wrong_header_position_is_no_obstacle(stated_m):
    _, solutions = solve([Station(stated_m), *REFERENCE[1:]], ROVER)
    assert solutions[-1].enu_m == pytest.approx(OFFSET, abs=0.005)


def test_a_wrong_given_position_is_used_and_warned_of(caplog):
    baseline, _ = solve(REFERENCE, ROVER, reference_position_m=displaced(TRUE_M, (2000, 0, 0)))
    assert math.dist(baseline.reference.marker_m, TRUE_M) == pytest.approx(2000)
    assert caplog.text.count("from the reference's code solution") == 1


def test_antenna_heights_are_taken_off_at_both_ends():
    reference = [Station(displaced(TRUE_M, (0, 0, -1.5)), (0, 0, 1.5)), *REFERENCE[1:]]
    rover = [Station(None, (0, 0, 0.2)), *ROVER[1:]]
    assert solve(reference, rover)[1][-1].enu_m[2] == pytest.approx(-20 + 1.5 - 0.2, abs=0.005)
    assert solve(reference, rover, rover_offset_m=(0, 0, 0))[1][-1].enu_m[2] == pytest.approx(-18.5, abs=0.005)


def test_another_base_on_the_same_channel_is_not_taken_for_movement(caplog):
    other = list(simulate(SCENARIO, Receiver("OTHER", offset_m=(900, 0, 0), surveyed=True)))
    ours, theirs = ([record for record in records if isinstance(record, Epoch)] for records in (REFERENCE, other))
    _, solutions = solve(
        [REFERENCE[0], *ours[:60], other[0], *theirs[60:90], REFERENCE[0], *ours[90:]],
        ROVER,
        reference_position_m=TRUE_M,
    )
    assert {solution.state for solution in solutions[60:90]} == {"no-reference"}
    assert solutions[-1].state == "ok"
    assert np.abs([np.subtract(s.enu_m, OFFSET) for s in solutions if s.state == "ok"]).max() < 0.006
    assert "now comes from an antenna" in caplog.text


def test_orbits_of_another_week_are_no_orbits():
    def later(record):
        return record._replace(time_ns=record.time_ns + WEEK) if isinstance(record, Epoch) else record

    epochs = ([later(r) for r in records if isinstance(r, Epoch | Station)] for records in (REFERENCE, ROVER))
    next_week = Scenario(duration_s=3600, start_ns=SCENARIO.start_ns + WEEK, seed=5)
    orbits = [r for r in simulate(next_week, Receiver("REF")) if not isinstance(r, Epoch | Station)]
    reference, rover = epochs
    assert {solution.state for solution in solve(reference, [*orbits, *rover])[1]} == {"no-orbits"}
