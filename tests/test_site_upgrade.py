"""`pitwall site upgrade`, with real wheels, real signatures, and a hub and boxes as real processes."""

import os
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import replace

import pytest

import edge
from edge.cli import main
from edge.hub import rollout
from edge.hub.status import read_stations
from edge.simulate.ubx import simulate_ubx
from edge.station import releases
from edge.station.releases import Releases, read_releases
from tests.support.box import RECEIVERS, SCENARIO, rows_of, wait_for
from tests.support.linked import SLIDE_EPOCH, LinkedSite, pitwall
from tests.support.wheels import Signer, built_wheel

pytestmark = pytest.mark.slow

NEW = "9.1.0"
IN_RUN = "edge/cli/services.py", "    supervisor.run()\n"
NEW_FORMAT = "edge/store/database.py", "Schema(_VERSION_1)", "Schema(_VERSION_1, 'CREATE TABLE more (it)')"
NO_LINK = "edge/station/uplink/uplink.py", "self._link.start()", "pass"


@pytest.fixture(scope="session")
def wheel(tmp_path_factory):
    base = tmp_path_factory.getbasetemp()
    return built_wheel((base.parent if base.name.startswith("popen-") else base) / "wheel")


@pytest.fixture
def signer(tmp_path, tool):
    return Signer(tool("minisign"), tmp_path / "signer")


class Upgraded(LinkedSite):
    """Its receivers send the next epoch twice a second, once each box has dialled again."""

    def begin(self, signer, trial_minutes=0.7):
        opted = "[link]", f'[upgrade]\npublic_keys = ["{signer.public_key}"]\ntrial_minutes = {trial_minutes}\n[link]'
        self.add(["tls"], [opted], [opted]).start("tls", prelude="import os; os.setsid()")
        self.play(20)
        wait_for(
            lambda: [each.software and each.software.stage for each in read_stations(self.config)] == ["ready"] * 2
        )
        self._is_over, self.sent = threading.Event(), 20
        self._thread = threading.Thread(target=self._receivers, daemon=True)
        return self

    def keep_still(self):
        self._thread.start()
        return self

    def _receivers(self):
        streams = {name: simulate_ubx(replace(SCENARIO, duration_s=30 * 600), RECEIVERS[name]) for name in RECEIVERS}
        for number, (rover, reference) in enumerate(zip(streams["rover"], streams["reference"], strict=True)):
            if number >= 20:
                for box, burst in ((self.reference, reference), (self.monitor, rover)):
                    with suppress(OSError):
                        box.wire.follow()
                        box.wire.emit(burst)
                self.sent = number + 1
                if self._is_over.wait(0.5):
                    return

    def order(self, path, *flags):
        pitwall("site", "upgrade", self.folder, path, *flags)

    def clauses(self):
        return rollout.progress(rollout.read_rollout(self.folder), read_stations(self.config))

    def wait_clause(self, name, start):
        for _ in range(3):
            with suppress(AssertionError):
                wait_for(lambda: self.clauses()[name].startswith(start))
                return self.clauses()[name]
        raise AssertionError((self.clauses(), self.monitor.messages))

    def cut_power(self):
        os.killpg(self.monitor.process.pid, signal.SIGKILL)
        self.monitor.process.wait()
        self.monitor.start("import os; os.setsid()")

    def assert_watched(self):
        """The series goes on from the same datum, with no alarm of the wall."""
        self.monitor.wait_solved(self.sent + 2)
        assert self.monitor.wait(lambda status: status["state"] == "ok")["alarm"] in ("none", "no-data")
        assert [(each["name"], each["change"]) for each in self.monitor.alarms()].count(("datum", "set")) == 1

    def close(self):
        self._is_over.set()
        for box in (self.monitor, self.reference):
            with suppress(OSError):
                os.killpg(box.process.pid, signal.SIGKILL)
        super().close()


@pytest.fixture
def site(own, tmp_path, signer):
    return Upgraded(own, tmp_path).begin(signer)


