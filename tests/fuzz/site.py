"""A simulated baseline, and all that the product does with decoded records: a wild value must break none of it."""

import math
import tempfile
from contextlib import suppress
from functools import cache, partial
from pathlib import Path

from edge._native import ffi
from edge.alarm.monitor import Monitor
from edge.alarm.rules import Level, Rules
from edge.errors import PitwallError
from edge.formats.compact import encode_solution
from edge.formats.rinex.export import write_rinex
from edge.formats.rtcm3 import Rtcm3Encoder
from edge.gnss.ephemeris import Ephemeris
from edge.gnss.records import Epoch
from edge.gnss.time import MINUTE
from edge.simulate import Receiver, Scenario, simulate
from edge.solve.orbits import OrbitStore
from edge.solve.settings import Settings
from tests.support.compact import blocks_of, copy_of, heard, pieces_of, solved
from tests.support.maker_logs import NOW_NS

_SCENARIO = Scenario(duration_s=32 * 60, start_ns=NOW_NS - 30 * MINUTE)
_RECEIVERS = {
    "reference": Receiver("reference", surveyed=True, signals=("G1C", "G2L")),
    "rover": Receiver("rover", (120.0, -35.0, -60.0), surveyed=True, signals=("G1C", "G2L")),
}
PLACE_M = _SCENARIO.origin_m
RULES = Rules(levels=(Level("red", 20.0), Level("fast", None, 50.0, window_hours=0.25)))


@cache
def _simulated(name):
    return list(simulate(_SCENARIO, _RECEIVERS[name]))


@cache
def past(name):
    """The half hour up to NOW_NS, in which the engine settles."""
    return [record for record in _simulated(name) if not isinstance(record, Epoch) or record.time_ns < NOW_NS]


@cache
def epochs(name):
    """The few from NOW_NS on, which the samples hold."""
    return [record for record in _simulated(name) if isinstance(record, Epoch) and record.time_ns >= NOW_NS]


@cache
def notes(name):
    """The station, and the sets of the satellites in view."""
    in_view = set(epochs(name)[0].observations["satellite"].tolist())
    others = [record for record in past(name) if not isinstance(record, Epoch)]
    newest = {getattr(record, "satellite", None): record for record in others}
    return [record for satellite, record in newest.items() if satellite is None or satellite in in_view]


@cache
def settled(reference="reference", rover="rover"):
    """As of NOW_NS. It is shared, so it must be given nothing more."""
    monitor = Monitor(Settings(), rules=RULES)
    assert solved(monitor, past(reference), past(rover))[-1].state == "ok" and monitor.datum
    return monitor


def check_solutions(solutions):
    for solution in solutions:
        if solution.state == "ok":
            assert all(map(math.isfinite, solution.enu_m + solution.sigma_m)), "an ok solution is not a number"
        encode_solution(solution)


def solve(records, as_reference=False, is_settled=False, settings=None, datum=None, rules=RULES, order=None):
    """`records` stand for those of the receiver "rover". With `as_reference`, the two receivers swap their roles."""
    roles = ("rover", "reference") if as_reference else ()
    monitor = Monitor(settings or Settings(), None, datum or (settled(*roles).datum if is_settled else None), rules)
    if order:
        monitor.order(order)
    if is_settled:  # far quicker than a checkpoint
        ffi.memmove(monitor.baseline.engine, settled(*roles).baseline.engine, ffi.sizeof("pw_engine"))
    for record in notes("rover" if as_reference else "reference"):
        monitor.add_reference(record)
    reference, rover = (records, epochs("reference")) if as_reference else (epochs("reference"), records)
    check_solutions(solved(monitor, reference, rover))


def _locate(records):
    for record in records:
        if isinstance(record, Ephemeris):
            book = OrbitStore()
            book.add(record)
            book.position_m(record.satellite, min(max(record.orbit_time_ns + 10 * MINUTE, 0), 2**62))


def _relay(records):
    encoder = Rtcm3Encoder()
    for record in records:
        encoder.encode(record)


def _convert(records):
    folder = Path(tempfile.gettempdir())
    with suppress(PitwallError):
        write_rinex([*records, *epochs("rover")[-1:]], folder / "out.obs", folder / "out.nav")


# Each with its share of the inputs. A settled engine that has lost its fix searches for seconds under the sanitizers.
_SHARES = {
    solve: 8,
    partial(solve, as_reference=True): 8,
    partial(solve, is_settled=True): 1,
    partial(solve, as_reference=True, is_settled=True): 1,
    _locate: 16,
    _relay: 6,
    _convert: 6,
    lambda records: copy_of(blocks_of(records)): 6,
    lambda records: heard(pieces_of(records)): 6,
    lambda records: None: 42,
}
_USES = [each for each, share in _SHARES.items() for _ in range(share)]


def use(records, choice):
    """One use at most for each input, as all of them would leave little time for the parser."""
    if records:
        _USES[choice % len(_USES)](records)
