"""The form of every reply: its headers, its compression, and faults as JSON."""

import gzip
import json
import math
import re
from collections.abc import Callable
from functools import wraps
from typing import Any

import bottle

from edge.errors import PitwallError, UsageError
from edge.state.source import NoSuchStationError

POLICY = "default-src 'none'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'"
_HEADERS = {
    "Content-Security-Policy": POLICY,
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
}
_LEAST_TO_COMPRESS = 500


class App(bottle.Bottle):  # type: ignore[misc]
    """A route may return a dict for JSON, and raise a PitwallError."""

    def __init__(self) -> None:
        super().__init__()
        self.install(_answering)

    def wsgi(self, environ: dict[str, Any], start_response: Callable[..., Any]) -> Any:
        def start(status: str, headers: list[tuple[str, str]], *fault: Any) -> Any:
            own = {name.lower() for name, _ in headers}
            return start_response(status, headers + [h for h in _HEADERS.items() if h[0].lower() not in own], *fault)

        return super().wsgi(environ, start)

    def default_error_handler(self, error: Any) -> bytes:
        return as_json({"error": str(error.body)})


def refusal(status: int, message: str, wait_s: float = 0.0) -> Any:
    headers = {"Retry-After": str(math.ceil(wait_s))} if wait_s else {}
    if status == 401:
        headers["WWW-Authenticate"] = 'Bearer realm="pitwall"'
    return bottle.HTTPError(status, message, headers=headers)


def as_json(fields: dict[str, Any]) -> bytes:
    text = json.dumps(fields, separators=(",", ":"))
    if "NaN" in text or "Infinity" in text:  # which JSON lacks, so that one would cost a browser the whole reply
        text = json.dumps(json.loads(text, parse_constant=lambda _: None), separators=(",", ":"))
    return compressed(text.encode(), "application/json")


def compressed(body: bytes, content_type: str) -> bytes:
    bottle.response.content_type = content_type
    bottle.response.set_header("Vary", "Accept-Encoding")
    accepted = bottle.request.environ.get("HTTP_ACCEPT_ENCODING", "")
    if len(body) < _LEAST_TO_COMPRESS or not re.search(r"\bgzip\b(?!\s*;\s*q=0(\.0*)?\s*(,|$))", accepted):
        return body
    bottle.response.set_header("Content-Encoding", "gzip")
    return gzip.compress(body, 6, mtime=0)


def _answering(route: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(route)
    def answer(*args: Any, **named: Any) -> Any:
        try:
            reply = route(*args, **named)
        except NoSuchStationError as error:
            raise refusal(404, str(error)) from None
        except PitwallError as error:
            raise refusal(400 if isinstance(error, UsageError) else 409, str(error)) from None
        return as_json(reply) if isinstance(reply, dict) else reply

    return answer
