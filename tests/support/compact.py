"""Round trips through the compact formats, and what must survive them."""

from itertools import islice

import numpy as np
from hypothesis import strategies as st

from edge.formats.compact import EpochDecoder, EpochEncoder, LiveDecoder, LiveEncoder
from edge.formats.compact.epochs import Thinner
from edge.formats.files.reader import read_records
from edge.formats.rtcm3.encoder import MsmWriter
from edge.gnss.records import Epoch, blank_observations, signal_keys
from edge.gnss.signals import LIGHT_M_S, frequency_hz
from edge.gnss.time import SECOND, from_calendar
from tests.support.simulated import epochs_of

CODE_STEP_M, PHASE_STEP_M = LIGHT_M_S / 1000 / 2**24, LIGHT_M_S / 1000 / 2**29  # MSM4's

RECORDINGS = {
    "u-blox F9T": "raw/ubx/F9T-L2-5min.ubx.gz",
    "u-blox, cold start": "raw/ubx/16dBatt_no_interference_coldstart.ubx.gz",
    "u-blox, walking": "raw/ubx/walk_0827_gnss_1730.ubx",
    "u-blox, 2008, L1 only": "raw/ubx/ubx_20080526.ubx",
    "NovAtel": "raw/novatel/test1_rcvr1.dat",
    "Septentrio mosaic": "baselines/mosaic/base.obs",
    "STR17, RTCM": "raw/rtcm3/week-rollover-STR17.rtcm3",
    "GMSD, RTCM": "raw/rtcm3/GMSD7_20121014.rtcm3",
    "Rosalia, open": "baselines/rosalia/ROSR/*_202500102*",
    "Rosalia, forest": "baselines/rosalia/ROSA/*_202500102*",
    "GEONET 0759": "baselines/geonet/07590920.05o",
    "HERS": "baselines/herstmonceux/hers0010.18O",
    "IGNF": "baselines/paris/ignf313z.23o",
    "WTZR": "baselines/wettzell/WTZR*",
    "WTZZ": "baselines/wettzell/WTZZ*",
}
_DAYS = {"STR17, RTCM": (2018, 7, 7), "GMSD, RTCM": (2012, 10, 14)}


def recording(folder, name, most_records=None):
    near_ns = from_calendar(*_DAYS[name]) if name in _DAYS else None
    return list(islice(read_records(sorted(folder.glob(RECORDINGS[name])), near_ns), most_records))


def blocks_of(records, interval_s=0, bookmark=None):
    encoder = EpochEncoder(interval_s, bookmark)
    return [block for record in records for block in encoder.add(record)] + encoder.finish()


def copy_of(blocks):
    decoder = EpochDecoder()
    return [record for block in blocks for record in decoder.decode(block.data)]


def pieces_of(records, interval_s=1):
    encoder = LiveEncoder(interval_s)
    return [piece for record in records for piece in encoder.add(record)]


def heard(pieces):
    decoder = LiveDecoder()
    return [record for piece in pieces for record in decoder.add(piece)] + decoder.flush()


def msm4_bytes(epochs):
    """Of the observation messages alone, each in its frame."""
    writer = MsmWriter(0, 4)
    return sum(len(payload) + 6 for epoch in epochs for payload in writer.write(epoch))


def measured_rows(epochs, flags=0xFF):
    """All rows that hold anything but Doppler, by time and signal, and the time of each."""
    rows = np.concatenate([epoch.observations for epoch in epochs])
    times_ns = np.repeat([epoch.time_ns for epoch in epochs], [len(epoch.observations) for epoch in epochs])
    order = np.lexsort((signal_keys(rows), times_ns))
    is_empty = np.isnan(rows["code_m"]) & np.isnan(rows["phase_cycles"]) & np.isnan(rows["cn0_dbhz"])
    order = order[~(is_empty & (rows["flags"] & flags == 0))[order]]
    return rows[order], times_ns[order]


