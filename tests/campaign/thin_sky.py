"""The real still day under forest with most of its signals taken away must raise no `movement` alarm."""

import itertools
import os
import sys
from pathlib import Path

import numpy as np

from edge.alarm.monitor import Monitor
from edge.formats.files.reader import read_records
from edge.gnss.records import Epoch
from edge.gnss.signals import SYSTEM_SIZE, System
from edge.gnss.time import HOUR
from edge.solve.settings import Settings

ALL_BANDS = range(1, 10)
SKIES = {
    "GPS": ([System.GPS], ALL_BANDS),
    "Galileo": ([System.GALILEO], ALL_BANDS),
    "BeiDou": ([System.BEIDOU], ALL_BANDS),
    "GPS and GLONASS": ([System.GPS, System.GLONASS], ALL_BANDS),
    "GPS and Galileo, L1": ([System.GPS, System.GALILEO], [1]),
}
STARTS_H = 0, 3, 5, 7, 10


def recording(field_data):
    folder = field_data / "baselines" / "rosalia"
    return [list(read_records(sorted(folder.glob(pattern)))) for pattern in ("COD*.SP3", "ROSR/*", "ROSA/*")]


def solutions(orbits, reference, rover, systems, bands, start_h):
    start_ns = next(record.time_ns for record in rover if isinstance(record, Epoch)) + start_h * HOUR
    reference, rover = (
        (record for record in records if not isinstance(record, Epoch) or record.time_ns >= start_ns)
        for records in (reference, rover)
    )
    monitor = Monitor(Settings())
    for record in orbits:
        monitor.add_orbit(record)
    for record in rover:
        if isinstance(record, Epoch):
            rows = record.observations
            kept = np.isin(rows["satellite"] // SYSTEM_SIZE, systems) & np.isin(rows["band"], bands)
            record = Epoch(record.time_ns, rows[kept])
        monitor.add_rover(record)
        while monitor.needs_reference and (other := next(reference, None)):
            monitor.add_reference(other)
        yield from monitor.solve(True)


def main():
    if not os.environ.get("PITWALL_FIELD_DATA"):
        sys.exit("this campaign needs PITWALL_FIELD_DATA")
    records, failed = recording(Path(os.environ["PITWALL_FIELD_DATA"])), False
    for name, start_h in itertools.product(SKIES, STARTS_H):
        day = list(solutions(*records, *SKIES[name], start_h))
        moved_mm = 1e3 * np.array([solution.displacement_m for solution in day if solution.state == "ok"])
        alarms = sum(solution.alarm == "movement" for solution in day)
        failed |= alarms > 0
        rms_mm = np.sqrt(np.mean(moved_mm**2, axis=0)).round(1)
        figures = f"ok {len(moved_mm) / len(day):4.0%}  RMS {rms_mm} mm  false alarm epochs {alarms}"
        print(f"{name:20} from {start_h:2} h  {figures}", flush=True)
    sys.exit(failed)


if __name__ == "__main__":
    main()
