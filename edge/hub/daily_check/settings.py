"""The keys of `[daily_check]`."""

from pathlib import Path
from typing import Any, NamedTuple

from edge.configuration import Document, Key, Kind, Sections, is_number, whole_number
from edge.errors import UsageError
from edge.link.configuration import FILE


def _is_velocity(value: Any) -> bool:
    return isinstance(value, list) and len(value) == 3 and all(is_number(mm) and abs(mm) <= 300 for mm in value)


_VELOCITY = Kind(
    "[east, north, up] in mm a year, each within 300", _is_velocity, lambda value: tuple(mm / 1e3 for mm in value)
)

SECTIONS: Sections = {
    "daily_check": {
        "products": Key(FILE, required=True),
        "velocity_mm_per_year": Key(_VELOCITY),
        "overdue_days": Key(whole_number(3, 365), 25),  # the IGS's final products take up to 19 days
    }
}


class Settings(NamedTuple):
    products: Path
    velocity_m_yr: tuple[float, float, float] | None
    overdue_days: int


def read(document: Document) -> Settings | None:
    """None if it is switched off."""
    if "daily_check" not in document.tables:
        return None
    keys = document.section("daily_check")
    if not document.value("hub", "antennas"):
        raise UsageError(
            "[daily_check] needs [hub] antennas: an ANTEX file with the satellites' antennas, such as igs20.atx"
        )
    return Settings(document.folder / keys["products"], keys["velocity_mm_per_year"], keys["overdue_days"])
