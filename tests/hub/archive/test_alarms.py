"""What stands at the hub, as records, orders and the box's list of alarms arrive."""

from contextlib import closing

import pytest

from edge.alarm.orders import Order
from edge.cli import main
from edge.errors import PitwallError
from edge.gnss.records import AlarmRecord, Solution
from edge.gnss.time import SECOND
from edge.hub.archive.database import Database, snapshot
from edge.hub.archive.station import Archive
from edge.hub.ingest.inbox import ArchiveInbox
from edge.hub.ingest.station import StationSession
from edge.hub.orders import is_on_the_move
from edge.hub.site.register import read_register
from edge.hub.site.setup import add_station
from edge.hub.source import HubSource, station_archive
from edge.link.replication import Latest, Stream
from edge.link.reports import AlarmList, ListedAlarm, encode_alarm_list
from edge.state.source import NoSuchStationError
from tests.support.hub import START_NS, Outgoing, make_site, solution_at

ACK = Order("acknowledge", 0, "engineer", "seen")
RESET = Order("reset", 0, "surveyor", "new monument")
SIGNED = {"who": "engineer", "why": "seen"}


def at(second):
    return START_NS + second * SECOND


class Site:
    def __init__(self, folder):
        self.config, self.box = make_site(folder), Outgoing()
        add_station(self.config, "W01")
        self.source = HubSource(self.config)
        self.solve(solution_at(1))

    def solve(self, *solutions):
        self.box.put_solutions(solutions)
        self.box.deliver(self.config, "W01")

    def record(self, second, change, name="movement", **evidence):
        self.box.put(Stream.ALARMS, AlarmRecord(at(second), name, change, evidence), at(second))
        self.box.deliver(self.config, "W01")

    def list_alarms(self, second, *alarms, fit_s=60, behind=0):
        with closing(Database(self.config.data_dir)) as database:
            entry = read_register(self.config.folder).find("W01")
            session = StationSession(entry, ArchiveInbox(database, entry, None), 120)
            listing = AlarmList(at(second), session.inbox.cursor(Stream.ALARMS) - behind, fit_s, list(alarms))
            session.take_latest(Latest.ALARM_LIST, encode_alarm_list(listing, ["amber"]))
            with database.transaction() as connection:
                session.store(connection, session.reports)

    @property
    def status(self):
        return self.source.station("W01")

    @property
    def standing(self):
        return {(alarm.origin, alarm.name): alarm.acknowledged for alarm in self.status.alarms}

    @property
    def orders(self):
        return [order.summary for order in self.status.orders]

    @property
    def sent(self):
        with station_archive(self.config, "W01") as archive:
            return archive.orders()


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def test_an_acknowledgement_shows_at_once_waits_for_the_box_and_ends_with_its_alarm(site):
    site.record(10, "raised", sigmas=9.5)
    assert site.status.alarms[0].record.evidence == {"sigmas": 9.5}
    for _ in range(2):
        site.source.give("W01", ACK)
    assert site.standing == {("box", "movement"): SIGNED}
    assert site.orders == [{"kind": "acknowledge", "name": "movement", **SIGNED}]
    assert [order.seen_ns for order in site.sent] == [at(10)]
    site.record(20, "cleared")
    site.record(30, "raised")
    assert (site.standing, site.orders) == ({("box", "movement"): None}, [])
    with pytest.raises(PitwallError, match="raised again since"):
        site.source.give("W01", ACK._replace(seen_ns=at(10)))
    site.source.give("W01", ACK)
    site.record(40, "acknowledged", **SIGNED)
    assert (site.standing, site.orders) == ({("box", "movement"): SIGNED}, [])


@pytest.mark.parametrize("origin", ["hub", "late", "network", "ppp"])
def test_the_hubs_own_alarms_are_acknowledged_there(site, origin):
    def record(second, change):
        with closing(Database(site.config.data_dir)) as database, database.transaction() as connection:
            Archive(connection, 1).add_alarm(origin, AlarmRecord(at(second), "movement", change, {}))

    record(10, "raised")
    assert main(["ack", str(site.config.path), "--station", "W01", "--who", "engineer", "--why", "seen"]) == 0
    assert (site.standing, site.sent) == ({(origin, "movement"): SIGNED}, [])
    assert site.source.entries("W01", 1)[0][1:] == ("alarm", "movement acknowledged", SIGNED | {"origin": origin})
    record(20, "cleared")
    record(30, "raised")
    assert site.standing == {(origin, "movement"): None}


