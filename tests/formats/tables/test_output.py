import subprocess
from xml.etree import ElementTree

import pytest

from edge.formats.tables.output import Text, spreadsheet_row
from tests.support.hub import solution_at
from tests.support.pull import StoredBox

OFFICE, TABLE = (f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("office", "table"))


def test_numbers_and_times_follow_the_locale_and_text_stays_text():
    cells = ["2025-03-03T23:59:59.997Z", "-1.25", "", Text("-1.25"), Text('a;"b"'), "=1+1", Text(" @x"), Text("\tx")]
    assert spreadsheet_row(cells) == '2025-03-04 00:00:00,-1.25,,\'-1.25,"a;""b""",\'=1+1,\' @x,\'\tx\r\n'
    assert spreadsheet_row(cells[:4], decimal_comma=True) == "2025-03-04 00:00:00;-1,25;;'-1.25\r\n"


@pytest.mark.slow
@pytest.mark.parametrize(("decimal", "separator", "language"), [("point", ",", 1033), ("comma", ";", 1031)])
def test_libreoffice_finds_dates_numbers_and_no_formula(tmp_path, tool, decimal, separator, language):
    box = StoredBox(tmp_path)
    box.store([solution_at(60, "=1+1"), solution_at(70, "höchste, 2")])
    (tmp_path / "W01.csv").write_bytes(data := box.export("excel", "--decimal", decimal))
    assert data.startswith(b"\xef\xbb\xbftime_utc")
    options = [
        f"-env:UserInstallation={tmp_path.as_uri()}/profile",
        f"--infilter=CSV:{ord(separator)},34,76,1,,{language},false,true",
    ]
    command = [tool("soffice"), "--headless", *options, "--convert-to", "fods", "W01.csv"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    _, first, second = (
        [cell for cell in row for _ in range(int(cell.get(f"{TABLE}number-columns-repeated", 1)))]
        for row in ElementTree.parse(tmp_path / "W01.fods").iter(f"{TABLE}table-row")
    )
    assert first[0].get(f"{OFFICE}date-value") == "2025-03-03T00:00:42"
    assert [float(cell.get(f"{OFFICE}value")) for cell in first[2:8]] == [100, 20.5, -3, 0.6, -1.2, 0]
    assert not any(cell.get(f"{TABLE}formula") for cell in first)
    assert ["".join(row[13].itertext()).strip() for row in (first, second)] == ["'=1+1", "höchste, 2"]
