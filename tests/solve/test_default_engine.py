"""The filter on integer-fixed phase, on simulated data and on real recordings."""

from dataclasses import replace

import numpy as np
import pytest

from edge._native import lib
from edge.alarm.datum import read_datum, write_datums
from edge.alarm.monitor import Monitor
from edge.simulate import Receiver, Scenario, pit_horizon
from edge.solve.settings import Settings
from edge.survey.replay import Replay
from tests.support import pit
from tests.support.baseline import run

REFERENCE, ROVER = Receiver("REF", surveyed=True), Receiver("W01", offset_m=(150, -120, -10))
DOWNHILL = np.array([0.6, -0.48, -0.64])


def moving(distance_m):
    return replace(ROVER, motion=lambda seconds: tuple(distance_m(seconds) * DOWNHILL))


def test_gives_millimetres_in_minutes():
    result = run(Scenario(duration_s=12 * 3600), REFERENCE, ROVER)
    assert [result.solutions[i].basis for i in (0, 10, -1)] == ["td", "fixed", "fixed"]
    assert result.states(900) == {"ok"}
    assert result.worst_mm(300) < 5
    sigmas_mm = 1e3 * np.array([s.sigma_m for s in result.solutions[120:]])
    assert np.mean(np.abs(result.since_settled().errors_mm[120:]) < 2 * sigmas_mm) > 0.95
    assert sigmas_mm.max() < 2.5


@pytest.mark.parametrize("speed_mm_h", [3, 30, 300, 3000])
def test_follows_a_slide_that_starts_from_rest(speed_mm_h):
    rover = moving(lambda seconds: 1e-3 * speed_mm_h * max(0, seconds / 3600 - 1))
    result = run(Scenario(duration_s=5 * 3600), REFERENCE, rover).since_settled()
    assert result.states(900) == {"ok"}
    assert result.worst_mm(900) < 20
    assert (np.sqrt(np.mean(result.errors_mm[360:] ** 2, axis=0)) < 3).all()


def test_a_step_of_the_detectable_size_is_caught_within_three_epochs():
    detectable_m = run(Scenario(duration_s=3600), REFERENCE, ROVER).solutions[-1].detectable_m
    assert 0.003 < detectable_m < 0.03
    result = run(Scenario(duration_s=4200), REFERENCE, moving(lambda seconds: detectable_m * (seconds > 3590)))
    assert result.since_settled().worst_mm(3660) < 400 * detectable_m


@pytest.mark.parametrize(("size_m", "within_s"), [(0, 0), (0.02, 60), (0.06, 60), (0.19, 60), (2, 60)])
def test_what_moved_during_a_gap_shows_within_a_minute(size_m, within_s):
    rover = replace(moving(lambda seconds: size_m * (seconds > 2000)), interval_s=5, outages_s=[(1799, 2399)])
    result = run(Scenario(duration_s=3000), replace(REFERENCE, interval_s=5), rover)
    assert result.states(2400 + within_s) == {"ok"}
    fit_to_act_on = np.array([s.state == "ok" for s in result.solutions])
    assert np.abs(result.errors_mm[fit_to_act_on]).max() < 9


@pytest.mark.parametrize("interval_s", [5, 30])
@pytest.mark.parametrize("moved_m", [(0, 0, 0), (0, 0, -0.02), (0.02, 0, 0), (1.2, 0, -1.6)])
def test_gps_alone_shows_what_moved_during_a_night_without_power(moved_m, interval_s):
    common = {"signals": ("G1C", "G2L"), "interval_s": interval_s, "outages_s": [(1799, 23_399)]}
    rover = replace(ROVER, motion=lambda seconds: np.multiply(moved_m, seconds > 2000), **common)
    result = run(Scenario(duration_s=25_200), replace(REFERENCE, **common), rover).since_settled()
    assert result.states(23_460 if max(moved_m) < 1 else 25_000) == {"ok"}  # one system alone must prove a far place
    assert result.when_ok().worst_mm() < 12
    assert result.worst_mm(24_600) < 7


def test_carries_on_without_its_integers_with_no_jump():
    def half_cycles(seconds, rows):
        """Every satellite but one in turn gets a new ambiguity that cannot be fixed."""
        due_s = 3600 + 30 * (rows["satellite"] % 6)
        rows["flags"] |= np.where((seconds >= due_s) & (seconds < 4200), np.uint8(lib.PW_HALF_CYCLE), np.uint8(0))
        return rows

    result = run(Scenario(duration_s=2 * 3600), REFERENCE, ROVER, half_cycles)
    bases = [s.basis for s in result.solutions[100:]]
    assert "float" in bases
    assert bases[-1] == "fixed"
    assert result.when_ok().worst_mm(900) < 8
    assert max(result.solutions[-1].sigma_m) < 0.004  # the zero has come through as sharp as it was


