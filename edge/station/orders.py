"""Giving an order at a box, whether it runs or not."""

from contextlib import suppress

from edge.alarm.datum import Datum, read_datums
from edge.alarm.orders import Order, check_order
from edge.errors import PitwallError, UsageError
from edge.station.config import Config
from edge.station.status import read_box_status
from edge.store.database import reading
from edge.store.folder import database_path, enqueue
from edge.store.recovery import LOST
from edge.store.writer import DamagedCopyError, read_second_copy


def give_order(config: Config, order: Order) -> None:
    """It is on the card on return. The box dates it."""
    check_order(order)
    if not config.reference:
        raise UsageError(f"{config.name}: a reference box has no datum and no alarms")
    if order.kind != "acknowledge" and not _stored_datum(config):
        raise PitwallError(f"{config.name}: has no datum yet; it sets one by itself when its solution has settled")
    try:
        for each in _acknowledgements(config, order) if order.kind == "acknowledge" else [order]:
            enqueue(config.data_dir, each.to_json())
    except OSError as error:
        why = f"the order cannot be stored, so it is not given: {error.strerror}"
        raise PitwallError(f"{config.data_dir}: {why}") from None


def stored_datums(config: Config) -> list[Datum]:
    stored = _stored_datum(config)
    if stored == LOST:
        raise PitwallError(f"{config.name}: the datum cannot be read, as {LOST}; `reset` sets a new one")
    return read_datums(stored) if stored else []


def _acknowledgements(config: Config, order: Order) -> list[Order]:
    """Each names its alarm and that alarm's time, so that none which is raised meanwhile is acknowledged unseen."""
    raised_ns = {alarm.name: alarm.record.time_ns for alarm in read_box_status(config).alarms}
    named = {name: time_ns for name, time_ns in raised_ns.items() if order.name in ("", name)}
    if seen := [order._replace(name=name, seen_ns=at_ns) for name, at_ns in named.items() if order.has_seen(at_ns)]:
        return seen
    why = "it has been raised again since; look at it anew" if named else "it does not stand"
    raise PitwallError(f"{config.name}: {order.name or 'the alarm'} is not acknowledged, as {why}")


def _stored_datum(config: Config) -> str | None:
    with suppress(DamagedCopyError):
        if datum := read_second_copy(config.data_dir).values.get("datum"):
            return datum
    with reading(database_path(config.data_dir)) as database:
        return database.state().get("datum")
