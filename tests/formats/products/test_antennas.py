import numpy as np
import pytest

from edge.errors import PitwallError
from edge.formats.products.antennas import read_antennas
from edge.formats.text import read_lines
from edge.gnss import time
from edge.gnss.signals import System
from tests.support.products import antex_antenna, antex_text, ngs_text
from tests.support.rinex_in import saved


@pytest.fixture
def read(tmp_path):
    return lambda text: read_antennas(saved(tmp_path, text, "models"))


def test_every_real_file_is_read_whole(field_data, caplog):
    paths = [path for path in field_data.rglob("*") if ".atx" in path.name]
    assert len(paths) >= 5
    for path in paths:
        labels = [line[60:].strip() for line in read_lines(path)]
        antennas = read_antennas(path).all
        assert len(antennas) == labels.count("TYPE / SERIAL NO")
        assert sum(len(antenna.centres) for antenna in antennas) == labels.count("START OF FREQUENCY")
    assert len(read_antennas(field_data / "formats/ngs_abs.pcv").all) == 229
    assert not caplog.text


@pytest.mark.parametrize(
    ("path", "name", "tolerance_m"),
    [
        ("ppp/herstmonceux/derived_igs20sat_igs05rcv.atx", "AOAD/M_T", 0.0001),  # one calibration, rounded
        ("formats/igs14_small.atx.gz", "JPSLEGANT_E", 0.002),  # one field test, against other reference models
        ("formats/igs14_small.atx.gz", "JPSODYSSEY_I", 0.002),
    ],
)
def test_ngs_agrees_with_antex(field_data, path, name, tolerance_m):
    ngs = read_antennas(field_data / "formats/ngs_abs.pcv").receiver(name)
    antex = read_antennas(field_data / path).receiver(name)
    for band in (1, 2):
        ours, theirs = ngs.centre(System.GPS, band), antex.centre(System.GPS, band)
        assert ours.offset_m == pytest.approx(theirs.offset_m, abs=tolerance_m)
        assert ours.zeniths_rad == pytest.approx(theirs.zeniths_rad[:17])  # NGS stops at 80°
        assert ours.mean_variations_m == pytest.approx(theirs.mean_variations_m[:17], abs=tolerance_m)


def test_a_real_chamber_calibration_with_its_radome_out_of_column(field_data):
    antennas = read_antennas(field_data / "formats/TROSAR25.R4__LEIT_2020_09_23.atx")
    centre = antennas.receiver("TROSAR25.R4 LEIT", "727259").centre(System.BEIDOU, 7)
    assert centre.offset_m == pytest.approx((-0.00063, 0.00032, 0.16039))
    assert centre.variations_m.shape == (73, 19)
    assert centre.variations_m[:-1].mean(axis=0) == pytest.approx(centre.mean_variations_m, abs=2e-5)


def test_offsets_are_east_north_up_and_grids_are_by_azimuth_then_zenith(read):
    antennas = read(antex_text(antex_antenna("GRID            NONE", azimuths=True), antex_antenna("PLAIN")))
    grid, plain = (antennas.receiver(name).centre(System.GPS, 2) for name in ("GRID", "PLAIN"))
    assert grid.offset_m == pytest.approx((0.002, 0.001, 0.062))
    assert np.degrees(grid.zeniths_rad) == pytest.approx(range(0, 91, 10))
    assert grid.variations_m.shape == (5, 10)
    assert grid.variations_m[1, 3] == pytest.approx(0.00309)
    assert plain.variations_m * 1000 == pytest.approx(np.array([range(10)] * 2))


@pytest.mark.parametrize(
    ("name", "serial", "up_mm"),
    [
        ("CHOKE           DOME", "", 20),
        (" choke dome ", "", 20),
        ("CHOKE           DOME", "E12", 30),
        ("CHOKE           DOME", "other", 20),
        ("CHOKE           SNOW", "", 10),
        ("CHOKE", "", 10),
        ("CHOKE2", "", None),
        ("", "", None),
    ],
)
def test_look_up_by_name(read, name, serial, up_mm):
    models = {"CHOKE           DOMEE12": 30, "CHOKE           NONE": 10, "CHOKE           DOME": 20}
    antenna = read(antex_text(*(antex_antenna(*model) for model in models.items()))).receiver(name, serial)
    assert (antenna and round(antenna.centre(System.GPS, 1).offset_m[2] * 1000) - 1) == up_mm


