"""Real streams, against pyrtcm and RTKLIB's convbin."""

from collections import defaultdict
from functools import cache
from itertools import pairwise
from math import nan, pi

import numpy as np
import pytest
from pyrtcm import RTCMReader

from edge.formats.binary.framing import StreamContext
from edge.formats.rtcm3.observations import LEGACY, SYSTEM_OF_MESSAGE
from edge.gnss.coordinates import displaced
from edge.gnss.ephemeris import GlonassEphemeris, KeplerEphemeris
from edge.gnss.records import HALF_CYCLE, LOST_LOCK, Epoch, Station, signal_keys
from edge.gnss.signals import LIGHT_M_S, UNKNOWN_CHANNEL, System, frequency_hz, parse_satellite
from edge.gnss.time import DAY, HOUR, SECOND, WEEK, format_utc, parse_utc
from tests.support.rtcm import by_name, decode, decode_file, number, only, paired, split, through_convbin, times

MS_M = LIGHT_M_S / 1000
RECORDINGS = {  # the first epoch in UTC, and the number of epochs
    "20221213-010900.rtcm": ("2022-12-13T01:09:04", 60),
    "GMSD7_20121014.rtcm3": ("2012-10-13T23:59:28", 257),
    "USCL00CHL0_one_of_each.rtcm3": ("2024-03-13T16:35:27", 1),
    "gpsd_f9r_msm5_ubx_nmea.log": ("2025-04-11T23:14:08", 30),
    "switch-legacy-msm-legacy-msm.rtcm": ("2018-05-23T13:46:41", 422),
    "testglo.rtcm3": ("2009-12-18T23:06:45", 186),
    "week-rollover-STR17.rtcm3": ("2018-07-14T23:50:00", 1126),
    "week-rollover-STR24.rtcm3": ("2018-07-14T23:49:51", 1134),
}
SAMPLES = 4  # of each message type in each file: pyrtcm is slow


@pytest.fixture(params=RECORDINGS)
def path(request, field_data):
    return field_data / "raw/rtcm3" / request.param


@cache
def by_number(path):
    messages = defaultdict(list)
    for message in split(path.read_bytes()):
        messages[number(message)].append(message)
    return messages


