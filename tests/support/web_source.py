"""A made-up site behind the `Source` protocol, in any state that a page has to show."""

import numpy as np

from edge.alarm.sensitivity import Hidden
from edge.alarm.trend import components
from edge.gnss.time import DAY, HOUR, MINUTE, SECOND, format_utc, from_calendar, from_utc
from edge.state.status import LogEntry, NoSuchStationError, Series, SkyPoint, SkyView

NOW_NS = from_utc(from_calendar(2025, 3, 3, 14, 20))
REFERENCE_M = [-1_828_000.0, -4_500_000.0, 4_121_000.0]
SIGMA_MM = [0.7, 0.8, 1.7]
HIDDEN = Hidden(7.6, 16.4, 8.5, 18.2, True)._asdict()
COARSE = Hidden(30.0, 180.0, 30.0, 180.0, False)._asdict()


def parts(values, sigmas):
    return {name: [round(x, 2) for x in pair] for name, pair in components((values, np.square(sigmas)), None).items()}


def view(
    name="W01", moved_mm=(0.4, -0.6, 0.9), mm_per_day=(0.2, -0.3, 0.5), place_m=(120, -80), hidden=HIDDEN, **changes
):
    solution = {"time_utc": format_utc(NOW_NS), "enu_m": [*place_m, -30.0], "satellites": 17}
    trend = {
        "time_utc": format_utc(NOW_NS),
        "displacement_mm": parts(moved_mm, SIGMA_MM),
        "means_mm": {"1h": parts(moved_mm, SIGMA_MM), "12h": parts(np.divide(moved_mm, 2), SIGMA_MM), "24h": None},
        "velocities_mm_per_day": {"1h": parts(mm_per_day, (14, 15, 33)), "24h": parts(mm_per_day, (0.7, 0.8, 1.6))},
        "forecast": None,
        "hidden": hidden,
    }
    return {
        "name": name,
        "role": "monitor",
        "state": "ok",
        "reason": None,
        "alarm": "none",
        "alarms": [],
        "orders": [],
        "levels": ["amber", "red"],
        "age_s": 2.0,
        "trend": trend,
        "reference_m": REFERENCE_M,
        "satellites": 19,
        "solution": solution | {"displacement_mm": list(moved_mm), "sigma_mm": SIGMA_MM},
        "reference_age_s": 3.0,
        "links": {"radio": "up"},
        "link_age_s": 4.0,
        "backlog": 0,
        "faults": [],
        "disk_free_mb": 21_400.0,
        "disk_size_mb": 29_000.0,
        "supply": "ok",
        **changes,
    }


def alarm(name="movement", acknowledged=None):
    evidence = {"displacement_mm": [3.4, -4.5, -2.6], "sigmas": 7.6, "threshold_mm": 5.0, "lasted_s": 270}
    since_utc = format_utc(NOW_NS - 9 * HOUR)
    return {"name": name, "origin": "box", "since_utc": since_utc, "evidence": evidence, "acknowledged": acknowledged}


def moving(name="W01", level="movement", moved_mm=(27.0, -36.0, -21.0), **changes):
    found = view(name, moved_mm, np.multiply(moved_mm, 6), **{"alarm": level, "alarms": [alarm(level)]} | changes)
    times = {"failure_utc": 2.0, "earliest_utc": 1.6, "latest_utc": 2.7}
    found["trend"]["forecast"] = {key: format_utc(NOW_NS + round(hours * HOUR)) for key, hours in times.items()}
    return found


def silent(name="W01", **changes):
    return view(
        name, **{"state": "no-data", "reason": "the receiver is silent", "alarm": "no-data", "age_s": 11e3} | changes
    )


def new(name="W01"):
    unknown = ("age_s", "solution", "trend", "reference_m", "satellites", "reference_age_s", "link_age_s", "backlog")
    return silent(name, links={}, **dict.fromkeys(unknown))


def reference(name="REF"):
    return view(name, role="reference", solution=None, trend=None, levels=[])


class FakeSource:
    """Each station has two days of solutions, a minute apart, that end at its displacement, with an hour's gap."""

    def __init__(self, *views, kind="box", title=None):
        self.views, self.kind, self.given = list(views), kind, []
        self.title = title or (views[0]["name"] if kind == "box" else "North Pit")
        self.log = [LogEntry(NOW_NS - 2 * DAY, "receiver", "configured as ublox-f9p at 115200 bit/s", {})]

    def status(self):
        return {"version": 1, "process": "running", "faults": []}

    def stations(self):
        return self.views

    def station(self, name):
        for each in self.views:
            if each["name"] == name:
                return each
        raise NoSuchStationError(f"there is no station {name}")

    def span(self, name):
        return (NOW_NS - 2 * DAY, NOW_NS) if self.station(name)["solution"] else None

    def solutions(self, name):
        times_ns = np.arange(NOW_NS - 2 * DAY, NOW_NS + 1, MINUTE)
        left_h = (NOW_NS - times_ns) / HOUR
        share = np.clip(1 - np.log(1 + left_h / 2) / np.log(7.5), 0, None)
        white = np.random.default_rng(1).normal(size=(3, len(times_ns)))
        noise = np.array([np.convolve(axis, np.ones(40) / 9, "same") + axis / 4 for axis in white]).T * SIGMA_MM
        moved_mm = np.outer(share, self.station(name)["solution"]["displacement_mm"]) + noise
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
        return SkyView(NOW_NS, points, 0.7, 1.2) if self.station(name)["solution"] else None

    def entries(self, name, count, only_alarms=False):
        station = self.station(name)
        raised = [
            LogEntry(NOW_NS - 9 * HOUR, "alarm", f"{each['name']} raised", each["evidence"])
            for each in station["alarms"]
        ]
        found = raised + self.log if station["solution"] else []
        return [entry for entry in found if entry.source == "alarm" or not only_alarms][:count]

    def give(self, name, order):
        self.given.append((name, order))
        station = self.station(name)
        station["orders"].append({"kind": order.kind, "name": order.name, "who": order.who, "why": order.why})
        for each in station["alarms"]:
            if each["name"] == order.name:
                each["acknowledged"] = {"who": order.who, "why": order.why}
