import os
import threading
import time

import pytest

from edge.formats.ubx import frame
from edge.gnss.time import HOUR, from_calendar
from edge.store import raw_log
from edge.store.raw_files import bytes_between, list_files, read_blocks
from edge.store.raw_log import RawLog
from tests.support.box import wait_for

NOON = from_calendar(2025, 3, 3, 12)
FRAMES = [frame(1, 7, number.to_bytes(92, "little")) for number in range(2000)]  # of 100 bytes


@pytest.fixture
def log(tmp_path):
    log = RawLog(tmp_path / "log", time.monotonic)
    yield log
    log.close()


def stored(log):
    return b"".join(bytes_between(list_files(log.folder), None, None))


def read_all(log, offset=0):
    data = b""
    while chunk := log.read(offset):
        data, offset = data + chunk.data, chunk.offset + len(chunk.data)
    return data


def test_noise_opens_no_file_but_is_kept_ahead_of_the_first_frame(log):
    log.write(b"noise" + FRAMES[0][:50])
    assert not log.folder.exists()
    log.write(FRAMES[0][50:])
    log.write(b"more noise")
    assert stored(log) == read_all(log) == b"noise" + FRAMES[0] + b"more noise"


def test_held_noise_is_bounded(log):
    for _ in range(40):
        log.write(bytes(65536))
    log.write(FRAMES[0])
    assert stored(log) == bytes(raw_log.NOISE_BYTES) + FRAMES[0]


def test_a_reader_that_falls_behind_the_handover_misses_nothing(log, monkeypatch):
    monkeypatch.setattr(raw_log, "HANDOVER_CHUNKS", 10)
    for each in FRAMES:
        log.write(each)
    assert log.read(0).arrived_s is None
    assert read_all(log) == b"".join(FRAMES)


def test_order_survives_restarts_and_time_that_steps_back(tmp_path):
    for run, hour_ns in enumerate((NOON, None, NOON - 5 * HOUR)):
        log = RawLog(tmp_path, time.monotonic)
        log.write(FRAMES[run])
        if hour_ns:
            log.file_under(100 * run, hour_ns)
        log.close()
    names = ["2025-03-03T12_0000000000000.raw", "undated_0000000000100.raw", "2025-03-03T07_0000000000200.raw"]
    assert [file.path.name for file in list_files(tmp_path)] == names
    assert stored(log) == b"".join(FRAMES[:3])


def test_splitting_while_another_thread_writes_and_a_third_reads(log):
    whole, snapshots = b"".join(FRAMES), []
    log.write(FRAMES[0])
    threads = [
        threading.Thread(target=lambda: [(log.write(each), time.sleep(0)) for each in FRAMES[1:]]),
        threading.Thread(target=lambda: snapshots.extend(stored(log) for _ in range(50))),
    ]
    for thread in threads:
        thread.start()
    for hour in range(20):
        wait_for(lambda hour=hour: log.end > 10_000 * hour)
        log.file_under(10_000 * hour, NOON + hour * HOUR)
    for thread in threads:
        thread.join()
    assert [path.read_bytes() for path in sorted(log.folder.iterdir())] == [
        whole[start : start + 10_000] for start in range(0, 200_000, 10_000)
    ]
    assert len(snapshots) == 50
    assert all(snapshot and whole.startswith(snapshot) for snapshot in snapshots)


def test_a_listing_made_before_a_rename_and_a_split_still_reads(log):
    log.write(b"".join(FRAMES[:10]))
    files = list_files(log.folder)
    log.file_under(0, NOON)
    log.file_under(300, NOON + HOUR)
    assert b"".join(data for _, data in read_blocks(files, 0, 1000)) == b"".join(FRAMES[:10])


def test_a_split_that_a_crash_cut_short_doubles_no_byte(log, monkeypatch):
    log.write(b"".join(FRAMES[:10]))
    monkeypatch.setattr(os, "truncate", lambda *_: None)
    log.file_under(300, NOON)
    assert sum(path.stat().st_size for path in log.folder.iterdir()) == 1700
    assert stored(log) == b"".join(FRAMES[:10])


def test_bytes_that_the_card_refuses_are_handed_over_and_a_loss_shows_in_the_offsets(log, monkeypatch):
    monkeypatch.setattr(raw_log, "UNWRITTEN_BYTES", 1000)
    log.folder.touch()  # so no folder can be made
    for each in FRAMES[:12]:
        log.write(each)
    assert "cannot be written" in log.fault
    assert read_all(log) == b"".join(FRAMES[:12])
    log.folder.unlink()
    log.write(FRAMES[12])
    assert log.fault is None
    assert [file[:2] for file in list_files(log.folder)] == [(500, 1300)]
    assert stored(log) == b"".join(FRAMES[5:13])


def test_writes_are_synced_in_batches_without_waiting_for_more(log, monkeypatch):
    synced = []
    log._sync_s = 0.2
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor)))
    for each in FRAMES[:100]:
        log.write(each)
    inode = log.files[0].path.stat().st_ino
    wait_for(lambda: any((each.st_ino, each.st_size) == (inode, 10_000) for each in synced))
    assert len(synced) < 20


def test_logging_goes_on_in_a_new_file_if_the_open_one_is_removed(log):
    log._sync_s = 0.01
    log.write(FRAMES[0])
    log.files[0].path.unlink()
    wait_for(lambda: log.write(FRAMES[1]) or stored(log))
    assert stored(log).startswith(FRAMES[1])
