"""`pitwall hub`: the sites' links and archives in this process, and all else in others, so that it delays no frame."""

import logging
import math
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

from edge.child import Child
from edge.errors import PitwallError, UsageError
from edge.formats.compact import EpochDecoder
from edge.gnss.records import AlarmRecord
from edge.hub.archive.database import Database, UnwritableError
from edge.hub.archive.station import Archive, read_state, write_state
from edge.hub.config import HubConfig
from edge.hub.ingest.inbox import ArchiveInbox
from edge.hub.ingest.station import Freshness, StationSession, steady_s
from edge.hub.network import health as network
from edge.hub.orders import hub_time_ns
from edge.hub.site.register import Register, RegisteredStation, read_register
from edge.hub.status import BOARD, HEARTBEAT_S
from edge.link.replication import Latest, Member
from edge.link.transports.hub import HubLink
from edge.store.folder import is_in_use, owned

# The hub of one site: its link, its archive and its watch over each station.

log = logging.getLogger(__name__)


class SiteHub:
    def __init__(self, config: HubConfig, children: Sequence[Child] = ()) -> None:
        self._config, self._children = config, children
        self._database = Database(config.data_dir)
        self._decoder = EpochDecoder()
        self._link = HubLink(config.links, self._stores, self._take_latest)
        self._lock = threading.Lock()  # for the watches
        self._register: Register | None = None
        self._posts: dict[Member, StationSession] = {}
        self._faults: dict[str, str] = {}
        self._written_s = -HEARTBEAT_S
        self._began_s = self._network_watched_s = steady_s()
        self._verdicts: list[Any] = []

    @contextmanager
    def serving(self) -> Iterator[None]:
        with ExitStack() as stack:
            self._follow_register()
            if is_in_use(self._config.data_dir):
                raise PitwallError(f"{self._config.data_dir}: is in use by another `pitwall hub`; stop that first")
            stack.enter_context(owned(self._config.data_dir))
            stack.callback(self._database.close)
            with suppress(UnwritableError), self._database.transaction() as connection:  # no earlier verdict holds
                write_state(connection, BOARD, {**(read_state(connection, BOARD) or {}), "written": 0})
            self._link.start()
            stack.callback(self._link.stop)
            listening = f", on port {self._link.port}" if self._link.port else ""
            log.info("%s: serving %d stations%s", self._config.site, len(self._posts), listening)
            yield

    def tick(self) -> None:
        """A fault in one job stops no other, and is told once."""
        for job in (self._follow_register, self._judge, self._watch_network, self._store, self._send_commands):
            try:
                job()
                self._faults.pop(job.__name__, None)
            except PitwallError as error:
                if str(error) not in self._faults.values():
                    log.warning("%s", error)
                self._faults[job.__name__] = str(error)

    def _stores(self, member: Member) -> tuple[ArchiveInbox, ArchiveInbox]:
        intake = self._posts[member].intake
        return intake, intake

    def _take_latest(self, member: Member, topic: Latest, payload: bytes) -> None:
        if post := self._posts.get(member):
            with self._lock:
                post.take_latest(topic, payload)

    def _follow_register(self) -> None:
        register = read_register(self._config.folder)
        if register == self._register:
            return
        entries, old = {register.member(entry): entry for entry in register.active}, self._posts
        posts = {member: old.get(member) or self._new_post(entry) for member, entry in entries.items()}
        self._posts = old | posts  # the link may ask for either until it has the new list
        self._link.set_members(posts)
        self._posts = posts
        for member in old.keys() ^ posts.keys() if self._register else ():
            log.info("%s: %s", member.name, "added" if member in posts else "revoked")
        self._register = register

    def _new_post(self, entry: RegisteredStation) -> StationSession:
        return StationSession(entry, ArchiveInbox(self._database, entry, self._decoder), self._config.no_data_after_s)

    def _judge(self) -> None:
        for post in self._posts.values():
            if post.is_raised is None:
                with suppress(UnwritableError), self._database.connected() as connection:
                    post.is_raised = "no-data" in Archive(connection, post.entry.id).standing("hub")
            with self._lock:
                watch, now_s = post.watch, steady_s()
                if not (watch.is_fresh(now_s) if post.is_raised else watch.is_overdue(now_s)):
                    continue
                reason = watch.reason(now_s)
            post.is_raised, time_ns = bool(reason), hub_time_ns()
            evidence = {"reason": reason, "limit_s": self._config.no_data_after_s} if reason else {}
            post.unstored.append(AlarmRecord(time_ns, "no-data", "raised" if reason else "cleared", evidence))
            log.warning("%s: no-data %s", post.entry.name, f"raised: {reason}" if reason else "cleared")

    def _watch_network(self) -> None:
        """From here, as a process that hangs cannot say so itself."""
        if self._register and (now_s := steady_s()) - self._network_watched_s >= network.HEARTBEAT_S:
            self._network_watched_s = now_s
            with self._database.transaction() as connection:
                network.keep_watch(self._config, self._register, connection, now_s - self._began_s, hub_time_ns())

    def _store(self) -> None:
        """The hub's own alarms, the boxes' reports, and the board for `status`: at each change, and as a heartbeat."""
        posts, now_s = list(self._posts.values()), steady_s()
        with self._lock:
            verdicts = [(post.entry.id, post.watch.reason(now_s), _outline(post.watch)) for post in posts]
        is_due = now_s - self._written_s >= HEARTBEAT_S or any(post.unstored for post in posts)
        if verdicts == self._verdicts and not is_due:
            return
        stations = {str(post.entry.id): self._report(member, post) for member, post in self._posts.items()}
        overview = self._link.overview()
        board = {
            "written": time.time(),
            "links": {link.medium: link.state for link in overview.links},
            "dropped_frames": overview.dropped,
            "faults": sorted({fault for job, fault in self._faults.items() if job != "_store"})
            + [f"{child.name} has stopped; see the hub's log" for child in self._children if child.has_failed],
        }
        with self._database.transaction() as connection:
            for post in posts:
                with self._lock:
                    reports, post.reports = post.reports, {}
                post.store(connection, reports)
            known = (read_state(connection, BOARD) or {}).get("stations", {})
            board["stations"] = known | {key: known.get(key, {}) | report for key, report in stations.items()}
            write_state(connection, BOARD, board)
        for post in posts:
            post.unstored.clear()
        self._verdicts, self._written_s = verdicts, now_s

    def _report(self, member: Member, post: StationSession) -> dict[str, Any]:
        """What this run has not heard is left out, so that the last run's word stands. Moments are Unix times."""
        status, watch = self._link.status(member), post.watch
        links = {link.medium: link.state for link in status.links}
        with self._lock:
            now_s = steady_s()
            report: dict[str, Any] = {"reason": watch.reason(now_s), "links": links, "dropped_frames": status.dropped}
            for name, moment_s in (("heard", watch.heard_s), ("fresh", watch.fresh_s)):
                if math.isfinite(moment_s):
                    report[name] = time.time() - (now_s - moment_s)
            if post.newest:
                report["solution"] = post.newest.hex()
            if watch.health:
                report |= {"satellites": watch.health.satellites, "fault": watch.health.fault}
        return report

    def _send_commands(self) -> None:
        with self._database.connected() as connection:
            keys = dict(connection.execute("SELECT station, max(key) FROM commands GROUP BY station"))
        for member, post in self._posts.items():
            if keys.get(post.entry.id, 0) != post.command_key:
                post.command_key = keys.get(post.entry.id, 0)
                self._link.notify(member)


