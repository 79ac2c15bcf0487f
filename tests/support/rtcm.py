"""Made-up RTCM 3 streams, and the ways of reading streams that the RTCM tests share."""

import subprocess
from functools import cache

import numpy as np

from edge.formats.binary.fields import BitWriter
from edge.formats.binary.framing import Framer, StreamContext
from edge.formats.files.reader import read_records
from edge.formats.rtcm3 import Rtcm3Decoder, Rtcm3Encoder, frame
from edge.gnss.ephemeris import GlonassEphemeris, KeplerEphemeris
from edge.gnss.records import Epoch, blank_observations
from edge.gnss.signals import LIGHT_M_S, frequency_hz, parse_satellite, satellite_name
from edge.gnss.time import BEIDOU_LAG, MILLISECOND, SECOND, WEEK, from_calendar, from_utc, to_calendar

NOON = from_calendar(2025, 3, 12, 12)  # a Wednesday
SIGNALS = ("G05 1C", "G05 2W", "G07 1C", "G07 2W", "R03 1C", "R03 2C", "E11 1C", "E11 7Q", "C21 2I", "J02 1C")
GPS_SIGNALS = SIGNALS[:4]
CHANNEL = 5


def epoch_at(time_ns, signals=SIGNALS):
    rows = blank_observations(len(signals))
    for row, name in zip(rows, signals, strict=True):
        satellite, band, channel = parse_satellite(name[:3]), int(name[4]), CHANNEL * (name[0] == "R")
        cycles_per_m = frequency_hz(satellite, band, channel) / LIGHT_M_S
        rate_m_s = 37.0 * (satellite % 17 - 8)
        range_m = 2.1e7 + 9001.3 * satellite + rate_m_s * ((time_ns - NOON) / SECOND % 3600)
        row["satellite"], row["band"], row["attribute"], row["channel"] = satellite, band, ord(name[5]), channel
        row["code_m"], row["phase_cycles"] = range_m + band, range_m * cycles_per_m + 7.25
        row["doppler_hz"], row["cn0_dbhz"] = -rate_m_s * cycles_per_m, 40 + band
    return Epoch(time_ns, rows)


def kepler_at(name, time_ns, message=None):
    message = message or {"G": "LNAV", "J": "LNAV", "E": "INAV", "C": "D1"}[name[0]]
    time_ns += BEIDOU_LAG * (name[0] == "C")
    return KeplerEphemeris(
        parse_satellite(name), message, 17, 17, 0, time_ns, time_ns, 5153.6, 0.01, 0.96, 1e-10, -2.1, -8e-9, 0.7, 2.9,
        4e-9, 1e-6, 8e-6, 210.0, -33.0, 1e-7, -5e-8, 2e-4, -3e-12, 0.0, accuracy_m=2.0,
    )  # fmt: skip


def glonass_at(name, utc_ns):
    state = (1.2e7, -1.4e7, 1.7e7), (2000.0, -900.0, 2500.0), (0.0, 0.0, 0.0)
    return GlonassEphemeris(parse_satellite(name), CHANNEL, 0, from_utc(utc_ns), *state, 1e-4, 0.0)


def split(data):
    framer = Framer()
    return [found.data for found in framer.feed(data) + framer.finish() if found.protocol == "rtcm3"]


def number(message):
    return message[3] << 4 | message[4] >> 4


def encode(records, without=(), **options):
    encoder = Rtcm3Encoder(**options)
    return [each for each in split(b"".join(map(encoder.encode, records))) if number(each) not in without]


def with_field(message, start, width, value):
    """The frame with some bits of its payload replaced, and a good checksum."""
    payload = message[3:-3]
    shift, mask = 8 * len(payload) - start - width, (1 << width) - 1
    bits = int.from_bytes(payload, "big") & ~(mask << shift) | (value & mask) << shift
    return frame(bits.to_bytes(len(payload), "big"))


def legacy_gps(time_ns, excess_m=0.0, lock=127, more=False, station=0):
    """1002 for G05, whose code is 21,000,000 m and whose phase is `excess_m` longer."""
    whole_ms, rest_m = divmod(2.1e7, LIGHT_M_S / 1000)
    head = (1002, 12), (station, 12), (time_ns % WEEK // MILLISECOND, 30), (more, 1), (1, 5), (0, 4)
    body = (5, 6), (0, 1), (rest_m / 0.02, 24), (excess_m / 0.0005, 20), (lock, 7), (whole_ms, 8), (180, 8)
    writer = BitWriter()
    for value, width in head + body:
        writer.put(round(value), width)
    return frame(writer.to_bytes())


def decode(messages, context=None):
    decoder = Rtcm3Decoder(context or StreamContext())
    return [record for message in messages for record in decoder.decode(message)] + decoder.finish()


@cache
def decode_file(path):
    context = StreamContext()
    return decode(split(path.read_bytes()), context), context


def only(kind, records):
    return [record for record in records if isinstance(record, kind)]


def times(records):
    return [epoch.time_ns for epoch in only(Epoch, records)]


def by_name(epoch):
    rows = epoch.observations
    return {f"{satellite_name(int(row['satellite']))} {row['band']}{chr(row['attribute'])}": row for row in rows}


def paired(ours, theirs, period_ns=1024 * WEEK):
    """The rows of `theirs`, and ours of the same time and signal. Those that we lack are blank."""
    own = {(epoch.time_ns + MILLISECOND // 2) % period_ns // MILLISECOND: epoch.observations for epoch in ours}
    left, right = [], []
    for time_ns, rows in theirs:
        known = own[(time_ns + MILLISECOND // 2) % period_ns // MILLISECOND]
        names = ["satellite", "band", "attribute"]
        places = {key: place for place, key in enumerate(known[names].tolist())}
        padded = np.concatenate([known, blank_observations(1)])
        left.append(padded[[places.get(key, -1) for key in rows[names].tolist()]])
        right.append(rows)
    return np.concatenate(left), np.concatenate(right)


def through_convbin(convbin, data, near_ns, folder):
    """The observation records and the ephemerides that RTKLIB finds in a stream."""
    (folder / "in.rtcm3").write_bytes(data)
    year, month, day, hour, minute, _ = to_calendar(near_ns)
    start = ["-tr", f"{year}/{month}/{day}", f"{hour}:{minute}:0"]
    options = ["-r", "rtcm3", "-v", "3.04", "-od", "-os", "-f", "6", "-o", "out.obs", "-n", "out.nav"]
    subprocess.run([convbin, *start, *options, "in.rtcm3"], cwd=folder, check=True, capture_output=True)
    return [list(read_records([path])) if path.exists() else [] for path in (folder / "out.obs", folder / "out.nav")]
