"""Putting a box's folder right: whose it is, joining the series that the hub keeps, and setting false dates aside.

A correction is made between two runs of the main loop, which then starts again from the folder. Its steps are
in such an order that one which a power cut breaks off is found to be due again.
"""

import json
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from edge.alarm.datum import Datum, read_datums, write_datums
from edge.alarm.orders import Order, read_order
from edge.alarm.rules import Level, Rules
from edge.errors import PitwallError, UsageError
from edge.formats.compact import extend_names
from edge.formats.dates import LEAP_NS, overrules
from edge.formats.shapes import shaped
from edge.gnss.coordinates import Vector, vector
from edge.gnss.records import AlarmRecord
from edge.gnss.time import format_utc
from edge.link.payloads import Setup
from edge.state.series import is_same_order, joined
from edge.station.config import Config
from edge.station.health import STARTED, now_s
from edge.station.role import Box
from edge.store.corrections import forget_setups, measure_from, set_aside_later, stored_later
from edge.store.database import UnreadableDatabaseError, reading
from edge.store.folder import database_path, keep_aside, queued_orders, replace_durably
from edge.store.writer import Writer

VERSION = 1  # of `owner.json`, and of the values below
UNJOINED, JOIN, LEVELS, FALSE_DATES = "unjoined", "join", "levels", "false dates"  # names of stored values
_ENGINE = ("checkpoint", "cursors")  # without these the box replays its last hours
_LOOK_S = 1.0

Correction = Callable[[], None]


def claim_folder(config: Config, site: str | None) -> None:
    """Marks the data folder as this station's. UsageError if it holds another's data, as a cloned card does."""
    path = config.data_dir / "owner.json"
    stated = _read_owner(path)
    station, its_site = stated or (_last_started(config.data_dir) or config.name, None)
    is_own = station.casefold() == config.name.casefold() and (not site or its_site in (None, site))
    owner = station, (site or its_site) if is_own else its_site
    if owner != stated:
        with suppress(OSError):  # a full card must not stop a box
            replace_durably(path, [_stored(station=owner[0], site=owner[1]).encode()])
    if not is_own:
        raise UsageError(
            f"{config.data_dir}: holds the data of {station!r}{f' at {its_site!r}' if its_site else ''}, and this box "
            f"is {config.name!r}. For another point, empty the folder. For the same point under a new name, "
            f"write that in {path}"
        )


def _read_owner(path: Path) -> tuple[str, str | None] | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        fields = json.loads(path.read_bytes())
        owner: tuple[str, str | None] = shaped([fields["station"], fields.get("site")], tuple[str, str | None])
        return owner
    return None


def _last_started(data_dir: Path) -> str | None:
    """The name under which a folder last ran, which is all that the first release noted."""
    with suppress(UnreadableDatabaseError), reading(database_path(data_dir), alone=True) as database:
        query = "SELECT text FROM events WHERE source = 'box' AND instr(text, ?) ORDER BY key DESC LIMIT 1"
        for (text,) in database.connection.execute(query, [f" {STARTED} "]):
            return re.split(rf" {STARTED} (?:monitor|reference), ", text)[0]
    return None


# Joining the series


class Join(NamedTuple):
    """What a box keeps of the last time that it took its datums from the hub."""

    solved_ns: int = 0  # solutions up to here are of an engine that has been given up
    handed_m: Sequence[Vector] = ()  # the datums that came from the hub, which has their records


def read_join(values: Mapping[str, Any]) -> Join:
    fields = _fields(values.get(JOIN))
    return Join(fields["solved_ns"], [vector(each) for each in fields["handed_m"]]) if fields else Join()


def rules_in_force(rules: Rules, stored: str | None) -> Rules:
    """With the levels that a blank card had from the hub, for as long as its configuration has none."""
    fields = _fields(stored)
    return rules._replace(levels=shaped(fields["levels"], tuple[Level, ...])) if fields and not rules.levels else rules


def join_series(box: Box, history: Setup, own_text: str | None, solved_ns: int, sent_ns: int) -> Correction | None:
    """What it takes for the box to carry on from the hub's history, if anything. The hub has all up to `sent_ns`."""
    kept, own, values = _datums(history.datum), _datums(own_text), box.stored.values
    datums, names = joined(kept, own), tuple(json.loads(values.get("names") or "[]"))
    names = names or extend_names((), box.config.rules.names)
    new_names = extend_names(history.names, names)
    levels = history.own_rules.levels if UNJOINED in values and not box.config.rules.levels else ()
    if datums == own and new_names == names and not levels:
        return None

    def correct() -> None:
        writer = box.writer
        writer.correct(forget_setups)
        if datums != own:
            _take_datums(box, datums, own, history.site, solved_ns, sent_ns)
        if levels:
            writer.set(LEVELS, _stored(levels=[level._asdict() for level in levels]))
            said = ", ".join(history.own_rules.names)
            box.event_log.note("box", f"its configuration has no levels, so it keeps those of its last card: {said}")
        writer.set("names", json.dumps(new_names))
        writer.forget(UNJOINED)

    return correct


