"""Telling a true date from a wild one. Time that runs on consistently wins over a glitch.

Every cursor in a box and a hub only rises, so one epoch of a false date ahead would shut out all true ones. `DateGuard`
keeps short glitches out. `overrules` says when what did get in is to be set aside.
"""

from collections.abc import Iterable
from typing import NamedTuple

from edge.gnss.records import Epoch, Record
from edge.gnss.time import MINUTE

# A smaller leap is believed at once: if it was false, true time has caught up before a slope has gone far. A larger one
# must run on for as long, which is more than a receiver takes to read the date from the satellites again.
LEAP_NS = 10 * MINUTE
_WITNESSED_EPOCHS = 3


class DateGuard:
    """Holds back epochs that leap far ahead, until their date is borne out. Epochs leave it in rising time."""

    def __init__(self, known_ns: int | None = None, follows_back: bool = False) -> None:
        """`known_ns` is a time that has been believed before, such as that of the last stored solution.

        With `follows_back`, for a stream of which nothing is stored, an earlier time is always believed anew.
        """
        self._follows_back = follows_back
        self.last_ns: int | None = None  # that was let through
        self.believed_ns = known_ns  # the latest of those and the known
        self.left_out = 0  # epochs that went back, or whose date proved false
        self._held: list[Record] = []
        self._times_ns: list[int] = []  # of the held epochs
        self._run_ns = 0  # when they last leapt

    @property
    def held_ns(self) -> int | None:
        """The time of the latest epoch that is held back."""
        return self._times_ns[-1] if self._times_ns else None

    def sift(self, records: Iterable[Record], witness_ns: int | None = None) -> list[Record]:
        """The records that may go on. A second receiver that has reached `witness_ns` bears out that date too."""
        passed: list[Record] = []
        for record in records:
            if isinstance(record, Epoch):
                passed += self._add(record)
            else:
                (self._held or passed).append(record)
        is_witnessed = len(self._times_ns) >= _WITNESSED_EPOCHS and (witness_ns or 0) >= self._run_ns - LEAP_NS
        return passed + self.finish() if is_witnessed else passed

    def finish(self) -> list[Record]:
        """All that is held, for where the records end for good."""
        if self._times_ns:
            self._believe(self._times_ns[-1])
        held, self._held, self._times_ns = self._held, [], []
        return held

    def _add(self, epoch: Epoch) -> list[Record]:
        time_ns = epoch.time_ns
        if self._follows_back and time_ns < (self.last_ns or 0) - MINUTE:
            self.last_ns = self.believed_ns = None
        if self.last_ns is not None and time_ns <= self.last_ns:
            self.left_out += 1
            return []
        freed = self._leave_out_from(time_ns) if self._times_ns and time_ns <= self._times_ns[-1] else []
        before_ns = self._times_ns[-1] if self._times_ns else self.believed_ns
        if before_ns is not None and time_ns > before_ns + LEAP_NS:
            self._run_ns = time_ns
        elif not self._times_ns:
            self._believe(time_ns)
            return [*freed, epoch]
        self._held.append(epoch)
        self._times_ns.append(time_ns)
        return freed + self.finish() if time_ns >= self._run_ns + LEAP_NS else freed

    def _leave_out_from(self, time_ns: int) -> list[Record]:
        """Drops the held epochs that time has come back from. Returns other records that need wait no longer."""
        kept_ns = [each for each in self._times_ns if each < time_ns]
        self.left_out += len(self._times_ns) - len(kept_ns)
        self._held = [each for each in self._held if not isinstance(each, Epoch) or each.time_ns < time_ns]
        self._times_ns, self._run_ns = kept_ns, min(self._run_ns, time_ns)
        return [] if kept_ns else self.finish()

    def _believe(self, time_ns: int) -> None:
        self.last_ns, self.believed_ns = time_ns, max(self.believed_ns or 0, time_ns)


class Later(NamedTuple):
    """What is stored under dates later than the time that a receiver now gives."""

    first_ns: int
    last_ns: int
    may_be_true: bool  # False for a monitor's rows that have no position: no second receiver had their date
    follows_earlier: bool  # something is stored from before the receiver's time too


def overrules(since_ns: int, now_ns: int, later: Later, is_witnessed: bool) -> bool:
    """Whether a receiver whose time has run on from `since_ns` to `now_ns` shows the later rows to be falsely dated.

    Its time must fall in a gap before them, or it is the receiver that has gone back. Rows that may be true also take
    a witness, and a run that outlasts them, or that has carried on from earlier rows for as long as a leap needs.
    """
    if now_ns <= since_ns or later.first_ns < now_ns + LEAP_NS:
        return False
    span_ns = later.last_ns - later.first_ns
    needed_ns = min(span_ns, LEAP_NS) if later.follows_earlier else span_ns
    return not later.may_be_true or (is_witnessed and now_ns - since_ns >= needed_ns)
