"""The computers of a site. Each runs a real process on a small disk of its own, and can lose its power."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from edge.station.status_socket import ask
from tests.support.box import DEADLINE_S
from tests.support.linked import LinkedBox, LinkedSite, lasting_port
from tests.support.network import Network
from tests.support.power_card import Card, build_shim, lay_out, read_trace
from tests.support.soak.plan import HUB, INTERVAL_S, MONITOR, REFERENCE, STANDBY

CARD_MB, HUB_DISK_MB = 32, 400  # the boxes must drop old data from the first week on
# Commits and news come more often than by default, so that the feeding need not wait for them.
_STORAGE = ("[link]\n", "[storage]\nmost_lost_s = 0.2\n\n[link]\n")
_LEVEL = ("[link]\n", '[[level]]\nname = "amber"\ndisplacement_mm = 35\n\n[link]\n')
_OFFICE = """
[web]
listen = "127.0.0.1:{port}"
token_file = "web.token"

[notify]
gap_s = 0

[[webhook]]
name = "sms"
url = "{webhook}"

[[group]]
name = "duty"
webhooks = ["sms:duty"]

[network]
references = ["REF"]
monitors = ["W01"]
"""


class Usage(NamedTuple):
    memory_mb: float
    descriptors: int
    threads: int


class Machine:
    """It needs a mount namespace of its own."""

    def __init__(self, words, data_dir, size_mb, shim, prelude=""):
        self.process, self.data_dir, self.cpu_s = None, data_dir, 0.0
        self._words, self._prelude, self._shim, self._card = words, prelude, shim, None
        disk = data_dir.parent
        self._trace, self._fuse, self.log = (disk.with_name(name) for name in ("trace", "fuse", "messages"))
        self._hog = disk / "hog"
        data_dir.mkdir(parents=True)
        subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={size_mb}m", "disk", disk], check=True)
        data_dir.mkdir()

    def start(self, is_recorded):
        """Only a recorded run can lose what it has not synced."""
        self._trace.unlink(missing_ok=True)
        self._card = Card(self.data_dir) if is_recorded else None
        self.process = self._spawn(self._words, self._prelude)

    def command(self, *words):
        return self._spawn([words[0], self._words[1], *words[1:]]).wait(DEADLINE_S)

    def light_fuse(self, syncs):
        """The process dies just before the sync that follows that many more."""
        self._trace.with_name("lit").write_bytes(bytes(syncs))
        self._trace.with_name("lit").rename(self._fuse)

    def cut_power(self, random):
        """True if the disk lost or tore anything."""
        self.kill()
        self._fuse.unlink(missing_ok=True)
        if not self._card:
            return False
        calls = read_trace(self._trace) if self._trace.exists() else []
        left = self._card.after_cut(calls, random)
        self._trace.unlink(missing_ok=True)
        has_lost = any(
            not path.name.endswith("-shm") and path.read_bytes() != left.get(path.relative_to(self.data_dir))
            for path in self.data_dir.rglob("*")
            if path.is_file()
        )
        shutil.rmtree(self.data_dir)
        lay_out(left, self.data_dir)
        return has_lost

    def kill(self):
        if self.process:
            with suppress(ProcessLookupError):
                self.cpu_s += sum(map(_cpu_s, self._family().values()))
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
        self.process = None

    def stop(self):
        self.process.terminate()
        assert self.process.wait(DEADLINE_S) == 0
        self.process = None

    def swap_disk(self, image=None):
        shutil.rmtree(self.data_dir)
        shutil.copytree(image, self.data_dir) if image else self.data_dir.mkdir()

    def close(self):
        self.kill()
        subprocess.run(["umount", "--lazy", self.data_dir.parent], check=True)

    def fill(self):
        """As another program would, which also takes whatever is freed."""
        with suppress(OSError), self._hog.open("ab", buffering=0) as hog:
            while hog.write(bytes(1 << 20)):
                pass

    def make_room(self):
        self._hog.unlink()

    def usage(self):
        """Of the process, and of each child under its name."""
        return {name: _usage(folder) for name, folder in self._family().items()} if self.process else {}

    def _family(self):
        family = {"": Path(f"/proc/{self.process.pid}")}
        for children in family[""].glob("task/*/children"):
            with suppress(OSError):
                for folder in (Path(f"/proc/{pid}") for pid in children.read_text().split()):
                    words = (folder / "cmdline").read_text().split("\0")
                    if len(words) > 3 and "edge.child" in words[2]:  # else it has ended, or not yet begun
                        family[words[3]] = folder
        return family

    def _spawn(self, words, prelude=""):
        recorded = {"LD_PRELOAD": self._shim, "POWER_ROOT": self.data_dir, "POWER_TRACE": self._trace}
        environment = os.environ | (recorded | {"POWER_FUSE": self._fuse} if self._card else {})
        program = f"import sys\n{prelude}\nfrom edge.cli import main\nsys.exit(main())"
        with self.log.open("a") as log:
            command = [sys.executable, "-c", program, *words]
            return subprocess.Popen(command, stdout=log, stderr=log, env=environment, preexec_fn=os.setpgrp)


def _usage(folder):
    fields = dict(line.split(":", 1) for line in (folder / "status").read_text().splitlines())
    memory_kb = sum(int(fields.get(name, "0").split()[0]) for name in ("RssAnon", "VmSwap"))
    return Usage(memory_kb * 1024 / 1e6, len(os.listdir(folder / "fd")), int(fields["Threads"]))


def _cpu_s(folder):
    with suppress(OSError):
        return sum(map(int, (folder / "stat").read_text().rpartition(")")[2].split()[11:13])) / os.sysconf("SC_CLK_TCK")
    return 0.0


class BoxMachine(Machine):
    def __init__(self, box: LinkedBox, network, shim, prelude):
        super().__init__(["run", box.path], box.data_dir, CARD_MB, shim, prelude)
        self.wire, self.path, self.network = box.wire, box.path, network

    def stop(self):
        super().stop()
        self.wire.hang_up()

    def shown(self):
        """What `status` would be told, with its health; None until it has anything to tell."""
        assert self.process.poll() is None, f"a box has died:\n{self.log.read_text()[-2000:]}"
        state = ask(self.data_dir)
        return state and (state, state.health)


class _Site(LinkedSite):
    def add_box(self, name, role, *edits):
        network = Network(self.config.address.port)
        network.start()
        detour = (f':{network.target_port}"', f':{network.port}"')
        return self._add(name, role, ["tls"], detour, _STORAGE, ('"data"', '"card/data"'), *edits), network


def build_site(stack, folder, reference_m, webhook, prelude=""):
    """The hub's configuration, and each machine by its name. The monitor's process runs `prelude` first."""

    def own(thing):
        stack.callback(thing.close)
        return thing

    office = ("\n# Every radio", _OFFICE.format(port=lasting_port(), webhook=webhook) + "\n# Every radio")
    site, shim = _Site(own, folder, ('"archive"', '"disk/archive"'), office), build_shim(folder)
    machines = {HUB: own(Machine(["hub", site.config.path], site.config.data_dir, HUB_DISK_MB, shim))}
    position = ("\n[receiver]\n", f"position_m = {list(reference_m)}\n\n[receiver]\n")
    live = ("live_interval_s = 10", f"live_interval_s = {INTERVAL_S}")
    timeout = ("[reference]\n", "[reference]\ntimeout_s = 2\n")
    for name, edits in {REFERENCE: (position, live), MONITOR: (timeout, _LEVEL), STANDBY: (live,)}.items():
        box, network = site.add_box(name, "monitor" if name == MONITOR else "reference", *edits)
        stack.callback(network.stop)
        machines[name] = own(BoxMachine(box, network, shim, prelude if name == MONITOR else ""))
    return site.config, machines
