"""The engine is a function of its records alone: not of how they are interleaved, nor of a restart."""

import zlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge.alarm.monitor import Monitor
from edge.simulate import Receiver, Scenario, simulate
from edge.solve.checkpoint import CheckpointError
from edge.solve.settings import Settings

SCENARIO = Scenario(duration_s=1500, orbit_error_m=1)
REFERENCE = list(simulate(SCENARIO, Receiver("REF", interval_s=15, outages_s=[(1000, 1100)], slips_per_hour=9)))
ROVER = list(simulate(SCENARIO, Receiver("W01", offset_m=(500, 0, -50), interval_s=10, slips_per_hour=9)))


def feed(monitor, reference=REFERENCE, rover=ROVER, ended=True):
    for record in reference:
        monitor.add_reference(record)
    for record in rover:
        monitor.add_rover(record)
    return monitor.solve(ended)


WHOLE = feed(Monitor(Settings()))


@settings(max_examples=10)
@given(st.lists(st.tuples(st.integers(0, 60), st.integers(0, 60)), max_size=12))
def test_interleaving_changes_nothing(bursts):
    monitor, reference, rover, solutions = Monitor(Settings()), REFERENCE, ROVER, []
    for of_reference, of_rover in bursts:
        solutions += feed(monitor, reference[:of_reference], rover[:of_rover], ended=False)
        reference, rover = reference[of_reference:], rover[of_rover:]
    assert solutions + feed(monitor, reference, rover) == WHOLE


@pytest.mark.parametrize("left_out", [145, 131, 100, 45, 44, 43, 10])
def test_a_checkpoint_and_a_replay_give_the_same_solutions(left_out):
    first = Monitor(Settings())
    solutions = feed(first, rover=ROVER[:-left_out])
    assert solutions == WHOLE[: len(solutions)]  # so no epoch used later data
    assert solutions + feed(Monitor(Settings(), first.checkpoint(), first.datum)) == WHOLE


@pytest.mark.parametrize("renamed", [b"slips", b"fixed.share", b"epochs.count"])
def test_an_engine_with_other_fields_carries_on_from_the_same_zero(renamed):
    hour = [list(simulate(Scenario(duration_s=3600), end)) for end in (Receiver("REF"), Receiver("W01", (500, 0, -50)))]
    first = Monitor(Settings())
    before = feed(first, hour[0], hour[1][:-10])[-1]
    good = first.checkpoint()
    other = good[:6] + zlib.compress(zlib.decompress(good[6:]).replace(b'"%s"' % renamed, b'"other"', 1))
    monitor = Monitor(Settings(), other, first.datum)
    after, unbroken = feed(monitor, *hour)[-1], feed(first, [], hour[1][-10:])[-1]
    assert (before.state, after.state, monitor.anchor.time_ns) == ("ok", "ok", first.anchor.time_ns)
    assert after.displacement_m == pytest.approx(unbroken.displacement_m, abs=0.001)
    assert after.sigma_m == pytest.approx(unbroken.sigma_m, rel=0.5)


def test_a_damaged_or_foreign_checkpoint_is_refused():
    monitor = Monitor(Settings())
    feed(monitor)
    good = monitor.checkpoint()
    flipped = good[:999] + bytes([good[999] ^ 1]) + good[1000:]
    for bad in (b"", good[:-1], flipped, b"PWCK\x03\x00" + good[6:], good[:6] + zlib.compress(b"[]\n")):
        with pytest.raises(CheckpointError):
            Monitor(Settings(), bad)
