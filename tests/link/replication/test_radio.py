import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.link.payloads import decode, encode
from edge.link.replication import Stream
from edge.link.replication.radio import STUFFING_BYTES, SlotPlan, Unstuffer, stuff
from tests.campaign.radio import ALARM_LIMIT_S, campaign
from tests.support.air import Site
from tests.support.tarp import EXAMPLE, applied, example_site

SMALL = SlotPlan(monitors=3)


def test_ten_boxes_through_an_outage():
    figures = campaign(seed=0, calm_s=240, outage_s=600)
    assert max(figures["calm_delays_s"] + figures["recovery_delays_s"]) < ALARM_LIMIT_S
    assert figures["backlog"] > 600
    assert figures["whole_epochs"] > 0.98
    assert (figures["calm_collisions"], figures["longest_frame"]) == (0, 200)


def test_a_plan_reaches_ten_boxes_through_loss_and_a_restart_and_holds_up_no_alarm(tmp_path):
    revision, site = applied(example_site(tmp_path), EXAMPLE), Site(2, loss=0.2)
    site.run(60)
    for box in site.monitors:
        site.hub.archive[box.member].add(Stream.PLAN, encode(revision), revision.key)
    site.raise_alarms(5, 40)
    site.hub.restart()
    assert site.run_until(lambda: all(box.store.received[Stream.PLAN] for box in site.monitors), 300) <= 120
    assert [decode(item.payload) for box in site.monitors for item in box.store.received[Stream.PLAN]] == [
        revision
    ] * 10
    site.run(30)
    assert site.longest_frame == 200 and site.delays_s()[-1] < ALARM_LIMIT_S


def test_clock_errors_beyond_the_guard_do_collide():
    site = Site(0, plan=SlotPlan(), clock_error_s=0.3)
    site.run(60)
    settled = site.counts["collisions"]
    site.run(30)
    assert site.counts["collisions"] > settled


def test_with_no_receiver_anywhere_the_boxes_keep_the_hubs_time():
    site = Site(1, plan=SMALL)
    for box in site.boxes:
        box.has_receiver = False
    site.run(120)
    settled = site.counts["collisions"]
    site.raise_alarms(5, 100)
    site.run(200)
    assert site.counts["collisions"] == settled
    assert site.delays_s()[-1] < ALARM_LIMIT_S
    site.finish()


def test_a_box_that_starts_with_a_dead_receiver_reports_on_a_busy_channel():
    site = Site(2, plan=SMALL)
    dead, *others = site.monitors
    for box in (site.reference, *others):
        for _ in range(40):
            box.store.add(Stream.REQUESTED, bytes(1000))
    site.run(30)
    dead.has_receiver, settled = False, site.counts["collisions"]
    dead.restart()
    dead.alarm()
    site.run(ALARM_LIMIT_S)
    assert site.delays_s()[0] < ALARM_LIMIT_S
    assert site.counts["collisions"] - settled <= 4


def test_the_duty_cycle_holds_under_a_backlog():
    site = Site(3, plan=SlotPlan(monitors=2, duty_cycle=0.05))
    for _ in range(100):
        site.monitors[0].store.add(Stream.EPOCHS, bytes(1000))
    site.run(400)
    assert site.monitors[0].airtime_s / 400 > 0.045
    assert all(node.airtime_s <= 0.05 * (400 + 5) for node in (site.hub, *site.boxes))


def test_a_plan_that_cannot_work_says_what_would():
    with pytest.raises(ValueError, match=r"cycle must be from 9\.5 to 600 s"):
        SlotPlan(monitors=50)
    assert SlotPlan(monitors=50, cycle_s=9.5).monitor_slot(50).length_s > 200 * 10 / 19200
    with pytest.raises(ValueError, match="from 1 to 10"):
        SlotPlan().monitor_slot(11)


@pytest.mark.parametrize(("frame", "stuffed"), [("00", "0101"), ("11220033", "0311220233"), ("11000000", "0211010101")])
def test_stuffing_is_cobs(frame, stuffed):
    assert stuff(bytes.fromhex(frame)).hex() == f"00{stuffed}00"


@given(st.lists(st.tuples(st.binary(max_size=300), st.binary(min_size=18, max_size=197))), st.integers(1, 300))
def test_frames_are_found_between_noise_however_they_are_cut(pairs, step):
    data, unstuffer = b"".join(noise + stuff(frame) for noise, frame in pairs), Unstuffer()
    found = iter([frame for at in range(0, len(data), step) for frame in unstuffer.feed(data[at : at + step])])
    assert all(frame in found and len(stuff(frame)) == len(frame) + STUFFING_BYTES for _, frame in pairs)


def test_noise_is_counted_and_harms_nothing():
    site = Site(4, plan=SMALL)
    site.run(30)
    for node in (site.hub, *site.boxes):
        node.hear(random.Random(0).randbytes(20_000))
    assert site.hub.router.dropped["malformed"] > 50
    site.finish()
