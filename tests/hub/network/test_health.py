"""The hub's own process judges whether the network solution is alive."""

import time
from contextlib import closing

import pytest

from edge.cli import main
from edge.gnss.time import HOUR
from edge.hub.archive.database import Database
from edge.hub.network.health import HUNG_S, update_stale_alarm
from edge.hub.service import SiteHub
from edge.hub.site.register import read_register
from edge.hub.status import read_hub_status
from tests.support.hub import START_NS, HubProcess, solution_at, status_of, wait_for
from tests.support.hub_network import Site
from tests.support.site_network import step_at


def watch(site, up_s=HUNG_S):
    with closing(Database(site.config.data_dir)) as database, database.transaction() as connection:
        update_stale_alarm(
            site.config, read_register(site.config.folder), connection, up_s, START_NS + len(site.changes("RIM"))
        )
    return [change for name, change in site.changes("RIM") if name == "network-stale"]


def test_a_worker_that_hangs_or_falls_behind_raises_an_alarm(tmp_path, own, monkeypatch):
    site = own(Site(tmp_path, "[network]", ("RIM", "W01"), 45)).deliver(31).work()
    assert watch(site) == []
    with monkeypatch.context() as later:
        later.setattr(time, "time", lambda clock=time.time: clock() + HUNG_S)
        assert watch(site, up_s=1) == []
        assert watch(site) == ["raised"]
    assert watch(site) == ["raised", "cleared"]
    site.boxes["W01"].put_solutions([solution_at(2 * 3600)])
    site.boxes["W01"].deliver(site.config, "W01", START_NS + 3 * HOUR)
    assert watch(site)[2:] == ["raised"]
    assert "got no further" in status_of(site.config, "RIM")["alarms"][0]["evidence"]["reason"]
    site.configure("")
    assert watch(site)[3:] == ["cleared"]


def test_the_hubs_loop_raises_the_stale_alarm(tmp_path, own, monkeypatch):
    site = own(Site(tmp_path, "[network]", ("RIM", "W01"), 1))
    hub = SiteHub(site.config)
    with hub.serving():
        monkeypatch.setattr("edge.hub.service.steady_s", lambda: time.monotonic() + 10**9)
        hub.tick()
        assert "the network solution: it has not started" in read_hub_status(site.config)["faults"]
    assert site.changes("RIM") == [("network-stale", "raised")]


@pytest.mark.slow
def test_a_real_hub_runs_the_network_and_a_stopped_one_shows_none_of_it_as_ok(tmp_path, own, capsys):
    site = own(Site(tmp_path, "[network]", ("RIM", "W01"), 45, {"W01": step_at(35, (30, 0, 0))})).deliver(60)
    with HubProcess(site.config) as hub:
        wait_for(
            lambda: hub.has_said("W01: movement raised") and read_hub_status(site.config)["network"]["state"] == "ok"
        )
        assert main(["status", str(site.config.path)]) == 0
    *_, heading, _, reference, monitor = map(str.split, capsys.readouterr().out.splitlines())
    assert (heading[:3], reference[:3]) == (["The", "network", "solution,"], ["RIM", "reference", "ok"])
    assert monitor[:3] == ["W01", "monitor", "ok"] and abs(float(monitor[3]) - 30) < 4
    network = read_hub_status(site.config)["network"]
    assert {network["state"], *(each["state"] for each in network["stations"])} == {"no-data"}
