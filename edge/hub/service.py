"""`pitwall hub`: the sites' links and archives in this process, and all else in others, so that it delays no frame."""

import errno
import json
import logging
import math
import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from typing import Any

from edge.alarm.tarp import Revision
from edge.child import Child
from edge.errors import PitwallError, UsageError
from edge.formats.compact import EpochDecoder
from edge.gnss.records import AlarmRecord
from edge.gnss.time import SECOND
from edge.hub import rollout
from edge.hub.archive.database import HubDatabase, UnwritableError, archive_path, identity, snapshot
from edge.hub.archive.station import Archive, read_state, write_state
from edge.hub.config import HubConfig
from edge.hub.disk import watch_disk
from edge.hub.heartbeat import BOX_AHEAD, HEARTBEAT, hub_time_ns, report_of
from edge.hub.ingest.inbox import HANDED_BACK, ArchiveInbox, Rereader
from edge.hub.ingest.station import Freshness, StationSession, steady_s
from edge.hub.maintenance import maintenance_of
from edge.hub.mining import Mining
from edge.hub.network import health as network
from edge.hub.orders import is_on_the_move
from edge.hub.restored import CheckedOutbox
from edge.hub.site.register import Register, RegisteredStation, read_register
from edge.hub.site.revisions import in_force, take_back
from edge.hub.status import HEARTBEAT_S, NOTIFIER, read_stations
from edge.hub.unstored import REFILL, CheckedInbox, Rows, Waiting, renew_rows, socket_name, unstored_answer
from edge.hub.upkeep_settings import UPKEEP
from edge.link.payloads import Event, decode, encode
from edge.link.replication import Inbox, Item, Latest, Member, Outbox, Stream
from edge.link.transports.hub import HubLink
from edge.store.folder import is_in_use, make_folder, owned
from edge.store.local_socket import LocalSocket

_TICK_S = 0.25
_ROLLOUT_S = 3.0
_PASSING_S = 15.0  # a refusal that is shorter is no fault of the hub
_DISK_WATCH_S = 60.0
_REPLACED_SHOWN_S = 86_400.0
_UPKEEP_HUNG_S = 6 * 3600.0  # a large backup over a slow network takes hours
_OF_THE_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EIO)
_NOTIFIER, _WEB_SERVER = "the notifier", "the web server"

log = logging.getLogger(__name__)


