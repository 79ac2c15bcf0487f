"""`pitwall install` and `pitwall init`: the box or the hub as a systemd service, and a first configuration.

Any step may be done again, and keeps data and settings.
"""

from __future__ import annotations

import json
import os
import re
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from edge.errors import PitwallError, UsageError
from edge.station.config import load_config
from edge.station.shipped import shipped_folder
from edge.store.folder import make_folder, replace_durably

CONFIG = Path("/etc/pitwall/station.toml")
DATA_DIR = Path("/var/lib/pitwall")
HUB_DIR = Path("/var/lib/pitwall-hub")

_DATA_DROP_IN = "/etc/systemd/system/pitwall.service.d/data.conf"
_COMMON = {"pitwall.sh": "/usr/local/bin/pitwall", "users.conf": "/etc/sysusers.d/pitwall.conf"}
_HUB = {"pitwall-hub.service": "/etc/systemd/system/pitwall-hub.service"}
_BOX = {
    "pitwall.service": "/etc/systemd/system/pitwall.service",
    "devices.rules": "/etc/udev/rules.d/90-pitwall.rules",
    "modules.conf": "/etc/modules-load.d/pitwall.conf",
    "journal.conf": "/etc/systemd/journald.conf.d/pitwall.conf",
    "watchdog.conf": "/etc/systemd/system.conf.d/pitwall.conf",
    "modem.rules": "/etc/polkit-1/rules.d/50-pitwall.rules",
}


def install_box(system: TargetSystem, station: Path | None) -> None:
    """Install the box's service. `station` is a folder from `pitwall site add`."""
    if station:
        load_config(station / CONFIG.name)
    _put_files(system, _COMMON | _BOX)
    _keep_configuration(system, station)
    _make_room(system, _data_dir(system))
    needs_reboot = set_up_boot(system)
    system.run("systemctl", f"--root={system.root}", "enable", "pitwall.service")
    if system.path("/lib/systemd/system/hciuart.service").exists():  # it would talk Bluetooth to the receiver
        system.run("systemctl", f"--root={system.root}", "disable", "hciuart.service")
    if system.is_live:
        system.run("udevadm", "control", "--reload")
        system.run("udevadm", "trigger", *(f"--subsystem-match={kind}" for kind in ("tty", "gpio", "i2c-dev")))
        system.run("systemctl", "restart", "systemd-journald.service")
        system.run("journalctl", "--flush")
        _restart(system, "pitwall.service")
    steps = [] if system.path(CONFIG).exists() else [f"sudo pitwall init {CONFIG} --name NAME"]
    steps += ["sudo reboot"] if needs_reboot else ["sudo systemctl start pitwall"] if steps else []
    system.say("\n    ".join(["The box is installed. Next:", *steps, f"sudo pitwall doctor {CONFIG}"]))


def install_hub(system: TargetSystem) -> None:
    _put_files(system, _COMMON | _HUB)
    _make_own(system, HUB_DIR)
    system.run("systemctl", f"--root={system.root}", "enable", "pitwall-hub.service")
    if system.is_live:
        _restart(system, "pitwall-hub.service")
    system.say("The hub is installed.")
    if not system.path(HUB_DIR / "hub.toml").exists():
        system.say(
            f"    sudo pitwall site create {HUB_DIR} --name NAME --host HOST\n    sudo systemctl start pitwall-hub"
        )


def _put_files(system: TargetSystem, places: dict[str, str]) -> None:
    python = _python(system)
    for name, place in places.items():
        system.write(place, shipped(name).replace("@PYTHON@", python).encode(), 0o755 if ".sh" in name else 0o644)
    system.run("systemd-sysusers", f"--root={system.root}", "pitwall.conf")


def _python(system: TargetSystem) -> str:
    """This interpreter, as the installed system will name it."""
    python = Path(sys.executable)
    if python.is_relative_to(system.root):
        python = "/" / python.relative_to(system.root)
    is_hidden = system.is_live and python.parts[1] in ("home", "root", "tmp")
    if is_hidden or not re.fullmatch(r"[\w./+-]+", str(python), re.ASCII):
        raise UsageError(f"the service could not run {python}; install with firmware_cfg/install.sh, which uses /opt")
    return str(python)


