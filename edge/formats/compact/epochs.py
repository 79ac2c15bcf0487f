"""What blocks and live pieces share: coding epochs, stations and ephemerides, and thinning to an interval."""

import logging
import math
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from edge._native import ffi, lib
from edge.formats.compact.octets import OctetReader, pack_integers
from edge.gnss.ephemeris import Ephemeris, GlonassEphemeris, KeplerEphemeris
from edge.gnss.records import LOST_LOCK, OBSERVATION, WILD_OFFSET_M, Epoch, Station, signal_keys
from edge.gnss.signals import SYSTEM_SIZE, System, satellite_name
from edge.gnss.time import LATEST_NS, MILLISECOND, MINUTE

# A run of epochs as one arithmetic code, by native/include/pitwall/compact.h.

MOST_ROWS: int = lib.PW_COMPACT_ROWS  # of an epoch


class CodeWriter:
    """Codes epochs into a buffer of a fixed size."""

    def __init__(self, size: int, with_locks: bool) -> None:
        self._state, self._bytes = ffi.new("pw_compact *"), ffi.new("uint8_t[]", size)
        self._with_locks = with_locks
        self._warned = False
        self._start()

    @property
    def size(self) -> int:
        return int(self._state.coder.at)

    def put(self, epoch: Epoch) -> None:
        rows = ffi.from_buffer("pw_observation[]", epoch.observations)
        if lib.pw_compact_put(self._state, epoch.time_ns, rows, len(rows)) and not self._warned:
            self._warned = True
            logging.getLogger(__name__).warning(
                "an epoch has a signal twice, a signal with no name, or over %d signals; those are not sent", MOST_ROWS
            )

    def take(self) -> bytes | None:
        """The code, or None if it did not fit. The next starts afresh."""
        size = lib.pw_compact_close(self._state)
        code = None if size < 0 else bytes(ffi.buffer(self._bytes, size))
        self._start()
        return code

    def _start(self) -> None:
        lib.pw_compact_reset(self._state, self._with_locks)
        lib.pw_compact_open(self._state, self._bytes, len(self._bytes), False)


class CodeReader:
    """Decodes what a CodeWriter made."""

    def __init__(self, with_locks: bool) -> None:
        self._state, self._time_ns = ffi.new("pw_compact *"), ffi.new("int64_t *")
        self._rows = np.zeros(MOST_ROWS, OBSERVATION)
        self._with_locks = with_locks

    def read(self, code: bytes, count: int, most_rows: int) -> list[Epoch]:
        """Decode a run of epochs. ValueError unless `code` is exactly `count` epochs."""
        source, rows = ffi.from_buffer("uint8_t[]", code), ffi.from_buffer("pw_observation[]", self._rows)
        lib.pw_compact_reset(self._state, self._with_locks)
        lib.pw_compact_open(self._state, source, len(code), True)
        epochs: list[Epoch] = []
        for number in range(1, count + 1):
            found = lib.pw_compact_get(self._state, self._time_ns, rows)
            is_in_order = (epochs[-1].time_ns if epochs else -1) < self._time_ns[0] < LATEST_NS
            if not (0 <= found <= most_rows and is_in_order):
                raise ValueError(f"epoch {number} of {count} is damaged")
            most_rows -= found
            epochs.append(Epoch(self._time_ns[0], self._rows[:found].copy()))
        if lib.pw_compact_close(self._state) < 0:
            raise ValueError("the epochs do not end where their code does")
        return epochs


# Stations and ephemerides, which travel between the epochs. An element goes in the steps in which it is broadcast.

Note = Station | Ephemeris

STATION = 0  # the subject of a station; that of a set is 8 * satellite + its message
_MESSAGES = ("", "LNAV", "INAV", "FNAV", "D1", "D2")  # the first is GLONASS's
_TEXT_BYTES = 255
_WILD_MARKER_M = 1e8
_VECTOR = struct.Struct("<3d")
_ANGLE, _ANGULAR_RATE, _HUNDREDTH = math.pi * 2**-31, math.pi * 2**-43, 0.01
_LATEST_MS = 2**63 // MILLISECOND

