"""Keeping a connection open: it is tried again for ever, and each fault is reported once."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from edge.ports.port import Address, LinkError, console_warning
from edge.ports.stop import Stop, Stopped

FIRST_PAUSE_S = 0.25
LONGEST_PAUSE_S = 5.0
LONGEST_CASTER_PAUSE_S = 60.0  # casters ban clients that hammer them
_REMEMBERED_EVENTS = 256


class Retrier(ABC):
    """A thread's loop that opens and serves a connection until it is stopped. `state` says how it is doing."""

    def __init__(self) -> None:
        self.state = "opening"
        self._stop = Stop()
        self._said: set[str] = set()

    def run(self) -> None:
        """Block until `stop`."""
        try:
            while True:
                try:
                    self._attempt()
                except LinkError as error:
                    self._fail(str(error))
                self._pause()
        except Stopped:
            pass
        finally:
            self.state = "stopped"  # also when a callback has failed: a dead link must not look alive

    def stop(self) -> None:
        self._stop.request()

    def wake(self) -> None:
        self._stop.wake()

    def _attempt(self) -> None:
        self._serve()

    @abstractmethod
    def _serve(self) -> None:
        """Open the link and use it until LinkError or Stopped."""

    @abstractmethod
    def _fail(self, cause: str) -> None: ...

    @abstractmethod
    def _pause(self) -> None: ...


class Reconnector(Retrier):
    """A Retrier for one address, whose pauses double, and which reports each change of state once."""

    def __init__(self, address: Address, on_event: Callable[[str], None]) -> None:
        super().__init__()
        self.address = address
        self._on_event = on_event
        self._pause_s = FIRST_PAUSE_S

    def run(self) -> None:
        self.state = "opening"
        if warning := console_warning(self.address):
            self._report(warning)
        super().run()

    def _pause(self) -> None:
        self._stop.sleep(self._pause_s)
        self._pause_s = min(2 * self._pause_s, LONGEST_CASTER_PAUSE_S if self.address.is_ntrip else LONGEST_PAUSE_S)

    def _report(self, text: str) -> None:
        if text not in self._said:
            if len(self._said) >= _REMEMBERED_EVENTS:
                self._said.clear()
            self._said.add(text)
            self._on_event(f"{self.address}: {text}")

    def _fail(self, cause: str) -> None:
        self.state = cause
        self._report(cause)

    def _recover(self, state: str) -> None:
        """The link works, so a fault that comes back is news."""
        if state != self.state:
            self.state, self._pause_s = state, FIRST_PAUSE_S
            self._said.clear()
            self._report(state)
