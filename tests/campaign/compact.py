"""The compact formats beside MSM4 on real recordings.

Blocks must take at most half of MSM4 and give the same displacement within 1 mm RMS. A lost piece must cost only its
own satellites. Each run's baseline also has the constant error of its anchor, which is shown but not judged.
"""

import logging
import os
import random
import sys
import time
from pathlib import Path

import numpy as np

from edge.alarm.monitor import Monitor
from edge.formats.files.reader import read_records
from edge.gnss.records import HALF_CYCLE
from edge.solve.settings import Settings
from tests.support import compact
from tests.support.simulated import epochs_of

LOSS = 0.2
FEWEST_EPOCHS = 8


def total(payloads):
    return sum(map(len, payloads))


def lossy(pieces, seed=0):
    chance = random.Random(seed)
    return [piece for piece in pieces if chance.random() >= LOSS]


def satellite_count(records):
    return sum(len(set(epoch.observations["satellite"].tolist())) for epoch in epochs_of(records))


def sizes(folder):
    """Bytes an epoch. No side counts stations or ephemerides."""
    print("| Recording | Signals | MSM4 | Blocks, 1 s | 10 s | 30 s | Live | Pieces |\n" + "|---" * 8 + "|")
    passed, seconds, rows = True, np.zeros(2), 0
    for name in compact.RECORDINGS:
        epochs = epochs_of(compact.recording(folder, name, 1200))
        spacing_s = np.median(np.diff([epoch.time_ns for epoch in epochs])) / 1e9
        cells = []
        for interval_s in (1, 10, 30):
            blocks = compact.blocks_of(epochs, interval_s)
            copy = compact.copy_of(blocks)
            kept = compact.at_times_of(copy, epochs)
            compact.assert_same_epochs(copy, kept, flags=HALF_CYCLE)
            size, msm4 = total(block.data for block in blocks), compact.msm4_bytes(kept)
            counts = spacing_s < 1.1 * interval_s and len(kept) >= FEWEST_EPOCHS
            cells.append(f"{size / len(kept):.0f} ({size / msm4:.0%})" if counts else "")
            passed &= not counts or size <= msm4 / 2
        kept = compact.at_times_of(compact.heard(pieces := compact.pieces_of(epochs, 10)), epochs)
        msm4, signals = compact.msm4_bytes(kept), len(compact.measured_rows(kept)[0])
        live = f"{total(pieces) / len(kept):.0f} ({total(pieces) / msm4:.0%}) | {len(pieces) / len(kept):.1f}"
        print(f"| {name} | {signals / len(kept):.0f} | {msm4 / len(kept):.0f} | {' | '.join(cells)} | {live} |")
        started = time.process_time()
        blocks = compact.blocks_of(epochs)
        encoded = time.process_time()
        compact.copy_of(blocks)
        seconds += encoded - started, time.process_time() - encoded
        rows += sum(len(epoch.observations) for epoch in epochs)
    print(
        "\nCPU for a block's epoch of 50 signals: {:.0f} us to write, {:.0f} us to read".format(*seconds / rows * 5e7)
    )
    return passed


def survival(folder):
    print(f"\n| At 10 s, {LOSS:.0%} lost | Epochs heard | Epochs whole | Satellites | Bytes with notes | Write, ms |")
    print("|---" * 6 + "|")
    passed = True
    for name in ("u-blox, cold start", "NovAtel", "STR17, RTCM", "Rosalia, open"):
        records = compact.recording(folder, name, 1200)
        started = time.process_time()
        pieces = compact.pieces_of(records, 10)
        seconds = time.process_time() - started
        sent = {epoch.time_ns: len(epoch.observations) for epoch in epochs_of(compact.heard(pieces))}
        trials = [epochs_of(compact.heard(lossy(pieces, seed))) for seed in range(20)]
        heard = np.mean([len(trial) for trial in trials]) / len(sent)
        whole = np.mean([sum(len(rows) == sent[time_ns] for time_ns, rows in trial) for trial in trials]) / len(sent)
        share = np.mean([satellite_count(trial) for trial in trials]) / satellite_count(compact.heard(pieces))
        size = total(pieces) / len(sent)
        print(f"| {name} | {heard:.0%} | {whole:.0%} | {share:.0%} | {size:.0f} | {1e3 * seconds / len(sent):.1f} |")
        passed &= share > 1 - LOSS - 0.03
    return passed


def solutions(reference, rover, orbits):
    monitor = Monitor(Settings())
    for record in orbits:
        monitor.add_orbit(record)
    solved = compact.solved(monitor, reference, rover)
    return {found.time_ns: found for found in solved if found.state == "ok" and found.displacement_m}


def baselines(folder):
    print("\n| Pair | Copy | `ok` epochs, of the original's | Displacement's difference, mm RMS | Constant, mm |")
    print("|---" * 5 + "|")
    passed = True
    for name, interval_s, *patterns in (
        ("Herstmonceux", 30, "herstmonceux/hers*", "herstmonceux/hert*", "herstmonceux/brdc*"),
        ("GEONET", 30, "geonet/3040*o", "geonet/0759*o", "geonet/*n"),
        ("Rosalia, 4 h", 10, "rosalia/ROSR/*_20250010[0-3]*", "rosalia/ROSA/*_20250010[0-3]*", "rosalia/*.SP3"),
    ):
        reference, rover, orbits = (list(read_records(sorted(folder.glob(f"baselines/{p}")))) for p in patterns)
        reference, rover = (compact.thinned(records, interval_s) for records in (reference, rover))
        original = solutions(reference, rover, orbits)
        for label, pair in {
            "blocks": [compact.copy_of(compact.blocks_of(records)) for records in (reference, rover)],
            "live, with loss": [compact.heard(lossy(compact.pieces_of(reference, interval_s))), rover],
        }.items():
            copy = solutions(*pair, orbits)
            both = [(copy[t], original[t]) for t in original.keys() & copy.keys()]
            if not both:
                print(f"| {name} | {label} | {len(copy)} of {len(original)} | | |")
                passed = False
                continue
            misses_mm = 1e3 * np.array([np.subtract(one.displacement_m, other.displacement_m) for one, other in both])
            offsets_mm = 1e3 * np.array([np.subtract(one.enu_m, other.enu_m) for one, other in both]) - misses_mm
            rms_mm = np.sqrt(np.mean(misses_mm**2, axis=0))
            rms, constant = (" / ".join(f"{mm:.2f}" for mm in axes) for axes in (rms_mm, offsets_mm.mean(axis=0)))
            print(f"| {name} | {label} | {len(copy)} of {len(original)} | {rms} | {constant} |")
            passed &= label != "blocks" or bool(rms_mm.max() < 1)
    return passed


def main():
    logging.disable()
    folder = Path(os.environ["PITWALL_FIELD_DATA"])
    if failed := [check.__name__ for check in (sizes, survival, baselines) if not check(folder)]:
        sys.exit(f"past the limit: {', '.join(failed)}")


if __name__ == "__main__":
    main()
