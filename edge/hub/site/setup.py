"""Creating a site, adding and revoking its stations, and ordering which reference is used."""

import re
import secrets
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from edge.errors import PitwallError, UsageError
from edge.hub.config import CA_FILE, CA_KEY_FILE, CERTIFICATE_FILE, CONFIG_FILE, KEY_FILE, NAME, HubConfig
from edge.hub.site import templates
from edge.hub.site.register import Register, RegisteredStation, changing, write_register, write_whole
from edge.link.configuration import key_file_text, parse_endpoint
from edge.link.replication import KEY_BYTES
from edge.link.replication.interface import CHANNELS
from edge.ports.port import Address

DEFAULT_PORT = 7420
_PUBLIC = 0o644


def create_site(folder: Path, name: str, hosts: Sequence[str], port: int = DEFAULT_PORT) -> Path:
    """Make a site's folder, and return the hub's configuration file.

    Boxes dial the first host; the certificate names them all.
    """
    name = _checked_name(name, "site")
    address, *_ = [_address(host, port) for host in hosts]
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise UsageError(f"{folder}: exists and is not an empty folder; a site's keys are never overwritten")
    try:
        from edge.hub.site.certificates import make_certificates
    except ImportError:
        raise PitwallError("creating a site needs the office extra: pip install 'pitwall-edge[office]'") from None
    certificates = make_certificates(name, [_address(host, port).host for host in hosts])
    folder.mkdir(0o700, parents=True, exist_ok=True)
    write_whole(folder / CA_FILE, certificates.authority, _PUBLIC)
    write_whole(folder / CA_KEY_FILE, certificates.authority_key)
    write_whole(folder / CERTIFICATE_FILE, certificates.hub, _PUBLIC)
    write_whole(folder / KEY_FILE, certificates.hub_key)
    write_register(folder, Register(name, secrets.token_hex(KEY_BYTES), []))
    listen = Address("listen", host=_listening_host(address.host), port=port)
    write_whole(folder / CONFIG_FILE, templates.hub_config(name, address, listen).encode())
    return folder / CONFIG_FILE


def add_station(config: HubConfig, name: str, role: str = "monitor", links: Sequence[str] = ("tls",)) -> Path:
    """Register a station, and return the folder for its box.

    A revoked name gets a new key and keeps its history, as for a box that is replaced.
    """
    name, links = _checked_name(name, "station"), list(dict.fromkeys(links))
    _check_links(config, links)
    with changing(config.folder) as register:
        if (old := register.get(name)) and old.key:
            raise UsageError(f"the site already has a station {old.name!r}; to give it a new key, revoke it first")
        if old and old.role != role:
            raise UsageError(f"{old.name!r} was a {old.role}, and its history is kept: give the {role} another name")
        number = old.id if old else max((entry.id for entry in register.entries), default=0) + 1
        entry = RegisteredStation(number, old.name if old else name, role, links, None, secrets.token_hex(KEY_BYTES))
        if role == "reference":
            entry = entry._replace(channel=_free_channel(register, old), orders=(old or entry).orders)
        if "radio" in links and (role == "monitor" or entry.channel):
            entry = _with_slots(config, register, entry)
        _write_box(config, register, entry)
        write_register(config.folder, register.with_entry(entry))
    return box_folder(config, entry)


def revoke_station(config: HubConfig, name: str) -> RegisteredStation:
    """Take a station's key away. Its data stays."""
    with changing(config.folder) as register:
        entry = register.find(name)
        write_register(config.folder, register.with_entry(entry._replace(key=None, slot=None, slot_count=1)))
        (box_folder(config, entry) / templates.BOX_KEY_FILE).unlink(missing_ok=True)
    return entry


