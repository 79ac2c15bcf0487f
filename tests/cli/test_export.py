import re
from contextlib import closing
from types import SimpleNamespace

import georinex
import pytest

from edge.cli import main
from edge.formats.rtcm3.encoder import Rtcm3Encoder
from edge.formats.stream import StreamDecoder
from edge.formats.tables.output import HEADER
from edge.gnss.records import Solution, Station
from edge.gnss.time import MINUTE, SECOND
from edge.station.events import EventLog
from edge.station.health import Health
from edge.station.reference import ReferenceRole
from edge.station.role import Box as Parts
from edge.store.folder import raw_folder
from edge.store.raw_files import epoch_times, log_file
from edge.store.recovery import nothing_stored
from edge.store.writer import Writer
from tests.support.box import SCENARIO, Box, bursts, rows_of

# Between epochs, and across two files: GPS time is 18 s ahead, and its hour ends at 05:59:42.
SPAN = ("--from", "2025-03-03T05:58:00Z", "--to", "2025-03-03T06:01:00Z")
SPAN_NS = [SCENARIO.start_ns + 30 * SECOND * index for index in range(57, 63)]


@pytest.fixture
def box(tmp_path):
    station = {"antenna": "ASH701945C_M", "antenna_height_m": 1.25}
    box = Box(tmp_path / "W01", str(tmp_path / "receiver"), str(tmp_path / "radio"), station=station)
    folder = raw_folder(box.data_dir, "receiver")
    folder.mkdir(parents=True)
    first, second = b"".join(bursts("rover")[:60]), b"".join(bursts("rover")[60:80])
    log_file(folder, 0, 0, SCENARIO.start_ns - 30 * MINUTE).path.write_bytes(first)
    log_file(folder, len(first), 0, None).path.write_bytes(second)  # not yet filed
    writer = Writer(box.data_dir)
    writer.add_solutions(Solution(SCENARIO.start_ns + 30 * SECOND * index, "no-orbits") for index in range(80))
    writer.commit()
    writer.close()
    return box


def test_raw_and_csv_of_a_span_hold_the_same_epochs(box):
    decoder = StreamDecoder()
    assert epoch_times(decoder.feed(box.export("raw", *SPAN))) == SPAN_NS
    assert decoder.skipped_bytes == 0
    assert [float(row["gps_seconds"]) * SECOND for row in rows_of(box.export("csv", *SPAN))] == SPAN_NS


@pytest.mark.filterwarnings("ignore")
def test_rinex_has_the_marker_and_the_orbits_of_the_span(box, tmp_path):
    text = box.export("rinex", *SPAN, "--interval", "60", "--nav-out", str(tmp_path / "nav.rnx")).decode()
    header = georinex.rinexheader(box.path.with_name("exported"))
    assert header["MARKER NAME"].strip() == "W01"
    assert "ASH701945C_M" in header["ANT # / TYPE"]
    assert float(header["ANTENNA: DELTA H/E/N"].split()[0]) == 1.25
    assert [line[13:18] for line in text.splitlines() if line.startswith(">")] == ["05 59", "06 00", "06 01"]
    assert georinex.load(tmp_path / "nav.rnx").sv.size >= 6


def test_an_empty_span_gives_an_empty_file_and_says_so(box, caplog):
    assert box.export("raw", "--from", "2026-01-01") == b""
    assert box.export("csv", "--to", "2020-01-01") == HEADER.encode()
    assert caplog.text.count("none for that time") == 2


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--format", "raw", "--from", "2025-03-04", "--to", "2025-03-03"], "--from must be earlier"),
        (["--format", "csv", "--interval", "30"], "goes with --format rinex"),
        (["--format", "csv", "--log", "reference"], "--log goes with"),
        (["--format", "csv", "--out", "data/pitwall.db"], "its own data"),
        (["--format", "raw", "--out", "data/raw/receiver/x.raw"], "its own data"),
        (["--format", "raw", "--out", "box.toml"], "also an input"),
    ],
)
def test_wrong_usage_is_refused(box, capsys, monkeypatch, flags, expected):
    monkeypatch.chdir(box.path.parent)
    assert main(["export", "box.toml", "--out", "out", *flags]) == 2
    assert expected in capsys.readouterr().err


@pytest.mark.parametrize(("station", "height"), [({}, "1.5000"), ({"antenna_height_m": 0}, "0.0000")])
def test_a_height_of_zero_overrides_the_streams(tmp_path, station, height):
    box = Box(tmp_path / "REF", str(tmp_path / "receiver"), station=station)
    folder, encoder, decoder = raw_folder(box.data_dir, "receiver"), Rtcm3Encoder(), StreamDecoder()
    folder.mkdir(parents=True)
    records = [Station(SCENARIO.origin_m, (0.0, 0.0, 1.5)), *decoder.feed(b"".join(bursts("reference")[:5]))]
    log_file(folder, 0, 0, None).path.write_bytes(b"".join(map(encoder.encode, records)))
    assert re.search(rf"{height} +0.0000 +0.0000 +ANTENNA: DELTA", box.export("rinex").decode())

    with closing(Writer(box.data_dir)) as writer:
        role = ReferenceRole(Parts(box.config, nothing_stored(), writer, EventLog(lambda: None), Health(), None, None))
        sent = role.take(SimpleNamespace(arrived_s=None), records[:1])[-1]
    assert sent.antenna_offset_m == (0, 0, float(height))
