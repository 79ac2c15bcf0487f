from datetime import datetime

import pytest

from edge.alarm.tarp import Tarp
from edge.gnss.records import AlarmRecord
from edge.gnss.time import DAY, MINUTE
from edge.hub.notify.policy import Change, EscalationPolicy
from edge.hub.notify_settings import Group
from edge.state.maintenance import Maintenance
from tests.support.hub import START_NS
from tests.support.hub_statuses import standing, status_of
from tests.support.notify import HOOK, LEVELS, group, settings_of

ANSWER = {"who": "surveyor", "why": "on my way"}


class Night:
    """A desk whose clock is turned a minute at a time."""

    def __init__(self, settings):
        self.queue, self.statuses, self.minute, self.is_reachable = {}, {}, 0, True
        self.desk = EscalationPolicy(settings, {}, self.queue)

    def record(self, name, change, station="W01", origin="box"):
        record = AlarmRecord(START_NS + self.minute * MINUTE, name, change, ANSWER if change == "acknowledged" else {})
        self.desk.take(Change(station, origin, record, LEVELS), 60 * self.minute)

    def run(self, minutes=1):
        told = []
        for _ in range(minutes):
            self.desk.advance(self.statuses, 60 * self.minute)
            if self.is_reachable:
                told += sorted((self.minute, key[0][5:], each.kind, key[2]) for key, each in self.queue.items())
                self.queue.clear()
            self.minute += 1
        return told


@pytest.fixture
def night(tmp_path):
    return Night(settings_of(tmp_path, HOOK + group("duty") + group("boss", "after_min = 20\nrepeat_min = 0")))


def test_it_repeats_and_escalates_until_acknowledged_and_tells_of_the_end(night):
    night.record("movement", "raised")
    assert [each[:3] for each in night.run(65)] == [
        *((0, "duty", "raised"), (20, "boss", "raised"), (30, "duty", "reminder"), (60, "duty", "reminder"))
    ]
    night.record("movement", "acknowledged")
    assert [each[:3] for each in night.run(200)] == [(65, "boss", "acknowledged"), (65, "duty", "acknowledged")]
    night.record("movement", "cleared")
    assert [each[1:3] for each in night.run(100)] == [("boss", "cleared"), ("duty", "cleared")]


def test_an_order_at_the_hub_stops_escalation_but_not_for_a_later_raising(night):
    night.record("red", "raised")
    night.run(5)
    night.statuses["W01"] = status_of(standing=[standing("red", since_ns=START_NS, acknowledged=ANSWER)])
    assert night.run(60) == [(5, "duty", "acknowledged", "red")]
    night.record("red", "raised")
    assert night.run(21) == [(65, "duty", "raised", "red"), (85, "boss", "raised", "red")]


def test_a_graver_alarm_starts_again(night):
    night.record("amber", "raised")
    night.record("amber", "acknowledged")
    assert night.run(60) == [(0, "duty", "acknowledged", "amber")]
    night.record("red", "raised")
    assert night.run(21) == [(60, "duty", "raised", "red"), (80, "boss", "raised", "red")]


def test_a_late_alarm_that_the_box_takes_over_is_not_told_as_cleared(night):
    night.record("movement", "raised", origin="late")
    night.run()
    night.record("movement", "raised")
    night.record("movement", "cleared", origin="late")
    assert night.run(20) == [(20, "boss", "raised", "movement")]


def test_an_acknowledgement_does_not_cover_another_origins_alarm(night):
    night.record("movement", "raised")
    night.record("movement", "acknowledged")
    night.run()
    night.record("movement", "raised", origin="network")
    assert night.run() == [(1, "duty", "raised", "movement")]


def test_a_new_raising_at_the_box_is_told_though_the_network_still_holds_the_old_one(night):
    night.record("movement", "raised")
    night.record("movement", "raised", origin="network")
    night.run()
    night.record("movement", "cleared")
    assert night.run() == []
    night.record("movement", "raised")
    assert night.run() == [(2, "duty", "raised", "movement")]


def test_a_new_movement_at_the_box_is_told_though_an_old_late_one_is_unanswered(night):
    night.record("movement", "raised", origin="late")
    night.run(125)
    night.record("movement", "raised")
    assert (125, "duty", "raised", "movement") in night.run()


def test_a_backlog_is_told_once_as_past_and_old_silences_not_at_all(night):
    for night.minute in range(50):
        for name in ("amber", "no-data"):
            night.record(name, "raised")
            night.record(name, "cleared")
    assert night.queue["hook:duty", "W01", "amber"].times == 50
    assert night.run(100) == [(49, "duty", "passed", "amber")]


def test_an_unreachable_recipient_keeps_only_the_latest_news(night):
    night.is_reachable = False
    night.record("red", "raised")
    night.run(500)
    assert [notice.kind for notice in night.queue.values()] == ["raised", "raised"]
    night.record("red", "cleared")
    assert [notice.kind for notice in night.queue.values()] == ["passed", "passed"]


def test_a_flapping_silence_is_one_alarm(night):
    told = []
    for _ in range(6):
        night.record("no-data", "raised", origin="hub")
        told += night.run(2)
        night.record("no-data", "cleared", origin="hub")
        told += night.run(3)
    assert [each[:3] for each in told + night.run(100)] == [(11, "duty", "raised"), (42, "duty", "cleared")]


