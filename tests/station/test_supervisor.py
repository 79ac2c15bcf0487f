"""The box from the outside: real processes on pseudo-terminals and loopback sockets."""

import os
import resource
import signal
import socket
import sqlite3
import subprocess
import sys
import threading
import tty
from contextlib import closing, suppress
from random import Random

import numpy as np
import pytest

from edge.formats.stream import StreamDecoder
from edge.gnss.records import Station
from edge.simulate.standins import UbloxStandIn
from edge.store.raw_files import epoch_times
from tests.support.box import (
    DEADLINE_S,
    RECEIVERS,
    SCENARIO,
    Box,
    Sender,
    Site,
    bursts,
    free_port,
    rows_of,
    solve_files,
    wait_for,
)
from tests.support.power import streams
from tests.support.series import misdated

_NO_FRAME_STARTS = bytes.maketrans(b"\xb5\xd3\xaa$#", bytes(5))


def test_real_recordings_give_the_same_bytes_and_the_solutions_of_solve(own, tmp_path, field_data):
    rover, reference = ((field_data / f"raw/rtcm3/week-rollover-STR{n}.rtcm3").read_bytes() for n in (17, 24))
    terminal, sender = own(UbloxStandIn(saved=True)), own(Sender())
    box = own(Box(tmp_path / "STR17", terminal.port, sender.port)).start()
    box.wait(lambda status: status["receiver"]["link"] == "waiting for data")
    terminal.emit(rover)  # all of it ahead of the reference
    sender.emit(reference)
    box.wait_logged(receiver=len(rover), reference=len(reference))
    box.stop()

    assert (box.export("raw"), box.export("raw", "--log", "reference")) == (rover, reference)
    assert box.export("csv") == solve_files(tmp_path, reference, rover)
    assert len(rows_of(box.export("csv"))) == 1126
    files = sorted((box.data_dir / "raw/receiver").iterdir())
    assert [path.name[:13] for path in files] == ["2018-07-14T23", "2018-07-15T00"]
    assert files[1].read_bytes() == box.export("raw", "--from", "2018-07-14T23:59:42Z")


def test_a_late_reference_is_waited_for_and_status_and_export_work_meanwhile(own, tmp_path):
    port = free_port()
    site = Site(own, tmp_path, nmea={"listen": f"127.0.0.1:{port}"})
    box = site.box.start()
    site.send(0, 360, ["rover"])
    status = box.wait(lambda status: status["receiver"]["logged_bytes"] == len(site.sent["rover"]))
    assert (status["process"], status["state"], status["solution"]) == ("running", "no-data", None)
    assert box.export("raw") == site.sent["rover"]
    listener = own(socket.create_connection(("127.0.0.1", port), DEADLINE_S))
    wait_for(lambda: "127.0.0.1 connected" in box.messages)

    site.send(0, 360, ["reference"])
    status = box.wait_solved(360)
    assert (status["state"], status["alarm"]) == ("ok", "none")
    assert status["solution"]["enu_m"] == pytest.approx(SCENARIO.baseline_m(*RECEIVERS.values()), abs=0.05)
    site.assert_equals_solve()

    second = subprocess.run([sys.executable, "-m", "edge.cli", "run", box.path], capture_output=True, text=True)
    assert second.returncode == 1
    assert "in use by another `pitwall run`" in second.stderr

    site.stop(signal.SIGINT)
    assert (box.status()["process"], box.status()["state"]) == ("stopped", "no-data")
    sentences = own(listener.makefile("rb")).read()
    assert sentences.count(b"$GPGGA") == 360
    assert sentences == box.export("nmea")


def test_a_silent_reference_gives_no_reference_until_it_returns(own, tmp_path):
    site = Site(own, tmp_path, reference={"timeout_s": 0.5})
    site.box.start()
    site.send(0, 20, ["rover"])
    assert site.box.wait_solved(20)["state"] == "no-reference"
    site.send(20, 60, ["reference"])
    site.wait_logged()
    site.send(20, 60, ["rover"])
    site.stop()
    states = [row["state"] for row in rows_of(site.box.export("csv"))]
    assert len(states) == 60
    assert set(states[:20]) == {"no-reference"}
    assert "no-reference" not in states[20:]


