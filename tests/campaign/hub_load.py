"""One real hub and 200 simulated boxes, over TLS on loopback: python -m tests.campaign.hub_load

First they send as in the field, and the time from each solution to its acknowledgement is taken. Then each has a
backlog, and the hub is killed while it takes that in. The archive must then hold what was sent, and no more.
"""

import logging
import os
import random
import resource
import sys
import tempfile
import time
from collections import deque
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from edge.gnss.records import AlarmRecord
from edge.hub.archive.database import snapshot
from edge.hub.site.setup import add_station
from edge.hub.status import read_hub_status
from edge.link.payloads import HEALTH_INTERVAL_S, decode
from edge.link.replication import Stream
from edge.simulate import Receiver, Scenario, simulate
from tests.support.hub import START_NS, Box, HubProcess, Outgoing, make_site, solution_at, wait_for

SLOWEST_S = 5.0
BLOCK_S = 300  # of 30 epochs at 10 s


class TimedBox(Box):
    def __init__(self, folder, blocks):
        super().__init__(folder)
        self.waiting, self.delays_s, self.blocks = deque(), [], deque(blocks)

    def live(self, phase):
        """A second in the field. Boxes differ in `phase`, so that their blocks do not all come at once."""
        self.beat(health=self.second % HEALTH_INTERVAL_S == 0)
        self.waiting.append((self.sent[Stream.SOLUTIONS][-1].key, time.monotonic()))
        if (self.second + phase) % BLOCK_S == 0:
            self.sent[Stream.EPOCHS].append(self.blocks.popleft())
            self.link.notify()

    def acknowledge(self, stream, cursor):
        super().acknowledge(stream, cursor)
        while stream is Stream.SOLUTIONS and self.waiting and self.waiting[0][0] <= cursor:
            self.delays_s.append(time.monotonic() - self.waiting.popleft()[1])

    def add_backlog(self, backlog):
        self.sent[Stream.SOLUTIONS] += backlog
        self.sent[Stream.EPOCHS] += self.blocks
        self.put(Stream.ALARMS, AlarmRecord(START_NS, "movement", "raised", {}), START_NS)


def run_load(folder, boxes=200, duration_s=120, kills=5, backlog_s=3600):
    config, source = make_site(folder), Outgoing()
    source.put_records(simulate(Scenario(duration_s + BLOCK_S + backlog_s), Receiver("any", interval_s=10)), 10)
    source.put_solutions(solution_at(duration_s + 2 + second) for second in range(backlog_s))
    fleet = [TimedBox(add_station(config, f"W{number}"), source.sent[Stream.EPOCHS]) for number in range(boxes)]
    with HubProcess(config) as hub, ExitStack() as running:
        for box in fleet:
            running.enter_context(box).beat()
        wait_for(lambda: all(box.is_acknowledged() for box in fleet), "all are connected", 300)
        figures = _live(hub, fleet, duration_s)
        figures["stations ok"] = sum(each["state"] == "ok" for each in read_hub_status(config)["stations"])
        figures |= _killed(hub, fleet, kills, source.sent[Stream.SOLUTIONS])
    figures["records"] = sum(len(items) for box in fleet for items in box.sent.values())
    with snapshot(config.data_dir) as connection:
        figures["stations that differ"] = sum(_differs(connection, *each) for each in enumerate(fleet, 1))
        pages, size = (connection.execute(f"PRAGMA {name}").fetchone()[0] for name in ("page_count", "page_size"))
    return figures | {"archive, MB a box and day": pages * size / 1e6 / boxes * 86_400 / (duration_s + backlog_s)}


def _live(hub, fleet, duration_s):
    start_s, start_cpu_s = time.monotonic(), _cpu_s(hub)
    for turn in range(duration_s * len(fleet)):
        time.sleep(max(start_s + turn / len(fleet) - time.monotonic(), 0))
        fleet[turn % len(fleet)].live(7 * (turn % len(fleet)))
    wait_for(lambda: all(box.is_acknowledged() for box in fleet), "the hub has caught up")
    elapsed_s, delays_s = time.monotonic() - start_s, [delay_s for box in fleet for delay_s in box.delays_s]
    return {
        "solutions a second": len(fleet) * duration_s / elapsed_s,
        **{f"delay, {name} (s)": np.percentile(delays_s, rank) for name, rank in (("median", 50), ("99%", 99))},
        "delay, most (s)": max(delays_s),
        "hub's share of a core": (_cpu_s(hub) - start_cpu_s) / elapsed_s,
        "hub's memory (MB)": int(_stat(hub)[21]) * os.sysconf("SC_PAGE_SIZE") / 1e6,
    }


def _killed(hub, fleet, kills, backlog):
    """Each kill comes at a random moment after the first of the backlog has been acknowledged to that hub."""
    chance, interrupted, start_s = random.Random(1), 0, time.monotonic()

    def progress():
        return sum(sum(box.acknowledged.values()) for box in fleet)

    before = progress()
    for box in fleet:
        box.add_backlog(backlog)
    for box in fleet:
        box.link.notify()
    for _ in range(kills):
        while progress() == before and not all(box.is_acknowledged() for box in fleet):
            assert time.monotonic() < start_s + 900, "the boxes never came back"
            time.sleep(0.001)
        time.sleep(chance.uniform(0, len(fleet) / 200))
        hub.kill()
        interrupted += not all(box.is_acknowledged() for box in fleet)
        hub.start()
        before = progress()
    wait_for(lambda: all(box.is_acknowledged() for box in fleet), "the backlog is in", 900)
    return {"kills in mid-transfer": interrupted, "backlog, with the kills (s)": time.monotonic() - start_s}


def _differs(connection, station, box):
    def rows(columns, table):
        return connection.execute(f"SELECT {columns} FROM {table} WHERE station = ?", [station]).fetchall()

    return (
        sorted(rows("key, payload", "solutions")) != box.sent[Stream.SOLUTIONS]
        or sorted(rows("key, payload", "blocks")) != box.sent[Stream.EPOCHS]
        or [row[1:] for row in rows("origin, time_ns, name, change", "alarms") if row[0] == "box"]
        != [decode(item.payload)[:3] for item in box.sent[Stream.ALARMS]]
        or bool(rows("key", "unread"))
    )


def _stat(hub):
    return Path(f"/proc/{hub.process.pid}/stat").read_text().rpartition(")")[2].split()


def _cpu_s(hub):
    return sum(map(int, _stat(hub)[11:13])) / os.sysconf("SC_CLK_TCK")


def main():
    logging.disable(logging.WARNING)  # each box would tell of each kill
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with tempfile.TemporaryDirectory() as folder:
        figures = run_load(Path(folder))
    for name, figure in figures.items():
        print(f"{name:32}{figure:10.{3 if isinstance(figure, float) else 0}f}")
    keeps_up = figures["delay, most (s)"] < SLOWEST_S and figures["solutions a second"] > 190
    is_whole = figures["stations ok"] == 200 and not figures["stations that differ"]
    sys.exit(0 if keeps_up and is_whole and figures["kills in mid-transfer"] else 1)


if __name__ == "__main__":
    main()
