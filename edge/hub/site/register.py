"""The stations of a site, with their keys. The `site` commands write it, and a running hub reads it."""

import fcntl
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from edge.configuration import suggestion
from edge.errors import PitwallError, UsageError
from edge.formats.shapes import shaped
from edge.hub.config import CA_FILE
from edge.link.references import ReferenceOrders, encode_orders
from edge.link.replication import Member
from edge.store.folder import sync

VERSION = 2  # of a site with a standby reference. Any other is still written as version 1
REGISTER_FILE = "stations.json"


class RegisteredStation(NamedTuple):
    """One station in the register."""

    id: int  # under which the archive files it; never given to another station
    name: str
    role: str
    links: list[str]
    slot: int | None  # a monitor's or a standby's, on the radio
    key: str | None  # in hexadecimal; None once it is revoked
    channel: int = 0  # of a reference's live epochs. Failing an order, the lowest is preferred
    slot_count: int = 1
    orders: ReferenceOrders = ReferenceOrders()

    @property
    def slots(self) -> tuple[int, ...]:
        return tuple(range(self.slot, self.slot + self.slot_count)) if self.slot else ()


class Register(NamedTuple):
    """A site's stations, the revoked ones included."""

    site: str  # as the boxes' key files have it
    broadcast_key: str
    entries: list[RegisteredStation]

    @property
    def active(self) -> list[RegisteredStation]:
        return [entry for entry in self.entries if entry.key]

    @property
    def references(self) -> list[RegisteredStation]:
        """Those in service, the preferred one first."""
        references = (entry for entry in self.active if entry.role == "reference")
        return sorted(references, key=lambda entry: (-entry.orders.preferred, entry.channel))

    def member(self, entry: RegisteredStation) -> Member:
        """The station's name and keys, as the link needs them."""
        keys = bytes.fromhex(entry.key or ""), bytes.fromhex(self.broadcast_key)
        if entry.role != "reference":
            return Member(self.site, entry.name, *keys)
        orders = encode_orders(entry.orders) if any(entry.orders) else b""
        return Member(self.site, entry.name, *keys, True, entry.channel, entry.slots, orders)

    def get(self, name: str) -> RegisteredStation | None:
        """The station of that name, in any case, or None."""
        return next((entry for entry in self.entries if entry.name.casefold() == name.strip().casefold()), None)

    def find(self, name: str) -> RegisteredStation:
        if entry := self.get(name):
            return entry
        hint = suggestion(name, (entry.name.lower() for entry in self.entries), "{!r}")
        raise UsageError(f"the site has no station {name!r}{hint} (`pitwall site list` shows them)")

    def with_entry(self, new: RegisteredStation) -> "Register":
        return self._replace(entries=sorted([*(entry for entry in self.entries if entry.id != new.id), new]))


def read_register(folder: Path) -> Register:
    path = folder / REGISTER_FILE
    try:
        return _parsed(path, path.read_bytes())
    except OSError as error:
        raise PitwallError(f"{path}: cannot be read: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise PitwallError(f"{path}: is damaged ({error}); restore it from a backup") from None


@lru_cache(8)
def _parsed(path: Path, data: bytes) -> Register:
    """Kept, as a page of 200 stations reads the register for each."""
    fields = json.loads(data)
    if fields["version"] > VERSION:
        raise PitwallError(f"{path}: has version {fields['version']}, from a later release of Pitwall")
    entries = [RegisteredStation(**each) for each in fields["stations"]]
    entries = [entry._replace(orders=shaped(list(entry.orders), ReferenceOrders)) for entry in entries]
    register = Register(fields["site"], fields["broadcast_key"], entries)
    for entry in register.active:
        register.member(entry)
    return register


@contextmanager
def changing(folder: Path) -> Iterator[Register]:
    """Commands that run at once take turns, so that none undoes another."""
    descriptor = os.open(folder / CA_FILE, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield read_register(folder)
    finally:
        os.close(descriptor)


def write_register(folder: Path, register: Register) -> None:
    defaults = RegisteredStation._field_defaults
    stations = [
        {name: value for name, value in entry._asdict().items() if (name, value) not in defaults.items()}
        for entry in register.entries
    ]
    version = VERSION if any(station.keys() & defaults for station in stations) else 1
    fields = {"version": version, "site": register.site, "broadcast_key": register.broadcast_key, "stations": stations}
    write_whole(folder / REGISTER_FILE, (json.dumps(fields, indent=2) + "\n").encode())


def write_whole(path: Path, data: bytes, mode: int = 0o600) -> None:
    """Replace a file at once.

    A reader, or a power cut, finds the old file or the new. A secret is never readable by others on the way.
    """
    partial = path.with_name(f".{path.name}.part")
    partial.unlink(missing_ok=True)
    try:
        with open(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            if os.geteuid() == 0:  # after `sudo pitwall site add`, the hub's own account must still read it
                owner = path.parent.stat()
                os.fchown(file.fileno(), owner.st_uid, owner.st_gid)
            file.write(data)
        sync(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    sync(path.parent)
