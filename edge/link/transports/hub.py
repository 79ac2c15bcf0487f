"""The hub's end of the link."""

import threading
import time
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Protocol

from edge.link.replication import Inbox, Latest, Member, Outbox
from edge.link.replication.frames import Kind
from edge.link.replication.hub_end import Arrival, FrameRouter, HubEnd
from edge.link.replication.radio import HubTransceiver
from edge.link.transports.radio import RadioPort
from edge.link.transports.settings import Mqtt, Radio, TlsServer, pace_of
from edge.link.transports.tls import Server
from edge.link.transports.workers import UP, LinkStatus, Status, StoreWorker, ThreadGroup, Worker


class _Transport(Worker, Protocol):
    state: str

    def wake_for(self, ends: Iterable[HubEnd]) -> None:
        """These stations may have frames to get."""


class HubLink:
    """Serves a site's boxes on all its links. Any thread may call any method; only `start` and `stop` wait for I/O.

    `links` holds one TlsServer and one Mqtt at most, and one Radio for each site at most. `stores` gives a station's
    outbox (of commands) and inbox. It, they and `on_latest` are all called from one thread of the link's own.
    A latest value may come twice, and after a box restarts it may be older than the one before.
    The reference's live epochs are relayed to its monitors with no help from the caller.
    """

    def __init__(
        self,
        links: Sequence[Radio | TlsServer | Mqtt],
        stores: Callable[[Member], tuple[Outbox, Inbox]],
        on_latest: Callable[[Member, Latest, bytes], None],
    ) -> None:
        radios = {link.site: pace_of(link) for link in links if isinstance(link, Radio)}
        shared = {type(link): pace_of(link) for link in links if not isinstance(link, Radio)}
        if len(radios) + len(shared) < len(links) or "" in radios:
            raise ValueError("a hub has at most one TLS port, one broker, and one radio for each site that it names")
        self._links, self._open_stores, self._on_latest = links, stores, on_latest
        self._router = FrameRouter(list(shared.values()), radios)
        self._stores: dict[HubEnd, tuple[Outbox, Inbox]] = {}
        self._restarts: set[HubEnd] = set()
        self._lock = threading.Lock()
        self._store_worker = StoreWorker(self._sync)
        self._threads = ThreadGroup()
        self._transports: list[_Transport] = []

    def set_members(self, members: Iterable[Member]) -> None:
        """The stations to serve, before or after `start`. One that is left out is cut off at once."""
        members = list(members)
        with self._lock:
            before = set(self._router.ends.values())
            self._router.set_members(members)
            changed = before ^ set(self._router.ends.values())
        for end in changed:
            self._store_worker.call(end)
        self._wake_for({*changed, *(end for end in list(self._router.ends.values()) if end.orders)})

    def start(self) -> None:
        """Open the links. PitwallError if the port is taken or a certificate cannot be read."""
        self._transports = [self._transport(link) for link in self._links]
        self._threads.start([self._store_worker, *self._transports])

    def stop(self) -> None:
        """End the threads. On return the stores are no longer called."""
        self._threads.stop()

    def notify(self, member: Member) -> None:
        """This station's outbox has a new command."""
        with self._lock:
            if end := self._router.ends.get(member):
                end.notify()
                self._store_worker.call(end)

    def restart(self, member: Member) -> None:
        """This station's cursors have changed in the store: its session begins again from them."""
        with self._lock:
            if end := self._router.ends.get(member):
                self._restarts.add(end)
                self._store_worker.call(end)

    def holder_with_twin(self, member: Member) -> bytes | None:
        """If two boxes use this station's key: the computer of the one that is served, or nothing if it names none."""
        end = self._router.ends.get(member)
        return end.holder.computer if end and end.holder.has_twin(time.monotonic()) else None

    def reserve(self, member: Member, computer: bytes) -> None:
        """Keep the key for what `holder_with_twin` gave in an earlier run."""
        with self._lock:
            if end := self._router.ends.get(member):
                end.holder.reserve(computer, time.monotonic())

    @property
    def port(self) -> int | None:
        """Where the TlsServer listens, after `start`."""
        return next((transport.port for transport in self._transports if isinstance(transport, Server)), None)

    def peer_version(self, member: Member) -> int | None:
        """The version of the link that this station's box speaks; None until it has connected in this run."""
        end = self._router.ends.get(member)
        return end.peer_version if end else None

    def status(self, member: Member) -> Status:
        """The links on which this station has been heard since the start, and the frames dropped in its name."""
        with self._lock:
            now_s = time.monotonic()
            if not (end := self._router.ends.get(member)):
                return Status([], {})
            links = [
                LinkStatus(medium.name.lower(), UP if contact.is_up(now_s) else "silent", now_s - contact.heard_s)
                for medium, contact in end.contacts.items()
                if contact.heard_s is not None
            ]
            return Status(links, dict(end.dropped))

    def overview(self) -> Status:
        """The hub's own links, and the dropped frames that named no station."""
        pairs = zip(self._links, self._transports, strict=False)
        links = [LinkStatus(pace_of(link).medium.name.lower(), transport.state, None) for link, transport in pairs]
        with self._lock:
            return Status(links, dict(self._router.dropped))

    def _transport(self, link: Radio | TlsServer | Mqtt) -> _Transport:
        if isinstance(link, Radio):
            transceiver = HubTransceiver(self._router, link.plan, link.site)
            return RadioPort(link, transceiver, self._lock, partial(self._hear, transceiver))
        if isinstance(link, TlsServer):
            return Server(link, self._router, self._lock, self._on_arrival)
        from edge.link.transports.mqtt import Subscriber

        return Subscriber(link, self._router, self._lock, self._on_arrival)

    def _hear(self, transceiver: HubTransceiver, data: bytes, now_s: float) -> None:
        with self._lock:
            arrivals = transceiver.hear(data, now_s)
        for arrival in arrivals:
            self._on_arrival(arrival)

    def _on_arrival(self, arrival: Arrival) -> None:
        """A frame is answered after the stores have had it, so that one answer says both "received" and "stored"."""
        if arrival.frame.kind is Kind.BROADCAST:
            self._wake_for(arrival.relayed_to)
        else:
            self._store_worker.call(arrival.end)

    def _wake_for(self, ends: Iterable[HubEnd]) -> None:
        for transport in self._transports:
            transport.wake_for(ends)

    def _sync(self, end: HubEnd) -> list[str]:
        if self._router.ends.get(end.member) is not end:
            self._stores.pop(end, None)
            return []
        if end not in self._stores:
            self._stores[end] = self._open_stores(end.member)
        with self._lock:
            if end in self._restarts:
                self._restarts.remove(end)
                end.restart()
        faults = end.sync(*self._stores[end], self._lock)
        with self._lock:
            latest, end.latest = end.latest, {}
        self._wake_for([end])
        for topic, payload in latest.items():
            self._on_latest(end.member, topic, payload)
        return faults