# The finest step that any constellation has. Each is 1 for an integer, and comes once for each axis of a vector.
_KEPLER_STEPS: dict[str, Any] = {
    "issue": 1, "clock_issue": 1, "health": 1, "sqrt_a": 2**-19, "eccentricity": 2**-33, "inclination_rad": _ANGLE,
    "inclination_rate_rad_s": _ANGULAR_RATE, "node_rad": _ANGLE, "node_rate_rad_s": _ANGULAR_RATE,
    "perigee_rad": _ANGLE, "mean_anomaly_rad": _ANGLE, "mean_motion_excess_rad_s": _ANGULAR_RATE,
    "cuc_rad": 2**-31, "cus_rad": 2**-31, "crc_m": 2**-6, "crs_m": 2**-6, "cic_rad": 2**-31, "cis_rad": 2**-31,
    "clock_bias_s": 2**-34, "clock_drift": 2**-50, "clock_drift_rate": 2**-66, "group_delays_s": (2**-32,) * 2,
    "accuracy_m": _HUNDREDTH, "fit_hours": _HUNDREDTH, "l2_codes": 1, "l2p_data_off": 1,
}  # fmt: skip
_BEIDOU_STEPS = {**_KEPLER_STEPS, "group_delays_s": (1e-10,) * 2}
_GLONASS_STEPS: dict[str, Any] = {
    "channel": 1, "health": 1, "position_m": (1000 * 2**-11,) * 3, "velocity_m_s": (1000 * 2**-20,) * 3,
    "acceleration_m_s2": (1000 * 2**-30,) * 3, "clock_bias_s": 2**-30, "clock_drift": 2**-40, "age_days": 1,
}  # fmt: skip


class Packed(NamedTuple):
    """A station's description or an ephemeris, ready to send."""

    subject: int  # a newer note on the same subject replaces this one
    data: bytes
    digest: int  # the same for a set that was only broadcast again


class NotePacker:
    """Packs descriptions and ephemerides, and warns once of one that cannot be sent."""

    def __init__(self) -> None:
        self._warned = False

    def pack(self, note: Note) -> Packed | None:
        """The note's bytes, or None for a set that no satellite could have sent."""
        if isinstance(note, Station):
            data = _pack_station(note)
            return Packed(STATION, data, zlib.crc32(data))
        try:
            return _pack_set(note)
        except (ValueError, OverflowError) as error:
            if not self._warned:
                self._warned = True
                name = satellite_name(note.satellite)
                logging.getLogger(__name__).warning("an ephemeris of %s cannot be sent: %s", name, error)
            return None


def read_note(reader: OctetReader) -> Note:
    """The next station description or ephemeris in a payload."""
    subject = reader.count(8 * len(System) * SYSTEM_SIZE - 1)
    if subject == STATION:
        return _read_station(reader)
    satellite, message = divmod(subject, 8)
    if message >= len(_MESSAGES) or not satellite % SYSTEM_SIZE:
        raise ValueError(f"no ephemeris has the subject {subject}")
    orbit_ms = reader.integer()
    fields: dict[str, Any] = {"satellite": satellite, "orbit_time_ns": _time_ns(orbit_ms)}
    if message:
        fields |= {"message": _MESSAGES[message], "clock_time_ns": _time_ns(orbit_ms + reader.integer())}
    for name, step in _steps(satellite, message).items():
        is_vector = isinstance(step, tuple)
        fields[name] = tuple(_read_value(reader, each) for each in step) if is_vector else _read_value(reader, step)
    fields["sent_ns"] = _time_ns(orbit_ms + reader.integer()) if reader.count(1) else None
    return KeplerEphemeris(**fields) if message else GlonassEphemeris(**fields)


def _steps(satellite: int, message: int) -> dict[str, Any]:
    if not message:
        return _GLONASS_STEPS
    return _BEIDOU_STEPS if satellite // SYSTEM_SIZE == System.BEIDOU else _KEPLER_STEPS


def _pack_set(ephemeris: Ephemeris) -> Packed:
    orbit_ms = _time_ms(ephemeris.orbit_time_ns)
    message, times_ms = 0, [orbit_ms]
    if isinstance(ephemeris, KeplerEphemeris):
        message = _MESSAGES.index(ephemeris.message)
        times_ms.append(_time_ms(ephemeris.clock_time_ns) - orbit_ms)
    subject = 8 * ephemeris.satellite + message
    elements = pack_integers(subject, *times_ms, *_counts(ephemeris, _steps(ephemeris.satellite, message)))
    sent = (0,) if ephemeris.sent_ns is None else (1, _time_ms(ephemeris.sent_ns) - orbit_ms)
    return Packed(subject, elements + pack_integers(*sent), zlib.crc32(elements))


