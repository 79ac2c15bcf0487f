"""A box's folder filled by hand, its download routes on loopback, and a proxy that cuts."""

import socket
import threading
from contextlib import closing, contextmanager, suppress

from edge.cli import main
from edge.gnss.time import HOUR, MINUTE
from edge.store.folder import raw_folder
from edge.store.raw_files import log_file
from edge.store.writer import Writer
from tests.support.box import SCENARIO, Box, bursts
from tests.support.web import TOKEN, serving

FIRST_HOUR_NS = SCENARIO.start_ns - 30 * MINUTE


class StoredBox(Box):
    """It never runs. Its simulated log starts at 05:30, so epochs 60 and 180 begin new hours."""

    def __init__(self, folder, **sections):
        super().__init__(folder / "W01", str(folder / "receiver"), str(folder / "radio"), **sections)
        self.raw = raw_folder(self.data_dir, "receiver")
        self.raw.mkdir(parents=True)

    def log(self, first, end, is_dated=True):
        """Write these epochs as one file."""
        hour_ns = FIRST_HOUR_NS + (first + 60) // 120 * HOUR if is_dated else None
        path = log_file(self.raw, len(logged(0, first)), 0, hour_ns).path
        path.write_bytes(logged(first, end))
        return path

    def store(self, solutions):
        with closing(Writer(self.data_dir)) as writer:
            writer.add_solutions(solutions)
            writer.commit()


def logged(first, end):
    return b"".join(bursts("rover")[first:end])


@contextmanager
def served(folder, exports):
    with serving(folder, exports.source, exports) as server:
        yield server


def pull(url, folder, *flags):
    """The exit code."""
    token_file = folder.with_name("their-token")
    token_file.write_text(TOKEN)
    return main(["pull", url, "--out", str(folder), "--token-file", str(token_file), *map(str, flags)])


def mirrored(folder, pattern="**/*"):
    files = (path for path in sorted(folder.glob(pattern)) if path.is_file() and not path.name.startswith("."))
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


class Proxy:
    """It passes at most `limit()` bytes of each answer, through `alter`, and then hangs up. It may speak TLS."""

    def __init__(self, port, limit=lambda: 1 << 40, alter=lambda data: data, tls=None):
        self._port, self.limit, self._alter, self._tls = port, limit, alter, tls
        self._server = socket.create_server(("127.0.0.1", 0))
        self.url = f"http{'s' * bool(tls)}://127.0.0.1:{self._server.getsockname()[1]}"
        self.requests, self.passed = [], 0
        threading.Thread(target=self._run, daemon=True).start()

    def close(self):
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()

    def _run(self):
        with suppress(OSError):
            while True:
                client = self._server.accept()[0]
                with suppress(OSError), client:
                    self._relay(self._tls.wrap_socket(client, server_side=True) if self._tls else client)

    def _relay(self, client):
        with client, socket.create_connection(("127.0.0.1", self._port)) as server:
            self.requests.append(client.recv(1 << 16))
            server.sendall(self.requests[-1].replace(b"\r\n", b"\r\nConnection: close\r\n", 1))
            answer = self._alter(b"".join(iter(lambda: server.recv(1 << 16), b"")))[: self.limit()]
            self.passed += len(answer)
            client.sendall(answer)
