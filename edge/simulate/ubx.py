"""Simulated records as a u-blox F9 sends them: RXM-RAWX and a GGA at each epoch, and RXM-SFRBX."""

import struct
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from edge.formats import nmea
from edge.formats.binary.fields import Layout, signed, spare, unsigned
from edge.formats.navigation import galileo, lnav
from edge.formats.navigation.kepler import sisa_m, ura_m
from edge.formats.ubx import SIGNALS, SYSTEMS, frame
from edge.gnss import time
from edge.gnss.coordinates import Vector, to_geodetic
from edge.gnss.ephemeris import KeplerEphemeris
from edge.gnss.records import HALF_CYCLE, LOST_LOCK, Epoch, Record
from edge.gnss.signals import SYSTEM_SIZE, System, number_of, satellite_name, system_of
from edge.simulate.measurements import simulate
from edge.simulate.scenario import Receiver, Scenario

_REPEAT_NS = 5 * time.MINUTE  # satellites repeat a set every 30 s, which would swamp a stream of sparse epochs
_LONGEST_LOCK_MS = 64_500
_DEVIATIONS = (5, 2, 6)  # 0.32 m, 0.008 cycles, 0.13 Hz
_RAWX_HEADER = struct.Struct("<dHbBBB2x")  # time of week, week, leap seconds, rows, leap seconds known, version
_RAWX_ROW = np.dtype([
    ("code_m", "<f8"), ("phase_cycles", "<f8"), ("doppler_hz", "<f4"), ("gnss", "u1"), ("number", "u1"),
    ("signal", "u1"), ("frequency", "u1"), ("lock_ms", "<u2"), ("cn0_dbhz", "u1"), ("deviations", "u1", 3),
    ("status", "u1"), ("reserved", "u1"),
])  # fmt: skip
_CODE_VALID, _PHASE_VALID, _HALF_CYCLE_RESOLVED = 1, 2, 4
_SFRBX_HEADER = struct.Struct("<7Bx")  # gnssId, svId, sigId, freqId, words, channel, version
_GPS_L1, _GALILEO_E1B = 0, 1

_GNSS_IDS = np.array([{system: gnss for gnss, system in SYSTEMS.items()}[system] for system in System])
_SIGNAL_IDS = np.full((len(System), 10, 256), -1)  # by system, band and attribute
for _system in (System.GPS, System.GALILEO):
    for _signal, _code in SIGNALS[_system].items():
        _SIGNAL_IDS[_system, int(_code[0]), ord(_code[1])] = _signal


def simulate_ubx(scenario: Scenario, receiver: Receiver) -> Iterator[bytes]:
    """All that the receiver sends, in one burst for each epoch."""
    encoder = UbxEncoder(scenario.position_m(receiver))
    return filter(None, map(encoder.encode, simulate(scenario, receiver)))


class UbxEncoder:
    """Turns GPS and Galileo records into UBX frames. `position_m` is what GGA reports."""

    def __init__(self, position_m: Vector) -> None:
        self._place = to_geodetic(position_m)
        self._pages: dict[int, bytes] = {}  # by satellite
        self._due_ns: dict[int, int] = {}

    def encode(self, record: Record) -> bytes:
        """The bytes for one record.

        An ephemeris is held, and follows the epochs in which its satellite is tracked: RAWX has dated it then.
        """
        if isinstance(record, KeplerEphemeris):
            self._pages[record.satellite], self._due_ns[record.satellite] = sfrbx(record), 0
        if not isinstance(record, Epoch):
            return b""
        tracked = set(record.observations["satellite"].tolist())
        due = [
            satellite for satellite, due_ns in self._due_ns.items() if due_ns <= record.time_ns and satellite in tracked
        ]
        self._due_ns.update(dict.fromkeys(due, record.time_ns + _REPEAT_NS))
        gga = nmea.gga(record.time_ns, self._place, nmea.FixQuality.CODE, min(len(tracked), 12))
        return b"".join([rawx(record), *(self._pages[satellite] for satellite in due), gga])


