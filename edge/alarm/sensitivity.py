"""What could be hidden: the smallest movements that would have raised `movement` by now."""

import math
from typing import NamedTuple

from edge._native import lib
from edge.alarm.rules import Rules
from edge.gnss.coordinates import Vector
from edge.gnss.time import DAY, MINUTE

_THRESHOLDS = lib.pw_alarm_thresholds()


class Hidden(NamedTuple):
    plan_mm: float  # in the direction that is seen worst
    height_mm: float
    plan_mm_per_day: float  # kept up for the last 24 hours, or since the datum if that is younger
    height_mm_per_day: float
    is_small: bool  # enough for the wall to be called stable


def hidden(moved_mm: Vector, sigma_mm: Vector, watched_ns: int, rules: Rules) -> Hidden:
    """A day's movement may first have to undo the displacement that the day began with."""
    sigmas_mm = max(sigma_mm[:2]), sigma_mm[2]
    steps_mm, creeps_mm = (
        [max(factor * sigma, rules.movement_mm + 2 * sigma) for sigma in sigmas_mm]
        for factor in (_THRESHOLDS.hidden_sigmas, _THRESHOLDS.hidden_creep_sigmas)
    )
    undone_mm = (math.hypot(*moved_mm[:2]), abs(moved_mm[2])) if watched_ns > DAY else (0.0, 0.0)
    days = min(max(watched_ns, MINUTE), DAY) / DAY
    lengths = *steps_mm, (creeps_mm[0] + undone_mm[0]) / days, (creeps_mm[1] + undone_mm[1]) / days
    plan_mm, height_mm, plan_speed, height_speed = (math.ceil(10 * length) / 10 for length in lengths)
    useful_mm = max(rules.stable_within_mm, 2 * rules.movement_mm)
    return Hidden(plan_mm, height_mm, plan_speed, height_speed, plan_mm <= useful_mm and height_mm <= 2 * useful_mm)


def in_words(fields: dict[str, float]) -> str:
    """Of a `Hidden` as a dictionary."""
    plan, height, plan_speed, height_speed = (math.ceil(fields[name]) for name in Hidden._fields[:4])
    return f"up to {plan} mm in plan and {height} mm in height, or a steady {plan_speed} and {height_speed} mm/day"
