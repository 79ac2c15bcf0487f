"""The real days with precise products, and their published markers."""

import math
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from edge.formats.files.reader import read_records
from edge.formats.products.antennas import read_antennas
from edge.gnss.coordinates import local_axes
from edge.gnss.records import Epoch
from edge.gnss.time import HOUR, from_calendar
from edge.hub.daily_check import store
from edge.solve.ppp.position import find_position
from edge.solve.ppp.products import read_products
from edge.survey.look_angles import LookAngles
from edge.survey.rehearse import Stage, staged

_ANTENNAS = "derived_igs20sat_igs05rcv.atx"
HERSTMONCEUX_NS = from_calendar(2018, 1, 1)
PLATE_M_YR = (0.039, 0.058, 0.0)


class Day(NamedTuple):
    observations: Path
    orbits: tuple[Path, ...]
    clocks: tuple[Path, ...]
    antennas: Path
    marker_m: tuple[float, float, float]

    @property
    def words(self):
        clocks = ["--clocks", *self.clocks] if self.clocks else []
        return [self.observations, "--orbits", *self.orbits, *clocks, "--antennas", self.antennas]

    def error_mm(self, ecef_m):
        return 1e3 * np.subtract(ecef_m, self.marker_m) @ local_axes(self.marker_m).T

    def solve(self, records, is_kinematic=False, antennas=None):
        products = _products(self.orbits + self.clocks)
        return find_position(records, products, antennas or self.calibrations, is_kinematic)

    @property
    def calibrations(self):
        return _antennas(self.antennas)

    def staged(self, records, movement, after_hours=0, **weather):
        look_angles = LookAngles(self.marker_m)
        start_ns = next(record.time_ns for record in records if isinstance(record, Epoch))
        stage = Stage(movement, start_ns + after_hours * HOUR, **weather)
        for table in read_records(self.orbits):
            look_angles.add_orbit(table)
        return staged(records, stage, look_angles)

    @cache  # noqa: B019
    def records(self, hours=24):
        """The first hours. Do not change them in place."""
        records, end_ns = read_records([self.observations]), []

        def is_early(record):
            if isinstance(record, Epoch) and not end_ns:
                end_ns.append(record.time_ns + hours * HOUR)
            return not isinstance(record, Epoch) or record.time_ns < end_ns[0]

        return list(takewhile(is_early, records))


_products, _antennas = cache(read_products), cache(read_antennas)


def esbjerg(data):
    """The marker is interpolated between two published ITRF2014 positions."""
    folder = data / "ppp/esbjerg"
    orbits, clocks = (tuple(sorted(folder.glob(f"GRG*.{kind}.gz"))) for kind in ("SP3", "CLK"))
    observations = folder / "ESBC00DNK_R_20201770000_01D_30S_MO.crx.gz"
    return Day(observations, orbits, clocks, folder / _ANTENNAS, (3582104.7657, 532590.1785, 5232755.1390))


def herstmonceux(data, name):
    """The marker is the IGS's estimate for that day."""
    folder, products = data / "baselines/herstmonceux", data / "ppp/herstmonceux"
    estimates = (products / "igs18P19821_all_CoordOnly.snx").read_text("latin-1").split("+SOLUTION/ESTIMATE")[1]
    rows = [line.split() for line in estimates.split("-SOLUTION/ESTIMATE")[0].splitlines() if f" {name} " in line]
    orbits, marker_m = tuple(sorted(folder.glob("*.sp3"))), tuple(float(row[8]) for row in rows)
    return Day(folder / f"{name.lower()}0010.18O", orbits, (), products / _ANTENNAS, marker_m)


def made_up_days(count, seed, moved_mm=lambda day: (0, 0, 0)):
    """A reference on Australia's plate, with daily noise and a yearly swing."""
    random, origin_m = np.random.default_rng(seed), (-2364337.0, 4870285.0, -3360809.0)
    axes, sigmas_m, phases = local_axes(origin_m), (0.0032, 0.0026, 0.0061), random.uniform(0, math.tau, 3)
    for day in range(count):
        years = day / 365.25
        swing_m = np.sin(math.tau * years + phases) * (0.002, 0.002, 0.006)
        enu_m = np.multiply(PLATE_M_YR, years) + swing_m + random.normal(0, sigmas_m) + np.divide(moved_mm(day), 1e3)
        yield store.Day(day, store.DayPosition(tuple(origin_m + enu_m @ axes), sigmas_m, True, "IGS", "IGS20"))
