"""`pitwall doctor`: the checks of a box, running or stopped, and how to mend what they find."""

from __future__ import annotations

import grp
import math
import os
import pwd
import shutil
import socket
import stat
import threading
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

from edge.errors import PitwallError, UsageError
from edge.formats.binary.framing import Framer
from edge.link.configuration import read_member
from edge.link.transports import tls
from edge.link.transports.settings import Mqtt, Radio, Tls
from edge.link.transports.workers import SPENT
from edge.ports.listener import Listener
from edge.ports.port import Address, console_warning, device_name
from edge.state import findings
from edge.station.config import Config, ReceiverConfig, ports_of
from edge.station.health import Battery
from edge.station.receiver.dialects import hold_measurements
from edge.station.receiver.driver import budget_warning, is_uart
from edge.station.receiver.probe import FEW_SATELLITES, WEAK_DBHZ, ProbeResult, probe
from edge.station.status import read_status


def examine(config: Config, patience_s: float) -> Iterator[Finding]:
    """All the checks, in the order in which their faults cause one another.

    `patience_s` is how long the inputs of a stopped box are listened to, at most.
    """
    yield from check_ports(config)
    yield from check_permissions(config)
    yield from check_console(config)
    status = read_status(config)
    yield check_disk(config, status["vitals"])
    yield check_supply(status["vitals"])
    yield from check_battery(config)
    yield from check_system(config)
    yield from check_key(config)
    yield from check_independence(config)
    if status["process"] == "running":
        yield Finding("box", "ok", "it is running")
        yield from check_running(config, status)
    elif status["process"] == "stopped":
        yield Finding("box", "warn", "it is stopped, so nothing is monitored", "sudo systemctl start pitwall")
        yield from (Finding("box", "warn", f"when it stopped: {fault}", READ_LOG) for fault in status["faults"])
        yield from check_stopped(config, patience_s)
    else:
        remedy = f"if it has just started, wait; else {READ_LOG}, and: sudo systemctl restart pitwall"
        yield Finding("box", "FAIL", "it holds its data folder, but gives no sign of life", remedy)


class Finding(NamedTuple):
    """The outcome of one check."""

    check: str
    verdict: Literal["ok", "warn", "FAIL", "skip"]
    text: str
    remedy: str = ""


# How to mend what is found in the same way on a running and a stopped box.

READ_LOG = "read what led to it: journalctl -u pitwall -n 50"
MEND_RECEIVER = "check its power, that its transmit goes to our receive, and [receiver] port and baud"
MEND_MEASUREMENTS = "check the antenna and its cable, and that the receiver is set to send raw measurements"
MEND_PROFILE = (
    "stop the box, and set [receiver] profile to what `pitwall probe PORT` suggests; check the wire to its input"
)
MEND_SKY = "wait a minute after power-up; then check the antenna's view of the sky, its power and its cable"
MEND_ORBITS = "wait two minutes; then have the receiver or the reference send ephemerides"
MEND_LCD = "check its wires and [lcd]; `i2cdetect -y 1` shows its address, and `sudo pitwall install` switches I2C on"
MEND_RELAY = "see that no other program has the pin, and that python3-lgpio is installed; run `sudo pitwall install`"
MEND_LINK = {
    "radio": "check the radio's power and antenna, that the hub runs, and that all have the same channel and plan",
    "tls": "check the modem or network, [link] hub and ca_file, that the hub runs, and that this key is not revoked",
    "mqtt": "check the modem or network, [link] broker and its login, and that the hub runs",
}


def _reference_remedy(source: Address | None) -> str:
    if source is None:
        return "check this box's link, and run `pitwall doctor` on the reference box"
    if source.is_ntrip:
        return "check the network, and the caster's address, login and mount point in [reference] source"
    way = "both radios' power, antennas, channel and baud rate" if source.scheme == "device" else "the network"
    return f"check that the reference runs and sends RTCM 3, {way}, and [reference] source"


# Checks of the computer, which are the same whether the box runs or not.


DEVICES = Path("/dev")
DRIVERS = Path("/sys/bus/platform/drivers")
RUNNING_JOURNAL, KEPT_JOURNAL = Path("/run/log/journal"), Path("/var/log/journal")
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


