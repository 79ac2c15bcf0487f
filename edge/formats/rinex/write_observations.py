"""Writing a RINEX observation file's epochs, and the changes of station between them."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edge._native import ffi, lib
from edge.formats.rinex.write_epochs import FIELDS, Batch, FileContents, signal_index, type_name
from edge.formats.rinex.write_header import header_text, observation_types, station_lines
from edge.gnss import time
from edge.gnss.coordinates import Vector, displaced, vector
from edge.gnss.records import Observations, Station
from edge.gnss.signals import SYSTEM_SIZE, System, satellite_name

# The station as a RINEX file tells it: what the source says, what the user says, and changes on the way.

_TEXTS = ("name", "antenna", "antenna_serial", "receiver", "receiver_serial", "firmware")
_ANOTHER_PLACE_M = 100.0  # an approximate position wanders by less


class Setups:
    """The station's set-ups in turn. A new one begins when the marker, the antenna or the receiver changes.

    A stream describes its station bit by bit, so a detail that was unknown until now also holds for earlier epochs.
    """

    def __init__(self, stated: Station, offset_is_stated: bool = False) -> None:
        self._stated = stated
        self._offset_is_stated = offset_is_stated or bool(stated.marker_m) or any(stated.antenna_offset_m)
        self._setups = [Station()]
        self.current = 0
        self.file_has_begun = False  # from then on, a position that merely wanders is not followed
        self.antennas_found_m: dict[int, Vector] = {}  # by set-up, from code solutions

    def add(self, news: Station) -> None:
        known = self._setups[-1]
        if known == Station():
            self._setups[-1] = news
            return
        news = _completed(news, known)
        if known.marker_m is None and news.marker_m is not None:
            known = known._replace(marker_m=news.marker_m)
            if not any(known.antenna_offset_m):  # RTCM gives the height only with the position
                known = known._replace(antenna_offset_m=news.antenna_offset_m)
        elif news.marker_m and not self.file_has_begun:
            known = known._replace(marker_m=news.marker_m)
        known = _completed(known, news)
        moved = known.marker_m and news.marker_m and math.dist(known.marker_m, news.marker_m) > _ANOTHER_PLACE_M
        if known._replace(marker_m=news.marker_m) == news and not moved:
            self._setups[-1] = known
        else:
            self._setups.append(news)
            self.current += 1

    def is_placed(self, setup: int) -> bool:
        return bool(self._stated.marker_m or self._setups[setup].marker_m)

    def station(self, setup: int) -> Station:
        """That set-up, overridden by all that the user stated."""
        stated, source = self._stated, self._setups[setup]
        offset_m = (stated if self._offset_is_stated else source).antenna_offset_m
        marker_m = stated.marker_m
        if marker_m is None and source.marker_m:  # another height moves the marker: it is the antenna that was located
            marker_m = displaced(source.marker_m, vector(np.subtract(source.antenna_offset_m, offset_m)))
        elif marker_m is None and setup in self.antennas_found_m:
            marker_m = displaced(self.antennas_found_m[setup], vector(np.negative(offset_m)))
        return _completed(stated, source)._replace(marker_m=marker_m, antenna_offset_m=offset_m)


def _completed(station: Station, other: Station) -> Station:
    """With its empty texts taken from the other."""
    return station._replace(**{name: getattr(station, name) or getattr(other, name) for name in _TEXTS})


# The epochs of a RINEX observation file. Whole batches are set in type at once, by native/src/codec/rinex_out.c.

Characters = NDArray[np.uint8]

_SPACE, _CELL = ord(" "), lib.PW_RINEX_CELL_BYTES
_SATELLITES = len(System) * SYSTEM_SIZE
_NEW_SITE, _NEW_HEADER = 3, 4  # event flags


def _characters(texts: list[str]) -> Characters:
    return np.frombuffer("".join(texts).encode(), np.uint8).reshape(len(texts), -1)


_NAMES = _characters([satellite_name(satellite) for satellite in range(_SATELLITES)])


class EpochFormatter:
    """Sets batches of epochs as RINEX text, with an event record where the set-up changes."""

    def __init__(self, contents: FileContents, setups: Setups, version: str) -> None:
        self._version_2 = version == "2.11"
        self._setups = setups
        self._setup = contents.first_setup
        types = observation_types(contents, version)
        self._cells = max(map(len, types.values()))
        self._columns = np.zeros(contents.measured.shape, np.intp)
        for system, band, attribute, kind in np.argwhere(contents.measured).tolist():
            name = type_name(list(FIELDS)[kind], band, chr(attribute), version)
            self._columns[system, band, attribute, kind] = types[System(system)].index(name)

    def format(self, batch: Batch) -> bytes:
        """The text of a batch. A record is one satellite at one epoch."""
        keys = batch.epoch_of_row.astype(np.intp) * _SATELLITES + batch.rows["satellite"]
        records, record_of_row = np.unique(keys, return_inverse=True)
        names = _NAMES[records % _SATELLITES]
        text, offsets = self._records(names, record_of_row, batch.rows)
        epochs, starts, counts = np.unique(records // _SATELLITES, return_index=True, return_counts=True)
        parts = []
        for epoch, start, end in zip(epochs.tolist(), starts.tolist(), (starts + counts).tolist(), strict=True):
            lead = self._event(int(batch.setups[epoch])) + self._epoch_line(
                int(batch.times_ns[epoch]), names[start:end]
            )
            parts += [lead.encode("ascii"), text[offsets[start] : offsets[end]]]
        return b"".join(parts)

    def _records(
        self, names: Characters, record_of_row: NDArray[np.intp], rows: Observations
    ) -> tuple[bytes, NDArray[np.int32]]:
        """The text of all records, and where each begins."""
        lines_each = -(-self._cells // 5) if self._version_2 else 1
        grid = np.full((len(names), 5 * lines_each if self._version_2 else self._cells, _CELL), _SPACE, np.uint8)
        columns = self._columns.reshape(-1, len(FIELDS))[signal_index(rows)]
        cells = ffi.from_buffer("int32_t[]", (columns + grid.shape[1] * record_of_row[:, None]).astype(np.int32))
        observations = ffi.from_buffer("pw_observation[]", np.ascontiguousarray(rows))
        lib.pw_rinex_set_cells(len(rows), observations, cells, _bytes(grid))
        lines = grid.reshape(len(names) * lines_each, -1)
        text, offsets = _joined(lines if self._version_2 else np.hstack([names, lines]))
        return text, offsets[::lines_each]

    def _epoch_line(self, time_ns: int, names: Characters) -> str:
        year, month, day, hour, minute, second = time.to_calendar(time_ns)
        if not self._version_2:
            return f"> {year} {month:02d} {day:02d} {hour:02d} {minute:02d}{second:11.7f}  0{len(names):3d}\n"
        listed = names.tobytes().decode()
        listed = ("\n" + " " * 32).join(listed[start : start + 36] for start in range(0, len(listed), 36))
        return f" {year % 100:02d}{month:3d}{day:3d}{hour:3d}{minute:3d}{second:11.7f}  0{len(names):3d}{listed}\n"

    def _event(self, setup: int) -> str:
        """The header lines that change with this set-up. The event has no time of its own, so epochs still rise."""
        if setup == self._setup:
            return ""
        before, after = self._setups.station(self._setup), self._setups.station(setup)
        self._setup = setup
        if before.name == after.name and after.marker_m is None:
            after = after._replace(marker_m=before.marker_m)
        changed = [line for line in station_lines(after) if line not in station_lines(before)]
        if not changed:
            return ""
        flag = _NEW_SITE if changed[0][1] == "MARKER NAME" else _NEW_HEADER
        return f"{' ' * 28 if self._version_2 else '>'.ljust(31)}{flag}{len(changed):3d}\n{header_text(changed)}"


def _joined(lines: Characters) -> tuple[bytes, NDArray[np.int32]]:
    """The lines without their trailing blanks, and where each begins and the last ends."""
    text, offsets = np.empty(lines.size + len(lines), np.uint8), np.empty(len(lines) + 1, np.int32)
    lib.pw_rinex_join_lines(*lines.shape, _bytes(lines), _bytes(text), ffi.from_buffer("int32_t[]", offsets))
    return text[: offsets[-1]].tobytes(), offsets


def _bytes(characters: Characters) -> Any:
    return ffi.from_buffer("uint8_t[]", characters)
