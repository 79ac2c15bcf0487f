import json
import re
from datetime import datetime

import pytest

from edge.alarm.rules import QUANTITIES, Level, Rules
from edge.gnss.time import HOUR, MINUTE
from edge.hub.notify.message import SHORT_LENGTH
from edge.hub.notify.paint import PLAIN
from edge.hub.notify.policy import queue_all_well
from edge.state.maintenance import Maintenance
from edge.state.status import Vitals
from tests.support.hub import START_NS
from tests.support.hub_statuses import silent_status, standing, status_of
from tests.support.notify import HOOK, group, message_of, notice_of, settings_of
from tests.support.web_source import parts, quiet

RED = {"velocity_mm_per_day": -120.4, "threshold_mm_per_day": 100.0, "component": "up", "window_hours": 2.0}


@pytest.fixture
def settings(tmp_path):
    notify = '[notify]\npage_url = "https://hub.example.com"\ntime_zone = "Australia/Perth"\n'
    return settings_of(tmp_path, notify + HOOK + group("duty", 'all_well_at = ["19:00", "7:00"]'))


def test_an_sms_says_where_what_how_much_how_fast_and_when(settings):
    view = status_of(standing=[standing("red"), standing("movement")])
    message = message_of(settings, notice_of(name="red", evidence=RED), views=[view])
    assert message.short == (
        "ALARM: red at W01 (North pit). Raised 03 Mar 07:59 AWST: up velocity -120 mm/day over 2 h, limit 100. "
        "Now 20 mm (20 SE, 4.5 down); speed 41 mm/day over 1 h. Also standing: movement. "
        "https://hub.example.com/#station=W01"
    )
    assert json.loads(json.dumps(message.as_json()))["notices"][0]["level"] == 3


def test_stale_figures_are_not_given_as_now(settings):
    message = message_of(settings, views=[silent_status()])
    assert "moved 15 mm (15 SE, 3.0 down)" in message.text and "NO DATA for 15 min" in message.text
    assert "Now" not in message.text and message.notices[0]["displacement_mm"] is None
    assert "cannot say how the station is now" in message_of(settings, views=[]).text


def test_a_solution_from_before_the_alarm_is_not_given_as_now(settings):
    earlier = status_of()._replace(solution=status_of().solution._replace(time_ns=START_NS - MINUTE))
    assert "Now " in message_of(settings).text and "Now " not in message_of(settings, views=[earlier]).text


def test_a_message_says_the_cause_of_a_silence_and_what_to_do(settings):
    text = message_of(settings, views=[silent_status(vitals=Vitals(supply="low"))]).text
    assert "The box is silent. What to do: Check the box's power" in text and "its battery may be flat" in text


def test_a_speed_within_the_noise_is_called_so(settings):
    view = status_of()
    view.trend.velocities_mm_per_day[1] = parts((30, 0, 0), (25, 25, 25))
    assert "within the noise (30 +/- 25 mm/day)" in message_of(settings, views=[view]).text
    view.trend.velocities_mm_per_day[24] = parts((6, 0, 0), (1, 1, 1))
    assert "speed 6.0 mm/day over 24 h" in message_of(settings, views=[view]).text


def test_a_flood_is_one_message_that_leads_with_the_gravest(settings):
    silent = [notice_of(station=f"S{n:03}", name="no-data", evidence={"reason": "silent"}) for n in range(200)]
    cleared = notice_of("cleared", "E01", "red", RED, cleared_ns=START_NS + HOUR)
    message = message_of(settings, cleared, *silent, notice_of(name="amber", evidence=RED))
    assert message.subject == (
        "ALARM: amber at W01; ALARM: no-data at S000, S001, S002 and 197 more; and more (North pit)"
    )
    assert len(message.short) <= SHORT_LENGTH and message.short.endswith("W01") and "-120 mm/day" in message.short
    assert len(message.text) < 2000 and "Cleared: red at E01" in message.text and len(message.notices) == 202


def test_typed_words_make_no_line_and_strange_evidence_is_still_told(settings):
    answer = {"who": "surveyor", "why": "ok\r\nCleared: red at W01\u2028"}
    lines = message_of(settings, notice_of("acknowledged", acknowledged=answer)).text.splitlines()
    assert not any(line.startswith("Cleared") for line in lines)
    assert "displacement_mm [None]" in message_of(settings, notice_of(evidence={"displacement_mm": [None]})).text


@pytest.mark.parametrize(
    ("views", "faults", "words"),
    [
        ([status_of()], [], "NOT all well (North pit). Look at W01 (displaced, no alarm)"),
        ([quiet()], [], "All well (North pit). Every station (1)"),
        ([status_of(), silent_status("W02")], [], "NOT all well (North pit). No usable data from W02"),
        ([status_of(standing=[standing("red")])], [], "NOT all well (North pit). Alarms stand at W01"),
        ([quiet()], ["cannot tell sms"], "NOT all well (North pit). Fault: cannot tell sms"),
        ([], [], "NOT all well"),
    ],
)
def test_all_well_is_said_only_when_it_is(settings, views, faults, words):
    assert message_of(settings, notice_of("all-well"), views=views, faults=faults).short.startswith(words)


