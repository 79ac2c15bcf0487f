"""How the references' survey bears on a monitor's position."""

import numpy as np
import pytest

from edge.gnss.coordinates import displaced
from edge.network.frame import NetworkFrame, read_frame
from edge.network.inputs import ticks
from edge.network.plan import NetworkPlan
from edge.network.solver import Network
from edge.simulate import Scenario
from tests.support.site_network import PIT, Run, pit_streams

PLAN = NetworkPlan(("RIM", "EAST", "SOUTH"), ("W02",))


def monitor_m(error_m):
    origin_m = Scenario().origin_m
    markers_m = {name: displaced(displaced(origin_m, PIT[name].offset_m), error_m) for name in ("EAST", "SOUTH")}
    network = Network(PLAN, NetworkFrame(origin_m, markers_m=markers_m | {"RIM": origin_m}))
    solution = Run(network).take(ticks(pit_streams(PLAN.stations, 40))).of("W02")[-1].solution
    assert solution.state == "ok"
    assert read_frame(network.frame.to_json()).blends["W02"].offsets_m == list(
        network.monitors["W02"][1].struct.offsets_m
    )
    return np.array(solution.enu_m)


def test_an_error_in_the_markers_is_not_passed_on_to_a_monitor():
    assert monitor_m((0.015, -0.015, 0.025)) == pytest.approx(monitor_m((0, 0, 0)), abs=0.003)
