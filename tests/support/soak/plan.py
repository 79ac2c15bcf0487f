"""What befalls a site, drawn from a seed. Times are counts of epochs.

The middle half of the run is the calm: no process is restarted, so that a leak has time to show. All else goes on.
"""

from dataclasses import replace
from itertools import cycle
from random import Random
from typing import NamedTuple

from edge.gnss.time import ERA, SECOND
from edge.simulate import Scenario
from edge.simulate.motion import shaped_motion, summed
from tests.support import pit

INTERVAL_S = 60
HOUR = 3600 // INTERVAL_S
DAY = 24 * HOUR
ROLLOVER_NS = 3 * ERA  # 21 November 2038, when the 10-bit week returns to zero
REFERENCE, STANDBY, MONITOR, HUB = "REF", "REF2", "W01", "hub"
BOXES = (REFERENCE, MONITOR)
CUT, FULL, OUTAGE, HANG = "power cut", "full disk", "link outage", "link hang"
REBOOT, SILENCE, WILD = "receiver reboot", "receiver outage", "wild date"
BLANK, OLD, MOVE, RESTORE = "blank card", "old card", "move", "restored backup"
DEAD, TURN = "dead reference", "turn of the standby"  # which runs only for its turn, to spare the computer
SWITCHED_OFF = (CUT, BLANK, OLD, MOVE, RESTORE)
_NO_EPOCHS = (*SWITCHED_OFF, REBOOT, SILENCE, WILD, DEAD)
BACKUP_AGE = 4 * HOUR

_SETTLING = 2 * HOUR  # left in peace for the datum
_SHORTEST_SLOT, _SLOTS = 12 * HOUR, 20  # so eight days hold a slide of every kind
_TYING = 2 * HOUR  # for which both references run, before and after
_MOVE_M = (25.0, -15.0, 12.0)
_ORDERS = 25  # epochs that the operator needs with all in reach
# Of each kind: whom it strikes, how often in 30 days for each, and its least and greatest length.
_HAZARDS = {
    CUT: ((*BOXES, HUB), 14, 2, 6 * HOUR),
    FULL: ((*BOXES, HUB), 3, HOUR, 10 * HOUR),
    OUTAGE: (BOXES, 12, 2, 6 * HOUR),
    HANG: (BOXES, 1, 10, HOUR),
    REBOOT: (BOXES, 15, 1, 6),
    SILENCE: (BOXES, 5, 10, 6 * HOUR),
    WILD: (BOXES, 10, 1, 9),  # tests/test_series.py has those that last long enough to be stored
}
# The slides, with their sizes in metres.
_STORMY = {
    "step while the box is off": 0.5,
    "step just before a cut": 0.03,
    "step while a blank card is put in": 0.2,
    "step while the hub is restored": 0.03,
    "step on a new bench": 0.03,
    "step while an old card is put back": 0.05,
    "creep": 0.04,
}
_CALM = {
    "creep": 0.04,
    "step in a link outage": 0.03,
    "step on a full card": 0.1,
    "step while the standby is in use": 0.02,
    "step while the hub's disk is full": 0.03,
    "step": 0.02,
}
ON_ANOTHER_CARD = [kind for kind in _STORMY if "card" in kind]
# No other trouble comes with these, as it could cost data that the rules allow to be lost.
_PEACEFUL = [*list(_STORMY)[2:6], *list(_CALM)[3:5]]


class Episode(NamedTuple):
    kind: str
    who: str
    first: int
    end: int

    def meets(self, first, end):
        return self.first <= end and first <= self.end


class Slide(NamedTuple):
    kind: str
    size_m: float
    first: int
    end: int  # the same as `first` for a step
    acknowledged: int
    reset: int
    is_ordered_at_hub: bool

    @property
    def movement(self):
        enu_m = tuple(self.size_m * part for part in pit.DIRECTION)
        return shaped_motion(enu_m, self.first * INTERVAL_S, (self.end - self.first) * INTERVAL_S, "steady")


