"""A receiver's bytes to records, whichever protocols they are in."""

import logging
import re
import struct
from functools import lru_cache
from importlib import import_module

from edge.formats.binary.framing import Framer, LockWatch, MessageDecoder, StreamContext, StreamFrame
from edge.formats.files.merge import OneSource
from edge.gnss.records import Epoch, Record
from edge.gnss.time import from_calendar, from_utc

log = logging.getLogger(__name__)

_DECODERS = {"ubx": "UbxDecoder", "rtcm3": "Rtcm3Decoder", "novatel": "NovatelDecoder", "sbf": "SbfDecoder"}
_NO_RAW = "a stream of positions"
_NO_RAW_ADVICE = (
    "switch on raw measurements: UBX-RXM-RAWX and UBX-RXM-SFRBX (u-blox F9P, F9T, M8T, M8P), "
    "RANGECMP (NovAtel), MeasEpoch (Septentrio) or RTCM 3 MSM"
)
_FRAMES_BEFORE_ADVICE = 200  # a receiver that is being set up sends only positions for a few seconds


class StreamDecoder:
    """Gives epochs in strictly rising time, with LOST_LOCK set from their lock times, among the other records.

    The first epoch, and the first after a gap, wait for the next one to bear their time out.
    """

    def __init__(self, near_ns: int | None = None) -> None:
        self.context = StreamContext(near_ns)
        self._framer = Framer()
        self._decoders: dict[str, MessageDecoder] = {}
        self._source = OneSource()
        self._locks = LockWatch()
        self._impossible = 0
        self._warned: set[str] = set()

    @property
    def frames(self) -> int:
        """Frames with a good checksum."""
        return self._framer.frames

    @property
    def damaged(self) -> int:
        """Frames that were lost, or whose content or time was impossible."""
        return self._framer.damaged + self._impossible + self._source.misdated

    @property
    def skipped_bytes(self) -> int:
        return self._framer.skipped_bytes

    def feed(self, data: bytes) -> list[Record]:
        records = self._decode(self._framer.feed(data))
        self._advise(self.frames >= _FRAMES_BEFORE_ADVICE)
        return records

    def finish(self) -> list[Record]:
        records = self._decode(self._framer.finish())
        for protocol, decoder in self._decoders.items():
            records += self._sift(protocol, decoder.finish(), self.context.near_ns)
        self._advise(self.frames > 0)
        return records + self._release(self._source.finish())

    def _decode(self, frames: list[StreamFrame]) -> list[Record]:
        context, decoders, sifted = self.context, self._decoders, []
        for protocol, data in frames:
            near_ns = context.near_ns  # as it was before, or an epoch could vouch for its own time
            if protocol == "nmea":
                context.messages[_sentence_name(data[:6])] += 1
                if near_ns is None:
                    context.near_ns = _sentence_time_ns(data)
                continue
            if protocol not in decoders:
                protocol = self._load(protocol)
            try:
                records = decoders[protocol].decode(data)
            except (ValueError, struct.error) as error:
                self._note_impossible(protocol, error)
                continue
            if records:
                sifted += self._sift(protocol, records, near_ns)
        return sifted

    def _load(self, protocol: str) -> str:
        """One decoder reads both the binary and the ASCII form of a protocol."""
        protocol = protocol.removesuffix("-ascii")
        if protocol not in self._decoders:
            module = import_module(f"edge.formats.{protocol}")
            self._decoders[protocol] = getattr(module, _DECODERS[protocol])(self.context)
        return protocol

    def _note_impossible(self, protocol: str, error: Exception) -> None:
        self._impossible += 1
        if protocol not in self._warned:
            self._warned.add(protocol)
            log.warning("a %s frame with a good checksum is impossible, and is left out: %s", protocol, error)

    def _sift(self, protocol: str, records: list[Record], near_ns: int | None) -> list[Record]:
        sifted: list[Record] = []
        for record in records:
            if isinstance(record, Epoch):
                sifted += self._release(self._source.add(protocol, record, near_ns))
                if self.context.near_ns is None:  # other messages need the date while the first epoch waits
                    self.context.near_ns = record.time_ns
            else:
                sifted.append(record)
        return sifted

    def _release(self, epochs: list[Epoch]) -> list[Record]:
        for epoch in epochs:
            self._locks.mark(epoch)
            self.context.near_ns = epoch.time_ns
        return list(epochs)

    def _advise(self, seen_enough: bool) -> None:
        has_raw = self._decoders.keys() - {"ubx"} or self.context.messages.keys() & {"UBX RXM-RAWX", "UBX RXM-RAW"}
        if has_raw:
            self.context.advice.pop(_NO_RAW, None)
        elif seen_enough:
            self.context.advice[_NO_RAW] = _NO_RAW_ADVICE


@lru_cache(maxsize=64)
def _sentence_name(start: bytes) -> str:
    """A proprietary sentence has a maker's three letters where the others have a talker and then their name."""
    name = start[1:5] if start.startswith(b"$P") else start[3:6]
    return f"NMEA {name.decode() if name.isalnum() else 'other'}"


def _sentence_time_ns(sentence: bytes) -> int | None:
    """From an RMC with a fix. ZDA will not do: it has no status, and a receiver may send a default date in it."""
    found = re.match(rb"\$..RMC,(\d\d)(\d\d)(\d\d)[.\d]*,A,(?:[^,]*,){6}(\d\d)(\d\d)(\d\d),", sentence)
    if not found:
        return None
    hour, minute, second, day, month, year = map(int, found.groups())
    try:
        return from_utc(from_calendar(1980 + (year - 80) % 100, month, day, hour, minute, second))
    except ValueError:
        return None
