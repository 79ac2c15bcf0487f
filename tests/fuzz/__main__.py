"""Fuzz our parsers under ASan and UBSan. docs/internals/limits.md has the method."""

import argparse
import sys
from pathlib import Path

from tests.fuzz.build import FOLDER
from tests.fuzz.runner import fuzz
from tests.fuzz.worker import load_target

# Each target's module, and the inputs of its seeded run.
TARGETS = {
    "ubx": ("streams", 200),
    "rtcm3": ("streams", 200),
    "novatel": ("streams", 200),
    "sbf": ("streams", 200),
    "observations": ("files", 200),
    "navigation": ("files", 200),
    "products": ("files", 200),
    "link": ("link", 400),
    "checkpoint": ("checkpoints", 100),
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("targets", nargs="*", metavar="TARGET", help=f"{', '.join(TARGETS)}; all if none is named")
    parser.add_argument("--seconds", type=int, default=0, help="for each, guided by coverage; else a short seeded run")
    parser.add_argument("--replay", type=Path, metavar="FILE", help="run one saved input, without the sanitizers")
    options = parser.parse_args()
    if unknown := set(options.targets) - set(TARGETS):
        parser.error(f"there is no target {min(unknown)}")
    faults = 0
    for name in options.targets or TARGETS:
        module, runs = TARGETS[name]
        if options.replay:
            load_target(f"{module}.{name}").run(options.replay.read_bytes())
            continue
        outcome = fuzz(f"{module}.{name}", FOLDER / name, options.seconds, runs)
        print(f"{name}: {outcome.inputs} inputs in {outcome.wall_s:.0f} s ({outcome.cpu_s:.0f} s of CPU)", end=", ")
        print(f"{len(outcome.faults)} kinds of fault", *(f"  {k}: {p}" for k, p in outcome.faults.items()), sep="\n")
        sys.stdout.flush()
        faults += len(outcome.faults)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
