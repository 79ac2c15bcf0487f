"""Real boxes and a real hub. The monitor has its reference from the link alone."""

import json
import resource
import signal
import subprocess

import numpy as np
import pytest

from edge.cli import main
from edge.formats.files.reader import read_records
from tests.support.box import rows_of, solve_files, wait_for
from tests.support.linked import FAST_PLAN, SLIDE_M, LinkedSite, bursts, edit, has_reached, pitwall, utc
from tests.support.links import radio_channel
from tests.support.network import Mosquitto, Network, find_mosquitto, started
from tests.support.simulated import epochs_of

LEVEL = ("[link]\n", '[[level]]\nname = "amber"\ndisplacement_mm = 20\n\n[link]\n')


def changes(records):
    return [(record["name"], record["change"]) for record in records if record["name"] != "no-data"]


def assert_same_rinex(folder, hubs, boxes, count):
    epochs = []
    for name, data in (("hub.rnx", hubs), ("box.rnx", boxes)):
        (folder / name).write_bytes(data)
        epochs.append(epochs_of(read_records([folder / name])))
    assert len(epochs[0]) == count
    for (time_ns, copy), (true_ns, original) in zip(*epochs, strict=True):
        assert (time_ns, copy["satellite"].tolist()) == (true_ns, original["satellite"].tolist())
        assert copy["flags"].tolist() == original["flags"].tolist()
        np.testing.assert_allclose(copy["code_m"], original["code_m"], rtol=0, atol=0.01)
        np.testing.assert_allclose(copy["phase_cycles"], original["phase_cycles"], rtol=0, atol=0.003)


@pytest.mark.slow
def test_over_tls_through_a_kill_and_an_outage(own, tmp_path, capsys):
    site = LinkedSite(own, tmp_path).add(["tls"], monitor_edits=[LEVEL]).start("tls")
    monitor, reference = site.monitor, site.reference
    site.play(45)
    site.play(65)
    monitor.stop(signal.SIGKILL)
    monitor.start()
    site.join("tls")
    site.play(75)

    site.hub.kill()
    reference.wait_link(None)
    site.play(85, is_relayed=False)
    reference.stop(signal.SIGKILL)
    reference.start()
    pitwall("site", "request", site.folder, "W01", "--from", utc(3, -1), "--to", utc(80, -1))
    site.hub.start()
    site.join("tls")
    site.play(125)

    site.assert_hub_has_all()
    assert sorted(changes(site.alarms())) == [("amber", "raised"), ("datum", "set"), ("movement", "raised")]
    wait_for(lambda: site.status()["requests"][0]["is_whole"])
    assert site.export("raw") == monitor.export("raw", "--from", utc(3, -1), "--to", utc(80, -1))
    assert b"".join(bursts("rover")[4:79]) in site.export("raw")
    for box in (monitor, reference):
        name = box.config.name
        wait_for(lambda name=name: has_reached(site.status(name)["epochs_until_utc"], 119))
        assert_same_rinex(tmp_path, site.export("rinex", name=name), box.export("rinex", "--to", utc(120, -1)), 120)

    wait_for(lambda: any("solved late" in event["text"] for event in site.status()["events"]))
    rows = rows_of(site.export("csv"))
    late = [row for row in rows if row["late"] == "1" and row["state"] == "ok"]
    assert len(late) >= 10
    assert all(row["state"] == "no-reference" for row in rows_of(monitor.export("csv"))[75:85])
    shown_mm = [[float(row[axis]) for axis in ("de_mm", "dn_mm", "du_mm")] for row in [*late, rows[-1]]]
    assert np.abs(shown_mm - 1e3 * np.array(SLIDE_M)).max() < 8

    capsys.readouterr()
    pitwall("status", monitor.path)
    pitwall("status", site.config.path, "--station", "W01")
    said = capsys.readouterr().out
    assert all(words in said for words in ("tls: up, in use", "backlog    none", "the hub is running", "amber"))


