"""Text as any editor or operating system saved it, brought to one form."""

import codecs
import logging
import re
from collections.abc import Generator, Iterator
from contextlib import closing
from pathlib import Path

from edge.errors import PitwallError
from edge.formats.compression import Chunks, CutShortError, Progress, peek, read_chunks

MAX_LINE_BYTES = 4096

_WIDE_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PADDING = b"\0\x1a"  # what a power cut and DOS leave at the end of a file

log = logging.getLogger(__name__)


def decode_text(data: bytes) -> str:
    """UTF-8, UTF-16, UTF-32 or else Windows-1252, with any line ends, as a string whose lines end in a line feed."""
    return decode_line(_line_feeds(b"".join(_narrow(iter([data])))).rstrip(_PADDING))


def decode_line(data: bytes) -> str:
    """Part of a block from `read_blocks`."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def read_lines(path: Path, progress: Progress | None = None) -> Generator[str, None, None]:
    """Lines without their ends. If the compression is cut short, the whole lines and a warning."""
    try:
        with closing(read_blocks(path, progress)) as blocks:
            for block in blocks:
                lines = block.removesuffix(b"\n")
                yield from lines.decode().split("\n") if lines.isascii() else map(decode_line, lines.split(b"\n"))
    except CutShortError as error:
        log.warning("%s", error)


def read_blocks(path: Path, progress: Progress | None = None) -> Chunks:
    """Many whole lines at a time, in an encoding that extends ASCII, with Hatanaka's compression undone.

    Lines end in a line feed, except for a last line that had no end in the file.
    """
    with closing(read_chunks(path, progress)) as chunks:
        head, blocks = peek(_whole_lines(path, _narrow(chunks)), 1)
        if b"CRINEX VERS" not in head[:100]:
            yield from filter(None, blocks)
            return
        from edge.formats.compression import expand_hatanaka

        with closing(expand_hatanaka(path, blocks)) as expanded:
            yield from _whole_lines(path, expanded)


def plain_head(head: bytes) -> bytes:
    """The first bytes of a file in the form of `read_blocks`, to recognise it by. They need not be text."""
    return _line_feeds(b"".join(_narrow(iter([head]))))


def _narrow(chunks: Iterator[bytes]) -> Chunks:
    """Without a byte-order mark, and with UTF-16 and UTF-32 turned into UTF-8."""
    head, chunks = peek(chunks, 16)
    encoding = _wide_encoding(head)
    if encoding is None:
        yield next(chunks).removeprefix(codecs.BOM_UTF8)
        yield from chunks
        return
    decoder = codecs.getincrementaldecoder(encoding)("replace")
    for chunk in chunks:
        yield decoder.decode(chunk).encode()


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _WIDE_MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:8:2], head[1:8:2]
    if odd and all(even) and not any(odd):
        return "utf-16-le"
    if odd and all(odd) and not any(even):
        return "utf-16-be"
    return None


def _line_feeds(data: bytes) -> bytes:
    for line_end in (b"\r\n", b"\r\n", b"\r"):  # twice, for a file that was converted to Windows' ends twice
        if b"\r" in data:
            data = data.replace(line_end, b"\n")
    return data


def _whole_lines(path: Path, chunks: Iterator[bytes]) -> Chunks:
    rest, lines_before = b"", 0
    for chunk in chunks:
        data = rest + chunk
        if b"\0" in data:
            data = re.sub(b"\0{81,}", b"\0", data)  # a hole in the file is damage, not a long line
        undecided = b"\r\r" if data.endswith(b"\r\r") else b"\r" if data.endswith(b"\r") else b""
        data = _line_feeds(data.removesuffix(undecided))
        _check_lengths(path, data, lines_before)
        end = data.rfind(b"\n") + 1
        rest = data[end:] + undecided
        if end:
            lines_before += data.count(b"\n")
            yield data[:end]
    if rest := _line_feeds(rest).rstrip(_PADDING):
        yield rest


def _check_lengths(path: Path, data: bytes, lines_before: int) -> None:
    start = 0
    while start + MAX_LINE_BYTES < len(data):
        end = data.rfind(b"\n", start, start + MAX_LINE_BYTES + 1)
        if end < 0:
            line = lines_before + data.count(b"\n", 0, start) + 1
            raise PitwallError(f"{path}: line {line}: is longer than the limit of {MAX_LINE_BYTES} characters")
        start = end + 1
