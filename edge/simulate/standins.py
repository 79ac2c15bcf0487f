"""Stand-ins for receivers, on pseudo-terminals. They answer commands; what they measure is handed to `emit`."""

import os
import re
import select
import shutil
import struct
import tempfile
import termios
import threading
import tty
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import TypeVar

from edge.formats.binary.framing import Framer, checksum
from edge.formats.ubx import frame

# The serial port of a stand-in, and the ways in which a receiver can misbehave.

# A UART at the wrong rate sees runs of equal bits, and never a sync byte.
_GARBLE = bytes((0x00, 0x80, 0xE0, 0xF8, 0xFE, 0x78, 0x1E, 0x86)[byte % 8] for byte in range(256))
_LONGEST_COMMAND = 4096

Self = TypeVar("Self", bound="StandIn")


class StandIn(ABC):
    """A receiver on a pseudo-terminal.

    `refuse` and `ignore` hold parts of commands: the first are refused, the second accepted to no effect.

    With no `baud`, any rate works, as on USB. With `saved`, it starts with its measurements switched on.
    While `silent`, which may be changed at any time, it neither hears nor sends.
    """

    default_model: str
    banner = b""

    def __init__(
        self,
        model: str = "",
        *,
        baud: int | None = None,
        refuse: Collection[str] = (),
        ignore: Collection[str] = (),
        silent: bool = False,
        saved: bool = False,
    ) -> None:
        self.model = model or self.default_model
        self.baud, self.refuse, self.ignore, self.silent = baud, refuse, ignore, silent
        self.configured = threading.Event()  # measurements and navigation data are switched on
        self.settings: dict[str, str] = {}  # what commands have changed since it booted
        self.port = os.path.join(tempfile.mkdtemp(prefix="pitwall-"), "receiver")
        self._saved = saved
        self._changed = threading.Condition()
        self._queue, self._wire = threading.Lock(), threading.Lock()
        self._plugged = False
        self.plug()

    def __enter__(self: Self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def emit(self, data: bytes) -> None:
        """Send whole frames. It waits until it is configured and while the reader is behind; unplugged, it does not."""
        with self._changed:
            self._changed.wait_for(lambda: self.configured.is_set() or not self._plugged)
        self.chatter(data)

    def chatter(self, data: bytes) -> None:
        """Send, configured or not."""
        with self._queue:  # takes turns, or a busy `emit` would starve the replies
            self._wire.acquire()
        try:
            rest = memoryview(data if not self._plugged or self._is_understood() else data.translate(_GARBLE))
            while rest and self._plugged and not self.silent:
                select.select([self._unplugged], [self._master], [])
                with suppress(BlockingIOError):
                    rest = rest[os.write(self._master, rest[:65536]) :]
        finally:
            self._wire.release()

    def reboot(self) -> None:
        """Forget what was in RAM."""
        self.settings = {}
        self._update()
        self.chatter(self.banner)

    def plug(self) -> None:
        """Power up on a new terminal under the same name, as /dev/serial/by-id does."""
        self._master, self._slave = os.openpty()  # we hold both ends, so that nothing is lost while no reader is there
        self._unplugged, self._unplug = os.pipe()
        tty.setraw(self._slave)
        os.set_blocking(self._master, False)
        os.symlink(os.ttyname(self._slave), self.port)
        self.settings, self._plugged = {}, True
        self._update()
        self._thread = threading.Thread(target=self._listen, name="stand-in", daemon=True)
        self._thread.start()

    def unplug(self) -> None:
        """The port vanishes, with whatever the reader had not yet taken."""
        with self._changed:
            if not self._plugged:
                return
            self._plugged = False
            self._changed.notify_all()
        os.unlink(self.port)
        os.write(self._unplug, b"!")
        self._thread.join()
        self.configured.clear()
        with self._wire:
            for descriptor in (self._master, self._slave, self._unplugged, self._unplug):
                os.close(descriptor)

    def close(self) -> None:
        self.unplug()
        shutil.rmtree(os.path.dirname(self.port), ignore_errors=True)

    @abstractmethod
    def _answer(self, heard: bytes) -> tuple[bytes, bytes]:
        """The replies to the whole commands in `heard`, and the part that is left."""

    @abstractmethod
    def _is_configured(self) -> bool: ...

    def _refuses(self, command: str) -> bool:
        return any(part in command for part in self.refuse)

    def _store(self, command: str, name: str, value: str) -> None:
        if not any(part in command for part in self.ignore):
            self.settings[name] = value

    def _is_understood(self) -> bool:
        return self.baud is None or bool(termios.tcgetattr(self._slave)[5] == getattr(termios, f"B{self.baud}"))

    def _update(self) -> None:
        with self._changed:
            if self._saved or self._is_configured():
                self.configured.set()
                self._changed.notify_all()
            else:
                self.configured.clear()

    def _listen(self) -> None:
        heard = b""
        while self._unplugged not in select.select([self._master, self._unplugged], [], [])[0]:
            data = os.read(self._master, _LONGEST_COMMAND)
            if not self.silent:
                replies, heard = self._answer(heard + (data if self._is_understood() else data.translate(_GARBLE)))
                heard = heard[-_LONGEST_COMMAND:]
                self.chatter(replies)
                self._update()


# A u-blox receiver, seen from its UART1. Commands are named by their hexadecimal key or message, as `0x02 0x15`.

_UART1 = 1
_RATE_KEYS = ("0x30210001", "0x30210002", "0x20210003")  # the three fields of CFG-RATE
_VALUE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8}
# By generation: the hardware version, the firmware, and the settings that switch on measurements and navigation bits.
_GENERATIONS = {
    "F9": ("00190000", "HPG 1.32", ("0x209102a5", "0x20910232")),
    "X20": ("000B0000", "HPG 2.00", ("0x209102a5", "0x20910232")),
    "M8": ("00080000", "TIM 1.10", ("0x02 0x15", "0x02 0x13")),
    "": ("00040007", "6.02 (36023)", ("0x02 0x10", "0x02 0x11")),
}
_FACTORY = {"0x30210001": 1000, "0x30210002": 1, "0x20210003": 1, "0x10740001": 1, "0x10740002": 1} | {
    f"0xf0 0x0{sentence}": 1 for sentence in range(6)
}


