import re
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.gnss.records import Solution
from edge.gnss.time import MINUTE
from edge.hub import modbus
from edge.hub.notify.message import Composer
from edge.hub.notify.queue import Facts, Notice
from edge.hub.status_cache import Snapshot
from edge.state import findings
from edge.state.alarms import alarm_rank
from edge.state.status import Break, Vitals
from edge.state.verdict import headline_speed, judge
from edge.station.panel.screen import screen
from edge.web.metrics import exposition
from tests.support.office import trend_of
from tests.support.web_source import (
    COARSE,
    HIDDEN,
    NOW_NS,
    WORK,
    FakeSource,
    alarm,
    moving,
    new,
    planned,
    quiet,
    reference,
    silent,
)

SEEN = {"who": "engineer", "why": "seen"}


def standing(*names):
    return {"standing": [alarm(name) for name in names]}


@pytest.mark.parametrize(
    ("status", "tone", "headline"),
    [
        (quiet(), "ok", "No movement detected"),
        (quiet(hidden=None), "notice", "No alarm"),
        (quiet(hidden=COARSE), "notice", "No alarm, but low precision"),
        (reference(), "ok", "Reference is working"),
        (reference(is_located=False), "notice", "Settling"),
        (quiet(moved_mm=(6, 0, 0)), "notice", "Displaced, no alarm"),
        (quiet(moved_mm=(4, 0, 0)), "ok", "No movement detected"),  # clear of the noise, and under `movement_mm`
        (quiet(mm_per_day=(4, 0, 0)), "notice", "May be moving, no alarm"),
        (quiet(state="settling"), "notice", "Settling"),
        (quiet(state="weak-geometry"), "stale", "Too few satellites"),
        (quiet(state="no-reference"), "stale", "No reference"),
        (quiet(state="no-reference", faults=["the reference has changed: by 80 m"]), "stale", "Reference has changed"),
        (quiet(state="of-a-later-release"), "stale", "No data"),
        (quiet(**standing("no-data")), "stale", "No data"),
        (silent(), "stale", "No data"),
        (new(), "stale", "No data"),
        (reference(outage=findings.BOX_SILENT), "stale", "No data"),
        (moving(level="red"), "alarm", "Alarm: red"),
        (moving(standing=[alarm(acknowledged=SEEN)]), "alarm", "Movement alarm"),
        (silent(**standing("movement")), "alarm", "Movement alarm"),
        (quiet(**standing("of-a-later-release")), "alarm", "Alarm: of-a-later-release"),
        (quiet(**standing("reference-suspect", "movement")), "alarm", "Movement alarm"),
        (quiet(**standing("reference-moved", "red")), "alarm", "Alarm: red"),
        (reference(**standing("reference-moved")), "alarm", "Reference has moved"),
        (reference(**standing("reference-unchecked")), "notice", "Reference is unchecked"),
        (reference(**standing("reference-unchecked"), outage=findings.BOX_SILENT), "stale", "No data"),
        (quiet(vitals=Vitals(supply="low")), "notice", "Low supply"),
        (quiet(vitals=Vitals(supply="low"), moved_mm=(6, 0, 0)), "notice", "Displaced, no alarm"),
        (quiet(vitals=Vitals(supply="was-low")), "ok", "No movement detected"),
        (quiet(faults=["the relay on GPIO 17 cannot be driven: it is busy"]), "notice", "Siren cannot sound"),
        (quiet(faults=["/data/pitwall.db: cannot be written: full"]), "notice", "Card fault"),
        (quiet(faults=["something new"]), "notice", "Fault"),
        (planned(), "ok", "No unexpected movement"),
        (planned(unexplained_mm=(6, 0, 0)), "notice", "Displaced, no alarm"),
        (planned(speed=8), "notice", "May be moving, no alarm"),
        (planned(**standing("sector North: red", "red")), "alarm", "Alarm: red"),
        (planned(**standing("sector North: red", "watch")), "alarm", "Alarm in sector North: red"),
        (planned(**standing("sector North: watch", "red")), "alarm", "Alarm: red"),
        (planned(**standing("sector North: unwatched")), "notice", "Sector North is short of stations"),
        (quiet(maintenance=WORK), "stale", "Under maintenance, not watched"),
        (silent(maintenance=WORK), "stale", "Under maintenance, not watched"),
        (reference(maintenance=WORK), "stale", "Under maintenance, not watched"),
        (moving(maintenance=WORK), "alarm", "Movement alarm"),
        (quiet(is_cut_off=True), "notice", "No link to the hub"),
    ],
)
def test_only_a_fresh_quiet_and_sound_station_is_green(status, tone, headline):
    verdict = judge(status)
    assert (verdict.tone, verdict.main.headline) == (tone, headline)
    assert bool(verdict.main.remedy) == (tone != "ok")


def test_a_quiet_station_says_what_could_be_hidden():
    assert "8 mm in plan and 17 mm in height, or a steady 9 and 19 mm/day" in judge(quiet()).main.detail


