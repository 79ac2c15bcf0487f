import subprocess
from itertools import takewhile

import numpy as np
import pytest

from edge.alarm.monitor import Monitor
from edge.formats.files.reader import read_records
from edge.gnss.records import Epoch
from edge.gnss.signals import parse_satellite
from edge.gnss.time import from_calendar
from edge.simulate import Receiver, Scenario, simulate
from edge.solve.settings import Settings
from edge.solve.sky import monitor_sky

SCENARIO = Scenario(30 * 60, seed=5)
REFERENCES = list(simulate(SCENARIO, Receiver("REF", surveyed=True)))
ROVERS = list(simulate(SCENARIO, Receiver("W01", (300, 200, -40))))


def run(engine, rovers=ROVERS, references=REFERENCES, looks=True):
    monitor, solutions, skies = Monitor(Settings(engine=engine)), [], []
    for record in references:
        monitor.add_reference(record)
    for record in rovers:
        monitor.add_rover(record)
        for solution in monitor.solve(isinstance(record, Epoch)):
            solutions.append(solution)
            skies.append(monitor_sky(monitor.baseline) if looks else None)
    return monitor, solutions, skies


@pytest.mark.parametrize("engine", ["auto", "td"])
def test_looking_changes_nothing_and_shows_the_satellites_of_the_solution(engine):
    (watched, solutions, skies), (unwatched, expected, _) = run(engine), run(engine, looks=False)
    assert (solutions, watched.checkpoint()) == (expected, unwatched.checkpoint())
    used = [point for point in skies[-1].points if point.is_used]
    assert (skies[-1].time_ns, len(used)) == (solutions[-1].time_ns, solutions[-1].satellites)
    assert min(point.elevation_deg for point in used) >= 9.9
    assert 0.1 < np.sqrt(np.mean([point.residual_mm**2 for point in used])) < 10


@pytest.mark.parametrize("engine", ["auto", "td"])
def test_an_error_on_one_satellite_shows_as_its_residual(engine):
    _, _, skies = run(engine)
    name = min((point for point in skies[-1].points if point.is_used), key=lambda point: point.elevation_deg).satellite
    last = max(at for at, record in enumerate(ROVERS) if isinstance(record, Epoch))
    rows = ROVERS[last].observations.copy()
    rows["phase_cycles"][rows["satellite"] == parse_satellite(name)] += 0.03  # 6 mm on L1, 7 mm on L2
    _, _, spoilt = run(engine, [*ROVERS[:last], ROVERS[last]._replace(observations=rows)])
    changes_mm = {
        new.satellite: new.residual_mm - old.residual_mm
        for old, new in zip(skies[-1].points, spoilt[-1].points, strict=True)
        if new.is_used
    }
    assert max(changes_mm, key=changes_mm.get) == name
    assert changes_mm[name] > 1.5


def test_with_no_reference_it_shows_what_is_tracked_and_nothing_as_used():
    sky = run("auto", references=[])[2][-1]
    assert len(sky.points) > 8
    assert {point[4:] for point in sky.points} == {(None, False)}
    assert sky.hdop is sky.vdop is None


def test_real_directions_are_rtklibs_and_give_the_dops(field_data, tool, tmp_path):
    folder, out = field_data / "baselines" / "herstmonceux", tmp_path / "out"
    rover, reference, orbits = (folder / name for name in ("hert0010.18O", "hers0010.18O", "brdc0010.18n"))
    span = ["-ts", "2018/01/01", "00:20:00", "-te", "2018/01/01", "00:20:01"]
    command = [tool("rnx2rtkp"), "-p", "0", "-m", "10", "-sys", "G", "-y", "2", *span, "-o", out, rover, orbits]
    subprocess.run(command, check=True, capture_output=True)
    rows = [line.split(",") for line in out.with_suffix(".stat").read_text().splitlines() if line.startswith("$SAT")]
    end_ns = from_calendar(2018, 1, 1, 0, 20, 1)
    rovers, references = (
        takewhile(lambda record: not isinstance(record, Epoch) or record.time_ns < end_ns, read_records([path]))
        for path in (rover, reference)
    )
    sky = run("auto", [*read_records([orbits]), *rovers], references)[2][-1]
    used = {point.satellite: point[1:3] for point in sky.points if point.is_used}
    assert used == {row[3]: pytest.approx((float(row[5]), float(row[6])), abs=0.11) for row in rows}
    azimuths, elevations = np.radians([(float(row[5]), float(row[6])) for row in rows]).T
    level = np.cos(elevations)
    design = np.array([level * np.sin(azimuths), level * np.cos(azimuths), np.sin(elevations), np.ones(len(rows))])
    east, north, up, _ = np.linalg.inv(design @ design.T).diagonal()
    assert (sky.hdop, sky.vdop) == pytest.approx(np.sqrt([east + north, up]), abs=0.02)
