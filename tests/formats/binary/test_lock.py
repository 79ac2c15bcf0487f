import math

import pytest

from edge.formats.binary.framing import LockWatch
from edge.gnss.records import HALF_CYCLE, LOST_LOCK, Epoch, blank_observations
from edge.gnss.time import from_week


def flags(watch, time_s, *signals):
    """Each signal is what differs from a clean L1 C/A phase of G05."""
    rows = blank_observations(len(signals))
    for row, changes in zip(rows, signals, strict=True):
        for name, value in ({"satellite": 5, "band": 1, "attribute": ord("C"), "phase_cycles": 1e8} | changes).items():
            row[name] = value
    watch.mark(Epoch(from_week(2300, time_s), rows))
    return rows["flags"].tolist()


@pytest.mark.parametrize(
    ("before_s", "elapsed_s", "lock_s", "lost"),
    [
        (10, 1, 11, False),
        (10, 1, 9.5, True),
        (1, 30, 20.5, True),  # it rose, but began again in between
        (0, 1.001, 1, False),  # a clock jump
        (0, 0.2, 0, True),
        (0.032, 30, 16.384, False),  # MSM4 says this until 32.768 s
        (0.032, 40, 16.384, True),
        (0, 31, 30, False),  # legacy RTCM counts in twos here
        (64.5, 300, 64.5, False),
        (1000, 1, 254, False),  # from SBF's first place to a second, whose counter stops here
        (1000, 300, 254, True),
        (524.288, 3600, 524.288, False),
        (65.536, 600, 65.536, True),  # not a ceiling
        (65535.97, 86400, 65535.97, False),
        (math.nan, 30, math.nan, False),
    ],
)
def test_lock_times(before_s, elapsed_s, lock_s, lost):
    watch = LockWatch()
    assert flags(watch, 0, {"lock_s": before_s}) == [0]
    assert flags(watch, elapsed_s, {"lock_s": lock_s}) == [LOST_LOCK * lost]


def test_each_signal_has_its_own_counter_in_any_order():
    watch = LockWatch()
    signals = [{}, {"band": 2}, {"band": 2, "attribute": ord("L")}, {"satellite": 69}]
    flags(watch, 0, *[signal | {"lock_s": lock_s} for signal, lock_s in zip(signals, (50, 5, 20, 2), strict=True)])
    later = [signal | {"lock_s": lock_s} for signal, lock_s in zip(signals[::-1], (3, 7, 6, 51), strict=True)]
    assert flags(watch, 1, *later) == [0, LOST_LOCK, 0, 0]


def test_a_loss_while_there_is_no_phase_marks_the_next_phase():
    watch = LockWatch()
    flags(watch, 0, {"lock_s": 40})
    assert flags(watch, 1, {"lock_s": 0, "phase_cycles": math.nan}) == [0]
    assert flags(watch, 2, {"lock_s": 1}) == [LOST_LOCK]
    assert flags(watch, 3, {"lock_s": 2}) == [0]


def test_the_receivers_own_flags_stay_and_stay_apart():
    watch = LockWatch()
    flags(watch, 0, {"lock_s": 5})
    assert flags(watch, 1, {"lock_s": 6, "flags": HALF_CYCLE}) == [HALF_CYCLE]
    assert flags(watch, 2, {"lock_s": 7, "flags": LOST_LOCK}) == [LOST_LOCK]
