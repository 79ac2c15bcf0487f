"""The status of one station. A box or a hub fills it, and every display, relay, register and message presents it."""

from collections.abc import Mapping, Sequence
from itertools import chain, repeat
from typing import Any, Literal, NamedTuple

from edge.alarm.combine import combine
from edge.alarm.orders import Order
from edge.alarm.rules import QUANTITIES, Level, Rules
from edge.alarm.tarp import Share
from edge.alarm.trend import Components, Estimate, Forecast, Hidden, Trend, with_utc
from edge.gnss.coordinates import Vector, displaced
from edge.gnss.records import Solution
from edge.gnss.time import MINUTE, SECOND, format_utc
from edge.link.references import ReferenceUse
from edge.link.upgrade import Software
from edge.state.alarms import StandingAlarm, alarm_level, alarm_rank
from edge.state.findings import BreakKind, Finding
from edge.state.maintenance import Maintenance
from edge.state.sectors import sector_alarm

AXES: tuple[Literal["east", "north", "up"], ...] = ("east", "north", "up")
_TREND_LASTS_NS = 10 * MINUTE

Process = Literal["running", "starting", "stopped", "not-responding"]
SupplyState = Literal["ok", "low", "was-low"]


class Vitals(NamedTuple):
    disk_free_mb: int | None = None
    disk_size_mb: int | None = None
    supply: SupplyState | None = None  # None where nothing measures it
    battery_v: float | None = None
    battery_is_low: bool = False  # or was, within a day


class Break(NamedTuple):
    """The latest time that a box was away."""

    kind: BreakKind
    age_s: float  # since it came back


class Reading(NamedTuple):
    """A displacement at one time: east, north and up."""

    time_ns: int
    moved_mm: list[float]
    sigma_mm: list[float]


PlanState = Literal["current", "behind", "unable", "unknown"]


class PlanStatus(NamedTuple):
    """How a monitor stands with its site's response plan."""

    running: Share | None  # the revision that its box acts on
    own: Rules = Rules()  # of the box's own configuration
    latest: int | None = None  # the number of the site's revision in force, which only the hub knows
    state: PlanState = "current"  # `unable`: the box is of the first release; `unknown`: the hub lacks its revision

    @property
    def notes(self) -> list[str]:
        """Clauses on how the box's own configuration adds to the plan, or differs from it."""
        return combine(self.own, self.running.rules).notes if self.running else []

    def as_json(self) -> dict[str, Any]:
        share = self.running
        return {
            "revision": share and share.number,
            "applied_utc": share and format_utc(share.time_ns),
            "who": share and share.who,
            "why": share and share.why,
            "sectors": list(share.sectors) if share else [],
            "notes": self.notes,
        } | ({"latest": self.latest, "state": self.state} if self.latest or self.state != "current" else {})


class Threshold(NamedTuple):
    """One threshold of a level's table, and the station's value against it."""

    level: Level
    key: str  # of edge.alarm.rules.QUANTITIES
    present: Estimate | None  # None while it is not known, or not fresh


