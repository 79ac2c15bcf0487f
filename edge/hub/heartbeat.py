"""What the running hub last stored of each station, and GPS time: by the hub's own clock, and by a box's."""

import time
from collections.abc import Mapping
from typing import Any

from edge.gnss.time import SECOND, from_calendar, from_utc
from edge.hub.site.register import RegisteredStation

HEARTBEAT = "board"  # the name under which the hub stores its state
BOX_AHEAD = "ahead_s"  # in a station's report: its GNSS time less the hub's clock, once it has been heard
_UNIX_NS = from_calendar(1970, 1, 1)


def report_of(heartbeat: dict[str, Any], entry: RegisteredStation) -> dict[str, Any]:
    """What the hub last stored of its session with a station."""
    report: dict[str, Any] = heartbeat.get("stations", {}).get(str(entry.id), {})
    return report


def hub_time_ns() -> int:
    """GPS time by the hub's own clock."""
    return from_utc(_UNIX_NS + time.time_ns())


def box_time_ns(report: Mapping[str, Any]) -> int:
    """Now as that box has it, even if it is switched off, so that both agree on when maintenance ends."""
    return hub_time_ns() + int(report.get(BOX_AHEAD, 0)) * SECOND
