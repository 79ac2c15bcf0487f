"""The `[link]` section of a box's configuration, its key file, and the kinds of value that a hub shares with it."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

from edge.configuration import SWITCH, Key, Kind, address, number, one_of, path_of, whole_number
from edge.errors import UsageError
from edge.link.replication import Member
from edge.link.replication.radio import SlotPlan
from edge.link.transports.settings import Modem, Mqtt, Radio, Tls
from edge.ports.port import BAUD_RATES, Address, parse_address, parse_port

KEY_FILE_VERSION = 2  # a standby's, which the first release must refuse. All others are still of version 1
_STRAGGLER_S = 2.0
MEDIA = ("radio", "tls", "mqtt")


class Broker(NamedTuple):
    address: Address
    is_tls: bool


def parse_endpoint(endpoint: str) -> Address:
    return parse_address(f"socket://{endpoint}")


def parse_broker(url: str) -> Broker:
    if not (found := re.fullmatch(r"mqtt(s?)://(?:([^:]*)(?::(.*))?@)?([^@]*)", url)):
        raise ValueError("expected mqtt://[user:password@]host:port, or mqtts://... for TLS")
    place = parse_endpoint(found[4])
    user, password = unquote(found[2] or ""), unquote(found[3] or "")
    return Broker(Address("socket", "", place.host, place.port, user, password), bool(found[1]))


def _is_words(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(word, str) and word for word in value)


FILE = path_of("a path, in quotes")
BAUD = one_of(*sorted({1200, 2400, *BAUD_RATES}))
BROKER = address('"mqtt://user:password@host:port", or "mqtts://..." for TLS; the login may be left out', parse_broker)
RADIO_KEYS = {
    "port": Key(address('a serial port such as "/dev/ttyUSB0", or "socket://host:port"', parse_port)),
    "baud": Key(BAUD, 19200),
    "flow_control": Key(SWITCH, False),
    "monitors": Key(whole_number(1, 500), SlotPlan.monitors),
    "cycle_s": Key(number(1, 600, "seconds"), SlotPlan.cycle_s),
    "air_bit_s": Key(whole_number(1200, 1_000_000), SlotPlan.air_bit_s),
    "guard_s": Key(number(0, 5, "seconds"), SlotPlan.guard_s),
    "duty_percent": Key(number(0.1, 100, "per cent"), 100.0),
}
_ORDER = Kind(
    'a list of "radio", "tls" and "mqtt", each once at most',
    lambda value: _is_words(value) and len(set(value) & set(MEDIA)) == len(value),
    tuple,
)

LINK_KEYS = {
    "key_file": Key(FILE),
    "use": Key(_ORDER),
    "raw_interval_s": Key(number(0, 3600, "seconds"), 30.0),
    "live_interval_s": Key(whole_number(1, 60), 10),
    "hub": Key(address('"host:port", such as "hub.example.com:7420"', parse_endpoint)),
    "ca_file": Key(FILE),
    "broker": Key(BROKER),
    "broker_ca_file": Key(FILE),
    **{f"radio_{name}": key for name, key in RADIO_KEYS.items()},
    "radio_slot": Key(whole_number(1, 500)),
    "monthly_megabytes": Key(number(1, 1e7, "megabytes")),
    "modem_reset": Key(
        Kind('a program and its arguments, such as ["mmcli", "-m", "any", "--reset"]', _is_words, tuple)
    ),
}
_NEEDED = {"radio": ("radio_port",), "tls": ("hub", "ca_file"), "mqtt": ("broker",)}


class LinkConfig(NamedTuple):
    key_file: Path  # which only `run` reads, so that other commands need no secret
    links: list[Radio | Tls | Mqtt]  # in order of preference
    raw_interval_s: float  # 0 sends no raw epochs
    live_interval_s: int

    @property
    def radio(self) -> Radio | None:
        return next((link for link in self.links if isinstance(link, Radio)), None)

    @property
    def hold_s(self) -> float:
        """How long the rest of a live epoch may take. The radio repeats each piece in the next cycle."""
        return _STRAGGLER_S + (self.radio.plan.cycle_s if self.radio else 0)


def link_config(values: Mapping[str, Any], folder: Path, data_dir: Path, is_reference: bool) -> LinkConfig:
    """From a value for each of LINK_KEYS, with paths relative to `folder`. Call it if the file has a `[link]`."""
    for name in ("key_file", "use", *(name for medium in values["use"] or () for name in _NEEDED[medium])):
        if values[name] is None:
            raise UsageError(f"[link] {name} is missing: it must be {LINK_KEYS[name].kind.allowed}")
    links = [_link(medium, values, is_reference, folder, data_dir) for medium in values["use"]]
    return LinkConfig(folder / values["key_file"], links, values["raw_interval_s"], values["live_interval_s"])


def _link(
    medium: str, values: Mapping[str, Any], is_reference: bool, folder: Path, data_dir: Path
) -> Radio | Tls | Mqtt:
    budget = values["monthly_megabytes"] and round(1e6 * values["monthly_megabytes"])
    modem = Modem(data_dir / f"{medium}-bytes.json", budget, values["modem_reset"] or ())
    if medium == "tls":
        return Tls(values["hub"].host, values["hub"].port, folder / values["ca_file"], modem=modem)
    if medium == "mqtt":
        return mqtt(values["broker"], values["broker_ca_file"], folder, "[link] broker_ca_file", modem)
    slot, monitors = values["radio_slot"] or 0, values["radio_monitors"]
    if not is_reference and not 1 <= slot <= monitors:
        raise UsageError(f"[link] radio_slot must be given, and be from 1 to radio_monitors, which is {monitors}")
    return radio({name: values[f"radio_{name}"] for name in RADIO_KEYS}, "[link]", slot=slot)


def plan(values: Mapping[str, Any], section: str) -> SlotPlan:
    try:
        duty_cycle = values["duty_percent"] / 100
        return SlotPlan(values["monitors"], values["cycle_s"], values["air_bit_s"], values["guard_s"], duty_cycle)
    except ValueError as error:
        raise UsageError(f"{section} the radio's plan is not allowed: {error}") from None


def radio(values: Mapping[str, Any], section: str, slot: int = 0, site: str = "") -> Radio:
    try:
        return Radio(values["port"], values["baud"], plan(values, section), slot, site, values["flow_control"])
    except ValueError as error:
        raise UsageError(f"{section} the radio's baud rate is not allowed: {error}") from None


def mqtt(broker: Broker, ca_file: str | None, folder: Path, ca_key: str, modem: Modem | None = None) -> Mqtt:
    if broker.is_tls != bool(ca_file):
        raise UsageError(f"{ca_key} must be given for an mqtts:// broker, and left out for mqtt://")
    place = broker.address
    return Mqtt(place.host, place.port, folder / ca_file if ca_file else None, place.user, place.password, modem=modem)


def key_file_text(member: Member) -> str:
    names = {"site": member.site, "name": member.name, "is_reference": member.is_reference}
    keys = {"key": member.key.hex(), "broadcast_key": member.broadcast_key.hex()}
    standby = {"version": KEY_FILE_VERSION, "channel": member.channel, "slots": member.slots} if member.channel else {}
    return json.dumps({"version": 1, **names, **keys, **standby}, indent=2) + "\n"


def read_member(config: LinkConfig, name: str, is_reference: bool) -> Member:
    member = read_key_file(config.key_file)
    if member.is_reference != is_reference or member.name.casefold() != name.casefold():
        role = "reference" if member.is_reference else "monitor"
        raise UsageError(f"{config.key_file}: is the key of {member.name!r}, a {role}; [station] must say the same")
    if member.channel and (channel := config.radio):
        slots = member.slots or (channel.slot,)
        if not 1 <= slots[0] <= slots[-1] <= channel.plan.monitors:
            raise UsageError(
                f"{config.key_file}: gives this standby no slot among the {channel.plan.monitors} of [link] "
                "radio_monitors; correct that, or set radio_slot to one that no other box has"
            )
    return member


def read_key_file(path: Path) -> Member:
    try:
        with path.open("rb") as file:
            fields = json.loads(file.read(4096))
        if fields["version"] > KEY_FILE_VERSION:
            raise UsageError(f"{path}: has version {fields['version']}, from a later release of Pitwall")
        key, broadcast_key = bytes.fromhex(fields["key"]), bytes.fromhex(fields["broadcast_key"])
        standby = int(fields.get("channel", 0)), tuple(map(int, fields.get("slots", ())))
        return Member(fields["site"], fields["name"], key, broadcast_key, bool(fields["is_reference"]), *standby)
    except OSError as error:
        raise UsageError(f"{path}: cannot be read: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise UsageError(f"{path}: is not a key file as `pitwall site add` writes it") from None
