import errno
import os
import socket
import threading

import pytest

from edge.ports import listener, port, reconnect
from edge.ports.listener import Listener
from edge.ports.port import OpenPort, parse_address
from edge.ports.stop import Stop, Stopped
from edge.simulate.standins import UbloxStandIn
from tests.support.links import (
    Heard,
    hold,
    reserved_port,
    rtcm_stream,
    running,
    serving,
    terminal,
    wait_until,
    write_all,
)


def listening(address, heard, baud=None, **options):
    return running(Listener(parse_address(address), baud, *heard.callbacks, **options))


def test_a_peer_that_sends_and_closes_at_once_loses_nothing():
    parts, heard = [rtcm_stream(count, 1000 * count) for count in (1, 2, 3000)], Heard()
    handlers = [lambda connection, part=part: connection.sendall(part) for part in parts]
    with serving(*handlers) as number, listening(f"socket://127.0.0.1:{number}", heard):
        heard.wait_for_bytes(sum(map(len, parts)))
    assert heard.data == b"".join(parts)
    assert heard.said("closed the connection")


def test_what_is_unread_at_the_stop_is_delivered():
    heard, first, last = Heard(), rtcm_stream(1), rtcm_stream(5, 1)
    with terminal() as (far_end, path):

        def on_bytes(data):
            if not heard.data:
                write_all(far_end, last)
                link.stop()
            heard.data += data

        link = Listener(parse_address(path), 9600, on_bytes, heard.events.append)
        write_all(far_end, first)
        link.run()
    assert heard.data == first + last


def test_a_callback_that_fails_is_not_taken_for_a_fault_of_the_link():
    def full_disk(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with terminal() as (far_end, path):
        link = Listener(parse_address(path), None, full_disk, print)
        write_all(far_end, rtcm_stream(1))
        with pytest.raises(OSError, match="No space"):
            link.run()
    assert link.state == "stopped"


def test_a_server_that_comes_late_is_looked_up_afresh_and_reported_once(monkeypatch):
    heard, lookups, look_up = Heard(), [], socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda *query: lookups.append(query) or look_up(*query))
    with reserved_port() as (server, number), listening(f"socket://127.0.0.1:{number}", heard) as link:
        wait_until(lambda: len(lookups) >= 3)
        assert heard.events == [f"socket://127.0.0.1:{number}: cannot connect: connection refused"]
        server.listen()
        with server.accept()[0] as connection:
            connection.sendall(rtcm_stream(1))
            wait_until(lambda: link.state == "receiving")


def test_the_pause_doubles_up_to_a_cap(tmp_path, monkeypatch):
    pauses = []

    def sleep(_, duration_s):
        pauses.append(duration_s)
        if len(pauses) == 12:
            raise Stopped

    monkeypatch.setattr(Stop, "sleep", sleep)
    Listener(parse_address(str(tmp_path / "absent")), None, *Heard().callbacks).run()
    assert pauses[:3] == [0.01, 0.02, 0.04]
    assert pauses[-2:] == [reconnect.LONGEST_PAUSE_S] * 2


@pytest.mark.parametrize(("noise", "message"), [(b"", "silent"), (b"noise\r\n", "no valid frame")])
def test_a_connection_with_no_valid_frames_is_replaced(noise, message):
    def useless(connection):
        while noise:
            connection.sendall(noise)
        hold(connection)

    heard = Heard()
    with (
        serving(useless, lambda connection: connection.sendall(rtcm_stream(1))) as number,
        listening(f"socket://127.0.0.1:{number}", heard, silence_s=0.2),
    ):
        heard.wait_for(message)
        heard.wait_for("receiving")


def test_the_baud_rate_is_found_by_listening(monkeypatch):
    monkeypatch.setattr(OpenPort, "transfer_s", lambda *_: 0)
    heard = Heard()
    with UbloxStandIn(baud=19200, saved=True) as radio, listening(radio.port, heard) as link:
        wait_until(lambda: radio.emit(rtcm_stream(1)) or link.state == "receiving at 19200 baud")
        radio.emit(rtcm_stream(50, 1))
        wait_until(lambda: heard.data.endswith(rtcm_stream(50, 1)))


