"""A stream that we only listen to: a radio, a TCP server, an NTRIP caster, or a receiver that is set up already."""

import time
from collections import deque
from collections.abc import Callable
from contextlib import closing

from edge.ports.port import BAUD_RATES, Address, Connection, LinkError, OpenPort, Port
from edge.ports.reconnect import Reconnector

SILENCE_S = 70.0  # two epochs of a 30 s station
DWELL_S = 1.2  # at each baud rate, besides the time that two long frames take
LOAD_WINDOW_S = 20.0
_LONG_FRAME_BYTES = 1029  # RTCM's longest
_FULL_LOAD = (0.9, 1.05)  # more than this is no serial line, but USB or a replay


class Listener(Reconnector):
    """Reads one source for ever, and reopens it when it fails or falls silent.

    It calls back from the thread of `run`. With no baud rate, that is searched for.
    """

    def __init__(
        self,
        address: Address,
        baud: int | None,
        on_bytes: Callable[[bytes], None],
        on_event: Callable[[str], None],
        gga: Callable[[], bytes | None] | None = None,
        silence_s: float = SILENCE_S,
        on_news: Callable[[], None] = lambda: None,
    ) -> None:
        super().__init__(address, on_event)
        self._on_bytes, self._on_news = on_bytes, on_news
        self._gga = gga
        self._silence_s = silence_s
        self._searches = address.scheme == "device" and baud is None
        # The rate in use comes first. The order outlives a connection, so a search goes on where it left off.
        self._bauds: deque[int | None] = deque(BAUD_RATES if self._searches else [baud])

    def _serve(self) -> None:
        with closing(OpenPort(self._connect(), self._bauds[0], self._stop, self._on_bytes, self._on_news)) as line:
            self._use(line)

    def _connect(self) -> Connection:
        if self.address.is_ntrip:
            from edge.ports.ntrip import connect

            return connect(self.address, self._gga, self._stop)
        return self._stop.open(lambda: Port(self.address, self._bauds[0] or BAUD_RATES[0]))

    def _use(self, line: OpenPort) -> None:
        if self.state == "opening":
            self.state = "waiting for data"
        if self._searches:
            self._search(line, self._hears_frames)
        if line.frames:
            self._recover(self._receiving(line))
        load = LoadMeter(line)
        heard_s, heard_bytes = time.monotonic(), line.bytes
        while True:
            if line.gather(heard_s + self._silence_s - time.monotonic()):
                heard_s, heard_bytes = time.monotonic(), line.bytes
                self._recover(self._receiving(line))
                self._check_load(load)
            elif time.monotonic() >= heard_s + self._silence_s:
                raise self._silence(noise=line.bytes > heard_bytes)

    def _search(self, line: OpenPort, is_right: Callable[[OpenPort], bool]) -> None:
        """Try each baud rate once."""
        for _ in range(len(self._bauds)):
            baud = self._bauds[0]
            if (baud is None or line.set_baud(baud)) and is_right(line):
                return
            self._bauds.rotate(-1)
        raise self._silence(noise=line.bytes > 0)

    def _hears_frames(self, line: OpenPort) -> bool:
        # A wrong rate still gives bytes, so a quiet line says nothing against this one: wait for the next burst.
        if not line.wait_for(bool, self._silence_s):
            raise self._silence(noise=line.bytes > 0)
        return bool(line.wait_for(lambda _: line.frames, DWELL_S + line.transfer_s(2 * _LONG_FRAME_BYTES)))

    def _silence(self, noise: bool) -> LinkError:
        if not noise:
            return LinkError("silent; reopening")
        suspects = "baud rate, wiring and output format" if self.address.scheme == "device" else "output format"
        return LinkError(f"bytes arrive, but no valid frame; check the {suspects}")

    def _receiving(self, line: OpenPort) -> str:
        return f"receiving at {line.baud} baud" if self.address.scheme == "device" else "receiving"

    def _check_load(self, load: "LoadMeter") -> None:
        if load.is_full():
            self._report("the line is full, so messages will lag or be lost; raise the baud rate or the interval")


class LoadMeter:
    """Measures how much of a serial line's capacity is in use."""

    def __init__(self, line: OpenPort) -> None:
        self._line = line
        self._start_s, self._start_bytes = time.monotonic(), line.bytes

    def is_full(self) -> bool:
        """Whether a window has just ended in which the line never rested."""
        elapsed_s = time.monotonic() - self._start_s
        if elapsed_s < LOAD_WINDOW_S:
            return False
        load = self._line.transfer_s(self._line.bytes - self._start_bytes) / elapsed_s
        self._start_s, self._start_bytes = self._start_s + elapsed_s, self._line.bytes
        return _FULL_LOAD[0] < load < _FULL_LOAD[1]
