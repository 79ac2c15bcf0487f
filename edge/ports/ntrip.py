"""An NTRIP client. It asks in version 2, takes an answer in either, and asks again in version 1 if that fails."""

from __future__ import annotations

import base64
import re
import socket
import ssl
import time
from collections.abc import Callable
from contextlib import suppress

from edge.ports.port import READ_SIZE, Address, LinkError, cause_of
from edge.ports.stop import Stop
from edge.ports.tls import trusting

DEADLINE_S = 15.0  # to connect, and again for the whole head of the reply
GGA_INTERVAL_S = 10.0
GGA_RETRY_S = 1.0  # while there is no position yet, or no reply
LONGEST_HEAD = 16384
_LONGEST_TABLE = 1 << 20
_MOUNTS_NAMED = 10

# Casters bend the status line in case, spacing and version, and some start the stream with no empty line before it.
_STATUS = re.compile(rb"(?i)\s*(?:(HTTP(?:/[\d.]+)?|ICY|SOURCETABLE)[ \t]+|(?=200 OK))(\d{3})(?!\d)")
_HEAD = re.compile(rb"(?is)\s*(?:(?:ICY|SOURCETABLE)[ \t]+200[ -~]*\r*\n|\S.*?\n\r*\n)")
_UNENDED_HEAD = re.compile(rb"(?s)[ -~\t\r\n]{6,}(?=\xd3[\0-\3]|\xb5\x62)")  # up to a frame of RTCM or UBX
_BAD_LOGIN = re.compile(rb"(?i)\s*ERROR - Bad Password")
_SENTENCE = re.compile(rb"\$[ -~]{1,200}")
_REFUSALS = {  # in our own words: the caster's might echo the password
    401: "the caster refused the user name or password (401)",
    403: "the caster does not allow this user on this mount point (403)",
    404: "the caster has no such mount point, or its base is offline (404)",
}

Gga = Callable[[], bytes | None]


class _NotUnderstood(LinkError):
    """A caster that knows only version 1 may do this to a request in version 2."""


def connect(address: Address, gga: Gga | None, stop: Stop) -> Caster:
    """Open a caster's mount point. `gga` gives the position that a network caster asks for."""
    try:
        return Caster(address, gga, stop, version=2)
    except _NotUnderstood:
        return Caster(address, gga, stop, version=1)


class Caster:
    """An open connection to a caster, read without blocking."""

    def __init__(self, address: Address, gga: Gga | None, stop: Stop, version: int) -> None:
        self._gga, self._stop = gga, stop
        self._socket = stop.open(lambda: _dial(address))
        self._unread = b""
        self._gga_due_s = time.monotonic() + GGA_RETRY_S
        try:
            self.write(_request(address, version, self._sentence()))
            self._body = self._accept(self._read_head())
        except BaseException:
            self.close()
            raise
        self._gga_due_s = time.monotonic()

    @property
    def due_s(self) -> float:
        return 0.0 if self._unread or self._body.end else self._gga_due_s - time.monotonic()

    def fileno(self) -> int:
        return self._socket.fileno()

    def read(self) -> bytes:
        if self._body.end:
            raise self._body.end
        data, self._unread = self._unread or self._receive(), b""
        self._send_gga()
        return self._body.feed(data)

    def write(self, data: bytes) -> int:
        with suppress(OSError):  # the next read gives the cause, after the bytes that are still unread
            return self._socket.send(data)
        return 0

    def close(self) -> None:
        self._socket.close()

    def _receive(self) -> bytes:
        """READ_SIZE is more than a TLS record, so none is left half read where select cannot see it."""
        try:
            data = self._socket.recv(READ_SIZE)
        except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            return b""
        except OSError as error:
            raise LinkError(cause_of(error)) from None
        if not data:
            raise LinkError("the caster closed the connection")
        return data

    def _sentence(self) -> bytes:
        """One line of plain text or nothing, as it also goes into a header."""
        sentence = ((self._gga and self._gga()) or b"").strip()
        return sentence if _SENTENCE.fullmatch(sentence) else b""

    def _send_gga(self) -> None:
        if time.monotonic() >= self._gga_due_s:
            if sentence := self._sentence():
                self.write(sentence + b"\r\n")
            self._gga_due_s = time.monotonic() + (GGA_INTERVAL_S if sentence or not self._gga else GGA_RETRY_S)

    def _gather(self, is_whole: Callable[[bytes], object], limit: int) -> None:
        end_s = time.monotonic() + DEADLINE_S
        while not is_whole(self._unread) and len(self._unread) < limit:
            if time.monotonic() >= end_s:
                raise LinkError(f"the caster did not answer within {DEADLINE_S:g} s")
            self._stop.wait(min(end_s, self._gga_due_s) - time.monotonic(), [self.fileno()])
            self._unread += self._receive()
            self._send_gga()  # some casters answer only once they know where we are

    def _read_head(self) -> bytes:
        try:
            self._gather(_head_of, LONGEST_HEAD)
        except LinkError as error:
            if not self._unread:
                raise _NotUnderstood(error) from None
            self._accept_status(self._unread)  # a refusal may be one bare line
            raise
        head = _head_of(self._unread)
        if not head:
            self._accept_status(self._unread)
            raise LinkError(f"the caster's headers are longer than {LONGEST_HEAD} bytes")
        self._unread = self._unread[head.end() :]
        return head[0]

    def _accept(self, head: bytes) -> Plain:
        protocol = self._accept_status(head)
        body = Chunked() if re.search(rb"(?im)^transfer-encoding:.*chunked", head) else Plain()
        if protocol == b"SOURCETABLE" or re.search(rb"(?im)^content-type:\s*gnss/sourcetable", head):
            raise LinkError(self._describe_table(body))
        if re.search(rb"(?im)^content-type:\s*text/html", head):
            raise LinkError("the answer is a web page, not a stream; check the port, and the SIM's credit")
        return Icy() if protocol == b"ICY" else body

    @staticmethod
    def _accept_status(head: bytes) -> bytes:
        status = _STATUS.match(head)
        if _BAD_LOGIN.match(head):
            raise LinkError(_REFUSALS[401])
        if not status:
            raise _NotUnderstood("the answer is not NTRIP; a plain stream is socket://host:port, and TLS is ntrips://")
        code = int(status[2])
        if code != 200:
            fault = _NotUnderstood if code in (400, 501, 505) else LinkError
            raise fault(_REFUSALS.get(code, f"the caster refused the request ({code})"))
        return (status[1] or b"ICY").upper()

    def _describe_table(self, body: Plain) -> str:
        with suppress(LinkError):
            self._gather(lambda data: b"ENDSOURCETABLE" in data, _LONGEST_TABLE)
        mounts = [name.decode() for name in re.findall(rb"(?m)^STR;([\w.~+-]{1,100});", body.feed(self._unread))]
        listed = ", ".join(mounts[:_MOUNTS_NAMED] + ["..."] * (len(mounts) > _MOUNTS_NAMED)) or "nothing"
        return f"the caster sent its source table, so this mount point is unknown or offline; it lists {listed}"


