"""Maintenance at the hub: what holds for each station, whether it was ordered here or at its box."""

import sqlite3
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import pairwise
from typing import Any

from edge.errors import PitwallError
from edge.gnss.time import MILLISECOND, MINUTE, SECOND, parse_utc
from edge.hub.archive.station import Archive, read_state, write_state
from edge.hub.heartbeat import box_time_ns, hub_time_ns
from edge.hub.site.register import Register, RegisteredStation
from edge.link.payloads import Event
from edge.state.maintenance import Maintenance, in_words

Reports = Mapping[int, Mapping[str, Any]]  # of the hub's heartbeat, by station

_LEAD_NS = 10 * MINUTE  # by which monitors are told of their reference's maintenance: enough for any link


def maintenance_of(connection: sqlite3.Connection, station: int, report: Mapping[str, Any]) -> Maintenance | None:
    """That which holds now."""
    work = last_maintenance(connection, station)
    return work if work and work.holds(box_time_ns(report)) else None


def last_maintenance(connection: sqlite3.Connection, station: int) -> Maintenance | None:
    """The last that was ordered. The hub's order is the last until the box has taken it, and then the box's word is."""
    given = _given(connection, station)
    work = Maintenance(*given["work"]) if given else None
    if not (taken := _taken(connection, station)):
        return work
    time_ns, key, at_box = taken[-1]
    if not work:
        return at_box
    if key:  # a restored hub may have lost it
        return at_box if key > (given["key"] or key) else work
    is_later = work.until_ns <= time_ns or given["key"] in {key for _, key, _ in taken if key}
    return at_box if is_later else work


def all_maintenance(connection: sqlite3.Connection, station: int) -> list[Maintenance]:
    """For those who solve the past. Each ends when the next was ordered, at the latest."""
    pairs = pairwise(_taken(connection, station))
    past = [work._replace(until_ns=min(work.until_ns, next_ns)) for (_, _, work), (next_ns, _, _) in pairs]
    return [work for work in (*past, last_maintenance(connection, station)) if work and work.since_ns < work.until_ns]


def was_maintained(connection: sqlite3.Connection, station: int, time_ns: int, within_ns: int) -> bool:
    """At that time, or shortly before."""
    work = last_maintenance(connection, station)
    return work is not None and work.since_ns <= time_ns < work.until_ns + within_ns


def order_maintenance(
    connection: sqlite3.Connection, entry: RegisteredStation, work: Maintenance, is_followed: bool = False
) -> bool:
    """Puts it in force at the hub, and sends it to the box. False if that cannot take it."""
    archive, key = Archive(connection, entry.id), None
    with suppress(PitwallError):
        archive.add_request(work.order, time.time_ns() // MILLISECOND)
        (key,) = connection.execute("SELECT max(key) FROM commands WHERE station = ?", [entry.id]).fetchone()
    followed = work if is_followed else _given(connection, entry.id).get("followed")
    write_state(connection, f"maintenance {entry.id}", {"work": work, "key": key, "followed": followed})
    words = f"maintenance is ordered by {work.who}: {work.why}. {in_words(entry.name, work)}"
    archive.add_event(Event(hub_time_ns(), "hub", words))
    return key is not None


def blinded_monitors(
    connection: sqlite3.Connection, register: Register, reports: Reports
) -> Iterator[tuple[RegisteredStation, Maintenance]]:
    """The orders that monitors are due: while every reference is under maintenance, so are they.

    Each is given once, so an operator can end it for a monitor that has a reference from elsewhere.
    """
    if not (references := register.references):
        return
    now_ns = box_time_ns(reports.get(references[0].id, {})) // SECOND * SECOND
    wanted = _without_reference(connection, references, now_ns)
    for entry in (entry for entry in register.active if entry.role == "monitor"):
        followed = (fields := _given(connection, entry.id).get("followed")) and Maintenance(*fields)
        if wanted == followed or not (wanted or (followed and followed.until_ns > now_ns)):
            continue
        last = last_maintenance(connection, entry.id)
        if wanted and not (last and last != followed and last.holds(now_ns) and last.holds(now_ns + MINUTE)):
            yield entry, wanted
        elif not wanted and last and last == followed:
            yield entry, last._replace(since_ns=min(last.since_ns, now_ns), until_ns=now_ns)


def _without_reference(
    connection: sqlite3.Connection, references: list[RegisteredStation], now_ns: int
) -> Maintenance | None:
    works = [work for entry in references if (work := last_maintenance(connection, entry.id))]
    if len(works) < len(references):
        return None
    since_ns, until_ns = max(work.since_ns for work in works), min(work.until_ns for work in works)
    why = f"work on its reference {' and '.join(entry.name for entry in references)}: {works[0].why}"[:500]
    is_due = max(since_ns, now_ns) < until_ns and since_ns <= now_ns + _LEAD_NS
    return Maintenance(works[0].who, why, since_ns, until_ns) if is_due else None


def _given(connection: sqlite3.Connection, station: int) -> dict[str, Any]:
    return read_state(connection, f"maintenance {station}") or {}


def _taken(connection: sqlite3.Connection, station: int) -> list[tuple[int, int, Maintenance]]:
    """When the box took each order, and the hub's key of it; that is zero for one that was given at the box."""
    taken = []
    for time_ns, _, change, evidence in Archive(connection, station).datum_records():
        if change == "maintenance":
            with suppress(KeyError, TypeError, ValueError, AttributeError, OverflowError):
                times_ns = (parse_utc(evidence[key]) for key in ("since_utc", "until_utc"))
                work = Maintenance(str(evidence["who"]), str(evidence["why"]), *times_ns)
                taken.append((time_ns, int(evidence.get("order", 0)), work))
    return taken
