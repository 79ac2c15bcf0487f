"""`site backup`, `site restore`, and backups on a schedule."""

import hashlib
import json
import os
import shutil
import sqlite3
import time
import zipfile
from contextlib import closing

import pytest

from edge.alarm.orders import Order
from edge.cli import main
from edge.hub.archive.database import Database, archive_path, snapshot
from edge.hub.archive.station import Archive, read_state
from edge.hub.backup import restore_backup, write_backup
from edge.hub.config import load_hub_config
from edge.hub.service import SiteHub
from edge.hub.site.register import read_register
from edge.hub.site.setup import add_station, revoke_station
from edge.hub.source import station_archive
from edge.hub.status import read_hub_status
from edge.hub.upkeep import Upkeep
from edge.hub.upkeep_settings import UPKEEP
from edge.link.payloads import decode
from edge.link.replication import Stream
from edge.store.folder import owned
from tests.support.hub import Box, Outgoing, make_site, solution_at, wait_for
from tests.support.linked import LinkedSite, pitwall
from tests.support.notify import group, http_server, with_text


@pytest.fixture
def config(tmp_path):
    config = make_site(tmp_path / "north")
    add_station(config, "W01")
    (box := Outgoing()).put_solutions(map(solution_at, range(500)))
    box.deliver(config, "W01")
    return config


def count(config):
    with station_archive(config, "W01") as archive:
        return len(list(archive.solutions()))


def test_a_site_with_parts_outside_its_folder_comes_back_whole_private_and_within_one(config, tmp_path, capsys):
    (outside := tmp_path / "else where").mkdir()
    shutil.move(config.data_dir, outside / "data")
    for name in ("data/users.json", "token", "sms.key", "data/notify.db"):
        (outside / name).write_text(name)
    (config.folder / "tarp.toml").write_text("# the plan")
    config.path.write_text(config.path.read_text().replace('"archive"', f"'{outside}/data'"))
    hook = '[[webhook]]\nname = "hook"\nurl = "http://127.0.0.1:9/${secret}"\nsecret_file = "../else where/sms.key"\n'
    web = f'[web]\nlisten = "127.0.0.1:0"\ntoken_file = "{outside}/token"\n[backup]\nfolder = "backups"\n'
    config = with_text(config, web + hook + group("duty"))
    write_backup(config, config.folder / "earlier.zip")
    pitwall("site", "backup", config.folder, "--out", out := tmp_path / "north.zip")
    assert f"left out: {config.folder}/backups" in capsys.readouterr().out
    shutil.rmtree(outside)
    pitwall("site", "restore", out, folder := tmp_path / "new" / "north")
    assert "Its stations: W01." in capsys.readouterr().out and not outside.exists()
    restored = load_hub_config(folder)
    secrets = restored.web.users_file, restored.web.token_file, restored.notify.channels["hook"].secret_file
    assert [path.read_text() for path in secrets] == ["data/users.json", "token", "sms.key"]
    assert count(restored) == 500 and read_register(folder) == read_register(config.folder)
    assert (folder / "hub.toml.original").read_bytes() == config.path.read_bytes() and (folder / "tarp.toml").exists()
    assert not [*folder.rglob("*.zip"), *folder.rglob("notify.db"), *folder.rglob(".*")]
    readable = {path.name for path in (out, folder, *folder.rglob("*")) if path.stat().st_mode & 0o077}
    assert readable <= {"ca.pem", "hub.pem"}


def test_a_backup_has_what_is_committed_and_nothing_of_a_transaction_that_is_open(config, tmp_path):
    with closing(Database(config.data_dir)) as database:
        with database.transaction() as connection:
            connection.execute("DELETE FROM solutions WHERE key % 2000")
        with database.transaction() as connection:
            connection.execute("DELETE FROM solutions")
            write_backup(config, tmp_path / "north.zip")
    restore_backup(tmp_path / "north.zip", tmp_path / "new")
    assert count(load_hub_config(tmp_path / "new")) == 250


def rewritten(change):
    """A backup whose files are changed, and whose list agrees with them."""

    def rewrite(path):
        with zipfile.ZipFile(path) as zipped:
            manifest = json.loads(zipped.read("backup.json"))
            files = {name: zipped.read(f"site/{name}") for name in manifest["files"]}
        change(files, manifest)
        sums = {name: {"bytes": len(data), "sha256": hashlib.sha256(data).hexdigest()} for name, data in files.items()}
        with zipfile.ZipFile(path, "w") as zipped:
            zipped.writestr("backup.json", json.dumps(manifest | {"files": sums | manifest.get("stated", {})}))
            for name, data in files.items():
                zipped.writestr(f"site/{name}", data)

    return rewrite


