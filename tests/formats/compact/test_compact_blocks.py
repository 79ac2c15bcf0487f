import contextlib
import random

import numpy as np
import pytest
from hypothesis import given

from edge.formats.compact import BLOCK_BYTES, EpochDecoder, EpochEncoder
from edge.formats.compact.octets import pack_integers, sealed
from edge.gnss.ephemeris import KeplerEphemeris
from edge.gnss.records import HALF_CYCLE, LOST_LOCK, Epoch, Station, blank_observations
from edge.gnss.time import MILLISECOND, MINUTE, SECOND
from edge.simulate import Receiver, Scenario, simulate
from tests.support.compact import any_epochs, assert_same_epochs, at_times_of, blocks_of, copy_of, msm4_bytes
from tests.support.simulated import epochs_of


@pytest.fixture(scope="module")
def records():
    return list(simulate(Scenario(1200), Receiver("W01", interval_s=2, surveyed=True, slips_per_hour=20)))


def notes_of(records):
    return [record for record in records if not isinstance(record, Epoch)]


def one_signal(time_ns, phase_cycles=1e8, flags=0):
    rows = blank_observations(1)
    rows[0] = 2e7, phase_cycles, np.nan, 45, np.nan, 1, 1, ord("C"), 0, flags, 0
    return Epoch(time_ns, rows)


@given(any_epochs())
def test_any_epochs_come_back(epochs):
    assert_same_epochs(copy_of(blocks_of(epochs)), epochs)


@pytest.mark.parametrize("jumps", ["none", "code-and-phase", "code", "time-tag"])
@pytest.mark.parametrize("interval_s", [1, 30, 120])
def test_half_of_msm4_with_a_drifting_clock_that_jumps(jumps, interval_s):
    drift = 2e-4 / interval_s  # a millisecond in five to ten epochs
    receiver = Receiver("W01", interval_s=interval_s, clock_drift=drift, clock_jumps=jumps, unflagged_slips_per_hour=1)
    epochs = epochs_of(simulate(Scenario(60 * interval_s), receiver))
    blocks = blocks_of(epochs, interval_s)
    assert_same_epochs(copy_of(blocks), at_times_of(copy_of(blocks), epochs))
    assert len(copy_of(blocks)) >= 59
    assert sum(len(block.data) for block in blocks) <= msm4_bytes(epochs) / 2


def test_each_block_decodes_alone_and_holds_one_span(records):
    blocks = blocks_of(records, 10)
    spans = [[epoch.time_ns for epoch in epochs_of(EpochDecoder().decode(block.data))] for block in blocks]
    start_ns = Scenario().start_ns
    assert spans == [[start_ns + (300 * span + 10 * i) * SECOND for i in range(30)] for span in range(4)]


