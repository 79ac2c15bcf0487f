"""Work that must never hold up its program runs in a process of its own, which ends when the program does."""

import importlib
import logging
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress

from edge.errors import PitwallError
from edge.heap import keep_heap_small

RESTART_S = 30.0
_START = "import sys; sys.path[:] = sys.argv[2:]; from edge.child import main; main()"

log = logging.getLogger(__name__)


class Child:
    """Runs `serve(argument)` of a module that this process never imports. It may be killed at any instant."""

    def __init__(self, name: str, module: str, argument: object, niceness: int) -> None:
        self.name = name
        self._job = pickle.dumps((module, argument, niceness))
        self._process: subprocess.Popen[bytes] | None = None
        self._started_s = 0.0

    @property
    def has_failed(self) -> bool:
        return self._process is not None and self._process.poll() is not None

    def keep_running(self) -> None:
        if self._process:
            if not self.has_failed or time.monotonic() - self._started_s < RESTART_S:
                return
            log.warning("%s ended with status %s, and is started again", self.name, self._process.returncode)
            self.close()
        command = [sys.executable, "-c", _START, self.name, *sys.path]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0)
        self._started_s = time.monotonic()
        with suppress(BrokenPipeError):
            assert self._process.stdin
            self._process.stdin.write(self._job)

    def close(self) -> None:
        if self._process:
            with self._process:
                self._process.kill()
            self._process = None


def main() -> None:
    """The child's side: read the job from standard input, and run it until the parent ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.basicConfig(format="pitwall: %(message)s", level=logging.INFO)
    module, argument, niceness = pickle.load(sys.stdin.buffer)
    keep_heap_small()
    threading.Thread(target=_end_with_parent, name="parent", daemon=True).start()
    os.nice(niceness)
    try:
        importlib.import_module(module).serve(argument)
    except PitwallError as error:
        sys.exit(f"pitwall: {sys.argv[1]}: {error}")


def _end_with_parent() -> None:
    """Its end of the pipe closes however it ends."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)