class UbloxStandIn(StandIn):
    """A u-blox receiver.

    The model chooses the generation: ZED-X20P, ZED-F9P or ZED-F9T, NEO-M8T or NEO-M8P, or an older one such as LEA-6T.
    """

    default_model = "ZED-F9P"
    banner = b"$GNTXT,01,01,02,u-blox AG - www.u-blox.com*4E\r\n"

    @property
    def _generation(self) -> str:
        return next(name for name in _GENERATIONS if name in self.model)

    def _is_configured(self) -> bool:
        return all(self._value(name) for name in _GENERATIONS[self._generation][2])

    def _value(self, name: str) -> int:
        return int(self.settings.get(name, _FACTORY.get(name, 0)))

    def _answer(self, heard: bytes) -> tuple[bytes, bytes]:
        replies = b""
        for protocol, data in Framer().feed(heard):
            heard = heard.partition(data)[2]
            if protocol == "ubx" and data[2:4] == b"\x0a\x04":
                replies += frame(0x0A, 0x04, self._version())
            elif protocol == "ubx" and data[2] == 0x06:
                answer = self._configure(data[3], data[6:-2])
                replies += frame(0x06, data[3], answer) if answer else b""
                replies += frame(0x05, answer is not None, data[2:4])
        return replies, heard

    def _version(self) -> bytes:
        hardware, firmware, _ = _GENERATIONS[self._generation]
        extensions = [f"FWVER={firmware}", f"MOD={self.model}"] if self._generation else []
        head = struct.pack("30s10s", b"EXT CORE" if extensions else firmware.encode(), hardware.encode())
        return head + b"".join(text.encode().ljust(30, b"\0") for text in extensions)

    def _configure(self, message_id: int, payload: bytes) -> bytes | None:
        """The answer to a poll, nothing for a command that is accepted, or None for a refusal."""
        match message_id, len(payload):
            case 0x00, 0:  # CFG-PRT: 8N1, with UBX and NMEA in and out
                return struct.pack("<B3xIIHH4x", _UART1, 0x08C0, self.baud or 38400, 3, 3)
            case 0x01, 2 | 3:
                return self._message_rate(payload)
            case 0x08, 0:
                return struct.pack("<3H", *map(self._value, _RATE_KEYS))
            case 0x08, 6:
                return self._set(zip(_RATE_KEYS, struct.unpack("<3H", payload), strict=True))
            case 0x8A | 0x8B, size if size >= 8 and self._generation in ("F9", "X20"):
                return self._key(message_id == 0x8A, payload)
        return None

    def _message_rate(self, payload: bytes) -> bytes | None:
        name = f"0x{payload[0]:02x} 0x{payload[1]:02x}"
        if payload[0] == 0x02 and name not in _GENERATIONS[self._generation][2]:
            return None
        if len(payload) == 3:
            return self._set([(name, payload[2])])
        return payload + bytes(self._value(name) if port == _UART1 else 0 for port in range(6))

    def _key(self, is_set: bool, payload: bytes) -> bytes | None:
        """One key at a time, and the RAM layer alone: a write to flash is refused so that it shows."""
        key = int.from_bytes(payload[4:8], "little")
        name, size = f"0x{key:08x}", _VALUE_BYTES.get(key >> 28 & 7)
        if not size or payload[1] != is_set or len(payload) != 8 + size * is_set:
            return None
        if is_set:
            return self._set([(name, int.from_bytes(payload[8:], "little"))])
        return None if self._refuses(name) else b"\x01" + payload[1:] + self._value(name).to_bytes(size, "little")

    def _set(self, values: Iterable[tuple[str, int]]) -> bytes | None:
        for name, value in values:
            if self._refuses(name):
                return None
            self._store(name, name, str(value))
        return b""


