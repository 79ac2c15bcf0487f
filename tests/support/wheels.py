"""Real wheels of this tree, signed by the real minisign."""

import fcntl
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import edge

_ROOT = Path(__file__).resolve().parents[2]


def built_wheel(folder):
    """Once for all who share that folder. It is built in a copy, as the build replaces the compiled core."""
    folder.mkdir(exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not list(folder.glob("*.whl")):
            for name in ("edge", "native", "firmware_cfg"):
                shutil.copytree(_ROOT / name, folder / "tree" / name, ignore=shutil.ignore_patterns("*.so", "*.pyc"))
            for name in ("pyproject.toml", "README.md"):
                shutil.copy(_ROOT / name, folder / "tree")
            command = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
            subprocess.run(command, cwd=folder / "tree", check=True, capture_output=True)
    return next(folder.glob("*.whl"))


class Signer:
    def __init__(self, minisign, folder):
        folder.mkdir()
        self._minisign, self._folder = minisign, folder
        self._run("-G", "-W", "-p", "public", "-s", "secret")
        self.public_key = (folder / "public").read_text().split()[-1]

    def release(self, wheel, version, changes=()):
        """That wheel as another version. Each change is a file, a text in it, and what takes its place."""
        path = self._folder / wheel.name.replace(edge.__version__, version)
        with zipfile.ZipFile(wheel) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
            files = {name: old.read(name) for name in old.namelist()}
            for name, before, after in [("edge/__init__.py", edge.__version__, version), *changes]:
                assert before.encode() in files[name], name
                files[name] = files[name].replace(before.encode(), after.encode())
            for name, data in files.items():
                new.writestr(name.replace(edge.__version__, version), data)
        self._run("-S", "-s", "secret", "-m", path)
        return path

    def _run(self, *words):
        subprocess.run([self._minisign, *words], cwd=self._folder, check=True, capture_output=True)