def _counts(ephemeris: Ephemeris, steps: dict[str, Any]) -> Iterator[int]:
    for name, step in steps.items():
        value = getattr(ephemeris, name)
        for part, size in zip(value, step, strict=True) if isinstance(step, tuple) else [(value, step)]:
            yield round(part / size)


def _read_value(reader: OctetReader, step: float) -> float:
    """A quotient gives the very number that a decimal was read as, which a product may miss."""
    return reader.integer() / 100 if step == _HUNDREDTH else reader.integer() * step


def _time_ms(time_ns: int) -> int:
    return _time_ns(time_ns // MILLISECOND) // MILLISECOND


def _time_ns(time_ms: int) -> int:
    if not 0 <= time_ms < _LATEST_MS:
        raise ValueError("the time of an ephemeris is out of range")
    return time_ms * MILLISECOND


def clipped(text: str, size: int) -> str:
    """As much as fits `size` bytes of UTF-8."""
    return text.encode(errors="replace")[:size].decode(errors="ignore")


def _pack_station(station: Station) -> bytes:
    marker_m, offset_m, *texts = station
    has_marker, has_offset = _is_within(marker_m, _WILD_MARKER_M), _is_within(offset_m, WILD_OFFSET_M) and any(offset_m)
    parts = [pack_integers(STATION, has_marker + 2 * has_offset)]
    parts += [_VECTOR.pack(*vector) for vector in (has_marker and marker_m, has_offset and offset_m) if vector]
    for text in texts:
        data = clipped(str(text), _TEXT_BYTES).encode()
        parts += [pack_integers(len(data)), data]
    return b"".join(parts)


def _read_station(reader: OctetReader) -> Station:
    present = reader.count(3)
    marker_m = _VECTOR.unpack(reader.take(_VECTOR.size)) if present & 1 else None
    offset_m = _VECTOR.unpack(reader.take(_VECTOR.size)) if present & 2 else (0.0, 0.0, 0.0)
    if not (_is_within(marker_m or (), _WILD_MARKER_M) and _is_within(offset_m, WILD_OFFSET_M)):
        raise ValueError("a station's position is not a number, or is far too large")
    return Station(marker_m, offset_m, *(reader.take(reader.count(_TEXT_BYTES)).decode() for _ in Station._fields[2:]))


def _is_within(lengths_m: Sequence[float] | None, limit_m: float) -> bool:
    return lengths_m is not None and math.hypot(*lengths_m) < limit_m


# One epoch for each interval, with the losses of lock of those in between.

EARLY_NS = 25 * MILLISECOND  # a clock that is not steered puts its tags some milliseconds off


def start_of(time_ns: int, period_ns: int) -> int:
    """The start of the period of GPS time that a tag belongs to."""
    return (time_ns + EARLY_NS) // period_ns * period_ns


class Thinner:
    """Thins epochs to an interval, and carries losses of lock forward.

    Takes the first epoch of each interval, so a receiver that measures off the second is still heard.
    """

    def __init__(self, interval_ns: int, due_ns: int = 0, slips: Iterable[int] = ()) -> None:
        self._interval_ns = interval_ns
        self.due_ns = due_ns
        self.slips = np.array(sorted(slips), np.uint32)  # the keys of signals that owe a flag to their next phase

    def thin(self, epoch: Epoch) -> Epoch | None:
        time_ns, rows = epoch
        if self.due_ns - self._interval_ns - MINUTE < time_ns < self.due_ns:  # else time has gone back
            if np.count_nonzero(lost := rows["flags"] & LOST_LOCK != 0):
                self.slips = np.union1d(self.slips, signal_keys(rows[lost]))
            return None
        interval_ns = self._interval_ns
        self.due_ns = start_of(time_ns, interval_ns) + interval_ns - EARLY_NS if interval_ns else time_ns + 1
        if not len(self.slips):
            return epoch
        keys, rows = signal_keys(rows), rows.copy()
        paid = np.isin(keys, self.slips) & np.isfinite(rows["phase_cycles"])
        rows["flags"][paid] |= LOST_LOCK
        self.slips = np.setdiff1d(self.slips, keys[paid])
        return Epoch(time_ns, rows)
