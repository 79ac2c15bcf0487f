"""Networks to test on: a simulated pit with three references, and the four stations of Paris."""

from dataclasses import replace
from functools import cache

import numpy as np

from edge.formats.files.reader import read_records
from edge.formats.rinex.navigation import read_klobuchar
from edge.gnss.records import Epoch
from edge.gnss.time import HOUR, MINUTE
from edge.network.inputs import ticks
from edge.network.plan import NetworkPlan
from edge.network.solver import Network
from edge.simulate import Receiver, Scenario, pit_horizon, simulate
from edge.survey.look_angles import LookAngles
from edge.survey.rehearse import Stage, staged

GPS = ("G1C", "G2L")
PIT = {
    "RIM": Receiver("RIM", surveyed=True),
    "EAST": Receiver("EAST", (1800, 300, 40)),
    "SOUTH": Receiver("SOUTH", (700, -1600, -60)),
    "W01": Receiver("W01", (600, -300, -200), horizon=pit_horizon(300, 30, 10)),
    "W02": Receiver("W02", (1100, -200, -150), horizon=pit_horizon(60, 30, 10)),
    "W03": Receiver("W03", (800, -900, -250), horizon=pit_horizon(180, 30, 10)),
}
PARIS_REFERENCES = ("IGNF", "OPMT", "VITY")


def step_at(minutes, enu_mm):
    return {"motion": lambda seconds: tuple(1e-3 * length * (seconds >= 60 * minutes - 1) for length in enu_mm)}


def pit_streams(names, minutes, changes=None, seed=1, **sky):
    scenario = Scenario(duration_s=60 * minutes, seed=seed, **sky)
    return {name: simulate(scenario, replace(PIT[name], **(changes or {}).get(name, {}))) for name in names}


class Run:
    """A network's rows and events. Times are minutes from `start_ns`."""

    def __init__(self, network, start_ns=Scenario.start_ns):
        self.network, self.start_ns, self.rows, self.events = network, start_ns, [], []

    def take(self, some_ticks):
        for tick in some_ticks:
            self.rows += self.network.step(tick)
            self.events += self.network.changes.take()
        return self

    def minutes(self, time_ns):
        return (time_ns - self.start_ns) / MINUTE

    def raised(self):
        """When each alarm was first raised, by subject and name."""
        events = (event for event in reversed(self.events) if event.record.change == "raised")
        return {(subject, record.name): self.minutes(record.time_ns) for subject, record in events}

    def evidence(self, subject, name):
        return next(each.record.evidence for each in self.events if (each.subject, each.record.name) == (subject, name))

    def of(self, name):
        return [row for row in self.rows if row.name == name]

    def moved_mm(self, name, since=0):
        solutions = (row.solution for row in self.of(name) if self.minutes(row.solution.time_ns) >= since)
        return 1e3 * np.array([each.displacement_m for each in solutions if each.state == "ok" and each.displacement_m])


def run_pit(references, monitors, minutes, changes=None, seed=1, sky=None, **plan):
    network = Network(NetworkPlan(tuple(references), tuple(monitors), **plan))
    return Run(network).take(ticks(pit_streams(network.plan.stations, minutes, changes, seed, **(sky or {}))))


@cache
def paris_records(field_data, name):
    return list(read_records([field_data / "baselines/paris" / name]))


def run_paris(field_data, plan, hours=(0, 11), stage=None):
    """Hours count from PANA's first epoch. A stage is a station, a movement and its hour."""
    streams = {name: paris_records(field_data, f"{name.lower()}313z.23o") for name in {*plan.stations, "PANA"}}
    start_ns = next(record.time_ns for record in streams["PANA"] if isinstance(record, Epoch))
    network, look_angles = Network(plan), LookAngles()
    network.references.filter.set_ionosphere(read_klobuchar(field_data / "baselines/paris/ignf313z.23n"))
    for record in paris_records(field_data, "ignf313z.23n"):
        network.add_orbit(record)
        look_angles.add_orbit(record)

    def is_kept(record):
        return not isinstance(record, Epoch) or hours[0] <= (record.time_ns - start_ns) / HOUR < hours[1]

    streams = {name: filter(is_kept, streams[name]) for name in plan.stations}
    if stage:
        name, movement, hour = stage
        streams[name] = staged(streams[name], Stage(movement, start_ns + round(hour * HOUR)), look_angles)
    return Run(network, start_ns).take(ticks(streams))
