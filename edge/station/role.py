"""The part that a monitor and a reference have in common: what the main loop asks of either, and lends it."""

import math
from collections.abc import Callable, Sequence
from types import MappingProxyType
from typing import NamedTuple

from edge.alarm.tarp import Share
from edge.gnss.coordinates import Vector
from edge.gnss.records import AlarmRecord, Record, Solution
from edge.gnss.time import SECOND
from edge.link.payloads import Setup
from edge.link.reports import AlarmList
from edge.ports.outlet import Greeting, Outlet, open_outlet
from edge.solve.sky import SkyView
from edge.state.alarms import Standing
from edge.station.config import Config
from edge.station.events import EventLog
from edge.station.health import Health, Start
from edge.station.log_reader import LogReader
from edge.station.plan import BoxPlan
from edge.store.database import StoredOrder
from edge.store.recovery import StoredState
from edge.store.writer import Writer

SKY_NS = 10 * SECOND


class Box(NamedTuple):
    config: Config
    stored: StoredState  # as it was at the start
    writer: Writer
    event_log: EventLog
    health: Health
    start: Start
    plan: BoxPlan  # its rules hold, as those of `config` are only the box's own


class News(NamedTuple):
    """What may be shown and sent once a commit has stored it."""

    alarms: Sequence[AlarmRecord] = ()
    solution: Solution | None = None  # the newest, if it is of an epoch that arrived in this run
    listing: AlarmList | None = None  # but for the cursor
    sentences: Sequence[bytes] = ()  # of NMEA
    latest: Solution | None = None  # also from a replay
    standing: Standing = MappingProxyType({})
    orders: Sequence[StoredOrder] = ()
    tickets: Sequence[str] = ()  # of the queued orders that it stores
    position_m: Vector | None = None  # of a reference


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
    def reference_fault(self) -> str | None:
        """Why a reference that is heard is not used."""
        return None

    @property
    def checkpoint_ns(self) -> int | None:
        return None

    @property
    def solved_ns(self) -> int:
        return 0

    @property
    def datum(self) -> str | None:
        return None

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
        config, plan = self.box.config, self.box.plan
        return Setup(config.station_record, config.settings, plan.rules, plan=plan.share, own=plan.share and plan.own)

    @property
    def standing(self) -> Standing:
        """The alarms as of the last solution, stored or not."""
        return {}

    def take(self, reader: LogReader, records: list[Record]) -> list[Record]:
        """Takes a stream's records, and returns them as the hub should have them."""
        return records

    def take_orders(self) -> None:
        pass

    def revise(self, share: Share) -> None:
        """Act on a revision of the site's plan from the next epoch."""

    def advance(self, reference_is_read: bool, ended: bool = False) -> None:
        pass

    def save(self, ended: bool) -> News:
        """Adds to the commit that follows."""
        return News()

    def look(self) -> None:
        """Renew `sky` if it is due."""

    def announce(self, news: News) -> None:
        """Sends what waited for that commit."""

    def replay_after_ns(self, reader: LogReader) -> int | None:
        """A restart must give this role all epochs after this one."""
        return reader.time_ns

    def gga(self) -> bytes | None:
        """For a caster that wants to know where we are."""
        return None

    def _renew_sky(self, time_ns: int, look: Callable[[], SkyView | None]) -> None:
        if not self.sky or abs(time_ns - self.sky.time_ns) >= SKY_NS:
            try:
                self.sky = look() or self.sky
            except Exception as error:  # a picture must not stop a commit
                self.box.event_log.fault("sky", error)

    def _open_outlets(self, greeting: Greeting | None = None) -> None:
        output = self.box.config.output
        self.outlets = [
            open_outlet(
                address, lambda text: self.box.event_log.note("output", text), baud=output.baud, greeting=greeting
            )
            for address in (output.port, output.listen)
            if address
        ]

    def _send(self, message: bytes) -> None:
        for outlet in self.outlets:
            try:
                outlet.send(message)
            except Exception as error:
                self.box.event_log.fault("output", error)
