"""A monitor box in real time: 40 simulated satellites on two frequencies, with an LCD and a TLS link to a hub."""

import time

from edge.store.raw_files import list_files
from tests.benchmarks._rig import LCD_BUS, Rig, streams
from tests.benchmarks.measure import Figure, tool

SETTLED_S, MEASURED_S, IDLE_S, FAST_S, PEER_S = 840, 180, 10, 30, 45


def figures(scratch):
    bursts = streams(SETTLED_S + 10 + MEASURED_S)
    counts = yield from at_one_hertz(scratch / "slow", bursts)
    yield from at_twenty_hertz(scratch / "fast")
    yield from beside_rtkrcv(scratch / "peer", bursts, *counts)


def at_one_hertz(scratch, bursts):
    with Rig(scratch) as rig:
        start_s = first_byte_s(rig, bursts[0])
        yield Figure("time to the first logged byte / 1 s", start_s, most=1)
        rig.hurry(bursts, 1, SETTLED_S, 1)
        rig.play(bursts[SETTLED_S:-MEASURED_S], 1)
        before = rig.thread_counts()
        rig.play(bursts[-MEASURED_S:], 1)
        cpu_s, sleeps = (rig.thread_counts() - before) / MEASURED_S
        check_it_worked(rig)
        yield Figure("CPU at 1 Hz / 1% of a core", 100 * cpu_s, most=0.6)
        yield Figure("wakes / epochs", sleeps, most=10)
        megabytes = rig.count("status", "VmHWM") * 1024 / 1e6
        yield Figure("peak memory / 60 MB", megabytes / 60, most=1, detail=f"{megabytes:.0f} MB")
        before = rig.thread_counts()
        time.sleep(IDLE_S)
        idle_s, idle_sleeps = (rig.thread_counts() - before) / IDLE_S
        detail = f"it woke {idle_sleeps:.0f} times a second"
        yield Figure("CPU with no data / CPU at 1 Hz", idle_s / cpu_s, detail=detail)
    return cpu_s, sleeps


def beside_rtkrcv(scratch, bursts, own_cpu_s, own_sleeps):
    """It logs both streams and solves, but has no display, database or link."""
    with Rig(scratch) as rig:
        rig.start_rtkrcv(tool("rtkrcv"), scratch)
        rig.play(bursts[-2 * PEER_S : -PEER_S], 1)  # for the ephemerides
        before = rig.thread_counts()
        rig.play(bursts[-PEER_S:], 1)
        cpu_s, sleeps = (rig.thread_counts() - before) / PEER_S
        megabytes = rig.count("status", "VmHWM") * 1024 / 1e6
    rows = [line.split() for line in (scratch / "solutions.pos").read_text().splitlines() if line[0] != "%"]
    assert sum(row[5] in "12" for row in rows) > 0.8 * PEER_S, rows[-3:]  # fixed or float
    yield Figure("CPU / rtkrcv's", own_cpu_s / cpu_s, detail=f"it takes {100 * cpu_s:.2f}% and {megabytes:.0f} MB")
    yield Figure("wakes / rtkrcv's", own_sleeps / sleeps, detail=f"it wakes {sleeps:.0f} times a second")


def at_twenty_hertz(scratch):
    bursts = streams(60 + FAST_S, 0.05)
    with Rig(scratch, baud=921_600) as rig:
        rig.box.start(LCD_BUS)
        rig.hurry(bursts, 0, 20 * 60, 0.05)
        before = rig.thread_counts()
        rig.play(bursts[-20 * FAST_S :], 0.05)
        rig.wait_solved(60 + FAST_S - 0.05)
        cpu_s, _ = (rig.thread_counts() - before) / FAST_S
        yield Figure("CPU at 20 Hz / one core", cpu_s, most=1)


def first_byte_s(rig, burst):
    rig.feed_receiver(burst[0])
    start_s = time.monotonic()
    rig.box.start(LCD_BUS)
    while not any(file.end for file in list_files(rig.box.data_dir / "raw" / "receiver")):
        assert rig.box.process.poll() is None, rig.box.messages
        time.sleep(0.005)
    first_s = time.monotonic() - start_s
    rig.send([(b"", burst[1])])
    return first_s


def check_it_worked(rig):
    status = rig.box.status()
    assert (status["state"], status["outputs"]) == ("ok", {"lcd": "showing"}), status
    assert status["receiver"]["satellites"] == 40, status
    assert status["solution"]["satellites"] >= 24, status  # the phase filters are full: 48 signals on two bands
    assert rig.site.status()["state"] == "ok"
