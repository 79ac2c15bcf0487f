"""Decoding Septentrio Binary Format. The layouts are those of the receivers' reference guides, chapter 4."""

from collections.abc import Callable
from functools import partial
from math import pi
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.formats.binary.fields import Structure
from edge.formats.binary.framing import StreamContext
from edge.formats.binary.numbering import GLONASS_CHANNELS, Integers, SignalTable, satellite_table, settle_channels
from edge.formats.navigation import NavigationAssembler, beidou, glonass
from edge.formats.navigation.assembler import glonass_records, kepler_records, stated_time_ns
from edge.formats.navigation.beidou import is_geostationary
from edge.formats.navigation.galileo import health_word
from edge.formats.navigation.kepler import sisa_m, ura_m
from edge.gnss.coordinates import Floats
from edge.gnss.records import HALF_CYCLE, Epoch, Observations, Record, Station
from edge.gnss.signals import LIGHT_M_S, UNKNOWN_CHANNEL, System, system_of
from edge.gnss.time import BEIDOU_FIRST_WEEK, ERA, SECOND, WEEK, from_utc, nearest, to_utc

_MEAS3_ADVICE = "switch on the MeasEpoch block instead, with setSBFOutput"
_SCRAMBLING_ADVICE = "the receiver scrambles its measurements: ask Septentrio for the raw measurements permission"


class SbfDecoder:
    """Turns SBF blocks into records, by sending each to its reader."""

    def __init__(self, context: StreamContext) -> None:
        self._context = context
        self._navigation = NavigationAssembler(context)

    def decode(self, frame: bytes) -> list[Record]:
        name, context = block_name(frame), self._context
        context.messages[f"SBF {name}"] += 1
        if name == "MeasEpoch":
            return self._epoch(frame)
        if name in PAGE_BLOCKS:
            if context.near_ns is None:
                context.near_ns = block_time_ns(frame)
            return add_page(name, frame, self._navigation)
        if name in SET_READERS:
            time_ns = block_time_ns(frame) or context.near_ns
            return [] if time_ns is None else SET_READERS[name](frame, time_ns, context)
        if name == "ReceiverSetup":
            return [read_station(frame)]
        if name == "Meas3Ranges":
            context.advice[f"SBF {name}"] = _MEAS3_ADVICE
        return []

    def finish(self) -> list[Record]:
        return []

    def _epoch(self, block: bytes) -> list[Record]:
        if is_scrambled(block):
            self._context.advice["SBF MeasEpoch"] = _SCRAMBLING_ADVICE
            return []
        time_ns = block_time_ns(block)
        if time_ns is None:
            return []
        observations = read_measurements(block, self._context)
        return [Epoch(time_ns, observations)] if len(observations) else []


# What all blocks share: their numbers, their time stamp and the numbers of satellites.

BODY_AT = 14
CHANNEL_EXCESS = 8

_NAMES = {
    4027: "MeasEpoch", 4109: "Meas3Ranges", 5902: "ReceiverSetup",
    4017: "GPSRawCA", 4022: "GALRawFNAV", 4023: "GALRawINAV", 4026: "GLORawCA", 4047: "BDSRaw", 4066: "QZSRawL1CA",
    5891: "GPSNav", 4002: "GALNav", 4004: "GLONav", 4081: "BDSNav", 4095: "QZSNav",
}  # fmt: skip
_NUMBER_MASK = 0x1FFF  # the other bits are the revision, which only ever adds fields at the end
_TIME = Structure("8x: _  I: time_ms  H: week")

SATELLITES = satellite_table(
    [
        (System.GPS, 1, 37, 0),
        (System.GLONASS, 38, 61, 37),
        (System.GLONASS, 63, 68, 38),
        (System.GALILEO, 71, 106, 70),
        (System.SBAS, 120, 140, 100),
        (System.BEIDOU, 141, 180, 140),
        (System.QZSS, 181, 190, 180),
        (System.NAVIC, 191, 197, 190),
        (System.SBAS, 198, 215, 157),
        (System.NAVIC, 216, 222, 208),
        (System.BEIDOU, 223, 245, 182),
    ]
)


def block_name(block: bytes) -> str:
    """A block's name, or its number if we do not know it."""
    number = int.from_bytes(block[4:6], "little") & _NUMBER_MASK
    return _NAMES.get(number, str(number))


