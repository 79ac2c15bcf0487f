"""RTCM 3 ephemeris messages, read and written."""

from collections.abc import Callable
from math import pi
from typing import Any, NamedTuple

from edge.formats.binary.fields import BitReader, BitWriter, Field, Layout, sign_magnitude, signed, spare, unsigned
from edge.formats.navigation.beidou import is_geostationary
from edge.formats.navigation.galileo import health_fields, health_word
from edge.formats.navigation.kepler import ECCENTRICITY, SQRT_A, angle, angular_rate, kepler_ephemeris, sisa_m, ura_m
from edge.formats.rtcm3.dating import FRESH_NS, Claim
from edge.gnss.coordinates import Vector
from edge.gnss.ephemeris import GlonassEphemeris, KeplerEphemeris
from edge.gnss.signals import System, number_of, satellite_id, system_of
from edge.gnss.time import (
    BEIDOU_FIRST_WEEK,
    BEIDOU_LAG,
    DAY,
    ERA,
    GALILEO_FIRST_WEEK,
    GLONASS_LEAD,
    HOUR,
    MINUTE,
    SECOND,
    WEEK,
    from_calendar,
    from_utc,
    nearest,
    to_utc,
)

# The Keplerian ephemerides: GPS 1019, BeiDou 1042, QZSS 1044, and Galileo 1045 (F/NAV) and 1046 (I/NAV).


def _orbit(toe: Field, radius: tuple[int, float] = (16, 2**-5), arc: tuple[int, float] = (16, 2**-29)) -> list[Field]:
    """The run of fields that all these messages share. `radius` and `arc` are the harmonics' width and step."""
    return [
        signed("crs_m", *radius), angular_rate("mean_motion_excess_rad_s", 16), angle("mean_anomaly_rad"),
        signed("cuc_rad", *arc), ECCENTRICITY, signed("cus_rad", *arc), SQRT_A, toe, signed("cic_rad", *arc),
        angle("node_rad"), signed("cis_rad", *arc), angle("inclination_rad"), signed("crc_m", *radius),
        angle("perigee_rad"), angular_rate("node_rate_rad_s", 24),
    ]  # fmt: skip


_NUMBER = unsigned("number", 12)
_IDOT = angular_rate("inclination_rate_rad_s", 14)
_LNAV_CLOCK = (
    unsigned("toc_s", 16, 16), signed("clock_drift_rate", 8, 2**-55), signed("clock_drift", 16, 2**-43),
    signed("clock_bias_s", 22, 2**-31),
)  # fmt: skip
_LNAV_ORBIT = _orbit(unsigned("toe_s", 16, 16))
_GPS = Layout(
    _NUMBER, unsigned("prn", 6), unsigned("week", 10), unsigned("accuracy", 4), unsigned("l2_codes", 2), _IDOT,
    unsigned("issue", 8), *_LNAV_CLOCK, unsigned("clock_issue", 10), *_LNAV_ORBIT, signed("delay1_s", 8, 2**-31),
    unsigned("health", 6), unsigned("l2p_data_off", 1), unsigned("long_fit", 1),
)  # fmt: skip
_QZSS = Layout(
    _NUMBER, unsigned("prn", 4), *_LNAV_CLOCK, unsigned("issue", 8), *_LNAV_ORBIT, _IDOT, unsigned("l2_codes", 2),
    unsigned("week", 10), unsigned("accuracy", 4), unsigned("health", 6), signed("delay1_s", 8, 2**-31),
    unsigned("clock_issue", 10), unsigned("long_fit", 1),
)  # fmt: skip
_BEIDOU = Layout(
    _NUMBER, unsigned("prn", 6), unsigned("week", 13), unsigned("accuracy", 4), _IDOT, unsigned("issue", 5),
    unsigned("toc_s", 17, 8), signed("clock_drift_rate", 11, 2**-66), signed("clock_drift", 22, 2**-50),
    signed("clock_bias_s", 24, 2**-33), unsigned("clock_issue", 5),
    *_orbit(unsigned("toe_s", 17, 8), (18, 2**-6), (18, 2**-31)),
    signed("delay1_s", 10, 1e-10), signed("delay2_s", 10, 1e-10), unsigned("health", 1),
)  # fmt: skip
_GALILEO = (
    _NUMBER, unsigned("prn", 6), unsigned("week", 12), unsigned("issue", 10), unsigned("accuracy", 8), _IDOT,
    unsigned("toc_s", 14, 60), signed("clock_drift_rate", 6, 2**-59), signed("clock_drift", 21, 2**-46),
    signed("clock_bias_s", 31, 2**-34), *_orbit(unsigned("toe_s", 14, 60)), signed("delay1_s", 10, 2**-32),
)  # fmt: skip
_FNAV = Layout(*_GALILEO, unsigned("e5a_health", 2), unsigned("e5a_invalid", 1), spare(7))
_INAV = Layout(
    *_GALILEO, signed("delay2_s", 10, 2**-32), unsigned("e5b_health", 2), unsigned("e5b_invalid", 1),
    unsigned("e1_health", 2), unsigned("e1_invalid", 1), spare(2),
)  # fmt: skip
_NO_TGD_S = -128 * 2**-31


