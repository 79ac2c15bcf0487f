"""Decoding NovAtel's logs, from OEM4 to OEM7, in binary and ASCII."""

from __future__ import annotations

import re
import struct
from collections.abc import Callable, Sequence
from functools import partial
from math import sqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge.formats.binary.fields import Structure
from edge.formats.binary.framing import StreamContext
from edge.formats.binary.numbering import GLONASS_CHANNELS, Integers, SignalTable, satellite_table, settle_channels
from edge.formats.navigation import NavigationAssembler, beidou, galileo, glonass, lnav
from edge.formats.navigation.assembler import glonass_records, kepler_records, stated_time_ns
from edge.formats.navigation.kepler import sisa_m, ura_m
from edge.gnss.records import HALF_CYCLE, Epoch, Observations, Record
from edge.gnss.signals import LIGHT_M_S, System, satellite_id
from edge.gnss.time import BEIDOU_FIRST_WEEK, DAY, SECOND, WEEK, nearest

# For a log of one page: whose it is, how many bits pad it to whole bytes, and what takes it.
_PAGES = {
    "RAWGPSSUBFRAME": (System.GPS, 0, NavigationAssembler.add_lnav),
    "QZSSRAWSUBFRAME": (System.QZSS, 0, NavigationAssembler.add_lnav),
    "GALINAVRAWWORD": (System.GALILEO, 0, NavigationAssembler.add_inav_word),
    "GALFNAVRAWPAGE": (System.GALILEO, 2, NavigationAssembler.add_fnav_data),
    "BDSRAWNAVSUBFRAME": (System.BEIDOU, 0, NavigationAssembler.add_beidou),
}


class NovatelDecoder:
    """Turns NovAtel frames into records, by sending each log to its reader."""

    def __init__(self, context: StreamContext) -> None:
        self._context = context
        self._navigation = NavigationAssembler(context)
        self._epoch_ns: int | None = None

    def decode(self, frame: bytes) -> list[Record]:
        name = log_name(frame)
        self._context.messages[f"NovAtel {name}"] += 1
        if name in UNREAD_LOGS:
            self._context.advice[f"NovAtel {name}"] = f"log {UNREAD_LOGS[name][1]} instead"
        if name not in LOG_TYPES:
            return []
        log = read_log(frame, LOG_TYPES[name])
        if name in _RANGE_READERS:
            return self._epoch(name, log)
        if name in SET_READERS:
            return SET_READERS[name](log, self._context)
        return self._page(name, log)

    def finish(self) -> list[Record]:
        return []

    def _epoch(self, name: str, log: Log) -> list[Record]:
        """Of two logs of the same moment, the first gives the epoch: to wait for the other would delay an alarm."""
        if log.time_ns is None or log.time_ns == self._epoch_ns:
            return []
        observations = _RANGE_READERS[name](log.records, self._context)
        self._epoch_ns = log.time_ns
        return [Epoch(log.time_ns, observations)] if len(observations) else []

    def _page(self, name: str, log: Log) -> list[Record]:
        if self._context.near_ns is None:
            self._context.near_ns = log.time_ns
        bits = int.from_bytes(log.values["bits"], "big")
        if name not in _PAGES:
            return self._glonass_string(log.values, bits)
        system, padding, add = _PAGES[name]
        return add(self._navigation, satellite_of(system, log.values["prn"]), bits >> padding)

    def _glonass_string(self, values: dict[str, Any], string: int) -> list[Record]:
        """Unlike the other logs, this one has the plain slot and channel. The slot is 0 until it is known."""
        if not (values["slot"] and values["channel"] in GLONASS_CHANNELS and glonass.is_intact(string)):
            return []
        return self._navigation.add_glonass(satellite_id(System.GLONASS, values["slot"]), string, values["channel"])


# The logs that we read (OEM7 Commands and Logs Reference Manual). ASCII has the same fields in the same order.


