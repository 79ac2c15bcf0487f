"""The mine's grid, against published coordinates and PROJ's own programs; and the drawing and image under the plan."""

import io
import math
import subprocess
from pathlib import Path

import ezdxf
import numpy as np
import pytest
from PIL import Image
from pyproj import Transformer

from edge.errors import PitwallError
from edge.gnss.coordinates import Geodetic, displaced, parse_frame, to_ecef, to_geodetic
from edge.survey import backdrop
from edge.survey.backdrop import read_drawing, read_image
from edge.survey.grid import Grid, GridSettings
from tests.support.office import ORIGIN_M, ORIGIN_MGA, write_image

EGM96 = Path("/usr/share/proj/egm96_15.gtx")
HEADER = "Point,Latitude,Longitude,Ellipsoidal height,Easting,Northing,RL"
AROUND_M = [(-900, 100, 5), (800, -200, 12), (100, 1400, 30), (0, 600, -450), (700, 900, -10)]


def at(latitude_deg, longitude_deg, height_m=0.0):
    return to_ecef(Geodetic(math.radians(latitude_deg), math.radians(longitude_deg), height_m))


def grid_of(frame, **more):
    return Grid(GridSettings(parse_frame(frame), **more))


def test_flinders_peak_has_the_coordinates_and_the_convergence_of_the_gda94_technical_manual():
    peak_m = at(-(37 + 57 / 60 + 3.7203 / 3600), 144 + 25 / 60 + 29.5244 / 3600)
    for frame in ("EPSG:28355", "utm"):
        assert grid_of(frame).place(peak_m, peak_m)[:2] == pytest.approx((273_741.297, 5_796_489.777), abs=0.002)
        assert grid_of(frame).turn_deg(peak_m, peak_m) == pytest.approx(-(1 + 35 / 60 + 3.65 / 3600), abs=1e-4)


@pytest.mark.parametrize(
    ("code", "place", "unit", "turn_deg"),
    [(2281, (40.52, -112.15), "ft", 0.4), (3421, (40.9, -116.3), "us-ft", 0.5), (2053, (-24, 28.9), "m", 180)],
)
def test_feet_and_a_grid_that_faces_south_are_as_cs2cs_has_them(tool, code, place, unit, turn_deg):
    told = subprocess.check_output(
        [tool("cs2cs"), "-f", "%.3f", "EPSG:4326", f"EPSG:{code}"], input="{} {}".format(*place), text=True
    )
    grid, point_m = grid_of(f"EPSG:{code}"), at(*place, 304.8)
    assert grid.unit == unit and abs(grid.turn_deg(point_m, point_m)) == pytest.approx(turn_deg, abs=0.1)
    assert grid.place(point_m, point_m) == pytest.approx(
        (*map(float, told.split()[:2]), 304.8 if unit == "m" else 1000), abs=0.01
    )


def test_heights_use_a_geoid(tool, tmp_path):
    """NGA's test point for EGM96 lies at -31.628 m."""
    tool("cs2cs")
    (path := tmp_path / 'the "egm96" geoid.gtx').symlink_to(EGM96)
    point_m = at(38.628155, 269.779155 - 360, 100)
    assert grid_of("utm", geoid=path).place(point_m, point_m)[2] == pytest.approx(131.628, abs=0.03)
    assert grid_of("utm", geoid=-31.6).place(point_m, point_m)[2] == pytest.approx(131.6)
    near_m = displaced(point_m, (20_000, 0, 0))
    turned, level = (grid_of(frame, geoid=path).place(near_m, point_m)[2] for frame in ("grid:0,0,500,30", "utm"))
    assert turned - 500 == pytest.approx(level - 131.628, abs=0.03)


def control(path, spoil=lambda rows: rows, header=HEADER):
    """A mine grid that is MGA turned by 38 degrees, and a function that gives any point in it."""

    def truth(point_m):
        latitude, longitude, height_m = to_geodetic(point_m)
        mga = complex(*Transformer.from_crs(4326, 7851).transform(latitude, longitude, radians=True)) - complex(
            *ORIGIN_MGA
        )
        plan = 10_000 + 50_000j + mga * np.exp(-1j * math.radians(38))
        return [math.degrees(latitude), math.degrees(longitude), height_m, plan.real, plan.imag, height_m + 1027]

    rows = spoil(np.array([truth(displaced(ORIGIN_M, each)) for each in AROUND_M]))
    path.write_text(
        "\n".join([header, *(f"CP{n}," + ",".join(f"{x:.10f}" for x in row) for n, row in enumerate(rows))])
    )
    return GridSettings(control_points=path), lambda point_m: truth(point_m)[3:]


def off_by(*lengths_m):
    return lambda rows: rows + np.outer([0, 0, 0, 1, 0], [0, 0, 0, *lengths_m])


