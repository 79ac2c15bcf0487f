"""Reading and decoding a raw log as it grows, and filing it under hours of GPS time."""

from collections import deque
from typing import NamedTuple

from edge.formats.stream import StreamDecoder
from edge.gnss.records import Epoch, Record
from edge.gnss.signals import Channels
from edge.gnss.time import HOUR, MINUTE, SECOND, WEEK, format_utc
from edge.station.events import EventLog
from edge.station.health import InputHealth
from edge.store.raw_files import cuts, file_from, is_other_date
from edge.store.raw_log import Chunk, RawLog


class Filing:
    """Files a raw log under hours of GPS time, behind the thread that writes it."""

    def __init__(self, log: RawLog, first_offset: int = 0) -> None:
        """Bytes before `first_offset` are of another time, and stay as they are filed."""
        self._log = log
        self._first_offset = first_offset
        self._recent: deque[tuple[int, int]] = deque(maxlen=3)  # offset and hour of the latest chunks with epochs
        self._tried: tuple[int, int] | None = None

    def add(self, chunk: Chunk, first_ns: int, last_ns: int) -> None:
        """`chunk` completed the epochs of that span. OSError if the card refuses, which is not tried again."""
        end, hour_ns = chunk.offset + len(chunk.data), _hour_of(last_ns)
        self._recent.append((chunk.offset, hour_ns))
        file = file_from(self._log.files, end - 1)
        if file is None or file.start >= end or file.hour_ns == hour_ns or self._tried == (file.start, hour_ns):
            return
        self._tried = file.start, hour_ns
        start = max(file.start, self._first_offset)
        # Two chunks back lies before the last frame of an epoch, so the rest of the hour need not be read again.
        if len(self._recent) == 3 and self._recent[1][1] == file.hour_ns:
            start = max(start, self._recent[0][0])
        is_filed = False
        for cut in cuts(self._log.files, start, end, first_ns, _hour_of):
            self._log.file_under(*cut)
            is_filed = True
        if not is_filed:  # the epoch began in the file before
            self._tried = None


def _hour_of(time_ns: int) -> int:
    return time_ns // HOUR * HOUR


WARM_UP_NS = 2 * MINUTE  # of replay, in which a new decoder learns lock times and gathers navigation bits
_EPOCHS_PER_CURSOR = 60
_CURSORS = 250  # reaching back further than the engine lets epochs wait
_SAME_VISIT_S = 3600.0  # bytes that arrived further apart than this do not share a date
_LONGEST_INTERVAL_S = 60.0


class Cursor(NamedTuple):
    """A place from which a new decoder can start."""

    offset: int = 0
    near_ns: int | None = None
    glonass_channels: tuple[tuple[int, int], ...] = ()