def block_time_ns(block: bytes) -> int | None:
    """A block's time, or None while the receiver does not know it."""
    stamp = _TIME.unpack(block)
    if stamp["time_ms"] == 0xFFFFFFFF or stamp["week"] == 0xFFFF:
        return None
    return stated_time_ns(stamp["week"], stamp["time_ms"] / 1000)


def satellite_of(system: System, svid: int) -> int:
    """Our index for an SVID.

    0 for a number that names no satellite, such as an unknown GLONASS slot. The guide says to ignore those.
    """
    satellite = int(SATELLITES[svid])
    if satellite and system_of(satellite) != system:
        raise ValueError(f"satellite {svid} is not one of {system.label}")
    return satellite


# The MeasEpoch block.
#
# Each satellite has a type 1 sub-block with its first signal, and then a type 2 sub-block for each other signal, which
# holds differences from the first.

_SIGNALS = SignalTable(
    {
        0: "G1C", 1: "G1W", 2: "G2W", 3: "G2L", 4: "G5Q", 5: "G1L",
        8: "R1C", 9: "R1P", 10: "R2P", 11: "R2C", 12: "R3Q",
        17: "E1C", 19: "E6C", 20: "E5Q", 21: "E7Q", 22: "E8Q",
        13: "C1P", 14: "C5P", 28: "C2I", 29: "C7I", 30: "C6I", 34: "C7D",
        6: "J1C", 7: "J2L", 26: "J5Q", 27: "J6L", 32: "J1L", 33: "J1Z", 38: "J1E", 39: "J5P",
        24: "S1C", 25: "S5I",
        15: "I5A", 36: "I9A",
    }
)  # fmt: skip
_GALILEO_E6 = 19
_CN0_FLOORS_DBHZ = np.array([0 if signal in (1, 2) else 10 for signal in range(64)])  # semi-codeless signals are weak

_TYPE_1 = Structure("""
    B: _ type svid code_high  I: code_low  i: doppler  H: carrier_low  b: carrier_high  B: cn0  H: lock
    B: info followers
""").dtype()
# `offsets_high` has Doppler's in its top five bits and the code's in the other three, both signed.
_TYPE_2 = Structure(
    "B: type lock cn0  b: offsets_high carrier_high  B: info  H: code_low carrier_low doppler_low"
).dtype()
_COUNT_AT, _FLAGS_AT, _SUB_BLOCKS_AT = 14, 17, 20
_E6B_USED, _SCRAMBLED = 1 << 6, 1 << 7
_HALF_CYCLE_OPEN = 1 << 2

SubBlocks = NDArray[np.void]


def is_scrambled(block: bytes) -> bool:
    """Whether a MeasEpoch is unusable.

    A receiver that has no permission to give out measurements sends them garbled.
    """
    return len(block) > _FLAGS_AT and bool(block[_FLAGS_AT] & _SCRAMBLED)


def read_measurements(block: bytes, context: StreamContext) -> Observations:
    """The main antenna's signals."""
    first, others = _sub_blocks(block)
    leaders = np.arange(len(first)).repeat(first["followers"])  # for each type 2 sub-block, its type 1
    owners = np.concatenate((np.arange(len(first)), leaders))
    kind, info, cn0, carrier_high, carrier_low = (
        np.concatenate((first[name], others[name]), dtype=np.int32)
        for name in ("type", "info", "cn0", "carrier_high", "carrier_low")
    )
    signals = np.where(kind & 31 == 31, 32 + (info >> 3), kind & 31)
    satellites = SATELLITES[first["svid"]]
    channels = settle_channels(satellites, _stated_channels(signals[: len(first)], info[: len(first)]), context)
    satellites, channels = satellites[owners], channels[owners]
    carriers_hz = _SIGNALS.carriers_hz(signals, channels)

    rows = _SIGNALS.rows(signals, satellites, channels)
    rows["code_m"] = code_m = _codes_m(first, others, leaders)
    rows["phase_cycles"] = code_m * carriers_hz / LIGHT_M_S + _join(carrier_high, carrier_low, -128) / 1000
    rows["doppler_hz"] = _dopplers_hz(first, others, leaders, carriers_hz)
    rows["cn0_dbhz"] = _usable(cn0, 255) / 4 + _CN0_FLOORS_DBHZ[signals]
    rows["lock_s"] = np.concatenate((_usable(first["lock"], 65535), _usable(others["lock"], 255)))
    rows["flags"][info & _HALF_CYCLE_OPEN != 0] = HALF_CYCLE
    if block[_FLAGS_AT] & _E6B_USED:
        rows["attribute"][signals == _GALILEO_E6] = ord("B")
    return rows.compress((kind >> 5 == 0) & _SIGNALS.knows(signals, satellites) & ~np.isnan(code_m))


