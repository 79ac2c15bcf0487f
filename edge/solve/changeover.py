"""Telling a change of reference from a movement of the wall. docs/internals/alarms.md has the rules.

A break in the phase or a step in the position opens a trial. The stream's statements give the places where the
reference's antenna may now be, and the baseline shows at which of them it is, unless the wall has moved as well.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Protocol

import numpy as np

from edge._native import lib
from edge.formats.shapes import shaped
from edge.gnss.coordinates import Vector, displaced, is_on_earth, local_axes, vector
from edge.gnss.records import LOST_LOCK, Epoch, Solution, Station, signal_keys, stated_tie_m
from edge.gnss.signals import LIGHT_M_S
from edge.gnss.time import DAY, MINUTE, SECOND
from edge.solve.reference import ELSEWHERE_M, updated_mean
from edge.solve.site_record import KeptSite, SiteRecord, record_from

ZERO_M = (0.0, 0.0, 0.0)
CODE_M = 25.0  # beyond the error of a receiver's own code solution under an open sky
_ROUNDING_M = 0.001  # of a stated length
_CLEAR_SIGMAS = 4.0  # just under those at which `movement` starts to count
_CLEAR_M = 0.015  # the least miss that counts, as antennas of two types differ by so much
_CLEAR_SETTLING_M: float = lib.pw_alarm_thresholds().settling_m
_SLIDE_M = 1.0  # a jump of so much, at the very moment when a base changes, is more likely the base's
_LEAST_SWAP_M = 0.1  # less is a refinement of coordinates, unless it comes together with a break
_SAME_TIE_M = 0.005  # a standby's tie is refined by less; one that changes by more may have moved
_MOST_VISITED = 3
_SLIP_M = 3.0  # of phase less code: beyond the noise of the code
_NO_GAP_NS = 65 * SECOND  # too short for a receiver to start again
_LATE_NS = 3 * MINUTE  # by which a statement may trail the measurements; some streams make one a minute
_LATE_SMALL_NS = MINUTE  # the wait for it after a jump that a wall could well have made
_MEASURED_NS = 3 * MINUTE  # of `ok` solutions, in which the engine follows a miss of a centimetre
_FRESH_NS = 10 * MINUTE
_LONGEST_CHECK_NS = 30 * MINUTE  # a fix is proven in 20

_CHECKING = "the reference has changed or started again, and is being checked; that takes from a minute to half an hour"


class Statement(NamedTuple):
    """What a reference says of itself, as far as it bears on where its antenna is."""

    antenna_m: Vector | None = None  # ECEF
    offset_m: Vector = ZERO_M  # from its marker
    names: tuple[str, str, str] = ("", "", "")  # of the marker, and the antenna's type and serial number
    tie_m: Vector | None = None  # the sigmas of a standby's tie

    def has_same_place(self, other: "Statement") -> bool:
        if self.antenna_m and other.antenna_m:
            return math.dist(self.antenna_m, other.antenna_m) < _ROUNDING_M
        return self.antenna_m == other.antenna_m and math.dist(self.offset_m, other.offset_m) < _ROUNDING_M

    def has_other_names(self, other: "Statement") -> bool:
        """A name may be left out, or cut short."""
        pairs = zip(map(str.upper, self.names), map(str.upper, other.names), strict=True)
        return not all(one.startswith(two) or two.startswith(one) for one, two in pairs)

    def is_like(self, other: "Statement") -> bool:
        is_same_offset = math.dist(self.offset_m, other.offset_m) < _ROUNDING_M
        return is_same_offset and self.has_same_place(other) and not self.has_other_names(other)


def statement_of(station: Station) -> Statement:
    marker_m, offset_m = station.marker_m, station.antenna_offset_m
    antenna_m = displaced(marker_m, offset_m) if marker_m and is_on_earth(marker_m) else None
    return Statement(
        antenna_m, offset_m, (station.name, station.antenna, station.antenna_serial), stated_tie_m(station)
    )


class Base(NamedTuple):
    """A reference that has been in use: where its antenna is, whatever it stated."""

    enu_m: Vector  # of the antenna, from the datum's reference marker
    stated: Statement
    calibrated: tuple[str, str]  # the antenna's type and serial number, by which it is corrected
    sigma_m: Vector = ZERO_M  # of `enu_m`, against the first base of its chain
    code_bias_m: Vector = ZERO_M  # where code solutions put it, less `enu_m`: a given position may be far out
    chain_ns: int = 0  # bases that are tied to one another share it


class Changeover(NamedTuple):
    """Why a datum has another base than the one before it, and what went unwatched."""

    reason: str
    since_ns: int  # of the last solution before the change
    gap_s: int = 0  # for which the wall was not measured
    miss_m: Vector | None = None  # the stated place less the measured one


@dataclass
class Mark:
    """An `ok` solution on a base that is beyond doubt, and the site's record of that moment."""

    solution: Solution
    site: KeptSite | None


