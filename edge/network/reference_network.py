"""The references: surveyed into one frame, filtered together, and tested against each other."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from edge.gnss.coordinates import Vector, displaced, local_axes, vector
from edge.gnss.records import Epoch, Solution
from edge.gnss.time import HOUR, MINUTE, format_utc
from edge.network.baseline import MonitoredBaseline, line_key
from edge.network.congruence import (
    GUSTS,
    Pair,
    ReferenceStability,
    Shift,
    common_shift,
    odd_one_out,
    outvoted,
    unstable_one,
)
from edge.network.frame import NetworkFrame
from edge.network.inputs import Receivers
from edge.network.plan import NetworkPlan
from edge.network.reference_filter import ReferenceFilter, VirtualReference
from edge.solve.orbits import OrbitStore

LONGEST_WAIT_NS = 90 * MINUTE  # of the monitors, for references that are heard but not yet tied in
_ABSENT_NS, _FAILED_SURVEY_NS = 5 * MINUTE, HOUR

log = logging.getLogger(__name__)


class ReferenceNetwork:
    """Decides which references the monitors may draw on. It surveys newcomers, and leaves out one that has moved."""

    def __init__(self, plan: NetworkPlan, frame: NetworkFrame, orbits: OrbitStore, receivers: Receivers) -> None:
        self.filter = ReferenceFilter(orbits, plan.settings.elevation_mask_deg)
        self.stability = ReferenceStability(frame.moved, plan.rules.movement_mm)
        self.pairs: list[Pair] = list(combinations(plan.references, 2))
        self.lines: dict[
            Pair, MonitoredBaseline
        ] = {}  # plain baselines: they survey a newcomer, and follow one that is left out
        self.is_ready = False
        self._plan, self._frame, self._receivers = plan, frame, receivers
        self._least_m = plan.rules.movement_mm / 1e3
        self._began_ns = 0
        self._heard_ns: dict[str, int] = {}
        self._surveyed_ns: dict[str, int] = {}  # of those that the filter has yet to bear out
        self._displacements = self.filter.displacements(())
        self.drop_leavers()

    @property
    def trusted(self) -> list[str]:
        return [name for name in self._tested if name not in self.stability.doubted]

    @property
    def origin(self) -> str | None:
        """The reference from which the others were surveyed, unless it has since left or been surveyed anew."""
        return next(
            (name for name, marker_m in self._frame.markers_m.items() if marker_m == self._frame.origin_m), None
        )

    @property
    def _tested(self) -> list[str]:
        return [
            name for name in self._plan.references if name in self.filter.steady and name not in self.stability.moved
        ]

    def step(self, time_ns: int, epochs: Mapping[str, Epoch]) -> None:
        """Filter and test the references' epochs, after the plain baselines have had them."""
        antennas_m = {}
        for name in (name for name in self._plan.references if name in epochs):
            self._heard_ns[name] = time_ns
            if marker_m := self._survey(time_ns, name):
                antennas_m[name] = displaced(marker_m, self._receivers.station(name).antenna_offset_m)
                if name not in self.filter.slots and name not in self.stability.moved:
                    self.filter.join(name, antennas_m[name])
        if not self.filter.step(time_ns, {name: epochs[name] for name in antennas_m}, antennas_m):
            log.warning("the filter of the references broke down at %s, and starts again", format_utc(time_ns))
            self.filter.clear()
            self.is_ready, self._began_ns = False, 0
        self._test(time_ns)
        if not self.is_ready and self.trusted:
            self._began_ns = self._began_ns or time_ns
            absent = self.filter.steady | self.stability.moved.keys()
            awaited_ns = [self._heard_ns.get(name, self._began_ns) for name in set(self._plan.references) - absent]
            is_late = time_ns - self._began_ns >= LONGEST_WAIT_NS
            self.is_ready = is_late or time_ns - max(awaited_ns, default=0) >= _ABSENT_NS

    def _survey(self, time_ns: int, name: str) -> Vector | None:
        """A marker on which the filter cannot fix its integers may come of a wrong fix, and is surveyed again."""
        frame, markers_m = self._frame, self._frame.markers_m
        if name in self.filter.steady:
            self._surveyed_ns.pop(name, None)
        elif time_ns - self._surveyed_ns.get(name, time_ns) > _FAILED_SURVEY_NS:
            self.forget(name)
        if not markers_m and name == self._plan.references[0] and name in frame.places_m:
            frame.origin_m = markers_m[name] = frame.places_m[name]
        for other, line, sign in self._lines_to(name) if name not in markers_m else ():
            if line.latest.state == "ok" and line.latest.enu_m:
                markers_m[name] = vector(markers_m[other] + sign * np.dot(line.latest.enu_m, local_axes(line.start_m)))
                self._surveyed_ns[name] = time_ns
                break
        return markers_m.get(name)

    def _lines_to(self, name: str) -> Iterator[tuple[str, MonitoredBaseline, int]]:
        """From each trusted reference, with -1 for a line that runs the other way."""
        for other in self.trusted:
            for pair, sign in (((other, name), 1), ((name, other), -1)):
                if pair in self.lines:
                    yield other, self.lines[pair], sign

    def _test(self, time_ns: int) -> None:
        """The filter is the keener test. The lines also see a jump that is too large for it to keep its integers."""
        stability, tested = self.stability, self._tested
        sound = {pair: line for pair, line in self.lines.items() if not stability.moved.keys() & pair}
        shifts = {pair: shift for pair, line in sound.items() if (shift := line.shift(time_ns))}
        self._displacements = self.filter.displacements(tested)
        stability.add_finding(
            time_ns, unstable_one(self._displacements, self._least_m) or odd_one_out(shifts, self._least_m)
        )
        for pair, line in sound.items():
            if not stability.moved.keys() & pair:
                is_outvoted = len(tested) > 2 and set(pair) <= set(tested)
                is_alarmed = "movement" in line.evaluator.active.standing and not is_outvoted
                stability.compare(time_ns, pair, shifts.get(pair) if is_alarmed else self._shift(pair), is_alarmed)

    def _shift(self, pair: Pair) -> Shift | None:
        if not set(pair) <= set(self._displacements.names):
            return None
        shift = self._displacements.shift(pair[1], pair[:1])
        return shift._replace(variances_m2=GUSTS * shift.variances_m2)

    def ask_monitors(self, time_ns: int, monitors: Sequence[tuple[MonitoredBaseline, VirtualReference]]) -> None:
        """Test the references by the monitors.

        With fewer than three references, the monitors are the only further witnesses.
        """
        trusted, finding = self.trusted, None
        if len(trusted) == 1:
            shifts = [shift for line, _ in monitors if (shift := line.shift(time_ns))]
            finding = common_shift(trusted[0], shifts, self._least_m)
        elif len(trusted) == 2 and (pair := (trusted[0], trusted[1])) in self.stability.disagreeing:
            weighed = [(line.shift(time_ns), self.filter.weight(view, pair[1])) for line, view in monitors]
            if shift := self._shift(pair):
                finding = outvoted(pair, shift, [(each, weight) for each, weight in weighed if each])
        self.stability.update_suspect(time_ns, finding)

    def solution(self, time_ns: int, name: str) -> Solution:
        """A reference's position against the trusted others. With none of those it has no displacement."""
        origin_m, marker_m = self._frame.origin_m, self._frame.markers_m.get(name)
        alarm = next((alarm for station, alarm in self.stability.alarms() if station == name), "none")
        shift, others = None, [other for other in self.trusted if other != name]
        if name in self._displacements.names and others:
            shift = self._displacements.shift(name, others)
        elif name in self.stability.moved:
            shifts = ((line.shift(time_ns), sign) for _, line, sign in self._lines_to(name))
            shift = next((each._replace(moved_m=sign * each.moved_m) for each, sign in shifts if each), None)
        if not (origin_m and marker_m and (shift or name in self.trusted)):
            return Solution(time_ns, "settling", alarm=alarm)
        enu_m = local_axes(origin_m) @ np.subtract(marker_m, origin_m) + (shift.moved_m if shift else 0)
        sigma_m, moved_m = (vector(np.sqrt(shift.variances_m2)), vector(shift.moved_m)) if shift else (None, None)
        return Solution(time_ns, "ok", self.filter.satellites(name), vector(enu_m), sigma_m, moved_m, alarm)

    def forget(self, name: str) -> None:
        """Drop a reference, to be surveyed anew. No virtual reference may draw on it any more."""
        self._frame.markers_m.pop(name, None)
        self._surveyed_ns.pop(name, None)
        self.stability.forget(name)
        if name in self.filter.slots:
            self.filter.leave(name)
        self._forget_lines(name)

    def drop_leavers(self) -> None:
        """Forget all that stands against stations that are no longer references.

        One that comes back is surveyed anew.
        """
        frame = self._frame
        for name in (frame.markers_m.keys() | self.filter.slots.keys()) - {*self._plan.references}:
            frame.markers_m.pop(name, None)
            self.stability.forget(name)
            self._forget_lines(name)

    def _forget_lines(self, name: str) -> None:
        for other in {*self._plan.references, *self._frame.markers_m}:
            for pair in ((name, other), (other, name)):
                self.lines.pop(pair, None)
                self._frame.datums.pop(line_key(*pair), None)
                self._frame.standing.pop(line_key(*pair), None)

    def release(self, views: Sequence[VirtualReference]) -> None:
        """Take out of the filter those that have moved or left, as soon as no monitor draws on them."""
        for name in list(self.filter.slots):
            is_unwanted = name in self.stability.moved or name not in self._plan.references
            if is_unwanted and not any(name in view.drawn for view in views):
                self.filter.withdraw(name, views)
                self.filter.leave(name)

    def state(self) -> list[Any]:
        return [self.is_ready, self._began_ns, self._heard_ns, self._surveyed_ns, self.stability.state()]

    def restore(self, state: list[Any]) -> None:
        self.is_ready, self._began_ns, self._heard_ns, self._surveyed_ns, stability = state
        self.stability.restore(stability)
