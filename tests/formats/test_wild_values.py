"""Values that pass every checksum and fit nothing that comes after the decoder."""

import struct

import pytest

from edge.formats.compact import LiveDecoder
from edge.formats.compact.octets import PayloadKind, head, pack_integers, sealed
from edge.gnss.records import Station
from edge.gnss.time import LATEST_NS, SECOND
from tests.support import rtcm, streams
from tests.support.compact import blocks_of, copy_of


def test_an_epoch_later_than_a_solution_can_be_dated_is_left_out():
    for week, count in ((7100, 3), (7102, 0)):
        assert len(streams.decode(b"".join(streams.rawx(second, week=week) for second in range(3)))) == count


def test_the_link_takes_no_such_epoch_either():
    epoch = rtcm.epoch_at(rtcm.NOON)
    assert len(copy_of(blocks_of([epoch._replace(time_ns=LATEST_NS - SECOND)]))) == 1
    with pytest.raises(ValueError, match="damaged"):
        copy_of(blocks_of([epoch._replace(time_ns=LATEST_NS)]))


@pytest.mark.parametrize("present", [1, 2], ids=["marker", "antenna offset"])
def test_a_station_with_a_wild_position_is_neither_sent_nor_taken(present):
    wild_m = (1e300, 0.0, 0.0)
    assert copy_of(blocks_of([Station(wild_m, wild_m, "W01")])) == [Station(name="W01")]
    note = pack_integers(0, present) + struct.pack("<3d", *wild_m) + pack_integers(0) * 6
    with pytest.raises(ValueError, match="far too large"):
        LiveDecoder().add(sealed(head(PayloadKind.NOTES) + note, 2))


@pytest.mark.filterwarnings("error")
def test_wild_codes_do_not_move_the_time_of_the_epoch_that_a_reference_sends():
    epochs = [rtcm.epoch_at(rtcm.NOON + second * SECOND, rtcm.GPS_SIGNALS) for second in range(3)]
    epochs[1].observations["code_m"][:3] = 1.7e308
    assert rtcm.times(rtcm.decode(rtcm.encode(epochs))) == rtcm.times(epochs)
