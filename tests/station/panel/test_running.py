"""The panel of a real `pitwall run`."""

import runpy
import signal
import socket
import sys
from contextlib import closing

import pytest
import smbus2
from gpiozero import Device
from gpiozero.pins.mock import MockFactory

from edge.cli import main
from edge.store.folder import owned
from tests.support.box import Site, wait_for
from tests.support.hd44780 import Backpack, Controller
from tests.support.panel import PRELUDE, read
from tests.support.power import streams
from tests.support.statuses import configured

LCD = {"size": "20x4"}
HANG = """
import os, threading
from edge.station.loop import MainLoop
step = MainLoop.step
MainLoop.step = lambda loop: threading.Event().wait() if os.path.exists({!r}) else step(loop)
"""


SLOW_CARD = """
import os, time
from edge.store.writer import Writer
store = Writer.store
def stalled(writer):
    while os.path.exists({0!r}):
        open({0!r} + " now", "w").close()
        time.sleep(0.05)
    store(writer)
Writer.store = stalled
"""


def wait_shown(folder, words):
    wait_for(lambda: words in " ".join(read(folder / "lcd") or ()))


@pytest.mark.slow
def test_an_alarm_reaches_screen_and_relay_and_outlasts_a_restart(own, tmp_path):
    site = Site(own, tmp_path, streams, lcd=LCD, relay={"pin": 17, "ack_silences": True})
    box = site.box.start(PRELUDE.format(str(tmp_path)))
    wait_shown(tmp_path, "Receiver silent")
    (tmp_path / "unplugged").touch()
    assert not box.wait(lambda status: "nothing answers" in status["outputs"].get("lcd", ""))["faults"]
    (tmp_path / "unplugged").unlink()
    site.send(0, 40)
    wait_shown(tmp_path, "Stable")
    assert read(tmp_path / "levels") == [False]

    (tmp_path / "jammed").touch()
    site.send(40, 60)
    wait_for(lambda: read(tmp_path / "levels") == [False, True])
    (tmp_path / "jammed").unlink()
    wait_shown(tmp_path, "ALARM movement")
    box.wait(lambda status: status["alarms"])
    site.stop(signal.SIGKILL)

    (tmp_path / "levels").unlink()
    box.start(PRELUDE.format(str(tmp_path)))
    box.wait(lambda status: status["outputs"].get("relay") == "alarm")
    assert read(tmp_path / "levels") == [False, True]
    assert main(["ack", str(box.path), "--who", "Shift boss"]) == 0
    wait_for(lambda: read(tmp_path / "levels") == [False, True, False])
    box.stop()
    assert [line.strip() for line in read(tmp_path / "lcd")[:2]] == ["ALARM movement", "STOPPED"]


@pytest.mark.slow
def test_the_siren_does_not_wait_for_a_card_that_has_stalled(own, tmp_path):
    site, stall = Site(own, tmp_path, streams, lcd=LCD, relay={"pin": 17}), tmp_path / "stall"
    box = site.box.start(PRELUDE.format(str(tmp_path)) + SLOW_CARD.format(str(stall)))
    site.send(0, 40)
    wait_shown(tmp_path, "Stable")
    stall.touch()
    site.send(40, 42)
    wait_for((tmp_path / "stall now").exists)
    site.send(42, 60)
    wait_for(lambda: read(tmp_path / "levels") == [False, True])
    box.wait(lambda status: status["verdict"]["code"] == "movement")
    assert "movement raised" not in box.messages  # nothing is sent before it is stored
    stall.unlink()
    wait_for(lambda: "movement raised" in box.messages)
    site.stop()


@pytest.mark.slow
def test_a_hung_loop_shows_and_drops_a_fail_safe_relay(own, tmp_path):
    site = Site(own, tmp_path, streams, lcd=LCD, relay={"pin": 17, "fail_safe": True})
    box = site.box.start(PRELUDE.format(str(tmp_path)) + HANG.format(str(tmp_path / "hang")))
    box.wait(lambda status: status["process"] == "running" and status["outputs"].get("relay") == "alarm")
    assert read(tmp_path / "levels") == [False]
    site.send(0, 40)
    wait_shown(tmp_path, "Stable")
    wait_for(lambda: read(tmp_path / "levels") == [False, True])
    for name in ("hang", "impatient"):
        (tmp_path / name).touch()
    wait_shown(tmp_path, "NOT RESPONDING")
    wait_for(lambda: read(tmp_path / "levels") == [False, True, False])


@pytest.mark.slow
def test_a_broken_relay_a_broken_web_server_and_a_dip_are_shown_and_stop_nothing(own, tmp_path):
    taken = own(socket.create_server(("127.0.0.1", 0)))
    site = Site(own, tmp_path, relay={"pin": 17}, web={"listen": f"127.0.0.1:{taken.getsockname()[1]}"})
    flag = tmp_path / "hwmon1" / "in0_lcrit_alarm"
    flag.parent.mkdir()
    flag.with_name("name").write_text("rpi_volt\n")
    flag.write_text("1\n")
    box = site.box.start(PRELUDE.format(str(tmp_path)) + "\nimport gpiozero; held = gpiozero.LED(17)")
    site.send(0, 5)
    box.wait_solved(5)
    status = box.wait(lambda status: len(status["faults"]) == 2)
    assert sorted(fault[:26] for fault in status["faults"]) == [
        "the relay on GPIO 17 canno",
        "the web server has stopped",
    ]
    assert status["vitals"]["supply"] == "low"
    flag.write_text("0\n")
    box.wait(lambda status: status["vitals"]["supply"] == "was-low")
    site.stop()


@pytest.mark.parametrize("module", ["on_exit", "epilogue"])  # units of the first release call the second
def test_after_a_kill_no_frozen_good_news_is_left(tmp_path, monkeypatch, module):
    def leave_safe(config):
        monkeypatch.setattr(sys, "argv", [module, str(tmp_path / "box.toml")])
        monkeypatch.delitem(sys.modules, "edge.station.panel.on_exit", raising=False)
        runpy.run_module(f"edge.station.panel.{module}", run_name="__main__")

    config, backpack = configured(tmp_path, "[lcd]\n[relay]\npin = 17\nfail_safe = true"), Backpack(Controller())
    monkeypatch.setattr(smbus2, "SMBus", backpack)
    with closing(MockFactory()) as factory:
        monkeypatch.setattr(Device, "pin_factory", factory)
        pin = factory.pin(17)
        pin.output_with_state(True)
        with owned(config.data_dir):
            leave_safe(config)
        assert pin.state
        leave_safe(config)
        assert (pin.state, backpack.controller.lines[0].strip()) == (False, "STOPPED")
