"""Certificates, a broker and a faulty network, all on loopback."""

import select
import shutil
import socket
import subprocess
import threading
from contextlib import contextmanager, suppress

from edge.hub.site.certificates import make_certificates
from tests.support.links import wait_until

HOST = "127.0.0.1"


def write_certificates(folder, hosts=(HOST,)):
    """The paths of the CA's certificate, the server's, and the server's key."""
    folder.mkdir(exist_ok=True)
    made = make_certificates("north", hosts)
    paths = [folder / name for name in ("ca.pem", "server.pem", "server.key")]
    for path, content in zip(paths, (made.authority, made.hub, made.hub_key), strict=True):
        path.write_bytes(content)
    return paths


def free_port():
    with socket.create_server((HOST, 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def started(*links):
    try:
        for link in links:
            link.start()
        yield links[0]
    finally:
        for link in links:
            link.stop()


def find_mosquitto():
    return shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")


class Mosquitto:
    """With TLS and a login, if it is given certificates."""

    USER, PASSWORD = "boxes", "a pass phrase"

    def __init__(self, folder, certificates=None):
        self.port = free_port()
        self._config = folder / "mosquitto.conf"
        lines = ["user root", f"listener {self.port} {HOST}", f"allow_anonymous {'false' if certificates else 'true'}"]
        if certificates:
            logins = folder / "logins"
            subprocess.run(["mosquitto_passwd", "-c", "-b", logins, self.USER, self.PASSWORD], check=True)
            lines += [f"certfile {certificates[1]}", f"keyfile {certificates[2]}", f"password_file {logins}"]
        self._config.write_text("\n".join(lines) + "\n")

    def start(self):
        self._process = subprocess.Popen([find_mosquitto(), "-c", self._config], stderr=subprocess.PIPE, text=True)
        said = ""
        while " running" not in (line := self._process.stderr.readline()):
            said += line
            assert line, said
        threading.Thread(target=_drain, args=[self._process.stderr], daemon=True).start()

    def stop(self):
        self._process.kill()
        self._process.wait()


def _drain(pipe):
    with pipe:
        pipe.read()


class Network:
    """Passes connections on to a port. `stall` leaves those that are open silent for ever, as a lost NAT entry does."""

    def __init__(self, target_port):
        self.target_port = target_port
        self.is_down = False
        self.connections = self.bytes = self.reads = 0
        self._listener = socket.create_server((HOST, 0))
        self.port = self._listener.getsockname()[1]
        self._peers, self._stalled = {}, []
        self._wants_stall = self._is_stopped = False
        self._thread = threading.Thread(target=self._run, daemon=True)

    def start(self):
        self._thread.start()

    def stop(self):
        self._is_stopped = True
        self._thread.join()
        for end in (self._listener, *self._peers, *self._stalled):
            end.close()

    def set_down(self, is_down):
        """Going down also ends the connections that are open."""
        self.is_down = is_down
        for end in list(self._peers) if is_down else ():
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    @property
    def is_passing(self):
        return bool(self._peers)

    def stall(self):
        self._wants_stall = True
        wait_until(lambda: not self._wants_stall)

    def _run(self):
        while not self._is_stopped:
            ready = select.select([self._listener, *self._peers], [], [], 0.05)[0]
            if self._wants_stall:
                self._stalled += self._peers
                self._peers, self._wants_stall = {}, False
            for end in ready:
                if end is self._listener:
                    self._accept()
                elif end in self._peers:
                    self._pass(end)

    def _accept(self):
        near = self._listener.accept()[0]
        with suppress(OSError):
            if not self.is_down:
                far = socket.create_connection((HOST, self.target_port))
                self._peers |= {near: far, far: near}
                self.connections += 1
                return
        near.close()

    def _pass(self, end):
        with suppress(OSError):
            if data := end.recv(65536):
                self._peers[end].sendall(data)
                self.bytes += len(data)
                self.reads += 1
                return
        other = self._peers.pop(end)
        del self._peers[other]
        end.close()
        other.close()
