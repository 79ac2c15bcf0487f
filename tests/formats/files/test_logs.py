import gzip
import random
from itertools import pairwise

import pytest

from edge.errors import PitwallError
from edge.formats.files.reader import read_records
from edge.formats.stream import StreamDecoder
from edge.gnss import time
from tests.support import rtcm
from tests.support.rinex_in import START_NS, comparable, epochs_of, read, saved, seconds_of, survey
from tests.support.streams import rawx, rawx_row, sentence

# The lock time falls back every tenth epoch: a slip that only a decoder which saw the epoch before can tell.
FRAMES = [rawx(1000 + s, rawx_row(lock_ms=20_000 + s % 10 * 1000), rawx_row(number=7)) for s in range(100)]
LOG = b"".join(FRAMES)


def decoded(data, near_ns=None):
    decoder = StreamDecoder(near_ns)
    return comparable(decoder.feed(data) + decoder.finish())


def pieces(folder, data, cuts, names=None):
    spans = list(pairwise([0, *sorted(cuts), len(data)]))
    names = names or [f"{i:03d}" for i in range(len(spans))]
    return [saved(folder, data[start:end], name) for name, (start, end) in zip(names, spans, strict=True)]


@pytest.mark.parametrize("seed", range(8))
def test_pieces_cut_anywhere_read_as_the_whole(tmp_path, caplog, seed):
    chance = random.Random(seed)
    paths = pieces(tmp_path, LOG, chance.sample(range(30, len(LOG) - 30, 41), 12))
    chance.shuffle(paths)
    assert comparable(read_records(paths)) == decoded(LOG)
    assert "damaged" not in caplog.text


def test_time_orders_the_pieces_and_a_copy_breaks_no_join(tmp_path):
    size = len(FRAMES[0])
    paths = pieces(tmp_path, LOG, [30 * size, 50 * size + 9, 80 * size + 20], ["z", "b", "m", "a"])
    paths += [saved(tmp_path, gzip.compress(paths[1].read_bytes()), "copy"), saved(tmp_path, LOG[: 9 * size], "part")]
    assert comparable(read_records(paths)) == decoded(LOG)


def test_a_log_fills_anothers_gap(tmp_path):
    paths = [saved(tmp_path, b"".join(FRAMES[:20] + FRAMES[60:]), "a"), saved(tmp_path, b"".join(FRAMES[15:65]), "b")]
    assert [epoch.time_ns for epoch in epochs_of(read_records(paths))] == [time_ns for time_ns, _ in decoded(LOG)]


def undated(start_s, end_s):
    return b"".join(rtcm.legacy_gps(START_NS + s * time.SECOND) for s in range(start_s, end_s, 10))


def test_undated_logs_run_on_for_weeks_from_the_given_day(tmp_path, caplog):
    caplog.set_level("INFO")
    days = range(0, 12 * 86_400, 86_400)
    paths = [saved(tmp_path, undated(day, day + 30), f"{day:09d}") for day in days]
    assert seconds_of(read_records(paths, START_NS)) == [day + s for day in days for s in (0, 10, 20)]
    assert "is dated 2024-03-09 on trust" in caplog.text


@pytest.mark.parametrize(("given_weeks", "read_weeks"), [(0, 0), (-1, 0), (1, 0), (700, 0), (1024, 1024)])
def test_a_log_that_states_its_date_yields_only_to_one_a_whole_era_off(tmp_path, caplog, given_weeks, read_weeks):
    path = saved(tmp_path, b"".join(rtcm.encode([rtcm.epoch_at(rtcm.NOON, rtcm.GPS_SIGNALS)])))
    assert rtcm.times(read_records([path], rtcm.NOON + given_weeks * time.WEEK)) == [rtcm.NOON + read_weeks * time.WEEK]
    assert ("is of 2025-03-12 by its own messages" in caplog.text) == (given_weeks != read_weeks)


def test_weekly_sessions_of_gps_alone_keep_their_weeks_and_take_the_given_era(tmp_path):
    starts_ns, paths = [rtcm.NOON - weeks * time.WEEK for weeks in (1024, 1023)], []
    for name, start_ns in zip("ab", starts_ns, strict=True):
        records = [rtcm.kepler_at("G05", start_ns), rtcm.kepler_at("G07", start_ns)]
        records.append(rtcm.epoch_at(start_ns, rtcm.GPS_SIGNALS))
        paths.append(saved(tmp_path, b"".join(rtcm.encode(records, without={1013})), name))
    assert rtcm.times(read_records(paths, starts_ns[0])) == starts_ns


def test_an_undated_log_asks_for_the_date(tmp_path):
    with pytest.raises(PitwallError, match=r"file: holds no epoch .*RTCM 1002.*--date"):
        read(tmp_path, undated(0, 100))


def test_a_log_of_positions_says_what_to_switch_on(tmp_path, caplog):
    path = saved(tmp_path, sentence(b"GPGGA,,,,,,0,,,,,,,,") * 5, "positions")
    with pytest.raises(PitwallError, match=r"positions: .*NMEA GGA.*switch on .*RAWX"):
        list(read_records([path]))
    assert seconds_of(read_records([path, saved(tmp_path, survey(3.04, [0]))])) == [0]
    assert "RAWX" in caplog.text


def test_damage_is_reported_once(tmp_path, caplog):
    data = bytearray(LOG)
    for frame in (10, 20, 70):
        data[frame * len(FRAMES[0]) + 30] ^= 1
    assert len(epochs_of(read_records(pieces(tmp_path, data, [len(data) // 2])))) == 97
    assert caplog.messages == [f"{tmp_path / '000'} and 1 more: damaged frames left out: 3"]


def test_a_compressed_log_cut_short_keeps_its_frames(tmp_path, caplog):
    found = comparable(read(tmp_path, gzip.compress(LOG)[:-100]))
    assert len(found) > 50
    assert found == decoded(LOG)[: len(found)]
    assert "cut short inside its compression" in caplog.text


@pytest.mark.parametrize(
    "name",
    [
        "rtcm3/week-rollover-STR24.rtcm3",
        "rtcm3/testglo.rtcm3",
        "rtcm3/gpsd_f9r_msm5_ubx_nmea.log",
        "ubx/ubx_20080526.ubx",
        "novatel/test2_rcvr2.ASC",
        "novatel/20230819-061342qlnav.nov",
        "sbf/log_0000.sbf",
    ],
)
def test_real_logs_in_pieces(tmp_path, field_data, name):
    data, chance = (field_data / "raw" / name).read_bytes()[:250_000], random.Random(name)
    paths = pieces(tmp_path, data, chance.sample(range(len(data)), 9))
    assert comparable(read_records(paths[::-1])) == decoded(data)


@pytest.mark.parametrize("size", [700, 4000, 11_000])
def test_short_pieces_of_a_log_that_can_only_guess_its_week(tmp_path, field_data, size):
    data = (field_data / "raw/rtcm3/GMSD7_20121014.rtcm3").read_bytes()[:90_000]  # its BeiDou tags are 14 s out
    records = list(read_records(pieces(tmp_path, data, range(size, len(data), size))))
    assert comparable(epochs_of(records)) == comparable(epochs_of(read(tmp_path, data)))


def test_a_real_log_of_blocks_that_we_do_not_read(field_data):
    with pytest.raises(PitwallError, match=r"Meas3.*MeasEpoch"):
        list(read_records([field_data / "raw/sbf/all_blocks_0000.sbf"]))
