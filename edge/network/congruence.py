"""Congruence tests: whether a reference has moved, judged against the others and against the monitors."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from edge.alarm.active import ActiveAlarms
from edge.alarm.detectors import MovementDetector
from edge.alarm.rules import TICKS_PER_M, to_ticks
from edge.gnss.coordinates import Floats, Vector, vector
from edge.gnss.records import AlarmRecord
from edge.gnss.time import MINUTE, SECOND

# Testing the references against each other, and against the monitors. A pair's shift is its second less its first.

Pair = tuple[str, str]

SIGNIFICANT = 4.0**2  # a chi-square with three degrees of freedom, which chance passes once in a thousand
CLEARLY = 4.0  # the factor by which one explanation's chi-square must beat another's
GUSTS = 2.0  # on the filter's variances, which leave out squalls
MARGIN = GUSTS * 3.0**2  # the lead needed in a joint test: it makes the one 90 times as likely, even in a squall
_NEARLY_ALL, _MAJORITY, _FEWEST_WITNESSES = 0.8, 2 / 3, 2


class Shift(NamedTuple):
    """A displacement and its variances: east, north and up."""

    moved_m: Floats
    variances_m2: Floats

    def chi_square(self, about_m: Floats | float = 0.0) -> float:
        return float(np.sum((self.moved_m - about_m) ** 2 / self.variances_m2))


class SuspectedMove(NamedTuple):
    """The reference that a test points to, and how it seems to have moved."""

    name: str
    chi_square: float
    moved_m: Floats

    def evidence(self, witnesses: str) -> dict[str, Any]:
        measured = {"displacement_mm": millimetres(self.moved_m), "sigmas": round(self.chi_square**0.5, 1)}
        return {"reference": self.name, **measured, "witnesses": witnesses}


class Displacements(NamedTuple):
    """The displacements of some references, three axes each.

    A shift of them all cannot be seen, so only contrasts mean anything.
    """

    names: Sequence[str]
    moved_m: Floats
    covariance_m2: Floats

    def shift(self, name: str, others: Sequence[str]) -> Shift:
        """The displacement of one against the mean of others."""
        contrast = np.kron([(each == name) - (each in others) / len(others) for each in self.names], np.eye(3))
        return Shift(contrast @ self.moved_m, np.diag(contrast @ self.covariance_m2 @ contrast.T))

    def misfit(self, names: Sequence[str]) -> float:
        """The chi-square of the hypothesis that these have kept their places among themselves."""
        rows = [[(each == name) - (each == names[0]) for each in self.names] for name in names[1:]]
        contrast = np.kron(rows, np.eye(3))
        apart_m = contrast @ self.moved_m
        return float(apart_m @ np.linalg.solve(contrast @ self.covariance_m2 @ contrast.T, apart_m))


def unstable_one(displacements: Displacements, least_m: float) -> SuspectedMove | None:
    """The reference without which the others are at rest, if no other's removal does nearly as well."""
    names = displacements.names
    if len(names) < 3 or (whole := displacements.misfit(names)) < SIGNIFICANT:
        return None
    others = {name: [each for each in names if each != name] for name in names}
    (rest, name), (next_best, _), *_ = sorted((displacements.misfit(others[name]), name) for name in names)
    moved_m = displacements.shift(name, others[name]).moved_m
    is_at_rest = rest < max(SIGNIFICANT * (len(names) - 2), next_best / CLEARLY**2)
    if is_at_rest and whole - rest >= SIGNIFICANT and next_best - rest >= MARGIN and np.linalg.norm(moved_m) >= least_m:
        return SuspectedMove(name, whole - rest, moved_m)
    return None


def odd_one_out(shifts: Mapping[Pair, Shift], least_m: float) -> SuspectedMove | None:
    """The reference whose baselines have all changed, while those between the others have not."""
    for name in sorted({name for pair in shifts for name in pair}):
        own = {pair: shift for pair, shift in shifts.items() if name in pair}
        others = [shift.chi_square() for pair, shift in shifts.items() if name not in pair]
        if len(own) < 2 or not others:
            continue
        chi_square = min(shift.chi_square() for shift in own.values())
        if chi_square < max(SIGNIFICANT, CLEARLY * max(others)):
            continue
        moved_m = np.mean([shift.moved_m * (1 if name == pair[1] else -1) for pair, shift in own.items()], axis=0)
        if np.linalg.norm(moved_m) >= least_m:
            return SuspectedMove(name, chi_square, moved_m)
    return None


def outvoted(pair: Pair, shift: Shift, monitors: Sequence[tuple[Shift, float]]) -> SuspectedMove | None:
    """Which of two moved, if most monitors stood still. Each monitor comes with its weight on the second."""
    votes = [0, 0]
    for monitor, weight in monitors:
        misfits = monitor.chi_square((1 - weight) * shift.moved_m), monitor.chi_square(-weight * shift.moved_m)
        if max(misfits) >= max(SIGNIFICANT, CLEARLY * min(misfits)):
            votes[misfits[1] < misfits[0]] += 1
    if max(votes) < max(_FEWEST_WITNESSES, _MAJORITY * len(monitors)):
        return None
    is_second = votes[1] > votes[0]
    return SuspectedMove(pair[is_second], shift.chi_square(), shift.moved_m * (1 if is_second else -1))


