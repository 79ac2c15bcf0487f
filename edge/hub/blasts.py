"""A site's blasts. The hub keeps the list, and gives each monitor those of its sectors as orders."""

import json
import sqlite3
import time
from collections.abc import Iterable, Mapping, Sequence
from datetime import tzinfo
from pathlib import Path
from statistics import median_low
from typing import Any

from edge.alarm.orders import Order, check_order
from edge.alarm.tarp import Tarp
from edge.configuration import suggestion
from edge.errors import PitwallError, UsageError
from edge.formats.tables.schedule import MOST_BLASTS, read_schedule
from edge.gnss.records import AlarmRecord
from edge.gnss.time import MILLISECOND, WEEK
from edge.hub.archive.database import snapshot
from edge.hub.archive.station import Archive, read_state, write_state
from edge.hub.config import HubConfig
from edge.hub.heartbeat import BOX_AHEAD, box_time_ns, hub_time_ns
from edge.hub.maintenance import Reports
from edge.hub.orders import ordering, read_reports
from edge.hub.site.register import Register, RegisteredStation, read_register
from edge.hub.site.revisions import in_force
from edge.link.payloads import Event, encode
from edge.link.replication.versions import shared_repertoire
from edge.state.blasts import LISTED_NS, Blast, BlastList, recorded_blast, with_steps, without_allowance

_LIST = "blasts"  # in the archive's state
_AHEAD_NS = WEEK  # for which a box is told of scheduled blasts, so that it can do without its link for as long
_RECORDS = """
SELECT time_ns, name, change, evidence FROM alarms
WHERE station = ? AND origin = 'box' AND name = 'datum' AND change = 'blast' AND time_ns >= ? ORDER BY time_ns, id
"""


def plan_of(config: HubConfig) -> Tarp:
    return revision.tarp if (revision := in_force(config.folder)) else Tarp()


def give_blast(config: HubConfig, blast: Blast) -> list[str]:
    """Announces, records or cancels one, whether the hub runs or not. Returns sentences for whoever gave it."""
    check_order(blast.order)
    register, tarp = read_register(config.folder), plan_of(config)
    blast = blast._replace(sector=_sector_named(tarp, blast.sector))
    with ordering(config) as connection:
        known, reports = _stored(connection), read_reports(connection, register)
        blast.check(known, _site_time_ns(reports))
        is_new = _add(connection, known, [blast], reports)
        for entry in _reached(register, tarp, [blast]):
            orders = due_orders(connection, entry, tarp, reports[entry.id], also_ns=blast.time_ns)
            send_orders(connection, entry, [order for order in orders if order.since_ns == blast.time_ns], reports)
        if blast.is_cancelled:
            return [f"The blast {blast.label} is cancelled."]
        said = f"The blast {blast.label} {'is' if is_new else 'was already'} on record."
        return [said, *_caveats(connection, _reached(register, tarp, [blast]), tarp)]


def import_schedule(config: HubConfig, path: Path, zone: tzinfo | None, who: str, why: str) -> list[str]:
    """Adds all of a file's blasts to the list, or none. The running hub sends them as their time nears."""
    register, tarp, blasts = read_register(config.folder), plan_of(config), []
    for line, time_ns, sector, name, is_cancelled in read_schedule(path, zone):
        try:
            blasts.append(Blast(time_ns, _sector_named(tarp, sector), who, f"{why}: {name}" if name else why))
            check_order(blasts[-1].order)
        except UsageError as error:
            raise PitwallError(f"{path}: line {line}: {error}") from None
        blasts[-1] = blasts[-1]._replace(is_cancelled=is_cancelled)
    with ordering(config) as connection:
        known, reports = _stored(connection), read_reports(connection, register)
        now_ns, fired = _site_time_ns(reports) or hub_time_ns(), {each[:2] for each in blasts if not each.is_cancelled}
        recent = [each for each in blasts if not (each.is_cancelled or each.is_too_old(now_ns))]
        to_come = [each for each in known if not (each.is_cancelled or each.is_over(now_ns) or each[:2] in fired)]
        called_off = [each for each in blasts if any(each[:2] == other[:2] for other in to_come)]
        added, cancelled = _add(connection, known, recent, reports), len({each[:2] for each in called_off})
        _add(connection, _stored(connection), called_off, reports)
        caveats = _caveats(connection, _reached(register, tarp, recent), tarp)
    first, last = min(blasts), max(blasts)
    counts = f"{added} added, {cancelled} cancelled, {len(blasts) - added - cancelled} passed over"
    missing = [each for each in to_come if first <= each <= last and all(each[:2] != row[:2] for row in blasts)]
    return [
        f"Of {len(blasts)} rows, from the blast {first.label} to that {last.label}: {counts} as known or too old.",
        *(f"The blast {each.label} is not in this file, and stays: cancel it if it has moved." for each in missing),
        *caveats,
    ]


