"""Starts the boxes and the hub, plays the story as fast as the plan and the machine allow, and clears up."""

import math
import signal
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TextIO

from edge.demo.checks import Check, Records, run_checks
from edge.demo.processes import BoxProcess, HubProcess, Process, Sections, loopback_endpoint
from edge.demo.screen import Screen
from edge.demo.site import DemoSite, Plan
from edge.errors import PitwallError
from edge.simulate import Receiver

_TICK_S = 0.05
_DISPLAY_S = 0.25


def run_demo(plan: Plan, output: TextIO) -> None:
    """Play the demo. PitwallError if a check fails, a process fails, or a signal ends it."""
    site = DemoSite(plan)
    screen = Screen(site, output)
    with _noting_signals() as signals, ExitStack() as stack:
        stack.callback(screen.clear_foot)
        demo = _Demo(site, screen, stack, signals)
        checks = demo.play()
        screen.conclude(checks)
        demo.linger()
    if failed := [check.topic for check in checks if not check.holds]:
        raise PitwallError(f"the demo failed its checks: {', '.join(failed)}")


class _Demo:
    """Feeds the boxes their epochs, breaks the link and the power on time, and shows what comes of it."""

    def __init__(self, site: DemoSite, screen: Screen, stack: ExitStack, signals: list[int]) -> None:
        self._site, self._plan, self._screen, self._stack, self._signals = site, site.plan, screen, stack, signals
        self._limit_s = time.monotonic() + site.plan.real_limit_s
        self._displayed_s = -math.inf
        self._next_s = 0.0  # the simulated time of the next epoch to send
        self._at_box = self._at_hub = Records()
        self._awaited = 0  # solutions that the hub will have when the outage's backlog has cleared
        self._folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pitwall-demo-")))
        address = stack.enter_context(loopback_endpoint())
        self._office = HubProcess(stack, self._folder, site)
        self._processes = [self._office.process]
        station = {"role": "reference", "position_m": site.scenario.position_m(site.reference)}
        self._reference = self._start(site.reference, {"station": station, "rtcm": {"listen": address}})
        source = {"source": f"socket://{address}"}
        self._monitor = self._start(site.monitor, {"station": {"role": "monitor"}, "reference": source})

    def play(self) -> list[Check]:
        plan = self._plan
        if self._office.login:
            self._wait(self._office.serves_pages, self._office.process, "did not serve its pages")
        self._screen.introduce(self._office.login)
        self._narrate("The wall is still.")
        self._run_to(plan.creep_s)
        self._narrate("The wall starts to creep, and gathers speed.")
        self._break_link()
        before_cut = self._cut_power()
        self._run_to(plan.end_s + plan.interval_s)
        self._wait(self._hub_has_all, self._office.process, "did not get all the monitor's records")
        self._screen.narrate(plan.end_s, "The simulation ends, and the backlog falls to 0.")
        self._screen.show_display(self._monitor.display(0))
        return run_checks(self._site, before_cut, self._at_box, self._at_hub)

    def linger(self) -> None:
        """Run on for someone at the pages, at one epoch a second. A signal is the proper end of this."""
        if self._plan.stays:
            self._limit_s = math.inf
            self._screen.remark("The wall comes to rest. The boxes and the hub run on until Ctrl-C.")
        elif self._office.has_visitor() and (left_s := self._limit_s - time.monotonic()) > 1:
            self._screen.remark(f"You are logged in, so it runs on for {left_s:.0f} s. With --stay it has no end.")
        else:
            return
        while time.monotonic() < self._limit_s and self._next_s < self._site.scenario.duration_s:
            self._send_epoch()
            time.sleep(1)
            if not self._check_processes():
                return
            self._show_display()

    def _break_link(self) -> None:
        self._run_to(self._plan.link_down_s)
        self._wait(lambda: bool(self._at_hub.solutions), self._office.process, "did not hear the monitor")
        self._office.air.out_of_reach = self._site.monitor.name
        self._narrate("The monitor's link to the hub fails. It carries on alone.")
        self._run_to(self._plan.link_up_s)
        self._office.air.out_of_reach = None
        self._awaited = len(self._at_box.solutions)
        self._narrate(f"The link is back, with {self._awaited - len(self._at_hub.solutions)} solutions waiting.")

    def _cut_power(self) -> Records:
        """Returns what the monitor had stored."""
        self._run_to(self._plan.power_off_s)
        self._wait(lambda: not self._awaited, self._office.process, "did not get the monitor's backlog")
        stored = self._at_box
        self._monitor.cut_power()
        self._screen.head_table()  # the first heading is about to leave a screen of 24 lines
        self._narrate("The monitor loses power (SIGKILL). The wall goes on moving.")
        self._send_to(self._plan.power_on_s)
        self._monitor.restore_power()
        self._narrate("Power is back, and the monitor starts again from its card.")
        self._await_start(self._monitor)
        return stored

    def _start(self, receiver: Receiver, sections: Sections) -> BoxProcess:
        sections = {**sections, "link": self._office.enrol(receiver.name)}
        box = BoxProcess(self._stack, self._folder, self._site.scenario, receiver, sections)
        self._processes.append(box.process)
        self._await_start(box)
        return box

    def _await_start(self, box: BoxProcess) -> None:
        self._wait(box.has_configured_receiver, box.process, "did not configure its receiver")

    def _run_to(self, end_s: float) -> None:
        """Until the monitor has solved all epochs before that time, so that the story is the same on any machine."""
        self._send_to(end_s)
        last_s = self._next_s - self._plan.interval_s
        self._wait(lambda: self._solved_s() >= last_s, self._monitor.process, "did not solve its epochs")

    def _send_to(self, end_s: float) -> None:
        due_s = time.monotonic()
        while self._next_s < end_s:
            self._send_epoch()
            due_s += 1 / self._plan.epochs_per_real_s
            while (left_s := due_s - time.monotonic()) > 0:
                self._tick(min(left_s, _TICK_S))

    def _send_epoch(self) -> None:
        self._reference.send_epoch()
        self._monitor.send_epoch()
        self._next_s += self._plan.interval_s

    def _wait(self, is_done: Callable[[], bool], process: Process, failure: str) -> None:
        while not is_done():
            self._tick(_TICK_S)
            if time.monotonic() > self._limit_s:
                raise process.fault(f"{failure} within the demo's {self._plan.real_limit_s:g} s")

    def _tick(self, pause_s: float) -> None:
        time.sleep(pause_s)
        if not self._check_processes():
            raise PitwallError(f"interrupted by {signal.Signals(self._signals[0]).name}")
        if self._next_s:
            self._show_news()
            if time.monotonic() > self._displayed_s + _DISPLAY_S:
                self._show_display()

    def _check_processes(self) -> bool:
        """False after a signal. Then that is why a process has ended, as Ctrl-C reaches them all."""
        try:
            for process in self._processes:
                process.check_alive()
        except PitwallError:
            if not self._signals:
                raise
        return not self._signals

    def _show_display(self) -> None:
        self._displayed_s = time.monotonic()
        self._screen.show_display(self._monitor.display(int(self._displayed_s)))

    def _show_news(self) -> None:
        shown = len(self._at_box.solutions)
        self._at_hub, self._at_box = self._office.records(), self._monitor.records()
        delivered = len(self._at_hub.solutions)
        for count, solution in enumerate(self._at_box.solutions[shown:], shown + 1):
            alarms = [record for record in self._at_box.alarms if record.time_ns == solution.time_ns]
            self._screen.add(solution, max(count - delivered, 0), alarms)
        if 0 < self._awaited <= delivered and len(self._at_hub.movements()) >= len(self._at_box.movements()):
            self._awaited = 0
            alarm = ", and the alarm" if self._at_hub.movements() else ""
            now_s = max(self._solved_s(), self._plan.link_up_s)
            self._screen.narrate(now_s, f"The hub now has all that waited{alarm}.")

    def _narrate(self, text: str) -> None:
        self._screen.narrate(self._next_s, text)

    def _solved_s(self) -> float:
        return self._site.elapsed_s(self._at_box.solutions[-1]) if self._at_box.solutions else -1.0

    def _hub_has_all(self) -> bool:
        box, hub = self._at_box, self._at_hub
        return len(hub.solutions) >= len(box.solutions) and len(hub.alarms) >= len(box.alarms)


@contextmanager
def _noting_signals() -> Iterator[list[int]]:
    """A signal that raised an exception could strike while a process is being started, or while clearing up."""
    signals: list[int] = []
    endings = [end for end in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP) if signal.getsignal(end) != signal.SIG_IGN]
    before = {end: signal.signal(end, lambda number, _: signals.append(number)) for end in endings}
    try:
        yield signals
    finally:
        for end, handler in before.items():
            signal.signal(end, handler)
