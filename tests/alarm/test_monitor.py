import itertools

import pytest

from edge.alarm.datum import read_datum, read_datums
from edge.alarm.monitor import Monitor
from edge.alarm.orders import Order
from edge.alarm.rules import Level, Rules
from edge.gnss.time import HOUR
from edge.simulate import Receiver, Scenario
from edge.solve.settings import Settings
from tests.campaign import still_pit
from tests.support import pit

SCENARIO = Scenario(duration_s=4 * 3600, seed=3)
RULES = Rules(levels=(Level("fast", None, 200, window_hours=1), Level("red", 40, latching=True)))


def at(hours):
    return SCENARIO.start_ns + round(hours * HOUR)


ORDERS = [
    Order("acknowledge", at(2), "shift boss"),
    Order("reset", at(2), "surveyor", "after the slide"),
    Order("antenna", at(3.5), "technician", since_ns=at(3.2)),
]


def motion(seconds):
    return 0.05 * (seconds > 1.5 * 3600), 0, 0.08 * (seconds > 3.3 * 3600)


@pytest.fixture(scope="module")
def records():
    reference = Receiver("REF", surveyed=True, outages_s=[(2.5 * 3600, 2.6 * 3600)])
    return list(pit.records(SCENARIO, reference, Receiver("W01", (200, 100, -20), motion)))


def run(records, checkpoint=None, datum=None):
    monitor = Monitor(Settings(), checkpoint, datum, RULES)
    for order in ORDERS:
        monitor.order(order)
    solutions, checkpoints = [], {}
    for solution in pit.solutions(monitor, records):
        solutions.append(solution)
        if len(solutions) % 61 == 0 and solution.time_ns == monitor.time_ns:
            checkpoints[solution.time_ns] = monitor.checkpoint(), monitor.datum
    return monitor, solutions, monitor.take_alarms(), checkpoints


@pytest.fixture(scope="module")
def whole(records):
    return run(records)


def test_a_slide_and_its_orders(whole):
    monitor, solutions, alarms, _ = whole
    assert [record.change for record in alarms if record.name == "datum"] == ["set", "reset", "antenna"]
    assert [record.change for record in alarms if record.name == "red"] == [
        "raised", "acknowledged", "cleared", "raised"
    ]  # fmt: skip
    assert at(1.5) < next(record.time_ns for record in alarms if record.name == "movement") < at(1.53)
    assert solutions[-1].displacement_m == pytest.approx((0, 0, 0), abs=0.004)
    assert [alarm.name for alarm in monitor.standing] == ["red"]


def test_displacement_is_exactly_position_less_datum(whole):
    monitor, solutions, _, _ = whole
    datums = read_datums(monitor.datum)
    placed = [solution for solution in solutions if solution.displacement_m]
    assert len(placed) > 400
    for solution in placed:
        zero_m = [datum for datum in datums if datum.time_ns <= solution.time_ns][-1].enu_m
        assert solution.displacement_m == tuple(round(m - z, 5) for m, z in zip(solution.enu_m, zero_m, strict=True))
        assert all(m == round(m, 5) for m in (*solution.enu_m, *solution.sigma_m, solution.detectable_m or 0))


@pytest.mark.parametrize("datum_is_newer", [False, True])
def test_a_replay_from_any_checkpoint_gives_the_same(records, whole, datum_is_newer):
    monitor, solutions, alarms, checkpoints = whole
    assert len(checkpoints) >= 6
    for time_ns, (checkpoint, datum) in checkpoints.items():
        again, later, records_again, _ = run(records, checkpoint, monitor.datum if datum_is_newer else datum)
        assert later == [solution for solution in solutions if solution.time_ns > time_ns]
        assert records_again == [record for record in alarms if record.time_ns > time_ns]
        assert (again.datum, again.trend()) == (monitor.datum, monitor.trend())


def test_a_replay_with_no_checkpoint_gives_the_same(records, whole):
    assert run(records, None, whole[0].datum)[1:3] == whole[1:3]


def test_a_cold_start_keeps_the_datum_and_obeys_no_order_twice(whole):
    later = Scenario(duration_s=3600, seed=4, start_ns=at(24))
    ends = Receiver("REF", surveyed=True), Receiver("W01", (200.15, 100, -19.92))
    monitor, solutions, alarms, _ = run(pit.records(later, *ends), None, whole[0].datum)
    assert monitor.datum == whole[0].datum
    assert monitor.anchor.time_ns == read_datum(monitor.datum).anchor.time_ns
    assert solutions[-1].displacement_m == pytest.approx((0.1, 0, 0), abs=0.008)
    assert {record.name for record in alarms} - {"no-data"} == {"movement", "red"}


def test_a_reset_makes_the_sigmas_start_again(whole):
    before, after = (next(each for each in whole[1] if each.time_ns > at(hours)) for hours in (1.98, 2.02))
    assert after.sigma_m[2] < before.sigma_m[2] / 2


@pytest.mark.slow
def test_the_sensitivity_comes_back_within_hours_of_a_lost_checkpoint():
    """In the deep pit, with no solution of the lost engine to carry on from. The datum alone would leave 20 mm."""
    records, first = pit.records(Scenario(duration_s=44 * 3600, seed=2), *pit.receivers()), Monitor(Settings())
    before = next(itertools.islice(pit.solutions(first, records), 36 * 120, None))
    orbits = first.baseline.orbits.broadcast_sets()
    monitor = Monitor(Settings(), None, first.datum, site=first.site)
    for orbit in orbits:
        monitor.add_orbit(orbit)
    after = list(pit.solutions(monitor, records))
    assert after[6 * 120].sigma_m[2] < 1.5 * before.sigma_m[2]
    assert {each.alarm for each in after} == {"none"}


@pytest.mark.slow
def test_sinking_of_20_mm_a_day_in_the_deep_pit_mostly_raises_it_before_20_mm(field_data):
    least, middle, most = sorted(still_pit.sunk_at_alarm_mm(seed, field_data) for seed in (1, 2, 3))
    assert least > 5 and middle < 20 and most < 22


@pytest.mark.slow
def test_two_still_days_in_a_pit_raise_no_false_alarm():
    figures = still_pit.watch(days=2, seed=2)
    assert still_pit.holds(figures), figures
    assert figures.no_data_alarms