def _sub_blocks(block: bytes) -> tuple[SubBlocks, SubBlocks]:
    """Those of type 1 and those of type 2. The block states their sizes, which later firmware may enlarge."""
    if len(block) < _SUB_BLOCKS_AT:
        raise ValueError("the block is shorter than its header")
    count, size_1, size_2 = block[_COUNT_AT:_FLAGS_AT]
    if count and (size_1 < _TYPE_1.itemsize or size_2 < _TYPE_2.itemsize):
        raise ValueError(f"sub-blocks of {size_1} and {size_2} bytes are too small")
    starts_1: list[int] = []
    starts_2: list[int] = []
    at = _SUB_BLOCKS_AT
    while len(starts_1) < count and at + size_1 <= len(block):
        end = at + size_1 + size_2 * block[at + _TYPE_1.itemsize - 1]
        starts_1.append(at)
        starts_2 += range(at + size_1, end, size_2)
        at = end
    if len(starts_1) < count or at > len(block):
        raise ValueError("the block is shorter than its sub-blocks")
    return _gather(block, starts_1, _TYPE_1), _gather(block, starts_2, _TYPE_2)


def _gather(block: bytes, starts: list[int], layout: np.dtype[np.void]) -> SubBlocks:
    # As opaque bytes, which NumPy copies far faster than it copies fields.
    at_every_byte = np.ndarray(len(block) - layout.itemsize + 1, f"V{layout.itemsize}", block, strides=(1,))
    return at_every_byte[starts].view(layout)


def _stated_channels(signals: Integers, info: Integers) -> Integers:
    """Only GLONASS's frequency-divided signals, 8 to 11, state one."""
    return np.where(signals >> 2 == 2, (info >> 3) - CHANNEL_EXCESS, UNKNOWN_CHANNEL)


def _codes_m(first: SubBlocks, others: SubBlocks, leaders: Integers) -> Floats:
    first_mm = _usable((first["code_high"] & 15) * 2.0**32 + first["code_low"].astype(np.float64), 0)
    offsets_mm = _join(others["offsets_high"] << 5 >> 5, others["code_low"], -4)
    return np.concatenate((first_mm, first_mm[leaders] + offsets_mm)) / 1000


def _dopplers_hz(first: SubBlocks, others: SubBlocks, leaders: Integers, carriers_hz: Floats) -> Floats:
    first_steps = _usable(first["doppler"], -(2**31))
    scaled = first_steps[leaders] * carriers_hz[len(first) :] / carriers_hz[leaders]
    return np.concatenate((first_steps, scaled + _join(others["offsets_high"] >> 3, others["doppler_low"], -16))) / 1e4


def _join(high: Integers, low: Integers, unusable_high: int) -> Floats:
    """A number sent as a signed part and sixteen lower bits. Its most negative value means "do not use"."""
    return _usable(high.astype(np.int32) << 16 | low, unusable_high << 16)


def _usable(values: Integers | Floats, do_not_use: int) -> Floats:
    floats = values.astype(np.float64)
    floats[values == do_not_use] = np.nan
    return floats


# Ephemerides that the receiver has decoded. A block's time is when its set was received, which may be long ago.

