import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.formats.dates import LEAP_NS, DateGuard, Later, overrules
from edge.gnss.records import Epoch, Station, blank_observations
from edge.gnss.time import DAY, HOUR, MINUTE, SECOND, WEEK
from tests.support.box import bursts, rows_of, solve_files
from tests.support.series import WEEK_S, misdated

NOW_NS = 2300 * WEEK
WILD_NS = st.sampled_from([1024 * WEEK, WEEK, HOUR, -HOUR, -1024 * WEEK])


def epochs(*times_ns):
    return [Epoch(NOW_NS + time_ns, blank_observations(0)) for time_ns in times_ns]


def times(records):
    return [record.time_ns - NOW_NS for record in records if isinstance(record, Epoch)]


@given(st.lists(st.tuples(st.integers(1, 5), WILD_NS, st.integers(1, 19)), max_size=6))
def test_every_true_epoch_passes_and_no_short_glitch_does(runs):
    given_ns, true_ns, now_ns = [], [], 0
    for true_count, wild_ns, wild_count in [*runs, (25, 0, 0)]:
        for place in range(true_count + wild_count):
            now_ns += 30 * SECOND
            given_ns.append(now_ns + wild_ns * (place >= true_count))
            true_ns += [now_ns] * (place < true_count)
    guard = DateGuard()
    assert times(guard.sift(epochs(*given_ns))) == true_ns


def test_after_an_outage_epochs_wait_for_a_witness_and_keep_their_order():
    guard, later = DateGuard(NOW_NS), epochs(DAY, DAY + SECOND, DAY + 2 * SECOND)
    records = [later[0], Station(name="W01"), *later[1:]]
    assert guard.sift(records, witness_ns=NOW_NS) == []
    assert guard.sift([], witness_ns=NOW_NS + DAY) == records


def test_with_no_witness_they_wait_until_they_have_run_on():
    guard = DateGuard(NOW_NS)
    assert guard.sift(epochs(DAY, DAY + LEAP_NS - SECOND)) == []
    assert len(guard.sift(epochs(DAY + LEAP_NS))) == 3


@pytest.mark.parametrize(
    ("later", "run_ns", "is_witnessed", "wins"),
    [
        (Later(WEEK, WEEK + DAY, False, True), SECOND, False, True),
        (Later(WEEK, WEEK + DAY, False, True), 0, True, False),
        (Later(MINUTE, DAY, False, True), HOUR, True, False),  # the receiver has gone back into what is stored
        (Later(WEEK, WEEK + DAY, True, True), LEAP_NS, True, True),
        (Later(WEEK, WEEK + DAY, True, True), LEAP_NS, False, False),
        (Later(WEEK, WEEK + DAY, True, True), MINUTE, True, False),
        (Later(1024 * WEEK, 1070 * WEEK, True, False), 30 * DAY, True, False),  # both receivers have rolled over
        (Later(WEEK, WEEK + MINUTE, True, False), MINUTE, True, True),
    ],
)
def test_when_a_receiver_overrules_what_is_stored(later, run_ns, is_witnessed, wins):
    assert overrules(-run_ns, 0, later, is_witnessed) == wins


@pytest.mark.parametrize("name", ["rover", "reference"])
@pytest.mark.parametrize("by_s", [1024 * WEEK_S, 7200, -WEEK_S])
def test_solve_goes_on_past_a_glitch_in_either_log(tmp_path, name, by_s):
    logs = {each: bursts(each)[:70] for each in ("reference", "rover")}
    logs[name][40:44] = [misdated(burst, by_s) for burst in logs[name][40:44]]
    rows = rows_of(solve_files(tmp_path, *map(b"".join, logs.values())))
    assert {row["time_utc"][:10] for row in rows} == {"2025-03-03"}
    assert [row["state"] for row in rows[-25:]] == ["ok"] * 25
