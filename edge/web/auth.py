"""Who may use the pages and the API: logins, sessions, the scripts' token, and the gate before every route."""

import base64
import hashlib
import hmac
import html
import logging
import secrets
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from importlib.resources import files
from ipaddress import ip_network
from pathlib import Path
from string import Template
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import bottle

from edge.errors import PitwallError
from edge.formats.text import decode_text
from edge.store.folder import make_folder
from edge.web.replies import POLICY, refusal
from edge.web.settings import Settings
from edge.web.users import User, has_password, key_of, read_users, write_secret

# The bearer token for scripts. Its file is read afresh for each request, so a new token holds at once.

_LONGEST_BYTES = 4096
_SHORTEST_SAFE = 16

log = logging.getLogger(__name__)


def prepare_token(path: Path) -> None:
    """Make one if the file is missing. A fault here shuts scripts out, but not the people who log in."""
    try:
        if not path.exists():
            make_folder(path.parent)
            write_secret(path, secrets.token_urlsafe(32) + "\n")
            log.info("%s: a token for scripts has been made", path)
        token = _read(path)
    except OSError as error:
        log.warning("%s: no script can log in, as [web] token_file cannot be read or made: %s", path, error.strerror)
        return
    if not token:
        log.warning("%s: no script can log in, as [web] token_file is empty; delete it to have a token made", path)
    elif len(token) < _SHORTEST_SAFE:
        log.warning("%s: the token is short enough to guess; delete the file to have a good one made", path)


def is_token(path: Path | None, offered: bytes) -> bool:
    with suppress(OSError):
        return bool(path and offered and hmac.compare_digest(_read(path), offered))
    return False


def _read(path: Path) -> bytes:
    with path.open("rb") as file:
        return decode_text(file.read(_LONGEST_BYTES)).strip().encode(errors="replace")


# Limits on how often something may be tried.

_MOST_KEYS = 4096


class Throttle:
    """A token bucket for each key: `burst` tries at once, and then one every `interval_s`.

    A refused try costs nothing, so the wait is never longer than one interval.
    """

    def __init__(self, burst: int, interval_s: float, clock: Callable[[], float] = time.monotonic) -> None:
        self._burst, self._interval_s, self._clock = burst, interval_s, clock
        self._full_at_s: dict[str, float] = {}  # the longest unused first
        self._lock = threading.Lock()

    def take(self, key: str) -> float:
        """Zero if the try is allowed, and else the seconds until one will be."""
        with self._lock:
            now_s = self._clock()
            owed_s = max(self._full_at_s.pop(key, now_s) - now_s, 0.0)
            wait_s = max(owed_s - (self._burst - 1) * self._interval_s, 0.0)
            self._full_at_s[key] = now_s + owed_s + (0.0 if wait_s else self._interval_s)
            if len(self._full_at_s) > _MOST_KEYS:
                del self._full_at_s[next(iter(self._full_at_s))]
            return wait_s

    def give_back(self, key: str) -> None:
        """For a try that proved honest. Taking first keeps tries that come at once from all getting through."""
        with self._lock:
            if key in self._full_at_s:
                self._full_at_s[key] -= self._interval_s


# Logins that last. They are kept in memory and timed by the monotonic clock, as a box may start with any date.

MOST_PER_USER = 32


class Session(NamedTuple):
    user: User
    csrf: str
    ends_s: float


class Sessions:
    def __init__(self, users_file: Path, lasting_s: float, clock: Callable[[], float]) -> None:
        self._users_file, self._lasting_s, self._clock = users_file, lasting_s, clock
        self._open: dict[str, Session] = {}  # by their cookies, the oldest first
        self._lock = threading.Lock()

    def begin(self, user: User) -> str:
        cookie = secrets.token_urlsafe(32)
        with self._lock:
            self._open[cookie] = Session(user, secrets.token_urlsafe(32), self._clock() + self._lasting_s)
            own = [each for each, session in self._open.items() if session.user.name == user.name]
            for oldest in own[:-MOST_PER_USER]:
                del self._open[oldest]
        return cookie

    def find(self, cookie: str) -> Session | None:
        """None once it has expired, or its user has been removed or given a new password."""
        session = self._open.get(cookie)
        if session is None or self._clock() >= session.ends_s:
            return None
        return session if read_users(self._users_file).get(key_of(session.user.name)) == session.user else None

    def end(self, cookie: str) -> None:
        with self._lock:
            self._open.pop(cookie, None)


