"""The network solution's process. It may be killed at any instant.

Every change of an alarm or a datum is stored together with a checkpoint, so what is worked again after a restart
holds nothing that has been recorded already.
"""

import logging
import sqlite3
import time
from collections.abc import Callable

from edge.formats.dates import LEAP_NS
from edge.gnss.time import HOUR, MINUTE
from edge.hub.archive.database import Database, snapshot
from edge.hub.archive.station import Archive, read_state, write_state
from edge.hub.blasts import plan_of
from edge.hub.config import HubConfig
from edge.hub.maintenance import all_maintenance
from edge.hub.network import records
from edge.hub.network.health import HEARTBEAT_S, REPORT, ProgressReport
from edge.hub.network.inputs import CompleteUntil, Membership, archived_ticks, dated_rules, read_membership
from edge.hub.network.records import PendingOrders, record_changes
from edge.hub.site.register import read_register
from edge.network.frame import NetworkFrame, read_frame
from edge.network.plan import NetworkPlan
from edge.network.solver import Network, NetworkRow, checkpoint, restore
from edge.solve.checkpoint import CheckpointError

_PROGRESS = "network progress"
_RUN_IN_NS, _BATCH_NS, _CHECKPOINT_NS = 2 * HOUR, 5 * MINUTE, HOUR
_PAUSE_S = 5.0

log = logging.getLogger(__name__)


class SiteNetwork:
    """Runs a site's network over the archive, a batch at a time, and stores what it finds."""

    def __init__(self, config: HubConfig, clock: Callable[[], float] = time.monotonic) -> None:
        assert config.network
        self._config, self._clock = config, clock
        self._database, self._complete = Database(config.data_dir), CompleteUntil(config.network.wait_ns)
        with self._database.transaction() as connection:
            records.create_tables(connection)
            self._frame, self._parts = records.load(connection)
            progress, self._report = (
                read_state(connection, _PROGRESS) or {},
                ProgressReport(read_state(connection, REPORT)),
            )
        self._done_ns = self._saved_ns = progress.get("done_ns", 0)
        self._orders = PendingOrders(progress.get("orders"))
        self._network: Network | None = None
        self._is_new = True  # the network has been given no orbits, and is not stored as it is
        self._reported_s = -HEARTBEAT_S

    def close(self) -> None:
        self._database.close()

    def work(self) -> bool:
        """Solve and store one batch. False if there was none."""
        with snapshot(self._config.data_dir) as connection:
            members = read_membership(self._config, read_register(self._config.folder), connection)
            rows = self._solve(connection, members)
        if rows is None and self._clock() - self._reported_s < HEARTBEAT_S:
            return False
        self._store(members, rows)
        return rows is not None

    def _solve(self, connection: sqlite3.Connection, members: Membership) -> list[NetworkRow] | None:
        archives = {name: Archive(connection, members.ids[name]) for name in members.plan.stations}
        last_ns = {name: time_ns for name, each in archives.items() if (time_ns := each.last_epoch_ns())}
        complete_ns = self._complete.time_ns(last_ns, members.plan.references, self._clock())
        if 0 < complete_ns < self._done_ns and not _next_block_ns(connection, self._done_ns - LEAP_NS):
            self._leave_false_date()
        if complete_ns <= self._done_ns:
            return None
        network, after_ns = self._planned(members.plan), self._done_ns or complete_ns - _RUN_IN_NS
        until_ns, rows = min(complete_ns, max(after_ns, _next_block_ns(connection, after_ns) - HOUR) + _BATCH_NS), []
        moving = (name for name, each in archives.items() if each.stood("box", until_ns) - {"no-data"})
        network.changes.alarmed_elsewhere = set(moving)
        network.revise(dated_rules(members.plan, archives, after_ns))
        self._orders.fetch(connection, after_ns)
        self._orders.give_blasts(connection, network, members, plan_of(self._config), until_ns)
        self._done_ns = until_ns
        works = [(name, work) for name in archives for work in all_maintenance(connection, members.ids[name])]
        works = [(name, work) for name, work in works if work.until_ns > after_ns]
        for tick in archived_ticks(archives, after_ns, until_ns, self._is_new):
            self._orders.give(network, members)
            away = {name for name, work in works if work.holds(tick.time_ns)}  # as if they were switched off
            rows += network.step(tick._replace(epochs={k: v for k, v in tick.epochs.items() if k not in away}))
        return rows

    def _leave_false_date(self) -> None:
        """The epochs that it last solved have been set aside."""
        log.warning("the network had reached a false date, and starts again on the same datum")
        with self._database.transaction() as connection:
            self._frame, _ = records.load(connection)
            records.forget_unfounded(connection)
        self._network, self._parts, self._done_ns, self._saved_ns = None, {}, 0, 0

    def _planned(self, plan: NetworkPlan) -> Network:
        """A station joins or leaves by way of a checkpoint."""
        if self._network and self._network.plan == plan:
            return self._network
        parts, self._parts, self._is_new = checkpoint(self._network) if self._network else self._parts, {}, True
        if self._frame.markers_m and not (self._frame.markers_m.keys() - self._frame.moved.keys()) & {*plan.references}:
            log.warning("the network has none of its sound references left, so all its datums are set anew")
            self._frame, parts = NetworkFrame(), {}
        stored = self._frame.to_json()
        self._network = Network(plan, self._frame)
        try:
            if parts:
                restore(self._network, parts)
        except CheckpointError as error:
            log.warning("%s; the network starts again on the same datum", error)
            self._frame = read_frame(stored)
            self._network = Network(plan, self._frame)
        return self._network

    def _store(self, members: Membership, rows: list[NetworkRow] | None) -> None:
        network, events, parts = self._network, [], None
        if network and rows is not None:
            events = network.changes.take()
            self._report.add(network, rows, self._done_ns)
            if events or self._is_new or self._done_ns - self._saved_ns >= _CHECKPOINT_NS:
                parts, self._saved_ns, self._is_new = checkpoint(network), self._done_ns, False
        with self._database.transaction() as connection:
            records.add_rows(connection, rows or ())
            if network and rows:
                record_changes(connection, members, network, events)
            if parts:
                records.save(connection, self._frame, parts)
                write_state(connection, _PROGRESS, {"done_ns": self._done_ns, "orders": self._orders.state()})
            write_state(connection, REPORT, self._report.signed(members.faults))
        self._reported_s = self._clock()


def _next_block_ns(connection: sqlite3.Connection, after_ns: int) -> int:
    """The end of the first block after that time, by which a long silence is crossed at once. None exceeds an hour."""
    first = "SELECT min(last_ns) FROM blocks WHERE station = each AND last_ns > ?"
    query = f"SELECT min(({first})) FROM (SELECT DISTINCT station AS each FROM cursors)"
    (found_ns,) = connection.execute(query, [after_ns]).fetchone()
    return int(found_ns or 0) // MINUTE * MINUTE


def serve(config: HubConfig) -> None:
    """The network's process. Any fault ends it, which the hub reports, and it starts again from the last checkpoint."""
    site = SiteNetwork(config)
    while True:
        if not site.work():
            time.sleep(_PAUSE_S)
