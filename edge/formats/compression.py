"""The bytes of an input file, with its compression undone. Layers are recognised by content and streamed.

A file inside a zip archive is named as if the archive were a folder: `day.zip/site0010.25o`.
What only one kind of layer needs is imported when that is met, as every command and the box load this module.
"""

import io
import os
import re
import stat
import struct
import sys
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing
from functools import lru_cache
from importlib.util import find_spec
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, NamedTuple

from edge.errors import PitwallError

if TYPE_CHECKING:
    from subprocess import Popen

CHUNK_BYTES = 1 << 18
MAX_LAYERS = 4
MAX_EXPANSION = 200  # times the bytes read from disk; GNSS data compress by less than 20
FREE_EXPANSION_BYTES = 32 << 20

Chunks = Generator[bytes, None, None]
Progress = Callable[[int], None]

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_GZIP = b"\x1f\x8b\x08"
_FOREIGN_ARCHIVES = {
    "zip": rb"PK\x03\x04",  # inside another layer, where its directory cannot be reached
    "7z": rb"7z\xbc\xaf\x27\x1c",
    "rar": rb"Rar!\x1a\x07",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "tar": rb"(?s).{257}ustar[ \x00]",
}


class CutShortError(PitwallError):
    """The rest of the file is lost. What came before is sound."""


class CorruptError(PitwallError):
    """A layer's own check failed, so what came before may be wrong too."""

    def __init__(self, path: Path, cause: object) -> None:
        super().__init__(f"{path}: its compressed data are damaged ({cause}); copy or download the file again")


def members(path: Path) -> list[Path]:
    """The files in a zip archive; for any other file, itself."""
    if _archive_of(path) or not _is_zip(path):
        return [path]

    return list(directory(path))


def read_chunks(path: Path, progress: Progress | None = None) -> Chunks:
    """The content, in pieces of bounded size. `progress` is told of each read from disk."""
    allowance = FREE_EXPANSION_BYTES

    def consumed(count: int) -> None:
        nonlocal allowance
        allowance += MAX_EXPANSION * count
        if progress:
            progress(count)

    def limited(chunks: Iterator[bytes]) -> Chunks:
        size = 0
        for chunk in chunks:
            size += len(chunk)
            if size > allowance:
                raise PitwallError(f"{path}: unpacks to over {MAX_EXPANSION} times its size, which no GNSS file does")
            yield chunk

    with ExitStack() as layers:
        layer = _stored(path, consumed)
        for _ in range(MAX_LAYERS + 1):
            head, chunks = peek(limited(layers.enter_context(closing(layer))), 512)
            unpack = _unpacker(path, head)
            if unpack is None:
                yield from chunks
                return
            layer = unpack(path, chunks)
    raise PitwallError(f"{path}: has more than {MAX_LAYERS} layers of compression")


def peek(chunks: Iterator[bytes], size: int) -> tuple[bytes, Iterator[bytes]]:
    """At least `size` bytes, if there are so many, and all the chunks still to be read."""
    head = b""
    try:
        while len(head) < size and (chunk := next(chunks, None)) is not None:
            head += chunk
    except CutShortError as error:
        chunks = _raising(error)
    return head, chain([head], chunks)


def _raising(error: Exception) -> Chunks:
    yield from ()
    raise error


def _stored(path: Path, consumed: Progress) -> Chunks:
    inside = members(path)
    if len(inside) > 1:
        raise PitwallError(f"{path}: holds {len(inside)} files; name the one to read, as in {inside[0]}")
    if container := _archive_of(inside[0]):
        yield from read_member(container, inside[0], consumed)
        return
    with _open(path) as file:
        while chunk := file.read(CHUNK_BYTES):
            consumed(len(chunk))
            yield chunk


def _open(path: Path) -> io.BufferedReader:
    try:
        mode = path.stat().st_mode
        if stat.S_ISDIR(mode):
            raise PitwallError(f"{path}: is a folder; name the files in it, as in {path / '*'}")
        if not stat.S_ISREG(mode):
            raise PitwallError(f"{path}: is a pipe or a device; save its data to a file first")
        return path.open("rb")
    except (FileNotFoundError, NotADirectoryError):
        raise PitwallError(f"{path}: no such file") from None
    except OSError as error:
        raise PitwallError(f"{path}: cannot be read: {error.strerror}") from None


