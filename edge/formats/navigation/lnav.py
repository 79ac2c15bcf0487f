"""The legacy message of GPS and QZSS (IS-GPS-200, figure 20-1). A subframe is 240 bits: ten words without parity."""

from collections.abc import Sequence

from edge.formats.binary.fields import Layout, signed, spare, unsigned
from edge.formats.navigation.kepler import ECCENTRICITY, SQRT_A, angle, angular_rate, kepler_ephemeris, ura_m
from edge.gnss.ephemeris import KeplerEphemeris
from edge.gnss.signals import System, system_of
from edge.gnss.time import WEEK, from_week, nearest

PREAMBLE = 0x8B
_HEADER = (
    unsigned("preamble", 8), spare(16),
    unsigned("tow_s", 17, 6),  # when the next subframe starts
    spare(2), unsigned("subframe", 3), spare(2),
)  # fmt: skip
HEADER = Layout(*_HEADER, spare(192))
SUBFRAMES = {
    1: Layout(
        *_HEADER, unsigned("week", 10), unsigned("l2_codes", 2), unsigned("ura", 4), unsigned("health", 6),
        unsigned("clock_issue", 2), unsigned("l2p_data_off", 1), spare(87), signed("tgd_s", 8, 2**-31),
        unsigned("clock_issue", 8), unsigned("toc_s", 16, 16), signed("clock_drift_rate", 8, 2**-55),
        signed("clock_drift", 16, 2**-43), signed("clock_bias_s", 22, 2**-31), spare(2),
    ),
    2: Layout(
        *_HEADER, unsigned("issue", 8), signed("crs_m", 16, 2**-5), angular_rate("mean_motion_excess_rad_s", 16),
        angle("mean_anomaly_rad"), signed("cuc_rad", 16, 2**-29), ECCENTRICITY, signed("cus_rad", 16, 2**-29),
        SQRT_A, unsigned("toe_s", 16, 16), unsigned("long_fit", 1), spare(7),
    ),
    3: Layout(
        *_HEADER, signed("cic_rad", 16, 2**-29), angle("node_rad"), signed("cis_rad", 16, 2**-29),
        angle("inclination_rad"), signed("crc_m", 16, 2**-5), angle("perigee_rad"),
        angular_rate("node_rate_rad_s", 24), unsigned("issue", 8), angular_rate("inclination_rate_rad_s", 14), spare(2),
    ),
}  # fmt: skip
_NO_TGD_S = -128 * 2**-31


def ephemeris(satellite: int, subframes: Sequence[int], near_ns: int) -> KeplerEphemeris | None:
    """A set from subframes 1 to 3, or None if they are of different sets."""
    first, second, third = (layout.unpack(bits) for layout, bits in zip(SUBFRAMES.values(), subframes, strict=True))
    if not first["clock_issue"] % 256 == second["issue"] == third["issue"]:
        return None
    start_ns = from_week(first["week"], (first["tow_s"] - 6) % 604_800)
    short_fit_hours = 2.0 if system_of(satellite) == System.QZSS else 4.0
    return kepler_ephemeris(
        first | second | third,
        nearest(start_ns, 1024 * WEEK, near_ns),
        satellite=satellite,
        message="LNAV",
        group_delays_s=(0.0 if first["tgd_s"] == _NO_TGD_S else first["tgd_s"], 0.0),
        accuracy_m=ura_m(first["ura"]),
        fit_hours=short_fit_hours + 2 * second["long_fit"],  # the flag only says "longer"
    )
