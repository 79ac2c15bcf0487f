"""Who gets in, and who does not."""

import logging
import re
import stat
from pathlib import Path

import pytest

from edge.errors import PitwallError
from edge.ports.port import Address
from edge.web import users
from edge.web.auth import Throttle
from edge.web.server import make_server
from edge.web.settings import SECTIONS
from tests.support.web import PASSWORD, TOKEN, Client, add_user, serving
from tests.support.web_source import FakeSource, moving


class Clock:
    now_s = 1000.0

    def __call__(self):
        return self.now_s


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
def served(tmp_path, clock, monkeypatch):
    monkeypatch.setattr(users, "_COST", (16, 1, 1))
    with serving(tmp_path, FakeSource(moving()), clock=clock) as served:
        add_user(served.settings.users_file, "engineer", "operator")
        yield served


@pytest.mark.parametrize("headers", [{}, {"Authorization": "Bearer wrong"}, {"Authorization": f"Basic {TOKEN}"}])
def test_every_route_refuses_a_request_without_credentials(served, headers):
    routes = {(route.method, route.rule.replace("<name>", "main.js")) for route in served.app.routes}
    assert {("GET", "/api/export"), ("GET", "/metrics"), ("POST", "/api/orders"), ("GET", "/")} < routes
    for method, path in routes | {("GET", "/nowhere"), ("HEAD", "/api/status"), ("OPTIONS", "/"), ("PUT", "/")}:
        reply = Client(served.port).request(method, f"{path}?station=W01&token={TOKEN}", headers=headers)
        assert reply.status == 401, (method, path)
        assert b"W01" not in reply.body


def test_the_token_reads_but_gives_no_order(served):
    assert served.script().get("/api/status").json()["process"] == "running"
    assert served.script().post("/api/orders", {"station": "W01", "kind": "reset", "why": "test"}).status == 403


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_new_token_holds_at_once_however_it_was_saved(served, encoding):
    served.settings.token_file.write_bytes("another-token-of-the-user \r\n".encode(encoding))
    assert Client(served.port, "another-token-of-the-user").get("/api/status").status == 200
    assert served.script().get("/api/status").status == 401


def test_an_empty_token_file_lets_nobody_in(served):
    served.settings.token_file.write_text("\n")
    assert Client(served.port, " ").get("/api/status").status == 401