def common_shift(name: str, monitors: Sequence[Shift], least_m: float) -> SuspectedMove | None:
    """What a lone reference would have done, to make nearly all monitors seem to move alike."""
    if len(monitors) < _FEWEST_WITNESSES:
        return None
    common_m = np.median([monitor.moved_m for monitor in monitors], axis=0)
    if np.linalg.norm(common_m) < least_m:
        return None
    tests = [(monitor.chi_square(), monitor.chi_square(common_m)) for monitor in monitors]
    alike = [still for still, shifted in tests if still >= max(SIGNIFICANT, CLEARLY * shifted)]
    return SuspectedMove(name, min(alike), -common_m) if len(alike) >= _NEARLY_ALL * len(monitors) else None


def millimetres(lengths_m: Vector | Floats) -> list[float]:
    return [round(1e3 * float(length_m), 1) for length_m in lengths_m]


# What the tests of the references come to over time.

MOVED, DISAGREE, SUSPECT = "reference-moved", "references-disagree", "reference-suspect"
NAMES = (MOVED, DISAGREE, SUSPECT)

Evidence = dict[str, Any]

# A cumulative sum of chi-square over time, as the `movement` alarm's. A squall can pass for a step for some minutes,
# and there is no hurry, since a reference in doubt is already left out: 5.5 sigmas take 19 minutes, and 6 or more 10.
_DOUBT, _PROOF_S, _SHORTEST_S, _LONGEST_STEP_S = 5.0**2, 6000.0, 600.0, 60.0
_FASTEST = _PROOF_S / _SHORTEST_S
_FIRST_DOUBT_S = _PROOF_S / 4
_SUSPECT_AFTER_NS, _CALM_NS = MINUTE, 30 * MINUTE


class ReferenceStability:
    """Which references have moved, are in doubt, disagree or are suspect, as the tests add up over time."""

    def __init__(self, moved: dict[str, Evidence], least_mm: float) -> None:
        self.moved = moved  # these stay out until their datum is reset
        self.doubted: dict[str, float] = {}  # the proof so far; these are left out meanwhile
        self.disagreeing: dict[Pair, Evidence] = {}
        self.suspect: Evidence | None = None
        self._least_mm = least_mm
        self._detectors: dict[Pair, tuple[ActiveAlarms, MovementDetector]] = {}
        self._time_ns = self._suspected_ns = self._last_suspected_ns = 0

    def add_finding(self, time_ns: int, finding: SuspectedMove | None) -> None:
        """Count this epoch's test for or against each reference in doubt."""
        step_s, self._time_ns = min((time_ns - self._time_ns) / SECOND, _LONGEST_STEP_S), time_ns
        if finding and finding.chi_square >= _DOUBT:
            self.doubted.setdefault(finding.name, _FIRST_DOUBT_S)
        for name in list(self.doubted):
            excess = (finding.chi_square if finding and finding.name == name else 0) - _DOUBT
            self.doubted[name] += step_s * max(min(excess, _FASTEST), -_FASTEST)
            if self.doubted[name] <= 0:
                del self.doubted[name]
            elif finding and self.doubted[name] >= _FIRST_DOUBT_S + _PROOF_S:
                self.forget(name)
                self.moved[name] = finding.evidence("references") | {"reason": f"{name} is left out"}

    def compare(self, time_ns: int, pair: Pair, shift: Shift | None, is_alarmed: bool) -> None:
        """Test one pair.

        Two disagree when their shift would raise `movement`, or their own baseline has. Silence changes nothing.
        """
        active, movement = self._detector(pair)
        if shift:
            movement.evaluate(time_ns, to_ticks(shift.moved_m), vector(shift.variances_m2 * TICKS_PER_M**2), True)
            active.records.clear()
        if not (active.standing or is_alarmed):
            self.disagreeing.pop(pair, None)
        elif shift and pair not in self.disagreeing and not self.doubted.keys() & pair:
            reason = f"that is {pair[1]} against {pair[0]}: either may have moved, so both stay in use"
            moved_mm = millimetres(shift.moved_m)
            self.disagreeing[pair] = {"references": list(pair), "displacement_mm": moved_mm, "reason": reason}

    def update_suspect(self, time_ns: int, finding: SuspectedMove | None) -> None:
        """Count the monitors' evidence. Monitors can only raise a suspicion: they may all have moved together."""
        if finding:
            self._suspected_ns, self._last_suspected_ns = self._suspected_ns or time_ns, time_ns
            if time_ns - self._suspected_ns >= _SUSPECT_AFTER_NS:
                reason = f"that is {finding.name}, unless the monitors have all moved alike; nothing is corrected"
                self.suspect = finding.evidence("monitors") | {"reason": reason}
        else:
            self._suspected_ns = 0
            if time_ns - self._last_suspected_ns > _CALM_NS:
                self.suspect = None

    def forget(self, name: str) -> None:
        self.moved.pop(name, None)
        self.doubted.pop(name, None)
        self._detectors = {pair: detector for pair, detector in self._detectors.items() if name not in pair}
        self.disagreeing = {pair: evidence for pair, evidence in self.disagreeing.items() if name not in pair}
        if self.suspect and self.suspect["reference"] == name:
            self.suspect = None

    def alarms(self) -> Mapping[tuple[str, str], Evidence]:
        """The evidence of each alarm that stands, by reference and name, the gravest first."""
        alarms = {(name, MOVED): evidence for name, evidence in self.moved.items()}
        alarms |= {(self.suspect["reference"], SUSPECT): self.suspect} if self.suspect else {}
        return alarms | {(name, DISAGREE): evidence for pair, evidence in self.disagreeing.items() for name in pair}

    def note(self) -> str:
        notes = [f"reference {name} has moved and is left out" for name in self.moved]
        notes += [f"reference {name} is in doubt and is left out" for name in self.doubted]
        notes += [f"references {first} and {second} differ" for first, second in self.disagreeing]
        return "; ".join(notes + ([f"reference {self.suspect['reference']} is suspect"] if self.suspect else []))

    def _detector(self, pair: Pair) -> tuple[ActiveAlarms, MovementDetector]:
        if pair not in self._detectors:
            active = ActiveAlarms(())
            self._detectors[pair] = active, MovementDetector(active, self._least_mm)
        return self._detectors[pair]

    def state(self) -> dict[str, Any]:
        detectors = [
            [pair, active.state(), movement.state(), self.disagreeing.get(pair)]
            for pair, (active, movement) in self._detectors.items()
        ]
        times_ns = self._time_ns, self._suspected_ns, self._last_suspected_ns
        return {"doubted": self.doubted, "suspect": self.suspect, "strains": detectors, "times_ns": times_ns}

    def restore(self, state: dict[str, Any]) -> None:
        self.doubted, self.suspect = state["doubted"], state["suspect"]
        self._time_ns, self._suspected_ns, self._last_suspected_ns = state["times_ns"]
        for (first, second), standing, sums, evidence in state["strains"]:
            active, movement = self._detector((first, second))
            active.restore(standing)
            movement.restore(sums)
            self.disagreeing |= {(first, second): evidence} if evidence else {}


