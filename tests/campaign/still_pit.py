"""Thirty simulated still days in a pit 680 m deep must raise no false alarm and give no forecast, and slow
sinking there must raise one in time. As a fast slide begins, no `ok` solution may be over six sigmas wrong."""

import os
import sys
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edge.alarm.monitor import Monitor
from edge.formats.files.reader import read_records
from edge.gnss.time import HOUR, SECOND, from_calendar
from edge.simulate import Scenario
from edge.simulate.constellation import RealOrbits
from edge.simulate.motion import shaped_motion
from edge.solve.settings import Settings
from tests.support import pit
from tests.support.soak.verdict import MOST_SIGMAS


class Figures(NamedTuple):
    false_alarms: list
    false_forecasts: int
    no_data_alarms: int
    availability: float
    rms_mm: list
    worst_mm: float
    most_sigmas: float


def watch(days, seed):
    scenario = Scenario(duration_s=days * 86_400, seed=seed)
    ends = pit.receivers(None, pit.outages_s(scenario, "reference"), pit.outages_s(scenario, "rover"))
    monitor, rows, epochs, forecasts = Monitor(Settings()), [], 0, 0
    for solution in pit.solutions(monitor, pit.records(scenario, *ends)):
        epochs += 1
        if solution.state == "ok":
            rows.append((*solution.displacement_m, *solution.sigma_m))
            forecasts += solution.time_ns % HOUR == 0 and monitor.trend().forecast is not None
    raised = [record for record in monitor.take_alarms() if record.change == "raised"]
    false = [(round(scenario.elapsed_s(each.time_ns)), each.evidence) for each in raised if each.name != "no-data"]
    moved_mm, sigma_mm = np.hsplit(1e3 * np.array(rows), 2)
    return Figures(
        false,
        forecasts,
        len(raised) - len(false),
        round(len(rows) / epochs, 3),
        np.sqrt(np.mean(moved_mm**2, axis=0)).round(2).tolist(),
        round(float(np.linalg.norm(moved_mm, axis=1).max()), 1),
        round(float(np.linalg.norm(moved_mm / sigma_mm, axis=1).max()), 1),
    )


def sunk_at_alarm_mm(seed, field_data=None, mm_per_day=20, onset_h=6):
    """Under the synthetic GPS and Galileo, or under the field data's real orbits of four systems."""

    def sunk_mm(seconds):
        return mm_per_day * max(0, seconds / 3600 - onset_h) / 24

    monitor, scenario = Monitor(Settings()), Scenario(duration_s=3600 * (onset_h + 48), seed=seed)
    ends = pit.receivers(lambda seconds: (0, 0, -1e-3 * sunk_mm(seconds)))
    if field_data:
        start_ns = from_calendar(2019, 4, 7)
        records = list(read_records(sorted(field_data.glob("orbits/WUM0MGXFIN_2019*"))[: (onset_h + 48) // 24 + 1]))
        for record in records:
            monitor.add_orbit(record)
        orbits = RealOrbits(records, start_ns, start_ns + scenario.duration_s * SECOND)
        scenario = replace(scenario, start_ns=start_ns, orbits=orbits)
        ends = [replace(end, signals=(*end.signals, "C2I", "C7I", "J1C", "J2L")) for end in ends]
    solutions = pit.solutions(monitor, pit.records(scenario, *ends))
    return next((sunk_mm(scenario.elapsed_s(each.time_ns)) for each in solutions if each.alarm == "movement"), np.inf)


def lag_at_onset(seed, mm_per_hour=20, onset_h=7):
    """The largest error in the first two hours of a steady slide: in sigmas, and in millimetres."""
    scenario = Scenario(duration_s=3600 * (onset_h + 2), seed=seed)
    scenario = replace(scenario, start_ns=scenario.start_ns + seed * 7 * HOUR)  # for another sky
    motion = shaped_motion(tuple(2e-3 * mm_per_hour * part for part in pit.DIRECTION), 3600 * onset_h, 7200, "steady")
    ends = (replace(end, interval_s=60) for end in pit.receivers(motion))
    errors = [
        (np.subtract(each.displacement_m, motion(seconds)), each.sigma_m)
        for each in pit.solutions(Monitor(Settings()), pit.records(scenario, *ends))
        if each.state == "ok" and (seconds := scenario.elapsed_s(each.time_ns)) > 3600 * onset_h
    ]
    errors_m, sigmas_m = np.swapaxes(errors, 0, 1)
    return np.linalg.norm(errors_m / sigmas_m, axis=1).max(), 1e3 * np.linalg.norm(errors_m, axis=1).max()


def holds(figures):
    return not figures.false_alarms and not figures.false_forecasts and figures.availability > 0.9


def main():
    figures = watch(30, int(sys.argv[1]) if sys.argv[1:] else 1)
    for name, value in figures._asdict().items():
        print(f"{name:16} {value}")
    for sky, data in (("GPS and Galileo", None), ("all systems", Path(os.environ["PITWALL_FIELD_DATA"]))):
        onsets = enumerate((1, 6, 12, 24, 48, 72))
        sunk_mm = np.array([sunk_at_alarm_mm(seed, data, onset_h=hour) for seed, hour in onsets])
        print(f"with {sky}, sinking by 20 mm a day raises movement at {sunk_mm.round(1)} mm")
    sigmas, errors_mm = np.transpose([lag_at_onset(seed) for seed in range(200)])
    for unit, largest in ("sigmas", sigmas), ("mm", errors_mm):
        print(f"as a slide begins, median, 90% and most: {np.percentile(largest, [50, 90, 100]).round(1)} {unit}")
    print(f"{(wrong := int(sum(sigmas > MOST_SIGMAS)))} of {len(sigmas)} runs are over {MOST_SIGMAS:g} sigmas")
    sys.exit(not holds(figures) or bool(np.median(sunk_mm) >= 20) or wrong > 0)


if __name__ == "__main__":
    main()
