import itertools
import os
import random

import pytest

from edge.errors import PitwallError
from edge.formats.files.reader import identify, read_records
from edge.gnss.records import Station
from tests.support import products
from tests.support.rinex_in import (
    KEPLER,
    POSITION,
    comparable,
    epochs_of,
    label,
    navigation_header,
    navigation_record,
    read,
    saved,
    seconds_of,
    survey,
)
from tests.support.streams import rawx, rawx_row

NAVIGATION = navigation_header(3.04) + navigation_record(3, "G05", KEPLER)
SP3 = products.sp3_text([[products.sp3_position("G05")]])
CONTENTS = {
    "observations": survey(2.11),
    "navigation": NAVIGATION,
    "sp3": SP3,
    "clock": products.clock_text(),
    "antennas": products.antex_text(),
    "stream": b"login: \xff" * 40_000 + rawx(100, rawx_row()),
}


def files(folder, *contents):
    return [saved(folder, content, f"file{i}") for i, content in enumerate(contents)]


@pytest.mark.parametrize("kind", CONTENTS)
def test_kinds_are_told_by_content(tmp_path, kind):
    assert identify(saved(tmp_path, CONTENTS[kind], "misleading.24n.gz")) == kind


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("\ufeff\r\n", "is empty"),
        ("\n<!DOCTYPE html>\n<pre>\n" + survey(3.04), "is a web page"),
        ("time,east,north\n1,2,3\n", "is not RINEX.*it begins 'time,east,north'"),
        (random.Random(1).randbytes(500), "is not RINEX"),
        (random.Random(1).randbytes(500_000), "is not RINEX"),
        (label("     2.11           METEOROLOGICAL DATA", "RINEX VERSION / TYPE"), "is a RINEX file of weather data"),
    ],
    ids=range(7),
)
def test_other_content_is_refused_before_anything_is_read(tmp_path, content, cause):
    with pytest.raises(PitwallError, match=f"file1: {cause}"):
        next(read_records(files(tmp_path, NAVIGATION, content)))


def test_what_is_no_file_is_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "loop").symlink_to("loop")
    causes = {"absent": "no such file", "": "is a folder", "pipe": "is a pipe", "loop": "cannot be read"}
    for name, cause in causes.items():
        with pytest.raises(PitwallError, match=f"{tmp_path / name}: {cause}"):
            list(read_records([tmp_path / name]))


def test_orbits_come_first(tmp_path, caplog):
    counts, paths = [], files(tmp_path, survey(3.04, [0]), NAVIGATION, SP3, products.clock_text())
    kinds = [type(record).__name__ for record in read_records(paths, progress=counts.append)]
    assert kinds == ["KeplerEphemeris", "PreciseOrbits", "Station", "Epoch"]
    assert sum(counts) == sum(path.stat().st_size for path in paths)
    assert "file3: is passed over: it holds clock data" in caplog.text


def test_any_order_with_overlaps_duplicates_and_a_filled_gap(tmp_path, caplog):
    spans = [range(600, 900, 30), [0, 30, 60, 570, 600, 630], range(90, 570, 30)]
    paths = files(tmp_path, *(survey(version, span) for version, span in zip((2.11, 3.04, 4.0), spans, strict=True)))
    paths.append(saved(tmp_path, paths[0].read_bytes(), "copy"))
    whole = comparable(read(tmp_path, survey(3.04, range(0, 900, 30))))
    for order in itertools.permutations(paths):
        assert comparable(read_records([*order, order[0]])) == whole
    assert not caplog.messages


def test_of_two_copies_of_an_epoch_the_fuller_is_taken(tmp_path):
    paths = files(tmp_path, survey(3.04, [0, 30, 60]), survey(3.04, [30.0000001], count=5))
    assert [len(epoch.observations) for epoch in epochs_of(read_records(paths))] == [6, 10, 6]


def test_each_epoch_follows_its_own_files_station(tmp_path):
    raised = label("        2.0000        0.0000        0.0000", "ANTENNA: DELTA H/E/N")
    records = read_records(files(tmp_path, survey(3.04, [0, 30, 120]), survey(3.04, [60, 90], extra=raised)))
    heights = [record.antenna_offset_m[2] if isinstance(record, Station) else "epoch" for record in records]
    assert heights == [0, "epoch", "epoch", 2, "epoch", "epoch", 0, "epoch"]


def test_few_files_are_open_at_once(tmp_path):
    paths = files(tmp_path, *(survey(3.04, range(600 * i, 600 * i + 600, 60)) for i in range(40)))
    before = len(os.listdir("/proc/self/fd"))
    counts = [len(os.listdir("/proc/self/fd")) for _ in read_records(paths)]
    assert len(counts) == 401
    assert max(counts) <= before + 2


def test_a_file_with_no_epochs_among_others(tmp_path, caplog):
    assert seconds_of(read_records(files(tmp_path, survey(3.04, []), survey(3.04, [0])))) == [0]
    assert caplog.messages == [f"{tmp_path / 'file0'}: holds no whole epoch of observations"]


FAR = (POSITION[0], POSITION[1] + 136, POSITION[2])


def test_two_stations_are_refused(tmp_path):
    paths = files(tmp_path, survey(3.04, [0]), survey(3.04, [30], name="BASE", position=FAR))
    with pytest.raises(PitwallError, match=r"file0 and .*file1: .* named 'WALL' and 'BASE', 136 m apart"):
        list(read_records(paths))


@pytest.mark.parametrize(
    ("difference", "sign"),
    [
        ({"name": "BASE"}, "named 'WALL' and 'BASE'"),
        ({"position": FAR}, "136 m apart"),
        ({"shift_m": 1}, "ranges differ"),
    ],
)
def test_what_may_be_two_stations_is_reported(tmp_path, caplog, difference, sign):
    list(read_records(files(tmp_path, survey(3.04), survey(3.04, **difference))))
    assert len(caplog.messages) == 1
    assert sign in caplog.text


def test_long_and_short_names_are_one_station(tmp_path, caplog):
    assert seconds_of(read_records(files(tmp_path, survey(2.11, [0]), survey(3.04, [30], name="wall00AUS")))) == [0, 30]
    assert not caplog.messages
