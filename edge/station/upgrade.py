"""An upgrade from the hub, at the box: taking the wheel, checking and rehearsing it, and proving it on trial."""

import io
import os
import select
import shutil
import sqlite3
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from importlib import import_module
from pathlib import Path

from edge import __version__
from edge.alarm.monitor import Monitor
from edge.errors import PitwallError
from edge.gnss.records import Epoch, Record
from edge.link.replication import Gap, Item, Stream
from edge.link.upgrade import Software, order_of, read_piece, release_order, unbundled, wheel_version
from edge.state import findings
from edge.state.status import StationStatus
from edge.station import releases
from edge.station.config import Config, load_config, ports_of
from edge.station.events import EventLog
from edge.station.health import now_s
from edge.station.releases import FOLDER, Releases, command, copy_folder, read_releases, write_releases
from edge.station.status import StatusCache, read_status
from edge.store.database import SCHEMA
from edge.store.folder import database_path, make_folder, raw_folder, sync
from edge.store.raw_files import list_files, records_between

LOOK_S = 1.0
PROVING_SHARE = 0.1  # of the trial's time, for which all must work without a break
_BLIND_S = 180.0  # with no fresh data, after which the rest of the trial is not awaited
_FRESH = "fresh data"
_REHEARSAL_S = 600.0
_REHEARSED_EPOCHS = 300
_ROOM_BYTES = 50_000_000  # to spare, beside any copy of the database


