"""Failures from the field that only a whole running box can show. docs/validation/reliability.md lists them all."""

import base64
import json
import subprocess
from dataclasses import replace

import pynmeagps
import pytest

from edge.formats.binary.framing import Framer
from edge.formats.rtcm3.encoder import Rtcm3Encoder
from edge.gnss.records import Epoch
from edge.gnss.time import MINUTE, SECOND, WEEK, format_utc, from_calendar
from edge.simulate import simulate
from edge.simulate.ubx import simulate_ubx
from edge.state import findings
from edge.station import status as box_status
from tests.support.box import RECEIVERS, SCENARIO, Box, Sender, rows_of, solve_files, wait_for
from tests.support.links import chunked, hold, read_to, serving

pytestmark = pytest.mark.slow

# Preloaded, it makes the time of day stand at the start of 1970, as on a Raspberry Pi that has never had a network.
_NO_TIME = """
#include <sys/syscall.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>
int clock_gettime(clockid_t id, struct timespec *now) {
    int result = syscall(SYS_clock_gettime, id, now);
    if (id == CLOCK_REALTIME || id == CLOCK_REALTIME_COARSE) now->tv_sec %= 1000;
    return result;
}
int gettimeofday(struct timeval *now, void *zone) { *now = (struct timeval){0}; return 0; }
time_t time(time_t *now) { return now ? *now = 0 : 0; }
"""


def bare_rtcm(scenario):
    """For each epoch, what many a base sends: its position and MSM, which give only the time of week."""
    encoder, epochs = Rtcm3Encoder(), []
    for record in simulate(scenario, replace(RECEIVERS["reference"], surveyed=True)):
        frames = [frame.data for frame in Framer().feed(encoder.encode(record))]
        if isinstance(record, Epoch):
            epochs.append(b"".join(each for each in frames if each[3] << 4 | each[4] >> 4 in (1005, 1006, 1077)))
    return epochs


def test_a_port_that_stays_open_is_not_health(own, tmp_path, monkeypatch):
    monkeypatch.setattr(box_status, "GRACE_S", 2.0)
    wire, receiver = own(Sender()), replace(RECEIVERS["reference"], interval_s=0.1)
    box = own(Box(tmp_path / "REF", wire.port, station={"position_m": SCENARIO.position_m(receiver)})).start()
    bursts = simulate_ubx(SCENARIO, receiver)
    box.wait(lambda status: wire.emit(next(bursts)) or status["state"] == "ok")
    status = box.wait(
        lambda status: wire.emit(b"$GPGLL,,,,,,V,N*64\r\n") or status["reason"] == findings.NO_EPOCHS.cause
    )
    assert (status["state"], status["alarm"]) == ("no-data", "no-data")
    status = box.wait(lambda status: status["reason"] == findings.RECEIVER_SILENT.cause)
    assert (status["process"], status["receiver"]["link"], status["state"]) == ("running", "receiving", "no-data")


def test_a_host_that_lives_in_1970_dates_all_by_the_satellites(own, tmp_path):
    shim = tmp_path / "no_time.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-x", "c", "-", "-o", shim], input=_NO_TIME, text=True, check=True)
    scenario = replace(SCENARIO, start_ns=from_calendar(2025, 3, 9) - 10 * MINUTE, duration_s=1200)
    assert (scenario.start_ns + 10 * MINUTE) % WEEK == 0
    rover, reference = b"".join(simulate_ubx(scenario, RECEIVERS["rover"])), b"".join(bare_rtcm(scenario))
    wires = own(Sender()), own(Sender())
    box = own(Box(tmp_path / "W01", *(wire.port for wire in wires)))
    box.start("import time; assert time.gmtime().tm_year == 1970 and time.time() < 1000", LD_PRELOAD=str(shim))
    for wire, data in zip(wires, (rover, reference), strict=True):
        wire.emit(data)
    box.wait_logged(receiver=len(rover), reference=len(reference))
    box.stop()

    for log in ("receiver", "reference"):
        hours = [path.name[:13] for path in sorted((box.data_dir / "raw" / log).iterdir())]
        assert hours == ["2025-03-08T23", "2025-03-09T00"]
        rinex = box.export("rinex", "--log", log)
        assert (rinex.count(b"\n> 2025 03 08 23 "), rinex.count(b"\n> 2025 03 09 00 ")) == (20, 20)
    rows = rows_of(box.export("csv"))
    assert [row["time_utc"] for row in rows] == [format_utc(scenario.start_ns + 30 * n * SECOND) for n in range(40)]
    assert rows[-1]["state"] == "ok"


def test_a_monitor_takes_its_reference_from_a_caster_that_waits_for_gga_and_drops_out(own, tmp_path):
    scenario, heard = replace(SCENARIO, duration_s=3000), []
    sliding = replace(RECEIVERS["rover"], motion=lambda time_s: (0.05 * (time_s > 2400), 0, 0))
    rover, epochs = b"".join(simulate_ubx(scenario, sliding)), bare_rtcm(scenario)
    before, after = b"".join(epochs[:50]) + epochs[50][:100], epochs[59][100:] + b"".join(epochs[60:])

    def virtual_base(connection):
        heard.append(read_to(connection, b"\r\n\r\n"))
        connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Type: gnss/data\r\nTransfer-Encoding: chunked\r\n\r\n")
        heard.append(read_to(connection, b"\r\n"))
        connection.sendall(chunked(before, 333).removesuffix(b"0\r\n\r\n"))

    def refusing(connection):
        read_to(connection, b"\r\n\r\n")
        connection.sendall(b"HTTP/1.1 404 Not Found\r\n\r\n")

    def old_caster(connection):
        read_to(connection, b"\r\n\r\n")
        connection.sendall(b"ICY 200 OK\r\n" + after)
        hold(connection)

    with serving(virtual_base, refusing, old_caster) as port:
        wire, source = own(Sender()), f"ntrip://pit:s3cret@127.0.0.1:{port}/VRS"
        box = own(Box(tmp_path / "W01", wire.port, source)).start()
        wait_for(lambda: heard)
        wire.emit(rover)
        status = box.wait_solved(100)
        box.stop()

    assert b"Basic " + base64.b64encode(b"pit:s3cret") in heard[0]
    place = pynmeagps.NMEAReader.parse(heard[1])
    assert (place.lat, place.lon) == pytest.approx((40.49928, -112.09858), abs=2e-4)
    assert (status["state"], status["alarm"], status["reference"]["link"]) == ("ok", "movement", "receiving")
    assert status["solution"]["displacement_mm"] == pytest.approx([50, 0, 0], abs=8)
    assert box.export("raw", "--log", "reference") == before + after
    rows = rows_of(box.export("csv"))
    assert [n for n, row in enumerate(rows) if row["state"] == "no-reference"] == list(range(50, 60))
    assert rows == rows_of(solve_files(tmp_path, before + after, rover))
    assert "no such mount point" in box.messages
    assert "s3cret" not in box.messages + json.dumps(status)
