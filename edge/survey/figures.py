"""What the plots share. Importing this does not import matplotlib."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edge.errors import PitwallError, UsageError
from edge.gnss.signals import System
from edge.gnss.time import from_calendar, to_utc

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which the colour-blind can tell apart.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#777"
SYSTEM_COLOURS = dict(zip(System, (BLUE, RED, GREEN, ORANGE, PURPLE, GREY, SKY), strict=True))
AXES = ("East", "North", "Up")

_FORMATS = ("png", "svg", "pdf")
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "date.converter": "concise",
    "timezone": "UTC",
    "text.parse_math": False,  # a $ in a file's name stays a $
    "svg.hashsalt": "pitwall",
}


def require_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise PitwallError("plots need matplotlib; install it with: pip install 'pitwall-edge[office]'")
    for chatty in ("matplotlib", "fontTools"):
        logging.getLogger(chatty).setLevel(logging.WARNING)


def format_of(path: Path) -> str:
    """The format that a plot's name asks for. It also checks, before any long work, that a plot can be drawn."""
    require_matplotlib()
    if (form := path.suffix.lower()[1:]) not in _FORMATS:
        raise UsageError(f"{path}: the name of a plot must end in .png, .svg or .pdf")
    return form


@contextmanager
def drawing(width_in: float, height_in: float) -> Iterator["Figure"]:
    from matplotlib.figure import Figure

    with _styled():
        yield Figure((width_in, height_in), layout="constrained")


def save(figure: "Figure", file: Path | BinaryIO, form: str, dpi: int = 110) -> None:
    with _styled():
        figure.savefig(file, format=form, dpi=dpi, metadata={"Date": None} if form == "svg" else None)


def _styled() -> Any:
    import matplotlib

    return matplotlib.rc_context(_STYLE)  # type: ignore[arg-type]


def utc(times_ns: ArrayLike) -> NDArray[np.datetime64]:
    """GPS times as UTC for an axis. A leap second within the times is passed over."""
    times = np.asarray(times_ns, np.int64)
    first_ns = int(times.flat[0]) if times.size else 0
    return np.asarray(times - first_ns + to_utc(first_ns) - from_calendar(1970, 1, 1)).astype("datetime64[ns]")


def as_sky(axes: Any) -> None:
    """Polar axes as the sky on a map, north up and east right, for azimuths in radians and elevations in degrees."""
    axes.set_theta_zero_location("N")
    axes.set_theta_direction(-1)
    axes.set_rlim(90, 0)
    axes.set_thetagrids(range(0, 360, 45), ["N", "", "E", "", "S", "", "W", ""])
    axes.set_rgrids([60, 30], ["60°", "30°"], angle=0, fontsize=8, color="#444")
    axes.grid(color="#888", linewidth=0.4, alpha=0.6)
    axes.set_axisbelow(False)
