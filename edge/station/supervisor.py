"""The box as a process: its threads, its housekeeping and systemd's watchdog."""

import math
import os
import socket
import threading
import time
from contextlib import ExitStack, closing, suppress
from queue import Empty, SimpleQueue

from edge.child import Child
from edge.errors import PitwallError
from edge.gnss.signals import Channels
from edge.link.configuration import read_member
from edge.state.findings import BREAKS
from edge.station import health
from edge.station.config import Config
from edge.station.corrections import claim_folder
from edge.station.events import EventLog
from edge.station.health import STARTED, STOPPED, Health, Start, how_last_run_ended, now_s
from edge.station.inputs import Input
from edge.station.log_reader import Cursor
from edge.station.loop import MainLoop, Parts, read_cursors
from edge.station.panel.devices import LcdThread, SirenThread
from edge.station.status import StatusCache, read_host_facts
from edge.station.status_socket import BoxState, StatusSocket, state_of
from edge.station.upgrade import Upgrader
from edge.store.database import UnreadableDatabaseError, reading
from edge.store.folder import database_path, owned, raw_folder
from edge.store.raw_log import RawLog
from edge.store.recovery import EVENTS_SHOWN, read_stored
from edge.store.upkeep import Upkeep, mend


class Watchdog:
    """Tells systemd that the box is ready, alive or stopping, as sd_notify(3) describes, if systemd started it."""

    def __init__(self) -> None:
        self._address = os.environ.get("NOTIFY_SOCKET", "")
        timeout_us, process = os.environ.get("WATCHDOG_USEC", ""), os.environ.get("WATCHDOG_PID", str(os.getpid()))
        is_watched = self._address and timeout_us.isdecimal() and int(timeout_us) and process == str(os.getpid())
        self._interval_s = int(timeout_us) / 4e6 if is_watched else math.inf
        self.due_s = now_s() if is_watched else math.inf

    def feed(self) -> None:
        """Says that the box is alive. For the main loop alone, when it has made a whole turn."""
        if now_s() >= self.due_s:
            self.due_s = now_s() + self._interval_s
            self.tell("WATCHDOG=1")

    def tell(self, state: str) -> None:
        if self._address:
            address = "\0" + self._address[1:] if self._address.startswith("@") else self._address
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
                manager.sendto(state.encode(), socket.MSG_DONTWAIT, address)


HOST_FACTS_S = 30.0
_WEB_NICENESS = 10
_LONGEST_STOP_S = 10.0


