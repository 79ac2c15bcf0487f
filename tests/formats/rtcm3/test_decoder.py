"""Joining, stations and damage, on made-up streams."""

import contextlib
import random

import numpy as np
import pytest

from edge.formats.binary.framing import StreamContext
from edge.formats.rtcm3 import Rtcm3Decoder, frame
from edge.gnss.records import LOST_LOCK, Epoch, Station
from edge.gnss.signals import LIGHT_M_S, UNKNOWN_CHANNEL, parse_satellite
from edge.gnss.time import MILLISECOND, SECOND, WEEK
from tests.support.rtcm import (
    CHANNEL,
    GPS_SIGNALS,
    NOON,
    SIGNALS,
    by_name,
    decode,
    encode,
    epoch_at,
    glonass_at,
    kepler_at,
    legacy_gps,
    number,
    only,
    times,
    with_field,
)  # fmt: skip

TIMES = [NOON + second * SECOND for second in range(6)]
STATION = Station((4033461.0, 23537.0, 4924318.0), (0.0, 0.0, 1.5), antenna="TRM57971.00     NONE")
L1_M = LIGHT_M_S / 1575.42e6


def moments(signals=SIGNALS, **options):
    """The observation messages of each of TIMES."""
    return [encode([epoch_at(time_ns, signals)], without={1013}, **options) for time_ns in TIMES]


def with_more(message, more):
    return with_field(message, 54, 1, more)


def dated(messages):
    return decode(messages, StreamContext(NOON))


def sizes(records):
    return [len(rows) for _, rows in only(Epoch, records)]


def test_an_epoch_comes_out_with_its_last_message():
    decoder = Rtcm3Decoder(StreamContext(NOON))
    for time_ns, messages in zip(TIMES, moments(), strict=True):
        assert [times(decoder.decode(message)) for message in messages] == [[], [], [], [], [time_ns]]


def test_a_later_time_ends_an_epoch_whose_last_message_was_lost():
    first, second, *_ = moments()
    assert sizes(dated(first[:-1] + second)) == [9, 10]


def test_a_caster_that_clears_the_bit_on_every_message_is_learnt_in_one_epoch():
    decoder = Rtcm3Decoder(StreamContext(NOON))
    found = [[sizes(decoder.decode(with_more(message, 0))) for message in messages] for messages in moments()]
    assert found == [[[4], [], [], [], []]] + [[[], [], [], [], [10]]] * 5


def test_a_repeated_message_adds_no_rows_and_no_delay():
    decoder = Rtcm3Decoder(StreamContext(NOON))
    for messages in moments():
        assert [sizes(decoder.decode(message)) for message in [messages[0], *messages, messages[-1]]][-2:] == [[10], []]


def test_the_finer_of_two_msm_levels_is_used():
    coarse, fine = moments(msm=4)[0], moments()[0]
    [epoch] = dated([with_more(message, 1) for message in coarse] + fine)
    assert len(epoch.observations) == 10
    assert np.isfinite(epoch.observations["doppler_hz"]).all()


def test_msm_is_preferred_and_a_lost_msm_does_not_bring_legacy_in():
    stream = [[legacy_gps(t, more=True), *msm] for t, msm in zip(TIMES, moments(GPS_SIGNALS), strict=True)]
    del stream[3][1]
    epochs = dated(message for messages in stream for message in messages)
    assert sizes(epochs) == [4] * 5
    assert not any(rows["flags"].any() for _, rows in epochs)


def test_a_switch_to_msm_flags_each_phase_when_it_first_shows():
    later = [epoch_at(TIMES[2], GPS_SIGNALS[:2]), epoch_at(TIMES[3], GPS_SIGNALS), epoch_at(TIMES[4], GPS_SIGNALS)]
    epochs = dated([legacy_gps(TIMES[0]), legacy_gps(TIMES[1]), *encode(later)])
    assert [rows["flags"].tolist() for _, rows in epochs] == [[0], [0], [LOST_LOCK] * 2, [0, 0, 1, 1], [0] * 4]


def test_legacy_roll_overs_are_undone_while_lock_is_held():
    sent = [(140.0, 100), (143.0 - 1500 * L1_M, 100), (146.0 - 1500 * L1_M, 101), (150.0 - 1500 * L1_M, 0)]
    epochs = dated(legacy_gps(time_ns, *pair) for time_ns, pair in zip(TIMES, sent, strict=False))
    excess_m = [rows["phase_cycles"][0] * L1_M - rows["code_m"][0] for _, rows in epochs]
    assert excess_m == pytest.approx([140, 143, 146, 150 - 1500 * L1_M], abs=0.0005)


@pytest.mark.parametrize(("indicator", "lock_s"), [(23, 23), (24, 24), (47, 70), (72, 168), (126, 936), (127, 937)])
def test_legacy_lock_times(indicator, lock_s):
    assert dated([legacy_gps(NOON, lock=indicator)])[0].observations["lock_s"] == [lock_s]


