"""Waiting that another thread can cut short."""

import select
import socket
import threading
import time
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from contextlib import suppress
from typing import Protocol, TypeVar

_LONGEST_WAIT_S = 1e6  # `poll` counts milliseconds in 32 bits


class Closable(Protocol):
    """Anything that `Stop.open` may have to close."""

    def close(self) -> None: ...


Opened = TypeVar("Opened", bound=Closable)


class Stopped(Exception):
    """Unwinds a thread that was told to stop."""


def wait_ready(timeout_s: float | None, read: Sequence[int] = (), write: Sequence[int] = ()) -> list[int]:
    """Like `select`, which fails on descriptors above 1023. Returns those of `read` that will not block."""
    poll = select.poll()
    for descriptor in {*read, *write}:
        poll.register(descriptor, select.POLLIN * (descriptor in read) | select.POLLOUT * (descriptor in write))
    events = poll.poll(None if timeout_s is None else 1000 * min(max(timeout_s, 0), _LONGEST_WAIT_S))
    return [descriptor for descriptor, event in events if descriptor in read and event & ~select.POLLOUT]


class Stop:
    """One thread's waits, which another can wake, or end for good with `Stopped`."""

    def __init__(self) -> None:
        self._requested = False
        self._wake_reader, self._wake_writer = socket.socketpair()
        self._wake_writer.setblocking(False)
        for end in (self._wake_reader, self._wake_writer):
            weakref.finalize(self, end.close)

    def request(self) -> None:
        self._requested = True
        self.wake()

    def wake(self) -> None:
        """End the present wait, or the next, without stopping."""
        with suppress(BlockingIOError):
            self._wake_writer.send(b"!")

    def wait(self, timeout_s: float | None, read: Sequence[int] = (), write: Sequence[int] = ()) -> list[int]:
        """Sleep until a descriptor is ready, and return those that can be read."""
        self._check()
        wake_descriptor = self._wake_reader.fileno()
        readable = wait_ready(timeout_s, [wake_descriptor, *read], write)
        if wake_descriptor in readable:
            self._wake_reader.recv(4096)
            readable.remove(wake_descriptor)
        self._check()
        return readable

    def sleep(self, duration_s: float) -> None:
        end_s = time.monotonic() + duration_s
        while (left_s := end_s - time.monotonic()) > 0:
            self.wait(left_s)

    def open(self, opener: Callable[[], Opened]) -> Opened:
        """Call `opener`, in a way that a stop can cut short.

        Name look-ups and connects cannot be interrupted, so they get a thread that can be left behind.
        """
        self._check()
        outcome: Future[Opened] = Future()

        def attempt() -> None:
            try:
                outcome.set_result(opener())
            except Exception as error:
                outcome.set_exception(error)
            self.wake()

        threading.Thread(target=attempt, name="open", daemon=True).start()
        try:
            while not outcome.done():
                self.wait(None)
        except Stopped:
            outcome.add_done_callback(lambda late: late.exception() or late.result().close())
            raise
        return outcome.result()

    def _check(self) -> None:
        if self._requested:
            raise Stopped
