"""Stations as a `Source` shows them."""

from tests.support.web_source import HIDDEN, view

NOW_UTC = "2025-03-03T03:00:00.000Z"


def view_of(name="W01", **changes):
    velocity = {"east": [24.0, 1.5], "north": [-32.0, 1.5], "up": [-9.0, 3.0], "3d": [41.0, 1.6]}
    solution = {"time_utc": NOW_UTC, "displacement_mm": [12.0, -16.0, -4.5], "sigma_mm": [0.6, 0.8, 2.0]}
    trend = {
        "time_utc": NOW_UTC,
        "velocities_mm_per_day": {"24h": None, "1h": velocity},
        "forecast": None,
        "hidden": HIDDEN,
    }
    ages = {"age_s": 4.0, "reference_age_s": 2.0, "link_age_s": 3.0}
    box = {"reference_m": None, "satellites": 14, "links": {}, "disk_free_mb": 900.0, "disk_size_mb": 8000.0}
    return view(name, solution=solution, trend=trend, **ages, **box) | changes


def silent_view(name="W01", **changes):
    return view_of(name, state="no-data", reason="the box is silent", age_s=900.0, link_age_s=900.0, **changes)


def alarm_view(name, origin="box", since_utc=NOW_UTC, acknowledged=None):
    return {"name": name, "origin": origin, "since_utc": since_utc, "evidence": {}, "acknowledged": acknowledged}
