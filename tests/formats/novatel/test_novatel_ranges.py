import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.formats.binary.framing import StreamContext
from edge.formats.novatel import NovatelDecoder
from edge.formats.stream import StreamDecoder
from edge.gnss.records import HALF_CYCLE
from edge.gnss.signals import LIGHT_M_S, UNKNOWN_CHANNEL, parse_satellite
from tests.support.maker_logs import NOW_NS, SECONDS, assert_damage_is_survived, decode_all, row_name
from tests.support.novatel_logs import Tracked, ascii_log, binary_log, compressed_fields, range_fields, sealed, unsealed

FORMS = [(write, fields) for write in (binary_log, ascii_log) for fields in (range_fields, compressed_fields)]


@pytest.fixture(params=FORMS, ids=lambda form: f"{form[0].__name__}-{form[1].__name__}")
def log(request):
    write, fields = request.param
    return lambda *signals, **header: write(*fields(*signals), **header)


def rows_of(frame, context=None):
    (epoch,) = decode_all(NovatelDecoder, [frame], context)
    assert epoch.time_ns == NOW_NS
    return epoch.observations


def test_values_have_the_signs_of_rinex(log):
    (row,) = rows_of(log(Tracked()))
    assert row_name(row) == "G05 1C"
    measured = row[["code_m", "phase_cycles", "doppler_hz", "cn0_dbhz", "lock_s", "channel", "flags"]].item()
    assert measured == (21_000_000.5, 110_355_800.25, -1234.5, 45.0, 100.5, 0, 0)


def test_signals_are_named_and_strangers_left_out(log):
    names = {
        (32, 0, 16): "G32 1L", (1, 0, 5): "G01 2P", (61, 1, 6): "R24 3Q", (158, 2, 6): "S58 5I", (36, 3, 7): "E36 6C",
        (63, 4, 11): "C63 7D", (193, 5, 27): "J01 6L", (202, 5, 24): "J10 1E", (14, 6, 0): "I14 5A",
    }  # fmt: skip
    strangers = [(0, 0, 0), (33, 0, 0), (5, 0, 31), (37, 1, 0), (5, 7, 19)]
    rows = rows_of(log(*(Tracked(*numbers) for numbers in [*strangers, *names])))
    assert list(map(row_name, rows)) == list(names.values())


def test_what_is_not_locked_is_not_measured(log):
    no_phase, no_parity, no_code = rows_of(
        log(
            Tracked(1, phase_locked=0, parity_known=0),
            Tracked(2, parity_known=0),
            Tracked(3, code_locked=0),
            Tracked(4, code_locked=0, phase_locked=0),
        )
    )
    assert np.isnan(no_phase[["phase_cycles", "lock_s"]].item()).all()
    assert (no_phase["code_m"], no_phase["flags"]) == (21_000_000.5, 0)
    assert (no_parity["phase_cycles"], no_parity["flags"]) == (110_355_800.25, HALF_CYCLE)
    assert np.isnan(no_code["code_m"])


def test_a_channel_that_has_not_found_the_time_is_left_out(log):
    rows = rows_of(log(Tracked(40, 1, parity_known=0), Tracked(5, 6, code_m=4.69e8), Tracked(5, code_m=9e7)))
    assert list(map(row_name, rows)) == ["G05 1C"]


def test_glonass_channels_are_shared_with_the_stream(log):
    context = StreamContext()
    context.glonass_channels[parse_satellite("R03")] = 5
    rows = rows_of(log(*(Tracked(38 + at, 1, frequency=k) for at, k in enumerate((0, 13, 40, 40)))), context)
    assert rows["channel"].tolist() == [-7, 6, 5, UNKNOWN_CHANNEL]
    assert context.glonass_channels == {parse_satellite(name): k for name, k in (("R01", -7), ("R02", 6), ("R03", 5))}


