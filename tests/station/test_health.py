import subprocess
from itertools import pairwise
from pathlib import Path

import pytest

from edge.errors import PitwallError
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


def test_a_battery_is_low_for_a_day_after_a_sag_but_not_after_a_burst(tmp_path, monkeypatch):
    (chip := tmp_path / "hwmon3").mkdir()
    (chip / "name").write_text("ina226\n")
    monkeypatch.setattr(health, "HWMON", tmp_path)
    battery = health.Battery(health.BatterySettings("ina226", 0.001, 12.0))

    def after(hour, *millivolts):
        monkeypatch.setattr(health, "now_s", lambda: 3600 * hour)
        for reading in millivolts:
            (chip / "in1_input").write_text(f"{reading}\n")
            last = battery.read()
        return last

    assert after(0, 10_500, 12_600, 12_600, 11_000, 12_600, 11_000, 12_600) == (12.6, False)
    assert after(1, *[11_900] * 7) == (11.9, True)
    assert after(7, *[14_200] * 7) == (14.2, True)
    assert after(32, 14_200) == (14.2, False)
    with pytest.raises(PitwallError, match="sensor ina226 cannot be read"):
        after(33, "nan")
