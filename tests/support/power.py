"""A real box whose runs are recorded and cut short, and the promises that it must keep when it returns.

The story, in epochs of 30 s: the hour changes at 20, the datum is set soon after, the wall slides at 45, and an
operator acknowledges the alarm and then resets the datum.
"""

import json
import os
import re
import shutil
import socket
import subprocess
import sys
import threading
import time
from collections import Counter
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import pairwise

from edge.alarm.datum import read_datums
from edge.formats.nmea import solution_sentences
from edge.gnss.time import MINUTE, format_utc
from edge.simulate.ubx import simulate_ubx
from edge.station.supervisor import Supervisor
from edge.store.database import UnreadableDatabaseError, reading
from edge.store.raw_files import epoch_times, list_files, read_blocks, records_between
from edge.store.writer import read_second_copy
from tests.support.box import DEADLINE_S, RECEIVERS, SCENARIO, Site, free_port, wait_for
from tests.support.power_card import Card, contents, lay_out, read_trace

MOST_LOST_S = 2.0
SLIDE, SLIDE_M = 45, 0.1
ORDERS = {58: ["ack"], 85: ["datum", "reset"]}
_PAUSES = (57, 75, 100)
STORY = replace(SCENARIO, start_ns=SCENARIO.start_ns + 20 * MINUTE, duration_s=7200)
REFERENCE_M = STORY.position_m(RECEIVERS["reference"])
LOGS = {"reference": "reference", "rover": "receiver"}
_AFTERWARDS = 4  # epochs that a returning box is given
_SECTIONS = {"reference": {"position_m": REFERENCE_M}, "storage": {"most_lost_s": MOST_LOST_S}}


@cache
def streams(name):
    motion = (lambda time_s: (SLIDE_M * (time_s >= 30 * SLIDE), 0, 0)) if name == "rover" else None
    return list(simulate_ubx(STORY, replace(RECEIVERS[name], motion=motion)))


@dataclass
class Cut:
    """A box that has just lost its power, and all that went before."""

    files: dict = field(default_factory=dict)
    shown: list = field(default_factory=list)  # every message that it or an operator's command gave out
    kept: list = field(default_factory=list)  # the log, offset and bytes of each burst that survived an earlier cut
    sent: list = field(default_factory=list)  # the same for its last run, with how long before the cut
    epoch: int = 0  # the next that it could get
    was_damaged: bool = False


