"""What an operator may tell a monitor."""

import json
from typing import Any, Literal, NamedTuple

from edge.errors import PitwallError, UsageError
from edge.formats.shapes import read_json, shaped
from edge.gnss.coordinates import Vector
from edge.gnss.time import DAY, HOUR, MILLISECOND, MINUTE

VERSION = 1
LARGEST_OFFSET_M = 100
LAPSE_NS = DAY  # after which a move or a tie that has not come about is no longer awaited
BLAST_LEAD_NS, BLAST_WINDOW_NS = 5 * MINUTE, 15 * MINUTE  # before and after its time: shots are seldom on the minute
LONGEST_BLAST_NS = 2 * HOUR
OLDEST_BLAST_NS = 7 * DAY  # that may be recorded afterwards
LONGEST_MAINTENANCE_NS = DAY
_LONGEST = {"who": 60, "why": 500}


class Order(NamedTuple):
    """An operator's order. It holds from the first solution at or after `time_ns`.

    - `acknowledge`: the standing alarm `name`, or all that stand if `name` is empty.
    - `reset`: displacement starts again from zero. It waits for an `ok` solution.
    - `antenna`: given once the work is done, which began at `since_ns`. The position jumped by `offset_m`, and the
      datum follows it. With no `offset_m` the jump is measured, which needs `since_ns` and waits for an `ok` solution.
    - `reference`: tie in a new reference that is in doubt, taking the wall to have stood still in the gap.
    - `move`: the monitor goes, or has gone, to another point. With `since_ns` it has gone, at that time.
    - `rearm`: `movement` is measured from the present position, and the total stays. It waits for an `ok` solution.
    - `blast`: at `since_ns`, be that to come or past, in the sector `name`. `until_ns` lengthens its window. With
      `until_ns` equal to `since_ns`, the blast at that time is called off.
    - `maintenance`: the wall is not watched from `since_ns`, or from now, to `until_ns`. A later order replaces it.

    An order may arrive days after it was given, so it can say what its giver knew. It then acknowledges no alarm that
    was raised after `seen_ns`, and changes the datum only if `edge.alarm.datum.check_not_outdated` allows.
    """

    kind: Literal["acknowledge", "reset", "antenna", "reference", "move", "rearm", "blast", "maintenance"]
    time_ns: int
    who: str
    why: str = ""
    name: str = ""
    offset_m: Vector | None = None  # new position less old: east, north, up
    since_ns: int | None = None
    seen_ns: int | None = None
    seen_m: Vector | None = None  # the displacement then
    key: int | None = None  # under which the hub holds it
    until_ns: int | None = None

    def has_seen(self, time_ns: int) -> bool:
        """Whether its giver knew of that moment. The hub and the pages know times to the millisecond."""
        return self.seen_ns is None or time_ns <= self.seen_ns + MILLISECOND

    def acknowledges(self, name: str, raised_ns: int) -> bool:
        return self.kind == "acknowledge" and self.name in ("", name) and self.has_seen(raised_ns)

    @property
    def starts_from_zero(self) -> bool:
        return self.kind in ("reset", "move")

    @property
    def span_ns(self) -> tuple[int, int]:
        """The start and end of a blast's window, or of maintenance."""
        since_ns = self.time_ns if self.since_ns is None else self.since_ns
        if self.kind == "blast":
            return since_ns - BLAST_LEAD_NS, max(self.until_ns or 0, since_ns + BLAST_WINDOW_NS)
        return since_ns, self.until_ns or since_ns

    @property
    def calls_off(self) -> bool:
        return self.kind == "blast" and self.until_ns == self.since_ns

    @property
    def signature(self) -> dict[str, Any]:
        return {"who": self.who, "why": self.why}

    @property
    def stamp(self) -> dict[str, Any]:
        """Begins the evidence of the record that answers it."""
        return self.signature | ({"order": self.key} if self.key else {})

    @property
    def summary(self) -> dict[str, str]:
        return {"kind": self.kind, "name": self.name, **self.signature}

    def to_json(self) -> str:
        return json.dumps({"version": VERSION, **self._asdict()})


def read_order(text: str) -> Order:
    try:
        fields = read_json(text)
        if (version := fields.pop("version")) > VERSION:
            raise PitwallError(f"an order has version {version}, from a later release of Pitwall")
        return order_from(fields)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise PitwallError(f"a stored order cannot be read: {error}") from None


def order_from(fields: dict[str, Any]) -> Order:
    order: Order = shaped(fields, Order, "an order")
    return order


def check_order(order: Order) -> None:
    """Refuse, with a UsageError, an order that must not go on record."""
    for field, longest in _LONGEST.items():
        text = getattr(order, field)
        if not text.strip() and (field == "who" or order.kind != "acknowledge"):
            raise UsageError(f"{field} is needed, as it goes on record")
        if len(text) > longest or not text.isprintable():
            raise UsageError(f"{field} must be one line of at most {longest} printable characters")
    if order.kind == "antenna" and not order.offset_m and order.since_ns is None:
        raise UsageError("a change of antenna needs its offset, or the time when the work began")
    if not all(abs(length_m) <= LARGEST_OFFSET_M for length_m in order.offset_m or ()):
        raise UsageError(f"each length of an offset must be at most {LARGEST_OFFSET_M} m")
    _check_span(order)
    try:
        read_order(order.to_json())
    except PitwallError:
        raise UsageError("a time or a length of the order is out of range") from None


def _check_span(order: Order) -> None:
    """An order that is not yet dated is checked as far as it can be. The monitor bounds it again."""
    if order.kind == "blast" and order.since_ns is None:
        raise UsageError("a blast needs its time")
    if order.kind == "maintenance" and order.until_ns is None:
        raise UsageError("maintenance needs the time when it ends")
    if order.since_ns is not None and order.until_ns is not None:
        longest_ns = LONGEST_BLAST_NS if order.kind == "blast" else LONGEST_MAINTENANCE_NS
        if not 0 <= order.until_ns - order.since_ns <= longest_ns:
            what = "a blast's window" if order.kind == "blast" else order.kind
            raise UsageError(f"{what} must end after it starts, and within {longest_ns // HOUR} hours")
