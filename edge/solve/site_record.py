"""What the default engine has learnt of a site, as plain JSON values that any later engine can read.

It is all that displacement needs to carry on as precisely as before: the zero, the antennas and the weather with their
joint covariance, and the noise. Everything in it goes by name. An engine passes over a name that it does not know, and
starts from its prior for one that is missing. A name never changes its meaning.
"""

import json
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import numpy as np

from edge._native import dtype_of, ffi, lib
from edge.formats.shapes import read_json, shaped
from edge.gnss.coordinates import Floats, Vector, vector
from edge.gnss.time import HOUR

VERSION = 1
_GROUPS = {  # of states: the first, and how many
    "baseline": (lib.PW_BASELINE, 3),
    "velocity": (lib.PW_VELOCITY, 3),
    "zenith": (lib.PW_ZENITH, 1),
    "lower_centre": (lib.PW_LOWER_CENTRE, 3),
    "patterns": (lib.PW_PATTERNS, 2 * lib.PW_PATTERN_TERMS),
    "sky_ionosphere": (lib.PW_SKY_IONOSPHERE, 3),
    "anchor": (lib.PW_ANCHOR, 3),
    "azimuth_pattern": (lib.PW_AZIMUTH_PATTERN, lib.PW_AZIMUTH_TERMS),
}
_PARTS = {name: slice(first, first + count) for name, (first, count) in _GROUPS.items()}
_STATES = {f"{name} {place}": first + place for name, (first, count) in _GROUPS.items() for place in range(count)}
_ALIKE_SHARE = 0.5  # of the sigmas of an unknown antenna, for one of the same type in other surroundings
_AIR_NS = 4 * HOUR  # in which the ionosphere is forgotten, and for safety the weather too
_GAP_STEP_M, _GAP_STEP_ODDS = 0.03, 0.01  # of a slide during a changeover, which the new antenna's errors could hide
_DIGITS = 10  # the movement's variance is a small difference of large ones
_Number = Annotated[float, -1e15, 1e15]


class SiteRecord(NamedTuple):
    """The anchor, the slow states and the noise of a site. Lengths are in metres, antenna to antenna."""

    time_ns: int
    anchor_ns: int
    anchor_m: Vector  # the position that was given out at the anchor
    is_earned: bool  # a proven fix has borne the anchor out
    is_proven: bool  # the position rests on such a fix
    anchor_sigma_m: Vector  # it counts only if the anchor is not among the states
    states: dict[str, Any]  # each one's estimate
    covariance: list[_Number]  # between those, the lower triangle row by row
    noise: dict[str, Any]  # the fields of pw_site_noise
    base_m: Vector | None = None  # the reference's antenna, from the datum's reference marker; None is the first one
    provisional: tuple[dict[str, Any], list[_Number]] | None = None  # states and covariance under an unproven fix

    @property
    def position_m(self) -> Vector:
        """The baseline that the engine gave out."""
        if not self.states:
            return self.anchor_m
        baseline_m, centre_m, anchor_m = (
            np.array([self.states.get(f"{name} {axis}", 0.0) for axis in range(3)])
            for name in ("baseline", "lower_centre", "anchor")
        )
        return vector(baseline_m + centre_m / 2 - anchor_m + self.anchor_m)


class KeptSite:
    """A record that is quick to take, as it is put into Python's terms only if it is wanted."""

    def __init__(self, source: Any, base_m: Vector | None = None, is_recent: bool = False) -> None:
        """The source is a SiteRecord, or a pointer to a pw_fixed_filter that has an anchor.

        A record that will be recent when it is used also keeps a fix that is not yet proven.
        """
        self._base_m, self._held = base_m, None
        if isinstance(source, SiteRecord):
            self.record = source
        else:
            self._struct = ffi.new("pw_site_record *")
            lib.pw_record_site(source, self._struct)
            if is_recent and source.stage >= lib.PW_REGAINING and source.trust == lib.PW_PROVISIONAL:
                self._held = ffi.new("pw_site_record *")
                lib.pw_summarise(ffi.addressof(source.held), ffi.addressof(self._held.summary))

    @cached_property
    def record(self) -> SiteRecord:
        struct = self._struct
        summary, anchor = _view(struct)["summary"], struct.anchor
        noise = {name: summary["noise"][name] for name in summary["noise"].dtype.names}
        head = struct.summary.time_ns, anchor.time_ns, vector(anchor.baseline_m), anchor.earned, bool(struct.trust)
        parts = named(summary["estimate"], summary["covariance"], noise)
        held = self._held and _view(self._held)["summary"]
        provisional = None if held is None else named(held["estimate"], held["covariance"], {})[:2]
        return SiteRecord(*head, (0.0, 0.0, 0.0), *parts, self._base_m, provisional)