_CLOCK_AND_ORBIT = """
    I: toc_s  f: clock_drift_rate clock_drift clock_bias_s crs_m mean_motion_excess_rad_s  d: mean_anomaly_rad
    f: cuc_rad  d: eccentricity  f: cus_rad  d: sqrt_a  I: toe_s  f: cic_rad  d: node_rad  f: cis_rad
    d: inclination_rad  f: crc_m  d: perigee_rad  f: node_rate_rad_s inclination_rate_rad_s  H: _ week
"""
_LNAV = Structure(f"""
    B: svid _  H: _  B: l2_codes ura health l2p_data_off  H: clock_issue  B: issue second_issue long_fit _
    f: tgd_s {_CLOCK_AND_ORBIT}
""")
_BEIDOU = Structure(f"B: svid _  H: _  B: ura health clock_issue issue  H: _  f: tgd1_s tgd2_s {_CLOCK_AND_ORBIT}")
_GALILEO = Structure("""
    B: svid source  d: sqrt_a mean_anomaly_rad eccentricity inclination_rad perigee_rad node_rad
    f: node_rate_rad_s inclination_rate_rad_s mean_motion_excess_rad_s cuc_rad cus_rad crc_m crs_m cic_rad cis_rad
    I: toe_s toc_s  f: clock_drift_rate clock_drift  d: clock_bias_s  H: week _ issue signal_health
    B: _ sisa_FNAV sisa_INAV _  f: bgd_e5a_s bgd_e5b_s
""")
_GLONASS = Structure("""
    B: svid channel  d: x y z  f: vx vy vz ax ay az gamma tau_s _  I: toe_s  H: week
    B: _ _ age_days health_flags  H: _  B: _ _ malfunction
""")

_SENT_IN_SEMICIRCLES = (
    "mean_anomaly_rad", "mean_motion_excess_rad_s", "perigee_rad", "node_rad", "node_rate_rad_s", "inclination_rad",
    "inclination_rate_rad_s",
)  # fmt: skip
_GALILEO_MESSAGES = {2: "INAV", 16: "FNAV"}
_GALILEO_HEALTH_AT = {"e1": 0, "e5b": 4, "e5a": 8}  # four bits each: known, invalid, and two of health
_DO_NOT_USE = -2e10
_GLONASS_FRAME_NS = 30 * SECOND


def _lnav(system: System, block: bytes, time_ns: int, _: StreamContext) -> list[Record]:
    values = _LNAV.unpack(block, BODY_AT)
    if not values["issue"] == values["second_issue"] == values["clock_issue"] % 256:
        return []  # caught between two uploads
    return _kepler(
        system,
        values,
        time_ns,
        message="LNAV",
        group_delays_s=_delays_s(values["tgd_s"], 0.0),
        accuracy_m=ura_m(values["ura"]),
        fit_hours=(2.0 if system == System.QZSS else 4.0) + 2 * bool(values["long_fit"]),
    )


def _beidou(block: bytes, time_ns: int, _: StreamContext) -> list[Record]:
    values = _BEIDOU.unpack(block, BODY_AT)
    values["week"] += BEIDOU_FIRST_WEEK
    return _kepler(
        System.BEIDOU,
        values,
        time_ns,
        message="D2" if is_geostationary(satellite_of(System.BEIDOU, values["svid"])) else "D1",
        group_delays_s=_delays_s(values["tgd1_s"], values["tgd2_s"]),
        accuracy_m=ura_m(values["ura"]),
    )


def _galileo(block: bytes, time_ns: int, _: StreamContext) -> list[Record]:
    values = _GALILEO.unpack(block, BODY_AT)
    message, health = _GALILEO_MESSAGES.get(values["source"]), {}
    if message is None:
        return []
    for signal, at in _GALILEO_HEALTH_AT.items():
        bits = values["signal_health"] >> at
        health[f"{signal}_health"], health[f"{signal}_invalid"] = divmod(bits >> 1 if bits & 1 else 0, 2)
    return _kepler(
        System.GALILEO,
        values,
        time_ns,
        message=message,
        clock_issue=values["issue"],
        health=health_word(message, health),
        group_delays_s=_delays_s(values["bgd_e5a_s"], values["bgd_e5b_s"]),
        accuracy_m=sisa_m(values[f"sisa_{message}"]),
    )


