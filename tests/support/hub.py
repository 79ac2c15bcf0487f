"""A site, a real hub process, and boxes that send what edge.link.payloads asks for."""

import argparse
import socket
import subprocess
import sys
import threading
import time
from collections import namedtuple
from contextlib import closing

from edge.configuration import Key, parse
from edge.formats.compact import EpochDecoder, EpochEncoder, encode_solution
from edge.gnss.records import Solution
from edge.gnss.time import SECOND, from_calendar
from edge.hub.archive.database import Database
from edge.hub.config import load_hub_config
from edge.hub.ingest.inbox import ArchiveInbox
from edge.hub.site.register import read_register
from edge.hub.site.setup import create_site
from edge.hub.status import read_hub_status
from edge.link.configuration import LINK_KEYS, link_config, read_key_file
from edge.link.payloads import Health, encode, next_key
from edge.link.replication import Latest, Stream
from edge.link.transports.box import BoxLink
from tests.support.replication import Store

START_NS = from_calendar(2025, 3, 3)
BoxLinks = namedtuple("BoxLinks", "member links raw_interval_s")


def wait_for(condition, what="", deadline_s=90):
    end_s = time.monotonic() + deadline_s
    while not (found := condition()):
        assert time.monotonic() < end_s, f"it never came about: {what}"
        time.sleep(0.05)
    return found


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def make_site(folder, *edits, name="North pit"):
    """Each edit is a text of hub.toml and what replaces it."""
    path = create_site(folder, name, ["127.0.0.1"], free_port())
    for old, new in edits:
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))
    return load_hub_config(path)


def run_command(module, *words):
    parser = argparse.ArgumentParser()
    module.add_arguments(parser)
    module.run(parser.parse_args(list(map(str, words))))


def status_of(config, name):
    return read_hub_status(config, name)["stations"][0]


def box_link_config(folder, **changes):
    """The `[link]` of the configuration that `site add` wrote."""
    written = parse(folder / "station.toml", {})["link"] | changes
    assert all(LINK_KEYS[name].kind.accepts(value) for name, value in written.items())
    values = {name: _value(key, written.get(name)) for name, key in LINK_KEYS.items()}
    member = read_key_file(folder / values["key_file"])
    config = link_config(values, folder, folder, member.is_reference)
    return BoxLinks(member, config.links, config.raw_interval_s)


def _value(key: Key, written):
    return key.default if written is None else key.kind.convert(written)


def solution_at(second, alarm="none"):
    moved_m = (second % 97 / 1e5, -0.0012, 0.0)
    return Solution(START_NS + second * SECOND, "ok", 12, (100.0, 20.5, -3.0), (0.001,) * 3, moved_m, alarm, "fixed")


class Outgoing(Store):
    """A box's streams, with keys from time."""

    def put(self, stream, payload, time_ns):
        items = self.sent[stream]
        data = payload if isinstance(payload, bytes) else encode(payload)
        self.add(stream, data, next_key(items[-1].key if items else 0, time_ns))

    def put_solutions(self, solutions, names=()):
        for solution in solutions:
            self.put(Stream.SOLUTIONS, encode_solution(solution, names), solution.time_ns)

    def put_records(self, records, interval_s=0):
        encoder = EpochEncoder(interval_s)
        for block in [*(block for record in records for block in encoder.add(record)), *encoder.finish()]:
            self.put(Stream.EPOCHS, block.data, block.resume_ns)

    def deliver(self, config, name, until_ns=None):
        """Straight into the archive, with no link."""
        config.data_dir.mkdir(exist_ok=True)
        with closing(Database(config.data_dir)) as database:
            inbox = ArchiveInbox(database, read_register(config.folder).find(name), EpochDecoder())
            for stream, items in self.sent.items():
                cursor, last = inbox.cursor(stream), next_key(0, until_ns or 2**62)
                if due := [item for item in items if cursor < item.key <= last]:
                    inbox.commit(stream, due)


class Box(Outgoing):
    """With the real link, set up from the box's folder. Time runs only as `beat` is called."""

    def __init__(self, folder, **changes):
        super().__init__()
        member, links, _ = box_link_config(folder, **changes)
        self.pieces, self.second = [], 0
        self.link = BoxLink(member, links, self, self, lambda piece: self.pieces.append(piece.data))

    def __enter__(self):
        self.link.start()
        return self

    def __exit__(self, *_):
        self.link.stop()

    def beat(self, solve=solution_at, health=True):
        self.second += 1
        if solve:
            self.put_solutions([solve(self.second)])
            self.link.publish(Latest.SOLUTION, self.sent[Stream.SOLUTIONS][-1].payload)
        if health:
            self.link.publish(Latest.HEALTH, encode(Health(START_NS + self.second * SECOND, 0.0, 12)))
        self.link.notify()


class HubProcess:
    def __init__(self, *configs):
        self._paths, self.log = [str(config.path) for config in configs], []
        self.tree = None  # of another release

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        command, seen = [sys.executable, "-m", "edge.cli", "hub", *self._paths], len(self.log)
        self.process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, cwd=self.tree)
        self._reader = threading.Thread(target=self._read, args=(self.process.stderr,), daemon=True)
        self._reader.start()
        wait_for(
            lambda: "".join(self.log[seen:]).count(": serving") == len(self._paths) or self.process.poll() is not None
        )
        assert self.process.poll() is None, self.log

    def kill(self):
        self.process.kill()
        self.process.wait()

    def has_left_nothing(self):
        """Its children hold its standard error too."""
        return not self._reader.is_alive()

    def has_said(self, words):
        return any(words in line for line in self.log)

    def _read(self, lines):
        with lines:
            for line in lines:
                self.log.append(line)