def samples(path, numbers):
    for wanted in numbers:
        same = by_number(path)[wanted]
        yield from same[:: max(len(same) // SAMPLES, 1)]


def decode_alone(message, path):
    context = StreamContext(decode_file(path)[1].near_ns)
    context.glonass_channels = dict(decode_file(path)[1].glonass_channels)
    return decode([message], context)


def test_each_stream_dates_itself_and_has_no_repeats(path):
    epochs = only(Epoch, decode_file(path)[0])
    assert (format_utc(epochs[0].time_ns)[:19], len(epochs)) == RECORDINGS[path.name]
    assert all(0 < step <= 12 * SECOND for step in np.diff(times(epochs)))
    assert all(len(set(signal_keys(rows).tolist())) == len(rows) for _, rows in epochs)


def msm_cells(parsed, system):
    """Name, code, phase range, rate, C/N0 and half-cycle flag, from pyrtcm's fields."""

    def field(names, index, invalid=None):
        value = next((getattr(parsed, key) for name in names if hasattr(parsed, key := f"{name}_{index:02d}")), nan)
        return nan if value == invalid else value

    places = {field(["PRN"], index): index for index in range(1, parsed.NSat + 1)}
    for cell in range(1, parsed.NCell + 1):
        prn = field(["CELLPRN"], cell)
        place = places[prn]
        if not prn.isdigit():  # pyrtcm names no GLONASS slot above 24
            prn = [bit for bit in range(1, 65) if parsed.DF394 >> 64 - bit & 1][place - 1]
        rough_ms = field(["DF397"], place, 255) + field(["DF398"], place)
        yield (
            f"{system.letter}{int(prn) - {System.QZSS: 192, System.SBAS: 100}.get(system, 0):02d}"
            f" {field(['CELLSIG'], cell)}",
            (rough_ms + field(["DF400", "DF405"], cell, -(2**-10))) * MS_M,
            (rough_ms + field(["DF401", "DF406"], cell, -(2**-8))) * MS_M,
            field(["DF399"], place, -8192) + field(["DF404"], cell, -16384 * 0.0001),
            field(["DF403", "DF408"], cell, 0),
            field(["DF420"], cell),
        )


def legacy_cells(parsed, system):
    gps = system == System.GPS
    fields = (9, 11, 12, 14, 15, 16, 17, 18, 20) if gps else (38, 41, 42, 44, 45, 46, 47, 48, 50)
    for index in range(1, (parsed.DF006 if gps else parsed.DF035) + 1):
        prn, code, phase, whole, cn0, mode, code2, phase2, cn02 = (
            getattr(parsed, f"DF{field:03d}_{index:02d}", None) for field in fields
        )
        name = f"{system.letter}{prn:02d}" if prn < 40 else f"S{prn - 20}"
        code += whole * MS_M * (1 if gps else 2)
        if phase > -262.1439:
            yield f"{name} 1C", code, code + phase, nan, cn0 or nan, 0
        if mode is not None and prn < 40 and phase2 > -262.1439:
            code2 = code + code2 if code2 > -163.83 else nan
            yield f"{name} 2{('XPDW' if gps else 'CP')[mode]}", code2, code + phase2, nan, cn02 or nan, 0


def test_measurements_are_those_of_pyrtcm(path):
    ours, theirs = [], []
    for message in samples(path, SYSTEM_OF_MESSAGE):
        rows = {name: row for epoch in only(Epoch, decode_alone(message, path)) for name, row in by_name(epoch).items()}
        read = legacy_cells if number(message) in LEGACY else msm_cells
        for name, *values in read(RTCMReader.parse(message), SYSTEM_OF_MESSAGE[number(message)]):
            if name[4].isdigit() and not np.isnan(values[:2]).all():
                row = rows.pop(name)
                hertz = frequency_hz(parse_satellite(name[:3]), row["band"], row["channel"])
                if hertz:
                    cycle_m, half = LIGHT_M_S / hertz, row["flags"] == HALF_CYCLE
                    rate_m_s = -float(row["doppler_hz"]) * cycle_m
                    ours.append([row["code_m"], row["phase_cycles"] * cycle_m, rate_m_s, row["cn0_dbhz"], half])
                    theirs.append(values)
        assert all(np.isnan(row["phase_cycles"]) for row in rows.values())
    assert len(ours) > 100
    ours, theirs = np.array(ours, float), np.array(theirs, float)
    np.testing.assert_allclose(ours[:, :2], theirs[:, :2], rtol=0, atol=1e-7)
    np.testing.assert_allclose(ours[:, 2:], theirs[:, 2:], rtol=0, atol=1e-4)


ORBIT = (
    "crs_m mean_motion_excess_rad_s mean_anomaly_rad cuc_rad eccentricity cus_rad sqrt_a - cic_rad node_rad cis_rad "
    "inclination_rad crc_m perigee_rad node_rate_rad_s"
)
FIRST_FIELDS = {  # pyrtcm's numbers for the start of ORBIT, then af0, af1, af2, IDOT, issue and the first group delay
    1019: (86, 84, 83, 82, 79, 71, 101),
    1042: (498, 496, 495, 494, 491, 492, 513),
    1044: (435, 433, 432, 431, 450, 434, 455),
    1045: (297, 296, 295, 294, 292, 290, 312),
    1046: (297, 296, 295, 294, 292, 290, 312),
}


@pytest.mark.parametrize("name", [name for name in RECORDINGS if not name.startswith("switch")])
def test_kepler_sets_are_those_of_pyrtcm(field_data, name):
    path = field_data / "raw/rtcm3" / name
    messages = list(samples(path, FIRST_FIELDS))
    assert messages
    for message in messages:
        [ours], parsed = decode_alone(message, path), RTCMReader.parse(message)
        first, *others, delay = FIRST_FIELDS[number(message)]
        names = [*ORBIT.split(), "clock_bias_s", "clock_drift", "clock_drift_rate", "inclination_rate_rad_s", "issue"]
        for field, index in zip(names, [*range(first, first + 15), *others], strict=True):
            value = getattr(parsed, f"DF{index:03d}")
            if field == "-":
                assert (ours.orbit_time_ns // SECOND - 14 * (number(message) == 1042)) % 604800 == value
            else:
                in_semicircles = "_rad" in field and not field.startswith("c")
                assert getattr(ours, field) == pytest.approx(value * pi**in_semicircles, rel=1e-13, abs=0), field
        unit = 1e-9 if number(message) == 1042 else 1
        assert ours.group_delays_s[0] == pytest.approx(getattr(parsed, f"DF{delay}") * unit, rel=1e-13, abs=0)


def test_measurements_and_sets_are_those_of_convbin(path, tool, tmp_path, caplog):
    records = decode_file(path)[0]
    epochs = only(Epoch, records)
    caplog.clear()
    observed, sets = through_convbin(tool("convbin"), path.read_bytes(), epochs[0].time_ns, tmp_path)
    assert "left out" not in caplog.text  # we read all that it writes
    theirs = only(Epoch, observed)
    if path.name.startswith("GMSD7"):  # convbin keeps only BeiDou, which is tagged in GPS time, and adds 14 s
        theirs = [epoch._replace(time_ns=epoch.time_ns - 14 * SECOND) for epoch in theirs]
    assert len(theirs) == len(epochs) - 3 * path.name.startswith("switch")  # convbin loses one at each new station
    if path.name.startswith("USCL"):  # G31 is only in the legacy twin of the MSM
        theirs = [Epoch(time_ns, rows[rows["satellite"] != 31]) for time_ns, rows in theirs]
    if "STR17" in path.name:  # convbin is lost in the 14 s when BeiDou's tag is below zero, and its weeks run away
        theirs = [epoch for epoch in theirs if epoch.time_ns % SECOND == 0]
    ours, theirs = paired(epochs, theirs, WEEK)
    if "STR24" in path.name:  # convbin reads ahead for the GLONASS channels that MSM4 lacks
        early = ours["channel"] == UNKNOWN_CHANNEL
        assert early.mean() < 0.005
        theirs["phase_cycles"][early] = nan
    for field in ("code_m", "phase_cycles", "doppler_hz", "cn0_dbhz"):
        given = np.isfinite(theirs[field])
        np.testing.assert_allclose(ours[field][given], theirs[field][given], rtol=0, atol=0.0011, err_msg=field)
    own_sets = {(each.satellite, each.orbit_time_ns % DAY): each for each in only(GlonassEphemeris, records)}
    for each in only(GlonassEphemeris, sets):
        own = own_sets[each.satellite, each.orbit_time_ns % DAY]
        assert (own.channel, own.health) == (each.channel, each.health)
        for field in ("position_m", "velocity_m_s", "acceleration_m_s2", "clock_bias_s", "clock_drift"):
            assert getattr(own, field) == pytest.approx(getattr(each, field), rel=1e-11, abs=0)
    words = {(e.satellite, e.message, e.issue, e.clock_issue, e.health) for e in only(KeplerEphemeris, records)}
    assert {each[:5] for each in only(KeplerEphemeris, sets)} <= words


def test_the_station_is_its_antenna_less_the_height(field_data):
    station = only(Station, decode_file(field_data / "raw/rtcm3/USCL00CHL0_one_of_each.rtcm3")[0])[-1]
    antenna_m = (1762489.6191, -5027633.8438, -3496008.8438)  # as pyrtcm reads it
    assert displaced(station.marker_m, station.antenna_offset_m) == pytest.approx(antenna_m, abs=1e-6)
    assert np.linalg.norm(antenna_m) - np.linalg.norm(station.marker_m) == pytest.approx(0.0343, abs=1e-5)
    assert station[3:] == ("SEPCHOKE_B3E6   SPKE", "5856", "SEPT POLARX5", "3075024", "5.5.0")


@pytest.mark.parametrize("name", ["week-rollover-STR17.rtcm3", "week-rollover-STR24.rtcm3"])
def test_the_week_rollover_leaves_no_mark(field_data, name):
    records = decode_file(field_data / "raw/rtcm3" / name)[0]
    near = [epoch for epoch in only(Epoch, records) if abs(epoch.time_ns - 2010 * WEEK) <= 20 * SECOND]
    assert len(near) == 41
    assert all({key // 64 for key in rows["satellite"].tolist()} == {0, 1, 2, 3, 4} for _, rows in near)
    gps = [each for each in only(KeplerEphemeris, records) if each.satellite < 64]
    hours = {round((each.orbit_time_ns - 2010 * WEEK) / HOUR) for each in gps}
    assert {0, 2} <= hours <= {-16, -2, 0, 2}  # STR17 repeats one stale set


def test_a_given_date_is_obeyed_and_a_contradiction_is_reported(field_data, caplog):
    path = field_data / "raw/rtcm3/week-rollover-STR24.rtcm3"
    true, early = decode_file(path)[0], decode(split(path.read_bytes()), StreamContext(parse_utc("2018-07-07T12:00")))
    assert times(early) == [time_ns - WEEK for time_ns in times(true)]
    for kind in (KeplerEphemeris, GlonassEphemeris):
        assert [each.orbit_time_ns + WEEK for each in only(kind, early)] == [e.orbit_time_ns for e in only(kind, true)]
    assert caplog.text.count("check --date") == 1


def test_each_change_of_station_breaks_lock_and_replaces_the_position(field_data):
    records = decode_file(field_data / "raw/rtcm3/switch-legacy-msm-legacy-msm.rtcm")[0]
    epochs = only(Epoch, records)
    after_gaps = [epochs[index + 1] for index in np.flatnonzero(np.diff(times(epochs)) > SECOND)]
    assert len(after_gaps) == 3
    assert all((rows["flags"] & LOST_LOCK).all() for _, rows in after_gaps)
    known = [station.marker_m is not None for station in only(Station, records)]
    assert sum(before and not after for before, after in pairwise(known)) == 3
