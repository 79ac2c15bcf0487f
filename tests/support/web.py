"""The real web server on loopback, and a client for it."""

import http.client
import json
import threading
import time
from contextlib import contextmanager, suppress
from functools import cache
from typing import NamedTuple
from urllib.parse import urlencode

from edge.ports.port import Address
from edge.web import users
from edge.web.app import make_app
from edge.web.server import make_server
from edge.web.settings import Settings, users_path

TOKEN = "a-token-for-the-tests-alone"
PASSWORD = "bench and berm"


class Reply(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    def json(self):
        return json.loads(self.body)


class Client:
    """It keeps cookies, follows no redirect, and sends a path as it is given."""

    def __init__(self, port, token=None, address="127.0.0.1", tls=None):
        self.port, self.cookies, self._address, self._tls = port, {}, address, tls
        self.headers = {"Authorization": f"Bearer {token}"} if token else {}

    def request(self, method, path, body=None, headers=None):
        kind = http.client.HTTPSConnection if self._tls else http.client.HTTPConnection
        tls = {"context": self._tls} if self._tls else {}
        connection = kind("127.0.0.1", self.port, timeout=120, source_address=(self._address, 0), **tls)
        cookies = {"Cookie": "; ".join(map("=".join, self.cookies.items()))} if self.cookies else {}
        try:
            connection.request(method, path, body, self.headers | cookies | (headers or {}))
            reply = connection.getresponse()
            self.cookies.update(line.split(";")[0].split("=") for line in reply.headers.get_all("Set-Cookie", []))
            return Reply(reply.status, reply.headers, reply.read())
        finally:
            connection.close()

    def get(self, path, headers=None):
        return self.request("GET", path, headers=headers)

    def post(self, path, fields=None, headers=None):
        return self.request("POST", path, json.dumps(fields), {"Content-Type": "application/json"} | (headers or {}))

    def log_in(self, name, password=PASSWORD, headers=None):
        form = {"Content-Type": "application/x-www-form-urlencoded"} | (headers or {})
        reply = self.request("POST", "/", urlencode({"name": name, "password": password}), form)
        if reply.status == 303:
            self.headers["X-CSRF-Token"] = self.get("/api/session").json().get("csrf", "")
        return reply


class Served(NamedTuple):
    port: int
    settings: Settings
    app: object

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    def script(self):
        return Client(self.port, TOKEN)

    def person(self, role):
        """Logged in, with the role for a name."""
        add_user(self.settings.users_file, role, role)
        client = Client(self.port)
        assert client.log_in(role).status == 303
        return client


@cache
def _password_hash():
    """A cheap one, as the cost is stored with each hash."""
    return users._hashed(PASSWORD, bytes(16), 16, 1, 1)


def add_user(users_file, name, role):
    with users.changing(users_file) as known:
        known[users.key_of(name)] = users.User(name, role, _password_hash())


@contextmanager
def serving(folder, source, exports=None, add_routes=None, clock=time.monotonic, port=0, **settings):
    """`add_routes(app)` may add more. The token is TOKEN, unless `folder` has a file named token."""
    token_file = folder / "token"
    if not token_file.exists():
        token_file.write_text(TOKEN + "\n")
    chosen = Settings(Address("listen", "", "127.0.0.1", port), token_file, users_path(folder))._replace(**settings)
    app = make_app(chosen, source, exports, clock)
    if add_routes:
        add_routes(app)
    server = make_server(chosen, app)
    thread = threading.Thread(target=server.run, daemon=True)
    thread.start()
    try:
        yield Served(int(server.effective_port), chosen, app)
    finally:
        server.task_dispatcher.shutdown(timeout=1)
        with suppress(OSError):  # the loop may be awake already, and close the trigger first
            server.trigger.pull_trigger(lambda: server.asyncore.close_all(server._map))
        thread.join(30)
