import bz2
import gzip
import io
import lzma
import os
import random
import subprocess
import tarfile
import tracemalloc
import zipfile

import hatanaka
import ncompress
import pytest

from edge.errors import PitwallError
from edge.formats import compression
from edge.formats.compression import members, read_chunks
from edge.formats.files.reader import identify, read_records
from edge.formats.text import read_lines
from tests.support.rinex_in import comparable, epoch, event, header, label, read, saved, seconds_of, sky, survey

NOISE = random.Random(0)
PLAIN = (header(3.04) + "".join(epoch(3, s, sky(s, 8, NOISE.gauss(0, 9))) for s in range(0, 6000, 30))).encode()


def zipped(*files, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, data in files:
            archive.writestr(name, data)
    return buffer.getvalue()


def tarred(data):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("file"), io.BytesIO(data))
    return buffer.getvalue()


PACKERS = {
    "gz": gzip.compress,
    "gz joined": lambda data: gzip.compress(data[:999]) + bytes(9) + gzip.compress(data[999:]),
    "bz2": lambda data: bz2.compress(data, 1),
    "bz2 joined": lambda data: bz2.compress(data[:9999]) + bz2.compress(data[9999:]),
    "Z": lambda data: ncompress.compress(data),
    "zip": lambda data: zipped(("folder/", ""), ("folder/a", data), ("__MACOSX/._a", "junk")),
    "zip stored": lambda data: zipped(("a", data), method=zipfile.ZIP_STORED),
    "crx": hatanaka.rnx2crx,
    "crx Z": lambda data: ncompress.compress(hatanaka.rnx2crx(data)),
    "crx gz gz zip": lambda data: zipped(("a", gzip.compress(gzip.compress(hatanaka.rnx2crx(data))))),
    "crx utf-16 gz": lambda data: gzip.compress(hatanaka.rnx2crx(data).decode().replace("\n", "\r\n").encode("utf-16")),
}


@pytest.mark.parametrize("packer", PACKERS)
def test_layers_are_found_by_content(tmp_path, caplog, packer):
    counts, path = [], saved(tmp_path, PACKERS[packer](PLAIN), "packed")
    assert comparable(read_records([path], progress=counts.append)) == comparable(read(tmp_path, PLAIN))
    assert sum(counts) == path.stat().st_size
    assert not caplog.messages


def test_the_real_compress_program(tmp_path, tool):
    packed = subprocess.run([tool("compress"), "-c"], input=PLAIN * 9, capture_output=True, check=True).stdout
    assert b"".join(read_chunks(saved(tmp_path, packed))) == PLAIN * 9


@pytest.mark.parametrize("packer", PACKERS)
def test_a_cut_inside_compression_leaves_the_whole_epochs(tmp_path, caplog, packer):
    whole, packed = comparable(read(tmp_path, PLAIN)), PACKERS[packer](PLAIN)
    for share in (0.83, 0.91):
        caplog.clear()
        records = comparable(read(tmp_path, packed[: int(len(packed) * share)]))
        if "crx" in packer:  # a cut in an epoch's last line costs only that satellite
            assert records.pop()[1] in whole[len(records)][1]
        assert records == whole[: len(records)]
        assert (9 if "bz2" in packer else 140) < len(records) < len(whole)  # bzip2 loses a whole block
        assert "cut short" in caplog.text


def test_read_lines_gives_no_part_of_a_line(tmp_path, caplog):
    lines = list(read_lines(saved(tmp_path, gzip.compress(PLAIN)[:5000])))
    assert len(lines) > 50
    assert lines == PLAIN.decode().splitlines()[: len(lines)]
    assert caplog.messages == [f"{tmp_path / 'file'}: is cut short inside its compression"]


@pytest.mark.parametrize("packer", ["gz", "bz2", "zip", "zip stored"])
def test_a_damaged_byte_is_an_error_or_a_warning_but_never_a_misread(tmp_path, caplog, packer):
    whole, packed, chance = comparable(read(tmp_path, PLAIN)), PACKERS[packer](PLAIN), random.Random(packer)
    refused = 0
    for place in [*chance.sample(range(len(packed)), 15), *range(0, 40, 3), *range(-120, 0, 7)]:
        damaged = bytearray(packed)
        damaged[place] ^= 1 << chance.randrange(8)
        caplog.clear()
        try:
            assert comparable(read(tmp_path, damaged)) == whole or caplog.messages
        except PitwallError:
            refused += 1
    assert refused >= 14


def test_hatanaka_stops_at_a_foreign_character(tmp_path, caplog):
    lines = hatanaka.rnx2crx(PLAIN).splitlines(keepends=True)
    lines[110] = b"x" + lines[110][1:]
    assert comparable(read(tmp_path, b"".join(lines))) == comparable(read(tmp_path, PLAIN))[:11]
    assert "line 111: its Hatanaka compression is damaged" in caplog.text


