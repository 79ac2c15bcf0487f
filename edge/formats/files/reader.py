"""Any mix of survey files and raw logs, in any order, as one series of records."""

import logging
import os
import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from edge.errors import PitwallError
from edge.formats.compression import CorruptError, CutShortError, Progress, members, read_chunks
from edge.formats.files.merge import EpochSource, merge
from edge.formats.rinex.header import find_version
from edge.formats.rinex.navigation import read_navigation
from edge.formats.rinex.observations import earliest_time, read_observations
from edge.formats.text import plain_head
from edge.gnss.ephemeris import GlonassEphemeris
from edge.gnss.records import Record
from edge.gnss.signals import Channels

KINDS = ("observations", "stream", "navigation", "sp3", "clock", "antennas")

_HEAD_BYTES = 1 << 16  # enough for a header and the first epoch
_SIGNATURE_BYTES = 4096
_FRAME_SEARCH_BYTES = 4 << 20
_FRAGMENT_BYTES = 1 << 14  # a piece of a log that is smaller may hold no whole frame
_SIGNATURES = {
    "sp3": rb"\s*#[a-d ][PV ]\d{4} ",
    "antennas": rb"(?s).*(ANTEX VERSION / SYST|ANTENNA ID +DESCRIPTION)|\s*<ant_info",
}
_WEB_PAGE = rb"(?i)\s*<(!doctype|html|head|body|\?xml)"

log = logging.getLogger(__name__)


