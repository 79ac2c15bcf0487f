import json
import logging
import os
import socket
import ssl
import sys
from contextlib import ExitStack, suppress
from datetime import datetime, timezone
from types import SimpleNamespace

import pytest

from edge.errors import PitwallError
from edge.hub.site import certificates
from edge.link.replication import MAX_ITEM_BYTES, Latest, Stream
from edge.link.transports import tls, workers
from edge.link.transports.box import BoxLink, Dialer
from edge.link.transports.hub import HubLink
from edge.link.transports.settings import Modem, Tls, TlsServer
from edge.link.transports.tls import client_context
from tests.support.links import DEADLINE_S, wait_until
from tests.support.network import HOST, Network, started, write_certificates
from tests.support.replication import GPS_MS, Store, member

W01, W02, REF = member("W01"), member("W02"), member("REF", is_reference=True)
NOW_NS = GPS_MS * 1_000_000


@pytest.fixture
def site(tmp_path, monkeypatch):
    """A running hub, and a way to start its boxes."""
    monkeypatch.setattr(workers, "RETRY_S", 0.02)
    ca, certificate, key = write_certificates(tmp_path)
    archive, latest = {}, {}
    hub = HubLink(
        [TlsServer(HOST, 0, certificate, key)],
        lambda who: (archive.setdefault(who, Store()),) * 2,
        lambda who, topic, payload: latest.update({(who, topic): payload}),
    )
    archive |= {who: Store() for who in (W01, W02, REF)}
    hub.set_members(archive)
    with ExitStack() as stack:
        run = lambda link: stack.enter_context(started(link))  # noqa: E731

        def box(who, store, port=None, ca_file=ca, on_reference=None, **options):
            return run(BoxLink(who, [Tls(HOST, port or hub.port, ca_file, **options)], store, store, on_reference))

        yield SimpleNamespace(hub=run(hub), box=box, run=run, archive=archive, latest=latest, ca=ca)


def state(box):
    return box.status().links[0].state


def test_streams_commands_and_latest_values(site):
    store = Store()
    for size in (0, 1, 5000, MAX_ITEM_BYTES) * 8:
        store.add(Stream.REQUESTED, os.urandom(size))
    box = site.box(W01, store)
    box.publish(Latest.HEALTH, b"well")
    wait_until(lambda: store.has_reached(site.archive[W01]))
    store.add(Stream.ALARMS, b"movement")
    box.notify()
    site.archive[W01].add(Stream.COMMANDS, b"send noon")
    site.hub.notify(W01)
    wait_until(lambda: store.has_reached(site.archive[W01]) and site.archive[W01].has_reached(store))
    assert site.latest == {(W01, Latest.HEALTH): b"well"}
    assert (state(box), box.status().dropped) == ("up", {})
    assert [link[:2] for link in site.hub.status(W01).links] == [("tls", "up")]
    assert site.hub.status(W02).links == []


def test_the_hub_relays_the_reference(site):
    heard = []
    monitor, reference = site.box(W01, Store(), on_reference=heard.append), site.box(REF, Store())
    for box in (monitor, reference):
        box.set_time(NOW_NS)
    wait_until(lambda: site.hub.status(W01).links and site.hub.status(REF).links)
    reference.broadcast(NOW_NS, [b"a" * 179, b"b"])
    wait_until(lambda: [piece[1:3] for piece in heard] == [(0, b"a" * 179), (1, b"b")])


def test_a_stalled_connection_is_replaced(site):
    store, network = Store(), site.run(Network(site.hub.port))
    box = site.box(W01, store, network.port, patience_s=0.5)
    wait_until(lambda: state(box) == "up")
    network.stall()
    store.add(Stream.ALARMS, b"movement")
    box.notify()
    wait_until(lambda: store.has_reached(site.archive[W01]))
    assert network.connections >= 2
    site.archive[W01].add(Stream.COMMANDS, b"send noon")  # the hub must not write this to the dead one
    site.hub.notify(W01)
    wait_until(lambda: store.received[Stream.COMMANDS])


def test_a_hub_that_moves_is_found_by_its_name_however_long_it_takes(site, monkeypatch):
    store, old, calls, look_up = Store(), site.run(Network(site.hub.port)), [], socket.getaddrinfo

    def moving(host, port, *rest):
        """The old address answers twenty calls with nothing. A pause that always doubled would by then be hours."""
        if port == old.port:
            calls.append(host)
        return look_up(host, site.hub.port if len(calls) > 20 else port, *rest)

    old.is_down = True
    monkeypatch.setattr(socket, "getaddrinfo", moving)
    monkeypatch.setattr(Dialer, "_longest_pause_s", lambda dialer, real=Dialer._longest_pause_s: real(dialer) / 50)
    store.add(Stream.SOLUTIONS, b"still")
    site.box(W01, store, old.port, patience_s=0.5)
    wait_until(lambda: store.has_reached(site.archive[W01]))
    assert (len(calls) > 20, old.connections) == (True, 0)


def test_nothing_is_acknowledged_while_the_hub_cannot_store(site, caplog):
    def refuse(stream, entries):
        if stream is Stream.SOLUTIONS:
            raise OSError("disk full")

    store, archive = Store(), site.archive[W01]
    archive.on_commit = refuse
    store.add(Stream.SOLUTIONS, b"one")
    event = store.add(Stream.EVENTS, b"two")
    site.box(W01, store)
    wait_until(lambda: store.acknowledged[Stream.EVENTS] == event.key and "disk full" in caplog.text)
    assert store.acknowledged[Stream.SOLUTIONS] == 0
    archive.on_commit = lambda *_: None
    wait_until(lambda: store.has_reached(archive))
    assert caplog.text.count("north/W01: solutions: disk full") == 1


