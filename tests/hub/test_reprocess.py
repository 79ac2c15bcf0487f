"""Solving a simulated wall again from the hub's raw epochs, and what the hub says that it holds of them."""

import csv

import numpy as np
import pytest

from edge.cli import main
from edge.gnss.records import Epoch
from edge.gnss.time import MINUTE, SECOND, format_utc
from edge.hub import source as hub_source
from edge.hub.site.setup import add_station
from edge.hub.source import HubExports
from edge.simulate import Receiver, Scenario, simulate
from tests.support.hub import START_NS, Outgoing, make_site
from tests.support.outage import STEP_M, STEP_NS, outage, site_with

SPAN = ["--from", format_utc(START_NS + 140 * MINUTE), "--to", format_utc(START_NS + 220 * MINUTE)]
SIGNED = ["--who", "surveyor", "--why", "the pole is 1.55 m"]


def test_a_corrected_height_moves_the_positions_and_not_the_wall_and_the_original_stays(tmp_path, capsys):
    config = site_with(tmp_path / "site", outage(STEP_M))
    station = [str(config.path), "--station", "W01"]

    def columns(*flags):
        assert main(["export", *station, *SPAN, "--format", "csv", "--out", str(tmp_path / "out.csv"), *flags]) == 0
        rows = [row for row in csv.DictReader((tmp_path / "out.csv").open()) if row["state"] == "ok"]
        return {
            name: np.array([float(row[name]) for row in rows])
            for name in ("gps_seconds", "u_m", "de_mm", "du_mm", "su_mm")
        }

    original = columns()
    for name, *flags in (["pole"], ["raised", "--changed"]):
        assert main(["reprocess", *station, *SPAN, *SIGNED, "--name", name, "--antenna-height", "1.55", *flags]) == 0
    again, raised = columns("--version", "pole"), columns("--version", "raised")
    assert all(np.array_equal(original[name], values) for name, values in columns().items())
    assert len(again["u_m"]) == 160 > len(original["u_m"])  # the box had no reference for a while
    assert again["u_m"][0] - original["u_m"][0] == pytest.approx(-0.05, abs=0.003)
    assert np.abs(again["du_mm"]).max() < 3 * again["su_mm"].min() and raised["du_mm"] == pytest.approx(
        again["du_mm"] - 50, abs=3
    )
    is_after = again["gps_seconds"] * SECOND > STEP_NS + 10 * MINUTE
    assert again["de_mm"][is_after] == pytest.approx(1e3 * STEP_M, abs=3)
    source = HubExports(config).source
    assert source.version_series("W01", "POLE", START_NS, START_NS + 240 * MINUTE, 100).ok.sum() == 160
    assert not [record for origin, record in source.records("W01", 0, 2**62) if origin != "box"]

    capsys.readouterr()
    assert main(["reprocess", *station]) == 0 and "antenna height 1.55" in capsys.readouterr().out
    assert main(["reprocess", *station, *SPAN, *SIGNED, "--name", "Pole"]) == 2
    assert main(["reprocess", *station, "--from", "2025-04-01", "--to", "2025-04-02", *SIGNED, "--name", "later"]) == 1
    errors = capsys.readouterr().err
    assert "never overwritten" in errors and "no raw epoch of that time" in errors


@pytest.mark.parametrize("opened", [20, 1000])
def test_rinex_that_lacks_epochs_says_which(tmp_path, monkeypatch, caplog, opened):
    monkeypatch.setattr(hub_source, "_OPENED_BLOCKS", opened)
    config, box = make_site(tmp_path / "site"), Outgoing()
    add_station(config, "W01")
    records = simulate(Scenario(200 * 60, start_ns=START_NS), Receiver("W01"))
    box.put_records(
        each for each in records if not (isinstance(each, Epoch) and 69.9 < (each.time_ns - START_NS) / MINUTE < 99.9)
    )
    box.deliver(config, "W01")
    spans = HubExports(config).station("W01").epoch_spans((START_NS, START_NS + 210 * MINUTE), "receiver")
    assert (np.array(spans) - START_NS) / MINUTE == pytest.approx(np.array([[0, 69.5], [100, 199.5]]), abs=0.01)
    last = ["--from", format_utc(START_NS + 180 * MINUTE), "--to", format_utc(START_NS + 210 * MINUTE)]
    assert (
        main(["export", str(config.path), "--station", "W01", "--format", "rinex", *last, "--out", str(tmp_path / "o")])
        == 0
    )
    assert "10 min of the 30 min is missing: 2025-03-03T03:19:12Z to" in caplog.text
