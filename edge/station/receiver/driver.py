"""Finds the receiver, applies its profile, and does so again whenever the measurements stop."""

import math
import time
from collections.abc import Callable

from edge.ports.listener import SILENCE_S, Listener, LoadMeter
from edge.ports.port import BAUD_RATES, BITS_PER_BYTE, Address, OpenPort, device_name
from edge.station.receiver.dialects import Dialect, Identity, Refused, Unanswered, hold_measurements, who_answers
from edge.station.receiver.profiles import Profile, fitting_profile

LEAST_SILENCE_S = 10.0
MISSED_EPOCHS = 3
USABLE_LOAD = 0.9  # a fuller line never catches up after a burst of ephemerides
_BANNER_BYTES = 64
_STRAY_BYTES = 64  # a prompt or two is not yet noise
_NO_MEASUREMENTS = "no measurements; configuring again; if this lasts, check the antenna"


class ReceiverDriver(Listener):
    """Keeps one receiver configured and reads it.

    `on_bytes` gets all that arrives, replies included. `silence_s` defaults to a few intervals.
    """

    def __init__(
        self,
        address: Address,
        profile: Profile,
        baud: int | None,
        interval_s: float,
        on_bytes: Callable[[bytes], None],
        on_event: Callable[[str], None],
        silence_s: float | None = None,
        on_news: Callable[[], None] = lambda: None,
    ) -> None:
        least_s = LEAST_SILENCE_S if profile.dialect else SILENCE_S  # when we only listen, the interval is not ours
        silence_s = silence_s or max(least_s, MISSED_EPOCHS * interval_s)
        super().__init__(address, baud, self._pass_on, on_event, silence_s=silence_s, on_news=on_news)
        self._deliver = on_bytes
        self._profile = profile
        self._interval_s = interval_s
        self._answering: Dialect | None = None
        self._rebooted = False
        self._tail = b""

    def _pass_on(self, data: bytes) -> None:
        """A boot banner is looked for here, since one in the middle of configuring undoes the commands before it."""
        self._deliver(data)
        if self._profile.dialect and (banner := self._profile.dialect.boot_banner):
            *before, after = banner.split(self._tail + data)
            self._rebooted |= bool(before)
            self._tail = after[-_BANNER_BYTES:]

    def _use(self, line: OpenPort) -> None:
        dialect = self._profile.dialect
        if dialect is None:
            super()._use(line)
            return
        if self.state == "opening":
            self.state = "searching"
        self._search(line, self._is_heard)
        while True:
            self._rebooted = False
            self._receive(line, faults=self._configure(line, dialect))
            self._is_heard(line)

    def _is_heard(self, line: OpenPort) -> bool:
        self._answering = who_answers(line, self._profile.dialect)
        if not (
            self._answering or line.frames or self._searches
        ):  # with one rate only, we can wait out a long interval
            line.wait_for(lambda _: line.frames, self._silence_s)
        return bool(self._answering or line.frames)

    def _configure(self, line: OpenPort, dialect: Dialect) -> str:
        """What fell short, in a few words for the state; nothing if all is well."""
        try:
            if self._answering and self._answering is not dialect:
                self._report_other_make(line, self._answering)
                return "wrong profile"
            identity = dialect.identify(line)
            self._report(f"found {dialect.make} {identity}")
            self._check_budget(line, identity)
            refused = self._apply(line, dialect, identity)
        except Unanswered:
            self._report(
                f"no answer to {dialect.make} commands; check the profile and the wire to the receiver's input"
            )
            return "not configured"
        except Refused as refusal:
            self._report(f"the receiver does not say what it is: {refusal}")
            return "not configured"
        return f"{refused} of the profile's commands refused" if refused else ""

    def _apply(self, line: OpenPort, dialect: Dialect, identity: Identity) -> int:
        """How many necessary commands failed."""
        refused = 0
        for command in self._profile.commands:
            if command.port and identity.port and command.port != identity.port:
                continue
            text = command.text(dialect.period(self._interval_s), identity.port)
            try:
                dialect.apply(line, text, identity.port)
            except Refused as refusal:
                kind = "optional command" if command.optional else "command"
                self._report(f"{kind} refused: {f'{command.name} ({text})' if command.name else text}: {refusal}")
                refused += not command.optional
                if isinstance(refusal, Unanswered):
                    dialect.identify(line)  # gives up if the receiver has gone, and else skips a late reply
        return refused

    def _receive(self, line: OpenPort, faults: str) -> None:
        """Return when the receiver has to be configured again."""
        if self.state != _NO_MEASUREMENTS:
            self.state = _with_faults("waiting for measurements", faults)
        load = LoadMeter(line)
        measured_s, heard_s, heard_bytes = time.monotonic(), -math.inf, line.bytes
        while not self._rebooted:
            frames = line.gather(measured_s + self._silence_s - time.monotonic())
            now_s = time.monotonic()
            if frames:
                heard_s, heard_bytes = now_s, line.bytes
            if hold_measurements(frames):
                measured_s = now_s
                self._recover(_with_faults(self._receiving(line), faults))
                self._check_load(load)
            elif now_s >= measured_s + self._silence_s:
                if heard_s < now_s - self._silence_s / 2:  # the port itself may have hung
                    raise self._silence(noise=line.bytes > heard_bytes + _STRAY_BYTES)
                self._fail(_NO_MEASUREMENTS)
                return
        self._fail("the receiver has rebooted; configuring it again")

    def _report_other_make(self, line: OpenPort, found: Dialect) -> None:
        identity = found.identify(line)
        fitting = fitting_profile(found, identity.model)
        advice = f'set profile = "{fitting}"' if fitting else "choose another"
        self._report(f"found {found.make} {identity}, which does not take profile {self._profile.name}; {advice}")

    def _check_budget(self, line: OpenPort, identity: Identity) -> None:
        if is_uart(self.address, identity) and (warning := budget_warning(self._profile, self._interval_s, line.baud)):
            self._report(warning)


def _with_faults(state: str, faults: str) -> str:
    return f"{state}; {faults}" if faults else state


def is_uart(address: Address, identity: Identity) -> bool:
    """Whether the baud rate limits this port. A receiver's own USB port takes any rate, and is limited by none."""
    return not (device_name(address).startswith("ttyACM") or identity.port.startswith("USB"))


def budget_warning(profile: Profile, interval_s: float, baud: int | None) -> str | None:
    """A warning if the profile's messages cannot fit the baud rate."""
    load_bytes_s = profile.load_bytes_s(interval_s)
    needed_baud = load_bytes_s * BITS_PER_BYTE / USABLE_LOAD
    if baud is None or needed_baud <= baud:
        return None
    enough = min((rate for rate in BAUD_RATES if rate >= needed_baud), default=None)
    return (
        f"{profile.name} at {interval_s:g} s sends up to {load_bytes_s:.0f} bytes/s, which cannot fit {baud} baud; "
        + (f"set the receiver's port to {enough} baud or more, or " if enough else "")
        + "lengthen the interval"
    )