def test_restarts_of_every_kind_keep_the_datum_and_change_no_solution(site):
    box = site.box.start()
    site.send(0, 250)
    box.wait_solved(250)
    datum = site.saved()["datum"]
    site.send(250, 270)
    site.send_bytes("rover", bursts("rover")[270][:100])
    site.stop(signal.SIGKILL)  # in mid-frame, with solutions not yet stored
    assert box.status()["state"] == "no-data"

    box.start()
    site.send_bytes("rover", bursts("rover")[270][100:])
    site.send(270, 300, ["reference"])
    site.send(271, 300, ["rover"])
    site.stop()
    assert len(rows_of(box.export("csv"))) == 300

    box.start()
    site.send(300, 330)
    site.stop()
    site.assert_equals_solve()
    before = box.export("csv")
    with closing(sqlite3.connect(box.data_dir / "pitwall.db")) as database, database:
        database.execute("UPDATE state SET value = substr(value, 1, 200) WHERE name = 'checkpoint'")

    box.start()
    site.send(330, 360)
    site.stop()
    assert box.messages.count("replaying the raw logs with the same datum") == 1
    assert site.saved()["datum"] == datum
    after = box.export("csv")
    assert after.startswith(before)
    # This replay knew the reference's position from the start, where `solve` had yet to average it.
    expected = rows_of(solve_files(box.path.parent, site.sent["reference"], site.sent["rover"]))
    for row, solved in zip(rows_of(after)[330:], expected[330:], strict=True):
        assert row["time_utc"] == solved["time_utc"]
        for axis in ("de_mm", "dn_mm", "du_mm"):
            assert float(row[axis]) == pytest.approx(float(solved[axis]), abs=0.1)


def test_a_port_that_is_missing_noisy_or_vanishes_is_opened_again(own, tmp_path):
    terminal = own(UbloxStandIn(saved=True))
    terminal.unplug()
    box = own(Box(tmp_path / "REF", terminal.port)).start()
    status = box.wait(lambda status: len(status["events"]) > 1)
    assert (status["state"], status["reason"]) == ("no-data", "the receiver is silent")
    assert status["receiver"]["frame_age_s"] is None
    assert not (box.data_dir / "raw").exists()

    sent = b""
    for part in (b"\x00\xfenoise" * 50 + b"".join(bursts("reference")[:10]), b"".join(bursts("reference")[10:20])):
        terminal.plug()
        wait_for(lambda: any(os.path.realpath(terminal.port) == path for path in _open_files(box)))
        box.wait(lambda status: status["process"] == "running")
        terminal.emit(part)
        sent += part
        box.wait_logged(receiver=len(sent))
        terminal.unplug()
    box.stop()
    assert box.export("raw") == sent


def _open_files(box):
    folder = f"/proc/{box.process.pid}/fd"
    return [os.path.realpath(f"{folder}/{name}") for name in os.listdir(folder)]


_BROKEN_SOLVER = """
from edge.alarm.monitor import Monitor
solve = Monitor.solve
def faulty(self, *silent):
    solutions = solve(self, *silent)
    if any(abs(solution.time_ns - {time_ns}) < 1e9 for solution in solutions):
        {fault}
    return solutions
Monitor.solve = faulty
"""


def test_a_solver_fault_costs_only_the_epochs_at_hand(site):
    fault_ns = SCENARIO.start_ns + 250 * 30 * 10**9
    box = site.box.start(_BROKEN_SOLVER.format(time_ns=fault_ns, fault="1 / 0"))
    site.send(0, 250)
    box.wait_solved(250)
    datum = site.saved()["datum"]
    site.send(250, 251)
    wait_for(lambda: "solver: failed with ZeroDivisionError" in box.messages)
    site.send(251, 300)
    site.stop()
    site.assert_logs_are_whole()
    rows = rows_of(box.export("csv"))
    assert (len(rows), rows[-1]["state"], site.saved()["datum"]) == (299, "ok", datum)
    assert abs(float(rows[-1]["de_mm"])) < 50


