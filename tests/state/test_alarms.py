from edge.alarm.orders import Order
from edge.gnss.records import AlarmRecord, Solution
from edge.gnss.time import HOUR
from edge.state.alarms import AlarmHistory

RAISED = AlarmRecord(10, "movement", "raised", {"sigmas": 9})


def test_a_replay_repeats_no_record_even_if_it_dates_it_otherwise():
    ledger = AlarmHistory([RAISED], 20)
    assert ledger.enter([RAISED, AlarmRecord(15, "no-data", "raised", {}), RAISED._replace(time_ns=30)]) == []
    cleared = AlarmRecord(40, "movement", "cleared", {})
    assert ledger.enter([cleared, cleared._replace(time_ns=50)]) == [cleared]


def test_an_alarm_that_only_the_replay_raised_is_recorded_with_its_evidence():
    ledger = AlarmHistory([], 20)
    assert ledger.enter([RAISED]) == []
    assert ledger.reconcile(["movement"], Solution(21, "ok"), []) == [RAISED._replace(time_ns=21)]
    assert ledger.reconcile(["movement"], Solution(22, "ok"), []) == []


def test_it_is_recorded_even_if_it_is_over_within_the_same_replay():
    cleared = AlarmRecord(HOUR, "movement", "cleared", {})
    raised, last = AlarmHistory([], 20).enter([RAISED, cleared])
    assert (raised[1:], last) == (RAISED[1:], cleared) and 20 < raised.time_ns < HOUR


def test_an_alarm_that_the_engine_forgot_stands_until_it_is_acknowledged_and_stays_away():
    ledger, orders = AlarmHistory([RAISED, AlarmRecord(11, "no-data", "raised", {})], 20), []

    def changes(hours, state="ok"):
        return [record[1:3] for record in ledger.reconcile([], Solution(int(hours * HOUR), state), orders)]

    assert changes(1, "settling") == []
    assert changes(5) == [("no-data", "cleared")]
    assert ledger.marked([Solution(5 * HOUR, "ok")])[0].alarm == "movement"
    orders.append(Order("acknowledge", 6 * HOUR, "me", name="movement"))
    assert changes(6, "settling") == [("movement", "acknowledged")]
    assert changes(6.1) == []
    assert changes(7) == [("movement", "cleared")]
    assert ledger.marked([Solution(7 * HOUR, "ok")])[0].alarm == "none"