def test_a_reset_says_what_was_seen_and_waits_until_the_box_answers(site, capsys):
    site.solve(solution_at(50), solution_at(60), Solution(at(70), "no-reference"))
    assert main(["datum", str(site.config.path), "reset", "--station", "W01", "--who", "me", "--why", "new"]) == 0
    site.source.give("W01", RESET._replace(seen_ns=at(55)))
    seen = [solution_at(60), solution_at(50)]
    assert [(each.seen_ns, each.seen_m) for each in site.sent] == [(each.time_ns, each.displacement_m) for each in seen]
    site.record(80, "reset", "datum", order=site.sent[0].key)
    assert main(["datum", str(site.config.path), "--station", "W01"]) == 0
    assert "reset by surveyor: new monument" in capsys.readouterr().out
    site.record(80, "refused", "datum", order=site.sent[1].key, who="surveyor", reason="the datum has changed")
    assert not site.orders
    assert site.status.refusal.endswith("of surveyor to change its datum: the datum has changed")


def test_a_move_is_awaited_for_a_day_unless_it_is_over_or_the_wall_moves(site):
    def is_moving(second):
        with station_archive(site.config, "W01") as archive:
            return is_on_the_move(archive, at(second))

    site.record(10, "awaited", "datum", kind="move")
    assert [is_moving(second) for second in (5, 20, 86_500)] == [False, True, False]
    site.record(30, "raised")
    assert not is_moving(40)
    site.record(50, "cleared")
    site.record(60, "reset", "datum", kind="move")
    assert is_moving(55) and not is_moving(70)


def test_an_order_that_cannot_be_given_leaves_nothing(site, capsys):
    add_station(site.config, "REF", "reference")
    add_station(site.config, "W02")
    for name, order, words in (
        ("W01", ACK, "does not stand"),
        ("W01", RESET._replace(why=" "), "why is needed"),
        ("W01", RESET._replace(kind="antenna"), "needs its offset"),
        ("W02", RESET, "no recent displacement"),
        ("REF", RESET, "has no datum"),
    ):
        with pytest.raises(PitwallError, match=words):
            site.source.give(name, order)
    with pytest.raises(NoSuchStationError):
        site.source.give("W99", RESET)
    assert main(["ack", str(site.config.path), "--who", "me"]) == 2
    assert "--station" in capsys.readouterr().err
    assert not site.sent


def test_old_changes_that_a_rebuilt_box_tells_again_undo_nothing(site):
    for second, change in ((10, "raised"), (20, "cleared"), (30, "raised")):
        site.record(second, change)
    for second, change in ((11, "raised"), (15, "acknowledged"), (21, "cleared"), (30, "raised")):
        site.record(second, change)
    assert site.standing == {("box", "movement"): None}
    assert len(site.source.entries("W01", 10)) == 6
    with snapshot(site.config.data_dir) as connection:  # as the notifier follows them
        assert connection.execute("SELECT max(id), time_ns FROM alarms").fetchone() == (3, at(30))


def test_an_alarm_that_the_box_forgot_clears_only_when_acknowledged_and_not_raised_again(site):
    site.record(10, "raised")
    site.record(11, "raised", "no-data")
    site.list_alarms(9000, fit_s=8000)
    assert site.standing == {("box", "movement"): None}
    site.source.give("W01", ACK)
    site.list_alarms(9060, fit_s=1799)
    assert site.standing == {("box", "movement"): SIGNED}
    site.list_alarms(9120, fit_s=1800)
    assert (site.standing, site.orders) == ({}, [])


def test_an_alarm_whose_clearing_the_box_forgot_stands_again(site):
    site.record(10, "raised")
    site.record(20, "cleared")
    site.list_alarms(15, ListedAlarm("movement", at(10), False), behind=1)
    assert not site.standing
    site.list_alarms(90, ListedAlarm("amber", at(10), False))
    assert not site.standing  # until the set-up names it
    for _ in range(2):
        site.list_alarms(90, ListedAlarm("movement", at(10), False))
    assert site.standing == {("box", "movement"): None}
    assert len(site.source.entries("W01", 10, only_alarms=True)) == 3


def test_a_raising_and_an_acknowledgement_that_never_arrived_are_made_good(site):
    site.record(10, "raised")
    site.record(15, "acknowledged", **SIGNED)
    site.list_alarms(90, ListedAlarm("movement", at(10), True))
    assert len(site.source.entries("W01", 10, only_alarms=True)) == 2
    site.list_alarms(150, ListedAlarm("movement", at(100), False))
    assert site.standing == {("box", "movement"): None}
    site.list_alarms(210, ListedAlarm("movement", at(100), True))
    assert site.standing["box", "movement"]["who"] == "an operator at the box"