# The login form. It is one file that names no site or station, as it is all that a stranger may see.

_PAGE = Template(files("edge.web").joinpath("pages/login.html").read_text("utf-8"))
_STYLE = _PAGE.template.partition("<style>")[2].partition("</style>")[0]
_STYLE_HASH = base64.b64encode(hashlib.sha256(_STYLE.encode()).digest()).decode()


def login_page(status: int, message: str, name: str = "", wait_s: float = 0.0) -> Any:
    headers = dict(refusal(status, message, wait_s).headers)
    headers["Content-Security-Policy"] = f"{POLICY}; style-src 'sha256-{_STYLE_HASH}'; img-src data:"
    body = _PAGE.substitute(message=html.escape(message), name=html.escape(name))
    return bottle.HTTPResponse(body, status, headers)


# The one gate before every route, known or not. Only the login form passes without a session or the token.

_KNOWN_FOR_S = 365 * 86_400
_MOST_LOGINS_AT_ONCE = 2  # so that guesses never take all the threads, nor much memory


class Visitor(NamedTuple):
    name: str  # empty for a script
    role: str
    csrf: str


def visitor() -> Visitor:
    """Of the request that this thread is answering."""
    found: Visitor = bottle.request.environ["pitwall.visitor"]
    return found


class Gate:
    def __init__(self, settings: Settings, clock: Callable[[], float]) -> None:
        self._settings = settings
        self._sessions = Sessions(settings.users_file, 3600 * settings.session_hours, clock)
        # Cookies know no ports, and one host may serve several sites.
        self._cookie = "pitwall-" + hashlib.sha256(bytes(settings.users_file)).hexdigest()[:8]
        self._requests = Throttle(1000, 0.01, clock)
        self._strangers = Throttle(200, 0.1, clock)
        self._wrong_tokens = Throttle(60, 1.0, clock)
        self._guesses_from = Throttle(5, 30.0, clock)
        self._guesses_at = Throttle(20, 10.0, clock)
        self._hashing = threading.BoundedSemaphore(_MOST_LOGINS_AT_ONCE)

    def guard(self, app: Any) -> None:
        app.add_hook("before_request", self._check)
        app.post("/", callback=self._log_in)
        app.post("/api/logout", callback=self._log_out)

    def _check(self) -> None:
        request = bottle.request
        is_reading = request.method in ("GET", "HEAD")
        if not is_reading and _is_from_another_site():
            raise refusal(403, "the request came from another site's page")
        is_front_page = request.environ["PATH_INFO"] == "/"
        if is_front_page and request.method == "POST":
            return
        if not (found := self._script() or self._person()):
            if is_front_page:  # never throttled, or a flood from the same address would shut people out
                raise login_page(401, self._hint())
            _limit(self._strangers, _client())
            raise refusal(401, "log in, or send the token as `Authorization: Bearer`")
        _limit(self._requests, f"{found.name} {_client()}")
        if found.csrf and not is_reading and not hmac.compare_digest(found.csrf.encode(), _header("X_CSRF_TOKEN")):
            raise refusal(403, "the page is out of date: load it again")
        request.environ["pitwall.visitor"] = found

    def _script(self) -> Visitor | None:
        scheme, _, offered = _header("AUTHORIZATION").partition(b" ")
        if scheme.lower() != b"bearer":
            return None
        _limit(self._wrong_tokens, _client())
        if not is_token(self._settings.token_file, offered.strip()):
            raise refusal(401, "the token is not the one in [web] token_file")
        self._wrong_tokens.give_back(_client())
        return Visitor("", "viewer", "")

    def _person(self) -> Visitor | None:
        try:
            session = self._sessions.find(_cookie(self._cookie))
        except PitwallError:  # the login page says so
            return None
        return Visitor(session.user.name, session.user.role, session.csrf) if session else None

    def _hint(self) -> str:
        try:
            users = read_users(self._settings.users_file)
        except PitwallError:
            return "The list of users cannot be read. On this machine, `pitwall user CONFIG list` says why."
        return "" if users else "Nobody can log in yet. On this machine, run: pitwall user CONFIG add NAME"

    def _log_in(self) -> Any:
        name, password = (bottle.request.forms.getunicode(field, "") for field in ("name", "password"))
        if hint := self._hint():
            return login_page(401, hint)
        user = read_users(self._settings.users_file).get(key_of(name))
        counters = self._counters(name, user)
        for throttle, key in counters:
            if wait_s := throttle.take(key):
                return login_page(429, f"Too many tries. Wait {wait_s + 0.5:.0f} seconds.", name, wait_s)
        is_right = self._verify(user, password)
        if is_right is False:
            log.warning("a login from %s failed", _client())  # not the name, which may be a misplaced password
            return login_page(401, "The name or the password is wrong.", name)
        for throttle, key in counters:
            throttle.give_back(key)
        return self._welcome(user) if user and is_right else login_page(429, "Busy. Try again.", name, 1.0)

    def _counters(self, name: str, user: User | None) -> list[tuple[Throttle, str]]:
        """A browser in which this user has logged in before is counted apart, so nobody else can lock it out."""
        if user and hmac.compare_digest(_cookie(f"{self._cookie}-known").encode(), _mark(user).encode()):
            return [(self._guesses_from, f"known to {user.name}")]
        return [(self._guesses_from, _client()), (self._guesses_at, key_of(name)[:100])]

    def _verify(self, user: User | None, password: str) -> bool | None:
        """None if there is no turn to be had."""
        if not self._hashing.acquire(timeout=2):
            return None
        try:
            return has_password(user, password)
        finally:
            self._hashing.release()

    def _welcome(self, user: User) -> Any:
        log.info("%s logged in from %s", user.name, _client())
        self._sessions.end(_cookie(self._cookie))
        reply = bottle.HTTPResponse(status=303, Location="./")
        _set_cookie(reply, self._cookie, self._sessions.begin(user), round(3600 * self._settings.session_hours))
        _set_cookie(reply, f"{self._cookie}-known", _mark(user), _KNOWN_FOR_S)
        return reply

    def _log_out(self) -> dict[str, Any]:
        self._sessions.end(_cookie(self._cookie))
        _set_cookie(bottle.response, self._cookie, "", 0)
        return {}