def check_independence(config: Config) -> Iterator[Finding]:
    if not (config.reference and config.link):
        return
    if any(address for address, _ in config.reference.sources):
        yield Finding("hub", "ok", "this box has a source of the reference that does not need the hub")
    elif config.link.radio:
        yield Finding("hub", "ok", "this box sees without the hub, as long as it hears the reference on the radio")
    else:
        text = "this box depends on the hub to see: it cannot detect movement while the hub is down or out of reach"
        yield Finding("hub", "warn", text, "add a radio to [link] use, or set [reference] second_source")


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


def check_battery(config: Config) -> Iterator[Finding]:
    if not config.battery:
        return
    try:
        volts = Battery(config.battery).volts()
    except PitwallError as error:
        yield Finding("battery", "FAIL", str(error), "check its wires, its driver and [battery]; see docs/hardware.md")
        return
    remedy = findings.LOW_BATTERY.remedy if volts < config.battery.low_v else ""
    yield Finding("battery", "warn" if remedy else "ok", f"{volts:.2f} V", remedy)


def check_system(config: Config) -> Iterator[Finding]:
    """What Raspberry Pi OS lacks or does otherwise, as it comes. Only faults are told."""
    header = _pi_5_header()
    if header and _uses_pins(config) and _gpio_chip().resolve().name != header:
        yield Finding("gpio", "FAIL", f"this Pi's header is {header}, where gpiozero will not find it", _REINSTALL)
    if any(RUNNING_JOURNAL.glob("*/*.journal")) and not any(KEPT_JOURNAL.glob("*/*.journal")):
        yield Finding("journal", "warn", "it is kept in memory, so a reboot erases its cause", _REINSTALL)
    if any(DEVICES.glob("cdc-wdm*")) and not shutil.which("mmcli"):
        remedy = "sudo apt install modemmanager; docs/modem.md has the rest"
        yield Finding("modem", "warn", "a mobile modem is plugged in, but ModemManager is not installed", remedy)
    modems = [link.modem for link in config.link.links if not isinstance(link, Radio)] if config.link else []
    programs = {modem.reset_command[0]: "[link] modem_reset" for modem in modems if modem and modem.reset_command}
    for program, key in (programs | ({"minisign": "[upgrade]"} if config.upgrade else {})).items():
        if not shutil.which(program):
            yield Finding("programs", "FAIL", f"{key} needs {program}, which is missing", "install it with apt")


def _pi_5_header() -> str | None:
    return next((chip.name for chip in DRIVERS.glob("pinctrl-rp1/*/gpiochip*")), None)


def _gpio_chip() -> Path:
    """As gpiozero chooses it."""
    return DEVICES / ("gpiochip4" if _pi_5_header() and (DEVICES / "gpiochip4").exists() else "gpiochip0")


def _uses_pins(config: Config) -> bool:
    return bool(config.relay or (config.lcd and config.lcd.pins))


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
    devices += [_gpio_chip()] if _uses_pins(config) else []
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


# Checks of a box that runs. It holds its ports, so they go by its status.

Status = dict[str, Any]

SILENT, NO_EPOCHS, NO_SOLUTION = findings.RECEIVER_SILENT.cause, findings.NO_EPOCHS.cause, findings.NO_SOLUTION.cause
OLD_REFERENCE_S = 80.0  # the longest that the box waits by default


def check_running(config: Config, status: Status) -> Iterator[Finding]:
    yield _receiver(status)
    yield _sky(status)
    if config.reference:
        yield _reference(config, status)
    if config.link:
        yield from _links(status["link"])
    yield from _outputs(config, status)
    faults = [fault for fault in status["faults"] if fault != status["outputs"].get("relay")]
    if status["reason"] not in (None, SILENT, NO_EPOCHS, NO_SOLUTION):
        faults.append(status["reason"])
    for fault in faults:
        known = findings.of_fault(fault)
        is_of_reference = known.code in ("tie-changed", "untied", "source-silent")
        yield (
            Finding("reference", "warn", fault, known.remedy)
            if is_of_reference
            else Finding("box", "FAIL", fault, READ_LOG)
        )