def test_a_level_has_its_colour_and_its_action_on_the_display_too():
    status = planned(**standing("movement", "watch"))
    assert (judge(status).main.colour, judge(status).main.remedy) == ("yellow", "Inspect the crest.")
    assert [line.split() for line in screen(status)[1:3]] == [["Inspect", "the", "crest."], ["Colour", "yellow"]]


def test_a_sector_that_is_short_of_stations_is_no_alarm_of_the_wall():
    assert planned(**standing("sector North: unwatched")).alarm_level == 0
    assert planned(**standing("sector North: red")).alarm_level == 3


def test_the_speed_is_of_the_shortest_window_that_shows_it():
    speeds = [judge(quiet(mm_per_day=(east, 0, 0))).speed for east in (1, 10, 100)]
    assert [(each.hours, each.is_clear) for each in speeds] == [(24, False), (24, True), (1, True)]
    assert judge(silent()).speed is None


def test_a_box_that_fell_silent_on_a_low_supply_points_to_its_battery():
    _, supply = judge(silent(outage=findings.BOX_SILENT, vitals=Vitals(supply="low"))).findings
    assert "its battery may be flat" in supply.detail


@pytest.mark.parametrize(
    ("last_break", "codes"),
    [(Break("power", 600), ["lost-power"]), (Break("link", 600), ["lost-link"]), (Break("power", 90_000), [])],
)
def test_a_break_is_remarked_for_a_day(last_break, codes):
    verdict = judge(quiet(last_break=last_break))
    assert (verdict.tone, [remark.code for remark in verdict.remarks]) == ("ok", codes)


def test_the_ranking_of_alarms():
    names = ["none", "network-stale", "no-data", "reference-suspect", "movement", "amber", "red", "level?3"]
    ranks = [alarm_rank(name, ["amber", "red"]) for name in names]
    assert ranks == sorted(set(ranks))


STATUSES = st.builds(
    quiet,
    moved_mm=st.tuples(st.floats(0, 12), st.just(0), st.floats(-12, 0)),
    mm_per_day=st.tuples(st.floats(0, 6), st.just(0), st.just(0)),
    hidden=st.sampled_from([HIDDEN, HIDDEN, COARSE, None]),
    state=st.sampled_from(["ok", "ok", "ok", "settling", "no-reference"]),
    outage=st.sampled_from([None, None, None, findings.BOX_SILENT]),
    standing=st.lists(st.sampled_from(["no-data", "movement", "red"]).map(alarm), max_size=1),
    maintenance=st.sampled_from([None, None, None, WORK]),
    vitals=st.sampled_from([Vitals(), Vitals(), Vitals(supply="low")]),
)


@given(STATUSES)
def test_the_display_the_registers_the_metrics_and_the_messages_agree(status):
    tone = judge(status).tone
    top = screen(status)[0]
    assert (top.startswith("Stable"), top.startswith("ALARM")) == (tone == "ok", tone == "alarm")
    (register,) = modbus.read_registers(Snapshot({"W01": status}, {"W01": 1}, 0, 1, 0), 134, 1, 0)
    assert modbus.TONES[register] == tone
    assert f'pitwall_station_verdict{{station="W01",tone="{tone}"' in exposition(FakeSource(status))
    routine = Notice("all-well", Facts("", "all-well", "hub", [], 0, {}))
    message = Composer("Pit", _NoSettings, {"W01": status}).message([routine])
    assert (message.subject.startswith("All well") and "could be hidden" not in message.text) == (tone == "ok")


class _NoSettings:
    time_zone = page_url = None


@pytest.mark.parametrize("finding", findings.BY_CODE.values(), ids=findings.BY_CODE)
def test_every_finding_fits_the_display_and_is_in_the_manual(finding):
    assert len(finding.lcd_headline) <= 15 and all(len(row) <= 16 for row in finding.lcd_advice)
    manual = (Path(__file__).parents[2] / "docs" / "troubleshooting.md").read_text()
    assert re.search(rf"(?m)^\|.*`{finding.code}`", manual)


@pytest.mark.parametrize(
    "moved_mm",
    [
        lambda hours: 100 * hours,  # for long
        lambda hours: 600 * max(hours + 1 / 6, 0),  # for ten minutes
        lambda hours: -150 * np.log(0.2 - hours),  # ever faster
    ],
)
def test_the_headline_speed_does_not_rise_after_the_wall_has_stopped(moved_mm):
    sigma_m = (0.001,) * 3
    minutes = range(-8 * 60, 8 * 60)
    wall = [
        Solution(NOW_NS + n * MINUTE, "ok", 9, None, sigma_m, (moved_mm(min(n / 60, 0)) / 1e3, 0, 0)) for n in minutes
    ]
    speeds = [headline_speed(trend_of(wall[:end])) for end in range(8 * 60 + 2, len(wall), 10)]
    shown = [speed.mm_per_day for speed in speeds]
    assert shown[0] > 2000 and shown[-1] < 1 and speeds[9].is_slowing
    assert all(later <= earlier + 2 * speeds[0].sigma for earlier, later in pairwise(shown))


def test_a_forecast_is_told_though_no_alarm_stands():
    assert judge(moving(standing=[])).main.code == "failure-forecast"