def _is_zip(path: Path) -> bool:
    with _open(path) as file:
        return file.read(4) in _ZIP


def _archive_of(path: Path) -> Path | None:
    if os.path.exists(path):
        return None
    return next((parent for parent in path.parents if os.path.isfile(parent) and _is_zip(parent)), None)


def _unpacker(path: Path, head: bytes) -> Callable[[Path, Iterator[bytes]], Chunks] | None:
    if head.startswith(_GZIP):
        return _gunzip
    if head.startswith(b"BZh") and head[4:10] in (b"1AY&SY", b"\x17rE8P\x90"):
        return _bunzip
    if head.startswith(b"\x1f\x9d") and head[2:3] and 9 <= head[2] & 0x7F <= 16:
        return uncompress
    for name, magic in _FOREIGN_ARCHIVES.items():
        if re.match(magic, head):
            raise PitwallError(f"{path}: is or holds a {name} archive; unpack it first")
    return None


def inflate(path: Path, chunks: Iterator[bytes], window_bits: int) -> Generator[bytes, None, bytes]:
    """One deflate stream. Returns what it read beyond the end."""
    inflater = zlib.decompressobj(window_bits)
    for chunk in chunks:
        try:
            while data := inflater.decompress(chunk, CHUNK_BYTES):
                yield data
                chunk = b"" if inflater.eof else inflater.unconsumed_tail
        except zlib.error as error:
            raise CorruptError(path, str(error).rpartition(": ")[2]) from None
        if inflater.eof:
            return inflater.unused_data
    raise CutShortError(f"{path}: is cut short inside its compression")


def _gunzip(path: Path, chunks: Iterator[bytes]) -> Chunks:
    return _joined(path, chunks, _GZIP, lambda rest: inflate(path, rest, 16 + zlib.MAX_WBITS))


def _bunzip(path: Path, chunks: Iterator[bytes]) -> Chunks:
    import bz2

    def one_stream(rest: Iterator[bytes]) -> Generator[bytes, None, bytes]:
        unpacker = bz2.BZ2Decompressor()
        for chunk in rest:
            try:
                while not unpacker.eof and (data := unpacker.decompress(chunk, CHUNK_BYTES)):
                    yield data
                    chunk = b""
            except OSError:
                raise CorruptError(path, "bad bzip2 block") from None
            if unpacker.eof:
                return unpacker.unused_data
        raise CutShortError(f"{path}: is cut short inside its compression")

    return _joined(path, chunks, b"BZh", one_stream)


def _joined(
    path: Path,
    chunks: Iterator[bytes],
    magic: bytes,
    unpack: Callable[[Iterator[bytes]], Generator[bytes, None, bytes]],
) -> Chunks:
    """Compressed streams end to end, as `cat` and appending loggers leave them."""
    rest = next(chunks)
    while rest:
        if not rest.startswith(magic):
            raise CutShortError(f"{path}: ends in bytes that are not part of its compression")
        rest = (yield from unpack(chain([rest], chunks))).lstrip(b"\0")
        while len(rest) < len(magic) and (chunk := next(chunks, None)) is not None:
            rest = (rest + chunk).lstrip(b"\0")


# Files inside zip archives, also those that a broken download left without their directory.

# PKWARE's APPNOTE 4.3.7: flags, method, CRC, stored size, and the lengths of the name and the extra field.
_LOCAL_HEADER = struct.Struct("<6xHH4xII4xHH")
_ENCRYPTED = 1
_SIZES_FOLLOW = 8
_STORED, _DEFLATED = 0, 8  # methods
MAX_FILES = 50_000  # a year of quarter-hour files is 35,040


class ZipMember(NamedTuple):
    """Where a file lies in a zip archive."""

    offset: int  # of its local header
    stored_bytes: int
    crc: int | None


def directory(path: Path) -> dict[Path, ZipMember]:
    """The files of a zip archive, by their paths through it."""
    status = path.stat()
    return _directory(path, (status.st_ino, status.st_size, status.st_mtime_ns))


