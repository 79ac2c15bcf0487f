import csv
import json
import math
import subprocess
import sys

import pytest

from edge.cli import main
from edge.formats.rinex.export import write_rinex
from edge.gnss.records import Epoch
from edge.simulate import motion
from tests.support.ppp import esbjerg, herstmonceux


@pytest.fixture
def ppp(capsys):
    def run(*words):
        assert main(["ppp", *map(str, words), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


@pytest.mark.slow
def test_a_day_at_esbjerg(field_data, ppp):
    day = esbjerg(field_data)
    result = ppp(*day.words)
    east, north, up = day.error_mm(result["ecef_m"])
    assert math.hypot(east, north) < 10 and abs(up) < 15
    assert result["warnings"] == [] and result["frame"] == "IGb14"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["HERS", "HERT"])
def test_a_day_at_herstmonceux(field_data, ppp, name):
    day = herstmonceux(field_data, name)
    result = ppp(*day.words)
    errors_mm = abs(day.error_mm(result["ecef_m"]))
    assert all(errors_mm < 20) and all(errors_mm < [3e3 * sigma_m for sigma_m in result["sigma_m"]])
    assert ["15 minutes apart" in warning for warning in result["warnings"]] == [True]


@pytest.fixture(scope="module")
def morning(field_data, tmp_path_factory):
    """Two hours of HERT in a file of their own."""
    day = herstmonceux(field_data, "HERT")
    return _saved(day._replace(orbits=day.orbits[1:2]), day.records(2), tmp_path_factory.mktemp("ppp") / "hert.rnx")


def _saved(day, records, path):
    write_rinex(records, path, None)
    return day._replace(observations=path)


def test_a_track_and_a_normal_height_in_words(morning, tmp_path, capsys):
    points, out = tmp_path / "points.csv", tmp_path / "track.csv"
    points.write_text("lat;lon;ellipsoidal height;normal height\n50,86;0,3;95;50\n50,86;0,4;95;50\n50,9;0,33;95;50")
    assert main(["ppp", *map(str, [*morning.words, "--kinematic", "--out", out, "--levelled", points])]) == 0
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("HRMS", "VRMS", "CEP", "SEP", "ellipse", "Scatter", "w-test", "undetected"))
    assert float(printed.split("Normal height")[1].split()[0]) == pytest.approx(83.33 - 45, abs=0.15)
    rows = list(csv.DictReader(out.read_text().splitlines()))
    assert len(rows) == 240 and all(2.2 < float(row["zenith_m"]) < 2.5 for row in rows)
    assert all(abs(morning.error_mm([float(rows[0][f"{axis}_m"]) for axis in "xyz"])) < 300)


@pytest.mark.slow
def test_the_antenna_can_be_stated(morning, ppp):
    plain, raised = ppp(*morning.words), ppp(*morning.words, "--antenna-height", 1.25)
    assert plain["height_m"] - raised["height_m"] == pytest.approx(1.25, abs=1e-4)
    unknown = ppp(*morning.words, "--antenna-type", "HOMEMADE NONE")
    assert not unknown["antenna_calibrated"] and "has no 'HOMEMADE NONE'" in unknown["warnings"][-1]
    covered = ppp(*morning.words, "--antenna-type", "LEIAT504GG SCIS")
    assert covered["ecef_m"] == plain["ecef_m"] and "without its radome" in covered["warnings"][-1]
    assert "no antenna file" in ppp(*morning.words[:-2])["warnings"][-1]


@pytest.mark.slow
@pytest.mark.parametrize("north_mm", [0, 40])
def test_the_displacement_from_morning_to_evening(field_data, ppp, tmp_path, north_mm):
    day = herstmonceux(field_data, "HERT")
    station, *epochs = day.staged(day.records(), motion.step(north_mm, (0, 1, 0)), after_hours=12)
    earlier = tmp_path / "morning.json"
    earlier.write_text(json.dumps(ppp(*_saved(day, [station, *epochs[:1440]], tmp_path / "a.rnx").words)), "utf-16")
    evening = _saved(day, [station, *epochs[1440:]], tmp_path / "b.rnx")
    moved = ppp(*evening.words, "--compare", earlier, "--velocity", 17, 16, 0)["displacement"]
    assert moved["enu_m"][:2] == pytest.approx([0, north_mm / 1e3], abs=0.006) and moved["days"] == 0.5
    assert abs(moved["enu_m"][2]) < 3 * moved["sigma_m"][2] < 0.04
    assert moved["significant"] == bool(north_mm)


@pytest.fixture
def refused(capsys):
    def run(code, *words):
        assert main(["ppp", *map(str, words)]) == code
        printed = capsys.readouterr()
        assert not printed.out
        return printed.err

    return run


def test_products_of_another_day_are_refused(morning, field_data, refused):
    said = refused(1, *morning._replace(orbits=herstmonceux(field_data, "HERT").orbits[2:]).words)
    assert "hert.rnx: the orbits (from 2018-01-02 00:00 to 2018-01-02 23:45) do not cover" in said
    assert "the observations (from 2018-01-01 00:00 to" in said


def test_one_frequency_is_refused(morning, tmp_path, refused):
    station, *epochs = morning.records()
    single = [station, *(Epoch(time_ns, rows[rows["band"] == 1]) for time_ns, rows in epochs)]
    assert "two frequencies" in refused(1, *_saved(morning, single, tmp_path / "l1.rnx").words)


def test_wrong_usage(morning, field_data, refused):
    broadcast, (orbits,) = field_data / "baselines/herstmonceux/brdc0010.18n", morning.orbits
    assert "holds broadcast orbits" in refused(2, morning.observations, "--orbits", broadcast)
    assert "swapped" in refused(2, orbits, "--orbits", morning.observations)
    assert "needs an ANTEX file" in refused(2, *morning._replace(antennas=orbits).words)
    assert "--orbits" in refused(2, morning.observations)
    assert "goes with --compare" in refused(2, *morning.words, "--velocity", 1, 2, 3)
    assert "within 100 m" in refused(2, *morning.words, "--antenna-height", "nan")
    assert "--site takes only" in refused(2, *morning.words, "--site", ".")
    assert "hert.rnx" in refused(2, *morning.words, "--out", morning.observations)


@pytest.mark.parametrize("text", ["", "[]", '{"version": 1}', "Station HERT"])
def test_only_a_result_can_be_compared(morning, tmp_path, refused, text):
    (earlier := tmp_path / "old.json").write_text(text)
    assert "old.json: is not what `pitwall ppp --json` prints" in refused(1, *morning.words, "--compare", earlier)


@pytest.mark.slow
def test_neither_the_box_nor_the_hubs_own_process_loads_it():
    script = "import sys, edge.station.supervisor, edge.station.source, edge.hub.service; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert "edge.solve.settings" in loaded and not [name for name in loaded if "ppp" in name]
