"""Filling the times when a box had no reference with late solutions, from the raw epochs in the archive.

A gap is filled as its epochs arrive, without waiting for its end. Only the time up to which all is done is stored: a
gap that is open when the hub stops is worked again from its start, and what was stored of it stands.
"""

from __future__ import annotations

import gc
import heapq
import logging
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edge.alarm.datum import read_datum, read_datums
from edge.alarm.monitor import Monitor
from edge.alarm.orders import Order
from edge.errors import PitwallError
from edge.gnss.coordinates import vector
from edge.gnss.records import AlarmRecord, Epoch, Record, Solution
from edge.gnss.time import HOUR, MINUTE, format_utc
from edge.hub.archive.database import Database, snapshot
from edge.hub.archive.station import Archive, read_state, write_state
from edge.hub.archive.summariser import summarise
from edge.hub.blasts import blasts_of, plan_of
from edge.hub.config import HubConfig
from edge.hub.maintenance import all_maintenance
from edge.hub.orders import is_on_the_move
from edge.hub.reference_stream import ReferenceStream
from edge.hub.site.register import RegisteredStation, read_register
from edge.link.payloads import Event, Setup, time_key
from edge.solve.pairing import TOLERANCE_NS

SHORTEST_GAP_NS = MINUTE  # the radio loses single epochs all day
HANDOVER_NS = 30 * MINUTE  # the longest that a box takes to prove a movement
_STEP_NS = 2 * HOUR  # of one station, before the next has its turn
_NOT_MOVEMENT = ("none", "no-data", "datum")
_PAUSE_S = 5.0

log = logging.getLogger(__name__)


class Step(NamedTuple):
    """What one turn at a station gives to store."""

    done_ns: int  # no gap before this is left to fill
    solutions: Sequence[Solution] = ()
    alarms: Sequence[AlarmRecord] = ()
    event: str = ""


class _Gap(NamedTuple):
    """A gap that is being filled."""

    start_ns: int
    rerun: Rerun


class StationBackfill:
    """Finds one monitor's gaps, and fills them a few hours at a time."""

    def __init__(self, antennas: Path | None, orders: Callable[[sqlite3.Connection, int], list[Order]]) -> None:
        """`orders` gives the station's blasts and maintenance from a time."""
        self._antennas, self._orders = antennas, orders
        self._gap: _Gap | None = None
        self._searched_ns = 0

    def step(
        self, connection: sqlite3.Connection, rover: Archive, references: Sequence[RegisteredStation], done_ns: int
    ) -> Step | None:
        """The next piece of work, or None while there is nothing to do."""
        setup, last = rover.setup(), rover.last_solution()
        if not (setup and setup.datum and last):
            return None
        reference = ReferenceStream(connection, references, read_datums(setup.datum))
        held_ns = min(last.time_ns, rover.last_epoch_ns() or 0, reference.held_until_ns(done_ns)) + 1
        if self._gap:
            self._gap.rerun.give(self._orders(connection, self._gap.start_ns - RUN_IN_NS))
            return self._fill(self._gap, rover, reference, held_ns)
        start_ns = max(done_ns, read_datums(setup.datum)[0].time_ns)
        if held_ns <= max(start_ns, self._searched_ns) or not (first := next(rover.solutions(start_ns), None)):
            return None
        self._searched_ns = end_ns = min(held_ns, first.time_ns + _STEP_NS)
        gap_ns, is_long = _first_gap(rover, start_ns, end_ns)
        if not is_long:
            if gap_ns == first.time_ns and end_ns < held_ns:  # a few rows, and then the box was off for hours
                gap_ns = end_ns
            return Step(gap_ns, alarms=_handed_over(rover, gap_ns))
        self._searched_ns = 0
        setup = (rover.setup(gap_ns) or setup)._replace(datum=setup.datum)
        return self._begin(rover, reference, setup, self._orders(connection, gap_ns - RUN_IN_NS), gap_ns, end_ns)

    def _begin(
        self, rover: Archive, reference: ReferenceStream, setup: Setup, orders: list[Order], gap_ns: int, end_ns: int
    ) -> Step:
        if is_on_the_move(rover, gap_ns):
            return Step(end_ns, event="a gap is not filled, as the monitor is being moved")
        if not reference.serves(gap_ns):
            return Step(end_ns, event="a gap is not filled, as the box's reference is not the site's")
        self._gap = _Gap(gap_ns, tied_rerun(rover, reference, setup, self._antennas, gap_ns, orders))
        return Step(gap_ns)

    def _fill(self, gap: _Gap, rover: Archive, reference: ReferenceStream, held_ns: int) -> Step | None:
        start_ns = gap.rerun.until_ns
        if held_ns <= start_ns:
            return None
        end_ns, alarms_at_box = min(held_ns, start_ns + _STEP_NS), {}
        for box in rover.solutions(start_ns, end_ns):
            if box.enu_m:
                end_ns, self._gap = box.time_ns, None
                break
            alarms_at_box[time_key(box.time_ns)] = box.alarm
        monitor, early = gap.rerun.monitor, {"reason": "it began before the gap"}
        standing = monitor.standing if start_ns == gap.start_ns else []
        solutions = [
            _with_alarm(each, alarms_at_box[time_key(each.time_ns)])
            for each in gap.rerun.advance(rover, reference, end_ns)
            if each.enu_m and time_key(each.time_ns) in alarms_at_box
        ]
        changes = [*(AlarmRecord(start_ns, each.name, "raised", early) for each in standing), *monitor.take_alarms()]
        known = {*alarms_at_box.values(), *rover.stood("box", end_ns)}  # a row names only the gravest
        alarms = _news(changes, rover.standing("late"), known)
        if self._gap:
            return Step(gap.start_ns, solutions, alarms)
        count = len(solutions) + sum(1 for _ in rover.solutions(gap.start_ns, start_ns, late=True))
        event = f"the box had no reference from {format_utc(gap.start_ns)}: {count} epochs were solved late"
        return Step(end_ns, solutions, alarms, event)


