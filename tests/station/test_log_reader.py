"""Dating and filing, with the host clock in the test's hands."""

from dataclasses import replace

import pytest

from edge.formats.rtcm3.encoder import Rtcm3Encoder
from edge.formats.stream import StreamDecoder
from edge.gnss.records import Epoch
from edge.gnss.time import DAY, HOUR, SECOND, WEEK
from edge.simulate import simulate
from edge.simulate.ubx import simulate_ubx
from edge.station.events import EventLog
from edge.station.health import InputHealth
from edge.station.log_reader import Cursor, LogReader
from edge.store.raw_files import bytes_between, epoch_times, list_files, records_between
from edge.store.raw_log import RawLog
from tests.support.box import RECEIVERS, SCENARIO, bursts

START_NS = SCENARIO.start_ns


class Bench:
    def __init__(self, folder):
        self.folder, self.now_s, self.journal, self.feeds = folder, 100.0, EventLog(lambda: None), []

    def feed(self, name="receiver", cursor=None):
        log = RawLog(self.folder / name, lambda: self.now_s, cursor.offset if cursor else 0)
        self.feeds.append(LogReader(name, log, cursor or Cursor(), InputHealth(), self.journal, {}))
        return self.feeds[-1]


@pytest.fixture
def bench(tmp_path):
    bench = Bench(tmp_path)
    yield bench
    for feed in bench.feeds:
        feed.log.close()


def give(feed, *chunks):
    """The seconds into the scenario of the epochs that come out."""
    records = []
    for chunk in chunks or [b""]:
        feed.log.write(chunk)
        while (more := feed.read()) is not None:
            records += more
    return [round((time_ns - START_NS) / SECOND) for time_ns in epoch_times(records)]


def later(shift_ns, duration_s=300):
    return replace(SCENARIO, start_ns=START_NS + shift_ns, duration_s=duration_s)


def ubx(shift_ns, duration_s=300):
    return b"".join(simulate_ubx(later(shift_ns, duration_s), RECEIVERS["rover"]))


def rtcm(shift_ns, dated):
    """Undated, it is MSM alone, which gives only the time of week."""
    encoder, data = Rtcm3Encoder(), b""
    for record in simulate(later(shift_ns), RECEIVERS["reference"]):
        if isinstance(record, Epoch):
            message = encoder.encode(record)
            data += message if dated else message[message.index(b"\x43\x50\x00") - 3 :]  # from 1077 of station 0
    return data