class LogType:
    """The layout of one log.

    `fixed` fields come first. A log that has a `repeated` part goes on with a count and as many records.
    """

    def __init__(self, number: int, fixed: str = "", repeated: str = "") -> None:
        self.number = number
        self.fixed = Structure(f"{fixed} I: count" if repeated else fixed)
        self.repeated = Structure(repeated)
        self.record_dtype = self.repeated.dtype()


_CLOCK = "clock_bias_s clock_drift clock_drift_rate"
_HARMONICS = "cuc_rad cus_rad crc_m crs_m cic_rad cis_rad"
_PLANE = "inclination_rad inclination_rate_rad_s node_rad node_rate_rad_s"
_LNAV = f"""
    I: prn  d: sent_s  I: health issue second_issue week _
    d: toe_s semi_major_axis_m mean_motion_excess_rad_s mean_anomaly_rad eccentricity perigee_rad {_HARMONICS} {_PLANE}
    I: clock_issue  d: toc_s tgd_s {_CLOCK}  I: _  d: _ ura_m2
"""
_GALILEO_SET = f"""
    I: toe_s toc_s
    d: mean_anomaly_rad mean_motion_excess_rad_s eccentricity sqrt_a inclination_rad inclination_rate_rad_s node_rad
    perigee_rad node_rate_rad_s {_HARMONICS} {_CLOCK} bgd_e5a_s
"""
_LNAV_SUBFRAMES = "I: prn week _  30s: subframe_1 subframe_2 subframe_3"
_GLONASS_STRING = "11s: bits  B: _"

LOG_TYPES = {
    "RANGE": LogType(
        43, repeated="H: prn channel  d: code_m  f: _  d: adr_cycles  f: _ doppler_hz cn0_dbhz lock_s  I: status"
    ),
    "RANGECMP": LogType(140, repeated="24s: bits"),
    "RAWEPHEM": LogType(41, _LNAV_SUBFRAMES),
    "QZSSRAWEPHEM": LogType(1331, _LNAV_SUBFRAMES),
    "RAWGPSSUBFRAME": LogType(25, "I: _ prn _  30s: bits  2x: _  I: _"),
    "QZSSRAWSUBFRAME": LogType(1330, "I: prn _  30s: bits  2x: _  I: _"),
    "GALINAVRAWWORD": LogType(1414, "I: _ prn _  16s: bits"),
    "GALFNAVRAWPAGE": LogType(1413, "I: _ prn  27s: bits"),
    "BDSRAWNAVSUBFRAME": LogType(1695, "I: _ prn _ _  28s: bits"),
    "GLORAWSTRING": LogType(722, f"B: slot  b: channel  {_GLONASS_STRING}"),
    "GLORAWEPHEM": LogType(792, "H: prn channel  I: _ week time_ms", _GLONASS_STRING),
    "GLORAWFRAME": LogType(721, "I: _  H: prn channel  I: week time_ms _ _", _GLONASS_STRING),
    "GPSEPHEM": LogType(7, _LNAV),
    "QZSSEPHEMERIS": LogType(1336, f"{_LNAV}  B: long_fit _ _ _"),
    "GLOEPHEMERIS": LogType(
        723,
        """
        H: prn channel  B: _ _  H: week  I: toe_ms lead_s  H: _  B: _ _  I: _ health
        d: x y z vx vy vz ax ay az tau_s _ gamma  I: frame_start_s _ _ age_days _
        """,
    ),
    "GALEPHEMERIS": LogType(
        1122,
        f"""
        I: prn has_fnav has_inav  B: e1_health e5a_health e5b_health e1_invalid e5a_invalid e5b_invalid sisa _
        I: issue toe_s  d: sqrt_a mean_motion_excess_rad_s mean_anomaly_rad eccentricity perigee_rad
        {_HARMONICS} {_PLANE}  I: fnav_toc_s  d: fnav_clock_bias_s fnav_clock_drift fnav_clock_drift_rate
        I: toc_s  d: {_CLOCK} bgd_e5a_s bgd_e5b_s
        """,
    ),
    "GALINAVEPHEMERIS": LogType(
        1309,
        f"I: prn  B: e5b_health e5b_invalid _ _ e1_health e1_invalid _ _  H: issue  B: sisa _ {_GALILEO_SET} bgd_e5b_s",
    ),
    "GALFNAVEPHEMERIS": LogType(1310, f"I: prn  B: e5a_health e5a_invalid _ _  H: issue  B: sisa _ {_GALILEO_SET}"),
    "BDSEPHEMERIS": LogType(
        1696,
        f"""
        I: prn week  d: ura_m  I: health  d: tgd1_s tgd2_s  I: clock_issue toc_s  d: {_CLOCK}  I: issue toe_s
        d: sqrt_a eccentricity perigee_rad mean_motion_excess_rad_s mean_anomaly_rad node_rad node_rate_rad_s
        inclination_rad inclination_rate_rad_s {_HARMONICS}
        """,
    ),
}

