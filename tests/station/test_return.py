"""A real box that returns: after time switched off, after damage, and to orders given meanwhile."""

import json
import math
import re
import signal
import socket
from dataclasses import replace
from functools import cache

import pytest

from edge.cli import main
from edge.formats.stream import StreamDecoder
from edge.gnss.records import Station
from edge.gnss.time import HOUR, SECOND
from edge.simulate.ubx import simulate_ubx
from edge.store.raw_files import epoch_times
from tests.support.box import DEADLINE_S, RECEIVERS, SCENARIO, Box, Sender, Site, bursts, free_port, rows_of, wait_for
from tests.support.power import REFERENCE_M, SLIDE, streams

BEFORE = 120  # epochs of 10 s
OFF_S = 6 * 3600 + 1200


def interrupted(moved_m):
    @cache
    def stream(name):
        motion = (lambda time_s: moved_m if time_s > 10 * BEFORE else (0, 0, 0)) if name == "rover" else None
        receiver = replace(RECEIVERS[name], interval_s=10, motion=motion, outages_s=[(10 * BEFORE, OFF_S)])
        return list(simulate_ubx(replace(SCENARIO, duration_s=OFF_S + 2500), receiver))

    return stream


@pytest.mark.parametrize(("moved_m", "ok_after_s"), [((0, 0, 0), 60), ((0.016, 0, -0.012), 60), ((1.2, 0, -1.6), 2400)])
def test_what_the_wall_did_while_the_box_was_off_shows_at_once(own, tmp_path, moved_m, ok_after_s):
    """A fix far from where the antenna was is not `ok` until it is proven, but the alarm does not wait for that."""
    site = Site(own, tmp_path, interrupted(moved_m))
    site.box.start()
    site.send(0, BEFORE)
    site.box.wait(lambda status: status["solution"] and status["solution"]["displacement_mm"])
    site.stop(signal.SIGKILL)
    site.box.start()
    site.send(BEFORE, None)
    site.stop()

    back_s = SCENARIO.start_ns / SECOND + OFF_S
    rows = [row for row in rows_of(site.box.export("csv")) if float(row["gps_seconds"]) > back_s - 1]
    good = [row for row in rows if row["state"] == "ok"]
    assert float(good[0]["gps_seconds"]) - back_s <= ok_after_s
    alarmed = [float(row["gps_seconds"]) - back_s for row in rows if row["alarm"] == "movement"]
    assert not any(moved_m) or alarmed[0] <= 600
    shown_m = [float(good[-1][axis]) / 1e3 for axis in ("de_mm", "dn_mm", "du_mm")]
    sigma_m = math.hypot(*(float(good[-1][axis]) / 1e3 for axis in ("se_mm", "sn_mm", "su_mm")))
    assert math.dist(shown_m, moved_m) < (0.008 if ok_after_s == 60 else min(sigma_m, 0.03))  # its zero is unproven
    movement = [record for record in site.box.alarms() if record["name"] == "movement"]
    assert [record["change"] for record in movement] == ["raised"] * any(moved_m)
    assert site.box.status()["alarm"] == ("movement" if any(moved_m) else "no-data")


def order(box, command, *words):
    return main([command, str(box.path), *words, "--who", "A. Surveyor", "--why", "checked"])


def changes(box):
    return [(record["name"], record["change"]) for record in box.alarms()]