@pytest.mark.parametrize("version", [2.11, 3.04])
@pytest.mark.parametrize("lost_bytes", [1, 2])
def test_hatanaka_with_no_last_line_end_loses_only_that_satellite(tmp_path, caplog, version, lost_bytes):
    text = survey(version)
    whole, found = read(tmp_path, text), read(tmp_path, hatanaka.rnx2crx(text)[:-lost_bytes])
    assert comparable(found) == comparable([*whole[:-1], whole[-1]._replace(observations=whole[-1].observations[:-2])])
    assert "no last line end" in caplog.text


def test_hatanaka_with_a_lost_line_is_refused(tmp_path):
    lines = hatanaka.rnx2crx(PLAIN).splitlines(keepends=True)
    with pytest.raises(PitwallError, match=r"compressed data are damaged .* download the file again"):
        read(tmp_path, b"".join(lines[:110] + lines[111:]))


def test_hatanaka_keeps_events_and_padded_names(tmp_path, caplog):
    text = survey(3.04).replace(
        "> 2024  3  9 12  1", event(3, 4, label("a note!", "COMMENT")) + "> 2024  3  9 12  1", 1
    )
    records = read(tmp_path, hatanaka.rnx2crx(text).replace("WALL  ", "WALL\0\0"))
    assert comparable(records) == comparable(read(tmp_path, text))
    assert not caplog.messages


@pytest.mark.parametrize("packer", ["crx", "Z"])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, packer):
    monkeypatch.setattr(compression, "find_spec", lambda name: None)
    with pytest.raises(PitwallError, match=r"file: is .*pip install 'pitwall-edge\[office\]'"):
        read(tmp_path, PACKERS[packer](PLAIN))


def test_an_archive_of_several_files(tmp_path, caplog):
    late, early = survey(2.11, [60, 90]), gzip.compress(survey(3.04, [0, 30]).encode())
    path = saved(tmp_path, zipped(("a.24o", late), ("readme.txt", "Thank you."), ("b.gz", early)), "day.zip")
    assert members(path) == [path / "a.24o", path / "readme.txt", path / "b.gz"]
    assert identify(path) == "observations"
    assert seconds_of(read_records([path])) == [0, 30, 60, 90]
    assert len(caplog.messages) == 1
    assert "day.zip/readme.txt: is not RINEX" in caplog.text
    assert seconds_of(read_records([path / "a.24o"])) == [60, 90]
    with pytest.raises(PitwallError, match="holds 3 files; name the one to read"):
        list(read_lines(path))
    with pytest.raises(PitwallError, match="no such file in the archive"):
        identify(path / "c")


def test_an_archive_cut_in_a_later_file_gives_the_earlier_ones(tmp_path, caplog):
    first = survey(3.04, [0, 30])
    packed = zipped(("a", first), ("b", survey(3.04, [60, 90])))
    assert seconds_of(read(tmp_path, packed[: packed.rindex(b"PK\x03\x04") + 60])) == [0, 30]
    assert "file/b: is cut short" in caplog.text


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (lzma.compress(b"text"), "xz archive; unpack it first"),
        (tarred(b""), "tar archive; unpack it first"),
        (gzip.compress(zipped(("a", "text"))), "zip archive; unpack it first"),
        (zipped(), "with no files in it"),
        (zipped(("a", "x"), ("b", "y")), "none of the 2 files"),
        (zipped(("a", "text"), method=zipfile.ZIP_LZMA), "zip method 14"),
        (zipped(("a", "text")).replace(b"PK\x03\x04\x14\0\0", b"PK\x03\x04\x14\0\1"), "password"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(gzip.compress(b"text"))))), "more than 4 layers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_unpacked_is_named(tmp_path, data, cause):
    with pytest.raises(PitwallError, match=cause):
        read(tmp_path, data)


def test_a_bomb_is_refused_early_and_in_little_memory(tmp_path):
    path = saved(tmp_path, gzip.compress(gzip.compress(b"\n" * 1_000_000) * 5000))
    size = 0
    tracemalloc.start()
    try:
        with pytest.raises(PitwallError, match="over 200 times its size"):
            for chunk in read_chunks(path):
                size += len(chunk)
        assert tracemalloc.get_traced_memory()[1] < 3e6
    finally:
        tracemalloc.stop()
    assert size < 50e6


def test_stopping_early_leaves_no_file_or_child_open(tmp_path):
    path = saved(tmp_path, PACKERS["crx Z"](survey(3.04, range(3000), count=8).encode()))
    before = set(os.listdir("/proc/self/fd"))
    records = read_records([path])
    next(records)
    assert set(os.listdir("/proc/self/fd")) > before
    records.close()
    assert set(os.listdir("/proc/self/fd")) <= before
