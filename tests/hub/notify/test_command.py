"""`pitwall test-alarm`, and the whole path through a real hub."""

import threading
from contextlib import contextmanager

import pytest

from edge.alarm.orders import Order
from edge.cli import main
from edge.gnss.records import AlarmRecord
from edge.gnss.time import SECOND
from edge.hub.notify import test_alarm
from edge.hub.site.setup import add_station
from edge.hub.source import HubSource
from edge.link.replication import Stream
from edge.store.folder import owned
from tests.support.hub import START_NS, Box, HubProcess, free_port, make_site, status_of, wait_for
from tests.support.modbus import poll
from tests.support.notify import HOOK, MOVED, group, http_server, smtp_server, with_text


def email(port, *mailboxes):
    server = f'[email]\nserver = "127.0.0.1:{port}"\nsecurity = "none"\nsender = "hub@example.com"\n'
    return f'{server}[[group]]\nname = "office"\nemail = {list(mailboxes)}\n'


def test_it_says_what_became_of_each_recipient(tmp_path, capsys, caplog):
    with smtp_server() as mail, http_server() as web:
        text = email(mail.port, "nobody@example.com", "duty@example.com") + HOOK.replace("http://127.0.0.1:9", web.url)
        config = with_text(make_site(tmp_path / "north"), text + group("boss", 'stations = ["W1"]\nalarms = ["rde"]'))
        assert main(["test-alarm", str(config.path)]) == 1
        lines = [line.split()[:2] for line in capsys.readouterr().out.splitlines()]
        assert lines == [
            ["FAILED", "email:nobody@example.com"],
            ["sent", "email:duty@example.com"],
            ["sent", "hook:boss"],
        ]
        assert main(["test-alarm", str(config.path), "--group", "boss"]) == 0
        assert main(["test-alarm", str(config.path), "--group", "bos"]) == 2
    assert mail.subjects("duty@example.com") == ["TEST, not an alarm (North pit)"]
    assert web.told("boss") == [("test", None, None)] * 2
    assert all(words in caplog.text for words in ("hub is not running", "no station is called W1", "called rde"))


def test_it_fails_if_the_hub_runs_without_its_notifier(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(test_alarm, "PATIENCE_S", 0.1)
    config = with_text(make_site(tmp_path / "north"), HOOK + group("duty"))
    with owned(config.data_dir):
        assert main(["test-alarm", str(config.path)]) == 1
    assert "notifier does not answer" in capsys.readouterr().err


@contextmanager
def beating(box):
    is_done = threading.Event()

    def beat():
        while not is_done.wait(1):
            box.beat()

    thread = threading.Thread(target=beat)
    thread.start()
    try:
        yield
    finally:
        is_done.set()
        thread.join()


@pytest.mark.slow
def test_an_alarm_reaches_people_through_a_hub_that_is_killed(tmp_path, tool, capsys):
    mail_port, modbus_port = free_port(), free_port()
    with http_server() as web:
        text = email(mail_port, "duty@example.com") + HOOK.replace("http://127.0.0.1:9", web.url) + group("sms")
        text += f'[notify]\ngap_s = 0\n[modbus]\nlisten = "127.0.0.1:{modbus_port}"\n'
        config = with_text(make_site(tmp_path / "north"), text)
        box = Box(add_station(config, "W01"))
        with HubProcess(config) as hub:
            with box, beating(box):
                wait_for(lambda: poll(tool, modbus_port, 102, 3) == [1, 1, 0], "valid, well and no alarm")
                box.put(Stream.ALARMS, AlarmRecord(START_NS + SECOND, "movement", "raised", MOVED), START_NS)
                wait_for(lambda: "told hook:sms" in str(status_of(config, "W01")["events"]), "the webhook")
                wait_for(lambda: "cannot tell email" in str(status_of(config, "W01")["events"]), "the failure")
                wait_for(lambda: poll(tool, modbus_port, 102, 3) == [1, 0, 1], "the alarm in the registers")
            hub.kill()
            wait_for(hub.has_left_nothing)
            with smtp_server(port=mail_port) as mail:
                hub.start()
                wait_for(lambda: mail.letters, "the queued e-mail")
                assert wait_for(lambda: poll(tool, modbus_port, 102, 3)) == [0, 0, 1]
                HubSource(config).give("W01", Order("acknowledge", 0, "engineer", "area closed", "movement"))
                wait_for(lambda: len(mail.letters) == len(web.told("sms")) == 2, "word of it, with the box away")
                assert main(["test-alarm", str(config.path)]) == 0
    subjects = [subject.removesuffix(" (North pit)") for subject in mail.subjects("duty@example.com")]
    assert subjects == ["ALARM: movement at W01", "Acknowledged: movement at W01", "TEST, not an alarm"]
    assert [each[0] for each in web.told("sms")] == ["raised", "acknowledged", "test"]
    assert "area closed" in mail.letters[1][1].get_content() and not hub.has_said("Traceback")
