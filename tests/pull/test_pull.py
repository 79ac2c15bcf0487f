import gzip
import json
import random
import re
import sqlite3
import ssl
import subprocess
import sys
import threading
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest

import edge
from edge.cli import main
from edge.cli import pull as pull_command
from edge.gnss.time import DAY, HOUR
from edge.hub.archive.database import Database
from edge.hub.archive.station import Archive
from edge.hub.site.setup import add_station
from edge.hub.source import HubExports, station_archive
from edge.link.payloads import excerpts
from edge.link.replication import Stream
from edge.pull import remote
from edge.pull.folder import is_safe, opened
from edge.simulate import Receiver, Scenario, simulate
from edge.station.source import BoxExports
from edge.store.raw_files import list_files, packed_path
from tests.support.hub import START_NS, Outgoing, make_site, solution_at
from tests.support.network import write_certificates
from tests.support.pull import Proxy, StoredBox, logged, mirrored, pull, served
from tests.support.web import TOKEN

RAW = ("--format", "raw")


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(remote, "FIRST_PAUSE_S", 0.001)
    monkeypatch.setattr(remote, "LONGEST_PAUSE_S", 0.2)


@pytest.fixture
def box(tmp_path):
    box = StoredBox(tmp_path)
    box.log(0, 60)
    box.log(60, 80)
    box.store(solution_at(second) for second in range(0, 100_000, 500))
    with served(tmp_path, BoxExports(box.config)) as box.server:
        box.url = box.server.url
        yield box


@pytest.fixture
def out(tmp_path):
    return tmp_path / "mirror"


def raw_of(out):
    return b"".join(mirrored(out, "W01/raw/*").values())


def received(capsys):
    return int(capsys.readouterr().out.splitlines()[-1].split(" with ")[1].split()[0].replace(",", ""))


def test_the_mirror_holds_what_export_gives_by_hour_and_day(box, out):
    assert pull(box.url, out, "--format", "raw", "rinex", "navigation", "csv", "excel", "--decimal", "comma") == 0
    files = mirrored(out)
    assert list(files) == [
        *(f"W01/{kind}/W01_2025-03-0{day}.csv" for kind in ("csv", "excel-comma") for day in (2, 3, 4)),
        *(f"W01/navigation/W01_2025-03-03T0{hour}.nav" for hour in (5, 6)),
        "W01/raw/W01_2025-03-03T05_0000000000000.raw",
        f"W01/raw/W01_2025-03-03T06_{len(logged(0, 60)):013d}.raw",
        *(f"W01/rinex/W01_2025-03-03T0{hour}.rnx" for hour in (5, 6)),
    ]
    assert raw_of(out) == logged(0, 80)
    assert files["W01/csv/W01_2025-03-03.csv"] == box.export("csv", "--from", "2025-03-03", "--to", "2025-03-04")
    assert [data.count(b"\n> ") for data in mirrored(out, "W01/rinex/*").values()] == [60, 20]


def test_a_range_takes_the_files_that_meet_it(box, out):
    assert pull(box.url, out, "--from", "2025-03-03T06:05", "--to", "2025-03-04") == 0
    assert [Path(name).name[:17] for name in mirrored(out)] == ["W01_2025-03-03.cs", "W01_2025-03-03T06"]


