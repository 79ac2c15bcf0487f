"""The real RPLCD against a stand-in controller."""

import sys

import pytest
import RPLCD.i2c

from edge.errors import PitwallError
from edge.station.panel import devices as lcd_module
from edge.station.panel.devices import Lcd
from edge.station.panel_settings import LcdSettings
from tests.support.hd44780 import Backpack, Controller, gpio_modules

PINS = (25, 24, 23, 17, 18, 22)


@pytest.fixture
def wire(monkeypatch):
    def forget_gpio():
        sys.modules.pop("RPLCD.gpio", None)
        vars(RPLCD).pop("gpio", None)

    def make(wiring="PCF8574", columns=16, rows=2, address=0x27):
        controller = Controller(columns, rows)
        backpack = Backpack(controller)
        monkeypatch.setattr(RPLCD.i2c, "SMBus", backpack)
        for name, module in gpio_modules(controller, PINS).items():
            monkeypatch.setitem(sys.modules, name, module)
        return Lcd(LcdSettings(columns, rows, wiring, address, 1, PINS if wiring == "gpio" else None)), backpack

    yield make
    forget_gpio()


def page(*lines, columns=16):
    return [line.ljust(columns) for line in lines]


@pytest.mark.parametrize("wiring", ["PCF8574", "MCP23008", "gpio"])
@pytest.mark.parametrize(("columns", "rows"), [(16, 2), (20, 4)])
def test_every_cell_is_reached_and_only_changes_are_written(wire, wiring, columns, rows):
    lcd, backpack = wire(wiring, columns, rows)
    full = ["".join(chr(0x21 + row * columns + column) for column in range(columns)) for row in range(rows)]
    lcd.show(full)
    assert backpack.controller.lines == full
    changed = [full[0][:-1] + " ", *full[1:-1], "xx" + full[-1][2:]]
    lcd.show(changed)
    lcd.show(changed)
    assert (backpack.controller.lines, backpack.controller.characters) == (changed, columns * rows + 3)


@pytest.mark.parametrize("wiring", ["PCF8574", "gpio"])
@pytest.mark.parametrize("upset", [Controller.noise, Controller.power_on, lambda _: None])
def test_garbage_or_an_unseen_replugging_is_mended_in_time(wire, monkeypatch, wiring, upset):
    lcd, backpack = wire(wiring)
    lcd.show(page("Stable", "one"))
    upset(backpack.controller)
    lcd.show(page("Stable", "two"))
    assert (backpack.controller.lines == page("Stable", "two")) == (upset.__name__ == "<lambda>")
    monkeypatch.setattr(lcd_module, "RENEW_S", 0)
    lcd.show(page("Stable", "two"))
    assert backpack.controller.lines == page("Stable", "two")


def test_an_alarm_is_never_written_into_garbage(wire):
    lcd, backpack = wire()
    lcd.show(page("Stable", "one"))
    backpack.controller.noise()
    lcd.show(page("ALARM red", "Keep clear"))
    assert backpack.controller.lines == page("ALARM red", "Keep clear")


def test_unplugging_is_told_and_leaks_nothing(wire):
    lcd, backpack = wire()
    lcd.show(page("Stable", "one"))
    backpack.is_plugged = False
    for _ in range(2):
        with pytest.raises(PitwallError, match="nothing answers at 0x27 on /dev/i2c-1"):
            lcd.show(page("Stable", "two"))
    assert backpack.open_buses == 0
    backpack.controller.power_on()
    backpack.is_plugged = True
    lcd.show(page("Stable", "two"))
    lcd.close()
    assert (backpack.controller.lines, backpack.open_buses) == (page("Stable", "two"), 0)


def test_a_missing_library_is_named(wire, monkeypatch):
    lcd, _ = wire("gpio")
    monkeypatch.setitem(sys.modules, "RPi.GPIO", None)
    with pytest.raises(PitwallError, match="apt install python3-rpi-lgpio"):
        lcd.show(page("Stable", "one"))
