"""The simulated mine: a reference on firm ground, a monitor on a wall that starts to creep, and what befalls them."""

import math
from dataclasses import dataclass

from edge.gnss.coordinates import Vector
from edge.gnss.records import AlarmRecord, Solution
from edge.simulate import Receiver, Scenario, pit_horizon

MINUTE_S = 60.0
_SLOWING_S = 20 * MINUTE_S
_LONGEST_STAY_S = 30 * 24 * 60 * MINUTE_S


@dataclass(frozen=True)
class Plan:
    """The story, in its order. Times are simulated, but for the `real` ones, which are the host's."""

    creep_s: float = 40 * MINUTE_S
    link_down_s: float = 70 * MINUTE_S
    link_up_s: float = 110 * MINUTE_S
    power_off_s: float = 130 * MINUTE_S
    power_on_s: float = 140 * MINUTE_S
    end_s: float = 160 * MINUTE_S
    moved_m: Vector = (0.045, -0.060, -0.035)  # by the end
    interval_s: float = 30.0
    epochs_per_real_s: float = 6.0
    real_limit_s: float = 105.0
    stays: bool = False  # after the story, with no limit


class DemoSite:
    """The two simulated receivers, and the wall's true movement."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.scenario = Scenario(duration_s=plan.end_s + _LONGEST_STAY_S, orbit_error_m=1.0)
        self.reference = Receiver("REF", interval_s=plan.interval_s)
        self.monitor = Receiver(
            "W01",
            offset_m=(-310.0, 420.0, -35.0),
            motion=self.truth_m,
            interval_s=plan.interval_s,
            horizon=pit_horizon(wall_azimuth_deg=320, wall_deg=30, far_side_deg=10),
            outages_s=[(plan.power_off_s, plan.power_on_s)],
            slips_per_hour=0.2,
            unflagged_slips_per_hour=0.05,
            outliers_per_hour=0.05,
        )

    def truth_m(self, elapsed_s: float) -> Vector:
        """The wall's displacement.

        From rest, at a steady acceleration. After the story it comes to rest, so that a new datum can be tried.
        """
        plan = self.plan
        creep_s = plan.end_s - plan.creep_s
        share = (min(max(elapsed_s - plan.creep_s, 0.0), creep_s) / creep_s) ** 2
        share -= 2 * _SLOWING_S / creep_s * math.expm1(-max(elapsed_s - plan.end_s, 0.0) / _SLOWING_S)
        east_m, north_m, up_m = plan.moved_m
        return share * east_m, share * north_m, share * up_m

    def elapsed_s(self, record: Solution | AlarmRecord) -> float:
        """A record's time since the start, to the second, which hides the receiver's clock."""
        return round(self.scenario.elapsed_s(record.time_ns))

    def monitor_epochs_s(self) -> list[float]:
        plan = self.plan
        times_s = (number * plan.interval_s for number in range(int(plan.end_s / plan.interval_s) + 1))
        return [time_s for time_s in times_s if not plan.power_off_s <= time_s < plan.power_on_s]


def clock(elapsed_s: float) -> str:
    hours, minutes = divmod(int(elapsed_s // MINUTE_S), 60)
    return f"{hours}:{minutes:02d}"
