"""The links that a box or a hub can have. A wrong value raises ValueError, which says what is allowed."""

from dataclasses import dataclass, field
from pathlib import Path

from edge.link.replication.frames import Medium
from edge.link.replication.radio import SlotPlan
from edge.link.replication.streams import Pace, network_pace, radio_pace
from edge.ports.port import Address

PATIENCE_S = 20.0  # an alarm that meets a stalled connection still arrives within 30 s


@dataclass(frozen=True)
class Radio:
    """A transparent serial radio. All on one channel must have the same plan."""

    port: Address  # from edge.ports.port.parse_port
    baud: int = 19200  # of the serial port; the plan has the rate on the air
    plan: SlotPlan = field(default_factory=SlotPlan)
    slot: int = 0  # a monitor's, from 1 to plan.monitors; the hub and the reference have their own
    site: str = ""  # at the hub: whose channel this is
    flow_control: bool = False  # by RTS and CTS

    def __post_init__(self) -> None:
        if self.baud < self.plan.air_bit_s:
            raise ValueError(f"the serial port must be as fast as the air: {self.plan.air_bit_s} baud or more")


@dataclass(frozen=True)
class Modem:
    """What a box on LTE adds to its TLS or MQTT link."""

    usage_file: Path  # for the bytes used this month
    monthly_bytes: int | None = None
    reset_command: tuple[str, ...] = ()  # a program and its arguments; no shell
    reset_after_s: float = 900.0  # without an answer from the hub

    def __post_init__(self) -> None:
        if (self.monthly_bytes is not None and self.monthly_bytes <= 0) or not self.reset_after_s > 0:
            raise ValueError("the monthly budget and the time before a modem reset must be above zero")
        if isinstance(self.reset_command, str):
            raise ValueError("the reset command is a list: the program, then each argument")


@dataclass(frozen=True)
class Tls:
    """A box dials its hub. The hub's certificate must name `host` and be signed by the site's CA."""

    host: str
    port: int
    ca_file: Path
    patience_s: float = PATIENCE_S  # for a connection, and for an answer from the hub
    modem: Modem | None = None


@dataclass(frozen=True)
class TlsServer:
    """A hub listens. Port 0 takes any that is free: see HubLink.port."""

    host: str
    port: int
    certificate_file: Path  # PEM
    key_file: Path
    patience_s: float = PATIENCE_S  # for a new connection to prove that it is a station


@dataclass(frozen=True)
class Mqtt:
    """A box or a hub dials a broker. With `ca_file` it uses TLS."""

    host: str
    port: int
    ca_file: Path | None = None
    user: str = ""
    password: str = field(default="", repr=False)
    patience_s: float = PATIENCE_S
    modem: Modem | None = None  # for a box


def pace_of(link: Radio | Tls | TlsServer | Mqtt) -> Pace:
    if isinstance(link, Radio):
        return radio_pace(link.plan.cycle_s)
    lowest_port = 0 if isinstance(link, TlsServer) else 1
    if not (lowest_port <= link.port <= 65535 and 0 < link.patience_s <= 3600):
        raise ValueError("a port is from 1 to 65535, and patience is above 0 and at most 3600 s")
    return network_pace(Medium.MQTT if isinstance(link, Mqtt) else Medium.TLS, link.patience_s)
