import datetime
import math
from typing import get_args

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pynmeagps import NMEAReader, llh2ecef

from edge.formats.nmea import FixQuality, gga, gst, solution_sentences
from edge.gnss import time
from edge.gnss.coordinates import Geodetic
from edge.gnss.records import Solution, State

MOMENT = time.parse_utc("2024-03-01T04:05:06.25Z")
ON_THE_EQUATOR_M = (6_378_137.0, 0.0, 0.0)  # east is y, north is z and up is x
GOOD = Solution(MOMENT, "ok", 9, (120.1234, -45.6789, -80.4321), (0.0012, 0.0008, 0.0031))


def parse(sentences):
    return [NMEAReader.parse(line) for line in sentences.splitlines(keepends=True)]  # which checks the checksum


@given(st.floats(-89, 89), st.floats(-179.9, 179.9), st.floats(-999, 6000))
def test_gga_keeps_a_tenth_of_a_millimetre_within_the_length_limit(latitude, longitude, height_m):
    sentence = gga(
        MOMENT, Geodetic(math.radians(latitude), math.radians(longitude), height_m), FixQuality.CODE, 12, 1.0
    )
    [fix] = parse(sentence)
    assert len(sentence) <= 82
    assert (fix.lat, fix.lon) == pytest.approx((latitude, longitude), abs=2e-10)
    assert fix.alt + fix.sep == pytest.approx(height_m, abs=5.1e-5)
    assert (fix.time, fix.quality, fix.numSV, fix.HDOP) == (datetime.time(4, 5, 6, 250_000), 1, 12, 1.0)


def test_rounding_carries_into_degrees_and_days():
    place = Geodetic(math.radians(-22.99999999999), math.radians(118.99999999999), 0)
    sentence = gga(time.parse_utc("2024-03-01T23:59:59.998Z"), place, FixQuality.CODE, 5)
    assert sentence.startswith(b"$GPGGA,000000.00,2300.00000000,S,11900.00000000,E,1,05,")


def test_gst_gives_latitude_before_longitude():
    [errors] = parse(gst(MOMENT, (0.0012, 0.0008, 0.0031)))
    assert (errors.stdLat, errors.stdLong, errors.stdAlt) == (0.0008, 0.0012, 0.0031)
    assert (errors.stdMajor, errors.stdMinor, errors.orient) == (0.0012, 0.0008, 90)


@pytest.mark.parametrize(("basis", "quality"), [("fixed", 4), ("td", 5)])
def test_a_solution_gives_the_rovers_marker(basis, quality):
    fix, errors = parse(solution_sentences(GOOD._replace(basis=basis), ON_THE_EQUATOR_M))
    assert llh2ecef(fix.lat, fix.lon, fix.alt) == pytest.approx((6_378_137 - 80.4321, 120.1234, -45.6789), abs=1e-4)
    assert (fix.quality, fix.numSV, errors.stdAlt) == (quality, 9, 0.0031)


@pytest.mark.parametrize(
    ("solution", "reference_m"),
    [
        *((GOOD._replace(state=state), ON_THE_EQUATOR_M) for state in get_args(State) if state != "ok"),
        (GOOD._replace(enu_m=None), ON_THE_EQUATOR_M),
        (GOOD._replace(enu_m=(math.nan, 0, 0), sigma_m=(math.nan, 0, 0)), ON_THE_EQUATOR_M),
        (GOOD, None),
    ],
)
def test_anything_less_than_ok_is_no_fix(solution, reference_m):
    fix, errors = parse(solution_sentences(solution, reference_m))
    assert (fix.quality, fix.lat, fix.lon, fix.alt, errors.stdLat) == (0, "", "", "", "")
    assert fix.time == errors.time == datetime.time(4, 5, 6, 250_000)
