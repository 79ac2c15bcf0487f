from types import SimpleNamespace
from wsgiref.util import setup_testing_defaults

import bottle
from prometheus_client.parser import text_string_to_metric_families

from edge.gnss.time import HOUR
from edge.web.metrics import add_routes
from tests.support.hub_statuses import NOW_NS, silent_status, standing, status_of


def scrape(*views, kind="hub", process="running"):
    """By the metric's name and its labels' values."""
    status = {"process": process, "faults": []}
    app, request, heads = bottle.Bottle(), {"PATH_INFO": "/metrics"}, []
    add_routes(app, SimpleNamespace(kind=kind, title="North", status=lambda: status, stations=lambda: views))
    setup_testing_defaults(request)
    text = b"".join(app(request, lambda *head: heads.extend(head))).decode()
    assert heads[0] == "200 OK" and "version=0.0.4" in dict(heads[1])["Content-Type"]
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    return {(each.name.removeprefix("pitwall_"), *each.labels.values()): each.value for each in samples}


def test_a_fresh_station_gives_its_motion_alarms_and_health():
    found = scrape(status_of(standing=[standing("red"), standing("movement", acknowledged={"who": "surveyor"})]))
    assert found["running", "hub", "North"] == found["station_ok", "W01"] == 1
    assert found["displacement_millimeters", "W01", "north"] == -16
    assert found["velocity_millimeters_per_day", "W01", "3d", "1h"] == 41
    assert (found["alarm_level", "W01"], found["alarms_unacknowledged", "W01"]) == (3, 1)
    assert found["hidden_displacement_millimeters", "W01", "height"] == 16.4
    assert found["hidden_velocity_millimeters_per_day", "W01", "plan"] == 8.5
    assert found["disk_free_bytes", "W01"] == 9e8


def test_a_silent_station_gives_only_its_ages_and_what_stands():
    found = scrape(silent_status(), silent_status("W02", standing=[standing("amber")]))
    assert {key[0] for key in found if key[1] == "W01"} == {
        *("station_ok", "station_info", "alarms_unacknowledged", "data_age_seconds", "link_age_seconds"),
        "station_verdict",
    }
    assert (found["station_ok", "W01"], found["alarm_level", "W02"]) == (0, 2)


def test_an_unfit_solution_and_an_old_trend_are_left_out():
    old = status_of().trend._replace(time_ns=NOW_NS - HOUR)
    found = scrape(status_of(state="settling"), status_of("W02", trend=old))
    assert {key[:2] for key in found if "millimeters" in key[0]} == {
        ("displacement_millimeters", "W02"),
        ("displacement_sigma_millimeters", "W02"),
    }


def test_a_box_without_epochs_tells_of_its_disk_only_while_it_runs():
    assert ("disk_free_bytes", "W01") in scrape(silent_status(), kind="box")
    hung = scrape(silent_status(), kind="box", process="not-responding")
    assert ("disk_free_bytes", "W01") not in hung and hung["running", "box", "North"] == 0


def test_a_name_stays_text():
    name = 'Süd "3"\\n} 1\npitwall_running 0'
    assert scrape(status_of(name))["station_ok", name] == 1
