"""A simulated mine through a month of normal work, and then a failure: from the satellites to the people on call."""

import json
import math
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pytest

from edge.cli import main
from edge.gnss.time import DAY, HOUR, SECOND, format_utc
from edge.hub.blasts import list_blasts
from edge.simulate import Receiver, Scenario, measurements, simulate
from edge.state.verdict import judge
from tests.support.hub import START_NS
from tests.support.notify import group
from tests.support.virtual_site import SIGNED, Feed, VirtualSite

pytestmark = pytest.mark.slow

HOUR_S, DAY_S = HOUR // SECOND, DAY // SECOND
MONTH_DAYS, FAILURE_DAYS = 30, 3  # the wall collapses that long after the month
INTERVAL_S = 120  # the engine's slowest pace, which makes a month affordable
OUT_OF_THE_WALL = np.array([0.95, 0.0, -0.31])
CREEP_MM_PER_DAY = 2.0
PLACES_M = {"REF": (0, 0, 0), "E01": (-600, 150, -90), "E02": (-640, -80, -120)}
SHARES = {"E01": 1.0, "E02": 0.8}  # of the wall's movement
JOINS_S = {"E01": 0, "E02": 27 * DAY_S}
# Three times a week at 14:00 site time, each a few minutes off its schedule, with steps of 4 to 10 mm.
BLASTS = {day * DAY_S + 6 * HOUR_S: (60 * (day % 9 - 2), 4 + day % 7) for day in range(30) if day % 7 in (1, 3, 4)}
UNANNOUNCED_S, CALLED_OFF_S = 17 * DAY_S + 6 * HOUR_S, 19 * DAY_S + 6 * HOUR_S
RAIN_S = [5.3 * DAY_S, 12.7 * DAY_S, 13.1 * DAY_S, 24.25 * DAY_S]  # the last falls during a blast
COLOURS = ["yellow", "orange", "red"]
PATIENT = "no_data_after_s = 120", "no_data_after_s = 900"  # for such sparse epochs

PLAN = """
[[sector]]
name = "East"
{stations}

[alarm]
azimuth_deg = 90
blast_allowance_mm = 15
expected_mm_per_day = 2.5

[[level]]
name = "yellow"
colour = "yellow"
action = "Inspect the crest."
velocity_mm_per_day = {yellow}
component = "along"
window_hours = 24

[[level]]
name = "orange"
colour = "orange"
action = "Move equipment off the toe."
velocity_mm_per_day = 30
component = "along"
window_hours = 6

[[level]]
name = "red"
colour = "red"
action = "Evacuate the east pit."
velocity_mm_per_day = 150
component = "along"
window_hours = 2
latching = true
"""


def wall_mm(time_s):
    """Creep and steps; after the month, inverse velocity falls in a straight line to zero."""
    steps_mm = sum(size_mm for at_s, (late_s, size_mm) in BLASTS.items() if time_s > at_s + late_s)
    gone = min(max(time_s / DAY_S - MONTH_DAYS, 0) / FAILURE_DAYS, 0.999)
    return CREEP_MM_PER_DAY * time_s / DAY_S + steps_mm - 30 * (math.log(1 - gone) + gone)


def with_rain(troposphere_m):
    """Each storm adds 60 mm to the zenith delay for an hour or two. It moves at 10 m/s, and thins with height."""

    def delay_m(scenario, receiver, paths, walk_m):
        east_m, _, up_m = receiver.offset_m
        storms = sum(np.exp(-(((paths.elapsed_s - at_s - east_m / 10) / HOUR_S) ** 2)) for at_s in RAIN_S)
        return troposphere_m(scenario, receiver, paths, walk_m + 0.06 * storms * math.exp(-up_m / 2300))

    return delay_m


def feed(name):
    def motion(time_s):
        return tuple(SHARES[name] * wall_mm(time_s) / 1e3 * OUT_OF_THE_WALL)

    receiver = Receiver(name, PLACES_M[name], motion if name in SHARES else None, name == "REF", INTERVAL_S)
    receiver = replace(receiver, outages_s=[(0, JOINS_S.get(name, 0))])
    return Feed(simulate(Scenario((MONTH_DAYS + FAILURE_DAYS) * DAY_S, start_ns=START_NS), receiver))


def apply(site, why, yellow, stations='stations = ["E01"]'):
    (site.config.folder / "tarp.toml").write_text(PLAN.format(yellow=yellow, stations=stations))
    assert main(["site", "apply", str(site.config.folder), "--who", "engineer", "--why", why]) == 0


def utc(time_s):
    return format_utc(START_NS + time_s * SECOND)


