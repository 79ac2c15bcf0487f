"""A skyline, as a surveyor measures it with a compass and clinometer or a total station."""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edge.errors import PitwallError
from edge.formats.tables.table import DEGREES, Column, NoHeaderError, read_table
from edge.gnss.coordinates import Floats

_AZIMUTH = Column("azimuth", ("az", "azi", "azim", "azimut", "bearing", "direction"), DEGREES, -180, 360)
_ELEVATION = Column(
    "elevation", ("el", "elev", "elevation angle", "angle", "altitude", "horizon", "mask"), DEGREES, -90, 90
)
_ZENITH = Column("zenith angle", ("zenith", "zenith distance", "za"), DEGREES, 0, 180)


class Horizon(NamedTuple):
    """The skyline's elevation by azimuth.

    Straight lines between the points, round through north. Two points at one azimuth are a vertical edge.
    """

    azimuths_deg: Floats  # clockwise from true north, in order, from 0 to 360
    elevations_deg: Floats

    def elevation_deg(self, azimuth_deg: Floats) -> Floats:
        around = np.r_[self.azimuths_deg[-1] - 360, self.azimuths_deg, self.azimuths_deg[0] + 360]
        heights = np.r_[self.elevations_deg[-1], self.elevations_deg, self.elevations_deg[0]]
        return np.asarray(np.interp(azimuth_deg % 360, around, heights))

    def widest_gap_deg(self) -> tuple[float, float]:
        """The azimuth at which the longest stretch with no point starts, and its width."""
        widths_deg = np.diff(self.azimuths_deg, append=self.azimuths_deg[0] + 360)
        return float(self.azimuths_deg[widths_deg.argmax()]), float(widths_deg.max())


def read_horizon(path: Path) -> Horizon:
    """A horizon from a table of azimuth and elevation.

    Rows may come in any order, but the two of a vertical edge in the order in which the skyline was followed.
    """
    rows = _read_rows(path)
    azimuths = np.array([numbers["azimuth"] for numbers in rows])
    azimuths[azimuths < 0] += 360
    elevations = np.array([numbers["elevation"] for numbers in rows])
    if len(rows) > 3 and elevations.min() > 60:
        raise PitwallError(f"{path}: every elevation is over 60°; if they are zenith angles, head them 'zenith'")
    if (np.diff(azimuths) < 0).sum() > (np.diff(azimuths) > 0).sum():  # followed anticlockwise
        azimuths, elevations = azimuths[::-1], elevations[::-1]
    order = np.argsort(azimuths, kind="stable")
    return Horizon(azimuths[order], elevations[order])


def _read_rows(path: Path) -> list[dict[str, float]]:
    try:
        return [row.numbers for row in read_table(path, (_AZIMUTH, _ELEVATION))]
    except NoHeaderError:
        with suppress(NoHeaderError):
            rows = read_table(path, (_AZIMUTH, _ZENITH), needs_header=True)
            return [row.numbers | {"elevation": 90 - row.numbers[_ZENITH.name]} for row in rows]
        raise


def format_horizon(horizon: Horizon) -> str:
    rows = (f"{azimuth:.1f},{elevation:.1f}\n" for azimuth, elevation in zip(*horizon, strict=True))
    return "azimuth_deg,elevation_deg\n" + "".join(rows)
