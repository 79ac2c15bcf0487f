"""Real logs of mosaic receivers, against RTKLIB, pysbf2 and themselves."""

from collections import Counter, defaultdict
from math import pi
from unittest.mock import Mock

import numpy as np
import pytest
from pysbf2 import SIGNAL_TYPE, SBFReader

from edge.formats.binary.framing import StreamContext
from edge.formats.navigation import beidou, glonass, lnav
from edge.formats.sbf import SbfDecoder, add_page, block_name, block_time_ns
from edge.gnss.records import Station
from edge.gnss.signals import LIGHT_M_S, frequency_hz
from edge.gnss.time import BEIDOU_LAG, SECOND, WEEK
from tests.support.maker_logs import (
    assert_rows_agree,
    assert_sets_agree,
    decode_all,
    frames_of,
    row_name,
    rows_by_name,
    sets_by_name,
    through_convbin,
)

NO_ANTENNA, LOG, X5 = "all_blocks_0000.sbf", "log_0000.sbf", "pygpsdata_x5_measurements.sbf"
UNKNOWN_SLOT = 62
COUNTS = {
    NO_ANTENNA: {"KeplerEphemeris": 35, "GlonassEphemeris": 10, "Station": 1},
    LOG: {"Epoch": 12, "KeplerEphemeris": 63, "GlonassEphemeris": 10, "Station": 1},
    X5: {"Epoch": 1},
}
# pysbf2's names of the fields, and what they are multiplied by.
KEPLER_FIELDS = {
    "sqrt_a": ("SQRT_A", 1), "eccentricity": ("e", 1), "inclination_rad": ("i_0", pi), "node_rad": ("OMEGA_0", pi),
    "inclination_rate_rad_s": ("IDOT", pi), "node_rate_rad_s": ("OMEGADOT", pi), "perigee_rad": ("omega", pi),
    "mean_anomaly_rad": ("M_0", pi), "mean_motion_excess_rad_s": ("DEL_N", pi), "cuc_rad": ("C_uc", 1),
    "cus_rad": ("C_us", 1), "crc_m": ("C_rc", 1), "crs_m": ("C_rs", 1), "cic_rad": ("C_ic", 1), "cis_rad": ("C_is", 1),
    "clock_bias_s": ("a_f0", 1), "clock_drift": ("a_f1", 1), "clock_drift_rate": ("a_f2", 1),
}  # fmt: skip


@pytest.fixture(scope="module")
def folder(field_data):
    return field_data / "raw" / "sbf"


def blocks(path, *names):
    return [frame for frame in frames_of(path) if block_name(frame) in names]


def test_every_file_is_read(folder):
    kinds = {
        path.name: [type(one).__name__ for one in decode_all(SbfDecoder, frames_of(path))] for path in folder.iterdir()
    }
    assert {name: Counter(found) for name, found in kinds.items()} == COUNTS


def test_meas3_is_named_and_the_receiver_known(folder):
    context = StreamContext()
    records = decode_all(SbfDecoder, frames_of(folder / NO_ANTENNA), context)
    assert "MeasEpoch" in context.advice["SBF Meas3Ranges"]
    assert [(one.receiver, one.firmware) for one in records if isinstance(one, Station)] == [("mosaic-H", "4.14.0")]


@pytest.mark.parametrize("name", [LOG, X5])
def test_measurements_agree_with_convbin(folder, tool, tmp_path, name):
    """Version 2.4.3 drops newer satellites and signals, divides C/N0 by 250, and uses phases marked "do not use"."""
    ours = rows_by_name(decode_all(SbfDecoder, frames_of(folder / name)))
    theirs = rows_by_name(through_convbin(tool("convbin"), folder / name, "sbf", tmp_path))
    common = [key for key in theirs if not np.isnan(ours[key]["phase_cycles"])]
    assert len(common) > 0.75 * len(ours)
    assert_rows_agree(*({key: rows[key] for key in common} for rows in (ours, theirs)), but=["cn0_dbhz"])


def sub_blocks(frame):
    """pysbf2's fields: those of each type 1 sub-block, and a list of those of its type 2 sub-blocks."""
    groups = defaultdict(dict)
    for name, value in vars(SBFReader.parse(frame)).items():
        field, *indices = name.split("_")
        groups[tuple(indices)][field] = value
    firsts = {key: fields for key, fields in groups.items() if "SVID" in fields}
    return [(first, [groups[key[0], f"{at + 1:02d}"] for at in range(first["N2"])]) for key, first in firsts.items()]


