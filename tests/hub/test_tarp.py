"""Reading `tarp.toml`, keeping its revisions, and what the hub says of each box."""

import shutil
from contextlib import closing

import pytest

from edge.alarm.combine import combine
from edge.alarm.rules import Level, Rules
from edge.alarm.trend import Estimate, Trend
from edge.errors import PitwallError, UsageError
from edge.gnss.records import Station
from edge.gnss.time import HOUR, MINUTE
from edge.hub.archive.database import Database
from edge.hub.archive.station import Archive, Reports
from edge.hub.backup import restore_backup, write_backup
from edge.hub.config import load_hub_config
from edge.hub.site.register import read_register
from edge.hub.site.revisions import in_force, read_revisions, take_back
from edge.hub.source import station_archive
from edge.hub.status import read_stations
from edge.hub.tarp import as_toml, read_plan
from edge.link.payloads import Setup, decode, encode
from edge.link.replication import Latest, Stream
from edge.link.reports import encode_thresholds, encode_trend, thresholds_digest
from edge.state.findings import of_fault
from tests.support.hub import START_NS, Outgoing
from tests.support.tarp import EXAMPLE, applied, example_site, level

NORTH = '[[sector]]\nname = "North"\nstations = ["N01", "N02"]\n'
EAST = '[[sector]]\nname = "East"\nstations = ["E01"]\n'
IN_NORTH, IN_EAST = 'sectors = ["North"]', 'sectors = ["East"]'


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    return example_site(tmp_path_factory.mktemp("made") / "site").folder


@pytest.fixture
def config(made, tmp_path):
    return load_hub_config(shutil.copytree(made, tmp_path / "site", ignore=shutil.ignore_patterns("boxes")))


def test_each_station_gets_its_share_of_the_manuals_example(config):
    tarp = applied(config, EXAMPLE).tarp
    north, east, other = map(tarp.rules_of, ("N02", "E01", "S01"))
    assert (north.azimuth_deg, north.expected_mm_per_day, north.blast_allowance_mm) == (180, 2, 15)
    assert (east.azimuth_deg, east.expected_mm_per_day, east.blast_allowance_mm) == (265, None, 15)
    assert [[each.velocity_mm_per_day for each in rules.tables("yellow")] for rules in (north, east)] == [[5], [3]]
    assert east.action("yellow") == north.action("yellow") != ""
    assert (north.names, other.names) == (["yellow", "orange", "red"], ["orange", "red"])


def test_a_revision_is_the_same_from_its_file_the_link_and_the_text_that_is_written_for_it(config):
    revision = applied(config, EXAMPLE.replace("North wall", 'Sü\\"d 🙂'))
    assert in_force(config.folder) == revision == decode(encode(revision))
    assert applied(config, as_toml(revision.tarp)).tarp == revision.tarp


