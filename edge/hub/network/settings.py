"""The hub's `[network]`: the sections that `pitwall network --config` reads, and one key more."""

from typing import NamedTuple

from edge.configuration import Document, Key, Sections, number
from edge.errors import UsageError
from edge.gnss.time import MINUTE
from edge.network import plan as keys
from edge.network.plan import NetworkPlan, check_names

SECTIONS: Sections = {
    **keys.SECTIONS,
    "network": {**keys.SECTIONS["network"], "wait_minutes": Key(number(1, 1440, "minutes"), 20.0)},
}


class Settings(NamedTuple):
    plan: NetworkPlan  # with the names as they were typed; no references or monitors stands for the register's
    wait_ns: int


def read(document: Document) -> Settings | None:
    """None if it is switched off."""
    if "network" not in document.tables:
        if section := next((section for section in keys.SECTIONS if section in document.tables), None):
            raise UsageError(f"[[{section}]] belongs to the network solution, which is off: add a line [network]")
        return None
    plan = keys.read_plan(document)
    check_names(plan)
    return Settings(plan, round(document.value("network", "wait_minutes") * MINUTE))
