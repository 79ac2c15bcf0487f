"""What happens to the box, told to the operator's log and stored as events."""

import logging
from collections import deque
from collections.abc import Callable

from edge.errors import PitwallError
from edge.gnss.time import SECOND
from edge.state.findings import BREAKS
from edge.station.health import Start, now_s
from edge.store.database import Event

REPEAT_S = 600.0  # a link that flaps must not flood the card
_REMEMBERED = 1000

log = logging.getLogger(__name__)


class EventLog:
    """`note` and `fault` never wait, so any thread may call them."""

    def __init__(self, wake: Callable[[], None]) -> None:
        self.wake = wake
        self._news: deque[tuple[str, str, Exception | None]] = deque(maxlen=_REMEMBERED)
        self._told_s: dict[tuple[str, str], float] = {}
        self._has_dated_start = False

    def note(self, source: str, text: str) -> None:
        self._news.append((source, text, None))
        self.wake()

    def fault(self, source: str, error: Exception) -> None:
        """An exception that the box outlives. One that nobody foresaw is logged with its traceback."""
        if isinstance(error, PitwallError | OSError):
            self.note(source, f"failed: {error}")
        else:
            self._news.append((source, f"failed with {type(error).__name__}", error))
            self.wake()

    def tell(self, time_ns: int | None, start: Start | None = None) -> list[Event]:
        """Log the news, but for what was told lately, and return it. The first date also dates a restart."""
        events = []
        if time_ns and start and start.after and not self._has_dated_start:
            self._has_dated_start, started_ns = True, time_ns - int(now_s() - start.moment_s) * SECOND
            events.append(Event(started_ns, "box", f"came back: {BREAKS[start.after].cause}"))
        while self._news:
            source, text, error = self._news.popleft()
            if now_s() - self._told_s.get((source, text), -REPEAT_S) >= REPEAT_S:
                if len(self._told_s) >= _REMEMBERED:
                    self._told_s.clear()
                self._told_s[source, text] = now_s()
                log.info("%s: %s", source, text, exc_info=error)
                events.append(Event(time_ns, source, f"{text}: {error}" if error else text))
        return events
