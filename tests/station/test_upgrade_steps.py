"""The steps of an upgrade at a box and the turns at the hub, one by one."""

import io
import os
import zipfile
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import pytest

from edge.cli import main
from edge.hub import rollout
from edge.hub.rollout import SENDING, Rollout
from edge.link import upgrade
from edge.link.replication import MAX_LATEST_BYTES, Stream
from edge.link.upgrade import Software
from edge.station import releases
from edge.station import upgrade as at_box
from edge.station.events import EventLog
from edge.station.releases import Releases, read_releases, write_releases
from tests.support.box import Box
from tests.support.hub import make_site
from tests.support.web_source import alarm, quiet

KEY = 7 * upgrade.MOST_PIECES


def wheel_of(version, name="pitwall_edge"):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr(f"{name}-{version}.dist-info/METADATA", "")
    return data.getvalue()


def upgrader(tmp_path, monkeypatch, opted_in=True):
    monkeypatch.setattr(at_box.Upgrader, "_run", lambda self: None)
    sections = {"upgrade": {"public_keys": ["RW" + "A" * 54]}} if opted_in else {}
    config = Box(tmp_path / "REF", "/dev/serial0", **sections).config
    return at_box.Upgrader(config, SimpleNamespace(status=quiet), EventLog(lambda: None), None)


def test_a_wheel_goes_on_where_it_was_cut_off_and_a_new_order_starts_again(tmp_path, monkeypatch):
    old, new = os.urandom(90_000), os.urandom(50_000)
    upgrader(tmp_path, monkeypatch).commit(Stream.UPGRADE, upgrade.pieces(KEY, old)[:5])
    for piece in upgrade.pieces(2 * KEY, new):
        inbox = upgrader(tmp_path, monkeypatch)
        assert inbox.cursor(Stream.UPGRADE) in (KEY + 4, piece.key - 1) and inbox.software.stage != "installing"
        inbox.commit(Stream.UPGRADE, [piece])
    assert (tmp_path / "REF/data/releases/bundle").read_bytes() == new and inbox.software.stage == "installing"


def test_a_box_that_has_not_opted_in_stores_nothing(tmp_path, monkeypatch):
    inbox = upgrader(tmp_path, monkeypatch, opted_in=False)
    inbox.commit(Stream.UPGRADE, upgrade.pieces(KEY, b"wheel"))
    assert inbox.software.stage == "off" and not (tmp_path / "REF/data").exists()


def test_a_box_refuses_an_older_release_whatever_the_hub_says(tmp_path, monkeypatch):
    with pytest.raises(at_box.PitwallError, match=r"0\.1\.0 is not newer"):
        upgrader(tmp_path, monkeypatch)._unpack(wheel_of("0.1.0"))


class PowerCut(BaseException):
    pass


@pytest.mark.parametrize("cut_at", range(1, 12))
def test_the_way_back_survives_a_power_cut_at_each_step(tmp_path, monkeypatch, cut_at):
    write_releases(tmp_path, Releases(trial="9.0", starts=2))
    releases.copy_folder(tmp_path).mkdir()
    for name in ("pitwall.db", "pitwall.db-wal", "datum.json"):
        (tmp_path / name).write_text("new")
        if not name.endswith("-wal"):
            (releases.copy_folder(tmp_path) / name).write_text("old")
    renamed = []

    def rename(path, target, rename=Path.rename):
        renamed.append(path)
        if len(renamed) == cut_at:
            raise PowerCut
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", rename)
    for _ in range(2):
        with suppress(PowerCut):
            releases.hand_over(tmp_path, "edge.cli", [], runs_box=True)
    assert [(tmp_path / name).read_text() for name in ("pitwall.db", "datum.json")] == ["old", "old"]
    stored = read_releases(tmp_path)
    assert not (tmp_path / "pitwall.db-wal").exists() and not stored.trial and "cut short twice" in stored.failure


