"""All the routes of a box or a hub behind one gate, and the files of the pages."""

import hashlib
import time
from collections.abc import Callable
from importlib.resources import files
from string import Template
from typing import Any

import bottle

from edge.state.export import Exports
from edge.state.source import StatusSource
from edge.web import downloads, metrics, orders, views
from edge.web.auth import Gate, prepare_token
from edge.web.replies import POLICY, App, compressed, refusal
from edge.web.settings import Settings

# The files of the pages. They are served from memory by name, so no request ever becomes a path.

_TYPES = {"js": "text/javascript; charset=utf-8", "css": "text/css; charset=utf-8", "svg": "image/svg+xml"}
_PAGE_POLICY = f"{POLICY}; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'"


def add_page_routes(app: Any) -> None:
    """The address of each file holds a hash of them all, so a browser fetches it once for each release."""
    folder = files("edge.web").joinpath("pages")
    names = sorted(file.name for file in folder.iterdir() if file.name.rpartition(".")[2] in _TYPES)
    assets = {name: folder.joinpath(name).read_bytes() for name in names}
    base = "static/" + hashlib.sha256(b"".join(assets.values())).hexdigest()[:12]
    preloads = "\n".join(f'<link rel="modulepreload" href="{base}/{name}">' for name in names if name.endswith(".js"))
    index = Template(folder.joinpath("index.html").read_text("utf-8")).substitute(base=base, preloads=preloads)

    def page() -> bytes:
        bottle.response.set_header("Content-Security-Policy", _PAGE_POLICY)
        return compressed(index.encode(), "text/html; charset=utf-8")

    def asset(name: str) -> bytes:
        if name not in assets:
            raise refusal(404, "there is no such file")
        bottle.response.set_header("Cache-Control", "private, max-age=31536000, immutable")
        return compressed(assets[name], _TYPES[name.rpartition(".")[2]])

    app.get("/", callback=page)
    app.get(f"/{base}/<name>", callback=asset)


# All the routes of a box or a hub, behind one gate.


def make_app(
    settings: Settings, source: StatusSource, exports: Exports, clock: Callable[[], float] = time.monotonic
) -> App:
    if settings.token_file:
        prepare_token(settings.token_file)
    app = App()
    Gate(settings, clock).guard(app)
    add_page_routes(app)
    views.add_routes(app, source)
    orders.add_routes(app, source)
    downloads.add_routes(app, source, exports)
    metrics.add_routes(app, source)
    return app
