"""A hub, references and monitors as real processes, whose receivers can be switched off and on."""

import signal
from dataclasses import replace
from functools import cache

import numpy as np

from edge.gnss.time import SECOND, parse_utc
from edge.simulate import Receiver
from edge.simulate.ubx import simulate_ubx
from tests.support.box import SCENARIO, rows_of, wait_for
from tests.support.linked import LinkedBox, LinkedSite, edit, pitwall

PLACES_M = {"REF": (0, 0, 0), "REF2": (900, 430, 15), "REF3": (-500, 700, 5), "W01": (300, -950, -60)}


@cache
def bursts(name, interval_s):
    receiver = Receiver(name, PLACES_M[name], interval_s=interval_s)
    return list(simulate_ubx(replace(SCENARIO, duration_s=500 * interval_s), receiver))


class StandbySite(LinkedSite):
    def __init__(self, own, folder, *hub_edits, interval_s=30):
        super().__init__(own, folder, *hub_edits)
        self.boxes, self.running, self._interval_s = {}, [], interval_s
        self.hub.process = None
        own(self)

    def close(self):
        if self.hub.process:
            super().close()

    def add(self, name, links=("tls",), *edits):
        role = "reference" if name.startswith("REF") else "monitor"
        pitwall("site", "add", self.folder, name, "--role", role, "--link", *links)
        if name == "REF":
            position_m = SCENARIO.position_m(Receiver(name))
            edits += (("\n[receiver]\n", f"position_m = {list(position_m)}\n\n[receiver]\n"),)
        box = self.boxes[name] = self._own(LinkedBox(next(self.folder.glob(f"boxes/*-{name}")), *edits))
        if role == "monitor":  # epochs come in bursts here, so only the reference's going past one ends the wait for it
            edit(box.path, ("[reference]\n", "[reference]\ntimeout_s = 3600\n"))
        return box

    def switch_on(self, *names, prelude=""):
        for name in names:
            self.boxes[name].start(prelude)
        self.running += names
        self.play(2)
        for name in names if self.hub.process and self.hub.process.poll() is None else ():
            self.boxes[name].wait(lambda status: any(link["active"] for link in status["link"]["links"]))

    def switch_off(self, name, number=signal.SIGKILL):
        self.running.remove(name)
        self.boxes[name].stop(number)

    def play(self, count, step=2):
        """The monitors' receivers go first and the references' in their order, so that none seems silent."""
        for first in range(self.epoch, self.epoch + count, step):
            end = min(first + step, self.epoch + count)
            for name in sorted(self.running, key=lambda name: (name.startswith("REF"), name)):
                self.boxes[name].wire.emit(b"".join(bursts(name, self._interval_s)[first:end]))
            if end % 20 < step or end == self.epoch + count:
                self._wait_read(end, count > 1)
        self.epoch += count

    def wait_solved(self, name="W01"):
        self.boxes[name].wait(
            lambda status: self._epoch_of((status["solution"] or {}).get("time_utc")) >= self.epoch - 1
        )

    def use(self, name):
        return self.boxes[name].status()["reference_use"] or {}

    def wait_use(self, box, **wanted):
        return wait_for(lambda: wanted.items() <= (use := self.use(box)).items() and use)

    def rows(self, name="W01"):
        """By epoch."""
        return {self._epoch_of(row["time_utc"]): row for row in rows_of(self.boxes[name].export("csv"))}

    def raised(self, first):
        records = (record for record in self.boxes["W01"].alarms() if self._epoch_of(record["time_utc"]) >= first)
        return [record["name"] for record in records if record["change"] == "raised"]

    def _epoch_of(self, time_utc):
        return round((parse_utc(time_utc) - SCENARIO.start_ns) / SECOND / self._interval_s) if time_utc else -1

    def _wait_read(self, end, is_burst):
        for name in self.running if end > 1 and is_burst else ():
            self.boxes[name].wait(lambda status: self._epoch_of(status["receiver"]["epoch_utc"]) >= end - 1)


def mean_mm(rows, first, end):
    """Of the displacement, over those epochs that are `ok`."""
    chosen = [row for epoch, row in rows.items() if first <= epoch < end and row["state"] == "ok"]
    assert chosen, f"no epoch from {first} to {end} is ok"
    return np.mean([[float(row[axis]) for axis in ("de_mm", "dn_mm", "du_mm")] for row in chosen], axis=0)


def step_mm(rows, epoch, span=20):
    return float(np.linalg.norm(mean_mm(rows, epoch, epoch + span) - mean_mm(rows, epoch - span, epoch)))


def longest_blind_s(rows, first, interval_s=30):
    fit = [epoch for epoch, row in rows.items() if epoch >= first and row["state"] == "ok"]
    return interval_s * (int(np.diff([first - 1, *fit, max(rows) + 1]).max()) - 1)
