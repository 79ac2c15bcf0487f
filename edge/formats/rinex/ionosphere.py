"""The coefficients of GPS's broadcast ionosphere, from a RINEX navigation file."""

import logging
import math
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from edge.formats.compression import members
from edge.formats.text import read_lines

log = logging.getLogger(__name__)

# The most that the message's eight bits can hold (IS-GPS-200, table 20-X), with room for a file's rounding.
_LIMITS = [129 * 2.0**power for power in (-30, -27, -24, -24, 11, 14, 16, 16)]


class Klobuchar(NamedTuple):
    alpha: tuple[float, ...]
    beta: tuple[float, ...]


def read_klobuchar(path: Path) -> Klobuchar | None:
    """The first set in the file. It is only a prior, so a damaged one costs a warning."""
    for member in members(path):
        with closing(read_lines(member)) as lines:
            fields = _fields(lines)
        if not fields:
            continue
        try:
            numbers = [float(field.upper().replace("D", "E")) for field in fields]
        except ValueError:
            numbers = [math.nan] * len(_LIMITS)
        if all(abs(number) <= limit for number, limit in zip(numbers, _LIMITS, strict=True)):
            return Klobuchar(tuple(numbers[:4]), tuple(numbers[4:]))
        log.warning("%s: its coefficients of the ionosphere are damaged, and are not used", member)
    return None


def _fields(lines: Iterator[str]) -> list[str]:
    """From the header of versions 2 and 3, or a record of version 4."""
    found: dict[bool, list[str]] = {}
    has_records = False
    for line in lines:
        label = line[60:].strip()
        if label == "RINEX VERSION / TYPE":
            has_records = line.lstrip().startswith("4")
        elif label in ("ION ALPHA", "ION BETA"):
            found[label == "ION BETA"] = _columns(line, 2, 12)
        elif label == "IONOSPHERIC CORR" and line[:4] in ("GPSA", "GPSB"):
            found[line[:4] == "GPSB"] = _columns(line, 5, 12)
        elif line.startswith("> ION G") and "LNAV" in line:
            fields = [field for row in islice(lines, 3) for field in _columns(row, 4, 19)]
            return (fields[1:] + [""] * len(_LIMITS))[: len(_LIMITS)]  # the first is the time
        if len(found) == 2:
            return found[False] + found[True]
        if label == "END OF HEADER" and not has_records:
            break
    return []


def _columns(line: str, start: int, width: int) -> list[str]:
    return [line[at : at + width] for at in range(start, start + 4 * width, width)]
