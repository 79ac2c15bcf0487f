"""Stand-in hardware for a real `pitwall run`, which tells the test what it shows through files."""

import json
import os
import threading
import time
from pathlib import Path

PRELUDE = "from tests.support.panel import attach; attach({!r})"


def attach(folder):
    """In the box's process. A file named `unplugged` pulls the display out, and one named `jammed` hangs its bus."""
    import smbus2
    from gpiozero import Device
    from gpiozero.pins.mock import MockFactory

    from edge.station import health, status
    from edge.station.panel import devices
    from tests.support.hd44780 import Backpack, Controller

    folder, backpack = Path(folder), Backpack(Controller(20, 4))
    smbus2.SMBus, Device.pin_factory = backpack, MockFactory()
    devices.BEAT_S, health.SUPPLY_S, health.supply = 0.1, 0.1, health.Supply(folder)
    pin, show, lock = Device.pin_factory.pin(17), devices.Lcd.show, threading.Lock()

    def tell(name, value):
        with lock:
            (folder / "part").write_text(json.dumps(value))
            os.replace(folder / "part", folder / name)

    def show_and_tell(lcd, lines):
        backpack.is_plugged = not (folder / "unplugged").exists()
        if not backpack.is_plugged:
            backpack.controller.power_on()
        while (folder / "jammed").exists():
            time.sleep(0.05)
        status.HUNG_S = 0 if (folder / "impatient").exists() else 25
        show(lcd, lines)
        tell("lcd", backpack.controller.lines)

    def change_and_tell(level, change=pin._change_state):
        change(level)
        tell("levels", [each.state for each in pin.states])

    devices.Lcd.show, pin._change_state = show_and_tell, change_and_tell


def read(path):
    return json.loads(path.read_text()) if path.exists() else None