def list_blasts(config: HubConfig) -> BlastList:
    register = read_register(config.folder)
    with snapshot(config.data_dir) as connection:
        now_ns = _site_time_ns(reports := read_reports(connection, register))
        since_ns = now_ns - LISTED_NS if now_ns else 0
        records = [
            (entry.name, record)
            for entry in register.entries
            if entry.id in reports
            for record in _records(connection, entry.id, since_ns)
        ]
        blasts = with_steps(_stored(connection), records, now_ns or 0)
    return BlastList(blasts, [sector.name for sector in plan_of(config).sectors], now_ns or hub_time_ns())


def blasts_of(connection: sqlite3.Connection, station: int, sectors: Sequence[str], since_ns: int) -> list[Blast]:
    """A station's blasts from that time, for the hub's own engines. One that was given at its box is known late."""
    recorded = filter(None, map(recorded_blast, _records(connection, station, since_ns)))
    listed = (each for each in _stored(connection) if each.sector in ("", *sectors))
    return [each for each in _by_time([*recorded, *listed]).values() if each.time_ns >= since_ns]


def _by_time(blasts: Iterable[Blast]) -> dict[int, Blast]:
    """A box knows a blast by its time alone, so one that is on wins over another sector's that is off."""
    return {each.time_ns: each for each in sorted(blasts, key=lambda each: not each.is_cancelled)}


def _records(connection: sqlite3.Connection, station: int, since_ns: int) -> list[AlarmRecord]:
    rows = connection.execute(_RECORDS, (station, since_ns))
    return [AlarmRecord(time_ns, name, change, json.loads(text)) for time_ns, name, change, text in rows]


def due_orders(
    connection: sqlite3.Connection, entry: RegisteredStation, tarp: Tarp, report: Mapping[str, Any], also_ns: int = 0
) -> list[Order]:
    """What it takes for a box to agree with the list and the plan, the nearest in time first."""
    archive = Archive(connection, entry.id)
    if not _takes_blasts(archive) or entry.role != "monitor" or not (blasts := _stored(connection)):
        return []
    now_ns, sectors = box_time_ns(report), ("", *tarp.sectors_of(entry.name))
    sent = {blast.time_ns: blast for blast in (Blast.of(each) for each in archive.orders() if each.kind == "blast")}
    wanted = _by_time(each for each in blasts if each.sector in sectors)
    due = [
        each
        for time_ns, each in wanted.items()
        if each.is_cancelled != (time_ns not in sent or sent[time_ns].is_cancelled)
        and (time_ns == also_ns or time_ns < now_ns + _AHEAD_NS)
        and not (BOX_AHEAD in report and (each.is_over if each.is_cancelled else each.is_too_old)(now_ns))
    ]
    left = (each for each in sent.values() if not (each.is_cancelled or each.time_ns in wanted or each.is_over(now_ns)))
    due += [each._replace(why="the station is no longer in that sector", is_cancelled=True) for each in left]
    return [each.order for each in sorted(due, key=lambda each: abs(each.time_ns - now_ns))]


