"""A receiver's bytes to records, whichever protocols they are in."""

import logging
import re
import struct
from collections import defaultdict, deque
from functools import lru_cache
from importlib import import_module

from edge.formats.binary.framing import Framer, LockTracker, MessageDecoder, StreamContext, StreamFrame
from edge.formats.dates import LEAP_NS
from edge.gnss.records import LOST_LOCK, Epoch, Record
from edge.gnss.signals import Channels
from edge.gnss.time import LATEST_NS, MILLISECOND, MINUTE, SECOND, format_utc, from_calendar, from_utc

log = logging.getLogger(__name__)

_DECODERS = {"ubx": "UbxDecoder", "rtcm3": "Rtcm3Decoder", "novatel": "NovatelDecoder", "sbf": "SbfDecoder"}
_NO_RAW = "a stream of positions"
_NO_RAW_ADVICE = (
    "switch on raw measurements: UBX-RXM-RAWX and UBX-RXM-SFRBX (u-blox F9P, F9T, M8T, M8P), "
    "RANGECMP (NovAtel), MeasEpoch (Septentrio) or RTCM 3 MSM"
)
_FRAMES_BEFORE_ADVICE = 200  # a receiver that is being set up sends only positions for a few seconds


class StreamDecoder:
    """Decodes one receiver's stream.

    Gives epochs in strictly rising time, with LOST_LOCK set from their lock times, among the other records.

    The first epoch, and the first after a gap, wait for the next one to bear their time out.
    """

    def __init__(
        self, near_ns: int | None = None, follows_back: bool = False, channels: Channels | None = None
    ) -> None:
        """With `follows_back`, epochs go back in time if the stream does so and runs on: give them to a DateGuard."""
        self.context = StreamContext(near_ns, channels)
        self._framer = Framer()
        self._decoders: dict[str, MessageDecoder] = {}
        self._source = ProtocolChooser(follows_back)
        self._locks = LockTracker()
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
    def is_mid_frame(self) -> bool:
        return self._framer.is_mid_frame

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


# One series of epochs in strictly rising time, from a stream that may repeat them or misdate one.


_EPOCHS_TO_GO_BACK = 3
_REPEATED_NS = 20 * MILLISECOND  # a receiver may round the time tag in one protocol and not in another


class Cadence:
    """How long the next epoch of a series may take before that is remarkable."""

    def __init__(self) -> None:
        self.last_ns: int | None = None
        self._steps_ns: deque[int] = deque(maxlen=3)

    def add(self, time_ns: int) -> None:
        if self.last_ns is not None:
            self._steps_ns.append(time_ns - self.last_ns)
        self.last_ns = time_ns

    @property
    def patience_ns(self) -> int:
        return max(5 * SECOND, 3 * min(self._steps_ns)) if self._steps_ns else MINUTE


class RisingEpochs:
    """Holds an epoch that leaps ahead until a later one bears it out: one wrong time would shut out all true ones."""

    def __init__(self, follows_back: bool = False) -> None:
        self.cadence = Cadence()
        self._earlier: deque[Epoch] = deque(maxlen=_EPOCHS_TO_GO_BACK if follows_back else 0)
        self._doubted: list[Epoch] = []
        self.misdated = 0
        self._warned = False

    def add(self, epoch: Epoch, near_ns: int | None) -> list[Epoch]:
        """Take an epoch, and give those that are now sure.

        `near_ns` is what else the stream has shown of its time. It can vouch for the first epoch.
        """
        if not 0 <= epoch.time_ns < LATEST_NS:
            self.misdated += 1
            return []
        last_ns = self.cadence.last_ns
        if last_ns is not None and epoch.time_ns <= last_ns:
            return self._go_back(epoch, last_ns)
        self._earlier.clear()
        if any(held.time_ns == epoch.time_ns for held in self._doubted):
            return []
        earlier = [held for held in self._doubted if held.time_ns < epoch.time_ns]
        released = [self._accept(max(earlier, key=lambda held: held.time_ns), borne_out=1)] if earlier else []
        expected_ns = near_ns if self.cadence.last_ns is None else self.cadence.last_ns
        if expected_ns is not None and abs(epoch.time_ns - expected_ns) <= self.cadence.patience_ns:
            return [*released, self._accept(epoch, borne_out=0)]
        self.misdated += len(self._doubted[:-1])
        self._doubted = [*self._doubted[-1:], epoch]
        return released

    def finish(self) -> list[Epoch]:
        return [self._accept(self._doubted[-1], borne_out=1)] if self._doubted else []

    def _go_back(self, epoch: Epoch, last_ns: int) -> list[Epoch]:
        """The epochs of an earlier time, once they have run on. A short step back is only a repetition."""
        earlier = self._earlier
        if earlier and not 0 < epoch.time_ns - earlier[-1].time_ns <= LEAP_NS:
            earlier.clear()
        if epoch.time_ns < last_ns - MINUTE:
            earlier.append(epoch)
        if not earlier.maxlen:
            self._warn_of_going_back(epoch.time_ns, last_ns)
        if len(earlier) < _EPOCHS_TO_GO_BACK:
            return []
        earlier[0].observations["flags"] |= LOST_LOCK
        self.cadence, epochs = Cadence(), list(earlier)
        earlier.clear()
        return [self._accept(each, borne_out=0) for each in epochs]

    def _accept(self, epoch: Epoch, borne_out: int) -> Epoch:
        self.misdated += len(self._doubted) - borne_out
        self._doubted = []
        self.cadence.add(epoch.time_ns)
        return epoch

    def _warn_of_going_back(self, time_ns: int, last_ns: int) -> None:
        if time_ns < last_ns and not self._warned:
            self._warned = True
            log.warning("the stream's time went back after %s: the earlier epochs are left out", format_utc(last_ns))