class StationStatus(NamedTuple):
    """What is unknown is None. The fields hold the last known, however old; the properties only what holds now."""

    name: str
    role: str
    outage: Finding | None  # why there is no fresh data
    process: Process = "running"  # of the box, or of the hub that speaks for it
    rules: Rules = Rules()
    solution: Solution | None = None
    age_s: float | None = None  # of that solution, or of a reference's newest epoch
    trend: Trend | None = None
    standing: Sequence[StandingAlarm] = ()
    orders: Sequence[Order] = ()  # given, and not yet carried out
    refusal: str | None = None  # of an order, within the last day
    reference_m: Vector | None = None  # the ECEF origin of the solution; a reference's own marker
    is_unjoined: bool = False  # its zero is its own, until the hub has said whether the point has a series
    origin_m: Vector | None = None  # of the site's local coordinates, if that is another reference's marker
    is_located: bool = True  # False while a reference finds its own position
    satellites: int | None = None  # tracked
    reference_age_s: float | None = None
    reference_use: ReferenceUse | None = None
    links: Mapping[str, str] = {}  # the state of each medium
    link_age_s: float | None = None  # since box and hub last heard each other
    is_cut_off: bool = False  # a box from its hub
    backlog: int | None = None  # solutions that the hub lacks
    vitals: Vitals = Vitals()
    addresses: Sequence[str] = ()  # of the box, which alone knows them
    faults: Sequence[str] = ()
    last_break: Break | None = None
    plan: PlanStatus | None = None  # None at a reference, and while there is no plan. `rules` has it combined
    maintenance: Maintenance | None = None  # that holds now
    datum_m: Vector | None = None  # in ECEF
    clock_ns: int | None = None  # now, by the box's clock, if the hub has heard that
    last_trend: Trend | None = None  # the latest that was of an `ok` solution
    last_reading: Reading | None = None  # for pages, where the solution has no displacement
    software: Software | None = None  # None until the box has said

    @property
    def state(self) -> str:
        """That of the solution while it is fresh, and else `no-data`. Under maintenance nothing is `ok`."""
        if self.outage:
            return "no-data"
        state = self.solution.state if self.solution else "ok" if self.is_located else "settling"
        return "settling" if state == "ok" and self.maintenance else state

    @property
    def now_ns(self) -> int | None:
        """Now by the station's own clock, as that of a phone or a box may be wrong."""
        if not (solution := self.solution):
            return self.clock_ns
        return max(solution.time_ns, self.clock_ns or solution.time_ns + round((self.age_s or 0) * SECOND))

    @property
    def marker_m(self) -> Vector | None:
        """Where it is in ECEF, or else where its datum was."""
        if self.role == "reference":
            return self.reference_m
        enu_m = self.solution and self.solution.enu_m
        return displaced(self.reference_m, enu_m) if self.reference_m and enu_m else self.datum_m

    @property
    def levels(self) -> list[str]:
        """The site's own, from the mildest to the gravest."""
        return self.rules.names

    @property
    def alarms(self) -> list[StandingAlarm]:
        """Those that stand, the gravest first, and a station's own before its sector's."""
        levels = self.levels
        return sorted(self.standing, key=lambda each: (-alarm_rank(each.name, levels), bool(sector_alarm(each.name))))

    @property
    def alarm(self) -> str:
        """The name of the gravest. An outage is `no-data` even before that is on record."""
        names = [alarm.name for alarm in self.alarms] + ["no-data" if self.outage else "none"]
        return max(names, key=lambda name: alarm_rank(name, self.levels))

    @property
    def alarm_level(self) -> int:
        return max((alarm_level(alarm.name, self.levels) for alarm in self.standing), default=0)

    @property
    def unacknowledged(self) -> int:
        return sum(not alarm.acknowledged for alarm in self.standing)

    @property
    def last_displacement_mm(self) -> list[Estimate] | None:
        """East, north and up, whatever the solution's age and state."""
        return list(map(Estimate, reading.moved_mm, reading.sigma_mm)) if (reading := self.reading) else None

    @property
    def reading(self) -> Reading | None:
        """The same, with its time."""
        if solution := self.solution:
            moved_mm, sigma_mm = millimetres(solution.displacement_m), millimetres(solution.sigma_m)
            if moved_mm and sigma_mm:
                return Reading(solution.time_ns, moved_mm, sigma_mm)
        return self.last_reading

    @property
    def displacement_mm(self) -> list[Estimate] | None:
        """The same, if it is fresh and fit to act on."""
        return self.last_displacement_mm if self.state == "ok" else None

    @property
    def unexplained_mm(self) -> list[Estimate] | None:
        """What `movement` judges, where known creep, blasts or re-arming make that differ from the displacement."""
        parts = trend.unexplained_mm if (trend := self.current_trend) else None
        return [parts[axis] for axis in AXES] if parts else None

    @property
    def velocities_mm_per_day(self) -> dict[int, Components]:
        """By window in hours, the shortest first."""
        windows = trend.velocities_mm_per_day if (trend := self.current_trend) else {}
        return {hours: parts for hours in sorted(windows) if (parts := windows[hours])}

    @property
    def forecast(self) -> Forecast | None:
        return trend.forecast if (trend := self.current_trend) else None

    @property
    def hidden(self) -> Hidden | None:
        """What could be hidden. A box of the first release does not say."""
        return trend.hidden if (trend := self.current_trend) else None

    @property
    def plan_notes(self) -> list[str]:
        return self.plan.notes if self.plan else []

    @property
    def thresholds(self) -> list[Threshold]:
        """All that are in force, from the mildest level to the gravest."""
        values = chain(trend.thresholds if (trend := self.current_trend) else (), repeat(None))
        return [Threshold(*pair, value) for pair, value in zip(self.rules.thresholds, values, strict=False)]

    @property
    def datum_is_provisional(self) -> bool:
        return bool(self.trend and self.trend.datum_is_provisional)

    @property
    def current_trend(self) -> Trend | None:
        trend, solution = self.trend, self.solution
        if self.state != "ok" or not (trend and trend.time_ns and solution):
            return None
        return trend if solution.time_ns - trend.time_ns < _TREND_LASTS_NS else None

    def as_json(self) -> dict[str, Any]:
        """The fields that a box's and a hub's `status --json` share."""
        return {
            "role": self.role,
            "state": self.state,
            "reason": self.outage and self.outage.cause,
            "alarm": self.alarm,
            "alarms": [alarm.as_json() for alarm in self.alarms],
            "orders": [order.summary for order in self.orders],
            "reference_use": (use := self.reference_use) and {**use._asdict(), "summary": str(use)},
            "solution": self.solution and _solution_json(self.solution),
            "trend": self.trend and with_utc(self.trend.as_dict()),
            "plan": self.plan and self.plan.as_json(),
            "thresholds": [self._threshold_json(*each) for each in self.thresholds],
            "maintenance": self.maintenance and self.maintenance.as_json(),
            "software": self.software and {**self.software._asdict(), "summary": self.software.summary},
        }

    def _threshold_json(self, level: Level, key: str, present: Estimate | None) -> dict[str, Any]:
        return {
            "level": level.name,
            "table": self.rules.tables(level.name).index(level) + 1,
            "colour": self.rules.colour(level.name),
            "action": self.rules.action(level.name),
            "key": key,
            "words": level.threshold_in_words(key),
            "unit": QUANTITIES[key].unit,
            "threshold": getattr(level, key),
            "component": level.component,
            "window_hours": level.window_hours,
            "value": present and round(present.value, 3),
            "sigma": present and round(present.sigma, 3),
        }


def millimetres(axes_m: Vector | None) -> list[float] | None:
    return [round(1000 * axis_m, 2) for axis_m in axes_m] if axes_m else None


def utc(time_ns: int | None) -> str | None:
    return None if time_ns is None else format_utc(time_ns)


def span_in_words(seconds: float) -> str:
    for unit, size_s, least in (("days", 86_400, 2), ("h", 3600, 2), ("min", 60, 1)):
        if seconds >= least * size_s:
            return f"{seconds / size_s:.0f} {unit}"
    return f"{max(seconds, 0):.0f} s"


def age_in_words(age_s: float | None) -> str:
    return "never" if age_s is None else f"{span_in_words(age_s)} ago"


def _solution_json(solution: Solution) -> dict[str, Any]:
    """Without its state, which holds only while it is fresh."""
    return {
        "time_utc": format_utc(solution.time_ns),
        "enu_m": solution.enu_m and [round(axis_m, 5) for axis_m in solution.enu_m],
        "displacement_mm": millimetres(solution.displacement_m),
        "sigma_mm": millimetres(solution.sigma_m),
        "satellites": solution.satellites,
    }
