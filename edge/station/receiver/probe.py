"""`pitwall probe`: finding out what is on a port, with questions that change nothing."""

import math
import re
import statistics
import time
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import pairwise
from typing import NamedTuple

from edge.errors import PitwallError
from edge.formats.binary.framing import Framer
from edge.formats.stream import StreamDecoder
from edge.gnss.records import Epoch, Record, Station
from edge.gnss.signals import SYSTEM_LETTERS, satellite_name
from edge.gnss.time import from_calendar
from edge.ports.port import BAUD_RATES, BITS_PER_BYTE, Address, LinkError, OpenPort, Port, console_warning
from edge.ports.stop import Stop
from edge.station.receiver.dialects import Dialect, Identity, Refused, printable, who_answers
from edge.station.receiver.driver import USABLE_LOAD, budget_warning, is_uart
from edge.station.receiver.profiles import fitting_profile, load_profile

LARGEST_SAMPLE_BYTES = 8 << 20

# By NMEA talker: the constellation's letter, and what its satellite numbers start from.
_TALKERS = {b"GP": ("G", 0), b"GL": ("R", 64), b"GA": ("E", 0), b"GB": ("C", 0), b"BD": ("C", 0), b"GQ": ("J", 0)}

Sky = dict[str, dict[str, float]]  # the latest C/N0 in dB-Hz, by satellite and signal; NaN if it is not given


class ProbeResult(NamedTuple):
    """What was heard on a port."""

    address: Address
    baud: int | None
    dialect: Dialect | None  # None if nothing answered our questions
    identity: Identity
    duration_s: float
    bytes: int
    damaged: int
    protocols: list[str]
    messages: Counter[str]
    epochs_ns: list[int]
    sky: Sky
    advice: list[str]


def probe(address: Address, baud: int | None, duration_s: float) -> ProbeResult:
    """Listen to a port. PitwallError if the port cannot be opened, or holds nothing that we know."""
    sample = bytearray()
    advice = [warning] if (warning := console_warning(address)) else []
    bauds = BAUD_RATES if baud is None and address.scheme == "device" else (baud,)
    try:
        with closing(OpenPort(Port(address, bauds[0] or BAUD_RATES[0]), bauds[0], Stop(), sample.extend)) as line:
            dialect, identity, start_s = _find(line, bauds, duration_s, sample)
            try:
                end_s = time.monotonic() + duration_s
                while (left_s := end_s - time.monotonic()) > 0 and len(sample) < LARGEST_SAMPLE_BYTES:
                    line.receive(left_s)
            except LinkError as error:
                advice.append(f"the probe ended early: {error}")
    except LinkError as error:
        raise PitwallError("; ".join([f"{address}: {error}", *advice])) from None
    return _examine(address, line.baud, dialect, identity, time.monotonic() - start_s, bytes(sample), advice)


def _find(
    line: OpenPort, bauds: tuple[int | None, ...], duration_s: float, sample: bytearray
) -> tuple[Dialect | None, Identity, float]:
    """Leaves the line at the right rate, and in `sample` only what came at that rate since the time returned."""
    for baud in bauds:
        if baud and not line.set_baud(baud):
            continue
        sample.clear()
        start_s = time.monotonic()
        dialect, identity = None, Identity()
        try:
            dialect = who_answers(line)
            if dialect:
                with suppress(Refused):
                    identity = dialect.identify(line)
            elif len(bauds) == 1:
                line.wait_for(lambda _: line.frames, duration_s)
        except LinkError:
            if not line.frames:
                raise
        if dialect or line.frames:
            return dialect, identity, start_s
    rates = "" if bauds == (None,) else f" at {bauds[0]} baud" if len(bauds) == 1 else " at any baud rate"
    if line.bytes:
        raise LinkError(f"bytes arrive, but no frame that we know{rates}; check the rate, wiring and output format")
    raise LinkError(f"nothing is heard{rates}; check the power, and that transmit goes to receive")


def _examine(
    address: Address,
    baud: int | None,
    dialect: Dialect | None,
    identity: Identity,
    duration_s: float,
    sample: bytes,
    advice: list[str],
) -> ProbeResult:
    decoder, records = _decode(sample, None)
    if not any(isinstance(record, Epoch) for record in records):
        # A few seconds of RTCM do not show their week. Any will do here, as no time is printed or kept.
        decoder, records = _decode(sample, from_calendar(2025, 1, 1, 0, 0, 0))
    epochs = [record for record in records if isinstance(record, Epoch)]
    for station in (record for record in records if isinstance(record, Station)):
        identity = Identity(identity.model or station.receiver, identity.firmware or station.firmware, identity.port)
    frames = Framer().feed(sample)
    sky = _measured_sky(epochs) or _reported_sky([data for protocol, data in frames if protocol == "nmea"])
    advice += [f"{what}: {remedy}" for what, remedy in decoder.context.advice.items() if epochs or not dialect]
    return ProbeResult(
        *(address, baud, dialect, identity, duration_s, len(sample), decoder.damaged),
        protocols=[protocol for protocol, _ in Counter(frame.protocol for frame in frames).most_common()],
        messages=decoder.context.messages,
        epochs_ns=[epoch.time_ns for epoch in epochs],
        sky=sky,
        advice=advice,
    )


def _decode(sample: bytes, near_ns: int | None) -> tuple[StreamDecoder, list[Record]]:
    decoder = StreamDecoder(near_ns)
    return decoder, decoder.feed(sample) + decoder.finish()


