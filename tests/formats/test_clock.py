import numpy as np
import pytest

from edge.errors import PitwallError
from edge.formats.products.precise import read_clocks, read_sp3
from edge.gnss import time
from edge.gnss.signals import satellite_name
from tests.support.products import clock_text, sp3_position, sp3_text
from tests.support.rinex_in import saved

NEW_YEAR = time.from_calendar(2021, 1, 1)
CLOCKS_S = [[-0.123456789000e-3, -0.123456789030e-3], [0.25e-4, 0.250000000030e-4]]


@pytest.fixture
def read(tmp_path):
    return lambda text: read_clocks(saved(tmp_path, text, "day.clk"))


def test_a_real_file_agrees_with_its_sp3_to_the_picosecond(field_data):
    clocks = read_clocks(field_data / "ppp/esbjerg/GRG0MGXFIN_20201770000_01D_30S_CLK.CLK.gz")
    orbits = read_sp3(field_data / "ppp/esbjerg/GRG0MGXFIN_20201770000_01D_15M_ORB.SP3.gz")
    assert np.array_equal(clocks.satellites, orbits.satellites)
    assert np.array_equal(clocks.times_ns[::30], orbits.times_ns)
    assert np.isfinite(clocks.clocks_s).sum() == 215_999
    np.testing.assert_allclose(clocks.clocks_s[:, ::30], orbits.clocks_s, rtol=0, atol=1e-12)


@pytest.mark.parametrize("version", ["2.00", "3.00", "3.04"])
def test_versions(read, version):
    clocks = read(clock_text(version))
    assert list(map(satellite_name, clocks.satellites)) == ["G05", "E11"]
    assert clocks.times_ns.tolist() == [NEW_YEAR, NEW_YEAR + 30 * time.SECOND]
    assert clocks.clocks_s.tolist() == CLOCKS_S


def test_utc_becomes_gps_time(read):
    assert read(clock_text(time_system="UTC")).times_ns[0] == NEW_YEAR + 18 * time.SECOND


def test_a_value_that_was_cut_off_is_never_used(read, caplog):
    text = clock_text()
    for length in range(text.rindex("AS") + 1, len(text) - 1):
        caplog.clear()
        np.testing.assert_array_equal(read(text[:length]).clocks_s, [CLOCKS_S[0], [CLOCKS_S[1][0], np.nan]])
        assert "cut short" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (clock_text().replace("-0.1234", "-0.12?4"), "line 6: this is no clock record"),
        (clock_text().replace("AS ", "AR "), "holds no satellite clocks"),
        (sp3_text([[sp3_position("G05")]]), "line 1: this is not the start of a RINEX clock file"),
    ],
)
def test_damage_is_named(read, text, message):
    with pytest.raises(PitwallError, match=f"day.clk: {message}"):
        read(text)


def test_records_past_the_limit_are_refused_as_they_are_read(tmp_path, monkeypatch):
    monkeypatch.setattr("edge.formats.products.precise.MAX_VALUES", 2)
    (tmp_path / "clocks").write_text(clock_text())
    with pytest.raises(PitwallError, match="line 10: the file has more than the limit of 2 values"):
        read_clocks(tmp_path / "clocks")
