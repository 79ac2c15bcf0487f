"""What an earlier release kept as unreadable, and what the hub makes of a box's version."""

import itertools
from contextlib import closing, contextmanager
from unittest.mock import patch

import pytest

from edge.alarm.orders import Order
from edge.errors import PitwallError
from edge.formats.compact import EpochDecoder
from edge.gnss.records import AlarmRecord
from edge.gnss.time import SECOND
from edge.hub.archive.database import Database, archive_path
from edge.hub.archive.station import Archive
from edge.hub.ingest import inbox
from edge.hub.ingest.station import reconcile_alarms
from edge.hub.site.register import read_register
from edge.hub.site.setup import add_station
from edge.link.payloads import Event, Excerpt, Request
from edge.link.replication import Stream
from edge.link.reports import AlarmList, ListedAlarm
from tests.support.hub import START_NS, Outgoing, make_site, solution_at


def change(second, what):
    return AlarmRecord(START_NS + second * SECOND + 123, "movement", what, {})


class Hub:
    def __init__(self, folder):
        self.config, self.box = make_site(folder), Outgoing()
        add_station(self.config, "W01")
        self.entry = read_register(self.config.folder).find("W01")
        self.config.data_dir.mkdir(exist_ok=True)

    def take(self, is_readable):
        if is_readable:
            return self.box.deliver(self.config, "W01")
        with patch.object(inbox.ArchiveInbox, "_file", side_effect=ValueError("of a later release")):
            return self.box.deliver(self.config, "W01")

    def take_alarm(self, record, is_readable):
        self.box.put(Stream.ALARMS, record, record.time_ns)
        self.take(is_readable)

    def restart(self, prepare=lambda connection: None):
        with closing(Database(self.config.data_dir)) as database:
            with database.connected() as connection:
                prepare(connection)
            rereader = inbox.Rereader(database, [self.entry], EpochDecoder())
            while rereader.work():
                pass

    @contextmanager
    def archive(self):
        with closing(Database(self.config.data_dir)) as database, database.transaction() as connection:
            yield Archive(connection, self.entry.id)

    def rows(self, query):
        with closing(Database(self.config.data_dir)) as database, database.connected() as connection:
            return connection.execute(query).fetchall()

    @property
    def news(self):
        """As the notifier reads them."""
        return [what for (what,) in self.rows("SELECT change FROM alarms WHERE id > 0 ORDER BY id")]


@pytest.fixture
def hub(tmp_path):
    return Hub(tmp_path)


def test_all_is_filed_once_and_in_order_wherever_the_hub_is_stopped(hub, monkeypatch):
    monkeypatch.setitem(inbox._UNREAD_AT_ONCE, Stream.SOLUTIONS, 2)
    solutions, events = list(map(solution_at, range(5))), [Event(START_NS, "box", word) for word in ("one", "two")]
    with hub.archive() as archive:
        archive.add_request(Request(0, 1), 7)
    hub.box.put_solutions(solutions)
    for stream, payloads in (
        (Stream.ALARMS, [change(1, "raised"), b"\xffstill too new", change(2, "acknowledged")]),
        (Stream.EVENTS, events),
        (Stream.REQUESTED, [Excerpt(7, 0, False, b"ab"), Excerpt(7, 2, True, b"c")]),
    ):
        for payload in payloads:
            hub.box.put(stream, payload, START_NS)
    hub.take(is_readable=False)

    path = archive_path(hub.config.data_dir)
    kept, stops = path.read_bytes(), 0
    for allowed in range(0, 10**6, 23):
        path.write_bytes(kept)
        steps = itertools.count(-allowed)
        try:
            hub.restart(lambda connection, steps=steps: connection.set_progress_handler(lambda: not next(steps), 1))
        except PitwallError:
            stops += 1
        hub.restart()
        assert hub.news == ["raised", "acknowledged"]
        assert hub.rows("SELECT payload FROM unread") == [(b"\xffstill too new",)]
        with hub.archive() as archive:
            assert list(archive.solutions()) == solutions
            assert [event for event in archive.last_events(99) if event.source == "box"] == events
            assert any("alarms that were kept unread can now be read" in text for *_, text in archive.last_events(99))
            assert [(answer.size, answer.is_whole) for answer in archive.answers()] == [(3, True)]
        if next(steps) <= 0:  # the stop would have come after the end
            break
    assert stops > 20


@pytest.mark.parametrize(
    ("records", "stands", "news"),
    [
        ("RAISED", [False], "raised"),
        ("RAISED acknowledged", [True], "raised acknowledged"),
        ("raised ACKNOWLEDGED", [True], "raised acknowledged"),
        ("RAISED cleared", [], "cleared"),
        ("raised CLEARED", [], "raised cleared"),
        ("raised ACKNOWLEDGED CLEARED raised", [False], "raised raised"),
        ("raised acknowledged cleared RAISED", [False], "raised acknowledged cleared raised"),
    ],
)
def test_an_alarm_that_is_read_late_takes_its_place_among_the_others(hub, records, stands, news):
    """Those in capitals could not be read when they came."""
    for second, word in enumerate(records.split()):
        hub.take_alarm(change(second, word.lower()), word.islower())
    hub.restart()
    with hub.archive() as archive:
        assert [record.change for _, record in archive.alarms()] == records.lower().split()
        assert [bool(each.acknowledgement) for each in archive.raised()] == stands
    assert hub.news == news.split()


def test_an_alarm_that_the_boxs_list_has_told_of_is_not_raised_again(hub):
    hub.take_alarm(change(1, "raised"), is_readable=False)
    with hub.archive() as archive:
        listed = ListedAlarm("movement", START_NS + SECOND, True)
        reconcile_alarms(archive, AlarmList(START_NS + 60 * SECOND, 0, 60, [listed]))
    hub.restart()
    assert hub.news == ["raised", "acknowledged"] and not hub.rows("SELECT * FROM unread")
    with hub.archive() as archive:
        assert archive.raised()[0].acknowledgement


def test_a_change_of_a_boxs_version_is_told_once_and_says_which_end_to_upgrade(hub):
    with hub.archive() as archive:
        assert archive.link_version() is None
        told = [archive.set_link_version(version) for version in (2, 1, 1, 9, 2, 2)]
        assert [event.text for event in archive.last_events(9)] == list(filter(None, told))
        assert archive.link_version() == 2
    assert [text and text.split()[-3] for text in told] == [None, "box", None, "hub", "the", None]


def test_an_order_that_the_box_would_pass_over_is_refused(hub):
    with hub.archive() as archive, pytest.raises(PitwallError, match="does not know the order 'later'"):
        archive.add_request(Order("later", 0, "engineer", "why"), 1)
