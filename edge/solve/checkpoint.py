"""Saving and loading the engine's state. The format is `PWCK`, a version in two bytes, then one zlib stream.

The stream holds a line of JSON, which also lists the C state's fields by name, type and shape, and then those fields
in little-endian order. No padding or pointer is stored, so a checkpoint moves between platforms.

Fields are found by name, so a changed engine takes the parts that still fit, and starts the rest from the site's
record in the JSON. **A field that changes its meaning must change its name.**
"""

import json
import math
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edge._native import lib
from edge.errors import PitwallError
from edge.formats.shapes import read_json
from edge.solve.site_record import SiteRecord, named

VERSION = 2
_MAGIC = b"PWCK"
_LARGEST = 64 << 20

Fields = dict[str, NDArray[Any]]


class CheckpointError(PitwallError):
    """The checkpoint cannot be used. Replaying the raw log stands in for it."""


class Contents(NamedTuple):
    """A checkpoint that has been read: its JSON state, and the C state's fields by path."""

    state: dict[str, Any]
    fields: Fields

    def fill(self, wanted: Fields) -> bool:
        """Copy the stored values into these fields of a new struct. False, and nothing copied, unless all are there."""
        if not wanted.keys() <= self.fields.keys():
            return False
        stored = {name: self.fields[name] for name in wanted}
        if _layout(stored) != _layout(wanted):
            return False
        try:
            check_bounds(stored)
        except ValueError as error:
            raise CheckpointError(f"the checkpoint cannot be read: {error}") from None
        for name, field in wanted.items():  # zeros are left alone: a page that is never written takes no memory
            values = stored[name].astype(field.dtype, copy=False)
            np.copyto(field, values, where=values.view(f"u{field.itemsize}") != 0)
        return True


def fields_of(struct: NDArray[Any]) -> Fields:
    """Views of a struct's numbers, by their dotted paths."""
    return dict(_walk(struct, ""))


def pack(state: dict[str, Any], struct: NDArray[np.void]) -> bytes:
    """A checkpoint of a JSON state and a C struct."""
    fields = fields_of(struct)
    line = json.dumps({"state": state, "fields": _layout(fields)}).encode() + b"\n"
    deflater = zlib.compressobj(1)  # a field at a time, as the whole would set the box's peak of memory
    parts = (field.astype(field.dtype.newbyteorder("<"), copy=False).tobytes() for field in fields.values())
    head = _MAGIC + VERSION.to_bytes(2, "little")
    return b"".join([head, deflater.compress(line), *map(deflater.compress, parts), deflater.flush()])


def read(checkpoint: bytes) -> Contents:
    """The contents of a checkpoint of this release or any earlier one, in today's terms."""
    version, inflater = int.from_bytes(checkpoint[4:6], "little"), zlib.decompressobj()
    if not checkpoint.startswith(_MAGIC) or not 1 <= version <= VERSION:
        raise CheckpointError(f"the checkpoint is not of a version from 1 to {VERSION}")
    try:
        body = inflater.decompress(checkpoint[6:], _LARGEST)
        if not inflater.eof:
            raise ValueError("it is cut short")
        offset, fields = body.index(b"\n") + 1, {}
        contents = read_json(body[:offset])
        for name, kind, shape in contents["fields"]:
            if np.dtype(kind).kind not in "biuf":
                raise ValueError(f"{name} is no number")
            field = np.frombuffer(body, np.dtype(kind).newbyteorder("<"), math.prod(shape), offset)
            fields[str(name)], offset = field.reshape(shape), offset + field.nbytes
        found = Contents(dict(contents["state"]), fields)
        return _from_version_1(found) if version == 1 else found
    except (zlib.error, ValueError, LookupError, TypeError, OverflowError, SyntaxError) as error:
        raise CheckpointError(f"the checkpoint cannot be read: {error}") from None


def unpack(checkpoint: bytes, struct: NDArray[np.void]) -> dict[str, Any]:
    """Fill the whole of a new struct, and return the rest of the state."""
    contents = read(checkpoint)
    if not contents.fill(fields_of(struct)):
        raise CheckpointError("the checkpoint cannot be read: it has other fields")
    return contents.state


def _from_version_1(contents: Contents) -> Contents:
    """Its filters had more vectors than the estimate, and it had no record of the site."""
    fields = {
        name.replace("fixed.phase.multipath.", "fixed.multipath."): each for name, each in contents.fields.items()
    }
    for name in [name for name in fields if name.endswith("kalman.vectors")]:
        fields[name.replace("vectors", "estimate")] = fields[name][:, 0]
    if "baseline" in contents.state:
        site = _site_of_version_1({name.removeprefix("fixed."): field[0] for name, field in fields.items()})
        contents.state["baseline"] |= {"site": site and site._asdict()}
    return Contents(contents.state, fields)


def _site_of_version_1(fixed: dict[str, Any]) -> SiteRecord | None:
    """Its sigmas were the formal ones times a factor. What a factor over 1 added is put into the anchor's variance."""
    if not fixed["anchored_ns"]:
        return None
    covariance_m2 = fixed["phase.model.kalman.covariance"].copy()
    for axis in range(3):
        states, factors = [axis, 7 + axis, 19 + axis], np.array([1, 0.5, -1])  # baseline, lower centre and anchor
        formal_m2 = factors @ covariance_m2[np.ix_(states, states)] @ factors
        covariance_m2[19 + axis, 19 + axis] += max(fixed["estimate.covariance_m2"][axis, axis] - formal_m2, 0)
    noise = {name.rpartition(".")[2]: value for name, value in fixed.items() if name.startswith("phase.model.noise.")}
    head = int(fixed["updated_ns"]), int(fixed["anchored_ns"]), fixed["phase.anchor_m"].tolist()
    return SiteRecord(
        *head,
        True,
        bool(fixed["proven"]),
        (0.0, 0.0, 0.0),
        *named(fixed["phase.model.kalman.estimate"][:22], covariance_m2, noise),
    )


def _walk(struct: NDArray[Any], path: str) -> Iterator[tuple[str, NDArray[Any]]]:
    if struct.dtype.names is None:
        yield path, struct
    for name in struct.dtype.names or ():
        yield from _walk(struct[name], f"{path}.{name}".lstrip("."))


def _layout(fields: Fields) -> list[list[Any]]:
    return [[name, field.dtype.name, list(field.shape)] for name, field in fields.items()]


# The range of each count, index and time in pw_engine. C trusts them, so those from a checkpoint are checked.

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
    """Check a checkpoint's C fields. ValueError names the first field that the engine cannot have written."""
    for path, values in fields.items():
        bounds = next((bounds for ending, bounds in _RANGES.items() if path.endswith(ending)), None)
        if values.dtype == bool:
            values, bounds = values.view("u1"), (0, 1)
        if bounds and not bounds[0] <= int(values.min()) <= int(values.max()) <= bounds[1]:
            raise ValueError(f"{path} is out of range")
    for path in (path for path in fields if path.endswith("model.resting_count")):
        if fields[path].item() + fields[path.replace("resting_", "")].item() > lib.PW_MAX_TRACKS:
            raise ValueError("it has too many tracks")
