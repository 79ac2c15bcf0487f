"""The siren's relay, and the threads on which it and the LCD follow the status."""

import math
import threading
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any

from edge.errors import PitwallError
from edge.state.status import StationStatus
from edge.station.events import EventLog
from edge.station.health import now_s
from edge.station.panel.lcd import Lcd, output_pin
from edge.station.panel.screen import BLINK_S, screen
from edge.station.panel_settings import LcdSettings, RelaySettings
from edge.station.status import StatusCache

_WITHOUT_POSITION = ("no-data", "no-reference", "no-orbits")


class SirenRule:
    """When the siren or beacon should sound."""

    def __init__(self, settings: RelaySettings, silent_s: float = 0.0) -> None:
        """`silent_s` is how long the last run had gone without data, so that a restart does not end that alarm."""
        self._settings = settings
        # Fail-safe, the relay said "alarm" while the box was down, and only data may take that back.
        self._is_silent = settings.fail_safe or silent_s >= settings.no_data_after_s
        self._quiet_since_s = math.inf

    def sounds(self, status: StationStatus, moment_s: float) -> bool:
        settings = self._settings
        if status.state in _WITHOUT_POSITION and not status.maintenance:
            self._quiet_since_s = min(self._quiet_since_s, moment_s)
            self._is_silent |= moment_s - self._quiet_since_s >= settings.no_data_after_s
        else:
            self._quiet_since_s, self._is_silent = math.inf, False
        if settings.fail_safe and status.process != "running":
            self._is_silent = True
            return True
        is_seen = {alarm.name: bool(alarm.acknowledged) for alarm in status.standing}
        if self._is_silent:
            is_seen.setdefault("no-data", False)
        return any(self._is_wired(name) and not (seen and settings.ack_silences) for name, seen in is_seen.items())

    def _is_wired(self, name: str) -> bool:
        if name == "no-data":
            return self._settings.no_data
        return self._settings.alarms is None or name in self._settings.alarms


class Siren:
    """The relay's pin. It is taken at the first `set` and with that value, so it never passes through the other."""

    def __init__(self, settings: RelaySettings) -> None:
        self._settings = settings
        self._coil: Any = None

    def set(self, sounds: bool) -> None:
        """Drives the pin. PitwallError if that fails; the next call tries afresh."""
        is_energised = sounds != self._settings.fail_safe
        try:
            self._coil = self._coil or output_pin(self._settings.pin, self._settings.active_high, is_energised)
            if bool(self._coil.value) != is_energised:
                self._coil.value = is_energised
                if bool(self._coil.value) != is_energised:
                    raise OSError("it reads back the other level")
        except Exception as error:  # each GPIO library has its own kinds
            self.close()
            cause = (
                "gpiozero is not installed: pip install 'pitwall-edge[box]'"
                if isinstance(error, ModuleNotFoundError)
                else error
            )
            raise PitwallError(f"the relay on GPIO {self._settings.pin} cannot be driven: {cause}") from None

    def close(self) -> None:
        """Drops the coil, which fail-safe wiring shows as an alarm."""
        coil, self._coil = self._coil, None
        if coil:
            with suppress(Exception):
                coil.off()
            with suppress(Exception):
                coil.close()


BEAT_S = 1.0
RETRY_BEATS = 5
_LONGEST_STOP_S = 10.0  # a bus that has hung must not keep the box from stopping


class _Follower(ABC):
    """An output that follows the status on a thread of its own, so that it waits for no other, nor for the loop."""

    _beats = 1  # between two looks

    def __init__(self, name: str, cache: StatusCache, event_log: EventLog) -> None:
        self._name, self._cache, self._event_log = name, cache, event_log
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join(_LONGEST_STOP_S)

    def _run(self) -> None:
        beat = 0
        while not self._closing.is_set():
            beats = self._beats
            try:
                self._cache.outputs[self._name] = self._follow(beat)
            except Exception as error:
                self._fail(error)
                beats = RETRY_BEATS
            beat += self._beats
            self._closing.wait(beats * BEAT_S)
        with suppress(PitwallError):
            self._leave()

    def _fail(self, error: Exception) -> None:
        if str(error) != self._cache.outputs.get(self._name):
            self._event_log.fault(self._name, error)
        self._cache.outputs[self._name] = str(error)

    @abstractmethod
    def _follow(self, beat: int) -> str:
        """Brings the output up to date, and returns its state."""

    @abstractmethod
    def _leave(self) -> None: ...


class LcdThread(_Follower):
    _beats = BLINK_S

    def __init__(self, settings: LcdSettings, cache: StatusCache, event_log: EventLog) -> None:
        self._lcd, self._size = Lcd(settings), (settings.columns, settings.rows)
        self._headline, self._first_beat = "", 0
        super().__init__("lcd", cache, event_log)

    def _follow(self, beat: int) -> str:
        status = self._cache.status()
        lines = screen(status, beat - self._first_beat, *self._size)
        if lines[0][:-1] != self._headline:  # news starts at its first page
            self._headline, self._first_beat = lines[0][:-1], beat
            lines = screen(status, 0, *self._size)
        self._lcd.show(lines)
        return "showing"

    def _leave(self) -> None:
        self._lcd.show(screen(self._cache.status("stopped"), 0, *self._size))
        self._lcd.close()


class SirenThread(_Follower):
    def __init__(self, settings: RelaySettings, cache: StatusCache, event_log: EventLog) -> None:
        self._siren, self._rule = Siren(settings), SirenRule(settings, cache.stored_silence_s)
        self._is_fail_safe = settings.fail_safe
        super().__init__("relay", cache, event_log)

    def _follow(self, beat: int) -> str:
        sounds = self._rule.sounds(self._cache.status(), now_s())
        self._siren.set(sounds)
        self._cache.set_fault("relay", None)
        state = "alarm" if sounds else "clear"
        if state != self._cache.outputs.get("relay"):
            self._event_log.note("relay", state)
        return state

    def _fail(self, error: Exception) -> None:
        if self._is_fail_safe:
            self._siren.close()
        self._cache.set_fault("relay", str(error) if isinstance(error, PitwallError) else f"the relay fails: {error}")
        super()._fail(error)

    def _leave(self) -> None:
        self._siren.close()
