import subprocess
from itertools import pairwise
from pathlib import Path

from edge.station import health


def test_a_dip_is_remembered_for_a_day(tmp_path, monkeypatch):
    for folder, name in (("hwmon0", "cpu_thermal"), ("hwmon1", "rpi_volt")):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "name").write_text(f"{name}\n")
    supply, states = health.Supply(tmp_path), []
    for hour, flag in ((0, 0), (1, 1), (2, 0), (24, 0), (26, 0)):
        monkeypatch.setattr(health, "now_s", lambda hour=hour: 3600 * hour)
        (tmp_path / "hwmon1" / "in0_lcrit_alarm").write_text(f"{flag}\n")
        states.append(supply.read())
    assert states == ["ok", "low", "was-low", "was-low", "ok"]
    assert health.Supply(tmp_path / "hwmon0").read() is None


def test_a_folder_not_made_yet_is_measured_as_df_does(tmp_path, tool):
    printed = subprocess.check_output([tool("df"), "-B1", "--output=size", tmp_path])
    assert health.read_vitals(tmp_path / "not" / "yet").disk_size_mb == int(printed.split()[1]) // 10**6


def test_the_addresses_are_the_kernels_own():
    lines = Path("/proc/net/fib_trie").read_text().splitlines()
    local = {before.split()[-1] for before, line in pairwise(lines) if "/32 host LOCAL" in line} - {"127.0.0.1"}
    assert set(health.own_addresses()) <= local
    assert bool(health.own_addresses()) == bool(local)
