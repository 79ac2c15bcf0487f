"""One watched vector: the baseline engine on two sets of epochs, with a datum and alarms."""

from typing import Any

import numpy as np

from edge.alarm.detectors import SETTLING_FACTOR, SETTLING_MM
from edge.alarm.monitor import AlarmEvaluator
from edge.alarm.orders import Order
from edge.alarm.rules import Rules
from edge.gnss.coordinates import Vector, local_axes, vector
from edge.gnss.records import Epoch, Solution, Station
from edge.gnss.time import MINUTE
from edge.network.congruence import Shift
from edge.solve.baseline import Baseline
from edge.solve.checkpoint import pack, read
from edge.solve.orbits import OrbitStore
from edge.solve.settings import Settings

_STALE_NS = 2 * MINUTE


def line_key(*names: str) -> str:
    """The key under which a baseline is stored. No name holds a tab."""
    return "\t".join(names)


class MonitoredBaseline:
    """One baseline of the network, with its own engine, datum and alarms.

    It starts at `settings.reference_position_m`. With `origin_m`, positions are given from there instead.
    """

    def __init__(
        self, settings: Settings, rules: Rules, orbits: OrbitStore, datum: str | None, origin_m: Vector | None = None
    ) -> None:
        assert settings.reference_position_m
        self.start_m = settings.reference_position_m
        self.reference_position_m = origin_m or self.start_m
        self.baseline = Baseline(settings._replace(antennas=None))
        self.baseline.orbits = orbits
        self.evaluator = AlarmEvaluator(rules, datum, self)
        self.latest = Solution(0, "settling")
        axes = local_axes(self.reference_position_m)
        self._turn = axes @ local_axes(self.start_m).T
        self._start_enu_m = axes @ np.subtract(self.start_m, self.reference_position_m)
        self._ends = Station(), Station()

    def solve(self, ends: tuple[Station, Station], start: Epoch | None, end: Epoch | None) -> Solution | None:
        """A solution for each epoch of the far end."""
        pairing = self.baseline.pairing
        if ends != self._ends:
            self._ends = ends
            pairing.add_reference(ends[0])
            pairing.rover.add(ends[1])
        if start:
            pairing.add_reference(start)
        if end:
            pairing.rover.add(end)
        solution = self.baseline.next(reference_silent=True)
        while unpaired := pairing.reference.peek():
            pairing.reference.pass_over(unpaired)
        if not solution:
            return None
        if solution.enu_m:
            solution = solution._replace(enu_m=vector(self._start_enu_m + self._turn @ solution.enu_m))
        self.latest = self.evaluator.evaluate(solution)
        return self.latest

    def order(self, order: Order) -> None:
        """Pass an order on, if there is a datum.

        A datum that is yet to be set will be of the antenna as it stands by then.
        """
        if self.evaluator.tracker.datums:
            self.evaluator.order(order)

    def shift(self, time_ns: int) -> Shift | None:
        """The displacement, if it is fresh and fit to judge by. A large one is so even while the engine settles."""
        latest = self.latest
        if time_ns - latest.time_ns > _STALE_NS or not (latest.displacement_m and latest.sigma_m):
            return None
        moved_m = np.array(latest.displacement_m)
        variances_m2 = np.square(latest.sigma_m)
        if latest.state == "ok":
            return Shift(moved_m, variances_m2)
        return Shift(moved_m, SETTLING_FACTOR * variances_m2) if 1e3 * np.linalg.norm(moved_m) > SETTLING_MM else None

    def checkpoint(self) -> bytes:
        state = {
            "baseline": self.baseline.state() | {"orbits": []},
            "alarms": self.evaluator.state(),
            "latest": self.latest,
        }
        return pack(state, self.baseline.engine_state())

    def restore(self, checkpoint: bytes) -> None:
        contents = read(checkpoint)
        self.baseline.restore(contents)
        self.evaluator.restore(contents.state["alarms"])
        self.latest = Solution(*with_tuples(contents.state["latest"]))


def with_tuples(fields: list[Any]) -> list[Any]:
    """Fields with their tuples, which JSON made into lists."""
    return [tuple(field) if isinstance(field, list) else field for field in fields]
