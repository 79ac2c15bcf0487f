"""What we write, read back by ourselves, pyrtcm and RTKLIB's convbin."""

import gzip
from functools import cache

import numpy as np
import pytest
from pyrtcm import RTCMReader

from edge.formats.rtcm3 import Rtcm3Encoder
from edge.formats.stream import StreamDecoder
from edge.gnss.coordinates import displaced
from edge.gnss.ephemeris import GlonassEphemeris, KeplerEphemeris
from edge.gnss.records import HALF_CYCLE, LOST_LOCK, Epoch, Station
from edge.gnss.signals import LIGHT_M_S, System, frequency_hz
from edge.gnss.time import DAY, HOUR, MILLISECOND, SECOND, WEEK
from tests.support.rtcm import (
    GPS_SIGNALS,
    NOON,
    SIGNALS,
    by_name,
    decode,
    encode,
    epoch_at,
    glonass_at,
    kepler_at,
    number,
    only,
    paired,
    split,
    through_convbin,
    times,
)  # fmt: skip

MS_M = LIGHT_M_S / 1000
CODE_STEP_M = {4: 2**-24 * MS_M, 7: 2**-29 * MS_M}
PHASE_STEP_M = {4: 2**-29 * MS_M, 7: 2**-31 * MS_M}
STATION = Station((4033461.0, 23537.0, 4924318.0), (0.0, 0.0, 1.5), "", "TRM57971.00     NONE", "1", "R", "2", "3.0")


def run(count, signals=SIGNALS, start_ns=NOON):
    return [epoch_at(start_ns + second * SECOND, signals) for second in range(count)]


def wavelengths_m(rows):
    keys = rows[["satellite", "band", "channel"]].tolist()
    hertz = {key: frequency_hz(*key) or np.nan for key in set(keys)}
    return LIGHT_M_S / np.array([hertz[key] for key in keys])


def listen(data):
    """As a monitor reads a stream, with LOST_LOCK set from the lock times."""
    stream = StreamDecoder()
    return stream.feed(data) + stream.finish()


def relay(epochs, **options):
    return only(Epoch, listen(b"".join(encode(epochs, **options))))


def with_clock(epoch, tag_ns=0, code_m=0.0, phase_m=0.0):
    rows = epoch.observations.copy()
    rows["code_m"] += code_m
    rows["phase_cycles"] += phase_m / wavelengths_m(rows)
    return Epoch(epoch.time_ns + tag_ns, rows)


def slips(epochs):
    return [{name for name, row in by_name(epoch).items() if row["flags"] & LOST_LOCK} for epoch in epochs]


def phase_errors_m(received, sent):
    """By epoch and signal."""
    errors = [
        a.observations["phase_cycles"] - b.observations["phase_cycles"] for a, b in zip(received, sent, strict=True)
    ]
    return np.array(errors) * wavelengths_m(sent[0].observations)