def _glonass(block: bytes, time_ns: int, context: StreamContext) -> list[Record]:
    values = _GLONASS.unpack(block, BODY_AT)
    satellite = satellite_of(System.GLONASS, values["svid"])
    if not satellite:
        return []
    return glonass_records(
        values,
        context,
        unit_m=1000,
        satellite=satellite,
        channel=values["channel"] - CHANNEL_EXCESS,
        health=int(bool(values["health_flags"] & 4 or values["malfunction"])),
        orbit_time_ns=stated_time_ns(_whole_week(values["week"], time_ns), values["toe_s"]),
        sent_ns=from_utc(to_utc(time_ns) // _GLONASS_FRAME_NS * _GLONASS_FRAME_NS),
    )


def _kepler(system: System, values: dict[str, Any], time_ns: int, **derived: Any) -> list[Record]:
    satellite = satellite_of(system, values["svid"])
    if not satellite:
        return []
    values |= {name: values[name] * pi for name in _SENT_IN_SEMICIRCLES}
    return kepler_records(values, _whole_week(values["week"], time_ns), time_ns, satellite=satellite, **derived)


def _whole_week(week: int, near_ns: int) -> int:
    """Each constellation's count rolls over at some multiple of 1024."""
    return nearest(week * WEEK, ERA, near_ns) // WEEK


def _delays_s(*delays_s: float) -> tuple[float, ...]:
    return tuple(0.0 if delay_s == _DO_NOT_USE else delay_s for delay_s in delays_s)


SET_READERS: dict[str, Callable[[bytes, int, StreamContext], list[Record]]] = {
    "GPSNav": partial(_lnav, System.GPS),
    "QZSNav": partial(_lnav, System.QZSS),
    "BDSNav": _beidou,
    "GALNav": _galileo,
    "GLONav": _glonass,
}


# Raw navigation blocks. Each holds one page, in 32-bit words whose highest bit was sent first.

# Whose page a block holds, and how many of its bits are in use.
PAGE_BLOCKS = {
    "GPSRawCA": (System.GPS, 320),
    "QZSRawL1CA": (System.QZSS, 320),
    "GALRawINAV": (System.GALILEO, 234),
    "GALRawFNAV": (System.GALILEO, 244),
    "GLORawCA": (System.GLONASS, 85),
    "BDSRaw": (System.BEIDOU, 300),
}
_HEAD = Structure("B: svid parity_passed _ _ channel _")


def add_page(name: str, block: bytes, navigation: NavigationAssembler) -> list[Record]:
    system, width = PAGE_BLOCKS[name]
    head = _HEAD.unpack(block, BODY_AT)
    words = np.frombuffer(block, "<u4", -(-width // 32), BODY_AT + _HEAD.binary.size)
    bits = int.from_bytes(words.byteswap().tobytes(), "big") >> -width % 32
    satellite, channel = satellite_of(system, head["svid"]), head["channel"] - CHANNEL_EXCESS
    if not satellite or head["parity_passed"] != 1:
        return []
    match name:
        case "GALRawINAV":
            return navigation.add_inav_page(satellite, bits)
        case "GALRawFNAV":
            return navigation.add_fnav_page(satellite, bits)
        case "BDSRaw":
            return navigation.add_beidou(satellite, beidou.without_parity(bits))
        case "GLORawCA":
            is_sound = channel in GLONASS_CHANNELS and glonass.is_intact(bits)
            return navigation.add_glonass(satellite, bits, channel) if is_sound else []
        case _:
            # Here each word has two spare bits, 24 bits of data that are already upright, and six of parity.
            data = b"".join((word >> 6 & 0xFFFFFF).to_bytes(3, "big") for word in words.tolist())
            return navigation.add_lnav(satellite, int.from_bytes(data, "big"))


# The ReceiverSetup block.
#
# Its position is left out: unless a surveyor has set one, it is the receiver's own fix, which is good to metres only.

_SETUP = Structure("""
    2x: _  60s: name  80x: _  20s: receiver_serial receiver firmware antenna_serial antenna  f: up_m east_m north_m
""")
_PRODUCT_NAME = slice(328, 368)  # from revision 3 on; `receiver` may then be only the code of the board
_LARGEST_OFFSET_M = 1000  # the most that the receiver lets one set


def read_station(block: bytes) -> Station:
    values = _SETUP.unpack(block, BODY_AT)
    offset_m = tuple(values.pop(axis) for axis in ("east_m", "north_m", "up_m"))
    if not all(abs(length_m) <= _LARGEST_OFFSET_M for length_m in offset_m):
        raise ValueError(f"an antenna offset of {offset_m} m is impossible")
    names = {name: _text(value) for name, value in values.items()}
    names["receiver"] = _text(block[_PRODUCT_NAME]) or names["receiver"]
    east_m, north_m, up_m = (round(length_m, 4) for length_m in offset_m)  # as it was typed, before single precision
    return Station(None, (east_m, north_m, up_m), **names)


def _text(field: bytes) -> str:
    text = "".join(filter(str.isprintable, field.partition(b"\0")[0].decode("latin-1"))).strip()
    return "" if text == "Unknown" else text
