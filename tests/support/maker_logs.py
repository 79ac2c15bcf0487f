"""What the tests of the NovAtel and Septentrio decoders share."""

import random
import subprocess
from itertools import cycle, islice

import numpy as np
import pytest

from edge.formats.binary.framing import Framer, StreamContext
from edge.formats.files.reader import read_records
from edge.gnss.ephemeris import GlonassEphemeris, KeplerEphemeris
from edge.gnss.records import HALF_CYCLE, OBSERVATION, Epoch
from edge.gnss.signals import parse_satellite, satellite_name
from edge.gnss.time import BEIDOU_LAG, SECOND, from_week

WEEK_NUMBER, SECONDS = 2300, 345_600
NOW_NS = from_week(WEEK_NUMBER, SECONDS)
TOE_S = SECONDS + 3600
PATCHES = [b"\0" * 8, b"\xff" * 8, b"\x7f" * 8, b",", b"-", b"e999", b"nan"]


def frames_of(path):
    framer = Framer()
    return [frame.data for frame in framer.feed(path.read_bytes()) + framer.finish() if frame.protocol != "nmea"]


def decode_all(decoder_type, frames, context=None):
    decoder = decoder_type(context or StreamContext())
    return [record for frame in frames for record in decoder.decode(frame)] + decoder.finish()


def row_name(row):
    return f"{satellite_name(row['satellite'])} {row['band']}{chr(row['attribute'])}"


def rows_by_name(records):
    """Such as {(time, "G05 1C"): row}."""
    epochs = [record for record in records if isinstance(record, Epoch)]
    return {(epoch.time_ns, row_name(row)): row for epoch in epochs for row in epoch.observations}


def sets_by_name(records):
    return {
        (satellite_name(record.satellite), getattr(record, "message", ""), record.orbit_time_ns): record
        for record in records
        if isinstance(record, KeplerEphemeris | GlonassEphemeris)
    }


def through_convbin(convbin, path, format_name, folder):
    """The records in the RINEX that RTKLIB makes of a log."""
    outputs = [folder / "convbin.obs", folder / "convbin.nav"]
    options = ["-r", format_name, "-v", "3.04", "-f", "6", "-od", "-os", "-o", outputs[0], "-n", outputs[1]]
    subprocess.run([convbin, *options, path], check=True, capture_output=True)
    return [record for output in outputs if output.exists() for record in read_records([output])]


def assert_rows_agree(ours, theirs, but=()):
    """To RINEX's three decimals and the single precision of Doppler."""
    assert theirs.keys() == ours.keys()
    mine, other = (np.fromiter(map(rows.get, theirs), OBSERVATION) for rows in (ours, theirs))
    for name, step in {"code_m": 5.1e-4, "phase_cycles": 5.1e-4, "doppler_hz": 1.1e-3, "cn0_dbhz": 1.1e-3}.items():
        if name not in but:
            np.testing.assert_allclose(mine[name], other[name], rtol=0, atol=step, err_msg=name)
    assert (mine["flags"] & HALF_CYCLE == other["flags"] & HALF_CYCLE).all()


def assert_sets_agree(ours, theirs, relative, but=()):
    for name, value in theirs._asdict().items():
        if name not in but:
            expected = value if isinstance(value, int | str | None) else pytest.approx(value, rel=relative, abs=0)
            assert getattr(ours, name) == expected, f"{name} of {satellite_name(ours.satellite)}"


def made_up_set(name, message, **changes):
    """A set in which no two numbers are alike, so that no two fields can change places unseen."""
    time_ns = from_week(WEEK_NUMBER, TOE_S) + BEIDOU_LAG * name.startswith("C")
    return KeplerEphemeris(
        satellite=parse_satellite(name), message=message, issue=21, clock_issue=21, health=0, orbit_time_ns=time_ns,
        clock_time_ns=time_ns - 240 * SECOND, sqrt_a=5153.7, eccentricity=0.011, inclination_rad=0.96,
        inclination_rate_rad_s=1.5e-10, node_rad=2.8, node_rate_rad_s=-7.5e-9, perigee_rad=0.9, mean_anomaly_rad=-2.1,
        mean_motion_excess_rad_s=3.7e-9, cuc_rad=-2.3e-6, cus_rad=1.4e-5, crc_m=127.0, crs_m=-41.75, cic_rad=-2.4e-7,
        cis_rad=1.6e-7, clock_bias_s=3.6e-4, clock_drift=-8.3e-12, clock_drift_rate=2e-18, sent_ns=NOW_NS,
    )._replace(**changes)  # fmt: skip


def assert_damage_is_survived(decoder_type, bodies, kept, seal):
    """Overwrite some bytes of each body, and perhaps cut it short, but not in its first `kept` bytes."""
    chance = random.Random(0)
    for sound in islice(cycle(bodies), 400):
        body = bytearray(sound)
        for _ in range(chance.randrange(1, 5)):
            at, patch = chance.randrange(kept, len(sound)), chance.choice([*PATCHES, chance.randbytes(3)])
            body[at : at + len(patch)] = patch
        size = chance.choice([None, None, chance.randint(kept, len(body))])
        _assert_sound_or_refused(decoder_type, seal(bytes(body[:size])))


def _assert_sound_or_refused(decoder_type, frame):
    try:
        records = decode_all(decoder_type, [frame], StreamContext(NOW_NS))
    except ValueError:
        return
    for record in records:
        if isinstance(record, Epoch):
            assert 0 <= record.time_ns < 2**63
            assert not np.isinf(record.observations[["code_m", "phase_cycles"]].tolist()).any()
            assert (record.observations["satellite"] % 64 > 0).all()
        else:
            assert all(np.isfinite(value).all() for value in record if isinstance(value, float | tuple))
