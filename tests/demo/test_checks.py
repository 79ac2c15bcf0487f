"""Each check passes on a true account of the story, and fails on one with a single fault."""

import math
from dataclasses import replace

import numpy as np
import pytest

from edge.alarm.monitor import Monitor
from edge.demo.checks import Records, run_checks
from edge.demo.site import DemoSite, Plan
from edge.gnss.records import AlarmRecord, Solution
from edge.gnss.time import MINUTE, SECOND
from edge.solve.settings import Settings
from tests.support import pit

SITE = DemoSite(Plan())
START_NS = SITE.scenario.start_ns


def account(error_mm=lambda minute: 0.5, alarm=(80, math.inf), not_ok=(0, 0), datum_minute=11):
    """Spans are in minutes."""
    solutions = []
    for time_s in SITE.monitor_epochs_s():
        minute, time_ns = time_s / 60, START_NS + round(time_s * SECOND)
        state = "settling" if minute < datum_minute or not_ok[0] <= minute < not_ok[1] else "ok"
        estimate_m = tuple(np.add(SITE.truth_m(time_s), (0, 0, error_mm(minute) / 1000)).tolist())
        standing = "movement" if alarm[0] <= minute < alarm[1] else "none"
        solutions.append(Solution(time_ns, state, displacement_m=estimate_m, alarm=standing))
    changes = [(minute, change) for minute, change in zip(alarm, ("raised", "cleared"), strict=True) if minute < 999]
    alarms = [AlarmRecord(START_NS + minute * MINUTE, "movement", change, {}) for minute, change in changes]
    return Records(solutions, alarms, "datum")


def failures(box, before_cut=None, hub=None):
    checks = run_checks(SITE, before_cut or box._replace(solutions=box.solutions[:260]), box, hub or box)
    return {check.topic: check.finding for check in checks if not check.holds}


def test_a_true_account_passes():
    assert [check[1:] for check in run_checks(SITE, account(), account(), account())] == [
        (True, "no alarm; error 0.5 mm RMS, at most 0.5 (limit 2)"),
        (True, "moved 83 mm; error 0.5 mm RMS, at most 0.5 (limit 12)"),
        (True, "at 9.2 mm (limit 20), 10 min after the wall passed 5 mm"),
        (True, "same datum, nothing lost; ok again at 2:20, error 0.5 mm"),
        (True, "holds all 301 solutions and 1 alarm records, exactly once"),
    ]


@pytest.mark.parametrize(
    ("fault", "topics"),
    [
        ({"error_mm": lambda minute: 2.1 * (minute == 30)}, {"still wall"}),
        ({"error_mm": lambda minute: 12.1 * (minute == 100)}, {"creep"}),
        ({"error_mm": lambda minute: math.nan if minute == 100 else 0}, {"creep"}),
        ({"datum_minute": 21}, {"still wall"}),
        ({"datum_minute": 999}, {"still wall", "creep", "power cut"}),
        ({"not_ok": (90, 100)}, {"creep"}),
        ({"not_ok": (140, 142)}, {"power cut"}),
        ({"alarm": (30, math.inf)}, {"still wall", "alarm"}),
        ({"alarm": (50, math.inf)}, {"alarm"}),
        ({"alarm": (100, math.inf)}, {"alarm"}),
        ({"alarm": (math.inf, math.inf)}, {"alarm"}),
        ({"alarm": (80, 140)}, {"alarm"}),
    ],
)
def test_a_fault_of_the_monitor_fails_its_check(fault, topics):
    assert failures(account(**fault)).keys() == topics


def test_what_was_stored_before_the_cut_must_stand():
    assert failures(account(), account()._replace(datum="other")) == {"power cut": "the datum was not kept"}
    assert failures(account(), account(lambda minute: 0.6)) == {"power cut": "stored records were lost or changed"}


@pytest.mark.parametrize("field", ["solutions", "alarms"])
@pytest.mark.parametrize(
    "spoil",
    [lambda rows: rows[1:], lambda rows: rows + rows[-1:], lambda rows: [rows[0]._replace(time_ns=1), *rows[1:]]],
)
def test_the_hub_must_hold_each_record_once_and_unchanged(field, spoil):
    box = account()
    assert failures(box, hub=box._replace(**{field: spoil(getattr(box, field))})).keys() == {"hub"}


def test_an_epoch_with_no_solution_is_missed_though_the_hub_agrees():
    box = account()
    assert failures(box._replace(solutions=box.solutions[:-1])).keys() == {"hub"}


def test_what_a_visitor_does_at_the_pages_fails_no_check():
    box = account()
    acknowledged = box._replace(
        alarms=[*box.alarms, AlarmRecord(START_NS + 120 * MINUTE, "movement", "acknowledged", {})]
    )
    assert failures(acknowledged) == {}
    reset = account(error_mm=lambda minute: 30)._replace(alarms=[AlarmRecord(START_NS, "datum", "reset", {})])
    assert [check[:2] for check in run_checks(SITE, box, reset, reset)] == [("hub", True)]


@pytest.mark.parametrize(
    "seed", [seed if seed < 2 else pytest.param(seed, marks=pytest.mark.slow) for seed in range(20)]
)
def test_the_engine_passes_the_story_whatever_the_seed(seed):
    site, monitor = DemoSite(Plan()), Monitor(Settings())
    site.scenario = replace(site.scenario, seed=seed, duration_s=site.plan.end_s + 1)
    solutions = [
        *pit.solutions(monitor, pit.records(site.scenario, site.reference, site.monitor)),
        *monitor.solve(True),
    ]
    records = Records(solutions, monitor.take_alarms(), monitor.datum)
    assert [check for check in run_checks(site, records, records, records) if not check.holds] == []
