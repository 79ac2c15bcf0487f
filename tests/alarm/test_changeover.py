"""A change of reference is never movement, and a movement is never taken for one. All on simulated data."""

import json
import math

import numpy as np
import pytest

from edge.alarm.datum import MOST_ROUTINE, read_datums
from edge.alarm.monitor import Monitor
from edge.formats.rtcm3.encoder import Rtcm3Encoder
from edge.formats.stream import StreamDecoder
from edge.gnss.coordinates import displaced
from edge.gnss.records import Epoch, Station, stated_tie_m, tie_text
from edge.simulate import Scenario
from edge.solve.settings import Settings
from edge.state.findings import of_fault
from tests.solve.test_calibration import catalogue  # noqa: F401
from tests.support.changeover import HOME_M, SCENARIO, WALL_M, at, epochs, order, run, stating, step, wall

NEAR_M, NEARBY_M, FAR_M = (2.0, 1.0, 0.5), (30.0, 10.0, 1.0), (900.0, 400.0, 30.0)
SLIDE_M = (0.15, 0.0, -0.1)
SLIDE = step(40.2, SLIDE_M)
TIE = "tie 1.2 1.1 2.6"


def old(end=40):
    return [stating(HOME_M), *epochs("REF", end=end)]


def swapped(place_m, gap=0, error_m=HOME_M, **stated):
    return [*old(), stating(tuple(np.add(place_m, error_m)), **stated), *epochs("NEW", place_m, 40 + gap)]


def standby_and_back():
    return [*swapped(FAR_M, 2, (0.001, 0, 0.002), firmware=TIE)[:-60], stating(HOME_M), *epochs("REF", HOME_M, 60)]


FOLLOWED = {
    "50 mm away": lambda: swapped((0.05, 0, 0)),
    "2 m away": lambda: swapped(NEAR_M),
    "30 m away, after a gap": lambda: swapped(NEARBY_M, 5),
    "1 km away": lambda: swapped(FAR_M),
    "stated late": lambda: [*old(), *epochs("NEW", NEAR_M, 40, 42), stating(NEAR_M), *epochs("NEW", NEAR_M, 42)],
    "far, stated late": lambda: [*old(), *epochs("NEW", FAR_M, 40, 45), stating(FAR_M), *epochs("NEW", FAR_M, 45)],
    "stated early": lambda: [*old(35), stating(NEAR_M), *epochs("REF", HOME_M, 35, 40), *epochs("NEW", NEAR_M, 40)],
    "raised on its pole": lambda: [
        *old(),
        stating(HOME_M, antenna_offset_m=(0, 0, 1.5)),
        *epochs("UP", (0, 0, 1.5), 42),
    ],
}


@pytest.mark.parametrize("reference", FOLLOWED.values(), ids=FOLLOWED)
def test_a_base_that_is_where_it_says_is_followed_and_a_later_slide_alarms(reference):
    result = run(reference(), wall(step(70, SLIDE_M)))
    assert result.states(52, 70) == {"ok"} and result.worst_mm(end=70) < 3
    assert 70 < min(result.raised()) < 72
    assert result.between(69)[0].enu_m == pytest.approx(WALL_M, abs=0.005)
    assert "bear out" in result.changes()[-1].evidence["reason"]
    assert {datum.reference_m for datum in read_datums(result.monitor.datum)} == {stating(HOME_M).marker_m}


RESTATED = {
    "a new survey": stating(NEAR_M),
    "a height in RTCM": stating((0, 0, -1.5), antenna_offset_m=(0, 0, 1.5)),
    "a height in RINEX": stating(HOME_M, antenna_offset_m=(0, 0, 1.5)),
    "a wrong position": stating((5000, 0, 0)),
    "no position": Station(),
}


@pytest.mark.parametrize("station", RESTATED.values(), ids=RESTATED)
def test_a_statement_alone_changes_no_row_and_hides_no_slide(station):
    result = run([*old(), station, *epochs("REF", HOME_M, 40)], wall(SLIDE))
    assert result.solutions == run(old(99), wall(SLIDE)).solutions and result.raised() == [41]
    [record] = result.changes()
    assert record.change == "antenna" and "has not moved" in record.evidence["reason"]


@pytest.mark.parametrize("stated_m", [HOME_M, NEAR_M, (0.01, 0, 0)])
def test_a_slide_while_the_base_is_off_alarms_whatever_it_then_states(stated_m):
    result = run([*old(), stating(stated_m), *epochs("RESTARTED", HOME_M, 43)], wall(SLIDE))
    assert result.raised()[0] < 47 and result.worst_mm(46, moved_m=SLIDE_M) < 6


