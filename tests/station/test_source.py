"""What the pages are given, by real boxes and a real hub."""

import signal
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from edge.alarm.orders import Order
from edge.errors import PitwallError
from edge.hub.source import HubSource
from edge.state.source import NoSuchStationError
from edge.state.verdict import judge
from edge.station.source import BoxSource
from edge.store.folder import requests_path
from tests.support.box import Box, wait_for
from tests.support.linked import LinkedSite, pitwall

HURRY = """
from edge.station.uplink import uplink
uplink.HEALTH_INTERVAL_S = uplink.ALARM_LIST_S = uplink.VITALS_S = 0.3
uplink.SKY_NS = 1
"""


@pytest.mark.parametrize("source", [None, "radio"], ids=["reference", "monitor"])
def test_a_box_that_has_never_run_is_empty(tmp_path, source):
    box = BoxSource(Box(tmp_path / "W01", str(tmp_path / "receiver"), source and str(tmp_path / source)).config)
    (status,) = box.stations()
    assert (status.state, status.age_s, status.alarms) == ("no-data", None, [])
    assert (box.span(box.title), box.sky(box.title), box.entries(box.title, 5)) == (None, None, [])
    assert box.series(box.title, 0, 2**62, 100).mean_mm.shape == (0, 3)
    with pytest.raises(NoSuchStationError):
        box.station("another")
    with pytest.raises(PitwallError, match="no datum"):
        box.give(box.title, Order("reset", 0, "surveyor", "too early"))


@pytest.fixture
def site(own, tmp_path):
    """Its wall has slid."""
    site = LinkedSite(own, tmp_path).add(["tls"])
    for box in (site.reference, site.monitor):
        box.start(HURRY)
    site.hub.start()
    own(site).join("tls")
    site.play(65)
    site.monitor.wait_delivered()
    return site


def changes(source):
    return [entry.text for entry in source.entries("W01", 99, only_alarms=True) if "no-data" not in entry.text][::-1]


@pytest.mark.slow
def test_the_hub_shows_what_the_box_does_and_its_orders_arrive_once_through_restarts(site):
    hub, box = HubSource(site.config), BoxSource(site.monitor.config)
    wait_for(lambda: hub.station("W01").backlog == 0 and hub.station("W01").trend)
    wait_for(
        lambda: hub.sky("REF") and hub.sky("W01") and hub.sky("W01").time_ns // 10**9 == box.sky("W01")[0] // 10**9
    )
    wait_for(lambda: abs(hub.station("W01").trend.time_ns - box.station("W01").trend.time_ns) < 1e6)
    at_hub, at_box = hub.station("W01"), box.station("W01")
    assert judge(at_hub).main == judge(at_box).main
    assert at_hub.as_json()["alarms"] == at_box.as_json()["alarms"]
    assert (at_hub.vitals[1:], at_hub.levels) == (at_box.vitals[1:], at_box.levels)
    assert (at_hub.reference_m, at_hub.satellites) == (at_box.reference_m, at_box.satellites)
    assert at_hub.trend.displacement_mm["east"] == pytest.approx(at_box.trend.displacement_mm["east"])
    assert at_hub.reference_age_s >= 0
    assert [each.satellite for each in hub.sky("W01").points] == sorted(each[0] for each in box.sky("W01").points)
    assert np.allclose(hub.span("W01"), box.span("W01"), rtol=0, atol=1e6)
    assert np.array_equal(*(each.series("W01", 0, 2**62, 1).high_mm for each in (hub, box)))
    assert BoxSource(site.reference.config).sky("REF").hdop < 2

    site.monitor.stop()
    site.hub.kill()
    assert box.sky("W01").points
    signed = ("--station", "W01", "--who", "surveyor", "--why", "new mast")
    pitwall("ack", site.config.path, "movement", *signed)
    pitwall("datum", site.config.path, "antenna", "--offset-mm", 0, 0, 2, *signed)
    site.hub.start()
    for _ in range(2):  # the second time, the box has lost its cursor, so the hub sends both again
        site.monitor.start(HURRY)
        wait_for(requests_path(site.monitor.data_dir).exists)
        site.join("tls")
        site.play(site.epoch + 4)
        site.monitor.stop(signal.SIGKILL)
        requests_path(site.monitor.data_dir).unlink()
    site.monitor.start(HURRY)
    wait_for(lambda: not hub.station("W01").orders)
    assert sorted(changes(box)) == ["datum antenna", "datum set", "movement acknowledged", "movement raised"]
    wait_for(lambda: sorted(changes(hub)) == sorted(changes(box)))
    assert box.station("W01").alarms[0].acknowledged == {"who": "surveyor", "why": "new mast"}


@pytest.mark.slow
def test_a_hub_that_lacks_an_alarm_is_put_right_by_the_boxs_list(site):
    with closing(sqlite3.connect(site.config.data_dir / "hub.db", timeout=30)) as archive, archive:
        archive.execute("UPDATE alarms SET change = 'cleared', time_ns = 2 * time_ns WHERE name = 'movement'")
    wait_for(lambda: site.hub.has_said("W01: movement raised, to agree with the box"))
    wait_for(lambda: site.status()["alarm"] == "movement")
