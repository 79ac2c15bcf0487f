"""What an operator asks of a box through the hub: orders, and requests for its original bytes."""

import logging
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import chain

from edge.alarm.orders import LAPSE_NS, Order, check_order
from edge.errors import PitwallError, UsageError
from edge.gnss.records import AlarmRecord, Solution
from edge.gnss.time import HOUR, MILLISECOND, format_utc
from edge.hub.archive.alarms import newest_solution, standing_alarms
from edge.hub.archive.database import Database, snapshot
from edge.hub.archive.station import Archive, read_state
from edge.hub.config import HubConfig
from edge.hub.heartbeat import HEARTBEAT, box_time_ns, hub_time_ns, report_of
from edge.hub.maintenance import Reports, blinded_monitors, last_maintenance, order_maintenance
from edge.hub.site.register import Register, RegisteredStation, read_register
from edge.link.payloads import Event, Log, Request
from edge.link.replication import MAX_KEY
from edge.state.export import Answer, Asked, NothingToExportError, Span
from edge.state.maintenance import Maintenance, MaintenanceRequest, in_words
from edge.store.folder import make_folder

_SEARCHED_SOLUTIONS = 3600
_ALONE = "It is the only reference, so no monitor is watched meanwhile."
_WITH_STANDBY = (
    "The monitors stay watched while another reference is in service. Before you touch the antenna of the one in use, "
    "change over with `pitwall site prefer`."
)


@contextmanager
def ordering(config: HubConfig) -> Iterator[sqlite3.Connection]:
    """A transaction in the archive, whether the hub runs or not."""
    try:
        make_folder(config.data_dir)
    except OSError as error:
        raise PitwallError(f"{config.data_dir}: the order cannot be stored: {error.strerror}") from None
    with closing(Database(config.data_dir)) as database, database.transaction() as connection:
        yield connection


def read_reports(connection: sqlite3.Connection, register: Register) -> Reports:
    heartbeat = read_state(connection, HEARTBEAT) or {}
    return {entry.id: report_of(heartbeat, entry) for entry in register.active}


def give_order(config: HubConfig, name: str, order: Order) -> None:
    """Stores an order with what its giver saw, whether the hub runs or not. One for a box waits for the link."""
    check_order(order)
    entry = read_register(config.folder).find(name)
    with ordering(config) as connection:
        archive = Archive(connection, entry.id)
        report = report_of(read_state(connection, HEARTBEAT) or {}, entry)
        give = _acknowledge if order.kind == "acknowledge" else _change_datum
        if order.kind == "reset" and entry.role == "reference" and config.network:
            give = _survey_anew
        give(archive, entry, order, newest_solution(archive, report))


def give_maintenance(config: HubConfig, name: str, request: MaintenanceRequest) -> list[str]:
    """Starts, announces or ends a station's maintenance. Returns sentences for whoever gave it."""
    register = read_register(config.folder)
    if not (entry := register.find(name)).key:
        raise UsageError(f"{entry.name} is revoked, so it is not watched anyway")
    with ordering(config) as connection:
        reports = read_reports(connection, register)
        work = request.dated(entry.name, last_maintenance(connection, entry.id), box_time_ns(reports[entry.id]))
        untold = [] if order_maintenance(connection, entry, work) else [entry.name]
        for monitor, its_work in list(blinded_monitors(connection, register, reports)):
            untold += [] if order_maintenance(connection, monitor, its_work, is_followed=True) else [monitor.name]
    said = [in_words(entry.name, work)]
    if request.hours and entry.role == "reference":
        said.append(_ALONE if len(register.references) == 1 else _WITH_STANDBY)
    if request.hours and untold:
        said.append(f"{', '.join(untold)}: of the first release, or not heard yet, so its own relay may still sound.")
    return said


def announced_maintenance(config: HubConfig, name: str) -> Maintenance | None:
    """That which holds now, or is to come."""
    entry = read_register(config.folder).find(name)
    with snapshot(config.data_dir) as connection:
        work, report = last_maintenance(connection, entry.id), report_of(read_state(connection, HEARTBEAT) or {}, entry)
    return work if work and work.until_ns > box_time_ns(report) else None


def is_on_the_move(archive: Archive, box_ns: int) -> bool:
    """Whether an order to move the monitor holds at that time of its box, so that its silence need wake nobody."""
    if archive.standing("box") - {"no-data"}:  # it may have gone with the wall
        return False
    records = [record for record in archive.datum_records() if record.evidence.get("kind") == "move"]
    last = next((record for record in reversed(records) if record.time_ns <= box_ns), None)
    if last and last.change == "awaited" and box_ns - last.time_ns < LAPSE_NS:
        return True
    answered, since_ms = (
        {record.evidence.get("order") for record in records},
        (time.time_ns() - LAPSE_NS) // MILLISECOND,
    )
    return any(
        each.kind == "move" and each.key not in answered and (each.key or 0) > since_ms for each in archive.orders()
    )


def _acknowledge(archive: Archive, entry: RegisteredStation, order: Order, newest: Solution | None) -> None:
    named = [alarm for alarm in standing_alarms(archive, newest) if order.name in ("", alarm.record.name)]
    seen = [alarm for alarm in named if order.has_seen(alarm.record.time_ns)]
    if not seen:
        why = "it has been raised again since; look at it anew" if named else "it does not stand"
        raise PitwallError(f"{entry.name}: {order.name or 'the alarm'} is not acknowledged, as {why}")
    for origin, record, *_ in (alarm for alarm in seen if not alarm.acknowledged):
        if origin == "box":
            _send(archive, order._replace(name=record.name, seen_ns=record.time_ns))
        else:
            time_ns = max(hub_time_ns(), record.time_ns)
            archive.add_alarm(origin, AlarmRecord(time_ns, record.name, "acknowledged", order.signature))


