"""Which of a station's alarms stand, who has acknowledged them, and which orders its box has yet to carry out."""

from typing import Any, NamedTuple

from edge.alarm.orders import Order
from edge.formats.compact import decode_solution
from edge.gnss.records import AlarmRecord, Solution
from edge.hub.archive.station import Archive, Origin, Raised
from edge.state.verdict import OF_REFERENCES


class Standing(NamedTuple):
    origin: Origin
    record: AlarmRecord  # that raised it
    acknowledged: dict[str, Any] | None  # who and why
    order: Order | None  # the acknowledgement, while it is on its way to the box


def newest_solution(archive: Archive, report: dict[str, Any]) -> Solution | None:
    """`report` is the station's on the board. What the box sent as its newest may be ahead of the backlog."""
    sent = decode_solution(bytes.fromhex(report["solution"]), archive.names) if "solution" in report else None
    return max(filter(None, (sent, archive.last_solution())), key=lambda each: each.time_ns, default=None)


def standing_alarms(archive: Archive, solution: Solution | None) -> list[Standing]:
    """The gravest first, so that neither silence nor a doubt about a reference hides a movement."""
    orders, setup = archive.orders(), archive.setup()
    alarms = [_signed(raised, orders) for raised in (*archive.raised(), *_unrecorded(archive, solution))]
    ranking = ["no-data", "movement", *(level.name for level in (setup.rules.levels if setup else ()))]
    ranks = {name: rank for rank, name in enumerate(ranking)} | dict.fromkeys(OF_REFERENCES, 0.5)
    return sorted(alarms, key=lambda alarm: ranks.get(alarm.record.name, len(ranks)), reverse=True)


def pending_orders(archive: Archive, alarms: list[Standing]) -> list[Order]:
    """A box answers each order about its datum with a record. An acknowledgement lapses with its alarm."""
    answered = {record.evidence.get("order") for record in archive.datum_records()}
    on_their_way = [alarm.order for alarm in alarms]
    return [
        order
        for order in archive.orders()
        if (order in on_their_way if order.kind == "acknowledge" else order.key not in answered)
    ]


def _unrecorded(archive: Archive, solution: Solution | None) -> list[Raised]:
    """The newest solution may name an alarm whose record is not here yet."""
    if not solution or solution.alarm == "none":
        return []
    known = (record for origin, record in archive.last_changes() if origin == "box" and record.name == solution.alarm)
    if any(record.change == "raised" or record.time_ns > solution.time_ns for record in known):
        return []
    return [Raised("box", AlarmRecord(solution.time_ns, solution.alarm, "raised", {}), None)]


def _signed(raised: Raised, orders: list[Order]) -> Standing:
    origin, record, acknowledgement = raised
    if acknowledgement:
        return Standing(origin, record, acknowledgement.evidence, None)
    order = next((each for each in orders if origin == "box" and each.acknowledges(record.name, record.time_ns)), None)
    return Standing(origin, record, order.signature if order else None, order)
