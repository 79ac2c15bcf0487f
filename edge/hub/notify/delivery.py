"""Emptying each recipient's queue through its channel."""

import logging
import math
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping
from queue import SimpleQueue
from typing import NamedTuple

from edge.hub.notify.channels import DEADLINE_S, DeliveryError, Refused, send_mail, send_webhook
from edge.hub.notify.message import Message
from edge.hub.notify.queue import Notice, Queue, Refusal, Refusals, merged
from edge.hub.notify_settings import HUB_WARNING, Channel, Email, Recipient, Settings, Webhook

# Hands one message to the channel of its recipient.

_AT_ONCE = 3  # servers refuse a client that opens many connections
_LONGEST_TURN_S = 5.0  # after which the others are taken to hang, and no longer waited for

log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    is_delivered: bool
    words: str
    refused: Refused | None = None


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
            return Outcome(False, str(error), error.refused)
        except Exception as error:  # its text is left out, as it may quote a secret
            log.error("%s: %s\n%s", recipient, type(error).__name__, "".join(traceback.format_tb(error.__traceback__)))
            return Outcome(False, f"an unexpected {type(error).__name__}; see the hub's log", "message")
        finally:
            if has_turn:
                turn.release()

    def _send(self, channel: Channel, address: str, message: Message) -> str:
        if isinstance(channel, Email):
            return send_mail(channel, address, message.subject, message.text, self._limit_s, message.is_urgent)
        if isinstance(channel, Webhook):
            return send_webhook(channel, address, message, self._limit_s)
        from edge.hub.notify import mqtt

        return mqtt.send(channel, address, message, self._limit_s)


# Empties one recipient's queue. Each has its own courier and thread, so none waits for another.

FIRST_RETRY_S, LONGEST_RETRY_S = 10.0, 300.0
REFUSAL_SHOWN_S = 86_400.0  # so that every shift sees it
_CAN_WAIT = ("acknowledged", "cleared", "dropped")

Deliver = Callable[[Recipient, list[Notice], bool], Outcome]  # in brief, if so
Report = Callable[[str, str], None]  # a station, or none, and a line for its event log


