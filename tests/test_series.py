"""A point's series outlives its cards and its receivers' dates, with real processes."""

import random
import shutil
import signal
import time

import pytest

from edge.cli import main
from edge.formats.rtcm3.encoder import Rtcm3Encoder
from edge.gnss.records import Epoch
from edge.hub.source import station_archive
from edge.simulate import simulate
from edge.store.raw_files import epoch_times
from tests.support.box import RECEIVERS, SCENARIO, Site, bursts, rows_of, wait_for
from tests.support.series import HURRY, WEEK_S, Point, epoch_of, is_true, misdated

pytestmark = pytest.mark.slow

SIGNED = ["--station", "W01", "--who", "surveyor", "--why", "once"]
RED = '[[level]]\nname = "red"\ndisplacement_mm = 40\n'
NO_GUARD = "from edge.formats import dates; dates.DateGuard._add = lambda guard, e: guard._believe(e.time_ns) or [e]"


def east_mm(solution):
    return 1e3 * solution.displacement_m[0]


def begun(own, folder, *steps, until=80, **sections):
    point = Point(own, folder, *steps, **sections)
    point.start_hub()
    point.start()
    point.play(until)
    point.wait_delivered()
    return point


@pytest.mark.parametrize("until", [45, 80], ids=["provisional", "proven"])
def test_a_blank_card_carries_on_the_series_and_its_levels(own, tmp_path, until):
    point = begun(own, tmp_path, (85, 60), until=until, text=RED)
    point.stop()
    point.swap_card()
    point.box.path.write_text(point.box.path.read_text().replace(RED, ""))
    point.start()
    wait_for(lambda: "carries on the station's series" in point.box.messages)
    point.play(190, first=90)
    last = point.wait_delivered()
    assert (east_mm(last), last.alarm) == (pytest.approx(60, abs=3), "red")
    assert [record.change for record in point.records("datum")] == ["set"]
    assert point.box.status()["verdict"]["headline"] == "Alarm: red"


def test_a_blank_card_with_no_hub_says_so_and_joins_later(own, tmp_path):
    point = begun(own, tmp_path, (85, 60))
    point.stop()
    point.hub.kill()
    point.swap_card()
    point.start()
    point.play(170, first=90)
    verdict = point.box.wait_solved(170)["verdict"]
    assert verdict["tone"] == "notice" and "provisional-zero" in [each["code"] for each in (verdict, *verdict["also"])]
    point.hub.start()
    wait_for(lambda: point.box.messages.count("carries on the station's series") == 1)
    point.play(200)
    assert point.wait_delivered().alarm == "movement"
    since = [each for each in point.solutions() if epoch_of(each.time_ns) >= 90 and each.state == "ok"]
    assert len(since) > 50 and all(east_mm(each) == pytest.approx(60, abs=5) for each in since)
    assert "provisional-zero" not in str(point.box.status()["verdict"])


@pytest.mark.parametrize("where", ["hub", "box"])
def test_an_order_is_carried_out_once_whatever_card_is_put_back(own, tmp_path, where):
    point = begun(own, tmp_path, (60, 12), (130, 18), alarm={"movement_mm": 25})
    point.stop()
    if where == "box":  # it waits in the image
        assert main(["datum", str(point.box.path), "reset", *SIGNED[2:]]) == 0
    shutil.copytree(point.box.data_dir, tmp_path / "image")
    if where == "hub":
        assert main(["datum", str(point.config.path), "reset", *SIGNED]) == 0
    point.start()
    point.box.wait(lambda status: status["orders"])
    point.play(120)
    point.wait_delivered()
    point.stop()
    point.swap_card(tmp_path / "image")
    point.start()
    point.play(200, first=135)
    wait_for(lambda: "carries on the station's series" in point.box.messages)
    point.play(230)
    assert east_mm(point.wait_delivered()) == pytest.approx(18, abs=3)
    with station_archive(point.config, "W01") as archive:
        assert archive.history().datum.count('"reset"') == 1
        times_ns = epoch_times(archive.records(None, None))
        assert times_ns == sorted(set(times_ns))
    assert where == "box" or [record.change for record in point.records("datum")] == ["set", "reset"]


def test_two_boxes_with_one_key_are_never_mixed_even_through_a_restart_of_the_hub(own, tmp_path):
    point = begun(own, tmp_path)
    twin = point.another_box(tmp_path / "clone")
    twin.box.start(HURRY)
    twin.send(100, 160)
    wait_for(lambda: point.status()["verdict"]["also"] and "two boxes" in (point.status()["fault"] or ""))
    point.stop()
    point.hub.kill()
    point.hub.start()
    wait_for(lambda: point.status()["dropped_frames"].get("twin"))
    point.start()
    point.play(90)
    assert epoch_of(point.wait_delivered().time_ns) == 89


def test_a_box_on_another_computer_takes_over_once_the_first_has_gone(own, tmp_path):
    point = begun(own, tmp_path)
    point.stop()
    point.site = point.another_box(tmp_path / "new")
    point.box = point.site.box
    point.start()
    point.play(150)
    assert point.wait_delivered().displacement_m and not point.status()["fault"]


