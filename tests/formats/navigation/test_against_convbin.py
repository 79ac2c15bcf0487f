import struct

import pytest

from edge.formats.binary.framing import Framer
from edge.formats.navigation import beidou
from edge.gnss.ephemeris import Ephemeris, GlonassEphemeris, KeplerEphemeris
from edge.gnss.signals import satellite_name
from edge.gnss.time import BEIDOU_LAG, from_calendar, to_utc, to_week
from tests.support.broadcast_bits import ORBIT, beidou_subframes, lnav_subframes
from tests.support.streams import convbin_ubx, decode, rawx, recording, run, sfrbx, split_bits

ELEMENTS = [
    "crs_m", "mean_motion_excess_rad_s", "mean_anomaly_rad", "cuc_rad", "eccentricity", "cus_rad", "sqrt_a",
    "cic_rad", "node_rad", "cis_rad", "inclination_rad", "crc_m", "perigee_rad", "node_rate_rad_s",
    "inclination_rate_rad_s",
]  # fmt: skip


def rinex_records(lines):
    """The numbers of each record, by satellite, time and first orbit number."""
    records = []
    for line in lines:
        numbers = [line[start : start + 19] for start in range(4, len(line) - 18, 19)]
        if line[0] != " ":
            records.append((line[:3], from_calendar(*map(int, numbers.pop(0).split())), []))
        records[-1][2].extend(float(number.replace("D", "e")) for number in numbers)
    return {(name, time_ns, round(numbers[3])): numbers for name, time_ns, numbers in records if name[0] != "S"}


def as_in_rinex(found):
    """The key of an ephemeris, and its numbers by their place in a RINEX 3 record."""
    name = satellite_name(found.satellite)
    if isinstance(found, GlonassEphemeris):
        numbers = [found.clock_bias_s, found.clock_drift, to_week(to_utc(found.sent_ns))[1]]
        for axis, last in enumerate((found.health, found.channel, found.age_days)):
            numbers += [each[axis] / 1000 for each in (found.position_m, found.velocity_m_s, found.acceleration_m_s2)]
            numbers.append(last)
        return (name, to_utc(found.orbit_time_ns), round(numbers[3])), dict(enumerate(numbers))
    lag_ns = BEIDOU_LAG * (name[0] == "C")
    week, toe_s = to_week(found.orbit_time_ns - lag_ns)
    elements = [getattr(found, element) for element in ELEMENTS]
    numbers = [found.clock_bias_s, found.clock_drift, found.clock_drift_rate, found.issue]
    numbers = dict(enumerate([*numbers, *elements[:7], toe_s, *elements[7:]]))
    numbers |= {21: week - 1356 * (name[0] == "C"), 23: found.accuracy_m, 24: found.health, 25: found.group_delays_s[0]}
    if found.message == "LNAV":
        numbers |= {20: found.l2_codes, 22: found.l2p_data_off, 26: found.clock_issue}
    else:
        numbers |= {26: found.group_delays_s[1]} | ({28: found.clock_issue} if name[0] == "C" else {})
    return (name, found.clock_time_ns - lag_ns, found.issue), numbers


def agreed_systems(data, navigation_lines, only_ours=()):
    ours = dict(as_in_rinex(each) for each in decode(data, Ephemeris) if getattr(each, "message", "") != "FNAV")
    theirs = rinex_records(navigation_lines)
    assert [name for name, _, _ in ours.keys() - theirs.keys()] == list(only_ours)
    for key in theirs:
        numbers = ours[key]
        if key[0][0] == "R":  # convbin may take tk from the frame after
            assert theirs[key][2] - numbers.pop(2) in (0, 30)
        assert numbers == pytest.approx({place: theirs[key][place] for place in numbers}, rel=1e-11, abs=0), key
    return "".join(sorted({name[0] for name, _, _ in ours}))


def with_nine_galileo_words(data):
    """convbin takes I/NAV only with the spare ninth word that older firmware sent."""
    for _, frame in run(Framer(), data):
        if frame[2:4] != b"\x02\x13" or frame[6] != 2:
            yield frame
        elif frame[8] in (1, 5):
            yield sfrbx(2, frame[7], frame[8], [*struct.unpack_from("<8I", frame, 14), 0])


@pytest.mark.parametrize(
    ("name", "systems", "only_ours"),
    [
        ("pygpsdata_testobsnavdata.ubx", "CEGR", []),
        (
            "walk_0827_gnss_1730.ubx",
            "CEG",
            ["E14"],
        ),  # its words never all came in one subframe; F/NAV bears the set out below
        ("16dBatt_no_interference_coldstart.ubx.gz", "EG", []),
        ("ubx_20080526.ubx", "G", []),
    ],
)
def test_real_ephemerides_equal_convbin(field_data, tool, tmp_path, name, systems, only_ours):
    data = recording(field_data, f"ubx/{name}")
    _, navigation_lines = convbin_ubx(tool, tmp_path, b"".join(with_nine_galileo_words(data)))
    assert agreed_systems(data, navigation_lines, only_ours) == systems


def test_convbin_reads_our_d2_and_qzss_layouts_as_we_do(tool, tmp_path):
    data = rawx(6000)
    for subframe in beidou_subframes(beidou.D2_PAGES, clock_drift_rate=-3e-18, clock_issue=3):
        words = [subframe >> 198 << 4, *[word << 8 for word in split_bits(subframe, 9, 22)]]
        data += sfrbx(3, 3, 1, words)
    for subframe in lnav_subframes(health=1):
        data += sfrbx(5, 2, 0, [word << 6 for word in split_bits(subframe, 10, 24)])
    data += rawx(6030)
    assert agreed_systems(data, convbin_ubx(tool, tmp_path, data)[1]) == "CJ"
    for found in decode(data, KeplerEphemeris):
        assert [getattr(found, name) for name in ELEMENTS] == pytest.approx([ORBIT[name] for name in ELEMENTS], 0.01)


def test_real_fnav_has_the_orbit_of_inav(field_data):
    """No outside program here reads F/NAV from UBX, but a satellite sends one orbit in both messages."""
    found = decode(recording(field_data, "ubx/walk_0827_gnss_1730.ubx"), KeplerEphemeris)
    inav = {(each.satellite, each.issue): each for each in found if each.message == "INAV"}
    pairs = [(each, inav.get((each.satellite, each.issue))) for each in found if each.message == "FNAV"]
    pairs = [pair for pair in pairs if pair[1]]
    assert len(pairs) >= 4
    for fnav, same in pairs:
        for name in (*ELEMENTS, "orbit_time_ns", "clock_time_ns", "accuracy_m"):
            assert getattr(fnav, name) == getattr(same, name)
        assert (fnav.health, same.health) == ((16, 130) if satellite_name(fnav.satellite) == "E14" else (0, 0))
        assert fnav.group_delays_s[0] == same.group_delays_s[0]
        assert fnav.clock_drift == pytest.approx(same.clock_drift, abs=1e-13)
        # Each clock is for its own pair of frequencies, and the group delays lead both to E1.
        e1_clock_s = same.clock_bias_s - same.group_delays_s[1]
        assert fnav.clock_bias_s - fnav.group_delays_s[0] == pytest.approx(e1_clock_s, abs=1e-9)
