"""The releases in a box's data folder: which one runs, the trial of a new one, and the way back.

Each release is started by the installed one, so what passes between them never changes: docs/internals/upgrade.md.
"""

import json
import logging
import os
import select
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, NoReturn

import edge
from edge.link.upgrade import release_order
from edge.store.folder import database_path, is_in_use, make_folder, replace_durably, set_aside, sync

VERSION = 1
FOLDER = "releases"
GUARD, HELD_PORTS = "PITWALL_GUARD", "PITWALL_HELD_PORTS"  # in the environment: descriptors
ALIVE, PROVEN = b".", b"!"  # from a release on trial to its guard
SILENT_S = 45.0  # before systemd's watchdog would end the guard too
_STOP_S = 15.0
_MOST_STARTS = 2  # one power cut is no fault of the release
_PROGRAM = "import sys; sys.path.insert(0, sys.argv.pop(1)); from {} import {} as it; sys.exit(it())"

log = logging.getLogger(__name__)


class Releases(NamedTuple):
    """What is stored of them. Each step of an upgrade is one write of this, so a power cut leaves it whole."""

    current: str = ""  # empty for the installed one
    cursor: int = 0  # the key of the last piece that has come
    is_due: bool = False  # a whole wheel waits
    trial: str = ""
    trial_s: float = 0.0
    starts: int = 0  # of that trial
    worked: Sequence[str] = ()  # before it
    failure: str = ""  # of the last upgrade. With `trial`, the way back has yet to be taken


def read_releases(data_dir: Path) -> Releases:
    with suppress(OSError, ValueError, KeyError, TypeError):
        fields = json.loads((data_dir / FOLDER / "releases.json").read_bytes())
        return Releases(**{name: fields[name] for name in Releases._fields})
    return Releases()


def write_releases(data_dir: Path, releases: Releases) -> Releases:
    make_folder(data_dir / FOLDER)
    text = json.dumps({"version": VERSION, **releases._asdict()})
    replace_durably(data_dir / FOLDER / "releases.json", [text.encode()])
    return releases


def copy_folder(data_dir: Path) -> Path:
    """For the database and the small files as they were, if the release on trial will change their format."""
    return data_dir / FOLDER / "before"


def command(release: Path | None, module: str, function: str, words: Sequence[str]) -> list[str]:
    """To call a function of that release, or of the installed one."""
    python = [sys.executable, *["-I"] * sys.flags.isolated]
    return [*python, "-c", _PROGRAM.format(module, function), str(release or os.devnull), *words]


def start_again(words: Sequence[str]) -> NoReturn:
    """As the installed release, which chooses."""
    os.execv(sys.executable, command(None, "edge.cli", "main", words))


def hand_over(data_dir: Path, module: str, words: Sequence[str], runs_box: bool) -> None:
    """Become `main` of that module in the release that is in use. Returns if that is this one.

    Only the folder's owner does so. The service can write there, so root must never run what it finds.
    """
    folder = data_dir / FOLDER
    if Path(edge.__file__).parents[2].name == FOLDER or not folder.is_dir() or folder.stat().st_uid != os.geteuid():
        return
    if runs_box and read_releases(data_dir).trial and not is_in_use(data_dir):
        _guard(data_dir, words)
    releases = read_releases(data_dir)
    name = releases.trial if releases.trial and not releases.failure and not runs_box else releases.current
    if release_order(name) > release_order(edge.__version__) and (folder / name / "edge").is_dir():
        os.execv(sys.executable, command(folder / name, module, "main", words))


def let_go_of_ports() -> None:
    for descriptor in os.environ.pop(HELD_PORTS, "").split():
        with suppress(OSError, ValueError):
            os.close(int(descriptor))


def _guard(data_dir: Path, words: Sequence[str]) -> None:
    """Run the release on trial as a child. Returns once the way back has been taken."""
    releases = read_releases(data_dir)
    try:
        if not releases.failure and releases.starts < _MOST_STARTS:
            releases = write_releases(data_dir, releases._replace(starts=releases.starts + 1))
            failure = _try(data_dir, releases, words)
        else:
            failure = "its trial was cut short twice"
    except OSError as error:
        failure = f"its trial cannot be run: {error.strerror}"
    releases = releases._replace(failure=releases.failure or f"{releases.trial} was taken back, as {failure}")
    log.warning("%s", releases.failure)
    with suppress(OSError):  # on a card that cannot be written, the old release still runs
        write_releases(data_dir, releases)
        _put_back(data_dir)
        write_releases(data_dir, releases._replace(trial=""))


def _try(data_dir: Path, releases: Releases, words: Sequence[str]) -> str:
    """Why it failed. If it does not, or the box is told to stop, this process ends when the child does."""
    heard, told = os.pipe()
    environment = {name: value for name, value in os.environ.items() if name not in ("WATCHDOG_PID", HELD_PORTS)}
    program = command(data_dir / FOLDER / releases.trial, "edge.cli", "main", words)
    child = subprocess.Popen(program, env=environment | {GUARD: str(told)}, pass_fds=[told])
    os.close(told)
    stops = []

    def pass_on(number: int, _frame: object) -> None:
        stops.append(number)
        child.send_signal(number)

    handlers = {number: signal.signal(number, pass_on) for number in (signal.SIGTERM, signal.SIGINT)}
    failure = _watch(heard, releases.trial_s)
    if not failure:
        try:
            write_releases(data_dir, Releases(releases.trial, releases.cursor))
        except OSError as error:
            failure = f"the card cannot be written: {error.strerror}"
    os.close(heard)  # by which the child knows that its trial is over
    if failure:
        child.terminate()
        with suppress(subprocess.TimeoutExpired):
            child.wait(_STOP_S)
        child.kill()
    else:
        let_go_of_ports()
    code = child.wait()
    if stops and failure:  # the trial begins again at the next start
        write_releases(data_dir, releases._replace(starts=releases.starts - 1))
    if stops or not failure:
        sys.exit(code if code >= 0 else 1)
    for number, handler in handlers.items():
        signal.signal(number, handler)
    return failure


def _watch(heard: int, trial_s: float) -> str:
    """Nothing once the child has proved itself. Else why not, in its own last words if it had any."""
    end_s, lack = time.monotonic() + trial_s, ""
    while (left_s := end_s - time.monotonic()) > 0:
        if not select.select([heard], [], [], min(left_s, SILENT_S))[0]:
            return lack or ("it hung" if left_s > SILENT_S else "it was not healthy in time")
        if not (lines := os.read(heard, 65536).splitlines()):
            return lack or "it stopped"
        if PROVEN in lines:
            return ""
        lack = lines[-1].removeprefix(ALIVE).decode(errors="replace")
    return lack or "it was not healthy in time"


def _put_back(data_dir: Path) -> None:
    """The raw logs stay, and the old release solves them again. The database goes last, so all can be repeated."""
    database, copies = database_path(data_dir), copy_folder(data_dir)
    if not (copies / database.name).exists():
        return
    set_aside(data_dir, [database.with_name(database.name + ending) for ending in ("", "-wal", "-shm")])
    for path in copies.glob("*.json"):
        replace_durably(data_dir / path.name, [path.read_bytes()])
    (copies / database.name).rename(database)
    sync(data_dir)
    shutil.rmtree(copies, ignore_errors=True)