class Run:
    """One recorded run of a real process from an earlier cut, which ends with a real SIGKILL or a clean stop."""

    def __init__(self, folder, shim, before, epochs, random, kill=False):
        self.before, self._sent, self._root = before, [], folder / "W01" / "data"
        folder.mkdir()
        with ExitStack() as stack:
            own, self._port = lambda thing: stack.enter_context(closing(thing)), free_port()
            site = Site(own, folder, streams, nmea={"listen": f"127.0.0.1:{self._port}"}, **_SECTIONS)
            lay_out(before.files, self._root)
            self._card, self._ends, trace = Card(self._root), _log_ends(self._root), folder / "trace"
            self._recorded = {"LD_PRELOAD": str(shim), "POWER_ROOT": str(self._root), "POWER_TRACE": str(trace)}
            box = site.box.start(**self._recorded)
            wait_for(lambda: trace.exists() and trace.stat().st_size)
            commands = self._feed(site, own, epochs, random) if epochs else []
            time.sleep(random.uniform(0, 0.05))
            box.process.kill() if kill else box.process.terminate()
            assert box.process.wait(DEADLINE_S) == (-9 if kill else 0), box.messages
            self._ended_s = time.monotonic()
            for command in commands:
                command.communicate(timeout=DEADLINE_S)
        self.calls, self.left = read_trace(trace), contents(self._root)
        assert kill or self._card.after_cut(self.calls, None) == self.left, "the shim missed a change to the folder"
        shutil.rmtree(folder)

    def _feed(self, site, own, epochs, random):
        wait_for(lambda: "listening" in site.box.messages)
        own(socket.create_connection(("127.0.0.1", self._port), DEADLINE_S))
        commands = []
        for epoch in range(self.before.epoch, self.before.epoch + epochs):
            for name, log in LOGS.items():
                offset = self._ends[log] + len(site.sent[name])
                site.send(epoch, epoch + 1, [name])
                self._sent.append((time.monotonic(), epoch, log, offset, streams(name)[epoch]))
            if order := ORDERS.get(epoch):
                words = [order[0], site.box.path, *order[1:], "--who", "shift boss", "--why", f"epoch {epoch}"]
                piped = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "env": os.environ | self._recorded}
                commands.append(subprocess.Popen([sys.executable, "-m", "edge.cli", *words], **piped))
            if not self.before.files and epoch in _PAUSES:  # so that a slow machine tells the same story
                _catch_up(site.box, epoch, commands)
            site.box.status()
            time.sleep(random.uniform(0, 0.1))
        return commands

    @property
    def told_the_story(self):
        shown = b"".join(call.data for call in self.calls if call.kind == "O")
        changes = (b"datum set", b"movement raised", b"movement acknowledged", b"datum reset", b"$GPGGA", b'"fixed"')
        return all(change in shown for change in changes) and any(path.suffix == ".gz" for path in self.left)

    def cut(self, random, **options):
        """At a random point: as often just before a sync or just after something was shown as anywhere else."""
        kind = random.choice(["S", "O", "CDRUT", "W"])
        count = random.choice([index + (kind != "S") for index, call in enumerate(self.calls) if call.kind in kind])
        time_s = self.calls[min(count, len(self.calls) - 1)].time_s
        return self._cut(self._card.after_cut(self.calls[:count], random, **options), count, time_s)

    def killed(self):
        return self._cut(self.left, len(self.calls), self._ended_s)

    def _cut(self, files, count, time_s):
        before, sent = self.before, [each for each in self._sent if each[0] < time_s]
        return Cut(
            files,
            before.shown + [call.data for call in self.calls[:count] if call.kind == "O"],
            before.kept,
            [(log, offset, data, time_s - sent_s) for sent_s, _, log, offset, data in sent],
            max((epoch + 2 for _, epoch, *_ in sent), default=before.epoch),
            before.was_damaged,
        )


def _catch_up(box, epoch, commands):
    for command in commands:
        command.wait(DEADLINE_S)
    last_s = STORY.start_ns / 1e9 + 30 * (epoch - 1)
    box.wait(lambda status: status["solution"] and status["solution"]["gps_seconds"] > last_s - 1)


def _log_ends(data_dir):
    return {log: max((file.end for file in list_files(data_dir / "raw" / log)), default=0) for log in LOGS.values()}


def _is_logged(data_dir, log, offset, data):
    blocks = read_blocks(list_files(data_dir / "raw" / log), offset, offset + len(data))
    return b"".join(block for _, block in blocks) == data


def restart(folder, cut):
    """Start a box on what the cut left, and give it a little more. AssertionError names a promise that is broken.

    Gives the seconds of raw data that were lost, and the cut as the start of a further run.
    """
    folder.mkdir()
    try:
        with ExitStack() as stack:
            site = Site(lambda thing: stack.enter_context(closing(thing)), folder, streams, **_SECTIONS)
            data_dir = site.box.data_dir
            lay_out(cut.files, data_dir)
            if not cut.was_damaged:
                lay_out(cut.files, folder / "copy")
                _check_shown(folder / "copy", cut)
            _run_briefly(site, cut.epoch)
        _check_shown(data_dir, cut)
        _check_records(data_dir, cut)
        assert all(_is_logged(data_dir, *burst) for burst in cut.kept), "raw data of an earlier run is lost"
        kept = [burst for burst in cut.sent if _is_logged(data_dir, *burst[:3])]
        lost_s = max((burst[3] for burst in cut.sent if burst not in kept), default=0.0)
        return lost_s, replace(cut, kept=cut.kept + [burst[:3] for burst in kept], sent=[])
    except UnreadableDatabaseError as error:
        raise AssertionError(f"the database is damaged: {error}") from None
    finally:
        shutil.rmtree(folder)


def _run_briefly(site, epoch):
    data_dir, supervisor = site.box.data_dir, Supervisor(site.box.config)
    ends, thread = _log_ends(data_dir), threading.Thread(target=supervisor.run, daemon=True)
    thread.start()
    try:
        site.send(epoch, epoch + _AFTERWARDS)
        wait_for(
            lambda: all(_log_ends(data_dir)[log] >= ends[log] + len(site.sent[name]) for name, log in LOGS.items())
        )
    finally:
        supervisor.stop()
        thread.join(DEADLINE_S)