class Place(NamedTuple):
    """Where the reference's antenna may be."""

    enu_m: Vector
    sigma_m: Vector | None  # None if it rests on a statement that the measurements must bear out
    is_other: bool = True  # than the antenna in force
    is_tied: bool = False  # a standby, or a base that has been in use


class Finding(NamedTuple):
    """Where the antenna is, if the wall has stood still."""

    time_ns: int
    enu_m: Vector
    sigma_m: Vector
    is_ok: bool

    def misses(self, place_m: Vector) -> bool:
        miss_m = np.subtract(self.enu_m, place_m)
        is_long = np.linalg.norm(miss_m) > (_CLEAR_M if self.is_ok else _CLEAR_SETTLING_M)
        return bool(is_long and np.linalg.norm(miss_m / self.sigma_m) > _CLEAR_SIGMAS)


@dataclass
class _Trial:
    """All from a break or a step until the reference is known again."""

    before: Mark
    began_ns: int
    place: Place  # from which the engine measures
    is_continuous: bool = True  # the reference's own phase has run on
    is_vouched: bool = True  # that, or the old antenna has been found in its place since
    gap_ns: int | None = None  # in the reference's epochs at its break; None if the one before is unknown
    is_own_break: bool = False  # the rover ran on meanwhile
    weighed_ns: int = 0  # when the statement was made whose places have been weighed
    code_m: Vector | None = None  # the mean of the reference's code solutions since its last break
    codes: int = 0
    ok_ns: int = 0  # since when the engine is `ok` at this place
    measured: Finding | None = None  # the first that is good enough for a tie
    doubt: str = ""
    is_withheld: bool = False

    def note_break(self, time_ns: int, gap_ns: int | None) -> None:
        if self.is_continuous:
            self.began_ns, self.gap_ns = time_ns, gap_ns
        self.is_continuous = self.is_vouched = False
        self.code_m, self.measured, self.codes, self.ok_ns = None, None, 0, 0


class Engine(Protocol):
    """What the watch needs of the baseline."""

    rover_gap_ns: int

    def kept_site(self) -> KeptSite | None: ...

    def reference_by_code_m(self) -> Vector | None: ...

    def measure_again(self, place: Place, before: Mark) -> Solution: ...