class _Kind(NamedTuple):
    """What sets one constellation's message apart."""

    system: System
    layout: Layout
    time_step_s: int
    weeks: int = 1024  # that the field can count
    origin_ns: int = 0  # of week 0
    accuracy_m: Callable[[int], float] = ura_m
    no_accuracy: int = 15
    short_fit_hours: float = 0.0


KEPLER_MESSAGES = {
    1019: _Kind(System.GPS, _GPS, 16, short_fit_hours=4.0),
    1044: _Kind(System.QZSS, _QZSS, 16, short_fit_hours=2.0),
    1042: _Kind(System.BEIDOU, _BEIDOU, 8, 8192, BEIDOU_FIRST_WEEK * WEEK + BEIDOU_LAG),
    1045: _Kind(System.GALILEO, _FNAV, 60, 4096, GALILEO_FIRST_WEEK * WEEK, sisa_m, 255),
    1046: _Kind(System.GALILEO, _INAV, 60, 4096, GALILEO_FIRST_WEEK * WEEK, sisa_m, 255),
}
_NUMBERS = {kind.system: number for number, kind in KEPLER_MESSAGES.items()}


class KeplerSet:
    """A Keplerian ephemeris message that has been read and checked, and waits for a date."""

    def __init__(self, number: int, payload: bytes) -> None:
        kind = KEPLER_MESSAGES[number]
        fields = BitReader(payload).read(kind.layout)
        satellite = satellite_id(kind.system, fields["prn"])
        toe_ns = fields["toe_s"] * SECOND
        stated_ns = kind.origin_ns + fields["week"] * WEEK + toe_ns
        stated = kepler_ephemeris(
            fields, stated_ns, kind.origin_ns, satellite=satellite, **_derived(number, satellite, fields)
        )
        if stated is None:
            raise ValueError("the orbit or its reference time is impossible")
        self._stated = stated
        self._has_era = kind.weeks * WEEK > ERA
        self._has_week = bool(fields["week"]) or not self._has_era
        # Some senders give the week of the reference time, and some the week in which the satellite sent the set.
        self._has_firm_week = FRESH_NS < toe_ns < WEEK - FRESH_NS

    def claim(self) -> Claim | None:
        if not self._has_week:
            return None
        return Claim(self._stated.satellite, self._stated.orbit_time_ns, self._has_era, self._has_firm_week)

    def dated(self, near_ns: int) -> KeplerEphemeris:
        """The stated week is kept, so that a stale set is never taken for this week's."""
        stated = self._stated
        orbit_ns = nearest(stated.orbit_time_ns, ERA, near_ns)
        closest_ns = nearest(orbit_ns, WEEK, near_ns)
        is_next_door = abs(closest_ns - orbit_ns) == WEEK and abs(closest_ns - near_ns) <= FRESH_NS
        if not self._has_week or (is_next_door and not self._has_firm_week):
            orbit_ns = closest_ns
        clock_ns = nearest(stated.clock_time_ns, WEEK, orbit_ns)
        return stated._replace(orbit_time_ns=orbit_ns, clock_time_ns=clock_ns, sent_ns=None)