# The network's alarms.


class AlarmChange(NamedTuple):
    """An alarm record, and whose it is."""

    subject: str  # a station or a watched baseline
    record: AlarmRecord


class AlarmChanges:
    """Collects the changes of the network's alarms, in the order in which they are found."""

    def __init__(self) -> None:
        self.events: list[AlarmChange] = []
        self.reference_alarms: set[tuple[str, str]] = (
            set()
        )  # the alarms about references that stand, by station and name
        self.alarmed_elsewhere: Collection[str] = ()  # monitors whose own boxes report a movement

    def take(self) -> list[AlarmChange]:
        events, self.events = self.events, []
        return events

    def add(self, subject: str, record: AlarmRecord, note: str = "") -> None:
        """Note a change. A movement is raised with what is known against the references."""
        if note and record.change == "raised" and record.name != "no-data":
            record = record._replace(evidence=record.evidence | {"reason": note})
        self.events.append(AlarmChange(subject, record))

    def update_reference_alarms(
        self, time_ns: int, alarms: Mapping[tuple[str, str], Evidence], alarmed: set[str], monitors: Sequence[str]
    ) -> None:
        """An alarm about a reference stands on that reference, and on each monitor that reports a movement."""
        concerned = alarmed.union(self.alarmed_elsewhere).intersection(monitors) if alarms else ()
        wanted = {(monitor, name): _about(evidence) for (_, name), evidence in alarms.items() for monitor in concerned}
        wanted |= alarms
        for station, name in sorted(wanted.keys() - self.reference_alarms):
            self.add(station, AlarmRecord(time_ns, name, "raised", wanted[station, name]))
        for station, name in sorted(self.reference_alarms - wanted.keys()):
            self.add(station, AlarmRecord(time_ns, name, "cleared", {}))
        self.reference_alarms = set(wanted)


def _about(evidence: Evidence) -> Evidence:
    """On a monitor, a displacement would be read as its own."""
    names = evidence.get("references") or [evidence["reference"]]
    size_mm = sum(length_mm**2 for length_mm in evidence["displacement_mm"]) ** 0.5
    who = f"references {' and '.join(names)} differ" if names[1:] else f"reference {names[0]} seems to have moved"
    return {"references": names, "reason": f"{who} by {size_mm:.0f} mm, which may explain the movement shown here"}
