"""Real days, spoiled in the ways that receivers and products spoil them."""

import math

import numpy as np
import pytest

from edge.formats.products.antennas import read_antennas
from edge.gnss.antenna import Antennas
from edge.gnss.records import Epoch, Station
from edge.gnss.signals import LIGHT_M_S, SYSTEM_SIZE, System, frequency_hz, satellite_id
from edge.gnss.time import MILLISECOND
from edge.simulate import motion
from edge.solve.ppp.position import run_scaled
from edge.solve.ppp.products import read_products
from edge.solve.ppp.ranges import Reducer
from tests.support.ppp import esbjerg, herstmonceux

pytestmark = pytest.mark.slow


@pytest.fixture
def hert(field_data):
    return herstmonceux(field_data, "HERT")


@pytest.fixture
def esbc(field_data):
    return esbjerg(field_data)


def spoiled(records, spoil):
    """`spoil(index, rows)` changes a copy of each epoch's rows, or returns those to keep."""
    for index, record in enumerate(records):
        if isinstance(record, Epoch):
            kept = spoil(index, rows := record.observations.copy())
            record = Epoch(record.time_ns, rows if kept is None else rows[kept])
        yield record


def shift_mm(day, position, clean):
    return day.error_mm(position.ecef_m) - day.error_mm(clean.ecef_m)


def hertz(rows):
    return np.array([frequency_hz(int(row["satellite"]), int(row["band"])) for row in rows])