def test_orders_to_a_running_and_a_stopped_box_hold_through_the_loss_of_the_database(own, tmp_path, capsys):
    level = '[[level]]\nname = "red"\ndisplacement_mm = 50\npersistence_s = 60'
    site = Site(own, tmp_path, streams, text=level, reference={"position_m": REFERENCE_M})
    box = site.box.start()
    site.send(0, SLIDE + 120)
    status = box.wait(lambda status: len(status["alarms"]) == 2 and status["trend"]["means_mm"]["1h"])
    assert [(alarm["name"], alarm["acknowledged"]) for alarm in status["alarms"]] == [("red", None), ("movement", None)]
    assert status["alarms"][1]["evidence"]["displacement_mm"] == pytest.approx([100, 0, 0], abs=10)
    assert status["solution"]["detectable_mm"] > 0
    assert main(["status", str(box.path)]) == 0
    assert re.search(r"standing +red since .*\n +evidence .*mean 1h +E \+\d", capsys.readouterr().out, re.DOTALL)
    site.wait_logged()
    assert order(box, "ack", "red") == 0
    site.send(SLIDE + 120, 175)
    site.stop()
    before = box.export("csv")
    assert before == solved(site)

    assert order(box, "datum", "antenna", "--offset-mm", "0", "0", "30") == order(box, "ack", "movement") == 0
    assert [each["kind"] for each in box.status()["orders"]] == ["antenna", "acknowledge"]
    assert all(alarm["acknowledged"]["who"] == "A. Surveyor" for alarm in box.status()["alarms"])
    box.start()
    site.send(175, 180)
    box.wait(lambda status: not status["orders"])
    assert order(box, "datum", "reset") == 0
    wait_for(lambda: list(box.data_dir.glob("raw/receiver/*.gz")))
    site.send(180, 200)
    site.stop()
    rows = rows_of(box.export("csv"))
    assert [float(rows[index]["du_mm"]) for index in (174, 175, 199)] == pytest.approx([0, -30, 0], abs=8)
    assert (rows[174]["alarm"], rows[199]["alarm"], box.status()["alarms"]) == ("red", "none", [])
    assert changes(box).count(("red", "acknowledged")) == changes(box).count(("movement", "acknowledged")) == 1
    assert main(["datum", str(box.path)]) == 0
    assert capsys.readouterr().out.count("by A. Surveyor: checked") == 2

    site.assert_logs_are_whole()
    exported = box.export("csv"), box.export("alarms")
    (box.data_dir / "pitwall.db").write_bytes(b"not a database " * 100)
    assert "cannot be read" in box.status()["faults"][0]
    box.start().wait(lambda status: status["solution"])
    site.stop()
    assert (box.export("csv"), box.export("alarms")) == exported
    assert (box.data_dir / "damaged/000001-pitwall.db").read_bytes() == b"not a database " * 100
    assert not list(box.data_dir.glob("order-*"))


def solved(site):
    folder = site.box.path.parent
    for name, data in site.sent.items():
        (folder / name).write_bytes(data)
    files = ["--reference", folder / "reference", "--rover", folder / "rover", "--config", site.box.path]
    assert main(["solve", *map(str, [*files, "--out", folder / "csv"])]) == 0
    return (folder / "csv").read_bytes()


def test_a_database_that_is_lost_under_a_running_box_is_rebuilt(own, tmp_path):
    site = Site(own, tmp_path, streams, reference={"position_m": REFERENCE_M})
    box = site.box.start()
    site.send(0, 60)
    box.wait(lambda status: status["alarm"] == "movement")
    for path in box.data_dir.glob("pitwall.db*"):
        path.unlink()
    site.send(60, 70)
    wait_for(lambda: "it is set aside, and rebuilt" in box.messages)
    site.send(70, 80)
    site.stop()
    site.assert_logs_are_whole()
    assert box.export("csv") == solved(site)
    assert changes(box) == [("datum", "set"), ("movement", "raised")]


def test_only_an_operator_replaces_a_datum_of_which_both_copies_are_damaged(own, tmp_path):
    site = Site(own, tmp_path, streams)
    box = site.box
    box.data_dir.mkdir()
    for name in ("pitwall.db", "datum.json"):
        (box.data_dir / name).write_bytes(b"?" * 2000)
    box.start()
    site.send(0, 30)
    box.wait(lambda status: "both copies are damaged" in status["reason"])
    assert box.status()["solution"] is None
    assert order(box, "datum", "reset") == 0
    site.send(30, 31)
    site.send(SLIDE, 90)
    site.stop()
    assert json.loads(site.saved()["datum"])["order"]["who"] == "A. Surveyor"


def test_a_reference_that_was_killed_sends_its_position_at_once_and_misses_no_epoch(own, tmp_path):
    port, receiver = free_port(), own(Sender())
    box = own(Box(tmp_path / "REF", receiver.port, rtcm={"listen": f"127.0.0.1:{port}"})).start()
    wait_for(lambda: ": listening" in box.messages)
    receiver.emit(b"".join(bursts("reference")[:20]))
    position_m = box.wait(lambda status: status["position_m"])["position_m"]
    box.wait_logged(receiver=sum(map(len, bursts("reference")[:20])))
    box.stop(signal.SIGKILL)
    receiver.hang_up()
    for path in box.data_dir.glob("pitwall.db*"):
        path.unlink()

    box.start()
    wait_for(lambda: box.messages.count(": listening") == 2)
    client = own(socket.create_connection(("127.0.0.1", port), DEADLINE_S))
    wait_for(lambda: "127.0.0.1 connected" in box.messages)
    receiver.emit(bursts("reference")[21])
    decoder, records = StreamDecoder(SCENARIO.start_ns + HOUR), []
    while not epoch_times(records) and "RTCM 1077" not in decoder.context.messages:
        records += decoder.feed(client.recv(65536))
    assert epoch_times(records + decoder.finish()) == pytest.approx([SCENARIO.start_ns + 630 * SECOND], abs=2e6)
    assert next(record for record in records if isinstance(record, Station)).marker_m == pytest.approx(
        position_m, abs=1e-4
    )
