"""Exactly-once replication between a box and its hub, with no I/O and no clock. See docs/internals/link.md."""

from edge.link.replication.interface import (
    KEY_BYTES,
    MAX_ITEM_BYTES,
    MAX_KEY,
    MAX_LATEST_BYTES,
    MAX_PIECE_BYTES,
    MAX_PIECES,
    Gap,
    Inbox,
    Item,
    Latest,
    Member,
    Outbox,
    Piece,
    Stream,
)

__all__ = [
    "KEY_BYTES",
    "MAX_ITEM_BYTES",
    "MAX_KEY",
    "MAX_LATEST_BYTES",
    "MAX_PIECES",
    "MAX_PIECE_BYTES",
    "Gap",
    "Inbox",
    "Item",
    "Latest",
    "Member",
    "Outbox",
    "Piece",
    "Stream",
]
