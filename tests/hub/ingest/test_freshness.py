from edge.gnss.records import Solution
from edge.gnss.time import SECOND
from edge.hub.ingest.station import Freshness
from edge.link.payloads import Health
from tests.support.hub import START_NS, solution_at


def health_at(second, age_s=0.0):
    return Health(START_NS + second * SECOND, age_s)


def watched(seconds, solve=solution_at, health=health_at, watch=None):
    watch = watch or Freshness(True, 120, 0)
    for second in seconds:
        watch.take_solution(solve(second), second)
        watch.take_health(health(second), second)
    return watch


def test_a_box_that_never_spoke_is_never_fresh_and_is_overdue_after_the_limit():
    watch = Freshness(True, 120, 1000)
    assert not watch.is_fresh(1000)
    assert not watch.is_overdue(1119)
    assert watch.is_overdue(1120)
    assert "not been heard" in watch.reason(1120)


def test_a_live_box_is_fresh_until_the_limit_after_it_falls_silent():
    watch = watched(range(0, 301, 10))
    assert watch.reason(419) is None
    assert watch.is_overdue(420)
    assert watch.reason(420) == "the box is silent"
    assert watched([5000, 5010], watch=watch).is_fresh(5010)


def test_old_solutions_are_not_fresh_however_briskly_they_arrive():
    watch = watched(range(1000, 1300, 10), solve=lambda second: solution_at(second - 900))
    assert watch.reason(1290) == "the box is heard, but has no recent solution"


def test_a_hung_box_whose_link_repeats_its_last_words_is_not_fresh():
    last = {"solve": lambda _: solution_at(101), "health": lambda _: health_at(101)}
    assert not watched(range(0, 50, 10), **last).is_fresh(40)
    assert not watched([5000, 5001], **last, watch=watched(range(0, 101, 10))).is_fresh(5001)


def test_a_silent_receiver_and_a_missing_reference_are_told_apart():
    watch = watched(
        range(110, 300, 10), lambda _: solution_at(100), lambda now: health_at(100, now - 100), watched([90, 100])
    )
    assert "no new epochs" in watch.reason(290)
    watch = watched(
        range(110, 300, 10), lambda now: Solution(START_NS + now * SECOND, "no-reference"), watch=watched([90, 100])
    )
    assert watch.reason(290).endswith("no position: no-reference")


def test_time_that_runs_fast_never_buys_freshness_in_advance():
    watch = watched([0, 10], lambda now: solution_at(100 * now + 500), lambda now: health_at(100 * now))
    assert watch.is_fresh(129)
    assert not watch.is_fresh(130)


def test_a_reference_needs_only_epochs():
    watch = Freshness(False, 120, 0)
    for second in (0, 10):
        watch.take_health(health_at(second), second)
    assert watch.is_fresh(129)
    assert not watch.is_fresh(130)