class Plan:
    def __init__(self, days, seed):
        self.epochs, self.random = round(days * DAY), Random(seed)
        self.calm = range(self.epochs // 4, 3 * self.epochs // 4)
        self.rollover = 7 * self.epochs // 8
        start_ns = ROLLOVER_NS - self.rollover * INTERVAL_S * SECOND
        self.scenario = Scenario(duration_s=self.epochs * INTERVAL_S, seed=seed, start_ns=start_ns)
        self.slides, self.episodes = [], []
        self._peace = [(0, _SETTLING), (self.epochs - HOUR, self.epochs), (self.rollover - 10, self.rollover + 10)]
        for first in (self.calm.start - 4, self.calm.stop):
            self.episodes += [Episode(CUT, who, first, first + 4) for who in (*BOXES, HUB)]
        self.episodes += [Episode(CUT, who, self.rollover + 11, self.rollover + 15) for who in BOXES]  # to replay it
        self.episodes += [Episode(WILD, who, self.calm.stop - 2, self.calm.stop) for who in BOXES]  # before a cut
        self._stage_slides()
        self._draw_hazards(days)
        moves = (shaped_motion(_MOVE_M, (each.first + 1) * INTERVAL_S, 0, "steady") for each in self.of_kind(MOVE))
        self.motion = summed([*(slide.movement for slide in self.slides), *moves])

    def of_kind(self, *kinds):
        return [each for each in self.episodes if each.kind in kinds]

    def during(self, epoch, who, *kinds):
        return any(each.who == who and each.kind in kinds and each.first <= epoch < each.end for each in self.episodes)

    def is_off(self, epoch, who):
        """Its receiver."""
        return not self.during(epoch, who, TURN) if who == STANDBY else self.during(epoch, who, *_NO_EPOCHS)

    def is_blind(self, epoch):
        """The monitor lacks its own epoch or the reference's."""
        return any(each.kind not in (FULL, DEAD, TURN) and each.first <= epoch < each.end for each in self.episodes)

    def receivers(self):
        ends = pit.receivers(self.motion, *map(self._outages_s, BOXES))
        reference, rover = (replace(each, interval_s=INTERVAL_S) for each in ends)
        edges = [0, *(edge for each in self.of_kind(TURN) for edge in each[2:]), self.epochs + 1]
        off_s = [(first * INTERVAL_S, end * INTERVAL_S) for first, end in zip(edges[::2], edges[1::2], strict=True)]
        return {
            STANDBY: replace(reference, name="EAST", offset_m=(900, 430, 15), outages_s=off_s),
            REFERENCE: replace(reference, clock_jumps="code-and-phase"),
            MONITOR: replace(rover, clock_jumps="time-tag"),
        }

    def epoch_at(self, time_ns):
        return round(self.scenario.elapsed_s(time_ns) / INTERVAL_S)

    def _outages_s(self, who):
        off = (each for each in self.episodes if each.who == who and each.kind in _NO_EPOCHS and each.kind != WILD)
        return [(each.first * INTERVAL_S, each.end * INTERVAL_S) for each in off]

    def _stage_slides(self):
        """One to a slot. Those that need a restart come before and after the calm."""
        stormy, calm = cycle(_STORMY.items()), cycle(_CALM.items())
        spans = ((_SETTLING, self.calm.start, stormy), (self.calm.start, self.calm.stop, calm))
        for first, end, kinds in (*spans, (self.calm.stop, self.epochs - HOUR, stormy)):
            count = max(round((end - first) / max(_SHORTEST_SLOT, self.epochs / _SLOTS)), 3 if kinds is calm else 1)
            for index in range(count):
                self._stage(*next(kinds), first + (end - first) * index // count, (end - first) // count)

    def _stage(self, kind, size_m, slot, length):
        first = slot + HOUR // 2 + self.random.randrange(length // 8)
        if kind in _PEACEFUL:
            first += BACKUP_AGE
        end = first + length // 2 * (kind == "creep")
        around = Episode(CUT, MONITOR, first - 10, first + length // 5)
        moving = Episode(MOVE, MONITOR, slot + HOUR, slot + 3 * HOUR)
        self.episodes += {
            "step while a blank card is put in": [around._replace(kind=BLANK)],
            "step while an old card is put back": [around._replace(kind=OLD)],
            "step while the hub is restored": [around._replace(kind=RESTORE, who=HUB)],
            "step on a new bench": [moving],
            "step while the hub's disk is full": [around._replace(kind=FULL, who=HUB)],
            "step while the standby is in use": [
                Episode(DEAD, REFERENCE, first - HOUR, around.end),
                Episode(TURN, STANDBY, first - HOUR - _TYING, around.end + _TYING),
            ],
            "step while the box is off": [around],
            "step just before a cut": [around._replace(first=first + 1)],
            "step in a link outage": [around._replace(kind=OUTAGE)],
            "step on a full card": [around._replace(kind=FULL)],
        }.get(kind, [])
        seen = max(end, around.end) + HOUR // 2 + HOUR * (kind in ON_ANOTHER_CARD) // 2
        acknowledged = next(epoch for epoch in range(seen, self.epochs) if self._is_clear(epoch - 10, epoch + _ORDERS))
        self._peace.append((slot if kind in _PEACEFUL else acknowledged - HOUR // 2, acknowledged + _ORDERS))
        self.slides.append(Slide(kind, size_m, first, end, acknowledged, acknowledged + 10, len(self.slides) % 2))

    def _is_clear(self, first, end):
        return not any(each.meets(first, end) for each in self.episodes)

    def _draw_hazards(self, days):
        for kind, (victims, count, least, most) in _HAZARDS.items():
            most = max(least, min(most, self.epochs // 40))
            for who in victims * (round(count * days / 30) or (kind != HANG)):
                for _ in range(1000):
                    first = self.random.randrange(self.epochs)
                    length = round(least * (most / least) ** self.random.random())
                    if self._fits(episode := Episode(kind, who, first, first + length)):
                        self.episodes.append(episode)
                        break

    def _fits(self, new):
        if any(new.meets(*span) for span in self._peace):
            return False
        if new.kind == CUT and new.meets(self.calm.start, self.calm.stop):
            return False
        return not any(_clash(new, old) or _clash(old, new) for old in self.episodes if old.meets(new.first, new.end))


def _clash(one, other):
    """Troubles overlap freely, but for a cut of a box whose card is full, whose loss the storage rules allow."""
    pairs = ((FULL, CUT), (HANG, OUTAGE), (WILD, CUT), (WILD, REBOOT), (WILD, SILENCE))  # or that cannot be at once
    return one.who == other.who and (one.kind == other.kind or (one.kind, other.kind) in pairs)
