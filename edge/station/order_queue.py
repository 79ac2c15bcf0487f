"""Operators' orders on the box: dated once, as they are taken from the queue, and stored with that date."""

import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress

from edge.alarm.orders import Order, read_order
from edge.errors import PitwallError
from edge.gnss.records import AlarmRecord, Solution
from edge.gnss.time import DAY, SECOND, from_calendar, from_utc
from edge.state.alarms import Standing
from edge.state.maintenance import Maintenance
from edge.station.health import Health, now_s
from edge.station.role import Box, News
from edge.store.database import StoredOrder
from edge.store.folder import queued_orders, set_aside

_SHOWN = 50
_KEPT_NS = 35 * DAY  # for which a blast or maintenance is stored after its end. Its record stays for ever
_TIMED = ("blast", "maintenance")


class OrderQueue:
    def __init__(self, box: Box) -> None:
        self.orders: list[Order] = []
        self._box, self._data_dir = box, box.config.data_dir
        self._stored: dict[str, Order] = {}  # by ticket
        self._shown: deque[StoredOrder] = deque(maxlen=_SHOWN)
        self._taken = {order.ticket for order in box.stored.orders}
        self.queued = list(self._taken)  # the tickets of orders that are taken, and may still have a file
        for stored in box.stored.orders:
            try:
                self._keep(stored, read_order(stored.text))
            except PitwallError as error:
                box.event_log.fault("orders", error)

    def take(self, time_ns: int, standing: Standing, solved_ns: int) -> list[Order]:
        """Takes the new orders, which hold from that time. The next commit stores them."""
        count = len(self.orders)
        for ticket, text in queued_orders(self._data_dir):
            if ticket not in self._taken:
                self._taken.add(ticket)
                self._take(ticket, text, time_ns, standing, solved_ns)
            elif ticket not in self.queued and ticket in self._stored:  # sent again
                self.queued.append(ticket)
        if new := self.orders[count:]:
            self._drop_past(min(time_ns, solved_ns or time_ns))
        return new

    def dequeue(self, tickets: Sequence[str]) -> None:
        """Removes the files of orders that a commit has stored."""
        for ticket in tickets:
            self.queued.remove(ticket)
            with suppress(OSError):
                (self._data_dir / ticket).unlink()

    @property
    def latest(self) -> list[StoredOrder]:
        """Without blasts, which would crowd the others out of a status."""
        return list(self._shown)

    def _take(self, ticket: str, text: str, time_ns: int, standing: Standing, solved_ns: int) -> None:
        try:
            order = read_order(text)._replace(time_ns=time_ns)
        except PitwallError as error:
            self._box.event_log.note("orders", f"{ticket}: {error}; it is set aside")
            with suppress(OSError):
                set_aside(self._data_dir, [self._data_dir / ticket])
            return
        raised = standing.get(order.name)
        if raised and order.acknowledges(order.name, raised[0].time_ns):
            order = order._replace(
                seen_ns=max(solved_ns, raised[0].time_ns)
            )  # after a recovery, the engine may date that alarm later
        self._keep(stored := StoredOrder(ticket, order.to_json()), order)
        self.queued.append(ticket)
        self._box.writer.add_order(stored)

    def _keep(self, stored: StoredOrder, order: Order) -> None:
        self.orders.append(order)
        self._stored[stored.ticket] = order
        if order.kind != "blast":
            self._shown.append(stored)

    def _drop_past(self, time_ns: int) -> None:
        """All orders are written again with each new one, and a mine fires every day."""
        past = [
            ticket
            for ticket, order in self._stored.items()
            if order.kind in _TIMED and max(order.time_ns, order.span_ns[1]) < time_ns - _KEPT_NS
        ]
        for ticket in past:
            self.orders.remove(self._stored.pop(ticket))
        if past:
            self._box.writer.drop_orders(past)


class ReferenceOrders:
    """A reference has no engine, and its one order is maintenance. A record tells the hub, as from a monitor."""

    def __init__(self, box: Box) -> None:
        self.is_unsaved = False
        self._box, self._queue = box, OrderQueue(box)
        self._untold: list[AlarmRecord] = []

    def take(self) -> None:
        time_ns = (self._box.health.inputs["receiver"].epoch_ns or 0) + 1
        for order in self._queue.take(time_ns, {}, 0):
            self.is_unsaved = True
            if order.kind == "maintenance":
                evidence = Maintenance.of(order).as_json() | ({"order": order.key} if order.key else {})
                self._untold.append(AlarmRecord(time_ns, "datum", "maintenance", evidence))

    def save(self) -> News:
        self._box.writer.add_alarms(self._untold)
        news = News(self._untold, orders=self._queue.latest, tickets=self._queue.queued[:])
        self._untold, self.is_unsaved = [], False
        return news

    def announce(self, news: News) -> None:
        if not self._box.writer.fault:
            self._queue.dequeue(news.tickets)


def receiver_time_ns(health: Health) -> int | None:
    """GNSS time now, also while the receiver is silent. The time for which the box was switched off is missing."""
    if not ((receiver := health.inputs.get("receiver")) and receiver.epoch_ns):
        return None
    arrived_s = health.started_s if receiver.epoch_s is None else receiver.epoch_s
    return receiver.epoch_ns + round(max(now_s() - arrived_s, 0) * SECOND)


def box_time_ns(health: Health) -> int:
    """The host's clock serves only a box that has never had an epoch."""
    return receiver_time_ns(health) or from_utc(from_calendar(1970, 1, 1) + time.time_ns())


def last_maintenance(stored: Sequence[StoredOrder], queued: Sequence[StoredOrder]) -> Maintenance | None:
    """The last that was ordered, which replaces all before it."""
    taken = {each.ticket for each in stored}
    given = [*stored, *(each for each in queued if each.ticket not in taken)]
    orders = (_read(each) for each in reversed(given) if '"maintenance"' in each.text)
    return next((Maintenance.of(order) for order in orders if order and order.kind == "maintenance"), None)


def maintenance_now(health: Health, stored: Sequence[StoredOrder], queued: Sequence[StoredOrder]) -> Maintenance | None:
    work = last_maintenance(stored, queued)
    return work if work and work.holds(box_time_ns(health)) else None


def waiting_orders(
    solution: Solution | None, standing: Standing, stored: Sequence[StoredOrder], queued: Sequence[StoredOrder]
) -> list[Order]:
    """The orders that no solution has followed yet, less acknowledgements of alarms that are over.

    Blasts and maintenance have their own times, and wait for nothing.
    """
    solved_ns, taken = solution.time_ns if solution else 0, {each.ticket for each in stored}
    dated = [order for each in stored if (order := _read(each)) and order.time_ns > solved_ns]
    undated = [order for each in queued if each.ticket not in taken and (order := _read(each))]
    raised = [records[0] for records in standing.values()]
    return [
        order
        for order in dated + undated
        if order.kind not in ("acknowledge", *_TIMED) or any(order.acknowledges(r.name, r.time_ns) for r in raised)
    ]


def _read(stored: StoredOrder) -> Order | None:
    with suppress(PitwallError):
        return read_order(stored.text)
    return None
