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
from typing import Any, Literal, NamedTuple
from urllib.parse import SplitResult, quote, urlencode, urlsplit

from edge.errors import PitwallError
from edge.formats.text import decode_text
from edge.hub.notify.message import Message
from edge.hub.notify.paint import PLAIN
from edge.hub.notify.phrases import plain
from edge.hub.notify_settings import PLACEHOLDER, Email, Webhook, placeholders
from edge.link.transports.tls import why
from edge.ports.tls import trusting

# What the channels share: secrets, TLS and a deadline.

DEADLINE_S = 30.0
_LONGEST_SECRET_BYTES = 8192


Refused = Literal["message", "address"]  # what a service will not take, however often it is offered


class DeliveryError(PitwallError):
    """Its text is shown to people, so it holds no secret. With nothing `refused`, a later try may work."""

    def __init__(self, words: str, refused: Refused | None = None) -> None:
        super().__init__(words)
        self.refused = refused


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
        return trusting(ca_file)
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

_SCOPE = "https://outlook.office365.com/.default"
_LONGEST_TOKEN_BYTES = 1 << 16


class Attachment(NamedTuple):
    name: str
    html: str


def send_mail(
    email: Email,
    mailbox: str,
    subject: str,
    text: str,
    limit_s: float,
    is_urgent: bool = False,
    attachment: Attachment | None = None,
) -> str:
    letter = _letter(email.sender, mailbox, subject, text, is_urgent)
    if attachment:
        letter.add_attachment(attachment.html, subtype="html", filename=attachment.name)
    password = _token(email, limit_s) if email.token_url else read_secret(email.password_file)
    client = _client(email, limit_s)
    try:
        with closing(client), deadline(lambda: client.sock, limit_s):
            _open(client, email, password)
            client.send_message(letter, email.sender, [mailbox])
            with suppress(OSError):
                client.quit()
    except OSError as error:
        raise DeliveryError(
            f"{email.server.endpoint}: {_cause(error, email, mailbox)}", _refused(error, mailbox)
        ) from None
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
    if email.token_url:
        client.ehlo_or_helo_if_needed()
        client.auth(
            "XOAUTH2", lambda _=b"": f"user={email.user}\1auth=Bearer {password}\1\1", initial_response_ok=False
        )
    elif email.user:
        client.login(email.user, password)


def _token(email: Email, limit_s: float) -> str:
    """For Microsoft 365, by the client credentials grant (RFC 6749, 4.4). Letters are few, so none is kept."""
    url, login = (
        urlsplit(str(email.token_url)),
        {"client_id": email.client_id, "client_secret": read_secret(email.secret_file)},
    )
    form = urlencode({"grant_type": "client_credentials", "scope": _SCOPE, **login}).encode()
    status, body = _request(
        url, form, {"Content-Type": _TYPES["form"].encode()}, email.ca_file, limit_s, _LONGEST_TOKEN_BYTES
    )
    with suppress(ValueError, LookupError, TypeError):
        if status == 200 and re.fullmatch(r"[!-~]+", token := json.loads(body)["access_token"]):
            return str(token)
    code = f" ({found[0].decode()})" if (found := re.search(rb"AADSTS\d{1,10}", body)) else ""
    advice = "; check token_url and client_id, and that the secret has not expired" if status < 500 else ""
    raise DeliveryError(f"{url.netloc} gave no token: it answered {status}{code}{advice}")


def _letter(sender: str, mailbox: str, subject: str, text: str, is_urgent: bool) -> EmailMessage:
    letter = EmailMessage(SMTP.clone(cte_type="7bit"))
    letter["From"], letter["To"] = Address("Pitwall", addr_spec=sender), Address(addr_spec=mailbox)
    letter["Subject"] = subject.replace("=?", "= ?")  # or a name could pass for an encoded word (RFC 2047)
    letter["Date"], letter["Message-ID"] = formatdate(usegmt=True), make_msgid(domain=sender.partition("@")[2])
    letter["Auto-Submitted"] = "auto-generated"
    if is_urgent:
        letter["Importance"] = "high"
    letter.set_content(text)
    return letter


def _refused(error: OSError, mailbox: str) -> Refused | None:
    """A code from 500 is for good (RFC 5321, 4.2.1), but a login or a sender can be mended, and a mailbox emptied."""
    if isinstance(error, smtplib.SMTPRecipientsRefused):
        code = error.recipients[mailbox][0]
        return "address" if code >= 500 and code not in (530, 552) else None
    is_too_large = isinstance(error, smtplib.SMTPSenderRefused) and error.smtp_code == 552
    return "message" if is_too_large or (isinstance(error, smtplib.SMTPDataError) and error.smtp_code >= 500) else None


