"""Running a link in a thread, and the far ends to run it against."""

import os
import select
import socket
import threading
import time
import tty
from contextlib import ExitStack, contextmanager, suppress

from edge.formats.binary.framing import checksum

DEADLINE_S = 30


def wait_until(condition):
    end_s = time.monotonic() + DEADLINE_S
    while not (result := condition()):
        assert time.monotonic() < end_s, "the condition never came true"
        time.sleep(0.005)
    return result


def rtcm(number, body):
    payload = (number << 4).to_bytes(2, "big") + body
    head = b"\xd3" + len(payload).to_bytes(2, "big") + payload
    return head + checksum("rtcm3", head).to_bytes(3, "big")


def rtcm_stream(count, start=0):
    """Frames that all differ, and between them hold every byte value."""
    return b"".join(rtcm(1077, at.to_bytes(4, "big") + bytes(range(256))) for at in range(start, start + count))


class Heard:
    """The two callbacks of a link."""

    def __init__(self):
        self.data, self.events = bytearray(), []

    @property
    def callbacks(self):
        return self.data.extend, self.events.append

    def said(self, text):
        return [event for event in self.events if text in event]

    def wait_for(self, text):
        try:
            return wait_until(lambda: self.said(text))[0]
        except AssertionError:
            raise AssertionError(f"no {text!r} in {self.events}") from None

    def wait_for_bytes(self, count):
        wait_until(lambda: len(self.data) >= count)


@contextmanager
def running(link):
    failures = []

    def run():
        try:
            link.run()
        except Exception as error:
            failures.append(error)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    try:
        yield link
    finally:
        link.stop()
        thread.join(DEADLINE_S)
        if failures:
            raise failures[0]
    assert not thread.is_alive()
    assert link.state == "stopped"


@contextmanager
def terminal():
    """The far end's descriptor, and the device's path."""
    master, slave = os.openpty()
    tty.setraw(slave)
    try:
        yield master, os.ttyname(slave)
    finally:
        os.close(master)
        os.close(slave)


def write_all(descriptor, data):
    rest = memoryview(data)
    while rest:
        rest = rest[os.write(descriptor, rest) :]


def read_until(descriptor, is_whole):
    data = b""
    while not is_whole(data):
        assert select.select([descriptor], [], [], DEADLINE_S)[0], "nothing more came"
        more = os.read(descriptor, 65536)
        if not more:
            break
        data += more
    return data


@contextmanager
def serving(*handlers):
    """A port on loopback. Each handler gets one connection, in order; later ones are left waiting."""
    listener = socket.create_server(("127.0.0.1", 0))

    def serve():
        for handler in handlers:
            with suppress(OSError), listener.accept()[0] as connection:
                handler(connection)

    thread = threading.Thread(target=serve, daemon=True)
    thread.start()
    try:
        yield listener.getsockname()[1]
    finally:
        listener.shutdown(socket.SHUT_RDWR)
        thread.join(DEADLINE_S)
        listener.close()


def chunked(data, size=1000):
    parts = (data[at : at + size] for at in range(0, len(data), size))
    return b"".join(b"%X;note=1\r\n%s\r\n" % (len(part), part) for part in parts) + b"0\r\n\r\n"


def read_to(connection, ending):
    data = b""
    while not data.endswith(ending):
        if not (byte := connection.recv(1)):
            raise ConnectionError
        data += byte
    return data


def hold(connection):
    """Keep a connection open until the client leaves."""
    while connection.recv(4096):
        pass


@contextmanager
def reserved_port():
    """A loopback socket that refuses connections until it is told to listen."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield reserved, reserved.getsockname()[1]


@contextmanager
def radio_channel(count):
    """Pseudo-terminals joined as radios on one channel are: their paths, and all that each has transmitted."""
    with ExitStack() as stack:
        paths = dict(stack.enter_context(terminal()) for _ in range(count))
        sent, done = dict.fromkeys(paths, b""), threading.Event()

        def carry():
            while not done.is_set():
                for talker in select.select(list(paths), [], [], 0.05)[0]:
                    data = os.read(talker, 4096)
                    sent[talker] += data
                    for listener in select.select([], list(paths.keys() - {talker}), [], 0)[1]:
                        write_all(listener, data)

        thread = threading.Thread(target=carry, daemon=True)
        thread.start()
        stack.callback(thread.join)
        stack.callback(done.set)
        yield list(paths.values()), sent
