"""The demo's real `pitwall` processes, two boxes and a hub, and the radio channel between them."""

import fcntl
import importlib.util
import json
import os
import queue
import secrets
import select
import socket
import subprocess
import sys
import threading
import time
import tty
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from edge.demo.checks import Records
from edge.demo.site import DemoSite
from edge.errors import PitwallError
from edge.hub.archive.database import snapshot
from edge.hub.archive.station import Archive
from edge.hub.config import CONFIG_FILE
from edge.hub.site.register import Register, RegisteredStation, write_register, write_whole
from edge.link.configuration import key_file_text
from edge.link.replication import KEY_BYTES
from edge.simulate import Receiver, Scenario
from edge.simulate.standins import UbloxStandIn
from edge.simulate.ubx import simulate_ubx
from edge.station.config import load_config
from edge.station.panel.screen import screen
from edge.station.status import read_box_status
from edge.store.database import reading
from edge.store.folder import database_path
from edge.web.settings import users_path
from edge.web.users import changing, key_of, new_user

_STOP_S = 4.0  # before it is killed

Sections = Mapping[str, Mapping[str, Any]]


class Process:
    """A real `pitwall` process with a configuration of its own. It starts at once, and is ended by `stack`."""

    def __init__(self, stack: ExitStack, title: str, command: str, config: Path, sections: Sections) -> None:
        self._title, self.config, self._log = title, config, config.with_suffix(".log")
        self._command = [sys.executable, "-m", "edge.cli", command, str(config)]
        self._child: subprocess.Popen[bytes] | None = None
        config.write_text(_toml(sections), encoding="utf-8")
        stack.callback(self._stop)
        self.start()

    def start(self) -> None:
        with self._log.open("ab") as log:
            fcntl.flock(log, fcntl.LOCK_SH)  # held until the process and all that it starts have ended
            # In our own folder, so that nothing called `edge` in the user's can be imported.
            self._child = subprocess.Popen(
                self._command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, cwd=self.config.parent
            )

    def kill(self) -> None:
        if self._child:
            self._child.kill()
            self._child.wait()
            self._child = None

    def check_alive(self) -> None:
        if self._child and (code := self._child.poll()) is not None:
            raise self.fault(f"was killed by signal {-code}" if code < 0 else f"stopped with exit code {code}")

    def has_said(self, words: str) -> bool:
        return words in self._log.read_text(errors="replace")

    def fault(self, what: str) -> PitwallError:
        """An error with the process's last words, as its log is about to be removed."""
        lines = self._log.read_text(errors="replace").splitlines()[-5:]
        said = "".join(f"\n    {line}" for line in lines)
        return PitwallError(f"the {self._title} {what}" + (f"; it last said:{said}" if said else ""))

    def _stop(self) -> None:
        deadline_s = time.monotonic() + _STOP_S
        if self._child:
            self._child.terminate()
        with self._log.open("ab") as log:
            while time.monotonic() < deadline_s:
                with suppress(BlockingIOError):
                    fcntl.flock(log, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(0.02)
        self.kill()


def _toml(sections: Sections) -> str:
    """JSON's strings, numbers and arrays are also TOML's."""
    return "".join(
        f"[{section}]\n" + "".join(f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in table.items())
        for section, table in sections.items()
    )


@contextmanager
def loopback_endpoint() -> Iterator[str]:
    """A free port. While we hold it without listening, our server can listen there and nobody else is given it."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{holder.getsockname()[1]}"


_BAUD = 115200


class BoxProcess:
    """A real `pitwall run` process, with a stand-in for its receiver.

    All that it starts is ended by `stack`. `sections` adds to the configuration, and must give the role.
    """

    def __init__(
        self, stack: ExitStack, folder: Path, scenario: Scenario, receiver: Receiver, sections: Sections
    ) -> None:
        role = sections["station"]["role"]
        self._has_power = True
        self._database = database_path(folder / role)
        self._bursts = simulate_ubx(scenario, receiver)
        self._unsent: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._standin = stack.enter_context(UbloxStandIn(baud=_BAUD))
        # Sending waits while the box does not read, and a stuck box must not hold up the demo.
        threading.Thread(target=self._send, name="sender", daemon=True).start()
        stack.callback(self._unsent.put, b"")
        port = {"port": self._standin.port, "profile": "ublox-f9p", "baud": _BAUD, "interval_s": receiver.interval_s}
        station = {"name": receiver.name, "data_dir": role, **sections["station"]}
        sections = {**sections, "station": station, "receiver": port}
        self.process = Process(stack, f"{role} box", "run", folder / f"{role}.toml", sections)

    def has_configured_receiver(self) -> bool:
        return self._standin.configured.is_set()

    def send_epoch(self) -> None:
        if self._has_power:
            self._unsent.put(next(self._bursts))

    def cut_power(self) -> None:
        """The receiver loses its settings too."""
        self._has_power = False
        self.process.kill()
        self._standin.unplug()

    def restore_power(self) -> None:
        self._has_power = True
        self._standin.plug()
        self.process.start()

    def display(self, second: int) -> list[str]:
        """What its LCD would show. Without power that is nothing."""
        lines = screen(read_box_status(load_config(self.process.config)), second)
        return lines if self._has_power else [" " * len(line) for line in lines]

    def records(self) -> Records:
        with reading(self._database) as database:
            return Records(list(database.solutions()), list(database.alarms()), database.state().get("datum"))

    def _send(self) -> None:
        for burst in iter(self._unsent.get, b""):
            self._standin.emit(burst)


_USER = "demo"


class Login(NamedTuple):
    """Where and how to log in to the hub's pages. It is made for this run."""

    endpoint: str
    user: str
    password: str


def can_serve_pages() -> bool:
    return all(importlib.util.find_spec(package) for package in ("bottle", "waitress"))


def make_login(endpoint: str, data_dir: Path) -> Login:
    login = Login(endpoint, _USER, secrets.token_hex(5))
    with changing(users_path(data_dir)) as users:
        users[key_of(login.user)] = new_user(login.user, "operator", login.password)
    return login


# Slots follow GNSS time. This cycle goes into an epoch's 30 s with 0.1 s over, so the slots come round however
# fast the epochs are sent.
RADIO = {"baud": 460800, "air_bit_s": 460800, "monitors": 1, "cycle_s": 1.15}


class RadioChannel:
    """A radio channel of pseudo-terminals, with no noise and no collisions: what one party sends, the others hear.

    It is ended by `stack`. The party named by `out_of_reach` neither hears nor is heard.
    """

    def __init__(self, stack: ExitStack, parties: Iterable[str]) -> None:
        self.ports: dict[str, str] = {}
        self.out_of_reach: str | None = None
        self._parties: dict[int, str] = {}  # by our end of the terminal
        for party in parties:
            ours, theirs = _closed_by(stack, os.openpty())
            tty.setraw(theirs)
            os.set_blocking(ours, False)
            self.ports[party], self._parties[ours] = os.ttyname(theirs), party
        self._ended, end = _closed_by(stack, os.pipe())
        thread = threading.Thread(target=self._carry, name="air", daemon=True)
        thread.start()
        stack.callback(thread.join)
        stack.callback(os.write, end, b"!")

    def _carry(self) -> None:
        while self._ended not in (senders := select.select([self._ended, *self._parties], [], [])[0]):
            in_reach = {end for end, party in self._parties.items() if party != self.out_of_reach}
            for sender in senders:
                data = os.read(sender, 4096)
                for hearer in in_reach - {sender} if sender in in_reach else ():
                    with suppress(BlockingIOError):  # nobody is listening there
                        os.write(hearer, data)


def _closed_by(stack: ExitStack, descriptors: tuple[int, int]) -> tuple[int, int]:
    for descriptor in descriptors:
        stack.callback(os.close, descriptor)
    return descriptors


_SITE = "Demo pit"
_ARCHIVE = "archive"


class HubProcess:
    """A real `pitwall hub` process. Its site has only the radio, as certificates would need the office extra."""

    def __init__(self, stack: ExitStack, folder: Path, site: DemoSite) -> None:
        self._folder = folder
        reference = RegisteredStation(
            1, site.reference.name, "reference", ["radio"], None, secrets.token_hex(KEY_BYTES)
        )
        self._monitor = RegisteredStation(2, site.monitor.name, "monitor", ["radio"], 1, secrets.token_hex(KEY_BYTES))
        self._register = Register(_SITE, secrets.token_hex(KEY_BYTES), [reference, self._monitor])
        write_register(folder, self._register)
        self.air = RadioChannel(stack, ["hub", reference.name, self._monitor.name])
        radio = {"port": self.air.ports["hub"], **RADIO}
        sections: Sections = {"hub": {"site": _SITE, "data_dir": _ARCHIVE}, "radio": radio}
        self.login: Login | None = None
        if can_serve_pages():
            self.login = make_login(stack.enter_context(loopback_endpoint()), folder / _ARCHIVE)
            sections = {**sections, "web": {"listen": self.login.endpoint}}
        self.process = Process(stack, "hub", "hub", folder / CONFIG_FILE, sections)

    def serves_pages(self) -> bool:
        return self.process.has_said("the web pages are at")

    def has_visitor(self) -> bool:
        return self.process.has_said("logged in from")

    def enrol(self, name: str) -> dict[str, Any]:
        """Write a box's key file, and give its `[link]` section."""
        entry, key_file = self._register.find(name), self._folder / f"{name}.key"
        write_whole(key_file, key_file_text(self._register.member(entry)).encode())
        radio = {"port": self.air.ports[name], **RADIO} | ({"slot": entry.slot} if entry.slot else {})
        link = {"key_file": key_file.name, "use": entry.links, "raw_interval_s": 30}
        return link | {f"radio_{key}": value for key, value in radio.items()}

    def records(self) -> Records:
        """What the archive has from the monitor."""
        with snapshot(self._folder / _ARCHIVE) as connection:
            archive = Archive(connection, self._monitor.id)
            alarms = [record for origin, record in archive.alarms() if origin == "box"]
            return Records(list(archive.solutions()), alarms)