class RecipientSender:
    """A notice that is refused for good is set aside, and offered again only when there is cause to hope."""

    def __init__(
        self,
        recipient: Recipient,
        settings: Settings,
        queue: Queue,
        refusals: Refusals,
        deliver: Deliver,
        report: Report,
    ) -> None:
        channel = settings.channels[recipient.channel]
        self._is_per_alarm = isinstance(channel, Webhook) and channel.is_per_alarm
        self._gap_s = 0.0 if self._is_per_alarm else settings.gap_s
        self._recipient, self._name, self._queue, self._refusals = recipient, str(recipient), queue, refusals
        self._deliver, self._report = deliver, report
        self.fault: str | None = None
        self._carried: Queue = {}
        self._outcomes: SimpleQueue[list[tuple[Queue, Outcome]]] = SimpleQueue()
        self._rest_until_s, self._retry_s = -math.inf, FIRST_RETRY_S
        self._gravest = -1  # of the raised alarms that were last carried
        self._reported: set[str] = set()  # the stations whose logs tell of this run of failures
        self._offered: set[tuple[str, str, str]] = set()  # refused notices that have had their second chance
        self._offer_again()  # the configuration may have been mended

    @property
    def is_away(self) -> bool:
        return bool(self._carried)

    @property
    def warning(self) -> str | None:
        """What this recipient has missed, for others to hear."""
        refusals = sorted(self._own_refusals().values(), key=lambda each: each.notice.urgency)
        if not refusals:
            return None
        (notice, words, _), more = refusals[-1], f" and {len(refusals) - 1} more" if refusals[1:] else ""
        about = f"{notice.facts.name} {notice.kind} at {notice.facts.station or 'the hub'}{more}"
        return f"a message was refused, so {self._name} was not told of {about} ({words}): tell them another way"

    def come_back(self, now_s: float) -> None:
        if not self._outcomes.empty():
            for notices, outcome in self._outcomes.get():
                settle = self._delivered if outcome.is_delivered else self._refused if outcome.refused else self._failed
                settle(notices, outcome.words, now_s)
            self._carried = {}
        for key, refusal in self._own_refusals().items():
            if now_s - refusal.time_s >= REFUSAL_SHOWN_S and key not in self._queue:
                del self._refusals[key]

    def set_out(self, now_s: float, is_on_duty: bool) -> None:
        """News gathers while it rests, but an alarm that is graver than the last does not wait.

        An all-clear waits for the next shift of a person who is off duty. A service must close its incident at once.
        """
        waiting = {key: notice for key, notice in self._queue.items() if key[0] == self._name}
        may_wait = not (is_on_duty or self._is_per_alarm) and all(each.kind in _CAN_WAIT for each in waiting.values())
        if self.is_away or not waiting or may_wait:
            return
        gravest = max((notice.facts.gravity for notice in waiting.values() if notice.kind == "raised"), default=-1)
        if now_s >= self._rest_until_s or gravest > self._gravest:
            if any(notice.kind != "all-well" for notice in waiting.values()):  # which gets a message of its own
                waiting = {key: notice for key, notice in waiting.items() if notice.kind != "all-well"}
            if self._is_per_alarm:
                waiting = dict([max(waiting.items(), key=lambda item: (item[1].urgency, item[1].kind == "raised"))])
            self._carried, self._gravest = waiting, gravest
            fresh = {key: notice for key, notice in waiting.items() if key not in self._refusals}
            suspect = {key: merged(self._refusals[key].notice, waiting[key]) for key in waiting if key not in fresh}
            threading.Thread(target=self._carry, args=[fresh, suspect], name=self._name, daemon=True).start()

    def _carry(self, *batches: Queue) -> None:
        self._outcomes.put(list(self._tries([(batch, False) for batch in batches if batch])))

    def _tries(self, batches: list[tuple[Queue, bool]]) -> Iterator[tuple[Queue, Outcome]]:
        """A message that is refused goes again in brief, and then in halves, until the notice at fault is alone."""
        while batches:
            notices, is_brief = batches.pop(0)
            outcome = self._deliver(self._recipient, list(notices.values()), is_brief)
            if outcome.refused == "message" and not is_brief:
                batches.insert(0, (notices, True))
            elif outcome.refused == "message" and (half := len(notices) // 2):
                ranked = sorted(notices.items(), key=lambda item: item[1].urgency, reverse=True)
                batches[:0] = [(dict(ranked[:half]), True), (dict(ranked[half:]), True)]
            else:
                is_cut = is_brief and outcome.is_delivered
                yield notices, outcome._replace(words=outcome.words + "; in brief, as the whole was refused" * is_cut)
                if not (outcome.is_delivered or outcome.refused):
                    return

    def _delivered(self, notices: Queue, words: str, now_s: float) -> None:
        for key, notice in notices.items():
            self._refusals.pop(key, None)
            self._offered.discard(key)
            if self._queue.get(key) is self._carried[key]:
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
        self._offer_again()  # it may have refused everything for a time, as with no credit

    def _refused(self, notices: Queue, words: str, now_s: float) -> None:
        self.fault = f"cannot tell {self._name}: {words}"
        for key, notice in notices.items():
            if self._queue.get(key) is self._carried[key]:
                del self._queue[key]
            if notice.facts.name not in (HUB_WARNING, "all-well"):  # or word of a refusal would be refused for ever
                self._refusals[key] = Refusal(notice, words, now_s)
            about = f"{notice.facts.name} {notice.kind}"
            self._report(notice.facts.station, f"NOT told {self._name}: {about} was refused for good ({words})")

    def _failed(self, notices: Queue, cause: str, now_s: float) -> None:
        self.fault = f"cannot tell {self._name}: {cause}"
        for station in sorted({notice.facts.station for notice in notices.values()} - self._reported):
            self._reported.add(station)
            self._report(station, f"{self.fault}; it is tried again until it works")
        self._rest_until_s, self._retry_s = now_s + self._retry_s, min(2 * self._retry_s, LONGEST_RETRY_S)

    def _own_refusals(self) -> Refusals:
        return {key: refusal for key, refusal in self._refusals.copy().items() if key[0] == self._name}

    def _offer_again(self) -> None:
        for key, refusal in self._own_refusals().items():
            if key not in self._offered:
                self._offered.add(key)
                self._queue.setdefault(key, refusal.notice)
