"""Groups with hours and days."""

import re
import time
from datetime import datetime, timedelta, timezone

import pytest

from edge.alarm.tarp import Tarp
from edge.errors import UsageError
from edge.gnss.records import AlarmRecord
from edge.hub.notify.delivery import Outcome, RecipientSender
from edge.hub.notify.policy import Change, EscalationPolicy, queue_all_well
from edge.hub.shifts import is_on_duty
from tests.support.hub import START_NS
from tests.support.notify import HOOK, LEVELS, group, settings_of

SITE = '[site]\ntime_zone = "Australia/Sydney"\n' + HOOK
DAY, NIGHT = 'hours = "06:00-18:00"\n', 'hours = "18:00-06:00"\n'
WEEKDAYS = 'days = ["mon-fri"]\n'
MONDAY = datetime(2025, 3, 3)


def shifts(day="", night=""):
    return group("day", DAY + day) + group("night", NIGHT + night)


def on_duty(settings, local):
    return [each.name for each in settings.groups if is_on_duty(each.week, local)]


@pytest.mark.parametrize("weekend", ['["Sat", "sunday"]', '"sat to sun"', '["sat\u2013sun"]'])
def test_a_night_belongs_to_the_day_on_which_it_begins(tmp_path, weekend):
    text = SITE + shifts(WEEKDAYS, WEEKDAYS) + group("weekend", f'hours = "6:00 - 6:00"\ndays = {weekend}')
    settings = settings_of(tmp_path, text)
    hours = {5.99: "weekend", 6: "day", 17.99: "day", 18: "night", 24: "night", 125.99: "night", 126: "weekend"}
    assert {hour: on_duty(settings, MONDAY + timedelta(hours=hour)) for hour in hours} == {
        hour: [name] for hour, name in hours.items()
    }


@pytest.mark.parametrize(("start", "night_hours"), [((2025, 4, 5, 1), 13), ((2025, 10, 4, 2), 11)])
def test_one_shift_is_on_duty_all_through_a_change_of_the_clocks(tmp_path, start, night_hours):
    settings, noon = settings_of(tmp_path, SITE + shifts()), datetime(*start, tzinfo=timezone.utc)
    told = [on_duty(settings, (noon + timedelta(hours=hour)).astimezone(settings.time_zone)) for hour in range(24)]
    assert told == [["day"]] * 6 + [["night"]] * night_hours + [["day"]] * (18 - night_hours)


@pytest.mark.parametrize(
    ("groups", "words"),
    [
        (group("day", DAY), "day: nobody covers Monday 18:00 to Tuesday 06:00"),
        (group("day", DAY) + group("night", 'hours = "18:00-05:30"'), "Monday 05:30 to Monday 06:00"),
        (shifts(WEEKDAYS, WEEKDAYS), "Saturday 06:00 to Monday 06:00"),
        (shifts(WEEKDAYS, WEEKDAYS) + group("weekend", 'days = ["sat-sun"]'), "Monday 00:00 to Monday 06:00"),
        (group("day", DAY) + group("boss", "after_min = 15"), "no group is told at once"),
        (group("day", DAY) + group("it", 'alarms = ["hub-fault"]'), "nobody covers"),
        (shifts(night='alarms = ["amber+"]'), "of movement at every station"),
        (shifts(night='alarms = ["sector:no-data+"]'), "of levels at every station"),
        (shifts('alarms = ["red"]', 'alarms = ["amber"]'), "of red at every station"),
        (shifts(night='stations = ["W*"]'), "at every station"),
        (shifts('sectors = ["East", "West"]', 'sectors = ["east"]'), "in sector West"),
        (shifts('all_well_at = ["19:00"]'), '"19:00", which is outside its hours'),
        (group("day", 'hours = "6am-6pm"'), "by the 24-hour clock"),
        (group("day", 'days = ["mon", "fry"]'), "a list of days"),
        (group("day", "days = []"), "a list of days"),
    ],
)
def test_an_hour_that_nobody_covers_or_that_cannot_be_read_is_named(tmp_path, groups, words):
    with pytest.raises(UsageError, match=re.escape(words)):
        settings_of(tmp_path, SITE + groups)


@pytest.mark.parametrize(
    "groups",
    [
        shifts(night='alarms = ["amber+"]') + group("mailbox"),
        shifts() + group("boss", DAY + "after_min = 15"),
        shifts('stations = ["W01"]', 'stations = ["W01"]') + group("east", 'sectors = ["East"]'),
        group("early", 'hours = "00:00-12:00"') + group("late", 'hours = "12:00-24:00"'),
    ],
)
def test_a_week_that_is_covered_is_accepted(tmp_path, groups):
    assert on_duty(settings_of(tmp_path, SITE + groups), MONDAY)


