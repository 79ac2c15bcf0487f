import os
import re
from contextlib import ExitStack, closing
from dataclasses import replace

import pytest

from edge.cli import main
from edge.hub.site.setup import add_station
from edge.ports import port as port_module
from edge.simulate.standins import UbloxStandIn
from edge.station import health
from edge.station.config import load_config
from edge.station.doctor import (
    _link,
    check_console,
    check_disk,
    check_key,
    check_permissions,
    check_running,
    check_system,
)
from edge.store.folder import owned
from tests.support.box import Box, Site, bursts, wait_for
from tests.support.hub import HubProcess, make_site
from tests.support.links import hold, serving
from tests.support.statuses import configured, json_of

NOBODY = 65534


@pytest.fixture
def doctor(capsys):
    def run(box, seconds=0.2):
        code = main(["doctor", str(box.path), "--seconds", str(seconds)])
        text = re.sub(" +", " ", capsys.readouterr().out)
        assert code == (" FAIL " in text)
        assert len(re.findall(r"(?m)^\w+ (FAIL|warn) .*\n mend: \S", text)) == len(re.findall(" FAIL | warn ", text))
        return text

    return run


def sending(name):
    def send(connection):
        connection.sendall(b"".join(bursts(name)[:3]))
        connection.shutdown(1)
        hold(connection)

    return serving(send)


def test_a_sound_stopped_box_passes_and_is_left_as_it_was(tmp_path, doctor):
    with sending("rover") as rover, sending("reference") as reference:
        box = Box(tmp_path / "W01", f"socket://127.0.0.1:{rover}", f"socket://127.0.0.1:{reference}")
        text = doctor(box, 60)
    assert " FAIL " not in text
    assert re.search(r"box warn it is stopped(.*\n)+receiver ok.*\nsky ok \d+ satellites\nreference ok", text)
    assert not box.data_dir.exists()


def test_missing_ports_and_a_low_supply(tmp_path, doctor, monkeypatch):
    (tmp_path / "serial/by-id").mkdir(parents=True)
    (tmp_path / "serial/by-id/usb-radio").touch()
    (tmp_path / "serial/name").write_text("rpi_volt\n")
    (tmp_path / "serial/in0_lcrit_alarm").write_text("1\n")
    monkeypatch.setattr("edge.station.doctor.DEVICES", tmp_path)
    monkeypatch.setattr(health, "supply", health.Supply(tmp_path))
    text = doctor(Box(tmp_path / "W01", str(tmp_path / "serial0"), str(tmp_path / "ttyUSB0")))
    assert re.search(r"port FAIL .*serial0 does not exist\n mend: switch the UART on", text)
    assert re.search(r"set \[reference\] source to one of .*usb-radio", text)
    assert all(f"{check} FAIL" in text for check in ("receiver", "supply"))


def test_a_reference_that_sends_no_measurements(tmp_path, doctor):
    with sending("rover") as rover, serving(hold) as reference:
        text = doctor(Box(tmp_path / "W01", f"socket://127.0.0.1:{rover}", f"socket://127.0.0.1:{reference}"))
    assert re.search(r"reference FAIL .*no measurements in 0.2 s", text)


def test_a_token_that_the_box_could_not_make(tmp_path, monkeypatch):
    box = Box(tmp_path / "REF", "socket://127.0.0.1:1", web={"listen": "127.0.0.1:0", "token_file": "token"})
    monkeypatch.setattr(os, "getuid", lambda: NOBODY - 1)
    assert any("set [web] token_file" in found.remedy for found in check_permissions(box.config))


def test_data_under_the_overlay_of_a_read_only_root(tmp_path, monkeypatch):
    monkeypatch.setattr("edge.station.doctor.MOUNTS", tmp_path / "mounts")
    overlay = "overlayroot / overlay rw,lowerdir=/media/root-ro,upperdir=/media/root-rw/overlay 0 0\n"
    for mounts, verdict in ((overlay, "FAIL"), (f"{overlay}/dev/mmcblk0p3 {tmp_path} ext4 rw 0 0\n", "ok")):
        (tmp_path / "mounts").write_text(mounts)
        assert check_disk(configured(tmp_path), {"disk_free_mb": 5000, "disk_size_mb": 8000}).verdict == verdict


def test_a_console_or_a_login_on_the_port(tmp_path, monkeypatch):
    monkeypatch.setattr(port_module, "ACTIVE_CONSOLES", tmp_path / "active")
    monkeypatch.setattr("edge.station.doctor.LOGINS", tmp_path)
    config = Box(tmp_path / "REF", str(tmp_path / "ttyAMA0")).config
    assert [found.verdict for found in check_console(config)] == ["ok"]
    (tmp_path / "serial-getty@ttyAMA0.service").symlink_to("unit")
    assert "disable --now serial-getty@ttyAMA0" in next(check_console(config)).remedy
    (tmp_path / "active").write_text("tty1 ttyAMA0\n")
    assert "the Linux console owns" in next(check_console(config)).text


def test_permissions_are_those_of_the_boxs_user(tmp_path, monkeypatch):
    box = Box(tmp_path / "REF", str(tmp_path / "port"))
    box.data_dir.mkdir()
    box.data_dir.chmod(0o777)
    for path in (tmp_path / "port", box.data_dir / "users.json", box.data_dir / "order-1-a.json"):
        path.touch(0o600)
    assert [found.verdict for found in check_permissions(box.config)] == ["ok"]
    monkeypatch.setattr(os, "getuid", lambda: NOBODY - 1)
    port, file = check_permissions(box.config)
    assert (port.text[-4:], file.text[-10:], file.remedy[:13]) == ("port", "users.json", "sudo chown -R")


