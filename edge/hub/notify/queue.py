"""What waits to be told, and what the notifier records in the archive."""

import logging
import time
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

from edge.hub.archive.database import Database
from edge.hub.archive.station import Archive, write_state
from edge.hub.config import HubConfig
from edge.hub.heartbeat import hub_time_ns
from edge.hub.notify_settings import HUB_FAULT, HUB_WARNING, NO_DATA
from edge.hub.site.register import read_register
from edge.hub.status import NOTIFIER, NOTIFIER_HEARTBEAT_S
from edge.link.payloads import Event
from edge.state.alarms import alarm_level, alarm_rank
from edge.state.sectors import ranked_as, sector_alarm

# What waits to be told. A recipient's queue holds the latest news of each alarm, so no outage makes it long.

Kind = Literal["raised", "reminder", "passed", "dropped", "acknowledged", "cleared", "all-well", "test"]
_RANKED_AS = {HUB_FAULT: "movement", HUB_WARNING: NO_DATA}


class Facts(NamedTuple):
    station: str  # empty for the hub itself
    name: str
    origin: str
    levels: list[str]  # the station's own
    raised_ns: int
    evidence: dict[str, Any]
    acknowledged: dict[str, str] | None = None  # who and why
    cleared_ns: int | None = None
    reason: str | None = None  # for which it ended

    @property
    def gravity(self) -> int:
        return alarm_level(_RANKED_AS.get(self.name, self.name), self.levels)

    @property
    def may_flap(self) -> bool:
        return ranked_as(self.name) in (NO_DATA, HUB_FAULT)

    @property
    def others(self) -> list[str]:
        """The stations that share in a sector's alarm."""
        return self.evidence.get("stations", []) if sector_alarm(self.name) else []


class Notice(NamedTuple):
    kind: Kind  # `passed` was raised and cleared before this recipient knew; `dropped` is no longer watched
    facts: Facts
    unanswered_s: float = 0.0
    times: int = 1  # that it was raised while this waited
    is_again: bool = False  # the recipient may still hold an earlier raising as open

    @property
    def urgency(self) -> tuple[int, int]:
        """What stands unanswered comes first, and of that the gravest."""
        rank = alarm_rank(_RANKED_AS.get(self.facts.name, self.facts.name), self.facts.levels)
        return {"raised": 3, "reminder": 3, "passed": 2}.get(self.kind, 1), rank


Queue = dict[tuple[str, str, str], Notice]  # by recipient, station and alarm


class Refusal(NamedTuple):
    """A notice that a service would not take. It is out of the queue, and is shown as a fault."""

    notice: Notice
    words: str
    time_s: float


Refusals = dict[tuple[str, str, str], Refusal]


def put(queue: Queue, recipient: str, notice: Notice) -> None:
    key = recipient, notice.facts.station, notice.facts.name
    queue[key] = merged(queue.get(key), notice)


def merged(waiting: Notice | None, notice: Notice) -> Notice:
    """The news, for one who has not had the notice before it."""
    if waiting is None:
        return notice
    is_again = notice.is_again or waiting.is_again or waiting.kind in ("acknowledged", "cleared", "dropped")
    if waiting.kind in ("raised", "passed"):
        is_another = notice.kind in ("raised", "passed") and notice.facts.raised_ns != waiting.facts.raised_ns
        untold: dict[Kind, Kind] = {"reminder": "raised", "cleared": "passed"}
        notice = notice._replace(kind=untold.get(notice.kind, notice.kind), times=waiting.times + is_another)
    return notice._replace(is_again=is_again)


# What the notifier leaves in the archive: the stations' events, and its standing faults.

_MOST_UNWRITTEN = 10_000

log = logging.getLogger(__name__)


class Logbook:
    def __init__(self, config: HubConfig, database: Database) -> None:
        self._config, self._database = config, database
        self._unwritten: deque[tuple[str, Event]] = deque(maxlen=_MOST_UNWRITTEN)
        self._faults: Sequence[str] = ()
        self._written_s = -NOTIFIER_HEARTBEAT_S

    def note(self, station: str, text: str) -> None:
        """What concerns no station goes to the site's first."""
        self._unwritten.append((station, Event(hub_time_ns(), "notify", text)))

    def write(self, faults: Sequence[str], now_s: float) -> None:
        for fault in faults:
            if fault not in self._faults:
                log.warning("%s", fault)
        if faults != self._faults:
            self._faults, self._written_s = faults, -NOTIFIER_HEARTBEAT_S
        if not self._unwritten and now_s - self._written_s < NOTIFIER_HEARTBEAT_S:
            return
        ids: Mapping[str, int] = {entry.name: entry.id for entry in read_register(self._config.folder).active}
        with self._database.transaction() as connection:
            for station, event in self._unwritten if ids else ():
                Archive(connection, ids.get(station, min(ids.values()))).add_event(event)
            write_state(connection, NOTIFIER, {"written": time.time(), "faults": faults})
        self._unwritten.clear()
        self._written_s = now_s