@pytest.mark.parametrize("msm", [4, 7])
def test_epochs_come_back_to_half_a_step_across_the_end_of_a_week(msm):
    sent = run(40, [*SIGNALS, "S31 1C", "I04 5A"], NOON // WEEK * WEEK - 20 * SECOND)
    sent[3].observations["flags"][2] = HALF_CYCLE
    sent[4].observations["phase_cycles"][1] = sent[5].observations["code_m"][0] = np.nan
    before = [rows.tobytes() for _, rows in sent]
    received = only(Epoch, decode(encode([glonass_at("R03", NOON - 3 * DAY - 12 * HOUR), *sent], msm=msm)))
    assert times(received) == times(sent)
    assert before == [rows.tobytes() for _, rows in sent]
    ours, theirs = paired(received, sent)
    np.testing.assert_allclose(ours["code_m"], theirs["code_m"], rtol=0, atol=0.501 * CODE_STEP_M[msm])
    phases_m = [rows["phase_cycles"] * wavelengths_m(rows) for rows in (ours, theirs)]
    np.testing.assert_allclose(*phases_m, rtol=0, atol=0.501 * PHASE_STEP_M[msm])
    assert ours[["flags", "cn0_dbhz", "channel"]].tolist() == theirs[["flags", "cn0_dbhz", "channel"]].tolist()
    if msm == 7:
        np.testing.assert_allclose(ours["doppler_hz"], theirs["doppler_hz"], rtol=0, atol=0.001)


def test_a_large_constellation_is_split_and_only_the_last_message_ends_the_epoch():
    signals = [f"C{prn:02d} {name}" for prn in range(1, 30) for name in ("2I", "6I", "7D", "5P", "1P")]
    messages = encode(run(1, signals))
    parsed = [RTCMReader.parse(message) for message in messages[1:]]
    assert [(each.NSat, each.NSig, each.DF393) for each in parsed] == [(12, 5, 1), (12, 5, 1), (5, 5, 0)]
    assert by_name(*decode(messages)).keys() == set(signals)


def test_signals_with_no_id_are_left_out_with_one_warning(caplog):
    received = relay(run(2, ["G05 1C", "G05 2D", "R03 3Q", "S05 1C"]))
    assert [list(by_name(epoch)) for epoch in received] == [["G05 1C", "G05 2W"]] * 2
    assert caplog.text.count("GLONASS signal 3Q") == len(caplog.records) == 1


@pytest.mark.parametrize(("msm", "indicators"), [(4, [0, 5, 6, 7, 7]), (7, [0, 190, 222, 238, 254])])
def test_lock_indicators_are_the_standards(msm, indicators):
    parsed = [RTCMReader.parse(message) for message in encode(run(5, ["G05 1C"]), without={1013}, msm=msm)]
    assert [getattr(each, "DF402_01" if msm == 4 else "DF407_01") for each in parsed] == indicators


@pytest.mark.parametrize("msm", [4, 7])
def test_a_slip_reaches_the_listener_even_if_its_epoch_does_not(msm):
    sent, encoder = run(30, GPS_SIGNALS), Rtcm3Encoder(msm=msm)
    sent[10].observations["flags"][1] = sent[20].observations["flags"][2] = LOST_LOCK
    chunks = [encoder.encode(epoch) for epoch in sent]
    found = slips(only(Epoch, listen(b"".join(chunks[:19] + chunks[22:]))))
    assert {index: names for index, names in enumerate(found) if names} == {10: {"G05 2W"}, 19: {"G07 1C"}}


@pytest.mark.parametrize(("lock_s", "expected"), [(np.nan, {"G05 1C"}), (60.0, set())])
def test_lock_lasts_through_a_missing_phase_only_if_the_receiver_says_so(lock_s, expected):
    sent = run(8, GPS_SIGNALS)
    sent[6].observations["phase_cycles"][0], sent[7].observations["lock_s"] = np.nan, lock_s
    assert slips(relay(sent))[-1] == expected


def test_a_restart_shows_as_lost_lock():
    sent = run(10)
    for _, rows in sent:
        rows["lock_s"] = 5000
    assert slips(only(Epoch, listen(b"".join(encode(sent[:5]) + encode(sent[5:])))))[4:7] == [set(), {*SIGNALS}, set()]


def test_a_phase_far_from_its_code_moves_by_whole_cycles_and_each_move_breaks_lock():
    sent = run(12)
    for index, (_, rows) in enumerate(sent):
        rows["phase_cycles"][0] -= 1.1e8 + 0.3
        rows["phase_cycles"][4] += 700.1 * index
    received = relay(sent)
    cycles = phase_errors_m(received, sent) / wavelengths_m(sent[0].observations)
    assert abs(cycles - cycles.round()).max() < 0.001
    moves = [{SIGNALS[index] for index in np.flatnonzero(step)} for step in np.diff(cycles.round(), axis=0)]
    assert moves == slips(received)[1:]
    assert [names for names in moves if names] == [{"R03 1C"}]


@pytest.mark.parametrize("offset_ns", [123_456, -499_999, 4_700_000, -250 * MILLISECOND, 900 * MILLISECOND])
def test_a_receiver_clock_offset_moves_tag_code_and_phase_together(offset_ns):
    true, offset_m = run(3), offset_ns / SECOND * LIGHT_M_S
    received = relay([with_clock(epoch, offset_ns, offset_m, offset_m) for epoch in true])
    left_ns = received[0].time_ns - NOON
    assert left_ns % MILLISECOND == 0 and abs(left_ns) <= 5 * MILLISECOND
    expected = [with_clock(epoch, left_ns, *[left_ns / SECOND * LIGHT_M_S] * 2) for epoch in true]
    ours, theirs = paired(received, expected)
    np.testing.assert_allclose(ours["code_m"], theirs["code_m"], rtol=0, atol=0.001)
    assert abs(phase_errors_m(received, expected)).max() < PHASE_STEP_M[7]


@pytest.mark.parametrize(
    "clock",
    [
        lambda index: {"code_m": MS_M * (index // 4)},
        lambda index: {"phase_m": -MS_M * (index // 4), "tag_ns": MILLISECOND * (index // 4)},
        lambda index: {"code_m": 290.0 * index},
    ],
    ids=["jumps in the code", "jumps in the tag and phase", "code that drifts from the phase"],
)
def test_clocks_that_part_code_from_phase_cost_no_lock_and_cancel_between_satellites(clock):
    sent = [with_clock(epoch, **clock(index)) for index, epoch in enumerate(run(12))]
    received = relay(sent)
    assert not any(slips(received))
    assert np.ptp(phase_errors_m(received, sent), axis=1).max() < 1.01 * PHASE_STEP_M[7]


@pytest.mark.parametrize("offset_m", [(0.0, 0.0, 1.5), (0.2, -0.1, 0.3), (0.0, 0.0, -0.4), (0.0, 0.0, 9.0)])
def test_the_antenna_is_where_it_was_whatever_its_offset(offset_m):
    sent = STATION._replace(antenna_offset_m=offset_m)
    received = decode(encode([sent]))[-1]
    assert displaced(*received[:2]) == pytest.approx(displaced(*sent[:2]), abs=0.51e-4)
    assert received[2:] == sent[2:]


@pytest.mark.parametrize("joined_s", [1, 15, 29])
def test_a_late_listener_learns_all_within_20_s_from_gps_alone(joined_s):
    names, encoder = [f"G{prn:02d}" for prn in range(1, 13)], Rtcm3Encoder(msm=4)
    for record in [STATION, *(kepler_at(name, NOON) for name in [*names, "G30"])]:
        encoder.encode(record)
    sent = run(joined_s + 20, [f"{name} 1C" for name in names])
    records = StreamDecoder().feed(b"".join([encoder.encode(epoch) for epoch in sent][joined_s:]))
    assert times(records) == times(sent[joined_s:])
    assert only(Station, records)[-1].marker_m == pytest.approx(STATION.marker_m, abs=1e-4)
    assert {each.satellite for each in only(KeplerEphemeris, records)} == set(range(1, 13))


def test_the_greeting_holds_the_date_the_station_and_the_current_sets():
    encoder = Rtcm3Encoder()
    assert encoder.greeting() == b""
    sets = [
        kepler_at("G05", NOON - DAY),
        kepler_at("E11", NOON),
        kepler_at("E11", NOON, "FNAV"),
        kepler_at("J02", NOON),
    ]
    assert all(encoder.encode(record) for record in [STATION, *sets, epoch_at(NOON)])
    assert not any(encoder.encode(record) for record in [STATION, *sets[1:]])
    assert [number(message) for message in split(encoder.greeting())] == [1013, 1006, 1033, 1046, 1045, 1044]


def test_angles_are_wrapped_and_a_set_that_does_not_fit_is_left_out(caplog):
    sound = kepler_at("G05", NOON)._replace(node_rad=5.0)
    unfit = [kepler_at("G07", NOON + SECOND), sound._replace(crs_m=5000.0), sound._replace(sqrt_a=np.nan)]
    [received] = decode(encode([*unfit, sound]))
    assert received.node_rad == pytest.approx(5.0 - 2 * np.pi, abs=1e-9)
    assert caplog.text.count("cannot be sent") == 1


RECORDINGS = [
    "ubx/F9T-L2-5min.ubx.gz", "ubx/walk_0827_gnss_1730.ubx", "ubx/ubx_20080526.ubx", "rtcm3/20221213-010900.rtcm",
    "rtcm3/week-rollover-STR17.rtcm3", "rtcm3/testglo.rtcm3",
]  # fmt: skip
EPOCHS = 45


@cache
def start_of(path):
    data = path.read_bytes()
    records = listen((gzip.decompress(data) if path.suffix == ".gz" else data)[:400_000])
    last_ns = times(records)[:EPOCHS][-1]
    return [record for record in records if not isinstance(record, Epoch) or record.time_ns <= last_ns]


@pytest.fixture(params=RECORDINGS)
def recording(request, field_data):
    return start_of(field_data / "raw" / request.param)


@pytest.mark.parametrize("msm", [4, 7])
def test_convbin_reads_back_the_phases_that_went_in(recording, msm, tool, tmp_path):
    sent = []
    for epoch in only(Epoch, recording):
        unit_ns = SECOND if (epoch.time_ns + 25 * MILLISECOND) % SECOND <= 50 * MILLISECOND else MILLISECOND
        step_ns = (epoch.time_ns + unit_ns // 2) // unit_ns * unit_ns - epoch.time_ns
        sent.append(with_clock(epoch, step_ns, *[step_ns / SECOND * LIGHT_M_S] * 2))
    data = b"".join(encode(recording, msm=msm))
    received = only(Epoch, through_convbin(tool("convbin"), data, sent[0].time_ns, tmp_path)[0])
    assert times(received) == [time_ns for time_ns, rows in sent if len(rows)]
    ours, theirs = paired(sent, received)
    np.testing.assert_allclose(theirs["code_m"], ours["code_m"], rtol=0, atol=CODE_STEP_M[msm] / 2 + 0.00051)
    read = np.isfinite(theirs["phase_cycles"])
    every = np.concatenate([rows for _, rows in sent])
    unknown_to_convbin = (every["satellite"] // 64 == System.BEIDOU) & np.isin(every["band"], (1, 5))
    expected = np.isfinite(every["phase_cycles"]) & ~unknown_to_convbin
    if msm == 4:  # it has no GLONASS channels, which come with the sets
        with_set = np.isin(every["satellite"], [each.satellite for each in only(GlonassEphemeris, recording)])
        expected &= (every["satellite"] // 64 != System.GLONASS) | with_set
    assert read.sum() == expected.sum()
    ours, theirs = ours[read], theirs[read]
    cycle_m, cycles = wavelengths_m(ours), theirs["phase_cycles"] - ours["phase_cycles"]
    assert (abs(cycles - cycles.round()) < PHASE_STEP_M[msm] / 2 / cycle_m + 0.00051).all()
    assert not cycles.round()[abs(ours["phase_cycles"] * cycle_m - ours["code_m"]) < 500].any()
    whole = ours["flags"] & HALF_CYCLE == 0  # convbin shows no flag at all for a slip with a half cycle
    assert not (theirs["flags"][whole] & HALF_CYCLE).any()
    assert theirs["flags"][ours["flags"] == LOST_LOCK].all()


@pytest.mark.parametrize("recording", RECORDINGS[1:], indirect=True)  # the first has none
def test_real_sets_come_back_as_they_were(recording):
    def essence(records):
        sets = only(KeplerEphemeris | GlonassEphemeris, records)
        return {each._replace(sent_ns=None, l2p_data_off=0) if len(each) > 20 else each[:-1] for each in sets}

    assert essence(decode(encode(recording))) == essence(recording)


def test_pyrtcm_parses_what_we_write(recording):
    for msm in (4, 7):
        messages = encode([STATION, *recording], station_id=4095, msm=msm)
        for message in {number(message): message for message in sorted(messages, key=len)}.values():
            parsed = RTCMReader.parse(message)
            assert parsed.identity == str(number(message))
            assert getattr(parsed, "DF003", 4095) == 4095
