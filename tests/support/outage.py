"""A simulated box that loses its reference, and the hub that has both stations' epochs."""

from functools import cache

from edge.alarm.monitor import Monitor
from edge.gnss.records import Epoch, Station
from edge.gnss.time import MINUTE, SECOND
from edge.hub.site.setup import add_station
from edge.link.payloads import Setup
from edge.link.replication import Stream
from edge.simulate import Receiver, Scenario, simulate
from edge.solve.settings import Settings
from tests.support.hub import START_NS, Outgoing, make_site

GAP_NS, BACK_NS = START_NS + 150 * MINUTE, START_NS + 180 * MINUTE
STEP_NS, STEP_M = START_NS + 160 * MINUTE, 0.02


@cache
def outage(step_m=0.0, antenna_error_m=0.0, back_ns=BACK_NS):
    """With `antenna_error_m`, the box's positions differ by a constant from any that the hub can work out."""
    scenario = Scenario(240 * 60, seed=3, start_ns=START_NS)
    wall = Receiver("W01", (400, 250, -60), lambda second: (step_m * (START_NS + second * SECOND > STEP_NS), 0, 0))
    references, rovers = (list(simulate(scenario, each)) for each in (Receiver("REF", surveyed=True), wall))
    return run_boxes(references, rovers, [(GAP_NS, back_ns)], antenna_error_m)[:2]


def run_boxes(references, rovers, gaps_ns, antenna_error_m=0.0):
    monitor, box, reference = Monitor(Settings(rover_offset_m=(0, 0, 1.5 + antenna_error_m))), Outgoing(), Outgoing()
    for record in references:
        if not (isinstance(record, Epoch) and any(start <= record.time_ns + SECOND < end for start, end in gaps_ns)):
            monitor.add_reference(record)
    for record in rovers:
        monitor.add_rover(record)
    box.put_solutions(solutions := monitor.solve(True))
    for record in monitor.take_alarms():
        box.put(Stream.ALARMS, record, record.time_ns)
    setup = Setup(Station(), Settings(rover_offset_m=(0, 0, 1.5)), datum=monitor.datum, anchor=monitor.anchor)
    box.put(Stream.EVENTS, setup, solutions[0].time_ns)
    box.put_records(rovers)
    reference.put_records(references)
    return box, reference, solutions


def site_with(folder, stations, until_ns=None):
    config = make_site(folder)
    add_station(config, "W01")
    add_station(config, "REF", "reference")
    deliver(config, stations, until_ns)
    return config


def deliver(config, stations, until_ns):
    for name, station in zip(("W01", "REF"), stations, strict=True):
        station.deliver(config, name, until_ns)
