"""A real `pitwall hub`, and boxes with the real link, on loopback."""

import os
import resource
import select
import subprocess
import sys
import threading
import tty
from contextlib import ExitStack, contextmanager

import pytest

from edge.cli import main
from edge.gnss.records import AlarmRecord
from edge.gnss.time import SECOND
from edge.hub.site.setup import add_station, revoke_station
from edge.hub.source import HubExports, station_archive
from edge.hub.status import read_hub_status
from edge.link.payloads import decode, excerpts
from edge.link.replication import Stream
from edge.state.export import Span
from tests.campaign.hub_load import run_load
from tests.support.hub import START_NS, Box, HubProcess, free_port, make_site, solution_at, status_of, wait_for


def stored(config, name):
    with station_archive(config, name) as archive:
        return list(archive.solutions())


def beat_until(box, config, name, condition, **beat):
    def beaten():
        box.beat(**beat)
        return condition(status := status_of(config, name)) and status

    return wait_for(beaten, name)


def hub_changes(config, name):
    with station_archive(config, name) as archive:
        return [record.change for origin, record in archive.alarms() if origin == "hub"]


def test_the_silence_of_a_box_that_is_being_moved_wakes_nobody(tmp_path):
    config = make_site(tmp_path, ("= 120", "= 1.5"))
    box, other = (Box(add_station(config, name)) for name in ("W01", "W02"))
    box.put(Stream.ALARMS, AlarmRecord(START_NS, "datum", "awaited", {"kind": "move"}), START_NS)
    with HubProcess(config):
        with other:
            with box:
                beat_until(box, config, "W01", lambda status: (status["state"], status["alarm"]) == ("ok", "none"))
            before = hub_changes(config, "W01")
            beat_until(other, config, "W02", lambda status: (status["state"], status["alarm"]) == ("ok", "none"))
        wait_for(lambda: hub_changes(config, "W02")[-1:] == ["raised"], "the box that fell silent later")
        assert hub_changes(config, "W01") == before and status_of(config, "W01")["state"] == "no-data"


def test_no_data_is_raised_and_cleared_and_never_hides_movement(tmp_path):
    config = make_site(tmp_path, ("= 120", "= 1.5"))
    box = Box(add_station(config, "W01"))
    with HubProcess(config) as hub:
        wait_for(lambda: hub_changes(config, "W01") == ["raised"], "a box that never spoke")
        with box:
            beat_until(box, config, "W01", lambda status: (status["state"], status["alarm"]) == ("ok", "none"))
            box.put(Stream.ALARMS, AlarmRecord(START_NS, "movement", "raised", {}), START_NS)
            status = beat_until(box, config, "W01", lambda status: len(status["alarms"]) == 2, solve=None)
        assert (status["state"], status["alarm"], status["alarms"][1]["name"]) == ("no-data", "movement", "no-data")
        hub.process.terminate()
        assert hub.process.wait(60) == 0
        wait_for(hub.has_left_nothing)
    assert hub_changes(config, "W01")[:3] == ["raised", "cleared", "raised"]
    assert hub.has_said("W01: movement raised")
    assert not hub.has_said("Traceback")


@pytest.mark.slow
def test_a_running_hub_takes_up_stations_relays_answers_requests_and_cuts_a_revoked_box_off(tmp_path):
    config = make_site(tmp_path)
    with HubProcess(config) as hub, ExitStack() as boxes:
        second = subprocess.run([sys.executable, "-m", "edge.cli", "hub", config.path], capture_output=True, timeout=60)
        assert (second.returncode, b"is in use" in second.stderr) == (1, True)
        folders = add_station(config, "REF", "reference"), add_station(config, "W01")
        wait_for(lambda: hub.has_said("W01: added"))
        reference, box = (boxes.enter_context(Box(folder)) for folder in folders)

        def is_relayed():
            reference.beat(solve=None)
            for link in (reference.link, box.link):
                link.set_time(START_NS + reference.second * SECOND)
            reference.link.broadcast(START_NS + reference.second * SECOND, [b"an epoch"])
            return b"an epoch" in box.pieces

        wait_for(is_relayed, "the relay")
        beat_until(reference, config, "REF", lambda status: status["state"] == "ok", solve=None)

        assert main(["site", "request", str(tmp_path), "W01", "--from", "2025-03-03", "--to", "2025-03-04"]) == 0
        (command,) = wait_for(lambda: box.received[Stream.COMMANDS], "the request")
        assert decode(command.payload).start_ns == START_NS + 18 * SECOND
        for part in excerpts(command.key, [b"\xb5b" * 20_000]):
            box.put(Stream.REQUESTED, part, START_NS)
        beat_until(box, config, "W01", lambda status: status["requests"][0]["is_whole"])
        assert b"".join(HubExports(config).station("W01").raw(Span(), "receiver")) == b"\xb5b" * 20_000

        wait_for(box.is_acknowledged)
        revoke_station(config, "W01")
        wait_for(lambda: hub.has_said("W01: revoked"))
        count = len(stored(config, "W01"))
        wait_for(lambda: box.beat() or read_hub_status(config)["dropped_frames"].get("foreign"), "dropped frames")
        assert len(stored(config, "W01")) == count

        hub.kill()
        wait_for(hub.has_left_nothing)
        assert status_of(config, "REF")["state"] == "no-data"


