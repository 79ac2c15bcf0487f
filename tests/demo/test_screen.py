import io
import re

from edge.demo.checks import Check
from edge.demo.processes import Login
from edge.demo.screen import Screen
from edge.demo.site import DemoSite, Plan
from edge.gnss.records import AlarmRecord, Solution
from edge.gnss.time import MINUTE

COLOUR, WIPE = r"\x1b\[[0-9;]*m", r"\x1b\[(\d+)F\x1b\[J"


class Terminal(io.StringIO):
    def isatty(self):
        return True


def play(output):
    site = DemoSite(Plan())
    report = Screen(site, output)
    report.introduce(Login("127.0.0.1:80", "demo", "secret"))
    for minute in range(161):
        time_ns = site.scenario.start_ns + minute * MINUTE
        estimate_m = tuple(1.1 * axis_m for axis_m in site.truth_m(60 * minute))
        state, alarm = "weak-geometry" if minute == 160 else "ok", "movement" if minute >= 84 else "none"
        alarms = [AlarmRecord(time_ns, "movement", "raised", {})] * (minute == 84)
        report.add(Solution(time_ns, state, displacement_m=estimate_m, alarm=alarm), minute, alarms)
        report.show_display([f"minute {minute}".ljust(20)] * 4)
    report.conclude([Check("creep", True, "fine"), Check("hub", False, "empty")])
    return output.getvalue()


def test_rows_come_every_ten_minutes_and_with_news():
    lines = play(io.StringIO()).splitlines()
    alarm = lines.index("1:24  > ALARM: the monitor has raised `movement`.")
    assert [line[:4] for line in lines[alarm - 2 : alarm + 3]] == ["1:10", "1:20", "1:24", "1:24", "1:30"]
    assert lines[-11:] == [
        "2:40  weak-geometry 49.5 -66.0 -38.5   45.0 -60.0 -35.0   8.3  movement     160",
        "",
        "+--------------------+",
        "|minute 160          |  The monitor's LCD",
        "|minute 160          |",
        "|minute 160          |  Watch at http://127.0.0.1:80/",
        "|minute 160          |  Log in as demo with password secret",
        "+--------------------+",
        "",
        "pass  creep       fine",
        "FAIL  hub         empty",
    ]
    assert max(map(len, lines)) < 80  # the live row must leave the last column free


def test_a_terminal_is_left_with_the_text_that_a_pipe_gets(monkeypatch):
    monkeypatch.delenv("NO_COLOR", raising=False)
    shown = play(Terminal())
    assert re.search(r"0:01  ok .*\n\+-+\+\n\|minute 1 ", shown)
    assert "\x1b[1;31mFAIL" in shown
    first, *rest = re.split(WIPE, re.sub(COLOUR, "", shown))
    left = first.splitlines()
    for wiped, text in zip(rest[::2], rest[1::2], strict=True):
        left[-int(wiped) :] = text.splitlines()
    assert left == play(io.StringIO()).splitlines()


def test_no_color_is_honoured(monkeypatch):
    monkeypatch.setenv("NO_COLOR", "1")
    assert "\x1b" not in re.sub(WIPE, "", play(Terminal()))
