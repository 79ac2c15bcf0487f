import struct
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.formats.rtcm3 import Rtcm3Encoder
from edge.formats.stream import StreamDecoder
from edge.gnss.records import LOST_LOCK, Epoch
from edge.gnss.time import from_week, parse_utc, to_week
from tests.support.streams import WEEK, counts, decode, rawx, rawx_row, recording, run, sentence, ubx

RMC = b"GNRMC,231408.00,A,4404.1,N,12118.8,W,0.0,,110425,,,D"


def seconds(epochs):
    return [round(to_week(epoch.time_ns)[1], 3) for epoch in epochs]


def comparable(records):
    return [(each.time_ns, each.observations.tobytes()) if isinstance(each, Epoch) else each for each in records]


@pytest.mark.parametrize(
    ("sent", "given_out", "damaged"),
    [
        ([1, 2, 2, 3, 1, 4], [1, 2, 3, 4], 0),
        ([1, 2, 3, 90_000, 4, 5], [1, 2, 3, 4, 5], 1),
        ([1, 2, 3, 30, 4, 5], [1, 2, 3, 4, 5], 1),
        ([90_000, 1, 2, 3], [1, 2, 3], 1),
        ([1, 90_000, 2, 3], [1, 2, 3], 1),
        ([900, 5, 901, 902], [900, 901, 902], 1),
        ([1, 2, 5000, 90_000, 5001, 5002], [1, 2, 5000, 5001, 5002], 1),
        ([1, 2, 5000, 5001, 9000], [1, 2, 5000, 5001, 9000], 0),
        ([0, 300, 600, 900], [0, 300, 600, 900], 0),
        ([7], [7], 0),
    ],
)
def test_epochs_rise_and_a_wild_time_costs_one(sent, given_out, damaged):
    decoder = StreamDecoder()
    assert seconds(run(decoder, b"".join(map(rawx, sent)))) == given_out
    assert (decoder.damaged, decoder.context.near_ns) == (damaged, from_week(WEEK, given_out[-1]))


@given(st.lists(st.integers(0, 400), max_size=30))
def test_any_times_come_out_strictly_rising(sent):
    times = seconds(decode(b"".join(map(rawx, sent))))
    assert times == sorted(set(times) & set(sent))
    assert bool(times) == bool(sent)


def test_a_week_beyond_any_calendar_is_damage_even_at_the_end():
    decoder = StreamDecoder()
    assert seconds(run(decoder, rawx(1) + rawx(2) + rawx(3, week=65_000))) == [1, 2]
    assert decoder.damaged == 1


def test_only_an_unexpected_epoch_waits():
    decoder = StreamDecoder()
    given_out = [seconds(decoder.feed(rawx(second))) for second in (0, 30, 60, 120, 900, 930)]
    assert given_out == [[], [0, 30], [60], [120], [], [900, 930]]
    assert seconds(StreamDecoder(from_week(WEEK, 0)).feed(rawx(1))) == [1]


def in_two_protocols(rawx_seconds, rtcm_seconds, expected_seconds=None):
    """The protocol and flags of each second. RTCM comes first, as its time is 2 ms off; its C/N0 tells it apart."""
    encoder, data = Rtcm3Encoder(), b""
    for second in sorted({*rawx_seconds, *rtcm_seconds}):
        epoch = decode(rawx(second))[0]
        epoch.observations["cn0_dbhz"] = 30
        data += encoder.encode(epoch) * (second in rtcm_seconds) + rawx(second - 0.002) * (second in rawx_seconds)
    epochs = [each for each in run(StreamDecoder(from_week(WEEK, 0)), data) if isinstance(each, Epoch)]
    assert [round(second) for second in seconds(epochs)] == (expected_seconds or sorted({*rawx_seconds, *rtcm_seconds}))
    letters = ["r" if each.observations["cn0_dbhz"][0] == 30 else "u" for each in epochs]
    lost = [each.observations["flags"][0] & LOST_LOCK for each in epochs]
    return "".join(letter.upper() if slip else letter for letter, slip in zip(letters, lost, strict=True))


def test_two_protocols_give_each_epoch_once_from_the_makers_own():
    assert in_two_protocols(range(100, 110), range(100, 110)) == "u" * 10


