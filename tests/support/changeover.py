"""A monitor whose reference stream is spliced from several simulated bases."""

import math
from functools import cache
from typing import NamedTuple

from edge.alarm.monitor import Monitor
from edge.alarm.orders import Order
from edge.alarm.rules import Rules
from edge.gnss.coordinates import displaced
from edge.gnss.records import Epoch, Station
from edge.gnss.time import MINUTE
from edge.simulate import Receiver, Scenario, simulate
from edge.solve.settings import Settings

SCENARIO = Scenario(duration_s=5400)
WALL_M = (400.0, -300.0, -60.0)
HOME_M = (0.0, 0.0, 0.0)


def at(minute):
    return SCENARIO.start_ns + round(minute * MINUTE)


@cache
def _records(receiver, scenario):
    return [record for record in simulate(scenario, receiver) if not isinstance(record, Station)]


def epochs(name, offset_m=HOME_M, start=0, end=math.inf, scenario=SCENARIO, **changes):
    """A receiver's epochs between two minutes. The first piece of a stream has the orbits."""
    records = _records(Receiver(name, offset_m=offset_m, **changes), scenario)
    if not start:
        return [each for each in records if not isinstance(each, Epoch) or each.time_ns < at(min(end, 1e6) - 0.01)]
    span = range(at(start - 0.01), at(min(end, 1e6) - 0.01))
    return [each for each in records if isinstance(each, Epoch) and each.time_ns in span]


def stating(offset_m, **fields):
    return Station(displaced(SCENARIO.origin_m, offset_m), **fields)


@cache
def step(minute, moved_m):
    return lambda seconds: moved_m if seconds >= 60 * minute else HOME_M


def wall(motion=None, **changes):
    return epochs("W01", WALL_M, motion=motion, **changes)


def order(kind, minute, **fields):
    return Order(kind, at(minute), "surveyor", "test", **fields)


class Run(NamedTuple):
    monitor: Monitor
    solutions: list
    records: list
    faults: list

    def between(self, start, end=1e6):
        return [each for each in self.solutions if at(start - 0.01) <= each.time_ns < at(end - 0.01)]

    def states(self, start, end=1e6):
        return {each.state for each in self.between(start, end)}

    def worst_mm(self, start=0, end=1e6, moved_m=HOME_M):
        return max(1e3 * math.dist(s.displacement_m, moved_m) for s in self.between(start, end) if s.state == "ok")

    def raised(self, name="movement"):
        """The minutes."""
        return [(r.time_ns - at(0)) / MINUTE for r in self.records if (r.name, r.change) == (name, "raised")]

    def changes(self):
        return [record for record in self.records if record.name == "datum"][1:]


def run(reference, rover, orders=(), restarts=(), keeps_checkpoint=True, rules=None, monitor=None, **settings):
    """At each of `restarts`, in minutes, the monitor is made again from what it stores."""
    rules, solutions, records, faults = rules or Rules(), [], [], []
    monitor = monitor or Monitor(Settings(**settings), rules=rules)
    for end_ns in (*map(at, restarts), math.inf):
        done_ns = solutions[-1].time_ns if solutions else 0
        for each in orders:
            monitor.order(each)
        for record in reference:
            if not isinstance(record, Epoch) or record.time_ns > done_ns:
                monitor.add_reference(record)
        for record in rover:
            if not isinstance(record, Epoch) or done_ns < record.time_ns < end_ns:
                monitor.add_rover(record)
                solutions += monitor.solve(True)
                records += monitor.take_alarms()
                faults += [monitor.reference_fault] * isinstance(record, Epoch)
        if end_ns < math.inf:
            checkpoint = monitor.checkpoint() if keeps_checkpoint else None
            monitor = Monitor(Settings(**settings), checkpoint, monitor.datum, rules, monitor.site, solutions[-1])
    return Run(monitor, solutions, records, faults)
