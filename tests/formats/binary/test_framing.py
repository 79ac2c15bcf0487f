import math
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.formats.binary.framing import Framer, LockTracker, StreamFrame
from edge.gnss.records import HALF_CYCLE, LOST_LOCK, Epoch, blank_observations
from edge.gnss.time import from_week
from tests.support import streams
from tests.support.streams import counts, recording, run

PROTOCOLS = {
    streams.ubx: "ubx",
    streams.rtcm3: "rtcm3",
    streams.novatel: "novatel",
    streams.novatel_short: "novatel",
    streams.novatel_ascii: "novatel-ascii",
    streams.sbf: "sbf",
    streams.nmea: "nmea",
}
FALSE_STARTS = [
    b"\xb5\x62",
    b"\xd3\x00",
    b"\xd3\x03",
    b"\xaa\x44\x12\x1c",
    b"\xaa\x44\x13",
    b"$@",
    b"$GPG",
    b"#RAN",
    b"*",
]
every_protocol = pytest.mark.parametrize("make", PROTOCOLS)


def some_frames(make, count, size=24):
    generator = random.Random(1)
    return [make(generator.randbytes(size)) for _ in range(count)]


def found(framer, data, cuts=()):
    return [frame.data for frame in run(framer, data, cuts)]


def test_all_protocols_share_a_stream_with_prompts():
    frames = [StreamFrame(protocol, make(bytes(range(200)))) for make, protocol in PROTOCOLS.items()]
    framer = Framer()
    assert run(framer, b"<OK\r\n[COM1]".join(frame.data for frame in frames)) == frames
    assert counts(framer) == (7, 0, 6 * 11)


@st.composite
def noisy_streams(draw):
    noise = st.lists(st.sampled_from(FALSE_STARTS) | st.binary(max_size=6), max_size=5).map(b"".join)
    frame = st.builds(lambda make, payload: make(payload), st.sampled_from(list(PROTOCOLS)), noise)
    cut_short = st.builds(lambda whole, size: whole[:size], frame, st.integers(1, 30))
    return b"".join(draw(st.lists(frame | noise | cut_short, min_size=10, max_size=40)))


@given(noisy_streams(), st.lists(st.integers(0, 600), max_size=20))
def test_the_cut_into_reads_changes_nothing(data, cuts):
    whole = Framer()
    expected = run(whole, data)
    assert sum(len(frame.data) for frame in expected) + whole.skipped_bytes == len(data)
    for places in (cuts, range(len(data))):
        framer = Framer()
        assert run(framer, data, places) == expected
        assert counts(framer) == counts(whole)


@every_protocol
def test_any_flipped_bit_costs_its_own_frame_and_is_counted_once(make):
    frames = some_frames(make, 6)
    for place in range(len(frames[2].removesuffix(b"\r\n"))):
        for bit in range(8):
            broken = bytearray(frames[2])
            broken[place] ^= 1 << bit
            if broken.lower() == frames[2].lower() and make in (streams.nmea, streams.novatel_ascii):
                continue  # a checksum's digits may be of either case
            framer = Framer()
            assert found(framer, b"".join([*frames[:2], broken, *frames[3:]])) == frames[:2] + frames[3:]
            assert framer.damaged == 1, (place, bit)


@every_protocol
@given(st.lists(st.binary(max_size=120), min_size=3, max_size=8), st.integers(0), st.integers(1, 255))
def test_one_corrupt_byte_loses_at_most_one_frame(make, payloads, place, change):
    frames = [make(payload + bytes([index])) for index, payload in enumerate(payloads)]
    data = bytearray(b"".join(frames))
    data[place % len(data)] ^= change
    assert len(set(frames) - set(found(Framer(), bytes(data)))) <= 1


@pytest.mark.parametrize(
    ("make", "place", "bit"),
    [(streams.ubx, 5, 16), (streams.rtcm3, 1, 2), (streams.novatel, 9, 64), (streams.sbf, 7, 32)],
)
def test_a_flipped_length_bit_holds_a_live_stream_for_two_frames(make, place, bit):
    first, *rest = some_frames(make, 4)
    framer = Framer()
    assert framer.feed(first[:place] + bytes([first[place] ^ bit]) + first[place + 1 :]) == []
    assert [[frame.data for frame in framer.feed(data)] for data in rest] == [[], rest[:2], rest[2:]]
    assert framer.damaged == 1