# Receivers that take lines of text, each seen from its COM2.


class _TextStandIn(StandIn):
    """A stand-in whose commands are lines of text."""

    def _answer(self, heard: bytes) -> tuple[bytes, bytes]:
        *lines, rest = heard.replace(b"\n", b"").split(b"\r")
        commands = (re.sub(rb"[^ -~]", b"?", line).decode().strip() for line in lines)
        return "".join(map(self._reply, commands)).encode(), rest

    @abstractmethod
    def _reply(self, command: str) -> str: ...


def _log(body: str) -> str:
    return f"#{body}*{checksum('novatel-ascii', body.encode()):08x}\r\n"


class NovatelStandIn(_TextStandIn):
    """A NovAtel receiver. The model is a card's name, such as OEM4g2-4.00, OEMV3G-4.00, OEM628-1.01 or OEM729-2.01."""

    default_model = "OEM729-2.01"
    banner = b"\r\n[COM2]"

    _HEADER = "SPECIAL,0,70.0,FINESTEERING,2300,100000.000,00000000,0000,1;"
    _LOGS = (  # with the families that have them
        ("4V67", ("RANGE", "RANGECMP", "RAWEPHEM", "GPSEPHEM")),
        ("V67", ("GLOEPHEMERIS",)),
        ("67", ("BDSEPHEMERIS", "QZSSEPHEMERIS")),
        ("6", ("GALEPHEMERIS",)),
        ("7", ("GALINAVEPHEMERIS", "GALFNAVEPHEMERIS")),
    )

    def _is_configured(self) -> bool:
        logs = {name[:-1] for name in self.settings}
        return bool(logs & {"RANGE", "RANGECMP"} and logs & {"RAWEPHEM", "GPSEPHEM"})

    def _reply(self, command: str) -> str:
        if not command:
            return "\r\n[COM2]"
        if self._refuses(command):
            return self._error("Message is invalid for this model")
        match command.upper().split():
            case ["UNLOGALL", "THISPORT"]:
                self.settings.clear()
                return self._ok()
            case ["LOG", "VERSIONA", "ONCE"]:
                card = f'1,GPSCARD,"MODEL","SERIAL","{self.model}","1.000","1.000","2020/Jan/01","00:00:00"'
                return self._ok(_log(f"VERSIONA,{self._HEADER}{card}"))
            case ["LOG", "LOGLISTA", "ONCE"]:
                logs = "".join(f",COM2,{name},{when},0.000000,NOHOLD" for name, when in self.settings.items())
                return self._ok(_log(f"LOGLISTA,{self._HEADER}{len(self.settings)}{logs}"))
            case ["LOG", name, *trigger]:
                return self._start_log(command, name, " ".join(trigger))
        return self._error("Invalid Message ID")

    def _start_log(self, command: str, name: str, trigger: str) -> str:
        if not any(self.model[3:4] in families and name[:-1] in names for families, names in self._LOGS):
            return self._error("Invalid Message. Field = 2")
        if not re.fullmatch(r"ONNEW|ONCHANGED|ONTIME \d+(\.\d+)?", trigger):
            return self._error("Invalid Message. Field = 3")
        word, _, period = trigger.partition(" ")
        self._store(command, name, f"{word},{float(period or 0):.6f}")
        return self._ok()

    @staticmethod
    def _ok(log: str = "") -> str:
        return f"\r\n<OK\r\n[COM2]{log}"

    @staticmethod
    def _error(reason: str) -> str:
        return f"\r\n<ERROR:{reason}\r\n[COM2]"


