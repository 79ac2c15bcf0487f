"""The bytes, and through them the whole simulator, against RTKLIB, pyubx2 and real satellites."""

import io
import struct
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from pyubx2 import ERR_RAISE, UBXReader

from edge.formats.stream import StreamDecoder
from edge.gnss import time
from edge.gnss.ephemeris import KeplerEphemeris
from edge.gnss.signals import number_of
from edge.simulate import Receiver, Scenario, simulate
from edge.simulate.ubx import _upright, simulate_ubx, with_parity
from tests.support.simulated import epochs_of

SATURDAY_NIGHT_NS = time.from_calendar(2025, 3, 8, 23)  # an hour before the week ends and the sets change


def decode(data):
    decoder = StreamDecoder()
    records = decoder.feed(data) + decoder.finish()
    assert (decoder.damaged, decoder.skipped_bytes) == (0, 0)
    return records


def test_our_decoder_gives_back_the_records():
    scenario = Scenario(7200, start_ns=SATURDAY_NIGHT_NS, orbit_error_m=1.0)
    receiver = Receiver("A", slips_per_hour=3, outages_s=[(900, 1200)])
    sent, read = list(simulate(scenario, receiver)), decode(b"".join(simulate_ubx(scenario, receiver)))
    seen = set()
    for ours, theirs in zip(epochs_of(sent), epochs_of(read), strict=True):
        assert ours.time_ns == theirs.time_ns
        for field in ("satellite", "band", "attribute", "code_m", "phase_cycles", "doppler_hz"):
            np.testing.assert_array_equal(ours.observations[field], theirs.observations[field])
        known = np.isin(ours.observations["satellite"], list(seen))
        np.testing.assert_array_equal(ours.observations["flags"][known], theirs.observations["flags"][known])
        seen.update(ours.observations["satellite"].tolist())
    sets = [{record for record in records if isinstance(record, KeplerEphemeris)} for records in (sent, read)]
    assert len(sets[0]) > 30
    assert sets[0] == sets[1]


def test_a_listener_who_joins_late_still_gets_every_ephemeris():
    records = decode(b"".join(list(simulate_ubx(Scenario(900), Receiver("A")))[15:]))
    heard = {record.satellite for record in records if isinstance(record, KeplerEphemeris)}
    assert heard >= set(epochs_of(records)[-1].observations["satellite"].tolist())


def test_pyubx2_reads_the_same_measurements():
    scenario, receiver = Scenario(30), Receiver("A", signals=["G5Q", "E5Q"])
    (epoch,) = epochs_of(simulate(scenario, receiver))
    stream = io.BytesIO(b"".join(simulate_ubx(scenario, receiver)))
    rawx, *subframes, gga = (message for _, message in UBXReader(stream, quitonerror=ERR_RAISE))
    assert (rawx.week, rawx.rcvTow, rawx.leapS, rawx.numMeas) == (2356, 86_400, 18, len(epoch.observations))
    for number, row in enumerate(epoch.observations, 1):
        read = [getattr(rawx, f"{name}_{number:02d}") for name in ("svId", "prMes", "cpMes", "cno", "cpValid")]
        assert read == [number_of(row["satellite"]), row["code_m"], row["phase_cycles"], round(row["cn0_dbhz"]), 1]
    assert {(message.gnssId, message.numWords) for message in subframes} == {(0, 10), (2, 9)}
    assert (gga.lat, gga.lon, gga.alt) == pytest.approx((40.5, -112.1, 1500))


def test_a_signal_that_u_blox_lacks_is_refused():
    with pytest.raises(ValueError, match="cannot track 2W of G"):
        next(simulate_ubx(Scenario(), Receiver("A", signals=["G1C", "G2W"])))


