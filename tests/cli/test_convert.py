import logging
import subprocess

import numpy as np
import pytest

from edge.cli import main
from edge.formats.files.reader import read_records
from edge.formats.rinex.export import write_rinex
from edge.gnss import time
from edge.gnss.ephemeris import GlonassEphemeris
from edge.gnss.records import Epoch
from edge.gnss.signals import parse_satellite
from edge.simulate import Receiver, Scenario, simulate
from tests.support.products import sp3_position, sp3_text

CONFIG = """
[station]
name = "W01"
role = "reference"
data_dir = "data"
antenna = "LEIAR20 LEIM"
antenna_height_m = 1.234

[receiver]
port = "/dev/serial0"
profile = "listen"
"""


def convert(*arguments):
    return main(["convert", *map(str, arguments)])


@pytest.fixture
def folder(tmp_path, monkeypatch, caplog):
    """The working folder, with two minutes of simulated data in in.rnx and in.nav."""
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.INFO)
    scenario = Scenario(duration_s=120, start_ns=time.parse_utc("2025-03-03T12:00:00"))
    orbit_time_ns = scenario.start_ns + 15 * time.MINUTE
    glonass = GlonassEphemeris(
        parse_satellite("R03"), 5, 0, orbit_time_ns, (25.5e6, 0, 0), (0, 3e3, 0), (0, 0, 0), 0, 0
    )
    records = [*simulate(scenario, Receiver("OLD", interval_s=1)), glonass]
    write_rinex(records, tmp_path / "in.rnx", tmp_path / "in.nav")
    return tmp_path


def test_range_interval_configuration_and_summary(folder, caplog):
    (folder / "box.toml").write_text(CONFIG)
    times = ["--from", "2025-03-03T12:00:12Z", "--to", "2025-03-03T12:01:42Z", "--interval", 30]
    assert convert("in.rnx", "in.nav", "--out", "out.rnx", "--config", "box.toml", *times) == 0
    station, *epochs = read_records([folder / "out.rnx"])
    assert (station.name, station.antenna, station.antenna_offset_m) == ("W01", "LEIAR20         LEIM", (0, 0, 1.234))
    assert np.linalg.norm(np.subtract(station.marker_m, Scenario().origin_m)) < 15
    assert [round(each.time_ns / time.SECOND) % 3600 for each in epochs] == [30, 60, 90]
    assert "out.rnx: 3 epochs every 30 s from 2025-03-03T12:00:12.000Z to 2025-03-03T12:01:12.000Z" in caplog.text


def test_a_configured_height_of_zero_overrides_the_source(folder):
    (folder / "tall.toml").write_text(CONFIG)
    monitor = CONFIG.replace("1.234", "0").replace("reference", "monitor") + '[reference]\nsource = "/dev/ttyUSB0"\n'
    (folder / "zero.toml").write_text(monitor)
    assert convert("in.rnx", "--out", "tall.rnx", "--config", "tall.toml") == 0
    assert convert("tall.rnx", "--out", "out.rnx", "--config", "zero.toml") == 0
    assert next(read_records([folder / "out.rnx"])).antenna_offset_m == (0, 0, 0)


@pytest.mark.parametrize(("name", "sibling"), [("w010620.25n", "w010620.25g"), ("site.nav", "site.gnav")])
def test_version_2_puts_glonass_orbits_beside_the_gps_file(folder, caplog, name, sibling):
    assert convert("in.rnx", "in.nav", "--out", "out.25o", "--nav-out", name, "--rinex-version", "2.11") == 0
    assert {path.name for path in folder.iterdir()} == {"in.rnx", "in.nav", "out.25o", name, sibling}
    assert [each.channel for each in read_records([folder / sibling])] == [5]
    assert "no place for the orbits of Galileo" in caplog.text
    assert f"went to {name} and {sibling}" in caplog.text


def test_orbits_without_observations_are_kept_but_the_job_fails(folder, capsys):
    assert convert("in.nav", "--out", "out.rnx", "--nav-out", "out.nav") == 1
    assert "no observations" in capsys.readouterr().err
    assert {path.name for path in folder.iterdir()} == {"in.rnx", "in.nav", "out.nav"}


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (["in.rnx", "--from", "2025-03-04"], 1, "the data runs from 2025-03-03T12:00:00"),
        (["in.rnx", "--from", "2025-03-04", "--to", "2025-03-03"], 2, "--from must be earlier than --to"),
        (["in.rnx", "--nav-out", "out.rnx"], 2, "both observations and orbits"),
        (["in.rnx", "in.nav", "--nav-out", "in.nav"], 2, "is also an input"),
        (["in.rnx", "--nav-out", "nowhere/out.nav"], 1, "cannot be written"),
        (["in.rnx", "final.sp3"], 2, "final.sp3: holds precise orbits"),
        (["absent.ubx"], 1, "absent.ubx"),
    ],
)
def test_a_failure_is_explained_and_spoils_nothing(folder, capsys, arguments, code, message):
    (folder / "final.sp3").write_text(sp3_text([[sp3_position("G05")]]))
    (folder / "out.rnx").write_text("an earlier result")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert convert(*arguments, "--out", "out.rnx") == code
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize("interval", ["0", "-1", "nan", "1e9", "30s"])
def test_an_impossible_interval_is_wrong_usage(capsys, interval):
    with pytest.raises(SystemExit, match="2"):
        convert("in.rnx", "--out", "out.rnx", "--interval", interval)
    assert "is not a number of seconds" in capsys.readouterr().err


PAIRS = [
    ("rtcm3/week-rollover-STR24.rtcm3", "rtcm3/week-rollover-STR17.rtcm3", (-9.291, 69.644, -2.590)),
    ("novatel/test1_rcvr1.dat", "novatel/test1_rcvr2.dat", (1.700, -0.052, 0.022)),
]


def test_every_other_real_log_is_converted_or_says_what_to_switch_on(field_data, tmp_path, capsys):
    paired = {field_data / "raw" / name for pair in PAIRS for name in pair[:2]}
    logs, out = sorted({*(field_data / "raw").glob("*/*")} - paired), tmp_path / "out.rnx"
    assert len(logs) >= 17
    for log in logs:
        if log.name == "all_blocks_0000.sbf":
            assert convert(log, "--out", out) == 1
            assert "switch on the MeasEpoch block" in capsys.readouterr().err
        else:
            assert convert(log, "--out", out) == 0
            assert any(isinstance(record, Epoch) for record in read_records([out]))


@pytest.mark.parametrize(("reference", "rover", "baseline_m"), PAIRS)
def test_rtklib_finds_the_known_baseline(field_data, tool, tmp_path, reference, rover, baseline_m):
    sources = [[field_data / "raw" / log] for log in (rover, reference)]
    for version in ("3.04", "2.11"):  # the second is made from the first
        outputs = [[tmp_path / f"{name}{version}.{kind}" for kind in ("obs", "nav")] for name in ("rover", "reference")]
        for files, (obs, nav) in zip(sources, outputs, strict=True):
            assert convert(*files, "--out", obs, "--nav-out", nav, "--rinex-version", version, "--interval", 5) == 0
        observations, navigation = zip(*outputs, strict=True)
        command = [tool("rnx2rtkp"), "-p", "3", "-a", *observations, *navigation[::-1]]
        solutions = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        *enu_m, quality = map(float, solutions.splitlines()[-1].split()[2:6])
        assert quality == 1  # fixed
        assert enu_m == pytest.approx(baseline_m, abs=0.01)
        sources = outputs