def _measured_sky(epochs: list[Epoch]) -> Sky:
    sky: Sky = defaultdict(dict)
    for row in epochs[-1].observations if epochs else ():
        sky[satellite_name(int(row["satellite"]))][f"L{row['band']}{chr(row['attribute'])}"] = float(row["cn0_dbhz"])
    return sky


def _reported_sky(sentences: list[bytes]) -> Sky:
    """From NMEA GSV, which is all that a receiver fresh from the factory says about its satellites."""
    sky: Sky = defaultdict(dict)
    for sentence in sentences:
        if sentence[3:7] != b"GSV," or sentence[1:3] not in _TALKERS:
            continue
        letter, first = _TALKERS[sentence[1:3]]
        fields = sentence.partition(b"*")[0].split(b",")[4:]
        signal = f"#{fields.pop().decode()}" if len(fields) % 4 == 1 and fields[-1].isalnum() else "#1"
        for number, cn0 in zip(fields[::4], fields[3::4], strict=False):
            if re.fullmatch(rb"\d+ \d+", number + b" " + cn0) and 0 < int(number) - first <= (
                32 if letter == "G" else 63
            ):
                sky[f"{letter}{int(number) - first:02d}"][signal] = float(cn0)
    return sky


# A probe's findings, as a technician reads them.

FEW_SATELLITES = 6
WEAK_DBHZ = 40.0  # under an open sky, the strongest signals of any sound antenna are well above this

_PROTOCOLS = {"ubx": "UBX", "rtcm3": "RTCM 3", "novatel": "NovAtel binary", "novatel-ascii": "NovAtel ASCII"}


def report(found: ProbeResult) -> str:
    profile = _profile(found)
    rows = {
        "Port": [str(found.address)],
        "Baud rate": [_baud(found)],
        "Protocol": [", ".join(_PROTOCOLS.get(name, name.upper()) for name in found.protocols) or "only replies"],
        "Receiver": [_receiver(found)],
        "Profile": [profile or "none fits"],
        "Data": [_data(found)],
        "Messages": [f"{count:5d}  {name}" for name, count in sorted(found.messages.items())] or ["none"],
        "Satellites": list(_sky(found.sky)),
        "Advice": [*found.advice, *_line_advice(found, profile), *_sky_advice(found.sky)] or ["none"],
    }
    return "".join(f"{'' if at else label:<12}{line}\n" for label in rows for at, line in enumerate(rows[label]))


def _profile(found: ProbeResult) -> str | None:
    fitting = found.dialect and fitting_profile(found.dialect, found.identity.model)
    return fitting or ("listen" if found.epochs_ns else None)


def _baud(found: ProbeResult) -> str:
    if found.baud is None:
        return "not known on a network port"
    return str(found.baud) if is_uart(found.address, found.identity) else "any (USB)"


def _receiver(found: ProbeResult) -> str:
    if found.dialect:
        return f"{found.dialect.make} {found.identity}"
    return f"{printable(str(found.identity).encode())}; it does not answer commands"


def _data(found: ProbeResult) -> str:
    text = f"{found.bytes} bytes in {found.duration_s:.1f} s, {found.damaged} damaged frames, "
    steps_s = [(later - earlier) / 1e9 for earlier, later in pairwise(found.epochs_ns)]
    return f"{text}{len(found.epochs_ns)} epochs" + (
        f" at {round(statistics.median(steps_s), 2):g} s" if steps_s else ""
    )


def _sky(sky: Sky) -> Iterator[str]:
    yield f"{len(sky)}, with C/N0 in dB-Hz for each signal" if sky else "none reported"
    for satellite in sorted(sky, key=lambda name: (SYSTEM_LETTERS.index(name[0]), name)):
        signals = (
            f"{name} {'--' if math.isnan(cn0) else f'{cn0:2.0f}'}" for name, cn0 in sorted(sky[satellite].items())
        )
        yield "   ".join([satellite, *signals])


def _line_advice(found: ProbeResult, profile: str | None) -> Iterator[str]:
    if not found.epochs_ns:
        if profile:
            yield f'it sends no measurements now; pitwall run switches them on with profile = "{profile}"'
        elif found.dialect:
            yield "we have no profile for this model; if it can give raw measurements, copy the nearest one"
        else:
            yield "no measurements; switch them on with the maker's software, or check the wire to the receiver's input"
    if found.damaged > 1:  # one may have been cut by the probe's start or end
        yield "frames are damaged; check the cable and its ground, or use RS422 for a long run"
    if found.baud and is_uart(found.address, found.identity):
        if profile and (warning := budget_warning(load_profile(profile), 1.0, found.baud)):
            yield warning
        elif USABLE_LOAD < found.bytes * BITS_PER_BYTE / found.baud / found.duration_s < 1.05:
            yield "the line is full; raise the baud rate"


def _sky_advice(sky: Sky) -> Iterator[str]:
    strengths = [cn0 for signals in sky.values() for cn0 in signals.values() if not math.isnan(cn0)]
    if 0 < len(sky) < FEW_SATELLITES:
        yield "few satellites; wait a minute after power-up, then check the antenna's view of the sky"
    if strengths and max(strengths) < WEAK_DBHZ:
        yield f"no signal reaches {WEAK_DBHZ:g} dB-Hz; check the antenna, its power and its cable"
