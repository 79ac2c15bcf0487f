import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.errors import PitwallError
from edge.formats.files.reader import read_records
from edge.formats.rinex.export import write_rinex
from edge.gnss import time
from edge.gnss.records import HALF_CYCLE, LOST_LOCK, Epoch
from edge.gnss.signals import UNKNOWN_CHANNEL
from tests.support.rinex_out import START_NS, Written, epoch


def test_the_header_describes_the_data(tmp_path):
    late = epoch(95, ["R03 1C", "R04 1C", "G05 2W"], channel=[5, UNKNOWN_CHANNEL, 0], doppler_hz=np.nan)
    header = Written(tmp_path, [epoch(0), epoch(30), epoch(60), late]).header
    assert header["RINEX VERSION / TYPE"] == ["     3.04           OBSERVATION DATA    M"]
    assert header["SYS / # / OBS TYPES"] == ["G    7 C1C L1C D1C S1C C2W L2W S2W", "R    3 C1C L1C S1C"]
    assert header["SYS / PHASE SHIFT"] == ["G L1C", "G L2W", "R L1C"]
    assert header["GLONASS SLOT / FRQ #"] == ["  1 R03  5"]
    assert header["INTERVAL"] == ["    30.000"]
    assert header["TIME OF FIRST OBS"] == ["  2025     3     3     0     0    0.0000000     GPS"]
    assert header["TIME OF LAST OBS"] == ["  2025     3     3     0     1   35.0000000     GPS"]
    assert header.keys() >= {"PGM / RUN BY / DATE", "OBSERVER / AGENCY", "GLONASS COD/PHS/BIS", "MARKER NAME"}


def test_records_have_their_columns(tmp_path):
    flagged = epoch(1.5, ["E11 1C", "G05 1C"], flags=[HALF_CYCLE, LOST_LOCK], cn0_dbhz=[np.nan, 45.25])
    assert Written(tmp_path, [flagged]).body == [
        "> 2025 03 03 00 00  1.5000000  0  2",
        "G05  21000000.125   110000000.50017     -1234.500          45.250",
        "E11  21000000.125   110000000.5002      -1234.500",
    ]


@given(st.lists(st.integers(-999_999_999_999, 9_999_999_999_999), max_size=20))
def test_numbers_are_set_as_printf_sets_them(tmp_path, thousandths):
    edges = [sign * (10**power + step) for power in range(12) for step in (-1, 0) for sign in (1, -1)]
    values = [value / 1000 for value in thousandths + edges]
    written = Written(tmp_path, [epoch(second, phase_cycles=value) for second, value in enumerate(values)])
    assert [line[19:33] for line in written.body[1::2]] == [f"{value:14.3f}" for value in values]


def test_a_phase_that_overflows_is_wrapped_and_flagged_at_each_wrap(tmp_path):
    phases = [-999_999_999.5, -1_000_000_000.5, -1_000_000_001.5, -2_000_000_002.5, -3.5, 10_000_000_004.5]
    written = Written(tmp_path, [epoch(second, phase_cycles=phase) for second, phase in enumerate(phases)])
    assert [float(line[19:33]) for line in written.body[1::2]] == [-999_999_999.5, -0.5, -1.5, -2.5, -3.5, 4.5]
    assert written.phase_flags() == " 1 111"


def test_a_code_that_overflows_is_left_blank(tmp_path, caplog):
    written = Written(tmp_path, [epoch(0), epoch(1, code_m=1e10), epoch(2, code_m=-np.inf)])
    assert [line[3:17].strip() for line in written.body[1::2]] == ["21000000.125", "", ""]
    assert caplog.text.count("too large") == 1


def test_the_range_includes_its_start_but_not_its_end(tmp_path):
    options = {"start_ns": START_NS + 2 * time.SECOND, "end_ns": START_NS + 5 * time.SECOND}
    written = Written(tmp_path, [epoch(0, ["E11 1C"]), *map(epoch, range(1, 9))], **options)
    assert written.seconds() == [2, 3, 4]
    assert written.header["SYS / # / OBS TYPES"] == ["G    4 C1C L1C D1C S1C"]


def test_epochs_rise_strictly_and_are_never_empty(tmp_path, caplog):
    records = [epoch(0, []), *map(epoch, [1, 1, 2, 1.5, 2.00000001, 59.99999999]), epoch(61, [])]
    written = Written(tmp_path, records)
    assert written.body[::2] == [f"> 2025 03 03 00 {tag}.0000000  0  1" for tag in ("00  1", "00  2", "01  0")]
    assert (written.summary.epochs, written.summary.last_ns) == (3, START_NS + time.MINUTE)
    assert "3 epochs were left out" in caplog.text


@pytest.mark.parametrize("rate_hz", [1, 10, 100])
@pytest.mark.parametrize("offset_s", [0, -0.004, 0.003])
def test_decimation_keeps_the_tag_nearest_to_each_grid_point(tmp_path, rate_hz, offset_s):
    records = [epoch(count / rate_hz + offset_s) for count in range(3 * rate_hz, 16 * rate_hz)]
    written = Written(tmp_path, records, interval_s=5)
    assert written.seconds() == pytest.approx([5 + offset_s, 10 + offset_s, 15 + offset_s], abs=1e-7)
    assert written.summary.interval_s == 5


