import os
import socket
from contextlib import closing

from edge.formats.binary.framing import Framer
from edge.ports import outlet as outlets
from edge.ports.outlet import open_outlet
from tests.support.links import Heard, read_until, rtcm_stream, serving, terminal, wait_until

GREETING = rtcm_stream(2, 10**6)


def server(heard, **options):
    return closing(open_outlet("listen 127.0.0.1:0", heard.events.append, **options))


def connect(outlet):
    return socket.create_connection(("127.0.0.1", outlet.address.port), 30)


def read_all(client):
    return read_until(client.fileno(), lambda _: False)


def test_each_client_gets_the_greeting_and_then_all_that_follows():
    with server(Heard(), greeting=lambda: GREETING) as outlet, connect(outlet) as early:
        wait_until(lambda: outlet.clients == 1)
        outlet.send(rtcm_stream(3))
        with connect(outlet) as late:
            late.sendall(b"$GPGGA,ignored\r\n")
            assert read_until(late.fileno(), lambda data: len(data) >= len(GREETING)) == GREETING
            outlet.send(rtcm_stream(3, 3))
            assert read_until(late.fileno(), lambda data: len(data) >= len(rtcm_stream(3))) == rtcm_stream(3, 3)
        outlet.close()
        assert read_all(early) == GREETING + rtcm_stream(6)


def test_a_client_that_does_not_read_is_dropped_and_the_other_misses_nothing():
    heard, message = Heard(), rtcm_stream(1000)
    with server(heard) as outlet, connect(outlet), connect(outlet) as quick:
        wait_until(lambda: outlet.clients == 2)
        for _ in range(1000):
            outlet.send(message)
            assert read_until(quick.fileno(), lambda data: len(data) >= len(message)) == message
            if outlet.clients == 1:
                break
        heard.wait_for("does not keep up")


def test_the_limit_on_clients_frees_a_place_when_one_leaves():
    heard = Heard()
    with server(heard, max_clients=1, greeting=lambda: GREETING) as outlet:
        with connect(outlet), connect(outlet) as extra:
            assert read_all(extra) == b""
            heard.wait_for("the limit is 1")
        wait_until(lambda: outlet.clients == 0)
        with connect(outlet) as successor:
            assert read_until(successor.fileno(), bool)


def test_a_port_that_is_taken_is_reported_and_tried_again():
    heard = Heard()
    with socket.create_server(("127.0.0.1", 0)) as squatter:
        outlet = open_outlet(f"listen 127.0.0.1:{squatter.getsockname()[1]}", heard.events.append)
        heard.wait_for("cannot listen: address already in use")
    with closing(outlet):
        heard.wait_for("listening")
        with connect(outlet):
            wait_until(lambda: outlet.clients == 1)


def test_a_saturated_radio_drops_whole_messages_and_keeps_the_newest(monkeypatch):
    heard, newest = Heard(), rtcm_stream(1, 1999)
    with terminal() as (far_end, path), closing(open_outlet(path, heard.events.append, baud=9600)) as outlet:
        heard.wait_for("sending")
        for number in range(2000):
            outlet.send(rtcm_stream(1, number))
        heard.wait_for("saturated")
        monkeypatch.setattr(outlets, "_CALM_S", 0)
        data = read_until(far_end, lambda data: data.endswith(newest))
        outlet.send(newest * 1000)
        wait_until(lambda: outlet.state == "sending")
        monkeypatch.setattr(outlets, "_DRAIN_S", 0)
    frames = [frame.data for frame in Framer().feed(data)]
    assert b"".join(frames) == data
    assert frames == sorted(set(frames))
    assert len(frames) < 2000


def test_a_radio_that_vanishes_is_opened_again_and_greeted(tmp_path):
    heard, name = Heard(), tmp_path / "radio"
    with closing(open_outlet(str(name), heard.events.append, greeting=lambda: GREETING)) as outlet:
        for life in range(2):
            wait_until(lambda: "no such device" in outlet.state)
            outlet.send(b"lost")
            with terminal() as (far_end, path):
                name.symlink_to(path)
                wait_until(lambda: outlet.state == "sending")
                outlet.send(message := rtcm_stream(1, life))
                assert read_until(far_end, lambda data: len(data) > len(GREETING)).startswith(GREETING + message[:1])
                os.unlink(name)
    assert heard.said("vanished")


def test_a_radio_may_be_behind_a_hub():
    heard, received = Heard(), []
    with (
        serving(lambda connection: received.append(read_all(connection))) as port,
        closing(open_outlet(f"socket://127.0.0.1:{port}", heard.events.append)) as outlet,
    ):
        heard.wait_for("sending")
        outlet.send(rtcm_stream(5))
    assert received == [rtcm_stream(5)]