def rawx(epoch: Epoch) -> bytes:
    rows = epoch.observations
    systems, numbers = np.divmod(rows["satellite"], SYSTEM_SIZE)
    signals = _SIGNAL_IDS[systems, rows["band"], rows["attribute"]]
    if (signals < 0).any():
        satellite, band, attribute = rows[["satellite", "band", "attribute"]][signals.argmin()].tolist()
        raise ValueError(f"the simulated u-blox cannot track {band}{attribute:c} of {satellite_name(satellite)}")
    raw = np.zeros(len(rows), _RAWX_ROW)
    raw["gnss"], raw["number"], raw["signal"], raw["deviations"] = _GNSS_IDS[systems], numbers, signals, _DEVIATIONS
    for field in ("code_m", "phase_cycles", "doppler_hz"):
        raw[field] = np.where(np.isnan(rows[field]), 0, rows[field])
    raw["cn0_dbhz"] = np.rint(np.fmax(rows["cn0_dbhz"], 0))
    raw["lock_ms"] = np.where(rows["flags"] & LOST_LOCK, 0, np.fmin(1000 * rows["lock_s"], _LONGEST_LOCK_MS))
    raw["status"] = (
        _CODE_VALID * np.isfinite(rows["code_m"])
        | _PHASE_VALID * np.isfinite(rows["phase_cycles"])
        | _HALF_CYCLE_RESOLVED * (rows["flags"] & HALF_CYCLE == 0)
    )
    week, tow_s = time.to_week(epoch.time_ns)
    header = _RAWX_HEADER.pack(tow_s, week, time.leap_seconds(epoch.time_ns), len(rows), 1, 1)
    return frame(0x02, 0x15, header + raw.tobytes())


def sfrbx(ephemeris: KeplerEphemeris) -> bytes:
    """A frame for each subframe or page of the set."""
    if ephemeris.message == "LNAV":
        signal, pages = _GPS_L1, [_upright(words) for words in lnav_subframes(ephemeris)]
    elif ephemeris.message == "INAV":
        signal, pages = _GALILEO_E1B, [_padded_halves(page) for page in inav_pages(ephemeris)]
    else:
        raise ValueError(f"the simulated u-blox cannot send {ephemeris.message} sets")
    gnss, number = _GNSS_IDS[system_of(ephemeris.satellite)], number_of(ephemeris.satellite)
    header = _SFRBX_HEADER.pack(gnss, number, signal, 0, len(pages[0]), 0, 2)
    return b"".join(frame(0x02, 0x13, header + struct.pack(f"<{len(words)}I", *words)) for words in pages)


def _upright(sent: Sequence[int]) -> list[int]:
    """The receiver leads each word with the previous one's last two bits, and inverts all 32 if the data was."""
    return [(previous % 4 << 30 | word) ^ 0xFFFFFFFF * (previous & 1) for previous, word in pairwise([0, *sent])]


def _padded_halves(page: int) -> list[int]:
    """With a ninth word that holds no data: RTKLIB 2.4.3 skips a page of eight."""
    even, odd = divmod(page, 1 << 120)
    return [*struct.unpack(">8I", (even << 14).to_bytes(16, "big") + (odd << 8).to_bytes(16, "big")), 0]


# Ephemerides as the bits that satellites send.

# IS-GPS-200 table 20-XIV. Each parity bit sums one of the previous word's last two bits, and these data bits.
_PARITY_TERMS = (
    (29, (1, 2, 3, 5, 6, 10, 11, 12, 13, 14, 17, 18, 20, 23)),
    (30, (2, 3, 4, 6, 7, 11, 12, 13, 14, 15, 18, 19, 21, 24)),
    (29, (1, 3, 4, 5, 7, 8, 12, 13, 14, 15, 16, 19, 20, 22)),
    (30, (2, 4, 5, 6, 8, 9, 13, 14, 15, 16, 17, 20, 21, 23)),
    (30, (1, 3, 5, 6, 7, 9, 10, 14, 15, 16, 17, 18, 21, 22, 24)),
    (29, (3, 5, 6, 8, 9, 10, 11, 13, 15, 19, 22, 23, 24)),
)
_PARITY_MASKS = [(30 - carried, sum(1 << 24 - bit for bit in bits)) for carried, bits in _PARITY_TERMS]
# Word type 6 relates Galileo time to UTC. It is sent before type 5, and RTKLIB takes no set without it.
_INAV_UTC = Layout(
    unsigned("type", 6), spare(56), signed("leap_s", 8), spare(27), signed("next_leap_s", 8), unsigned("tow_s", 20),
    spare(3),
)  # fmt: skip


