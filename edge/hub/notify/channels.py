"""Sending one message by e-mail or webhook, and what all channels share: secrets, TLS and a deadline."""

import base64
import html
import http.client
import json
import re
import smtplib
import socket
import ssl
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from email.headerregistry import Address
from email.message import EmailMessage
from email.policy import SMTP
from email.utils import formatdate, make_msgid
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

from edge.errors import PitwallError
from edge.formats.text import decode_text
from edge.hub.notify.message import Message
from edge.hub.notify.phrases import plain
from edge.hub.notify_settings import PLACEHOLDER, Email, Webhook
from edge.link.transports.tls import why

# What the channels share: secrets, TLS and a deadline.

DEADLINE_S = 30.0
_LONGEST_SECRET_BYTES = 8192


class DeliveryError(PitwallError):
    """Its text is shown to people, so it holds no secret."""


def read_secret(path: Path | None) -> str:
    """At each use, so that it can be changed without a restart."""
    if path is None:
        return ""
    try:
        with path.open("rb") as file:
            data = file.read(_LONGEST_SECRET_BYTES + 1)
    except OSError as error:
        raise DeliveryError(f"{path}: cannot be read: {error.strerror}") from None
    secret = decode_text(data).strip()
    if not (secret and secret.isprintable() and len(data) <= _LONGEST_SECRET_BYTES):
        raise DeliveryError(f"{path}: must hold the secret alone, on one line")
    return secret


def tls_context(ca_file: Path | None) -> ssl.SSLContext:
    """It checks the certificate, its dates and the host's name, against this authority or else the system's."""
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise DeliveryError(f"{ca_file}: cannot be read as a PEM certificate: {why(error)}") from None


@contextmanager
def deadline(connection: Callable[[], socket.socket | None], limit_s: float) -> Iterator[None]:
    """A socket's timeout starts again with each byte, so a server that drips them is cut off instead."""
    is_done, is_late = threading.Event(), threading.Event()

    def cut() -> None:
        while not is_done.wait(1.0 if is_late.is_set() else limit_s):
            is_late.set()
            if plug := connection():
                with suppress(OSError):
                    socket.socket.shutdown(plug, socket.SHUT_RDWR)  # beneath TLS, which another thread is using

    threading.Thread(target=cut, name="deadline", daemon=True).start()
    try:
        yield
    except Exception:
        if is_late.is_set():
            raise DeliveryError("timed out") from None
        raise
    finally:
        is_done.set()


# One e-mail to one mailbox, so that a bad address fails alone.


def send_mail(email: Email, mailbox: str, message: Message, limit_s: float) -> str:
    password, client = read_secret(email.password_file), _client(email, limit_s)
    try:
        with closing(client), deadline(lambda: client.sock, limit_s):
            _open(client, email, password)
            client.send_message(_letter(email.sender, mailbox, message), email.sender, [mailbox])
            with suppress(OSError):
                client.quit()
    except OSError as error:
        raise DeliveryError(f"{email.server.endpoint}: {_cause(error, mailbox)}") from None
    return f"accepted by {email.server.endpoint}"


def _client(email: Email, limit_s: float) -> smtplib.SMTP:
    name = socket.gethostname()  # smtplib's own choice asks DNS, which may hang
    if email.security == "tls":
        return smtplib.SMTP_SSL(local_hostname=name, timeout=limit_s, context=tls_context(email.ca_file))
    return smtplib.SMTP(local_hostname=name, timeout=limit_s)


def _open(client: smtplib.SMTP, email: Email, password: str) -> None:
    if not password.isascii():
        raise DeliveryError(f"{email.password_file}: an SMTP password must be plain ASCII")
    client._host = email.server.host  # type: ignore[attr-defined]  # for TLS; only the constructor sets it
    code, greeting = client.connect(email.server.host, email.server.port)
    if code != 220:
        raise smtplib.SMTPConnectError(code, greeting)
    if email.security == "starttls":
        client.starttls(context=tls_context(email.ca_file))
    if email.user:
        client.login(email.user, password)


def _letter(sender: str, mailbox: str, message: Message) -> EmailMessage:
    letter = EmailMessage(SMTP.clone(cte_type="7bit"))
    letter["From"], letter["To"] = Address("Pitwall", addr_spec=sender), Address(addr_spec=mailbox)
    letter["Subject"] = message.subject.replace("=?", "= ?")  # or a name could pass for an encoded word (RFC 2047)
    letter["Date"], letter["Message-ID"] = formatdate(usegmt=True), make_msgid(domain=sender.partition("@")[2])
    letter["Auto-Submitted"] = "auto-generated"
    if message.is_urgent:
        letter["Importance"] = "high"
    letter.set_content(message.text)
    return letter