def _head_of(data: bytes) -> re.Match[bytes] | None:
    heads = filter(None, (pattern.match(data, 0, LONGEST_HEAD) for pattern in (_HEAD, _UNENDED_HEAD)))
    return min(heads, key=re.Match.end, default=None)


def _dial(address: Address) -> socket.socket:
    try:
        connection = socket.create_connection((address.host, address.port), DEADLINE_S)
        if address.scheme == "ntrips":
            connection = trusting().wrap_socket(connection, server_hostname=address.host)
    except ssl.SSLCertVerificationError as error:
        raise LinkError(f"the caster's certificate is not trusted: {error.verify_message}") from None
    except ssl.SSLError as error:
        raise LinkError(f"TLS failed ({error.reason}); a caster without TLS is ntrip://") from None
    except OSError as error:
        raise LinkError(f"cannot connect: {cause_of(error)}") from None
    connection.setblocking(False)
    return connection


def _request(address: Address, version: int, gga: bytes) -> bytes:
    lines = [
        f"GET /{address.path} HTTP/1.{version - 1}",
        f"Host: {address.endpoint}",
        "User-Agent: NTRIP Pitwall",  # casters look for the first word
        "Accept: */*",  # some refuse a request without it
    ]
    if version == 2:
        lines += ["Ntrip-Version: Ntrip/2.0", "Connection: close"]
        if gga:
            lines.append(f"Ntrip-GGA: {gga.decode()}")
    if address.user or address.password:
        login = base64.b64encode(f"{address.user}:{address.password}".encode()).decode()
        lines.append(f"Authorization: Basic {login}")
    return "\r\n".join([*lines, "", ""]).encode()


# The stream inside a caster's reply. The body may be cut anywhere; only its own framing is held back.

LONGEST_LINE = 1024

_CHUNK_SIZE = re.compile(rb"([0-9A-Fa-f]{1,8})[ \t]*(?:;.*)?")
_HEADER = re.compile(rb"[A-Za-z-]+: [ -~]*\r?\n")
_PART_OF_HEADER = re.compile(rb"[A-Za-z-]*(?::(?: [ -~]*)?)?\r?")


class Plain:
    """A body with no framing."""

    def __init__(self) -> None:
        self.end: LinkError | None = None  # set once the stream cannot go on; what came before is still delivered
        self._held = b""

    def feed(self, data: bytes) -> bytes:
        return data


class Icy(Plain):
    """The body of a version 1 reply.

    After `ICY 200 OK`, some casters start the stream at once, some send an empty line, and some headers too.
    """

    _started = False

    def feed(self, data: bytes) -> bytes:
        if self._started:
            return data
        self._held += data
        while header := _HEADER.match(self._held):
            self._held = self._held[header.end() :]
        if len(self._held) < LONGEST_LINE and _PART_OF_HEADER.fullmatch(self._held):
            return b""
        self._started = True
        return self._held.removeprefix(b"\r\n")


class Chunked(Plain):
    """HTTP's chunked coding (RFC 9112, section 7.1)."""

    _left = 0  # of the present chunk

    def feed(self, data: bytes) -> bytes:
        data, self._held = self._held + data, b""
        parts, at = [], 0
        while at < len(data) and not self.end:
            if self._left:
                parts.append(data[at : at + self._left])
                at, self._left = at + len(parts[-1]), self._left - len(parts[-1])
            elif (line_end := data.find(b"\n", at, at + LONGEST_LINE)) >= 0:
                self._start_chunk(data[at:line_end].strip())
                at = line_end + 1
            elif len(data) - at < LONGEST_LINE:
                self._held = data[at:]
                break
            else:
                self._start_chunk(b"?")
        return b"".join(parts)

    def _start_chunk(self, line: bytes) -> None:
        if size := _CHUNK_SIZE.fullmatch(line):
            self._left = int(size[1], 16)
            if not self._left:
                self.end = LinkError("the caster ended the stream")
        elif line:  # the empty one ends the chunk before
            self.end = LinkError("the caster's chunked coding is broken")
