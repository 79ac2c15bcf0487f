"""The position from which displacement is measured, and its stored form, which keeps every earlier one."""

import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from edge.alarm.orders import Order
from edge.errors import PitwallError
from edge.formats.shapes import read_json, shaped
from edge.gnss.coordinates import Vector, vector
from edge.solve.baseline import Anchor

VERSION = 1


class Datum(NamedTuple):
    time_ns: int  # of the first solution that uses it
    enu_m: Vector
    sigma_m: Vector  # against the anchor, if there is one
    reference_m: Vector  # the reference marker in ECEF, which fixes the local axes
    anchor: Anchor | None = None
    order: Order | None = None  # that made it; the first datum has none, nor has a correction

    def sigma_under_m(self, anchor: Anchor | None) -> Vector:
        """What the datum adds to the error of a solution that rests on `anchor`. A shared anchor's error cancels."""
        parts_m = [self.sigma_m]
        if (anchor and anchor.time_ns) != (self.anchor and self.anchor.time_ns):
            parts_m += [each.sigma_m for each in (anchor, self.anchor) if each]
        return vector([math.hypot(*axis) for axis in zip(*parts_m, strict=True)])


def write_datums(datums: Sequence[Datum]) -> str:
    *earlier, latest = (
        datum._asdict()
        | {"anchor": datum.anchor and datum.anchor._asdict(), "order": datum.order and datum.order._asdict()}
        for datum in datums
    )
    return json.dumps({"version": VERSION, **latest, "earlier": earlier})


def read_datums(text: str) -> list[Datum]:
    """The whole history, oldest first."""
    try:
        latest = read_json(text)
        if latest["version"] > VERSION:
            raise PitwallError(f"the datum has version {latest['version']}, from a later release of Pitwall")
        return [_datum(fields) for fields in (*latest["earlier"], latest)]
    except (ValueError, KeyError, TypeError) as error:
        raise PitwallError(f"the stored datum cannot be read: {error}") from None


def read_datum(text: str) -> Datum:
    """The latest."""
    return read_datums(text)[-1]


def anchor_from(fields: dict[str, Any] | None) -> Anchor | None:
    anchor: Anchor | None = shaped(fields, Anchor | None, "the anchor")
    return anchor


def _datum(fields: dict[str, Any]) -> Datum:
    datum: Datum = shaped({name: fields[name] for name in Datum._fields}, Datum)
    return datum
