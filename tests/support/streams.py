"""Frames of every protocol, with checksums that are not ours, and ways to feed them."""

import binascii
import gzip
import struct
import subprocess
import zlib
from functools import reduce
from itertools import pairwise
from operator import xor

from pyrtcm import calc_crc24q
from pyubx2 import calc_checksum

from edge.formats.stream import StreamDecoder
from edge.gnss.records import Epoch

WEEK = 2300


def ubx(payload, message=b"\x0a\x09"):
    covered = message + struct.pack("<H", len(payload)) + payload
    return b"\xb5\x62" + covered + calc_checksum(covered)


def rtcm3(payload):
    covered = b"\xd3" + struct.pack(">H", len(payload)) + payload
    return covered + calc_crc24q(covered).to_bytes(3, "big")


def _novatel_crc(covered):
    return zlib.crc32(covered, 0xFFFFFFFF) ^ 0xFFFFFFFF


def novatel(payload):
    covered = b"\xaa\x44\x12\x1c" + struct.pack("<H2xH18x", 42, len(payload)) + payload
    return covered + struct.pack("<I", _novatel_crc(covered))


def novatel_short(payload):
    covered = b"\xaa\x44\x13" + struct.pack("<BH6x", len(payload), 325) + payload
    return covered + struct.pack("<I", _novatel_crc(covered))


def novatel_ascii(payload):
    covered = b"BESTPOSA,COM1;" + payload.hex().encode()
    return b"#%s*%08x\r\n" % (covered, _novatel_crc(covered))


def sbf(payload):
    payload += bytes(-len(payload) % 4)
    covered = struct.pack("<HH", 4007, len(payload) + 8) + payload
    return b"$@" + struct.pack("<H", binascii.crc_hqx(covered, 0)) + covered


def sentence(text):
    return b"$%s*%02X\r\n" % (text, reduce(xor, text))


def nmea(payload):
    return sentence(b"GPTXT," + payload.hex().encode())


def rawx_row(gnss=0, number=5, signal=0, frequency=0, lock_ms=64_500, status=7):
    return struct.pack("<ddf4BHB3xBx", 2.1e7, 1.1e8, -950.5, gnss, number, signal, frequency, lock_ms, 44, status)


def rawx(tow_s, *rows, week=WEEK):
    rows = rows or [rawx_row()]
    return ubx(struct.pack("<dHbBBB2x", tow_s, week, 18, len(rows), 1, 1) + b"".join(rows), b"\x02\x15")


def sfrbx(gnss, number, signal, words, frequency=0):
    header = bytes([gnss, number, signal, frequency, len(words), 0, 2, 0])
    return ubx(header + struct.pack(f"<{len(words)}I", *words), b"\x02\x13")


def split_bits(bits, count, width):
    return [bits >> width * index & (1 << width) - 1 for index in reversed(range(count))]


def run(machine, data, cuts=()):
    """All that a Framer or StreamDecoder gives for `data`, read in pieces that end at `cuts`."""
    pieces = [data[start:end] for start, end in pairwise([0, *sorted(cuts), len(data)])]
    return [item for piece in pieces for item in machine.feed(piece)] + machine.finish()


def counts(machine):
    return machine.frames, machine.damaged, machine.skipped_bytes


def decode(data, kind=Epoch):
    return [record for record in run(StreamDecoder(), data) if isinstance(record, kind)]


def recording(field_data, name):
    data = (field_data / "raw" / name).read_bytes()
    return gzip.decompress(data) if name.endswith(".gz") else data


def convbin_ubx(tool, folder, data):
    """The lines after the header of the observation and navigation files that convbin makes."""
    log, outputs = folder / "log.ubx", [folder / "log.obs", folder / "log.nav"]
    log.write_bytes(data)
    options = ["-r", "ubx", "-v", "3.04", "-od", "-os", "-o", outputs[0], "-n", outputs[1]]
    subprocess.run([tool("convbin"), *options, log], check=True, capture_output=True)
    return [path.read_text().split("END OF HEADER")[1].splitlines()[1:] if path.exists() else [] for path in outputs]