# Logs that hold measurements or orbits which we cannot read: their numbers, and what to log instead.
UNREAD_LOGS = {
    "RANGECMP2": (1273, "RANGECMPB or RANGEB"),
    "RANGECMP3": (1734, "RANGECMPB or RANGEB"),
    "RANGECMP4": (2050, "RANGECMPB or RANGEB"),
    "RANGECMP5": (2537, "RANGECMPB or RANGEB"),
    "RANGEGPSL1": (631, "RANGECMPB or RANGEB"),
    "RAWGPSWORD": (407, "RAWEPHEMB"),
    "GALINAVRAWEPHEMERIS": (1126, "GALINAVEPHEMERISB"),
    "GALFNAVRAWEPHEMERIS": (1124, "GALFNAVEPHEMERISB"),
    "BDSBCNAV1EPHEMERIS": (2371, "BDSEPHEMERISB"),
    "BDSBCNAV2EPHEMERIS": (2372, "BDSEPHEMERISB"),
    "BDSBCNAV3EPHEMERIS": (2412, "BDSEPHEMERISB"),
}


# A frame, binary or ASCII, as a log with named values.

_BINARY_SYNC, _LONG_HEADER = 0xAA, 0x12
_HEADER = Structure("3x: _  B: size  H: number  B: kind  6x: _  B: time_status  H: week  I: time_ms  8x: _")
_SECOND_ANTENNA, _RESPONSE = 0x01, 0x80
_CRC_BYTES = 4
_NAMES = {kind.number: name for name, kind in LOG_TYPES.items()} | {n: name for name, (n, _) in UNREAD_LOGS.items()}
_ASCII_NAME = re.compile(rb"[#%]([A-Z0-9]{2,40})A(?:_(\d\d?))?,")

# Until the time is at least COARSE, it does not come from the satellites, and may be out by years.
_COARSE = 100
_UNDATED = (b"UNKNOWN", b"APPROXIMATEADJUSTING", b"APPROXIMATE", b"COARSEADJUSTING")


class Log(NamedTuple):
    """One log's time and values."""

    time_ns: int | None  # None while the receiver does not know it
    values: dict[str, Any]
    records: NDArray[np.void]


def log_name(frame: bytes) -> str:
    """A frame's log, such as RANGE, or RANGE_1 from the second antenna. An unknown binary log goes by its number."""
    if frame[0] != _BINARY_SYNC:
        match = _ASCII_NAME.match(frame)
        return match[1].decode() + "_1" * (int(match[2] or 0) & _SECOND_ANTENNA) if match else "response"
    number = int.from_bytes(frame[4:6], "little")
    if frame[2] != _LONG_HEADER:
        return str(number)
    if frame[6] & _RESPONSE:
        return "response"
    return _NAMES.get(number, str(number)) + "_1" * (frame[6] & _SECOND_ANTENNA)


