"""Sharing one radio channel: time slots, framing on a serial line, and the transceivers that keep to both."""

import math
import random
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from edge.link.replication.box_end import BoxEnd
from edge.link.replication.frames import Dropped, Kind, LinkFrame, Medium, parse
from edge.link.replication.hub_end import Arrival, FrameRouter, HubEnd

AIR_FRAME_BYTES = 200
STUFFING_BYTES = 3  # for a frame of under 254 bytes
_BITS_PER_BYTE = 10  # with start and stop bits, or a radio's own overhead in their place
_WIDE_SLOT = 2  # the hub's and the reference's, in monitors' slots
_PHASES = 0x8000  # a stamp is the sender's place in the cycle, in this many parts
_ON_GNSS = 0x8000  # and this bit, if its own receiver told it
_SMALLEST_ROOM = 48
_DRIFT = 50e-6  # of a Raspberry Pi's crystal, at worst
_FRESH_CYCLES = 6


class Slot(NamedTuple):
    """The part of each cycle in which one party may transmit."""

    start_s: float  # into the cycle
    length_s: float


@dataclass(frozen=True)
class SlotPlan:
    """Who may transmit when: the reference, the monitors, then the hub, in cycles that GPS time divides evenly."""

    monitors: int = 10  # slots for monitors
    cycle_s: float = 5.0
    air_bit_s: int = 19200
    guard_s: float = 0.06  # silence between slots, for clock errors and the radio's delay
    duty_cycle: float = 1.0  # the share of time that one transmitter may use

    def __post_init__(self) -> None:
        if not (self.monitors >= 1 and self.air_bit_s > 0 and self.guard_s >= 0 and 0 < self.duty_cycle <= 1):
            raise ValueError("a plan needs a monitor, a bit rate, a guard of 0 s or more and a duty cycle up to 1")
        frame_s = 1.1 * self.airtime_s(AIR_FRAME_BYTES)
        shortest_s = max((frame_s + self.guard_s) * (self.monitors + 2 * _WIDE_SLOT), frame_s / self.duty_cycle)
        if not shortest_s <= self.cycle_s <= 600:
            shortest_s = math.ceil(10 * shortest_s) / 10
            raise ValueError(f"for each slot to hold a frame, the cycle must be from {shortest_s:g} to 600 s")

    def airtime_s(self, size: float) -> float:
        return size * _BITS_PER_BYTE / self.air_bit_s

    @property
    def reference_slot(self) -> Slot:
        return self._slot(0, _WIDE_SLOT)

    @property
    def hub_slot(self) -> Slot:
        return self._slot(_WIDE_SLOT + self.monitors, _WIDE_SLOT)

    def monitor_slot(self, number: int, count: int = 1) -> Slot:
        """A standby reference has `count` of them as one, since it must be heard while the other is too."""
        if not 1 <= number <= self.monitors + 1 - count:
            raise ValueError(f"a monitor's slot is from 1 to {self.monitors}")
        return self._slot(_WIDE_SLOT + number - 1, count)

    def _slot(self, first: int, width: int) -> Slot:
        unit_s = self.cycle_s / (self.monitors + 2 * _WIDE_SLOT)
        return Slot(first * unit_s + self.guard_s / 2, width * unit_s - self.guard_s)


class Pacer:
    """Lets a frame go when the one before has left the air, and while the duty cycle allows."""

    def __init__(self, plan: SlotPlan) -> None:
        self.free_s = -math.inf
        self._plan = plan
        self._rested_s = -math.inf  # when the airtime used so far will have been earned back

    def allowance_s(self, now_s: float) -> float:
        return self._plan.duty_cycle * (self._plan.cycle_s - max(self._rested_s - now_s, 0))

    def spend(self, size: int, now_s: float) -> None:
        airtime_s = self._plan.airtime_s(size)
        self.free_s = now_s + airtime_s
        self._rested_s = max(self._rested_s, now_s) + airtime_s / self._plan.duty_cycle


