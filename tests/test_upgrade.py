"""Boxes, hubs and data of the first release, which is built from git. The site is the simulated deep pit."""

import json
import re
import signal
import sqlite3
from contextlib import ExitStack, closing
from functools import cache

import numpy as np
import pytest

from edge.alarm.datum import Datum, read_datums, write_datums
from edge.alarm.rules import Rules
from edge.alarm.trend import MEAN_HOURS, VELOCITY_HOURS, Hidden, Trend, components
from edge.cli import main
from edge.formats.compact import encode_solution
from edge.gnss.records import AlarmRecord, Station
from edge.hub.archive.database import SCHEMA as ARCHIVE
from edge.hub.archive.database import snapshot
from edge.hub.archive.station import Archive
from edge.hub.daily_check.store import SCHEMA as DAILY_CHECK
from edge.hub.notify.policy import SCHEMA as NOTIFIER
from edge.hub.site.setup import add_station
from edge.link import payloads, reports
from edge.link.replication.versions import LINK_VERSION
from edge.simulate import Scenario
from edge.simulate.ubx import simulate_ubx
from edge.solve.baseline import Anchor
from edge.solve.checkpoint import read
from edge.store.database import SCHEMA as BOX
from edge.store.database import reading
from edge.store.schema import Schema
from tests.support import hub_network, linked, pit
from tests.support.box import SCENARIO, Site, rows_of, wait_for
from tests.support.hub import START_NS, HubProcess, make_site, solution_at
from tests.support.linked import LinkedSite, pitwall, utc
from tests.support.links import radio_channel
from tests.support.network import Mosquitto, find_mosquitto, started
from tests.support.power_card import contents
from tests.support.released import as_released, released_pitwall, released_tree, run_released, to_first_format
from tests.support.site_network import step_at

pytestmark = pytest.mark.slow
SCHEMAS = {"pitwall.db": BOX, "hub.db": ARCHIVE, "notify.db": NOTIFIER, "ppp.db": DAILY_CHECK}
HOUR = 120  # epochs
UPGRADE, DROP, END = 27 * HOUR, 33 * HOUR, 34 * HOUR


@cache
def bursts(name):
    scenario = Scenario(duration_s=30 * END, start_ns=SCENARIO.start_ns, seed=5)
    reference, rover = pit.receivers(lambda seconds: (0, 0, -0.05 * (seconds > 30 * DROP - 1)))
    return list(simulate_ubx(scenario, rover if name == "rover" else reference))


def play(site, first, end, prelude=""):
    site.box.start(prelude)
    site.send(first, end)
    site.box.wait_solved(end)
    site.stop()


def lengths_mm(rows, kind):
    return np.array([[float(row[f"{kind}{axis}_mm"]) for axis in "enu"] for row in rows if row["state"] == "ok"])


def assert_is_as_sharp(site, first):
    """From that epoch until the drop, which must raise the only alarm."""
    rows = rows_of(site.box.export("csv"))
    before, after = rows[UPGRADE - HOUR : UPGRADE], rows[first:DROP]
    assert len(lengths_mm(rows[UPGRADE:], "d")) >= END - UPGRADE - 2
    assert np.abs(lengths_mm(after, "d")).max() < 6
    sigmas_mm = lengths_mm(after, "s")[:, 2]
    assert max(sigmas_mm[:HOUR].max(), sigmas_mm.mean()) < 1.5 * lengths_mm(before, "s")[:, 2].mean()
    assert [row["alarm"] for row in rows].index("movement") in range(DROP, DROP + 20)


def as_first_released(text):
    """An upgrade adds to each datum only which base it was measured from."""
    return [datum._replace(base=None) for datum in read_datums(text)]


@pytest.fixture
def site(own, tmp_path):
    return Site(own, tmp_path, bursts, reference={"timeout_s": 3600})


