"""The display's driver against a stand-in controller, which RPLCD vouches for."""

import sys

import pytest
import RPLCD.i2c
import smbus2
from gpiozero import Device

from edge.errors import PitwallError
from edge.station.panel import lcd as lcd_module
from edge.station.panel.lcd import Lcd
from edge.station.panel_settings import LcdSettings
from tests.support.hd44780 import Backpack, Controller, wired_pins

PINS = (25, 24, 23, 17, 18, 22)


@pytest.fixture
def wire(monkeypatch):
    def make(wiring="PCF8574", columns=16, rows=2, address=0x27):
        controller = Controller(columns, rows)
        backpack = Backpack(controller, expander=wiring)
        monkeypatch.setattr(smbus2, "SMBus", backpack)
        monkeypatch.setattr(Device, "pin_factory", wired_pins(controller, PINS))
        return Lcd(LcdSettings(columns, rows, wiring, address, 1, PINS if wiring == "gpio" else None)), backpack

    return make


@pytest.mark.parametrize("expander", ["PCF8574", "MCP23008"])
def test_the_stand_in_shows_what_an_established_library_writes(monkeypatch, expander):
    backpack = Backpack(Controller(20, 4))
    monkeypatch.setattr(RPLCD.i2c, "SMBus", backpack)
    RPLCD.i2c.CharLCD(expander, 0x27).write_string("".join(lines := page("one", "two", "three", "four", columns=20)))
    assert backpack.controller.lines == lines


def test_a_new_page_is_one_transfer(wire):
    lcd, backpack = wire()
    lcd.show(page("Stable", "one"))
    before = backpack.transfers
    lcd.show(page("Stable", "quite another"))
    assert backpack.transfers == before + 1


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
    monkeypatch.setitem(sys.modules, "gpiozero", None)
    with pytest.raises(PitwallError, match="gpiozero is not installed"):
        lcd.show(page("Stable", "one"))
