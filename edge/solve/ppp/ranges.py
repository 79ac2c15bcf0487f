"""Epochs reduced to ionosphere-free ranges, with every model applied. The filter can then run over them at will."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge._native import dtype_of, ffi, lib
from edge.errors import PitwallError
from edge.gnss.antenna import Antenna, Antennas
from edge.gnss.coordinates import Vector, vector
from edge.gnss.records import Epoch, Record, Station
from edge.gnss.signals import SYSTEM_SIZE, System, frequency_hz, satellite_id, system_of
from edge.gnss.time import DAY, MINUTE, to_utc
from edge.solve.calibration import fill_carriers
from edge.solve.ppp.products import Products

MAX_EPOCHS = 200_000
_RANGE, _MODEL = dtype_of("pw_ppp_range"), dtype_of("pw_ppp_model")
_SATELLITES = [satellite_id(system, n) for system in (System.GPS, System.GALILEO) for n in range(1, SYSTEM_SIZE)]
_IN_SHADOW = {"BLOCK IIF": lib.PW_DRIFTS, **dict.fromkeys(("BLOCK IIR", "BLOCK III", "GALILEO"), lib.PW_STEERS)}
_TABULATE_NS = 5 * MINUTE


class Reduced(NamedTuple):
    """One epoch's ranges, less all that is modelled."""

    time_ns: int
    marker_m: Vector  # about which the ranges are linearised
    ranges: NDArray[np.void]


class Reducer:
    """Reduces a receiver's epochs, and counts why observations were left out."""

    def __init__(self, products: Products, antennas: Antennas | None) -> None:
        self.products, self.antennas = products, antennas
        self.epochs: list[Reduced] = []
        self.seen_ns: list[int] = []  # the time of every epoch, usable or not
        self.station = Station()
        self.calibrations: dict[str, Antenna | None] = {}  # by the name of each antenna that epochs were taken with
        self._model = np.zeros(1, _MODEL)
        self._pointer = ffi.from_buffer("pw_ppp_model[]", self._model)
        self._sky = ffi.new("pw_sky *")
        self._ranges = np.zeros(lib.PW_MAX_PPP_RANGES, _RANGE)
        self._described: Station | None = None
        self._tabulated = self._day = -1
        times_ns, satellites, values = products.clocks
        self._clock_buffers = _buffers(satellites, times_ns, values)  # the struct does not keep them alive
        self._clocks = ffi.new("pw_clock_table *", (len(satellites), len(times_ns), *self._clock_buffers))

    @property
    def outcomes(self) -> NDArray[np.int32]:
        """Counts of epochs, by satellite and PW_NO_ORBIT to PW_USED."""
        outcomes: NDArray[np.int32] = self._model["fates"][0]
        return outcomes

    @property
    def uncalibrated(self) -> list[int]:
        """Satellites that were used without their antenna's offset."""
        is_calibrated = self._model["transmitters"][0]["is_calibrated"]
        return [int(satellite) for satellite in np.flatnonzero((self.outcomes[:, lib.PW_USED] > 0) & ~is_calibrated)]

    def add_all(self, records: Iterable[Record]) -> None:
        for record in records:
            if isinstance(record, Station):
                self.station = record
            elif isinstance(record, Epoch) and (not self.seen_ns or record.time_ns > self.seen_ns[-1]):
                self._add(record)

    def _add(self, epoch: Epoch) -> None:
        time_ns = epoch.time_ns
        self.seen_ns.append(time_ns)
        if len(self.seen_ns) > MAX_EPOCHS:
            raise PitwallError(f"there are more epochs than the limit of {MAX_EPOCHS}; solve a day or two at a time")
        self._prepare(time_ns)
        rows, out = ffi.from_buffer("pw_observation[]", epoch.observations), as_ranges(self._ranges)
        model = self._pointer
        if count := lib.pw_ppp_ranges(model, self._sky, self._clocks, time_ns, to_utc(time_ns), len(rows), rows, out):
            self.epochs.append(Reduced(time_ns, vector(model[0].marker_m), self._ranges[:count].copy()))

    def _prepare(self, time_ns: int) -> None:
        if self.station != self._described:
            self._describe_receiver(time_ns)
        if time_ns // DAY != self._day:
            self._day = time_ns // DAY
            self._describe_satellites(time_ns)
        if time_ns // _TABULATE_NS != self._tabulated or time_ns < self.products.orbits.times_ns[0] + MINUTE:
            self._tabulated = time_ns // _TABULATE_NS
            times_ns, satellites, positions_m = self.products.orbits
            which, times, positions = _buffers(satellites, times_ns, positions_m)
            # The positions stand in for the clocks too, which pw_ppp_ranges replaces.
            lib.pw_tabulate(self._sky, time_ns, len(satellites), which, len(times_ns), times, positions, positions)

    def _describe_receiver(self, time_ns: int) -> None:
        station = self._described = self.station
        antenna = self.antennas.receiver(station.antenna, station.antenna_serial, time_ns) if self.antennas else None
        self.calibrations[station.antenna.strip()] = antenna
        self._model["antenna_offset_m"], self._model["antenna"] = station.antenna_offset_m, 0
        if antenna:
            fill_carriers(self._model["antenna"]["carriers"][0], antenna, 0.0)

    def _describe_satellites(self, time_ns: int) -> None:
        transmitters = self._model["transmitters"][0]
        transmitters[:] = 0
        for satellite in _SATELLITES:
            if antenna := self.antennas and self.antennas.satellite(satellite, time_ns):
                _fill_transmitter(transmitters[satellite], satellite, antenna)


def as_ranges(ranges: NDArray[np.void]) -> Any:
    return ffi.from_buffer("pw_ppp_range[]", ranges)


def _buffers(satellites: NDArray[np.uint16], times_ns: NDArray[np.int64], values: NDArray[np.float64]) -> list[Any]:
    parts = {"uint16_t[]": satellites, "int64_t[]": times_ns, "double[]": values}
    return [ffi.from_buffer(ctype, part) for ctype, part in parts.items()]


def _fill_transmitter(transmitter: np.void, satellite: int, antenna: Antenna) -> None:
    transmitter["is_calibrated"] = True
    kinds = (kind for block, kind in _IN_SHADOW.items() if antenna.name.startswith(block))
    transmitter["in_shadow"] = next(kinds, lib.PW_RECOVERS_LATE)
    nadirs_rad = np.radians(np.arange(lib.PW_NADIRS))
    for band in range(1, lib.PW_BANDS):
        if frequency_hz(satellite, band):
            centre = antenna.centre(system_of(satellite), band)
            variations_m = np.interp(nadirs_rad, centre.zeniths_rad, centre.mean_variations_m)
            transmitter["bands"][band] = centre.offset_m, variations_m
