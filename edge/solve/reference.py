"""Where the reference stands, and whether the data still comes from there."""

import logging
import math
from typing import Any

import numpy as np

from edge._native import ffi, lib
from edge.gnss.coordinates import Floats, Vector, displaced, is_on_earth, local_axes, vector
from edge.gnss.records import Epoch, Record, Station
from edge.gnss.time import MINUTE
from edge.solve.orbits import OrbitStore

log = logging.getLogger(__name__)


def point_position(orbits: OrbitStore, epoch: Epoch) -> Vector | None:
    """The antenna in ECEF, to a few metres, or None if the epoch cannot give it."""
    orbits.advance(epoch.time_ns)
    return position_by_arcs_in_force(orbits, epoch)


def position_by_arcs_in_force(orbits: OrbitStore, epoch: Epoch) -> Vector | None:
    """As `point_position`, for a caller that must leave the orbits as they are."""
    rows, ecef_m = ffi.from_buffer("pw_observation[]", epoch.observations), ffi.new("double[3]")
    found = lib.pw_point_position(orbits.sky, epoch.time_ns, len(rows), rows, ecef_m)
    return vector(ecef_m) if found and is_on_earth(vector(ecef_m)) else None


def updated_mean(mean_m: Vector | None, count: int, newest_m: Vector) -> Vector:
    """The mean of `count` positions, from the mean of all but the newest."""
    return vector([old + (new - old) / count for old, new in zip(mean_m or newest_m, newest_m, strict=True)])


class CodePosition:
    """The running mean of one stream's code solutions."""

    def __init__(self) -> None:
        self.mean_m: Vector | None = None
        self.count = 0
        self._orbits = OrbitStore()

    def add(self, record: Record) -> None:
        if isinstance(record, Epoch):
            if position_m := point_position(self._orbits, record):
                self.count += 1
                self.mean_m = updated_mean(self.mean_m, self.count, position_m)
        elif not isinstance(record, Station):
            self._orbits.add(record)


ELSEWHERE_M = 200.0  # beyond the error of any code solution
_CHECK_INTERVAL_NS = 15 * MINUTE
_MEAN_COUNT = 600


def turn_at(origin_m: Vector, antenna_m: Vector) -> Floats | None:
    """The rotation from the local axes of an antenna, given from the origin, into the origin's. None within a metre."""
    if math.hypot(*antenna_m[:2]) < 1:
        return None
    return local_axes(origin_m) @ local_axes(displaced(origin_m, antenna_m)).T


