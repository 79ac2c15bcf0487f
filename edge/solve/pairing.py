"""Pairing the two receivers' epochs by GNSS time. How the streams are interleaved never changes the result."""

from collections import deque
from collections.abc import Callable

import numpy as np

from edge.formats.dates import LEAP_NS
from edge.gnss.records import LOST_LOCK, Epoch, Record, signal_keys
from edge.gnss.time import MILLISECOND, MINUTE

TOLERANCE_NS = 25 * MILLISECOND  # an unsteered clock tags its epochs a few milliseconds off the second
MOST_WAITING = 10_000  # reference epochs, while the rover is silent


class RecordQueue:
    """One receiver's records, queued in order. Those that are not epochs go to `note` as their turn comes."""

    def __init__(self, note: Callable[[Record], None]) -> None:
        self.newest_ns = -1
        self.epochs = 0
        self.slipped: set[int] = set()  # signals that lost lock in epochs that were passed over
        self._records: deque[Record] = deque()
        self._note = note
        self._removed_ns = -1

    @property
    def done_ns(self) -> int:
        """The time of the last epoch that has left the queue."""
        return self._removed_ns if self.epochs else self.newest_ns

    def add(self, record: Record) -> None:
        if isinstance(record, Epoch):
            if record.time_ns <= self.newest_ns:
                return
            self._removed_ns, self.newest_ns = self.done_ns, record.time_ns
            self.epochs += 1
        self._records.append(record)

    def go_back(self, time_ns: int) -> None:
        """Drop the epochs from this time on."""
        self._records = deque(each for each in self._records if not isinstance(each, Epoch) or each.time_ns < time_ns)
        self.epochs, self.newest_ns = sum(isinstance(each, Epoch) for each in self._records), time_ns - 1

    def peek(self) -> Epoch | None:
        """The next epoch, if there is one. The other records before it are noted."""
        while self._records:
            if isinstance(head := self._records[0], Epoch):
                return head
            self._note(self._records.popleft())
        return None

    def take(self, epoch: Epoch) -> Epoch:
        """Remove the epoch that `peek` gave, with every loss of lock since the last one taken flagged in it."""
        self._records.popleft()
        self.epochs, self._removed_ns = self.epochs - 1, epoch.time_ns
        if not self.slipped:
            return epoch
        rows = epoch.observations.copy()
        rows["flags"][np.isin(signal_keys(rows), list(self.slipped))] |= LOST_LOCK
        self.slipped.clear()
        return Epoch(epoch.time_ns, rows)

    def pass_over(self, epoch: Epoch) -> None:
        """Drop the epoch that `peek` gave, and keep its losses of lock for the next one taken."""
        self._records.popleft()
        self.epochs, self._removed_ns = self.epochs - 1, epoch.time_ns
        lost = epoch.observations["flags"] & LOST_LOCK
        if lost.any():
            self.slipped.update(signal_keys(epoch.observations[lost != 0]).tolist())


class Pairing:
    """Gives each rover epoch with the reference epoch of the same time, or with none."""

    def __init__(self, rover: RecordQueue, reference: RecordQueue, gone_by: Callable[[int], None]) -> None:
        """`gone_by` is told the time of each epoch that a silent rover has missed, so that old orbits can go too."""
        self.rover, self.reference, self._gone_by = rover, reference, gone_by

    def add_reference(self, record: Record) -> None:
        """A reference that comes back from a false date ahead is followed, as the engine has used none of that."""
        if isinstance(record, Epoch) and self._comes_back(record.time_ns):
            self.reference.go_back(record.time_ns)
        self.reference.add(record)
        if self.reference.epochs > MOST_WAITING and (oldest := self.reference.peek()):
            self.reference.pass_over(oldest)
            self._gone_by(oldest.time_ns)

    def _comes_back(self, time_ns: int) -> bool:
        """While the reference seems far ahead, no rover epoch waits for it. So its true epochs may all be too late."""
        done_ns, newest_ns = self.rover.done_ns, self.reference.newest_ns
        is_just_late = done_ns - LEAP_NS < time_ns and done_ns + LEAP_NS < newest_ns
        return time_ns < newest_ns - MINUTE and (time_ns > done_ns + TOLERANCE_NS or is_just_late)

    def reference_is_behind(self) -> bool:
        return self.reference.newest_ns <= self.rover.newest_ns - TOLERANCE_NS

    def next(self, reference_silent: bool) -> tuple[Epoch, Epoch | None] | None:
        """The next rover epoch and its reference epoch, if any; or None while the reference may yet bring one."""
        rover = self.rover.peek() if self.rover.epochs else None
        if rover is None:
            return None
        earliest_ns = rover.time_ns - TOLERANCE_NS
        if self.reference.newest_ns <= earliest_ns and not reference_silent:
            return None
        while (reference := self.reference.peek()) and reference.time_ns <= earliest_ns:
            self.reference.pass_over(reference)
        if reference and reference.time_ns <= rover.time_ns + TOLERANCE_NS:
            return self.rover.take(rover), self.reference.take(reference)
        self.rover.pass_over(rover)
        return rover, None
