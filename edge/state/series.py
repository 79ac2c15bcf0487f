"""A point's series belongs to the site, not to a card: how a box's datums join those that its hub has kept."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from edge.alarm.datum import Datum
from edge.alarm.orders import Order
from edge.gnss.coordinates import vector


def joined(kept: Sequence[Datum], own: Sequence[Datum]) -> list[Datum]:
    """The series' datums. Of a card that has gone its own way, only what an operator ordered is taken in, and once."""
    named = [old._replace(base=old.base or new.base) for old, new in zip(kept, own, strict=False)]  # by an upgrade
    if len(own) >= len(kept) and list(own[: len(kept)]) == named:
        return list(own)
    datums = list(kept)
    for before, datum in pairwise(own):
        order = datum.order
        if order and not any(is_same_order(order, each.order) for each in kept) and datum.time_ns > datums[-1].time_ns:
            if not order.starts_from_zero:  # displacement carries on, so it is the series' zero that shifts
                shifted_m = np.add(datums[-1].enu_m, np.subtract(datum.enu_m, before.enu_m))
                datum = datum._replace(enu_m=vector(shifted_m.round(5)))
            datums.append(datum)
    return datums


def is_same_order(order: Order, other: Order | None) -> bool:
    """A box dates an order as it takes it, so one that a second card takes again differs in that alone."""
    return other is not None and order._replace(time_ns=0) == other._replace(time_ns=0)
