import json
import re
import subprocess
from pathlib import Path

import numpy as np
import pytest

from edge.cli import main
from edge.formats.files.reader import read_records
from edge.formats.tables.horizon import read_horizon
from edge.gnss.signals import parse_satellite
from edge.gnss.time import MINUTE, from_week
from edge.simulate import Receiver, Scenario, simulate
from edge.simulate.motion import still
from edge.simulate.scenario import pit_horizon
from edge.survey.look_angles import LookAngles, directions_from, look_angles_deg
from edge.survey.plan import forecast
from edge.survey.plan.forecast import PlannedSite, dilution, forecast_sky
from edge.survey.plan.sky import almanac_for, learn_skyline, middle_ns, orbits_among, times_of_day
from edge.survey.rehearse import Stage, staged
from tests.support.box import bursts, rows_of
from tests.support.simulated import epochs_of

PLACE = "--position", -30.77, 121.5, 300, "--date", "2025-03-03"
PIT = Path(__file__).parents[2] / "docs" / "pit-horizon.csv"


@pytest.fixture
def plan(capsys):
    def run(*words, code=0):
        assert main(["plan", *map(str, words)]) == code
        printed = capsys.readouterr()
        return printed.err if code else json.loads(printed.out) if "--json" in words else printed.out

    return run


def test_the_dop_of_the_best_four_satellites_and_of_too_few():
    """One at the zenith and three on the horizon: HDOP and VDOP are the root of 4/3."""
    directions = np.array(
        [[[0, 0, 1], *([np.sin(a), np.cos(a), 0] for a in np.radians([0, 120, 240])), [0.6, 0, 0.8]]] * 3
    )
    in_view = np.array([[1, 1, 1, 1, 0], [1, 1, 1, 1, 1], [1, 1, 1, 0, 1]], bool)
    dop = dilution(directions, in_view, np.array([0, 0, 0, 0, 2]))  # the last, alone in its system, adds nothing
    assert dop[:2] == pytest.approx(np.sqrt([[4 / 3, 4 / 3, 8 / 3]] * 2)) and np.isnan(dop[2]).all()


def test_a_nominal_sky_is_marked_and_a_deep_pit_has_outages(tmp_path, plan):
    (tmp_path / "wall.csv").write_text("Bearing;Elevation\n0;45,5\n180;30\n")
    pit = *PLACE, "--horizon", tmp_path / "wall.csv"
    assert "NOMINAL" in plan(*pit, "--plot", tmp_path / "sky.svg") and "<svg" in (tmp_path / "sky.svg").read_text()
    both, alone = plan(*pit, "--json"), plan(*pit, "--json", "--systems", "gps", "--out", tmp_path / "day.csv")
    assert both["orbits"] == "nominal" and both["outage"]["share"] < alone["outage"]["share"]
    solved = "".join("x" if row["pdop"] else " " for row in rows_of((tmp_path / "day.csv").read_bytes()))
    assert alone["outage"]["longest_s"] == 60 * max(map(len, (2 * solved).split("x")))
    assert alone["outage"]["share"] == pytest.approx(solved.count(" ") / 1440, abs=1e-4)


def test_a_high_reference_costs_height_and_a_far_one_costs_all_three(plan):
    """The cost of height levels off: the satellites measure a zenith delay, however large, about equally well."""
    near, high, higher, far = (
        np.array(
            plan(*PLACE, "--json", "--reference-distance", distance_m, "--reference-height", height_m)["precision_mm"]
        )
        for distance_m, height_m in ((300, 0), (300, -300), (700, -700), (8000, 0))
    )
    assert 1.1 * near[2] < high[2] < higher[2] < 1.3 * near[2] and np.all(high[:2] < 1.05 * near[:2])
    assert np.all(far > 1.5 * near)


def test_the_forecast_has_the_engines_walk_and_weather():
    table = (Path(__file__).parents[2] / "native/src/tuning.h").read_text()
    units = {"": 1, "MM": 1e-3, "HOUR": 3600}
    rows = re.findall(r"TUNE\((\w+), +([\d.e-]+)(?: \* (MM|HOUR))?,", table)
    engine = {name: float(value) * units[unit] for name, value, unit in rows}
    ours = {
        "WALK_M": 1e-3 * forecast._WALK_MM * (3600 / 10) ** 0.5,
        "ZENITH_PER_HEIGHT": 1e-3 * forecast._ZENITH_MM_PER_M_HEIGHT,
        "ZENITH_PER_LENGTH": 1e-3 * forecast._ZENITH_MM_PER_M_LENGTH,
        "ZENITH_S": forecast._ZENITH_HEIGHT_S,
        "ZENITH_LENGTH_S": forecast._ZENITH_LENGTH_S,
    }
    assert ours == pytest.approx({name: engine[name] for name in ours}, rel=0.02)


