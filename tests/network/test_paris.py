"""Four real stations under a strong ionosphere. tests/campaign/network.py has the whole trial."""

import numpy as np
import pytest

from edge.network.plan import NetworkPlan
from tests.campaign.cold_starts import started_after
from tests.campaign.network import PANA_M, minutes_to_name, scatter_mm
from tests.support.site_network import PARIS_REFERENCES, run_paris

pytestmark = pytest.mark.slow


def test_the_monitor_is_where_rtklib_puts_it_and_nothing_moves(field_data):
    run = run_paris(field_data, NetworkPlan(PARIS_REFERENCES, ("PANA",)))
    assert run.raised() == {}
    assert run.of("PANA")[-1].solution.enu_m == pytest.approx(PANA_M, abs=0.006)
    assert run.of("PANA")[-1].references == PARIS_REFERENCES


def test_the_network_scatters_less_than_one_baseline_over_evenly_spaced_starts(field_data):
    scatters_mm = [scatter_mm(field_data, hour)[0] for hour in range(6)]
    network_mm, single_mm = np.median(np.linalg.norm(scatters_mm, axis=2), axis=0)
    assert network_mm < single_mm


@pytest.mark.parametrize("name", PARIS_REFERENCES)
def test_20_mm_is_pinned_on_the_reference_that_moved(field_data, name):
    minutes, others = minutes_to_name(field_data, name, 20, "east", 5)
    assert 0 < minutes < 60
    assert not {alarm for _, alarm in others} & {"reference-moved", "movement"}


def test_a_first_fix_that_is_wrong_is_put_right_before_it_becomes_the_datum(field_data):
    run = run_paris(field_data, NetworkPlan(PARIS_REFERENCES, ("PANA",)), (2, 5))
    fit_m = [row.solution.enu_m for row in run.of("PANA") if row.solution.state == "ok"]
    assert np.abs(np.subtract(fit_m, PANA_M)).max() < 0.015


def test_a_wrong_fix_is_not_believed_while_the_phase_has_run_on(field_data):
    worst_mm, is_raised = started_after(field_data, "ignf", "pana", 180)
    assert worst_mm < 20 and not is_raised
