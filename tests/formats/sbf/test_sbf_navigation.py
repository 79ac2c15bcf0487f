"""Ephemerides, raw and decoded, and the station."""

import struct
from math import pi

import pytest

from edge.formats.binary.framing import StreamContext
from edge.formats.sbf import SbfDecoder
from edge.gnss.ephemeris import GlonassEphemeris
from edge.gnss.records import Station
from edge.gnss.signals import number_of, parse_satellite
from edge.gnss.time import SECOND, WEEK
from tests.support.maker_logs import (
    NOW_NS,
    TOE_S,
    WEEK_NUMBER,
    assert_damage_is_survived,
    assert_sets_agree,
    decode_all,
    made_up_set,
)
from tests.support.maker_pages import MESSAGES, real_broadcast
from tests.support.sbf_blocks import block, sealed, unsealed

DO_NOT_USE = -2e10
GPS = made_up_set("G07", "LNAV", clock_issue=277, health=33, group_delays_s=(5e-9, 0.0), accuracy_m=2.8, fit_hours=4.0)
QZSS = GPS._replace(satellite=parse_satellite("J02"), fit_hours=2.0, l2_codes=2, l2p_data_off=1)
INAV = made_up_set("E11", "INAV", health=0b110_000_011, group_delays_s=(3e-9, 4e-9), accuracy_m=3.12)
FNAV = INAV._replace(message="FNAV", health=0b000_101_000, group_delays_s=(3e-9, 0.0), accuracy_m=0.49)
BEIDOU = made_up_set("C59", "D2", clock_issue=3, health=1, group_delays_s=(5e-9, 0.0), accuracy_m=4.0)
GLONASS = GlonassEphemeris(
    parse_satellite("R18"), -3, 1, NOW_NS + 3600 * SECOND, (-1.4e7, -7e6, 2e7), (-1412.5, -2321.6, 836.0),
    (9e-7, -1.8e-6, -2.8e-6), 9.7e-5, 1.8e-12, 2, NOW_NS - 12 * SECOND,
)  # fmt: skip


def clock_and_orbit(e, week):
    return struct.pack(
        "<I5fdfdfdIfdfdfd2f2H", TOE_S - 240, e.clock_drift_rate, e.clock_drift, e.clock_bias_s, e.crs_m,
        e.mean_motion_excess_rad_s / pi, e.mean_anomaly_rad / pi, e.cuc_rad, e.eccentricity, e.cus_rad, e.sqrt_a, TOE_S,
        e.cic_rad, e.node_rad / pi, e.cis_rad, e.inclination_rad / pi, e.crc_m, e.perigee_rad / pi,
        e.node_rate_rad_s / pi, e.inclination_rate_rad_s / pi, week, week,
    )  # fmt: skip


def lnav_block(number, svid, e, second_issue=21, week=WEEK_NUMBER % 1024):
    status = (svid, week, e.l2_codes, 1, e.health, e.l2p_data_off, e.clock_issue, e.issue, second_issue, 0)
    return block(number, struct.pack("<BxH4BH3Bxf", *status, e.group_delays_s[0]) + clock_and_orbit(e, week))


def beidou_block(e):
    week = WEEK_NUMBER - 1356
    status = struct.pack("<BxH4B2x2f", 241, week, 2, e.health, e.clock_issue, e.issue, e.group_delays_s[0], DO_NOT_USE)
    return block(4081, status + clock_and_orbit(e, week))


def galileo_block(e, source, health, sisas):
    body = struct.pack(
        "<2B6d9f2I2fd4H4B3fB", 81, source, e.sqrt_a, e.mean_anomaly_rad / pi, e.eccentricity, e.inclination_rad / pi,
        e.perigee_rad / pi, e.node_rad / pi, e.node_rate_rad_s / pi, e.inclination_rate_rad_s / pi,
        e.mean_motion_excess_rad_s / pi, e.cuc_rad, e.cus_rad, e.crc_m, e.crs_m, e.cic_rad, e.cis_rad,
        TOE_S, TOE_S - 240, e.clock_drift_rate, e.clock_drift, e.clock_bias_s, WEEK_NUMBER, WEEK_NUMBER, e.issue,
        health, 0, *sisas, 255, e.group_delays_s[0], e.group_delays_s[1] or DO_NOT_USE, DO_NOT_USE, 3,
    )  # fmt: skip
    return block(4002, body)


def glonass_block(e, svid=55, health_flags=0, malfunction=0):
    state_km = [value / 1000 for value in (*e.position_m, *e.velocity_m_s, *e.acceleration_m_s2)]
    values = [svid, e.channel + 8, *state_km, e.clock_drift, -e.clock_bias_s, 5e-9, TOE_S, WEEK_NUMBER % 1024]
    values += [30, 1, e.age_days, health_flags, 855, 1, 3, malfunction, 0, 457, 250]
    return block(4004, struct.pack("<2B3d9fIH4BH4B2H", *values))


def weeks_earlier(e, weeks):
    return e._replace(orbit_time_ns=e.orbit_time_ns - weeks * WEEK, clock_time_ns=e.clock_time_ns - weeks * WEEK)