class _UnknownError(PitwallError):
    """The file is of no kind that we read."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(f"{path}: {cause}")


class _FragmentError(_UnknownError):
    """So small that it may be a piece of a log, with no whole frame."""


class _File(NamedTuple):
    """What a first look at a file has shown."""

    path: Path
    kind: str
    earliest_ns: int = 0


def identify(path: Path) -> str:
    """One of KINDS, by content. A zip archive is of the first of them that it holds."""
    return min((file.kind for file in _survey([path])[0]), key=KINDS.index)


def read_records(
    paths: Sequence[Path],
    near_ns: int | None = None,
    progress: Progress | None = None,
    channels: Channels | None = None,
) -> Generator[Record, None, None]:
    """First the records of navigation and SP3 files, then Stations and Epochs in strictly rising time.

    A raw log's own ephemerides come among its epochs, and `near_ns` dates one that does not show its week.
    `progress` is given counts of bytes that add up to the files' sizes on disk.
    `channels` are used where a log lacks them, and gain those that the files state.
    """
    files, warnings = _survey(paths)
    for warning in warnings:
        log.warning("%s", warning)
    remaining = sum(map(_size, paths))

    def consumed(count: int) -> None:
        nonlocal remaining
        count = min(count, remaining)
        remaining -= count
        if progress and count:
            progress(count)

    channels = {} if channels is None else channels
    for record in (record for file in files for record in _read_orbits(file, consumed)):
        if isinstance(record, GlonassEphemeris):
            channels[record.satellite] = record.channel
        yield record
    yield from _read_epochs(files, near_ns, consumed, channels)
    consumed(remaining)


def _read_orbits(file: _File, progress: Progress) -> Iterator[Record]:
    if file.kind == "navigation":
        yield from read_navigation(file.path, progress)
    elif file.kind == "sp3":
        from edge.formats.products.precise import read_sp3

        yield read_sp3(file.path)
        progress(_size(file.path))
    elif file.kind in ("clock", "antennas"):
        log.warning(
            "%s: is passed over: it holds %s data, not observations or orbits", file.path, file.kind.rstrip("s")
        )


def _read_epochs(files: list[_File], near_ns: int | None, progress: Progress, channels: Channels) -> Iterator[Record]:
    rinex = [file for file in files if file.kind == "observations"]
    sources = [
        EpochSource(file.earliest_ns, file.path, partial(read_observations, file.path, progress, channels))
        for file in rinex
    ]
    logs = None
    if log_paths := [file.path for file in files if file.kind == "stream"]:
        from edge.formats.files.logs import Logs

        logs = Logs(log_paths, near_ns, progress, channels)
        sources += logs.sources()
    with_epochs = yield from merge(sources)
    if logs:
        logs.report(needed=not with_epochs)
    for file in rinex:
        if not with_epochs:
            raise PitwallError(f"{file.path}: holds no whole epoch of observations")
        if file.path not in with_epochs:
            log.warning("%s: holds no whole epoch of observations", file.path)


def _size(path: Path) -> int:
    return path.stat().st_size if path.is_file() else 0  # a file inside an archive has none of its own


def _survey(paths: Sequence[Path]) -> tuple[list[_File], list[str]]:
    """Each file once, in the order of the names so that the order given makes no difference; and warnings."""
    files: list[_File] = []
    doubts: dict[Path, PitwallError] = {}  # about files that can be forgiven among good ones
    for path in {os.path.realpath(path): path for path in sorted(paths, reverse=True)}.values():
        inside = members(path)
        for member in inside:
            try:
                files.append(_inspect(member))
            except (_UnknownError, CutShortError) as error:
                if len(inside) == 1 and type(error) is _UnknownError:
                    raise
                doubts[member] = error
        if len(inside) > 1 and all(member in doubts for member in inside):
            raise PitwallError(f"{path}: none of the {len(inside)} files in this archive holds GNSS data")
    has_logs, warnings = any(file.kind == "stream" for file in files), []
    for path, doubt in doubts.items():
        if isinstance(doubt, _FragmentError) and has_logs:
            files.append(_File(path, "stream"))
            warnings.append(f"{path}: holds no whole message, and is taken for a piece of the logs beside it")
        elif not files or (isinstance(doubt, _FragmentError) and path in paths):
            raise doubt
        else:
            warnings.append(f"{doubt}; it is passed over")
    return sorted(files), warnings


def _inspect(path: Path) -> _File:
    with closing(read_chunks(path)) as chunks:
        head, cut = b"", None
        try:
            while len(head) < _HEAD_BYTES and (chunk := next(chunks, None)) is not None:
                head += chunk
        except (CutShortError, CorruptError) as error:
            cut = error  # the reader will meet it again, and knows what can be saved
        text = plain_head(head[:_HEAD_BYTES])
        if kind := _text_kind(path, text[:_SIGNATURE_BYTES]):
            return _File(path, kind, earliest_time(text) if kind == "observations" else 0)
        if _holds_frames(head, chunks):
            return _File(path, "stream")
    if cut:
        raise cut
    if not text.strip():
        raise _UnknownError(path, "is empty")
    cause = "is not RINEX, SP3, an antenna file or a raw log (UBX, RTCM 3, NovAtel or SBF)"
    if not re.search(rb"[\0-\x08\x0e-\x19]", text):
        cause += f": it begins {text.lstrip().splitlines()[0][:40].decode('latin-1')!r}"
    raise (_FragmentError if len(head) < _FRAGMENT_BYTES else _UnknownError)(path, cause)


def _text_kind(path: Path, text: bytes) -> str | None:
    if re.match(_WEB_PAGE, text):
        raise _UnknownError(path, "is a web page, not data; the download may have needed a login")
    if version := find_version(text):
        if version.file_type == "C":
            return "clock"
        if not 2 <= version.number < 5:
            raise _UnknownError(path, f"is RINEX {version.number:g}; versions 2, 3 and 4 can be read")
        if version.file_type != "O" and not version.is_navigation:
            content = "weather data" if version.file_type == "M" else f"type {version.file_type}"
            raise _UnknownError(path, f"is a RINEX file of {content}, with no observations or orbits")
        return "navigation" if version.is_navigation else "observations"
    return next((kind for kind, signature in _SIGNATURES.items() if re.match(signature, text)), None)


def _holds_frames(head: bytes, chunks: Iterator[bytes]) -> bool:
    from edge.formats.binary.framing import Framer

    framer, size = Framer(), len(head)
    if any(framer.feed(head[start : start + _SIGNATURE_BYTES]) for start in range(0, size, _SIGNATURE_BYTES)):
        return True
    with suppress(CutShortError, CorruptError):
        while size < _FRAME_SEARCH_BYTES and not framer.frames and (chunk := next(chunks, None)) is not None:
            framer.feed(chunk)
            size += len(chunk)
    return bool(framer.frames or framer.finish())