def test_a_release_that_hangs_is_found_out(monkeypatch):
    monkeypatch.setattr(releases, "SILENT_S", 0.01)
    heard, told = os.pipe()
    os.write(told, b".\n")
    assert releases._watch(heard, 60) == "it hung"
    os.close(told)
    assert releases._watch(heard, 60) == "it stopped"
    os.close(heard)


def test_nobody_but_the_folders_owner_runs_what_lies_there(tmp_path, monkeypatch):
    write_releases(tmp_path, Releases("9.0"))
    (tmp_path / "releases/9.0/edge").mkdir(parents=True)
    started = []
    monkeypatch.setattr(os, "execv", lambda _, words: started.append(words[-2]))
    for user in (os.geteuid(), os.geteuid() + 1):
        monkeypatch.setattr(os, "geteuid", lambda user=user: user)
        releases.hand_over(tmp_path, "edge.cli", ["status"], runs_box=False)
    assert started == [str(tmp_path / "releases/9.0")]


def test_a_report_fits_a_frame_and_a_damaged_one_is_refused():
    report = upgrade.encode_software(Software("1.2.3", "failed", 2**52, "é" * 200))
    assert len(report) == MAX_LATEST_BYTES and upgrade.decode_software(report)[:3] == ("1.2.3", "failed", 2**52)
    for damaged in (b"", report[:9], b'\1["<b>",1,2]', b"\2" + report[1:]):
        with pytest.raises(ValueError):
            upgrade.decode_software(damaged)


@pytest.mark.parametrize(
    ("done", "changes", "sent_to"),
    [
        ("", {}, "A"),
        ("", {"A": {"software": Software("2.0", "trial")}}, ""),
        ("", {"A": {"backlog": 5000}}, ""),
        ("", {"A": {"links": {"radio": "up", "tls": "silent"}}}, ""),
        ("A", {}, "B C"),
        ("A", {"A": {"standing": [alarm("movement")]}}, ""),
        ("A", {"B": {"standing": [alarm("movement")]}}, "C"),
        ("A", {"B": {"software": Software("1.0", "failed", KEY)}}, ""),
        ("A", {"B": {"software": Software("1.0", "failed", 0)}}, "B C"),
        ("A B C", {}, "R1"),
        ("A B C", {"C": {"standing": [alarm("movement")]}}, ""),
        ("A B C R1", {}, "R2"),
    ],
)
def test_whose_turn_it_is(done, changes, sent_to):
    order, stations = Rollout(KEY, "2.0", ["A", "B", "C", "R1", "R2"]), []
    for name in order.stations:
        fields = {"name": name, "role": "reference" if "R" in name else "monitor", "links": {"tls": "up"}, "backlog": 3}
        software = Software("2.0" if name in done.split() else "1.0", "ready")
        stations.append(quiet()._replace(**fields | {"software": software} | changes.get(name, {})))
    assert [name for name, clause in rollout.progress(order, stations).items() if clause == SENDING] == sent_to.split()


@pytest.mark.parametrize(
    ("wheel", "signature", "expected"),
    [
        (wheel_of("2.0")[:-9], b"", "it.whl: is not a wheel, or is damaged"),
        (wheel_of("2.0", "numpy"), b"", "is not a wheel of pitwall-edge"),
        (bytes(upgrade.MOST_WHEEL_BYTES + 1), b"", "is larger than the limit"),
        (wheel_of("2.0"), None, "minisign -Sm it.whl"),
        (wheel_of("2.0"), b"-----BEGIN PGP", "is not a signature by minisign"),
        (wheel_of("2.0"), b"untrusted comment:", "no station can take 2.0"),
    ],
    ids=range(6),
)
def test_a_wrong_order_is_refused_and_nothing_is_stored(tmp_path, capsys, wheel, signature, expected):
    site = make_site(tmp_path / "site")
    (tmp_path / "it.whl").write_bytes(wheel)
    if signature is not None:
        (tmp_path / "it.whl.minisig").write_bytes(signature)
    assert main(["site", "upgrade", str(site.folder), str(tmp_path / "it.whl")]) == 2
    assert expected in capsys.readouterr().err and not (site.folder / "upgrade").exists()
