"""A real monitor box with 40 satellites on two frequencies, an LCD, and a real hub behind TLS."""

import math
import os
import subprocess
import time
import tty
from contextlib import ExitStack, closing, redirect_stdout
from dataclasses import replace
from itertools import cycle
from pathlib import Path

import numpy as np

from edge.formats.binary.framing import Framer
from edge.formats.rtcm3.encoder import Rtcm3Encoder
from edge.formats.ubx import frame
from edge.gnss.coordinates import local_axes
from edge.gnss.ephemeris import KeplerEphemeris
from edge.gnss.records import Epoch
from edge.gnss.signals import number_of
from edge.gnss.time import SECOND, WEEK, from_calendar, nearest
from edge.simulate import Receiver, Scenario, constellation, simulate
from edge.simulate.constellation import Constellation
from edge.simulate.ubx import rawx, sfrbx
from tests.support.box import Sender
from tests.support.linked import LinkedSite, edit

# Within this week, as rtkrcv takes the week of RTCM from the host.
START_NS = nearest(from_calendar(2025, 3, 3, 5), WEEK, from_calendar(*time.gmtime()[:3]))
_UART_PIECE = 64  # what a USB adapter hands over at a time

# A bus on which each transfer takes its time at 100 kHz, asleep, as in the kernel's driver.
LCD_BUS = """
import smbus2, time
class SMBus:
    def __init__(self, number): pass
    def close(self): pass
    def i2c_rdwr(self, message): time.sleep(90e-6 * message.len)
smbus2.SMBus = SMBus
"""


class CrowdedSky(Constellation):
    """22 GPS and 18 Galileo satellites, moved along and around their orbits until they are in view throughout."""

    def __init__(self, scenario):
        super().__init__(scenario)
        random = scenario.random("crowd")
        self._orbits = [self._in_view(orbit, random) for orbit in (*self._orbits[:22], *self._orbits[-18:])]
        self.satellites = np.array([orbit.satellite for orbit in self._orbits])
        self.group_delays_s = np.array([orbit.group_delays_s[0] for orbit in self._orbits])
        self._columns = constellation.columns(self._orbits)

    def _in_view(self, orbit, random):
        origin_m, ends_s = self._scenario.origin_m, np.array([0, self._scenario.duration_s])
        while True:
            node_rad, mean_anomaly_rad = random.uniform(-3, 3, 2).tolist()
            orbit = orbit._replace(node_rad=node_rad, mean_anomaly_rad=mean_anomaly_rad)
            sights_m = constellation.locate(constellation.columns([orbit]), ends_s)[0] - origin_m
            if (
                sights_m @ local_axes(origin_m)[2] > math.sin(math.radians(12)) * np.linalg.norm(sights_m, axis=1)
            ).all():
                return orbit


def streams(duration_s, interval_s=1.0):
    """A burst for each epoch: UBX from the rover, and MSM7 from the reference."""
    scenario = Scenario(duration_s=duration_s, start_ns=START_NS)
    scenario = replace(scenario, orbits=CrowdedSky(scenario))
    rover = simulate(scenario, Receiver("rover", offset_m=(120.0, -80.0, -30.0), interval_s=interval_s))
    reference = simulate(scenario, Receiver("reference", surveyed=True, interval_s=interval_s))
    return list(zip(_ubx_bursts(rover, round(1 / interval_s)), _rtcm_bursts(reference), strict=True))


def _ubx_bursts(records, epochs_per_s):
    """With navigation frames as satellites send them: five in 30 s from GPS, and fifteen from Galileo."""
    pages, count = {}, 0
    for record in records:
        if isinstance(record, KeplerEphemeris):
            frames, in_30_s = (
                [each.data for each in Framer().feed(sfrbx(record))],
                5 if record.message == "LNAV" else 15,
            )
            other = frame(0x02, 0x13, frames[0][6:14].ljust(len(frames[0]) - 8, b"\0"))  # as the almanac would be
            pages[record.satellite] = epochs_per_s * 30 // in_30_s, cycle(frames + [other] * (in_30_s - len(frames)))
        elif isinstance(record, Epoch):
            count += 1
            due = (
                next(frames)
                for satellite, (every, frames) in pages.items()
                if (count + number_of(satellite)) % every == 0
            )
            yield rawx(record) + b"".join(due)


def _rtcm_bursts(records):
    encoder, burst = Rtcm3Encoder(), b""
    for record in records:
        burst += encoder.encode(record)
        if isinstance(record, Epoch):
            yield burst
            burst = b""


