"""The baseline engine on simulated receivers, with the truth beside it."""

from typing import NamedTuple

import numpy as np

from edge.gnss.records import Epoch
from edge.simulate import simulate
from edge.solve.baseline import Baseline
from edge.solve.settings import Settings


class Run(NamedTuple):
    solutions: list
    seconds: np.ndarray
    errors_mm: np.ndarray  # NaN where there is no position
    baseline: Baseline

    def states(self, start_s=0, end_s=np.inf):
        return {s.state for s, second in zip(self.solutions, self.seconds, strict=True) if start_s <= second < end_s}

    def worst_mm(self, start_s=0, end_s=np.inf):
        return np.nanmax(np.abs(self.errors_mm[(self.seconds >= start_s) & (self.seconds < end_s)]))

    def when_ok(self):
        is_ok = np.array([[solution.state == "ok"] for solution in self.solutions])
        return self._replace(errors_mm=np.where(is_ok, self.errors_mm, np.nan))

    def assert_returns(self, at_s, engine):
        """After a break. Triple differences cannot see across one, so they must first find the position again."""
        assert self.states(at_s, at_s + 600) == {"settling" if engine == "td" else "ok"}
        assert engine == "td" or self.states(at_s) == {"ok"}

    def since_settled(self):
        """With the errors of the displacement, which leave out the constant error of the first `ok` position."""
        first = next(i for i, solution in enumerate(self.solutions) if solution.state == "ok")
        return self._replace(errors_mm=self.errors_mm - self.errors_mm[first])


def solve(reference_records, rover_records, **settings):
    baseline = Baseline(Settings(**settings))
    for record in reference_records:
        baseline.pairing.add_reference(record)
    for record in rover_records:
        baseline.pairing.rover.add(record)
    return baseline, list(iter(lambda: baseline.next(reference_silent=True), None))


def run(scenario, reference, rover, edit_rover=None, edit_reference=None, **settings):
    """An edit takes the seconds since the start and an epoch's rows, and returns the rows to use, or None."""

    def records(receiver, edit):
        for record in simulate(scenario, receiver):
            if not (edit and isinstance(record, Epoch)):
                yield record
            elif (rows := edit(scenario.elapsed_s(record.time_ns), record.observations.copy())) is not None:
                yield Epoch(record.time_ns, rows)

    baseline, solutions = solve(records(reference, edit_reference), records(rover, edit_rover), **settings)
    seconds = np.array([round(scenario.elapsed_s(s.time_ns), 1) for s in solutions])
    errors_m = [np.subtract(s.enu_m or np.nan, scenario.baseline_m(reference, rover, s.time_ns)) for s in solutions]
    return Run(solutions, seconds, 1e3 * np.array(errors_m), baseline)
