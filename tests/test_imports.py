"""What each program loads at its start. A box has little memory, and a short run is mostly its imports."""

import subprocess
import sys

import pytest

OFFICE = {"matplotlib", "cryptography", "paho", "bottle", "waitress", "hatanaka"}
UNPACKERS = {"zipfile", "mmap"}


@pytest.mark.parametrize(
    ("module", "unwanted"),
    [
        ("edge.cli.services", {"numpy", "edge.hub", "edge.demo"}),
        ("edge.cli.pull", {"numpy", "tomli"}),
        ("edge.cli.solve", {*UNPACKERS, "tomli", "subprocess", "ssl", "sqlite3", "serial"}),
        ("edge.cli.status", UNPACKERS),
        ("edge.station.supervisor", {*UNPACKERS, "edge.hub", "edge.survey"}),
    ],
)
def test_a_start_loads_nothing_that_it_seldom_needs(module, unwanted):
    script = f"import sys; before = set(sys.modules); import {module}; print(*sys.modules.keys() - before)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert module in loaded and (OFFICE | unwanted).intersection(loaded) == set()
