"""How the site looks now, for notifications and Modbus. It is renewed in a thread, and says when it is out of date."""

import logging
import math
import threading
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

from edge.errors import PitwallError
from edge.hub.archive.station import read_state
from edge.hub.config import HubConfig
from edge.hub.heartbeat import HEARTBEAT
from edge.hub.ingest.station import steady_s
from edge.hub.site.register import read_register
from edge.hub.unstored import present
from edge.state.findings import HUB_HUNG
from edge.state.status import StationStatus

STALE_S = 20.0
_PAUSE_RANGE_S = (1.0, 5.0)
_PAUSE_FACTOR = 9  # so that a large site takes a tenth of a core

log = logging.getLogger(__name__)


class Snapshot(NamedTuple):
    stations: dict[str, StationStatus]
    ids: dict[str, int]  # of the register
    seen_s: float = -math.inf
    beats: int = 0  # signs of life of the hub's main loop, since this process started
    beat_s: float = -math.inf
    error: str | None = None  # of the last look
    unstored: str | None = None  # why the hub cannot store, so that the stations are as its memory has them
    warnings: Mapping[str, str] = {}  # by cause

    def fault(self, now_s: float) -> str | None:
        """Why the hub cannot be relied on."""
        return self.blindness(now_s) or self.unstored

    def blindness(self, now_s: float) -> str | None:
        """Why the stations cannot be taken as current."""
        if now_s - self.seen_s >= STALE_S:
            return f"the hub cannot read the state of its stations: {self.error or 'the archive does not answer'}"
        if now_s - self.beat_s >= STALE_S:
            return HUB_HUNG.cause
        return None


class StatusCache:
    def __init__(self, config: HubConfig, stations: Callable[[], list[StationStatus]]) -> None:
        self.snapshot = Snapshot({}, {})
        self.has_looked = threading.Event()
        self._config, self._stations = config, stations
        self._written: float | None = None

    def keep_looking(self) -> None:
        while True:
            began_s = time.thread_time()
            self.look()
            least_s, most_s = _PAUSE_RANGE_S
            time.sleep(min(max(least_s, _PAUSE_FACTOR * (time.thread_time() - began_s)), most_s))

    def look(self) -> None:
        try:
            self.snapshot = self._seen(steady_s())
        except Exception as error:  # whatever it is, people must hear that the hub is blind
            if str(error) != self.snapshot.error:
                log.warning("the stations cannot be read: %s", error, exc_info=not isinstance(error, PitwallError))
            self.snapshot = self.snapshot._replace(error=str(error))
        self.has_looked.set()

    def _seen(self, now_s: float) -> Snapshot:
        """Reads the site. A sign of life is a change in the time that the hub writes, so a step does no harm."""
        ids = {entry.name: entry.id for entry in read_register(self._config.folder).active}
        with present(self._config) as connection:
            heartbeat = read_state(connection, HEARTBEAT) or {}
        written = heartbeat.get("written", 0)
        stations = {status.name: status for status in self._stations() if status.name in ids}
        is_recent = abs(time.time() - written) < STALE_S
        is_beat = is_recent if self._written is None else written not in (0, self._written)
        self._written, last = written, self.snapshot
        beats, beat_s = last.beats + is_beat, now_s if is_beat else last.beat_s
        return Snapshot(
            stations, ids, now_s, beats, beat_s, None, heartbeat.get("unstored"), heartbeat.get("warnings", {})
        )