class Housekeeping:
    """A thread for chores that may wait: the web server's process, the supply, and the LCD's slow figures."""

    def __init__(self, config: Config, cache: StatusCache, event_log: EventLog) -> None:
        self._config, self._cache, self._event_log = config, cache, event_log
        self._web = Child("the web server", "edge.station.source", config, _WEB_NICENESS) if config.web else None
        self._looked_s = -math.inf
        self._battery = config.battery and health.Battery(config.battery)
        self._closing, (self._closed, self._closer) = threading.Event(), os.pipe()
        self._thread = threading.Thread(target=self._run, name="housekeeping", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        os.close(self._closer)
        self._thread.join(_LONGEST_STOP_S)
        if self._web:
            self._web.close()

    def _run(self) -> None:
        while not self._closing.is_set():
            try:
                if self._web:
                    self._keep(self._web)
                self._watch_supply()
                self._look_around()
            except Exception as error:
                self._event_log.fault("housekeeping", error)
            health.supply.wait(self._closed)
        os.close(self._closed)

    def _keep(self, child: Child) -> None:
        fault = f"{child.name} has stopped; see the box's log" if child.has_failed else None
        try:
            child.keep_running()
        except OSError as error:
            fault = f"{child.name} cannot be started: {error.strerror}"
        if fault and fault not in self._cache.faults:
            self._event_log.note("box", fault)
        self._cache.set_fault("web", fault)

    def _watch_supply(self) -> None:
        host, supply = self._cache.host, health.supply.read()
        self._cache.host = host._replace(vitals=host.vitals._replace(supply=supply))
        if supply == "low":
            self._event_log.note("box", "the supply voltage is low")
        if self._battery:
            try:
                self._cache.battery, fault = self._battery.read(), None
            except PitwallError as error:
                self._cache.battery, fault = (None, self._cache.battery[1]), str(error)
            self._cache.set_fault("battery", fault)

    def _look_around(self) -> None:
        if self._config.lcd and now_s() >= self._looked_s + HOST_FACTS_S and (shown := self._cache.shown()):
            self._looked_s = now_s()
            self._cache.host = read_host_facts(self._config, shown.health)


_PAUSE_AFTER_FAULT_S = 1.0
_SYNC_SHARE = 0.8  # of most_lost_s. Commits sync sooner, and the rest is for the card to do it in.


class Supervisor:
    """Input threads log the streams. The thread that calls `run` turns the main loop, and sleeps in between."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._member = config.link and read_member(config.link, config.name, not config.reference)
        self._stops = 0
        self._wakes: SimpleQueue[None] = SimpleQueue()  # unlike an Event, it is safe in a signal handler
        self._event_log = EventLog(self._wake)
        self._watchdog = Watchdog()
        self._loop: MainLoop | None = None
        self.upgrader: Upgrader | None = None

    def stop(self) -> None:
        """Stop once all that is logged has been solved. A second call leaves the backlog to the next start."""
        self._stops += 1
        self._wake()

    def run(self) -> None:
        with owned(self._config.data_dir), ExitStack() as stack:
            claim_folder(self._config, self._member.site if self._member else None)
            parts, damage = self._start(stack), None
            while True:
                with closing(MainLoop(parts, damage)) as self._loop:
                    self._watchdog.tell("READY=1")
                    self._serve(self._loop)
                    damage = self._loop.damage
                    if not damage and not self._loop.is_corrected and self._wind_up(self._loop, parts):
                        return
                parts.upkeep.damage = None
                for log in parts.logs.values():
                    log.begin_again()

    def _start(self, stack: ExitStack) -> Parts:
        """Logging starts before the database is looked into, as mending that can take long."""
        config, event_log = self._config, self._event_log
        event_log.note("box", f"{config.name} {STARTED} {config.role}, with its data in {config.data_dir}")
        (cursors, start), logs, inputs = self._read_last_run(), {}, {}
        channels: Channels = {}
        if start.after and start.after != "stop":
            event_log.note("box", BREAKS[start.after].cause)
        for name in ("receiver", "reference") if config.reference else ("receiver",):
            folder = raw_folder(config.data_dir, name)
            end = mend(config.data_dir, folder, lambda text: event_log.note("box", text))
            least_offset = max(end, cursors.get(name, Cursor()).offset)
            logs[name] = log = RawLog(folder, now_s, least_offset, _SYNC_SHARE * config.storage.most_lost_s)
            stack.callback(log.close)
            wake = self._wake if name == "receiver" else self._wake_for_reference
            inputs[name] = Input(name, config, log, event_log, wake, self._gga, channels)
            stack.callback(inputs[name].stop)
        upkeep = stack.enter_context(closing(Upkeep(config.data_dir, logs, event_log.fault)))
        cache = self._start_panel(stack, start)
        try:
            stack.enter_context(closing(StatusSocket(config.data_dir, cache.shown)))
        except OSError as error:
            event_log.fault("the socket for status", error)
        stack.enter_context(closing(Housekeeping(config, cache, event_log)))
        self.upgrader = stack.enter_context(closing(Upgrader(config, cache, event_log, self.stop)))
        return Parts(config, logs, inputs, event_log, upkeep, cache, self._member, start, channels, self.upgrader)

    def _start_panel(self, stack: ExitStack, start: Start) -> StatusCache:
        config, stored = self._config, BoxState(Health())
        if config.relay or config.lcd:
            with suppress(UnreadableDatabaseError):
                stored = state_of(read_stored(config.data_dir))
        cache = StatusCache(config, stored, start)
        if config.lcd:
            stack.enter_context(closing(LcdThread(config.lcd, cache, self._event_log)))
        if config.relay:  # last, so that it is the first to close
            stack.enter_context(closing(SirenThread(config.relay, cache, self._event_log)))
        return cache

    def _read_last_run(self) -> tuple[dict[str, Cursor], Start]:
        with suppress(UnreadableDatabaseError), reading(database_path(self._config.data_dir), alone=True) as database:
            values = database.state()
            ending = how_last_run_ended(values.get("health"), database.last_events(EVENTS_SHOWN))
            return read_cursors(values.get("cursors")), Start(now_s(), ending)
        return {}, Start(now_s(), None)

    def _serve(self, loop: MainLoop) -> None:
        while not self._stops and not loop.damage and not loop.is_corrected:
            try:
                if not self._step(loop) or loop.only_awaits_card:
                    with suppress(Empty):
                        self._wakes.get(timeout=max(min(loop.due_s, self._watchdog.due_s) - now_s(), 0))
            except Exception as error:  # the input threads must outlive whatever nobody foresaw
                self._event_log.fault("supervisor", error)
                loop.tell_events()
                time.sleep(_PAUSE_AFTER_FAULT_S)

    def _wind_up(self, loop: MainLoop, parts: Parts) -> bool:
        """False if the folder was corrected meanwhile, so that a new loop must do the rest."""
        self._watchdog.tell("STOPPING=1")
        for each in parts.inputs.values():
            each.stop()
        while self._stops < 2 and not loop.is_corrected and self._step(loop):
            pass
        if self._stops < 2 and not loop.is_corrected:
            loop.finish()
        if loop.is_corrected:
            return False
        self._event_log.note("box", STOPPED)
        loop.commit_last()
        return True

    def _step(self, loop: MainLoop) -> bool:
        has_read = loop.step()
        self._watchdog.feed()
        return has_read

    def _wake(self) -> None:
        if self._wakes.empty():
            self._wakes.put(None)

    def _wake_for_reference(self) -> None:
        if not self._loop or self._loop.needs_reference:
            self._wake()

    def _gga(self) -> bytes | None:
        return self._loop.role.gga() if self._loop else None
