import gzip
import hashlib
import http.client
import re
import socket
import sqlite3
import tracemalloc
from contextlib import ExitStack, closing

import pytest

from edge.errors import PitwallError
from edge.formats.rinex.export import RinexOptions, observation_blocks
from edge.formats.stream import StreamDecoder
from edge.gnss.time import SECOND
from edge.hub import source as hub_exports
from edge.hub.site.setup import add_station
from edge.hub.source import HubExports
from edge.link.replication import Stream
from edge.pull.folder import is_safe
from edge.simulate import Receiver, Scenario, simulate
from edge.solve.reference import CodePosition
from edge.state import export as exports
from edge.state.export import Query, export, plain_name
from edge.station.source import BoxExports
from edge.store.raw_files import list_files, log_file
from edge.web import downloads
from tests.support.box import Site, free_port, wait_for
from tests.support.hub import START_NS, Outgoing, make_site, solution_at
from tests.support.pull import FIRST_HOUR_NS, StoredBox, logged, mirrored, pull, served
from tests.support.web import TOKEN, Client

FIRST_FILE = "/api/file?format=raw&key=0"


@pytest.fixture
def box(tmp_path):
    box = StoredBox(tmp_path, station={"antenna_height_m": 1.25})
    box.log(0, 60)
    box.log(60, 80)
    box.store(solution_at(second) for second in range(20_000, 22_000, 10))
    with served(tmp_path, BoxExports(box.config)) as box.server:
        box.get = box.server.script().get
        yield box


def undated(rinex):
    return re.sub(rb"\d{8} \d{6} UTC", b"", rinex, count=1)


def start_download(stack, port):
    """It has read only the head, and stays connected as long as the stack."""
    connection = stack.enter_context(closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)))
    connection.request("GET", "/api/export?format=raw", headers={"Authorization": f"Bearer {TOKEN}"})
    return stack.enter_context(connection.getresponse())


@pytest.mark.parametrize(
    "words",
    [
        "format=raw",
        "format=raw&from=2025-03-03T05:58&to=2025-03-03T06:01",
        "format=csv&station=w01",
        "format=excel&decimal=comma&to=2025-03-03T05:58",
        "format=nmea",
        "format=rinex",
        "format=rinex&interval=60&rinex-version=2.11&from=2025-03-03T05:58",
    ],
)
def test_the_route_gives_what_the_command_gives(box, words):
    reply = box.get(f"/api/export?{words}")
    _, form, *flags = re.split("[=&]", words.replace("&", "&--"))
    assert reply.status == 200
    assert len(reply.body) > 1000
    assert undated(reply.body) == undated(box.export(form, *flags))
    assert re.fullmatch(r'attachment; filename="W01[_T0-9]*\.[a-z]+"', reply.headers["Content-Disposition"])


def test_streamed_rinex_of_a_real_recording_is_the_commands(tmp_path, field_data):
    box, data = StoredBox(tmp_path), (field_data / "raw/ubx/ubx_20080526.ubx").read_bytes()
    log_file(box.raw, 0, 0, None).path.write_bytes(data)
    rinex, orbits = (b"".join(export(BoxExports(box.config), Query(form))) for form in ("rinex", "navigation"))
    assert undated(rinex) == undated(box.export("rinex", "--nav-out", str(tmp_path / "nav")))
    assert undated(orbits) == undated((tmp_path / "nav").read_bytes())


@pytest.mark.parametrize(
    ("path", "status", "expected"),
    [
        ("export", 400, "format: '' is not one of raw"),
        ("export?format=csv&form=2025-03-03", 400, "no parameter 'form'"),
        ("export?format=csv&from=yesterday", 400, "from: 'yesterday' is not a time"),
        ("export?format=csv&from=2025-03-04&to=2025-03-03", 400, "from must be earlier than to"),
        ("export?format=rinex&interval=nan", 400, "number of seconds"),
        ("export?format=csv&station=../W02", 400, "this box is 'W01'"),
        ("export?format=csv&station=%ff", 400, "not in UTF-8"),
        ("export?format=rinex&from=2030-01-01", 404, "no epoch"),
        ("files?format=nmea", 400, "formats that come as files"),
        ("file?format=raw&key=../pitwall.db", 400, "key must be"),
        ("file?format=raw&key=1", 404, "no longer has"),
    ],
)
def test_a_refusal_says_why_and_gives_its_turn_back(box, path, status, expected):
    for _ in range(downloads.MOST_DOWNLOADS + 1):
        reply = box.get(f"/api/{path}")
        assert (reply.status, expected in reply.json()["error"]) == (status, True), reply.body