def test_decimation_puts_no_neighbour_in_place_of_a_missing_epoch(tmp_path):
    assert Written(tmp_path, map(epoch, [5, 9.9, 10.1, 15]), interval_s=5).seconds() == [5, 15]


@pytest.mark.parametrize(
    ("first_s", "step_s", "expected"), [(23.997, 5, [28.997, 58.997, 88.997]), (20.5, 1, [30.5, 60.5, 90.5])]
)
def test_a_receiver_that_never_meets_the_grid_is_thinned_all_the_same(tmp_path, caplog, first_s, step_s, expected):
    written = Written(tmp_path, map(epoch, np.arange(first_s, 100, step_s)), interval_s=30)
    assert written.seconds() == expected and "not on a multiple" in caplog.text


def test_whole_seconds_move_code_and_phase_with_the_tag(tmp_path, caplog):
    records = [epoch(n / 5 - 0.003, ["G05 1C", "R03 1C", "R04 1C"], channel=[0, 5, -128]) for n in range(5, 16)]
    written = Written(tmp_path, records, whole_seconds=True)
    assert written.seconds() == [1, 2, 3] and "phases of R04 were left out" in caplog.text
    before, after = records[0].observations, next(filter(is_epoch, read_records([written.path]))).observations
    assert after["code_m"] - before["code_m"] == pytest.approx(899_377.374, abs=0.001)
    moved = (after["phase_cycles"] - before["phase_cycles"]).tolist()
    assert moved == pytest.approx([3 * 1_575_420, 3 * 1_604_812.5, np.nan], abs=0.001, nan_ok=True)
    with pytest.raises(PitwallError, match="whole second"):
        Written(tmp_path, map(epoch, np.arange(0.4, 9)), whole_seconds=True)


def is_epoch(record):
    return isinstance(record, Epoch)


def test_a_loss_of_lock_is_carried_to_the_next_phase_written(tmp_path):
    records = [epoch(second, ["G05 1C", "G06 1C"]) for second in range(26)]
    records[2].observations["flags"] = [LOST_LOCK, HALF_CYCLE]
    records[12].observations["flags"] = [0, LOST_LOCK]
    records[15].observations["phase_cycles"][1] = np.nan
    written = Written(tmp_path, records, interval_s=5)
    assert (written.phase_flags("G05"), written.phase_flags("G06")) == (" 1    ", "    1 ")
    assert not records[5].observations["flags"].any()  # the caller's rows are untouched


@pytest.mark.parametrize(
    ("records", "options", "message"),
    [
        ([], {}, "no observations"),
        (
            [epoch(18), epoch(19)],
            {"end_ns": START_NS},
            "time range: .* 2025-03-03T00:00:00.000Z to 2025-03-03T00:00:01",
        ),
        ([epoch(15), epoch(45)], {"interval_s": 30}, "multiple of the interval"),
        ([epoch(0, ["C20 2I"])], {"version": "2.11"}, "no measurement that RINEX 2.11 has a place for"),
    ],
)
def test_an_empty_result_is_explained(tmp_path, records, options, message):
    with pytest.raises(PitwallError, match=message):
        Written(tmp_path, records, **options)
    assert not list(tmp_path.iterdir())


def test_version_2_has_one_phase_to_a_carrier_and_flags_a_change_of_mode(tmp_path, caplog):
    both = {"signals": ["G05 2L", "G05 2W", "C20 2I"], "code_m": [1, 2, 3], "doppler_hz": np.nan, "cn0_dbhz": np.nan}
    phases = [[10, 20, 30], [10, np.nan, 30], [10, np.nan, 30], [10, 20, 30]]
    records = [epoch(second, **both, phase_cycles=values) for second, values in enumerate(phases)]
    written = Written(tmp_path, records, version="2.11")
    assert written.header["# / TYPES OF OBSERV"] == ["     3    C2    P2    L2"]
    assert written.body[0] == " 25  3  3  0  0  0.0000000  0  1G05"
    lines = [
        f"{1:14.3f}{2:16.3f}  {phase:>14}{flag}" for phase, flag in [("20.000", ""), ("10.000", 1), ("10.000", "")]
    ]
    assert written.body[1::2] == [*lines, lines[0] + "1"]
    assert "no place for BeiDou" in caplog.text


def test_memory_does_not_grow_with_the_file(tmp_path):
    first = epoch(0, [f"G{number:02d} {code}" for number in range(1, 33) for code in ("1C", "2W", "5Q")])

    def peak_bytes(count):
        records = (first._replace(time_ns=START_NS + second * time.SECOND) for second in range(count))
        tracemalloc.start()
        try:
            assert write_rinex(records, tmp_path / "long.rnx", None).epochs == count
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak_bytes(300) * 1.3 > peak_bytes(1500)
    assert (tmp_path / "long.rnx").read_bytes().count(b"\nG32 ") == 1500
