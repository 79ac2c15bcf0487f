"""A stand-in for an HD44780 that decodes what reaches its pins, after Hitachi's data sheet, and the wires to it."""

import errno
import time

from gpiozero.pins.mock import MockFactory, MockPin

SLOW_COMMAND_S = 0.00152


class Controller:
    def __init__(self, columns=16, rows=2):
        self.columns, self.rows = columns, rows
        self.characters = 0  # written so far
        self.power_on()

    def power_on(self):
        self._memory, self._address = bytearray(b" " * 128), 0
        self._is_4_bit = self._is_on = self._has_2_lines = self._enable = False
        self._high_nibble, self._busy_until_s = None, 0.0

    @property
    def lines(self):
        if not (self._is_on and self._has_2_lines):
            return None
        starts = (0, 0x40, self.columns, 0x40 + self.columns)[: self.rows]
        return [self._memory[start : start + self.columns].decode("latin-1") for start in starts]

    def pins(self, select, enable, nibble):
        """D4 to D7 are taken as E falls, unless the controller is busy."""
        has_fallen, self._enable = self._enable and not enable, bool(enable)
        if not has_fallen or time.monotonic() < self._busy_until_s:
            return
        if self._is_4_bit and self._high_nibble is None:
            self._high_nibble = nibble
            return
        value = self._high_nibble << 4 | nibble if self._is_4_bit else nibble << 4
        self._high_nibble = None
        self._write(value) if select else self._obey(value)

    def noise(self):
        """One stray pulse, after which every byte is made of the halves of two."""
        self.pins(1, True, 0xF)
        self.pins(1, False, 0xF)

    def _write(self, value):
        self._memory[self._address] = value
        self._address = (self._address + 1) % 128
        self.characters += 1

    def _obey(self, value):
        if value & 0x80:
            self._address = value & 0x7F
        elif value >> 5 == 1:
            self._is_4_bit, self._has_2_lines = not value & 0x10, bool(value & 0x08)
        elif value >> 3 == 1:
            self._is_on = bool(value & 0x04)
        elif 1 <= value <= 3:
            self._address, self._busy_until_s = 0, time.monotonic() + SLOW_COMMAND_S
            if value == 1:
                self._memory[:] = b" " * 128


class Backpack:
    """An I2C expander in front of a controller. Calling it opens the bus, as `SMBus(1)` does."""

    def __init__(self, controller, address=0x27, expander="PCF8574"):
        self.controller, self.address, self.expander = controller, address, expander
        self.transfers, self._registers = 0, {0: 0xFF, 5: 0}
        self.is_plugged = True
        self.open_buses = 0

    def __call__(self, number):
        assert number == 1
        self.open_buses += 1
        return self

    def close(self):
        self.open_buses -= 1

    def i2c_rdwr(self, message):
        self.transfers += 1
        register, *values = data = bytes(message)
        for value in data if self.expander == "PCF8574" else ():
            self.write_byte(message.addr, value)
        for value in values if self.expander == "MCP23008" else ():
            self.write_byte_data(message.addr, register, value)
            register += not self._registers[5] & 0x20

    def write_byte(self, address, value):
        """A PCF8574: RS, RW, E, backlight, D4 to D7."""
        self._answer(address)
        assert not value & 2, "a read would put 5 V on the wires"
        self.controller.pins(value & 1, value & 4, value >> 4)

    def write_byte_data(self, address, register, value):
        """An MCP23008: nothing, RS, E, D4 to D7, backlight."""
        self._answer(address)
        self._registers[register] = value
        if register == 9 and not self._registers[0]:
            self.controller.pins(value & 2, value & 4, value >> 3 & 15)

    def _answer(self, address):
        if address != self.address or not self.is_plugged:
            raise OSError(errno.EREMOTEIO, "Remote I/O error")


def wired_pins(controller, pins):
    """A factory for gpiozero, with the controller on `pins`: RS, E and D4 to D7."""
    levels = {}

    class Pin(MockPin):
        def _set_state(self, value):
            super()._set_state(value)
            levels[self.info.name] = int(value)
            select, enable, *data = (levels.get(f"GPIO{each}", 0) for each in pins)
            controller.pins(select, enable, sum(bit << place for place, bit in enumerate(data)))

    return MockFactory(pin_class=Pin)