def test_shifts_need_the_sites_zone_which_may_be_given_in_either_section(tmp_path):
    with pytest.raises(UsageError, match=re.escape("need [site] time_zone")):
        settings_of(tmp_path, HOOK + shifts())
    assert str(settings_of(tmp_path, SITE.replace("site", "notify") + shifts()).time_zone) == "Australia/Sydney"
    with pytest.raises(UsageError, match="differ"):
        settings_of(tmp_path, '[notify]\ntime_zone = "UTC"\n' + SITE + shifts())


class Roster:
    """A policy with its senders, an hour of Monday at a time."""

    def __init__(self, settings):
        self._queue, self._told = {}, []
        self._policy = EscalationPolicy(settings, {}, self._queue)
        recipients = [recipient for each in settings.groups for recipient in each.recipients]
        self._senders = {
            str(each): RecipientSender(each, settings, self._queue, {}, self._deliver, lambda *_: None)
            for each in recipients
        }

    def _deliver(self, recipient, notices, _):
        self._told += [f"{recipient.address} {notice.kind}" for notice in notices]
        return Outcome(True, "")

    def at(self, hour, change=None, name="red"):
        self._told, now_s = [], 3600 * hour
        self._policy.see(MONDAY + timedelta(hours=hour), Tarp(), {})
        if change:
            self._policy.take(Change("W01", "box", AlarmRecord(START_NS, name, change, {"who": "a"}), LEVELS), now_s)
        self._policy.advance({}, now_s)
        for recipient, sender in self._senders.items():
            sender.set_out(now_s, self._policy.is_on_duty(recipient))
            while sender.is_away:
                time.sleep(0.001)
                sender.come_back(now_s)
        return self._told


def test_an_unanswered_alarm_passes_to_the_next_shift_and_its_end_wakes_nobody_off_duty(tmp_path):
    roster = Roster(settings_of(tmp_path, SITE + shifts()))
    assert roster.at(17.9, "raised") == ["day raised"]
    assert roster.at(18) == ["night raised"]
    assert roster.at(19) == ["night reminder"]
    assert roster.at(20, "acknowledged") == ["night acknowledged"]
    assert roster.at(27, "cleared") == ["night cleared"]
    assert roster.at(30) == ["day cleared"]
    assert roster.at(42) == []


def test_each_shift_hears_once_of_what_stands(tmp_path):
    roster = Roster(settings_of(tmp_path, SITE + shifts("repeat_min = 0", "repeat_min = 0")))
    assert [roster.at(12, "raised"), roster.at(18), roster.at(30)] == [["day raised"], ["night raised"], ["day raised"]]
    assert roster.at(31, "acknowledged") == ["day acknowledged"]
    assert [roster.at(hour) for hour in (42, 43, 54)] == [["night acknowledged"], [], ["day acknowledged"]]


def test_an_incident_is_resolved_out_of_hours_too(tmp_path):
    keyed = 'fields = { to = "${to}", key = "${key}" }\n'
    roster = Roster(settings_of(tmp_path, SITE + keyed + shifts()))
    assert [roster.at(17, "raised"), roster.at(18)] == [["day raised"], ["night raised"]]
    assert roster.at(19, "cleared") == ["day cleared", "night cleared"]


def test_an_alarm_that_nobody_on_duty_takes_wakes_those_who_do(tmp_path):
    roster = Roster(settings_of(tmp_path, SITE + shifts('alarms = ["amber+"]', 'alarms = ["red+"]')))
    assert roster.at(2, "raised", "red") == ["night raised"]
    assert roster.at(2.1, "raised", "amber") == ["day raised"]


def test_the_routine_message_comes_only_on_duty(tmp_path):
    settings = settings_of(tmp_path, SITE + group("office", WEEKDAYS + 'all_well_at = ["07:00"]') + group("control"))
    marks, sent = {}, []
    for hour in range(8, 8 * 24):
        queue = {}
        queue_all_well(settings.groups[0], marks, queue, MONDAY + timedelta(hours=hour), 0.0)
        sent += [divmod(hour, 24)] * len(queue)
    assert sent == [(0, 8), (1, 7), (2, 7), (3, 7), (4, 7), (7, 7)]