def test_names_are_taken_in_any_case_and_a_station_with_no_azimuth_is_judged_in_plan(config):
    along = level("amber", 9, 'component = "along"') + level("red", 20, 'sectors = [" north"]')
    tarp = applied(config, NORTH.replace("N01", "n01 ") + "azimuth_deg = 10\n" + along).tarp
    assert [(each.name, each.component) for each in tarp.rules_of("N01").levels] == [("amber", "along"), ("red", "3d")]
    assert tarp.rules_of("S01").levels == (Level("amber", 9, component="horizontal"),)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("# nothing\n", "is empty"),
        ("[[level]\n", "is not valid TOML"),
        ("[[sectors]]\n", "did you mean [sector]?"),
        ("\n[alarm]\nmovement_mm = 0\n", "[alarm], at line 2: movement_mm = 0 is not allowed"),
        (EAST + NORTH.replace("N02", "NO2"), "[[sector]] number 2, at line 4: the site has no station 'NO2'; did you"),
        (NORTH.replace("N02", "REF"), "REF is a reference"),
        (NORTH.replace("N02", "n01"), "has N01 twice"),
        (NORTH.replace('["N01", "N02"]', '"N01"'), 'at line 1: stations = "N01" is not allowed: it must be a list'),
        (NORTH + EAST.replace("East", "NORTH"), "there is already a sector 'North'"),
        (NORTH + "least_alarmed = 3", "the sector has only 2"),
        (f"{NORTH}azimuth_deg = 1\n{EAST.replace('E01', 'N01')}azimuth_deg = 2", "N01 is also in 'North', which"),
        (NORTH + level("red", 9, 'sectors = ["Nort"]'), "at line 4: there is no sector 'Nort'; did you mean"),
        (NORTH + level("red", 9, "sectors = []"), "sectors = [] is not allowed"),
        (level("red", 9) + level("red", -9), "[[level]] number 2, at line 5: level red: displacement_mm = -9"),
        (level("red", 9, 'component = "along"'), "needs azimuth_deg"),
        (level("red", 9) + level("Red", 8), "is spelt red above"),
        (level("reference-moved", 9), "the network has an alarm of that name"),
        (level("a", 9, 'colour = "red"') + level("a", 8, 'colour = "blue"'), "a is red above"),
        (NORTH + level("a", 9, 'action = "x"') + level("a", 8, f'action = "y"\n{IN_NORTH}'), "in North: level a: its"),
        (NORTH + EAST + level("a", 5, IN_NORTH) + level("b", 9) + level("a", 5, IN_EAST), "a follows b in East"),
        ("".join(level(f"a{number}", 5) for number in range(17)), "at most 16"),
        (level("red", 5) * 257, "257 [[level]] tables"),
    ],
    ids=lambda text: text[-24:],
)
def test_a_mistake_is_named_with_its_place_and_nothing_is_applied(config, text, said):
    with pytest.raises(UsageError) as refusal:
        applied(config, text)
    assert str(refusal.value).startswith(f"{config.folder}/tarp.toml: ") and said in str(refusal.value)
    assert in_force(config.folder) is None


def test_a_plan_that_would_hold_up_the_radio_is_refused(config, monkeypatch):
    monkeypatch.setattr("edge.hub.tarp.MOST_BYTES", 300)
    with pytest.raises(UsageError, match=r"takes \d+ bytes to send"):
        applied(config, EXAMPLE)


def test_revisions_are_in_a_backup_with_their_text(config, tmp_path):
    revisions = [applied(config, EXAMPLE, "first"), applied(config, "[alarm]", "withdrawn")]
    write_backup(config, tmp_path / "backup.zip")
    shutil.rmtree(config.folder)
    restore_backup(tmp_path / "backup.zip", config.folder)
    assert read_revisions(config.folder) == revisions
    assert [(each.number, each.why) for each in revisions] == [(1, "first"), (2, "withdrawn")]
    assert read_plan(config, 1) == (revisions[0].tarp, EXAMPLE)


class TestRestoredHub:
    @pytest.fixture
    def lost(self, config):
        revisions = [applied(config, level("red", mm)) for mm in (10, 20, 30)][1:]
        for revision in revisions:
            (config.folder / "revisions" / f"000{revision.number}.json").unlink()
        return revisions

    @pytest.mark.parametrize("order", [1, -1])
    def test_it_takes_back_what_the_boxes_run(self, config, lost, order):
        assert all(take_back(config.folder, decode(encode(each))) for each in lost[::order])
        assert not any(take_back(config.folder, each) for each in lost)
        assert read_revisions(config.folder)[1:] == lost

    @pytest.mark.parametrize("is_clock_behind", [False, True])
    def test_a_plan_applied_since_goes_out_above_them(self, config, lost, monkeypatch, is_clock_behind):
        if is_clock_behind:
            monkeypatch.setattr("time.time_ns", lambda: 10**18)
        newer = applied(config, level("red", 5), "after the restore")
        for revision in lost * 2:
            take_back(config.folder, revision)
        last = in_force(config.folder)
        assert (last.number, last.why, last.tarp) == (4, newer.why, newer.tarp) and last.key > lost[-1].key

    def test_a_box_cannot_hand_in_a_plan_of_its_own(self, config, lost):
        assert take_back(config.folder, lost[0]._replace(tarp=lost[1].tarp)) is None
        assert in_force(config.folder).number == 1

    def test_a_new_revision_passes_one_that_no_box_can_hand_back(self, config, lost):
        tell(config, lost[-1]._replace(key=lost[-1].key + 10**9))
        assert state_of(config) == ("unknown", ["plan-unknown"])
        revision = applied(config, level("red", 5))
        assert revision.number == 4 and revision.key > lost[-1].key + 10**9