def _outline(watch: Freshness) -> tuple[str, str] | None:
    return (watch.solution.state, watch.solution.alarm) if watch.solution else None


_TICK_S = 0.25


class Hub:
    def __init__(self, configs: Sequence[HubConfig]) -> None:
        for place, config in enumerate(configs):
            for other in configs[:place]:
                if other.data_dir.resolve() == config.data_dir.resolve():
                    raise UsageError(f"{config.path}: has the same data_dir as {other.path}; each site needs its own")
        self._configs = list(configs)
        self._is_stopping = False

    def stop(self) -> None:
        """Safe in a signal handler."""
        self._is_stopping = True

    def run(self) -> None:
        children = [_children(config) for config in self._configs]
        sites = [SiteHub(config, own) for config, own in zip(self._configs, children, strict=True)]
        every_child = [child for own in children for child in own]
        with ExitStack() as stack:
            for site in sites:
                stack.enter_context(site.serving())
            for child in every_child:
                stack.enter_context(closing(child))
            while not self._is_stopping:
                for site in sites:
                    site.tick()
                for child in every_child:
                    child.keep_running()
                time.sleep(_TICK_S)


def _children(config: HubConfig) -> list[Child]:
    jobs = (
        ("the notifier", "edge.hub.notify.worker", config.notify, 0),
        ("the web server", "edge.hub.source", config.web, 5),
        ("the gap filler", "edge.hub.backfill", True, 10),
        ("the network solution", "edge.hub.network.worker", config.network, 10),
        ("the daily check of references", "edge.hub.daily_check.worker", config.daily_check, 15),
    )
    return [Child(name, module, config, niceness) for name, module, is_wanted, niceness in jobs if is_wanted]
