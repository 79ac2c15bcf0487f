"""GLONASS strings of 85 bits: an idle bit, the string's number, data and a Hamming code (ICD 5.1, section 4)."""

from collections.abc import Mapping, Sequence
from math import hypot
from typing import Any

from edge.formats.binary.fields import Field, Layout, sign_magnitude, spare, unsigned
from edge.gnss.ephemeris import GlonassEphemeris
from edge.gnss.signals import number_of
from edge.gnss.time import DAY, GLONASS_LEAD, SECOND, from_utc, nearest, to_utc


def _string(*fields: Field) -> Layout:
    return Layout(spare(5), *fields, spare(8))


def _axis(name: str) -> tuple[Field, ...]:
    return (
        sign_magnitude(f"v{name}", 24, 1000 * 2**-20),
        sign_magnitude(f"a{name}", 5, 1000 * 2**-30),
        sign_magnitude(name, 27, 1000 * 2**-11),
    )


STRINGS = {
    1: _string(spare(4), unsigned("hour_s", 5, 3600), unsigned("minute_s", 7, 30), *_axis("x")),
    2: _string(unsigned("unhealthy", 1), spare(3), unsigned("tb_s", 7, 900), spare(5), *_axis("y")),
    3: _string(spare(1), sign_magnitude("gamma", 11, 2**-40), spare(3), unsigned("malfunction", 1), *_axis("z")),
    4: _string(
        sign_magnitude("tau_s", 22, 2**-30), spare(5), unsigned("age_days", 5), spare(33), unsigned("slot", 5), spare(2)
    ),
}
# Bits 9 to 85 stand at those places of a Hamming code that are not powers of two; check bit n covers the places
# that have bit n. The eighth check bit makes the whole string even.
_PLACES = [place for place in range(1, 85) if place & place - 1]
_CHECKS = [1 << n | sum(1 << bit for bit, place in enumerate(_PLACES, 8) if place >> n & 1) for n in range(7)]


def is_intact(string: int) -> bool:
    return not any((string & mask).bit_count() % 2 for mask in (*_CHECKS, (1 << 85) - 1))


def ephemeris(satellite: int, strings: Sequence[int], near_ns: int, channel: int) -> GlonassEphemeris | None:
    """A set from strings 1 to 4 of one frame, or None if they are filler or another satellite's."""
    parts = [layout.unpack(bits) for layout, bits in zip(STRINGS.values(), strings, strict=True)]
    values = {name: value for part in parts for name, value in part.items()}
    if values["slot"] not in (0, number_of(satellite)):  # the first generation of satellites sent none
        return None
    return glonass_ephemeris(
        values,
        satellite=satellite,
        channel=channel,
        health=values["unhealthy"] | values["malfunction"],
        orbit_time_ns=_moment_ns(values["tb_s"], near_ns),
        sent_ns=_moment_ns(values["hour_s"] + values["minute_s"], near_ns),
    )


def glonass_ephemeris(values: Mapping[str, Any], unit_m: float = 1, **derived: Any) -> GlonassEphemeris | None:
    """A set from fields named as in STRINGS, whose unit of length is `unit_m`. None if they are filler and no orbit."""
    state: dict[str, Any] = {
        field: tuple(values[prefix + axis] * unit_m for axis in "xyz")
        for field, prefix in (("position_m", ""), ("velocity_m_s", "v"), ("acceleration_m_s2", "a"))
    }
    if not 2.4e7 < hypot(*state["position_m"]) < 2.7e7:
        return None
    state |= {"clock_bias_s": -values["tau_s"], "clock_drift": values["gamma"], "age_days": values["age_days"]}
    return GlonassEphemeris(**state, **derived)


def _moment_ns(moscow_s: int, near_ns: int) -> int:
    return from_utc(nearest(moscow_s * SECOND - GLONASS_LEAD, DAY, to_utc(near_ns)))
