"""Observation messages, MSM and legacy. C reads and writes their cells."""

from typing import Any, NamedTuple

import numpy as np

from edge._native import ffi, lib
from edge.formats.binary.framing import StreamContext
from edge.gnss.records import OBSERVATION, stated_channels
from edge.gnss.signals import SYSTEM_SIZE, UNKNOWN_CHANNEL, System, satellite_name
from edge.gnss.time import BEIDOU_LAG, DAY, MILLISECOND, SECOND, WEEK

MSM_BASE = {  # the message number less its MSM level
    System.GPS: 1070, System.GLONASS: 1080, System.GALILEO: 1090, System.SBAS: 1100,
    System.QZSS: 1110, System.BEIDOU: 1120, System.NAVIC: 1130,
}  # fmt: skip
SIGNALS = {  # by MSM signal ID: the RINEX band and attribute
    System.GPS: {
        2: "1C", 3: "1P", 4: "1W", 8: "2C", 9: "2P", 10: "2W", 15: "2S", 16: "2L", 17: "2X",
        22: "5I", 23: "5Q", 24: "5X", 30: "1S", 31: "1L", 32: "1X",
    },
    System.GLONASS: {2: "1C", 3: "1P", 8: "2C", 9: "2P"},
    System.GALILEO: {
        2: "1C", 3: "1A", 4: "1B", 5: "1X", 6: "1Z", 8: "6C", 9: "6A", 10: "6B", 11: "6X", 12: "6Z",
        14: "7I", 15: "7Q", 16: "7X", 18: "8I", 19: "8Q", 20: "8X", 22: "5I", 23: "5Q", 24: "5X",
    },
    System.SBAS: {2: "1C", 22: "5I", 23: "5Q", 24: "5X"},
    System.QZSS: {
        2: "1C", 9: "6S", 10: "6L", 11: "6X", 15: "2S", 16: "2L", 17: "2X",
        22: "5I", 23: "5Q", 24: "5X", 30: "1S", 31: "1L", 32: "1X",
    },
    System.BEIDOU: {
        2: "2I", 3: "2Q", 4: "2X", 8: "6I", 9: "6Q", 10: "6X", 14: "7I", 15: "7Q", 16: "7X",
        22: "5D", 23: "5P", 24: "5X", 25: "7D", 30: "1D", 31: "1P", 32: "1X",
    },
    System.NAVIC: {22: "5A"},
}  # fmt: skip
LEGACY = {1002: System.GPS, 1004: System.GPS, 1010: System.GLONASS, 1012: System.GLONASS}
SYSTEM_OF_MESSAGE = LEGACY | {base + level: system for system, base in MSM_BASE.items() for level in range(4, 8)}

_UNKNOWN_DAY = 7
_NO_CHANNELS = "GLONASS MSM4 or MSM6 with no frequency channels"
_UNTUNED_MESSAGES = 300  # by then a base that sends 1020 has done so
_FIELD_SPAN_NS = (1 << 30) * MILLISECOND
_FIRST_GLONASS = System.GLONASS * SYSTEM_SIZE


class Measurements(NamedTuple):
    """One observation message."""

    number: int
    system: System
    station: int
    offset_ns: int  # into the period, on the constellation's own time scale
    period_ns: int  # a week, or a day if GLONASS does not say which
    more: bool  # other messages of this moment are to come
    rows: bytes  # of OBSERVATION


def msm_system(system: System) -> Any:
    """The `pw_msm_system` of a constellation."""
    table = ffi.new("pw_msm_system *", {"system": system, "first_satellite": 20 if system == System.SBAS else 1})
    for signal_id, name in SIGNALS[system].items():
        table.bands[signal_id - 1], table.attributes[signal_id - 1] = int(name[0]), ord(name[1])
    table.channels = [UNKNOWN_CHANNEL] * SYSTEM_SIZE
    return table


