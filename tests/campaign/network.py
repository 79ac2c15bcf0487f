"""The network solution on the four real stations of Paris, and in a still simulated pit."""

import os
import sys
from collections import Counter
from itertools import product
from pathlib import Path

import numpy as np

from edge.network.plan import NamedBaseline, NetworkPlan
from edge.simulate.motion import step
from tests.support.site_network import PARIS_REFERENCES, run_paris, run_pit

DIRECTIONS = {"east": (1, 0, 0), "north": (0, 1, 0), "down": (0, 0, -1)}
START_HOURS, ONSET_HOURS = np.arange(0, 6, 0.5), (2.5, 5, 7.5, 10)
STEPS = (10, "east"), (20, "east"), (20, "north"), (20, "down"), (30, "down"), (50, "down")
SINGLE = NamedBaseline("single", "IGNF", "PANA")
PANA_M = -2254.9406, 1005.1969, -4.0465  # from IGNF, by RTKLIB's static solution


def scatter_mm(field_data, hour):
    """Of PANA in the network and on its baseline from IGNF, at the epochs when both are `ok`.

    With it come the alarms, and each one's last error.
    """
    run = run_paris(field_data, NetworkPlan(PARIS_REFERENCES, ("PANA",), (SINGLE,)), (hour, 11))
    tracks = [
        {row.solution.time_ns: row.solution.enu_m for row in run.of(name) if row.solution.state == "ok"}
        for name in ("PANA", SINGLE.name)
    ]
    both = tracks[0].keys() & tracks[1].keys()
    scatters_mm = [1e3 * np.std([track[time_ns] for time_ns in both], axis=0) for track in tracks]
    return scatters_mm, run.raised(), [1e3 * np.subtract(track[max(both)], PANA_M) for track in tracks]


def minutes_to_name(field_data, name, size_mm, direction, hour):
    """None if it is not named within the hour; and what else was raised."""
    stage = name, step(size_mm, DIRECTIONS[direction]), hour
    raised = run_paris(field_data, NetworkPlan(PARIS_REFERENCES, ("PANA",)), (0, hour + 1), stage).raised()
    minutes = raised.get((name, "reference-moved"))
    return minutes and minutes - 60 * hour, raised.keys() - {(name, "reference-moved")}


def main():
    field_data = Path(os.environ["PITWALL_FIELD_DATA"])
    scatters_mm, alarms, errors_mm = zip(*(scatter_mm(field_data, hour) for hour in START_HOURS), strict=True)
    network_mm, single_mm = np.linalg.norm(scatters_mm, axis=2).T
    print(f"network, single: whole file {np.round(scatters_mm[0], 1).tolist()} mm")
    print(f"  3D, over {len(START_HOURS)} starts: {network_mm.round(1)}, {single_mm.round(1)}")
    print(f"  medians {np.median(network_mm):.1f}, {np.median(single_mm):.1f}; alarms {[*filter(None, alarms)]}")
    off_mm, worst_mm = np.sqrt(np.mean(np.square(errors_mm), axis=0)), np.abs(errors_mm).max(axis=0)
    print(f"  from RTKLIB: RMS {off_mm.round(1).tolist()}, at most {worst_mm.round(1).tolist()} mm", flush=True)
    holds = not any(alarms) and np.median(network_mm) < np.median(single_mm)
    for size_mm, direction in STEPS:
        trials = {
            each: minutes_to_name(field_data, each[0], size_mm, direction, each[1])
            for each in product(PARIS_REFERENCES, ONSET_HOURS)
        }
        named = [minutes for minutes, _ in trials.values() if minutes is not None]
        others = Counter(alarm for _, raised in trials.values() for alarm in raised)
        delays = f", in a median of {np.median(named):.0f} min and at most {max(named):.0f}" if named else ""
        print(f"{size_mm} mm {direction}: {len(named)} of {len(trials)} named{delays}; also {dict(others)}", flush=True)
        holds &= not any((name, "reference-moved") in others for name in PARIS_REFERENCES)
        holds &= size_mm < 20 or direction == "down" or len(named) == len(trials)
    still = run_pit(("RIM", "EAST", "SOUTH"), ("W01", "W02", "W03"), 7 * 1440)
    rms_mm = np.sqrt(np.mean(np.concatenate([still.moved_mm(name) for name in still.network.plan.monitors]) ** 2, 0))
    print(f"a still simulated week: RMS {rms_mm.round(1)} mm, alarms {still.raised()}")
    sys.exit(not holds or bool(still.raised()))


if __name__ == "__main__":
    main()