def test_a_new_station_id_drops_the_old_position_and_breaks_lock():
    old = encode([STATION, epoch_at(TIMES[0])], station_id=1)
    records = dated(old + encode(map(epoch_at, TIMES[1:3]), station_id=2))
    assert [type(record) for record in records[-4:]] == [Epoch, Station, Epoch, Epoch]
    assert records[-3] == Station()
    assert [set(rows["flags"].tolist()) for _, rows in only(Epoch, records)] == [{0}, {LOST_LOCK}, {0}]


def test_a_new_stations_position_never_applies_to_the_old_ones_open_epoch():
    moved = STATION._replace(marker_m=(4033000.0, 23000.0, 4924700.0))
    old = encode([STATION, epoch_at(TIMES[0])], station_id=1)[:-1]
    records = dated(old + encode([moved, epoch_at(TIMES[1])], station_id=2))
    assert [type(record) for record in records[-3:]] == [Epoch, Station, Epoch]
    assert records[-2].marker_m == pytest.approx(moved.marker_m, abs=1e-4)


def test_1005_beside_1006_keeps_the_height():
    position = encode([STATION])[0]
    bare = with_field(frame(position[3:-5]), 0, 12, 1005)
    [station] = dated([position, bare, position, bare])
    assert station.antenna_offset_m == (0, 0, 1.5)


def test_glonass_phase_waits_for_its_channel():
    first, second, *_ = moments(msm=4)
    context = StreamContext(NOON)
    records = decode([*first, *encode([glonass_at("R03", NOON)]), *second], context)
    before, after = (by_name(epoch)["R03 1C"] for epoch in only(Epoch, records))
    assert before["channel"] == UNKNOWN_CHANNEL
    assert np.isnan(before["phase_cycles"]) and np.isfinite(before["code_m"])
    assert after["phase_cycles"] == pytest.approx(by_name(epoch_at(TIMES[1]))["R03 1C"]["phase_cycles"], abs=0.002)
    assert context.glonass_channels == {parse_satellite("R03"): CHANNEL}


def test_a_dropout_of_14_s_is_not_taken_for_beidou_in_gps_time():
    signals = ("G05 1C", "C21 2I")
    whole, cut, late = (encode([epoch_at(NOON + s * SECOND, signals)], without={1013}) for s in (0, 1, 15))
    assert times(dated([*whole, cut[0], late[1]])) == [NOON, NOON + SECOND, NOON + 15 * SECOND]


def test_beidou_in_gps_time_joins_its_epoch():
    gps, beidou = moments(("G05 1C", "C21 2I"))[0]
    assert sizes(dated([gps, with_field(beidou, 24, 30, NOON % WEEK // MILLISECOND)])) == [2]


@pytest.mark.parametrize("error_s", [-1, 2])
def test_glonass_with_the_wrong_leap_seconds_is_left_out_and_spares_the_rest(error_s, caplog):
    stream = []
    for time_ns in range(NOON, NOON + 12 * SECOND, SECOND):
        messages = encode([epoch_at(time_ns)], without={1013})
        messages[1] = encode([epoch_at(time_ns + error_s * SECOND)], without={1013})[1]
        stream += messages
    epochs = dated(stream)[-6:]
    assert times(epochs) == [NOON + second * SECOND for second in range(6, 12)]
    assert all(by_name(epoch).keys() == {name for name in SIGNALS if name[0] != "R"} for epoch in epochs)
    assert caplog.text.count("leap seconds") == 1


def test_messages_that_cannot_be_used_get_advice():
    context = StreamContext(NOON)
    assert decode([with_field(moments()[0][0], 0, 12, 1073), frame(b""), frame(b"\xff\xe0")], context) == []
    assert context.advice.keys() == {"RTCM 1073"}
    assert "1074" in context.advice["RTCM 1073"]
    assert context.messages == {"RTCM 1073": 1, "RTCM 4094": 1}


SETS = [*(kepler_at(name, NOON) for name in ("G05", "E11", "C21", "J02")), glonass_at("R03", NOON)]
SOUND = [*encode([STATION, *SETS, epoch_at(NOON)]), *moments(msm=4)[1], legacy_gps(NOON)]


@pytest.mark.parametrize("message", SOUND, ids=number)
def test_a_message_that_is_cut_short_is_refused(message):
    for size in range(1, len(message) - 6):
        with pytest.raises(ValueError):
            dated([frame(message[3 : 3 + size])])


def damaged(chance):
    message = frame(chance.choice(SOUND)[3:-3] + chance.randbytes(chance.choice([0, 3, 300])))
    for _ in range(chance.randrange(5)):
        start = chance.randint(12, min(8 * (len(message) - 6) - 24, 500))
        message = with_field(message, start, 24, chance.choice([0, -1, chance.getrandbits(24)]))
    return with_field(message, 0, 12, chance.choice([number(message)] * 6 + [1004, 1012, 1085, 1106, 1045]))


@pytest.mark.parametrize("near_ns", [None, NOON])
def test_damage_behind_a_good_checksum_raises_only_value_error(near_ns):
    chance = random.Random(0)
    for _ in range(75):
        decoder = Rtcm3Decoder(StreamContext(near_ns))
        records = []
        for _ in range(8):
            with contextlib.suppress(ValueError):
                records += decoder.decode(damaged(chance))
        for epoch in only(Epoch, records + decoder.finish()):
            assert len(by_name(epoch)) == len(epoch.observations) > 0