def _limit(throttle: Throttle, key: str) -> None:
    if wait_s := throttle.take(key):
        raise refusal(429, "too many requests", wait_s)


def _mark(user: User) -> str:
    return hmac.new(user.password_hash.encode(), b"known browser", "sha256").hexdigest()


def _header(name: str) -> bytes:
    return str(bottle.request.environ.get(f"HTTP_{name}", "")).encode("latin-1")


def _cookie(name: str) -> str:
    """Python's parser drops every cookie if another program on this host has set one that it dislikes."""
    pairs = (pair.strip().partition("=") for pair in _header("COOKIE").decode("latin-1").split(";"))
    return next((value for key, _, value in pairs if key == name), "")


def _set_cookie(reply: Any, name: str, value: str, lasting_s: int) -> None:
    secure = "; Secure" if bottle.request.environ["wsgi.url_scheme"] == "https" else ""
    reply.add_header("Set-Cookie", f"{name}={value}; Max-Age={lasting_s}; Path=/; HttpOnly; SameSite=Lax{secure}")


def _client() -> str:
    """Not bottle's `remote_addr`, which believes any X-Forwarded-For. An IPv6 client has a whole /64 to itself."""
    address = str(bottle.request.environ.get("REMOTE_ADDR", ""))
    try:
        return str(ip_network(f"{address}/64", strict=False)) if ":" in address and "." not in address else address
    except ValueError:
        return address


def _is_from_another_site() -> bool:
    """Browsers send Sec-Fetch-Site only over HTTPS and to loopback, and scripts send neither header."""
    if site := _header("SEC_FETCH_SITE"):
        return site not in (b"same-origin", b"none")
    try:
        return bool(origin := _header("ORIGIN")) and urlsplit(origin).netloc != _header("HOST")
    except ValueError:
        return True