def test_a_form_may_send_all_its_fields_and_times_may_be_far_off(box):
    reply = box.get("/api/export?format=csv&station=&from=0001-01-01&to=9999-01-01&interval=30&decimal=comma")
    assert reply.body == box.export("csv")
    assert len(box.get("/api/files?format=csv&from=0001-01-01&to=9999-01-01").json()["files"]) == 1
    assert box.get("/api/files?format=csv&from=9999-01-01").json()["files"] == []


def test_every_route_refuses_a_request_without_credentials(box):
    for client in (Client(box.server.port), Client(box.server.port, "wrong")):
        for path in ("/api/export?format=raw", "/api/files", FIRST_FILE):
            assert client.get(path).status == 401
        assert client.post("/api/request?from=2025-03-03").status == 401


@pytest.mark.parametrize("held_bytes", [1 << 20, 100])
def test_ranges_are_given_only_of_the_file_that_was_begun(box, monkeypatch, held_bytes):
    monkeypatch.setattr(downloads, "MOST_HELD_BYTES", held_bytes)
    data = logged(0, 60)
    whole, begun = (f'"{hashlib.sha256(part).hexdigest()}"' for part in (data, data[:70]))
    for headers, status, body in [
        ({}, 200, data),
        ({"Range": "bytes=70-99"}, 206, data[70:100]),
        ({"Range": "bytes=70-", "If-Range": whole}, 206, data[70:]),
        ({"Range": "bytes=70-", "If-Range": begun}, 206, data[70:]),
        ({"Range": "bytes=71-", "If-Range": begun}, 200, data),
        ({"Range": "bytes=9-3"}, 200, data),
        ({"Range": f"bytes={len(data)}-", "If-Range": whole}, 416, b""),
    ]:
        reply = box.get(FIRST_FILE, headers)
        assert (reply.status, reply.body, reply.headers["ETag"]) == (status, body, whole)


def test_downloads_are_limited_so_status_is_answered_and_a_client_that_leaves_frees_its_turn(box):
    with box.log(180, 181).open("ab") as file:
        file.truncate(32 << 20)
    box.log(0, 60).rename(log_file(box.raw, 33 << 20, 0, FIRST_HOUR_NS + 7200 * SECOND).path)
    with ExitStack() as stack:
        for _ in range(downloads.MOST_DOWNLOADS):
            assert start_download(stack, box.server.port).status == 200
        refused = box.get("/api/export?format=csv")
        assert (refused.status, refused.headers["Retry-After"]) == (503, "5")
        assert box.get("/api/status").status == 200
    wait_for(lambda: box.get("/api/export?format=csv").status == 200)


def test_a_fault_in_mid_stream_does_not_look_like_a_whole_file(box, monkeypatch):
    def failing(*_):
        yield bytes(100_000)
        raise PitwallError("the card has gone")

    monkeypatch.setattr(BoxExports, "raw", failing)
    with pytest.raises(http.client.IncompleteRead):
        box.get("/api/export?format=raw")
    with socket.create_connection(("127.0.0.1", box.server.port)) as old_client:
        old_client.sendall(f"GET /api/export?format=raw HTTP/1.0\r\nAuthorization: Bearer {TOKEN}\r\n\r\n".encode())
        assert old_client.makefile("rb").read().endswith(downloads.CUT_SHORT)


def test_an_hour_that_is_dropped_during_a_download_is_a_fault(box):
    box.log(60, 180)
    box.log(180, 360)
    blocks = export(BoxExports(box.config), Query("raw"))
    next(blocks)
    list_files(box.raw)[-1].path.unlink()
    with pytest.raises(PitwallError, match="dropped"):
        list(blocks)


def test_rinex_keeps_to_its_header_if_the_log_grows_and_fails_if_it_shrinks():
    def rinex(*ends):
        readings = (StreamDecoder().feed(logged(0, end)) for end in ends)
        return b"".join(observation_blocks(readings.__next__, RinexOptions("3.04", None, None), CodePosition()))

    assert rinex(10, 20) == rinex(10, 10)
    with pytest.raises(PitwallError, match="dropped"):
        rinex(10, 9)