class OtherBase(NamedTuple):
    """How a record is carried over to another reference antenna: a baseline becomes `turn` times it, plus `shift_m`."""

    turn: Floats
    shift_m: Floats
    doubt_m: float  # the sigma of that antenna's place, if the engine is to measure it
    is_alike: bool  # the antenna is of the old one's type, and is tied to it by GNSS
    visited: SiteRecord | None  # the record that was left when this base was last in use


def named(estimate: Any, covariance: Any, noise: dict[str, Any]) -> tuple[dict[str, Any], list[float], dict[str, Any]]:
    """The last three fields of a record, from arrays of the first so many states."""

    def rounded(values: Any) -> list[float]:
        return [float(f"{value:.{_DIGITS}g}") for value in np.ravel(values)]

    states = list(_STATES.values())[: len(estimate)]
    triangle = covariance[np.ix_(states, states)][np.tril_indices(len(states))]
    estimates = dict(zip(_STATES, map(float, estimate[states]), strict=False))
    return estimates, rounded(triangle), {name: rounded(values) for name, values in noise.items()}


def record_from(fields: Any) -> SiteRecord | None:
    """A record from its JSON fields. ValueError names what does not fit."""
    record: SiteRecord | None = shaped(fields, SiteRecord | None, "the site's record")
    if record:
        shaped(list(record.noise.values()), list[list[_Number]], "the noise")
        for states, covariance in filter(None, [(record.states, record.covariance), record.provisional]):
            shaped(list(states.values()), list[_Number], "a state")
            if 2 * len(covariance) != len(states) * (len(states) + 1):
                raise ValueError("the site's covariance cannot be of that size")
    return record


def write_record(record: SiteRecord) -> str:
    return json.dumps({"version": VERSION, **record._asdict()})


def read_record(text: str) -> SiteRecord | None:
    """A record from its stored text, or None if that cannot be read, which costs some precision and never the datum."""
    try:
        fields = read_json(text)
        return record_from(fields) if fields["version"] == VERSION else None
    except (ValueError, KeyError, TypeError):
        return None


def anchor_alone(time_ns: int, anchor_m: Vector, sigma_m: Vector) -> SiteRecord:
    """The least record, which a datum can stand in for."""
    return SiteRecord(time_ns, time_ns, anchor_m, True, False, sigma_m, {}, [], {})


def resume(fixed: Any, options: Any, record: SiteRecord, time_ns: int, other: OtherBase | None = None) -> None:
    """Start a pw_fixed_filter from the record, at that time."""
    struct = _struct(options, record, other)
    if record.provisional:
        held = _struct(options, record._replace(states=record.provisional[0], covariance=record.provisional[1]), other)
        held.trust = lib.PW_PROVISIONAL
        lib.pw_resume_site(fixed, held, time_ns)
        struct.summary.time_ns = fixed.floating.time_ns  # the float filter must not rest on the fix that it checks
        lib.pw_start_phase(ffi.addressof(fixed.floating), ffi.addressof(struct.summary), 1)
    else:
        lib.pw_resume_site(fixed, struct, time_ns)
    if other:
        model = fixed.held.model
        model.probabilities = [(1 - _GAP_STEP_ODDS) * chance for chance in model.probabilities]
        model.probabilities[lib.PW_STEPPING] += _GAP_STEP_ODDS
        for axis in range(lib.PW_BASELINE, lib.PW_BASELINE + 3):
            model.filters[lib.PW_STEPPING].covariance[axis][axis] += _GAP_STEP_M**2


