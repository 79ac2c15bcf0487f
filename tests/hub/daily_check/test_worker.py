"""A real day at Herstmonceux in a real archive. Only the days before it are made up."""

import json
import shutil

import numpy as np
import pytest

from edge.cli import main
from edge.errors import UsageError
from edge.gnss.coordinates import local_axes
from edge.gnss.records import Epoch
from edge.gnss.time import DAY, SECOND
from edge.hub.daily_check.store import Day, DayPosition, open_store
from edge.hub.daily_check.worker import DailyCheck
from edge.hub.site.register import read_register
from edge.hub.site.setup import add_station
from tests.support.hub import HubProcess, Outgoing, make_site, solution_at, status_of, wait_for
from tests.support.ppp import HERSTMONCEUX_NS, herstmonceux

NEW_YEAR = HERSTMONCEUX_NS // DAY


class Site:
    def __init__(self, folder, day, capsys):
        self.day, self._capsys = day, capsys
        section = '[daily_check]\nproducts = "products"\noverdue_days = 5\n[radio]'
        self.config = make_site(folder, ("[radio]", section), ("[hub]", f'[hub]\nantennas = "{day.antennas}"'))
        self.products = folder / "products"
        self.products.mkdir()
        add_station(self.config, "REF", "reference")
        add_station(self.config, "W01")
        self._id, self._monitor = read_register(folder).find("REF").id, Outgoing()

    def receive(self, records=None):
        box = Outgoing()
        box.put_records(records or self.day.records(), 300)
        box.deliver(self.config, "REF")

    def pass_days(self, days):
        """A monitor tells the time."""
        self._monitor.put_solutions([solution_at(0)._replace(time_ns=HERSTMONCEUX_NS + days * DAY + SECOND)])
        self._monitor.deliver(self.config, "W01")

    def was_at(self, days, east_mm):
        ecef_m = self.day.marker_m + east_mm / 1e3 * local_axes(self.day.marker_m)[0]
        position = DayPosition(tuple(ecef_m), (0.004, 0.003, 0.007), True, "IGS", "IGS14")
        with open_store(self.config.data_dir) as store:
            for day in days:
                store.put(self._id, Day(NEW_YEAR + day, position))

    def work(self):
        """How many days it solved. Each call is a new process's first."""
        return next(count for count in range(9) if not DailyCheck(self.config).work())

    def command(self, *words, code=0):
        assert main(["ppp", "--site", str(self.config.folder), *words]) == code
        return "".join(self._capsys.readouterr())

    def rows(self):
        return json.loads(self.command("--json"))["days"]

    def states(self):
        return [row["state"] for row in self.rows()]

    def alarms(self):
        return {alarm["name"]: alarm for alarm in status_of(self.config, "REF")["alarms"] if alarm["origin"] == "ppp"}


@pytest.fixture
def site(tmp_path, field_data, capsys):
    return Site(tmp_path / "site", herstmonceux(field_data, "HERT"), capsys)


def test_a_day_is_checked_once_and_only_with_its_own_orbits(site):
    assert site.work() == 0 and site.states() == ["not-checked"]
    site.receive()
    site.was_at([-1], 0)
    shutil.copy(site.day.orbits[0], site.products / "igs19821.sp3")  # the day before's, under this day's name
    assert site.work() == 0 and site.states() == ["first", "not-checked"]

    shutil.copy(site.day.orbits[1], site.products)
    assert site.work() == 1 and site.work() == 0
    _, checked, since = site.rows()
    assert (checked["day"], checked["state"], checked["products"]) == ("2018-01-01", "stable", "IGS")
    assert all(abs(site.day.error_mm(checked["ecef_m"])) < 20) and not site.alarms()
    assert (since["day"], since["state"], since["ecef_m"]) == ("2018-01-02", "not-checked", None)
    assert "  not checked  " in site.command().splitlines()[-1]
    events = [event["text"] for event in status_of(site.config, "REF")["events"]]
    assert len(events) == 2 and events[-1].startswith("daily check of 2018-01-01: stable")


@pytest.mark.slow
def test_a_move_is_raised_on_its_second_day_and_stands_until_it_is_accepted(site):
    site.receive()
    site.was_at(range(-9, -1), -40)
    site.was_at([-1], 0)
    site.work()
    assert site.states()[-2] == "suspect" and not site.alarms()
    shutil.copy(site.day.orbits[1], site.products)
    site.work()
    assert site.states()[-2] == "moved"
    assert site.alarms()["reference-moved"]["evidence"]["displacement_mm"] == pytest.approx([40, 0, 0], abs=8)

    assert "must be from 2017-12-23" in site.command("--accept", "REF", "--date", "2081-01-01", code=2)
    assert "no checked day" in site.command("--accept", "W01", code=2)
    site.command("--accept", "REF", "--date", "2017-12-31")
    site.work()
    assert site.states()[-3:] == ["first", "stable", "not-checked"] and not site.alarms()


@pytest.mark.slow
def test_a_check_that_has_stopped_raises_an_alarm_that_says_why(site):
    site.receive()
    site.work()
    site.pass_days(5)
    assert site.work() == 0 and not site.alarms()
    (site.products / "igs19821.sp3").write_text("<html>Please log in</html>")
    site.pass_days(6)
    site.work()
    reason = site.alarms()["reference-unchecked"]["evidence"]["reason"]
    assert all(words in reason for words in ("since 2018-01-01", "raw epochs", "no orbits", "is a web page"))
    site.was_at([4], 0)
    site.work()
    assert not site.alarms()


@pytest.mark.slow
@pytest.mark.parametrize(("fault", "words"), [("one frequency", "two frequencies"), ("one hour", "too weak")])
def test_poor_data_vouches_for_nothing(site, fault, words):
    records = site.day.records(1)
    if fault == "one frequency":
        epochs = (record for record in records if isinstance(record, Epoch))
        records = [Epoch(time_ns, rows[rows["band"] == 1]) for time_ns, rows in epochs]
    site.receive(records)
    site.was_at([-1], 0)
    site.pass_days(1)
    shutil.copy(site.day.orbits[1], site.products)
    assert site.work() == 1
    assert site.rows()[1]["state"] == "not-checked" and words in site.rows()[1]["remark"]


@pytest.mark.slow
def test_a_download_that_was_cut_short_is_solved_again_when_it_is_whole(site):
    site.receive()
    whole, path = site.day.orbits[1].read_bytes(), site.products / "igs19821.sp3"
    path.write_bytes(whole[: len(whole) // 3])
    site.work()
    assert "have no orbit" in site.rows()[0]["remark"]
    path.write_bytes(whole)
    assert site.work() == 1
    best = site.rows()[0]
    assert "have no orbit" not in best["remark"]
    path.write_bytes(whole[: len(whole) // 2])
    assert site.work() == 1 and site.rows()[0] == best


@pytest.mark.slow
def test_a_running_hub_checks_its_reference(site):
    site.receive()
    for path in site.day.orbits:
        shutil.copy(path, site.products)
    with HubProcess(site.config):
        wait_for(lambda: site.states()[0] == "first", "the first day", 240)
    assert np.all(abs(site.day.error_mm(site.rows()[0]["ecef_m"])) < 20)


def test_it_needs_the_satellites_antennas(tmp_path):
    with pytest.raises(UsageError, match=r"\[daily_check\] needs \[hub\] antennas"):
        make_site(tmp_path, ("[radio]", '[daily_check]\nproducts = "products"\n[radio]'))