@pytest.mark.parametrize("name", [LOG, X5])
def test_every_signal_agrees_with_pysbf2(folder, name):
    """pysbf2 scales the fields, but leaves the guide's formulas to its user, and the signs of the offsets too."""
    frame = blocks(folder / name, "MeasEpoch")[0]
    named = [(first, others) for first, others in sub_blocks(frame) if first["SVID"] != UNKNOWN_SLOT]
    signals = [(first, first) for first, _ in named] + [(first, other) for first, others in named for other in others]
    (epoch,) = decode_all(SbfDecoder, [frame])
    for (first, own), row in zip(signals, epoch.observations, strict=True):
        offset_m = (own.get("CodeOffsetMSB", 0) + 262.144) % 524.288 - 262.144 + own.get("CodeOffsetLSB", 0)
        code_m = first["CodeMSB"] + first["CodeLSB"] + offset_m
        offset_cycles = own["CarrierMSB"] * (1 if own is first else 65.536) + own["CarrierLSB"]
        code_cycles = code_m * frequency_hz(row["satellite"], row["band"], row["channel"]) / LIGHT_M_S
        phase_cycles = np.nan if offset_cycles < -8388.6075 else code_cycles + offset_cycles
        assert row[["code_m", "phase_cycles"]].item() == pytest.approx((code_m, phase_cycles), abs=1e-6, nan_ok=True)
        assert row_name(row)[4:] == SIGNAL_TYPE[own["SigIdxLo"]][3]
        assert row["cn0_dbhz"] == own["CN0"] + (0 if row["attribute"] == ord("W") else 10)
        assert row["lock_s"] == own["LockTime"] or np.isnan(phase_cycles)


@pytest.mark.parametrize("name", [LOG, NO_ANTENNA])
def test_decoded_ephemerides_agree_with_pysbf2(folder, name):
    frames = blocks(folder / name, "GPSNav", "GALNav", "BDSNav", "GLONav")
    for frame, ours in zip(frames, decode_all(SbfDecoder, frames), strict=True):
        theirs = SBFReader.parse(frame)
        lag_ns = BEIDOU_LAG * (theirs.identity == "BDSNav")
        assert (ours.orbit_time_ns - lag_ns) % WEEK == theirs.t_oe * SECOND
        assert abs(ours.orbit_time_ns - ours.sent_ns) < (24 if ours.health else 4) * 3600 * SECOND
        if theirs.identity == "GLONav":
            assert ours.position_m + ours.velocity_m_s == pytest.approx(
                (theirs.X, theirs.Y, theirs.Z, theirs.Dx, theirs.Dy, theirs.Dz), abs=1e-6
            )
            assert (ours.channel, ours.clock_bias_s, ours.clock_drift) == (theirs.FreqNr - 8, -theirs.tau, theirs.gamma)
        else:
            for field, (their_name, scale) in KEPLER_FIELDS.items():
                assert getattr(ours, field) == getattr(theirs, their_name) * scale, field


def test_raw_galileo_pages_give_the_sets_that_the_receiver_decoded(folder):
    raw = sets_by_name(decode_all(SbfDecoder, blocks(folder / LOG, "GALRawINAV")))
    decoded = sets_by_name(decode_all(SbfDecoder, blocks(folder / LOG, "GALNav")))
    assert len(raw) >= 8
    for key, ephemeris in raw.items():
        assert_sets_agree(decoded[key], ephemeris, 1e-7, but=["sent_ns"])


def pages(folder, name):
    """The log is too short for whole sets of the other systems. These are the time, satellite and bits of each page."""
    for frame in blocks(folder / LOG, name):
        listener = Mock()
        add_page(name, frame, listener)
        for call in listener.method_calls:
            yield block_time_ns(frame), *call.args[:2]


def test_raw_gps_and_beidou_pages_hold_the_time_of_their_blocks(folder):
    gps = [(time_ns, lnav.HEADER.unpack(bits)) for time_ns, _, bits in pages(folder, "GPSRawCA")]
    assert [(head["preamble"], head["tow_s"] * SECOND - time_ns % WEEK) for time_ns, head in gps] == [(0x8B, 0)] * 24
    ages_ns = [
        (time_ns - BEIDOU_LAG) % WEEK - beidou.HEADER.unpack(bits)["sow_s"] * SECOND
        for time_ns, _, bits in pages(folder, "BDSRaw")
    ]
    assert len(ages_ns) == 48
    assert all(0 < age_ns <= 6 * SECOND for age_ns in ages_ns)


def test_raw_glonass_strings_hold_the_positions_that_the_receiver_decoded(folder):
    decoded = {one.satellite: one for one in decode_all(SbfDecoder, blocks(folder / LOG, "GLONav"))}
    seconds = [(satellite, bits) for _, satellite, bits in pages(folder, "GLORawCA") if bits >> 80 == 2]
    assert len(seconds) >= 10
    for satellite, bits in seconds:
        assert glonass.STRINGS[2].unpack(bits)["y"] == pytest.approx(decoded[satellite].position_m[1], abs=1e-6)
