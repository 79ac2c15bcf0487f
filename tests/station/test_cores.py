import os
import threading
from itertools import count

from edge.station import cores
from tests.support.links import wait_until


def placed(thread=0):
    return os.sched_getaffinity(thread), os.sched_getscheduler(thread)


def test_a_quiet_box_keeps_to_one_core_and_a_busy_or_ended_one_has_them_all(monkeypatch):
    free, ended, seconds = placed(), threading.Event(), count()
    starter = threading.Thread(target=ended.wait, name="upgrade", daemon=True)
    starter.start()
    monkeypatch.setattr(cores, "LOOK_S", 0.01)
    with cores.one_core_while_quiet():
        for clock in (lambda: 0.0, lambda: next(seconds), lambda: 0.0):
            is_quiet = clock() == clock()
            monkeypatch.setattr(cores.time, "process_time", clock)
            wait_until(lambda is_quiet=is_quiet: (placed()[1] == os.SCHED_BATCH) == is_quiet)
            assert len(placed()[0]) == (1 if is_quiet else len(free[0]))
            assert placed(starter.native_id) == free
    ended.set()
    assert placed() == free