def lnav_subframes(ephemeris: KeplerEphemeris) -> list[list[int]]:
    """Subframes 1 to 3, each as ten words from `with_parity`."""
    values = _values(ephemeris)
    values |= {
        "preamble": lnav.PREAMBLE,
        "week": values["week"] % 1024,
        "ura": min(range(16), key=lambda index: abs(ura_m(index) - ephemeris.accuracy_m)),
        "tgd_s": ephemeris.group_delays_s[0],
        "long_fit": ephemeris.fit_hours > 4,
    }
    return [
        with_parity(layout.pack(values | {"subframe": number, "tow_s": (values["tow_s"] + 6 * number) % 604_800}))
        for number, layout in lnav.SUBFRAMES.items()
    ]


def with_parity(subframe: int) -> list[int]:
    """240 data bits as ten words of 30 bits as they are sent: the data is inverted after a word that ends in 1."""
    words = [0]
    for number in range(1, 11):
        data = subframe >> 240 - 24 * number & 0xFFFFFF
        if number in (2, 10):  # their last two data bits are chosen so that the word ends in two zeros
            data = next(trial for trial in range(data & ~3, (data | 3) + 1) if _parity(trial, words[-1]) & 3 == 0)
        words.append((data ^ 0xFFFFFF * (words[-1] & 1)) << 6 | _parity(data, words[-1]))
    return words[1:]


def inav_pages(ephemeris: KeplerEphemeris) -> list[int]:
    """Word types 6 and 1 to 5, each as the 234 bits of `galileo.INAV_PAGE`."""
    values = _values(ephemeris)
    values |= galileo.health_fields(ephemeris.health)
    values |= {
        "week": (values["week"] - time.GALILEO_FIRST_WEEK) % 4096,
        "number": number_of(ephemeris.satellite),
        "sisa": min(range(256), key=lambda index: abs(sisa_m(index) - ephemeris.accuracy_m)),
        "bgd_e5a_s": ephemeris.group_delays_s[0],
        "bgd_e5b_s": ephemeris.group_delays_s[1],
    }
    values["leap_s"] = values["next_leap_s"] = time.leap_seconds(ephemeris.orbit_time_ns)
    layouts = {6: _INAV_UTC, **galileo.INAV_WORDS}
    return [_inav_page(layout.pack(values | {"type": number})) for number, layout in layouts.items()]


def _inav_page(word: int) -> int:
    page = {"halves": 0b01, "kind": 0, "word": word, "crc": 0}
    return galileo.INAV_PAGE.pack(page | {"crc": galileo.crc(galileo.INAV_PAGE.pack(page) >> 38)})


def _parity(data: int, previous: int) -> int:
    bits = 0
    for shift, mask in _PARITY_MASKS:
        bits = bits << 1 | ((previous >> shift) + (data & mask).bit_count()) & 1
    return bits


def _values(ephemeris: KeplerEphemeris) -> dict[str, Any]:
    week, tow_s = time.to_week(ephemeris.orbit_time_ns if ephemeris.sent_ns is None else ephemeris.sent_ns)
    return ephemeris._asdict() | {
        "week": week,
        "tow_s": tow_s,
        "toe_s": time.to_week(ephemeris.orbit_time_ns)[1],
        "toc_s": time.to_week(ephemeris.clock_time_ns)[1],
    }
