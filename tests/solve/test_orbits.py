import math

import numpy as np
import pytest

from edge.formats.files.reader import read_records
from edge.formats.products.precise import read_sp3
from edge.gnss.ephemeris import KeplerEphemeris, PreciseOrbits
from edge.gnss.records import Station
from edge.gnss.signals import System, parse_satellite, system_of
from edge.gnss.time import HOUR, MINUTE
from edge.simulate import Receiver, Scenario, simulate
from edge.solve.orbits import OrbitStore
from edge.solve.reference import CodePosition


def book_of(*orbits):
    store = OrbitStore()
    for orbit in orbits:
        store.add(orbit)
    return store


def misses_m(store, table, columns):
    misses = {}
    for column in columns:
        for satellite, true_m in zip(table.satellites.tolist(), table.positions_m[:, column], strict=True):
            found_m = store.position_m(satellite, int(table.times_ns[column]))
            if found_m and not np.isnan(true_m).any():
                misses.setdefault(system_of(satellite), []).append(math.dist(found_m, true_m))
    return misses


@pytest.fixture(scope="module")
def precise(field_data):
    return read_sp3(field_data / "ppp/esbjerg/COD0MGXFIN_20201770000_01D_05M_ORB.SP3")


def test_wettzell_navigation_agrees_with_precise_orbits_within_ten_metres(field_data, precise):
    files = sorted((field_data / "baselines/wettzell").glob("*N.rnx"))
    sets = [record for record in read_records(files) if hasattr(record, "orbit_time_ns")]
    misses = misses_m(book_of(*sets), precise, range(0, 288, 5))
    assert misses.keys() >= {System.GPS, System.GLONASS, System.GALILEO, System.BEIDOU}
    assert {system: max(values) for system, values in misses.items() if max(values) > 10} == {}


def thinned(table, columns):
    return PreciseOrbits(
        table.times_ns[columns], table.satellites, table.positions_m[:, columns], table.clocks_s[:, columns]
    )


def test_interpolation_finds_the_nodes_left_out_and_stays_calm_at_the_ends(precise):
    coarse = thinned(precise, slice(0, 286, 3))
    for columns, typical_m, worst_m in (
        ([100, 101, 200], 0.002, 0.02),
        ([1, 2, 283, 284], 0.01, 2),
        ([286, 287], 0.2, 60),
    ):
        misses = np.concatenate(list(misses_m(book_of(coarse), precise, columns).values()))
        assert len(misses) > 70 * len(columns)
        assert np.median(misses) < typical_m
        assert misses.max() < worst_m  # two Galileo satellites are in eccentric orbits


def test_tables_join_in_any_order_and_do_not_reach_across_a_hole(precise):
    morning, evening = thinned(precise, slice(0, 100)), thinned(precise, slice(200, None))
    store = book_of(evening, morning)
    assert max(misses_m(store, precise, [50])[System.GPS]) < 1e-6
    assert misses_m(store, precise, [150]) == {}
    assert max(misses_m(store, precise, [250])[System.GPS]) < 1e-6


@pytest.fixture(scope="module")
def one_set():
    return next(
        r for r in simulate(Scenario(), Receiver("A")) if isinstance(r, KeplerEphemeris) and r.message == "LNAV"
    )


def test_a_set_serves_only_near_its_own_time(one_set):
    store, time_ns = book_of(one_set), one_set.orbit_time_ns
    served = [store.position_m(one_set.satellite, time_ns + hours * HOUR) is not None for hours in (-3, -2, 0, 2, 3)]
    assert served == [False, True, True, True, False]
    assert store.broadcast_sets() == []


def test_an_unhealthy_satellite_is_left_out_until_it_is_well_again(one_set):
    time_ns = one_set.orbit_time_ns
    store = book_of(one_set)
    assert store.position_m(one_set.satellite, time_ns)
    store.add(one_set._replace(health=63))
    assert store.position_m(one_set.satellite, time_ns + MINUTE) is None
    store.add(one_set._replace(orbit_time_ns=time_ns + HOUR))
    assert store.position_m(one_set.satellite, time_ns + 29 * MINUTE) is None
    assert store.position_m(one_set.satellite, time_ns + 31 * MINUTE)


@pytest.mark.parametrize(("health", "used"), [(1, True), (16, True), (17 + 32, False), (8, False)])
def test_qzss_flags_the_signal_that_it_does_not_send(one_set, health, used):
    orbit = one_set._replace(satellite=parse_satellite("J02"), health=health)
    assert (book_of(orbit).position_m(orbit.satellite, orbit.orbit_time_ns) is not None) == used


def test_code_solutions_find_a_surveyed_marker(field_data):
    folder, mean = field_data / "baselines/herstmonceux", CodePosition()
    records = list(read_records([folder / "brdc0010.18n", folder / "hers0010.18O"]))
    for record in records:
        mean.add(record)
    assert mean.count > 2800
    assert math.dist(mean.mean_m, next(record for record in records if isinstance(record, Station)).marker_m) < 2
