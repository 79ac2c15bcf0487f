"""Checks of the computer, which are the same whether the box runs or not."""

import grp
import os
import pwd
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from edge.errors import UsageError
from edge.link.configuration import read_member
from edge.ports.port import Address, console_warning, device_name
from edge.station.config import Config, ports_of
from edge.station.doctor.finding import Finding

DEVICES = Path("/dev")
MOUNTS = Path("/proc/mounts")
LOGINS = Path("/etc/systemd/system/getty.target.wants")
LITTLE_ROOM_MB, NO_ROOM_MB = 200, 20
_REINSTALL = "run `sudo pitwall install` and reboot"


class Account:
    """The user whom the box runs as: the caller, or for root, who may do anything, the owner of the data."""

    def __init__(self, data_dir: Path) -> None:
        self.uid = os.getuid() or (data_dir.stat().st_uid if os.path.exists(data_dir) else 0)
        self.name, self._groups = str(self.uid), list[int]()
        with suppress(KeyError):
            user = pwd.getpwuid(self.uid)
            self.name, self._groups = user.pw_name, os.getgrouplist(user.pw_name, user.pw_gid)

    def may(self, path: Path, rights: int) -> bool:
        found = path.stat()
        shift = 6 if found.st_uid == self.uid else 3 if found.st_gid in self._groups else 0
        return self.uid == 0 or found.st_mode >> shift & rights == rights


def check_ports(config: Config) -> Iterator[Finding]:
    for key, port in _serial_ports(config).items():
        if not os.path.exists(port.path):
            yield Finding("port", "FAIL", f"{port} does not exist", _where_else(key, port))
        elif not stat.S_ISCHR(os.stat(port.path).st_mode):
            yield Finding("port", "FAIL", f"{port} is not a serial port", f"correct {key}")
        elif Path(port.path).name.startswith(("ttyUSB", "ttyACM")):
            remedy = f"set {key} to its name under /dev/serial/by-id/"
            yield Finding("port", "warn", f"{port} can get another number when it is plugged in again", remedy)
        else:
            yield Finding("port", "ok", f"{port} exists")


def check_console(config: Config) -> Iterator[Finding]:
    faults = []
    for port in _serial_ports(config).values():
        login = f"serial-getty@{device_name(port)}.service"
        if console_warning(port):
            faults.append(Finding("console", "FAIL", f"the Linux console owns {port}", _REINSTALL))
        elif (LOGINS / login).is_symlink():
            remedy = f"sudo systemctl disable --now {login}"
            faults.append(Finding("console", "FAIL", f"a login prompt runs on {port}", remedy))
    yield from faults or [Finding("console", "ok", "none is on a port of the box")]


def check_permissions(config: Config) -> Iterator[Finding]:
    account = Account(config.data_dir)
    faults = [Finding("permissions", "FAIL", *fault) for fault in _refusals(config, account)]
    yield from faults or [Finding("permissions", "ok", f"user {account.name} may use the ports and the files")]


def check_key(config: Config) -> Iterator[Finding]:
    if config.link:
        try:
            read_member(config.link, config.name, not config.reference)
        except UsageError as error:
            yield Finding("link", "FAIL", str(error), "install this station's folder from `pitwall site add`")


def check_disk(config: Config, vitals: dict[str, Any]) -> Finding:
    folder = next(each for each in (config.data_dir, *config.data_dir.parents) if os.path.exists(each))
    free_mb = vitals["disk_free_mb"]
    if free_mb is None or os.statvfs(folder).f_flag & os.ST_RDONLY:
        remedy = "put data_dir on a writable partition; if it was one, the card is failing: replace it"
        return Finding("disk", "FAIL", f"{folder} cannot be written", remedy)
    if _is_lost_at_reboot(folder):
        remedy = "give data_dir a partition of its own, and use overlayroot=tmpfs:recurse=0; see docs/install.md"
        return Finding("disk", "FAIL", f"{folder} is in RAM, so a reboot loses the data and the datum", remedy)
    text = f"{free_mb} MB free of {vitals['disk_size_mb']} MB"
    if free_mb >= LITTLE_ROOM_MB:
        return Finding("disk", "ok", text)
    remedy = "delete other files, lower [storage] quota_mb, or fit a larger card"
    return Finding("disk", "FAIL" if free_mb < NO_ROOM_MB else "warn", text, remedy)