class Rig(ExitStack):
    """The receiver is on a pseudo-terminal and the reference on a socket. The box has not been started."""

    def __init__(self, scratch, baud=115_200):
        super().__init__()
        self._baud, self._reference = baud, self._own(Sender())
        self._uart, far_end = os.openpty()
        self.uart_name = os.ttyname(far_end)
        tty.setraw(far_end)
        for descriptor in (self._uart, far_end):
            self.callback(os.close, descriptor)
        with redirect_stdout(None):
            self.site = self._own(LinkedSite(self._own, scratch)).add(["tls"])
        self.box = self.site.monitor
        port = f'"{self.box.wire.port}"', f'"{os.ttyname(far_end)}"\nbaud = {baud}'
        edit(self.box.path, port, ('"link"', f'"{self._reference.port}"'), ("[link]", '[lcd]\nsize = "20x4"\n[link]'))
        self.site.hub.start()

    def _own(self, thing):
        return self.enter_context(closing(thing))

    def start_rtkrcv(self, program, folder):
        """In the box's place, kinematic and with RTKLIB's defaults. Its solutions go to `solutions.pos`."""
        settings = {
            "inpstr1": ("serial", f"{self.uart_name.removeprefix('/dev/')}:{self._baud}:8:n:1:off", "ubx"),
            "inpstr2": ("tcpcli", self._reference.port.removeprefix("socket://"), "rtcm3"),
            "outstr1": ("file", folder / "solutions.pos", "enu"),
            "logstr1": ("file", folder / "rover.log"),
            "logstr2": ("file", folder / "reference.log"),
        }
        parts = ("type", "path", "format")
        lines = [f"{name}-{part}={it}" for name, row in settings.items() for part, it in zip(parts, row, strict=False)]
        lines += ["pos1-posmode=kinematic", "pos1-navsys=9", "pos1-frequency=3", "ant2-postype=rtcm"]
        (folder / "rtkrcv.conf").write_text("\n".join([*lines, ""]))
        console = os.openpty()
        for descriptor in console:
            self.callback(os.close, descriptor)
        command = [program, "-o", "rtkrcv.conf", "-d", os.ttyname(console[1])]
        self.box.process = subprocess.Popen(command, cwd=folder)
        os.read(console[0], 1000)  # its greeting. With the flag -s, 2.4.3 crashes on opening a file
        os.write(console[0], b"start\r")

    def send(self, bursts):
        """At once."""
        for rover, reference in bursts:
            self._reference.emit(reference)
            self.feed_receiver(rover)

    def hurry(self, bursts, first, end, interval_s):
        """As fast as the box solves them, so that no backlog builds up."""
        for start in range(first, end, 20):
            self.send(bursts[start : min(start + 20, end)])
            self.wait_solved(max(start * interval_s - 10, 0))

    def feed_receiver(self, data):
        os.write(self._uart, data)

    def play(self, bursts, interval_s):
        """In real time, and in the pieces in which a serial port gives its bytes."""
        start_s = time.monotonic()
        for number, (rover, reference) in enumerate(bursts):
            for first in range(0, len(rover), _UART_PIECE):
                time.sleep(max(start_s + number * interval_s + 10 * first / self._baud - time.monotonic(), 0))
                self.feed_receiver(rover[first : first + _UART_PIECE])
            self._reference.emit(reference)
        time.sleep(max(start_s + len(bursts) * interval_s - time.monotonic(), 0))

    def wait_solved(self, elapsed_s):
        least_s = START_NS / SECOND + elapsed_s - 0.01
        return self.box.wait(lambda status: status["solution"] and status["solution"]["gps_seconds"] > least_s)

    def count(self, file, field):
        """One of the kernel's counts for the box."""
        return _fields(Path(f"/proc/{self.box.process.pid}/{file}"))[field]

    def thread_counts(self):
        """CPU seconds, and times that a thread went to sleep, over all threads."""
        threads = list(Path(f"/proc/{self.box.process.pid}/task").iterdir())
        cpu_s = sum(int((thread / "schedstat").read_text().split()[0]) for thread in threads) / 1e9
        return np.array([cpu_s, sum(_fields(thread / "status")["voluntary_ctxt_switches"] for thread in threads)])


def _fields(path):
    rows = (line.split() for line in path.read_text().splitlines())
    return {row[0].rstrip(":"): int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}
