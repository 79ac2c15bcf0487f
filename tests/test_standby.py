"""A change of reference between real boxes and a real hub, over each kind of link."""

import math
import signal
import time

import pytest

from edge.cli import main
from tests.support.box import free_port, wait_for
from tests.support.linked import FAST_PLAN, pitwall
from tests.support.links import radio_channel
from tests.support.network import Mosquitto, find_mosquitto, started
from tests.support.released import as_released
from tests.support.standby import PLACES_M, StandbySite, longest_blind_s, step_mm

pytestmark = pytest.mark.slow
NAMES = ("REF", "W01", "REF2")
SIGNED = ("--who", "Ann", "--why", "mining")


def tied(site, links=("tls",), epochs=80):
    for name in NAMES:
        site.add(name, links)
    site.hub.start()
    site.switch_on(*NAMES)
    site.play(epochs - 2)
    site.wait_solved()
    wait_for(lambda: site.use("REF2").get("sigma_mm"))
    return site


def assert_smooth(site, *epochs):
    site.wait_solved()
    rows = site.rows()
    steps_mm = [round(step_mm(rows, epoch), 2) for epoch in epochs]
    print(f"steps of {steps_mm} mm; blind for {longest_blind_s(rows, epochs[0])} s")
    assert max(steps_mm) < 3
    assert longest_blind_s(rows, epochs[0]) <= 120
    assert site.raised(epochs[0] - 20) == []


def play_until_in_use(site, name):
    """Returns the epoch by which the monitor has changed over."""
    for _ in range(20):
        site.play(4)
        site.wait_solved()
        if site.use("W01")["name"] == name:
            return site.epoch
    raise AssertionError(f"{name} is not in use")


def test_over_tls_there_and_back_then_by_order_and_with_a_further_standby(own, tmp_path, capsys):
    site = tied(StandbySite(own, tmp_path))
    wait_for(lambda: site.status("REF2")["verdict"]["code"] == "standing-by" or site.play(1) or time.sleep(0.3))
    away = site.epoch
    site.switch_off("REF")
    site.play(30)
    site.wait_use("W01", name="REF2")
    site.switch_on("REF")
    back = play_until_in_use(site, "REF")
    site.play(20)
    site.wait_use("REF2", duty="standby")

    pitwall("site", "prefer", site.folder, "REF2", *SIGNED)
    site.wait_use("REF2", duty="in-use")
    ordered = site.epoch
    assert play_until_in_use(site, "REF2") - ordered <= 10
    pitwall("site", "revoke", site.folder, "REF")
    site.switch_off("REF")
    site.add("REF3")
    site.switch_on("REF3")
    site.play(60)
    wait_for(lambda: site.use("REF3").get("sigma_mm"))
    site.switch_off("REF2", signal.SIGTERM)
    last = site.epoch
    site.play(20)
    assert_smooth(site, away, back, ordered, last)

    wait_for(lambda: (site.status()["reference_use"] or {}).get("name") == "REF3")
    wait_for(lambda: site.status("REF3")["state"] == "ok" or site.play(1))
    point = site.export("coordinates", name="REF3").decode().splitlines()[-1].split(",")
    assert math.dist(map(float, point[1:4]), PLACES_M["REF3"]) < 0.015
    capsys.readouterr()
    assert main(["status", str(site.config.path), "--station", "REF3"]) == 0
    assert "in use; tied to E" in capsys.readouterr().out


def test_over_mqtt(own, tmp_path):
    if not find_mosquitto():
        pytest.skip("mosquitto is not installed")
    with started(Mosquitto(tmp_path)) as broker:
        login = '# broker = "mqtts://user:password@broker.example.com:8883"'
        site = tied(StandbySite(own, tmp_path, (login, f'broker = "mqtt://127.0.0.1:{broker.port}"')), ["mqtt"])
        site.switch_off("REF")
        site.play(20)
        assert_smooth(site, 80)


def test_over_the_radio_with_no_hub(own, tmp_path):
    plan = [edit for edit in FAST_PLAN if "monitors" not in edit[0]] + [("monitors = 10", "monitors = 3")]
    with radio_channel(3) as (ports, _):
        site = StandbySite(own, tmp_path, *plan)
        for name, port in zip(NAMES, ports, strict=True):
            site.add(name, ["radio"], ("/dev/ttyUSB0", port))
        site.switch_on(*NAMES)

        def play(count):
            for _ in range(count // 2):
                site.play(2)
                site.wait_solved()

        play(50)
        wait_for(lambda: site.use("REF2").get("sigma_mm"))
        site.switch_off("REF")
        site.play(4)
        play(16)
        assert site.use("W01")["name"] == "REF2"
        assert_smooth(site, 52)


def test_a_monitor_of_the_first_release_does_not_hear_a_standby(own, tmp_path):
    site = StandbySite(own, tmp_path)
    for name in NAMES:
        site.add(name)
    site.hub.start()
    site.switch_on("REF", "REF2")
    site.switch_on("W01", prelude=as_released())
    site.play(56)
    site.switch_off("REF")
    site.play(10)
    site.wait_use("REF2", duty="in-use")
    site.switch_on("REF")
    site.play(20)
    site.wait_solved()
    rows = site.rows()
    assert {rows[epoch]["state"] for epoch in range(61, 70)} == {"no-reference"}
    assert (rows[max(rows)]["state"], site.raised(40)) == ("ok", ["no-data"])


def test_a_second_source_keeps_a_monitor_seeing_while_the_hub_is_down(own, tmp_path):
    site, port = StandbySite(own, tmp_path), free_port()
    site.add("REF", ["tls"], ("[link]", f'[rtcm]\nlisten = "127.0.0.1:{port}"\n\n[link]'))
    box = site.add(
        "W01", ["tls"], ('# second_source = "socket://10.0.5.10:2101"', f'second_source = "socket://127.0.0.1:{port}"')
    )
    site.hub.start()
    site.switch_on("REF")
    site.switch_on("W01")
    site.play(56)
    site.wait_solved()
    site.hub.kill()
    site.play(30)
    site.wait_use("W01", name="the second source")
    box.wait(lambda status: status["faults"] == ["the first source of the reference is silent"])
    site.hub.start()
    for each in site.boxes.values():
        each.wait_link("tls")
    back = play_until_in_use(site, "REF")
    site.play(20)
    assert_smooth(site, 60, back)
    assert not box.status()["faults"]