@given(
    st.sampled_from([(5, 0, 0, 0, 1575.42e6), (5, 0, 14, 0, 1176.45e6), (40, 1, 5, 0, 1242.9375e6)]),
    st.floats(1.8e7, 4.2e7),
    st.integers(-4_000_000, 4_000_000),
)
def test_rolled_over_phase_is_restored(signal, code_m, ambiguity):
    prn, system, kind, frequency, carrier_hz = signal
    phase_cycles = code_m * carrier_hz / LIGHT_M_S + ambiguity
    tracked = Tracked(prn, system, kind, code_m, -phase_cycles, frequency=frequency)
    (row,) = rows_of(binary_log(*compressed_fields(tracked)))
    assert row["phase_cycles"] == pytest.approx(phase_cycles, abs=1 / 500)


def test_rolled_over_phase_needs_the_code():
    (row,) = rows_of(binary_log(*compressed_fields(Tracked(code_locked=0))))
    assert np.isnan(row["phase_cycles"])


@pytest.mark.parametrize(("status", "count"), [("UNKNOWN", 0), ("APPROXIMATE", 0), ("COARSE", 1), ("FREEWHEELING", 1)])
def test_an_epoch_needs_time_from_the_satellites(log, status, count):
    assert len(decode_all(NovatelDecoder, [log(Tracked(), status=status)])) == count


def test_an_empty_sky_is_no_epoch(log):
    assert decode_all(NovatelDecoder, [log()]) == []


def test_the_second_antenna_is_left_out(log):
    context = StreamContext()
    (epoch,) = decode_all(NovatelDecoder, [log(Tracked(7), antenna=1), log(Tracked(5))], context)
    assert list(map(row_name, epoch.observations)) == ["G05 1C"]
    assert sorted(name.endswith("_1") for name in context.messages) == [False, True]


def test_two_logs_of_one_moment_give_one_epoch():
    frames = [write(*fields(Tracked()), seconds=SECONDS + second) for second in (0, 1) for write, fields in FORMS]
    assert [epoch.time_ns - NOW_NS for epoch in decode_all(NovatelDecoder, frames)] == [0, 10**9]


def test_logs_that_take_turns_show_no_slip_after_a_long_lock():
    turns = enumerate([range_fields, compressed_fields] * 2)
    data = b"".join(binary_log(*fields(Tracked(lock_s=70_000 + at)), seconds=SECONDS + at) for at, fields in turns)
    assert [epoch.observations["flags"][0] for epoch in StreamDecoder(NOW_NS).feed(data)] == [0] * 4


@pytest.mark.parametrize("write", [binary_log, ascii_log])
def test_newer_compressions_are_named_with_a_remedy(write):
    context = StreamContext()
    assert decode_all(NovatelDecoder, [write("RANGECMP4", 2050, "I4s", [4, b"data"])], context) == []
    assert context.advice == {"NovAtel RANGECMP4": "log RANGECMPB or RANGEB instead"}


def test_other_logs_and_responses_are_only_counted():
    frames = [
        binary_log("BESTPOS", 42, "I", [0]),
        binary_log("RANGE", 43, "I", [1], antenna=0x80),
        ascii_log("BESTPOS", 42, "I", [0]),
        sealed(b"#LOGR,COM1,0,0.0,UNKNOWN,0,0.000,00000000,0000,0;OK"),
        sealed(b"%RAWIMUSA,2300,1.000;0"),
        sealed(b"\xaa\x44\x13\x00\x45\x01" + bytes(6)),
    ]
    context = StreamContext()
    assert decode_all(NovatelDecoder, frames, context) == []
    names = {"42": 1, "response": 2, "BESTPOS": 1, "RAWIMUS": 1, "325": 1}
    assert context.messages == {f"NovAtel {name}": count for name, count in names.items()}


@pytest.mark.parametrize("write", [binary_log, ascii_log])
def test_a_count_beyond_the_end_is_refused(write):
    name, number, form, values = range_fields(Tracked())
    with pytest.raises(ValueError, match="too short for 4000000000 records"):
        decode_all(NovatelDecoder, [write(name, number, form, [4_000_000_000, *values[1:]])])


SIGNALS = Tracked(), Tracked(40, 1, 5, frequency=3)


@pytest.mark.filterwarnings("error")
def test_damage_under_a_good_checksum_raises_only_value_error():
    bodies = [unsealed(write(*fields(*SIGNALS))) for write, fields in FORMS]
    assert_damage_is_survived(NovatelDecoder, bodies, 12, sealed)