def read_log(frame: bytes, kind: LogType) -> Log:
    time_ns, body = _open_binary(frame) if frame[0] == _BINARY_SYNC else _open_ascii(frame, kind)
    values = kind.fixed.unpack(body)
    count, start = values.get("count", 0), kind.fixed.binary.size
    if len(body) < start + count * kind.record_dtype.itemsize:
        raise ValueError(f"the log is too short for {count} records")
    return Log(time_ns, values, np.ndarray(count, kind.record_dtype, body, start))


def _open_binary(frame: bytes) -> tuple[int | None, bytes]:
    header = _HEADER.unpack(frame)
    time_ns = stated_time_ns(header["week"], header["time_ms"] / 1000) if header["time_status"] >= _COARSE else None
    return time_ns, frame[header["size"] : -_CRC_BYTES]


def _open_ascii(frame: bytes, kind: LogType) -> tuple[int | None, bytes]:
    """The time, and the body that the binary log would have."""
    header, _, body = frame.rpartition(b"*")[0].partition(b";")
    time_status, week, seconds = header.split(b",")[4:7]
    time_ns = None if time_status in _UNDATED else stated_time_ns(int(week), float(seconds))
    words, start = body.split(b","), len(kind.fixed.fields)
    packed = _pack(words[:start], kind.fixed)
    if kind.repeated.fields and len(words) > start:
        packed += _pack(words[start:], kind.repeated)
    return time_ns, packed


def _pack(words: Sequence[bytes], structure: Structure) -> bytes:
    """One structure or several in a row."""
    width = len(structure.fields)
    if len(words) % width:
        raise ValueError("the log has the wrong number of fields")
    columns = [map(_parser(name, code), words[at::width]) for at, (name, code) in enumerate(structure.fields)]
    try:
        return b"".join(map(structure.binary.pack, *columns))
    except (struct.error, OverflowError) as error:
        raise ValueError(f"a field is out of range: {error}") from error


def _parser(name: str, code: str) -> Callable[[bytes], Any]:
    if name == "_":
        return lambda _: 0
    if code.endswith("s"):
        return lambda word: _hex_bytes(word, int(code[:-1]))
    return _SPECIAL_PARSERS.get(name, float if code in "fd" else int)


def _hex_bytes(word: bytes, size: int) -> bytes:
    data = bytes.fromhex(word.decode())
    if len(data) != size:
        raise ValueError(f"a field of {size} bytes has {len(data)}")
    return data


# The few fields that ASCII does not write as the decimal number that binary holds.
_SPECIAL_PARSERS: dict[str, Callable[[bytes], Any]] = {
    "status": lambda word: int(word, 16),
    "time_ms": lambda seconds: round(float(seconds) * 1000),
    "has_inav": (b"FALSE", b"TRUE").index,
    "has_fnav": (b"FALSE", b"TRUE").index,
}


# Measurements: the RANGE and RANGECMP logs.

CHANNEL_EXCESS = 7

# In the order of the tracking status's system field: the span of PRNs, their excess over RINEX's, and the signal types.
_SYSTEMS = {
    System.GPS: ((1, 32, 0), {0: "1C", 5: "2P", 9: "2W", 14: "5Q", 16: "1L", 17: "2S"}),
    System.GLONASS: ((38, 67, 37), {0: "1C", 1: "2C", 5: "2P", 6: "3Q"}),
    System.SBAS: ((120, 158, 100), {0: "1C", 6: "5I"}),
    System.GALILEO: ((1, 36, 0), {2: "1C", 6: "6B", 7: "6C", 12: "5Q", 17: "7Q", 20: "8Q"}),
    System.BEIDOU: ((1, 63, 0), {0: "2I", 1: "7I", 2: "6I", 4: "2I", 5: "7I", 6: "6I", 7: "1P", 9: "5P", 11: "7D"}),
    System.QZSS: ((193, 202, 192), {0: "1C", 14: "5Q", 16: "1L", 17: "2S", 24: "1E", 27: "6L", 28: "6S"}),
    System.NAVIC: ((1, 14, 0), {0: "5A"}),
}
_SATELLITES = np.array(
    [*(satellite_table([(name, *prns)]) for name, (prns, _) in _SYSTEMS.items()), satellite_table([])]
)
_SIGNALS = SignalTable(
    {
        place << 5 | kind: system.letter + name
        for place, (system, (_, names)) in enumerate(_SYSTEMS.items())
        for kind, name in names.items()
    }
)