@pytest.mark.parametrize("stated", [[], [stating(HOME_M)]], ids=["no position", "a position"])
@pytest.mark.parametrize("moved_m", [SLIDE_M, (3.0, 0.0, -2.0), (30.0, 0.0, -20.0)])
def test_a_slide_while_both_ends_are_off_alarms(stated, moved_m):
    rover = wall(end=40) + epochs("RESTARTED W01", tuple(np.add(WALL_M, moved_m)), 55)
    assert run([*stated, *epochs("REF", end=40), *epochs("RESTARTED", HOME_M, 55)], rover).raised()[0] < 61


def test_an_antenna_that_is_only_renamed_keeps_its_calibration(catalogue):  # noqa: F811
    rover = [Station(antenna="FLAT"), *wall()]
    renamed = [stating(HOME_M, antenna="FLAT"), *old()[1:], stating(HOME_M, antenna="SKEW"), *epochs("REF", HOME_M, 40)]
    result = run(renamed, rover, antennas=catalogue, restarts=[60.2], keeps_checkpoint=False)
    assert result.states(65) == {"ok"} and result.worst_mm() < 4 and "SKEW" in result.changes()[0].evidence["reason"]


DOUBTED = {
    "surveyed in": (lambda: swapped(FAR_M, 2, (1, 1, 2)), None, "2.45 m from where it should be"),
    "30 mm out": (lambda: swapped(NEAR_M, 0, (0.02, 0, 0.02)), None, "from where it should be"),
    "with a slide": (lambda: swapped(NEAR_M, 2), SLIDE, "or the wall has moved"),
    "unannounced": (lambda: [*old(), *epochs("NEW", NEAR_M, 40)], None, "either it or the wall moved by 2.29 m"),
    "no longer stated": (lambda: [*old(), Station(), *epochs("NEW", (0.3, 0, 0), 50)], None, "no longer states"),
    "never stated": (lambda: [*epochs("REF", end=40), *epochs("NEW", NEARBY_M, 45)], None, "an antenna 32 m away"),
    "carried away": (lambda: [*old(), *epochs("REF", (80.0, 0.0, 0.0), 40)], None, "m away"),
    "never stated, near": (lambda: [*epochs("REF", end=40), *epochs("NEW", NEAR_M, 45)], None, "moved by 2.29 m"),
    "never stated, far": (lambda: [*epochs("REF", end=40), *epochs("NEW", FAR_M, 45)], None, "m away"),
    "another type": (
        lambda: [
            stating(HOME_M, antenna="A"),
            *old()[1:],
            stating(HOME_M, antenna="B"),
            *epochs("B", (0, 0, 0.07), 45),
        ],
        None,
        "from where it should be",
    ),
}


@pytest.mark.parametrize(("reference", "motion", "cause"), DOUBTED.values(), ids=DOUBTED)
def test_doubt_is_no_reference_with_its_cause_until_a_reset_or_a_tie(reference, motion, cause):
    result = run(reference(), wall(motion))
    assert "ok" not in result.states(40) and result.states(55) == {"no-reference"} and not result.raised()
    assert cause in result.faults[-1] and "`pitwall datum CONFIG reference`" in of_fault(result.faults[-1]).remedy
    for kind, ok_from in (("reset", 72), ("reference", 60)):
        result = run(reference(), wall(motion), [order(kind, 58)])
        assert result.states(ok_from) == {"ok"} and result.worst_mm() < 3 and not result.raised()
        assert result.changes()[-1].evidence["who"] == "surveyor" and not result.monitor.reference_fault


def test_a_tie_by_order_keeps_the_displacement_and_shows_what_it_may_have_missed():
    early_m = (0.04, 0.0, 0.0)
    result = run(swapped(FAR_M, 10, (1, 1, 2)), wall(step(35, early_m)), [order("reference", 45)])
    assert result.worst_mm(50, moved_m=early_m) < 4 and result.solutions[-1].alarm == "movement"
    evidence = result.changes()[-1].evidence
    assert 780 < evidence["gap_s"] < 960 and evidence["missed"] == f"any movement in those {evidence['gap_s']} s"
    assert evidence["stated_less_measured_mm"] == pytest.approx([1000, 1000, 2000], abs=10)


def test_a_tie_by_order_hides_no_slide_since_the_new_base_was_measured():
    result = run(swapped(FAR_M, 2, (1, 1, 2)), wall(step(55, SLIDE_M)), [order("reference", 60)])
    assert 60 < result.raised()[0] < 66 and result.worst_mm(66, moved_m=SLIDE_M) < 12