def test_a_hung_solver_starves_the_watchdog_but_stops_no_logging_and_a_restart_solves_it_all(site, own):
    manager, name = own(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)), f"pitwall-test-{os.urandom(8).hex()}"
    manager.bind(f"\0{name}")
    manager.settimeout(DEADLINE_S)
    hang = "import threading; print('it hangs', file=sys.stderr, flush=True); threading.Event().wait()"
    prelude = _BROKEN_SOLVER.format(time_ns=SCENARIO.start_ns + 30 * 10**9, fault=hang)
    box = site.box.start(prelude, NOTIFY_SOCKET=f"@{name}", WATCHDOG_USEC="40000")
    assert [manager.recv(100) for _ in range(4)] == [b"READY=1"] + [b"WATCHDOG=1"] * 3  # though no data comes
    site.send(0, 10)
    wait_for(lambda: "it hangs" in box.messages)
    manager.setblocking(False)
    with suppress(BlockingIOError):
        while manager.recv(100):
            pass
    site.send(10, 300)
    site.wait_logged()
    assert box.status()["state"] == "no-data"
    site.stop(signal.SIGKILL)
    with pytest.raises(BlockingIOError):
        manager.recv(100)
    box.start().wait_solved(300)
    assert box.status()["state"] == "no-data"  # a replay is not fresh data
    site.stop()
    site.assert_equals_solve()
    hours = [path.name[:13] for path in sorted((box.data_dir / "raw/receiver").iterdir())]
    assert hours == ["2025-03-03T05", "2025-03-03T06", "2025-03-03T07"]