class Upgrader:
    """The link's Inbox for the stream UPGRADE, and a thread that sleeps until a wheel has come."""

    def __init__(self, config: Config, cache: StatusCache, event_log: EventLog, stop_box: Callable[[], None]) -> None:
        self.restarts = False  # so the box has stopped only for a new release to start
        self._config, self._cache, self._event_log, self._stop_box = config, cache, event_log, stop_box
        self._folder, self._stored = config.data_dir / FOLDER, read_releases(config.data_dir)
        self._guard = int(os.environ.pop(releases.GUARD, "0"))
        self._lock, self._news, self._closing = threading.Lock(), threading.Event(), threading.Event()
        self._wait_for = ""
        if config.upgrade or self._guard:
            threading.Thread(target=self._run, name="upgrade", daemon=True).start()

    @property
    def software(self) -> Software:
        stored = self._stored
        if self._guard:
            return Software(__version__, "trial")
        if not self._config.upgrade:
            return Software(__version__, "off")
        if stored.is_due or self.restarts:
            return Software(__version__, "installing", reason=self._wait_for)
        if stored.failure:
            return Software(__version__, "failed", order_of(stored.cursor), stored.failure)
        if not any(state == "up" and medium != "radio" for medium, state in self._cache.status().links.items()):
            return Software(__version__, "held", reason="it has no TLS or MQTT link with data to spare")
        return Software(__version__, "ready")

    def cursor(self, stream: Stream) -> int:
        return self._stored.cursor

    def commit(self, stream: Stream, entries: Sequence[Item | Gap]) -> None:
        with self._lock:
            stored = self._stored._replace(cursor=entries[-1].key)
            if not self._config.upgrade:
                self._stored = stored
                return
            if self._guard or self.restarts:
                raise PitwallError("a release is on trial")
            make_folder(self._folder)
            with os.fdopen(os.open(self._folder / "bundle", os.O_WRONLY | os.O_CREAT, 0o644), "wb") as file:
                for offset, data, is_last in filter(None, (read_piece(it) for it in entries if isinstance(it, Item))):
                    file.truncate(file.seek(offset))
                    file.write(data)
                    stored = stored._replace(is_due=is_last, failure="")
            sync(self._folder / "bundle")
            self._stored = write_releases(self._config.data_dir, stored)
        if stored.is_due:
            self._news.set()

    def close(self) -> None:
        with self._lock:
            self._closing.set()
        self._news.set()

    def _run(self) -> None:
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), 10)
        if self._guard:
            self._prove(self._guard)
        elif os.environ.get(releases.HELD_PORTS):
            self._event_log.note("upgrade", self._stored.failure or f"{__version__} runs again")
            self._closing.wait(releases.SILENT_S)  # by when the inputs have opened them
            releases.let_go_of_ports()
        while self._config.upgrade and not self._closing.is_set():
            if (stored := self._stored).is_due:
                try:
                    self._install(stored)
                except Exception as error:
                    self._fail(stored, error)
            self._news.wait()
            self._news.clear()

    def _prove(self, guard: int) -> None:
        """Tell the guard how this release is doing, until it has judged."""
        well_from_s = fresh_s = now_s()
        with suppress(OSError):
            while not self._closing.wait(LOOK_S):
                if (status := self._cache.status()).process != "running":
                    continue
                lacks = sorted(set(self._stored.worked) - working(status, self._cache.outputs))
                well_from_s = now_s() if lacks else well_from_s
                is_proven = now_s() - well_from_s >= PROVING_SHARE * self._stored.trial_s
                fresh_s = fresh_s if _FRESH in lacks else now_s()
                lack = f"it went without {', '.join(lacks)}".encode() * bool(lacks)
                os.write(guard, (releases.PROVEN if is_proven else releases.ALIVE + lack) + b"\n")
                if is_proven:
                    (poll := select.poll()).register(guard, select.POLLERR)
                    poll.poll()
                if is_proven or now_s() - fresh_s >= _BLIND_S:
                    break
        os.close(guard)
        with self._lock:
            if (stored := read_releases(self._config.data_dir)).current == __version__:
                self._stored, self._guard = stored, 0
                self._event_log.note("upgrade", f"{__version__} has passed its trial")
                self._clear_away()

    def _install(self, stored: Releases) -> None:
        assert self._config.upgrade
        self._clear_away()
        version = self._unpack(self._verified(self._config.upgrade.public_keys))
        changes_format = _rehearse_in(self._folder / version, self._config.path) != SCHEMA.version
        while True:
            if not self._await_calm(stored):
                return
            if changes_format:
                self._copy_database()
            status = self._cache.status()
            if not _objection(status):
                break
        worked = sorted(working(status, self._cache.outputs) | {"the hub"})
        trial_s = 60 * self._config.upgrade.trial_minutes
        with self._lock:
            if self._stored == stored and not self._closing.is_set():
                write_releases(
                    self._config.data_dir, Releases(stored.current, stored.cursor, False, version, trial_s, 0, worked)
                )
                self._event_log.note("upgrade", f"{version} is installed, and the box restarts to try it")
                self._hold_ports()
                self.restarts = True
                self._stop_box()

    def _verified(self, keys: Sequence[str]) -> bytes:
        signature, wheel = unbundled((self._folder / "bundle").read_bytes())
        path = self._folder / "wheel"
        path.write_bytes(wheel)
        path.with_suffix(".minisig").write_bytes(signature)
        if not shutil.which("minisign"):
            raise PitwallError("minisign is not installed on the box")
        checks = (subprocess.run(["minisign", "-V", "-P", key, "-m", path], capture_output=True) for key in keys)
        if all(check.returncode for check in checks):
            raise PitwallError("its signature is not by a key of [upgrade] public_keys")
        return wheel

    def _unpack(self, wheel: bytes) -> str:
        import zipfile

        try:
            version = wheel_version(wheel)
        except ValueError as error:
            raise PitwallError(f"it {error}") from None
        if release_order(version) <= release_order(__version__):  # an old one may have a known fault
            raise PitwallError(f"{version} is not newer than {__version__}")
        self._check_room(0)
        with zipfile.ZipFile(io.BytesIO(wheel)) as archive:
            archive.extractall(self._folder / version)
        subprocess.run([sys.executable, "-m", "compileall", "-q", self._folder / version], capture_output=True)
        os.sync()
        return version

    def _await_calm(self, stored: Releases) -> bool:
        """False if the box stops, or another wheel comes."""
        while objection := _objection(self._cache.status()):
            self._wait_for = f"it waits, as {objection}"
            if self._closing.wait(LOOK_S) or self._stored != stored:
                break
        self._wait_for = ""
        return not objection

    def _copy_database(self) -> None:
        data_dir, copies = self._config.data_dir, copy_folder(self._config.data_dir)
        shutil.rmtree(copies, ignore_errors=True)
        self._check_room((path := database_path(data_dir)).stat().st_size)
        make_folder(copies)
        for small in data_dir.glob("*.json"):
            if not small.name.startswith("order-"):
                shutil.copy(small, copies)
        with closing(SCHEMA.open_to_read(path)) as source, closing(sqlite3.connect(copies / path.name)) as target:
            source.backup(target)
        os.sync()

    def _check_room(self, size: int) -> None:
        if shutil.disk_usage(self._folder).free < size + _ROOM_BYTES:
            raise PitwallError(f"the card needs {(size + _ROOM_BYTES) // 10**6} MB free")

    def _hold_ports(self) -> None:
        """While a serial port stays open, the kernel keeps what arrives for the next program."""
        held = []
        for port in ports_of(self._config).values():
            with suppress(OSError):
                if port.scheme == "device":
                    held.append(os.open(port.path, os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK))
                    os.set_inheritable(held[-1], True)
        os.environ[releases.HELD_PORTS] = " ".join(map(str, held)) or "none"

    def _fail(self, stored: Releases, error: Exception) -> None:
        failure = f"it was refused, as {error}"
        self._event_log.note("upgrade", failure)
        with self._lock, suppress(OSError):
            if self._stored == stored and not self._closing.is_set():
                self._stored = stored._replace(is_due=False, failure=failure)
                self._clear_away()
                write_releases(self._config.data_dir, self._stored)

    def _clear_away(self) -> None:
        """All but the release in use, and a wheel that is due."""
        for path in self._folder.iterdir():
            if path.is_dir() and path.name not in (self._stored.current, __version__):
                shutil.rmtree(path, ignore_errors=True)
            elif path.stem == "wheel" or (path.name == "bundle" and not self._stored.is_due):
                path.unlink()


