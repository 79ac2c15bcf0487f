"""The command languages of u-blox, NovAtel, Septentrio and Unicore receivers, and telling the makes apart."""

import re
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple, TypeVar

from edge.formats.binary.framing import StreamFrame
from edge.formats.ubx import frame
from edge.ports.port import OpenPort

REPLY_S = 1.5  # u-blox allows itself 1 s; the others are quicker
ATTEMPTS = 3  # a command or its reply may be lost to noise
_AHEAD_OF_REPLY_BYTES = 2048  # measurements that the receiver may have to send first

Found = TypeVar("Found")


class Identity(NamedTuple):
    """What a receiver says of itself."""

    model: str = ""
    firmware: str = ""
    port: str = ""  # the receiver's own name for the port that we are on; empty if it does not say

    def __str__(self) -> str:
        return ", ".join(filter(None, (self.model or "unknown model", self.firmware, self.port and f"on {self.port}")))


class Refused(Exception):
    """A command did not take effect. The message is the reason."""


class Unanswered(Refused):
    """A command got no reply."""


class Dialect(ABC):
    """The command language of one make."""

    make: str
    wake: bytes = b"\r\n"  # ends the nonsense that a wrong baud rate left in the receiver's command line
    query: bytes  # a question that changes nothing
    signature: re.Pattern[bytes]  # in any answer to it, and in no other make's
    boot_banner: re.Pattern[bytes] | None = None

    @abstractmethod
    def identify(self, line: OpenPort) -> Identity:
        """Ask the receiver what it is.

        Its answer comes after any left over from the search, so the replies that follow belong to our commands.
        """

    @abstractmethod
    def apply(self, line: OpenPort, command: str, port: str) -> None:
        """Send one command, check the reply and read the setting back. Refused if any of that fails."""

    def check(self, command: str) -> None:
        """Refuse, with a ValueError, what is no command of the dialect."""
        if not (command.strip() and command.isascii() and command.isprintable()):
            raise ValueError("a command is one line of ASCII text")

    def period(self, interval_s: float) -> str:
        """What stands for `{interval}`."""
        return f"{interval_s:g}"


def ask(line: OpenPort, request: bytes, find: Callable[[bytes], Found | None]) -> Found:
    """Send a request until `find` makes something of the reply. Unanswered after a few tries."""
    line.recent = b""
    for _ in range(ATTEMPTS):
        line.write(request)
        if found := line.wait_for(find, patience_s(line)):
            return found
    raise Unanswered("no reply")


def patience_s(line: OpenPort) -> float:
    return REPLY_S + line.transfer_s(_AHEAD_OF_REPLY_BYTES)


def printable(text: bytes) -> str:
    """A receiver's words, fit for a log or a terminal."""
    return re.sub(rb"[^ -~]", b"?", text.partition(b"\0")[0].strip()[:120]).decode()


# u-blox's UBX commands. A profile writes them as a name and numbers:
#
# CFG-VALSET key value          generation 9 and later; the RAM layer only
# CFG-MSG class id rate         on the port that we are on
# CFG-RATE milliseconds cycles time_reference
# UBX class id byte...          anything else that is acknowledged; not read back

_ACK, _CFG = 0x05, 0x06
_PRT, _MSG, _RATE, _VALSET, _VALGET = 0x00, 0x01, 0x08, 0x8A, 0x8B
_MON_VER = (0x0A, 0x04)
_RAM_LAYER = 0x01  # a mask in CFG-VALSET; CFG-VALGET numbers the layers, and RAM is 0
_PORTS = ("I2C", "UART1", "UART2", "USB", "SPI")  # by port number, which is also the order of CFG-MSG's rates
_VALUE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8}  # by bits 28 to 30 of a key


class _Setting(NamedTuple):
    """A UBX command, and how to read it back."""

    message: tuple[int, int]
    payload: bytes
    poll: tuple[int, bytes] | None = None  # the CFG message that reads it back, and how its answer begins
    value: bytes = b""  # what then follows