def test_silence_on_a_moving_wall_is_told_at_once(night):
    night.record("movement", "raised")
    night.run()
    for station in ("W01", "W02"):
        night.record("no-data", "raised", station, "hub")
    assert [each[0] for each in night.run(10)] == [1, 6]


@pytest.mark.parametrize("silent_minutes", [1, 10])
def test_silence_on_a_moving_wall_is_not_hidden_by_an_outage_just_before(night, silent_minutes):
    night.record("no-data", "raised", origin="hub")
    night.run(silent_minutes)
    night.record("no-data", "cleared", origin="hub")
    night.record("movement", "raised")
    night.run()
    night.record("no-data", "raised", origin="hub")
    assert [each[1:] for each in night.run()] == [("duty", "raised", "no-data")]


def test_a_silence_that_was_waiting_is_told_with_a_movement(night):
    night.record("no-data", "raised", origin="hub")
    assert night.run() == []
    night.record("movement", "raised", origin="late")
    assert [each[3] for each in night.run()] == ["movement", "no-data"]


def test_reminders_come_together(night):
    for station in ("W01", "W02", "W03"):
        night.record("amber", "raised", station)
        night.run(3)
    assert [each[0] for each in night.run(55) if each[2] == "reminder"] == [30] * 3 + [60] * 3


def test_a_revoked_station_is_not_told_as_cleared(night):
    night.record("red", "raised")
    night.run()
    night.desk.keep_only("W01", (), "the station was revoked")
    assert night.run(60) == [(1, "duty", "dropped", "red")]


@pytest.mark.parametrize(
    ("choices", "taken"),
    [
        (("no-data",), "no-data"),
        (("amber",), "amber"),
        (("red+",), "red unlisted"),
        (("amber+", "no-data"), "no-data amber red unlisted"),
        (("movement+",), "movement amber red unlisted reference"),
        (("ambre+",), "amber red unlisted"),
    ],
)
def test_a_group_takes_its_levels(choices, taken):
    origins = dict.fromkeys(["no-data", "movement", *LEVELS, "unlisted"], "box") | {"reference": "network"}
    chosen = Group("duty", (), choices)
    assert [name for name, origin in origins.items() if chosen.takes("W01", name, origin, LEVELS)] == taken.split()


def test_a_group_takes_its_stations_and_every_fault_of_the_hub():
    west = Group("west", (), ("red",), ("w*", "E[1]"))
    assert [name for name in ("W01", "E1", "E[1]") if west.takes(name, "red", "box", LEVELS)] == ["W01", "E[1]"]
    assert west.takes("", "hub-fault", "hub", [])


def test_a_group_may_take_only_the_hubs_fault():
    watch = Group("watch", (), ("hub-fault",))
    assert list(watch.doubts({"W01": LEVELS})) == []
    assert watch.takes("", "hub-fault", "hub", []) and not watch.takes("W01", "red", "box", LEVELS)


def under_maintenance(night, is_on=True):
    work = Maintenance("technician", "a new mast", START_NS + night.minute * MINUTE, START_NS + DAY)
    night.desk.see(datetime(2025, 3, 3), Tarp(), {"W01": status_of(maintenance=work if is_on else None)})


def test_a_station_under_maintenance_wakes_nobody_until_it_ends(night):
    under_maintenance(night)
    for name, change in [("no-data", "raised"), ("movement", "raised"), ("amber", "raised"), ("amber", "cleared")]:
        night.record(name, change)
    assert night.run(100) == []
    under_maintenance(night, False)
    assert [each[:3] for each in night.run(25)] == [(100, "duty", "raised")] * 2 + [(119, "boss", "raised")] * 2


def test_maintenance_mutes_no_earlier_movement_and_no_other_station(night):
    night.record("red", "raised")
    night.run()
    under_maintenance(night)
    night.record("amber", "raised", "W02")
    assert [each[1:] for each in night.run(21)] == [
        ("duty", "raised", "amber"),
        ("boss", "raised", "red"),
        ("boss", "raised", "amber"),
    ]


def test_too_few_watched_has_the_patience_of_a_silence_and_ends_none(night):
    for name in ("no-data", "sector East: unwatched"):
        night.record(name, "raised", origin="hub")
    assert [each[0] for each in night.run(10)] == [5, 5]


@pytest.mark.parametrize(
    ("choices", "taken"),
    [
        (("amber+",), ["red", "sector East: red"]),
        (("no-data",), ["sector East: unwatched"]),
        (("sector:amber+",), ["sector East: red"]),
        (("sector:no-data+",), ["sector East: unwatched", "sector East: movement", "sector East: red"]),
    ],
)
def test_a_sectors_alarm_is_taken_as_that_of_any_of_its_stations(choices, taken):
    names = ["red", "sector East: unwatched", "sector East: movement", "sector East: red"]
    chosen = Group("duty", (), choices, ("W02",))
    assert [name for name in names if chosen.takes("W01", name, "hub", LEVELS, ["W01", "W02"])] == taken