@pytest.mark.parametrize(
    ("system", "band", "gps_band"),
    [(System.GALILEO, 1, 1), (System.BEIDOU, 2, 1), (System.GLONASS, 1, 1), (System.GPS, 5, 2), (System.GALILEO, 6, 2)],
)
def test_a_signal_takes_the_nearest_calibrated_frequency(read, system, band, gps_band):
    antenna = read(antex_text(antex_antenna("PLAIN"))).receiver("PLAIN")
    assert antenna.centre(system, band) is antenna.centres[System.GPS, gps_band]


def test_a_satellite_number_passes_from_one_spacecraft_to_the_next(read):
    old = antex_antenna(f"{'BLOCK IIA':20}{'G01':20}G032", 2000, validity=(2000, 2008))
    new = antex_antenna(f"{'BLOCK IIF':20}{'G01':20}G063", 1500, validity=(2011,))
    antennas = read(antex_text(old, new))
    found = [antennas.satellite(1, time.from_calendar(year, 6, 1)) for year in (1999, 2005, 2009, 2030)]
    assert [antenna and antenna.serial for antenna in found] == [None, "G032", None, "G063"]
    assert found[3].centre(System.GPS, 1).offset_m == pytest.approx((0.001, 0.002, 1.501))  # x, y, z
    assert antennas.receiver("BLOCK IIF") is None


def test_ngs_zeros_that_mean_not_measured_are_dropped(read):
    antennas = read(ngs_text())
    dual = antennas.receiver("DUAL DOME").centre(System.GPS, 2)
    assert dual.offset_m == pytest.approx((0.004, 0.003, 0.062))
    assert (np.degrees(dual.zeniths_rad[-1]), dual.mean_variations_m[-1]) == pytest.approx((80, -0.016))
    single = antennas.receiver("SINGLE")
    assert list(single.centres) == [(System.GPS, 1)]
    assert len(single.centre(System.GPS, 1).zeniths_rad) == 19


@pytest.mark.parametrize(
    "text", [antex_text(antex_antenna("DUAL            DOME"), antex_antenna("SINGLE")), ngs_text()]
)
def test_a_file_cut_short_gives_whole_calibrations_only(read, caplog, text):
    for length in range(text.index("SINGLE") + 80, len(text) - 1, 7):
        caplog.clear()
        assert [antenna.name for antenna in read(text[:length]).all] == ["DUAL            DOME"]
        assert "cut short" in caplog.text


def test_a_note_after_a_label_changes_nothing(read):
    text = antex_text(antex_antenna("PLAIN", validity=(2011,)))
    antennas = read(text.replace("SERIAL NO", "SERIAL NO  Peña").replace("VALID FROM", "VALID FROM  new mast"))
    assert antennas.receiver("PLAIN", time_ns=time.from_calendar(2012, 1, 1))
    assert not antennas.receiver("PLAIN", time_ns=time.from_calendar(2010, 1, 1))


def test_relative_calibrations_are_pointed_out(read, caplog):
    read(antex_text(antex_antenna("PLAIN"), kind="R"))
    assert "relative" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (antex_text(antex_antenna("A")).replace("    9.00\n", "\n"), "line 11: .* needs 10 numbers"),
        (antex_text(antex_antenna("A")).replace("     0.0     ", "    90.0     "), "line 11: .* 5 azimuth lines"),
        (antex_text(antex_antenna("A")).replace("90.0  10.0", "90.0   0.0"), "line 7: these are no zenith angles"),
        (ngs_text().replace("61.0", "6l.0"), "line 6: 3 numbers are needed"),
        ("some other text\n", "holds no whole antenna calibration"),
    ],
)
def test_damage_is_named(read, text, message):
    with pytest.raises(PitwallError, match=f"models: {message}"):
        read(text)
