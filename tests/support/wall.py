"""The alarms alone, fed with made-up solutions."""

import json
import math

import numpy as np

from edge.alarm.monitor import AlarmEvaluator
from edge.alarm.rules import Rules
from edge.gnss import time
from edge.gnss.records import Solution
from edge.solve.baseline import Anchor, Correction

START_NS = time.from_calendar(2025, 3, 3)
PLACE_M = (120.0, -35.0, -60.0)
SIGMA_MM = (1.0, 1.0, 2.0)


class Wall:
    """It stands in for the engine too. The first solution, at zero seconds, is at the anchor and sets the datum."""

    reference_position_m = (-1_828_000.0, -4_500_000.0, 4_121_000.0)
    correction, is_provisional = Correction(0, (0, 0, 0)), False
    base, changeover, is_in_doubt = None, None, False
    baseline = property(lambda self: self)
    corrected_ns = property(lambda self: self.correction.time_ns)

    def __init__(self, *levels, interval_s=30, anchored=True, **rules):
        self.anchor = Anchor(START_NS, (0.003, 0.003, 0.006)) if anchored else None
        self.rules, self.interval_s, self.now_s = Rules(levels=levels, **rules), interval_s, 0
        self.evaluator = AlarmEvaluator(self.rules, None, self)
        self._wobble_mm = 0.01  # no filter gives the very same position twice
        self.at(0, (0, 0, 0))

    @property
    def now_ns(self):
        return START_NS + round(self.now_s * time.SECOND)

    def is_far_from(self, enu_m):
        return False

    def measure_from_here(self, shift_m):
        """The tests say where the wall is."""

    def expect_step(self, chance, sigma_m):
        """The same."""

    def at(self, seconds, moved_mm, state="ok", sigma_mm=SIGMA_MM):
        self.now_s = seconds
        solution = Solution(self.now_ns, state)
        if moved_mm is not None:
            enu_m = tuple(place + 1e-3 * float(mm) for place, mm in zip(PLACE_M, moved_mm, strict=True))
            solution = solution._replace(enu_m=enu_m, sigma_m=tuple(1e-3 * float(mm) for mm in sigma_mm))
        self.last = self.evaluator.evaluate(solution)
        return self.last

    def run(self, duration_s, moved_mm, state="ok", sigma_mm=SIGMA_MM):
        """The alarm at each epoch. `moved_mm` is a vector, a function of the seconds since the start, or None."""
        alarms = []
        for _ in range(round(duration_s / self.interval_s)):
            seconds, self._wobble_mm = self.now_s + self.interval_s, -self._wobble_mm
            now_mm = moved_mm(seconds) if callable(moved_mm) else moved_mm
            now_mm = None if now_mm is None else (now_mm[0], now_mm[1], now_mm[2] + self._wobble_mm)
            alarms.append(self.at(seconds, now_mm, state, sigma_mm).alarm)
        return alarms

    def order(self, order):
        self.evaluator.order(order._replace(time_ns=self.now_ns + 1))

    def restart(self, rules=None):
        state = json.loads(json.dumps(self.evaluator.state()))
        records = self.evaluator.active.records
        self.evaluator = AlarmEvaluator(rules or self.rules, self.evaluator.tracker.stored, self)
        self.evaluator.restore(state)
        self.evaluator.active.records = records

    def changes(self, name):
        return [record.change for record in self.evaluator.active.records if record.name == name]

    def evidence(self, name):
        return [record.evidence for record in self.evaluator.active.records if record.name == name][-1]


def noise_mm(seed, interval_s=30):
    """Errors of SIGMA_MM that fade over ten minutes and over two hours. Call it once an epoch."""
    random, keep = np.random.default_rng(seed), np.exp(-interval_s / np.array([[1e-3], [600], [7200]]))
    sizes = np.sqrt([[0.1], [0.4], [0.5]]) * SIGMA_MM

    def errors():
        parts = random.normal(size=(3, 3))
        while True:
            for kick in np.sqrt(1 - keep**2) * random.normal(size=(1000, 3, 3)):
                parts = keep * parts + kick
                yield math.sqrt(0.8) * (sizes * parts).sum(axis=0)

    return errors().__next__
