"""The box's inputs: a thread for each port, and the reference's epochs from the link or from two sources."""

import math
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from queue import Empty, SimpleQueue

from edge.formats.stream import StreamDecoder
from edge.gnss.signals import Channels
from edge.gnss.time import DAY, MINUTE
from edge.link.references import ReferenceUse
from edge.link.replication import Piece
from edge.ports.listener import Listener
from edge.station.config import Config, Source
from edge.station.events import EventLog
from edge.station.feeds import GRACE_S, Feed, LinkFeeds, Switch
from edge.station.health import now_s
from edge.station.receiver.driver import ReceiverDriver
from edge.store.raw_log import RawLog

_PAUSE_AFTER_FAULT_S = 1.0
_LONGEST_STOP_S = 10.0
_LOST_SOURCE_NS = 10 * MINUTE  # in which a caster or a modem mends itself
_ORDINALS = ("first", "second")


class SwitchedReference:
    """A monitor's reference from the link, from two sources, or both: whichever is in use comes out as RTCM 3.

    It has the `run`, `stop` and `state` of a Listener. `hear` never waits.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        hold_s: float,
        on_bytes: Callable[[bytes], None],
        on_event: Callable[[str], None],
        gga: Callable[[], bytes | None] | None = None,
        channels: Channels | None = None,
    ) -> None:
        self.time_ns: int | None = None  # of the box's own receiver, for a stream that does not show its week
        self.faults: list[str] = []
        self._sources, self._on_bytes, self._on_event = sources, on_bytes, on_event
        self._heard: SimpleQueue[Piece | tuple[int, bytes] | None] = SimpleQueue()
        self._link = next(
            (LinkFeeds(hold_s, on_event, at) for at, each in enumerate(sources) if not each.address), None
        )
        self._listeners = {
            at: Listener(address, baud, partial(self._receive, at), on_event, gga)
            for at, (address, baud) in enumerate(sources)
            if address
        }
        self._new_decoder = partial(StreamDecoder, follows_back=True, channels=channels)
        self._streams = {at: (self._new_decoder(), Feed(at)) for at in self._listeners}
        self._threads: dict[int, threading.Thread] = {}
        self._switch = Switch(self._name_of, on_event)
        self._first_ns = 0

    @property
    def state(self) -> str:
        feed = self._switch.in_use
        source = feed.source if feed else 0
        if listener := self._listeners.get(source):
            return listener.state + " from the second source" * (bool(source) and listener.state == "receiving")
        return "receiving from the link" if feed else "waiting for the link"

    @property
    def use(self) -> ReferenceUse | None:
        return ReferenceUse(self._name_of(feed)) if (feed := self._switch.in_use) else None

    def hear(self, piece: Piece) -> None:
        if self._link:
            self._heard.put(piece)

    def stop(self) -> None:
        for listener in self._listeners.values():
            listener.stop()
        for thread in list(self._threads.values()):
            thread.join(_LONGEST_STOP_S / 2)
        self._heard.put(None)

    def run(self) -> None:
        for at in self._listeners.keys() - self._threads.keys():
            thread = threading.Thread(target=self._listen, args=[at], name=f"source {at + 1}", daemon=True)
            thread.start()
            self._threads[at] = thread
        while True:
            with suppress(Empty):
                wait_s = min(self._link.due_s - now_s() if self._link else math.inf, GRACE_S / 2)
                if not (heard := self._heard.get(timeout=max(wait_s, 0))):
                    self._log(is_ending=True)
                    return
                if not isinstance(heard, Piece):
                    self._decode(*heard)
                elif self._link:
                    self._link.add(heard, now_s())
            self._log()

    def _listen(self, at: int) -> None:
        while True:
            try:
                return self._listeners[at].run()
            except Exception as error:
                self._on_event(f"the {_ORDINALS[at]} source failed: {error}")
                time.sleep(_PAUSE_AFTER_FAULT_S)

    def _receive(self, at: int, data: bytes) -> None:
        self._heard.put((at, data))

    def _decode(self, at: int, data: bytes) -> None:
        decoder, feed = self._streams[at]
        near_ns = decoder.context.near_ns
        if self.time_ns and near_ns is None:
            decoder.context.near_ns = self.time_ns
        elif self.time_ns and near_ns and abs(near_ns - self.time_ns) > DAY and now_s() - feed.heard_s > 3600:
            decoder = self._new_decoder(self.time_ns)  # it may have lost count of the weeks
        try:
            records = decoder.feed(data)
        except Exception as error:
            self._on_event(f"the {_ORDINALS[at]} source cannot be decoded: {error}")
            decoder, records = self._new_decoder(self.time_ns), []
        self._streams[at] = decoder, feed
        for record in records:
            feed.add(record, now_s())
            if feed is self._switch.in_use or not self._switch.in_use:
                self._write()

    def _log(self, is_ending: bool = False) -> None:
        while self._link and self._link.advance(now_s(), is_ending):
            self._write()
        self._write()
        self.faults = self._lost_sources()

    @property
    def _feeds(self) -> list[Feed]:
        return [*(self._link.feeds if self._link else ()), *(feed for _, feed in self._streams.values())]

    def _write(self) -> None:
        if data := self._switch.take(self._feeds, self.time_ns, now_s()):
            self._on_bytes(data)

    def _lost_sources(self) -> list[str]:
        """One that fails while the other works would else be missed until both had."""
        if not ((in_use := self._switch.in_use) and in_use.newest_ns):
            return []
        self._first_ns = min(self._first_ns or in_use.newest_ns, in_use.newest_ns)
        other = 1 - in_use.source
        heard_ns = max([self._first_ns, *(feed.newest_ns for feed in self._feeds if feed.source == other)])
        is_lost = other < len(self._sources) and in_use.newest_ns - heard_ns > _LOST_SOURCE_NS
        return [f"the {_ORDINALS[other]} source of the reference is silent"] if is_lost else []

    def _name_of(self, feed: Feed) -> str:
        return (feed.channel is not None and feed.station.name) or f"the {_ORDINALS[feed.source]} source"


class Input:
    """A thread for one input, which only logs what arrives and says so."""

    def __init__(
        self,
        name: str,
        config: Config,
        log: RawLog,
        event_log: EventLog,
        wake: Callable[[], None],
        gga: Callable[[], bytes | None],
        channels: Channels,
    ) -> None:
        self._name, self._log, self._event_log, self._wake = name, log, event_log, wake
        self._stopping = False
        self.link: Listener | SwitchedReference
        self.switch: SwitchedReference | None = None
        sources = config.reference.sources if config.reference and name == "reference" else []
        if len(sources) == 1 and (address := sources[0].address):
            self.link = Listener(address, sources[0].baud, log.write, self._on_event, gga, on_news=wake)
        elif sources:
            hold_s = config.link.hold_s if config.link else 0.0
            self.link = self.switch = SwitchedReference(
                sources, hold_s, self._log_and_wake, self._on_event, gga, channels
            )
        else:
            port, profile, baud, interval_s = config.receiver
            self.link = ReceiverDriver(port, profile, baud, interval_s, log.write, self._on_event, on_news=wake)
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopping = True
        self.link.stop()
        self._thread.join(_LONGEST_STOP_S)

    def hear(self, piece: Piece) -> None:
        """Of the reference's live epochs, which a monitor with a source of its own ignores."""
        if self.switch:
            self.switch.hear(piece)

    def _run(self) -> None:
        while True:
            try:
                self.link.run()
            except Exception as error:
                self._event_log.fault(self._name, error)
                time.sleep(_PAUSE_AFTER_FAULT_S)
            if self._stopping:
                return

    def _log_and_wake(self, data: bytes) -> None:
        self._log.write(data)
        self._wake()

    def _on_event(self, text: str) -> None:
        self._event_log.note(self._name, text)
