"""A hub, a reference and a monitor as real processes, from the files that `pitwall site` writes."""

import json
import random
import signal
import socket
from contextlib import suppress
from dataclasses import replace
from functools import cache

from edge.cli import main
from edge.gnss.time import SECOND, format_utc, parse_utc
from edge.hub.config import load_hub_config
from edge.simulate.ubx import simulate_ubx
from edge.station.config import load_config
from tests.support.box import RECEIVERS, SCENARIO, Box, Sender, wait_for
from tests.support.hub import HubProcess, status_of

SLIDE_EPOCH, SLIDE_M = 50, (0.03, 0.0, -0.02)
FAST_PLAN = [("baud = 19200", "baud = 115200"), ("_s = 19200", "_s = 115200"), ("monitors = 10", "monitors = 1")]
FAST_PLAN += [("cycle_s = 5", "cycle_s = 1"), ("guard_s = 0.06", "guard_s = 0.01")]


@cache
def bursts(name):
    motion = (lambda time_s: SLIDE_M if time_s > 30 * SLIDE_EPOCH else (0, 0, 0)) if name == "rover" else None
    return list(simulate_ubx(replace(SCENARIO, duration_s=30 * 130), replace(RECEIVERS[name], motion=motion)))


def utc(epoch, seconds=0):
    return format_utc(SCENARIO.start_ns + (30 * epoch + seconds) * SECOND)


def has_reached(time_utc, epoch):
    return bool(time_utc) and parse_utc(time_utc) > parse_utc(utc(epoch, -1))


def edit(path, *edits):
    text = path.read_text()
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    path.write_text(text)


def lasting_port():
    """Below those that the system hands out, so that it stays free while the hub is down."""
    while True:
        with (
            suppress(OSError),
            socket.create_server(("127.0.0.1", port := random.SystemRandom().randrange(20000, 32000))),
        ):
            return port


def pitwall(*words):
    assert main(list(map(str, words))) == 0


class LinkedBox(Box):
    def __init__(self, folder, *edits):
        self.wire, self.path, self.process = Sender(), folder / "station.toml", None
        port = ('"/dev/serial0"', f'"{self.wire.port}"')
        edit(self.path, port, ('"ublox-f9p"', '"listen"'), ('"/var/lib/pitwall"', '"data"'), *edits)
        self.config = load_config(self.path)
        self.data_dir = self.config.data_dir

    def stop(self, number=signal.SIGTERM):
        super().stop(number)
        self.wire.hang_up()

    def close(self):
        super().close()
        self.wire.close()

    def wait_link(self, medium):
        """Until that link carries the backlog; with None, until none does."""
        wanted = [medium] if medium else []
        self.wait(lambda status: status["link"]["links"] and _active(status) == wanted)

    def wait_delivered(self):
        self.wait(lambda status: status["link"]["backlog"] and not any(status["link"]["backlog"].values()))


def _active(status):
    return [link["medium"] for link in status["link"]["links"] if link["active"]]


class LinkedSite:
    def __init__(self, own, folder, *hub_edits):
        self._own, self.folder, self.epoch = own, folder / "north", 0
        pitwall("site", "create", self.folder, "--name", "North", "--host", "127.0.0.1", "--port", lasting_port())
        edit(self.folder / "hub.toml", *hub_edits)
        self.config = load_hub_config(self.folder)
        self.hub = HubProcess(self.config)

    def add(self, links, reference_edits=(), monitor_edits=()):
        position = f"position_m = {list(SCENARIO.position_m(RECEIVERS['reference']))}\n\n[receiver]\n"
        self.reference = self._add("REF", "reference", links, ("\n[receiver]\n", position), *reference_edits)
        # Epochs come in bursts here, so only the reference's going past an epoch may end the wait for it.
        self.monitor = self._add(
            "W01", "monitor", links, ("[reference]\n", "[reference]\ntimeout_s = 3600\n"), *monitor_edits
        )
        return self

    def _add(self, name, role, links, *edits):
        pitwall("site", "add", self.folder, name, "--role", role, "--link", *links)
        return self._own(LinkedBox(next(self.folder.glob(f"boxes/*-{name}")), *edits))

    def start(self, medium, prelude=""):
        self.reference.start(prelude)
        self.monitor.start(prelude)
        self.hub.start()
        self._own(self)
        self.join(medium)
        return self

    def close(self):
        self.hub.kill()

    def join(self, medium):
        """Until all know the time and each other. The two epochs that this takes may not reach the monitor."""
        self.play(self.epoch + 2, is_relayed=False)
        for box in (self.reference, self.monitor):
            box.wait_link(medium)
            wait_for(lambda box=box: self.status(box.config.name)["links"].get(medium or "tls") == "up")

    def play(self, end, is_relayed=True):
        first, self.epoch = self.epoch, end
        for box, name in ((self.monitor, "rover"), (self.reference, "reference")):
            box.wire.emit(b"".join(bursts(name)[first:end]))
            box.wait(lambda status: has_reached(status["receiver"]["epoch_utc"], end - 1))
        if is_relayed:
            self.monitor.wait_solved(end)

    def status(self, name="W01"):
        return status_of(self.config, name)

    def export(self, kind, *flags, name="W01"):
        out = self.folder.with_name("exported")
        pitwall("export", self.config.path, "--station", name, "--format", kind, "--out", out, *flags)
        return out.read_bytes()

    def alarms(self):
        records = map(json.loads, self.export("alarms").splitlines())
        return [record for record in records if record.pop("origin") == "box"]

    def assert_hub_has_all(self):
        self.monitor.wait_delivered()
        rows = [line.rpartition(b",") for line in self.export("csv").splitlines()]
        assert [row for row, _, late in rows if late != b"1"] == self.monitor.export("csv").splitlines()
        assert self.alarms() == self.monitor.alarms()
