"""BeiDou's D1 message, and the D2 message of its geostationary satellites (BDS-SIS-ICD-B1I, 5.2 and 5.3).

A subframe is 224 bits: ten words without parity. Fields run on from one subframe into the next, so a layout
spans the bodies of all the subframes of a set.
"""

from collections.abc import Sequence

from edge.formats.binary.fields import Layout, signed, spare, unsigned
from edge.formats.navigation.kepler import ECCENTRICITY, SQRT_A, angle, angular_rate, kepler_ephemeris, ura_m
from edge.gnss.ephemeris import KeplerEphemeris
from edge.gnss.signals import number_of
from edge.gnss.time import BEIDOU_FIRST_WEEK, BEIDOU_LAG, WEEK, from_week, nearest

PREAMBLE = 0b11100010010
HEADER = Layout(
    unsigned("preamble", 11), spare(4), unsigned("subframe", 3), unsigned("sow_s", 20),
    unsigned("page", 4),  # in subframe 1 of D2 only
    spare(182),
)  # fmt: skip
_STATUS = (
    unsigned("health", 1), unsigned("clock_issue", 5), unsigned("ura", 4), unsigned("week", 13),
    unsigned("toc_s", 17, 8), signed("tgd1_s", 10, 1e-10), signed("tgd2_s", 10, 1e-10),
)  # fmt: skip
_D1_START, _D2_START, _D2_END = spare(38), spare(42), spare(110)

D1_SUBFRAMES = Layout(
    _D1_START, *_STATUS, spare(64), signed("clock_drift_rate", 11, 2**-66), signed("clock_bias_s", 24, 2**-33),
    signed("clock_drift", 22, 2**-50), unsigned("issue", 5),

    _D1_START, angular_rate("mean_motion_excess_rad_s", 16), signed("cuc_rad", 18, 2**-31), angle("mean_anomaly_rad"),
    ECCENTRICITY, signed("cus_rad", 18, 2**-31), signed("crc_m", 18, 2**-6), signed("crs_m", 18, 2**-6), SQRT_A,
    unsigned("toe_s", 2, 8),

    _D1_START, unsigned("toe_s", 15), angle("inclination_rad"), signed("cic_rad", 18, 2**-31),
    angular_rate("node_rate_rad_s", 24), signed("cis_rad", 18, 2**-31), angular_rate("inclination_rate_rad_s", 14),
    angle("node_rad"), angle("perigee_rad"), spare(1),
)  # fmt: skip
D2_PAGES = Layout(
    _D2_START, *_STATUS, spare(12), _D2_END,
    _D2_START, spare(72), _D2_END,
    _D2_START, spare(38), signed("clock_bias_s", 24, 2**-33), signed("clock_drift", 4, 2**-50), spare(6), _D2_END,
    _D2_START, unsigned("clock_drift", 18), signed("clock_drift_rate", 11, 2**-66), unsigned("issue", 5),
    angular_rate("mean_motion_excess_rad_s", 16), signed("cuc_rad", 14, 2**-31), spare(8), _D2_END,
    _D2_START, unsigned("cuc_rad", 4), angle("mean_anomaly_rad"), signed("cus_rad", 18, 2**-31),
    unsigned("eccentricity", 10, 2**-33), spare(8), _D2_END,
    _D2_START, unsigned("eccentricity", 22), SQRT_A, signed("cic_rad", 10, 2**-31), spare(8), _D2_END,
    _D2_START, unsigned("cic_rad", 8), signed("cis_rad", 18, 2**-31), unsigned("toe_s", 17, 8),
    angle("inclination_rad", 21), spare(8), _D2_END,
    _D2_START, unsigned("inclination_rad", 11), signed("crc_m", 18, 2**-6), signed("crs_m", 18, 2**-6),
    angular_rate("node_rate_rad_s", 19), spare(6), _D2_END,
    _D2_START, unsigned("node_rate_rad_s", 5), angle("node_rad"), angle("perigee_rad", 27), spare(8), _D2_END,
    _D2_START, unsigned("perigee_rad", 5), angular_rate("inclination_rate_rad_s", 14), spare(53), _D2_END,
)  # fmt: skip
_WITH_PARITY = Layout(unsigned("data", 26), spare(4), *(unsigned("data", 22), spare(8)) * 9)


def without_parity(subframe: int) -> int:
    """The 224 bits of data in 300 bits whose words each end in their parity, as receivers give them."""
    return int(_WITH_PARITY.unpack(subframe)["data"])


def is_geostationary(satellite: int) -> bool:
    return not 5 < number_of(satellite) < 59


def ephemeris(satellite: int, subframes: Sequence[int], near_ns: int) -> KeplerEphemeris | None:
    """A set from subframes 1 to 3 of D1 or pages 1 to 10 of D2. With no issue of data, they must be sent in one run."""
    message, layout, step_s = ("D2", D2_PAGES, 3) if is_geostationary(satellite) else ("D1", D1_SUBFRAMES, 6)
    seconds = [HEADER.unpack(bits)["sow_s"] for bits in subframes]
    if any(second != seconds[0] + step_s * index for index, second in enumerate(seconds)):
        return None
    values = layout.unpack(sum(bits << HEADER.width * index for index, bits in enumerate(reversed(subframes))))
    if values["toe_s"] != values["toc_s"]:
        return None
    return kepler_ephemeris(
        values,
        nearest(from_week(BEIDOU_FIRST_WEEK + values["week"], seconds[0]) + BEIDOU_LAG, 8192 * WEEK, near_ns),
        BEIDOU_LAG,
        satellite=satellite,
        message=message,
        group_delays_s=(values["tgd1_s"], values["tgd2_s"]),
        accuracy_m=ura_m(values["ura"]),
    )