class SiteHub:
    """The hub of one site: its link, its archive and the freshness of each station."""

    def __init__(self, config: HubConfig, children: Sequence[Child] = ()) -> None:
        self._config, self._children = config, children
        self._database = HubDatabase(config.data_dir)
        self._decoder = EpochDecoder()
        self._link = HubLink(config.links, self._stores, self._take_latest)
        self._lock = threading.Lock()  # for the sessions
        self._register: Register | None = None
        self._sessions: dict[Member, StationSession] = {}
        self._inboxes: dict[Member, CheckedInbox] = {}
        self._versions: dict[Member, int] = {}  # of the link, as stored in this run
        self._rereader: Rereader | None = None
        self._faults: dict[str, str] = {}
        self._warnings: dict[str, str] = {}  # by cause: people are told of these
        self._ownership = ExitStack()
        self._folder: tuple[int, int] | None = None  # that is owned
        self._rows: Rows = {}  # for a status, as the archive last showed them
        self._answer = b""  # on the socket: nothing while all is stored
        self._written: float | None = None  # in the last heartbeat that was stored
        self._written_s = self._read_s = self._replaced_s = self._rolled_s = -math.inf
        self._rolled_out: rollout.Rollout | None = None
        self._began_s = self._network_watched_s = self._disk_watched_s = self._stored_s = steady_s()
        self._began_ns = hub_time_ns()
        self._upkeep: tuple[float | None, float] = None, self._began_s  # its last sign of life, and when it was seen
        self._verdicts: list[Any] = []
        self._mining = Mining(config, self._database, self._has_all_commands)

    @contextmanager
    def serving(self) -> Iterator[None]:
        """An archive that cannot be used stops nothing, as the monitors may need the hub to see. A newer one does."""
        with ExitStack() as stack:
            self._follow_register()
            stack.enter_context(self._ownership)
            with suppress(UnwritableError):
                self._own_folder()
            stack.callback(self._database.close)
            with suppress(UnwritableError), self._database.transaction() as connection:  # no earlier verdict holds
                write_state(connection, HEARTBEAT, {**(read_state(connection, HEARTBEAT) or {}), "written": 0})
            for job in (self._reread, self._read_rows):  # before newer alarms arrive; a tick tries again
                with suppress(UnwritableError):
                    job()
            try:
                stack.enter_context(closing(LocalSocket(socket_name(self._config.data_dir), lambda: self._answer)))
            except OSError as error:
                cause = f"the hub cannot open its local socket ({error.strerror})"
                self._warnings["socket"] = f"{cause}, so a full disk would hide alarms: restart it"
            self._link.start()
            stack.callback(self._link.stop)
            listening = f", on port {self._link.port}" if self._link.port else ""
            log.info("%s: serving %d stations%s", self._config.site, len(self._sessions), listening)
            yield

    def tick(self) -> None:
        """Do each job once. A fault in one stops no other, and is told once."""
        first = (self._follow_archive, self._follow_register, self._judge, self._watch_network, self._watch_disk)
        storing = (self._note_versions, self._store, *self._mining.jobs, self._read_rows, self._show_unstored)
        sending = (self._send_commands, self._take_back, self._send_plan, self._send_upgrade)
        for job in (*first, *storing, *sending, self._reread):
            try:
                job()
                self._faults.pop(job.__name__, None)
            except PitwallError as error:
                if str(error) not in self._faults.values():
                    log.warning("%s", error)
                self._faults[job.__name__] = str(error)

    def _own_folder(self) -> None:
        """Again whenever the folder is another, as the lock stays with the old one."""
        data_dir = self._config.data_dir
        if self._folder and identity(data_dir) == self._folder:
            return
        try:
            data_dir.mkdir(exist_ok=True) if self._folder else make_folder(data_dir)
        except OSError as error:
            if self._folder or error.errno in _OF_THE_DISK:
                raise UnwritableError(f"{data_dir}: cannot be made: {error.strerror}") from None
        if is_in_use(data_dir):
            raise PitwallError(f"{data_dir}: is in use by another `pitwall hub`; stop that first")
        self._ownership.close()
        self._ownership.enter_context(owned(data_dir))
        self._folder = identity(data_dir)

    def _follow_archive(self) -> None:
        if self._database.release_if_replaced():
            self._start_again()
        self._own_folder()
        if steady_s() - self._replaced_s >= _REPLACED_SHOWN_S:
            self._warnings.pop("replaced", None)

    def _start_again(self) -> None:
        """All that was learnt from the old archive is void: the link's cursors, and the other processes' progress."""
        self._warnings["replaced"] = (
            f"{archive_path(self._config.data_dir)} was moved, deleted or replaced while the hub ran. The boxes are "
            "sending what they still hold; if that was not meant, restore a backup"
        )
        log.warning("%s", self._warnings["replaced"])
        self._versions, self._rereader, self._written = {}, None, None
        self._replaced_s, self._written_s, self._read_s = steady_s(), -math.inf, -math.inf
        for member, session in self._sessions.items():
            session.is_raised, session.command_key = None, 0
            self._inboxes[member].start_again()
        for child in self._children:
            if child.name not in (_NOTIFIER, _WEB_SERVER):
                child.close()

    def _stores(self, member: Member) -> tuple[Outbox, Inbox]:
        session = self._sessions[member]
        return CheckedOutbox(session.inbox, self._database, session.entry.id), self._inboxes[member]

    def _last_cursor(self, station: int, stream: Stream) -> int:
        return next((row[2] for row in self._rows.get("cursors", ()) if row[:2] == [station, stream]), 0)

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
        self._inboxes = {member: self._inboxes[member] for member in sessions}
        for member in old.keys() ^ sessions.keys() if self._register else ():
            log.info("%s: %s", member.name, "added" if member in sessions else "revoked")
        self._register = register

    def _new_session(self, member: Member, entry: RegisteredStation) -> StationSession:
        inbox = ArchiveInbox(self._database, entry, self._decoder)
        session = StationSession(entry, inbox, self._config.no_data_after_s)
        session.link, session.member = self._link, member
        restart, last_read = partial(self._link.restart, member), partial(self._last_cursor, entry.id)
        self._inboxes[member] = CheckedInbox(inbox, restart, last_read)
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
            if reason and self._is_excused(session, freshness.box_time_ns(now_s) or hub_time_ns()):
                continue
            session.is_raised, time_ns = bool(reason), hub_time_ns()
            evidence: dict[str, Any] = {"reason": reason or recovery} if reason or recovery else {}
            evidence |= {"limit_s": self._config.no_data_after_s} if reason else {}
            session.unstored.append(AlarmRecord(time_ns, "no-data", "raised" if reason else "cleared", evidence))
            log.warning("%s: no-data %s", session.entry.name, f"raised: {reason}" if reason else "cleared")

    def _is_excused(self, session: StationSession, box_ns: int) -> bool:
        with suppress(UnwritableError), self._database.connected() as connection:
            entry, heartbeat = session.entry, read_state(connection, HEARTBEAT) or {}
            work = maintenance_of(connection, entry.id, report_of(heartbeat, entry))
            return bool(work) or is_on_the_move(Archive(connection, entry.id), box_ns)
        return False

    def _has_all_commands(self, station: int) -> bool:
        return any(each.entry.id == station and each.inbox.has_all_commands() for each in self._sessions.values())

    def _watch_network(self) -> None:
        """From here, as a process that hangs cannot say so itself."""
        if self._register and (now_s := steady_s()) - self._network_watched_s >= network.HEARTBEAT_S:
            self._network_watched_s = now_s
            with self._database.transaction() as connection:
                network.update_stale_alarm(
                    self._config, self._register, connection, now_s - self._began_s, hub_time_ns()
                )

    def _watch_disk(self) -> None:
        ran_s = steady_s() - self._disk_watched_s
        if ran_s >= _DISK_WATCH_S or self._written is None:
            with suppress(OSError), self._database.transaction() as connection:
                self._disk_watched_s += ran_s
                warning = watch_disk(self._config.data_dir, connection, len(self._sessions), ran_s)
                others = {cause: text for cause, text in self._warnings.items() if cause != "disk"}
                self._warnings = others | ({"disk": warning} if warning else {})

    def _store(self) -> None:
        """Stores the hub's own alarms, the boxes' reports and the heartbeat: at each change, and every few seconds."""
        sessions, now_s = list(self._sessions.values()), steady_s()
        with self._lock:
            verdicts = [
                (session.entry.id, session.freshness.reason(now_s), _outline(session.freshness)) for session in sessions
            ]
        is_due = now_s - self._written_s >= HEARTBEAT_S or any(session.unstored for session in sessions)
        if verdicts == self._verdicts and not is_due and "_store" not in self._faults:
            return
        taken = []
        with self._database.transaction() as connection:
            last = read_state(connection, HEARTBEAT) or {}
            if self._written is not None and last.get("written") != self._written:  # restored in place, by SQLite
                self._start_again()
            for session in sessions:
                with self._lock:
                    taken.append(dict(session.reports))
                session.store(connection, dict(taken[-1]))
            self._written = None  # a commit may fail after it took effect
            write_state(connection, HEARTBEAT, heartbeat := self._heartbeat(last, self._upkeep_warnings(connection)))
        for session, stored in zip(sessions, taken, strict=True):
            session.unstored.clear()
            with self._lock:
                session.reports = dict(session.reports.items() - stored.items())
        self._verdicts, self._written_s, self._written = verdicts, now_s, heartbeat["written"]

    def _upkeep_warnings(self, connection: sqlite3.Connection) -> dict[str, str]:
        """From here too, as a process that hangs on a dead file server cannot say so itself."""
        if not (self._config.backup or self._config.retention):
            return {}
        state = read_state(connection, UPKEEP) or {}
        if state.get("written") != self._upkeep[0]:
            self._upkeep = state.get("written"), steady_s()
        is_hung = steady_s() - self._upkeep[1] >= _UPKEEP_HUNG_S
        hung = {UPKEEP: "backups and retention show no sign of life; see the hub's log"} if is_hung else {}
        return dict(state.get("warnings", {})) | hung

    def _heartbeat(self, last: dict[str, Any], more_warnings: dict[str, str]) -> dict[str, Any]:
        stations = {str(session.entry.id): self._report(member, session) for member, session in self._sessions.items()}
        overview, known, warnings = self._link.overview(), last.get("stations", {}), self._warnings | more_warnings
        faults = sorted({fault for job, fault in self._faults.items() if job != "_store"})
        faults += [f"{child.name} has stopped; see the hub's log" for child in self._children if child.has_failed]
        return {
            "written": time.time(),
            "links": {link.medium: link.state for link in overview.links},
            "dropped_frames": overview.dropped,
            "faults": [*faults, *warnings.values()],
            "warnings": warnings,
            "stations": known | {key: known.get(key, {}) | report for key, report in stations.items()},
        }

    def _read_rows(self) -> None:
        """A disk that refuses a writer may still serve a reader."""
        if steady_s() - self._read_s < HEARTBEAT_S and "_read_rows" not in self._faults:
            return
        is_due, self._read_s = not self._rows and "_read_rows" not in self._faults, steady_s()
        stations = [session.entry.id for session in self._sessions.values()]
        try:
            with self._database.connected() as connection:
                renew_rows(self._rows, connection, stations)
        except UnwritableError:
            if is_due:
                with suppress(PitwallError), snapshot(self._config.data_dir) as connection:
                    renew_rows(self._rows, connection, stations)
            raise
        for inbox in self._inboxes.values():
            inbox.stop_guessing()

    def _show_unstored(self) -> None:
        """While anything is refused, the statuses and the notifier go by the socket."""
        refusals = [self._faults[job] for job in ("_store", "_read_rows") if job in self._faults]
        refusals += [fault for inbox in self._inboxes.values() for fault in inbox.faults]
        now_s = steady_s()
        if not refusals:
            self._answer, self._stored_s = b"", now_s
            return
        fault, rows = f"the hub cannot store: {refusals[0]}", self._rows
        last = json.loads(dict(rows.get("state", ())).get(HEARTBEAT, "{}"))
        heartbeat = self._heartbeat(last, last.get("warnings", {}))
        heartbeat["faults"] = [fault, *(each for each in heartbeat["faults"] if each not in refusals)]
        heartbeat["unstored"] = fault if now_s - self._stored_s >= _PASSING_S else None
        for report in heartbeat["stations"].values():
            report["fault"] = report.get("fault") or fault
        with self._lock:
            waiting = [
                Waiting(session.entry.id, self._inboxes[member].held(), session.unstored, dict(session.reports))
                for member, session in self._sessions.items()
            ]
        state = {HEARTBEAT: heartbeat, NOTIFIER: None} | ({} if "cursors" in rows else {REFILL: self._began_ns})
        self._answer = unstored_answer(rows, state, waiting)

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
            if box_ns := freshness.box_time_ns(now_s):
                report[BOX_AHEAD] = round((box_ns - hub_time_ns()) / SECOND)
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

    def _send_plan(self) -> None:
        revision = in_force(self._config.folder)
        for member, session in self._sessions.items():
            sent = session.inbox.plan
            if revision and not member.is_reference and not (sent and sent.key == revision.key):
                session.inbox.plan = Item(revision.key, encode(revision))
                self._link.notify(member)

    def _send_upgrade(self) -> None:
        if steady_s() < self._rolled_s + _ROLLOUT_S:
            return
        self._rolled_s, order, clauses = steady_s(), rollout.read_rollout(self._config.folder), {}
        if order and order != self._rolled_out:
            clauses = rollout.progress(order, read_stations(self._config))
            self._rolled_out = order if set(clauses.values()) == {"done"} else None
        for member, session in self._sessions.items():
            is_due = clauses.get(member.name) == rollout.SENDING
            pieces = rollout.pieces_of(self._config.folder, order.key) if order and is_due else ()
            if pieces is not session.inbox.upgrade:
                session.inbox.upgrade = pieces
                self._link.notify(member)

    def _take_back(self) -> None:
        """Looks at the revisions that boxes have taken. After a restore, they may be news."""
        with self._database.connected() as connection:
            query = "SELECT name, value FROM state WHERE name GLOB ? ORDER BY name"
            rows = connection.execute(query, [f"{HANDED_BACK} *"]).fetchall()
        for name, value in rows:
            station, payload = json.loads(value)
            revision = decode(bytes.fromhex(payload))
            news = take_back(self._config.folder, revision) if isinstance(revision, Revision) else None
            with self._database.transaction() as connection:
                connection.execute("DELETE FROM state WHERE name = ?", [name])
                if news:
                    Archive(connection, station).add_event(Event(None, "hub", news))
            if news:
                log.warning("%s", news)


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
        (_NOTIFIER, "edge.hub.notify.worker", config.notify, 0),
        (_WEB_SERVER, "edge.hub.source", config.web, 5),
        ("the gap filler", "edge.hub.backfill", True, 10),
        ("the network solution", "edge.hub.network.worker", config.network, 10),
        ("the daily check of references", "edge.hub.daily_check.worker", config.daily_check, 15),
        ("the upkeep of the archive", "edge.hub.upkeep", config.backup or config.retention or config.reports, 15),
    )
    return [Child(name, module, config, niceness) for name, module, is_wanted, niceness in jobs if is_wanted]
