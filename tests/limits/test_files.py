"""Past each limit on files, the real command says so. Most of these files unpack to more than it may hold."""

import gzip
import io
import random
import zipfile
from functools import partial

import pytest

from edge.formats.binary.framing import Framer
from edge.gnss.time import SECOND, to_calendar
from tests.support import capped, products, rinex_in, rtcm, streams

pytestmark = pytest.mark.slow

HEADER = rinex_in.header(3.04).encode()
OPEN_HEADER = HEADER[: HEADER.rindex(b"\n", 0, -1) + 1]
SKY = [f"{system}{number:02d}" for system in "GREC" for number in range(1, 61)]


def repeated(head, piece, megabytes=1024):
    """gzip streams end to end, so that a gigabyte is quick to make."""
    return gzip.compress(head) + gzip.compress(piece * ((1 << 20) // len(piece))) * megabytes


def stored(head, piece):
    """As much as the limit on unpacking lets through, since its first megabyte does not shrink."""
    return gzip.compress(head + piece * ((1 << 20) // len(piece)), 0) + repeated(b"", piece)


def zipped(contents):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for number, content in enumerate(contents):
            archive.writestr(str(number), content)
    return file.getvalue()


def layered(count):
    return gzip.compress(layered(count - 1)) if count else rinex_in.survey(3.04).encode()


def sparse_orbits():
    """One satellite at each time, of many: the table of all satellites by all times would take over 512 MiB."""
    lines = products.sp3_text([[products.sp3_position("G01")]]).splitlines()[:7]
    for second in range(70_000):
        stamp = "*  {:4d} {:2d} {:2d} {:2d} {:2d} {:11.8f}".format(*to_calendar(rinex_in.START_NS + second * SECOND))
        lines += [stamp, products.sp3_position(SKY[second % len(SKY)])]
    return "\n".join([*lines, "EOF", ""]).encode()


def endless_epoch():
    first = rinex_in.epoch(3.04, 0, rinex_in.sky(0)).splitlines(keepends=True)[:2]
    return stored(HEADER + "".join(first).encode(), b" " * 79 + b"\n")


TYPES = rinex_in.label("       " + "C1C " * 13, "SYS / # / OBS TYPES").encode()
REFUSED = {
    "a line with no end": (partial(repeated, HEADER, b"1"), "line 6: is longer than the limit of 4096 characters"),
    "a bomb": (partial(repeated, HEADER, b" " * 1023 + b"\n"), "unpacks to over 200 times its size"),
    "a bomb in a zip": (lambda: zipped([repeated(HEADER, b" " * 1023 + b"\n")]), "unpacks to over 200 times its size"),
    "a bomb within an epoch": (endless_epoch, "unpacks to over 200 times its size"),
    "layers": (partial(layered, 5), "has more than 4 layers of compression"),
    "files in a zip": (lambda: zipped([b""] * 50_001), "holds more than the limit of 50,000 files"),
    "types with no end": (partial(stored, OPEN_HEADER, TYPES), "more than the limit of 128 types"),
    "noise": (lambda: random.Random(0).randbytes(5 << 20).replace(b"\xd3", b"\0") + streams.rawx(0), "is not RINEX"),
}


def convert(folder, data):
    path = rinex_in.saved(folder, data)
    return *capped.run("convert", path, "--out", folder / "out.rnx"), path


@pytest.mark.parametrize("case", REFUSED)
def test_a_file_past_a_limit_is_refused(tmp_path, case):
    make, words = REFUSED[case]
    code, said, path = convert(tmp_path, make())
    assert code == 1
    assert words in said.splitlines()[-1] and str(path) in said.splitlines()[-1]


def endless_calibration():
    sound = products.antex_text(products.antex_antenna("SINGLE")).encode()
    return stored(sound[: sound.index(b"   NOAZI")], b"0.0 0.0\n")


@pytest.mark.parametrize(
    ("flag", "make", "words"),
    [
        ("--antennas", endless_calibration, "a frequency has more than the limit of 4,000 lines"),
        ("--orbits", sparse_orbits, "240 satellites at 70,000 times take more than the limit of 24,000,000 values"),
    ],
)
def test_a_product_past_a_limit_is_refused(tmp_path, flag, make, words):
    product = rinex_in.saved(tmp_path, make(), "product")
    reference, rover = (rinex_in.saved(tmp_path, rinex_in.survey(3.04, name=name), name) for name in ("R01", "W01"))
    files = ["--reference", reference, "--rover", rover, flag, product, "--out", tmp_path / "out.csv"]
    code, said = capped.run("solve", *files)
    assert code == 1
    assert words in said and str(product) in said


def test_a_configuration_that_is_too_large_is_refused(tmp_path):
    with (tmp_path / "box.toml").open("wb") as file:
        file.truncate(1 << 30)
    code, said = capped.run("run", tmp_path / "box.toml")
    assert code == 2
    assert "1 MiB" in said


def test_an_epoch_of_too_many_satellites_is_left_out_and_one_at_the_limit_is_kept(tmp_path):
    values = rinex_in.sky(0)["G01"]
    types = "".join(rinex_in.type_lines(3.04, rinex_in.TYPES[3], system) for system in "REC")
    epochs = [rinex_in.epoch(3.04, 30 * at, dict.fromkeys(SKY[:n], values)) for at, n in enumerate([200, 201, 3])]
    code, said, _ = convert(tmp_path, rinex_in.header(3.04, system="M", extra=types) + "".join(epochs))
    assert code == 0
    assert "an epoch with more than the limit of 200 satellites is left out" in said
    assert [int(line[32:35]) for line in (tmp_path / "out.rnx").read_text().splitlines() if line[0] == ">"] == [200, 3]


@pytest.mark.parametrize(
    ("frame", "longest_payload"),
    [(streams.ubx, 8192), (streams.sbf, 16_376), (streams.novatel, 32_735)],
    ids=["ubx", "sbf", "novatel"],
)
def test_a_frame_that_is_too_long_costs_only_itself(tmp_path, frame, longest_payload):
    assert len(Framer().feed(frame(bytes(longest_payload)))) == 1
    epochs = [streams.rawx(second) for second in range(4)]
    code, said, _ = convert(tmp_path, b"".join([*epochs[:2], frame(bytes(longest_payload + 1)), *epochs[2:]]))
    assert code == 0
    assert "damaged frames left out: 1" in said
    assert (tmp_path / "out.rnx").read_text().count("\n>") == 4


def test_an_rtcm_epoch_that_never_ends_is_closed(tmp_path):
    """A frozen receiver may repeat one message that says that more will follow."""
    epochs = [rtcm.encode([rtcm.epoch_at(rtcm.NOON + second * SECOND)]) for second in range(3)]
    code, said, _ = convert(tmp_path, b"".join([*epochs[0], *epochs[1][:2], *epochs[1][1:2] * 300, *epochs[2]]))
    assert code == 0
    assert "more than the limit of 256 messages" in said
    assert (tmp_path / "out.rnx").read_text().count("\n>") == 3
