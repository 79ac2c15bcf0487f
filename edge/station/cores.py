"""Keeping a box's threads on one core while it has little to do, to save power.

Python runs one thread at a time. One that is woken on another core finds its waker still running, and must sleep
and wake again. On one core, as a batch task, it waits its turn, and the other cores stay asleep.
"""

import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

LOOK_S = 10.0
_QUIET_SHARE = 0.1  # of a core. A box that catches up takes far more, and then has all of them.
_FREE_THREADS = ("housekeeping", "upgrade")  # the programs that they start would be held to the core too


@contextmanager
def one_core_while_quiet() -> Iterator[None]:
    """For the whole process. It does nothing on a system that refuses."""
    ending = threading.Event()
    thread = threading.Thread(target=_follow_load, args=[ending], name="cores", daemon=True)
    if hasattr(os, "sched_setaffinity") and os.sched_getscheduler(0) == os.SCHED_OTHER:
        thread.start()
    try:
        yield
    finally:
        ending.set()
        if thread.is_alive():
            thread.join()


def _follow_load(ending: threading.Event) -> None:
    cores = os.sched_getaffinity(0)
    one = {sorted(cores)[os.getpid() % len(cores)]}
    used_s, is_held = time.process_time(), False
    while not ending.wait(LOOK_S):
        before_s, used_s = used_s, time.process_time()
        if (used_s - before_s < _QUIET_SHARE * LOOK_S) != is_held:
            is_held = not is_held
            _place(*((one, os.SCHED_BATCH) if is_held else (cores, os.SCHED_OTHER)))
    _place(cores, os.SCHED_OTHER)


def _place(cores: set[int], policy: int) -> None:
    for thread in threading.enumerate():
        if thread.native_id and thread.name not in _FREE_THREADS:
            with suppress(OSError):
                os.sched_setaffinity(thread.native_id, cores)
                os.sched_setscheduler(thread.native_id, policy, os.sched_param(0))
