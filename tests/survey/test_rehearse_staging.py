from dataclasses import replace

import numpy as np
import pytest

from edge.errors import PitwallError
from edge.formats.tables.horizon import Horizon
from edge.gnss.records import LOST_LOCK, Epoch, Station
from edge.gnss.signals import LIGHT_M_S, frequency_hz
from edge.gnss.time import HOUR
from edge.simulate import Receiver, Scenario, motion, simulate
from edge.survey.look_angles import LookAngles, look_angles_deg
from edge.survey.rehearse import Stage, staged
from tests.support.simulated import epochs_of

SCENARIO = Scenario.ideal(duration_s=600)
STILL = Receiver.ideal("rover")
EAST = (1.0, 0.0, 0.0)


@pytest.mark.parametrize("header", [None, (4e6, 1e6, 4.85e6)], ids=["no position", "a wrong position"])
def test_a_staged_step_gives_the_ranges_of_an_antenna_that_really_moved(header):
    records = [Station(header), *(each for each in simulate(SCENARIO, STILL) if not isinstance(each, Station))]
    stage = Stage(motion.step(3000, (2, -1, 2)), SCENARIO.start_ns)
    ours = epochs_of(staged(records, stage, LookAngles()))
    truth = epochs_of(simulate(SCENARIO, replace(STILL, offset_m=(2.0, -1.0, 2.0))))
    assert len(ours) == len(truth) == 20
    for epoch, true in zip(ours, truth, strict=True):
        rows = epoch.observations
        wavelengths_m = LIGHT_M_S / np.array(list(map(frequency_hz, rows["satellite"], rows["band"])))
        assert rows["code_m"] == pytest.approx(true.observations["code_m"], abs=1e-4)
        assert np.abs((rows["phase_cycles"] - true.observations["phase_cycles"]) * wavelengths_m).max() < 1e-4


def test_nothing_is_touched_before_the_movement_and_what_has_no_orbit_is_left_out_after():
    epochs = epochs_of(simulate(SCENARIO, STILL))
    stage = Stage(motion.step(10, EAST), epochs[10].time_ns)
    result = list(staged(epochs, stage, LookAngles(SCENARIO.origin_m)))
    assert all(new is old for new, old in zip(result[:10], epochs, strict=False))
    assert not any(len(epoch.observations) for epoch in result[10:])


def test_a_horizon_hides_satellites_and_the_weather_delays_low_ones_most():
    scenario = Scenario.ideal(duration_s=6 * 3600 + 1)
    records, look_angles = list(simulate(scenario, replace(STILL, interval_s=600))), LookAngles()
    wall = Horizon(np.array([0.0, 0, 180, 180]), np.array([10.0, 40, 40, 10]))
    plain, lowest_deg, before = {e.time_ns: e.observations for e in epochs_of(records)}, [90, 90], None
    for epoch in staged(records, Stage(motion.still(), 0, wall, 10), look_angles):
        if isinstance(epoch, Epoch):
            rows = epoch.observations
            azimuths, elevations = look_angles_deg(look_angles.directions(rows["satellite"].tolist(), epoch.time_ns))
            lowest_deg = np.minimum(lowest_deg, [elevations[azimuths < 180].min(), elevations[azimuths > 180].min()])
            assert before is None or (rows["flags"][~np.isin(rows["satellite"], before)] & LOST_LOCK).all()
            before = rows["satellite"]
    assert 40 < lowest_deg[0] < 41 and 10 < lowest_deg[1] < 11
    last = plain[scenario.start_ns + 6 * HOUR]
    delays_m = rows["code_m"] - last["code_m"][np.isin(last["satellite"], rows["satellite"])]
    assert delays_m == pytest.approx(0.010 / np.sin(np.radians(elevations)), rel=0.04)


def test_the_shapes_of_movement():
    assert [motion.stage_test(EAST).moved_mm(hours)[0] for hours in (-0.1, 0, 2, 3.9, 4, 9)] == [0, 2, 8, 20, 25, 25]
    assert motion.creep(20, (0, 3, -4)).moved_mm(12) == pytest.approx([0, 6, -8])
    failing = motion.failure(10, EAST, 50).moved_mm
    hours_per_mm = [1e-3 / (failing(hours + 1e-3)[0] - failing(hours)[0]) for hours in (2, 6)]
    assert failing(5)[0] == 50 and hours_per_mm[0] / hours_per_mm[1] == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize(
    "text",
    ["Time (min);Displacement (cm)\n60;0,4\n60;1\n120;2\n", "1 4\n1 10\n2 20", "hours,E,U\n1,4,0\n1,10,0\n2,20,0"],
)
def test_a_typed_movement(tmp_path, text):
    (tmp_path / "m.csv").write_text(text)
    moved_mm = motion.read_movement(tmp_path / "m.csv", EAST).moved_mm
    assert [moved_mm(hours)[0] for hours in (-1, 0.5, 1, 1.5, 9)] == pytest.approx([0, 2, 10, 15, 20])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,displacement\n2,1\n1,2\n", "line 3: the time is earlier"),
        ("time,east,up\n1,1,1\n2,2,\n", "line 3: the up is missing"),
        ("time,weg\n1,1\n", "give either"),
        ("1,2,3,4\n", "give either"),
    ],
)
def test_a_typed_movement_that_is_unclear_is_refused(tmp_path, text, message):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(PitwallError, match=message):
        motion.read_movement(tmp_path / "m.csv", EAST)
