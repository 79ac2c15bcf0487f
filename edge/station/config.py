"""The box's configuration file. docs/configuration.md describes each key. Loading it touches no port or folder."""

import logging
from datetime import tzinfo
from pathlib import Path
from typing import Any, Literal, NamedTuple

from edge.alarm.rules import ALARM_KEYS, LEVEL_KEYS, Level, Rules, check_rules, rules_from
from edge.configuration import (
    ZONE,
    Document,
    Key,
    Kind,
    Repeated,
    Sections,
    address,
    is_number,
    list_of,
    number,
    one_of,
    path_of,
    text,
    zone_in,
)
from edge.errors import UsageError
from edge.gnss.coordinates import Vector, is_on_earth, vector
from edge.gnss.records import Station
from edge.link.configuration import BAUD, LINK_KEYS, LinkConfig, link_config
from edge.link.transports.settings import Radio
from edge.ports.port import Address, parse_address, parse_outlet, parse_port
from edge.solve.settings import Settings
from edge.station import panel_settings as panel_settings
from edge.station.health import BatterySettings
from edge.station.panel_settings import LcdSettings, RelaySettings, lcd_settings, relay_settings
from edge.station.receiver.profiles import Profile, load_profile, profile_names
from edge.web import settings as web_settings

# Every key of the configuration and the values that it takes. docs/configuration.md describes each.

LINK = "link"


def _is_position(value: Any) -> bool:
    is_triple = isinstance(value, list) and len(value) == 3
    return is_triple and all(is_number(axis) and abs(axis) < 1e7 for axis in value) and is_on_earth(vector(value))


_INTERVAL = number(0.05, 60, "seconds")
_POSITION = Kind("[X, Y, Z]: ECEF coordinates in metres of a point on the ground", _is_position, vector)
_PORT = address('a serial port such as "/dev/serial0", or "socket://host:port"', parse_port)
_SOURCE = address(
    'a serial port such as "/dev/ttyUSB0", "socket://host:port", "ntrip://user:password@host:port/MOUNT" or "link"',
    lambda source: source if source == LINK else parse_address(source),
)
_PROFILE = one_of(*profile_names())
_PROFILE = _PROFILE._replace(
    allowed=f"{_PROFILE.allowed}, or the path of a profile that ends in .toml",
    accepts=lambda value: value in profile_names() or (isinstance(value, str) and value.endswith(".toml")),
)
_ANTENNA = Key(text(r"[ -~]{0,20}", 'an IGS name of up to 20 ASCII characters, such as "ASH701945C_M"'), "")
_AZIMUTH = Key(number(0, 360, "degrees"), 0.0)
_OUTLET = {
    "port": Key(_PORT),
    "baud": Key(BAUD),
    "listen": Key(address('"host:port", such as "0.0.0.0:2101"', lambda place: parse_outlet(f"listen {place}"))),
}

SECTIONS: Sections = {
    "station": {
        "name": Key(text(r"(?=.*\S)[^\x00-\x1f\x7f-\x9f]{1,60}", "1 to 60 characters, in quotes"), required=True),
        "role": Key(one_of("monitor", "reference"), required=True),
        "data_dir": Key(path_of('a folder such as "/var/lib/pitwall"'), required=True),
        "position_m": Key(_POSITION),
        "antenna": _ANTENNA,
        "antenna_height_m": Key(number(-100, 100, "metres")),
        "antenna_azimuth_deg": _AZIMUTH,
    },
    "receiver": {
        "port": Key(_PORT, required=True),
        "profile": Key(_PROFILE, required=True),
        "baud": Key(BAUD),
        "interval_s": Key(_INTERVAL, 1.0),
    },
    "reference": {
        "source": Key(_SOURCE, required=True),
        "baud": Key(BAUD),
        "second_source": Key(_SOURCE),
        "second_baud": Key(BAUD),
        "position_m": Key(_POSITION),
        "timeout_s": Key(number(0.1, 3600, "seconds")),
        "antenna": _ANTENNA,
        "antenna_azimuth_deg": _AZIMUTH,
    },
    "solver": {
        "engine": Key(one_of("auto", "td"), "auto"),
        "process_noise_mm": Key(number(0, 1000, "millimetres")),
        "troposphere": Key(one_of("auto", "model", "estimate"), "auto"),
        "elevation_mask_deg": Key(number(0, 60, "degrees"), 10.0),
        "antennas": Key(path_of('the path of an ANTEX or NGS file, such as "igs20.atx"')),
    },
    "alarm": ALARM_KEYS,
    "level": Repeated(LEVEL_KEYS),
    "storage": {
        "most_lost_s": Key(number(0.1, 120, "seconds"), 10.0),
        "quota_mb": Key(number(5, 10**7, "megabytes")),
        "reserve_mb": Key(number(0, 10**7, "megabytes")),
    },
    "link": LINK_KEYS,
    "battery": {
        "sensor": Key(path_of('the name of a chip, such as "ina226", or the path of a file'), required=True),
        "volts_per_unit": Key(number(1e-9, 1000, "volts"), 0.001),
        "low_v": Key(number(1, 100, "volts"), 12.0),
    },
    "upgrade": {
        "public_keys": Key(list_of(r"RW[A-Za-z0-9+/]{54}", 'minisign public keys, such as ["RWQ..."]'), required=True),
        "trial_minutes": Key(number(0.1, 1440, "minutes"), 30.0),
    },
    "site": {"time_zone": Key(ZONE)},
    **web_settings.SECTIONS,
    **panel_settings.SECTIONS,
    "nmea": _OUTLET,
    "rtcm": {
        **_OUTLET,
        "msm": Key(one_of(4, 5, 6, 7), 7),
        "interval_s": Key(_INTERVAL),
    },
}

