"""The reference's epochs for a link that loses frames, in pieces that each decode alone.

A lost piece costs its own satellites at its own epoch and nothing more. So that it cannot hide a slip, every phase
says how long ago it last lost lock.
"""

from bisect import bisect_left

import numpy as np
from numpy.typing import NDArray

from edge._native import lib
from edge.formats.compact.epochs import (
    MOST_ROWS,
    STATION,
    CodeReader,
    CodeWriter,
    Note,
    NotePacker,
    Packed,
    Thinner,
    clipped,
    read_note,
    start_of,
)
from edge.formats.compact.octets import OctetReader, PayloadKind, head, read_head, sealed, unsealed
from edge.formats.dates import LEAP_NS
from edge.gnss.records import LOST_LOCK, Epoch, Observations, Record, Station, signal_keys
from edge.gnss.time import SECOND

PIECE_BYTES = 179  # at most: what is left of a radio frame of 200

_CHECK_BYTES = 2
_BODY_BYTES = PIECE_BYTES - 1 - _CHECK_BYTES
_REPEAT_NS = 10 * SECOND
_NAME_BYTES = 32
_REMARK_BYTES = 26  # a site's references say in `receiver` how they rank, and in `firmware` how they are tied


class LiveEncoder:
    """Records in, pieces out, to be sent in that order. Ephemerides wait for an epoch to follow.

    Every 10 s one more piece repeats the station and one set. New sets go first, in one piece an epoch.
    """

    def __init__(self, interval_s: int = 1) -> None:
        if interval_s not in range(1, 61):
            raise ValueError(f"the interval of live epochs is a whole 1 to 60 s, not {interval_s}")
        self._thinner = Thinner(round(interval_s * SECOND))
        self._packer, self._writer = NotePacker(), CodeWriter(_BODY_BYTES, with_locks=True)
        self._slipped_s = _seconds_by_signal()
        self._last_s: int | None = None
        self._notes: dict[int, Packed] = {}  # by subject, the next to be repeated first
        self._unsent: dict[int, Packed] = {}
        self._repeated_ns = 0

    def add(self, record: Record) -> list[bytes]:
        if isinstance(record, Epoch):
            epoch = self._thinner.thin(record)
            return [*self._note_pieces(epoch), *self._epoch_pieces(self._with_locks(epoch))] if epoch else []
        if isinstance(record, Station):  # what a solution needs, and what fits
            name, antenna = clipped(record.name, _NAME_BYTES), clipped(record.antenna, _NAME_BYTES)
            rank, tie = clipped(record.receiver, _REMARK_BYTES), clipped(record.firmware, _REMARK_BYTES)
            record = Station(*record[:2], name, antenna, receiver=rank, firmware=tie)
        if isinstance(record, Note) and (note := self._packer.pack(record)) and len(note.data) <= _BODY_BYTES:
            known = self._notes.get(note.subject)
            if not known or known.digest != note.digest:
                self._notes[note.subject] = self._unsent[note.subject] = note
        return []

    def _note_pieces(self, epoch: Epoch) -> list[bytes]:
        is_due = start_of(epoch.time_ns, _REPEAT_NS) != self._repeated_ns
        self._repeated_ns = start_of(epoch.time_ns, _REPEAT_NS)
        in_view = set(epoch.observations["satellite"].tolist())
        station = [self._notes[STATION]] if STATION in (self._notes if is_due else self._unsent) else []
        fresh = [note for subject, note in self._unsent.items() if subject // 8 in in_view]
        stale = [note for subject, note in self._notes.items() if subject // 8 in in_view] if is_due else []
        bodies = [b""]
        for place, note in enumerate([*station, *(fresh or stale[:1])]):
            if len(bodies[-1]) + len(note.data) > _BODY_BYTES:
                if place > len(station):
                    break
                bodies.append(b"")  # a long description must not shut out every set
            bodies[-1] += note.data
            self._unsent.pop(note.subject, None)
            self._notes[note.subject] = self._notes.pop(note.subject)
        return [_piece(PayloadKind.NOTES, body) for body in bodies if body]

    def _with_locks(self, epoch: Epoch) -> Epoch:
        """Sorted, and with lock times in place of flags. What happened before the encoder started is unknown."""
        rows, now_s = _sorted(epoch.observations), _second(epoch.time_ns)
        if self._last_s is None or now_s < self._last_s:
            self._slipped_s.fill(now_s)
        self._last_s = now_s
        self._slipped_s[_places(rows[rows["flags"] & LOST_LOCK != 0])] = now_s
        rows["lock_s"] = now_s - self._slipped_s[_places(rows)]
        rows["flags"] &= ~np.uint8(LOST_LOCK)
        return Epoch(epoch.time_ns, rows)

    def _epoch_pieces(self, epoch: Epoch) -> list[bytes]:
        time_ns, rows = epoch
        codes: list[bytes] = []
        while len(rows) or not codes:
            count = self._rows_that_fit(time_ns, rows)
            codes.append(self._code(time_ns, rows[:count]))
            rows = rows[count:]
        return [*(_piece(PayloadKind.PIECE, code) for code in codes[:-1]), _piece(PayloadKind.LAST_PIECE, codes[-1])]

    def _rows_that_fit(self, time_ns: int, rows: Observations) -> int:
        """Whole satellites, unless one alone is too much."""
        ends = [*(np.flatnonzero(np.diff(rows["satellite"])) + 1).tolist(), len(rows)]
        for counts in (ends, range(1, ends[0])):
            if fitting := bisect_left(counts, True, key=lambda count: not self._code(time_ns, rows[:count])):
                return int(counts[fitting - 1])
        raise AssertionError("one row fits any piece")

    def _code(self, time_ns: int, rows: Observations) -> bytes:
        self._writer.put(Epoch(time_ns, rows))
        return self._writer.take() or b""


class LiveDecoder:
    """The pieces of one reference in, in the order in which they were sent; records out.

    Epochs rise in time, unless the reference goes back from a false date.
    An epoch comes out with its last piece. If that was lost it comes with the next epoch's first, or from `flush`.
    """

    def __init__(self) -> None:
        self._reader = CodeReader(with_locks=True)
        self._seen_s = _seconds_by_signal()
        self._time_ns = -1
        self._rows: Observations | None = None  # of the epoch at that time, until it is given out

    def add(self, piece: bytes) -> list[Record]:
        """Take one piece.

        ValueError on damage, which changes nothing. A piece of an epoch that has been given out is ignored.
        """
        kind = read_head(piece, PayloadKind.PIECE, PayloadKind.LAST_PIECE, PayloadKind.NOTES)
        body = unsealed(piece, PIECE_BYTES, _CHECK_BYTES)
        if kind == PayloadKind.NOTES:
            reader = OctetReader(body)
            notes = [read_note(reader) for _ in iter(lambda: reader.remaining, 0)]
            return [*self.flush(), *notes]
        [(time_ns, rows)] = self._reader.read(body, 1, MOST_ROWS)
        records = []
        if not self._time_ns - LEAP_NS < time_ns <= self._time_ns:  # no piece is as late as a leap
            records = self.flush()
            if time_ns < self._time_ns:
                self._seen_s.fill(0)
            self._time_ns, self._rows = time_ns, rows
        elif time_ns == self._time_ns and self._rows is not None:
            self._rows = _sorted(np.concatenate([self._rows, rows]))
        else:
            return []
        return records + self.flush() if kind == PayloadKind.LAST_PIECE else records

    def flush(self) -> list[Record]:
        """What has come of an epoch whose last piece has not. Call it when the reference's turn on the air is over."""
        rows, self._rows = self._rows, None
        if rows is None:
            return []
        now_s, has_phase = _second(self._time_ns), np.isfinite(rows["phase_cycles"])
        rows["flags"][has_phase & (rows["lock_s"] < now_s - self._seen_s[_places(rows)])] |= LOST_LOCK
        self._seen_s[_places(rows[has_phase])] = now_s
        return [Epoch(self._time_ns, rows)]


def is_last_piece(piece: bytes) -> bool:
    """Whether a piece is the last of its epoch."""
    return piece[:1] == head(PayloadKind.LAST_PIECE)


def _piece(kind: PayloadKind, body: bytes) -> bytes:
    return sealed(head(kind) + body, _CHECK_BYTES)


def _second(time_ns: int) -> int:
    return start_of(time_ns, SECOND) // SECOND


def _sorted(rows: Observations) -> Observations:
    """A copy, with each signal once."""
    return rows[np.unique(signal_keys(rows), return_index=True)[1][:MOST_ROWS]]


def _seconds_by_signal() -> NDArray[np.int64]:
    return np.zeros(lib.PW_SATELLITES * 10 * 32, np.int64)


def _places(rows: Observations) -> NDArray[np.intp]:
    """In such a table. Rows that name no real signal share a place, and are never sent."""
    satellite = rows["satellite"].astype(np.intp)
    is_real = (satellite < lib.PW_SATELLITES) & (rows["band"] < 10)
    places: NDArray[np.intp] = is_real * ((satellite * 10 + rows["band"]) * 32 + rows["attribute"] % 32)
    return places
