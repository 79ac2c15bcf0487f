"""The network solution's input: its stations, and their raw epochs from the archive."""

import sqlite3
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from edge.alarm.combine import combine
from edge.alarm.rules import Rules
from edge.gnss.records import Epoch, Record, Station
from edge.gnss.time import HOUR
from edge.hub.archive.station import Archive
from edge.hub.config import HubConfig
from edge.hub.site.register import Register
from edge.link.payloads import Setup
from edge.network.inputs import INTERVAL_NS, Tick, ticks
from edge.network.plan import MOST_REFERENCES, NamedBaseline, NetworkPlan
from edge.solve.pairing import TOLERANCE_NS

# The stations' raw epochs, from the archive. They come in blocks, each station's in its own time.

BACKLOG_S = 300.0  # which a station that is far behind is given to catch up, as after an outage of the hub
_ORBIT_LEAD_NS = 4 * HOUR


class CompleteUntil:
    """Finds the time up to which the stations' epochs have come or are given up.

    What arrives for an earlier time is not used.
    """

    def __init__(self, wait_ns: int) -> None:
        self._wait_ns = wait_ns
        self._behind_s: dict[str, float] = {}  # since when, on the steady clock

    def time_ns(self, last_ns: Mapping[str, int], references: Sequence[str], now_s: float) -> int:
        """That time. It takes a reference and one more station to lead, so no one station's wrong date can."""
        second_ns = sorted([0, 0, *last_ns.values()])[-2]
        lead_ns = min(second_ns, max((last_ns.get(name, 0) for name in references), default=0))
        behind = (name for name, time_ns in last_ns.items() if time_ns < lead_ns - self._wait_ns)
        self._behind_s = {name: self._behind_s.get(name, now_s) for name in behind}
        awaited_ns = (ns for name, ns in last_ns.items() if now_s - self._behind_s.get(name, now_s) < BACKLOG_S)
        return (min([lead_ns, *awaited_ns]) + TOLERANCE_NS) // INTERVAL_NS * INTERVAL_NS


def archived_ticks(archives: Mapping[str, Archive], after_ns: int, until_ns: int, is_first: bool) -> Iterator[Tick]:
    """The ticks of a time range. The first range also brings the orbits that were sent before."""
    lead_ns = _ORBIT_LEAD_NS if is_first else 0
    return ticks({name: _records(each, after_ns, until_ns, lead_ns) for name, each in archives.items()}, after_ns)


def _records(archive: Archive, after_ns: int, until_ns: int, lead_ns: int) -> Iterator[Record]:
    setup, is_described = archive.setup(until_ns) or Setup(Station()), False
    for record in archive.records(after_ns, until_ns, lead_ns):
        if isinstance(record, Station):
            is_described = True
            yield _configured(record, setup)
        elif not isinstance(record, Epoch):
            yield record
        elif record.time_ns >= until_ns + TOLERANCE_NS:
            return
        elif record.time_ns >= after_ns + TOLERANCE_NS:
            if not is_described:
                is_described = True
                yield _configured(Station(), setup)
            yield record


def _configured(stated: Station, setup: Setup) -> Station:
    """The box's configuration outranks what its receiver says."""
    return stated._replace(
        marker_m=setup.station.marker_m or stated.marker_m,
        antenna_offset_m=setup.settings.rover_offset_m or stated.antenna_offset_m,
        antenna=setup.station.antenna or stated.antenna,
    )


def dated_rules(plan: NetworkPlan, archives: Mapping[str, Archive], time_ns: int) -> dict[str, list[tuple[int, Rules]]]:
    """From that time, each monitor's rules with the revisions of the response plan as its box ran them.

    The creep and blasts that a box allows for are allowed for here too, also on a baseline that ends on it.
    """

    def rules_of(name: str, setup: Setup) -> Rules:
        rules, box = plan.rules_of(name), setup.rules
        rules = combine(rules, setup.plan.rules).rules if setup.plan and name in plan.monitors else rules
        return rules._replace(expected_mm_per_day=box.expected_mm_per_day, blast_allowance_mm=box.blast_allowance_mm)

    hosts = {name: name for name in plan.monitors} | {span.name: span.end for span in plan.spans}
    return {
        name: [(since_ns, rules_of(name, setup)) for since_ns, setup in archives[host].setups_from(time_ns)]
        for name, host in hosts.items()
    }


class Membership(NamedTuple):
    """The configured network, as far as the site's register has its stations."""

    plan: NetworkPlan
    ids: dict[str, int]
    faults: list[str]

    def host(self, subject: str) -> str:
        """The station on which a subject's alarms stand."""
        return next((span.end for span in self.plan.spans if span.name == subject), subject)


def read_membership(config: HubConfig, register: Register, connection: sqlite3.Connection) -> Membership:
    """Match the configured names with the register. A name that stands for nothing is a fault, and the rest goes on."""
    assert config.network
    typed, active = config.network.plan, register.active
    faults: list[str] = []

    def known(names: Iterable[str], among: Iterable[str], complaint: str) -> tuple[str, ...]:
        spelt, names = {name.casefold(): name for name in among}, list(names)
        faults.extend(complaint.format(name) for name in names if name.casefold() not in spelt)
        return tuple(spelt[name.casefold()] for name in names if name.casefold() in spelt)

    everyone, unknown = [entry.name for entry in active], "[network] names {}, which is no station of the site"
    of_site = [each.name for each in active if each.role == "reference"][:MOST_REFERENCES]
    references = known(typed.references or of_site, everyone, unknown)
    heard = [entry.name for entry in active if Archive(connection, entry.id).last_epoch_ns()]
    monitors = tuple(name for name in known(typed.monitors or heard, everyone, unknown) if name not in references)
    spans = []
    for span in typed.spans:
        ends = known(span[1:], references + monitors, f"baseline {span.name} ends at {{}}, which is not in the network")
        if span.name.casefold() in map(str.casefold, everyone):
            faults.append(f"baseline {span.name} has the name of a station")
        elif len(ends) == 2:
            spans.append(NamedBaseline(span.name, *ends))
    levels, subjects = [], (*monitors, *(span.name for span in spans))
    for level, names in typed.levels:
        watched = known(names, subjects, f"level {level.name} watches {{}}, which is no monitor or baseline")
        levels += [(level, watched)] if watched or not names else []
    settings = typed.settings._replace(antennas=config.antennas)
    plan = NetworkPlan(references, monitors, tuple(spans), settings, typed.rules, tuple(levels))
    return Membership(plan, {entry.name: entry.id for entry in active}, faults)
