"""The real serial transport, with pseudo-terminals joined as radios on one channel are."""

import os
import time
from contextlib import contextmanager

from edge.link.replication import Stream
from edge.link.replication.radio import SlotPlan
from edge.link.transports.box import BoxLink
from edge.link.transports.hub import HubLink
from edge.link.transports.settings import Radio, Tls, TlsServer
from edge.ports.port import parse_port
from tests.support.links import radio_channel, wait_until
from tests.support.network import HOST, Network, started, write_certificates
from tests.support.replication import GPS_MS, Store, member

W01, REF = member("W01"), member("REF", is_reference=True)
PLAN = SlotPlan(monitors=1, cycle_s=0.25, air_bit_s=115200, guard_s=0.01)


@contextmanager
def channel(count):
    with radio_channel(count) as (paths, sent):
        yield [Radio(parse_port(path), 115200, PLAN, slot=1, site="north") for path in paths], sent


def make_hub(links, archive):
    hub = HubLink(links, lambda who: (archive[who],) * 2, lambda *_: None)
    hub.set_members(archive)
    return hub


def set_times(*boxes):
    for box in boxes:
        box.set_time(GPS_MS * 10**6 + time.monotonic_ns())


def keep_broadcasting(reference, heard):
    def has_heard():
        reference.broadcast(GPS_MS * 10**6 + time.monotonic_ns(), [b"\0" * 179])
        return b"\0" * 179 in [piece.data for piece in heard]

    wait_until(has_heard)


def test_a_site_on_one_channel():
    archive, store, heard = {W01: Store(), REF: Store()}, Store(), []
    for _ in range(5):
        store.add(Stream.EPOCHS, os.urandom(300))
    archive[W01].add(Stream.COMMANDS, b"send noon")
    with channel(3) as (radios, sent):
        monitor, reference = (
            BoxLink(W01, radios[:1], store, store, heard.append),
            BoxLink(REF, radios[1:2], *[Store()] * 2),
        )
        set_times(monitor, reference)
        with started(make_hub(radios[2:], archive), monitor, reference):
            wait_until(lambda: store.has_reached(archive[W01]) and archive[W01].has_reached(store))
            keep_broadcasting(reference, heard)
    assert max(len(block) + 2 for data in sent.values() for block in data.split(b"\0")) == 200


def test_a_box_fails_over_to_the_radio_and_back(tmp_path):
    ca, *server = write_certificates(tmp_path)
    archive, store = {W01: Store()}, Store()
    with (
        channel(2) as (radios, _),
        started(make_hub([radios[0], TlsServer(HOST, 0, *server)], archive)) as hub,
        started(Network(hub.port)) as network,
        started(BoxLink(W01, [Tls(HOST, network.port, ca, patience_s=0.5), radios[1]], store, store)) as box,
    ):
        for is_down, medium in ((False, "tls"), (True, "radio"), (False, "tls")):
            network.is_down = is_down
            if is_down:
                network.stall()
            store.add(Stream.SOLUTIONS, os.urandom(500))
            box.notify()
            wait_until(lambda: store.has_reached(archive[W01]))
            wait_until(lambda medium=medium: [link.medium for link in box.status().links if link.active] == [medium])


def test_the_hub_relays_between_tls_and_the_radio(tmp_path):
    ca, *server = write_certificates(tmp_path)
    archive = {W01: Store(), REF: Store()}
    for monitor_dials in (True, False):
        heard = []
        with channel(2) as (radios, _), started(make_hub([radios[0], TlsServer(HOST, 0, *server)], archive)) as hub:
            links = [Tls(HOST, hub.port, ca)], radios[1:]
            monitor = BoxLink(W01, links[not monitor_dials], Store(), Store(), heard.append)
            reference = BoxLink(REF, links[monitor_dials], Store(), Store())
            set_times(monitor, reference)
            with started(monitor, reference):
                keep_broadcasting(reference, heard)


def test_a_missing_radio_is_named_and_blocks_nothing(tmp_path):
    with started(BoxLink(W01, [Radio(parse_port(str(tmp_path / "absent")), slot=1)], Store(), Store())) as box:
        box.notify()
        wait_until(lambda: "no such device" in box.status().links[0].state)
