"""What the pages and the API need of a box or a hub. Each has its own `Source`."""

from typing import Any, Literal, NamedTuple, Protocol, TypedDict

import numpy as np
from numpy.typing import NDArray

from edge.alarm.orders import Order
from edge.errors import PitwallError
from edge.gnss.records import AlarmRecord
from edge.gnss.time import MINUTE, parse_utc
from edge.solve.sky import SkyPoint as SkyPoint
from edge.solve.sky import SkyView as SkyView
from edge.store.summaries import Bins


class NoSuchStationError(PitwallError):
    pass


class AlarmView(TypedDict):
    name: str
    origin: str  # `box`, or one of the hub's
    since_utc: str
    evidence: dict[str, Any]
    acknowledged: dict[str, str] | None  # who and why, from the moment that the order is given


class StationView(TypedDict):
    """A station now, as plain JSON values. What is unknown is None. The nested objects are those of a box's status."""

    name: str
    role: str
    state: str  # `no-data` unless the solution is fresh
    reason: str | None  # why there is no data
    alarm: str  # the gravest, or `none`
    alarms: list[AlarmView]  # the gravest first
    levels: list[str]  # the site's own, from the mildest to the gravest
    orders: list[dict[str, str]]  # given and not yet carried out: kind, name, who and why
    age_s: float | None  # of the newest solution, or of a reference's newest epoch
    solution: dict[str, Any] | None  # however old: time_utc, enu_m, displacement_mm, sigma_mm and satellites
    trend: dict[str, Any] | None  # time_utc, displacement_mm, means_mm, velocities_mm_per_day, forecast and hidden
    reference_m: list[float] | None  # the ECEF origin of `enu_m`; a reference's own marker
    satellites: int | None  # tracked
    reference_age_s: float | None
    links: dict[str, str]  # the state of each medium
    link_age_s: float | None  # since box and hub last heard each other
    backlog: int | None  # solutions that the hub lacks
    disk_free_mb: float | None
    disk_size_mb: float | None
    supply: str | None  # `ok`, `low` or `was-low`
    faults: list[str]


class Series(NamedTuple):
    """Solutions in bins of one width, of which empty ones are left out. Lengths have a column for east, north and up.

    They are of the displacement in `ok` solutions, and NaN in a bin that has none.
    """

    width_ns: int
    time_ns: NDArray[np.int64]  # the mean of the bin's solutions
    low_mm: NDArray[np.float64]
    mean_mm: NDArray[np.float64]
    high_mm: NDArray[np.float64]
    sigma_mm: NDArray[np.float64]  # the mean of single solutions' sigmas
    solutions: NDArray[np.int64]
    ok: NDArray[np.int64]
    satellites: NDArray[np.float64]  # the mean number used

    @classmethod
    def of(cls, width_ns: int, bins: Bins) -> "Series":
        low, mean, high, sigma = (
            bins[f"{name}_mm"].astype(float).round(2) for name in ("low", "mean", "high", "sigma")
        )
        time_ns, solutions, ok = (bins[name].astype(np.int64) for name in ("time_ns", "solutions", "ok"))
        return cls(width_ns, time_ns, low, mean, high, sigma, solutions, ok, bins["satellites"].astype(float))


class LogEntry(NamedTuple):
    """A line of a station's event log."""

    time_ns: int | None
    source: str  # an event's source, or `alarm` for an alarm record
    text: str  # of an alarm record: its name and change, such as `movement raised`
    evidence: dict[str, Any]

    @classmethod
    def of(cls, record: AlarmRecord, **more: str) -> "LogEntry":
        return cls(record.time_ns, "alarm", f"{record.name} {record.change}", record.evidence | more)


def newest_first(events: list[LogEntry], alarms: list[LogEntry], count: int) -> list[LogEntry]:
    """From two lists that have the oldest first. An undated event goes with the next that has a date."""
    dated, time_ns = [], 2**63
    for event in reversed(events):
        time_ns = event.time_ns or time_ns
        dated.append((time_ns, event))
    dated += [(alarm.time_ns or 0, alarm) for alarm in reversed(alarms)]
    return [entry for _, entry in sorted(dated, key=lambda pair: -pair[0])][:count]


class StatusSource(Protocol):
    """For any thread. Times are GPS nanoseconds, and a span holds its start but not its end."""

    @property
    def kind(self) -> Literal["box", "hub"]: ...

    @property
    def title(self) -> str:
        """The name of the station or the site."""

    def status(self) -> dict[str, Any]:
        """The object that `pitwall status --json` prints."""

    def stations(self) -> list[StationView]: ...

    def station(self, name: str) -> StationView: ...

    def span(self, name: str) -> tuple[int, int] | None:
        """The times of the first and last solution; at a reference, of the first and last raw data."""

    def series(self, name: str, start_ns: int, end_ns: int, most_bins: int) -> Series:
        """As quick for a year as for an hour."""

    def sky(self, name: str) -> SkyView | None: ...

    def entries(self, name: str, count: int, only_alarms: bool = False) -> list[LogEntry]:
        """The newest first."""

    def give(self, name: str, order: Order) -> None:
        """It is on disk on return, or else a PitwallError says why not. The box dates it.

        Set `seen_ns` to what the operator had before them: the alarm's `since_utc` for an acknowledgement, and else
        the solution's `time_utc`. Without it, they are taken to have seen the station as it is now.
        """


# What of a station's view holds now. Systems that cannot weigh an age are given only this.

AXES = ("east", "north", "up")
_TREND_LASTS_NS = 10 * MINUTE


def displacement_mm(view: StationView) -> list[tuple[float, float]] | None:
    """The value and its sigma on each axis, of a solution that is fresh and fit to act on."""
    solution = view["solution"]
    if view["state"] != "ok" or not solution or not solution["displacement_mm"]:
        return None
    return list(zip(solution["displacement_mm"], solution["sigma_mm"], strict=True))


def velocities_mm_per_day(view: StationView) -> dict[str, dict[str, list[float]]]:
    """By window, such as `24h`, and component: the value and its sigma. The shortest window is first."""
    if not _has_trend(view) or not view["trend"]:
        return {}
    windows = sorted(view["trend"]["velocities_mm_per_day"].items(), key=lambda each: float(each[0][:-1]))
    return {window: parts for window, parts in windows if parts}


def forecast(view: StationView) -> dict[str, str] | None:
    return view["trend"].get("forecast") if _has_trend(view) and view["trend"] else None


def hidden(view: StationView) -> dict[str, Any] | None:
    """What could be hidden, as the fields of `Hidden`. A box of the first release does not say."""
    return view["trend"].get("hidden") if _has_trend(view) and view["trend"] else None


def gravity(name: str, levels: list[str]) -> int:
    """0 for `no-data`, 1 for `movement` and for what the hub finds, and from 2 for the station's own levels."""
    return 2 + levels.index(name) if name in levels else int(name not in ("none", "no-data"))


def alarm_level(view: StationView) -> int:
    return max((gravity(alarm["name"], view["levels"]) for alarm in view["alarms"]), default=0)


def _has_trend(view: StationView) -> bool:
    trend, solution = view["trend"], view["solution"]
    if view["state"] != "ok" or not trend or not solution or not trend["time_utc"]:
        return False
    return parse_utc(solution["time_utc"]) - parse_utc(trend["time_utc"]) < _TREND_LASTS_NS