def test_a_pause_in_the_first_frame_loses_nothing_to_the_search(monkeypatch):
    rates, set_baud = [], OpenPort.set_baud
    monkeypatch.setattr(OpenPort, "set_baud", lambda line, baud: rates.append(baud) or set_baud(line, baud))
    heard, stream = Heard(), rtcm_stream(20)
    with terminal() as (far_end, path), listening(path, heard):
        write_all(far_end, stream[:100])
        wait_until(lambda: len(rates) > 1)
        write_all(far_end, stream[100:])
        heard.wait_for("receiving")
    assert heard.data == stream


def test_an_idle_port_is_not_polled(monkeypatch):
    waits, wait = [], Stop.wait
    monkeypatch.setattr(Stop, "wait", lambda stop, *what: waits.append(what[0]) or wait(stop, *what))
    heard = Heard()
    with terminal() as (_, path), listening(path, heard, silence_s=0.3):
        heard.wait_for("silent")
    assert len(waits) < 12


@pytest.mark.parametrize(("bytes_s", "is_full"), [(500, False), (950, True), (50_000, False)])
def test_a_full_line_is_told_from_a_light_one_and_from_a_replay(monkeypatch, bytes_s, is_full):
    line = OpenPort(None, 9600, Stop(), print)
    monkeypatch.setattr(listener.time, "monotonic", iter([0.0, 30.0]).__next__)
    meter = listener.LoadMeter(line)
    line.bytes = 30 * bytes_s
    verdict = meter.is_full()
    monkeypatch.undo()
    assert verdict == is_full


def test_a_port_is_opened_by_one_program_only():
    first, second = Heard(), Heard()
    with terminal() as (far_end, path), listening(path, first):
        write_all(far_end, rtcm_stream(1))
        first.wait_for("receiving")
        with listening(path, second):
            second.wait_for("another program is using it")


def test_a_file_is_not_a_port(tmp_path):
    (tmp_path / "log.ubx").write_bytes(rtcm_stream(1))
    heard = Heard()
    with listening(str(tmp_path / "log.ubx"), heard):
        heard.wait_for("is not a serial port")


def test_a_console_on_the_uart_and_missing_permission_are_named(tmp_path, monkeypatch):
    (tmp_path / "active").write_text("tty1 ttyAMA0\n")
    (tmp_path / "serial0").symlink_to(tmp_path / "ttyAMA0")
    monkeypatch.setattr(port, "ACTIVE_CONSOLES", tmp_path / "active")

    def deny(path, *rest, open_file=os.open, **options):  # file modes would not stop a test that runs as root
        if str(path).endswith("serial0"):
            raise PermissionError(errno.EACCES, "Permission denied")
        return open_file(path, *rest, **options)

    monkeypatch.setattr(os, "open", deny)
    heard = Heard()
    with listening(str(tmp_path / "serial0"), heard):
        assert "serial-getty@ttyAMA0" in heard.wait_for("console owns this UART")
        assert "dialout" in heard.wait_for("permission denied")
    assert port.console_warning(parse_address(str(tmp_path / "ttyUSB0"))) is None


def test_a_look_up_that_hangs_does_not_hold_up_the_stop(monkeypatch):
    asked, released = threading.Event(), threading.Event()

    def hang(*_):
        asked.set()
        released.wait()
        raise socket.gaierror

    monkeypatch.setattr(socket, "getaddrinfo", hang)
    with listening("socket://127.0.0.1:1", Heard()):
        assert asked.wait(30)
    released.set()


def test_a_frame_that_trickles_in_is_gathered_and_told_of_once(monkeypatch):
    reads, news, data = [], [], rtcm_stream(1)
    with terminal() as (far_end, path):
        connection = port.Port(parse_address(path), 9600)
        line = OpenPort(connection, 9600, Stop(), reads.append, lambda: news.append(len(reads)))
        monkeypatch.setattr("time.sleep", lambda _: write_all(far_end, data[16:]))
        write_all(far_end, data[:16])
        assert line.gather(60) == []
        assert [frame.data for frame in line.gather(60)] == [data]
        assert line.gather(0) == []  # at the end of a frame there is no pause, or more would have come
        assert (reads, news) == ([data[:16], data[16:]], [2])
        line.close()
