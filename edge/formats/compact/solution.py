"""A solution in at most 32 bytes, and the list of levels' names to which it refers."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from edge.formats.binary.fields import BitReader, BitWriter
from edge.gnss.records import Solution, State
from edge.gnss.time import MILLISECOND

# A solution in at most 32 bytes.
#
# Lengths take the bits that their size needs. When they would not all fit, the last in the message lose their lowest
# bits first: the detectable movement and the sigmas, then the displacement. `quantise` does the same at the source.

SOLUTION_BYTES = 32

_VERSION = 1
_STATES: tuple[State, ...] = ("ok", "settling", "weak-geometry", "no-reference", "no-orbits")
_BASES = ("", "td", "float", "fixed")
_ALARMS = ("none", "no-data", "movement")  # the next code is a site's level
_STEPS_PER_M = 100_000
_SIZE_BITS = 5
_LONGEST_HEAD_BITS = 65  # all that comes before the lengths


class _Group(NamedTuple):
    """Lengths that share one size."""

    field: str
    axes: int
    signed: bool
    least_bits: int  # of a magnitude, at size 1; size 0 says that the group is absent
    spared_bits: int  # kept back for the groups that follow

    def bits(self, size: int) -> int:
        return self.least_bits + size - 1

    def kept_bits(self, size: int, room: int) -> int:
        return min(self.bits(size), (room - self.spared_bits) // self.axes - self.signed)


_GROUPS = (
    _Group("enu_m", 3, True, 11, 60),
    _Group("displacement_m", 3, True, 6, 22),
    _Group("sigma_m", 3, False, 4, 8),
    _Group("detectable_m", 1, False, 4, 0),
)
_OTHER_BITS = _LONGEST_HEAD_BITS + sum(_SIZE_BITS + group.axes * group.signed for group in _GROUPS)  # than magnitudes
_LEAST_STEPS = [(group.axes, 1 << group.least_bits - 1) for group in _GROUPS]


def encode_solution(solution: Solution, names: Sequence[str] = ()) -> bytes:
    """Pack a solution. `names` is the station's list of level names, from `extend_names`."""
    time_ms = (solution.time_ns + MILLISECOND // 2) // MILLISECOND
    if not 0 <= time_ms < 1000 << 32:
        raise ValueError(f"a solution's time must lie in the years 1980 to 2115, not at {solution.time_ns} ns")
    seconds, milliseconds = divmod(time_ms, 1000)
    fields = [(_VERSION, 2), (seconds, 32), (1 << 10 | milliseconds, 11) if milliseconds else (0, 1)]
    fields += [(_STATES.index(solution.state), 3), (_BASES.index(solution.basis), 2)]
    fields.append((min(solution.satellites, 127), 7))
    if solution.alarm in _ALARMS:
        fields.append((_ALARMS.index(solution.alarm), 2))
    else:
        listed = solution.alarm in names[:UNLISTED]
        fields += [(len(_ALARMS), 2), (names.index(solution.alarm) if listed else UNLISTED, 6)]
    for group in _GROUPS:
        room = 8 * SOLUTION_BYTES - sum(width for _, width in fields) - _SIZE_BITS
        fields += _group_fields(group, getattr(solution, group.field), room)
    writer = BitWriter()
    for value, width in fields:
        writer.put(value, width)
    return writer.to_bytes()


def decode_solution(data: bytes, names: Sequence[str] = ()) -> Solution:
    """Unpack a solution.

    ValueError on damage. A level that `names` lacks still reads as an alarm, under a name that starts `level?`.
    """
    if len(data) > SOLUTION_BYTES:
        raise ValueError(f"a solution has at most {SOLUTION_BYTES} bytes, not {len(data)}")
    reader = BitReader(data)
    if (version := reader.take(2)) != _VERSION:
        raise ValueError(f"the solution has version {version}, which this release cannot read")
    seconds, milliseconds = reader.take(32), reader.take(10) if reader.take(1) else 0
    state, basis, satellites = reader.take(3), _BASES[reader.take(2)], reader.take(7)
    alarm = _ALARMS[code] if (code := reader.take(2)) < len(_ALARMS) else level_name(names, reader.take(6))
    unsent_bits = 8 * (SOLUTION_BYTES - len(data))
    enu_m, displacement_m, sigma_m, detectable_m = (_read_group(group, reader, unsent_bits) for group in _GROUPS)
    if milliseconds > 999 or state >= len(_STATES) or reader.remaining > 7 or reader.take(reader.remaining):
        raise ValueError("the solution is damaged")
    time_ns = (1000 * seconds + milliseconds) * MILLISECOND
    return Solution(time_ns, _STATES[state], satellites, enu_m, sigma_m, displacement_m, alarm, basis, detectable_m)


def quantise(solution: Solution) -> Solution:
    """A solution whose lengths are whole steps of 0.01 mm, as the hub will read it.

    Apply it last: the room for the lengths depends on the alarm.
    """
    if _surely_fits(solution):
        return solution
    return decode_solution(encode_solution(solution))._replace(time_ns=solution.time_ns, alarm=solution.alarm)


def _surely_fits(solution: Solution) -> bool:
    """Nearly every solution does, and this is far quicker than coding it."""
    _, _, _, enu_m, sigma_m, moved_m, _, _, detectable_m = solution
    lengths_m = math.hypot(*enu_m or ()), math.hypot(*moved_m or ()), math.hypot(*sigma_m or ()), abs(detectable_m or 0)
    if not sum(lengths_m) < 100_000:
        return False
    bits = _OTHER_BITS
    for length_m, (axes, least_steps) in zip(lengths_m, _LEAST_STEPS, strict=True):
        bits += axes * (int(length_m * _STEPS_PER_M + 1) | least_steps).bit_length()
    return bits <= 8 * SOLUTION_BYTES


def _group_fields(group: _Group, value: Any, room: int) -> list[tuple[int, int]]:
    lengths_m = () if value is None else (value,) if group.axes == 1 else value
    if not lengths_m or not all(map(math.isfinite, lengths_m)):
        return [(0, _SIZE_BITS)]
    largest = (1 << _SIZE_BITS) - 1
    steps = [round(round(min(abs(length_m), 1e9), 5) * _STEPS_PER_M) for length_m in lengths_m]
    size = min(max(max(steps).bit_length() - group.least_bits + 1, 1), largest)
    while True:
        kept = group.kept_bits(size, room)
        dropped = group.bits(size) - kept
        # An uncertainty is rounded up, so that it is never understated. That may take the next size.
        magnitudes = [count >> dropped if group.signed else -(-count >> dropped) for count in steps]
        if max(magnitudes) < 1 << kept or size == largest:
            break
        size += 1
    fields = [(size, _SIZE_BITS)]
    for length_m, magnitude in zip(lengths_m, magnitudes, strict=True):
        fields += [(math.copysign(1, length_m) < 0, group.signed), (min(magnitude, (1 << kept) - 1), kept)]
    return fields


def _read_group(group: _Group, reader: BitReader, unsent_bits: int) -> Any:
    if not (size := reader.take(_SIZE_BITS)):
        return None
    kept = group.kept_bits(size, reader.remaining + unsent_bits)
    lengths_m = tuple(
        (-1.0 if reader.take(group.signed) else 1.0) * (reader.take(kept) << group.bits(size) - kept) / _STEPS_PER_M
        for _ in range(group.axes)
    )
    return lengths_m[0] if group.axes == 1 else lengths_m


# The names of a station's levels, which solutions give by their place in a list.
#
# The list only grows, so a place never changes its meaning: the hub keeps the newest list of each station, and reads a
# backlog from before a change of configuration as rightly as the newest solution.

UNLISTED = 63  # the place of a name that the list does not hold


def extend_names(names: Sequence[str], levels: Iterable[str]) -> tuple[str, ...]:
    """The stored list with the configured levels that it lacks. If it grew, store and send it before any solution."""
    return tuple(dict.fromkeys([*names, *levels]))[:UNLISTED]


def level_name(names: Sequence[str], place: int) -> str:
    """The level at a place in the list.

    No level can have a `?` in its name, so the hub can tell which solutions to read again with a newer list.
    """
    return names[place] if place < min(len(names), UNLISTED) else f"level?{place}"
