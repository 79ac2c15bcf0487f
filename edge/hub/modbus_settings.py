"""The keys of `[modbus]`."""

from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Any, NamedTuple

from edge.configuration import Document, Key, Kind, Sections, address
from edge.ports.port import Address, parse_outlet


def _is_networks(value: Any) -> bool:
    try:
        return isinstance(value, list) and bool(value) and all(ip_network(each.strip()) for each in value)
    except (ValueError, AttributeError):
        return False


_NETWORKS = Kind(
    'a list of IP addresses and networks, such as ["10.0.5.20", "10.0.6.0/24"]',
    _is_networks,
    lambda value: tuple(ip_network(each.strip()) for each in value),
)
_LISTEN = address('"host:port", such as "10.0.5.2:5020"', lambda place: parse_outlet(f"listen {place}"))
SECTIONS: Sections = {"modbus": {"listen": Key(_LISTEN), "allow": Key(_NETWORKS, ())}}


class Settings(NamedTuple):
    listen: Address
    allow: tuple[IPv4Network | IPv6Network, ...] = ()  # anyone, if there are none


def read(document: Document) -> Settings | None:
    """None if it is switched off."""
    values = document.section("modbus")
    return Settings(**values) if values["listen"] else None
