"""The keys of `[lcd]` and `[relay]`."""

from typing import Any, NamedTuple

from edge.alarm.rules import RESERVED_NAMES, Rules
from edge.configuration import SWITCH, Key, Kind, Sections, number, one_of, whole_number
from edge.errors import UsageError

_FREE_PINS = "4 to 13 or 16 to 27"  # the others are for I2C and the UART


def _is_pin(value: Any) -> bool:
    return type(value) is int and 4 <= value <= 27 and value not in (14, 15)


_PINS = Kind(
    f"six different GPIO numbers, {_FREE_PINS}, as [RS, E, D4, D5, D6, D7]",
    lambda value: isinstance(value, list) and all(map(_is_pin, value)) and len(value) == len(set(value)) == 6,
    tuple,
)
_NAMES = Kind(
    'a list of alarms, such as ["movement", "red"]',
    lambda value: isinstance(value, list) and all(isinstance(name, str) for name in value),
    tuple,
)

SECTIONS: Sections = {
    "lcd": {
        "size": Key(one_of("16x2", "20x4"), "16x2"),
        "expander": Key(one_of("PCF8574", "MCP23008"), "PCF8574"),
        "address": Key(whole_number(0x08, 0x77)._replace(allowed="an I2C address such as 0x27, without quotes"), 0x27),
        "i2c_bus": Key(whole_number(0, 99), 1),
        "pins": Key(_PINS),
    },
    "relay": {
        "pin": Key(Kind(f"a GPIO number, {_FREE_PINS}, without quotes", _is_pin), required=True),
        "active_high": Key(SWITCH, True),
        "fail_safe": Key(SWITCH, False),
        "alarms": Key(_NAMES),
        "no_data": Key(SWITCH),
        "no_data_after_s": Key(number(0, 86_400, "seconds"), 120.0),
        "ack_silences": Key(SWITCH, False),
    },
}


class LcdSettings(NamedTuple):
    columns: int
    rows: int
    expander: str
    address: int
    i2c_bus: int
    pins: tuple[int, ...] | None  # None on I2C


class RelaySettings(NamedTuple):
    pin: int
    active_high: bool
    fail_safe: bool
    alarms: tuple[str, ...] | None  # None for all but no-data
    no_data: bool
    no_data_after_s: float
    ack_silences: bool


def lcd_settings(table: dict[str, Any]) -> LcdSettings:
    columns, rows = map(int, table["size"].split("x"))
    return LcdSettings(columns, rows, table["expander"], table["address"], table["i2c_bus"], table["pins"])


def relay_settings(table: dict[str, Any], rules: Rules, lcd: LcdSettings | None, has_hub: bool) -> RelaySettings:
    """A box with a hub may name levels that it has yet to get with the site's plan: see `relay_fault`."""
    relay = RelaySettings(**table)
    if table["no_data"] is None:
        relay = relay._replace(no_data=relay.fail_safe)
    known = ["movement", *rules.names]
    for name in relay.alarms or ():
        if name not in known and (not has_hub or name in RESERVED_NAMES):
            hint = "; for that, set no_data = true" if name == "no-data" else ""
            raise UsageError(f"[relay] alarms may not hold {name[:60]!r}: the alarms are {', '.join(known)}{hint}")
    if relay.alarms == () and not relay.no_data:
        raise UsageError("[relay] alarms = [] is not allowed without no_data = true: no alarm would drive the relay")
    if lcd and relay.pin in (lcd.pins or ()):
        raise UsageError(f"[relay] pin = {relay.pin} is not allowed: it must differ from [lcd] pins")
    return relay


def relay_fault(relay: RelaySettings | None, rules: Rules) -> str | None:
    """A plan that renames a level must not silence the siren unseen."""
    named = relay.alarms if relay else None
    if not named or not (unknown := [name[:20] for name in named if name not in ("movement", *rules.names)]):
        return None
    return f"the relay waits for a level that is not in force: {', '.join(unknown)}"
