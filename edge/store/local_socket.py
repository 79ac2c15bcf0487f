"""How other processes ask a running box or hub for its state. The socket has no file, so it needs no disk."""

import os
import socket
import struct
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

_PATIENCE_S = 3.0
_LONGEST_BYTES = 1 << 26
_CREDENTIALS = struct.Struct("iII")  # process, user and group


class LocalSocket:
    """Gives each caller one answer, from a thread of its own. OSError if the name is taken."""

    def __init__(self, name: str, answer: Callable[[], bytes]) -> None:
        self._server, self._answer = socket.socket(socket.AF_UNIX), answer
        try:
            self._server.bind(f"\0{name}")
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
                    client.sendall(self._answer())


def answer_of(name: str, *folders: Path) -> bytes:
    """Empty if nobody answers. Any user could take the name, so only root, we and the folders' owners are believed."""
    with suppress(OSError), socket.socket(socket.AF_UNIX) as peer:
        peer.settimeout(_PATIENCE_S)
        peer.connect(f"\0{name}")
        user = _CREDENTIALS.unpack(peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size))[1]
        if user in (0, os.getuid()) or any(user == folder.stat().st_uid for folder in folders):
            with peer.makefile("rb") as answer:
                return answer.read(_LONGEST_BYTES)
    return b""