@pytest.mark.slow
def test_on_a_full_disk_nothing_is_acknowledged_and_afterwards_nothing_is_missing(tmp_path):
    config = make_site(tmp_path)
    with HubProcess(config) as hub, Box(add_station(config, "W01")) as box:
        box.beat()
        wait_for(box.is_acknowledged)
        limits = resource.prlimit(hub.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(hub.process.pid, resource.RLIMIT_FSIZE, (1, limits[1]))
        box.beat()
        wait_for(lambda: hub.has_said("solutions: ") and hub.has_said("cannot be written"), "the complaint")
        assert not box.is_acknowledged()
        resource.prlimit(hub.process.pid, resource.RLIMIT_FSIZE, limits)
        box.beat()
        wait_for(box.is_acknowledged)
    assert stored(config, "W01") == [solution_at(second) for second in (1, 2, 3)]


def test_one_hub_serves_a_site_on_mqtt_and_another_on_tls_with_the_same_station_name(tmp_path, tool):
    port = free_port()
    (tmp_path / "broker.conf").write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\n")
    broker = subprocess.Popen([tool("mosquitto"), "-c", tmp_path / "broker.conf"], stderr=subprocess.DEVNULL)
    north = make_site(tmp_path / "n", ("[mqtt]", f'[mqtt]\nbroker = "mqtt://127.0.0.1:{port}"'), name="North/#")
    south = make_site(tmp_path / "s", name="South")
    boxes = Box(add_station(north, "W+1", links=["mqtt"])), Box(add_station(south, "W+1"))
    try:
        with HubProcess(north, south):
            wait_for(lambda: read_hub_status(north)["links"].get("mqtt") == "up", "the subscription")
            for second, box in enumerate(boxes):
                box.put_solutions([solution_at(second)])
                with box:
                    wait_for(box.is_acknowledged)
    finally:
        broker.kill()
        broker.wait()
    assert (stored(north, "W+1"), stored(south, "W+1")) == ([solution_at(0)], [solution_at(1)])


def test_a_box_reaches_the_hub_by_radio(tmp_path):
    with null_modem() as (hub_port, box_port):
        plan = ("= 19200", "= 115200"), ("monitors = 10", "monitors = 1"), ("cycle_s = 5", "cycle_s = 1")
        config = make_site(tmp_path, ("[radio]\n", f'[radio]\nport = "{hub_port}"\n'), *plan)
        box = Box(add_station(config, "W01", links=["radio"]), radio_port=box_port)
        box.beat()
        with HubProcess(config), box:
            box.link.set_time(START_NS)
            wait_for(box.is_acknowledged)
    assert stored(config, "W01") == [solution_at(1)]


@contextmanager
def null_modem():
    """Two pseudo-terminals, each of which hears the other."""
    (one, first), (other, second), done = os.openpty(), os.openpty(), threading.Event()

    def carry():
        while not done.is_set():
            for end in select.select([one, other], [], [], 0.1)[0]:
                os.write(one + other - end, os.read(end, 4096))

    tty.setraw(first)
    tty.setraw(second)
    (carrier := threading.Thread(target=carry, daemon=True)).start()
    try:
        yield os.ttyname(first), os.ttyname(second)
    finally:
        done.set()
        carrier.join()
        for end in (one, first, other, second):
            os.close(end)


@pytest.mark.slow
def test_a_kill_in_mid_transfer_leaves_every_record_once(tmp_path):
    figures = run_load(tmp_path, boxes=3, duration_s=1, kills=1, backlog_s=3000)
    assert figures["records"] > 9000
    assert (figures["kills in mid-transfer"], figures["stations that differ"]) == (1, 0)