class ProtocolChooser:
    """Takes epochs from one protocol at a time, since a receiver's phases differ between its protocols.

    A maker's own protocol displaces RTCM, which is coarser, when it first comes. Any protocol takes over from one
    that has fallen silent. Each change breaks every phase, so where both run, a few lost epochs are no silence.
    """

    def __init__(self, follows_back: bool = False) -> None:
        self._rising: dict[str, RisingEpochs] = defaultdict(lambda: RisingEpochs(follows_back))
        self._standby: dict[str, list[Epoch]] = {}  # epochs of the other protocols, newer than all that was given out
        self._chosen = ""
        self._last_protocol = ""
        self._last_ns = 0
        self._run_together = False

    @property
    def misdated(self) -> int:
        return sum(rising.misdated for rising in self._rising.values())

    def add(self, protocol: str, epoch: Epoch, near_ns: int | None) -> list[Epoch]:
        if not self._chosen or (self._chosen == "rtcm3" and protocol not in self._rising):
            self._chosen = protocol
        return self._choose(protocol, self._rising[protocol].add(epoch, near_ns))

    def finish(self) -> list[Epoch]:
        epochs = [epoch for name, rising in self._rising.items() for epoch in self._choose(name, rising.finish())]
        for protocol in list(self._standby):
            # A lone one only means that the stream ended before the same epoch came in the chosen protocol.
            if len(self._standby.get(protocol, [])) > 1 and not (self._run_together and self._last_protocol):
                epochs += self._give(protocol, self._standby.pop(protocol))
        return epochs

    def _choose(self, protocol: str, epochs: list[Epoch]) -> list[Epoch]:
        if protocol != self._last_protocol:
            epochs = self._unseen(epochs)
        epochs = self._standby.pop(protocol, []) + epochs
        if not epochs:
            return []
        patience_ns = self._rising[self._chosen].cadence.patience_ns
        if self._run_together:
            patience_ns = max(MINUTE, 3 * patience_ns)
        if protocol == self._chosen or epochs[-1].time_ns - epochs[0].time_ns >= patience_ns:
            return self._give(protocol, epochs)
        self._standby[protocol] = epochs
        return []

    def _give(self, protocol: str, epochs: list[Epoch]) -> list[Epoch]:
        if self._last_protocol not in ("", protocol):
            epochs[0].observations["flags"] |= LOST_LOCK
        self._chosen = self._last_protocol = protocol
        self._last_ns = epochs[-1].time_ns
        self._standby = {name: self._unseen(held) for name, held in self._standby.items()}
        return epochs

    def _unseen(self, epochs: list[Epoch]) -> list[Epoch]:
        unseen = [epoch for epoch in epochs if epoch.time_ns > self._last_ns + _REPEATED_NS]
        self._run_together |= len(unseen) < len(epochs)
        return unseen
