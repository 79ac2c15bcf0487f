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
from edge.hub.ingest.inbox import ArchiveInbox, Rereader
from edge.hub.ingest.station import Freshness, StationSession, steady_s
from edge.hub.network import health as network
from edge.hub.orders import hub_time_ns
from edge.hub.site.register import Register, RegisteredStation, read_register
from edge.hub.status import HEARTBEAT, HEARTBEAT_S
from edge.link.replication import Latest, Member
from edge.link.transports.hub import HubLink
from edge.store.folder import is_in_use, owned

_TICK_S = 0.25

log = logging.getLogger(__name__)


class SiteHub:
    """The hub of one site: its link, its archive and the freshness of each station."""

    def __init__(self, config: HubConfig, children: Sequence[Child] = ()) -> None:
        self._config, self._children = config, children
        self._database = Database(config.data_dir)
        self._decoder = EpochDecoder()
        self._link = HubLink(config.links, self._stores, self._take_latest)
        self._lock = threading.Lock()  # for the sessions
        self._register: Register | None = None
        self._sessions: dict[Member, StationSession] = {}
        self._versions: dict[Member, int] = {}  # of the link, as stored in this run
        self._rereader: Rereader | None = None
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
                write_state(connection, HEARTBEAT, {**(read_state(connection, HEARTBEAT) or {}), "written": 0})
            with suppress(UnwritableError):  # before newer alarms arrive; a tick tries again
                self._reread()
            self._link.start()
            stack.callback(self._link.stop)
            listening = f", on port {self._link.port}" if self._link.port else ""
            log.info("%s: serving %d stations%s", self._config.site, len(self._sessions), listening)
            yield

    def tick(self) -> None:
        """Do each job once. A fault in one stops no other, and is told once."""
        first = (self._follow_register, self._judge, self._watch_network, self._note_versions)
        for job in (*first, self._store, self._send_commands, self._reread):
            try:
                job()
                self._faults.pop(job.__name__, None)
            except PitwallError as error:
                if str(error) not in self._faults.values():
                    log.warning("%s", error)
                self._faults[job.__name__] = str(error)

    def _stores(self, member: Member) -> tuple[ArchiveInbox, ArchiveInbox]:
        inbox = self._sessions[member].inbox
        return inbox, inbox

    def _take_latest(self, member: Member, topic: Latest, payload: bytes) -> None:
        if session := self._sessions.get(member):
            with self._lock:
                session.take_latest(topic, payload)

    def _follow_register(self) -> None:
        register = read_register(self._config.folder)
        if register == self._register:
            return
        entries, old = {register.member(entry): entry for entry in register.active}, self._sessions
        sessions = {member: old.get(member) or self._new_session(member, entry) for member, entry in entries.items()}
        self._sessions = old | sessions  # the link may ask for either until it has the new list
        self._link.set_members(sessions)
        self._sessions = sessions
        for member in old.keys() ^ sessions.keys() if self._register else ():
            log.info("%s: %s", member.name, "added" if member in sessions else "revoked")
        self._register = register

    def _new_session(self, member: Member, entry: RegisteredStation) -> StationSession:
        inbox = ArchiveInbox(self._database, entry, self._decoder)
        session = StationSession(entry, inbox, self._config.no_data_after_s)
        session.link, session.member = self._link, member
        return session

    def _judge(self) -> None:
        for session in self._sessions.values():
            if session.is_raised is None:
                with suppress(UnwritableError), self._database.connected() as connection:
                    session.is_raised = "no-data" in Archive(connection, session.entry.id).standing("hub")
            with self._lock:
                freshness, now_s = session.freshness, steady_s()
                if not (freshness.is_fresh(now_s) if session.is_raised else freshness.is_overdue(now_s)):
                    continue
                reason, recovery = freshness.reason(now_s), freshness.recovery()
            session.is_raised, time_ns = bool(reason), hub_time_ns()
            evidence: dict[str, Any] = {"reason": reason or recovery} if reason or recovery else {}
            evidence |= {"limit_s": self._config.no_data_after_s} if reason else {}
            session.unstored.append(AlarmRecord(time_ns, "no-data", "raised" if reason else "cleared", evidence))
            log.warning("%s: no-data %s", session.entry.name, f"raised: {reason}" if reason else "cleared")

    def _watch_network(self) -> None:
        """From here, as a process that hangs cannot say so itself."""
        if self._register and (now_s := steady_s()) - self._network_watched_s >= network.HEARTBEAT_S:
            self._network_watched_s = now_s
            with self._database.transaction() as connection:
                network.update_stale_alarm(
                    self._config, self._register, connection, now_s - self._began_s, hub_time_ns()
                )

    def _store(self) -> None:
        """Stores the hub's own alarms, the boxes' reports and the heartbeat: at each change, and every few seconds."""
        sessions, now_s = list(self._sessions.values()), steady_s()
        with self._lock:
            verdicts = [
                (session.entry.id, session.freshness.reason(now_s), _outline(session.freshness)) for session in sessions
            ]
        is_due = now_s - self._written_s >= HEARTBEAT_S or any(session.unstored for session in sessions)
        if verdicts == self._verdicts and not is_due:
            return
        stations = {str(session.entry.id): self._report(member, session) for member, session in self._sessions.items()}
        overview = self._link.overview()
        heartbeat = {
            "written": time.time(),
            "links": {link.medium: link.state for link in overview.links},
            "dropped_frames": overview.dropped,
            "faults": sorted({fault for job, fault in self._faults.items() if job != "_store"})
            + [f"{child.name} has stopped; see the hub's log" for child in self._children if child.has_failed],
        }
        with self._database.transaction() as connection:
            for session in sessions:
                with self._lock:
                    reports, session.reports = session.reports, {}
                session.store(connection, reports)
            known = (read_state(connection, HEARTBEAT) or {}).get("stations", {})
            heartbeat["stations"] = known | {key: known.get(key, {}) | report for key, report in stations.items()}
            write_state(connection, HEARTBEAT, heartbeat)
        for session in sessions:
            session.unstored.clear()
        self._verdicts, self._written_s = verdicts, now_s

    def _report(self, member: Member, session: StationSession) -> dict[str, Any]:
        """What this run has not heard is left out, so that the last run's word stands. Moments are Unix times."""
        status, freshness = self._link.status(member), session.freshness
        links = {link.medium: link.state for link in status.links}
        with self._lock:
            now_s = steady_s()
            report: dict[str, Any] = {
                "reason": outage.cause if (outage := freshness.outage(now_s)) else None,
                "outage": outage and outage.code,
                "links": links,
                "dropped_frames": status.dropped,
            }
            for name, moment_s in (("heard", freshness.heard_s), ("fresh", freshness.fresh_s)):
                if math.isfinite(moment_s):
                    report[name] = time.time() - (now_s - moment_s)
            if last_break := freshness.last_break():
                report["break"] = last_break[0], time.time() - (now_s - last_break[1])
            if session.newest:
                report["solution"] = session.newest.hex()
            if freshness.health:
                report |= {"satellites": freshness.health.satellites, "fault": freshness.health.fault}
            if session.fault:
                report["fault"] = session.fault
        return report

    def _note_versions(self) -> None:
        for member, session in self._sessions.items():
            if (version := self._link.peer_version(member)) and version != self._versions.get(member):
                with self._database.transaction() as connection:
                    news = Archive(connection, session.entry.id).set_link_version(version)
                self._versions[member] = version
                if news:
                    log.warning("%s: %s", member.name, news)

    def _reread(self) -> None:
        if self._register:
            self._rereader = self._rereader or Rereader(self._database, self._register.entries, self._decoder)
            self._rereader.work()

    def _send_commands(self) -> None:
        with self._database.connected() as connection:
            keys = dict(connection.execute("SELECT station, max(key) FROM commands GROUP BY station"))
        for member, session in self._sessions.items():
            if keys.get(session.entry.id, 0) != session.command_key:
                session.command_key = keys.get(session.entry.id, 0)
                self._link.notify(member)


def _outline(freshness: Freshness) -> tuple[str, str] | None:
    return (freshness.solution.state, freshness.solution.alarm) if freshness.solution else None


class Hub:
    """The hub's process: it serves its sites, and keeps their child processes running."""

    def __init__(self, configs: Sequence[HubConfig]) -> None:
        for place, config in enumerate(configs):
            for other in configs[:place]:
                if other.data_dir.resolve() == config.data_dir.resolve():
                    raise UsageError(f"{config.path}: has the same data_dir as {other.path}; each site needs its own")
        self._configs = list(configs)
        self._is_stopping = False

    def stop(self) -> None:
        """End `run`. Safe in a signal handler."""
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