def test_a_place_in_minutes_and_seconds_under_a_wall_that_was_measured_alone(tmp_path, plan):
    (tmp_path / "wall.csv").write_text("300,30\n340,35\n20,30\n")
    result = plan("--position", "30°46'12\"S", "121°30'E", 300, "--horizon", tmp_path / "wall.csv", "--json")
    assert (result["latitude_deg"], result["longitude_deg"]) == (-30.77, 121.5)
    assert "no point from 20° to 300°" in result["warnings"][0]


def test_no_sky_gives_no_precision(plan):
    result = plan(*PLACE, "--mask", 60, "--systems", "E", "--json")
    assert result["outage"]["longest_s"] == 86_400 and result["precision_mm"] is result["pdop"] is None


def test_a_horizon_is_learnt_from_a_day_of_tracking():
    scenario, skyline_rad = (
        Scenario.ideal(duration_s=86_400),
        pit_horizon(180),
    )  # the wall faces away from the polar gap
    records = simulate(scenario, Receiver.ideal("rover", interval_s=120, horizon=skyline_rad, signals=("G1C", "E1C")))
    learnt = learn_skyline(records, LookAngles())
    azimuths_deg = np.arange(70.0, 300, 10)
    errors_deg = learnt.horizon.elevation_deg(azimuths_deg) - np.degrees(skyline_rad(np.radians(azimuths_deg)))
    assert np.abs(errors_deg).max() < 2.5 and learnt.position_m == pytest.approx(scenario.origin_m, abs=5)


def test_patchy_tracking_is_told_from_a_horizon():
    records, random = list(simulate(Scenario.ideal(duration_s=7200), Receiver.ideal("rover"))), np.random.default_rng(0)
    assert learn_skyline(records, LookAngles()).missed_share == 0
    for epoch in epochs_of(records):
        rows = epoch.observations
        rows["phase_cycles"][random.random(256)[rows["satellite"]] < 0.2] = np.nan
    assert learn_skyline(records, LookAngles()).missed_share == pytest.approx(0.2, abs=0.03)


def test_a_short_log_gives_the_place_and_says_what_it_cannot(tmp_path, plan):
    (tmp_path / "log").write_bytes(b"".join(bursts("rover")[:60]))
    text = plan("--log", tmp_path / "log", "--horizon-out", tmp_path / "horizon.csv")
    assert "so the real sky is better" in text and "2025-03-03" in text
    assert read_horizon(tmp_path / "horizon.csv").elevations_deg.max() <= 15
    assert "carried on for 7" in plan("--log", tmp_path / "log", "--date", "2025-03-10")
    assert "over 30 days from 2025-06-01" in plan("--log", tmp_path / "log", "--date", "2025-06-01", code=1)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "give the place"),
        ("--position 121.5 -30.77 300", "latitude from -90 to 90"),
        ("--position nan 0 0", "latitude from -90 to 90"),
        ("--ecef 1 2 3", "not on the Earth"),
        ("--position 0 0 0 --systems GC", "the nominal constellation has no BeiDou, only GPS, Galileo"),
    ],
)
def test_refusals(plan, words, message):
    assert message in plan(*words.split(), code=2)


