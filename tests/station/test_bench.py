"""`doctor --bench`, with stand-ins for the hardware and a real hub."""

import os
import re
import threading
import time
import tty
from contextlib import closing, suppress

import pytest
import smbus2
from gpiozero import Device
from gpiozero.pins.mock import MockFactory

from edge.cli import main
from edge.link.transports.settings import Radio
from edge.ports.port import parse_port
from edge.station import bench
from tests.support.hd44780 import Backpack, Controller
from tests.support.linked import LinkedSite, bursts


@pytest.mark.slow
@pytest.mark.parametrize(
    ("answers", "lcd", "relay"), [("yyyy", "ok", "ok"), ("nyyn", "FAIL", "FAIL"), ("", "skip", "skip")]
)
def test_each_part_is_worked_and_reported(tmp_path, own, monkeypatch, capsys, answers, lcd, relay):
    (sensor := tmp_path / "millivolts").write_text("11800")
    more = f'[lcd]\n[relay]\npin = 17\n[battery]\nsensor = "{sensor}"\n[link]'
    site = LinkedSite(own, tmp_path).add(["tls"], monitor_edits=[("[link]", more)])
    site.hub.start()
    own(site)
    monkeypatch.setattr(smbus2, "SMBus", backpack := Backpack(Controller()))
    monkeypatch.setattr(Device, "pin_factory", MockFactory())
    pin, seen, typed = Device.pin_factory.pin(17), [], list(answers)

    def answer(_question):
        seen.append((backpack.controller.lines[1], bool(pin.state)))
        if not typed:
            raise EOFError
        return typed.pop(0)

    def receiver():
        with suppress(OSError):
            for _ in range(2):  # for the probe, and for the bench
                with suppress(ConnectionError):
                    for burst in bursts("rover")[:100]:
                        site.monitor.wire.emit(burst)
                        time.sleep(0.1)
                site.monitor.wire.hang_up()

    monkeypatch.setattr("builtins.input", answer)
    threading.Thread(target=receiver, daemon=True).start()
    code = main(["doctor", str(site.monitor.path), "--seconds", "5", "--bench", str(tmp_path / "report.txt")])
    report = re.sub(" +", " ", (tmp_path / "report.txt").read_text())
    for expected in (
        "Pitwall 0.",
        "battery warn 11.80 V",
        " 0 missed",
        "tls: the hub answers",
        "card ok",
        f"lcd {lcd}",
    ):
        assert expected in report.replace("card warn", "card ok")
    assert f"relay {relay}" in report and re.search(r"clock warn .* date is \+\d+ s", report)
    assert code == (lcd == "FAIL") and site.monitor.config.link.key_file.read_text()[-40:-10] not in report
    assert seen[0][0] == "Row 2 ---------|"
    assert [state for _, state in seen] == ([False, False, True, False] if answers else [False, False])


FACTORY = {  # what each answers as it is sold
    "rfd900x": {
        "+++": "OK\r\n",
        "ATI5": "S1:SERIAL_SPEED=57\r\nS3:NETID=0\r\nS6:RXFRAME=1\r\nS13:RTSCTS=0\r\nS25:NODEDESTINATION=255\r\n",
    },
    "sik": {
        "+++": "OK\r\n",
        "ATI5": "S1:SERIAL_SPEED=57\r\nS5:ECC=0\r\nS6:MAVLINK=1\r\nS7:OPPRESEND=0\r\nS14:RTSCTS=0\r\n",
    },
    "xbee": {
        "+++": "OK\r",
        "ATBD": "6\r",
        "ATAP": "0\r",
        "ATDH": "0\r",
        "ATDL": "FFFF\r",
        "ATMT": "3\r",
        "ATTO": "C0\r",
    },
    "satel": {"SL#Q?": "1", "SL#W?": "0", "SL&W?": "25.0 kHz"},
}


@pytest.mark.parametrize(
    ("model", "wrong"), [("rfd900x", "RXFRAME"), ("sik", "MAVLINK"), ("xbee", "MT TO"), ("satel", "TX"), ("none", "")]
)
def test_a_radios_settings_are_read_and_the_wrong_ones_named(monkeypatch, model, wrong):
    near, far = os.openpty()
    tty.setraw(far)
    heard = []

    def radio():
        with suppress(OSError), closing(os.fdopen(near, "rb", 0)):
            while True:
                heard.append(os.read(near, 100).decode().strip())
                os.write(near, FACTORY.get(model, {}).get(heard[-1], "").encode())

    threading.Thread(target=radio, daemon=True).start()
    monkeypatch.setattr(bench, "GUARD_S", 0.5)
    found = list(bench._radio(Radio(parse_port(os.ttyname(far)), 57600), model if wrong else "xbee"))
    os.close(far)
    failed = [each.text for each in found if each.verdict == "FAIL"]
    if wrong:
        assert [text.split()[0] for text in failed] == wrong.split() and not any("=" in each for each in heard)
    else:
        assert "does not answer +++" in failed[0]
    assert FACTORY.keys() == bench.radio_tables().keys()
