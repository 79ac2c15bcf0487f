"""The sections of hub.toml for the solutions that the hub makes itself: `[network]` and `[daily_check]`."""

from pathlib import Path
from typing import Any, NamedTuple

from edge.configuration import Document, Key, Kind, Sections, is_number, number, whole_number
from edge.errors import UsageError
from edge.gnss.time import MINUTE
from edge.link.configuration import FILE
from edge.network.plan import SECTIONS, NetworkPlan, check_names, read_plan

NETWORK_SECTIONS: Sections = {
    **SECTIONS,
    "network": {**SECTIONS["network"], "wait_minutes": Key(number(1, 1440, "minutes"), 20.0)},
}


class NetworkSettings(NamedTuple):
    """What `pitwall network --config` reads, and how long to wait for a station's epochs."""

    plan: NetworkPlan  # with the names as they were typed; no references or monitors stands for the register's
    wait_ns: int


def read_network(document: Document) -> NetworkSettings | None:
    """The network's settings, or None if it is switched off."""
    if "network" not in document.tables:
        if section := next((section for section in SECTIONS if section in document.tables), None):
            raise UsageError(f"[[{section}]] belongs to the network solution, which is off: add a line [network]")
        return None
    plan = read_plan(document)
    check_names(plan)
    return NetworkSettings(plan, round(document.value("network", "wait_minutes") * MINUTE))


def _is_velocity(value: Any) -> bool:
    return isinstance(value, list) and len(value) == 3 and all(is_number(mm) and abs(mm) <= 300 for mm in value)


_VELOCITY = Kind(
    "[east, north, up] in mm a year, each within 300", _is_velocity, lambda value: tuple(mm / 1e3 for mm in value)
)

DAILY_CHECK_SECTIONS: Sections = {
    "daily_check": {
        "products": Key(FILE, required=True),
        "velocity_mm_per_year": Key(_VELOCITY),
        "overdue_days": Key(whole_number(3, 365), 25),  # the IGS's final products take up to 19 days
    }
}


class DailyCheckSettings(NamedTuple):
    """Where the daily check finds its products, and what it expects of a reference."""

    products: Path
    velocity_m_yr: tuple[float, float, float] | None
    overdue_days: int


def read_daily_check(document: Document) -> DailyCheckSettings | None:
    """The daily check's settings, or None if it is switched off."""
    if "daily_check" not in document.tables:
        return None
    keys = document.section("daily_check")
    if not document.value("hub", "antennas"):
        raise UsageError(
            "[daily_check] needs [hub] antennas: an ANTEX file with the satellites' antennas, such as igs20.atx"
        )
    return DailyCheckSettings(document.folder / keys["products"], keys["velocity_mm_per_year"], keys["overdue_days"])
