"""Fetching from a box's or a hub's routes, over a link that may drop at any byte."""

import hashlib
import http.client
import json
import logging
import os
import re
import ssl
import time
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from http.client import HTTPResponse
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote, urlencode, urlsplit

from edge.errors import PitwallError, UsageError
from edge.ports.tls import trusting

VERSION = 1
CONNECT_S = 30.0
ANSWER_S = 600.0  # a small computer may have an hour of RINEX to make first
SILENCE_S = 60.0
FIRST_PAUSE_S = 1.0
LONGEST_PAUSE_S = 60.0
_MOST_JSON_BYTES = 64 << 20
_PASSING = (408, 429, 502, 503, 504)

Result = TypeVar("Result")

log = logging.getLogger(__name__)


class TransientError(PitwallError):
    """A request failed, and another try may work."""


class RefusedError(PitwallError):
    """The server cannot give this, but may give other things."""

    def __init__(self, why: str, status: int) -> None:
        super().__init__(why)
        self.status = status


class Remote:
    """The HTTP client of one box or hub. Redirects are not followed, so the token goes nowhere else."""

    def __init__(self, url: str, token: str, ca_file: Path | None, retries: int) -> None:
        try:
            parts = urlsplit(url)
            self._host, self._port = (parts.hostname or "").encode("idna").decode(), parts.port
        except ValueError:
            parts = None
        if not parts or parts.scheme not in ("http", "https") or not self._host:
            raise UsageError("URL must be like https://hub.example:8443 or http://10.0.0.7:8080")
        if "@" in parts.netloc or parts.query:
            raise UsageError("URL takes no password and no query; give the token with --token-file or PITWALL_TOKEN")
        if ca_file and parts.scheme == "http":
            raise UsageError("--ca-file goes with an https:// address")
        self.url, self._prefix = url, quote(parts.path.rstrip("/"), "/%")
        self._token, self._retries = token, retries
        self._tls = _tls_context(ca_file) if parts.scheme == "https" else None

    def json(self, route: str, parameters: Mapping[str, str], method: str = "GET") -> dict[str, Any]:
        def read() -> bytes:
            with self.open(route, parameters, method=method) as response:
                body = bytearray()
                for block in blocks_of(response):
                    body += block
                    if len(body) > _MOST_JSON_BYTES:
                        raise PitwallError(f"{self.url}: its answer is too long; ask for a shorter time")
            if not body:  # cut within its head
                raise TransientError("the connection was cut")
            return bytes(body)

        fields = _object(self.persist(read))
        if not isinstance(version := fields.get("version"), int):
            raise PitwallError(f"{self.url}: does not answer as Pitwall does")
        if version > VERSION:
            raise PitwallError(f"{self.url}: speaks version {version}, and this Pitwall knows {VERSION}: upgrade it")
        return fields

    def persist(self, attempt: Callable[[], Result], progress: Callable[[], int] = int) -> Result:
        """Try again after pauses that double. A try that takes `progress` further than before counts as no failure."""
        failures, furthest = 0, progress()
        while True:
            try:
                return attempt()
            except TransientError as error:
                if self._retries and progress() > furthest:
                    failures, furthest = 0, progress()
                    continue
                if failures >= self._retries:
                    raise PitwallError(f"{self.url}: {error}; run the command again to carry on") from None
                pause_s = min(FIRST_PAUSE_S * 2 ** min(failures, 20), LONGEST_PAUSE_S)
                failures += 1
                log.warning("%s: %s; trying again in %g s", self.url, error, pause_s)
                time.sleep(pause_s)

    @contextmanager
    def open(
        self, route: str, parameters: Mapping[str, str], headers: Mapping[str, str] | None = None, method: str = "GET"
    ) -> Iterator[http.client.HTTPResponse]:
        target = f"{self._prefix}/api/{route}?{urlencode(parameters)}"
        with closing(self._connection()) as connection:
            with _on_the_link():
                connection.request(method, target, None, {"Authorization": f"Bearer {self._token}", **(headers or {})})
                socket = connection.sock
                socket.settimeout(ANSWER_S)
                response = connection.getresponse()
                socket.settimeout(SILENCE_S)
            with response:
                self._check(response)
                yield response

    def _connection(self) -> http.client.HTTPConnection:
        if self._tls:
            return http.client.HTTPSConnection(self._host, self._port, timeout=CONNECT_S, context=self._tls)
        return http.client.HTTPConnection(self._host, self._port, timeout=CONNECT_S)

    def _check(self, response: http.client.HTTPResponse) -> None:
        if (status := response.status) in (200, 206, 416):
            return
        if 300 <= status < 400:
            place = printable(response.getheader("Location", ""))
            raise PitwallError(f"{self.url}: redirects to {place}; if you trust that address, give it as URL")
        if status == 401:
            raise PitwallError(f"{self.url}: refuses the token; it is the content of the server's [web] token_file")
        with _on_the_link():
            why = _object(response.read(4096)).get("error")
        text = printable(str(why or f"HTTP status {status}"))
        if status in _PASSING:
            raise TransientError(text)
        raise UsageError(f"{self.url}: {text}") if status == 400 else RefusedError(text, status if why else 0)


