"""The hub's configuration for one site. Its folder also holds the site's register and certificates."""

from datetime import tzinfo
from pathlib import Path
from typing import Any, NamedTuple

from edge.configuration import Document, Key, Sections, address, number, parse, text
from edge.errors import UsageError
from edge.hub import notify_settings as notify
from edge.hub import upkeep_settings as upkeep
from edge.hub.solution_settings import (
    DAILY_CHECK_SECTIONS,
    NETWORK_SECTIONS,
    DailyCheckSettings,
    NetworkSettings,
    read_daily_check,
    read_network,
)
from edge.link.configuration import BROKER, FILE, RADIO_KEYS, mqtt, parse_endpoint, plan, radio
from edge.link.transports.settings import Mqtt, Radio, TlsServer
from edge.ports.port import Address, parse_outlet
from edge.state.site import KEYS as SITE_KEYS
from edge.state.site import Site, read_site
from edge.web import settings as web

CONFIG_FILE, CA_FILE, CA_KEY_FILE, CERTIFICATE_FILE, KEY_FILE = "hub.toml", "ca.pem", "ca.key", "hub.pem", "hub.key"
NAME = text(r"(?=.*\S)[^\x00-\x1f\x7f-\x9f\ud800-\udfff]{1,60}", "1 to 60 characters, with no control character")

SECTIONS: Sections = {
    "hub": {
        "site": Key(NAME, required=True),
        "address": Key(address('"host:port", such as "hub.example.com:7420"', parse_endpoint)),
        "listen": Key(address('"host:port", such as "0.0.0.0:7420"', lambda place: parse_outlet(f"listen {place}"))),
        "data_dir": Key(FILE, "archive"),
        "no_data_after_s": Key(number(1, 86_400, "seconds"), 120.0),
        "antennas": Key(FILE),
    },
    "site": SITE_KEYS,
    "radio": RADIO_KEYS,
    "mqtt": {"broker": Key(BROKER), "ca_file": Key(FILE)},
    **web.SECTIONS,
    **notify.SECTIONS,
    **NETWORK_SECTIONS,
    **DAILY_CHECK_SECTIONS,
    **upkeep.SECTIONS,
}


class HubConfig(NamedTuple):
    path: Path
    site: str
    address: Address | None  # that boxes dial
    data_dir: Path
    no_data_after_s: float
    antennas: Path | None
    links: list[Radio | TlsServer | Mqtt]
    radio: dict[str, Any]  # a value for each of RADIO_KEYS, whether or not the hub has a radio
    web: web.Settings | None
    notify: notify.Settings | None
    network: NetworkSettings | None
    daily_check: DailyCheckSettings | None
    backup: upkeep.BackupSettings | None
    retention: upkeep.RetentionSettings | None
    time_zone: tzinfo | None = None  # for messages: that of [site], or else of [notify]
    terms: Site = Site()
    reports: upkeep.ReportSettings | None = None

    @property
    def folder(self) -> Path:
        return self.path.absolute().parent


def is_hub_config(path: Path) -> bool:
    """False also for a file that cannot be read, whose fault the box's loader then reports."""
    if path.is_dir():
        return (path / CONFIG_FILE).exists()
    try:
        tables = parse(path, SECTIONS, warns=False)
    except UsageError:
        return path.name == CONFIG_FILE
    return "hub" in tables and "station" not in tables


def load_hub_config(path: Path) -> HubConfig:
    """From the file, or from the site's folder."""
    path = path / CONFIG_FILE if path.is_dir() else path
    try:
        return _assembled(path, Document(path, SECTIONS))
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None


def _assembled(path: Path, document: Document) -> HubConfig:
    folder = document.folder
    hub, channel, broker = (document.section(section) for section in ("hub", "radio", "mqtt"))
    plan(channel, "[radio]")
    links: list[Radio | TlsServer | Mqtt] = []
    if channel["port"]:
        links.append(radio(channel, "[radio]", site=hub["site"]))
    if listen := hub["listen"]:
        links.append(TlsServer(listen.host, listen.port, folder / CERTIFICATE_FILE, folder / KEY_FILE))
    if broker["broker"]:
        links.append(mqtt(broker["broker"], broker["ca_file"], folder, "[mqtt] ca_file"))
    if not links:
        raise UsageError("no box could reach this hub: give [hub] listen, [radio] port or [mqtt] broker")
    data_dir, antennas = folder / hub["data_dir"], hub["antennas"] and folder / hub["antennas"]
    return HubConfig(
        path=path,
        site=hub["site"],
        address=hub["address"],
        data_dir=data_dir,
        no_data_after_s=hub["no_data_after_s"],
        antennas=antennas,
        links=links,
        radio=channel,
        web=web.read(document, data_dir),
        notify=notify.read(document),
        network=read_network(document),
        daily_check=(daily_check := read_daily_check(document)),
        backup=upkeep.read_backup(document),
        retention=upkeep.read_retention(document, daily_check),
        time_zone=notify.read_zone(document),
        terms=read_site(document),
        reports=upkeep.read_reports(document),
    )
