"""The hub's commands. Orders are queued; a thread answers requests for bytes, as searching a log is slow."""

import json
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from edge.alarm.orders import Order
from edge.alarm.tarp import Revision
from edge.link.payloads import Payload, Request, Setup, decode, encode, excerpts, next_key
from edge.link.replication import Gap, Inbox, Item, Stream
from edge.station.events import EventLog
from edge.store.folder import enqueue, replace_durably, requests_path
from edge.store.raw_files import bytes_between, list_files
from edge.store.raw_log import RawLog

VERSION = 1
_HELD_EXCERPTS = 16
_RETRY_S = 60.0


class _Queue(NamedTuple):
    cursor: int  # the key of the last command
    waiting: dict[int, Request]  # by that key, until the hub has the whole answer


class RawRequests:
    """The link's Inbox, and its source of the stream REQUESTED. After a restart an answer begins again."""

    def __init__(
        self, data_dir: Path, logs: Mapping[str, RawLog], event_log: EventLog, upgrades: Inbox | None = None
    ) -> None:
        self._upgrades = upgrades
        self.time_ns: int | None = None  # for the keys
        self.history: Setup | None = None  # of the station, as the hub has given it in this run
        self.history_key = 0
        self.revision: Revision | None = None  # of the plan, the last that came. The hub repeats one that is not stored
        self.plan_key = 0
        self._path, self._logs, self._event_log = requests_path(data_dir), logs, event_log
        self._queue = _read_queue(self._path)
        self._changed = threading.Condition()
        self._storing = threading.Lock()
        self._held: list[Item] = []  # until they are acknowledged
        self._cursor: int | None = None
        self._key = self._falls = 0
        self._is_stopped = False

    @property
    def waiting(self) -> int:
        return len(self._queue.waiting)

    def start(self, notify: Callable[[], None]) -> None:
        threading.Thread(target=self._run, args=[notify], name="answers", daemon=True).start()

    def stop(self) -> None:
        with self._storing, self._changed:
            self._is_stopped = True
            self._changed.notify()

    def cursor(self, stream: Stream) -> int:
        if self._upgrades and stream is Stream.UPGRADE:
            return self._upgrades.cursor(stream)
        return {Stream.HISTORY: self.history_key, Stream.PLAN: self.plan_key}.get(stream, self._queue.cursor)

    def commit(self, stream: Stream, entries: Sequence[Item | Gap]) -> None:
        if self._upgrades and stream is Stream.UPGRADE:
            self._upgrades.commit(stream, entries)
            return
        if stream is Stream.HISTORY:
            history, self.history_key = self._command(entries[-1]), entries[-1].key
            self.history = history if isinstance(history, Setup) else None
            self._event_log.wake()
            return
        if stream is Stream.PLAN:
            revision, self.plan_key = self._command(entries[-1]), entries[-1].key
            self.revision = revision if isinstance(revision, Revision) else self.revision
            self._event_log.wake()
            return
        requests = {}
        for entry in entries:
            match self._command(entry):
                case Request() as request:
                    requests[entry.key] = request
                case Order() as order:
                    enqueue(self._path.parent, order._replace(key=entry.key).to_json(), entry.key)
                    self._event_log.wake()
        self._store(lambda queue: _Queue(entries[-1].key, queue.waiting | requests))

    def read(self, after: int) -> list[Item]:
        return [item for item in self._held if item.key > after]

    def acknowledge(self, cursor: int) -> None:
        with self._changed:
            if cursor < (self._cursor or 0):  # the hub was restored, and lacks parts that are no longer held
                self._falls, self._held = self._falls + 1, []
            self._cursor, self._held = cursor, self.read(cursor)
            self._changed.notify()

    def _command(self, entry: Item | Gap) -> Payload | None:
        """One that cannot be read is passed over, as it must not hold up an acknowledgement behind it."""
        try:
            return decode(entry.payload) if isinstance(entry, Item) else None
        except ValueError as error:
            self._event_log.note("link", f"a command from the hub is not carried out: {error}; upgrade this box")
            return None

    def _run(self, notify: Callable[[], None]) -> None:
        while self._wait(lambda: self._cursor is not None and bool(self._queue.waiting)):
            try:
                self._answer(min(self._queue.waiting), notify)
            except Exception as error:
                self._event_log.fault("answering the hub's request", error)
                self._wait(lambda: False, _RETRY_S)

    def _answer(self, command: int, notify: Callable[[], None]) -> None:
        falls = self._falls
        for excerpt in excerpts(command, self._bytes(self._queue.waiting[command])):
            payload = encode(excerpt)
            with self._changed:
                if not self._wait(lambda: len(self._held) < _HELD_EXCERPTS) or falls != self._falls:
                    return
                self._key = next_key(max(self._key, self._cursor or 0), self.time_ns)
                self._held = [*self._held, Item(self._key, payload)]
            notify()
        if self._wait(lambda: not self._held) and falls == self._falls:
            self._store(lambda queue: _Queue(queue.cursor, {k: v for k, v in queue.waiting.items() if k != command}))

    def _bytes(self, request: Request) -> Iterator[bytes]:
        if log := self._logs.get(request.log):
            files = list_files(log.folder)
            log.sync()
            yield from bytes_between(files, request.start_ns, request.end_ns)

    def _wait(self, condition: Callable[[], bool], timeout_s: float | None = None) -> bool:
        """False once it is stopped."""
        with self._changed:
            self._changed.wait_for(lambda: self._is_stopped or condition(), timeout_s)
            return not self._is_stopped

    def _store(self, change: Callable[[_Queue], _Queue]) -> None:
        with self._storing:
            if self._is_stopped:
                return
            queue = change(self._queue)
            replace_durably(self._path, [json.dumps({"version": VERSION, **queue._asdict()}).encode()])
            with self._changed:
                self._queue = queue
                self._changed.notify()


def _read_queue(path: Path) -> _Queue:
    """The stored requests. With none, the hub sends them all again, and passes over the answers that it has."""
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        fields = json.loads(path.read_bytes())
        if fields["version"] == VERSION:
            return _Queue(int(fields["cursor"]), {int(key): Request(*each) for key, each in fields["waiting"].items()})
    return _Queue(0, {})