def check_supply(vitals: dict[str, Any]) -> Finding:
    remedy = "check the battery, the panel and the converter, which must hold 5.1 V; use a short, thick cable"
    return {
        "ok": Finding("supply", "ok", "no undervoltage"),
        "low": Finding("supply", "FAIL", "the voltage is low", remedy),
        "was-low": Finding("supply", "warn", "the voltage was low within the last day", remedy),
    }.get(vitals["supply"], Finding("supply", "skip", "this computer does not report undervoltage"))


def _is_lost_at_reboot(folder: Path) -> bool:
    """Whether it is under the overlay of a read-only root. A container's overlay is on a disk."""
    options = {}
    with suppress(OSError):
        options = {
            Path(words[1]): words[3] for words in map(str.split, MOUNTS.read_text(errors="replace").splitlines())
        }
    place = folder.resolve()
    return "upperdir=/media/root-rw/" in next(
        (options[each] for each in (place, *place.parents) if each in options), ""
    )


def _serial_ports(config: Config) -> dict[str, Address]:
    return {key: port for key, port in ports_of(config).items() if port.scheme == "device"}


def _where_else(key: str, port: Address) -> str:
    if Path(port.path).name.startswith(("serial", "ttyAMA", "ttyS")):
        return f"switch the UART on: {_REINSTALL}"
    others = ", ".join(map(str, sorted(DEVICES.glob("serial/by-id/*"))))
    return f"plug it in, or set {key} to one of {others}" if others else f"plug it in, or correct {key}"


def _refusals(config: Config, account: Account) -> Iterator[tuple[str, str]]:
    """Each with its remedy."""
    user, both = account.name, os.R_OK | os.W_OK
    devices = [Path(port.path) for port in _serial_ports(config).values()]
    devices += [DEVICES / f"i2c-{config.lcd.i2c_bus}"] if config.lcd and not config.lcd.pins else []
    devices += [DEVICES / "gpiochip0"] if config.relay or (config.lcd and config.lcd.pins) else []
    for device in filter(os.path.exists, devices):
        if not account.may(device, both):
            yield f"user {user} may not use {device}", _way_in(device.stat(), user)
    for secret in filter(None, [config.link and config.link.key_file, config.web and config.web.token_file]):
        if os.path.exists(secret) and not account.may(secret, os.R_OK):
            yield f"user {user} may not read {secret}", f"sudo chgrp {user} {secret}; sudo chmod 640 {secret}"
    token = config.web and config.web.token_file
    if token and not os.path.exists(token) and os.path.exists(token.parent) and not account.may(token.parent, os.W_OK):
        yield f"user {user} cannot make {token}", f'set [web] token_file = "{config.data_dir / "token"}"'
    if not os.path.exists(config.data_dir):
        parent = next(folder for folder in config.data_dir.parents if os.path.exists(folder))
        if not (parent.is_dir() and account.may(parent, os.W_OK)):
            yield f"user {user} cannot make {config.data_dir}", "run `sudo pitwall install`, or correct data_dir"
    elif foreign := next((path for path in _kept(config.data_dir) if not _is_usable(path, account)), None):
        remedy = f"sudo chown -R {user}: {config.data_dir}; sudo chmod -R u+rwX {config.data_dir}"
        yield f"user {user} may not use {foreign}", remedy


def _way_in(device: os.stat_result, user: str) -> str:
    if device.st_gid and device.st_mode & stat.S_IWGRP:
        with suppress(KeyError):
            return f"sudo usermod -aG {grp.getgrgid(device.st_gid).gr_name} {user}; then restart the box"
    return _REINSTALL


def _kept(data_dir: Path) -> list[Path]:
    """Orders are only read and then deleted, so they may be anyone's."""
    found = [data_dir, *data_dir.glob("*"), *data_dir.glob("raw/*")]
    return [path for path in found if not path.name.startswith(("order-", "lost+found"))]


def _is_usable(path: Path, account: Account) -> bool:
    with suppress(FileNotFoundError):  # a running box replaces some
        return account.may(path, os.R_OK | os.W_OK)
    return True
