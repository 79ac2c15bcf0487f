"""The baseline between two markers, epoch by epoch, from the records of two receivers."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge._native import dtype_of, ffi, lib
from edge.gnss.coordinates import Vector, vector
from edge.gnss.ephemeris import Ephemeris, GlonassEphemeris, KeplerEphemeris
from edge.gnss.records import Epoch, Record, Solution, State, Station
from edge.gnss.time import MINUTE
from edge.solve.checkpoint import Contents, fields_of
from edge.solve.orbits import OrbitStore
from edge.solve.pairing import TOLERANCE_NS, Pairing, RecordQueue
from edge.solve.reference import ReferenceSite
from edge.solve.settings import Settings
from edge.solve.site_record import SiteRecord, anchor_alone, record_from, record_of, resume

TRIPLE_PROCESS_NOISE_MM = 0.1  # the third row of the paper's table 3
_LONGEST_HOLD_NS = MINUTE
_LONGEST_TIE_NS = 2 * MINUTE
_DEFINED_M = (1e-4, 1e-4, 1e-4)  # the sigmas of a position that is true by definition
_STATES: dict[int, State] = {
    lib.PW_OK: "ok",
    lib.PW_SETTLING: "settling",
    lib.PW_WEAK_GEOMETRY: "weak-geometry",
    lib.PW_NO_ORBITS: "no-orbits",
    lib.PW_NO_REFERENCE: "no-reference",
}
_BASES = {lib.PW_NO_BASIS: "", lib.PW_TRIPLE_BASIS: "td", lib.PW_FLOAT_BASIS: "float", lib.PW_FIXED_BASIS: "fixed"}


class Anchor(NamedTuple):
    """The moment from which the default engine measures movement, and the error of its position then.

    That error is a constant, and the sigmas of solutions leave it out. Positions that rest on different anchors differ
    by the errors of both.
    """

    time_ns: int
    sigma_m: Vector


class Correction(NamedTuple):
    """A shift of an anchor that proved wrong. From this time on, every position has the offset added."""

    time_ns: int
    offset_m: Vector


class Baseline:
    """The C engine for one pair of receivers, with its orbits, its pairing of epochs and its checkpoint."""

    def __init__(self, settings: Settings) -> None:
        self.orbits = OrbitStore()
        self.reference = ReferenceSite(settings.reference_position_m)
        self.pairing = Pairing(RecordQueue(self._note_rover), RecordQueue(self._note_reference), self.orbits.advance)
        self.time_ns: int | None = None
        self.rover_epoch: Epoch | None = None  # of that time, unless it is a checkpoint's
        self._given_offset_m = settings.rover_offset_m
        self._stations = [Station(), Station()]  # as the reference and the rover last described themselves
        self._engine = ffi.new("pw_engine *")
        self._fixed = ffi.addressof(self._engine.fixed)
        self._anchor = self._fixed.anchor
        self._options = _options(settings)
        self._site: SiteRecord | None = None  # to start from, should the engine have lost its anchor
        self._tie: Solution | None = None
        self._calibration = None
        if settings.antennas:
            from edge.solve.calibration import Calibration

            self._calibration = Calibration(settings.antennas, settings)
        self._epochs = ffi.new("pw_epoch[2]")
        self._position = ffi.new("pw_position *")
        self._paired = Solution(0, "no-reference")  # the latest that had a reference epoch
        self._intervals_ns = [0, 0]  # between the latest three of those

    @property
    def engine(self) -> Any:
        """The C state, to be read only."""
        return self._engine

    @property
    def solution_in_force(self) -> Solution | None:
        """The solution of the engine's last step, if it stands for the latest rover epoch."""
        solution = self._paired if self.time_ns == self._paired.time_ns else self._between_pairs(self.time_ns or 0)
        return solution if solution.enu_m else None

    @property
    def rejections(self) -> tuple[int, int]:
        """Signals left out so far as slips, and as outliers."""
        return self._engine.slips, self._engine.outliers

    @property
    def multipath_squares(self) -> tuple[float, float]:
        """The weighted squares of the residuals so far, without and with the learnt correction."""
        multipath = self._engine.fixed.multipath
        return multipath.before, multipath.after

    @property
    def anchor(self) -> Anchor | None:
        if not self._anchor.time_ns:
            return None
        zero = lib.pw_anchor_estimate(self._fixed)
        return Anchor(self._anchor.time_ns, vector([math.sqrt(zero.covariance_m2[axis][axis]) for axis in range(3)]))

    @property
    def is_provisional(self) -> bool:
        """There is an anchor, and no independent evidence has yet borne it out."""
        return bool(self._anchor.time_ns and not self._anchor.earned)

    @property
    def corrected_ns(self) -> int:
        """The time of the latest correction, or 0. It is quick, unlike the correction itself."""
        return int(self._anchor.corrected_ns)

    @property
    def correction(self) -> Correction:
        return Correction(self.corrected_ns, vector(self._anchor.correction_m))

    def site_record(self) -> SiteRecord | None:
        return record_of(self._fixed) if self._anchor.time_ns else None

    def carry_on(self, site: SiteRecord | None, anchor: Anchor | None, datum_m: Vector) -> None:
        """Have an engine that lost its state measure from the same anchor as the datum, which is at `datum_m`."""
        self._options.phase.has_datum = anchor is None
        self._site = self._site or site or (anchor and anchor_alone(anchor.time_ns, datum_m, anchor.sigma_m))

    def keep_site(self) -> SiteRecord | None:
        """The site's record as it is now, which is also what the engine will fall back on."""
        self._site = (site := self.site_record()) and site._replace(time_ns=self.time_ns or 0)
        return self._site

    def tie_to(self, solution: Solution) -> None:
        """Have the engine carry on from an earlier run's solution, when it reaches that time."""
        self._tie = solution if solution.state == "ok" else None

    def measure_from_here(self, shift_m: Vector) -> None:
        """Define the antenna to be where the last solution has it, plus `shift_m`. Sigmas start from there."""
        if self._position.state == lib.PW_OK:
            self._give(vector(np.add(list(self._position.baseline_m), shift_m)), _DEFINED_M)

    def next(self, reference_silent: bool) -> Solution | None:
        """The solution of the next rover epoch, or None if there is none or it must wait for the reference."""
        pair = self.pairing.next(reference_silent)
        if pair is None:
            return None
        rover, reference = pair
        self.time_ns, self.rover_epoch = rover.time_ns, rover
        self.orbits.advance(rover.time_ns)
        if reference is None:
            return self._between_pairs(rover.time_ns)
        solution = self._solve(rover, reference)
        self._intervals_ns = [self._intervals_ns[1], rover.time_ns - self._paired.time_ns]
        self._paired = solution
        return solution

    def _between_pairs(self, time_ns: int) -> Solution:
        """A reference slower than the rover is not a silent one: the last solution stands until the next is due."""
        due_ns = self._paired.time_ns + min(*self._intervals_ns, _LONGEST_HOLD_NS) - TOLERANCE_NS
        if time_ns < due_ns:
            return self._paired._replace(time_ns=time_ns)
        return Solution(time_ns, "no-reference")

    def _solve(self, rover: Epoch, reference: Epoch) -> Solution:
        if not self.reference.accepts(self.orbits, reference):
            return Solution(rover.time_ns, "no-reference")
        if self.reference.site is None:
            satellites = set(reference.observations["satellite"].tolist())
            orbiting = sum(self.orbits.sky.arcs[satellite].kind != lib.PW_NO_ARC for satellite in satellites)
            return Solution(rover.time_ns, "no-orbits" if orbiting < min(len(satellites), 6) else "weak-geometry")
        reference_rows = ffi.from_buffer("pw_observation[]", reference.observations)
        rover_rows = ffi.from_buffer("pw_observation[]", rover.observations)
        self._epochs[0] = reference.time_ns, len(reference_rows), reference_rows
        self._epochs[1] = rover.time_ns, len(rover_rows), rover_rows
        if self._calibration:
            self._options.antennas = self._calibration.tables(self._stations, rover.time_ns)
        start, end = self.reference.antenna_offset_m, self._given_offset_m or self._stations[1].antenna_offset_m
        self._options.offset_m = end[0] - start[0], end[1] - start[1], end[2] - start[2]
        found = self._position
        if self._site and self._site.anchor_ns != self._anchor.time_ns and not self._options.triple_only:
            self._resume(self._site, rover.time_ns)
        lib.pw_engine_step(self._engine, self._options, self.orbits.sky, self.reference.site, self._epochs, found)
        if self._tie and found.state == lib.PW_OK and rover.time_ns >= self._tie.time_ns - TOLERANCE_NS:
            self._make_tie(self._tie, rover.time_ns)
        state, basis = _STATES[found.state], _BASES[found.basis]
        if not basis or state not in ("ok", "settling"):
            return Solution(rover.time_ns, state, found.satellites)
        east, north, up = found.baseline_m
        enu_m = (east + start[0] - end[0], north + start[1] - end[1], up + start[2] - end[2])
        sigma_m, detectable_m = tuple(found.sigma_m), found.detectable_m or None
        return Solution(rover.time_ns, state, found.satellites, enu_m, sigma_m, None, "none", basis, detectable_m)

    def _between_antennas_m(self, enu_m: Vector) -> Vector:
        return vector(np.add(enu_m, list(self._options.offset_m)))

    def _resume(self, site: SiteRecord, time_ns: int) -> None:
        """A replay from before the anchor is left to find it again, and so to repeat the first run."""
        if time_ns <= site.anchor_ns:
            return
        if not site.states:  # it is made from a datum, which is of the markers
            site = site._replace(anchor_m=self._between_antennas_m(site.anchor_m))
        resume(self._fixed, ffi.addressof(self._options.phase), site, time_ns)
        self._site = None  # once only, for it may be the cause of a fault

    def _make_tie(self, given: Solution, time_ns: int) -> None:
        self._tie = None
        if given.enu_m and given.sigma_m and time_ns - given.time_ns <= _LONGEST_TIE_NS:
            self._give(self._between_antennas_m(given.enu_m), given.sigma_m)

    def _give(self, baseline_m: Vector, sigma_m: Vector) -> None:
        estimate = ffi.new("pw_estimate *", (baseline_m, np.diag(np.square(sigma_m)).tolist()))
        lib.pw_engine_tie(self._engine, self._options, estimate, self._position)

    def _note_rover(self, record: Record) -> None:
        if isinstance(record, Station):
            self._stations[1] = record
        elif not isinstance(record, Epoch):
            self.orbits.add(record)

    def _note_reference(self, record: Record) -> None:
        if isinstance(record, Station):
            self._stations[0] = record
            self.reference.describe(record)
        elif not isinstance(record, Epoch):
            self.orbits.add(record)

    def engine_state(self) -> NDArray[np.void]:
        """A writable view of the C state."""
        return np.frombuffer(ffi.buffer(self._engine), dtype_of("pw_engine"))

    def state(self) -> dict[str, Any]:
        return {
            "time_ns": self.time_ns,
            "orbits": [orbit._asdict() for orbit in self.orbits.broadcast_sets()],
            "reference": self.reference.state(),
            "stations": [station._asdict() for station in self._stations],
            "slipped": [sorted(self.pairing.rover.slipped), sorted(self.pairing.reference.slipped)],
            "paired": self._paired._asdict(),
            "intervals_ns": self._intervals_ns,
            "site": (site := self.site_record() or self._site) and site._asdict(),
        }

    def restore(self, checkpoint: Contents) -> None:
        """Carry on from a checkpoint of any release.

        Each part of the C state is kept if it is there whole, and otherwise starts afresh: the phase filters from the
        site's record, as after a short outage.
        """
        state, fields = checkpoint.state["baseline"], fields_of(self.engine_state())
        for part in (*(dtype_of("pw_engine").names or ()), "fixed.multipath"):
            checkpoint.fill({name: each for name, each in fields.items() if f"{name}.".startswith(f"{part}.")})
        if self._fixed.stage == lib.PW_UNSTARTED:
            self._site = record_from(state["site"])
        self.time_ns = state["time_ns"]
        for orbit in state["orbits"]:
            self.orbits.add(_ephemeris(orbit))
        self.reference.restore(state["reference"])
        self._stations = [Station(**_with_tuples(station)) for station in state["stations"]]
        self.pairing.rover.slipped, self.pairing.reference.slipped = map(set, state["slipped"])
        self._paired = Solution(**_with_tuples(state["paired"]))
        self._intervals_ns = state["intervals_ns"]
        if self.time_ns is not None:
            self.pairing.rover.newest_ns = self.time_ns
            paired = self._paired.time_ns == self.time_ns
            self.pairing.reference.newest_ns = self.time_ns + (TOLERANCE_NS if paired else -TOLERANCE_NS)


def _options(settings: Settings) -> Any:
    options, noise_mm = ffi.new("pw_options *"), settings.process_noise_mm
    options.sin_mask = math.sin(math.radians(max(settings.elevation_mask_deg, 1)))
    options.triple_only = settings.engine == "td"
    options.triple_process_m2_s = (1e-3 * (TRIPLE_PROCESS_NOISE_MM if noise_mm is None else noise_mm)) ** 2 / 10
    options.phase.process_m2_s = -1 if noise_mm is None else options.triple_process_m2_s
    options.phase.troposphere = getattr(lib, f"PW_TROPOSPHERE_{settings.troposphere.upper()}")
    options.phase.learns_multipath = settings.learns_multipath
    return options


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()}


def _ephemeris(fields: dict[str, Any]) -> Ephemeris:
    return (GlonassEphemeris if "channel" in fields else KeplerEphemeris)(**_with_tuples(fields))