def blocks_of(response: http.client.HTTPResponse) -> Iterator[bytes]:
    """A body's bytes as they arrive, so that none is lost if the link drops."""
    with _on_the_link():
        while block := response.read1(1 << 16):
            yield block
    if response.length:
        raise TransientError("the connection was cut")


def printable(text: str) -> str:
    """A server's words, in a form that cannot steer the terminal."""
    return "".join(letter if letter.isprintable() else "?" for letter in text[:400])


@contextmanager
def _on_the_link() -> Iterator[None]:
    try:
        yield
    except ssl.SSLCertVerificationError as error:
        hint = "name the certificate of the site's authority with --ca-file"
        raise PitwallError(f"the server's certificate is not trusted ({error.verify_message}); {hint}") from None
    except http.client.IncompleteRead:
        raise TransientError("the connection was cut") from None
    except (OSError, http.client.HTTPException) as error:
        raise TransientError(printable(getattr(error, "strerror", None) or str(error))) from None


def _tls_context(ca_file: Path | None) -> ssl.SSLContext:
    try:
        return trusting(ca_file)
    except ssl.SSLError:
        raise UsageError(f"{ca_file}: holds no certificate in PEM form") from None
    except OSError as error:
        raise UsageError(f"{ca_file}: cannot be read: {error.strerror}") from None


def _object(body: bytes) -> dict[str, Any]:
    try:
        value = json.loads(body)
    except (ValueError, RecursionError):
        return {}
    return value if isinstance(value, dict) else {}


# One file, fetched into a partial file that any later run can carry on with.

Progress = Callable[[int, int, int], None]  # bytes that have just come, that are here, and that the file has


def fetch(remote: Remote, parameters: Mapping[str, str], partial: Path, progress: Progress) -> str:
    """Make `partial` the whole file, and return its SHA-256.

    The server is told the checksum of what is here. It sends the rest if its file begins so, and otherwise all.
    """
    reached = 0

    def advance(new_bytes: int, done: int, total: int) -> None:
        nonlocal reached
        reached = done
        progress(new_bytes, done, total)

    def attempt() -> str:
        size = size_of(partial)
        headers = {"Range": f"bytes={size}-", "If-Range": f'"{sha256_of(partial)}"'} if size else {}
        with remote.open("file", {**parameters, "gzip": "1"}, headers) as response:
            stated = re.fullmatch(r'"([0-9a-f]{64})"', response.getheader("ETag", ""))
            total = re.fullmatch("[0-9]{1,15}", response.getheader("Pitwall-Size", ""))
            if not stated or not (total or response.status == 416):
                raise TransientError("the answer has no checksum or no size: it was cut, or a proxy changed it")
            if total:
                _store(response, partial, int(total[0]), advance)
        if sha256_of(partial) != stated[1]:
            partial.unlink()
            raise TransientError("what came does not match its checksum")
        return stated[1]

    return remote.persist(attempt, lambda: reached)


def size_of(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def sha256_of(path: Path) -> str:
    digest = hashlib.sha256()
    for block in read_blocks(path):
        digest.update(block)
    return digest.hexdigest()


def read_blocks(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        while block := file.read(1 << 20):
            yield block


def _store(response: HTTPResponse, partial: Path, total: int, progress: Progress) -> None:
    unpacker = zlib.decompressobj(wbits=31)
    with partial.open("ab" if response.status == 206 else "wb") as file:
        for packed in blocks_of(response):
            try:
                block = unpacker.decompress(packed)
            except zlib.error:
                raise TransientError("what came is damaged") from None
            if file.tell() + len(block) > total or unpacker.unused_data:
                raise TransientError("more came than the server announced")
            if file.write(block):
                file.flush()
                progress(len(block), file.tell(), total)
        if not unpacker.eof:
            raise TransientError("the connection was cut")
        os.fsync(file.fileno())