def _struct(options: Any, record: SiteRecord, other: OtherBase | None) -> Any:
    struct = ffi.new("pw_site_record *", {"trust": lib.PW_PROVEN if record.is_proven else lib.PW_UNTRUSTED})
    struct.anchor = {"time_ns": record.anchor_ns, "baseline_m": record.anchor_m, "earned": record.is_earned}
    lib.pw_first_summary(options, record.anchor_m, record.time_ns, ffi.addressof(struct.summary))
    struct.summary.anchored = True
    summary, names = _view(struct)["summary"], list(record.states)
    anchor = list(range(lib.PW_ANCHOR, lib.PW_ANCHOR + 3))
    summary["estimate"][anchor] = record.anchor_m
    summary["covariance"][anchor, anchor] = np.square(record.anchor_sigma_m)
    covariance = np.zeros((len(names), len(names)))
    covariance[np.tril_indices(len(names))] = record.covariance
    covariance += np.tril(covariance, -1).T
    known = [place for place, name in enumerate(names) if name in _STATES]
    states = [_STATES[names[place]] for place in known]
    summary["estimate"][states] = [record.states[names[place]] for place in known]
    summary["covariance"][np.ix_(states, states)] = covariance[np.ix_(known, known)]
    for name, values in record.noise.items():
        if name in summary["noise"].dtype.names and len(values) == np.size(summary["noise"][name]):
            summary["noise"][name] = np.reshape(values, np.shape(summary["noise"][name]))
    if other:
        _carry_over(struct, options, other)
    if other and other.visited:
        _return_to(struct, options, other.visited)
    return struct


def _carry_over(struct: Any, options: Any, other: OtherBase) -> None:
    """The position, velocity and anchor are kept. The antennas and the air gain what may differ between the bases."""
    struct.anchor.baseline_m = vector(other.turn @ list(struct.anchor.baseline_m) + other.shift_m)
    between = ffi.new("pw_site_record *")
    lib.pw_first_summary(options, vector(other.shift_m), 0, ffi.addressof(between.summary))
    summary, prior = _view(struct)["summary"], _view(between)["summary"]["covariance"]
    part, baseline = _PARTS, _PARTS["baseline"]
    kept, added = np.eye(len(prior)), np.eye(len(prior))
    for name in ("baseline", "velocity", "anchor"):
        kept[part[name], part[name]], added[part[name], part[name]] = other.turn, 0
    for name in ("lower_centre", "patterns", "azimuth_pattern") if other.is_alike else ():
        added[part[name], part[name]] *= _ALIKE_SHARE
    added[baseline] = -added[part["lower_centre"]] / 2  # the position is midway between the two centres
    added[part["sky_ionosphere"]] *= np.exp(summary["noise"]["sky_ionosphere"] / 2)
    estimate = kept @ summary["estimate"]
    estimate[baseline] += other.shift_m
    estimate[part["anchor"]] += other.shift_m
    covariance = kept @ summary["covariance"] @ kept.T + added @ prior @ added.T
    covariance[baseline, baseline] += other.doubt_m**2 * np.eye(3)
    summary["estimate"], summary["covariance"] = estimate, (covariance + covariance.T) / 2
    summary["noise"]["usual_gap_db"] = summary["noise"]["gap_weights"] = 0


def _return_to(struct: Any, options: Any, visited: SiteRecord) -> None:
    """Keep only the movement and the velocity, and take the rest as this base left it. So changeovers add no drift."""
    old, fresh = _struct(options, visited, None), _struct(options, anchor_alone(0, visited.anchor_m, (0, 0, 0)), None)
    now, then, prior = (_view(each)["summary"] for each in (struct, old, fresh))
    baseline, velocity, anchor, centre = (_PARTS[name] for name in ("baseline", "velocity", "anchor", "lower_centre"))
    size, one = len(now["estimate"]), np.eye(3)
    of_now, of_then, of_prior = np.zeros((size, size)), np.eye(size), np.zeros((size, size))
    of_now[baseline, baseline], of_now[baseline, centre], of_now[baseline, anchor] = one, one / 2, -one
    of_then[baseline, baseline], of_then[baseline, centre], of_then[baseline, anchor] = 0, -one / 2, one
    of_now[velocity, velocity], of_then[velocity, velocity] = one, 0
    kept = np.exp(-abs(int(now["time_ns"]) - visited.time_ns) / _AIR_NS)
    for air in (_PARTS["zenith"], _PARTS["sky_ionosphere"]):
        of_then[air] *= kept
        of_prior[air] = np.sqrt(1 - kept**2) * np.eye(size)[air]
    parts = (of_now, now), (of_then, then), (of_prior, prior)
    covariance = np.sum([weights @ summary["covariance"] @ weights.T for weights, summary in parts], axis=0)
    now["estimate"] = of_now @ now["estimate"] + of_then @ then["estimate"]
    now["covariance"], now["noise"] = (covariance + covariance.T) / 2, then["noise"]


def _view(struct: Any) -> Any:
    return np.frombuffer(ffi.buffer(struct), dtype_of("pw_site_record"))[0]