@pytest.mark.parametrize("form", ["raw", *(pytest.param(form, marks=pytest.mark.slow) for form in ("rinex", "csv"))])
def test_a_pull_that_is_cut_again_and_again_gives_identical_bytes(box, out, tmp_path, form):
    with closing(Proxy(box.server.port)) as sound:
        assert pull(sound.url, tmp_path / "whole", "--format", form) == 0
    whole, chance = mirrored(tmp_path / "whole"), random.Random(1)
    with closing(Proxy(box.server.port, lambda: chance.choice([0, 5, 200, 1100, sound.passed // 9]))) as proxy:
        assert pull(proxy.url, out, "--format", form, "--retries", 30) == 0
    assert mirrored(out) == whole
    assert sum(b"Range: " in request for request in proxy.requests) >= 3
    assert proxy.passed < sound.passed + 1000 * len(proxy.requests)  # only heads came twice


def test_a_later_run_resumes_even_though_the_hour_has_grown(box, out, capsys):
    with closing(Proxy(box.server.port, lambda: 4000)) as proxy:
        assert pull(proxy.url, out, *RAW, "--retries", 0) == 1
    assert "run the command again" in capsys.readouterr().err
    assert not mirrored(out)
    (partial,) = out.glob("W01/raw/.*.part")
    held = partial.stat().st_size
    box.log(60, 90)
    assert pull(box.url, out, *RAW) == 0
    assert raw_of(out) == logged(0, 90)
    assert 0 < held == len(logged(0, 90)) - received(capsys)


def test_a_partial_file_that_is_not_the_beginning_is_not_built_on(box, out):
    (out / "W01/raw").mkdir(parents=True)
    (out / "W01/raw/.W01_2025-03-03T05_0000000000000.raw.part").write_bytes(bytes(1000))
    assert pull(box.url, out, *RAW) == 0
    assert raw_of(out) == logged(0, 80)


@pytest.mark.parametrize(
    ("pattern", "changed", "expected"),
    [
        (rb'(?i)(ETag: ").{8}', rb"\g<1>00000000", "does not match its checksum"),
        (rb"(?s)(\x1f\x8b.{5000}).{4}", rb"\1oops", "came"),
        (rb"(Pitwall-Size: )\d+", rb"\g<1>9", "more came"),
    ],
)
def test_a_file_that_changes_on_the_way_never_reaches_the_mirror(box, out, capsys, pattern, changed, expected):
    with closing(Proxy(box.server.port, alter=lambda data: re.sub(pattern, changed, data))) as proxy:
        assert pull(proxy.url, out, *RAW, "--retries", 0) == 1
    assert expected in capsys.readouterr().err
    assert not mirrored(out)


def test_only_what_is_new_is_fetched_and_compressing_an_hour_is_nothing_new(box, out, capsys):
    assert pull(box.url, out) == 0
    first = list_files(box.raw)[0]
    packed_path(first).write_bytes(gzip.compress(first.path.read_bytes()))
    first.path.unlink()
    with closing(Proxy(box.server.port)) as proxy:
        assert pull(proxy.url, out) == 0
    assert not any(b"/api/file?" in request for request in proxy.requests)
    box.log(60, 85)
    box.store([solution_at(100_001)])
    assert pull(box.url, out) == 0
    assert received(capsys) == len(logged(80, 85)) + len(box.export("csv").splitlines(keepends=True)[-1])
    assert raw_of(out) == logged(0, 85)

    (out / ".pitwall-pull").write_bytes(b"[1, \xff")
    assert pull(box.url, out) == 0
    assert received(capsys) == 0


def test_the_journal_does_not_grow_with_the_number_of_runs(box, out, capsys):
    for end in (81, 82, 83, 84, 85, 85):
        box.log(60, end)
        assert pull(box.url, out, *RAW) == 0
    assert capsys.readouterr().out.endswith("0 fetched with 0 new bytes, 2 already up to date\n")
    assert (out / ".pitwall-pull").read_text().count("\n") <= 4


def test_a_growing_hour_of_rinex_replaces_the_shorter_one(box, out):
    for end in (80, 85):
        box.log(60, end)
        assert pull(box.url, out, "--format", "rinex", "navigation", "--from", "2025-03-03T06:00") == 0
    files = mirrored(out)
    assert len(files) == 2
    assert files["W01/rinex/W01_2025-03-03T06.rnx"].count(b"\n> ") == 25


def test_a_file_that_the_box_dates_and_splits_afterwards_is_here_once(box, out):
    for file in list_files(box.raw):
        file.path.unlink()
    undated = box.log(0, 70, is_dated=False)
    assert pull(box.url, out, *RAW) == 0
    undated.unlink()
    for spans in ([(0, 75)], [(0, 60), (60, 80)]):
        for span in spans:
            box.log(*span)
        assert pull(box.url, out, *RAW) == 0
        assert raw_of(out) == logged(0, spans[-1][1])
    assert len(mirrored(out)) == 2


def test_nothing_is_lost_here_when_the_box_drops_data(box, out):
    assert pull(box.url, out) == 0
    before, today = mirrored(out), "W01/csv/W01_2025-03-04.csv"
    list_files(box.raw)[0].path.unlink()
    box.log(60, 70)
    with closing(sqlite3.connect(box.data_dir / "pitwall.db")) as connection, connection:
        connection.execute("DELETE FROM solutions WHERE time_ns < ?", [START_NS + DAY + HOUR])
    assert pull(box.url, out) == 0
    assert mirrored(out) == before

    box.store([solution_at(100_001)])
    assert pull(box.url, out) == 0
    assert mirrored(out) == before | {today: box.export("csv"), "W01/csv/earlier/W01_2025-03-04.1.csv": before[today]}


def test_a_file_that_was_changed_here_is_set_aside_and_fetched_again(box, out):
    assert pull(box.url, out, *RAW) == 0
    first, second = sorted(out.glob("W01/raw/*.raw"))
    first.write_bytes(changed := b"x" + first.read_bytes()[1:])
    second.unlink()
    assert pull(box.url, out, *RAW) == 0
    assert raw_of(out) == logged(0, 80)
    assert list(mirrored(out, "W01/raw/earlier/*").values()) == [changed]


def test_https_needs_the_sites_authority(box, out, tmp_path, capsys):
    authority, *server = write_certificates(tmp_path, ["127.0.0.1"])
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(*server)
    with closing(Proxy(box.server.port, lambda: 9000, tls=tls)) as proxy:
        assert pull(proxy.url, out, *RAW) == 1
        assert "--ca-file" in capsys.readouterr().err
        assert not proxy.requests
        assert pull(proxy.url, out, *RAW, "--ca-file", authority) == 0
    assert raw_of(out) == logged(0, 80)


def test_it_runs_on_the_standard_library_with_the_token_in_the_environment(box, out):
    command = [sys.executable, "-S", "-m", "edge.cli", "pull", box.url, "--out", out]
    subprocess.run(command, check=True, cwd=Path(edge.__file__).parents[1], env={"PITWALL_TOKEN": TOKEN})
    assert raw_of(out) == logged(0, 80)


@pytest.mark.parametrize(
    ("encoding", "token", "code"), [("utf-16", TOKEN, 0), ("utf-8-sig", TOKEN, 0), ("ascii", "x", 1)]
)
def test_a_token_file_is_read_as_windows_saves_it(box, out, tmp_path, encoding, token, code):
    (tmp_path / "saved").write_bytes(f"{token} \r\n".encode(encoding))
    assert main(["pull", box.url, "--out", str(out), "--token-file", str(tmp_path / "saved"), *RAW]) == code


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["127.0.0.1:8080"], "URL must be like"),
        (["http://surveyor:secret@127.0.0.1"], "no password"),
        (["BOX", "--interval", "30"], "goes with --format rinex"),
        (["BOX", "--format", "rinex", "--interval", "soon"], "not a number of seconds"),
        (["BOX", "--station", "W02"], "this box is 'W01'"),
    ],
)
def test_wrong_usage_is_refused(box, out, capsys, words, expected):
    assert pull(words[0].replace("BOX", box.url), out, *words[1:]) == 2
    assert expected in (message := capsys.readouterr().err)
    assert "secret" not in message


def test_two_pulls_do_not_share_a_folder(box, out, capsys):
    with opened(out):
        assert pull(box.url, out) == 1
    assert "another `pitwall pull`" in capsys.readouterr().err


def test_pauses_double_up_to_a_limit_and_then_it_gives_up(box, out, caplog):
    with closing(Proxy(box.server.port, lambda: 0)) as proxy:
        assert pull(proxy.url, out, "--retries", 9) == 1
    pauses_s = [float(message.split()[-2]) for message in caplog.messages]
    assert pauses_s == [0.001 * 2**count for count in range(8)] + [0.2]


class StandIn(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.paths.append(self.path)
        self.send_response(self.server.status)
        self.send_header("Location", "/elsewhere")
        self.end_headers()
        self.wfile.write(json.dumps(self.server.answer).encode())


SITE = {"version": 1, "kind": "box", "stations": [{"name": "W01", "role": "monitor"}]}
ESCAPE = {"key": "0", "path": "../raw/W01.raw", "edition": "1", "is_waiting": False}


@pytest.mark.parametrize(
    ("status", "answer", "expected"),
    [
        (302, {}, "redirects to /elsewhere"),
        (200, SITE | {"files": [ESCAPE]}, "no name that Pitwall gives"),
        (200, SITE | {"files": [7]}, "no sound 'key'"),
        (200, SITE | {"version": 2}, "upgrade it"),
        (200, "<html>", "does not answer as Pitwall does"),
        (500, {"error": "\x1b[2J"}, "?[2J"),
    ],
)
def test_a_server_that_misbehaves_gets_nothing_written(out, tmp_path, capsys, status, answer, expected):
    with HTTPServer(("127.0.0.1", 0), StandIn) as server:
        server.status, server.answer, server.paths = status, answer, []
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        assert pull(f"http://127.0.0.1:{server.server_port}", out) == 1
        server.shutdown()
    assert expected in capsys.readouterr().err
    assert all(path.startswith("/api/files?") for path in server.paths)
    assert list(mirrored(tmp_path)) == ["their-token"]


def test_only_plain_names_are_safe():
    assert is_safe("W01/rinex-0.5s-v2.11/W01_2025-03-03T05.rnx")
    names = ["/a/b/c.raw", "a/../c.raw", "a/b/..\\c.raw", "C:/b/c.raw", "a/b/c.raw:x", "a/b/NUL.raw", "con/b/c.raw"]
    assert not any(map(is_safe, [*names, "a/b/c.exe", "a/b/.c.raw", "a./b/c.raw", "a/b/c.raw\n", "a/c.raw"]))


@pytest.fixture
def hub(tmp_path):
    """W01 has sent 30 hours of solutions, and the first two of its epochs."""
    config, box = make_site(tmp_path / "site"), Outgoing()
    add_station(config, "W01")
    add_station(config, "Peña/..", "reference")
    box.put_solutions(solution_at(second) for second in range(0, 30 * 3600 + 1, 1800))
    box.put_records(simulate(Scenario(7200), Receiver("W01", interval_s=300, signals=("G1C",))))
    box.deliver(config, "W01")
    with served(tmp_path, HubExports(config)) as server:
        box.config, box.url = config, server.url
        yield box


def answer_all(hub):
    """As the box would, with the times for bytes."""
    with station_archive(hub.config, "W01") as archive:
        waiting = [answer for answer in archive.answers() if not answer.is_whole]
    for key, request, *_ in waiting:
        for part in excerpts(key, [b"%d-%d " % request[:2]]):
            hub.put(Stream.REQUESTED, part, START_NS)
    hub.deliver(hub.config, "W01")
    return len(waiting)


def test_a_hub_gives_its_archive_and_a_day_again_once_it_is_filled_late(hub, out):
    assert pull(hub.url, out) == 0
    before = mirrored(out)
    assert [data.count(b"\n> ") for data in mirrored(out, "W01/rinex/*").values()] == [12, 12]
    with closing(Database(hub.config.data_dir)) as database, database.transaction() as connection:
        Archive(connection, 1).add_late([solution_at(2000)])
    assert pull(hub.url, out) == 0
    after, day = mirrored(out), "W01/csv/W01_2025-03-03.csv"
    assert after == before | {day: after[day]}
    assert [row[-1:] for row in after[day].splitlines()[1:4]] == [b"0", b"1", b"0"]


@pytest.mark.slow
def test_raw_bytes_are_asked_for_once_within_the_limit_and_picked_up_later(hub, out, capsys, monkeypatch):
    assert pull(hub.url, out, *RAW, "--from", "2025-03-01") == 0
    assert answer_all(hub) == 0  # no station was named
    flags = (*RAW, "--station", "W01", "--from", "2025-03-01")
    for _ in range(2):
        assert pull(hub.url, out, *flags) == 0
        assert (
            "24 have still to come from a box. Run this again later, or add --wait.\n6 more" in capsys.readouterr().out
        )
    monkeypatch.setattr(pull_command, "time", type("Time", (), {"monotonic": int, "sleep": lambda _: answer_all(hub)}))
    assert pull(hub.url, out, *flags, "--wait", 600) == 0
    assert raw_of(out) == b"".join(b"%d-%d " % (START_NS + h * HOUR, START_NS + (h + 1) * HOUR) for h in range(30))

    hub.put_solutions([solution_at(30 * 3600 + 90)])
    hub.deliver(hub.config, "W01")
    assert pull(hub.url, out, *flags, "--wait", 600) == 0
    assert list(mirrored(out))[-1] == "W01/raw/W01_2025-03-04T060000_90s.raw"
