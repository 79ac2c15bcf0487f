import gzip
import zipfile

import numpy as np
import pytest

from edge.errors import PitwallError
from edge.formats.tables.horizon import format_horizon, read_horizon
from edge.formats.tables.table import HOURS, MAX_BYTES, MAX_ROWS, METRES, Column, parse_number, read_table

COLUMNS = (
    Column("name", ("point",)),
    Column("height", ("h",), METRES),
    Column("time", ("minutes",), HOURS, 0, 99, False),
)


@pytest.fixture
def saved(tmp_path):
    def save(content, encoding="utf-8"):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "name,height\nSüd,1234.5\nB,-2.25\n",
        "Süd,1234.5\nB,-2.25",
        "sep=;\r\nLevelling, 2025;;\r\n;;\r\nPoint;Height (m);\r\nSüd;1.234,5;\r\n;;\r\nB;-2,25;\r\n",
        "H [mm]\tremark\tNAME\n1 234 500\tx\tSüd\n-2250\t\tB\n",
        '"name","height_m"\n"Süd","1,234.5"\n"name","height_m"\n"B","-2.250"\n',
        "name and height\n# name   height\n  Süd   1234,5\n# a note\n  B     -2,25\n",
        ';name;"height\nin m"\n;Süd;1\'234.5 m\n;B;-225 cm\n',
        "name|height\n|(cm)\nSüd|1.2345e5\nB|-225\n",
    ],
)
def test_every_saving_of_a_table_reads_alike(saved, text, encoding):
    rows = read_table(saved(text, encoding), COLUMNS)
    assert [row.texts["name"] for row in rows] == ["Süd", "B"]
    assert [row.numbers["height"] for row in rows] == pytest.approx([1234.5, -2.25])


def test_a_doubtful_number_is_settled_by_the_others_or_by_its_range(saved):
    assert read_table(saved("name;h\nA;1,250\nB;2,5\n"), COLUMNS)[0].numbers == {"height": 1.25}
    assert read_table(saved("name;h\nA;1,250\nB;2.5\n"), COLUMNS)[0].numbers == {"height": 1250}
    assert read_table(saved("name;h;time\nA;1;1,250\n"), COLUMNS)[0].numbers["time"] == 1.25


def test_optional_cells_and_a_header_that_is_its_own_unit(saved):
    rows = read_table(saved(gzip.compress(b"name,h,minutes\n#1,1,90\n\nB,2,\n")), COLUMNS)
    assert [(row.line, row.numbers) for row in rows] == [(2, {"height": 1, "time": 1.5}), (4, {"height": 2})]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name;h\nA;7\nB;1,250\n", "line 3: the height '1,250' may mean 1.25 or 1250; write it as 1.2500 or as 1250"),
        ("name;h\nA;1,5\nB;1.5\nC;1.250\n", "line 4: .* may mean"),
        ("name,h\nA,1,25\n", "line 2: has 3 cells, .* semicolons"),
        ("name,h\nA,nan\n", "line 2: the height is missing"),
        ("name,h\nA,2.5-\n", "line 2: .* not a number"),
        ("name,h\nA,1.2.3\n", "line 2: .* not a number"),
        ("h,name\n#VALUE!,A\n", "line 2: .* not a number"),
        ("name,h\nA,\n", "line 2: the height is missing"),
        ("name,h (yd)\nA,1\n", "line 1: .* unit 'yd'; use one of m, cm, mm, km, ft"),
        ("name,h,height\nA,1,2\n", "line 1: two columns"),
        ("name,h,time\nA,1,100\n", "line 2: .* from 0 to 99"),
        ("Punkt,Höhe\nA,1\n", "no row names the columns; put a header such as 'name,height'"),
        ("name,h\n", "no rows"),
        (" \n", "is empty"),
        pytest.param("A,1\n" * (MAX_ROWS + 1), "limit of 50000 rows", id="rows"),
        pytest.param("x" * (MAX_BYTES + 1), "limit of 4 MB", id="bytes"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused(saved, text, message):
    with pytest.raises(PitwallError, match=f"table.csv: .*{message}"):
        read_table(saved(text), COLUMNS)


def test_a_workbook_is_named_as_one(tmp_path):
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as book:
        book.writestr("[Content_Types].xml", "<Types/>")
        book.writestr("xl/workbook.xml", "<workbook/>")
    with pytest.raises(PitwallError, match="save the sheet as CSV"):
        read_table(tmp_path / "book.xlsx", COLUMNS)


def test_degrees_minutes_and_seconds():
    assert parse_number("23°30'36,0\" S").readings["."] == pytest.approx(-23.51)


def test_a_horizon_runs_round_through_north_and_keeps_its_edges(saved):
    rows = ["45;10°", "180;10", "180;40", "-45;30"]
    for order in (rows, rows[::-1]):
        horizon = read_horizon(saved("\n".join(["Bearing;Elevation", *order])))
        assert horizon.elevation_deg(np.array([0, 360, 179.999, 180.001])) == pytest.approx([20, 20, 10, 40], abs=0.01)
    assert np.array_equal(read_horizon(saved(format_horizon(horizon))), horizon)
    assert read_horizon(saved("az (gon),el (gon)\n100,50\n")).elevation_deg(np.array([7.0])) == 45


def test_a_total_stations_zenith_angles_under_a_ruled_line(saved):
    horizon = read_horizon(saved("Station W01\nAzimuth (gon);Zenith (gon)\n-----;-----\n0;50\n-;-\n200;102,5\n"))
    assert np.array(horizon) == pytest.approx(np.array([[0, 180], [45, -2.25]]))
    with pytest.raises(PitwallError, match="such as 'azimuth,elevation'"):
        read_horizon(saved("Hz,V\n0,50\n"))


def test_zenith_angles_are_not_taken_for_a_horizon(saved):
    with pytest.raises(PitwallError, match="zenith angles"):
        read_horizon(saved("0,80\n90,75\n180,85\n270,70\n"))
