"""A made-up site behind the `StatusSource` protocol, in any state that a page has to show."""

import numpy as np

from edge.alarm.rules import Level, Rules
from edge.alarm.tarp import Share
from edge.alarm.trend import Estimate, Forecast, Hidden, Trend, components
from edge.gnss.records import AlarmRecord, Solution
from edge.gnss.time import DAY, HOUR, MINUTE, SECOND, from_calendar, from_utc
from edge.solve.sky import SkyPoint, SkyView
from edge.state import findings
from edge.state.alarms import StandingAlarm
from edge.state.blasts import BlastList
from edge.state.maintenance import Maintenance
from edge.state.site import Site
from edge.state.source import LogEntry, NoSuchStationError, Series
from edge.state.status import PlanStatus, StationStatus, Vitals

NOW_NS = from_utc(from_calendar(2025, 3, 3, 14, 20))
REFERENCE_M = (-1_828_000.0, -4_500_000.0, 4_121_000.0)
SIGMA_MM = [0.7, 0.8, 1.7]
HIDDEN = Hidden(7.6, 16.4, 8.5, 18.2, True)
COARSE = Hidden(30.0, 180.0, 30.0, 180.0, False)
RULES = Rules(levels=(Level("amber", displacement_mm=20), Level("red", displacement_mm=50)))
EVIDENCE = {"displacement_mm": [3.4, -4.5, -2.6], "sigmas": 7.6, "threshold_mm": 5.0, "lasted_s": 270}


def parts(values, sigmas):
    return components((values, np.square(sigmas)), None)


def metres(axes_mm):
    return tuple(float(axis) / 1000 for axis in axes_mm)


def quiet(
    name="W01",
    moved_mm=(0.4, -0.6, 0.9),
    mm_per_day=(0.2, -0.3, 0.5),
    place_m=(120, -80),
    hidden=HIDDEN,
    state="ok",
    **changes,
):
    means = {1: parts(moved_mm, SIGMA_MM), 12: parts(np.divide(moved_mm, 2), SIGMA_MM), 24: None}
    velocities = {1: parts(mm_per_day, (14, 15, 33)), 24: parts(mm_per_day, (0.7, 0.8, 1.6))}
    return StationStatus(
        name,
        "monitor",
        None,
        rules=RULES,
        solution=Solution(NOW_NS, state, 17, (*place_m, -30.0), metres(SIGMA_MM), metres(moved_mm)),
        age_s=2.0,
        trend=Trend(NOW_NS, parts(moved_mm, SIGMA_MM), means, velocities, None, hidden),
        reference_m=REFERENCE_M,
        satellites=19,
        reference_age_s=3.0,
        links={"radio": "up"},
        link_age_s=4.0,
        backlog=0,
        vitals=Vitals(21_400, 29_000, "ok"),
    )._replace(**changes)


def alarm(name="movement", acknowledged=None, origin="box", evidence=EVIDENCE):
    return StandingAlarm(origin, AlarmRecord(NOW_NS - 9 * HOUR, name, "raised", evidence), acknowledged)


def moving(name="W01", level="movement", moved_mm=(27.0, -36.0, -21.0), **changes):
    status = quiet(name, moved_mm, np.multiply(moved_mm, 6), **{"standing": [alarm(level)]} | changes)
    forecast = Forecast(*(NOW_NS + round(hours * HOUR) for hours in (2.0, 1.6, 2.7)), 6 * 3600)
    return status._replace(trend=status.trend._replace(forecast=forecast))


PLAN = Rules(
    levels=(
        Level("watch", velocity_mm_per_day=5, window_hours=24, colour="yellow", action="Inspect the crest."),
        Level("red", velocity_mm_per_day=50, velocity_ratio=2, window_hours=6, long_window_hours=72, action="Leave."),
        Level("red", failure_within_hours=24),
    ),
    expected_mm_per_day=2,
)
WORK = Maintenance("technician", "new cable", NOW_NS - HOUR, NOW_NS + HOUR)


def planned(name="W01", speed=2.0, unexplained_mm=(0.5, 0, 0), **changes):
    """It has crept for weeks, under a site's plan."""
    plan = PlanStatus(Share(3, 3, NOW_NS - 9 * DAY, "engineer", "wet season", ("North",), PLAN), latest=3)
    status = quiet(name, (60.0, 0, -20.0), (speed, 0, 0), **{"rules": PLAN, "plan": plan} | changes)
    thresholds = Estimate(speed, 0.7), Estimate(speed + 1, 3.0), None, None
    trend = status.trend._replace(thresholds=thresholds, unexplained_mm=parts(unexplained_mm, SIGMA_MM))
    return status._replace(trend=trend)


def silent(name="W01", **changes):
    return quiet(name, **{"outage": findings.RECEIVER_SILENT, "age_s": 11e3} | changes)


