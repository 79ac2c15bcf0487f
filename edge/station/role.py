"""What the supervisor asks of a box's role, and what it lends it."""

import math
from collections.abc import Callable
from typing import NamedTuple

from edge.gnss.records import AlarmRecord, Record, Solution
from edge.gnss.time import SECOND
from edge.link.payloads import Setup
from edge.link.reports import AlarmList
from edge.ports.outlet import Greeting, Outlet, open_outlet
from edge.solve.sky import SkyView
from edge.station.config import Config
from edge.station.events import EventLog
from edge.station.health import Health
from edge.station.log_reader import LogReader
from edge.store.recovery import StoredState
from edge.store.writer import Writer

SKY_NS = 10 * SECOND


class Box(NamedTuple):
    config: Config
    saved: StoredState  # as it was at the start
    writer: Writer
    journal: EventLog
    health: Health


class News(NamedTuple):
    """What the next commit lets the hub be told."""

    alarms: list[AlarmRecord]
    solution: Solution | None = None  # the newest, if it is of an epoch that arrived in this run
    roll: AlarmList | None = None  # but for the cursor


class Role:
    """By itself, a box that only logs."""

    def __init__(self, box: Box, fault: str | None = None) -> None:
        self.box = box
        self.outlets: list[Outlet] = []
        self.sky: SkyView | None = None
        self._fault = fault

    @property
    def fault(self) -> str | None:
        """Why data that arrives is not solved or sent."""
        return self._fault

    @property
    def has_checkpoint(self) -> bool:
        return False

    @property
    def patience_s(self) -> float:
        """How long after the last commit the next is needed."""
        return math.inf

    @property
    def due_s(self) -> float:
        """When `advance` has work even if no data comes."""
        return math.inf

    @property
    def setup(self) -> Setup:
        config = self.box.config
        return Setup(config.station_record, config.settings, config.rules)

    @property
    def news(self) -> News:
        return News([])

    def take(self, feed: LogReader, records: list[Record]) -> list[Record]:
        """Returns them as others should see them."""
        return records

    def take_orders(self) -> None:
        pass

    def advance(self, reference_is_read: bool, ended: bool = False) -> None:
        pass

    def save(self, ended: bool) -> None:
        """Add to the commit that follows."""

    def look(self) -> None:
        """Renew `sky` if it is due."""

    def announce(self, shown: StoredState) -> StoredState:
        """Send what waited for that commit, and add it to what `status` is shown."""
        return shown

    def replay_after_ns(self, feed: LogReader) -> int | None:
        """A restart must give this role all epochs after this one."""
        return feed.time_ns

    def gga(self) -> bytes | None:
        """For a caster that wants to know where we are."""
        return None

    def _renew_sky(self, time_ns: int, look: Callable[[], SkyView | None]) -> None:
        if not self.sky or abs(time_ns - self.sky.time_ns) >= SKY_NS:
            try:
                self.sky = look() or self.sky
            except Exception as error:  # a picture must not stop a commit
                self.box.journal.fault("sky", error)

    def _open_outlets(self, greeting: Greeting | None = None) -> None:
        output = self.box.config.output
        self.outlets = [
            open_outlet(
                address, lambda text: self.box.journal.note("output", text), baud=output.baud, greeting=greeting
            )
            for address in (output.port, output.listen)
            if address
        ]

    def _send(self, message: bytes) -> None:
        for outlet in self.outlets:
            try:
                outlet.send(message)
            except Exception as error:
                self.box.journal.fault("output", error)
