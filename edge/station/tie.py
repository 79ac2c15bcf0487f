"""A reference's position in its site's frame, learnt by solving its baseline from the reference that is in use."""

import math
from typing import NamedTuple

import numpy as np

from edge._native import ffi, lib
from edge.alarm.detectors import DOUBT
from edge.alarm.monitor import Monitor
from edge.alarm.rules import Rules
from edge.errors import PitwallError
from edge.gnss.coordinates import Vector, displaced, local_axes, vector
from edge.gnss.records import Record, Solution, Station, stated_tie_m, tie_text
from edge.solve.settings import Settings
from edge.station.feeds import UNTIED

_SAME_M = 2e-4  # twice the step in which RTCM states a position
MOST_WAITING = 720  # of its own epochs, for a reference that lags: two hours by default


class Tie(NamedTuple):
    """Positions are in ECEF and of antenna reference points, so that no edit of an antenna's height changes one."""

    antenna_m: Vector | None = None  # as last solved
    sigma_m: Vector = (0.0, 0.0, 0.0)  # east, north and up
    origin_m: Vector | None = None  # its own position, if the site's frame is defined by that
    held_m: Vector | None = None  # where it was before the baseline changed beyond doubt
    frame: tuple[int, Vector] | None = None  # the channel and position of the last reference heard that had no tie
    partner_m: Vector | None = None  # the reference of which the engine has this datum and this record
    datum: str | None = None
    site: str | None = None

    @property
    def is_placed(self) -> bool:
        return bool(self.origin_m or self.antenna_m)

    @property
    def moved_mm(self) -> float | None:
        return round(1e3 * math.dist(self.antenna_m, self.held_m), 1) if self.antenna_m and self.held_m else None

    def stated(self, station: Station, has_stayed: bool) -> Station:
        """The station as it is to be broadcast.

        Two references cannot tell which of them has moved. So it states where it now seems to be, by which a change
        of reference makes no step, unless an operator has said that it `has_stayed`.
        """
        if self.origin_m and (has_stayed or not self.held_m):
            return station._replace(firmware="")
        if not (antenna_m := (has_stayed and self.held_m) or self.antenna_m):
            return station._replace(firmware=UNTIED)
        east, north, up = station.antenna_offset_m
        marker_m = displaced(antenna_m, (-east, -north, -up))
        return station._replace(marker_m=marker_m, firmware=tie_text(self.sigma_m))


def antenna_of(station: Station) -> Vector | None:
    return station.marker_m and displaced(station.marker_m, station.antenna_offset_m)


class TieSolver:
    """A monitor's engine between this reference and one other, with its `movement` alarm to watch over both."""

    def __init__(self, tie: Tie, settings: Settings, channel: int, partner: Station) -> None:
        """`partner` must have a marker."""
        self.partner_m = partner_m = antenna_of(partner) or (0.0, 0.0, 0.0)
        self.channel = channel
        self.solved_ns = 0  # when it last gave the tie
        if not stated_tie_m(partner):
            tie = _in_frame(tie, channel, partner_m)
        if not (tie.partner_m and math.dist(tie.partner_m, partner_m) < _SAME_M):
            tie = tie._replace(partner_m=partner_m, datum=None, site=None)
        settings = settings._replace(engine="auto", reference_position_m=partner_m, rover_offset_m=(0.0, 0.0, 0.0))
        try:
            self._monitor = Monitor(settings, None, tie.datum, Rules(), tie.site)
        except PitwallError:
            self._monitor, tie = Monitor(settings), tie._replace(datum=None, site=None)
        self._monitor.add_reference(Station(partner_m, antenna=partner.antenna))
        self.tie = tie

    def follows(self, channel: int, partner: Station) -> bool:
        """Not once the engine refuses the partner's data, as after a jump: a new one then finds where it stands."""
        if self._monitor.baseline.is_in_doubt:
            return False
        partner_m = antenna_of(partner)
        return channel == self.channel and partner_m is not None and math.dist(partner_m, self.partner_m) < _SAME_M

    def add_own(self, record: Record) -> None:
        self._monitor.add_rover(record)

    def add_partner(self, record: Record) -> None:
        if not isinstance(record, Station):
            self._monitor.add_reference(record)

    def solve(self) -> None:
        solutions = self._monitor.solve(reference_silent=self._monitor.waiting > MOST_WAITING)
        self._monitor.take_alarms()
        if self._monitor.baseline.is_in_doubt:
            self.tie = self.tie._replace(datum=None, site=None)
        elif placed := [each for each in solutions if each.state == "ok" and each.basis == "fixed"]:
            self._learn(placed[-1])

    def _learn(self, solution: Solution) -> None:
        """A solution's own position keeps the error of its first minutes, so this takes the filter's."""
        monitor, tie = self._monitor, self.tie
        fixed = monitor.baseline.engine.fixed
        found = lib.pw_phase_estimate(ffi.addressof(fixed.held), lib.PW_POSITION)
        antenna_m = displaced(self.partner_m, vector(found.baseline_m))
        sigma_m = vector([math.sqrt(found.covariance_m2[axis][axis]) for axis in range(3)])
        held_m, before_m = tie.held_m, tie.origin_m or tie.held_m or tie.antenna_m
        if not (fixed.is_fixed and math.isfinite(sum(antenna_m) + sum(sigma_m))):
            return
        if before_m and (tie.origin_m or not self.solved_ns):
            held_m = before_m if _differ(antenna_m, before_m, sigma_m) else None
            if held_m and fixed.trust != lib.PW_PROVEN:  # it may be the fix that is wrong
                return
            held_m = held_m or (tie.held_m if tie.datum else None)
        if solution.displacement_m and any(alarm.name == "movement" for alarm in monitor.standing):
            held_m = held_m or tie.origin_m or displaced(antenna_m, vector(np.negative(solution.displacement_m)))
        self.tie = tie._replace(
            antenna_m=antenna_m, sigma_m=sigma_m, held_m=held_m, datum=monitor.datum, site=monitor.site
        )
        self.solved_ns = solution.time_ns


def _in_frame(tie: Tie, channel: int, partner_m: Vector) -> Tie:
    """A reference with no tie defines the frame. If it is given new coordinates, the tie moves with them."""
    old_channel, old_m = tie.frame or (channel, partner_m)
    if tie.origin_m:
        return tie
    if channel != old_channel:
        return Tie(frame=(channel, partner_m))
    shift_m = np.subtract(partner_m, old_m)
    antenna_m, held_m = (each and vector(shift_m + each) for each in (tie.antenna_m, tie.held_m))
    return tie._replace(antenna_m=antenna_m, held_m=held_m, frame=(channel, partner_m))


def _differ(one_m: Vector, other_m: Vector, sigma_m: Vector) -> bool:
    """By the measure of the `movement` alarm. Most of a tie's error is of the antennas, and the same each time."""
    miss_m = local_axes(one_m) @ np.subtract(one_m, other_m)
    return bool(1e3 * np.linalg.norm(miss_m) >= Rules().movement_mm and np.sum((miss_m / sigma_m) ** 2) > DOUBT)