@pytest.mark.parametrize("card", ["same", "blank"])
def test_a_box_and_a_hub_that_are_stuck_on_a_false_date_mend_themselves(own, tmp_path, card):
    point = Point(own, tmp_path, (100, 60), reference={"timeout_s": 1})
    point.start_hub()
    point.start(NO_GUARD)
    point.play(80)
    point.box.wait_solved(80)
    point.play(86, wild_s=1024 * WEEK_S)
    wait_for(lambda: any(not is_true(each.time_ns) for each in point.solutions()))
    point.stop()
    if card == "blank":
        point.swap_card()
    point.start()
    point.play(150)
    point.play_until(lambda: point.is_delivered() and point.status()["alarm"] == "movement")
    assert all(is_true(each.time_ns) for each in point.solutions())
    assert {epoch_of(each.time_ns) for each in point.solutions()} >= {*range(80), *range(90, 150)}
    assert all(is_true(record.time_ns) for record in point.records("no-data"))
    with station_archive(point.config, "W01") as archive:
        assert is_true(archive.last_epoch_ns())
        assert (times_ns := epoch_times(archive.records(None, None))) == sorted(set(times_ns))
        assert archive._rows("SELECT count(*) FROM unread WHERE station = ? AND stream = 65").fetchone()[0] >= 4
    if card == "same":
        (kept,) = point.box.data_dir.glob("damaged/*false-dates.jsonl")
        assert kept.read_text().count('"solutions"') >= 4


def test_a_receiver_whose_date_goes_back_for_good_costs_no_history_and_is_named(own, tmp_path):
    point = begun(own, tmp_path, reference={"timeout_s": 1})
    point.play(140, wild_s=-1024 * WEEK_S)
    point.box.wait(lambda status: "date has gone back to 2005" in str(status["faults"]))
    point.play(150)
    point.wait_delivered()
    assert {epoch_of(each.time_ns) for each in point.solutions()} >= set(range(80))
    assert not list(point.box.data_dir.glob("damaged/*")) and not point.box.status()["faults"]


@pytest.mark.parametrize(
    ("by_s", "end", "ahead"), [(-1024 * WEEK_S, 86, 110), (-5 * 86_400, 86, 110), (WEEK_S, 86, 110), (WEEK_S, 96, 104)]
)
def test_a_rovers_glitch_costs_no_epoch_of_a_reference_whose_backlog_is_ahead(own, tmp_path, by_s, end, ahead):
    encoder, rtcm = Rtcm3Encoder(), [b""]
    for record in simulate(SCENARIO, RECEIVERS["reference"]):
        rtcm[-1] += encoder.encode(record)
        rtcm += [b""] * isinstance(record, Epoch)
    rover = [misdated(each, by_s) if 80 <= at < end else each for at, each in enumerate(bursts("rover"))]
    site = Site(own, tmp_path, {"rover": rover, "reference": rtcm}.get)
    site.box.start()
    site.send(0, ahead, ["reference"])
    site.send(0, 80, ["rover"])
    site.box.wait_solved(80)
    for name, *span in ("rover", 80, end), ("reference", ahead, 140), ("rover", end, 140):
        time.sleep(0.7)  # so that each is read before the next comes
        site.send(*span, [name])
    site.box.wait_solved(140)
    assert [row["state"] for row in rows_of(site.box.export("csv"))[80:]] == ["ok"] * (140 - end)


@pytest.mark.parametrize("seed", range(4))
def test_after_any_mix_of_wild_dates_restarts_and_cards_good_data_is_solved_and_delivered(own, tmp_path, seed):
    chance = random.Random(seed)
    point = begun(own, tmp_path, (290, 60), reference={"timeout_s": 2})
    images = []
    while point.epoch < 230:
        event = chance.choice(["wild", "wild", "wild", "stop", "kill", "blank", "image", "hub"])
        if event == "wild":
            by_s = chance.choice([1024 * WEEK_S, WEEK_S, 86_400, 6 * 3600]) * chance.choice([1, 1, -1])
            names = chance.choice([["rover"], ["reference"], ["rover", "reference"]])
            point.play(point.epoch + chance.choice([1, 2, 4, 25]), by_s, names)
        elif event == "hub":
            point.hub.kill()
            point.hub.start()
        else:
            point.stop(signal.SIGKILL if event == "kill" else signal.SIGTERM)
            images.append(shutil.copytree(point.box.data_dir, tmp_path / f"image {len(images)}"))
            if event in ("blank", "image"):
                point.swap_card(chance.choice(images) if event == "image" else None)
            point.start()
        point.play(point.epoch + chance.choice([0, 0, 3, 12]))
    paced = point.epoch + 10  # a reference that has been wild for long is followed back only as it is heard
    point.play_until(lambda: point.epoch >= paced)
    point.play(350)
    point.play_until(lambda: point.is_delivered() and point.status()["alarm"] == "movement")
    solutions = point.solutions()
    assert all(is_true(each.time_ns) for each in solutions)
    assert {epoch_of(each.time_ns) for each in solutions if each.enu_m} >= {*range(5, 80), *range(300, 350)}
    assert east_mm(solutions[-1]) == pytest.approx(60, abs=5)
    assert min(epoch_of(record.time_ns) for record in point.records("movement")) >= 290


@pytest.mark.parametrize("where", ["hub", "box"])
def test_rearming_by_command_keeps_the_total_and_warns_of_the_next_step(own, tmp_path, where):
    point = begun(own, tmp_path, (60, 30), (130, 30), until=100)
    wait_for(lambda: point.records("movement"))
    words = [point.config.path, "rearm", *SIGNED] if where == "hub" else [point.box.path, "rearm", *SIGNED[2:]]
    assert main(["datum", *map(str, words)]) == 0
    point.box.wait(lambda status: status["orders"])
    point.play(125)
    last = point.wait_delivered()
    assert (east_mm(last), last.alarm) == (pytest.approx(30, abs=3), "none")
    point.play(150)
    last = point.wait_delivered()
    assert (east_mm(last), last.alarm) == (pytest.approx(60, abs=3), "movement")
