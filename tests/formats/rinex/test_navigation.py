import random

import pytest

from edge.gnss import time
from edge.gnss.signals import satellite_name
from tests.support.rinex_in import GLONASS, KEPLER, START_NS, navigation_header, navigation_record, read

TOE, SOURCES, WEEK, SECOND_DELAY, SENT, FIT = 11, 20, 21, 26, 27, 28


def one(folder, name, changes=None, version=3.04, **options):
    values, file_type = (GLONASS, "G" if version < 3 else "N") if name[0] == "R" else (KEPLER, "N")
    text = navigation_header(version, file_type) + navigation_record(version, name, values, changes, **options)
    (ephemeris,) = read(folder, text)
    assert satellite_name(ephemeris.satellite) == name
    return ephemeris


@pytest.mark.parametrize("version", [2.11, 3.04])
def test_gps(tmp_path, version):
    e = one(tmp_path, "G05", {SECOND_DELAY: 313}, version)
    assert (e.message, e.issue, e.clock_issue, e.health, e.fit_hours, e.accuracy_m) == ("LNAV", 57, 313, 0, 4, 2)
    assert (e.orbit_time_ns, e.clock_time_ns, e.sent_ns) == (START_NS, START_NS, START_NS - 7182 * time.SECOND)
    assert (e.sqrt_a, e.clock_bias_s, e.group_delays_s) == (5153.68, -2.07438133657e-5, (5.5e-9, 0))


@pytest.mark.parametrize("week", [256, 2304, 2305])
def test_toe_takes_its_week_from_toc(tmp_path, week):
    e = one(tmp_path, "G05", {TOE: 0, WEEK: week, SENT: -7200}, calendar=(2024, 3, 9, 23, 59, 44))
    assert (e.orbit_time_ns, e.sent_ns) == (2305 * time.WEEK, 2305 * time.WEEK - 2 * time.HOUR)


def test_what_is_not_stated(tmp_path):
    e = one(tmp_path, "G05", {SOURCES: None, SENT: 0.9999e9, FIT: None})
    assert (e.l2_codes, e.sent_ns, e.fit_hours) == (0, None, 0)


@pytest.mark.parametrize(("flag", "hours"), [(0, 2), (1, 4)])
def test_qzss_fit_flag(tmp_path, flag, hours):
    assert one(tmp_path, "J02", {FIT: flag}).fit_hours == hours


@pytest.mark.parametrize(("sources", "message"), [(517, "INAV"), (513, "INAV"), (258, "FNAV")])
def test_galileo(tmp_path, sources, message):
    e = one(tmp_path, "E11", {SOURCES: sources, SECOND_DELAY: 6e-9, FIT: None})
    assert (e.message, e.clock_issue, e.group_delays_s) == (message, 57, (5.5e-9, 6e-9))


@pytest.mark.parametrize(("name", "message"), [("C05", "D2"), ("C06", "D1"), ("C58", "D1"), ("C59", "D2")])
def test_beidou(tmp_path, name, message):
    e = one(tmp_path, name, {SECOND_DELAY: -9e-9})
    assert (e.message, e.clock_issue, e.group_delays_s) == (message, 4, (5.5e-9, -9e-9))
    assert e.orbit_time_ns == e.clock_time_ns == START_NS + 14 * time.SECOND


@pytest.mark.parametrize(("version", "changes"), [(2.11, {2: 43_170}), (2.11, {2: 43_170, 10: 252}), (3.04, {})])
def test_glonass(tmp_path, version, changes):
    e = one(tmp_path, "R02", changes, version)
    assert (e.orbit_time_ns, e.sent_ns) == (START_NS + 18 * time.SECOND, START_NS - 12 * time.SECOND)
    assert (e.channel, e.health, e.age_days, e.clock_bias_s) == (-4, 0, 3, 7.3e-5)
    assert e.position_m == pytest.approx((-1_488_800, 12_928_800, 21_931_700))
    assert e.velocity_m_s + e.acceleration_m_s2 == pytest.approx((-2196, -2049, 1060, 3.7e-6, 0, -9.3e-7))


def test_other_kinds_of_record_are_passed_over(tmp_path, caplog):
    records = [
        ("EPH G05 CNAV", "G05", KEPLER + [0] * 6),
        ("STO G05 LNAV", "   ", [1, 2, 3, 4]),
        ("EPH G05 LNAV", "G05", KEPLER),
        ("EPH S23 SBAS", "S23", GLONASS),
        ("EPH I02 LNAV", "I02", KEPLER),
        ("ION E11 IFNV", "   ", [1, 2, 3, 4]),
        ("EPH R02 FDMA", "R02", [*GLONASS, 179, 0.999e9, 15, 0]),
    ]
    text = "".join(f"> {kind}\n" + navigation_record(4, name, values) for kind, name, values in records)
    assert [satellite_name(e.satellite) for e in read(tmp_path, navigation_header(4.0) + text)] == ["G05", "R02"]
    assert not caplog.messages


def three_records(version):
    return navigation_header(version) + "".join(navigation_record(version, f"G0{n}", KEPLER) for n in (1, 2, 3))


@pytest.mark.parametrize("changes", [{10: 0}, {10: None}, {8: 1.5}, {24: None}, {24: 1e30}, {TOE: 200_000}, {25: 1}])
def test_impossible_values_cost_that_record(tmp_path, caplog, changes):
    text = three_records(3.04) + navigation_record(3, "G04", KEPLER, changes) + navigation_record(3, "G05", KEPLER)
    assert [e.satellite for e in read(tmp_path, text)] == [1, 2, 3, 5]
    assert caplog.messages == [f"{tmp_path / 'file'}: line 27: a record that is damaged or cut short is left out"]


@pytest.mark.parametrize("version", [2.11, 3.04])
def test_a_cut_at_every_byte(tmp_path, caplog, version):
    text = three_records(version)
    whole = read(tmp_path, text)
    start = len(text) - len(navigation_record(version, "G03", KEPLER))
    for size in range(start + 2, len(text) - 1):
        caplog.clear()
        found = read(tmp_path, text[:size])
        if len(found) == 3:  # a writer too may end the record with its time of sending
            assert text[size:].strip() == "4.000000000000D+00"
            assert found == [*whole[:2], whole[2]._replace(fit_hours=0)]
        else:
            assert found == whole[:2]
            assert "cut short" in caplog.text


@pytest.mark.parametrize("version", [2.11, 3.04])
def test_a_lost_added_or_foreign_character_never_gives_a_wrong_set(tmp_path, caplog, version):
    text, chance = three_records(version), random.Random(3)
    whole = read(tmp_path, text)
    for _ in range(250):
        place = chance.randrange(len(navigation_header(version)), len(text))
        replacement = chance.choice(["", "x", "_", "\0", "5" + text[place]])
        caplog.clear()
        found = read(tmp_path, text[:place] + replacement + text[place + 1 :])
        assert set(found) <= set(whole), (place, replacement)
        assert found == whole or (found and "file: line " in caplog.text), (place, replacement)


@pytest.mark.parametrize("rubbish", [" 0.123456789012-250", "*" * 19])
def test_spare_fields_may_hold_anything_and_a_tiny_number_may_lack_its_letter(tmp_path, caplog, rubbish):
    record = navigation_record(3.04, "G05", KEPLER, {2: 7}).replace("7.000000000000D+00", "0.123456789012-250")
    (ephemeris,) = read(tmp_path, navigation_header(3.04) + record.rstrip() + 2 * rubbish + "\n")
    assert (ephemeris.clock_drift_rate, ephemeris.fit_hours, caplog.messages) == (0.123456789012e-250, 4, [])