_PHASE_LOCKED, _PARITY_KNOWN, _CODE_LOCKED = 1 << 10, 1 << 11, 1 << 12
_SYSTEM_AND_PARITY, _GLONASS_WITHOUT_PARITY = 7 << 16 | _PARITY_KNOWN, 1 << 16

# A RANGECMP record is a little-endian string of bits, so these words overlap.
_COMPRESSED = np.dtype(
    {
        "names": ["status", "doppler", "code", "adr", "prn", "lock_cn0_channel"],
        "formats": ["<u4", "<i4", "<u8", "<i4", "u1", "<i4"],
        "offsets": [0, 4, 4, 12, 17, 18],
        "itemsize": 24,
    }
)
_ADR_PERIOD_CYCLES = 2.0**23
_LONGEST_LOCK_S = (2**21 - 1) / 32  # where RANGECMP's count stops
_LARGEST_VALUE = 1e11  # no code or phase comes near it, even a false one
_LONGEST_CODE_M = 4.6e7 + 0.25 * LIGHT_M_S  # the farthest satellite, and the most that the clock is let drift


def satellite_of(system: System, prn: int) -> int:
    first, last, excess = _SYSTEMS[system][0]
    if not first <= prn <= last:
        raise ValueError(f"{system.label} has no PRN {prn}")
    return satellite_id(system, prn - excess)


def read_range(records: NDArray[np.void], context: StreamContext) -> Observations:
    """The observations in a RANGE log."""
    for name in ("code_m", "adr_cycles", "doppler_hz", "cn0_dbhz", "lock_s"):
        if not np.abs(records[name]).max(initial=0) < _LARGEST_VALUE:
            raise ValueError(f"a value of {name} is impossible")
    status = records["status"]
    rows, _, known = _name_rows(status, records["prn"], records["channel"], context)
    for name in ("code_m", "doppler_hz", "cn0_dbhz"):
        rows[name] = records[name]
    rows["phase_cycles"] = -records["adr_cycles"]
    # Capped like RANGECMP's, so that the count does not seem to fall where the two logs take turns.
    rows["lock_s"] = np.minimum(records["lock_s"], _LONGEST_LOCK_S)
    return _keep_tracked(rows, status, known)


def read_compressed_range(packed: NDArray[np.void], context: StreamContext) -> Observations:
    """The observations in a RANGECMP log."""
    records = packed.view(_COMPRESSED)
    status, tail = records["status"], records["lock_cn0_channel"]
    rows, signals, known = _name_rows(status, records["prn"], tail >> 26 & 63, context)
    rows["code_m"] = code_m = (records["code"] >> np.uint64(28)) / 128
    rows["doppler_hz"] = (records["doppler"] << 4) / (16 * 256)  # the shift brings bit 27, the sign, to the top
    rows["cn0_dbhz"] = (tail >> 21 & 31) + 20
    rows["lock_s"] = (tail & 2**21 - 1) / 32

    # The accumulated Doppler range rolls over. The whole phase is the one that lies nearest to the code.
    code_cycles = code_m * _SIGNALS.carriers_hz(signals, rows["channel"]) / LIGHT_M_S
    adr_cycles = records["adr"] / 256
    rolls = np.rint((code_cycles + adr_cycles) / _ADR_PERIOD_CYCLES)
    has_code = (status & _CODE_LOCKED != 0) & (code_m != 0)
    rows["phase_cycles"] = np.where(has_code, rolls * _ADR_PERIOD_CYCLES - adr_cycles, np.nan)
    return _keep_tracked(rows, status, known)