def schedule(path):
    """As a spreadsheet in Perth saves it."""
    times = [
        datetime.fromisoformat(utc(at_s)[:-1]) + timedelta(hours=8)
        for at_s in sorted({*BLASTS, CALLED_OFF_S} - {UNANNOUNCED_S})
    ]
    path.write_text(
        "Firings in March\n\nDate;Time;Sector\n" + "".join(f"{at:%d/%m/%Y;%H:%M:%S};east\n" for at in times)
    )
    return path


def test_a_month_of_mining_wakes_nobody_and_a_failure_brings_every_colour_in_order(tmp_path, monkeypatch):
    monkeypatch.setattr(measurements, "troposphere_m", with_rain(measurements.troposphere_m))
    with ExitStack() as stack:
        site = VirtualSite(tmp_path / "mine", stack, monkeypatch, group("manager", 'alarms = ["red"]'), PATIENT)
        site.add("REF", "reference")
        reference = feed("REF")
        site.add("E01", reference=reference, receiver=feed("E01"))

        def run_until(time_s, step_s=6 * HOUR_S):
            left_s = time_s - (site.now_ns - START_NS) // SECOND
            site.run(left_s - left_s % step_s, step_s)
            site.run(left_s % step_s, left_s % step_s or step_s)

        apply(site, "the first plan", yellow=10)
        site.run(1200, 600)
        table = schedule(tmp_path / "firings.csv")
        assert site.command("blast", "--schedule", table, "--time-zone", "Australia/Perth", *SIGNED) == 0

        run_until(15 * DAY_S)
        apply(site, "a tighter yellow for the wet season", yellow=7)
        run_until(UNANNOUNCED_S - 600)
        assert site.command("blast", "--at", utc(UNANNOUNCED_S), "--sector", "East", *SIGNED) == 0
        assert site.command("blast", "--at", utc(CALLED_OFF_S), "--sector", "East", "--cancel", *SIGNED) == 0
        site.run(480, 240)
        site.run(120)
        run_until(JOINS_S["E02"])
        site.add("E02", reference=reference, receiver=feed("E02"))
        apply(site, "a second station", 7, stations='stations = ["E01", "E02"]\nleast_alarmed = 2\nleast_watched = 1')
        site.run(1200, 600)
        run_until(28 * DAY_S)
        assert site.command("maintenance", "--station", "E01", "--hours", 2, *SIGNED) == 0
        site.run(600)
        assert judge(site.status("E01")).main.code == "maintenance"
        run_until(MONTH_DAYS * DAY_S)

        assert [each for name in site.boxes for each in site.records(name) if each.change == "raised"] == []
        assert site.server.requests == []
        fired = [blast for blast in list_blasts(site.config).blasts if not blast.is_cancelled]
        assert [format_utc(blast.time_ns) for blast in fired] == list(map(utc, BLASTS))
        for name, share in SHARES.items():
            status, steps = (
                site.status(name),
                [blast.steps[name] for blast in fired if blast.time_ns > START_NS + JOINS_S[name] * SECOND],
            )
            assert (status.plan.running.number, status.plan.state) == (3, "current")
            assert judge(status).tone == "ok"
            assert all(step["left_out"] for step in steps)
            east_mm = share * OUT_OF_THE_WALL[0]  # for each of the wall's
            true_mm = [east_mm * size_mm for at_s, (_, size_mm) in BLASTS.items() if at_s > JOINS_S[name]]
            assert [step["step_mm"][0] for step in steps] == pytest.approx(true_mm, abs=3)
            total_mm = wall_mm(MONTH_DAYS * DAY_S) - wall_mm(JOINS_S[name])
            assert status.displacement_mm[0].value == pytest.approx(east_mm * total_mm, abs=4)
            assert status.velocities_mm_per_day[24]["along"].value == pytest.approx(east_mm * CREEP_MM_PER_DAY, abs=2)

        collapse_s = (MONTH_DAYS + FAILURE_DAYS) * DAY_S
        run_until(collapse_s - 12 * HOUR_S, HOUR_S)
        run_until(collapse_s - HOUR_S, 600)
        news = [(station, alarm) for change, station, alarm in site.told() if change != "reminder"]
        for name in SHARES:
            assert [alarm for station, alarm in news if station == name and alarm in COLOURS] == COLOURS
            assert (name, "movement") in news
        of_the_sector = [alarm.removeprefix("sector East: ") for _, alarm in news if alarm.startswith("sector")]
        assert [alarm for alarm in of_the_sector if alarm != "movement"] == COLOURS
        assert {change for change, _, _ in site.told()} == {"raised", "reminder"}
        assert {alarm for _, _, alarm in site.told("manager")} == {"red", "sector East: red"}
        assert "Evacuate the east pit." in json.loads(site.server.requests[-1].body)["text"]
