"""The web server, which a box or a hub runs in a process of its own."""

import logging
import socket
from typing import Any

from edge.errors import PitwallError
from edge.state.export import Exports
from edge.state.source import StatusSource
from edge.web.settings import Settings

try:
    import waitress

    from edge.web.app import make_app
except ModuleNotFoundError as missing:
    if missing.name not in ("bottle", "waitress"):
        raise
    raise PitwallError(f"[web] needs {missing.name}: pip install 'pitwall-edge[box]', or [office] on a hub") from None

_LIMITS = {
    "threads": 8,
    "connection_limit": 100,
    "channel_timeout": 60,
    "max_request_header_size": 16_384,
    "max_request_body_size": 16_384,
    "outbuf_high_watermark": 1 << 18,  # under `outbuf_overflow`, so that a slow download is never spooled to the card
}
_STALLED_MS = 120_000


def serve(settings: Settings, source: StatusSource, exports: Exports) -> None:
    """For ever."""
    server = make_server(settings, make_app(settings, source, exports))
    server.print_listen("the web pages are at http://{}:{}/")
    server.run()


def make_server(settings: Settings, app: Any) -> Any:
    """Listening, but not yet answering."""
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # it warns of every request that has to wait
    trust = {"trusted_proxy": settings.proxy, "trusted_proxy_headers": "x-forwarded-for x-forwarded-proto"}
    options = _LIMITS | (trust if settings.proxy else {})
    sockets: dict[int, Any] = {}
    try:
        server = waitress.create_server(app, sockets, listen=settings.listen.endpoint, ident="pitwall", **options)
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else "there is no such host"
        raise PitwallError(f"[web] listen: cannot listen on {settings.listen.endpoint}: {cause}") from None
    for listener in (each.socket for each in sockets.values() if each.accepting):
        if hasattr(socket, "TCP_USER_TIMEOUT"):  # or a client that stops reading keeps its thread for ever
            listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _STALLED_MS)
    return server