def test_a_full_card_stops_no_solving_and_loses_nothing_once_there_is_room(own, tmp_path):
    port = free_port()
    site = Site(own, tmp_path, nmea={"listen": f"127.0.0.1:{port}"})
    box = site.box.start()
    site.send(0, 5)
    box.wait_solved(5)
    listener = own(socket.create_connection(("127.0.0.1", port), DEADLINE_S))
    wait_for(lambda: "127.0.0.1 connected" in box.messages)
    resource.prlimit(box.process.pid, resource.RLIMIT_FSIZE, (4096, resource.RLIM_INFINITY))
    site.send(5, 200)
    lines = own(listener.makefile("rb"))
    assert [lines.readline()[:6] for _ in range(2 * 195)] == [b"$GPGGA", b"$GPGST"] * 195
    wait_for(lambda: "cannot be written" in box.messages)
    status = box.wait_solved(200)
    assert status["state"] == "ok"
    assert any("receiver: cannot be written: File too large" in fault for fault in status["faults"])

    resource.prlimit(box.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    site.send(200, 210)
    site.stop()
    site.assert_equals_solve()
    assert len(list((box.data_dir / "raw/receiver").iterdir())) == 3


def test_a_box_that_starts_on_a_card_that_takes_nothing_solves_and_alarms(own, tmp_path):
    site = Site(own, tmp_path, streams)
    box = site.box.start()
    site.send(0, 40)
    box.wait(lambda status: status["solution"] and status["solution"]["displacement_mm"])
    site.stop(signal.SIGKILL)
    box.start("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))")
    site.send(40, 60)
    status = box.wait(lambda status: status["alarm"] == "movement" and status["state"] == "ok")
    assert any("pitwall.db: cannot be written" in fault for fault in status["faults"])

    resource.prlimit(box.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    site.send(60, 65)
    site.stop()
    site.assert_equals_solve()
    assert [record["change"] for record in box.alarms()] == ["set", "raised"]
    assert not (box.data_dir / "damaged").exists()


def test_the_quota_is_kept_and_costs_no_solution(own, tmp_path):
    site = Site(own, tmp_path, storage={"quota_mb": 5})
    box = site.box.start()
    for part in range(6):
        site.send(50 * part, 50 * part + 50)
        site.send_bytes("reference", Random(part).randbytes(1_200_000).translate(_NO_FRAME_STARTS))
    site.send(300, 360)
    box.wait_solved(360)
    site.stop()
    assert "undelivered raw data is dropped" in box.messages
    assert sum(path.stat().st_size for path in box.data_dir.rglob("*") if path.is_file()) < 5.5e6
    assert len(rows_of(box.export("csv"))) == 360
    assert (kept := box.export("raw")) and site.sent["rover"].endswith(kept)


class Radios:
    """Two pseudo-terminals: what is written to the first comes out of the second."""

    def __init__(self):
        self._pairs = [os.openpty(), os.openpty()]
        for _, end in self._pairs:
            tty.setraw(end)
        self.sending, self.hearing = (os.ttyname(end) for _, end in self._pairs)
        self._thread = threading.Thread(target=self._carry, daemon=True)
        self._thread.start()

    def _carry(self):
        with suppress(OSError):
            while True:
                os.write(self._pairs[1][0], os.read(self._pairs[0][0], 1024))

    def close(self):
        for _, end in self._pairs:
            os.close(end)
        self._thread.join(DEADLINE_S)
        for master, _ in self._pairs:
            os.close(master)


def test_a_reference_box_feeds_monitors_over_tcp_and_a_radio(own, tmp_path):
    radios, port, receiver = own(Radios()), free_port(), own(UbloxStandIn())
    truth_m = SCENARIO.position_m(RECEIVERS["reference"])
    reference = Box(
        tmp_path / "REF",
        receiver.port,
        station={"position_m": truth_m},
        receiver={"profile": "ublox-f9p"},
        rtcm={"port": radios.sending, "baud": 921600, "listen": f"127.0.0.1:{port}"},
    )
    own(reference).start().wait(lambda status: len(status["outputs"]) == 2)
    rovers = [own(Sender()), own(Sender())]
    sources = {"tcp": f"socket://127.0.0.1:{port}", "radio": radios.hearing}
    monitors = [
        own(Box(tmp_path / name, rover.port, sources[name])).start()
        for name, rover in zip(sources, rovers, strict=True)
    ]
    for monitor in monitors:
        monitor.wait(lambda status: status["reference"]["link"].startswith(("waiting", "receiving")))
    wait_for(lambda: "127.0.0.1 connected" in reference.messages)

    receiver.emit(b"".join(bursts("reference")[:250]))
    for rover in rovers:
        rover.emit(b"".join(bursts("rover")[:250]))
    for monitor in monitors:
        status = monitor.wait_solved(250)
        assert status["state"] == "ok"
        assert status["solution"]["enu_m"] == pytest.approx(SCENARIO.baseline_m(*RECEIVERS.values()), abs=0.05)
    assert monitors[0].export("csv") == monitors[1].export("csv")
    assert reference.wait(lambda status: status["state"] == "ok")["position_m"] == truth_m


def test_a_false_date_does_not_stop_a_thinned_output(own, tmp_path):
    port, receiver = free_port(), own(Sender())
    box = own(Box(tmp_path / "REF", receiver.port, rtcm={"listen": f"127.0.0.1:{port}", "interval_s": 60}))
    box.start()
    wait_for(lambda: "listening" in box.messages)
    client = own(socket.create_connection(("127.0.0.1", port), DEADLINE_S))
    wait_for(lambda: "127.0.0.1 connected" in box.messages)
    true = bursts("reference")[:40]
    receiver.emit(sent := b"".join([*true[:10], *(misdated(each, 86_400) for each in true[10:14]), *true[14:]]))
    box.wait_logged(receiver=len(sent))
    box.stop()
    decoder = StreamDecoder(SCENARIO.start_ns, follows_back=True)
    times_ns = epoch_times(decoder.feed(own(client.makefile("rb")).read()) + decoder.finish())
    assert (times_ns[-1] - SCENARIO.start_ns) / 1e9 == pytest.approx(38 * 30, abs=0.01)


def test_a_reference_keeps_the_position_that_it_found_and_thins_its_output(own, tmp_path):
    port, receiver = free_port(), own(Sender())
    rtcm = {"listen": f"127.0.0.1:{port}", "interval_s": 60, "msm": 4}
    box = own(Box(tmp_path / "REF", receiver.port, station={"antenna_height_m": 1.5}, rtcm=rtcm))
    stations, sent = [], b""
    for run in (0, 1):
        box.start()
        wait_for(lambda run=run: box.messages.count("listening") > run)
        client = own(socket.create_connection(("127.0.0.1", port), DEADLINE_S))
        wait_for(lambda run=run: box.messages.count("127.0.0.1 connected") > run)
        receiver.emit(part := b"".join(bursts("reference")[100 * run : 100 * run + 20]))
        sent += part
        box.wait_logged(receiver=len(sent))
        box.stop()
        receiver.hang_up()
        decoder = StreamDecoder()
        records = decoder.feed(own(client.makefile("rb")).read()) + decoder.finish()
        stations += [record for record in records if isinstance(record, Station) and record.marker_m]
        assert np.diff(epoch_times(records)) == pytest.approx([60e9] * 9, abs=2e6)
        assert decoder.context.messages["RTCM 1074"] == 10
    assert len(stations) >= 2
    assert {(station.marker_m, station.antenna_offset_m) for station in stations} == {
        (stations[0].marker_m, (0, 0, 1.5))
    }
    assert stations[0].marker_m == pytest.approx(SCENARIO.position_m(RECEIVERS["reference"]), abs=15)
