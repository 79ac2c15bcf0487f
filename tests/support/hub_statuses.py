"""A moving station as the hub's notifier, Modbus and metrics see it."""

from edge.alarm.trend import Estimate, Trend
from edge.gnss.records import AlarmRecord, Solution
from edge.gnss.time import parse_utc
from edge.state import findings
from edge.state.alarms import StandingAlarm
from edge.state.status import Vitals
from tests.support.web_source import HIDDEN, metres, quiet

NOW_NS = parse_utc("2025-03-03T03:00:00Z")


def status_of(name="W01", state="ok", **changes):
    pairs = {"east": (24.0, 1.5), "north": (-32.0, 1.5), "up": (-9.0, 3.0), "3d": (41.0, 1.6)}
    velocity = {axis: Estimate(*pair) for axis, pair in pairs.items()}
    solution = Solution(NOW_NS, state, 14, (1.0, 2.0, 3.0), metres((0.6, 0.8, 2.0)), metres((12.0, -16.0, -4.5)))
    trend = Trend(NOW_NS, None, {}, {24: None, 1: velocity}, None, HIDDEN)
    ages = {"age_s": 4.0, "reference_age_s": 2.0, "link_age_s": 3.0}
    box = {"reference_m": None, "satellites": 14, "links": {}, "vitals": Vitals(900, 8000, "ok")}
    return quiet(name, solution=solution, trend=trend, **ages, **box)._replace(**changes)


def silent_status(name="W01", **changes):
    return status_of(name, outage=findings.BOX_SILENT, age_s=900.0, link_age_s=900.0, **changes)


def standing(name, origin="box", since_ns=NOW_NS, acknowledged=None):
    return StandingAlarm(origin, AlarmRecord(since_ns, name, "raised", {}), acknowledged)
