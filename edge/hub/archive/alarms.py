"""Which of a station's alarms stand, who has acknowledged them, and which orders its box has yet to carry out."""

from typing import Any

from edge.alarm.orders import Order
from edge.formats.compact import decode_solution
from edge.gnss.records import AlarmRecord, Solution
from edge.hub.archive.station import Archive, Raised
from edge.state.alarms import StandingAlarm, signed


def newest_solution(archive: Archive, report: dict[str, Any]) -> Solution | None:
    """The newest that the hub has. The one in the station's `report` of the heartbeat may be ahead of the backlog."""
    sent = decode_solution(bytes.fromhex(report["solution"]), archive.names) if "solution" in report else None
    return max(filter(None, (sent, archive.last_solution())), key=lambda each: each.time_ns, default=None)


def standing_alarms(archive: Archive, solution: Solution | None) -> list[StandingAlarm]:
    orders = archive.orders()
    return [signed(*raised, orders) for raised in (*archive.raised(), *_unrecorded(archive, solution))]


def pending_orders(archive: Archive, alarms: list[StandingAlarm]) -> list[Order]:
    """Orders not yet carried out. One about the datum gets a record, and an acknowledgement lapses with its alarm."""
    answered = {record.evidence.get("order") for record in archive.datum_records()}
    on_their_way = [alarm.order for alarm in alarms]
    return [
        order
        for order in archive.orders()
        if (order in on_their_way if order.kind == "acknowledge" else order.key not in answered)
        and order.kind not in ("blast", "maintenance")  # which have their own times
    ]


def _unrecorded(archive: Archive, solution: Solution | None) -> list[Raised]:
    """The newest solution may name an alarm whose record is not here yet."""
    if not solution or solution.alarm == "none":
        return []
    known = (record for origin, record in archive.last_changes() if origin == "box" and record.name == solution.alarm)
    if any(record.change == "raised" or record.time_ns > solution.time_ns for record in known):
        return []
    return [Raised("box", AlarmRecord(solution.time_ns, solution.alarm, "raised", {}), None)]
