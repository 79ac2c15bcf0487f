import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.gnss import time
from edge.gnss.records import Epoch, Station
from edge.simulate import Receiver, Scenario, simulate
from edge.solve.reference import CodePosition
from tests.support.rinex_out import START_NS, Written, epoch

ON_THE_EQUATOR_M = (6_378_137.0, 0.0, 0.0)  # up is x
SOURCE = Station(ON_THE_EQUATOR_M, (0.01, 0.02, 1.5), "PIT1", "TRM55971.00     NONE", "A1", "MAKER R9", "R2", "5.0")


def position_m(written):
    return [float(value) for value in written.header["APPROX POSITION XYZ"][0].split()]


def test_details_that_arrive_late_still_reach_the_header(tmp_path):
    first_news = Station(antenna=SOURCE.antenna)
    written = Written(tmp_path, [epoch(0), first_news, epoch(1), SOURCE, epoch(2)])
    assert written.header["MARKER NAME"] == ["PIT1"]
    assert written.header["REC # / TYPE / VERS"] == [f"{'R2':20}{'MAKER R9':20}5.0"]
    assert written.header["ANT # / TYPE"] == [f"{'A1':20}TRM55971.00     NONE"]
    assert written.header["ANTENNA: DELTA H/E/N"] == ["        1.5000        0.0100        0.0200"]
    assert position_m(written) == list(ON_THE_EQUATOR_M)
    assert len(written.body) == 6


def test_the_users_station_overrides_the_source_and_leaves_the_antenna_where_it_was(tmp_path):
    stated = Station(None, (0.01, 0.02, 2.0), "W01", "LEIAR20 LEIM")
    written = Written(tmp_path, [SOURCE, epoch(0)], station=stated)
    assert written.header["MARKER NAME"] == ["W01"]
    assert written.header["ANT # / TYPE"][0][20:] == "LEIAR20         LEIM"
    assert written.header["ANTENNA: DELTA H/E/N"][0].startswith("        2.0000")
    assert position_m(written) == [6_378_136.5, 0, 0]
    assert "MAKER R9" in written.header["REC # / TYPE / VERS"][0]


def test_a_stated_position_comes_with_its_own_height(tmp_path):
    written = Written(tmp_path, [SOURCE, epoch(0)], station=Station((6_378_140.0, 1.0, 2.0)))
    assert position_m(written) == [6_378_140, 1, 2]
    assert written.header["ANTENNA: DELTA H/E/N"] == ["        0.0000" * 3]


@given(st.text("Aé北ﬃ \n\r\t\0\x7f\u2028\u0301", max_size=90))
def test_any_text_stays_in_its_field(tmp_path, text):
    header = Written(tmp_path, [Station(name=text, antenna_serial=text, antenna="KNOWN"), epoch(0)]).header
    assert header["ANT # / TYPE"][0][20:] == "KNOWN"
    assert header.keys() == Written(tmp_path, [epoch(0)]).header.keys()


def test_accents_are_dropped(tmp_path):
    assert Written(tmp_path, [Station(name="Peña\nRío 北"), epoch(0)]).header["MARKER NAME"] == ["Pena Rio ?"]


@pytest.mark.parametrize(("version", "lead"), [("3.04", ">" + " " * 30), ("2.11", " " * 28)])
def test_a_new_antenna_becomes_an_event_before_its_first_epoch(tmp_path, version, lead):
    swapped = SOURCE._replace(antenna="LEIAR20         LEIM", antenna_offset_m=(0.0, 0.0, 1.6))
    records = [SOURCE, epoch(0), swapped, epoch(1), epoch(5), swapped, epoch(10), SOURCE]
    written = Written(tmp_path, records, interval_s=5, version=version)
    assert "TRM55971.00" in written.header["ANT # / TYPE"][0]
    assert [line.rstrip() for line in written.body[2:5]] == [
        lead + "4  2",
        f"{'A1':20}{'LEIAR20         LEIM':40}ANT # / TYPE",
        f"{'        1.6000        0.0000        0.0000':60}ANTENNA: DELTA H/E/N",
    ]
    assert len(written.body) == 9


def test_a_new_marker_is_a_new_occupation(tmp_path):
    written = Written(tmp_path, [SOURCE, epoch(0), SOURCE._replace(name="PIT2"), epoch(1)])
    assert [line.rstrip() for line in written.body[2:4]] == [f"{'>':31}3  1", f"{'PIT2':60}MARKER NAME"]


def test_a_position_far_away_is_an_event(tmp_path):
    written = Written(tmp_path, [SOURCE, epoch(0), SOURCE._replace(marker_m=(6_378_137.0, 900.0, 0.0)), epoch(1)])
    assert written.body[3].split()[:4] == ["6378137.0000", "900.0000", "0.0000", "APPROX"]


def test_the_header_has_the_station_as_it_was_at_the_first_epoch_written(tmp_path):
    swapped = SOURCE._replace(antenna="NEW")
    moved, wandered = (swapped._replace(marker_m=(6_378_137.0, y_m, 0.0)) for y_m in (5.0, 6.0))
    records = [SOURCE, epoch(0), swapped, epoch(1), moved, epoch(2), wandered, epoch(3)]
    written = Written(tmp_path, records, start_ns=START_NS + 2 * time.SECOND)
    assert written.header["ANT # / TYPE"][0][20:] == "NEW"
    assert position_m(written) == [6_378_137, 5, 0]
    assert len(written.body) == 4


@pytest.mark.parametrize("orbits_last", [False, True])
def test_an_unknown_position_is_found_from_the_code_or_else_is_zero(tmp_path, orbits_last):
    scenario, receiver = Scenario(duration_s=300), Receiver("W01")
    records = sorted(simulate(scenario, receiver), key=lambda record: orbits_last and not isinstance(record, Epoch))
    found_m = position_m(Written(tmp_path, records, locator=CodePosition()))
    assert np.linalg.norm(np.subtract(found_m, scenario.position_m(receiver))) < 15
    assert position_m(Written(tmp_path, records)) == [0, 0, 0]
