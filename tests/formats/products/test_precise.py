import gzip

import numpy as np
import pytest

from edge.errors import PitwallError
from edge.formats.products.precise import read_clocks, read_sp3
from edge.gnss import time
from edge.gnss.signals import satellite_name
from tests.support.products import clock_text, sp3_position, sp3_text
from tests.support.rinex_in import saved

NEW_YEAR = time.from_calendar(2021, 1, 1)
PAIR = [sp3_position("G05"), sp3_position("E11", x=16000)]


@pytest.fixture
def read(tmp_path):
    return lambda text: read_sp3(saved(tmp_path, text, "orbits.sp3"))


def test_every_real_file_is_read_and_one_of_each_centre_agrees_with_georinex(field_data):
    import georinex

    paths = [path for path in field_data.rglob("*") if ".sp3" in path.name.lower()]
    assert len(paths) >= 18
    orbits = {path: read_sp3(path) for path in sorted(paths)}
    assert all(len(ours.satellites) == int(_head(path)[2][3:6]) for path, ours in orbits.items())
    for path in {path.name[:3]: path for path in orbits}.values():
        ours = orbits[path]
        theirs = georinex.load_sp3(path, None).sel(sv=list(map(satellite_name, ours.satellites)))
        assert np.array_equal(np.datetime64("1980-01-06", "ns") + ours.times_ns, theirs.time)
        np.testing.assert_allclose(ours.positions_m, theirs.position.values.swapaxes(0, 1) * 1e3, rtol=0, atol=1e-6)
        clocks_us = theirs.clock.where(theirs.clock < 999_999).values.T
        np.testing.assert_allclose(ours.clocks_s, clocks_us * 1e-6, rtol=0, atol=1e-15)


def _head(path):
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
        return [next(file) for _ in range(3)]


@pytest.mark.parametrize(("version", "name"), [("a", "  5"), ("b", "G 5"), ("c", "G05"), ("d", "G05")])
def test_versions_and_units(read, version, name):
    orbits = read(sp3_text([[sp3_position(name)]] * 2, version, "GPS" if version > "b" else "ccc"))
    assert orbits.satellites.tolist() == [5]
    assert orbits.times_ns.tolist() == [NEW_YEAR, NEW_YEAR + 15 * time.MINUTE]
    assert orbits.positions_m[0, 1] == pytest.approx([15_000_123.456, -12_000_500, 18_000_250], abs=1e-6)
    assert orbits.clocks_s[0, 1] == pytest.approx(-20.519464e-6, abs=1e-15)


@pytest.mark.parametrize(("system", "seconds"), [("GAL", 0), ("UTC", 18), ("GLO", 18), ("BDT", 14), ("TAI", -19)])
def test_times_become_gps_time(read, system, seconds):
    assert read(sp3_text([PAIR], time_system=system)).times_ns[0] == NEW_YEAR + seconds * time.SECOND


@pytest.mark.parametrize(
    ("record", "has_position", "has_clock"),
    [
        (sp3_position("G05", 0, 0, 0), False, True),
        (sp3_position("G05", clock=999999.999999), True, False),
        (sp3_position("G05")[:46], True, False),
        (sp3_position("G05")[:46] + "*" * 14, True, False),
        (sp3_position("G05", flags="    M "), False, True),
        (sp3_position("G05", flags="E     "), True, False),
        (sp3_position("G05", flags=" P   P"), True, True),
        ("", False, False),
    ],
)
def test_missing_values_and_breaks_are_nan(read, record, has_position, has_clock):
    orbits = read(sp3_text([PAIR, [record, PAIR[1]], PAIR]))
    assert np.isfinite(orbits.positions_m[0]).tolist() == [[True] * 3, [has_position] * 3, [True] * 3]
    assert np.isfinite(orbits.clocks_s).tolist() == [[True, has_clock, True], [True] * 3]


def test_velocities_covariances_and_low_orbiters_are_passed_over(read):
    extras = [
        "EP  55  55  55  222",
        "V" + sp3_position("G05", 1, 2, 3)[1:],
        "EV  22  22",
        sp3_position("L47", 7000, 0, 1),
    ]
    orbits = read(sp3_text([[PAIR[0], *extras, PAIR[1]]]))
    assert np.array_equal(orbits.positions_m, read(sp3_text([PAIR])).positions_m)