def test_a_tie_that_is_not_needed_is_refused():
    [record] = run(old(99), wall(), [order("reference", 45)]).changes()
    assert record.change == "refused" and "needs no tie" in record.evidence["reason"]


def test_the_old_base_is_taken_back_with_what_moved_meanwhile():
    reference = [*swapped(FAR_M, 0, (2, 0, 0))[:-60], stating(HOME_M), *epochs("REF", HOME_M, 60)]
    result = run(reference, wall(SLIDE))
    assert result.states(45, 60) == {"no-reference"} and not result.changes()
    assert 60 < result.raised()[0] < 65 and result.worst_mm(65, moved_m=SLIDE_M) < 6


def test_a_statement_that_comes_after_the_alarm_clears_it():
    place_m = (0.1, 0.0, 0.0)
    result = run([*old(), *epochs("NEW", place_m, 40, 46), stating(place_m), *epochs("NEW", place_m, 46)], wall())
    assert result.raised() and result.solutions[-1].alarm == "none" and result.worst_mm(50) < 3
    assert abs(result.monitor.trend().velocities_mm_per_day[1]["east"].value) < 50


def test_a_given_position_is_the_frame_even_if_the_stream_differs():
    given_m = displaced(SCENARIO.origin_m, (8, -5, 3))
    result = run(swapped(NEARBY_M), wall(), reference_position_m=given_m)
    assert result.states(46) == {"ok"} and result.worst_mm() < 3


def test_a_reset_completes_though_the_given_position_is_the_old_one():
    result = run(swapped(FAR_M, 2, (1, 1, 2)), wall(), [order("reset", 50)], reference_position_m=SCENARIO.origin_m)
    assert result.states(65) == {"ok"}
    assert result.solutions[-1].enu_m == pytest.approx(np.add(WALL_M, (1, 1, 2)), abs=0.01)


def test_a_change_before_the_datum_does_not_stop_it_being_set():
    result = run([*epochs("REF", end=5), *epochs("NEW", FAR_M, 5)], wall(), reference_position_m=SCENARIO.origin_m)
    assert result.states(65) == {"ok"} and result.worst_mm(65) < 3 and not result.raised()


def test_a_position_that_wanders_is_put_on_record_once():
    pieces = ([stating((start % 7, 1, 0)), *epochs("REF", HOME_M, start, start + 5)] for start in range(40, 90, 5))
    result = run([*old(), *(record for piece in pieces for record in piece)], wall())
    assert result.states(40) == {"ok"} and len(result.changes()) == 1


# A standby.


@pytest.mark.parametrize("place_m", [NEAR_M, FAR_M, (3000.0, 400.0, 200.0)])
@pytest.mark.parametrize("minute", [20, 40], ids=["provisional", "proven"])
def test_a_standby_takes_over_and_hands_back_with_no_step(place_m, minute):
    standby = [
        stating(tuple(np.add(place_m, (0.001, 0, 0.002))), firmware=TIE),
        *epochs("NEW", place_m, minute + 3, 70),
    ]
    result = run([*old(minute), *standby, stating(HOME_M), *epochs("REF", HOME_M, 70)], wall())
    assert result.states(minute + 3) == {"ok"} and result.worst_mm() < 3 and not result.raised()
    there, back = (record.evidence for record in result.changes() if record.change == "antenna")
    assert (there["tie_sigma_mm"], there["gap_s"], back["tie_sigma_mm"]) == ([1.2, 1.1, 2.6], 210, [0, 0, 0])
    assert all(np.greater(result.between(69)[0].sigma_m, (0.0012, 0.0011, 0.0026)))


@pytest.mark.parametrize("moved_m", [(0.02, 0, -0.02), (0, 0, -0.06), SLIDE_M, (2, 0, -1)])
def test_a_slide_in_the_gap_before_a_standby_alarms(moved_m):
    result = run(swapped(FAR_M, 2, firmware=TIE), wall(step(41, moved_m)))
    assert result.raised()[0] < 48 and result.worst_mm(60, moved_m=moved_m) < 10


