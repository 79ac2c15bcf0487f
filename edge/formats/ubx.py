"""Decoding u-blox's UBX protocol, after the interface descriptions of the u-blox 6, M8, F9 and X20."""

import struct
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from edge._native import ffi, lib
from edge.formats.binary.framing import StreamContext, checksum
from edge.formats.navigation import NavigationAssembler, beidou, galileo, glonass, lnav
from edge.gnss.records import HALF_CYCLE, LOST_LOCK, OBSERVATION, Epoch, Observations, Record, blank_observations
from edge.gnss.signals import SYSTEM_SIZE, UNKNOWN_CHANNEL, System, system_of
from edge.gnss.time import MILLISECOND, WEEK, from_calendar, from_utc, from_week

_CLASSES = {0x01: "NAV", 0x02: "RXM", 0x04: "INF", 0x05: "ACK", 0x06: "CFG", 0x0A: "MON", 0x0D: "TIM", 0x27: "SEC"}
_PVT_TIME = struct.Struct("<4xH5BB")
_PVT_RESOLVED = 0b111  # valid date, valid time, fully resolved
_TIMEGPS = struct.Struct("<I4xhxB")
_TIMEGPS_VALID = 0b11  # time of week, week


def frame(message_class: int, message_id: int, payload: bytes = b"") -> bytes:
    """A whole UBX frame, with its sync and checksum."""
    covered = struct.pack("<BBH", message_class, message_id, len(payload)) + payload
    return b"\xb5\x62" + covered + checksum("ubx", covered).to_bytes(2, "little")


class UbxDecoder:
    """Turns UBX frames into epochs and ephemerides."""

    def __init__(self, context: StreamContext) -> None:
        self._context = context
        assembler = NavigationAssembler(context)
        self._messages: dict[bytes, tuple[str, Callable[[bytes], list[Record]] | None]] = {
            b"\x02\x15": ("UBX RXM-RAWX", RawxReader(context).read),
            b"\x02\x13": ("UBX RXM-SFRBX", partial(read_sfrbx, assembler)),
            b"\x02\x10": ("UBX RXM-RAW", read_raw),
            b"\x02\x11": ("UBX RXM-SFRB", partial(read_sfrb, assembler)),
            b"\x01\x07": ("UBX NAV-PVT", self._date_from_pvt),
            b"\x01\x20": ("UBX NAV-TIMEGPS", self._date_from_timegps),
        }

    def decode(self, frame: bytes) -> list[Record]:
        key = frame[2:4]
        if key not in self._messages:
            self._messages[key] = f"UBX {_CLASSES.get(key[0], f'0x{key[0]:02X}')}-0x{key[1]:02X}", None
        name, read = self._messages[key]
        self._context.messages[name] += 1
        return read(frame[6:-2]) if read and len(frame) > 8 else []  # an empty message is a poll

    def finish(self) -> list[Record]:
        return []

    def _date_from_pvt(self, payload: bytes) -> list[Record]:
        *calendar, valid = _PVT_TIME.unpack_from(payload)
        if self._context.near_ns is None and valid & _PVT_RESOLVED == _PVT_RESOLVED:
            self._context.near_ns = from_utc(from_calendar(*calendar))
        return []

    def _date_from_timegps(self, payload: bytes) -> list[Record]:
        tow_ms, week, valid = _TIMEGPS.unpack_from(payload)
        if self._context.near_ns is None and valid & _TIMEGPS_VALID == _TIMEGPS_VALID:
            self._context.near_ns = week * WEEK + tow_ms * MILLISECOND
        return []


# How u-blox numbers constellations, satellites and signals.

