"""The baseline between two markers, epoch by epoch, from the records of two receivers."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge._native import dtype_of, ffi, lib
from edge.formats.shapes import shaped
from edge.gnss.coordinates import Floats, Vector, displaced, local_axes, vector
from edge.gnss.ephemeris import Ephemeris, GlonassEphemeris, KeplerEphemeris
from edge.gnss.records import Epoch, Record, Solution, State, Station
from edge.gnss.time import MINUTE
from edge.solve.changeover import CODE_M, ZERO_M, Base, Changeover, Mark, Place, ReferenceWatch, statement_of
from edge.solve.checkpoint import Contents, fields_of
from edge.solve.orbits import OrbitStore
from edge.solve.pairing import TOLERANCE_NS, Pairing, RecordQueue
from edge.solve.reference import ELSEWHERE_M, ReferenceSite, position_by_arcs_in_force, turn_at
from edge.solve.settings import Settings
from edge.solve.site_record import KeptSite, OtherBase, SiteRecord, anchor_alone, record_from, resume

TRIPLE_PROCESS_NOISE_MM = 0.1  # the third row of the paper's table 3
_LONGEST_HOLD_NS = MINUTE
_LONGEST_TIE_NS = 2 * MINUTE
_STRAY_NS = 30 * MINUTE  # for which another base must last, before there is a datum, to be taken for the reference
_UNTIED_M = 0.02  # the sigma of a stated place that is to be checked: loose, yet the integers are found at once
_SAME_AXES_M = 10_000  # from the datum's reference, within which its axes are level to 2 mm in a metre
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


class _Former(NamedTuple):
    """The reference that was in use before a fresh start."""

    origin_m: Vector | None
    base: Base | None


class Baseline:
    """The C engine for one pair of receivers, with its orbits, its pairing of epochs and its checkpoint."""

    def __init__(self, settings: Settings) -> None:
        self.orbits = OrbitStore()
        self.reference = ReferenceSite(settings.reference_position_m)
        self.pairing = Pairing(RecordQueue(self._note_rover), RecordQueue(self._note_reference), self.orbits.advance)
        self.time_ns: int | None = None
        self.rover_epoch: Epoch | None = None  # of that time, unless it is a checkpoint's
        self.rover_gap_ns = 0  # before that epoch
        self._given_offset_m = settings.rover_offset_m
        self._stations = [Station(), Station()]  # as the reference and the rover last described themselves
        self.watch: ReferenceWatch | None = None  # once there is a datum
        self.changeover: Changeover | None = None  # at the latest epoch, until it is taken
        self._given_m = settings.reference_position_m
        self._former: _Former | None = None
        self._is_heard = False  # the watch has the reference's latest description
        self._stray_ns = 0  # since when the data comes from elsewhere
        self._reference_epoch: Epoch | None = None  # of the engine's last step
        self._kept: KeptSite | None = None
        self._kept_ns = -1  # the engine's update of which that is
        self._renew_engine()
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
        time_ns = int(self._anchor.corrected_ns)
        return 0 if time_ns and self.is_withholding else time_ns

    @property
    def base(self) -> Base | None:
        return self.watch.base if self.watch else None

    @property
    def is_withholding(self) -> bool:
        """The reference's data is not used, as it may be another base's."""
        return self.watch.is_withholding if self.watch else self.reference.is_elsewhere

    @property
    def is_in_doubt(self) -> bool:
        """That, and no check is under way that will end it."""
        return self.watch.is_in_doubt if self.watch else self.reference.is_elsewhere

    @property
    def correction(self) -> Correction:
        return Correction(self.corrected_ns, vector(self._anchor.correction_m))

    def site_record(self) -> SiteRecord | None:
        return KeptSite(self._fixed, self._base_m).record if self._anchor.time_ns else None

    def kept_site(self) -> KeptSite | None:
        """The site's record as of the engine's latest update. It is quick."""
        if self._kept_ns != self._fixed.updated_ns:
            self._kept_ns = self._fixed.updated_ns
            self._kept = KeptSite(self._fixed, self._base_m, is_recent=True) if self._anchor.time_ns else None
        return self._kept

    def first_base(self) -> Base | None:
        """The reference of a datum that does not yet say, once that can be told. Its marker must be pinned."""
        site, stated = self.reference, statement_of(self._stations[0])
        assert site.marker_m
        if site.is_elsewhere:  # so what the data states is another's
            stated = stated._replace(antenna_m=displaced(site.marker_m, stated.offset_m))
        elif self._paired.state != "ok":
            return None
        bias_m = site.code_bias_m()
        return Base(
            stated.offset_m, stated, stated.names[1:], ZERO_M, bias_m if math.hypot(*bias_m) > CODE_M else ZERO_M
        )

    def follow(self, origin_m: Vector, bases: Sequence[Base], last: Solution) -> None:
        """Measure from the last of these bases, and watch it. `last` says where the wall was, if nothing else does.

        The engine starts again if it was on another, as a replay may be that did not repeat the first run.
        """
        base, watch = bases[-1], self.watch
        if not (
            watch and (watch.origin_m, watch.base.enu_m, watch.base.chain_ns) == (origin_m, base.enu_m, base.chain_ns)
        ):
            if watch or self._former:
                self._renew_engine()
                self._former, self._paired = None, Solution(self._paired.time_ns, "no-reference")
            watch = self._start_watch(origin_m, base, self._paired if self._paired.state == "ok" else last)
        watch.known = bases

    def start_afresh(self) -> None:
        """Find the position as a new station would, from whatever the reference is. None is given until it is `ok`."""
        site = self.reference
        self._former = _Former(site.marker_m if site.is_pinned else None, self.base)
        if site.is_pinned:
            self._forget_reference()
        self._renew_engine()
        self._options.phase.has_datum, self._tie = False, None
        self._site = self._site if self._site and self._site.anchor_ns > (self.time_ns or 0) else None
        self._paired = Solution(self._paired.time_ns, "settling")

    def tie_in(self) -> Solution | None:
        """Accept a reference that is in doubt, and solve the latest epoch by it. None until it has been measured."""
        if not (self.watch and self._paired.time_ns == self.time_ns and (solution := self.watch.tie_in())):
            return None
        self._paired, self.changeover, self.watch.news = solution, self.watch.news, None
        return solution

    def is_far_from(self, enu_m: Vector) -> bool:
        """Whether the rover's own code puts it elsewhere. The filters cannot follow a jump of many kilometres."""
        if not (
            self.watch and self.rover_epoch and (ecef_m := position_by_arcs_in_force(self.orbits, self.rover_epoch))
        ):
            return False
        expected_m = displaced(self.watch.origin_m, vector(np.add(enu_m, self.watch.base.code_bias_m)))
        return math.dist(ecef_m, expected_m) > ELSEWHERE_M

    def reference_by_code_m(self) -> Vector | None:
        return self._reference_epoch and position_by_arcs_in_force(self.orbits, self._reference_epoch)

    def measure_again(self, place: Place, before: Mark) -> Solution:
        """Solve the latest pair anew, with the reference at that place and the engine as it was `before`."""
        assert self.rover_epoch and self._reference_epoch and before.solution.enu_m
        old, time_ns = self._engine, self.rover_epoch.time_ns
        self._renew_engine()
        self.reference.place_antenna(place.enu_m)
        engine, multipath = self._engine, self._fixed.multipath
        engine.slips, engine.outliers, self._fixed.multipath = old.slips, old.outliers, old.fixed.multipath
        if place.is_other:  # half of what was learnt is the old antenna's, so it must be seen to help again
            multipath.agreement = multipath.power = [0] * lib.PW_MEMORIES
        self._set_offset()
        engine.triple, engine.offset_m = old.triple, list(self._options.offset_m)
        engine.triple.filter.estimate.baseline_m = self._between_antennas_m(before.solution.enu_m)
        engine.epochs[0].time_ns = before.solution.time_ns
        if before.site and not self._options.triple_only:
            self._resume(before.site.record, time_ns, place)
        return self._step(self.rover_epoch, self._reference_epoch)

    @property
    def is_afresh(self) -> bool:
        return self._former is not None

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

    def expect_step(self, chance: float, sigma_m: float) -> None:
        """Give that chance to a step of about that size by the next epoch. An unlikely step is followed only slowly."""
        model = self._engine.fixed.held.model
        if model.motions == lib.PW_MOTIONS and not self._options.triple_only:
            model.probabilities = [(1 - chance) * each for each in model.probabilities]
            model.probabilities[lib.PW_STEPPING] += chance
            share = chance / model.probabilities[lib.PW_STEPPING]
            for axis in range(lib.PW_BASELINE, lib.PW_BASELINE + 3):
                model.filters[lib.PW_STEPPING].covariance[axis][axis] += share * sigma_m**2

    def next(self, reference_silent: bool) -> Solution | None:
        """The solution of the next rover epoch, or None if there is none or it must wait for the reference."""
        pair = self.pairing.next(reference_silent)
        if pair is None:
            return None
        rover, reference = pair
        self.rover_gap_ns = rover.time_ns - (self.time_ns or 0)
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
        self._reference_epoch = reference
        if not (watch := self.watch):
            return self._solve_unwatched(rover, reference)
        if not self._is_heard:
            watch.hear(self._stations[0], rover.time_ns)
            self._is_heard = True
        observed_s = self._triple.observed_s
        solution = watch.judge(self._step(rover, reference), reference, self._triple.observed_s == observed_s)
        if watch.news:
            self.changeover, watch.news = watch.news, None
        return solution

    def _solve_unwatched(self, rover: Epoch, reference: Epoch) -> Solution:
        if not self.reference.accepts(self.orbits, reference):
            self._stray_ns = self._stray_ns or rover.time_ns
            is_lasting = self._former or (rover.time_ns - self._stray_ns >= _STRAY_NS and not self._anchor.time_ns)
            if is_lasting and not self.reference.is_pinned:
                self._forget_reference()
                self._renew_engine()
            return Solution(rover.time_ns, "no-reference")
        self._stray_ns = 0
        if self.reference.site is None:
            satellites = set(reference.observations["satellite"].tolist())
            orbiting = sum(self.orbits.sky.arcs[satellite].kind != lib.PW_NO_ARC for satellite in satellites)
            return Solution(rover.time_ns, "no-orbits" if orbiting < min(len(satellites), 6) else "weak-geometry")
        solution = self._step(rover, reference)
        if not self._former:
            return solution
        return self._rejoin(self._former, solution) if solution.state == "ok" else Solution(*solution[:3])

    def _forget_reference(self) -> None:
        """A given position that the data contradicts is that of the reference before."""
        given_m, stated_m = self._given_m, self._stations[0].marker_m
        is_outdated = given_m and stated_m and CODE_M < math.dist(given_m, stated_m) < ELSEWHERE_M
        self.reference, self.watch = ReferenceSite(None if is_outdated else given_m, doubts_given=True), None
        self.reference.describe(self._stations[0])

    def _rejoin(self, former: _Former, solution: Solution) -> Solution:
        """End a fresh start. Positions go on from the former origin, unless that is too far for its axes to serve."""
        site, self._former = self.reference, None
        if not (former.origin_m and site.marker_m):
            return solution
        origin_m, enu_m, stated = site.marker_m, site.antenna_offset_m, statement_of(self._stations[0])
        if 0 < math.dist(origin_m, former.origin_m) < _SAME_AXES_M:
            antenna_m, origin_m = displaced(origin_m, enu_m), former.origin_m
            enu_m = vector(local_axes(origin_m) @ np.subtract(antenna_m, origin_m))
            if site.is_by_code and former.base and math.dist(enu_m, former.base.enu_m) < CODE_M:
                enu_m = former.base.enu_m
        self._start_watch(origin_m, Base(enu_m, stated, stated.names[1:], chain_ns=solution.time_ns), None)
        return self._paired

    def _start_watch(self, origin_m: Vector, base: Base, last: Solution | None) -> ReferenceWatch:
        """With no `last`, the engine's latest position stands for it."""
        self.reference.pin(origin_m)
        self.reference.place_antenna(base.enu_m)
        self._set_offset()
        self._kept_ns = -1
        if not last:
            self._engine.offset_m = list(self._options.offset_m)
            last = self._paired = self._solution(self.time_ns or 0)
        site = self.kept_site() or (self._site and KeptSite(self._site))
        if site and site.record.states and site.record.time_ns > last.time_ns:
            enu_m = self._between_markers_m(site.record.position_m, site.record.base_m or base.enu_m)
            last = last._replace(time_ns=site.record.time_ns, enu_m=enu_m)
        self.watch, self._is_heard = ReferenceWatch(self, origin_m, base, Mark(last, site)), False
        return self.watch

    def _renew_engine(self) -> None:
        self._engine = ffi.new("pw_engine *")
        self._fixed = ffi.addressof(self._engine.fixed)
        self._anchor, self._triple = self._fixed.anchor, self._engine.triple
        self._kept_ns = -1

    @property
    def _base_m(self) -> Vector | None:
        return self.reference.antenna_offset_m if self.reference.is_placed else None

    def _set_offset(self) -> None:
        start, end = self.reference.antenna_offset_m, self._given_offset_m or self._stations[1].antenna_offset_m
        self._options.offset_m = end[0] - start[0], end[1] - start[1], end[2] - start[2]

    def _step(self, rover: Epoch, reference: Epoch) -> Solution:
        reference_rows = ffi.from_buffer("pw_observation[]", reference.observations)
        rover_rows = ffi.from_buffer("pw_observation[]", rover.observations)
        self._epochs[0] = reference.time_ns, len(reference_rows), reference_rows
        self._epochs[1] = rover.time_ns, len(rover_rows), rover_rows
        if self._calibration:
            ends = self._stations
            if self.watch:
                antenna, serial = self.watch.calibrated
                ends = [Station(antenna=antenna, antenna_serial=serial), ends[1]]
            self._options.antennas = self._calibration.tables(ends, rover.time_ns)
        self._set_offset()
        found = self._position
        if self._site and self._site.anchor_ns != self._anchor.time_ns and not self._options.triple_only:
            self._resume(self._site, rover.time_ns)
        lib.pw_engine_step(self._engine, self._options, self.orbits.sky, self.reference.site, self._epochs, found)
        if self._tie and found.state == lib.PW_OK and rover.time_ns >= self._tie.time_ns - TOLERANCE_NS:
            self._make_tie(self._tie, rover.time_ns)
        return self._solution(rover.time_ns)

    def _solution(self, time_ns: int) -> Solution:
        found, site = self._position, self.reference
        state, basis = _STATES[found.state], _BASES[found.basis]
        if not basis or state not in ("ok", "settling"):
            return Solution(time_ns, state, found.satellites)
        start, end = site.antenna_offset_m, self._given_offset_m or self._stations[1].antenna_offset_m
        east, north, up = found.baseline_m if site.turn is None else (site.turn @ list(found.baseline_m)).tolist()
        enu_m = (east + start[0] - end[0], north + start[1] - end[1], up + start[2] - end[2])
        sigma_m, detectable_m = tuple(found.sigma_m), found.detectable_m or None
        return Solution(time_ns, state, found.satellites, enu_m, sigma_m, None, "none", basis, detectable_m)

    def _between_antennas_m(self, enu_m: Vector) -> Vector:
        baseline_m = np.add(enu_m, list(self._options.offset_m))
        return vector(baseline_m if self.reference.turn is None else baseline_m @ self.reference.turn)

    def _between_markers_m(self, baseline_m: Vector, base_m: Vector) -> Vector:
        end_m = self._given_offset_m or self._stations[1].antenna_offset_m
        return vector(self._turn(base_m) @ baseline_m + base_m - end_m)

    def _turn(self, base_m: Vector) -> Floats:
        turn = turn_at(self.reference.marker_m, base_m) if self.reference.marker_m else None
        return np.eye(3) if turn is None else turn

    def _resume(self, site: SiteRecord, time_ns: int, place: Place | None = None) -> None:
        """A replay from before the anchor is left to find it again, and so to repeat the first run."""
        if time_ns <= site.anchor_ns:
            return
        if not site.states:  # it is made from a datum, which is of the markers
            site = site._replace(anchor_m=self._between_antennas_m(site.anchor_m))
        new_m, other = self.reference.antenna_offset_m, None
        old_m = site.base_m if site.base_m and self.reference.is_placed else new_m
        if old_m != new_m or (place and place.is_other):
            back, doubt_m = self._turn(new_m).T, _UNTIED_M if place and not place.sigma_m else 0
            is_alike, visited = self.watch.knows(place, site) if self.watch and place else (False, None)
            other = OtherBase(back @ self._turn(old_m), back @ np.subtract(old_m, new_m), doubt_m, is_alike, visited)
        resume(self._fixed, ffi.addressof(self._options.phase), site, time_ns, other)
        self._site = None  # once only, for it may be the cause of a fault

    def _make_tie(self, given: Solution, time_ns: int) -> None:
        self._tie = None
        if given.enu_m and given.sigma_m and time_ns - given.time_ns <= _LONGEST_TIE_NS:
            self._give(self._between_antennas_m(given.enu_m), given.sigma_m)

    def _give(self, baseline_m: Vector, sigma_m: Vector) -> None:
        estimate = ffi.new("pw_estimate *", (baseline_m, np.diag(np.square(sigma_m)).tolist()))
        lib.pw_engine_tie(self._engine, self._options, estimate, self._position)
        self._kept_ns = -1
        if self.watch:
            self.watch.visited = []  # their anchors are not the one that has now been defined

    def _note_rover(self, record: Record) -> None:
        if isinstance(record, Station):
            self._stations[1] = record
        elif not isinstance(record, Epoch):
            self.orbits.add(record)

    def _note_reference(self, record: Record) -> None:
        if isinstance(record, Station):
            self._stations[0], self._is_heard = record, False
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
            "watch": self.watch and self.watch.state(),
            "afresh": [self._former, self._stray_ns],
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
        self._former, self._stray_ns = shaped(state.get("afresh", [None, 0]), tuple[_Former | None, int], "afresh")
        if state.get("watch"):
            self.watch = ReferenceWatch.restored(self, state["watch"])
            self.reference.pin(self.watch.origin_m)
            self.reference.place_antenna(self.watch.place_m)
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
