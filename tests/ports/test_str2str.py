"""Against RTKLIB's str2str. Its servers cannot be bound to loopback, so the whole exchange gets a private network."""

import subprocess
import sys
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from edge.ports import reconnect
from edge.ports.listener import Listener
from edge.ports.outlet import open_outlet
from edge.ports.port import parse_address
from tests.support.links import Heard, rtcm_stream, running, wait_until


@contextmanager
def str2str(program, *arguments, **pipes):
    with subprocess.Popen([program, *arguments], stderr=subprocess.DEVNULL, bufsize=0, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def listening(address, heard):
    return running(Listener(parse_address(address), None, *heard.callbacks))


def relay(process, address):
    heard, stream = Heard(), rtcm_stream(30, 1)
    with listening(address, heard):
        wait_until(lambda: process.stdin.write(rtcm_stream(1)) and heard.data)
        process.stdin.write(stream)
        wait_until(lambda: heard.data.endswith(stream))
    assert heard.data.removesuffix(stream).replace(rtcm_stream(1), b"") == b""


def exchange(program):
    reconnect.FIRST_PAUSE_S = 0.01
    outputs = ["-out", "tcpsvr://:2102", "-out", "ntripc://user:secret@:2101/PIT:Pit;RTCM 3"]
    with str2str(program, *outputs, stdin=subprocess.PIPE) as process:
        relay(process, "socket://127.0.0.1:2102")
        relay(process, "ntrip://user:secret@127.0.0.1/PIT")
        for login, mount, message in [("user:wrong", "PIT", "(401)"), ("user:secret", "OTHER", "it lists PIT")]:
            with listening(f"ntrip://{login}@127.0.0.1/{mount}", heard := Heard()):
                wait_until(lambda: process.stdin.write(rtcm_stream(1)) and heard.said(message))  # noqa: B023
    print("exchanged")


def test_its_tcp_server_and_its_caster_feed_a_source(tool):
    private = [tool("unshare"), "--map-root-user", "--net"]
    if subprocess.run([*private, "true"], capture_output=True).returncode:
        pytest.skip("this system allows no private network")
    script = f"from tests.ports.test_str2str import exchange; exchange({tool('str2str')!r})"
    command = [*private, "sh", "-c", '"$0" link set lo up && exec "$@"', tool("ip"), sys.executable, "-c", script]
    result = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert result.stdout == "exchanged\n", result.stderr


def test_its_client_reads_an_outlet(tool, tmp_path):
    copy, stream = tmp_path / "copy.rtcm3", rtcm_stream(100)
    with (
        closing(open_outlet("listen 127.0.0.1:0", print, greeting=lambda: stream[:1000])) as outlet,
        str2str(tool("str2str"), "-in", f"tcpcli://127.0.0.1:{outlet.address.port}", "-out", f"file://{copy}"),
    ):
        wait_until(lambda: outlet.clients)
        outlet.send(stream[1000:])
        wait_until(lambda: copy.exists() and copy.read_bytes() == stream)
