"""One pass of the engine over a staged recording."""

import os
from array import array
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edge.alarm.monitor import Monitor
from edge.alarm.sensitivity import Hidden
from edge.errors import PitwallError
from edge.formats import solution_csv
from edge.gnss.solution import AlarmRecord
from edge.survey.bins import Times
from edge.survey.lookout import Floats, Lookout
from edge.survey.replay import Recording, peek
from edge.survey.staging import Stage, staged
from edge.survey.summary import Summary

_UNKNOWN = (np.nan,) * 6


class Run(NamedTuple):
    """A row for each rover epoch, with east, north and up."""

    stage: Stage
    times_ns: Times
    position_mm: Floats  # NaN unless the solution is `ok`
    sigma_mm: Floats
    truth_mm: Floats
    alarms: list[AlarmRecord]
    hidden: Hidden | None  # at the last `ok` solution before anything moved

    @property
    def middle_ns(self) -> int:
        return int(self.times_ns[len(self.times_ns) // 2])


def run_through(
    recording: Recording, monitor: Monitor, stage_from: Callable[[int], Stage], csv: Path | None, name: str
) -> Run:
    """`stage_from` is given the time of the rover's first epoch."""
    rover, first_ns = peek(recording.rover, f"{name}: the rover")
    reference, reference_ns = peek(recording.reference, f"{name}: the reference")
    stage, lookout, summary = stage_from(first_ns), Lookout(), Summary()
    recording = Recording(
        lookout.overhear(recording.orbits), lookout.overhear(reference), staged(rover, stage, lookout)
    )
    times_ns, lengths_m, truth_mm, alarms = array("q"), array("d"), array("d"), []
    hidden, has_moved = None, False
    with open(csv or os.devnull, "w", encoding="utf-8", newline="") as file:
        file.write(solution_csv.HEADER)
        for solution in recording.solutions(monitor):
            file.write(solution_csv.format_row(solution))
            summary.add(solution, [])
            alarms += monitor.take_alarms()
            times_ns.append(solution.time_ns)
            truth_mm.extend(stage.moved_mm(solution.time_ns).tolist())
            has_moved = has_moved or any(truth_mm[-3:])
            hidden = hidden if has_moved else monitor.hidden() or hidden
            place_m, sigma_m = solution.enu_m, solution.sigma_m
            lengths_m.extend(place_m + sigma_m if solution.state == "ok" and place_m and sigma_m else _UNKNOWN)
    if summary.placed is None:
        raise PitwallError(f"{name}: {summary.failure(monitor, reference_ns)}")
    position_mm, sigma_mm = np.hsplit(1e3 * np.array(lengths_m).reshape(-1, 6), 2)
    return Run(stage, np.array(times_ns), position_mm, sigma_mm, np.array(truth_mm).reshape(-1, 3), alarms, hidden)