class MeasurementReader:
    """Reads observation messages into rows."""

    def __init__(self, context: StreamContext) -> None:
        self._context = context
        self._systems = {system: msm_system(system) for system in System}
        self._history = ffi.new("pw_legacy_history *")
        self._rows = ffi.new("pw_observation[]", lib.PW_RTCM_ROWS)
        self._untuned: set[int] = set()  # GLONASS satellites whose channel was unknown when they were last seen
        self._untuned_messages = 0  # in a row, with no channel at all

    def read(self, number: int, payload: bytes) -> Measurements:
        system = SYSTEM_OF_MESSAGE[number]
        head = int.from_bytes(payload[:7], "big")
        time, more = head >> 2 & (1 << 30) - 1, bool(head & 2)
        if system != System.GLONASS:
            offset_ns, period_ns = time * MILLISECOND, WEEK
            if system == System.BEIDOU and offset_ns >= _FIELD_SPAN_NS - BEIDOU_LAG:
                offset_ns += WEEK - _FIELD_SPAN_NS  # GPS time less 14 s, which the sender let fall below zero
        elif number in LEGACY:
            offset_ns, period_ns = _glonass_time(_UNKNOWN_DAY, time >> 3)
            more = bool(time & 4)
        else:
            offset_ns, period_ns = _glonass_time(*divmod(time, 1 << 27))
        if offset_ns > WEEK + SECOND:
            raise ValueError("the time of week is more than a week")
        rows = self._unpack(number, system, payload)
        if system == System.GLONASS:
            self._learn_channels(rows)
        return Measurements(number, system, head >> 32 & 0xFFF, offset_ns, period_ns, more, rows)

    def _unpack(self, number: int, system: System, payload: bytes) -> bytes:
        if number in LEGACY:
            count = lib.pw_legacy_unpack(payload, len(payload), self._history, self._rows)
        else:
            table = self._systems[system]
            if system == System.GLONASS:
                for satellite, channel in self._context.glonass_channels.copy().items():
                    table.channels[satellite - _FIRST_GLONASS] = channel
            count = lib.pw_msm_unpack(payload, len(payload), table, self._rows)
            if table.unknown_signals:
                self._advise(number, table.unknown_signals)
        if count < 0:
            raise ValueError("the message is shorter than its content, or has more than 64 cells")
        return bytes(ffi.buffer(self._rows, count * OBSERVATION.itemsize))

    def _learn_channels(self, rows: bytes) -> None:
        observations = np.frombuffer(rows, OBSERVATION)
        known = stated_channels(observations)
        self._context.glonass_channels.update(known)
        self._untuned = (self._untuned | set(observations["satellite"].tolist())) - known.keys()
        self._untuned_messages = 0 if known else self._untuned_messages + 1
        if self._untuned_messages == _UNTUNED_MESSAGES:
            self.advise_of_channels()
        elif known:
            self._context.advice.pop(_NO_CHANNELS, None)

    def advise_of_channels(self) -> None:
        if names := ", ".join(map(satellite_name, sorted(self._untuned))):
            remedy = "switch on 1020 or MSM7, or give a navigation file"
            self._context.advice[_NO_CHANNELS] = f"the phase of {names} is left out; {remedy}"

    def _advise(self, number: int, signal_mask: int) -> None:
        if (name := f"RTCM {number}") not in self._context.advice:
            ids = ", ".join(str(signal_id) for signal_id in range(1, 33) if signal_mask >> 32 - signal_id & 1)
            self._context.advice[name] = f"signal ID {ids} is not known and is left out; the other signals are read"


def _glonass_time(day: int, time_ms: int) -> tuple[int, int]:
    if time_ms * MILLISECOND > DAY + SECOND:
        raise ValueError("the time of day is more than a day")
    return (time_ms * MILLISECOND, DAY) if day == _UNKNOWN_DAY else (day * DAY + time_ms * MILLISECOND, WEEK)