def assert_same_epochs(copy, original, flags=0xFF, slack=0.0):
    """`slack` is what printing both may add, in metres, cycles and dB."""
    copy, original = epochs_of(copy), epochs_of(original)
    assert [epoch.time_ns for epoch in copy] == [epoch.time_ns for epoch in original]
    (got, got_ns), (sent, sent_ns) = measured_rows(copy, flags), measured_rows(original, flags)
    assert np.array_equal(got_ns, sent_ns)
    for field in ("satellite", "band", "attribute", "channel"):
        assert np.array_equal(got[field], sent[field]), field
    assert np.array_equal(got["flags"] & flags, sent["flags"] & flags)
    carriers, carrier_of_row = np.unique(sent[["satellite", "band", "channel"]], return_inverse=True)
    hertz = np.array([frequency_hz(*carrier) or 1176.45e6 for carrier in carriers.tolist()])[carrier_of_row]
    steps = {"code_m": CODE_STEP_M, "phase_cycles": PHASE_STEP_M * hertz / LIGHT_M_S, "cn0_dbhz": 1}
    for field, step in steps.items():
        assert np.array_equal(np.isnan(got[field]), np.isnan(sent[field])), field
        assert not np.any(abs(got[field] - sent[field]) > 0.501 * step + slack), field


def at_times_of(copy, records):
    """The epochs among `records` that thinning kept for `copy`."""
    times_ns = {epoch.time_ns for epoch in epochs_of(copy)}
    return [record for record in records if isinstance(record, Epoch) and record.time_ns in times_ns]


def thinned(records, interval_s):
    thinner = Thinner(interval_s * SECOND)
    kept = [thinner.thin(record) if isinstance(record, Epoch) else record for record in records]
    return [record for record in kept if record is not None]


def solved(monitor, reference, rover):
    """The reference is kept just ahead of the rover."""
    solutions, waiting = [], iter(reference)
    for record in rover:
        monitor.add_rover(record)
        while monitor.needs_reference and (ahead := next(waiting, None)):
            monitor.add_reference(ahead)
        solutions += monitor.solve()
    return solutions + monitor.solve(reference_silent=True)


@st.composite
def any_epochs(draw):
    """Signals that come and go, with values from smooth to wild, at any spacing."""
    chance = np.random.default_rng(draw(st.integers(0, 2**32)))
    satellites = draw(st.lists(st.integers(1, 447).filter(lambda n: n % 64), min_size=1, max_size=12, unique=True))
    signals = draw(st.lists(st.tuples(st.integers(1, 9), st.integers(65, 90)), min_size=1, max_size=32, unique=True))
    pool = blank_observations(len(satellites) * len(signals))
    pool["satellite"] = np.repeat(satellites, len(signals))
    pool["band"], pool["attribute"] = np.tile(np.transpose(signals), len(satellites))
    noise, absent = draw(st.sampled_from([0, 0.01, 1e3, 1e10])), draw(st.sampled_from([0, 0.1, 0.7]))
    time_ns, epochs = draw(st.integers(0, from_calendar(2115, 1, 1))), []
    for step_ns in draw(st.lists(st.just(SECOND) | st.integers(1, 10**13), min_size=1, max_size=12)):
        rows = chance.permutation(pool[chance.random(len(pool)) >= absent])
        for field, usual in (("code_m", 2e7), ("phase_cycles", -1e8), ("cn0_dbhz", 40)):
            values = usual + chance.uniform(-noise, noise, len(rows))
            rows[field] = np.where(chance.random(len(rows)) < absent, np.nan, values)
        rows["cn0_dbhz"] %= 255
        rows["flags"] = chance.integers(0, 4, len(rows)) * (chance.random(len(rows)) < absent)
        rows["channel"] = (rows["satellite"] // 64 == 1) * chance.choice([-128, -7, 0, 6], len(rows))
        epochs.append(Epoch(time_ns := time_ns + step_ns, rows))
    return epochs
