"""The records that pass between layers: epochs and station descriptions in, solutions and alarm records out."""

import re
from functools import cache
from itertools import product
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge._native import dtype_of, lib
from edge.gnss.coordinates import Vector
from edge.gnss.ephemeris import GlonassEphemeris, KeplerEphemeris, PreciseOrbits
from edge.gnss.signals import SYSTEM_SIZE, UNKNOWN_CHANNEL, Channels, System, frequency_hz

OBSERVATION = dtype_of("pw_observation")  # the fields are described in native/include/pitwall/observation.h
LOST_LOCK: int = lib.PW_LOST_LOCK
HALF_CYCLE: int = lib.PW_HALF_CYCLE

Observations = NDArray[np.void]

_GLONASS = System.GLONASS.value
_BLANK = np.zeros(1, OBSERVATION)
for _field in ("code_m", "phase_cycles", "doppler_hz", "cn0_dbhz", "lock_s"):
    _BLANK[_field] = np.nan


class Epoch(NamedTuple):
    """One receiver's measurements at one moment."""

    time_ns: int  # the receiver's own tag, which includes its clock offset, as the code and phase do
    observations: Observations  # contiguous; a row for each satellite and signal, in any order


def blank_observations(count: int) -> Observations:
    """Rows with nothing measured."""
    return _BLANK.repeat(count)


def signal_keys(observations: Observations) -> NDArray[np.uint32]:
    """A number for each row that identifies its satellite, band and tracking mode, and sorts in that order."""
    satellite = observations["satellite"].astype(np.uint32)
    keys: NDArray[np.uint32] = (satellite << 8 | observations["band"]) << 8 | observations["attribute"]
    return keys


def stated_channels(observations: Observations) -> Channels:
    pairs = zip(observations["satellite"].tolist(), observations["channel"].tolist(), strict=True)
    return {each: channel for each, channel in pairs if each // SYSTEM_SIZE == _GLONASS and channel != UNKNOWN_CHANNEL}


def carriers_hz(observations: Observations) -> NDArray[np.float64]:
    """Of each row; NaN where the band or the GLONASS channel is unknown."""
    hertz: NDArray[np.float64] = _carriers_hz()[
        observations["satellite"] // SYSTEM_SIZE, observations["band"], observations["channel"]
    ]
    return hertz


@cache
def _carriers_hz() -> NDArray[np.float64]:
    """By system, band and channel, where negative ones wrap round."""
    table = np.full((len(System), 10, 256), np.nan)
    for system, band, channel in product(System, range(10), range(-7, 7)):
        table[system, band, channel] = frequency_hz(system * SYSTEM_SIZE, band, channel) or np.nan
    table[System.GLONASS, 3:] = table[System.GLONASS, 3:, :1]  # these bands have no channels
    return table


WILD_OFFSET_M = 1e5  # from a marker to its antenna: a reader takes so much for damage


class Station(NamedTuple):
    """All that a source has said so far about its own station. It holds for the epochs that follow."""

    marker_m: Vector | None = None  # ECEF; None if unknown
    antenna_offset_m: Vector = (0.0, 0.0, 0.0)  # from the marker to the antenna reference point: east, north, up
    name: str = ""
    antenna: str = ""  # the IGS name, with its radome
    antenna_serial: str = ""
    receiver: str = ""
    receiver_serial: str = ""
    firmware: str = ""


def tie_text(sigma_m: Vector) -> str:
    """What a standby reference states as its `firmware`: the sigmas of its tie, in millimetres east, north and up."""
    return "tie " + " ".join(f"{1e3 * length_m:.1f}" for length_m in sigma_m)


def stated_tie_m(station: Station) -> Vector | None:
    """The sigmas of a standby's tie to the preferred reference, or None if the station states none."""
    found = re.fullmatch("tie" + 3 * r" ([0-9]{1,4}(?:\.[0-9]{1,3})?)", station.firmware)
    return (float(found[1]) / 1e3, float(found[2]) / 1e3, float(found[3]) / 1e3) if found else None


Record = Epoch | KeplerEphemeris | GlonassEphemeris | PreciseOrbits | Station


State = Literal["ok", "settling", "weak-geometry", "no-reference", "no-orbits"]
Change = Literal[
    "raised",
    "cleared",
    "acknowledged",
    "set",
    "reset",
    "antenna",
    "refused",
    "awaited",
    "rearmed",
    "blast",
    "maintenance",
]


class Solution(NamedTuple):
    """The position, displacement and gravest alarm at one rover epoch."""

    time_ns: int
    state: State
    satellites: int = 0  # used at this epoch
    enu_m: Vector | None = None  # rover marker minus reference marker, in the reference's local axes
    sigma_m: Vector | None = None
    displacement_m: Vector | None = None  # from the datum
    alarm: str = "none"
    basis: str = ""  # the filter that the position rests on
    detectable_m: float | None = None  # the smallest sudden movement that this epoch alone would show


class AlarmRecord(NamedTuple):
    """An alarm was raised, cleared or acknowledged. The other changes are of the name `datum`, which is no alarm."""

    time_ns: int
    name: str  # `movement`, `no-data`, a level's, or `datum`
    change: Change
    evidence: dict[str, Any]  # plain JSON values
