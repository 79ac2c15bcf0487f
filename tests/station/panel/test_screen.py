import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st
from RPLCD.codecs import A00Codec, A02Codec

from edge.alarm.trend import Trend
from edge.state.status import Vitals
from edge.station.panel.screen import plain, screen
from tests.support.statuses import TIME_NS, configured, status_of
from tests.support.web_source import COARSE, HIDDEN, parts

SIZES = [(16, 2), (20, 4)]


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    return configured(tmp_path_factory.mktemp("box"))


def told(status, size=(16, 2)):
    """The headline, and all that turns over below it."""
    screens = [screen(status, second, *size) for second in range(0, 150, 2 + size[1])]
    assert {(len(line), len(lines)) for lines in screens for line in lines} == {size}
    (headline,) = {lines[0][:-1].strip() for lines in screens}
    return headline, " ".join(" ".join(line for lines in screens for line in lines[1:]).split())


def trend(*speeds, hidden=HIDDEN, is_provisional=False):
    """Each speed is towards the east, with its sigma."""
    velocities = {
        hours: speed and parts((speed[0], 0, 0), [speed[1]] * 3)
        for hours, speed in zip((1, 24, 168), speeds, strict=False)
    }
    return Trend(TIME_NS, None, {}, velocities, None, hidden, is_provisional)


@pytest.mark.parametrize("size", SIZES)
def test_a_quiet_box_shows_all_its_figures(config, size):
    headline, text = told(status_of(config, trend=trend([30, 20], [0.4, 0.4], None)), size)
    assert headline == "Stable <17mm"
    assert text.startswith(
        "W01 Moved 1.0 mm Speed <1.2 mm/d Could be hidden: Plan 8 mm or 9 mm/d Height 17 mm or 19 mm/d "
        "Satellites 14 Ref age 1 s Hub age 4 s Backlog 7 Disk 12 GB free Supply good 192.168.100.200 W01"
    )


def test_stable_needs_everything_to_be_right(config):
    choices = {
        "state": ["ok", "settling", "weak-geometry", "no-reference", "no-orbits"],
        "moved_mm": [1.0, None, 30.0],
        "alarms": [(), ("no-data",), ("movement",)],
        "age_s": [1, 20],
        "process": ["running", "starting", "stopped", "not-responding"],
        "trend": [trend(), None, trend([30, 20], [9, 1]), trend(hidden=None), trend(hidden=COARSE)],
    }
    cases = [dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())]
    assert [case for case in cases if "Stable" in screen(status_of(config, **case))[0]] == cases[:1]


def test_a_watch_that_could_hide_much_and_an_unproven_datum_are_named(config):
    headline, text = told(status_of(config, trend=trend(hidden=COARSE, is_provisional=True)), (16, 2))
    assert (headline, "Height 180 mm" in text, "Datum unproven" in text) == ("Low precision", True, True)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(
    ("case", "headline", "advice"),
    [
        ({"age_s": 20}, "NO DATA", "Receiver silent Check its cable"),
        ({"state": "no-reference", "alarms": ["no-data"]}, "NO REFERENCE", "Check the radio"),
        ({"state": "weak-geometry"}, "POOR SKY", "Check antenna"),
        ({"state": "settling", "alarms": ["no-data"]}, "NO DATA", "No sure position"),
        ({"process": "not-responding"}, "NOT RESPONDING", "Not monitoring"),
        ({"vitals": Vitals(supply="low")}, "LOW VOLTAGE", "Check battery"),
        ({"faults": ["/var/lib/pitwall/pitwall.db: cannot be written: full"]}, "FAULT", "Check the card"),
        ({"faults": ["the web server has stopped"]}, "FAULT", "the web server has stopped"),
        ({"is_cut_off": True, "link_age_s": 900}, "NO LINK TO HUB", "or the modem Hub 15 min"),
        ({"alarms": ["movement"], "moved_mm": 25}, "ALARM movement", "Keep clear Moved 25.0 mm"),
        ({"alarms": ["movement", "red"], "seen": ["red"]}, "ALARM red", "Also movement Seen by Shift boss"),
        ({"alarms": ["evacuate-bench-7"]}, "ALARM", "evacuate-bench-7"),
        ({"alarms": ["red"], "age_s": 20}, "ALARM red", "Keep clear Call the geotech NO DATA Receiver silent"),
    ],
)
def test_trouble_takes_over_and_says_what_to_check(config, size, case, headline, advice):
    shown, text = told(status_of(config, **case), size)
    assert (shown, advice in text, "Satellites" in text, "192.168.100.200" in text) == (headline, True, False, True)


def test_the_last_screen_of_a_stopped_box_says_so_even_in_alarm(config):
    assert screen(status_of(config, process="stopped"), 0, 16, 2) == ["STOPPED         ", "Not monitoring  "]
    assert screen(status_of(config, process="stopped", alarms=["red"]), 0, 16, 2)[1].strip() == "STOPPED"


def test_the_heart_beats_only_while_the_loop_runs(config):
    for process, beats in {"running": "**  **", "not-responding": "      "}.items():
        assert "".join(screen(status_of(config, process=process), second)[0][-1] for second in range(6)) == beats


def test_a_large_figure_is_never_cut(config):
    assert "Speed 1234567 mm/d" in told(status_of(config, trend=trend([1234567, 1])))[1]


def test_names_are_spelled_with_what_the_controller_has():
    assert plain("Süd-Böschung Ø3 Łódź ß ~\\ 北\n") == "Sud-Boschung O3 Lodz ss -/ ??"


@given(st.text(max_size=60))
def test_any_name_reads_the_same_in_both_character_sets(config, name):
    for line in screen(status_of(config, name=name)):
        assert len(line) == 20
        assert A00Codec().encode(line) == A02Codec().encode(line) == list(line.encode())
