"""Which orbit each satellite is given at each moment."""

from typing import Any

import numpy as np

from edge._native import ffi, lib
from edge.gnss.coordinates import Vector, vector
from edge.gnss.ephemeris import Ephemeris, GlonassEphemeris, KeplerEphemeris, PreciseOrbits, joined
from edge.gnss.signals import SYSTEM_SIZE, UNKNOWN_CHANNEL, System, number_of, system_of
from edge.gnss.time import HOUR, MINUTE

_NEVER = 2**63 - 1
# How long before and after its own time a set is used. Galileo's sets are fitted forward from their time.
_REACH_NS = {
    System.GPS: (121 * MINUTE, 121 * MINUTE),
    System.GLONASS: (31 * MINUTE, 31 * MINUTE),
    System.GALILEO: (HOUR, 3 * HOUR),
    System.BEIDOU: (2 * HOUR, 2 * HOUR),
    System.QZSS: (2 * HOUR, 2 * HOUR),
}
_QZSS_HEALTH_BITS = 0b101110  # a healthy QZSS satellite flags either L1 C/A or L1 C/B, since it sends only one
_KEPLER_FIELDS = [name for name, _ in ffi.typeof("pw_kepler").fields]
_MESSAGE_RANK = {"FNAV": 1}


class OrbitStore:
    """Keeps every set and table that it is given, and the arcs in force in `sky`. A table outranks a broadcast."""

    def __init__(self) -> None:
        self.sky = ffi.new("pw_sky *", {"glonass_channels": [UNKNOWN_CHANNEL] * SYSTEM_SIZE})
        self.span_ns: tuple[int, int] | None = None  # the first and last orbit times seen
        self._sets: dict[int, dict[tuple[int, int], Ephemeris]] = {}  # by satellite, then by time and message
        self._reviews_ns: dict[int, int] = {}  # when each satellite's choice next changes
        self._tables: list[PreciseOrbits] = []
        self._table_review_ns = self._review_ns = _NEVER

    def add(self, orbit: Ephemeris | PreciseOrbits) -> None:
        if isinstance(orbit, PreciseOrbits):
            if len(orbit.times_ns):
                self._tables.append(orbit)
                self._widen(int(orbit.times_ns[0]), int(orbit.times_ns[-1]))
                self._table_review_ns = self._review_ns = 0
        elif orbit.satellite // SYSTEM_SIZE in _REACH_NS:
            rank = _MESSAGE_RANK.get(orbit.message, 0) if isinstance(orbit, KeplerEphemeris) else 0
            self._sets.setdefault(orbit.satellite, {})[orbit.orbit_time_ns, rank] = orbit
            self._widen(orbit.orbit_time_ns, orbit.orbit_time_ns)
            self._reviews_ns[orbit.satellite] = self._review_ns = 0
            if isinstance(orbit, GlonassEphemeris) and -7 <= orbit.channel <= 6:
                self.sky.glonass_channels[number_of(orbit.satellite)] = orbit.channel

    def advance(self, time_ns: int) -> None:
        """Bring `sky` up to a time, which never runs backward."""
        if time_ns < self._review_ns:
            return
        if time_ns >= self._table_review_ns:
            self._tabulate(time_ns)
        for satellite, review_ns in self._reviews_ns.items():
            if review_ns <= time_ns:
                self._reviews_ns[satellite] = self._choose(satellite, time_ns)
        self._review_ns = min([self._table_review_ns, *self._reviews_ns.values()])

    def position_m(self, satellite: int, time_ns: int) -> Vector | None:
        self.advance(time_ns)
        state = ffi.new("pw_satellite *")
        return vector(state.position_m) if lib.pw_satellite_at(self.sky, satellite, time_ns, state) else None

    def broadcast_sets(self) -> list[Ephemeris]:
        return [orbit for sets in self._sets.values() for orbit in sets.values()]

    def _widen(self, first_ns: int, last_ns: int) -> None:
        span_ns = self.span_ns or (first_ns, last_ns)
        self.span_ns = min(span_ns[0], first_ns), max(span_ns[1], last_ns)

    def _tabulate(self, time_ns: int) -> None:
        if len(self._tables) > 1:
            self._tables = [joined(self._tables)]
        times_ns, satellites, positions_m, clocks_s = (np.ascontiguousarray(part) for part in self._tables[0])
        lib.pw_tabulate(
            self.sky,
            time_ns,
            len(satellites),
            ffi.from_buffer("uint16_t[]", satellites),
            len(times_ns),
            ffi.from_buffer("int64_t[]", times_ns),
            ffi.from_buffer("double[]", positions_m),
            ffi.from_buffer("double[]", clocks_s),
        )
        # Every minute near the ends of the table, where its reach begins and ends between nodes.
        inside = times_ns[0] <= time_ns < times_ns[-1]
        step_ns = 5 * MINUTE if inside else MINUTE
        self._table_review_ns = (time_ns // step_ns + 1) * step_ns
        self._reviews_ns = dict.fromkeys(self._reviews_ns, 0)

    def _choose(self, satellite: int, time_ns: int) -> int:
        """Put the nearest set in force, and return the time at which that choice next changes."""
        early_ns, late_ns = _REACH_NS[system_of(satellite)]
        sets, arc = self._sets[satellite], self.sky.arcs[satellite]
        for key in [key for key in sets if key[0] + late_ns < time_ns]:
            del sets[key]
        usable = [key for key in sets if key[0] - early_ns <= time_ns]
        changes_ns = [key[0] - early_ns for key in sets if key[0] - early_ns > time_ns]
        if arc.kind != lib.PW_TABLE_ARC:
            arc.kind = lib.PW_NO_ARC
        if usable:
            best = min(usable, key=lambda key: (abs(key[0] - time_ns), -key[0], key[1]))
            changes_ns += [best[0] + late_ns + 1, *((best[0] + key[0]) // 2 for key in usable if key[0] > best[0])]
            if not all(_is_healthy(sets[key]) for key in usable if key[0] == best[0]):
                arc.kind = lib.PW_NO_ARC
                self._table_review_ns = min(self._table_review_ns, *changes_ns) if self._tables else _NEVER
            elif arc.kind == lib.PW_NO_ARC:
                self.sky.arcs[satellite] = _arc(sets[best])
        return min(changes_ns, default=_NEVER)


def _is_healthy(orbit: Ephemeris) -> bool:
    return not orbit.health & (_QZSS_HEALTH_BITS if system_of(orbit.satellite) == System.QZSS else -1)


def _arc(orbit: Ephemeris) -> dict[str, Any]:
    arc: dict[str, Any] = {"time_ns": orbit.orbit_time_ns}
    if isinstance(orbit, GlonassEphemeris):
        return arc | {
            "kind": lib.PW_GLONASS_ARC,
            "issue": 0,
            "clock_time_ns": orbit.orbit_time_ns,
            "clock": (orbit.clock_bias_s, orbit.clock_drift, 0),
            "glonass": (orbit.position_m, orbit.velocity_m_s, orbit.acceleration_m_s2),
        }
    return arc | {
        "kind": lib.PW_KEPLER_ARC,
        # BeiDou's issue is an age, which two different sets may share, so the elements mark the set instead.
        "issue": hash((orbit.mean_anomaly_rad, orbit.perigee_rad, orbit.sqrt_a)) % 2**31,
        "clock_time_ns": orbit.clock_time_ns,
        "clock": (orbit.clock_bias_s, orbit.clock_drift, orbit.clock_drift_rate),
        "kepler": [getattr(orbit, name) for name in _KEPLER_FIELDS],
    }