def test_files_joined_end_to_end(read):
    day = sp3_text([PAIR] * 2)
    assert len(read(day + day.replace("2021  1  1", "2021  1  2")).times_ns) == 4


def test_a_file_cut_anywhere_gives_its_whole_epochs_and_a_warning(read, caplog):
    text = sp3_text([PAIR] * 2)
    whole = read(text)
    for length in range(text.rindex("\n*"), len(text) - 1):
        caplog.clear()
        orbits = read(text[:length])
        epochs = 2 if length >= text.index("\nEOF") else 1
        assert np.array_equal(orbits.positions_m, whole.positions_m[:, :epochs])
        assert np.array_equal(orbits.clocks_s, whole.clocks_s[:, :epochs])
        assert "cut short" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("#dP", "#zP", "line 1: this is not the start of an SP3 file"),
        ("16000.0", "16O00.0", "line 10: '16O00.000000' is not a number"),
        (" 16000.0", "916000.0", "line 10: this position is not in orbit"),
        ("*  2021  1", "*  2021 13", "line 8: this is not a date"),
        ("cc GPS", "cc XYZ", "time system 'XYZ'"),
        ("PG05", "P?05", "line 9: '\\?05' is not a satellite"),
    ],
)
def test_damage_is_named(read, old, new, message):
    with pytest.raises(PitwallError, match=f"orbits.sp3: .*{message}"):
        read(sp3_text([PAIR] * 2).replace(old, new))


def test_an_empty_file_is_refused(read):
    with pytest.raises(PitwallError, match="holds no positions"):
        read("")


CLOCKS_S = [[-0.123456789000e-3, -0.123456789030e-3], [0.25e-4, 0.250000000030e-4]]


@pytest.fixture
def read_clock_text(tmp_path):
    return lambda text: read_clocks(saved(tmp_path, text, "day.clk"))


def test_a_real_file_agrees_with_its_sp3_to_the_picosecond(field_data):
    clocks = read_clocks(field_data / "ppp/esbjerg/GRG0MGXFIN_20201770000_01D_30S_CLK.CLK.gz")
    orbits = read_sp3(field_data / "ppp/esbjerg/GRG0MGXFIN_20201770000_01D_15M_ORB.SP3.gz")
    assert np.array_equal(clocks.satellites, orbits.satellites)
    assert np.array_equal(clocks.times_ns[::30], orbits.times_ns)
    assert np.isfinite(clocks.clocks_s).sum() == 215_999
    np.testing.assert_allclose(clocks.clocks_s[:, ::30], orbits.clocks_s, rtol=0, atol=1e-12)


@pytest.mark.parametrize("version", ["2.00", "3.00", "3.04"])
def test_versions(read_clock_text, version):
    clocks = read_clock_text(clock_text(version))
    assert list(map(satellite_name, clocks.satellites)) == ["G05", "E11"]
    assert clocks.times_ns.tolist() == [NEW_YEAR, NEW_YEAR + 30 * time.SECOND]
    assert clocks.clocks_s.tolist() == CLOCKS_S


def test_utc_becomes_gps_time(read_clock_text):
    assert read_clock_text(clock_text(time_system="UTC")).times_ns[0] == NEW_YEAR + 18 * time.SECOND


def test_a_value_that_was_cut_off_is_never_used(read_clock_text, caplog):
    text = clock_text()
    for length in range(text.rindex("AS") + 1, len(text) - 1):
        caplog.clear()
        np.testing.assert_array_equal(read_clock_text(text[:length]).clocks_s, [CLOCKS_S[0], [CLOCKS_S[1][0], np.nan]])
        assert "cut short" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (clock_text().replace("-0.1234", "-0.12?4"), "line 6: this is no clock record"),
        (clock_text().replace("AS ", "AR "), "holds no satellite clocks"),
        (sp3_text([[sp3_position("G05")]]), "line 1: this is not the start of a RINEX clock file"),
    ],
)
def test_damage_to_a_clock_file_is_named(read_clock_text, text, message):
    with pytest.raises(PitwallError, match=f"day.clk: {message}"):
        read_clock_text(text)


def test_records_past_the_limit_are_refused_as_they_are_read(tmp_path, monkeypatch):
    monkeypatch.setattr("edge.formats.products.precise.MAX_VALUES", 2)
    (tmp_path / "clocks").write_text(clock_text())
    with pytest.raises(PitwallError, match="line 10: the file has more than the limit of 2 values"):
        read_clocks(tmp_path / "clocks")
