"""A simulated pit 680 m deep, and the monitor run on it."""

import heapq
import math

from edge.gnss.records import Epoch
from edge.simulate import Receiver, pit_horizon, simulate

DIRECTION = (0.6, -0.48, -0.64)
TROUBLES = {"slips_per_hour": 0.5, "unflagged_slips_per_hour": 0.1, "outliers_per_hour": 0.1}


def outages_s(scenario, name):
    """About two a day, from a minute to three hours long."""
    random = scenario.random("outages", name)
    starts = random.uniform(2 * 3600, scenario.duration_s, round(2 * scenario.duration_s / 86_400))
    return [(start, start + 60 * 180 ** random.uniform()) for start in sorted(starts)]


def receivers(motion=None, reference_outages_s=(), rover_outages_s=()):
    reference = Receiver("RIM", surveyed=True, outages_s=reference_outages_s, **TROUBLES)
    rover = Receiver(
        "W01",
        offset_m=(900, -700, -680),
        motion=motion,
        horizon=pit_horizon(wall_azimuth_deg=120),
        weather_m=0.01,
        outages_s=rover_outages_s,
        **TROUBLES,
    )
    return reference, rover


def failure(onset_s, duration_s, scale_m):
    """Inverse velocity falls in a line to zero. The wall has moved by 0.69 `scale_m` at half way."""

    def motion(seconds):
        left = min(1, max(1e-3, 1 - (seconds - onset_s) / duration_s))
        return tuple(-scale_m * math.log(left) * part for part in DIRECTION)

    return motion


def records(scenario, reference, rover):
    """Pairs of a stream's name and a record, in order of time."""

    def dated(name, receiver):
        time_ns = 0
        for record in simulate(scenario, receiver):
            time_ns = record.time_ns if isinstance(record, Epoch) else time_ns
            yield time_ns, name, record

    merged = heapq.merge(dated("reference", reference), dated("rover", rover), key=lambda item: item[0])
    return ((name, record) for _, name, record in merged)


def solutions(monitor, named_records):
    for name, record in named_records:
        (monitor.add_rover if name == "rover" else monitor.add_reference)(record)
        yield from monitor.solve()
