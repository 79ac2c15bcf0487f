"""What the decoders of all receivers share: finding frames in a stream, and loss of lock."""

import struct
from collections import Counter
from functools import partial
from typing import NamedTuple, Protocol

from edge._native import ffi, lib
from edge.gnss.records import Epoch, Record
from edge.gnss.signals import Channels

# Whole frames out of a byte stream with noise. The rules are in native/include/pitwall/frames.h.

_CODES = {
    "ubx": lib.PW_UBX,
    "rtcm3": lib.PW_RTCM3,
    "novatel": lib.PW_NOVATEL,
    "novatel-ascii": lib.PW_NOVATEL_ASCII,
    "sbf": lib.PW_SBF,
    "nmea": lib.PW_NMEA,
}
_PROTOCOLS = {code: protocol for protocol, code in _CODES.items()}
_FOUND = struct.Struct("iNN")  # a pw_frame
_BATCH = 256


class StreamFrame(NamedTuple):
    """One whole message of a receiver's stream."""

    protocol: str
    data: bytes  # from the sync to the checksum, which is good; a sentence keeps its line end


_frame = partial(tuple.__new__, StreamFrame)  # without the constructor's Python, which doubles the cost of a frame


def checksum(protocol: str, covered: bytes) -> int:
    """A protocol's checksum of the bytes that it covers. UBX's two bytes come as one little-endian number."""
    return int(lib.pw_checksum(_CODES[protocol], covered, len(covered)))


class Framer:
    """Finds the frames of every known protocol in bytes that come in pieces of any size."""

    def __init__(self) -> None:
        self._state = ffi.new("pw_framer *")
        self._found = ffi.new("pw_frame[]", _BATCH)
        self._undecided = b""

    @property
    def frames(self) -> int:
        return int(self._state.frames)

    @property
    def damaged(self) -> int:
        return int(self._state.damaged)

    @property
    def skipped_bytes(self) -> int:
        """Bytes outside good frames."""
        return int(self._state.skipped_bytes)

    @property
    def is_mid_frame(self) -> bool:
        return bool(self._undecided)

    def feed(self, data: bytes) -> list[StreamFrame]:
        return self._find(self._undecided + data, ended=False)

    def finish(self) -> list[StreamFrame]:
        """The frames that were waiting behind one which the end of the stream cut short."""
        return self._find(self._undecided, ended=True)

    def _find(self, data: bytes, ended: bool) -> list[StreamFrame]:
        frames: list[StreamFrame] = []
        buffer = ffi.from_buffer("uint8_t[]", data)
        start, done, count = self._state.position, 0, _BATCH
        while count == _BATCH:
            count = lib.pw_find_frames(self._state, buffer + done, len(data) - done, ended, self._found, _BATCH)
            found = _FOUND.iter_unpack(ffi.buffer(self._found, count * _FOUND.size))
            frames += [_frame((_PROTOCOLS[code], data[done + at : done + at + size])) for code, at, size in found]
            done = self._state.position - start
        self._undecided = data[done:]
        return frames


# Loss of lock from lock times. The rules are in native/include/pitwall/lock.h.


class LockTracker:
    """Sets LOST_LOCK in the epochs of one receiver, which must come in rising time."""

    def __init__(self) -> None:
        self._state = ffi.new("pw_lock_tracker *")

    def mark(self, epoch: Epoch) -> None:
        rows = ffi.from_buffer("pw_observation[]", epoch.observations.view("u1"), require_writable=True)
        lib.pw_mark_lost_locks(self._state, epoch.time_ns, rows, len(rows))


class StreamContext:
    """What the message decoders of one stream share."""

    def __init__(self, near_ns: int | None = None, channels: Channels | None = None) -> None:
        # Within three days of the stream's present: the latest epoch, or a date given by the user. It completes
        # truncated weeks and times of day. None until the stream shows its date; never the host clock.
        self.near_ns = near_ns
        self.date_doubt_ns = 0  # if the stream has had to guess its date: the step by which it may be out
        self.glonass_channels = {} if channels is None else channels
        self.messages: Counter[str] = Counter()  # frames seen, by a name such as "UBX RXM-RAWX" or "RTCM 1077"
        self.advice: dict[str, str] = {}  # for a message that holds data which we cannot read: what to do instead


class MessageDecoder(Protocol):
    """One protocol's decoder. It is built from the StreamContext alone."""

    def decode(self, frame: bytes) -> list[Record]:
        """Take one whole frame whose checksum is good. ValueError if its content is impossible."""

    def finish(self) -> list[Record]:
        """Whatever is still held at the end of the stream."""