def misplace(monitor, wrong_m):
    """Give the held filter the integers of another position, and the anchor that goes with them."""
    state = monitor.baseline.engine_state()[0]
    model, epoch = state["fixed"]["held"]["model"], state["epochs"][state["latest"]]
    model["filters"]["estimate"][:, :3] += wrong_m
    for track in model["tracks"][: model["count"]]:
        row = epoch["rows"][track["row"]]
        track["cycles"] -= round(epoch["geometries"][row["geometry"]]["design"] @ wrong_m / row["wavelength_m"])


def test_a_wrong_fix_is_withdrawn_before_it_is_ever_ok():
    monitor, later = Monitor(Settings()), []
    for count, solution in enumerate(pit.solutions(monitor, pit.records(Scenario(duration_s=3600), REFERENCE, ROVER))):
        if count == 8:
            assert solution.basis == "fixed"
            misplace(monitor, np.array([0.25, 0.1, 0.4]))
        later.append(solution)
    assert {s.state for s in later[60:]} == {"ok"}
    assert np.abs([np.subtract(s.enu_m, ROVER.offset_m) for s in later if s.state == "ok"]).max() < 0.012


@pytest.mark.parametrize("minute", [13, 17, 22, 26, 31])
def test_a_step_is_followed_at_any_stage_of_the_proof(minute):
    monitor = Monitor(Settings())
    records = pit.records(Scenario(duration_s=60 * minute + 180), REFERENCE, moving(lambda s: 0.06 * (s > 60 * minute)))
    last = list(pit.solutions(monitor, records))[-1]
    assert (last.state, last.alarm) == ("ok", "movement")
    assert np.linalg.norm(last.displacement_m) == pytest.approx(0.06, abs=0.006)


def test_a_provisional_datum_that_proves_wrong_is_corrected_and_raises_nothing():
    """A wrong first fix leaves a wrong position at the anchor, from which the movement is still right."""
    wrong_m, monitor, solutions = np.array([0.1, -0.2, 0.4]), Monitor(Settings()), []
    records = pit.records(Scenario(duration_s=2 * 3600), REFERENCE, moving(lambda seconds: 0.002 * (seconds > 900)))
    for solution in pit.solutions(monitor, records):
        if solution.state == "ok" and not solutions:
            assert monitor.trend().datum_is_provisional
            monitor.baseline.engine_state()["fixed"]["anchor"]["baseline_m"] += wrong_m
            monitor.baseline.engine_state()["fixed"]["estimate"]["baseline_m"] += wrong_m
            datum = read_datum(monitor.datum)
            stored = write_datums([datum._replace(enu_m=tuple(np.round(datum.enu_m + wrong_m, 5)))])
            monitor = Monitor(Settings(), monitor.checkpoint(), stored)
            solutions = list(pit.solutions(monitor, records))
    (record,) = monitor.take_alarms()
    assert (record.name, record.change, monitor.trend().datum_is_provisional) == ("datum", "set", False)
    assert record.evidence["offset_mm"] == pytest.approx(-1e3 * wrong_m, abs=10)
    assert max(np.linalg.norm(each.displacement_m) for each in solutions) < 0.005
    assert solutions[-1].enu_m == pytest.approx(ROVER.offset_m, abs=0.01)


@pytest.mark.parametrize("seed", [0, 3])
def test_the_ambiguity_function_starts_it_where_the_code_is_useless(seed):
    random = np.random.default_rng(1)

    def broken_up(seconds, rows):
        """No phase lasts more than two epochs or so, so float ambiguities never converge; the code is biased."""
        rows["flags"] |= (random.random(len(rows)) < 0.5).astype(np.uint8)
        rows["code_m"] += 0.8 * np.sin(rows["satellite"])
        return rows

    rover = replace(ROVER, signals=("G1C", "E1C"), code_noise_m=1, phase_noise_m=0.004)
    result = run(Scenario(duration_s=5 * 3600, seed=seed), REFERENCE, rover, broken_up)
    assert result.baseline.engine_state()[0]["fixed"]["searched_ns"] > 0
    assert result.solutions[-1].state == "ok"
    assert np.abs(result.errors_mm[[s.state == "ok" for s in result.solutions]]).max() < 15


def test_a_zenith_state_takes_up_the_weather_of_a_deep_pit():
    rover = replace(ROVER, offset_m=(600, -500, -680), horizon=pit_horizon(), weather_m=0.01)
    swings_mm = {
        troposphere: np.ptp(
            run(Scenario(duration_s=86_400), REFERENCE, rover, troposphere=troposphere).errors_mm[120:, 2]
        )
        for troposphere in ("auto", "model")
    }
    assert swings_mm["auto"] < 12 < 25 < swings_mm["model"]


