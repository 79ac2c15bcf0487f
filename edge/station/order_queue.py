"""Operators' orders on the box: dated once, as they are taken from the queue, and stored with that date."""

from collections.abc import Sequence
from contextlib import suppress

from edge.alarm.orders import Order, read_order
from edge.errors import PitwallError
from edge.gnss.records import Solution
from edge.state.alarms import Standing
from edge.station.role import Box
from edge.store.database import StoredOrder
from edge.store.folder import queued_orders, set_aside

_SHOWN = 50


class OrderQueue:
    def __init__(self, box: Box) -> None:
        self.orders: list[Order] = []
        self._box, self._data_dir = box, box.config.data_dir
        self._stored = list(box.stored.orders)
        self._taken = {order.ticket for order in self._stored}
        self.queued = list(self._taken)  # the tickets of orders that are taken, and may still have a file
        for stored in self._stored:
            try:
                self.orders.append(read_order(stored.text))
            except PitwallError as error:
                box.event_log.fault("orders", error)

    def take(self, time_ns: int, standing: Standing, solved_ns: int) -> list[Order]:
        """Takes the new orders, which hold from that time. The next commit stores them."""
        count = len(self.orders)
        for ticket, text in queued_orders(self._data_dir):
            if ticket not in self._taken:
                self._taken.add(ticket)
                self._take(ticket, text, time_ns, standing, solved_ns)
            elif ticket not in self.queued and any(ticket == each.ticket for each in self._stored):  # sent again
                self.queued.append(ticket)
        return self.orders[count:]

    def dequeue(self, tickets: Sequence[str]) -> None:
        """Removes the files of orders that a commit has stored."""
        for ticket in tickets:
            self.queued.remove(ticket)
            with suppress(OSError):
                (self._data_dir / ticket).unlink()

    @property
    def latest(self) -> list[StoredOrder]:
        return self._stored[-_SHOWN:]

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
        self.orders.append(order)
        self._stored.append(StoredOrder(ticket, order.to_json()))
        self.queued.append(ticket)
        self._box.writer.add_order(self._stored[-1])


def waiting_orders(
    solution: Solution | None, standing: Standing, stored: Sequence[StoredOrder], queued: Sequence[StoredOrder]
) -> list[Order]:
    """The orders that no solution has followed yet, less acknowledgements of alarms that are over."""
    solved_ns, taken = solution.time_ns if solution else 0, {each.ticket for each in stored}
    dated = [order for each in stored if (order := _read(each)) and order.time_ns > solved_ns]
    undated = [order for each in queued if each.ticket not in taken and (order := _read(each))]
    raised = [records[0] for records in standing.values()]
    return [
        order
        for order in dated + undated
        if order.kind != "acknowledge" or any(order.acknowledges(record.name, record.time_ns) for record in raised)
    ]


def _read(stored: StoredOrder) -> Order | None:
    with suppress(PitwallError):
        return read_order(stored.text)
    return None
