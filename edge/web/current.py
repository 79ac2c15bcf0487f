"""What of a station's view holds now. Systems that cannot weigh an age are given only this."""

from typing import Any

from edge.gnss.time import MINUTE, parse_utc
from edge.web.source import StationView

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
