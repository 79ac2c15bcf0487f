"""The examples of docs/services.md, as users get them, against stand-ins for the services."""

from contextlib import ExitStack

import pytest

from edge.alarm.rules import Level, Rules
from edge.hub.notify.delivery import Channels
from edge.hub.notify.message import Composer
from tests.support.hub_statuses import status_of
from tests.support.network import write_certificates
from tests.support.notifier import Office
from tests.support.notify import HOST, http_server, message_of, notice_of, record, settings_of, smtp_server
from tests.support.services import SECRET, Microsoft, PagerDuty, Slack, Teams, Twilio, example

pytestmark = pytest.mark.filterwarnings("ignore:Session.login_data")
TYPED = 'Süd "3" &To=1 <!channel> *a* [b](c) ${secret}'
SERVICES = {"Teams": Teams, "Slack": Slack, "PagerDuty": PagerDuty, "SMS": Twilio}
RULES = Rules(levels=(Level("watch", 10, colour="yellow", action=TYPED), Level("leave", 50, colour="red")))


def deliver(settings, message):
    return Channels(settings.channels).deliver(settings.groups[0].recipients[0], lambda: message)


@pytest.mark.parametrize("notify", ["", '[notify]\npage_url = "https://hub.example.com"\n'])
@pytest.mark.parametrize("heading", SERVICES)
def test_a_service_accepts_every_kind_of_message_and_typed_text_stays_text(tmp_path, heading, notify):
    with http_server() as server:
        server.status = service = SERVICES[heading]()
        settings = settings_of(tmp_path, notify + example(heading, tmp_path, server.url))
        views = [status_of(rules=RULES)]
        flood = [notice_of(station=f"W{n}", evidence={"reason": "\U0001f6a7<&" * 100}) for n in range(200)]
        changes = [notice_of(kind) for kind in ("reminder", "passed", "acknowledged", "cleared", "dropped", "all-well")]
        messages = [
            message_of(settings, notice_of(name="watch"), views=views),
            message_of(settings, notice_of(name="leave"), views=views),
            *(message_of(settings, notice) for notice in changes),
            message_of(settings, notice_of(station="", name="hub-fault")),
            message_of(settings, *flood),
            message_of(settings, *flood).in_brief(),
            Composer("North pit", settings, {}).test(["duty"]),
        ]
        assert [outcome.words for each in messages if not (outcome := deliver(settings, each)).is_delivered] == []
    (mild, text), (grave, _) = service.shown[:2]
    assert text.startswith("ALARM: watch (yellow) at W01") and f"Action: {TYPED}." in text
    assert (mild, grave) == {
        "Teams": ("warning", "attention"),
        "Slack": ("#fdd835", "#c62828"),
        "PagerDuty": ("warning", "critical"),
        "SMS": ("+61491570156", "+61491570156"),
    }[heading]


@pytest.fixture
def paged(tmp_path):
    """An office that has only the example for PagerDuty, and that service."""
    with http_server() as server, ExitStack() as stack:
        server.status = service = PagerDuty()
        office = Office(tmp_path / "north", server, stack, groups=example("PagerDuty", tmp_path, server.url))
        (office.config.folder / "pagerduty.key").write_text(SECRET)
        office.start()
        yield office, service


def test_alarms_that_come_together_are_incidents_apart_through_a_restart(paged):
    office, service = paged
    for station, name in [("W01", "movement"), ("W02", "movement"), ("W02", "red")]:
        record(office.config, station, name, "raised")
    office.after(1)
    assert [summary.partition(" (")[0] for _, summary in service.shown] == [
        *("ALARM: red at W02", "ALARM: movement at W01", "ALARM: movement at W02")
    ]
    record(office.config, "W02", "red", "acknowledged", 1, evidence={"who": "surveyor"})
    record(office.config, "W01", "movement", "cleared", 1)
    office.start()
    office.after(1800)
    assert service.open == {"North pit/W02/red": "acknowledged", "North pit/W02/movement": "triggered"}
    for name in ("red", "movement"):
        record(office.config, "W02", name, "cleared", 2)
    office.after(1)
    assert service.open == {} and len(service.shown) == 3


@pytest.mark.parametrize("changes", [[("cleared", "box"), ("raised", "box")], [("raised", "network")]])
def test_a_new_raising_pages_though_the_last_incident_is_acknowledged(paged, changes):
    office, service = paged
    for second, change in enumerate(["raised", "acknowledged"]):
        record(office.config, "W01", "movement", change, second)
        office.after(1)
    for second, (change, origin) in enumerate(changes, 2):
        record(office.config, "W01", "movement", change, second, origin)
    office.after(1)
    assert list(service.open.values()) == ["triggered"] and len(service.shown) == 2


def test_an_alarm_that_came_and_went_pages_and_hides_no_later_one(paged):
    office, service = paged
    for second, change in enumerate(["raised", "cleared"]):
        record(office.config, "W01", "red", change, second)
    office.after(1)
    record(office.config, "W01", "red", "raised", 2)
    office.after(1)
    assert [summary.partition(":")[0] for _, summary in service.shown] == ["CAME AND WENT", "ALARM"]


def test_microsoft_365_takes_a_letter_with_no_password(tmp_path):
    certificates, microsoft = write_certificates(tmp_path), Microsoft()
    with (
        http_server(certificates) as web,
        smtp_server("starttls", certificates, xoauth2=microsoft.auth_XOAUTH2) as mail,
    ):
        web.status, text = microsoft, example("Microsoft 365", tmp_path, web.url)
        assert text.count('"smtp.office365.com:587"') == 1
        settings = settings_of(
            tmp_path, text.replace('"smtp.office365.com:587"', f'"{HOST}:{mail.port}"\nca_file = "ca.pem"')
        )
        assert deliver(settings, message_of(settings)).is_delivered
        microsoft.mailbox = "other@example.com"
        forbidden = deliver(settings, message_of(settings))
        (tmp_path / "microsoft.secret").write_text("expired horse")
        expired = deliver(settings, message_of(settings))
    assert mail.subjects("duty@example.com") == ["ALARM: movement at W01 (North pit)"]
    assert "may send as pitwall@example.com" in forbidden.words
    assert "401 (AADSTS7000215)" in expired.words and "horse" not in expired.words
    assert forbidden.refused is expired.refused is None