class Ublox(Dialect):
    """u-blox's binary UBX commands."""

    make = "u-blox"
    wake = b""
    query = frame(*_MON_VER, b"")
    signature = re.compile(rb"\xb5\x62\x0a\x04[^\0]")
    boot_banner = re.compile(rb"(?i)TXT,01,01,02,u-blox ag")

    def identify(self, line: OpenPort) -> Identity:
        version = _poll(line, _MON_VER, b"")
        extensions = (printable(version[at : at + 30]).partition("=") for at in range(40, len(version), 30))
        facts = {name: value for name, _, value in extensions}
        port = ""
        with suppress(Refused, IndexError):  # the newest firmware may lack CFG-PRT
            port = _PORTS[_poll(line, (_CFG, _PRT), b"")[0]]
        model = facts.get("MOD") or f"hardware {printable(version[30:40])}"
        return Identity(model, facts.get("FWVER") or printable(version[:30]), port)

    def apply(self, line: OpenPort, command: str, port: str) -> None:
        try:
            setting = _parse(command)
        except ValueError as error:
            raise Refused(error) from None
        with suppress(Refused):
            if _holds(line, setting, port):
                return  # writing a signal's key restarts tracking, which would cost every lock at each of our starts
        verdicts = {frame(_ACK, accepted, bytes(setting.message)): accepted for accepted in (0, 1)}
        pattern = re.compile(b"|".join(map(re.escape, verdicts)))
        if not verdicts[ask(line, frame(*setting.message, setting.payload), pattern.search)[0]]:
            raise Refused("the receiver said NAK")
        if _holds(line, setting, port) is False:
            raise Refused("acknowledged, but it reads back differently")

    def check(self, command: str) -> None:
        _parse(command)

    def period(self, interval_s: float) -> str:
        return str(round(interval_s * 1000))


def _parse(command: str) -> _Setting:
    name, *words = command.split() or [""]
    try:
        match name, [int(word, 0) for word in words]:
            case "CFG-VALSET", [key, value]:
                key_bytes = struct.pack("<I", key)
                value_bytes = value.to_bytes(_VALUE_BYTES[key >> 28 & 7], "little", signed=value < 0)
                payload = bytes([0, _RAM_LAYER, 0, 0]) + key_bytes + value_bytes
                return _Setting((_CFG, _VALSET), payload, (_VALGET, bytes(4) + key_bytes), value_bytes)
            case "CFG-MSG", [message_class, message_id, rate]:
                payload = bytes([message_class, message_id, rate])
                return _Setting((_CFG, _MSG), payload, (_MSG, payload[:2]), payload[2:])
            case "CFG-RATE", [*numbers]:
                payload = struct.pack("<3H", *numbers)
                return _Setting((_CFG, _RATE), payload, (_RATE, b""), payload)
            case "UBX", [message_class, message_id, *numbers] if 0 <= message_class < 256 and 0 <= message_id < 256:
                return _Setting((message_class, message_id), bytes(numbers))
    except (ValueError, KeyError, OverflowError, struct.error):
        raise ValueError("a number is missing, or does not fit its field") from None
    raise ValueError(
        "expected CFG-VALSET key value, CFG-MSG class id rate, CFG-RATE ms cycles reference or UBX class id"
    )


def _holds(line: OpenPort, setting: _Setting, port: str) -> bool | None:
    """Whether the receiver has this setting now. None if there is no way to ask."""
    if not setting.poll or (setting.poll[0] == _MSG and not port):
        return None
    message_id, question = setting.poll
    value = _poll(line, (_CFG, message_id), question)[len(question) :]
    if message_id == _MSG:
        value = value[_PORTS.index(port) :][:1]
    return value == setting.value


def _poll(line: OpenPort, message: tuple[int, int], question: bytes) -> bytes:
    """The payload of the answer, which repeats the question but for its first byte, CFG-VALGET's version."""
    header = re.compile(re.escape(frame(*message, b"")[:4]) + b"(..)", re.DOTALL)
    refusal, acknowledgement = (frame(_ACK, accepted, bytes(message)) for accepted in (0, 1))

    def answer(data: bytes) -> bytes | None:
        if refusal in data:
            raise Refused("acknowledged, but it cannot be read back")
        for found in header.finditer(data):
            payload = data[found.end() :][: int.from_bytes(found[1], "little")]
            is_ours = len(payload) > len(question) and payload[1:].startswith(question[1:])
            if is_ours and data.startswith(frame(*message, payload), found.start()):
                # An ACK follows a CFG answer. Left unread, it would pass for the verdict on our next command.
                return payload if message[0] != _CFG or acknowledgement in data[found.end() :] else None
        return None

    return ask(line, frame(*message, question), answer)