@pytest.mark.slow
def test_look_angles_and_dop_agree_with_rtklib(field_data, tool, tmp_path):
    rover, orbits = (field_data / "baselines/herstmonceux" / name for name in ("hert0010.18O", "brdc0010.18n"))
    words = ["-p", "0", "-m", "10", "-ti", "600", "-y", "2", "-o", tmp_path / "out.pos", rover, orbits]
    subprocess.run([tool("rnx2rtkp"), *words], check=True, capture_output=True)
    skies = {}
    for cells in (line.split(",") for line in (tmp_path / "out.pos.stat").read_text().splitlines()):
        if cells[0] == "$SAT" and float(cells[6]) >= 10:
            sky = skies.setdefault(from_week(int(cells[1]), round(float(cells[2]))), {})
            sky[parse_satellite(cells[3])] = float(cells[5]), float(cells[6])
    almanac = almanac_for(orbits_among(read_records([orbits])), min(skies) + MINUTE * np.arange(1440))
    directions = directions_from(next(read_records([rover])).marker_m, almanac.positions_m)
    worst = np.zeros(3)
    for time_ns, sky in skies.items():
        ours = directions[(time_ns - min(skies)) // MINUTE, [almanac.satellites.index(each) for each in sky]]
        angles_deg = np.array(list(sky.values())).T
        azimuths, elevations = np.radians(angles_deg)
        across = np.cos(elevations)
        design = np.array([across * np.sin(azimuths), across * np.cos(azimuths), np.sin(elevations), np.ones(len(sky))])
        pdop = np.sqrt(np.trace(np.linalg.inv(design @ design.T)[:3, :3]))
        found = dilution(ours[None], np.ones((1, len(sky)), bool), np.zeros(len(sky), int))[0, 2]
        errors_deg = np.abs((look_angles_deg(ours) - angles_deg + 180) % 360 - 180)
        worst = np.maximum(worst, [(across * errors_deg[0]).max(), errors_deg[1].max(), abs(found / pdop - 1)])
    assert len(skies) > 140 and np.all(worst < [0.06, 0.06, 0.005])  # it prints tenths of a degree


@pytest.mark.slow
@pytest.mark.parametrize(("station", "is_rough"), [("ROSA", True), ("ROSR", False)])
def test_a_real_log_under_forest_is_warned_of_and_one_from_the_open_is_not(field_data, plan, station, is_rough):
    folder = field_data / "baselines/rosalia"
    result = plan("--log", *sorted((folder / station).iterdir())[:4], "--orbits", *folder.glob("COD0*.SP3"), "--json")
    assert any("several times the scatter" in text for text in result["warnings"]) == is_rough


@pytest.mark.slow
def test_orbits_that_are_carried_on_for_nine_days_still_point_the_way(field_data):
    first, *_, last = (orbits_among(read_records([path])) for path in sorted(field_data.glob("orbits/WUM*.SP3")))
    times_ns = times_of_day(middle_ns(last))
    carried, true = almanac_for(first, times_ns), almanac_for(last, times_ns)
    _, ours, theirs = np.intersect1d(carried.satellites, true.satellites, return_indices=True)
    errors_m = np.linalg.norm(carried.positions_m[:, ours] - true.positions_m[:, theirs], axis=2).max(axis=0)
    assert len(ours) > 100 and np.all(np.degrees(np.percentile(errors_m, [50, 90]) / 2e7) < [0.1, 0.4])


@pytest.mark.slow
def test_a_real_receiver_tracks_the_planned_satellites_and_shows_a_staged_horizon(field_data):
    folder, pit, look_angles = field_data / "baselines/herstmonceux", read_horizon(PIT), LookAngles()
    orbits = orbits_among(read_records([folder / "brdc0010.18n"]))
    for orbit in orbits:
        look_angles.add_orbit(orbit)
    records = list(staged(read_records([folder / "hert0010.18O"]), Stage(still(), 0, pit), look_angles))
    learnt, azimuths_deg = learn_skyline(records, look_angles), np.arange(50.0, 311, 10)  # none passes north of these
    errors_deg = learnt.horizon.elevation_deg(azimuths_deg) - pit.elevation_deg(azimuths_deg)
    assert np.abs(errors_deg).max() < 2
    epochs = epochs_of(records)[::2]
    almanac = almanac_for(orbits, np.array([epoch.time_ns for epoch in epochs]))
    planned = forecast_sky(PlannedSite(learnt.position_m, pit, "", 10, 0, 0, None), almanac, None).in_view.sum(axis=1)
    tracked = [len(np.unique(epoch.observations["satellite"])) for epoch in epochs]
    assert np.mean(planned == tracked) > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("in_pit", [False, True])
def test_the_expected_precision_is_near_what_the_engine_achieves(field_data, plan, capsys, in_pit):
    reference, rover, orbits = (
        str(field_data / "baselines/herstmonceux" / name) for name in ("hers0010.18O", "hert0010.18O", "brdc0010.18n")
    )
    both = ["--orbits", orbits, "--json", *(["--horizon", str(PIT)] if in_pit else [])]
    expected = plan("--log", rover, *both, "--reference-distance", 136, "--reference-height", 700 if in_pit else 7)
    weather = ["--zenith-cycle", "10", "--troposphere", "estimate"] if in_pit else []
    assert main(["rehearse", "--reference", reference, "--rover", rover, *both, *weather]) == 0
    assert json.loads(capsys.readouterr().out)["rms_mm"] == pytest.approx(expected["precision_mm"], rel=0.35)
