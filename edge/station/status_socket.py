"""How `status` sees a running box: over a local socket that has no file, so it needs no card and does not wear one.

The box gives whoever connects what its main loop last put up, which says how old it is.
"""

import json
import os
import socket
import struct
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from edge.gnss.records import AlarmRecord, Solution
from edge.store.database import Event, StoredOrder
from edge.store.recovery import StoredState

VERSION = 1
_PATIENCE_S = 3.0
_LONGEST_BYTES = 1 << 20
_CREDENTIALS = struct.Struct("iII")  # process, user and group


class StatusSocket:
    def __init__(self, data_dir: Path, shown: Callable[[], StoredState | None]) -> None:
        self._server = socket.socket(socket.AF_UNIX)
        self._shown = shown
        try:
            self._server.bind(_address(data_dir))
            self._server.listen()
        except OSError:
            self._server.close()
            raise
        self._thread = threading.Thread(target=self._serve, name="status", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._server.shutdown(socket.SHUT_RDWR)
        self._thread.join(_PATIENCE_S)
        self._server.close()

    def _serve(self) -> None:
        with suppress(OSError):
            while True:
                with self._server.accept()[0] as client, suppress(OSError):
                    client.settimeout(_PATIENCE_S)
                    if shown := self._shown():
                        client.sendall(json.dumps({"version": VERSION, **shown._asdict()}).encode())


def ask(data_dir: Path) -> StoredState | None:
    """None if no box answers. Any user could take the name, so only the folder's owner, root and we are believed."""
    with suppress(OSError, ValueError, KeyError, TypeError), socket.socket(socket.AF_UNIX) as box:
        box.settimeout(_PATIENCE_S)
        box.connect(_address(data_dir))
        user = _CREDENTIALS.unpack(box.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size))[1]
        if user in (0, os.getuid(), data_dir.stat().st_uid):
            with box.makefile("rb") as answer:
                fields = json.loads(answer.read(_LONGEST_BYTES))
            if fields["version"] == VERSION:
                return StoredState(
                    fields["values"],
                    Solution(*fields["solution"]) if fields["solution"] else None,
                    [AlarmRecord(*record) for record in fields["alarms"]],
                    [StoredOrder(*order) for order in fields["orders"]],
                    [Event(*event) for event in fields["events"]],
                )
    return None


def _address(data_dir: Path) -> str:
    folder = data_dir.stat()
    return f"\0pitwall-{folder.st_dev}-{folder.st_ino}"