class LogReader:
    """One raw log, read and decoded. Live data and the replay after a restart take this same path."""

    def __init__(
        self, name: str, log: RawLog, cursor: Cursor, health: InputHealth, event_log: EventLog, channels: Channels
    ) -> None:
        self.name = name
        self.log = log
        self.health = health
        self.time_ns: int | None = None  # of the latest epoch
        self.arrived_s: float | None = None  # of the latest bytes read, or no later; None while replaying
        self.was_mid_frame = False  # before those bytes
        self._event_log = event_log
        self._cursors = deque([cursor], maxlen=_CURSORS)
        self._epochs = 0  # since the latest cursor
        self._steps_s: deque[float] = deque(maxlen=2)
        self._filing = Filing(log)
        self.offset: int = cursor.offset  # of the next byte to read
        self._furthest = cursor.offset
        self._lent: tuple[int, float] | None = None  # the last date that overruled the stream's own, and when it did
        self._went_back_at: int | None = None  # the offset, which may be where the week was mistaken
        self._channels = channels
        channels.update(cursor.glonass_channels)
        self._restart(cursor.offset, cursor.near_ns)

    @property
    def advice(self) -> list[str]:
        return [f"{self.name}: {what}: {remedy}" for what, remedy in self._decoder.context.advice.items()]

    @property
    def has_lent_date(self) -> bool:
        """Whether the other stream has overruled its date within the hour."""
        return self._lent is not None

    @property
    def is_read(self) -> bool:
        return self.offset >= self.log.end

    def read(self) -> list[Record] | None:
        """The records of the next bytes, or None if the log has no more."""
        end = self.log.end
        try:
            chunk = self.log.read(self.offset)
        except OSError as error:
            self._event_log.fault(f"reading the {self.name} log", error)
            file = file_from(self.log.files, self.offset)
            self.offset = file.end if file else end
            return []
        if chunk is None:
            self.offset = max(self.offset, end)  # past bytes that never reached the card
            return None
        try:
            return self._decode(chunk)
        except Exception as error:
            self._event_log.fault(f"{self.name} decoder", error)
            self._restart(chunk.offset + len(chunk.data), self.time_ns)
            return []

    def finish(self) -> list[Record]:
        try:
            return self._noted(Chunk(self.offset, b""), self._decoder.finish())
        except Exception as error:
            self._event_log.fault(f"{self.name} decoder", error)
            return []

    def cursor(self, time_ns: int | None) -> Cursor:
        """Where a replay must start to give every epoch after `time_ns`. Earlier places are forgotten."""
        while time_ns and len(self._cursors) > 1 and (self._cursors[1].near_ns or 0) <= time_ns - WARM_UP_NS:
            self._cursors.popleft()
        return self._cursors[0]

    def take_date(self, other: "LogReader", overrule: bool) -> None:
        """For a stream that does not show its week. To `overrule` mends one that lost count in a long silence.

        A replay is never overruled, as its files are dated. One date is tried once an hour, so that a stream which
        insists on its own is not decoded again and again.
        """
        if other.time_ns is None or not _same_visit(self.arrived_s, other.health.epoch_s if other.arrived_s else None):
            return
        near_ns = self._decoder.context.near_ns
        if near_ns is None and self.offset > self._start:
            self._restart(self._start, other.time_ns)
        elif near_ns and _same_week(other.time_ns, near_ns):
            self._went_back_at = None
        elif overrule and near_ns and self.arrived_s is not None:
            if self._lent and _same_week(other.time_ns, self._lent[0]):
                return
            self._lent = other.time_ns, self.arrived_s
            self._restart(max(self._went_back_at or self._barren_from, self.log.first_new_offset), other.time_ns)
            self._filing = Filing(self.log, self.offset)

    def _restart(self, offset: int, near_ns: int | None) -> None:
        self._decoder = StreamDecoder(near_ns, follows_back=True, channels=self._channels)
        self.offset = self._start = self._barren_from = offset
        self._start_s = self.arrived_s
        self._went_back_at = None

    def _decode(self, chunk: Chunk) -> list[Record]:
        records = self._enter(chunk) if chunk.offset >= self._furthest else []
        frames, damaged = self._decoder.frames, self._decoder.damaged
        self.offset = chunk.offset + len(chunk.data)
        self.was_mid_frame = self._decoder.is_mid_frame
        records += self._decoder.feed(chunk.data)
        if self.offset > self._furthest and self.arrived_s is not None:
            self.health.frame_s = self.arrived_s if self._decoder.frames > frames else self.health.frame_s
            self.health.damaged_frames += self._decoder.damaged - damaged
        self._furthest = max(self._furthest, self.offset)
        return self._noted(chunk, records)

    def _enter(self, chunk: Chunk) -> list[Record]:
        """Start a new decoder if these bytes, which are read for the first time, are of another date."""
        if chunk.offset >= self.log.first_new_offset:
            self.arrived_s = chunk.arrived_s or self.arrived_s or self.log.opened_s
        if self._lent and not _same_visit(self._lent[1], self.arrived_s):
            self._lent = None
        near_ns, file = self._decoder.context.near_ns, file_from(self.log.files, chunk.offset)
        is_first = file and chunk.offset in (file.start, self._start) and not self._lent  # which overrules the file too
        filed_ns = file.hour_ns if file and is_first else None
        is_unsure = near_ns is None or self.time_ns is None  # no epoch has borne out a date from the cursor
        if is_other_date(near_ns, filed_ns) or (is_unsure and not _same_visit(self._start_s, self.arrived_s)):
            records = self._decoder.finish()
            self._restart(chunk.offset, filed_ns)
            return records
        return []

    def _noted(self, chunk: Chunk, records: list[Record]) -> list[Record]:
        epochs = [record for record in records if isinstance(record, Epoch)]
        if not epochs:
            return records
        for epoch in epochs:
            if self.time_ns is not None and epoch.time_ns > self.time_ns:
                self._steps_s.append((epoch.time_ns - self.time_ns) / SECOND)
            elif self.time_ns is not None and epoch.time_ns < self.time_ns - MINUTE:
                self._note_step_back(self.time_ns, epoch.time_ns)
            self.time_ns = epoch.time_ns
        self._barren_from = self.offset
        self._epochs += len(epochs)
        if self._epochs >= _EPOCHS_PER_CURSOR and epochs[-1].time_ns > (self._cursors[-1].near_ns or 0):
            self._epochs = 0
            channels = tuple(self._channels.copy().items())
            self._cursors.append(Cursor(chunk.offset, self.time_ns, channels))
        if self.arrived_s is not None:
            self._note_health(epochs[-1])
        try:
            self._filing.add(chunk, epochs[0].time_ns, epochs[-1].time_ns)
        except Exception as error:
            self._event_log.fault(f"filing the {self.name} log", error)
        return records

    def _note_health(self, epoch: Epoch) -> None:
        self.health.epoch_s, self.health.epoch_ns = self.arrived_s, epoch.time_ns
        self.health.satellites = len(set(epoch.observations["satellite"].tolist()))
        self.health.interval_s = min(*self._steps_s, _LONGEST_INTERVAL_S) if self._steps_s else None

    def _note_step_back(self, from_ns: int, to_ns: int) -> None:
        self._event_log.note(self.name, f"time stepped back from {format_utc(from_ns)} to {format_utc(to_ns)}")
        while len(self._cursors) > 1 and (self._cursors[-1].near_ns or 0) > to_ns:
            self._cursors.pop()
        self._filing, self._went_back_at = Filing(self.log, self._barren_from), self._barren_from


def _same_week(first_ns: int, second_ns: int) -> bool:
    """Whether a time of week has the same date near both."""
    return abs(first_ns - second_ns) <= WEEK // 2


def _same_visit(first_s: float | None, second_s: float | None) -> bool:
    """Whether both were logged by earlier runs, or both arrived at much the same time."""
    if first_s is None or second_s is None:
        return first_s is second_s
    return abs(first_s - second_s) < _SAME_VISIT_S
