"""The first release, built from git, to write its folders and to stand at the other end of a link."""

import fcntl
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from edge.hub.archive.database import archive_path

COMMIT = "0039132"
_ROOT = Path(__file__).resolve().parents[2]


def released_tree():
    """Python that is started there, or has it first on its path, runs that release."""
    tree = _ROOT / ".build" / f"release-{COMMIT}-{sys.implementation.cache_tag}"
    tree.mkdir(parents=True, exist_ok=True)
    with (tree / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not list(tree.glob("edge/*.so")):
            command = f"git archive {COMMIT} edge native firmware_cfg"
            archive = subprocess.run(command, shell=True, cwd=_ROOT, capture_output=True)
            if archive.returncode:
                pytest.skip(f"git cannot give commit {COMMIT}")
            subprocess.run(["tar", "x"], input=archive.stdout, cwd=tree, check=True)
            subprocess.run([sys.executable, "native/binding.py"], cwd=tree, check=True, capture_output=True)
    return tree


def run_released(program, *words):
    """What that release prints when it runs this Python."""
    command = [sys.executable, "-c", program, *map(str, words)]
    done = subprocess.run(command, cwd=released_tree(), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def released_pitwall(*words):
    return run_released("import sys; from edge.cli import main; sys.exit(main())", *words)


def as_released():
    """The prelude of a box that is to run it."""
    tree = str(released_tree())
    return f"sys.path.insert(0, {tree!r})\nimport edge\nassert edge.__file__.startswith({tree!r})"


def to_first_format(data_dir):
    """Takes from a hub's new archive the tables that its first format lacked."""
    with closing(sqlite3.connect(archive_path(data_dir))) as connection:
        drops = "".join(f"DROP TABLE {name};" for name in ("imported", "rainfall", "versions", "version_hours"))
        connection.executescript(f"{drops} PRAGMA user_version = 1")