def _receiver(status: Status) -> Finding:
    stream = status["receiver"]
    if status["reason"] in (SILENT, NO_EPOCHS):
        remedy = MEND_RECEIVER if status["reason"] == SILENT else MEND_MEASUREMENTS
        return Finding("receiver", "FAIL", f"{status['reason']} ({stream['link']})", remedy)
    if not stream["link"].startswith("receiving") or ";" in stream["link"]:  # what fell short follows that
        return Finding("receiver", "warn", stream["link"], MEND_PROFILE)
    return Finding("receiver", "ok", f"{stream['link']}, {stream['damaged_frames']} damaged frames")


def _sky(status: Status) -> Finding:
    if status["reason"] in (SILENT, NO_EPOCHS):
        return Finding("sky", "skip", "there are no measurements")
    count = status["receiver"]["satellites"]
    if status["state"] == "no-orbits":
        return Finding("sky", "FAIL", f"{count} satellites, but no orbits", MEND_ORBITS)
    if status["state"] == "weak-geometry":
        used = status["solution"]["satellites"]
        return Finding("sky", "FAIL", f"{count} satellites, but the {used} in use give no sure position", MEND_SKY)
    if count < FEW_SATELLITES:
        return Finding("sky", "FAIL", f"only {count} satellites", MEND_SKY)
    return Finding("sky", "ok", f"{count} satellites")


def _reference(config: Config, status: Status) -> Finding:
    assert config.reference
    stream = status["reference"]
    remedy = "; ".join(_reference_remedy(address) for address, _ in config.reference.sources)
    age_s = stream["epoch_age_s"]
    if age_s is None or age_s > (config.reference.timeout_s or OLD_REFERENCE_S):
        since = "yet" if age_s is None else f"for {age_s:.0f} s"
        return Finding("reference", "FAIL", f"no epoch {since} ({stream['link']})", remedy)
    if status["state"] == "no-reference" or status["reason"] == NO_SOLUTION:
        text = f"an epoch came {age_s:.0f} s ago, but none has been paired with the receiver's lately"
        return Finding("reference", "FAIL", text, "wait a minute; then check that both measure at the same times")
    if not stream["link"].startswith("receiving"):
        return Finding("reference", "FAIL", stream["link"], remedy)
    return Finding("reference", "ok", f"{stream['satellites']} satellites, {age_s:.0f} s ago")


def _links(link: Status) -> Iterator[Finding]:
    has_one_up = any(each["state"] == "up" for each in link["links"])
    for each in link["links"]:
        text = f"{each['medium']}: {each['state']}"
        if each["state"] == "up":
            yield Finding("link", "ok", f"{text}, {sum((link['backlog'] or {}).values())} records wait")
        elif each["state"] == SPENT:
            yield Finding("link", "warn", text, "raise [link] monthly_megabytes or raw_interval_s")
        else:
            yield Finding("link", "warn" if has_one_up else "FAIL", text, MEND_LINK[each["medium"]])
    if not link["links"]:
        yield Finding("link", "FAIL", "it has not started", READ_LOG)


def _outputs(config: Config, status: Status) -> Iterator[Finding]:
    for name, state in status["outputs"].items():
        if name == "lcd":
            yield Finding(name, "ok", state) if state == "showing" else Finding(name, "warn", state, MEND_LCD)
        elif name == "relay":
            is_driven = state in ("alarm", "clear")
            yield Finding(name, "ok", state) if is_driven else Finding(name, "FAIL", state, MEND_RELAY)
        elif state.startswith(("sending", "listening")):
            yield Finding("output", "ok", f"{name}: {state}")
        else:
            yield Finding("output", "FAIL", f"{name}: {state}", f"check [{'nmea' if config.reference else 'rtcm'}]")


# Checks of a box that is stopped. They open its ports and dial its hub, and change nothing.

_ONLY_RUNNING = "it can be checked only while the box runs"