def test_a_missing_token_file_is_made_for_its_owner_alone(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    path = tmp_path / "new" / "token"
    with serving(tmp_path, FakeSource(moving()), token_file=path) as served:
        token = path.read_text().strip()
        assert Client(served.port, token).get("/api/status").status == 200
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert len(token) > 40 and token not in caplog.text


def test_with_no_user_the_login_page_says_how_to_add_one(tmp_path):
    with serving(tmp_path, FakeSource(moving()), token_file=None) as served:
        reply = Client(served.port).log_in("admin", "admin")
        assert reply.status == 401 and b"pitwall user" in reply.body
        assert served.script().get("/api/status").status == 401


def test_a_login_gives_a_cookie_that_scripts_cannot_read_and_logs_no_secret(served, caplog):
    caplog.set_level(logging.DEBUG)
    client = Client(served.port)
    assert client.log_in(PASSWORD, "typed in the wrong field").status == 401
    cookie = client.log_in(" Engineer ").headers["Set-Cookie"]
    assert "HttpOnly" in cookie and "SameSite=Lax" in cookie and "Secure" not in cookie
    assert client.get("/api/session").json()["name"] == "engineer"
    assert "engineer logged in" in caplog.text
    assert not any(secret in caplog.text for secret in (PASSWORD, "wrong field", *client.cookies.values()))


def test_a_name_stays_text_in_the_login_page(served):
    body = Client(served.port).log_in('"><b>$message', "wrong").body
    assert b"&quot;&gt;&lt;b&gt;$message" in body and b"<b>" not in body


@pytest.mark.parametrize("end", ["expiry", "logout", "removal", "password", "damage"])
def test_a_session_ends(served, clock, end):
    client = served.person("viewer")
    client.cookies = {"other": '{"a": 1}', **client.cookies}
    kept = dict(client.cookies)
    clock.now_s += 167 * 3600
    assert client.get("/api/status").status == 200
    with users.changing(served.settings.users_file) as known:
        if end == "removal":
            del known["viewer"]
        if end == "password":
            known["viewer"] = users.new_user("viewer", "viewer", PASSWORD)
    if end == "expiry":
        clock.now_s += 3600
    if end == "logout":
        assert client.post("/api/logout").status == 200
    if end == "damage":
        served.settings.users_file.write_text("{")
        assert b"cannot be read" in client.get("/").body
    client.cookies = kept
    assert client.get("/api/status").status == 401


@pytest.mark.parametrize(
    "headers",
    [{"X-CSRF-Token": ""}, {"X-CSRF-Token": "é"}, {"Origin": "http://example.com"}, {"Sec-Fetch-Site": "same-site"}],
)
def test_a_change_must_come_from_our_own_page(served, headers):
    client, order = served.person("operator"), {"station": "W01", "kind": "reset", "why": "test"}
    for path in ("/api/orders", "/api/request", "/api/logout"):
        assert client.post(path, order, headers).status == 403
    assert client.post("/api/orders", order, {"Origin": served.url}).status == 200


def test_a_login_must_come_from_our_own_page(served):
    assert Client(served.port).log_in("engineer", headers={"Origin": "null"}).status == 403


def test_wrong_passwords_hold_up_their_own_address_for_half_a_minute(served, clock):
    client = Client(served.port)
    statuses = [client.log_in("engineer", "wrong", {"X-Forwarded-For": f"10.0.0.{n}"}).status for n in range(9)]
    assert statuses == [401] * 5 + [429] * 4
    assert client.log_in("engineer").headers["Retry-After"] == "30"
    assert Client(served.port, address="127.0.0.2").log_in("engineer").status == 303
    clock.now_s += 30
    assert client.log_in("engineer").status == 303


def test_wrong_passwords_from_everywhere_do_not_lock_out_a_known_browser(served, clock):
    own = Client(served.port)
    own.log_in("engineer")
    own.post("/api/logout")
    statuses = [Client(served.port, address=f"127.0.0.{n // 5 + 1}").log_in("engineer", "no").status for n in range(22)]
    assert statuses == [401] * 20 + [429] * 2
    assert own.log_in("engineer").status == 303
    clock.now_s += 10
    assert Client(served.port, address="127.0.0.9").log_in("engineer").status == 303


def test_wrong_tokens_are_throttled_and_right_ones_are_not(served, clock):
    assert {served.script().get("/api/session").status for _ in range(61)} == {200}
    assert [Client(served.port, "wrong").get("/api/status").status for _ in range(61)] == [401] * 60 + [429]
    clock.now_s += 1
    assert served.script().get("/api/status").status == 200


def test_too_many_requests_are_refused_but_the_login_still_works(served):
    stranger = Client(served.port)
    statuses = [stranger.get("/api/status").status for _ in range(202)]
    assert statuses[198] == 401 and statuses[201] == 429
    assert b"<form" in stranger.get("/").body
    assert stranger.log_in("engineer").status == 303


def test_a_throttle_forgets_the_oldest_of_too_many_keys(clock):
    throttle = Throttle(1, 10, clock)
    assert [throttle.take("first"), throttle.take("first")] == [0, 10]
    assert not any(throttle.take(str(number)) for number in range(5000))
    assert [throttle.take("first"), throttle.take("4999")] == [0, 10]


def test_a_request_that_is_too_large_is_refused(served):
    assert Client(served.port).request("POST", "/", headers={"Content-Length": "20000"}).status == 413
    assert served.script().get("/api/status", {"X-Padding": "x" * 16_384}).status == 431


def test_only_the_pages_own_files_are_served(served):
    page = served.script().get("/")
    assert "unsafe" not in page.headers["Content-Security-Policy"]
    base = "/" + re.search(r"static/\w+", page.body.decode())[0]
    assert "immutable" in served.script().get(f"{base}/main.js").headers["Cache-Control"]
    for name in ("../users.py", "..%2fusers.py", "%2e%2e/token.py", "login.html", "main.js%00", "%ff%fe"):
        reply = served.script().get(f"{base}/{name}")
        assert (reply.status, reply.headers["Content-Type"]) == (404, "application/json")


def test_a_port_in_use_is_named(served):
    settings = served.settings._replace(listen=Address("listen", "", "127.0.0.1", served.port))
    with pytest.raises(PitwallError, match=f"cannot listen on 127.0.0.1:{served.port}: Address already in use"):
        make_server(settings, served.app)


def test_the_manual_has_every_key_and_only_routes_that_exist(served):
    manual = (Path(__file__).parents[2] / "docs" / "web.md").read_text()
    keys = re.findall(r"^\| `(\w+)` \|", manual.partition("## [web]")[2].partition("\n## ")[0], re.MULTILINE)
    assert keys == list(SECTIONS["web"])
    public = set(re.findall(r"`(GET|POST) (/\S+)`", manual))
    assert public and public < {(route.method, route.rule) for route in served.app.routes}
