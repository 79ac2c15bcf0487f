from functools import partial

import pytest

from edge.formats.binary.framing import StreamContext
from edge.formats.navigation import NavigationAssembler, beidou, galileo, glonass
from edge.formats.navigation.kepler import sisa_m, ura_m
from edge.gnss.signals import parse_satellite
from edge.gnss.time import HOUR, MINUTE, SECOND, from_week, parse_utc
from tests.support.broadcast_bits import beidou_subframes, galileo_pages, glonass_strings, inav_page, lnav_subframes

NOW = from_week(2300, 6000)
NEXT_ISSUE = {"issue": 22, "clock_issue": 22, "toe_s": 14_400, "toc_s": 14_400}
NEXT_FRAME = NEXT_ISSUE | {"sow_s": 6030}
# The method, a satellite, the pages of a set, and what changes in the next set.
MESSAGES = {
    "LNAV": ("add_lnav", "G05", lnav_subframes, NEXT_ISSUE),
    "INAV": ("add_inav_word", "E05", partial(galileo_pages, galileo.INAV_WORDS), NEXT_ISSUE),
    "FNAV": ("add_fnav_data", "E05", partial(galileo_pages, galileo.FNAV_PAGES), NEXT_ISSUE),
    "D1": ("add_beidou", "C06", partial(beidou_subframes, beidou.D1_SUBFRAMES), NEXT_FRAME),
    "D2": ("add_beidou", "C59", partial(beidou_subframes, beidou.D2_PAGES), NEXT_FRAME),
    "strings": ("add_glonass", "R05", glonass_strings, {"tb_s": 6300, "x": 2.0e7}),
}


class Receiver:
    def __init__(self, message, near_ns=NOW):
        self.context = StreamContext(near_ns)
        self.assembler = NavigationAssembler(self.context)
        self.method, name, self.pages, self.next_set = MESSAGES[message]
        self.satellite = parse_satellite(name)

    def hear(self, pages, method=None):
        add = getattr(self.assembler, method or self.method)
        channel = [-4] if self.method == "add_glonass" else []
        return [record for page in pages for record in add(self.satellite, page, *channel)]


@pytest.mark.parametrize("message", MESSAGES)
def test_a_set_comes_out_when_whole_then_when_changed_and_in_each_hour(message):
    receiver = Receiver(message)
    pages = receiver.pages()
    assert receiver.hear(pages[:-1]) == []
    (first,) = receiver.hear(pages[-1:])
    assert receiver.hear(pages * 2) == []
    receiver.context.near_ns = from_week(2300, 7199)
    assert receiver.hear(pages) == [first]
    receiver.context.near_ns += 2 * SECOND
    assert receiver.hear(pages) == [first]
    (second,) = receiver.hear(receiver.pages(**receiver.next_set))
    assert second.orbit_time_ns > first.orbit_time_ns


@pytest.mark.parametrize("message", ["LNAV", "INAV", "FNAV", "D1", "D2"])
def test_a_half_updated_set_never_comes_out(message):
    receiver = Receiver(message)
    old, new = receiver.pages(), receiver.pages(**receiver.next_set)
    for count in range(1, min(4, len(old)) if message != "D2" else 10):
        assert Receiver(message).hear(old[:count] + new[count:]) == []
    assert [each.issue for each in receiver.hear(old[:1] + new[1:] + new[:1])] == [22]


@pytest.mark.parametrize("message", MESSAGES)
def test_old_pages_are_not_used_and_nothing_comes_without_a_date(message):
    receiver = Receiver(message)
    receiver.hear(receiver.pages()[:1])
    receiver.context.near_ns += 7 * HOUR
    assert receiver.hear(receiver.pages()[1:]) == []
    assert Receiver(message, None).hear(receiver.pages()) == []


@pytest.mark.parametrize("message", MESSAGES)
def test_filler_is_no_orbit(message):
    receiver = Receiver(message)
    assert receiver.hear(receiver.pages(sqrt_a=0, x=0, y=0, z=0)) == []


@pytest.mark.parametrize(("week", "tow_s"), [(2047, 600_006), (2047, 0), (1023, 600_006)])
def test_lnav_reference_time_in_the_next_week_across_a_rollover(week, tow_s):
    (found,) = Receiver("LNAV", from_week(week, 604_000)).hear(lnav_subframes(week, tow_s=tow_s, toe_s=0, toc_s=0))
    assert found.orbit_time_ns == found.clock_time_ns == from_week(week + 1, 0)


def test_a_stored_set_keeps_its_own_week():
    (found,) = Receiver("LNAV").hear(lnav_subframes(2297))
    assert found.orbit_time_ns == from_week(2297, 7200)


def test_galileo_pages_need_their_crc_and_their_satellite():
    receiver = Receiver("INAV")
    words = receiver.pages()
    assert receiver.hear([inav_page(word) ^ 1 << 150 for word in words], "add_inav_page") == []
    assert receiver.hear([inav_page(word, kind=0b11) for word in words], "add_inav_page") == []
    assert len(receiver.hear(map(inav_page, words), "add_inav_page")) == 1
    assert Receiver("INAV").hear(receiver.pages(number=6)) == []
    receiver = Receiver("FNAV")
    pages = [(data << 24 | galileo.crc(data)) << 6 for data in receiver.pages(e5a_health=3)]
    assert receiver.hear([page ^ 1 << 31 for page in pages], "add_fnav_page") == []
    assert [each.health for each in receiver.hear(pages, "add_fnav_page")] == [0b110000]


def test_glonass_strings_must_be_of_one_frame_but_may_come_on_both_carriers():
    receiver = Receiver("strings")
    old, new = receiver.pages(), receiver.pages(**receiver.next_set)
    assert receiver.hear(old[:2] + new[1:]) == []
    assert receiver.hear([*old[:2], 9 << 80, *new[2:]]) == []
    receiver.hear(old[:2])
    receiver.context.near_ns += 32 * SECOND
    assert receiver.hear(new[2:]) == []
    assert len(receiver.hear([string for string in new for _ in "12"])) == 1
    assert receiver.context.glonass_channels == {receiver.satellite: -4}


def test_glonass_time_crosses_moscow_midnight():
    midnight = parse_utc("2024-02-03T21:00")
    (found,) = Receiver("strings", midnight - MINUTE).hear(glonass_strings(tb_s=900, hour_s=82_800, minute_s=3540))
    assert (found.orbit_time_ns, found.sent_ns) == (midnight + 15 * MINUTE, midnight - MINUTE)


def test_the_hamming_code_sees_any_one_or_two_flipped_bits():
    assert glonass.is_intact(0)
    assert not any(glonass.is_intact(1 << first | 1 << second) for first in range(85) for second in range(first + 1))


def test_accuracy_indices():
    assert [ura_m(index) for index in (0, 1, 3, 5, 6, 7, 14, 15)] == [2, 2.8, 5.7, 11.3, 16, 32, 4096, -1]
    assert [sisa_m(index) for index in (49, 74, 99, 107, 125, 255)] == [0.49, 0.98, 1.96, 3.12, 6, -1]