def _take_datums(
    box: Box, datums: list[Datum], own: list[Datum], site: str | None, solved_ns: int, sent_ns: int
) -> None:
    writer, is_behind = box.writer, bool(own) and datums[: len(own)] == own
    handed = [datum for datum in datums if datum not in own]
    if not is_behind:  # the engine rests on a zero that the series does not have
        if own:
            keep_aside(box.config.data_dir, "datum.json", write_datums(own).encode())
        writer.forget(*_ENGINE, "site")
    writer.commit()
    writer.correct(lambda connection: measure_from(connection, [(d.time_ns, d.enu_m) for d in datums], sent_ns))
    if site and not is_behind:
        writer.set("site", site)
    writer.set("datum", write_datums(datums))
    writer.set(JOIN, _stored(solved_ns=0 if is_behind else solved_ns, handed_m=[datum.enu_m for datum in handed]))
    _date_as_carried_out(box, handed)
    since = format_utc(datums[-1].time_ns)
    box.event_log.note("box", f"it carries on the station's series, from the datum of {since} that the hub has kept")
    if own and not is_behind:
        offset_mm = [round(1e3 * (new - old), 2) for new, old in zip(datums[-1].enu_m, own[-1].enu_m, strict=True)]
        reason = "the card's provisional zero has given way to the series' datum"
        evidence = {"enu_m": list(datums[-1].enu_m), "offset_mm": offset_mm, "reason": reason}
        writer.add_alarms([AlarmRecord(max(solved_ns, own[-1].time_ns), "datum", "set", evidence)])


def _date_as_carried_out(box: Box, handed: list[Datum]) -> None:
    """An older card may hold an order that the series has had since, be it taken or still waiting as a file."""

    def done(order: Order) -> Order | None:
        return next((datum.order for datum in handed if is_same_order(order, datum.order)), None)

    for waiting in queued_orders(box.config.data_dir):
        with suppress(PitwallError):
            if done(read_order(waiting.text)):
                box.writer.add_order(waiting)
    _edit_orders(box.writer, lambda order: done(order) or order)


# False dates


class DateCheck:
    """Watches for a live receiver whose time lies well before what the box has believed."""

    def __init__(self, box: Box) -> None:
        self._box = box
        self._since_ns: int | None = None  # for which that time has run on
        self._last_ns, self._looked_s = 0, 0.0
        fields = _fields(box.stored.values.get(FALSE_DATES))
        # The receiver's bytes up to this offset are known to hold no true time after this one.
        self.false_after: tuple[int, int] = (fields["offset"], fields["time_ns"]) if fields else (0, 0)

    @property
    def fault(self) -> str | None:
        if self._since_ns is None:
            return None
        return f"the receiver's date has gone back to {format_utc(self._since_ns)[:10]}, before data that is stored"

    def look(self, now_ns: int, believed_ns: int, witness_ns: int | None) -> bool:
        """Takes the live time. True if what is stored after it is to be set aside."""
        if now_ns >= believed_ns - LEAP_NS:
            self._since_ns = None
        elif self._since_ns is None or not 0 <= now_ns - self._last_ns <= LEAP_NS:
            self._since_ns = now_ns
        self._last_ns = now_ns
        if self._since_ns is None or now_s() < self._looked_s + _LOOK_S:
            return False
        self._looked_s, is_monitor = now_s(), bool(self._box.config.reference)
        with suppress(UnreadableDatabaseError), reading(self._box.writer.path) as database:
            later = stored_later(database.connection, now_ns, is_monitor)
            is_witnessed = not is_monitor or abs((witness_ns or 0) - now_ns) < LEAP_NS
            return overrules(self._since_ns, now_ns, later, is_witnessed) if later else now_ns > self._since_ns
        return False

    def set_aside(self, offset: int, datum: str | None, checkpoint_ns: int | None) -> None:
        """The correction. `offset` is how far the receiver's log has been read."""
        writer, time_ns, since_ns = self._box.writer, self._last_ns, self._since_ns or self._last_ns

        def redated(order: Order) -> Order:
            return order._replace(time_ns=since_ns) if order.time_ns > time_ns else order

        _edit_orders(writer, redated)
        self._box.plan.redate(time_ns, since_ns)
        datums = _datums(datum)
        if any(each.time_ns > time_ns for each in datums):
            dated = [d._replace(time_ns=min(d.time_ns, since_ns), order=d.order and redated(d.order)) for d in datums]
            writer.set("datum", write_datums(dated))
            writer.forget("site")
        if checkpoint_ns is None or checkpoint_ns > time_ns:
            writer.forget(*_ENGINE)
        writer.forget("bookmark")
        writer.set(FALSE_DATES, _stored(offset=offset, time_ns=time_ns))
        writer.commit()
        writer.correct(lambda connection: set_aside_later(connection, self._box.config.data_dir, time_ns))
        self._box.event_log.note(
            "box", f"what was dated after {format_utc(time_ns)} had a false date, and is set aside"
        )


def _edit_orders(writer: Writer, edit: Callable[[Order], Order]) -> None:
    def edited(text: str) -> str:
        with suppress(PitwallError):  # the queue has said so
            return edit(read_order(text)).to_json()
        return text

    writer.edit_orders(edited)


def _datums(text: str | None) -> list[Datum]:
    """None if they are lost, and the hub's then take their place."""
    with suppress(PitwallError):
        return read_datums(text) if text else []
    return []


def _stored(**fields: Any) -> str:
    return json.dumps({"version": VERSION, **fields}, ensure_ascii=False)


def _fields(text: str | None) -> dict[str, Any]:
    fields: dict[str, Any] = json.loads(text or "{}")
    return fields if fields.get("version") == VERSION else {}
