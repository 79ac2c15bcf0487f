"""The keys of `[web]`, on a box and on a hub."""

from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

from edge.configuration import Document, Key, Sections, address, number, path_of
from edge.ports.port import Address, parse_outlet

SESSION_HOURS = 168.0

SECTIONS: Sections = {
    "web": {
        "listen": Key(address('"host:port", such as "0.0.0.0:8080"', lambda place: parse_outlet(f"listen {place}"))),
        "token_file": Key(path_of("the path of a file")),
        "proxy": Key(address('an IP address, such as "127.0.0.1"', lambda place: str(ip_address(place)))),
        "session_hours": Key(number(0.1, 8784, "hours"), SESSION_HOURS),
    }
}


class Settings(NamedTuple):
    listen: Address
    token_file: Path | None
    users_file: Path
    proxy: str | None = None  # the one peer that is believed about a client's address and HTTPS
    session_hours: float = SESSION_HOURS


def users_path(data_dir: Path) -> Path:
    return data_dir / "users.json"


def read(document: Document, data_dir: Path) -> Settings | None:
    """None if it is switched off."""
    web = document.section("web")
    if not web["listen"]:
        return None
    token_file = web["token_file"] and document.folder / web["token_file"]
    return Settings(web["listen"], token_file, users_path(data_dir), web["proxy"], web["session_hours"])
