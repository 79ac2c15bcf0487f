import gzip
import time
from contextlib import closing

import pytest

from edge.gnss.time import HOUR, MINUTE
from edge.store.raw_files import bytes_between, list_files, log_file, read_blocks
from edge.store.raw_log import RawLog
from edge.store.upkeep import compress, mend
from tests.support.box import SCENARIO, bursts

HOURS = b"".join(bursts("rover")[:60]), b"".join(bursts("rover")[60:80])


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "log").mkdir()
    for index, data in enumerate(HOURS):
        hour_ns = SCENARIO.start_ns - 30 * MINUTE + index * HOUR
        log_file(tmp_path / "log", index * len(HOURS[0]), 0, hour_ns).path.write_bytes(data)
    return tmp_path / "log"


def whole(files):
    return b"".join(data for _, data in read_blocks(files, 0, 10**9))


def pack_first(folder):
    with closing(RawLog(folder, time.monotonic)) as log:
        compress(log, log.files[0])
        return log.files[0].path


def test_a_compressed_hour_reads_as_before_even_from_an_older_listing(folder):
    listed, span = list_files(folder), (SCENARIO.start_ns + 10 * MINUTE, SCENARIO.start_ns + 35 * MINUTE)
    plain = b"".join(bytes_between(listed, *span))
    packed = pack_first(folder)
    assert gzip.decompress(packed.read_bytes()) == HOURS[0]
    assert whole(listed) == b"".join(HOURS)
    assert b"".join(bytes_between(list_files(folder), *span)) == plain
    assert b"".join(bursts("rover")[20:69]) in plain

    listed[0].path.write_bytes(HOURS[0])  # as if a power cut had undone its removal
    assert whole(list_files(folder)) == b"".join(HOURS)
    mend(folder.parent, folder, pytest.fail)
    assert sorted(folder.iterdir()) == [packed, listed[1].path]


def test_a_damaged_compressed_hour_costs_only_its_own_end(folder, caplog):
    packed = pack_first(folder)
    packed.write_bytes(packed.read_bytes()[:20_000])
    data = whole(list_files(folder))
    assert data.startswith(HOURS[0][:15_000]) and data.endswith(HOURS[1])
    assert "is damaged" in caplog.text


@pytest.mark.parametrize("zeros", [0, 5000])
def test_a_torn_tail_is_set_aside_but_a_frame_that_is_only_cut_short_stays(folder, zeros):
    tail, notes = bursts("rover")[80][:100] + bytes(zeros), []
    list_files(folder)[1].path.write_bytes(HOURS[1] + tail)
    assert mend(folder.parent, folder, notes.append) == len(b"".join(HOURS) + tail)
    aside = b"".join(path.read_bytes() for path in folder.parent.glob("damaged/*"))
    assert (aside, len(notes)) == ((tail, 1) if zeros else (b"", 0))
    assert whole(list_files(folder)) + aside == b"".join(HOURS) + tail


def test_a_compressed_hour_that_is_put_back_whole_is_read_anew(folder):
    packed = pack_first(folder)
    data = packed.read_bytes()
    packed.write_bytes(bytes(len(data)))
    assert whole(list_files(folder)) == HOURS[1]
    (folder / "copy").write_bytes(data)
    (folder / "copy").rename(packed)
    assert whole(list_files(folder)) == b"".join(HOURS)
