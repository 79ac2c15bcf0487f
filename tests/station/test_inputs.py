"""The reference's pieces, lost and out of order, into the RTCM 3 of a monitor's log."""

from dataclasses import replace
from functools import cache
from random import Random

import numpy as np

from edge.formats.compact import LiveEncoder
from edge.formats.stream import StreamDecoder
from edge.gnss.records import LOST_LOCK, signal_keys
from edge.link.replication import Piece
from edge.simulate import Receiver, Scenario, simulate
from edge.station.config import Source
from edge.station.feeds import Gatherer
from edge.station.inputs import SwitchedReference
from tests.support.simulated import epochs_of

RECEIVER = Receiver("reference", interval_s=10, surveyed=True)


@cache
def broadcast(slips_per_hour=0):
    records = list(simulate(Scenario(duration_s=1200), replace(RECEIVER, slips_per_hour=slips_per_hour)))
    encoder = LiveEncoder(10)
    made = [(record, encoder.add(record)) for record in records]
    pieces = [[Piece(epoch.time_ns // 10**6, *each) for each in enumerate(data)] for epoch, data in made if data]
    return epochs_of(records), pieces


def logged(pieces):
    data, events = [], []
    relay = SwitchedReference([Source(None)], 3600, data.append, events.append)
    for piece in pieces:
        relay.hear(piece)
    relay.stop()
    relay.run()
    decoder = StreamDecoder()
    return epochs_of(decoder.feed(b"".join(data)) + decoder.finish()), events


def test_the_order_of_an_epochs_pieces_does_not_matter():
    sent, pieces = broadcast()
    assert min(map(len, pieces)) > 2
    heard, _ = logged(piece for epoch in pieces for piece in Random(epoch[0].time_ms).sample(epoch, len(epoch)))
    assert [len(epoch.observations) for epoch in heard] == [len(epoch.observations) for epoch in sent]


def test_a_lost_piece_hides_no_slip_and_invents_few():
    (sent, pieces), chance = broadcast(6), Random(0)
    heard, _ = logged(piece for epoch in pieces for piece in epoch if chance.random() > 0.2)
    by_second, owed, slips, invented = {round(time_ns / 1e9): rows for time_ns, rows in heard}, set(), 0, 0
    for place, (time_ns, rows) in enumerate(sent):
        owed |= set(signal_keys(rows[rows["flags"] & LOST_LOCK != 0]).tolist())
        copy = by_second.get(round(time_ns / 1e9), rows[:0])
        copy = copy[np.isfinite(copy["phase_cycles"])]
        present, flagged = (set(signal_keys(each).tolist()) for each in (copy, copy[copy["flags"] & LOST_LOCK != 0]))
        if place > 10:
            assert owed & present <= flagged
            slips, invented = slips + len(owed & present), invented + len(flagged - owed)
        owed -= present
    assert slips > 20
    assert invented < slips / 4


def test_an_epoch_that_lacks_a_piece_waits_only_so_long():
    first, second = broadcast()[1][:2]
    gatherer = Gatherer(7)
    for piece in first[1:] + second:
        gatherer.add(piece, 100)
    assert (gatherer.take(106), gatherer.due_s) == (None, 107)
    assert [gatherer.take(107) for _ in range(3)] == [[p.data for p in first[1:]], [p.data for p in second], None]


def test_a_piece_of_a_later_release_is_reported():
    assert "version 2" in logged([Piece(1, 0, b"\x22later")])[1][0]
