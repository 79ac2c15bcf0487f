"""The files that a run may write beside its solutions. Each is told of every solution in turn."""

from abc import ABC, abstractmethod
from typing import TextIO

from edge.alarm.monitor import Monitor
from edge.alarm.rules import COMPONENTS
from edge.alarm.sensitivity import Hidden
from edge.alarm.trend import MEAN_HOURS, VELOCITY_HOURS, Components
from edge.formats import nmea
from edge.formats.alarm_lines import format_alarm
from edge.gnss.solution import AlarmRecord, Solution
from edge.gnss.time import MINUTE, SECOND, format_utc

TREND_INTERVAL_NS = 5 * MINUTE


class Output(ABC):
    def __init__(self, file: TextIO) -> None:
        self._file = file

    @abstractmethod
    def add(self, solution: Solution, alarms: list[AlarmRecord], monitor: Monitor) -> None: ...


class AlarmsFile(Output):
    def add(self, solution: Solution, alarms: list[AlarmRecord], monitor: Monitor) -> None:
        self._file.writelines(map(format_alarm, alarms))


class NmeaFile(Output):
    def add(self, solution: Solution, alarms: list[AlarmRecord], monitor: Monitor) -> None:
        self._file.write(nmea.solution_sentences(solution, monitor.reference_position_m).decode("ascii"))


class TrendFile(Output):
    def __init__(self, file: TextIO) -> None:
        super().__init__(file)
        self._due_ns = 0
        groups = [("displacement", "mm"), *((f"mean_{hours}h", "mm") for hours in MEAN_HOURS)]
        groups += [(f"velocity_{hours}h", "mm_per_day") for hours in VELOCITY_HOURS]
        names = [
            f"{group}_{component}_{kind}{unit}"
            for group, unit in groups
            for component in COMPONENTS
            for kind in ("", "sigma_")
        ]
        failure = "failure_utc", "failure_earliest_utc", "failure_latest_utc"
        self._write("time_utc", "gps_seconds", *names, *failure, *(f"hidden_{name}" for name in Hidden._fields[:4]))

    def add(self, solution: Solution, alarms: list[AlarmRecord], monitor: Monitor) -> None:
        time_ns = solution.time_ns
        if time_ns < self._due_ns:
            return
        self._due_ns = (time_ns // TREND_INTERVAL_NS + 1) * TREND_INTERVAL_NS
        trend = monitor.trend()
        groups = trend.displacement_mm, *trend.means_mm.values(), *trend.velocities_mm_per_day.values()
        failure = map(format_utc, trend.forecast[:3]) if trend.forecast else ("", "", "")
        hidden = [f"{each:.1f}" for each in trend.hidden[:4]] if trend.hidden else [""] * 4
        self._write(format_utc(time_ns), f"{time_ns / SECOND:.3f}", *map(_cells, groups), *failure, *hidden)

    def _write(self, *cells: str) -> None:
        self._file.write(",".join(cells) + "\n")


def _cells(parts: Components | None) -> str:
    estimates = (parts.get(name) if parts else None for name in COMPONENTS)
    return ",".join(f"{each.value:.2f},{each.sigma:.2f}" if each else "," for each in estimates)
