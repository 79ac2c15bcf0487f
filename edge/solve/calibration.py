"""The two antennas' calibrations, as tables for the C core."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge._native import dtype_of, ffi, lib
from edge.formats.products.antennas import read_antennas
from edge.gnss.antenna import Antenna, PhaseCentre
from edge.gnss.records import Station
from edge.gnss.signals import System, frequency_hz, satellite_id
from edge.gnss.time import MINUTE
from edge.solve.settings import Settings

log = logging.getLogger(__name__)

_NAMING_NS = 2 * MINUTE  # a stream may take this long to name its antenna


class Calibration:
    """The phase centre corrections of a baseline.

    Both antennas are corrected or neither: one alone would bias the height by the other's offset.
    """

    def __init__(self, path: Path, settings: Settings) -> None:
        self._path, self._catalogue = path, read_antennas(path)
        self._given = (settings.reference_antenna, settings.rover_antenna)
        self._azimuths_deg = (settings.reference_azimuth_deg, settings.rover_azimuth_deg)
        self._stations: list[Station] = []
        self._tables = ffi.NULL
        self._complaint, self._complain_ns = "", 0

    def tables(self, stations: Sequence[Station], time_ns: int) -> Any:
        """A `pw_antenna[2]` for the reference and the rover as they describe themselves, or NULL."""
        if stations != self._stations:
            self._stations = list(stations)
            self._look_up(time_ns)
        if self._complaint and time_ns >= self._complain_ns:
            log.warning("%s: %s, so neither antenna is corrected", self._path, self._complaint)
            self._complaint = ""
        return self._tables

    def _look_up(self, time_ns: int) -> None:
        tables = np.zeros(2, dtype_of("pw_antenna"))
        self._tables, self._complaint = ffi.NULL, ""
        for end, (role, station) in enumerate(zip(("reference", "rover"), self._stations, strict=True)):
            name = self._given[end] or station.antenna
            antenna = self._catalogue.receiver(name, station.antenna_serial, time_ns) if name.strip() else None
            if antenna is None:
                self._complaint = f"has no antenna {name!r}" if name.strip() else f"the {role} names no antenna"
                self._complain_ns = self._complain_ns or time_ns + (0 if name.strip() else _NAMING_NS)
                return
            fill_carriers(tables[end]["carriers"], antenna, math.radians(self._azimuths_deg[end]))
        self._tables = ffi.from_buffer("pw_antenna[]", tables)


def fill_carriers(carriers: NDArray[np.void], antenna: Antenna, azimuth_rad: float) -> None:
    """Write an antenna's calibration into the C core's table, for each carrier."""
    for system in (System.BEIDOU, System.GLONASS, System.GALILEO, System.GPS):  # on a shared carrier the last wins
        satellite = satellite_id(system, 1)
        for band in range(1, 10):
            if frequency_hz(satellite, band):
                carriers[lib.pw_carrier(satellite, band)] = _turned(antenna.centre(system, band), azimuth_rad)


def _turned(centre: PhaseCentre, azimuth_rad: float) -> tuple[list[float], NDArray[np.float64]]:
    """The offset and the grid of an antenna whose north mark points at `azimuth_rad` (Andersson 2006, eq. 101)."""
    east, north, up = centre.offset_m
    sine, cosine = math.sin(azimuth_rad), math.cos(azimuth_rad)
    zeniths_rad = np.linspace(0, math.pi / 2, lib.PW_ZENITHS)
    by_zenith = np.array([np.interp(zeniths_rad, centre.zeniths_rad, row) for row in centre.variations_m])
    own_rad = (np.linspace(0, math.tau, lib.PW_AZIMUTHS) - azimuth_rad) % math.tau
    calibrated_rad = np.linspace(0, math.tau, len(by_zenith))
    grid = np.array([np.interp(own_rad, calibrated_rad, column) for column in by_zenith.T]).T
    return [east * cosine + north * sine, north * cosine - east * sine, up], grid