def patched(name, at, data):
    return rewritten(lambda files, _: files.update({name: files[name][:at] + data + files[name][at + len(data) :]}))


def flipped(path):
    """Within the archive's data, as some bits of a ZIP's headers mean nothing."""
    with zipfile.ZipFile(path) as backup:
        entry = next(each for each in backup.infolist() if each.filename.endswith("hub.db"))
    data = bytearray(path.read_bytes())
    data[entry.header_offset + entry.compress_size // 2] ^= 1
    path.write_bytes(data)


SPOILT = {
    "cut short": (lambda path: os.truncate(path, path.stat().st_size // 2), "cut short or damaged"),
    "one bit": (flipped, "damaged"),
    "empty": (lambda path: path.write_bytes(b""), "is not a backup"),
    "another ZIP": (lambda path: zipfile.ZipFile(path, "w").close(), "is not a backup"),
    "missing": (os.unlink, "cannot be read"),
    "newer": (rewritten(lambda _, manifest: manifest.update(version=2)), "later release"),
    "newer archive": (patched("archive/hub.db", 60, b"\0\0\0\x63"), "archive/hub.db: has format 99"),
    "damaged archive": (patched("archive/hub.db", 8192, b"\xff" * 4096), "archive/hub.db: is damaged"),
    "upwards": (rewritten(lambda files, _: files.update({"../escaped": b""})), "outside a site's folder"),
    "absolute": (rewritten(lambda files, _: files.update({"/escaped": b""})), "outside a site's folder"),
    "data_dir": (
        rewritten(lambda files, _: files.update({"hub.toml": files["hub.toml"].replace(b'"archive"', b'"../../x"')})),
        "data_dir lies outside",
    ),
    "no register": (rewritten(lambda files, _: files.pop("stations.json")), "has no stations.json"),
    "other content": (
        rewritten(lambda files, manifest: manifest.update(stated={"ca.pem": {"bytes": len(files["ca.pem"])}})),
        "ca.pem is damaged",
    ),
}


@pytest.mark.parametrize("how", SPOILT)
def test_a_spoilt_backup_is_refused_and_leaves_nothing(config, tmp_path, capsys, how):
    spoil, words = SPOILT[how]
    write_backup(config, out := tmp_path / "north.zip")
    spoil(out)
    before = set(tmp_path.iterdir())
    assert main(["site", "restore", str(out), str(tmp_path / "new")]) == 1
    assert f"{out}: " in (said := capsys.readouterr().err) and words in said
    assert set(tmp_path.iterdir()) == before


def test_neither_command_overwrites_a_site(config, tmp_path, capsys):
    write_backup(config, out := tmp_path / "north.zip")
    assert main(["site", "restore", str(out), str(config.folder)]) == 2 and "not empty" in capsys.readouterr().err
    with owned(config.data_dir):
        assert main(["site", "restore", str(out), str(config.folder)]) == 2
    assert "stop its hub" in capsys.readouterr().err
    for target in (archive_path(config.data_dir), config.path, tmp_path):
        assert main(["site", "backup", str(config.folder), "--out", str(target)]) == 2
    (tmp_path / "disk" / "lost+found").mkdir(parents=True)
    assert main(["site", "restore", str(out), str(tmp_path / "disk")]) == 0 and count(config) == 500


def test_a_damaged_archive_does_not_take_the_place_of_a_sound_backup(config, tmp_path, capsys):
    write_backup(config, out := tmp_path / "north.zip")
    before = out.read_bytes()
    with archive_path(config.data_dir).open("r+b") as file:
        file.seek(8192)
        file.write(b"\xff" * 4096)
    assert main(["site", "backup", str(config.folder), "--out", str(out)]) == 1
    assert "hub.db: cannot be copied" in capsys.readouterr().err
    assert out.read_bytes() == before and not list(tmp_path.glob(".*"))


def test_the_schedule_keeps_the_newest_whatever_the_clock_says_and_follows_the_stations(config, own, monkeypatch):
    config, now_s = with_text(config, '[backup]\nfolder = "../backups"\nkeep = 3'), time.time()

    def numbers_after(hours):
        monkeypatch.setattr(time, "time", lambda: now_s + 3600 * hours)
        Upkeep(config, own(Database(config.data_dir))).turn()
        return [int(path.name.split("-")[-2]) for path in sorted(config.backup.folder.glob("North*"))]

    assert [numbers_after(hours) for hours in (0, 23, 25, 50)] == [[1], [1], [1, 2], [1, 2, 3]]
    (foreign := config.backup.folder / "mine.zip").write_bytes(b"")
    assert [numbers_after(hours) for hours in (-9000, -8999)] == [[2, 3, 4], [2, 3, 4]] and foreign.exists()
    revoke_station(config, "W01")
    assert numbers_after(-8998) == [2, 3, 4]
    restore_backup(max(config.backup.folder.glob("North*")), config.folder.with_name("new"))
    assert read_register(config.folder.with_name("new")).active == []


def test_a_backup_that_fails_is_a_fault_until_one_is_made(config, tmp_path, own):
    config, clock = with_text(config, '[backup]\nfolder = "../unmounted/backups"'), [0.0]
    upkeep = Upkeep(config, own(Database(config.data_dir)), lambda: clock[0])

    def faults():
        upkeep.turn()
        with (hub := SiteHub(config)).serving():
            hub.tick()
            return read_hub_status(config)["faults"]

    assert faults() == [f"the backup has failed: {config.backup.folder}: No such file or directory"]
    (tmp_path / "unmounted").mkdir()
    clock[0] = 600.0
    assert faults() == [] and len(list(config.backup.folder.iterdir())) == 1
    with snapshot(config.data_dir) as connection:
        assert read_state(connection, UPKEEP)["warnings"] == {}


def test_an_order_reaches_a_box_whose_last_command_is_ahead_of_the_restored_hubs_clock(config, tmp_path):
    def give(config, who, key):
        with closing(Database(config.data_dir)) as database, database.transaction() as connection:
            Archive(connection, 1).add_request(Order("acknowledge", 0, who, "", "movement"), key)

    def serve_until(config, wanted):
        with (hub := SiteHub(config)).serving():
            wait_for(lambda: box.beat() or hub.tick() or len(box.received[Stream.COMMANDS]) == wanted)

    give(config, "before", 1000)
    write_backup(config, tmp_path / "north.zip")
    give(config, "lost", 9000)
    with Box(config.folder / "boxes" / "001-W01") as box:
        serve_until(config, 2)
        restore_backup(tmp_path / "north.zip", tmp_path / "new")
        give(restored := load_hub_config(tmp_path / "new"), "at once", 2000)
        serve_until(restored, 3)
        give(restored, "later", 3000)
        serve_until(restored, 4)
    assert [decode(item.payload).who for item in box.received[Stream.COMMANDS]] == [
        "before",
        "lost",
        "at once",
        "later",
    ]


@pytest.mark.slow
def test_real_boxes_refill_a_restored_hub_with_their_acknowledgements_and_no_old_alarm_is_told(tmp_path, own):
    with http_server() as server:
        hook = f'[notify]\ngap_s = 0\n[[webhook]]\nname = "hook"\nurl = "{server.url}"\n{group("duty")}'
        site = LinkedSite(own, tmp_path, ("[mqtt]\n", f'{hook}[backup]\nfolder = "../backups"\n[mqtt]\n'))
        site.add(["tls"]).start("tls")
        site.play(40)
        site.monitor.wait_delivered()
        wait_for(lambda: list(tmp_path.glob("backups/*.zip")), "the scheduled backup")
        pitwall("site", "backup", site.folder, "--out", out := tmp_path / "north.zip")
        site.play(70)
        wait_for(lambda: server.told("duty"))
        pitwall("ack", site.config.path, "movement", "--station", "W01", "--who", "shift boss", "--why", "cleared")
        wait_for(lambda: site.monitor.status()["orders"] or site.monitor.status()["alarms"][0]["acknowledged"])
        site.play(75)
        wait_for(lambda: site.alarms()[-1]["change"] == "acknowledged" and len(server.told("duty")) == 2)
        site.hub.kill()
        wait_for(site.hub.has_left_nothing)
        pitwall("site", "restore", out, tmp_path / "new")
        shutil.rmtree(site.config.data_dir)
        (tmp_path / "new" / "archive").rename(site.config.data_dir)  # the boxes' own folders are within the site's
        with closing(sqlite3.connect(archive_path(site.config.data_dir))) as connection:
            assert connection.execute("SELECT count(*) FROM alarms WHERE name = 'movement'").fetchone() == (0,)
        server.requests.clear()
        site.hub.start()
        site.join("tls")
        site.play(80)
        wait_for(lambda: server.told("duty"))
        site.assert_hub_has_all()
        assert site.status()["alarms"][0]["acknowledged"]["who"] == "shift boss"
        assert server.told("duty") == [("acknowledged", "W01", "movement")]
