"""A maker's numbers for satellites and signals, as tables that translate a whole epoch at once."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge.formats.binary.framing import StreamContext
from edge.gnss.coordinates import Floats
from edge.gnss.records import Observations, blank_observations
from edge.gnss.signals import SYSTEM_LETTERS, SYSTEM_SIZE, UNKNOWN_CHANNEL, System, frequency_hz, satellite_id

Integers = NDArray[np.integer[Any]]

GLONASS_CHANNELS = range(-7, 7)


def satellite_table(spans: Iterable[tuple[System, int, int, int]]) -> NDArray[np.uint16]:
    """The satellite for each one-byte number, or 0. A span is: system, first and last number, excess over RINEX's."""
    table = np.zeros(256, np.uint16)
    for system, first, last, excess in spans:
        table[first : last + 1] = [satellite_id(system, number - excess) for number in range(first, last + 1)]
    return table


class SignalTable:
    """A maker's one-byte signal numbers, built from names such as "G1C"."""

    def __init__(self, names: Mapping[int, str]) -> None:
        self._systems = np.full(256, -1)
        self._rows = blank_observations(256)
        self._carriers_hz = np.full((256, 256), np.nan)  # by signal and channel, where negative ones wrap round
        for number, name in names.items():
            letter, band, attribute = name[0], int(name[1]), ord(name[2])
            self._systems[number] = system = SYSTEM_LETTERS.index(letter)
            self._rows["band"][number], self._rows["attribute"][number] = band, attribute
            for channel in (*GLONASS_CHANNELS, UNKNOWN_CHANNEL) if system == System.GLONASS else (0,):
                self._carriers_hz[number, channel] = frequency_hz(satellite_id(system, 1), band, channel) or np.nan

    def knows(self, signals: Integers, satellites: Integers) -> NDArray[np.bool_]:
        known: NDArray[np.bool_] = (satellites != 0) & (self._systems[signals] == satellites // SYSTEM_SIZE)
        return known

    def rows(self, signals: Integers, satellites: Integers, channels: Integers) -> Observations:
        """Rows that are named, with nothing measured."""
        rows = self._rows.take(signals.astype(np.intp))  # a 32-bit NumPy takes no uint32
        rows["satellite"], rows["channel"] = satellites, channels
        return rows

    def carriers_hz(self, signals: Integers, channels: Integers) -> Floats:
        """NaN where the signal or the GLONASS channel is unknown."""
        return self._carriers_hz[signals, channels]


def settle_channels(satellites: Integers, stated: Integers, context: StreamContext) -> Integers:
    """Each row's GLONASS channel: as stated if that is possible, else as last seen in the stream. 0 if not GLONASS."""
    glonass = (satellites // SYSTEM_SIZE == System.GLONASS.value).nonzero()[0]
    known, names = context.glonass_channels, satellites[glonass].tolist()
    known.update(pair for pair in zip(names, stated[glonass].tolist(), strict=True) if pair[1] in GLONASS_CHANNELS)
    channels = np.zeros(len(satellites), np.intp)
    channels[glonass] = [known.get(name, UNKNOWN_CHANNEL) for name in names]
    return channels