@pytest.mark.parametrize("interval_s", [0, 10])
def test_a_restart_after_any_block_makes_the_same_bytes(records, interval_s):
    blocks = blocks_of(records, interval_s)
    for done, block in list(enumerate(blocks, 1))[:: len(blocks) // 4]:
        replay = [r for r in records if not isinstance(r, Epoch) or r.time_ns >= block.resume_ns - MINUTE]
        assert blocks_of(replay, interval_s, block.bookmark) == blocks[done:]


def test_carrying_on_after_finish_loses_and_repeats_nothing(records):
    whole = copy_of(blocks_of(records, 10))
    for cut in (3, 150, 333):
        before = blocks_of(records[:cut], 10)
        copy = copy_of(before + blocks_of(records, 10, before[-1].bookmark))
        assert_same_epochs(copy, whole)
        assert notes_of(copy) == notes_of(whole)


def test_thinning_owes_a_slip_to_the_next_phase_even_across_a_restart():
    epochs = [one_signal(second * SECOND, flags=LOST_LOCK * (second == 295)) for second in range(280, 330)]
    epochs[20] = one_signal(300 * SECOND, np.nan)
    epochs[35] = one_signal(315 * SECOND, flags=HALF_CYCLE)
    first, second = blocks_of(epochs, 10)
    assert [epoch.observations["flags"][0] for epoch in copy_of([first, second])] == [0, 0, 0, LOST_LOCK, 0]
    assert blocks_of(epochs, 10, first.bookmark) == [second]


@pytest.mark.parametrize("off_ms", [-4, 0, 4, 400])
def test_thinning_keeps_tags_that_are_off_the_second(off_ms):
    epochs = [one_signal(second * SECOND + off_ms * MILLISECOND) for second in range(100, 130)]
    assert [epoch.time_ns for epoch in copy_of(blocks_of(epochs, 10))] == [epoch.time_ns for epoch in epochs[::10]]


def test_notes_travel_once_and_keep_their_place(records):
    station = Station((4033470.1234567, 23672.5, 4924301.2), (0.0, 0.0, 0.0096), "Süd 1", "TRM59800.00     SCIS", "1")
    moved = station._replace(antenna_offset_m=(0.0, 0.0, 1.5), marker_m=None)
    ephemeris = next(record for record in records if isinstance(record, KeplerEphemeris))
    again = ephemeris._replace(sent_ns=ephemeris.orbit_time_ns + 30 * SECOND)
    first, second = epochs_of(records)[:2]
    copy = copy_of(blocks_of([station, ephemeris, first, station, again, moved, second]))
    assert [type(record) for record in copy] == [Station, KeplerEphemeris, Epoch, Station, Epoch]
    assert (copy[0], copy[3]) == (station, moved)
    assert copy[1].mean_anomaly_rad == pytest.approx(ephemeris.mean_anomaly_rad, abs=1e-9)


def test_what_cannot_be_sent_is_named_once_and_costs_nothing_else(records, caplog):
    broken = next(record for record in records if isinstance(record, KeplerEphemeris))._replace(sqrt_a=np.nan)
    epochs = [one_signal(SECOND), one_signal(2 * SECOND)]
    spoilt = [Epoch(time_ns, rows.repeat(4)) for time_ns, rows in epochs]
    for _, rows in spoilt:
        rows["satellite"][2], rows["band"][3] = 60_000, 0
    copy = copy_of(blocks_of([broken, broken, *spoilt]))
    assert len(copy) == len(caplog.records) == 2
    assert_same_epochs(copy, epochs)


def test_no_flood_makes_a_block_too_large_for_the_link():
    chance = np.random.default_rng(1)
    flood = [Station(name=f"{number}" * 300, receiver="é" * 300) for number in range(100)]
    for tenth in range(6):
        rows = one_signal(0).observations.repeat(1024)
        rows["satellite"], rows["attribute"] = 1 + np.arange(1024) // 24, ord("A") + np.arange(1024) % 24
        rows["code_m"], rows["phase_cycles"] = chance.uniform(-3e10, 3e10, (2, 1024))
        flood.append(Epoch(tenth * SECOND // 10, rows))
    flood += [Epoch(SECOND + step, blank_observations(0)) for step in range(1500)]
    blocks = blocks_of(flood)
    assert max(len(block.data) for block in blocks) <= BLOCK_BYTES
    assert_same_epochs(copy_of(blocks), flood)
    assert len(notes_of(copy_of(blocks))) == 100


def test_damage_is_refused_and_leaves_the_decoder_whole(records):
    block, decoder = blocks_of(records, 10)[0], EpochDecoder()
    for at in range(0, len(block.data), 37):
        for bad in (block.data[:at], block.data[:at] + bytes([block.data[at] ^ 4]) + block.data[at + 1 :]):
            with pytest.raises(ValueError):
                decoder.decode(bad)
    assert_same_epochs(decoder.decode(block.data), copy_of([block]))
    with pytest.raises(ValueError, match="damaged"):
        EpochEncoder(10, block.bookmark[:-1])
    with pytest.raises(ValueError, match="version 2"):
        decoder.decode(sealed(b"\x20" + block.data[1:-4]))


def test_damage_under_a_good_checksum_raises_only_value_error(records):
    data, decoder, chance = blocks_of(records[:60], 10)[0].data[:-4], EpochDecoder(), random.Random(1)
    for _ in range(400):
        at = chance.randrange(1, len(data))
        with contextlib.suppress(ValueError):
            assert len(decoder.decode(sealed(data[:at] + chance.randbytes(3) + data[at + 3 :]))) <= 60
    for filler in (b"\0", b"\xff", b"\x55"):
        for count in (1024, 10**9):
            with pytest.raises(ValueError):
                decoder.decode(sealed(b"\x10" + pack_integers(count, 0) + filler * 60_000))


def test_the_bytes_of_version_1_never_change():
    sent = [Station((1.5, 2.0, -3.0), name="W01"), one_signal(10**18), one_signal(10**18 + SECOND + 7, 1e8 + 5.25, 1)]
    sent.append(KeplerEphemeris(3, "LNAV", 7, 7, 0, 10**18, 10**18, 5153.5, 2**-7, *[0.0] * 7, *[2**-6] * 9))
    [block] = blocks_of(sent)
    assert block.data.hex() == (
        "100404000002000000000000f83f000000000000004000000000000008c0065730310000000000043280c0a8ca9a3a000e0e0080"
        "80e09014808080400000000000000080808020808080200202808080208080802080808080028080808080800880808080808080"
        "802000000000000000a5cad6bbfff7733f9fdc3f4c5dfef87da28967e86c934e498eae9fa40db0b9d1"
    )
    assert notes_of(copy_of([block])) == notes_of(sent)
