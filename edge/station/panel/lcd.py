"""An HD44780 display in 4-bit mode, on I2C or on bare pins, after Hitachi's data sheet.

Libraries for it sleep six times for each character. Here a whole update is one transfer, which the bus itself paces.
"""

import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from edge.errors import PitwallError
from edge.station.health import now_s
from edge.station.panel_settings import LcdSettings

RENEW_S = 60.0

Word = tuple[bool, tuple[int, ...]]  # whether it is a character, and its nibbles

_SET_ADDRESS = 0x80
# From any state to 4-bit mode; then two lines, display on, writing to the right, and clear. Each has a pause after it.
_START: list[list[Word]] = [
    [(False, (3,))],
    [(False, (3,))],
    [(False, (3,))],
    [(False, (2,)), *((False, divmod(command, 16)) for command in (0x28, 0x0C, 0x06, 0x01))],
]
_START_PAUSE_S = 0.005  # the data sheet asks for 4.1 ms at most
_WORD_S = 50e-6  # and 37 µs for any other word
# For each expander: its bits for RS, E and the backlight, and the place of D4.
_EXPANDERS = {"PCF8574": (0x01, 0x04, 0x08, 4), "MCP23008": (0x02, 0x04, 0x80, 3)}
_MCP_OUTPUTS, _MCP_ONE_REGISTER, _MCP_GPIO = b"\x00\x00", b"\x05\x20", b"\x09"  # IODIR, IOCON's SEQOP, and GPIO


def output_pin(number: int, active_high: bool = True, value: bool = False) -> Any:
    import gpiozero

    warnings.filterwarnings("ignore", category=gpiozero.PinFactoryFallback)
    return gpiozero.OutputDevice(number, active_high=active_high, initial_value=value)


class _Backpack:
    """An I2C expander. Each byte sets its pins, and takes 90 µs at the usual 100 kHz; 400 kHz is slow enough too."""

    def __init__(self, settings: LcdSettings) -> None:
        import smbus2

        self._message, self._bus, self._settings = smbus2.i2c_msg.write, smbus2.SMBus(settings.i2c_bus), settings
        self._is_new = True

    def send(self, words: Sequence[Word]) -> None:
        select, enable, backlight, shift = _EXPANDERS[self._settings.expander]
        levels = [nibble << shift | backlight | select * is_text for is_text, nibbles in words for nibble in nibbles]
        parts = [bytes(level | pulse for level in levels for pulse in (0, enable, 0))]
        if self._settings.expander == "MCP23008":
            parts = [_MCP_OUTPUTS, _MCP_ONE_REGISTER] * self._is_new + [_MCP_GPIO + parts[0]]
        for part in parts:
            self._bus.i2c_rdwr(self._message(self._settings.address, part))
        self._is_new = False

    def close(self) -> None:
        self._bus.close()


class _Pins:
    """RS, E and D4 to D7 on the Pi's header."""

    def __init__(self, numbers: Sequence[int]) -> None:
        self._numbers, self._pins = numbers, list[Any]()

    def send(self, words: Sequence[Word]) -> None:
        for number in self._numbers[len(self._pins) :]:
            self._pins.append(output_pin(number))
        select, enable, *data = self._pins
        for is_text, nibbles in words:
            select.value = is_text
            for nibble in nibbles:
                for place, pin in enumerate(data):
                    pin.value = nibble >> place & 1
                enable.on()
                enable.off()
            ready_s = time.perf_counter() + _WORD_S
            while time.perf_counter() < ready_s:  # a sleep would cost more
                pass

    def close(self) -> None:
        for pin in self._pins:
            pin.close()


class Lcd:
    """It is never read, so it is initialised again at intervals to mend garbage."""

    def __init__(self, settings: LcdSettings) -> None:
        self._settings = settings
        self._wires: _Backpack | _Pins | None = None
        self._shown: list[str] = []
        self._renewed_s = 0.0

    def show(self, lines: list[str]) -> None:
        """Writes the lines. PitwallError if the display cannot be reached; the next call tries afresh."""
        try:
            wires = self._wires
            if not wires or now_s() >= self._renewed_s + RENEW_S or lines[0][:-1] != self._shown[0][:-1]:
                wires = self._renew()  # also for a new headline, which must not be written into garbage
            if words := list(self._changes(lines)):
                wires.send(words)
            self._shown = lines
        except Exception as error:  # each GPIO library has its own kinds
            self.close()
            raise PitwallError(self._cause(error)) from None

    def close(self) -> None:
        """Lets go of the display, which keeps what it shows."""
        wires, self._wires = self._wires, None
        if wires:
            with suppress(Exception):
                wires.close()

    def _renew(self) -> _Backpack | _Pins:
        self.close()
        settings = self._settings
        self._wires = wires = _Pins(settings.pins) if settings.pins else _Backpack(settings)
        for words in _START:
            wires.send(words)
            time.sleep(_START_PAUSE_S)
        self._shown, self._renewed_s = [" " * settings.columns] * settings.rows, now_s()
        return wires

    def _changes(self, lines: list[str]) -> Iterator[Word]:
        cursor = None
        for row, (old, new) in enumerate(zip(self._shown, lines, strict=True)):
            start = row % 2 * 0x40 + row // 2 * self._settings.columns  # rows 3 and 4 continue rows 1 and 2
            for address, (before, sign) in enumerate(zip(old, new, strict=True), start) if old != new else ():
                if sign != before:
                    if address != cursor:
                        yield False, divmod(_SET_ADDRESS | address, 16)
                    yield True, divmod(ord(sign), 16)
                    cursor = address + 1

    def _cause(self, error: Exception) -> str:
        bus = f"/dev/i2c-{self._settings.i2c_bus}"
        if isinstance(error, ModuleNotFoundError):
            return f"{error.name} is not installed: pip install 'pitwall-edge[box]'"
        if self._settings.pins or not isinstance(error, OSError):
            return f"cannot be driven: {error}"
        if isinstance(error, FileNotFoundError | PermissionError):
            return f"{bus}: {error.strerror}"
        return f"nothing answers at {self._settings.address:#x} on {bus}"
