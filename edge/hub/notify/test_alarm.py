"""The test alarm. A running hub sends it itself, so that its own account, secrets and settings are what is tested."""

import secrets
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial
from typing import Any

from edge.errors import PitwallError
from edge.hub.archive.database import Database, snapshot
from edge.hub.archive.station import read_state, write_state
from edge.hub.config import HubConfig
from edge.hub.notify.delivery import Channels, Outcome
from edge.hub.notify.message import Composer
from edge.hub.notify_settings import Recipient, Settings

PATIENCE_S = 90.0
_REQUEST, _ANSWER = "test alarm", "test alarm answer"
_POLL_S = 0.5
_UNKNOWN = Outcome(False, "the running hub does not have this recipient: restart it to take in the configuration")


def recipients_of(settings: Settings, groups: list[str]) -> dict[Recipient, list[str]]:
    """With the groups that each is in."""
    found: dict[Recipient, list[str]] = {}
    for group in settings.groups:
        for recipient in group.recipients if group.name in groups else ():
            found.setdefault(recipient, []).append(group.name)
    return found


def send_test(site: str, settings: Settings, groups: list[str]) -> dict[str, Outcome]:
    """One try for each recipient. It is never queued, as a late test would only confuse."""
    recipients, channels = recipients_of(settings, groups), Channels(settings.channels)
    composer = Composer(site, settings, {})
    with ThreadPoolExecutor(len(recipients) + 1) as pool:
        outcomes = pool.map(lambda each: channels.deliver(each, partial(composer.test, recipients[each])), recipients)
        return dict(zip(map(str, recipients), outcomes, strict=True))


def ask_hub(config: HubConfig, settings: Settings, groups: list[str]) -> dict[str, Outcome]:
    request, end_s = {"id": secrets.token_hex(8), "groups": groups}, time.monotonic() + PATIENCE_S
    with closing(Database(config.data_dir)) as database:
        _write(database, _REQUEST, request)
        try:
            while (answer := _read(config, _ANSWER)).get("id") != request["id"]:
                if time.monotonic() > end_s:
                    raise PitwallError(
                        "the hub runs, but its notifier does not answer, so nobody would be told of an alarm: "
                        "see the hub's log, and restart it if the configuration has changed"
                    )
                time.sleep(_POLL_S / 5)
        finally:
            _write(database, _REQUEST, {})
    outcomes = {name: Outcome(*outcome) for name, outcome in answer["outcomes"].items()}
    return {str(recipient): _UNKNOWN for recipient in recipients_of(settings, groups)} | outcomes


def answer_tests(config: HubConfig, settings: Settings, database: Database) -> None:
    """For ever. The request is taken away first, so that no fault can have it sent twice."""
    while True:
        with suppress(PitwallError):  # the asker reports that no answer came
            if request := _read(config, _REQUEST):
                _write(database, _REQUEST, {})
                outcomes = send_test(config.site, settings, request["groups"])
                _write(database, _ANSWER, {"id": request["id"], "outcomes": outcomes})
        time.sleep(2 * _POLL_S)


def _read(config: HubConfig, name: str) -> dict[str, Any]:
    with snapshot(config.data_dir) as connection:
        return read_state(connection, name) or {}


def _write(database: Database, name: str, value: dict[str, Any]) -> None:
    with database.transaction() as connection:
        write_state(connection, name, value)