def new(name="W01"):
    return StationStatus(name, "monitor", findings.RECEIVER_SILENT, rules=RULES)


def reference(name="REF", **changes):
    return quiet(name, role="reference", solution=None, trend=None, rules=Rules(), **changes)


class FakeSource:
    """Each station has two days of solutions, a minute apart, that end at its displacement, with an hour's gap."""

    @property
    def plan(self):
        sector = {"name": "North", "stations": [each.name for each in self.statuses if each.plan], "alarm": {}}
        levels = [{"name": level.name, "words": level.in_words(), "sectors": []} for level in PLAN.levels]
        about = {"alarm": {"expected_mm_per_day": 2}, "sectors": [sector | {"least_alarmed": 2}], "levels": levels}
        return next((each.plan.as_json() | about for each in self.statuses if each.plan), None)

    def __init__(self, *statuses, kind="box", title=None):
        self.statuses, self.kind, self.given, self.site, self.office = list(statuses), kind, [], Site(), None
        self.title = title or (statuses[0].name if kind == "box" else "North Pit")
        self.log = [LogEntry(NOW_NS - 2 * DAY, "receiver", "configured as ublox-f9p at 115200 bit/s", {})]

    def status(self):
        return {"version": 1, "process": "running", "faults": [], "plan": self.plan}

    def stations(self):
        return self.statuses

    def station(self, name):
        for each in self.statuses:
            if each.name == name:
                return each
        raise NoSuchStationError(f"there is no station {name}")

    def span(self, name):
        return (NOW_NS - 2 * DAY, NOW_NS) if self.station(name).solution else None

    def solutions(self, name):
        times_ns = np.arange(NOW_NS - 2 * DAY, NOW_NS + 1, MINUTE)
        left_h = (NOW_NS - times_ns) / HOUR
        share = np.clip(1 - np.log(1 + left_h / 2) / np.log(7.5), 0, None)
        white = np.random.default_rng(1).normal(size=(3, len(times_ns)))
        noise = np.array([np.convolve(axis, np.ones(40) / 9, "same") + axis / 4 for axis in white]).T * SIGMA_MM
        moved_mm = 1000 * np.outer(share, self.station(name).solution.displacement_m) + noise
        kept = (left_h < 16) | (left_h > 17)
        return times_ns[kept], moved_mm[kept]

    def series(self, name, start_ns, end_ns, most_bins):
        times_ns, moved_mm = self.solutions(name)
        width_ns = max(-((start_ns - end_ns) // most_bins), SECOND)
        inside = (times_ns >= start_ns) & (times_ns < end_ns)
        times_ns, moved_mm = times_ns[inside], moved_mm[inside]
        _, firsts, counts = np.unique((times_ns - start_ns) // width_ns, return_index=True, return_counts=True)
        low, total, high = (each.reduceat(moved_mm, firsts) for each in (np.minimum, np.add, np.maximum))
        means_ns = (times_ns[firsts] + times_ns[firsts + counts - 1]) // 2
        sigma_mm, satellites = np.tile(SIGMA_MM, (len(firsts), 1)), np.round(17 + 2 * np.sin(means_ns / (2 * HOUR)))
        return Series(width_ns, means_ns, low, total / counts[:, None], high, sigma_mm, counts, counts, satellites)

    def sky(self, name):
        points = [
            SkyPoint(
                f"{'GEC'[n % 3]}{n + 2:02d}",
                n * 137.5 % 360,
                8 + n * n * 0.22,
                36 + n / 2,
                (n * 7 % 11 - 5) * 0.9,
                n > 1,
            )
            for n in range(19)
        ]
        return SkyView(NOW_NS, points, 0.7, 1.2) if self.station(name).solution else None

    def entries(self, name, count, only_alarms=False):
        station = self.station(name)
        found = [LogEntry.of(each.record) for each in station.alarms] + self.log if station.solution else []
        return [entry for entry in found if entry.source == "alarm" or not only_alarms][:count]

    def records(self, name, start_ns, end_ns):
        raised = [each.record for each in self.station(name).alarms]
        logged = [
            AlarmRecord(at, *text.rsplit(" ", 1), more) for at, source, text, more in self.log if source == "alarm"
        ]
        return [
            ("box", each) for each in sorted(raised + logged, key=lambda each: each[0]) if start_ns <= each[0] < end_ns
        ]

    def blasts(self):
        return BlastList([], [], NOW_NS)

    def give(self, name, order):
        self.given.append((name, order))
        old = self.station(name)
        standing = [
            each._replace(acknowledged=order.signature) if each.name == order.name else each for each in old.standing
        ]
        self.statuses[self.statuses.index(old)] = old._replace(orders=[*old.orders, order], standing=standing)