def _with_alarm(late: Solution, alarm_at_box: str) -> Solution:
    """A movement that stands at the box is not hidden by a late row."""
    return (
        late._replace(alarm=alarm_at_box) if late.alarm in _NOT_MOVEMENT and alarm_at_box not in _NOT_MOVEMENT else late
    )


def _first_gap(rover: Archive, start_ns: int, end_ns: int) -> tuple[int, bool]:
    """Where it starts, and whether it is long enough to fill. With none, `end_ns`."""
    gap_ns = None
    for solution in rover.solutions(start_ns, end_ns):
        if solution.enu_m:
            gap_ns = None
        elif solution.state == "no-reference":
            gap_ns = gap_ns or solution.time_ns
            if solution.time_ns - gap_ns >= SHORTEST_GAP_NS:
                return gap_ns, True
    return gap_ns or end_ns, False


def _news(changes: Sequence[AlarmRecord], standing: set[str], at_box: set[str]) -> list[AlarmRecord]:
    """Without what the archive or the box already has."""
    news = []
    for record in changes:
        is_up = record.name in standing
        if record.change == ("cleared" if is_up else "raised") and record.name not in (*_NOT_MOVEMENT, *at_box):
            standing ^= {record.name}
            news.append(record)
    return news


def _handed_over(rover: Archive, end_ns: int) -> list[AlarmRecord]:
    """A late alarm stands until the box has had the time to raise it itself, and has, or an operator has seen it."""
    at_box = rover.standing("box")
    late_alarms = (each for each in rover.raised() if each.origin == "late")
    names = [record.name for _, record, acknowledgement in late_alarms if acknowledgement or record.name in at_box]
    if not names or not (late := rover.last_solution(late=True)):
        return []
    fit = (each.time_ns for each in rover.solutions(late.time_ns, end_ns) if each.state == "ok")
    first_ns = next(fit, 0)
    time_ns = next((time_ns for time_ns in fit if time_ns >= first_ns + HANDOVER_NS), None)
    reason = {"reason": "the box has its reference back, and its own alarms hold"}
    return [AlarmRecord(time_ns, name, "cleared", reason) for name in sorted(names)] if time_ns else []


class SiteBackfill:
    """Gives each monitor of a site its turn, and stores the results."""

    def __init__(self, config: HubConfig) -> None:
        self._config = config
        self._database = Database(config.data_dir)
        self._stations: dict[int, StationBackfill] = {}
        self._faults: dict[int, str] = {}

    def work(self) -> bool:
        """A step for each monitor, and for the summaries. False if there was nothing to do."""
        register = read_register(self._config.folder)
        references = [
            *register.references,
            *(each for each in register.entries if each.role == "reference" and not each.key),
        ]
        steps = [self._try(entry, references) for entry in register.active if references and entry.role == "monitor"]
        return summarise(self._config.data_dir, self._database) or any(steps)

    def _try(self, entry: RegisteredStation, references: Sequence[RegisteredStation]) -> bool:
        try:
            return self._step(entry, references)
        except Exception as error:  # one station's data must not stop the others' gaps from being filled
            self._stations.pop(entry.id, None)
            if self._faults.get(entry.id) != str(error):
                log.warning("%s: its gaps cannot be filled: %s", entry.name, error)
            self._faults[entry.id] = str(error)
            return False

    def _orders(self, entry: RegisteredStation, connection: sqlite3.Connection, since_ns: int) -> list[Order]:
        blasts = blasts_of(connection, entry.id, plan_of(self._config).sectors_of(entry.name), since_ns)
        works = (each for each in all_maintenance(connection, entry.id) if each.until_ns > since_ns)
        return [*(each.order for each in blasts), *(each.order for each in works)]

    def _step(self, entry: RegisteredStation, references: Sequence[RegisteredStation]) -> bool:
        backfill, name = (
            self._stations.setdefault(entry.id, StationBackfill(self._config.antennas, partial(self._orders, entry))),
            f"filled {entry.id}",
        )
        with snapshot(self._config.data_dir) as connection:
            step = backfill.step(
                connection, Archive(connection, entry.id), references, read_state(connection, name) or 0
            )
        if step is None:
            return False
        with self._database.transaction() as connection:
            archive = Archive(connection, entry.id)
            archive.add_late(step.solutions)
            news = [record for record in step.alarms if archive.add_alarm("late", record)]
            if step.event:
                archive.add_event(Event(step.done_ns, "hub", step.event))
            write_state(connection, name, step.done_ns)
        if step.event:
            gc.collect()  # a gap's engines hold megabytes in cycles, which the collector does not count
        for record in news:
            log.warning("%s: %s %s at %s, found late", entry.name, record.name, record.change, format_utc(record[0]))
        return True


