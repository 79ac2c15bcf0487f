import numpy as np
import pytest

from edge.gnss.records import OBSERVATION, Epoch
from edge.gnss.time import HOUR, MINUTE, from_calendar
from edge.solve.pairing import Pairing, RecordQueue


def epoch(minute, ahead_ns=0):
    return Epoch(from_calendar(2025, 3, 3) + minute * MINUTE + ahead_ns, np.zeros(0, OBSERVATION))


@pytest.mark.parametrize(("is_later", "unpaired"), [(False, [3, 4]), (True, [3, 4, 5])])
def test_a_reference_that_comes_back_from_a_false_date_is_followed_however_late_it_arrives(is_later, unpaired):
    pairing, pairs = Pairing(RecordQueue(print), RecordQueue(print), print), []
    for minute in range(10):
        pairing.rover.add(epoch(minute))
        pair = is_later and pairing.next(False)
        pairing.add_reference(epoch(minute, 6 * HOUR * (minute in (3, 4))))
        pairs.append(pair or pairing.next(False))
    assert [minute for minute, (_, reference) in enumerate(pairs) if not reference] == unpaired
