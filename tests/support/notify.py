"""Settings, messages and real peers on loopback, for the hub's notifications."""

import email
import email.policy
import json
import ssl
import threading
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from edge.gnss.records import AlarmRecord
from edge.gnss.time import SECOND
from edge.hub.archive.database import Database
from edge.hub.archive.station import Archive
from edge.hub.config import load_hub_config
from edge.hub.notify.message import Composer
from edge.hub.notify.queue import Facts, Notice
from edge.hub.site.register import read_register
from tests.support.hub import START_NS, free_port
from tests.support.hub_statuses import status_of

HOST, USER, PASSWORD = "127.0.0.1", "pitwall", "correct horse"
LEVELS = ["amber", "red"]
MOVED = {"displacement_mm": [9.0, -12.0, -3.0], "sigma_mm": [0.6, 0.8, 2.0], "sigmas": 21.3, "threshold_mm": 5.0}
HOOK = '[[webhook]]\nname = "hook"\nurl = "http://127.0.0.1:9/"\n'


def group(name, more=""):
    return f'[[group]]\nname = "{name}"\nwebhooks = ["hook:{name}"]\n{more}\n'


def settings_of(folder, text):
    (folder / "hub.toml").write_text(f'[hub]\nsite = "North pit"\nlisten = "127.0.0.1:0"\n{text}')
    return load_hub_config(folder).notify


def with_text(config, text):
    config.path.write_text(f"{config.path.read_text()}\n{text}")
    return load_hub_config(config.path)


def notice_of(kind="raised", station="W01", name="movement", evidence=MOVED, **changes):
    return Notice(kind, Facts(station, name, "box", LEVELS, START_NS, evidence)._replace(**changes))


def message_of(settings, *notices, views=None, faults=()):
    views = [status_of()] if views is None else views
    composer = Composer("North pit", settings, {view.name: view for view in views}, faults)
    return composer.message(notices or [notice_of()])


def record(config, station, name, change, second=0, origin="box", evidence=MOVED):
    config.data_dir.mkdir(exist_ok=True)
    with closing(Database(config.data_dir)) as database, database.transaction() as connection:
        archive = Archive(connection, read_register(config.folder).find(station).id)
        archive.add_alarm(origin, AlarmRecord(START_NS + second * SECOND, name, change, evidence))


def server_context(certificates):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*certificates[1:])
    return context


class Mailbox:
    def __init__(self):
        self.letters, self.to_address, self.to_letter = [], None, None  # the answers, if it is to refuse

    async def handle_RCPT(self, server, session, envelope, address, options):
        if address.startswith("nobody@"):
            return "550 no such user"
        if self.to_address:
            return self.to_address
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        if self.to_letter:
            return self.to_letter
        self.letters.append((envelope.rcpt_tos, email.message_from_bytes(envelope.content, policy=email.policy.SMTP)))
        return "250 OK"

    def subjects(self, address):
        return [letter["Subject"] for addresses, letter in self.letters if addresses == [address]]


def _authenticate(server, session, envelope, mechanism, login):
    return AuthResult(success=(login.login, login.password) == (USER.encode(), PASSWORD.encode()), handled=False)


@contextmanager
def smtp_server(security="none", certificates=None, port=None, xoauth2=None):
    mailbox, options = Mailbox(), {}
    if xoauth2:
        mailbox.auth_XOAUTH2 = xoauth2
    if security == "starttls":
        options = {"tls_context": server_context(certificates), "require_starttls": True, "auth_required": True}
    elif security == "tls":
        options = {"ssl_context": server_context(certificates), "auth_require_tls": False}
    mailbox.port = port or free_port()
    controller = Controller(
        mailbox, HOST, mailbox.port, ready_timeout=60, server_hostname="mail", authenticator=_authenticate, **options
    )
    controller.start()
    try:
        yield mailbox
    finally:
        controller.stop()


@contextmanager
def http_server(certificates=None):
    """It keeps the requests that it has accepted or refused.

    It answers with `status`, which a test may change: a number, or a function of the request, which may add a body.
    """
    peer = SimpleNamespace(status=200, requests=[])

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            request = SimpleNamespace(method=self.command, path=self.path, headers=self.headers, body=body)
            answer = peer.status(request) if callable(peer.status) else peer.status
            request.status, words = answer if isinstance(answer, tuple) else (answer, b"")
            peer.requests.append(request)
            self.send_response(request.status)
            self.send_header("Location", "/elsewhere")
            self.end_headers()
            self.wfile.write(words)

        do_GET = do_POST

        def log_message(self, *_):
            pass

    def told(to):
        bodies = (json.loads(request.body) for request in peer.requests if request.status == 200)
        notices = (notice for body in bodies if body.get("to") == to for notice in body["notices"])
        return [(notice["change"], notice.get("station"), notice.get("alarm")) for notice in notices]

    with ThreadingHTTPServer((HOST, 0), Handler) as server:
        if certificates:
            server.socket = server_context(certificates).wrap_socket(server.socket, server_side=True)
        peer.url, peer.told = f"http{'s' if certificates else ''}://{HOST}:{server.server_port}", told
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield peer
        finally:
            server.shutdown()
