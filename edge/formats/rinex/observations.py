"""RINEX 2, 3 and 4 observation files. Header lines are read here, and epochs in native/src/codec/rinex.c."""

import logging
import re
from collections.abc import Generator, Iterator
from contextlib import closing
from itertools import chain
from pathlib import Path

import numpy as np

from edge._native import ffi, lib
from edge.errors import PitwallError
from edge.formats.compression import CutShortError, Progress
from edge.formats.dates import LEAP_NS
from edge.formats.rinex.header import Faults, Header, find_version
from edge.formats.text import read_blocks
from edge.gnss import time
from edge.gnss.records import OBSERVATION, Epoch, Observations, Station, signal_keys
from edge.gnss.signals import Channels

_CAUSES = {
    lib.PW_RINEX_BAD_RECORD: "a satellite's record cannot be read, and is left out",
    lib.PW_RINEX_UNLISTED: "a satellite is left out, as the header defines no signals for its constellation",
    lib.PW_RINEX_BAD_EPOCH: "a damaged epoch is left out",
    lib.PW_RINEX_CROWDED: f"an epoch with more than the limit of {lib.PW_RINEX_MAX_SATELLITES} satellites is left out",
    lib.PW_RINEX_STRAY: "text that belongs to no epoch is left out",
    lib.PW_RINEX_CUT: "the file is cut short in this epoch; the whole epochs before it are used",
    lib.PW_RINEX_TWICE: "a satellite has two records in one epoch; where they disagree, it is left out",
    lib.PW_RINEX_ANTENNA_MOVING: "an event says that the antenna starts to move",
}
_LABELLED = re.compile(rb".{60,77}?[A-Z]{3}")  # the same test as pw_rinex_has_label
_EPOCH = re.compile(rb"(?m)^(?:> (\d{4})|[ &]([ \d]\d))" + rb" ([ \d]\d)" * 4 + rb" [ \d]{2}\.[ \d]{7}  [01 ]")

# Two ranges to one satellite differ by less if they are of one moment, and by more if one has the wrong name.
_OTHER_MOMENT_M = (10, 200_000)
_MOST_JOINED_ROWS = 2000

_Found = tuple[int, Epoch, Station]  # with the number of its first line

log = logging.getLogger(__name__)


def read_observations(
    path: Path, progress: Progress | None = None, channels: Channels | None = None
) -> Generator[Station | Epoch, None, None]:
    """Epochs in strictly rising time, and the Station before the first and whenever it changes.

    `channels` gains those of the header.
    """
    faults, station = Faults(path), None
    try:
        with closing(_Parser(path, faults, {} if channels is None else channels).epochs(progress)) as found:
            for _, epoch, current in _rising(_without_glitches(_joined(found, faults), faults), faults):
                if current is not station and current != station:
                    yield current
                station = current
                yield epoch
    finally:
        faults.report()


def earliest_time(head: bytes) -> int:
    """A time no later than a file's first epoch, by its start, Hatanaka-compressed or not; 0 if it shows none."""
    times_ns = []
    for _, match in zip(range(3), _EPOCH.finditer(head), strict=False):  # three, as one may be damaged
        year = int(match[1]) if match[1] else 1980 + (int(match[2]) - 80) % 100
        try:
            times_ns.append(time.from_calendar(year, *map(int, match.groups()[2:])))
        except ValueError:
            return 0
    return min(times_ns, default=0)