def test_a_browser_gets_it_compressed(box):
    reply = box.get("/api/export?format=csv", {"Accept-Encoding": "gzip, deflate"})
    assert (reply.headers["Content-Encoding"], gzip.decompress(reply.body)) == ("gzip", box.export("csv"))


@pytest.mark.slow
def test_a_download_that_has_stalled_holds_no_transaction_and_little_memory(box, monkeypatch):
    monkeypatch.setattr(exports, "PAGE_ROWS", 300)
    box.store(solution_at(second) for second in range(30_000, 50_000))
    blocks = export(BoxExports(box.config), Query("csv"))
    tracemalloc.start()
    rows = next(blocks).count(b"\n")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    with closing(sqlite3.connect(box.data_dir / "pitwall.db", timeout=0)) as connection:
        with connection:
            connection.execute("INSERT INTO events VALUES (1, 1, 'test', 'something for the log')")
        assert connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone() == (0, 0, 0)
    assert peak < 1e6
    assert rows + sum(block.count(b"\n") for block in blocks) == 1 + 200 + 20_000


@pytest.mark.slow
@pytest.mark.parametrize("span", [(None, None), (START_NS + 4000 * SECOND, START_NS + 9000 * SECOND)])
def test_a_hub_read_in_pages_gives_what_one_reading_gives(tmp_path, monkeypatch, span):
    config, box = make_site(tmp_path), Outgoing()
    add_station(config, "W01")
    box.put_solutions(solution_at(second) for second in range(0, 10_000, 100))
    box.put_records(simulate(Scenario(10_000), Receiver("W01", interval_s=100, signals=("G1C",))))
    box.deliver(config, "W01")
    queries = [Query(form, "W01", *span) for form in ("csv", "rinex", "navigation")]
    monkeypatch.setattr(hub_exports, "PAGE_BLOCKS", 10_000)
    at_once = [b"".join(export(HubExports(config), query)) for query in queries]
    monkeypatch.setattr(hub_exports, "PAGE_BLOCKS", 1)
    monkeypatch.setattr(exports, "PAGE_ROWS", 7)
    assert len(box.sent[Stream.EPOCHS]) > 8
    assert [b"".join(export(HubExports(config), query)) for query in queries] == at_once


def test_any_name_of_a_station_makes_a_safe_name_of_its_own():
    names = ["W01", "W 01", "W/01", "Peña", "Pena", "北壁", "南壁", "..", 'a"\r\nSet-Cookie: b', "NUL", "-rf", "x" * 60]
    plain = [plain_name(name) for name in names]
    assert (plain[0], len(set(plain))) == ("W01", len(names))
    assert all(is_safe(f"{name}/raw/{name}_2025-03-03T05_0000000000000.raw") for name in plain)


@pytest.mark.slow
def test_a_running_box_logs_and_solves_as_ever_during_large_downloads(tmp_path):
    """One client has stalled in a download, while another pulls again and again."""
    port, out = free_port(), tmp_path / "mirror"
    (tmp_path / "token").write_text(TOKEN)
    with ExitStack() as stack:
        web = {"listen": f"127.0.0.1:{port}", "token_file": str(tmp_path / "token")}
        site = Site(lambda thing: stack.enter_context(closing(thing)), tmp_path, web=web)
        site.box.start()
        site.send(0, 20)
        site.box.wait_solved(20)
        site.send_bytes("rover", bytes(12 << 20))  # more than the sockets hold
        site.send(20, 40)
        site.box.wait_solved(40)
        assert pull(f"http://127.0.0.1:{port}", out) == 0
        stalled = start_download(stack, port)
        before = site.sent["rover"]
        for first in range(40, 200, 40):
            site.send(first, first + 40)
            assert pull(f"http://127.0.0.1:{port}", out, "--format", "raw", "csv", "excel") == 0
        site.box.wait_solved(200)
        assert Client(port, TOKEN).get("/api/status").json()["faults"] == []
        assert stalled.read() == before
        site.wait_logged()
        assert pull(f"http://127.0.0.1:{port}", out) == 0
        assert b"".join(mirrored(out, "W01/raw/*").values()) == site.sent["rover"]
        site.stop()
        site.assert_equals_solve()
