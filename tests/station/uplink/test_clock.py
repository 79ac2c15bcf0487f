from random import Random

import pytest

from edge.gnss.time import SECOND, from_calendar
from edge.station.uplink.uplink import ReceiverClock

START_NS, BOOT_S = from_calendar(2025, 3, 3), 500.0


@pytest.mark.parametrize(("baud", "size"), [(9600, 600), (38400, 2500), (115200, 1500), (460800, 4000)])
def test_the_time_on_the_wire_is_allowed_for(baud, size):
    """Bytes come through an adapter that hands them over every 16 ms, to a host that is now and then slow."""
    clock, chance, transfer_s = ReceiverClock(0.0), Random(1), 10 * size / baud
    for second in range(60):
        reads = int(transfer_s / 0.016) + 1
        late_s = 0.1 if chance.random() < 0.1 else 0.0
        for read in range(1, reads + 1):
            clock.add(BOOT_S + second + late_s + 0.016 * read, START_NS + second * SECOND if read == reads else None)
        clock.add(BOOT_S + second + 0.9, None)  # navigation bits
        if second > 5:
            assert abs(clock.time_ns(BOOT_S + second + 0.95) - START_NS - (second + 0.95) * SECOND) < 0.02 * SECOND


def test_a_step_is_followed_at_once_and_bytes_from_the_card_tell_no_time():
    clock = ReceiverClock(1.0)
    clock.add(1.0, START_NS)
    assert clock.time_ns(2.0) is None
    for second in range(2, 20):
        clock.add(second, START_NS + second * SECOND)
    clock.add(20, START_NS)
    assert clock.time_ns(21) == START_NS + SECOND


def test_a_read_that_was_put_off_is_of_the_same_burst():
    clock = ReceiverClock(0.0)
    for second in range(1, 9):
        clock.add(second, None)
        clock.add(second + 0.3, START_NS + second * SECOND, was_mid_frame=True)
    assert clock.time_ns(9) == START_NS + 9 * SECOND
