"""A site's references at the hub: orders about them, their common origin, and who needs the hub to hear them."""

import math
from collections.abc import Iterator
from contextlib import closing

from edge.errors import PitwallError, UsageError
from edge.gnss.coordinates import Vector
from edge.hub.archive.database import Database, snapshot
from edge.hub.archive.station import Archive, Reports
from edge.hub.config import HubConfig
from edge.hub.heartbeat import hub_time_ns
from edge.hub.site.register import Register, RegisteredStation, read_register
from edge.hub.site.setup import order_reference
from edge.hub.unstored import present
from edge.link.payloads import Event
from edge.link.references import ReferenceUse
from edge.state.status import StationStatus
from edge.store.folder import make_folder


def prefer(config: HubConfig, name: str, who: str, why: str, other_moved: bool = False) -> list[str]:
    """Have the monitors change over to this reference. Returns the names of those that are too old to follow."""
    register = read_register(config.folder)
    entry, use = _reference(config, register, name)
    if use and use.moved_mm and not other_moved:
        raise PitwallError(
            f"{entry.name}: its tie has changed by {use.moved_mm:.0f} mm, so one of the references has moved. If that "
            f"is the other, add --other-moved. If it is {entry.name}, give `pitwall site retie` first"
        )
    _record(config, entry, f"it is made the preferred reference{', as the other has moved,' * other_moved}", who, why)
    order_reference(config, name, "preferred", other_moved)
    with snapshot(config.data_dir) as connection:
        old = [each for each in register.active if Archive(connection, each.id).link_version() == 1]
    return [each.name for each in old if each.role == "monitor" and entry.channel]


def retie(config: HubConfig, name: str, who: str, why: str) -> None:
    """Have this reference accept the position that its tie now gives it."""
    entry, _ = _reference(config, read_register(config.folder), name)
    _record(config, entry, "its tie is accepted", who, why)
    order_reference(config, name, "retied", other_moved=False)


def with_origins(config: HubConfig, statuses: list[StationStatus]) -> list[StationStatus]:
    """Local coordinates are from the site's first reference, also those of a station that is placed by a standby."""
    entries = [entry for entry in read_register(config.folder).entries if entry.role == "reference"]
    if not any(entry.channel for entry in entries):
        return statuses
    with present(config) as connection:
        setups = [(entry.channel, Archive(connection, entry.id).setup()) for entry in entries]
    places = [(channel, setup.station.marker_m) for channel, setup in setups if setup and setup.station.marker_m]
    if not (firsts_m := [marker_m for channel, marker_m in places if not channel]):
        return statuses

    def is_by_standby(own_m: Vector | None) -> bool:
        return bool(own_m and min(places, key=lambda place: math.dist(place[1], own_m))[0])

    return [each._replace(origin_m=firsts_m[-1]) if is_by_standby(each.reference_m) else each for each in statuses]


def dependence_on_hub(register: Register, entry: RegisteredStation) -> Iterator[str]:
    """Sentences for whoever has just added this station, if the hub's loss would now blind a monitor."""
    references = [each for each in register.references if "radio" not in each.links]
    remedy = "give the boxes a radio (--link tls radio), or set [reference] second_source"
    if entry.role == "monitor" and ("radio" not in entry.links or references == register.references != []):
        yield (
            f"{entry.name} depends on the hub to see: it gets the reference through the hub, and cannot detect "
            f"movement while that is down or out of reach. To avoid this, {remedy}."
        )
    elif entry in references:
        yield f"{entry.name} has no radio, so the monitors depend on the hub to see by it. To avoid this, {remedy}."


def _reference(config: HubConfig, register: Register, name: str) -> tuple[RegisteredStation, ReferenceUse | None]:
    if (entry := register.find(name)) not in register.references:
        raise UsageError(f"{entry.name} is {'a monitor' if entry.key else 'revoked'}; name a reference in service")
    with snapshot(config.data_dir) as connection:
        if Archive(connection, entry.id).link_version() == 1:
            raise PitwallError(f"{entry.name}: its box is of the first release, which knows no such order; upgrade it")
        return entry, Reports(connection, entry.id).reference_use()


def _record(config: HubConfig, entry: RegisteredStation, what: str, who: str, why: str) -> None:
    if not (who.strip() and why.strip()):
        raise UsageError("--who and --why must not be empty")
    make_folder(config.data_dir)
    with closing(Database(config.data_dir)) as database, database.transaction() as connection:
        Archive(connection, entry.id).add_event(Event(hub_time_ns(), "hub", f"{what} by order of {who}: {why}"))
