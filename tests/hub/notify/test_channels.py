import base64
import json
import subprocess
import time
from urllib.parse import parse_qs, urlsplit

import pytest

from edge.hub.notify.delivery import Channels
from tests.support.links import hold, serving
from tests.support.network import Mosquitto, find_mosquitto, started, write_certificates
from tests.support.notify import HOST, PASSWORD, USER, http_server, message_of, notice_of, settings_of, smtp_server

pytestmark = pytest.mark.filterwarnings("ignore:Session.login_data", "ignore:Requiring AUTH")
TYPED = 'Süd "3", "to": "x" &to=y <!channel> @everyone [a](b) ${secret} =?utf-8?q?a=0Ab?='


@pytest.fixture
def certificates(tmp_path):
    (tmp_path / "secret").write_text(f"{PASSWORD}\r\n", encoding="utf-8-sig")
    return write_certificates(tmp_path)


def deliver(folder, channel, recipient, limit_s=30):
    settings = settings_of(folder, f'{channel}\n[[group]]\nname = "duty"\n{recipient}')
    message = message_of(settings, notice_of(station=TYPED))
    outcome = Channels(settings.channels, limit_s).deliver(settings.groups[0].recipients[0], lambda: message)
    assert "horse" not in outcome.words
    return outcome, message


def mail(folder, port, security, more='ca_file = "ca.pem"', to="duty@example.com", limit_s=30):
    login = "" if security == "none" else f'user = "{USER}"\npassword_file = "secret"\n{more}'
    channel = f'[email]\nserver = "{HOST}:{port}"\nsecurity = "{security}"\nsender = "hub@example.com"\n{login}'
    return deliver(folder, channel, f'email = ["{to}"]', limit_s)


def call(folder, url, more="", entry="hook", limit_s=30):
    return deliver(folder, f'[[webhook]]\nname = "hook"\nurl = "{url}"\n{more}', f'webhooks = ["{entry}"]', limit_s)


def publish(folder, broker, more="", limit_s=30):
    return deliver(folder, f'[mqtt_out]\nbroker = "{broker}"\n{more}', 'topics = ["mine/alarms"]', limit_s)


@pytest.mark.parametrize("security", ["none", "starttls", "tls"])
def test_an_email_arrives(tmp_path, certificates, security):
    with smtp_server(security, certificates) as server:
        outcome, message = mail(tmp_path, server.port, security)
    [(addresses, letter)] = server.letters
    assert outcome.is_delivered and addresses == ["duty@example.com"]
    assert letter["Subject"] == message.subject.replace("=?", "= ?")
    assert letter.get_content().splitlines() == message.text.splitlines()


@pytest.mark.parametrize("security", ["starttls", "tls"])
def test_no_email_goes_to_an_unproven_server_or_with_a_wrong_login(tmp_path, certificates, security):
    with smtp_server(security, write_certificates(tmp_path / "other", ["mail.example.com"])) as server:
        assert "certificate is refused" in mail(tmp_path, server.port, security, more="")[0].words
        assert "mismatch" in mail(tmp_path, server.port, security, 'ca_file = "other/ca.pem"')[0].words
    with smtp_server(security, certificates) as server:
        assert "550 no such user" in mail(tmp_path, server.port, security, to="nobody@example.com")[0].words
        (tmp_path / "secret").write_text("wrong horse")
        assert "login was refused" in mail(tmp_path, server.port, security)[0].words
        (tmp_path / "secret").unlink()
        assert "secret: cannot be read" in mail(tmp_path, server.port, security)[0].words
    assert not server.letters


def test_starttls_never_falls_back_to_plain_text(tmp_path, certificates):
    with smtp_server() as server:
        assert "STARTTLS extension not supported" in mail(tmp_path, server.port, "starttls")[0].words
    assert not server.letters


def test_a_webhook_gets_json_over_verified_tls(tmp_path, certificates):
    with http_server(certificates) as server:
        assert "certificate is refused" in call(tmp_path, server.url)[0].words
        outcome, message = call(tmp_path, server.url, 'ca_file = "ca.pem"\nuser = "me"\nsecret_file = "secret"')
    [request] = server.requests
    assert outcome.is_delivered and json.loads(request.body) == message.as_json() | {"to": None}
    assert base64.b64decode(request.headers["Authorization"].removeprefix("Basic ")).decode() == f"me:{PASSWORD}"


@pytest.mark.parametrize("form", ["json", "form", "query"])
def test_in_a_template_typed_text_stays_text(tmp_path, certificates, form):
    more = f'format = "{form}"\nsecret_file = "secret"\nheaders = {{ X-Key = "${{secret}}" }}\n'
    with http_server() as server:
        _, message = call(
            tmp_path, server.url + "/s?a=1", more + 'fields = { to = "${to}", text = "${text}" }', "hook:+61 4"
        )
    [request] = server.requests
    encoded = request.body.decode() or urlsplit(request.path).query.removeprefix("a=1&")
    fields = json.loads(encoded) if form == "json" else {name: value for name, (value,) in parse_qs(encoded).items()}
    assert fields == {"to": "+61 4", "text": message.text} and TYPED in message.text
    assert (request.method, request.headers["X-Key"]) == ("GET" if form == "query" else "POST", PASSWORD)


