"""The site's response plan at a box: each revision is dated as it is taken, and kept for a replay."""

import json
from contextlib import suppress
from functools import lru_cache

from edge.alarm.combine import combine
from edge.alarm.rules import Rules
from edge.alarm.tarp import Share
from edge.formats.shapes import plain, read_json, shaped
from edge.store.writer import Writer

VERSION = 1
PLANS = "plans"  # the name of the stored value
_KEPT = 16  # a replay goes back some hours, or days at a long interval


def write_shares(shares: list[Share]) -> str:
    return json.dumps({"version": VERSION, "shares": plain(shares)}, separators=(",", ":"))


def read_shares(text: str | None) -> list[Share]:
    """The oldest first. None if they cannot be read, and the hub then sends the plan again."""
    with suppress(ValueError, KeyError, TypeError):
        if text and (fields := read_json(text))["version"] == VERSION:
            shares: list[Share] = shaped(fields["shares"], list[Share])
            return shares
    return []


@lru_cache(1)  # the relay and the LCD ask each second
def in_force(own: Rules, text: str | None) -> tuple[Share | None, Rules]:
    """The latest revision in a stored value, and the rules that the box has by it."""
    shares = read_shares(text)
    return (shares[-1], combine(own, shares[-1].rules).rules) if shares else (None, own)


class BoxPlan:
    """The rules of a running box."""

    def __init__(self, own: Rules, stored: str | None, writer: Writer) -> None:
        self.own, self._writer = own, writer
        self._follow(read_shares(stored))

    @property
    def dated_rules(self) -> list[tuple[int, Rules]]:
        """For a new engine."""
        return [(share.since_ns, combine(self.own, share.rules).rules) for share in self._shares]

    def take(self, share: Share) -> None:
        """It replaces any that would hold from the same time or later."""
        shares = [*(each for each in self._shares if each.since_ns < share.since_ns), share]
        if len(shares) > _KEPT:
            shares[:2] = [shares[1]._replace(since_ns=0)]
        self._follow(shares)
        self._writer.set(PLANS, write_shares(shares))

    def redate(self, after_ns: int, since_ns: int) -> None:
        """What was taken under a false date ahead holds from the true one."""
        if self.share and self.share.since_ns > after_ns:
            self.take(self.share._replace(since_ns=since_ns))

    def _follow(self, shares: list[Share]) -> None:
        self._shares = shares
        self.shown = write_shares(shares[-1:]) if shares else None  # all that a status needs
        self.share, self.rules = in_force(self.own, self.shown)