def _name_rows(
    status: Integers, prns: Integers, channels: Integers, context: StreamContext
) -> tuple[Observations, Integers, NDArray[np.bool_]]:
    """Rows with nothing measured, their signal numbers, and which of them are of a known satellite and signal."""
    systems = status >> 16 & 7
    signals = systems << 5 | status >> 21 & 31
    satellites = _SATELLITES[systems, np.minimum(prns, 255)]
    channels = settle_channels(satellites, channels.astype(np.intp) - CHANNEL_EXCESS, context)
    return _SIGNALS.rows(signals, satellites, channels), signals, _SIGNALS.knows(signals, satellites)


def _keep_tracked(rows: Observations, status: Integers, known: NDArray[np.bool_]) -> Observations:
    no_code = (status & _CODE_LOCKED == 0) | (rows["code_m"] == 0)
    no_phase = (status & _PHASE_LOCKED == 0) | (rows["phase_cycles"] == 0)
    rows["code_m"][no_code] = np.nan
    for name in ("phase_cycles", "doppler_hz", "lock_s"):
        rows[name][no_phase] = np.nan
    # Until the data's parity is known, the loop may be locked half a cycle out. Then the receiver mends that.
    rows["flags"][(status & _PARITY_KNOWN == 0) & ~no_phase] = HALF_CYCLE
    # A channel that has yet to find the time in the signal gives a code that is out by whole milliseconds.
    untimed = (status & _SYSTEM_AND_PARITY == _GLONASS_WITHOUT_PARITY) | (np.abs(rows["code_m"]) > _LONGEST_CODE_M)
    return rows.compress(known & ~(untimed | no_code & no_phase))


# Logs that hold a whole ephemeris set, decoded or raw.
#
# A receiver repeats sets from its memory, however old. So a set is dated by its own week, where it has one.

_FIRST_BAD_GLONASS_HEALTH = 4


def _raw_lnav(system: System, log: Log, _: StreamContext) -> list[Record]:
    subframes = [int.from_bytes(log.values[f"subframe_{number}"], "big") for number in (1, 2, 3)]
    satellite = satellite_of(system, log.values["prn"])
    ephemeris = lnav.ephemeris(satellite, subframes, stated_time_ns(log.values["week"], 0))
    return [ephemeris] if ephemeris else []


def _raw_glonass(log: Log, context: StreamContext) -> list[Record]:
    strings = [int.from_bytes(bits, "big") for bits in log.records["bits"][:4].tolist()]
    satellite, channel = satellite_of(System.GLONASS, log.values["prn"]), log.values["channel"] - CHANNEL_EXCESS
    if [string >> 80 for string in strings] != [1, 2, 3, 4] or not all(map(glonass.is_intact, strings)):
        return []
    if channel not in GLONASS_CHANNELS:
        raise ValueError(f"GLONASS has no channel {channel}")
    context.glonass_channels[satellite] = channel
    received_ns = stated_time_ns(log.values["week"], log.values["time_ms"] / 1000)
    ephemeris = glonass.ephemeris(satellite, strings, received_ns, channel)
    return [ephemeris] if ephemeris else []


def _decoded_lnav(system: System, log: Log, _: StreamContext) -> list[Record]:
    values = log.values
    if not values["issue"] == values["second_issue"] == values["clock_issue"] % 256:
        return []  # caught between two uploads
    sent_ns = nearest(stated_time_ns(0, values["sent_s"]), WEEK, stated_time_ns(values["week"], values["toe_s"]))
    return kepler_records(
        values | {"sqrt_a": sqrt(values["semi_major_axis_m"])},
        values["week"],
        sent_ns,
        satellite=satellite_of(system, values["prn"]),
        message="LNAV",
        group_delays_s=(values["tgd_s"], 0.0),
        accuracy_m=_accuracy_m(sqrt(values["ura_m2"])),
        fit_hours=2.0 + 2 * bool(values["long_fit"]) if system == System.QZSS else 0.0,
    )