class _Parser:
    """Reads epochs in C, and the header lines between them here."""

    def __init__(self, path: Path, faults: Faults, channels: Channels) -> None:
        self._path, self._faults, self._channels = path, faults, channels
        self._reader = ffi.new("pw_rinex_reader *")
        self._header: Header | None = None
        self._layout_is_stale = True
        self._last_times_ns = [0, 0]  # on the file's own time scale

    def epochs(self, progress: Progress | None) -> Generator[_Found, None, None]:
        rest, cut = b"", None
        try:
            try:
                with closing(read_blocks(self._path, progress)) as blocks:
                    for block in blocks:
                        rest = yield from self._parse(rest + block, final=False)
            except CutShortError as error:
                cut = error
            yield from self._parse(rest, final=True)
        except ValueError as error:
            raise PitwallError(f"{self._path}: line {self._reader.lines_read}: {error}") from None
        finally:
            for kind, cause in _CAUSES.items():
                if (fault := self._reader.faults[kind]).count:
                    self._faults.add(fault.first_line, cause, fault.count)
        self._check_end(cut)

    def _parse(self, text: bytes, final: bool) -> Generator[_Found, None, bytes]:
        """Returns the text that must wait for more."""
        offset = 0
        while offset < len(text):
            if self._header is None or not self._header.ended or _LABELLED.match(text, offset):
                end = text.find(b"\n", offset) + 1 or len(text)
                self._add_header_line(text[offset:end])
            else:
                if self._layout_is_stale:
                    self._header.fill(self._reader.layout)
                    self._channels.update(self._header.channels)
                    self._layout_is_stale = False
                end = lib.pw_rinex_read(self._reader, text, offset, len(text), final)
                if end == offset:
                    break
                yield from self._batch(self._header)
            offset = end
        return text[offset:]

    def _add_header_line(self, line: bytes) -> None:
        self._reader.lines_read += 1
        if line[60:].rstrip() == b"COMMENT":
            return
        self._layout_is_stale = True
        if version := find_version(line):  # again in mid-file, where files were joined end to end
            if version.file_type != "O" or not 2 <= version.number < 5:
                raise ValueError("this header is not for RINEX 2, 3 or 4 observations")
            self._header = Header(version)
        elif self._header:
            if _EPOCH.match(line) and not _LABELLED.match(line):
                raise ValueError("the epochs begin, but the header has had no END OF HEADER")
            if doubt := self._header.add(line):
                self._faults.add(self._reader.lines_read, doubt)

    def _batch(self, header: Header) -> Iterator[_Found]:
        reader, count = self._reader, self._reader.epoch_count
        rows = np.frombuffer(bytearray(ffi.buffer(reader.rows, reader.row_count * OBSERVATION.itemsize)), OBSERVATION)
        times_ns, ends = ffi.unpack(reader.times_ns, count), ffi.unpack(reader.row_ends, count)
        self._last_times_ns = (self._last_times_ns + times_ns)[-2:]
        slices = [rows[start:end] for start, end in zip([0, *ends], ends, strict=False)]
        epochs = map(Epoch, map(header.to_gps_time, times_ns), slices)
        found = zip(ffi.unpack(reader.lines, count), epochs, [header.station] * count, strict=True)
        return self._once_each(found) if reader.faults[lib.PW_RINEX_TWICE].count else found

    def _once_each(self, found: Iterator[_Found]) -> Iterator[_Found]:
        for line, epoch, station in found:
            if (rows := _agreed(epoch.observations)) is None:
                self._faults.add(line, _CAUSES[lib.PW_RINEX_BAD_EPOCH])
            elif len(rows):
                yield line, Epoch(epoch.time_ns, rows), station

    def _check_end(self, cut: CutShortError | None) -> None:
        before_ns, last_ns = self._last_times_ns
        header = self._header
        if cut:
            log.warning("%s; its whole epochs are used", cut)
        elif header is None or not header.ended:
            self._faults.add(self._reader.lines_read, "the file is cut short in its header")
        elif before_ns and not self._reader.faults[lib.PW_RINEX_CUT].count:
            # Some writers state the end of the session, which is one interval after its last epoch.
            missing_ns = (header.last_time_ns or 0) - last_ns
            if missing_ns > max(last_ns - before_ns, time.SECOND):
                cause = f"the file ends {missing_ns // time.SECOND} s before its TIME OF LAST OBS, and may be cut short"
                self._faults.add(self._reader.lines_read, cause)


def _joined(found: Iterator[_Found], faults: Faults) -> Iterator[_Found]:
    """Records that repeat or split an epoch, as one."""
    held = next(found, None)
    for item in found if held else ():
        assert held
        (line, (time_ns, rows), station), other = held, item[1]
        is_same = other.time_ns == time_ns and len(rows) <= _MOST_JOINED_ROWS
        if is_same and (both := _agreed(np.concatenate([rows, other.observations]))) is not None and len(both):
            faults.add(item[0], "an epoch that is repeated or split is read as one, less what disagrees")
            held = line, Epoch(time_ns, both), station
        else:
            yield held
            held = item
    if held:
        yield held


def _agreed(rows: Observations) -> Observations | None:
    """Each signal once, less the satellites whose records disagree. None if the rows seem to be of two moments."""
    _, firsts, signals = np.unique(signal_keys(rows), return_index=True, return_inverse=True)
    merged = rows[firsts]
    for name in ("code_m", "phase_cycles", "doppler_hz", "cn0_dbhz"):
        known = ~np.isnan(rows[name])
        merged[name][signals[known]] = rows[name][known]
    np.bitwise_or.at(merged["flags"], signals, rows["flags"])
    code_m, cycles = (abs(rows[name] - merged[name][signals]) for name in ("code_m", "phase_cycles"))
    moved_m = np.where(np.isnan(code_m), 0.2 * cycles, code_m)
    if ((moved_m > _OTHER_MOMENT_M[0]) & (moved_m < _OTHER_MOMENT_M[1])).any():
        return None
    spoiled = rows["satellite"][(code_m > 0) | (cycles > 0)]
    agreed: Observations = merged[~np.isin(merged["satellite"], spoiled)]
    return agreed


def _without_glitches(found: Iterator[_Found], faults: Faults) -> Iterator[_Found]:
    """Leave out a short run of epochs with a false date ahead, by the rule of `edge.formats.dates`."""
    held: list[_Found] = []
    last_ns = None
    for item in found:
        time_ns = item[1].time_ns
        if last_ns is not None and len(held) > 1 and last_ns < time_ns < held[0][1].time_ns - LEAP_NS:
            for line, *_ in held:
                faults.add(line, "an epoch that is repeated or out of order is left out")
            held = []
        held.append(item)
        first_ns = held[0][1].time_ns
        if last_ns is None or first_ns <= last_ns + LEAP_NS or not first_ns <= time_ns < first_ns + LEAP_NS:
            yield from held
            held, last_ns = [], time_ns
    yield from held


def _rising(found: Iterator[_Found], faults: Faults) -> Iterator[_Found]:
    """Leave out repeats and wrong time tags. One tag damaged into the future must not cost all the epochs after it."""
    items = chain(found, [None, None])
    last_ns, first, second = -1, next(items), next(items)
    spoiled = None
    for third in items:
        assert first
        line, epoch, _ = first
        in_conflict = second and last_ns < second[1].time_ns <= epoch.time_ns
        if epoch.time_ns <= last_ns or first is spoiled or in_conflict:
            faults.add(line, "an epoch that is repeated or out of order is left out")
            if in_conflict and (third is None or third[1].time_ns > epoch.time_ns):
                spoiled = second  # either tag may be the wrong one
        else:
            last_ns = epoch.time_ns
            yield first
        first, second = second, third
