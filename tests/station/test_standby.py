"""Which reference broadcasts, what it states, and what a monitor logs of it. All in virtual time."""

import math
from itertools import pairwise
from random import Random

import numpy as np
import pytest

from edge.gnss.records import LOST_LOCK, Station
from edge.link.references import ReferenceOrders
from edge.station.standby import read_stored
from tests.support.duties import Site, true_m

KNOCK_M = (0.03, 0.0, -0.02)


def tied_site(minutes=130, **more):
    site = Site(minutes, **more)
    first, standby = site.add("REF"), site.add("REF2")
    return site.run_until(30), first, standby


def changes(site):
    """The minutes at which the stated marker changes in the monitor's log, which must have every epoch once."""
    epochs = list(site.described_epochs())
    assert {round(60 * (after[0] - before[0])) for before, after in pairwise(epochs)} == {site.interval_s}
    return [after for before, after in pairwise(epochs) if before[1].marker_m != after[1].marker_m]


def error_mm(marker_m, name):
    return 1e3 * math.dist(marker_m, true_m(name))


def test_a_standby_is_quiet_until_the_first_dies_and_then_the_log_goes_on_with_no_epoch_missing():
    site, first, standby = tied_site()
    assert (standby.sent, standby.faults, standby.use[:2]) == (0, [], ("REF", "standby"))
    first.stop()
    site.run_until(32)
    ((minute, station, epoch),) = changes(site)
    assert (minute, site.in_use, standby.use.duty) == (30, "REF2", "in-use")
    assert station.firmware == "tie {:.1f} {:.1f} {:.1f}".format(*standby.use.sigma_mm)
    assert error_mm(station.marker_m, "REF2") < math.hypot(*standby.use.sigma_mm) < 12
    assert (epoch.observations["flags"] & LOST_LOCK).all()
    assert "changed over to REF2" in site.events[0]


@pytest.mark.slow
def test_the_first_checks_itself_before_the_monitors_go_back_and_the_series_has_no_step():
    site, first, standby = tied_site(solves=True)
    site.run_until(50)
    first.stop()
    site.run_until(70)
    first.start()
    site.run_until(74)
    assert (first.use.duty, site.in_use) == ("checking", "REF2")
    site.run_until(110)
    (away, *_), (back, station, _) = changes(site)
    assert (away, station.firmware, standby.use.duty) == (50, "", "standby")
    assert 74 < back < 90
    assert error_mm(station.marker_m, "REF") < 0.2
    for minute in (away, back):
        assert np.linalg.norm(site.mean_mm(minute, minute + 10) - site.mean_mm(minute - 10, minute)) < 3
    assert {(each.state, each.alarm) for each in site.solutions[60:]} == {("ok", "none")}


def test_a_restart_of_the_first_and_lost_pieces_change_nothing():
    site, first, standby = tied_site()
    chance = Random(1)
    site.is_lost = lambda _: chance.random() < 0.1
    first.start()
    site.run_until(60)
    assert (standby.sent, site.in_use, site.events) == (0, "REF", [])


def test_a_standby_that_has_no_link_does_not_take_the_first_for_dead():
    site, _, standby = tied_site()
    site.is_linked = False
    site.run_until(40)
    site.is_linked = True
    site.run_until(45)
    assert (standby.sent, site.in_use) == (0, "REF")


def test_the_tie_outlasts_a_restart_of_all_boxes():
    site, first, standby = tied_site()
    marker_m = standby.use.marker_m
    first.stop()
    standby.start()
    site.restart_monitor()
    site.run_until(35)
    assert site.in_use == "REF2"
    assert math.dist(list(site.described_epochs())[-1][1].marker_m, marker_m) < 0.001
    assert standby.use.sigma_mm


def test_a_standby_with_no_tie_takes_over_and_says_so():
    site = Site(130)
    first, standby = site.add("REF"), site.add("REF2")
    site.run_until(3)
    first.stop()
    site.run_until(8)
    assert changes(site)[0][1].firmware == "untied"
    assert (standby.faults, standby.use.marker_m) == (["this standby has taken over with no tie"], None)


@pytest.mark.slow
@pytest.mark.parametrize("first_runs_min", [0, 25], ids=["datum on the standby", "datum on the first"])
def test_the_first_comes_back_to_a_standby_that_took_over_with_no_tie(first_runs_min):
    site = Site(130, solves=True)
    first = site.add("REF")
    site.run_until(first_runs_min)
    first.stop()
    standby = site.add("REF2")
    site.run_until(50)
    first.start()
    site.run_until(130)
    assert (site.in_use, standby.use.duty, first.faults + standby.faults) == ("REF", "standby", [])
    assert np.linalg.norm(site.mean_mm(115, 130)) < 3
    assert {each.alarm for each in site.solutions} <= {"none", "no-data"}


def test_a_standby_that_cannot_learn_its_tie_is_a_fault():
    site = Site(130)
    _, standby = site.add("REF"), site.add("REF2")
    with_orbits = site.bursts
    site.bursts = lambda name: [burst[-1:] for burst in with_orbits(name)]
    site.run_until(25)
    assert not standby.faults
    site.run_until(32)
    assert standby.faults == ["this standby has no tie, so it may be unable to take over"]


def cut_antenna(reference):
    take = reference.duty.take
    reference.duty.take = lambda burst, is_live: take([burst[-1]._replace(observations=burst[-1][1][:3])], is_live)


def test_a_reference_whose_antenna_is_cut_off_counts_as_silent():
    site, first, _ = tied_site()
    cut_antenna(first)
    assert site.run_until(34).in_use == "REF2"