def _derived(number: int, satellite: int, fields: dict[str, Any]) -> dict[str, Any]:
    kind = KEPLER_MESSAGES[number]
    derived: dict[str, Any] = {
        "accuracy_m": kind.accuracy_m(fields["accuracy"]),
        "group_delays_s": (fields["delay1_s"], fields.get("delay2_s", 0.0)),
    }
    if kind.system == System.BEIDOU:
        return derived | {"message": "D2" if is_geostationary(satellite) else "D1"}
    if kind.system == System.GALILEO:
        message = "FNAV" if number == 1045 else "INAV"
        return derived | {"message": message, "clock_issue": fields["issue"], "health": health_word(message, fields)}
    if fields["delay1_s"] == _NO_TGD_S:
        derived["group_delays_s"] = 0.0, 0.0
    return derived | {"message": "LNAV", "fit_hours": kind.short_fit_hours + 2 * fields["long_fit"]}


def write_kepler(ephemeris: KeplerEphemeris) -> bytes:
    """The payload for a set. ValueError if no message can hold the set."""
    number = 1045 if ephemeris.message == "FNAV" else _NUMBERS.get(system_of(ephemeris.satellite))
    if number is None:
        raise ValueError("its constellation has no message")
    kind = KEPLER_MESSAGES[number]
    week, toe_ns = divmod(ephemeris.orbit_time_ns - kind.origin_ns, WEEK)
    toc_ns = (ephemeris.clock_time_ns - kind.origin_ns) % WEEK
    if toe_ns % (kind.time_step_s * SECOND) or toc_ns % (kind.time_step_s * SECOND):
        raise ValueError(f"its reference times are not multiples of {kind.time_step_s} s")
    fields = ephemeris._asdict()
    fields.update(number=number, prn=number_of(ephemeris.satellite), week=week % kind.weeks)
    fields.update(toe_s=toe_ns // SECOND, toc_s=toc_ns // SECOND, long_fit=ephemeris.fit_hours > kind.short_fit_hours)
    fields["delay1_s"], fields["delay2_s"] = ephemeris.group_delays_s
    fields["accuracy"] = _accuracy_index(kind, ephemeris.accuracy_m)
    fields |= health_fields(ephemeris.health)
    for name in ("mean_anomaly_rad", "node_rad", "perigee_rad"):
        fields[name] = ((round(fields[name] / pi * 2**31) + 2**31) % 2**32 - 2**31) * pi * 2**-31
    writer = BitWriter()
    writer.write(kind.layout, fields)
    return writer.to_bytes()


def _accuracy_index(kind: _Kind, accuracy_m: float) -> int:
    if accuracy_m < 0:
        return kind.no_accuracy
    indices = (index for index in range(kind.no_accuracy) if kind.accuracy_m(index) >= 0)
    return min(indices, key=lambda index: abs(kind.accuracy_m(index) - accuracy_m))


# The GLONASS ephemeris, message 1020.

_CYCLE_NS = 1461 * DAY  # N4 counts these from 1996, and NT the days within one
_FIRST_CYCLE_NS = from_calendar(1996, 1, 1)
_TB_STEP_NS = 15 * MINUTE
_CHANNEL_BIAS = 7


def _axis(name: str) -> tuple[Field, ...]:
    return (
        sign_magnitude(f"velocity_{name}", 24, 1000 * 2**-20),
        sign_magnitude(f"position_{name}", 27, 1000 * 2**-11),
        sign_magnitude(f"acceleration_{name}", 5, 1000 * 2**-30),
    )


_LAYOUT = Layout(
    unsigned("number", 12), unsigned("slot", 6), unsigned("channel", 5), spare(4),
    unsigned("tk_hours", 5), unsigned("tk_minutes", 6), unsigned("tk_halves", 1),
    unsigned("health", 1), spare(1), unsigned("tb", 7), *_axis("x"), *_axis("y"), *_axis("z"),
    spare(1), sign_magnitude("gamma", 11, 2**-40), spare(2), unsigned("ln", 1), sign_magnitude("tau", 22, 2**-30),
    spare(5), unsigned("age_days", 5), spare(5), unsigned("nt", 11), unsigned("is_m", 2),
    unsigned("has_n4", 1), spare(43), unsigned("n4", 5), spare(30),
)  # fmt: skip


class GlonassSet:
    """A GLONASS ephemeris message that has been read and checked, and waits for a date."""

    def __init__(self, payload: bytes) -> None:
        self._fields = fields = BitReader(payload).read(_LAYOUT)
        self.satellite = satellite_id(System.GLONASS, fields["slot"])
        self.channel: int = fields["channel"] - _CHANNEL_BIAS
        self._tb_ns: int = fields["tb"] * _TB_STEP_NS
        self._tk_ns: int = fields["tk_hours"] * HOUR + fields["tk_minutes"] * MINUTE + fields["tk_halves"] * 30 * SECOND
        if self.channel > 6 or self._tb_ns > DAY or not any(self._vector("position")):
            raise ValueError("the GLONASS channel, time or position is impossible")
        # NT is the day on which the set was sent, and tb may lie beyond midnight. Some receivers leave tk or NT unset.
        tb_ns = nearest(self._tb_ns, DAY, self._tk_ns)
        self._has_tk = abs(tb_ns - self._tk_ns) <= HOUR
        self._in_cycle_ns: int | None = None
        if 1 <= fields["nt"] <= _CYCLE_NS // DAY:
            self._in_cycle_ns = (fields["nt"] - 1) * DAY + (tb_ns if self._has_tk else self._tb_ns)

    def claim(self) -> Claim | None:
        if self._in_cycle_ns is None or not self._fields["has_n4"] or not self._fields["n4"]:
            return None
        moscow_ns = _FIRST_CYCLE_NS + (self._fields["n4"] - 1) * _CYCLE_NS + self._in_cycle_ns
        return Claim(self.satellite, from_utc(moscow_ns - GLONASS_LEAD), has_era=True, has_firm_week=True)

    def dated(self, near_ns: int) -> GlonassEphemeris:
        fields = self._fields
        if self._in_cycle_ns is None:
            moscow_ns = nearest(self._tb_ns, DAY, near_ns + GLONASS_LEAD)
        else:
            moscow_ns = nearest(_FIRST_CYCLE_NS + self._in_cycle_ns, _CYCLE_NS, near_ns)
        return GlonassEphemeris(
            self.satellite,
            self.channel,
            health=fields["health"],  # not ln, which a Trimble NetR9 sets for healthy satellites
            orbit_time_ns=from_utc(moscow_ns - GLONASS_LEAD),
            position_m=self._vector("position"),
            velocity_m_s=self._vector("velocity"),
            acceleration_m_s2=self._vector("acceleration"),
            clock_bias_s=-fields["tau"],
            clock_drift=fields["gamma"],
            age_days=fields["age_days"],
            sent_ns=from_utc(nearest(self._tk_ns, DAY, moscow_ns) - GLONASS_LEAD) if self._has_tk else None,
        )

    def _vector(self, name: str) -> Vector:
        return self._fields[f"{name}_x"], self._fields[f"{name}_y"], self._fields[f"{name}_z"]


def write_glonass(ephemeris: GlonassEphemeris) -> bytes:
    """The payload for a set. ValueError if the message cannot hold the set."""
    orbit_ns = to_utc(ephemeris.orbit_time_ns) + GLONASS_LEAD
    if orbit_ns % _TB_STEP_NS:
        raise ValueError("its reference time is not a whole quarter of an hour")
    sent_ns = orbit_ns if ephemeris.sent_ns is None else to_utc(ephemeris.sent_ns) + GLONASS_LEAD
    if abs(sent_ns - orbit_ns) > HOUR:
        sent_ns = orbit_ns
    fields: dict[str, Any] = {
        "number": 1020,
        "slot": number_of(ephemeris.satellite),
        "channel": ephemeris.channel + _CHANNEL_BIAS,
        "tk_hours": sent_ns % DAY // HOUR,
        "tk_minutes": sent_ns % HOUR // MINUTE,
        "tk_halves": sent_ns % MINUTE // (30 * SECOND),
        "health": ephemeris.health != 0,
        "ln": ephemeris.health != 0,
        "tb": orbit_ns % DAY // _TB_STEP_NS,
        "gamma": ephemeris.clock_drift,
        "tau": -ephemeris.clock_bias_s,
        "age_days": ephemeris.age_days,
        "nt": (sent_ns - _FIRST_CYCLE_NS) % _CYCLE_NS // DAY + 1,
        "is_m": 1,  # which says that NT is valid
        "has_n4": 0,  # it would also vouch for the time offsets beside it, which we do not keep
        "n4": 0,
    }
    vectors = {
        "position": ephemeris.position_m,
        "velocity": ephemeris.velocity_m_s,
        "acceleration": ephemeris.acceleration_m_s2,
    }
    for name, values in vectors.items():
        fields |= {f"{name}_{axis}": value for axis, value in zip("xyz", values, strict=True)}
    writer = BitWriter()
    writer.write(_LAYOUT, fields)
    return writer.to_bytes()