def _keep_configuration(system: TargetSystem, station: Path | None) -> None:
    """The service may read it and not change it. New files take the folder's group."""
    folder = system.path(CONFIG.parent)
    make_folder(folder)
    system.give(folder, 0o2750, to_user=False)
    for file in sorted(filter(Path.is_file, station.iterdir())) if station else ():
        if not (folder / file.name).exists():
            system.write(str(CONFIG.with_name(file.name)), file.read_bytes(), 0o640)
        elif (folder / file.name).read_bytes() != file.read_bytes():
            system.say(f"kept {folder / file.name}, which differs from {file}; delete it first to replace it")
    for file in folder.iterdir():
        if file.is_file() and not file.is_symlink():
            system.give(file, 0o640, to_user=False)


def _data_dir(system: TargetSystem) -> Path:
    if not system.path(CONFIG).exists():
        return DATA_DIR
    data_dir = load_config(system.path(CONFIG)).data_dir
    return "/" / data_dir.relative_to(system.root) if data_dir.is_relative_to(system.root) else data_dir


def _make_room(system: TargetSystem, data_dir: Path) -> None:
    """The sandbox lets the box write in one folder, which must be mounted first."""
    _make_own(system, data_dir)
    if data_dir == DATA_DIR:
        system.path(_DATA_DROP_IN).unlink(missing_ok=True)
    else:
        quoted = json.dumps(str(data_dir), ensure_ascii=False).replace("%", "%%")
        system.write(
            _DATA_DROP_IN, f"[Unit]\nRequiresMountsFor={quoted}\n\n[Service]\nReadWritePaths={quoted}\n".encode()
        )


def _make_own(system: TargetSystem, name: Path) -> None:
    """A folder that holds anything keeps its owner, as a mistyped data_dir could be anyone's."""
    folder = system.path(name)
    make_folder(folder)
    if all(each.name == "lost+found" for each in folder.iterdir()):
        system.give(folder, 0o750, to_user=True)


def _restart(system: TargetSystem, unit: str) -> None:
    system.run("systemctl", "daemon-reload")
    system.run("systemctl", "restart", "--no-block", unit)


USER = "pitwall"


def shipped(name: str) -> str:
    """A file of firmware_cfg/system/."""
    return (shipped_folder("system") / name).read_text()


class TargetSystem:
    """The system that is installed to: this one, or one whose root is a folder."""

    def __init__(self, root: Path, say: Callable[[str], None]) -> None:
        self.root, self.say = root.resolve(), say

    @property
    def is_live(self) -> bool:
        return self.root == Path("/")

    def path(self, name: str | Path) -> Path:
        return self.root / os.path.normpath(name).lstrip("/")

    def write(self, name: str, data: bytes, mode: int | None = 0o644) -> bool:
        """Write a file; False if it was so already. The boot partition has no modes."""
        path = self.path(name)
        if is_new := not (path.exists() and path.read_bytes() == data):
            make_folder(path.parent)
            replace_durably(path, [data])
            self.say(f"wrote {path}")
        if mode:
            path.chmod(mode)
        return is_new

    def give(self, path: Path, mode: int, to_user: bool) -> None:
        """Give a path to the service's group, and to its user or else to root. Only root can, as in a real install."""
        if os.geteuid() == 0:
            rows = (line.split(":") for line in self.path("/etc/passwd").read_text().splitlines())
            uid, gid = next((int(row[2]), int(row[3])) for row in rows if row[0] == USER)
            os.chown(path, uid if to_user else 0, gid)
        path.chmod(mode)

    def run(self, *command: str) -> None:
        try:
            done = subprocess.run(command, capture_output=True, text=True, stdin=subprocess.DEVNULL)
        except FileNotFoundError:
            raise PitwallError(f"{command[0]} is missing; the install needs a system with systemd") from None
        if done.returncode:
            raise PitwallError(f"`{' '.join(command)}` failed: {done.stderr.strip()}")


# A Raspberry Pi's boot settings: the UART free for the receiver, and I2C on.

_FOLDERS = ("/boot/firmware", "/boot")  # since Bookworm, /boot holds only notes under the same names
_OURS = re.compile(rb"^# pitwall: begin.*?^# pitwall: end[^\n]*\n?", re.MULTILINE | re.DOTALL)
_ON_THE_UART = re.compile(rb"(console|kgdboc)=(serial0|ttyAMA0|ttyS0)(,.*)?")


