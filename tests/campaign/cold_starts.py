"""Real baselines of 2.5 to 8.7 km under a strong ionosphere, started cold every ten minutes. No antenna moves."""

import os
import sys
from pathlib import Path

import numpy as np

from edge.alarm.monitor import Monitor
from edge.gnss.records import Epoch
from edge.gnss.time import MINUTE
from edge.solve.settings import Settings
from tests.support import pit
from tests.support.site_network import paris_records

BASELINES = ("ignf", "pana"), ("opmt", "pana"), ("ignf", "opmt"), ("ignf", "vity")


def started_after(field_data, reference, rover, minutes):
    """The largest displacement that is `ok`, in mm, and whether `movement` is raised."""
    ends = {"reference": reference, "rover": rover}
    records = [(end, each) for end, name in ends.items() for each in paris_records(field_data, f"{name}313z.23o")]
    start_ns = next(each.time_ns for _, each in records if isinstance(each, Epoch)) + minutes * MINUTE
    kept = [(end, each) for end, each in records if not isinstance(each, Epoch) or each.time_ns >= start_ns]
    monitor = Monitor(Settings())
    for orbit in paris_records(field_data, "ignf313z.23n"):
        monitor.add_orbit(orbit)
    moved_m = [each.displacement_m for each in pit.solutions(monitor, kept) if each.state == "ok"]
    is_raised = any(record.name == "movement" for record in monitor.take_alarms())
    return 1e3 * max(map(np.linalg.norm, moved_m), default=np.nan), is_raised


def main():
    failed = False
    for ends in BASELINES:
        starts = {at: started_after(Path(os.environ["PITWALL_FIELD_DATA"]), *ends, at) for at in range(5, 480, 10)}
        false = {minutes: round(worst_mm) for minutes, (worst_mm, is_raised) in starts.items() if is_raised}
        worst_mm = [each for each, _ in starts.values()]
        print(*ends, f"{len(starts)} starts, {np.isnan(worst_mm).sum()} never ok:", end=" ")
        print(f"largest error {np.nanmedian(worst_mm):.0f} mm in the median; false alarms, minute: mm {false}")
        failed |= bool(false)
    sys.exit(failed)


if __name__ == "__main__":
    main()