@pytest.mark.slow
def test_over_mqtt_into_a_log_that_others_can_read(own, tmp_path, tool):
    if not find_mosquitto():
        pytest.skip("mosquitto is not installed")
    with started(Mosquitto(tmp_path)) as broker:
        login = '# broker = "mqtts://user:password@broker.example.com:8883"'
        site = LinkedSite(own, tmp_path, (login, f'broker = "mqtt://127.0.0.1:{broker.port}"')).add(["mqtt"])
        site.start("mqtt").play(40)
        site.assert_hub_has_all()
    box = site.monitor
    assert box.status()["state"] == "ok"
    assert box.export("csv") == solve_files(tmp_path, box.export("raw", "--log", "reference"), box.export("raw"))
    logged = epochs_of(read_records([tmp_path / "reference.raw"]))
    command = [tool("convbin"), "-r", "rtcm3", "-tr", "2025/03/03", "05:30:00", "-o", "theirs.obs", "reference.raw"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert (tmp_path / "theirs.obs").read_text().count("\n> 2025") == len(logged) >= 38


@pytest.mark.slow
def test_a_box_fails_over_to_the_radio_and_back(own, tmp_path):
    with radio_channel(3) as ((hub_port, *ports), _):
        site = LinkedSite(own, tmp_path, ('# port = "/dev/ttyUSB0"', f'port = "{hub_port}"'), *FAST_PLAN)
        with started(Network(site.config.address.port)) as network:
            detour = (f':{network.target_port}"', f':{network.port}"')
            site.add(["tls", "radio"], *([("/dev/ttyUSB0", port), detour] for port in ports)).start("tls")
            site.play(4)
            for medium, end in (("radio", 10), ("tls", 16)):
                network.set_down(medium == "radio")
                site.join(medium)
                site.play(end)
                site.assert_hub_has_all()
                assert all(row["state"] != "no-reference" for row in rows_of(site.export("csv"))[end - 4 :])


@pytest.mark.slow
def test_alarms_and_health_leave_a_box_whose_card_takes_nothing(own, tmp_path):
    site = LinkedSite(own, tmp_path).add(["tls"]).start("tls")
    site.play(45)
    site.monitor.wait_delivered()
    resource.prlimit(site.monitor.process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
    site.play(65)
    wait_for(lambda: ("movement", "raised") in changes(site.alarms()))
    site.play(66)
    status = wait_for(lambda: "cannot be written" in ((status := site.status())["fault"] or "") and status)
    assert (status["alarm"], has_reached(status["solutions_until_utc"], 45)) == ("movement", False)

    resource.prlimit(site.monitor.process.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
    site.play(68)
    site.assert_hub_has_all()
    assert len(rows_of(site.export("csv"))) == 68


@pytest.mark.slow
def test_a_new_card_is_heard_though_the_hub_is_ahead_of_it(own, tmp_path):
    site = LinkedSite(own, tmp_path).add(["tls"]).start("tls")
    site.play(5)
    site.monitor.stop()
    site.monitor.start().wait_link("tls")
    site.monitor.wait_delivered()
    site.monitor.stop()
    edit(site.monitor.path, ('"data"', '"new card"'))
    site.monitor.start()
    wait_for(lambda: any("new card" in event["text"] for event in site.status()["events"]))


def test_a_spent_budget_leaves_the_monitor_its_reference_and_says_so(own, tmp_path):
    budget = [("# monthly_megabytes = 500", "monthly_megabytes = 1")]
    site = LinkedSite(own, tmp_path).add(["tls"], budget, budget)
    for box in (site.reference, site.monitor):
        box.data_dir.mkdir()
        (box.data_dir / "tls-bytes.json").write_text(json.dumps({"version": 1, "month": "2025-03", "bytes": 10**6}))
    site.start(None).play(8)
    status = site.monitor.status()
    assert (status["state"], status["link"]["backlog"]["solutions"]) == ("settling", 8)
    assert "the reference's epochs every 30 s" in status["faults"][0]


def test_a_box_refuses_the_key_of_another(own, tmp_path, capsys, caplog):
    site = LinkedSite(own, tmp_path).add(["tls"])
    edit(site.monitor.path, ('"link.key"', f'"{site.reference.path.with_name("link.key")}"'))
    assert main(["run", str(site.monitor.path)]) == 2
    assert "is the key of 'REF', a reference" in capsys.readouterr().err + caplog.text
