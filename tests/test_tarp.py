"""A response plan from the office to the wall, with real boxes and a real hub."""

import json
import shutil
import signal

import pytest

from edge.alarm.rules import Level, Rules
from edge.gnss.records import Station
from edge.hub.site.revisions import read_revisions
from edge.link.payloads import Setup, decode, encode
from tests.support.box import wait_for
from tests.support.linked import FAST_PLAN, LinkedSite, pitwall
from tests.support.links import radio_channel
from tests.support.released import as_released, run_released
from tests.support.series import Point, epoch_of
from tests.support.tarp import EXAMPLE, applied, level

pytestmark = pytest.mark.slow


def runs(station):
    plan = station.status()["plan"]
    return plan and (plan["revision"], plan["state"])


def changes(point, name):
    return [(record.change, epoch_of(record.time_ns)) for record in point.records(name)]


def test_a_box_acts_on_each_revision_in_its_time_with_no_restart_and_no_hub(own, tmp_path):
    point = Point(own, tmp_path, (50, 30), (120, 30), text=level("black", 500))
    applied(point.config, level("amber", 45, 'action = "Stop work"'))
    point.start_hub()
    point.start()
    wait_for(lambda: runs(point) == (1, "current"))
    point.play(70)
    assert point.wait_delivered().alarm == "movement"
    point.play_until(lambda: (point.status()["thresholds"][0]["value"] or 0) > 25, 25)
    for status in (point.status(), point.box.status()):
        amber, black = status["thresholds"]
        assert (amber["colour"], amber["action"], amber["threshold"]) == ("amber", "Stop work", 45)
        assert amber["value"] == black["value"] == pytest.approx(30, abs=5) and 0 < amber["sigma"] < 10
        assert status["plan"]["notes"] == ["its own configuration adds the level black at 500 mm (3d)"]

    point.play(100)
    point.box.wait_solved(100)
    applied(point.config, level("amber", 20) + level("red", 50))
    wait_for(lambda: runs(point) == (2, "current"))
    point.hub.kill()
    point.play(102)
    point.box.wait_solved(102)
    point.stop(signal.SIGKILL)  # so it replays both revisions
    point.start()
    point.play(135)
    assert point.box.wait_solved(135)["alarm"] == "red"
    point.hub.start()
    point.wait_delivered()
    assert (changes(point, "amber"), [change for change, _ in changes(point, "red")]) == ([("raised", 104)], ["raised"])
    assert {each.alarm for each in point.solutions()[:104]} == {"none", "movement"}

    applied(point.config, level("amber", 20))
    wait_for(lambda: runs(point) == (3, "current"))
    point.play(150)
    assert point.wait_delivered().alarm == "red"
    pitwall("ack", point.config.path, "red", "--station", "W01", "--who", "engineer")
    point.play_until(lambda: point.status()["alarm"] == "amber")
    assert [change for change, _ in changes(point, "red")] == ["raised", "acknowledged", "cleared"]


def test_an_older_card_a_blank_card_and_a_restored_hub_end_on_the_last_revision(own, tmp_path):
    point = Point(own, tmp_path, (85, 30))
    applied(point.config, level("amber", 90) + level("gone", 95))
    point.start_hub()
    point.start()
    point.play(80)
    wait_for(lambda: runs(point) == (1, "current"))
    point.wait_delivered()
    point.stop()
    shutil.copytree(point.box.data_dir, tmp_path / "image")
    pitwall("site", "backup", point.config.folder, "--out", tmp_path / "backup.zip")
    applied(point.config, level("red", 20), "it is cracking")
    assert runs(point) == (1, "behind")
    for image, first in ((None, 90), (tmp_path / "image", 170)):
        point.swap_card(image)
        point.start()
        point.box.wait(lambda status: status["plan"] and status["plan"]["revision"] == 2)
        point.play(first + 70, first=first)
        assert point.wait_delivered().alarm == "red"
        wait_for(lambda: runs(point) == (2, "current"))
        assert point.status()["levels"] == ["red"]
        point.stop()

    revisions = read_revisions(point.config.folder)
    point.hub.kill()
    wait_for(point.hub.has_left_nothing)
    shutil.rmtree(point.config.folder / "archive")
    point.config.folder.rename(tmp_path / "lost")
    pitwall("site", "restore", tmp_path / "backup.zip", point.config.folder)
    point.hub.start()
    point.start()
    wait_for(lambda: runs(point) == (2, "current"))
    assert read_revisions(point.config.folder) == revisions


def test_a_plan_goes_over_the_radio(own, tmp_path):
    with radio_channel(3) as ((hub_port, *ports), _):
        site = LinkedSite(own, tmp_path, ('# port = "/dev/ttyUSB0"', f'port = "{hub_port}"'), *FAST_PLAN)
        site.add(["radio"], *([("/dev/ttyUSB0", port)] for port in ports)).start("radio")
        applied(site.config, EXAMPLE.replace('"N01", "N02", "N03"', '"W01"').replace('"E01", "E02"', '"W01"')
            .replace("azimuth_deg = 265", "").replace("least_alarmed = 2\nleast_watched = 2", ""))  # fmt: skip
        wait_for(lambda: runs(site) == (1, "current"))
        assert site.monitor.status()["plan"]["sectors"] == ["North wall", "East ramp"]
        assert site.status()["levels"] == ["yellow", "orange", "red"]


def test_a_box_of_the_first_release_works_on_and_takes_the_plan_once_it_is_upgraded(own, tmp_path):
    point = Point(own, tmp_path, (50, 30), text=level("own", 20))
    applied(point.config, level("red", 10))
    point.start_hub()
    point.box.start(as_released())
    point.play(70)
    assert point.wait_delivered().alarm == "own"
    assert runs(point) == (None, "unable") and "plan-unable" in str(point.status()["verdict"])
    point.stop()
    point.start()
    wait_for(lambda: runs(point) == (1, "current"))


def test_a_hub_of_the_first_release_ranks_new_levels_and_raises_none_that_it_cannot_judge():
    both = Level("red", 5, 50, window_hours=2)
    rules = Rules(levels=(Level("amber", failure_within_hours=9), Level("amber", 20), both, Level("amber", 30)))
    sent = encode(Setup(Station(), rules=rules))
    program = """
import json, sys
from edge.alarm.rules import check_rules
from edge.link.payloads import decode
check_rules(rules := decode(bytes.fromhex(sys.argv[1])).rules)
print(json.dumps([level[:3] for level in rules.levels]))
"""
    assert json.loads(run_released(program, sent.hex())) == [["amber", 20, None], ["red", 100_000, None]]
    assert decode(sent).rules == rules
