"""A serial radio. The transceiver decides what goes when; this moves the bytes."""

import logging
import time
from collections.abc import Callable, Iterable
from contextlib import closing

from edge.link.replication.end import Lock
from edge.link.replication.radio import Transceiver
from edge.link.transports.settings import Radio
from edge.link.transports.workers import UP
from edge.ports.port import Port
from edge.ports.reconnect import Reconnector

log = logging.getLogger(__name__)


class RadioPort(Reconnector):
    """Keeps a radio's serial port open, for a box or a hub."""

    def __init__(
        self, settings: Radio, transceiver: Transceiver, lock: Lock, hear: Callable[[bytes, float], None]
    ) -> None:
        super().__init__(settings.port, self._say)
        self._settings, self._transceiver, self._lock, self._hear = settings, transceiver, lock, hear

    def wake_for(self, _ends: Iterable[object]) -> None:
        self.wake()

    def _say(self, text: str) -> None:
        log.log(logging.INFO if self.state == UP else logging.WARNING, "radio %s", text)

    def _serve(self) -> None:
        with closing(
            self._stop.open(lambda: Port(self.address, self._settings.baud, self._settings.flow_control))
        ) as port:
            port.read()  # what came before is stale, and would set the clock wrong
            self._recover(UP)
            while True:
                if heard := port.read():
                    self._hear(heard, time.monotonic())
                with self._lock:
                    data, due_s = self._transceiver.poll(time.monotonic())
                if data:
                    port.write(data)  # what a full port does not take is lost, rather than sent out of its slot
                self._stop.wait(due_s - time.monotonic(), [port.fileno()])