def test_an_upgrade_keeps_the_zero_the_multipath_and_the_sigmas(site):
    play(site, 0, UPGRADE, as_released())
    old, csv = site.saved(), site.box.export("csv")
    play(site, UPGRADE, UPGRADE + 1)
    cells = [read(each["checkpoint"]).fields["fixed.multipath.cells"] for each in (old, site.saved())]
    assert old["checkpoint"][:6] == b"PWCK\x01\x00" and np.count_nonzero(cells[0]) > 10_000
    assert np.array_equal(*cells)
    play(site, UPGRADE + 1, END)
    assert as_first_released(site.saved()["datum"]) == read_datums(old["datum"])
    assert site.box.export("csv").startswith(csv)
    assert "replaying" not in site.box.messages
    assert_is_as_sharp(site, UPGRADE)


@pytest.mark.parametrize("is_released", [True, False])
def test_a_box_that_has_lost_its_checkpoint_carries_on_as_sharp(site, is_released):
    play(site, 0, UPGRADE, as_released() * is_released)
    with closing(sqlite3.connect(site.box.data_dir / "pitwall.db")) as database, database:
        assert database.execute("DELETE FROM state WHERE name = 'checkpoint'").rowcount
    for log in site.box.data_dir.glob("raw/*"):  # as at 1 Hz, where a replay takes only the last hours
        for file in sorted(each for each in log.rglob("*") if each.is_file())[:-4]:
            file.unlink()
    play(site, UPGRADE, END)
    assert_is_as_sharp(site, UPGRADE)


LEVEL = ("[link]\n", '[[level]]\nname = "amber"\ndisplacement_mm = 20\n\n[link]\n')
SIGNED = ("--who", "engineer", "--why", "seen")


def start(site, medium, old_boxes, old_hub):
    site.hub.tree = released_tree() if old_hub else None
    return site.start(medium, as_released() * old_boxes)


def exported(program, config, *flags):
    """But for the line of a RINEX header that says when it was written."""
    out = config.with_name("exported")
    program("export", config, "--format", *flags, "--out", out)
    return re.sub(rb".*PGM / RUN BY / DATE.*", b"", out.read_bytes()) if flags[0] == "rinex" else out.read_bytes()


def has_record(site, name, change):
    return any((record["name"], record["change"]) == (name, change) for record in site.alarms())


