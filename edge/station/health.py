"""The box's own health: its inputs, links, card and supply, and how its last run ended.

Moments are seconds since the host booted. Unlike the time of day, that clock is never wrong and never steps.
"""

import fcntl
import json
import math
import select
import shutil
import socket
import time
from collections import deque
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median_high
from typing import Any, NamedTuple

from edge.alarm.trend import Trend
from edge.errors import PitwallError
from edge.formats.shapes import shaped
from edge.link.references import ReferenceUse
from edge.state.findings import BreakKind
from edge.state.status import SupplyState, Vitals
from edge.store.database import Event

VERSION = 1
HEARTBEAT_S = 5.0
STARTED, STOPPED = "started as a", "stopped"  # in the events that begin and end a run


def now_s() -> float:
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def boot_id() -> str:
    with suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return ""


@dataclass
class InputHealth:
    link: str = "opening"
    frame_s: float | None = None  # when the latest valid frame arrived
    epoch_s: float | None = None
    epoch_ns: int | None = None
    interval_s: float | None = None
    satellites: int = 0
    logged_bytes: int = 0
    damaged_frames: int = 0  # in this run


@dataclass
class LinkHealth:
    links: list[dict[str, Any]] = field(default_factory=list)  # the fields of each LinkStatus
    dropped_frames: dict[str, int] = field(default_factory=dict)
    cursors: dict[str, int] = field(default_factory=dict)  # for each table, the last key that the hub has
    acknowledged_s: float | None = None
    requests: int = 0  # not yet answered in full


@dataclass
class Health:
    """What a running box shows of itself, and stores now and then."""

    inputs: dict[str, InputHealth] = field(default_factory=dict)
    link: LinkHealth = field(default_factory=LinkHealth)
    outputs: dict[str, str] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    role_fault: str | None = None  # why data that arrives is not solved or sent
    started_s: float = 0.0
    written_s: float = 0.0
    solution_s: float | None = None  # when the epoch of the latest solution arrived, however much later it was solved
    solution_wait_s: float = 0.0  # the longest that an epoch waits, for a silent reference and then for its commit
    trend: Trend | None = None
    last_trend: Trend | None = None  # the latest that was of an `ok` solution
    trend_digest: int = 0  # of the thresholds that its values are for
    reference_use: ReferenceUse | None = None
    boot: str = field(default_factory=boot_id)

    def copy(self) -> "Health":
        """One that other threads may read while the main loop changes this."""
        inputs = {name: replace(stream) for name, stream in self.inputs.items()}
        return replace(self, inputs=inputs, link=replace(self.link))

    def to_json(self) -> str:
        last = None if self.last_trend is self.trend else self.last_trend
        trends = {"trend": self.trend and self.trend.as_dict(), "last_trend": last and last.as_dict()}
        return json.dumps({"version": VERSION, **vars(self), **trends}, default=vars)


def read_health(text: str | None) -> Health:
    """A stored record, with its moments on the clock of this boot. One that cannot be read says nothing."""
    try:
        fields = json.loads(text or "")
        if fields.pop("version") != VERSION:
            return Health()
        inputs = {name: InputHealth(**each) for name, each in fields["inputs"].items()}
        trend, last = (fields.get(name) and Trend.from_dict(fields[name]) for name in ("trend", "last_trend"))
        trends = {"trend": trend, "last_trend": trend if trend and trend.displacement_mm else last}
        health = Health(**{**fields, "inputs": inputs, "link": LinkHealth(**fields["link"]), **trends})
        health.reference_use = shaped(health.reference_use, ReferenceUse | None)
    except (ValueError, KeyError, TypeError, AttributeError):
        return Health()
    if health.boot != boot_id() or health.written_s > now_s():
        _move_before_boot(health)
    return health


def _move_before_boot(health: Health) -> None:
    """No clock says how long the host was off. Taking that as zero makes each age the least that it can be."""

    def moved(moment_s: float | None) -> float | None:
        return None if moment_s is None else moment_s - health.written_s

    for stream in health.inputs.values():
        stream.frame_s, stream.epoch_s = moved(stream.frame_s), moved(stream.epoch_s)
    health.solution_s, health.link.acknowledged_s = moved(health.solution_s), moved(health.link.acknowledged_s)
    health.started_s, health.written_s, health.boot = 0.0, 0.0, boot_id()


class Start(NamedTuple):
    """Of this run."""

    moment_s: float
    after: BreakKind | None  # how the run before it ended


def how_last_run_ended(stored_health: str | None, last_events: Sequence[Event]) -> BreakKind | None:
    """A run that did not say that it stopped was cut short: by a power cut if the host has booted since."""
    if not stored_health:
        return None
    marks = [text for _, source, text in last_events if source == "box" and (text == STOPPED or STARTED in text)]
    if marks[-1:] == [STOPPED]:
        return "stop"
    return "crash" if read_health(stored_health).written_s else "power"