# The sections that only one role reads.
_MONITORS = ("reference", "alarm", "level", "relay", "nmea")
ROLE_OF_SECTION = dict.fromkeys(_MONITORS, "monitor") | {"rtcm": "reference"}


# The box's configuration file. Loading it touches no port and no folder.

log = logging.getLogger(__name__)


class ReceiverConfig(NamedTuple):
    port: Address
    profile: Profile
    baud: int | None
    interval_s: float


class Source(NamedTuple):
    address: Address | None  # None is the link
    baud: int | None = None


class ReferenceConfig(NamedTuple):
    source: Address | None  # None if it comes over the link
    baud: int | None
    position_m: Vector | None
    timeout_s: float | None
    second: Source | None = None

    @property
    def sources(self) -> list[Source]:
        """In order of preference."""
        return [Source(self.source, self.baud), *([self.second] if self.second else [])]


class OutputConfig(NamedTuple):
    port: Address | None
    baud: int | None
    listen: Address | None
    msm: int = 7
    interval_s: float | None = None


class StorageConfig(NamedTuple):
    most_lost_s: float
    quota_mb: float | None
    reserve_mb: float | None

    @property
    def batch_s(self) -> float:
        """Between commits, which also sync the raw logs."""
        return 0.7 * self.most_lost_s


class UpgradeSettings(NamedTuple):
    public_keys: tuple[str, ...]
    trial_minutes: float


class Config(NamedTuple):
    name: str
    role: Literal["monitor", "reference"]
    data_dir: Path
    receiver: ReceiverConfig
    reference: ReferenceConfig | None  # None on a reference box
    output: OutputConfig  # NMEA from a monitor, RTCM 3 from a reference
    settings: Settings
    station_record: Station
    rules: Rules
    storage: StorageConfig
    link: LinkConfig | None
    web: web_settings.Settings | None
    lcd: LcdSettings | None
    relay: RelaySettings | None
    path: Path = Path()  # of the file
    zone: tzinfo | None = None  # None is UTC
    battery: BatterySettings | None = None
    upgrade: UpgradeSettings | None = None  # None unless the box has opted in


def load_config(path: Path) -> Config:
    path = Path(path)
    try:
        document = Document(path, SECTIONS)
        config = _assembled(_sections(document), document)
        check_rules(config.rules)
        _check_ports_differ(config)
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None
    return config


def _sections(document: Document) -> dict[str, dict[str, Any]]:
    """The single sections that the role reads, with a value for every key."""
    role = document.value("station", "role")
    for section in document.tables:
        if ROLE_OF_SECTION.get(section, role) != role:
            log.warning("[%s] is ignored, as only a %s reads it", section, ROLE_OF_SECTION[section])
    left_out = {"level"} | ({"lcd", "relay", "battery", "upgrade"} - document.tables.keys())
    read = [section for section in SECTIONS if ROLE_OF_SECTION.get(section, role) == role and section not in left_out]
    return {section: document.section(section) for section in read}