def working(status: StationStatus, outputs: dict[str, str]) -> set[str]:
    """What works in a box. A new release must keep all of it."""
    codes = {findings.of_fault(fault).code for fault in status.faults}
    parts = {
        _FRESH: not status.outage,
        "a good position": status.state == "ok",
        "the hub": "up" in status.links.values(),
        "the display": outputs.get("lcd") == "showing",
        "the relay": outputs.get("relay") in ("alarm", "clear"),
        "a run with no fault": not codes & {findings.FAULT.code, "card-fault"},
    }
    return {name for name, works in parts.items() if works}


def _objection(status: StationStatus) -> str | None:
    """Why the box must not restart now."""
    if status.process != "running":
        return "the box is starting"
    if any(alarm.name != "no-data" for alarm in status.standing):
        return "an alarm stands"
    return "the wall is speeding up" if status.forecast else None


def _rehearse_in(release: Path, config: Path) -> int:
    """The version of the data folder that this release writes."""
    try:
        program = command(release, __name__, "rehearse", [str(config)])
        done = subprocess.run(program, capture_output=True, stdin=subprocess.DEVNULL, timeout=_REHEARSAL_S)
    except subprocess.TimeoutExpired:
        raise PitwallError("it hangs on this box") from None
    words = done.stdout.decode(errors="replace").split()
    if done.returncode or words[-2:-1] != [release.name]:
        cause = done.stderr.decode(errors="replace").strip().rpartition("\n")[2] or f"exit code {done.returncode}"
        if "edge._binding" in cause:
            raise PitwallError("it is built for another Python or processor")
        raise PitwallError(f"it does not run on this box: {cause.replace(str(release), '')}")
    return int(words[-1])


def rehearse() -> None:
    """In the new release, beside the running one: read the settings and the folder, and solve some of the log."""
    config = load_config(Path(sys.argv[1]))
    for module in ("edge.cli.services", "edge.station.supervisor", *["edge.station.source"] * bool(config.web)):
        import_module(module)
    read_status(config)
    monitor = Monitor(config.settings)
    for log, add in (("reference", monitor.add_reference), ("receiver", monitor.add_rover)):
        for record in _sample(raw_folder(config.data_dir, log)):
            add(record)
    monitor.solve(reference_silent=True)
    print(__version__, SCHEMA.version)


def _sample(folder: Path) -> list[Record]:
    """The start of the last hour."""
    records, epochs = [], 0
    for record in records_between(list_files(folder)[-2:], None, None):
        records.append(record)
        if (epochs := epochs + isinstance(record, Epoch)) == _REHEARSED_EPOCHS:
            break
    return records
