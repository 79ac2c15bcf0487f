import socket
import struct
import threading
import time
from contextlib import ExitStack, closing, contextmanager
from ipaddress import ip_network

from edge.hub.archive.database import Database
from edge.hub.archive.station import write_state
from edge.hub.heartbeat import HEARTBEAT
from edge.hub.ingest.station import steady_s
from edge.hub.modbus import MOST_CLIENTS, UNKNOWN_32, Server, read_registers
from edge.hub.modbus_settings import Settings
from edge.hub.status_cache import STALE_S, Snapshot, StatusCache
from edge.ports.port import parse_outlet
from tests.support.hub import make_site
from tests.support.hub_statuses import silent_status, standing, status_of
from tests.support.modbus import mbpoll, poll

READ_VERSION = bytes.fromhex("1234 0000 0006 ff 04 0000 0001")


def snapshot_of(now_s=0.0, **views):
    return Snapshot(views, {"W01": 1, "W02": 2, "W05": 5}, now_s, 70_000, now_s)


@contextmanager
def serving(*allow):
    def snapshot():
        red = status_of("W02", standing=[standing("red")])
        return snapshot_of(
            steady_s(), W01=status_of(), W02=red, W05=silent_status("W05", standing=[standing("movement")])
        )

    with Server(Settings(parse_outlet("listen 127.0.0.1:0"), tuple(map(ip_network, allow))), snapshot) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


def ask(client, request):
    client.sendall(request)
    return client.recv(300)


def test_mbpoll_reads_the_documented_map(tool):
    with serving("127.0.0.0/8") as port:
        assert poll(tool, port, 0, 10) == poll(tool, port, 0, 10, "4") == [1, 4464, 1, 0, 3, 0, 3, 2, 2, 2]
        assert poll(tool, port, 100, 10) == [1, 4464, 1, 1, 0, 4, 1, 0, 0, 14]
        assert poll(tool, port, 110, 12, "3:int") == [120, -160, -45, 200, 205, 6, 8, 20, 410, *[UNKNOWN_32] * 3]
        assert struct.pack(">2H", *poll(tool, port, 140, 2)) == b"W01\0"
        assert poll(tool, port, 195, 13)[5:] == [2, 4464, 1, 0, 3, 4, 1, 1]
        assert poll(tool, port, 300, 125) == [0] * 125
        assert poll(tool, port, 500, 7) == [5, 4464, 0, 0, 1, 900, 0]
        assert poll(tool, port, 510, 12, "3:int") == [UNKNOWN_32] * 12


def test_writes_and_other_functions_are_refused(tool):
    with serving() as port:
        for words in (["-t", "4", "127.0.0.1", "7"], ["-t", "4", "127.0.0.1", "7", "8"], ["-t", "0", "127.0.0.1"]):
            assert "Illegal function" in mbpoll(tool, port, 0, *words).stderr
        assert poll(tool, port, 0) == [1]


def test_bad_requests_get_their_exceptions_and_rubbish_is_hung_up_on():
    with serving() as port, socket.create_connection(("127.0.0.1", port), 30) as client:
        assert ask(client, READ_VERSION) == bytes.fromhex("1234 0000 0005 ff 04 02 0001")
        assert ask(client, READ_VERSION[:8] + bytes.fromhex("0000 007e")) == bytes.fromhex("1234 0000 0003 ff 84 03")
        assert ask(client, READ_VERSION[:8] + bytes.fromhex("ffff 0002"))[-2:] == b"\x84\x02"
        assert ask(client, b"GET / ") == b""


def test_a_client_that_is_not_listed_gets_nothing(tool, caplog):
    with serving("127.0.0.2", "::1") as port:
        assert poll(tool, port, 0) == []
    assert "127.0.0.1 is not in [modbus] allow" in caplog.text


def test_dead_connections_make_room_for_a_new_one():
    with serving() as port, ExitStack() as stack:
        clients = []
        for _ in range(MOST_CLIENTS + 1):
            clients.append(stack.enter_context(socket.create_connection(("127.0.0.1", port), 30)))
            assert ask(clients[-1], READ_VERSION)
        assert clients[0].recv(1) == b""


def test_a_hung_hub_or_reader_never_reads_as_good():
    well = snapshot_of(W01=status_of())
    assert read_registers(well, 2, 2, 1.0) == read_registers(well, 102, 2, 1.0) == [1, 1]
    for snapshot in (well._replace(seen_s=STALE_S), well._replace(beat_s=STALE_S), Snapshot({}, {})):
        assert read_registers(snapshot, 2, 2, STALE_S) == read_registers(snapshot, 102, 2, STALE_S) == [0, 0]
    assert read_registers(well, 105, 7, 100.0) == [104, 0, 0, 0, 0xFFFF, 0x8000, 0]
    assert read_registers(snapshot_of(W01=status_of(standing=[standing("red")])), 104, 1, 100.0) == [3]


def test_the_heartbeat_is_the_hubs_own_whatever_its_clock_says(tmp_path):
    config = make_site(tmp_path / "north")
    config.data_dir.mkdir(exist_ok=True)
    cache, beats = StatusCache(config, list), []
    with closing(Database(config.data_dir)) as database:
        for written in (time.time() - 600, 0, 5e8, 5e8, 5e8 + 5):
            with database.transaction() as connection:
                write_state(connection, HEARTBEAT, {"written": written})
            cache.look()
            beats.append(cache.snapshot.beats)
    assert beats == [0, 0, 1, 1, 2]
