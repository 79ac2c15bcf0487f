import csv
import json
import re

import pytest

from edge.cli import main
from edge.formats.rinex.export import write_rinex
from edge.gnss import time
from tests.support.site_network import PIT, pit_streams, step_at

CONFIG = """
[network]
movement_mm = 20
[[baseline]]
name = "crack"
from = "W01"
to = "W02"
[[level]]
name = "amber"
displacement_mm = 30
watch = ["crack"]
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("network")
    for name, records in pit_streams(("RIM", "EAST", "W01", "W02"), 45, {"W02": step_at(35, (60, 0, 0))}).items():
        write_rinex(records, folder / f"{name}.rnx", folder / f"{name}.nav")
    for name, records in pit_streams(["W03"], 2, start_ns=time.from_calendar(2025, 3, 9)).items():
        write_rinex(records, folder / f"{name}.rnx", folder / f"{name}.nav")
    (folder / "network.toml").write_text(CONFIG)
    return folder


@pytest.fixture
def network(folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)

    def run(words):
        (folder / "out.csv").unlink(missing_ok=True)
        status = main(["network", *words.split(), "--out", "out.csv"])
        return status, "".join(capsys.readouterr())

    return run


def last_rows(folder):
    with (folder / "out.csv").open() as file:
        return {row["station"]: row for row in csv.DictReader(file)}


def test_positions_alarms_and_a_watched_baseline(network, folder):
    files = "--reference RIM.rnx EAST.rnx --monitor W01.rnx W02.rnx --orbits RIM.nav"
    status, said = network(f"{files} --config network.toml --baseline RIM W01 --alarms-out alarms.jsonl")
    assert status == 0, said
    rows = last_rows(folder)
    assert set(rows) == {"RIM", "EAST", "W01", "W02", "crack", "RIM-W01"}
    for name in ("EAST", "W01"):
        assert [float(rows[name][f"{axis}_m"]) for axis in "enu"] == pytest.approx(PIT[name].offset_m, abs=0.02)
    assert float(rows["W02"]["de_mm"]) == pytest.approx(60, abs=4)
    assert (rows["W02"]["references"], rows["crack"]["references"]) == ("RIM EAST", "W01")
    assert {name: row["alarm"] for name, row in rows.items() if row["alarm"] != "none"} == {
        "W02": "movement",
        "crack": "amber",
    }
    changes = map(json.loads, (folder / "alarms.jsonl").read_text().splitlines())
    raised = {(change["station"], change["name"]) for change in changes if change["change"] == "raised"}
    assert raised == {("W02", "movement"), ("crack", "movement"), ("crack", "amber")}
    assert "References: they agree" in said
    assert re.search(r"crack: amber from 2025-03-03T00:3\d:\d\dZ \(standing at the end\)", said)


def test_a_given_name_stays_text(network, folder):
    status, said = network("--reference RIM.rnx --monitor =a,b W01.rnx --orbits RIM.nav")
    assert status == 0
    assert last_rows(folder)["'=a,b"]["state"] == "ok"
    assert "one alone cannot be tested" in said


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("--reference RIM.rnx", 2, "needs a --monitor or a second reference"),
        ("--reference RIM.rnx --monitor RIM.rnx", 2, "'RIM' is the name of two"),
        ("--reference RIM.rnx --monitor B RIM.rnx", 2, "RIM.rnx: is given for both RIM and B"),
        ("--reference RIM.nav --monitor W01.rnx", 2, "RIM.nav: holds broadcast orbits"),
        ("--reference RIM.rnx --monitor W01.rnx --orbits W02.rnx", 2, "--orbits needs a navigation"),
        ("--reference RIM.rnx --monitor W09.rnx", 1, "W09.rnx"),
        ("--reference RIM.rnx --monitor W01.rnx --baseline W01 W09", 2, "'W09' is not one of"),
        ("--reference RIM.rnx --monitor W01.rnx --baseline W01 W01", 2, "both its ends"),
        ("--reference RIM.rnx --monitor W01.rnx --config network.toml", 2, "baseline crack: 'W02' is not one of"),
        ("--reference RIM.rnx --monitor W01.rnx", 1, "there are no orbits"),
        ("--reference RIM.rnx --monitor W01.rnx --orbits W03.nav", 1, "and the orbits from 2025-03-0[89]"),
        ("--reference RIM.rnx --monitor W03.rnx --orbits RIM.nav", 1, "do not overlap in time"),
        ("".join(f"--reference R{n} RIM.rnx " for n in range(7)), 2, "at most 6"),
    ],
)
def test_a_fault_is_named_and_nothing_is_written(network, folder, words, status, message):
    found, said = network(words)
    assert found == status and re.search(message, said), said
    assert not (folder / "out.csv").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[network]\nreferences = "RIM"', "must be a list of names"),
        ("[network]\nmovement_mm = 0", "movement_mm = 0 is not allowed"),
        ('[[baseline]]\nname = "a"\nfrom = "RIM"', "number 1: to is missing"),
        ('[[level]]\nname = "amber"', "give at least one of displacement_mm"),
        ('[[level]]\nname = "Movement"\ndisplacement_mm = 1', "it must differ from the other levels"),
        ('[[level]]\nname = "reference-moved"\ndisplacement_mm = 1', "has an alarm of that name"),
    ],
)
def test_a_fault_in_the_configuration_is_named(network, tmp_path, text, message):
    (path := tmp_path / "bad.toml").write_text(text)
    status, said = network(f"--reference RIM.rnx --monitor W01.rnx --config {path}")
    assert status == 2 and message in said and "bad.toml" in said, said