def stuff(frame: bytes) -> bytes:
    """A frame for the serial line: none of its bytes is zero (COBS; Cheshire and Baker, 1999), and a zero ends it.

    The leading zero ends any noise that came before.
    """
    return b"\0" + b"".join(bytes([len(run) + 1]) + run for run in frame.split(b"\0")) + b"\0"


class Unstuffer:
    """Finds the frames in the bytes of a serial line."""

    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes) -> list[bytes]:
        """The frames that this completes. One that is damaged comes out empty."""
        *blocks, rest = (self._rest + data).split(b"\0")
        self._rest = rest[:AIR_FRAME_BYTES]
        return [_unstuff(block) for block in blocks if block]


def _unstuff(block: bytes) -> bytes:
    if len(block) > AIR_FRAME_BYTES - 2:
        return b""
    runs, at = [], 0
    while at < len(block):
        runs.append(block[at + 1 : at + block[at]])
        at += block[at]
    return b"\0".join(runs) if at == len(block) else b""


class Transceiver(ABC):
    """A box or a hub on the radio, with no I/O: bytes heard go in, and bytes to transmit come out on time."""

    def __init__(self, plan: SlotPlan, slot: Slot) -> None:
        self._plan, self._slot = plan, slot
        self._pacer = Pacer(plan)
        self._unstuffer = Unstuffer()
        self._offset_s = 0.0  # the place in the cycle, less the host's clock
        self._stamp_flag = 0

    def poll(self, now_s: float) -> tuple[bytes, float]:
        """What to transmit at once, perhaps nothing, and when to ask again."""
        if now_s < self._pacer.free_s:
            return b"", self._pacer.free_s
        cycle_s = self._plan.cycle_s
        length_s = self._usable_s(now_s)
        phase_s = (now_s + self._offset_s) % cycle_s
        into_s = (phase_s - self._slot.start_s) % cycle_s
        left_s = min(length_s - into_s, self._pacer.allowance_s(now_s))
        room = min(int(left_s / self._plan.airtime_s(1)), AIR_FRAME_BYTES)
        stamp = int(phase_s / cycle_s * _PHASES) % _PHASES | self._stamp_flag
        if room < _SMALLEST_ROOM or not (frame := self._frame(now_s, room - STUFFING_BYTES, stamp)):
            return b"", now_s + cycle_s - into_s + 1e-4
        self._pacer.spend(len(frame) + STUFFING_BYTES, now_s)
        return stuff(frame), self._pacer.free_s

    def _offset_of(self, frame: LinkFrame, now_s: float) -> float:
        """The sender's offset, from a frame whose last byte has just come."""
        started_s = now_s - self._plan.airtime_s(len(frame.whole) + STUFFING_BYTES)
        return frame.stamp % _PHASES / _PHASES * self._plan.cycle_s - started_s

    @abstractmethod
    def _usable_s(self, now_s: float) -> float:
        """Set the offset from the best source of time, and say how much of the slot may be used."""

    @abstractmethod
    def _frame(self, now_s: float, room: int, stamp: int) -> bytes | None: ...


