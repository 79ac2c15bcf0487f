"""The routes that hand out data, resumably. docs/pull.md describes them."""

import hashlib
import json
import logging
import re
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import bottle

from edge.errors import PitwallError, UsageError
from edge.state.export import (
    VERSION,
    Exports,
    NothingToExportError,
    Query,
    download_name,
    export,
    file_blocks,
    listing,
    read_query,
    report_name,
)
from edge.state.holdings import KINDS, asked_span, holding, shortfalls
from edge.state.site import PERIODS
from edge.state.source import StatusSource
from edge.state.status import utc
from edge.web.views import moment

# The bytes of a download on their way to the server.

_GZIP_LEVEL = 3  # higher levels cost a small computer much more than they save

log = logging.getLogger(__name__)


class Body:
    """Its first block is made at once, while a fault can still have its own status. A later fault drops the connection.

    HTTP/1.0 cannot tell that from the end of a file, so `last_words` go before it.
    """

    on_close: Callable[[], None] | None = None

    def __init__(self, blocks: Iterable[bytes], is_packed: bool, last_words: bytes = b"") -> None:
        self._blocks, self._is_packed, self._last_words = iter(blocks), is_packed, last_words
        self._first = next(self._blocks, b"")

    def __iter__(self) -> Iterator[bytes]:
        return _packed(self._plain()) if self._is_packed else self._plain()

    def close(self) -> None:
        on_close, self.on_close = self.on_close, None
        if on_close:
            on_close()

    __del__ = close  # if the application puts another response in its place

    def _plain(self) -> Iterator[bytes]:
        try:
            yield self._first
            yield from self._blocks
        except Exception as error:
            log.warning("a download was cut short: %s", error)
            yield self._last_words
            raise
        finally:
            self.close()


