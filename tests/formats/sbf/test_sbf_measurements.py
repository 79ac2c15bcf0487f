import numpy as np
import pytest

from edge.formats.binary.framing import StreamContext
from edge.formats.sbf import SbfDecoder
from edge.gnss.records import HALF_CYCLE
from edge.gnss.signals import LIGHT_M_S, UNKNOWN_CHANNEL, parse_satellite
from tests.support.maker_logs import NOW_NS, assert_damage_is_survived, decode_all, row_name
from tests.support.sbf_blocks import block, first_signal, measurements, other_signal, sealed, unsealed

VALUES = ["code_m", "phase_cycles", "doppler_hz", "cn0_dbhz", "lock_s"]


def rows_of(frame, context=None):
    (epoch,) = decode_all(SbfDecoder, [frame], context)
    assert epoch.time_ns == NOW_NS
    return {row_name(row): row for row in epoch.observations}


def missing(row):
    return [name for name in VALUES if np.isnan(row[name])]


@pytest.mark.parametrize("growth", [0, 4])
def test_values_follow_the_guides_formulas_whatever_the_size_of_sub_blocks(growth):
    rows = rows_of(measurements(first_signal(9), first_signal(5, 0, other_signal(2, half_cycle=1)), growth=growth))
    l1, l2 = rows["G05 1C"], rows["G05 2W"]
    assert (l1["code_m"], l2["code_m"]) == (21_000_000.5, 20_999_930.0)
    assert l1["phase_cycles"] == pytest.approx(21_000_000.5 * 1575.42e6 / LIGHT_M_S - 70.25, abs=1e-6)
    assert l2["phase_cycles"] == pytest.approx(20_999_930.0 * 1227.60e6 / LIGHT_M_S + 80.125, abs=1e-6)
    assert (l1["doppler_hz"], l2["doppler_hz"]) == pytest.approx((-1234.5, -1234.5 * 60 / 77 - 7), abs=1e-4)
    assert l1[["cn0_dbhz", "lock_s", "flags"]].item() == (45, 1000, 0)
    assert l2[["cn0_dbhz", "lock_s", "flags"]].item() == (30, 254, HALF_CYCLE)


def test_satellites_and_signals_are_named_and_strangers_left_out():
    names = {
        (37, 5): "G37 1L", (63, 12): "R25 3Q", (106, 19): "E36 6C", (140, 25): "S40 5I", (198, 24): "S41 1C",
        (180, 34): "C40 7D", (223, 13): "C41 1P", (181, 32): "J01 1L", (187, 39): "J07 5P", (216, 15): "I08 5A",
    }  # fmt: skip
    strangers = [(0, 0), (62, 8), (110, 23), (5, 16), (5, 17), (181, 63), (255, 0)]
    rows = rows_of(measurements(*(first_signal(*numbers) for numbers in [*strangers, *names])))
    assert list(rows) == list(names.values())


def test_a_known_signal_may_follow_an_unknown_one():
    ((name, row),) = rows_of(measurements(first_signal(181, 63, other_signal(33)))).items()
    assert (name, missing(row)) == ("J01 1Z", ["doppler_hz"])


def test_the_block_says_which_part_of_e6_is_tracked():
    assert list(rows_of(measurements(first_signal(71, 17, other_signal(19)), flags=1 << 6))) == ["E01 1C", "E01 6B"]


@pytest.mark.parametrize(
    ("field", "first", "other", "lacks"),
    [
        ("carrier", -128 << 16, -128 << 16, "phase_cycles"),
        ("doppler", -(2**31), -16 << 16, "doppler_hz"),
        ("cn0", 255, 255, "cn0_dbhz"),
        ("lock", 65535, 255, "lock_s"),
    ],
)
def test_do_not_use_values(field, first, other, lacks):
    rows = rows_of(
        measurements(first_signal(5, **{field: first}), first_signal(6, 0, other_signal(3, **{field: other})))
    )
    assert [missing(rows[name]) for name in ("G05 1C", "G06 2L", "G06 1C")] == [[lacks], [lacks], []]


def test_without_a_code_there_is_no_phase_either():
    frame = measurements(
        first_signal(5, 0, other_signal(3), code=0), first_signal(6, 0, other_signal(3, code=-4 << 16))
    )
    assert list(rows_of(frame)) == ["G06 1C"]


def test_only_the_main_antenna_counts():
    frame = measurements(
        first_signal(5, 0, other_signal(2, antenna=1), antenna=1),
        first_signal(6, 0, other_signal(0, antenna=2, code=1), other_signal(2)),
    )
    assert {name: row["code_m"] for name, row in rows_of(frame).items()} == {
        "G06 1C": 21_000_000.5,
        "G06 2W": 20_999_930,
    }


def test_glonass_channels_come_from_the_first_signal_or_the_stream():
    context = StreamContext()
    context.glonass_channels[parse_satellite("R02")] = 6
    satellites = [
        first_signal(38, 8, other_signal(11), channel=-7),
        *(first_signal(n, 12, other_signal(11)) for n in (39, 40)),
    ]
    rows = rows_of(measurements(*satellites), context)
    assert [rows[f"R0{slot} 2C"]["channel"] for slot in (1, 2, 3)] == [-7, 6, UNKNOWN_CHANNEL]
    assert rows["R01 2C"]["phase_cycles"] == pytest.approx(20_999_930 * 1242.9375e6 / LIGHT_M_S + 80.125, abs=1e-6)
    assert (missing(rows["R03 2C"]), missing(rows["R03 3Q"])) == (["phase_cycles", "doppler_hz"], [])
    assert context.glonass_channels[parse_satellite("R01")] == -7


@pytest.mark.parametrize(
    "frame", [measurements(), measurements(first_signal(), week=65535), measurements(first_signal(), time_ms=2**32 - 1)]
)
def test_no_signals_or_no_time_is_no_epoch(frame):
    assert decode_all(SbfDecoder, [frame]) == []


@pytest.mark.parametrize(
    ("frame", "name", "remedy"),
    [
        (measurements(first_signal(), flags=1 << 7), "SBF MeasEpoch", "permission"),
        (block(4109, bytes(6)), "SBF Meas3Ranges", "switch on the MeasEpoch block"),
    ],
)
def test_measurements_that_cannot_be_read_are_named_with_a_remedy(frame, name, remedy):
    context = StreamContext()
    assert decode_all(SbfDecoder, [frame], context) == []
    assert remedy in context.advice[name]
    assert context.messages == {name: 1}


def test_a_block_shorter_than_its_sub_blocks_is_refused():
    with pytest.raises(ValueError, match="shorter than its sub-blocks"):
        decode_all(SbfDecoder, [sealed(unsealed(measurements(first_signal(5, 0, other_signal(2))))[:-4])])


@pytest.mark.filterwarnings("error")
def test_damage_under_a_good_checksum_raises_only_value_error():
    bodies = [
        unsealed(measurements(first_signal(5, 0, other_signal(2)), first_signal(40, 8, other_signal(11), channel=1)))
    ]
    assert_damage_is_survived(SbfDecoder, bodies, 2, sealed)
