"""Satellites and their carriers. A satellite is a small integer that indexes tables in C."""

from enum import IntEnum

from edge._native import lib

LIGHT_M_S = 299_792_458.0
SYSTEM_SIZE: int = lib.PW_SYSTEM_SIZE
UNKNOWN_CHANNEL: int = lib.PW_UNKNOWN_CHANNEL
SYSTEM_LETTERS = "GRECJSI"

Channels = dict[int, int]  # of GLONASS, by satellite. They are the same for all receivers, so streams may share them.


class System(IntEnum):
    """A satellite constellation."""

    GPS = lib.PW_GPS
    GLONASS = lib.PW_GLONASS
    GALILEO = lib.PW_GALILEO
    BEIDOU = lib.PW_BEIDOU
    QZSS = lib.PW_QZSS
    SBAS = lib.PW_SBAS
    NAVIC = lib.PW_NAVIC

    @property
    def letter(self) -> str:
        return SYSTEM_LETTERS[self]

    @property
    def label(self) -> str:
        return ("GPS", "GLONASS", "Galileo", "BeiDou", "QZSS", "SBAS", "NavIC")[self]


def satellite_id(system: int, number: int) -> int:
    """A satellite's index. `number` is RINEX's, 1 to 63: the PRN or slot, less 192 for QZSS and less 100 for SBAS."""
    if not 0 < number < SYSTEM_SIZE:
        raise ValueError(f"no satellite has the number {number}")
    return system * SYSTEM_SIZE + number


def system_of(satellite: int) -> System:
    return System(satellite // SYSTEM_SIZE)


def number_of(satellite: int) -> int:
    return satellite % SYSTEM_SIZE


def satellite_name(satellite: int) -> str:
    return f"{SYSTEM_LETTERS[satellite // SYSTEM_SIZE]}{satellite % SYSTEM_SIZE:02d}"


def parse_satellite(name: str) -> int:
    """A satellite's index from `G05`, `G 5` or RINEX 2's `  5`. ValueError for anything else."""
    letter = name[:1].strip() or "G"
    if letter not in SYSTEM_LETTERS:
        raise ValueError(f"no constellation has the letter {letter!r}")
    return satellite_id(SYSTEM_LETTERS.index(letter), int(name[1:]))


def frequency_hz(satellite: int, band: int, channel: int = 0) -> float:
    """The carrier, or 0 if there is no such band or the GLONASS channel is unknown."""
    return float(lib.pw_frequency_hz(satellite, band, channel))
