"""Operators' orders on the box: dated once, when they are taken from the tray, and stored with that date."""

from contextlib import suppress

from edge.alarm.orders import Order, read_order
from edge.errors import PitwallError
from edge.state.alarms import Standing, standing_after
from edge.station.role import Box
from edge.store.database import StoredOrder
from edge.store.folder import queued_orders, set_aside
from edge.store.recovery import StoredState

_SHOWN = 50


class OrderQueue:
    def __init__(self, box: Box) -> None:
        self.orders: list[Order] = []
        self._box, self._data_dir = box, box.config.data_dir
        self._stored = list(box.saved.orders)
        self._taken = {order.ticket for order in self._stored}
        self._in_tray = list(self._taken)
        for stored in self._stored:
            try:
                self.orders.append(read_order(stored.text))
            except PitwallError as error:
                box.journal.fault("orders", error)

    def take(self, time_ns: int, standing: Standing, solved_ns: int) -> list[Order]:
        """The new ones, which hold from that time. The next commit stores them."""
        count = len(self.orders)
        for ticket, text in queued_orders(self._data_dir):
            if ticket not in self._taken:
                self._taken.add(ticket)
                self._take(ticket, text, time_ns, standing, solved_ns)
            elif ticket not in self._in_tray and any(ticket == each.ticket for each in self._stored):  # sent again
                self._in_tray.append(ticket)
        return self.orders[count:]

    def clear_tray(self) -> None:
        """After a commit that succeeded."""
        while self._in_tray:
            with suppress(OSError):
                (self._data_dir / self._in_tray.pop()).unlink()

    @property
    def latest(self) -> list[StoredOrder]:
        return self._stored[-_SHOWN:]

    def _take(self, ticket: str, text: str, time_ns: int, standing: Standing, solved_ns: int) -> None:
        try:
            order = read_order(text)._replace(time_ns=time_ns)
        except PitwallError as error:
            self._box.journal.note("orders", f"{ticket}: {error}; it is set aside")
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
        self._in_tray.append(ticket)
        self._box.writer.add_order(self._stored[-1])


def waiting_orders(saved: StoredState, tray: list[StoredOrder]) -> list[Order]:
    """Those that no solution has followed yet, less acknowledgements of alarms that are over.

    Read the tray first, or one that is just being stored is missed.
    """
    solved_ns, taken = saved.solution.time_ns if saved.solution else 0, {stored.ticket for stored in saved.orders}
    dated = [order for stored in saved.orders if (order := _read(stored)) and order.time_ns > solved_ns]
    undated = [order for stored in tray if stored.ticket not in taken and (order := _read(stored))]
    raised = [records[0] for records in standing_after(saved.alarms).values()]
    return [
        order
        for order in dated + undated
        if order.kind != "acknowledge" or any(order.acknowledges(record.name, record.time_ns) for record in raised)
    ]


def _read(stored: StoredOrder) -> Order | None:
    with suppress(PitwallError):
        return read_order(stored.text)
    return None