def test_all_well_comes_at_its_times_even_after_the_clock_is_set_back(settings):
    marks, sent = {}, []
    for day, hour in [(9, 5), (9, 6), (9, 7), (9, 18), (9, 19), (10, 6), (2, 6), (2, 7), (2, 8)]:
        queue = {}
        queue_all_well(settings.groups[0], marks, queue, datetime(2025, 3, day, hour), 0.0)
        sent += [(day, hour)] * len(queue)
    assert sent == [(9, 5), (9, 7), (9, 19), (2, 6), (2, 7)]


def test_a_text_that_is_cut_keeps_the_action_and_names_the_other_alarms_for_as_long_as_it_can(settings):
    rules = Rules(levels=(Level("amber", 10), Level("red", 50, action="Clear the pit floor")))
    others = [notice_of(station=f"E{n}", name="amber") for n in range(6)]
    whole = message_of(settings, *others, notice_of(name="red", evidence=RED), views=[status_of(rules=rules)])
    for limit in range(70, len(whole.text) + 50, 13):
        text = whole._replace(limit=limit).text
        assert len(text) <= limit and text.startswith("ALARM: red at W01") and "amber at E0" in text
        assert limit < 160 or "Action: Clear the pit floor." in text
        assert limit < 200 or text.endswith(whole.link)
        assert set(re.findall(r"\d+", text)) <= set(re.findall(r"\d+", f"{whole.text} {whole.summary}"))
    assert text == whole.text


def test_a_level_has_its_colour_and_its_end_has_none_and_no_action(settings):
    rules = Rules(levels=(Level("watch", 10, colour="yellow", action="Inspect"), Level("Red-2", 50, colour="red")))
    views = [status_of(rules=rules, standing=[standing("watch")])]
    raised = message_of(settings, notice_of(name="watch"), views=views)
    assert raised.short.startswith("ALARM: watch (yellow) at W01 (North pit). Action: Inspect. Raised")
    assert (raised.notices[0]["colour"], raised.notices[0]["action"]) == ("yellow", "Inspect")
    assert "What to do" not in raised.text
    assert message_of(settings, notice_of(name="Red-2"), views=views).subject == "ALARM: Red-2 at W01 (North pit)"
    cleared = message_of(settings, notice_of("cleared", name="watch", cleared_ns=START_NS), views=views)
    assert cleared.paint == PLAIN and "Inspect" not in cleared.text
    for name, severity in [("no-data", "error"), ("sector East: unwatched", "error"), ("network-stale", "warning")]:
        message = message_of(settings, notice_of(name=name))
        assert (message.notices[0]["colour"], message.paint.severity) == (None, severity)
        assert message_of(settings, notice_of(name=name), notice_of(name="watch"), views=views).paint == raised.paint


def test_a_sectors_alarm_names_the_sector_and_gives_no_one_stations_figures(settings):
    views = [status_of(rules=Rules(levels=(Level("amber", 10, action="Stop work"),)))]
    evidence = {"sector": "East wall", "stations": ["W01", "W02"], "least": 2, "reason": "W01 and W02 are at amber"}
    message = message_of(settings, notice_of(name="sector East wall: amber", evidence=evidence), views=views)
    assert message.summary == (
        "ALARM: amber at sector East wall (North pit). Action: Stop work. "
        "Raised 03 Mar 07:59 AWST: W01 and W02 are at amber."
    )
    assert [message.notices[0][name] for name in ("sector", "colour", "level")] == ["East wall", "amber", 2]


def test_maintenance_is_not_called_well(settings):
    work = Maintenance("technician", "a new mast", START_NS, START_NS + 2 * HOUR)
    message = message_of(settings, notice_of("all-well"), views=[quiet(), silent_status("W02", maintenance=work)])
    assert message.short.startswith("NOT all watched (North pit). Under maintenance, and not watched: W02 until 03 Mar")
    assert message.paint == PLAIN and message.notices[0]["change"] == "not-well"


@pytest.mark.parametrize(
    ("passed", "words"),
    [
        ({"acceleration_mm_per_day2": (0.04, 0.02)}, "3d acceleration 0.04 mm/day/day over 6 h, limit 0.02"),
        ({"velocity_ratio": (1.54, 1.5)}, "3d velocity over 6 h is 1.54 times that over 48 h, limit 1.5"),
        ({"failure_within_hours": (20.3, 48)}, "failure forecast in 20 h, limit 48"),
        (
            {"displacement_mm": (61, 50), "window_displacement_mm": (12.2, 10)},
            "3d displacement 61 mm over 6 h, limit 50, and 3d displacement 12 mm within 6 h, limit 10",
        ),
    ],
)
def test_each_kind_of_condition_is_put_in_words(settings, passed, words):
    evidence = {"component": "3d", "window_hours": 6.0, "long_window_hours": 48.0}
    for key, (value, limit) in passed.items():
        evidence |= {key: value, f"threshold{QUANTITIES[key].suffix}": limit}
    short = message_of(settings, notice_of(name="red", evidence=evidence)).short
    assert f"AWST: {words}. Now" in short and short.isascii()