class ReferenceWatch:
    """Follows a change of reference where that is safe, and else withholds the solutions and says why."""

    def __init__(self, engine: Engine, origin_m: Vector, base: Base, last: Mark) -> None:
        self.origin_m, self.base = origin_m, base
        self.known: Sequence[Base] = []  # those of the datum's history
        self.visited: list[SiteRecord] = []  # as the latest few other bases were left
        self.news: Changeover | None = None  # to be taken after each epoch
        self._engine, self._last = engine, last
        self._heard, self._heard_ns = base.stated, 0
        self._is_restated = False
        self._recorded_ns = 0  # when a new statement by the same antenna was last made news
        self._previous: Epoch | _Ambiguities | None = None
        self._trial: _Trial | None = None

    @property
    def place_m(self) -> Vector:
        """Of the antenna from which the engine measures."""
        return self._trial.place.enu_m if self._trial else self.base.enu_m

    @property
    def calibrated(self) -> tuple[str, str]:
        """A type that is only renamed keeps its calibration, or the position would jump."""
        return self._heard.names[1:] if self._trial and self._trial.place.is_other else self.base.calibrated

    @property
    def is_withholding(self) -> bool:
        return bool(self._trial and self._trial.is_withheld)

    @property
    def is_in_doubt(self) -> bool:
        return bool(self._trial and self._trial.doubt)

    @property
    def fault(self) -> str | None:
        if self._trial and self._trial.doubt:
            return f"the reference has changed: {self._trial.doubt}"
        return _CHECKING if self.is_withholding else None

    def knows(self, place: Place, site: SiteRecord) -> tuple[bool, SiteRecord | None]:
        """Whether a base that is tried has an antenna like the one in force, and the record that it last left."""
        if not place.is_tied:
            return False, None
        visits = (each for each in self.visited if _is_at(each, place.enu_m) and each.anchor_ns == site.anchor_ns)
        return self._heard.names[1] == self.base.stated.names[1], next(visits, None)

    def hear(self, station: Station, time_ns: int) -> None:
        """Take the reference's description of itself, before its epoch of that time."""
        heard = statement_of(station)
        if not heard.is_like(self._heard):
            self._heard_ns = time_ns
        self._heard, self._is_restated = heard, not heard.is_like(self.base.stated)
        if not self._is_restated:
            names = tuple(new or old for new, old in zip(heard.names, self.base.stated.names, strict=True))
            self.base = self.base._replace(stated=self.base.stated._replace(names=names))  # type: ignore[arg-type]

    def judge(self, solution: Solution, reference: Epoch, is_broken: bool) -> Solution:
        """The solution to give out for the engine's. `is_broken` if the triple differences lost the antenna."""
        previous, self._previous = self._previous, reference
        enu_m, last_m = solution.enu_m, self._last.solution.enu_m
        if is_broken or (enu_m and last_m and not self._trial and math.dist(enu_m, last_m) > _CLEAR_M):
            self._open(solution.time_ns, previous, reference)
        if self._trial:
            solution = self._try(self._trial, solution)
        if solution.state == "ok":
            self._last = Mark(solution, self._engine.kept_site())
            if self._is_restated and solution.time_ns - self._heard_ns >= _LATE_NS:
                self._accept_statement(solution.time_ns)
        return solution

    def tie_in(self) -> Solution | None:
        """Take the wall to have stood still until the new reference was measured. None until it has been."""
        trial = self._trial
        if not (trial and trial.doubt and (found := trial.measured)):
            return None
        reason = "tied in by order; the wall is taken to have stood still in the gap"
        stated = [place for place in self._places(trial) if place.is_other and self._heard.antenna_m]
        miss_m = min((_minus(place.enu_m, found.enu_m) for place in stated), key=np.linalg.norm, default=None)
        sigma_m = vector(np.hypot(found.sigma_m, self.base.sigma_m))
        solution = self._move(trial, Place(found.enu_m, sigma_m))
        self._change(trial, sigma_m, reason, found.time_ns, miss_m)
        return solution

    def _open(self, time_ns: int, previous: "Epoch | _Ambiguities | None", reference: Epoch) -> None:
        trial = self._trial
        if not trial or trial.before is not self._last:
            trial = self._trial = _Trial(self._last, time_ns, Place(self.base.enu_m, self.base.sigma_m, False))
        if not (previous and _runs_on(_ambiguities(previous), reference)):
            trial.note_break(time_ns, reference.time_ns - previous.time_ns if previous else None)
            trial.is_own_break = self._engine.rover_gap_ns < _NO_GAP_NS

    def _has_gone(self, trial: _Trial, found: Finding | None) -> bool:
        """Whether the reference's code shows it elsewhere. It may have been carried there with its phase unbroken."""
        if found and math.dist(found.enu_m, trial.place.enu_m) < CODE_M:
            return False
        trial.code_m, trial.codes = None, 0
        code_m = self._by_code_m(trial)
        return code_m is not None and math.dist(code_m, trial.place.enu_m) > (CODE_M if found else ELSEWHERE_M)

    def _try(self, trial: _Trial, solution: Solution) -> Solution:
        time_ns = solution.time_ns
        if trial.is_continuous and self._has_gone(trial, self._finding(trial, solution)):
            trial.note_break(time_ns, None)
        if trial.is_continuous and not trial.place.is_other and not self._is_fresh(trial):
            return self._pass(trial, solution)
        if (place := self._choose(trial, self._finding(trial, solution))) != trial.place:
            solution = self._move(trial, place)
        found = self._finding(trial, solution)
        trial.ok_ns = (trial.ok_ns or time_ns) if solution.state == "ok" else 0
        if trial.ok_ns and time_ns - trial.ok_ns >= _MEASURED_NS:
            trial.measured = trial.measured or found
        if not place.is_other and self._is_old_base(trial, found, time_ns):
            return self._pass(trial, solution)
        if place.is_other and found and (accepted := self._accept_base(trial, found, solution)):
            return accepted
        if place.is_other and not trial.doubt and time_ns - trial.began_ns > _LONGEST_CHECK_NS:
            trial.doubt = "the measurements do not bear out the position that it states"
        trial.is_withheld = True
        if place.is_other and found and not (trial.doubt or found.misses(place.enu_m)):
            return solution._replace(state="settling")
        return Solution(time_ns, "no-reference")

    def _pass(self, trial: _Trial, solution: Solution) -> Solution:
        trial.is_withheld = False
        if solution.state == "ok":
            trial.doubt = ""
            if solution.time_ns - trial.began_ns >= _FRESH_NS:
                self._trial = None
        return solution

    def _is_fresh(self, trial: _Trial) -> bool:
        return self._heard_ns >= trial.before.solution.time_ns - _FRESH_NS

    def _finding(self, trial: _Trial, solution: Solution) -> Finding | None:
        before = trial.before.solution
        if not (solution.enu_m and solution.sigma_m and before.enu_m and before.sigma_m):
            return None
        enu_m = _minus(trial.place.enu_m, _minus(solution.enu_m, before.enu_m))
        sigma_m = vector(np.hypot(solution.sigma_m, before.sigma_m))
        is_finite = math.isfinite(sum(enu_m) + sum(sigma_m))
        return Finding(solution.time_ns, enu_m, sigma_m, solution.state == "ok") if is_finite else None

    # Where the antenna may be, and which of those places the engine is to measure from.

    def _places(self, trial: _Trial) -> list[Place]:
        """The place in force, and then those that the statement leads to from each base of the chain."""
        base, heard = self.base, self._heard
        is_renamed = not trial.is_continuous and heard.has_other_names(base.stated)
        same = Place(base.enu_m, None) if is_renamed else Place(base.enu_m, base.sigma_m, False)
        bases = [each for each in (base, *reversed(self.known)) if each.chain_ns == base.chain_ns]
        others = [
            Place(each.enu_m, each.sigma_m, is_tied=True)
            for each in bases
            if heard.antenna_m and heard.is_like(each.stated)
        ]
        others = [place for place in others if math.dist(place.enu_m, base.enu_m) > _ROUNDING_M][:1]
        if not others:
            preferred = [each for each in bases if heard.tie_m and each.stated.antenna_m and not each.stated.tie_m]
            others = [place for each in preferred or bases for place in self._places_from(each)]
        least_m = _LEAST_SWAP_M if trial.is_continuous or not self._is_fresh(trial) else _ROUNDING_M
        return [same, *(place for place in others if math.dist(place.enu_m, base.enu_m) > least_m)]

    def _places_from(self, base: Base) -> list[Place]:
        heard, old = self._heard, base.stated
        if old.antenna_m and not heard.antenna_m:
            return []
        if not heard.antenna_m or heard.has_same_place(old):  # an owner may change the height and nothing else
            return [Place(_minus(base.enu_m, _minus(old.offset_m, heard.offset_m)), None)]
        axes = local_axes(self.origin_m)
        if not old.antenna_m:
            stated_m = vector(axes @ np.subtract(heard.antenna_m, self.origin_m))
            return [Place(_minus(stated_m, base.code_bias_m), None)]
        enu_m = vector(base.enu_m + axes @ np.subtract(heard.antenna_m, old.antenna_m))
        return [Place(enu_m, heard.tie_m and vector(np.hypot(heard.tie_m, base.sigma_m)), is_tied=bool(heard.tie_m))]

    def _choose(self, trial: _Trial, found: Finding | None) -> Place:
        tried, places = trial.place, self._places(trial)
        if not trial.is_continuous and (code_m := self._by_code_m(trial)):
            has_left = tried.is_other or (found and math.dist(found.enu_m, tried.enu_m) > CODE_M)
            reach_m = 2 * CODE_M if has_left else ELSEWHERE_M
            places = [place for place in places if math.dist(place.enu_m, code_m) < reach_m]
            if not places:
                is_near = tried.is_other and math.dist(tried.enu_m, code_m) < 2 * CODE_M
                trial.doubt = f"its data now comes from an antenna {math.dist(code_m, self.base.enu_m):.0f} m away"
                return Place(tried.enu_m if is_near else code_m, None)
        if trial.weighed_ns != self._heard_ns and not trial.is_continuous:  # a tied or known base is believed first
            trial.weighed_ns = self._heard_ns
            if believed := [place for place in places if place.is_tied]:
                return believed[0]
        near_m = found.enu_m if found else tried.enu_m
        nearest = min(places, key=lambda place: math.dist(place.enu_m, near_m))
        kept = [place for place in places if math.dist(place.enu_m, tried.enu_m) < _ROUNDING_M]
        if not kept:
            return nearest
        is_better = 2 * math.dist(nearest.enu_m, near_m) < math.dist(tried.enu_m, near_m)
        return nearest if found and is_better and found.misses(tried.enu_m) else kept[0]

    def _by_code_m(self, trial: _Trial) -> Vector | None:
        if ecef_m := self._engine.reference_by_code_m():
            enu_m = vector(local_axes(self.origin_m) @ np.subtract(ecef_m, self.origin_m))
            trial.codes += 1
            trial.code_m = updated_mean(trial.code_m, trial.codes, _minus(enu_m, self.base.code_bias_m))
        return trial.code_m

    def _move(self, trial: _Trial, place: Place) -> Solution:
        trial.place, trial.ok_ns = place, 0
        return self._engine.measure_again(place, trial.before)

    # The verdicts.

    def _is_old_base(self, trial: _Trial, found: Finding | None, time_ns: int) -> bool:
        """Whether the solution may go out, with any jump in it taken for the wall's."""
        if not (found and found.misses(trial.place.enu_m)):
            is_there = bool(found and found.is_ok)
            trial.is_vouched |= is_there
            return is_there or not trial.doubt
        if trial.is_vouched:
            return True
        jump_m, is_at_once = math.dist(found.enu_m, trial.place.enu_m), (trial.gap_ns or DAY) < _NO_GAP_NS
        is_unnamed = trial.is_own_break and not self._heard.antenna_m  # nothing says that the same base has come back
        is_unplaced = self.base.stated.antenna_m and not self._heard.antenna_m
        late_ns = _LATE_NS if jump_m > _CLEAR_SETTLING_M else _LATE_SMALL_NS
        if time_ns - trial.began_ns < late_ns and (is_unplaced or (trial.gap_ns and not self._is_restated)):
            return False
        code_m = trial.code_m if jump_m > CODE_M / 2 else None
        if code_m and math.dist(code_m, found.enu_m) < math.dist(code_m, trial.place.enu_m):
            trial.doubt = f"its data now comes from an antenna {jump_m:.0f} m away"
        elif is_unplaced:
            trial.doubt = f"it no longer states its position, and either it or the wall has moved by {_length(jump_m)}"
        elif jump_m > _SLIDE_M and not code_m and (is_at_once or is_unnamed or self._is_restated):
            trial.doubt = f"as its phase broke, either it or the wall moved by {_length(jump_m)}"
        else:
            return True
        return False

    def _accept_base(self, trial: _Trial, found: Finding, solution: Solution) -> Solution | None:
        """Bring the place that is tried into force, if it is beyond doubt, and give the solution from there."""
        place = trial.place
        miss_m = _minus(place.enu_m, found.enu_m)
        if place.sigma_m and math.hypot(*miss_m) < CODE_M:
            if found.is_ok or found.misses(self.base.enu_m):
                how = "a standby, by its stated tie" if self._heard.tie_m else "one that was in use before"
                self._change(trial, place.sigma_m, f"the reference is now {how}", found.time_ns)
                return solution
        elif place not in self._places(trial):  # it was put there by its code alone
            return None
        elif found.misses(place.enu_m):
            length = _length(math.hypot(*miss_m))
            trial.doubt = f"either it is {length} from where it should be, or the wall has moved by that much"
        elif trial.measured and found.is_ok:
            sigma_m = vector(np.hypot(np.maximum(np.abs(miss_m), _ROUNDING_M), self.base.sigma_m))
            reason = "the reference is another antenna, and the measurements bear out its stated position"
            solution = self._move(trial, place._replace(sigma_m=sigma_m))
            self._change(trial, sigma_m, reason, found.time_ns, miss_m)
            return solution
        return None

    def _change(self, trial: _Trial, sigma_m: Vector, reason: str, time_ns: int, miss_m: Vector | None = None) -> None:
        since_ns = trial.before.solution.time_ns
        self.news = Changeover(reason, since_ns, round((time_ns - since_ns) / SECOND), miss_m)
        if (site := trial.before.site and trial.before.site.record) and site.is_proven and site.is_earned:
            others = [each for each in self.visited if not _is_at(each, site.base_m or self.base.enu_m)]
            self.visited = [site._replace(base_m=site.base_m or self.base.enu_m), *others][:_MOST_VISITED]
        self.base = Base(trial.place.enu_m, self._heard, self.calibrated, sigma_m, *self.base[4:])
        self._last, self._trial, self._is_restated, self._recorded_ns = trial.before, None, False, 0

    def _accept_statement(self, time_ns: int) -> None:
        """A stated position may wander for ever, and so is put on record once a day at most."""
        old, new = self.base.stated, self._heard
        self.base, self._is_restated = self.base._replace(stated=new), False
        if time_ns - self._recorded_ns < DAY:
            return
        if math.dist(new.offset_m, old.offset_m) >= _ROUNDING_M and bool(new.antenna_m) == bool(old.antenna_m):
            what = f"an antenna height of {new.offset_m[2]:.3f} m"
        elif new.antenna_m and old.antenna_m and not new.has_same_place(old):
            what = f"a position {_length(math.dist(new.antenna_m, old.antenna_m))} from its old one"
        elif bool(new.antenna_m) != bool(old.antenna_m):
            what = "a position" if new.antenna_m else "no position"
        else:
            what = f"the names {' '.join(filter(None, new.names))!r}"
        self._recorded_ns = time_ns
        self.news = Changeover(f"the reference now states {what}, but its antenna has not moved", time_ns)

    def state(self) -> dict[str, Any]:
        trial = self._trial and vars(self._trial) | {"before": None}
        if trial and self._trial and self._trial.before is not self._last:
            trial["before"] = _mark_state(self._trial.before)
        return {
            "origin_m": self.origin_m,
            "base": self.base,
            "last": _mark_state(self._last),
            "heard": [self._heard, self._heard_ns, self._is_restated, self._recorded_ns],
            "previous": self._previous and _ambiguities(self._previous),
            "trial": trial,
            "visited": [site._asdict() for site in self.visited],
        }

    @classmethod
    def restored(cls, engine: Engine, state: dict[str, Any]) -> "ReferenceWatch":
        """ValueError names what does not fit."""
        known = shaped(state, _WATCH, "the reference")
        watch = cls(engine, known["origin_m"], known["base"], _mark(known["last"]))
        watch._heard, watch._heard_ns, watch._is_restated, watch._recorded_ns = known["heard"]
        watch._previous, watch.visited = known["previous"], list(filter(None, map(record_from, known["visited"])))
        if trial := known["trial"] and shaped(known["trial"], _TRIAL, "the trial"):
            watch._trial = _Trial(**trial | {"before": _mark(trial["before"]) if trial["before"] else watch._last})
        return watch