# The makes that take lines of text. Their replies arrive between binary messages, so they are found by pattern.


def _say(line: OpenPort, command: str, reply: bytes) -> re.Match[bytes]:
    return ask(line, command.encode() + b"\r\n", re.compile(reply).search)


def _is_period(text: bytes, wanted: str) -> bool:
    try:
        return abs(float(text) - float(wanted)) < 1e-6
    except ValueError:
        return False


class Novatel(Dialect):
    """NovAtel's abbreviated ASCII, answered by `<OK` or `<ERROR:reason`. OEM4 needs the line feed."""

    make = "NovAtel"
    query = b"LOG VERSIONA ONCE\r\n"
    signature = re.compile(rb"<OK\r\n|<ERROR:")

    def identify(self, line: OpenPort) -> Identity:
        found = _say(line, "LOG VERSIONA ONCE", rb'#VERSIONA,[ -~]*?GPSCARD,"[^"]*","[^"]*","([^"]*)","([^"]*)"')
        prompt = re.search(rb"<OK\r\n\[(\w+)\]", line.recent)  # a log's header calls some ports just SPECIAL
        return Identity(printable(found[1]), printable(found[2]), printable(prompt[1]) if prompt else "")

    def apply(self, line: OpenPort, command: str, port: str) -> None:
        reply = _say(line, command, rb"<OK\r\n|<ERROR:([ -~]*)\r\n")
        if reply[1] is not None:
            raise Refused(printable(reply[1]))
        log = re.fullmatch(r"LOG (\w+) (ONTIME|ONCHANGED|ONNEW) ?([\d.]*)", command.upper())
        if log and not self._is_logged(line, port, *log.groups()):
            raise Refused("accepted, but LOGLIST does not show it")

    @staticmethod
    def _is_logged(line: OpenPort, port: str, name: str, trigger: str, period: str) -> bool:
        listed = _say(line, "LOG LOGLISTA ONCE", rb"#LOGLISTA,[ -~]*?;([ -~]*?)\*")[1]
        periods = re.findall(f"{port},{name},{trigger},([^,]*)".encode(), listed)
        return any(_is_period(each, period or "0") for each in periods)


class Septentrio(Dialect):
    """Septentrio's commands.

    A reply is `$R: command` and the setting as it now stands, or `$R? reason`; then a prompt that names the port.
    """

    make = "Septentrio"
    wake = b"\rSSSSSSSSSS\r"  # also wins back a port that was set to take corrections
    query = b"grc\r\n"
    signature = re.compile(rb"\$R[:;?] ")

    _PROMPT = rb"\r\n([A-Z][A-Z0-9]{3})>"
    _LISTING_BYTES = 8192

    def identify(self, line: OpenPort) -> Identity:
        port = _say(line, "grc", rb"\$R(?:: grc|\? [ -~]*Not authorized)[ -~\r\n]*?" + self._PROMPT)[1]
        listing = b""
        with suppress(Refused):
            _say(line, "lif, Identification", rb"\$R[;?] ")
            end = re.compile(rb"(?s)\$R[;?] .*?" + self._PROMPT)
            line.wait_for(end.search, patience_s(line) + line.transfer_s(self._LISTING_BYTES))
            listing = line.recent
        facts = (re.search(rb'%s="([^"]*)"' % name, listing) for name in (b"hwplatform product", b"firmware version"))
        model, firmware = (printable(fact[1]) if fact else "" for fact in facts)
        return Identity(model, firmware, printable(port))

    def apply(self, line: OpenPort, command: str, port: str) -> None:
        echo = re.escape(command.encode())
        reason, state, _ = _say(line, command, rb"\$R(?:\? ([ -~]*)|: %s([ -~\r\n]*?))" % echo + self._PROMPT).groups()
        if reason is not None:
            raise Refused(printable(reason))
        name, *arguments = _words(command)
        if name.startswith("set") and state.strip() and not set(arguments) <= set(_words(state.decode())):
            raise Refused(f"accepted, but the setting is now {printable(state)}")

    def period(self, interval_s: float) -> str:
        if interval_s < 1:
            return f"msec{interval_s * 1000:g}"
        return f"sec{interval_s:g}" if interval_s <= 60 else f"min{interval_s / 60:g}"


