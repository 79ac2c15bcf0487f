"""What a run over files writes beside its solutions: alarms, NMEA, the trend and a summary."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple, TextIO

from edge.alarm.monitor import Monitor
from edge.alarm.rules import COMPONENTS
from edge.alarm.trend import MEAN_HOURS, VELOCITY_HOURS, Components, Hidden, Trend, in_words
from edge.formats import nmea
from edge.formats.tables.output import format_alarm
from edge.gnss.records import AlarmRecord, Solution
from edge.gnss.time import MINUTE, SECOND, format_utc


class RunSummary:
    """What a run over files came to: a few lines if it worked, and the reason if it did not."""

    def __init__(self) -> None:
        self.states: Counter[str] = Counter()
        self.first_ns = self.last_ns = 0
        self.placed: Solution | None = None  # the last with a position
        self.first_alarms: dict[str, int] = {}
        self.blasts: dict[str, str] = {}  # what became of each, by its time

    def add(self, solution: Solution, alarms: list[AlarmRecord]) -> None:
        self.first_ns, self.last_ns = self.first_ns or solution.time_ns, solution.time_ns
        self.states[solution.state] += 1
        if solution.enu_m:
            self.placed = solution
        for record in alarms:
            if record.change == "raised":
                self.first_alarms.setdefault(record.name, record.time_ns)
            elif record.change == "blast":
                size = f"{record.evidence['size_mm']} mm; " if "size_mm" in record.evidence else ""
                self.blasts.setdefault(record.evidence["blast_utc"], size + record.evidence["reason"])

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
        rows = [*lines.items(), *(("Blast", f"{time}: {outcome}") for time, outcome in self.blasts.items())]
        return "\n".join(f"{name:9} {line}" for name, line in rows)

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
    advice = "none: the last solutions show no acceleration"
    if forecast := trend.forecast:
        failure = moment(forecast.failure_ns)
        advice = f"failure at {failure}, with a range {period(forecast.earliest_ns, forecast.latest_ns)} (advisory)"
    return {
        "Hidden": in_words(trend.hidden._asdict()) if trend.hidden else "unknown: the last solution is not `ok`",
        "Velocity": ", ".join(speeds) or "unknown: too few `ok` solutions at the end",
        "Forecast": advice,
    }


# The files that a run may write beside its solutions. Each is told of every solution in turn.

TREND_INTERVAL_NS = 5 * MINUTE


class Output(ABC):
    """A file that is written solution by solution."""

    def __init__(self, file: TextIO) -> None:
        self._file = file

    @abstractmethod
    def add(self, solution: Solution, alarms: list[AlarmRecord], monitor: Monitor) -> None: ...


class AlarmsFile(Output):
    """Each change of an alarm, as JSON lines."""

    def add(self, solution: Solution, alarms: list[AlarmRecord], monitor: Monitor) -> None:
        self._file.writelines(map(format_alarm, alarms))


class NmeaFile(Output):
    """GGA and GST for each epoch."""

    def add(self, solution: Solution, alarms: list[AlarmRecord], monitor: Monitor) -> None:
        self._file.write(nmea.solution_sentences(solution, monitor.reference_position_m).decode("ascii"))


class TrendFile(Output):
    """The means, velocities and forecast every five minutes, as CSV."""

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


class AlarmSpan(NamedTuple):
    """A time for which one alarm stood."""

    name: str
    from_ns: int  # within the period
    until_ns: int
    is_standing: bool  # at the end of the period


def alarm_spans(records: Iterable[AlarmRecord], start_ns: int, end_ns: int) -> list[AlarmSpan]:
    """The times for which alarms stood.

    From one source's records up to the end of the period, with those before it, as an alarm may still stand.
    """
    spans, raised_ns = [], dict[str, int]()
    for time_ns, name, change, _ in records:
        if change == "raised":
            raised_ns.setdefault(name, max(time_ns, start_ns))
        elif change == "cleared" and (from_ns := raised_ns.pop(name, None)) is not None and time_ns > start_ns:
            spans.append(AlarmSpan(name, from_ns, time_ns, False))
    return spans + [AlarmSpan(name, from_ns, max(from_ns, end_ns), True) for name, from_ns in raised_ns.items()]


# Times and results in the words of the survey tools.


def duration(seconds: float) -> str:
    if 600 <= seconds < 5400:
        return f"{seconds / 60:.0f} min"
    for unit, size_s, least in (("days", 86_400, 3), ("h", 3600, 1.5), ("min", 60, 1.5)):
        if seconds >= least * size_s:
            return f"{seconds / size_s:.1f}".removesuffix(".0") + f" {unit}"
    return f"{round(seconds, 2):g} s"


def moment(time_ns: int) -> str:
    return f"{format_utc(time_ns)[:19]}Z"


def by_axis(values: Iterable[float], form: str = ".1f") -> str:
    return " / ".join(format(value, form) for value in values)


def share(part: float) -> str:
    """A percentage, which is never rounded up to the whole."""
    return "100%" if part >= 1 else f"{min(100 * part, 99.9):.1f}%"


def aligned(lines: Iterable[tuple[str, str]]) -> str:
    pairs = list(lines)
    width = max(len(name) for name, _ in pairs)
    return "\n".join(f"{name:{width}}  {text}" for name, text in pairs)


def period(first_ns: int, last_ns: int) -> str:
    return f"from {moment(first_ns)} to {moment(last_ns)}"