DECODED = {
    "GPS": (lnav_block(5891, 7, GPS), [GPS]),
    "QZSS": (lnav_block(4095, 182, QZSS), [QZSS]),
    "BeiDou": (beidou_block(BEIDOU), [BEIDOU]),
    "I/NAV": (galileo_block(INAV, 2, 0b1110_1101_0111, (255, 107)), [INAV]),
    "F/NAV": (galileo_block(FNAV, 16, 0b1011_1110_1110, (49, 255)), [FNAV]),
    "GLONASS by its B flag": (glonass_block(GLONASS, health_flags=4), [GLONASS]),
    "GLONASS by its l flag": (glonass_block(GLONASS, malfunction=1), [GLONASS]),
    "GLONASS, healthy": (glonass_block(GLONASS, health_flags=3), [GLONASS._replace(health=0)]),
    "an unknown slot": (glonass_block(GLONASS, svid=62), []),
    "two issues": (lnav_block(5891, 7, GPS, second_issue=22), []),
    "an old set": (lnav_block(5891, 7, GPS, week=1023), [weeks_earlier(GPS, WEEK_NUMBER - 2047)]),
}


@pytest.mark.parametrize("case", DECODED)
def test_decoded_blocks(case):
    frame, expected = DECODED[case]
    for ours, truth in zip(decode_all(SbfDecoder, [frame]), expected, strict=True):
        assert_sets_agree(ours, truth, 1e-7)


def page_block(number, svid, bits, width, channel=0, passed=1):
    count = -(-width // 32)
    padded = ((bits + 1) << -width % 32) - 1  # the unused bits may hold anything
    words = struct.unpack(f">{count}I", padded.to_bytes(4 * count, "big"))
    return block(number, struct.pack(f"<6B{count}I", svid, passed, 0, 0, channel + 8, 1, *words))


def spread(bits, data_widths, word_width, parity_widths):
    """Data bits laid out in words, with ones for their parity."""
    result, left = 0, sum(data_widths)
    for width, parity in zip(data_widths, parity_widths, strict=True):
        left -= width
        result = result << word_width | ((bits >> left) % 2**width + 1 << parity) - 1
    return result


def raw_block(message, satellite, bits, channel=0, passed=1):
    number = number_of(satellite)
    arguments = {
        "GPS": lambda: (4017, number, spread(bits, [24] * 10, 32, [6] * 10), 320),
        "QZSS": lambda: (4066, 182, spread(bits, [24] * 10, 32, [6] * 10), 320),
        "INAV": lambda: (4023, number + 70, bits, 234),
        "FNAV": lambda: (4022, number + 70, bits, 244),
        "BeiDou": lambda: (
            4047,
            number + (140 if number < 41 else 182),
            spread(bits, [26] + [22] * 9, 30, [4] + [8] * 9),
            300,
        ),
        "GLONASS": lambda: (4026, number + 37, bits, 85),
    }[message]()
    return page_block(*arguments, channel, passed)


@pytest.mark.parametrize("message", MESSAGES)
def test_raw_blocks_carry_real_pages_unless_their_parity_failed(field_data, message):
    near_ns, pages, sets = real_broadcast(field_data, message)
    for passed, expected in ((1, sets), (0, [])):
        frames = [raw_block(message, *page, passed=passed) for page in pages]
        assert decode_all(SbfDecoder, frames, StreamContext(near_ns)) == expected


def test_the_qzss_block_carries_real_subframes(field_data):
    near_ns, pages, sets = real_broadcast(field_data, "GPS")
    frames = [raw_block("QZSS", *page) for page in pages if page[0] == sets[0].satellite]
    expected = sets[0]._replace(satellite=parse_satellite("J02"), fit_hours=2.0)
    assert decode_all(SbfDecoder, frames, StreamContext(near_ns)) == [expected]


def setup_block(product=None, up_m=1.2345):
    texts = [
        b"W01\0old",
        b"7",
        b"A surveyor",
        b"A mine",
        b"3001",
        b"GRB0051",
        b"4.14\r\n",
        b"Unknown",
        b"LEIAR25.R4      LEIT",
    ]
    body = struct.pack("<2x60s20s20s40s20s20s20s20s20s3f", *texts, up_m, 0.1, -0.2)
    return block(5902, body + (struct.pack("<60x40s2df", product, 0.9, 0.1, 128) if product else b""))


@pytest.mark.parametrize(("product", "receiver"), [(None, "GRB0051"), (b"mosaic-X5", "mosaic-X5")])
def test_receiver_setup_is_a_station(product, receiver):
    expected = Station(None, (0.1, -0.2, 1.2345), "W01", "LEIAR25.R4      LEIT", "", receiver, "3001", "4.14")
    assert decode_all(SbfDecoder, [setup_block(product)]) == [expected]


def test_an_impossible_antenna_height_is_refused():
    with pytest.raises(ValueError, match="antenna offset"):
        decode_all(SbfDecoder, [setup_block(up_m=DO_NOT_USE)])


BLOCKS = [setup_block(b"X5"), *(frame for frame, _ in DECODED.values()), *(raw_block(name, 5, 1) for name in MESSAGES)]


@pytest.mark.filterwarnings("error")
def test_damage_under_a_good_checksum_raises_only_value_error():
    bodies = list(map(unsealed, BLOCKS))
    assert_damage_is_survived(SbfDecoder, bodies, 2, sealed)


def test_a_set_with_a_wild_element_is_refused():
    with pytest.raises(ValueError, match="crc_m is not a number, or is far too large"):
        decode_all(SbfDecoder, [lnav_block(5891, 7, GPS._replace(crc_m=3e38))])
