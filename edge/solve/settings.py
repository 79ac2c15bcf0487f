"""The few choices that the engine offers. One set of defaults serves all sites."""

from pathlib import Path
from typing import Literal, NamedTuple

from edge.gnss.coordinates import Vector


class Settings(NamedTuple):
    """How the baseline engine is to run."""

    engine: Literal["auto", "td"] = "auto"
    process_noise_mm: float | None = None  # the position's random walk in 10 s; None is the engine's default
    troposphere: Literal["auto", "model", "estimate"] = "auto"
    elevation_mask_deg: float = 10.0
    reference_position_m: Vector | None = None
    rover_offset_m: Vector | None = None  # from marker to antenna: east, north, up; None takes the stream's
    antennas: Path | None = None  # an ANTEX or NGS file; None applies no calibration
    rover_antenna: str = ""  # an IGS name; empty takes the stream's
    reference_antenna: str = ""
    rover_azimuth_deg: float = 0.0  # where the antenna's north mark points, clockwise from true north
    reference_azimuth_deg: float = 0.0
    learns_multipath: bool = True  # off only to measure what it gains