OWN = Rules(levels=(Level("red", 8),))


def tell(config, revision, own=OWN, since_ns=START_NS, told_ns=START_NS):
    share, box = revision and revision.share_of("N01", since_ns), Outgoing()
    rules = combine(own, share.rules).rules if share else own
    box.put(Stream.EVENTS, Setup(Station(), rules=rules, plan=share, own=share and own), told_ns)
    box.deliver(config, "N01")
    return rules


def state_of(config):
    (status,) = read_stations(config, "N01")
    return status.plan and status.plan.state, [of_fault(text).code for text in status.faults]


def test_the_hub_says_how_a_box_stands_with_the_plan(config):
    tell(config, None, Rules())
    assert state_of(config) == (None, [])
    first = applied(config, EAST + level("red", 20, IN_EAST))
    assert state_of(config) == ("behind", ["plan-behind", "no-levels"])
    tell(config, first, Rules(), told_ns=START_NS + HOUR)
    assert state_of(config) == ("current", ["no-levels"])
    second = applied(config, level("red", 20))
    assert state_of(config)[0] == "behind"
    tell(config, second, told_ns=START_NS + 2 * HOUR)
    assert state_of(config) == ("current", [])
    plan = read_stations(config, "N01")[0].as_json()["plan"]
    assert (plan["revision"], plan["latest"], plan["who"]) == (2, 2, "engineer")
    assert plan["notes"] == ["its own configuration also raises red at 8 mm (3d)"]
    assert read_stations(config, "REF")[0].plan is None


def test_a_damaged_revision_is_named_and_blinds_no_status(config):
    tell(config, applied(config, EXAMPLE))
    path = config.folder / "revisions" / "0001.json"
    path.write_text(path.read_text().replace('"window_hours": 24.0', '"window_hours": -1'))
    with pytest.raises(PitwallError, match=r"0001\.json: is damaged"):
        in_force(config.folder)
    assert read_stations(config, "N01")[0].levels == ["yellow", "orange", "red"]


def test_rules_are_dated_as_the_box_dated_them(config):
    first, second = applied(config, level("red", 20)), applied(config, level("red", 30))
    tell(config, None)
    tell(config, first, since_ns=START_NS + HOUR, told_ns=START_NS + HOUR + MINUTE)
    tell(config, first, Rules(), START_NS + HOUR, START_NS + 2 * HOUR)  # its configuration was edited
    tell(config, second, since_ns=1, told_ns=START_NS + 3 * HOUR)  # a blank card, before it knew the time
    with station_archive(config, "N01") as archive:
        dates_ns = [since_ns for since_ns, _ in archive.setups_from(START_NS + MINUTE)]
    assert dates_ns == [START_NS + MINUTE, START_NS + HOUR, START_NS + 2 * HOUR, START_NS + 2 * HOUR]


def test_values_are_shown_only_against_the_thresholds_that_they_were_measured_for(config):
    rules = tell(config, applied(config, level("red", 20)))
    trend = Trend(START_NS, None, dict.fromkeys((1, 12, 24)), dict.fromkeys((1, 6, 24, 168)), None)
    measured = trend._replace(thresholds=(Estimate(4.5, 1.25), None))
    with closing(Database(config.data_dir)) as database, database.transaction() as connection:
        station = read_register(config.folder).find("N01").id
        reports = Reports(connection, station)
        reports.store(
            {Latest.TREND: encode_trend(trend, None), **encode_thresholds(measured, thresholds_digest(rules))}
        )
        assert Archive(connection, station).setup().rules == rules
        assert reports.trend(rules).thresholds == measured.thresholds
        assert reports.trend(rules._replace(levels=rules.levels[::-1])).thresholds == (None, None)
        reports.store({Latest.TREND: encode_trend(trend._replace(time_ns=START_NS + 6 * MINUTE), None)})
        assert reports.trend(rules).thresholds == (None, None)
