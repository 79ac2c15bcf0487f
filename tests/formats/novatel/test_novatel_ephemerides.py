import pytest

from edge.formats.binary.framing import StreamContext
from edge.formats.novatel import NovatelDecoder
from edge.gnss.ephemeris import GlonassEphemeris
from edge.gnss.signals import number_of, parse_satellite
from edge.gnss.time import BEIDOU_LAG, SECOND, WEEK, from_week, to_week
from tests.support.maker_logs import (
    NOW_NS,
    SECONDS,
    TOE_S,
    WEEK_NUMBER,
    assert_damage_is_survived,
    assert_sets_agree,
    decode_all,
    made_up_set,
)
from tests.support.maker_pages import MESSAGES, real_broadcast
from tests.support.novatel_logs import Spelled, ascii_log, binary_log, sealed, unsealed

TRUE, FALSE = Spelled(1, "TRUE"), Spelled(0, "FALSE")
GPS = made_up_set("G07", "LNAV", clock_issue=277, health=33, group_delays_s=(5e-9, 0.0), accuracy_m=2.8)
QZSS = GPS._replace(satellite=parse_satellite("J02"), fit_hours=2.0)
INAV = made_up_set("E11", "INAV", health=0b110_000_011, group_delays_s=(3e-9, 4e-9), accuracy_m=3.12)
FNAV = INAV._replace(message="FNAV", health=0b000_101_000, group_delays_s=(3e-9, 0.0), clock_bias_s=3.7e-4)
BEIDOU = made_up_set("C20", "D1", clock_issue=3, health=1, group_delays_s=(5e-9, -6e-9), accuracy_m=2.0)
GLONASS = GlonassEphemeris(
    parse_satellite("R18"), -3, 1, NOW_NS + 918 * SECOND, (-1.4e7, -7e6, 2e7), (-1412.5, -2321.6, 836.0),
    (9e-7, -1.8e-6, -2.8e-6), 9.7e-5, 1.8e-12, 2, NOW_NS - 12 * SECOND,
)  # fmt: skip


@pytest.fixture(params=[binary_log, ascii_log])
def write(request):
    return request.param


def harmonics(e):
    return [e.cuc_rad, e.cus_rad, e.crc_m, e.crs_m, e.cic_rad, e.cis_rad]


def orbit(e):
    in_plane = [e.mean_motion_excess_rad_s, e.mean_anomaly_rad, e.eccentricity, e.perigee_rad]
    return [*in_plane, *harmonics(e), e.inclination_rad, e.inclination_rate_rad_s, e.node_rad, e.node_rate_rad_s]


def clock(e):
    return [e.clock_bias_s, e.clock_drift, e.clock_drift_rate]


def gps_fields(e, prn=7, variance_m2=7.84, second_issue=21):
    week, toe_s = to_week(e.orbit_time_ns)
    values = [prn, to_week(e.sent_ns)[1], e.health, e.issue, second_issue, week, to_week(e.sent_ns)[0], toe_s]
    values += [e.sqrt_a**2, *orbit(e), e.clock_issue, to_week(e.clock_time_ns)[1], e.group_delays_s[0], *clock(e)]
    return "GPSEPHEM", 7, "Id5I16dI5dI2d", [*values, TRUE, 1.46e-4, variance_m2]


def qzss_fields(e):
    _, _, form, values = gps_fields(e, prn=194)
    return "QZSSEPHEMERIS", 1336, f"{form}4B", [*values, 0, 0, 0, 0]


def galileo_set(e):
    values = [TOE_S, TOE_S - 240, e.mean_anomaly_rad, e.mean_motion_excess_rad_s, e.eccentricity, e.sqrt_a]
    values += [e.inclination_rad, e.inclination_rate_rad_s, e.node_rad, e.perigee_rad, e.node_rate_rad_s]
    return [*values, *harmonics(e), *clock(e), e.group_delays_s[0]]


def inav_fields(e):
    values = [11, 3, 0, 0, 0, 1, 1, 0, 0, e.issue, 107, 0, *galileo_set(e), e.group_delays_s[1]]
    return "GALINAVEPHEMERIS", 1309, "I8BH2B2I20d", values


def fnav_fields(e):
    return "GALFNAVEPHEMERIS", 1310, "I4BH2B2I19d", [11, 2, 1, 0, 0, e.issue, 107, 0, *galileo_set(e)]