class SeptentrioStandIn(_TextStandIn):
    """A Septentrio receiver."""

    default_model = "mosaic-X5"

    _INTERVAL = re.compile(r"off|OnChange|msec(10|20|40|50|100|200|500)|sec(1|2|5|10|15|30|60)|min(2|5|10|15|30|60)")

    def _is_configured(self) -> bool:
        streams = [stream.split(", ") for stream in self.settings.values()]
        blocks = {
            block for port, names, when in streams if port == "COM2" and when != "off" for block in names.split("+")
        }
        return bool("MeasEpoch" in blocks and blocks & {"GPSRawCA", "GPSNav"})

    def _reply(self, command: str) -> str:
        return self._body(command) + "\r\nCOM2>"

    def _body(self, command: str) -> str:
        words = [word.strip() for word in command.split(",")]
        if self._refuses(command):
            return f"$R? {words[0]}: Not authorized!"
        match words:
            case ["" | "SSSSSSSSSS"]:
                return ""
            case ["grc"]:
                return f"$R: {command}\r\n  ReceiverCapabilities, Main, GPSL1CA+GPSL2C, COM1+COM2, RAIM, 50, 50"
            case ["lif", "Identification"]:
                facts = f'<hwplatform product="{self.model}"/>\r\n<firmware version="4.14.0"/>'
                return f"$R; {command}\r\n---->\r\n$-- BLOCK 1 / 1\r\n{facts}"
            case ["setDataInOut", port, "", "+SBF"]:
                return f"$R: {command}\r\n  DataInOut, {port}, auto, SBF+NMEA, (on)"
            case ["setSBFOutput", stream, *fields] if len(fields) <= 3:
                return self._set_stream(command, stream, *fields)
        return f"$R? {words[0]}: Invalid command!"

    def _set_stream(self, command: str, stream: str, port: str = "", blocks: str = "", when: str = "") -> str:
        if when and not self._INTERVAL.fullmatch(when):
            return "$R? setSBFOutput: Argument 'Interval' is invalid!"
        old = self.settings.get(stream, "none, none, off").split(", ")
        blocks = old[1] + blocks if blocks.startswith("+") else blocks
        self._store(command, stream, f"{port or old[0]}, {blocks or old[1]}, {when or old[2]}")
        return f"$R: {command}\r\n  SBFOutput, {stream}, {self.settings.get(stream, ', '.join(old))}"


class UnicoreStandIn(_TextStandIn):
    """A Unicore receiver."""

    default_model = "UM980"
    banner = b"$devicename,COM2*64\r\n"

    def _is_configured(self) -> bool:
        return "RTCM1019" in self.settings and any(f"RTCM107{msm}" in self.settings for msm in "4567")

    def _reply(self, command: str) -> str:
        if not command:
            return ""
        output = None if self._refuses(command) else self._obey(command)
        sentence = f"$command,{command},response: {'PARSING FAILD NO MATCHING FUNC' if output is None else 'OK'}"
        return f"{sentence}*{checksum('nmea', sentence.encode()):02X}\r\n{output or ''}"  # it covers the $ too

    def _obey(self, command: str) -> str | None:
        header = "90,GPS,FINE,2300,100000000,0,0,18,1;"
        match command.upper().split():
            case ["VERSIONA"]:
                return _log(f'VERSIONA,{header}"{self.model}","R4.10Build11833","AUTH","SERIAL","ID","2023/11/24"')
            case ["UNILOGLIST"]:
                logs = "".join(f"<\t{name} COM2 {period}\r\n" for name, period in self.settings.items())
                return f"#UNILOGLIST,{header}\r\n<\t{len(self.settings)}\r\n{logs}"
            case ["UNLOG"]:
                self.settings.clear()
                return ""
            case [name, period] if re.fullmatch(r"RTCM1\d{3}", name):
                self._store(command, name, period)
                return ""
        return None
