"""A frame's header and tag, and the keys that make the tag."""

import hashlib
import hmac
import struct
from enum import IntEnum
from typing import NamedTuple

VERSION = 1  # of a frame's layout. What the frames may carry is agreed for each session: see `versions`.
TAG_BYTES = 8
NONCE_BYTES = 8
MAX_FRAME_BYTES = 4096
_HEADER = struct.Struct(">B3sIH")
OVERHEAD_BYTES = _HEADER.size + TAG_BYTES


class Medium(IntEnum):
    """The kinds of link."""

    RADIO = 0
    TLS = 1
    MQTT = 2


class Kind(IntEnum):
    """What a frame is for."""

    HELLO = 0  # box to hub: asks for a session
    OFFER = 1  # hub to box
    FIRST = 2  # an UP that also names its session, until the hub has answered in it
    UP = 3
    DOWN = 4
    BROADCAST = 5


class Dropped(Exception):
    """A frame is refused. The one argument is the cause under which it is counted."""


class LinkFrame(NamedTuple):
    """A frame that is parsed, and not yet verified."""

    kind: Kind
    address: bytes
    counter: int
    stamp: int  # on the radio, where the sender stood in the cycle
    body: bytes
    whole: bytes

    def is_sealed_by(self, key: bytes, medium: Medium | None) -> bool:
        return hmac.compare_digest(self.whole[-TAG_BYTES:], _tag(key, medium, self.whole[:-TAG_BYTES]))


def parse(data: bytes) -> LinkFrame:
    if not OVERHEAD_BYTES <= len(data) <= MAX_FRAME_BYTES:
        raise Dropped("malformed")
    first, address, counter, stamp = _HEADER.unpack_from(data)
    if first >> 4 != VERSION or first & 15 > max(Kind):
        raise Dropped("unknown-version")
    return LinkFrame(Kind(first & 15), address, counter, stamp, data[_HEADER.size : -TAG_BYTES], data)


def seal(key: bytes, medium: Medium | None, kind: Kind, address: bytes, counter: int, stamp: int, body: bytes) -> bytes:
    """A whole frame. Its tag covers the medium, so that one heard on the air cannot take over a TLS connection."""
    content = _HEADER.pack(VERSION << 4 | kind, address, counter, stamp) + body
    return content + _tag(key, medium, content)


def address_of(key: bytes) -> bytes:
    return _hash(key, b"address", b"", 3)


def channel_key(broadcast_key: bytes, channel: int) -> bytes:
    """A standby has a key and so an address of its own, as a monitor of version 1 would take it for movement."""
    return _hash(broadcast_key, b"channel", bytes([channel]), 32) if channel else broadcast_key


def session_key(key: bytes, box_nonce: bytes, hub_nonce: bytes) -> bytes:
    return _hash(key, b"session", box_nonce + hub_nonce, 32)


def _tag(key: bytes, medium: Medium | None, content: bytes) -> bytes:
    return _hash(key, b"frame", bytes([255 if medium is None else medium]) + content, TAG_BYTES)


def _hash(key: bytes, purpose: bytes, data: bytes, size: int) -> bytes:
    return hashlib.blake2s(data, key=key, person=purpose, digest_size=size).digest()