def test_another_protocol_takes_over_from_a_silent_one_as_a_slip():
    assert in_two_protocols([*range(100, 104), *range(174, 178)], range(100, 178)) == "uuuuR" + "r" * 73
    assert in_two_protocols(range(100, 104), range(104, 107)) == "uuuuRrr"


def test_damaged_frames_do_not_make_two_protocols_alternate():
    whole = [second for second in range(100, 300) if second % 25 < 10]
    assert in_two_protocols(whole, range(100, 300), whole) == "u" * len(whole)


def test_lost_lock_comes_from_lock_times():
    epochs = decode(b"".join(rawx(second, rawx_row(lock_ms=lock)) for second, lock in enumerate((9000, 400, 1400))))
    assert [epoch.observations["flags"][0] for epoch in epochs] == [0, LOST_LOCK, 0]


def test_impossible_content_is_damage_with_one_warning(caplog):
    decoder = StreamDecoder()
    impossible = ubx(b"short", b"\x02\x15") + ubx(rawx(2)[6:-3], b"\x02\x15") + rawx(float("nan"))
    assert seconds(run(decoder, rawx(1) + impossible + rawx(3))) == [1, 3]
    assert (counts(decoder), len(caplog.records)) == ((5, 3, 0), 1)


@pytest.mark.parametrize(
    ("valid", "invalid"),
    [
        (sentence(RMC), sentence(RMC.replace(b",A,", b",V,")) + sentence(RMC.replace(b"1104", b"3102"))),
        [ubx(struct.pack("<4xH5BB80x", 2025, 4, 11, 23, 14, 8, flags), b"\x01\x07") for flags in (7, 3)],
        [ubx(struct.pack("<I4xhbB4x", 515_666_000, 2361, 18, flags), b"\x01\x20") for flags in (7, 1)],
    ],
    ids=["RMC", "NAV-PVT", "NAV-TIMEGPS"],
)
def test_a_valid_fix_dates_an_undated_stream(valid, invalid):
    decoder, dated = StreamDecoder(), StreamDecoder(123)
    decoder.feed(invalid)
    assert decoder.context.near_ns is None
    decoder.feed(valid)
    dated.feed(valid)
    assert (decoder.context.near_ns, dated.context.near_ns) == (parse_utc("2025-04-11T23:14:08"), 123)


def test_a_stream_of_positions_gets_advice_until_measurements_come():
    decoder = StreamDecoder()
    decoder.feed(sentence(RMC) * 5)
    assert not decoder.context.advice
    decoder.feed(sentence(RMC) * 500)
    assert "RXM-RAWX" in "".join(decoder.context.advice.values())
    decoder.feed(rawx(1))
    assert not decoder.context.advice
    assert decoder.context.messages == {"NMEA RMC": 505, "UBX RXM-RAWX": 1}


def test_only_the_protocols_that_are_seen_are_imported():
    script = f"import sys, edge.formats.stream as s; s.StreamDecoder().feed({rawx(1)!r}); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout.split()
    assert [name for name in ("ubx", "rtcm3", "novatel", "sbf") if f"edge.formats.{name}" in modules] == ["ubx"]


@pytest.mark.parametrize("name", ["ubx/pygpsdata_testobsnavdata.ubx", "rtcm3/gpsd_f9r_msm5_ubx_nmea.log"])
def test_the_cut_into_reads_changes_no_record_of_a_damaged_recording(field_data, name):
    data = bytearray(recording(field_data, name))
    data[5000::9001] = bytes(len(data[5000::9001]))
    whole = StreamDecoder()
    expected = comparable(run(whole, bytes(data)))
    assert len(expected) > 30 and whole.damaged > 5
    for size in (7, 1000):
        decoder = StreamDecoder()
        assert comparable(run(decoder, bytes(data), range(0, len(data), size))) == expected
        assert counts(decoder) == counts(whole)


def test_a_flipped_length_bit_costs_one_epoch_of_a_recording(field_data):
    data = bytearray(recording(field_data, "ubx/pygpsdata_testobsnavdata.ubx"))
    clean = seconds(decode(bytes(data)))
    place = data.index(b"\xb5\x62\x02\x15", 30_000) + 5
    for bit in range(8):
        times = seconds(decode(bytes(data[:place] + bytes([data[place] ^ 1 << bit]) + data[place + 1 :])))
        assert len(times) == len(clean) - 1 and set(times) < set(clean)
