from contextlib import ExitStack
from random import Random

from edge.gnss.time import DAY, HOUR, MINUTE
from edge.survey.replay import OrbitSpool
from tests.support.rtcm import NOON, kepler_at


def test_sets_in_any_order_come_once_and_in_time_and_no_more_than_a_day_early():
    sample = kepler_at("G01", NOON)
    sets = [sample._replace(orbit_time_ns=NOON + step * 10 * MINUTE) for step in range(1234)]
    with ExitStack() as files:
        spool, given = OrbitSpool(files), []
        for orbit in Random(1).sample(sets, len(sets)):
            spool.add(orbit)
        for time_ns in range(NOON, NOON + 4 * DAY, HOUR):
            given += spool.due(time_ns)
            assert sorted(given) == sets[: len(given)]
            assert time_ns + 2 * HOUR < max(given).orbit_time_ns < time_ns + DAY + 3 * HOUR
        rest = sorted(spool.extremes())
    assert (rest[0], rest[-1]) == (sets[len(given)], sets[-1])