def test_satellites_lost_on_the_radio_do_not_come_back_as_fresh_evidence():
    random = np.random.default_rng(1)

    def lossy(seconds, rows):
        return rows[random.random(lib.PW_SATELLITES)[rows["satellite"]] > 0.2]

    ends = replace(REFERENCE, interval_s=10), replace(ROVER, interval_s=10)
    whole, holed = (run(Scenario(duration_s=2 * 3600), *ends, None, edit) for edit in (None, lossy))
    assert holed.states(1800) == {"ok"}
    assert (np.divide(holed.solutions[-1].sigma_m, whole.solutions[-1].sigma_m) > 0.95).all()


def test_a_sudden_loss_of_gain_is_not_taken_for_diffraction():
    def snow(seconds, rows):
        rows["cn0_dbhz"] -= 10 * (seconds > 3600)
        return rows

    result = run(Scenario(duration_s=2 * 3600), REFERENCE, ROVER, snow)
    assert result.states(4200) == {"ok"}
    assert result.solutions[-1].basis == "fixed"


def test_a_diffracted_signal_is_left_out_by_its_deficit():
    def behind_the_crest(seconds, rows):
        hidden = (rows["satellite"] % 4 == 0) * np.clip((seconds - 3600) / 600, 0, 1)
        rows["cn0_dbhz"] -= 12 * (hidden > 0)
        rows["phase_cycles"] += 0.2 * hidden
        return rows

    assert run(Scenario(duration_s=3 * 3600), REFERENCE, ROVER, behind_the_crest).worst_mm(900) < 5


@pytest.fixture(scope="module")
def three_days():
    """With strong multipath, and a creep of 20 mm a day."""
    rover = replace(moving(lambda seconds: 0.02 * seconds / 86_400), multipath_m=0.012)
    scenario = Scenario(duration_s=3 * 86_400)
    return [run(scenario, REFERENCE, rover, learns_multipath=learns) for learns in (True, False)]


@pytest.mark.slow
def test_learnt_multipath_lowers_the_residuals_and_the_scatter(three_days):
    learning, plain = three_days
    before, after = learning.baseline.multipath_squares
    assert after < 0.8 * before
    assert np.linalg.norm(learning.errors_mm[-2880:].std(axis=0)) < np.linalg.norm(plain.errors_mm[-2880:].std(axis=0))


@pytest.mark.slow
def test_learnt_multipath_does_not_absorb_creep(three_days):
    learning, plain = three_days
    assert np.abs((learning.errors_mm - plain.errors_mm)[-2880:].mean(axis=0)).max() < 0.5


REAL = {  # RTKLIB's static solutions, marker to marker
    "herstmonceux": ("hers0010.18O", "hert0010.18O", "*.18n", (-135.0307, 18.4307, 6.7946)),
    "geonet": ("3040*o", "0759*o", "0759*n", (-953.3370, 3196.2368, -6.3977)),
    "wettzell": ("WTZR*", "WTZZ*", "*N.rnx", (-0.4164, 1.5358, 0.0826 + 0.071 - 0.284)),
    "mosaic": ("base.obs", "rover.obs", "base.nav", (-0.2235, -0.9645, 0.0096)),
}


@pytest.mark.parametrize("site", REAL)
def test_agrees_with_rtklib_on_real_baselines(field_data, site):
    *patterns, expected_m = REAL[site]
    replay = Replay(*(sorted((field_data / "baselines" / site).glob(pattern)) for pattern in patterns))
    solutions = list(replay.solutions(Monitor(Settings())))
    assert solutions[-1].basis == "fixed"
    assert (np.abs(np.subtract(solutions[-1].enu_m, expected_m)) < (0.006, 0.006, 0.012)).all()
    assert {solution.alarm for solution in solutions} == {"none"}


def test_sigmas_cover_the_scatter_of_a_real_still_day_without_padding(field_data):
    """They also allow for movement that has yet to show, so a still wall stays well within them."""
    *patterns, _ = REAL["herstmonceux"]
    replay = Replay(*(sorted((field_data / "baselines/herstmonceux").glob(pattern)) for pattern in patterns))
    ratios = [np.divide(s.displacement_m, s.sigma_m) for s in replay.solutions(Monitor(Settings())) if s.state == "ok"]
    assert np.sqrt(np.mean(np.square(ratios), axis=0)) == pytest.approx([0.7, 0.7, 0.7], abs=0.3)


def test_fixes_under_real_forest(field_data):
    folder = field_data / "baselines/rosalia"
    replay = Replay(*(sorted(folder.glob(pattern))[:3] for pattern in ("ROSR/*", "ROSA/*", "COD*.SP3")))
    last = list(replay.solutions(Monitor(Settings())))[-1]
    assert last.basis == "fixed"
    assert last.enu_m == pytest.approx((-159.297, 530.054, -87.054), abs=0.04)