def _minus(one: Vector, other: Vector) -> Vector:
    return one[0] - other[0], one[1] - other[1], one[2] - other[2]


def _is_at(site: SiteRecord, place_m: Vector) -> bool:
    return site.base_m is not None and math.dist(site.base_m, place_m) < _SAME_TIE_M


def _length(length_m: float) -> str:
    return f"{1e3 * length_m:.0f} mm" if length_m < 1 else f"{length_m:.2f} m"


# Whether one receiver's own phase has run on. Phase less code is free of the range and of both clocks.


class _Ambiguities(NamedTuple):
    time_ns: int
    signals: list[tuple[int, float]]  # each one's key, and its phase less its code in metres


def _ambiguities(epoch: Epoch | _Ambiguities) -> _Ambiguities:
    if isinstance(epoch, _Ambiguities):
        return epoch
    rows, signals = epoch.observations, []
    columns = (rows[name].tolist() for name in ("satellite", "band", "channel", "phase_cycles", "code_m"))
    for key, satellite, band, channel, cycles, code_m in zip(signal_keys(rows).tolist(), *columns, strict=True):
        if (hz := lib.pw_frequency_hz(satellite, band, channel)) > 0 and abs(cycles) + abs(code_m) < 1e12:
            signals.append((key, cycles * LIGHT_M_S / hz - code_m))
    return _Ambiguities(epoch.time_ns, signals)


