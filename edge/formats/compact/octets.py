"""The first byte of a payload, its checksum, and integers of any size in whole bytes."""

import zlib
from enum import IntEnum

VERSION = 1
_LONGEST_INTEGER = 10  # bytes


class PayloadKind(IntEnum):
    """What a payload holds: the low half of its first byte."""

    BLOCK = 0
    PIECE = 1
    LAST_PIECE = 2
    NOTES = 3
    BOOKMARK = 4


def head(kind: PayloadKind) -> bytes:
    return bytes([VERSION << 4 | kind])


def read_head(data: bytes, *expected: PayloadKind) -> PayloadKind:
    if not data:
        raise ValueError("the payload is empty")
    version, kind = divmod(data[0], 16)
    if version != VERSION:
        raise ValueError(f"the payload has version {version}, which this release cannot read")
    if kind not in expected:
        raise ValueError(f"the payload is of kind {kind}, not a {expected[0].name.lower()}")
    return PayloadKind(kind)


def sealed(data: bytes, check_bytes: int = 4) -> bytes:
    """The data with its checksum."""
    return data + zlib.crc32(data).to_bytes(4, "little")[:check_bytes]


def unsealed(data: bytes, most_bytes: int, check_bytes: int = 4) -> bytes:
    """What lies between the first byte and the checksum."""
    if len(data) > most_bytes or sealed(bytes(data[:-check_bytes]), check_bytes) != data:
        raise ValueError("the payload is damaged: its size or its checksum is wrong")
    return bytes(data[1:-check_bytes])


def pack_unsigned(*values: int) -> bytes:
    """LEB128: seven bits a byte, lowest first; a set top bit says that more follow."""
    packed = bytearray()
    for value in values:
        while value > 127:
            packed.append(value & 127 | 128)
            value >>= 7
        packed.append(value)
    return bytes(packed)


def pack_integers(*values: int) -> bytes:
    """Signed integers in LEB128, each with its sign in the lowest bit."""
    folded = [2 * value if value >= 0 else -2 * value - 1 for value in values]
    if max(folded, default=0) >> 7 * _LONGEST_INTEGER:
        raise ValueError("a number is too large")
    return pack_unsigned(*folded)


class OctetReader:
    """Reads a payload from its start. ValueError past the end."""

    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    @property
    def remaining(self) -> int:
        return len(self._data) - self._at

    def take(self, size: int) -> bytes:
        if not 0 <= size <= self.remaining:
            raise ValueError("the payload is shorter than its content")
        self._at += size
        return self._data[self._at - size : self._at]

    def integer(self) -> int:
        folded = 0
        for place, byte in enumerate(self._data[self._at : self._at + _LONGEST_INTEGER]):
            folded |= (byte & 127) << 7 * place
            if byte < 128:
                self._at += place + 1
                return folded >> 1 ^ -(folded & 1)
        raise ValueError("a number has no end")

    def count(self, most: int) -> int:
        if not 0 <= (count := self.integer()) <= most:
            raise ValueError(f"the payload has {count} where 0 to {most} is allowed")
        return count
