"""A real monitor with a reference of its own and a real hub, whose card can be swapped and whose dates can go wild."""

import shutil
import signal
import struct
import time
from dataclasses import replace
from functools import cache

from edge.formats.binary.framing import Framer
from edge.gnss.time import HOUR
from edge.hub.site.setup import add_station
from edge.hub.source import station_archive
from edge.simulate.ubx import simulate_ubx
from tests.support.box import RECEIVERS, SCENARIO, Site, wait_for
from tests.support.hub import HubProcess, make_site, status_of

HURRY = """
from edge.station import corrections
from edge.station.uplink import uplink
uplink.HEALTH_INTERVAL_S = uplink.ALARM_LIST_S = corrections._LOOK_S = 0.3
"""
WEEK_S = 604_800
_STORY = replace(SCENARIO, duration_s=30 * 480)


@cache
def streams_with(*steps):
    """The streams of a wall that takes these steps east, each an epoch and millimetres."""

    def motion(time_s):
        return sum(mm for epoch, mm in steps if time_s >= 30 * epoch - 1) / 1000, 0, 0

    rover = list(simulate_ubx(_STORY, replace(RECEIVERS["rover"], motion=motion)))
    return {"rover": rover, "reference": list(simulate_ubx(_STORY, RECEIVERS["reference"]))}.get


def misdated(burst, by_s):
    """A burst of UBX with its RXM-RAWX so much later."""
    frames = [frame.data for frame in Framer().feed(burst)]
    at = next(place for place, frame in enumerate(frames) if frame[2:4] == b"\x02\x15")
    body = bytearray(frames[at][2:-2])
    second, week = struct.unpack_from("<dH", body, 4)
    week, second = divmod(week * WEEK_S + second + by_s, WEEK_S)
    struct.pack_into("<dH", body, 4, second, int(week))
    sums = sum(body) % 256, sum(byte * (len(body) - place) for place, byte in enumerate(body)) % 256
    frames[at] = b"\xb5\x62" + body + bytes(sums)
    return b"".join(frames)


def epoch_of(time_ns):
    return round((time_ns - SCENARIO.start_ns) / 30e9)


def is_true(time_ns):
    return abs(time_ns - SCENARIO.start_ns) < 5 * HOUR


class Point:
    def __init__(self, own, folder, *steps, **sections):
        self._own, self._streams, self.epoch = own, streams_with(*steps), 0
        self.config = make_site(folder / "site")
        issued = add_station(self.config, "W01")
        self._link = {"key_file": str(issued / "link.key"), "use": ["tls"], "ca_file": str(issued / "ca.pem")}
        self._link["hub"] = f"127.0.0.1:{self.config.address.port}"
        self.hub, self.site = HubProcess(self.config), self.another_box(folder, **sections)
        self.box = self.site.box

    def another_box(self, folder, **sections):
        folder.mkdir(exist_ok=True)
        return Site(self._own, folder, self._streams, link=self._link, **sections)

    def start_hub(self):
        self.hub.start()
        self._own(self)

    def close(self):
        self.hub.kill()

    def start(self, prelude=""):
        self.box.start(HURRY + prelude).wait(lambda status: status["process"] == "running")

    def stop(self, number=signal.SIGTERM):
        self.box.wait(lambda status: status["receiver"]["logged_bytes"] >= len(self.site.sent["rover"]))
        self.box.stop(number)
        for wire in self.site.wires.values():
            wire.hang_up()

    def swap_card(self, image=None):
        """For a blank one, or an image that was taken before."""
        shutil.rmtree(self.box.data_dir)
        if image:
            shutil.copytree(image, self.box.data_dir)
        self.site.sent["rover"] = b""

    def play(self, end, wild_s=0, names=("rover",), first=None):
        """Up to that epoch, with the dates of those receivers so much out."""
        first, self.epoch = self.epoch if first is None else first, end
        for name in ("reference", "rover"):
            bursts = self._streams(name)[first:end]
            self.site.send_bytes(name, b"".join(misdated(b, wild_s) if wild_s and name in names else b for b in bursts))

    def play_until(self, condition, most=120):
        """An epoch at a time, as both ends must see the time run on."""
        end = self.epoch + most

        def met():
            if self.epoch < end:
                self.play(self.epoch + 1)
            time.sleep(0.25)
            return condition()

        wait_for(met)

    def solutions(self):
        with station_archive(self.config, "W01") as archive:
            return list(archive.solutions())

    def records(self, name):
        with station_archive(self.config, "W01") as archive:
            return [record for origin, record in archive.alarms() if origin == "box" and record.name == name]

    def is_delivered(self):
        with station_archive(self.config, "W01") as archive:
            last = archive.last_solution()
        return last and self.epoch - 2 <= epoch_of(last.time_ns) < self.epoch

    def wait_delivered(self):
        wait_for(self.is_delivered)
        return self.solutions()[-1]

    def status(self):
        return status_of(self.config, "W01")
