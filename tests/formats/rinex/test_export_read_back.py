"""Other programs must find in our RINEX what they find in the file that it was made from."""

import subprocess
from itertools import islice

import numpy as np
import pytest

from edge.formats.files.reader import read_records
from edge.formats.rinex.export import NoEpochsError, write_rinex
from edge.gnss import time
from edge.gnss.ephemeris import Ephemeris
from edge.gnss.records import LOST_LOCK, Epoch
from edge.gnss.signals import System, satellite_name, system_of
from edge.simulate import Receiver, Scenario, simulate
from tests.support.rinex_out import epoch, load_with_georinex


def convbin(tool, path, version, *outputs):
    command = [tool("convbin"), "-r", "rinex", "-v", version, "-od", "-os", "-f", "6", *outputs, path]
    subprocess.run(command, check=True, capture_output=True)


def write_navigation(records, path, **options):
    write_rinex([*records, epoch(0)], path.with_suffix(".rnx"), path, **options)


def assert_same(ours, theirs, names, rtol=0.0):
    assert np.array_equal(ours.sv, theirs.sv)
    assert np.array_equal(ours.time, theirs.time)
    for name in names:
        np.testing.assert_allclose(ours[name], theirs[name], rtol=rtol, atol=0, err_msg=name)


@pytest.mark.parametrize(
    ("source", "version", "names"),
    [
        ("baselines/mosaic/base.obs", "3.04", "C1C L1C D1C S1C C2W L2W L2L L2C L5Q L7Q C2I L2I L6I"),
        ("formats/delf0010.21o", "2.11", "C1 P1 L1 S1 P2 L2 S2"),
    ],
)
def test_georinex_and_convbin_read_real_observations_back(field_data, tool, tmp_path, source, version, names):
    epochs = list(islice((each for each in read_records([field_data / source]) if isinstance(each, Epoch)), 2))
    write_rinex(epochs, tmp_path / "ours.rnx", None, version=version)
    ours = load_with_georinex(tmp_path / "ours.rnx")
    assert len(ours.time) == 2
    original = load_with_georinex(field_data / source, tlim=ours.time.values[[0, -1]].astype("M8[us]").tolist())
    assert_same(ours, original, names.split())

    convbin(tool, tmp_path / "ours.rnx", version, "-o", tmp_path / "again.rnx")
    again = load_with_georinex(tmp_path / "again.rnx")
    assert_same(again, ours, set(names.split()) - {"P1"})  # of two codes on a carrier, convbin keeps one


@pytest.mark.parametrize(("version", "phase", "code"), [("3.04", "L7Q", "C7Q"), ("2.11", "L7", "C7")])
def test_georinex_reads_simulated_observations_and_flags(tmp_path, version, phase, code):
    epochs = [each for each in simulate(Scenario(duration_s=60), Receiver("W01")) if isinstance(each, Epoch)]
    epochs[1].observations["flags"] = LOST_LOCK
    write_rinex(epochs, tmp_path / "ours.rnx", None, version=version)
    found = load_with_georinex(tmp_path / "ours.rnx", useindicators=True).isel(time=1)
    rows = np.sort(epochs[1].observations[epochs[1].observations["band"] == 7], order="satellite")
    assert found[phase].dropna("sv").values == pytest.approx(rows["phase_cycles"], abs=5.01e-4)
    assert found[code].dropna("sv").values == pytest.approx(rows["code_m"], abs=5.01e-4)
    assert found["L1Clli" if version == "3.04" else "L1lli"].values.tolist() == [1] * len(found.sv)


def records_in(path):
    """The numbers of each record, read by columns alone, under its satellite, time and clock bias. The first stands."""
    records = {}
    for line in path.read_text().split("END OF HEADER")[1].splitlines()[1:]:
        starts = range(23 if line[0] != " " else 4, 80, 19)
        numbers = [float(line[start : start + 19].replace("D", "E").strip() or 0) for start in starts]
        if line[0] != " ":
            records.setdefault((line[:23], numbers[0]), values := [])
        values += numbers
    return records


def test_navigation_of_five_systems_equals_the_makers_own_file(field_data, tool, tmp_path):
    source = field_data / "baselines/mosaic/base.nav"
    write_navigation(read_records([source]), tmp_path / "ours.nav")
    ours = records_in(tmp_path / "ours.nav")
    assert {name[0] for name, _ in ours} == set("GRECJ")
    assert ours == {key: values for key, values in records_in(source).items() if key[0][0] in "GRECJ"}

    convbin(tool, tmp_path / "ours.nav", "3.04", "-n", tmp_path / "again.nav")
    again = records_in(tmp_path / "again.nav")
    for key, theirs in zip(sorted(ours), sorted(again), strict=True):
        assert theirs[0] == key[0]
        assert again[theirs][:20] == pytest.approx(ours[key][:20], rel=1e-11, abs=0)  # clock and orbit


def test_georinex_reads_navigation_of_five_systems(field_data, tmp_path):
    sets = {system_of(each.satellite): each for each in read_records([field_data / "baselines/mosaic/base.nav"])}
    write_navigation(sets.values(), tmp_path / "ours.nav")
    found = load_with_georinex(tmp_path / "ours.nav").max("time")
    assert found.Z.max() == pytest.approx(sets.pop(System.GLONASS).position_m[2], rel=1e-12)
    assert len(sets) == 4
    for each in sets.values():
        theirs = found.sel(sv=satellite_name(each.satellite))
        assert (theirs.sqrtA, theirs.M0, theirs.SVclockBias) == (each.sqrt_a, each.mean_anomaly_rad, each.clock_bias_s)


@pytest.mark.parametrize("source", ["baselines/geonet/07590920.05n", "formats/amel0010.21g"])
def test_georinex_finds_version_2_navigation_equal_to_its_source(field_data, tmp_path, source):
    paths = {"n": tmp_path / "ours.21n", "g": tmp_path / "ours.21g"}
    records = read_records([field_data / source])
    write_navigation(records, paths["n"], version="2.11", glonass_navigation=lambda: paths["g"])
    original = load_with_georinex(field_data / source)
    names = set(original) - {"FitIntvl"}  # blank in the source
    assert_same(load_with_georinex(paths[source[-1]]), original, names, rtol=1e-12)


def test_navigation_holds_each_set_that_serves_the_range_once(tmp_path):
    scenario = Scenario(duration_s=14 * 3600)
    sets = [each for each in simulate(scenario, Receiver("W01", interval_s=1800)) if isinstance(each, Ephemeris)]
    gps = [each for each in sets if system_of(each.satellite) == System.GPS]
    start_ns = scenario.start_ns + 6 * time.HOUR + time.MINUTE
    repeats = [each._replace(sent_ns=scenario.start_ns) for each in gps]
    with pytest.raises(NoEpochsError):
        write_rinex(gps + repeats, tmp_path / "x", tmp_path / "x.nav", start_ns=start_ns, end_ns=start_ns + time.HOUR)
    written = list(read_records([tmp_path / "x.nav"]))
    assert {(each.orbit_time_ns - scenario.start_ns) / time.HOUR for each in written} == {6, 8}
    wanted = {(e.satellite, e.orbit_time_ns) for e in gps if e.orbit_time_ns in {w.orbit_time_ns for w in written}}
    assert [(each.satellite, each.orbit_time_ns) for each in written] == sorted(wanted)
