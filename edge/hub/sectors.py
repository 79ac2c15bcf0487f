"""A sector's own alarms: when several of its stations agree, and when too few are watched.

Each is a record of the hub on one of the stations that cause it, so it is shown, told and acknowledged as any other.
"""

import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from edge.alarm.tarp import Sector
from edge.gnss.records import AlarmRecord
from edge.hub.archive.station import Archive, Raised
from edge.hub.heartbeat import box_time_ns, hub_time_ns
from edge.hub.maintenance import Reports, maintenance_of
from edge.hub.orders import is_on_the_move
from edge.hub.site.register import Register, RegisteredStation
from edge.state.sectors import UNWATCHED, SectorAlarm, sector_alarm


class _Station(NamedTuple):
    entry: RegisteredStation
    ranking: list[str]  # of the alarms of the wall, from the mildest
    alarms: set[str]  # those that stand, whoever found them
    unwatched: str  # why, if it is
    hosted: list[Raised]  # alarms of sectors

    def reaches(self, name: str) -> bool:
        """Whether it has that alarm, or a graver one."""
        ranking = self.ranking
        return not self.alarms.isdisjoint(ranking[ranking.index(name) :] if name in ranking else [name])


def sector_changes(
    connection: sqlite3.Connection, register: Register, sectors: Sequence[Sector], reports: Reports
) -> list[tuple[RegisteredStation, AlarmRecord]]:
    """The records that are due, each with the station that is to hold it."""
    has_rules = any(sector.least_alarmed or sector.least_watched for sector in sectors)
    if not (has_rules or connection.execute("SELECT 1 FROM changes WHERE name GLOB 'sector *'").fetchone()):
        return []
    stations = {entry.name: _station(connection, entry, reports[entry.id]) for entry in register.active}
    now_ns = hub_time_ns()
    by_name, changes, standing = {sector.name: sector for sector in sectors}, [], set()
    for host in stations.values():
        for raised in host.hosted:
            standing.add(name := raised.record.name)
            if reason := _why_over(raised, by_name, stations):
                changes.append((host.entry, AlarmRecord(now_ns, name, "cleared", {"reason": reason})))
    for sector in sectors:
        for alarm, evidence in _due(sector, stations):
            hosts = [stations[name] for name in (*evidence["stations"], *sector.stations) if name in stations]
            if alarm.name not in standing and (hosts := hosts or list(stations.values())):
                changes.append((hosts[0].entry, AlarmRecord(now_ns, alarm.name, "raised", evidence)))
    return changes


def _station(connection: sqlite3.Connection, entry: RegisteredStation, report: Mapping[str, Any]) -> _Station:
    archive = Archive(connection, entry.id)
    raised, work = archive.raised(), maintenance_of(connection, entry.id, report)
    hosted = [each for each in raised if each.origin == "hub" and sector_alarm(each.record.name)]
    names = {record.name for _, record, _ in raised if not (work and work.excuses(record.name, record.time_ns))}
    names -= {each.record.name for each in hosted}
    setup = archive.setup() if names else None
    ranking = ["movement", *(setup.rules.names if setup else ())]
    why = "maintenance" if work else "no data" if "no-data" in names else ""
    why = why or ("being moved" if is_on_the_move(archive, box_time_ns(report)) else "")
    found = {record.name for origin, record, _ in raised if origin in ("box", "late") and record.name != "no-data"}
    return _Station(entry, ranking, names & {*ranking, *found}, why, hosted)  # a level may have left the plan


def _due(sector: Sector, stations: Mapping[str, _Station]) -> Iterator[tuple[SectorAlarm, dict[str, Any]]]:
    """Only the gravest agreement is raised, or a sudden failure would bring a message for each colour."""
    members, count = [stations[name] for name in sector.stations if name in stations], len(sector.stations)
    places = {name: each.ranking.index(name) for each in members for name in each.ranking if name in each.alarms}
    for about in sorted(places, key=lambda name: -places[name]) if sector.least_alarmed else ():
        if _holds(about, sector.stations, sector.least_alarmed, stations):
            names = [each.entry.name for each in members if each.reaches(about)]
            reason = f"{len(names)} of its {count} stations have {about} or worse: {', '.join(names)}"
            yield SectorAlarm(sector.name, about), _evidence(sector, names, sector.least_alarmed, reason)
            break
    if _holds(UNWATCHED, sector.stations, sector.least_watched, stations):
        whys = _unwatched(sector.stations, stations)
        listed = ", ".join(f"{name} ({why})" for name, why in whys.items())
        reason = f"{count - len(whys)} of its {count} stations are watched, and it needs {sector.least_watched}"
        evidence = _evidence(sector, list(whys), sector.least_watched, f"{reason}. Not watched: {listed}")
        yield SectorAlarm(sector.name, UNWATCHED), evidence


def _evidence(sector: Sector, names: list[str], least: int | None, reason: str) -> dict[str, Any]:
    return {"sector": sector.name, "stations": names, "of": list(sector.stations), "least": least, "reason": reason}


def _why_over(raised: Raised, sectors: Mapping[str, Sector], stations: Mapping[str, _Station]) -> str | None:
    """A change of plan ends no alarm that nobody has seen: until then, the rule that raised it holds too."""
    alarm, evidence = sector_alarm(raised.record.name), raised.record.evidence
    assert alarm
    sector, is_watch = sectors.get(alarm.sector), alarm.about == UNWATCHED
    least = sector and (sector.least_watched if is_watch else sector.least_alarmed)
    if sector and _holds(alarm.about, sector.stations, least or None, stations):
        return None
    if _holds(alarm.about, evidence.get("of", ()), evidence.get("least"), stations):
        return "it was acknowledged, and the plan has changed" if raised.acknowledgement else None
    if not (is_watch or raised.acknowledgement or stations.keys() >= set(evidence.get("stations", ()))):
        return None  # a station that is revoked may have gone with the wall
    return "enough of its stations are watched again" if is_watch else "its stations no longer agree"


def _holds(about: str, names: Sequence[str], least: int | None, stations: Mapping[str, _Station]) -> bool:
    if not least:
        return False
    if about == UNWATCHED:
        return len(names) - len(_unwatched(names, stations)) < least
    return sum(name in stations and stations[name].reaches(about) for name in names) >= least


def _unwatched(names: Sequence[str], stations: Mapping[str, _Station]) -> dict[str, str]:
    whys = {name: stations[name].unwatched if name in stations else "revoked" for name in names}
    return {name: why for name, why in whys.items() if why}