def test_another_sites_hub_is_refused(site, tmp_path):
    box = site.box(W01, Store(), ca_file=write_certificates(tmp_path / "other")[0])
    wait_until(lambda: "certificate is refused" in state(box))


def test_a_certificate_for_another_host_is_refused(site, tmp_path):
    ca, certificate, key = write_certificates(tmp_path / "other", ["hub.example"])
    other = site.run(HubLink([TlsServer(HOST, 0, certificate, key)], None, None))
    box = site.box(W01, Store(), other.port, ca)
    wait_until(lambda: "mismatch" in state(box))


def test_a_box_does_not_judge_certificates_by_its_clock(site, tmp_path, monkeypatch):
    monkeypatch.setattr(certificates, "_FIRST", datetime(9000, 1, 1, tzinfo=timezone.utc))
    ca, *server = write_certificates(tmp_path / "future")
    hub = HubLink([TlsServer(HOST, 0, *server)], lambda _: (Store(),) * 2, None)
    hub.set_members([W01])
    box = site.box(W01, Store(), site.run(hub).port, ca)
    wait_until(lambda: state(box) == "up")


def test_a_revoked_station_is_cut_off_and_no_key_is_logged(site, caplog):
    caplog.set_level(logging.DEBUG)
    store = Store()
    box = site.box(W01, store, patience_s=0.5)
    wait_until(lambda: site.hub.status(W01).links)
    site.hub.set_members([W02])
    store.add(Stream.ALARMS, b"late")
    box.notify()
    wait_until(lambda: "has it this station's key" in state(box) and site.hub.overview().dropped.get("foreign"))
    assert not site.archive[W01].received[Stream.ALARMS]
    said = caplog.text + repr(W01)
    assert not any(form in said for key in (W01.key, W01.broadcast_key) for form in (key.hex(), repr(key)))


def is_closed(connection):
    connection.settimeout(DEADLINE_S)
    with suppress(ConnectionError, ssl.SSLError):
        return connection.recv(1) == b""
    return True


@pytest.mark.parametrize("data", [b"GET / HTTP/1.1\r\n\r\n", (b"\x0f\xa0" + bytes(4000)) * 17], ids=["http", "much"])
def test_a_stranger_that_talks_nonsense_is_dropped(site, data):
    plain = socket.create_connection((HOST, site.hub.port))
    with client_context(site.ca).wrap_socket(plain, server_hostname=HOST) as connection:
        with suppress(OSError):
            connection.sendall(data)
        wait_until(lambda: site.hub.overview().dropped.get("stranger"))
        assert is_closed(connection)


def test_idle_strangers_make_way_for_a_station(site, monkeypatch):
    monkeypatch.setattr(tls, "MOST_STRANGERS", 4)
    with ExitStack() as stack:
        idle = [stack.enter_context(socket.create_connection((HOST, site.hub.port))) for _ in range(8)]
        box = site.box(W01, Store())
        wait_until(lambda: state(box) == "up")
        assert all(map(is_closed, idle[:5]))


def test_a_silent_stranger_has_a_deadline(tmp_path):
    settings = TlsServer(HOST, 0, *write_certificates(tmp_path)[1:], patience_s=0.05)
    with started(HubLink([settings], None, None)) as hub, socket.create_connection((HOST, hub.port)) as idle:
        assert is_closed(idle)


def test_a_spent_budget_passes_alarms_and_ends_with_the_month(site, tmp_path):
    store, archive, network = Store(), site.archive[W01], site.run(Network(site.hub.port))
    for _ in range(100):
        store.add(Stream.EPOCHS, os.urandom(1000))
    modem = Modem(tmp_path / "bytes.json", monthly_bytes=80_000)
    box = site.box(W01, store, network.port, modem=modem)
    box.set_time(NOW_NS)
    wait_until(lambda: "spent" in state(box))
    box.stop()
    assert network.bytes + 52 * network.reads < json.loads(modem.usage_file.read_text())["bytes"] < 90_000

    alarm = store.add(Stream.ALARMS, b"movement")
    box = site.box(W01, store, modem=modem)
    box.set_time(NOW_NS)
    box.publish(Latest.HEALTH, b"poor")
    wait_until(lambda: archive.items(Stream.ALARMS) == [alarm] and site.latest)
    assert 50 < len(archive.items(Stream.EPOCHS)) < 80
    box.set_time(NOW_NS + 31 * 86_400 * 10**9)
    box.notify()
    wait_until(lambda: store.has_reached(archive))


def test_the_modem_is_reset_with_no_shell(site, tmp_path):
    network, note = site.run(Network(site.hub.port)), tmp_path / "note; $HOME"
    network.is_down = True
    command = (sys.executable, "-c", "import sys; open(sys.argv[1], 'w')", str(note))
    modem = Modem(tmp_path / "bytes.json", reset_command=command, reset_after_s=0.05)
    box = site.box(W01, Store(), network.port, patience_s=0.5, modem=modem)
    wait_until(note.exists)
    network.is_down = False
    wait_until(lambda: state(box) == "up")


def test_faults_at_the_start_are_named(site, tmp_path):
    with pytest.raises(PitwallError, match=r"absent\.pem: cannot be read.*no such file"):
        site.box(W01, Store(), ca_file=tmp_path / "absent.pem")
    with pytest.raises(PitwallError, match="cannot be read as a PEM certificate and its key"):
        HubLink([TlsServer(HOST, 0, site.ca, site.ca)], None, None).start()
    with pytest.raises(PitwallError, match="address already in use"):
        HubLink([TlsServer(HOST, site.hub.port, *write_certificates(tmp_path / "new")[1:])], None, None).start()
    with pytest.raises(ValueError, match="one link of each kind"):
        BoxLink(W01, [Tls(HOST, site.hub.port, site.ca)] * 2, Store(), Store())
