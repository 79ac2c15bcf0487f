"""The box's own events."""

from edge.gnss.time import SECOND
from edge.station.events import EventLog
from edge.station.health import Start, now_s


def test_a_restart_is_dated_when_it_happened_as_soon_as_the_receiver_gives_the_time():
    events, start = EventLog(lambda: None), Start(moment_s=now_s() - 40, after="power")
    events.note("box", "started")
    assert [event.time_ns for event in events.tell(None, start)] == [None]
    (restart,) = events.tell(1000 * SECOND, start)
    assert restart.time_ns == 960 * SECOND and "lost its power" in restart.text
    assert events.tell(1001 * SECOND, start) == []
