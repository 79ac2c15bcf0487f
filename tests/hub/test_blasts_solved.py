"""The hub's own engines, the gap filler and the network solution, allow for what the boxes do."""

import pytest

from edge.alarm.rules import Rules
from edge.gnss.records import Station
from edge.gnss.time import MINUTE, format_utc
from edge.hub.blasts import give_blast
from edge.link.payloads import Setup, decode
from edge.link.replication import Stream
from edge.state.blasts import Blast
from tests.hub.network.test_worker import THREE, box_changes_datum
from tests.hub.test_backfill import GAP_NS, STEP_M, STEP_NS, fill, outage, site_with
from tests.support.hub import START_NS, Outgoing
from tests.support.hub_network import Site
from tests.support.notify import record
from tests.support.site_network import step_at

pytestmark = pytest.mark.slow


def span(start_ns, end_ns):
    return {"who": "fitter", "why": "work", "since_utc": format_utc(start_ns), "until_utc": format_utc(end_ns)}


@pytest.mark.parametrize(("allowance_mm", "raised"), [(30, []), (10, ["movement"])])
def test_a_blast_in_a_gap_is_held_to_the_allowance(tmp_path, allowance_mm, raised):
    box, _ = stations = outage(STEP_M)
    config, revised = site_with(tmp_path, stations), Outgoing()
    setup = decode(box.sent[Stream.EVENTS][0].payload)._replace(rules=Rules(blast_allowance_mm=allowance_mm))
    revised.put(Stream.EVENTS, setup, START_NS + MINUTE)
    revised.deliver(config, "W01")
    give_blast(config, Blast(STEP_NS, "", "shotfirer", "bench 4"))
    late, alarms = fill(config)
    assert [each.name for each in alarms if each.change == "raised"] == raised
    assert late[-1].displacement_m[0] == pytest.approx(STEP_M, abs=0.004)


def test_a_gap_under_maintenance_is_not_judged(tmp_path):
    config = site_with(tmp_path, outage(STEP_M))
    record(config, "W01", "datum", "maintenance", evidence=span(GAP_NS, GAP_NS + 60 * MINUTE))
    late, alarms = fill(config)
    assert ({each.state for each in late}, alarms) == ({"settling"}, [])


@pytest.mark.parametrize(("step_mm", "changes"), [(15, []), (40, ["raised", "cleared"])])
def test_the_network_allows_for_a_blast_through_a_restart_and_is_rearmed(tmp_path, own, step_mm, changes):
    site = own(Site(tmp_path, "[network]", ("RIM", "W01"), 95, {"W01": step_at(45, (step_mm, 0, 0))}))
    site.boxes["W01"].put(Stream.EVENTS, Setup(Station(), rules=Rules(blast_allowance_mm=20)), START_NS)
    give_blast(site.config, Blast(START_NS + 44 * MINUTE, "", "shotfirer", "bench 4"))
    box_changes_datum(site, "W01", 85, "rearmed")
    site.deliver(52).work().close()
    site.deliver(99).work()
    assert site.changes("W01") == [("movement", change) for change in changes]


@pytest.mark.parametrize("name", ["W01", "SOUTH"])
def test_the_network_passes_over_an_antenna_that_is_lifted_under_maintenance(tmp_path, own, name):
    def lifted(second):
        return 0, 0, 0.3 * (45 * 60 < second < 60 * 60)

    site = own(Site(tmp_path, THREE, ("RIM", "EAST", "SOUTH", "W01"), 75, {name: {"motion": lifted}}))
    box_changes_datum(site, name, 20, "maintenance", **span(START_NS + 42 * MINUTE, START_NS + 63 * MINUTE))
    site.deliver(30).work().deliver(99).work()
    assert [site.changes(each) for each in site.boxes] == [[]] * 4
    assert site.rows()["W01"][-1]["time_utc"] > format_utc(START_NS + 70 * MINUTE)