def send_orders(
    connection: sqlite3.Connection, entry: RegisteredStation, orders: Sequence[Order], reports: Reports
) -> None:
    """Also empties those of blasts that are long past, as every status reads the orders. Their keys must stay."""
    archive, emptied = Archive(connection, entry.id), encode(Event(None, "hub", "a past blast"))
    for order in orders:
        archive.add_request(order, time.time_ns() // MILLISECOND)
    if now_ns := _site_time_ns(reports):
        for old in (each for each in archive.orders() if each.kind == "blast"):
            if old.span_ns[1] < now_ns - LISTED_NS:
                query = "UPDATE commands SET payload = ? WHERE station = ? AND key = ?"
                connection.execute(query, (emptied, entry.id, old.key))


def _stored(connection: sqlite3.Connection) -> list[Blast]:
    return [Blast(*fields) for fields in read_state(connection, _LIST) or ()]


def _add(connection: sqlite3.Connection, known: list[Blast], blasts: Iterable[Blast], reports: Reports) -> int:
    """Returns how many were news. A blast is known by its time and sector."""
    now_ns, count = _site_time_ns(reports) or 0, 0
    kept = {each[:2]: each for each in known if each.time_ns >= now_ns - LISTED_NS}
    for blast in blasts:
        if blast[:2] not in kept or kept[blast[:2]].is_cancelled != blast.is_cancelled:
            kept[blast[:2]], count = blast, count + 1
    if count and sum(each.time_ns > now_ns and not each.is_cancelled for each in kept.values()) > MOST_BLASTS:
        raise PitwallError(f"that would make more than the limit of {MOST_BLASTS} blasts to come, so none is added")
    write_state(connection, _LIST, [kept[key][:5] for key in sorted(kept)])
    return count


def _site_time_ns(reports: Reports) -> int | None:
    """By the receivers, and so that no one receiver's wrong date counts."""
    times_ns = [box_time_ns(report) for report in reports.values() if BOX_AHEAD in report]
    return median_low(times_ns) if times_ns else None


def _sector_named(tarp: Tarp, name: str) -> str:
    names = {"": "", **{sector.name.casefold(): sector.name for sector in tarp.sectors}}
    if (found := names.get(" ".join(name.split()).casefold())) is not None:
        return found
    if not tarp.sectors:
        raise UsageError(f"there is no sector {name!r}, as no plan with sectors has been applied")
    hint = suggestion(name, filter(None, names), "{!r}")
    raise UsageError(f"the plan has no sector {name!r}{hint}; it has {', '.join(filter(None, names.values()))}")


def _reached(register: Register, tarp: Tarp, blasts: Sequence[Blast]) -> list[RegisteredStation]:
    sectors = {each.sector for each in blasts}
    monitors = (entry for entry in register.active if entry.role == "monitor")
    return [entry for entry in monitors if not sectors.isdisjoint(("", *tarp.sectors_of(entry.name)))]


def _takes_blasts(archive: Archive) -> bool:
    return "blast" in shared_repertoire(archive.link_version() or 1).orders


def _caveats(connection: sqlite3.Connection, entries: Sequence[RegisteredStation], tarp: Tarp) -> list[str]:
    archives = {entry.name: Archive(connection, entry.id) for entry in entries}
    unheard = [name for name, each in archives.items() if not each.link_version()]
    able = {name: each for name, each in archives.items() if _takes_blasts(each)}
    old = [name for name in archives if name not in (*able, *unheard)]
    unplanned = {name: each for name, each in able.items() if not tarp.rules_of(name).blast_allowance_mm}
    return [
        *[f"{', '.join(old)}: of the first release, which takes no blasts and will alarm; upgrade it."] * bool(old),
        *[f"{', '.join(unheard)}: not heard yet, and told on connecting, unless of the first release."] * bool(unheard),
        *without_allowance({name: setup.own_rules for name, each in unplanned.items() if (setup := each.setup())}),
    ]
