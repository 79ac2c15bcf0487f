"""NMEA 0183 GGA and GST sentences.

Pitwall has no geoid model. The altitude is the height above the ellipsoid and the geoid separation is zero,
so a listener that adds the two gets the right ellipsoidal height.
"""

import math
from enum import IntEnum
from functools import reduce
from operator import xor

from edge.gnss import time
from edge.gnss.coordinates import Geodetic, Vector, displaced, to_geodetic
from edge.gnss.records import Solution

_STEPS_PER_MINUTE = 10**8  # of arc: 0.02 mm
_CENTISECOND = 10 * time.MILLISECOND


class FixQuality(IntEnum):
    """GGA's quality indicator."""

    INVALID = 0
    CODE = 1
    FIXED = 4
    FLOAT = 5


def gga(time_ns: int, place: Geodetic | None, quality: int, satellites: int, hdop: float | None = None) -> bytes:
    """A GGA sentence. `time_ns` is GPS time. With no place the fix is invalid, whatever `quality` says."""
    if place is None or not all(map(math.isfinite, place)):
        return _sentence(f"GPGGA,{_time_of_day(time_ns)},,,,,{FixQuality.INVALID:d},{satellites:02d},,,,,,,")
    position = f"{_angle(place.latitude_rad, 2, 'NS')},{_angle(place.longitude_rad, 3, 'EW')}"
    fix = f"{quality:d},{satellites:02d},{'' if hdop is None else f'{hdop:.1f}'}"
    return _sentence(f"GPGGA,{_time_of_day(time_ns)},{position},{fix},{place.height_m:.4f},M,0,M,,")


def gst(time_ns: int, sigma_m: Vector | None) -> bytes:
    """A GST sentence.

    `sigma_m` is east, north and up. With no correlations to go by, the error ellipse lies along those axes.
    """
    if sigma_m is None or not all(map(math.isfinite, sigma_m)):
        return _sentence(f"GPGST,{_time_of_day(time_ns)},,,,,,,")
    east, north, up = sigma_m
    ellipse = f"{max(east, north):.5f},{min(east, north):.5f},{90 if east > north else 0:.1f}"
    return _sentence(f"GPGST,{_time_of_day(time_ns)},,{ellipse},{north:.5f},{east:.5f},{up:.5f}")


def solution_sentences(solution: Solution, reference_marker_m: Vector | None) -> bytes:
    """GGA and GST for the rover's marker. Unless the state is `ok` they hold no position, as listeners skip flags."""
    if solution.state != "ok" or solution.enu_m is None or reference_marker_m is None:
        return gga(solution.time_ns, None, FixQuality.INVALID, solution.satellites) + gst(solution.time_ns, None)
    place = to_geodetic(displaced(reference_marker_m, solution.enu_m))
    quality = FixQuality.FIXED if solution.basis == "fixed" else FixQuality.FLOAT
    return gga(solution.time_ns, place, quality, solution.satellites) + gst(solution.time_ns, solution.sigma_m)


def _time_of_day(time_ns: int) -> str:
    centiseconds = time.to_utc(time_ns + _CENTISECOND // 2) % time.DAY // _CENTISECOND
    minutes, centiseconds = divmod(centiseconds, 6000)
    return f"{minutes // 60:02d}{minutes % 60:02d}{centiseconds / 100:05.2f}"


def _angle(angle_rad: float, degree_digits: int, hemispheres: str) -> str:
    """Rounded before it is split, so that the minutes never read 60."""
    minutes, steps = divmod(round(abs(math.degrees(angle_rad)) * 60 * _STEPS_PER_MINUTE), _STEPS_PER_MINUTE)
    return f"{minutes // 60:0{degree_digits}d}{minutes % 60:02d}.{steps:08d},{hemispheres[angle_rad < 0]}"


def _sentence(body: str) -> bytes:
    data = body.encode("ascii")
    return b"$%s*%02X\r\n" % (data, reduce(xor, data))
