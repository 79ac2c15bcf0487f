import base64
import ssl
import subprocess
from contextlib import contextmanager, suppress
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.formats.rtcm3.encoder import frame
from edge.ports import ntrip
from edge.ports.listener import Listener
from edge.ports.ntrip import Chunked, Icy
from edge.ports.port import parse_address
from edge.ports.tls import trusting
from tests.support.links import Heard, chunked, hold, read_to, rtcm_stream, running, serving, wait_until

STREAM = rtcm_stream(400)
GGA = b"$GPGGA,120000.00,5052.0000,N,00020.0000,E,1,12,1.0,30.0,M,45.0,M,,*5C\r\n"
OK = b"HTTP/1.1 200 OK\r\nContent-Type: gnss/data\r\n"
TABLE = b"STR;NORTH;Pit;RTCM 3\r\nSTR;SOUTH;Pit;RTCM 3\r\nENDSOURCETABLE\r\n"


def replying(reply, requests=None, then=hold):
    def handler(connection):
        request = read_to(connection, b"\r\n\r\n")
        if requests is not None:
            requests.append(request)
        connection.sendall(reply)
        then(connection)

    return handler


def closing(_):
    pass


@contextmanager
def client(*handlers, scheme="ntrip", **options):
    heard = Heard()
    with serving(*handlers) as port:
        address = parse_address(f"{scheme}://surveyor:s3cret@127.0.0.1:{port}/PIT")
        with running(Listener(address, None, *heard.callbacks, **options)):
            yield heard
    assert not heard.said("s3cret")


@pytest.mark.parametrize(
    "reply",
    [
        b"ICY 200 OK\r\n" + STREAM,
        b"ICY 200 OK\r\n\r\n" + STREAM,
        b"ICY 200 OK\r\nServer: Caster 1.0\r\nDate: today\r\n\r\n" + STREAM,
        OK + b"\r\n" + STREAM,
        OK + b"transfer-encoding: Chunked\r\n\r\n" + chunked(STREAM),
    ],
    ids=["icy", "icy and a blank line", "icy and headers", "http", "chunked"],
)
def test_every_kind_of_reply_gives_the_stream_even_if_the_caster_then_closes(reply):
    requests = []
    with client(replying(reply, requests, then=closing)) as heard:
        heard.wait_for("the caster")
    assert heard.data == STREAM
    assert requests[0].startswith(b"GET /PIT HTTP/1.1\r\nHost: 127.0.0.1:")
    for header in (
        b"Ntrip-Version: Ntrip/2.0",
        b"User-Agent: NTRIP ",
        b"Accept: */*",
        b"Basic " + base64.b64encode(b"surveyor:s3cret"),
    ):
        assert header in requests[0]


@pytest.mark.parametrize(
    "head",
    [
        b"icy 200 ok\n",
        b"\r\nICY  200 OK\r\n",
        b"ICY 200 OK",
        b"200 OK\r\n\r\n",
        b"HTTP/1.1 200\r\n\r\n",
        b"HTTP/2.0 200 OK\n\n",
        b"HTTP/1.0 200 OK\r\nServer: x\r\n",
    ],
)
def test_a_bent_status_line_gives_the_stream(head):
    stream = frame(b"\x3e\xd0\n\n" * 9) * 20
    with client(replying(head + stream, then=closing)) as heard:
        heard.wait_for("the caster")
    assert heard.data == stream


@given(st.lists(st.integers(0, 700)), st.integers(1, 300))
def test_how_a_body_is_cut_changes_nothing(cuts, size):
    stream = STREAM[:600]
    for body, sent in [(Chunked(), chunked(stream, size)), (Icy(), b"Server: x\r\n\r\n" + stream), (Icy(), stream)]:
        edges = sorted({0, *range(20), *cuts, len(sent)})
        assert b"".join(body.feed(sent[start:end]) for start, end in pairwise(edges)) == stream


@pytest.mark.parametrize("rubbish", [b"not a size\r\n", b"1" * 5000])
def test_broken_chunks_end_the_connection_after_the_good_ones(rubbish):
    with client(replying(OK + b"Transfer-Encoding: chunked\r\n\r\n3\r\nabc\r\n" + rubbish)) as heard:
        heard.wait_for("chunked coding is broken")
    assert heard.data == b"abc"


@pytest.mark.parametrize("refusal", [b"", b"HTTP/1.0 400 Bad Request\r\n\r\n"])
def test_a_caster_that_rejects_version_2_is_asked_in_version_1(refusal):
    requests = []
    with client(replying(refusal, then=closing), replying(b"ICY 200 OK\r\n" + STREAM, requests)) as heard:
        heard.wait_for_bytes(len(STREAM))
    assert requests[0].startswith(b"GET /PIT HTTP/1.0\r\n")
    assert b"Ntrip-Version" not in requests[0]
    assert len(heard.events) == 1


