import math

import numpy as np
import pytest
from pyubx2 import UBXReader

from edge.formats.binary.framing import Framer
from edge.formats.stream import StreamDecoder
from edge.formats.ubx import frame
from edge.gnss.records import HALF_CYCLE, LOST_LOCK
from edge.gnss.signals import LIGHT_M_S, UNKNOWN_CHANNEL, frequency_hz, parse_satellite, satellite_name
from edge.gnss.time import SECOND, from_calendar, from_week
from tests.support.streams import WEEK, convbin_ubx, decode, rawx, rawx_row, recording, run

RECORDINGS = [
    "16dBatt_no_interference_coldstart.ubx.gz",
    "F9T-L2-5min.ubx.gz",
    "pygpsdata_testobsnavdata.ubx",
    "walk_0827_gnss_1730.ubx",
]
FRAMES_COMPARED = 4  # of each recording, since pyubx2 is slow


def signal_name(row):
    return f"{satellite_name(row['satellite'])} {row['band']}{chr(row['attribute'])}"


def pyubx2_rows(message):
    for index in range(1, message.numMeas + 1):
        row = {name[:-3]: value for name, value in vars(message).items() if name.endswith(f"_{index:02d}")}
        if row["svId"] != 255 and (row["prValid"] or row["cpValid"]):
            yield (
                f"{'GSEC JRI'[row['gnssId']]}{row['svId'] % 100:02d}",
                row["prMes"] if row["prValid"] else math.nan,
                row["cpMes"] if row["cpValid"] else math.nan,
                row["doMes"],
                row["cno"],
                np.float32(row["locktime"] / 1000),
                row["freqId"] - 7 if row["gnssId"] == 6 else 0,
                bool(row["cpValid"] and not row["halfCyc"]),
            )


@pytest.mark.parametrize("name", RECORDINGS)
def test_measurements_equal_pyubx2(field_data, name):
    data = recording(field_data, f"ubx/{name}")
    frames = [each.data for each in run(Framer(), data) if each.data[2:4] == b"\x02\x15" and each.data[17]]
    pairs = list(zip(frames, decode(data), strict=True))
    for sent, epoch in pairs[:: max(1, len(pairs) // FRAMES_COMPARED)]:
        message = UBXReader.parse(sent)
        assert epoch.time_ns == message.week * 604_800 * SECOND + round(message.rcvTow * 1e9)
        fields = ["code_m", "phase_cycles", "doppler_hz", "cn0_dbhz", "lock_s", "channel"]
        ours = [
            (satellite_name(row["satellite"]), *row[fields].tolist(), bool(row["flags"] & HALF_CYCLE))
            for row in epoch.observations
        ]
        np.testing.assert_equal(ours, list(pyubx2_rows(message)))


@pytest.mark.parametrize("name", RECORDINGS[1:])
def test_each_signals_doppler_fits_its_band(field_data, name):
    """All signals of a satellite show one range rate. The nearest two carriers differ by 0.9 %."""
    ratios = {}
    for epoch in decode(recording(field_data, f"ubx/{name}"))[::20]:
        first = {}
        for row in epoch.observations:
            rate = row["doppler_hz"] * LIGHT_M_S / frequency_hz(row["satellite"], row["band"], row["channel"])
            if abs(first.setdefault(row["satellite"], rate)) > 100:
                signal = signal_name(row)
                ratios.setdefault(signal[0] + signal[4:], []).append(rate / first[row["satellite"]])
    assert len(ratios) >= 4
    assert {signal: np.median(each) for signal, each in ratios.items()} == pytest.approx(dict.fromkeys(ratios, 1), 2e-3)


def test_legacy_raw_equals_convbin(field_data, tool, tmp_path):
    data = recording(field_data, "ubx/ubx_20080526.ubx")
    ours = {(epoch.time_ns, row["satellite"]): row for epoch in decode(data) for row in epoch.observations}
    compared = set()
    for line in convbin_ubx(tool, tmp_path, data)[0]:
        if line.startswith(">"):
            time_ns = from_calendar(*map(int, line.split()[1:6]), float(line.split()[6]))
            continue
        row = ours[time_ns, parse_satellite(line[:3])]
        theirs = [float(line[start : start + 14].strip() or "nan") for start in range(3, 67, 16)]
        measured = row[["code_m", "phase_cycles", "doppler_hz", "cn0_dbhz"]].tolist()
        assert measured == pytest.approx(theirs, abs=0.00051, nan_ok=True)
        assert math.isnan(theirs[1]) or bool(row["flags"] & HALF_CYCLE) == (line[33] in "23")
        compared.add((time_ns, row["satellite"]))
    assert len(compared) > 2500
    assert compared == {key for key in ours if key >= min(compared)}  # convbin starts a few epochs late


def test_signals_are_named_as_in_rinex_and_unknown_ones_left_out():
    known = {(0, 7, 4): "G07 2S", (1, 123, 0): "S23 1C", (2, 36, 9): "E36 6C", (3, 60, 10): "C60 6I",
             (3, 30, 7): "C30 5P", (5, 2, 12): "J02 1E", (6, 9, 2): "R09 2C", (7, 3, 0): "I03 5A"}  # fmt: skip
    unknown = [(0, 1, 1), (0, 1, 200), (4, 1, 0), (99, 1, 0), (6, 255, 0), (0, 0, 0)]
    (epoch,) = decode(rawx(1, *[rawx_row(*signal) for signal in [*unknown, *known]]))
    assert [signal_name(row) for row in epoch.observations] == list(known.values())


def test_validity_flags():
    (epoch,) = decode(rawx(1, *[rawx_row(number=status + 1, status=status) for status in (0, 1, 3, 6)]))
    rows = epoch.observations
    assert np.isnan(rows["code_m"]).tolist() == [False, False, True]
    assert np.isnan(rows["phase_cycles"]).tolist() == [True, False, False]
    assert rows["flags"].tolist() == [0, HALF_CYCLE, 0]


def test_half_a_cycle_taken_off_is_a_slip_only_once_it_was_resolved():
    epochs = decode(b"".join(rawx(second, rawx_row(status=status)) for second, status in enumerate((3, 15, 15, 7))))
    assert [epoch.observations["flags"][0] for epoch in epochs] == [HALF_CYCLE, 0, 0, LOST_LOCK]


def test_glonass_channels():
    decoder = StreamDecoder()
    (epoch,) = run(
        decoder, rawx(1, rawx_row(6, 10, frequency=0), rawx_row(6, 11, frequency=255), rawx_row(frequency=3))
    )
    assert epoch.observations["channel"].tolist() == [-7, UNKNOWN_CHANNEL, 0]
    assert decoder.context.glonass_channels == {parse_satellite("R10"): -7}


def test_time_tags_are_not_rounded_and_need_a_week():
    epochs = decode(rawx(5, week=0) + rawx(604_799.9961234) + rawx(0.9961234, week=WEEK + 1))
    assert [epoch.time_ns - from_week(WEEK + 1, 0) for epoch in epochs] == [-3_876_600, 996_123_400]


def test_frame_is_the_well_known_version_poll():
    assert frame(0x0A, 0x04, b"") == bytes.fromhex("b5620a0400000e34")
