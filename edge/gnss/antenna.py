"""Antenna calibrations, with ANTEX's signs.

Towards a satellite along the unit vector e, a receiver measures the range from its antenna reference point,
minus offset · e, plus the variation.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge.gnss.coordinates import Vector
from edge.gnss.signals import System, frequency_hz, satellite_id


class PhaseCentre(NamedTuple):
    """One frequency of one antenna.

    On a satellite the offset is x, y and z from the centre of mass, and the angle is counted from the nadir.
    """

    offset_m: Vector  # from the antenna reference point: east, north, up
    zeniths_rad: NDArray[np.float64]  # evenly spaced and rising; they may stop short of the horizon
    mean_variations_m: NDArray[np.float64]  # by zenith angle, for an antenna whose orientation is unknown
    # By azimuth and zenith angle. Azimuths run evenly from north through east to north again, so there are
    # always two rows or more, even where the calibration does not depend on azimuth.
    variations_m: NDArray[np.float64]


class Antenna(NamedTuple):
    """The calibration of one antenna or one type, on the ground or on a satellite."""

    name: str  # the IGS name, with its radome; a satellite's block
    centres: dict[tuple[System, int], PhaseCentre]  # by system and RINEX band; never empty
    serial: str = ""  # empty in the mean calibration of a type
    satellite: int | None = None
    valid_from_ns: int | None = None
    valid_until_ns: int | None = None

    def centre(self, system: System, band: int) -> PhaseCentre:
        """That signal's calibration, else the one nearest in frequency, from the same system if there is a tie."""
        wanted_hz = _carrier_hz(system, band)
        nearest = min(self.centres, key=lambda signal: (abs(_carrier_hz(*signal) - wanted_hz), signal[0] != system))
        return self.centres[nearest]

    def is_valid_at(self, time_ns: int) -> bool:
        begun = self.valid_from_ns is None or self.valid_from_ns <= time_ns
        return begun and (self.valid_until_ns is None or time_ns <= self.valid_until_ns)


class Antennas:
    """A catalogue of calibrations."""

    def __init__(self, antennas: Iterable[Antenna]) -> None:
        self.all = list(antennas)
        self._index: dict[int | tuple[str, str], list[Antenna]] = defaultdict(list)
        for antenna in self.all:
            self._index[antenna.satellite or _model_and_radome(antenna.name)].append(antenna)

    def receiver(self, name: str, serial: str = "", time_ns: int | None = None) -> Antenna | None:
        """A ground antenna's calibration: its own, else the mean of its type; failing both, the same with no radome, as
        the IGS advises.
        """
        model, radome = _model_and_radome(name)
        for cover in (radome, "NONE"):
            for wanted in (serial.strip(), ""):
                for antenna in self._index.get((model, cover), []):
                    if antenna.serial == wanted and (time_ns is None or antenna.is_valid_at(time_ns)):
                        return antenna
        return None

    def satellite(self, satellite: int, time_ns: int) -> Antenna | None:
        """The antenna of the spacecraft that had this number at that time."""
        return next((antenna for antenna in self._index.get(satellite, []) if antenna.is_valid_at(time_ns)), None)


def igs_name(name: str) -> str:
    """An antenna's name with the radome in columns 17 to 20, however it was spaced."""
    parts = re.fullmatch(r"(\S{1,16}) +([A-Z0-9]{4})|(\S{16})([A-Z]{4})", name.strip())
    return f"{parts[1] or parts[3]:16}{parts[2] or parts[4]}" if parts else name.strip()


def _model_and_radome(name: str) -> tuple[str, str]:
    name = igs_name(name.upper())
    return name[:16].strip(), name[16:].strip() or "NONE"


def _carrier_hz(system: System, band: int) -> float:
    return frequency_hz(satellite_id(system, 1), band)