def _cause(error: OSError, email: Email, mailbox: str) -> str:
    if isinstance(error, smtplib.SMTPAuthenticationError):  # whose words may quote the login
        what = f"that the application may send as {email.user}" if email.token_url else "user and password_file"
        return f"the login was refused ({error.smtp_code}); check {what}"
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
_PASSING = (401, 407, 408, 409, 421, 423, 425, 429)  # of the 4xx: a secret that can be mended, or a server that is busy
_NO_ADDRESS = (404, 405, 410)
_EVENTS = {"acknowledged": "acknowledge", "cleared": "resolve", "dropped": "resolve", "all-well": "resolve"}


def send_webhook(webhook: Webhook, to: str, message: Message, limit_s: float) -> str:
    """Errors name only the host, as the rest of an address is often the key."""
    secret = read_secret(webhook.secret_file)
    url = urlsplit(_filled(webhook.url, {"secret": quote(secret, safe="/:%"), "to": quote(to, safe="")}))
    for fields in _fields(webhook, to, secret, message):
        query, body = _content(webhook, url.query, fields)
        status, _ = _request(url._replace(query=query), body, _headers(webhook, secret), webhook.ca_file, limit_s)
        answer = f"{url.netloc} answered {status} {http.client.responses.get(status, '')}".strip()
        if 400 <= status < 500 and status not in _PASSING:
            raise DeliveryError(answer, "address" if status in _NO_ADDRESS else "message")
        if not 200 <= status < 300:
            raise DeliveryError(answer + (", and redirects are not followed: mend url" if 300 <= status < 400 else ""))
    return answer


def _request(
    url: SplitResult,
    body: bytes | None,
    headers: Mapping[str, bytes],
    ca_file: Path | None,
    limit_s: float,
    most_bytes: int = 0,
) -> tuple[int, bytes]:
    """The status, and the start of the answer."""
    if url.scheme == "https":
        context = tls_context(ca_file)
        client: http.client.HTTPConnection = http.client.HTTPSConnection(url.netloc, timeout=limit_s, context=context)
    else:
        client = http.client.HTTPConnection(url.netloc, timeout=limit_s)
    target, plug = (url.path or "/") + (url.query and f"?{url.query}"), None
    try:
        with closing(client), deadline(lambda: client.sock or plug, limit_s):
            client.request("POST" if body else "GET", target, body, headers)
            plug = client.sock  # which the client hands over to an answer that closes the connection
            with client.getresponse() as response:
                return response.status, response.read(most_bytes)
    except OSError as error:
        raise DeliveryError(f"{url.netloc}: {why(error)}") from None
    except http.client.HTTPException:
        raise DeliveryError(f"{url.netloc}: its answer is not HTTP") from None


def _fields(webhook: Webhook, to: str, secret: str, message: Message) -> Iterator[Any]:
    """Of each request."""
    escape = _ESCAPES[webhook.escape]
    message = message._replace(escape=escape, limit=min(webhook.max_length, message.limit or webhook.max_length))
    if not webhook.fields:
        yield message.as_json() | {"to": to or None}
        return
    first = message.notices[0]
    values = {name: getattr(message, name) for name in ("subject", "short", "text", "link")} | message.paint._asdict()
    values |= {name: escape(first.get(name) or "") for name in ("station", "alarm")}
    values |= {"site": escape(message.site), "change": first["change"], "key": first["key"], "to": to, "secret": secret}
    for event in _events(message) if "event" in placeholders(webhook.fields) else [{}]:
        yield _filled(webhook.fields, values | event)


def _events(message: Message) -> Iterator[dict[str, str]]:
    """For a service that keeps incidents. One that is acknowledged pages nobody, so a new raising first resolves it.

    What is over already opens an incident of its own, which a person closes, and which can hide no later alarm.
    """
    first = message.notices[0]
    if first["change"] == "passed" or (first["change"] == "raised" and message.is_again):
        yield {"event": "resolve"}
    own = {"key": f"{first['key']}/{first['raised_utc']}"} if first["change"] == "passed" else {}
    is_routine = first["change"] == "not-well" and message.paint == PLAIN  # nothing but maintenance
    yield {"event": "resolve" if is_routine else _EVENTS.get(first["change"], "trigger"), **own}


def _filled(template: Any, values: Mapping[str, str]) -> Any:
    """In one pass, so that a `${secret}` which someone typed stays as it is. A button with no link is left out."""
    if isinstance(template, dict):
        return {name: _filled(value, values) for name, value in template.items()}
    if isinstance(template, list):
        return [_filled(each, values) for each in template if values.get("link") or placeholders(each) != {"link"}]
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
