"""Galileo's I/NAV words of 128 bits and F/NAV pages of 214 bits (OS SIS ICD, sections 4.2 and 4.3)."""

from collections.abc import Mapping, Sequence
from typing import Literal

from edge.formats.binary.fields import Layout, signed, spare, unsigned
from edge.formats.binary.framing import checksum
from edge.formats.navigation.kepler import ECCENTRICITY, SQRT_A, angle, angular_rate, kepler_ephemeris, sisa_m
from edge.gnss.ephemeris import KeplerEphemeris
from edge.gnss.signals import number_of
from edge.gnss.time import GALILEO_FIRST_WEEK, WEEK, from_week, nearest

_TYPE = unsigned("type", 6)
_ISSUE = unsigned("issue", 10)
_TIME = unsigned("week", 12), unsigned("tow_s", 20)
_TOE = unsigned("toe_s", 14, 60)
_CLOCK = (
    unsigned("toc_s", 14, 60), signed("clock_bias_s", 31, 2**-34), signed("clock_drift", 21, 2**-46),
    signed("clock_drift_rate", 6, 2**-59),
)  # fmt: skip
_IN_PLANE = (
    angular_rate("mean_motion_excess_rad_s", 16), signed("cuc_rad", 16, 2**-29), signed("cus_rad", 16, 2**-29),
    signed("crc_m", 16, 2**-5), signed("crs_m", 16, 2**-5),
)  # fmt: skip
_OUT_OF_PLANE = signed("cic_rad", 16, 2**-29), signed("cis_rad", 16, 2**-29)

INAV_WORDS = {
    1: Layout(_TYPE, _ISSUE, _TOE, angle("mean_anomaly_rad"), ECCENTRICITY, SQRT_A, spare(2)),
    2: Layout(
        _TYPE, _ISSUE, angle("node_rad"), angle("inclination_rad"), angle("perigee_rad"),
        angular_rate("inclination_rate_rad_s", 14), spare(2),
    ),
    3: Layout(_TYPE, _ISSUE, angular_rate("node_rate_rad_s", 24), *_IN_PLANE, unsigned("sisa", 8)),
    4: Layout(_TYPE, _ISSUE, unsigned("number", 6), *_OUT_OF_PLANE, *_CLOCK, spare(2)),
    5: Layout(
        _TYPE, spare(41), signed("bgd_e5a_s", 10, 2**-32), signed("bgd_e5b_s", 10, 2**-32), unsigned("e5b_health", 2),
        unsigned("e1_health", 2), unsigned("e5b_invalid", 1), unsigned("e1_invalid", 1), *_TIME, spare(23),
    ),
}  # fmt: skip
FNAV_PAGES = {
    1: Layout(
        _TYPE, unsigned("number", 6), _ISSUE, *_CLOCK, unsigned("sisa", 8), spare(41), signed("bgd_e5a_s", 10, 2**-32),
        unsigned("e5a_health", 2), *_TIME, unsigned("e5a_invalid", 1), spare(26),
    ),
    2: Layout(
        _TYPE, _ISSUE, angle("mean_anomaly_rad"), angular_rate("node_rate_rad_s", 24), ECCENTRICITY, SQRT_A,
        angle("node_rad"), angular_rate("inclination_rate_rad_s", 14), spare(32),
    ),
    3: Layout(_TYPE, _ISSUE, angle("inclination_rad"), angle("perigee_rad"), *_IN_PLANE, _TOE, spare(40)),
    4: Layout(_TYPE, _ISSUE, *_OUT_OF_PLANE, spare(166)),
}  # fmt: skip
# The even and odd halves of an I/NAV page, without the even half's tail. `kind` is 1 in an alert page.
INAV_PAGE = Layout(
    unsigned("halves", 1), unsigned("kind", 1), unsigned("word", 112),
    unsigned("halves", 1), unsigned("kind", 1), unsigned("word", 16), spare(64), unsigned("crc", 24), spare(14),
)  # fmt: skip
_HEALTH_BITS = {  # shift and mask in RINEX's health word
    "e1_invalid": (0, 1), "e1_health": (1, 3), "e5a_invalid": (3, 1), "e5a_health": (4, 3),
    "e5b_invalid": (6, 1), "e5b_health": (7, 3),
}  # fmt: skip
_SIGNALS = {"INAV": ("e1", "e5b"), "FNAV": ("e5a",)}


def health_word(message: str, fields: Mapping[str, int]) -> int:
    """The health word as RINEX has it. Each message speaks for its own signals alone."""
    own = (name for name in _HEALTH_BITS if name.startswith(_SIGNALS[message]))
    return sum((fields[name] & _HEALTH_BITS[name][1]) << _HEALTH_BITS[name][0] for name in own)


def health_fields(word: int) -> dict[str, int]:
    return {name: word >> shift & mask for name, (shift, mask) in _HEALTH_BITS.items()}


def crc(covered: int) -> int:
    return checksum("rtcm3", covered.to_bytes(27, "big"))  # leading zeros do not change it


def inav_word(page: int) -> int | None:
    """The word in a page, or None for an alert page or a failed CRC."""
    even, odd = divmod(page >> 102, 1 << 18)  # as INAV_PAGE has them, whose `unpack` is slow for so common a page
    sound = even >> 112 == 0b00 and odd >> 16 == 0b10 and page >> 14 & 0xFFFFFF == crc(page >> 38)
    return even << 16 | odd & 0xFFFF if sound else None


def inav_ephemeris(satellite: int, words: Sequence[int], near_ns: int) -> KeplerEphemeris | None:
    return _ephemeris("INAV", INAV_WORDS, satellite, words, near_ns)


def fnav_ephemeris(satellite: int, pages: Sequence[int], near_ns: int) -> KeplerEphemeris | None:
    return _ephemeris("FNAV", FNAV_PAGES, satellite, pages, near_ns)


def _ephemeris(
    message: Literal["INAV", "FNAV"], layouts: Mapping[int, Layout], satellite: int, pages: Sequence[int], near_ns: int
) -> KeplerEphemeris | None:
    parts = [layout.unpack(bits) for layout, bits in zip(layouts.values(), pages, strict=True)]
    values = {name: value for part in parts for name, value in part.items()}
    if any(part["issue"] != values["issue"] for part in parts[:4]) or values["number"] != number_of(satellite):
        return None
    return kepler_ephemeris(
        values,
        nearest(from_week(GALILEO_FIRST_WEEK + values["week"], values["tow_s"]), 4096 * WEEK, near_ns),
        satellite=satellite,
        message=message,
        clock_issue=values["issue"],
        health=health_word(message, values),
        group_delays_s=(values["bgd_e5a_s"], values.get("bgd_e5b_s", 0.0)),
        accuracy_m=sisa_m(values["sisa"]),
    )