def serve(config: HubConfig) -> None:
    """The backfill's process, which holds nothing that it cannot work out again."""
    site = SiteBackfill(config)
    while True:
        with suppress(PitwallError):  # an unreadable register, which the hub reports
            if site.work():
                continue
        time.sleep(_PAUSE_S)


# A box's own engine, run again at the hub on two stations' raw epochs and tied to the box's solutions.
#
# Two runs that start at different times settle on positions a few millimetres apart. So the engine runs in over the
# hours before the gap, and is tied to the box's last solution. Its positions and alarms carry on from that.

RUN_IN_NS = 2 * HOUR


class Rerun:
    """A monitor's engine, running over archived epochs."""

    def __init__(self, setup: Setup, antennas: Path | None, start_ns: int, last: Solution | None) -> None:
        self.monitor = Monitor(setup.settings._replace(antennas=antennas), None, setup.datum, setup.rules, last=last)
        self.monitor.carry_on_arming(setup.site)
        self.until_ns = start_ns  # the rover's epochs before this have been solved
        self._is_new = True
        self._given: dict[tuple[str, int | None], Order] = {}

    def give(self, orders: Sequence[Order]) -> None:
        """Those that are news. Maintenance is given as it starts, since each replaces the last."""
        for order in orders:
            if self._given.get(key := (order.kind, order.since_ns)) != order:
                self._given[key], start_ns = order, order.span_ns[0] * (order.kind == "maintenance")
                self.monitor.order(order._replace(time_ns=max(start_ns, self.until_ns)))

    def advance(self, rover: Archive, reference: ReferenceStream, end_ns: int) -> list[Solution]:
        """Solve up to `end_ns`, as far as which both archives must hold their epochs."""
        solutions = []
        for since_ns, setup in rover.setups_from(self.until_ns):
            self.monitor.revise(since_ns, setup.rules)
        streams = self._timed(reference, end_ns, TOLERANCE_NS, False), self._timed(rover, end_ns, 0, True)
        for _, is_rover, record in heapq.merge(*streams, key=lambda timed: timed[0]):
            (self.monitor.add_rover if is_rover else self.monitor.add_reference)(record)
            solutions += self.monitor.solve()
        self.until_ns, self._is_new = end_ns, False
        return solutions + self.monitor.solve(reference_silent=True)

    def _timed(
        self, archive: Archive | ReferenceStream, end_ns: int, ahead_ns: int, is_rover: bool
    ) -> Iterator[tuple[int, bool, Record]]:
        start_ns, end_ns, time_ns = self.until_ns, end_ns + ahead_ns, 0
        for record in archive.records(start_ns, end_ns) if self._is_new else archive.records(start_ns, end_ns, 0):
            if isinstance(record, Epoch):
                time_ns = record.time_ns
                if time_ns >= end_ns:
                    return
                if time_ns < start_ns - ahead_ns:
                    continue
            yield time_ns, is_rover, record


def tied_rerun(
    rover: Archive,
    reference: ReferenceStream,
    setup: Setup,
    antennas: Path | None,
    gap_ns: int,
    orders: Sequence[Order] = (),
) -> Rerun:
    """A rerun that has run in up to `gap_ns`.

    With nothing to tie to, it is what the box would be after losing its checkpoint.
    """
    last = next(
        (each for each in reversed(list(rover.solutions(gap_ns - RUN_IN_NS, gap_ns))) if each.state == "ok"), None
    )
    datum = read_datum(setup.datum or "")
    if last and last.sigma_m and (setup.anchor and setup.anchor.time_ns) != (datum.anchor and datum.anchor.time_ns):
        # A box of the first release leaves this part out of its sigmas.
        last = last._replace(sigma_m=vector(np.hypot(last.sigma_m, datum.sigma_under_m(setup.anchor))))
    rerun = Rerun(setup, antennas, gap_ns - RUN_IN_NS, last)
    rerun.give(orders)
    rerun.advance(rover, reference, gap_ns)
    rerun.monitor.take_alarms()
    return rerun