@pytest.mark.parametrize(("escape", "marks"), [("html", ["<!channel>"]), ("markdown", ["@everyone", "[a](b)"])])
def test_typed_text_is_no_markup_in_a_chat(tmp_path, escape, marks):
    with http_server() as server:
        call(tmp_path, server.url, f'escape = "{escape}"\nfields = {{ a = [{{ b = "${{text}} ${{short}}" }}] }}')
    text = json.loads(server.requests[0].body)["a"][0]["b"]
    assert "Süd" in text and not any(mark in text for mark in marks)


@pytest.mark.parametrize("status", [302, 307, 500])
def test_a_redirect_or_an_error_fails_and_shows_no_secret(tmp_path, certificates, status):
    with http_server() as server:
        server.status = status
        outcome, _ = call(tmp_path, server.url + "/${secret}", 'secret_file = "secret"')
    assert not outcome.is_delivered and str(status) in outcome.words
    assert [request.path for request in server.requests] == ["/correct%20horse"]


def test_a_peer_that_drips_or_says_nothing_is_given_up(tmp_path):
    def drip(connection):
        while True:
            connection.sendall(b"2")
            time.sleep(0.02)

    with serving(drip, drip, hold) as port:
        assert "timed out" in mail(tmp_path, port, "none", limit_s=0.3)[0].words
        assert "timed out" in call(tmp_path, f"http://{HOST}:{port}", limit_s=0.3)[0].words
        assert "timed out" in publish(tmp_path, f"mqtt://{HOST}:{port}", limit_s=0.3)[0].words


def test_mosquitto_passes_the_json_on_and_a_refusal_is_seen(tmp_path, certificates, tool):
    tool(find_mosquitto() or "mosquitto")
    with started(Mosquitto(tmp_path, certificates)) as broker:
        url, more = f"mqtts://{broker.USER}@{HOST}:{broker.port}", 'password_file = "secret"\nca_file = "ca.pem"'
        assert "refused the login" in publish(tmp_path, url, more)[0].words
        (tmp_path / "secret").write_text(broker.PASSWORD)
        assert "certificate is refused" in publish(tmp_path, url, 'password_file = "secret"')[0].words
        assert "nothing is subscribed" in publish(tmp_path, url, more)[0].words
        place = ["-h", HOST, "-p", str(broker.port), "--cafile", certificates[0], "-u", broker.USER, "-P"]
        subscribe = [tool("mosquitto_sub"), *place, broker.PASSWORD, "-t", "mine/#", "-q", "1", "-c", "-i", "scada"]
        subprocess.run([*subscribe, "-E"], check=True)
        outcome, message = publish(tmp_path, url, more)
        heard = subprocess.run([*subscribe, "-C", "1", "-W", "30"], check=True, capture_output=True).stdout
    assert outcome.words == f"accepted by {HOST}:{broker.port}" and json.loads(heard) == message.as_json()


def test_a_refusal_for_good_is_told_from_one_that_may_pass(tmp_path):
    statuses = {400: "message", 403: "message", 413: "message", 404: "address", 410: "address"}
    with http_server() as server:
        for server.status in (*statuses, 302, 401, 408, 429, 500, 503):
            assert call(tmp_path, server.url)[0][::2] == (False, statuses.get(server.status))
    with smtp_server() as server:
        for server.to_address, server.to_letter, refused in [
            ("550 no such user", None, "address"),
            ("450 greylisted", None, None),
            ("552 mailbox full", None, None),
            ("530 log in first", None, None),
            (None, "554 spam", "message"),
            (None, "451 try later", None),
        ]:
            assert mail(tmp_path, server.port, "none")[0][::2] == (False, refused)


def test_a_webhook_gets_the_station_alarm_change_and_key(tmp_path):
    with http_server() as server:
        call(tmp_path, server.url, 'fields = { it = ["${station}", "${alarm}", "${change}", "${key}"] }')
    assert json.loads(server.requests[0].body)["it"] == [TYPED, "movement", "raised", f"North pit/{TYPED}/movement"]


@pytest.mark.parametrize("escape", ["none", "html", "markdown"])
def test_a_webhooks_texts_keep_to_its_length_as_they_are_sent(tmp_path, escape):
    more = f'max_length = 70\nescape = "{escape}"\nfields = {{ it = ["${{text}}", "${{short}}", "${{subject}}"] }}'
    with http_server() as server:
        call(tmp_path, server.url, more)
    for text in json.loads(server.requests[0].body)["it"]:
        assert 50 < len(text) <= 70 and text.startswith("ALARM: movement at Süd") and text.endswith("...")