def _change_datum(archive: Archive, entry: RegisteredStation, order: Order, newest: Solution | None) -> None:
    if entry.role == "reference":
        raise UsageError(f"{entry.name} is a reference, which has no datum")
    if not entry.key:
        raise UsageError(f"{entry.name} is revoked, so its box cannot be given an order")
    seen = newest and _last_displaced(archive, newest, order)
    if not seen and newest and newest.state == "no-reference":  # for however long a new reference has been in doubt
        seen = newest
    if not seen:
        raise PitwallError(
            f"{entry.name}: the hub has no recent displacement of it to judge by; give the order at the box"
        )
    _send(archive, order._replace(seen_ns=seen.time_ns, seen_m=seen.displacement_m))


def _survey_anew(archive: Archive, entry: RegisteredStation, order: Order, newest: Solution | None) -> None:
    """Resets the datum of the site's reference, which has one in the network alone."""
    if not (time_ns := archive.last_epoch_ns()):
        raise PitwallError(f"{entry.name}: the hub has no raw epoch of it, so the network has not surveyed it")
    archive.add_alarm("network", AlarmRecord(time_ns, "datum", "reset", order.signature))


def _last_displaced(archive: Archive, newest: Solution, order: Order) -> Solution | None:
    """The last solution with a displacement that the operator can have seen."""
    stored = archive.solutions_back_from(min(order.seen_ns or newest.time_ns, newest.time_ns), _SEARCHED_SOLUTIONS)
    return next(
        (each for each in chain([newest], stored) if each.displacement_m and order.has_seen(each.time_ns)), None
    )


def _send(archive: Archive, order: Order) -> None:
    archive.add_request(order._replace(time_ns=0), time.time_ns() // MILLISECOND)
    words = " ".join(filter(None, (order.kind, order.name, "is ordered by", order.who)))
    archive.add_event(Event(hub_time_ns(), "hub", f"{words}: {order.why}" if order.why else words))


# Requests for the original bytes, which only a box has, and the choice among its answers.

MOST_WAITING_HOURS = 24  # for one box

log = logging.getLogger(__name__)


def request_bytes(config: HubConfig, name: str, request: Request) -> None:
    """Asks a box for its original bytes. The request waits until the hub runs and the box is in reach."""
    if not 0 <= request.start_ns < request.end_ns <= MAX_KEY:
        raise UsageError("--from must be earlier than --to, and both from 1980 to 2272")
    with _asking(config, name, request.log) as archive:
        archive.add_request(request, time.time_ns() // MILLISECOND)


def request_missing(config: HubConfig, name: str, wanted: Request) -> Asked:
    """Ask for what has not been asked for, an hour to a request and the oldest first, up to the limit."""
    with _asking(config, name, wanted.log) as archive:
        answers = archive.answers()
        waiting_ns = sum(each.request.end_ns - each.request.start_ns for each in answers if not each.is_whole)
        new_ns = put_off_ns = 0
        for request in _hours_lacking(wanted, [each.request for each in answers if each.request.log == wanted.log]):
            length_ns = request.end_ns - request.start_ns
            if put_off_ns or waiting_ns + new_ns + length_ns > MOST_WAITING_HOURS * HOUR:
                put_off_ns += length_ns
            else:
                archive.add_request(request, time.time_ns() // MILLISECOND)
                new_ns += length_ns
    return Asked(new_ns / HOUR, (waiting_ns + new_ns) / HOUR, put_off_ns / HOUR)


def whole_answers(answers: Sequence[Answer], span: Span, which: Log) -> list[Answer]:
    """The answers that meet the span, in order of time. Of those that overlap, the earliest and longest."""
    answers = [each for each in answers if each.request.log == which and span.meets(*each.request[:2])]
    if not answers:
        held = "the hub holds only the raw bytes asked for with `pitwall site request` or `pitwall pull`"
        raise NothingToExportError(f"{held}, and no request meets that time")
    answers.sort(key=lambda each: (each.request.start_ns, -each.request.end_ns, not each.is_whole, -each.size))
    chosen: list[Answer] = []
    for answer in answers:
        first_ns, last_ns, _ = answer.request
        reached_ns = chosen[-1].request.end_ns if chosen else 0
        request = f"the request from {format_utc(first_ns)} to {format_utc(last_ns)}"
        if first_ns >= reached_ns:
            if not answer.is_whole:
                raise NothingToExportError(f"{request} is not yet answered in full; wait, or choose another time")
            log.info("%s: %d bytes", request, answer.size)
            chosen.append(answer)
        elif last_ns > reached_ns:
            log.warning("%s is left out, as it overlaps the one before", request)
    return chosen


def _hours_lacking(wanted: Request, asked: Sequence[Request]) -> Iterator[Request]:
    reached_ns = wanted.start_ns
    for start_ns, end_ns, _ in [*sorted(asked), wanted._replace(start_ns=wanted.end_ns)]:
        while reached_ns < (limit_ns := min(start_ns, wanted.end_ns, (reached_ns // HOUR + 1) * HOUR)):
            yield Request(reached_ns, limit_ns, wanted.log)
            reached_ns = limit_ns
        reached_ns = max(reached_ns, end_ns)


@contextmanager
def _asking(config: HubConfig, name: str, which: Log) -> Iterator[Archive]:
    entry = read_register(config.folder).find(name)
    if not entry.key:
        raise UsageError(f"{entry.name!r} is revoked, so its box cannot be asked")
    if which == "reference" and entry.role == "reference":
        raise UsageError(f"{entry.name!r} is a reference, which has only its receiver's log")
    with ordering(config) as connection:
        yield Archive(connection, entry.id)