@pytest.mark.parametrize(
    ("reply", "message"),
    [
        (b"HTTP/1.1 401 s3cret is wrong\r\n\r\n", "refused the user name or password"),
        (b"HTTP/1.0 401 Unauthorized\r\n", "refused the user name or password"),
        (b"ERROR - Bad Password\r\n", "refused the user name or password"),
        (b"HTTP/1.1 404 Not Found\r\n\r\n", "no such mount point"),
        (b"HTTP/1.1 302 Found\r\nLocation: /elsewhere\r\n\r\n", "refused the request (302)"),
        (b"SOURCETABLE 200 OK\r\nServer: x\r\n\r\n" + TABLE, "it lists NORTH, SOUTH"),
        (b"SOURCETABLE 200 OK\r\n" + TABLE, "it lists NORTH, SOUTH"),
        (
            b"HTTP/1.1 200 OK\r\nContent-Type: gnss/sourcetable\r\nTransfer-Encoding: chunked\r\n\r\n"
            + chunked(TABLE, 7),
            "it lists NORTH, SOUTH",
        ),
        (b"HTTP/1.1 200 OK\r\nContent-Type: text/html\r\n\r\n<html>", "a web page"),
        (OK + b"X: y\r\n" * 4000, "headers are longer than"),
        (STREAM[:3000], "not NTRIP"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_is_explained(reply, message):
    with client(*[replying(reply, then=closing)] * 2) as heard:
        heard.wait_for(message)
    assert not heard.data


def test_a_caster_that_drips_its_headers_meets_the_deadline(monkeypatch):
    def drip(connection):
        connection.settimeout(0.01)
        while True:
            connection.sendall(b"x")
            try:
                connection.recv(1)
            except TimeoutError:
                continue

    monkeypatch.setattr(ntrip, "DEADLINE_S", 0.3)
    with client(replying(OK, then=drip)) as heard:
        heard.wait_for("did not answer within")


@pytest.mark.parametrize("before_gga", [b"", b"ICY 200 OK\r\n"], ids=["before answering", "before streaming"])
def test_a_caster_that_waits_for_gga_gets_it_once_there_is_a_position(before_gga, monkeypatch):
    requests, sentences = [], []

    def wait_for_gga(connection):
        sentences.append(read_to(connection, b"\r\n"))
        connection.sendall(b"ICY 200 OK\r\n"[len(before_gga) :] + STREAM)
        sentences.append(read_to(connection, b"\r\n"))
        hold(connection)

    monkeypatch.setattr(ntrip, "GGA_INTERVAL_S", 0.02)
    with client(replying(before_gga, requests, wait_for_gga), gga=lambda: GGA if requests else None) as heard:
        wait_until(lambda: len(sentences) == 2 and heard.data == STREAM)
    assert sentences == [GGA, GGA]


@pytest.mark.parametrize(("gga", "headers"), [(GGA, 1), (GGA + b"X-Extra: 1\r\n", 0)])
def test_only_one_clean_line_of_gga_goes_into_the_request(gga, headers):
    requests = []
    with client(replying(b"ICY 200 OK\r\n", requests), gga=lambda: gga):
        wait_until(lambda: requests)
    assert requests[0].count(b"Ntrip-GGA: " + GGA) == headers
    assert b"X-Extra" not in requests[0]


@pytest.mark.parametrize(
    ("name", "trusted", "message"),
    [
        ("IP:127.0.0.1", True, "receiving"),
        ("IP:127.0.0.1", False, "certificate is not trusted"),
        ("DNS:other.example", True, "mismatch"),
    ],
)
def test_tls_checks_the_certificate(tool, tmp_path, monkeypatch, name, trusted, message):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=caster -addext"
    command = [tool("openssl"), *request.split(), f"subjectAltName={name}", "-keyout", key, "-out", certificate]
    subprocess.run(command, check=True, capture_output=True)
    if trusted:
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    context, requests = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), []
    context.load_cert_chain(certificate, key)

    def caster(connection):
        with context.wrap_socket(connection, server_side=True) as secure:
            replying(OK + b"Transfer-Encoding: chunked\r\n\r\n" + chunked(STREAM, 40000), requests)(secure)

    with client(caster, scheme="ntrips") as heard:
        heard.wait_for(message)
        if message == "receiving":
            wait_until(lambda: heard.data == STREAM)
    assert bool(requests) == (message == "receiving")


def test_a_private_authority_with_no_key_usage_is_trusted_though_python_is_strict(tool, tmp_path, monkeypatch):
    """Made as Mosquitto's manual does it, and with the default of Python 3.13."""
    (tmp_path / "names").write_text("subjectAltName=IP:127.0.0.1")
    key = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes"
    for words in (
        f"req -x509 {key} -subj /CN=authority -keyout ca.key -out ca.pem",
        f"req {key} -subj /CN=caster -keyout key.pem -out request",
        "x509 -req -in request -CA ca.pem -CAkey ca.key -extfile names -out certificate.pem",
    ):
        subprocess.run([tool("openssl"), *words.split()], cwd=tmp_path, check=True, capture_output=True)

    def strict(make=ssl.create_default_context, **options):
        context = make(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    def shake_hands(context):
        server, up, down = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), ssl.MemoryBIO(), ssl.MemoryBIO()
        server.load_cert_chain(tmp_path / "certificate.pem", tmp_path / "key.pem")
        ends = context.wrap_bio(down, up, server_hostname="127.0.0.1"), server.wrap_bio(up, down, server_side=True)
        for end in ends * 2:
            with suppress(ssl.SSLWantReadError):
                end.do_handshake()
        return ends[0].getpeercert()

    monkeypatch.setattr(ssl, "create_default_context", strict)
    with pytest.raises(ssl.SSLCertVerificationError):
        shake_hands(strict(cafile=tmp_path / "ca.pem"))
    assert shake_hands(trusting(tmp_path / "ca.pem"))["subject"] == ((("commonName", "caster"),),)
