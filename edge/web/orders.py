"""The routes by which an operator gives orders, and the list of blasts. The name on record is that of the login."""

import json
import logging
from typing import Any

import bottle

from edge.alarm.orders import Order
from edge.errors import PitwallError, UsageError
from edge.gnss.time import SECOND, format_utc
from edge.state.blasts import Blast
from edge.state.maintenance import MaintenanceRequest
from edge.state.source import StatusSource
from edge.state.status import StationStatus
from edge.web.auth import visitor
from edge.web.replies import refusal
from edge.web.views import moment

_LONGEST_WHY = 500
_FIELDS = ("station", "kind", "why", "name", "seen_utc", "hours", "at_utc", "sector")

log = logging.getLogger(__name__)


def add_routes(app: Any, source: StatusSource) -> None:
    app.post("/api/orders", callback=lambda: _give(source))
    app.get("/api/page/blasts", callback=lambda: _blasts(source))


def _blasts(source: StatusSource) -> dict[str, Any]:
    blasts, sectors, now_ns = source.blasts()
    listed = [blast.as_json() | {"is_over": blast.is_over(now_ns)} for blast in blasts]
    return {"blasts": listed, "sectors": sectors, "now_utc": format_utc(now_ns)}


def _give(source: StatusSource) -> dict[str, Any]:
    if visitor().role != "operator":
        raise refusal(403, "only an operator may do that")
    fields = _fields()
    kind, who, why = fields["kind"], visitor().name, " ".join(fields["why"].split())
    if not 0 < len(why) <= _LONGEST_WHY or not why.isprintable():
        raise UsageError(f"say why, in at most {_LONGEST_WHY} printable characters, as it goes on record")
    if kind in ("blast", "cancel-blast"):
        if not (time_ns := moment("at_utc", fields["at_utc"])):
            raise UsageError("a blast needs its time, as `at_utc`")
        said = source.give_blast(Blast(time_ns // SECOND * SECOND, fields["sector"], who, why, kind != "blast"))
    elif kind == "maintenance":
        said = source.maintain(fields["station"], MaintenanceRequest(who, why, _hours(fields["hours"])))
    else:
        status = source.station(fields["station"])
        order = _checked(status, fields, who, why)
        source.give(status.name, order._replace(seen_ns=moment("seen_utc", fields["seen_utc"])))
        log.info("%s gave %s the order to %s %s", who, status.name, kind, order.name or "its datum")
        return {}
    log.info("by order of %s: %s", who, said[0])
    return {"said": said}


def _fields() -> dict[str, str]:
    try:
        sent = json.load(bottle.request.body)
        fields = {name: sent.get(name, "") for name in _FIELDS}
        if all(isinstance(value, str) and value.encode(errors="ignore").decode() == value for value in fields.values()):
            return fields
    except (ValueError, AttributeError, RecursionError):
        pass
    raise UsageError(f"send a JSON object of texts: {', '.join(_FIELDS)}")


def _hours(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise UsageError("`hours` must say for how long, or be 0 to end it") from None


def _checked(status: StationStatus, fields: dict[str, str], who: str, why: str) -> Order:
    if (kind := fields["kind"]) == "acknowledge":
        _check_alarm(status, fields["name"], fields["seen_utc"])
        return Order("acknowledge", 0, who, why, fields["name"])
    if kind not in ("reset", "rearm"):
        raise UsageError("`kind` must be acknowledge or reset, or rearm, maintenance, blast or cancel-blast")
    if status.role == "reference":
        raise PitwallError("a reference has no datum")
    if any(order.kind == kind for order in status.orders):
        raise PitwallError(f"a {kind} is already pending")
    return Order("reset" if kind == "reset" else "rearm", 0, who, why)


def _check_alarm(status: StationStatus, name: str, seen_utc: str) -> None:
    """Refuses an alarm that is not the one that the operator saw. The box and the hub may each raise a name."""
    named = [alarm for alarm in status.alarms if alarm.name == name]
    if not named:
        raise PitwallError("that alarm does not stand now")
    if all(alarm.acknowledged for alarm in named) and (signed := named[0].acknowledged):
        raise PitwallError(f"{signed['who']} has already acknowledged it")
    if seen_utc not in (format_utc(alarm.record.time_ns) for alarm in named if not alarm.acknowledged):
        raise PitwallError("that alarm has changed since the page showed it: look at it again")