def _words(text: str) -> list[str]:
    """Without those that a minus sign removes from a list."""
    return [word for word in re.findall(r"-?\w+", text.lower()) if word[0] != "-"] or [""]


class Unicore(Dialect):
    """Unicore's commands. A reply is `$command,<the command>,response: OK*checksum`, or a reason in place of OK."""

    make = "Unicore"
    query = b"VERSIONA\r\n"
    signature = re.compile(rb"\$command,")
    boot_banner = re.compile(rb"\$devicename,COM")

    def identify(self, line: OpenPort) -> Identity:
        found = _say(line, "VERSIONA", rb'#VERSIONA,[ -~]*?;"?([\w-]+)"?,"?([^",]*)"?,')
        return Identity(printable(found[1]), printable(found[2]))

    def apply(self, line: OpenPort, command: str, port: str) -> None:
        verdict = _say(line, command, rb"(?i)\$command,%s,response:? ?([ -~]*?)\*" % re.escape(command.encode()))[1]
        if verdict != b"OK":
            raise Refused(printable(verdict))
        if log := re.fullmatch(r"(RTCM\d+) ([\d.]+)", command.upper()):
            _say(line, "UNILOGLIST", rb"#UNILOGLIST,")
            entry = re.compile(log[1].encode() + rb" +\w+ +(?:ONTIME +)?([\d.]+)[\s*]")  # the list has no end mark
            if not line.wait_for(
                lambda data: any(_is_period(each, log[2]) for each in entry.findall(data)), patience_s(line)
            ):
                raise Refused("accepted, but UNILOGLIST does not show it")


# Telling the makes apart, by their answers and by their messages.

DIALECTS: dict[str, Dialect] = {"ubx": Ublox(), "novatel": Novatel(), "septentrio": Septentrio(), "unicore": Unicore()}

ANSWER_S = 0.3  # for each make; a whole round outlasts one second, so it also hears a receiver that talks unasked
WAKE_S = 0.05

_NOVATEL_RANGES = (43, 140)  # RANGE, RANGECMP
_SBF_MEAS_EPOCH = 4027


def who_answers(line: OpenPort, expected: Dialect | None = None) -> Dialect | None:
    """Greet each make in turn. Only the expected one, which goes first, is woken in a way that may change a setting."""
    line.recent = b""
    for dialect in sorted(DIALECTS.values(), key=lambda each: each is not expected):
        if dialect.wake:
            line.write(dialect.wake if dialect is expected else Dialect.wake)
            line.wait_for(lambda _: None, WAKE_S)
        line.write(dialect.query)
        if found := line.wait_for(_make_of, ANSWER_S + line.transfer_s(100)):
            return found
    return None


def _make_of(data: bytes) -> Dialect | None:
    return next((dialect for dialect in DIALECTS.values() if dialect.signature.search(data)), None)


def hold_measurements(frames: Iterable[StreamFrame]) -> bool:
    """Whether any is a message of measurements that our decoders read."""
    return any(_holds_measurements(*frame) for frame in frames)


def _holds_measurements(protocol: str, data: bytes) -> bool:
    match protocol:
        case "ubx":
            return data[2:4] in (b"\x02\x15", b"\x02\x10")  # RXM-RAWX, RXM-RAW
        case "rtcm3":
            number = int.from_bytes(data[3:5], "big") >> 4
            return number in (1002, 1004, 1010, 1012) or (1070 < number < 1140 and 4 <= number % 10 <= 7)
        case "novatel":
            return int.from_bytes(data[4:6], "little") in _NOVATEL_RANGES
        case "novatel-ascii":
            return bool(re.match(rb"#RANGE(CMP)?A,", data))
        case "sbf":
            return int.from_bytes(data[4:6], "little") & 0x1FFF == _SBF_MEAS_EPOCH
    return False
