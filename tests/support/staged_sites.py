"""The sites of the field data's detect.py and some more, staged and solved in memory, which is quicker than by file."""

import argparse
import os
import sys
from functools import cache
from pathlib import Path

import numpy as np
import tomli

from edge.alarm.monitor import Monitor
from edge.gnss.records import Epoch
from edge.gnss.signals import frequency_hz, satellite_name
from edge.solve.settings import Settings
from edge.survey.replay import Replay

DATA = Path(os.environ["PITWALL_FIELD_DATA"]).resolve()
sys.path.insert(0, str(DATA.parent / "tools"))

import detect  # noqa: E402
from fieldfiles import LIGHT, Orbits, local_axes  # noqa: E402
from stage import pit_horizon_deg, travel_mm  # noqa: E402

SITES = tomli.loads((DATA.parent / "tools/sites.toml").read_text())
UNSEEN = {  # no constant was fitted to these
    "steep-pit": SITES["steep"] | {"pit": True},
    "rough-pit": SITES["rough"] | {"pit": True},
    "steep-rough": SITES["steep"] | {"rover": SITES["rough"]["rover"], "enu_m": [-297.687, 3045.176, -184.79]},
    "8.7km": SITES["far"] | {"rover": "baselines/paris/vity313z.23o", "enu_m": [-3582.1112, -7971.5646, 15.8558]},
}
FOREST = {
    "reference": "baselines/rosalia/ROSR/*",
    "rover": "baselines/rosalia/ROSA/*",
    "orbits": "baselines/rosalia/COD0*.SP3",
}


class _Recorder:
    """Stands in for a monitor, to keep the records in the order in which `solve` would give them."""

    def __init__(self):
        self.monitor, self.calls = Monitor(Settings(engine="td")), []

    def __getattr__(self, name):
        if not name.startswith("add_"):
            return getattr(self.monitor, name)
        return lambda record: (self.calls.append((name, record)), getattr(self.monitor, name)(record))


class Recording:
    def __init__(self, entry):
        files = [sorted(DATA.glob(entry[key])) for key in ("reference", "rover", "orbits")]
        recorder, orbits, self.pit = _Recorder(), Orbits(files[2][0]), entry.get("pit", False)
        list(Replay(*files).solutions(recorder))
        self.calls, position = recorder.calls, np.array(recorder.reference_position_m)
        epochs = [each for call, each in self.calls if call == "add_rover" and isinstance(each, Epoch)]
        self.start_ns, self.seconds = epochs[0].time_ns, np.array([each.time_ns / 1e9 for each in epochs])
        self.hours = (self.seconds - self.seconds[0]) / 3600
        rows = np.concatenate([each.observations for each in epochs])
        index = np.repeat(np.arange(len(epochs)), [len(each.observations) for each in epochs])
        sight = np.full((len(rows), 3), np.nan)
        for satellite in np.unique(rows["satellite"]).tolist():
            if (name := satellite_name(satellite))[0] in "GEC" and name in orbits:
                its = rows["satellite"] == satellite
                sight[its] = orbits.positions(name, self.seconds[index[its]]) - position
        sight = sight @ local_axes(position).T / np.linalg.norm(sight, axis=1, keepdims=True)
        horizon_deg = pit_horizon_deg(np.arctan2(sight[:, 0], sight[:, 1])) if self.pit else -5
        seen = np.degrees(np.arcsin(sight[:, 2])) > horizon_deg
        self.rows, self.index, self.sight = rows[seen], index[seen], sight[seen]
        self.cycles_per_m = (
            np.array([frequency_hz(*each) for each in self.rows[["satellite", "band"]].tolist()]) / LIGHT
        )

    def moved_mm(self, motion, start_h, direction):
        return travel_mm(motion, self.hours - start_h)[:, None] * direction / np.linalg.norm(direction)

    def solutions(self, enu_mm, zenith_mm, unseen_h=(0, 0), **settings):
        """Pairs of a solution and the monitor that has just given it."""
        mapping = 1.001 / np.sqrt(0.002001 + self.sight[:, 2] ** 2)
        metres = 1e-3 * (zenith_mm[self.index] * mapping - np.sum(self.sight * enu_mm[self.index], axis=1))
        rows = self.rows.copy()
        rows["code_m"] += metres
        rows["phase_cycles"] += metres * self.cycles_per_m
        staged = zip(self.hours, np.split(rows, np.searchsorted(self.index, range(1, len(self.hours)))), strict=True)
        monitor = Monitor(Settings(troposphere="estimate" if self.pit else "auto", **settings))
        for call, record in self.calls:
            if call == "add_rover" and isinstance(record, Epoch):
                hour, rows = next(staged)
                if unseen_h[0] <= hour < unseen_h[1] or not len(rows):
                    continue
                record = Epoch(record.time_ns, rows)
            getattr(monitor, call)(record)
            yield from ((solution, monitor) for solution in monitor.solve())

    def solve(self, enu_mm, zenith_mm, unseen_h=(0, 0)):
        """As detect.py's. It keeps the most sigmas shown by a still wall, and the errors of a creeping one."""
        ok, alarms = [], []
        for each, _ in self.solutions(enu_mm, zenith_mm, unseen_h):
            if each.state == "ok" and each.displacement_m:
                ok.append((each.time_ns / 1e9, *each.displacement_m, *each.sigma_m))
            if each.alarm not in detect.QUIET:
                alarms.append(each.time_ns / 1e9)
        seconds, moved_mm, sigma_mm = np.hsplit(np.reshape(ok, (-1, 7)) * [1, *[1e3] * 6], [1, 4])
        truth_mm = enu_mm[np.searchsorted(self.seconds, seconds[:, 0] - 0.1)]
        is_still = ~truth_mm.any(axis=1)
        if len(np.unique(truth_mm)) > 10:
            self.creep_errors = [*self.creep_errors, (np.abs(moved_mm - truth_mm) / sigma_mm)[~is_still]]
        self.most_sigmas = np.linalg.norm(moved_mm / sigma_mm, axis=1)[is_still].max(initial=self.most_sigmas)
        return seconds[:, 0], moved_mm, sigma_mm, alarms

    most_sigmas, creep_errors = 0.0, ()


class Site(Recording, detect.Site):
    def __init__(self, entry):
        detect.Site.__init__(self, entry, argparse.Namespace(data=DATA, seed=0, verbose=False))
        Recording.__init__(self, entry)


@cache
def site(name):
    return Recording(FOREST) if name == "forest" else Site((SITES | UNSEEN)[name])


def figures(name, seed=0, **changes):
    """Those of detect.py, with some changes to the site's entry."""
    staged = site(name)
    staged.args.seed, staged.entry, staged.most_sigmas, staged.creep_errors = (
        seed,
        (SITES | UNSEEN)[name] | changes,
        0.0,
        (),
    )
    found = detect.measure(staged)
    ninetieth = np.percentile(np.vstack(staged.creep_errors), 90, axis=0).max()
    return found | {"still_sigmas": staged.most_sigmas, "creep_sigmas": ninetieth}