def check_stopped(config: Config, patience_s: float) -> Iterator[Finding]:
    port, _, baud, interval_s = config.receiver
    try:
        found = probe(port, baud, min(patience_s, 2 + 2 * interval_s))
    except PitwallError as error:
        yield Finding("receiver", "FAIL", str(error), MEND_RECEIVER)
        yield Finding("sky", "skip", "there are no measurements")
    else:
        yield _probed_receiver(config.receiver, found)
        yield _probed_sky(found)
    for source, source_baud in config.reference.sources if config.reference else ():
        yield (
            _probed_reference(source, source_baud, patience_s)
            if source
            else Finding("reference", "skip", _ONLY_RUNNING)
        )
    yield from map(_link, config.link.links if config.link else ())
    yield from (Finding(name, "skip", _ONLY_RUNNING) for name in ("lcd", "relay") if getattr(config, name))


def _probed_receiver(receiver: ReceiverConfig, found: ProbeResult) -> Finding:
    profile = receiver.profile
    if profile.dialect and found.dialect is not profile.dialect:
        text = f"a {found.dialect.make} answers" if found.dialect else "it answers no command"
        verdict = f"{text}, and the profile {profile.name} is for a {profile.dialect.make}"
        return Finding("receiver", "warn" if found.epochs_ns else "FAIL", verdict, MEND_PROFILE)
    if not (profile.dialect or found.epochs_ns):
        remedy = MEND_PROFILE if found.dialect else MEND_MEASUREMENTS
        return Finding("receiver", "FAIL", "it sends no measurements, and the profile only listens", remedy)
    is_limited = found.baud and is_uart(found.address, found.identity)
    if found.baud and is_limited and (warning := budget_warning(profile, receiver.interval_s, found.baud)):
        return Finding("receiver", "FAIL", warning, "raise its baud rate, or [receiver] interval_s")
    if found.damaged > 1:  # one may have been cut by the start or the end
        return Finding("receiver", "warn", f"{found.damaged} damaged frames", "check the cable and its ground")
    name = f"{found.dialect.make} {found.identity}" if found.dialect else "it sends measurements"
    return Finding("receiver", "ok", name + (f", at {found.baud} baud" if is_limited else ""))


def _probed_sky(found: ProbeResult) -> Finding:
    if not (found.sky or found.epochs_ns):
        return Finding("sky", "skip", "the receiver names no satellite; check again while the box runs")
    if len(found.sky) < FEW_SATELLITES:
        return Finding("sky", "FAIL", f"only {len(found.sky)} satellites", MEND_SKY)
    strengths = [cn0 for signals in found.sky.values() for cn0 in signals.values() if not math.isnan(cn0)]
    if strengths and max(strengths) < WEAK_DBHZ:
        return Finding("sky", "warn", f"no signal reaches {WEAK_DBHZ:g} dB-Hz", MEND_SKY)
    return Finding("sky", "ok", f"{len(found.sky)} satellites")


def _probed_reference(address: Address, baud: int | None, patience_s: float) -> Finding:
    if address.scheme == "device" and not os.path.exists(address.path):
        return Finding("reference", "skip", "its port does not exist")
    framer, heard = Framer(), threading.Event()

    def take(data: bytes) -> None:
        if hold_measurements(framer.feed(data)):
            heard.set()

    source = Listener(address, baud, take, lambda _: None)
    thread = threading.Thread(target=source.run, name="reference", daemon=True)
    thread.start()
    heard.wait(patience_s)
    state = source.state
    source.stop()
    thread.join()
    if heard.is_set():
        return Finding("reference", "ok", f"{address} sends measurements")
    text = f"{address}: no measurements in {patience_s:g} s ({state})"
    return Finding("reference", "FAIL", text, _reference_remedy(address))


def _link(link: Radio | Tls | Mqtt) -> Finding:
    if isinstance(link, Radio):
        return Finding("link", "skip", f"radio: {_ONLY_RUNNING}")
    medium = "tls" if isinstance(link, Tls) else "mqtt"
    place = f"{medium}: {link.host}:{link.port}"
    try:
        if isinstance(link, Tls):
            with closing(tls.dial(link, tls.client_context(link.ca_file))):
                return Finding("link", "ok", f"{place} is the site's hub; the key is tried when the box runs")
        with socket.create_connection((link.host, link.port), link.patience_s):
            return Finding("link", "ok", f"{place} is reached; the login is tried when the box runs")
    except (PitwallError, OSError) as error:
        return Finding("link", "FAIL", f"{place}: {tls.why(error)}", MEND_LINK[medium])