def order_reference(config: HubConfig, name: str, order: Literal["preferred", "retied"], other_moved: bool) -> None:
    """The order stays in the register, and a running hub repeats it to the box in every answer."""
    with changing(config.folder) as register:
        entry, given = register.find(name), (max(each.orders) for each in register.entries)
        number = max(int(time.time()), max(given) + 1)  # by the clock, so that it rises after a restore too
        orders = entry.orders._replace(retied=number)
        if order == "preferred":
            orders = entry.orders._replace(preferred=number, other_moved=other_moved)
        write_register(config.folder, register.with_entry(entry._replace(orders=orders)))


def box_folder(config: HubConfig, entry: RegisteredStation) -> Path:
    """Where a box's files are written. Only the name's ASCII letters and digits reach the path."""
    words = re.findall("[A-Za-z0-9]+", entry.name)
    return config.path.parent / "boxes" / "-".join([f"{entry.id:03d}", *words])


def _checked_name(name: str, what: str) -> str:
    if not NAME.accepts(name.strip()):
        raise UsageError(f"{name[:80]!r} cannot be the name of a {what}: it must be {NAME.allowed}")
    return name.strip()


def _address(host: str, port: int) -> Address:
    try:
        return parse_endpoint(f"[{host}]:{port}" if host.count(":") > 1 else f"{host.removesuffix('.')}:{port}")
    except ValueError:
        raise UsageError(
            f"{host[:80]!r}, port {port}, cannot be dialled: --host takes an ASCII host name or an IP address alone, "
            "and --port a number from 1 to 65535"
        ) from None


def _listening_host(host: str) -> str:
    """A site on loopback stays there."""
    if host in ("localhost", "127.0.0.1", "::1"):
        return "127.0.0.1" if host == "localhost" else host
    return "::" if ":" in host else "0.0.0.0"


def _check_links(config: HubConfig, links: Sequence[str]) -> None:
    if "tls" in links and not config.address:
        raise UsageError(f"{config.path}: for a box to use tls, give [hub] address")
    if "mqtt" in links and not templates.broker_of(config):
        raise UsageError(f"{config.path}: for a box to use mqtt, give [mqtt] broker")


def _free_channel(register: Register, old: RegisteredStation | None) -> int:
    """A replaced box keeps its place among the references, and a new one comes last."""
    taken = {entry.channel for entry in register.references}
    if old and old.channel not in taken:
        return old.channel
    last = max(entry.channel for entry in register.entries) if taken else -1
    if free := [channel for channel in (*range(last + 1, CHANNELS), *range(1, CHANNELS)) if channel not in taken]:
        return int(free[0])
    raise UsageError(f"a site has at most {CHANNELS - 1} standby references; revoke one first")


def _with_slots(config: HubConfig, register: Register, entry: RegisteredStation) -> RegisteredStation:
    """A standby gets two that adjoin, which are as much as the first reference has, if there are such."""
    slots = config.radio["monitors"]
    free = set(range(1, slots + 1)) - {slot for each in register.active for slot in each.slots}
    if entry.channel and (pairs := [slot for slot in free if slot + 1 in free]):
        return entry._replace(slot=max(pairs), slot_count=2)
    if free:
        return entry._replace(slot=min(free))
    raise UsageError(
        f"all {slots} radio slots are taken: raise [radio] monitors in {config.path}, and radio_monitors on every box"
    )


def _write_box(config: HubConfig, register: Register, entry: RegisteredStation) -> None:
    contents = {
        templates.BOX_CONFIG_FILE: templates.box_config(config, entry).encode(),
        templates.BOX_KEY_FILE: key_file_text(register.member(entry)).encode(),
        CA_FILE: (config.folder / CA_FILE).read_bytes(),
    }
    if "mqtt" in entry.links and (broker := templates.broker_of(config)) and broker.ca_file:
        contents[templates.BROKER_CA_FILE] = broker.ca_file.read_bytes()
    folder = box_folder(config, entry)
    folder.mkdir(0o700, parents=True, exist_ok=True)
    for name, data in contents.items():
        write_whole(folder / name, data)
