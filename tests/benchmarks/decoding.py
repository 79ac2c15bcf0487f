"""Receivers' streams beside RTKLIB's `convbin`: the decoder on real logs, and `convert` on a simulated hour."""

import time

from edge.formats.stream import StreamDecoder
from edge.gnss.records import Epoch
from edge.gnss.time import parse_utc
from tests.benchmarks._rig import streams
from tests.benchmarks.measure import PITWALL, Figure, best_costs, field_data, tool

READ_BYTES = 1 << 16
LOGS = (
    ("u-blox", "ubx", "walk_0827_gnss_1730.ubx", None),
    ("RTCM 3", "rtcm3", "week-rollover-STR17.rtcm3", "2018-07-14"),
    ("NovAtel", "nov", "test1_rcvr1.dat", None),
)


def figures(scratch):
    for kind, pieces in zip(("ubx", "rtcm3"), zip(*streams(3600), strict=True), strict=True):
        (log := scratch / f"hour.{kind}").write_bytes(b"".join(pieces))
        convert = [PITWALL, "convert", log, "--date", "2025-03-03", "--out", scratch / "o", "--nav-out", scratch / "n"]
        ours, theirs = best_costs([convert, convbin(kind, log, "2025-03-03", scratch)], rounds=3)
        detail = f"{ours.cpu_s:.2f} s of {theirs.cpu_s:.2f} s"
        yield Figure(f"CPU of `convert` / convbin's, {kind}", ours.cpu_s / theirs.cpu_s, most=1, detail=detail)
    for make, kind, name, day in LOGS:
        (log,) = (field_data() / "raw").rglob(name)
        (theirs,) = best_costs([convbin(kind, log, day, scratch)], rounds=5)
        ours_s = min(decoding_s(log.read_bytes(), day) for _ in range(5))
        detail = f"{ours_s:.3f} s of {theirs.cpu_s:.3f} s"
        yield Figure(f"CPU of the decoder / convbin's, {make}", ours_s / theirs.cpu_s, most=1, detail=detail)


def convbin(kind, log, day, scratch):
    date = ["-tr", day.replace("-", "/"), "12:00:00"] if day else []
    outputs = ["-o", scratch / "peer.obs", "-n", scratch / "peer.nav"]
    return [tool("convbin"), "-r", kind, "-v", "3.04", "-od", "-os", *date, *outputs, log]


def decoding_s(data, day):
    start_s, decoder, epochs = time.process_time(), StreamDecoder(day and parse_utc(day)), 0
    for first in range(0, len(data), READ_BYTES):
        epochs += sum(isinstance(record, Epoch) for record in decoder.feed(data[first : first + READ_BYTES]))
    assert epochs > 100
    return time.process_time() - start_s
