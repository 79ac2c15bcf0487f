"""What a box's end and the hub's have in common: streams between frames and stores."""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from enum import IntFlag
from functools import partial

from edge.link.replication.frames import Dropped, Kind, Medium, address_of, seal
from edge.link.replication.interface import Inbox, Member, Outbox, Stream
from edge.link.replication.messages import Ack, Ask, Body, Chunk, Message
from edge.link.replication.streams import LAST_COUNTER, READ_BYTES, Sender, Session

Lock = AbstractContextManager[object]
_NO_LOCK = nullcontext()
VERSION_SHIFT = 3  # above its flags, a box's first frames hold its version less one
COMPUTER_BYTES = 3  # after those flags, from version 2: they tell two boxes with one key apart


class Flag(IntFlag):
    """What a box asks of the hub in a frame."""

    ANSWER = 1
    SEND_REFERENCE = 2
    SPARSELY = 4


class End:
    """One side of a station's link: it moves its session's streams to and from the stores."""

    def __init__(self, member: Member, receives: Sequence[Stream]) -> None:
        self.member = member
        self.address = address_of(member.key)
        self.dropped: Counter[str] = Counter()
        self.session: Session | None = None
        self.peer_version: int | None = None  # of the link, as the other end stated it at the last handshake
        self._receives = receives
        self._cursors: dict[Stream, int] = {}  # the inbox's
        self._in_doubt = set(receives)  # streams whose cursor must be read from the inbox
        self._told: dict[Stream, int] = {}  # what the outbox knows of the other end's
        self._drained: set[Stream] = set()  # the outbox had nothing more

    def __str__(self) -> str:
        return f"{self.member.site}/{self.member.name}"

    def notify(self) -> None:
        """The outbox may have new items."""
        self._drained = set()

    def restart(self) -> None:
        """End the session and forget the inbox's cursors, which have changed. Not while `sync` runs."""
        self.session, self._cursors, self._in_doubt = None, {}, set(self._receives)

    def sync(self, outbox: Outbox, inbox: Inbox, lock: Lock = _NO_LOCK) -> list[str]:
        """Commit what has arrived and read what is to go. Returns the stores' faults; one stream's stops no other.

        Only here are the stores called, and never with `lock` held, so a slow disk holds up no frame.
        """
        session = self.session
        jobs: list[tuple[Stream, Callable[[], None]]] = [
            (stream, partial(self._commit, stream, inbox, lock)) for stream in self._receives
        ]
        if session:
            jobs += [(stream, partial(self._read, sender, outbox, lock)) for stream, sender in session.senders.items()]
        faults = []
        for stream, job in jobs:
            try:
                job()
            except Exception as error:
                faults.append(f"{stream.name.lower()}: {error or type(error).__name__}")
        return faults

    def _commit(self, stream: Stream, inbox: Inbox, lock: Lock) -> None:
        if stream in self._in_doubt:
            self._cursors[stream] = inbox.cursor(stream)
            self._in_doubt.remove(stream)
        cursor = self._cursors[stream]
        with lock:
            if not (receiver := self.session and self.session.receivers.get(stream)):
                return
            try:
                entries, size = receiver.ready()
            except Dropped as cause:
                self.dropped[str(cause)] += 1
                self.session = None
                return
        if not entries:
            return
        if fresh := [entry for entry in entries if entry.key > cursor]:
            self._in_doubt.add(stream)  # a commit may fail after it took effect
            inbox.commit(stream, fresh)
            self._in_doubt.remove(stream)
        with lock:
            self._cursors[stream] = max(cursor, entries[-1].key)
            receiver.release(entries[-1].key, size)

    def _read(self, sender: Sender, outbox: Outbox, lock: Lock) -> None:
        stream, cursor = sender.stream, sender.cursor
        while True:
            with lock:
                drained, after = self._drained, sender.last_key  # `notify` replaces the set, so no call is missed
                if stream in drained or not sender.has_room or not self._is_current(sender):
                    break
            items = outbox.read(stream, after, READ_BYTES)
            dropped = outbox.dropped(stream)  # second, so that what was deleted during the read is not missed
            with lock:
                sender.load(items, dropped)
                if sender.last_key == after:
                    drained.add(stream)
        if cursor is not None and cursor != self._told.get(stream):
            outbox.acknowledge(stream, cursor)
            self._told[stream] = cursor

    def _is_current(self, sender: Sender) -> bool:
        return self.session is not None and self.session.senders.get(sender.stream) is sender

    def _begin(self, session: Session, peer_version: int) -> None:
        self.session, self.peer_version = session, peer_version
        self.notify()

    def _apply(self, session: Session, message: Message, medium: Medium) -> None:
        if isinstance(message, Ack) and message.stream in session.senders:
            session.senders[message.stream].acknowledge(message, medium)
        elif isinstance(message, Chunk) and message.stream in session.receivers:
            session.receivers[message.stream].add(message, medium)
        elif isinstance(message, Ask) and message.stream in session.receivers:
            session.receivers[message.stream].owed.add(medium)

    def _add_acks(self, session: Session, body: Body, medium: Medium) -> None:
        for stream, receiver in session.receivers.items():
            cursor = self._cursors.get(stream)
            if medium in receiver.owed and cursor is not None and body.add(Ack(stream, cursor, receiver.ranges)):
                receiver.owed.remove(medium)

    def _seal(self, session: Session, medium: Medium, kind: Kind, stamp: int, body: bytes) -> bytes:
        session.counter += 1
        if session.counter == LAST_COUNTER:
            self.session = None
        return seal(session.key, medium, kind, self.address, session.counter, stamp, body)
