"""The screen: the monitor's solutions beside the truth, what happens between them, and the verdict."""

import itertools
import math
import os
import shutil
import textwrap
from collections.abc import Sequence
from typing import TextIO

from edge.demo.checks import Check
from edge.demo.processes import Login
from edge.demo.site import MINUTE_S, DemoSite, clock
from edge.gnss.coordinates import Vector
from edge.gnss.records import AlarmRecord, Solution
from edge.station.panel.screen import framed

_WIDTH = 79
_ROW_S = 10 * MINUTE_S
_ROW = "{:>4}  {:<13}{:>17}  {:>17} {:>5}  {:<8} {:>7}"
_BOLD, _RED, _GREEN = "1", "1;31", "1;32"
_NEWS = {
    ("datum", "set"): "The monitor has settled and set its datum: the zero for displacement.",
    ("movement", "raised"): "ALARM: the monitor has raised `movement`.",
    ("movement", "acknowledged"): "The monitor has your acknowledgement. The alarm still stands.",
    ("datum", "reset"): "You have reset the datum, so the estimate starts again from zero.",
    ("no-data", "cleared"): "It records the gap as a `no-data` alarm, raised and now cleared.",
}


class Screen:
    """A table that grows. A terminal also gets colours, and a foot with the newest row and the LCD."""

    def __init__(self, site: DemoSite, output: TextIO) -> None:
        self._site, self._output = site, output
        self._is_terminal = output.isatty()
        self._has_colour = self._is_terminal and not os.environ.get("NO_COLOR")
        self._columns = shutil.get_terminal_size().columns
        self._row = ""
        self._panel: list[str] = []
        self._legend = ["", "The monitor's LCD"]
        self._foot_lines = 0

    def introduce(self, login: Login | None) -> None:
        plan = self._site.plan
        text = (
            f"A monitor box on a pit wall, a reference box {math.hypot(*self._site.monitor.offset_m):.0f} m away and"
            " the office's hub run here as real `pitwall` processes. The satellites, receivers, radio and wall are"
            f" simulated, at {plan.epochs_per_real_s * plan.interval_s:.0f} times real speed. The backlog is the number"
            " of solutions that the monitor has stored and the hub has not; a few always wait for the next radio slot."
        )
        self._say(*textwrap.wrap(text, _WIDTH), "")
        if login:
            place = [f"Watch at http://{login.endpoint}/", f"Log in as {login.user} with password {login.password}"]
            self._say(*(self._styled(line, _BOLD) for line in place))
            self._legend += ["", *place]
        else:
            self._say("For the web pages too, install Pitwall with its `box` or `office` extra.")
        self.head_table()

    def head_table(self) -> None:
        axes = f"{'east':>5} {'north':>5} {'up':>5}"
        self._say("")
        self._say(self._styled(_ROW.format("", "", "estimate, mm", "truth, mm", "error", "", "").rstrip(), _BOLD))
        self._say(self._styled(_ROW.format("time", "state", axes, axes, "mm", "alarm", "backlog"), _BOLD))

    def add(self, solution: Solution, backlog: int, alarms: Sequence[AlarmRecord] = ()) -> None:
        """Show a solution, with the alarm records of its time."""
        elapsed_s = self._site.elapsed_s(solution)
        estimate_m, truth_m = solution.displacement_m, self._site.truth_m(elapsed_s)
        error = f"{1000 * math.dist(estimate_m, truth_m):.1f}" if estimate_m else "-"
        cells = solution.state, _axes_mm(estimate_m), _axes_mm(truth_m), error, solution.alarm, backlog
        row = _ROW.format(clock(elapsed_s), *cells)
        news = [record for record in alarms if (record.name, record.change) in _NEWS]
        for record in news:
            self.narrate(elapsed_s, _NEWS[record.name, record.change], is_alarm=record.change == "raised")
        if news or elapsed_s % _ROW_S == 0:
            self._row = ""
            self._say(row)
        else:
            self._row = row

    def show_display(self, lines: list[str]) -> None:
        beside = itertools.zip_longest(framed(lines), self._legend, fillvalue="")
        self._panel = [f"{line}  {words}".rstrip() for line, words in beside]
        self._say()

    def narrate(self, elapsed_s: float, text: str, is_alarm: bool = False) -> None:
        self._say(self._styled(f"{clock(elapsed_s):>4}  > {text}", _RED if is_alarm else _BOLD))

    def conclude(self, checks: Sequence[Check]) -> None:
        self._row = ""
        panel, self._panel = self._panel, []
        self._say("", *panel, "")
        for topic, holds, finding in checks:
            mark = self._styled("pass", _GREEN) if holds else self._styled("FAIL", _RED)
            self._say(f"{mark}  {topic:<10}  {finding}")

    def remark(self, text: str) -> None:
        self._say("", *textwrap.wrap(text, _WIDTH))

    def clear_foot(self) -> None:
        self._row, self._panel = "", []
        self._say()

    def _styled(self, text: str, style: str) -> str:
        return f"\x1b[{style}m{text}\x1b[m" if self._has_colour else text

    def _say(self, *lines: str) -> None:
        """Above the foot, whose lines are cut short, as one that wrapped could not be drawn over."""
        back = f"\x1b[{self._foot_lines}F\x1b[J" if self._foot_lines else ""
        has_foot = self._is_terminal and (self._row or self._panel)
        foot = [line[: self._columns - 1] for line in (self._row, *self._panel)] if has_foot else []
        self._foot_lines = len(foot)
        print(back + "".join(f"{line}\n" for line in (*lines, *foot)), end="", file=self._output, flush=True)


def _axes_mm(enu_m: Vector | None) -> str:
    cells = [f"{round(1000 * axis_m, 1) + 0.0:.1f}" for axis_m in enu_m] if enu_m else ["-"] * 3  # + 0.0: never -0.0
    return " ".join(cell.rjust(5) for cell in cells)