def _packed(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """Each block is flushed, so whatever has been sent can be unpacked."""
    packer = zlib.compressobj(_GZIP_LEVEL, wbits=31)
    for block in blocks:
        yield packer.compress(block) + packer.flush(zlib.Z_SYNC_FLUSH)
    yield packer.flush()


# A file that is made on demand, with the size and checksum that let a client resume it and check it.

MOST_HELD_BYTES = 12 << 20  # compressed


class Measured:
    """It is made once to measure it. One too large to hold is made again for each use."""

    def __init__(self, make: Callable[[], Iterable[bytes]]) -> None:
        self._make, self.size = make, 0
        self._held: list[bytes] | None = []
        digest, held_bytes = hashlib.sha256(), 0
        for block in make():
            digest.update(block)
            self.size += len(block)
            if self._held is not None:
                self._held.append(zlib.compress(block, 1))
                held_bytes += len(self._held[-1])
                self._held = self._held if held_bytes <= MOST_HELD_BYTES else None
        self.tag = f'"{digest.hexdigest()}"'

    def between(self, start: int, end: int) -> Iterator[bytes]:
        offset = 0
        for block in self._make() if self._held is None else map(zlib.decompress, self._held):
            if part := block[max(start - offset, 0) : end - offset]:
                yield part
            offset += len(block)
            if offset >= end:
                return
        if offset < end:
            raise PitwallError("some of the data was dropped while it was being sent; try again")

    def range_of(self, header: str, condition: str | None) -> tuple[int, int] | None:
        """What `Range` and `If-Range` ask for, or None for the whole. A start at or past the end cannot be met.

        The condition may also be the tag of the bytes before the range, so a file that has only grown is resumed.
        """
        if not (found := re.fullmatch(r"bytes=([0-9]{1,18})-([0-9]{0,18})", header)):
            return None
        start, end = int(found[1]), int(found[2]) + 1 if found[2] else None
        if end is not None and end <= start:
            return None
        if condition not in (None, self.tag) and (start > self.size or condition != self._tag_before(start)):
            return None
        return start, min(end or self.size, self.size)

    def _tag_before(self, end: int) -> str:
        digest = hashlib.sha256()
        for block in self.between(0, end):
            digest.update(block)
        return f'"{digest.hexdigest()}"'


# The routes that hand out data. docs/pull.md describes them. The application has checked who is asking.

MOST_DOWNLOADS = 2  # at once. The server needs more threads than this.
RETRY_AFTER_S = 5
CUT_SHORT = b"\nTHIS FILE IS INCOMPLETE: the download failed part of the way through.\n"
_TAKES_GZIP = re.compile(r"\bgzip\s*(,|$)")
_JSON = {"Content-Type": "application/json"}


def add_routes(app: bottle.Bottle, source: StatusSource, exports: Exports) -> None:
    downloads = _Downloads(source, exports)
    app.get("/api/export", callback=downloads.in_turn(downloads.export))
    app.get("/api/files", callback=downloads.in_turn(downloads.files))
    app.get("/api/file", callback=downloads.in_turn(downloads.file))
    app.get("/api/page/holdings", callback=lambda: _answered(downloads.holdings))
    app.get("/api/page/report", callback=downloads.in_turn(downloads.report))
    app.post("/api/request", callback=lambda: _answered(downloads.request))


class _Downloads:
    def __init__(self, source: StatusSource, exports: Exports) -> None:
        self._source, self._exports = source, exports
        self._turns = threading.BoundedSemaphore(MOST_DOWNLOADS)
        self._last: tuple[object, Measured] | None = None  # so that resuming a file does not make it again

    def in_turn(self, route: Callable[[], bottle.HTTPResponse]) -> Callable[[], bottle.HTTPResponse]:
        """A turn lasts until the last byte has gone or the client has."""

        def take_turn() -> bottle.HTTPResponse:
            if not self._turns.acquire(blocking=False):
                busy = f"{MOST_DOWNLOADS} downloads are running, which is the limit; try again soon"
                return _refusal(503, busy, {"Retry-After": str(RETRY_AFTER_S)})
            response = None
            try:
                response = _answered(route)
                return response
            finally:
                if response is not None and isinstance(response.body, Body):
                    response.body.on_close = self._turns.release
                else:
                    self._turns.release()

        return take_turn

    def export(self) -> bottle.HTTPResponse:
        query = read_query(_words(), is_form=True)
        is_packed = bool(_TAKES_GZIP.search(bottle.request.get_header("Accept-Encoding", "")))
        body = Body(export(self._exports, query), is_packed, CUT_SHORT)
        whose = self._exports.station(query.station).name if query.station else self._source.title
        name = download_name(whose, query)
        kind = "text/csv; charset=utf-8" if name.endswith(".csv") else "application/octet-stream"
        headers = {"Content-Type": kind, "Content-Disposition": f'attachment; filename="{name}"'}
        return _response(200, body, headers | ({"Content-Encoding": "gzip"} if is_packed else {}))

    def files(self) -> bottle.HTTPResponse:
        if words := _words():
            return _json(200, listing(self._exports, read_query(words, is_form=True)))
        stations = [self._exports.station(name) for name in self._exports.names()]
        roles = [{"name": each.name, "role": "reference" if each.is_reference else "monitor"} for each in stations]
        return _json(200, {"version": VERSION, "kind": self._exports.kind, "stations": roles})

    def file(self) -> bottle.HTTPResponse:
        words = _words()
        key, edition, packing = (words.pop(name, "") for name in ("key", "edition", "gzip"))
        if not re.fullmatch(r"[0-8]?[0-9]{1,18}", key):
            raise UsageError("key must be one that /api/files gives")
        file = self._measured(read_query(words, is_form=True), int(key), edition)
        headers = {"Content-Type": "application/octet-stream", "ETag": file.tag, "Accept-Ranges": "bytes"}
        part = file.range_of(bottle.request.get_header("Range", ""), bottle.request.get_header("If-Range"))
        start, end = part or (0, file.size)
        if part and start >= end:
            return _response(416, b"", headers | {"Content-Range": f"bytes */{file.size}"})
        if part:
            headers["Content-Range"] = f"bytes {start}-{end - 1}/{file.size}"
        if packing == "1":  # not as a Content-Encoding, whose ranges would count the packed bytes
            headers |= {"Content-Type": "application/gzip", "Pitwall-Size": str(file.size)}
        else:
            headers["Content-Length"] = str(end - start)
        return _response(206 if part else 200, Body(file.between(start, end), packing == "1"), headers)

    def holdings(self) -> bottle.HTTPResponse:
        """What there is of each kind in a range, what that export would lack, and what the box was asked for."""
        query = read_query(_words(), is_form=True)
        if query.format == "coordinates" or not query.station:
            return _json(200, {"kinds": {}, "shortfalls": list(shortfalls(self._exports, query)), "requests": []})
        station = self._exports.station(query.station)
        span, kinds = (
            asked_span(self._exports, station, query),
            set(KINDS.values()) - {"solutions" * station.is_reference},
        )
        held = {kind: holding(self._exports, station, kind, span, query).as_json() for kind in kinds} if span else {}
        requests = [
            {"from_utc": utc(start_ns), "to_utc": utc(end_ns), "log": which, "bytes": size, "is_whole": is_whole}
            for _, (start_ns, end_ns, which), size, is_whole in station.requests()
        ]
        return _json(200, {"kinds": held, "kind": KINDS.get(query.format), "shortfalls": [], "requests": requests})

    def report(self) -> bottle.HTTPResponse:
        """Of the period that holds `at`, or else of the last that is over."""
        words, site = _words(), self._source.site
        if not (office := self._source.office) or (period := words.get("period")) not in PERIODS:
            raise UsageError(f"a hub's report is of a {', a '.join(PERIODS)}")
        at_ns = moment("at", words.get("at", ""))
        span = site.period_at(period, at_ns) if at_ns else site.last_period(period, self._source.blasts().now_ns)
        disposition = f'attachment; filename="{report_name(self._source, span)}"'
        headers = {"Content-Type": "text/html; charset=utf-8", "Content-Disposition": disposition}
        return _response(200, office.report(*span).encode(errors="replace"), headers)

    def request(self) -> bottle.HTTPResponse:
        given = _words() | _words(bottle.request.forms)
        query = read_query({name: given.get(name) for name in ("station", "from", "to", "log")} | {"format": "raw"})
        if query.start_ns is None:
            raise UsageError("say with --from how far back the box is to send its bytes")
        asked = self._exports.station(query.station).ask(query.span, query.log)
        hours = {f"{name}_hours": round(value, 3) for name, value in asked._asdict().items()}
        return _json(200, {"version": VERSION, **hours})

    def _measured(self, query: Query, key: int, edition: str) -> Measured:
        last, self._last = self._last, None
        if not (edition and last and last[0] == (query, key, edition)):
            del last  # before another is made
            last = (query, key, edition), Measured(lambda: file_blocks(self._exports, query, key))
        self._last = last
        return last[1]


def _words(fields: bottle.FormsDict | None = None) -> dict[str, str]:
    try:
        return dict((bottle.request.query if fields is None else fields).decode())
    except UnicodeError:
        raise UsageError("the parameters are not in UTF-8") from None


def _answered(route: Callable[[], bottle.HTTPResponse]) -> bottle.HTTPResponse:
    try:
        return route()
    except UsageError as error:
        return _refusal(400, str(error))
    except NothingToExportError as error:
        return _refusal(404, str(error))
    except (PitwallError, OSError) as error:
        return _refusal(500, str(error))


def _refusal(status: int, why: str, headers: dict[str, str] | None = None) -> bottle.HTTPResponse:
    """A flag of the command is a parameter here."""
    return _json(status, {"error": re.sub(r"(?<!\S)--(?=[a-z])", "", why)}, headers)


def _json(status: int, value: dict[str, Any], headers: dict[str, str] | None = None) -> bottle.HTTPResponse:
    return _response(status, json.dumps(value).encode(), _JSON | (headers or {}))


def _response(status: int, body: bytes | Body, headers: dict[str, str]) -> bottle.HTTPResponse:
    return bottle.HTTPResponse(body, status, headers | {"Cache-Control": "no-store"})
