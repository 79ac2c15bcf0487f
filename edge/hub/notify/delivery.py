"""Emptying each recipient's queue through its channel."""

import logging
import math
import threading
import traceback
from collections.abc import Callable, Mapping
from queue import SimpleQueue
from typing import NamedTuple

from edge.hub.notify.channels import DEADLINE_S, DeliveryError, send_mail, send_webhook
from edge.hub.notify.message import Message
from edge.hub.notify.queue import Notice, Queue
from edge.hub.notify_settings import Channel, Email, Recipient, Webhook

# Hands one message to the channel of its recipient.

_AT_ONCE = 3  # servers refuse a client that opens many connections
_LONGEST_TURN_S = 5.0  # after which the others are taken to hang, and no longer waited for

log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    is_delivered: bool
    words: str


class Channels:
    """For any thread."""

    def __init__(self, channels: Mapping[str, Channel], limit_s: float = DEADLINE_S) -> None:
        self._channels, self._limit_s = channels, limit_s
        self._turns = {name: threading.Semaphore(_AT_ONCE) for name in channels}

    def deliver(self, recipient: Recipient, compose: Callable[[], Message]) -> Outcome:
        turn = self._turns[recipient.channel]
        has_turn = turn.acquire(timeout=_LONGEST_TURN_S)
        try:
            return Outcome(True, self._send(self._channels[recipient.channel], recipient.address, compose()))
        except DeliveryError as error:
            return Outcome(False, str(error))
        except Exception as error:  # its text is left out, as it may quote a secret
            log.error("%s: %s\n%s", recipient, type(error).__name__, "".join(traceback.format_tb(error.__traceback__)))
            return Outcome(False, f"an unexpected {type(error).__name__}; see the hub's log")
        finally:
            if has_turn:
                turn.release()

    def _send(self, channel: Channel, address: str, message: Message) -> str:
        if isinstance(channel, Email):
            return send_mail(channel, address, message, self._limit_s)
        if isinstance(channel, Webhook):
            return send_webhook(channel, address, message, self._limit_s)
        from edge.hub.notify import mqtt

        return mqtt.send(channel, address, message, self._limit_s)


# Empties one recipient's queue. Each has its own courier and thread, so none waits for another.

FIRST_RETRY_S, LONGEST_RETRY_S = 10.0, 300.0

Deliver = Callable[[Recipient, list[Notice]], Outcome]
Report = Callable[[str, str], None]  # a station, or none, and a line for its event log


class RecipientSender:
    def __init__(self, recipient: Recipient, queue: Queue, gap_s: float, deliver: Deliver, report: Report) -> None:
        self.fault: str | None = None
        self._recipient, self._name, self._queue = recipient, str(recipient), queue
        self._gap_s, self._deliver, self._report = gap_s, deliver, report
        self._carried: Queue = {}
        self._outcomes: SimpleQueue[Outcome] = SimpleQueue()
        self._rest_until_s, self._retry_s = -math.inf, FIRST_RETRY_S
        self._gravest = -1  # of the raised alarms that were last carried
        self._reported: set[str] = set()  # the stations whose logs tell of this run of failures

    @property
    def is_away(self) -> bool:
        return bool(self._carried)

    def come_back(self, now_s: float) -> None:
        if not self._outcomes.empty():
            outcome = self._outcomes.get()
            (self._delivered if outcome.is_delivered else self._failed)(outcome.words, now_s)
            self._carried = {}

    def set_out(self, now_s: float) -> None:
        """News gathers while it rests, but an alarm that is graver than the last does not wait."""
        if self.is_away or not (waiting := {key: each for key, each in self._queue.items() if key[0] == self._name}):
            return
        gravest = max((notice.facts.gravity for notice in waiting.values() if notice.kind == "raised"), default=-1)
        if now_s >= self._rest_until_s or gravest > self._gravest:
            if any(notice.kind != "all-well" for notice in waiting.values()):  # which gets a message of its own
                waiting = {key: notice for key, notice in waiting.items() if notice.kind != "all-well"}
            self._carried, self._gravest = waiting, gravest
            threading.Thread(target=self._carry, args=[list(waiting.values())], name=self._name, daemon=True).start()

    def _carry(self, notices: list[Notice]) -> None:
        self._outcomes.put(self._deliver(self._recipient, notices))

    def _delivered(self, words: str, now_s: float) -> None:
        for key, notice in self._carried.items():
            if self._queue.get(key) is notice:
                del self._queue[key]
            elif (newer := self._queue.get(key)) and newer.kind == "passed" and notice.kind == "raised":
                is_known = newer.facts.raised_ns == notice.facts.raised_ns  # it cleared while this was on its way
                self._queue[key] = newer._replace(kind="cleared") if is_known else newer
            if notice.kind not in ("reminder", "all-well"):
                self._report(notice.facts.station, f"told {self._name}: {notice.facts.name} {notice.kind} ({words})")
            elif self.fault:
                self._report(notice.facts.station, f"{self._name} is reached again")
        self.fault, self._rest_until_s, self._retry_s = None, now_s + self._gap_s, FIRST_RETRY_S
        self._reported.clear()

    def _failed(self, cause: str, now_s: float) -> None:
        self.fault = f"cannot tell {self._name}: {cause}"
        for station in sorted({notice.facts.station for notice in self._carried.values()} - self._reported):
            self._reported.add(station)
            self._report(station, f"{self.fault}; it is tried again until it works")
        self._rest_until_s, self._retry_s = now_s + self._retry_s, min(2 * self._retry_s, LONGEST_RETRY_S)
