"""A box's own engine, run again at the hub on two stations' raw epochs and tied to the box's solutions.

Two runs that start at different times settle on positions a few millimetres apart. So the engine runs in over the
hours before the gap, and is tied to the box's last solution. Its positions and alarms carry on from that.
"""

import heapq
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from edge.alarm.datum import read_datum
from edge.alarm.monitor import Monitor
from edge.gnss.coordinates import vector
from edge.gnss.epoch import Epoch
from edge.gnss.records import Record
from edge.gnss.solution import Solution
from edge.gnss.time import HOUR
from edge.hub.archive import Archive
from edge.link.payloads import Setup
from edge.solve.pairing import TOLERANCE_NS

RUN_IN_NS = 2 * HOUR


class Rerun:
    def __init__(self, setup: Setup, antennas: Path | None, start_ns: int, last: Solution | None) -> None:
        self.monitor = Monitor(setup.settings._replace(antennas=antennas), None, setup.datum, setup.rules, last=last)
        self.until_ns = start_ns  # the rover's epochs before this have been solved
        self._is_new = True

    def advance(self, rover: Archive, reference: Archive, end_ns: int) -> list[Solution]:
        """Both archives must hold their epochs up to `end_ns`."""
        solutions = []
        streams = self._timed(reference, end_ns, TOLERANCE_NS, False), self._timed(rover, end_ns, 0, True)
        for _, is_rover, record in heapq.merge(*streams, key=lambda timed: timed[0]):
            (self.monitor.add_rover if is_rover else self.monitor.add_reference)(record)
            solutions += self.monitor.solve()
        self.until_ns, self._is_new = end_ns, False
        return solutions + self.monitor.solve(reference_silent=True)

    def _timed(
        self, archive: Archive, end_ns: int, ahead_ns: int, is_rover: bool
    ) -> Iterator[tuple[int, bool, Record]]:
        start_ns, end_ns, time_ns = self.until_ns, end_ns + ahead_ns, 0
        for record in archive.records(start_ns, end_ns) if self._is_new else archive.records(start_ns, end_ns, 0):
            if isinstance(record, Epoch):
                time_ns = record.time_ns
                if time_ns >= end_ns:
                    return
                if time_ns < start_ns - ahead_ns:
                    continue
            yield time_ns, is_rover, record


def tied_rerun(rover: Archive, reference: Archive, setup: Setup, antennas: Path | None, gap_ns: int) -> Rerun:
    """Run in up to `gap_ns`. With nothing to tie to, it is what the box would be after losing its checkpoint."""
    last = next(
        (each for each in reversed(list(rover.solutions(gap_ns - RUN_IN_NS, gap_ns))) if each.state == "ok"), None
    )
    datum = read_datum(setup.datum or "")
    if last and last.sigma_m and (setup.anchor and setup.anchor.time_ns) != (datum.anchor and datum.anchor.time_ns):
        # A box of the first release leaves this part out of its sigmas.
        last = last._replace(sigma_m=vector(np.hypot(last.sigma_m, datum.sigma_under_m(setup.anchor))))
    rerun = Rerun(setup, antennas, gap_ns - RUN_IN_NS, last)
    rerun.advance(rover, reference, gap_ns)
    rerun.monitor.take_alarms()
    return rerun
