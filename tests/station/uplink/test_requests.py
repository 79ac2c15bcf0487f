import time
from types import SimpleNamespace

import pytest

from edge.alarm.orders import Order
from edge.gnss.records import AlarmRecord
from edge.gnss.time import SECOND
from edge.link.payloads import Request, decode, encode
from edge.link.replication import Item, Stream
from edge.station.events import EventLog
from edge.station.order_queue import OrderQueue, waiting_orders
from edge.station.role import Box
from edge.station.uplink.requests import RawRequests
from edge.store.folder import enqueue, queued_orders, requests_path
from edge.store.raw_log import RawLog
from edge.store.recovery import nothing_stored, open_store
from edge.store.writer import Writer
from tests.support.box import bursts, wait_for

ALL_TIME = Item(7, encode(Request(0, 2**62)))


@pytest.fixture
def start(own, tmp_path):
    log, made = own(RawLog(tmp_path / "raw", time.monotonic)), []
    log.write(b"".join(bursts("rover")))

    def start(cursor):
        made.append(answers := RawRequests(tmp_path, {"receiver": log}, EventLog(lambda: None)))
        answers.start(lambda: None)
        answers.acknowledge(cursor)
        return answers

    yield start
    for answers in made:
        answers.stop()


def take(answers, cursor, count=1000):
    """As a hub would, until the answer ends or `count` parts have come. The parts and the new cursor."""
    parts = []
    while len(parts) < count and not (parts and parts[-1].is_last):
        cursor, payload = wait_for(lambda after=cursor: answers.read(after))[0]
        parts.append(decode(payload))
        answers.acknowledge(cursor)
    return parts, cursor


@pytest.mark.parametrize("mishap", ["the box restarts", "the hub is restored"])
def test_an_answer_that_is_cut_short_begins_again_and_a_whole_one_does_not(start, mishap):
    answers = start(0)
    answers.commit(Stream.COMMANDS, [Item(3, b"\xffof a later release"), ALL_TIME])
    _, cursor = take(answers, 0, count=3)
    if mishap == "the box restarts":
        answers.stop()
        answers = start(cursor)
    else:
        answers.acknowledge(cursor := 1)
    parts, cursor = take(answers, cursor)
    assert b"".join(part.data for part in parts) == b"".join(bursts("rover"))
    wait_for(lambda: not answers.waiting)
    answers = start(cursor)
    assert (answers.waiting, answers.cursor(Stream.COMMANDS)) == (0, 7)


def test_a_command_of_a_later_release_is_passed_over_with_an_event(tmp_path):
    events = EventLog(lambda: None)
    inbox = RawRequests(tmp_path, {}, events)
    inbox.commit(Stream.COMMANDS, [Item(3, b"\xffof a later release"), ALL_TIME])
    (event,) = events.tell(None)
    assert "is not carried out" in event.text and "upgrade this box" in event.text
    assert (inbox.cursor(Stream.COMMANDS), inbox.waiting) == (7, 1)


def test_a_log_that_the_box_lacks_gets_an_empty_answer(start):
    answers = start(0)
    answers.commit(Stream.COMMANDS, [Item(1, encode(Request(0, 2**62, "reference")))])
    assert take(answers, 0)[0] == [(1, 0, True, b"")]


def test_an_order_that_comes_again_is_taken_once(start, tmp_path):
    order = Item(9, encode(Order("antenna", 0, "surveyor", "new mast", offset_m=(0, 0, 0.1), seen_ns=5)))
    taken = []
    for _ in range(3):  # each time after a restart that lost the cursor
        start(0).commit(Stream.COMMANDS, [order])
        writer, stored = open_store(tmp_path, print)
        queue = OrderQueue(Box(SimpleNamespace(data_dir=tmp_path), stored, writer, None, None, None, None))
        taken += queue.take(100, {}, 99)
        writer.commit()
        writer.close()
        queue.dequeue(queue.queued[:])
        requests_path(tmp_path).unlink()
    assert taken == queue.orders == [decode(order.payload)._replace(time_ns=100, key=9)]
    assert not queued_orders(tmp_path)


def test_a_late_acknowledgement_is_not_shown_for_a_newer_alarm_nor_taken_for_it(tmp_path):
    raised = AlarmRecord(50 * SECOND, "movement", "raised", {})
    for who, second in (("late", 10), ("prompt", 50)):
        enqueue(tmp_path, Order("acknowledge", 0, who, name="movement", seen_ns=second * SECOND).to_json())
    stored = nothing_stored()._replace(alarms=[raised])
    assert [order.who for order in waiting_orders(None, {"movement": [raised]}, [], queued_orders(tmp_path))] == [
        "prompt"
    ]
    queue = OrderQueue(Box(SimpleNamespace(data_dir=tmp_path), stored, Writer(tmp_path), None, None, None, None))
    taken = queue.take(91 * SECOND, {"movement": [raised]}, 90 * SECOND)
    assert [order.acknowledges("movement", 60 * SECOND) for order in taken] == [False, True]  # as a replay may date it
    assert not taken[1].acknowledges("movement", 91 * SECOND)
