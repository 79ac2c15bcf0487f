import pytest

from edge.gnss.records import Solution
from edge.gnss.time import SECOND
from edge.hub.ingest.station import Freshness
from edge.link.payloads import Health
from edge.link.reports import Vitals
from tests.support.hub import START_NS, solution_at


def health_at(second, age_s=0.0):
    return Health(START_NS + second * SECOND, age_s)


def heard_at(seconds, solve=solution_at, health=health_at, freshness=None):
    freshness = freshness or Freshness(True, 120, 0)
    for second in seconds:
        freshness.take_solution(solve(second), second)
        freshness.take_health(health(second), second)
    return freshness


def test_a_box_that_never_spoke_is_never_fresh_and_is_overdue_after_the_limit():
    freshness = Freshness(True, 120, 1000)
    assert not freshness.is_fresh(1000)
    assert not freshness.is_overdue(1119)
    assert freshness.is_overdue(1120)
    assert "not been heard" in freshness.reason(1120)


def test_a_live_box_is_fresh_until_the_limit_after_it_falls_silent():
    freshness = heard_at(range(0, 301, 10))
    assert freshness.reason(419) is None
    assert freshness.is_overdue(420)
    assert freshness.reason(420) == "the box is silent"
    assert heard_at([5000, 5010], freshness=freshness).is_fresh(5010)


def test_old_solutions_are_not_fresh_however_briskly_they_arrive():
    freshness = heard_at(range(1000, 1300, 10), solve=lambda second: solution_at(second - 900))
    assert freshness.reason(1290) == "the box is heard, but has no recent solution"


def test_a_hung_box_whose_link_repeats_its_last_words_is_not_fresh():
    last = {"solve": lambda _: solution_at(101), "health": lambda _: health_at(101)}
    assert not heard_at(range(0, 50, 10), **last).is_fresh(40)
    assert not heard_at([5000, 5001], **last, freshness=heard_at(range(0, 101, 10))).is_fresh(5001)


def test_a_silent_receiver_and_a_missing_reference_are_told_apart():
    freshness = heard_at(
        range(110, 300, 10), lambda _: solution_at(100), lambda now: health_at(100, now - 100), heard_at([90, 100])
    )
    assert "no new epochs" in freshness.reason(290)
    freshness = heard_at(
        range(110, 300, 10),
        lambda now: Solution(START_NS + now * SECOND, "no-reference"),
        freshness=heard_at([90, 100]),
    )
    assert freshness.reason(290).endswith("no position: no-reference")


def test_time_that_runs_fast_never_buys_freshness_in_advance():
    freshness = heard_at([0, 10], lambda now: solution_at(100 * now + 500), lambda now: health_at(100 * now))
    assert freshness.is_fresh(129)
    assert not freshness.is_fresh(130)


def test_a_reference_needs_only_epochs():
    freshness = Freshness(False, 120, 0)
    for second in (0, 10):
        freshness.take_health(health_at(second), second)
    assert freshness.is_fresh(129)
    assert not freshness.is_fresh(130)


@pytest.mark.parametrize(
    ("running_s", "after", "words"),
    [
        (40, "power", "had lost its power"),
        (40, "crash", "kept its power"),
        (40, "stop", "stopped in good order"),
        (9000, "power", "only its link"),
        (None, None, None),  # a box of the first release
    ],
)
def test_a_box_that_comes_back_says_whether_it_lost_power_or_only_its_link(running_s, after, words):
    freshness = heard_at(range(0, 301, 10))
    freshness.take_vitals(Vitals(1, 0, 1, 1, "ok", running_s and 4000, after), 300)
    heard_at([5000, 5010], freshness=freshness)
    assert freshness.recovery() is None  # until it has said
    freshness.take_vitals(Vitals(1, 0, 1, 1, "ok", running_s, after), 5010)
    assert words in freshness.recovery() if words else freshness.recovery() is None


def test_an_old_break_does_not_explain_a_later_outage():
    freshness = heard_at([5000, 5010], freshness=heard_at([0, 10]))
    freshness.take_vitals(Vitals(1, 0, 1, 1, "ok", 40, "power"), 5010)
    heard_at(range(5020, 6000, 10), solve=lambda _: solution_at(5010), freshness=freshness)
    assert heard_at([6000, 6010], freshness=freshness).is_fresh(6010) and freshness.recovery() is None