def _check_shown(data_dir, cut):
    with reading(data_dir / "pitwall.db") as database:
        solutions, alarms = list(database.solutions()), list(database.alarms())
    rows = {solution.time_ns: json.dumps(solution) for solution in solutions}
    for message in cut.shown:
        if message.startswith(b"{") and (solution := json.loads(message)["solution"]):
            assert rows.get(solution[0]) == json.dumps(solution), "a solution that status showed is lost or changed"
    text = b"".join(cut.shown)
    sentences = Counter(re.findall(rb"\$GP[^\r]*\r\n", text))
    stored = b"".join(solution_sentences(solution, REFERENCE_M) for solution in solutions)
    assert sentences.keys() <= set(stored.splitlines(keepends=True)), "a solution that was sent is lost or changed"
    assert set(sentences.values()) <= {1}, "a solution was sent twice"
    told = Counter(re.findall(r"pitwall: alarms: (.*)", text.decode()))
    stored = {f"{format_utc(time_ns)} {name} {change} {json.dumps(why)}" for time_ns, name, change, why in alarms}
    assert told.keys() <= stored, "an alarm that was announced is lost or changed"
    assert cut.was_damaged or set(told.values()) <= {1}, "an alarm was announced twice"


def _check_records(data_dir, cut):
    with reading(data_dir / "pitwall.db") as database:
        solutions, alarms, datum = list(database.solutions()), list(database.alarms()), database.state().get("datum")
        reasons = [json.loads(order.text)["why"] for _, order in database.after("orders")]
    assert cut.was_damaged or not list(data_dir.glob("damaged/*pitwall.db*")), "the database is damaged"
    assert not list(data_dir.glob("damaged/*datum*")), "the spare copy is damaged"
    assert datum == read_second_copy(data_dir).values.get("datum"), "the copies of the datum differ"
    epochs = epoch_times(records_between(list_files(data_dir / "raw/receiver"), None, None))
    odd = sorted(STORY.elapsed_s(time_ns) / 30 for time_ns in {solution.time_ns for solution in solutions} ^ {*epochs})
    assert not odd and len(epochs) == len(solutions), f"the solutions are not those of the logged epochs, at {odd}"

    given = len(re.findall(rb"is acknowledged|The order is stored", b"".join(cut.shown)))
    assert given <= len(reasons) == len(set(reasons)), "an order is lost or doubled"
    changes = [record.change for record in alarms if record.name == "datum"]
    assert changes == ["set", "reset"][: len(read_datums(datum)) if datum else 0], "the datum was set twice"
    movement = [record.change for record in alarms if record.name == "movement"]
    assert all(first != second for first, second in pairwise(movement)), "an alarm record is doubled"
    slide_ns = STORY.start_ns + SLIDE * MINUTE // 2
    if datum and read_datums(datum)[0].time_ns < slide_ns:
        assert solutions[-1].state == "ok" or abs(solutions[-1].time_ns - slide_ns) < 5 * MINUTE, "no good solution"
        is_due = solutions[-1].time_ns > slide_ns + 5 * MINUTE
        assert movement.count("raised") == 1 or not (is_due or movement), "the slide is not raised exactly once"


def damaged(cut):
    """As a failing card might leave it: nothing of the database can be read."""
    files = {path: data for path, data in cut.files.items() if not path.name.endswith("-wal")}
    files |= {path: bytes(len(data) or 1024) for path, data in files.items() if path.name == "pitwall.db"}
    return replace(cut, files=files, was_damaged=True)


# Each removes some of the box's syncs, as if the calls were not there.
SYNCS_REMOVED = {
    "all": lambda path, is_folder: True,
    "of raw files": lambda path, is_folder: not is_folder and path.parts[0] == "raw",
    "of the database": lambda path, is_folder: path.name.startswith("pitwall.db"),
    "of the spare copy": lambda path, is_folder: path.name.startswith("datum"),
    "of folders": lambda path, is_folder: is_folder,
}
