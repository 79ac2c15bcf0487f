"""What the link carries, and what it asks of the stores at its two ends."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple, Protocol

KEY_BYTES = 32  # of a secret key: secrets.token_bytes(KEY_BYTES)
MAX_KEY = 2**63 - 1  # of an item
MAX_ITEM_BYTES = 65536
MAX_LATEST_BYTES = 150  # never cut, so it must fit one radio frame
MAX_PIECE_BYTES = 179  # of the reference's live epochs; also never cut
MAX_PIECES = 64  # for one epoch
CHANNELS = 16  # of live epochs: one for each reference that a site has in service

_NAME = re.compile(r"[^\x00-\x1f\x7f]{1,64}")


class Stream(IntEnum):
    """The queues that are delivered exactly once, in order of priority. From COMMANDS on, the hub sends them."""

    ALARMS = 0
    SOLUTIONS = 1
    EVENTS = 2
    REQUESTED = 3  # the answers to commands, such as original receiver bytes
    EPOCHS = 4
    COMMANDS = 5
    HISTORY = 6  # the station's datums, levels and names, once in each run of a box
    PLAN = 7  # the revision of the response plan that is in force
    UPGRADE = 8  # the pieces of a signed wheel, and never on the radio


class Latest(IntEnum):
    """Values of which only the newest matters. They follow alarms, overtake the backlog, and may be lost."""

    SOLUTION = 0
    HEALTH = 1
    ALARM_LIST = 2
    VITALS = 3
    TREND = 4
    SKY = 5
    MORE_SKY = 6
    LAST_SKY = 7
    REFERENCE = 8  # to the hub, which reference is in use; to a reference, the operator's orders
    THRESHOLDS = 9
    MORE_THRESHOLDS = 10
    LAST_THRESHOLDS = 11
    SOFTWARE = 12

    @property
    def is_essential(self) -> bool:
        """The others go only where the backlog may: not on a link that is down, or whose budget is spent."""
        return self <= Latest.ALARM_LIST


class Item(NamedTuple):
    """One record of a stream. Keys run from 1 to MAX_KEY and rise strictly, by any step.

    The receiver's cursor rules, so a key that is used again after a store was restored from an older copy would
    never be sent. Make keys from time, not from row numbers: max(last key + 1, time in ms), for instance.
    """

    key: int
    payload: bytes


class Gap(NamedTuple):
    """The sender no longer has some items after the one before, up to and including this key."""

    key: int


class Piece(NamedTuple):
    """A part of one of the reference's live epochs."""

    time_ms: int
    number: int  # from 0 in each epoch
    data: bytes
    channel: int = 0


class Outbox(Protocol):
    """The sender's store. An exception from any method is logged, and the call is made again later."""

    def read(self, stream: Stream, after: int, limit_bytes: int) -> Sequence[Item]:
        """The oldest durable items with keys above `after`, in order: about `limit_bytes`, and one at least if any.

        Items that were acknowledged are asked for again if the receiver is restored from an older copy.
        """

    def dropped(self, stream: Stream) -> int:
        """The highest key that has been deleted, delivered or not; 0 if none. A receiver short of it gets a Gap."""

    def acknowledge(self, stream: Stream, cursor: int) -> None:
        """The receiver has committed everything up to this key. It need not be stored durably.

        The cursor falls if the receiver was restored. It lies beyond the newest item if this store was: give
        later items keys above it.
        """


class Inbox(Protocol):
    """The receiver's store. An exception from either method is logged, and nothing is acknowledged until it works."""

    def cursor(self, stream: Stream) -> int:
        """The key of the last Item or Gap that was committed; 0 if none."""

    def commit(self, stream: Stream, entries: Sequence[Item | Gap]) -> None:
        """Store these, and the last one's key as the cursor, in one transaction that is on disk on return.

        There is one entry at least, and all lie above the cursor, in order. Do not raise for a payload that cannot
        be understood: it would be offered again for ever.
        """


@dataclass(frozen=True)
class Member:
    """A station as the link knows it. Its box and its hub hold equal copies."""

    site: str
    name: str
    key: bytes = field(repr=False)  # this station's own
    broadcast_key: bytes = field(repr=False)  # the same for a reference and all its monitors
    is_reference: bool = False
    channel: int = 0  # of a reference's live epochs. The first release knows only 0, so a standby has another
    slots: tuple[int, ...] = ()  # adjoining monitors' slots on the radio, which a standby has for its own
    orders: bytes = field(default=b"", compare=False)  # at the hub: what a reference is told as Latest.REFERENCE
    computer: bytes = field(default=b"", compare=False)  # at a box: whatever a clone of it would not share

    def __post_init__(self) -> None:
        if not (_NAME.fullmatch(self.site) and _NAME.fullmatch(self.name)):
            raise ValueError("the names of a site and a station have 1 to 64 characters, and no control character")
        if len(self.key) != KEY_BYTES or len(self.broadcast_key) != KEY_BYTES:
            raise ValueError(f"a key has {KEY_BYTES} bytes")
        if self.channel not in range(CHANNELS):
            raise ValueError(f"a channel is from 0 to {CHANNELS - 1}")
        if self.key == self.broadcast_key:
            raise ValueError("a station's key must differ from the broadcast key, which its neighbours hold")
