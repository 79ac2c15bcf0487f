"""Boxes, hubs and data of the first release, which is built from git. The site is the simulated deep pit."""

import sqlite3
import subprocess
import sys
from contextlib import closing
from functools import cache

import numpy as np
import pytest

from edge.simulate import Scenario
from edge.simulate.ubx import simulate_ubx
from edge.solve.checkpoint import read
from tests.support import hub_network, pit
from tests.support.box import SCENARIO, Site, rows_of, wait_for
from tests.support.linked import LinkedSite
from tests.support.released import as_released, released_tree
from tests.support.site_network import step_at

pytestmark = pytest.mark.slow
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
    assert site.saved()["datum"] == old["datum"] and site.box.export("csv").startswith(csv)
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


@pytest.mark.parametrize("old", ["box", "hub"])
def test_an_old_box_works_with_a_new_hub_and_a_new_box_with_an_old_hub(own, tmp_path, old):
    site = LinkedSite(own, tmp_path).add(["tls"])
    site.hub.tree = released_tree() if old == "hub" else None
    site.start("tls", as_released() * (old == "box"))
    site.play(49)
    trend = wait_for(lambda: (trend := site.status()["trend"]) and trend["displacement_mm"] and trend)
    assert bool(trend["hidden"]) == (old == "hub")
    site.play(75)
    site.assert_hub_has_all()
    assert site.status()["alarm"] == "movement"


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
    subprocess.run([sys.executable, "-c", _NETWORK, site.config.path], cwd=released_tree(), check=True)
    before = site.rows()["W01"]
    after = site.deliver(101).work().rows()["W01"][len(before) :]
    assert len(before) > 100 and len(lengths_mm(after, "d")) >= len(after) - 2 > 60
    assert (lengths_mm(after, "s")[:10] < 1.5 * lengths_mm(before, "s")[-1]).all()
    assert lengths_mm(after, "d")[-1] == pytest.approx((15, 0, 0), abs=4)
    assert site.changes("W01") == [("movement", "raised")]
