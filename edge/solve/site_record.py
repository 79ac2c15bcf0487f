"""What the default engine has learnt of a site, as plain JSON values that any later engine can read.

It is all that displacement needs to carry on as precisely as before: the zero, the antennas and the weather with their
joint covariance, and the noise. Everything in it goes by name. An engine passes over a name that it does not know, and
starts from its prior for one that is missing. A name never changes its meaning.
"""

import json
from typing import Annotated, Any, NamedTuple

import numpy as np

from edge._native import dtype_of, ffi, lib
from edge.formats.shapes import read_json, shaped
from edge.gnss.coordinates import Vector, vector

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
_STATES = {f"{name} {place}": first + place for name, (first, count) in _GROUPS.items() for place in range(count)}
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


def record_of(fixed: Any) -> SiteRecord:
    """The record in a pw_fixed_filter that has an anchor, given by its pointer."""
    struct = ffi.new("pw_site_record *")
    lib.pw_record_site(fixed, struct)
    summary, anchor = _view(struct)["summary"], struct.anchor
    noise = {name: summary["noise"][name] for name in summary["noise"].dtype.names}
    head = struct.summary.time_ns, anchor.time_ns, vector(anchor.baseline_m), anchor.earned, bool(struct.trust)
    return SiteRecord(*head, (0.0, 0.0, 0.0), *named(summary["estimate"], summary["covariance"], noise))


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
        shaped(list(record.states.values()), list[_Number], "a state")
        shaped(list(record.noise.values()), list[list[_Number]], "the noise")
        if 2 * len(record.covariance) != len(record.states) * (len(record.states) + 1):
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


def resume(fixed: Any, options: Any, record: SiteRecord, time_ns: int) -> None:
    """Start a pw_fixed_filter from the record, at that time."""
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
    lib.pw_resume_site(fixed, struct, time_ns)


def _view(struct: Any) -> Any:
    return np.frombuffer(ffi.buffer(struct), dtype_of("pw_site_record"))[0]
