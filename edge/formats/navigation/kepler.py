"""What the Keplerian messages share. Their layouts name each field as KeplerEphemeris does, where it has one."""

from collections.abc import Mapping
from math import pi
from typing import Any

from edge.formats.binary.fields import Field, signed, unsigned
from edge.gnss.ephemeris import KeplerEphemeris
from edge.gnss.time import SECOND, WEEK, nearest

ECCENTRICITY = unsigned("eccentricity", 32, 2**-33)
SQRT_A = unsigned("sqrt_a", 32, 2**-19)


def angle(name: str, width: int = 32) -> Field:
    return signed(name, width, pi * 2**-31)


def angular_rate(name: str, width: int) -> Field:
    return signed(name, width, pi * 2**-43)


def kepler_ephemeris(
    values: Mapping[str, Any], sent_ns: int, lag_ns: int = 0, **derived: Any
) -> KeplerEphemeris | None:
    """The set, or None if it is filler and no orbit. `toe_s` and `toc_s` run `lag_ns` behind GPS time."""
    if not 4000 < values["sqrt_a"] < 7000 or max(values["toe_s"], values["toc_s"]) * SECOND >= WEEK:
        return None
    return KeplerEphemeris(
        orbit_time_ns=nearest(values["toe_s"] * SECOND + lag_ns, WEEK, sent_ns),
        clock_time_ns=nearest(values["toc_s"] * SECOND + lag_ns, WEEK, sent_ns),
        sent_ns=sent_ns,
        **{name: values[name] for name in KeplerEphemeris._fields if name in values},
        **derived,
    )


# Broadcast accuracy indices in metres. Negative means that the satellite predicts none.

_NO_PREDICTION = -1.0


def ura_m(index: int) -> float:
    """The nominal user range accuracy of GPS, QZSS and BeiDou (IS-GPS-200, 20.3.3.3.1.3)."""
    if index >= 15:
        return _NO_PREDICTION
    return round(2.0 ** (1 + index / 2), 1) if index <= 6 else 2.0 ** (index - 2)


def sisa_m(index: int) -> float:
    """Galileo's signal-in-space accuracy, in steps of 1, 2, 4 and 16 cm (OS SIS ICD, 5.1.12)."""
    for first, start_cm, step_cm in ((100, 200, 16), (75, 100, 4), (50, 50, 2), (0, 0, 1)):
        if first <= index <= 125:
            return (start_cm + (index - first) * step_cm) / 100
    return _NO_PREDICTION
