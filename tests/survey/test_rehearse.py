import json

import numpy as np
import pytest

from edge.cli import main
from edge.gnss.time import HOUR, SECOND, format_utc
from edge.simulate import motion
from edge.store.folder import raw_folder
from edge.store.raw_files import log_file
from edge.survey.rehearse import Run, Stage, score
from tests.support.box import SCENARIO, Box, bursts, rows_of, solve_files

LEVELS = "".join(f'[[level]]\nname = "{name}"\ndisplacement_mm = {mm}\n' for name, mm in (("amber", 30), ("red", 90)))


@pytest.fixture
def files(tmp_path):
    for name in ("reference", "rover"):
        (tmp_path / name).write_bytes(b"".join(bursts(name)[:200]))
    return "--reference", tmp_path / "reference", "--rover", tmp_path / "rover"


@pytest.fixture
def rehearse(capsys):
    def run(*words, code=0):
        assert main(["rehearse", *map(str, words)]) == code
        printed = capsys.readouterr()
        return printed.err if code else json.loads(printed.out) if "--json" in words else printed.out

    return run


def test_a_step_in_a_boxs_own_logs_raises_the_levels_that_it_passes(tmp_path, rehearse):
    box = Box(tmp_path / "W01", "/dev/null", "/dev/zero", text=LEVELS)
    for log, name in (("receiver", "rover"), ("reference", "reference")):
        (folder := raw_folder(box.data_dir, log)).mkdir(parents=True)
        log_file(folder, 0, 0, None).path.write_bytes(b"".join(bursts(name)))
    span = "--from", format_utc(SCENARIO.start_ns + HOUR), "--to", format_utc(SCENARIO.start_ns + 5 * HOUR // 2)
    result = rehearse(box.path, *span, "--step", 60, "--direction", 0, -3, -4, "--json", "--out", tmp_path / "out.csv")
    assert result["epochs"] == 180 and result["onset_utc"] == format_utc(SCENARIO.start_ns + 7 * HOUR // 4)
    alarms = [(each["name"], each["after_s"], each["moved_mm"]) for each in result["alarms"]]
    assert alarms == [("movement", 30, 60), ("amber", 120, 60), ("red", None, 60)]
    assert result["alarms_before"] == result["alarms_unmoved"] == [] and max(result["rms_mm"]) < 3
    last = rows_of((tmp_path / "out.csv").read_bytes())[-1]
    assert [float(last[name]) for name in ("de_mm", "dn_mm", "du_mm")] == pytest.approx([0, -36, -48], abs=5)


@pytest.mark.slow
@pytest.mark.parametrize(("flags", "most_later_s"), [("--step 14", None), ("--step 30", 0), ("--creep 200", 1500)])
def test_a_blast_at_two_kilometres_excuses_only_a_step_within_the_allowance(
    tmp_path, field_data, rehearse, flags, most_later_s
):
    plan = '[alarm]\nblast_allowance_mm = 15\n[[level]]\nname = "yellow"\nvelocity_mm_per_day = 40\nwindow_hours = 3\n'
    box = Box(tmp_path / "W01", "/dev/null", "/dev/zero", text=plan + 'component = "horizontal"\n')
    folder, noon = field_data / "baselines" / "paris", "2023-11-09T12:00Z"
    words = ["--reference", folder / "ignf313z.23o", "--rover", folder / "pana313z.23o", "--config", box.path]
    words += ["--orbits", folder / "ignf313z.23n", "--start", noon, "--direction", 1, 1, -1, "--staged-only", "--json"]
    untold, told = (
        [each["after_s"] for each in rehearse(*words, *flags.split(), *blast)["alarms"]]
        for blast in ([], ["--blast", noon])
    )
    assert len(untold) == 2 and all(untold)
    assert told == ([None, None] if most_later_s is None else pytest.approx(untold, abs=most_later_s))


def test_with_no_movement_the_solutions_are_those_of_solve(tmp_path, files, rehearse):
    assert "Unmoved    no alarm" in rehearse(*files, "--out", tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_bytes() == solve_files(tmp_path, files[1].read_bytes(), files[3].read_bytes())


def test_a_movement_that_is_missed_is_said_to_be(tmp_path, files, rehearse):
    text = rehearse(*files, "--creep", 20, "--start", 1, "--staged-only", "--plot", tmp_path / "plot.png")
    assert "movement: NOT RAISED in 39 min, in which the wall moved 0.5 mm" in text and "not run" in text
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_an_alarm_that_the_recording_raises_by_itself_is_not_credited_to_the_movement(tmp_path, files, rehearse):
    weather = "--zenith-cycle", 60, "--troposphere", "model"  # which the engine is told not to allow for
    result = rehearse(*files, *weather, "--step", 1, "--start", 1.5, "--json")
    assert result["alarms"][0]["standing_before"] and result["alarms"][0]["raised_utc"] is None
    assert (
        result["alarms_before"][0]["name"] == "movement" and result["alarms_unmoved"][0] == result["alarms_before"][0]
    )


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        ("--step 50 --start 0.01", 1, "would be part of the datum; give a later --start"),
        ("--step 50 --start 9", 2, "nothing has moved when the recording ends"),
        ("--step 50 --settle 1.2", 1, "give a shorter --settle"),
        ("--step 50 --direction 0 0 0", 2, "is no direction"),
        ("--step 50 --staged-only", 2, "needs --start"),
        ("--start 1", 2, "need --step"),
        ("--from 2030-01-01", 1, "the rover: there is no epoch"),
        ("--plot plot.bmp", 2, "must end in .png"),
    ],
)
def test_refusals_leave_no_file(tmp_path, files, rehearse, words, code, message):
    assert message in rehearse(*files, *words.split(), "--out", tmp_path / "out.csv", code=code)
    assert not (tmp_path / "out.csv").exists()


def late_run(movement, lag_s):
    times_ns = SCENARIO.start_ns + 30 * SECOND * np.arange(960)
    stage = Stage(movement, int(times_ns[480]))
    truth_mm, late_mm = (np.array([stage.moved_mm(t - s * SECOND) for t in times_ns.tolist()]) for s in (0, lag_s))
    return Run(stage, times_ns, late_mm + np.array([7e3, 8e3, 9e3]), np.ones((960, 3)), truth_mm, [], None)


def test_the_score_of_an_estimate_that_is_ten_minutes_late():
    result = score(late_run(motion.step(12, (1, 0, 0)), 600))
    assert (result.lag_s, result.seen_s, result.worst_mm) == (600, 600, 12)
    assert result.rms_mm == pytest.approx([12 * np.sqrt(20 / 720), 0, 0])
    creeping = score(late_run(motion.creep(100, (1, 0, 1)), 600))
    assert (creeping.lag_s, creeping.seen_s) == (600, None)


def test_silence_while_the_wall_moves_is_an_error():
    run = late_run(motion.step(12, (1, 0, 0)), 0)
    run.position_mm[480:] = np.nan
    result = score(run)
    assert (result.lag_s, result.seen_s, result.worst_mm, result.ok_share) == (None, None, 12, pytest.approx(1 / 3))


@pytest.mark.slow
def test_the_stage_test_on_a_real_day(field_data, rehearse):
    reference, rover, orbits = (
        field_data / "baselines/herstmonceux" / name for name in ("hers0010.18O", "hert0010.18O", "brdc0010.18n")
    )
    result = rehearse("--reference", reference, "--rover", rover, "--orbits", orbits, "--stage-test", "--json")
    assert np.all(np.less(result["rms_mm"], [1.1, 1.5, 2.5])) and result["seen_s"] <= 300
    assert 5 <= result["alarms"][0]["moved_mm"] <= 8 and result["alarms_unmoved"] == []