def test_one_box_goes_first_and_the_release_outlasts_a_power_cut(site, signer, wheel, capsys):
    site.keep_still().order(signer.release(wheel, NEW))
    assert site.clauses() == {"W01": rollout.SENDING, "REF": "it waits for W01, which goes first"}
    site.wait_clause("W01", "done")
    site.wait_clause("REF", "done")
    assert [site.status(name)["software"]["summary"] for name in ("W01", "REF")] == [NEW, NEW]
    site.cut_power()
    site.assert_watched()
    command = [sys.executable, "-m", "edge.cli", "status", site.monitor.path]
    assert NEW in subprocess.run(command, capture_output=True, text=True).stdout
    assert sorted(os.listdir(site.monitor.data_dir / "releases")) == [NEW, "releases.json"]
    assert main(["site", "upgrade", str(site.folder), str(signer.release(wheel, "9.0.5"))]) == 2
    assert f"it runs {NEW}" in capsys.readouterr().err


def test_a_forged_and_a_broken_wheel_are_refused_with_no_restart(site, signer, wheel, tool, tmp_path):
    site.keep_still().order(Signer(tool("minisign"), tmp_path / "stranger").release(wheel, NEW))
    assert "its signature is not by a key" in site.wait_clause("W01", "failed")
    assert site.clauses()["REF"] == "stopped, as it has failed at W01"
    site.order(signer.release(wheel, NEW, [("edge/station/loop.py", "import json", "import missing")]))
    assert "No module named 'missing'" in site.wait_clause("W01", "failed")
    assert site.monitor.messages.count("started as a") == 1
    times_s = [float(row["gps_seconds"]) for row in rows_of(site.monitor.export("csv"))]
    assert len(times_s) == round((times_s[-1] - times_s[0]) / 30) + 1


@pytest.mark.parametrize(
    ("changes", "cause"),
    [([(*IN_RUN, "    raise SystemExit(3)\n")], "it stopped"), ([NEW_FORMAT, NO_LINK], "it went without")],
    ids=["crash", "no link, and a newer folder"],
)
def test_a_release_that_fails_its_trial_is_taken_back(site, signer, wheel, changes, cause):
    before = site.monitor.export("csv")
    site.keep_still().order(signer.release(wheel, NEW, changes))
    assert f"{NEW} was taken back, as {cause}" in site.wait_clause("W01", "failed")
    site.assert_watched()
    assert site.status()["software"]["version"] == edge.__version__ and site.monitor.export("csv").startswith(before)
    raw = site.monitor.export("raw")
    assert len(rows_of(site.monitor.export("csv"))) >= raw.count(b"\xb5\x62\x02\x15") - 20  # the trial's too


def test_power_cuts_while_it_comes_and_in_its_trial_only_delay_it(site, signer, wheel):
    data_dir = site.monitor.data_dir
    site.keep_still().order(signer.release(wheel, NEW), "--station", "W01")
    for has_come in (
        lambda stored: stored.cursor,
        lambda stored: (data_dir / "releases" / NEW).exists(),
        lambda stored: stored.starts,
    ):
        wait_for(lambda has_come=has_come: has_come(read_releases(data_dir)))
        site.cut_power()
    site.wait_clause("W01", "done")
    site.assert_watched()


def test_a_box_in_alarm_waits_even_with_the_wheel_in_hand(site, signer, wheel):
    site.play(SLIDE_EPOCH + 20)
    site.monitor.wait(lambda status: status["alarm"] == "movement")
    wait_for(lambda: site.status()["alarm"] == "movement")
    site.order(signer.release(wheel, NEW))
    assert site.clauses()["W01"] == "it waits, as an alarm stands at W01"
    site.monitor.stop()
    key = rollout.read_rollout(site.folder).key
    releases.write_releases(site.monitor.data_dir, Releases(cursor=key + 1000, is_due=True))
    shutil.copy(site.folder / "upgrade" / f"{key}.bundle", site.monitor.data_dir / "releases/bundle")
    site.monitor.start("import os; os.setsid()")
    wait_for(lambda: site.clauses()["W01"] == "it waits, as an alarm stands")
    assert not read_releases(site.monitor.data_dir).trial
