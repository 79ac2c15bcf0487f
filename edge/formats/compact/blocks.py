"""Raw data for a reliable, ordered link, in blocks that each decode alone."""

from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

from edge.formats.compact.epochs import (
    MOST_ROWS,
    CodeReader,
    CodeWriter,
    Note,
    NotePacker,
    Packed,
    Thinner,
    read_note,
    start_of,
)
from edge.formats.compact.octets import OctetReader, PayloadKind, head, pack_integers, read_head, sealed, unsealed
from edge.gnss.records import Epoch, Record
from edge.gnss.time import SECOND

BLOCK_BYTES = 65536  # at most

_SPAN_INTERVALS = 30  # the first epoch of a block costs as much as four others
_MOST_EPOCHS, _MOST_NOTES, _MOST_BLOCK_ROWS = 1024, 4096, 65536
_FULL_BYTES = 16384  # leaves room for the largest epoch, and for as many notes as come between two
_OVERFULL_BYTES = 24576


class Block(NamedTuple):
    """Some minutes of raw epochs, and where the next block starts."""

    data: bytes  # for the link
    resume_ns: int  # later blocks hold the epochs from this time on
    bookmark: bytes  # with which a new encoder makes those blocks


class EpochEncoder:
    """Packs records, in the order of the log, into blocks. One comes out when its span of 30 intervals is over.

    An interval of 0 keeps every epoch, in spans of 30 s. Stations and ephemerides go in once, when they are new.

    To carry on after a block, give its bookmark to a new encoder, and feed that the log from some minutes before
    `resume_ns`, so that the stream's decoder has met the station and the ephemerides. The same bookmark and the same
    records make the same bytes. Call `finish` only where the records end for now, and keep the block that it gives:
    an encoder that read on would have made a longer one.
    """

    def __init__(self, interval_s: float = 0, bookmark: bytes | None = None) -> None:
        if not 0 <= interval_s <= 3600:
            raise ValueError(f"the interval of raw epochs is 0 to 3600 s, not {interval_s}")
        interval_ns = round(interval_s * SECOND)
        self._span_ns = _SPAN_INTERVALS * max(interval_ns, SECOND)
        self._resume_ns, due_ns, slips, self._digests = _read_bookmark(bookmark) if bookmark else (0, 0, [], {})
        self._thinner = Thinner(interval_ns, due_ns, slips)
        self._replayed: dict[int, Packed] | None = {} if self._resume_ns else None  # notes from before `resume_ns`
        self._packer, self._writer = NotePacker(), CodeWriter(BLOCK_BYTES, with_locks=False)
        self._start_ns = self._epochs = self._rows = self._note_count = 0
        self._notes = bytearray()

    def add(self, record: Record) -> list[Block]:
        if isinstance(record, Epoch):
            return self._add_epoch(record) if record.time_ns >= self._resume_ns else []
        if not isinstance(record, Note) or not (note := self._packer.pack(record)):
            return []
        if self._replayed is None:
            return self._add_notes([note])
        self._replayed[note.subject] = note
        return []

    def finish(self) -> list[Block]:
        """The block that has been begun, if any. More records may follow."""
        if not self._epochs and not self._notes:
            return []
        code = self._writer.take()
        assert code, "a block is ended while it has room for any epoch"
        data = sealed(head(PayloadKind.BLOCK) + pack_integers(self._epochs, self._note_count) + self._notes + code)
        self._epochs = self._rows = self._note_count = 0
        self._notes.clear()
        return [Block(data, self._resume_ns, self._bookmark())]

    def _add_epoch(self, epoch: Epoch) -> list[Block]:
        replayed, self._replayed = self._replayed or {}, None
        start_ns = start_of(epoch.time_ns, self._span_ns)
        is_full = (
            self._size() > _FULL_BYTES or self._epochs == _MOST_EPOCHS or self._rows + MOST_ROWS > _MOST_BLOCK_ROWS
        )
        blocks = self._add_notes(replayed.values())
        if is_full or (self._epochs and start_ns != self._start_ns):
            # After a gap it keeps its own date. On an old card that is put back, the hub then knows it for an old one.
            self._resume_ns = epoch.time_ns if epoch.time_ns - self._resume_ns <= self._span_ns else self._resume_ns
            blocks += self.finish()
        self._resume_ns = epoch.time_ns + 1
        if kept := self._thinner.thin(epoch):
            self._writer.put(kept)
            self._start_ns = start_ns
            self._epochs += 1
            self._rows += min(len(kept.observations), MOST_ROWS)
        return blocks

    def _add_notes(self, notes: Iterable[Packed]) -> list[Block]:
        blocks = []
        for note in notes:
            if self._digests.get(note.subject) != note.digest:
                blocks += self.finish() if self._size() > _OVERFULL_BYTES else []
                self._digests[note.subject] = note.digest
                self._notes += pack_integers(self._epochs) + note.data
                self._note_count += 1
        return blocks

    def _size(self) -> int:
        return self._writer.size + len(self._notes)

    def _bookmark(self) -> bytes:
        slips, digests = self._thinner.slips.tolist(), chain.from_iterable(sorted(self._digests.items()))
        numbers = pack_integers(self._resume_ns, self._thinner.due_ns, len(slips), *slips, *digests)
        return sealed(head(PayloadKind.BOOKMARK) + numbers)


class EpochDecoder:
    """Unpacks blocks. It holds only a megabyte of working memory, so one can serve all the stations of a thread."""

    def __init__(self) -> None:
        self._reader = CodeReader(with_locks=False)

    def decode(self, block: bytes) -> list[Record]:
        """The records of `Block.data`, in their order, with no Doppler or lock time. ValueError on damage."""
        reader = _opened(block, PayloadKind.BLOCK)
        count, note_count = reader.count(_MOST_EPOCHS), reader.count(_MOST_NOTES)
        notes = [(reader.count(count), read_note(reader)) for _ in range(note_count)]
        epochs = self._reader.read(reader.take(reader.remaining), count, _MOST_BLOCK_ROWS)
        placed: list[tuple[int, Record]] = [*notes, *enumerate(epochs)]
        return [record for _, record in sorted(placed, key=lambda pair: pair[0])]


def _opened(data: bytes, kind: PayloadKind) -> OctetReader:
    read_head(data, kind)
    return OctetReader(unsealed(data, BLOCK_BYTES))


def _read_bookmark(data: bytes) -> tuple[int, int, list[int], dict[int, int]]:
    reader = _opened(data, PayloadKind.BOOKMARK)
    resume_ns, due_ns = reader.count(2**63), reader.count(2**63)
    slips = [reader.count(2**32 - 1) for _ in range(reader.count(len(data)))]
    digests = {}
    while reader.remaining:
        subject = reader.integer()
        digests[subject] = reader.integer()
    return resume_ns, due_ns, slips, digests
