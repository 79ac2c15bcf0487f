import math
import random
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.gnss.coordinates import Geodetic, displaced, parse_frame, to_ecef, to_geodetic


def test_the_worked_example_of_the_epsg_guidance_note():
    place = Geodetic(math.radians(53 + 48 / 60 + 33.82 / 3600), math.radians(2 + 7 / 60 + 46.38 / 3600), 73.0)
    assert to_ecef(place) == pytest.approx((3771793.968, 140253.342, 5124304.349), abs=1e-3, rel=0)


@given(st.floats(-math.pi / 2, math.pi / 2), st.floats(-3.14, 3.14), st.floats(-1000, 9000))
def test_round_trip_and_up_is_up(latitude_rad, longitude_rad, height_m):
    ecef_m = to_ecef(Geodetic(latitude_rad, longitude_rad, height_m))
    higher = to_geodetic(displaced(ecef_m, (0, 0, 100)))
    assert math.dist(to_ecef(to_geodetic(ecef_m)), ecef_m) < 1e-6
    assert higher.height_m == pytest.approx(height_m + 100, abs=1e-6)


def at(latitude_deg, longitude_deg, height_m=400.0):
    return to_ecef(Geodetic(math.radians(latitude_deg), math.radians(longitude_deg), height_m))


def test_every_frame_agrees_with_proj_to_a_hundredth_of_a_millimetre(tool):
    chance = random.Random(1)
    for latitude, longitude, zone in [(-23.4, 119.7, "50S"), (67.8, 20.2, "34N"), (-0.001, -72.001, "18S")]:
        reference_m, enu_m = at(latitude, longitude), [chance.uniform(-3000, 3000) for _ in range(3)]
        assert parse_frame("utm").at(reference_m).label == f"utm:{zone}"
        steps = {
            "ecef": f"+step +inv +proj=topocentric +ellps=WGS84 +lat_0={latitude} +lon_0={longitude} +h_0=400",
            "geographic": "+step +inv +proj=cart +ellps=WGS84",
            "utm": f"+step +proj=utm +ellps=WGS84 +zone={zone[:2]} {'+south' * (zone[2] == 'S')}",
        }
        command = [tool("cct"), "-d", "12", "-t", "0", "+proj=pipeline"]
        for frame, step in steps.items():
            command += step.split()
            words = subprocess.check_output(command, input=" ".join(map(str, enu_m)) + "\n", text=True).split()
            error = np.subtract(parse_frame(frame).coordinates(reference_m, enu_m), list(map(float, words[:3])))
            assert (abs(error) < ((1e-10, 1e-10, 1e-5) if frame == "geographic" else 1e-5)).all(), frame


def test_a_grid_turns_bearings_clockwise_and_its_heights_follow_the_curve_of_the_earth():
    reference_m = at(45, 10)
    east, north, height = parse_frame("grid:5000,10000,300,30").coordinates(reference_m, (0.0, 1000.0, 0.0))
    assert (east, north) == pytest.approx((5500, 10_866.0254), abs=1e-4)
    assert height == pytest.approx(300.0785, abs=1e-4)  # the 0.0785 k² of levelling
    assert parse_frame("Grid: 0, 0, 0, -90, 0.9996").coordinates(reference_m, (100.0, 0, 0))[:2] == pytest.approx(
        (0, 99.96), abs=1e-9
    )


def test_a_stated_zone_holds_beyond_its_edge():
    assert parse_frame("utm:50s").coordinates(at(-23, 120.5), (0, 0, 0))[0] > 850_000


@pytest.mark.parametrize(
    "text", ["wgs", "utm:61N", "utm:50", "local:1", "grid", "grid:1,2,3", "grid:nan,0,0,0", "grid:5000,5,100,5,300,0"]
)
def test_a_frame_that_could_be_misread_is_refused(text):
    with pytest.raises(ValueError, match="grid"):
        parse_frame(text)