def _runs_on(before: _Ambiguities, epoch: Epoch) -> bool:
    rows, old_m = epoch.observations, dict(before.signals)
    lost = set(signal_keys(rows[rows["flags"] & LOST_LOCK != 0]).tolist())
    common = [(key, now_m - old_m[key]) for key, now_m in _ambiguities(epoch).signals if key in old_m]
    changes_m = np.array([change_m for key, change_m in common if key not in lost])
    if len(changes_m) < lib.PW_FEWEST_SATELLITES:
        return False
    return bool(3 * np.count_nonzero(abs(changes_m - np.median(changes_m)) < _SLIP_M) > 2 * len(common))


_MarkState = tuple[Solution, dict[str, Any] | None]
_TRIAL = {field.name: field.type for field in fields(_Trial)} | {"before": _MarkState | None}
_WATCH = {
    "origin_m": Vector,
    "base": Base,
    "last": _MarkState,
    "heard": tuple[Statement, int, bool, int],
    "previous": _Ambiguities | None,
    "trial": dict[str, Any] | None,
    "visited": list[dict[str, Any]],
}


def _mark_state(mark: Mark) -> list[Any]:
    return [mark.solution, mark.site and mark.site.record._asdict()]


def _mark(state: tuple[Solution, dict[str, Any] | None]) -> Mark:
    record: SiteRecord | None = record_from(state[1])
    return Mark(state[0], record and KeptSite(record))
