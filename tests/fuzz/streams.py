"""Receiver streams. A part is a frame without its length and checksum, after a byte that says how to seal it."""

import struct
import zlib
from functools import partial, reduce
from operator import xor

from edge.formats import ubx
from edge.formats.binary.framing import Framer
from edge.formats.navigation import glonass
from edge.formats.rtcm3 import frame as rtcm3_frame
from edge.formats.stream import StreamDecoder
from edge.gnss.records import Epoch
from tests.fuzz import site
from tests.fuzz.mutation import SEPARATOR, Target
from tests.support import novatel_logs, sbf_blocks
from tests.support.maker_logs import NOW_NS


def _novatel(body):
    if body[:3] == b"\xaa\x44\x12" and len(body) >= 28:
        body = body[:8] + struct.pack("<H", max(len(body) - body[3], 0)) + body[10:]
    return novatel_logs.sealed(body)


def _sentence(body):
    return b"$%s*%02X\r\n" % (body, reduce(xor, body, 0))


def with_hamming_code(string):
    return next(filter(glonass.is_intact, range(string & ~255, (string | 255) + 1)))


def _glonass_sfrbx(body):
    string = with_hamming_code(int.from_bytes(body[8:19], "big") % 2**85)
    return ubx.frame(2, 0x13, body[:8] + struct.pack("<4I", *struct.unpack(">4I", (string << 43).to_bytes(16, "big"))))


_SEALS = {
    b"g": _glonass_sfrbx,
    b"u": lambda body: ubx.frame(*body[:2].ljust(2), body[2:]),
    b"r": lambda body: rtcm3_frame(body[:1023]),
    b"n": _novatel,
    b"s": lambda body: sbf_blocks.sealed(body.ljust(2)),
    b"$": _sentence,
}
_UNSEALS = {
    "ubx": lambda frame: b"u" + frame[2:4] + frame[6:-2],
    "rtcm3": lambda frame: b"r" + frame[3:-3],
    "novatel": lambda frame: b"n" + novatel_logs.unsealed(frame),
    "sbf": lambda frame: b"s" + sbf_blocks.unsealed(frame),
    "nmea": lambda frame: b"$" + frame[1:-5],
}


def run(data):
    """A part with any other first byte goes in as it is, which tries the search for frames."""
    stream = b"".join(_SEALS.get(part[:1], bytes)(part[1:]) for part in data.split(SEPARATOR))
    choice = zlib.crc32(data)
    decoder, cut = StreamDecoder(NOW_NS if choice >> 30 else None), choice % (len(stream) + 1)
    records = decoder.feed(stream[:cut]) + decoder.feed(stream[cut:]) + decoder.finish()
    times_ns = [record.time_ns for record in records if isinstance(record, Epoch)]
    assert times_ns == sorted(set(times_ns)), "the epochs do not rise"
    site.use(records, choice)


def _samples(name):
    """The first stream is given once more with its checksums, so that they are damaged too."""
    from tests.fuzz import stream_samples

    streams = getattr(stream_samples, name)()
    framed = [Framer().feed(b"".join(stream)) for stream in streams]
    parts = [[_UNSEALS[protocol.removesuffix("-ascii")](data) for protocol, data in frames] for frames in framed]
    parts.append([b"-" + frame for frame in streams[0]])
    if name == "ubx":
        strings = stream_samples.pages("GLONASS")
        parts.append([b"g" + bytes([6, 5, 0, 8, 4, 0, 2, 0]) + string.to_bytes(11, "big") for string in strings])
    return [SEPARATOR.join(each) for each in parts]


_SHARED = "stream|framing|sequence|lock|decoded|numbering|navigation"
TARGETS = {
    name: Target(partial(_samples, name), run, rf"formats\.({_SHARED}|{name}(?!.encoder|.msm_writer|.fitting))")
    for name in ("ubx", "rtcm3", "novatel", "sbf")
}