def _cause(error: OSError, mailbox: str) -> str:
    if isinstance(error, smtplib.SMTPAuthenticationError):  # whose words may quote the login
        return f"the login was refused ({error.smtp_code}); check user and password_file"
    if isinstance(error, smtplib.SMTPRecipientsRefused):
        return f"the address was refused: {_reply(*error.recipients[mailbox])}"
    if isinstance(error, smtplib.SMTPResponseException):
        return f"it answered {_reply(error.smtp_code, error.smtp_error)}"
    return str(error).rstrip(".") if isinstance(error, smtplib.SMTPException) else why(error)


def _reply(code: int, words: bytes | str) -> str:
    return plain(f"{code} {words.decode(errors='replace') if isinstance(words, bytes) else words}")


# One HTTP request. A template is a table that is filled in and then encoded, so no text can change its form.

_TYPES = {"json": "application/json", "form": "application/x-www-form-urlencoded"}
_ESCAPES: dict[str, Callable[[str], str]] = {
    "none": str,
    "html": lambda text: html.escape(text, quote=False),
    # A space of no width keeps "@everyone" from calling everyone.
    "markdown": lambda text: re.sub(r"[\\`*_~|<>\[\]#]", r"\\\g<0>", text).replace("@", "@\u200b"),
}


def send_webhook(webhook: Webhook, to: str, message: Message, limit_s: float) -> str:
    """Errors name only the host, as the rest of an address is often the key."""
    secret = read_secret(webhook.secret_file)
    url = urlsplit(_filled(webhook.url, {"secret": quote(secret, safe="/:%"), "to": quote(to, safe="")}))
    query, body = _content(webhook, url.query, _fields(webhook, to, secret, message))
    if url.scheme == "https":
        context = tls_context(webhook.ca_file)
        client: http.client.HTTPConnection = http.client.HTTPSConnection(url.netloc, timeout=limit_s, context=context)
    else:
        client = http.client.HTTPConnection(url.netloc, timeout=limit_s)
    target = (url.path or "/") + (query and f"?{query}")
    try:
        with closing(client), deadline(lambda: client.sock, limit_s):
            client.request("POST" if body else "GET", target, body, _headers(webhook, secret))
            with client.getresponse() as response:
                status = response.status
    except OSError as error:
        raise DeliveryError(f"{url.netloc}: {why(error)}") from None
    except http.client.HTTPException:
        raise DeliveryError(f"{url.netloc}: its answer is not HTTP") from None
    answer = f"{url.netloc} answered {status} {http.client.responses.get(status, '')}".strip()
    if not 200 <= status < 300:
        raise DeliveryError(answer + (", and redirects are not followed: mend url" if 300 <= status < 400 else ""))
    return answer


def _fields(webhook: Webhook, to: str, secret: str, message: Message) -> Any:
    escape = _ESCAPES[webhook.escape]
    words = {name: escape(getattr(message, name)) for name in ("site", "subject", "summary")}
    message = message._replace(**words, lines=[escape(line) for line in message.lines])  # type: ignore[arg-type]
    if not webhook.fields:
        return message.as_json() | {"to": to or None}
    values = {name: getattr(message, name) for name in ("site", "subject", "short", "text", "link")}
    return _filled(webhook.fields, values | {"to": to, "secret": secret})


def _filled(template: Any, values: Mapping[str, str]) -> Any:
    """In one pass, so that a `${secret}` which someone typed stays as it is."""
    if isinstance(template, dict):
        return {name: _filled(value, values) for name, value in template.items()}
    if isinstance(template, list):
        return [_filled(value, values) for value in template]
    return PLACEHOLDER.sub(lambda found: values[found[1]], template) if isinstance(template, str) else template


def _content(webhook: Webhook, query: str, fields: dict[str, Any]) -> tuple[str, bytes | None]:
    if webhook.format == "json":
        return query, json.dumps(fields).encode()
    texts = {name: value if isinstance(value, str) else json.dumps(value) for name, value in fields.items()}
    form = urlencode(texts, quote_via=quote)
    return (query, form.encode()) if webhook.format == "form" else (f"{query}&{form}".lstrip("&"), None)


def _headers(webhook: Webhook, secret: str) -> dict[str, bytes]:
    headers = {"User-Agent": "pitwall"}
    if webhook.format in _TYPES:
        headers["Content-Type"] = _TYPES[webhook.format]
    if webhook.user:
        headers["Authorization"] = f"Basic {base64.b64encode(f'{webhook.user}:{secret}'.encode()).decode()}"
    own = _filled(webhook.headers or {}, {"secret": secret})
    kept = {name: value for name, value in headers.items() if name.lower() not in map(str.lower, own)}
    return {name: value.encode() for name, value in (kept | own).items()}