SYSTEMS = {
    0: System.GPS, 1: System.SBAS, 2: System.GALILEO, 3: System.BEIDOU, 5: System.QZSS, 6: System.GLONASS,
    7: System.NAVIC,
}  # fmt: skip
# The RINEX band and attribute of each sigId. BeiDou's signals have one sigId for D1 and another for D2.
SIGNALS = {
    System.GPS: {0: "1C", 3: "2L", 4: "2S", 6: "5I", 7: "5Q"},
    System.SBAS: {0: "1C"},
    System.GALILEO: {0: "1C", 1: "1B", 3: "5I", 4: "5Q", 5: "7I", 6: "7Q", 8: "6B", 9: "6C", 10: "6A"},
    System.BEIDOU: {0: "2I", 1: "2I", 2: "7I", 3: "7I", 4: "6I", 10: "6I", 5: "1P", 6: "1D", 7: "5P", 8: "5D"},
    System.QZSS: {0: "1C", 1: "1Z", 4: "2S", 5: "2L", 8: "5I", 9: "5Q", 12: "1E"},
    System.GLONASS: {0: "1C", 2: "2C"},
    System.NAVIC: {0: "5A"},
}


def _satellites(system: System) -> list[int]:
    """By svId. Zero is unknown, as is a GLONASS satellite until it has sent its slot."""
    numbers = (number - (100 if system == System.SBAS else 0) for number in range(256))
    return [system * SYSTEM_SIZE + number if 0 < number < SYSTEM_SIZE else 0 for number in numbers]


SATELLITES = {gnss: _satellites(system) for gnss, system in SYSTEMS.items()}
LEGACY_SATELLITES = np.array(SATELLITES[0]) | SATELLITES[1]  # by PRN: GPS and SBAS


# RXM-RAWX, and the RXM-RAW of older receivers. Time tags stay as they are: the measurements belong to them.

_RAWX_HEADER = struct.Struct("<dHxB4x")  # time of week, week, rows
_RAW_HEADER = struct.Struct("<ihBx")  # milliseconds of week, week, rows
_RAW_ROW = np.dtype([
    ("phase_cycles", "<f8"), ("code_m", "<f8"), ("doppler_hz", "<f4"), ("number", "u1"), ("quality", "i1"),
    ("cn0_dbhz", "i1"), ("rinex_lli", "u1"),
])  # fmt: skip
_CODE_QUALITY, _PHASE_QUALITY, _STEADY_QUALITY = 4, 5, 6


class RawxReader:
    """Reads RXM-RAWX, whose rows are converted in C."""

    def __init__(self, context: StreamContext) -> None:
        self._context = context
        self._reader = ffi.new("pw_rawx_reader *", {"channels": [UNKNOWN_CHANNEL] * SYSTEM_SIZE})
        for gnss, system in SYSTEMS.items():
            self._reader.satellites[gnss] = SATELLITES[gnss]
            for signal, code in SIGNALS[system].items():
                self._reader.bands[gnss][signal], self._reader.attributes[gnss][signal] = int(code[0]), ord(code[1])
        self._rows = ffi.new("pw_observation[]", 255)
        self._channels = ffi.buffer(self._reader.channels)
        self._told_channels = bytes(self._channels)

    def read(self, payload: bytes) -> list[Record]:
        tow_s, week, count = _RAWX_HEADER.unpack_from(payload)
        data = _rows(payload[_RAWX_HEADER.size :], count, lib.PW_RAWX_ROW_BYTES)
        count = lib.pw_read_rawx(self._reader, data, count, self._rows)
        if self._channels != self._told_channels:
            self._told_channels = bytes(self._channels)
            stated = enumerate(self._reader.channels, System.GLONASS * SYSTEM_SIZE)
            self._context.glonass_channels.update(pair for pair in stated if pair[1] != UNKNOWN_CHANNEL)
        rows = bytearray(ffi.buffer(self._rows, count * OBSERVATION.itemsize))
        return _epoch(week, tow_s, np.frombuffer(rows, OBSERVATION))


def read_raw(payload: bytes) -> list[Record]:
    tow_ms, week, count = _RAW_HEADER.unpack_from(payload)
    raw = np.frombuffer(_rows(payload[_RAW_HEADER.size :], count, _RAW_ROW.itemsize), _RAW_ROW)
    satellites, has_code = LEGACY_SATELLITES[raw["number"]], raw["quality"] >= _CODE_QUALITY
    has_phase = (raw["quality"] >= _PHASE_QUALITY) & (raw["phase_cycles"] != 0)
    rows = blank_observations(count)
    rows["code_m"], rows["phase_cycles"] = raw["code_m"], np.where(has_phase, raw["phase_cycles"], np.nan)
    rows["doppler_hz"], rows["cn0_dbhz"] = raw["doppler_hz"], raw["cn0_dbhz"]
    rows["satellite"], rows["band"], rows["attribute"] = satellites, 1, ord("C")
    slipped = (raw["rinex_lli"] & 1 != 0) | (raw["quality"] < _STEADY_QUALITY)
    rows["flags"] = slipped * LOST_LOCK | (raw["rinex_lli"] & 2 != 0) * HALF_CYCLE
    return _epoch(week, tow_ms / 1000, rows.compress(has_code & (satellites != 0)))