@lru_cache(maxsize=4)
def _directory(path: Path, _version: tuple[int, ...]) -> dict[Path, ZipMember]:
    import zipfile

    try:
        with zipfile.ZipFile(path) as archive:
            listed = [(i.filename, ZipMember(i.header_offset, i.compress_size, i.CRC)) for i in archive.infolist()]
    except (zipfile.BadZipFile, NotImplementedError, ValueError, OSError):
        listed = _salvage(path)
    if len(listed) > MAX_FILES:
        raise PitwallError(f"{path}: holds more than the limit of {MAX_FILES:,} files; unpack it first")
    found: dict[Path, ZipMember] = {}
    for name, member in listed:
        if not name.endswith("/") and not name.startswith("__MACOSX/"):
            inside = path / "".join(filter(str.isprintable, name)).lstrip("/")
            found[inside / str(len(found)) if inside in found or inside == path else inside] = member
    if not found:
        raise PitwallError(f"{path}: is a zip archive with no files in it")
    return found


def _salvage(path: Path) -> list[tuple[str, ZipMember]]:
    """List the files from the header that stands before each."""
    import mmap

    listed = []
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        for offset in [match.start() for match in islice(re.finditer(rb"(?s)PK\x03\x04.{26}", data), MAX_FILES + 1)]:
            flags, _, crc, size, name_bytes, _ = _LOCAL_HEADER.unpack_from(data, offset)
            start = offset + _LOCAL_HEADER.size
            member = ZipMember(offset, len(data), None) if flags & _SIZES_FOLLOW else ZipMember(offset, size, crc)
            listed.append((data[start : start + min(name_bytes, 255)].decode(errors="replace"), member))
    return listed


def read_member(archive: Path, path: Path, consumed: Progress) -> Chunks:
    """One file of a zip archive, unpacked and checked."""
    member = directory(archive).get(path)
    if member is None:
        raise PitwallError(f"{path}: no such file in the archive")
    with archive.open("rb") as file:
        method = _enter(file, path, member)
        chunks = _read(file, path, member.stored_bytes, consumed)
        crc = 0
        for chunk in inflate(path, chunks, -zlib.MAX_WBITS) if method == _DEFLATED else chunks:
            crc = zlib.crc32(chunk, crc)
            yield chunk
    if member.crc not in (None, crc):
        raise CorruptError(path, "incorrect data check")


def _enter(file: BinaryIO, path: Path, member: ZipMember) -> int:
    """Move to the member's data, and return its method of compression."""
    file.seek(max(member.offset, 0))
    header = file.read(_LOCAL_HEADER.size)
    if len(header) < _LOCAL_HEADER.size or not header.startswith(b"PK\x03\x04"):
        raise CorruptError(path, "bad zip header")
    flags, method, _, _, name_bytes, extra_bytes = _LOCAL_HEADER.unpack(header)
    if flags & _ENCRYPTED:
        raise PitwallError(f"{path}: is protected by a password; unpack it first")
    if method not in (_STORED, _DEFLATED):
        raise PitwallError(f"{path}: is packed by zip method {method}, not deflate; unpack it first")
    file.seek(name_bytes + extra_bytes, 1)
    return int(method)


def _read(file: BinaryIO, path: Path, size: int, consumed: Progress) -> Chunks:
    while size:
        chunk = file.read(min(size, CHUNK_BYTES))
        if not chunk:
            raise CutShortError(f"{path}: is cut short inside its compression")
        consumed(len(chunk))
        size -= len(chunk)
        yield chunk


# Hatanaka and Unix `compress`, undone by the packages of the `office` extra.
#
# Their Python functions hold a whole file in memory, so each runs as a child process between two pipes.

_UNCOMPRESS = "import sys, ncompress; ncompress.decompress(sys.stdin.buffer, sys.stdout.buffer)"
_COMPLAINT_BYTES = 2000
_COMPACT_CHARACTERS = b"0123456789 &>.-\t\nABCDEFGHIJKLMNOPQRSTUVWXYZ"
_FOREIGN_LINE = re.compile(rb"(?m)^(?!.{60,77}?[A-Z]{3}).*[^%s]" % re.escape(_COMPACT_CHARACTERS))  # events' lines pass


