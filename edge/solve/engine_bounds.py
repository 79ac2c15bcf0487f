"""The range of each count, index and time in pw_engine. C trusts them, so those from a checkpoint are checked."""

from typing import Any

from numpy.typing import NDArray

from edge._native import lib

_LATEST_NS = 2**63 - 2**56
_COUNTER = 0, 2**31 - 2**24  # it may go on counting
# By the end of a field's path. A whole number that is not here may be anything.
_RANGES = {
    "_ns": (0, _LATEST_NS),
    "latest": (0, 1),
    "satellite": (0, lib.PW_SATELLITES - 1),
    "epochs.common": (0, lib.PW_SATELLITES),
    "epochs.orbiting": (0, lib.PW_SATELLITES),
    "epochs.count": (0, lib.PW_MAX_DIFFERENCES),
    "epochs.geometry_count": (0, lib.PW_MAX_SIGHTS),
    "rows.band": (0, 9),
    "rows.geometry": (0, lib.PW_MAX_SIGHTS - 1),
    "windows.count": (0, lib.PW_NOISE_WINDOW),
    "windows.next": (0, lib.PW_NOISE_WINDOW - 1),
    "kalman.size": (0, lib.PW_MAX_STATES),
    "filters.size": (0, lib.PW_MAX_STATES),
    "model.motions": (0, lib.PW_MOTIONS),
    ".errors": (0, lib.PW_MAX_STATES - 1),
    ".ambiguity": (0, lib.PW_MAX_STATES - 1),
    ".row": (-1, lib.PW_MAX_DIFFERENCES - 1),
    "trails.cells": (0, lib.PW_CELLS - 1),
    "trails.counts": _COUNTER,
    "trails.here": (-1, lib.PW_CELLS - 1),
    "recall.memory": (0, lib.PW_MEMORIES - 1),
    "model.count": (0, lib.PW_MAX_TRACKS),
    "model.resting_count": (0, lib.PW_MAX_TRACKS),
    "history.count": (0, lib.PW_PHASE_SAMPLES),
    "history.next": (0, lib.PW_PHASE_SAMPLES - 1),
    "fixed.stage": (lib.PW_UNSTARTED, lib.PW_FIXED),
    "trust": (lib.PW_UNTRUSTED, lib.PW_PROVEN),
    "fixed.turn": _COUNTER,
    "fixed.tiles_searched": _COUNTER,
    "fixed.satellites": (0, lib.PW_SATELLITES),
    "slips": (0, 2**62),
    "outliers": (0, 2**62),
}


def check_bounds(fields: dict[str, NDArray[Any]]) -> None:
    """ValueError names the first field that the engine cannot have written."""
    for path, values in fields.items():
        bounds = next((bounds for ending, bounds in _RANGES.items() if path.endswith(ending)), None)
        if values.dtype == bool:
            values, bounds = values.view("u1"), (0, 1)
        if bounds and not bounds[0] <= int(values.min()) <= int(values.max()) <= bounds[1]:
            raise ValueError(f"{path} is out of range")
    for path in (path for path in fields if path.endswith("model.resting_count")):
        if fields[path].item() + fields[path.replace("resting_", "")].item() > lib.PW_MAX_TRACKS:
            raise ValueError("it has too many tracks")