def galileo_pair_fields(has_fnav, has_inav):
    values = [11, has_fnav, has_inav, 1, 2, 3, 1, 1, 0, 107, 0, INAV.issue, TOE_S, INAV.sqrt_a, *orbit(INAV)]
    values += [TOE_S - 240, *clock(FNAV), TOE_S - 240, *clock(INAV), *INAV.group_delays_s]
    return "GALEPHEMERIS", 1122, "3I8B2I15dI3dI5d", values


def beidou_fields(e):
    toe_s, toc_s = (round(to_week(time_ns - BEIDOU_LAG)[1]) for time_ns in (e.orbit_time_ns, e.clock_time_ns))
    values = [number_of(e.satellite), WEEK_NUMBER - 1356, e.accuracy_m, e.health, *e.group_delays_s, e.clock_issue]
    values += [toc_s, *clock(e), e.issue, toe_s, e.sqrt_a, e.eccentricity, e.perigee_rad, e.mean_motion_excess_rad_s]
    values += [e.mean_anomaly_rad, e.node_rad, e.node_rate_rad_s, e.inclination_rad, e.inclination_rate_rad_s]
    return "BDSEPHEMERIS", 1696, "2IdI2d2I3d2I15d", values + harmonics(e)


def glonass_fields(e):
    values = [55, 4, 1, 0, WEEK_NUMBER, (SECONDS + 918) * 1000, 10782, 100, 0, 0, 13, 4]
    values += [*e.position_m, *e.velocity_m_s, *e.acceleration_m_s2, -e.clock_bias_s, 5e-9, e.clock_drift]
    return "GLOEPHEMERIS", 723, "HHBBHIIHBBII12d5I", [*values, 10770, 3, 2, e.age_days, 12]


DECODED = [
    (gps_fields(GPS), [GPS]),
    (qzss_fields(QZSS), [QZSS]),
    (inav_fields(INAV), [INAV]),
    (fnav_fields(FNAV), [FNAV]),
    (galileo_pair_fields(TRUE, TRUE), [INAV, FNAV]),
    (galileo_pair_fields(TRUE, FALSE), [FNAV]),
    (beidou_fields(BEIDOU), [BEIDOU]),
    (glonass_fields(GLONASS), [GLONASS]),
    (gps_fields(GPS, variance_m2=8192.0**2), [GPS._replace(accuracy_m=-1.0)]),
    (gps_fields(GPS, second_issue=22), []),
    (gps_fields(GPS._replace(sqrt_a=0.0)), []),
]


@pytest.mark.parametrize(("fields", "expected"), DECODED, ids=[fields[0] for fields, _ in DECODED])
def test_decoded_logs(write, fields, expected):
    for ours, truth in zip(decode_all(NovatelDecoder, [write(*fields)]), expected, strict=True):
        assert_sets_agree(ours, truth, 1e-15)


def test_a_set_from_memory_keeps_its_own_week(write):
    old = GPS._replace(
        **{name: getattr(GPS, name) - 3 * WEEK for name in ("orbit_time_ns", "clock_time_ns", "sent_ns")}
    )
    for status in ("UNKNOWN", "FINESTEERING"):
        (ours,) = decode_all(NovatelDecoder, [write(*gps_fields(old), status=status)])
        assert_sets_agree(ours, old, 1e-15)


def test_sets_across_the_end_of_the_week(write):
    start_ns = from_week(WEEK_NUMBER, 0)
    ahead = GPS._replace(orbit_time_ns=start_ns, clock_time_ns=start_ns - 16 * SECOND, sent_ns=start_ns - 7200 * SECOND)
    assert_sets_agree(*decode_all(NovatelDecoder, [write(*gps_fields(ahead))]), ahead, 1e-15)
    behind_ns = start_ns - 3600 * SECOND + BEIDOU_LAG
    behind = BEIDOU._replace(orbit_time_ns=behind_ns, clock_time_ns=behind_ns, sent_ns=start_ns + 30 * SECOND)
    assert_sets_agree(*decode_all(NovatelDecoder, [write(*beidou_fields(behind), seconds=30)]), behind, 1e-15)