def uncompress(path: Path, chunks: Iterator[bytes]) -> Chunks:
    folder = _package("ncompress", path, "compressed as .Z")
    if (yield from _through([sys.executable, "-c", _UNCOMPRESS], folder.parent, chunks)):
        raise CorruptError(path, "bad LZW code")


def expand_hatanaka(path: Path, blocks: Iterator[bytes]) -> Chunks:
    """RINEX from Compact RINEX, whose values are differences: damage spoils all that follows it."""
    folder = _package("hatanaka", path, "Hatanaka-compressed")
    complaint = yield from _through([str(folder / "bin" / "crx2rnx"), "-"], folder, _sound_lines(path, blocks))
    if "truncated" in complaint:
        raise CutShortError(f"{path}: is cut short inside its Hatanaka compression")
    if complaint:  # it may come many wrong epochs after the damage
        raise CorruptError(path, "crx2rnx: " + " ".join(complaint.partition("start>")[0].split())[:160].rstrip(" .:"))


def _sound_lines(path: Path, blocks: Iterator[bytes]) -> Chunks:
    """Stop before what crx2rnx would take for a number: a foreign character, or a last line that may lack digits."""
    in_header, lines_before = True, 0
    for block in blocks:
        start = 0
        if in_header:
            header, label, _ = block.partition(b"END OF HEADER")
            in_header, start = not label, len(header)
            block = header.replace(b"\0", b" ") + block[start:]  # NUL would end its line there
        foreign = _FOREIGN_LINE.search(block, start) if block.translate(None, _COMPACT_CHARACTERS) else None
        end = foreign.start() if foreign else block.rfind(b"\n") + 1
        lines_before += block.count(b"\n", 0, end)
        yield block[:end]
        if end == len(block):
            continue
        place = f"{path}: line {lines_before + 1}: its Hatanaka compression"
        if foreign:
            raise CutShortError(f"{place} is damaged, and the rest is lost")
        yield b"\n"  # a satellite with no values, so that an epoch which lacks only this line is kept
        raise CutShortError(f"{place} has no last line end and may be cut short, so that line is left out")


def _package(name: str, path: Path, state: str) -> Path:
    spec = find_spec(name)
    if spec is None or spec.origin is None:
        raise PitwallError(f"{path}: is {state}; to read it, run: pip install 'pitwall-edge[office]'")
    return Path(spec.origin).parent


def _through(command: list[str], folder: Path, chunks: Iterator[bytes]) -> Generator[bytes, None, str]:
    """The output of a filter program. Returns its complaint, if it failed."""
    from subprocess import PIPE, Popen

    with Popen(command, stdin=PIPE, stdout=PIPE, stderr=PIPE, cwd=folder, bufsize=0) as child:
        try:
            complaint = yield from _pump(child, chunks)
            return complaint.decode("ascii", "replace") or f"status {child.returncode}" if child.wait() else ""
        finally:
            child.kill()


def _pump(child: "Popen[bytes]", chunks: Iterator[bytes]) -> Generator[bytes, None, bytes]:
    import select

    assert child.stdin and child.stdout and child.stderr
    os.set_blocking(child.stdin.fileno(), False)
    readers, unsent, complaint = [child.stdout, child.stderr], memoryview(b""), b""
    cut: CutShortError | None = None
    while readers:
        readable, writable, _ = select.select(readers, [] if child.stdin.closed else [child.stdin], [])
        for pipe in readable:
            if not (data := pipe.read(CHUNK_BYTES)):
                readers.remove(pipe)
            elif pipe is child.stdout:
                yield data
            else:
                complaint = (complaint + data)[:_COMPLAINT_BYTES]
        if writable:
            try:
                unsent = unsent or memoryview(next(chunks))
                unsent = unsent[child.stdin.write(unsent) or 0 :]
            except (StopIteration, BrokenPipeError, CutShortError) as end:
                cut = end if isinstance(end, CutShortError) else None  # raised once the child has drained
                child.stdin.close()
    if cut:
        raise cut
    return complaint
