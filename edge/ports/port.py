"""Opening a serial port or a TCP connection by its address, and reading it without blocking."""

import errno
import math
import os
import re
import socket
import termios
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from statistics import median_high
from typing import Literal, Protocol, TypeVar
from urllib.parse import unquote

import serial
from serial.urlhandler import protocol_socket

from edge.errors import PitwallError
from edge.formats.binary.framing import Framer, StreamFrame
from edge.ports.stop import Stop, wait_ready

_PORTS = "a device path such as /dev/serial0, socket://host:port"
_ENDPOINT = re.compile(
    r"(?:\[(?P<ipv6>[0-9A-Fa-f:.]+)\]|(?P<name>[\w-]{1,63}(?:\.[\w-]{1,63})*\.?))(?::(?P<port>\d{1,5}))?", re.ASCII
)
_MOUNT = re.compile(r"[\w.~+-]{1,100}", re.ASCII)


@dataclass(frozen=True)
class Address:
    """Where a byte stream comes from or goes to."""

    scheme: Literal["device", "socket", "ntrip", "ntrips", "listen"]
    path: str = ""  # the device, or the mount point
    host: str = ""
    port: int = 0
    user: str = ""
    password: str = field(default="", repr=False)

    @property
    def is_ntrip(self) -> bool:
        return self.scheme in ("ntrip", "ntrips")

    @property
    def endpoint(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def __str__(self) -> str:
        if self.is_ntrip:
            login = f"{self.user}:***@" if self.user or self.password else ""
            return f"{self.scheme}://{login}{self.endpoint}/{self.path}"
        return {"device": self.path, "socket": f"socket://{self.endpoint}"}.get(self.scheme, f"listen {self.endpoint}")


def parse_address(text: str) -> Address:
    """A device, socket or NTRIP address from its text.

    ValueError says what is allowed. It never quotes the text, because a mistyped one may hold a password.
    """
    text = text.strip()
    if not text.isprintable():
        raise ValueError("an address may hold no line break or other control character")
    if text.startswith("/"):
        return Address("device", text)
    scheme, _, rest = text.partition("://")
    match scheme.lower():
        case "socket":
            return Address("socket", "", *_endpoint(rest.removesuffix("/"), "socket://host:port"))
        case "ntrip":
            return _caster("ntrip", rest, 2101)
        case "ntrips":
            return _caster("ntrips", rest, 443)
    raise ValueError(f"expected {_PORTS}, ntrip://[user:password@]host[:port]/MOUNT, or ntrips://... for TLS")


def parse_port(text: str) -> Address:
    """An address that a receiver can be on."""
    if not text.strip().lower().startswith(("/", "socket://")):
        raise ValueError(f"expected {_PORTS.replace(', ', ' or ')}")
    return parse_address(text)


def parse_outlet(text: str) -> Address:
    """A port, or `listen host:port` for a TCP server. There, port 0 takes any that is free."""
    word, _, rest = text.strip().partition(" ")
    if word == "listen":
        return Address("listen", "", *_endpoint(rest.strip(), "listen host:port", lowest_port=0))
    if not word.lower().startswith(("/", "socket://")):
        raise ValueError(f"expected {_PORTS} or listen host:port")
    return parse_address(text)


def _caster(scheme: Literal["ntrip", "ntrips"], rest: str, usual_port: int) -> Address:
    form = f"{scheme}://[user:password@]host[:port]/MOUNT"
    login, _, place = rest.rpartition("@")  # the last one, so that a password may hold any sign
    user, _, password = (unquote(part) for part in login.partition(":"))
    endpoint, _, mount = place.partition("/")
    host, port = _endpoint(endpoint, form, usual_port)
    if not _MOUNT.fullmatch(mount):
        raise ValueError(f"expected {form}, with a mount point of letters, digits and . _ - + ~")
    if ":" in user or not (user + password).isprintable():
        raise ValueError("a login may hold no control character, and its user name no colon")
    return Address(scheme, mount, host, port, user, password)


def _endpoint(text: str, form: str, usual_port: int | None = None, lowest_port: int = 1) -> tuple[str, int]:
    found = _ENDPOINT.fullmatch(text)
    port = int(found["port"]) if found and found["port"] else usual_port
    if not found or port is None or not lowest_port <= port <= 65535:
        raise ValueError(f"expected {form}, with a host name or IP address and a port from 1 to 65535")
    return found["ipv6"] or found["name"], port


# Opening a connection.

READ_SIZE = 65536
ACTIVE_CONSOLES = Path("/sys/class/tty/console/active")

_CAUSES = {
    errno.ENOENT: "no such device; is it plugged in? Names under /dev/serial/by-id/ survive replugging",
    errno.EACCES: "permission denied; add this user to the group that owns the port, usually dialout",
    errno.EAGAIN: "another program is using it",
    errno.EBUSY: "another program is using it",
    errno.EISDIR: "is a folder, not a serial port",
}


class LinkError(PitwallError):
    """A connection could not be made, or has ended. The message is the cause; who reports it adds the address."""


class Connection(Protocol):
    """An open serial port, socket or caster, which never blocks."""

    @property
    def due_s(self) -> float:
        """How long `read` may go uncalled if select sees nothing."""

    def fileno(self) -> int: ...

    def read(self) -> bytes:
        """What has arrived, perhaps nothing. LinkError at the end, once all that came before it is read."""

    def write(self, data: bytes) -> int:
        """How many bytes were taken."""

    def close(self) -> None: ...


class _Device(serial.Serial):
    """A serial device that keeps what arrived early."""

    def _reset_input_buffer(self) -> None:
        """pyserial would throw away what arrived before the port was open."""


class _Socket(protocol_socket.Serial):
    """A TCP connection that keeps what arrived early, and closes at once."""

    _socket: socket.socket | None

    def reset_input_buffer(self) -> None:
        """pyserial would throw away what the peer sends at once."""

    def close(self) -> None:
        """pyserial would sleep afterwards."""
        if self.is_open and self._socket:
            self._socket.close()
        self.is_open = False


class Port:
    """A serial port or a serial-to-Ethernet hub, opened by pyserial.

    Its own read drops the bytes that it has gathered if the port then ends, so we use the descriptor.
    """

    due_s = math.inf

    def __init__(self, address: Address, baud: int, flow_control: bool = False) -> None:
        self._is_device = address.scheme == "device"
        try:
            device = partial(_Device, address.path, baud, rtscts=flow_control, exclusive=True)
            self._serial = device() if self._is_device else _Socket(str(address))
        except (OSError, ValueError, termios.error) as error:
            raise LinkError(_why_not_open(error, self._is_device)) from None

    def fileno(self) -> int:
        return self._serial.fileno()

    def set_baud(self, baud: int) -> bool:
        """Change the rate. False if the adapter cannot run at this rate."""
        try:
            self._serial.baudrate = baud
        except (OSError, ValueError, termios.error):
            return False
        return True

    def read(self) -> bytes:
        if not wait_ready(0, [self.fileno()]):  # an idle terminal also reads as empty, like one that has gone
            return b""
        try:
            data = os.read(self.fileno(), READ_SIZE)
        except BlockingIOError:
            return b""
        except OSError as error:
            raise self._ended(error) from None
        if not data:
            raise self._ended(None)
        return data

    def write(self, data: bytes) -> int:
        try:
            return os.write(self.fileno(), data)
        except BlockingIOError:
            return 0
        except OSError as error:
            raise self._ended(error) from None

    def close(self) -> None:
        self._serial.close()

    def _ended(self, error: OSError | None) -> LinkError:
        if self._is_device:
            return LinkError("the port has vanished")
        return LinkError(cause_of(error) if error else "the other end closed the connection")


def cause_of(error: BaseException) -> str:
    """The system's words for an error, to follow a colon."""
    text = str(getattr(error, "strerror", None) or error)
    return text[:1].lower() + text[1:]


def console_warning(address: Address) -> str | None:
    """A warning if the Linux console is on this UART, as it takes the receiver's bytes and types its own back."""
    try:
        consoles = ACTIVE_CONSOLES.read_text().split()
    except OSError:
        return None
    name = device_name(address)
    if name not in consoles:
        return None
    return (
        f"the Linux console owns this UART; remove its console= entry from cmdline.txt, "
        f"disable serial-getty@{name}.service and reboot"
    )


def device_name(address: Address) -> str:
    """The kernel's name for the device, such as ttyAMA0 for /dev/serial0."""
    return os.path.basename(os.path.realpath(address.path)) if address.scheme == "device" else ""


def _why_not_open(error: Exception, is_device: bool) -> str:
    cause = error.__context__ or error  # pyserial wraps the system's error in a longer one
    if not is_device:
        return f"cannot connect: {cause_of(cause)}"
    if isinstance(cause, termios.error) and cause.args[0] == errno.ENOTTY:
        return "is not a serial port"
    return _CAUSES.get(getattr(cause, "errno", 0), f"cannot be opened: {cause_of(cause)}")


# Reading a connection.

BAUD_RATES = (115200, 38400, 9600, 57600, 460800, 230400, 19200, 921600, 4800)  # the commonest first
BITS_PER_BYTE = 10  # with start and stop bits
GATHER_S = 0.06
_LONGEST_GATHER_S = 0.5
_TERMINAL_BYTES = 3500  # with a margin, what one read of a terminal gives
_GATHERED_BYTES = 2048  # a read as long as this is of a backlog, which must not wait
_RECENT_BYTES = 16384  # longer than any reply
_LAST_READS = 64  # empties the system's buffers, yet ends if the peer never pauses

Found = TypeVar("Found")


class OpenPort:
    """Reads a connection and finds its frames.

    Every byte goes to `on_bytes`, once and in order, before anything looks at it.
    """

    def __init__(
        self,
        connection: Connection,
        baud: int | None,
        stop: Stop,
        on_bytes: Callable[[bytes], None],
        on_news: Callable[[], None] = lambda: None,
    ) -> None:
        """`on_news` follows the bytes, unless all that they did was to lengthen a frame."""
        self.baud = baud  # None if the connection has none that we know of
        self.recent = b""  # the latest bytes, where replies are looked for
        self.bytes = 0
        self.frames = 0  # valid ones, at this baud rate
        self._connection = connection
        self._stop = stop
        self._on_bytes, self._on_news = on_bytes, on_news
        self._framer = Framer()
        self._asleep_s = 0.0
        self._is_trickling = False
        self._burst_bytes = 0  # so far
        self._bursts: deque[int] = deque([0], maxlen=5)  # the sizes of the last

    def set_baud(self, baud: int) -> bool:
        """Change the rate, and look for frames afresh. False if the port cannot run at this rate."""
        if baud == self.baud:
            return True
        if not (isinstance(self._connection, Port) and self._connection.set_baud(baud)):
            return False
        self.baud, self.frames, self.recent = baud, 0, b""
        self._framer = Framer()  # a false header in the garble would hold back the first true frames
        return True

    def transfer_s(self, size: int) -> float:
        """The time that so many bytes take on the line."""
        return size * BITS_PER_BYTE / self.baud if self.baud else 0.0

    def receive(self, timeout_s: float) -> list[StreamFrame]:
        """Sleep until something arrives, pass it on, and return the frames that it completes."""
        start_s = time.monotonic()
        self._stop.wait(min(timeout_s, self._connection.due_s), [self._connection.fileno()])
        self._asleep_s += (waited_s := time.monotonic() - start_s)
        if waited_s > GATHER_S and self._burst_bytes and not self._framer.is_mid_frame:
            self._bursts.append(self._burst_bytes)
            self._burst_bytes = 0
        data, self._is_trickling = self._connection.read(), False
        if not data:
            return []
        self._on_bytes(data)
        self.bytes += len(data)
        self._burst_bytes += len(data)
        self.recent = self.recent[-_RECENT_BYTES:] + data
        frames = self._framer.feed(data)
        self.frames += len(frames)
        self._is_trickling = self._framer.is_mid_frame and len(data) < _GATHERED_BYTES
        if frames or not self._is_trickling:
            self._on_news()
        return frames

    def gather(self, timeout_s: float) -> list[StreamFrame]:
        """As `receive`, for a steady stream. A UART gives a few bytes at a time, and waking for each costs the most.

        So this sleeps for as long as the rest of an epoch's burst usually takes.
        """
        if self._is_trickling:
            rest_bytes = min(median_high(self._bursts) - self._burst_bytes, _TERMINAL_BYTES)
            time.sleep(max(min(self.transfer_s(rest_bytes), _LONGEST_GATHER_S) + GATHER_S / 2, GATHER_S))
        return self.receive(timeout_s)

    def wait_for(self, find: Callable[[bytes], Found | None], timeout_s: float) -> Found | None:
        """Receive until `find` makes something of the recent bytes. Time that `on_bytes` takes is not counted."""
        end_s = self._asleep_s + timeout_s
        while not (found := find(self.recent)):
            if self._asleep_s >= end_s:
                return None
            self.receive(end_s - self._asleep_s)
        return found

    def write(self, data: bytes) -> None:
        """Send bytes.

        A failure shows as a missing reply, or in the next read, which first delivers what is still unread.
        """
        with suppress(LinkError):
            self._connection.write(data)

    def close(self) -> None:
        try:
            with suppress(LinkError):
                for _ in range(_LAST_READS):
                    if not (data := self._connection.read()):
                        break
                    self._on_bytes(data)
        finally:
            self._on_news()
            self._connection.close()