def set_up_boot(system: TargetSystem) -> bool:
    """Edit the boot files. True if that takes a reboot."""
    names = ("config.txt", "cmdline.txt")
    folder = next((each for each in _FOLDERS if all(system.path(f"{each}/{name}").exists() for name in names)), None)
    if folder is None:
        system.say("found no Raspberry Pi boot files, so the UART and I2C are left as they are")
        return False
    has_changed = False
    for name, edit in zip(names, (_with_our_settings, _without_console), strict=True):
        before, spare = system.path(f"{folder}/{name}").read_bytes(), f"{folder}/{name}.before-pitwall"
        if edit(before) != before and not system.path(spare).exists():
            system.write(spare, before, None)
        has_changed |= system.write(f"{folder}/{name}", edit(before), None)
    return has_changed


def _with_our_settings(text: bytes) -> bytes:
    """At the end, where they override others; but later where they stand, so that an owner can override them."""
    ours = shipped("config.txt").encode()
    return _OURS.sub(lambda _: ours, text) if _OURS.search(text) else text.rstrip() + b"\n\n" + ours


def _without_console(line: bytes) -> bytes:
    words = [word for word in line.split() if not _ON_THE_UART.fullmatch(word)]
    if not any(word.startswith(b"console=") for word in words):  # the kernel would choose the UART again
        words.insert(0, b"console=tty1")
    return line if words == line.split() else b" ".join(words) + b"\n"


# The commented configuration that `pitwall init` writes. Each line that starts with `# ` holds without it.


_HEAD = """\
## A Pitwall box. docs/configuration.md has every key. To use a line that starts with one #, delete the #.
## After a change: sudo systemctl restart pitwall

[station]
name = {name}
role = "{role}"
data_dir = "/var/lib/pitwall"  # after changing it, run `sudo pitwall install` again
# antenna = "ASH701945C_M"  # its IGS name
# antenna_height_m = 0.25  # from the marker up; set it before the first start
{position}
[receiver]
port = {port}  # the Pi's own UART is /dev/serial0; for USB, use the name under /dev/serial/by-id/
profile = {profile}  # `pitwall probe PORT` says what is attached; "listen" sends the receiver nothing
# baud = 115200  # searched for if it is left out
# interval_s = 1
"""
_POSITION = "# position_m = [4033470.1, 23672.9, 4924301.3]  # ECEF; else the receiver's own, or found to metres\n"
_MONITOR = """
[reference]
source = "/dev/ttyUSB0"  # a radio, "socket://host:port" or "ntrip://user:password@host:port/MOUNT"
# baud = 19200

## The alarm `movement` needs no set-up. Levels belong to the geotechnical engineer: this one only shows the form.
# [[level]]
# name = "amber"
# velocity_mm_per_day = 10
# window_hours = 24

## A beacon or siren. docs/panel.md has the wiring.
# [relay]
# pin = 17  # the GPIO number
# fail_safe = true  # energised while all is well, so that a dead box means alarm
# ack_silences = false
"""
_REFERENCE = """
## Where the monitors get this box's data. With neither `port` nor `listen`, it only logs.
[rtcm]
port = "/dev/ttyUSB0"  # the radio
baud = 19200
msm = 4  # the smallest messages; 7 is the finest
# listen = "0.0.0.0:2101"  # for TCP clients, with no login
# interval_s = 5  # send fewer epochs than are logged
"""
_TAIL = """
# [lcd]
# size = "16x2"  # or "20x4"
# address = 0x27  # `i2cdetect -y 1` shows it

## The web pages. Add a login with `pitwall user`.
# [web]
# listen = "0.0.0.0:8080"
# token_file = "/var/lib/pitwall/token"  # for scripts; the box makes it

## A sensor of the battery's voltage. docs/hardware.md has the wiring.
# [battery]
# sensor = "ina226"
# low_v = 12.0

# [storage]
# quota_mb = 20000  # the oldest data goes first; by default the whole card is used

## A box that reports to a hub also needs [link] and a key: `pitwall site add` writes both.
"""


def example_configuration(name: str, role: str, port: str, profile: str) -> str:
    """The text for a new box. JSON's escapes are TOML's too."""
    texts = {"name": name, "port": port, "profile": profile}
    quoted = {key: json.dumps(text, ensure_ascii=False) for key, text in texts.items()}
    is_reference = role == "reference"
    head = _HEAD.format(**quoted, role=role, position=_POSITION * is_reference)
    body = _REFERENCE if is_reference else _MONITOR
    return head + (body.replace("ttyUSB0", "ttyUSB1") if port == "/dev/ttyUSB0" else body) + _TAIL