def _assembled(sections: dict[str, dict[str, Any]], document: Document) -> Config:
    station, has_link = sections["station"], "link" in document.tables
    reference = _reference(sections["reference"], has_link) if "reference" in sections else None
    data_dir = document.folder / station["data_dir"]
    height_m = station["antenna_height_m"]
    offset_m = None if height_m is None else (0.0, 0.0, height_m)
    rules = _rules(sections["alarm"], document) if reference else Rules()
    lcd = lcd_settings(sections["lcd"]) if "lcd" in sections else None
    return Config(
        name=station["name"],
        role=station["role"],
        data_dir=data_dir,
        receiver=_receiver(sections["receiver"], document.folder),
        reference=reference,
        output=OutputConfig(**sections["nmea" if reference else "rtcm"]),
        settings=_settings(sections, offset_m, document.folder),
        station_record=Station(station["position_m"], offset_m or (0.0, 0.0, 0.0), station["name"], station["antenna"]),
        rules=rules,
        storage=StorageConfig(**sections["storage"]),
        link=link_config(sections["link"], document.folder, data_dir, not reference) if has_link else None,
        web=web_settings.read(document, data_dir),
        lcd=lcd,
        relay=relay_settings(sections["relay"], rules, lcd, has_link) if "relay" in sections else None,
        path=document.path,
        zone=zone_in(document, "site"),
        battery=BatterySettings(**sections["battery"]) if "battery" in sections else None,
        upgrade=UpgradeSettings(**sections["upgrade"]) if "upgrade" in sections else None,
    )


def _rules(table: dict[str, Any], document: Document) -> Rules:
    return rules_from(table, (Level(**level) for level in document.repeated("level")), document.tables.get("alarm", ()))


def _reference(table: dict[str, Any], has_link: bool) -> ReferenceConfig:
    def address_in(key: str) -> Address | None:
        if table[key] == LINK and not has_link:
            raise UsageError(f'[reference] {key} = "link" needs a [link] section, as `pitwall site add` writes it')
        return None if table[key] == LINK else table[key]

    if table["second_source"] == table["source"]:
        raise UsageError("[reference] second_source is not allowed: it must differ from source")
    second = Source(address_in("second_source"), table["second_baud"]) if table["second_source"] else None
    return ReferenceConfig(address_in("source"), table["baud"], table["position_m"], table["timeout_s"], second)


def _settings(sections: dict[str, dict[str, Any]], offset_m: Vector | None, folder: Path) -> Settings:
    """A reference solves only its tie."""
    station, solver = sections["station"], sections["solver"]
    own = {"position_m": station["position_m"], "antenna": "", "antenna_azimuth_deg": 0.0}
    reference = sections.get("reference", own)
    antennas = folder / solver["antennas"] if solver["antennas"] else None
    if antennas and not antennas.is_file():
        raise UsageError(f'[solver] antennas = "{solver["antennas"]}" is not allowed: there is no file {antennas}')
    return Settings(
        **{name: value for name, value in solver.items() if name != "antennas"},
        antennas=antennas,
        reference_position_m=reference["position_m"],
        rover_offset_m=offset_m,
        rover_antenna=station["antenna"],
        rover_azimuth_deg=station["antenna_azimuth_deg"],
        reference_antenna=reference["antenna"],
        reference_azimuth_deg=reference["antenna_azimuth_deg"],
    )


def _receiver(table: dict[str, Any], folder: Path) -> ReceiverConfig:
    name = table["profile"]
    try:
        profile = load_profile(folder / name if name.endswith(".toml") else name)
    except UsageError as error:
        raise UsageError(f"[receiver] profile: {error}") from None
    return ReceiverConfig(table["port"], profile, table["baud"], table["interval_s"])


def ports_of(config: Config) -> dict[str, Address]:
    """By the key that names each."""
    ports = {
        "[receiver] port": config.receiver.port,
        "[reference] source": config.reference.source if config.reference else None,
        "[reference] second_source": second.address
        if (second := config.reference and config.reference.second)
        else None,
        "[nmea] port" if config.reference else "[rtcm] port": config.output.port,
    }
    for link in config.link.links if config.link else ():
        if isinstance(link, Radio):
            ports["[link] radio_port"] = link.port
    return {name: port for name, port in ports.items() if port}


def _check_ports_differ(config: Config) -> None:
    """Two users of one serial port would each get half of its bytes."""
    users: dict[Address, str] = {}
    for name, port in ports_of(config).items():
        if port.scheme == "device" and users.setdefault(port, name) != name:
            raise UsageError(f'{name} = "{port}" is not allowed: it must differ from {users[port]}')
