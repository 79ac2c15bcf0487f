"""A checkpoint, datum or order that has a good checksum or none, and a value that we cannot have written."""

import json
import math
from functools import reduce
from operator import getitem

import pytest

from edge.alarm.datum import Datum, read_datums, write_datums
from edge.alarm.monitor import Monitor
from edge.alarm.orders import Order, check_order, read_order
from edge.errors import PitwallError, UsageError
from edge.link import payloads
from edge.solve.checkpoint import CheckpointError, pack, unpack
from edge.solve.settings import Settings

ORDER = Order("reset", 5, "A surveyor", "a new bench")


@pytest.fixture
def parts():
    """The JSON and the C state of a sound checkpoint."""
    monitor = Monitor(Settings())
    engine = monitor.baseline.engine_state()
    state = unpack(monitor.checkpoint(), engine)
    Monitor(Settings(), pack(state, engine))
    return state, engine


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("latest", 2),
        ("epochs.count", 193),
        ("epochs.rows.satellite", 448),
        ("fixed.held.model.tracks.errors", -1),
        ("fixed.floating.model.resting.recall.trails.cells", 2**31 - 1),
        ("fixed.updated_ns", -(2**63)),
    ],
)
def test_an_index_out_of_range_never_reaches_the_engine(parts, path, value):
    state, engine = parts
    reduce(getitem, path.split("."), engine)[...] = value
    with pytest.raises(CheckpointError, match=f"{path} is out of range"):
        Monitor(Settings(), pack(state, engine))


@pytest.mark.parametrize(
    ("part", "name", "value"),
    [
        ("baseline", "time_ns", 2**70),
        ("baseline", "intervals_ns", []),
        ("baseline", "orbits", [{"satellite": 5}]),
        ("alarms", "silence", [0, "x", 0]),
        ("alarms", "history", [[[1, 0, 1, 0, 0, 0, 1, 1, 1]], [], 0]),
        ("alarms", "level red", [None, 0]),
    ],
)
def test_a_wrong_value_is_refused_at_once_and_not_when_it_is_next_used(parts, part, name, value):
    state, engine = parts
    state[part][name] = value
    with pytest.raises(CheckpointError, match="cannot be"):
        Monitor(Settings(), pack(state, engine))


@pytest.mark.parametrize(
    "changes",
    [{"time_ns": math.inf}, {"sigma_m": [1e300, 0, 0]}, {"anchor": {"time_ns": 1, "sigma_m": [math.nan, 0, 0]}}],
)
def test_a_wild_datum_cannot_be_read(changes):
    sound = write_datums([Datum(5, (1.0, 2.0, 3.0), (0.001,) * 3, (4e6, 0.0, 5e6))])
    with pytest.raises(PitwallError, match=f"the stored datum cannot be read: ({min(changes)}|sigma_m) cannot be"):
        read_datums(json.dumps(json.loads(sound) | changes))


@pytest.mark.parametrize("changes", [{"since_ns": -1}, {"seen_m": (math.nan, 0.0, 0.0)}, {"seen_ns": 2**64}])
def test_an_order_that_could_not_be_read_back_is_never_taken(changes):
    """It would go into the datum's history, and the datum would be lost with it."""
    order = ORDER._replace(**changes)
    with pytest.raises(UsageError, match="out of range"):
        check_order(order)
    with pytest.raises(PitwallError, match="cannot be read"):
        read_order(order.to_json())
    with pytest.raises(ValueError):
        payloads.decode(payloads.encode(order))


@pytest.mark.parametrize("changes", [{"troposphere": "wet"}, {"elevation_mask_deg": "10"}, {"process_noise_mm": 1e200}])
def test_a_setup_that_would_break_the_hubs_engine_is_refused(changes):
    setup = payloads.Setup(payloads.Station(), Settings(**changes))
    with pytest.raises(ValueError, match=f"{min(changes)} cannot be"):
        payloads.decode(payloads.encode(setup))
