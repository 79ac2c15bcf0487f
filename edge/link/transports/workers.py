"""What all transports share: their threads, their status, and the one thread that calls the stores."""

import logging
import random
import threading
import time
from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, Protocol, TypeVar

from edge.ports.port import LinkError
from edge.ports.reconnect import Retrier
from edge.ports.stop import Stopped

SPENT = "the month's budget is spent"
UP = "up"
FIRST_PAUSE_S = 1.0
RETRY_S = 2.0

Subject = TypeVar("Subject")

log = logging.getLogger(__name__)


class LinkStatus(NamedTuple):
    """How one link stands."""

    medium: str  # "radio", "tls" or "mqtt"
    state: str  # "up", or the cause why not
    silent_s: float | None  # since the last fresh, authentic frame; None if there has been none
    active: bool = False  # at a box: it carries the backlog
    month_bytes: int | None = None  # at a box with a Modem


class Status(NamedTuple):
    """How all the links of one end stand."""

    links: list[LinkStatus]
    dropped: dict[str, int]  # frames since the start, by cause: "replayed", "unverified", "foreign" and so on


class Worker(Protocol):
    """What runs on a thread of the link."""

    def run(self) -> None: ...

    def stop(self) -> None: ...


class Channel(Protocol):
    """A connection that carries whole frames, and never blocks. LinkError when it ends."""

    overhead_bytes: int  # for each frame, above TLS

    @property
    def is_clear(self) -> bool:
        """All that was sent has been handed to the system."""

    def fileno(self) -> int: ...

    def send(self, frame: bytes) -> None: ...

    def exchange(self) -> list[bytes]:
        """Write what waits, and return the frames that have come."""

    def close(self) -> None: ...


class ThreadGroup:
    """A thread for each worker."""

    def __init__(self) -> None:
        self._threads: list[tuple[Worker, threading.Thread]] = []

    def start(self, workers: Iterable[Worker]) -> None:
        for worker in workers:
            thread = threading.Thread(target=worker.run, name=f"link-{type(worker).__name__}", daemon=True)
            self._threads.append((worker, thread))
            thread.start()

    def stop(self) -> None:
        for worker, _ in self._threads:
            worker.stop()
        for _, thread in self._threads:
            thread.join()


class Redialer(Retrier):
    """Dials for ever. Each pause is twice the last, and partly random, so that a fleet does not call all at once."""

    def __init__(self, name: str, patience_s: float) -> None:
        super().__init__()
        self._name, self._patience_s = name, patience_s
        self._pause_s = self._first_pause_s = min(FIRST_PAUSE_S, patience_s / 10)

    def _attempt(self) -> None:
        try:
            self._serve()
        except (LinkError, Stopped):
            raise
        except Exception as error:  # nobody is there to start the link again
            raise LinkError(f"{type(error).__name__}: {error}") from error

    @abstractmethod
    def _longest_pause_s(self) -> float:
        """Asked again whenever the pause is disturbed."""

    def _pause(self) -> None:
        start_s, share = time.monotonic(), random.uniform(0.5, 1)
        while (left_s := start_s + share * min(self._pause_s, self._longest_pause_s()) - time.monotonic()) > 0:
            self._stop.wait(left_s)
        self._pause_s = 2 * min(self._pause_s, self._longest_pause_s())

    def _wait(self, descriptor: int, is_clear: bool, timeout_s: float) -> None:
        self._stop.wait(timeout_s, [descriptor], [] if is_clear else [descriptor])

    def _fail(self, cause: str) -> None:
        self.state = cause
        if cause not in self._said:
            self._said.add(cause)
            log.warning("%s: %s", self._name, cause)

    def _recover(self) -> None:
        if self.state != UP:
            self.state, self._pause_s = UP, self._first_pause_s
            self._said.clear()
            log.info("%s: up", self._name)


class StoreWorker(Generic[Subject]):
    """The one thread that calls the stores and the callbacks, so that no transport ever waits for a disk."""

    def __init__(self, sync: Callable[[Subject], list[str]]) -> None:
        """`sync` returns its faults. While there are any, it is called again."""
        self._sync = sync
        self._changed = threading.Condition()
        self._due: dict[Subject, None] = {}  # in order of arrival
        self._failing: set[Subject] = set()
        self._is_stopped = False

    def call(self, subject: Subject) -> None:
        with self._changed:
            self._due[subject] = None
            self._changed.notify()

    def run(self) -> None:
        retry_s = 0.0
        while not self._is_stopped:
            with self._changed:
                timeout_s = retry_s - time.monotonic() if self._failing else None
                self._changed.wait_for(lambda: self._due or self._is_stopped, timeout_s)
                due, self._due = self._due, {}
            if time.monotonic() >= retry_s:
                due, retry_s = due | dict.fromkeys(self._failing), time.monotonic() + RETRY_S
            for subject in due:
                if not self._is_stopped:
                    self._serve(subject)

    def stop(self) -> None:
        with self._changed:
            self._is_stopped = True
            self._changed.notify()

    def _serve(self, subject: Subject) -> None:
        try:
            faults = self._sync(subject)
        except Exception as error:
            faults = [str(error) or type(error).__name__]
        if not faults:
            self._failing.discard(subject)
        elif subject not in self._failing:
            self._failing.add(subject)
            log.warning("link of %s: %s", subject, "; ".join(faults))