def test_a_fit_finds_the_grid_down_a_deep_pit_and_shows_the_point_that_is_off(tmp_path):
    settings, truth = control(tmp_path / "control.csv")
    floor_m = displaced(ORIGIN_M, (600, 100, -500))
    assert Grid(settings).place(floor_m, ORIGIN_M) == pytest.approx(truth(floor_m), abs=0.003)
    residuals = Grid(control(tmp_path / "control.csv", off_by(0.05, 0, 0.1))[0]).fit.residuals
    assert residuals[3] == ("CP3", *(pytest.approx(each, abs=0.003) for each in (0.04, 0, 0.08)))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (off_by(9, 0, 0), "line 5: CP3 misses the fit by 7"),
        (lambda rows: rows[:, [0, 1, 2, 4, 3, 5]], "easting and northing are exchanged"),
        (lambda rows: rows / [1, 1, 1, 0.3048, 0.3048, 0.3048], "head the columns as 'Easting .ft.'"),
        (lambda rows: rows[:2], "at least three points"),
        (lambda rows: rows[[0, 0, 0]], "at least three points"),
    ],
)
def test_wrong_control_points_are_refused_by_name(tmp_path, spoil, words):
    with pytest.raises(PitwallError, match=f"control.csv: .*{words}"):
        Grid(control(tmp_path / "control.csv", spoil)[0])


@pytest.mark.parametrize(
    ("frame", "geoid", "words"),
    [
        ("EPSG:4326", None, "has no eastings"),
        ("EPSG:999999", None, "not a coordinate system"),
        ("EPSG:28355", None, "is not meant for the site"),
        ("utm", Path(__file__), "is not a geoid"),
        ("utm", Path("none.tif"), "none.tif: cannot be read"),
    ],
)
def test_a_grid_that_cannot_serve_says_why(frame, geoid, words):
    with pytest.raises(PitwallError, match=words):
        grid_of(frame, geoid=geoid).place(ORIGIN_M, ORIGIN_M)


@pytest.mark.parametrize(("release", "form"), [("R12", "asc"), ("R2018", "asc"), ("R2018", "bin")])
def test_a_drawing_gives_its_lines_arcs_faces_and_blocks_but_no_text_or_hidden_layer(tmp_path, release, form):
    drawing = ezdxf.new(release)
    space = drawing.modelspace()
    drawing.layers.add("Old").off()
    drawing.blocks.new("ramp").add_line((0, 0), (10, 0))
    space.add_blockref("ramp", (500, 500), {"rotation": 90})
    space.add_circle((100, 100), 50)
    space.add_3dface([(0, 0, 1), (9, 0, 2), (9, 9, 3)])
    space.add_text("Bench 4")
    space.add_line((0, 0), (9e5, 9e5), {"layer": "OLD"})
    drawing.saveas(tmp_path / "pit.dxf", fmt=form)
    ramp, circle, face = read_drawing(tmp_path / "pit.dxf")
    assert ramp == pytest.approx(np.array([[500, 500], [500, 510]]))
    assert np.hypot(*(circle - 100).T) == pytest.approx(50, abs=0.05) and len(circle) > 30
    assert {*map(tuple, face)} == {(0, 0), (9, 0), (9, 9)}


def test_a_dense_drawing_is_thinned(tmp_path, monkeypatch):
    monkeypatch.setattr(backdrop, "MOST_POINTS", 100)
    (drawing := ezdxf.new()).modelspace().add_lwpolyline([(x, math.sin(x)) for x in range(3000)])
    drawing.saveas(tmp_path / "pit.dxf")
    (line,) = read_drawing(tmp_path / "pit.dxf")
    assert 50 < len(line) <= 100 and np.ptp(line[:, 0]) > 2900


def test_an_image_is_placed_by_its_own_projection_or_by_its_world_file(tmp_path):
    write_image(tmp_path / "pit.tif")
    own = read_image(tmp_path / "pit.tif", grid_of("EPSG:7851"), ORIGIN_M)
    assert own.corners - ORIGIN_MGA == pytest.approx(np.array([[-750, 1200], [750, 1200], [-750, 200]]), abs=0.001)
    assert Image.open(io.BytesIO(own.webp)).convert("RGB").getpixel((1400, 100)) == pytest.approx((0, 0, 255), abs=6)
    settings, _ = control(tmp_path / "control.csv")
    right = np.diff(read_image(tmp_path / "pit.tif", Grid(settings), ORIGIN_M).corners[:2], axis=0)[0]
    assert right == pytest.approx(1500 * np.array([math.cos(math.radians(38)), -math.sin(math.radians(38))]), abs=0.1)

    Image.new("P", (5000, 100)).save(tmp_path / "plan.png")
    with pytest.raises(PitwallError, match="put its world file beside it"):
        read_image(tmp_path / "plan.png", Grid(settings), ORIGIN_M)
    (tmp_path / "plan.pgw").write_text("2\n0\n0\n-2\n1001\n4999\n")  # the middle of the first pixel
    plain = read_image(tmp_path / "plan.png", Grid(settings), ORIGIN_M)
    assert plain.corners.tolist() == [[1000, 5000], [11_000, 5000], [1000, 4800]] and plain.width == 4096


@pytest.mark.parametrize(
    ("read", "content", "words"),
    [
        (read_drawing, b"AC1032\0\0", "is a DWG"),
        (read_drawing, b"crest,toe\n1,2\n", "cannot be read as DXF"),
        (lambda path: read_image(path, None, None), b"<VRTDataset/>", "is not a TIFF, PNG or JPEG"),
        (lambda path: read_image(path, None, None), b"II*\0 cut short", "cannot be read as an image"),
    ],
)
def test_what_is_no_drawing_or_image_is_refused_by_name(tmp_path, read, content, words):
    (tmp_path / "pit").write_bytes(content)
    with pytest.raises(PitwallError, match=f"pit: {words}"):
        read(tmp_path / "pit")
