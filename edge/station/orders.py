"""Giving an order at a box, whether it runs or not."""

from contextlib import suppress

from edge.alarm.datum import Datum, read_datums
from edge.alarm.orders import Order, check_order, read_order
from edge.errors import PitwallError, UsageError
from edge.state.blasts import Blast, BlastList, with_steps, without_allowance
from edge.state.maintenance import Maintenance, MaintenanceRequest, in_words
from edge.station.config import Config
from edge.station.order_queue import box_time_ns, last_maintenance, receiver_time_ns
from edge.station.status import read_box_status
from edge.station.status_socket import BoxState, ask, state_of
from edge.store.database import reading
from edge.store.folder import database_path, enqueue, make_folder, queued_orders
from edge.store.recovery import LOST, read_stored
from edge.store.writer import DamagedCopyError, read_second_copy


def give_order(config: Config, order: Order) -> None:
    """It is on the card on return. The box dates it."""
    check_order(order)
    if not config.reference:
        raise UsageError(f"{config.name}: a reference box has no datum and no alarms")
    if order.kind != "acknowledge" and not _stored_datum(config):
        raise PitwallError(f"{config.name}: has no datum yet; it sets one by itself when its solution has settled")
    for each in _acknowledgements(config, order) if order.kind == "acknowledge" else [order]:
        _enqueue(config, each)


def give_maintenance(config: Config, request: MaintenanceRequest) -> list[str]:
    """Starts, announces or ends the station's maintenance. Returns sentences for whoever gave it."""
    last, now_ns = _maintenance(config)
    _enqueue(config, (work := request.dated(config.name, last, now_ns)).order)
    said = [in_words(config.name, work)]
    if request.hours and config.link:
        said.append("The hub learns of it only while this box runs, has epochs and is in reach: else give it there.")
    elif request.hours and not config.reference:
        said.append("With no hub, its monitors are not told: give the same at each, or they raise no-data.")
    return said


def announced_maintenance(config: Config) -> Maintenance | None:
    """That which holds now, or is to come."""
    last, now_ns = _maintenance(config)
    return last if last and last.until_ns > now_ns else None


def give_blast(config: Config, blast: Blast) -> list[str]:
    """Announces, records or cancels one for this station alone. Returns sentences for whoever gave it."""
    check_order(blast.order)
    if not config.reference:
        raise UsageError(f"{config.name}: a reference box has no alarms; give the blast at each monitor, or at the hub")
    known = _ordered_blasts(config)
    if blast.sector and not (blast.is_cancelled and any(each[:2] == blast[:2] for each in known)):
        raise UsageError(f"{config.name}: a blast that is given at a box is for that box; a sector is for a hub")
    blast.check(known, receiver_time_ns(_state(config).health))
    if not blast.is_cancelled and any(each.time_ns == blast.time_ns and not each.is_cancelled for each in known):
        return [f"The blast {blast.label} was already on record."]
    _enqueue(config, blast.order)
    if blast.is_cancelled:
        return [f"The blast {blast.label} is cancelled."]
    return [f"The blast {blast.label} is on record.", *without_allowance({config.name: read_box_status(config).rules})]


def list_blasts(config: Config) -> BlastList:
    health = _state(config).health
    records = ((config.name, record) for record in read_stored(config.data_dir).alarms)
    blasts = with_steps(_ordered_blasts(config), records, receiver_time_ns(health) or 0)
    return BlastList(blasts, [], box_time_ns(health))


def stored_datums(config: Config) -> list[Datum]:
    stored = _stored_datum(config)
    if stored == LOST:
        raise PitwallError(f"{config.name}: the datum cannot be read, as {LOST}; `reset` sets a new one")
    return read_datums(stored) if stored else []


def _enqueue(config: Config, order: Order) -> None:
    try:
        make_folder(config.data_dir)
        enqueue(config.data_dir, order.to_json())
    except OSError as error:
        why = f"the order cannot be stored, so it is not given: {error.strerror}"
        raise PitwallError(f"{config.data_dir}: {why}") from None


def _state(config: Config) -> BoxState:
    return ask(config.data_dir) or state_of(read_stored(config.data_dir))


def _maintenance(config: Config) -> tuple[Maintenance | None, int]:
    """The last that was ordered, and the box's time."""
    queued, state = queued_orders(config.data_dir), _state(config)
    return last_maintenance(state.orders, queued), box_time_ns(state.health)


def _ordered_blasts(config: Config) -> list[Blast]:
    """Each as its last order left it."""
    queued, blasts = queued_orders(config.data_dir), {}  # first, or one that is just being stored is missed
    for _, text in (*read_stored(config.data_dir).orders, *queued):
        with suppress(PitwallError):
            if (order := read_order(text)).kind == "blast":
                blasts[order.since_ns] = Blast.of(order)
    return list(blasts.values())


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
