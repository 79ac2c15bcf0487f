"""Real `pitwall run` processes, and the wires that feed them."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from functools import cache

from edge.cli import main
from edge.gnss import time as gnss_time
from edge.simulate import Receiver, Scenario
from edge.simulate.ubx import simulate_ubx
from edge.station.config import load_config
from edge.station.status import read_status
from edge.store.database import reading
from edge.store.raw_files import list_files

DEADLINE_S = 60
SCENARIO = Scenario(duration_s=3 * 3600, start_ns=gnss_time.from_calendar(2025, 3, 3, 5, 30))
RECEIVERS = {
    "reference": Receiver("reference", signals=("G1C", "G2L")),
    "rover": Receiver("rover", offset_m=(120.0, -80.0, -30.0), signals=("G1C", "G2L")),
}


@cache
def bursts(name):
    """A simulated receiver's UBX, a burst for each 30 s epoch."""
    return list(simulate_ubx(SCENARIO, RECEIVERS[name]))


def wait_for(condition):
    end_s = time.monotonic() + DEADLINE_S
    while not (result := condition()):
        assert time.monotonic() < end_s, "it never happened"
        time.sleep(0.03)
    return result


def solve_files(folder, reference, rover):
    """The CSV of `pitwall solve` on these two streams."""
    (folder / "reference.raw").write_bytes(reference)
    (folder / "rover.raw").write_bytes(rover)
    files = ["--reference", folder / "reference.raw", "--rover", folder / "rover.raw", "--out", folder / "solve.csv"]
    assert main(["solve", *map(str, files)]) == 0
    return (folder / "solve.csv").read_bytes()


def rows_of(csv):
    header, *lines = (line.split(",") for line in csv.decode().splitlines())
    return [dict(zip(header, line, strict=True)) for line in lines]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def _has_ended(connection):
    try:
        return not connection.recv(1, socket.MSG_PEEK | socket.MSG_DONTWAIT)
    except OSError as error:
        return not isinstance(error, BlockingIOError)


class Sender:
    """A TCP server that a box dials."""

    def __init__(self):
        self._server = socket.create_server(("127.0.0.1", 0))
        self._server.settimeout(DEADLINE_S)
        self._client = None
        self.port = f"socket://127.0.0.1:{self._server.getsockname()[1]}"

    def emit(self, data):
        while not self._client:
            self._client = self._server.accept()[0]
            if _has_ended(self._client):  # it was dialled by a box that has since been killed
                self.hang_up()
        self._client.sendall(data)

    def follow(self):
        """To the box's next connection, if it has ended this one."""
        if self._client and _has_ended(self._client):
            self.hang_up()

    def hang_up(self):
        if self._client:
            self._client.close()
        self._client = None

    def close(self):
        self.hang_up()
        self._server.close()


class Box:
    """With a `source` it is a monitor. Other keywords are sections of its configuration, or text to add."""

    def __init__(self, folder, port, source=None, text="", **sections):
        folder.mkdir(exist_ok=True)
        self.path, self.data_dir, self.process = folder / "box.toml", folder / "data", None
        tables = {
            "station": {"name": folder.name, "role": "monitor" if source else "reference", "data_dir": "data"},
            "receiver": {"port": port, "profile": "listen"},
            **({"reference": {"source": source}} if source else {}),
        }
        lines = []
        for name in tables | sections:
            table = tables.get(name, {}) | sections.get(name, {})
            lines += [f"[{name}]", *(f"{key} = {json.dumps(value)}" for key, value in table.items())]
        self.path.write_text("\n".join([*lines, text]))
        self.config = load_config(self.path)

    def start(self, prelude="", python=sys.executable, **environment):
        """`prelude` is Python that runs first in the new process, to plant a fault."""
        program = f"import sys\n{prelude}\nfrom edge.cli import main\nsys.exit(main())"
        with self.path.with_suffix(".log").open("a") as log:
            command = [python, "-c", program, "run", self.path]
            self.process = subprocess.Popen(command, stderr=log, env=os.environ | environment)
        return self

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        assert self.process.wait(DEADLINE_S) == (-number if number == signal.SIGKILL else 0), self.messages

    def close(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    @property
    def messages(self):
        return self.path.with_suffix(".log").read_text()

    def status(self):
        return read_status(self.config)

    def wait(self, condition):
        """The first status that meets the condition."""

        def met():
            assert self.process.poll() is None, self.messages
            return condition(status := self.status()) and status

        return wait_for(met)

    def wait_logged(self, **sizes):
        def logged(name):
            return max((file.end for file in list_files(self.data_dir / "raw" / name)), default=0)

        def all_logged():
            assert self.process.poll() is None, self.messages
            return all(logged(name) == size for name, size in sizes.items())

        wait_for(all_logged)

    def wait_solved(self, count):
        """Until the solution of that many simulated epochs is stored."""
        last_s = SCENARIO.start_ns / 1e9 + 30 * (count - 1) - 1
        return self.wait(lambda status: status["solution"] and status["solution"]["gps_seconds"] > last_s)

    def alarms(self):
        return [json.loads(line) for line in self.export("alarms").splitlines()]

    def export(self, kind, *flags):
        out = self.path.with_name("exported")
        assert main(["export", str(self.path), "--format", kind, "--out", str(out), *flags]) == 0
        return out.read_bytes()


class Site:
    """A monitor with simulated streams on two sockets."""

    def __init__(self, own, folder, streams=bursts, **sections):
        self.streams = streams
        self.wires = {"rover": own(Sender()), "reference": own(Sender())}
        self.sent = {"rover": b"", "reference": b""}
        self.box = own(Box(folder / "W01", self.wires["rover"].port, self.wires["reference"].port, **sections))

    def send(self, first, end, names=("reference", "rover")):
        for name in names:
            self.send_bytes(name, b"".join(self.streams(name)[first:end]))

    def send_bytes(self, name, data):
        self.wires[name].emit(data)
        self.sent[name] += data

    def wait_logged(self):
        self.box.wait_logged(receiver=len(self.sent["rover"]), reference=len(self.sent["reference"]))

    def stop(self, number=signal.SIGTERM):
        self.wait_logged()
        self.box.stop(number)
        for wire in self.wires.values():
            wire.hang_up()

    def saved(self):
        with reading(self.box.data_dir / "pitwall.db") as database:
            return database.state()

    def assert_logs_are_whole(self):
        assert self.box.export("raw") == self.sent["rover"]
        assert self.box.export("raw", "--log", "reference") == self.sent["reference"]

    def assert_equals_solve(self):
        self.assert_logs_are_whole()
        assert self.box.export("csv") == solve_files(self.box.path.parent, self.sent["reference"], self.sent["rover"])