@pytest.mark.parametrize(("free_mb", "verdict"), [(5000, "ok"), (100, "warn"), (5, "FAIL"), (None, "FAIL")])
def test_room_on_the_card(tmp_path, free_mb, verdict):
    assert check_disk(configured(tmp_path), {"disk_free_mb": free_mb, "disk_size_mb": 8000}).verdict == verdict


@pytest.mark.parametrize(
    ("profile", "expected"),
    [
        ("ublox-f9p", r"receiver ok u-blox ZED-F9P.*at 115200 baud\nsky skip"),
        ("septentrio", r"receiver FAIL a u-blox answers, and the profile septentrio"),
        ("listen", r"receiver FAIL it sends no measurements"),
    ],
)
def test_a_receiver_fresh_from_the_factory(tmp_path, doctor, profile, expected):
    with UbloxStandIn("ZED-F9P", baud=115200) as receiver:
        box = Box(tmp_path / "REF", receiver.port, receiver={"profile": profile, "baud": 115200})
        wait_for(lambda: re.search(expected, doctor(box)))  # a busy machine may hold up the stand-in's answer
        assert not receiver.settings


def test_a_hung_box_fails_and_its_ports_are_left_alone(tmp_path, doctor):
    box = Box(tmp_path / "REF", "socket://127.0.0.1:1")
    with owned(box.data_dir):
        text = doctor(box)
    assert "box FAIL it holds its data folder" in text and "receiver" not in text


def link(*states):
    return {"links": [{"medium": m, "state": s} for m, s in zip(("tls", "radio"), states, strict=False)], "backlog": {}}


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ({}, []),
        ({"age_s": 100}, ["receiver FAIL", "sky skip", "reference FAIL"]),
        ({"state": "weak-geometry"}, ["sky FAIL"]),
        ({"state": "no-orbits"}, ["sky FAIL"]),
        ({"state": "no-reference"}, ["reference FAIL"]),
        ({"link": link("cannot connect")}, ["link FAIL"]),
        ({"link": link("cannot connect", "up")}, ["link warn"]),
        ({"outputs": {"lcd": "nothing answers", "relay": "stuck"}, "faults": ["stuck"]}, ["lcd warn", "relay FAIL"]),
        ({"faults": ["the web server has stopped"]}, ["box FAIL"]),
        ({"reason": "the solver failed", "state": "no-data"}, ["box FAIL"]),
    ],
)
def test_each_trouble_of_a_running_box_is_put_down_to_its_cause(tmp_path, case, expected):
    config = configured(tmp_path)
    found = check_running(config, json_of(config, **case))
    assert [f"{each.check} {each.verdict}" for each in found if each.verdict != "ok"] == expected


@pytest.mark.slow
def test_a_real_box_before_and_after_its_data_comes(tmp_path, doctor):
    with ExitStack() as stack:
        site = Site(lambda thing: stack.enter_context(closing(thing)), tmp_path)
        site.box.start().wait(lambda status: status["process"] == "running")
        assert re.search(r"receiver FAIL the receiver is silent(.*\n)+reference FAIL no epoch yet", doctor(site.box))
        site.send(0, 20)
        site.box.wait_solved(20)
        assert re.search(r"box ok.*\nreceiver ok.*\nsky ok.*\nreference ok", doctor(site.box))
        site.stop()
        site.assert_logs_are_whole()


@pytest.mark.slow
def test_a_stopped_box_dials_its_hub_and_knows_a_stranger(tmp_path):
    site, other = make_site(tmp_path / "site"), make_site(tmp_path / "other")
    config = load_config(add_station(site, "W01") / "station.toml")
    (tls,) = config.link.links
    assert "cannot connect" in _link(tls).text
    with HubProcess(site):
        wait_for(lambda: _link(tls).verdict == "ok")
        assert "certificate is refused" in _link(replace(tls, ca_file=other.folder / "ca.pem")).text
    assert not list(check_key(config))
    assert "is the key of 'W01'" in next(check_key(config._replace(name="W02"))).text


def test_what_a_new_raspberry_pi_os_lacks(tmp_path, monkeypatch):
    for name in ("DEVICES", "DRIVERS", "RUNNING_JOURNAL", "KEPT_JOURNAL"):
        monkeypatch.setattr(f"edge.station.doctor.{name}", tmp_path / name)
    monkeypatch.setenv("PATH", str(tmp_path))

    def make(*names):
        for path in map(tmp_path.joinpath, names):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch(0o755)

    make("DRIVERS/pinctrl-rp1/1f000d0000.gpio/gpiochip15", "DEVICES/gpiochip15", "DEVICES/cdc-wdm0")
    make("RUNNING_JOURNAL/machine/system.journal")
    sections = {"relay": {"pin": 17}, "upgrade": {"public_keys": ["RW" + "A" * 54]}}
    config = Box(tmp_path / "W01", "/dev/serial0", "/dev/ttyUSB0", **sections).config
    assert [found.check for found in check_system(config)] == ["gpio", "journal", "modem", "programs"]
    make("KEPT_JOURNAL/machine/system.journal", "mmcli", "minisign")
    (tmp_path / "DEVICES/gpiochip4").symlink_to("gpiochip15")
    assert not list(check_system(config))
