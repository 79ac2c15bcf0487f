"""The demo as a process, away from the checkout, with two real boxes and a real hub under it."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import pytest

from edge.cli import main
from edge.demo import run
from edge.demo.checks import Check

DEADLINE_S = 120
COMMAND = ("-m", "edge.cli", "demo")


def command_with(plan, *flags):
    """The same command on another plan."""
    script = f"""
import functools, sys, edge.cli, edge.demo as demo
demo.Plan = functools.partial(demo.Plan, {plan})
sys.exit(edge.cli.main(["demo", *{flags}]))
"""
    return "-c", script


@pytest.fixture
def start(tmp_path):
    """Starts the demo without the office extra, and checks afterwards that no process or file is left."""
    folder = tmp_path / 'dépôt "7"'
    folder.mkdir()
    (core := tmp_path / "core").mkdir()
    for extra in ("cryptography", "paho", "hatanaka"):
        (core / f"{extra}.py").write_text("raise ImportError")
    path = os.pathsep.join(filter(None, [str(core), os.environ.get("PYTHONPATH")]))
    environment = os.environ | {"TMPDIR": str(folder), "PYTHONPATH": path}
    demos = []

    def start(arguments):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        place = {"cwd": folder, "env": environment, "start_new_session": True}
        demos.append(subprocess.Popen([sys.executable, *arguments], **pipes, **place))
        return demos[0]

    yield start
    with demos[0]:
        if left := running_in_group(demos[0].pid):
            os.killpg(demos[0].pid, signal.SIGKILL)
    assert (left, list(folder.iterdir())) == ([], [])


def running_in_group(group):
    """The command lines. A process that has ended, and that init has yet to reap, has none."""
    commands = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if os.getpgid(int(process.name)) == group and (command := (process / "cmdline").read_text()):
                commands.append(command)
    return commands


def wait_for_first_row(demo):
    assert any(line.lstrip().startswith("0:") for line in demo.stdout), demo.stderr.read()


@pytest.mark.slow
def test_the_whole_story_in_haste(start):
    demo = start(command_with("epochs_per_real_s=200"))
    output, errors = demo.communicate(timeout=DEADLINE_S)
    assert (demo.returncode, errors) == (0, ""), output
    assert output.count("\npass  ") == 5
    assert "holds all 301 solutions and 4 alarm records, exactly once" in output
    assert int(re.search(r"link is back, with (\d+) solutions waiting", output)[1]) >= 80
    assert "all that waited, and the alarm" in output
    _, state, *numbers_mm, _, alarm, _ = re.search("^2:40 .*", output, re.MULTILINE)[0].split()
    assert (state, alarm, numbers_mm[3:]) == ("ok", "movement", ["45.0", "-60.0", "-35.0"])
    assert list(map(float, numbers_mm[:3])) == pytest.approx([45, -60, -35], abs=6)
    assert re.search(r"^Watch at http://127.0.0.1:\d+/\nLog in as demo with password \w{10}$", output, re.MULTILINE)
    assert "\n|ALARM movement     *|" in output
    assert "\x1b" not in output
    assert max(map(len, output.splitlines())) <= 80


@pytest.mark.slow
def test_when_asked_it_stays_until_ctrl_c(start):
    demo = start(command_with("epochs_per_real_s=200", "--stay"))
    assert any("run on until Ctrl-C" in line for line in demo.stdout), demo.stderr.read()
    with pytest.raises(subprocess.TimeoutExpired):
        demo.wait(3)
    os.killpg(demo.pid, signal.SIGINT)
    assert (demo.communicate(timeout=DEADLINE_S)[1], demo.returncode) == ("", 0)


def test_a_failed_check_is_exit_code_1(monkeypatch, capsys):
    checks = [Check("creep", True, "fine"), Check("alarm", False, "never raised")]
    monkeypatch.setattr(run, "_Demo", lambda *_: SimpleNamespace(play=lambda: checks, linger=list))
    assert main(["demo"]) == 1
    output, errors = capsys.readouterr()
    assert output.endswith("FAIL  alarm       never raised\n")
    assert errors == "pitwall: the demo failed its checks: alarm\n"


@pytest.mark.slow
@pytest.mark.parametrize(("send", "ending"), [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM)])
def test_a_signal_ends_it_cleanly(start, send, ending):
    demo = start(COMMAND)
    wait_for_first_row(demo)
    send(demo.pid, ending)
    assert demo.communicate(timeout=DEADLINE_S)[1] == f"pitwall: interrupted by {ending.name}\n"
    assert demo.returncode == 1


@pytest.mark.slow
def test_the_death_of_a_box_is_reported(start):
    demo = start(COMMAND)
    wait_for_first_row(demo)
    _, reference, _ = map(int, Path(f"/proc/{demo.pid}/task/{demo.pid}/children").read_text().split())
    os.kill(reference, signal.SIGKILL)
    errors = demo.communicate(timeout=DEADLINE_S)[1]
    assert demo.returncode == 1
    assert errors.startswith("pitwall: the reference box was killed by signal 9; it last said:\n")


def test_a_box_that_refuses_to_start_is_quoted(start):
    demo = start(command_with("interval_s=61.0"))
    errors = demo.communicate(timeout=DEADLINE_S)[1]
    assert demo.returncode == 1
    assert re.search(r"stopped with exit code 2.*\n.*interval_s = 61", errors)


def test_it_ends_when_its_time_is_up(start):
    demo = start(command_with("real_limit_s=0"))
    errors = demo.communicate(timeout=DEADLINE_S)[1]
    assert demo.returncode == 1
    assert "did not configure its receiver within the demo's 0 s" in errors
