"""What the demo promises, judged on what the monitor and the hub stored."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from edge.alarm.rules import Rules
from edge.demo.site import MINUTE_S, DemoSite, clock
from edge.gnss.records import AlarmRecord, Solution

STILL_TOLERANCE_MM = 2.0
MOVING_TOLERANCE_MM = 12.0
LEAST_OK_SHARE = 0.95  # of the solutions after the datum
THRESHOLD_MM = Rules().movement_mm
LATEST_ALARM_MM = 20.0
LONGEST_SETTLING_S = 20 * MINUTE_S
LONGEST_RETURN_S = MINUTE_S


class Records(NamedTuple):
    """A monitor's stored solutions, alarms and datum, as its box or the hub has them."""

    solutions: Sequence[Solution] = ()
    alarms: Sequence[AlarmRecord] = ()
    datum: str | None = None

    def movements(self) -> list[AlarmRecord]:
        """The changes of `movement`, but for an acknowledgement, which a visitor to the pages may add."""
        return [record for record in self.alarms if record.name == "movement" and record.change != "acknowledged"]

    def has_new_datum(self) -> bool:
        return any((record.name, record.change) == ("datum", "reset") for record in self.alarms)


class Check(NamedTuple):
    """One line of the demo's result."""

    topic: str
    holds: bool
    finding: str


def run_checks(site: DemoSite, before_cut: Records, box: Records, hub: Records) -> list[Check]:
    """Compare what was stored with the simulated truth, and the hub's copy with the box's."""
    if box.has_new_datum():  # a visitor's, from which the truth is not measured
        return [Check("hub", *_hub(site, box, hub))]
    return [
        Check("still wall", *_still(site, box)),
        Check("creep", *_creep(site, box)),
        Check("alarm", *_alarm(site, box)),
        Check("power cut", *_power_cut(site, before_cut, box)),
        Check("hub", *_hub(site, box, hub)),
    ]


def _still(site: DemoSite, box: Records) -> tuple[bool, str]:
    creep_s = site.plan.creep_s
    if (datum_s := min(_errors_mm(site, box, 0, creep_s), default=math.inf)) > LONGEST_SETTLING_S:
        return False, f"no datum within {LONGEST_SETTLING_S / MINUTE_S:g} min"
    if any(each.alarm != "none" and site.elapsed_s(each) < creep_s for each in box.solutions):
        return False, "a false alarm"
    holds, finding = _following(site, box, datum_s, creep_s, STILL_TOLERANCE_MM)
    return holds, f"no alarm; {finding}"


def _creep(site: DemoSite, box: Records) -> tuple[bool, str]:
    holds, finding = _following(site, box, site.plan.creep_s, math.inf, MOVING_TOLERANCE_MM)
    return holds, f"moved {_moved_mm(site, site.plan.end_s):.0f} mm; {finding}"


def _following(site: DemoSite, box: Records, start_s: float, end_s: float, tolerance_mm: float) -> tuple[bool, str]:
    errors_mm = _errors_mm(site, box, start_s, end_s).values()
    epochs = sum(start_s <= time_s < end_s for time_s in site.monitor_epochs_s())
    if len(errors_mm) < LEAST_OK_SHARE * epochs:
        return False, f"only {len(errors_mm)} of {epochs} epochs were ok"
    rms_mm = math.sqrt(sum(error_mm**2 for error_mm in errors_mm) / len(errors_mm))
    finding = f"error {rms_mm:.1f} mm RMS, at most {max(errors_mm):.1f} (limit {tolerance_mm:g})"
    return all(error_mm <= tolerance_mm for error_mm in errors_mm), finding


def _alarm(site: DemoSite, box: Records) -> tuple[bool, str]:
    if not (movements := box.movements()):
        return False, "never raised"
    raised_s = site.elapsed_s(movements[0])
    if (moved_mm := _moved_mm(site, raised_s)) < THRESHOLD_MM / 2:
        return False, f"false: raised at {clock(raised_s)}, when the wall had moved {moved_mm:.1f} mm"
    if len(movements) > 1 or any(each.alarm != "movement" for each in box.solutions if site.elapsed_s(each) > raised_s):
        return False, f"raised at {clock(raised_s)}, but it did not stand"
    passed_s = next(time_s for time_s in site.monitor_epochs_s() if _moved_mm(site, time_s) >= THRESHOLD_MM)
    delay = f"{(raised_s - passed_s) / MINUTE_S:.0f} min after the wall passed {THRESHOLD_MM:g} mm"
    return moved_mm <= LATEST_ALARM_MM, f"at {moved_mm:.1f} mm (limit {LATEST_ALARM_MM:g}), {delay}"


def _power_cut(site: DemoSite, before: Records, box: Records) -> tuple[bool, str]:
    if not before.datum or box.datum != before.datum:
        return False, "the datum was not kept"
    if (box.solutions[: len(before.solutions)], box.alarms[: len(before.alarms)]) != (before.solutions, before.alarms):
        return False, "stored records were lost or changed"
    on_s = site.plan.power_on_s
    if not (errors_mm := _errors_mm(site, box, on_s, on_s + LONGEST_RETURN_S + 1)):
        return False, f"no solution was ok within {LONGEST_RETURN_S:g} s of the power's return"
    back_s, error_mm = min(errors_mm.items())
    return True, f"same datum, nothing lost; ok again at {clock(back_s)}, error {error_mm:.1f} mm"


def _hub(site: DemoSite, box: Records, hub: Records) -> tuple[bool, str]:
    epochs_s = site.monitor_epochs_s()
    if [site.elapsed_s(each) for each in box.solutions] != epochs_s:
        return False, f"the box's {len(box.solutions)} solutions are not those of its {len(epochs_s)} epochs"
    counts = f"{len(hub.solutions)} solutions and {len(hub.alarms)} alarm records"
    if (hub.solutions, hub.alarms) != (box.solutions, box.alarms):
        return False, f"its {counts} are not the box's"
    return True, f"holds all {counts}, exactly once"


def _errors_mm(site: DemoSite, box: Records, start_s: float, end_s: float) -> dict[float, float]:
    """Of the `ok` solutions in that span, by their time."""
    estimates_m = {site.elapsed_s(each): each.displacement_m for each in box.solutions if each.state == "ok"}
    return {
        time_s: 1000 * math.dist(estimate_m, site.truth_m(time_s))
        for time_s, estimate_m in estimates_m.items()
        if estimate_m and start_s <= time_s < end_s
    }


def _moved_mm(site: DemoSite, elapsed_s: float) -> float:
    return 1000 * math.hypot(*site.truth_m(elapsed_s))