def seconds(shift_ns):
    return list(range(shift_ns // SECOND, shift_ns // SECOND + 300, 30))


def hours(feed):
    return [file.path.name.partition("_")[0] for file in list_files(feed.log.folder)]


@pytest.mark.parametrize("size", [97, 5000, 1 << 20])
def test_files_change_on_the_hour_however_the_bytes_arrive(bench, size):
    feed, data = bench.feed(), b"".join(bursts("rover")[:200])
    assert len(give(feed, *(data[start : start + size] for start in range(0, len(data), size)))) == 200
    assert hours(feed) == ["2025-03-03T05", "2025-03-03T06", "2025-03-03T07"]
    for file in list_files(feed.log.folder):
        decoder = StreamDecoder()
        times_ns = epoch_times(decoder.feed(file.path.read_bytes()))
        assert {time_ns // HOUR * HOUR for time_ns in times_ns} == {file.hour_ns}
        assert decoder.skipped_bytes == 0


def test_a_stream_with_no_date_takes_it_from_the_other_even_if_all_of_it_came_first(bench):
    rover, reference = bench.feed(), bench.feed("reference")
    assert give(reference, rtcm(0, dated=False)) == []
    assert hours(reference) == ["undated"]
    give(rover, ubx(0))
    reference.take_date(rover, overrule=True)
    assert give(reference) == seconds(0)
    assert hours(reference) == ["2025-03-03T05"]


def test_undated_bytes_from_days_ago_do_not_take_todays_date(bench):
    rover, reference = bench.feed(), bench.feed("reference")
    give(reference, rtcm(-5 * DAY, dated=False))
    bench.now_s += 5 * 86_400
    give(rover, ubx(0))
    reference.take_date(rover, overrule=True)
    assert give(reference, rtcm(0, dated=False)) == []
    reference.take_date(rover, overrule=True)
    assert give(reference) == seconds(0)


def test_a_reference_with_no_date_finds_the_week_after_days_of_silence(bench):
    rover, reference = bench.feed(), bench.feed("reference")
    give(reference, rtcm(0, dated=True))
    bench.now_s += 5 * 86_400
    give(rover, ubx(5 * DAY))
    give(reference, rtcm(5 * DAY, dated=False))
    reference.take_date(rover, overrule=True)
    assert give(reference) == seconds(5 * DAY)
    assert hours(reference) == ["2025-03-03T05", "2025-03-08T05"]


def follows(reference, rover, shift_ns):
    """Whether an undated reference has the rover's date after five minutes in which both run."""
    give(rover, ubx(shift_ns, 600))
    give(reference, rtcm(shift_ns, dated=False))
    reference.take_date(rover, overrule=True)
    give(reference)
    return give(reference, rtcm(shift_ns + 300 * SECOND, dated=False))[-9:] == seconds(shift_ns + 300 * SECOND)[-9:]


@pytest.mark.parametrize("days", [4, 7, 8, 15])
def test_it_finds_the_week_whether_the_silence_looks_like_a_step_back_or_a_shorter_one(bench, days):
    rover, reference = bench.feed(), bench.feed("reference")
    give(reference, rtcm(0, dated=True))
    bench.now_s += days * 86_400
    assert follows(reference, rover, days * DAY + HOUR)


@pytest.mark.parametrize("weeks", [-1024, -1, 1])
def test_a_reference_that_was_lent_a_false_date_follows_the_rover_back_at_once(bench, weeks):
    rover, reference = bench.feed(), bench.feed("reference")
    give(reference, rtcm(0, dated=True))
    assert follows(reference, rover, weeks * WEEK + 600 * SECOND)
    assert follows(reference, rover, 1200 * SECOND)


def test_a_replay_skips_none_of_the_reference_when_the_rover_passes_a_false_date(bench):
    for feed, data in (bench.feed(), ubx(-WEEK)), (bench.feed("reference"), b"".join(bursts("reference"))):
        give(feed, data)
        feed.log.close()
    rover, reference = bench.feed(), bench.feed("reference")
    give(rover)
    count = len(epoch_times(reference.read()))
    reference.take_date(rover, overrule=True)
    assert 0 < count < count + len(give(reference)) == len(bursts("reference"))


@pytest.mark.parametrize("log_is_gone", [False, True])
def test_after_weeks_switched_off_the_date_comes_from_the_stream(bench, log_is_gone):
    shift_ns, first = 2 * WEEK + DAY, bench.feed()
    give(first, rtcm(0, dated=True))
    first.log.close()
    if log_is_gone:
        first.log.files[0].path.unlink()
    second = bench.feed(cursor=Cursor(1000, first.time_ns))
    assert give(second, rtcm(shift_ns, dated=True))[-10:] == seconds(shift_ns)
    assert hours(second)[-1] == "2025-03-18T05"


def test_epochs_that_step_back_are_filed_under_their_own_hours_in_the_order_of_arrival(bench):
    feed, parts = bench.feed(), [ubx(2 * DAY), b"".join(bursts("rover")[:100])]
    give(feed, *parts)
    assert hours(feed) == ["2025-03-05T05", "2025-03-03T05", "2025-03-03T06"]
    files = list_files(feed.log.folder)
    assert b"".join(bytes_between(files, None, None)) == b"".join(parts)
    assert b"".join(bytes_between(files, None, START_NS + DAY)) == parts[1]
    assert len(epoch_times(records_between(files, None, START_NS + DAY))) == 100
    assert "time stepped back" in bench.journal.tell(None)[0].text


def test_a_decoder_fault_costs_one_read(bench, monkeypatch):
    feed = bench.feed()
    give(feed, *bursts("rover")[:3])
    with monkeypatch.context() as patch:
        patch.setattr(StreamDecoder, "feed", lambda *_: 1 / 0)
        assert give(feed, bursts("rover")[3]) == []
    assert give(feed, *bursts("rover")[4:7]) == [120, 150, 180]
    assert [event.source for event in bench.journal.tell(None)] == ["receiver decoder"]


def test_a_cursor_leads_a_new_decoder_to_every_later_epoch(bench):
    first = bench.feed()
    give(first, *bursts("rover"))
    cursor = first.cursor(START_NS + 2 * HOUR)
    first.log.close()
    second = bench.feed(cursor=cursor)
    replayed = give(second)
    assert 3600 < replayed[0] <= 7200 - 120
    assert replayed == list(range(replayed[0], 10_800, 30))
    assert second.health.epoch_s is None  # a replay is no sign of life
