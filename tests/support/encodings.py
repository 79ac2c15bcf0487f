"""A digest of each format that a raw log is encoded into. As a program, it prints them."""

import hashlib
import sys
from pathlib import Path

from edge.formats.compact import EpochDecoder, EpochEncoder, LiveEncoder, encode_solution
from edge.formats.files.reader import read_records
from edge.formats.rtcm3 import Rtcm3Encoder
from edge.gnss.records import AlarmRecord, Epoch, Solution
from edge.link.payloads import encode
from edge.link.replication.frames import Kind, Medium, address_of, seal


def encodings(logs):
    return [hashlib.sha256(b"".join(parts)).hexdigest() for log in logs for parts in _encoded(Path(log))]


def _encoded(log):
    records = list(read_records([log]))
    rtcm, live, stored = Rtcm3Encoder(), LiveEncoder(1), EpochEncoder(1)
    blocks = [block.data for block in [*(each for record in records for each in stored.add(record)), *stored.finish()]]
    epochs = [record for block in blocks for record in EpochDecoder().decode(block) if isinstance(record, Epoch)]
    assert epochs
    time_ns, key = epochs[0].time_ns, bytes(range(32))
    solution = Solution(time_ns, "ok", 9, (-2254.94061, 1005.19692, -680.0), (4e-4, 5e-4, 9e-4), (0.1, -2.0, 3e-3))
    payloads = encode_solution(solution, ()), encode(AlarmRecord(time_ns, "movement", "raised", {"sigmas": 7.5}))
    yield map(rtcm.encode, records)
    yield (piece for record in records for piece in live.add(record))
    yield blocks
    yield (each.observations[name].round(4).tobytes() for each in epochs for name in ("code_m", "phase_cycles"))
    yield (seal(key, Medium.RADIO, Kind.UP, address_of(key), 2**32 - 1, 7, payload) for payload in payloads)


if __name__ == "__main__":
    print(*encodings(sys.argv[1:]))