def _rows(data: bytes, count: int, row_bytes: int) -> bytes:
    if len(data) != count * row_bytes:
        raise ValueError(f"{count} measurements do not take {len(data)} bytes")
    return data


def _epoch(week: int, tow_s: float, rows: Observations) -> list[Record]:
    """Nothing while the receiver tracks no signal or has not learned the week: its clock means nothing then."""
    if not len(rows) or week == 0:
        return []
    if not -1 < tow_s < 604_801:
        raise ValueError(f"there is no second {tow_s} of week {week}")
    return [Epoch(from_week(week, tow_s), rows)]


# RXM-SFRBX and the older RXM-SFRB: broadcast bits in 32-bit words, handed on to the assembler.

_SFRBX_HEADER = struct.Struct("<5B3x")  # gnssId, svId, sigId, freqId, words
_SFRB = struct.Struct("<xB10I")
_GPS, _GALILEO, _BEIDOU, _QZSS, _GLONASS = 0, 2, 3, 5, 6  # gnssIds
# The sigIds that carry each message. Older firmware always says 0, so a preamble or CRC has the last word.
_LNAV, _INAV, _FNAV, _D1_D2 = (0, 12), (0, 1, 5), (3,), (0, 1, 2, 3, 4, 10)


def read_sfrbx(assembler: NavigationAssembler, payload: bytes) -> list[Record]:
    """Hand one page to the assembler. Most pages hold no ephemeris, and are known by their first words."""
    gnss, number, signal, frequency, count = _SFRBX_HEADER.unpack_from(payload)
    words = struct.unpack_from(f"<{count}I", payload, _SFRBX_HEADER.size)
    if gnss not in SYSTEMS or not (satellite := SATELLITES[gnss][number]):
        return []
    if gnss == _GALILEO and signal in _INAV and count >= 8 and words[0] >> 24 & 63 in galileo.INAV_WORDS:
        even, odd = divmod(_first_bits(words, 256), 1 << 128)  # each 120 bits and 8 of padding
        return assembler.add_inav_page(satellite, even >> 14 << 120 | odd >> 8)
    if gnss == _GALILEO and signal in _FNAV and count >= 8:
        return assembler.add_fnav_page(satellite, _first_bits(words, 244))
    if gnss in (_GPS, _QZSS) and signal in _LNAV and count == 10 and words[1] >> 8 & 7 in lnav.SUBFRAMES:
        return assembler.add_lnav(satellite, _join([word >> 6 for word in words], 24))
    if gnss == _BEIDOU and signal in _D1_D2 and count == 10 and words[0] >> 12 & 7 <= 3:
        return assembler.add_beidou(satellite, beidou.without_parity(_join(words, 30)))
    if gnss == _GLONASS and count >= 3 and frequency <= 13 and glonass.is_intact(string := _first_bits(words, 85)):
        return assembler.add_glonass(satellite, string, frequency - 7)
    return []


def read_sfrb(assembler: NavigationAssembler, payload: bytes) -> list[Record]:
    number, *words = _SFRB.unpack(payload)
    satellite = int(LEGACY_SATELLITES[number])
    return assembler.add_lnav(satellite, _join(words, 24)) if satellite and system_of(satellite) == System.GPS else []


def _first_bits(words: Sequence[int], width: int) -> int:
    return int.from_bytes(struct.pack(f">{len(words)}I", *words), "big") >> 32 * len(words) - width


def _join(words: Sequence[int], width: int) -> int:
    """The lowest `width` bits of each word, one after another."""
    bits, mask = 0, (1 << width) - 1
    for word in words:
        bits = bits << width | word & mask
    return bits