class BoxTransceiver(Transceiver):
    """A box on the radio. It keeps time by its receiver, the hub or a neighbour; with none it calls at random."""

    def __init__(self, end: BoxEnd, plan: SlotPlan, slot: int, chance: random.Random) -> None:
        slots, is_first = end.member.slots or (slot,), end.member.is_reference and not end.member.channel
        super().__init__(plan, plan.reference_slot if is_first else plan.monitor_slot(slots[0], len(slots)))
        self._end, self._chance = end, chance
        self._gnss = self._hub = self._neighbour = (-math.inf, 0.0)  # when each told the offset, and what it told
        self._holdover_s = max(plan.guard_s / 2 / _DRIFT, 2 * _FRESH_CYCLES * plan.cycle_s)
        self._call_s = -math.inf

    def set_time(self, time_ms: int, now_s: float) -> None:
        self._gnss = now_s, time_ms % round(1000 * self._plan.cycle_s) / 1000 - now_s

    def hear(self, data: bytes, now_s: float) -> bool:
        """True if the hub has answered."""
        blocks = self._unstuffer.feed(data)
        answers = [self._end.receive(Medium.RADIO, block, now_s) for block in blocks]
        if blocks and data.endswith(b"\0"):  # only the last is known to have ended just now
            if answers[-1]:
                self._hub = now_s, self._offset_of(answers[-1], now_s)
            elif now_s - max(self._gnss, self._hub)[0] > self._holdover_s:
                self._overhear(blocks[-1], now_s)
        return any(answers)

    def _overhear(self, block: bytes, now_s: float) -> None:
        """A neighbour's frame cannot be verified, but to go by it is no worse than to call at random."""
        with suppress(Dropped):
            if _is_on_gnss(frame := parse(block)):
                self._neighbour = now_s, self._offset_of(frame, now_s)

    def _usable_s(self, now_s: float) -> float:
        cycle_s = self._plan.cycle_s
        on_gnss = now_s - self._gnss[0] < self._holdover_s / 4
        told_s, offset_s = self._gnss if on_gnss else max(self._gnss, self._hub, self._neighbour)
        self._stamp_flag = _ON_GNSS if on_gnss else 0
        if now_s - told_s < self._holdover_s:
            self._offset_s = offset_s
            return self._slot.length_s
        if now_s > self._call_s + cycle_s / 2:
            self._call_s = now_s + self._chance.uniform(0, cycle_s)
        self._offset_s = self._slot.start_s - self._call_s
        return self._plan.airtime_s(AIR_FRAME_BYTES + _SMALLEST_ROOM)

    def _frame(self, now_s: float, room: int, stamp: int) -> bytes | None:
        return self._end.frame(Medium.RADIO, now_s, room, stamp)


class HubTransceiver(Transceiver):
    """The hub on the radio. It keeps the median time of the boxes that have a receiver, or else they keep its."""

    def __init__(self, router: FrameRouter, plan: SlotPlan, site: str) -> None:
        super().__init__(plan, plan.hub_slot)
        self._router, self._site = router, site
        self._told: dict[HubEnd, tuple[float, float]] = {}  # when, and the offset

    def hear(self, data: bytes, now_s: float) -> list[Arrival]:
        arrivals = [
            self._router.receive(Medium.RADIO, block, now_s, lambda member: member.site == self._site)
            for block in self._unstuffer.feed(data)
        ]
        last = arrivals[-1] if arrivals and data.endswith(b"\0") else None
        if last and _is_on_gnss(last.frame):
            self._follow(last, now_s)
        return [arrival for arrival in arrivals if arrival]

    def _follow(self, arrival: Arrival, now_s: float) -> None:
        cycle_s = self._plan.cycle_s
        offset_s = self._offset_of(arrival.frame, now_s)
        self._told = {end: told for end, told in self._told.items() if now_s - told[0] < _FRESH_CYCLES * cycle_s}
        if arrival.is_newest:
            self._told[arrival.end] = now_s, offset_s
        offsets_s = [told[1] for told in self._told.values()] or [offset_s]  # a hello may be old: the last resort
        self._offset_s = min(  # the median, on a circle
            offsets_s, key=lambda one: sum(abs(math.remainder(one - other, cycle_s)) for other in offsets_s)
        )

    def _usable_s(self, now_s: float) -> float:
        return self._slot.length_s

    def _frame(self, now_s: float, room: int, stamp: int) -> bytes | None:
        return self._router.radio_frame(self._site, now_s, room, stamp)


def _is_on_gnss(frame: LinkFrame) -> bool:
    return frame.kind is not Kind.BROADCAST and bool(frame.stamp & _ON_GNSS)