def _decoded_beidou(log: Log, _: StreamContext) -> list[Record]:
    values = log.values
    satellite, week = satellite_of(System.BEIDOU, values["prn"]), BEIDOU_FIRST_WEEK + values["week"]
    # The week is that of the broadcast, and the last set of a week may still be on the air in the next.
    if log.time_ns is not None and stated_time_ns(week, values["toe_s"]) > log.time_ns + WEEK // 2:
        week -= 1
    return kepler_records(
        values,
        week,
        log.time_ns,
        satellite=satellite,
        message="D2" if beidou.is_geostationary(satellite) else "D1",
        group_delays_s=(values["tgd1_s"], values["tgd2_s"]),
        accuracy_m=_accuracy_m(values["ura_m"]),
    )


def _decoded_galileo(message: str, log: Log, context: StreamContext) -> list[Record]:
    values = log.values
    near_ns = context.near_ns if log.time_ns is None else log.time_ns
    if near_ns is None:
        return []  # these logs state no week
    return kepler_records(
        values,
        nearest(values["toe_s"] * SECOND, WEEK, near_ns) // WEEK,
        log.time_ns,
        satellite=satellite_of(System.GALILEO, values["prn"]),
        message=message,
        clock_issue=values["issue"],
        health=galileo.health_word(message, values),
        group_delays_s=(values["bgd_e5a_s"], values["bgd_e5b_s"] if message == "INAV" else 0.0),
        accuracy_m=sisa_m(values["sisa"]),
    )


def _decoded_galileo_pair(log: Log, context: StreamContext) -> list[Record]:
    """GALEPHEMERIS has one orbit, with the clock of either message or both."""
    records = _decoded_galileo("INAV", log, context) if log.values["has_inav"] else []
    if log.values["has_fnav"]:
        clock = {name.removeprefix("fnav_"): value for name, value in log.values.items() if name.startswith("fnav_")}
        records += _decoded_galileo("FNAV", log._replace(values=log.values | clock), context)
    return records


def _decoded_glonass(log: Log, context: StreamContext) -> list[Record]:
    values = log.values
    orbit_time_ns = stated_time_ns(values["week"], round(values["toe_ms"] / 1000))
    return glonass_records(
        values,
        context,
        unit_m=1,
        satellite=satellite_of(System.GLONASS, values["prn"]),
        channel=values["channel"] - CHANNEL_EXCESS,
        health=int(values["health"] >= _FIRST_BAD_GLONASS_HEALTH),
        orbit_time_ns=orbit_time_ns,
        sent_ns=nearest((values["frame_start_s"] - values["lead_s"]) * SECOND, DAY, orbit_time_ns),
    )


def _accuracy_m(stated_m: float) -> float:
    """NovAtel carries the table of accuracies on to index 15, which means that there is no prediction."""
    return round(stated_m, 1) if stated_m <= ura_m(14) else ura_m(15)


SET_READERS: dict[str, Callable[[Log, StreamContext], list[Record]]] = {
    "RAWEPHEM": partial(_raw_lnav, System.GPS),
    "QZSSRAWEPHEM": partial(_raw_lnav, System.QZSS),
    "GLORAWEPHEM": _raw_glonass,
    "GLORAWFRAME": _raw_glonass,
    "GPSEPHEM": partial(_decoded_lnav, System.GPS),
    "QZSSEPHEMERIS": partial(_decoded_lnav, System.QZSS),
    "BDSEPHEMERIS": _decoded_beidou,
    "GALEPHEMERIS": _decoded_galileo_pair,
    "GALINAVEPHEMERIS": partial(_decoded_galileo, "INAV"),
    "GALFNAVEPHEMERIS": partial(_decoded_galileo, "FNAV"),
    "GLOEPHEMERIS": _decoded_glonass,
}


_RANGE_READERS = {"RANGE": read_range, "RANGECMP": read_compressed_range}