@every_protocol
def test_a_frame_comes_out_with_its_last_byte(make):
    framer = Framer()
    for data in some_frames(make, 3):
        assert framer.feed(data[:-1]) == []
        assert [frame.data for frame in framer.feed(data[-1:])] == [data]


@every_protocol
def test_neighbouring_damage_and_a_cut_end_are_each_counted(make):
    frames = some_frames(make, 5)
    broken = [data[:-8] + bytes([data[-8] ^ 1]) + data[-7:] for data in frames[1:3]]
    framer = Framer()
    assert found(framer, b"".join([frames[0], *broken, frames[3], frames[4][:-5]])) == [frames[0], frames[3]]
    assert framer.damaged == 3


def test_a_frame_that_wraps_others_stays_whole():
    wrappers = [streams.sbf(b"".join(some_frames(streams.rtcm3, 3))), streams.ubx(streams.ubx(b"inner"))]
    assert found(Framer(), b"".join(wrappers)) == wrappers


def test_the_longest_frames_pass_and_an_impossible_length_does_not_wait():
    longest = [streams.ubx(bytes(16 + 32 * 255)), streams.rtcm3(bytes(1023)), streams.novatel(bytes(4 + 44 * 555))]
    framer = Framer()
    assert [frame.data for frame in framer.feed(b"\xb5\x62\x02\x15\xff\xff" + b"".join(longest * 3))] == longest * 3


@pytest.mark.parametrize(
    "start",
    [b"\xb5\x62\x02\x15\x00\x20", b"\xd3\x03", b"$@\x01\x02\x03\x04\xfc\x3f", b"\xaa\x44\x12\x1c0000\x00\x7f", b"#ABC"],
)
def test_a_storm_of_false_starts_hides_no_frame(start):
    frames = [make(b"after the storm") for make in PROTOCOLS]
    assert found(Framer(), start * (70_000 // len(start)) + b"".join(frames)) == frames


@pytest.mark.parametrize(
    "name",
    ["novatel/test1_rcvr2.dat", "novatel/test2_rcvr2.ASC", "sbf/log_0000.sbf", "rtcm3/gpsd_f9r_msm5_ubx_nmea.log"],
)
def test_real_streams_are_frames_from_end_to_end(field_data, name):
    data = recording(field_data, name)
    framer = Framer()
    assert run(framer, data, range(0, len(data), 997)) == run(Framer(), data)
    assert framer.damaged == 0
    assert framer.skipped_bytes < len(data) / 100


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
    watch = LockTracker()
    assert flags(watch, 0, {"lock_s": before_s}) == [0]
    assert flags(watch, elapsed_s, {"lock_s": lock_s}) == [LOST_LOCK * lost]


def test_each_signal_has_its_own_counter_in_any_order():
    watch = LockTracker()
    signals = [{}, {"band": 2}, {"band": 2, "attribute": ord("L")}, {"satellite": 69}]
    flags(watch, 0, *[signal | {"lock_s": lock_s} for signal, lock_s in zip(signals, (50, 5, 20, 2), strict=True)])
    later = [signal | {"lock_s": lock_s} for signal, lock_s in zip(signals[::-1], (3, 7, 6, 51), strict=True)]
    assert flags(watch, 1, *later) == [0, LOST_LOCK, 0, 0]


def test_a_loss_while_there_is_no_phase_marks_the_next_phase():
    watch = LockTracker()
    flags(watch, 0, {"lock_s": 40})
    assert flags(watch, 1, {"lock_s": 0, "phase_cycles": math.nan}) == [0]
    assert flags(watch, 2, {"lock_s": 1}) == [LOST_LOCK]
    assert flags(watch, 3, {"lock_s": 2}) == [0]


def test_the_receivers_own_flags_stay_and_stay_apart():
    watch = LockTracker()
    flags(watch, 0, {"lock_s": 5})
    assert flags(watch, 1, {"lock_s": 6, "flags": HALF_CYCLE}) == [HALF_CYCLE]
    assert flags(watch, 2, {"lock_s": 7, "flags": LOST_LOCK}) == [LOST_LOCK]