def test_galileo_needs_a_date_from_somewhere(write):
    frames = [write(*inav_fields(INAV), status="UNKNOWN")]
    assert decode_all(NovatelDecoder, frames) == []
    assert_sets_agree(*decode_all(NovatelDecoder, frames, StreamContext(NOW_NS)), INAV._replace(sent_ns=None), 1e-15)


def page_fields(message, satellite, bits, channel=0):
    number = number_of(satellite)
    match message:
        case "GPS":
            return "RAWGPSSUBFRAME", 25, "3I30s2xI", [9, number, bits >> 194 & 7, bits.to_bytes(30, "big"), 9]
        case "INAV":
            word = (bits >> 120 & 2**112 - 1) << 16 | bits >> 102 & 2**16 - 1
            return "GALINAVRAWWORD", 1414, "3I16s", [9, number, Spelled(10433, "GALE1"), word.to_bytes(16, "big")]
        case "FNAV":
            return "GALFNAVRAWPAGE", 1413, "2I27sx", [9, number, (bits >> 30 << 2).to_bytes(27, "big")]
        case "BeiDou":
            data = bits.to_bytes(28, "big")
            return "BDSRAWNAVSUBFRAME", 1695, "4I28s", [9, number, Spelled(0, "B1D1"), 1, data]
        case "GLONASS":
            return "GLORAWSTRING", 722, "Bb11sB2x", [number, channel, bits.to_bytes(11, "big"), 0]


@pytest.mark.parametrize("message", MESSAGES)
def test_page_logs_carry_real_pages(field_data, write, message):
    near_ns, pages, sets = real_broadcast(field_data, message)
    frames = [write(*page_fields(message, *page)) for page in pages]
    assert decode_all(NovatelDecoder, frames, StreamContext(near_ns)) == sets


def test_set_logs_carry_real_glonass_strings(field_data, write):
    near_ns, pages, sets = real_broadcast(field_data, "GLONASS")
    expected = sets[0]
    strings = [bits for satellite, bits, _ in pages if satellite == expected.satellite]
    earliest = {bits >> 80: bits for bits in reversed(strings)}
    records = [field for number in (1, 2, 3, 4) for field in (earliest[number].to_bytes(11, "big"), 0)]
    week, seconds = to_week(near_ns)
    names = [number_of(expected.satellite) + 37, expected.channel + 7]
    time = [week, Spelled(round(seconds * 1000), f"{seconds:.3f}")]
    frames = [
        write("GLORAWEPHEM", 792, "2H4I" + "11sB" * 4, [*names, 9, *time, 4, *records]),
        write("GLORAWFRAME", 721, "I2H5I" + "11sB" * 4, [1, *names, *time, 9, 9, 4, *records]),
    ]
    assert decode_all(NovatelDecoder, frames) == [expected] * 2


def test_the_qzss_set_log_carries_real_subframes(field_data, write):
    near_ns, pages, sets = real_broadcast(field_data, "GPS")
    expected = sets[0]
    subframes = {bits >> 194 & 7: bits.to_bytes(30, "big") for number, bits in pages if number == expected.satellite}
    values = [194, near_ns // WEEK, 0, subframes[1], subframes[2], subframes[3]]
    (ours,) = decode_all(NovatelDecoder, [write("QZSSRAWEPHEM", 1331, "3I30s30s30s2x", values)])
    assert_sets_agree(ours, expected._replace(satellite=parse_satellite("J02"), fit_hours=2.0), 0, but=["sent_ns"])


RAW = [
    ("RAWEPHEM", 41, "3I30s30s30s", [5, WEEK_NUMBER, 0, *[b"\x8b" * 30] * 3]),
    ("GLORAWEPHEM", 792, "2H4I" + "11sB" * 2, [40, 7, 1, WEEK_NUMBER, 0, 2, *[b"\x01" * 11, 0] * 2]),
    *(page_fields(message, 5, 1) for message in MESSAGES),
]
ALL_FIELDS = RAW + [fields for fields, _ in DECODED[:8]]


@pytest.mark.filterwarnings("error")
def test_damage_under_a_good_checksum_raises_only_value_error():
    bodies = [unsealed(write(*fields)) for fields in ALL_FIELDS for write in (binary_log, ascii_log)]
    assert_damage_is_survived(NovatelDecoder, bodies, 12, sealed)