@pytest.mark.slow
def test_many_changeovers_add_no_drift_and_no_endless_history():
    scenario, reference = Scenario(duration_s=12 * 3600), [stating(HOME_M)]
    reference += epochs("REF", end=60, scenario=scenario)
    for start in range(60, 720, 30):
        reference += [
            stating((900.002, 400, 30.003), firmware=TIE),
            *epochs("NEW", FAR_M, start + 2, start + 15, scenario),
        ]
        reference += [stating(HOME_M), *epochs("REF", HOME_M, start + 15, start + 30, scenario)]
    result = run(reference, wall(scenario=scenario), restarts=[700.2])
    assert len(read_datums(result.monitor.datum)) == MOST_ROUTINE + 2
    assert len(result.changes()) == 44 and result.worst_mm() < 5 and max(result.solutions[-1].sigma_m) < 0.004


@pytest.mark.slow
def test_triple_differences_alone_follow_a_standby():
    scenario = Scenario(duration_s=7 * 3600)
    reference = [stating(HOME_M), *epochs("REF", end=200, scenario=scenario), stating(FAR_M, firmware=TIE)]
    result = run([*reference, *epochs("NEW", FAR_M, 202, scenario=scenario)], wall(scenario=scenario), engine="td")
    assert result.states(400) == {"ok"} and result.worst_mm(200) < 30 and not result.raised()
    assert "standby" in result.changes()[0].evidence["reason"]


def test_a_tie_goes_through_rtcm_and_is_not_inherited_by_the_next_base():
    decoder, first = StreamDecoder(SCENARIO.start_ns), [r for r in epochs("REF", end=3) if isinstance(r, Epoch)]
    ties = []
    for station, some in (
        (stating(FAR_M, firmware=tie_text((0.0012, 0.0011, 0.0026))), first[:3]),
        (old()[0], first[3:]),
    ):
        encoder = Rtcm3Encoder()
        data = b"".join(encoder.encode(record) for record in (station, *some))
        ties.append(stated_tie_m([r for r in decoder.feed(data) if isinstance(r, Station)][-1]))
    assert ties == [pytest.approx((0.0012, 0.0011, 0.0026)), None]


# Restarts.

STORIES = {
    "followed": (lambda: swapped(NEAR_M), []),
    "standby": (standby_and_back, []),
    "tied": (lambda: swapped(FAR_M, 2, (1, 1, 2)), [order("reference", 50)]),
    "reset": (lambda: swapped(FAR_M, 2, (1, 1, 2)), [order("reset", 50)]),
}


@pytest.mark.parametrize(("reference", "orders"), STORIES.values(), ids=STORIES)
def test_restarts_and_replays_give_the_same(reference, orders):
    whole = run(reference(), wall(), orders)
    restarted = run(reference(), wall(), orders, restarts=(39.9, 40.2, 41.2, 42.7, 47.2, 55.2, 59.9, 70.2))
    replayed = run(reference(), wall(), orders, monitor=Monitor(Settings(), None, whole.monitor.datum))
    for other in (restarted, replayed):
        assert other.solutions == whole.solutions and other.records == whole.records
        assert other.monitor.datum == whole.monitor.datum


@pytest.mark.parametrize(("reference", "orders"), STORIES.values(), ids=STORIES)
@pytest.mark.parametrize("minute", [39.9, 57.2, 65.2])
def test_a_lost_checkpoint_loses_no_change(reference, orders, minute):
    result = run(reference(), wall(), orders, restarts=[minute], keeps_checkpoint=False)
    assert result.states(85) == {"ok"} and result.worst_mm(89) < 6 and not result.raised()
    assert all(
        np.less(np.abs(s.displacement_m), 3 * np.array(s.sigma_m)).all() for s in result.between(15) if s.state == "ok"
    )


def test_a_datum_of_the_first_release_is_watched_too():
    first = run(old(), wall(end=35))
    fields = {
        name: value
        for name, value in json.loads(first.monitor.datum).items()
        if name not in ("base", "changeover", "tie_m")
    }
    monitor = Monitor(Settings(), None, json.dumps(fields), site=first.monitor.site)
    rover = [each for each in wall() if not isinstance(each, Epoch) or each.time_ns >= at(35)]
    result = run(swapped(NEAR_M), rover, monitor=monitor)
    assert result.states(46) == {"ok"} and result.worst_mm() < 4


def test_displacement_is_position_less_the_datum_in_force():
    result = run(standby_and_back(), wall(), [order("reset", 50)])
    datums = read_datums(result.monitor.datum)
    assert [any(datum.tie_m) for datum in datums] == [False, True, False, True]
    for solution in result.between(15):
        if solution.enu_m:
            datum = [each for each in datums if each.time_ns <= solution.time_ns][-1]
            assert math.dist(np.subtract(solution.enu_m, datum.enu_m), solution.displacement_m) < 1e-9