# The computer itself: room on the card, its supply, and its addresses.

HWMON = Path("/sys/class/hwmon")
SUPPLY_S = 10.0  # between two looks, if the kernel announces nothing
DIP_REMEMBERED_S = 86_400.0  # a battery that sags before dawn must still show it when the day shift looks
_SIOCGIFADDR = 0x8915  # netdevice(7)


class Supply:
    """The Pi's flag for low voltage. The driver raspberrypi-hwmon holds it for 2 s, and announces each change."""

    def __init__(self, hwmon: Path) -> None:
        self._hwmon = hwmon
        self._flag: Path | None = None
        self._sought_s = self._low_s = -math.inf

    def read(self) -> SupplyState | None:
        if not self._flag and now_s() >= self._sought_s + 60:  # the driver may load after the box has started
            self._flag, self._sought_s = self._find(), now_s()
        with suppress(OSError):
            if self._flag and self._flag.read_bytes().strip() == b"1":
                self._low_s = now_s()
                return "low"
            if self._flag:
                return "was-low" if now_s() < self._low_s + DIP_REMEMBERED_S else "ok"
        return None

    def wait(self, other: int) -> None:
        """Sleep for SUPPLY_S, or until the flag changes or that descriptor can be read."""
        poll = select.poll()
        poll.register(other, select.POLLIN)
        with ExitStack() as stack:
            with suppress(OSError):
                if self._flag:
                    flag = stack.enter_context(self._flag.open("rb", buffering=0))
                    self._low_s = now_s() if flag.read().strip() == b"1" else self._low_s
                    poll.register(flag, select.POLLPRI)
            poll.poll(1000 * SUPPLY_S)

    def _find(self) -> Path | None:
        for name in self._hwmon.glob("*/name"):
            with suppress(OSError):
                if name.read_bytes().strip() == b"rpi_volt":
                    return name.with_name("in0_lcrit_alarm")
        return None


supply = Supply(HWMON)


class BatterySettings(NamedTuple):
    sensor: str  # the name of a hwmon chip, or the path of a file that holds a number
    volts_per_unit: float
    low_v: float


class Battery:
    """Its voltage, from a sensor that the kernel reads. A burst of the radio or the siren must not pass for low."""

    def __init__(self, settings: BatterySettings) -> None:
        self._settings, self._readings_v = settings, deque[float](maxlen=7)
        self._low_s = -math.inf

    def volts(self) -> float:
        """PitwallError if the sensor gives none."""
        sensor = self._settings.sensor
        try:
            names = (name for name in HWMON.glob("*/name") if name.read_text().strip() == sensor)
            path = next((name.with_name("in1_input") for name in names), Path(sensor))  # the INA chips' bus voltage
            with path.open("rb") as file:
                volts = float(file.read(40)) * self._settings.volts_per_unit
        except (OSError, ValueError):
            volts = math.nan
        if not 0 <= volts < 1000:
            raise PitwallError(f"the battery's sensor {sensor} cannot be read")
        return volts

    def read(self) -> tuple[float, bool]:
        """The median of about a minute, and whether that was low within a day."""
        self._readings_v.append(self.volts())
        volts = median_high(self._readings_v)
        if volts < self._settings.low_v and len(self._readings_v) > 2:
            self._low_s = now_s()
        return round(volts, 2), now_s() < self._low_s + DIP_REMEMBERED_S


def read_vitals(data_dir: Path) -> Vitals:
    """The card and the supply, whose dips are those that this process saw. A folder may not be made yet."""
    for folder in (data_dir, *data_dir.parents):
        with suppress(OSError):
            usage = shutil.disk_usage(folder)
            return Vitals(usage.free // 10**6, usage.total // 10**6, supply.read())
    return Vitals(None, None, supply.read())


def own_computer(data_dir: Path) -> bytes:
    """What a clone of this card on another Pi would not share. /etc/machine-id is on the card, so it will not do."""
    serial = b""
    with suppress(OSError):
        serial = Path("/proc/device-tree/serial-number").read_bytes()
    return (serial or socket.gethostname().encode()) + bytes(data_dir.resolve())


def own_addresses() -> list[str]:
    """The IPv4 address of each interface but loopback, as the kernel has it. Nothing is sent."""
    addresses = []
    with suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as handle:
        for _, name in socket.if_nameindex():
            with suppress(OSError):  # it has none
                request = fcntl.ioctl(handle, _SIOCGIFADDR, name.encode().ljust(40, b"\0"))
                addresses.append(socket.inet_ntoa(request[20:24]))
    return [address for address in addresses if not address.startswith("127.")]
