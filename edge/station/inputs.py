"""The box's inputs: a thread for each port, and the reference's epochs from the link."""

import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue

from edge.formats.compact import LiveDecoder, is_last_piece
from edge.formats.rtcm3.encoder import Rtcm3Encoder
from edge.link.replication import Piece
from edge.link.transports.settings import Radio
from edge.ports.listener import Listener
from edge.station.config import Config
from edge.station.events import EventLog
from edge.station.health import now_s
from edge.station.receiver.driver import ReceiverDriver
from edge.store.raw_log import RawLog

# The input of a monitor whose reference comes over the link: pieces in any order in, RTCM 3 out.


class Gatherer:
    """Gives out each epoch's pieces in order, when all have come or no more copies can."""

    def __init__(self, hold_s: float) -> None:
        self._hold_s = hold_s
        self._epochs: dict[int, tuple[float, dict[int, bytes]]] = {}  # by time: when it is due, and its pieces

    @property
    def due_s(self) -> float:
        return min((due_s for due_s, _ in self._epochs.values()), default=math.inf)

    def add(self, piece: Piece, heard_s: float) -> None:
        self._epochs.setdefault(piece.time_ms, (heard_s + self._hold_s, {}))[1][piece.number] = piece.data

    def take(self, at_s: float) -> list[bytes] | None:
        """Those of the oldest epoch, if it need wait no longer."""
        if not self._epochs:
            return None
        _, pieces = self._epochs[oldest := min(self._epochs)]
        is_whole = len(pieces) == max(pieces) + 1 and is_last_piece(pieces[max(pieces)])
        if not is_whole and at_s < self.due_s:
            return None
        del self._epochs[oldest]
        return [pieces[number] for number in sorted(pieces)]


class LinkReference:
    """It has the `run`, `stop` and `state` of a Source. `hear` never waits."""

    def __init__(self, hold_s: float, on_bytes: Callable[[bytes], None], on_event: Callable[[str], None]) -> None:
        self.state = "waiting for the link"
        self._on_bytes, self._on_event = on_bytes, on_event
        self._heard: SimpleQueue[Piece | None] = SimpleQueue()
        self._gatherer, self._decoder, self._encoder = Gatherer(hold_s), LiveDecoder(), Rtcm3Encoder()

    def hear(self, piece: Piece) -> None:
        self._heard.put(piece)

    def stop(self) -> None:
        self._heard.put(None)

    def run(self) -> None:
        while True:
            with suppress(Empty):
                wait_s = max(self._gatherer.due_s - now_s(), 0)
                if not (piece := self._heard.get(timeout=wait_s if wait_s < math.inf else None)):
                    self._log(math.inf)
                    return
                self._gatherer.add(piece, now_s())
            self._log(now_s())

    def _log(self, at_s: float) -> None:
        while pieces := self._gatherer.take(at_s):
            records = []
            for piece in pieces:
                try:
                    records += self._decoder.add(piece)
                except ValueError as error:
                    self._on_event(f"a piece from the link cannot be read: {error}")
            self.state = "receiving from the link"
            self._on_bytes(b"".join(map(self._encoder.encode, records + self._decoder.flush())))


# A thread for each input, which only logs what arrives and says so.

_PAUSE_AFTER_FAULT_S = 1.0
_LONGEST_STOP_S = 10.0
_STRAGGLER_S = 2.0


class Input:
    def __init__(
        self,
        name: str,
        config: Config,
        log: RawLog,
        event_log: EventLog,
        wake: Callable[[], None],
        gga: Callable[[], bytes | None],
    ) -> None:
        self._name, self._log, self._event_log, self._wake = name, log, event_log, wake
        self._stopping = False
        self.link: Listener | LinkReference
        if config.reference and name == "reference" and not config.reference.source:
            self.link = LinkReference(_hold_s(config), self._log_and_wake, self._on_event)
        elif config.reference and name == "reference" and config.reference.source:
            self.link = Listener(
                config.reference.source, config.reference.baud, log.write, self._on_event, gga, on_news=wake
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
        if isinstance(self.link, LinkReference):
            self.link.hear(piece)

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


def _hold_s(config: Config) -> float:
    """How long the rest of an epoch may take. The radio repeats each piece in the next cycle."""
    links = config.link.links if config.link else []
    return _STRAGGLER_S + sum(link.plan.cycle_s for link in links if isinstance(link, Radio))