def test_gps_words_match_those_of_real_satellites_bit_for_bit(field_data):
    parts = (field_data / "raw/ubx/walk_0827_gnss_1730.ubx").read_bytes().split(b"\xb5\x62\x02\x13\x30\x00")[1:]
    subframes = [list(struct.unpack_from("<10I", part, 8)) for part in parts if part[0] == part[2] == 0]
    assert len(subframes) > 50
    for words in subframes:
        data = sum((word >> 6 & 0xFFFFFF) << 24 * place for place, word in enumerate(reversed(words)))
        assert _upright(with_parity(data & ~3 & ~(3 << 192))) == words


@pytest.fixture
def rtklib(tool, tmp_path):
    """Solves simulated receivers, the rover first. A row is week, seconds, three coordinates, quality, satellites."""

    def solve(scenario, receivers, *arguments, options=""):
        for receiver in receivers:
            log = tmp_path / f"{receiver.name}.ubx"
            log.write_bytes(b"".join(simulate_ubx(scenario, receiver)))
            subprocess.run([tool("convbin"), "-r", "ubx", "-v", "3.04", "-os", log], check=True, capture_output=True)
        (tmp_path / "options").write_text(f"out-timeform=tow\npos1-navsys=9\n{options}")  # GPS and Galileo
        files = [*(f"{receiver.name}.obs" for receiver in receivers), f"{receivers[0].name}.nav"]
        command = [tool("rnx2rtkp"), "-k", "options", "-o", "solution", *map(str, arguments), *files]
        subprocess.run(command, check=True, capture_output=True, cwd=tmp_path)
        return np.loadtxt(tmp_path / "solution", comments="%", usecols=range(7))

    return solve


@pytest.mark.parametrize("signals", [("G1C", "G2L"), ("E1C", "E7Q")])
def test_rtklib_finds_an_ideal_receiver_by_code_alone(rtklib, signals):
    """No differencing hides a fault here: light time, Earth rotation, relativity and group delay are all metres."""
    scenario = Scenario.ideal(duration_s=3 * 3600, start_ns=SATURDAY_NIGHT_NS, origin_m=(4e6, 1e6, 4.87e6))
    receiver = Receiver.ideal("A", signals=signals, interval_s=120, clock_offset_s=4e-4)
    rows = rtklib(scenario, [receiver], "-p", 0, "-m", 5, "-e", options="pos1-ionoopt=off\npos1-tropopt=off")
    assert len(rows) == 90
    assert np.linalg.norm(rows[:, 2:5] - scenario.origin_m, axis=1).max() < 0.3  # the rounding of broadcast clocks


REFERENCE = Receiver("REF")
ROVER = Receiver("W01", offset_m=(420, -310, 0), slips_per_hour=0.5)  # level: RTKLIB takes no wet delay into account


@pytest.mark.parametrize("clock_jumps", ["none", "code-and-phase", "code", "time-tag"])
def test_rtklib_fixes_the_true_baseline(rtklib, clock_jumps):
    scenario = Scenario(7200, start_ns=SATURDAY_NIGHT_NS, orbit_error_m=1.0)
    rover = replace(ROVER, clock_drift=3e-7, clock_jumps=clock_jumps)
    rows = rtklib(scenario, [rover, REFERENCE], "-p", 3, "-a", "-r", *scenario.origin_m)
    assert rows[-1, 5] == 1
    assert rows[:, 6].mean() > 12
    assert rows[-1, 2:5] == pytest.approx(scenario.baseline_m(REFERENCE, rover), abs=0.003)


def test_rtklib_follows_the_motion_of_an_ideal_receiver(rtklib):
    scenario = Scenario.ideal(troposphere=True)
    reference = Receiver.ideal("REF")
    rover = Receiver.ideal("W01", offset_m=(42, -31, 0), motion=lambda t: (t / 1e4, 0.02 * (t > 1000), -t / 1e5))
    arguments = "-p", 2, "-a", "-r", *scenario.origin_m
    rows = rtklib(scenario, [rover, reference], *arguments, options="pos2-niter=3")  # or it keeps the code's height
    truth_m = [scenario.baseline_m(reference, rover, time.from_week(int(row[0]), row[1])) for row in rows]
    assert len(rows) == 120
    assert np.abs(rows[:, 2:5] - truth_m).max() < 0.0005