def tables(path):
    with closing(sqlite3.connect(path)) as connection:
        names = [name for (name,) in connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
        return {name: set(connection.execute(f"SELECT * FROM {name}")) for name in names}


def layout(path):
    with closing(sqlite3.connect(path)) as connection:
        rows = connection.execute("SELECT sql FROM sqlite_master WHERE sql NOT NULL")
        return {" ".join(sql.split()) for (sql,) in rows}


def assert_each_knows_the_others_version(site, old):
    with snapshot(site.config.data_dir) as connection:
        archive = Archive(connection, 2)
        assert archive.link_version() == (1 if old == "box" else None)
        texts = [event.text for event in archive.last_events(100)]
    assert sum(f"the {old} speaks version 1 of the link" in text for text in texts) == 1


def test_the_folders_of_an_old_site_open_whole_and_the_site_carries_on(own, tmp_path, monkeypatch, capsys):
    with monkeypatch.context() as patch:
        patch.setattr(linked, "pitwall", released_pitwall)
        site = LinkedSite(own, tmp_path).add(["tls"], monitor_edits=[LEVEL])
    hub, box = start(site, "tls", True, True).config.path, site.monitor
    site.play(65)
    site.assert_hub_has_all()
    released_pitwall("site", "request", site.folder, "W01", "--from", utc(3), "--to", utc(20))
    released_pitwall("ack", hub, "--station", "W01", *SIGNED)
    wait_for(lambda: site.play(site.epoch + 1) or has_record(site, "amber", "acknowledged"))
    released_pitwall("datum", box.path, "reset", *SIGNED)
    wait_for(lambda: site.play(site.epoch + 1) or has_record(site, "datum", "reset"))
    wait_for(lambda: site.status()["requests"][0]["is_whole"])
    for each in (box, site.reference):  # a stop ends the block of raw epochs, and a start sends it
        each.stop()
        each.start(as_released()).wait_link("tls")
        each.wait_delivered()
        each.stop(signal.SIGKILL)
    site.hub.kill()

    exports = [(box.path, *flags.split()) for flags in ("csv", "alarms", "rinex", "raw", "raw --log reference")]
    exports += [(hub, kind, "--station", "W01") for kind in ("csv", "alarms", "rinex", "raw")]
    exports += [(site.reference.path, "rinex"), (hub, "rinex", "--station", "REF")]
    before = {flags: exported(released_pitwall, *flags) for flags in exports}
    assert all(len(data) > 500 for data in before.values())
    assert [flags for flags in exports if exported(pitwall, *flags) != before[flags]] == []
    for words in (("status", box.path, "--json"), ("status", hub, "--station", "W01", "--json")):
        capsys.readouterr()
        pitwall(*words)
        new, old = (json.loads(text) for text in (capsys.readouterr().out, released_pitwall(*words)))
        new, old = (status["stations"][0] if "stations" in status else status for status in (new, old))
        assert old["events"] and new["events"] == old["events"] and new.keys() >= old.keys()
    paths = {"box": box.data_dir / "pitwall.db", "hub": site.config.data_dir / "hub.db"}
    rows = {side: tables(path) for side, path in paths.items()}
    datums = json.loads((box.data_dir / "datum.json").read_text())["values"]["datum"]

    start(site, "tls", False, False).play(site.epoch + 10)
    site.assert_hub_has_all()
    assert "set aside" not in box.messages and rows_of(box.export("csv"))[-1]["state"] == "ok"
    assert abs(float(rows_of(box.export("csv"))[-1]["de_mm"])) < 10
    wait_for(lambda: site.status()["trend"]["hidden"])
    with snapshot(site.config.data_dir) as connection:
        assert Archive(connection, 2).link_version() == LINK_VERSION
    with reading(paths["box"]) as database:
        assert as_first_released(database.state()["datum"]) == read_datums(datums)
    lasting = {
        "box": "solutions alarms events orders blocks",
        "hub": "solutions alarms events commands blocks setups excerpts",
    }
    for side, path in paths.items():
        now = tables(path)
        assert all(rows[side][name] and rows[side][name] <= now[name] for name in lasting[side].split())


_MAKE_DATABASES = """
import sys, pathlib
from edge.hub.daily_check.ledger import open_ledger
from edge.hub.database import Database
from edge.hub.notify.memory import Memory
from edge.store.rebuild import rebuild
folder = pathlib.Path(sys.argv[1])
rebuild(folder / "pitwall.db"), Memory(folder)
with Database(folder).transaction(), open_ledger(folder):
    pass
"""


def test_each_old_database_ends_with_the_tables_of_a_new_one(tmp_path):
    """So a released step cannot be edited in place of adding one."""
    run_released(_MAKE_DATABASES, tmp_path)
    for name, schema in SCHEMAS.items():
        for path in (tmp_path / name, tmp_path / f"new-{name}"):
            schema.open_to_write(path).close()
        assert layout(tmp_path / name) == layout(tmp_path / f"new-{name}")


@pytest.mark.parametrize("old", ["box", "hub"])
def test_an_old_box_works_with_a_new_hub_and_a_new_box_with_an_old_hub(own, tmp_path, old):
    site = start(LinkedSite(own, tmp_path).add(["tls"]), "tls", old == "box", old == "hub")
    at_hub, hub = released_pitwall if old == "hub" else pitwall, site.config.path
    site.play(49)
    wait_for(lambda: (trend := site.status()["trend"]) and trend["displacement_mm"])
    site.play(65)
    wait_for(lambda: has_record(site, "movement", "raised"))
    at_hub("ack", hub, "--station", "W01", *SIGNED)
    wait_for(lambda: site.play(site.epoch + 1) or has_record(site, "movement", "acknowledged"))
    site.play(125)
    site.assert_hub_has_all()
    assert site.status()["alarm"] == "movement"
    assert_each_knows_the_others_version(site, old)
    for kind in ("csv", "alarms"):
        assert exported(at_hub, hub, kind, "--station", "W01") == site.export(kind)
    for name in ("W01", "REF"):
        wait_for(lambda name=name: linked.has_reached(site.status(name)["epochs_until_utc"], 119))
        assert exported(at_hub, hub, "rinex", "--station", name).count(b"\n> 2025") >= 120
    with snapshot(site.config.data_dir) as connection:
        assert not connection.execute("SELECT * FROM unread").fetchall()


@pytest.mark.parametrize("medium", ["radio", "mqtt"])
@pytest.mark.parametrize("old", ["box", "hub"])
def test_they_agree_on_the_other_links_too(own, tmp_path, old, medium):
    with ExitStack() as stack:
        if medium == "radio":
            (hub_port, *ports), _ = stack.enter_context(radio_channel(3))
            site = LinkedSite(own, tmp_path, ('# port = "/dev/ttyUSB0"', f'port = "{hub_port}"'), *linked.FAST_PLAN)
            site.add(["radio"], *([("/dev/ttyUSB0", port)] for port in ports))
        else:
            if not find_mosquitto():
                pytest.skip("mosquitto is not installed")
            broker = f'broker = "mqtt://127.0.0.1:{stack.enter_context(started(Mosquitto(tmp_path))).port}"'
            site = LinkedSite(own, tmp_path, ('# broker = "mqtts://user:password@broker.example.com:8883"', broker))
            site.add(["mqtt"])
        start(site, medium, old == "box", old == "hub").play(6)
        site.assert_hub_has_all()
        assert rows_of(site.export("csv"))[-1]["state"] == "settling"
        assert_each_knows_the_others_version(site, old)


_READ_PAYLOADS = """
import json, sys
from edge.alarm.datum import read_datums
from edge.link import payloads, reports
setup, record, trend, vitals = map(bytes.fromhex, sys.argv[1:])
setup = payloads.decode(setup)
read = setup.rules.movement_mm, read_datums(setup.datum), payloads.decode(record), reports.decode_vitals(vitals)
print(json.dumps([*read, reports.decode_trend(trend)]))
"""


def test_an_old_hub_reads_all_that_it_knew_in_what_has_gained_fields():
    first = Datum(START_NS, (1.0, 2.0, 3.0), (0.001,) * 3, (4e6, 1e5, 4.9e6), Anchor(START_NS, (0.01,) * 3))
    datums = [first, first._replace(time_ns=START_NS + 10**12, enu_m=(1.0, 2.0, 3.1))]
    setup = payloads.Setup(Station(), rules=Rules(movement_mm=7.0, stable_within_mm=30.0), datum=write_datums(datums))
    record = AlarmRecord(datums[1].time_ns, "datum", "set", {"offset_mm": [0, 0, 100], "reason": "corrected"})
    parts = components(([3.0, 2.0, 1.0], [4.0] * 3), None)
    windows = dict.fromkeys(MEAN_HOURS, parts), dict.fromkeys(VELOCITY_HOURS, parts)
    trend = Trend(START_NS, parts, *windows, None, Hidden(9.0, 16.4, 20.5, 18.2, True), True)
    vitals = reports.Vitals(3, 40, 500, 6000, "low", 70, "power")
    sent = *map(payloads.encode, (setup, record)), reports.encode_trend(trend, None), reports.encode_vitals(vitals)
    *read, old_trend = json.loads(run_released(_READ_PAYLOADS, *(data.hex() for data in sent)))
    assert read == json.loads(json.dumps([7.0, [datum[:6] for datum in datums], record, vitals[:5]]))
    assert old_trend["displacement_mm"] and old_trend.items() <= json.loads(json.dumps(trend.as_dict())).items()


_KEEP_UNREAD = """
import sys, pathlib
from edge.hub import intake
from edge.hub.config import load_hub_config
from edge.hub.database import Database
from edge.hub.register import read_register
from edge.link.replication import Item, Stream
def refuse(data):
    raise ValueError("it is of a later release")
intake.decode = intake.decode_solution = refuse
config = load_hub_config(pathlib.Path(sys.argv[1]))
config.data_dir.mkdir(exist_ok=True)
inbox = intake.Intake(Database(config.data_dir), read_register(config.folder).find("W01"), None)
for stream, payload in zip((Stream.ALARMS, Stream.SOLUTIONS), sys.argv[2:]):
    inbox.commit(stream, [Item(1, bytes.fromhex(payload))])
"""


def test_a_new_hub_reads_what_an_old_one_kept_as_unreadable(tmp_path):
    config, record = make_site(tmp_path), AlarmRecord(START_NS, "movement", "raised", {})
    add_station(config, "W01")
    run_released(_KEEP_UNREAD, config.path, payloads.encode(record).hex(), encode_solution(solution_at(1), ()).hex())
    assert len(tables(config.data_dir / "hub.db")["unread"]) == 2
    for _ in range(2):
        with HubProcess(config) as hub, snapshot(config.data_dir) as connection:
            archive = Archive(connection, 1)
            assert [each.record for each in archive.raised()] == [record]
            assert list(archive.solutions()) == [solution_at(1)]
    assert not hub.has_said("movement raised") and not tables(config.data_dir / "hub.db")["unread"]


def test_every_command_refuses_a_newer_folder_and_leaves_it_as_it_is(own, tmp_path, capsys, caplog):
    site = LinkedSite(own, tmp_path).add(["tls"])
    folders = {site.monitor.data_dir: "pitwall.db", site.config.data_dir: "hub.db"}
    for folder, name in folders.items():
        folder.mkdir(exist_ok=True)
        Schema(*SCHEMAS[name].steps, "CREATE TABLE later (plan)").open_to_write(folder / name).close()
    before = list(map(contents, folders))
    export = ("--format", "csv", "--out", tmp_path / "out.csv")
    for config, serve, *station in ((site.monitor.path, "run"), (site.config.path, "hub", "--station", "W01")):
        commands = [(serve, config), ("status", config), ("export", config, *station, *export)]
        for words in (*commands, ("ack", config, *station, *SIGNED), ("datum", config, "reset", *station, *SIGNED)):
            caplog.clear()
            assert main(list(map(str, words))) == 1, words
            assert "from a later release" in capsys.readouterr().err + caplog.text, words
    assert list(map(contents, folders)) == before


_NETWORK = """
import sys, pathlib
from edge.hub.config import load_hub_config
from edge.hub.network.worker import SiteNetwork
worker = SiteNetwork(load_hub_config(pathlib.Path(sys.argv[1])), lambda: 0.0)
while worker.work():
    pass
worker.close()
"""


def test_the_network_solution_carries_on_from_its_old_checkpoint(own, tmp_path):
    section, changes = '[network]\nreferences = ["RIM", "EAST"]', {"W01": step_at(80, (15, 0, 0))}
    site = own(hub_network.Site(tmp_path, section, ("RIM", "EAST", "W01"), 100, changes)).deliver(61)
    to_first_format(site.config.data_dir)
    run_released(_NETWORK, site.config.path)
    before = site.rows()["W01"]
    after = site.deliver(101).work().rows()["W01"][len(before) :]
    assert len(before) > 100 and len(lengths_mm(after, "d")) >= len(after) - 2 > 60
    assert (lengths_mm(after, "s")[:10] < 1.5 * lengths_mm(before, "s")[-1]).all()
    assert lengths_mm(after, "d")[-1] == pytest.approx((15, 0, 0), abs=4)
    assert site.changes("W01") == [("movement", "raised")]
