"""What a run over files came to: a few lines if it worked, and the reason if it did not."""

from collections import Counter

from edge.alarm.monitor import Monitor
from edge.alarm.sensitivity import in_words
from edge.alarm.trend import Trend
from edge.gnss.solution import AlarmRecord, Solution
from edge.gnss.time import format_utc
from edge.survey.wording import moment, period


class Summary:
    def __init__(self) -> None:
        self.states: Counter[str] = Counter()
        self.first_ns = self.last_ns = 0
        self.placed: Solution | None = None  # the last with a position
        self.first_alarms: dict[str, int] = {}

    def add(self, solution: Solution, alarms: list[AlarmRecord]) -> None:
        self.first_ns, self.last_ns = self.first_ns or solution.time_ns, solution.time_ns
        self.states[solution.state] += 1
        if solution.enu_m:
            self.placed = solution
        for record in alarms:
            if record.change == "raised":
                self.first_alarms.setdefault(record.name, record.time_ns)

    def text(self, monitor: Monitor) -> str:
        slips, outliers = monitor.baseline.rejections
        lines = {
            "Epochs": f"{self.states.total()}, {period(self.first_ns, self.last_ns)}",
            "States": ", ".join(f"{count} {state}" for state, count in self.states.most_common()),
            "Left out": f"{slips} signals as cycle slips, {outliers} as outliers",
        }
        if (last := self.placed) and last.enu_m and last.sigma_m:
            axes = zip("ENU", last.enu_m, last.sigma_m, strict=True)
            lines["Baseline"] = "  ".join(f"{axis} {m:.4f} m +- {1e3 * sigma:.1f} mm" for axis, m, sigma in axes)
            moved = "  ".join(
                f"{axis} {1e3 * m:+.1f} mm" for axis, m in zip("ENU", last.displacement_m or (), strict=False)
            )
            lines["Moved"] = moved or "unknown: the solution did not settle, so there is no datum"
            lines |= _trend_lines(monitor.trend()) if moved else {}
        standing = {alarm.name for alarm in monitor.standing}
        alarms = [
            f"{name} from {moment(time_ns)} ({'standing' if name in standing else 'cleared'} at the end)"
            for name, time_ns in self.first_alarms.items()
        ]
        lines["Alarms"] = ", ".join(alarms) or "none"
        return "\n".join(f"{name:9} {line}" for name, line in lines.items())

    def failure(self, monitor: Monitor, reference_start_ns: int) -> str:
        """Why no epoch has a position."""
        rover = period(self.first_ns, self.last_ns)
        if self.states.keys() == {"no-reference"}:
            reference_end_ns = monitor.baseline.pairing.reference.newest_ns
            if reference_start_ns > self.last_ns:
                start = format_utc(reference_start_ns)
                return f"the files do not overlap in time: the rover runs {rover}, and the reference starts at {start}"
            if reference_end_ns < self.first_ns:
                reference = period(reference_start_ns, reference_end_ns)
                return f"the files do not overlap in time: the rover runs {rover}, and the reference {reference}"
            return (
                "the files overlap in time, but have no epoch in common: the receivers must measure at the same moments"
            )
        if self.states["no-orbits"] > self.states["weak-geometry"]:
            return self.orbit_shortfall(monitor)
        return "no epoch has four satellites above the mask with phase and code at both receivers"

    def orbit_shortfall(self, monitor: Monitor) -> str:
        span_ns = monitor.baseline.orbits.span_ns
        if span_ns is None:
            return "there are no orbits: give a navigation or SP3 file for that day after --orbits"
        wrong_day = span_ns[1] < self.first_ns or span_ns[0] > self.last_ns
        return (
            f"the orbits {'are for the wrong day' if wrong_day else 'do not cover all epochs or satellites'}: "
            f"they run {period(*span_ns)}, and the observations {period(self.first_ns, self.last_ns)}"
        )


def _trend_lines(trend: Trend) -> dict[str, str]:
    speeds = [
        f"{parts['3d'].value:.1f} +- {parts['3d'].sigma:.1f} mm/day over {hours} h"
        for hours, parts in trend.velocities_mm_per_day.items()
        if parts
    ]
    outlook = "none: the last solutions show no acceleration"
    if forecast := trend.forecast:
        failure = moment(forecast.failure_ns)
        outlook = f"failure at {failure}, with a range {period(forecast.earliest_ns, forecast.latest_ns)} (advisory)"
    return {
        "Hidden": in_words(trend.hidden._asdict()) if trend.hidden else "unknown: the last solution is not `ok`",
        "Velocity": ", ".join(speeds) or "unknown: too few `ok` solutions at the end",
        "Forecast": outlook,
    }
