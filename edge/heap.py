"""Keeping a process that runs for years as small as what it needs now, and not as the most that it ever needed."""

import ctypes
import gc
import threading
import time

_M_MMAP_THRESHOLD, _M_ARENA_MAX = -3, -8  # of glibc's malloc.h
_LARGE_BYTES = 256 << 10
_TRIM_S = 30.0


def keep_heap_small() -> None:
    """Stops glibc from giving each thread a heap that grows to its largest need. Call it before any thread starts."""
    libc = ctypes.CDLL(None)
    if hasattr(libc, "mallopt") and hasattr(libc, "malloc_trim"):
        libc.mallopt(_M_ARENA_MAX, 1)
        libc.mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)
        threading.Thread(target=_trim, args=[libc], name="heap", daemon=True).start()


def _trim(libc: ctypes.CDLL) -> None:
    """An engine that is dropped holds megabytes in a few objects, which never make the collector run."""
    while True:
        time.sleep(_TRIM_S)
        gc.collect()
        libc.malloc_trim(0)