class ReferenceSite:
    """The reference's position: as given by the user, else as in the data, else a mean of code solutions.

    Once pinned it stays, because a change would turn the local axes and look like movement.
    """

    def __init__(self, given_m: Vector | None, doubts_given: bool = False) -> None:
        """With `doubts_given`, the given position may be an earlier reference's, and is dropped if far off."""
        self.turn: Floats | None = None  # from the antenna's local axes into the marker's
        self.is_placed = False  # the antenna stays where it was put, whatever the data states
        self._doubts_given = doubts_given
        self.antenna_offset_m: Vector = (0.0, 0.0, 0.0)
        self.site: Any = None  # the antenna as a pw_site
        self._given_m = given_m
        self._pinned_m: Vector | None = None
        self._stated_m: Vector | None = None
        self._refuted_m: Vector | None = None
        self._mean_m: Vector | None = None
        self._count = 0
        self._confirmed = self._elsewhere = False
        self._check_ns = 0
        self._place()

    @property
    def marker_m(self) -> Vector | None:
        return self._pinned_m or self._given_m or self._stated_m or self._mean_m

    @property
    def is_elsewhere(self) -> bool:
        return self._elsewhere

    @property
    def is_pinned(self) -> bool:
        return self._pinned_m is not None

    @property
    def is_by_code(self) -> bool:
        """Nothing states the position."""
        return not (self._given_m or self._stated_m)

    def code_bias_m(self) -> Vector:
        """Where code solutions put the antenna, from the marker and along its axes."""
        if not (self._mean_m and self.marker_m):
            return 0.0, 0.0, 0.0
        return vector(local_axes(self.marker_m) @ np.subtract(self._mean_m, self.marker_m))

    def place_antenna(self, enu_m: Vector) -> None:
        """Put the antenna so far from the pinned marker."""
        assert self._pinned_m
        self.antenna_offset_m, self.turn, self.is_placed = enu_m, turn_at(self._pinned_m, enu_m), True
        self._place()

    def pin(self, marker_m: Vector) -> None:
        if marker_m != self._pinned_m and self._given_m and math.dist(self._given_m, marker_m) > 0.001:
            log.warning("the reference position in use is the datum's, %.3f %.3f %.3f, not the one given", *marker_m)
        self._pinned_m, self._confirmed = marker_m, self._confirmed or not self._given_m
        self._place()

    def describe(self, station: Station) -> None:
        if self.is_placed:
            return
        marker_m = station.marker_m
        if marker_m and is_on_earth(marker_m) and marker_m not in (self._stated_m, self._refuted_m):
            self._stated_m, self._check_ns = marker_m, 0
        self.antenna_offset_m = station.antenna_offset_m
        self._place()

    def accepts(self, orbits: OrbitStore, epoch: Epoch) -> bool:
        """Whether the epoch was measured here, and not by another base that has taken over the radio channel, say."""
        if epoch.time_ns >= self._check_ns and (position_m := point_position(orbits, epoch)):
            self._check(position_m)
            averaging = self.marker_m is self._mean_m and self._count < _MEAN_COUNT
            self._check_ns = 0 if averaging or self._elsewhere else epoch.time_ns + _CHECK_INTERVAL_NS
            self._place()
        return not self._elsewhere

    def _check(self, position_m: Vector) -> None:
        miss_m = math.dist(position_m, self.marker_m or position_m)
        if miss_m > ELSEWHERE_M and self._doubts_given and self._given_m:
            log.warning("the given reference position is %.0f m from the reference's code solution: ignored", miss_m)
            self._given_m = None
            miss_m = math.dist(position_m, self.marker_m or position_m)
        if miss_m > ELSEWHERE_M and not self._pinned_m and self.marker_m is self._stated_m:
            log.warning("the position in the reference's data is %.0f m from its code solution: ignored", miss_m)
            self._refuted_m, self._stated_m = self._stated_m, None
            miss_m = math.dist(position_m, self.marker_m or position_m)
        if miss_m <= ELSEWHERE_M:
            self._confirmed, self._elsewhere = True, False
        elif self._confirmed:
            if not self._elsewhere:
                log.warning("the reference data now comes from an antenna %.0f m away, and is not used", miss_m)
            self._elsewhere = True
            return
        elif not self._count:
            log.warning("the given reference position is %.0f m from the reference's code solution", miss_m)
        if self._count < _MEAN_COUNT:
            self._count += 1
            self._mean_m = updated_mean(self._mean_m, self._count, position_m)

    def _place(self) -> None:
        if self.marker_m:
            self.site = ffi.new("pw_site *", lib.pw_site_at(displaced(self.marker_m, self.antenna_offset_m)))

    def state(self) -> dict[str, Any]:
        return {
            "antenna_offset_m": self.antenna_offset_m,
            "positions_m": [self._stated_m, self._refuted_m, self._mean_m],
            "checks": [self._count, self._confirmed, self._elsewhere, self._check_ns],
            "given": [self._doubts_given, self._given_m is not None],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.antenna_offset_m = vector(state["antenna_offset_m"])
        self._stated_m, self._refuted_m, self._mean_m = (vector(m) if m else None for m in state["positions_m"])
        self._count, self._confirmed, self._elsewhere, self._check_ns = state["checks"]
        self._doubts_given, has_given = state.get("given", (False, True))
        self._given_m = self._given_m if has_given or not self._doubts_given else None
        self._place()