def test_a_standby_whose_antenna_is_cut_off_is_a_fault():
    site, _, standby = tied_site()
    cut_antenna(standby)
    site.run_until(62)
    assert standby.faults == ["this standby has no tie of the last half hour, so it may be unable to take over"]


@pytest.mark.parametrize("name", ["REF", "REF2"])
def test_an_antenna_that_is_put_back_metres_away_changes_the_tie(name):
    site, *references = tied_site(moves={name: (42, (3.0, 0.0, 0.0))})
    moved = references[name == "REF2"]
    site.run_until(41.5)
    moved.stop()
    site.run_until(42.5)
    moved.start()
    site.run_until(110)
    assert any(abs((each.use.moved_mm or 0) - 3000) < 15 for each in references)


def test_an_order_changes_the_reference_outlasts_restarts_and_can_be_undone():
    site, first, standby = tied_site()
    standby.duty.order(ReferenceOrders(preferred=7))
    assert site.run_until(34).in_use == "REF2"
    site.run_until(36)
    sent = first.sent
    first.start()
    standby.start()
    site.restart_monitor()
    site.run_until(60)
    assert (site.in_use, first.sent, first.use.duty) == ("REF2", sent, "standby")
    first.duty.order(ReferenceOrders(preferred=8))
    standby.duty.order(ReferenceOrders(preferred=7))  # the hub repeats it
    site.run_until(66)
    assert (site.in_use, standby.use.duty, len(changes(site))) == ("REF", "standby", 2)


def test_after_the_first_is_gone_a_further_standby_ties_into_the_same_frame():
    site, first, second = tied_site()
    first.stop()
    site.run_until(35)
    third = site.add("REF3")
    site.run_until(65)
    second.stop()
    site.run_until(68)
    assert site.in_use == "REF3"
    assert error_mm(third.use.marker_m, "REF3") < 12


def test_of_two_standbys_the_earlier_takes_over():
    site = Site(130, interval_s=10)
    first, _, third = (site.add(name) for name in ("REF", "REF2", "REF3"))
    site.run_until(20)
    first.stop()
    site.run_until(30)
    assert (site.in_use, len(changes(site)), third.use[:2]) == ("REF2", 1, ("REF2", "standby"))


def test_a_new_box_on_the_first_monument_ties_itself_to_the_standby_in_use():
    site, first, _ = tied_site()
    first.stop()
    site.run_until(35)
    located, first.station, first.card = first.station, Station(name="REF"), {}
    first.start()
    site.run_until(36)
    first.duty.take([located._replace(marker_m=tuple(np.add(located.marker_m, 2).tolist()))], is_live=True)
    site.run_until(70)
    _, (_, station, _) = changes(site)
    assert (site.in_use, station.firmware[:4], first.faults) == ("REF", "tie ", [])
    assert error_mm(station.marker_m, "REF") < 12


def test_new_coordinates_of_the_first_move_the_tie_with_them():
    site, first, standby = tied_site()
    first.station = first.station._replace(marker_m=tuple(np.add(first.station.marker_m, (1, 0, 0)).tolist()))
    first.start()
    for minute in (31, 70):
        site.run_until(minute)
        assert error_mm(np.subtract(standby.use.marker_m, (1, 0, 0)), "REF2") < 8
    assert not standby.faults


@pytest.mark.slow
def test_a_first_reference_that_moves_is_reported_and_an_order_takes_its_movement_out():
    site, first, standby = tied_site(moves={"REF": (50, KNOCK_M)}, solves=True)
    site.run_until(60)
    standby.start()
    site.run_until(70)
    assert standby.faults == ["the tie has changed: either this reference or the other has moved"]
    assert abs(standby.use.moved_mm - 36) < max(standby.use.sigma_mm)
    assert np.linalg.norm(site.mean_mm(65, 70)) > 30
    standby.duty.order(ReferenceOrders(7, other_moved=True))
    site.run_until(125)
    assert (site.in_use, standby.faults) == ("REF2", [])
    assert error_mm(standby.use.marker_m, "REF2") < 8
    assert np.linalg.norm(site.mean_mm(115, 125)) < 8
    assert first.faults
    first.duty.order(ReferenceOrders(retied=8))
    site.run_until(129)
    assert not first.faults


@pytest.mark.slow
def test_a_standby_that_was_knocked_takes_over_with_no_step():
    site, first, standby = tied_site(moves={"REF2": (50, KNOCK_M)}, solves=True)
    site.run_until(70)
    assert standby.faults
    first.stop()
    site.run_until(100)
    assert np.linalg.norm(site.mean_mm(72, 100)) < 3
    standby.duty.order(ReferenceOrders(retied=7))
    assert not standby.faults


@pytest.mark.slow
def test_a_first_reference_that_was_knocked_while_it_was_dead_comes_back_with_no_step():
    site, first, _ = tied_site(moves={"REF": (55, KNOCK_M)}, solves=True)
    site.run_until(50)
    first.stop()
    site.run_until(60)
    first.start()
    site.run_until(130)
    assert (site.in_use, len(first.faults)) == ("REF", 1)
    assert np.linalg.norm(site.mean_mm(120, 130)) < 3
    assert {each.alarm for each in site.solutions} == {"none"}


@pytest.mark.parametrize("text", [None, "", "[]", '{"version": 9}', '{"version": 1, "channel": 1, "duty": [3]}'])
def test_a_stored_duty_that_cannot_be_read_leaves_a_standby_quiet(text):
    assert read_stored(text, 1) == read_stored(None, 1)
    assert not read_stored(text, 1).is_on_air
