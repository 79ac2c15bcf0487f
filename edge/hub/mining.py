"""The running hub's jobs for a working mine: sectors' alarms, blasts that come near, and work on the reference."""

import logging
import math
import sqlite3
from collections.abc import Callable, Iterable
from functools import partial

from edge.gnss.records import AlarmRecord
from edge.hub.archive.database import Database
from edge.hub.archive.station import Archive
from edge.hub.blasts import due_orders, plan_of, send_orders
from edge.hub.config import HubConfig
from edge.hub.ingest.station import steady_s
from edge.hub.maintenance import Reports, blinded_monitors, order_maintenance
from edge.hub.orders import read_reports
from edge.hub.sectors import sector_changes
from edge.hub.site.register import Register, RegisteredStation, read_register

_WATCH_S, _SEND_S = 2.0, 10.0
_BLASTS_AT_ONCE = 4  # and only to a box that has taken all its commands, so that no other order waits behind more

_Work = Iterable[Callable[[], object]]

log = logging.getLogger(__name__)


class Mining:
    """Each job compares what is with what should be, so it needs no memory and makes good any time that it missed."""

    def __init__(self, config: HubConfig, database: Database, has_all_commands: Callable[[int], bool]) -> None:
        self.jobs = self.follow_references, self.watch_sectors, self.send_blasts
        self._config, self._database, self._has_all_commands = config, database, has_all_commands
        self._done_s: dict[str, float] = {}

    def follow_references(self) -> None:
        self._do(self._following, _WATCH_S)

    def watch_sectors(self) -> None:
        self._do(self._watching, _WATCH_S)

    def send_blasts(self) -> None:
        self._do(self._sending, _SEND_S)

    def _do(self, find: Callable[[sqlite3.Connection, Register, Reports], _Work], every_s: float) -> None:
        """It looks first, as there is seldom anything to write. One that fails is tried at each tick."""
        if steady_s() - self._done_s.get(find.__name__, -math.inf) < every_s:
            return
        register = read_register(self._config.folder)
        with self._database.connected() as connection:
            is_due = any(find(connection, register, reports := read_reports(connection, register)))
        if is_due:
            with self._database.transaction() as connection:
                for work in list(find(connection, register, reports)):
                    work()
        self._done_s[find.__name__] = steady_s()

    def _following(self, connection: sqlite3.Connection, register: Register, reports: Reports) -> _Work:
        for entry, work in blinded_monitors(connection, register, reports):
            yield partial(order_maintenance, connection, entry, work, is_followed=True)

    def _watching(self, connection: sqlite3.Connection, register: Register, reports: Reports) -> _Work:
        for entry, record in sector_changes(connection, register, plan_of(self._config).sectors, reports):
            yield partial(_record, connection, entry, record)

    def _sending(self, connection: sqlite3.Connection, register: Register, reports: Reports) -> _Work:
        tarp = plan_of(self._config)
        for entry in register.active:
            if (orders := due_orders(connection, entry, tarp, reports[entry.id])) and self._has_all_commands(entry.id):
                yield partial(send_orders, connection, entry, orders[:_BLASTS_AT_ONCE], reports)


def _record(connection: sqlite3.Connection, entry: RegisteredStation, record: AlarmRecord) -> None:
    Archive(connection, entry.id).add_alarm("hub", record)
    log.warning("%s %s: %s", record.name, record.change, record.evidence["reason"])