@pytest.mark.parametrize("cycles", [(1, 1), (9, 7), (4, 3), (77, 60), (0, 1)])
def test_slips_without_a_flag_do_no_harm(hert, cycles):
    def slip(index, rows):
        for band, count in zip((1, 2), cycles, strict=True):
            rows["phase_cycles"] += count * (rows["band"] == band) * ((index + 37 * rows["satellite"]) // 700)

    records = hert.records(6)
    position = hert.solve(spoiled(records, slip))
    assert all(abs(hert.error_mm(position.ecef_m)) < 3e3 * np.sqrt(np.diag(position.covariance_m2)))
    assert all(abs(shift_mm(hert, position, hert.solve(records))) < 25)


def test_the_w_test_finds_each_outlier(hert):
    blundered = {}

    def blunder(index, rows):
        blundered[index - 1] = highest = rows["satellite"][np.nanargmin(rows["code_m"])]
        signal = (rows["satellite"] == highest) & (rows["band"] == 1)
        rows["code_m"][signal] += 30 * (index % 40 == 11)
        rows["phase_cycles"][signal] += 0.4 * (index % 40 == 31)

    reducer = Reducer(read_products(hert.orbits), hert.calibrations)
    reducer.add_all(spoiled(hert.records(6), blunder))
    done = run_scaled(reducer.epochs, is_kinematic=False)
    for index in range(10, 720, 20):
        ranges = reducer.epochs[index].ranges
        assert ranges["rejected"][ranges["satellite"] == blundered[index]].tolist() == [
            [index % 40 == 10, index % 40 == 30]
        ]
    assert done.rejected.mean() < 0.01
    assert math.dist(done.fixes["marker_m"][-1], hert.solve(hert.records(6)).ecef_m) < 0.003


def test_a_clock_that_jumps_in_the_code_and_the_tag_changes_nothing(hert):
    def jumped(index, record):
        if not isinstance(record, Epoch) or index < 300:
            return record
        rows = record.observations.copy()
        rows["code_m"] += 1e-3 * LIGHT_M_S
        return Epoch(record.time_ns + MILLISECOND, rows)

    records = hert.records(6)
    position = hert.solve(jumped(*each) for each in enumerate(records))
    assert all(abs(shift_mm(hert, position, hert.solve(records))) < 1)


def test_the_header_gives_the_antennas_height_and_not_the_place(hert):
    records = hert.records(6)
    moved = {"marker_m": (1e6, 6e6, 1e6), "antenna_offset_m": (0.1, -0.2, 1.5)}
    position = hert.solve(each._replace(**moved) if isinstance(each, Station) else each for each in records)
    assert shift_mm(hert, position, hert.solve(records)) == pytest.approx([-100, 200, -1500], abs=0.1)


def test_gaps_and_a_storm_in_the_ionosphere(hert):
    def storm(index, rows):
        delays_m = (10 + 8 * np.sin(index / 60 + rows["satellite"])) * (1575.42e6 / hertz(rows)) ** 2
        rows["code_m"] += delays_m
        rows["phase_cycles"] -= delays_m * hertz(rows) / LIGHT_M_S
        return np.full(len(rows), index % 600 < 500)

    assert all(abs(hert.error_mm(hert.solve(spoiled(hert.records(), storm)).ecef_m)) < 20)


def test_epochs_that_are_far_apart_are_warned_of(hert):
    station, *epochs = hert.records()
    assert any("over five minutes apart" in warning for warning in hert.solve([station, *epochs[::30]]).warnings)


def test_a_day_needs_only_its_own_orbits(hert):
    own, whole = hert._replace(orbits=hert.orbits[1:2]).solve(hert.records()), hert.solve(hert.records())
    assert all(abs(shift_mm(hert, own, whole)) < 1) and (own.quality.epochs, whole.quality.epochs) == (2851, 2880)


def test_a_track_has_honest_sigmas_and_follows_a_slide(esbc):
    records = esbc.records(12)
    still = esbc.solve(records, is_kinematic=True)
    errors_mm = esbc.error_mm(still.track["marker_m"])
    rms_mm, sigmas_mm = np.sqrt(np.mean(errors_mm**2, axis=0)), 1e3 * np.sqrt(np.diag(still.covariance_m2))
    assert all(rms_mm < [15, 15, 30]) and all(rms_mm < 1.3 * sigmas_mm) and all(rms_mm > 0.4 * sigmas_mm)

    slide = list(esbc.staged(records, motion.step(50_000, (0.6, 0.8, 0)), after_hours=6))
    moved_mm = esbc.error_mm(esbc.solve(slide, is_kinematic=True).track["marker_m"]) - errors_mm
    assert abs(moved_mm[:720]).max() < 5 and abs(moved_mm[720:] - [30_000, 40_000, 0]).max() < 5


@pytest.mark.parametrize("movement", [motion.creep(2000, (1, 0, 0)), motion.step(300, (0, 0.6, -0.8))])
def test_a_static_run_says_that_the_antenna_moved(hert, movement):
    position = hert.solve(hert.staged(hert.records(6), movement, after_hours=2))
    assert not position.is_steady and "--kinematic" in position.warnings[-1]


def test_weather_goes_into_the_zenith_delay_and_not_the_height(hert):
    records = hert.records()
    wet, clean = hert.solve(hert.staged(records, motion.still(), zenith_cycle_mm=40)), hert.solve(records)
    wetter_mm = 1e3 * (wet.track["zenith_m"] - clean.track["zenith_m"])
    cycle = np.sin(np.arange(2880) / 2880 * math.tau)
    assert wetter_mm @ cycle / (cycle @ cycle) == pytest.approx(40, rel=0.1)
    assert all(abs(shift_mm(hert, wet, clean)) < 3)


@pytest.mark.parametrize(
    ("signals", "limits_mm"),
    [
        ("G1C G2W E1C E5Q", (10, 15)),
        ("G1C G2L E1C E7Q", (10, 20)),  # as a u-blox F9P tracks
        ("G1C G5Q E1C E5Q", (10, 20)),
        ("E1C E5Q", (10, 20)),
    ],
)
def test_other_signals(esbc, field_data, signals, limits_mm):
    """No antenna file here has all of Galileo, so those of its second type get one such spacecraft's calibration."""
    e04 = next(a for a in read_antennas(field_data / "formats/igs14_small.atx.gz").all if a.name == "GALILEO-2")
    others = [e04._replace(satellite=satellite_id(System.GALILEO, n)) for n in {*range(1, 37)} - {11, 12, 19, 20}]
    systems = {"G": System.GPS, "E": System.GALILEO}
    wanted = [systems[system] << 16 | int(band) << 8 | ord(mode) for system, band, mode in signals.split()]

    def keep(_, rows):
        keys = (rows["satellite"].astype(int) // SYSTEM_SIZE << 8 | rows["band"]) << 8 | rows["attribute"]
        return np.isin(keys, wanted)

    position = esbc.solve(spoiled(esbc.records(), keep), antennas=Antennas(esbc.calibrations.all + others))
    east, north, up = esbc.error_mm(position.ecef_m)
    assert math.hypot(east, north) < limits_mm[0] and abs(up) < limits_mm[1]
    assert position.quality.systems == ["GPS", "Galileo"]["G" not in signals :]


@pytest.mark.parametrize(("lacks", "words"), [("receiver", "has no 'LEIAT504GG"), ("satellites", "satellites on that")])
def test_a_missing_calibration_is_named_and_the_sigmas_cover_it(hert, lacks, words):
    antennas = Antennas(each for each in hert.calibrations.all if bool(each.satellite) == (lacks == "receiver"))
    position = hert.solve(hert.records(), antennas=antennas)
    errors_mm = abs(hert.error_mm(position.ecef_m))
    assert any(words in warning for warning in position.warnings)
    assert errors_mm.max() > 10 and all(errors_mm < 3e3 * np.sqrt(np.diag(position.covariance_m2)))
