"""Reading and writing binary messages by layout tables: big-endian bit fields and little-endian structures."""

import struct
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

Coding = Literal["unsigned", "signed", "sign-magnitude"]


class Field(NamedTuple):
    """One bit field of a layout."""

    name: str
    width: int
    scale: float = 1  # the value of the lowest bit; left at 1, the field reads as an int
    coding: Coding = "unsigned"


def unsigned(name: str, width: int, scale: float = 1) -> Field:
    return Field(name, width, scale)


def signed(name: str, width: int, scale: float = 1) -> Field:
    """Two's complement."""
    return Field(name, width, scale, "signed")


def sign_magnitude(name: str, width: int, scale: float = 1) -> Field:
    return Field(name, width, scale, "sign-magnitude")


def spare(width: int) -> Field:
    """Bits that are skipped when read and zero when written."""
    return Field("", width)


class Layout:
    """The bit fields of a message, in the order in which they are sent.

    A name that recurs continues its field with less significant bits. The first part gives the scale and coding.
    """

    def __init__(self, *fields: Field) -> None:
        self.width = shift = sum(field.width for field in fields)
        parts: dict[str, list[tuple[Field, int]]] = {}
        for field in fields:
            shift -= field.width
            if field.name:
                parts.setdefault(field.name, []).append((field, shift))
        self._fields = [
            (
                same[0][0]._replace(width=sum(part.width for part, _ in same)),
                [(part.width, shift, (1 << part.width) - 1) for part, shift in same],
            )
            for same in parts.values()
        ]
        # The common kinds, as plain tuples: name, shift, mask, sign bit, scale.
        self._plain = [
            (name, places[0][1], places[0][2], (coding == "signed") << width - 1, scale)
            for (name, width, scale, coding), places in self._fields
            if len(places) == 1 and coding != "sign-magnitude"
        ]
        self._others = [each for each in self._fields if len(each[1]) > 1 or each[0].coding == "sign-magnitude"]

    def unpack(self, bits: int) -> dict[str, Any]:
        """The values held by the lowest `self.width` bits."""
        values = {
            name: ((bits >> shift & mask ^ sign) - sign) * scale for name, shift, mask, sign, scale in self._plain
        }
        for (name, width, scale, coding), places in self._others:
            raw = 0
            for size, shift, mask in places:
                raw = raw << size | bits >> shift & mask
            if coding != "unsigned" and raw >> width - 1:
                raw = raw - (1 << width) if coding == "signed" else (1 << width - 1) - raw
            values[name] = raw * scale
        return values

    def mask_without(self, name: str) -> int:
        """The bits of all other named fields."""
        return sum(mask << shift for field, places in self._fields if field.name != name for _, shift, mask in places)

    def pack(self, values: Mapping[str, Any]) -> int:
        """The inverse, rounded to each field's step. ValueError if a value does not fit; other names are ignored."""
        bits = 0
        for field, places in self._fields:
            raw = _encode(field, values[field.name])
            for size, shift, mask in reversed(places):
                bits |= (raw & mask) << shift
                raw >>= size
        return bits


def _encode(field: Field, value: float) -> int:
    steps = round(value if field.scale == 1 else value / field.scale)
    half = 1 << field.width - 1
    lowest = 0 if field.coding == "unsigned" else -half if field.coding == "signed" else 1 - half
    if not lowest <= steps < (2 * half if field.coding == "unsigned" else half):
        raise ValueError(f"{field.name} = {value} does not fit in {field.width} bits")
    return half - steps if steps < 0 and field.coding == "sign-magnitude" else steps


class BitReader:
    """Reads a message from its first bit. ValueError past its end."""

    def __init__(self, data: bytes) -> None:
        self._bits = int.from_bytes(data, "big")
        self.remaining = 8 * len(data)

    def take(self, width: int) -> int:
        if width > self.remaining:
            raise ValueError("the message is shorter than its content")
        self.remaining -= width
        return self._bits >> self.remaining & (1 << width) - 1

    def read(self, layout: Layout) -> dict[str, Any]:
        return layout.unpack(self.take(layout.width))


class BitWriter:
    """Builds a message from its first bit."""

    def __init__(self) -> None:
        self._bits = 0
        self._width = 0

    def put(self, value: int, width: int) -> None:
        """Append the lowest `width` bits of `value`, so a negative one goes in two's complement."""
        self._bits = self._bits << width | value & (1 << width) - 1
        self._width += width

    def write(self, layout: Layout, values: Mapping[str, Any]) -> None:
        self.put(layout.pack(values), layout.width)

    def to_bytes(self) -> bytes:
        """All that was written, with zeros to fill the last byte."""
        padding = -self._width % 8
        return (self._bits << padding).to_bytes((self._width + padding) // 8, "big")


class Structure:
    """A little-endian structure, from text such as "I: prn week  d: toe_s  30s: bits  2x: _" with `struct`'s codes.

    A code holds for the names that follow it. A field named `_` is of no use to us.
    """

    def __init__(self, text: str) -> None:
        self.fields: list[tuple[str, str]] = []  # name and code, but for padding
        form, code = "<", ""
        for word in text.split():
            if word.endswith(":"):
                code = word[:-1]
                continue
            form += code
            if not code.endswith("x"):
                self.fields.append((word, code))
        self.binary = struct.Struct(form)

    def unpack(self, data: bytes, offset: int = 0) -> dict[str, Any]:
        if len(data) < offset + self.binary.size:
            raise ValueError("the message is shorter than its content")
        values = self.binary.unpack_from(data, offset)
        return {name: value for (name, _), value in zip(self.fields, values, strict=True) if name != "_"}

    def dtype(self) -> np.dtype[np.void]:
        """The type of an array of such structures, if they have no padding."""
        return np.dtype(
            [
                ("" if name == "_" else name, f"V{code[:-1]}" if code.endswith("s") else f"<{code}")
                for name, code in self.fields
            ]
        )
