"""What a box says of how its last run ended."""

import signal

import pytest

from edge.station.health import Health, how_last_run_ended
from edge.station.status_socket import ask
from edge.store.database import Event
from tests.support.box import wait_for

STARTED, STOPPED = Event(None, "box", "W01 started as a monitor, with its data in x"), Event(None, "box", "stopped")
NEW_BOOT = "from edge.station import health; health.boot_id = lambda: 'after the cut'"


@pytest.mark.parametrize(
    ("health", "events", "ending"),
    [
        (None, [], None),
        (Health(written_s=1.0), [STARTED, STOPPED, Event(None, "link", "closed")], "stop"),
        (Health(written_s=1.0, boot="another"), [STARTED, STOPPED], "stop"),
        (Health(written_s=1.0), [STOPPED, STARTED], "crash"),
        (Health(written_s=1.0, boot="another"), [STOPPED, STARTED], "power"),
        (Health(written_s=1.0, boot="another"), [Event(None, "receiver", "stopped")], "power"),
    ],
)
def test_the_ending(health, events, ending):
    assert how_last_run_ended(health and health.to_json(), events) == ending


@pytest.mark.slow
@pytest.mark.parametrize(
    ("signal_sent", "prelude", "codes"),
    [(signal.SIGKILL, NEW_BOOT, ["lost-power"]), (signal.SIGKILL, "", ["crashed"]), (signal.SIGTERM, NEW_BOOT, [])],
)
def test_a_real_box(site, signal_sent, prelude, codes):
    site.box.start().wait(lambda status: status["process"] == "running")
    site.box.stop(signal_sent)
    site.box.start(prelude)
    wait_for(lambda: ask(site.box.data_dir))  # until it answers, `status` reads the card, which does not tell this
    site.box.wait(lambda status: sum("started as" in event["text"] for event in status["events"]) == 2)
    assert [each["code"] for each in site.box.status()["verdict"]["also"]] == codes
